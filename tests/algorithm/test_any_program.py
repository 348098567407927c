"""The methods know nothing of supply chains, and presolve nothing of a rule that a user adds."""

import numpy as np
import pytest

import clscn_decomp as clscn
from clscn_decomp._analysis.methods import solve_program
from clscn_decomp._base.options import Options
from clscn_decomp._engine import pyomo_api as pyo
from clscn_decomp._engine.chance import ChanceConstraint, MixingSet, RiskBudget
from clscn_decomp._engine.compile import compile_structure
from clscn_decomp._engine.program import Scenarios, StochasticProgram
from clscn_decomp._network.model import rules
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool
from support.random_general import random_general
from support.reference import WAYS, assert_agree, solve_crudely
from support.tables import parsed

pytestmark = pytest.mark.usefixtures("without_the_mip")


def power_plants(demand, probability, level=None):
    """Capacity expansion, from section 1.3 of Birge and Louveaux. Four technologies serve three modes of demand.

    The book's capacities are continuous. Here they are binary numbers of thirds, as those of its optimum are.
    With a `level`, one dispatch must meet demand with that probability.
    """
    investment, running, hours, plants, modes = (10, 7, 16, 6), (4, 4.5, 3.2, 5.5), (10, 6, 1), range(4), range(3)
    model = pyo.ConcreteModel()
    model.bit, model.recourse = pyo.Var(plants, range(4), domain=pyo.Binary), pyo.Block()
    capacity = [sum(2**k / 3 * model.bit[i, k] for k in range(4)) for i in plants]
    invested = sum(cost * size for cost, size in zip(investment, capacity, strict=True))
    model.budget, model.reserve = pyo.Constraint(expr=invested <= 120), pyo.Constraint(expr=sum(capacity) >= 12)
    second = model.recourse
    second.output, second.demand = pyo.Var(plants, modes, bounds=(0, 7)), pyo.Var(modes)
    second.within = pyo.Constraint(plants, rule=lambda b, i: sum(b.output[i, :]) <= capacity[i])
    second.met = pyo.Constraint(modes, rule=lambda b, j: sum(b.output[:, j]) >= b.demand[j])
    model.cost = pyo.Objective(expr=invested + sum(running[i] * hours[j] * x for (i, j), x in second.output.items()))
    first, continuous, parameters = (list(one.values()) for one in (model.bit, second.output, second.demand))
    structure, labels = compile_structure(model, first, continuous, (), parameters)
    values, every = np.array([(peak, 3.0, 2.0) for peak in demand]), np.arange(3)
    scenarios = Scenarios(np.array(probability), values, {"demand": every}, np.zeros(len(values), dtype=int))
    if level is None:
        return StochasticProgram(structure, scenarios, labels=labels)
    chance = ChanceConstraint("demand", RiskBudget.of(scenarios.probability, level), every, every[:0])
    return StochasticProgram(structure, scenarios, (chance,), (MixingSet.of(chance, values),), labels=labels)


def solved(program, way):
    monitor = Monitor(Options(gap=1e-6, **WAYS[way]))
    solve_program(program, Pool(), monitor)
    return monitor


@pytest.mark.parametrize("way", WAYS)
def test_a_textbook_problem_has_its_published_optimum(way):
    found, optimum = solved(power_plants((3, 5, 7), (0.3, 0.4, 0.3)), way), 381.85333
    assert found.bound <= optimum + 1e-4 <= found.objective + 2e-4
    if way == "ph":
        assert (found.bound, found.objective) == pytest.approx((optimum, optimum), rel=0.01)
    else:
        assert found.gap <= 1e-6
        assert found.incumbent.first.reshape(4, 4) @ [1, 2, 4, 8] / 3 == pytest.approx([8 / 3, 4, 10 / 3, 2])


@pytest.mark.parametrize("way", WAYS)
def test_under_a_chance_constraint_it_is_solved_for_the_quantile(way):
    optimum = solved(power_plants((5,), (1.0,)), "big-M").objective
    found = solved(power_plants((3, 5, 7), (0.3, 0.4, 0.3), level=0.7), way)
    assert (found.bound, found.objective) == pytest.approx((optimum, optimum), rel=2e-6)


def limit_on(mode):
    def at_most_12_units(plan):
        by_mode = plan.network.lanes.mode[plan.lane] == plan.network.modes.index(mode)
        for (t,), columns in plan.by(plan.shipped[by_mode], plan.leaving[by_mode]).items():
            yield (plan.network.periods[t],), plan.total(columns) <= 12

    return at_most_12_units


def at_least_50_units(plan):
    yield ("all",), plan.total(plan.shipped) >= 50


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("rule", "policy", "optimum"),
    [
        (limit_on("truck"), "static", 100 + 12 + 3 * 8),
        (limit_on("truck"), "adaptive", 100 + (10 + 12 + 3 * 8) / 2),
        (at_least_50_units, "static", 100 + 50),
        (at_least_50_units, "adaptive", 100 + 50),
    ],
)
def test_a_new_rule_needs_the_mode_or_the_surplus_that_presolve_would_drop(rule, policy, optimum, way, monkeypatch):
    tables = {
        "sites": "site,kind,fixed_cost\nP,plant,100\nM,market,",
        "products": "product,shortage_cost\nx,50",
        "modes": "mode,cost_per_ton_km\ntruck,1\nvan,3",
        "lanes": "origin,destination,distance\nP,M,1",
        "demand": "scenario,market,quantity\nlow,M,10\nhigh,M,20",
    }
    monkeypatch.setattr(rules, "PLAN_RULES", [*rules.PLAN_RULES, rule])
    result = clscn.solve(clscn.Instance.from_tables(parsed(tables)), alpha=1, policy=policy, gap=1e-7, **WAYS[way])
    assert result.objective == pytest.approx(optimum)


@pytest.mark.parametrize(("seed", "policy"), [(27, "static"), (27, "adaptive")])
def test_with_a_new_rule_every_method_agrees_with_the_big_m_mip(seed, policy, monkeypatch):
    tables, settings = random_general(seed, policy, binaries=False)
    instance, settings = clscn.Instance.from_tables(tables), settings | {"gap": 1e-5}
    without = clscn.solve(instance, **settings)
    monkeypatch.setattr(rules, "PLAN_RULES", [*rules.PLAN_RULES, limit_on("mode2")])
    reference = solve_crudely(instance, **settings)
    assert reference.bound > without.objective
    for way in WAYS:
        assert_agree(clscn.solve(instance, **settings, **WAYS[way]), reference, closed=way != "ph")

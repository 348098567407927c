"""Programs in mpi-sppy's convention: every method against an enumeration, and the refusals."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from mpisppy.utils.sputils import attach_root_node
from scipy import optimize, sparse

from clscn_decomp import InstanceError, SolverError, stochastic

inf = np.inf
FIRST, LATER, ROWS, SCENARIOS = 3, 5, 4, 4


def random_data(seed):
    """Columns with every kind of bound and rows of every sense. The last row is the chance constraint's, if any."""
    rng = np.random.default_rng(seed)
    bounds = np.array([(0, inf), (0, 4), (-3, 5), (2, 6), (-inf, 3), (-inf, inf), (0, 1)])[rng.integers(7, size=LATER)]
    matrix = rng.integers(-3, 4, (ROWS, FIRST + LATER)) * (rng.random((ROWS, FIRST + LATER)) < 0.7)
    matrix[:, FIRST + rng.integers(LATER)] |= 1
    point = np.r_[rng.integers(2, size=FIRST), np.clip(rng.integers(-2, 3, LATER), *bounds.T)]
    widths = np.array([(0, 0), (2, inf), (inf, 2), (2, 3)])[rng.integers(4, size=ROWS)]
    sides = matrix @ point + rng.integers(-2, 3, (SCENARIOS, ROWS)) * (rng.random(ROWS) < 0.7)
    costs = rng.integers(-4, 6, FIRST + LATER) + rng.integers(-1, 2, (SCENARIOS, FIRST + LATER)) * rng.integers(2)
    uppers = bounds[:, 1] + rng.integers(2, size=(SCENARIOS, LATER)) * (rng.random(LATER) < 0.2)
    return {
        "matrix": matrix,
        "sides": np.stack([sides - widths[:, 0], sides + widths[:, 1]], axis=2),
        "costs": costs,
        "constant": rng.integers(-9, 9, SCENARIOS),
        "lower": bounds[:, 0],
        "uppers": uppers,
        # Only bounded columns are integers, so that every search ends.
        "integer": (rng.random(LATER) < 0.5 * rng.integers(2)) & np.isfinite(bounds).all(axis=1),
        "probability": rng.dirichlet(np.full(SCENARIOS, 5)) if rng.integers(2) else np.full(SCENARIOS, 1 / SCENARIOS),
        "sign": int(rng.choice([1, -1])),
        "level": float(rng.choice([0, 0.5, 0.7, 1, 1])),
    }


def finite(*sides):
    return tuple(float(side) if np.isfinite(side) else None for side in sides)


def random_scenario(name, data):
    at, model = int(name), pyo.ConcreteModel()
    model.y = pyo.Var(range(FIRST), within=pyo.Binary)
    model.x = pyo.Var(
        range(LATER),
        within=lambda _, j: pyo.Integers if data["integer"][j] else pyo.Reals,
        bounds=lambda _, j: finite(data["lower"][j], data["uppers"][at, j]),
    )

    def dot(vector):
        return sum(float(a) * v for a, v in zip(vector, [*model.y.values(), *model.x.values()], strict=True))

    def row(_, i):
        low, high = finite(*data["sides"][at, i])
        return low, dot(data["matrix"][i]), high

    model.budget = pyo.Constraint(expr=sum(model.y.values()) <= 2)
    model.hard, model.soft = pyo.Constraint(range(ROWS - 2), rule=row), pyo.Constraint([ROWS - 2, ROWS - 1], rule=row)
    cost = dot(data["costs"][at]) + int(data["constant"][at])
    model.objective = pyo.Objective(expr=data["sign"] * cost, sense=data["sign"])
    attach_root_node(model, 0, [model.y])
    model._mpisppy_probability = float(data["probability"][at])
    return model


def enumerated(data):
    """The least cost over every first stage and every set of violated scenarios; inf or -inf if there is none."""

    def cost(y, at, rows):
        limits = optimize.Bounds(np.r_[y, data["lower"]], np.r_[y, data["uppers"][at]])
        arguments = {"bounds": limits, "integrality": np.r_[np.zeros(FIRST), data["integer"]]}
        arguments["constraints"] = optimize.LinearConstraint(data["matrix"][:rows], *data["sides"][at, :rows].T)
        if (found := optimize.milp(data["costs"][at], **arguments, options={"mip_rel_gap": 0})).success:
            return found.fun + data["constant"][at]
        return -inf if optimize.milp(0 * data["costs"][at], **arguments).success else inf

    best, probability = inf, data["probability"]
    for y in (y for y in product((0, 1), repeat=FIRST) if sum(y) <= 2):
        costs = np.array([[cost(y, at, rows) for rows in (ROWS - 2, ROWS)] for at in range(SCENARIOS)])
        for met in product((0, 1), repeat=SCENARIOS):
            if probability @ met >= data["level"] - 1e-9 and (chosen := costs[range(SCENARIOS), met]).max() < inf:
                best = min(best, probability @ chosen)
    return best


def agrees_with_enumeration(seed, methods=("benders", "monolithic")):
    """Returns whether the program has an optimum, and was not refused."""
    data = random_data(seed)
    chance = [("soft", data["level"])] if data["level"] < 1 or seed % 2 else []
    program = stochastic.from_scenarios(random_scenario, map(str, range(SCENARIOS)), chance=chance, data=data)
    best = enumerated(data)
    for method in methods:
        try:
            result = stochastic.solve(program, method=method, gap=1e-7, time_limit=20)
        except InstanceError as error:
            assert "missed by any amount" in str(error) or ("unbounded" in str(error) and np.isinf(best))
            return False
        if best == inf:
            assert result.status == "infeasible" or (method == "ph" and result.objective is None)
        elif method == "ph":
            assert data["sign"] * result.bound - 1e-5 <= best
            assert result.objective is None or best <= data["sign"] * result.objective + 1e-5
        else:
            assert result.status == "optimal"
            assert (result.objective, result.bound) == pytest.approx([data["sign"] * best] * 2, abs=1e-5)
    return best < inf


def test_random_programs_have_the_enumerated_optimum():
    assert sum(map(agrees_with_enumeration, range(20))) >= 6


@pytest.mark.slow
@pytest.mark.parametrize("start", [100, 150])
def test_more_random_programs_by_every_method(start):
    methods = ("benders", "monolithic", "ph")
    assert sum(agrees_with_enumeration(seed, methods) for seed in range(start, start + 50)) >= 15


def machines(name, change=lambda model: None):
    """Two machines for a demand of 3, 7 or 12. The first alone is best, at 10 + 4 × (2 + 7) / 3 = 22."""
    model = pyo.ConcreteModel()
    model.demand = int(name)
    model.y, model.short = pyo.Var([0, 1], within=pyo.Binary), pyo.Var(bounds=(0, None))
    model.meet = pyo.Constraint(expr=5 * model.y[0] + 8 * model.y[1] + model.short >= int(name))
    model.cost = pyo.Objective(expr=10 * model.y[0] + 20 * model.y[1] + 4 * model.short)
    attach_root_node(model, 10 * model.y[0] + 20 * model.y[1], [model.y])
    change(model)
    return model


def changed(change, **keywords):
    return stochastic.from_scenarios(machines, ["3", "7", "12"], change=change, **keywords)


def adding(make):
    return lambda model: model.add_component("extra", make(model))


@pytest.mark.parametrize("method", ["benders", "ph", "monolithic"])
def test_each_method_finds_the_optimum_worked_by_hand(method, capfd):
    seen = []
    result = stochastic.solve(changed(lambda model: None), method=method, on_iteration=seen.append)
    assert (result.objective, result.first_stage) == (pytest.approx(22), {"y[0]": 1, "y[1]": 0})
    assert result.bound <= 22 + 1e-9
    assert seen[-1].objective == pytest.approx(22)
    assert tuple(capfd.readouterr()) == ("", "")


@pytest.mark.parametrize(("level", "cost"), [(0.3, 22), (0.6, 20 + 16 / 3), (0.9, 30)])
def test_a_chance_constraint_on_the_first_stage_alone(level, cost):
    enough = adding(lambda model: pyo.Constraint(expr=5 * model.y[0] + 8 * model.y[1] >= model.demand))
    for method in ("benders", "monolithic"):
        assert stochastic.solve(changed(enough, chance={"extra": level}), method=method).objective == pytest.approx(
            cost
        )


@pytest.mark.parametrize(("level", "cost"), [(0.3, 22), (0.6, 20 + 16 / 3), (0.9, 30)])
def test_a_chance_constraint_on_a_shortage_without_a_bound(level, cost):
    program = changed(adding(lambda model: pyo.Constraint(expr=model.short == 0)), chance={"extra": level})
    for method in ("benders", "monolithic"):
        assert stochastic.solve(program, method=method).objective == pytest.approx(cost)


def test_a_limit_that_only_one_scenario_has():
    def change(model):
        model.short.setub(5 if model.demand == 12 else None)

    assert stochastic.solve(changed(change)).objective == pytest.approx(20 + 16 / 3)


def test_scenarios_may_differ_in_their_rows_and_variables():
    def change(model):
        if model.demand == 12:
            model.rent = pyo.Var(bounds=(0, None))
            model.extra = pyo.Constraint(expr=model.rent >= 3 * model.y[0])
            model.cost.expr += model.rent

    for method in ("benders", "monolithic"):
        assert stochastic.solve(changed(change), method=method).objective == pytest.approx(23)


def test_a_fixed_variable_of_the_first_stage_stays_fixed():
    result = stochastic.solve(changed(lambda model: model.y[1].fix(1)))
    assert (result.objective, result.first_stage) == (pytest.approx(20 + 16 / 3), {"y[0]": 0, "y[1]": 1})


@pytest.mark.parametrize(
    ("change", "message", "cost"),
    [
        (lambda model: setattr(model.y[0], "domain", pyo.UnitInterval), r"not binary: see 'y\[0\]'", 22),
        (
            adding(lambda model: pyo.Constraint(expr=model.short >= model.demand * model.y[0])),
            "random.*'extra'",
            76 / 3,
        ),
    ],
)
def test_what_only_the_mip_solves_is_refused_by_name(change, message, cost):
    for method in ("benders", "ph"):
        with pytest.raises(InstanceError, match=message):
            stochastic.solve(changed(change), method=method)
    assert stochastic.solve(changed(change), method="monolithic").objective == pytest.approx(cost)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (adding(lambda model: pyo.Constraint(expr=model.short * model.y[0] <= 1)), {}, "'extra' is not linear"),
        (adding(lambda model: pyo.SOSConstraint(var=model.y, sos=1)), {}, "'extra' is a SOSConstraint"),
        (adding(lambda model: pyo.Objective(expr=model.short)), {}, "2 active objectives"),
        (lambda model: delattr(model, "_mpisppy_node_list"), {}, "no root node"),
        (lambda model: model._mpisppy_node_list.append(None), {}, "3 stages"),
        (lambda model: setattr(model, "_mpisppy_probability", 0.5), {}, "sum to 1.5"),
        (lambda model: model.meet.set_value(model.short * float("nan") >= 1), {}, "'meet'"),
        (lambda model: None, {"chance": [("met", 0.9)]}, "no constraint|called 'met'"),
        (lambda model: None, {"chance": [("meet", 90)]}, "cannot hold"),
    ],
)
def test_what_is_no_linear_two_stage_program_is_refused(change, keywords, message):
    with pytest.raises(InstanceError, match=message):
        changed(change, **keywords)


@pytest.mark.parametrize("method", ["benders", "monolithic"])
def test_unbounded_and_infeasible_programs_are_told_apart(method):
    with pytest.raises(InstanceError, match="unbounded along 'short'"):
        stochastic.solve(changed(lambda model: model.cost.set_value(-model.short)), method=method)
    for change in (lambda model: model.short.setub(-1), adding(lambda model: pyo.Constraint(expr=model.short <= -1))):
        assert stochastic.solve(changed(change), method=method) == ("infeasible", None, None, None, {})


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([[1, 0, 1, 0], [1, 0, 1, 2], [1, 0, 1, 6]], "'meet' in the scenario '12'"),
        ([[1, 0, 1, 0], [0, 1, 1, 0], [1, 0, 1, 7]], r"'y\[0\]' in the scenario '7'"),
        ([[0.5, 0, 1, 12]] * 3, r"'y\[0\]'"),
        ([[1, 1, 1, -1]] * 3, "'short'"),
    ],
)
def test_the_check_finds_a_wrong_solution(values, message):
    with pytest.raises(SolverError, match=message):
        changed(lambda model: None).checked(sparse.csr_array(np.array(values, dtype=float)))


def test_the_check_counts_the_violated_scenarios():
    values = sparse.csr_array(np.array([[0.0, 1, 1, 0]] * 3))
    assert changed(lambda model: None, chance={"meet": 0.6}).checked(values).cost == pytest.approx(20)
    with pytest.raises(SolverError, match=r"only 0\.66"):
        changed(lambda model: None, chance={"meet": 0.7}).checked(values)

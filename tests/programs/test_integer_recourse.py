"""Gates from capacity rows, and Lagrangian cuts: seeded programs and networks against the MIP."""

from contextlib import suppress

import numpy as np
import pyomo.environ as pyo
import pytest
from mpisppy.utils.sputils import attach_root_node

import clscn_decomp as clscn
from clscn_decomp import stochastic
from clscn_decomp._api.instance import problem_of
from clscn_decomp._base.options import make_options
from clscn_decomp._engine.benders.adaptive.lagrangian import LagrangianCuts
from clscn_decomp._engine.benders.search import Search
from clscn_decomp._engine.solve import solve_program
from clscn_decomp._engine.two_stage.standard_form import standard_form
from clscn_decomp._network.model.build import build_model
from clscn_decomp._runtime.cancellation import Stopped, Uncancelled
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool
from support.master import point_of
from support.random_general import random_general
from support.random_waiting import random_waiting


def servers(seed, sites=3, clients=5, scenarios=4):
    """Server location, with hard and soft capacities, whole and split clients, and perhaps a chance constraint."""
    rng = np.random.default_rng(seed)
    fixed, capacity = rng.integers(5, 25, sites), rng.integers(8, 30, sites)
    load, overflow = rng.integers(0, 12, (clients, sites)), rng.choice([0, 1, 3, 100], sites)
    revenue = rng.integers(-2, 15, (clients, sites)) + rng.integers(0, 5, (scenarios, clients, sites)) * (seed % 2)
    present, whole, most = (
        rng.integers(0, 3, (scenarios, clients)),
        rng.random(sites) < 0.7,
        rng.choice([1, 2, 5], sites),
    )

    def create(name):
        m, at = pyo.ConcreteModel(), int(name)
        m.open, m.over = pyo.Var(range(sites), within=pyo.Binary), pyo.Var(range(sites), bounds=(0, None))
        m.serve = pyo.Var(
            range(clients),
            range(sites),
            within=lambda _, i, j: pyo.Integers if whole[j] else pyo.Reals,
            bounds=lambda _, i, j: (0, int(most[j])),
        )
        m.capacity = pyo.Constraint(
            range(sites),
            rule=lambda m, j: (
                load[:, j] @ list(m.serve[:, j]) - m.over[j] * int(overflow[j] > 0) <= capacity[j] * m.open[j]
            ),
        )
        m.demand = pyo.Constraint(range(clients), rule=lambda m, i: sum(m.serve[i, :]) == int(present[at, i]))
        m.calm = pyo.Constraint(expr=sum(m.serve[:, 0]) <= 2)
        earned = revenue[at].ravel() @ list(m.serve.values())
        m.cost = pyo.Objective(expr=fixed @ list(m.open.values()) + overflow @ list(m.over.values()) - earned)
        attach_root_node(m, 0, [m.open])
        return m

    return stochastic.from_scenarios(create, map(str, range(scenarios)), chance={"calm": [0, 0.5, 0.75][seed % 3]})


def test_gates_and_bypasses_keep_the_optimum(strategy):
    gated = bypasses = 0
    for seed in range(24):
        program = servers(seed)
        recourse = standard_form(program).program.structure.recourse
        gated += recourse.gates.any()
        bypasses += len(recourse) > len(program.columns) - program.first + len(program.chance)
        # In turn: the cuts alone, and the extensive form of the gated program from the start.
        strategy(**{"on": ["extensive form"], "mip_after": 0} if seed % 4 == 3 else {"off": ["extensive form"]})
        found, exact = (stochastic.solve(program, method=method, gap=1e-7) for method in ("benders", "monolithic"))
        assert found.status == exact.status
        assert found[1:3] == pytest.approx(exact[1:3], abs=1e-4)
    assert min(gated, bypasses) >= 10


def assert_rounds_are_valid(program, settings, rounds=3):
    """No cut removes the MIP's optimum. Returns that optimum, and the master's bound before and after the rounds."""
    mip = Monitor(make_options(**settings, method="monolithic", strengthen=True, gap=1e-6))
    solve_program(program, Pool(), mip)
    pool, monitor = Pool(), Monitor(make_options(**settings, gap=0))
    with pool.checking(monitor), suppress(Stopped):
        search = Search(program, pool, monitor)
        search.run(until=lambda: monitor.counts["nodes"] > 0)
        before, step = search.master.solve(search.master.root), LagrangianCuts(search)
        while monitor.counts["lagrangian_rounds"] < rounds and not step._finished:
            step.run()
    if mip.incumbent is None:
        assert monitor.incumbent is None
        return None
    point = point_of(mip.incumbent, search)
    for cut in search.master.cuts():
        assert cut.violation(point) <= 1e-6 * max(1, np.abs(cut.first).max(), abs(cut.least))
    assert monitor.bound <= mip.objective + 1e-6 * abs(mip.objective)
    return mip.objective, before.bound, monitor.bound


@pytest.mark.usefixtures("without_the_mip")
def test_lagrangian_cuts_hold_and_close_most_of_the_gap_that_the_lps_leave():
    found = [assert_rounds_are_valid(standard_form(servers(seed, 5, 7)).program, {}, 4) for seed in range(3)]
    optimum, before, after = np.array(list(filter(None, found))).T
    assert (optimum - after).sum() < 0.3 * (optimum - before).sum()


@pytest.mark.usefixtures("without_the_mip")
@pytest.mark.parametrize(("make", "seed"), [(random_general, 1), (random_general, 2), (random_waiting, 3)])
def test_lagrangian_cuts_hold_on_networks(make, seed):
    tables, settings = make(seed, "adaptive", scenarios=3)
    program = build_model(
        problem_of(clscn.Instance.from_tables(tables)), make_options(**settings), Uncancelled()
    ).program
    assert assert_rounds_are_valid(program, settings, 2)


def test_a_search_with_lagrangian_cuts_from_its_start_ends_at_the_optimum(strategy):
    strategy(on=["Lagrangian cuts"], off=["extensive form"], lagrangian_after=0)
    seen = []
    for seed in range(2):
        program = servers(seed, 5, 6, scenarios=8)
        found = stochastic.solve(program, gap=1e-7, on_iteration=seen.append)
        assert found[1:3] == pytest.approx(stochastic.solve(program, method="monolithic", gap=1e-7)[1:3], abs=1e-4)
    assert any(iteration.counts.get("lagrangian_rounds") for iteration in seen)

"""No cut removes a solution that the MIP finds, its optimum included, also where costs and capacities are random."""

from contextlib import suppress

import numpy as np
import pytest

import clscn_decomp as clscn
from clscn_decomp._api.instance import problem_of
from clscn_decomp._base.options import make_options
from clscn_decomp._engine.benders.search import Search
from clscn_decomp._engine.hedging.hedging import Hedging
from clscn_decomp._engine.solve import solve_program
from clscn_decomp._network.model.build import build_model
from clscn_decomp._runtime.cancellation import Stopped, Uncancelled
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool
from support.cases import exact_case
from support.master import point_of
from support.random_general import random_general

pytestmark = pytest.mark.usefixtures("without_the_mip")


def mip_solutions(program, settings):
    found = {}
    options = make_options(method="monolithic", strengthen=True, gap=1e-6, **settings)
    monitor = Monitor(options, on_iteration=lambda _: found.setdefault(monitor.objective, monitor.incumbent))
    solve_program(program, Pool(), monitor)
    assert monitor.gap <= 1e-6
    return [solution for solution in found.values() if solution]


def assert_cuts_hold(instance, settings, hedging_rounds=0):
    options, pool = make_options(gap=1e-4, hedging_rounds=hedging_rounds, **settings), Pool()
    program, monitor = build_model(problem_of(instance), options, Uncancelled()).program, Monitor(options)
    with pool.checking(monitor), suppress(Stopped):
        search = Search(program, pool, monitor)
        if hedging_rounds:
            Hedging(search, pool).run([])
        search.run(until=lambda: monitor.counts["designs"] > 40)
    cuts = search.master.cuts()
    assert len(cuts) > 3
    for solution in mip_solutions(program, settings):
        point = point_of(solution, search)
        for cut in cuts:
            size = max(1, np.abs(cut.first).max(), np.abs(cut.auxiliary * point.auxiliary).max())
            assert cut.violation(point) <= 1e-6 * size
    return program, monitor.counts


@pytest.mark.parametrize(
    "name", ["tiny02", "tiny12", *(pytest.param(name, marks=pytest.mark.slow) for name in ("tiny07", "tiny19"))]
)
def test_on_the_papers_network(name):
    case = exact_case(name)
    assert_cuts_hold(clscn.read_instance(case.folder), {"alpha": case.alpha, "beta": case.beta})


def with_shocks(seed, policy, scenarios):
    """Every scenario has costs of its own or shares them with a few, and a plant or a DC is often short of capacity."""
    tables, settings = random_general(seed, policy, scenarios=scenarios, binaries=policy == "static")
    rng, names, sites = np.random.default_rng(seed), tables["scenarios"]["scenario"], tables["sites"]
    for row, kind in enumerate(sites["kind"]):
        sites["capacity"][row] = sites["capacity"][row] or (200 if kind in ("plant", "dc") else None)
    tables["cost_factors"] = {
        "scenario": names * 2,
        "activity": ["transport"] * scenarios + ["produce"] * scenarios,
        "factor": (rng.uniform(1, 3, 2 * scenarios) if seed % 2 else rng.choice([1, 3], 2 * scenarios)).tolist(),
    }
    hit = rng.choice(["plant1", "dc1"], scenarios).tolist()
    tables["disruptions"] = {
        "scenario": names,
        "site": hit,
        "available": rng.choice([1, 1, 0.6, 0.3], scenarios).tolist(),
    }
    return clscn.Instance.from_tables(tables), settings


@pytest.mark.parametrize(
    ("seed", "policy", "scenarios"),
    [
        *((seed, "adaptive", 5) for seed in (701, 702, 703, 704, 705)),
        *((seed, "static", 8) for seed in (700, 701)),
        (704, "adaptive", 30),
    ],
)
def test_where_costs_and_capacities_differ_by_scenario(seed, policy, scenarios):
    program, _ = assert_cuts_hold(*with_shocks(seed, policy, scenarios))
    assert len(program.scenarios.blocks["availability"])
    assert program.static or np.ptp(program.scenarios.cost_class)


@pytest.mark.parametrize(("seed", "policy"), [(703, "adaptive"), (701, "static")])
def test_the_lagrangian_cuts_of_hedging(seed, policy):
    _, counts = assert_cuts_hold(*with_shocks(seed, policy, 6), hedging_rounds=4)
    assert counts["hedging_cuts"]

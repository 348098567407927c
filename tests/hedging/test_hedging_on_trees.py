"""Progressive hedging on designs that branch: its bundles, weights, bound and cuts."""

from contextlib import suppress

import numpy as np
import pytest

import clscn_decomp as clscn
from clscn_decomp._analysis import methods
from clscn_decomp._base.options import make_options
from clscn_decomp._engine.benders.search import Search
from clscn_decomp._engine.hedging.bundles import make_bundles
from clscn_decomp._engine.hedging.hedging import Hedging
from clscn_decomp._engine.solve import solve_program
from clscn_decomp._files.input import read_problem
from clscn_decomp._network.model.build import build_model
from clscn_decomp._runtime.cancellation import Stopped, Uncancelled
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool
from support.cases import known_cases
from support.master import point_of

CASES = {case.name: case for case in known_cases("general")}


def program_of(name, **settings):
    options = make_options(**CASES[name].keywords, **settings)
    return build_model(read_problem(CASES[name].folder), options, Uncancelled()).program, options


@pytest.mark.parametrize(("name", "widest_gap"), [("wait03", 0.03), ("wait04", 0.01), ("wait05", 0.01)])
def test_the_plan_and_the_bound_lie_on_either_side_of_the_optimum(name, widest_gap):
    case = CASES[name]  # wait03 weighs CVaR heavily
    result = clscn.solve(clscn.read_instance(case.folder), method="ph", time_limit=60, **case.keywords)
    assert case.lower - 0.1 <= result.objective <= 1.01 * case.upper
    assert (1 - widest_gap) * case.lower <= result.bound <= case.upper + 0.1
    assert result.tables["iterations"]["nodes"][-1] == 0  # Benders did not help


@pytest.mark.parametrize("asked", [1, 4, 99])
def test_each_bundle_lies_on_one_path(asked):
    program, options = program_of("wait05")
    paths, (layout, bundles) = program.paths.of_scenario, make_bundles(program, options, asked)
    assert layout.bundles == len(bundles) == np.clip(asked, len(set(paths)), len(paths))
    assert sorted(np.concatenate([bundle.members for bundle in bundles])) == list(range(len(paths)))
    assert all((paths[bundle.members] == bundle.path).all() for bundle in bundles)


def test_the_weights_average_zero_in_each_node_and_the_cuts_hold_at_the_optimum():
    program, options = program_of("wait05", hedging_rounds=4, bundles=5, gap=0)
    pool, monitor = Pool(), Monitor(options)
    with pool.checking(monitor), suppress(Stopped):
        search = Search(program, pool, monitor)
        (hedging := Hedging(search, pool)).run([])
    weights, bundles = hedging.weights[:, : len(program.first)], make_bundles(program, options, 5)[1]
    assert weights.any()
    assert [bundle.probability for bundle in bundles] @ weights == pytest.approx(0, abs=1e-6)
    assert not any(np.delete(weights[bundle.index], program.paths.seen[bundle.path]).any() for bundle in bundles)

    mip = Monitor(make_options(**CASES["wait05"].keywords, method="monolithic", strengthen=True, gap=1e-6))
    solve_program(program, Pool(), mip)
    assert monitor.counts["hedging_cuts"] >= len(bundles)
    assert max(cut.violation(point_of(mip.incumbent, search)) for cut in search.master.cuts()) <= 1e-6 * mip.objective


def test_a_path_may_have_no_scenario():
    whole = read_problem(CASES["wait04"].folder)
    problem = whole.subset(np.flatnonzero(whole.paths != whole.paths[0]))
    assert len(problem.branches) > len(set(problem.paths))
    hedged, exact = (
        methods.solve(problem, Pool(), Monitor(make_options(**CASES["wait04"].keywords, method=method, gap=1e-6)))
        for method in ("ph", "monolithic")
    )
    assert hedged.bound - 0.1 <= exact.plan.cost <= hedged.plan.cost + 0.1 <= 1.01 * exact.plan.cost

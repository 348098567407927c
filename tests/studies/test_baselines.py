"""The mean-value design and today's network."""

from dataclasses import replace
from itertools import count

import msgspec
import numpy as np
import pytest
from study_cases import growing_mill, on_random_networks, random_instance, two_mills

from clscn_decomp import Instance, read_instance, solve
from clscn_decomp._analysis.runner import Runner
from clscn_decomp._analysis.studies import baselines as module
from clscn_decomp._analysis.studies.baselines import compute_baselines
from clscn_decomp._analysis.studies.mean_value import mean_value_problem
from clscn_decomp._api.instance import problem_of
from clscn_decomp._api.result import record_of
from clscn_decomp._base.options import make_options
from clscn_decomp._base.status import Status
from clscn_decomp._files.store.study_files import read_baselines
from support.cases import CASES
from support.in_process import clscn
from support.tables import table


def baselines(instance, result, folder=None, runner=None, **limits):
    found = compute_baselines(problem_of(instance), record_of(result), folder, runner or Runner(), **limits)
    return {one.name: one for one in found}


@pytest.mark.parametrize(("policy", "cost"), [("static", 180), ("adaptive", 270)])
def test_a_baseline_that_cannot_reach_alpha_is_stored_with_what_it_reaches(policy, cost, out):
    instance, told = Instance.from_tables(two_mills()), []
    (result := solve(instance, alpha=0.75, policy=policy)).write(out)
    found = baselines(instance, result, out)
    for one in found["existing"], found["mean_value"]:  # Old just holds the mean demand
        assert (one.reaches_alpha, one.summary.service.demand, list(one.summary.open)) == (False, 0.5, ["Old", "Depot"])
        assert one.summary.objective == pytest.approx(cost)
    assert read_baselines(out, record_of(result).summary) == list(found.values())
    assert baselines(instance, result, out, Runner(on_progress=told.append)) == found and not told


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.slow
def test_the_report_computes_them_once_and_shows_them_from_then_on(write_instance, out, ranks):
    clscn("solve", folder := write_instance(two_mills()), "--alpha", 0.5, "--policy", "adaptive", "--out", out)
    assert "--baselines" in clscn("report", folder, out, "--time-limit", 60, code=2).stderr
    clscn("report", folder, out, "--baselines", "--time-limit", 600, ranks=ranks)
    assert [one.reaches_alpha for one in read_baselines(out, record_of(out).summary)] == [True, True]
    clscn("report", folder, out)
    assert 'id="baselines"' in (out / "report.html").read_text(encoding="utf-8")


def test_a_network_that_serves_no_scenario_is_priced_with_its_shortages():
    tables = two_mills()
    tables["sites"]["capacity"][0] = 5
    today = baselines(instance := Instance.from_tables(tables), solve(instance))["existing"]
    assert (today.reaches_alpha, today.summary.policy, today.summary.service.demand) == (False, "adaptive", 0)
    assert today.summary.objective == pytest.approx(20 + 2 * (4 * 5 + 9 * 20))


def test_without_time_nothing_is_claimed():
    instance = Instance.from_tables(two_mills())
    assert {one.reaches_alpha for one in baselines(instance, solve(instance), time_limit=1e-9).values()} == {None}


@pytest.mark.parametrize("cut_short", range(5))
def test_a_baseline_behind_which_any_solve_was_cut_short_says_so_and_is_taken_up_again(cut_short, out, monkeypatch):
    instance, solves, solve_in_full = Instance.from_tables(two_mills()), count(), module.solve
    (result := solve(instance, alpha=0.75)).write(out)
    expected = baselines(instance, result)

    def solve_but_for_one(runner, job):
        found = solve_in_full(runner, job)
        if next(solves) != cut_short:
            return found
        summary = msgspec.structs.replace(found.record.summary, status=Status.STALLED)
        return found._replace(record=replace(found.record, summary=summary))

    monkeypatch.setattr(module, "solve", solve_but_for_one)
    baselines(instance, result, out)
    stored = read_baselines(out, record_of(result).summary)
    assert sorted((one.finished, one.summary.status) for one in stored) == [(False, "stalled"), (True, "optimal")]
    for name, one in baselines(instance, result, out).items():
        assert (one.finished, one.summary.objective) == (True, pytest.approx(expected[name].summary.objective))


def test_a_baseline_keeps_its_accounts_and_limits_on_how_much_more_it_costs():
    instance = Instance.from_tables(growing_mill(2500))
    result = solve(instance, policy="adaptive", alpha=0, gap=0)
    today = baselines(instance, result)["existing"]
    assert today.advantage(record_of(result).summary) == pytest.approx((500, 500))
    assert (today.accounts["period"], today.accounts["amount"]) == (["2"], pytest.approx([3000]))


def test_the_mean_scenario_has_the_mean_of_overlapping_factors_and_only_common_disruptions():
    factors = [("a", "produce", None, 3), ("a", None, 2031, 5), (None, "transport", None, 2)]
    tables = two_mills() | {
        "cost_factors": table("scenario activity period factor", factors),
        "disruptions": table("scenario site available", [("a", "New", 0), (None, "Old", 0.5)]),
    }
    mean = mean_value_problem(problem_of(Instance.from_tables(tables)))
    assert mean.demand.ravel().tolist() == [25, 25]
    assert mean.network.produce_cost[0, 0].tolist() == [2 * (3 + 3) / 4, 2 * (15 + 3) / 4]
    assert mean.network.lanes.unit_cost[0, 0].tolist() == [2, 2 * (5 + 3) / 4]
    assert (mean.disruptions.sites.tolist(), mean.disruptions.available.ravel().tolist()) == ([0], [0.5, 0.5])


@on_random_networks
def test_baselines_agree_with_the_mip(seed, policy):
    instance, keywords = random_instance(seed, policy)
    for one in baselines(instance, solve(instance, **keywords)).values():
        if one.design["site"]:
            mip = solve(instance, design=one.design, method="monolithic", **keywords)
            assert one.reaches_alpha == (mip.status == "optimal")
            assert not one.reaches_alpha or one.summary.objective == pytest.approx(mip.objective, rel=2e-3)


@pytest.mark.parametrize("name", ["risk02", "risk05", "risk07"])
@pytest.mark.slow
def test_mean_costs_are_those_that_a_static_plan_expects(name):
    problem = problem_of(read_instance(CASES / "general" / name))
    mean, count = mean_value_problem(problem), len(problem.scenarios)
    level = replace(
        problem, demand=np.repeat(mean.demand, count, 0), returned=np.repeat(mean.returns, count, 0), disruptions=None
    )
    options = make_options(method="monolithic", gap=1e-6)
    ours, expected = (Runner().solve(one, options).plan.cost for one in (replace(mean, disruptions=None), level))
    assert ours == pytest.approx(expected, rel=1e-5)

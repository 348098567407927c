"""`evaluate`, the holdout and `calibrate` under designs over time, prices, rules, disruptions and cost factors."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from service_cases import demand_table, evaluation_in, shop, true_service, uniform

from clscn_decomp import Instance, InstanceError, Uncertified, calibrate, evaluate, read_result, solve, verify
from clscn_decomp._analysis.runner import Runner
from clscn_decomp._analysis.service.evaluation import evaluate as evaluate_record
from clscn_decomp._api.result import record_of
from clscn_decomp._base.options import make_options
from clscn_decomp._network.problem import Restriction
from clscn_decomp._network.results.readback import written_design
from support.commands import summary_in
from support.in_process import clscn
from support.random_general import random_general


def seeds(quick, slow):
    return [*quick, *(pytest.param(seed, marks=pytest.mark.slow) for seed in slow)]


def on_its_own_scenarios(seed, policy):
    """Of the first network with a plan, in a series that no other seed shares."""
    for own in count(seed, 100):
        tables, settings = random_general(own, policy, scenarios=3, binaries=own % 4 == 3)
        instance = Instance.from_tables(tables)
        record = record_of(solve(instance, **settings, gap=1e-6, method="monolithic"))
        if record.summary.objective is not None:
            break
    return instance._problem, settings, record, evaluate_record(instance._problem, record, instance._problem, Runner())


@pytest.mark.parametrize("seed", seeds(range(6), range(6, 16)))
def test_a_static_plan_has_the_figures_of_its_solve(seed):
    *_, record, found = on_its_own_scenarios(seed, "static")
    summary = record.summary
    assert (found.service.demand, found.service.returns) == (summary.service.demand, summary.service.returns)
    assert {name: one.service for name, one in (found.groups or {}).items()} == (summary.service.groups or {})
    figures = found.expected_cost, found.risk.mean, found.risk.cvar
    assert figures == pytest.approx((summary.objective, summary.risk.mean, summary.risk.cvar), abs=1e-6)


@pytest.mark.parametrize("seed", seeds(range(1, 5), range(5, 16)))
def test_an_adaptive_design_runs_each_scenario_as_the_mip_does(seed):
    problem, settings, record, found = on_its_own_scenarios(seed, "adaptive")
    design, costs = written_design(problem.network, record.tables["design"]), []
    for scenario in range(3):
        for level in (1.0, 0.0):
            groups = tuple(replace(group, alpha=level * (group.alpha > 0)) for group in problem.service_groups)
            alone = replace(problem.subset(np.array([scenario])), restriction=Restriction(design, design))
            own = {"alpha": level * (settings["alpha"] > 0), "risk_weight": 0, "gap": 1e-7, "method": "monolithic"}
            if plan := Runner().solve(replace(alone, service_groups=groups), make_options(**settings | own)).plan:
                break
        costs.append(plan.cost)
    assert found.expected_cost == pytest.approx(problem.probability @ costs, rel=1e-5, abs=1e-3)
    assert found.service.demand >= record.summary.service.demand - 1e-9 or not settings["alpha"]


@pytest.mark.parametrize("policy", ["static", "adaptive"])
@pytest.mark.parametrize("seed", seeds([2], [0, 1, 3, 4, 5]))
def test_a_calibrated_plan_holds_on_a_network_of_any_shape(seed, policy):
    tables, settings = random_general(seed, policy, scenarios=40, binaries=False)
    tables.pop("scenarios", None)
    if groups := tables.get("service_groups"):
        groups["alpha"] = [0.4] * len(groups["alpha"])
    instance = Instance.from_tables(tables)
    try:
        result = calibrate(instance, **settings | {"alpha": 0.3, "beta": 0.4, "radius": 0}, confidence=0.8, gap=0.02)
    except Uncertified as refusal:
        pytest.skip(str(refusal))
    if result.status == "infeasible":
        assert result.summary["certificate"] is None
    else:
        assert verify(instance, result) == []
        assert result.summary["certificate"]["passed"]["demand"] >= result.summary["certificate"]["needed"]["demand"]


SHOCKS = {
    "demand": demand_table([20, 20, 20, 40]),
    "disruptions": {"scenario": ["s0", "s1"], "site": ["Mill"] * 2, "available": [0.8, 0.5]},
    "cost_factors": {"scenario": ["s2"], "activity": ["produce"], "factor": [3]},
    "scenarios": {"scenario": ["s0", "s1", "s2", "s3"], "probability": [0.7, 0.1, 0.1, 0.1]},
}


@pytest.mark.parametrize(
    ("policy", "ranks", "service", "costs"),
    [
        # The plan makes 30, which fits 0.8 of the capacity of 50 but not half of it.
        ("static", 1, 0.5, [270, 270, 390, 270]),
        ("adaptive", 1, 1, [230, 230, 310, 310]),
        ("adaptive", 2, 1, [230, 230, 310, 310]),
    ],
)
def test_a_folders_disruptions_and_cost_factors(write_instance, out, policy, ranks, service, costs):
    instance, new = write_instance(shop([10, 30], [("Mill", 100, 50)])), write_instance(SHOCKS, "new")
    clscn("solve", instance, "--policy", policy, "--alpha", 1, "--out", out)
    done = clscn("evaluate", instance, out, "--demand", new, ranks=ranks)
    found = evaluation_in(out)
    assert "--probabilities" in done.stderr
    assert (found["service"]["demand"], found["expected_cost"]) == (service, pytest.approx(np.mean(costs)))
    assert found["risk"]["cvar"] == pytest.approx(max(costs))
    assert found["beyond_available"] == (0.25 if policy == "static" else None)
    weighted = evaluate(instance, out, demand=new, probabilities=new)
    assert weighted.expected_cost == pytest.approx(np.dot(SHOCKS["scenarios"]["probability"], costs))


def test_new_scenarios_without_the_instances_disruptions_are_said_to_flatter_the_plan():
    instance = Instance.from_tables(shop([20] * 4, [("Mill", 100, 50)]) | {"disruptions": SHOCKS["disruptions"]})
    (warning,) = evaluate(instance, solve(instance), demand=demand_table([10, 15])).warnings
    assert "disruptions differ by scenario" in warning


def outages(down, site="Mill"):
    names = [f"s{scenario}" for scenario in np.flatnonzero(down)]
    return {"disruptions": {"scenario": names, "site": [site] * len(names), "available": [0] * len(names)}}


@pytest.mark.parametrize("policy", ["static", "adaptive"])
def test_a_holdout_keeps_its_own_disruptions(policy):
    down = np.arange(40) % 5 == 0
    result = solve(Instance.from_tables(shop([20] * 40) | outages(down)), alpha=0.5, policy=policy, holdout=0.5)
    held = np.setdiff1d(np.arange(40), [int(name[1:]) for name in result.tables["outcomes"]["scenario"]])
    assert result.summary["holdout"]["service"]["demand"] == 1 - down[held].sum() / 20 < 1


@pytest.mark.parametrize("policy", ["static", "adaptive"])
@pytest.mark.parametrize(("every", "plant"), [(50, "Mill"), (5, "Safe")])
def test_a_certified_plan_relies_only_on_a_site_that_seldom_fails(write_instance, out, policy, every, plant):
    tables = shop(uniform(400), [("Mill", 100, None), ("Safe", 9000, None)]) | outages(np.arange(400) % every == 0)
    clscn("calibrate", instance := write_instance(tables), "--alpha", 0.8, "--policy", policy, "--out", out)
    assert set(summary_in(out)["open"]) == {plant, "Depot"}
    clscn("verify", instance, out)
    if policy == "static":
        assert 0.8 <= true_service(read_result(out).tables["flows"])[0] * (1 - (plant == "Mill") / every) < 0.92


KEY = {"service_groups": {"group": ["Key"], "market": ["M1"], "alpha": [0.95]}}


def test_each_service_group_is_certified_at_its_own_level(write_instance, out):
    instance = write_instance(shop(uniform(1000, 2)) | KEY)
    done = clscn("calibrate", instance, "--alpha", 0.6, "--lower-bound", "--gap", 0.02, "--out", out)
    certificate, flows = summary_in(out)["certificate"], read_result(out).tables["flows"]
    delivered = dict(zip(flows["destination"], flows["quantity"], strict=True))
    assert 160 <= delivered["M0"] < 170 and 195 <= delivered["M1"] < 199
    assert (certificate["needed"]["demand"], certificate["groups"]["Key"]["needed"]) == (322, 485)  # each at 2.5%
    assert 1450 < certificate["lower_bound"]["cost"] < 150 + 4 * (160 + 195)
    assert "the demand of Key with probability at least 95%" in " ".join(done.stdout.split())


def test_a_certified_design_serves_its_highest_level_first():
    """The capacity of 320 serves both markets 68% of the time. Were the shortage spread, Key would not reach 95%."""
    quantity = uniform(400, 2)
    instance = Instance.from_tables(shop(quantity, [("Mill", 100, 320)]) | KEY)
    result = calibrate(instance, alpha=0.5, policy="adaptive")
    assert result.service["groups"] == {"Key": 1}
    assert result.service["demand"] == (quantity.sum(axis=1) <= 320).mean()
    assert evaluate(instance, result, demand=demand_table([[200, 200], [100, 100]])).groups["Key"].service == 1


def test_a_rule_on_expected_demand_and_cost_factors_keep_to_the_scenarios():
    """A tenth of the expected demand pays a fee of 1, as no lane is near. Making costs twice as much on average."""
    quantity = uniform(100)
    tables = shop(quantity) | {
        "lanes": {"origin": ["Mill", "Depot"], "destination": ["Depot", "M0"], "distance": [10, 500]},
        "flow_rules": {"rule": ["near"], "within": [100], "of": ["demand"], "least": [0.1], "fee": [1]},
        "cost_factors": {"scenario": ["s0"], "activity": ["produce"], "factor": [101]},
    }
    result = calibrate(Instance.from_tables(tables))
    assert result.cost["fees"] == pytest.approx(0.1 * quantity.mean())
    assert result.cost["produce"] == pytest.approx(2 * result.cost["transport"])
    assert result.status == "optimal"


def test_a_calibrated_design_is_charged_for_its_downside():
    result = calibrate(Instance.from_tables(shop(uniform(100))), policy="adaptive", risk_weight=0.5)
    worst = np.sort(uniform(100).ravel())[-10:].mean()
    assert (result.status, result.cost["risk"]) == ("optimal", pytest.approx(0.5 * 4 * (worst - uniform(100).mean())))


@pytest.mark.parametrize(
    ("settings", "words"), [({"radius": 0.1}, "no radius"), ({"alpha": 0, "policy": "adaptive"}, "nothing to certify")]
)
def test_what_cannot_be_certified(settings, words):
    with pytest.raises(InstanceError, match=words):
        calibrate(Instance.from_tables(shop(uniform(100))), **settings)

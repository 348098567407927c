import re
import sys

import numpy as np
import pytest
from service_cases import shop, true_service, uniform

from clscn_decomp import read_instance, read_result, solve
from clscn_decomp._analysis.runner import Runner
from clscn_decomp._analysis.service.calibration import calibrate
from clscn_decomp._analysis.service.sample import divide
from clscn_decomp._base.errors import Uncertified
from clscn_decomp._base.options import make_options
from clscn_decomp._files.input import problem_from_tables
from support.cases import ROOT
from support.commands import run, summary_in
from support.in_process import clscn

SIZES = [(f"P{capacity}", 1000 * capacity, capacity) for capacity in (170, 182, 192, 250)]


def calibrated(tables, confidence=0.95, lower_bound=False, **settings):
    problem, options = problem_from_tables(tables), make_options(**settings)
    return calibrate(problem, options, confidence, Runner(), with_lower_bound=lower_bound)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_static_result_is_certified_verifiable_and_replaceable(write_instance, tmp_path, ranks):
    instance, plan = write_instance(shop(uniform(2000, 2), returns=True)), tmp_path / "plan"
    done = clscn("calibrate", instance, "--beta", 0.8, "--lower-bound", "--gap", 0.1, "--out", plan, ranks=ranks)
    summary = summary_in(plan)
    certificate = summary["certificate"]
    assert (summary["status"], summary["alpha"], summary["beta"]) == ("optimal", 0.9, 0.8)
    assert certificate["needed"] == {"demand": 919, "returns": 825}
    demand, returns = true_service(read_result(plan).tables["flows"])
    assert 0.9 <= demand < 0.95 and 0.8 <= returns < 0.87
    # This plan truly reaches both levels, with every market alike.
    fit = 150 + 2 * (4 * (100 + 100 * 0.9**0.5) - 7 * (100 - 50 * 0.8**0.5))
    assert 0.8 * fit < certificate["lower_bound"]["cost"] < fit
    assert "With 95% confidence" in done.stdout and "refer to plans" in done.stdout
    clscn("verify", instance, plan)
    solve(read_instance(instance), gap=0.05).write(plan)
    assert summary_in(plan)["certificate"] is None


@pytest.mark.slow
def test_the_claim_holds_for_both_levels_as_often_as_stated():
    records = [
        calibrated(shop(uniform(120, 3, seed), returns=True), 0.8, alpha=0.8, beta=0.7, seed=seed) for seed in range(20)
    ]
    service = np.array([true_service(record.tables["flows"]) for record in records])
    assert (service >= (0.8, 0.7)).all(axis=1).sum() >= 14  # at a rate of 0.8, fewer has a chance of 9%
    assert (np.median(service, axis=0) < (0.92, 0.85)).all()


def test_the_search_does_not_see_the_test_scenarios():
    class Spy(Runner):
        def solve(self, problem, options):
            seen.append(max(one.demand.max() for one in (problem, problem.targets) if one))
            return super().solve(problem, options)

        def operate(self, problem, options, design, chosen):
            seen.append(max(problem.demand.max(), problem.targets.demand.max()))
            return super().operate(problem, options, design, chosen)

    seen, quantity = [], uniform(200, 2)
    quantity[divide(200, 100, 0)[1]] += 1000
    calibrate(problem_from_tables(shop(quantity)), make_options(), 0.95, Spy())
    assert max(seen[:-1]) < 1000 < seen[-1]


def test_demand_that_never_varies_gets_no_margin():
    assert calibrated(shop([[10, 0.3]] * 80)).summary.objective == pytest.approx(150 + 4 * 10.3)


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_adaptive_design_has_room_to_spare(write_instance, tmp_path, ranks):
    """A capacity of 182 truly serves 82%, which 200 test scenarios cannot tell from 80%."""
    instance, plan = write_instance(shop(uniform(400), SIZES)), tmp_path / "plan"
    clscn("calibrate", instance, "--policy", "adaptive", "--alpha", 0.8, "--out", plan, ranks=ranks)
    summary = summary_in(plan)
    assert set(summary["open"]) == {"P192", "Depot"}
    assert summary["service"]["demand"] == (uniform(400) <= 192).mean()
    assert summary["certificate"]["passed"]["demand"] >= summary["certificate"]["needed"]["demand"] == 173
    clscn("verify", instance, plan)


def test_it_says_how_many_scenarios_would_do(write_instance, tmp_path):
    instance = write_instance(shop(uniform(71), returns=True))
    assert "at least 72 scenarios" in clscn("calibrate", instance, "--out", tmp_path / "plan", code=4).stderr
    assert not (tmp_path / "plan").exists()
    assert calibrated(shop(uniform(72), returns=True)).summary.certificate.passed.demand == 36


def test_unequal_probabilities_and_certainty_cannot_be_certified():
    weights = {"scenario": [f"s{index}" for index in range(100)], "probability": [0.005, 0.015] * 50}
    with pytest.raises(Uncertified, match=r"no random sample.* 58 independent"):
        calibrated(shop(uniform(100)) | {"scenarios": weights})
    with pytest.raises(Uncertified, match="level of 1"):
        calibrated(shop(uniform(100)), alpha=1)


@pytest.mark.parametrize("policy", ["static", "adaptive"])
def test_a_network_with_too_little_to_spare_needs_more_scenarios(policy):
    plants = [("Mill", 100, 184)]
    with pytest.raises(Uncertified, match="Give about") as refusal:
        calibrated(shop(np.linspace(100, 200, 100), plants), alpha=0.8, policy=policy)
    advised = int(re.search(r"about ([\d,]+) scenarios", str(refusal.value))[1].replace(",", ""))
    assert calibrated(shop(np.linspace(100, 200, advised), plants), alpha=0.8, policy=policy).summary.certificate


@pytest.mark.parametrize("policy", ["static", "adaptive"])
def test_an_infeasible_instance_is_called_so(write_instance, tmp_path, policy):
    instance = write_instance(shop(uniform(100), [("Mill", 100, 150)]))
    clscn("calibrate", instance, "--policy", policy, "--out", tmp_path / "plan", code=3)
    assert summary_in(tmp_path / "plan")["status"] == "infeasible"


@pytest.mark.parametrize(
    "flags", [("--confidence", 95), ("--confidence", "nan"), ("--lower-bound", "--policy=adaptive")]
)
def test_bad_flags(tmp_path, flags):
    assert flags[0] in clscn("calibrate", tmp_path, *flags, code=2).stderr


@pytest.mark.slow
def test_the_study_runs():
    arguments = "--samples", 1, "--scenarios", 1000, "--fresh", 2000, "--gap", 0.05, "--seed", 9
    done = run(sys.executable, ROOT / "runs" / "calibration_study.py", *arguments)
    assert re.search(r"plain +0 reach.*\n +calibrated +2 reach", done.stdout)


@pytest.mark.slow
def test_the_study_of_the_radius_runs():
    arguments = "--samples", 1, "--scenarios", 80, "--radius", 0.2, "--fresh", 1000, "--gap", 0.05, "--radius-gap", 0.2
    done = run(sys.executable, ROOT / "runs" / "radius_study.py", *arguments)
    assert re.search(r"θ = 0 \| 0 of 1.*\n.*θ = 0.2 \| 1 of 1.*\n.*`calibrate`", done.stdout)


def test_an_obligation_to_collect_keeps_to_the_expected_returns():
    """Collecting costs 3 a unit and missing one costs 2, so the plan pays the fee on all that it owes."""
    quantity = uniform(100)
    tables = shop(quantity, returns=True) | {"costs": {"activity": ["produce", "collect"], "unit_cost": [2, 1]}}
    tables["products"] |= {"min_collection": [0.5], "collection_fee": [2]}
    assert calibrated(tables).summary.cost["fees"] == pytest.approx(2 * 0.5 * quantity.mean() / 2)

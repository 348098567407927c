import numpy as np
import pytest
from service_cases import shop, true_service, uniform

from clscn_decomp import Instance, InstanceError, read_result, solve, verify
from clscn_decomp._analysis.service.carryover import estimates, too_few_scenarios
from support.commands import python, summary_in
from support.in_process import clscn


def held_demand(quantity, result):
    solved = {int(name[1:]) for name in result.tables["outcomes"]["scenario"]}
    return np.array([row for index, row in enumerate(quantity) if index not in solved])


def test_a_holdout_is_unseen_measured_and_verifiable(write_instance, tmp_path):
    quantity = uniform(40, 8)
    instance, plan = write_instance(shop(quantity)), tmp_path / "plan"
    done = clscn("solve", instance, "--alpha", 1, "--holdout", 0.5, "--gap", 0, "--out", plan)
    result = read_result(plan)
    held = held_demand(quantity, result)
    peak = np.array([row for row in quantity if row not in held]).max(axis=0)
    assert result.objective == pytest.approx(150 + 4 * peak.sum())
    assert summary_in(plan)["holdout"]["service"]["demand"] == (held <= peak).all(axis=1).mean() < 1
    assert "20 scenarios kept back" in done.stdout
    assert "these 20 scenarios are a sample, they are too few" in done.stderr
    clscn("verify", instance, plan)
    clscn("evaluate", instance, plan, "--demand", instance / "demand.csv")
    clscn("report", instance, plan)


def test_a_holdout_excuses_only_its_own_share_of_the_outcomes():
    instance = Instance.from_tables(shop(uniform(20)))
    result = solve(instance, holdout=0.25)
    assert verify(instance, result) == []
    assert result.summary["instance_sha256"] == solve(instance).summary["instance_sha256"]
    for column in result.tables["outcomes"].values():
        column.pop()
    assert any("has no row" in str(fault) for fault in verify(instance, result))


def test_an_adaptive_holdout_on_two_ranks_of_the_library(write_instance, tmp_path):
    quantity = uniform(200)
    instance = write_instance(shop(quantity, [("Small", 10, 190), ("Large", 5000, 300)]))
    source = """if True:
        import sys, clscn_decomp as clscn
        from mpi4py import MPI
        instance = clscn.read_instance(sys.argv[1])
        result = clscn.solve(instance, alpha=0.7, policy="adaptive", holdout=0.5, comm=MPI.COMM_WORLD)
        assert result.summary["holdout"]["scenarios"] == 100
        result.write(sys.argv[2])"""
    python(source, instance, tmp_path / "plan", ranks=2)
    result = read_result(tmp_path / "plan")
    assert result.summary["holdout"]["service"]["demand"] == (held_demand(quantity, result) <= 190).mean() < 1


def test_a_holdout_of_unequal_probabilities_has_no_interval():
    weights = {"scenario": ["s0", "s1", "s2", "s3"], "probability": [0.1, 0.2, 0.3, 0.4]}
    result = solve(Instance.from_tables(shop([1, 2, 3, 4]) | {"scenarios": weights}), holdout=0.5)
    assert result.summary["holdout"]["service_interval"] is None


@pytest.mark.parametrize("share", [-0.1, 1, float("nan"), "half", 0.01, 0.99])
def test_a_holdout_must_leave_scenarios_on_both_sides(share):
    with pytest.raises(InstanceError, match="holdout"):
        solve(Instance.from_tables(shop([1, 2, 3, 4])), holdout=share)


def solved_shop(quantity, **settings):
    instance = Instance.from_tables(shop(quantity, returns=True))
    return instance._problem, solve(instance, **settings)._content


def test_the_estimate_is_near_the_true_service():
    estimated, true = [], []
    for seed in range(6):
        problem, record = solved_shop(uniform(100, 60, seed), alpha=0.95, beta=0.95, gap=0.01)
        estimated.append([one.service for one in estimates(problem, record)])
        true.append(true_service(record.tables["flows"]))
    assert np.mean(estimated, axis=0) == pytest.approx(np.mean(true, axis=0), abs=0.1)
    assert np.max(true) < 0.6
    (warning,) = too_few_scenarios(problem, record)
    assert f"meet all demand about {estimated[-1][0]:.0%}" in warning.problem
    assert "clscn calibrate" in warning.remedy


@pytest.mark.parametrize("quantity", [uniform(500), [150], [100, 200] * 10], ids=["many", "forecast", "ties"])
def test_no_warning_where_the_service_carries_over(quantity):
    assert too_few_scenarios(*solved_shop(quantity)) == []

"""Whatever a sweep, a calibration or a resumed solve takes over gives the answer of a fresh solve."""

import json
import shutil

import numpy as np
import pytest

from clscn_decomp import Instance, calibrate, evaluate, solve, sweep, verify
from support.cases import corner_shop
from support.random_general import random_general
from support.random_waiting import random_waiting

GAP = 1e-6


def small_and_large(seed):
    """Whole numbers, and a choice between a cheap network that is sometimes short and a dear one."""
    random = np.random.default_rng(seed)
    quantities = random.integers(50, 150, (6, 2, 2))
    usual = int(np.median(quantities.sum(axis=1).max(axis=1)))
    scenario, market, period = (axis.ravel().tolist() for axis in np.indices(quantities.shape))
    return {
        "sites": {
            "site": ["Mill", "Mill2", "Depot", "Annex", "Town", "City"],
            "kind": ["plant", "plant", "dc", "dc", "market", "market"],
            "capacity": [400, 100, usual, int(random.integers(10, 60)), None, None],
            "fixed_cost": [100, 5000, 10, int(random.integers(500, 3000)), None, None],
        },
        "costs": {"activity": ["produce"], "unit_cost": [10]},
        "freight": {"unit_cost": [1]},
        "prices": {"price": [int(random.choice([5, 50]))]},
        "demand": {
            "scenario": [f"s{number}" for number in scenario],
            "market": [("Town", "City")[number] for number in market],
            "period": [number + 1 for number in period],
            "quantity": quantities.ravel().tolist(),
        },
    }


def assert_fresh(instance, result):
    names = ("policy", "alpha", "beta", "radius", "risk_weight", "risk_level", "carbon_price", "carbon_cap")
    settings = {name: result.summary["options"][name] for name in (*names, "budget", "discount_rate")}
    fresh = solve(instance, **settings, method="monolithic", gap=GAP)
    assert result.status == fresh.status, settings
    if fresh.objective is not None:
        slack = 3 * GAP * max(1, abs(fresh.objective))
        assert result.objective == pytest.approx(fresh.objective, abs=slack), settings
        assert result.bound <= fresh.objective + slack, settings


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 8))])
def test_a_sweep_that_starts_at_alpha_0(seed):
    instance = Instance.from_tables(small_and_large(seed))
    for result in sweep(instance, policy="adaptive", alpha=[0, 0.5, 0.8, 1], risk_weight=[0, 0.5], gap=GAP).results:
        assert_fresh(instance, result)


@pytest.mark.parametrize("surplus_cost", [None, 50])
def test_a_radius_frees_the_surplus_so_it_neither_gives_nor_takes_from_a_radius_of_0(surplus_cost):
    """A contract for 45 units, where the highest demand is 40, can be kept for nothing only under a radius."""
    tables = corner_shop() | {"flow_rules": {"rule": ["contract"], "destination": ["Town"], "least": [45]}}
    tables["products"] = {"product": ["tea"], "surplus_cost": [surplus_cost]}
    instance = Instance.from_tables(tables)
    found = sweep(instance, alpha=0.5, radius=[0, 0.01, 0.02], gap=GAP)
    assert found.table["objective"] == pytest.approx([surplus_cost and 330 + 5 * 50, 330, 330])


@pytest.mark.parametrize("policy", ["static", "adaptive"])
@pytest.mark.parametrize("seed", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_sweep_resumed_with_more_points_and_a_smaller_gap(seed, policy, tmp_path):
    tables, settings = random_general(seed, policy, scenarios=4, binaries=False)
    instance, settings = Instance.from_tables(tables), settings | {"radius": 0}
    sweep(instance, **settings | {"alpha": [0.5], "gap": 0.2}, out=tmp_path)
    for result in sweep(
        instance, **settings | {"alpha": [0.3, 0.5, 0.9], "gap": GAP}, out=tmp_path, resume=True
    ).results:
        assert_fresh(instance, result)


def test_a_resumed_sweep_believes_no_proof_of_other_code(tmp_path):
    instance = Instance.from_tables(corner_shop())
    sweep(instance, alpha=[0.5], out=tmp_path)
    shutil.copytree(tmp_path / "alpha-0.5_beta-0.9", tmp_path / "alpha-0.75_beta-0.9")
    false_proof = dict.fromkeys(["objective", "bound", "gap", "open", "cost", "service", "risk"]) | {
        "status": "infeasible"
    }
    for alpha, changes in ((0.5, {}), (0.75, false_proof)):
        file = tmp_path / f"alpha-{alpha}_beta-0.9/summary.json"
        summary = json.loads(file.read_text()) | changes | {"alpha": alpha, "versions": {}}
        summary["options"]["alpha"] = alpha
        file.write_text(json.dumps(summary))
    found = sweep(instance, alpha=[0.5, 0.75, 1], out=tmp_path, resume=True)
    assert found.table["objective"] == pytest.approx([230, 270, 310])


def test_an_infeasible_point_neither_replaces_nor_shows_the_plan_of_another_problem(tmp_path):
    instance = Instance.from_tables(corner_shop())
    sweep(instance, alpha=[0.5], out=tmp_path)
    found = sweep(instance, alpha=[0.5], budget=1, out=tmp_path)
    assert (found.table["status"], found.table["folder"], found.results[0].status) == (
        ["infeasible"],
        [""],
        "infeasible",
    )
    assert verify(instance, tmp_path / "alpha-0.5_beta-0.9") == []


@pytest.mark.parametrize("policy", ["static", "adaptive"])
@pytest.mark.parametrize("seed", [1, pytest.param(0, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.slow)])
def test_a_solve_resumed_from_a_wide_gap_by_another_method(seed, policy, tmp_path):
    instance, settings = Instance.from_tables(small_and_large(seed)), {"policy": policy, "alpha": 0.6}
    for method, gap in (("benders", 0.5), ("monolithic", 0.05), ("benders", GAP)):
        result = solve(instance, **settings, method=method, gap=gap, checkpoint=tmp_path, resume=True)
    assert_fresh(instance, result)


@pytest.mark.parametrize("seed", range(2))
def test_a_calibrated_design_costs_what_a_fresh_solve_of_it_does(seed):
    tables = small_and_large(seed) | {"prices": {"price": [50]}}
    quantities = np.random.default_rng(seed).integers(40, 100, 60).tolist()
    tables["demand"] = {"scenario": list(map(str, range(60))), "market": ["Town"] * 60, "quantity": quantities}
    instance = Instance.from_tables(tables)
    result = calibrate(instance, policy="adaptive", alpha=0.7, confidence=0.8, gap=GAP)
    fresh = solve(instance, policy="adaptive", alpha=0.7, design=result, method="monolithic", gap=GAP)
    assert result.objective == pytest.approx(fresh.objective)
    assert evaluate(instance, result, demand=tables["demand"]).expected_cost == pytest.approx(fresh.objective)


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 10))])
def test_a_sweep_and_an_evaluation_with_branches_back_orders_and_surplus(seed, write_instance):
    tables, settings = random_waiting(seed, "adaptive", scenarios=3, binaries=False)
    tables.pop("service_groups", None)
    instance = Instance.from_tables(tables)
    results = sweep(instance, **settings | {"alpha": [0, 0.6], "gap": GAP}).results
    for result in results:
        assert_fresh(instance, result)
    if (free := results[0]).objective is not None:  # at an alpha of 0, an evaluation runs the design as the solve does
        found = evaluate(instance, free, demand=write_instance(tables), probabilities=tables["scenarios"])
        risk = free.summary["risk"]
        assert found.expected_cost == pytest.approx(free.objective - free.cost.get("risk", 0), rel=1e-5)
        assert (found.risk.mean, found.risk.cvar) == pytest.approx((risk["mean"], risk["cvar"]), rel=1e-4, abs=1)

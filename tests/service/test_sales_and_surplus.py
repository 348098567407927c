"""What a plan earns and throws away, in `evaluate`, `calibrate` and the terminal."""

import numpy as np
import pytest
from service_cases import demand_table, shop

from clscn_decomp import Instance, calibrate, evaluate, solve, verify
from support.cases import ROOT
from support.in_process import clscn


def test_a_static_plan_earns_only_what_it_sells_and_nothing_where_it_does_not_fit(write_instance):
    instance = Instance.from_tables(shop([400, 100, 100, 100]) | {"prices": {"price": [50]}})
    result = solve(instance, alpha=0.75)
    found = evaluate(instance, result, demand=demand_table([60, 100, 400]))
    assert found.risk.mean == pytest.approx(550 - 50 * (60 + 100 + 100) / 3)
    outage = {"scenario": ["s1"], "site": ["Mill"], "available": [0]}
    found = evaluate(
        instance, result, demand=write_instance({"demand": demand_table([60, 100]), "disruptions": outage})
    )
    assert (found.risk.mean, found.risk.cvar) == pytest.approx((550 - 50 * 60 / 2, 550))


def test_a_surplus_is_shown_and_keeps_its_cost_on_new_scenarios(write_instance, tmp_path):
    tables = shop([10, 20]) | {"flow_rules": {"rule": ["contract"], "destination": ["M0"], "least": [25]}}
    tables["products"]["surplus_cost"] = [3]
    folder, plan = write_instance(tables), tmp_path / "plan"
    assert "Surplus beyond the highest demand: 5 units" in clscn("solve", folder, "--out", plan).stdout
    dearer = {"demand": demand_table([1, 2]), "cost_factors": {"activity": ["produce"], "factor": [2]}}
    found = evaluate(folder, plan, demand=write_instance(dearer, "new"))
    assert found.expected_cost == pytest.approx(150 + 25 * (4 + 2) + 5 * 3)


def test_a_calibrated_plan_may_deliver_more_than_any_scenario_asks():
    quantity = np.random.default_rng(1).uniform(100, 200, (60, 8))
    instance = Instance.from_tables(shop(quantity))
    result = calibrate(instance, alpha=0.8, confidence=0.8, lower_bound=True)
    assert result.summary["surplus"] > 0
    assert verify(instance, result) == []
    assert result.summary["certificate"]["lower_bound"]["cost"] < result.objective


@pytest.mark.parametrize("name", ["dumping", "unsold", "resized", "priced"])
def test_an_older_result_is_evaluated_and_called_older(name, tmp_path):
    stored = ROOT / "tests/released/0.1.0-a3c2dfc"
    instance = stored / "instances" / name
    done = clscn("evaluate", instance, stored / name, "--demand", instance / "demand.csv", "--out", tmp_path)
    assert "older than today's rules" in done.stderr

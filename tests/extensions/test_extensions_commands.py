"""The optional rules through the commands."""

import json

import pytest
from extension_cases import CASES, TWO_MODES, columns

from support.commands import summary_in
from support.in_process import clscn

FLAGS = ("--alpha", 1, "--discount-rate", 0.25, "--carbon-price", 0.25, "--carbon-cap", 120, "--budget", 150)


@pytest.mark.parametrize("policy", ["static", "adaptive"])
def test_the_flags_reach_solve_verify_and_evaluate(policy, write_instance, tmp_path):
    case, out = CASES["discounted carbon"], tmp_path / "plan"
    folder, expected = write_instance(columns(case.tables)), pytest.approx(getattr(case, policy))
    shown = clscn("solve", folder, *FLAGS, "--policy", policy, "--out", out).stdout
    assert summary_in(out)["objective"] == expected
    assert "discounted by 25%" in shown and "under a cap of 120" in shown
    clscn("verify", folder, out)
    clscn("evaluate", folder, out, "--demand", folder / "demand.csv")
    assert json.loads((out / "evaluation.json").read_text())["expected_cost"] == expected


def test_the_flags_reach_compare_and_export(write_instance, tmp_path):
    folder = write_instance(columns(CASES["discounted carbon"].tables))
    assert "355.00" in clscn("compare", folder, *FLAGS, "--out", tmp_path / "both").stdout
    clscn("export", folder, tmp_path / "model.lp", *FLAGS)
    assert all(name in (tmp_path / "model.lp").read_text() for name in ("carbon_cap", "budget"))


def test_an_infeasible_solve_names_the_limits_in_force(write_instance, tmp_path):
    folder = write_instance(columns(TWO_MODES))
    assert "The budget is 149," in clscn("solve", folder, "--budget", 149, "--out", tmp_path / "plan", code=3).stdout

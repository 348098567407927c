"""The flags for risk, and what a solve prints of risk, revenue and the design's changes."""

import re

import pytest
from service_cases import shop

from support.commands import summary_in
from support.in_process import clscn


@pytest.mark.parametrize("command", ["solve", "check", "compare", "calibrate", "sweep", "export"])
@pytest.mark.parametrize(
    "flags", [("--risk-weight", 0.5), ("--risk-level", 0.9), ("--radius", 0, "--policy", "adaptive")], ids=str
)
def test_a_flag_of_the_other_policy_is_a_usage_error_even_at_its_default(command, flags):
    arguments = ["instance", "model.lp"][: 1 + (command == "export")]
    assert f"{flags[0]} has no meaning" in clscn(command, *arguments, *flags, code=2).stderr


def test_a_radius_by_hand(write_instance, out):
    """σ is 10, and the worse half of the probability must be 0.1 / 0.5 of it from failing: 32 are delivered."""
    instance = write_instance(shop([10, 30]))
    done = clscn("solve", instance, "--alpha", 0.5, "--radius", 0.1, "--gap", 0, "--out", out)
    assert summary_in(out)["objective"] == pytest.approx(150 + 4 * 32)
    assert re.search("at worst +50% +within a radius of 0.1", done.stdout)
    for command, alpha in (("solve", 1), ("sweep", "0.5,1")):
        assert "level of 1" in clscn(command, instance, "--alpha", alpha, "--radius", 0.1, "--out", out, code=2).stderr


def test_the_downside_revenue_and_a_level_of_0(write_instance, out):
    instance = write_instance(shop([10, 30]) | {"prices": {"price": [5]}})
    flags = "--alpha", 0, "--risk-weight", 0.5, "--risk-level", 0.5, "--out", out
    printed = " ".join(clscn("solve", instance, "--policy", "adaptive", *flags).stdout.split())
    assert summary_in(out)["objective"] == pytest.approx(230 + 0.5 * (140 - 130))
    assert "Expected revenue: 100.00" in printed
    assert "by scenario mean -130.00 mean of the worst 50% (CVaR) -140.00" in printed
    assert "cannot be 0" in clscn("solve", instance, *flags[:2], code=2).stderr


def test_what_opens_closes_and_changes_size_in_which_period(write_instance, out):
    sites = [
        ("Mill", "plant", "small", "existing", 0, 0, 10),
        ("Mill", "plant", "large", None, 50, 5, 99),
        ("Old", "dc", None, "existing", 0, 1, 10),
        ("New", "dc", None, None, 50, 5, 99),
        ("Town", "market", *[None] * 5),
    ]
    names = "site", "kind", "technology", "status", "fixed_cost", "running_cost", "capacity"
    tables = {
        "sites": dict(zip(names, map(list, zip(*sites, strict=True)), strict=True)),
        "periods": {"period": ["2030", "2031"], "invest": ["yes", "yes"]},
        "freight": {"unit_cost": [1]},
        "demand": {"market": ["Town"] * 2, "period": ["2030", "2031"], "quantity": [10, 50]},
        "costs": {"activity": ["hold_product"], "unit_cost": [9]},
    }
    printed = " ".join(clscn("solve", write_instance(tables), "--gap", 0, "--out", out).stdout.split())
    assert "period 2031 opens New 2031 changes Mill (small to large) 2031 closes Old Cost" in printed

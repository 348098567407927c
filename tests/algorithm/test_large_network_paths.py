"""The survey, the widening of designs and the shift of modes, forced to work on small networks."""

import numpy as np
import pytest

import clscn_decomp as clscn
from clscn_decomp._algorithm.adaptive.policy import AdaptivePolicy
from clscn_decomp._algorithm.benders import scout, search, survey
from clscn_decomp._algorithm.benders.operations import Operations
from clscn_decomp._algorithm.benders.tree import Tree
from clscn_decomp._algorithm.crew import Crew
from clscn_decomp._input import read_problem
from clscn_decomp._monitor import Monitor
from clscn_decomp._options import Options
from clscn_decomp._parallel import Team
from support.commands import clscn as command
from support.commands import summary_in
from support.random_extensions import random_extended
from support.random_network import random_levels
from support.tables import table, write_tables


def adaptive_policy(tables, folder, **settings):
    write_tables(tables | {"products": table("product shortage_cost", [("x", 100)])}, folder)
    monitor = Monitor(Options(policy="adaptive", **settings))
    return AdaptivePolicy(read_problem(folder), monitor.options, Crew(Team(), monitor), monitor), monitor


@pytest.mark.parametrize(("policy", "gap"), [("static", 1e-4), pytest.param("adaptive", 1e-2, marks=pytest.mark.slow)])
def test_a_surveyed_search_agrees_with_the_mip(policy, gap, monkeypatch):
    """With the root's cuts after the survey, and with the tree alone."""
    planted, plant = [], Tree.plant
    monkeypatch.setattr(scout, "_LARGE", 0)
    monkeypatch.setattr(survey, "_TOO_LOOSE", 10)
    monkeypatch.setattr(Tree, "plant", lambda tree, boxes: (planted.append(len(boxes)), plant(tree, boxes)))
    for seed in range(6):
        (tables, flags), (alpha, beta) = random_extended(seed, most_scenarios=3), random_levels(seed)
        sites = tables["sites"]
        pairs = zip(sites["kind"], sites["capacity"], strict=True)
        sites["capacity"] = [None if kind == "market" else capacity or 5000 for kind, capacity in pairs]
        instance, asked = clscn.Instance.from_tables(tables), {"alpha": alpha, "beta": beta, "policy": policy, **flags}
        mip = clscn.solve(instance, method="monolithic", gap=gap, **asked)
        for falls_short in (0, np.inf):
            monkeypatch.setattr(search, "_SURVEY_FALLS_SHORT", falls_short)
            ours = clscn.solve(instance, gap=gap, **asked)
            assert ours.status == mip.status
            if mip.status != "infeasible":
                assert max(ours.bound, mip.bound) <= min(ours.objective, mip.objective) + 1e-6 * abs(mip.objective)
    assert max(planted) > 1


@pytest.mark.parametrize(
    ("policy", "teams"), [("static", (1, 3)), pytest.param("adaptive", (1, 2), marks=pytest.mark.slow)]
)
def test_several_ranks_prepare_and_survey_a_regional_network(policy, teams, tmp_path):
    command("generate", "regional", tmp_path / "in", "--scenarios", 10, "--demand", "lognormal")
    for ranks in teams:
        command(
            "solve", tmp_path / "in", "--policy", policy, "--gap", 0.02, "--out", tmp_path / str(ranks), ranks=ranks
        )
    found = [summary_in(tmp_path / str(ranks)) for ranks in teams]
    assert {summary["status"] for summary in found} == {"optimal"}
    assert max(summary["bound"] for summary in found) <= min(summary["objective"] for summary in found)


def test_widening_opens_only_the_cheapest_site_that_helps(tmp_path):
    """The open DC holds 25 of the 30 needed. A second plant would not help, nor would a DC with no lane onward."""
    sites = [("P", "plant", 1, 99), ("Q", "plant", 1, 99), ("M", "market", None, None)]
    sites += [("open", "dc", 5, 25), ("dear", "dc", 9, 25), ("cheap", "dc", 6, 25), ("astray", "dc", 1, 25)]
    lanes = [(plant, dc, 1) for plant in "PQ" for dc in ("open", "dear", "cheap", "astray")]
    tables = {
        "sites": table("site kind fixed_cost capacity", sites),
        "lanes": table("origin destination cost_per_ton", lanes + [(dc, "M", 1) for dc in ("open", "dear", "cheap")]),
        "demand": table("scenario market quantity", [("a", "M", 10), ("b", "M", 30)]),
    }
    policy, _ = adaptive_policy(tables, tmp_path, alpha=1)
    network = policy.matrix.network
    names = np.array([network.sites[facility.site].name for facility in network.facilities])
    wider = policy.widen(np.isin(names, ["P", "open"]))
    assert set(names[wider]) == {"P", "open", "cheap"}
    assert policy.widen(wider) is None


@pytest.mark.parametrize(
    ("van_limit", "cap", "cost", "by_shift"), [(None, None, 40, True), (5, None, 60, False), (None, 45, 50, False)]
)
def test_a_short_load_goes_by_van_unless_that_breaks_a_rule(van_limit, cap, cost, by_shift, tmp_path):
    """Ten tons, on two legs. A truck costs 1 a ton but takes 30 or more. A van costs 2, and emits 3 a ton."""
    modes = [("truck", 1, 30, None, 0), ("van", 2, 0, van_limit, 3)]
    tables = {
        "sites": table("site kind", [("P", "plant"), ("D", "dc"), ("M", "market")]),
        "modes": table("mode cost_per_ton_km min_load max_load emissions_per_ton_km", modes),
        "lanes": table("origin destination distance", [("P", "D", 1), ("D", "M", 1)]),
        "demand": table("market quantity", [("M", 10)]),
    }
    policy, monitor = adaptive_policy(tables, tmp_path, carbon_cap=cap)
    operations = Operations(policy.matrix, monitor, {})
    operations.network.set_design(np.ones(2))
    operations.network.set_levels(np.array([10.0, 0.0]))
    assert (operations.solve(np.inf, 0).cost == pytest.approx(40) and not operations.loaded.any()) == by_shift
    assert operations.solve(0, 100).cost == pytest.approx(cost)

"""`alternatives`, against the MIP of each reversal."""

import math
from dataclasses import replace

import numpy as np
import pytest
from study_cases import on_random_networks, random_instance, rows_in, two_mills

from clscn_decomp import Instance, InstanceError, alternatives, read_result, solve
from clscn_decomp._analysis.runner import Runner
from clscn_decomp._api.instance import problem_of
from clscn_decomp._base.options import make_options
from clscn_decomp._network.problem import Restriction
from support.in_process import clscn


def reversed_by_the_mip(instance, row, keywords):
    """The bound and the cost."""
    problem, site = problem_of(instance), instance.sites.index(row.site)
    allowed = np.ones((len(problem.network.facilities), len(instance.periods)), dtype=bool)
    allowed[problem.network.facility_sites == site] = not row.open
    problem = replace(problem, restriction=Restriction(np.zeros_like(allowed), allowed, None if row.open else site))
    outcome = Runner().solve(problem, make_options(**keywords, method="monolithic", gap=1e-5))
    return (outcome.bound, outcome.plan.cost) if outcome.plan else (math.inf, math.inf)


@on_random_networks
def test_bounds_verdicts_and_designs_agree_with_the_mip(seed, policy):
    instance, keywords = random_instance(seed, policy)
    found = alternatives(instance, solve(instance, **keywords), within=0.03)
    assert found.rows
    for row in found.rows:
        bound, cost = reversed_by_the_mip(instance, row, keywords)
        assert row.lower <= cost + 1e-6 * abs(cost) and (row.lower == math.inf) == (cost == math.inf)
        assert row.upper is None or row.upper >= bound - 1e-6 * abs(bound)
        if abs(cost / found.threshold - 1) > 2e-3:
            assert row.verdict == ("firm" if cost > found.threshold else "toss-up")
    for row in [row for row in found.rows if row.verdict == "toss-up"][:2]:
        again = solve(instance, design=found.designs[row.site], **keywords)
        assert (row.site in again.open) != row.open and again.bound <= row.upper + 1e-6 * abs(row.upper)


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_command_keeps_the_toss_ups_until_the_plan_is_replaced(write_instance, tmp_path, out, ranks):
    folder = write_instance(two_mills())
    clscn("solve", folder, "--alpha", 0.75, "--out", out)
    clscn("alternatives", folder, out, ranks=ranks)
    rows = {row["site"]: row for row in rows_in(out / "alternatives.csv")}
    assert {site: (row["open"], row["verdict"]) for site, row in rows.items()} == {
        "Old": ("0", "firm"), "New": ("1", "firm"), "Depot": ("1", "toss-up"), "Hub": ("0", "toss-up"),
    }  # fmt: skip
    assert (rows["New"]["lower"], rows["New"]["upper"]) == ("inf", "")
    clscn("solve", folder, "--alpha", 0.75, "--design", out / rows["Depot"]["design"], "--out", tmp_path / "other")
    assert (
        read_result(tmp_path / "other").objective == pytest.approx(float(rows["Depot"]["upper"])) == pytest.approx(342)
    )
    assert "Reversing 0 choices" in clscn("alternatives", folder, out, "--resume").stdout
    assert rows_in(out / "alternatives.csv") == list(rows.values())
    assert "Firm: 4." in clscn("alternatives", folder, out, "--resume", "--within", 0.001).stdout
    assert not list(out.glob("alternatives/*.csv"))
    clscn("solve", folder, "--alpha", 0.5, "--out", out)
    assert not list(out.glob("alternatives*"))


def test_without_time_every_choice_is_open_with_the_results_bound():
    instance = Instance.from_tables(two_mills())
    result = solve(instance, alpha=0.75)
    found = alternatives(instance, result, time_limit=1e-9)
    assert {(row.verdict, row.lower, row.upper) for row in found.rows} == {("open", result.bound, None)}


def test_a_result_that_decided_nothing_or_is_of_other_data_is_refused():
    instance = Instance.from_tables(two_mills())
    other = Instance.from_tables(two_mills() | {"freight": {"unit_cost": [2]}})
    for result, options, fault in [
        (solve(instance, alpha=0.5, design="existing"), {}, "was given"),
        (solve(other), {}, "not solved from this instance"),
        (solve(instance, budget=1), {}, "no plan"),
        (solve(instance), {"within": math.nan}, "within cannot be"),
    ]:
        with pytest.raises(InstanceError, match=fault):
            alternatives(instance, result, **options)

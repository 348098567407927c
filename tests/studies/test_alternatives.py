"""`alternatives`, against every design of a site and against the MIP of each reversal."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from study_cases import growing_mill, on_random_networks, random_instance, rows_in, two_mills

from clscn_decomp import Instance, InstanceError, alternatives, read_result, solve
from clscn_decomp._analysis.runner import Runner
from clscn_decomp._analysis.studies import by_blocks
from clscn_decomp._analysis.studies.decisions import decisions
from clscn_decomp._analysis.studies.design import design_in
from clscn_decomp._analysis.studies.nearby import nearest_reverses
from clscn_decomp._api.instance import problem_of
from clscn_decomp._base.options import make_options
from support.in_process import clscn
from support.tables import table

BY_COST = {"policy": "adaptive", "alpha": 0, "gap": 0}


@on_random_networks
def test_bounds_verdicts_and_designs_agree_with_a_fresh_mip_of_each_reversal(seed, policy, monkeypatch):
    monkeypatch.setattr(by_blocks, "LARGE", 0 if seed % 2 else by_blocks.LARGE)
    instance, keywords = random_instance(seed, policy)
    result, problem = solve(instance, **keywords), problem_of(instance)
    found, options = (
        alternatives(instance, result, within=0.03),
        make_options(**keywords, method="monolithic", gap=1e-5),
    )
    made = decisions(problem.network, design_in(problem, result.tables["design"]))
    assert found.rows
    for row, decision in zip(found.rows, made, strict=True):
        mip = Runner().solve(replace(problem, restriction=decision.reverse), options)
        bound, cost = (mip.bound, mip.plan.cost) if mip.plan else (math.inf, math.inf)
        assert row.lower <= cost + 1e-6 * abs(cost) and (row.lower == math.inf) == (cost == math.inf)
        assert row.upper is None or row.upper >= bound - 1e-6 * abs(bound)
        if abs(cost / found.threshold - 1) > 2e-5:
            assert row.verdict == ("firm" if cost > found.threshold else "toss-up")
    for row in [row for row in found.rows if row.verdict == "toss-up" and row.decision == "use"][:2]:
        again = solve(instance, design=found.designs[row.site], **keywords)
        assert (row.site in again.open) != row.open and again.bound <= row.upper + 1e-6 * abs(row.upper)


@pytest.mark.parametrize("status", ["existing", None])
def test_each_reverse_allows_just_the_designs_that_its_words_say(status):
    """A site's history is written with a letter for each period: a and b for its two sizes, and - for none."""
    sites = [("S", "plant", "a", status), ("S", "plant", "b", None), ("Town", "market", None, None)]
    tables = growing_mill() | {"sites": table("site kind technology status", sites)}
    tables["lanes"] = table("origin destination cost_per_ton", [("S", "Town", 0)])
    network, before = problem_of(Instance.from_tables(tables)).network, "a" if status else "-"

    def steps(history):
        return [(t, new) for t, (old, new) in enumerate(zip(before + history, history, strict=False)) if old != new]

    def design(history):
        return np.array([[letter == size for letter in history] for size in "ab"])

    def is_reversed(decision, ours, theirs):
        if decision.kind == "use":
            return (theirs == "---") != (ours == "---")
        if decision.facility is not None:
            dates = [t for t, new in steps(theirs) if new == "ab"[decision.facility]]
            return dates not in ([], [decision.period]) if decision.kind.endswith("date") else not dates
        end = len(ours) - len(ours[decision.period :].lstrip("-"))
        if decision.kind == "close":
            return "-" not in theirs[decision.period : end]
        dates = [t for t, new in steps(theirs) if new == "-" and t < end]
        return theirs[end - 1] == "-" and bool(dates) and decision.period not in dates

    histories = [
        history
        for history in map("".join, product("ab-", repeat=3))
        if all(sum(new == size for _, new in steps(history)) + (size == before) <= 1 for size in "ab")
    ]
    kinds = set()
    for ours in histories:
        for decision in decisions(network, design(ours)):
            kinds.add(decision.kind)
            allowed = [theirs for theirs in histories if decision.reversed_by(design(theirs))]
            assert allowed == [theirs for theirs in histories if is_reversed(decision, ours, theirs)]
            assert ours not in allowed
            for near in nearest_reverses(network, design(ours), decision):
                assert any((near == design(theirs)).all() for theirs in allowed)
    assert len(kinds) == 7


def test_on_a_large_problem_one_plan_settles_many_cheap_decisions(monkeypatch):
    tables = growing_mill(2500)
    for depot in range(1, 7):
        for column, cells in tables["sites"].items():
            cells.append({"site": f"D{depot}", "kind": "dc", "fixed_cost": 10 * depot}.get(column))
    instance = Instance.from_tables(tables)
    result, uppers = solve(instance, **BY_COST), []
    for size in (by_blocks.LARGE, 0):
        monkeypatch.setattr(by_blocks, "LARGE", size)
        rows = alternatives(instance, result, within_amount=190).rows
        uppers.append([round(row.upper - 2500) for row in rows if row.verdict == "toss-up"])
    assert uppers == [[10, 20, 30, 40, 50, 60], [100, 100, 100, 100, 110, 110]]


def test_an_expansion_that_barely_pays_is_a_toss_up_though_its_site_is_firm():
    instance = Instance.from_tables(growing_mill())
    found = alternatives(instance, result := solve(instance, **BY_COST))
    assert result.objective == pytest.approx(2999)
    rows = {row.decision: row for row in found.rows}
    assert {kind: row.verdict for kind, row in rows.items()} == {
        "use": "firm", "resize": "toss-up", "resize_date": "firm",
    }  # fmt: skip
    assert (rows["resize"].choice, rows["resize"].upper) == ("change Mill to large in 2", pytest.approx(3000))
    assert rows["resize_date"].upper == pytest.approx(5999)
    assert solve(instance, design=found.designs[rows["resize"].name], **BY_COST).open == {"Mill": "small"}


@pytest.mark.parametrize(
    ("margin", "threshold"),
    [
        ({}, 2525),
        ({"within_amount": 1}, 2501),
        ({"within_amount": 500}, 3000),
        ({"within": 0.1, "within_amount": 1}, 2750),
    ],
)
def test_an_amount_alone_replaces_the_share_and_with_both_either_will_do(margin, threshold):
    instance = Instance.from_tables(growing_mill(2500))
    found = alternatives(instance, solve(instance, **BY_COST), **margin)
    assert found.threshold == pytest.approx(threshold)
    assert [row.decision for row in found.rows if row.verdict == "toss-up"] == ["resize"] * (threshold == 3000)


@pytest.mark.parametrize("file", ["alternatives/Hub.csv", "alternatives.csv", "alternatives"])
def test_a_file_of_the_users_is_not_replaced(write_instance, out, file):
    clscn("solve", folder := write_instance(two_mills()), "--alpha", 0.75, "--out", out)
    (out / file).parent.mkdir(exist_ok=True)
    (out / file).write_text(mine := "site,kind,open\nHub,dc,1\n")
    assert "did not write" in clscn("alternatives", folder, out, code=2).stderr
    clscn("solve", folder, "--alpha", 0.5, "--out", out)
    assert (out / file).read_text() == mine


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_command_keeps_the_toss_ups_until_the_plan_is_replaced(write_instance, tmp_path, out, ranks):
    folder = write_instance(two_mills())
    clscn("solve", folder, "--alpha", 0.75, "--out", out)
    clscn("alternatives", folder, out, ranks=ranks)
    everything = rows_in(out / "alternatives.csv")
    rows = {row["site"]: row for row in everything if row["decision"] == "use"}
    assert [(row["site"], row["decision"], row["period"], row["verdict"]) for row in everything[4:]] == [
        ("Old", "close", "2030", "firm"), ("Old", "close_date", "2030", "firm"), ("New", "open_date", "2030", "firm"),
    ]  # fmt: skip
    assert {site: (row["open"], row["verdict"]) for site, row in rows.items()} == {
        "Old": ("0", "firm"), "New": ("1", "firm"), "Depot": ("1", "toss-up"), "Hub": ("0", "toss-up"),
    }  # fmt: skip
    assert (rows["New"]["lower"], rows["New"]["upper"]) == ("inf", "")
    clscn("solve", folder, "--alpha", 0.75, "--design", out / rows["Depot"]["design"], "--out", tmp_path / "other")
    assert (
        read_result(tmp_path / "other").objective == pytest.approx(float(rows["Depot"]["upper"])) == pytest.approx(342)
    )
    assert "Reversing 0 choices" in clscn("alternatives", folder, out, "--resume").stdout
    assert rows_in(out / "alternatives.csv") == everything
    assert "Firm: 7." in clscn("alternatives", folder, out, "--resume", "--within", 0.001).stdout
    assert not list(out.glob("alternatives/*.csv"))
    clscn("solve", folder, "--alpha", 0.5, "--out", out)
    assert not list(out.glob("alternatives*"))


def test_without_time_every_choice_that_arithmetic_leaves_is_open_with_the_results_bound():
    instance = Instance.from_tables(two_mills())
    result = solve(instance, alpha=0.75)
    found = alternatives(instance, result, time_limit=1e-9)
    assert {(row.verdict, row.lower, row.upper) for row in found.rows if row.name != "New"} == {
        ("open", result.bound, None)
    }


def test_a_result_that_decided_nothing_or_is_of_other_data_is_refused():
    instance = Instance.from_tables(two_mills())
    other = Instance.from_tables(two_mills() | {"freight": {"unit_cost": [2]}})
    for result, options, fault in [
        (solve(instance, alpha=0.5, design="existing"), {}, "was given"),
        (solve(other), {}, "not solved from this instance"),
        (solve(instance, budget=1), {}, "no plan"),
        (solve(instance), {"within": math.nan}, "within cannot be"),
        (solve(instance), {"within_amount": -1}, "within_amount cannot be"),
    ]:
        with pytest.raises(InstanceError, match=fault):
            alternatives(instance, result, **options)

"""The studies on a design that waits, and under a user's rules."""

import pyomo.environ as pyo
import pytest
from study_cases import rows_in, two_mills

from clscn_decomp import Instance, InstanceError, alternatives, calibrate, report, solve, study
from clscn_decomp._api.result import record_of
from clscn_decomp._files.store.study_files import read_baselines
from support.tables import table

WAITING = {"policy": "adaptive", "alpha": 0, "gap": 0, "wait": "2:2"}


def maybe_growing(**tables):
    """Demand stays near 50, or goes from 100 to 200. The annex costs 2,000 in period 2, and then saves 3,000.

    The best design opens it on the path of high demand alone, for 20 + 2,000 / 2. Without waiting it opens nowhere.
    """
    sites = [
        ("Mill", "plant", "existing", None, 10, 100, None),
        ("Annex", "plant", None, 2000, None, 100, 2),
        ("Town", "market", None, None, None, None, None),
    ]
    demand = [("calm", "Town", 1, 50), ("calm", "Town", 2, 50), ("boom", "Town", 1, 100), ("boom", "Town", 2, 200)]
    return Instance.from_tables(
        {
            "sites": table("site kind status fixed_cost running_cost capacity earliest", sites),
            "products": table("product shortage_cost", [("bike", 30)]),
            "periods": table("period invest", [(1, None), (2, "yes")]),
            "lanes": table("origin destination cost_per_ton", [("plant", "Town", 0)]),
            "demand": table("scenario market period quantity", demand),
        }
        | tables
    )


@pytest.mark.parametrize(
    ("rows", "cost"),
    [
        ([("Mill", None), ("Annex", None)], 2020),
        ([("Mill", None), ("Annex", 2)], 1020),
        ([("Mill", 1), ("Mill", 2), ("Annex", 1)], 2520),
    ],
)
def test_a_row_of_a_given_design_holds_on_its_path_or_on_all(rows, cost):
    assert solve(maybe_growing(), design=table("site branch", rows), **WAITING).objective == pytest.approx(cost)


def test_a_design_that_waits_needs_its_branches_and_may_not_use_what_it_cannot_know():
    result = solve(instance := maybe_growing(), **WAITING)
    assert solve(instance, design=result, **WAITING).objective == result.objective == pytest.approx(1020)
    with pytest.raises(InstanceError, match="this solve has no branches"):
        solve(instance, design=result, policy="adaptive", alpha=0)
    with pytest.raises(InstanceError, match="those of this solve are '1', '2'"):
        solve(instance, design=table("site branch", [("Mill", None), ("Annex", "high")]), **WAITING)
    knowing = solve(instance, design=table("site branch", [("Mill", 2), ("Annex", 1)]), **WAITING)
    assert knowing.status == "infeasible" and knowing.infeasibility["causes"][0]["kind"] == "design_rule"


def test_the_baselines_say_what_waiting_is_worth(out):
    solve(instance := maybe_growing(), **WAITING).write(out)
    report(instance, out, baselines=True)
    summary = record_of(out).summary
    found = {one.name: one for one in read_baselines(out, summary)}
    assert found.keys() == {"existing", "mean_value", "no_waiting"}
    assert found["no_waiting"].finished and "branch" not in found["no_waiting"].design
    assert found["no_waiting"].advantage(summary) == pytest.approx((500, 500))


def test_the_bound_of_a_calibrated_design_is_no_bound_on_the_design_that_cannot_wait(out):
    """A quarter of the scenarios need the annex. Alpha allows doing without it, and its certificate does not."""
    demand = [(f"s{n}", "Town", t, 110 if n % 4 == 0 and t == 2 else 50 + n % 7) for n in range(60) for t in (1, 2)]
    instance = maybe_growing(demand=table("scenario market period quantity", demand))
    result = calibrate(instance, **WAITING | {"alpha": 0.7}, out=out)
    page = report(instance, out, baselines=True).page.read_text(encoding="utf-8")
    (fixed,) = (one for one in read_baselines(out, record_of(out).summary) if one.name == "no_waiting")
    assert fixed.summary.objective == pytest.approx(20 + 10 * 30 / 4) and result.objective > 1000
    assert "Worth of waiting" not in page


def test_alternatives_reverse_the_first_periods_decisions(out):
    solve(instance := maybe_growing(), **WAITING).write(out)
    found = alternatives(instance, out, within_amount=5000)
    assert [(row.name, row.verdict) for row in found.rows] == [("Mill", "toss-up")]
    assert {row["branch"] for row in rows_in(out / found.rows[0].design)} == {"1", "2"}
    assert solve(instance, design=out / found.rows[0].design, **WAITING).objective == pytest.approx(found.rows[0].upper)


def test_a_study_runs_each_design_along_its_paths():
    cases = [("dear", "sites", "site=Annex", "fixed_cost", 4000), ("thirds", "options", None, "wait", "2:3")]
    found = study(maybe_growing(cases=table("case table where column value", cases)), **WAITING)
    assert [row["objective"] for row in found.rows] == pytest.approx([1020, 1520, 1020])
    regret = {(row["design"], row["case"]): row["regret"] or row["status"] for row in found.regret}
    assert regret == {
        ("base", "dear"): 500, ("dear", "base"): 500, ("dear", "thirds"): 500, ("thirds", "base"): "other_branches",
        ("base", "thirds"): "other_branches", ("thirds", "dear"): "other_branches",
    }  # fmt: skip


def test_a_users_rules_hold_in_every_study(out):
    def no_hub(design, plan):
        design.block.no_hub = pyo.Constraint(expr=design.open(site="Hub") == 0)
        plan.pay(plan.flow(destination="Town"))

    instance = Instance.from_tables(two_mills([("slump", "demand", None, "quantity", None, 0.5)]))
    found = study(instance, alpha=0.75, rules=[no_hub], out=out)
    assert [row["objective"] for row in found.rows] == pytest.approx([340 + 60, 140 + 30])
    assert [row["objective"] for row in found.regret] == [pytest.approx(220 + 30), None]
    rows = {row.name: row for row in alternatives(instance, out / "base", rules=[no_hub]).rows}
    assert rows["Hub"].lower == rows["Depot"].lower == float("inf")
    report(instance, out / "base", baselines=True, rules=[no_hub])
    assert [
        one.summary.objective for one in read_baselines(out / "base", record_of(out / "base").summary)
    ] == pytest.approx([220, 220])
    with pytest.raises(InstanceError, match="--rules"):
        alternatives(instance, out / "base")

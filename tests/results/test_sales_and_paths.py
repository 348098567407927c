"""Surplus, back-orders, returns, closing, residual values, branches and a user's rules, each worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from worked_example import contents, problem_of, quantities, record_of, restated, rules

from clscn_decomp._analysis.certify import certify
from clscn_decomp._base.errors import InstanceError
from clscn_decomp._base.options import Options
from clscn_decomp._base.status import Status
from clscn_decomp._files.checkpoint.archives import read_plan, write_adaptive_plan, write_static_plan
from clscn_decomp._files.input import fingerprint
from clscn_decomp._files.store import read_record, write_record
from clscn_decomp._network.branches import Branches, Split
from clscn_decomp._network.results.holdout import solved_part
from clscn_decomp._network.results.outcome import Outcome, Plan
from clscn_decomp._network.results.pricing import price
from clscn_decomp._network.results.readback import WrittenPlan
from clscn_decomp._network.results.warm_start import warm_start_from
from clscn_decomp._network.user_rules import Measure, Total, UserRow, UserRules, UserVariable
from clscn_decomp._verify import verify

TABLES = {
    "sites": """site,kind,technology,status,fixed_cost,capacity,running_cost,closing_cost,life,residual_value
        P,plant,small,existing,,20,1,8,,
        P,plant,large,,100,40,2,,,
        X,disposal,,open,,,,,,
        M,market,,,,,,,,""",
    "periods": "period,invest\n1,\n2,yes",
    "products": "product,shortage_cost\nA,50",
    "prices": "price\n10",
    "returns": "age,fraction\n1,0.5",
    "lanes": "origin,destination,cost_per_ton,min_load\nP,M,1,\nM,X,0,",
    "demand": "scenario,market,period,quantity\nlow,M,1,10\nlow,M,2,10\nhigh,M,1,20\nhigh,M,2,30",
}
STAY, GROW, STOP = [[1, 1], [0, 0], [1, 1]], [[1, 0], [0, 1], [1, 1]], [[1, 0], [0, 0], [1, 1]]
BRANCHES = {"branches": "scenario,period,branch\nhigh,2,boom"}
LATE = {"products": "product,shortage_cost,backorder_cost,backorder_share\nA,50,3,0.5"}


def plan(first, second, collected=0, **more):
    """What is delivered in the two periods. `surplus_2=1` lists a surplus of 1 in period 2."""
    rows = {("M", "X", "A", "2"): collected}
    for period, units in (("1", first), ("2", second)):
        rows |= {("produce", "P", "A", period): units, ("P", "M", "A", period): units}
    for name, units in more.items():
        activity, period = name.split("_")
        rows[activity, int(period) if activity == "own" else "M", "A", period] = units
    return {key: units for key, units in rows.items() if units}


def case(plans, design=GROW, tables=None, edits=None, user_rules=None, chosen=(), **settings):
    """One plan is a static one. Two are those of low and high demand."""
    policy = "static" if len(plans) == 1 else "adaptive"
    problem = problem_of(TABLES | (tables or {}), edits).as_planned(policy, settings.get("wait"))
    problem = replace(problem, rules=user_rules)
    batches = [quantities(problem, at, rows) for at, rows in enumerate(plans)]
    whole = Plan(np.array(design, dtype=bool), 1e9, batches, np.array(chosen, dtype=bool))
    settings = {"alpha": 0.0, "beta": 0.5} | settings
    return problem, record_of(problem, policy, whole, status=Status.STALLED, bound=None, **settings), whole


def costs(problem, record, _):
    """The costs that are not 0, of a record that verifies with and without its scenario plans."""
    assert verify(problem, record) == verify(problem, replace(record, scenario_plans=None)) == []
    return {kind: pytest.approx(amount) for kind, amount in record.summary.cost.items() if amount}


def broken(problem, record, _):
    return rules(verify(problem, record))


def test_only_what_was_sold_comes_back():
    assert broken(*case([plan(10, 10, 5), plan(12, 30, 6)])) == set()
    assert broken(*case([plan(10, 10, 5), plan(12, 30, 6.01)])) == {"Returns follow sales", "Returns service"}
    stated = {
        "demand": "scenario,market,period,quantity,returned\nlow,M,1,10,\nlow,M,2,10,\nhigh,M,1,20,\nhigh,M,2,30,9"
    }
    assert costs(*case([plan(10, 10, 5), plan(0, 30, 9)], tables=stated))["shortage"] == 500


def test_take_back_is_due_on_sales():
    duty = {"products": "product,shortage_cost,min_collection,collection_fee\nA,50,1,7"}
    assert costs(*case([plan(10, 10, 5), plan(12, 30, 2)], tables=duty))["fees"] == 0.5 * 4 * 7


@pytest.mark.parametrize("others", [[], [plan(20, 30)]], ids=["static", "adaptive"])
@pytest.mark.parametrize(
    ("edits", "allowed"),
    [
        ({}, False),
        ({"P,M,1,": "P,M,1,3"}, True),
        ({"P,M,1,": "P,M,1,2.9"}, False),
        ({"P,M,1,": "P,M,1,3", "shortage_cost\nA,50": "shortage_cost,weight\nA,50,0"}, False),
        ({"shortage_cost\nA,50": "shortage_cost,surplus_cost\nA,50,0"}, True),
    ],
)
def test_a_surplus_needs_a_cost_or_a_minimum_load(others, edits, allowed):
    problem, record, _ = case([plan(10, 13 if others else 33, surplus_2=3), *others], edits=edits)
    assert broken(problem, record, _) == (set() if allowed else {"Surplus at a market"})
    assert record.summary.surplus == (1.5 if others else 3)
    assert record.tables["operations"]["activity"][-1] == "surplus"


def test_what_is_thrown_away_is_paid_for_and_not_sold():
    tables = {"products": "product,shortage_cost,surplus_cost\nA,50,4"}
    problem, record, _ = case([plan(10, 10, surplus_2=2), plan(20, 30)], tables=tables, discount_rate=1.0)
    found = costs(problem, record, _)
    assert (found["surplus"], found["shortage"], found["lost_revenue"]) == (2, 25, 5)
    assert record.summary.revenue == 0.5 * (100 + 40) + 0.5 * (200 + 150)
    assert costs(*case([plan(20, 32)], tables=tables))["surplus"] == 8
    assert "surplus" not in costs(*case([plan(20, 32)], tables=tables, radius=1e-3, alpha=0.4))


def test_a_surplus_must_be_listed_and_must_arrive():
    tables = {"products": "product,shortage_cost,surplus_cost\nA,50,0"}
    assert "Balance at a market" in broken(*case([plan(10, 12), plan(20, 30)], tables=tables))
    assert "Balance at a market" in broken(*case([plan(10, 1, surplus_2=2), plan(20, 30)], tables=tables))


def test_a_calibrated_plan_may_exceed_uncertain_demand():
    problem, _, whole = case([plan(20, 33)])
    outcome = Outcome(Status.STALLED, whole, None, ())
    assert certify(problem, Options(), outcome, seconds=0, ranks=1, calibrated=True).summary.surplus == 3


def test_a_late_unit_keeps_its_price_and_its_returns_but_fails_alpha():
    problem, record, _ = case([plan(10, 10), plan(12, 34, 8, late_1=4)], tables=LATE, discount_rate=1.0)
    found = costs(problem, record, _)
    assert (found["backorders"], found["shortage"], found["lost_revenue"]) == (6, 100, 20)
    assert (record.tables["outcomes"]["shortage"], record.summary.service.demand) == ([0, 8], 0.5)
    assert (record.summary.revenue, record.summary.surplus) == (0.5 * 150 + 0.5 * (160 + 150), 0)
    written = WrittenPlan(problem, record)
    assert written.revenue_by_period().tolist() == [130, 200]
    assert [part.ravel().tolist() for part in written.sales] == [[11, 22], [4, 0], [2, 0], [0, 6.5]]
    assert problem.probability @ written.losses() == pytest.approx(record.summary.risk.mean)


@pytest.mark.parametrize(
    ("high", "tables", "rule"),
    [
        (plan(12, 35, late_1=5), LATE, "Back-orders"),
        (plan(20, 20, late_2=5), LATE, "Back-orders"),
        (plan(12, 34, late_1=4), {}, "Back-orders"),
        (plan(12, 3, late_1=4), LATE, "Balance at a market"),
    ],
)
def test_back_orders_keep_their_limits(high, tables, rule):
    assert rule in broken(*case([plan(10, 10), high], tables=tables))


@pytest.mark.parametrize(("design", "closing"), [(STAY, 0), (GROW, 0), (STOP, 4), ([[0, 0], [1, 1], [1, 1]], 0)])
def test_closing_is_paid_only_where_the_site_stops(design, closing):
    assert costs(*case([plan(10, 0)], design, discount_rate=1.0)).get("closing", 0) == closing


def test_lengths_scale_capacity_running_costs_and_discounting_and_life():
    tables, edits = {"periods": "period,invest,length\n1,,2\n2,yes,3"}, {"100,40,2,,,": "100,10,2,,12,"}
    problem, record, _ = case([plan(20, 30)], tables=tables, edits=edits, discount_rate=1.0)
    assert costs(problem, record, _) == {"fixed": 25, "running": 2 + 6 / 4, "transport": 27.5, "residual": -75 / 32}
    assert record.tables["design"]["peak_use"] == [0.5, 1, None]
    assert [values[-1] for values in record.tables["accounts"].values()] == [None, "P", "residual", -75, -75 / 32]
    assert broken(*case([plan(20, 30)], tables=tables, edits={"100,40": "100,9.9"})) == {"Plant capacity"}


def test_a_stated_residual_value_wins_and_life_gives_an_existing_facility_nothing():
    assert costs(*case([plan(1, 1)], edits={"100,40,2,,,": "100,40,2,,12,-6"}))["residual"] == 6
    assert "residual" not in costs(*case([plan(1, 1)], STAY, edits={",,20,1,8,,": ",,20,1,8,9,"}))


def test_a_static_plan_earns_what_it_sells_and_nothing_where_it_does_not_fit():
    problem, record, _ = case([plan(15, 15)], STAY)
    assert (record.summary.revenue, record.summary.risk.mean) == (250, 32 - 250)
    problem, record, _ = case([plan(15, 15)], STAY, {"disruptions": "scenario,site,available\nhigh,P,0.5"})
    assert costs(problem, record, _)
    assert (record.summary.revenue, record.summary.risk.cvar) == (100, 32)
    record.summary.options["alpha"] = 0.5
    assert WrittenPlan(problem, record).losses().tolist() == [32 - 200, 32]


@pytest.mark.parametrize(
    ("settings", "names"), [({"tables": BRANCHES}, ["", "boom"]), ({"wait": {"2": 3}}, ["low", "high"])]
)
def test_each_scenario_pays_the_design_of_its_path(settings, names, tmp_path):
    problem, record, whole = case([plan(10, 10), plan(20, 30)], [STAY, GROW], risk_weight=0.5, **settings)
    assert costs(problem, record, whole) == {"fixed": 50, "running": 2.5, "transport": 35, "risk": 0.5 * 84.5}
    assert (record.tables["outcomes"]["branch"], record.tables["outcomes"]["design_cost"]) == (names, [2, 103])
    assert record.tables["design"]["branch"] == [name for name in names for _ in range(3)]
    assert record.tables["design"]["peak_use"] == [0.5, 0, None, 1, 0.75, None]
    write_record(record, tmp_path)
    stated, back = problem.as_stated(), read_record(tmp_path)
    assert (contents(back), verify(stated, back)) == (contents(record), [])
    written = WrittenPlan(solved_part(stated, back), back)
    assert np.array_equal(written.operates, whole.operates)
    assert np.array_equal(warm_start_from(back, problem.network, Options(), problem.branches).designs, [[STAY, GROW]])
    assert np.array_equal(warm_start_from(back, problem.network, Options()).designs, [STAY, GROW])
    back.tables["outcomes"]["design_cost"][0], back.tables["outcomes"]["branch"][0] = 3, names[1]
    assert rules(verify(stated, back)) == {"Stated design_cost", "Stated branch"}


@pytest.mark.parametrize(("low", "technology"), [(0.6, "small"), (0.4, "large")])
def test_open_sites_have_the_technology_of_the_likeliest_path(low, technology):
    tables = BRANCHES | {"scenarios": f"scenario,probability\nlow,{low}\nhigh,{1 - low}"}
    problem, record, _ = case([plan(10, 10), plan(20, 30)], [STAY, GROW], tables)
    assert (record.summary.open, verify(problem, record)) == ({"P": technology, "X": None}, [])


def test_a_design_cannot_use_what_it_does_not_know_yet():
    (fault, _) = verify(*case([plan(10, 10), plan(20, 30)], [STAY, [[0, 0], [1, 1], [1, 1]]], BRANCHES)[:2])
    assert "cannot know yet: P with small operates in period 1 on the path '' and not on the path 'boom'" in str(fault)


def test_rules_on_the_design_and_on_plans_hold_along_each_path():
    (fault,) = verify(*case([plan(10, 10), plan(20, 30)], [STAY, GROW], BRANCHES, budget=60)[:2])
    assert str(fault) == "design: Budget: the open sites cost 100 of 60 on the path 'boom'."
    assert broken(*case([plan(10, 10), plan(20, 30)], [GROW, STAY], BRANCHES)) == {"Plant capacity"}


def test_changed_thresholds_are_caught():
    problem, record, _ = case([plan(10, 10), plan(20, 30)], [STAY, GROW], wait={"2": 3})
    assert record.summary.thresholds == [Split("2", "", ("low", "high"), (15.0,))]
    moved = restated(record, thresholds=[Split("2", "", ("low", "high"), (25.0,))])
    assert {"Stated branch", "Plant capacity"} <= rules(verify(problem.as_stated(), moved))
    elsewhere = restated(record, thresholds=[Split("9", "", ("low", "high"), (15.0,))])
    assert "do not make a tree" in str(verify(problem.as_stated(), elsewhere)[0])


def test_wait_parts_by_the_middle_of_each_step_and_places_new_scenarios():
    def demand(first, second):
        return np.array([first, second, first], dtype=float).T[:, None, None]

    first, names = [1, 2, 0.1 + 0.2, 0.3, 9, 8], ("a", "b", "c")
    branches = Branches.by_demand({1: 3, 2: 2}, demand(first, [5, 0, 1, 2, 0, 1]), np.full(6, 1 / 6), names)
    paths = ["middle/2", "middle/1", "low/1", "low/2", "high/1", "high/1"]
    assert [branches.names[path] for path in branches.of_scenario] == paths
    assert branches.splits[0].thresholds == (0.65, 5)
    assert branches.shared.tolist() == [[0, 0, 0], [0, 0, 1], [0, 2, 2], [0, 2, 3], [0, 4, 4]]
    placed = Branches.from_splits(branches.splits, demand([0.65, 5, 5.01], [9, 0, 0]), names)
    assert [placed.names[path] for path in placed.of_scenario] == ["low/2", "middle/2", "high/1"]


def test_new_scenarios_find_their_path_by_their_labels():
    problem = problem_of(TABLES | BRANCHES)
    other = problem_of(TABLES | {"branches": "scenario,period,branch\nlow,2,boom"})
    assert other.placed_on(problem.branches).paths.tolist() == [1, 0]
    with pytest.raises(InstanceError, match="scenario low is on the path 'bust', for which there is no design"):
        problem_of(TABLES | {"branches": "scenario,period,branch\nlow,2,bust"}).placed_on(problem.branches)


def test_options_leave_the_fingerprint_alone():
    problem = problem_of(TABLES | BRANCHES | LATE)
    static = problem.as_planned("static")
    assert (static.branches, static.network.backorder_cost, fingerprint(static)) == (None, None, fingerprint(problem))
    assert "passes over the branches table and backorder_cost" in str(static.warnings[-1])
    plain = problem_of(TABLES)
    assert fingerprint(replace(plain.as_planned("adaptive", {"2": 2}), rules=RULES)) == fingerprint(plain)
    for instance, wait, message in ((problem, {"2": 2}, "branches table already"), (plain, {"1": 2}, "Choose among 2")):
        with pytest.raises(InstanceError, match=message):
            instance.as_planned("adaptive", wait)


# `spare` is what is made in period 2 less 0.75 of its demand, and costs 2 a unit. The large plant needs a permit of 7.
_SPARE = ((Measure("produce", period="2"), -1.0), (Measure("demand", period="2"), 0.75))
RULES = UserRules(
    design_variables=(UserVariable("permit", integer=True),),
    plan_variables=(UserVariable("spare"), UserVariable("trucks", ("P",), lower=0, integer=True)),
    design_rows=(
        UserRow("permitted", upper=0, total=Total(0, ((Measure("open", technology="large"), 1),), ((0, -1),))),
    ),
    plan_rows=(
        UserRow("defined", lower=0, upper=0, total=Total(measures=_SPARE, plan=((0, 1),))),
        UserRow(
            "loaded", upper=0, total=Total(measures=((Measure("flow", destination="market"), 1),), plan=((1, -25),))
        ),
    ),
    design_cost=Total(design=((0, 7),)),
    plan_cost=Total(1, plan=((0, 2),)),
)
LOW, HIGH = plan(10, 10, own_0=2.5, own_1=1), plan(20, 20, own_0=-2.5, own_1=2)


@pytest.mark.parametrize(
    ("plans", "settings", "own", "values"),
    [
        ([LOW, HIGH], {}, 8, [1, 0, 0, 1.5, 0, -7.5]),
        ([LOW, HIGH], {"design": [STAY, GROW], "tables": BRANCHES}, 8, [1, -0.5, 0, 1.5, 0, -7.5]),
        ([plan(10, 10, own_0=-5, own_1=1)], {}, -2, [1, 0, -5, 1, 0, -5]),
    ],
)
def test_a_users_rules_are_priced_written_and_read_back(plans, settings, own, values, tmp_path):
    problem, record, whole = case(plans, user_rules=RULES, chosen=[1], discount_rate=0.5, **settings)
    assert costs(problem, record, whole)["own"] == own
    table = record.tables["own_rules"]
    assert table["name"] == ["permit", "permitted", "spare", "trucks[P]", "defined", "loaded"]
    assert table["value"] == values
    write_record(record, tmp_path)
    back = read_record(tmp_path)
    assert contents(back) == contents(record)
    assert verify(problem, back) == []
    written, options = WrittenPlan(problem, back), Options(policy=back.summary.policy, discount_rate=0.5)
    reread = Plan(written.operates, 0.0, list(written.quantities()), written.chosen)
    stored = write_adaptive_plan(whole, problem, tmp_path) if written.adaptive else write_static_plan(whole, tmp_path)
    for again in (reread, read_plan(stored, tmp_path, problem)):
        assert price(problem, options, again).cost == pytest.approx(record.summary.cost)
    back.tables["own_rules"]["value"][-1] += 1
    assert rules(verify(problem, back)) == {"Stated value"}
    write_record(case(plans=[plan(1, 1)])[1], tmp_path)
    assert not (tmp_path / "own_rules.csv").exists()


@pytest.mark.parametrize(
    ("high", "chosen", "message"),
    [
        (HIGH, 0, "Own rule on the design: permitted comes to 1, against at most 0."),
        (plan(20, 20, own_0=-2.5, own_1=1), 1, "Own rule: loaded of scenario high comes to 15, against at most 0."),
        (plan(20, 20, own_0=-2.5, own_1=1.7), 1, "trucks[P] of scenario high comes to 1.7, against a whole number"),
        (plan(20, 20, own_1=2), 1, "defined of scenario high comes to 2.5"),
    ],
)
def test_a_users_rules_are_verified(high, chosen, message):
    (fault,) = verify(*case([LOW, high], user_rules=RULES, chosen=[chosen])[:2])
    assert message in str(fault)


def test_a_users_rule_can_count_emissions_and_a_static_surplus():
    tables = {"costs": "activity,unit_cost,emissions\nproduce,0,2", "products": "product,surplus_cost\nA,0"}
    cost = Total(measures=((Measure("emissions", period="2"), 1), (Measure("surplus", site="M"), 100)))
    assert costs(*case([plan(20, 33)], tables=tables, user_rules=UserRules(plan_cost=cost)))["own"] == 366


def test_a_result_of_other_rules_is_refused():
    problem, record, _ = case([LOW, HIGH], user_rules=RULES, chosen=[1])
    for given, message in (
        (None, "rules of your own, which it does not hold"),
        (RULES.without(["loaded"]), "other rules"),
    ):
        with pytest.raises(InstanceError, match=message):
            verify(replace(problem, rules=given), record)
    with pytest.raises(InstanceError, match="Leave out --rules"):
        verify(problem, case([plan(10, 10), plan(20, 20)])[1])

"""Each rule, broken alone, is reported by its name."""

import dataclasses
import math

import numpy as np
import pytest
from worked_example import OPEN, example_plan, example_problem, example_record, record_of, restated, rules

from clscn_decomp._base.status import Status
from clscn_decomp._network.results.record import Labels, ScenarioPlans, Service
from clscn_decomp._verify import audit, verify, why_unverifiable

PROBLEM = example_problem()
both_policies = pytest.mark.parametrize("policy", ["static", "adaptive"])


def without(site):
    return tuple(name for name in OPEN if name != site)


def faults_of(policy, edits=None, changes=None, opened=OPEN, **settings):
    """The figures are worked out for the changed plan, so that only the rule itself can object."""
    problem = example_problem(edits)
    return verify(problem, record_of(problem, policy, example_plan(problem, policy, changes, opened), **settings))


@both_policies
def test_the_worked_plan_passes(policy):
    record = example_record(policy)
    assert (verify(PROBLEM, record), why_unverifiable(record)) == ([], None)


B_MADE = {("produce", "P1", "B", "2"): 1, ("P1", "D1", "B", "2"): 1, ("hold_product", "D1", "B", "2"): 1}
BROKEN = [
    ("Forced site", {"edits": {"D2,dc,,30,,": "D2,dc,,30,,open"}}),
    ("Forced site", {"edits": {"150,200,": "150,200,open"}}),
    ("Barred site", {"opened": (*OPEN, "P2/old")}),
    *[("Closed site in use", {"opened": without(site)}) for site in ("P1/old", "C", "R", "X")],
    ("Closed site in use", {"opened": without("D1"), "edits": {"20,80,open": "20,,"}}),
    ("Closed site in use", {"changes": {("purchase", "P2", "K", "2"): 1, ("hold_component", "P2", "K", "2"): 1}}),
    ("Product that the technology cannot make", {"changes": B_MADE}),
    ("Component balance at a plant", {"changes": {("purchase", "P1", "K", "2"): 3.999}}),
    ("Component balance at a plant", {"changes": {("hold_component", "P1", "K", "1"): 0}}),
    ("Product balance at a plant", {"changes": {("P1", "D1", "A", "2"): 11, ("hold_product", "D1", "A", "2"): 1}}),
    ("Balance at a DC", {"changes": {("hold_product", "D1", "A", "2"): 1}}),
    ("Balance at a collection site", {"changes": {("M", "C", "A", "2"): 9}}),
    ("Recycled share", {"changes": {("R", "P1", "K", "2"): 13, ("purchase", "P1", "K", "2"): 3}}),
    ("Disposed share", {"changes": {("R", "X", "K", "2"): 0}}),
    ("Plant capacity", {"edits": {"old,100,100": "old,100,59.99"}}),
    ("DC capacity", {"edits": {"20,80": "20,59.99"}}),
    ("Collection capacity", {"edits": {"10,40,": "10,15.99,"}}),
    ("Recycling capacity", {"edits": {"15,100": "15,31.99"}}),
    ("Disposal capacity", {"edits": {"5,50,": "5,11.99,"}}),
    ("Lane maximum", {"edits": {"2,5,15": "2,5,14.99"}}),
    ("Lane minimum", {"edits": {"2,5,15": "2,5.01,15"}}),
    ("Demand service", {"alpha": 0.81}),
    ("Returns service", {"edits": {"1,0.5": "1,0.39"}}),
]


@both_policies
@pytest.mark.parametrize(("rule", "case"), BROKEN, ids=[rule for rule, _ in BROKEN])
def test_one_broken_rule(policy, rule, case):
    assert rules(faults_of(policy, **case)) == {rule}


@both_policies
def test_two_technologies_at_one_plant(policy):
    assert str(faults_of(policy, opened=(*OPEN, "P1/new"))[0]) == "design: One technology per site: P1 opens 2."


@both_policies
def test_limits_that_are_just_met_pass(policy):
    tight = {"old,100,100": "old,100,60", "20,80": "20,60", "10,40,": "10,16,", "15,100": "15,32", "5,50,": "5,12,"}
    assert faults_of(policy, tight | {"1,0.5": "1,0.4"}) == []


@both_policies
def test_opening_stock_counts_against_a_dc(policy):
    more = {("purchase", "P1", "K", "2"): 34, ("produce", "P1", "A", "2"): 25, ("P1", "D1", "A", "2"): 25}
    (fault,) = faults_of(policy, {"20,80": "20,69"}, more | {("hold_product", "D1", "A", "2"): 15})
    scenario = " of scenario mid" if policy == "adaptive" else ""
    assert str(fault) == f"DC capacity: D1 uses 70 of 69 in period 2{scenario}."


@pytest.mark.parametrize("scale", [1e-3, 1, 1e9])
@pytest.mark.parametrize(("error", "expected"), [(1e-7, set()), (1e-2, {"Component balance at a plant"})])
def test_solver_noise_passes_and_a_percent_fails_at_any_scale(scale, error, expected):
    changes = {
        ("purchase", "P1", "K", "2"): 4 + scale,
        ("hold_component", "P1", "K", "2"): scale + error * (max(1, scale) if error < 1e-6 else 20 + scale),
        ("P1", "D2", "A", "1"): 1e-7,  # into a closed site
    }
    assert rules(faults_of("static", changes=changes)) == expected


BAD_ROWS = [
    ("Unknown name", "flows", "destination", "Atlantis"),
    ("Unknown name", "flows", "mode", "rail"),
    ("Unknown name", "flows", "period", "3"),
    ("Unknown name", "operations", "activity", "steal"),
    ("Unknown name", "operations", "item", "Z"),
    ("Unknown lane", "flows", "destination", "P2"),
    ("Misplaced item", "flows", "item", "K"),
    ("Misplaced item", "operations", "site", "D1"),
    ("Misplaced item", "operations", "item", "A"),
    *[("Impossible quantity", "flows", "quantity", value) for value in (-1e-9, math.inf, math.nan)],
]


@both_policies
@pytest.mark.parametrize(("rule", "table", "column", "value"), BAD_ROWS)
def test_a_meaningless_table_row(policy, rule, table, column, value):
    record = example_record(policy)
    for name, values in record.tables[table].items():
        values.append(value if name == column else values[0])
    (fault,) = verify(PROBLEM, record)
    assert (rules([fault]), fault.table, fault.row) == ({rule}, table, len(values) + 1)


@pytest.mark.parametrize(("rule", "table", "column", "value"), [*BAD_ROWS, ("Unknown name", "flows", "scenario", "?")])
def test_a_meaningless_row_in_a_scenario_plan(rule, table, column, value):
    record = example_record("adaptive")
    shipment = {"activity": "ship", "site": "P1", "destination": "D1", "mode": "road", "item": "A"}
    purchase = {"activity": "purchase", "site": "P1", "destination": "", "mode": "", "item": "K"}
    row = {"scenario": "high", "period": "1", "quantity": 1.0, **(shipment if table == "flows" else purchase)}
    row[column] = value
    quantity = np.array([row.pop("quantity")])
    extra = ScenarioPlans(
        **{name: Labels([text], np.array([0])) for name, text in row.items()}, quantity=quantity, used=np.zeros(1)
    )
    (fault,) = verify(PROBLEM, dataclasses.replace(record, scenario_plans=[*record.scenario_plans, extra]))
    assert (rules([fault]), fault.table) == ({rule}, "scenario_plans")


@both_policies
@pytest.mark.parametrize(
    ("rule", "table", "column", "value"),
    [
        ("Design rows", "design", "site", "Atlantis"),
        ("Design rows", "design", "kind", "dc"),
        ("Design rows", "design", "open", 2),
        ("Design rows", "design", "technology", "old"),
        ("Stated peak_use", "design", "peak_use", 0.5),
        ("Stated peak_use", "design", "peak_use", None),
        ("Outcome rows", "outcomes", "scenario", "low"),
        ("Outcome rows", "outcomes", "scenario", "Atlantis"),
        ("Stated probability", "outcomes", "probability", 0.31),
        ("Stated demand_met", "outcomes", "demand_met", 0),
        ("Stated returns_met", "outcomes", "returns_met", 0),
        ("Stated shortage", "outcomes", "shortage", 0.001),
        ("Stated cost", "outcomes", "cost", 564.001),
    ],
)
def test_a_wrong_table_entry(policy, rule, table, column, value):
    record = example_record(policy)
    row = record.tables[table]["technology"].index("new") if table == "design" else PROBLEM.scenarios.index("mid")
    record.tables[table][column][row] = value
    assert rules(verify(PROBLEM, record)) == {rule}


@both_policies
@pytest.mark.parametrize(
    ("rule", "change"),
    [
        ("Stated objective", lambda s: {"objective": s.objective + 0.001, "bound": s.objective + 0.001}),
        ("Stated cost", lambda s: {"cost": s.cost | {"fixed": 149, "hold": s.cost["hold"] + 1}}),
        ("Stated cost", lambda s: {"cost": s.cost | {"bribes": 1}}),
        ("Stated cost", lambda s: {"cost": None}),
        ("Stated service", lambda s: {"service": Service(1, s.service.returns)}),
        ("Stated service", lambda s: {"service": Service(s.service.demand, 0.9)}),
        ("Stated open sites", lambda s: {"open": s.open | {"P1": "new"}}),
        ("Stated open sites", lambda s: {"open": s.open | {"D2": None}}),
        ("Stated bound", lambda s: {"bound": s.objective + 1e-9}),
        ("Stated gap", lambda s: {"bound": s.objective - 0.01}),
        ("Stated status", lambda s: {"bound": s.objective / 2, "gap": 0.5}),
        ("Stated status", lambda s: {"bound": None, "gap": None}),
        ("Stated status", lambda s: {"status": Status.INFEASIBLE}),
        ("Stated settings", lambda s: {"alpha": 0.5}),
        ("Stated absence of a plan", lambda s: {"objective": None, "gap": None, "status": Status.TIME_LIMIT}),
    ],
)
def test_a_wrong_summary_figure(policy, rule, change):
    record = example_record(policy)
    assert rules(verify(PROBLEM, restated(record, **change(record.summary)))) == {rule}


@pytest.mark.parametrize("table", ["flows", "operations"])
def test_expected_quantities_must_be_the_mean_of_the_plans(table):
    record = example_record("adaptive")
    record.tables[table]["quantity"][0] += 1e-4
    (fault,) = verify(PROBLEM, record)
    assert (rules([fault]), fault.table) == ({"Stated expected quantity"}, table)


def test_scenario_plans_that_are_lost_or_repeated():
    record = example_record("adaptive")
    assert "Demand service" in rules(verify(PROBLEM, dataclasses.replace(record, scenario_plans=[])))
    twice = dataclasses.replace(record, scenario_plans=list(record.scenario_plans) * 2)
    assert "One plan per scenario" in rules(verify(PROBLEM, twice))


@both_policies
def test_the_size_of_the_groups_changes_nothing(policy, monkeypatch):
    broken = {"edits": {"2,5,15": "2,5.01,15"}}
    expected = sorted(map(str, faults_of(policy, **broken)))
    monkeypatch.setattr(audit, "GROUP_NUMBERS", 1)
    assert sorted(map(str, faults_of(policy, **broken))) == expected


def test_repeats_become_a_count():
    record = example_record("static")
    record.tables["flows"]["mode"] = ["rail"] * 8
    unknown = [str(fault) for fault in verify(PROBLEM, record) if fault.table == "flows"]
    assert len(unknown) == 4
    assert unknown[-1] == "flows: Unknown name: 5 more like these."


def test_without_scenario_plans_a_result_can_fail_but_not_pass():
    record = dataclasses.replace(example_record("adaptive"), scenario_plans=None)
    assert "no scenario plans" in why_unverifiable(record)
    assert verify(PROBLEM, record) == []
    assert rules(verify(PROBLEM, restated(record, objective=1100.0, bound=1100.0))) == {"Stated objective"}
    record.tables["operations"]["quantity"][0] += 1
    assert "Component balance at a plant" in rules(verify(PROBLEM, record))


def test_without_a_plan_there_is_nothing_to_verify():
    record = record_of(PROBLEM, "static", None, status=Status.INFEASIBLE, bound=None)
    assert verify(PROBLEM, record) == []
    assert "no plan" in why_unverifiable(record)

"""An outcome is priced from its quantities, and its status never says more than the figures prove."""

import dataclasses
import math

import pytest
from worked_example import FULL, example_plan, example_problem, example_record, plan_rows, record_of

from clscn_decomp._base.errors import SolverError
from clscn_decomp._base.status import Status
from clscn_decomp._network.results.record import COLUMNS, Service

PROBLEM = example_problem()
PLAN = example_plan(PROBLEM, "static")


def rows(table):
    return list(zip(*table.values(), strict=True))


def by_key(record):
    flows = {
        (origin, to, item, period): amount for origin, to, _, item, period, amount, *_ in rows(record.tables["flows"])
    }
    return flows | {row[:4]: row[4] for row in rows(record.tables["operations"])}


def test_static_plan_has_its_hand_worked_figures():
    record = example_record("static")
    summary = record.summary
    assert summary.objective == 714
    assert summary.cost == {
        **{"fixed": 150, "purchase": 204, "produce": 200, "hold": 12, "collect": 16},
        **{"recycle": 12, "dispose": 16, "transport": 104, "shortage": 0},
    }
    assert summary.service == Service(demand=0.8, returns=0.5)
    assert summary.open == {"P1": "old", "D1": None, "C": None, "R": None, "X": None}
    assert by_key(record) == FULL
    assert set(rows(record.tables["outcomes"])) == {
        ("low", 0.5, 1, 0, 0, 564),
        ("mid", 0.3, 1, 1, 0, 564),
        ("high", 0.2, 0, 1, 30, 564),
    }
    assert {row[:5] for row in rows(record.tables["design"])} == {
        ("P1", "plant", "old", 1, 0.6),
        ("P1", "plant", "new", 0, 0),
        ("P2", "plant", "old", 0, None),
        ("D1", "dc", None, 1, 0.75),
        ("D2", "dc", None, 0, None),
        ("C", "collection", None, 1, 0.4),
        ("R", "recycling", None, 1, 0.32),
        ("X", "disposal", None, 1, 0.24),
    }
    assert rows(record.tables["iterations"]) == [(0.25, None, None, None, None), (0.5, 800, 700, 0.125, 3)]
    assert record.scenario_plans is None


def test_adaptive_plan_has_its_hand_worked_figures():
    record = example_record("adaptive")
    assert record.summary.objective == pytest.approx(150 + 0.5 * 260 + 0.3 * 564 + 0.2 * 70 * 50)
    assert record.summary.cost["shortage"] == pytest.approx(700)
    assert record.summary.service == Service(demand=0.8, returns=1)
    assert set(rows(record.tables["outcomes"])) == {
        ("low", 0.5, 1, 1, 0, 260),
        ("mid", 0.3, 1, 1, 0, 564),
        ("high", 0.2, 0, 1, 70, 3500),
    }
    assert by_key(record)["P1", "D1", "A", "1"] == pytest.approx(0.5 * 10 + 0.3 * 30)
    assert max(filter(None, record.tables["design"]["peak_use"])) == 0.75  # the worst scenario's, not the mean
    assert plan_rows(record) == plan_rows(record)
    assert ("mid", "ship", "R", "X", "road", "K", "2", 4, 0) in plan_rows(record)
    assert ("low", "purchase", "P1", "", "", "K", "1", 20, 0) in plan_rows(record)


def test_opening_stock_takes_room_at_a_dc():
    record = record_of(PROBLEM, "static", example_plan(PROBLEM, "static", {("P1", "D1", "A", "2"): 25}))
    assert ("D1", "dc", None, 1, 2 * (10 + 25) / 80, "1", "2") in rows(record.tables["design"])


@pytest.mark.parametrize("policy", ["static", "adaptive"])
def test_tables_hold_plain_values(policy):
    values = (value for table in example_record(policy).tables.values() for row in rows(table) for value in row)
    assert {type(value) for value in values} == {str, int, float, type(None)}


@pytest.mark.parametrize(("delivered", "service", "shortage"), [(20 - 1e-5, 0.8, 700), (20 - 1e-4, 0.5, 700.0015)])
def test_a_cell_is_met_within_a_millionth(delivered, service, shortage):
    plan = example_plan(PROBLEM, "adaptive", {("D1", "M", "A", "2"): delivered})
    summary = record_of(PROBLEM, "adaptive", plan).summary
    assert (summary.service.demand, summary.cost["shortage"]) == pytest.approx((service, shortage), rel=1e-12)


@pytest.mark.parametrize(
    ("bound", "asked", "expected"),
    [
        (714 - 0.357, 1e-3, (Status.OPTIMAL, 714 - 0.357, pytest.approx(5e-4))),
        (714 - 1.428, 1e-3, (Status.STALLED, 714 - 1.428, pytest.approx(2e-3))),
        (714 + 1e-5, 0, (Status.OPTIMAL, 714, 0)),
        (714 - 1e-10, 0, (Status.OPTIMAL, 714 - 1e-10, 0)),
        (714 - 1e-5, 0, (Status.STALLED, 714 - 1e-5, pytest.approx(1e-5 / 714))),
        (-math.inf, 1e-3, (Status.STALLED, None, None)),
    ],
)
def test_optimal_needs_the_gap_at_the_true_cost(bound, asked, expected):
    summary = record_of(PROBLEM, "static", PLAN, bound=bound, gap=asked).summary
    assert (summary.status, summary.bound, summary.gap) == expected


@pytest.mark.parametrize(
    ("plan", "outcome", "message"),
    [
        (dataclasses.replace(PLAN, cost=713.99), {}, "priced its plan at 713.99, but its quantities cost 714"),
        (PLAN, {"bound": 715}, "bound of 715 is above"),
        (PLAN, {"status": Status.INFEASIBLE}, "infeasible with a plan"),
        (None, {"bound": 1}, "optimal without a plan"),
        (dataclasses.replace(PLAN, batches=[]), {}, "each scenario exactly once"),
        (dataclasses.replace(PLAN, batches=PLAN.batches * 2), {}, "each scenario exactly once"),
    ],
)
def test_an_outcome_that_contradicts_itself_is_a_solver_error(plan, outcome, message):
    with pytest.raises(SolverError, match=message):
        record_of(PROBLEM, "static", plan, **outcome)


@pytest.mark.parametrize(("status", "bound"), [(Status.INFEASIBLE, None), (Status.TIME_LIMIT, 600)])
def test_no_plan_gives_nulls_and_empty_tables(status, bound):
    record = record_of(PROBLEM, "adaptive", None, status=status, bound=600)
    summary = record.summary
    assert (summary.status, summary.bound) == (status, bound)
    assert {summary.objective, summary.gap, summary.open, summary.cost, summary.service, record.scenario_plans} == {
        None
    }
    for name in ("design", "flows", "operations", "outcomes"):
        assert record.tables[name] == {column: [] for column in COLUMNS[name]}

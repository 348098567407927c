"""Plans from the real solver verify, and stop doing so when any quantity is changed."""

import copy
import dataclasses
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from clscn_decomp._analysis.certify import certify
from clscn_decomp._analysis.methods import solve
from clscn_decomp._base.options import Options
from clscn_decomp._files.input import problem_from_tables, read_problem
from clscn_decomp._files.store import read_record, write_record
from clscn_decomp._network.results.holdout import solved_part
from clscn_decomp._network.results.outcome import Plan
from clscn_decomp._network.results.pricing import price
from clscn_decomp._network.results.readback import WrittenPlan
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool
from clscn_decomp._verify import verify
from support.cases import CASES
from support.random_network import random_tables


@cache
def solved(seed, policy):
    problem = problem_from_tables(random_tables(seed, most_scenarios=3))
    options = Options(policy=policy, method="monolithic", alpha=0.6, beta=0.6, gap=0.2)
    outcome = solve(problem, Pool(), Monitor(options))
    record = certify(problem, options, outcome, seconds=0, ranks=1)
    assert verify(problem, record) == []
    return problem, record


@pytest.mark.parametrize("policy", ["static", "adaptive"])
@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(seed=st.integers(1, 5), row=st.integers(0, 10_000), factor=st.sampled_from([0, 0.5, 0.99, 1.01, 3]))
def test_changing_one_quantity_breaks_a_balance(policy, seed, row, factor):
    problem, record = solved(seed, policy)
    tables, plans = copy.deepcopy(record.tables), record.scenario_plans and list(record.scenario_plans)
    plans = plans and [batch._replace(quantity=batch.quantity.copy()) for batch in plans]
    columns = [batch.quantity for batch in plans] if plans else [tables[t]["quantity"] for t in ("flows", "operations")]
    places = [(column, at) for column in columns for at in range(len(column)) if column[at] > 0.1]
    column, at = places[row % len(places)]
    column[at] *= factor
    faults = verify(problem, dataclasses.replace(record, tables=tables, scenario_plans=plans))
    # Every quantity is part of some balance, so the rules notice even where the cost stays the same.
    assert any(word in fault.problem.split(":")[0].lower() for fault in faults for word in ("balance", "share"))


@pytest.mark.parametrize(
    ("name", "policy"), [("wait02", "adaptive"), ("wait05", "adaptive"), ("wait08", "static"), ("wait09", "adaptive")]
)
def test_a_stored_plan_reads_back_to_the_figures_of_its_summary(name, policy, tmp_path):
    """These mix branches, back-orders, lengths and residual values with the other tables."""
    instance = read_problem(CASES / "general" / name)
    options = Options(policy=policy, method="monolithic", alpha=0.4, beta=0.6, gap=0.3, discount_rate=0.1)
    problem = instance.as_planned(policy)
    write_record(certify(problem, options, solve(problem, Pool(), Monitor(options)), seconds=0, ranks=1), tmp_path)
    record = read_record(tmp_path)
    summary, without_plans = record.summary, dataclasses.replace(record, scenario_plans=None)
    assert verify(instance, record) == verify(instance, without_plans) == []
    written = WrittenPlan(solved_part(instance, record), record)
    assert price(problem, options, Plan(written.operates, 0, written.quantities())).cost == pytest.approx(summary.cost)
    for plan in (written, WrittenPlan(written.problem, without_plans)):
        assert plan.revenue_by_period() @ problem.network.discount(0.1)[:-1] == pytest.approx(summary.revenue or 0)
        assert problem.probability @ plan.losses() == pytest.approx(summary.risk.mean)

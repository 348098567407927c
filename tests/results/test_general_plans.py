"""A free network over time, worked out by hand: its figures, its rules, and its plans in shares."""

import pickle
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest
from worked_example import contents, problem_of, quantities, record_of, rules

from clscn_decomp._analysis.certify import certify
from clscn_decomp._base.options import Options
from clscn_decomp._base.status import Status
from clscn_decomp._files.store import read_record, write_record
from clscn_decomp._network.results.outcome import Outcome, Plan, Share
from clscn_decomp._network.results.readback import WrittenPlan, rule_figures
from clscn_decomp._network.results.warm_start import warm_start_from
from clscn_decomp._verify import verify

TABLES = {
    "sites": """site,kind,fixed_cost,capacity,status,running_cost,closing_cost,earliest
        S,supplier,7,20,existing,1,4,
        D,dc,10,30,,,,
        F,processor,5,8,,,,2
        M,market,,,,,,""",
    "periods": "period,invest,budget\n1,,10\n2,yes,5",
    "products": "product,shortage_cost,surplus_cost\nA,50,0",
    "supply": "site,item,unit_cost,most\nS,A,2,18",
    "processes": "process,site,hours,unit_cost,most\nfix,F,2,3,4",
    "recipes": "process,item,used,input,output\nfix,A,yes,1,0\nfix,A,no,0,1",
    "returns": "age,fraction\n1,0.5",
    "costs": "activity,unit_cost\nhandle,0.5\nhold_product,1",
    "prices": "price\n10",
    "lanes": "origin,destination,cost_per_ton,lead_time\nS,M,1,\nS,D,1,1\nD,M,1,\nM,F,1,\nF,M,1,",
    "demand": "scenario,market,period,quantity\nlow,M,1,8\nlow,M,2,8\nhigh,M,1,10\nhigh,M,2,14",
}
RUNS = [[1, 0], [1, 1], [0, 1]]  # S, D and F, which pay 15 to open, 1 to run and 4 to close
# Costs 32 to purchase, 3 to handle, 12 to process and 30 to move: 77 in all. High demand is 4 short.
PLAN = {
    **{("S", "M", "A", "1"): 10, ("S", "D", "A", "1"): 6, ("D", "M", "A", "2"): 6},
    **{("M", "F", "A", "2"): 4, ("process", "F", "fix", "2"): 4, ("F", "M", "A", "2"): 4},
}
LOW_SURPLUS = {("surplus", "M", "A", "1"): 2, ("surplus", "M", "A", "2"): 2}
FLOW_RULE = "rule,origin,destination,period,of,least,most,fee\n"
both_policies = pytest.mark.parametrize("policy", ["static", "adaptive"])


def case(policy, tables=None, edits=None, changes=None, runs=RUNS, **settings):
    problem = problem_of(TABLES | (tables or {}), edits)
    plans = [PLAN] if policy == "static" else [PLAN | LOW_SURPLUS, PLAN]
    batches = [quantities(problem, at, plan | (changes or {})) for at, plan in enumerate(plans)]
    plan = Plan(np.array(runs, dtype=bool), 1e9, batches)  # a method may overstate its cost
    return (
        problem,
        record_of(problem, policy, plan, status=Status.STALLED, bound=None, **{"alpha": 0.5} | settings),
        plan,
    )


def test_hand_worked_figures():
    problem, record, _ = case("adaptive", risk_weight=0.5, risk_level=0.25)
    assert {kind: cost for kind, cost in record.summary.cost.items() if cost} == pytest.approx(
        {"fixed": 15, "running": 1, "closing": 4, "purchase": 32, "handle": 3, "process": 12, "transport": 30}
        | {"shortage": 100, "lost_revenue": 20, "risk": 0.5 * 80 / 3}
    )
    risk = record.summary.risk  # the losses are 97 - 160 and 337 - 240
    assert (record.summary.revenue, risk.mean, risk.cvar) == pytest.approx((180, 17, (2 * 97 - 63) / 3))
    assert (record.tables["design"]["from"], record.tables["design"]["until"]) == (["1", "1", "2"], ["1", "2", "2"])
    assert verify(problem, record) == []
    record.tables["accounts"]["period"][0] = "2"
    assert rules(verify(problem, record)) == {"Stated accounts"}


@both_policies
def test_cost_factors_fees_and_discounting(policy):
    factors = "scenario,activity,factor\nhigh,purchase,2\nhigh,,1.5"
    tables = {"cost_factors": factors, "flow_rules": FLOW_RULE + "local,F,M,2,inflow,0.5,,6"}
    problem, record, _ = case(policy, tables, discount_rate=1.0)
    expected = {"purchase": 64, "handle": 1.5 * 1.25, "fees": 3, "closing": 2, "fixed": 12.5}
    assert {kind: record.summary.cost[kind] for kind in expected} == pytest.approx(expected)
    assert [figure[1:] for figure in rule_figures(WrittenPlan(problem, record))] == [(1, 4, 10)]
    assert verify(problem, record) == verify(problem, replace(record, scenario_plans=None)) == []


BROKEN = [
    ("Supply", {"edits": {"2,18": "2,15"}}),
    ("Supplier capacity", {"edits": {"7,20": "7,15"}}),
    ("Processor capacity", {"edits": {"5,8,": "5,7,"}}),
    ("Most runs of a process", {"edits": {"2,3,4": "2,3,3"}}),
    ("Process that the site cannot run", {"tables": {"processes": "process,site,period\nfix,F,1"}}),
    ("Balance at a processor", {"changes": {("process", "F", "fix", "2"): 3}}),
    ("Closed site in use", {"runs": [[1, 0], [1, 0], [0, 1]]}),
    ("Existing site", {"runs": [[0, 1], [1, 1], [0, 1]]}),
    ("Earliest period", {"runs": [[1, 0], [1, 1], [1, 1]]}),
    ("Investment period", {"edits": {"2,yes,5": "2,,", ",,,,2": ",,,,"}}),
    ("Budget of a period", {"edits": {"yes,5": "yes,4"}}),
    ("Lead time", {"changes": {("S", "D", "A", "2"): 1}}),
    ("Site rule", {"tables": {"site_rules": "rule,site,most\none,D,1\none,F,"}}),
    *[
        ("Flow rule", {"tables": {"flow_rules": FLOW_RULE + row}})
        for row in ("a,S,,1,,,15,", "a,F,M,2,inflow,0.41,,", "a,F,M,2,demand,0.4,,", "a,M,,2,returns,0.9,,")
    ],
]


@both_policies
@pytest.mark.parametrize(("rule", "changed"), BROKEN, ids=[rule for rule, _ in BROKEN])
def test_a_broken_rule_is_caught(policy, rule, changed):
    assert rule in rules(verify(*case(policy, **changed)[:2]))


@pytest.mark.parametrize(("policy", "rule"), [("static", "Demand service"), ("adaptive", "Disruption")])
@pytest.mark.parametrize(("row", "fits"), [("D,2,0.2", True), ("D,2,0.19", False), ("F,2,0", False), ("D,1,0", True)])
def test_disruptions(policy, rule, row, fits):
    problem, record, _ = case(policy, {"disruptions": f"scenario,site,period,available\nlow,{row}"})
    assert rules(verify(problem, record)) == (set() if fits else {rule})


@pytest.mark.parametrize(("radius", "worst", "broken"), [(0.1, 0.35, set()), (0.2, 0.2, {"Service within the radius"})])
def test_the_radius(radius, worst, broken):
    problem, record, _ = case("static", alpha=0.3, radius=radius)  # low demand has a slack of 2/3, and high none
    assert (record.summary.service.worst_case, rules(verify(problem, record))) == (pytest.approx(worst), broken)


def test_a_warm_start_keeps_the_runs_that_the_instance_allows():
    problem, record, plan = case("static")
    assert np.array_equal(warm_start_from(record, problem.network, Options()).designs, [plan.operates])
    start = warm_start_from(record, problem_of(TABLES, {"10,30,": "10,30,closed"}).network, Options())
    assert start.designs[0].tolist() == [[1, 0], [0, 0], [0, 1]]
    assert "cannot: D." in str(start.warnings[0])


class Shares:
    """Each scenario as if on a rank of its own."""

    def __init__(self, batches):
        self.batches = batches

    def __iter__(self):
        raise AssertionError("the plans were fetched")

    def each(self, problem, task, take):
        for batch in reversed(self.batches):
            own = replace(batch, scenarios=0 * batch.scenarios, scenario=0 * batch.scenario)
            for item in pickle.loads(pickle.dumps(task))(Share(problem.part(batch.scenarios), batch.scenarios, [own])):
                take(pickle.loads(pickle.dumps(item)))


def test_shares_give_one_whole_result(tmp_path):
    problem, whole, plan = case("adaptive")
    outcome = Outcome(Status.STALLED, replace(plan, batches=Shares(plan.batches)), None, ())
    record = certify(problem, Options(policy="adaptive", alpha=0.5), outcome, seconds=0, ranks=2)
    write_record(record, tmp_path)
    assert contents(read_record(tmp_path)) == contents(record)
    assert (record.summary.cost, contents(record)[2]) == (whole.summary.cost, contents(whole)[2])
    assert verify(problem, read_record(tmp_path)) == []
    assert pq.read_table(tmp_path / "scenario_plans/plans.parquet")["used"].to_pylist().count(1) == 2


def test_a_shortage_within_the_tolerance_contradicts_neither_cost_nor_bound():
    problem, _, plan = case("adaptive", edits={"A,50": "A,1e7", "2,14": "2,10.000008"})
    charged = 97 + 0.5 * 8e-6 * (1e7 + 10)
    outcome = Outcome(Status.OPTIMAL, replace(plan, cost=charged), charged, ())
    summary = certify(problem, Options(policy="adaptive", alpha=1), outcome, seconds=0, ranks=1).summary
    assert (summary.status, summary.objective, summary.bound) == (Status.OPTIMAL, 97, 97)

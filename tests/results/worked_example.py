"""A network small enough to work out by hand, with a plan for each policy in which every activity occurs."""

import csv
import io
from dataclasses import replace

import msgspec
import numpy as np

from clscn_decomp._base.options import Options
from clscn_decomp._base.status import Iteration, Status
from clscn_decomp._files.input import problem_from_tables
from clscn_decomp._network.results.accounts import make_record
from clscn_decomp._network.results.outcome import Activity, Outcome, Plan, Quantities, merged
from clscn_decomp._network.results.pricing import price
from clscn_decomp._network.results.tables import named_plans, stated_choices

TABLES = {
    "sites": """site,kind,technology,fixed_cost,capacity,status
        P1,plant,old,100,100,
        P1,plant,new,150,200,
        P2,plant,old,90,,closed
        D1,dc,,20,80,open
        D2,dc,,30,,
        M,market,,,,
        C,collection,,10,40,
        R,recycling,,15,100,
        X,disposal,,5,50,""",
    "products": """product,volume,weight,shortage_cost
        A,2,0.5,50
        B,1,1,70""",
    "components": """component,recyclable_fraction,recycle_hours,volume,weight
        K,0.75,2,3,0.25""",
    "bom": """product,component,quantity
        A,K,2""",
    "production": """product,technology,hours
        A,old,2
        A,new,1
        B,new,1""",
    "returns": """age,fraction
        1,0.5""",
    "costs": """activity,unit_cost
        purchase,3
        produce,5
        hold_component,0.5
        hold_product,1
        collect,2
        recycle,1
        dispose,4""",
    "lanes": """origin,destination,mode,cost_per_ton,min_load,max_load
        P1,D1,road,2,5,15
        P1,D2,road,2,,
        P2,D1,road,2,,
        D1,M,road,2,,
        D2,M,road,2,,
        M,C,road,2,,
        C,R,road,2,,
        R,P1,road,2,,
        R,X,road,2,,""",
    "demand": """scenario,market,product,period,quantity
        low,M,A,1,10
        low,M,A,2,10
        mid,M,A,1,20
        mid,M,A,2,20
        high,M,A,1,40
        high,M,A,2,30""",
    "scenarios": """scenario,probability
        low,0.5
        mid,0.3
        high,0.2""",
}
OPEN = ("P1/old", "D1", "C", "R", "X")  # fixed cost 150

# Keys are (origin, destination, item, period) or (activity, site, item, period).
# Costs 204 to purchase, 200 to produce, 12 to hold, 16 + 12 + 16 to take back and 104 to move: 564 in all.
FULL = {
    ("purchase", "P1", "K", "1"): 64,
    ("produce", "P1", "A", "1"): 30,
    ("hold_component", "P1", "K", "1"): 4,
    ("P1", "D1", "A", "1"): 30,
    ("D1", "M", "A", "1"): 20,
    ("hold_product", "D1", "A", "1"): 10,
    ("purchase", "P1", "K", "2"): 4,
    ("produce", "P1", "A", "2"): 10,
    ("P1", "D1", "A", "2"): 10,
    ("D1", "M", "A", "2"): 20,
    ("M", "C", "A", "2"): 8,
    ("C", "R", "A", "2"): 8,
    ("R", "P1", "K", "2"): 12,
    ("R", "X", "K", "2"): 4,
}
# Ten a period, straight through. Costs 120 to purchase, 100 to produce and 40 to move: 260 in all.
LEAN = {
    (*key, period): quantity
    for period in "12"
    for key, quantity in {
        ("purchase", "P1", "K"): 20,
        ("produce", "P1", "A"): 10,
        ("P1", "D1", "A"): 10,
        ("D1", "M", "A"): 10,
    }.items()
}


def example_problem(edits=None, names=None):
    return problem_of(TABLES, edits, names)


def problem_of(texts, edits=None, names=None):
    """`edits` replaces pieces of the tables' text, and `names` then replaces whole values."""
    tables = {}
    for name, text in texts.items():
        for old, new in (edits or {}).items():
            text = text.replace(old, new)
        header, *rows = csv.reader(io.StringIO(text.replace(" ", "")))
        tables[name] = {
            column: [(names or {}).get(value, value) or None for value in values]
            for column, *values in zip(header, *rows, strict=True)
        }
    return problem_from_tables(tables)


def commodity(network, origin, item):
    """What leaves a market or a collection site is used. So is an item that says so."""
    if item in network.process_names:
        return network.process_names.index(item)
    used = item.startswith("used ") or any(
        s.name == origin and s.kind in ("market", "collection") for s in network.sites
    )
    return network.items.index(item.removeprefix("used ")) + used * len(network.items)


def quantities(problem, scenario, plan):
    network, lanes = problem.network, problem.network.lanes
    sites = [site.name for site in network.sites]
    lane = {(sites[lanes.origin[at]], sites[lanes.destination[at]]): at for at in range(len(lanes))}
    rows = []
    for first, second, item, period in plan:
        if first == "own":
            rows.append((scenario, Activity.OWN, second, 0, 0))
            continue
        shipped = (first, second) in lane
        what = (Activity.SHIP, lane[first, second]) if shipped else (Activity[first.upper()], sites.index(second))
        rows.append((scenario, *what, commodity(network, first, item), network.periods.index(period)))
    columns = np.array(rows, dtype=np.intp).reshape(-1, 5).T
    return Quantities(np.array([scenario]), *columns, np.array(list(plan.values()), dtype=float))


def example_plan(problem, policy, changes=None, opened=OPEN):
    """Static: the full plan. Adaptive: the lean one for low demand, the full one for mid, and nothing for high."""
    full = {key: quantity for key, quantity in (FULL | (changes or {})).items() if quantity}
    if policy == "static":
        batches = [quantities(problem, 0, full)]
    else:
        plans = {"mid": full, "high": {}, "low": LEAN}
        batches = [quantities(problem, problem.scenarios.index(name), plan) for name, plan in plans.items()]
    network = problem.network
    names = ["/".join(filter(None, (network.sites[one.site].name, one.technology))) for one in network.facilities]
    plan = Plan(np.isin(names, opened)[:, None].repeat(len(network.periods), axis=1), 0.0, batches)
    return replace(plan, cost=sum(price(problem, Options(policy=policy), plan).cost.values()))


def record_of(problem, policy, plan, *, status=Status.OPTIMAL, bound="tight", **settings):
    options = Options(**{"policy": policy, "alpha": 0.8, "beta": 0.5} | settings)
    bound = plan.cost if bound == "tight" else bound
    iterations = (Iteration(0.25, None, -np.inf, None), Iteration(0.5, 800.0, 700.0, 0.125, {"cuts": 3}))
    outcome = Outcome(status, plan, bound, iterations)
    pricing = plan and price(problem, options, plan)
    record = make_record(options, outcome, pricing, seconds=0.5, ranks=1, instance_sha256="0" * 64)
    record.summary.options.update(stated_choices(problem))
    if plan and policy == "adaptive":
        plans = [named_plans(problem, pricing.arcs, batch) for batch in merged(plan.batches, problem)]
        return replace(record, scenario_plans=plans)
    return record


def example_record(policy, **settings):
    problem = example_problem()
    return record_of(problem, policy, example_plan(problem, policy), **settings)


def restated(record, **figures):
    return type(record)(msgspec.structs.replace(record.summary, **figures), record.tables, record.scenario_plans)


def plan_rows(record):
    """The scenario plans as sorted tuples; None if the record has none."""
    if record.scenario_plans is None:
        return None
    rows = []
    for *columns, quantity, used in record.scenario_plans:
        names = ([labels.names[code] if code >= 0 else "" for code in labels.codes] for labels in columns)
        rows += zip(*names, quantity.tolist(), used.tolist(), strict=True)
    return sorted(rows)


def contents(record):
    return record.summary, record.tables, plan_rows(record)


def rules(faults):
    return {fault.problem.split(":")[0] for fault in faults}

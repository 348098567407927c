"""Small networks whose best policy can be worked out by hand."""

from functools import cache
from itertools import product

import pyarrow.parquet as pq

import clscn_decomp as clscn
from support.tables import table, write_tables


def rows(header, *lines):
    return table(header, [[cell or None for cell in line.split(",")] for line in lines])


def demand_of(paths):
    """Each scenario's demand at the one market, by period."""
    cells = [(name, "Shop", "unit", t + 1, units) for name, path in paths.items() for t, units in enumerate(path)]
    return table("scenario market product period quantity", cells)


def chain(paths, *, lead_time=0, shortage_cost=50, **tables):
    """A plant makes up to 100 units a period at 10 each, and a depot holds them at 1."""
    periods = len(next(iter(paths.values())))
    tables = {
        "sites": rows("site kind capacity status", "Mill,plant,100,open", "Depot,dc,,open", "Shop,market,,"),
        "periods": table("period", [[t + 1] for t in range(periods)]),
        "products": rows("product shortage_cost", f"unit,{shortage_cost}"),
        "costs": rows("activity unit_cost", "produce,10", "hold_product,1"),
        "lanes": rows("origin destination lead_time", f"Mill,Depot,{lead_time}", "Depot,Shop,0"),
        "demand": demand_of(paths),
    } | tables
    tables["lanes"]["cost_per_ton"] = [0] * len(tables["lanes"]["origin"])
    return tables


def air_conditioners(second, third, shortage_cost=10_000):
    """Birge and Louveaux's. `second` is the chance of 300 in period 2, `third` in period 3 after 100 and 300."""
    paths, odds = {}, []
    for high2, high3 in product((0, 1), repeat=2):
        paths[name := f"s{high2}{high3}"] = 100, 100 + 200 * high2, 100 + 200 * high3
        odds.append((name, (second if high2 else 1 - second) * (third[high2] if high3 else 1 - third[high2])))
    sites = "Mill,plant,200,open", "Overtime,plant,,open", "Depot,dc,,open", "Shop,market,,"
    return chain(
        paths,
        shortage_cost=shortage_cost,
        sites=rows("site kind capacity status", *sites),
        costs=rows("activity site unit_cost", "produce,Mill,100", "produce,Overtime,300", "hold_product,,50"),
        lanes=rows("origin destination", "plant,Depot", "Depot,Shop"),
        scenarios=table("scenario probability", odds),
    )


def multistage_optimum(second, third):
    """By dynamic programming. All demands and capacities are multiples of 100, so some optimal stocks are too."""

    @cache
    def to_go(period, stock, demand):
        high = second if period == 1 else third[demand == 300]
        costs = []
        for left in range(max(0, stock - demand), 700, 100):
            made = demand + left - stock
            later = (
                0 if period == 3 else high * to_go(period + 1, left, 300) + (1 - high) * to_go(period + 1, left, 100)
            )
            costs.append(100 * made + 200 * max(0, made - 200) + 50 * left + later)
        return min(costs)

    return to_go(1, 0, 100)


def folder_of(tables, folder):
    folder.mkdir()
    write_tables(tables, folder)
    return folder


def simulated(tables, folder, replayed=None, *, futures=10, **options):
    """The simulation, and its plans as {scenario: {(activity, site, period): quantity}}."""
    instance = clscn.read_instance(folder_of(tables, folder / "instance"))
    result = clscn.solve(instance, **{"policy": "adaptive", "alpha": 1, "gap": 1e-6} | options)
    demand = replayed and folder_of(replayed, folder / "replayed")
    found = clscn.simulate(
        instance, result, demand=demand, futures=futures, rules=options.get("rules"), out=folder / "out"
    )
    plans = {}
    for row in plan_rows(folder / "out"):
        key, plan = (row["activity"], row["site"], int(row["period"] or 0)), plans.setdefault(row["scenario"], {})
        plan[key] = round(plan.get(key, 0) + row["quantity"], 4)
    return found, plans


def plan_rows(folder):
    return pq.read_table(folder / "simulation" / "plans.parquet").to_pylist()

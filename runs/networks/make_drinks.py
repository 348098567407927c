#!/usr/bin/env python3
"""Write a network for drinks in refillable bottles, over eight half-years. Needs numpy.

    make_drinks.py DIR --scenarios 200 --seed 1
    clscn solve DIR --policy adaptive --alpha 0.95 --discount-rate 0.04

The country, the company and its costs (in euros, for a pallet) are invented. The goods are cheap and heavy, so
transport and sites are most of the cost. Demand is flat, with a summer peak that depends on the weather, while
drinkers move from beer to water. Most bottles come back within half a year, and are sorted, washed and refilled.
Old bottling lines and depots may close, and each year's investment has a budget.
"""

from itertools import product

import numpy as np
from tables import Write, main, spread_out

PERIODS = [f"{year} {season}" for year in range(2027, 2031) for season in ("winter", "summer")]
TOWNS = [f"Town {k + 1}" for k in range(70)]
PRODUCTS = {"beer": (0.55, 620, 0.09), "water": (0.45, 260, 0.06)}  # share of demand, price, hours of filling
LINES = {"slow": (24e3, 5e6, 0.7e6), "fast": (52e3, 9e6, 1.1e6)}  # hours, fixed cost, running cost


def network(write: Write, rng: np.random.Generator) -> np.ndarray:
    places = np.c_[rng.uniform(47.5, 54, len(TOWNS)), rng.uniform(6, 15, len(TOWNS))].round(2)
    sizes = rng.pareto(2.5, len(TOWNS)) + 0.5
    sites: list[tuple[object, ...]] = [(town, "market", *[""] * 6, *at) for town, at in zip(TOWNS, places, strict=True)]

    def add(
        name: str, kind: str, town: int, size: str, room: float, fixed: float, running: float, exists: bool
    ) -> None:
        fixed, running = (round(cost * rng.uniform(0.85, 1.15), -3) for cost in (fixed, running))
        costs = ("", "existing", running, round(running / 2)) if exists else (fixed, "", running, round(running / 2))
        sites.append((name, kind, size, room, *costs, *(places[town] + 0.04).round(2)))

    for k, town in enumerate(rng.choice(len(TOWNS), 7, replace=False)):
        for size, line in LINES.items():
            add(f"Bottler {k + 1}", "plant", town, size, *line, exists=k < 4 and size == "slow")
    for k, town in enumerate(spread_out(places, 18, rng)):
        add(f"Depot {k + 1}", "dc", town, "", 260e3, 1.2e6, 0.32e6, exists=k % 2 == 0)
    for k, town in enumerate(spread_out(places, 14, rng)):
        add(f"Sorter {k + 1}", "collection", town, "", 240e3, 0.6e6, 0.2e6, exists=k % 3 == 0)
    for k, town in enumerate(rng.choice(len(TOWNS), 7, replace=False)):
        add(f"Washer {k + 1}", "recycling", town, "", 330e3, 3e6, 0.45e6, exists=k < 2)
    sites += [(f"Glassworks {k + 1}", "disposal", "", "", "", "open", "", "", *places[k]) for k in range(2)]
    write("sites", "site kind technology capacity fixed_cost status running_cost closing_cost lat lon", sites)
    write("periods", "period invest budget", [(p, "yes", 25e6) if "winter" in p else (p, "", "") for p in PERIODS])
    write("products", "product volume weight shortage_cost", [(name, 1, 0.9, 30) for name in PRODUCTS])
    write("prices", "product price", [(name, price) for name, (_, price, _) in PRODUCTS.items()])
    write("components", "component recyclable_fraction recycle_hours weight", [("bottles", 0.94, 1, 0.4)])
    write("bom", "product component quantity", [(name, "bottles", 1) for name in PRODUCTS])
    write("production", "product technology hours", [(i, size, p[2]) for i, p in PRODUCTS.items() for size in LINES])
    write("returns", "age fraction", [(0, 0.6), (1, 0.25)])
    costs = [("purchase", "", 95), ("produce", "beer", 70), ("produce", "water", 18), ("hold_component", "", 5)]
    costs += [("hold_product", "", 16), ("handle", "", 4), ("collect", "", 6), ("recycle", "", 14), ("dispose", "", 3)]
    write("costs", "activity item unit_cost", costs)
    write("modes", "mode cost_per_ton_km", [("truck", 0.07), ("van", 0.19)])
    legs = [("plant", "dc"), ("collection", "recycling"), ("recycling", "plant"), ("recycling", "disposal")]
    local = [("dc", "market", "van", 260), ("market", "collection", "van", 260)]
    write("lanes", "origin destination mode max_distance", [*((*leg, "truck", "") for leg in legs), *local])
    sizes = 0.95e6 * sizes / sizes.sum()
    before = [
        (town, i, 1, round(1.2 * q * p[0])) for town, q in zip(TOWNS, sizes, strict=True) for i, p in PRODUCTS.items()
    ]
    write("past_sales", "market product periods_ago quantity", before)
    return sizes


def scenarios(write: Write, sizes: np.ndarray, count: int, rng: np.random.Generator) -> None:
    time, demand, factors = np.arange(len(PERIODS)), [], []
    for scenario in (f"s{k + 1}" for k in range(count)):
        season = np.where(time % 2, 1.2 * np.exp(rng.normal(0, 0.07, len(time))), 0.8)
        shift, trend = rng.normal(0.025, 0.012) * time, rng.normal(0.005, 0.012) * time
        for (name, (share, _, _)), sign in zip(PRODUCTS.items(), (-1, 1), strict=True):
            local = rng.normal(0, 0.06, (len(TOWNS), 1)) + rng.normal(0, 0.04, (len(TOWNS), len(time)))
            sold = share * sizes[:, None] * season * np.exp(trend + sign * shift + local)
            cells = zip(product(TOWNS, PERIODS), sold.round().astype(int).ravel().tolist(), strict=True)
            demand += [(scenario, town, name, period, quantity) for (town, period), quantity in cells]
        if rng.random() < 0.25:  # a toll on lorries, from the third year on
            factors += [(scenario, "transport", period, 1.2) for period in PERIODS[4:]]
    write("demand", "scenario market product period quantity", demand)
    write("cost_factors", "scenario activity period factor", factors)


if __name__ == "__main__":
    main(__doc__, network, scenarios)

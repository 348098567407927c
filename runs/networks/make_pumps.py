#!/usr/bin/env python3
"""Write a network for heat pumps over nine years, with parts made in-house or imported. Needs numpy.

    make_pumps.py DIR --scenarios 200 --seed 1
    clscn solve DIR --policy adaptive --alpha 0.9 --discount-rate 0.07

The region, the company and its costs (in euros) are invented. Suppliers have to be qualified before they deliver, and
the one overseas takes a year. Compressors are bought, built from motors and steel, or rebuilt from old pumps. Plants
deliver to large markets directly, and to the others through warehouses. A subsidy may end and halve the growth, an
import duty may come, and a supplier may fail.
"""

from itertools import product

import numpy as np
from tables import Write, main, spread_out

YEARS = list(range(2027, 2036))
AREAS = [f"Area {k + 1}" for k in range(45)]
PUMPS = {
    "flat": (0.3, 2300, 4, 0.09),
    "house": (0.55, 3400, 6, 0.16),
    "block": (0.15, 7800, 15, 0.42),
}  # share, price, hours, tons
SUPPLIERS = {
    "Overseas": ("compressor", 430, 150e3),
    "North": ("compressor", 520, 70e3),
    "South": ("compressor", 545, 110e3),
}
SUPPLIERS |= {"East": ("motor", 165, 120e3), "West": ("motor", 185, 200e3)}  # the item, its price, and the most a year


def network(write: Write, rng: np.random.Generator) -> np.ndarray:
    centres = np.c_[rng.uniform(43, 58, 6), rng.uniform(-2, 22, 6)]
    places = (centres[np.arange(len(AREAS)) % 6] + rng.normal(0, 1.6, (len(AREAS), 2))).round(2)
    sizes = np.sort(rng.lognormal(0, 0.7, len(AREAS)))[::-1]
    sites: list[tuple[object, ...]] = [(area, "market", *[""] * 6, *at) for area, at in zip(AREAS, places, strict=True)]
    groups = [("large", area) for area in AREAS[:4]]

    def add(name: str, kind: str, area: int, room: object, fixed: float, running: float, size: str = "") -> None:
        price, running = (round(cost * rng.uniform(0.85, 1.15), -3) for cost in (fixed, running))
        status, earliest = ("" if fixed else "existing"), (YEARS[3] if size == "automated" else "")
        sites.append((name, kind, size, room, price or "", status, running, earliest, *(places[area] + 0.05).round(2)))

    for k, name in enumerate(SUPPLIERS):
        add(name, "supplier", int(rng.integers(len(AREAS))), "", 0 if k == 1 else 2e6, 0.5e6)
    for k, area in enumerate(rng.choice(len(AREAS), 5, replace=False)):
        add(f"Plant {k + 1}", "plant", area, 480e3, 0 if k < 2 else 24e6, 4e6, "manual")
        add(f"Plant {k + 1}", "plant", area, 900e3, 46e6, 5e6, "automated")
    for k, area in enumerate(spread_out(places, 12, rng)):
        add(f"Warehouse {k + 1}", "dc", area, 70e3, 0 if k < 4 else 2.5e6, 0.8e6)
    for k, area in enumerate(spread_out(places, 9, rng)):
        add(f"Yard {k + 1}", "collection", area, 16e3, 0.5e6, 0.15e6)
    works = {f"Works {k + 1}": [("build", 1, 95)] for k in range(3)}
    works |= {f"Workshop {k + 1}": [(f"rebuild {name}", 1, 110) for name in PUMPS] for k in range(4)}
    for name in works:
        costs = (70e3, 16e6, 2.2e6) if name.startswith("Works ") else (14e3, 2.5e6, 0.5e6)
        add(name, "processor", int(rng.integers(len(AREAS))), *costs)
        groups.append(("works" if name.startswith("Works ") else "workshops", name))
    sites.append(("Scrapyard", "disposal", "", "", "", "open", "", "", *places[0]))
    write("sites", "site kind technology capacity fixed_cost status running_cost earliest lat lon", sites)
    write("groups", "group site", groups)
    write("periods", "period invest", [(year, "yes" * (k % 3 == 0)) for k, year in enumerate(YEARS)])
    write("products", "product volume weight shortage_cost", [(i, 7 * p[3], p[3], 200) for i, p in PUMPS.items()])
    write("prices", "product price", [(name, pump[1]) for name, pump in PUMPS.items()])
    write("components", "component weight", [("compressor", 0.03), ("motor", 0.012), ("steel", 0.001)])
    parts = [(name, "compressor", 1 + (name == "block")) for name in PUMPS]
    write("bom", "product component quantity", [*parts, *((i, "steel", 700 * p[3]) for i, p in PUMPS.items())])
    hours = [(i, size, p[2] * pace) for i, p in PUMPS.items() for size, pace in (("manual", 1), ("automated", 0.85))]
    write("production", "product technology hours", hours)
    write("returns", "age fraction", [(2, 0.02), (5, 0.06), (8, 0.2)])
    write("supply", "site item unit_cost most", [(name, *offer) for name, offer in SUPPLIERS.items()])
    recipes = [("build", "motor", "", 1, ""), ("build", "compressor", "", "", 1)]
    for name in PUMPS:
        recipes += [
            (f"rebuild {name}", name, "yes", 1, ""),
            (f"rebuild {name}", "compressor", "", "", 0.7 + 0.7 * (name == "block")),
        ]
    write("recipes", "process item used input output", recipes)
    write(
        "processes",
        "process site hours unit_cost",
        [(run[0], site, *run[1:]) for site, runs in works.items() for run in runs],
    )
    wages = [(f"Plant {k + 1}", rng.uniform(28, 48)) for k in range(5)]
    making = [("produce", site, i, round(wage * p[2])) for site, wage in wages for i, p in PUMPS.items()]
    inputs = [("purchase", "", "steel", 2.4), ("hold_component", "", "", 45), ("hold_component", "", "steel", 0.3)]
    goods = [("hold_product", "", "", 190), ("handle", "", "", 14), ("collect", "", "", 25), ("dispose", "", "", 20)]
    write("costs", "activity site item unit_cost", [*making, *inputs, *goods])
    write("modes", "mode cost_per_ton_km", [("truck", 0.14), ("van", 0.9)])
    legs = [("supplier", "plant"), ("supplier", "works"), ("processor", "plant"), ("plant", "dc"), ("plant", "large")]
    lanes = [(*leg, "truck", "", "") for leg in [*legs, ("collection", "workshops"), ("collection", "disposal")]]
    special = [
        ("Overseas", "plant", "truck", "", 1),
        ("dc", "market", "van", 700, ""),
        ("market", "collection", "van", 500, ""),
    ]
    write("lanes", "origin destination mode max_distance lead_time", [*lanes, *special])
    write("site_rules", "rule site least", [("two sources", "supplier", 2)])
    sizes = 110e3 * sizes / sizes.sum()
    past = product(zip(AREAS, sizes, strict=True), PUMPS.items(), range(1, 9))
    write(
        "past_sales",
        "market product periods_ago quantity",
        [(m, i, ago, round(q * p[0] * 0.9**ago)) for (m, q), (i, p), ago in past],
    )
    return sizes


def scenarios(write: Write, sizes: np.ndarray, count: int, rng: np.random.Generator) -> None:
    demand, outages, factors = [], [], []
    for scenario in (f"s{k + 1}" for k in range(count)):
        subsidised = np.arange(len(YEARS)) < rng.choice([3, 5, len(YEARS)])
        growth = np.cumsum(np.where(subsidised, 0.1, 0.05) + rng.normal(0, 0.045, len(YEARS)))
        cluster = np.cumsum(rng.normal(0, 0.04, (6, len(YEARS))), axis=1)[np.arange(len(AREAS)) % 6]
        for name, pump in PUMPS.items():
            sold = pump[0] * sizes[:, None] * np.exp(growth + cluster + rng.normal(0, 0.06, cluster.shape))
            cells = zip(product(AREAS, YEARS), sold.round().astype(int).ravel().tolist(), strict=True)
            demand += [(scenario, area, name, year, quantity) for (area, year), quantity in cells]
        if rng.random() < 0.35:
            factors += [(scenario, "purchase", "Overseas", year, 1.25) for year in YEARS[rng.choice([2, 4]) :]]
        if rng.random() < 0.15:
            outages.append((scenario, rng.choice(list(SUPPLIERS)), rng.choice(YEARS[2:]), 0))
    write("demand", "scenario market product period quantity", demand)
    write("disruptions", "scenario site period available", outages)
    write("cost_factors", "scenario activity site period factor", factors)


if __name__ == "__main__":
    main(__doc__, network, scenarios)

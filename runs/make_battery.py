"""Write a ten-year battery network that uses suppliers, processes, building over time, flow rules and disruptions.

    python runs/make_battery.py DIR --scenarios 200 --seed 1
    clscn solve DIR --policy adaptive --alpha 0.9 --discount-rate 0.08

The cities are real, with rough figures. The company, its costs (in euros) and its targets are invented. Demand about
triples, packs come back after three to six years, and they are shredded and refined, or given a second life.
"""

import argparse
import csv
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
from make_shape import write

YEARS = range(2027, 2037)
INVEST = (2029, 2031, 2033, 2035)
# lat, lon, wage per hour, closing cost if the small size exists
PLANTS = {
    "Karlstein": (50.05, 9.02, 52, 22e6),
    "Gliwice": (50.29, 18.67, 22, 9e6),
    "Miskolc": (48.10, 20.79, 19, None),
    "Aveiro": (40.64, -8.65, 21, None),
    "Douai": (50.37, 3.08, 44, None),
    "Novara": (45.45, 8.62, 35, None),
}
PLANT_SIZES = {"small": (600e3, 28e6, 3.5e6), "large": (1400e3, 55e6, 6.5e6)}  # hours, fixed cost, running cost
# lat, lon, tier, exists
DCS = {
    "Kassel": (51.27, 9.53, "central", 1),
    "Venlo": (51.39, 6.15, "central", 0),
    "Wroclaw": (51.03, 16.95, "central", 0),
    "Metz": (49.12, 6.18, "central", 0),
    "Lyon": (45.67, 5.05, "regional", 1),
    "Verona": (45.41, 10.92, "regional", 1),
    "Madrid": (40.45, -3.50, "regional", 1),
    "Malmo": (55.57, 13.06, "regional", 1),
    "Gyor": (47.68, 17.68, "regional", 1),
    "Orleans": (47.95, 1.88, "regional", 0),
    "Zaragoza": (41.64, -0.99, "regional", 0),
    "Lodz": (51.90, 19.60, "regional", 0),
    "Jonkoping": (57.68, 14.16, "regional", 0),
    "Sibiu": (45.79, 24.10, "regional", 0),
    "Rome": (42.13, 12.60, "regional", 0),
}
TIERS = {"central": (45e3, 6e6, 1.3e6, 2.5e6), "regional": (12e3, 1.5e6, 0.45e6, 0.9e6)}  # m3, fixed, running, closing
COLLECTION = [
    "Frankfurt",
    "Utrecht",
    "Paris",
    "Milan",
    "Vienna",
    "Hamburg",
    "Berlin",
    "Munich",
    "Cologne",
    "Leipzig",
    "Brussels",
    "Lyon",
    "Toulouse",
    "Nantes",
    "Madrid",
    "Barcelona",
    "Lisbon",
    "Rome",
    "Zurich",
    "Copenhagen",
    "Gothenburg",
    "Warsaw",
    "Katowice",
    "Budapest",
    "Cluj",
]  # six exist
# lat, lon, group, capacity, fixed cost (None if it exists), running cost
PROCESSORS = {
    "Hoboken": (51.17, 4.35, "shredders", 3000, None, 0.9e6),
    "Schwarzheide": (51.48, 13.87, "shredders", 3000, 5e6, 0.7e6),
    "Zawiercie": (50.49, 19.42, "shredders", 3000, 4e6, 0.5e6),
    "Erandio": (43.31, -2.97, "shredders", 1500, 3e6, 0.4e6),
    "Olen": (51.18, 4.89, "refiners", 2500, 14e6, 1.2e6),
    "Jarrie": (45.09, 5.75, "refiners", 1200, 8e6, 0.8e6),
    "Tilburg": (51.58, 5.03, "refurbishers", 90e3, 2.5e6, 0.5e6),
    "Plzen": (49.74, 13.33, "refurbishers", 90e3, 2.2e6, 0.4e6),
}
SUPPLIERS = {
    "Goed": (47.68, 19.15, 2.55, 110e6),
    "Nysa": (50.47, 17.33, 2.70, 70e6),
    "Maasvlakte": (51.95, 4.10, 2.95, 400e6),
}  # price, cells
RETURNS = {"ebike": {3: 0.06, 4: 0.14, 5: 0.20, 6: 0.15}, "tool": {3: 0.12, 4: 0.16, 5: 0.12, 6: 0.08}}
CYCLING = {
    "DE": 2,
    "NL": 2.8,
    "BE": 2.3,
    "AT": 2,
    "CH": 1.9,
    "DK": 1.6,
    "FR": 0.9,
    "SE": 0.9,
}  # e-bikes per head; elsewhere 0.4

City = dict[str, str]


def write_sites(folder: Path, cities: list[City], rng: np.random.Generator) -> None:
    sites: list[tuple[object, ...]] = [(c["city"], "market", *[""] * 7, c["lat"], c["lon"]) for c in cities]
    groups = [(c["country"], c["city"]) for c in cities]

    def add(
        name: str,
        kind: str,
        at: Sequence[object],
        room: float,
        fixed: float | None,
        running: float,
        closing: float = 0,
        size: str = "",
        earliest: object = "",
    ) -> None:
        price = "" if fixed is None else round(fixed * rng.uniform(0.85, 1.15), -3)
        status = "existing" if fixed is None else ""
        sites.append(
            (
                name,
                kind,
                size,
                price,
                room,
                status,
                round(running * rng.uniform(0.9, 1.1), -3),
                closing,
                earliest,
                *at[:2],
            )
        )

    for (town, plant), (size, (hours, fixed, running)) in product(PLANTS.items(), PLANT_SIZES.items()):
        if plant[3] and size == "small":  # closing it to build the large size costs as much as leaving
            add(f"Plant {town}", "plant", plant, hours, None, running, plant[3], size)
        else:
            add(
                f"Plant {town}",
                "plant",
                plant,
                hours,
                32e6 - (plant[3] or 0) if plant[3] else fixed,
                running,
                0,
                size,
                INVEST[0],
            )
    for town, dc in DCS.items():
        room, fixed, running, closing = TIERS[dc[2]]
        add(f"DC {town}", "dc", dc, room, None if dc[3] else fixed, running, closing)
        groups.append((dc[2], f"DC {town}"))
    where = {c["city"]: (round(float(c["lat"]) + 0.05, 2), round(float(c["lon"]) + 0.05, 2)) for c in cities}
    for k, town in enumerate(COLLECTION):
        add(f"Collection {town}", "collection", where[town], 3500, None if k < 6 else 0.25e6, 0.09e6)
    for town, works in PROCESSORS.items():
        add(town, "processor", works, *works[3:])
        groups.append((works[2], town))
    sites += [(town, "supplier", "", "", 1e9, "open", "", "", "", *s[:2]) for town, s in SUPPLIERS.items()]
    sites += [
        (town, "disposal", "", "", "", "open", "", "", "", *at)
        for town, at in {"Herne": (51.54, 7.22), "Karvina": (49.85, 18.54)}.items()
    ]
    write(
        folder,
        "sites",
        "site kind technology fixed_cost capacity status running_cost closing_cost earliest lat lon",
        sites,
    )
    write(folder, "groups", "group site", groups)


def write_operations(folder: Path, countries: list[str]) -> None:
    write(folder, "periods", "period invest", [(year, "yes" if year in INVEST else "") for year in YEARS])
    write(
        folder,
        "products",
        "product volume weight shortage_cost",
        [("ebike", 0.014, 0.0038, 60), ("tool", 0.0022, 0.0008, 10), ("second life", 0.014, 0.0038, 0)],
    )
    write(folder, "prices", "product price", [("ebike", 360), ("tool", 50), ("second life", 170)])
    write(folder, "service_groups", "group product alpha", [("resale", "second life", 0)])
    write(
        folder,
        "components",
        "component weight",
        [("cell", 7e-5), ("case", 3e-4), ("metal", 0.001), ("black mass", 0.001), ("waste", 0.001)],
    )
    write(
        folder,
        "bom",
        "product component quantity",
        [
            ("ebike", "cell", 40),
            ("ebike", "case", 2.5),
            ("ebike", "metal", 1),
            ("tool", "cell", 7),
            ("tool", "case", 0.4),
            ("tool", "metal", 0.175),
        ],
    )
    write(
        folder,
        "production",
        "product technology hours",
        [(i, size, h) for size in PLANT_SIZES for i, h in (("ebike", 0.55), ("tool", 0.11))],
    )
    write(folder, "returns", "product age fraction", [(i, *row) for i, ages in RETURNS.items() for row in ages.items()])
    write(
        folder,
        "supply",
        "site item period unit_cost most",
        [
            (town, "cell", year, round(s[2] * 0.97**k, 4), s[3])
            for town, s in SUPPLIERS.items()
            for k, year in enumerate(YEARS)
        ],
    )
    write(
        folder,
        "recipes",
        "process item used input output",
        [
            ("shred ebike", "ebike", "yes", 1, ""),
            ("shred ebike", "black mass", "", "", 1.3),
            ("shred ebike", "waste", "", "", 2.3),
            ("shred tool", "tool", "yes", 1, ""),
            ("shred tool", "black mass", "", "", 0.24),
            ("shred tool", "waste", "", "", 0.5),
            ("sell black mass", "black mass", "", 1, ""),
            ("refine", "black mass", "", 1, ""),
            ("refine", "metal", "", "", 0.5),
            ("refine", "waste", "", "", 0.5),
            ("refurbish", "ebike", "yes", 1, ""),
            ("refurbish", "second life", "", "", 0.3),
            ("refurbish", "waste", "", "", 2.5),
        ],
    )
    work: dict[str, list[tuple[object, ...]]] = {
        "shredders": [
            ("shred ebike", 0.0036, 2.5, ""),
            ("shred tool", 0.0007, 0.5, ""),
            ("sell black mass", 0, -3, 1e6),
        ],
        "refiners": [("refine", 0.001, 3.5, "")],
        "refurbishers": [("refurbish", 0.4, 18, "")],
    }
    write(
        folder,
        "processes",
        "process site hours unit_cost most",
        [(name, town, *rest) for town, p in PROCESSORS.items() for name, *rest in work[p[2]]],
    )
    write(
        folder,
        "costs",
        "activity site item unit_cost",
        [
            ("purchase", "", "case", 14),
            ("purchase", "", "metal", 22),
            ("hold_component", "", "", 3),
            ("hold_component", "", "cell", 0.35),
            *(
                ("produce", f"Plant {town}", i, round(h * (p[2] + 9), 2))
                for town, p in PLANTS.items()
                for i, h in (("ebike", 0.55), ("tool", 0.11))
            ),
            ("hold_product", "", "", 30),
            ("hold_product", "", "tool", 5),
            ("handle", "", "", 0.9),
            ("handle", "", "tool", 0.15),
            ("collect", "", "", 3),
            ("collect", "", "tool", 0.5),
            ("dispose", "", "", 0.6),
            ("dispose", "", "ebike", 40),
            ("dispose", "", "tool", 8),
            ("dispose", "", "second life", 40),
        ],
    )
    write(
        folder,
        "modes",
        "mode cost_per_ton_km max_load",
        [("truck", 0.2, ""), ("rail", 0.11, 1500), ("parcel", 1.3, "")],
    )
    write(
        folder,
        "lanes",
        "origin destination mode max_distance",
        [
            *(
                (a, b, "truck", "")
                for a, b in [
                    ("supplier", "plant"),
                    ("plant", "central"),
                    ("central", "regional"),
                    ("collection", "shredders"),
                    ("collection", "refurbishers"),
                    ("shredders", "refiners"),
                    ("refiners", "plant"),
                    ("refurbishers", "central"),
                    ("processor", "disposal"),
                ]
            ),
            ("plant", "central", "rail", ""),
            ("dc", "market", "parcel", 650),
            ("market", "collection", "parcel", 450),
        ],
    )
    write(
        folder,
        "flow_rules",
        "rule origin destination item period of least fee",
        [
            *(
                (f"take-back {country}", country, "", i, year, "returns", shares[year >= 2031], fee)
                for country, year in product(countries, YEARS[1:])
                for i, shares, fee in (("ebike", (0.51, 0.61), 25), ("tool", (0.63, 0.73), 4))
            ),
            *(("recycled content", "refiners", "plant", "metal", year, "inflow", 0.16, 40) for year in YEARS[4:]),
        ],
    )


def write_scenarios(folder: Path, cities: list[City], count: int, rng: np.random.Generator, shocks: bool) -> None:
    names, people = [c["city"] for c in cities], np.array([float(c["millions"]) for c in cities])
    riders = people * [CYCLING.get(c["country"], 0.4) for c in cities]
    base = {"ebike": 0.9e6 * riders / riders.sum(), "tool": 3.5e6 * people / people.sum()}
    _, country = np.unique([c["country"] for c in cities], return_inverse=True)
    write(
        folder,
        "past_sales",
        "market product periods_ago quantity",
        [
            (name, i, ago, round(q * 1.1**-ago))
            for i, sales in base.items()
            for name, q in zip(names, sales, strict=True)
            for ago in range(1, 7)
        ],
    )
    demand, outages, factors = [], [], []
    for s in (f"s{k + 1}" for k in range(count)):
        growth = rng.normal(0.12, 0.028) * np.arange(len(YEARS)) + np.cumsum(rng.normal(0, 0.04, len(YEARS)))
        local = np.cumsum(rng.normal(0, 0.03, (country.max() + 1, len(YEARS))), axis=1)[country]
        sold = {i: q[:, None] * np.exp(growth + local + rng.normal(0, 0.05, local.shape)) for i, q in base.items()}
        for i, grid in (sold | {"second life": 0.03 * sold["ebike"]}).items():
            demand += [
                (s, name, i, year, q)
                for (name, year), q in zip(
                    product(names, YEARS), grid.round().astype(int).ravel().tolist(), strict=True
                )
            ]
        year, plant, chance = int(rng.choice(YEARS[2:-1])), rng.choice(list(PLANTS)), rng.random(2)
        outages += [(s, f"Plant {plant}", year, 0.2)] * bool(chance[0] < 0.3)
        factors += [
            (s, activity, y, f) for activity, f in (("transport", 1.4), ("produce", 1.3)) for y in (year, year + 1)
        ] * bool(chance[1] < 0.2)
    write(folder, "demand", "scenario market product period quantity", demand)
    if shocks:
        write(folder, "disruptions", "scenario site period available", outages)
        write(folder, "cost_factors", "scenario activity period factor", factors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scenarios", type=int, default=30)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--no-shocks", action="store_true", help="leave out the outages and the cost shocks")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    with Path(__file__).with_name("cities.csv").open(newline="") as file:
        cities = list(csv.DictReader(file))
    write_sites(args.folder, cities, np.random.default_rng([args.seed, 0]))
    write_operations(args.folder, sorted({c["country"] for c in cities}))
    write_scenarios(args.folder, cities, args.scenarios, np.random.default_rng([args.seed, 1]), not args.no_shocks)


if __name__ == "__main__":
    main()

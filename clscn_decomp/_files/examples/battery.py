"""A European maker of batteries for e-bikes and tools, whose packs come back to be shredded, refined or refurbished.

The cities are real, with rough figures. The company, its costs (in euros) and its targets are invented. What is not
drawn at random is in `battery_tables`, where the column `small` marks the sites of the small network.
"""

import csv
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from .tables import Table, table

Rows = list[dict[str, Any]]

SOLVE_FLAGS = "--policy adaptive --alpha 0.9 --discount-rate 0.08"
_SMALL_YEARS = 6
_CYCLING = {"DE": 2, "NL": 2.8, "BE": 2.3, "AT": 2, "CH": 1.9, "DK": 1.6, "FR": 0.9, "SE": 0.9}  # e-bikes per head
_TAKE_BACK = (("ebike", (0.51, 0.61), 25), ("tool", (0.63, 0.73), 4))  # the share before and from 2031, and the fee


def battery_tables(scenarios: int, seed: int, demand_seed: int, *, full: bool) -> dict[str, Table]:
    """The `full` network has 100 markets and 10 years."""
    data: dict[str, Rows] = {
        file.stem: list(csv.DictReader(file.read_text(encoding="utf-8").splitlines()))
        for file in sorted(Path(__file__).with_name("battery_tables").glob("*.csv"))
    }
    cities, sites = ([row for row in data.pop(name) if row.pop("small") or full] for name in ("cities", "sites"))
    years = [row["period"] for row in data["periods"]][: None if full else _SMALL_YEARS]
    known = {"", *years, *(row["site"] for row in sites)}
    data = {
        name: [row for row in rows if {row.get("site", ""), row.get("period", "")} <= known]
        for name, rows in data.items()
    }
    data["groups"] = [{"group": city["country"], "site": city["city"]} for city in cities]
    data["groups"] += [{"group": group, "site": row["site"]} for row in sites if (group := row.pop("group"))]
    rng = np.random.default_rng([seed, 0])
    for row, (cost, spread) in product(sites, (("fixed_cost", 0.15), ("running_cost", 0.1))):
        row[cost] = row[cost] and int(round(float(row[cost]) * rng.uniform(1 - spread, 1 + spread), -3))
    markets = [{"site": city["city"], "kind": "market", "lat": city["lat"], "lon": city["lon"]} for city in cities]
    data["sites"] = [dict.fromkeys(sites[0]) | row for row in markets] + sites
    tables = {name: {column: [row[column] for row in rows] for column in rows[0]} for name, rows in data.items()}
    tables["flow_rules"] = table("rule origin destination item period of least fee", _rules(cities, years))
    plants = list(dict.fromkeys(row["site"] for row in sites if row["kind"] == "plant"))
    tables |= _scenarios(cities, years, plants, scenarios, np.random.default_rng([seed, 1 + demand_seed]))
    return {name: columns for name, columns in tables.items() if any(columns.values())}


def _rules(cities: Rows, years: list[str]) -> Iterator[tuple[object, ...]]:
    countries = sorted({city["country"] for city in cities})
    for country, year, (item, shares, fee) in product(countries, years[1:], _TAKE_BACK):
        yield f"take-back {country}", country, None, item, year, "returns", shares[year >= "2031"], fee
    for year in years[4:]:
        yield "recycled content", "refiners", "plant", "metal", year, "inflow", 0.16, 40


def _scenarios(
    cities: Rows, years: list[str], plants: list[str], count: int, rng: np.random.Generator
) -> dict[str, Table]:
    """Demand grows by about 12% a year. Some scenarios have a plant's outage, and some two years of dear energy."""
    names, people = [city["city"] for city in cities], np.array([float(city["millions"]) for city in cities])
    riders = people * [_CYCLING.get(city["country"], 0.4) for city in cities]
    base = {"ebike": 0.9e6 * riders / riders.sum(), "tool": 3.5e6 * people / people.sum()}
    past = [
        (name, item, ago, round(sold * 1.1**-ago))
        for item in base
        for name, sold in zip(names, base[item], strict=True)
        for ago in range(1, 7)
    ]
    _, country = np.unique([city["country"] for city in cities], return_inverse=True)
    demand, outages, factors = [], [], []
    for scenario in (f"s{number + 1}" for number in range(count)):
        growth = rng.normal(0.12, 0.028) * np.arange(len(years)) + np.cumsum(rng.normal(0, 0.04, len(years)))
        local = np.cumsum(rng.normal(0, 0.03, (country.max() + 1, len(years))), axis=1)[country]
        sold = {item: base[item][:, None] * np.exp(growth + local + rng.normal(0, 0.05, local.shape)) for item in base}
        for item, grid in (sold | {"second life": 0.03 * sold["ebike"]}).items():
            cells = zip(product(names, years), grid.round().astype(int).ravel().tolist(), strict=True)
            demand += [(scenario, name, item, year, quantity) for (name, year), quantity in cells]
        at, plant, chance = int(rng.choice(range(2, len(years) - 1))), str(rng.choice(plants)), rng.random(2)
        if chance[0] < 0.3:
            outages.append((scenario, plant, years[at], 0.2))
        if chance[1] < 0.2:
            shocks = product((("transport", 1.4), ("produce", 1.3)), years[at : at + 2])
            factors += [(scenario, activity, year, factor) for (activity, factor), year in shocks]
    return {
        "past_sales": table("market product periods_ago quantity", past),
        "demand": table("scenario market product period quantity", demand),
        "disruptions": table("scenario site period available", outages),
        "cost_factors": table("scenario activity period factor", factors),
    }

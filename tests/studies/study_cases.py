"""A network whose figures can be worked out by hand, and the small instances that are checked against the MIP."""

import csv

import pytest

from clscn_decomp import Instance
from support.random_general import random_general
from support.tables import table


def two_mills(cases=()):
    """Demand is 10, 20, 30 or 40 in each of two years, and a unit costs 2 to make and 1 on each of two lanes.

    Old holds 25 a year and runs for 10. New holds 100 and costs 100. At alpha 0.75 the plan closes Old and builds New,
    for 100 + 4 × 60 = 340. Hub costs 2 more than the Depot that exists.
    """
    sites = [
        ("Old", "plant", None, 25, "existing", 10),
        ("New", "plant", 100, 100, None, None),
        ("Depot", "dc", None, None, "existing", None),
        ("Hub", "dc", 2, None, None, None),
        ("Town", "market", None, None, None, None),
    ]
    demand = [
        (name, "Town", year, units)
        for name, units in zip("abcd", (10, 20, 30, 40), strict=True)
        for year in (2030, 2031)
    ]
    return {
        "sites": table("site kind fixed_cost capacity status running_cost", sites),
        "products": table("product shortage_cost", [("flour", 9)]),
        "periods": table("period invest", [(2030, None), (2031, "yes")]),
        "costs": table("activity unit_cost", [("produce", 2)]),
        "freight": table("unit_cost", [(1,)]),
        "demand": table("scenario market period quantity", demand),
    } | ({"cases": table("case table where column value factor", cases)} if cases else {})


QUICK, SLOW = (5,), (2, 7, 8, 9, 10, 11, 13, 16, 18)


def on_random_networks(test):
    """Runs a test for each seed under both policies."""
    rows = [
        pytest.param(seed, policy, marks=() if seed in QUICK else pytest.mark.slow)
        for seed in (*QUICK, *SLOW)
        for policy in ("static", "adaptive")
    ]
    return pytest.mark.parametrize(("seed", "policy"), rows)(test)


def random_instance(seed, policy, **more):
    """With `more` tables, and with the keywords of `solve`. Every third has minimum loads and single sourcing."""
    tables, keywords = random_general(seed, policy, binaries=seed % 3 == 0)
    return Instance.from_tables(tables | more), keywords


def growing_mill(fixed_cost=2999):
    """Demand doubles in the second year alone. Expanding the mill by then saves 3,000 of shortage."""
    sites = [
        ("Mill", "plant", "small", "existing", None, 100, None),
        ("Mill", "plant", "large", None, fixed_cost, 200, 2),
        ("Town", "market", None, None, None, None, None),
    ]
    return {
        "sites": table("site kind technology status fixed_cost capacity earliest", sites),
        "products": table("product shortage_cost", [("bike", 30)]),
        "periods": table("period invest", [(1, None), (2, "yes"), (3, "yes")]),
        "lanes": table("origin destination cost_per_ton", [("Mill", "Town", 0)]),
        "demand": table("market period quantity", [("Town", 1, 100), ("Town", 2, 200), ("Town", 3, 100)]),
    }


def rows_in(file):
    with file.open(newline="", encoding="utf-8-sig") as lines:
        return list(csv.DictReader(lines))

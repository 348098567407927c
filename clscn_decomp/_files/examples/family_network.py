"""The network of a benchmark family.

What the paper leaves out is chosen so that the cost has its order of magnitude and recycling pays: distances, weights
and return rates. Published benchmarks name an instance by its seed, so the order of the draws must never change.
"""

import math
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

from clscn_decomp._network.problem import LEGS

from .families import COMPONENTS, PRODUCTS, Family
from .tables import Table, table

_FIXED_COST_AND_CAPACITY = {
    "plant": ((3e4, 6e4), (4e4, 4.8e4)),
    "dc": ((1e4, 1.2e4), (5e4, 6e4)),
    "collection": ((2500, 5000), (1.8e4, 2.4e4)),
    "recycling": ((2e4, 3e4), (4e5, 6e5)),
    "disposal": ((4e3, 5e3), (5e5, 6e5)),
}
_REGION_KM = 500
_LANES_PER_MARKET = 6  # to the nearest DCs, and as many to the nearest collection sites
_MIN_LOAD, _MAX_LOAD = 100, 14000

_Draw = Callable[[float, float], float]
_Rows = Iterator[tuple[object, ...]]


def network_tables(family: Family, seed: int, *, minimums: bool) -> dict[str, Table]:
    """Every table but `demand`."""
    rng = np.random.default_rng(seed)

    def draw(low: float, high: float) -> float:
        return round(float(rng.uniform(low, high)), 2)

    return {
        "sites": table("site kind technology fixed_cost capacity", _sites(family, draw)),
        "products": table(
            "product volume weight shortage_cost",
            ((name, draw(12, 16), 0.36, draw(*family.shortage_cost)) for name in PRODUCTS),
        ),
        "components": table(
            "component recyclable_fraction recycle_hours volume weight",
            ((name, 0.6, draw(1, 5), draw(1, 5), 0.01) for name in COMPONENTS),
        ),
        "bom": table("product component quantity", product(PRODUCTS, COMPONENTS, [6])),
        "production": table(
            "product technology hours",
            ((*pair, draw(8, 12)) for pair in product(PRODUCTS, family.names("technology"))),
        ),
        "returns": table("age fraction", enumerate([0.1, 0.3, 0.3])),
        "costs": table("activity site item technology period unit_cost", _costs(family, draw)),
        "modes": table(
            "mode cost_per_ton_km min_load max_load",
            ((name, rate, _MIN_LOAD if bulk and minimums else 0, _MAX_LOAD) for name, rate, bulk in family.modes),
        ),
        "lanes": table("origin destination distance", _lanes(family, rng)),
    }


def _sites(family: Family, draw: _Draw) -> _Rows:
    for market in family.names("market"):
        yield market, "market", None, None, None
    for kind, (fixed_costs, capacities) in _FIXED_COST_AND_CAPACITY.items():
        for site in family.names(kind):
            capacity = round(draw(*capacities))
            for technology in family.names("technology") if kind == "plant" else [""]:
                yield site, kind, technology or None, round(draw(*fixed_costs) * family.fixed_cost_scale), capacity


def _costs(family: Family, draw: _Draw) -> _Rows:
    for activity, kind, items, span in (
        ("purchase", "plant", COMPONENTS, family.purchase_cost),
        ("produce", "plant", PRODUCTS, (21, 24)),
        ("hold_component", "plant", COMPONENTS, (2, 4)),
        ("hold_product", "dc", PRODUCTS, (2, 5)),
        ("collect", "collection", PRODUCTS, (6, 9)),
        ("recycle", "recycling", COMPONENTS, (7, 9)),
        ("dispose", "disposal", COMPONENTS, (2, 4)),
    ):
        technologies = family.names("technology") if activity == "produce" else [None]
        for index in product(family.names(kind), items, technologies, family.names("period")):
            yield activity, *index, draw(*span)


def _lanes(family: Family, rng: np.random.Generator) -> _Rows:
    kinds = (*_FIXED_COST_AND_CAPACITY, "market")
    place = {site: rng.uniform(0, _REGION_KM, 2) for kind in kinds for site in family.names(kind)}

    def distance(one: str, other: str) -> float:
        return math.dist(place[one], place[other])

    def nearest(market: str, kind: str) -> list[str]:
        return sorted(family.names(kind), key=lambda site: distance(site, market))[:_LANES_PER_MARKET]

    for start, end in LEGS:
        for origin, destination in product(family.names(start), family.names(end)):
            if start == "market" and destination not in nearest(origin, end):
                continue
            if end == "market" and origin not in nearest(destination, start):
                continue
            yield origin, destination, round(distance(origin, destination), 1)

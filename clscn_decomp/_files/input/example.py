"""The instance that `clscn init` writes: a small loop for electric bicycles.

Each row names one of its sites, items or periods, so a row that is left behind among a user's own data is a fault.
Only `modes` cannot, and gets a warning. The scenarios are an equally likely sample, as calibrating needs.
"""

import random
from collections.abc import Iterator, Sequence
from itertools import product

from .schema import SCHEMAS

_SITES = (
    ("Poznan", "plant", "manual", 180_000, 9_000, None, 52.41, 16.93),
    ("Poznan", "plant", "automated", 260_000, 7_000, None, 52.41, 16.93),
    ("Brno", "plant", "manual", 150_000, 6_000, None, 49.20, 16.61),
    ("Kassel", "dc", None, 40_000, 3_000, "open", 51.31, 9.48),
    ("Linz", "dc", None, 25_000, 2_000, None, 48.31, 14.29),
    ("Hamburg", "market", None, None, None, None, 53.55, 9.99),
    ("Munich", "market", None, None, None, None, 48.14, 11.58),
    ("Vienna", "market", None, None, None, None, 48.21, 16.37),
    ("Hanover", "collection", None, 4_000, 400, None, 52.38, 9.73),
    ("Passau", "collection", None, 5_000, 600, None, 48.57, 13.43),
    ("Dresden", "recycling", None, 15_000, 900, None, 51.05, 13.74),
    ("Cottbus", "disposal", None, 2_000, None, None, 51.76, 14.33),
)
_LINKS = (
    (("Poznan", "Brno"), ("Kassel", "Linz")),
    (("Kassel", "Linz"), ("Hamburg", "Munich", "Vienna")),
    (("Hamburg", "Munich", "Vienna"), ("Hanover", "Passau")),
    (("Hanover", "Passau"), ("Dresden",)),
    (("Dresden",), ("Poznan", "Brno", "Cottbus")),
)
_MARKET_SIZE = {"Hamburg": 400, "Munich": 500, "Vienna": 300}
EXAMPLE_MARKETS = tuple(_MARKET_SIZE)
_PRODUCT_SHARE = {"city bike": 1.0, "cargo bike": 0.2}
_SEASON = {"spring": 1.0, "summer": 1.2, "autumn": 0.7}
_SCENARIOS = 200
# The mode, cost per ton-km, least and most load, and emissions per ton-km.
EXAMPLE_MODES = (("van", 0.9, 0, 40, 0.5), ("truck", 0.35, 10, None, 0.1))

_ROWS: dict[str, Sequence[Sequence[object]]] = {
    "sites": [(*row, "yes" if row[0] == "Vienna" else None) for row in _SITES],
    "products": (("city bike", 1, 0.025, 1_500, 0.3, 60), ("cargo bike", 2.5, 0.045, 3_200, None, None)),
    "components": (("frame", 0.8, 0.5, 0.4, 0.015), ("battery", 0.6, 0.8, 0.02, 0.004)),
    "bom": (
        ("city bike", "frame", 1),
        ("city bike", "battery", 1),
        ("cargo bike", "frame", 2),
        ("cargo bike", "battery", 2),
    ),
    "production": (
        ("city bike", "manual", 3),
        ("cargo bike", "manual", 5),
        ("city bike", "automated", 1.5),
        ("cargo bike", "automated", 3),
    ),
    "returns": (("city bike", 0, 0.05), ("city bike", 1, 0.15), ("cargo bike", 0, 0.05), ("cargo bike", 1, 0.1)),
    "costs": (
        ("purchase", None, "frame", None, None, 120, 45),
        ("purchase", None, "battery", None, None, 260, 35),
        ("produce", "Poznan", None, None, None, 140, 12),
        ("produce", "Poznan", None, "automated", None, 110, 18),
        ("produce", "Brno", None, None, None, 140, 12),
        ("hold_component", None, "frame", None, None, 3, None),
        ("hold_component", None, "battery", None, None, 3, None),
        ("hold_product", "Kassel", None, None, None, 12, None),
        ("hold_product", "Linz", None, None, None, 12, None),
        ("hold_product", "Linz", None, None, "summer", 15, None),
        ("collect", "Hanover", None, None, None, 20, 1),
        ("collect", "Passau", None, None, None, 20, 1),
        ("recycle", "Dresden", None, None, None, 35, 4),
        ("dispose", "Cottbus", None, None, None, 8, 6),
    ),
    "modes": EXAMPLE_MODES,
    "lanes": (
        *((*ends, None, None, None, None, None) for link in _LINKS for ends in product(*link)),
        ("Poznan", "Kassel", "truck", 640, None, 15, None),
        ("Brno", "Vienna", "van", None, None, None, None),
    ),
    "freight": (("Linz", "Vienna", "van", "cargo bike", None, 9),),
    "periods": [(season,) for season in _SEASON],
    "opening_stock": (("Kassel", "city bike", 150), ("Poznan", "frame", 200)),
    "past_sales": [(market, "city bike", 1, size) for market, size in _MARKET_SIZE.items()],
}

# Rows that extend the example, for the workbook to show on a sheet that is not read.
EXTRA_ROWS: dict[str, Sequence[Sequence[object]]] = {
    "sites": (
        ("Gdansk", "supplier", None, 0, None, "open", 54.35, 18.65, None, None),
        ("Plzen", "processor", None, 6_000, 500, None, 49.74, 13.37, None, 800),
    ),
    "groups": (("south", "Munich"), ("south", "Vienna")),
    "supply": (("Gdansk", "battery", None, 240, 1_000), ("Gdansk", "battery", "summer", 255, 800)),
    "processes": (("refurbish", "Plzen", None, None, 2, 90),),
    "recipes": (("refurbish", "city bike", "yes", 1, None), ("refurbish", "city bike", "no", None, 0.7)),
    "lanes": (("supplier", "plant", "truck"), ("collection", "Plzen", "van"), ("Plzen", "dc", "van")),
    "prices": (("Munich", "city bike", None, 1_150), (None, "city bike", None, 1_100)),
    "site_rules": (("Brno needs Linz", "Brno", None, 1, None, None, 0), ("Brno needs Linz", "Linz", None, -1)),
    "flow_rules": (("take-back south", "south", None, None, "city bike", None, None, None, "returns", 0.5, None, 40),),
    "disruptions": (("7", "Poznan", "summer", 0.5),),
    "cost_factors": (("7", "purchase", None, "battery", None, None, 1.4),),
    "periods": (("winter", "yes", None, 1),),
    "demand": ((None, "Munich", "city bike", "winter", 200),),
    "branches": (("7", "winter", "after the outage"),),
    "cases": (("dear vans", "modes", "mode=van", "cost_per_ton_km", None, 1.5),),
}


def _demand() -> Iterator[Sequence[object]]:
    """A good or bad year moves all cells together, and each cell strays a little by itself."""
    draw = random.Random(0).triangular
    for scenario in range(1, _SCENARIOS + 1):
        year = draw(0.7, 1.3)
        for cell in product(_MARKET_SIZE, _PRODUCT_SHARE, _SEASON):
            market, bike, season = cell
            usual = _MARKET_SIZE[market] * _PRODUCT_SHARE[bike] * _SEASON[season]
            yield str(scenario), *cell, round(usual * year * draw(0.95, 1.05))


def example_tables() -> dict[str, dict[str, list[object]]]:
    """As dicts of columns. The rows above give the first columns of each table, in the order of the schema."""
    return {
        name: {
            column.name: list(cells)
            for column, cells in zip(SCHEMAS[name].columns, zip(*rows, strict=True), strict=False)
        }
        for name, rows in (_ROWS | {"demand": list(_demand())}).items()
    }

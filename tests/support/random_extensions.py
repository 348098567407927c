"""The optional rules, added by chance to a random network, with values in the range where they bind."""

from collections.abc import Iterable
from itertools import product
from typing import Any

import numpy as np

from .random_network import Dice, random_tables
from .tables import Table, table

_CHANCE = 0.4  # of each extension, so that they meet in many combinations and most instances stay feasible


def random_extended(seed: int, **size: Any) -> tuple[dict[str, Table], dict[str, float]]:
    """`random_tables(seed, **size)` with some extensions, and the keywords of `solve` that go with them."""
    draft = _Extender(random_tables(seed, **size), np.random.default_rng([seed, 2]))
    for extend in (
        draft.opening_stock,
        draft.past_sales,
        draft.returned,
        draft.take_back,
        draft.carbon,
        draft.site_counts,
        draft.budget,
        draft.discount,
        draft.service_groups,
        draft.direct_lanes,
        draft.single_source,
    ):
        if draft.chance(_CHANCE):
            extend()
    return {name: columns for name, columns in draft.tables.items() if any(columns.values())}, draft.settings


class _Extender(Dice):
    def __init__(self, tables: dict[str, Table], rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.tables = tables
        self.settings: dict[str, float] = {}
        self.markets, self.products, self.periods, self.scenarios = (
            _distinct(tables["demand"][column]) for column in ("market", "product", "period", "scenario")
        )

    def sites(self, kind: str) -> list[str]:
        sites = self.tables["sites"]
        return _distinct(site for site, its in zip(sites["site"], sites["kind"], strict=True) if its == kind)

    def append(self, name: str, **cells: object) -> None:
        for column, values in self.tables.get(name, {}).items():
            values.append(cells.get(column))

    def opening_stock(self) -> None:
        components = self.tables.get("components", {}).get("component", [])
        pairs = [*product(self.sites("dc"), self.products), *product(self.sites("plant"), components)]
        # Now and then there is far more than is needed, which must be held or dumped.
        rows = [(*pair, self.draw(5, 500 if self.chance(0.2) else 60)) for pair in pairs if self.chance(0.6)]
        self.tables["opening_stock"] = table("site item quantity", rows)

    def past_sales(self) -> None:
        keys = product(self.markets, self.products, range(1, 5))
        rows = [(*key, self.draw(10, 150)) for key in keys if self.chance(0.6)]
        self.tables["past_sales"] = table("market product periods_ago quantity", rows)
        self.append("returns", age=len(self.periods), fraction=0.01 if len(self.periods) == 3 else 0.3)

    def returned(self) -> None:
        demand = self.tables["demand"]
        demand["returned"] = [self.draw(5, 60, zero=0.1) if self.chance(0.5) else None for _ in demand["quantity"]]

    def take_back(self) -> None:
        fees = [self.draw(1, 60, zero=0.05) if self.chance(0.7) else None for _ in self.products]
        shares = [self.draw(0.02, 0.3 if fee is None else 1, zero=0.1) for fee in fees]
        self.tables["products"] |= {"min_collection": shares, "collection_fee": fees}

    def carbon(self) -> None:
        costs, modes = self.tables["costs"], self.tables["modes"]
        spans = {"produce": (0.0, 4.0), "collect": (-2.0, 1.0), "recycle": (-1.5, 1.0)}
        figures = {
            key: self.draw(*spans.get(key[0], (0.0, 1.0)))
            for key in zip(costs["activity"], costs["technology"], strict=True)
        }
        costs["emissions"] = [figures[key] for key in zip(costs["activity"], costs["technology"], strict=True)]
        modes["emissions_per_ton_km"] = [self.draw(0, 1) / 100 for _ in modes["mode"]]
        if self.chance(0.5):
            self.settings["carbon_price"] = self.draw(0.5, 10)
        if self.chance(0.7):
            units = sum(self.tables["demand"]["quantity"]) / len(self.scenarios)
            self.settings["carbon_cap"] = round(units * self.draw(3, 8))

    def site_counts(self) -> None:
        rows = []
        for kind in ("plant", "dc", "collection", "recycling", "disposal"):
            if self.chance(0.4):
                count = int(self.rng.integers(1, len(self.sites(kind)) + 1))
                rows.append((kind, count, None) if self.chance(0.5) else (kind, None, count))
        self.tables["site_counts"] = table("kind least most", rows)

    def budget(self) -> None:
        self.settings["budget"] = self.draw(2000, 5000)

    def discount(self) -> None:
        self.settings["discount_rate"] = self.draw(0.02, 0.5)

    def service_groups(self) -> None:
        axis = int(self.rng.integers(3))
        rows = []
        for name in (self.markets, self.products, self.periods)[axis]:
            if self.chance(0.7):
                index = [name if position == axis else None for position in range(3)]
                rows.append((f"group {name}", *index, float(self.rng.choice([0.3, 0.5, 0.75, 1.0]))))
        self.tables["service_groups"] = table("group market product period alpha", rows)

    def direct_lanes(self) -> None:
        for plant, market in product(self.sites("plant"), self.markets):
            if self.chance(0.5):
                self.append("lanes", origin=plant, destination=market, distance=self.draw(50, 700))

    def single_source(self) -> None:
        sites = self.tables["sites"]
        sites["single_source"] = ["yes" if kind == "market" and self.chance(0.7) else None for kind in sites["kind"]]


def _distinct(values: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(values))

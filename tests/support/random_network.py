"""Small random instances on which to compare the methods.

Each optional feature is switched on by chance, with values in the range where it binds, so that a few dozen seeds
exercise every rule of the model. Some instances are infeasible on purpose.
"""

from itertools import pairwise, product

import numpy as np

from .tables import Table, table

_MOST_SITES = {"plant": 2, "dc": 3, "market": 3, "collection": 2, "recycling": 2, "disposal": 2}
_LEGS = [*pairwise(["plant", "dc", "market", "collection", "recycling", "plant"]), ("recycling", "disposal")]
_MEAN_DEMAND = 40.0  # per cell; capacities and lane limits are scaled to it


def random_tables(seed: int, *, most_scenarios: int = 7, scenarios: int | None = None) -> dict[str, Table]:
    """A valid instance for both policies. The same seed always gives the same tables.

    It has up to `most_scenarios` scenarios, or exactly `scenarios`.
    """
    draft = _Draft(np.random.default_rng(seed), most_scenarios)
    if scenarios:
        draft.scenarios = [f"s{k + 1}" for k in range(scenarios)]
    tables = {
        "sites": draft.sites_table(),
        "products": draft.products_table(),
        "components": draft.components_table(),
        "bom": draft.bom_table(),
        "production": draft.production_table(),
        "returns": draft.returns_table(),
        "costs": draft.costs_table(),
        "modes": draft.modes_table(),
        "lanes": draft.lanes_table(),
        "freight": draft.freight_table(),
        "demand": draft.demand_table(),
        "scenarios": draft.scenarios_table(),
    }
    return {name: columns for name, columns in tables.items() if any(columns.values())}


def random_levels(seed: int) -> tuple[float, float]:
    """Service levels (alpha, beta) to go with `random_tables(seed)`."""
    alpha, beta = np.random.default_rng([seed, 1]).choice([0.3, 0.5, 0.6, 0.75, 0.8, 1.0], size=2)
    return float(alpha), float(beta)


class Dice:
    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def draw(self, low: float, high: float, *, zero: float = 0.0) -> float:
        """A uniform value or, with probability `zero`, 0."""
        return 0.0 if self.chance(zero) else round(float(self.rng.uniform(low, high)), 2)


class _Draft(Dice):
    """The names of one instance, and the generator from which its tables are drawn."""

    def __init__(self, rng: np.random.Generator, most_scenarios: int) -> None:
        super().__init__(rng)
        self.sites = {kind: self.names(kind, most) for kind, most in _MOST_SITES.items()}
        self.technologies = self.names("technology", 2)
        self.products = self.names("product", 2)
        self.components = self.names("part", 2) if self.chance(0.85) else []
        self.modes = self.names("mode", 2)
        self.periods = self.names("", 3)
        self.scenarios = self.names("s", most_scenarios)
        self.market_demand = _MEAN_DEMAND * len(self.products)  # per period

    def names(self, prefix: str, most: int) -> list[str]:
        # The larger of two draws: a single site or scenario leaves nothing to choose, so it should be rare.
        return [f"{prefix}{k + 1}" for k in range(self.rng.integers(1, most + 1, size=2).max())]

    def sites_table(self) -> Table:
        rows: list[tuple[object, ...]] = [(name, "market", None, None, None, None) for name in self.sites["market"]]
        for kind, names in self.sites.items():
            if kind == "market":
                continue
            for name, technology in product(names, self.technologies if kind == "plant" else [None]):
                rows.append((name, kind, technology, *self.facility(kind, first=name == names[0])))
        return table("site kind technology fixed_cost capacity status", rows)

    def facility(self, kind: str, *, first: bool) -> tuple[float, float | None, str | None]:
        """Fixed cost, capacity and status. The first site of a kind == never closed, or too few would be feasible."""
        forward = kind in ("plant", "dc")
        fixed_cost = self.draw(300, 2000, zero=0.05) if forward else self.draw(10, 200, zero=0.1)
        share = self.market_demand * len(self.sites["market"]) / len(self.sites[kind])
        capacity = None if self.chance(0.25) else round(share * (self.draw(1.8, 5) if forward else self.draw(0.1, 1.2)))
        status = "open" if self.chance(0.1) else "closed" if not first and self.chance(0.12) else None
        return fixed_cost, capacity, status

    def products_table(self) -> Table:
        # Shortage is sometimes cheaper than delivery.
        rows = [
            (name, self.draw(0.5, 2, zero=0.12), self.draw(0.5, 1.5, zero=0.12), self.draw(15, 150))
            for name in self.products
        ]
        return table("product volume weight shortage_cost", rows)

    def components_table(self) -> Table:
        rows = [
            (
                name,
                1.0 if self.chance(0.15) else self.draw(0.4, 0.95, zero=0.05),
                self.draw(0.3, 1.5, zero=0.12),
                self.draw(0.5, 2, zero=0.12),
                self.draw(0.1, 0.6, zero=0.12),
            )
            for name in self.components
        ]
        return table("component recyclable_fraction recycle_hours volume weight", rows)

    def bom_table(self) -> Table:
        pairs = product(self.products, self.components)
        rows = [(*pair, int(self.rng.integers(1, 4))) for pair in pairs if self.chance(0.85)]
        return table("product component quantity", rows)

    def production_table(self) -> Table:
        rows = [
            (name, technology, self.draw(0.5, 2, zero=0.08))
            for name, technology in product(self.products, self.technologies)
            if technology == self.technologies[0] or name == self.products[0] or self.chance(0.7)
        ]
        return table("product technology hours", rows)

    def returns_table(self) -> Table:
        ages = range(len(self.periods)) if self.chance(0.92) else range(0)
        rows: list[tuple[object, ...]] = [(None, age, self.draw(0.1, 0.33, zero=0.15)) for age in ages]
        if rows and self.chance(0.3):
            rows.append((self.products[-1], 0, self.draw(0, 0.33)))
        return table("product age fraction", rows)

    def costs_table(self) -> Table:
        # Costs that change over time make stock pay; a negative one is a subsidy.
        least = -12.0 if self.chance(0.3) else 0.0
        spans = {"produce": (2.0, 14.0), "hold_product": (0.0, 2.0), "collect": (least, 2.0)}
        if self.components:
            spans |= {
                "purchase": (6.0, 20.0),
                "hold_component": (0.0, 2.0),
                "recycle": (least / 3, 3.0),
                "dispose": (least / 3, 2.0),
            }
        rows: list[tuple[object, ...]] = [
            (activity, None, None, period, self.draw(*span))
            for activity, span in spans.items()
            for period in (self.periods if self.chance(0.5) else [None])
        ]
        choices = product(self.sites["plant"], self.technologies, self.periods)
        rows += [("produce", *choice, self.draw(2, 14)) for choice in choices if self.chance(0.3)]
        return table("activity site technology period unit_cost", rows)

    def load_limits(self, *, minimum: float, maximum: float) -> tuple[float | None, float | None]:
        """A least and a greatest load, each present with the given probability, and never in conflict."""
        least = round(self.market_demand * self.draw(0.05, 0.9), 1) if self.chance(minimum) else None
        most = round(self.market_demand * self.draw(0.9, 3), 1) if self.chance(maximum) else None
        return least, most

    def modes_table(self) -> Table:
        rows = [(mode, self.draw(1, 3) / 100, *self.load_limits(minimum=0.45, maximum=0.3)) for mode in self.modes]
        return table("mode cost_per_ton_km min_load max_load", rows)

    def lanes_table(self) -> Table:
        present = 0.8 if self.chance(0.5) else 1.0
        rows = []
        for start, end in _LEGS:
            for pair in product(self.sites[start], self.sites[end]):
                if self.chance(present):
                    mode = self.modes[-1] if self.chance(0.2) else None
                    cost_per_ton = self.draw(0.5, 6) if self.chance(0.15) else None
                    limits = self.load_limits(minimum=0.1, maximum=0.1)
                    rows.append((*pair, mode, self.draw(10, 300, zero=0.03), cost_per_ton, *limits))
        return table("origin destination mode distance cost_per_ton min_load max_load", rows)

    def freight_table(self) -> Table:
        rows = [(dc, self.products[0], self.draw(0, 6)) for dc in self.sites["dc"] if self.chance(0.15)]
        return table("origin item unit_cost", rows)

    def demand_table(self) -> Table:
        cells = list(product(self.sites["market"], self.products, self.periods))
        season = {period: self.draw(0.5, 1.5) for period in self.periods}
        rows = []
        for scenario in self.scenarios:
            level = _MEAN_DEMAND * self.draw(0.6, 1.4)
            rows += [
                (scenario, market, item, period, round(level * season[period] * self.draw(0.5, 1.5, zero=0.05)))
                for market, item, period in cells
            ]
        return table("scenario market product period quantity", rows)

    def scenarios_table(self) -> Table:
        if self.chance(0.5):
            return table("scenario probability", [])
        weights = self.rng.integers(1, 5, size=len(self.scenarios))
        return table("scenario probability", zip(self.scenarios, (weights / weights.sum()).tolist(), strict=True))


def without_minimum_loads(tables: dict[str, Table]) -> dict[str, Table]:
    """The same tables with no `min_load`, which keeps an adaptive MIP of dozens of scenarios quick."""
    return {
        name: {key: cells for key, cells in columns.items() if key != "min_load"} for name, columns in tables.items()
    }

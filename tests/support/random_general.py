"""Small random networks of any shape, with the rules on design, flows and risk mixed.

Much is unlimited, fees and holding costs are high, and disposal is often subsidised. So it often pays to move more than
demand asks for, which is where a bound on a quantity can go wrong. Some instances are infeasible on purpose.
"""

from collections import defaultdict
from itertools import permutations, product
from typing import Any

import numpy as np

from .random_network import Dice
from .tables import Table

_DEMAND = 20.0  # per cell; all limits are scaled to it
_LEGS = [
    *("supplier plant", "plant dc", "dc market", "market collection", "collection recycling", "recycling plant"),
    *("recycling disposal", "supplier processor", "processor plant", "processor disposal", "collection processor"),
    "processor dc",
]
_SHORT_CUTS = [
    *("plant market", "supplier dc", "market recycling", "market disposal", "collection disposal", "dc dc"),
    *("processor market", "processor processor", "recycling processor", "processor recycling", "supplier market"),
]


def random_general(
    seed: int, policy: str, *, scenarios: int | None = None, binaries: bool = True
) -> tuple[dict[str, Table], dict[str, Any]]:
    """The tables, which are the same under both policies, and the keywords of `solve`.

    There are 1 to 3 scenarios unless a number is given. Without `binaries` there are no minimum loads and no
    single-source markets, which keeps a MIP of many scenarios quick.
    """
    draft = _Draft(np.random.default_rng([seed, 3]), scenarios, binaries)
    for step in (draft.sites, draft.items, draft.costs, draft.supply, draft.processes, draft.lanes, draft.stock):
        step()
    for step in (draft.site_rules, draft.flow_rules, draft.risks, draft.demand):
        step()
    tables = {
        name: {column: [row.get(column) for row in rows] for column in dict.fromkeys(k for row in rows for k in row)}
        for name, rows in draft.rows.items()
    }
    return tables, draft.settings(policy)


class _Draft(Dice):
    def __init__(self, rng: np.random.Generator, scenarios: int | None, binaries: bool) -> None:
        super().__init__(rng)
        self.rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self.binaries = binaries and self.chance(0.3)
        self.periods, self.products, self.parts = self.names("", 1, 3), self.names("x", 1, 2), self.names("k", 1, 2)
        self.modes, self.scenarios = self.names("mode", 1, 2), self.names("s", scenarios or 1, scenarios or 3)
        counts = {"plant": (1, 2), "dc": (1, 3), "market": (1, 2), "supplier": (0, 2), "processor": (0, 2)}
        counts |= dict.fromkeys(("collection", "recycling", "disposal"), (1, 1))
        self.at = {kind: self.names(kind, *span) for kind, span in counts.items()}
        self.invest = [period for period in self.periods[1:] if self.chance(0.4)]
        self.limited: list[str] = []  # the sites with a capacity in all their rows
        self.unlimited = self.pick([0.1, 0.5, 0.9])  # the chance of that, for each site
        self.legs: list[tuple[str, str]] = []

    def names(self, prefix: str, least: int, most: int) -> list[str]:
        return [f"{prefix}{k + 1}" for k in range(self.rng.integers(least, most + 1))]

    def pick(self, choices: Any) -> Any:
        return choices[self.rng.integers(len(choices))]

    def maybe(self, probability: float, value: Any) -> Any:
        return value if self.chance(probability) else None

    def add(self, name: str, **cells: Any) -> None:
        self.rows[name].append(cells)

    def sites(self) -> None:
        for period in self.periods:
            invest = period in self.invest
            self.add("periods", period=period, invest="yes" if invest else "no", budget=self.maybe(0.2 * invest, 300))
        for kind, site in ((kind, site) for kind, sites in self.at.items() for site in sites):
            if self.chance(0.4):
                self.add("groups", group="north", site=site)
            if kind == "market":
                self.add("sites", site=site, kind=kind, single_source=self.maybe(0.3 * self.binaries, "yes"))
                continue
            self.limited += [site] * (limited := not self.chance(self.unlimited))
            need = _DEMAND * len(self.products) * len(self.at["market"])
            for size in self.names("size", 1, 2 if self.chance(0.4) else 1):
                status = self.pick([None] * 6 + ["open", "existing" if size == "size1" else None])
                late = self.invest and status != "existing" and (size != "size1" or site[-1] != "1")
                row = {
                    "fixed_cost": self.draw(20, 400 if kind in ("plant", "dc") else 100, zero=0.1),
                    "capacity": round(need * self.draw(1.5, 5)) if limited else None,
                    "running_cost": self.maybe(0.5, self.draw(5, 100)),
                    "closing_cost": self.maybe(0.4, self.draw(-80, 80)),
                    "earliest": self.maybe(0.4, self.pick(self.invest)) if late else None,
                }
                self.add("sites", site=site, kind=kind, technology=size, status=status, **row)

    def items(self) -> None:
        for name in self.products:
            row = {"volume": self.draw(0.5, 1.5), "weight": self.draw(0.5, 1.5, zero=0.1)}
            take_back = {"min_collection": self.draw(0.1, 0.9), "collection_fee": self.draw(1, 80)}
            row |= take_back if self.chance(0.2) else {}
            self.add("products", product=name, shortage_cost=self.draw(10, 150), **row)
            for part in self.parts:
                if part == self.parts[0] or self.chance(0.6):
                    self.add("bom", product=name, component=part, quantity=self.pick([1, 1, 2]))
        for name in self.parts:
            row = {"volume": self.draw(0.3, 1), "weight": self.draw(0.2, 0.6, zero=0.1)}
            self.add("components", component=name, recyclable_fraction=self.pick([0.5, 0.8, 1]), **row)
        for age in range(len(self.periods)):
            self.add("returns", age=age, fraction=self.draw(0.1, 0.33, zero=0.2))

    def costs(self) -> None:
        holding = self.pick([1, 3, 40])
        spans = {"produce": (1, 10), "purchase": (4, 15), "hold_product": (0, holding), "hold_component": (0, holding)}
        spans |= {"handle": (0, 2), "collect": (-8, 2), "recycle": (-1, 3), "dispose": (-1, 6)}
        if self.chance(0.4):  # A subsidy for which it pays to make waste. Each way of limiting it will do.
            if "disposal1" not in self.limited:
                fee = self.maybe(0.3, 400)
                self.add("flow_rules", rule="permit", destination="disposal", most=self.draw(20, 400), fee=fee)
            spans["dispose"] = (-50, -5)
        for activity, span in spans.items():
            emissions = self.draw(-12, 0) if span[0] == -50 else self.draw(0, 1)
            for period in self.periods if self.chance(0.4) else [None]:
                cost = self.draw(*span) if span[0] > -50 or self.chance(0.7) else 1
                self.add("costs", activity=activity, period=period, unit_cost=cost, emissions=emissions)
        for period in self.periods:
            cost = self.draw(8, 25)
            self.add("costs", activity="purchase", site="plant1", item=self.parts[-1], period=period, unit_cost=cost)

    def supply(self) -> None:
        for site, item in product(self.at["supplier"], self.parts + self.products):
            if item == self.parts[0] or self.chance(0.7 if item in self.parts else 0.25):
                cost, most = self.draw(3, 12) * (1 + 2 * (item in self.products)), self.draw(10, 150)
                row = {"most": self.maybe(1 - self.unlimited, most), "emissions": self.draw(0, 1)}
                self.add("supply", site=site, item=item, unit_cost=cost, **row)

    def processes(self) -> None:
        """Either used products become anything, or parts become ones of a higher rank. So no chain is a cycle."""
        new, part, last = self.pick(self.products), self.parts[0], self.parts[-1]
        recipes = {  # item, used, and what a run gives of it
            "refurbish": [(new, "yes", -1), (new, "no", self.draw(0.4, 0.9)), (part, "no", self.draw(0.1, 0.5))],
            "shred": [(new, "yes", -1), *((one, "no", self.draw(0.3, 2)) for one in self.parts)],
            "mine": [(one, "no", self.draw(0.2, 3)) for one in self.parts],
            "sell": [(last, "no", -1)],
            "assemble": [(part, "no", -self.draw(1, 3)), *((one, "no", self.draw(0.2, 1)) for one in self.products)],
            "refine": [(part, "no", -self.draw(0.5, 3)), (last, "no", self.draw(0.5, 2))],
        }
        for name, recipe in recipes.items():
            if (name == "refine" and part == last) or not (
                sites := [s for s in self.at["processor"] if self.chance(0.5)]
            ):
                continue
            for item, used, units in recipe:
                self.add("recipes", process=name, item=item, used=used, input=max(0, -units), output=max(0, units))
            for site in sites:
                gains, most = name == "sell" or self.chance(0.1), self.draw(5, 150)
                cost = self.draw(-40, -1) if gains else self.draw(4, 15)
                most = most if (gains and site not in self.limited) or self.chance(0.2) else None
                self.add("processes", process=name, site=site, hours=self.draw(0.5, 2), unit_cost=cost, most=most)

    def lanes(self) -> None:
        for mode in self.modes:
            row = {
                "min_load": self.maybe(0.6 * self.binaries, self.draw(3, 40)),
                "max_load": self.maybe(0.2, self.draw(40, 120)),
                "lead_time": self.maybe(0.3 * (mode != "mode1"), 1),
            }
            self.add("modes", mode=mode, cost_per_ton_km=self.draw(1, 3) / 100, emissions_per_ton_km=0.002, **row)
        for leg in _LEGS + [leg for leg in _SHORT_CUTS if self.chance(0.6 if leg == "dc dc" else 0.3)]:
            start, end = leg.split()
            pairs = permutations(self.at[start], 2) if start == end else product(self.at[start], self.at[end])
            if not (pairs := list(pairs)):
                continue
            # Groups stand for the ends, as a row that names two sites with nothing to carry is refused.
            self.legs += pairs
            for origin, destination in pairs:
                late = 0.02 if start in ("plant", "dc") and start != end else 0.2
                row = {"distance": self.draw(10, 300, zero=0.05), "lead_time": self.maybe(late, 1)}
                self.add("lanes", origin=f"only {origin}", destination=destination, **row)
        for site in dict.fromkeys(origin for origin, _ in self.legs):
            self.add("groups", group=f"only {site}", site=site)

    def stock(self) -> None:
        pairs = [*product(self.at["dc"], self.products), *product(self.at["plant"], self.parts)]
        for site, item in pairs if self.chance(0.4) else ():
            if self.chance(0.5):
                quantity = self.draw(5, 200 if self.chance(0.2) else 30)
                self.add("opening_stock", site=site, item=item, quantity=quantity, period=self.pick(self.periods))

    def site_rules(self) -> None:
        if self.chance(0.25):
            first, second = self.pick(self.at["dc"]), self.pick(self.at["processor"] + self.at["collection"])
            self.add("site_rules", rule="only with", site=first, most=0, period=self.maybe(0.5, self.periods[-1]))
            self.add("site_rules", rule="only with", site=second, coefficient=-1)
        if self.chance(0.25):
            self.add(
                "site_rules", rule="count", site="dc", **{self.pick(["least", "most"]): min(2, len(self.at["dc"]))}
            )

    def flow_rules(self) -> None:
        for index in range(self.pick([0, 1, 2, 3, 4])):
            of = self.pick([None, "inflow", "inflow", "demand", "returns"])
            if of == "demand":
                legs = [leg for leg in self.legs if "market" in leg[1]]
            else:
                legs = [leg for leg in self.legs if of != "returns" or "market" in leg[0]]
            target, item = self.pick(legs)[1], self.maybe(0.4, self.pick(self.products))
            if item and of in (None, "inflow") and not target.startswith(("dc", "market", "collection", "recycling")):
                item = self.pick(self.parts)
            # Rules on one destination interact, so there is often one for each of its origins.
            origins = [origin for origin, destination in legs if destination == target]
            for origin in origins if self.chance(0.5) else [self.pick(origins)]:
                side = "least" if of == "demand" else self.pick(["least", "most"])
                row = {
                    side: self.draw(0.1, 0.9) if of else self.draw(5, 150),
                    "fee": self.maybe(0.88, self.draw(5, 300)),
                }
                row |= {"mode": self.maybe(0.3, self.pick(self.modes)), "within": self.maybe(0.1, 200)}
                row |= {"period": self.maybe(0.4, self.pick(self.periods)), "item": item, "of": of}
                self.add("flow_rules", rule=f"rule{index}", origin=origin, destination=target, **row)

    def risks(self) -> None:
        facilities = [site for kind, sites in self.at.items() for site in sites if kind != "market"]
        for _ in range(self.pick([0, 0, 2, 2 + len(self.scenarios) // 3])):
            site, scenario = self.pick(facilities), self.maybe(0.9, self.pick(self.scenarios))
            share = self.draw(0.1, 0.8, zero=0.3) if site in self.limited else 0
            self.add("disruptions", scenario=scenario, site=site, period=self.pick(self.periods), available=share)
        for _ in range(self.pick([0, 0, 2, 2 + len(self.scenarios) // 3])):
            activity = self.pick(["transport", "transport", "purchase", "produce", "process"])
            row = {"mode": self.maybe(0.6 * (activity == "transport"), self.pick(self.modes)), "activity": activity}
            row |= {"period": self.maybe(0.5, self.pick(self.periods)), "factor": self.draw(0.6, 3)}
            self.add("cost_factors", scenario=self.pick(self.scenarios), **row)

    def demand(self) -> None:
        weights = self.rng.integers(1, self.pick([2, 5]), size=len(self.scenarios))
        for scenario, probability in zip(self.scenarios, (weights / weights.sum()).tolist(), strict=True):
            self.add("scenarios", scenario=scenario, probability=probability)
            level = _DEMAND * self.draw(0.6, 1.4)
            for market, item, period in product(self.at["market"], self.products, self.periods):
                quantity = round(level * self.draw(0.5, 1.5, zero=0.05))
                self.add("demand", scenario=scenario, market=market, product=item, period=period, quantity=quantity)
        for name in self.products if self.chance(0.4) else ():
            self.add("prices", product=name, price=self.draw(20, 120))
        if self.chance(0.2):
            self.add("service_groups", group="key", market="market1", alpha=self.pick([0.5, 0.8]))

    def settings(self, policy: str) -> dict[str, Any]:
        chosen = {
            "alpha": self.pick([0.5, 0.8] if policy == "static" else [0, 0, 0.5, 0.8]),
            "beta": self.pick([0.5, 0.8, 1]),
            "discount_rate": self.maybe(0.3, self.draw(0.02, 0.3)),
            "carbon_price": self.maybe(0.3, self.draw(1, 8)),
            "carbon_cap": self.maybe(0.15, self.draw(50, 500)),
            "budget": self.maybe(0.1, 1000),
        }
        if policy == "static":
            chosen["radius"] = self.maybe(0.4, self.draw(0.01, 0.2))
        elif self.chance(0.4):
            chosen |= {"risk_weight": self.draw(0.1, 0.9), "risk_level": self.pick([0.5, 0.8])}
        return {"policy": policy} | {name: value for name, value in chosen.items() if value is not None}

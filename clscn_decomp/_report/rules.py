"""The optional rules that a plan had to keep, and how it stands against each."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .._problem import Kind, Problem
from .._results.readback import WrittenPlan
from .._results.record import Summary
from .links import Link
from .wording import Money, counted, itemized, kind_name, listed, number, percent, span, units

_SETTINGS = {
    "budget": "Budget",
    "discount_rate": "Discount rate",
    "carbon_price": "Carbon price",
    "carbon_cap": "Carbon cap",
    "holdout": "Scenarios kept back",
    "risk_weight": "Weight on risk",
    "radius": "Forecast error allowed for",
    "case": "Case",
}


class Rule(NamedTuple):
    name: str
    asked: str
    outcome: str = ""  # nothing without a plan


def rules_in_force(
    problem: Problem, summary: Summary, plan: WrittenPlan | None, links: list[Link], money: Money
) -> list[Rule]:
    case = _Case(problem, summary, plan, links, money)
    return [*case.design(), *case.carbon(), *case.take_back(), *case.history(), *case.routes()]


def changed_settings(old: Summary, new: Summary) -> list[tuple[str, str, str]]:
    """Each flag that shapes the plan and differs, with its value before and after."""
    texts = [(name, _setting(old, key), _setting(new, key)) for key, name in _SETTINGS.items()]
    return [(name, before, after) for name, before, after in texts if before != after]


def _setting(summary: Summary, key: str) -> str:
    value = summary.options.get(key)
    if value is None or (not value and key not in ("budget", "carbon_cap")):
        return "none"
    if isinstance(value, str):
        return value
    return percent(value, 2) if key in ("discount_rate", "holdout") else number(value)


@dataclass(frozen=True, eq=False)
class _Case:
    problem: Problem
    summary: Summary
    plan: WrittenPlan | None
    links: list[Link]
    money: Money

    def _name(self, site: int) -> str:
        return self.problem.network.sites[site].name

    def _rule(self, name: str, asked: str, outcome: str) -> Rule:
        return Rule(name, asked, outcome if self.plan else "")

    def _cost(self, kind: str) -> str:
        return self.money.rounded((self.summary.cost or {}).get(kind, 0.0))

    def design(self) -> Iterator[Rule]:
        network = self.problem.network
        if forced := [self._name(one.site) for one in network.facilities if one.status == "open"]:
            yield Rule("Must be open", listed(list(dict.fromkeys(forced))))
        allowed = {one.site for one in network.facilities if one.status != "closed"}
        barred = [
            self._name(one.site) + (f" ({one.technology})" if one.site in allowed else "")
            for one in network.facilities
            if one.status == "closed"
        ]
        if barred:
            yield Rule("Ruled out", listed(list(dict.fromkeys(barred))))
        if (budget := self.summary.options.get("budget")) is not None:
            runs = zip(network.facilities, self.plan.operates if self.plan else (), strict=False)
            spent = self.money.rounded(
                sum(one.fixed_cost for one, run in runs if run.any() and one.status != "existing")
            )
            yield self._rule("Budget", f"at most {self.money.rounded(float(budget))} of investment", f"{spent} spent")
        for count in network.site_counts:
            limits = [f"at least {count.least:g}"] * (count.least > 0) + [f"at most {count.most:g}"] * (
                count.most < np.inf
            )
            found = (self.plan.arcs.facility[network.sites_of(count.kind)] >= 0).sum(axis=0) if self.plan else [0]
            outcome = f"{span(str(min(found)), str(max(found)))} open"
            yield self._rule(f"Number of {kind_name(count.kind)}", " and ".join(limits) or "any", outcome)
        if (rate := _setting(self.summary, "discount_rate")) != "none":
            yield Rule("Discount rate", f"{rate} a period")
        if weight := self.summary.options.get("risk_weight"):
            yield Rule("Weight on risk", f"{percent(weight)} on the worst scenarios, the rest on the mean")

    def carbon(self) -> Iterator[Rule]:
        if price := self.summary.options.get("carbon_price"):
            yield self._rule(
                "Carbon price", f"{self.money.price(float(price))} a unit emitted", f"{self._cost('carbon')} paid"
            )
        if (cap := _setting(self.summary, "carbon_cap")) != "none":
            scope, mean = (" in each scenario", " on average") if self.summary.policy == "adaptive" else ("", "")
            emitted = f"{units(self.summary.emissions or 0.0)} emitted{mean}"
            yield self._rule("Carbon cap", f"at most {cap} emitted{scope}", emitted)

    def take_back(self) -> Iterator[Rule]:
        problem, obligation = self.problem, self.problem.network.take_back
        if obligation is None:
            return
        returns = np.einsum("s,smit->i", problem.probability, problem.returns)
        collected = np.zeros(len(returns))
        if self.plan:
            cells = self.plan.expected.ravel() @ self.plan.collections
            collected = cells.reshape(problem.demand.shape[1:]).sum(axis=(0, 2))
        for product in np.flatnonzero(obligation.share).tolist():
            fee = f", or {self.money.price(fine)} a unit missed" if (fine := obligation.fee[product]) >= 0 else ""
            share = f"{percent(collected[product] / returns[product])} collected" if returns[product] else "no returns"
            asked = f"at least {percent(obligation.share[product], 2)} of returns{fee}"
            yield self._rule(f"Take-back of {problem.network.products[product]}", asked, share)

    def _itemized(self, by_item: Floats) -> str:
        items = self.problem.network.items
        return itemized(dict(zip(items, by_item.tolist(), strict=False)), items)

    def history(self) -> Iterator[Rule]:
        problem, stock = self.problem, self.problem.network.joining_stock.sum(axis=2)
        if stock.any():
            held = {
                self._name(site): self._itemized(stock[site]) for site in np.flatnonzero(stock.any(axis=1)).tolist()
            }
            idle = problem.network.joining_stock.any(axis=1) & (self.plan is not None and self.plan.arcs.facility < 0)
            lost = [self._name(site) for site in np.flatnonzero(idle.any(axis=1))]
            asked = listed([f"{amount} at {name}" for name, amount in held.items()])
            yield self._rule("Opening stock", asked, f"lost at {listed(lost)}" if lost else "all at open sites")
        if problem.past_sales is not None and problem.past_sales.any():
            back = replace(problem, demand=0 * problem.demand[:1], returned=None).returns.sum(axis=(0, 1, 3))
            sold = self._itemized(problem.past_sales.sum(axis=(0, 2)))
            yield Rule("Past sales", f"{sold}, of which {self._itemized(back)} are to come back")
        if problem.returned is not None:
            stated = np.count_nonzero(~np.isnan(problem.returned).all(axis=0))
            yield Rule("Returns by scenario", f"given for {stated:,} of {counted(problem.demand[0].size, 'cell')}")

    def routes(self) -> Iterator[Rule]:
        network = self.problem.network
        direct = np.isin(network.lanes.origin, network.sites_of(Kind.PLANT))
        direct &= np.isin(network.lanes.destination, network.markets)
        if direct.any():
            ends = zip(network.lanes.origin[direct].tolist(), network.lanes.destination[direct].tolist(), strict=True)
            allowed = [f"{self._name(plant)} → {self._name(market)}" for plant, market in dict.fromkeys(ends)]
            shipped = self.plan.expected[np.flatnonzero(direct)].sum(axis=(0, 2)) if self.plan else np.zeros(0)
            yield self._rule("Direct shipment", listed(allowed), self._itemized(shipped))
        if single := [site for site, one in enumerate(network.sites) if one.single_source]:
            sources: dict[int, list[str]] = {site: [] for site in single}
            for link in self.links:
                sources.get(link.destination, []).append(self._name(link.origin))
            served = [f"{self._name(site)} from {' or '.join(names)}" for site, names in sources.items() if names]
            yield Rule("One source in each period", listed([self._name(site) for site in single]), listed(served))

"""What the solved points of a sweep tell about any other point: a plan, a proved bound, cuts and designs."""

import math
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from .._arrays import Bools
from .._problem import Problem
from .._results.outcome import Plan, Status
from .._results.pricing import price
from .._results.record import Summary
from .._service.engine import Cuts, WarmStart
from .._tolerances import PROBABILITY_TOLERANCE
from .grid import Grid, Point


@dataclass(frozen=True, eq=False)
class _Verified:
    plan: Plan  # its cost is the accounts', at the price of `hardest`
    hardest: Point  # the hardest point that allows it
    emissions: float  # its discounted emissions: what it gains in cost per unit of price

    def cost_at(self, point: Point) -> float:
        return self.plan.cost + (point.carbon_price - self.hardest.carbon_price) * self.emissions


class WarmStarts:
    def __init__(self, problem: Problem, grid: Grid) -> None:
        self._problem, self._grid = problem, grid
        self._plans: dict[Point, _Verified] = {}  # by the point that each was made for
        self._bounds: dict[Point, float] = {}
        self._cuts: dict[Point, Cuts] = {}
        self._price_only_adds = not _has_credits(problem)

    def add_plan(self, point: Point, plan: Plan, summary: Summary) -> None:
        """`summary` is that of the verified plan. It often reaches higher levels, or emits less, than was asked."""
        assert summary.objective is not None and summary.service is not None
        options, emissions = self._grid.options, 0.0
        if "carbon_price" in self._grid.varied:
            pricing = price(self._problem, msgspec.structs.replace(options, carbon_price=1.0), plan)
            emissions = pricing.cost.get("carbon", 0.0)
        # An adaptive summary has the expected emissions, and the cap is on each scenario's.
        emitted = summary.emissions if options.policy == "static" and summary.emissions is not None else math.inf
        hardest = point._replace(
            alpha=max(point.alpha, summary.service.demand + PROBABILITY_TOLERANCE / 2),
            beta=max(point.beta, summary.service.returns + PROBABILITY_TOLERANCE / 2),
            carbon_cap=min(point.cap, emitted),
        )
        self._plans[point] = _Verified(replace(plan, cost=summary.objective), hardest, emissions)

    def add_bound(self, point: Point, status: Status, bound: float | None) -> None:
        bound = math.inf if status is Status.INFEASIBLE else -math.inf if bound is None else bound
        self._bounds[point] = max(bound, self._bounds.get(point, -math.inf))

    def add_cuts(self, point: Point, snapshot: Cuts) -> None:
        if snapshot:
            self._cuts[point] = snapshot

    def at(self, point: Point) -> WarmStart:
        return WarmStart(self.plan_for(point), self.bound_for(point), self._cuts_for(point), self._designs_for(point))

    def plan_for(self, point: Point) -> Plan | None:
        """The cheapest known plan that the point allows, with its cost there."""
        allowed = (known for known in self._plans.values() if self._grid.relaxes(point, known.hardest))
        best = min(allowed, key=lambda known: known.cost_at(point), default=None)
        return replace(best.plan, cost=best.cost_at(point)) if best else None

    def bound_for(self, point: Point) -> float:
        """From the points that allow all that this one does.

        Each plan's cost is linear in the price, so the least cost is concave in it, and lies above the chord between
        the bounds at a lower price and a higher one.
        """
        at_price: dict[float, float] = {}
        for known, bound in self._bounds.items():
            if bound > at_price.get(known.carbon_price, -math.inf) and self._grid.relaxes(known, point):
                at_price[known.carbon_price] = bound
        if math.inf in at_price.values():
            return math.inf
        price = point.carbon_price
        direct = [bound for at, bound in at_price.items() if self._costs_no_more(at, price)]
        chords = [
            at_price[low] + (at_price[high] - at_price[low]) * (price - low) / (high - low)
            for low in at_price
            if low < price
            for high in at_price
            if high > price
        ]
        return max(direct + chords, default=-math.inf)

    def _cuts_for(self, point: Point) -> Cuts | None:
        """Those of the dearest point at which no design can cost more. They include the cuts that it inherited."""
        easier = [
            known
            for known in reversed(self._cuts)
            if self._grid.relaxes(known, point) and self._costs_no_more(known.carbon_price, point.carbon_price)
        ]
        return self._cuts[max(easier, key=lambda known: self._bounds.get(known, -math.inf))] if easier else None

    def _designs_for(self, point: Point) -> list[Bools]:
        """The design of the nearest point, with beta, which matters least, to break ties."""

        def distance(known: Point) -> tuple[float, ...]:
            cap = 0.0 if known.cap == point.cap else abs(known.cap - point.cap)
            alpha, beta = abs(known.alpha - point.alpha), abs(known.beta - point.beta)
            return alpha, cap, abs(known.carbon_price - point.carbon_price), beta

        return [self._plans[min(self._plans, key=distance)].plan.operates] if self._plans else []

    def _costs_no_more(self, price: float, other: float) -> bool:
        return price == other or (price < other and self._price_only_adds)


def _has_credits(problem: Problem) -> bool:
    """Whether some activity has negative emissions, so that a higher price may make a plan cheaper."""
    rates = problem.network.emissions
    return rates is not None and any(np.any(own < 0) for own in (rates.transport, rates.produce, *rates.site.values()))

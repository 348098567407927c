"""What the solved points of a sweep tell about any other point: a plan, a proved bound and a design to try."""

import math
from dataclasses import dataclass, replace

import numpy as np

from clscn_decomp._analysis.pipeline import WarmStart
from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.status import Status
from clscn_decomp._base.tolerances import PROBABILITY_TOLERANCE
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.outcome import Plan
from clscn_decomp._network.results.pricing import price
from clscn_decomp._network.results.record import Summary

from .grid import Grid, Point


@dataclass(frozen=True, eq=False)
class _Verified:
    plan: Plan  # with its verified cost, at the price and the risk weight of `hardest`
    hardest: Point  # the hardest point that allows it
    emissions: float  # its discounted emissions: what it gains in cost per unit of price
    downside: float  # CVaR less the mean loss: what it gains per unit of risk weight

    def cost_at(self, point: Point) -> float:
        """inf where that is not known, since another price moves the downside too."""
        rise = point.carbon_price - self.hardest.carbon_price
        if rise and point.risk_weight:
            return math.inf
        return self.plan.cost + rise * self.emissions + (point.risk_weight - self.hardest.risk_weight) * self.downside


class WarmStarts:
    def __init__(self, problem: Problem, grid: Grid) -> None:
        self._problem, self._grid = problem, grid
        self._plans: dict[Point, _Verified] = {}  # by the point that each was made for
        self.designs: dict[Point, Bools] = {}  # likewise
        self._bounds: dict[Point, float] = {}
        self._price_only_adds = not _has_credits(problem)

    def add_plan(self, point: Point, plan: Plan, summary: Summary) -> None:
        """`summary` is that of the verified plan. It often reaches higher levels, or emits less, than was asked."""
        assert summary.objective is not None and summary.service is not None and summary.risk is not None
        options, emissions = self._grid.options, 0.0
        if "carbon_price" in self._grid.varied:
            pricing = price(self._problem, options.changed(carbon_price=1.0), plan)
            emissions = pricing.cost.get("carbon", 0.0)
        # An adaptive summary has the expected emissions, and the cap is on each scenario's.
        emitted = summary.emissions if options.policy == "static" and summary.emissions is not None else math.inf
        hardest = point._replace(
            alpha=max(point.alpha, 0 if point.radius else summary.service.demand + PROBABILITY_TOLERANCE / 2),
            beta=max(point.beta, summary.service.returns + PROBABILITY_TOLERANCE / 2),
            carbon_cap=min(point.cap, emitted),
        )
        downside = summary.risk.cvar - summary.risk.mean
        self.designs[point] = plan.operates
        self._plans[point] = _Verified(replace(plan, cost=summary.objective), hardest, emissions, downside)

    def add_bound(self, point: Point, status: Status, bound: float | None) -> None:
        bound = math.inf if status is Status.INFEASIBLE else -math.inf if bound is None else bound
        self._bounds[point] = max(bound, self._bounds.get(point, -math.inf))

    def at(self, point: Point) -> WarmStart:
        return WarmStart(self.plan_for(point), self.bound_for(point), self._designs_for(point))

    def plan_for(self, point: Point) -> Plan | None:
        """The cheapest known plan that the point allows, with its cost there."""
        allowed = (known for known in self._plans.values() if self._grid.relaxes(point, known.hardest))
        best = min(allowed, key=lambda known: known.cost_at(point), default=None)
        return replace(best.plan, cost=best.cost_at(point)) if best and best.cost_at(point) < math.inf else None

    def bound_for(self, point: Point) -> float:
        """From the points that allow all that this one does.

        Each plan's cost is linear in the risk weight and, without one, in the price. So the least cost is concave in
        them, and lies above the chord between the bounds at a lower value and a higher one.
        """
        bounds: dict[tuple[float, float], float] = {}  # by price and weight
        for known, bound in self._bounds.items():
            key = known.carbon_price, known.risk_weight
            if self._grid.relaxes(known, point) and bound > bounds.get(key, -math.inf):
                bounds[key] = bound
        if math.inf in bounds.values():
            return math.inf
        price, weight = point.carbon_price, point.risk_weight
        direct = [bound for (p, w), bound in bounds.items() if self._costs_no_more(p, price) and w <= weight]
        by_price = {p: bound for (p, w), bound in bounds.items() if not w}
        by_weight = {w: bound for (p, w), bound in bounds.items() if p == price}
        return max([*direct, *_chords(by_price, price), *_chords(by_weight, weight)], default=-math.inf)

    def _designs_for(self, point: Point) -> list[Bools]:
        """The design of the nearest point, with beta, which matters least, to break ties."""

        def distance(known: Point) -> tuple[float, ...]:
            cap = 0.0 if known.cap == point.cap else abs(known.cap - point.cap)
            alpha, beta = abs(known.alpha - point.alpha), abs(known.beta - point.beta)
            risk = abs(known.radius - point.radius) + abs(known.risk_weight - point.risk_weight)
            return alpha, cap, risk, abs(known.carbon_price - point.carbon_price), beta

        return [self.designs[min(self.designs, key=distance)]] if self.designs else []

    def _costs_no_more(self, price: float, other: float) -> bool:
        return price == other or (price < other and self._price_only_adds)


def _chords(bounds: dict[float, float], at: float) -> list[float]:
    ends = ((low, high) for low in bounds for high in bounds if low < at < high)
    return [bounds[low] + (bounds[high] - bounds[low]) * (at - low) / (high - low) for low, high in ends]


def _has_credits(problem: Problem) -> bool:
    """Whether some activity has negative emissions, so that a higher price may make a plan cheaper."""
    rates, processes = problem.network.emissions, problem.network.processes
    tables = [rates.transport, rates.produce, *rates.site.values()] if rates else []
    return any(np.any(table < 0) for table in tables) or bool(processes and (processes.emissions < 0).any())

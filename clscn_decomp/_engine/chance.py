"""Joint chance constraints over finitely many scenarios: the risk budget, and the mixing set.

A scenario in which a chance constraint does not hold is *violated*.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.tolerances import PROBABILITY_TOLERANCE


@dataclass(frozen=True, eq=False)
class RiskBudget:
    """The weights of the violated scenarios may sum to `limit`. Weights are probabilities times their count."""

    weight: Floats  # [scenario]
    limit: float

    @classmethod
    def of(cls, probability: Floats, level: float) -> "RiskBudget":
        # However low the level, it is above 0, so one scenario at least is satisfied.
        risk = min(1 - level + PROBABILITY_TOLERANCE, 1 - float(probability.min()) / 2)
        count = len(probability)
        if np.ptp(probability) * count < 1e-13:
            return cls(np.ones(count), float(np.floor(risk * count)))  # whole numbers make a tighter row
        return cls(probability * count, risk * count)

    def allows(self, violated: Bools) -> bool:
        return bool(self.weight[violated].sum() <= self.limit)

    def at_quantile(self, values: Floats) -> int:
        """The scenario with the largest value that cannot be violated together with all larger ones."""
        order = np.argsort(-values, kind="stable")
        return int(order[np.searchsorted(self.weight[order].cumsum(), self.limit, side="right")])


@dataclass(frozen=True, eq=False)
class Ambiguity:
    """A type-1 Wasserstein ball around the scenarios (Chen, Kuhn and Wiesemann 2022)."""

    radius: float
    risk: float  # the probability that may be violated under any distribution in the ball
    scale: Floats  # [parameter]: the unit of distance; 0 where the ball leaves a parameter as it is


@dataclass(frozen=True, eq=False)
class ChanceConstraint:
    """In a static program, the one recourse decision must suit the `parameters` of each scenario not violated.

    With a decision for each scenario, the `slacks` are 0 in each scenario not violated.
    """

    name: str
    budget: RiskBudget
    parameters: Ints
    slacks: Ints  # recourse columns, each with a random bound
    ambiguity: Ambiguity | None = None


@dataclass(frozen=True, eq=False)
class MixingSet:
    """The right-hand sides that are at least the values of every scenario not violated (Günlük and Pochet 2001).

    A parameter's *chain* lists its scenarios from the highest value on, as far as the risk budget reaches. Its
    right-hand side falls by step k once the first k + 1 scenarios of the chain are all violated. Below the last step
    lies its quantile. Shorter chains are padded with steps of 0.
    """

    parameters: Ints
    budget: RiskBudget
    chain: Ints  # [parameter, step]: scenarios
    heights: Floats  # [parameter, step + 1]: the right-hand side while that scenario is the first one not violated
    ambiguity: Ambiguity | None = None

    @classmethod
    def of(cls, constraint: ChanceConstraint, values: Floats) -> "MixingSet":
        """The constraint's mixing set, from `values`, [scenario, parameter of the program]."""
        plain = cls.of_values(values[:, constraint.parameters], constraint.budget)
        return replace(plain, parameters=constraint.parameters, ambiguity=constraint.ambiguity)

    @classmethod
    def of_values(cls, values: Floats, budget: RiskBudget) -> "MixingSet":
        longest = int(np.searchsorted(np.sort(budget.weight).cumsum(), budget.limit, side="right"))
        values = np.ascontiguousarray(values.T)
        order = np.argpartition(-values, min(longest, values.shape[1] - 1), axis=1)[:, : longest + 1]
        order = np.take_along_axis(order, np.argsort(-np.take_along_axis(values, order, axis=1), axis=1), axis=1)
        return cls._truncated(np.arange(len(values)), budget, order, np.take_along_axis(values, order, axis=1))

    @classmethod
    def _truncated(cls, parameters: Ints, budget: RiskBudget, order: Ints, heights: Floats) -> "MixingSet":
        """Cut each chain where the budget runs out. `order` and `heights` have the same shape."""
        depth = (budget.weight[order].cumsum(axis=1) <= budget.limit).sum(axis=1).clip(max=heights.shape[1] - 1)
        heights = np.maximum(heights, np.take_along_axis(heights, depth[:, None], axis=1))
        steps = int((heights > heights[:, -1:]).sum(axis=1).max(initial=0))
        return cls(parameters, budget, order[:, :steps].copy(), heights[:, : steps + 1].copy())

    def only(self, chosen: Bools) -> "MixingSet":
        """A relaxation: some of the parameters, and no ambiguity."""
        return MixingSet(self.parameters[chosen], self.budget, self.chain[chosen], self.heights[chosen])

    def within(self, limit: float) -> "MixingSet":
        """The same set with a smaller risk budget, and no ambiguity."""
        order = np.pad(self.chain, ((0, 0), (0, 1)))
        return self._truncated(self.parameters, RiskBudget(self.budget.weight, limit), order, self.heights)

    def at_least(self, least: Floats) -> "MixingSet":
        """The same set with right-hand sides no lower than these, and no ambiguity."""
        return replace(self, heights=np.maximum(self.heights, least[:, None])).within(self.budget.limit)

    def given(self, satisfied: Bools, violated: Bools) -> "MixingSet":
        """What is left to choose once some scenarios are decided. The violated ones must fit the budget."""
        if not (satisfied.any() or violated.any()):
            return self
        limit = self.budget.limit - float(self.budget.weight[violated].sum())
        budget = RiskBudget(np.where(satisfied | violated, limit + 1, self.budget.weight), limit)
        gone = np.c_[violated[self.chain], np.zeros(len(self.parameters), dtype=bool)]
        closed_up = np.argsort(gone, axis=1, kind="stable")
        order = np.take_along_axis(np.pad(self.chain, ((0, 0), (0, 1))), closed_up, axis=1)
        heights = np.take_along_axis(np.where(gone, self.quantile[:, None], self.heights), closed_up, axis=1)
        return self._truncated(self.parameters, budget, order, heights)

    @property
    def peak(self) -> Floats:
        return self.heights[:, 0]

    @property
    def quantile(self) -> Floats:
        return self.heights[:, -1]

    @cached_property
    def steps(self) -> Floats:
        return self.heights[:, :-1] - self.heights[:, 1:]

    @cached_property
    def above_quantile(self) -> Bools:
        """[parameter, step]: the entries of the chains that are not padding."""
        return self.heights[:, :-1] > self.heights[:, -1:]

    @cached_property
    def in_chains(self) -> Bools:
        """[scenario]: whether violating it could lower any right-hand side."""
        return np.bincount(self.chain[self.above_quantile], minlength=len(self.budget.weight)) > 0

    @cached_property
    def margins(self) -> tuple[float, float]:
        """Under ambiguity, the least and the most that the distance to failure need be at its own quantile.

        Below the least, the ball holds too many failures. Beyond the most, every parameter is above its peak by
        the least, which is safe in itself.
        """
        if (ball := self.ambiguity) is None:
            return 0.0, 0.0
        spans = (self.peak - self.quantile)[ball.scale > 0] / ball.scale[ball.scale > 0]
        return ball.radius / ball.risk, ball.radius / ball.risk + float(spans.max(initial=0))

    @cached_property
    def range(self) -> tuple[Floats, Floats]:
        """[parameter]: the least right-hand side that is allowed, and the most that is of any use."""
        scale = 0.0 if self.ambiguity is None else self.ambiguity.scale
        return self.quantile + scale * self.margins[0], self.peak + scale * self.margins[1]

    def rhs(self, violated: Bools) -> Floats:
        """The lowest right-hand sides that suit all other scenarios, leaving ambiguity aside."""
        depth = np.logical_and.accumulate(violated[self.chain], axis=1).sum(axis=1)
        return self.heights[np.arange(len(depth)), depth]

    def robust(self, rhs: Floats) -> Floats:
        """`rhs` plus the smallest multiple of the ball's `scale` with which it suits the whole ball.

        The scenarios nearest to failure, up to a probability of `risk`, must together be `radius` away from it.
        """
        if (ball := self.ambiguity) is None:
            return rhs
        moves, count = ball.scale > 0, len(self.budget.weight)
        distance = (rhs[moves, None] - self.heights[moves]) / ball.scale[moves, None]
        # A scenario outside the chains is no nearer than the quantiles, which more than `risk` of them reach.
        nearest = np.full(count, distance[:, -1].min())
        np.minimum.at(nearest, self.chain[moves], distance[:, :-1])
        nearest[self.chain[~moves][self.heights[~moves, :-1] > rhs[~moves, None]]] = -np.inf
        order = np.argsort(nearest)
        share = np.diff(np.r_[0, (self.budget.weight[order] / count).cumsum().clip(max=ball.risk)])
        shifts = -nearest[order][(counted := (share > 1e-12) & np.isfinite(nearest[order]))]
        if not len(shifts):
            return self.peak + ball.scale * self.margins[0]
        return rhs + ball.scale * max(0.0, water_level(shifts, share[counted], ball.radius * (1 + 1e-9)))


def water_level(floors: Floats, widths: Floats, volume: float) -> float:
    """The least v at which widths · max(0, v − floors) reaches `volume`."""
    order = np.argsort(floors)
    return float(((volume + (widths * floors)[order].cumsum()) / widths[order].cumsum()).min())

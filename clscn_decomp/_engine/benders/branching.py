"""The choice of the integer to branch on, by one table of pseudo-costs that all relaxations share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .relaxation import Box, Integers, Relaxed, fractional

_RELIABLE_AFTER = 4  # observations of an integer, before its pseudo-cost stands in for a trial LP
_TRIALS_PER_NODE = 6
_COUNTS_FIRST = 10  # without trials, a count's score is this many times what its gains suggest


class Branch(NamedTuple):
    column: int
    up: bool
    distance: float  # how far the integer had to move
    parent_bound: float


class PseudoCosts:
    """The average rise of the bound for each unit that an integer was moved, down and up."""

    def __init__(self, integers: Integers) -> None:
        self._integers = integers
        self.record = np.zeros((2, 2, len(integers.totals)))  # [sum of rises or number of them, down or up, integer]
        self._rises, self._observed = self.record

    def learn(self, branch: Branch, bound: float, ceiling: float) -> float:
        """Record and return the rise of the bound in a branch. That of an infeasible one is large but finite."""
        rise = max(0.0, min(bound, ceiling, 2 * abs(branch.parent_bound) + 1) - branch.parent_bound)
        self._rises[int(branch.up), branch.column] += rise / branch.distance
        self._observed[int(branch.up), branch.column] += 1
        return rise

    def branches(
        self, solution: Relaxed, box: Box, ceiling: float, trial: Callable[[Box], float] | None
    ) -> list[tuple[Box, Branch]]:
        """Split the box on the integer whose two rises have the largest product. The cheaper half comes first.

        With a `trial` that bounds a box quickly, this is reliability branching (Achterberg, Koch and Martin 2005).
        Without one, an integer that has not been observed is judged by its price.
        """
        columns, price = fractional(solution.integers), self._integers.price
        values, observed = solution.integers[columns], self._observed[:, columns]
        distance = np.array([values % 1, 1 - values % 1])
        usual = self._rises.sum() / (self._observed.sum(axis=0) @ price) if self._rises.any() else 1.0
        rate = np.where(observed > 0, self._rises[:, columns] / observed.clip(min=1), usual * price[columns])

        def half(k: int, up: bool) -> tuple[Box, Branch]:
            column = int(columns[k])
            return box.split(column, values[k], up), Branch(column, up, distance[int(up), k], solution.bound)

        if trial is None:
            rises = distance * rate.clip(price[columns] / 1000, price[columns])
            scores, totals = rises.prod(axis=0), self._integers.totals[columns]
            # Much of a weak LP's gap comes from a fractional number of 1s in a class, so each count is tried early.
            untried = totals & ~observed.any(axis=0)
            scores *= untried if untried.any() else np.where(totals, _COUNTS_FIRST, 1)
        else:
            rises, floor = distance * rate, 1e-9 * max(1.0, abs(solution.bound))
            ranked = np.argsort(-rises.clip(min=floor).prod(axis=0), kind="stable")
            for k in ranked[observed.min(axis=0)[ranked] < _RELIABLE_AFTER][:_TRIALS_PER_NODE]:
                for smaller, branch in (half(k, False), half(k, True)):
                    rises[int(branch.up), k] = self.learn(branch, trial(smaller), ceiling)
            scores = rises.clip(min=floor).prod(axis=0)
        best = int(scores.argmax())
        up = bool(rises[1, best] <= rises[0, best])
        return [half(best, up), half(best, not up)]

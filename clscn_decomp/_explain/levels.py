"""The service levels that a set of scenarios can tell apart."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats
from .._tolerances import PROBABILITY_TOLERANCE

_MOST_SUMS = 20_000
_GRID = 1000
_DECIMALS = 12  # sums of the same probabilities in another order agree to this


@dataclass(frozen=True, eq=False)
class Levels:
    steps: Floats  # rising, up to 1
    exact: bool  # no set of scenarios has a probability between two steps

    @classmethod
    def of(cls, probability: Floats, radius: float = 0.0) -> "Levels":
        count, grid = len(probability), np.arange(1, _GRID + 1) / _GRID
        if radius:  # the ball holds distributions with any probabilities
            return cls(grid, False)
        if np.ptp(probability) * count < 1e-13:
            return cls(np.arange(1, count + 1) / count, True)
        sums = np.zeros(1)
        for value in probability.tolist():
            sums = np.sort(np.r_[sums, sums + value])
            sums = sums[np.r_[True, np.diff(sums) > 10.0**-_DECIMALS]]
            if len(sums) > _MOST_SUMS:
                return cls(np.r_[probability.min(), grid[grid > probability.min()]], False)
        return cls(sums[1:].round(_DECIMALS).clip(max=1), True)

    def below(self, refuted: float) -> float:
        """An upper bound on the levels that have a plan, if this one has none."""
        lower = self.steps[self.steps < refuted - PROBABILITY_TOLERANCE]
        if not len(lower):
            return 0.0
        return float(lower[-1]) if self.exact else refuted

    def between(self, reached: float, bound: float) -> Floats:
        """The steps above `reached`, up to and with `bound`."""
        return self.steps[
            (self.steps > reached + PROBABILITY_TOLERANCE) & (self.steps <= bound + PROBABILITY_TOLERANCE)
        ]

"""Levels for every cell that rise together with one number, the margin.

Returns enter negated, as in the model, so that a higher level is always harder and covers more scenarios.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Floats
from .._problem import Problem

_BATCH = 1024  # scenarios


def sides(problem: Problem) -> tuple[Floats, Floats]:
    """Demand and negated returns, each [scenario, cell]."""
    count = len(problem.scenarios)
    return problem.demand.reshape(count, -1), -problem.returns.reshape(count, -1)


def spread(values: Floats) -> Floats:
    """[cell]: the standard deviation, and exactly 0 where all scenarios agree."""
    return np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 0.0)


@dataclass(frozen=True, eq=False)
class LevelPath:
    """level = max(floor, start + margin × step), in each cell. A larger margin covers all that a smaller one does."""

    start: Floats
    step: Floats  # positive
    floor: Floats

    @classmethod
    def through(cls, base: Floats, values: Floats) -> "LevelPath":
        """The path that is at `base` for a margin of 0, and whose steps are the spread of `values`.

        A cell that never varied in `values` may yet do so. It joins in, at a typical step, once the margin is a
        whole step past covering them all. So some margin covers any scenario, and a certain cell is rarely padded.
        """
        step = spread(values)
        varies = step > 0
        base = np.where(varies, base, values[0])
        if varies.any():
            late = 1 + float(((values.max(axis=0) - base)[varies] / step[varies]).max())
            typical = float(np.median(step[varies]))
        else:
            late, typical = 0.0, 1.0
        start = np.where(varies, base, base - late * typical)
        return cls(start, np.where(varies, step, typical), np.where(varies, -np.inf, base))

    def levels(self, margin: float) -> Floats:
        return np.maximum(self.floor, self.start + margin * self.step)

    def least_margins(self, values: Floats) -> Floats:
        """[scenario]: the least margin whose levels cover it in every cell; -inf if all do."""
        batches = (values[start : start + _BATCH] for start in range(0, len(values), _BATCH))
        return np.concatenate(
            [np.where(rows > self.floor, (rows - self.start) / self.step, -np.inf).max(axis=1) for rows in batches]
        )

    def margin_covering(self, values: Floats, count: int) -> float:
        """The least margin that covers `count` of the scenarios; -inf if all margins do."""
        return float(np.partition(self.least_margins(values), count - 1)[count - 1]) if count else -np.inf


def plan_for_levels(problem: Problem, demand: Floats, negated_returns: Floats) -> Problem:
    """A problem whose static plans, at service levels of 1, are those of `problem` that meet the levels [cell]."""
    obligation = problem.network.take_back
    if obligation is None:
        return at_levels(problem, demand, negated_returns)
    # The obligation is a share of the expected returns, so the share is rescaled to ask for the same units.
    # A second scenario that never binds keeps the expected returns above 0.
    levels = at_levels(problem, np.array([demand, demand]), np.minimum(negated_returns, 0) - np.array([[0], [1]]))
    true, posed = (np.einsum("s,smit->i", one.probability, one.returns) for one in (problem, levels))
    rescaled = replace(obligation, share=obligation.share * true / posed)
    return replace(levels, network=replace(problem.network, take_back=rescaled))


def at_levels(problem: Problem, demand: Floats, negated_returns: Floats) -> Problem:
    """The network under scenarios given as levels, [scenario, cell] or [cell]."""
    shape = -1, *problem.demand.shape[1:]
    return problem.with_cells(np.maximum(demand, 0).reshape(shape), np.maximum(-negated_returns, 0).reshape(shape))

"""Levels for every cell that rise together with one number, the margin.

Returns enter negated, as in the model, so that a higher level is always harder and covers more scenarios.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._network.problem import Disruptions, Problem

_BATCH = 1024  # scenarios


def sides(problem: Problem) -> list[Floats]:
    """For each service the demand of its cells, and last the negated returns. Each is [scenario, cell]."""
    demand, returns = (values.reshape(len(values), -1) for values in (problem.demand, problem.returns))
    return [*(demand if cells.all() else demand[:, cells.ravel()] for cells in problem.service_cells), -returns]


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
        margins = (np.where(rows > self.floor, (rows - self.start) / self.step, -np.inf) for rows in batches)
        return np.concatenate([batch.max(axis=1, initial=-np.inf) for batch in margins])


def covering(least_margins: Floats, count: int) -> float:
    """The least margin that covers `count` of the scenarios; -inf if all margins do, and inf if none does."""
    return float(np.partition(least_margins, count - 1)[count - 1]) if count else -np.inf


def with_targets(problem: Problem, levels: Sequence[Sequence[Floats]], available: Floats | None) -> Problem:
    """The problem whose static plans must meet these levels, [target, side, cell], and fit what is `available`."""
    count, shape = len(levels), problem.demand.shape[1:]
    demand = np.zeros((count, *shape))
    for side, cells in enumerate(problem.service_cells):
        demand[:, cells] = np.maximum([target[side] for target in levels], 0)
    if any(rule.of == "demand" for rule in problem.network.flow_rules):  # the bounds on flows must leave room for it
        demand = np.maximum(demand, np.tensordot(problem.probability, problem.demand, 1))
    returns = np.maximum([-target[-1] for target in levels], 0).reshape(demand.shape)
    targets = Problem(
        problem.network, tuple(map(str, range(count))), np.full(count, 1 / count), demand, returned=returns
    )
    if problem.disruptions and available is not None:
        outages = Disruptions(problem.disruptions.sites, np.repeat(available[None], count, axis=0))
        targets = replace(targets, disruptions=outages)
    return replace(problem, targets=targets)

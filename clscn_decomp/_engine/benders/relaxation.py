"""What a search over the first stage branches on, and what it asks of a relaxation."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.options import GAP_NOISE
from clscn_decomp._base.tolerances import INTEGRALITY
from clscn_decomp._engine.program import FirstStage


@dataclass(frozen=True, eq=False)
class Box:
    """Bounds on the integers."""

    lower: Ints
    upper: Ints

    @classmethod
    def of(cls, lower: Floats | Ints, upper: Floats | Ints) -> "Box":
        return cls(lower.round().astype(np.int16), upper.round().astype(np.int16))  # a tree holds very many

    def split(self, column: int, value: float, up: bool) -> "Box":
        """One side of a branch at a fractional `value`."""
        lower, upper = self.lower.copy(), self.upper.copy()
        if up:
            lower[column] = math.ceil(value)
        else:
            upper[column] = math.floor(value)
        return Box(lower, upper)

    def same_as(self, other: "Box") -> bool:
        return np.array_equal(self.lower, other.lower) and np.array_equal(self.upper, other.upper)


@dataclass(frozen=True, eq=False)
class Integers:
    """What is branched on: the first stage's variables, and after them the *count* of 1s in each of its classes."""

    first: FirstStage
    counts: Floats  # [count, variable]
    root: Box
    totals: Bools  # [integer]: the counts that can be above 1

    @classmethod
    def of(cls, first: FirstStage, only_relaxes: Bools) -> "Integers":
        lower, upper = first.undecided_lower(only_relaxes), first.program.upper
        counts = first.classes[(first.classes & (lower < upper)).sum(axis=1) > 1]
        totals = [len(set(first.choice[members])) > 1 for members in counts]
        root = Box.of(np.r_[lower, counts @ lower], np.r_[upper, counts @ upper])
        return cls(first, counts.astype(float), root, np.r_[np.zeros(len(lower)), totals] > 0)

    def at(self, y: Floats | Bools) -> Floats:
        return np.r_[y, self.counts @ y]

    def only(self, y: Bools) -> Box:
        """The box that holds this first stage alone."""
        return Box.of(self.at(y), self.at(y))

    @cached_property
    def neighbourhoods(self) -> list[Bools]:
        """The first stage's neighbourhoods that have a free integer, each with the counts that it takes part in."""
        members = np.c_[self.first.neighbourhoods, self.first.neighbourhoods @ self.counts.T > 0]
        return list(members[members @ (self.root.lower < self.root.upper)])

    @cached_property
    def price(self) -> Floats:
        """[integer]: about what a step up costs. A variable takes the highest cost in any short row that it is in."""
        rows, cost = self.first.program.matrix, np.abs(self.first.cost)
        ties = abs(rows[np.diff(rows.indptr) <= 3])
        tied = (ties.T @ ties).tocoo()
        np.maximum.at(cost, tied.row, cost[tied.col])
        price = np.r_[cost, self.counts @ cost / self.counts.sum(axis=1)]
        return price.clip(min=GAP_NOISE * (1 + cost.max(initial=0)))


def fractional(values: Floats) -> Ints:
    return np.flatnonzero(np.abs(values - values.round()) > INTEGRALITY)


@dataclass(frozen=True, eq=False)
class Point:
    """Values of the master's variables."""

    first: Floats  # may be fractional
    auxiliary: Floats


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A relaxation's solution within a box."""

    bound: float
    point: Point
    integers: Floats
    reduced: Floats  # the integers' reduced costs, or 0 where they are not known
    cut_off: bool = False  # the solve ended once the bound had passed a cutoff, so the values mean nothing

    @cached_property
    def integral(self) -> bool:
        return not (self.cut_off or len(fractional(self.integers)))

    @property
    def first(self) -> Bools:
        return self.point.first > 0.5


class Relaxation(Protocol):
    def solve(self, box: Box, cutoff: float = math.inf) -> Relaxed | None:
        """None if no first stage in the box is feasible."""


class Goal(NamedTuple):
    """How the search stands, as far as the work on one node needs to know.

    From the top down: at the `ceiling`, just under the incumbent's cost, a node is dropped. The `estimate` is what the
    best solution will probably cost. At the `aim`, a gap lower, a node waits. The monitor's `cutoff` is a gap under the
    incumbent's cost, and the solve ends once every bound has reached it.
    """

    objective: float  # the incumbent's cost
    estimate: float  # the least of that and of the bounds of the candidates that still await a solution
    bound: float
    gap: float  # in money: by how much the cost may end above the bound

    @property
    def ceiling(self) -> float:
        """A node with this bound holds nothing better than the incumbent, and is dropped."""
        return self.objective - GAP_NOISE / 2 * max(1.0, abs(self.objective)) if self.objective < math.inf else math.inf

    @property
    def aim(self) -> float:
        """A node with this bound will probably not need exploring, and waits."""
        return self.estimate - self.gap

    @property
    def tolerance(self) -> float:
        """A difference in cost that is too small to be worth any work."""
        return max(self.gap, INTEGRALITY * abs(self.bound) if math.isfinite(self.bound) else 0.0) / 20

    def improves(self, bound: float, on: float) -> bool:
        """Whether something with this bound may cost enough less than `on` to be worth finding.

        Nothing within the gap of the incumbent has to be explored. But a better solution lowers the bound that must be
        proved, which is often the quicker way to close the gap.
        """
        return bound < on - self.gap / 8

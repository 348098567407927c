"""The master problem: an LP over the first stage, a few auxiliary variables and a pool of cuts.

The auxiliary variables are the parts θ of the recourse cost, and the probabilities that are violated. Only the cuts
that have lately been tight are loaded.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.tolerances import INTEGRALITY
from clscn_decomp._engine.program import Structure
from clscn_decomp._engine.solver import Lp, Program, Settings
from clscn_decomp._runtime.cancellation import Cancellation

_VIOLATED = 1e-6  # on a row whose largest coefficient is 1: ten times the solver's tolerance
_COST_DIGITS = 1e3  # costs are scaled to about this size, where absolute tolerances are small but reachable
_FAINTEST_COST = 1e-6  # the least coefficient of a cost on such a row; HiGHS takes 1e-9 for 0
_OUTGROWN = 30  # costs are scaled anew once the bound is this many times their size
_AGE_LIMIT = 40  # solves that a loaded cut may stay slack
_POOL_LIMIT = 3000
_CUTS_PER_LOAD = 20


@dataclass(frozen=True, eq=False)
class Cut:
    """first · y + auxiliary · θ ≥ least. Auxiliary variables beyond those listed have the coefficient 0."""

    first: Floats
    least: float
    auxiliary: Floats = field(default_factory=lambda: np.zeros(0))

    def least_auxiliary(self, first: Program) -> float:
        """The least that the auxiliary variables must contribute, whatever the first stage."""
        return self.least - float(np.maximum(self.first * first.lower, self.first * first.upper).sum())


@dataclass(frozen=True)
class Auxiliary:
    is_cost: bool  # else it is a probability
    lower: float
    upper: float = np.inf


@dataclass(frozen=True, eq=False)
class Point:
    first: Floats  # may be fractional
    auxiliary: Floats

    def violation(self, cut: Cut) -> float:
        return cut.least - float(cut.first @ self.first + cut.auxiliary @ self.auxiliary[: len(cut.auxiliary)])


@dataclass(frozen=True, eq=False)
class NodeBounds:
    """On the integers."""

    lower: Floats
    upper: Floats

    def split(self, column: int, value: float, up: bool) -> "NodeBounds":
        """One side of a branch at a fractional `value`."""
        lower, upper = self.lower.copy(), self.upper.copy()
        if up:
            lower[column] = math.ceil(value)
        else:
            upper[column] = math.floor(value)
        return NodeBounds(lower, upper)


@dataclass(frozen=True, eq=False)
class Integers:
    """What is branched on: the first stage, and then the number of 1s in each class with several free variables."""

    counts: Floats  # [count, variable]
    root: NodeBounds
    totals: Bools  # [integer]: the counts that can be above 1

    @classmethod
    def of(cls, structure: Structure) -> "Integers":
        first, own = structure.first, structure.first.program
        # What costs nothing, is in no row and only relaxes the recourse may as well be 1.
        lower = np.where(
            structure.only_relaxes & (own.cost == 0) & (abs(own.matrix).sum(axis=0) == 0), own.upper, own.lower
        )
        counts = first.classes[(first.classes & (lower < own.upper)).sum(axis=1) > 1]
        totals = [len(set(first.choice[members])) > 1 for members in counts]
        root = NodeBounds(np.r_[lower, counts @ lower], np.r_[own.upper, counts @ own.upper])
        return cls(counts.astype(float), root, np.r_[np.zeros(len(lower)), totals] > 0)

    def of_first(self, y: Floats | Bools) -> Floats:
        return np.r_[y, self.counts @ y]


def fractional(values: Floats, among: Bools | bool = True) -> Ints:
    return np.flatnonzero(among & (np.abs(values - values.round()) > INTEGRALITY))


@dataclass(frozen=True, eq=False)
class MasterSolution:
    bound: float
    point: Point
    integers: Floats
    reduced: Floats  # the integers' reduced costs

    @property
    def first(self) -> Bools:
        return self.point.first > 0.5


class Master:
    """Its columns are the integers and the auxiliaries."""

    def __init__(
        self, structure: Structure, auxiliaries: list[Auxiliary], cancellation: Cancellation, settings: Settings
    ):
        self._first, self._cancellation, self._settings = structure.first.program, cancellation, settings
        self.auxiliaries = list(auxiliaries)
        self.integers = Integers.of(structure)
        self.root, self._counts = self.integers.root, self.integers.counts
        self._variables, self._width = len(self._first.cost), len(self.root.lower)
        costs = [abs(auxiliary.lower) for auxiliary in auxiliaries if auxiliary.is_cost]
        self._unit = max(1.0, sum(costs), np.abs(self._first.cost).max(initial=0)) / _COST_DIGITS
        self._pool, self._least = np.zeros((0, self._width + len(auxiliaries))), np.zeros(0)
        self._tight_at = np.zeros(0, dtype=int)
        self._numbers = np.zeros(0, dtype=int)  # of the cuts, in the order of their coming
        self.added = 0  # cuts so far
        self._loaded = np.zeros(0, dtype=np.intp)
        self._solves = 0
        self._load()

    def __len__(self) -> int:
        return len(self._least)

    def add_cuts(self, cuts: Sequence[Cut]) -> int:
        """Put the cuts in the pool, and return how many of them were not redundant."""
        rows = [row for cut in cuts if (row := self._row(cut)) is not None]
        if rows:
            self._pool = np.vstack([self._pool, *(coefficients for coefficients, _ in rows)])
            self._least = np.r_[self._least, [least for _, least in rows]]
            self._tight_at = np.r_[self._tight_at, np.full(len(rows), self._solves)]
            self._numbers = np.r_[self._numbers, self.added + np.arange(len(rows))]
            self.added += len(rows)
        if len(self) > 2 * _POOL_LIMIT and len(self) // _POOL_LIMIT > (len(self) - len(rows)) // _POOL_LIMIT:
            self._forget()  # the cuts of other ranks come with no solve between them
        return len(rows)

    def cuts(self, since: int = 0, *, loaded: bool = False) -> list[Cut]:
        """Those in the pool that came after so many were `added`; perhaps only those that the LP has needed."""
        own = self._loaded if loaded else np.arange(len(self))
        own = own[self._numbers[own] >= since]
        rows = zip(self._pool[own], self._least[own].tolist(), strict=True)
        return [Cut(row[: self._variables], least, row[self._width :] / self._scale) for row, least in rows]

    def feasibility_cuts(self) -> list[Cut]:
        """The cuts that involve no auxiliaries."""
        own = np.flatnonzero(~self._pool[:, self._width :].any(axis=1))
        return [Cut(self._pool[row, : self._variables], float(self._least[row])) for row in own]

    def split_auxiliary(self, auxiliary: int, first: Auxiliary, second: Auxiliary) -> None:
        """Replace a variable by the sum of two. The first takes its place, and the second comes last."""
        self.auxiliaries[auxiliary] = first
        self.auxiliaries.append(second)
        self._pool = np.c_[self._pool, self._pool[:, self._width + auxiliary]]
        self._load()

    def scale_to(self, bound: float) -> None:
        """Follow a proved bound that is far above what the first cuts suggested."""
        if _OUTGROWN * _COST_DIGITS * self._unit < bound < math.inf:
            cuts, self._unit = self.cuts(), bound / _COST_DIGITS
            self._loaded = self._loaded[:0]
            self._keep(np.zeros(len(self), dtype=bool))
            self._load()
            self.add_cuts(cuts)

    def solve(self, bounds: NodeBounds) -> MasterSolution | None:
        """The LP within these bounds on the integers, under all cuts of the pool. None if it is infeasible."""
        self._solves += 1
        if self._solves % 10 == 0:
            self._forget()
        while (bound := self.estimate(bounds)) < math.inf:
            values = self._lp.values()
            shortfall = self._least - self._pool @ values
            self._tight_at[shortfall > -_VIOLATED] = self._solves
            shortfall[self._loaded] = 0
            if not len(violated := np.flatnonzero(shortfall > _VIOLATED)):
                point = Point(values[: self._variables].clip(0, 1), values[self._width :] * self._scale)
                reduced = self._lp.reduced_costs()[: self._width] * self._unit
                return MasterSolution(bound, point, values[: self._width], reduced)
            self._load_cuts(violated[np.argsort(-shortfall[violated])[:_CUTS_PER_LOAD]])
        return None

    def estimate(self, bounds: NodeBounds) -> float:
        """A bound from the loaded cuts alone."""
        self._lp.set_bounds(np.arange(self._width), bounds.lower, bounds.upper)
        return self._lp.solve() * self._unit

    def _row(self, cut: Cut) -> tuple[Floats, float] | None:
        """The cut scaled, and with no coefficient larger than it takes to satisfy the cut single-handedly."""
        auxiliaries = np.pad(cut.auxiliary, (0, len(self.auxiliaries) - len(cut.auxiliary)))
        used = np.flatnonzero(auxiliaries)
        free = self.root.lower[: self._variables] < self.root.upper[: self._variables]
        first = cut.first * free
        least = cut.least - float(cut.first[~free] @ self.root.lower[: self._variables][~free])
        ends = [self.auxiliaries[k].lower if auxiliaries[k] > 0 else self.auxiliaries[k].upper for k in used]
        missing = least - float(auxiliaries[used] @ ends) - float(first[first < 0].sum())
        if missing <= 1e-9 * max(1.0, abs(cut.least)):
            return None
        row = np.r_[np.minimum(first, missing), np.zeros(len(self._counts)), auxiliaries * self._scale]
        size = float(np.abs(row).max()) or 1.0
        costs = self._width + np.array([k for k in used if self.auxiliaries[k].is_cost], dtype=np.intp)
        if len(costs) and row[costs].min() > 0 and (lift := _FAINTEST_COST * size - row[costs].min()) > 0:
            # A prohibitive price would make "this solution is dear" read as "this solution is infeasible". Adding
            # some of the costs' own lower bounds gives a flatter cut that still holds.
            row[costs] += lift
            least += lift * sum(self.auxiliaries[k - self._width].lower for k in costs) / self._unit
        # HiGHS would drop a tiny coefficient silently, which must not make the cut stronger.
        tiny = np.abs(row) < 1e-8 * size
        tiny[costs] = False
        least -= float(row[tiny].clip(min=0).sum())
        return np.where(tiny, 0, row) / size, least / size

    def _load(self) -> None:
        first, auxiliaries = self._first, self.auxiliaries
        self._scale = np.array([self._unit if auxiliary.is_cost else 1.0 for auxiliary in auxiliaries])
        counting = np.c_[self._counts, -np.eye(len(self._counts))]
        own = np.r_[np.pad(first.matrix.toarray(), ((0, 0), (0, len(self._counts)))), counting]
        self._own_rows = len(own)
        program = Program(
            np.r_[
                first.cost / self._unit, np.zeros(len(self._counts)), [auxiliary.is_cost for auxiliary in auxiliaries]
            ],
            np.r_[self.root.lower, [auxiliary.lower for auxiliary in auxiliaries] / self._scale],
            np.r_[self.root.upper, [auxiliary.upper for auxiliary in auxiliaries] / self._scale],
            sparse.csr_array(np.pad(own, ((0, 0), (0, len(auxiliaries))))),
            np.r_[first.row_lower, np.zeros(len(counting))],
            np.r_[first.row_upper, np.zeros(len(counting))],
        )
        self._lp = Lp(program, self._cancellation, self._settings)
        cuts, self._loaded = self._loaded, self._loaded[:0]
        self._load_cuts(cuts)

    def _load_cuts(self, cuts: Ints) -> None:
        if len(cuts):
            self._lp.add_rows(sparse.csr_array(self._pool[cuts]), self._least[cuts], np.full(len(cuts), np.inf))
            self._loaded = np.r_[self._loaded, cuts]

    def _forget(self) -> None:
        slack = self._tight_at[self._loaded] < self._solves - _AGE_LIMIT
        if slack.sum() > len(slack) // 4:
            self._lp.delete_rows(self._own_rows + np.flatnonzero(slack))
            self._loaded = self._loaded[~slack]
        if len(self) > _POOL_LIMIT:
            keep = self._pool[:, self._width :].clip(min=0).sum(axis=1) == 0  # rows that are feasibility cuts
            keep[np.argsort(-self._tight_at)[: _POOL_LIMIT // 2]] = keep[self._loaded] = True
            self._keep(keep)

    def _keep(self, cuts: Bools) -> None:
        self._loaded = (cuts.cumsum() - 1)[self._loaded]
        self._pool, self._least = self._pool[cuts], self._least[cuts]
        self._tight_at, self._numbers = self._tight_at[cuts], self._numbers[cuts]

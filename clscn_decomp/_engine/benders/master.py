"""The master problem: an LP over the first stage, a few auxiliary variables and a pool of cuts.

The auxiliary variables are the parts θ of the recourse cost, and the probabilities that are violated. Only the cuts
that have lately been tight are loaded into the LP.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.tolerances import INTEGRALITY
from clscn_decomp._engine.solver import STEEPEST_EDGE, Lp, Program, Settings
from clscn_decomp._runtime.cancellation import Cancellation

from .relaxation import Box, Integers, Point, Relaxed

# HiGHS's tolerances are absolute. So money is counted in a unit in which the bound is about this number, and the unit
# is chosen anew once the bound is off by the square root of it.
_SCALED_BOUND = 1e3
_FAINT = 1e-6  # ten times HiGHS's tolerance: the least ratio between two numbers of a row that the LP can rely on
_AGE_LIMIT = 40  # the solves for which a loaded cut may stay slack. At most half as many cuts are loaded in one go
_POOL_LIMIT, _LEAN_ROWS = 3000, 200
_TRIAL_PIVOTS = 25  # for a trial branch


@dataclass(frozen=True, eq=False)
class Cut:
    """first · y + auxiliary · θ ≥ least. Auxiliary variables beyond those listed have the coefficient 0."""

    first: Floats
    least: float
    auxiliary: Floats = field(default_factory=lambda: np.zeros(0))

    def violation(self, point: Point) -> float:
        return self.least - float(self.first @ point.first + self.auxiliary @ point.auxiliary[: len(self.auxiliary)])

    def rules_out(self, first: Bools) -> bool:
        """For a cut on the first stage alone."""
        return bool(self.first @ first < self.least - INTEGRALITY * max(1.0, abs(self.least)))


class Auxiliary(NamedTuple):
    is_cost: bool  # else it is a probability
    lower: float
    upper: float = math.inf


class AuxiliarySplit(NamedTuple):
    """An auxiliary variable becomes the sum of two. The first takes its place, and the second comes last."""

    auxiliary: int
    first: Auxiliary
    second: Auxiliary


class Master:
    """The LP's columns are the integers and then the auxiliary variables."""

    def __init__(
        self,
        integers: Integers,
        auxiliaries: Sequence[Auxiliary],
        cancellation: Cancellation,
        settings: Settings,
        lean: bool = False,
    ) -> None:
        """A `lean` LP unloads slack cuts soon and picks its pivots with care. That pays with thousands of cuts."""
        self.integers, self.root, self._first = integers, integers.root, integers.first
        self._cancellation, self._lean = cancellation, lean
        self._settings = {**STEEPEST_EDGE, **settings} if lean else settings
        self._variables, self._width = len(self._first), len(self.root.lower)
        is_cost, self._lower, self._upper = np.array(auxiliaries, dtype=float).T.copy()
        self.is_cost: Bools = is_cost > 0
        self.splits: list[AuxiliarySplit] = []
        self.added = 0  # the number of cuts so far. Each keeps its number for as long as it is in the pool
        # Each cut is kept as it was given, and as the scaled row that the LP gets. The last column is its constant.
        self._cuts = np.zeros((0, self._variables + len(auxiliaries) + 1))
        self._numbers, self._tight_at, self._loaded = np.zeros((3, 0), dtype=np.intp)
        self._rows: Floats
        self._solves, self._dearest = 0, 0.0
        costs = np.abs(self._first.cost[self._first.cost != 0])
        self._least_size = max(1.0, float(np.quantile(costs, 0.1)) if len(costs) else 0.0)
        self._load(self._least_size)

    def __len__(self) -> int:
        return len(self._cuts)

    def add_cuts(self, cuts: Sequence[Cut]) -> int:
        """Put the cuts in the pool, and return how many of them were not redundant."""
        given = np.zeros((len(cuts), self._cuts.shape[1]))
        for row, cut in zip(given, cuts, strict=True):
            row[: self._variables + len(cut.auxiliary)], row[-1] = np.r_[cut.first, cut.auxiliary], cut.least
        rows, useful = self._scaled(given)
        if not (count := int(useful.sum())):
            return 0
        self._cuts, self._rows = np.r_[self._cuts, given[useful]], np.r_[self._rows, rows[useful]]
        self._tight_at = np.r_[self._tight_at, np.full(count, self._solves)]
        self._numbers = np.r_[self._numbers, self.added + np.arange(count)]
        self.added += count
        self._raise_lower_bounds(given[useful])
        if len(self) > _POOL_LIMIT and len(self) // (_POOL_LIMIT // 4) > (len(self) - count) // (_POOL_LIMIT // 4):
            self._shrink_pool()
        return count

    def cuts(self, since: int = 0, *, but: range = range(0), loaded: bool = False) -> list[Cut]:
        """The pool's cuts from the number `since` on, without the numbers in `but`. If `loaded`, only loaded ones."""
        chosen = self._loaded if loaded else np.arange(len(self))
        numbers = self._numbers[chosen]
        chosen = chosen[(numbers >= since) & ((numbers < but.start) | (numbers >= but.stop))]
        return [Cut(row[: self._variables], float(row[-1]), row[self._variables : -1]) for row in self._cuts[chosen]]

    def within(self, box: Box) -> "Master":
        """A copy for this box alone. It drops the cuts that the box makes redundant, and tightens the others."""
        auxiliaries = list(map(Auxiliary, self.is_cost, self._lower, self._upper))
        smaller = Master(replace(self.integers, root=box), auxiliaries, self._cancellation, self._settings, self._lean)
        smaller.scale_to(self._size)
        smaller.add_cuts(self.cuts(loaded=True))
        return smaller

    def feasibility_cuts(self) -> list[Cut]:
        """The cuts on the first stage alone, each scaled so that its largest coefficient is 1."""
        rows = self._rows[~self._rows[:, self._width : -1].any(axis=1)]
        return [Cut(row[: self._variables], float(row[-1])) for row in rows]

    def split(self, split: AuxiliarySplit) -> None:
        old, (_, *first), (is_cost, *second) = split
        lower, column = float(self._lower[old]), self._variables + old
        self._lower[old], self._upper[old] = first
        self._lower, self._upper = np.r_[self._lower, second[0]], np.r_[self._upper, second[1]]
        self.is_cost = np.r_[self.is_cost, is_cost]
        self._cuts = np.insert(self._cuts, -1, self._cuts[:, column], axis=1)
        self.splits.append(split)
        self._load(self._size)
        both = np.isin(np.arange(len(self.is_cost)), [old, len(self.is_cost) - 1])
        self.add_cuts([Cut(np.zeros(self._variables), lower, 1.0 * both)])

    def scale_to(self, bound: float) -> None:
        """Choose a larger unit of money if this proved bound on the whole problem has outgrown the present one."""
        if math.sqrt(_SCALED_BOUND) * self._size < bound < math.inf:
            self._load(bound)

    def solve(self, box: Box, cutoff: float = math.inf) -> Relaxed | None:
        """The LP within the box, under all cuts of the pool. It is quick, so it is solved whatever the cutoff."""
        self._solves += 1
        if self._lean or self._solves % 10 == 0:
            self._unload_slack_cuts()
        shrunk = False
        while (bound := self.estimate(box)) < math.inf:
            values = self._lp.values()
            shortfall = self._rows[:, -1] - self._rows[:, :-1] @ values
            self._tight_at[shortfall > -_FAINT] = self._solves
            shortfall[self._loaded] = 0
            size = max(abs(bound), self._least_size)
            if len(violated := np.flatnonzero(shortfall > _FAINT)):
                self._load_cuts(violated[np.argsort(-shortfall[violated])[: _AGE_LIMIT // 2]])
            elif size * math.sqrt(_SCALED_BOUND) < self._size:
                self._load(size)  # in too large a unit, the solver's tolerances could make the bound too high
                shrunk = True
            elif -bound > math.sqrt(_SCALED_BOUND) * self._size:
                if shrunk:  # large costs cancel, and the smaller unit has flattened their cuts: it is not used again
                    self._least_size = self._size * math.sqrt(_SCALED_BOUND)
                self._load(size)
            else:
                point = Point(values[: self._variables].clip(0, 1), values[self._width :] * self._scale)
                reduced = self._lp.reduced_costs()[: self._width] * self._size / _SCALED_BOUND
                return Relaxed(bound, point, values[: self._width], reduced)
        return None

    def estimate(self, box: Box) -> float:
        """The bound from the loaded cuts alone."""
        self._lp.set_bounds(np.arange(self._width), box.lower * 1.0, box.upper * 1.0)
        return self._lp.solve() * self._size / _SCALED_BOUND

    def trial(self, box: Box) -> float:
        """An approximation of `estimate`, for choosing a branch. A few pivots show most of the rise."""
        self._lp.set_bounds(np.arange(self._width), box.lower * 1.0, box.upper * 1.0)
        return self._lp.trial(_TRIAL_PIVOTS) * self._size / _SCALED_BOUND

    def _scaled(self, cuts: Floats) -> tuple[Floats, Bools]:
        """The LP's rows for these cuts, and whether each says anything that the variables' bounds do not."""
        lower, upper = self.root.lower[: self._variables], self.root.upper[: self._variables]
        first, auxiliary = cuts[:, : self._variables], cuts[:, self._variables : -1]
        first, least = first * (lower < upper), cuts[:, -1] - first @ (lower * (lower == upper))
        ends = np.where(auxiliary > 0, self._lower, np.where(auxiliary < 0, self._upper, 0))
        missing = least - (auxiliary * ends).sum(axis=1) - first.clip(max=0).sum(axis=1)
        useful = missing > 1e-9 * np.abs(cuts[:, -1]).clip(min=1)
        # No binary needs a larger coefficient than it takes to satisfy the cut single-handedly.
        tight = first.clip(-missing.clip(min=0)[:, None], missing.clip(min=0)[:, None])
        least = least + (tight - first).clip(min=0).sum(axis=1)
        rows = np.c_[tight, np.zeros((len(cuts), self._width - self._variables)), auxiliary * self._scale]
        size = np.abs(rows).max(axis=1, keepdims=True)
        size[size == 0] = 1
        rows, least = rows / size, least / size[:, 0]
        # A prohibitive price would make "this solution is dear" read as "this solution is infeasible". Adding some of
        # the θ's own lower bounds gives a flatter cut that still holds.
        on_auxiliary = rows[:, self._width :]
        costs = (on_auxiliary != 0) & self.is_cost
        lift = np.where(costs & (np.abs(on_auxiliary) < _FAINT), _FAINT - on_auxiliary, 0)
        on_auxiliary += lift
        least += lift @ (self._lower / self._scale)
        # HiGHS would drop a tiny coefficient silently, which must not make the cut stronger.
        tiny = np.abs(rows) < _FAINT / 100
        least -= (rows * tiny).clip(min=0).sum(axis=1)
        return np.c_[rows * ~tiny, least], useful

    def _raise_lower_bounds(self, cuts: Floats) -> None:
        """A cut with a single θ bounds that θ whatever the first stage, which lets later cuts be tightened more."""
        first, auxiliary = cuts[:, : self._variables], cuts[:, self._variables : -1]
        costs, others = auxiliary[:, self.is_cost], auxiliary[:, ~self.is_cost]
        single = np.flatnonzero(((costs != 0).sum(axis=1) == 1) & (costs.sum(axis=1) > 0))
        lower, upper = self.root.lower[: self._variables], self.root.upper[: self._variables]
        most = np.maximum(first * lower, first * upper).sum(axis=1) + others.clip(min=0) @ self._upper[~self.is_cost]
        least = cuts[:, -1] - most - 1e-12 * np.abs(most)
        which = np.flatnonzero(self.is_cost)[costs[single].argmax(axis=1)]
        np.maximum.at(self._lower, which, least[single] / costs[single].sum(axis=1))
        self._lp.set_bounds(self._width + np.arange(len(self._scale)), *self._auxiliary_bounds())

    def _auxiliary_bounds(self) -> tuple[Floats, Floats]:
        return self._lower / self._scale, self._upper / self._scale

    def _load(self, size: float) -> None:
        """Build the LP anew, in the unit of money that suits a bound of this size."""
        first, counts, self._size = self._first.program, self.integers.counts, size
        self._scale = np.where(self.is_cost, size / _SCALED_BOUND, 1.0)
        self._rows = self._scaled(self._cuts)[0]
        counting = sparse.csr_array(np.c_[counts, -np.eye(len(counts)), np.zeros((len(counts), len(self._scale)))])
        rules = sparse.csr_array(first.matrix, copy=True)
        rules.resize(rules.shape[0], counting.shape[1])
        self._own_rows = rules.shape[0] + len(counts)
        lower, upper = self._auxiliary_bounds()
        # A cost that stands for "never" is lowered to one that the solver can handle. That keeps the bound valid.
        self._dearest = max(self._dearest, size / _FAINT)  # it never falls, or the unit could swing to and fro
        cost = first.cost.clip(max=self._dearest) / size * _SCALED_BOUND
        program = Program(
            np.r_[cost, np.zeros(len(counts)), self.is_cost],
            np.r_[self.root.lower, lower],
            np.r_[self.root.upper, upper],
            sparse.vstack([rules, counting], format="csr"),
            np.r_[first.row_lower, np.zeros(len(counts))],
            np.r_[first.row_upper, np.zeros(len(counts))],
        )
        self._lp = Lp(program, self._cancellation, self._settings)
        cuts, self._loaded = self._loaded, self._loaded[:0]
        self._load_cuts(cuts)

    def _load_cuts(self, cuts: Ints) -> None:
        if len(cuts):
            self._lp.add_rows(sparse.csr_array(self._rows[cuts, :-1]), self._rows[cuts, -1], np.full(len(cuts), np.inf))
            self._loaded = np.r_[self._loaded, cuts]

    def _unload_slack_cuts(self) -> None:
        tight_at = self._tight_at[self._loaded]
        slack = tight_at < self._solves - _AGE_LIMIT
        if self._lean and len(tight_at) > _LEAN_ROWS:
            slack |= tight_at < min(np.sort(tight_at)[-_LEAN_ROWS], self._solves - 1)
        if slack.sum() > len(slack) // 4:
            self._lp.delete_rows(self._own_rows + np.flatnonzero(slack))
            self._loaded = self._loaded[~slack]

    def _shrink_pool(self) -> None:
        """Keep the loaded cuts, those that have lately been tight, and all that bound no auxiliary variable."""
        keep = (self._cuts[:, self._variables : -1] > 0).sum(axis=1) == 0
        keep[np.lexsort((-self._numbers, -self._tight_at))[: _POOL_LIMIT // 2]] = keep[self._loaded] = True
        self._loaded = (keep.cumsum() - 1)[self._loaded]
        self._cuts, self._rows = self._cuts[keep], self._rows[keep]
        self._tight_at, self._numbers = self._tight_at[keep], self._numbers[keep]

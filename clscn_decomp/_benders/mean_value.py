"""The mean-value LP: one recourse at typical parameters, with the first stage free as well.

The master learns a large recourse slowly, since each cut tells it about one first stage. This LP's duals give at once
the best cut for a whole node. Its own cost is only a guide: no bound rests on it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from .._arrays import Floats, Ints, totals
from .._cancellation import Cancellation
from .._solver import Settings
from .._stochastic.program import NONE, FirstStage, Structure
from .decomposition import MeanValueSolution, MeanValueTask
from .master import Cut, Integers
from .subproblem import Duals, Subproblem

LARGE = 5000  # columns; on a smaller recourse the master learns quickly enough
_LONG_SOLVES: Settings = {"simplex_dual_edge_weight_strategy": 2}  # steepest edge, whose weights then pay
_MOST_LINKS = 1.0  # for each row; more would slow the LP by more than they gain
_LINK_VIOLATION = 0.05
_FEW_LINKS = 0.002  # of all; so few broken ones are not worth another solve


def worth_a_mean_value_search(structure: Structure) -> bool:
    """The LP has few links, so each free variable that opens a gate must be in some row of the recourse too."""
    first, root = structure.first, Integers.of(structure).root
    free = (root.lower < root.upper)[: len(first)] & (abs(first.gates).sum(axis=0) > 0)
    tied = abs(structure.recourse.linear.first).sum(axis=0) > 0
    return len(structure.recourse) >= LARGE and bool(free.any() and tied[free].all())


def core_near(first: FirstStage, solution: MeanValueSolution) -> Floats:
    """With a little room to spare, which is a good place to cut around."""
    return 0.9 * solution.integers[: len(first)] + 0.1 * first.core


class MeanValueLp:
    """A gate shows in it as a *link*: one row for the columns with random bounds that share their two gates.

    A link is added once a solution breaks it. It uses the `random_bounds` if the cuts will.
    """

    def __init__(self, structure: Structure, cancellation: Cancellation, settings: Settings, *, random_bounds: bool):
        self._integers, settings = Integers.of(structure), {**_LONG_SOLVES, **settings}
        self._lp = Subproblem(structure, cancellation, settings, binaries=False, extra=structure.first.program)
        self._counts = self._append(self._on_first_stage(self._integers.counts))
        self._rows: dict[bytes, int] = {}  # the tasks' rows, by their coefficients
        self._random_bounds = random_bounds
        self._links: sparse.csr_array | None = None  # those not added yet; each is at most 0, and scaled to about 1

    def solve(self, task: MeanValueTask, parameters: Floats) -> tuple[MeanValueSolution, Duals | None]:
        sub, bounds, width = self._lp, task.bounds, self._integers.counts.shape[1]
        sub.lp.set_row_bounds(self._counts, bounds.lower[width:], bounds.upper[width:])
        self._set_rows(task.rows)
        fixing = sub.given(sub.at(bounds.upper[:width], elastic=True), parameters)
        fixing.lower[sub.y] = bounds.lower[:width]
        while (cost := sub.solve(fixing, cutoff=task.cutoff)) < task.cutoff and self._add_links(parameters):
            pass
        if cost == math.inf:
            return MeanValueSolution(bounds, cost, bounds.lower), None
        y = sub.lp.values()[sub.y].clip(0, 1)
        duals = sub.duals(replace(fixing, gates=sub.at(y).gates), cost) if task.with_cuts else None
        return MeanValueSolution(bounds, cost, self._integers.of_first(y), cut_off=cost >= task.cutoff), duals

    def _add_links(self, parameters: Floats) -> bool:
        if self._links is None:
            self._links = self._all_links(parameters)
        broken = self._links @ self._lp.lp.values() > _LINK_VIOLATION
        if broken.sum() <= _FEW_LINKS * len(broken):
            return False
        rows, self._links = self._append(self._links[broken]), self._links[~broken]
        self._lp.lp.set_row_bounds(rows, np.full(len(rows), -np.inf), np.zeros(len(rows)))
        return True

    def _all_links(self, parameters: Floats) -> sparse.csr_array:
        sub, first, recourse = self._lp, self._lp.structure.first, self._lp.structure.recourse
        upper = np.minimum(sub.limits, recourse.random_bounds(parameters) if self._random_bounds else np.inf)
        doubtful = first.opening(self._integers.root.lower[: len(first)])[recourse.gates] < 1
        columns = np.flatnonzero((recourse.bound_parameter != NONE) & (upper > 0) & doubtful.any(axis=1))
        pairs, member, link = np.unique(recourse.gates[columns] @ [len(first.always_open), 1], True, True)
        if len(pairs) > _MOST_LINKS * len(recourse.linear):
            return sparse.csr_array((0, sub.xi.stop))
        gate = np.where(doubtful[columns, 0], *recourse.gates[columns].T)[member]
        most = totals(link, upper[columns], len(pairs))
        sums = sparse.csr_array((1 / most[link], (link, columns)), (len(pairs), sub.xi.stop))
        return sums - sub.on_first_stage(first.gates[gate], sub.xi.stop)

    def _set_rows(self, rows: Sequence[Cut]) -> None:
        """Add those that are new. Those of earlier tasks that are not among them are set free."""
        if new := {row.first.tobytes(): row.first for row in rows if row.first.tobytes() not in self._rows}:
            places = self._append(self._on_first_stage(np.array(list(new.values()))))
            self._rows.update(zip(new, places.tolist(), strict=True))
        least = dict.fromkeys(self._rows, -np.inf)
        for row in rows:
            least[row.first.tobytes()] = max(least[row.first.tobytes()], row.least)
        places = np.array(list(self._rows.values()), dtype=np.intp)
        self._lp.lp.set_row_bounds(places, np.array(list(least.values())), np.full(len(least), np.inf))

    def _on_first_stage(self, rows: Floats) -> sparse.csr_array:
        return self._lp.on_first_stage(sparse.csr_array(rows), self._lp.xi.stop)

    def _append(self, rows: sparse.csr_array) -> Ints:
        self._lp.lp.append_rows(rows)
        return np.arange(len(self._lp.lp.rows_loaded))[len(self._lp.lp.rows_loaded) - rows.shape[0] :]

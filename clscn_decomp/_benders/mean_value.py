"""A head start on a large problem, from the mean-value LP: one recourse at typical parameters, with y free as well.

The master learns a large recourse slowly, since each cut tells it about one first stage. This LP's duals give at once
the best cut for a whole node. Its own cost is only a guide: no bound rests on it.

Much of the root's gap comes from a fractional number of 1s in a class, so those counts are branched on first. A dive
and fix-and-optimise find a good first stage.
"""

import heapq
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._arrays import Bools, Floats
from .._cancellation import Cancellation
from .._monitor import cutoff_for
from .._solver import Settings
from .._stochastic.program import FirstStage, Structure
from .._tolerances import INTEGRALITY
from .decomposition import Decomposition, MeanValueSolution
from .master import Cut, Integers, Master, NodeBounds, fractional
from .subproblem import Duals, Subproblem

LARGE = 5000  # columns; on a smaller recourse the master learns quickly enough
_LONG_SOLVES: Settings = {"simplex_dual_edge_weight_strategy": 2}  # steepest edge, whose weights then pay
_GAP_SHARE = 0.8  # of the gap that this search may leave; the rest is for what it cannot see
_TOO_LOOSE = 0.1  # with a dive this far above the root, the rows do little to tie x to y
_BRANCHES = 16, 50  # on counts, and then on anything
_BRANCHES_PER_NEIGHBOURHOOD = 8
_PASSES = 2
_FIXED_AT_ONCE = 1 / 3  # of the 1s that a neighbourhood still lacks
_ATTEMPTS = 4  # at a first stage that the subproblems do not rule out


def worth_a_mean_value_search(structure: Structure) -> bool:
    """The LP has no gates, so each free variable that opens one must be in some row of the recourse too."""
    first, root = structure.first, Integers.of(structure).root
    free = (root.lower < root.upper)[: len(first)] & (abs(first.gates).sum(axis=0) > 0)
    tied = abs(structure.recourse.linear.first).sum(axis=0) > 0
    return len(structure.recourse) >= LARGE and bool(free.any() and tied[free].all())


def core_near(first: FirstStage, solution: MeanValueSolution) -> Floats:
    """With a little room to spare, which is a good place to cut around."""
    return 0.9 * solution.integers[: len(first)] + 0.1 * first.core


@dataclass(frozen=True, eq=False)
class MeanValueTask:
    bounds: NodeBounds
    parameters: Floats
    rows: Sequence[Cut]  # on the first stage alone
    with_duals: bool
    tolerance: float = 0.0


class MeanValueLp:
    def __init__(self, structure: Structure, cancellation: Cancellation, settings: Settings) -> None:
        self._integers, settings = Integers.of(structure), {**_LONG_SOLVES, **settings}
        self._lp = Subproblem(structure, cancellation, settings, binaries=False, extra=structure.first.program)
        self._first_row = len(self._lp.lp.rows_loaded)
        self._add_rows(self._integers.counts)
        self._places: dict[bytes, int] = {}  # of the tasks' rows, among themselves

    def solve(self, task: MeanValueTask) -> tuple[MeanValueSolution, Duals | None]:
        sub, bounds, count = self._lp, task.bounds, self._integers.counts.shape[1]
        least = self._sides(task.rows)
        lower, upper = np.r_[bounds.lower[count:], least], np.r_[bounds.upper[count:], np.full(len(least), np.inf)]
        sub.lp.set_row_bounds(self._first_row + np.arange(len(lower)), lower, upper)
        fixing = sub.given(sub.at(bounds.upper[:count], elastic=True), task.parameters)
        fixing.lower[sub.y] = bounds.lower[:count]
        if (cost := sub.solve(fixing)) == math.inf:
            return MeanValueSolution(bounds, cost, bounds.lower), None
        found = MeanValueSolution(bounds, cost, self._integers.of_first(sub.lp.values()[sub.y].clip(0, 1)))
        return found, sub.duals(fixing, cost) if task.with_duals else None

    def _sides(self, rows: Sequence[Cut]) -> Floats:
        """Load the rows that are new. Those of earlier tasks that are not among them are set free."""
        for row in rows:
            if row.first.tobytes() not in self._places:
                self._places[row.first.tobytes()] = len(self._places)
                self._add_rows(row.first[None])
        least = np.full(len(self._places), -np.inf)
        np.maximum.at(least, [self._places[row.first.tobytes()] for row in rows], [row.least for row in rows])
        return least

    def _add_rows(self, on_first: Floats) -> None:
        self._lp.lp.append_rows(self._lp.on_first_stage(sparse.csr_array(on_first), self._lp.xi.stop))


class MeanValueSearch:
    def __init__(self, subproblems: Decomposition[Any], master: Master, try_first: Callable[[Bools], None]) -> None:
        self._subproblems, self._master, self._monitor, self._try = subproblems, master, subproblems.monitor, try_first
        self._integers, first = master.integers, subproblems.program.structure.first
        counts, cost = self._integers.counts, np.abs(first.cost)
        self._variables = np.arange(len(master.root.lower)) < len(first)
        self._gating = np.r_[abs(first.gates).sum(axis=0) > 0, np.zeros(len(counts), dtype=bool)]
        self._neighbourhoods: Bools = np.c_[first.neighbourhoods, first.neighbourhoods @ counts.T > 0]
        self._price = np.r_[cost, counts @ cost / counts.sum(axis=1)].clip(min=1e-9 * (1 + cost.max()))
        self._gains, self._trials = np.zeros((2, 2, len(self._price)))  # [down or up, integer], in shares of the price
        self._open = self._solve([master.root])  # cheapest first; they cover all first stages
        self._proved: dict[MeanValueSolution, float] = {}  # the master's bound at each

    def run(self, make_solution: Callable[[], None]) -> list[NodeBounds] | None:
        """Nodes that cover all first stages, each with a cut in the master. None if this LP is of no use here.

        `make_solution` is called once the best first stage has been tried.
        """
        best = self._dive()
        if best is None or self._open[0].cost < cutoff_for(best.cost, _TOO_LOOSE):
            return None
        best = self._tried(best)
        self._branch_and_cut(best, _BRANCHES[0], self._integers.totals)
        for _ in range(_ATTEMPTS):
            improved = self._fix_and_optimise(best)
            best = min(best, tried := self._tried(improved))
            if tried is improved:
                break
        make_solution()
        self._branch_and_cut(best, _BRANCHES[1], True)
        return [solution.bounds for solution in self._open]

    def _tried(self, solution: MeanValueSolution) -> MeanValueSolution:
        """Evaluate its first stage. If that rules it out, try a repaired one in its place."""
        self._try(first := solution.integers[self._variables] > 0.5)
        if all(row.first @ first >= row.least - INTEGRALITY for row in self._master.feasibility_cuts()):
            return solution
        if (repaired := self._subproblems.repair(first)) is None:
            return solution
        self._try(repaired)
        (found,) = self._solve([NodeBounds(*[self._integers.of_first(repaired)] * 2)])
        return found if found.cost < math.inf else solution

    def _near_enough(self, best: MeanValueSolution) -> bool:
        return self._open[0].cost >= cutoff_for(best.cost, _GAP_SHARE * self._monitor.options.gap)

    def _branch_and_cut(self, best: MeanValueSolution, times: int, among: Bools | bool) -> None:
        for _ in range(times):
            if self._near_enough(best) or not len(fractional(self._open[0].integers, among)):
                break
            halves = self._branch(self._open[0], with_cuts=True)
            for half in halves:
                solution = self._master.solve(half.bounds)
                self._proved[half] = math.inf if solution is None else solution.bound
            self._open = sorted(self._open[1:] + halves)
            self._monitor.update_bound(min(self._proved[solution] for solution in self._open))

    def _dive(self) -> MeanValueSolution | None:
        """From the best node. A class gets more 1s than its LP asks for only if it must."""
        bounds = self._open[0].bounds
        (found,) = self._solve([bounds])
        while found.cost < math.inf and len(between := fractional(found.integers, self._variables)):
            values = found.integers
            between = between[self._gating[between]] if self._gating[between].any() else between
            lower = np.where(self._gating & (values > 1 - INTEGRALITY), 1, bounds.lower)
            for members in self._neighbourhoods:
                own = between[members[between]]
                lower[
                    own[np.argsort(-values[own], kind="stable")[: max(1, int(_FIXED_AT_ONCE * values[own].sum()))]]
                ] = 1
            upper = np.where(self._integers.totals, np.ceil(values - INTEGRALITY), bounds.upper)
            if (found := self._solve([NodeBounds(lower, upper)])[0]).cost < math.inf:
                bounds = NodeBounds(lower, bounds.upper)
            else:
                column = between[values[between].argmax()]
                found = min(self._solve([bounds.split(column, values[column], up) for up in (False, True)]))
                bounds = found.bounds
        return found if found.cost < math.inf else None

    def _fix_and_optimise(self, best: MeanValueSolution) -> MeanValueSolution:
        root, unchanged = self._master.root, 0
        neighbourhoods = [members for members in self._neighbourhoods if (root.lower < root.upper)[members].any()]
        for members in neighbourhoods * _PASSES:
            if unchanged == len(neighbourhoods) or self._near_enough(best):
                break
            better = self._optimise(members, best)
            best, unchanged = better, unchanged + 1 if better is best else 1
        return best

    def _optimise(self, members: Bools, best: MeanValueSolution) -> MeanValueSolution:
        """A short branch and bound on one neighbourhood, with the rest as it is."""
        root, fixed, branches = self._master.root, best.integers.round(), 0
        (node,) = self._solve([NodeBounds(np.where(members, root.lower, fixed), np.where(members, root.upper, fixed))])
        waiting: list[MeanValueSolution] = []
        while True:
            cutoff = cutoff_for(best.cost, self._monitor.options.gap / 50)
            if node.cost < cutoff and not len(fractional(node.integers, members)):
                best = node
            elif node.cost < cutoff and branches < _BRANCHES_PER_NEIGHBOURHOOD:
                branches += 1
                node, other = sorted(self._branch(node))
                heapq.heappush(waiting, other)
                continue
            if not waiting:
                return best
            node = heapq.heappop(waiting)

    def _branch(self, node: MeanValueSolution, with_cuts: bool = False) -> list[MeanValueSolution]:
        """On a count if one is fractional, and there where both halves are expected to gain most."""
        between = fractional(node.integers, self._integers.totals)
        between = between if len(between) else fractional(node.integers)
        part = node.integers[between] % 1
        moved = np.array([part, 1 - part]) * self._price[between]
        trials, usual = self._trials[:, between], self._gains.sum() / max(1, self._trials.sum()) or 1.0
        expected = moved * np.where(trials > 0, self._gains[:, between] / trials.clip(min=1), usual)
        column = between[chosen := int(expected.prod(axis=0).argmax())]
        halves = self._solve([node.bounds.split(column, node.integers[column], up) for up in (False, True)], with_cuts)
        if with_cuts:
            self._gains[:, column] += ([half.cost - node.cost for half in halves] / moved[:, chosen]).clip(1e-3, 1)
            self._trials[:, column] += 1
        return halves

    def _solve(self, nodes: Sequence[NodeBounds], with_cuts: bool = False) -> list[MeanValueSolution]:
        found = self._subproblems.mean_value(nodes, self._master.feasibility_cuts(), with_cuts)
        self._subproblems.add_cuts(self._master, [cut for solution in found for cut in solution.cuts])
        return found

"""The subproblem with its binaries: rounding, then branch and bound, then a MIP for the solver.

Few binaries ever matter, so one is loaded with its rows only once a solution breaks them.
"""

import heapq
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from .._arrays import Bools, Floats, Ints
from .._cancellation import Cancellation
from .._errors import SolverError
from .._solver import NO_HEURISTICS, MipResult, Settings, solve_mip
from .._stochastic.extensive import ExtensiveForm
from .._stochastic.program import NONE, Structure
from .._tolerances import ROW_TOLERANCE
from .subproblem import Fixing, Subproblem

_ALL_BINARIES_BELOW = 150  # so few are cheaper for a MIP to carry than to find by solving again

Assignment = Mapping[int, float]  # of some binaries


@dataclass(frozen=True, eq=False)
class Solved:
    bound: float  # on the recourse cost; inf if it is infeasible
    cost: float = math.inf
    values: Floats | None = None  # x


@dataclass(frozen=True, eq=False)
class _Node:
    cost: float
    fixed: Assignment
    values: Floats | None = None  # kept only where no binary is broken
    broken: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))
    fill: Floats = field(default_factory=lambda: np.zeros(0))  # how near each broken binary is to being 1
    substituted: "_Node | None" = None  # a solution that gets round the broken binaries by other columns

    def __lt__(self, other: "_Node") -> bool:
        return self.cost < other.cost


class IntegerRecourse:
    def __init__(self, structure: Structure, cancellation: Cancellation, settings: Settings) -> None:
        self.subproblem = Subproblem(structure, cancellation, settings, binaries=True)
        self._recourse, self._rows, self._cancellation = structure.recourse, structure.recourse.mixed, cancellation
        self._entries, count = self._rows.binary.tocoo(), self._recourse.binaries
        self._governs = abs(self._rows.binary).T @ abs(self._rows.continuous)  # [binary, column]
        # Binaries that share a row, such as the origins of a single-source market, are loaded together.
        self._family, first = np.arange(count), np.full(len(self._rows), count)
        np.minimum.at(first, self._entries.row, self._entries.col)
        np.minimum.at(self._family, self._entries.col, first[self._entries.row])
        self._loaded = np.zeros(count, dtype=bool)
        self._solves = 0
        self._last: Assignment = {}  # the binaries that the last solution had to set

    def solve(
        self, fixing: Fixing, tolerance: float, solves: int, cutoff: float = math.inf, start: Assignment | None = None
    ) -> Solved:
        """Round, then branch until the cost is within `tolerance` of the bound or `solves` LPs are spent.

        Solutions that cost `cutoff` or more are not sought. `start` sets the binaries that rounding begins from.
        """
        fixing, self._last = self._tightened(fixing), {}
        root = self._node(fixing, {})
        if root.cost >= cutoff or root.values is not None:
            return Solved(root.cost, math.inf if root.values is None else root.cost, root.values)
        best = self._round(
            fixing, self._node(fixing, start) if start else root, cutoff, min(cutoff, root.cost + tolerance)
        )
        waiting, last = [root], self._solves + solves
        while waiting[0].cost < min(best.cost - tolerance, cutoff) and self._solves < last:
            node = heapq.heappop(waiting)
            while node.values is None and node.cost < min(best.cost - tolerance, cutoff):
                binary = int(node.broken[np.abs(node.fill - 0.5).argmin()])
                node, other = sorted(self._node(fixing, {**node.fixed, binary: value}) for value in (0.0, 1.0))
                heapq.heappush(waiting, other)
            heapq.heappush(waiting, node)
            if node.values is not None:
                best = min(best, node)
        self._last = best.fixed
        return Solved(min(waiting[0].cost, best.cost), best.cost, best.values)

    def like_the_last(self, fixing: Fixing, cutoff: float) -> Solved:
        """A quick solution below `cutoff`, from the loaded columns and the last binaries. It proves nothing."""
        fixing = self._tightened(fixing)
        start = self._repaired(fixing, dict(self._last), list(self._last), priced=False)
        if (found := self._round(fixing, start, cutoff, cutoff, priced=False)).cost >= cutoff:
            return Solved(-math.inf)
        self._last = found.fixed
        return Solved(-math.inf, found.cost, found.values)

    def solve_as_mip(
        self,
        fixing: Fixing,
        settings: Settings,
        cutoff: Callable[[], float],
        on_bound: Callable[[float], object],
        on_solution: Callable[[ExtensiveForm, Floats, Assignment], object],
        parameters: tuple[Floats, Floats] | None = None,
        extend: Callable[[ExtensiveForm], object] = lambda _: None,
    ) -> bool:
        """Hand the solver a MIP with the binaries loaded so far, again and again until its solutions break no other.

        Its costs include the first stage's. `parameters` lets them vary between two ends, for the rows that `extend`
        adds. Returns whether the search ran to its end, and not to a limit in the settings.
        """
        sub, fixing = self.subproblem, fixing if parameters else self._tightened(fixing)
        upper, cost = fixing.upper[sub.x], sub.structure.cost_of(fixing.cost_class)
        low, high = parameters or (fixing.lower[sub.xi], fixing.upper[sub.xi])
        usable = self._with_family(self._governs @ (upper > 0) > 0)
        chosen = usable if usable.sum() < _ALL_BINARIES_BELOW else usable & self._loaded
        settings = {**NO_HEURISTICS, "dual_feasibility_tolerance": sub.lp.tolerance, **settings}
        while True:
            form = ExtensiveForm(sub.structure, fixed=fixing.lower[sub.y])
            form.add_recourse(low, high, cost, upper, chosen)
            extend(form)
            broken, seen = np.zeros(len(chosen), dtype=bool), [np.zeros(0)]

            def progress(
                result: MipResult, form: ExtensiveForm = form, broken: Bools = broken, seen: list[Floats] = seen
            ) -> bool:
                on_bound(result.bound)
                if (values := result.values) is not None and values is not seen[0]:
                    seen[0], copy = values, form.copies[0]
                    own = np.flatnonzero(copy.binaries != NONE)
                    assignment = dict(zip(own.tolist(), values[copy.binaries[own]].round().tolist(), strict=True))
                    broken[
                        self._broken(sub.given(fixing, form.rhs_values(values)), copy.values(values), assignment)[0]
                    ] = True
                    on_solution(form, values, assignment)
                return result.bound >= cutoff()

            result = solve_mip(form.program(), self._cancellation, settings, cutoff=cutoff(), on_progress=progress)
            if result.bound >= cutoff() or not result.finished or not (broken & ~chosen).any():
                return result.finished or result.bound >= cutoff()
            chosen = chosen | self._with_family(broken) | (usable & self._loaded)

    def _tightened(self, fixing: Fixing) -> Fixing:
        thresholds = self._recourse.thresholds
        return self._without(fixing, thresholds.shut(fixing.upper[self.subproblem.xi])) if thresholds else fixing

    @staticmethod
    def _without(fixing: Fixing, columns: Ints) -> Fixing:
        upper = fixing.upper.copy()
        upper[columns] = 0
        return replace(fixing, upper=upper)

    def _with_family(self, binaries: Bools) -> Bools:
        return np.isin(self._family, self._family[binaries])

    def _broken(self, fixing: Fixing, x: Floats, fixed: Assignment) -> tuple[Bools, Floats, Bools]:
        """Set each free binary to 1 only where x needs that. Returns those in rows that still fail, and how near each
        comes to 1. Last come the rows that fail though all their binaries are fixed.
        """
        rows, entries, sub, count = self._rows, self._entries, self.subproblem, len(self._family)
        activity, size = rows.continuous @ x, np.abs(entries.data)
        if rows.first.nnz or rows.random.nnz:
            activity += rows.first @ fixing.lower[sub.y] + rows.random @ fixing.lower[sub.xi]
        wanting = np.where(entries.data < 0, (activity - rows.upper)[entries.row], (rows.lower - activity)[entries.row])
        u, free = np.bincount(entries.col[wanting > ROW_TOLERANCE], minlength=count) > 0, np.ones(count, dtype=bool)
        u[list(fixed)], free[list(fixed)] = list(fixed.values()), False
        activity += rows.binary @ u
        failing = (excess := np.maximum(activity - rows.upper, rows.lower - activity)) > ROW_TOLERANCE
        fill, blamed = np.zeros(count), np.zeros(len(entries.row), dtype=bool)
        if failing.any():
            for suspects in (u & free, free):  # those set to 1 if a row has any, and else all that are free
                more = failing[entries.row] & suspects[entries.col]
                blamed, failing[entries.row[more]] = blamed | more, False
            np.maximum.at(fill, entries.col, (wanting / size).clip(0, 1))
            np.maximum.at(fill, entries.col[blamed], ((1 - excess[entries.row] / size) * u[entries.col])[blamed])
        return np.bincount(entries.col[blamed], minlength=count) > 0, fill, failing

    def _round(self, fixing: Fixing, node: _Node, cutoff: float, enough: float, priced: bool = True) -> _Node:
        """Set all broken binaries to their nearer side, until none is left or a solution costs less than `enough`."""
        best = _Node(math.inf, {})
        while node.values is None and node.cost < min(cutoff, best.cost):
            if (best := min(best, node.substituted or best)).cost < enough:
                break
            order = np.argsort(np.abs(node.fill - 0.5), kind="stable")
            choices = dict(zip(node.broken[order].tolist(), node.fill[order].round().tolist(), strict=True))
            node = self._repaired(fixing, {**node.fixed, **choices}, list(choices), priced)
        return best if node.values is None else min(best, node)

    def _repaired(self, fixing: Fixing, fixed: dict[int, float], doubtful: list[int], priced: bool) -> _Node:
        """While the choices are infeasible, reverse those that the ray blames: the most doubtful third of them."""
        lp = self.subproblem.lp
        while (node := self._node(fixing, fixed, priced)).cost == math.inf and lp.multipliers is not None:
            blame = lp.reduced[self.subproblem.u]
            culprits = [binary for binary in doubtful if blame[binary] * (fixed[binary] - 0.5) > 1e-9]
            if not culprits:
                break
            for binary in culprits[: 1 + len(culprits) // 3]:
                fixed[binary] = 1 - fixed[binary]
                doubtful.remove(binary)
        return node

    def _node(self, fixing: Fixing, fixed: Assignment, priced: bool = True) -> _Node:
        sub, own = self.subproblem, fixing
        if fixed:
            chosen, own = np.array(list(fixed)), replace(fixing, lower=fixing.lower.copy(), upper=fixing.upper.copy())
            own.lower[sub.u][chosen] = own.upper[sub.u][chosen] = list(fixed.values())
            if not self._loaded[chosen].all():
                self._loaded |= self._with_family(own.lower[sub.u] == own.upper[sub.u])
                rows = np.unique(self._entries.row[self._loaded[self._entries.col]])
                sub.lp.load_rows(len(self._recourse.linear) + rows)
        self._solves += 1
        if (cost := sub.solve(own, priced=priced)) == math.inf:
            return _Node(cost, fixed)
        x = sub.lp.values()[sub.x]
        if not len(self._family):
            return _Node(cost, fixed, x)
        broken, fill, leaking = self._broken(fixing, x, fixed)
        if leaking.any() and len(columns := self._leaked(fixing, x, leaking)):
            return self._node(self._without(fixing, columns), fixed, priced)
        if not broken.any():
            return _Node(cost, fixed, x)
        return _Node(
            cost, fixed, None, np.flatnonzero(broken), fill[broken], self._substituted(fixing, cost, fixed, x, broken)
        )

    def _leaked(self, fixing: Fixing, x: Floats, rows: Bools) -> Ints:
        """A binary that is 0 may be 1e-7 to the LP, which lets flow through a large M. So bound that flow itself."""
        rows = rows & (self._rows.upper == 0) & (self._rows.binary @ np.ones(len(self._family)) < 0)
        rows &= self._rows.binary @ self.subproblem.lp.values()[self.subproblem.u].round() == 0
        columns = np.unique(self._rows.continuous[rows].indices)
        if len(columns) and not fixing.upper[columns].any():
            raise SolverError(
                "HiGHS gives a value to a column that is fixed at 0. Very large or small numbers can cause this."
            )
        return columns

    def _substituted(self, fixing: Fixing, cost: float, fixed: Assignment, x: Floats, broken: Bools) -> _Node | None:
        """Without an LP: what the broken binaries govern moves to its substitutes, if every row then holds."""
        recourse, sub = self._recourse, self.subproblem
        moving = np.flatnonzero((broken @ self._governs > 0) & (x > 0))
        if (recourse.substitute[moving] == NONE).any():
            return None
        moved, rows = x.copy(), recourse.linear
        np.add.at(moved, recourse.substitute[moving], x[moving])
        moved[moving] = 0
        activity = rows.continuous @ moved + rows.first @ fixing.lower[sub.y] + rows.random @ fixing.lower[sub.xi]
        if np.maximum(activity - rows.upper, rows.lower - activity).max() > ROW_TOLERANCE:
            return None
        if self._broken(fixing, moved, {})[0].any():
            return None
        return _Node(cost + float(sub.lp.program.cost[sub.x] @ (moved - x)), fixed, moved)

"""The subproblem with its binaries and integer columns: rounding, then branch and bound, then a MIP for the solver.

Few indicator binaries ever matter, so a row that has one is loaded only once it binds. Most never are: a binary that is
fixed at 0 acts through the bounds of the columns that it shuts, and one that is fixed at 1 fixes its rivals at 0.
Integer columns are part of the LP from the start. They are rounded once, and otherwise left to the MIP solver.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.tolerances import INTEGRALITY, ROW_TOLERANCE
from clscn_decomp._engine.extensive import ExtensiveForm
from clscn_decomp._engine.program import NONE, Recourse, Structure
from clscn_decomp._engine.solver import NO_HEURISTICS, MipResult, Settings, solve_scaled
from clscn_decomp._engine.strategy import PLAIN, Strategy
from clscn_decomp._engine.tree import Node, Tree, at_most
from clscn_decomp._runtime.cancellation import Cancellation

from .choices import ChoiceSearch
from .subproblem import Fixing, Subproblem

# The LPs to spend on branching at each level of effort. Where a few do not settle it, the MIP solver is quicker.
BINARY_SOLVES = 0, 24
_CHOICE_ROUNDS = 12  # of the tabu search, each with an LP that may show it a further capacity
_STEPS_PER_SPLIT = 3, 18  # steps of that search for each choice that the LP splits: in a first try, and in a second
_ALL_BINARIES_BELOW = 150  # with fewer, it is cheaper to give a MIP all binaries than to find those that matter

Assignment = Mapping[int, float]  # of some binaries


def efforts_before_the_mip(recourse: Recourse) -> int:
    """The levels of effort before the MIP solver takes over. Branching in Python pays only on indicator binaries."""
    return 1 if recourse.whole.any() else len(BINARY_SOLVES)


def typical_size(parameters: Floats) -> float:
    return float(np.median(np.abs(parameters[parameters != 0]))) if parameters.any() else 0.0


class Start(NamedTuple):
    """A MIP's solution, which is exact only to its tolerances. Its choices are kept, and an LP finds the rest anew."""

    binaries: Assignment
    x: Floats


@dataclass(frozen=True, eq=False)
class Solved:
    bound: float  # on the recourse cost; inf if it is infeasible
    cost: float = math.inf
    values: Floats | None = None  # x


@dataclass(frozen=True, eq=False)
class _Assigned:
    """The LP with some binaries fixed. A free binary is *broken* if neither of its values suits the LP's solution."""

    cost: float
    fixed: Assignment
    values: Floats | None = None  # kept only where no binary is broken
    broken: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))
    fill: Floats = field(default_factory=lambda: np.zeros(0))  # how near each broken binary is to being 1
    substituted: "_Assigned | None" = None  # a solution that gets round the broken binaries by other columns

    def __lt__(self, other: "_Assigned") -> bool:
        return self.cost < other.cost


class IntegerRecourse:
    def __init__(
        self, structure: Structure, cancellation: Cancellation, settings: Settings, strategy: Strategy = PLAIN
    ) -> None:
        self.subproblem = Subproblem(structure, cancellation, settings, binaries=True, strategy=strategy)
        self._whole = np.flatnonzero(structure.recourse.whole)
        self._recourse, self._rows, self._cancellation = structure.recourse, structure.recourse.mixed, cancellation
        self._entries, count = self._rows.binary.tocoo(), self._recourse.binaries
        rows, signs = self._rows, self._rows.binary.sign()
        plain = (np.diff(rows.first.indptr) + np.diff(rows.random.indptr) == 0) & np.isinf(rows.lower)
        # Rows of the forms  a · x ≤ M u  with a ≥ 0,  and  Σ u ≤ 1.
        shutting = plain & (rows.upper == 0) & (np.diff(signs.indptr) == 1) & (signs.sum(axis=1) < 0)
        shutting &= rows.continuous.minimum(0).sum(axis=1) == 0
        packing = plain & (rows.upper == 1) & (np.diff(rows.continuous.indptr) == 0)
        packing &= (rows.binary == 1).sum(axis=1) == np.diff(signs.indptr)
        self._governed = sparse.csr_array(abs(rows.continuous).T @ abs(signs))  # [column, binary]
        self._shut = sparse.csr_array(rows.continuous[shutting].T @ -signs[shutting])  # [column, binary]
        self._choice = np.arange(count)  # rivals, such as the origins of a single-source market, share a number
        members = signs[packing].tocoo()
        self._choice[members.col] = count + members.row
        self._has_rivals = np.bincount(self._choice, minlength=count)[self._choice] > 1
        self._binding = ~(shutting | packing)[self._entries.row]  # [entry]: in a row that is needed once u is 1
        self._choices = ChoiceSearch(self.subproblem, self._shut, self._choice, self._has_rivals, cancellation)
        self._mattered = np.zeros(count, dtype=bool)  # the binaries that have ever had to be fixed
        self._last: Assignment = {}  # the binaries that the last solution had to set

    def solve(
        self, fixing: Fixing, tolerance: float, solves: int, cutoff: float = math.inf, start: Start | None = None
    ) -> Solved:
        """Round, then branch until the cost is within `tolerance` of the bound or `solves` LPs are spent.

        Solutions that cost `cutoff` or more are not sought. With a `start`, the bound holds only for its choices.
        """
        fixing = self._tightened(self._pinned(fixing, start.x) if start else fixing)
        solved = self._with_binaries(fixing, tolerance, solves, cutoff, start.binaries if start else {})
        if solved.values is None or self._is_whole(solved.values):
            return solved
        rounded = self._with_binaries(self._pinned(fixing, solved.values), tolerance, 0, cutoff, self._last)
        return replace(rounded, bound=solved.bound)

    def like_the_last(self, fixing: Fixing, cutoff: float) -> Solved:
        """A quick solution below `cutoff`, from the loaded columns and the last binaries. It proves nothing."""
        fixing = self._tightened(fixing)
        start = self._repaired(fixing, dict(self._last), list(self._last), priced=False)
        found = self._round(fixing, start, cutoff, cutoff, priced=False)
        if found.cost >= cutoff or found.values is None or not self._is_whole(found.values):
            return Solved(-math.inf)
        self._last = found.fixed
        return Solved(-math.inf, found.cost, found.values)

    def solve_as_mip(
        self,
        fixing: Fixing,
        settings: Settings,
        best: Callable[[], float],
        gap: float,
        on_bound: Callable[[float], object],
        on_solution: Callable[[ExtensiveForm, Floats, Start], object],
        parameters: tuple[Floats, Floats] | None = None,
        extend: Callable[[ExtensiveForm], object] = lambda _: None,
    ) -> bool:
        """Solve a MIP with only the binaries that have mattered. Add any that its solutions break, and repeat.

        It ends once its bound is within `gap` of the `best` cost known. `parameters` lets those vary between two ends,
        for the rows that `extend` adds. Returns whether the search ran to its end, and not to a limit in the settings.
        """
        sub, fixing = self.subproblem, fixing if parameters else self._tightened(fixing)
        upper, cost = fixing.upper[sub.x], sub.structure.cost_of(fixing.cost_class)
        low, high = parameters or (fixing.lower[sub.xi], fixing.upper[sub.xi])
        usable = self._with_rivals(((upper > 0) @ self._governed > 0) | (self._governed.sum(axis=0) == 0))
        chosen = usable if usable.sum() < _ALL_BINARIES_BELOW else usable & self._with_rivals(self._mattered)
        settings = {
            **NO_HEURISTICS,
            **{"dual_feasibility_tolerance": sub.lp.tolerance, "mip_rel_gap": 0.0, "mip_abs_gap": gap, **settings},
        }
        typical = typical_size(high)
        while True:
            form = ExtensiveForm(sub.structure, fixed=fixing.lower[sub.y])
            form.add_recourse(low, high, cost, upper, chosen)
            extend(form)
            broken = np.zeros(len(chosen), dtype=bool)
            seen: list[Floats] = [np.zeros(0)]

            def progress(
                result: MipResult, form: ExtensiveForm = form, broken: Bools = broken, seen: list[Floats] = seen
            ) -> bool:
                on_bound(result.bound)
                if (values := result.values) is not None and values is not seen[0]:
                    seen[0], copy = values, form.copies[0]
                    present = np.flatnonzero(copy.binaries != NONE)
                    binaries = dict(zip(present.tolist(), values[copy.binaries[present]].round().tolist(), strict=True))
                    x = copy.values(values)
                    broken[self._broken(sub.given(fixing, form.rhs_values(values)), x, binaries)[0]] = True
                    on_solution(form, values, Start(binaries, x))
                return result.bound >= best() - gap

            result = solve_scaled(
                form.program(), typical, self._cancellation, settings, cutoff=best() - gap, on_progress=progress
            )
            if (proved := result.bound >= best() - gap) or not result.finished or not (broken & ~chosen).any():
                return result.finished or proved
            chosen = chosen | self._with_rivals(broken | (usable & self._mattered))

    def _with_binaries(self, fixing: Fixing, tolerance: float, solves: int, cutoff: float, start: Assignment) -> Solved:
        """As `solve`, with the integer columns relaxed. Rounding begins from the binaries in `start`."""
        self._last = {}
        root = self._assigned(fixing, {})
        if root.cost >= cutoff or root.values is not None:
            return Solved(root.cost, math.inf if root.values is None else root.cost, root.values)
        best, enough = _Assigned(math.inf, {}), min(cutoff, root.cost + tolerance)
        if not start and len(self._choices) and self._has_rivals[root.broken].any():
            best = self._round(fixing, self._choose(fixing, root, 1 + solves // 8), cutoff, enough)
        if best.values is None or (best.cost > enough and (solves or best.values[self._choices.slacks].any())):
            best = min(best, self._round(fixing, self._assigned(fixing, start) if start else root, cutoff, enough))

        def explore(node: Node[_Assigned]) -> list[Node[_Assigned]]:
            """Branch on the most doubtful binary. Both halves are solved at once, so that the cheaper comes next."""
            nonlocal best
            binary = int(node.region.broken[np.abs(node.region.fill - 0.5).argmin()])
            halves = sorted(self._assigned(fixing, {**node.region.fixed, binary: value}) for value in (0.0, 1.0))
            best = min([best, *(half for half in halves if half.values is not None)])
            return [Node(half.cost, half) for half in halves if half.values is None]

        tree = Tree([Node(root.cost, root)], plunge=1.0)
        tree.search(explore, lambda: min(best.cost - tolerance, cutoff), at_most(solves))
        self._last = best.fixed
        return Solved(min(tree.bound, best.cost), best.cost, best.values)

    def _is_whole(self, x: Floats) -> bool:
        return bool((np.abs(x[self._whole] - x[self._whole].round()) <= INTEGRALITY / 100).all())

    def _pinned(self, fixing: Fixing, x: Floats) -> Fixing:
        """The fixing with the integer columns fixed at the whole numbers nearest to x."""
        if not len(self._whole):
            return fixing
        lower, upper = fixing.lower.copy(), fixing.upper.copy()
        lower[self._whole] = upper[self._whole] = np.minimum(
            x[self._whole].round(), np.floor(upper[self._whole] + INTEGRALITY)
        )
        return replace(fixing, lower=lower, upper=upper)

    def _tightened(self, fixing: Fixing) -> Fixing:
        thresholds = self._recourse.thresholds
        return self._without(fixing, thresholds.shut(fixing.upper[self.subproblem.xi])) if thresholds else fixing

    @staticmethod
    def _without(fixing: Fixing, columns: Ints) -> Fixing:
        upper = fixing.upper.copy()
        upper[columns] = 0
        return replace(fixing, upper=upper)

    def _with_rivals(self, binaries: Bools) -> Bools:
        return np.isin(self._choice, self._choice[binaries])

    def _broken(self, fixing: Fixing, x: Floats, fixed: Assignment) -> tuple[Bools, Floats, Bools]:
        """Test x with each free binary at 1 only where x needs that.

        Returns the binaries in rows that still fail, how near each binary comes to 1, and the rows that fail although
        all their binaries are fixed.
        """
        rows, entries, sub, count = self._rows, self._entries, self.subproblem, len(self._choice)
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
            for suspects in (u & free, free):  # a row blames its free binaries that are at 1, or else all its free ones
                more = failing[entries.row] & suspects[entries.col]
                blamed, failing[entries.row[more]] = blamed | more, False
            np.maximum.at(fill, entries.col, (wanting / size).clip(0, 1))
            np.maximum.at(fill, entries.col[blamed], ((1 - excess[entries.row] / size) * u[entries.col])[blamed])
        broken = np.bincount(entries.col[blamed], minlength=count) > 0
        if (rivals := broken & self._has_rivals).any():  # a rival's fill is its share of what all rivals carry
            carried = np.bincount(entries.col, wanting.clip(min=0), count) * rivals
            fill[rivals] = carried[rivals] / np.bincount(self._choice, carried)[self._choice[rivals]].clip(min=1e-12)
        return broken, fill, failing

    def _choose(self, fixing: Fixing, root: _Assigned, patience: int) -> _Assigned:
        """Make all choices by tabu search. The root must be the LP that was solved last."""
        choices, sub = self._choices, self.subproblem
        choices.learn(fixing, root.cost)
        start, regret = choices.carried(x := sub.lp.values()[sub.x]), choices.regret(fixing)
        splits = len(np.unique(self._choice[root.broken[self._has_rivals[root.broken]]]))
        steps = splits * patience
        for _ in range(_CHOICE_ROUNDS):
            options, fits = choices.search(fixing, start, regret, _STEPS_PER_SPLIT[0] * steps)
            if not fits and not x[choices.slacks].any():  # the LP needs no slack, so a longer search may need none
                options, fits = choices.search(fixing, start, regret, _STEPS_PER_SPLIT[1] * steps)
            fixed, start = dict.fromkeys(options.tolist(), 1.0), np.bincount(options, minlength=len(start)) * 1.0
            sub.lp.load_columns(choices.columns_of(options))
            trial = self._without(fixing, choices.slacks) if fits else fixing
            choices.learn(trial, (node := self._assigned(trial, fixed)).cost)
            if node.cost < math.inf or not fits:
                return node
        return self._assigned(fixing, fixed)

    def _round(self, fixing: Fixing, node: _Assigned, cutoff: float, enough: float, priced: bool = True) -> _Assigned:
        """Fix broken binaries round by round, until none is left or a solution costs less than `enough`.

        Where all have substitutes, the emptier half is set to 0. That is always feasible, and drives the flow together
        into the fuller ones. Otherwise each goes to its nearer side.
        """
        best, first_cost = _Assigned(math.inf, {}), node.cost
        while node.values is None and node.cost < min(cutoff, best.cost):
            before, best = best.cost, min(best, node.substituted or best)
            if best.cost < enough or (node.substituted and before - best.cost < (best.cost - first_cost) / 20):
                break
            fullest = np.argsort(-node.fill, kind="stable")
            picked = fullest[np.unique(self._choice[node.broken[fullest]], return_index=True)[1]]  # one of all rivals
            picked = picked[np.argsort(np.abs(node.fill[picked] - 0.5), kind="stable")]
            values = np.maximum(node.fill[picked].round(), self._has_rivals[node.broken[picked]])
            if node.substituted:
                picked, values = fullest[len(fullest) // 2 :], np.zeros(len(fullest) - len(fullest) // 2)
            choices = dict(zip(node.broken[picked].tolist(), values.tolist(), strict=True))
            node = self._extended(fixing, node.fixed, choices, priced)
        return best if node.values is None else min(best, node)

    def _extended(self, fixing: Fixing, earlier: Assignment, choices: dict[int, float], priced: bool) -> _Assigned:
        """Add these choices, which come most doubtful first, to the earlier ones.

        If no repair makes them feasible, only the surer half is added. With one left, earlier choices may be reversed.
        """
        while (node := self._repaired(fixing, fixed := {**earlier, **choices}, list(choices), priced)).cost == math.inf:
            if not priced:
                break
            if len(choices) == 1:
                return self._repaired(fixing, fixed, [one for one in reversed(fixed) if fixed[one]], priced)
            choices = dict([*choices.items()][len(choices) // 2 :])
        return node

    def _repaired(self, fixing: Fixing, fixed: dict[int, float], doubtful: list[int], priced: bool) -> _Assigned:
        """While the choices are infeasible, reverse the most doubtful third of those that the ray blames."""
        sub, lp = self.subproblem, self.subproblem.lp
        while (node := self._assigned(fixing, fixed, priced)).cost == math.inf and lp.multipliers is not None:
            missed = (
                lp.reduced[sub.x].clip(max=0) * np.nan_to_num(fixing.upper[sub.x], posinf=0)
            ) @ self._shut  # what each binary forgoes by being 0
            by_rivals = np.bincount(self._choice, missed)[self._choice] - missed
            blame = lp.reduced[sub.u] - np.array([-missed, by_rivals])  # [value, binary]
            culprits = [one for one in doubtful if blame[int(fixed[one]), one] * (fixed[one] - 0.5) > 1e-9]
            if not culprits:
                break
            for binary in culprits[: 1 + len(culprits) // 3]:
                fixed[binary] = 1 - fixed[binary]
                doubtful.remove(binary)
        return node

    def _assigned(self, fixing: Fixing, fixed: Assignment, priced: bool = True) -> _Assigned:
        sub, narrowed, first_row = self.subproblem, fixing, len(self._recourse.linear)
        if fixed:
            chosen, narrowed = (
                np.array(list(fixed)),
                replace(fixing, lower=fixing.lower.copy(), upper=fixing.upper.copy()),
            )
            lower, upper = narrowed.lower[sub.u], narrowed.upper[sub.u]
            lower[chosen] = upper[chosen] = list(fixed.values())
            taken = np.bincount(self._choice, lower)
            upper *= taken[self._choice] == lower
            if (upper < lower).any():
                return _Assigned(math.inf, fixed)
            narrowed.upper[sub.x][self._shut @ (1 - upper) != 0] = 0
            self._mattered[chosen] = True
            sub.lp.load_rows(first_row + np.unique(self._entries.row[self._binding & (lower[self._entries.col] > 0)]))
        while True:
            if (cost := sub.solve(narrowed, priced=priced)) == math.inf:
                return _Assigned(cost, fixed)
            x = sub.solution(narrowed)
            if not len(self._choice):
                return _Assigned(cost, fixed, x)
            broken, fill, failing = self._broken(fixing, x, fixed)
            if not (failing & ~sub.lp.rows_loaded[first_row:]).any():
                break
            sub.lp.load_rows(first_row + np.flatnonzero(failing))
        if not broken.any():
            return _Assigned(cost, fixed, x)
        substituted = self._substituted(fixing, cost, fixed, x, broken)
        return _Assigned(cost, fixed, None, np.flatnonzero(broken), fill[broken], substituted)

    def _substituted(
        self, fixing: Fixing, cost: float, fixed: Assignment, x: Floats, broken: Bools
    ) -> _Assigned | None:
        """A solution without another LP: the columns that broken binaries govern pass their values to substitutes."""
        recourse, sub = self._recourse, self.subproblem
        moving = np.flatnonzero((self._governed @ broken > 0) & (x > 0))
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
        return _Assigned(cost + float(sub.lp.program.cost[sub.x] @ (moved - x)), fixed, moved)

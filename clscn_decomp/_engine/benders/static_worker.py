"""The subproblems of a static program, as any rank solves them.

The scenarios enter only through ξ, so at given duals, the *prices* of ξ, choosing them is a problem of its own.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.options import Options
from clscn_decomp._base.tolerances import NEGLIGIBLE
from clscn_decomp._engine.chance import MixingSet
from clscn_decomp._engine.extensive import ExtensiveForm
from clscn_decomp._engine.program import FirstStage, Solution, Structure, joined
from clscn_decomp._engine.selection import Selection, Selector, selector_for
from clscn_decomp._engine.solver import Program, Settings
from clscn_decomp._runtime.cancellation import Cancellation
from clscn_decomp._runtime.monitor import cutoff_for
from clscn_decomp._runtime.pool import Link

from .decomposition import MeanValueSolution, MeanValueTask, worth_beating
from .integer_recourse import Assignment, IntegerRecourse
from .master import Cut, Point
from .mean_value import MeanValueLp
from .subproblem import Duals, Fixing, Subproblem

_MOST_COLUMNS = 12  # generated, for each mixing set
_ROUNDS_PER_NODE = 16  # on the selections, whose prices differ little from one node to the next
_FITTING_ROUNDS = 5
_FITTING_PATIENCE = 4
_LAST_PATIENCE = 200
_FIXING_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Task:
    """A first stage, and what rank 0 knows that bears on it."""

    first: Floats
    objective: float  # the incumbent's
    tolerance: float  # a difference in cost too small to be worth any work
    selections: Sequence[Selection] = ()  # to start from
    prices: Floats | None = None
    effort: int = 0  # LPs or nodes
    settings: Settings = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Found:
    """A note to rank 0. The other kind of note is a float: a bound on the total cost of the task's first stage."""

    solution: Solution
    selections: Sequence[Selection]


@dataclass(frozen=True, eq=False)
class Relaxed:
    bound: float  # on the recourse cost at the first stage that was solved; inf if that is infeasible
    cut: Cut | None = None
    prices: Floats | None = None
    selection_bounds: tuple[float, ...] = ()  # the part of `bound` from each mixing set


class Relaxation:
    """Bounds the recourse cost over all selections, without the recourse's binaries, by column generation.

    The LP chooses ξ as a mixture of a few columns from each mixing set. At its prices, the Lagrangian bound on the
    selection gives the optimality cut its constant and, if the mixture is poor there, a better column.
    """

    def __init__(self, structure: Structure, sets: Sequence[MixingSet], cancellation: Cancellation, settings: Settings):
        self._structure, self._cancellation = structure, cancellation
        free, ones = np.zeros(len(structure.first)), np.ones(len(sets))
        convexity = Program(free, free, free, sparse.csr_array((len(sets), len(free))), ones, ones)
        self._lp = Subproblem(structure, cancellation, settings, binaries=False, extra=convexity)
        self._columns: list[tuple[int, Floats]] = []  # the mixing set and the right-hand sides, in the LP's order
        self.selectors: list[Selector] = []
        self.restart(sets)

    def restart(self, sets: Sequence[MixingSet]) -> None:
        """Take on other risk budgets. A mixing set whose budget stays keeps its selector and its columns."""
        limits = {k: own.mixing.budget.limit for k, own in enumerate(self.selectors)}
        changed = [k for k, mixing in enumerate(sets) if limits.get(k) != mixing.budget.limit]
        self.selectors = [
            selector_for(own, self._cancellation) if k in changed else self.selectors[k] for k, own in enumerate(sets)
        ]
        self._for_rays = [selector_for(mixing, self._cancellation) for mixing in sets]  # rays differ too much
        self._lowest = joined(sets, (own.mixing.range[0] for own in self.selectors))
        self._remove(np.array([k in changed for k, _ in self._columns], dtype=bool))

    def solve(self, y: Floats, tolerance: float, passes: int, rounds: int, elastic: bool = False) -> Relaxed:
        """The best bound of at most `passes` LPs, with at most `rounds` on the selections after each."""
        self._add_first_columns()
        fixing, best = self._lp.given(self._lp.at(y, elastic=elastic), self._lowest), Relaxed(-math.inf)
        for _ in range(passes):
            cost = self._lp.solve(fixing)
            if (duals := self._lp.duals(fixing, cost)) is None:
                break
            cut, bounds, better = self.cut(duals, tolerance, rounds)
            value = cut.least - float(cut.first @ y)
            if not duals.feasible:
                hopeless = value > 1e-7 * max(1.0, abs(cut.least))
                if hopeless or best.cut is None:
                    best = Relaxed(math.inf if hopeless else -math.inf, cut, duals.parameters)
            elif value > best.bound:
                best = Relaxed(value, cut, duals.parameters, bounds)
            if best.bound >= cost - tolerance or not better:
                break
            if len(self._columns) > _MOST_COLUMNS * len(self.selectors) and cost < math.inf:
                self._remove(
                    (self._lp.lp.outside_values() <= 0) & (np.arange(len(self._columns)) < len(self._columns) // 2)
                )
            for index, rhs in better.items():
                self._add(index, rhs)
        return best

    def cut(self, duals: Duals, tolerance: float, rounds: int) -> tuple[Cut, tuple[float, ...], dict[int, Floats]]:
        """The optimality or feasibility cut, each mixing set's part of it, and the better columns that were found."""
        self._add_first_columns()
        least, slope = duals.linear(self._structure.first, self._lp.limits[duals.columns])
        bounds = []
        better: dict[int, Floats] = {}
        for index, selector in enumerate(self.selectors if duals.feasible else self._for_rays):
            prices = duals.parameters[selector.mixing.parameters]
            known = min(float(prices @ rhs) for owner, rhs in self._columns if owner == index)
            slack = tolerance / 2 if duals.feasible else 1e-5 * abs(known)
            bound, rhs = selector.bound(prices, known, slack, rounds if duals.feasible else max(rounds, 48))
            bounds.append(max(bound.value, self.selectors[index].carried_over(prices, slack, rounds)))
            better |= {} if rhs is None else {index: rhs}
        least += sum(bounds)
        cut = Cut(-slope, least, np.ones(1)) if duals.feasible else Cut(-slope, least - 1e-9 * abs(least))
        return cut, tuple(bounds), better

    def _add_first_columns(self) -> None:
        for index in set(range(len(self.selectors))) - {owner for owner, _ in self._columns}:
            selector = self.selectors[index]
            rhs = selector.bound(np.ones(len(selector.mixing.parameters)), math.inf, 0, 8)[1]
            self._add(index, selector.mixing.range[1] if rhs is None else rhs)

    def _add(self, index: int, rhs: Floats) -> None:
        rise, own = np.zeros(len(self._lowest)), self.selectors[index].mixing.parameters
        rise[own] = rhs - self._lowest[own]
        self._lp.lp.add_outside_column(
            np.r_[self._structure.recourse.linear.random @ rise, np.arange(len(self.selectors)) == index]
        )
        self._columns.append((index, rhs))

    def _remove(self, leaving: Bools) -> None:
        self._lp.lp.remove_outside_columns(leaving)
        self._columns = [entry for entry, gone in zip(self._columns, leaving, strict=True) if not gone]


class StaticWorker:
    def __init__(self, link: Link, configuration: tuple[Structure, Sequence[MixingSet], Options]) -> None:
        self.structure, self._sets, self._options = configuration
        self.link, self._first, self._objective = link, self.structure.first, math.inf
        self.relaxation = Relaxation(self.structure, self._sets, link, self._options.solver_options)
        self._recourse = IntegerRecourse(self.structure, link, self._options.solver_options)
        self._rng = np.random.default_rng(self._options.seed)

    @property
    def selectors(self) -> list[Selector]:
        return self.relaxation.selectors

    def restart(self, changes: tuple[Sequence[MixingSet], FirstStage]) -> None:
        """The first stage may have further rows, which bind the solutions and none of the LPs."""
        sets, self._first = changes
        self.relaxation.restart(sets)
        self._sets, self._objective = sets, math.inf

    def separate(self, asked: tuple[Point, float]) -> list[Cut]:
        return self.cuts_at(*asked)

    def cuts_at(self, point: Point, tolerance: float) -> list[Cut]:
        y = self._first.toward_core(point.first)
        cut = self.relaxation.solve(y, tolerance, passes=3, rounds=8, elastic=True).cut
        return [cut] if cut else []

    def mean_value(self, asked: tuple[MeanValueTask, Floats, float]) -> MeanValueSolution:
        """Given also the parameters and a tolerance."""
        solution, duals = self._mean_value_lp.run(*asked[:2])
        return replace(solution, cuts=[self.relaxation.cut(duals, asked[2], _ROUNDS_PER_NODE)[0]] if duals else [])

    def least_total(self, task: tuple[int, Floats]) -> float:
        """A bound on weights · ξ over the mixing set of that index."""
        whole, weights = self._sets[task[0]], task[1][self._sets[task[0]].parameters]
        mixing, own = whole.only(weights > 0), weights[weights > 0]
        least = float(weights @ whole.range[0])
        if not mixing.in_chains.any():
            return least
        return max(
            least, Selector(mixing, self.link).bound(own, math.inf, 1e-4 * float(own @ mixing.peak), 24)[0].value
        )

    def select(self, task: tuple[int, Floats, int, int]) -> Selection:
        """From scratch, given the mixing set's index, its prices, the patience and a seed."""
        index, prices, patience, seed = task
        return self.selectors[index].select(prices, patience, np.random.default_rng([self._options.seed, seed]))

    def branch_on_selection(self, asked: tuple[int, Task]) -> tuple[float, Selection]:
        index, task = asked
        assert task.prices is not None
        prices = task.prices[self._sets[index].parameters]
        return self.selectors[index].branch_and_bound(
            prices, task.selections[index], task.tolerance, task.effort, self._rng
        )

    def remember(self, proved: tuple[Floats, Sequence[float]]) -> None:
        """Prices, and what `branch_on_selection` proved at them for each mixing set."""
        for selector, bound in zip(self.selectors, proved[1], strict=True):
            selector.remember(proved[0][selector.mixing.parameters], bound)

    def carried_over(self, asked: tuple[Floats, float]) -> list[float]:
        """At these prices and within this tolerance, for each mixing set."""
        prices, tolerance = asked
        return [own.carried_over(prices[own.mixing.parameters], tolerance, 32) for own in self.selectors]

    def first_look(self, task: Task) -> Relaxed:
        """A candidate's bound and, if that leaves hope, a quick solution."""
        relaxed = self._bound(task)
        self.link.note(total := relaxed.bound + float(self._first.cost @ task.first))
        if total < worth_beating(task.objective, self._options.gap):
            self.make_solution(replace(task, prices=relaxed.prices))
        return relaxed

    def make_solution(self, task: Task) -> None:
        """Fit the selections to the first stage's own prices, and solve the recourse for them."""
        sub, selections = self._recourse.subproblem, list(task.selections)
        at_first, best, best_cost = sub.at(task.first), None, math.inf
        prices = np.zeros(sub.xi.stop - sub.xi.start) if task.prices is None else task.prices
        for attempt in range(_FITTING_ROUNDS):
            fitted = [
                own.improve(selection, prices[own.mixing.parameters], _FITTING_PATIENCE, self._rng)
                for own, selection in zip(self.selectors, selections, strict=True)
            ]
            if best is not None and np.array_equal(self._rhs(fitted), self._rhs(selections)):
                break
            selections = fitted
            cost = sub.solve(fixing := sub.given(at_first, self._rhs(selections)))
            if (duals := sub.duals(fixing, cost)) is None or not duals.parameters.any():
                best = selections if cost < best_cost else best
                break
            if duals.feasible:
                gain, prices = best_cost - cost, (prices + duals.parameters) / 2
                best, best_cost = (selections, cost) if gain > 0 else (best, best_cost)
                if gain < task.tolerance:
                    break
            else:  # lean on the parameters that the ray blames, harder each time
                prices = (
                    prices + duals.parameters * 4.0 ** (attempt - 1) * max(prices.sum(), 1) / duals.parameters.sum()
                )
            if task.effort and best is None and attempt == _FITTING_ROUNDS - 2:
                # Small changes have not made it fit, so the last try starts from scratch.
                selections = [
                    own.select(prices[own.mixing.parameters], _LAST_PATIENCE, self._rng) for own in self.selectors
                ]
        if best is not None:
            self._solve_for(task, at_first, best, task.effort)

    def solve_mip(self, task: Task) -> bool:
        """Search all of a candidate's selections and binaries. Returns whether that search came to its end."""
        self._objective = min(self._objective, task.objective)
        excluded, at_first = self._cutoff(), self._recourse.subproblem.at(task.first)

        def on_bound(bound: float) -> None:
            self.link.note(min(bound, excluded))  # what reduced costs have ruled out costs at least that

        if (left := self._fix_scenarios(task, excluded, on_bound)) is None:
            return True

        def add_selections(form: ExtensiveForm) -> None:
            for mixing, _ in left:
                form.add_mixing("", mixing, form.add_selection("", mixing.budget))

        def on_solution(form: ExtensiveForm, values: Floats, binaries: Assignment) -> None:
            rhs = form.rhs_values(values)
            selections = [
                own.selection(violated | (values[met] < 0.5), rhs[own.mixing.parameters])
                for own, (_, violated), met in zip(self.selectors, left, form.selections, strict=True)
            ]
            self._solve_for(task, at_first, selections, 0, binaries)

        options = self._options
        settings = {"mip_rel_gap": 0.99 * options.gap, "mip_max_nodes": task.effort, **task.settings}
        settings |= {"threads": options.threads, "random_seed": options.seed, **options.solver_options}
        low, high = (joined(self._sets, (mixing.range[end] for mixing, _ in left)) for end in (0, 1))
        return self._recourse.solve_as_mip(
            at_first, settings, self._cutoff, on_bound, on_solution, (low, high), add_selections
        )

    @cached_property
    def _mean_value_lp(self) -> MeanValueLp:
        return MeanValueLp(self.structure, self.link, self._options, random_bounds=False)

    def _bound(self, task: Task) -> Relaxed:
        return self.relaxation.solve(task.first, task.tolerance, passes=12, rounds=64)

    def _cutoff(self) -> float:
        return cutoff_for(self._objective, self._options.gap)

    def _rhs(self, selections: Sequence[Selection]) -> Floats:
        return joined(self._sets, (selection.rhs for selection in selections))

    def _fix_scenarios(
        self, task: Task, cutoff: float, on_bound: Callable[[float], None]
    ) -> list[tuple[MixingSet, Bools]] | None:
        """Decide scenarios by their reduced costs, again and again.

        Returns what is left of each mixing set and the scenarios decided to be violated, or None if no selection can
        beat the cutoff.
        """
        relaxed, count = self._bound(task), len(self._sets[0].budget.weight)
        satisfied, violated = np.zeros((2, len(self._sets), count), dtype=bool)
        left = list(self._sets)
        rest = relaxed.bound + float(self._first.cost @ task.first) - sum(relaxed.selection_bounds)
        for _ in range(_FIXING_ROUNDS if relaxed.selection_bounds else 0):
            assert relaxed.prices is not None
            bounds = [
                selector_for(own, self.link).bound(relaxed.prices[own.parameters], math.inf, task.tolerance / 4, 128)[0]
                for own in left
            ]
            on_bound(total := rest + sum(bound.value for bound in bounds))
            undecided = np.array([own.in_chains for own in left])
            reduced = np.array([bound.reduced for bound in bounds])
            satisfied |= undecided & (reduced >= cutoff - total)
            violated |= undecided & (-reduced >= cutoff - total)
            if total >= cutoff or not all(
                own.budget.allows(lost) for own, lost in zip(self._sets, violated, strict=True)
            ):
                on_bound(math.inf)
                return None
            left = list(map(MixingSet.given, self._sets, satisfied, violated))
            if sum(int(own.in_chains.sum()) for own in left) > 0.9 * undecided.sum():
                break
        return list(zip(left, violated, strict=True))

    def _solve_for(
        self,
        task: Task,
        at_first: Fixing,
        selections: Sequence[Selection],
        solves: int,
        start: Assignment | None = None,
    ) -> None:
        y, self._objective = task.first > 0.5, min(self._objective, task.objective)
        within = all(
            own.budget.allows(selection.violated) for own, selection in zip(self._sets, selections, strict=True)
        )
        if not (within and self._first.allows(y)):
            return
        fixing, cutoff = (
            self._recourse.subproblem.given(at_first, self._rhs(selections)),
            self._objective - self._first.cost @ y,
        )
        if (solved := self._recourse.solve(fixing, task.tolerance, solves, float(cutoff), start)).values is not None:
            used = solved.values > NEGLIGIBLE
            y = replace(self.structure, first=self._first).without_idle(y, used)
            if (cost := solved.cost + float(self._first.cost @ y)) < self._objective:
                self._objective = cost
                self.link.note(Found(Solution(y, cost, [{0: (np.flatnonzero(used), solved.values[used])}]), selections))

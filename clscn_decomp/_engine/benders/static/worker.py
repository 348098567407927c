"""The subproblems of a static program, as any rank solves them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.options import Options
from clscn_decomp._base.tolerances import NEGLIGIBLE
from clscn_decomp._engine.benders.decomposition import MOST_ALTERNATIVES, Alternative, Separator
from clscn_decomp._engine.benders.integer_recourse import IntegerRecourse, Start
from clscn_decomp._engine.benders.master import Cut
from clscn_decomp._engine.benders.relaxation import Goal, Point
from clscn_decomp._engine.benders.subproblem import Duals, Fixing
from clscn_decomp._engine.chance import MixingSet
from clscn_decomp._engine.extensive import ExtensiveForm
from clscn_decomp._engine.program import Solution, Structure, joined
from clscn_decomp._engine.selection import ROUNDS, Selection, Selector, selector_for
from clscn_decomp._engine.solver import Settings
from clscn_decomp._engine.strategy import BENDERS, Strategy
from clscn_decomp._runtime.pool import Link

from .relaxation import Priced, SelectionRelaxation

PATIENCE = (
    4,
    20,
    200,
)  # moves of the local search without a gain: to adjust a selection, for a first one, for a good one
_ATTEMPTS = 5  # at fitting a selection to a first stage's prices, and at fixing scenarios by their reduced costs


@dataclass(frozen=True, eq=False)
class CandidateTask:
    """A first stage, and what rank 0 knows that bears on it."""

    first: Bools
    goal: Goal
    tolerance: float  # a difference in cost that is too small to be worth any work
    selections: Sequence[Selection]  # to start from
    prices: Floats | None = None
    effort: int = 0  # LPs or nodes
    settings: Settings = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Found:
    """A note to rank 0. The other kind of note is a float: a bound on the total cost of the task's first stage."""

    solution: Solution
    selections: Sequence[Selection]


class StaticWorker:
    """Bounds and solves candidates on one rank, and is that rank's `CutSource`."""

    def __init__(self, link: Link, configuration: tuple[Structure, Sequence[MixingSet], Options, Strategy]) -> None:
        self.structure, self._sets, self._options, self._strategy = configuration
        self.link, self._first, self._objective = link, self.structure.first, math.inf
        settings = self._options.solver_options
        self.relaxation = SelectionRelaxation(self.structure, self._sets, link, settings, self._strategy)
        self._rng = np.random.default_rng(self._options.seed)

    @property
    def selectors(self) -> list[Selector]:
        return self.relaxation.selectors

    def restart(self, sets: Sequence[MixingSet]) -> None:
        self.relaxation.restart(sets)
        self._sets, self._objective = sets, math.inf

    def separators(self) -> list[Separator]:
        return [Separator(BENDERS, self._benders_cuts, True)]

    def cuts_from(
        self, duals: dict[int, Duals], parameters: Floats, tolerance: float
    ) -> tuple[list[Cut], list[Alternative]]:
        """The prices differ little from one node to the next, so a few rounds on the selections are enough."""
        cut, _, better = self.relaxation.cut(duals[0], tolerance, 2 * ROUNDS, parameters)
        return [cut], [Alternative(index, self._sets[index].parameters, rhs) for index, rhs in better.items()]

    def least_total(self, task: tuple[int, Floats]) -> float:
        """A bound on weights · ξ over the mixing set of that index."""
        whole = self._sets[task[0]]
        weights = task[1][whole.parameters]
        mixing, positive, least = whole.only(weights > 0), weights[weights > 0], float(weights @ whole.range[0])
        if not mixing.in_chains.any():
            return least
        tolerance = 1e-4 * float(positive @ mixing.peak)
        return max(least, Selector(mixing, self.link).bound(positive, math.inf, tolerance, 3 * ROUNDS)[0].value)

    def select(self, task: tuple[int, Floats, int, int]) -> Selection:
        """A selection from scratch, given the mixing set's index, its prices, the patience and a seed."""
        index, prices, patience, seed = task
        return self.selectors[index].select(prices, patience, np.random.default_rng([self._options.seed, seed]))

    def branch_on_selection(self, asked: tuple[int, CandidateTask]) -> tuple[float, Selection]:
        index, task = asked
        assert task.prices is not None
        prices, start = task.prices[self._sets[index].parameters], task.selections[index]
        return self.selectors[index].branch_and_bound(prices, start, task.tolerance, task.effort, self._rng)

    def remember(self, proved: tuple[Floats, Sequence[float]]) -> None:
        """Keep prices and the bounds that `branch_on_selection` proved at them, one for each mixing set."""
        for selector, bound in zip(self.selectors, proved[1], strict=True):
            selector.remember(proved[0][selector.mixing.parameters], bound)

    def carried_over(self, asked: tuple[Floats, float]) -> list[float]:
        """For each mixing set, what the remembered bound proves at these prices, to within this tolerance."""
        prices, tolerance = asked
        return [one.carried_over(prices[one.mixing.parameters], tolerance, 4 * ROUNDS) for one in self.selectors]

    def first_look(self, task: CandidateTask) -> Priced:
        """A candidate's bound and, if that leaves hope, a quick solution."""
        priced = self._bound(task)
        self.link.note(total := priced.bound + float(self._first.cost @ task.first))
        if task.goal.improves(total, task.goal.objective):
            self.make_solution(replace(task, prices=priced.prices))
        return priced

    def make_solution(self, task: CandidateTask) -> None:
        """Fit the selections to the first stage's own prices, and solve the recourse for them."""
        sub, selections = self._recourse.subproblem, list(task.selections)
        at_first, best, best_cost = sub.at(task.first), None, math.inf
        prices = np.zeros(sub.xi.stop - sub.xi.start) if task.prices is None else task.prices
        for attempt in range(_ATTEMPTS):
            fitted = [
                selector.improve(selection, prices[selector.mixing.parameters], PATIENCE[0], self._rng)
                for selector, selection in zip(self.selectors, selections, strict=True)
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
            else:  # raise the prices of the parameters that the ray blames, by more each time
                blame = duals.parameters / np.abs(duals.parameters).sum()
                prices = prices + blame * 4.0 ** (attempt - 1) * max(prices.sum(), 1)
            if task.effort and best is None and attempt == _ATTEMPTS - 2:
                # Small changes have not made it fit, so the last try starts from scratch.
                selections = [
                    one.select(prices[one.mixing.parameters], PATIENCE[2], self._rng) for one in self.selectors
                ]
        if best is not None:
            self._solve_for(task, at_first, best, task.effort)

    def solve_mip(self, task: CandidateTask) -> bool:
        """Search all of a candidate's selections and binaries. Returns whether that search came to its end."""
        self._objective, fixed_cost = min(self._objective, task.goal.objective), float(self._first.cost @ task.first)
        excluded, at_first = self._objective - task.goal.gap, self._recourse.subproblem.at(task.first)

        def on_bound(bound: float) -> None:
            self.link.note(min(bound, excluded))  # what reduced costs have ruled out costs at least that

        if (left := self._fix_scenarios(task, excluded, on_bound)) is None:
            return True

        def add_selections(form: ExtensiveForm) -> None:
            for mixing, _ in left:
                form.add_mixing("", mixing, form.add_selection("", mixing.budget))

        def on_solution(form: ExtensiveForm, values: Floats, start: Start) -> None:
            rhs = form.rhs_values(values)
            selections = [
                selector.selection(violated | (values[met] < 0.5), rhs[selector.mixing.parameters])
                for selector, (_, violated), met in zip(self.selectors, left, form.selections, strict=True)
            ]
            self._solve_for(task, at_first, selections, 0, start)

        options = self._options
        low, high = (joined(self._sets, (mixing.range[end] for mixing, _ in left)) for end in (0, 1))
        return self._recourse.solve_as_mip(
            at_first,
            {**task.settings, "threads": options.threads, "random_seed": options.seed, **options.solver_options},
            lambda: self._objective - fixed_cost,
            task.goal.gap,
            lambda bound: on_bound(bound + fixed_cost),
            on_solution,
            (low, high),
            add_selections,
        )

    @cached_property
    def _recourse(self) -> IntegerRecourse:
        return IntegerRecourse(self.structure, self.link, self._options.solver_options, self._strategy)

    def _benders_cuts(self, point: Point, tolerance: float) -> list[Cut]:
        y = self.relaxation.toward_core(point.first)
        cut = self.relaxation.solve(y, tolerance, passes=3, rounds=ROUNDS, elastic=True).cut
        return [cut] if cut else []

    def _bound(self, task: CandidateTask) -> Priced:
        return self.relaxation.solve(1.0 * task.first, task.tolerance, passes=MOST_ALTERNATIVES, rounds=8 * ROUNDS)

    def _rhs(self, selections: Sequence[Selection]) -> Floats:
        return joined(self._sets, (selection.rhs for selection in selections))

    def _fix_scenarios(
        self, task: CandidateTask, cutoff: float, on_bound: Callable[[float], None]
    ) -> list[tuple[MixingSet, Bools]] | None:
        """Decide scenarios by their reduced costs, again and again.

        Returns what is left of each mixing set, with the scenarios that are decided to be violated. Returns None if no
        selection can beat the cutoff.
        """
        priced, count = self._bound(task), len(self._sets[0].budget.weight)
        satisfied, violated = np.zeros((2, len(self._sets), count), dtype=bool)
        left = list(self._sets)
        rest = priced.bound + float(self._first.cost @ task.first) - sum(priced.selection_bounds)
        for _ in range(_ATTEMPTS if priced.selection_bounds else 0):
            assert priced.prices is not None
            bounds = [
                selector_for(mixing, self.link).bound(
                    priced.prices[mixing.parameters], math.inf, task.tolerance / 4, 16 * ROUNDS
                )[0]
                for mixing in left
            ]
            on_bound(total := rest + sum(bound.value for bound in bounds))
            undecided = np.array([mixing.in_chains for mixing in left])
            reduced = np.array([bound.reduced for bound in bounds])
            satisfied |= undecided & (reduced >= cutoff - total)
            violated |= undecided & (-reduced >= cutoff - total)
            if total >= cutoff or not self._within_budgets(list(violated)):
                on_bound(math.inf)
                return None
            left = list(map(MixingSet.given, self._sets, satisfied, violated))
            if sum(int(mixing.in_chains.sum()) for mixing in left) > 0.9 * undecided.sum():
                break
        return list(zip(left, violated, strict=True))

    def _within_budgets(self, violated: Sequence[Bools]) -> bool:
        return all(mixing.budget.allows(lost) for mixing, lost in zip(self._sets, violated, strict=True))

    def _solve_for(
        self,
        task: CandidateTask,
        at_first: Fixing,
        selections: Sequence[Selection],
        solves: int,
        start: Start | None = None,
    ) -> None:
        """Solve the recourse for these selections, and pass the solution on if it is the best so far."""
        y, self._objective = task.first, min(self._objective, task.goal.objective)
        if not (self._within_budgets([selection.violated for selection in selections]) and self._first.allows(y)):
            return
        fixing = self._recourse.subproblem.given(at_first, self._rhs(selections))
        cutoff = self._objective - float(self._first.cost @ y)
        if (solved := self._recourse.solve(fixing, task.tolerance, solves, cutoff, start)).values is not None:
            used = solved.values > NEGLIGIBLE
            y = self._first.pared(y, self.structure.needed(y, used))
            if (cost := solved.cost + float(self._first.cost @ y)) < self._objective:
                self._objective = cost
                self.link.note(Found(Solution(y, cost, [{0: (np.flatnonzero(used), solved.values[used])}]), selections))

"""The subproblems of a static program, as rank 0 directs them. The master has one θ.

A candidate is first bounded, then given a good selection of scenarios. After that its bound is raised by branch and
bound on the selection while that pays, and at last by a MIP over the scenarios that reduced costs leave undecided.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._engine.program import StochasticProgram, joined
from clscn_decomp._engine.selection import Selection, selector_for
from clscn_decomp._engine.solver import STRICT
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool, Workers

from .decomposition import Candidate, Decomposition, MeanValueTask, NextTask, OnSolution
from .master import Auxiliary, Cut, Integers, Master, Point
from .mean_value import core_near, worth_a_mean_value_search
from .static_worker import Found, Relaxed, StaticWorker, Task

_FIRST_BRANCHES = 50  # on the selection; each later turn gets six times as many
_FIRST_TOLERANCE = 9  # times the usual one, in the first turn: a modest aim lets probing rule out much
_BRANCHING_PAYS = 0.12  # if it closes this share of what a candidate's bound lacks
_FIRST_NODES = 1000  # of the MIP; each later turn gets eight times as many
_PATIENCE = 20, 200  # of the local search: for the first solution, and for a good one
_BINARY_SOLVES = 25  # LPs for branching on the recourse's binaries, for a good solution
_UNKNOWN = Relaxed(-math.inf)


@dataclass(eq=False)
class StaticCandidate(Candidate):
    relaxed: Relaxed = _UNKNOWN
    branchings: int | None = 0  # how many turns of branching on the selection it has had; None once they no longer pay
    remembered: int = 0  # how many bounds on the selection had been remembered when it was last lifted by one
    mips: int = 0
    strict: bool = False


class StaticDecomposition(Decomposition[StaticCandidate]):
    candidate, mip_effort = StaticCandidate, 3

    def __init__(self, program: StochasticProgram, pool: Pool, monitor: Monitor) -> None:
        self.program, self.monitor, self.core = program, monitor, program.structure.first.core
        self._first = program.structure.first
        self._workers = pool.create(StaticWorker, (program.structure, program.mixing_sets, monitor.options))
        self._selections = self._nothing_violated()  # the incumbent's
        self._typical: Floats = np.zeros(0)  # the parameters of the mean-value LP
        self._remembered = 0  # how many bounds on the selection the workers have been given
        self._started: tuple[list[Auxiliary], list[Cut]] | None = None

    def restart(self, program: StochasticProgram, monitor: Monitor) -> None:
        """The first cuts stay if no risk budget grows, and none changes but that of the last chance constraint."""
        *same, last = (
            new.budget.limit - old.budget.limit for new, old in zip(program.chance, self.program.chance, strict=True)
        )
        self._started = None if any(same) or last > 0 else self._started
        self.program, self.monitor = program, monitor
        self._workers.update(StaticWorker.restart, (program.mixing_sets, program.structure.first))
        pairs = zip(self._workers.local.selectors, self._selections, strict=True)
        self._selections = [own.selection(old.violated & own.mixing.budget.allows(old.violated)) for own, old in pairs]

    def start(self) -> tuple[list[Auxiliary], list[Cut]]:
        if self._started is None:
            structure, own = self.program.structure, self._first.program
            cuts = [Cut(coefficients, least) for _, coefficients, least in self.program.cover_rows(self._least_totals)]
            cut = (worth_a_mean_value_search(structure) and self._mean_value_cut(cuts)) or self._all_open_cut()
            least = max(structure.least_cost, cut.least_auxiliary(own) if cut and cut.auxiliary.any() else -math.inf)
            self.monitor.update_bound(least + float(np.minimum(own.cost * own.lower, own.cost * own.upper).sum()))
            self._started = [Auxiliary(is_cost=True, lower=least)], [*cuts, cut] if cut else cuts
        return self._started

    def separate(self, points: Sequence[Point]) -> list[list[Cut]]:
        return self._workers.map(StaticWorker.separate, [(point, self.tolerance) for point in points])

    def separators(self) -> Workers[StaticWorker]:
        return self._workers

    def mean_value(self, next_task: NextTask, on_solution: OnSolution) -> None:
        self._workers.stream(
            StaticWorker.mean_value,
            lambda: (task, self._typical, self.tolerance) if (task := next_task()) else None,
            lambda asked, solution: on_solution(asked[0], solution),
        )

    def work(self, candidate: StaticCandidate) -> float:
        if candidate.effort <= 1:
            return 10.0
        if candidate.branchings is not None:
            return 10.0 * 6**candidate.branchings
        steps = sum(int(own.above_quantile.sum()) for own in self.program.mixing_sets)
        return 15.0 * 8**candidate.mips * (1 + steps / 200) * (1 + len(self.program.structure.recourse) / 1000)

    def evaluate(self, candidates: list[StaticCandidate], master: Master, on_bound: Callable[[], None]) -> None:
        if candidates[0].effort > 0 and self._carry_over(candidates, master):
            return
        on_note = self._on_note(candidates, on_bound)
        if candidates[0].effort == 0:
            found = self._workers.map(StaticWorker.first_look, [self._task(one.first) for one in candidates], on_note)
            for candidate, relaxed in zip(candidates, found, strict=True):
                candidate.relaxed, candidate.remembered = relaxed, self._remembered
            self.add_cuts(master, [relaxed.cut for relaxed in found if relaxed.cut])
        elif candidates[0].effort == 1:
            self._select_well(candidates, on_note)
        elif branching := [one for one in candidates if one.branchings is not None]:
            self._branch_on_selection(candidates := branching, master)
        else:
            self._solve_mips(candidates, on_note)
        for candidate in candidates:
            candidate.effort, candidate.has_solution = candidate.effort + 1, True

    def _mean_value_cut(self, covers: list[Cut]) -> Cut | None:
        (self._selections,) = self._select([np.ones(self.program.scenarios.values.shape[1])], _PATIENCE[0])
        self._typical = self._rhs()
        # Every rank solves it, since its later nodes start from that basis.
        task = MeanValueTask(Integers.of(self.program.structure).root, covers, True), self._typical, self.tolerance
        root, *_ = self._workers.map(StaticWorker.mean_value, [task] * self._workers.size)
        self.core = core_near(self._first, root) if root.cuts else self.core
        return root.cuts[0] if root.cuts else None

    def _all_open_cut(self) -> Cut | None:
        """With every gate open at once, the duals give a first cut, a first selection and a first solution."""
        relaxed = self._workers.local.relaxation.solve(self._first.program.upper, 0.0, passes=3, rounds=16)
        if relaxed.prices is not None:
            (self._selections,) = self._select([relaxed.prices], _PATIENCE[0])
        if relaxed.bound < math.inf and (largest := self._first.nearest(self._first.largest, self.monitor)) is not None:
            self._workers.map(
                StaticWorker.make_solution, [self._task(largest, prices=relaxed.prices)], self._on_note([])
            )
        return relaxed.cut

    def _select_well(self, candidates: list[StaticCandidate], on_note: Callable[[int, Any], None]) -> None:
        priced = [(one.first, one.relaxed.prices) for one in candidates if one.relaxed.prices is not None]
        tasks = [
            self._task(first, selections=selections, prices=prices, effort=_BINARY_SOLVES)
            for (first, prices), selections in zip(
                priced, self._select([own for _, own in priced], _PATIENCE[1]), strict=True
            )
        ]
        self._workers.map(StaticWorker.make_solution, tasks, on_note)
        for candidate in candidates:
            relaxed, most = candidate.relaxed, -math.inf  # that branching on the selection could add to the bound
            if relaxed.prices is not None and relaxed.selection_bounds:
                most = float(relaxed.prices @ self._rhs()) - sum(relaxed.selection_bounds)
            if most <= _BRANCHING_PAYS * (self.monitor.cutoff - candidate.bound):
                candidate.branchings = None

    def _branch_on_selection(self, candidates: list[StaticCandidate], master: Master) -> None:
        """A better bound on the selection at a candidate's prices lifts its cut, and so other first stages too."""
        tasks = []
        for one in candidates:
            turn = one.branchings or 0
            task = self._task(one.first, prices=one.relaxed.prices, effort=_FIRST_BRANCHES * 6**turn)
            tasks.append(replace(task, tolerance=task.tolerance * max(1, _FIRST_TOLERANCE / 3**turn)))
        indexes, next_tasks = range(len(self._selections)), []
        found = iter(
            self._workers.map(StaticWorker.branch_on_selection, [(k, task) for task in tasks for k in indexes])
        )
        for candidate, task in zip(candidates, tasks, strict=True):
            assert task.prices is not None
            bounds, selections = zip(*(next(found) for _ in indexes), strict=True)
            lacking = self.monitor.cutoff - candidate.bound
            if (gain := self._lift(candidate, bounds, master)) > self.tolerance:
                self._workers.update(StaticWorker.remember, (task.prices, bounds))
                self._remembered += 1
            candidate.remembered = self._remembered
            left = float(task.prices @ self._rhs(selections)) - sum(bounds)
            pays = gain > _BRANCHING_PAYS * lacking and left > len(bounds) * self.tolerance
            candidate.branchings = (candidate.branchings or 0) + 1 if pays else None
            next_tasks.append(self._task(task.first, selections=selections, prices=task.prices, effort=_BINARY_SOLVES))
        self._workers.map(StaticWorker.make_solution, next_tasks, self._on_note([]))

    def _carry_over(self, candidates: list[StaticCandidate], master: Master) -> bool:
        """Lift them by what was proved at other candidates' prices since they last were. Returns whether any rose."""
        stale = [
            (one, one.relaxed.prices)
            for one in candidates
            if one.remembered < self._remembered and one.relaxed.selection_bounds and one.relaxed.prices is not None
        ]
        found, gain = self._workers.map(StaticWorker.carried_over, [(own, self.tolerance) for _, own in stale]), 0.0
        for (candidate, _), bounds in zip(stale, found, strict=True):
            candidate.remembered = self._remembered
            gain += self._lift(candidate, bounds, master)
        return gain > self.tolerance

    def _lift(self, candidate: StaticCandidate, bounds: Sequence[float], master: Master) -> float:
        """Raise its cut and its bound, given bounds on the selections at its prices. Returns the bound's gain."""
        relaxed, before = candidate.relaxed, candidate.bound
        assert relaxed.cut is not None
        rise = float(np.subtract(bounds, relaxed.selection_bounds).clip(min=0).sum())
        self.add_cuts(master, [replace(relaxed.cut, least=relaxed.cut.least + rise)])
        candidate.bound = max(before, relaxed.bound + rise + float(self._first.cost @ candidate.first))
        return candidate.bound - before

    def _solve_mips(self, candidates: list[StaticCandidate], on_note: Callable[[int, Any], None]) -> None:
        strict = {**STRICT, "mip_rel_gap": self.monitor.options.gap / 2}
        tasks = [
            self._task(
                one.first, effort=min(_FIRST_NODES * 8**one.mips, 2**31 - 1), settings=strict if one.strict else {}
            )
            for one in candidates
        ]
        for candidate, finished in zip(
            candidates, self._workers.map(StaticWorker.solve_mip, tasks, on_note), strict=True
        ):
            # A search that ends below the cutoff has leaned on a tolerance, and gets one stricter try.
            candidate.exhausted = finished and candidate.strict
            candidate.strict, candidate.mips = candidate.strict or finished, candidate.mips + 1

    def _select(self, prices: list[Floats], patience: int) -> list[list[Selection]]:
        """For each vector of prices, the best selections found. Spare ranks try other seeds."""
        sets = self.program.mixing_sets
        seeds = range(max(1, self._workers.size // max(1, len(sets) * len(prices))))
        tasks = [
            (k, own[mixing.parameters], patience, seed)
            for own in prices
            for k, mixing in enumerate(sets)
            for seed in seeds
        ]
        found = iter(self._workers.map(StaticWorker.select, tasks))

        def cheapest(own: Floats, known: Selection) -> Selection:
            return min([known, *(next(found) for _ in seeds)], key=lambda selection: float(own @ selection.rhs))

        pairs = list(zip(sets, self._selections, strict=True))
        return [[cheapest(own[mixing.parameters], known) for mixing, known in pairs] for own in prices]

    def _nothing_violated(self) -> list[Selection]:
        nothing = np.zeros(len(self.program.scenarios), dtype=bool)
        return [selector_for(mixing, self.monitor).selection(nothing) for mixing in self.program.mixing_sets]

    def _rhs(self, selections: Sequence[Selection] = ()) -> Floats:
        return joined(self.program.mixing_sets, (own.rhs for own in selections or self._selections))

    def _task(self, first: Floats | Bools, **details: Any) -> Task:
        return Task(
            first.astype(float), self.monitor.objective, self.tolerance, **{"selections": self._selections, **details}
        )

    def _on_note(self, candidates: Sequence[Candidate], on_bound: Callable[[], None] = lambda: None) -> Any:
        def on_note(index: int, news: Found | float) -> None:
            if isinstance(news, Found):
                if news.solution.cost < self.monitor.objective:
                    self._selections = list(news.selections)
                self.monitor.update_incumbent(news.solution)
            elif news > candidates[index].bound:
                candidates[index].bound = news
                on_bound()

        return on_note

    def _least_totals(self, weights: Floats) -> Floats:
        """For each row of weights, a bound on weights · ξ."""
        sets = [k for k, mixing in enumerate(self.program.mixing_sets) if weights[:, mixing.parameters].any()]
        found = self._workers.map(StaticWorker.least_total, list(product(sets, weights)))
        return np.reshape(found, (len(sets), len(weights))).sum(axis=0)

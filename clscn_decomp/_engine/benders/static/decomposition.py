"""The subproblems of a static program, as rank 0 directs them. The master has one θ.

A candidate is first bounded, and then given a good selection of scenarios. After that its bound is raised by branch
and bound on the selection while that pays, and at last by a MIP over the scenarios that reduced costs leave undecided.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._engine.benders.decomposition import Candidate, Decomposition
from clscn_decomp._engine.benders.integer_recourse import BINARY_SOLVES
from clscn_decomp._engine.benders.master import Auxiliary, Cut, Master
from clscn_decomp._engine.benders.relaxation import Goal
from clscn_decomp._engine.program import StochasticProgram, joined
from clscn_decomp._engine.scheduler import WORTHWHILE
from clscn_decomp._engine.selection import ROUNDS, Selection
from clscn_decomp._engine.solver import STRICT, node_limit
from clscn_decomp._engine.strategy import Strategy
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool

from .relaxation import Priced
from .worker import PATIENCE, CandidateTask, Found, StaticWorker

_FIRST_BRANCHES, _GROWTH = 50, 6  # nodes in the first turn of branching on the selection, and their growth per turn
_UNKNOWN = Priced(-math.inf)

OnNote = Callable[[int, Any], None]


@dataclass(eq=False)
class StaticCandidate(Candidate):
    priced: Priced = _UNKNOWN
    look_work: float = 0.0  # that its first look took
    branchings: int | None = 0  # how many turns of branching on the selection it has had; None once they no longer pay
    # How many bounds on the selection the workers had been given when this candidate's bound was last updated.
    remembered: int = 0
    mips: int = 0
    strict: bool = False


class StaticDecomposition(Decomposition[StaticCandidate]):
    candidate, mip_effort = StaticCandidate, 3

    def __init__(self, program: StochasticProgram, pool: Pool, monitor: Monitor, strategy: Strategy) -> None:
        self.program, self.monitor, self._first = program, monitor, program.structure.first
        configuration = program.structure, program.mixing_sets, monitor.options, strategy
        self.sources = self._workers = pool.create(StaticWorker, configuration)
        nothing = np.zeros(len(program.scenarios), dtype=bool)
        self._selections = [
            selector.selection(nothing) for selector in self._workers.local.selectors
        ]  # those of the incumbent
        self._remembered = 0  # how many bounds on the selection the workers have been given

    def restart(self, program: StochasticProgram, monitor: Monitor) -> None:
        super().restart(program, monitor)
        self._workers.update(StaticWorker.restart, program.mixing_sets)
        pairs = zip(self._workers.local.selectors, self._selections, strict=True)
        self._selections = [one.selection(old.violated & one.mixing.budget.allows(old.violated)) for one, old in pairs]

    def start(self) -> tuple[list[Auxiliary], list[Cut]]:
        covers = [Cut(coefficients, least) for _, coefficients, least in self.program.cover_rows(self._least_totals)]
        return [Auxiliary(is_cost=True, lower=self.program.structure.least_cost)], covers

    def typical(self) -> Floats:
        """The right-hand sides of a selection that is good if all parameters have the same price."""
        (self._selections,) = self._select([np.ones(self.program.scenarios.values.shape[1])], PATIENCE[1])
        return self._rhs()[None]

    def first_cuts(self, goal: Goal) -> list[Cut]:
        """The cut with every gate open. Its duals also give a first selection, for a first solution."""
        priced = self._workers.local.relaxation.solve(self._first.program.upper, 0.0, passes=3, rounds=2 * ROUNDS)
        if priced.prices is not None:
            (self._selections,) = self._select([priced.prices], PATIENCE[1])
        if (
            math.isfinite(priced.bound)
            and (largest := self._first.nearest(self._first.largest, self.monitor)) is not None
        ):
            task = self._task(StaticCandidate(largest, priced.bound), goal, prices=priced.prices)
            self._workers.map(StaticWorker.make_solution, [task], self._on_note([]))
        return [priced.cut] if priced.cut else []

    def evaluate(
        self, candidates: Sequence[StaticCandidate], master: Master, goal: Goal, on_bound: Callable[[], None]
    ) -> None:
        if candidates[0].effort > 0 and self._carry_over(candidates, master, goal):
            return
        on_note = self._on_note(candidates, on_bound)
        if candidates[0].effort == 0:
            self._first_look(candidates, master, goal, on_note)
        elif candidates[0].effort == 1:
            self._select_well(candidates, goal)
        elif branching := [one for one in candidates if one.branchings is not None]:
            self._branch_on_selection(candidates := branching, master, goal)
        else:
            self._solve_mips(candidates, goal, on_note)
        for candidate in candidates:
            candidate.effort, candidate.has_solution = candidate.effort + 1, True
            candidate.polished = candidate.effort > 1
            candidate.work = candidate.look_work * self._relative_work(candidate)

    def _relative_work(self, candidate: StaticCandidate) -> float:
        """About how many first looks the candidate's next evaluation will cost."""
        if candidate.effort <= 1 or candidate.branchings is not None:
            return _GROWTH ** (candidate.branchings or 0)
        steps = sum(int(mixing.above_quantile.sum()) for mixing in self.program.mixing_sets)
        return 8**candidate.mips * (1 + steps / 200) * (1 + len(self.program.structure.recourse) / 1000)

    def _first_look(self, candidates: Sequence[StaticCandidate], master: Master, goal: Goal, on_note: OnNote) -> None:
        work = self.monitor.work
        found = self._workers.map(StaticWorker.first_look, [self._task(one, goal) for one in candidates], on_note)
        for candidate, priced in zip(candidates, found, strict=True):
            candidate.priced, candidate.remembered = priced, self._remembered
            candidate.look_work = (self.monitor.work - work) / len(candidates)
        self.add_cuts(master, [priced.cut for priced in found if priced.cut])

    def _select_well(self, candidates: Sequence[StaticCandidate], goal: Goal) -> None:
        priced = [(one, one.priced.prices) for one in candidates if one.priced.prices is not None]
        found = self._select([prices for _, prices in priced], PATIENCE[2])
        tasks = [
            self._task(one, goal, selections=selections, prices=prices, effort=BINARY_SOLVES[1])
            for (one, prices), selections in zip(priced, found, strict=True)
        ]
        self._workers.map(StaticWorker.make_solution, tasks, self._on_note([]))
        for candidate in candidates:
            prices, bounds = candidate.priced.prices, candidate.priced.selection_bounds
            # Branching on the selection can add at most what lies between its bound and the best selection known.
            most = float(prices @ self._rhs()) - sum(bounds) if prices is not None and bounds else -math.inf
            if most <= WORTHWHILE * (self.monitor.cutoff - candidate.bound):
                candidate.branchings = None

    def _branch_on_selection(self, candidates: Sequence[StaticCandidate], master: Master, goal: Goal) -> None:
        """A better bound on the selection at a candidate's prices lifts its cut, and so other first stages too."""
        tasks = []
        for one in candidates:
            turn = one.branchings or 0
            task = self._task(one, goal, prices=one.priced.prices, effort=_FIRST_BRANCHES * _GROWTH**turn)
            # The first turns aim lower, since probing rules out much more against a modest aim.
            tasks.append(replace(task, tolerance=task.tolerance * 3 ** max(0, 2 - turn)))
        indexes, next_tasks = range(len(self._selections)), []
        found = iter(
            self._workers.map(StaticWorker.branch_on_selection, [(k, task) for task in tasks for k in indexes])
        )
        for candidate, task in zip(candidates, tasks, strict=True):
            assert task.prices is not None
            bounds, selections = zip(*(next(found) for _ in indexes), strict=True)
            lacking = self.monitor.cutoff - candidate.bound
            if (gain := self._lift(candidate, bounds, master)) > goal.tolerance:
                self._workers.update(StaticWorker.remember, (task.prices, bounds))
                self._remembered += 1
            candidate.remembered = self._remembered
            left = float(task.prices @ self._rhs(selections)) - sum(bounds)
            pays = gain > WORTHWHILE * lacking and left > len(bounds) * goal.tolerance
            candidate.branchings = (candidate.branchings or 0) + 1 if pays else None
            next_tasks.append(
                self._task(candidate, goal, selections=selections, prices=task.prices, effort=BINARY_SOLVES[1])
            )
        self._workers.map(StaticWorker.make_solution, next_tasks, self._on_note([]))

    def _carry_over(self, candidates: Sequence[StaticCandidate], master: Master, goal: Goal) -> bool:
        """Raise the candidates' bounds by what has since been proved at other prices. Returns whether they rose."""
        stale = [
            (one, one.priced.prices)
            for one in candidates
            if one.remembered < self._remembered and one.priced.selection_bounds and one.priced.prices is not None
        ]
        found, gain = (
            self._workers.map(StaticWorker.carried_over, [(prices, goal.tolerance) for _, prices in stale]),
            0.0,
        )
        for (candidate, _), bounds in zip(stale, found, strict=True):
            candidate.remembered = self._remembered
            gain += self._lift(candidate, bounds, master)
        return gain > goal.tolerance

    def _lift(self, candidate: StaticCandidate, bounds: Sequence[float], master: Master) -> float:
        """Raise a candidate's cut and bound, given bounds on the selections at its prices. Returns the bound's gain."""
        priced, before = candidate.priced, candidate.bound
        assert priced.cut is not None
        rise = float(np.subtract(bounds, priced.selection_bounds).clip(min=0).sum())
        self.add_cuts(master, [replace(priced.cut, least=priced.cut.least + rise)])
        candidate.bound = max(before, priced.bound + rise + float(self._first.cost @ candidate.first))
        return candidate.bound - before

    def _solve_mips(self, candidates: Sequence[StaticCandidate], goal: Goal, on_note: OnNote) -> None:
        tasks = []
        for one in candidates:
            task = self._task(one, goal, settings={**node_limit(one.mips), **(STRICT if one.strict else {})})
            gap = self.monitor.gap_between(one.bound, self.monitor.objective) * (0.5 if one.strict else 0.99)
            tasks.append(replace(task, goal=task.goal._replace(gap=gap)))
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
            (k, vector[mixing.parameters], patience, seed)
            for vector in prices
            for k, mixing in enumerate(sets)
            for seed in seeds
        ]
        found = iter(self._workers.map(StaticWorker.select, tasks))

        def cheapest(vector: Floats, known: Selection) -> Selection:
            return min([known, *(next(found) for _ in seeds)], key=lambda selection: float(vector @ selection.rhs))

        pairs = list(zip(sets, self._selections, strict=True))
        return [[cheapest(vector[mixing.parameters], known) for mixing, known in pairs] for vector in prices]

    def _rhs(self, selections: Sequence[Selection] = ()) -> Floats:
        return joined(self.program.mixing_sets, (selection.rhs for selection in selections or self._selections))

    def _task(self, candidate: StaticCandidate, goal: Goal, **details: Any) -> CandidateTask:
        goal = goal._replace(objective=self.monitor.objective)
        return CandidateTask(candidate.first, goal, goal.tolerance, **{"selections": self._selections, **details})

    def _on_note(self, candidates: Sequence[Candidate], on_bound: Callable[[], None] = lambda: None) -> OnNote:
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

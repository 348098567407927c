"""The subproblems of a two-stage program, as rank 0 directs them.

Cuts come from one LP for each group of a scenario partition. A candidate is first bounded by sharing the duals of a
few LPs among all scenarios. Only one that may be the best has each scenario solved, by the rank that owns it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._engine.program import NONE, Scenarios, StochasticProgram
from clscn_decomp._runtime.monitor import GAP_NOISE, Monitor
from clscn_decomp._runtime.pool import Pool, Workers

from .adaptive_separator import AdaptiveSeparator
from .adaptive_worker import BINARY_SOLVES, AdaptiveWorker, Batch, Evaluator, LpTask, ScenarioResult
from .decomposition import (
    Arrays,
    Candidate,
    Decomposition,
    MeanValueSolution,
    MeanValueTask,
    NextTask,
    OnSolution,
    worth_beating,
)
from .evaluation import Evaluation, StoredDecisions
from .master import Auxiliary, Cut, Integers, Master, Point
from .mean_value import core_near, worth_a_mean_value_search
from .partition import GROUPS
from .subproblem import Duals

_STRATA = 12  # duals are shared from the means of this many bands of scenarios
_RAYS_PER_CANDIDATE = 2
_RAYS_COMBINED = 8
_CLEARLY = 1e-6  # a candidate that misses a feasibility cut by a smaller share is left to the evaluation
_EVALUATIONS_KEPT = 12  # for `restart`
_LARGEST_BATCH = 32
_SMALL_ENOUGH_TO_COPY = 32 << 20  # bytes of scenarios. Rays are priced on all of them
_REVIEWS = 12  # in one pass over the scenarios; each takes time in proportion to their number
_STRESSES = 1.0, 0.3, 0.0  # in a repair, the share of a risk budget that may lie above each parameter
_OVERSHOOTS = 1.2, 1.5  # and then the factors on the highest parameters


@dataclass(eq=False)
class AdaptiveCandidate(Candidate):
    evaluation: Evaluation | None = None


class AdaptiveDecomposition(Decomposition[AdaptiveCandidate]):
    candidate, mip_effort = AdaptiveCandidate, 1 + len(BINARY_SOLVES)

    def __init__(self, program: StochasticProgram, pool: Pool, monitor: Monitor) -> None:
        self._first, self._scenarios = program.structure.first, program.scenarios
        self._workers, self._owner = distribute(program, pool, monitor)
        self._order, self._strata = self._scenarios.hardest_first, _strata(program)
        self._mean = self._scenarios.probability @ self._scenarios.values
        self._evaluations: dict[bytes, Evaluation] = {}
        self.core = self._first.core
        self.restart(program, monitor)

    def restart(self, program: StochasticProgram, monitor: Monitor) -> None:
        """A scenario's cost at a first stage knows nothing of the risk budgets, so the latest evaluations stay."""
        self.program, self.monitor, self._separator = program, monitor, AdaptiveSeparator(program, self._workers)
        self.partition = self._separator.partition
        for evaluation in self._evaluations.values():
            evaluation.program = program

    def start(self) -> tuple[list[Auxiliary], list[Cut]]:
        structure, own, duals = self.program.structure, self._first.program, None
        covers = [Cut(coefficients, least) for _, coefficients, least in self.program.cover_rows()]
        if worth_a_mean_value_search(structure):
            # Every rank solves it, since its later nodes start from that basis.
            tasks = [(MeanValueTask(Integers.of(structure).root, covers, True), self._mean)] * self._workers.size
            (root, duals), *_ = self._workers.map(AdaptiveWorker.mean_value, tasks)
            self.core = core_near(self._first, root) if duals else self.core
        duals = duals or self._workers.local.duals(
            LpTask(own.upper, self._mean, structure.recourse.random_bounds(self._mean))
        )
        auxiliaries, cuts = self.partition.start(duals)
        least = sum(one.lower for one in auxiliaries if one.is_cost)
        self.monitor.update_bound(least + float(np.minimum(own.cost * own.lower, own.cost * own.upper).sum()))
        self.monitor.counts.update(groups=len(self.partition.groups), scenario_solves=0)
        return auxiliaries, cuts + covers

    def state(self) -> Arrays:
        return {"splits": np.array(self.partition.splits, dtype=bool)}

    def restore(self, arrays: Arrays, master: Master) -> None:
        for leaving in arrays["splits"][len(self.partition.splits) :]:
            self.partition.split(leaving, master)

    def separate(self, points: Sequence[Point]) -> list[list[Cut]]:
        return self._separator.separate(points)

    def separators(self) -> Workers[AdaptiveSeparator] | None:
        program = self.program
        if program.scenarios.values.nbytes > _SMALL_ENOUGH_TO_COPY:
            return None
        shared = program.scenarios, program.chance, program.cvar, self.partition.groups
        return self._workers.create(AdaptiveSeparator.alone, shared)

    def mean_value(self, next_task: NextTask, on_solution: OnSolution) -> None:
        def on_result(asked: tuple[MeanValueTask, Floats], found: tuple[MeanValueSolution, Duals | None]) -> None:
            solution, duals = found
            on_solution(asked[0], replace(solution, cuts=self.partition.shared_cuts(duals) if duals else []))

        self._workers.stream(
            AdaptiveWorker.mean_value, lambda: (task, self._mean) if (task := next_task()) else None, on_result
        )

    def work(self, candidate: AdaptiveCandidate) -> float:
        return len(self._scenarios) / 4 * 5.0 ** (candidate.effort - 1) if candidate.effort else len(self._strata) / 4

    def evaluate(self, candidates: list[AdaptiveCandidate], master: Master, on_bound: Callable[[], None]) -> None:
        for candidate in candidates if candidates[0].effort == 0 else candidates[:1]:  # one keeps all ranks busy
            if candidate.effort == 0:
                self._share_duals(candidate, master)
            else:
                self._solve_scenarios(candidate, on_bound)
                self._learn_from(candidate, master)
            candidate.effort, candidate.has_solution = candidate.effort + 1, candidate.effort > 0

    def repair(self, first: Bools) -> Bools | None:
        """Set variables to 1 until all parameters can be high at once: the mildest for which that takes any."""
        stressed, more, values = self._mean.copy(), first, self._scenarios.values
        for stress in _STRESSES:
            for own in self.program.chance:
                share = stress * own.budget.limit / len(values)
                stressed[own.parameters] = np.quantile(values[:, own.parameters], 1 - share, axis=0)
            while (variable := self._most_needed(stressed, more)) is not None:
                more = more | (np.arange(len(first)) == variable)
            if more is not first:
                return self._first.nearest(more, self.monitor)
        # The LP needs nothing more, so it is the binaries that lack room.
        for factor in _OVERSHOOTS:
            if (variable := self._most_needed(np.where(stressed > 0, factor * stressed, stressed), first)) is not None:
                return self._first.nearest(first | (np.arange(len(first)) == variable), self.monitor)
        unused = ~np.isin(self._first.choice, self._first.choice[first])
        return self._first.nearest(first | (self._first.largest & unused), self.monitor)

    def _share_duals(self, candidate: AdaptiveCandidate, master: Master) -> None:
        """Duals from a few LPs bound every scenario in one matrix product, and show which groups to split."""
        y, scenarios, least = candidate.first.astype(float), self._scenarios, self.program.structure.least_cost
        tasks = [LpTask(y, mean, cost_class=cost_class) for cost_class, mean in self._strata]
        found = zip(tasks, self._workers.map(AdaptiveWorker.cost_function, tasks), strict=True)
        rows = [(task.cost_class, *function) for task, function in found if function]
        classes, constants, prices = map(np.array, zip(*rows, (NONE, least, np.zeros(len(self._mean))), strict=True))
        applies = (classes == NONE) | (classes == scenarios.cost_class[:, None])
        values = np.where(applies, scenarios.values @ prices.T + constants, least)
        known = self._evaluations.get(candidate.first.tobytes())
        candidate.evaluation = evaluation = known or Evaluation(self.program, candidate.first, values.max(axis=1))
        total = math.inf if np.isinf(evaluation.floor).any() else self.program.expected(evaluation.floor)
        candidate.bound = max(candidate.bound, total + float(self._first.cost @ y))
        self.partition.refine(values, max(self.monitor.options.gap, 1e-4) / 5 * max(1.0, abs(candidate.bound)), master)
        self.add_cuts(master, self.partition.risk_cut(self.partition.mean_costs(values.max(axis=1))))
        self.monitor.counts["groups"] = len(self.partition.groups)
        if candidate.bound < self.monitor.objective:
            # One LP for each chance constraint, at its quantile, spares most hopeless candidates their evaluation.
            asked = list(enumerate(own.budget.at_quantile(scenarios.size) for own in self.program.chance))
            cuts = self._feasibility_cuts(y, asked, master)
            if any(cut.first @ y < cut.least - _CLEARLY * abs(cut.least) for cut in cuts):
                candidate.bound = math.inf

    def _solve_scenarios(self, candidate: AdaptiveCandidate, on_bound: Callable[[], None]) -> None:
        """Solve what the cheapest-looking selection relies on, again and again, until that selection stands."""
        evaluation, monitor, effort = candidate.evaluation, self.monitor, candidate.effort - 1
        assert evaluation is not None
        evaluators = evaluation.evaluators = evaluation.evaluators or self._workers.create(Evaluator, candidate.first)
        self._evaluations.pop(key := candidate.first.tobytes(), None)
        self._evaluations = dict([*self._evaluations.items(), (key, evaluation)][-_EVALUATIONS_KEPT:])
        gap = max(monitor.options.gap, GAP_NOISE) * max(1.0, min(abs(candidate.bound), abs(monitor.objective)))
        # While effort is low, the easy scenarios are pinned down further, to make up for the hard ones.
        tolerance = gap * (0.5 if effort < len(BINARY_SOLVES) else 0.8)
        # A solution that is merely good enough uses up some of the gap. That pays if it spares work on binaries, or if
        # the candidate is so near the bound that the search can do without that part of the gap.
        hasty = self.program.structure.recourse.binaries > 0 or monitor.bound + gap - candidate.bound > gap / 4
        patterns: list[int] = []
        has_solution = effort > 0

        def review(slack: float) -> bool:
            """Bring the candidate's bound and solution up to date. Returns whether it is still worth work."""
            nonlocal patterns, has_solution
            bound, patterns = evaluation.lower_bound(slack, monitor)
            candidate.bound = max(candidate.bound, bound + float(self._first.cost @ candidate.first))
            if candidate.bound < monitor.objective and (solution := evaluation.solution(slack, monitor)):
                monitor.update_incumbent(solution)
                has_solution = True
            on_bound()
            if effort == 0 and self.program.structure.recourse.binaries and evaluation.out_of_reach():
                return False  # rounding gives no solution here, and other candidates come before more effort on this
            return candidate.bound < (
                monitor.cutoff if has_solution else worth_beating(monitor.objective, monitor.options.gap)
            )

        def solve(scenarios: Ints, wanted: dict[int, int] | None) -> None:
            ranks, parts = _batches(scenarios, self._owner, _LARGEST_BATCH // 2**effort, evaluators.size)
            batches = [
                Batch(own, None, effort, tolerance, evaluation.floor[own] + tolerance if hasty else None)
                if wanted is None
                else Batch(own, [wanted[one] for one in own.tolist()], effort, tolerance)
                for own in parts
            ]
            done = iter(range(1, len(batches) + 1))

            def take(_: int, found: tuple[list[ScenarioResult], Ints]) -> None:
                evaluation.record(*found, effort)
                monitor.counts["scenario_solves"] += len(found[0])
                due = (count := next(done)) % math.ceil(len(batches) / _REVIEWS) == 0
                if due and count < len(batches) and not review(gap):
                    evaluators.skip_rest()

            evaluators.each(Evaluator.solve, batches, take, ranks=ranks, moved=partial(_with_data, self._scenarios))

        if effort == 0:
            solve(evaluation.unsolved(self._order), None)
        while review(gap / 20) and (wanted := evaluation.wanted(patterns, effort, tolerance)):
            solve(self._order[np.isin(self._order, list(wanted))], wanted)
        candidate.exhausted = not evaluation.wanted(patterns, 2**31, tolerance)

    def _learn_from(self, candidate: AdaptiveCandidate, master: Master) -> None:
        """An integer L-shaped cut, and feasibility cuts from the mildest scenarios that the candidate fails.

        By the first, the recourse costs no less until a further variable is 1, or one that does not only relax is 0.
        """
        assert candidate.evaluation is not None
        structure, y = self.program.structure, candidate.first
        needed = y & ~structure.only_relaxes
        away, steps = ~y - 1.0 * needed, int(needed.sum())
        if (cost := candidate.bound - float(self._first.cost @ y)) == math.inf:
            master.add_cuts([Cut(away, 1.0 - steps)])
        elif (drop := cost - structure.least_cost) > 0:
            master.add_cuts([Cut(drop * away, cost - drop * steps, self.partition.costs)])
        mildest = self._order[np.isin(self._order, candidate.evaluation.infeasible())][-_RAYS_PER_CANDIDATE:]
        self._feasibility_cuts(
            y * 1.0, [(index, one) for index in range(len(self.program.chance)) for one in mildest], master
        )
        for index in range(len(self.program.chance)) if cost == math.inf else ():
            self.add_cuts(master, self._combinatorial_cut(y, index, candidate.evaluation.infeasible()))

    def _combinatorial_cut(self, y: Bools, constraint: int, infeasible: list[int]) -> list[Cut]:
        """Rays that together rule out more scenarios than may be violated: some variable that eases one must change."""
        budget, easing = self.program.chance[constraint].budget, np.zeros(len(y), dtype=bool)
        lost, left = np.zeros(len(self._order), dtype=bool), self._order[np.isin(self._order, infeasible)]
        for _ in range(_RAYS_COMBINED):
            if not len(left := left[~lost[left]]):
                break
            (ray,), left = self._separator.find_rays([(y * 1.0, constraint, left[-1])]), left[:-1]
            if ray:
                lost |= ray.needs > ray.reach @ y + _CLEARLY * np.abs(ray.needs)
                easing |= np.where(y, -ray.reach, ray.reach) > 0
            if not budget.allows(lost):
                return [Cut(easing * (1.0 - 2 * y), 1.0 - int((easing & y).sum()))]
        return []

    def _feasibility_cuts(self, y: Floats, asked: Sequence[tuple[int, int]], master: Master) -> list[Cut]:
        """For each chance constraint and scenario that cannot keep it, a cut at the quantile."""
        rays = self._separator.find_rays([(y, *one) for one in asked])
        self.add_cuts(master, cuts := [own.quantile_cut() for own in rays if own])
        return cuts

    def _most_needed(self, parameters: Floats, y: Bools) -> int | None:
        """The variable that makes up most of what is lacking, for its cost. None if none helps or is needed."""
        first, recourse, slope = self._first, self.program.structure.recourse, np.zeros(len(y))
        for index in range(len(self.program.chance)):
            if ray := self._workers.local.ray((index, y * 1.0, parameters)):
                slope += ray.linear(first, recourse.random_bounds(parameters, ray.columns))[1]
        available = (first.program.upper > 0) & ~np.isin(first.choice, first.choice[y])
        merit = available * -slope / (1 + np.abs(first.cost))
        return int(merit.argmax()) if merit.max(initial=0) > 0 else None


def distribute(program: StochasticProgram, pool: Pool, monitor: Monitor) -> tuple[Workers[AdaptiveWorker], Ints]:
    """The workers, and each scenario's owner. Scenarios are dealt in order, so that the ranks' shares are alike."""
    scenarios, owner = program.scenarios, np.empty(len(program.scenarios), dtype=np.intp)
    owner[scenarios.hardest_first] = np.arange(len(owner)) % pool.size
    workers = pool.create(AdaptiveWorker, (program.structure, [own.slacks for own in program.chance], monitor.options))

    def share(rank: int) -> tuple[Ints, Floats, Ints]:
        own = slice(None) if pool.size == 1 else owner == rank
        return np.arange(len(owner))[own], scenarios.values[own], scenarios.cost_class[own]

    workers.scatter(AdaptiveWorker.own, share)
    return workers, owner


@dataclass(frozen=True, eq=False)
class Operated:
    """A given first stage in every scenario: with no slack whenever that can be, and otherwise at least cost."""

    cost: Floats  # [scenario]: of the recourse; inf if it is infeasible even with slack
    bound: Floats  # [scenario]: on that cost
    values: sparse.csr_array  # [scenario, column], but for the lazy columns
    decisions: StoredDecisions


def operate(
    program: StochasticProgram, first: Bools, pool: Pool, monitor: Monitor, *, ranked: bool = False
) -> Operated:
    """If `ranked`, a scenario that cannot keep all chance constraints gives up the most lenient first."""
    patterns = [(1 << len(program.chance)) - 1]
    for index in np.argsort([-own.budget.limit for own in program.chance], kind="stable").tolist():
        patterns.append(patterns[-1] & ~(1 << index) if ranked else 0)
    workers, owner = distribute(program, pool, monitor)
    evaluators = workers.create(Evaluator, first)
    found: dict[int, tuple[ScenarioResult, Ints, Floats]] = {}

    def take(_: int, batch: list[tuple[ScenarioResult, Ints, Floats]]) -> None:
        found.update((entry[0].scenario, entry) for entry in batch)
        monitor.counts["scenarios_run"] += len(batch)
        monitor.check()

    ranks, parts = _batches(program.scenarios.hardest_first, owner, _LARGEST_BATCH, pool.size)
    batches = [Batch(own, list(dict.fromkeys(patterns))) for own in parts]
    evaluators.each(Evaluator.operate, batches, take, ranks=ranks, moved=partial(_with_data, program.scenarios))
    results, columns, values = zip(*(found[scenario] for scenario in range(len(owner))), strict=True)
    starts, shape = np.cumsum([0, *map(len, columns)]), (len(owner), len(program.structure.recourse))
    cost, bound = np.array([(result.cost, result.bound) for result in results]).T
    decisions = StoredDecisions(evaluators, np.array([result.place for result in results]))
    return Operated(
        cost, bound, sparse.csr_array((np.concatenate(values), np.concatenate(columns), starts), shape), decisions
    )


def _batches(scenarios: Ints, owner: Ints, largest: int, ranks: int) -> tuple[list[int], list[Ints]]:
    """Each rank's scenarios in their order and in several batches, with the rank of each batch."""
    size = max(1, min(largest, len(scenarios) // (4 * ranks)))
    shares = [scenarios[owner[scenarios] == rank] for rank in range(ranks)]
    batches = [
        (rank, own[start : start + size]) for rank, own in enumerate(shares) for start in range(0, len(own), size)
    ]
    return [rank for rank, _ in batches], [own for _, own in batches]


def _with_data(scenarios: Scenarios, batch: Batch) -> Batch:
    """For a rank that does not own these scenarios."""
    own = batch.scenarios.tolist()
    return batch._replace(data={one: (scenarios.values[one], int(scenarios.cost_class[one])) for one in own})


def _strata(program: StochasticProgram) -> list[tuple[int, Floats]]:
    """Cost classes and mean parameters. The bands narrow toward the hardest scenarios, where duals change most."""
    scenarios, order = program.scenarios, program.scenarios.hardest_first
    classes = scenarios.cost_class[order]
    if len(scenarios) < 2 * _STRATA:
        return list(zip(classes.tolist(), scenarios.values[order], strict=True))
    if classes.max() >= 2 * GROUPS:  # too many for an LP each, so the costs are those that no class is below
        classes = np.full(len(order), NONE)
    strata = []
    for cost_class in np.unique(classes).tolist():
        own = order[classes == cost_class]
        shares = np.linspace(0, 1, math.ceil(_STRATA * len(own) / len(order)) + 1)[1:-1] ** 2
        bands = np.split(own, np.unique(np.ceil(shares * len(own)).astype(int)))
        strata += [(cost_class, scenarios.values[band].mean(axis=0)) for band in bands if len(band)]
    return strata

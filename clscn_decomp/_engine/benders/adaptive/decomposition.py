"""The subproblems of a two-stage program, as rank 0 directs them.

Cuts come from one LP for each group of a scenario partition. A candidate is first bounded by sharing the duals of a
few LPs among all scenarios. Only a candidate that may be the best has each scenario solved, by any rank that is free.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.tolerances import INTEGRALITY
from clscn_decomp._engine.benders.decomposition import Candidate, Decomposition
from clscn_decomp._engine.benders.integer_recourse import efforts_before_the_mip
from clscn_decomp._engine.benders.master import Auxiliary, Cut, Master
from clscn_decomp._engine.benders.relaxation import Goal
from clscn_decomp._engine.program import NONE, StochasticProgram
from clscn_decomp._engine.strategy import Strategy
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool

from .batches import batches_of, solving_order, workers_for
from .cuts import AdaptiveCuts, PricedRay
from .evaluation import Evaluation
from .evaluator import Evaluator, ScenarioResult
from .partition import Partition
from .repair import repaired
from .worker import AdaptiveWorker, LpTask, RayTask

_STRATA = 12  # duals are shared from the means of this many bands of scenarios
# How many rays a candidate that fails some scenarios gives: for quantile cuts, and for one combinatorial cut.
_RAYS = 2, 8
_EVALUATIONS_KEPT = 12  # for reuse by a later search with other risk budgets
_ROUGH = 0.005  # of the cost: how near its bound a candidate's first solution is sought, however narrow the gap
# The factors by which the work is expected to grow: from one pass to the next, and from the LPs to the MIPs.
_GROWTH, _MIP_OVER_LP = 5, 30
_REVIEWS = 12  # updates of a candidate's bound in one pass; each takes time in proportion to the scenarios


@dataclass(eq=False)
class AdaptiveCandidate(Candidate):
    evaluation: Evaluation | None = None
    level: int = 0  # of the effort that the next pass spends on each scenario's binaries
    had_rough_pass: bool = False


class _Stratum(NamedTuple):
    path: int
    cost_class: int
    mean: Floats


class AdaptiveDecomposition(Decomposition[AdaptiveCandidate]):
    candidate = AdaptiveCandidate

    def __init__(self, program: StochasticProgram, pool: Pool, monitor: Monitor, strategy: Strategy) -> None:
        self._mip_level = efforts_before_the_mip(program.structure.recourse)
        self.mip_effort = 2 + self._mip_level
        # Rounding gives good solutions for indicator binaries. Integer columns need the MIP solver.
        self._solution_level = self._mip_level if program.structure.recourse.whole.any() else 0
        self._strategy, self._scenarios, self._paths = strategy, program.scenarios, program.every_path
        self.workers, self._order = workers_for(program, pool, monitor.options, strategy), solving_order(program)
        self.sources = self.workers.create(AdaptiveCuts, None)
        self.partition, self._strata = Partition(program, strategy), _strata(program, self._order, strategy)
        self._evaluations: dict[bytes, Evaluation] = {}
        self._pass_work: float | None = None  # of the last whole pass over the scenarios
        self.restart(program, monitor)

    def restart(self, program: StochasticProgram, monitor: Monitor) -> None:
        """Keep the latest evaluations: a scenario's cost at a first stage does not depend on the risk budgets."""
        self.program, self.monitor, self.partition.program = program, monitor, program
        for evaluation in self._evaluations.values():
            evaluation.set_program(program)
        light = self.partition.for_other_ranks(self._strategy.copy_scenarios)
        self.sources.update(AdaptiveCuts.begin, light, here=self.partition)
        self._groups_sent = len(self.partition.groups)

    def start(self) -> tuple[list[Auxiliary], list[Cut]]:
        auxiliaries, budgets = self.partition.start()
        self.monitor.counts.update(groups=len(self.partition.groups), scenario_solves=0)
        return auxiliaries, budgets + [Cut(coefficients, least) for _, coefficients, least in self.program.cover_rows()]

    def first_cuts(self, goal: Goal) -> list[Cut]:
        structure, mean = self.program.structure, self._scenarios.probability @ self._scenarios.values
        task = LpTask(structure.first.program.upper, mean, structure.recourse.random_bounds(mean), elastic=False)
        duals = self.workers.local.duals(task)
        return self.partition.shared_cuts(dict.fromkeys(range(len(self._paths)), duals)) if duals else []

    def update_sources(self) -> None:
        if self._groups_sent != len(self.partition.groups):
            self._groups_sent = len(self.partition.groups)
            self.sources.update(AdaptiveCuts.regroup, self.partition.groups)

    @property
    def splits(self) -> Bools:
        return np.array(self.partition.splits, dtype=bool).reshape(-1, len(self._scenarios))

    def split(self, leaving: Bools, master: Master) -> None:
        self.partition.split(leaving, master)

    def evaluate(
        self, candidates: Sequence[AdaptiveCandidate], master: Master, goal: Goal, on_bound: Callable[[], None]
    ) -> None:
        if candidates[0].effort == 0:
            self._first_looks(candidates, master, goal)
            return
        candidate, work = candidates[0], self.monitor.work  # one candidate keeps all ranks busy
        self._solve_scenarios(candidate, goal, on_bound)
        growth = _MIP_OVER_LP if candidate.effort == self._solution_level else _GROWTH
        candidate.work = growth * max(candidate.work, self.monitor.work - work)
        self._learn_from(candidate, master)
        candidate.effort += 1

    def repair(self, first: Bools) -> Bools | None:
        known = self._evaluations.get(first.tobytes())
        return repaired(self.program, self.workers.local, first, known.infeasible() if known else [])

    def shared_bounds(self, firsts: Sequence[Bools]) -> Iterator[tuple[Floats, float]]:
        """For each first stage: what a few LPs prove of each scenario's cost, [scenario, duals], and one LP's work."""
        scenarios, least = self._scenarios, self.program.structure.least_cost
        by_path = [1.0 * first[self._paths.seen] for first in firsts]
        tasks = [
            LpTask(y[path], mean, cost_class=cost_class) for y in by_path for path, cost_class, mean in self._strata
        ]
        # The first LP at a first stage takes far longer than the next ones, so each rank gets one run of neighbours.
        ends = np.unique(np.linspace(0, len(tasks), self.workers.size + 1).round().astype(int))
        runs = [tasks[start:end] for start, end in pairwise(ends)]
        results = chain.from_iterable(self.workers.map(AdaptiveWorker.cost_functions, runs, ranks=range(len(runs))))
        for y in by_path:
            functions, works = zip(*islice(results, len(self._strata)), strict=True)
            found = [(one, stratum.cost_class) for one, stratum in zip(functions, self._strata, strict=True) if one]
            table = np.full((1 + len(found), len(scenarios)), least)
            slopes = np.reshape([one.parameters for one, _ in found], (len(found), scenarios.values.shape[1]))
            for row, (function, cost_class), term in zip(
                table[1:], found, (scenarios.values @ slopes.T).T, strict=True
            ):
                holds = (cost_class == NONE) | (cost_class == scenarios.cost_class)
                np.copyto(row, function.at(y)[self._paths.of_scenario] + term, where=holds)
            yield table.T, min(works)

    def _first_looks(self, candidates: Sequence[AdaptiveCandidate], master: Master, goal: Goal) -> None:
        """Duals from a few LPs bound every scenario in one matrix product, and show which groups to split."""
        program, scenarios, tables = (
            self.program,
            self._scenarios,
            self.shared_bounds([one.first for one in candidates]),
        )
        for candidate, (table, work) in zip(candidates, tables, strict=True):
            known, floor = self._evaluations.get(candidate.first.tobytes()), table.max(axis=1)
            candidate.evaluation = evaluation = known or Evaluation(program, candidate.first, floor)
            candidate.bound = max(candidate.bound, evaluation.floor_bound())
            candidate.work = self._pass_work or len(scenarios) * work
            self.partition.refine(table, candidate.first, max(goal.gap, 1e-4 * abs(candidate.bound)) / 5, master)
            self.add_cuts(master, self.partition.risk_cut(self.partition.mean_costs(floor), 1.0 * candidate.first))
        self.monitor.counts["groups"] = len(self.partition.groups)
        # One LP for each chance constraint and path, at its quantile, rules out most hopeless candidates.
        hopeful = [one for one in candidates if one.bound < self.monitor.objective]
        sizes = np.where(self._paths.of_scenario == np.arange(len(self._paths))[:, None], scenarios.size, -np.inf)
        critical = {(k, chance.budget.at_quantile(size)) for k, chance in enumerate(program.chance) for size in sizes}
        cuts = self._quantile_cuts([(one.first, *pair) for one in hopeful for pair in sorted(critical)], master)
        for candidate in candidates:
            if any(cut.rules_out(candidate.first) for cut in cuts):
                candidate.bound = math.inf
            candidate.effort += 1

    def _solve_scenarios(self, candidate: AdaptiveCandidate, goal: Goal, on_bound: Callable[[], None]) -> None:
        """Solve the scenarios in the patterns that the lower bound selects, until it selects none that needs work."""
        evaluation, monitor, effort = candidate.evaluation, self.monitor, candidate.level
        assert evaluation is not None
        on_paths = candidate.first[self._paths.seen]
        evaluators = evaluation.evaluators = evaluation.evaluators or self.workers.create(Evaluator, on_paths)
        self._evaluations.pop(key := candidate.first.tobytes(), None)
        self._evaluations = dict([*self._evaluations.items(), (key, evaluation)][-_EVALUATIONS_KEPT:])
        gap, is_mip = monitor.gap_between(candidate.bound, monitor.objective), self.program.structure.recourse.is_mip
        # While the effort is low, the easy scenarios are pinned down further, to make up for the hard ones.
        finest = gap * (0.5 if effort < self._mip_level else 0.8)
        # A rough pass is many times quicker. It gives a plan early, and its bounds often rule the candidate out.
        rough = is_mip and effort == self._solution_level and not candidate.had_rough_pass
        rough &= _ROUGH * abs(candidate.bound) > 2 * finest
        rough &= effort < self._mip_level or candidate.bound > monitor.bound + gap  # HiGHS would have to start again
        tolerance, polishing = (
            _ROUGH * abs(candidate.bound) if rough else finest,
            effort >= self._solution_level and not rough,
        )
        # A solution that is merely good enough needs no bound of its own, but uses up some of the gap. That pays if it
        # spares work on binaries, or if the candidate is so near the bound that the search can do without that part.
        like_the_last = (is_mip or monitor.bound + gap - candidate.bound > gap / 4) and not (
            rough and monitor.incumbent
        )
        patterns: list[int] = []
        has_solution = candidate.has_solution

        def review(slack: float) -> bool:
            """Bring the candidate's bound and solution up to date. Returns whether it is still worth work."""
            nonlocal patterns, has_solution
            bound, patterns = evaluation.lower_bound(slack, monitor)
            candidate.bound = max(candidate.bound, bound)
            if candidate.bound < monitor.objective and (solution := evaluation.solution(slack, monitor)):
                monitor.update_incumbent(solution)
                has_solution = polishing
            on_bound()
            if effort == 0 and is_mip and evaluation.out_of_reach():
                return False  # rounding gives no solution here, and other candidates come before more effort on this
            return (
                candidate.bound < monitor.cutoff if has_solution else goal.improves(candidate.bound, monitor.objective)
            )

        def solve(scenarios: Ints, wanted: dict[int, int] | None) -> None:
            batches = []
            for batch in batches_of(self.program, scenarios, evaluators.size, effort):
                enough = evaluation.floor[batch.scenarios] + tolerance if like_the_last and not wanted else None
                asked = [wanted[one] for one in batch.scenarios.tolist()] if wanted else None
                batches.append(batch._replace(patterns=asked, tolerance=tolerance, good_enough=enough))
            done = iter(range(1, len(batches) + 1))

            def take(_: int, found: tuple[list[ScenarioResult], Ints]) -> None:
                evaluation.record(*found, effort - rough / 2)
                monitor.counts["scenario_solves"] += len(found[0])
                due = (count := next(done)) % math.ceil(len(batches) / _REVIEWS) == 0
                if due and count < len(batches) and not review(gap):
                    evaluators.skip_rest()

            evaluators.each(Evaluator.solve, batches, take)

        if candidate.effort == 1:
            work, unsolved = monitor.work, evaluation.unsolved(self._order)
            solve(unsolved, None)
            if count := len(unsolved) - len(evaluation.unsolved(self._order)):
                self._pass_work = (monitor.work - work) * len(self._order) / count
        while review(gap / 20) and (wanted := evaluation.wanted(patterns, effort - rough / 2, tolerance)):
            solve(self._order[np.isin(self._order, list(wanted))], wanted)
        candidate.exhausted = bool(patterns) and not evaluation.wanted(patterns, math.inf, finest)
        near_enough = monitor.incumbent is not None and candidate.bound >= monitor.cutoff
        candidate.has_solution = candidate.polished = polishing or near_enough
        candidate.level, candidate.had_rough_pass = effort + (not rough), candidate.had_rough_pass or rough

    def _learn_from(self, candidate: AdaptiveCandidate, master: Master) -> None:
        """Add an integer L-shaped cut, and feasibility cuts from the mildest scenarios that the candidate fails.

        The L-shaped cut says that the recourse costs no less than here, unless a variable goes from 0 to 1, or one
        that can tighten the recourse goes from 1 to 0 (Laporte and Louveaux 1993).
        """
        assert candidate.evaluation is not None
        program, y, failed = self.program, candidate.first, candidate.evaluation.infeasible()
        needed = y & ~program.only_relaxes
        away, steps = ~y - 1.0 * needed, int(needed.sum())
        if (cost := candidate.bound - float(program.first.cost @ y)) == math.inf:
            master.add_cuts([Cut(away, 1.0 - steps)])
        elif (drop := cost - program.structure.least_cost) > 0:
            master.add_cuts([Cut(drop * away, cost - drop * steps, 1.0 * master.is_cost)])
        failed_in_order, constraints = self._order[np.isin(self._order, failed)], range(len(program.chance))
        self._quantile_cuts([(y, k, one) for k in constraints for one in failed_in_order[-_RAYS[0] :]], master)
        for constraint in constraints if cost == math.inf else ():
            self.add_cuts(master, self._combinatorial_cut(y, constraint, failed_in_order))

    def _combinatorial_cut(self, y: Bools, constraint: int, failed: Ints) -> list[Cut]:
        """If some rays together rule out more scenarios than may be violated, a variable that eases one must change."""
        budget, easing = self.program.chance[constraint].budget, np.zeros(len(y), dtype=bool)
        lost = np.zeros(len(self._order), dtype=bool)
        for _ in range(_RAYS[1]):
            if not len(failed := failed[~lost[failed]]):
                break
            for ray in self._rays([(y, constraint, failed[-1])]):
                lost |= ray.needs > ray.reach @ y + INTEGRALITY * np.abs(ray.needs).clip(min=1)
                easing |= np.where(y, -ray.reach, ray.reach) > 0
            if not budget.allows(lost):
                return [Cut(easing * (1.0 - 2 * y), 1.0 - int((easing & y).sum()))]
            failed = failed[:-1]
        return []

    def _quantile_cuts(self, asked: Sequence[tuple[Bools, int, int]], master: Master) -> list[Cut]:
        self.add_cuts(master, cuts := [ray.quantile_cut() for ray in self._rays(asked)])
        return cuts

    def _rays(self, asked: Sequence[tuple[Bools, int, int]]) -> list[PricedRay]:
        """For each first stage, chance constraint and scenario: a ray, if the scenario cannot keep it there."""
        paths = [int(self._paths.of_scenario[scenario]) for *_, scenario in asked]
        tasks = [
            RayTask(constraint, 1.0 * y[self._paths.seen[path]], self._scenarios.values[scenario])
            for (y, constraint, scenario), path in zip(asked, paths, strict=True)
        ]
        found = zip(tasks, paths, self.workers.map(AdaptiveWorker.ray, tasks), strict=True)
        rays = [PricedRay.of(self.program, task.constraint, path, ray) for task, path, ray in found if ray]
        for ray in rays:
            self.sources.local.remember(ray)
        return rays


def _strata(program: StochasticProgram, order: Ints, strategy: Strategy) -> list[_Stratum]:
    """Bands of like scenarios. They narrow toward the hardest scenarios, where the duals change most."""
    scenarios, paths = program.scenarios, program.every_path.of_scenario[order]
    classes = scenarios.cost_class[order]
    if len(scenarios) < 2 * _STRATA:
        return list(map(_Stratum, paths.tolist(), classes.tolist(), scenarios.values[order]))
    if len(set(classes.tolist())) > 2 * strategy.groups:  # too many for an LP each, so the costs are the least of any
        classes = np.full(len(order), NONE)
    strata = []
    for path, cost_class in sorted(set(zip(paths.tolist(), classes.tolist(), strict=True))):
        alike = order[(paths == path) & (classes == cost_class)]
        shares = np.linspace(0, 1, math.ceil(_STRATA * len(alike) / len(order)) + 1)[1:-1] ** 2
        bands = np.split(alike, np.unique(np.ceil(shares * len(alike)).astype(int)))
        strata += [_Stratum(path, cost_class, scenarios.values[band].mean(axis=0)) for band in bands if len(band)]
    return strata

"""The search on many ranks. Each has an *explorer*, with a copy of the master, and does one job at a time.

A job is a piece of the tree, a heuristic or a round of cuts. Cuts, candidates and pseudo-costs go through rank 0 to
all, with the next job that each gets. Rank 0's explorer works on the search's own master, so one rank copies nothing.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, totals
from clscn_decomp._base.options import Options
from clscn_decomp._engine.program import Paths
from clscn_decomp._engine.strategy import CUT_SETS, MEAN_VALUE, Strategy
from clscn_decomp._engine.tree import Node, Tree

from .branch_and_cut import ROUNDS, BranchAndCut, Region, key_of
from .cut_sets import cut_the_root
from .decomposition import CutSource, Decomposition
from .master import Auxiliary, AuxiliarySplit, Cut, Master
from .mean_value_cuts import MeanValueSeparator
from .relaxation import Box, Goal, Integers, Point, Relaxation, Relaxed

Task = Callable[["Explorer"], Any]  # it must pickle


class _Setup(NamedTuple):
    integers: Integers
    paths: Paths
    probability: Floats  # [path]
    class_probability: Floats  # [cost class]; empty unless the costs are random
    options: Options
    strategy: Strategy


class _News(NamedTuple):
    """What a rank has not heard of yet."""

    splits: Sequence[AuxiliarySplit]
    cuts: Sequence[Cut]
    seen: Sequence[bytes]
    pseudo_costs: Floats


class _Job(NamedTuple):
    task: Task
    goal: Goal
    news: _News | None


class Done(NamedTuple):
    value: Any
    work: float
    candidates: list[tuple[Bools, float]]
    counts: Counter[str]
    rank: int
    cuts: Sequence[Cut] = ()
    pseudo_costs: Floats | None = None  # what this job has added to their record


class Explorer:
    goal: Goal

    def __init__(self, source: CutSource, setup: _Setup) -> None:
        self._source, self._options, self.integers, self.strategy = (
            source,
            setup.options,
            setup.integers,
            setup.strategy,
        )
        self.mean_value = MeanValueSeparator(source, *setup) if MEAN_VALUE in setup.strategy else None

    def begin(self, start: tuple[Sequence[Auxiliary], Floats | None, bool]) -> None:
        """Begin a search, given the auxiliary variables, the typical parameters, and whether the program is static."""
        auxiliaries, typical, static = start
        settings = self._options.solver_options
        self.master = Master(self.integers, auxiliaries, self._source.link, settings, self.strategy.lean_master)
        self._separators = [one for one in self._source.separators() if one.name in self.strategy]
        self.nodes = BranchAndCut(self.master, self.mean_value, self._separators, self.propose)
        if self.mean_value and typical is not None:
            self.mean_value.begin(self.master, typical, random_bounds=not static)

    def run(self, job: _Job) -> Done:
        master, nodes, link, self.goal = self.master, self.nodes, self._source.link, job.goal
        if news := job.news:
            for split in news.splits[len(master.splits) :]:
                master.split(split)
            master.add_cuts(news.cuts)
            nodes.seen.update(news.seen)
            nodes.pseudo_costs.record[:] = news.pseudo_costs
        master.scale_to(job.goal.bound)
        work, cuts = link.work, master.added
        value = job.task(self)
        # A job that is cancelled leaves its candidates here, and the next one reports them.
        done = Done(value, link.work - work, nodes.found, nodes.counts, link.rank)
        nodes.found, nodes.counts = [], Counter()
        if self.mean_value:
            done.counts.update(self.mean_value.lp.counts)
            self.mean_value.lp.counts.clear()
        if news is None:
            return done
        return done._replace(
            cuts=master.cuts(cuts, loaded=True), pseudo_costs=nodes.pseudo_costs.record - news.pseudo_costs
        )

    def explore(self, node: Node[Region], work: float) -> list[Node[Region]]:
        """Search below a node until so much work is done or there is a new candidate. Returns what is left open."""
        link, goal = self._source.link, self.goal
        end, tree = link.work + work, Tree([node])
        tree.replace(tree.take(goal.aim), self.nodes.explore(node, goal))
        tree.search(
            lambda child: self.nodes.explore(child, goal),
            lambda: goal.aim,
            lambda: link.work < end and not self.nodes.found,
        )
        return tree.nodes

    def solve_root(self) -> None:
        """Solve the mean-value LP at the root, which gives this rank the basis for its later nodes."""
        assert self.mean_value is not None
        self.nodes.add_cuts(self.mean_value.separate(self.integers.root, self.goal)[1])

    def cuts_at(self, point: Point) -> list[Cut]:
        """The cuts of the essential separators. While cut sets rule the point out, no LP is spent on it."""
        others = [one for one in self._separators if one.essential and one.name != CUT_SETS]
        return self.cut_sets_at(point) or [cut for one in others for cut in one.cuts_at(point, self.goal.tolerance)]

    def add_cut_sets(self) -> None:
        cut_the_root(self.master, lambda point: self.nodes.add_cuts(self.cut_sets_at(point)))

    def cut_sets_at(self, point: Point) -> list[Cut]:
        return [cut for one in self._separators if one.name == CUT_SETS for cut in one.cuts_at(point, 0.0)]

    @property
    def for_heuristics(self) -> Relaxation:
        """The relaxation on which the heuristics work."""
        if self.mean_value is None:
            return MasterWithCuts(self, self.master, self.cuts_at)
        self.mean_value.follow_master()
        return (self.strategy.tiny_aggregate and self.mean_value.lp.aggregate) or self.mean_value.lp

    def propose(self, first: Bools) -> None:
        """Make a candidate of a heuristic's first stage, with the bound that the mean-value LP proves for it."""
        if key_of(first) not in self.nodes.seen:
            if self.mean_value:
                self.nodes.add_cuts(self.mean_value.separate(self.integers.only(first), self.goal)[1])
            self.nodes.consider(first, self.goal.ceiling)


class MasterWithCuts:
    """A master, with a round of cuts in every solve. An integral solution is cut until it stays where it is."""

    def __init__(self, explorer: Explorer, master: Master, fractional_cuts: Callable[[Point], list[Cut]]) -> None:
        self._explorer, self._master, self._fractional_cuts = explorer, master, fractional_cuts

    def solve(self, box: Box, cutoff: float = math.inf) -> Relaxed | None:
        explorer, master = self._explorer, self._master
        solution = master.solve(box)
        for _ in range(ROUNDS):
            if solution is None or solution.bound >= cutoff:
                break
            cuts_at = explorer.cuts_at if solution.integral else self._fractional_cuts
            explorer.nodes.counts["cuts"] += master.add_cuts(cuts_at(solution.point))
            before, solution = solution, master.solve(box)
            if not (solution and solution.integral) or np.array_equal(solution.integers, before.integers):
                break
        if solution and solution.bound >= cutoff:
            return Relaxed(solution.bound, solution.point, solution.integers, solution.reduced, cut_off=True)
        return solution


class Explorers:
    """Rank 0's side: it hands out jobs, and passes on what each explorer learns."""

    def __init__(self, decomposition: Decomposition[Any], strategy: Strategy) -> None:
        program, self._decomposition = decomposition.program, decomposition
        paths, scenarios = program.every_path, program.scenarios
        probability = totals(paths.of_scenario, scenarios.probability, len(paths))
        integers = Integers.of(program.first, program.only_relaxes)
        costs = program.structure.costs
        classes = totals(scenarios.cost_class, scenarios.probability, len(costs.factors)) if costs else np.zeros(0)
        setup = _Setup(integers, paths, probability, classes, decomposition.monitor.options, strategy)
        self._workers = decomposition.sources.create(Explorer, setup)
        self.local, self.size = self._workers.local, self._workers.size

    def begin(self, auxiliaries: Sequence[Auxiliary]) -> None:
        typical = self._decomposition.typical() if self.local.mean_value else None
        self._workers.update(Explorer.begin, (auxiliaries, typical, self._decomposition.program.static))
        self._seen: list[bytes] = []
        self._heard = [(0, 0)] * self.size  # by rank: how many cuts and candidates it has been told of
        self._its_cuts = [range(0)] * self.size  # by rank: the numbers of the cuts that came from its last job

    def announce(self, first: Bools) -> None:
        """Let no explorer find this candidate again."""
        self._seen.append(key_of(first))
        self.local.nodes.seen.add(key_of(first))

    def stream(self, next_task: Callable[[], tuple[Task, Goal, Callable[[Done], object]] | None]) -> None:
        """Each rank that is free gets the next task, until there is none and all have ended. No rank waits for another.

        A task comes with the goal, and with the function that takes its result.
        """
        takers: dict[int, Callable[[Done], object]] = {}

        def next_job(rank: int) -> _Job | None:
            if (entry := next_task()) is None:
                return None
            task, goal, takers[rank] = entry
            return self._job(rank, task, goal)

        self._decomposition.update_sources()
        self._workers.stream(Explorer.run, next_job, lambda _, done: takers[done.rank](self._heard_from(done)))

    def on_each(self, tasks: Sequence[Task], goal: Goal) -> list[Done]:
        """Run the first task on rank 0, the second on rank 1, and so on."""
        self._decomposition.update_sources()
        jobs = [self._job(rank, task, goal) for rank, task in enumerate(tasks)]
        return list(map(self._heard_from, self._workers.map(Explorer.run, jobs, ranks=range(len(jobs)))))

    def forget_what_was_sent(self) -> None:
        """After an interruption, a job may have been cancelled before its news was read."""
        self._heard = [(0, 0)] * self.size

    def _job(self, rank: int, task: Task, goal: Goal) -> _Job:
        if rank == 0:
            return _Job(task, goal, None)
        master, (cuts, seen) = self.local.master, self._heard[rank]
        self._heard[rank] = master.added, len(self._seen)
        new_cuts = master.cuts(cuts, but=self._its_cuts[rank])
        return _Job(task, goal, _News(master.splits, new_cuts, self._seen[seen:], self.local.nodes.pseudo_costs.record))

    def _heard_from(self, done: Done) -> Done:
        master = self.local.master
        self._decomposition.monitor.counts.update(done.counts)
        if done.pseudo_costs is not None:
            self.local.nodes.pseudo_costs.record += done.pseudo_costs
            before = master.added
            self._its_cuts[done.rank] = range(before, before + master.add_cuts(done.cuts))
        return done

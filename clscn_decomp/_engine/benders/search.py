"""The Benders search: one tree over the first stage, the candidates that it yields, and the parts that help it along.

Every first stage lies in an open node, is a candidate, or cannot beat the incumbent. The least of their bounds is
therefore proved at every moment. Nothing is dropped because the gap allows it, so a search that has stopped can go on
to a narrower gap.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.options import GAP_NOISE
from clscn_decomp._engine.program import StochasticProgram
from clscn_decomp._engine.scheduler import LEAST_SHARE, Scheduler, payoff_of
from clscn_decomp._engine.strategy import CUT_SETS, LAGRANGIAN, MEAN_VALUE, Strategy, strategy_for
from clscn_decomp._engine.tree import Node, Tree
from clscn_decomp._runtime.cancellation import SLICE
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool

from .branch_and_cut import Region
from .candidates import Candidates
from .decomposition import Candidate, Decomposition
from .explorer import Done, Explorer, Explorers, Task
from .heuristics import Heuristic, Turn, heuristics_for
from .master import Master
from .relaxation import Goal
from .snapshot import Snapshot
from .steps import ExtensiveFormTurns, GateCutRounds, InOut, Repair, Step

_HEAD_START = 0.2  # seconds of work that the master gets before heuristics rely on it


class Search:
    def __init__(
        self,
        program: StochasticProgram,
        pool: Pool,
        monitor: Monitor,
        strategy: Strategy | None = None,
        *,
        earlier: "Search | None" = None,
        decomposition: Decomposition[Any] | None = None,
    ) -> None:
        """An `earlier` search of the same structure and scenarios hands on its LPs, and its cuts if they hold.

        A `decomposition` takes the place of the program's own subproblems.
        """
        self.program, self.monitor, self._work_before = program, monitor, monitor.work
        monitor.counts.update(nodes=0, cuts=0, designs=0)
        if earlier:
            self.strategy: Strategy = earlier.strategy
            self.decomposition: Decomposition[Any] = earlier.decomposition
            self.explorers: Explorers = earlier.explorers
            self.decomposition.restart(program, monitor)
        else:
            self.strategy = strategy or strategy_for(program)
            self.decomposition = decomposition or _decomposition_for(program, pool, monitor, self.strategy)
            self.explorers = Explorers(self.decomposition, self.strategy)
        inherited = earlier.master.cuts() if earlier and program.no_easier_than(earlier.program) else []
        auxiliaries, rows = self.decomposition.start()
        self.explorers.begin(auxiliaries)
        self.master: Master = self.explorers.local.master
        self.decomposition.add_cuts(self.master, rows)
        if inherited:
            monitor.counts["cuts_reused"] = self.master.add_cuts(inherited)
        self.tree = Tree([Node(-math.inf, Region(self.master.root))])
        self.candidates = Candidates(self.decomposition, self.master, pool.size)
        self._root_solved, self._turns_under_way = False, 0
        self.told_to_end: Callable[[], bool] = lambda: False
        self._in_out = InOut(self)
        self._heuristics = heuristics_for(self.strategy, program, self.master.integers)
        every_step: list[Step] = [ExtensiveFormTurns(self), Repair(self), GateCutRounds(self)]
        if LAGRANGIAN in self.strategy:
            from .adaptive.lagrangian import LagrangianCuts

            every_step.insert(0, LagrangianCuts(self))
        self._steps = [step for step in every_step if step.name in self.strategy]
        self._scheduler = Scheduler()  # its clock is the work of all ranks

    @property
    def work(self) -> float:
        return self.monitor.work - self._work_before

    @property
    def open_gap(self) -> float:
        """In money, from the bound to the incumbent or, while there is none, to the most promising first stage."""
        monitor = self.monitor
        return (monitor.objective if monitor.incumbent else self.candidates.best[1]) - monitor.bound

    @property
    def goal(self) -> Goal:
        monitor = self.monitor
        estimate = min(monitor.objective, self.candidates.estimate)
        scale = next((cost for cost in (estimate, monitor.bound) if math.isfinite(cost)), 0.0)
        gap = scale - monitor.cutoff_for(scale)
        if monitor.decisive is not None:  # a bound above the decisive cost ends the search, whatever the gap
            estimate = min(estimate, monitor.decisive + gap) if estimate < math.inf else estimate
        return Goal(monitor.objective, estimate, monitor.bound, gap)

    def run(self, starts: Iterable[Bools] = (), until: Callable[[], bool] = lambda: False) -> None:
        """Search until the monitor raises Stopped, `until` is true, or nothing is left. The `starts` come first."""
        self.told_to_end = until
        self._get_ready()
        for first in starts:
            self.offer(first)
        self.solve_root()
        self._iterate_until(until)

    def go_on_without(self, step: Step, payoff: float, work: float) -> None:
        """Record a turn of a step that can only pause, and run the rest of the search until that step is due again."""
        self._scheduler.now = self.work
        self._scheduler.record(step.name, payoff, work)

        def due_again() -> bool:
            self._scheduler.now = self.work
            return self._scheduler.due(step.name) or self.told_to_end()

        self._iterate_until(due_again)

    def _iterate_until(self, until: Callable[[], bool]) -> None:
        while not until() and self._iterate(until):
            self._update()
            self.monitor.check()
        self._update()

    def _iterate(self, until: Callable[[], bool]) -> bool:
        """Do what is due, most pressing first. Returns whether there was anything."""
        if step := self._next_step(before_heuristics=True):
            step()
            return True
        jobs = 0

        def next_job() -> tuple[Task, Goal, Callable[[Done], object]] | None:
            nonlocal jobs
            job = None if until() else self._next_job()
            jobs += job is not None
            return job

        self.explorers.stream(next_job)  # heuristics and the tree, until a step is due
        if not jobs and (step := self._next_step(before_heuristics=False)):
            step()
        return bool(jobs or step)

    def offer(self, wish: Bools, effort: int = 2) -> float:
        """Evaluate a first stage from elsewhere up to that effort, unless its bound rules it out.

        It may be given by [variable] or by [path, variable], and is mended if it breaks a row. Returns its bound, or
        inf if it is not new.
        """
        first = self.program.first.nearest(self.program.whole_first_stage(wish), self.monitor)
        if first is None or (candidate := self._add_candidate(first, self.monitor.bound)) is None:
            return math.inf
        while candidate.effort < effort and candidate.bound < self.monitor.objective and not candidate.exhausted:
            self._evaluate([candidate])
        return candidate.bound

    def evaluate_best(self, count: int, effort: int) -> None:
        """Take the most promising candidates so far up to that effort, and look for no others."""
        for level in range(effort):
            chosen = self.candidates.at_effort(level, count)
            while due := [one for one in self.candidates.at_effort(level, count) if one in chosen]:
                self._evaluate(due[: self.explorers.size])

    def solve_root(self) -> None:
        """Give the master its first cuts, and the monitor its first real bound. A second call does nothing."""
        if self._root_solved:
            return
        if MEAN_VALUE in self.strategy:
            self.explorers.on_each([Explorer.solve_root] * self.explorers.size, self.goal)
        else:
            self.decomposition.add_cuts(self.master, self.decomposition.first_cuts(self.goal))
        if CUT_SETS in self.strategy:
            self.explorers.on_each([Explorer.add_cut_sets] * self.explorers.size, self.goal)
        self._root_solved = True
        self._bound_root()
        due_at = self.work + _HEAD_START * (MEAN_VALUE not in self.strategy)
        for heuristic in self._heuristics:
            self._scheduler.add(heuristic.name, heuristic.share, least=heuristic.least_share, due_at=due_at)
        for step in self._steps:
            self._scheduler.add(step.name, 1 - LEAST_SHARE, share=0.5)

    def snapshot(self) -> Snapshot:
        """The state of the search, for a checkpoint. It may be taken during any check of the monitor."""
        candidates = self.candidates
        return Snapshot.of(
            self.decomposition.splits,
            self.master.cuts(),
            self.tree.nodes,
            candidates.all,
            candidates.seen,
            self.goal.ceiling,
        )

    def restore(self, snapshot: Snapshot) -> None:
        """Take up the cuts of a search of the same program and, if the incumbent is as good as it was, its tree."""
        for leaving in snapshot.splits[len(self.decomposition.splits) :]:
            self.decomposition.split(leaving, self.master)
        self.decomposition.add_cuts(self.master, snapshot.cuts)
        ceiling = float(snapshot.ceiling)
        if self.goal.ceiling > ceiling + GAP_NOISE / 4 * max(1.0, abs(ceiling)):  # the stored plan was priced anew
            return
        self.tree, self._in_out.finished = Tree(snapshot.nodes), self._in_out.finished or len(snapshot.node_bound) != 1
        for first, bound in zip(snapshot.candidate_first, snapshot.candidate_bound.tolist(), strict=True):
            self._add_candidate(first, bound)
        for bits in snapshot.seen:
            first = np.unpackbits(bits, count=len(self.program.first)) > 0
            self.candidates.seen.add(bits.tobytes())
            self.explorers.announce(first)

    def _get_ready(self) -> None:
        """Undo what an interruption has left half done, and take up a gap that may have changed."""
        self.tree.take_back()
        self.explorers.forget_what_was_sent()
        for candidate in self.candidates.all:
            candidate.exhausted = False
        if self._turns_under_way:
            self._turns_under_way = 0
            for heuristic in self._heuristics:
                self._scheduler.record(heuristic.name, 1.0, work=0.0)
        self._bound_root()

    def _bound_root(self) -> None:
        self.master.scale_to(self.monitor.bound)
        solution = self.master.solve(self.master.root)
        self.monitor.update_bound(min(solution.bound if solution else math.inf, self.goal.ceiling))
        self._update()

    def _next_step(self, *, before_heuristics: bool) -> Callable[[], None] | None:
        """The work that is due and needs all ranks."""
        goal, tree_bound = self.goal, max(self.tree.bound, self.monitor.bound)
        self._scheduler.now = self.work
        if not before_heuristics:
            if due := self.candidates.due(goal, tree_bound, tree_done=not goal.improves(tree_bound, goal.objective)):
                return partial(self._evaluate, due)
            return self._in_out.run if self._in_out.name in self.strategy and self._in_out.ready() else None
        for step in self._steps:
            if self._scheduler.due(step.name) and step.ready():
                return partial(self._take_turn, step)
        return partial(self._evaluate, due) if (due := self.candidates.urgent(goal, tree_bound)) else None

    def _next_job(self) -> tuple[Task, Goal, Callable[[Done], object]] | None:
        """A heuristic that is due, or else the tree's next node. None once a step is due, to free the ranks."""
        goal = self.goal
        if not goal.improves(max(self.tree.lowest, goal.bound), goal.objective) and not self._turns_under_way:
            return None
        if self._next_step(before_heuristics=True):
            return None
        best, value = self.candidates.best
        for heuristic in self._heuristics:
            if self._scheduler.due(heuristic.name) and (turn := heuristic.next_turn(self.tree, best)):
                self._turns_under_way += 1
                if not heuristic.side_by_side:
                    self._scheduler.hold(heuristic.name)
                return turn.task, goal, partial(self._end_turn, heuristic, turn, value)
        if not goal.improves(self.tree.lowest, goal.objective):
            return None
        if not self._turns_under_way and self._next_step(before_heuristics=False):
            return None
        node, ranks = self.tree.take(goal.aim), self.explorers.size
        # While nodes are scarce, each comes back after one step, so that every rank gets one.
        task = partial(_explore, Node(max(node.bound, goal.bound), node.region), SLICE * (1 < ranks < len(self.tree)))
        return task, goal, partial(self._end_job, node)

    def _end_job(self, node: Node[Region] | None, done: Done) -> None:
        for first, bound in done.candidates:
            if candidate := self._add_candidate(first, bound):
                self.candidates.rank(candidate)
        if node:
            self.tree.replace(node, done.value)
        self._update()

    def _end_turn(self, heuristic: Heuristic, turn: Turn, before: float, done: Done) -> None:
        self._end_job(turn.node, done)
        turn.then(done.value)
        self._turns_under_way -= 1
        self._scheduler.now, after = self.work, self.candidates.best[1]
        payoff = payoff_of(before - after, max(before - self.monitor.bound, self.goal.gap))
        self._scheduler.record(heuristic.name, payoff if before < math.inf else float(after < math.inf), done.work)

    def _take_turn(self, step: Step) -> None:
        work, before = self.work, self.open_gap
        payoff = step.run()
        self._scheduler.now = self.work
        self._scheduler.record(step.name, payoff or payoff_of(before - self.open_gap, before), self.work - work)

    def _add_candidate(self, first: Bools, bound: float) -> Candidate | None:
        self.explorers.announce(first)
        return self.candidates.add(first, bound)

    def _evaluate(self, candidates: Sequence[Candidate]) -> None:
        self.candidates.evaluate(candidates, self.goal, self._update_bound)
        self._update()

    def _update(self) -> None:
        self.candidates.review(self.goal)
        self._update_bound()

    def _update_bound(self) -> None:
        self.monitor.update_bound(min(self.tree.bound, self.candidates.bound, self.goal.ceiling))


def _explore(node: Node[Region], work: float, explorer: Explorer) -> list[Node[Region]]:
    return explorer.explore(node, work)


def _decomposition_for(
    program: StochasticProgram, pool: Pool, monitor: Monitor, strategy: Strategy
) -> Decomposition[Any]:
    if program.static:
        from .static.decomposition import StaticDecomposition

        return StaticDecomposition(program, pool, monitor, strategy)
    from .adaptive.decomposition import AdaptiveDecomposition

    return AdaptiveDecomposition(program, pool, monitor, strategy)

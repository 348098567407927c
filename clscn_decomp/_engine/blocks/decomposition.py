"""Some blocks as a program for the Benders search: their variables are its first stage, and their views its recourse.

Its objective is the whole's, as those blocks see it while the others stay at the reference. It is plain data, so any
rank can solve it.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.options import Options
from clscn_decomp._engine.benders.decomposition import Candidate, Decomposition, Separator
from clscn_decomp._engine.benders.master import Auxiliary, Cut, Master
from clscn_decomp._engine.benders.relaxation import Goal
from clscn_decomp._engine.benders.search import Search
from clscn_decomp._engine.program import FirstStage, Scenarios, Solution, StochasticProgram
from clscn_decomp._engine.strategy import BENDERS, FOR_BLOCKS, IN_OUT
from clscn_decomp._runtime.cancellation import Cancellation, Stopped
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Workers

from .worker import Answer, PricedViews, Question

SHORTEST_TURN = 0.3  # seconds of work
PATIENCE = 6  # turns that a search always gets. After that, half as many must narrow its gap by a tenth


class Placement(NamedTuple):
    """Where a block's variables and its θ, one for each path and stage, lie in a master.

    The θ are shifted by `at_reference`, so that the block adds nothing to the objective at the reference.
    """

    block: int
    shared: bool
    variables: Ints
    seen: Ints  # [path, the block's variable on one path]
    thetas: Ints  # [path, stage]
    at_reference: float
    width: tuple[int, int]  # of the master: its variables, and its auxiliary variables

    def cuts(self, answer: Answer) -> list[Cut]:
        found = []
        for (path, stage), theta in np.ndenumerate(self.thetas):
            cut, first = answer.cuts[path, stage], np.zeros(self.width[0])
            first[self.seen[path]] = -cut[:-1]
            least = cut[-1] - self.at_reference / self.thetas.size
            found.append(Cut(first, least, 1.0 * (np.arange(self.width[1]) == theta)))
        return found

    def moved(self, cut: Cut) -> Cut:
        """A cut from the master of this block alone."""
        first, auxiliary = np.zeros(self.width[0]), np.zeros(self.width[1])
        first[self.variables], auxiliary[np.r_[0, self.thetas.ravel()]] = cut.first, cut.auxiliary
        return Cut(first, cut.least, auxiliary)


class BlockProblem(NamedTuple):
    """The master's first auxiliary variable is fixed at the `level`, and the blocks' θ follow it."""

    first: FirstStage
    level: float  # the whole's cost at the reference, as all blocks see it
    placements: list[Placement]
    at_reference: list[Cut]  # one for each θ
    rows: list[Cut]
    starts: list[Bools]  # points that keep the rows
    options: Options


class Standing(NamedTuple):
    """How far a block's search has come. A *gain* is by how much a point costs less than the problem's `level`."""

    gain: float = -math.inf  # of the best point so far
    most_gain: float = math.inf  # no point gains more
    solutions: Sequence[Bools] = ()  # the best first
    inside: Floats | None = None  # the solution at the root
    stalled: bool = False
    work: float = 0.0

    @property
    def gap(self) -> float:
        return self.most_gain - self.gain if self.most_gain > -math.inf else 0.0


# What the scenarios say of a point: cuts that are closer than those from the bands, and then the rows that it breaks.
Scrutiny = tuple[Callable[[Bools], list[Cut]], Callable[[Bools], list[Cut]]]


class BlockSolve:
    """The Benders search of a `BlockProblem` on the ranks of `views`, which is given turns."""

    def __init__(
        self, problem: BlockProblem, views: Workers[PricedViews], within: Cancellation, scrutiny: Scrutiny | None = None
    ) -> None:
        """Without a `scrutiny` the search needs no scenarios, and its solutions may break a chance constraint."""
        self._problem, self._within, self._pool = problem, within, views.pool
        self._monitor = monitor = Monitor(replace(problem.options, gap=0.0, time_limit=math.inf), within=within)
        self._blocks = blocks = _BlockDecomposition(problem, views, monitor, scrutiny)
        # Several blocks start with the cuts of each, so their root needs no more.
        strategy = FOR_BLOCKS.without(IN_OUT) if len(problem.placements) > 1 else FOR_BLOCKS
        self._search = Search(blocks.program, self._pool, monitor, strategy, decomposition=blocks)
        self.master: Master = self._search.master
        self._gaps: list[float] = []  # after each turn

    def take_turn(self, least_gap: float) -> Standing:
        """Search until the gap is down to a third, or the work has grown by about a quarter.

        The first turn only tries the starts.
        """
        monitor, level, gaps = self._monitor, self._problem.level, self._gaps
        gap = min(monitor.objective - monitor.bound, abs(level - monitor.bound))
        monitor.ask(replace(monitor.options, gap_amount=max(least_gap, gap / 3 if gap < math.inf else 0)))
        end = 1.25 * monitor.work + SHORTEST_TURN if gaps else -math.inf
        with self._pool.checking(monitor), suppress(Stopped):
            self._search.run(self._problem.starts, lambda: monitor.work > end)
        self._within.check()
        gaps.append(monitor.objective - monitor.bound)
        with self._pool.uninterrupted():
            root = self.master.solve(self.master.root)
        return Standing(
            level - monitor.objective,
            level - min(monitor.bound, monitor.objective),
            self._blocks.solutions[::-1],
            root.point.first if root else None,
            len(gaps) > PATIENCE and not gaps[-1] < 0.9 * gaps[-1 - PATIENCE // 2],
            monitor.work,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _BlockProgram(StochasticProgram):
    chosen: FirstStage

    @property
    def first(self) -> FirstStage:
        return self.chosen

    @property
    def only_relaxes(self) -> Bools:
        """No variable only relaxes a block's recourse, since capacity that stands idle has a reduced cost."""
        return np.zeros(len(self.chosen), dtype=bool)


class _BlockCuts:
    """A rank's `CutSource`."""

    def __init__(self, views: PricedViews, placements: Sequence[Placement]) -> None:
        self._views, self._placements, self.link = views, placements, views.link

    def separators(self) -> list[Separator]:
        return [Separator(BENDERS, lambda point, _: self.cuts_at(point.first), True)]

    def cuts_at(self, y: Floats) -> list[Cut]:
        questions = (Question(one.block, y[one.seen], one.shared) for one in self._placements)
        answers = map(self._views.answer_with_help, questions)
        return [cut for one, answer in zip(self._placements, answers, strict=True) for cut in one.cuts(answer)]


class _BlockDecomposition(Decomposition[Candidate]):
    candidate, mip_effort = Candidate, 1

    def __init__(
        self, problem: BlockProblem, views: Workers[PricedViews], monitor: Monitor, scrutiny: Scrutiny | None
    ) -> None:
        self._problem, self.monitor, self._scrutiny = problem, monitor, scrutiny
        unseen = Scenarios(np.ones(1), np.zeros((1, 0)), {}, np.zeros(1, dtype=np.intp))  # the views stand for them
        self.program = _BlockProgram(views.local.structure, unseen, chosen=problem.first)
        self.sources = views.create(_BlockCuts, problem.placements)
        self.solutions: list[Bools] = []  # each better than the one before it

    def start(self) -> tuple[list[Auxiliary], list[Cut]]:
        level, cuts = self._problem.level, self._problem.at_reference
        thetas = [Auxiliary(True, cut.least - float(cut.first.clip(min=0).sum())) for cut in cuts]
        return [Auxiliary(True, level, level), *thetas], cuts + self._problem.rows

    def first_cuts(self, goal: Goal) -> list[Cut]:
        return []

    def evaluate(
        self, candidates: Sequence[Candidate], master: Master, goal: Goal, on_bound: Callable[[], None]
    ) -> None:
        """One effort settles a candidate. Each step is taken only while the candidate may still be the best."""
        monitor, scrutiny = self.monitor, self._scrutiny
        for candidate in candidates:
            y = candidate.first
            for cuts_at in (self.sources.local.cuts_at, *(scrutiny or ())[:1]):
                if candidate.bound < monitor.objective:
                    self.add_cuts(master, cuts := cuts_at(y))
                    cost = self._problem.first.cost @ y + sum(cut.least - cut.first @ y for cut in cuts)
                    candidate.bound = max(candidate.bound, self._problem.level + float(cost))
            if candidate.bound < monitor.objective and scrutiny and (rows := scrutiny[1](y)):
                self.add_cuts(master, rows)
                candidate.bound = math.inf
            if candidate.bound < monitor.objective:
                self.solutions.append(y)
                monitor.update_incumbent(Solution(y, candidate.bound, ()))
            candidate.effort, candidate.exhausted = 1, True
            candidate.has_solution = candidate.polished = True

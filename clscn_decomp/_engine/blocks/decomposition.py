"""Some blocks as a program for the Benders search: their variables are its first stage, and their views its recourse.

Its objective is the whole's, as those blocks see it while the others stay at the reference.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Ints
from clscn_decomp._engine.benders.decomposition import Candidate, Decomposition, Separator
from clscn_decomp._engine.benders.master import Auxiliary, Cut, Master
from clscn_decomp._engine.benders.relaxation import Goal, Point
from clscn_decomp._engine.program import FirstStage, Solution, StochasticProgram
from clscn_decomp._engine.strategy import BENDERS
from clscn_decomp._runtime.monitor import Monitor

from .feasibility import Feasibility, breaks
from .part import restricted
from .reference import Reference
from .worker import Answer, PricedViews, Question

_TOWARD_CORE = 0.2  # the root's cuts begin at this share of the way from the reference to the core point


@dataclass(frozen=True, eq=False, kw_only=True)
class _BlockProgram(StochasticProgram):
    chosen: FirstStage

    @property
    def first(self) -> FirstStage:
        return self.chosen

    @property
    def only_relaxes(self) -> Bools:
        """None does, since capacity that stands idle has a reduced cost."""
        return np.zeros(len(self.chosen), dtype=bool)


class Placement(NamedTuple):
    """Where a block lies in a master. It has a θ for each path and stage, and they cancel its cost at the reference."""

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
            found.append(
                Cut(first, cut[-1] - self.at_reference / self.thetas.size, 1.0 * (np.arange(self.width[1]) == theta))
            )
        return found

    def moved(self, cut: Cut) -> Cut:
        """A cut from the master of this block alone."""
        first, auxiliary = np.zeros(self.width[0]), np.zeros(self.width[1])
        first[self.variables], auxiliary[np.r_[0, self.thetas.ravel()]] = cut.first, cut.auxiliary
        return Cut(first, cut.least, auxiliary)


class _BlockCuts:
    """A rank's `CutSource`."""

    def __init__(self, views: PricedViews, placements: Sequence[Placement]) -> None:
        self._views, self._placements, self.link = views, placements, views.link

    def separators(self) -> list[Separator]:
        return [Separator(BENDERS, self._cuts_at, True)]

    def _cuts_at(self, point: Point, tolerance: float) -> list[Cut]:
        return [
            cut
            for one in self._placements
            for cut in one.cuts(self._views.answer(Question(one.block, point.first[one.seen], one.shared)))
        ]


class BlockDecomposition(Decomposition[Candidate]):
    """The master's first auxiliary variable is fixed at the whole's cost at the reference, as all blocks see it."""

    candidate, mip_effort = Candidate, 1

    def __init__(
        self,
        reference: Reference,
        feasibility: Feasibility,
        blocks: Sequence[int],
        monitor: Monitor,
        *,
        shared: bool,
    ) -> None:
        self._reference, self._feasibility, self.monitor = reference, feasibility, monitor
        whole, parts, answers = reference.program, reference.parts, reference.own_answers(shared=shared)
        self.mine: Bools = np.any([parts[block].mine for block in blocks], axis=0)
        core = reference.first + _TOWARD_CORE * (whole.first.core - reference.first)
        for part in parts:
            core[part.mine] = core[part.mine] if part.inside is None else (core[part.mine] + part.inside) / 2
        # For a bound the other blocks' variables are free. For a better first stage they stay at the reference.
        self._others = others = None if shared or not feasibility.allows(reference.first) else reference.first
        chosen = restricted(whole.first, self.mine, reference.slope, core, others)
        self.program = _BlockProgram(whole.structure, whole.scenarios, paths=whole.paths, chosen=chosen)
        costs = list(map(reference.cost, reference.points(reference.first), answers))
        self.level = reference.constant + sum(costs)

        shapes = [answers[block].cuts.shape[:2] for block in blocks]
        ends = np.cumsum([1, *map(math.prod, shapes)])
        self.placements = []
        for block, shape, start, end in zip(blocks, shapes, ends, ends[1:], strict=False):
            variables, thetas = np.flatnonzero(parts[block].mine[self.mine]), np.arange(start, end).reshape(shape)
            seen, width = variables[parts[block].seen], (len(chosen), int(ends[-1]))
            self.placements.append(Placement(block, shared, variables, seen, thetas, costs[block], width))
        self._first_cuts = [cut for one in self.placements for cut in one.cuts(answers[one.block])]
        self.sources = reference.views.create(_BlockCuts, self.placements)
        self.solutions: list[Bools] = []  # each better than the one before it

    def start(self) -> tuple[list[Auxiliary], list[Cut]]:
        thetas = [Auxiliary(True, cut.least - float(cut.first.clip(min=0).sum())) for cut in self._first_cuts]
        return [Auxiliary(True, self.level, self.level), *thetas], self._first_cuts + self._on_mine(
            self._feasibility.rows
        )

    def allows(self, y: Bools) -> bool:
        """Whether these values keep the rows that are known so far."""
        rows = self._on_mine(self._feasibility.rows)
        return self.program.first.allows(y) and not any(breaks(y, row) for row in rows)

    def first_cuts(self, goal: Goal) -> list[Cut]:
        return []

    def evaluate(
        self, candidates: Sequence[Candidate], master: Master, goal: Goal, on_bound: Callable[[], None]
    ) -> None:
        """One effort settles a candidate. Each step is taken only while the candidate may still be the best."""
        reference, monitor = self._reference, self.monitor
        for candidate in candidates:
            y, shared = candidate.first, self.placements[0].shared
            points = [(one.block, y[one.variables]) for one in self.placements]
            for by_scenario in (False, True):
                if candidate.bound < monitor.objective:
                    answers = reference.answers(points, shared=shared, by_scenario=by_scenario)
                    cuts = [cut for pair in zip(self.placements, answers, strict=True) for cut in Placement.cuts(*pair)]
                    self.add_cuts(master, cuts)
                    cost = self.level + self.program.first.cost @ y + sum(cut.least - cut.first @ y for cut in cuts)
                    candidate.bound = max(candidate.bound, float(cost))
            if candidate.bound < monitor.objective:
                for point in points:
                    self._feasibility.check(reference.workers, reference.parts, *point)
                first = reference.first.copy()
                first[self.mine] = y
                if rows := self._feasibility.new_rows_against(first, self.mine | (self._others is not None)):
                    self.add_cuts(master, self._on_mine(rows))
                    candidate.bound = math.inf
                else:
                    self.solutions.append(y)
                    monitor.update_incumbent(Solution(y, candidate.bound, ()))
            candidate.effort, candidate.exhausted = 1, True
            candidate.has_solution = candidate.polished = True

    def _on_mine(self, rows: Sequence[Cut]) -> list[Cut]:
        """From rows on the whole first stage."""

        def from_others(row: Cut) -> float:
            return float(row.first @ (~self.mine & (row.first > 0 if self._others is None else self._others)))

        return [Cut(row.first[self.mine], row.least - from_others(row)) for row in rows if row.first[self.mine].any()]

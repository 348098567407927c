"""The parts of the search that take all ranks at once, or run on rank 0 while the others wait."""

import logging
import math
from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._engine.monolithic import Mip
from clscn_decomp._engine.scheduler import WORTHWHILE, payoff_of
from clscn_decomp._engine.solver import NO_HEURISTICS
from clscn_decomp._engine.strategy import EXTENSIVE_FORM, GATE_CUTS, IN_OUT, MEAN_VALUE, REPAIR, WEAK
from clscn_decomp._engine.tree import Node
from clscn_decomp._runtime.cancellation import Stopped

from .explorer import Explorer
from .master import Cut
from .relaxation import Box, Point

if TYPE_CHECKING:
    from .search import Search

logger = logging.getLogger(__name__)

_FIRST_WEIGHT = 0.3  # of the master's solution, in the point that the in-out scheme separates
_PATIENCE, _MOST_ROUNDS = 3, 300  # of that scheme: rounds without progress, and in all
# A round makes progress if it raises the bound by this share. The second share is for a recourse that costs nothing,
# where there are only feasibility cuts, which tail off far longer.
_LEAST_PROGRESS = 5e-5, 3e-3
_WIDE_OPEN = 0.2  # a gap so wide shows that the relaxation does little to tie the recourse to the first stage


class Step(Protocol):
    name: str

    def ready(self) -> bool: ...

    def run(self) -> float | None:
        """Take a turn. It may return its payoff, which is otherwise judged by how far the gap has narrowed."""


def slowness(search: "Search") -> float:
    """The work so far times the relative gap that is left. It is high where the LPs miss much of a solution's cost."""
    return search.work * (min(search.monitor.gap, _WIDE_OPEN) if search.monitor.incumbent else _WIDE_OPEN / 10)


class InOut:
    """Cuts at the root by the in-out scheme of Fischetti, Ljubić and Sinnl (2017). Each turn is one round.

    Cutting at the master's own solution makes it jump from corner to corner. So the point that is separated lies
    between that solution and an inner point, which moves toward it. At the end, the solution itself is separated.
    """

    name = IN_OUT

    def __init__(self, search: "Search") -> None:
        self._search, self._weight, self._idle, self._rounds = search, _FIRST_WEIGHT, 0, 0
        first, root = search.program.first, search.master.root
        self.finished = not ((root.lower < root.upper)[: len(first)] & (first.gating | ~first.gating.any())).any()
        self._inside: Floats | None = None

    def ready(self) -> bool:
        """Whether a round is wanted. Beside a mean-value LP, rounds begin only if that LP is weak or stops paying."""
        search = self._search
        if self.finished or self._rounds or MEAN_VALUE not in search.strategy:
            return not self.finished
        (best, value), goal = search.candidates.best, search.goal
        still_wide = best is not None and value - goal.bound > 4 * goal.gap
        mean_value_pays = search.explorers.local.nodes.scheduler.pays(MEAN_VALUE) or search.explorers.size > 1
        return still_wide and (value - goal.bound > _WIDE_OPEN * abs(value) or not mean_value_pays)

    def run(self) -> None:
        search, master, goal = self._search, self._search.master, self._search.goal
        if (solution := master.solve(master.root)) is None:
            self.finished = True
            return
        outside, inside = solution.point, self._inner_point()
        weights = np.linspace(self._weight, 1 if self._weight < 1 else 0.5, search.explorers.size)
        points = [Point(weight * outside.first + (1 - weight) * inside, outside.auxiliary) for weight in weights]
        found = [done.value for done in search.explorers.on_each([partial(_cuts_at, one) for one in points], goal)]
        search.decomposition.add_cuts(master, [cut for cuts in found for cut in cuts])
        optimality = [cut for cut in found[0] if cut.auxiliary.any()]
        if len(optimality) == len(found[0]):  # else the point was infeasible, so the inner one is far enough out
            self._inside = (inside + outside.first) / 2
        after = master.solve(master.root)
        search.monitor.update_bound(min(after.bound if after else math.inf, goal.ceiling))
        # Cuts that add much at the master's solution pay, even while the bound stays where it is.
        added = max((cut.violation(outside) for cut in optimality), default=0.0)
        underrated = added > WORTHWHILE * max(goal.objective - goal.bound, goal.tolerance)
        least = max(_LEAST_PROGRESS[search.program.structure.costless] * abs(solution.bound), goal.gap / 10)
        self._idle = 0 if after and (underrated or after.bound - solution.bound > least) else self._idle + 1
        self._rounds += 1
        self.finished = self._rounds >= _MOST_ROUNDS or (self._idle >= _PATIENCE and self._weight == 1)
        if self._idle >= _PATIENCE:
            self._weight, self._idle = 1, 0

    def _inner_point(self) -> Floats:
        """The inner point. It starts at the core point or, beside a mean-value LP, near the best first stage so far."""
        if self._inside is None:
            search, core = self._search, self._search.program.first.core
            best = search.candidates.best[0] if MEAN_VALUE in search.strategy else None
            inside = core if best is None else 0.9 * best + 0.1 * core
            self._inside = np.maximum(inside, search.master.root.lower[: len(core)])
        return self._inside


def _cuts_at(point: Point, explorer: Explorer) -> list[Cut]:
    return explorer.cuts_at(point)


class GateCutRounds:
    """Each rank adds gate cuts at the node that holds the bound down, while that lies several gaps too low.

    They make every later LP slower, so they begin only where the mean-value LP is weak.
    """

    name = GATE_CUTS

    def __init__(self, search: "Search") -> None:
        self._search, self._begun = search, False

    def ready(self) -> bool:
        node, goal = self._search.tree.best, self._search.goal
        least = max(3 * goal.gap, 0.0 if self._begun else WEAK * abs(goal.aim))
        return node is not None and goal.aim < math.inf and max(node.bound, goal.bound) + least < goal.aim

    def run(self) -> float:
        """A round costs about as much as a node but helps all later nodes, so a third of the usual gain is enough."""
        search, goal, self._begun = self._search, self._search.goal, True
        box = (node := search.tree.take(-math.inf)).region.box
        ranks = search.explorers.on_each([partial(_add_gate_cuts, box)] * search.explorers.size, goal)
        solution = search.master.solve(box)
        search.tree.replace(node, [Node(max(node.bound, solution.bound), node.region)] if solution else [])
        return payoff_of(ranks[0].value, 1 / 3)


def _add_gate_cuts(box: Box, explorer: Explorer) -> float:
    assert explorer.mean_value is not None
    gain, cuts = explorer.mean_value.add_gate_cuts(box, explorer.goal)
    explorer.nodes.add_cuts(cuts)
    return gain


class Repair:
    """Give more capacity to a candidate that has failed, and take a first look at the result."""

    name = REPAIR

    def __init__(self, search: "Search") -> None:
        self._search = search

    def ready(self) -> bool:
        return self._search.candidates.failed is not None

    def run(self) -> None:
        search, failed = self._search, self._search.candidates.failed
        search.candidates.failed = None
        if failed and (repaired := search.decomposition.repair(failed.first)) is not None:
            search.offer(repaired, effort=1)


class ExtensiveFormTurns:
    """The cuts do not see the recourse's binaries. Where those matter and all is small, one MIP is quicker.

    HiGHS cannot take up a search that it has ended. So it runs once, and whenever it has had its share of the work, it
    pauses while the rest of the search goes on. To HiGHS this object is the `Cancellation` that makes it pause.
    """

    name = EXTENSIVE_FORM

    def __init__(self, search: "Search") -> None:
        self._search, self._monitor, self._begun = search, search.monitor, False

    def ready(self) -> bool:
        return not self._begun and slowness(self._search) >= self._search.strategy.mip_after

    def run(self) -> None:
        monitor, program = self._monitor, self._search.program
        logger.info("The search is slow for so small a problem, so it takes turns with the MIP solver.")
        monitor.counts["mip_solves"] += 1
        # Where binaries in the recourse are the trouble, the incumbent is good already, and only the bound is wanted.
        for_bound = monitor.incumbent and program.structure.recourse.binaries
        self._begun, self._rival_rate = True, 0.0
        self._turn_began = self._search.work, monitor.bound
        try:
            mip = Mip(program, monitor, strong=True, cancellation=self)
            mip.solve({**NO_HEURISTICS, "mip_pscost_minreliable": 1} if for_bound else {})
        except Stopped:
            self._begun = False
            if not self._search.told_to_end():
                raise

    def requested(self) -> bool:
        return self._monitor.requested()

    def check(self) -> None:
        self._monitor.check()

    def spend(self, work: float) -> None:
        """A turn is a second plus a fifth of the work so far. It pays if it raises the bound faster than the rest.

        The MIP's progress does not show until its bound is the higher one. So it is taken to be at least fast enough
        to close the gap with ten times the work so far.
        """
        search, (began, bound) = self._search, self._turn_began
        self._monitor.spend(work)
        if search.work - began < 1 + began / 5:
            return
        rate = max(self._rate(began, bound), search.open_gap / (10 * search.work))
        payoff = min(rate / self._rival_rate, 2.0) if self._rival_rate else 2.0
        paused_at = search.work, self._monitor.bound
        search.go_on_without(self, payoff, search.work - began)
        if search.told_to_end():
            raise Stopped
        self._rival_rate, self._turn_began = self._rate(*paused_at), (search.work, self._monitor.bound)

    def _rate(self, work: float, bound: float) -> float:
        """How fast the bound has risen since the search had done this work and had this bound."""
        risen, spent = self._monitor.bound - bound, self._search.work - work
        return risen / spent if 0 < risen < math.inf and spent > 0 else 0.0

"""A head start on a large problem: branch and bound on the mean-value LP, whose duals give the master its cuts.

Much of the root's gap comes from a fractional number of 1s in a class, so those counts are branched on first. Dives
and fix-and-optimise find good first stages. A rank that is free takes the next heuristic or else the next node, and
waits for no other. Where the recourse has an aggregate, the same search runs on that first.
"""

import bisect
import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.tolerances import INTEGRALITY
from clscn_decomp._runtime.monitor import GAP_NOISE, cutoff_for

from .decomposition import Decomposition, Heuristic, MeanValueSolution, MeanValueTask
from .master import Master, NodeBounds, fractional
from .mean_value import core_near
from .mean_value_heuristics import Heuristics

# Of the gap that this search may leave, at first and at least. The rest is for what it cannot see.
_GAP_SHARE = 0.8, 0.2
_LINKED_SHARE = 0.4  # the least at a node with all links, whose bound is rough and slow to raise
_TOO_LOOSE = 0.2  # with a dive this far above the root, the rows do little to tie x to y
_BRANCHES_ON_COUNTS = 16
_BRANCHES_PER_TURN, _BRANCHES_PER_DIVE = 50, 3  # for each rank, on any variable
_DIVES = 4
_TURNS_ON_AGGREGATE = 5  # at most. A poor first stage from it costs far more in the real LP
_LEAVES = 24  # of the aggregate's tree, and two more for each rank
_FAR_ABOVE = 0.005  # a child that costs this share more than its parent, and twice the gap, is not solved to the end
_PROGRESS = 0.98  # of this LP's own gap, in a further turn of branching
_STALLED = 0.999  # of the proved gap, if so much is left after a turn
_SCENARIOS_PER_SOLVE = 3, 20  # that can be evaluated in the time of one mean-value LP, at least and at most
_LIKELY_TO_CLOSE = 0.7  # of the gap, between the bound and a first look
_VERY_LARGE = 100_000  # columns. A round of the master's own cuts then takes as long as a node of this search
_PASSES = 2
_ATTEMPTS = 4  # at a first stage that the subproblems do not rule out


@dataclass(frozen=True, eq=False)
class _Unsolved:
    """One half of a node that is split at `column`, or all of one that was cut off too soon."""

    bounds: NodeBounds
    parent: MeanValueSolution
    proved: float
    cutoff: float = math.inf
    column: int | None = None


class MeanValueSearch:
    def __init__(
        self,
        subproblems: Decomposition[Any],
        master: Master,
        width: int,
        try_first: Callable[[Bools], float],
        make_solution: Callable[[], None],
        *,
        aggregated: bool = False,
    ) -> None:
        """`try_first` gives a first stage its first look and returns its bound. `make_solution` evaluates the best."""
        self._subproblems, self._master, self._monitor, self._width = subproblems, master, subproblems.monitor, width
        self._try, self._make_solution, self._integers = try_first, make_solution, master.integers
        self._heuristics = Heuristics(subproblems.program.structure.first, master.integers, self._monitor.options.gap)
        self._share, self._among = _GAP_SHARE[0], self._integers.totals  # the integers to branch on
        self._aggregated = aggregated
        self._very_large = len(subproblems.program.structure.recourse) >= _VERY_LARGE
        self._cost = math.inf  # of the best integral solution that has been tried
        self._estimate = math.inf  # the lowest bound that a first look has given one
        self._integral: list[MeanValueSolution] = []  # better ones, from the nodes
        self._open: list[MeanValueSolution] = []  # cheapest first; they cover all first stages
        self._proved: dict[MeanValueSolution, float] = {}  # the master's bound at each

    def run(self) -> list[NodeBounds] | None:
        """Nodes that cover all first stages, each with a cut in the master. None if this LP is of no use here."""
        monitor, root = self._monitor, self._open_root()
        if (best := self._from_aggregate() or self._dive()) is None:
            return None
        too_loose, best = root.cost < cutoff_for(best.cost, _TOO_LOOSE), self._tried(best)
        if too_loose:  # then a good first stage is a better place to cut around than this LP's root
            self._subproblems.core = core_near(self._subproblems.program.structure.first, best)
            return None
        if self._solution_overdue():
            self._make_solution()
        best = self._branch_and_cut(best, _BRANCHES_ON_COUNTS)
        self._among = np.ones_like(self._among)
        best = self._branch_and_dive(best) if self._linked or self._heuristics.few else self._improved(best, None)
        while self._evaluation_can_wait():
            self._share = _GAP_SHARE[1]
            best = self._improved(self._dive() or best, best)
            if not (self._evaluation_can_wait() and self._worth_splitting(self._lowest())):
                break
            best = self._branch_and_cut(best, _BRANCHES_ON_COUNTS + self._width)
        self._make_solution()
        for turn in count(1):
            before, wanted = best.cost - self._open[0].cost, max(monitor.options.gap, GAP_NOISE) * abs(best.cost)
            if (unseen := monitor.objective - monitor.bound - before) < wanted:
                self._share = max(_GAP_SHARE[1], min(self._share, 0.95 - unseen / wanted))
            linked, branches, gap = self._linked, _BRANCHES_PER_TURN * self._width, monitor.gap
            if (found := self._branch_and_dive(best) if linked else self._branch_and_cut(best, branches)) is not best:
                best = found
                self._make_solution()
            # This LP can close no more than its own gap. The master's tree takes over where that is not the trouble.
            lowest = self._lowest() or best
            pays = self._heuristics.many or self._very_large or unseen < best.cost - lowest.cost < _PROGRESS * before
            if monitor.gap > _STALLED * gap or not (pays and self._worth_splitting(lowest)):
                break
            if turn.bit_count() == 1 and not linked:
                best = self._improved(self._dive() or best, best)
                self._make_solution()
        return [solution.bounds for solution in self._open]

    def _open_root(self) -> MeanValueSolution:
        (root,) = self._solve([(self._master.root, None)])
        self._open, self._proved = [root], {root: self._monitor.bound}
        return root

    def _from_aggregate(self) -> MeanValueSolution | None:
        """The aggregate's best first stage. Where it has a whole tree, the leaves take the root's place."""
        aggregation = self._subproblems.program.structure.aggregation
        if aggregation is None or (self._linked and not aggregation.tiny):  # only a tiny one has links
            return None
        rough = MeanValueSearch(
            self._subproblems, self._master, self._width, lambda _: math.inf, lambda: None, aggregated=True
        )
        with_tree = aggregation.tiny and not self._heuristics.many
        if (best := rough._short_search(with_tree)) is None:
            return None
        if with_tree:
            rough._open_root()  # now that its best is known, the tree has no needless branch
            best = rough._branch_and_cut(best, _LEAVES + 2 * self._width)
            # The leaves count as cut off at the root's cost, so that each is solved when its turn comes.
            self._open = [replace(self._open[0], bounds=leaf.bounds, cut_off=True) for leaf in rough._open]
            self._proved = dict.fromkeys(self._open, self._monitor.bound)
        return self._priced(best)

    def _priced(self, rough: MeanValueSolution) -> MeanValueSolution | None:
        """A first stage of the aggregate, in the real LP."""
        (found,) = self._solve([(NodeBounds(rough.integers.round(), rough.integers.round()), None)])
        return found if found.cost < math.inf else None

    def _short_search(self, with_tree: bool) -> MeanValueSolution | None:
        self._open_root()
        if (best := self._dive()) is None:
            return None
        best = self._branch_and_cut(best, _BRANCHES_ON_COUNTS)
        self._among = np.ones_like(self._among)
        for _ in range(_TURNS_ON_AGGREGATE * with_tree):
            best = self._branch_and_cut(self._branch_and_dive(best), _BRANCHES_PER_TURN)
            if self._open[0].cost >= cutoff_for(best.cost, self._monitor.options.gap):
                break
        share, self._share = self._share, _GAP_SHARE[1]  # the aggregate underrates what a better first stage gains
        best, self._share = self._improved(best, None), share
        return best

    def _dive(self) -> MeanValueSolution | None:
        """From the cheapest nodes, one for every two ranks."""
        starts = sorted(self._open, key=lambda node: node.cut_off)[: max(1, self._width // 2)]
        aggregation = self._subproblems.program.structure.aggregation
        if aggregation and aggregation.tiny and not self._aggregated:
            dives = [(node.bounds, partial(self._heuristics.dive, replace(node, cut_off=True))) for node in starts]
            if (rough := min(self._solve(dives, aggregated=True))).cost < math.inf and (found := self._priced(rough)):
                return found
        found = min(self._solve([(node.bounds, partial(self._heuristics.dive, node)) for node in starts]))
        return found if found.cost < math.inf else None

    def _branch_and_dive(self, best: MeanValueSolution) -> MeanValueSolution:
        """With all links or few variables a node is nearly integral, so a dive gains more than fix-and-optimise."""
        for _ in range(_DIVES):
            if not self._worth_splitting(self._lowest()):
                break
            best = self._branch_and_cut(best, _BRANCHES_PER_DIVE * self._width)
            if self._worth_splitting(self._lowest()) and (found := self._dive() or best) < best:
                best = min(best, self._tried(found))
        return best

    def _improved(self, start: MeanValueSolution, known: MeanValueSolution | None) -> MeanValueSolution:
        """By fix-and-optimise, again if the result is ruled out. One that does not beat `known` is not evaluated."""
        for _ in range(_ATTEMPTS):
            improved = self._fix_and_optimise(start)
            if known and known.cost <= improved.cost:
                return known
            start = min(start, tried := self._tried(improved))
            if tried is improved:
                break
        return min(start, known or start)

    def _fix_and_optimise(self, best: MeanValueSolution) -> MeanValueSolution:
        """Each rank takes one neighbourhood of the same solution. Gains in several are then tried together."""
        root, unchanged = self._master.root, 0
        neighbourhoods = [
            members for members in self._heuristics.neighbourhoods if (root.lower < root.upper)[members].any()
        ]
        waiting = deque(neighbourhoods * _PASSES)
        while waiting and unchanged < len(neighbourhoods) and not self._near_enough(self._open[0], best.cost):
            fixed, before = best.integers.round(), best
            taken = [waiting.popleft() for _ in range(min(self._width, len(waiting), len(neighbourhoods) - unchanged))]
            free = [NodeBounds(np.where(own, root.lower, fixed), np.where(own, root.upper, fixed)) for own in taken]
            found = self._solve([(bounds, partial(self._heuristics.optimise, best)) for bounds in free])
            for better, members in sorted(zip(found, taken, strict=True), key=lambda pair: pair[0].cost):
                if better < before:
                    both = np.where(members, better.integers, best.integers).round()
                    best = better if best is before else min(best, *self._solve([(NodeBounds(both, both), None)]))
            unchanged = unchanged + len(taken) if best is before else int(len(taken) == 1)
            if self._solution_overdue():
                self._tried(best)
                self._make_solution()
        return best

    def _evaluation_can_wait(self) -> bool:
        """A long pass over the scenarios is not spent on a first stage whose first look leaves most of the gap open."""
        monitor, program = self._monitor, self._subproblems.program
        early = _SCENARIOS_PER_SOLVE[1] * monitor.counts["mean_value_solves"] < len(program.scenarios)
        short = monitor.bound < cutoff_for(self._estimate, _LIKELY_TO_CLOSE * monitor.options.gap)
        return early and short and not (program.static or monitor.incumbent or self._solution_overdue())

    def _solution_overdue(self) -> bool:
        """A better first stage is worth waiting for only while its evaluation would take longer than the search has."""
        monitor, scenarios = self._monitor, len(self._subproblems.program.scenarios)
        solves = monitor.counts["mean_value_solves"]
        late = _SCENARIOS_PER_SOLVE[0] * solves > scenarios or monitor.remaining < 2 * monitor.seconds
        return late and monitor.incumbent is None and not self._aggregated

    def _tried(self, solution: MeanValueSolution) -> MeanValueSolution:
        """Evaluate its first stage. If that rules it out, try a repaired one in its place."""
        self._estimate = min(self._estimate, self._try(first := solution.integers[self._heuristics.variables] > 0.5))
        allowed = all(row.first @ first >= row.least - INTEGRALITY for row in self._master.feasibility_cuts())
        if not allowed and (repaired := self._subproblems.repair(first)) is not None:
            self._estimate = min(self._estimate, self._try(repaired))
            (found,) = self._solve([(NodeBounds(*[self._integers.of_first(repaired)] * 2), None)])
            solution = found if found.cost < math.inf else solution
        self._cost = min(self._cost, solution.cost)
        return solution

    def _branch_and_cut(self, best: MeanValueSolution, branches: int) -> MeanValueSolution:
        """Returns the best integral solution."""
        while True:
            while self._integral:
                if (found := self._integral.pop()) < best:
                    best = min(best, self._tried(found))
            self._cost = best.cost
            early = not self._solution_overdue()
            branches -= self._stream({}, branches, self._solution_overdue if early else lambda: False)
            if early and self._solution_overdue():
                self._make_solution()
            elif not self._integral:
                return best

    def _solve(
        self, asked: Sequence[tuple[NodeBounds, Heuristic | None]], aggregated: bool = False
    ) -> list[MeanValueSolution]:
        """An LP or a heuristic for each. Meanwhile the other ranks branch."""
        rows = self._master.feasibility_cuts()
        task = partial(MeanValueTask, with_links=self._linked, aggregated=aggregated or self._aggregated)
        tasks = [task(bounds, rows, False, heuristic=own) for bounds, own in asked]
        self._stream(found := dict.fromkeys(tasks), 0, lambda: False)
        return [solution for solution in found.values() if solution]

    def _stream(
        self, wanted: dict[MeanValueTask, MeanValueSolution | None], branches: int, stop: Callable[[], bool]
    ) -> int:
        """Fill in `wanted`, and branch while that lasts, or that many times unless told to `stop`. Returns how many."""
        rows, first, done = self._master.feasibility_cuts(), deque(wanted), 0
        waiting: deque[MeanValueTask] = deque()
        unsolved: dict[MeanValueTask, _Unsolved] = {}

        def next_task() -> MeanValueTask | None:
            nonlocal done
            # A single LP ends about as soon as a node would, so only a heuristic leaves time for one.
            spare = any(task.heuristic and not found for task, found in wanted.items())
            if not (first or waiting) and (spare or (done < branches and not self._integral and not stop())):
                for part in (parts := self._split_cheapest()):
                    task = MeanValueTask(part.bounds, rows, True, part.cutoff, aggregated=self._aggregated)
                    waiting.append(task)
                    unsolved[task] = part
                done += len(parts) // 2
            return first.popleft() if first else waiting.popleft() if waiting else None

        def on_solution(task: MeanValueTask, solution: MeanValueSolution) -> None:
            self._monitor.counts["aggregate_solves" if task.aggregated else "mean_value_solves"] += solution.solves
            if task in wanted:
                wanted[task] = solution
            else:
                self._add_node(unsolved[task], solution)
                del unsolved[task]
                self._monitor.update_bound(min([*self._proved.values(), *(one.proved for one in unsolved.values())]))

        self._subproblems.mean_value(next_task, on_solution)
        return done

    def _split_cheapest(self) -> list[_Unsolved]:
        """Take the cheapest node out of the open ones, unless it is good enough or has nothing to branch on."""
        if (node := self._lowest()) is None or not self._worth_splitting(node):
            return []
        self._open.remove(node)
        proved = self._proved.pop(node)
        if node.cut_off:
            return [_Unsolved(node.bounds, node, proved, max(self._cost, self._monitor.objective))]
        cutoff = min(node.cost + max(_FAR_ABOVE, 2 * self._monitor.options.gap) * abs(node.cost), self._cost)
        column = self._heuristics.branching.choose(node, self._among)
        halves = (node.bounds.split(column, node.integers[column], up) for up in (False, True))
        return [_Unsolved(half, node, proved, cutoff, column) for half in halves]

    def _add_node(self, part: _Unsolved, node: MeanValueSolution) -> None:
        self._subproblems.add_cuts(self._master, node.cuts)
        solution = self._master.solve(node.bounds)
        self._proved[node] = math.inf if solution is None else max(part.proved, solution.bound)
        bisect.insort(self._open, node)
        if (column := part.column) is not None:
            up = bool(node.bounds.lower[column] > part.parent.bounds.lower[column])
            self._heuristics.branching.learn(part.parent, column, up, node)
        if node.cost < self._cost and not node.cut_off and not len(fractional(node.integers)):
            self._integral.append(node)

    @property
    def _linked(self) -> bool:
        """Whether all links have paid at the cheapest node that was solved to the end. At first they may."""
        return next((node.linked for node in self._open if not node.cut_off), not self._open)

    def _lowest(self) -> MeanValueSolution | None:
        return next((node for node in self._open if self._proved[node] < self._monitor.cutoff), None)

    def _worth_splitting(self, node: MeanValueSolution | None) -> bool:
        if node is None or self._near_enough(node, self._cost):
            return False
        return node.cut_off or len(fractional(node.integers, self._among)) > 0

    def _near_enough(self, node: MeanValueSolution, cost: float) -> bool:
        return node.cost >= cutoff_for(cost, max(self._share, node.linked * _LINKED_SHARE) * self._monitor.options.gap)

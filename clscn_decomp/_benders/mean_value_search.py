"""A head start on a large problem: branch and bound on the mean-value LP, whose duals give the master its cuts.

Much of the root's gap comes from a fractional number of 1s in a class, so those counts are branched on first. Dives
and fix-and-optimise find good first stages.
"""

import heapq
import math
from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np

from .._arrays import Bools, Ints
from .._monitor import GAP_NOISE, cutoff_for
from .._tolerances import INTEGRALITY
from .decomposition import Decomposition, MeanValueSolution, MeanValueTask
from .master import Master, NodeBounds, fractional

_GAP_SHARE = (
    0.8,
    0.2,
)  # of the gap that this search may leave, at first and at least. The rest is for what it cannot see
_TOO_LOOSE = 0.1  # with a dive this far above the root, the rows do little to tie x to y
_BRANCHES = 16, 50  # on counts, and then on anything in each turn
_BRANCHES_PER_NEIGHBOURHOOD = 8
_FAR_ABOVE = 0.005  # a child that costs this share more than its parent, and twice the gap, is not solved to the end
_PROGRESS = 0.98  # of this LP's own gap, in a further turn of branching
_COUNTS_FIRST = 100  # a count's score is this many times its expected gains'
_SMALL_STAKE = 2e-4  # of the cost. A careful dive rounds what has less at stake, and tries both sides of the rest
_FAR_OFF = 3  # times the gap; a quick dive that ends further above the best node is done again with care
_PASSES = 2
_FIXED_AT_ONCE = 1 / 3  # of what a neighbourhood still lacks
_ATTEMPTS = 4  # at a first stage that the subproblems do not rule out


class MeanValueSearch:
    def __init__(self, subproblems: Decomposition[Any], master: Master, width: int, try_first: Callable[[Bools], None]):
        self._subproblems, self._master, self._monitor, self._try = subproblems, master, subproblems.monitor, try_first
        self._integers, first, self._width = master.integers, subproblems.program.structure.first, width
        counts, cost = self._integers.counts, np.abs(first.cost)
        self._variables = np.arange(len(master.root.lower)) < len(first)
        self._gating = np.r_[abs(first.gates).sum(axis=0) > 0, np.zeros(len(counts), dtype=bool)]
        self._neighbourhoods: Bools = np.c_[first.neighbourhoods, first.neighbourhoods @ counts.T > 0]
        # What a variable stands to cost: its own, or that of one to which a short row ties it.
        ties = first.program.matrix[np.diff(first.program.matrix.indptr) <= 3] != 0
        cost = np.maximum(cost, (ties.T @ ties * 1.0).sign().multiply(cost).max(axis=1).toarray().ravel())
        self._price = np.r_[cost, counts @ cost / counts.sum(axis=1)].clip(min=1e-9 * (1 + cost.max()))
        self._gains, self._trials = np.zeros((2, 2, len(self._price)))  # [down or up, integer], in shares of the price
        self._open = self._solve([master.root])  # cheapest first; they cover all first stages
        self._share = _GAP_SHARE[0]
        self._proved: dict[MeanValueSolution, float] = {}  # the master's bound at each

    def run(self, make_solution: Callable[[], None]) -> list[NodeBounds] | None:
        """Nodes that cover all first stages, each with a cut in the master. None if this LP is of no use here.

        `make_solution` is called whenever a good first stage has been tried.
        """
        best, monitor = self._dive(), self._monitor
        if best is None or self._open[0].cost < cutoff_for(best.cost, _TOO_LOOSE):
            return None
        best = self._tried(best)
        self._branch_and_cut(best, _BRANCHES[0], self._integers.totals)
        if self._open[0].cost < cutoff_for(best.cost, _FAR_OFF * monitor.options.gap):
            best = min(best, self._careful_dive(self._open[0], True, best.cost))
        best = self._improved(best, None)
        make_solution()
        for turn in count(1):
            before, wanted = best.cost - self._open[0].cost, max(monitor.options.gap, GAP_NOISE) * abs(best.cost)
            if (unseen := monitor.objective - monitor.bound - before) < wanted:
                self._share = max(_GAP_SHARE[1], min(self._share, 0.95 - unseen / wanted))
            self._branch_and_cut(best, _BRANCHES[1], True)
            # This LP can close no more than its own gap. The master's tree takes over where that is not the trouble.
            if self._near_enough(best) or not unseen < best.cost - self._open[0].cost < _PROGRESS * before:
                break
            if turn.bit_count() == 1:
                best = self._improved(self._careful_dive(self._open[0], True, math.inf), best)
                make_solution()
        return [solution.bounds for solution in self._open]

    def _improved(self, start: MeanValueSolution, known: MeanValueSolution | None) -> MeanValueSolution:
        """By fix-and-optimise, again if the result is ruled out. One that does not beat `known` is not evaluated."""
        for _ in range(_ATTEMPTS):
            improved = self._fix_and_optimise(start) if start.cost < math.inf else start
            if known and known.cost <= improved.cost:
                return known
            start = min(start, tried := self._tried(improved))
            if tried is improved:
                break
        return min(start, known or start)

    def _tried(self, solution: MeanValueSolution) -> MeanValueSolution:
        """Evaluate its first stage. If that rules it out, try a repaired one in its place."""
        self._try(first := solution.integers[self._variables] > 0.5)
        if all(row.first @ first >= row.least - INTEGRALITY for row in self._master.feasibility_cuts()):
            return solution
        if (repaired := self._subproblems.repair(first)) is None:
            return solution
        self._try(repaired)
        (found,) = self._solve([NodeBounds(*[self._integers.of_first(repaired)] * 2)])
        return found if found.cost < math.inf else solution

    def _near_enough(self, best: MeanValueSolution, node: MeanValueSolution | None = None) -> bool:
        return (node or self._open[0]).cost >= cutoff_for(best.cost, self._share * self._monitor.options.gap)

    def _branch_and_cut(self, best: MeanValueSolution, times: int, among: Bools | bool) -> None:
        """Each time, as many of the cheapest nodes as keep all ranks busy."""
        for _ in range(times):
            while self._open[0].cut_off and not self._near_enough(best):
                self._replace(self._open[:1], self._solve([self._open[0].bounds], with_cuts=True))
            cheapest = [node for node in self._open[: max(1, self._width // 2)] if not self._near_enough(best, node)]
            nodes = [node for node in cheapest if not node.cut_off and len(fractional(node.integers, among))]
            if self._open[0] not in nodes:
                break
            self._replace(nodes, self._branch(nodes, among, with_cuts=True))

    def _replace(self, nodes: list[MeanValueSolution], children: list[MeanValueSolution]) -> None:
        floor = min(self._proved.pop(node, self._monitor.bound) for node in nodes)
        for child in children:
            solution = self._master.solve(child.bounds)
            self._proved[child] = math.inf if solution is None else max(floor, solution.bound)
        self._open = sorted([node for node in self._open if node not in nodes] + children)
        self._monitor.update_bound(min(self._proved.values()))

    def _dive(self) -> MeanValueSolution | None:
        """A quick one, that only rounds up. A class gets more 1s than its LP asks for only if it must."""
        found, capped = self._open[0], True
        bounds, one_more = found.bounds, float(self._price[self._integers.totals].sum())  # in each class
        while found.cost < math.inf and len(between := self._fractional_gates(found, True)):
            values, before = found.integers, found.cost
            lower = np.where(self._gating & (values > 1 - INTEGRALITY), 1, bounds.lower)
            for members in self._neighbourhoods:
                own = between[members[between]]
                highest = own[np.argsort(-values[own], kind="stable")]
                lower[highest[: max(1, int(_FIXED_AT_ONCE * values[own].sum()))]] = 1
            upper = np.where(self._integers.totals & capped, np.ceil(values - INTEGRALITY), bounds.upper)
            (found,) = self._solve([NodeBounds(lower, upper)], before + one_more if capped else math.inf)
            if found.cut_off:
                capped, (found,) = False, self._solve([NodeBounds(lower, bounds.upper)])
            if found.cost < math.inf:
                bounds = NodeBounds(lower, bounds.upper)
            else:
                column = between[values[between].argmax()]
                found = min(self._solve([bounds.split(column, values[column], up) for up in (False, True)]))
                bounds = found.bounds
        return found if found.cost < math.inf else None

    def _careful_dive(self, node: MeanValueSolution, among: Bools | bool, cutoff: float) -> MeanValueSolution:
        """Down to an integral solution, or to a node that costs `cutoff` or more."""
        while node.cost < cutoff and len(between := fractional(node.integers, among)):
            values = node.integers
            distance = np.abs(values - values.round())
            large = distance * self._price > _SMALL_STAKE * abs(node.cost)
            if not large[between].any() and len(gates := self._fractional_gates(node, among)):
                chosen = self._gating & (values > 1 - INTEGRALITY)
                for members in self._neighbourhoods:
                    own = gates[members[gates]]
                    chosen[own[np.argsort(distance[own], kind="stable")[: math.ceil(_FIXED_AT_ONCE * len(own))]]] = True
                fixed = (np.where(chosen, values.round(), side) for side in (node.bounds.lower, node.bounds.upper))
                limit = min(cutoff, node.cost + float(self._price[gates] @ (chosen * distance)[gates]) * 3)
                if (found := self._solve([NodeBounds(*fixed)], limit)[0]).cost < limit:
                    node = found
                    continue
            node = min(self._branch([node], among & large if large[between].any() else among))
            node = self._solve([node.bounds], cutoff)[0] if node.cut_off else node
        return node

    def _fractional_gates(self, node: MeanValueSolution, among: Bools | bool) -> Ints:
        """The fractional variables that open gates, or else any."""
        between = fractional(node.integers, self._variables & among)
        return between[self._gating[between]] if self._gating[between].any() else between

    def _fix_and_optimise(self, best: MeanValueSolution) -> MeanValueSolution:
        root, unchanged = self._master.root, 0
        neighbourhoods = [members for members in self._neighbourhoods if (root.lower < root.upper)[members].any()]
        for members in neighbourhoods * _PASSES:
            if unchanged == len(neighbourhoods) or self._near_enough(best):
                break
            better = self._optimise(members, best)
            best, unchanged = better, unchanged + 1 if better is best else 1
        return best

    def _optimise(self, members: Bools, best: MeanValueSolution) -> MeanValueSolution:
        """A short branch and bound on one neighbourhood, with the rest as it is. If it finds nothing, a dive."""
        root, fixed, branches, start = self._master.root, best.integers.round(), 0, best
        (node,) = self._solve([NodeBounds(np.where(members, root.lower, fixed), np.where(members, root.upper, fixed))])
        waiting: list[MeanValueSolution] = []
        while True:
            cutoff = cutoff_for(best.cost, self._monitor.options.gap / 50)
            worth_a_dive = node.cost < cutoff_for(best.cost, self._monitor.options.gap / 4)
            if branches == _BRANCHES_PER_NEIGHBOURHOOD and best is start and worth_a_dive:
                branches, node = branches + 1, self._careful_dive(node, members, cutoff)
            if node.cost < cutoff and not node.cut_off and not len(fractional(node.integers, members)):
                best = node
            elif node.cost < cutoff and not node.cut_off and branches < _BRANCHES_PER_NEIGHBOURHOOD:
                branches += 1
                node, other = sorted(self._branch([node], members, cutoff=cutoff))
                heapq.heappush(waiting, other)
                continue
            if not waiting:
                return best
            node = heapq.heappop(waiting)

    def _branch(
        self,
        nodes: Sequence[MeanValueSolution],
        among: Bools | bool,
        with_cuts: bool = False,
        cutoff: float | None = None,
    ) -> list[MeanValueSolution]:
        """Both halves of each node, split where they are expected to gain most."""
        chosen = [(node, self._choose(node, among)) for node in nodes]
        bounds = [node.bounds.split(k, node.integers[k], up) for node, k in chosen for up in (False, True)]
        far = nodes[-1].cost + max(_FAR_ABOVE, 2 * self._monitor.options.gap) * abs(nodes[-1].cost)
        halves = self._solve(bounds, far if cutoff is None else cutoff, with_cuts)
        for (node, column), *both in zip(chosen, halves[::2], halves[1::2], strict=True) if with_cuts else ():
            moved = np.abs(node.integers[column] % 1 - np.arange(2)) * self._price[column]
            self._gains[:, column] += ([half.cost - node.cost for half in both] / moved).clip(1e-3, 1)
            self._trials[:, column] += 1
        return halves

    def _choose(self, node: MeanValueSolution, among: Bools | bool) -> int:
        between = fractional(node.integers, among)
        part, trials = node.integers[between] % 1, self._trials[:, between]
        usual = self._gains.sum() / max(1, self._trials.sum()) or 1.0
        rate = np.where(trials > 0, self._gains[:, between] / trials.clip(min=1), usual) * self._price[between]
        scores = part * (1 - part) * rate.prod(axis=0) * np.where(self._integers.totals[between], _COUNTS_FIRST, 1)
        return int(between[scores.argmax()])

    def _solve(
        self, nodes: Sequence[NodeBounds], cutoff: float = math.inf, with_cuts: bool = False
    ) -> list[MeanValueSolution]:
        rows = self._master.feasibility_cuts()
        found = self._subproblems.mean_value([MeanValueTask(bounds, rows, with_cuts, cutoff) for bounds in nodes])
        self._subproblems.add_cuts(self._master, [cut for solution in found for cut in solution.cuts])
        self._monitor.counts["mean_value_solves"] += len(nodes)
        return found

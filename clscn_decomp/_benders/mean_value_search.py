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

from .._arrays import Bools
from .._monitor import GAP_NOISE, cutoff_for
from .._tolerances import INTEGRALITY
from .decomposition import Decomposition, MeanValueSolution, MeanValueTask
from .master import Master, NodeBounds, fractional
from .mean_value import MANY_VARIABLES

# Of the gap that this search may leave, at first and at least. The rest is for what it cannot see.
_GAP_SHARE = 0.8, 0.2
_TOO_LOOSE = 0.1  # with a dive this far above the root, the rows do little to tie x to y
_BRANCHES = 16, 50  # on counts, and then on anything in each turn
_BRANCHES_PER_NEIGHBOURHOOD = 8, 64  # at least and at most; the more there is to gain, the more
_NOTHING_TO_GAIN = 0.08  # of the gap
_FAR_ABOVE = 0.005  # a child that costs this share more than its parent, and twice the gap, is not solved to the end
_PROGRESS = 0.98  # of this LP's own gap, in a further turn of branching
_COUNTS_FIRST = 10  # a count's score is this many times its expected gains'
_SCENARIOS_PER_SOLVE = 3  # that can be evaluated in the time of one mean-value LP
_PASSES = 2
_FIXED_AT_ONCE = 1 / 3  # of what a neighbourhood still lacks
_ATTEMPTS = 4  # at a first stage that the subproblems do not rule out


class MeanValueSearch:
    def __init__(
        self,
        subproblems: Decomposition[Any],
        master: Master,
        width: int,
        try_first: Callable[[Bools], None],
        make_solution: Callable[[], None],
    ) -> None:
        """`try_first` gives a first stage its first look, and `make_solution` evaluates the best of those."""
        self._make_solution = make_solution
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

    def run(self) -> list[NodeBounds] | None:
        """Nodes that cover all first stages, each with a cut in the master. None if this LP is of no use here."""
        best, monitor = self._dive(), self._monitor
        if best is None or self._open[0].cost < cutoff_for(best.cost, _TOO_LOOSE):
            return None
        best = self._tried(best)
        if self._solution_overdue():
            self._make_solution()
        best = self._branch_and_cut(best, _BRANCHES[0], self._integers.totals)
        best = self._improved(best, None)
        self._make_solution()
        many = self._variables.sum() >= MANY_VARIABLES  # too many for the master's tree
        for turn in count(1):
            before, wanted = best.cost - self._open[0].cost, max(monitor.options.gap, GAP_NOISE) * abs(best.cost)
            if (unseen := monitor.objective - monitor.bound - before) < wanted:
                self._share = max(_GAP_SHARE[1], min(self._share, 0.95 - unseen / wanted))
            if (found := self._branch_and_cut(best, _BRANCHES[1], True)) is not best:
                best = found
                self._make_solution()
            # This LP can close no more than its own gap. The master's tree takes over where that is not the trouble.
            lowest = min(self._unpruned(), default=best)
            pays = many or unseen < best.cost - lowest.cost < _PROGRESS * before
            if self._near_enough(best, lowest) or not pays or not (lowest.cut_off or len(fractional(lowest.integers))):
                break
            if turn.bit_count() == 1:
                best = self._improved(self._dive() or best, best)
                self._make_solution()
        return [solution.bounds for solution in self._open]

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

    def _branch_and_cut(self, best: MeanValueSolution, times: int, among: Bools | bool) -> MeanValueSolution:
        """Each time, as many of the cheapest nodes as keep all ranks busy. Returns the best integral solution."""
        for _ in range(times):
            while (live := self._unpruned()) and live[0].cut_off and not self._near_enough(best, live[0]):
                self._replace(live[:1], self._solve([live[0].bounds], with_cuts=True))
            cheapest = [node for node in live[: max(1, self._width // 2)] if not self._near_enough(best, node)]
            nodes = [node for node in cheapest if not node.cut_off and len(fractional(node.integers, among))]
            if not nodes or nodes[0] is not live[0]:
                break
            far = nodes[-1].cost + max(_FAR_ABOVE, 2 * self._monitor.options.gap) * abs(nodes[-1].cost)
            self._replace(nodes, halves := self._branch(nodes, among, min(far, best.cost), with_cuts=True))
            for half in halves:
                if half < best and not half.cut_off and not len(fractional(half.integers)):
                    best = min(best, self._tried(half))
        return best

    def _unpruned(self) -> list[MeanValueSolution]:
        return [node for node in self._open if self._proved.get(node, -math.inf) < self._monitor.cutoff]

    def _replace(self, nodes: list[MeanValueSolution], children: list[MeanValueSolution]) -> None:
        floor = min(self._proved.pop(node, self._monitor.bound) for node in nodes)
        for child in children:
            solution = self._master.solve(child.bounds)
            self._proved[child] = math.inf if solution is None else max(floor, solution.bound)
        self._open = sorted([node for node in self._open if node not in nodes] + children)
        self._monitor.update_bound(min(self._proved.values()))

    def _dive(self) -> MeanValueSolution | None:
        """From the best node, by rounding up. A class gets more 1s than its LP asks for only if it must."""
        (found,), capped = self._solve([self._open[0].bounds]) if self._open[0].cut_off else self._open[:1], True
        bounds, one_more = found.bounds, float(self._price[self._integers.totals].sum())  # in each class
        while found.cost < math.inf and len(between := fractional(found.integers, self._variables)):
            values, before = found.integers, found.cost
            between = between[self._gating[between]] if self._gating[between].any() else between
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

    def _fix_and_optimise(self, best: MeanValueSolution) -> MeanValueSolution:
        root, unchanged = self._master.root, 0
        neighbourhoods = [members for members in self._neighbourhoods if (root.lower < root.upper)[members].any()]
        for members in neighbourhoods * _PASSES:
            if unchanged == len(neighbourhoods) or self._near_enough(best):
                break
            better = self._optimise(members, best)
            best, unchanged = better, unchanged + 1 if better is best else 1
            if self._solution_overdue():
                self._tried(best)
                self._make_solution()
        return best

    def _solution_overdue(self) -> bool:
        """A better first stage is worth waiting for only while its evaluation would take longer than the search has."""
        monitor, scenarios = self._monitor, len(self._subproblems.program.scenarios)
        late = (
            _SCENARIOS_PER_SOLVE * monitor.counts["mean_value_solves"] > scenarios
            or monitor.remaining < 2 * monitor.seconds
        )
        return late and monitor.incumbent is None

    def _optimise(self, members: Bools, best: MeanValueSolution) -> MeanValueSolution:
        """A short branch and bound on one neighbourhood, with the rest as it is."""
        root, fixed, gap = self._master.root, best.integers.round(), max(self._monitor.options.gap, GAP_NOISE)
        (node,) = self._solve([NodeBounds(np.where(members, root.lower, fixed), np.where(members, root.upper, fixed))])
        waiting: list[MeanValueSolution] = []
        (least, most), branches = _BRANCHES_PER_NEIGHBOURHOOD, 0
        while True:
            cutoff = cutoff_for(best.cost, gap / 50)
            to_gain = (best.cost - min([node, *waiting[:1]]).cost) / (gap * max(1.0, abs(best.cost)))
            allowed = np.clip(most * to_gain / 2, least, most) if to_gain > _NOTHING_TO_GAIN else 0
            if node.cost < cutoff and not node.cut_off and not len(fractional(node.integers, members)):
                best = node
            elif node.cost < cutoff and not node.cut_off and branches < allowed:
                branches += 1
                node, other = sorted(self._branch([node], members, cutoff=cutoff))
                heapq.heappush(waiting, other)
                continue
            if not waiting:
                return best
            node = heapq.heappop(waiting)

    def _branch(
        self, nodes: Sequence[MeanValueSolution], among: Bools | bool, cutoff: float, with_cuts: bool = False
    ) -> list[MeanValueSolution]:
        """Both halves of each node, split where they are expected to gain most."""
        chosen = [(node, self._choose(node, among)) for node in nodes]
        bounds = [node.bounds.split(k, node.integers[k], up) for node, k in chosen for up in (False, True)]
        halves = self._solve(bounds, cutoff, with_cuts)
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

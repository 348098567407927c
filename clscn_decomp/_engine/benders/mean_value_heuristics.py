"""Dives and fix-and-optimise on the mean-value LP. Each runs whole on one rank, and so keeps its basis."""

import heapq
import math

import numpy as np

from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.tolerances import INTEGRALITY
from clscn_decomp._engine.program import FirstStage
from clscn_decomp._runtime.monitor import GAP_NOISE, cutoff_for

from . import mean_value
from .decomposition import MeanValueSolution, MeanValueSolve
from .master import Integers, NodeBounds, fractional

_COUNTS_FIRST = 10  # a count's score is this many times its expected gains'
_FIXED_AT_ONCE = 1 / 3  # of what a neighbourhood still lacks
_BRANCHES_PER_NEIGHBOURHOOD = 8, 32, 64  # at least; at most; and at most where the master's tree is of no help
_NOTHING_TO_GAIN = 0.08  # of the gap


class Branching:
    """Pseudo-costs, as shares of each integer's price, so that those of a few integers say something of all."""

    def __init__(self, first: FirstStage, integers: Integers) -> None:
        counts, cost, self.totals = integers.counts, np.abs(first.cost), integers.totals
        # What a variable stands to cost: its own, or that of one to which a short row ties it.
        ties = first.program.matrix[np.diff(first.program.matrix.indptr) <= 3] != 0
        cost = np.maximum(cost, (ties.T @ ties * 1.0).sign().multiply(cost).max(axis=1).toarray().ravel())
        self.price = np.r_[cost, counts @ cost / counts.sum(axis=1)].clip(min=1e-9 * (1 + cost.max()))
        self._gains, self._trials = np.zeros((2, 2, len(self.price)))  # [down or up, integer]

    def choose(self, node: MeanValueSolution, among: Bools | bool) -> int:
        """The fractional integer whose halves are expected to gain most."""
        between = fractional(node.integers, among)
        part, trials = node.integers[between] % 1, self._trials[:, between]
        usual = self._gains.sum() / max(1, self._trials.sum()) or 1.0
        rate = np.where(trials > 0, self._gains[:, between] / trials.clip(min=1), usual) * self.price[between]
        scores = part * (1 - part) * rate.prod(axis=0) * np.where(self.totals[between], _COUNTS_FIRST, 1)
        return int(between[scores.argmax()])

    def learn(self, node: MeanValueSolution, column: int, up: bool, half: MeanValueSolution) -> None:
        moved = abs(node.integers[column] % 1 - up) * self.price[column]
        self._gains[int(up), column] += np.clip((half.cost - node.cost) / moved, 1e-3, 1)
        self._trials[int(up), column] += 1


class Heuristics:
    def __init__(self, first: FirstStage, integers: Integers, gap: float) -> None:
        self.branching, self._gap, counts = Branching(first, integers), max(gap, GAP_NOISE), integers.counts
        self.variables = np.arange(len(integers.totals)) < len(first)
        self.neighbourhoods: Bools = np.c_[first.neighbourhoods, first.neighbourhoods @ counts.T > 0]
        self.many = len(first) >= mean_value.MANY_VARIABLES  # too many for the master's tree
        self.few = len(first) <= mean_value.FEW_VARIABLES
        self._gating = np.r_[abs(first.gates).sum(axis=0) > 0, np.zeros(len(counts), dtype=bool)]

    def dive(self, start: MeanValueSolution, solve: MeanValueSolve, bounds: NodeBounds) -> MeanValueSolution:
        """From a node, by rounding up. A class gets more 1s than its LP asks for only if it must. It may cost inf."""
        found, capped, totals = solve(bounds, math.inf) if start.cut_off else start, True, self.branching.totals
        one_more = float(self.branching.price[totals].sum())  # in each class
        while found.cost < math.inf and len(between := fractional(found.integers, self.variables)):
            values, before = found.integers, found.cost
            between = between[self._gating[between]] if self._gating[between].any() else between
            lower = np.where(self._gating & (values > 1 - INTEGRALITY), 1, bounds.lower)
            for members in self.neighbourhoods:
                own = between[members[between]]
                highest = own[np.argsort(-values[own], kind="stable")]
                lower[highest[: max(1, int(_FIXED_AT_ONCE * values[own].sum()))]] = 1
            upper = np.where(totals & capped, np.ceil(values - INTEGRALITY), bounds.upper)
            found = solve(NodeBounds(lower, upper), before + one_more if capped else math.inf)
            if found.cut_off:
                capped, found = False, solve(NodeBounds(lower, bounds.upper), math.inf)
            if found.cost < math.inf:
                bounds = NodeBounds(lower, bounds.upper)
            else:
                column = between[values[between].argmax()]
                for most in (upper, bounds.upper) if capped else (bounds.upper,):
                    halves = (NodeBounds(bounds.lower, most).split(column, values[column], up) for up in (False, True))
                    if (found := min(solve(half, math.inf) for half in halves)).cost < math.inf:
                        break
                bounds = NodeBounds(found.bounds.lower, np.where(totals, bounds.upper, found.bounds.upper))
        return found

    def optimise(self, best: MeanValueSolution, solve: MeanValueSolve, bounds: NodeBounds) -> MeanValueSolution:
        """A short branch and bound within bounds that leave one neighbourhood free. It gives `best` or a better one."""
        node, waiting = solve(bounds, math.inf), list[MeanValueSolution]()
        least, most, branches = _BRANCHES_PER_NEIGHBOURHOOD[0], _BRANCHES_PER_NEIGHBOURHOOD[1 + self.many], 0
        while True:
            cutoff = cutoff_for(best.cost, self._gap / 50)
            to_gain = (best.cost - min([node, *waiting[:1]]).cost) / (self._gap * max(1.0, abs(best.cost)))
            allowed = np.clip(most * to_gain / 2, least, most) if to_gain > _NOTHING_TO_GAIN else 0
            if node.cost < cutoff and not node.cut_off and not len(fractional(node.integers)):
                best = node
            elif node.cost < cutoff and not node.cut_off and branches < allowed:
                branches, column = branches + 1, self.branching.choose(node, True)
                halves = [node.bounds.split(column, node.integers[column], up) for up in (False, True)]
                node, other = sorted(solve(half, cutoff) for half in halves)
                heapq.heappush(waiting, other)
                continue
            if not waiting:
                return best
            node = heapq.heappop(waiting)

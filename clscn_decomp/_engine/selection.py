"""Scenario selection at given prices: the least of prices · rhs over a mixing set, bounded from both sides.

The lower bound is Lagrangian. A step of a chain is saved only if every scenario above it is violated. So however its
worth is shared out among those scenarios, a selection saves at most the shares of the scenarios that it violates, and
a knapsack bounds that. Each sharing is a sum of mixing inequalities, and the best one gives the LP bound of the
extended formulation.

We keep a fractional selection, and share in proportion to exp(−range × how far a scenario is violated). A scenario
that gets more than the knapsack's critical ratio is violated further, which lowers its share, as in matrix scaling.
Every round is a few passes over the chains and gives a valid bound.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals
from clscn_decomp._runtime.cancellation import Cancellation, work_of

from .chance import MixingSet, RiskBudget, water_level
from .local_search import peel, tabu_search
from .tree import Node, Tree, at_most

_RANGE = 200.0  # wide enough that a violated scenario takes no noticeable share from a satisfied one
_MOMENTUM = 0.65  # the share of the fractional selection's last move that the next one repeats
ROUNDS = 8  # between two roundings of the fractional selection. Callers ask for multiples of it
_PROBES = 16  # probes between two reviews of their progress; also the most probes for each node that the tree may have
_PASSES_TO_CLOSE = 6  # passes over the parameters. Probing ends once it would need more at its present pace
_DEEPER, _SHALLOWER = 1.3, 0.95  # factors on a probe's depth, after one that fails and after one that succeeds
_BELOW_KNOWN = 0.1  # when a bound is carried over, the share of the worth whose prices may lie below the old ones
_BUDGET_SHARES = 0.1, 0.25, 0.5, 0.75, 1.0  # under ambiguity, the risk budgets at which to select and to bound
_SLICES = 100  # of the risk, over which the ball's condition is integrated if the probabilities differ
_BLOCK, _WORTH_BLOCKS = 8, 4000  # steps in a block, and the fewest steps in all chains at which blocks save time


@dataclass(frozen=True, eq=False)
class Selection:
    """Right-hand sides that keep one chance constraint, and the scenarios that they may violate."""

    violated: Bools
    rhs: Floats


@dataclass(frozen=True, eq=False)
class Bound:
    value: float  # on prices · rhs
    reduced: Floats  # [scenario]: violating it raises the bound by this if positive, satisfying it by minus this


class _Region(NamedTuple):
    """The selections that violate at least these scenarios, and whose right-hand sides are at least these."""

    violated: Bools
    least: Floats
    start: Floats  # a fractional selection to begin from


class Selector:
    """Bounds and selects on one mixing set. It keeps its fractional selection, so like prices take few rounds."""

    def __init__(self, mixing: MixingSet, cancellation: Cancellation, start: Floats | None = None) -> None:
        self.mixing, self._cancellation = mixing, cancellation
        count = len(mixing.budget.weight)
        self._free = mixing.in_chains.astype(float)
        self.fractional = _within_budget(np.zeros(count) if start is None else start, self._free, mixing.budget)
        self._shares: Floats = np.zeros(count)
        self._proved: tuple[Floats, float, Selector] | None = None  # prices, their bound, and a selector for the rest

    def bound(self, prices: Floats, known: float, tolerance: float, rounds: int) -> tuple[Bound, Floats | None]:
        """Improve the bound until it is within `tolerance` of a value that the convex hull of selections reaches.

        `known` is such a value. Right-hand sides that are cheaper by a fair part of the tolerance are returned too.
        """
        mixing, weight = self.mixing, self.mixing.budget.weight
        worth, top = self._blocks[1] * prices, float(prices @ mixing.peak)
        best = Bound(float(prices @ mixing.quantile), np.zeros(len(weight)))
        rhs, reached, move = None, known, np.zeros(len(weight))
        for done in range(rounds):
            if reached - best.value <= tolerance:
                break
            self._cancellation.spend(work_of(worth.size))
            self._shares = self._share(worth)
            saving, ratio = _knapsack(self._shares, mixing.budget)
            if top - saving > best.value:
                best = Bound(top - saving, ratio * weight - self._shares)
            with np.errstate(divide="ignore", invalid="ignore"):
                pull = np.nan_to_num(np.log(self._shares / (ratio * weight))).clip(-1, 1)
            moved = _within_budget(self.fractional + pull / _RANGE + _MOMENTUM * move, self._free, mixing.budget)
            move, self.fractional = moved - self.fractional, moved
            if (done + 1) % ROUNDS == 0:
                self._cancellation.check()
                if (value := float(prices @ (found := self.fractional_rhs(prices)))) < reached:
                    rhs, reached = found, value
        return best, rhs if reached < known - tolerance / 4 else None

    def remember(self, prices: Floats, bound: float) -> None:
        """Keep a bound from `branch_and_bound` at these prices, for `carried_over` to use."""
        if math.isfinite(bound):
            self._proved = prices, bound, Selector(self.mixing, self._cancellation, self.fractional)

    def carried_over(self, prices: Floats, tolerance: float, rounds: int) -> float:
        """The remembered bound at other prices: a multiple of it, plus a bound on what is left of the prices."""
        if self._proved is None:
            return -math.inf
        (known, bound, rest), mixing = self._proved, self.mixing
        if not (used := (worth := known * (mixing.peak - mixing.quantile)) > 0).any():
            return -math.inf
        ratios = prices[used] / known[used]
        multiple = max(0.0, float(np.quantile(ratios, _BELOW_KNOWN, weights=worth[used], method="inverted_cdf")))
        left = prices - multiple * known
        above = rest.bound(left.clip(min=0), math.inf, tolerance, rounds)[0].value
        return multiple * bound + above + float(left.clip(max=0) @ mixing.peak)

    def selection(self, violated: Bools, rhs: Floats | None = None) -> Selection:
        """The selection that violates these scenarios. Only under ambiguity is `rhs`, a MIP's rough values, used."""
        return Selection(violated, self.mixing.rhs(violated))

    def select(self, prices: Floats, patience: int, rng: np.random.Generator) -> Selection:
        """From scratch: the fractional selection, rounded and improved."""
        if not self.mixing.in_chains.any():
            return self.selection(self.mixing.in_chains)
        self.bound(prices, math.inf, 0, 6 * ROUNDS)
        start = self.selection(peel(self.mixing, prices, self._ranking(), self._cancellation))
        return self.improve(start, prices, min(patience, int(self.mixing.in_chains.sum())), rng)

    def improve(self, start: Selection, prices: Floats, patience: int, rng: np.random.Generator) -> Selection:
        if not self.mixing.in_chains.any():
            return start
        return self.selection(tabu_search(self.mixing, prices, start.violated, patience, rng, self._cancellation))

    def branch_and_bound(
        self, prices: Floats, best: Selection, tolerance: float, nodes: int, rng: np.random.Generator
    ) -> tuple[float, Selection]:
        """A bound beyond the LP's and a better selection, until they are within `tolerance` or `nodes` are spent.

        Branching on one scenario barely moves the bound. This branches on a parameter: either all scenarios down to
        some step of its chain are violated, or its right-hand side stays above that step.
        """
        whole, nothing, explored = self.mixing, np.zeros(len(best.violated), dtype=bool), itertools.count()
        root, pruned = self._probe(prices, float(prices @ best.rhs) - tolerance, _PROBES * nodes)

        def explore(node: Node[_Region]) -> list[Node[_Region]]:
            nonlocal best, pruned
            (violated, least, start), done = node.region, next(explored)
            left = whole.at_least(least).given(nothing, violated)
            selector, rounds = Selector(left, self._cancellation, start), 3 * ROUNDS * (1 if done else 4)
            bound = max(node.bound, selector.bound(prices, float(prices @ best.rhs), tolerance / 2, rounds)[0].value)
            head, _, partly, part = selector._mixture(prices)
            doubtful = prices[:, None] * left.steps * partly * (part > 0)
            if done % 4 == 0 or not doubtful.any():
                found = self.improve(self.selection(violated | head), prices, 2, rng)
                best = min(best, found, key=lambda selection: float(prices @ selection.rhs))
            if bound >= float(prices @ best.rhs) - tolerance or not doubtful.any():
                pruned = min(pruned, bound)
                return []
            # Split the parameter with the most worth in steps that are only partly saved, in the middle of that worth.
            parameter = int(doubtful.sum(axis=1).argmax())
            step = int(np.searchsorted(doubtful[parameter].cumsum(), doubtful[parameter].sum() / 2))
            more, higher = violated.copy(), least.copy()
            more[left.chain[parameter, : step + 1]], higher[parameter] = True, left.heights[parameter, step]
            halves = [(violated, higher), (more, least)] if whole.budget.allows(more) else [(violated, higher)]
            return [Node(bound, _Region(*half, selector.fractional)) for half in halves]

        quantile = root.mixing.quantile
        tree = Tree([Node(float(prices @ quantile), _Region(nothing, quantile, root.fractional))], plunge=0.0)
        tree.search(explore, lambda: float(prices @ best.rhs) - tolerance, at_most(nodes))
        return min(pruned, float(prices @ best.rhs), tree.bound), best

    def fractional_rhs(self, prices: Floats) -> Floats:
        """The cheapest mixture of two heads of the ranking that spends the budget on average."""
        _, surely, partly, part = self._mixture(prices)
        return self.mixing.peak - ((surely + part * partly) * self.mixing.steps).sum(axis=1)

    def _probe(self, prices: Floats, cutoff: float, probes: int) -> tuple["Selector", float]:
        """Try each parameter in turn at a low value, by violating all scenarios that lie above that value.

        If that is proved to cost `cutoff` or more, the parameter must stay higher. The LP mixes a selection that
        violates far too much with one that violates too little, and each such rise rules out some of the first kind.
        Returns the selector for the selections that are left, and a bound on those that were ruled out.
        """
        root, pruned, count = self, math.inf, len(self.fractional)
        worth, depth = prices * (self.mixing.peak - self.mixing.quantile), self.mixing.chain.shape[1] / 2
        turns = itertools.cycle(order := np.argsort(-worth, kind="stable")[: np.count_nonzero(worth > 0)].tolist())
        bound = self.bound(prices, cutoff, 0, 3 * ROUNDS)[0].value
        for _ in range(probes // _PROBES if order and bound < cutoff else 0):
            mixing, least, before = root.mixing, root.mixing.quantile.copy(), bound
            for parameter in itertools.islice(turns, min(_PROBES, len(order))):
                if not (steps := min(math.ceil(depth), int(mixing.above_quantile[parameter].sum()))):
                    continue
                violated = np.bincount(mixing.chain[parameter, :steps], minlength=count) > 0
                trial = Selector(
                    mixing.given(np.zeros(count, dtype=bool), violated), self._cancellation, root.fractional
                )
                if (value := trial.bound(prices, cutoff, 0, 3 * ROUNDS)[0].value) >= cutoff:
                    least[parameter], pruned = mixing.heights[parameter, steps - 1], min(pruned, value)
                depth = steps * (_SHALLOWER if value >= cutoff else _DEEPER)
            root = Selector(mixing.at_least(least), self._cancellation, root.fractional)
            bound = max(bound, root.bound(prices, cutoff, 0, 3 * ROUNDS)[0].value)
            if not 0 < cutoff - bound < (bound - before) * _PASSES_TO_CLOSE * math.ceil(len(order) / _PROBES):
                break
        return root, pruned

    def _ranking(self) -> Ints:
        """The scenarios, those most worth violating first."""
        return np.lexsort((-self._shares / self.mixing.budget.weight, -self.fractional))

    def _mixture(self, prices: Floats) -> tuple[Bools, Bools, Bools, float]:
        """A *head* is the first scenarios of the ranking. This mixes a shorter and a longer one to spend the budget.

        Returns the shorter head, the steps that it saves, those that only the longer saves, and the longer one's part.
        """
        mixing, ranking = self.mixing, self._ranking()
        rank = np.empty_like(ranking)
        rank[ranking] = np.arange(1, len(ranking) + 1)
        needed = np.maximum.accumulate(rank[mixing.chain], axis=1)  # the shortest head that saves each step
        saved = totals(needed, prices[:, None] * mixing.steps, len(rank) + 1).cumsum()
        spent = np.r_[0, mixing.budget.weight[ranking].cumsum()]
        short, long, part = _upper_hull_at(spent, saved, mixing.budget.limit)
        return rank <= short, needed <= short, (needed > short) & (needed <= long), part

    @cached_property
    def _blocks(self) -> tuple[Ints, Floats]:
        """The chains and their steps as [place in the block, block, parameter], padded with steps of 0."""
        count, depth = self.mixing.chain.shape
        size = _BLOCK if count * depth >= _WORTH_BLOCKS else 1
        padding, shape = ((0, 0), (0, -depth % size)), (count, -(-depth // size), size)
        return (
            np.pad(self.mixing.chain, padding).reshape(shape).T.copy(),
            np.pad(self.mixing.steps, padding).reshape(shape).T.copy(),
        )

    def _share(self, worth: Floats) -> Floats:
        """Most of a large solve's time goes here, so one array is used over and over."""
        chain, appeal = self._blocks[0], np.exp(-_RANGE * self.fractional)
        _accumulate(per_appeal := appeal.take(chain))
        np.divide(worth, per_appeal, out=per_appeal)
        _accumulate(per_appeal[::-1, ::-1])
        return appeal * totals(chain, per_appeal, len(appeal))


class RobustSelector(Selector):
    """Under ambiguity. Let φ(u) be the least of prices · rhs with a risk budget of u, and d(u) the distance to failure
    that all but u of the probability keep. Then prices · rhs ≥ φ(u) + d(u) × prices · scale wherever d(u) > 0, and the
    integral of d up to the whole risk is at least the radius. Bounds on φ therefore give one on prices · rhs.
    """

    def __init__(self, mixing: MixingSet, cancellation: Cancellation) -> None:
        super().__init__(mixing, cancellation)
        weight, limit = mixing.budget.weight, mixing.budget.limit
        limits = np.array([0, *_BUDGET_SHARES]) * limit
        limits = np.unique(np.floor(limits) if np.ptp(weight) == 0 else limits)
        self._plain = [Selector(mixing.within(float(budget)), cancellation) for budget in limits]

    def bound(self, prices: Floats, known: float, tolerance: float, rounds: int) -> tuple[Bound, Floats | None]:
        mixing, weight, ball = self.mixing, self.mixing.budget.weight, self.mixing.ambiguity
        assert ball is not None
        whole = ball.risk * len(weight)
        if np.ptp(weight) == 0:  # φ is constant between whole numbers of scenarios
            edges = np.r_[np.arange(math.ceil(whole - 1e-9)), whole]
            budgets = edges[:-1]
        else:
            edges = np.linspace(0, whole, _SLICES + 1)
            budgets = edges[1:]
        least, found = np.full(len(budgets), float(prices @ mixing.quantile)), []
        for plain in self._plain:
            value = plain.bound(prices, math.inf, tolerance, rounds)[0].value
            least = np.maximum(least, np.where(budgets <= plain.mixing.budget.limit, value, -np.inf))
            if plain.mixing.in_chains.any():
                order = np.argsort(-plain._shares / weight)
                saved = np.interp(budgets, np.r_[0, weight[order].cumsum()], np.r_[0, plain._shares[order].cumsum()])
                valid = budgets <= plain.mixing.budget.limit  # its chains end there
                least = np.maximum(least, np.where(valid, float(prices @ mixing.peak) - saved, -np.inf))
            found.append(mixing.robust(plain.mixing.rhs(plain._mixture(prices)[0])))
        value = water_level(least, np.diff(edges) / len(weight), ball.radius * float(prices @ ball.scale))
        best = min(found, key=lambda rhs: float(prices @ rhs))
        value = max(value, float(prices @ mixing.range[0]))
        return Bound(value, np.zeros(len(weight))), best if prices @ best < known - tolerance / 4 else None

    def selection(self, violated: Bools, rhs: Floats | None = None) -> Selection:
        lowest = self.mixing.rhs(violated)
        if rhs is not None:
            assert self.mixing.ambiguity is not None
            lowest = np.where(self.mixing.ambiguity.scale > 0, np.maximum(rhs, lowest), lowest)
        return Selection(violated, self.mixing.robust(lowest))

    def select(self, prices: Floats, patience: int, rng: np.random.Generator) -> Selection:
        found = (self.selection(plain.select(prices, patience, rng).violated) for plain in self._plain)
        return min(found, key=lambda selection: float(prices @ selection.rhs))

    def improve(self, start: Selection, prices: Floats, patience: int, rng: np.random.Generator) -> Selection:
        plain = next(plain for plain in self._plain if plain.mixing.budget.allows(start.violated))
        found = self.selection(plain.improve(start, prices, patience, rng).violated)
        return min(start, found, key=lambda selection: float(prices @ selection.rhs))

    def branch_and_bound(
        self, prices: Floats, best: Selection, tolerance: float, nodes: int, rng: np.random.Generator
    ) -> tuple[float, Selection]:
        """Prove nothing: the branches cannot see distances to failure, so a candidate's MIP has to close the gap."""
        return -math.inf, best


def selector_for(mixing: MixingSet, cancellation: Cancellation) -> Selector:
    return (RobustSelector if mixing.ambiguity else Selector)(mixing, cancellation)


def _accumulate(blocks: Floats) -> None:
    """Running totals along each chain, in place. `cumsum` adds one number at a time, so it gets only block sums."""
    if len(blocks) == 1:
        np.cumsum(blocks, axis=1, out=blocks)
        return
    blocks[0, 1:] += blocks.sum(axis=0)[:-1].cumsum(axis=0)
    for before, block in itertools.pairwise(blocks):
        block += before


def _knapsack(shares: Floats, budget: RiskBudget) -> tuple[float, float]:
    """The most that a fractional selection collects, and the critical ratio of share to weight."""
    ratios = shares / budget.weight
    order = np.argsort(-ratios)
    last = min(int(np.searchsorted(budget.weight[order].cumsum(), budget.limit, side="right")), len(order) - 1)
    ratio = float(ratios[order[last]] + ratios[order[max(last - 1, 0)]]) / 2
    if budget.weight[order[:last]].sum() < budget.limit:
        ratio = float(ratios[order[last]])
    return ratio * budget.limit + float(np.maximum(shares - ratio * budget.weight, 0).sum()), ratio


def _upper_hull_at(spent: Floats, saved: Floats, limit: float) -> tuple[int, int, float]:
    """The two points of the upper hull on either side of `limit`, and the part of the second in their mixture."""
    split = int(np.searchsorted(spent, limit, side="right"))
    short, long = split - 1, split
    if split == len(spent):
        return short, short, 0.0
    for _ in range(20):
        long = split + int(np.argmax((saved[split:] - saved[short]) / (spent[split:] - spent[short])))
        better = int(np.argmin((saved[long] - saved[:split]) / (spent[long] - spent[:split])))
        if better == short:
            break
        short = better
    return short, long, float((limit - spent[short]) / (spent[long] - spent[short]))


def _within_budget(wish: Floats, most: Floats, budget: RiskBudget) -> Floats:
    """`wish` shifted evenly and held between 0 and `most`, so that it spends the budget."""
    weight = budget.weight * most
    low, high, shift = -1 - float(wish.max()), 1 - float(wish.min()), 0.0
    for _ in range(30):
        held = (wish + shift).clip(0, most)
        excess = float(weight @ held) - budget.limit
        if abs(excess) <= 1e-4 or high - low < 1e-6:
            break
        low, high = (low, shift) if excess > 0 else (shift, high)
        slope = float(weight @ ((held > 0) & (held < 1)))
        shift = shift - excess / slope if slope and low < shift - excess / slope < high else (low + high) / 2
    return held

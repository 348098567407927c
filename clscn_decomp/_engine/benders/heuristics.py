"""The primal heuristics. Each finds first stages on a relaxation, and runs on one rank, which keeps its basis.

On rank 0, a heuristic says where its next turn would start. The scheduler says whether it gets that turn.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.tolerances import INTEGRALITY
from clscn_decomp._engine.program import FlowGraph, Paths, StochasticProgram
from clscn_decomp._engine.scheduler import LEAST_SHARE, UNLIMITED
from clscn_decomp._engine.strategy import AGGREGATE, DIVE, FIX_AND_OPTIMISE, REROUTE, Strategy
from clscn_decomp._engine.tree import Node, Tree, at_most

from .branch_and_cut import Region
from .explorer import Explorer, MasterWithCuts, Task
from .relaxation import Box, Integers, Relaxation, Relaxed, fractional

_FIXED_AT_ONCE = 1 / 3  # the share of a neighbourhood's fractional sum that one step of a dive sets to 1
_NODES = 24  # of a short tree. A neighbourhood may get 4 times as many, and the aggregate 20 with `aggregate_tree`
_REROUTING_NODES = 16
_DETOUR = 0.5  # of an arc's mean cost: how far above the best first stage the walk may go
_ARCS_FREED = 3, 9  # the range of their number, in one turn of rerouting


class Turn(NamedTuple):
    task: Task
    node: Node[Region] | None = None  # taken from the tree. The task returns the nodes that replace it
    then: Callable[[Any], object] = lambda _: None  # gets what the task returns, on rank 0


class Heuristic(Protocol):
    name: str
    least_share: float  # of all work, which it gets however little it gains
    share: float  # the most that it may get
    side_by_side: bool  # whether several ranks may each have a turn at once

    def next_turn(self, tree: Tree[Region], best: Bools | None) -> Turn | None:
        """The next turn, given the `best` first stage so far. None while it would only repeat an earlier one."""


class SearchAggregate:
    """Once, at the root: search the aggregate, which behaves about like the real LP and is far smaller."""

    name, least_share, share, side_by_side = AGGREGATE, LEAST_SHARE, 1.0, False

    def __init__(self, with_leaves: bool) -> None:
        self._with_leaves, self._done = with_leaves, False

    def next_turn(self, tree: Tree[Region], best: Bools | None) -> Turn | None:
        if self._done:
            return None
        self._done = True
        node = tree.take(math.inf) if self._with_leaves and len(tree.nodes) == 1 else None
        return Turn(partial(_search_aggregate, node), node)


class Dive:
    """Round up from the node with the lowest bound. The tree follows the cheaper child, which often lacks capacity."""

    name, least_share, share, side_by_side = DIVE, LEAST_SHARE, 0.5, False

    def __init__(self, skipped: Box | None) -> None:
        self._last = skipped

    def next_turn(self, tree: Tree[Region], best: Bools | None) -> Turn | None:
        if (node := tree.best) is None or (self._last and node.region.box.same_as(self._last)):
            return None
        self._last = node.region.box
        return Turn(partial(_dive, node.region.box, best))


class FixAndOptimise:
    """Optimise one neighbourhood of the best first stage at a time, with the rest fixed (Helber and Sahling 2010)."""

    name, least_share, share, side_by_side = FIX_AND_OPTIMISE, LEAST_SHARE, UNLIMITED, True

    def __init__(self, integers: Integers) -> None:
        self._integers, self._order = integers, deque(integers.neighbourhoods)
        self._centre: Bools | None = None
        self._left = 0  # neighbourhoods that have not been tried around the centre

    def next_turn(self, tree: Tree[Region], best: Bools | None) -> Turn | None:
        if best is not None and best is not self._centre:
            # The neighbourhood that has just made the improvement has nothing more to give.
            changed = self._integers.at(best) != self._integers.at(self._centre) if self._centre is not None else None
            made_it = changed is not None and bool(self._order) and not (changed & ~self._order[-1]).any()
            self._centre, self._left = best, len(self._order) - made_it
        if self._centre is None or self._left <= 0:
            return None
        self._left -= 1
        self._order.rotate(-1)
        return Turn(partial(_fix_and_optimise, self._centre, self._order[-1]))


class Reroute:
    """A walk over the designs of a graph. In each turn a few adjacent arcs may close, and any other may open.

    One of the few must close. The walk goes on from the turn's best result, unless that is far dearer than the best
    first stage (record-to-record travel). Few turns gain anything, but such turns keep coming for a long time, so this
    heuristic keeps a high share of the work.
    """

    name, least_share, share, side_by_side = REROUTE, 0.5, 0.75, False

    def __init__(self, graph: FlowGraph, paths: Paths, integers: Integers) -> None:
        self._graph, self._integers, self._random = graph, integers, np.random.default_rng(0)
        self._variables = paths.seen[:, graph.variable]  # [path, arc]
        self._free = (integers.root.lower < integers.root.upper)[self._variables]
        self._best = self._at = np.zeros(0, dtype=bool)

    def next_turn(self, tree: Tree[Region], best: Bools | None) -> Turn | None:
        if best is None:
            return None
        if not np.array_equal(best, self._best):
            self._best = self._at = best
        graph, random, root = self._graph, self._random, self._integers.root
        staying = np.logical_or.reduce(self._at[self._variables] & self._free)  # [arc]
        lower, upper, reached = root.lower.copy(), root.upper.copy(), np.zeros(graph.nodes, dtype=bool)
        for count in range(min(int(staying.sum()), int(random.integers(*_ARCS_FREED)))):
            adjacent = reached[graph.tail] | reached[graph.head]
            arc = (staying * random.random(len(staying)) * (1 + adjacent)).argmax()
            staying[arc], reached[[graph.tail[arc], graph.head[arc]]] = False, True
            if count == 0:
                upper[self._variables[:, arc]] = lower[self._variables[:, arc]]
        kept = self._variables[:, staying]
        lower[kept] = self._at[kept]
        return Turn(partial(_reroute, best, Box(lower, upper)), then=self._move_to)

    def _move_to(self, first: Bools | None) -> None:
        self._at = self._at if first is None else first


def heuristics_for(strategy: Strategy, program: StochasticProgram, integers: Integers) -> list[Heuristic]:
    """The heuristics that the strategy switches on, in the order in which they get their turns."""
    every: list[Heuristic] = [
        SearchAggregate(strategy.aggregate_tree),
        FixAndOptimise(integers),
        *([Reroute(program.graph, program.every_path, integers)] if program.graph else []),
        Dive(skipped=integers.root if AGGREGATE in strategy else None),
    ]
    return [heuristic for heuristic in every if heuristic.name in strategy]


def _dive(box: Box, best: Bools | None, explorer: Explorer) -> None:
    """What a dive finds on the aggregate is priced in the real LP only if it is about as good there as the best."""
    relaxation, rival = explorer.for_heuristics, None
    if best is not None and explorer.strategy.tiny_aggregate:
        rival = relaxation.solve(explorer.integers.only(best))
    found = dive(relaxation, explorer.integers, box)
    if found and not (rival and found.bound > rival.bound + explorer.goal.gap):
        explorer.propose(found.first)


def _fix_and_optimise(centre: Bools, members: Bools, explorer: Explorer) -> None:
    if explorer.mean_value and explorer.mean_value.lp.linked and not explorer.strategy.tiny_aggregate:
        return  # with all links each LP is slow and nearly integral, so a dive gains more
    relaxation = explorer.for_heuristics
    if start := relaxation.solve(explorer.integers.only(centre)):
        explorer.propose(_optimise_within(explorer, relaxation, start, members).first)


def _reroute(best: Bools, box: Box, explorer: Explorer) -> Bools | None:
    """With most arcs fixed open, few cuts still matter. So a small copy of the master is searched, and thrown away."""
    integers, master = explorer.integers, explorer.master
    if (record := master.solve(integers.only(best))) is None:
        return None
    prices = integers.first.cost[best & (integers.first.cost > 0)]
    limit = replace(record, bound=record.bound + _DETOUR * prices.sum() / max(1, len(prices)))
    relaxation = MasterWithCuts(explorer, master.within(box), explorer.cut_sets_at)
    found = branch_and_bound(explorer, relaxation, box, limit, _REROUTING_NODES, explorer.goal.tolerance, round_up=True)
    if found.bound < record.bound:
        explorer.for_heuristics.solve(integers.only(found.first))  # gives the master its cuts at that first stage
        explorer.propose(found.first)
    return None if found is limit else found.first


def _search_aggregate(root: Node[Region] | None, explorer: Explorer) -> list[Node[Region]]:
    assert explorer.mean_value is not None and explorer.mean_value.lp.aggregate is not None
    explorer.mean_value.follow_master()
    small, integers = explorer.mean_value.lp.aggregate, explorer.integers
    if (best := dive(small, integers, integers.root)) is None:
        return [root] if root else []
    nodes = _NODES * (20 if explorer.strategy.aggregate_tree else 1)
    best, unchanged = branch_and_bound(explorer, small, integers.root, best, nodes, explorer.goal.gap), 0
    for members in integers.neighbourhoods * 2:
        before, best = best, _optimise_within(explorer, small, best, members)
        if (unchanged := unchanged + 1 if best is before else 1) == len(integers.neighbourhoods):
            break
    explorer.propose(best.first)
    return _leaves(explorer, small, root, best.bound - 0.8 * explorer.goal.gap) if root else []


def _optimise_within(explorer: Explorer, relaxation: Relaxation, start: Relaxed, members: Bools) -> Relaxed:
    """Search one neighbourhood with the rest fixed at `start`. The more there is to gain, the more nodes it gets."""
    root, goal = explorer.integers.root, explorer.goal
    box = Box.of(np.where(members, root.lower, start.integers), np.where(members, root.upper, start.integers))
    top = relaxation.solve(box, start.bound - goal.tolerance)
    if top is None or top.cut_off:
        return start
    nodes = int(_NODES * np.clip((start.bound - top.bound) / goal.gap, 1, 4))
    return branch_and_bound(explorer, relaxation, box, start, nodes, goal.tolerance)


def branch_and_bound(
    explorer: Explorer,
    relaxation: Relaxation,
    box: Box,
    best: Relaxed,
    nodes: int,
    slack: float,
    round_up: bool = False,
) -> Relaxed:
    """`best`, or a better solution in the box. The search ends once none can be better by the slack.

    To `round_up` is to branch on the highest variable, and to set it to 1 first. That finds solutions sooner.
    """
    pseudo_costs = explorer.nodes.pseudo_costs

    def explore(node: Node[Region]) -> list[Node[Region]]:
        nonlocal best
        solution = relaxation.solve(node.region.box, best.bound)
        if node.region.branch:
            pseudo_costs.learn(node.region.branch, solution.bound if solution else math.inf, best.bound)
        if solution is None or solution.bound >= best.bound:
            return []
        if solution.integral:
            best = solution
            return []
        if round_up and len(between := fractional(solution.point.first)):
            highest = between[solution.integers[between].argmax()]
            return [Node(solution.bound, Region(node.region.box.split(highest, 0.5, up))) for up in (True, False)]
        halves = pseudo_costs.branches(solution, node.region.box, best.bound, None)
        return [Node(solution.bound, Region(*half)) for half in halves]

    Tree([Node(-math.inf, Region(box))], plunge=1.0).search(explore, lambda: best.bound - slack, at_most(nodes))
    return best


def _leaves(explorer: Explorer, small: Relaxation, root: Node[Region], aim: float) -> list[Node[Region]]:
    """The leaves of a short tree on the aggregate, which spare the real LP that tree's inner nodes.

    The aggregate is no relaxation of the real problem, so every leaf is kept, with the root's bound.
    """
    leaves: list[Node[Region]] = []

    def explore(node: Node[Region]) -> list[Node[Region]]:
        solution = small.solve(node.region.box, aim)
        if solution is None or solution.cut_off or solution.integral:
            leaves.append(Node(solution.bound if solution else math.inf, node.region))
            return []
        halves = explorer.nodes.pseudo_costs.branches(solution, node.region.box, aim, None)
        return [Node(solution.bound, Region(box)) for box, _ in halves]

    tree = Tree([Node(-math.inf, root.region)], plunge=0.0)
    tree.search(explore, lambda: aim, at_most(_NODES))
    return [Node(root.bound, leaf.region) for leaf in sorted([*leaves, *tree.nodes])]


def dive(relaxation: Relaxation, integers: Integers, box: Box) -> Relaxed | None:
    """Set the highest variables of each neighbourhood to 1, again and again, until the solution is integral.

    A class gets more 1s than the LP asks for only if it must.
    """
    gating = np.pad(integers.first.gating, (0, len(integers.counts)))
    found, capped = relaxation.solve(box), True
    one_more = float(integers.price[integers.totals].sum())  # the cost of one more 1 in each class
    while found and len(between := fractional(found.point.first)):
        values, cost = found.integers, found.bound
        between = between[gating[between]] if gating[between].any() else between
        highest = between[np.argsort(-values[between], kind="stable")]
        lower = np.where(gating & (values > 1 - INTEGRALITY), 1, box.lower)
        lower[highest[0]] = 1
        for members in integers.neighbourhoods:
            ranked = highest[members[highest]]
            lower[ranked[: max(1, int(_FIXED_AT_ONCE * values[ranked].sum()))]] = 1
        caps = np.where(integers.totals & capped, np.ceil(values - INTEGRALITY), box.upper)
        found = relaxation.solve(Box.of(lower, caps), cost + one_more if capped else math.inf)
        if found and found.cut_off:
            capped, found = False, relaxation.solve(Box.of(lower, box.upper))
        if found:
            box = Box.of(lower, box.upper)
            continue
        # The step was too bold, so only the highest variable is decided, whichever way is cheaper.
        for upper in (caps, box.upper) if capped else (box.upper,):
            halves = [Box.of(box.lower, upper).split(highest[0], 0.5, up) for up in (False, True)]
            if solved := [(solution, half) for half in halves if (solution := relaxation.solve(half))]:
                found, half = min(solved, key=lambda pair: pair[0].bound)
                box = Box.of(half.lower, np.where(integers.totals, box.upper, half.upper))
                break
    return found

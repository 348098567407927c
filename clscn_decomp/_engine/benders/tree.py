"""Branch and cut on the master. Each integral solution is handed on as a candidate, whose true cost is found apart."""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from clscn_decomp._base.arrays import Bools
from clscn_decomp._runtime.monitor import Monitor, cutoff_for

from .decomposition import worth_beating
from .master import Cut, Master, MasterSolution, NodeBounds, Point, fractional

_PLUNGE = 0.3  # a child is taken up at once if its bound lies within this share of the open gap
_DIVE_SHARE = 0.3  # of the work, for following a child beyond that, down to a candidate
_ROUNDS_WHEN_INTEGRAL = 10
_NODE_WORK = 0.1  # of a master LP, against a round of subproblems
_WORTHWHILE = 0.15  # the share of a node's gap that a round of cuts should close
_LONGEST_PAUSE = 8  # nodes without cuts
_RELIABLE_AFTER = 4  # trials of a variable, before its pseudo-cost stands in for a trial
_TRIALS_PER_NODE = 6


@dataclass(frozen=True)
class Branch:
    column: int
    up: bool
    distance: float  # how far the variable had to move
    parent_bound: float


@dataclass(eq=False)
class Node:
    bound: float
    bounds: NodeBounds
    branch: Branch | None = None
    diving: bool = False  # taken up to find a candidate, though other nodes have lower bounds
    rounds: int = 0  # of cuts
    gain: float = math.inf  # of the last round

    def __lt__(self, other: "Node") -> bool:
        return self.bound < other.bound


class Tree:
    def __init__(
        self,
        master: Master,
        monitor: Monitor,
        separate: Callable[[Sequence[Point]], list[list[Cut]]],
        width: int,
        on_candidate: Callable[[Bools, float], None],
    ) -> None:
        """`width` nodes advance side by side. Each integral solution goes to `on_candidate` once, with its bound."""
        self._master, self._monitor, self._separate, self._width = master, monitor, separate, width
        self._on_candidate = on_candidate
        self.pseudo_costs = PseudoCosts(master)
        self._current = [Node(self._monitor.bound, master.root)]
        self._waiting: list[Node] = []
        self._away: list[Node] = []  # with other ranks
        self._pause, self._since_cuts = 0.0, 0
        self.seen: set[bytes] = set()  # the candidates so far, as bits
        self.pruned = math.inf  # the lowest bound of all that the gap allowed to be left unexplored
        self.estimate = math.inf  # the lowest bound of a candidate that has no solution yet; it prunes nothing
        self.work = self._dive_work = 0.0

    @property
    def lowest(self) -> float:
        """The lowest bound of the open nodes; inf once there are none."""
        return min((node.bound for node in self._current + self._waiting[:1] + self._away), default=math.inf)

    @property
    def open_nodes(self) -> list[Node]:
        return self._current + self._waiting + self._away

    @open_nodes.setter
    def open_nodes(self, nodes: list[Node]) -> None:
        self._current, self._waiting, self._away = [], sorted(nodes), []

    @property
    def at_hand(self) -> int:
        """The number of open nodes that are not with other ranks."""
        return len(self._current) + len(self._waiting)

    def lend(self) -> Node:
        """The next node, for another rank. It counts as open until it is taken back."""
        self._away.append(self._current.pop() if self._current else heapq.heappop(self._waiting))
        return self._away[-1]

    def take_back(self, node: Node, left: Sequence[Node], pruned: float) -> None:
        """What is `left` open of a node that was lent, and the lowest bound of what was pruned."""
        self._away.remove(node)
        self.pruned = min(self.pruned, pruned)
        for child in left:
            if child.diving:
                self._current.append(child)
            else:
                heapq.heappush(self._waiting, child)

    def add_candidate(self, first: Bools, bound: float) -> bool:
        """Returns whether it is new."""
        if new := _key(first) not in self.seen:
            self.seen.add(_key(first))
            self._on_candidate(first, bound)
        return new

    def advance(self) -> None:
        """Process nodes until each rank has a point to separate, or there is a new candidate. Then add the cuts."""
        asking: dict[Node, MasterSolution] = {}
        candidates = len(self.seen)
        for _ in range(4 * self._width):
            if len(asking) == self._width or len(self.seen) > candidates or not (node := self._next(asking)):
                break
            if (solution := self._solve(node)) is None:
                self._current.remove(node)
            elif self._wants_cuts(node, solution):
                asking[node] = solution
            else:
                self._branch(node, solution)
        if asking:
            self._add_cuts([solution.point for solution in asking.values()])
        for node, solution in asking.items():
            self._spend(node, 1)
            node.rounds += 1
            if not len(fractional(solution.integers)):
                self._consider(solution)

    def dive(self) -> Iterator[Bools]:
        """New first stages from the cheapest node, by rounding up with a round of cuts at each step. The node stays."""
        master, bounds = self._master, min(self.open_nodes).bounds
        while (solution := master.solve(bounds)) and solution.bound < self._aim:
            self._add_cuts([solution.point])
            self.work += 1
            before, solution = solution, master.solve(bounds)
            if solution is None or solution.bound >= self._aim:
                return
            if len(between := fractional(solution.point.first)):
                column = between[solution.point.first[between].argmax()]
                bounds = bounds.split(column, 0.5, True)
            elif (solution.first == before.first).all():
                if _key(solution.first) in self.seen:
                    return
                yield solution.first

    @property
    def _aim(self) -> float:
        return cutoff_for(min(self.estimate, self._monitor.objective), self._monitor.options.gap)

    def _add_cuts(self, points: Sequence[Point]) -> None:
        self._monitor.counts["cuts"] += self._master.add_cuts([cut for cuts in self._separate(points) for cut in cuts])

    def _consider(self, solution: MasterSolution) -> None:
        """An integral solution that its own cuts have driven the node away from may still be the best so far."""
        alone = self._master.solve(NodeBounds(solution.integers.round(), solution.integers.round()))
        if alone and alone.bound < worth_beating(
            min(self.estimate, self._monitor.objective), self._monitor.options.gap
        ):
            self.add_candidate(solution.first, alone.bound)

    def _spend(self, node: Node, work: float) -> None:
        self.work += work
        self._dive_work += work * node.diving

    def _next(self, asking: dict[Node, MasterSolution]) -> Node | None:
        for node in self._current:
            if node not in asking:
                return node
        if not self._waiting:
            return None
        self._current.append(heapq.heappop(self._waiting))
        return self._current[-1]

    def _solve(self, node: Node) -> MasterSolution | None:
        """Update the node's bound and fix what its reduced costs allow. None if the node is pruned."""
        cutoff, solution = worth_beating(self._monitor.objective, self._monitor.options.gap), None
        if node.bound < cutoff:
            self._monitor.counts["nodes"] += not node.rounds
            self._spend(node, _NODE_WORK)
            solution = self._master.solve(node.bounds)
            bound = math.inf if solution is None else solution.bound
            if node.rounds:
                node.gain = bound - node.bound
            if node.rounds and not node.diving and 0 < (gap := self._aim - node.bound) < math.inf:
                # Cuts at fractional points are taken less and less often while they do not pay.
                paid = node.gain >= _WORTHWHILE * gap
                self._pause = self._pause / 2 if paid else min(1.2 * self._pause + 0.2, _LONGEST_PAUSE)
            if node.branch and (not node.rounds or node.gain > 0):
                self.pseudo_costs.learn(node.branch, bound, cutoff)
            node.bound = max(node.bound, bound)
        if solution is None or node.bound >= cutoff:
            self.pruned = min(self.pruned, node.bound)
            return None
        moved, (lower, upper) = solution.bound + np.abs(solution.reduced), (node.bounds.lower, node.bounds.upper)
        if (fixed := (moved >= cutoff) & (lower < upper) & (solution.bound < cutoff)).any():
            self.pruned, value = min(self.pruned, float(moved[fixed].min())), solution.integers.round()
            node.bounds = NodeBounds(np.where(fixed, value, lower), np.where(fixed, value, upper))
        return solution

    def _wants_cuts(self, node: Node, solution: MasterSolution) -> bool:
        if not len(fractional(solution.integers)):
            moving = node.gain > 1e-7 * max(1.0, abs(node.bound))
            return moving and node.rounds < _ROUNDS_WHEN_INTEGRAL and _key(solution.first) not in self.seen
        if node.diving:
            return False
        if node.rounds:
            return node.rounds < 3 and node.gain >= 2 * _WORTHWHILE * (self._aim - node.bound)
        self._since_cuts = 0 if self._since_cuts + 1 > self._pause else self._since_cuts + 1
        return not self._since_cuts

    def _branch(self, node: Node, solution: MasterSolution) -> None:
        if len(fractional(solution.integers)):
            column, up = self.pseudo_costs.choose(solution, node.bounds, self._monitor.cutoff)
            value = float(solution.integers[column])
            branches = (
                Branch(column, side, 1 - value % 1 if side else value % 1, solution.bound) for side in (up, not up)
            )
            self._replace(node, [Node(node.bound, node.bounds.split(column, value, one.up), one) for one in branches])
        # A node stays when its candidate is new: if that is as cheap as the bound, nothing is left to split.
        elif not self.add_candidate(solution.first, node.bound):
            node.diving = False
            self._replace(node, self._all_but(node, solution))

    def _all_but(self, node: Node, solution: MasterSolution) -> list[Node]:
        """Split the node's other solutions by the first variable in which they differ from this one."""
        bounds, children = node.bounds, []
        free = np.flatnonzero((bounds.lower < bounds.upper)[: len(solution.first)])
        for column in free[np.argsort(-np.abs(solution.reduced[free]), kind="stable")]:
            bound, value = (
                max(node.bound, solution.bound + abs(float(solution.reduced[column]))),
                solution.first[column],
            )
            children.append(Node(bound, bounds.split(column, 0.5, not value)))
            bounds = bounds.split(column, 0.5, value)
        return children[::-1]

    def _replace(self, node: Node, children: list[Node]) -> None:
        lowest, cutoff = min(self.lowest, node.bound), self._aim
        self._current.remove(node)
        if children:
            first = children[0]
            first.diving = cutoff < math.inf and first.bound > lowest + _PLUNGE * (cutoff - lowest)
            if not first.diving or node.diving or self._dive_work < _DIVE_SHARE * self.work:
                self._current.append(children.pop(0))
            else:
                first.diving = False
        for child in children:
            heapq.heappush(self._waiting, child)


class PseudoCosts:
    """Reliability branching: trial LPs at first, then the average gain per unit moved."""

    def __init__(self, master: Master) -> None:
        self._master = master
        self.record = np.zeros((2, 2, len(master.root.lower)))  # [gains or trials, down or up, integer]
        self._gains, self._trials = self.record

    def learn(self, branch: Branch, bound: float, cutoff: float) -> float:
        gain = min(bound, cutoff, 2 * abs(branch.parent_bound) + 1) - branch.parent_bound
        self._gains[int(branch.up), branch.column] += max(gain, 0) / branch.distance
        self._trials[int(branch.up), branch.column] += 1
        return gain

    def choose(self, solution: MasterSolution, bounds: NodeBounds, cutoff: float) -> tuple[int, bool]:
        """The column, and whether its upward child looks the cheaper."""
        columns = fractional(solution.integers)
        part = solution.integers[columns] % 1
        distance, trials = np.array([part, 1 - part]), self._trials[:, columns]
        average = self._gains.sum() / max(self._trials.sum(), 1) or 1.0
        gains = distance * np.where(trials > 0, self._gains[:, columns] / np.maximum(trials, 1), average)
        floor = 1e-9 * max(1.0, abs(solution.bound))
        ranked = np.argsort(-np.maximum(gains, floor).prod(axis=0), kind="stable")
        for k in ranked[trials.min(axis=0)[ranked] < _RELIABLE_AFTER][:_TRIALS_PER_NODE]:
            column = int(columns[k])
            for up in (False, True):
                bound = self._master.estimate(bounds.split(column, solution.integers[column], up))
                gains[int(up), k] = self.learn(Branch(column, up, distance[int(up), k], solution.bound), bound, cutoff)
        best = int(np.maximum(gains, floor).prod(axis=0).argmax())
        return int(columns[best]), bool(gains[1, best] <= gains[0, best])


def _key(first: Bools) -> bytes:
    return np.packbits(first).tobytes()

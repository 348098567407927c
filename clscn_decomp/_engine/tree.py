"""The one branch-and-bound tree. It keeps the open nodes and the bound, and chooses which node comes next.

What a node stands for, and how it is bounded and split, is left to a function that explores it. That function works on
a relaxation: the master, the mean-value LP, a subproblem with its binaries, or the selection of scenarios.
"""

import heapq
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

R = TypeVar("R")

_PLUNGE = 0.3


@dataclass(frozen=True, eq=False)
class Node(Generic[R]):
    bound: float  # no solution in the region costs less
    region: R

    def __lt__(self, other: "Node[R]") -> bool:
        return self.bound < other.bound


class Tree(Generic[R]):
    """Best first, with plunging: a node's first child comes next if it is not far above the lowest bound.

    A child starts from its parent's basis, and a line of children soon ends in a solution. `plunge` is the share of
    the distance from the lowest bound to the aim that counts as not far.
    """

    def __init__(self, nodes: Iterable[Node[R]], plunge: float = _PLUNGE) -> None:
        self._waiting, self._plunge = sorted(nodes), plunge
        self._child: Node[R] | None = None
        self._taken: list[Node[R]] = []

    def __len__(self) -> int:
        """The number of nodes that can be taken."""
        return len(self._waiting) + (self._child is not None)

    @property
    def best(self) -> Node[R] | None:
        """Of the nodes that can be taken, the one with the lowest bound."""
        return min([*self._waiting[:1], *filter(None, [self._child])], default=None)

    @property
    def lowest(self) -> float:
        return best.bound if (best := self.best) else math.inf

    @property
    def bound(self) -> float:
        """The lowest bound of all open nodes. A node that has been taken stays open until it is replaced."""
        return min([self.lowest, *(node.bound for node in self._taken)])

    @property
    def nodes(self) -> list[Node[R]]:
        """All open nodes, with the child that would come next in front."""
        return [*filter(None, [self._child]), *self._waiting, *self._taken]

    def take(self, aim: float) -> Node[R]:
        """The next node. `aim` is the bound from which nodes are not expected to need exploring."""
        child, lowest, self._child = self._child, self.lowest, None
        if child is None:
            node = heapq.heappop(self._waiting)
        elif child.bound == lowest or (self._plunge and child.bound < min(aim, lowest + self._plunge * (aim - lowest))):
            node = child
        else:
            node = heapq.heappushpop(self._waiting, child)
        self._taken.append(node)
        return node

    def replace(self, node: Node[R], children: Sequence[Node[R]]) -> None:
        """Replace a node by children, the most promising first, that cover all better solutions in its region."""
        self._taken.remove(node)
        for other in filter(None, [self._child, *children[1:]]):
            heapq.heappush(self._waiting, other)
        self._child = children[0] if children else None

    def take_back(self) -> None:
        """After an interruption, the nodes that were taken wait again."""
        for node in list(self._taken):
            self.replace(node, [node])

    def search(
        self, explore: Callable[[Node[R]], Sequence[Node[R]]], aim: Callable[[], float], go_on: Callable[[], bool]
    ) -> None:
        """Explore nodes until all bounds reach the aim, or until `go_on`, which is asked before each, says no."""
        while self.lowest < aim() and go_on():
            node = self.take(aim())
            self.replace(node, explore(node))


def at_most(count: int) -> Callable[[], bool]:
    """For `Tree.search`: a limit on the number of nodes."""
    left = iter(range(count))
    return lambda: next(left, None) is not None

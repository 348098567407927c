"""The master's tree on many ranks. Each has a copy of the master, and searches below one node at a time.

Rank 0 keeps the open nodes. A node that is lent counts as open until what is left of it comes back, so the bound is
proved at every moment. Cuts, candidates and pseudo-costs go through rank 0 to all. No rank waits for another.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.options import Options
from clscn_decomp._engine.program import FirstStage
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Link, Workers

from .decomposition import Decomposition, Separator
from .master import Auxiliary, Cut, Master, Point
from .tree import Node, Tree

_AFTER_WORK = 200  # in the tree on rank 0, over the number of ranks. A search that ends sooner is slower if shared
_MOST_WORK = 6  # on one subtree, in rounds of cuts
_SUBTREES_IN_A_ROW = 2  # for each rank, before other work may interrupt
_COLUMNS_PER_SUBTREE = 50_000  # of the recourse, over all its rounds: a candidate waits for the subtrees under way


class _News(NamedTuple):
    cuts: Sequence[Cut]
    seen: set[bytes]
    rank: int = -1  # that has these cuts already


@dataclass(frozen=True, eq=False)
class _Subtree:
    node: Node
    work: float
    cost: float  # the incumbent's, for which this stands in a rank's monitor
    bound: float
    estimate: float
    tolerance: float
    pseudo_costs: Floats


@dataclass(frozen=True, eq=False)
class _Searched:
    rank: int
    left: list[Node]
    pruned: float
    candidates: list[tuple[Bools, float]]
    cuts: list[Cut]
    work: float
    counts: Counter[str]
    pseudo_costs: Floats  # what was added to them


class Subtrees:
    """Rank 0's side."""

    def __init__(self, tree: Tree, master: Master, subproblems: Decomposition[Any], ranks: int) -> None:
        self._tree, self._master, self._subproblems, self._monitor = tree, master, subproblems, subproblems.monitor
        self._due_at = _AFTER_WORK / ranks if ranks > 1 else math.inf
        self._workers: Workers[_SubtreeWorker] | None = None
        self._auxiliaries = -1  # how many the copies have
        self._cuts_sent, self._seen_sent = 0, set[bytes]()

    def ready(self) -> bool:
        """Whether the tree is to be shared. If so, the copies are made, and made anew once a group has been split."""
        master, options = self._master, self._monitor.options
        if self._tree.work >= self._due_at and self._auxiliaries != len(master.auxiliaries):
            first, separators = self._subproblems.program.structure.first, self._subproblems.separators()
            self._workers = separators and separators.create(_SubtreeWorker, (first, master.auxiliaries, options))
            self._auxiliaries, self._cuts_sent, self._seen_sent = len(master.auxiliaries), 0, set()
        return self._workers is not None

    def search(self, until: Callable[[], bool]) -> None:
        """Lend nodes until none is left, or `until()` is true and enough was done to justify the wait for all ranks."""
        tree, monitor, subproblems, workers = self._tree, self._monitor, self._subproblems, self._workers
        assert workers is not None
        work = float(np.clip(_COLUMNS_PER_SUBTREE / (1 + len(subproblems.program.structure.recourse)), 1, _MOST_WORK))

        long_enough = tree.work + (work - 1) * (workers.size - 1) * _SUBTREES_IN_A_ROW

        def next_subtree() -> _Subtree | None:
            if (until() and tree.work >= long_enough) or not tree.at_hand:
                return None
            return _Subtree(
                node=tree.lend(),
                work=work if tree.at_hand > workers.size else 0,  # while nodes are scarce, each is back after one step
                cost=monitor.objective,
                bound=monitor.bound,
                estimate=tree.estimate,
                tolerance=subproblems.tolerance,
                pseudo_costs=tree.pseudo_costs.record.copy(),
            )

        def on_searched(subtree: _Subtree, found: _Searched) -> None:
            for candidate in found.candidates:
                tree.add_candidate(*candidate)
            tree.take_back(subtree.node, found.left, found.pruned)
            tree.work += found.work
            tree.pseudo_costs.record += found.pseudo_costs
            monitor.counts.update(found.counts, subtrees=1)
            self._master.add_cuts(found.cuts)
            self._send_news(workers, found.rank)

        self._send_news(workers)
        workers.stream(_SubtreeWorker.search, next_subtree, on_searched)

    def _send_news(self, workers: Workers["_SubtreeWorker"], source: int = -1) -> None:
        cuts, seen = self._master.cuts(self._cuts_sent), set[bytes]()
        if len(self._tree.seen) > len(self._seen_sent):
            seen, self._seen_sent = self._tree.seen - self._seen_sent, set(self._tree.seen)
        self._cuts_sent = self._master.added
        if cuts or seen:
            workers.update(_SubtreeWorker.hear, _News(cuts, seen, source), for_stream=True)


class _LinkedMonitor(Monitor):
    """Stops when rank 0 says so."""

    def __init__(self, options: Options, link: Link) -> None:
        super().__init__(options)
        self._link = link

    def requested(self) -> bool:
        return self._link.requested()

    def check(self) -> None:
        self._link.check()


class _SubtreeWorker:
    def __init__(self, separator: Separator, configuration: tuple[FirstStage, list[Auxiliary], Options]) -> None:
        first, auxiliaries, options = configuration
        self._separator, self._monitor = separator, _LinkedMonitor(options, separator.link)
        structure = replace(separator.structure, first=first)
        self._master = Master(structure, auxiliaries, separator.link, options.solver_options)
        self._candidates: list[tuple[Bools, float]] = []
        self._tree = Tree(self._master, self._monitor, self._separate, 1, lambda *new: self._candidates.append(new))
        self._news: list[_News] = []
        self._tolerance = 0.0

    def hear(self, news: _News) -> None:
        """On rank 0 this may come in the middle of a subtree, so it waits for the next."""
        self._news.append(news)

    def search(self, subtree: _Subtree) -> _Searched:
        tree, master, monitor, rank = self._tree, self._master, self._monitor, self._separator.link.rank
        news, self._news, self._candidates = self._news, [], []
        master.scale_to(subtree.bound)
        master.add_cuts([cut for one in news if one.rank != rank for cut in one.cuts])
        tree.seen.update(*(one.seen for one in news))
        monitor.incumbent, monitor.counts, self._tolerance = subtree, Counter(), subtree.tolerance
        tree.open_nodes, tree.pruned, tree.estimate = [replace(subtree.node)], math.inf, subtree.estimate
        tree.pseudo_costs.record[:], cuts_before, work_before = subtree.pseudo_costs, master.added, tree.work
        tree.advance()
        while tree.at_hand and not self._candidates and tree.work < work_before + subtree.work:
            tree.advance()
        return _Searched(
            rank,
            tree.open_nodes,
            tree.pruned,
            self._candidates,
            master.cuts(cuts_before, loaded=True),
            tree.work - work_before,
            monitor.counts,
            tree.pseudo_costs.record - subtree.pseudo_costs,
        )

    def _separate(self, points: Sequence[Point]) -> list[list[Cut]]:
        return [self._separator.cuts_at(point, self._tolerance) for point in points]

"""The work on one node of the tree over the first stage: solve the master, cut, and branch."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.options import GAP_NOISE
from clscn_decomp._engine.scheduler import LEAST_SHARE, WORTHWHILE, Scheduler
from clscn_decomp._engine.strategy import MEAN_VALUE
from clscn_decomp._engine.tree import Node

from .branching import Branch, PseudoCosts
from .decomposition import Separator
from .master import Cut, Master
from .mean_value_cuts import MeanValueSeparator
from .relaxation import Box, Goal, Relaxed

ROUNDS = 10  # the most rounds that a separator gets at an integral point. At a fractional one it gets a third of them
_MEMORY = 0.9  # the weight of the past in a running average


class Region(NamedTuple):
    box: Box
    branch: Branch | None = None  # the branch that made this region, kept until the pseudo-costs have learnt from it
    guided: bool = True  # whether the mean-value LP is still worth solving in this box


@dataclass(eq=False)
class _Visit:
    """What has happened at the present node."""

    node: Node[Region]
    rounds: Counter[str] = field(default_factory=Counter)  # by separator
    payoffs: dict[str, float] = field(default_factory=dict)  # of each separator's last round
    guide: Relaxed | None = None  # the mean-value LP's solution


class BranchAndCut:
    """An integral solution is not evaluated here. It is handed on as a candidate, whose true cost is found apart."""

    def __init__(
        self,
        master: Master,
        mean_value: MeanValueSeparator | None,
        separators: Sequence[Separator],
        propose: Callable[[Bools], object],
    ) -> None:
        """`propose` gets the first stages at which the mean-value LP is integral."""
        self.master, self.pseudo_costs, self.counts = master, PseudoCosts(master.integers), Counter[str]()
        self.seen: set[bytes] = set()  # all candidates so far, as bits
        self.found: list[tuple[Bools, float]] = []  # the candidates that are new, with their bounds
        self._mean_value, self._separators, self._propose = mean_value, list(separators), propose
        self.scheduler = Scheduler()  # its clock counts nodes
        if mean_value:
            self.scheduler.add(MEAN_VALUE)
        for name, _, essential in separators:
            if essential and not mean_value:
                self.scheduler.add(name, 1.0)
            else:
                self.scheduler.add(name, 1.0, share=LEAST_SHARE, due_at=1 / LEAST_SHARE)
        self._branching_gain: dict[str, float] = {}  # by separator: what nodes have lately gained before its turn

    def explore(self, node: Node[Region], goal: Goal) -> list[Node[Region]]:
        """The L-shaped method at one node. Returns the nodes that take its place."""
        box, visit = node.region.box, _Visit(node)
        self.counts["nodes"] += 1
        solution = self.master.solve(box)  # the master
        can_wait = goal.aim if node.bound < goal.aim else goal.ceiling  # a node with this bound can wait
        while solution and solution.bound < can_wait and (name := self._next_separator(visit, solution)):
            cuts = self._separate(name, visit, solution, goal)  # the subproblems
            self.add_cuts(cuts)  # the cuts
            before, solution = solution, self.master.solve(box)  # the bound
            self._record(name, visit, before, solution, goal)
        self.scheduler.now += 1
        if node.region.branch:
            self.pseudo_costs.learn(node.region.branch, solution.bound if solution else math.inf, goal.ceiling)
        if solution is None or solution.bound >= goal.ceiling:
            return []
        if solution.bound >= can_wait and not (visit.guide and visit.guide.integral):
            return [Node(solution.bound, Region(box, guided=node.region.guided))]
        return self._branch(visit, solution, goal)

    def add_cuts(self, cuts: Sequence[Cut]) -> None:
        self.counts["cuts"] += self.master.add_cuts(cuts)

    def add_candidate(self, first: Bools, bound: float) -> bool:
        """Record a first stage as a candidate, unless it has been one before. Returns whether it is new."""
        if new := key_of(first) not in self.seen:
            self.seen.add(key_of(first))
            self.found.append((first, bound))
        return new

    def consider(self, first: Bools, below: float) -> None:
        """Make a candidate of a first stage if the master's bound on it is below this."""
        if key_of(first) not in self.seen:
            alone = self.master.solve(self.master.integers.only(first))
            if alone and alone.bound < below:
                self.add_candidate(first, alone.bound)

    def _next_separator(self, visit: _Visit, solution: Relaxed) -> str | None:
        if visit.node.region.guided and not visit.rounds and self.scheduler.due(MEAN_VALUE):
            return MEAN_VALUE
        if (guide := visit.guide) and (guide.cut_off or guide.integral):
            return None
        new_and_integral = solution.integral and not guide and key_of(solution.first) not in self.seen
        for name, _, essential in self._separators:
            rounds, payoff = visit.rounds[name], visit.payoffs.get(name, math.inf)
            if new_and_integral and essential:
                wanted = rounds < ROUNDS and payoff > 0
            else:
                wanted = payoff >= 2 and rounds < ROUNDS // 3 if rounds else self.scheduler.due(name)
            if wanted:
                return name
        return None

    def _separate(self, name: str, visit: _Visit, solution: Relaxed, goal: Goal) -> list[Cut]:
        if self._mean_value and name == MEAN_VALUE:
            visit.guide, cuts = self._mean_value.separate(
                visit.node.region.box, goal, max(visit.node.bound, goal.bound)
            )
            return cuts
        separator = next(separator for separator in self._separators if separator.name == name)
        return separator.cuts_at(solution.point, goal.tolerance)

    def _record(self, name: str, visit: _Visit, before: Relaxed, after: Relaxed | None, goal: Goal) -> None:
        """A separator pays if it raises the bound by more than branching has lately raised it without the separator.

        A branch doubles the work that is left, and a cut does not.
        """
        noise, branch = 100 * GAP_NOISE * max(1.0, abs(before.bound)), visit.node.region.branch
        first_round, rise = not visit.rounds[name], (after.bound if after else math.inf) - before.bound
        if first_round and branch:
            gain = max(0.0, before.bound - branch.parent_bound)
            self._branching_gain[name] = _MEMORY * self._branching_gain.get(name, gain) + (1 - _MEMORY) * gain
        usual = self._branching_gain.get(name, 0.0)
        break_even = min(usual, goal.aim - before.bound) if before.bound < goal.aim else usual
        if visit.guide and name != MEAN_VALUE:  # the mean-value LP has done the easy part, so a small rise is no sign
            break_even = max(break_even, WORTHWHILE * (goal.aim - before.bound))
        visit.rounds[name] += 1
        visit.payoffs[name] = rise / max(break_even, noise) if rise > noise else 0.0
        was_integral = before.integral and name != MEAN_VALUE and not visit.guide
        if first_round and not was_integral:
            self.scheduler.now += 1  # the pause begins after this node
            self.scheduler.record(name, visit.payoffs[name])
            self.scheduler.now -= 1
        if was_integral and not (after and after.integral and np.array_equal(after.first, before.first)):
            # The cuts have driven the node away from this integral solution, which may still be the best so far.
            self.consider(before.first, goal.estimate - goal.gap / 8)
        if name == MEAN_VALUE and visit.guide and visit.guide.cut_off:
            risen = after is None or after.bound > visit.node.bound + goal.tolerance
            visit.guide = visit.guide if risen else None  # else the node would come back as it is, again and again

    def _branch(self, visit: _Visit, solution: Relaxed, goal: Goal) -> list[Node[Region]]:
        node, guide = visit.node, visit.guide
        bound, box = max(node.bound, solution.bound), _fixed_by_reduced_costs(node.region.box, solution, goal.ceiling)
        if guide and guide.integral:
            self._propose(guide.first)
        if guide and ((guide.integers < box.lower - 0.01) | (guide.integers > box.upper + 0.01)).any():
            box = node.region.box  # the halves of a branch must lie on both sides of the guide's solution
        if guide and (guide.cut_off or guide.integral):
            return [Node(bound, Region(box, guided=guide.cut_off))]
        if guide or not solution.integral:
            at = Relaxed(solution.bound, guide.point, guide.integers, guide.reduced) if guide else solution
            halves = self.pseudo_costs.branches(at, box, goal.ceiling, None if guide else self.master.trial)
            return [Node(bound, Region(*half)) for half in halves]
        if self.add_candidate(solution.first, bound):
            # The node stays: if its candidate turns out as cheap as the bound, there is nothing left to split.
            return [Node(bound, Region(box, guided=False))]
        return _all_but(solution, box, bound)


def _fixed_by_reduced_costs(box: Box, solution: Relaxed, ceiling: float) -> Box:
    """An integer stays at its bound if one step away from it would cost as much as the incumbent."""
    if not (fixed := (solution.bound + np.abs(solution.reduced) >= ceiling) & (box.lower < box.upper)).any():
        return box
    return Box.of(np.where(fixed, solution.integers, box.lower), np.where(fixed, solution.integers, box.upper))


def _all_but(solution: Relaxed, box: Box, bound: float) -> list[Node[Region]]:
    """The box's other first stages, split by the first variable in which they differ from this solution."""
    free, children = np.flatnonzero((box.lower < box.upper)[: len(solution.first)]), []
    for column in free[np.argsort(-np.abs(solution.reduced[free]), kind="stable")]:
        value, moved = bool(solution.first[column]), solution.bound + abs(float(solution.reduced[column]))
        children.append(Node(max(bound, moved), Region(box.split(column, 0.5, not value))))
        box = box.split(column, 0.5, value)
    return children[::-1]


def key_of(first: Bools) -> bytes:
    return np.packbits(first).tobytes()

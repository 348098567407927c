"""The candidates: the first stages that the tree and the heuristics have found, and which of them to evaluate when."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from clscn_decomp._base.arrays import Bools

from .branch_and_cut import key_of
from .decomposition import Candidate, Decomposition
from .master import Master
from .relaxation import Goal

# A candidate that is within this share of the allowed gap above the tree's bound is likely to end the search. The rest
# of the gap is left for costs that a first look cannot see, such as those of the recourse's binaries.
_LIKELY_TO_CLOSE = 0.7
_TREE_FIRST = 4  # while the tree holds the lowest bound, it gets this many times the work of the candidates


class Candidates:
    def __init__(self, decomposition: Decomposition[Any], master: Master, ranks: int) -> None:
        self._decomposition, self._master, self._monitor, self._ranks = (
            decomposition,
            master,
            decomposition.monitor,
            ranks,
        )
        self.all: list[Candidate] = []  # the candidates that may beat the incumbent, the lowest bound first
        self.seen: set[bytes] = set()
        self.failed: Candidate | None = None  # the last one that was ruled out, or that gave no first solution
        self._open: list[Candidate] = []  # the candidates that are worth more effort
        self._work = 0.0  # spent on evaluations
        # The most promising first stages, each with its bound and whether it has had its first look.
        self._looks: dict[bytes, tuple[Bools, float, bool]] = {}
        self._rise = math.inf  # the least by which a first look has raised a bound

    @property
    def bound(self) -> float:
        return min((candidate.bound for candidate in self.all), default=math.inf)

    @property
    def estimate(self) -> float:
        """The lowest bound of the candidates that have had their first look, and await their solution."""
        waiting = (one.bound for one in self._open if one.effort and not one.has_solution)
        return min(waiting, default=math.inf)

    @property
    def best(self) -> tuple[Bools | None, float]:
        """The most promising first stage, and the bound that its first look gave or will probably give."""
        rise = self._rise if self._rise < math.inf else 0.0
        values = ((first, bound + rise * (not looked)) for first, bound, looked in self._looks.values())
        return min(values, key=lambda pair: pair[1], default=(None, math.inf))

    def add(self, first: Bools, bound: float) -> Candidate | None:
        """Make a candidate of a first stage, and count it as seen. None if it is not new, or breaks a row."""
        if key_of(first) in self.seen:
            return None
        self.seen.add(key_of(first))
        if not self._decomposition.program.first.allows(first):
            return None
        self._monitor.counts["designs"] += 1
        self.all.append(candidate := self._decomposition.candidate(first, bound))
        return candidate

    def rank(self, candidate: Candidate) -> None:
        """Let a candidate compete for being the best first stage, by its present bound."""
        self._looks[key_of(candidate.first)] = candidate.first, candidate.bound, candidate.effort > 0
        looked = [key for key, (_, _, looked) in self._looks.items() if looked]
        for key in sorted(looked, key=lambda key: self._looks[key][1])[1:]:
            del self._looks[key]
        self._looks = {key: entry for key, entry in self._looks.items() if entry[1] < math.inf}

    def review(self, goal: Goal) -> None:
        """Drop the candidates that cannot beat the incumbent, and list those that are worth more effort."""
        self.all = sorted((one for one in self.all if one.bound < goal.ceiling), key=lambda one: one.bound)
        self._open = [
            one
            for one in self.all
            if not one.exhausted
            and (one.bound < self._monitor.cutoff if one.polished else goal.improves(one.bound, goal.objective))
        ]

    def urgent(self, goal: Goal, tree_bound: float) -> list[Candidate]:
        """The candidates to evaluate before anything else: to have any estimate, or because the gap may then close."""
        if not self._open:
            return []
        lowest = self._open[0]
        if goal.estimate == math.inf and (unseen := self._at_effort(0)):
            return unseen
        needed = lowest.bound < self._monitor.cutoff and lowest.bound - _LIKELY_TO_CLOSE * goal.gap <= tree_bound
        return self._at_effort(lowest.effort) if needed and not lowest.polished else []

    def due(self, goal: Goal, tree_bound: float, tree_done: bool) -> list[Candidate]:
        """The candidates whose turn to be evaluated has come.

        An evaluation waits until the rest of the search has had about as much work as it will take, since a better
        first stage may turn up meanwhile. So at most about half of the time is lost on those that are superseded.
        """
        if not self._open:
            return []
        monitor, lowest = self._monitor, self._open[0]
        if (unseen := self._at_effort(0)) and (unseen[0].bound < goal.aim or tree_bound >= goal.aim):
            return unseen
        last_chance = monitor.remaining < monitor.seconds * (1 if monitor.incumbent is None else 0.25)
        # If the candidate with the lowest bound must wait, the best one that awaits its solution may go first, and
        # lower the cutoff. That stops once the lowest is overdue: it holds the bound down, and the evaluations so far
        # have had as much work as it needs.
        overdue = lowest.bound <= tree_bound and lowest.work <= self._work
        awaiting = [] if overdue else [one for one in self._open if one.effort and not one.polished][:1]
        for candidate in [lowest, *awaiting]:
            if overdue or (not candidate.polished and goal.objective - candidate.bound > candidate.bound - goal.bound):
                weight = 0.5  # it holds the bound down, or most of the gap lies above it
            else:
                weight = _TREE_FIRST if tree_bound < candidate.bound else 1
            affordable = weight * (self._work + candidate.work) <= monitor.work - self._work
            if tree_done or affordable or (last_chance and not candidate.polished):
                return self._at_effort(candidate.effort)
        return []

    def evaluate(self, candidates: Sequence[Candidate], goal: Goal, on_bound: Callable[[], None]) -> None:
        monitor, effort = self._monitor, candidates[0].effort
        work, before = monitor.work, [one.bound for one in candidates]
        self._decomposition.evaluate(candidates, self._master, goal, on_bound)
        if effort or before[0] >= goal.aim:  # a first look at a candidate that holds up the tree is the tree's work
            self._work += monitor.work - work
        for candidate, bound in zip(candidates, before, strict=True):
            if effort == 0 and key_of(candidate.first) in self._looks and candidate.bound < math.inf:
                self._rise = min(self._rise, candidate.bound - bound)
            if effort == 0 or candidate.bound == math.inf:
                self.rank(candidate)
            if candidate.bound == math.inf or (monitor.incumbent is None and candidate.effort > 1):
                self.failed = candidate

    def at_effort(self, effort: int, count: int) -> list[Candidate]:
        """The `count` open candidates with the lowest bounds, of those that are due for this effort."""
        return [one for one in self._open if one.effort == effort][:count]

    def _at_effort(self, effort: int) -> list[Candidate]:
        return self.at_effort(effort, self._ranks)

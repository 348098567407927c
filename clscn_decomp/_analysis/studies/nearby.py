"""The cheap way to a toss-up: price the result's design with a change at one site, and no search."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np

from clscn_decomp._analysis.explain.proofs import broken_by_design
from clscn_decomp._analysis.runner import Runner
from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.options import Options
from clscn_decomp._network.problem import Network, Problem, Restriction

from .decisions import Decision
from .mean_value import mean_value_problem
from .solves import Clock, Job, Solved, solve_in_turns

# From this many cells in all scenarios on, pricing a design takes seconds, and changes are priced in batches.
LARGE = 50_000
# A batch is filled to this share of the margin, since changes cost more together, and more than in the mean scenario.
_FILL = 0.6


@dataclass(frozen=True, eq=False)
class Change:
    decisions: list[str]  # the names of those that it is meant to reverse
    site: int
    design: Bools  # the result's, with that site changed


Batch = tuple[Change, ...]  # at different sites


@dataclass(frozen=True, eq=False)
class Nearby:
    """Prices changes to a design, and hands each plan to `take`.

    A plan under the threshold makes a toss-up of every decision that it reverses. So on a large adaptive problem,
    changes that cost little in the mean scenario are priced together, and a batch that is too dear is halved.
    """

    problem: Problem
    options: Options
    design: Bools
    threshold: float
    margin: float  # by which the threshold exceeds the design's cost
    seconds: float  # the shortest turn that is worth giving to a solve
    is_open: Callable[[str], bool]
    take: Callable[[Solved], object]

    def price(self, changes: Sequence[Change], runner: Runner, clock: Clock) -> None:
        batches: list[Batch] = [(change,) for change in changes]
        if self.options.policy == "adaptive" and self.problem.demand.size >= LARGE and len(changes) > 1:
            batches = self._batches(self._extra_costs(changes, runner, clock))

        def job_for(batch: Batch) -> Job | None:
            wanted = self._wanted(batch)
            return self._job(self.problem, self._joined(wanted), self.threshold) if wanted else None

        def take(_: Batch, solved: Solved) -> bool:
            self.take(solved)
            return False

        while batches:
            questions = [(batch, self.seconds) for batch in batches]
            solve_in_turns(runner, clock, questions, job_for, take)
            failed = [self._wanted(batch) for batch in batches if len(batch) > 1]
            batches = [half for batch in failed for half in (batch[::2], batch[1::2]) if half]

    def _wanted(self, batch: Batch) -> Batch:
        return tuple(change for change in batch if any(map(self.is_open, change.decisions)))

    def _joined(self, batch: Batch) -> Bools:
        design = self.design.copy()
        for change in batch:
            rows = self.problem.network.facility_sites == change.site
            design[..., rows, :] = change.design[..., rows, :]
        return design

    def _job(self, problem: Problem, design: Bools, decisive: float | None = None) -> Job | None:
        given = replace(problem, restriction=Restriction(design, design))
        return None if any(broken_by_design(given, self.options)) else Job(given, self.options, decisive=decisive)

    def _extra_costs(self, changes: Sequence[Change], runner: Runner, clock: Clock) -> dict[Change, float]:
        """What each change costs in the mean scenario of the likeliest path, if it has a plan there."""
        path, costs = int(self.problem.path_probability.argmax()), dict[Batch, float]()
        mean = mean_value_problem(self.problem.subset(np.flatnonzero(self.problem.paths == path)))

        def job_for(batch: Batch) -> Job | None:
            design = self._joined(batch)
            return self._job(mean, design[path] if self.problem.branches else design)

        def take(batch: Batch, solved: Solved) -> bool:
            if (cost := solved.record.summary.objective) is not None:
                costs[batch] = cost
            return False

        batches: list[Batch] = [(), *((change,) for change in changes)]
        solve_in_turns(runner, clock, [(batch, self.seconds) for batch in batches], job_for, take)
        if () not in costs:  # the mean scenario tells nothing, so each is priced alone
            return dict.fromkeys(changes, self.margin)
        return {batch[0]: cost - costs[()] for batch, cost in costs.items() if batch}

    def _batches(self, extra: dict[Change, float]) -> list[Batch]:
        """First fit, from the cheapest change up. One that costs more than the margin is left to the search."""
        batches: list[list[Change]] = []
        for change in sorted((change for change in extra if extra[change] <= self.margin), key=extra.__getitem__):
            for batch in batches:
                total = sum(max(extra[one], 0.0) for one in (*batch, change))
                if total <= _FILL * self.margin and all(one.site != change.site for one in batch):
                    batch.append(change)
                    break
            else:
                batches.append([change])
        return list(map(tuple, batches))


def nearest_reverses(network: Network, design: Bools, decision: Decision) -> list[Bools]:
    """Up to two designs that reverse the decision and change nothing at other sites, the nearer one first.

    One is the nearest that keeps all of the site's capacity, and the other the nearest that gives some up. They are
    found by giving the site another of its rows, or none, between two investment periods.
    """
    rows = np.flatnonzero(network.facility_sites == decision.site)
    facilities = [network.facilities[row] for row in rows]
    capacity = np.nan_to_num([one.capacity for one in facilities], posinf=1e30)
    may_start = np.array([[one.status != "closed"] * len(network.periods) for one in facilities])
    for allowed, one in zip(may_start, facilities, strict=True):
        allowed[: one.earliest] = False
        allowed[1:] &= not one.existed
    before, nearest = design[..., rows, :], dict[bool, tuple[tuple[float, ...], Bools]]()
    edges = [*network.investment_periods.tolist(), len(network.periods)]
    for (first, end), chosen in product(combinations(edges, 2), range(len(rows) + 1)):
        after = before.copy()
        after[..., first:end] = (np.arange(len(rows)) == chosen)[:, None]
        starts = np.diff(after.astype(int), prepend=0) > 0
        if (starts & ~may_start).any() or starts.sum(axis=-1).max() > 1:
            continue
        changed = design.copy()
        changed[..., rows, :] = after
        if decision.reversed_by(changed):
            lost = float((capacity @ before - capacity @ after).clip(min=0).sum())
            invested = float((starts.any(axis=-1) @ np.array([one.fixed_cost for one in facilities])).sum())
            distance = float((after != before).any(axis=-2).sum()), lost, invested, -first
            if (lost > 0) not in nearest or distance < nearest[lost > 0][0]:
                nearest[lost > 0] = distance, changed
    return [changed for _, changed in sorted(nearest.values(), key=lambda pair: pair[0])]

"""The cheap way to a toss-up: price the result's design with a small change, and no search."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np

from clscn_decomp._analysis.explain.proofs import prove_infeasible
from clscn_decomp._analysis.runner import Clock, Runner
from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.options import Options
from clscn_decomp._network.problem import Network, Problem, Restriction
from clscn_decomp._network.results.design_costs import design_cost

from .decisions import Decision
from .mean_value import mean_value_problem
from .solves import Job, Solved, estimated, solve_in_turns, verified

# From this many cells in all scenarios on, pricing a design takes seconds, and changes are priced in batches.
LARGE = 50_000
# A batch is filled to this share of the margin, since changes cost more together, and more than in the mean scenario.
_FILL = 0.6
_SLIGHT = 0.1  # of the margin
NEAREST = 3  # the most designs that `nearest_reverses` gives


@dataclass(frozen=True, eq=False)
class Change:
    decisions: list[str]  # the names of those that it is meant to reverse
    design: Bools  # the result's, with one or two sites changed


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
    take: Callable[[Solved], None]

    def price(self, changes: Sequence[Change], runner: Runner, clock: Clock) -> None:
        batches: list[Batch] = [(change,) for change in changes]
        if self.options.policy == "adaptive" and self.problem.demand.size >= LARGE and len(changes) > 1:
            batches = self._batches(self._extra_costs(changes, runner, clock))

        def job_for(batch: Batch) -> Job | None:
            wanted = self._wanted(batch)
            return self._job(self.problem, self._joined(wanted), self.threshold) if wanted else None

        while batches:
            solve_in_turns(runner, clock, batches, job_for, verified, lambda _, solved: self.take(solved))
            failed = [self._wanted(batch) for batch in batches if len(batch) > 1]
            batches = [half for batch in failed for half in (batch[::2], batch[1::2]) if half]

    def _wanted(self, batch: Batch) -> Batch:
        return tuple(change for change in batch if any(map(self.is_open, change.decisions)))

    def _rows(self, change: Change) -> Bools:
        """[facility]: those of the sites that it changes."""
        sites, differs = self.problem.network.facility_sites, (change.design != self.design).any(axis=-1)
        return np.isin(sites, sites[np.atleast_2d(differs).any(axis=0)])

    def _joined(self, batch: Batch) -> Bools:
        design = self.design.copy()
        for change in batch:
            rows = self._rows(change)
            design[..., rows, :] = change.design[..., rows, :]
        return design

    def _job(self, problem: Problem, design: Bools, decisive: float | None = None) -> Job | None:
        given = replace(problem, restriction=Restriction(design, design))
        job = Job(given, self.options, decisive=decisive, shortest_turn=self.seconds)
        return None if prove_infeasible(given, self.options) else job

    def _extra_costs(self, changes: Sequence[Change], runner: Runner, clock: Clock) -> dict[Change, float]:
        """About what each change costs: its extra cost in the mean scenario of the likeliest path.

        More capacity never makes the plans dearer. So where it costs little, that is estimate enough.
        """
        problem, path = self.problem, int(self.problem.path_probability.argmax())
        mean = mean_value_problem(problem.subset(np.flatnonzero(problem.paths == path)))
        without_rules, costs = replace(problem, rules=None), dict[Batch, float]()

        def on_path(batch: Batch) -> Bools:
            return self._joined(batch)[path] if problem.branches else self._joined(batch)

        def paid(batch: Batch) -> float:
            return float(design_cost(without_rules, on_path(batch), np.zeros(0, bool), self.options.discount_rate))

        extra = {change: paid((change,)) - paid(()) for change in changes}
        uncertain = [
            (change,)
            for change in changes
            if extra[change] > _SLIGHT * self.margin or _lost(problem.network, self.design, change.design).any()
        ]
        questions = [(), *uncertain]
        solve_in_turns(
            runner, clock, questions, lambda batch: self._job(mean, on_path(batch)), estimated, costs.__setitem__
        )
        base = costs.get((), math.inf)
        # If the design itself has no plan in the mean scenario, that tells nothing, and each change is priced alone.
        return extra | {
            batch[0]: costs.get(batch, math.inf) - base if base < math.inf else self.margin for batch in uncertain
        }

    def _batches(self, extra: dict[Change, float]) -> list[Batch]:
        """First fit, from the cheapest change up. One that costs more than the margin is left to the search."""
        batches: list[list[Change]] = []
        rows = {change: self._rows(change) for change in extra}
        for change in sorted((change for change in extra if extra[change] <= self.margin), key=extra.__getitem__):
            for batch in batches:
                total = sum(max(extra[one], 0.0) for one in (*batch, change))
                if total <= _FILL * self.margin and not any((rows[one] & rows[change]).any() for one in batch):
                    batch.append(change)
                    break
            else:
                batches.append([change])
        return list(map(tuple, batches))


def nearest_reverses(network: Network, design: Bools, decision: Decision) -> list[Bools]:
    """The nearest design that reverses the decision and keeps all capacity, and the nearest that gives some up.

    They give the site another of its rows, or none, between two investment periods. The nearer one is first. Last comes
    one in which an unused site stands in for the capacity that is given up.
    """
    rows = np.flatnonzero(network.facility_sites == decision.site)
    facilities = [network.facilities[row] for row in rows]
    capacity = _capacities(network)[rows]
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
    designs = [changed for _, changed in sorted(nearest.values(), key=lambda pair: pair[0])]
    return designs + (_with_stand_in(network, design, nearest[True][1], decision.site) if True in nearest else [])


def _with_stand_in(network: Network, design: Bools, changed: Bools, site: int) -> list[Bools]:
    """`changed`, with the nearest unused site of that kind, in the size that best makes up for the loss at `site`."""
    lost, sites = _lost(network, design, changed)[site], network.facility_sites
    first, capacity, here = int(np.flatnonzero(lost)[0]), _capacities(network), network.sites[site]
    in_use = sites[np.atleast_2d((design | changed).any(axis=-1)).any(axis=0)]

    def fit(row: int) -> tuple[float, ...]:
        there, distance = network.sites[sites[row]], math.inf
        if here.lat is not None and here.lon is not None and there.lat is not None and there.lon is not None:
            distance = math.hypot(there.lat - here.lat, (there.lon - here.lon) * math.cos(math.radians(here.lat)))
        return distance, max(0.0, lost.max() - capacity[row]), network.facilities[row].fixed_cost

    unused = [
        row
        for row, one in enumerate(network.facilities)
        if network.sites[one.site].kind is here.kind and one.site not in in_use and one.earliest <= first
        if one.status == "candidate" or (one.status == "existing" and first == 0)
    ]
    if not unused:
        return []
    replaced = changed.copy()
    replaced[..., min(unused, key=fit), first:] = True
    return [replaced]


def _capacities(network: Network) -> Floats:
    """[facility], with a large number for no limit, so that they can be subtracted."""
    return np.minimum([one.capacity for one in network.facilities], 1e30)


def _lost(network: Network, design: Bools, changed: Bools) -> Floats:
    """[site, period]: the most capacity that the change takes away on any path."""
    by_site = (np.arange(len(network.sites))[:, None] == network.facility_sites) * _capacities(network)
    lost = by_site @ design - by_site @ changed
    return np.asarray(lost.reshape(-1, *lost.shape[-2:]).max(axis=0).clip(min=0))

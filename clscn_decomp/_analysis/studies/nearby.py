"""The cheap way to a toss-up: the result's design with a small change, or with many of them at once."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._network.problem import Network

from .decisions import Decision

FILL = 0.6  # of the margin: what the estimate for a batch may be, since estimates tend to be low
NEAREST = 3  # the most designs that `nearest_reverses` gives


@dataclass(frozen=True, eq=False)
class Change:
    """A design that reverses a decision, and is the result's at all other facilities than `rows`."""

    name: str  # of the decision
    design: Bools
    rows: Bools  # [facility]: all those of the sites that it changes

    @classmethod
    def of(cls, name: str, design: Bools, result: Bools, network: Network) -> "Change":
        sites, differs = network.facility_sites, np.atleast_2d((design != result).any(axis=-1)).any(axis=0)
        return cls(name, design, np.isin(sites, sites[differs]))


Batch = tuple[Change, ...]  # at different sites


def joined(batch: Batch) -> Bools:
    design = batch[0].design
    for change in batch[1:]:
        design = np.where(change.rows[:, None], change.design, design)
    return design


def packed(
    extra: Mapping[Change, float], decisions: Mapping[str, Decision], margin: float, estimate: Callable[[Bools], float]
) -> list[Batch]:
    """Few batches that reverse all these decisions, and whose estimates of extra cost stay within the margin.

    It is first fit, from the dearest change down. A dear change often reverses other decisions too.
    """
    batches: dict[Batch, float] = {}
    for change in sorted(extra, key=extra.__getitem__, reverse=True):
        if any(decisions[change.name].reversed_by(joined(batch)) for batch in batches):
            continue
        for batch, cost in batches.items():
            fits = cost + extra[change] <= FILL * margin and not any((one.rows & change.rows).any() for one in batch)
            if fits and (together := estimate(joined(larger := (*batch, change)))) <= FILL * margin:
                del batches[batch]
                batches[larger] = together
                break
        else:
            batches[change,] = extra[change]
    return sorted(batches, key=len, reverse=True)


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

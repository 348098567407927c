"""The capacities of a design, and how full a written plan runs them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints

from .entries import Entries
from .readback import WrittenPlan

# A capacity is full within this share of max(1, its size): the slack that verification allows above it.
FULL_TOLERANCE = 1e-6


class Capacities:
    """The finite limits per period: first those of the open `facilities`, then the maximum loads of `lanes`."""

    def __init__(self, entries: Entries, operates: Bools) -> None:
        network, periods = entries.network, operates.shape[1]
        sizes = np.array([facility.capacity for facility in network.facilities], dtype=float)
        self.facilities: Ints = np.flatnonzero(operates.any(axis=1) & np.isfinite(sizes))
        self.lanes: Ints = np.flatnonzero(np.isfinite(network.lanes.max_load))
        self.size: Floats = np.r_[sizes[self.facilities], network.lanes.max_load[self.lanes]]
        sites, lanes = [site.name for site in network.sites], network.lanes
        self.names: list[tuple[str, ...]] = [  # a site and its technology, or a lane's ends and its mode
            *((sites[network.facility_sites[f]], network.facilities[f].technology or "") for f in self.facilities),
            *((sites[lanes.origin[k]], sites[lanes.destination[k]], network.modes[lanes.mode[k]]) for k in self.lanes),
        ]
        self.shape = len(self.size), periods

        at, runs = network.facility_sites[self.facilities], operates[self.facilities]
        at_sites = entries.loads()[:, (at[:, None] * periods + np.arange(periods)).ravel()].multiply(runs.ravel())
        column = np.searchsorted(self.lanes, entries.arc) * periods + entries.period
        tons = entries.shipped & np.isin(entries.arc, self.lanes), column, network.weight[entries.item]
        on_lanes = entries.matrix(len(self.lanes) * periods, tons)
        self.taken = sparse.csr_array(sparse.hstack([at_sites, on_lanes]))  # [entry, (limit, period)]
        self.standing = np.zeros(self.shape)  # what is taken before the plan does anything
        self.standing[: len(at)] = entries.arcs.opening_load[at] * runs


@dataclass(frozen=True, eq=False)
class Usage:
    """Loads in hours, volume or tons. Without scenario plans, all figures are those of the expected quantities."""

    capacities: Capacities
    expected: Floats  # [limit, period]
    peak: Floats  # [limit, period], over the scenarios
    chance_full: Floats  # [limit]: the probability that it is full in some period
    any_full: Bools  # [scenario]: its plan fills some limit; only entry 0 counts for a static plan


@dataclass(frozen=True)
class ShadowPrices:
    """What one more unit of a limit, in every period, would save."""

    savings: Mapping[int, float]  # by position in `Capacities`; a limit that is absent saves nothing
    sampled: int = 0  # how many scenarios the figures are estimated from; 0 if they are exact


def measure_usage(plan: WrittenPlan) -> Usage:
    capacities = Capacities(plan.entries, plan.operates)
    limits, periods = capacities.shape
    full_at = capacities.size - FULL_TOLERANCE * np.maximum(1.0, capacities.size)
    probability = plan.problem.probability if plan.adaptive and plan.whole else np.ones(1)
    peak, chance_full = np.zeros(limits * periods), np.zeros(limits)
    room = (full_at[:, None] - capacities.standing).ravel()
    any_full = np.zeros(len(probability), dtype=bool)
    for scenarios, quantities in plan.batches():
        loads = (quantities @ capacities.taken).tocoo()
        np.maximum.at(peak, loads.col, loads.data)
        limit = loads.col // periods
        full = np.zeros((len(scenarios), limits), dtype=bool) | (room.reshape(limits, periods).min(axis=1) <= 0)
        reached = loads.data >= room[loads.col]
        full[loads.row[reached], limit[reached]] = True
        chance_full += probability[scenarios] @ full
        any_full[scenarios] = full.any(axis=1)
    expected = (capacities.taken.T @ plan.expected.ravel()).reshape(capacities.shape)
    standing = capacities.standing
    return Usage(capacities, expected + standing, peak.reshape(capacities.shape) + standing, chance_full, any_full)

"""The capacities of a design, and how full a written plan runs them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._network.problem import Kind

from .by_path import PathPlans, designs, plans_by_path
from .readback import WrittenPlan

# A capacity is full within this share of max(1, its size): the slack that verification allows above it.
FULL_TOLERANCE = 1e-6


class Capacities:
    """The finite limits of a plan: first the `facilities` that ever operate, then the `lanes` that it could fill."""

    def __init__(self, plan: WrittenPlan) -> None:
        network, lanes = plan.problem.network, plan.problem.network.lanes
        sizes = np.array([facility.capacity for facility in network.facilities], dtype=float)
        self.facilities: Ints = np.flatnonzero(designs(plan).any(axis=(0, 2)) & np.isfinite(sizes))
        used = plan.expected[: len(lanes)].any(axis=(1, 2)) | (lanes.max_load == 0)
        self.lanes: Ints = np.flatnonzero(np.isfinite(lanes.max_load) & used)
        self.size: Floats = np.r_[sizes[self.facilities], lanes.max_load[self.lanes]]  # as the user's tables give it
        sites = [site.name for site in network.sites]
        self.names: list[tuple[str, ...]] = [  # a site and its technology, or a lane's ends and its mode
            *((sites[network.facility_sites[f]], network.facilities[f].technology or "") for f in self.facilities),
            *((sites[lanes.origin[k]], sites[lanes.destination[k]], network.modes[lanes.mode[k]]) for k in self.lanes),
        ]


@dataclass(frozen=True, eq=False)
class Usage:
    """Loads are in hours, volume or tons, and shares are of what is available.

    Without scenario plans, all figures are those of the expected quantities.
    """

    capacities: Capacities
    expected: Floats  # [limit, period]: the load
    share: Floats  # [limit, period]: over the scenarios in which it operates then; nan if there are none
    peak: Floats  # [limit]: the largest share in any period and scenario
    reduced: Bools  # [limit, period]: a disruption takes some of it
    chance_full: Floats  # [limit]: the probability that it is full in some period
    any_full: Bools  # [scenario]: its plan fills some limit; only entry 0 counts for a static plan


@dataclass(frozen=True)
class ShadowPrices:
    """What one more unit of a limit, in every period, would save."""

    savings: Mapping[int, float]  # by position in `Capacities`; a limit that is absent saves nothing
    sampled: int = 0  # how many scenarios the figures are estimated from; 0 if they are exact


def measure_usage(plan: WrittenPlan) -> Usage:
    network, capacities = plan.problem.network, Capacities(plan)
    count, periods = len(capacities.facilities), len(network.periods)
    size = np.r_[network.capacities[capacities.facilities], np.outer(capacities.size[count:], np.ones(periods))]
    expected, offered, chance = np.zeros((3, *size.shape))
    peak, chance_full = np.zeros((2, len(size)))
    reduced, any_full = np.zeros(size.shape, dtype=bool), np.zeros(len(plan.problem.scenarios), dtype=bool)
    for plans in plans_by_path(plan):
        available = np.ones((len(plans.scenarios), *size.shape))
        available[:, :count] = _available(plan, plans.scenarios)[:, network.facility_sites[capacities.facilities]]
        load = _loads(capacities, plans, available[:, :count])
        working = available > 0
        working[:, :count] &= designs(plan)[plans.path, capacities.facilities]
        load, room = load * working, size * available * working
        for total, term in ((expected, load), (offered, room), (chance, working)):
            total += np.tensordot(plans.probability, term, 1)
        full = working & (load >= room - FULL_TOLERANCE * np.maximum(1.0, room))
        np.maximum(peak, np.where(full, 1.0, load / np.where(room > 0, room, 1.0)).max(axis=(0, 2)), out=peak)
        reduced |= (working & (available < 1)).any(axis=0)
        chance_full += plans.probability @ full.any(axis=2)
        any_full[plans.scenarios] = full.any(axis=(1, 2))
    # A capacity of 0 is full with nothing in it.
    share = np.where(chance > 0, np.divide(expected, offered, np.ones_like(size), where=offered > 0), np.nan)
    return Usage(capacities, expected, share, peak, reduced, chance_full, any_full)


def _available(plan: WrittenPlan, scenarios: Ints) -> Floats:
    """[plan, site, period]. A static plan has what is available in all the scenarios that it serves."""
    problem, network = plan.problem, plan.problem.network
    available = np.ones((len(scenarios), len(network.sites), len(network.periods)))
    if (outages := problem.disruptions) is None:
        return available
    if plan.adaptive and plan.whole:
        available[:, outages.sites] = outages.available[scenarios]
    elif plan.adaptive:
        available[:, outages.sites] = np.tensordot(problem.probability, outages.available, 1)
    elif (served := plan.outcome("demand_met") > 0).any():
        available[:, outages.sites] = outages.available[served].min(axis=0)
    return available


def _loads(capacities: Capacities, plans: PathPlans, available: Floats) -> Floats:
    """[plan, limit, period]. `available` is that of the facilities."""
    entries, network = plans.entries, plans.entries.network
    sites, periods = network.facility_sites[capacities.facilities], len(network.periods)

    def summed(matrix: sparse.csr_array) -> Floats:
        return (plans.quantities @ matrix).toarray().reshape(len(plans.scenarios), matrix.shape[1] // periods, periods)

    at_sites = (summed(entries.loads()) + entries.arcs.opening_load)[:, sites]
    if (disrupted := (available < 1) & (entries.arcs.kinds[sites, None] == Kind.DC)).any():
        # Such a DC keeps all its room for stock. The disruption limits what it receives, and also what it sends.
        volume = network.volume[entries.item]
        received, sent = (
            summed(entries.by_site((entries.shipped, end, volume)))[:, sites]
            for end in (entries.arriving, entries.leaving)
        )
        at_sites = np.where(disrupted, np.maximum(at_sites * available, np.maximum(received, sent)), at_sites)
    column = np.searchsorted(capacities.lanes, entries.arc) * periods + entries.period
    tons = entries.shipped & np.isin(entries.arc, capacities.lanes), column, network.weight[entries.item]
    return np.concatenate([at_sites, summed(entries.matrix(len(capacities.lanes) * periods, tons))], axis=1)

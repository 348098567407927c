"""The use of each capacity by period, and what more of the tight ones is worth."""

from typing import NamedTuple

import numpy as np

from .._problem import Kind, Network
from .._results.capacities import ShadowPrices, Usage
from .._results.readback import WrittenPlan

_MOST_SITES = 100
_MOST_LANES = 10
_BUSY_LANE = 0.9  # the share of its maximum load from which a lane is shown


class Limit(NamedTuple):
    name: str
    kind: Kind | None  # None for a lane
    size: float
    unit: str
    shares: list[float | None]  # [period], expected; None where it does not operate
    peak: float  # the largest share in any period and scenario
    chance_full: float
    saving: float


class CapacityUse(NamedTuple):
    sites: list[Limit]  # by kind
    sites_left_out: int
    lanes: list[Limit]
    lanes_left_out: int
    tight: list[Limit]  # full at some time or worth enlarging, the most valuable first
    limits: list[Limit]  # all sites, and the lanes that carry anything


def capacity_use(plan: WrittenPlan, usage: Usage, worth: ShadowPrices | None) -> CapacityUse:
    network, capacities = plan.problem.network, usage.capacities
    savings = worth.savings if worth else {}
    # A capacity of 0 is full with nothing in it.
    room = np.where(capacities.size > 0, capacities.size, 1.0)[:, None]
    shares, peaks = (np.where(capacities.size[:, None] > 0, load / room, 1.0) for load in (usage.expected, usage.peak))
    peak, sites = peaks.max(axis=1), len(capacities.facilities)

    def limit(index: int) -> Limit:
        name, kind, unit = _describe(network, usage, index)
        runs = plan.operates[capacities.facilities[index]] if index < sites else True
        figures = (
            np.where(runs, shares[index], np.array(None)).tolist(),
            peak[index],
            usage.chance_full[index],
            savings.get(index, 0.0),
        )
        return Limit(name, kind, capacities.size[index], unit, *figures)

    fullest = np.argsort(-peak, kind="stable").tolist()
    shown = sorted([index for index in fullest if index < sites][:_MOST_SITES])
    lanes = [index for index in fullest if index >= sites and peak[index] >= _BUSY_LANE]
    tight = [index for index in fullest if usage.chance_full[index] > 0 or index in savings]
    return CapacityUse(
        sorted(map(limit, shown), key=lambda row: [*Kind, None].index(row.kind)),
        sites - len(shown),
        [limit(index) for index in lanes[:_MOST_LANES]],
        len(lanes[_MOST_LANES:]),
        sorted(map(limit, tight), key=lambda row: -row.saving),
        [limit(index) for index in range(len(peak)) if index < sites or peak[index]],
    )


def _describe(network: Network, usage: Usage, index: int) -> tuple[str, Kind | None, str]:
    facilities, lanes = usage.capacities.facilities, network.lanes
    if index < len(facilities):
        own = network.facility_sites[facilities]
        site, technology = network.sites[own[index]], network.facilities[facilities[index]].technology
        name = f"{site.name}, {technology}" if (own == own[index]).sum() > 1 else site.name
        return name, site.kind, "hour" if site.kind in (Kind.PLANT, Kind.RECYCLING, Kind.PROCESSOR) else "volume unit"
    lane = usage.capacities.lanes[index - len(facilities)]
    name = f"{network.sites[lanes.origin[lane]].name} → {network.sites[lanes.destination[lane]].name}"
    return f"{name} by {network.modes[lanes.mode[lane]]}" if len(network.modes) > 1 else name, None, "ton"

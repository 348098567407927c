"""The use of each capacity by period, and what more of it is worth."""

from typing import NamedTuple

import numpy as np

from clscn_decomp._network.problem import Kind
from clscn_decomp._network.results.capacities import ShadowPrices, Usage
from clscn_decomp._network.results.readback import WrittenPlan


class Limit(NamedTuple):
    name: str
    kind: Kind | None  # None for a lane
    unit: str
    size: float
    shares: list[float | None]  # [period], expected; None where it does not operate
    peak: float  # the largest share in any period and scenario
    chance_full: float
    saving: float


def capacity_use(plan: WrittenPlan, usage: Usage, worth: ShadowPrices | None) -> list[Limit]:
    """Those of all sites, and of the lanes that carry anything."""
    network, capacities, limits = plan.problem.network, usage.capacities, []
    sites, size = network.facility_sites[capacities.facilities], capacities.size[:, None]
    # A capacity of 0 is full with nothing in it.
    shares, peaks = (np.divide(load, size, np.ones_like(load), where=size > 0) for load in (usage.expected, usage.peak))
    for index in np.flatnonzero((np.arange(len(size)) < len(sites)) | peaks.any(axis=1)).tolist():
        own, kind, unit, use = capacities.names[index], None, "ton", shares[index].tolist()
        if index < len(sites):
            kind, runs = network.sites[sites[index]].kind, plan.operates[capacities.facilities[index]]
            name = ", ".join(own) if (sites == sites[index]).sum() > 1 else own[0]
            unit = "hour" if kind in (Kind.PLANT, Kind.RECYCLING, Kind.PROCESSOR) else "volume unit"
            use = [share if on else None for share, on in zip(use, runs, strict=True)]
        else:
            name = f"{own[0]} → {own[1]}" + f" by {own[2]}" * (len(network.modes) > 1)
        saving = worth.savings.get(index, 0.0) if worth else 0.0
        limits.append(
            Limit(name, kind, unit, size[index, 0], use, peaks[index].max(), usage.chance_full[index], saving)
        )
    return limits

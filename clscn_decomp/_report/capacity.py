"""The use of each capacity by period, and what more of it is worth."""

import math
from typing import NamedTuple

from clscn_decomp._network.problem import Kind, Network
from clscn_decomp._network.results.capacities import ShadowPrices, Usage


class Limit(NamedTuple):
    name: str
    kind: Kind | None  # None for a lane
    unit: str
    size: float
    shares: list[float | None]  # [period], of what is available; None where it does not operate
    reduced: list[bool]  # [period]: a disruption takes some of it
    peak: float  # the largest share in any period and scenario
    chance_full: float
    saving: float


def capacity_use(network: Network, usage: Usage, worth: ShadowPrices | None) -> list[Limit]:
    capacities, limits = usage.capacities, []
    sites = network.facility_sites[capacities.facilities]
    for index, names in enumerate(capacities.names):
        kind, unit = None, "ton"
        if index < len(sites):
            kind = network.sites[sites[index]].kind
            name = ", ".join(names) if (sites == sites[index]).sum() > 1 else names[0]
            unit = "hour" if kind in (Kind.PLANT, Kind.RECYCLING, Kind.PROCESSOR) else "volume unit"
        else:
            name = f"{names[0]} → {names[1]}" + f" by {names[2]}" * (len(network.modes) > 1)
        shares = [None if math.isnan(share) else share for share in usage.share[index].tolist()]
        use = shares, usage.reduced[index].tolist(), usage.peak[index], usage.chance_full[index]
        limits.append(
            Limit(name, kind, unit, capacities.size[index], *use, worth.savings.get(index, 0) if worth else 0)
        )
    return limits

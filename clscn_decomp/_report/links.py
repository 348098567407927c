"""The shipments between each two sites over the whole horizon, which both drawings of the network show."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .._problem import Kind, Network
from .._results.readback import WrittenPlan

OUTWARD = (Kind.PLANT, Kind.DC)  # the origins of the way out; all else is the way back
_NOTHING = 1e-6
_THINNEST, _THICKEST = 0.5, 6.0
_CROWD = 25  # links on a leg; beyond this, all its lines are drawn thinner


class Link(NamedTuple):
    origin: int
    destination: int
    leg: tuple[Kind, Kind]
    quantity: float
    unit: str

    @property
    def outward(self) -> bool:
        return self.leg[0] in OUTWARD


class Line(NamedTuple):
    """A link as drawn."""

    path: str
    width: float
    outward: bool
    hint: str


def common_unit(network: Network, of_products: bool) -> tuple[str, Floats]:
    """The unit in which products, or components, can be added up, and [item] what one of each counts in it."""
    several = len(network.products if of_products else network.components) > 1
    return ("tons", network.weight) if several else ("units", np.ones(len(network.items)))


def links_of(plan: WrittenPlan) -> list[Link]:
    network, lanes = plan.problem.network, plan.problem.network.lanes
    shipped = plan.expected[: len(lanes), : len(network.item_of)].sum(axis=2)
    totals: dict[tuple[int, int, str], float] = defaultdict(float)
    for lane in np.flatnonzero(shipped.sum(axis=1) > _NOTHING):
        unit, sizes = common_unit(network, shipped[lane, network.item_of < len(network.products)].any())
        totals[int(lanes.origin[lane]), int(lanes.destination[lane]), unit] += float(shipped[lane] @ sizes[network.item_of])
    return [
        Link(origin, destination, (network.sites[origin].kind, network.sites[destination].kind), quantity, unit)
        for (origin, destination, unit), quantity in totals.items()
    ]


def with_widths(links: Iterable[Link]) -> list[tuple[Link, float]]:
    """Each leg has its own scale, since one product can come apart into dozens of components."""
    by_leg = defaultdict(list)
    for link in links:
        by_leg[link.leg].append(link)
    widths = []
    for on_leg in by_leg.values():
        thickest = max(2.5, _THICKEST * min(1.0, _CROWD / len(on_leg)) ** 0.5)
        scale = thickest / (max(link.quantity for link in on_leg) or 1.0)
        widths += [(link, round(max(_THINNEST, scale * link.quantity), 2)) for link in on_leg]
    return widths

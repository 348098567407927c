"""The shipments between each two sites, which both drawings of the network and the table of legs show."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._network.problem import Kind, Network
from clscn_decomp._network.results.readback import WrittenPlan

from .wording import itemized

_NOTHING = 1e-6
THINNEST, THICKEST = 0.5, 7.0
_FORWARD = (Kind.PLANT, Kind.DC, Kind.MARKET)


class Link(NamedTuple):
    origin: int
    destination: int
    back: bool  # it carries returns, or what is made of them
    quantity: Floats  # [commodity, period of leaving]
    arriving: Floats  # [commodity, period of arriving]
    cost: Floats  # of transport, undiscounted, with the same axes
    modes: dict[str, float]  # tons
    distance: float  # nan if unknown


class Line(NamedTuple):
    """A link as drawn. `figures` are for the page's script."""

    path: str  # blank if one of its ends is not on the map
    width: float
    back: bool
    hint: str
    figures: dict[str, Any]


def commodity_names(network: Network) -> list[str]:
    return [*network.items, *(f"used {product}" for product in network.products)]


def common_unit(network: Network) -> tuple[str, Floats]:
    """The unit in which products are added up, and [product] what one of each counts in it.

    It is the ton only if the products differ in weight, and none would count for nothing.
    """
    weight = network.weight[: len(network.products)]
    return ("tons", weight) if np.ptp(weight) and weight.all() else ("units", np.ones(len(weight)))


def links_of(plan: WrittenPlan) -> list[Link]:
    network, lanes, flows = plan.problem.network, plan.problem.network.lanes, plan.record.tables["flows"]
    shipped = plan.expected[: len(lanes), : len(network.item_of)]
    used = np.flatnonzero(shipped.sum(axis=(1, 2)) > _NOTHING)
    paid, pairs = plan.summed(flows, flows.get("transport_cost", 0.0)), defaultdict(list)
    if "transport_cost" not in flows:  # a result of the first release, which has no cost factors either
        paid = shipped * lanes.unit_cost[:, network.item_of]
    for lane in used.tolist():
        pairs[int(lanes.origin[lane]), int(lanes.destination[lane])].append(lane)
    back, known = set(network.markets.tolist()), 0
    while len(back) > known:
        known = len(back)
        back |= {end for start, end in pairs if start in back and network.sites[end].kind not in _FORWARD}
    weight = network.weight[network.item_of]
    return [
        Link(
            *(start, end, start in back, shipped[parallel].sum(axis=0)),
            np.sum([np.roll(shipped[lane], lanes.delay[lane], axis=1) for lane in parallel], axis=0),
            paid[parallel, : len(weight)].sum(axis=0),
            {network.modes[lanes.mode[lane]]: float(weight @ shipped[lane].sum(axis=1)) for lane in parallel},
            float(lanes.distance[parallel[0]]),
        )
        for (start, end), parallel in pairs.items()
    ]


def lines_of(network: Network, drawn: Sequence[tuple[str, str, str, Link]]) -> list[Line]:
    """From each link's path and the names of its ends. Widths go by the square root of the tons, the widest first."""
    names, lines = commodity_names(network), []
    heaviest = max((sum(link.modes.values()) for *_, link in drawn), default=0) or 1.0
    for path, start, end, link in drawn:
        width = max(THINNEST, THICKEST * (sum(link.modes.values()) / heaviest) ** 0.5)
        hint = f"{start} → {end}: {itemized(dict(zip(names, link.quantity.sum(axis=1), strict=True)), network.items)}"
        how = [*link.modes] * (len(network.modes) > 1) + [f"{link.distance:,.0f} km"] * (link.distance >= 0)
        figures = {"from": start, "to": end, "how": ", ".join(how), "flows": _rows(link.quantity, link.cost)}
        if not np.array_equal(link.arriving, link.quantity):
            figures["arrivals"] = _rows(link.arriving)
        lines.append(Line(path, round(width, 2), link.back, hint, figures))
    return sorted(lines, key=lambda line: -line.width)


def _rows(quantity: Floats, *others: Floats) -> list[list[float]]:
    return [
        [item, period, *(float(f"{side[item, period]:.6g}") for side in (quantity, *others))]
        for item, period in np.argwhere(quantity > 0).tolist()
    ]

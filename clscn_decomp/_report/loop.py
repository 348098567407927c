"""What travels on each leg of the loop, and what the processors do, over the whole horizon."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._network.problem import Kind
from clscn_decomp._network.results.outcome import Activity
from clscn_decomp._network.results.readback import WrittenPlan

from .decision import KINDS
from .links import Link, commodity_names, common_unit
from .service import ProductService


class Leg(NamedTuple):
    start: Kind
    end: Kind
    amounts: dict[str, float]  # by commodity
    tons: float
    cost: float  # of transport, undiscounted
    modes: list[tuple[str, float]]  # with each one's tons, largest first


class Loop(NamedTuple):
    """Expected figures. In each mapping the largest comes first, and what has none is left out."""

    legs: list[Leg]
    returns: float  # of all products, in their common unit
    collected: float
    collected_shares: dict[str, float]  # by product, in the order of their returns
    recovered: dict[str, float]  # the share of each component that plants get which is made of returns
    runs: dict[str, float]  # by process


def measure_loop(plan: WrittenPlan, links: list[Link], products: list[ProductService]) -> Loop:
    network, by_leg = plan.problem.network, defaultdict(list)
    for link in sorted(links, key=lambda link: (link.back, *(KINDS.index(network.sites[i].kind) for i in link[:2]))):
        by_leg[network.sites[link.origin].kind, network.sites[link.destination].kind].append(link)

    def total(some: list[Link]) -> Floats:
        return sum((link.quantity.sum(axis=1) for link in some), np.zeros(len(network.item_of)))

    legs, weight = [], network.weight[network.item_of]
    for (start, end), members in by_leg.items():
        modes = sum((Counter(link.modes) for link in members), Counter[str]())
        amounts = _largest_first(commodity_names(network), total(members), total(members) * weight)
        cost = sum(link.cost.sum() for link in members)
        legs.append(Leg(start, end, amounts, modes.total(), cost, list(modes.most_common())))
    purchased, runs = (
        plan.expected[plan.arcs.activity == kind].sum(axis=(0, 2)) for kind in (Activity.PURCHASE, Activity.PROCESS)
    )
    inbound = [link for link in links if network.sites[link.destination].kind is Kind.PLANT]
    recovered, received = total([link for link in inbound if link.back]), total(inbound)
    received += purchased[: len(received)]
    sizes = dict(zip(network.products, common_unit(network)[1].tolist(), strict=True))
    returning = sorted((row for row in products if row.returns), key=lambda row: -row.returns * sizes[row.product])
    return Loop(
        legs,
        sum(row.returns * sizes[row.product] for row in returning),
        sum(row.collected * sizes[row.product] for row in returning),
        {row.product: row.collected / row.returns for row in returning},
        _largest_first(network.items, recovered / np.where(received > 0, received, 1), received * weight),
        _largest_first(network.process_names, runs, runs),
    )


def _largest_first(names: Sequence[str], figures: Floats, sizes: Floats) -> dict[str, float]:
    order = np.argsort(-sizes[: len(names)], kind="stable").tolist()
    return {names[index]: float(figures[index]) for index in order if figures[index]}

"""What travels on each leg of the loop, and what the processors do, over the whole horizon."""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._network.problem import Kind
from clscn_decomp._network.results.outcome import Activity
from clscn_decomp._network.results.readback import WrittenPlan

from .decision import KINDS
from .links import Link, commodity_names


class Leg(NamedTuple):
    start: Kind
    end: Kind
    amounts: dict[str, float]  # by commodity
    tons: float
    cost: float  # of transport, undiscounted
    modes: list[tuple[str, float]]  # with each one's tons, largest first


class Loop(NamedTuple):
    """Units by item, and expected ones where they depend on the scenario. Items with none are left out."""

    legs: list[Leg]
    demand: dict[str, float]
    delivered: dict[str, float]
    returns: dict[str, float]
    collected: dict[str, float]
    recovered: dict[str, float]  # the share of each component that plants get which is made of returns
    runs: dict[str, float]  # by process


def measure_loop(plan: WrittenPlan, links: list[Link]) -> Loop:
    problem, network, by_leg = plan.problem, plan.problem.network, defaultdict(list)
    for link in sorted(links, key=lambda link: (link.back, *(KINDS.index(network.sites[i].kind) for i in link[:2]))):
        by_leg[network.sites[link.origin].kind, network.sites[link.destination].kind].append(link)

    def total(some: list[Link]) -> Floats:
        return sum((link.quantity.sum(axis=1) for link in some), np.zeros(len(network.item_of)))

    legs = []
    for (start, end), own in by_leg.items():
        modes = sum((Counter(link.modes) for link in own), Counter[str]())
        amounts, cost = _named(commodity_names(network), total(own)), sum(link.cost.sum() for link in own)
        legs.append(Leg(start, end, amounts, modes.total(), cost, list(modes.most_common())))
    purchased, runs = (
        plan.expected[plan.arcs.activity == kind].sum(axis=(0, 2)) for kind in (Activity.PURCHASE, Activity.PROCESS)
    )
    inbound = [link for link in links if network.sites[link.destination].kind is Kind.PLANT]
    recovered, received = total([link for link in inbound if link.back]), total(inbound)
    received += purchased[: len(received)]
    demand, returns = (np.einsum("s,smit->i", problem.probability, side) for side in (problem.demand, problem.returns))
    delivered, collected = (
        (plan.expected.ravel() @ cells).reshape(problem.demand.shape[1:]).sum(axis=(0, 2))
        for cells in (plan.deliveries, plan.collections)
    )
    return Loop(
        legs,
        _named(network.products, demand),
        _named(network.products, delivered),
        _named(network.products, returns),
        _named(network.products, collected),
        _named(network.items, recovered / np.where(received > 0, received, 1)),
        _named(network.process_names, runs),
    )


def _named(names: tuple[str, ...] | list[str], amounts: Floats) -> dict[str, float]:
    return {name: amount for name, amount in zip(names, amounts.tolist(), strict=False) if amount}

"""What travels on each leg of the loop, over the whole horizon."""

from typing import NamedTuple

import numpy as np

from .._arrays import Bools, Floats, Ints
from .._problem import Kind, Network
from .._results.outcome import Activity
from .._results.readback import WrittenPlan
from .links import common_unit


class Leg(NamedTuple):
    start: Kind
    end: Kind
    quantity: float
    goods: str  # what the quantity counts, such as tons of components
    amounts: dict[str, float]  # by item
    tons: float
    cost: float  # of transport
    modes: list[tuple[str, float]]  # with each one's share of the quantity, largest first


class Loop(NamedTuple):
    """Units by item, and expected ones where they depend on the scenario. Items with none are left out."""

    legs: list[Leg]
    purchases: list[dict[str, object]]  # the suppliers' arrow, if anything is bought
    demand: dict[str, float]
    delivered: dict[str, float]
    returns: dict[str, float]
    collected: dict[str, float]
    purchased: dict[str, float]
    recycled: dict[str, float]


def measure_loop(plan: WrittenPlan) -> Loop:
    problem, network, arcs = plan.problem, plan.problem.network, plan.arcs

    def on(chosen: Bools) -> Floats:
        by_item: Floats = _by_item(plan, np.flatnonzero(chosen)).sum(axis=(0, 2))
        return by_item

    purchased = on(arcs.activity == Activity.PURCHASE)
    quantity, goods, _ = _total(network, purchased)
    demand, returns = (np.einsum("s,smit->i", problem.probability, side) for side in (problem.demand, problem.returns))
    delivered, collected, recycled = (
        on(arcs.into(Kind.MARKET)),
        on(arcs.out_of(Kind.MARKET)),
        on(arcs.into(Kind.PLANT)),
    )
    return Loop(
        [leg for start in Kind for end in Kind if (leg := _leg(plan, start, end))],
        [{"start": "supplier", "end": "plant", "quantity": quantity, "goods": goods}] if purchased.any() else [],
        *(_named(network, side) for side in (demand, delivered, returns, collected, purchased, recycled)),
    )


def _by_item(plan: WrittenPlan, arcs: Ints) -> Floats:
    """[arc, item, period], with used products counted under their item."""
    network = plan.problem.network
    flows, items, products = plan.expected[arcs], len(network.items), len(network.products)
    flows[:, :products] += flows[:, items : items + products]
    return flows[:, :items]


def _named(network: Network, by_item: Floats) -> dict[str, float]:
    return {name: amount for name, amount in zip(network.items, by_item.tolist(), strict=False) if amount}


def _total(network: Network, by_item: Floats) -> tuple[float, str, Floats]:
    of_products = bool(by_item[: len(network.products)].any())
    unit, sizes = common_unit(network, of_products)
    goods = "products" if of_products else "components"
    return float(by_item @ sizes), goods if unit == "units" else f"{unit} of {goods}", sizes


def _leg(plan: WrittenPlan, start: Kind, end: Kind) -> Leg | None:
    network = plan.problem.network
    lanes = np.flatnonzero(plan.arcs.out_of(start) & plan.arcs.into(end))
    flows = _by_item(plan, lanes)
    if not (by_item := flows.sum(axis=(0, 2))).any():
        return None
    quantity, goods, sizes = _total(network, by_item)
    by_mode = np.bincount(network.lanes.mode[lanes], flows.sum(axis=2) @ sizes) / (quantity or 1.0)
    discount = (1.0 + plan.record.summary.options.get("discount_rate", 0.0)) ** -np.arange(len(network.periods))
    return Leg(
        start,
        end,
        quantity,
        goods,
        _named(network, by_item),
        float(by_item @ network.weight),
        float(np.vdot(flows * discount, network.lanes.unit_cost[lanes])),
        [(network.modes[mode], float(by_mode[mode])) for mode in np.argsort(-by_mode) if by_mode[mode]],
    )

"""The quantities of one plan, which are the program's first columns: what each means, costs and depends on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals
from clscn_decomp._base.options import Options
from clscn_decomp._engine.program import NONE, RandomCosts
from clscn_decomp._network.problem import CostFactors, Kind
from clscn_decomp._network.results.outcome import Activity

from .bounds import Bounds
from .network import ProcessNetwork, room
from .uncertainty import Cells

# The names of the columns in an exported file. The columns come in this order.
FAMILIES = (
    *("flow", "used_flow", "surplus", "purchase", "produce", "runs"),
    *("component_stock", "product_stock", "market_surplus", "late"),
)


@dataclass(frozen=True, eq=False)
class Columns:
    """One entry per quantity. It is at most `upper` while both of its gates are open, and 0 otherwise."""

    family: Ints  # a position in FAMILIES
    activity: Ints
    source: Ints  # the arc of a shipment, the entry of a process, or else NONE
    site: Ints  # the origin, for a shipment
    item: Ints  # the commodity, or the user's process
    period: Ints  # of leaving
    upper: Floats
    gates: Ints  # [column, 2]
    cell: Ints  # the one that it delivers to, collects from or belongs to, or NONE

    def __len__(self) -> int:
        return len(self.activity)

    def as_quantities(self, net: ProcessNetwork) -> tuple[Ints, Ints, Ints, Ints]:
        """The activity, the place, the item and the period under which a plan's `Quantities` list each column."""
        place, item, arc = self.site.copy(), self.item.copy(), self.source[self.shipped]
        place[self.shipped], item[self.shipped] = net.arc_lane[arc], net.carried[arc]
        return self.activity, place, item, self.period

    @cached_property
    def shipped(self) -> Ints:
        return np.flatnonzero(self.activity == Activity.SHIP)

    @cached_property
    def held(self) -> Ints:
        return np.flatnonzero(np.isin(self.activity, (Activity.HOLD_COMPONENT, Activity.HOLD_PRODUCT)))

    @cached_property
    def run(self) -> Ints:
        """The runs of processes, which include purchases and production."""
        return np.flatnonzero((self.source != NONE) & (self.activity != Activity.SHIP))

    @cached_property
    def surplus(self) -> Bools:
        """[column]: it is a shipment that its market throws away."""
        return self.family == FAMILIES.index("surplus")

    @cached_property
    def thrown_away(self) -> Ints:
        """The columns that sum to the surplus of their cells, in either form."""
        return np.flatnonzero(self.surplus | (self.activity == Activity.SURPLUS))


def make_columns(net: ProcessNetwork, bounds: Bounds, cells: Cells, needless: Bools | None) -> Columns:
    """With `needless`, the strong form, which leaves out those [lane, period]. Without, the paper's form.

    They also differ where a cell may get a surplus. The paper's form has one column for the cell's whole surplus. The
    strong form splits each delivery into a useful part and a surplus. The useful part is then at most the cell's
    demand, which makes its link to the site that sends it much tighter.
    """
    processes, last = net.processes, net.periods - 1
    most = room(net.network.lanes.max_load[net.arc_lane], net.weight[net.arc_commodity])
    flow, surplus = np.minimum(bounds.flow, most[:, None]), np.zeros(bounds.flow.shape)
    delivers, collects = net.is_market[net.destination], net.is_market[net.origin]
    arrival = (np.arange(net.periods) + net.delay[:, None]).clip(max=last)
    market = net.is_market.cumsum()[np.where(delivers, net.destination, net.origin)] - 1
    cell = (market * len(net.product) + net.item_of[net.arc_commodity])[:, None] * net.periods
    cell = np.where(delivers[:, None], cell + arrival, np.where(collects[:, None], cell + np.arange(net.periods), NONE))
    spare = np.minimum(cells.surplus, bounds.pushed[cells.product])
    if needless is not None:
        flow[needless[net.arc_lane]] = 0
        surplus[delivers] = np.minimum(flow[delivers], spare[cell[delivers]])
        flow[delivers] = np.minimum(flow[delivers], cells.wanted[cell[delivers]])
    arriving = totals(cell[delivers], flow[delivers], len(cells))
    spare = np.where(cells.capped & (needless is None), np.minimum(spare, arriving), 0)
    parts: list[tuple[Any, ...]] = []

    def add(family: str, activity: int, source: Any, *rest: Any) -> None:
        """The arguments are the fields of `Columns`. Each is an array, or one value for the whole family."""
        parts.append((FAMILIES.index(family), activity, source, *rest))

    # Only a processor can send a product both new and used, and the two need different names.
    used = (net.is_a(Kind.PROCESSOR)[net.origin] & np.isin(net.arc_commodity, net.used))[:, None]
    for family, upper, chosen in (("flow", flow, ~used), ("used_flow", flow, used), ("surplus", surplus, True)):
        arc, t = where = np.nonzero((upper > 0) & chosen)
        gates = np.c_[net.site_gate(net.origin[arc], t), net.site_gate(net.destination[arc], arrival[where])]
        add(family, Activity.SHIP, arc, net.origin[arc], net.arc_commodity[arc], t, upper[where], gates, cell[where])
    for family, activity in (
        ("purchase", Activity.PURCHASE),
        ("produce", Activity.PRODUCE),
        ("runs", Activity.PROCESS),
    ):
        entry, t = where = np.nonzero((bounds.runs > 0) & (processes.activity == activity)[:, None])
        site, facility = processes.site[entry], processes.facility[entry]
        at_site = net.site_gate(site, t)
        gates = np.c_[np.where(facility == NONE, at_site, net.facility_gate(facility, t)), at_site]
        add(family, activity, entry, site, processes.item[entry], t, bounds.runs[where], gates, NONE)
    for family, activity, items in (
        ("component_stock", Activity.HOLD_COMPONENT, net.component),
        ("product_stock", Activity.HOLD_PRODUCT, net.product),
    ):
        site, index, t = np.nonzero(bounds.stock[:, items] > 0)
        gates = np.c_[net.site_gate(site, t), net.site_gate(site, (t + 1).clip(max=last))]
        add(family, activity, NONE, site, items[index], t, bounds.stock[site, items[index], t], gates, NONE)
    for family, activity, upper in (
        ("market_surplus", Activity.SURPLUS, spare),
        ("late", Activity.LATE, cells.late_share * cells.demand),
    ):
        at = np.flatnonzero(upper > 0)
        gates = np.repeat(net.site_gate(cells.site[at], cells.period[at])[:, None], 2, axis=1)
        add(family, activity, NONE, cells.site[at], cells.product[at], cells.period[at], upper[at], gates, at)
    filled = [[one if np.ndim(one) else np.full(len(part[3]), one) for one in part] for part in parts]
    return Columns(*map(np.concatenate, zip(*filled, strict=True)))


@dataclass(frozen=True, eq=False)
class Costs:
    """Per unit of each column, discounted and with the price of carbon."""

    mean: Floats
    emissions: sparse.csr_array  # [period, column], undiscounted
    random: RandomCosts | None
    cost_class: Ints  # [scenario]: the same for scenarios with the same costs


def price_columns(
    net: ProcessNetwork, columns: Columns, options: Options, factors: CostFactors | None, probability: Floats
) -> Costs:
    """A static plan is chosen for the mean of the cost factors, so only an adaptive one gets random costs."""
    count, facility = len(columns), np.full(len(columns), NONE)
    facility[columns.run] = net.processes.facility[columns.source[columns.run]]
    at = np.flatnonzero(columns.activity >= 0)  # a process that runs on arrival or departure is paid by its shipments
    charges = net.charges(*(axis[at] for axis in (*columns.as_quantities(net), facility)))
    column, period, emitted = at[charges.entry], charges.period, charges.emissions
    worth, emits = net.network.discount(options.discount_rate)[period], emitted != 0
    carbon, cost = totals(column, options.carbon_price * emitted * worth, count), charges.cost * worth
    emissions = sparse.csr_array((emitted[emits], (period[emits], column[emits])), (net.periods, count))
    one_class = np.zeros(len(probability), dtype=np.intp)
    if factors is None:
        return Costs(carbon + totals(column, cost, count), emissions, None, one_class)
    group, by_scenario = charges.factors(factors, slice(None))
    amounts = sparse.csr_array((cost, (group, column)), (by_scenario.shape[1], count))
    by_class, cost_class = np.unique(by_scenario * (abs(amounts).sum(axis=1) > 0), axis=0, return_inverse=True)
    mean = carbon + probability @ by_scenario @ amounts
    if len(by_class) == 1 or options.policy == "static":
        return Costs(mean, emissions, None, one_class)
    first_paid = np.full(by_scenario.shape[1], net.periods)
    np.minimum.at(first_paid, group, period)
    return Costs(mean, emissions, RandomCosts(carbon, amounts, by_class, first_paid), cost_class.ravel())

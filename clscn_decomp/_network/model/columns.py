"""The quantities of one plan as arrays: what each means, costs and depends on."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals
from clscn_decomp._base.options import Options
from clscn_decomp._engine.program import NONE, RandomCosts
from clscn_decomp._network.problem import ANY, COST_ACTIVITIES, CostFactors, Kind
from clscn_decomp._network.results.outcome import Activity

from .bounds import Bounds
from .network import ProcessNetwork, room
from .uncertainty import Cells

# The names of the columns in an exported file. The columns come in this order.
FAMILIES = (
    *("flow", "used_flow", "surplus", "purchase", "produce", "runs"),
    *("component_stock", "product_stock", "market_surplus", "late"),
)
_PRICED_AT_SITES = Activity.PURCHASE, Activity.HOLD_COMPONENT, Activity.HOLD_PRODUCT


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
    cell: Ints  # that it delivers to, collects from or belongs to, or NONE

    def __len__(self) -> int:
        return len(self.activity)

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
    """The strong form leaves out the `needless` [lane, period]. Without those it is the paper's form.

    Where a surplus is allowed and of use, the paper's form has a column for the cell's. The strong form has one for
    each delivery's, so that the rest of the delivery is at most the cell's demand, which ties it closely to its origin.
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
    return Columns(
        *(
            np.concatenate([part[k] if np.ndim(part[k]) else np.full(len(part[3]), part[k]) for part in parts])
            for k in range(len(fields(Columns)))
        )
    )


class _Term(NamedTuple):
    """One kind of cost on some columns, with the indexes by which cost factors match it."""

    activity: str
    columns: Ints
    site: Ints
    item: Ints  # an item or, numbered after the items, a process
    period: Ints  # in which it is paid
    cost: Floats
    emissions: Floats
    mode: Ints | int = NONE


@dataclass(frozen=True, eq=False)
class Costs:
    """Per unit of each column, discounted and with the price of carbon."""

    mean: Floats
    emissions: sparse.csr_array  # [period, column], undiscounted
    random: RandomCosts | None
    cost_class: Ints  # [scenario]


def price_columns(
    net: ProcessNetwork, columns: Columns, options: Options, factors: CostFactors | None, probability: Floats
) -> Costs:
    terms, worth, count = list(_terms(net, columns)), net.network.discount(options.discount_rate), len(columns)
    column, period, cost, emitted = (
        np.concatenate([getattr(term, name) for term in terms]) for name in ("columns", "period", "cost", "emissions")
    )
    carbon, cost = totals(column, options.carbon_price * emitted * worth[period], count), cost * worth[period]
    emitting, alike = emitted != 0, np.zeros(len(probability), dtype=np.intp)
    emissions = sparse.csr_array((emitted[emitting], (period[emitting], column[emitting])), (net.periods, count))
    if factors is None:
        return Costs(carbon + totals(column, cost, count), emissions, None, alike)
    # Costs that the same entries match share one factor. Each entry in turn splits the sets that it cuts through.
    sets, set_factors = np.zeros(len(column), dtype=np.intp), [np.ones(len(probability))]
    for entry, matched in enumerate(_matches(terms, factors)):
        split, sets[matched] = np.unique(sets[matched], return_inverse=True)
        sets[matched] += len(set_factors)
        set_factors += [set_factors[old] * factors.factor[:, entry] for old in split]
    kept, sets = np.unique(sets, return_inverse=True)
    by_scenario = np.array([set_factors[index] for index in kept]).reshape(len(kept), len(probability)).T
    amounts = sparse.csr_array((cost, (sets, column)), (len(kept), count))
    by_class, cost_class = np.unique(by_scenario * (abs(amounts).sum(axis=1) > 0), axis=0, return_inverse=True)
    mean = carbon + probability @ by_scenario @ amounts
    if len(by_class) == 1 or options.policy == "static":
        return Costs(mean, emissions, None, alike)
    paid_in = period[np.unique(sets, return_index=True)[1]]
    return Costs(mean, emissions, RandomCosts(carbon, amounts, by_class, paid_in), cost_class.ravel())


def _matches(terms: list[_Term], factors: CostFactors) -> Iterator[Ints]:
    """For each entry of the cost factors, the costs that it multiplies."""
    activity = np.concatenate([np.full(len(term.columns), COST_ACTIVITIES.index(term.activity)) for term in terms])
    site, item, mode, period = (
        np.concatenate([np.broadcast_to(getattr(term, name), len(term.columns)) for term in terms])
        for name in ("site", "item", "mode", "period")
    )
    for entry, sites in enumerate(factors.sites):
        matched = np.flatnonzero(sites[site])
        for actual, asked in (
            (activity, factors.activity),
            (item, factors.item),
            (mode, factors.mode),
            (period, factors.period),
        ):
            matched = matched if asked[entry] == ANY else matched[actual[matched] == asked[entry]]
        yield matched


def _terms(net: ProcessNetwork, columns: Columns) -> Iterator[_Term]:
    network, lanes = net.network, net.network.lanes

    def term(activity: str, chosen: Ints, place: Ints, site: Ints, period: Ints, cost: Floats, emissions: Any) -> _Term:
        item = columns.item[chosen] if activity == "process" else net.item_of[columns.item[chosen]]
        rates = (
            np.broadcast_to(0.0 if one is None else one, cost.shape)[place, item, period] for one in (cost, emissions)
        )
        return _Term(activity, chosen, site, item + len(network.items) * (activity == "process"), period, *rates)

    shipped = columns.shipped
    arc, leaving, emissions = columns.source[shipped], columns.period[shipped], network.emissions
    lane = net.arc_lane[arc]
    transport = term(
        "transport", shipped, lane, net.origin[arc], leaving, lanes.unit_cost, emissions and emissions.transport
    )
    yield transport._replace(mode=lanes.mode[lane])
    for charge in net.charges():
        paid = charge.where[arc]
        site = (net.destination if charge.at_destination else net.origin)[arc[paid]]
        period = (leaving + net.delay[arc] * charge.at_destination)[paid]
        yield term(charge.activity, shipped[paid], site, site, period, charge.cost, charge.emissions)
    rates = {activity: net.site_rates(activity.name.lower()) for activity in _PRICED_AT_SITES}
    rates[Activity.PRODUCE] = network.produce_cost, emissions.produce if emissions else None
    if network.processes is not None:
        rates[Activity.PROCESS] = network.processes.unit_cost, network.processes.emissions
    for activity, (cost, emitted) in rates.items():
        chosen = np.flatnonzero(columns.activity == activity)
        site = columns.site[chosen]
        place = site if activity in _PRICED_AT_SITES else net.processes.facility[columns.source[chosen]]
        yield term(activity.name.lower(), chosen, place, site, columns.period[chosen], cost, emitted)

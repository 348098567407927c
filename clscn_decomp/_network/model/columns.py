"""The quantities of one plan as arrays: what each means, costs and depends on."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals
from clscn_decomp._base.options import Options
from clscn_decomp._engine.program import NONE, RandomCosts
from clscn_decomp._network.problem import ANY, COST_ACTIVITIES, CostFactors
from clscn_decomp._network.results.outcome import Activity

from .bounds import Bounds
from .network import ProcessNetwork, room


@dataclass(frozen=True, eq=False)
class Columns:
    """One entry per quantity. It is at most `upper` while both of its gates are open, and 0 otherwise."""

    activity: Ints
    source: Ints  # the arc of a shipment, the entry of a process, or NONE for stock
    site: Ints  # the origin, for a shipment
    item: Ints  # the commodity, or the user's process
    period: Ints  # of leaving
    upper: Floats
    gates: Ints  # [column, 2]
    cell: Ints  # that a shipment delivers to or collects from, or NONE
    surplus: Bools  # a delivery beyond what the cell needs

    def __len__(self) -> int:
        return len(self.activity)

    @property
    def shipped(self) -> Ints:
        return np.flatnonzero(self.activity == Activity.SHIP)


def make_columns(net: ProcessNetwork, bounds: Bounds, demand: Floats, needless: Bools | None) -> Columns:
    """With the `needless` [lane, period] left out, and a column of its own for the surplus of each delivery.

    The useful part is then bounded by the cell's `demand`, which makes a strong link. None gives the paper's form.
    """
    lanes, own, last = net.network.lanes, net.processes, net.periods - 1
    most = room(lanes.max_load[net.arc_lane], net.weight[net.arc_commodity])
    flow, surplus = np.minimum(bounds.flow, most[:, None]), np.zeros(bounds.flow.shape)
    delivers, collects = net.is_market[net.destination], net.is_market[net.origin]
    arrival = (np.arange(net.periods) + net.delay[:, None]).clip(max=last)
    market = net.is_market.cumsum()[np.where(delivers, net.destination, net.origin)] - 1
    cell = (market * len(net.product) + net.item_of[net.arc_commodity])[:, None] * net.periods
    cell = np.where(delivers[:, None], cell + arrival, np.where(collects[:, None], cell + np.arange(net.periods), NONE))
    if needless is not None:
        flow[needless[net.arc_lane]] = 0
        surplus[delivers] = np.minimum(flow[delivers], bounds.surplus[net.arc_commodity[delivers], None])
        flow[delivers] = np.minimum(flow[delivers], demand.ravel()[cell[delivers]])

    parts: list[tuple[Any, ...]] = []
    for upper in (flow, surplus):
        arc, t = where = np.nonzero(upper > 0)
        gates = np.c_[net.site_gate(net.origin[arc], t), net.site_gate(net.destination[arc], arrival[where])]
        shipment = Activity.SHIP, arc, net.origin[arc], net.arc_commodity[arc], t
        parts.append((*shipment, upper[where], gates, cell[where], upper is surplus))
    entry, t = where = np.nonzero((bounds.runs > 0) & (own.activity >= 0)[:, None])
    at_site = net.site_gate(own.site[entry], t)
    gates = np.c_[np.where(own.facility[entry] == NONE, at_site, net.facility_gate(own.facility[entry], t)), at_site]
    parts.append(
        (own.activity[entry], entry, own.site[entry], own.item[entry], t, bounds.runs[where], gates, NONE, False)
    )
    site, item, t = np.nonzero(bounds.stock > 0)
    activity = np.where(item < len(net.product), Activity.HOLD_PRODUCT, Activity.HOLD_COMPONENT)
    gates = np.c_[net.site_gate(site, t), net.site_gate(site, (t + 1).clip(max=last))]
    parts.append((activity, NONE, site, item, t, bounds.stock[site, item, t], gates, NONE, False))
    return Columns(
        *(
            np.concatenate([part[k] if np.ndim(part[k]) else np.full(len(part[4]), part[k]) for part in parts])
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
    emissions: Floats
    random: RandomCosts | None
    cost_class: Ints  # [scenario]


def discount(periods: int, options: Options) -> Floats:
    """[period]: what a cost of that period counts for."""
    return (1 + options.discount_rate) ** -np.arange(periods, dtype=float)


def price_columns(
    net: ProcessNetwork, columns: Columns, options: Options, factors: CostFactors | None, probability: Floats
) -> Costs:
    terms, worth, count = list(_terms(net, columns)), discount(net.periods, options), len(columns)
    column, period, cost, emitted = (
        np.concatenate([getattr(term, name) for term in terms]) for name in ("columns", "period", "cost", "emissions")
    )
    carbon, cost = totals(column, options.carbon_price * emitted * worth[period], count), cost * worth[period]
    emissions, alike = totals(column, emitted, count), np.zeros(len(probability), dtype=np.intp)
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
        for own, asked in (
            (activity, factors.activity),
            (item, factors.item),
            (mode, factors.mode),
            (period, factors.period),
        ):
            matched = matched if asked[entry] == ANY else matched[own[matched] == asked[entry]]
        yield matched


def _terms(net: ProcessNetwork, columns: Columns) -> Iterator[_Term]:
    network, lanes, own = net.network, net.network.lanes, net.processes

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
    for activity in list(Activity)[1:]:
        if len(chosen := np.flatnonzero(columns.activity == activity)):
            place = site = columns.site[chosen]
            if activity is Activity.PRODUCE:
                place, rates = (
                    own.facility[columns.source[chosen]],
                    (network.produce_cost, emissions and emissions.produce),
                )
            elif activity is Activity.PROCESS:
                assert network.processes is not None
                place, rates = (
                    own.facility[columns.source[chosen]],
                    (network.processes.unit_cost, network.processes.emissions),
                )
            else:
                rates = net.site_rates(activity.name.lower())
            yield term(activity.name.lower(), chosen, place, site, columns.period[chosen], *rates)

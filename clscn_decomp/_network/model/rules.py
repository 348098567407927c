"""The rules of one plan. Each is a function that yields families of rows, and is listed in `PLAN_RULES` at the end.

Numbers in brackets are the equations of Pei and Li (2018). That nothing happens at a closed site [13-36] is stated by
the columns' gates. A rule that can make a plan move more than demand asks for also needs a reason in `reasons.py`.
"""

from collections.abc import Iterator

import numpy as np

from clscn_decomp._base.arrays import Floats, numbered, totals
from clscn_decomp._engine.program import NONE
from clscn_decomp._network.problem import Kind
from clscn_decomp._network.results.outcome import Activity

from .flow_rules import flow_rule
from .formulation import Rule
from .layout import Axis
from .network import ON_DEPARTURE
from .sums import Relation, grid
from .variables import PlanVariables

# The paper's form keeps a limit as it is stated, unless it is over this many times what a plan could ever use of it.
_HEADROOM = 10


def balance(plan: PlanVariables) -> Iterator[Rule]:
    """At a site, what arrives, is made or was in stock is sent, used or kept [1-6]."""
    net, processes = plan.net, plan.net.processes
    site, commodity, period = grid(*net.shape)
    # A process without a column takes exactly what arrives, or gives what leaves, so that commodity needs no row.
    balanced = np.repeat(net.is_market[:, None], net.shape[1], axis=1)
    balanced[processes.site[processes.activity < 0], processes.item[processes.activity < 0]] = True
    term, t = grid(len(net.ingredients[0]), net.periods)
    entry, ingredient = net.ingredients[0][term], net.ingredients[1][term]
    units = net.ingredients[2][term] * ~balanced[processes.site[entry], ingredient]
    made = plan.by_node(plan.runs[entry * net.periods + t] * units, processes.site[entry], ingredient, t)
    joins = np.flatnonzero(net.joining)
    joining = (plan.site_open(site[joins], period[joins]) * net.joining.flat[joins]).into(joins, len(site))
    relation = (plan.received + made + plan.stock(later=1) + joining).equals(plan.sent + plan.stock(later=0))

    keys = plan.axes.site(site), plan.axes.item(net.item_of[commodity]), plan.axes.period(period)
    is_new, is_used, is_scrap = (np.isin(np.arange(net.shape[1]), part) for part in (net.product, net.used, net.scrap))
    for family, kind, commodities, ending in (
        ("component_balance", Kind.PLANT, ~is_new, ()),
        ("production_balance", Kind.PLANT, is_new, ()),
        ("dc_balance", Kind.DC, is_new, ()),
        ("collection_balance", Kind.COLLECTION, is_used, ()),
        ("recycling_balance", Kind.RECYCLING, True, (Axis(("plant", "disposal"), is_scrap[commodity] * 1),)),
        ("processor_balance", Kind.PROCESSOR, True, (Axis(("new", "used"), is_used[commodity] * 1),)),
    ):
        if (chosen := net.is_a(kind)[:, None] & commodities & ~balanced).any():
            yield Rule(family, (*keys, *ending), relation, np.repeat(chosen.ravel(), net.periods))


class _Loads:
    """The hours and the volume that take up capacity, as flattened expressions."""

    def __init__(self, plan: PlanVariables) -> None:
        net, processes = plan.net, plan.net.processes
        entry, t = grid(len(processes.site), net.periods)
        hours, facility = plan.runs * processes.hours.ravel(), processes.facility[entry]
        site, commodity, period = grid(*net.shape)
        count, at_site = net.shape[0] * net.periods, site * net.periods + period
        # [facility, period]: the hours of the processes that each facility runs in its own way
        self.by_facility = hours.into(np.where(facility == NONE, NONE, facility * net.periods + t), net.capacity.size)
        # [site, period]: the hours of the other processes, and the space for what is received
        self.by_site = hours.into(np.where(facility == NONE, processes.site[entry] * net.periods + t, NONE), count)
        space = net.space[site, commodity]
        self.by_site += (plan.received * space).into(at_site, count)
        # [site, period]: the space for the stock that is carried in, and that of what a DC sends
        self.carried = (plan.stock(later=1) * space).into(at_site, count)
        self.sent = (plan.sent * (space * net.is_a(Kind.DC)[site])).into(at_site, count)


def _ample(plan: PlanVariables, most: Floats) -> Floats:
    """The size from which a limit is as good as none, if a plan can use at `most` so much of it."""
    return most if plan.strong else _HEADROOM * (most + plan.network.lengths.max())


def _usable(plan: PlanVariables, limit: Floats, most: Floats) -> Floats:
    """A limit, lowered to what a plan could use of it. A solver cannot handle 1e12 beside a binary."""
    return np.where(np.isinf(limit), most, np.minimum(limit, _ample(plan, most)))


def capacity(plan: PlanVariables) -> Iterator[Rule]:
    """The hours of a site's processes, and the space for what it receives and carries in, fit its capacity [7-11]."""
    net, loads = plan.net, _Loads(plan)
    facility, t = grid(*net.capacity.shape)
    stated, operates = net.capacity.ravel(), plan.operates(facility, t)
    hours = _usable(plan, stated, plan.model.most(loads.by_facility)) * operates
    keys, limited = (*plan.axes.facility(facility), plan.axes.period(t)), np.isfinite(stated)
    yield Rule("plant_capacity", keys, loads.by_facility <= hours, limited & loads.by_facility.has_variables)

    load, at_site = loads.by_site + loads.carried, plan.network.facility_sites[facility] * net.periods + t
    free = _usable(plan, stated - net.standing.ravel()[at_site], plan.model.most(load)[at_site])
    site, t = grid(*net.shape[::2])
    keys, limited = (plan.axes.site(site), plan.axes.period(t)), net.at_sites(np.isfinite(net.capacity)).ravel()
    yield Rule("site_capacity", keys, load <= (free * operates).into(at_site, len(load)), limited & load.has_variables)


def most_runs(plan: PlanVariables) -> Iterator[Rule]:
    """A supplier sends at most so much of an item. The limit of any other process is its column's bound."""
    processes = plan.net.processes
    entry, t = grid(*processes.most.shape)
    binding = processes.most.ravel() < plan.model.most(plan.runs)
    at = np.flatnonzero((processes.activity[entry] == ON_DEPARTURE) & binding)
    site, item, t = processes.site[entry[at]], processes.item[entry[at]], t[at]
    keys = plan.axes.site(site), plan.axes.item(item), plan.axes.period(t)
    yield Rule("most_runs", keys, plan.runs[at] <= processes.most.ravel()[at] * plan.site_open(site, t))


def lane_load(plan: PlanVariables) -> Iterator[Rule]:
    """A lane carries nothing, or between its minimum and its maximum [37-48]."""
    lanes, weight = plan.network.lanes, plan.net.weight[plan.commodity]
    limited = ((lanes.min_load > 0) | np.isfinite(lanes.max_load))[plan.lane] & (weight > 0)
    loaded, row = np.unique((plan.lane * plan.net.periods + plan.leaving)[limited], return_inverse=True)
    lane, t = np.divmod(loaded, plan.net.periods)
    load = (plan.x(plan.shipped[limited]) * weight[limited]).into(row, len(loaded))
    least, most, reachable = lanes.min_load[lane], lanes.max_load[lane], plan.bounds.load[lane, t]
    keys = (*plan.axes.lane(lane), plan.axes.period(t))
    yield Rule("lane_maximum", keys, load <= most, most < _ample(plan, reachable))
    at = np.flatnonzero(least > 0)
    used = plan.binaries("used", (*plan.axes.lane(lane[at]), plan.axes.period(t[at])), len(at)).into(at, len(loaded))
    yield Rule("lane_minimum", keys, load >= least * used, least > 0)
    yield Rule("lane_in_use", keys, load <= np.minimum(most, reachable) * used, least > 0)


def delivery(plan: PlanVariables) -> Iterator[Rule]:
    """Each cell gets its demand [49]. Whatever it gets beyond that is a surplus."""
    cells, columns = plan.cells, plan.columns
    useful = plan.by_cell(plan.deliveries[~columns.surplus[plan.deliveries]])
    discarded = plan.by_cell(np.flatnonzero(columns.activity == Activity.SURPLUS))
    in_use = useful.has_variables | (cells.demand > 0)
    if plan.static:
        # A cell gets at least its level and at most its highest demand. Where demand is certain and no plan has a
        # reason to deliver more, one equation states both.
        overshoots = cells.capped & (plan.model.most(useful) > cells.wanted)
        lowest = plan.uncertainty.problem.demand.min(axis=0).ravel()
        exact = overshoots & (lowest == cells.wanted) & (plan.bounds.pushed[cells.product] == 0)
        enough = Relation(useful - plan.required, 0.0, np.where(exact, 0, np.inf))
        yield Rule("delivery", plan.cell_keys, enough, in_use)
        yield Rule("highest_demand", plan.cell_keys, useful - discarded <= cells.wanted, overshoots & ~exact)
        return
    owed = plan.late.into(np.arange(len(cells)) + 1, len(cells))
    sold = useful - discarded - owed
    yield Rule("delivery", plan.cell_keys, (sold + plan.shortage).equals(plan.required), in_use | owed.has_variables)
    unlimited = (discarded + owed).has_variables & plan.shortage.has_variables
    yield Rule("shortage_limit", plan.cell_keys, plan.shortage <= plan.required, unlimited)


def shortage(plan: PlanVariables) -> Iterator[Rule]:
    """A unit that is lost costs its shortage cost and its price. Up to a share of the shortage may be late instead."""
    network, cells, worth = plan.network, plan.cells, plan.discount[plan.cells.period]
    price = 0 if network.price is None else network.price.ravel()
    plan.model.pay(plan.lost * ((network.shortage_cost[cells.product] + price) * worth))
    if network.backorder_cost is not None:
        plan.model.pay(plan.late * (network.backorder_cost[cells.product] * worth))
        divided = cells.late_share > 0
        yield Rule("late_or_lost", plan.cell_keys, plan.shortage.equals(plan.late + plan.lost), divided)
        most = cells.late_share * plan.shortage
        yield Rule("late_share", plan.cell_keys, plan.late <= most, divided & (cells.late_share < 1))


def surplus(plan: PlanVariables) -> Iterator[Rule]:
    """A surplus pays its cost. That of products without one may weigh as much as the market's largest minimum load."""
    cells, net = plan.cells, plan.net
    thrown_away = plan.by_cell(plan.columns.thrown_away)
    plan.model.pay(thrown_away * (cells.surplus_cost * plan.discount[cells.period]))
    market, t = grid(len(plan.network.markets), net.periods)
    at_market = np.searchsorted(plan.network.markets, cells.site) * net.periods + cells.period
    tons = (thrown_away * (net.weight[cells.product] * cells.weighed)).into(at_market, len(market))
    keys = plan.axes.site(plan.network.markets[market]), plan.axes.period(t)
    limit = plan.network.surplus_limit[market]
    yield Rule("surplus_limit", keys, tons <= limit, plan.model.most(tons) > limit)


def collection(plan: PlanVariables) -> Iterator[Rule]:
    """No more leaves a market than comes back [50], and what was never sold does not come back."""
    collected, keys = plan.by_cell(plan.collections), plan.cell_keys
    yield Rule("collection", keys, collected + plan.unsold <= plan.collectable, collected.has_variables)
    scarce = collected.has_variables & plan.enough_returned.has_variables
    yield Rule("enough_to_collect", keys, collected <= plan.enough_returned, scarce)
    if (mixed := plan.waived.has_variables).any():
        # A scenario that states a cell's returns gets them whatever was sold, so all that lost sales would take away is
        # waived there. In the other scenarios none of it is.
        most = plan.model.most(plan.waived)
        yield Rule("stated_returns", (*keys, "at_most_all"), plan.waived <= plan.lost_returns, mixed)
        yield Rule("stated_returns", (*keys, "none"), plan.waived <= most * plan.stated, mixed)
        yield Rule("stated_returns", (*keys, "all"), plan.unsold <= most * (1 - plan.stated), mixed)


def take_back(plan: PlanVariables) -> Iterator[Rule]:
    """What leaves the markets of a product, or is missed at its fee, reaches its share of the returns."""
    if (duty := plan.network.take_back) is None:
        return
    product, count = plan.net.product, len(plan.net.product)
    owed = plan.returns.into(plan.cells.product, count) * duty.share
    most = plan.model.most(owed)
    at = np.flatnonzero((most > 0) & ~np.isnan(duty.fee))
    missed = plan.variables("missed_collection", (plan.axes.item(at),), most[at])
    plan.model.pay(missed * duty.fee[at])
    collected = plan.by_cell(plan.collections).into(plan.cells.product, count)
    yield Rule("take_back", (plan.axes.item(product), "share"), collected + missed.into(at, count) >= owed, most > 0)


def carbon_cap(plan: PlanVariables) -> Iterator[Rule]:
    """The plan's emissions are limited."""
    if (cap := plan.options.carbon_cap) is not None:
        emitted = plan.x(np.arange(len(plan.columns))) * plan.costs.emissions.sum(axis=0)
        yield Rule("carbon_cap", ("all",), emitted.into(0, 1) <= cap)


def one_source(plan: PlanVariables) -> Iterator[Rule]:
    """All that a single-source market receives in a period comes from one origin."""
    single = np.array([site.single_source for site in plan.network.sites])[plan.destination]
    if not single.any():
        return
    market, t, origin, columns = (part[single] for part in (plan.destination, plan.arriving, plan.origin, plan.shipped))
    route = numbered(market, t, origin)
    first = np.unique(route, return_index=True)[1]
    keys = plan.axes.site(origin[first]), plan.axes.site(market[first]), plan.axes.period(t[first])
    chosen = plan.binaries("source", keys, len(first))
    order, place = np.argsort(route, kind="stable"), np.empty(len(route), dtype=np.intp)
    place[order] = np.arange(len(route)) - np.searchsorted(route[order], route[order])
    keys = plan.axes.site(origin), plan.axes.site(market), plan.axes.period(t)
    relation = plan.x(columns) <= plan.columns.upper[columns] * chosen[route]
    yield Rule("from_source", (*keys, Axis(range(len(route)), place)), relation)
    site, period = grid(*plan.net.shape[::2])
    origins = chosen.into(market[first] * plan.net.periods + t[first], len(site))
    yield Rule("one_source", (plan.axes.site(site), plan.axes.period(period)), origins <= 1)


def outage(plan: PlanVariables) -> Iterator[Rule]:
    """A site does nothing while none of its capacity is available. Its stock may stay."""
    outages, columns, periods = plan.uncertainty.outages, plan.columns, plan.net.periods
    if not outages.whole.any():
        return
    count, active = plan.net.shape[0] * periods, np.r_[plan.shipped, columns.run]
    activity = plan.x(active).into(columns.site[active] * periods + columns.period[active], count)
    activity += plan.x(plan.shipped).into(plan.destination * periods + plan.arriving, count)
    activity = activity[outages.site * periods + outages.period]
    service = Axis([f"{name}_any" for name in plan.uncertainty.services], outages.service)
    keys = plan.axes.site(outages.site), service, plan.axes.period(outages.period)
    yield Rule("outage", keys, activity <= plan.model.most(activity) * plan.available, outages.whole)


def disruption(plan: PlanVariables) -> Iterator[Rule]:
    """A site has only the available share of its capacity. At a DC that limits both what it receives and sends.

    The available capacity is a random share times a binary, which is not linear. So it is a column of its own: its gate
    makes it 0 while the facility is closed, and a row keeps it within the share.
    """
    net, outages, sites = plan.net, plan.uncertainty.outages, plan.network.facility_sites
    if outages.whole.all():
        return
    loads, count = _Loads(plan), net.shape[0] * net.periods
    affects = (outages.site[:, None] == sites) & net.usable[:, outages.period].T & ~outages.whole[:, None]
    parameter, facility = np.nonzero(affects)
    when = facility * net.periods + outages.period[parameter]
    disrupted, first, share = np.unique(when, return_index=True, return_inverse=True)
    f, t = np.divmod(disrupted, net.periods)
    at_site, hours = sites[f] * net.periods + t, loads.by_facility[disrupted]
    most = np.max([plan.model.most(load) for load in (hours, loads.by_site[at_site], loads.sent[at_site])], axis=0)
    least_share = outages.available.min(axis=0, initial=1, where=outages.available > 0)[parameter[first]]
    size = _usable(plan, net.capacity[f, t], most / least_share)

    keys = (*plan.axes.facility(f), plan.axes.period(t))
    limit = np.where(plan.static | (size == 0), NONE, plan.available.positions[parameter[first]])
    gates = net.facility_gate(f, t)[:, None]
    reduced = plan.variables("available_capacity", keys, size, gates=gates, random_bound=(limit, size + (size == 0)))
    yield Rule("reduced_capacity", (*keys, "hours"), hours <= reduced, hours.has_variables)
    service = Axis(plan.uncertainty.services, outages.service[parameter])
    keys = (*plan.axes.facility(facility), plan.axes.period(outages.period[parameter]), service)
    yield Rule("disruption", keys, reduced[share] <= size[share] * plan.available[parameter])
    site, period = grid(*net.shape[::2])
    reduced, affected = reduced.into(at_site, count), totals(at_site, np.ones(len(at_site)), count) > 0
    for side, load in (("in", loads.by_site), ("out", loads.sent)):
        keys = plan.axes.site(site), "", plan.axes.period(period), side
        yield Rule("reduced_capacity", keys, load <= reduced, affected & load.has_variables)


PLAN_RULES = (
    *(balance, capacity, most_runs, lane_load, delivery, shortage, surplus, collection),
    *(take_back, carbon_cap, one_source, flow_rule, outage, disruption),
)

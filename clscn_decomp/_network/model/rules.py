"""The rules of one plan, in Pyomo. Each is a function that yields rows, and is listed in `PLAN_RULES` at the end.

Numbers in brackets are the equations of Pei and Li (2018). That nothing happens at a closed site [13-36] is in the
columns' gates.
"""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from clscn_decomp._base.arrays import Bools, Ints
from clscn_decomp._engine.program import NONE
from clscn_decomp._network.problem import FlowRule
from clscn_decomp._network.results.outcome import Activity

from .network import ON_ARRIVAL, ON_DEPARTURE
from .variables import Key, PlanVariables, Rows

Terms = list[tuple[int, float]]  # columns, each with its coefficient


def balance(plan: PlanVariables) -> Rows:
    """At a site, what arrives, is made or was in stock is sent, used or kept [1-6]."""
    net, own = plan.net, plan.net.processes
    terms: dict[tuple[int, ...], Terms] = defaultdict(list)
    for sign, groups in ((1.0, plan.received), (-1.0, plan.sent), (-1.0, plan.held)):
        for node, columns in groups.items():
            if not net.is_market[node[0]]:
                terms[node] += [(column, sign) for column in columns]
    for (site, commodity, t), columns in plan.held.items():
        terms[site, commodity, t + 1].append((columns[0], 1.0))
    recipes = [[(c, float(recipe[c])) for c in np.flatnonzero(recipe).tolist()] for recipe in net.recipes]
    for entry, t, columns in plan.runs():
        for commodity, units in recipes[own.recipe[entry]]:
            terms[int(own.site[entry]), commodity, t] += [(column, units) for column in columns]
    following = np.isin(own.activity, (ON_ARRIVAL, ON_DEPARTURE))  # these balance their own commodity by definition
    balanced = set(zip(own.site[following].tolist(), own.item[following].tolist(), strict=True))
    for site, commodity, t in sorted({*terms, *map(tuple, np.argwhere(net.joining).tolist())}):
        if t < net.periods and (site, commodity) not in balanced:
            total = _sum(plan, terms[site, commodity, t])
            if joining := float(net.joining[site, commodity, t]):
                total = total + joining * plan.site_open(site, t)
            family, suffix = net.balance_name(site, commodity)
            key = plan.site_names[site], plan.network.items[net.item_of[commodity]], plan.network.periods[t], *suffix
            yield key, total == 0, family


def capacity(plan: PlanVariables) -> Rows:
    """The hours of a site's processes, and the space for what it receives and carries in, fit its capacity [7-11]."""
    net, loads = plan.net, _Loads(plan)
    for site, facilities in enumerate(net.facilities_at):
        for t, period in enumerate(plan.network.periods):
            for facility in facilities:
                if (facility, t) in loads.by_facility and math.isfinite(net.capacity[facility]):
                    most = float(net.capacity[facility]) * plan.operates(facility, t)
                    yield (
                        (*plan.design.names[facility], period),
                        _sum(plan, loads.by_facility[facility, t]) <= most,
                        "plant_capacity",
                    )
            if site not in loads.own_facilities and np.isfinite(net.capacity[facilities]).any():
                terms = loads.by_site[site, t] + loads.carried[site, t]
                standing = float(net.joining[site, :, t] @ net.space[site])
                unlimited = standing + sum(size * plan.most(column) for column, size in terms)
                sizes = np.where(np.isfinite(net.capacity[facilities]), net.capacity[facilities], unlimited) - standing
                most = sum(size * plan.operates(f, t) for f, size in zip(facilities, sizes.tolist(), strict=True))
                yield (plan.site_names[site], period), _sum(plan, terms) <= most, "site_capacity"


def most_runs(plan: PlanVariables) -> Rows:
    """A supplier sends at most so much of an item. The limit of any other process is its column's bound."""
    own = plan.net.processes
    for entry, t, columns in plan.runs():
        if own.activity[entry] == ON_DEPARTURE and own.most[entry, t] < plan.most(columns):
            site, item = int(own.site[entry]), plan.network.items[own.item[entry]]
            most = float(own.most[entry, t]) * plan.site_open(site, t)
            yield (plan.site_names[site], item, plan.network.periods[t]), plan.total(columns) <= most


def lane_load(plan: PlanVariables) -> Rows:
    """A lane carries nothing, or between its minimum and its maximum [37-48]."""
    lanes, weight = plan.network.lanes, plan.net.weight[plan.commodity]
    limited = ((lanes.min_load > 0) | np.isfinite(lanes.max_load))[plan.lane] & (weight > 0)
    tons = dict(zip(plan.shipped[limited].tolist(), weight[limited].tolist(), strict=True))
    for (lane, t), columns in plan.by(plan.shipped[limited], plan.lane[limited], plan.leaving[limited]).items():
        name, load = plan.lane_name(lane, t), plan.total(columns, (tons[column] for column in columns))
        least, most, reachable = (
            float(lanes.min_load[lane]),
            float(lanes.max_load[lane]),
            float(plan.bounds.load[lane, t]),
        )
        if most < (reachable if plan.strong else math.inf):
            yield name, load <= most, "lane_maximum"
        if least > 0:
            used = plan.binary("used", name)
            yield name, load >= least * used, "lane_minimum"
            yield name, load <= min(most, reachable) * used, "lane_in_use"


def delivery(plan: PlanVariables) -> Rows:
    """Each cell gets its demand. Where each scenario has a plan of its own, it may count the rest as shortage [49]."""
    network, useful = plan.network, plan.net.is_market[plan.destination] & ~plan.columns.surplus[plan.shipped]
    deliveries = plan.by(plan.shipped[useful], plan.columns.cell[plan.shipped[useful]])
    lost = network.shortage_cost[:, None] + (0 if network.price is None else network.price)
    lost = np.broadcast_to(lost * plan.discount, plan.problem.demand.shape[1:]).ravel().tolist()
    for cell, (name, peak) in enumerate(zip(plan.cell_names, plan.peak_demand.tolist(), strict=True)):
        columns = deliveries.get((cell,), [])
        if peak > 0 and not plan.static:
            plan.shortage[cell] = len(plan.quantities)
            plan.variable("shortage", name, peak, lost[cell], bound=(cell, 1))
            columns = [*columns, plan.shortage[cell]]
        yield name, plan.total(columns) >= plan.demand[cell]


def collection(plan: PlanVariables) -> Rows:
    """No more leaves a market than comes back [50]."""
    collected = plan.shipped[plan.net.is_market[plan.origin]]
    for (cell,), columns in plan.by(collected, plan.columns.cell[collected]).items():
        yield plan.cell_names[cell], plan.total(columns) <= plan.returns[cell]


def take_back(plan: PlanVariables) -> Rows:
    """What leaves the markets of a product, or is missed at its fee, reaches its share of the returns."""
    network, net = plan.network, plan.net
    for item, name in enumerate(network.products) if network.take_back else ():
        assert network.take_back is not None
        share, fee = float(network.take_back.share[item]), float(network.take_back.fee[item])
        returns, most = _uncertain_total(plan, "returns", _cells(plan, net.is_market, net.product == item, slice(None)))
        if share * most > 0:
            key = plan.cell_names[0][0], name, network.periods[0]
            missed = plan.variable("missed_collection", key, share * most, 0.0 if math.isnan(fee) else fee)
            collected = plan.shipped[net.is_market[plan.origin] & (plan.commodity == net.used[item])]
            yield (name, "share"), plan.total(collected) + missed >= share * returns
            if math.isnan(fee):
                yield (name, "no_fee"), missed <= 0


def carbon_cap(plan: PlanVariables) -> Rows:
    """The plan's emissions."""
    if (cap := plan.options.carbon_cap) is not None:
        emitting = np.flatnonzero(plan.costs.emissions)
        yield ("all",), plan.total(emitting, plan.costs.emissions[emitting].tolist()) <= cap


def one_source(plan: PlanVariables) -> Rows:
    """All that a single-source market receives in a period comes from one origin."""
    single = np.array([site.single_source for site in plan.network.sites])[plan.destination]
    axes, choices = (plan.destination[single], plan.arriving[single], plan.origin[single]), defaultdict(list)
    for (market, t, origin), columns in plan.by(plan.shipped[single], *axes).items():
        key = plan.site_names[origin], plan.site_names[market], plan.network.periods[t]
        choices[key[1:]].append(chosen := plan.binary("source", key))
        for index, column in enumerate(columns):
            yield (*key, str(index)), plan.quantities[column] <= plan.most(column) * chosen, "from_source"
    yield from ((key, sum(origins) <= 1) for key, origins in choices.items())


def flow_rule(plan: PlanVariables) -> Rows:
    """The user's own limits on a flow F: in units, or as a share of an inflow, of demand or of returns."""
    for rule in plan.network.flow_rules:
        named = np.r_[rule.commodities, rule.commodities[plan.net.component]][plan.commodity]
        matching = named & np.isin(plan.lane, rule.lanes)
        period = plan.arriving if rule.of in ("inflow", "demand") else plan.leaving
        for t in rule.periods.tolist():
            key, columns = (rule.name, str(rule.row), plan.network.periods[t]), plan.shipped[matching & (period == t)]
            flow, most_flow = plan.total(columns), plan.most(columns)
            base, most_base = _base(plan, rule, named, t)
            if rule.of == "demand":
                flow = yield from _up_to_demand(plan, key, columns)
            for side, limit, sign in (("least", rule.least, 1), ("most", rule.most, -1)):
                if math.isfinite(limit) and (sign < 0 or limit > 0):
                    most = limit * most_base if sign > 0 else most_flow + max(0.0, -limit) * most_base
                    has_fee = not math.isnan(rule.fee) and most > 0
                    missed = plan.variable("missed", (*key, side), most, rule.fee * plan.discount[t]) if has_fee else 0
                    yield (*key, side), sign * (flow - float(limit) * base) + missed >= 0


def disruption(plan: PlanVariables) -> Rows:
    """A site has only the available share of its capacity, and does nothing while none is available."""
    net, loads, shares = plan.net, _Loads(plan) if plan.outages else None, {}
    for index, (outage, available) in enumerate(plan.outages.items(), 2 * len(plan.demand)):
        assert loads is not None
        site, t, key = outage.site, outage.period, available.index()
        if outage.whole:
            at_site = (plan.columns.site == site) & (plan.columns.period == t) & (plan.columns.source != NONE)
            columns = np.r_[np.flatnonzero(at_site), plan.shipped[(plan.destination == site) & (plan.arriving == t)]]
            yield key, plan.total(columns) <= plan.most(columns) * available, "outage"
            continue
        # The available capacity is a share times a binary, so it is a column with a random bound and a gate.
        facilities, new = [f for f in net.facilities_at[site] if net.usable[f, t]], False
        for f in facilities:
            name, size = (*plan.design.names[f], key[2]), float(net.capacity[f])
            if new := (f, t) not in shares:
                gate, bound = net.facility_gate(f, t), (NONE if plan.static else index, size or 1)
                shares[f, t] = plan.variable("available_capacity", name, size, gate=gate, bound=bound)
                yield (*name, "hours"), _sum(plan, loads.by_facility[f, t]) <= shares[f, t], "reduced_capacity"
            yield (*name, outage.service), shares[f, t] <= size * available
        sending = [(c, float(net.space[site, plan.columns.item[c]])) for c in loads.sent[site, t]] * bool(
            net.holds[site].any()
        )
        for what, terms in (("in", loads.by_site[site, t]), ("out", sending)) if new else ():
            relation = _sum(plan, terms) <= sum(shares[f, t] for f in facilities)
            yield (plan.site_names[site], "", key[2], what), relation, "reduced_capacity"


class _Loads:
    """What takes up capacity, by facility or site and period."""

    def __init__(self, plan: PlanVariables) -> None:
        net, own = plan.net, plan.net.processes
        self.by_facility: dict[tuple[int, int], Terms] = defaultdict(list)
        self.by_site: dict[tuple[int, int], Terms] = defaultdict(list)
        self.carried: dict[tuple[int, int], Terms] = defaultdict(list)  # stock, which a disruption leaves alone
        self.sent: dict[tuple[int, int], list[int]] = defaultdict(list)
        self.own_facilities = set(own.site[(own.facility != NONE) | (own.activity == Activity.PURCHASE)].tolist())
        for entry, t, columns in plan.runs():
            facility, hours = int(own.facility[entry]), float(own.hours[entry, t])
            terms = self.by_site[int(own.site[entry]), t] if facility == NONE else self.by_facility[facility, t]
            terms += [(column, hours) for column in columns if hours]
        for into, groups, later in ((self.by_site, plan.received, 0), (self.carried, plan.held, 1)):
            for (site, commodity, t), columns in groups.items():
                if size := float(net.space[site, commodity]):
                    into[site, t + later] += [(column, size) for column in columns]
        for (site, _, t), columns in plan.sent.items() if plan.outages else ():
            self.sent[site, t] += columns


def _sum(plan: PlanVariables, terms: Terms) -> Any:
    return plan.total(*zip(*terms, strict=True)) if terms else 0


def _cells(plan: PlanVariables, sites: Bools, products: Bools, period: int | slice) -> Ints:
    cells = np.arange(len(plan.cell_names)).reshape(plan.problem.demand.shape[1:])
    return cells[np.ix_(sites[plan.net.is_market], products)][:, :, period].ravel()


def _uncertain_total(plan: PlanVariables, of: str, cells: Ints) -> tuple[Any, float]:
    """The demand or returns of some cells, and the most that it can be. One plan for all scenarios takes the mean."""
    problem = plan.problem
    by_scenario = getattr(problem, of).reshape(len(problem.scenarios), -1)[:, cells].sum(axis=1)
    if plan.static:
        return float(problem.probability @ by_scenario), float(problem.probability @ by_scenario)
    return sum(getattr(plan, of)[cell] for cell in cells.tolist()), float(by_scenario.max())


def _base(plan: PlanVariables, rule: FlowRule, named: Bools, t: int) -> tuple[Any, float]:
    """B, of which a rule's limits are shares, and the most that it can be."""
    net, columns = plan.net, plan.columns
    if rule.of is None:
        return 1.0, 1.0
    if rule.of != "inflow":
        products = rule.commodities[net.product if rule.of == "demand" else net.used]
        return _uncertain_total(plan, rule.of, _cells(plan, rule.sites, products, t))
    entering = named & rule.sites[plan.destination] & ~rule.sites[plan.origin] & (plan.arriving == t)
    bought = np.flatnonzero((columns.activity == Activity.PURCHASE) & (columns.period == t) & rule.sites[columns.site])
    inflow = np.r_[plan.shipped[entering], bought[rule.commodities[columns.item[bought]]]]
    return plan.total(inflow), plan.most(inflow)


def _up_to_demand(plan: PlanVariables, key: Key, deliveries: Ints) -> Any:
    """Yields the rows, and returns the sum, of deliveries that count in each cell only up to its demand."""
    total = 0
    for (cell,), columns in plan.by(deliveries, plan.columns.cell[deliveries]).items():
        name, (demand, most) = (*key, *plan.cell_names[cell][:2]), _uncertain_total(plan, "demand", np.array([cell]))
        total += (counted := plan.variable("counted", name, most))
        yield (*name, "delivered"), counted <= plan.total(columns), "up_to_demand"
        if not plan.static:
            yield (*name, "demand"), counted <= demand, "up_to_demand"
    return total


# Presolve is proved for these rules. Any further one that has rows switches off the steps that it could mislead.
KNOWN_TO_PRESOLVE = (
    *(balance, capacity, most_runs, lane_load, delivery, collection),
    *(take_back, carbon_cap, one_source, flow_rule, disruption),
)
PLAN_RULES = [*KNOWN_TO_PRESOLVE]  # a new rule goes at the end of this list

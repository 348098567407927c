"""The rules of operation. Numbers in brackets are the paper's equations.

A rule takes a batch of plans and yields its checks. Each check is described before the next is asked for.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._network.problem import FlowRule, Kind

from .findings import QUANTITY_NOISE, RULE_TOLERANCE, beyond_tolerance, exceeds, figure
from .plans import Plans


class Check(NamedTuple):
    rule: str
    broken: Bools  # [plan, ...]
    describe: Callable[..., str]  # from the indexes of a broken place
    label: str | None = None  # of a rule that a planner without foresight may be unable to keep


Checks = Iterator[Check]
WAITING = ""  # the label of goods that wait, which breaks no rule. No rule of the user's has a blank name
MARKET_BALANCE = "Balance at a market"


def closed_sites(plans: Plans) -> Checks:
    """[13-36] A site that does not operate does nothing, and holds no stock at the start or the end of the period."""
    working = plans.design.working
    held = plans.does("hold_component") | plans.does("hold_product")
    closed = ~working[plans.site, plans.period] & ~plans.does("wait")
    closed |= plans.arrives & ~working[plans.destination, plans.arrival]
    closed |= held & ~working[plans.site, np.minimum(plans.period + 1, working.shape[1] - 1)]
    yield _at_most(plans, "Closed site in use", closed, 0.0)


def what_a_site_can_do(plans: Plans) -> Checks:
    network, unable = plans.network, np.isnan(plans.hours)
    yield _at_most(plans, "Product that the technology cannot make", unable & plans.does("produce"), 0.0)
    yield _at_most(plans, "Process that the site cannot run", unable & plans.does("process"), 0.0)
    if network.purchasable is not None:
        bought = plans.does("purchase")
        index = plans.site[bought], plans.item[bought] - len(network.products), plans.period[bought]
        bought[bought.copy()] = ~network.purchasable[index]
        yield _at_most(plans, "Component that the plant cannot buy", bought, 0.0)
    if network.processes:
        run = plans.does("process") & ~unable & (plans.facility >= 0)
        most = network.processes.most[plans.facility[run], plans.commodity[run], plans.period[run]]
        yield _at_most(plans, "Most runs of a process", run, most)


def supply(plans: Plans) -> Checks:
    network, items = plans.network, range(len(plans.network.items))
    if len(sites := network.sites_of(Kind.SUPPLIER)):
        sent = plans.at(Kind.SUPPLIER, items, plans.ships)
        most = np.broadcast_to(network.supply.most[sites] if network.supply else 0.0, sent.shape)

        def describe(*at: int) -> str:
            return f"{_place(plans, Kind.SUPPLIER, items, *at)} has {figure(sent[at])} sent, of {figure(most[at])}"

        yield Check("Supply", exceeds(sent, most), describe)


def plant_balances(plans: Plans) -> Checks:
    """[1, 2] Received + purchased + opening stock = used + closing stock, and produced = shipped."""
    new, parts = plans.reader.new, plans.reader.components
    made, bought = plans.at(Kind.PLANT, new, plans.does("produce")), plans.at(Kind.PLANT, parts, plans.does("purchase"))
    before, after = plans.stocks(Kind.PLANT, parts, "hold_component")
    inflow, outflow = plans.received(Kind.PLANT, parts) + bought + before, _times(plans.network.bom, made) + after
    yield _balance(plans, "Component balance at a plant", Kind.PLANT, parts, inflow, outflow)
    yield _balance(plans, "Product balance at a plant", Kind.PLANT, new, made, plans.at(Kind.PLANT, new, plans.ships))


def dc_balance(plans: Plans) -> Checks:
    """[3] Received + opening stock = shipped + closing stock."""
    new = plans.reader.new
    before, after = plans.stocks(Kind.DC, new, "hold_product")
    inflow, outflow = plans.received(Kind.DC, new) + before, plans.at(Kind.DC, new, plans.ships) + after
    yield _balance(plans, "Balance at a DC", Kind.DC, new, inflow, outflow)


def collection_balance(plans: Plans) -> Checks:
    """[4] Received = shipped."""
    kind, used = Kind.COLLECTION, plans.reader.used
    inflow, outflow = plans.received(kind, used), plans.at(kind, used, plans.ships)
    yield _balance(plans, "Balance at a collection site", kind, used, inflow, outflow)


def recycling_shares(plans: Plans) -> Checks:
    """[5, 6] The scrap share of the components goes to disposal sites, and the recyclable share to any others."""
    kind, parts, share = Kind.RECYCLING, plans.reader.components, plans.network.recyclable_fraction[:, None]
    dismantled = _times(plans.network.bom, plans.received(kind, plans.reader.used))
    scrap = plans.ships & plans.enters(Kind.DISPOSAL)
    recycled = plans.at(kind, parts, plans.ships & ~scrap)
    yield _balance(plans, "Recycled share", kind, parts, share * dismantled, recycled)
    yield _balance(plans, "Disposed share", kind, parts, (1 - share) * dismantled, plans.at(kind, parts, scrap))


def processor_balance(plans: Plans) -> Checks:
    """Received + made = sent + consumed."""
    kind, goods, processes = Kind.PROCESSOR, range(plans.reader.used.stop), plans.network.processes
    inflow, outflow = plans.received(kind, goods), plans.at(kind, goods, plans.ships)
    if processes:
        runs = plans.at(kind, range(len(processes.names)), plans.does("process"))
        inflow, outflow = inflow + _times(processes.outputs, runs), outflow + _times(processes.inputs, runs)
    yield _balance(plans, "Balance at a processor", kind, goods, inflow, outflow)


def capacities(plans: Plans) -> Checks:
    """[7-11]"""
    load, capacity = plans.load, plans.design.capacity

    def describe(plan: int, site: int, period: int) -> str:
        amounts = f"{figure(load[plan, site, period])} of {figure(capacity[site, period])}"
        return f"{plans.design.sites[site]} uses {amounts} {plans.when(plan, period)}"

    if (over := exceeds(load, capacity)).any():
        for kind in Kind:
            rule = f"{'DC' if kind is Kind.DC else kind.capitalize()} capacity"
            yield Check(rule, over & (plans.reader.kinds == kind)[:, None], describe)


def availability(plans: Plans) -> Checks:
    if (disruptions := plans.problem.disruptions) and (available := plans.facts.available) is not None:

        def describe(plan: int, site: int, period: int) -> str:
            name, share = plans.design.sites[disruptions.sites[site]], figure(available[plan, site, period])
            return f"{name} does more {plans.when(plan, period)} than its available share of {share} allows"

        yield Check("Disruption", beyond_available(plans, available), describe)


def lane_maximum(plans: Plans) -> Checks:
    """[37-48]"""
    limits = plans.network.lanes.max_load
    yield _lane_load(plans, "Lane maximum", np.isfinite(limits), limits, exceeds)


def lane_minimum(plans: Plans) -> Checks:
    """[37-48] A lane carries nothing, or at least its minimum."""
    least = plans.network.lanes.min_load
    yield _lane_load(plans, "Lane minimum", least > 0, least, lambda t, low: (t > QUANTITY_NOISE) & exceeds(low, t))


def single_source(plans: Plans) -> Checks:
    """In each period, all that such a market receives comes from one origin, by any modes."""
    sites, periods = plans.network.sites, len(plans.network.periods)
    if (chosen := plans.ships & np.array([site.single_source for site in sites])[plans.destination]).any():
        pairs, pair = np.unique(np.where(chosen, plans.destination * len(sites) + plans.site, 0), return_inverse=True)
        markets, first = np.unique(pairs // len(sites), return_index=True)
        sent = plans.sum(chosen, (pair, plans.arrival), (len(pairs), periods)) > QUANTITY_NOISE
        origins = np.add.reduceat(sent.astype(int), first, axis=1)

        def describe(plan: int, market: int, period: int) -> str:
            name = sites[markets[market]].name
            return f"{name} receives from {origins[plan, market, period]} sites {plans.when(plan, period)}"

        yield Check("Single source", origins > 1, describe)


def market_balance(plans: Plans) -> Checks:
    """All that reaches a market is sold, is late demand or is listed as surplus, and no more is listed than arrives."""
    if plans.settings.older:
        return
    listed, late = plans.listed("surplus"), plans.late
    if plans.facts.highest is not None:
        stated, actual = (0 * plans.delivered if units is None else units for units in (listed, plans.surplus))
        wrong = beyond_tolerance(np.abs(stated - actual), plans.delivered)
        yield _by_cell(plans, MARKET_BALANCE, wrong, "{} more or less surplus than is listed")
        return
    if plans.unlisted_surplus is not None:
        yield _by_cell(plans, MARKET_BALANCE, plans.unlisted_surplus, "{} more delivered than is sold or surplus")
    if listed is not None or late is not None:
        absent = beyond_tolerance(plans.unsold - plans.facts.demand, np.maximum(plans.delivered, plans.facts.demand))
        yield _by_cell(plans, MARKET_BALANCE, absent, "{} less delivered than is listed as surplus or arriving late")


def surplus_limit(plans: Plans) -> Checks:
    """Without a surplus cost, a market takes only the surplus that the largest minimum load into it may force."""
    if plans.bounded_surplus is None:
        return
    network, lanes, products = plans.network, plans.network.lanes, len(plans.network.products)
    surplus = beyond_tolerance(plans.bounded_surplus, plans.facts.demand) * np.isnan(network.surplus_costs)[:, None]
    most = np.array([lanes.min_load[lanes.destination == site].max(initial=0) for site in network.markets])
    weight = network.weight[:products]
    tons = np.einsum("pmit,i->pmt", surplus, weight)
    over = np.where(most[:, None] > 0, exceeds(tons, most[:, None]), tons > 0)
    broken = surplus * (over[:, :, None] | (weight == 0)[:, None])
    text = "a surplus of {}, which no minimum load excuses and no surplus_cost allows"
    yield _by_cell(plans, "Surplus at a market", broken, text)._replace(label="surplus")


def backorders(plans: Plans) -> Checks:
    """Up to its product's share of a shortage may be late, under adaptive and before the last period."""
    if (late := plans.late) is None:
        return
    network, allowed = plans.network, np.zeros_like(late)
    if network.backorder_cost is not None and plans.facts.highest is None:
        share = np.ones(len(network.products)) if network.backorder_share is None else network.backorder_share
        share = np.where(np.isnan(network.backorder_cost), 0, share)
        allowed[..., :-1] = plans.unsold[..., :-1].clip(0) * share[:, None]
    excess = beyond_tolerance(late - allowed, plans.facts.demand)
    yield _by_cell(plans, "Back-orders", excess, "{} more late than may be")


def returns_follow_sales(plans: Plans) -> Checks:
    """Under adaptive, what was never sold cannot be collected."""
    full = plans.facts.returns
    if plans.returns is not full and (over := plans.collected - plans.returns).max(initial=0) > QUANTITY_NOISE:
        unsold = beyond_tolerance(over, full) * (plans.returns < full)
        yield _by_cell(plans, "Returns follow sales", unsold, "{} more collected than comes back from what was sold")


def carbon_cap(plans: Plans) -> Checks:
    if math.isfinite(cap := plans.settings.carbon_cap):
        total, size = plans.emitted
        over = total > cap + QUANTITY_NOISE + RULE_TOLERANCE * size
        emits = [f"{plans.name(at)} emits {figure(total[at])} of {figure(cap)}" for at in range(plans.count)]
        yield Check("Carbon cap", over, emits.__getitem__, "carbon_cap")


def take_back(plans: Plans) -> Checks:
    if obligation := plans.network.take_back:
        collected, due, missed = take_back_figures(plans)

        def describe(plan: int, product: int) -> str:
            amounts = f"{figure(collected[plan, product])} of {plans.network.products[product]}"
            return f"{plans.name(plan)} collects {amounts}, and {figure(due[plan, product])} are due"

        yield Check("Take-back", (missed > 0) & np.isnan(obligation.fee), describe, "min_collection")


def flow_rules(plans: Plans) -> Checks:
    def describe(rule: FlowRule, flow: Floats, limit: Floats, plan: int, at: int) -> str:
        amount, side = flow[plan, at], "least" if flow[plan, at] < limit[plan, at] else "most"
        counted = f"{rule.name} (row {rule.row} of flow_rules) counts {figure(amount)}"
        return f"{counted} {plans.when(plan, rule.periods[at])}, against at {side} {figure(limit[plan, at])}"

    for rule in plans.network.flow_rules:
        if math.isnan(rule.fee):
            for flow, limit, missed in flow_rule_figures(plans, rule):
                yield Check("Flow rule", missed > 0, partial(describe, rule, flow, limit), rule.name)


def last_resorts(plans: Plans) -> Checks:
    """Only a planner without foresight may discard stock, or leave goods on a lane, and no more than are due."""
    yield _at_most(plans, "Discarded stock", plans.does("discard"), 0.0)._replace(label="discarded_stock")
    if (waits := plans.does("wait")).any():
        index = plans.lane, plans.commodity, plans.arrival
        keys, key = np.unique(np.c_[index], axis=0, return_inverse=True)
        due, late = (plans.sum(chosen, [key.ravel()], (len(keys),)) for chosen in (plans.ships, waits))

        def describe(plan: int, at: int) -> str:
            lane, commodity, period = keys[at]
            goods = f"{figure(-late[plan, at])} of {plans.reader.commodity_name(commodity)}"
            return f"{goods} stay on {plans.reader.lane_name(lane)} {plans.when(plan, period)}"

        yield Check("Waiting", exceeds(-late, 0.0), describe, WAITING)
        yield Check("More waiting than is due", exceeds(-late, due), describe)


# An average of sound plans for one design keeps these too, so they also hold for expected quantities.
_BALANCES = (plant_balances, dc_balance, collection_balance, recycling_shares, processor_balance)
_LIMITS = (capacities, availability, lane_maximum, carbon_cap, take_back, flow_rules)
_AT_MARKETS = (market_balance, surplus_limit, backorders, returns_follow_sales)
CONVEX_RULES = (closed_sites, what_a_site_can_do, supply, *_BALANCES, *_LIMITS, *_AT_MARKETS, last_resorts)
RULES_ON_RETURNS = (take_back, flow_rules, returns_follow_sales)
RULES = (*CONVEX_RULES, lane_minimum, single_source)


def beyond_available(plans: Plans, available: Floats) -> Bools:
    """[plan or scenario, disrupted site, period]. Stock may always stay, so a DC is limited in what it moves."""
    assert plans.problem.disruptions
    sites, volume, ships = plans.problem.disruptions.sites, plans.network.volume[plans.item], plans.ships
    moved = np.maximum(plans.by_site(ships, volume), plans.by_site(plans.arrives, volume, arriving=True))
    used = np.where((plans.reader.kinds == Kind.DC)[:, None], moved, plans.load)[:, sites]
    works = ships | plans.does("purchase") | plans.does("produce") | plans.does("process")
    busy = plans.by_site(works) + plans.by_site(plans.arrives, arriving=True)
    over = exceeds(used, available * plans.design.capacity[sites])
    return np.where(available > 0, over, busy[:, sites] > QUANTITY_NOISE)


def take_back_figures(plans: Plans) -> tuple[Floats, Floats, Floats]:
    """[plan, product]: the units collected, due and missed."""
    assert plans.network.take_back
    collected = plans.collected.sum(axis=(1, 3))
    due = plans.returns.sum(axis=(1, 3)) * plans.network.take_back.share
    return collected, due, beyond_tolerance(due - collected, due)


def flow_rule_figures(plans: Plans, rule: FlowRule) -> Iterator[tuple[Floats, Floats, Floats]]:
    """For each limit that the rule has, [plan, period of the rule]: the flow, the limit, and the units missed."""
    network, reader, facts, shape = plans.network, plans.reader, plans.facts, (len(plans.network.periods),)
    named = np.isin(plans.commodity, np.flatnonzero(rule.commodities))
    moved = plans.arrives if rule.of == "inflow" else plans.ships
    counted, markets = moved & named & np.isin(plans.lane, rule.lanes), rule.sites[network.markets]
    flow = plans.sum(counted, [plans.arrival if rule.of == "inflow" else plans.period], shape)
    base = np.ones_like(flow)
    if rule.of == "inflow":
        from_outside = moved & ~rule.sites[plans.site] & rule.sites[plans.destination]
        bought = plans.does("purchase") & rule.sites[plans.site]
        base = plans.sum(named & (from_outside | bought), [plans.arrival], shape)
    elif rule.of == "demand":
        flow = np.minimum(plans.at(Kind.MARKET, reader.new, counted, arriving=True), facts.demand).sum(axis=(1, 2))
        base = facts.demand[:, markets[:, None] & rule.commodities[reader.new]].sum(axis=1)
    elif rule.of == "returns":
        base = plans.returns[:, markets[:, None] & rule.commodities[reader.used]].sum(axis=1)
    flow, base = flow[:, rule.periods], base[:, rule.periods]
    if math.isfinite(rule.least):
        yield flow, rule.least * base, beyond_tolerance(rule.least * base - flow, rule.least * base)
    if math.isfinite(rule.most):
        yield flow, rule.most * base, beyond_tolerance(flow - rule.most * base, rule.most * base)


def _times(recipe: Floats, amounts: Floats) -> Floats:
    """[plan, site, made of, period], from a recipe [item, made of] and amounts [plan, site, item, period]."""
    return np.moveaxis(np.tensordot(recipe, np.moveaxis(amounts, 0, -1), (0, 1)), (0, -1), (2, 0))


def _at_most(plans: Plans, rule: str, chosen: Bools, most: Floats | float) -> Check:
    amount, entries = plans.quantity[chosen].T, plans.entries[chosen]

    def describe(plan: int, at: int) -> str:
        return f"{figure(amount[plan, at])} of {plans.reader.name(int(entries[at]))}{plans.of(plan)}"

    return Check(rule, exceeds(amount, most), describe)


def _place(plans: Plans, kind: Kind, items: range, plan: int, site: int, item: int, period: int) -> str:
    name = plans.design.sites[plans.network.sites_of(kind)[site]]
    return f"{plans.reader.commodity_name(items[item])} at {name} {plans.when(plan, period)}"


def _by_cell(plans: Plans, rule: str, amount: Floats, text: str) -> Check:
    """Broken where the amount, [plan, market, product, period], is not 0. `text` has a place for it."""

    def describe(*at: int) -> str:
        return f"{_place(plans, Kind.MARKET, plans.reader.new, *at)} has {text.format(figure(amount[at]))}"

    return Check(rule, amount > 0, describe)


def _balance(plans: Plans, rule: str, kind: Kind, items: range, inflow: Floats, outflow: Floats) -> Check:
    def describe(*at: int) -> str:
        return f"{_place(plans, kind, items, *at)} has {figure(inflow[at])} in and {figure(outflow[at])} out"

    return Check(rule, exceeds(np.maximum(inflow, outflow), np.minimum(inflow, outflow)), describe)


def _lane_load(
    plans: Plans, rule: str, limited: Bools, limits: Floats, broken: Callable[[Floats, Floats], Bools]
) -> Check:
    chosen = plans.ships & np.append(limited, False).take(plans.arc, mode="clip")
    lanes = np.unique(plans.arc[chosen])
    index, shape = (np.searchsorted(lanes, plans.arc), plans.period), (len(lanes), len(plans.network.periods))
    tons = plans.sum(chosen, index, shape, plans.network.weight[plans.item])

    def describe(plan: int, lane: int, period: int) -> str:
        load = f"{figure(tons[plan, lane, period])} tons {plans.when(plan, period)}"
        return f"{plans.reader.lane_name(lanes[lane])} carries {load}, against a limit of {figure(limits[lanes[lane]])}"

    return Check(rule, broken(tons, limits[lanes, None]), describe)

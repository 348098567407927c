"""The optional rules that a plan had to keep, each with its name, what it asks and what the plan does."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._network.problem import Kind, Problem
from clscn_decomp._network.results.by_path import designs, plans_by_path
from clscn_decomp._network.results.readback import WrittenPlan
from clscn_decomp._network.results.record import Summary

from .loop import Loop
from .targets import investment
from .wording import Money, counted, itemized, kind_name, listed, number, percent, span, time_unit

Rule = tuple[str, str, str]


def design_rules(problem: Problem, summary: Summary, plan: WrittenPlan | None, money: Money) -> Iterator[Rule]:
    network, options, names = problem.network, summary.options, [site.name for site in problem.network.sites]
    allowed = {one.site for one in network.facilities if one.status != "closed"}
    for title, status in (("Must be open", "open"), ("Ruled out", "closed")):
        sites = [
            names[one.site] + f" ({one.technology})" * (status == "closed" and one.site in allowed)
            for one in network.facilities
            if one.status == status
        ]
        yield from [(title, listed(list(dict.fromkeys(sites))), "")] * bool(sites)
    if (budget := options.get("budget")) is not None:
        dearest = " on the dearest path" * bool(problem.branches)
        spent = f"{money.exact(investment(plan).sum(axis=1).max())} spent{dearest}" if plan else ""
        yield "Budget", f"at most {money.exact(float(budget))} of investment", spent
    for count in network.site_counts:
        limits = [f"at least {count.least:g}"] * (count.least > 0) + [f"at most {count.most:g}"] * (count.most < np.inf)
        found = operating(plan)[:, network.sites_of(count.kind)].sum(axis=1) if plan else np.zeros(1)
        outcome = f"{span(str(found.min()), str(found.max()))} open" if plan else ""
        yield f"Number of {kind_name(count.kind)}", " and ".join(limits) or "any", outcome
    if problem.rules:
        paid = f"{money.rounded(summary.cost.get('own', 0))} paid" if summary.cost else ""
        yield "Own rules", listed(list(problem.rules.row_components)) or "costs only", paid
    if network.length is not None:
        lengths = [f"{name}: {number(length)}" for name, length in zip(network.periods, network.length, strict=True)]
        yield "Length of each period", listed(lengths, 24), ""
    if rate := options.get("discount_rate"):
        yield "Discount rate", f"{percent(rate, 2)} {time_unit(network)}", ""
    if weight := options.get("risk_weight"):
        yield "Weight on risk", f"{percent(weight)} on the worst scenarios, the rest on the mean", ""
    if price := options.get("carbon_price"):
        paid = f"{money.rounded(summary.cost.get('carbon', 0))} paid" if summary.cost else ""
        yield "Carbon price", f"{money.price(price)} a unit emitted", paid
    if (cap := options.get("carbon_cap")) is not None:
        scope = " in each scenario" * (summary.policy == "adaptive" and len(problem.scenarios) > 1)
        emitted = f"{_emissions(summary.emissions or 0.0)} emitted{' on average' * bool(scope)}" if plan else ""
        if plan and scope:
            most = f"{_emissions(_most_emitted(plan))} in the worst scenario" if plan.whole else "the most is not known"
            emitted += f", and {most}"
        yield "Carbon cap", f"at most {number(float(cap))} emitted{scope}", emitted


def operating(plan: WrittenPlan) -> Bools:
    """[path, site, period]"""
    network = plan.problem.network
    return np.asarray((np.arange(len(network.sites))[:, None] == network.facility_sites) @ designs(plan))


def _emissions(amount: float) -> str:
    """Offsets leave a rounding residue where they cancel all emissions."""
    return number(round(amount, 5))


def _most_emitted(plan: WrittenPlan) -> float:
    most = -math.inf
    for plans in plans_by_path(plan):
        rates = np.zeros(plans.quantities.shape[1])
        for charge in plans.entries.charges():
            rates[charge.entries] += charge.emissions
        most = max(most, float((plans.quantities @ rates).max()))
    return most


def goods_rules(problem: Problem, plan: WrittenPlan | None, loop: Loop | None, money: Money) -> Iterator[Rule]:
    network, lanes, names = problem.network, problem.network.lanes, [site.name for site in problem.network.sites]

    def goods(by_item: Floats) -> str:
        return itemized(dict(zip(network.items, by_item.tolist(), strict=False)), network.items)

    duties = zip(network.products, duty.share, duty.fee, strict=True) if (duty := network.take_back) else ()
    for product, share, fee in (duty for duty in duties if duty[1]):
        asked = f"at least {percent(share, 2)} of returns"
        asked += "" if math.isnan(fee) else f", or {money.price(fee)} a unit missed"
        collected = loop.collected_shares.get(product) if loop else None
        mean = " on average" * bool(problem.scenarios[1:])
        yield f"Take-back of {product}", asked, "" if collected is None else f"{percent(collected, 2)} collected{mean}"
    if network.backorder_cost is not None:
        terms = zip(network.products, network.backorder_cost.tolist(), network.late_share[:, 0].tolist(), strict=True)
        late = [
            f"{percent(share)} of a shortage of {name}, at {money.price(cost)} a unit"
            for name, cost, share in terms
            if share
        ]
        yield from [("May be a period late", listed(late, 6), "")] * bool(late)
    if network.surplus_cost is not None:
        costs = zip(network.products, network.surplus_cost.tolist(), strict=True)
        yield (
            "Surplus allowed",
            listed([f"{name} at {money.price(cost)} a unit" for name, cost in costs if cost >= 0], 6),
            "",
        )
    if (stock := network.joining_stock).any():
        held = [f"{goods(at.sum(axis=1))} at {name}" for name, at in zip(names, stock, strict=True) if at.any()]
        idle = stock * (~operating(plan).min(axis=0)[:, None] if plan else 0)
        lost = listed([name for name, at in zip(names, idle, strict=True) if at.any()])
        outcome = f"lost at {lost}{', on some path or all' * bool(problem.branches)}" if lost else "all at open sites"
        yield "Opening stock", listed(held), outcome if plan else ""
    if problem.past_sales is not None and problem.past_sales.any():
        back = goods(replace(problem, demand=0 * problem.demand[:1], returned=None).returns.sum(axis=(0, 1, 3)))
        yield "Past sales", f"{goods(problem.past_sales.sum(axis=(0, 2)))}, of which {back} are to come back", ""
    if problem.returned is not None:
        stated = np.count_nonzero(~np.isnan(problem.returned).all(axis=0))
        yield "Returns by scenario", f"given for {stated:,} of {counted(problem.demand[0].size, 'cell')}", ""
    direct = np.isin(lanes.origin, network.sites_of(Kind.PLANT)) & np.isin(lanes.destination, network.markets)
    if len(chosen := np.flatnonzero(direct)):
        allowed = dict.fromkeys(f"{names[lanes.origin[lane]]} → {names[lanes.destination[lane]]}" for lane in chosen)
        yield "Direct shipment", listed(list(allowed)), goods(plan.expected[chosen].sum(axis=(0, 2))) if plan else ""
    if single := [index for index, site in enumerate(network.sites) if site.single_source]:
        used = plan.expected[: len(lanes)].sum(axis=(1, 2)) > 1e-6 if plan else False
        sources = {names[at]: np.unique(lanes.origin[used & (lanes.destination == at)]) for at in single}
        served = [
            f"{at} from {' or '.join(names[one] for one in found)}" for at, found in sources.items() if len(found)
        ]
        yield "One source in each period", listed(list(sources)), listed(served)

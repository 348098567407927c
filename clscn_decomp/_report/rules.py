"""The optional rules that a plan had to keep, each with its name, what it asks and what the plan does."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._network.problem import Kind, Problem
from clscn_decomp._network.results.readback import WrittenPlan
from clscn_decomp._network.results.record import Summary

from .loop import Loop
from .wording import Money, counted, itemized, kind_name, listed, number, percent, span, units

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
        costs = [one.fixed_cost * (one.status != "existing") for one in network.facilities]
        spent = f"{money.rounded(np.dot(plan.operates.any(axis=1), costs))} spent" if plan else ""
        yield "Budget", f"at most {money.rounded(float(budget))} of investment", spent
    for count in network.site_counts:
        limits = [f"at least {count.least:g}"] * (count.least > 0) + [f"at most {count.most:g}"] * (count.most < np.inf)
        found = (plan.arcs.facility[network.sites_of(count.kind)] >= 0).sum(axis=0) if plan else [0]
        outcome = f"{span(str(min(found)), str(max(found)))} open" if plan else ""
        yield f"Number of {kind_name(count.kind)}", " and ".join(limits) or "any", outcome
    if rate := options.get("discount_rate"):
        yield "Discount rate", f"{percent(rate, 2)} a period", ""
    if weight := options.get("risk_weight"):
        yield "Weight on risk", f"{percent(weight)} on the worst scenarios, the rest on the mean", ""
    if price := options.get("carbon_price"):
        paid = f"{money.rounded(summary.cost.get('carbon', 0))} paid" if summary.cost else ""
        yield "Carbon price", f"{money.price(price)} a unit emitted", paid
    if (cap := options.get("carbon_cap")) is not None:
        scope, mean = (" in each scenario", " on average") if summary.policy == "adaptive" else ("", "")
        emitted = f"{units(summary.emissions or 0.0)} emitted{mean}" if plan else ""
        yield "Carbon cap", f"at most {number(float(cap))} emitted{scope}", emitted


def goods_rules(problem: Problem, plan: WrittenPlan | None, loop: Loop | None, money: Money) -> Iterator[Rule]:
    network, lanes, names = problem.network, problem.network.lanes, [site.name for site in problem.network.sites]

    def goods(by_item: Floats) -> str:
        return itemized(dict(zip(network.items, by_item.tolist(), strict=False)), network.items)

    duties = zip(network.products, duty.share, duty.fee, strict=True) if (duty := network.take_back) else ()
    for product, share, fee in (duty for duty in duties if duty[1]):
        asked = f"at least {percent(share, 2)} of returns" + f", or {money.price(fee)} a unit missed" * bool(fee >= 0)
        returns = loop.returns.get(product) if loop else 0
        collected = f"{percent(loop.collected.get(product, 0) / returns)} collected" if loop and returns else ""
        yield f"Take-back of {product}", asked, collected
    if (stock := network.joining_stock).any():
        held = [f"{goods(own.sum(axis=1))} at {name}" for name, own in zip(names, stock, strict=True) if own.any()]
        idle = stock * (plan.arcs.facility[:, None] < 0 if plan else 0)
        lost = listed([name for name, own in zip(names, idle, strict=True) if own.any()])
        yield "Opening stock", listed(held), f"lost at {lost}" if lost else "all at open sites" if plan else ""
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
        served = [f"{at} from {' or '.join(names[one] for one in own)}" for at, own in sources.items() if len(own)]
        yield "One source in each period", listed(list(sources)), listed(served)

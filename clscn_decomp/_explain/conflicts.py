"""Rules that cannot be kept, however little service is asked for."""

from collections.abc import Iterator

import numpy as np

from .._arrays import Bools
from .._input.findings import quoted
from .._options import Options
from .._problem import Kind, Problem
from .._results.infeasibility import Cause
from .._stochastic.chance import MixingSet, RiskBudget
from .supply import MARGIN, Supply
from .wording import NOUNS, at_least, at_most, figure, sites_named


def conflicts(problem: Problem, options: Options, supply: Supply) -> Iterator[Cause]:
    yield from _overfull(supply)
    if options.budget is not None or problem.network.site_counts:
        needed = _needed_kinds(problem, supply)
        yield from _site_counts(supply, needed)
        yield from _budget(supply, needed, options.budget)
    yield from _take_back(problem, options, supply)


def _exceeds(need: float, limit: float) -> bool:
    return need > limit * (1 + MARGIN) + MARGIN


def _overfull(supply: Supply) -> Iterator[Cause]:
    for site in np.flatnonzero(supply.forced):
        if _exceeds(supply.standing[site], supply.capacity[site]):
            text = (
                f"The DC {quoted(supply.network.sites[site].name)} must be open, but its opening stock has a volume "
                f"of {figure(supply.standing[site])} and its capacity is {figure(supply.capacity[site])}."
            )
            yield Cause("opening_stock", text, "Raise its capacity, lower the stock, or clear its status.")


def _needed_kinds(problem: Problem, supply: Supply) -> set[Kind]:
    """Each service level keeps one scenario at least, so whatever all scenarios need is needed."""
    network, wanted = problem.network, problem.demand > MARGIN

    def always(cells: Bools) -> bool:
        return any(wanted[:, own & cells].any(axis=1).all() for own in problem.service_cells)

    direct = np.isin(network.markets, network.lanes.destination[supply.are(Kind.PLANT)[network.lanes.origin]])
    needs = {Kind.PLANT: supply.stock.sum(axis=0)[:, None] == 0, Kind.DC: ~direct[:, None, None]}
    return {kind for kind, cells in needs.items() if always(cells)}


def _site_counts(supply: Supply, needed: set[Kind]) -> Iterator[Cause]:
    for count in supply.network.site_counts:
        own, noun = supply.are(count.kind), NOUNS[count.kind]
        if count.least > (available := int(supply.available[own].sum())):
            text = f"site_counts asks for at least {count.least:g} open {noun}s, and only {available} can open."
            yield Cause("site_counts", text, "Lower least, add sites, or check their status.")
        if count.most < supply.forced[own].sum():
            forced = sites_named(supply.network, count.kind, supply.forced[own])
            text = f"site_counts lets at most {count.most:g} open, and status forces {forced}."
            yield Cause("site_counts", text, "Raise most, or clear a status.")
        elif count.most < 1 and count.kind in needed:
            yield Cause("site_counts", f"site_counts lets no {noun} open, and demand needs one.", "Raise most.")


def _budget(supply: Supply, needed: set[Kind], budget: float | None) -> Iterator[Cause]:
    network = supply.network
    costs = np.array([facility.fixed_cost for facility in network.facilities])
    cheapest = np.full(len(network.sites), np.inf)
    np.minimum.at(cheapest, supply.site_of[supply.usable], costs[supply.usable])
    least = {}
    for kind in Kind:
        own = supply.are(kind) & np.isfinite(cheapest)
        fewest = max([kind in needed, *(count.least for count in network.site_counts if count.kind is kind)])
        further = max(0, int(fewest) - int((own & supply.forced).sum()))
        least[kind] = cheapest[own & supply.forced].sum() + np.sort(cheapest[own & ~supply.forced])[:further].sum()
    if budget is not None and _exceeds(total := sum(least.values()), budget):
        parts = ", ".join(f"{at_least(cost)} for {NOUNS[kind]}s" for kind, cost in least.items() if cost)
        text = f"The budget is {figure(budget)}, and the sites that must open cost at least {at_least(total)}: {parts}."
        yield Cause("budget", text, "Raise the budget.")


def _take_back(problem: Problem, options: Options, supply: Supply) -> Iterator[Cause]:
    network, obligation = problem.network, problem.network.take_back
    if obligation is None:
        return
    links = supply.links(supply.live)
    onward = supply.are(Kind.COLLECTION) & links[:, supply.are(Kind.RECYCLING)].any(axis=1)
    connected = links[network.markets][:, onward].any(axis=1)
    for product in np.flatnonzero((obligation.share > 0) & np.isnan(obligation.fee)):
        returns, share = problem.returns[:, :, product], obligation.share[product]
        totals, within_reach = returns.sum(axis=(1, 2)), returns[:, connected].reshape(len(returns), -1)
        where = "" if connected.all() else " from markets with a path to a recycling site"
        if options.policy == "static":
            kept = RiskBudget.of(problem.probability, options.beta)
            need, most = share * problem.probability @ totals, -MixingSet.of_values(-within_reach, kept).quantile.sum()
            when = f"at beta {options.beta:g}"
        else:
            worst = int((share * totals - within_reach.sum(axis=1)).argmax())
            need, most = share * totals[worst], within_reach[worst].sum()
            when = f"in scenario {quoted(problem.scenarios[worst])}"
        if _exceeds(need, most + MARGIN * within_reach.shape[1]):
            text = (
                f"min_collection asks for at least {at_least(need)} units of {quoted(network.products[product])}, "
                f"and {when} at most {at_most(most)} can be collected{where}."
            )
            other = "lower beta" if connected.all() else "add lanes to collection and recycling sites"
            yield Cause("take_back", text, f"Give it a collection_fee, lower min_collection, or {other}.")

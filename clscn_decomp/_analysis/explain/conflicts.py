"""Rules that cannot be kept at any alpha above 0."""

from collections.abc import Callable, Iterator

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.options import Options
from clscn_decomp._engine.chance import MixingSet, RiskBudget
from clscn_decomp._files.input.findings import quoted
from clscn_decomp._network.problem import Kind, Problem
from clscn_decomp._network.results.infeasibility import Cause

from .capability import MARGIN, Capability, exceeds
from .wording import NOUNS, at_least, at_most, figure, sites_named


def conflicts(problem: Problem, options: Options, can: Capability) -> Iterator[Cause]:
    room = can.capacity * can.length_share[0]
    for site in np.flatnonzero(can.always_open & can.available & exceeds(can.standing, room)):
        text = (
            f"The DC {quoted(can.network.sites[site].name)} must be open, but its opening stock has a volume "
            f"of {figure(can.standing[site])} and its capacity is {figure(room[site])}."
        )
        yield Cause("opening_stock", text, "Raise its capacity, lower the stock, or clear its status.")
    if options.budget is not None or problem.network.site_counts:
        needed = _needed_kinds(problem, options, can)
        yield from _site_counts(can, needed)
        yield from _budget(can, needed, options.budget)
    yield from _take_back(problem, options, can)


def _needed_kinds(problem: Problem, options: Options, can: Capability) -> set[Kind]:
    """A service level above 0 keeps one scenario at least, so whatever all scenarios need is needed."""
    network, wanted = problem.network, problem.demand > MARGIN
    promised = problem.service_cells[np.array([options.alpha, *(one.alpha for one in problem.service_groups)]) > 0]
    direct = can.senders(can.forward)[network.markets] @ (can.kinds != Kind.DC)
    needs = {Kind.PLANT: (can.plants_only & ~can.stock.any(axis=(0, 2)))[:, None], Kind.DC: ~direct[:, None, None]}
    return {kind for kind, cells in needs.items() for asked in promised if wanted[:, asked & cells].any(axis=1).all()}


def _site_counts(can: Capability, needed: set[Kind]) -> Iterator[Cause]:
    for count in can.network.site_counts:
        of_kind, noun = can.kinds == count.kind, NOUNS[count.kind]
        if count.least > (available := int(can.available[of_kind].sum())):
            text = f"site_counts asks for at least {count.least:g} open {noun}s, and only {available} can open."
            yield Cause("site_counts", text, "Lower least, add sites, or check their status.")
        if count.most < can.forced[of_kind].sum():
            forced = sites_named(can.network, count.kind, can.forced[of_kind])
            text = f"site_counts lets at most {count.most:g} open, and status forces {forced}."
            yield Cause("site_counts", text, "Raise most, or clear a status.")
        elif count.most < 1 and count.kind in needed:
            yield Cause("site_counts", f"site_counts lets no {noun} open, and demand needs one.", "Raise most.")


def _budget(can: Capability, needed: set[Kind], budget: float | None) -> Iterator[Cause]:
    network, least = can.network, {}
    cheapest = can.least_by_site(np.array([one.fixed_cost * (one.status != "existing") for one in network.facilities]))
    for kind in Kind:
        of_kind = (can.kinds == kind) & np.isfinite(cheapest)
        fewest = max([kind in needed, *(count.least for count in network.site_counts if count.kind is kind)])
        further = max(0, int(fewest) - int((of_kind & can.forced).sum()))
        least[kind] = cheapest[of_kind & can.forced].sum() + np.sort(cheapest[of_kind & ~can.forced])[:further].sum()
    if budget is not None and exceeds(total := sum(least.values()), budget):
        parts = ", ".join(f"{at_least(cost)} for {NOUNS[kind]}s" for kind, cost in least.items() if cost)
        text = f"The budget is {figure(budget)}, and the sites that must open cost at least {at_least(total)}: {parts}."
        yield Cause("budget", text, "Raise the budget.")


def _take_back(problem: Problem, options: Options, can: Capability) -> Iterator[Cause]:
    network = problem.network
    if (duty := network.take_back) is None:
        return
    # A collection site only passes used products on. Any other site that receives them is taken to use them up.
    senders, takes = can.senders(can.live), can.kinds != Kind.COLLECTION
    while (further := takes @ senders & ~takes).any():
        takes |= further
    connected = (takes @ senders)[network.markets]
    for product in np.flatnonzero((duty.share > 0) & np.isnan(duty.fee)):
        returns, share = problem.returns[:, :, product], duty.share[product]
        within_reach = returns[:, connected].reshape(len(returns), -1)
        if options.policy == "static":
            most = -MixingSet.of_values(-within_reach, RiskBudget.of(problem.probability, options.beta)).quantile.sum()
            need, when = share * problem.probability @ returns.sum(axis=(1, 2)), f"at beta {options.beta:g}"
        else:
            need, most, when = _hardest_take_back(problem, options, int(product), share, connected)
        if exceeds(need, most + MARGIN * within_reach.shape[1]):
            where = "" if connected.all() else " from markets with a path to a site that uses them"
            text = (
                f"min_collection asks for at least {at_least(need)} units of {quoted(network.products[product])}, "
                f"and {when} at most {at_most(most)} can be collected{where}."
            )
            other = "lower beta" if connected.all() else "add lanes to collection and recycling sites"
            yield Cause("take_back", text, f"Give it a collection_fee, lower min_collection, or {other}.")


def _hardest_take_back(
    problem: Problem, options: Options, product: int, share: float, connected: Bools
) -> tuple[float, float, str]:
    """What an adaptive plan must collect and what it can, in the scenario that proves the most, and words for that.

    Returns follow sales, so a plan can avoid some by selling nothing in the markets that it cannot collect from. That
    is open to every scenario but one: at any alpha above 0 some scenario is served in full, if only the easiest.
    """

    def figures(sold: Floats, pick: Callable[[Floats], np.intp], words: str) -> tuple[float, float, str]:
        returns = problem.returns_of(sold)[:, :, product]
        need, most = share * returns.sum(axis=(1, 2)), returns[:, connected].sum(axis=(1, 2))
        scenario = int(pick(need - most))
        return float(need[scenario]), float(most[scenario]), words.format(quoted(problem.scenarios[scenario]))

    found = [figures(problem.demand * connected[:, None, None], np.argmax, "in scenario {}")]
    if options.alpha > 0 and not problem.service_groups:
        found.append(figures(problem.demand, np.argmin, "in scenario {}, which is the easiest to serve,"))
    return max(found, key=lambda one: one[0] - one[1])

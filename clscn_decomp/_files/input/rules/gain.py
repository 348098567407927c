"""Finding a way to gain without limit.

Returns are finite, a process with a negative cost has a limit, and no chain leads from an item back to itself. So
such a gain needs an unlimited source, a processor, and a subsidy for recycling or disposal. Whether the subsidy
outweighs all that the route costs, by-products included, is an LP over the quantities that nothing limits.
"""

from dataclasses import fields
from typing import Any

import msgspec
import numpy as np
from scipy import optimize, sparse

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.errors import Fault, SolverError
from clscn_decomp._base.options import Options
from clscn_decomp._engine.program import NONE
from clscn_decomp._files.input.findings import quoted
from clscn_decomp._network.model.columns import Columns, price_columns
from clscn_decomp._network.model.network import ON_ARRIVAL, ON_DEPARTURE, ProcessNetwork
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.outcome import Activity

from .sites import may_operate

_TOTAL, _NEGLIGIBLE = 1e3, 1e-6  # the LP's limit on the sum of all quantities, and its rounding errors
_MOST_STEPS_SHOWN = 12
_VERBS: dict[int, str] = {ON_DEPARTURE: "supplies", Activity.PURCHASE: "buys", Activity.PRODUCE: "makes"}


def unlimited_gain(problem: Problem, options: Options) -> list[Fault]:
    net = ProcessNetwork(problem)
    columns, balance, fees = _unlimited_columns(problem, net, options)
    if not len(route := _fed_in_order(balance)):
        return []
    adaptive, balance = msgspec.structs.replace(options, policy="adaptive"), balance[:, route]
    costs = price_columns(net, columns, adaptive, problem.cost_factors, problem.probability)

    def gaining(cost: Floats) -> list[str]:
        """The steps of a route that gains at these costs, if there is one."""
        limit = np.ones((1, len(route))), [_TOTAL]
        found = optimize.linprog((cost + fees)[route], *limit, balance, np.zeros(balance.shape[0]))
        if not found.success:
            raise SolverError(f"The search for a gain without limit failed: {found.message}")
        used = route[(found.x > _NEGLIGIBLE**2) & (found.fun < -_NEGLIGIBLE)]
        return [*dict.fromkeys(_describe(net, columns, at) for at in used if columns.activity[at] != ON_ARRIVAL)]

    # If nothing gains at the lowest costs of any scenario, no scenario needs an LP of its own.
    steps, where = gaining(costs.random.least if costs.random else costs.mean), ""
    for scenario in np.sort(np.unique(costs.cost_class, return_index=True)[1]) if steps and costs.random else ():
        if costs.random and (steps := gaining(costs.random.of(costs.cost_class[scenario]))):
            where = f" in scenario {quoted(problem.scenarios[scenario])}"
            break
    where += " at this discount rate and carbon price" * bool(options.discount_rate or options.carbon_price)
    shown = ", then ".join(steps[:_MOST_STEPS_SHOWN]) + ", and more" * (len(steps) > _MOST_STEPS_SHOWN)
    remedy = "Limit one step by a most, a capacity or a max_load, or lower the subsidy."
    return [Fault(f"A plan can gain without limit{where}: {shown}.", remedy, "costs", None, "unit_cost")] * bool(steps)


def _unlimited_columns(problem: Problem, net: ProcessNetwork, options: Options) -> tuple[Columns, Any, Floats]:
    """The shipments, runs and stocks that nothing limits, what a unit of each adds to each node, and its fees."""
    network, processes, last = problem.network, net.processes, net.periods - 1
    running = may_operate(network.facilities, net.periods)
    roomy, operates = running & np.isinf(net.capacity), net.at_sites(running) | net.is_market[:, None]
    if problem.disruptions:
        operates[problem.disruptions.sites] &= problem.disruptions.available.any(axis=0)
    # [site, commodity, period]: any amount can be received or carried in.
    fits = operates[:, None] & (net.at_sites(roomy)[:, None] | (net.space == 0)[:, :, None])

    arrival, ends = np.arange(net.periods) + net.delay[:, None], net.destination
    fees = _fees(problem, net, options)
    free = np.isinf(network.lanes.max_load[net.arc_lane]) | (net.weight[net.arc_commodity] == 0)
    arrives = (arrival <= last) & fits[ends[:, None], net.arc_commodity[:, None], arrival.clip(max=last)]
    arc, leaving = np.nonzero(free[:, None] & arrives & ~np.isnan(fees))
    anywhere = (processes.facility == NONE)[:, None]
    able = operates[processes.site] & (anywhere | running[processes.facility]) & np.isinf(processes.most)
    has_room = np.where(anywhere, net.at_sites(roomy)[processes.site], roomy[processes.facility])
    entry, run_in = np.nonzero(able & (has_room | (processes.hours == 0)))
    stays = np.dstack([fits[:, :, 1:], net.holds])  # the last period's stock needs no room in a next one
    site, item, held_in = np.nonzero(net.holds[:, :, None] & operates[:, None] & stays)
    hold = np.where(item < len(net.product), Activity.HOLD_PRODUCT, Activity.HOLD_COMPONENT)
    stated = {
        "activity": np.r_[np.full(len(arc), Activity.SHIP), processes.activity[entry], hold],
        "source": np.r_[arc, entry, np.full(len(site), NONE)],
        "site": np.r_[net.origin[arc], processes.site[entry], site],
        "item": np.r_[net.arc_commodity[arc], processes.item[entry], item],
        "period": np.r_[leaving, run_in, held_in],
    }

    def at_nodes(units: Bools | Floats, *node: Any) -> Any:
        """[node, column]: each column has its `units` at its node, which is a site, a commodity and a period."""
        index = np.ravel_multi_index(node, net.shape, mode="clip"), np.arange(len(units))
        return sparse.csc_array((units * 1.0, index), (np.prod(net.shape), len(units)))

    sent = at_nodes(np.ones(len(arc)), net.origin[arc], net.arc_commodity[arc], leaving)
    received = at_nodes(~net.is_market[ends[arc]], ends[arc], net.arc_commodity[arc], arrival[arc, leaving])
    recipes = net.recipes[processes.recipe[entry]].T
    made = sum(at_nodes(units, processes.site[entry], good, run_in) for good, units in enumerate(recipes))
    kept = at_nodes(held_in < last, site, item, held_in + 1) - at_nodes(np.ones(len(site)), site, item, held_in)
    unused: Any = dict.fromkeys(field.name for field in fields(Columns))  # the prices need no bounds or gates
    fees = np.r_[fees[arc, leaving], np.zeros(len(entry) + len(site))]
    return Columns(**unused | stated), sparse.hstack([received - sent, made, kept], "csc"), fees


def _fees(problem: Problem, net: ProcessNetwork, options: Options) -> Floats:
    """[arc, period]: what a unit pays once it is beyond all flow rules and all demand; nan if it may not be."""
    network, worth = problem.network, problem.network.discount(options.discount_rate)
    fees, delivers = np.zeros((len(net.arc_lane), net.periods)), net.is_market[net.destination]
    for rule in (rule for rule in network.flow_rules if not rule.of and rule.most < np.inf):
        capped = np.isin(net.arc_lane, rule.lanes) & net.with_scrap(rule.commodities)[net.arc_commodity]
        fees[np.ix_(capped, rule.periods)] += rule.fee * worth[rule.periods]
    # Under a radius, a cell whose demand is uncertain takes any surplus for free.
    is_free = (np.ptp(problem.demand, axis=0) > 0) & (options.radius > 0)
    surplus = np.where(is_free, 0.0, network.surplus_costs[:, None]) * worth[:-1]
    market = np.searchsorted(network.markets, net.destination[delivers])
    arrival = (np.arange(net.periods) + net.delay[delivers, None]).clip(max=net.periods - 1)
    fees[delivers] += surplus[market[:, None], net.arc_commodity[delivers, None], arrival]
    return fees


def _fed_in_order(balance: Any) -> Any:
    """The columns that unlimited sources can feed, each after those that feed it."""
    order, waiting, fed = np.zeros(0, dtype=int), np.ones(balance.shape[1], dtype=bool), np.zeros(balance.shape[0])
    while (ready := waiting & ((balance < 0).T @ (fed == 0) == 0)).any():
        order, waiting, fed = np.r_[order, np.flatnonzero(ready)], waiting & ~ready, fed + (balance > 0) @ ready
    return order


def _describe(net: ProcessNetwork, columns: Columns, column: int) -> str:
    network, activity, item = net.network, columns.activity[column], columns.item[column]
    site = quoted(network.sites[columns.site[column]].name)
    if activity == Activity.PROCESS:
        return f"{site} runs {quoted(network.process_names[item])}"
    goods = "used " * bool(item in net.used) + quoted(network.items[net.item_of[item]])
    if activity == Activity.SHIP:
        return f"{goods} goes from {site} to {quoted(network.sites[net.destination[columns.source[column]]].name)}"
    return f"{site} {_VERBS.get(activity, 'holds')} {goods}"

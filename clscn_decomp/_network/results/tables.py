"""Put the instance's names on a plan's numbers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from clscn_decomp._base.arrays import Bools, Ints
from clscn_decomp._base.status import Iteration
from clscn_decomp._network.branches import Branches
from clscn_decomp._network.problem import Network, Problem
from clscn_decomp._network.user_rules import UserRules

from .entries import Arcs, Entries
from .outcome import Activity, Quantities
from .pricing import KINDS, Pricing
from .record import COLUMNS, OWN_RULES, Labels, ScenarioPlans, Table, design_sha256, rules_sha256
from .user_totals import design_totals

ACTIVITY_NAMES = tuple(activity.name.lower() for activity in Activity)


def plan_tables(pricing: Pricing) -> dict[str, Table]:
    problem, network, outcomes = pricing.problem, pricing.problem.network, pricing.outcomes
    capacity, peak = network.capacities, pricing.totals.peak[:, network.facility_sites] * pricing.designs
    use = np.where(np.isinf(capacity), np.nan, peak / np.where(capacity > 0, capacity, np.inf)).max(axis=-1)
    design = design_table(network, pricing.designs, problem.branches) | {"peak_use": list(map(known, use.ravel()))}
    tables: dict[str, Table] = {
        "design": {column: design[column] for column in COLUMNS["design"]} | design,
        **_quantities(pricing),
        "outcomes": {
            "scenario": list(problem.scenarios),
            "probability": problem.probability.tolist(),
            **{column: outcomes[column].astype(int).tolist() for column in ("demand_met", "returns_met")},
            **{column: outcomes[column].tolist() for column in ("shortage", "cost")},
        },
        "accounts": _accounts(pricing),
    }
    if problem.branches:
        tables["outcomes"]["branch"] = _named(problem.branches.names, problem.paths)
        tables["outcomes"]["design_cost"] = pricing.design_costs.tolist()
    if problem.rules:
        tables[OWN_RULES] = _own_rules(problem.rules, pricing)
    return tables


def _own_rules(rules: UserRules, pricing: Pricing) -> Table:
    """Values are expected ones: over the paths for a row on the design, and over the scenarios for a plan's."""
    problem, totals = pricing.problem, [row.total for row in rules.design_rows]
    on_design = problem.path_probability @ design_totals(totals, problem.network, pricing.designs, pricing.chosen)
    groups = {
        ("design", "variable"): rules.design_variables,
        ("design", "row"): rules.design_rows,
        ("plan", "variable"): rules.plan_variables,
        ("plan", "row"): rules.plan_rows,
    }
    rows = [(stage, kind, member) for (stage, kind), members in groups.items() for member in members]
    return {
        "name": [member.name for *_, member in rows],
        "stage": [stage for stage, *_ in rows],
        "kind": [kind for _, kind, _ in rows],
        "value": np.r_[pricing.chosen, on_design, pricing.totals.user_values].tolist(),
        "lower": [member.lower for *_, member in rows],
        "upper": [member.upper for *_, member in rows],
    }


def chosen_table(problem: Problem, chosen: Bools) -> Table:
    """As much of the own_rules table as is known before the plans are priced."""
    names = [variable.name for variable in problem.rules.design_variables] if problem.rules else []
    return {"name": names, "value": chosen.astype(float).tolist()}


def design_table(network: Network, operates: Bools, branches: Branches | None = None) -> Table:
    """All but `peak_use`, which needs the plan. With `branches` it has a set of rows for each path."""
    paths, shape = len(branches) if branches else 1, (len(network.facilities), len(network.periods))
    sites = [network.sites[site] for site in network.facility_sites] * paths
    designs = np.broadcast_to(operates, (paths, *shape))
    runs = [_named(network.periods, np.flatnonzero(row)) for design in designs for row in design]
    table: Table = {
        "site": [site.name for site in sites],
        "kind": [site.kind.value for site in sites],
        "technology": [facility.technology for facility in network.facilities] * paths,
        "open": [int(bool(run)) for run in runs],
        "from": [run[0] if run else None for run in runs],
        "until": [run[-1] if run else None for run in runs],
    }
    if branches:
        table["branch"] = [name for name in branches.names for _ in network.facilities]
    return table


def stated_choices(problem: Problem) -> dict[str, str]:
    """What a summary's options say of the problem's case, of a design that the user has given, and of their rules."""
    stated, given = {"case": problem.case} if problem.case else {}, problem.restriction
    if given and given.source and given.design is not None:
        table = design_table(problem.network, given.design, problem.branches)
        stated |= {"design": given.source, "design_sha256": design_sha256(table)}
    if problem.rules:
        stated["rules_sha256"] = rules_sha256(problem.rules)
    return stated


def iterations_table(iterations: Sequence[Iteration]) -> Table:
    """A count that an iteration does not report is None."""
    table: Table = {column: [known(getattr(row, column)) for row in iterations] for column in COLUMNS["iterations"]}
    for name in dict.fromkeys(name for row in iterations for name in row.counts):
        table.setdefault(name, [int(row.counts[name]) if name in row.counts else None for row in iterations])
    return table


def known(figure: float | None) -> float | None:
    """A plain float, or None for a figure that says nothing, such as a bound of minus infinity."""
    return float(figure) if figure is not None and math.isfinite(figure) else None


def named_plans(problem: Problem, arcs: Arcs, batch: Quantities) -> ScenarioPlans:
    network, sites = problem.network, [site.name for site in problem.network.sites]
    order = slice(None) if (np.diff(batch.scenario) >= 0).all() else np.argsort(batch.scenario, kind="stable")
    scenarios, plan = np.unique(batch.scenarios), np.zeros(len(problem.scenarios), dtype=np.int32)
    plan[scenarios] = np.arange(len(scenarios))
    activity, place, period = batch.activity[order], batch.place[order], batch.period[order]
    item, used = _items(network, activity, batch.item[order])
    if problem.rules and (listed := activity == Activity.OWN).any():
        # A user's variable is named in `item`, and has no site or period. The last arc has no destination or mode.
        arc = np.where(listed, -1, arcs.of(activity * ~listed, place))
        site, period = np.where(listed, -1, arcs.site[arc]), np.where(listed, -1, period)
        names = (*item.names, *(variable.name for variable in problem.rules.plan_variables))
        item = Labels(names, np.where(listed, len(item.names) + place, item.codes))
    else:
        site = arcs.site[arc := arcs.of(activity, place)]
    return ScenarioPlans(
        Labels(_named(problem.scenarios, scenarios), plan[batch.scenario[order]]),
        Labels(ACTIVITY_NAMES, activity),
        Labels(sites, site),
        Labels(sites, arcs.destination[arc]),
        Labels(network.modes, arcs.mode[arc]),
        item,
        Labels(network.periods, period),
        batch.quantity[order],
        used,
    )


def _items(network: Network, activity: Ints, commodity: Ints) -> tuple[Labels, Ints]:
    """The columns `item` and `used`."""
    run, count = activity == Activity.PROCESS, len(network.items)
    used = ((commodity >= count) & ~run).view(np.int8)
    return Labels(network.items + network.process_names, commodity + (run.view(np.int8) - used) * np.intp(count)), used


def _quantities(pricing: Pricing) -> dict[str, Table]:
    """The flows and the operations that are not zero."""
    arcs, network = pricing.arcs, pricing.problem.network
    sites, entries = [site.name for site in network.sites], Entries(arcs, np.flatnonzero(pricing.totals.quantity))
    activity = arcs.activity[entries.arc]
    (item, used), shipments = _items(network, activity, entries.commodity), int((activity == Activity.SHIP).sum())
    lane = entries.arc[:shipments]  # lanes are the first arcs
    columns: Table = {
        "activity": _named(ACTIVITY_NAMES, activity),
        **dict.fromkeys(("site", "origin"), _named(sites, entries.site)),
        "destination": _named(sites, entries.destination),
        "mode": _named(network.modes, arcs.mode[lane]),
        "item": _named(*item),
        "period": _named(network.periods, entries.period),
        "quantity": pricing.totals.quantity[entries.numbers].tolist(),
        "used": used.tolist(),
        "distance": list(map(known, network.lanes.distance[lane].tolist())),
        "transport_cost": pricing.totals.transport[entries.numbers].tolist(),
    }
    return {
        "flows": {name: columns[name][:shipments] for name in COLUMNS["flows"]},
        "operations": {name: columns[name][shipments:] for name in COLUMNS["operations"]},
    }


def _accounts(pricing: Pricing) -> Table:
    network, money = pricing.problem.network, pricing.money.T
    period, site, kind = np.nonzero(money)
    amount = money[period, site, kind]
    discounted = amount * pricing.discount[period]
    # The residual value has no period, and is booked at what it is worth today.
    amount[kind == KINDS.index("residual")] /= network.discount(pricing.options.discount_rate)[-1]
    return {
        "period": _named([*network.periods, None], period),
        "site": _named([*(site.name for site in network.sites), None], site),
        "kind": _named(KINDS, kind),
        "amount": amount.tolist(),
        "discounted": discounted.tolist(),
    }


def _named(names: Sequence[str | None], indexes: Ints) -> list[Any]:
    return [names[index] for index in indexes.tolist()]

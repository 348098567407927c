"""Put the instance's names on a plan's numbers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from clscn_decomp._base.arrays import Bools, Ints
from clscn_decomp._base.status import Iteration
from clscn_decomp._network.branches import Branches
from clscn_decomp._network.problem import Network, Problem

from .entries import Arcs, Entries
from .outcome import Activity, Quantities
from .pricing import KINDS, Pricing
from .record import COLUMNS, Labels, ScenarioPlans, Table, design_sha256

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
    return tables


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
    """What a summary's options say of the problem's case, and of a design that the user has given."""
    stated, given = {"case": problem.case} if problem.case else {}, problem.restriction
    if given and given.source and given.design is not None:
        table = design_table(problem.network, given.design, problem.branches)
        stated |= {"design": given.source, "design_sha256": design_sha256(table)}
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
    activity = batch.activity[order]
    arc, (item, used) = arcs.of(activity, batch.place[order]), _items(network, activity, batch.item[order])
    return ScenarioPlans(
        Labels(_named(problem.scenarios, scenarios), plan[batch.scenario[order]]),
        Labels(ACTIVITY_NAMES, activity),
        Labels(sites, arcs.site[arc]),
        Labels(sites, arcs.destination[arc]),
        Labels(network.modes, arcs.mode[arc]),
        item,
        Labels(network.periods, batch.period[order]),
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
    sites, entries = [site.name for site in network.sites], Entries(arcs, np.flatnonzero(pricing.sums.quantity))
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
        "quantity": pricing.sums.quantity[entries.numbers].tolist(),
        "used": used.tolist(),
        "distance": list(map(known, network.lanes.distance[lane].tolist())),
        "transport_cost": pricing.sums.transport[entries.numbers].tolist(),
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

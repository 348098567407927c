"""From typed tables to a `Problem`.

Every step runs even after a fault, on the rows that are sound, so that one reading finds all that is wrong.
"""

from dataclasses import replace

import numpy as np

from .._arrays import Bools, Floats
from .._errors import Fault
from .._problem import Kind, Lanes, Network, Problem, Rates
from .findings import Findings, quoted
from .limits import MAX_ARRAY_CELLS, require_within
from .names import Names
from .rules.costs import read_costs
from .rules.counts import read_site_counts
from .rules.demand import Axes, read_quantities, read_scenarios
from .rules.freight import read_freight, transport_emissions
from .rules.groups import read_service_groups
from .rules.history import read_opening_stock, read_past_sales
from .rules.items import Returns, read_hours, read_items, read_returns
from .rules.periods import period_names, read_periods
from .rules.reach import find_reach
from .rules.routes import read_routes
from .rules.sites import read_sites
from .table import Table
from .tables import Tables
from .warnings import Plausibility


def assemble(tables: Tables, findings: Findings) -> Problem:
    with findings.collecting():  # only a size limit ends the steps early
        sites, items = read_sites(tables["sites"]), read_items(tables)
        periods = read_periods(tables["periods"], tables["demand"])
        scenarios, probability = read_scenarios(tables["scenarios"], tables["demand"])
        market = sites.are(Kind.MARKET)
        axes = Axes(sites.names, np.flatnonzero(market), ~market & (sites.kind >= 0), items.products, periods)
        demand, returned = read_quantities(tables["demand"], scenarios, axes)
        routes = read_routes(tables["lanes"], tables["modes"], sites)
        size = max(len(routes.origin), len(sites.names)) * len(items.names) * len(periods)
        require_within(size, MAX_ARRAY_CELLS, "lanes × items × periods", "Use fewer of one of them.", "lanes")
        hours = read_hours(tables["production"], sites, items.products)
        returns = read_returns(tables["returns"], items.products)
        opening_stock = read_opening_stock(tables["opening_stock"], sites, items)
        past_sales = read_past_sales(tables["past_sales"], axes, int(returns.ages.max(initial=0)))
        may_return = _may_return(returns, axes, past_sales, returned)
        reach = find_reach(sites, items, routes, hours, may_return, opening_stock)
        site_cost, site_emissions = read_costs(tables["costs"], sites, items, periods, reach)
        unit_cost = read_freight(tables, sites, items, periods, routes, reach.lanes)
        lane_emissions = transport_emissions(tables["modes"], sites, items, routes, reach.lanes)
        site_counts = read_site_counts(tables["site_counts"], sites)
        service_groups = read_service_groups(tables["service_groups"], axes)
    findings.raise_faults()
    network = Network(
        sites=sites.records(),
        facilities=sites.facilities,
        products=items.products.labels,
        components=items.components.labels,
        periods=periods.labels,
        modes=routes.modes.labels,
        lanes=Lanes(
            routes.origin, routes.destination, routes.mode, routes.min_load, routes.max_load, routes.distance, unit_cost
        ),
        volume=items.volume,
        weight=items.weight,
        shortage_cost=items.shortage_cost,
        recyclable_fraction=items.recyclable_fraction,
        recycle_hours=items.recycle_hours,
        bom=items.bom,
        hours=hours,
        return_fraction=returns.between(0, len(periods)),
        produce_cost=site_cost.pop("produce"),
        site_cost=site_cost,
        opening_stock=opening_stock,
        emissions=Rates(lane_emissions, site_emissions.pop("produce"), site_emissions) if _emits(tables) else None,
        take_back=items.take_back,
        site_counts=site_counts,
    )
    late = None if past_sales is None else returns.between(len(periods), len(periods) + past_sales.shape[2])
    problem = Problem(network, scenarios.labels, probability, demand, (), past_sales, late, returned, service_groups)
    Plausibility(problem, tables, sites, routes).warn()
    return replace(problem, warnings=tuple(findings.warnings))


def _emits(tables: Tables) -> bool:
    stated = np.r_[tables["costs"].given("emissions"), tables["modes"].given("emissions_per_ton_km")]
    return not np.isnan(stated).all()


def _may_return(returns: Returns, axes: Axes, past_sales: Floats | None, returned: Floats | None) -> Bools:
    """[market, product, period]: where anything can come back, whatever the demand."""
    periods = len(axes.periods)
    possible = np.zeros(axes.shape, dtype=bool) | (returns.between(0, periods).cumsum(axis=1) > 0)
    if past_sales is not None:
        fraction = returns.between(1, periods + past_sales.shape[2])
        for period in range(periods):
            possible[..., period] |= (past_sales * fraction[:, period : period + past_sales.shape[2]]).any(axis=2)
    return possible if returned is None else np.asarray(possible | (returned > 0).any(axis=0))


def with_demand(problem: Problem, table: Table, scenario_table: Table) -> Problem:
    """The problem under the scenarios of another demand table."""
    network = problem.network
    sites = Names((site.name for site in network.sites), "site", "sites")
    other_sites = np.array([site.kind is not Kind.MARKET for site in network.sites])
    products = Names(network.products, "product", "products")
    axes = Axes(sites, network.markets, other_sites, products, period_names(network.periods))
    scenarios, probability = read_scenarios(scenario_table, table)
    with table.findings.collecting():
        demand, returned = read_quantities(table, scenarios, axes)
    table.findings.raise_faults()
    warnings = (*table.findings.warnings, *_unasked(problem, demand), *_unlike_returns(problem, returned))
    return replace(
        problem,
        scenarios=scenarios.labels,
        probability=probability,
        demand=demand,
        returned=returned,
        warnings=warnings,
    )


def _unasked(problem: Problem, demand: Floats) -> list[Fault]:
    """A warning if other scenarios never want what the instance's own all do: a plan cannot fail in such a cell."""
    cells = np.argwhere(problem.demand.all(axis=0) & ~demand.any(axis=0))
    if not len(cells):
        return []
    network, (market, product, period) = problem.network, cells[0]
    text = (
        f"No scenario has any demand in {len(cells):,} of the cells where the instance always has some, such as market "
        f"{quoted(network.sites[network.markets[market]].name)}, product {quoted(network.products[product])}, period "
        f"{quoted(network.periods[period])}. That flatters the plan."
    )
    return [Fault(text, "Add their rows, unless 0 is meant.", "demand")]


def _unlike_returns(problem: Problem, returned: Floats | None) -> list[Fault]:
    """A warning if other scenarios state their returns in a way that the instance's own do not."""
    if returned is None:
        text = "The instance states its returns and this file does not, so they are worked out from the returns table."
        return [] if problem.returned is None else [Fault(text, "Add the column.", "demand", column="returned")]
    known = problem.returns.any(axis=0) | (problem.network.return_fraction.cumsum(axis=1) > 0)
    if not ((returned > 0) & ~known).any():
        return []
    text = "Products come back where none do in the instance. Any cost that it leaves out for them counts as 0."
    return [Fault(text, "Check that costs and transport prices cover them.", "demand", column="returned")]

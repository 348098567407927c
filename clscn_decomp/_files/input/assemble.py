"""From typed tables to a `Problem`.

Every step runs even after a fault, on the rows that are sound, so that one reading finds all that is wrong.
"""

from dataclasses import replace

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.errors import Fault
from clscn_decomp._base.options import DEFAULTS, Options
from clscn_decomp._network.problem import Kind, Lanes, Network, Problem, Rates, Traffic

from .columns import check_time_units
from .findings import MAX_ARRAY_CELLS, Findings, quoted, require_within
from .names import Names
from .rules.costs import CostRows
from .rules.demand import Axes, read_past_sales, read_prices, read_quantities, read_scenarios, read_service_groups
from .rules.freight import read_freight, transport_emissions
from .rules.items import Returns, read_hours, read_items, read_opening_stock, read_returns
from .rules.limits import read_flow_rules, read_site_counts, read_site_rules
from .rules.periods import period_names, read_branches, read_period_columns, read_periods, warn_of_foresight
from .rules.processes import read_processes, read_supply, sourced_components
from .rules.reach import find_reach
from .rules.risk import common_risks, read_cost_factors, read_disruptions
from .rules.routes import read_routes
from .rules.sites import KIND_CODE, Places, read_places, read_sites
from .schema import KINDS
from .tables import Tables
from .warnings import Plausibility

_EMISSION_COLUMNS = {"modes": "emissions_per_ton_km"} | dict.fromkeys(("costs", "supply", "processes"), "emissions")


def assemble(tables: Tables, findings: Findings) -> Problem:
    with findings.collecting():  # only a size limit ends the steps early
        periods = read_periods(tables["periods"], tables["demand"])
        invest, budget, length = read_period_columns(tables["periods"], periods)
        check_time_units(tables.values(), periods.labels)
        sites, items = read_sites(tables["sites"], periods, invest), read_items(tables)
        places = read_places(tables["groups"], sites)
        scenarios, probability = read_scenarios(tables["scenarios"], tables["demand"])
        market = sites.are(Kind.MARKET)
        axes = Axes(sites.names, np.flatnonzero(market), ~market & (sites.kind >= 0), items.products, periods)
        demand, returned = read_quantities(tables["demand"], scenarios, axes)
        per_holder, remedy = len(items.names) * len(periods), "Use fewer of one of them."
        require_within(len(sites.names) * per_holder, MAX_ARRAY_CELLS, "sites × items × periods", remedy, "sites")
        supply = read_supply(tables["supply"], sites, items, periods)
        process_names, processes = read_processes(tables["processes"], tables["recipes"], sites, items, periods)
        kinds = [KINDS[kind] if kind >= 0 else "" for kind in sites.kind]
        traffic = Traffic.of(kinds, sites.facility_site, items.bom.shape, supply, processes)
        routes = read_routes(tables["lanes"], tables["modes"], sites, places, traffic)
        require_within(len(routes.origin) * per_holder, MAX_ARRAY_CELLS, "lanes × items × periods", remedy, "lanes")
        hours = read_hours(tables["production"], sites, items.products)
        returns = read_returns(tables["returns"], items.products)
        stock = read_opening_stock(tables["opening_stock"], sites, items, periods)
        past_sales = read_past_sales(tables["past_sales"], axes, int(returns.ages.max(initial=0)))
        costs, sourced = CostRows(tables["costs"], sites, items, periods), sourced_components(items, supply, processes)
        purchasable = costs.purchasable(sourced)
        may_return = _may_return(returns, axes, past_sales, returned)
        reach = find_reach(sites, items, routes, hours, may_return, stock, purchasable, supply, processes)
        site_cost, site_emissions = costs.figures(reach)
        unit_cost = read_freight(tables, sites, items, periods, routes, reach.lanes)
        lane_emissions = transport_emissions(tables["modes"], sites, items, routes, reach.lanes)
        site_counts = read_site_counts(tables["site_counts"], sites)
        service_groups = read_service_groups(tables["service_groups"], axes)
        price = read_prices(tables["prices"], axes)
        site_rules = read_site_rules(tables["site_rules"], sites, places, periods)
        flow_rules = read_flow_rules(tables["flow_rules"], sites, places, items, periods, routes)
        disruptions = read_disruptions(tables["disruptions"], scenarios, places, sites.facilities, periods)
        subjects = items.names, process_names, routes.modes, periods
        factors = read_cost_factors(tables["cost_factors"], scenarios, places, *subjects)
        branches = read_branches(tables["branches"], scenarios, periods, invest)
    findings.raise_faults()
    emits = any(not np.isnan(tables[name].given(column)).all() for name, column in _EMISSION_COLUMNS.items())
    later_stock = stock * (np.arange(len(periods)) > 0)
    network = Network(
        sites=sites.records(),
        facilities=sites.facilities,
        products=items.products.labels,
        components=items.components.labels,
        periods=periods.labels,
        modes=routes.modes.labels,
        lanes=Lanes(
            *(routes.origin, routes.destination, routes.mode, routes.min_load, routes.max_load, routes.distance),
            unit_cost=unit_cost,
            lead_time=routes.lead_time if routes.lead_time.any() else None,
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
        opening_stock=stock[:, :, 0].copy() if stock[:, :, 0].any() else None,
        emissions=Rates(lane_emissions, site_emissions.pop("produce"), site_emissions) if emits else None,
        take_back=items.take_back,
        site_counts=site_counts,
        later_stock=later_stock if later_stock.any() else None,
        purchasable=purchasable if sourced.any() else None,
        supply=supply,
        processes=processes,
        price=price,
        invest=invest if invest[1:].any() else None,
        period_budget=budget if np.isfinite(budget).any() else None,
        site_rules=site_rules,
        flow_rules=flow_rules,
        groups=places.groups or None,
        length=length,
        surplus_cost=items.surplus_cost,
        backorder_cost=items.backorder_cost,
        backorder_share=items.backorder_share,
    )
    late = None if past_sales is None else returns.between(len(periods), len(periods) + past_sales.shape[2])
    problem = Problem(
        *(network, scenarios.labels, probability, demand, (), past_sales, late, returned, service_groups),
        disruptions=disruptions,
        cost_factors=factors,
        branches=branches,
    )
    findings.faults += gain_faults(problem, DEFAULTS)
    findings.raise_faults()
    Plausibility(problem, tables, sites, routes).warn()
    warn_of_foresight(tables["branches"], problem)
    return replace(problem, warnings=tuple(findings.warnings))


def gain_faults(problem: Problem, options: Options) -> list[Fault]:
    """Only a network with processes and a subsidy can gain without limit, and only that needs scipy loaded."""
    network = problem.network
    rates = [network.costs, *([network.emissions] if options.carbon_price and network.emissions else [])]
    if network.processes and any((rate.site[name] < 0).any() for rate in rates for name in ("recycle", "dispose")):
        from .rules.gain import unlimited_gain

        return unlimited_gain(problem, options)
    return []


def _may_return(returns: Returns, axes: Axes, past_sales: Floats | None, returned: Floats | None) -> Bools:
    """[market, product, period]: where anything can come back, whatever the demand."""
    periods = len(axes.periods)
    possible = np.zeros(axes.shape, dtype=bool) | (returns.between(0, periods).cumsum(axis=1) > 0)
    if past_sales is not None:
        fraction = returns.between(1, periods + past_sales.shape[2])
        for period in range(periods):
            possible[..., period] |= (past_sales * fraction[:, period : period + past_sales.shape[2]]).any(axis=2)
    return possible if returned is None else np.asarray(possible | (returned > 0).any(axis=0))


def with_demand(problem: Problem, tables: Tables, weighted: bool) -> Problem:
    """The problem under the demand, scenarios, branches, disruptions and cost_factors in `tables`.

    Where one of the last two is absent, the instance's own rows for all scenarios still hold.
    """
    network, findings = problem.network, tables["demand"].findings
    sites = Names((site.name for site in network.sites), "site", "sites")
    places = Places(sites, np.array([KIND_CODE[site.kind] for site in network.sites]), network.groups or {})
    products, periods = Names(network.products, "product", "products"), period_names(network.periods)
    items, modes = Names(network.items, "item", "products or components"), Names(network.modes, "mode", "modes")
    processes = Names(network.process_names, "process", "recipes")
    scenarios, probability = read_scenarios(tables["scenarios"], tables["demand"])
    disruptions, factors = common_risks(problem, len(scenarios))
    with findings.collecting():
        axes = Axes(sites, network.markets, ~places.market, products, periods)
        demand, returned = read_quantities(tables["demand"], scenarios, axes)
        if len(tables["disruptions"]):
            disruptions = read_disruptions(tables["disruptions"], scenarios, places, network.facilities, periods)
        if len(tables["cost_factors"]):
            factors = read_cost_factors(tables["cost_factors"], scenarios, places, items, processes, modes, periods)
        invest = np.isin(np.arange(len(periods)), network.investment_periods)
        branches = read_branches(tables["branches"], scenarios, periods, invest, problem.branches)
    findings.raise_faults()
    return replace(
        problem,
        scenarios=scenarios.labels,
        probability=probability if weighted else np.full(len(scenarios), 1 / len(scenarios)),
        demand=demand,
        returned=returned,
        disruptions=disruptions,
        cost_factors=factors,
        branches=branches,
        passed_over=None,
        warnings=(*findings.warnings, *_unasked(problem, demand), *_unlike_returns(problem, returned)),
    )


def _unasked(problem: Problem, demand: Floats) -> list[Fault]:
    """Warn of cells with demand in all of the instance's scenarios and in none of the new ones: no plan fails there."""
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
    """Warn if the new scenarios state returns and the instance's do not, or the reverse."""
    if returned is None:
        text = "The instance states its returns and this file does not, so they are worked out from the returns table."
        return [] if problem.returned is None else [Fault(text, "Add the column.", "demand", column="returned")]
    known = problem.returns.any(axis=0) | (problem.network.return_fraction.cumsum(axis=1) > 0)
    if not ((returned > 0) & ~known).any():
        return []
    text = "Products come back where none do in the instance. Any cost that it leaves out for them counts as 0."
    return [Fault(text, "Check that costs and transport prices cover them.", "demand", column="returned")]

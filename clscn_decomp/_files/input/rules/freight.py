"""The cost and the emissions of moving one unit along a lane."""

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._files.input.findings import quoted
from clscn_decomp._files.input.names import Names
from clscn_decomp._files.input.table import BLANK, Table
from clscn_decomp._files.input.tables import Tables

from .items import Items
from .routes import NO_DISTANCE, Routes, reject_empty_pairs
from .sites import Sites
from .wildcards import Rates, resolve, unmatched

# By whether the lane's mode lacks a price per ton-km.
_REMEDIES = {
    True: "Give a cost_per_ton in lanes, a cost_per_ton_km in modes, or a unit_cost in freight (0 if it is free).",
    False: "The mode charges by distance: give a distance in lanes, or lat and lon for both sites.",
}


def read_freight(tables: Tables, sites: Sites, items: Items, periods: Names, routes: Routes, usable: Bools) -> Floats:
    """[lane, item, period]; 0 for an item that cannot travel on the lane. `usable` cells must have a price."""
    table = tables["freight"]
    rates = _rates(table, sites, items, periods, routes)
    whole = table.sound and len(rates.rows) == len(table)
    judged = usable & whole

    def describe(lane: int, item: int, period: int) -> str:
        what, when = quoted(items.names.labels[item]), quoted(periods.labels[period])
        return f"{what} from {routes.describe(lane, sites)} in period {when}"

    cost = resolve(table, rates, judged, describe)
    np.copyto(cost, (routes.cost_per_ton[:, None] * items.weight)[:, :, None], where=np.isnan(cost))
    unpriced = np.isnan(cost)
    cost[unpriced] = 0
    cost[~items.of_commodities(routes.carries)] = 0
    if whole and table.findings.sound("lanes", "modes", "sites") and len(items.names):
        gaps, bare = usable & unpriced, np.asarray(unpriced.all(axis=(1, 2)))
        # A lane that the user listed needs some price even if no plan can use it.
        faulty = np.asarray(gaps.any(axis=(1, 2))) | (bare & (routes.row >= 0))
        for lacks_rate, remedy in _REMEDIES.items():
            if len(lanes := np.flatnonzero(faulty & (np.isnan(routes.cost_per_ton_km) == lacks_rate))):
                lane = int(lanes[routes.row[lanes].argmin()])
                what = routes.describe(lane, sites) if bare[lane] else describe(lane, *np.argwhere(gaps[lane])[0])
                _report_unpriced(tables["lanes"], routes.row[lanes], what, remedy)
        problem = "No lane matches this row, so it applies to nothing."
        table.warn(unmatched(rates), None, problem, "Add the lane to lanes, or delete the row.")
    return cost


def transport_emissions(table: Table, sites: Sites, items: Items, routes: Routes, usable: Bools) -> Floats:
    """[lane, item, 1]. `table` is that of the modes, and a `usable` lane that emits must have a distance."""
    per_ton = routes.emissions_per_ton_km * routes.distance
    unknown = np.flatnonzero((routes.emissions_per_ton_km > 0) & np.isnan(per_ton) & usable.any(axis=(1, 2)))
    if len(unknown) and table.findings.sound("lanes", "sites"):
        lane = int(unknown[routes.mode_row[unknown].argmin()])
        more = f", nor for {len(unknown) - 1:,} more lanes" * (len(unknown) > 1)
        problem = f"Emissions go by distance, but there is none for {routes.describe(lane, sites)}{more}."
        table.fault(np.unique(routes.mode_row[unknown]), "emissions_per_ton_km", problem, NO_DISTANCE)
    return np.asarray(np.nan_to_num(per_ton)[:, None] * items.weight * items.of_commodities(routes.carries))[:, :, None]


def _report_unpriced(table: Table, rows: Ints, example: str, remedy: str) -> None:
    problem = f"There is no transport cost for {example}."
    if len(table):
        table.fault(np.unique(rows), None, problem, remedy)
    else:
        more = f" Likewise {len(rows) - 1:,} more of the lanes that join all sites." if len(rows) > 1 else ""
        table.fault_in_all(problem + more, remedy)


def _rates(table: Table, sites: Sites, items: Items, periods: Names, routes: Routes) -> Rates:
    origin, destination = sites.names.find(table, "origin"), sites.names.find(table, "destination")
    mode, item = routes.modes.find(table, "mode"), items.names.find(table, "item")
    period = periods.find(table, "period")
    known = np.minimum.reduce([origin, destination, mode, item, period]) >= BLANK
    rows = np.flatnonzero(known & ~reject_empty_pairs(table, sites, routes.traffic, origin, destination))
    return Rates(rows, [(origin, routes.origin), (destination, routes.destination), (mode, routes.mode)], item, period)

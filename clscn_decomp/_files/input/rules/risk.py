"""Disruptions and cost factors. In both tables a blank index means all, and all matching rows multiply."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._files.input.findings import MAX_ARRAY_CELLS, quoted, require_within
from clscn_decomp._files.input.names import Names, choices
from clscn_decomp._files.input.table import BLANK, Table
from clscn_decomp._network.problem import COST_ACTIVITIES, CostFactors, Disruptions, Facility, Problem

from .sites import Places

_TRANSPORT, _PROCESS = COST_ACTIVITIES.index("transport"), COST_ACTIVITIES.index("process")


def read_disruptions(
    table: Table, scenarios: Names, places: Places, facilities: Sequence[Facility], periods: Names
) -> Disruptions | None:
    scenario, place = scenarios.find(table, "scenario"), places.find(table, "site")
    period, share = periods.find(table, "period"), table.given("available")
    rows = np.flatnonzero((np.minimum.reduce([scenario, place, period]) >= BLANK) & (share < 1))
    named, entry = np.unique(place[rows], return_inverse=True)
    members = [sites[~places.market[sites]] for sites in map(places.members, named)]
    idle = np.array([not len(sites) for sites in members], dtype=bool)
    problem = "There is no site here but markets, which are passed over."
    table.warn(rows[idle[entry]], "site", problem, "Change the demand instead, or delete the row.")
    _require_capacities(table, rows[share[rows] > 0], place, places, facilities)
    if idle.all():
        return None
    sites = np.unique(np.concatenate(members))
    size = len(scenarios) * max(len(sites), len(named)) * len(periods)
    require_within(size, MAX_ARRAY_CELLS, "scenarios × sites × periods", "Use fewer scenarios.", "disruptions")
    # The last position on the axes of scenarios and periods is where BLANK points.
    stated = np.ones((len(scenarios) + 1, len(named), len(periods) + 1))
    np.multiply.at(stated, (scenario[rows], entry, period[rows]), share[rows])
    available = np.ones((len(stated), len(sites), len(periods)))
    for at, hit in enumerate(members):
        available[:, np.searchsorted(sites, hit)] *= (stated[:, at, :-1] * stated[:, at, -1:])[:, None]
    return Disruptions(sites, *_with_common(available))


def _require_capacities(table: Table, rows: Ints, place: Ints, places: Places, facilities: Sequence[Facility]) -> None:
    """`rows` are those with a share between 0 and 1."""
    unlimited = [one.site for one in facilities if one.status != "closed" and one.capacity == np.inf]
    lacking = {at: np.intersect1d(places.members(at), unlimited) for at in np.unique(place[rows]).tolist()}
    table.fault(
        rows[np.isin(place[rows], [at for at, sites in lacking.items() if len(sites)]) & table.findings.sound("sites")],
        "available",
        lambda row: f"{quoted(places.sites.labels[lacking[place[row]][0]])} has no capacity to take a share of.",
        "Give a capacity in each of its rows of sites that is not closed, or use 0 or 1 here.",
    )


def read_cost_factors(
    table: Table, scenarios: Names, places: Places, items: Names, processes: Names, modes: Names, periods: Names
) -> CostFactors | None:
    subjects = Names(items.labels + processes.labels, "item", "products, components or recipes", items.complete)
    subjects.complete &= processes.complete
    scenario, activity = scenarios.find(table, "scenario"), choices(table, "activity", COST_ACTIVITIES)
    item, mode, factor = subjects.find(table, "item"), modes.find(table, "mode"), table.given("factor")
    activity = np.where((activity == BLANK) & (mode >= 0), _TRANSPORT, activity)
    problem = "A row with a mode matches transport only."
    misfit = (mode >= 0) & (activity >= 0) & (activity != _TRANSPORT)
    table.fault(misfit, "mode", problem, "Leave the cell empty, or change the activity.")
    crossed = (activity >= 0) & (item >= 0) & ((activity == _PROCESS) != (item >= len(items)))
    remedy = "Name a process for the activity process, and an item for the others."
    table.warn(crossed, "item", lambda row: f"There is no cost for {quoted(subjects.labels[item[row]])}.", remedy)
    index = np.array([activity, item, mode, periods.find(table, "period"), places.find(table, "site")], dtype=np.intp)
    rows = np.flatnonzero((index >= BLANK).all(axis=0) & (scenario >= BLANK) & (factor >= 0))
    if not len(rows):
        return None
    index = index[:, rows]
    key = np.ravel_multi_index(tuple(index + 1), index.max(axis=1) + 2)
    _, first, entry = np.unique(key, return_index=True, return_inverse=True)
    size = len(first) * max(len(scenarios), len(places.sites))
    require_within(size, MAX_ARRAY_CELLS, "scenarios or sites × factors", "Leave more indexes blank.", "cost_factors")
    stated = np.ones((len(scenarios) + 1, len(first)))
    np.multiply.at(stated, (scenario[rows], entry), factor[rows])
    activity, item, mode, period, place = index[:, first]
    return CostFactors(activity, item, mode, period, np.array([places.mask(at) for at in place]), *_with_common(stated))


def _with_common(stated: Floats) -> tuple[Floats, Floats | None]:
    """The last entry on the axis of scenarios holds for all of them."""
    return stated[:-1] * stated[-1], stated[-1].copy() if (stated[-1] != 1).any() else None


def common_risks(problem: Problem, scenarios: int) -> tuple[Disruptions | None, CostFactors | None]:
    """What the rows with a blank scenario mean for that many other scenarios."""
    outages, factors = None, None
    if problem.disruptions and (share := problem.disruptions.common) is not None:
        hit = (share < 1).any(axis=1)
        outages = Disruptions(problem.disruptions.sites[hit], np.tile(share[hit], (scenarios, 1, 1)), share[hit])
    if problem.cost_factors and (factor := problem.cost_factors.common) is not None:
        factors = replace(problem.cost_factors, factor=np.tile(factor, (scenarios, 1)))
    return outages, factors

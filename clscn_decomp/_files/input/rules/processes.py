"""What suppliers send and what processors run."""

from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._files.input.findings import MAX_ARRAY_CELLS, quoted, require_within
from clscn_decomp._files.input.names import Names, choices
from clscn_decomp._files.input.schema import ANSWERS
from clscn_decomp._files.input.table import BLANK, INVALID, Table
from clscn_decomp._network.problem import Kind, Processes, Supply

from .items import Items
from .sites import Sites, may_operate, reject_other_kinds
from .wildcards import Rates, resolve, unmatched


def read_supply(table: Table, sites: Sites, items: Items, periods: Names) -> Supply | None:
    if not len(table):
        return None
    site, item = sites.names.find(table, "site"), items.names.find(table, "item")
    period = periods.find(table, "period")
    rows = np.flatnonzero(reject_other_kinds(table, sites, site, Kind.SUPPLIER) & (item >= 0) & (period >= BLANK))
    rates = Rates(rows, [(site, np.arange(len(sites.names)))], item, period)
    judged = np.full((len(sites.names), len(items.names), len(periods)), table.sound)
    listed = np.zeros(judged.shape[:2], dtype=bool)
    listed[site[rows], item[rows]] = True

    def describe(site: int, item: int, period: int) -> str:
        return f"{items.describe(item)} at {sites.describe(site)} in period {quoted(periods.labels[period])}"

    most, cost, emits = (resolve(table, rates, judged, describe, name) for name in ("most", "unit_cost", "emissions"))
    return Supply(np.where(np.isnan(most), 0.0, most), np.nan_to_num(cost), np.nan_to_num(emits), listed)


def read_processes(
    table: Table, recipes: Table, sites: Sites, items: Items, periods: Names
) -> tuple[Names, Processes | None]:
    names = Names.declared(recipes, "process")
    if not len(table) and not len(recipes):
        return names, None
    size = len(sites.facilities) * len(names) * len(periods)
    require_within(size, MAX_ARRAY_CELLS, "facilities × processes × periods", "Use fewer processes.", "processes")
    recipe = names.find(recipes, "process")
    inputs, outputs = _recipes(recipes, recipe, names, items)
    _reject_chains(recipes, recipe, names, items, inputs, outputs)
    process, site = names.find(table, "process"), sites.names.find(table, "site")
    technology, period = sites.technologies.find(table, "technology"), periods.find(table, "period")
    known = reject_other_kinds(table, sites, site, Kind.PROCESSOR) & (process >= 0)
    holders = [(site, sites.facility_site), (technology, sites.facility_technology)]
    rates = Rates(np.flatnonzero(known & (np.minimum(technology, period) >= BLANK)), holders, process, period)
    problem = "This site does not have this technology, so the row applies to nothing."
    table.warn(unmatched(rates), "technology", problem, "Correct the row or delete it.")
    problem = "No site runs this process."
    recipes.warn(~np.isin(recipe, process), "process", problem, "Add it to processes, or delete its recipe.")
    sound = table.findings.sound("processes", "sites")
    judged = may_operate(sites.facilities, len(periods))[:, None].repeat(len(names), axis=1) & sound

    def describe(facility: int, process: int, period: int) -> str:
        where = sites.describe(sites.facility_site[facility])
        return f"{quoted(names.labels[process])} at {where} in period {quoted(periods.labels[period])}"

    hours, cost, most, emissions = (
        resolve(table, rates, judged, describe, column) for column in ("hours", "unit_cost", "most", "emissions")
    )
    capacity = np.array([facility.capacity for facility in sites.facilities])[:, None, None]
    unlimited = judged & np.isinf(most) & (np.isinf(capacity) | (hours == 0))
    for column, figure in (("unit_cost", cost), ("emissions", emissions)):
        if len(cells := np.argwhere(unlimited & (figure < 0))):
            facility, at, when = cells[0]
            rows = (site == sites.facility_site[facility]) & (process == at) & np.isin(period, [BLANK, when])
            rows &= np.isin(technology, [BLANK, sites.facility_technology[facility]])
            rows &= table.numbers(column) == figure[facility, at, when]
            problem = f"This is negative, and nothing limits the runs of {describe(facility, at, when)}."
            table.fault(rows, column, problem, "Give most, or give the site a capacity and the process hours above 0.")
    cost, emissions, most = np.nan_to_num(cost), np.nan_to_num(emissions), np.where(np.isnan(most), 0.0, most)
    return names, Processes(names.labels, inputs, outputs, hours, cost, most, emissions)


def sourced_components(items: Items, supply: Supply | None, processes: Processes | None) -> Bools:
    """[component]: those that are in supply, or an output of a recipe."""
    sourced = np.zeros(len(items.names), dtype=bool)
    if supply is not None:
        sourced |= supply.listed.any(axis=0)
    if processes is not None:
        sourced |= processes.outputs[:, : len(sourced)].any(axis=0)
    return sourced[len(items.products) :]


def reject_used_components(table: Table, items: Items, item: Ints, used: Bools) -> Bools:
    wrong: Bools = used & (item >= len(items.products))
    remedy = "Leave the cell empty. To keep a recovered component apart, give it a name of its own."
    table.reject(wrong, "used", "{item} is a component, and only a product can be used.", remedy)
    return wrong


def _recipes(table: Table, process: Ints, names: Names, items: Items) -> Floats:
    """The inputs and the outputs, [2, process, commodity]."""
    taken = np.isin(process, [at for at, name in enumerate(names.labels) if items.names.position(name) >= 0])
    table.reject(taken, "process", "{process} is also the name of an item.", "Give the process another name.")
    item, used = items.names.find(table, "item"), choices(table, "used", ANSWERS)
    is_used = used == ANSWERS.index("yes")
    wrong = reject_used_components(table, items, item, is_used) | (item < 0) | (used == INVALID)
    commodity = np.where(wrong, INVALID, item + is_used * len(items.names))
    usable = table.reject_repeats([process, commodity], "item of the recipe", "Keep one row, with the total.")
    given = np.array([table.numbers("input"), table.numbers("output")])
    problem = "The process neither takes nor gives this item."
    table.warn(usable & ~given.any(axis=0), "input", problem, "Give an input or an output, or delete the row.")
    amounts = np.zeros((2, len(names), len(items.names) + len(items.products)))
    amounts[:, process[usable], commodity[usable]] = given[:, usable]
    return amounts


def _reject_chains(table: Table, recipe: Ints, names: Names, items: Items, inputs: Floats, outputs: Floats) -> None:
    """Report a chain of recipes, bills of materials and recycling that leads from a commodity back to itself."""
    steps: dict[tuple[int, int], str] = {}
    for product, component in np.argwhere(items.bom > 0).tolist():
        steps[len(items.products) + component, product] = "bom"
        steps[len(items.names) + product, len(items.products) + component] = "recycling"
    for name, taken, given in zip(names.labels, inputs, outputs, strict=True):
        steps |= {(int(a), int(b)): quoted(name) for a in np.flatnonzero(taken) for b in np.flatnonzero(given)}
    order: TopologicalSorter[int] = TopologicalSorter()
    for source, result in steps:
        order.add(result, source)
    try:
        order.prepare()
    except CycleError as error:
        chain = list(pairwise(error.args[1]))
        route = "".join(f" → {items.describe(step[1])} (by {steps[step]})" for step in chain)
        involved = [at for at, name in enumerate(names.labels) if quoted(name) in map(steps.get, chain)]
        problem = f"A chain leads from an item back to itself: {items.describe(chain[0][0])}{route}."
        remedy = "Give what comes out a name of its own, or mark what comes back from a market as used."
        table.fault(np.isin(recipe, involved), "item", problem, remedy)

"""Scenarios, their probabilities and their demand, and the prices at which it sells."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Bools, Floats, Ints
from ..._errors import Fault
from ..findings import quoted, some_names
from ..limits import MAX_ARRAY_CELLS, require_within
from ..names import Names
from ..table import BLANK, INVALID, Table
from .wildcards import Rates, resolve

DEFAULT_SCENARIO = "1"
# Enough for probabilities that were rounded to three or four digits.
PROBABILITY_SUM_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Axes:
    """What the rows of demand may name."""

    sites: Names
    markets: Ints  # [market]: its site
    other_sites: Bools  # [site]: known to be no market
    products: Names
    periods: Names

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.markets), len(self.products), len(self.periods)

    def describe(self, market: int, product: int, period: int) -> str:
        labels = self.sites.labels[self.markets[market]], self.products.labels[product], self.periods.labels[period]
        return "market {}, product {}, period {}".format(*map(quoted, labels))


def read_scenarios(table: Table, demand: Table) -> tuple[Names, Floats]:
    """The scenarios and their probabilities [scenario]."""
    if table.absent:
        labels = Names.declared(demand, "scenario").labels or (DEFAULT_SCENARIO,)
        return Names(labels, "scenario", "scenarios"), np.full(len(labels), 1 / len(labels))
    names = Names.declared(table, "scenario")
    given = table.numbers("probability")
    usable = table.reject_repeats([names.find(table, "scenario")], "scenario")
    table.fault(given == 0, "probability", "A probability of 0.", "Give a positive one, or remove the scenario.")
    total = given.sum()
    if table.sound and abs(total - 1) > PROBABILITY_SUM_TOLERANCE + 1e-12:
        problem = f"The probabilities add up to {total:.6g}."
        remedy = "Make them add up to 1, or remove the table to make all scenarios equally likely."
        table.findings.faults.append(Fault(problem, remedy, "scenarios", column="probability"))
    return names, given[usable] / (total or 1)


def read_quantities(table: Table, scenarios: Names, axes: Axes) -> tuple[Floats, Floats | None]:
    """Demand and the stated returns, both [scenario, market, product, period]. The latter are nan or None if blank."""
    shape = (len(scenarios), *axes.shape)
    cells = shape[1] * shape[2] * shape[3]
    what = "scenarios × markets × products × periods ({:,} × {:,} × {:,} × {:,})".format(*shape)
    require_within(shape[0] * cells, MAX_ARRAY_CELLS, what, "Use fewer scenarios or coarser cells.", "demand")
    scenario = scenarios.find(table, "scenario")
    cell = _cells(table, axes)
    valid = (cell >= 0) & (scenario != INVALID) & (len(scenarios) > 0)
    named, shared = valid & (scenario >= 0), valid & (scenario == BLANK)
    quantity = table.numbers("quantity")
    demand, present = np.zeros((shape[0], cells)), np.zeros((shape[0], cells), dtype=bool)
    rows = slice(None) if named.all() else named  # a slice spares ten million rows a copy
    key = scenario[rows].astype(np.int32) * np.int32(cells) + cell[rows]
    demand.ravel()[key], present.ravel()[key] = quantity[rows], True
    _check_shared_rows(table, shared, cell, present)
    shared_cells, first = np.unique(cell[shared], return_index=True)
    demand[:, shared_cells], present[:, shared_cells] = quantity[shared][first], True
    if np.count_nonzero(present) < len(key) + np.count_nonzero(shared) * shape[0]:
        table.reject_repeats([np.where(valid, cell, INVALID), scenario], "demand", "Keep one row, with the total.")
    if table.sound:
        _warn_of_gaps(table, present, scenarios, axes)
    if "returned" not in table.number_columns or np.isnan(stated := table.given("returned")).all():
        return demand.reshape(shape), None
    returned = np.full(demand.shape, np.nan)
    returned.ravel()[key], returned[:, shared_cells] = stated[rows], stated[shared][first]
    return demand.reshape(shape), returned.reshape(shape)


def read_prices(table: Table, axes: Axes) -> Floats | None:
    """[market, product, period]"""
    if not len(table):
        return None
    market = find_markets(table, axes)
    product, period = axes.products.find(table, "product"), axes.periods.find(table, "period")
    rows = np.flatnonzero(np.minimum.reduce([market, product, period]) >= BLANK)
    rates = Rates(rows, [(market, np.arange(len(axes.markets)))], product, period)
    return np.nan_to_num(resolve(table, rates, np.full(axes.shape, table.sound), axes.describe, "price"))


def find_markets(table: Table, axes: Axes) -> Ints:
    """[row]: the position on the market axis, BLANK or INVALID."""
    site = axes.sites.find(table, "market", [axes.sites.labels[site] for site in axes.markets])
    table.fault_each(
        np.append(axes.other_sites, [False, False])[site],
        site,
        "market",
        lambda row: f"{quoted(axes.sites.labels[site[row]])} is a site, but not a market.",
        "Name a market, or add one to sites under a name of its own.",
    )
    market_of = np.full(len(axes.sites) + 2, INVALID, dtype=np.int32)
    market_of[axes.markets] = np.arange(len(axes.markets))
    market_of[BLANK] = BLANK
    return np.asarray(market_of[site])


def _cells(table: Table, axes: Axes) -> Ints:
    """[row]: the flat (market, product, period), or INVALID."""
    cell = find_markets(table, axes)
    invalid = cell < 0
    for column, names in (("product", axes.products), ("period", axes.periods)):
        position = only_one_if_blank(table, column, names)
        invalid |= position < 0
        cell *= len(names)
        cell += position
    cell[invalid] = INVALID
    return cell


def only_one_if_blank(table: Table, column: str, names: Names) -> Ints:
    position = names.find(table, column)
    blank = position == BLANK
    if len(names) == 1 and names.complete:
        position[blank] = 0
    elif len(names) > 1:
        problem = f"No {column} is given, and there are several: {some_names(names.labels)}."
        table.fault(blank, column, problem, f"Name the {column} in every row.")
    return position


def _check_shared_rows(table: Table, shared: Bools, cell: Ints, present: Bools) -> None:
    rows = np.flatnonzero(shared)
    if len(rows):
        table.fault(
            rows[np.asarray(present.any(axis=0))[cell[rows]]],
            "scenario",
            lambda row: f"A blank scenario stands for all, but some have their own row for {table.key_text(row)}.",
            "Name the scenario in every row of this market, product and period, or keep only this row.",
        )


def _warn_of_gaps(table: Table, present: Bools, scenarios: Names, axes: Axes) -> None:
    patchy = np.flatnonzero(present.any(axis=0) & ~present.all(axis=0))
    if len(patchy):
        problem = (
            f"{len(patchy):,} {'cell has' if len(patchy) == 1 else 'cells have'} a row in some scenarios but not in "
            f"others, where demand counts as 0. Scenario {quoted(scenarios.labels[present[:, patchy[0]].argmin()])} "
            f"has none for {axes.describe(*map(int, np.unravel_index(patchy[0], axes.shape)))}."
        )
        table.findings.warnings.append(Fault(problem, "Add the rows, with 0 if that is meant.", "demand"))

"""The scenarios, and the tables by market and product: demand, prices, past sales and service groups."""

from dataclasses import dataclass

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._files.input.findings import MAX_ARRAY_CELLS, quoted, require_within, some_names
from clscn_decomp._files.input.names import Names
from clscn_decomp._files.input.table import BLANK, INVALID, Table
from clscn_decomp._network.problem import ServiceGroup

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
        remedy = "Make them add up to 1, or remove the table to make all scenarios equally likely."
        table.fault_in_all(f"The probabilities add up to {total:.6g}.", remedy, "probability")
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
    table.fault(
        np.flatnonzero(shared)[np.asarray(present.any(axis=0))[cell[shared]]],
        "scenario",
        lambda row: f"A blank scenario stands for all, but some have their own row for {table.key_text(row)}.",
        "Name the scenario in every row of this market, product and period, or keep only this row.",
    )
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
    other = np.append(axes.other_sites, [False, False])[site]
    table.reject(other, "market", "{market} is a site, but not a market.", "Name a market, or add one to sites.")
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


def _warn_of_gaps(table: Table, present: Bools, scenarios: Names, axes: Axes) -> None:
    patchy = np.flatnonzero(present.any(axis=0) & ~present.all(axis=0))
    if len(patchy):
        problem = (
            f"{len(patchy):,} {'cell has' if len(patchy) == 1 else 'cells have'} a row in some scenarios but not in "
            f"others, where demand counts as 0. Scenario {quoted(scenarios.labels[present[:, patchy[0]].argmin()])} "
            f"has none for {axes.describe(*map(int, np.unravel_index(patchy[0], axes.shape)))}."
        )
        table.note(problem, "Add the rows, with 0 if that is meant.")


def read_past_sales(table: Table, axes: Axes, oldest_age: int) -> Floats | None:
    """[market, product, periods ago - 1], back to the oldest age at which anything returns; None if there are none."""
    market, product = find_markets(table, axes), only_one_if_blank(table, "product", axes.products)
    ago = table.whole_numbers("periods_ago", "Count periods back, from 1.")
    table.fault(ago == 0, "periods_ago", "0 is the first period itself.", "Count back from 1, the period before it.")
    keys = [market, np.where(product < 0, INVALID, product), np.where(ago > 0, ago, INVALID).astype(np.int64)]
    usable = table.reject_repeats(keys, "sale", "Keep one row, with the total quantity.")
    recent = usable & (ago <= oldest_age)
    if usable.any() and not recent.any() and table.findings.sound("returns"):
        problem = "None of these sales can come back: returns has no age as high as their periods_ago."
        table.warn(usable, "periods_ago", problem, "Add the ages to returns, or remove this table.")
    shape = len(axes.markets), len(axes.products), int(ago[recent].max(initial=0))
    what = "markets × products × periods ago"
    require_within(shape[0] * shape[1] * shape[2], MAX_ARRAY_CELLS, what, "Count periods, not dates.", "past_sales")
    sales = np.zeros(shape)
    sales[market[recent], product[recent], keys[2][recent] - 1] = np.nan_to_num(table.numbers("quantity")[recent])
    return sales if sales.any() else None


def read_service_groups(table: Table, axes: Axes) -> tuple[ServiceGroup, ...]:
    if not len(table):
        return ()
    names = Names.declared(table, "group")
    size = len(names) * int(np.prod(axes.shape))
    require_within(size, MAX_ARRAY_CELLS, "groups × cells", "Use fewer groups.", "service_groups")
    group = names.find(table, "group")
    index = np.c_[find_markets(table, axes), axes.products.find(table, "product"), axes.periods.find(table, "period")]
    names.warn_of_twins(table, group)
    alpha = table.one_value_each("group", group, "alpha", table.given("alpha"))
    owner = _owners(table, group, index, axes)
    return tuple(ServiceGroup(name, float(alpha[group == at][0]), owner == at) for at, name in enumerate(names.labels))


def _owners(table: Table, group: Ints, index: Ints, axes: Axes) -> Ints:
    """[market, product, period]: each cell's group, or BLANK. `index` is [row, axis], with BLANK for all."""
    claimed_by = np.full(axes.shape, BLANK)  # a row
    group_of = np.append(group, BLANK)
    clashes = {}
    for row in np.flatnonzero((group >= 0) & (index >= BLANK).all(axis=1)).tolist():
        cells = claimed_by[tuple(slice(None) if at == BLANK else slice(at, at + 1) for at in index[row])]
        if (taken := (cells != BLANK) & (group_of[cells] != group[row])).any():
            clashes[row] = int(cells[taken][0])
        cells[cells == BLANK] = row
    table.fault(
        clashes,
        "group",
        lambda row: f"This row shares cells with row {table.rows[clashes[row]]} ({table.key_text(clashes[row])}).",
        "A cell can be in one group only, and a blank means all. Cells in no group are served at --alpha.",
    )
    return np.asarray(group_of[claimed_by])

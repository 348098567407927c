"""Groups of cells with a service level of their own."""

import numpy as np

from ..._arrays import Floats, Ints
from ..._problem import ServiceGroup
from ..findings import quoted
from ..limits import MAX_ARRAY_CELLS, require_within
from ..names import Names
from ..table import BLANK, Table
from ..text import word_key
from .demand import Axes, find_markets


def read_service_groups(table: Table, axes: Axes) -> tuple[ServiceGroup, ...]:
    if not len(table):
        return ()
    names = Names.declared(table, "group")
    size = len(names) * int(np.prod(axes.shape))
    require_within(size, MAX_ARRAY_CELLS, "groups × cells", "Use fewer groups.", "service_groups")
    group = names.find(table, "group")
    index = np.c_[find_markets(table, axes), axes.products.find(table, "product"), axes.periods.find(table, "period")]
    _warn_of_twins(table, group, names)
    alpha = _one_alpha_each(table, group, len(names))
    owner = _owners(table, group, index, axes)
    return tuple(ServiceGroup(name, float(alpha[at]), owner == at) for at, name in enumerate(names.labels))


def _warn_of_twins(table: Table, group: Ints, names: Names) -> None:
    """A slip in a name splits a group in two, which asks for less than meeting both parts at once."""
    first: dict[str, str] = {}
    twin = [first.setdefault(word_key(name), name) for name in names.labels]
    table.warn(
        np.isin(group, [at for at, name in enumerate(names.labels) if twin[at] != name]),
        "group",
        lambda row: f"{quoted(twin[group[row]])} and {quoted(names.labels[group[row]])} are read as two groups.",
        "If they are one, spell them alike.",
    )


def _one_alpha_each(table: Table, group: Ints, groups: int) -> Floats:
    """[group]"""
    given = table.numbers("alpha")
    rows = np.flatnonzero((group >= 0) & (given >= 0))
    named, first = np.unique(group[rows], return_index=True)
    alpha = np.full(groups, np.nan)
    alpha[named] = given[rows[first]]
    table.fault(
        rows[given[rows] != alpha[group[rows]]],
        "alpha",
        lambda row: f"{quoted(table.labels('group')[row])} has {given[row]:g} here and {alpha[group[row]]:g} above.",
        "Give all rows of a group the same alpha, or name another group.",
    )
    return alpha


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
        np.array(list(clashes), dtype=np.intp),
        "group",
        lambda row: f"This row shares cells with row {table.rows[clashes[row]]} ({table.key_text(clashes[row])}).",
        "A cell can be in one group only, and a blank means all. Cells in no group are served at --alpha.",
    )
    return np.asarray(group_of[claimed_by])

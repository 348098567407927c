"""Rows in which a blank index means "all" and the most specific match wins, as in costs, freight and supply."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._files.input.table import BLANK, Table

_NO_ROW = np.iinfo(np.int32).max


@dataclass(frozen=True, eq=False)
class Rates:
    """The rows to apply. A holder is what bears the cost: a site, a facility or a lane."""

    rows: Ints  # positions in the table; the indexes below are for the whole table
    holder: Sequence[tuple[Ints, Ints]]  # per index that picks holders: its value by row, and by holder
    item: Ints
    period: Ints


def resolve(
    table: Table, rates: Rates, usable: Bools, describe: Callable[[int, int, int], str], column: str = "unit_cost"
) -> Floats:
    """[holder, item, period]: the winner's figure, nan where no row matches. Ties in `usable` cells are reported."""
    if not len(rates.rows):
        return np.full(usable.shape, np.nan)
    cost = table.numbers(column)
    # With rows ranked by cost, the winners of a cell agree exactly if their lowest and highest ranks do.
    ranked = rates.rows[np.argsort(cost[rates.rows], kind="stable")]
    low, high = _winning_ranks(rates, ranked, usable.shape)
    ranked_cost = np.append(cost[ranked], np.nan)
    contested = np.nonzero(usable & (low < high))
    tied = np.flatnonzero(ranked_cost[low[contested]] < ranked_cost[high[contested]])
    pairs = np.sort([ranked[low[contested][tied]], ranked[high[contested][tied]]], axis=0)
    later, first = np.unique(pairs[1], return_index=True)
    if len(later):
        other = pairs[0, first[0]]
        where = describe(*(int(axis[tied[first[0]]]) for axis in contested))
        problem = (
            f"This row ({cost[later[0]]:.10g}) and row {table.rows[other]} ({cost[other]:.10g}) both apply to {where}, "
            "and neither has more indexes filled in."
        )
        table.fault(later, column, problem, "Remove one, or add a more specific row for where they overlap.")
    return ranked_cost[high]


def names_item(rates: Rates, shape: tuple[int, ...]) -> Bools:
    """[holder, item, period]: whether a winning row names the item."""
    ranked = rates.rows[np.argsort(rates.item[rates.rows], kind="stable")]
    named = np.append(rates.item[ranked] >= 0, False)
    return np.asarray(named[_winning_ranks(rates, ranked, shape)[1]])


def unmatched(rates: Rates) -> Ints:
    """The rows that pick no holder."""
    missing = [
        rates.rows[group][~np.isin(*_keys(rates, rates.rows[group], filled))]
        for filled, group in _patterns(rates, rates.rows)
    ]
    return np.sort(np.concatenate([rates.rows[:0], *missing]))


def _winning_ranks(rates: Rates, ranked: Ints, shape: tuple[int, ...]) -> tuple[Ints, Ints]:
    """The lowest and highest rank among each cell's most specific rows; the highest is -1 where there is none."""
    low, high = np.full(shape, _NO_ROW, dtype=np.int32), np.full(shape, -1, dtype=np.int32)
    level = np.full(shape, -1, dtype=np.int8)
    for filled, ranks in _patterns(rates, ranked):
        new_low, new_high = _matching_ranks(rates, ranked[ranks], ranks.astype(np.int32), filled, shape)
        outranked = (new_high >= 0) & (level < sum(filled))
        low[outranked], high[outranked], level[outranked] = _NO_ROW, -1, sum(filled)
        np.minimum(low, new_low, out=low)
        np.maximum(high, new_high, out=high)
    return low, high


def _patterns(rates: Rates, rows: Ints) -> list[tuple[list[bool], Ints]]:
    """Positions in `rows`, grouped by which indexes are filled in, the least specific group first."""
    indexes = [*(by_row for by_row, _ in rates.holder), rates.item, rates.period]
    pattern = np.sum([(index[rows] != BLANK) << bit for bit, index in enumerate(indexes)], axis=0)
    return [
        ([bool(code >> bit & 1) for bit in range(len(indexes))], np.flatnonzero(pattern == code))
        for code in sorted(np.unique(pattern).tolist(), key=int.bit_count)
    ]


def _keys(rates: Rates, rows: Ints, filled: Sequence[bool]) -> tuple[Ints, Ints]:
    """One integer per row and per holder, equal where the row picks the holder."""
    row_key, holder_key = np.zeros(len(rows), dtype=np.int64), np.zeros(len(rates.holder[0][1]), dtype=np.int64)
    for (by_row, by_holder), used in zip(rates.holder, filled, strict=False):
        if used:
            base = max(int(by_row.max()), int(by_holder.max(initial=0))) + 2  # a holder's index may be BLANK
            row_key, holder_key = row_key * base + by_row[rows], holder_key * base + by_holder
    return row_key, holder_key


def _matching_ranks(
    rates: Rates, rows: Ints, ranks: Ints, filled: Sequence[bool], shape: tuple[int, ...]
) -> tuple[Ints, Ints]:
    """Like `_winning_ranks` for rows of one pattern, with an axis of length 1 where they leave an index blank."""
    row_key, holder_key = _keys(rates, rows, filled)
    keys, holder_slot = np.unique(holder_key, return_inverse=True)
    found = np.isin(row_key, keys)
    rows, ranks = rows[found], ranks[found]
    by_item, by_period = filled[-2:]
    slots = (len(keys), shape[1] if by_item else 1, shape[2] if by_period else 1)
    slot = (np.searchsorted(keys, row_key[found]), rates.item[rows].clip(0), rates.period[rows].clip(0))
    low, high = np.full(slots, _NO_ROW, dtype=np.int32), np.full(slots, -1, dtype=np.int32)
    np.minimum.at(low, slot, ranks)
    np.maximum.at(high, slot, ranks)
    return low[holder_slot], high[holder_slot]

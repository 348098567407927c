"""Rows under a header that are no data: empty rows, units, comments, repeated headers, a total and footnotes."""

from collections.abc import Collection
from datetime import date
from itertools import pairwise

import numpy as np

from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.errors import Fault

from .findings import Findings, quoted
from .formats.cells import Cells, Sheet
from .numerals import Numeral, parse_numeral
from .schema import Schema
from .text import label_text, word_key

_TOTALS = frozenset({"total", "totals", "grandtotal", "sum"})
_FOOT_ROWS = 20


def data_rows(
    sheet: Sheet, positions: Collection[int], schema: Schema, findings: Findings
) -> tuple[Sheet, dict[object, str]]:
    """The sheet's data and, by header cell, what a row of units says. What might be data after all gets a warning.

    `positions` are those of the columns that the schema knows.
    """
    if not positions:
        return sheet, {}
    data = sheet.filled(range(len(sheet.columns))) & ~_comments(sheet) & ~_repeated_headers(sheet, positions)
    units = [int(data.argmax())] if data.any() and _holds_units(sheet, int(data.argmax()), schema) else []
    foot = _foot(sheet, np.flatnonzero(data)[-_FOOT_ROWS:].tolist(), schema)
    for rows, what in (
        (units, "units, which are not converted"),
        (foot, "a total or a footnote that ends the table"),
    ):
        if rows:
            data[rows] = False
            problem = f"The row with {quoted(next(iter(_row(sheet, rows[0]).values())))} is taken for {what}."
            place = schema.name, int(sheet.rows[rows[0]])
            findings.warnings.append(Fault(problem, "If it is data, complete the row.", *place))
    stated = {sheet.header[at]: label_text(cell) for row in units for at, cell in _row(sheet, row).items()}
    return sheet.only(data), stated


def _row(sheet: Sheet, row: int) -> dict[int, object]:
    """Its filled cells, by their position."""
    return {position: cell for position, cells in enumerate(sheet.columns) if (cell := cells.at(row)) is not None}


def _comments(sheet: Sheet) -> Bools:
    first = sheet.columns[0]
    marked = np.array([isinstance(value, str) and value.startswith(("# ", "```")) for value in first.values])
    return marked[first.codes] & ~sheet.filled(range(1, len(sheet.columns)) if marked.any() else ())


def _repeated_headers(sheet: Sheet, positions: Collection[int]) -> Bools:
    """They are left by joining files, or they head a block of totals, where the names of labels may be left out.

    One column is too few to tell: a product may well be called product.
    """
    repeats = np.zeros(len(sheet.rows), dtype=np.int16)
    for name, cells in zip(sheet.header, sheet.columns, strict=True):
        if (same := np.array([value == name and isinstance(value, str | date) for value in cells.values])).any():
            repeats += same[cells.codes]
    repeated = repeats > 1
    for row in np.flatnonzero(repeated).tolist():
        repeated[row] = all(sheet.columns[at].at(row) in (None, sheet.header[at]) for at in positions)
    return repeated


def _holds_units(sheet: Sheet, row: int, schema: Schema) -> bool:
    """Whether a row has words without digits above numbers, and no names."""
    cells, required = _row(sheet, row), schema.required_names
    return (
        # In freight a lone number is a whole row, so a word in its place is a fault.
        (len(required) > 1 or any(map(schema.holds_labels, required)))
        and any(schema.column_for(sheet.header[at]) for at in cells)
        and all(isinstance(cell, str) and not any(map(str.isdigit, cell)) for cell in cells.values())
        and not any(schema.holds_labels(sheet.header[at]) and word_key(cell) for at, cell in cells.items())
    )


def _foot(sheet: Sheet, last_rows: list[int], schema: Schema) -> list[int]:
    """The rows at the end that are a total, or lone cells set off by an empty row."""
    foot: list[int] = []
    for above, row in reversed(list(pairwise(last_rows))):
        cells = _row(sheet, row)
        labels = [word_key(cell) for at, cell in cells.items() if schema.holds_labels(sheet.header[at])]
        # The word alone is not enough, since a customer or a product may be called Total.
        is_total = len(labels) == 1 and labels[0] in _TOTALS and any(_sums_up(sheet.columns[at], row) for at in cells)
        (position, cell), *others = cells.items()
        # Where one cell makes a whole row, only "Source: ..." and the like can be told from data.
        column = schema.column_for(sheet.header[position])
        if not is_total and (others or (column and schema.required_names == [column.name] and ": " not in str(cell))):
            break
        if is_total or row > above + 1:
            foot = last_rows[last_rows.index(row) :]
    return foot


def _sums_up(cells: Cells, row: int) -> bool:
    """Whether the row holds the sum of those above it, under either decimal mark. Totals are often rounded."""
    numerals = [parse_numeral(str(value)) or Numeral(0.0) for value in cells.values]
    numbers = np.array([(one.value, one.with_comma or one.value) for one in numerals])[cells.codes]
    if cells.numbers is not None:
        numbers += np.nan_to_num(cells.numbers)[:, None]
    return bool(numbers[row].all() and np.isclose(numbers[:row].sum(axis=0), numbers[row], rtol=0.01).any())

"""Rows under a header that are no data: empty rows, units, comments, repeated headers, a total and footnotes."""

from collections.abc import Collection
from dataclasses import replace
from datetime import date
from itertools import pairwise

import numpy as np

from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.errors import Fault
from clscn_decomp._files.input.formats.cells import Cells, Sheet
from clscn_decomp._files.input.formats.header import column_for, holds_labels

from .findings import Findings, quoted
from .numerals import parse_numeral
from .schema import Schema
from .text import label_text, word_key

TOTALS = frozenset({"total", "totals", "grandtotal", "sum"})
_FOOT_ROWS = 20


def data_rows(sheet: Sheet, positions: Collection[int], schema: Schema, findings: Findings) -> Sheet:
    """`positions` are those of the columns that the schema knows. What might be data after all gets a warning.

    A row of units is kept as the sheet's `units`.
    """
    if not positions:
        return sheet
    data = filled_rows(sheet, range(len(sheet.columns))) & ~_comments(sheet) & ~_repeated_headers(sheet, positions)
    if not data.any():
        return only_rows(sheet, data)
    first, last = int(data.argmax()), np.flatnonzero(data)[-_FOOT_ROWS:].tolist()
    if has_units := _holds_units(sheet, first, schema):
        sheet = replace(sheet, units={sheet.header[at]: label_text(cell) for at, cell in _filled_cells(sheet, first)})
    skipped = {
        "units, which are not converted": [first] if has_units else [],
        "a total or a footnote, where the table ends": _foot(sheet, last, schema),
    }
    for what, rows in skipped.items():
        if rows:
            data[rows] = False
            problem = f"The row with {quoted(_filled_cells(sheet, rows[0])[0][1])} is taken for {what}."
            number = int(sheet.rows[rows[0]])
            findings.warnings.append(Fault(problem, "If it is data, complete the row.", schema.name, number))
    return only_rows(sheet, data)


def filled_rows(sheet: Sheet, positions: Collection[int]) -> Bools:
    filled = np.zeros(len(sheet.rows), dtype=bool)
    for position in positions:
        filled |= sheet.columns[position].filled()
    return filled


def only_rows(sheet: Sheet, keep: Bools) -> Sheet:
    if keep.all():
        return sheet
    return replace(sheet, columns=[cells.take(keep) for cells in sheet.columns], rows=sheet.rows[keep])


def _filled_cells(sheet: Sheet, row: int) -> list[tuple[int, object]]:
    return [(position, cells.at(row)) for position, cells in enumerate(sheet.columns) if cells.at(row) is not None]


def _comments(sheet: Sheet) -> Bools:
    first = sheet.columns[0]
    starts = np.array([isinstance(value, str) and value.startswith(("# ", "```")) for value in first.values])
    marked = starts[first.codes]
    return np.asarray(marked & ~filled_rows(sheet, range(1, len(sheet.columns))) if starts.any() else marked)


def _repeated_headers(sheet: Sheet, positions: Collection[int]) -> Bools:
    """As are left by joining files, or head a block of totals, where the names of the label columns may be left out.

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
    cells = _filled_cells(sheet, row)
    return (
        # In freight a lone number is a whole row, so a word in its place is a fault.
        (len(_required(schema)) > 1 or any(holds_labels(name, schema) for name in _required(schema)))
        and any(column_for(sheet.header[position], schema) for position, _ in cells)
        and all(isinstance(cell, str) and not any(map(str.isdigit, cell)) for _, cell in cells)
        and not any(holds_labels(sheet.header[position], schema) and word_key(cell) for position, cell in cells)
    )


def _foot(sheet: Sheet, last_rows: list[int], schema: Schema) -> list[int]:
    """The rows at the end that are a total, or lone cells set off by an empty row."""
    foot: list[int] = []
    for above, row in reversed(list(pairwise(last_rows))):
        is_total = _is_total(sheet, row, schema)
        if not is_total and not _is_remark(sheet, row, schema):
            break
        if is_total or row > above + 1:
            foot = last_rows[last_rows.index(row) :]
    return foot


def _is_total(sheet: Sheet, row: int, schema: Schema) -> bool:
    """The word alone is not enough, since a customer or a product may be called Total."""
    cells = _filled_cells(sheet, row)
    labels = [cell for position, cell in cells if holds_labels(sheet.header[position], schema)]
    if len(labels) != 1 or word_key(labels[0]) not in TOTALS:
        return False
    return any(_sums_up(sheet.columns[position], row) for position, _ in cells)


def _sums_up(cells: Cells, row: int) -> bool:
    numerals = [parse_numeral(str(value)) for value in cells.values]
    for mark in ("with_point", "with_comma"):
        numbers = np.array([getattr(numeral, mark, None) or 0.0 for numeral in numerals])[cells.codes]
        if cells.numbers is not None:
            numbers += np.nan_to_num(cells.numbers)
        if numbers[row] and np.isclose(numbers[:row].sum(), numbers[row], rtol=0.01):  # totals are often rounded
            return True
    return False


def _is_remark(sheet: Sheet, row: int, schema: Schema) -> bool:
    (position, cell), *others = _filled_cells(sheet, row)
    column = column_for(sheet.header[position], schema)
    # Where one cell makes a whole row, only "Source: ..." and the like can be told from data.
    return not others and (column is None or _required(schema) != {column.name} or ": " in str(cell))


def _required(schema: Schema) -> set[str]:
    return {column.name for column in schema.columns if column.required}

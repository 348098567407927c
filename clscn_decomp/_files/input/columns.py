"""Which of a sheet's columns is which, and what to say about the others."""

import re
from collections.abc import Collection

import numpy as np

from clscn_decomp._base.errors import Fault
from clscn_decomp._files.input.formats.cells import Sheet, Unreadable, column_letters
from clscn_decomp._files.input.formats.header import column_for, split_unit

from .findings import Findings, quoted, some_names
from .rows import filled_rows
from .schema import Number, Schema
from .text import label_text, nearest, word_key

_NOTES = re.compile(r"[_#]|(notes?|comments?|remarks?|description|unnamed)(\b|_)", re.IGNORECASE)
# Units in a header that mean the numbers below are not in the units of the model.
_SCALED = re.compile(
    r"000|\b(k|m|mn|mm|bn|mio|tsd|thousands?|millions?|[kmt](?:[€$£]|eur|usd|gbp|chf)|cents?"
    r"|kg|g|lbs?|mi|miles?|min|minutes|year|yr|annual|p\.a\.)(?!\w)"
)
# Columns that tell rows apart in other tables, with what to do where a table has no such column.
_INDEXES = {
    "scenario": "Costs by scenario belong in cost_factors, capacities in disruptions, and demand in demand.",
    "period": "Costs by period belong in costs and freight.",
    "product": "",
    "item": "",
}
_INDEX = re.compile(rf"({'|'.join(_INDEXES)})s?")


def match_columns(sheet: Sheet, schema: Schema, findings: Findings) -> dict[str, int]:
    """The position of each of the schema's columns that the sheet has."""
    positions: dict[str, int] = {}
    for position, cell in enumerate(sheet.header):
        if isinstance(cell, Unreadable):
            place = (schema.name, sheet.header_row, column_letters(position))
            findings.faults.append(Fault(cell.problem, cell.remedy, *place))
        if (column := column_for(cell, schema)) is None:
            continue
        place = (schema.name, sheet.header_row, column.name)
        if positions.setdefault(column.name, position) != position:
            problem = f"Columns {column_letters(positions[column.name])} and {column_letters(position)} share a name."
            findings.faults.append(Fault(problem, "Delete or rename one of them.", *place))
        elif isinstance(column, Number) and _has_other_unit(cell, column):
            problem = f"The unit in {quoted(label_text(cell))} is not converted: the numbers are taken as they stand."
            findings.warnings.append(Fault(problem, "Check that all tables use the same units.", *place))
    return positions


def is_in_percent(cell: object, column: Number) -> bool:
    """Whether a header cell says that its column of shares is in percent."""
    return column.high == 1 and "%" in label_text(cell)


def _has_other_unit(cell: object, column: Number) -> bool:
    return bool(_SCALED.search(split_unit(cell)[1].casefold())) or (column.high != 1 and "%" in label_text(cell))


def is_notes(cell: object) -> bool:
    return bool(_NOTES.match(label_text(cell)))


def misspelt_column(cell: object, schema: Schema, present: Collection[str]) -> str | None:
    """The absent column that a header cell most likely stands for."""
    absent = [column.name for column in schema.columns if column.name not in present]
    return None if is_notes(cell) else nearest(split_unit(cell)[0], absent, cutoff=0.75)


def check_columns(sheet: Sheet, schema: Schema, positions: dict[str, int], findings: Findings) -> None:
    """Report the columns that are misspelt, missing, unused or without a name."""
    accounted = set(positions)
    unused = []
    for position, cell in enumerate(sheet.header):
        if position in positions.values() or column_for(cell, schema) or is_notes(cell):
            continue
        if not word_key(cell):
            _check_unnamed(sheet, position, schema, positions, findings)
        elif meant := misspelt_column(cell, schema, positions):
            accounted.add(meant)
            remedy = f"Did you mean {quoted(meant)}? To have it skipped, start its name with _."
            problem = f"Unknown column {quoted(label_text(cell))}."
            findings.faults.append(Fault(problem, remedy, schema.name, sheet.header_row, label_text(cell)))
        elif (index := _INDEX.fullmatch(word_key(split_unit(cell)[0]))) and _varies(sheet, position, positions):
            _report_index(label_text(cell), index[1], schema, positions, sheet.header_row, findings)
        else:
            unused.append(label_text(cell))
    if missing := [column.name for column in schema.columns if column.required and column.name not in accounted]:
        names = some_names([label_text(cell) for cell in sheet.header if label_text(cell)])
        problem = f"No column is named {' or '.join(map(quoted, missing))}; the header has {names or 'no names'}."
        remedy = "Add or rename a column, in one header row above the data."
        findings.faults.append(Fault(problem, remedy, schema.name, sheet.header_row, missing[0]))
    elif unused:
        known = ", ".join(column.name for column in schema.columns)
        remedy = f"This table's columns are {known}. A name that starts with _ is skipped without this warning."
        problem = f"Not read, since no column has that name: {some_names(unused)}."
        findings.warnings.append(Fault(problem, remedy, schema.name, sheet.header_row))
        findings.unread_columns[schema.name] = unused


def _varies(sheet: Sheet, position: int, positions: dict[str, int]) -> bool:
    cells = sheet.columns[position].take(filled_rows(sheet, positions.values()))
    if cells.numbers is None:
        return len({label_text(cells.values[code]).casefold() for code in np.unique(cells.codes)}) > 1
    return len(np.unique(cells.numbers)) > 1 or len(np.unique(cells.codes)) > 1


def _report_index(
    name: str, index: str, schema: Schema, present: Collection[str], row: int, findings: Findings
) -> None:
    """Left unread, such a column would make one scenario's or one product's figure hold for all."""
    absent = [column.name for column in schema.columns if column.name not in present]
    meant = next((other for other in absent if {other, index} == {"item", "product"}), None)
    advice = f"Rename it to {quoted(meant)}." if meant else _INDEXES[index]
    problem = f"The rows differ in {quoted(name)}, which is not read here, so each would hold for every {index}."
    remedy = f"{advice} To have the column skipped, start its name with _.".strip()
    findings.faults.append(Fault(problem, remedy, schema.name, row, name))


def _check_unnamed(sheet: Sheet, position: int, schema: Schema, positions: dict[str, int], findings: Findings) -> None:
    cells = sheet.columns[position]
    rows = np.flatnonzero(cells.filled())
    if not len(rows) or position < min(positions.values(), default=0):
        return  # empty, or the row labels that pandas and R write
    text = label_text(cells.at(int(rows[0])))
    place = (schema.name, int(sheet.rows[rows[0]]), column_letters(position))
    problem = f"{quoted(text)} stands in a column without a name" + (f" ({len(rows):,} cells)" * (len(rows) > 1))
    if sheet.delimiter and sheet.header[position] is None:
        # The row is longer than the header, so a delimiter inside a value may have shifted its cells.
        remedy = f"If a value in this row contains {sheet.delimiter!r}, put it in quotes; otherwise name the column."
        findings.faults.append(Fault(f"{problem}: the row has more cells than the header.", remedy, *place))
    else:
        findings.warnings.append(Fault(f"{problem}, which is not read.", "Name the column if it matters.", *place))

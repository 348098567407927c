"""Which of a sheet's columns is which, what unit it has, and what to say about the others."""

import re
from collections.abc import Collection, Iterable, Sequence
from itertools import combinations

import numpy as np

from clscn_decomp._base.errors import Fault

from .chronology import step_name
from .findings import Findings, quoted, some_names
from .formats.cells import Sheet, Unreadable, column_letters
from .schema import PERIOD, SCHEMAS, Label, Number, Schema
from .table import Table
from .text import label_text, nearest, split_unit, word_key

_NOTES = re.compile(r"[_#]|(notes?|comments?|remarks?|description|unnamed)(\b|_)", re.IGNORECASE)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[^\W_]+")  # also of FixedCost
# The label columns that tell the rows of some table apart, and not those that describe a row.
_INDEXES = {column.name for schema in SCHEMAS.values() for column in schema.columns if isinstance(column, Label)} - {
    *("status", "single_source", "earliest", "invest", "of", "table", "where", "column", "value")
}
_INDEX_ADVICE = {
    "scenario": "Costs by scenario belong in cost_factors, capacities in disruptions, and demand in demand.",
    "period": "Costs by period belong in costs and freight, and capacities in disruptions.",
    "group": "Groups of sites belong in groups, and levels of service in service_groups.",
    "branch": "A scenario's branches belong in branches.",
    "case": "What-ifs belong in cases.",
}
_SAME_INDEX = ({"item", "product"}, {"item", "component"}, {"site", "market"}, {"site", "origin"})
_SKIP = "To have the column skipped, start its name with _."


def match_columns(sheet: Sheet, schema: Schema, findings: Findings) -> dict[str, int]:
    """The position of each of the schema's columns that the sheet has."""
    positions: dict[str, int] = {}
    for position, cell in enumerate(sheet.header):
        if isinstance(cell, Unreadable):
            place = (schema.name, sheet.header_row, column_letters(position))
            findings.faults.append(Fault(cell.problem, cell.remedy, *place))
        if (column := schema.column_for(cell)) is None:
            continue
        place = (schema.name, sheet.header_row, column.name)
        if positions.setdefault(column.name, position) != position:
            problem = f"Columns {column_letters(positions[column.name])} and {column_letters(position)} share a name."
            findings.faults.append(Fault(problem, "Delete or rename one of them.", *place))
    return positions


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
        if position in positions.values() or schema.column_for(cell) or is_notes(cell):
            continue
        if not word_key(cell):
            _check_unnamed(sheet, position, schema, positions, findings)
            continue
        name, problem = label_text(cell), f"Unknown column {quoted(label_text(cell))}."
        place, meant = (schema.name, sheet.header_row, name), misspelt_column(cell, schema, positions)
        if named := _named_with_more(name, schema, positions):
            # The other words may be a unit or change the meaning, as in "Annual fixed cost".
            remedy = f"If it is {named.name}, rename it, and see that its numbers fit: {named.note} {_SKIP}"
            if meant == named.name or named.required or named.unit == PERIOD:
                findings.faults.append(Fault(problem, remedy, *place))
            else:
                findings.warnings.append(Fault(f"The column {quoted(name)} is not read.", remedy, *place))
            accounted.add(named.name)
        elif meant:
            findings.faults.append(Fault(problem, f"Did you mean {quoted(meant)}? {_SKIP}", *place))
            accounted.add(meant)
        elif index := _index_named(name, schema):
            absent = (column.name for column in schema.columns if column.name not in positions)
            twin = next((other for other in absent if {other, index} in _SAME_INDEX), "")
            advice = f"Rename it to {quoted(twin)}." if twin else _INDEX_ADVICE.get(index, "")
            problem = f"This table has no column {index}, so each row would hold for every {index}."
            findings.faults.append(Fault(problem, f"{advice} {_SKIP}".strip(), *place))
            accounted.add(twin)
        else:
            unused.append(name)
    if missing := [name for name in schema.required_names if name not in accounted]:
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


def _named_with_more(header: str, schema: Schema, present: Collection[str]) -> Number | None:
    """The absent column of numbers whose name stands in the header among other words, as in lead_time_days."""
    words = [word.casefold() for word in _WORD.findall(header)]
    runs = {"".join(words[start:end]) for start, end in combinations(range(len(words) + 1), 2)} - {"".join(words)}
    absent = (column for column in schema.columns if isinstance(column, Number) and column.name not in present)
    return next((column for column in absent if {word_key(column.name), word_key(column.name) + "s"} & runs), None)


def _index_named(header: str, schema: Schema) -> str | None:
    """Left unread, an index would make one scenario's or one site's figure hold for all."""
    key = word_key(split_unit(header)[0])
    # A file that is no table of an instance, such as a design, is often a result's table with further columns.
    indexes = _INDEXES if schema.name in SCHEMAS else ("scenario", "period", "product", "item")
    return next((index for index in indexes if key in (index, index + "s")), None)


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


def check_unit(table: Table, sheet: Sheet, column: Number, cell: object, below: str) -> None:
    """No unit is converted, so warn of any but the format's, in the header `cell` or in a row of units `below` it.

    A unit of time is kept for `check_time_units`.
    """
    unit = split_unit(cell)[1].strip() or "%" * ("%" in label_text(cell))
    if column.unit == PERIOD:
        if word_key(unit or below):
            table.time_units[column.name] = unit or below
    elif unit and not _is_unit(unit, column.unit):
        problem = f"The unit {quoted(unit)} is not converted: the numbers are taken as they stand."
        remedy = f"Check that they fit the other tables, and the meaning of {column.name}: {column.note}"
        table.findings.warnings.append(Fault(problem, remedy, table.schema.name, sheet.header_row, column.name))


def check_time_units(tables: Iterable[Table], periods: Sequence[str]) -> None:
    """Lead times and ages count periods. Months will do only where the periods' labels show that they are months."""
    for table in tables:
        for column, unit in table.time_units.items():
            if not _is_unit(unit, PERIOD) and not _is_unit(unit, step_name(periods) or PERIOD):
                problem = f"{column} counts periods, but it is given in {quoted(unit)}."
                table.fault_in_all(problem, "Convert the numbers to whole periods, and leave out the unit.", column)


def _is_unit(written: str, unit: str) -> bool:
    return bool(unit) and written.casefold().removeprefix("in ") in (unit, unit + "s")

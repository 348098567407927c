"""From sources to typed tables. `read_table` serves any file for which a `Schema` can be written."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from clscn_decomp._base.errors import Fault

from .columns import check_columns, check_unit, match_columns
from .findings import Findings
from .formats.cells import Sheet, column_letters
from .formats.sources import Source, match_tables, read_sheet
from .rows import data_rows
from .schema import SCHEMAS, Label, Schema
from .table import Table
from .text import label_text
from .values import read_labels, read_numbers
from .wide import KnownLabels, stack

Tables = Mapping[str, Table]
# The tables and columns that declare the names which a label column may hold.
_DECLARED_IN = {
    **{name: [(f"{name}s", name), ("demand", name)] for name in ("scenario", "period", "product")},
    **{name: [("sites", "site")] for name in ("market", "site", "origin", "destination")},
    "technology": [("sites", "technology")],
    "mode": [("modes", "mode")],
    "component": [("components", "component")],
    "item": [("products", "product"), ("demand", "product"), ("components", "component")],
}
_READ_FIRST = ("sites", "products", "components", "modes", "scenarios", "periods", "demand")


def read_table(path: Path | Source, schema: Schema, findings: Findings, known: KnownLabels | None = None) -> Table:
    """One file as a typed table; what is wrong with it goes to `findings`.

    With `known`, the values of one label column may run across the header.
    """
    table = Table(schema, findings)
    with findings.collecting():
        sheet = path.read(schema) if isinstance(path, Source) else read_sheet(path, schema)
        table = _typed(sheet, schema, findings, known)
    if schema.required and table.absent:
        table.fault_in_all("The table has no rows.", "Add at least one under the header.")
    return table


def read_tables(sources: Iterable[Source], findings: Findings) -> Tables:
    """Every table of an instance, with no rows where there is no source."""
    matched = match_tables(sources, findings)
    tables = {name: Table(schema, findings) for name, schema in SCHEMAS.items()}
    for name in dict.fromkeys(name for name in (*_READ_FIRST, *matched) if name in matched):
        known = {
            column.name: [label for home, field in homes for label in tables[home].labels(field).distinct()]
            for column in SCHEMAS[name].columns
            if (homes := _DECLARED_IN.get(column.name)) and name not in _READ_FIRST[:-1]
        }
        tables[name] = read_table(matched[name], SCHEMAS[name], findings, known or None)
    return tables


def _typed(sheet: Sheet, schema: Schema, findings: Findings, known: KnownLabels | None) -> Table:
    findings.warnings += [warning for warning in sheet.warnings if warning not in findings.warnings]
    if sheet.delimiter and not len(sheet.rows):
        findings.warnings.append(Fault("The file has no rows, so the table counts as absent.", table=schema.name))
    if not any(map(label_text, sheet.header)) and not len(sheet.rows):
        return Table(schema, findings)
    positions = match_columns(sheet, schema, findings)
    sheet, units = data_rows(sheet, positions.values(), schema, findings)
    letters = {label_text(cell): column_letters(position) for position, cell in enumerate(sheet.header)}
    letters |= {name: column_letters(position) for name, position in positions.items()}
    spread = None
    if known is not None and (stacked := stack(sheet, schema, positions, known, findings)):
        sheet, positions, spread = stacked
    check_columns(sheet, schema, positions, findings)
    if not findings.sound(schema.name):
        return Table(schema, findings)
    sheet = sheet.only(sheet.filled(positions.values()))  # a note may have a row to itself
    letters = letters if sheet.in_workbook else {}
    table = Table(schema, findings, sheet.rows, letters=letters, spread=spread, delimiter=sheet.delimiter)
    numeric, percent = {}, []
    for column in (column for column in schema.columns if column.name in positions):
        cell, cells = sheet.header[positions[column.name]], sheet.columns[positions[column.name]]
        if isinstance(column, Label):
            table.label_columns[column.name] = read_labels(table, column, cells)
            continue
        numeric[column] = cells
        if column.high == 1 and "%" in label_text(cell):
            percent.append(column)
        else:
            check_unit(table, sheet, column, cell, units.get(cell, ""))
    table.number_columns = read_numbers(table, numeric, percent)
    return table

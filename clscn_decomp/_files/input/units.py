"""Units in a header, or in a row below it. None is converted, so each is pointed out."""

from collections.abc import Iterable, Mapping, Sequence

from clscn_decomp._base.errors import Fault
from clscn_decomp._files.input.formats.cells import Sheet
from clscn_decomp._files.input.formats.header import split_unit

from .chronology import step_name
from .findings import quoted
from .schema import PERIOD, Number
from .table import Table
from .text import label_text, word_key


def is_in_percent(cell: object, column: Number) -> bool:
    """Whether a header cell says that its column of shares is in percent."""
    return column.high == 1 and "%" in label_text(cell)


def read_units(table: Table, sheet: Sheet, headers: Mapping[Number, object]) -> None:
    """Warn of every unit but the one that the format gives the column. Units of time are kept for a later check."""
    for column, cell in headers.items():
        unit = split_unit(cell)[1].strip() or "%" * ("%" in label_text(cell))
        if column.unit == PERIOD:
            if word_key(unit := unit or sheet.units.get(cell, "")):
                table.time_units[column.name] = unit
        elif unit and not _is_unit(unit, column.unit) and not is_in_percent(cell, column):
            problem = f"The unit {quoted(unit)} is not converted: the numbers are taken as they stand."
            remedy = f"Check that they fit the other tables, and the meaning of {column.name}: {column.note}"
            table.findings.warnings.append(Fault(problem, remedy, table.schema.name, sheet.header_row, column.name))


def check_time_units(tables: Iterable[Table], periods: Sequence[str]) -> None:
    """Lead times and ages count periods. Months will do only where the periods' labels show that they are months."""
    for table in tables:
        for column, unit in table.time_units.items():
            if not _is_unit(unit, PERIOD) and not _is_unit(unit, step_name(periods) or PERIOD):
                problem = f"{column} counts periods, but it is given in {quoted(unit)}."
                remedy = "Convert the numbers to whole periods, and leave out the unit."
                table.findings.faults.append(Fault(problem, remedy, table.schema.name, column=column))


def _is_unit(written: str, unit: str) -> bool:
    return bool(unit) and written.casefold().removeprefix("in ") in (unit, unit + "s")

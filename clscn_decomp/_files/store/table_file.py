"""The CSV files of a result."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from clscn_decomp._base.files import has_columns, replacing_file
from clscn_decomp._network.results.record import BRANCH_COLUMNS, COLUMNS, OWN_COLUMNS, OWN_RULES, Table

from .layout import damaged
from .migrations import LATER_COLUMNS

_COLUMNS = COLUMNS | {OWN_RULES: OWN_COLUMNS}
# Text that a spreadsheet would run. Such text behind apostrophes is escaped too, which makes escaping reversible.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@])")
_SIGNED_NUMBER = re.compile(r"[+-][0-9]+(?:\.[0-9]+)?")


def write_table(table: Table, path: Path) -> None:
    """Floats are written with the digits that bring them back exactly, and None as a blank.

    The file starts with a byte order mark, without which Excel would not read it as UTF-8.
    """
    columns = [[_escape(value) if isinstance(value, str) else value for value in column] for column in table.values()]
    # Before Python 3.13 the csv module quotes a carriage return only if lines end with one.
    carriage_return = any(isinstance(value, str) and "\r" in value for column in columns for value in column)
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file, lineterminator="\r\n" if carriage_return else "\n")
        writer.writerow(table)
        writer.writerows(zip(*columns, strict=True))


def write_rows(rows: Sequence[Mapping[str, Any]], columns: Sequence[str], file: Path) -> None:
    """Replace the file, all or nothing."""
    with replacing_file(file) as draft:
        write_table({name: [row[name] for row in rows] for name in columns}, draft)


def read_table(name: str, path: Path) -> Table:
    """Columns are found by name. Those beyond the standard ones are kept."""
    with _rows_of(path) as rows:
        header = next(rows, [])
        _check_header(name, header, path)
        table: Table = {column: [] for column in header}
        other = _count if name == "iterations" else _unescape
        types = _COLUMNS[name] | BRANCH_COLUMNS.get(name, {})
        parsers = [_PARSERS.get(types.get(column), other) for column in header]
        for number, row in enumerate(rows, start=2):
            if row and len(row) != len(header):
                raise damaged(path, f"The row has {len(row)} values for {len(header)} columns.", row=number)
            for column, parse, text in zip(header, parsers, row, strict=False):
                try:
                    table[column].append(parse(text))
                except ValueError:
                    expected = "a whole number" if parse is int else "a number"
                    raise damaged(path, f"{text!r} is not {expected}.", row=number, column=column) from None
    return table


def is_table(name: str) -> Callable[[Path], bool]:
    """Recognises a file that starts as this table of a result does."""
    return has_columns(*set(_COLUMNS[name]) - LATER_COLUMNS)


@contextmanager
def _rows_of(path: Path) -> Iterator[Iterator[list[str]]]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            yield csv.reader(file, strict=True)
    except OSError as error:
        raise damaged(path, f"The file cannot be read: {error.strerror}.") from error
    except (csv.Error, UnicodeError) as error:
        raise damaged(path, f"The file is not CSV in UTF-8: {error}.") from error


def _check_header(name: str, header: list[str], path: Path) -> None:
    if missing := [column for column in _COLUMNS[name] if column not in {*header, *LATER_COLUMNS}]:
        raise damaged(path, f"The header lacks {', '.join(missing)}.", row=1)
    if len(set(header)) < len(header):
        raise damaged(path, "The header names a column twice.", row=1)


def _needs_escape(text: str) -> bool:
    return bool(_FORMULA.match(text)) and not _SIGNED_NUMBER.fullmatch(text)


def _escape(text: str) -> str:
    return f"'{text}" if _needs_escape(text) else text


def _unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and _needs_escape(text[1:]) else text


def _count(text: str) -> int | str | None:
    return int(text) if text.removeprefix("-").isdecimal() else _unescape(text) or None


_PARSERS: dict[Any, Callable[[str], Any]] = {
    str: _unescape,
    str | None: lambda text: _unescape(text) or None,
    int: int,
    float: float,
    float | None: lambda text: float(text) if text else None,
}

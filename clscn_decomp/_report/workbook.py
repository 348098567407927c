"""A result's summary and tables as one workbook."""

import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import msgspec
import xlsxwriter
from xlsxwriter.exceptions import FileCreateError

from clscn_decomp._network.results.record import OLDER_RULES, Record, Table, is_older

SHEET_ROWS = 1_048_575  # below the header
_MARK = "clscn result tables"  # the workbook's category, by which an earlier one is known
_WIDTHS = 12, 48


def write_workbook(record: Record, further: Mapping[str, Table], path: Path) -> None:
    """The `further` tables follow the result's. One that is too long for a sheet goes on in `flows 2` and so on."""
    rows = list(_flattened(msgspec.to_builtins(record.summary)))
    rows += [("note", OLDER_RULES)] * is_older(record.summary)
    summary = {"key": [key for key, _ in rows], "value": [value for _, value in rows]}
    try:
        with xlsxwriter.Workbook(path, {"constant_memory": True, "tmpdir": path.parent}) as book:
            book.set_properties({"category": _MARK})
            heading = book.add_format({"bold": True, "font_color": "white", "bg_color": "#1F4E78"})
            for name, table in {"summary": summary, **record.tables, **further}.items():
                length = max(map(len, table.values()))
                for part, start in enumerate(range(0, max(1, length), SHEET_ROWS), 1):
                    piece = {column: values[start : start + SHEET_ROWS] for column, values in table.items()}
                    _write_sheet(book.add_worksheet(name if part == 1 else f"{name} {part}"), piece, heading)
    except FileCreateError as error:
        raise OSError(str(error)) from None


def is_result_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive, archive.open("docProps/core.xml") as properties:
            return _MARK.encode() in properties.read(65_536)
    except (zipfile.BadZipFile, KeyError, IsADirectoryError):
        return False


def _flattened(content: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in content.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _write_sheet(sheet: Any, table: Table, heading: Any) -> None:
    for position, (name, values) in enumerate(table.items()):
        longest = max(len(text) for text in (name, *values) if isinstance(text, str))
        sheet.set_column(position, position, min(max(longest + 4, _WIDTHS[0]), _WIDTHS[1]))
        sheet.write_string(0, position, name, heading)
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, max(map(len, table.values())), len(table) - 1)
    for row, cells in enumerate(zip(*table.values(), strict=True), 1):
        for position, cell in enumerate(cells):
            if isinstance(cell, bool):
                sheet.write_boolean(row, position, cell)
            elif isinstance(cell, int | float):
                sheet.write_number(row, position, cell)
            elif cell is not None:
                _write_text(sheet, row, position, str(cell))


def _write_text(sheet: Any, row: int, position: int, text: str) -> None:
    """Never `write`, which makes a formula of =1+1."""
    if text.startswith("<r>") and text.endswith("</r>"):
        # XlsxWriter takes such a string for its own markup and leaves it unescaped, unless it comes in pieces.
        sheet.write_rich_string(row, position, text[:1], text[1:2], text[2:])
    else:
        sheet.write_string(row, position, text)

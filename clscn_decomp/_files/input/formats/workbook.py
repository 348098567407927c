"""Worksheets of .xlsx, .xls, .xlsb and .ods files, read by calamine. Only the sheets that are asked for are opened."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from io import BytesIO
from itertools import pairwise, zip_longest
from math import inf
from pathlib import Path
from posixpath import join, normpath
from typing import Any
from xml.etree.ElementTree import Element, ParseError, fromstring, iterparse
from zipfile import BadZipFile, ZipFile, is_zipfile

from python_calamine import CalamineError, CalamineWorkbook, CellError, SheetTypeEnum, SheetVisibleEnum
from xlsxwriter.utility import xl_cell_to_rowcol

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._files.input.findings import (
    MAX_COLUMNS,
    MAX_SHEET_CELLS,
    MAX_WORKBOOK_BYTES,
    quoted,
    refusal,
    require_within,
    some,
    some_names,
)
from clscn_decomp._files.input.schema import Schema
from clscn_decomp._files.input.text import is_aside, word_key

from .cells import Sheet, Unreadable, cells_of, column_letters, error_cell, find_header, rows_below

_FILLED_CELL = re.compile(rb'<c r="([A-Z]+\d+)"[^>]*(?<!/)>.*?</c>', re.DOTALL)
_GAPS, _MOST_STRAYS = (1000, 100), 100  # a few cells that lie so many rows or columns away are no part of a table
_XLSX = (".xlsx", ".xlsm")
_SMALLER = "Delete what lies outside the table (Ctrl+End goes to the last cell), or keep the tables as CSV files."
_NO_VALUE = Unreadable(
    "The formula has no stored value, as when a script wrote the file.",
    "Open the workbook in a spreadsheet program, recalculate and save it; or type the value.",
)

Rows = list[list[Any]]


@dataclass
class Unseen:
    """What calamine does not show of an .xlsx worksheet. Positions count from 0."""

    rows: list[int] = field(default_factory=list)  # those that are hidden
    columns: list[int] = field(default_factory=list)  # likewise
    uncalculated: list[tuple[int, int]] = field(default_factory=list)  # formulas that it would read as 0 or as blank
    end: tuple[int, int] = (0, 0)  # the last row and the last column that hold anything
    strays: list[str] = field(default_factory=list)  # far cells, such as the settings of Excel's Solver
    trimmed: BytesIO | None = None  # a copy of the workbook without them, since calamine fills the whole area


def _unseen_in(path: Path, sheet: str) -> Unseen:
    with ZipFile(path) as archive:
        book, links = (fromstring(archive.read(part)) for part in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): normpath(join("/xl", link.attrib["Target"]))[1:] for link in links}
        entries = {entry.get("name"): entry.attrib for entry in book.iterfind("{*}sheets/{*}sheet")}
        (part,) = (targets[value] for key, value in entries[sheet].items() if key.endswith("}id"))
        # Libraries store 0 or nothing for a formula, and ask the spreadsheet program to calculate on opening.
        awaits = any(setting.get("fullCalcOnLoad") in ("1", "true") for setting in book.iterfind("{*}calcPr"))
        unseen = _scanned(xml := archive.read(part), awaits)
        if _area(unseen.end) <= MAX_SHEET_CELLS or not 0 < len(strays := _strays(xml)) <= _MOST_STRAYS:
            return unseen
        xml = _FILLED_CELL.sub(lambda cell: b"" if cell[1].decode() in strays else cell[0], xml)
        with ZipFile(trimmed := BytesIO(), "w") as copy:
            for name in archive.namelist():
                copy.writestr(name, xml if name == part else archive.read(name))
    trimmed.seek(0)
    return replace(_scanned(xml, awaits), strays=strays, trimmed=trimmed)


def _strays(xml: bytes) -> list[str]:
    """The addresses of the cells beyond the first wide gap in the rows or in the columns."""
    places = {cell[1].decode(): xl_cell_to_rowcol(cell[1].decode()) for cell in _FILLED_CELL.finditer(xml)}
    ends = []
    for axis, gap in enumerate(_GAPS):
        used = sorted({place[axis] for place in places.values()})
        ends.append(next((before for before, after in pairwise(used) if after - before > gap), inf))
    return [address for address, (row, column) in places.items() if row > ends[0] or column > ends[1]]


def _scanned(xml: bytes, awaits: bool) -> Unseen:
    unseen, row = Unseen(), -1
    for _, element in iterparse(BytesIO(xml)):
        if element.tag.endswith("}col") and _is_hidden(element, "width"):
            unseen.columns += range(int(element.attrib["min"]) - 1, min(int(element.attrib["max"]), MAX_COLUMNS))
        elif element.tag.endswith("}row"):
            row = int(element.get("r", row + 2)) - 1
            unseen.rows += [row] * _is_hidden(element, "ht")
            unseen.uncalculated += [(row, column) for column in _uncalculated(element, awaits)]
            if last := next((cell.get("r", "A1") for cell in reversed(element) if len(cell)), None):
                unseen.end = row, max(unseen.end[1], xl_cell_to_rowcol(last)[1])
            element.clear()
    return unseen


def _uncalculated(row: Element, awaits_calculation: bool) -> list[int]:
    namespace, columns, column = row.tag.removesuffix("row"), [], -1
    for cell in row if row.find(f"*/{namespace}f") is not None else ():
        column = xl_cell_to_rowcol(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
        if cell.find(f"{namespace}f") is not None and cell.find(f"{namespace}is") is None:
            value = cell.findtext(f"{namespace}v") or ""
            # The type "str" with no value is a formula whose result is the empty text.
            if value in ("", "0") if awaits_calculation else not value and cell.get("t") != "str":
                columns.append(column)
    return columns


def _is_hidden(element: Element, size: str) -> bool:
    return element.get("hidden") in ("1", "true") or element.get(size) == "0"


class Workbook:
    def __init__(self, path: Path) -> None:
        self._path, self._suffix = path, path.suffix.lower()
        with self._errors():
            if is_zipfile(path):
                with ZipFile(path) as archive:
                    size = sum(part.file_size for part in archive.infolist())
                require_within(size, MAX_WORKBOOK_BYTES, f"bytes when {path.name} is unpacked", _SMALLER)
            with CalamineWorkbook.from_path(path) as book:
                sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        self.names = [sheet.name for sheet in sheets]
        self.hidden = {sheet.name for sheet in sheets if sheet.visible != SheetVisibleEnum.Visible}

    def read_table(self, schema: Schema) -> Sheet:
        """The worksheet with the table's name, or the only one that is neither set aside nor hidden."""
        named = [name for name in self.names if word_key(name) == word_key(schema.name)]
        usable = [name for name in self.names if not is_aside(name)]
        named = named or [name for name in usable if name not in self.hidden] or usable or self.names
        if len(named) != 1:
            problem = f"It is unclear which sheet of {self._path.name} to read: {some_names(named)}."
            raise refusal(problem, f"Name one of them {schema.name}.", schema.name)
        return self.read(named[0], schema)

    def read(self, name: str, schema: Schema) -> Sheet:
        rows, notes = self.rows(name, schema)
        if self._suffix not in _XLSX:
            problem = f"In {self._path.name}, an error such as #N/A may be read as a blank, and hidden rows are read."
            problem += " A cell merged over several rows counts only in the first." * (self._suffix == ".ods")
            notes.append(Fault(problem, "To have these pointed out, save it as an .xlsx workbook."))
        start = find_header(rows, schema)
        columns = list(zip_longest(*rows[start:]))
        header, cells = [column[0] for column in columns], [cells_of(column[1:]) for column in columns]
        return Sheet(header, cells, rows_below(start + 1, len(rows) - start - 1), start + 1, "", notes, True)

    def rows(self, name: str, schema: Schema) -> tuple[Rows, list[Fault]]:
        """The cells of a worksheet from A1, with None for a blank, and warnings of hidden ones."""
        notes, has_merges = [], self._suffix != ".ods"
        if name in self.hidden:
            remedy = "If it is not meant to count, unhide it, and delete it or start its name with _."
            notes.append(Fault(f"The sheet {quoted(name)} is hidden, but is read.", remedy, schema.name))
        with self._errors(schema.name):
            unseen = _unseen_in(self._path, name) if self._suffix in _XLSX else Unseen()
            _require_size(unseen.end, schema)  # before calamine fills the whole area with blanks
            with CalamineWorkbook.from_object(unseen.trimmed or self._path) as book:
                sheet = book.get_sheet_by_name(name, load_merged_cells=has_merges)
            _require_size(sheet.end or (0, 0), schema)
            cells = sheet.to_python(skip_empty_area=False, preserve_errors=True, empty_as_none=True)
            rows: Rows = [[error_cell(c.value) if isinstance(c, CellError) else c for c in row] for row in cells]
        notes += _add_unseen(unseen, rows, schema)
        # Under the header, a cell merged over several rows counts in each, as the user sees it.
        header = find_header(rows, schema)
        for (top, left), (last, _) in sheet.merged_cell_ranges if has_merges else ():
            if header < top < len(rows) and left < len(rows[top]):
                for row in rows[top + 1 : last + 1]:
                    row[left] = rows[top][left]
        return rows, notes

    @contextmanager
    def _errors(self, table: str | None = None) -> Iterator[None]:
        try:
            yield
        except InstanceError:
            raise
        except (BadZipFile, CalamineError, LookupError, ParseError, ValueError) as error:
            problem = f"{self._path.name} is damaged, protected by a password, or no readable workbook ({error})."
            raise refusal(problem, "Open it and save it as .xlsx without a password.", table) from None


def _area(end: tuple[int, int]) -> int:
    return (end[0] + 1) * (end[1] + 1)


def _require_size(end: tuple[int, int], schema: Schema) -> None:
    what = f"cells from A1 to {column_letters(end[1])}{end[0] + 1}"
    require_within(_area(end), MAX_SHEET_CELLS, what, _SMALLER, schema.name)


def _add_unseen(unseen: Unseen, rows: Rows, schema: Schema) -> Iterator[Fault]:
    """Mark the formulas that have no value in `rows`, and warn of hidden rows and columns that hold something."""
    if unseen.strays:
        problem = f"These cells lie far from the table, and are not read: {some(unseen.strays, len(unseen.strays))}."
        yield Fault(problem, "If they are data, move them up to the table.", schema.name)
    for row, column in unseen.uncalculated:
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [None] * (column + 1 - len(rows[row]))
        rows[row][column] = _NO_VALUE
    filled = {at for row in rows for at, cell in enumerate(row) if cell is not None} if unseen.columns else ()
    hidden_rows = [at + 1 for at in unseen.rows if at < len(rows) and set(rows[at]) - {None}]
    hidden_columns = [column_letters(at) for at in unseen.columns if at in filled]
    for noun, hidden in (("row", hidden_rows), ("column", hidden_columns)):
        if count := len(hidden):
            problem = f"Hidden or filtered out, but read: {noun}{'s' * (count > 1)} {some(hidden, count)}."
            yield Fault(problem, "Unhide what is meant to count, and delete the rest.", schema.name)

"""Worksheets. Only the sheets that are asked for are opened.

openpyxl reads .xlsx, since it shows errors, formulas and hidden cells. calamine reads what openpyxl cannot: .xls,
.xlsb, .ods, and an .xlsx in the strict dialect or with styles that break the standard.
"""

import datetime
import warnings
import zlib
from array import array
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from zipfile import BadZipFile, ZipFile

import numpy as np
from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.stylesheet import apply_stylesheet
from openpyxl.utils import escape, range_boundaries
from openpyxl.utils.exceptions import InvalidFileException
from openpyxl.worksheet._reader import COL_TAG, FORMULA_TAG, MERGE_TAG, ROW_TAG, WorkSheetParser
from python_calamine import CalamineError, CalamineWorkbook, CellError, SheetTypeEnum, SheetVisibleEnum

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._files.input.findings import quoted, refusal, some, some_names
from clscn_decomp._files.input.limits import MAX_COLUMNS, MAX_SHEET_BYTES, MAX_SHEET_CELLS, require_within
from clscn_decomp._files.input.schema import Schema
from clscn_decomp._files.input.text import is_aside, word_key

from .cells import Sheet, Unreadable, column_letters, error_cell
from .header import find_header, sheet_from_rows

# Cells are stray if they lie beyond a gap of this many empty rows or columns, and fill no more than _FEW of them.
_ROW_GAP, _COLUMN_GAP, _FEW = 1000, 100, 100
_SMALLER = "Delete what lies outside the table, or keep the tables as CSV or Parquet files in a folder."
_NO_VALUE = Unreadable(
    "The formula has no stored value, as when a script wrote the file.",
    "Open the workbook in a spreadsheet program, recalculate and save it; or type the value.",
)
_MALFORMED = (ArithmeticError, AttributeError, LookupError, SyntaxError, TypeError, ValueError)  # from openpyxl

Rows = list[list[Any]]


class Workbook:
    def __init__(self, path: Path) -> None:
        self._path, self._shows_merges = path, path.suffix.lower() != ".ods"
        self._parts: dict[str, str] = {}  # by sheet, where openpyxl reads the file
        with self._errors():
            self._require_unpacked_size(everything=False)
            with CalamineWorkbook.from_path(path) as book:
                sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
            with suppress(*_MALFORMED, OSError, BadZipFile, InvalidFileException):
                self._open_xlsx()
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
        if not self._parts:
            problem = f"In {self._path.name}, an error such as #N/A may be read as a blank, and hidden rows are read."
            problem += "" if self._shows_merges else " A cell merged over several rows counts only in the first."
            notes.append(Fault(problem, "To have these pointed out, save it as an ordinary .xlsx workbook."))
        return replace(sheet_from_rows(rows, schema), in_workbook=True, warnings=notes)

    def rows(self, name: str, schema: Schema) -> tuple[Rows, list[Fault]]:
        """The cells of a worksheet from A1, and warnings of hidden and stray ones."""
        notes = []
        if name in self.hidden:
            remedy = "If it is not meant to count, unhide it, and delete it or start its name with _."
            notes.append(Fault(f"The sheet {quoted(name)} is hidden, but is read.", remedy, schema.name))
        with self._errors(schema.name):
            rows, merged = self._xlsx_rows(name, schema, notes) if self._parts else self._calamine_rows(name, schema)
        # Under the header, a cell merged over several rows counts in each, as the user sees it.
        header = find_header(rows, schema)
        for top, left, bottom in merged:
            if header < top < len(rows) and left < len(rows[top]):
                for row in rows[top + 1 : bottom + 1]:
                    row[left] = rows[top][left]
        return rows, notes

    def _require_unpacked_size(self, everything: bool) -> None:
        """The parts near the top, such as the list of all texts, are loaded whichever sheet is read."""
        with suppress(BadZipFile), ZipFile(self._path) as archive:  # an .xls file is not packed
            parts = (part for part in archive.infolist() if part.filename.endswith((".xml", ".rels", ".bin")))
            size = sum(p.file_size for p in parts if everything or p.filename.count("/") < 2 or ".rels" in p.filename)
            require_within(size, MAX_SHEET_BYTES, f"bytes when {self._path.name} is unpacked", _SMALLER)

    def _open_xlsx(self) -> None:
        """The steps of openpyxl's read-only mode, but for the one that looks into every sheet."""
        reader = ExcelReader(self._path, read_only=True, keep_links=False)
        with closing(reader.archive) as archive:
            reader.read_manifest()
            reader.read_strings()
            reader.read_workbook()
            apply_stylesheet(archive, reader.wb)
            parts = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
            # openpyxl's own record of this setting is true where the file does not have it.
            settings = ElementTree.fromstring(archive.read(reader.parser.workbook_part_name)).iterfind("{*}calcPr")
        self._awaits_calculation = any(setting.get("fullCalcOnLoad") in ("1", "true") for setting in settings)
        self._reader, self._parts = reader, parts

    def _xlsx_rows(self, name: str, schema: Schema, notes: list[Fault]) -> tuple[Rows, list[tuple[int, int, int]]]:
        """Only filled cells are kept until the table's extent is known, since one may lie in the far corner."""
        book = self._reader.wb
        parser = WorkSheetParser(
            None, self._reader.shared_strings, True, book.epoch, book._date_formats, book._timedelta_formats
        )
        places, values, merged = array("i"), [], []
        hidden_rows, hidden_columns, unfinished = [], [], 0
        with ZipFile(self._path) as archive, archive.open(self._parts[name]) as xml:
            size = archive.getinfo(self._parts[name]).file_size
            require_within(size, MAX_SHEET_BYTES, "bytes when unpacked", _SMALLER, schema.name)
            for _, element in ElementTree.iterparse(xml):
                unfinished += 1
                if element.tag == ROW_TAG:
                    number, cells = parser.parse_row(element)
                    parser.row_dimensions.clear()
                    for cell, source in zip(cells, element, strict=True):
                        if (value := self._value(cell, source)) is not None:
                            places.extend((cell["row"] - 1, cell["column"] - 1))
                            values.append(value)
                    hidden_rows += [number - 1] * _is_hidden(element, "ht")
                    element.clear()
                    unfinished = 0
                elif element.tag == COL_TAG and _is_hidden(element, "width"):
                    hidden_columns.append((int(element.attrib["min"]) - 1, int(element.attrib["max"])))
                elif element.tag == MERGE_TAG:
                    spans = (range_boundaries(span.attrib["ref"]) for span in element)
                    merged = [(top - 1, left - 1, bottom - 1) for left, top, _, bottom in spans]
                elif unfinished > 100 * MAX_COLUMNS:
                    require_within(unfinished, 100 * MAX_COLUMNS, "XML elements in a row", _SMALLER, schema.name)
        row, column = np.frombuffer(places, dtype=np.intc).reshape(-1, 2).T
        height, width = _extent(row, _ROW_GAP), _extent(column, _COLUMN_GAP)
        _require_cells(height, width, schema)
        inside = (row < height) & (column < width)
        grid = np.full((height, width), None, dtype=object)
        grid[row[inside], column[inside]] = np.fromiter(values, dtype=object)[inside]
        if not inside.all():
            strays = (f"{column_letters(int(column[at]))}{row[at] + 1}" for at in np.flatnonzero(~inside))
            problem = f"Not read, since far outside the table: {some(strays, int((~inside).sum()))}."
            notes.append(Fault(problem, "If they are data, move them up to the table.", schema.name))
        columns = [at for at in np.unique(column[inside]).tolist() if any(a <= at < b for a, b in hidden_columns)]
        rows = np.intersect1d(row[inside], hidden_rows).astype(int) + 1
        for noun, hidden in (("row", rows.tolist()), ("column", list(map(column_letters, columns)))):
            if count := len(hidden):
                problem = f"Hidden or filtered out, but read: {noun}{'s' * (count > 1)} {some(hidden, count)}."
                notes.append(Fault(problem, "Unhide what is meant to count, and delete the rest.", schema.name))
        return grid.tolist(), merged

    def _value(self, cell: dict[str, Any], source: ElementTree.Element) -> object:
        value = cell["value"]
        if cell["data_type"] == "e":
            return error_cell(value or "#N/A")
        if source.find(FORMULA_TAG) is not None:
            # Libraries store 0 or nothing for a formula, and ask the spreadsheet program to calculate on opening.
            if self._awaits_calculation and source.findtext("{*}v") in (None, "", "0") and source.find("{*}is") is None:
                return _NO_VALUE
            if value is None and source.get("t") != "str":  # "str": the result is the empty text
                return _NO_VALUE
        if isinstance(value, str):
            return escape.unescape(value) if "_x" in value else value
        if isinstance(value, datetime.datetime) and value.time() == datetime.time():
            return value.date()
        return float(value) if type(value) is int else value

    def _calamine_rows(self, name: str, schema: Schema) -> tuple[Rows, list[tuple[int, int, int]]]:
        self._require_unpacked_size(everything=True)
        with CalamineWorkbook.from_path(self._path) as book:
            sheet = book.get_sheet_by_name(name, load_merged_cells=self._shows_merges)
            bottom, right = sheet.end or (0, 0)
            _require_cells(bottom + 1, right + 1, schema)
            merged = sheet.merged_cell_ranges if self._shows_merges else []
            rows = sheet.to_python(skip_empty_area=False, preserve_errors=True)
        return (
            [[error_cell(cell.value) if isinstance(cell, CellError) else cell for cell in row] for row in rows],
            [(top, left, bottom) for (top, left), (bottom, _) in merged],
        )

    @contextmanager
    def _errors(self, table: str | None = None) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):  # of styles and extensions that openpyxl does not keep
                yield
        except InstanceError:
            raise
        except (*_MALFORMED, BadZipFile, CalamineError, EOFError, RuntimeError, zlib.error) as error:
            problem = f"{self._path.name} is damaged, protected by a password, or no readable workbook ({error})."
            raise refusal(problem, "Open it and save it as .xlsx without a password.", table) from None


def _is_hidden(element: ElementTree.Element, size: str) -> bool:
    return element.get("hidden") in ("1", "true") or element.get(size) == "0"


def _extent(used: Any, gap: int) -> int:
    """How many rows or columns, from the first, hold every cell but the stray ones."""
    last = [*np.unique(used)[-_FEW - 1 :].tolist()] or [-1]
    return int(next((before for before, after in pairwise(last) if after - before > gap), last[-1])) + 1


def _require_cells(height: int, width: int, schema: Schema) -> None:
    what = f"cells ({height:,} rows × {width:,} columns)"
    require_within(height * width, MAX_SHEET_CELLS, what, _SMALLER, schema.name)

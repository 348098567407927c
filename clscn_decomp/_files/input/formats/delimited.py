"""CSV and TSV files, plain or gzipped. chardet names the encoding, and pyarrow parses the text."""

import csv
import gzip
import re
import zlib
from contextlib import suppress
from io import BytesIO, TextIOWrapper
from itertools import islice
from pathlib import Path
from typing import Any

import chardet
import pyarrow as pa
from pyarrow.csv import ConvertOptions, ParseOptions, ReadOptions, read_csv

from clscn_decomp._base.errors import Fault
from clscn_decomp._files.input.findings import (
    MAX_SHEET_CELLS,
    MAX_TEXT_BYTES,
    GuessedEncoding,
    refusal,
    require_table_size,
    require_within,
)
from clscn_decomp._files.input.schema import Schema

from .arrow import cells_in
from .cells import HEADER_SEARCH_ROWS, Sheet, find_header, known_columns, rows_below

# Unicode, and the code pages in which Excel for Windows saves a CSV file.
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949"),
)
_SAVE_AS_UTF8 = 'Save it again as UTF-8, which Excel calls "CSV UTF-8".'
_BLOCK = 1 << 22  # bytes that pyarrow parses at once, and so the longest row
_OPEN_QUOTE = 'A cell opens a quote (") that never closes, or a row is far too long.', "Close the quote or remove it."


class TextFile:
    """Empty lines are kept, so that rows have the numbers that a spreadsheet shows."""

    def __init__(self, path: Path, schema: Schema) -> None:
        self._schema = schema
        data, self.warnings = _as_utf8(path, schema)
        # Of equally good delimiters the first is taken, so the comma comes last: it also marks decimals.
        heads = {mark: _first_rows(data, mark) for mark in "\t;|," if mark == "," or mark.encode() in data[:_BLOCK]}
        self.delimiter = max(heads, key=lambda mark: _fit(heads[mark], schema))
        self._head = heads[self.delimiter]
        if b'"' in data and b' "' in data:  # pyarrow takes a quote for one only at the very start of a cell
            data = re.sub(rb'(?<![^%b\r\n]) *("[^"]*(?:""[^"]*)*"?)' % self.delimiter.encode(), rb"\1", data)
        self._table = self._parse(data or b"\n", max(1, *map(len, self._head)))
        # A quote that never closes makes one cell of all that follows it, and pyarrow does not object.
        last_cell = next(filter(None, (column[-1].as_py() for column in reversed(self._table.columns))), "")
        if last_cell and data.endswith(b'"' + last_cell.replace('"', '""').encode()):
            raise refusal(*_OPEN_QUOTE, schema.name, len(self._table))

    def rows(self) -> list[tuple[str | None, ...]]:
        """Every cell from the first line on, with None for a blank."""
        size = len(self._table) * self._table.num_columns
        require_within(size, MAX_SHEET_CELLS, "cells", "Export fewer rows.", self._schema.name)
        return list(zip(*(column.to_pylist() for column in self._table.columns), strict=True))

    def sheet(self) -> Sheet:
        start = find_header(self._head, self._schema)
        # A blank name is "" in the header's row, and None beyond its end.
        header = [*self._head[start], *[None] * (self._table.num_columns - len(self._head[start]))]
        body = self._table[start + 1 :]
        columns = cells_in(body.columns, header, self._schema)
        return Sheet(header, columns, rows_below(start + 1, len(body)), start + 1, self.delimiter, self.warnings)

    def _parse(self, data: bytes, width: int) -> Any:
        """Shorter rows are padded with blanks. If some are longer, all are read again at the greatest width."""
        require_table_size(data.count(b"\n") or data.count(b"\r"), width, self._schema.name)
        widths: list[int] = []

        def note_width(row: Any) -> str:
            widths.append(row.actual_columns)
            return "skip"

        rows = {"newlines_in_values": b'"' in data, "ignore_empty_lines": False, "pad_short_rows": True}
        try:
            table = read_csv(
                pa.py_buffer(data),
                ReadOptions(use_threads=False, block_size=_BLOCK, column_names=list(map(str, range(width)))),
                ParseOptions(delimiter=self.delimiter, invalid_row_handler=note_width, **rows),
                ConvertOptions(default_column_type=pa.string(), null_values=[""], strings_can_be_null=True),
            )
        except pa.ArrowInvalid:
            raise refusal(*_OPEN_QUOTE, self._schema.name) from None
        return self._parse(data, max(widths)) if widths else table


def _as_utf8(path: Path, schema: Schema) -> tuple[bytes, list[Fault]]:
    """The file's text, and a warning unless it is Unicode, since a code page can only be guessed."""
    data = _content(path, schema)
    settings: Any = {"include_encodings": _ENCODINGS, "compat_names": False, "no_match_encoding": None}
    encoding = chardet.detect(data, max_bytes=len(data) + 1, **settings)["encoding"]
    if encoding is None:
        raise refusal(f"{path.name} is not a text file, or mixes encodings.", _SAVE_AS_UTF8, schema.name)
    if encoding in ("ascii", "utf-8"):
        return data, []
    problem = f"{path.name} is not UTF-8. It was read as {encoding}, which is a guess and may garble names."
    warnings: list[Fault] = [] if encoding.startswith("utf") else [GuessedEncoding(problem, _SAVE_AS_UTF8, schema.name)]
    return data.decode(encoding).encode(), warnings


def _content(path: Path, schema: Schema) -> bytes:
    content = BytesIO()
    with path.open("rb") as file:
        stream: Any = gzip.open(file) if file.peek(2).startswith(b"\x1f\x8b") else file  # noqa: SIM115
        try:
            while content.write(stream.read(1 << 20)):
                require_within(content.tell(), MAX_TEXT_BYTES, "bytes", "Use fewer scenarios, or Parquet.", schema.name)
        except (EOFError, zlib.error):
            raise refusal(f"{path.name} is damaged or cut short.", "Copy or pack it again.", schema.name) from None
    return content.getvalue()


def _first_rows(data: bytes, delimiter: str) -> list[list[str]]:
    rows: list[list[str]] = []
    lines = TextIOWrapper(BytesIO(data), encoding="utf-8", newline="")
    with suppress(csv.Error):  # under a wrong delimiter, a cell may never end
        rows.extend(islice(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), HEADER_SEARCH_ROWS))
    return rows or [[]]


def _fit(rows: list[list[str]], schema: Schema) -> tuple[int, int]:
    """The right delimiter parts the most names of columns, and then the most rows."""
    return known_columns(rows[find_header(rows, schema)], schema), sum(len(row) > 1 for row in rows)

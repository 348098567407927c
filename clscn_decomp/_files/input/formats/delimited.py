"""CSV and TSV files, plain or gzipped. chardet names the encoding, and pyarrow parses the text."""

import gzip
import re
import zlib
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from statistics import mode
from typing import Any

import chardet
import numpy as np
import pyarrow as pa
from pyarrow import csv

from clscn_decomp._base.errors import Fault
from clscn_decomp._files.input.findings import SAVE_AS_UTF8, GuessedEncoding, quoted, refusal
from clscn_decomp._files.input.limits import MAX_COLUMNS, MAX_SHEET_CELLS, MAX_TEXT_BYTES, require_within
from clscn_decomp._files.input.schema import Schema

from .arrow import cells_in, require_table_size
from .cells import Sheet, rows_below
from .header import HEADER_SEARCH_ROWS, find_header, known_columns

# Unicode, and the code pages in which Excel for Windows saves a CSV file.
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949"),
)
_BLOCK = 1 << 22  # bytes that pyarrow parses at once, and so the longest row
_OPEN_QUOTE = 'A cell opens a quote (") that never closes, or a row is far too long.', "Close the quote or remove it."


class TextFile:
    """Empty lines are kept, so that rows have the numbers that a spreadsheet shows."""

    def __init__(self, path: Path, schema: Schema) -> None:
        self._schema = schema
        text, self.warnings = _text_of(path, schema)
        self.delimiter, self._usual_width = _dialect(text[: 1 << 20], schema)
        if '"' in text and ' "' in text:  # pyarrow takes a quote for one only at the very start of a cell
            text = re.sub(rf'(?<![^{self.delimiter}\r\n]) *("[^"]*(?:""[^"]*)*"?)', r"\1", text)
        # One empty row is added, which is missing from the table if a quote never closes.
        text += "\n" if text.endswith("\n") else "\n\n"
        data = text.encode()
        del text
        self._parse(data)

    def rows(self) -> list[list[str | None]]:
        """Every cell from the first line on, with None for a blank."""
        size = self._height * self._table.num_columns
        require_within(size, MAX_SHEET_CELLS, "cells", "Export fewer rows.", self._schema.name)
        return self._rows(0, self._height)

    def sheet(self) -> Sheet:
        head = self._rows(0, min(HEADER_SEARCH_ROWS, self._height))
        start = find_header(head, self._schema)
        # A blank name is "" in the header's row, and None beyond its end.
        width = self._uneven.get(start, self._usual_width)
        header = [cell or ("" if at < width else None) for at, cell in enumerate(head[start])]
        columns = cells_in(self._columns(start + 1, self._height), header, self._schema)
        rows = rows_below(start + 1, self._height - start - 1)
        return Sheet(header, columns, rows, start + 1, self.delimiter, warnings=self.warnings)

    def _parse(self, data: bytes) -> None:
        """pyarrow reads rows of one width. It sets the others aside, and they are read again, padded to the widest."""
        aside: list[Any] = []

        def set_aside(row: Any) -> str:
            aside.append(row)
            return "skip"

        table = self._read(data, self._usual_width, set_aside)
        self._uneven = {row.number - 1: row.actual_columns for row in aside}
        self._height, widest = len(table) + len(aside) - 1, max([self._usual_width, *self._uneven.values()])
        if self._height in self._uneven or any(column[-1].is_valid for column in table.columns):
            raise refusal(*_OPEN_QUOTE, self._schema.name, self._height + 1)
        require_table_size(self._height, widest, self._schema)
        self._table, self._order = table, None
        if aside:
            padded = "\n".join(row.text + self.delimiter * (widest - row.actual_columns) for row in aside)
            self._table = pa.concat_tables([table, self._read(padded.encode(), widest)], promote_options="default")
            places = list(self._uneven)
            self._order = np.argsort(np.r_[np.delete(np.arange(self._height + 1), places), places], kind="stable")

    def _read(self, data: bytes, width: int, on_uneven_row: Any = None) -> Any:
        require_within(width, MAX_COLUMNS, "columns", "Use one row per value.", self._schema.name)
        names = list(map(str, range(width)))
        layout = {"newlines_in_values": b'"' in data, "ignore_empty_lines": False, "invalid_row_handler": on_uneven_row}
        types = dict.fromkeys(names, pa.string())
        try:
            return csv.read_csv(
                pa.py_buffer(data),
                csv.ReadOptions(use_threads=False, block_size=_BLOCK, column_names=names),
                csv.ParseOptions(delimiter=self.delimiter, **layout),
                csv.ConvertOptions(column_types=types, null_values=[""], strings_can_be_null=True),
            )
        except pa.ArrowInvalid:
            raise refusal(*_OPEN_QUOTE, self._schema.name) from None

    def _columns(self, start: int, end: int) -> Iterator[Any]:
        """These rows of each column, in the order of the file."""
        if self._order is None:
            return iter(self._table[start:end].columns)
        order = self._order[start:end]
        indices = pa.Array.from_buffers(pa.int64(), len(order), [None, pa.py_buffer(order)])  # pa.array imports pandas
        return (column.take(indices) for column in self._table.columns)

    def _rows(self, start: int, end: int) -> list[list[str | None]]:
        return [list(row) for row in zip(*(column.to_pylist() for column in self._columns(start, end)), strict=True)]


def _text_of(path: Path, schema: Schema) -> tuple[str, list[Fault]]:
    """The file's text, and a warning unless it is Unicode: a code page can only be guessed."""
    data = _bytes_of(path, schema)
    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS, compat_names=False)
    try:
        text = data.decode(encoding := found["encoding"] or "binary")
    except (LookupError, UnicodeError):
        raise refusal(f"{path.name} is not a text file, or mixes encodings.", SAVE_AS_UTF8, schema.name) from None
    if encoding.startswith(("ascii", "utf")) or not (letter := re.search("[^\0-\x7f]", text)):
        return text, []
    word = re.findall("[^\0-@]*[^\0-\x7f][^\0-@]*", text[max(letter.start() - 30, 0) : letter.end() + 30])[0]
    problem = f"{path.name} is not UTF-8. It was read as {encoding}, which gives {quoted(word)}."
    return text, [GuessedEncoding(problem, f"If that is garbled: {SAVE_AS_UTF8}", schema.name)]


def _bytes_of(path: Path, schema: Schema) -> bytes:
    content = BytesIO()
    with path.open("rb") as file:
        stream: Any = gzip.open(file) if file.peek(2).startswith(b"\x1f\x8b") else file  # noqa: SIM115
        try:
            while content.write(stream.read(1 << 20)):
                require_within(content.tell(), MAX_TEXT_BYTES, "bytes", "Use fewer scenarios, or Parquet.", schema.name)
        except (EOFError, zlib.error):
            raise refusal(f"{path.name} is damaged or cut short.", "Copy or pack it again.", schema.name) from None
    return content.getvalue()


def _dialect(head: str, schema: Schema) -> tuple[str, int]:
    """The delimiter that parts the most names of columns and then the most lines, and the usual width of a row."""
    lines = [line for line in head.splitlines()[: 2 * HEADER_SEARCH_ROWS] if line]
    unquoted = ["".join(line.split('"')[::2]) for line in lines]

    def fit(mark: str) -> tuple[int, int]:
        rows = [line.replace('"', "").split(mark) for line in lines] or [[]]
        return known_columns(rows[find_header(rows, schema)], schema), sum(mark in line for line in unquoted)

    # Of equally good delimiters the first is taken, so the comma comes last: it also marks decimals.
    delimiter = max([mark for mark in "\t;|" if mark in head] + [","], key=fit)
    return delimiter, mode([line.count(delimiter) + 1 for line in unquoted] or [1])

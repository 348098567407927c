"""CSV and TSV files of any size, plain or gzipped, parsed by pyarrow a block at a time."""

import gzip
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from io import BytesIO
from itertools import chain, islice, repeat
from pathlib import Path
from typing import IO, Any

import chardet
import numpy as np
import pyarrow as pa
from pyarrow import csv

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._files.input.findings import quoted, refusal
from clscn_decomp._files.input.limits import (
    MAX_COLUMNS,
    MAX_ROWS,
    MAX_SHEET_CELLS,
    MAX_TABLE_CELLS,
    MAX_TEXT_BYTES,
    require_within,
)
from clscn_decomp._files.input.schema import Schema

from .arrow import gather, mixes_marks
from .cells import Cells, CellsBuilder, Ranks, Sheet, rows_below
from .header import HEADER_SEARCH_ROWS, find_header, known_columns

_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "mac-roman", "cp850"),
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949"),
)
# A few names are weak evidence, and most files in a code page are Western European, so that gets more weight.
# So does Polish, whose letters Western text does not mimic: there they are symbols such as ³ and £.
_PRIOR = 1.6
_WORD = re.compile("[^\0-@\u2013\u2014\u2019]+")  # with any symbol that may be a letter in another code page
_SAMPLE_BYTES = 1 << 16
_NO_DIGITS = bytes.maketrans(b"0123456789", b" " * 10)  # figures would drown the few letters that tell the language
_BLOCK = 1 << 21  # characters parsed at once
_LONGEST_ROW = 1 << 22
_END = "\x01"  # a row put after a block; a quote that is still open swallows it
_SAVE_AGAIN = "Save it again as CSV in UTF-8."


class TextFile:
    def __init__(self, path: Path, schema: Schema) -> None:
        self._path, self._schema = path, schema
        self._require_size(path.stat().st_size)
        sample = self._sample()
        guesses = chardet.detect_all(sample, ignore_threshold=True, include_encodings=_ENCODINGS, compat_names=False)
        self._encoding = max(guesses, key=_weighted)["encoding"]
        if self._encoding is None:
            raise refusal(f"{path.name} is not a text file.", _SAVE_AGAIN, schema.name)
        self.warnings = self._encoding_warnings(sample.decode(self._encoding, "ignore"))
        with self._open("rt", encoding=self._encoding, newline="") as stream:
            head = b"".join(stream.read(_LONGEST_ROW // 4).encode().splitlines(True)[: 2 * HEADER_SEARCH_ROWS])
        # Of equally good delimiters the first is taken, so the comma comes late: it also marks decimals.
        heads = {mark: _rows(self._parse(head, mark)[0]) for mark in "\t;,|" if mark.encode() in head or mark == ","}
        self.delimiter = max(heads, key=lambda mark: _fit(heads[mark], schema))
        self._head = heads[self.delimiter]

    def rows(self) -> list[list[str]]:
        """Every cell as text, from the first line."""
        rows: list[list[str]] = []
        for block in self._blocks():
            rows += _rows(block)
            size = len(rows) * block.num_columns
            require_within(size, MAX_SHEET_CELLS, "cells so far", "Export fewer rows.", self._schema.name)
        return rows

    def sheet(self, ranks: Ranks | None = None) -> Sheet:
        start = find_header(self._head, self._schema)
        header: list[Any] = self._head[start] if self._head else []
        shared = self._gathered_on(ranks, header, start + 1) if ranks and ranks.ranks > 1 else None
        columns = shared or gather(self._batches(start + 1), header, self._schema)
        if mixes_marks(columns, header, self._schema):
            columns = gather(self._batches(start + 1), header, self._schema, trust_marks=False)
        rows = rows_below(start + 1, len(columns[0].codes) if columns else 0)
        header = header + [None] * (len(columns) - len(header))
        return Sheet(header, columns, rows, start + 1, self.delimiter, warnings=self.warnings)

    def _gathered_on(self, ranks: Ranks, header: list[Any], skip: int) -> list[Cells] | None:
        """The columns, each block parsed by some rank. None if the file is small, out of the ordinary or at fault."""
        if self._path.stat().st_size <= _BLOCK or b"\0" in "\n".encode(str(self._encoding)):  # as in UTF-16
            return None
        builders, size, rows = [CellsBuilder() for _ in header], 0, 0
        with self._open("rb") as stream:
            texts = iter(lambda: stream.read(_BLOCK) + stream.readline(_LONGEST_ROW), b"")
            blocks = zip(texts, chain([skip], repeat(0)), strict=False)
            while some := list(islice(blocks, 2 * ranks.ranks + 4)):
                size += sum(len(text) for text, _ in some)
                for columns in ranks.map(partial(self._gather_block, header), some):
                    if not columns or len(columns) != len(header):
                        return None
                    rows += len(columns[0].codes)
                    for builder, cells in zip(builders, columns, strict=True):
                        builder.extend(cells)
                if size > MAX_TEXT_BYTES or rows > MAX_ROWS or rows * len(header) > MAX_TABLE_CELLS:
                    return None
        return [builder.finish() for builder in builders]

    def _gather_block(self, header: list[Any], _link: object, block: tuple[bytes, int]) -> list[Cells] | None:
        text, skip = block
        with suppress(InstanceError, UnicodeError):
            table, closed = self._parse(text.decode(str(self._encoding)).encode(), self.delimiter, blank_is_null=True)
            if closed and skip < len(table) and len(text) < _LONGEST_ROW:
                return gather([[cells.combine_chunks() for cells in table.slice(skip).columns]], header, self._schema)
        return None

    def _sample(self) -> bytes:
        """The header, and lines that are not plain ASCII, of which the first may come after a million rows."""
        with self._open("rb") as stream:
            header = stream.readline(_SAMPLE_BYTES)
            stream.seek(0)
            pieces = islice(iter(partial(stream.read, _SAMPLE_BYTES), b""), MAX_TEXT_BYTES // _SAMPLE_BYTES)
            lines = [*filter(_is_telling, BytesIO(next(filter(_is_telling, pieces), b"")))]
        words = (line if 0 in line else line.translate(_NO_DIGITS) for line in [header, *lines])
        return b"".join(dict.fromkeys(words)) if lines else b""

    def _batches(self, skip: int) -> Iterator[list[Any]]:
        for block in self._blocks(blank_is_null=True):
            if skip < len(block):
                yield [column.combine_chunks() for column in block.slice(skip).columns]
            skip = max(skip - len(block), 0)

    def _blocks(self, blank_is_null: bool = False) -> Iterator[Any]:
        """Arrow tables of whole rows. Empty lines are kept, so that rows have the numbers that the user sees."""
        size = rows = 0
        length = _BLOCK * min(1 + max(map(len, self._head), default=0) // 500, 4)  # each column of a block costs time
        with self._open("rt", encoding=self._encoding, newline="") as stream:
            while text := (stream.read(length) + (rest := stream.readline(_LONGEST_ROW))).encode():
                block, closed = self._parse(text, self.delimiter, blank_is_null)
                while not closed and len(text) < length + _LONGEST_ROW and (more := stream.read(_BLOCK // 16)):
                    text += (more + stream.readline(_LONGEST_ROW)).encode()  # it ended in a cell of several lines
                    block, closed = self._parse(text, self.delimiter, blank_is_null)
                if not closed or len(rest) == _LONGEST_ROW:
                    problem = 'A cell in this row opens a quote (") that never closes, or is far too long.'
                    raise refusal(problem, "Close the quote or remove it.", self._schema.name, rows + len(block))
                size, rows = size + len(text), rows + len(block)
                self._require_size(size)
                yield block

    def _parse(self, text: bytes, delimiter: str, blank_is_null: bool = False) -> tuple[Any, bool]:
        """The rows in `text`, short ones padded with nulls, and whether its last quote is closed."""
        mark = delimiter.encode()
        if b' "' in text:  # pyarrow takes a quote for one only at the very start of a cell
            text = b"".join(re.split(rb'(?<![^%b\r\n]) *("[^"]*(?:""[^"]*)*"?)' % mark, text))
        ragged: dict[int, list[Any]] = defaultdict(list)

        def set_aside(row: Any) -> str:
            ragged[row.actual_columns].append((row.number - 1, row.text))
            return "skip"

        def read(text: bytes, width: int) -> Any:
            require_within(width, MAX_COLUMNS, "columns", "Use one row per value.", self._schema.name)
            names = list(map(str, range(width)))
            types = dict.fromkeys(names, pa.string())
            return csv.read_csv(
                pa.py_buffer(text),
                csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=names),
                csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, invalid_row_handler=set_aside),
                csv.ConvertOptions(column_types=types, null_values=[""], strings_can_be_null=blank_is_null),
            )

        # pyarrow reads rows of one width at a time. Any width gives the same result; the usual one is the quickest.
        width = min(text[text.rfind(b"\n", 0, -2) + 1 :].partition(b"\r")[0].count(mark) + 1, MAX_COLUMNS)
        line_end = b"\n" if text and not text.endswith((b"\n", b"\r")) else b""
        table = read(b"".join([text, line_end, _END.encode(), mark * (width - 1)]), width)
        if ragged:
            places = [place for rows in ragged.values() for place, _ in rows]
            count = len(table) + len(places)
            size = count * max(width, *ragged)
            require_within(size, MAX_SHEET_CELLS, "cells in uneven rows", "Shorten the longest.", self._schema.name)
            others = [read("\n".join(row for _, row in rows).encode(), width) for width, rows in ragged.items()]
            order = np.argsort(np.r_[np.delete(np.arange(count), places), places])
            indices = pa.Array.from_buffers(pa.int64(), count, [None, pa.py_buffer(order)])  # pa.array imports pandas
            table = pa.concat_tables([table, *others], promote_options="default").take(indices)
        closed = table[0][-1].as_py() == _END
        return table.slice(0, len(table) - closed), closed

    @contextmanager
    def _open(self, mode: str, **options: Any) -> Iterator[IO[Any]]:
        with self._path.open("rb") as file:
            opener: Any = gzip.open if file.read(2) == b"\x1f\x8b" else open
        try:
            with opener(self._path, mode, **options) as stream:
                yield stream
        except UnicodeError:
            raise refusal(f"{self._path.name} mixes text encodings.", _SAVE_AGAIN, self._schema.name) from None
        except (EOFError, zlib.error):
            problem = f"{self._path.name} is damaged or cut short."
            raise refusal(problem, "Copy or pack it again.", self._schema.name) from None

    def _require_size(self, size: int) -> None:
        require_within(size, MAX_TEXT_BYTES, "bytes", "Use fewer scenarios, or Parquet.", self._schema.name)

    def _encoding_warnings(self, text: str) -> list[Fault]:
        """A code page is a guess, unless the file's letters are the same in Western and in Central Europe."""
        words = [] if str(self._encoding).lower().startswith("utf") else _WORD.findall(text)
        for word in (word.strip("“”€…™") for word in words):
            raw = word.encode(str(self._encoding))
            if any(raw.decode(page, "replace") != word for page in ("latin-1", "cp1250")):
                problem = f"The encoding of {self._path.name} is a guess, {self._encoding}, which gives {quoted(word)}."
                return [Fault(problem, "If that is garbled, save it as CSV in UTF-8.", self._schema.name)]
        return []


def _weighted(guess: Any) -> float:
    return guess["confidence"] * (_PRIOR if guess["encoding"] == "cp1252" or guess["language"] == "pl" else 1)


def _is_telling(text: bytes) -> bool:
    return not text.isascii() or 0 in text or 3 in text  # UTF-16 has the byte 0, and a zip file starts with PK, 3


def _rows(table: Any) -> list[list[str]]:
    columns = (column.to_pylist() for column in table.columns)
    return [[cell for cell in row if cell is not None] for row in zip(*columns, strict=True)]


def _fit(rows: list[list[str]], schema: Schema) -> tuple[int, int]:
    """How well a delimiter does: the columns that the header then names, and the rows that are equally wide."""
    named = known_columns(rows[find_header(rows, schema)], schema) if rows else 0
    return named, max(Counter(len(row) for row in rows if len(row) > 1 and any(row)).values(), default=0)

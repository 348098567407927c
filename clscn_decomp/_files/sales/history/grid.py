"""Every cell of a file. An instance's readers keep one header row, and a history may have ten."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clscn_decomp._files.input.findings import MAX_SHEET_CELLS, Findings, quoted, refusal, require_within
from clscn_decomp._files.input.formats.memory import read_object
from clscn_decomp._files.input.formats.sources import WORKBOOK_SUFFIXES, Source, read_sheet
from clscn_decomp._files.input.schema import Schema
from clscn_decomp._files.input.text import is_aside, label_text, word_key

Texts = NDArray[np.object_]


class Grid(NamedTuple):
    name: str
    cells: NDArray[np.object_]  # [row, column] from A1
    texts: Texts  # the same as labels, with "" for a blank
    delimiter: str


def as_source(given: Any) -> Source:
    """A file, or a table in memory."""
    if isinstance(given, Path):
        return Source("", given.name, partial(read_sheet, given))
    # A DataFrame's index holds labels, unless it only counts the rows.
    if hasattr(given, "reset_index"):
        names, columns = given.index.names, getattr(given, "columns", ())
        labelled = (any(names) or given.index.dtype.kind not in "iu") and not {*names} & {*columns}
        given = given.reset_index() if labelled or given.ndim == 1 else given
    return Source("", "the table", partial(read_object, given))


def read_grid(source: Any, sheet: str | None, findings: Findings) -> Grid:
    from clscn_decomp._files.input.formats.delimited import TextFile
    from clscn_decomp._files.input.formats.workbook import Workbook

    name, delimiter = as_source(source).shown, ""
    schema, suffix = Schema(name, ()), source.suffix.lower() if isinstance(source, Path) else None
    if suffix is not None and not source.is_file():
        raise refusal(f"{source} is no file.", "Check the path.")
    rows: list[Any]
    if suffix in WORKBOOK_SUFFIXES:
        names = (book := Workbook(source)).names
        chosen = [
            it for it in names if (word_key(it) == word_key(sheet) if sheet else not (is_aside(it) and names[1:]))
        ]
        if sheet not in chosen and len(chosen) != 1:
            problem = f"{name} has no sheet {quoted(sheet)}." if sheet else f"{name} has several sheets."
            raise refusal(problem, f"Pick one with --sheet: {', '.join(map(quoted, names))}.")
        rows, warnings = book.rows(sheet if sheet in chosen else chosen[0], schema)
    elif sheet:
        raise refusal(f"{name} is no workbook, so it has no sheets.", "Leave out --sheet.")
    elif suffix in (None, ".parquet"):
        table, warnings = as_source(source).read(schema), []
        # Columns with several levels of names have a header row for each.
        rows = [*zip(*(cell if isinstance(cell, tuple) else (cell,) for cell in table.header), strict=False)]
        rows += [tuple(column.at(row) for column in table.columns) for row in range(len(table.rows))]
    else:
        file = TextFile(source, schema)
        rows, delimiter, warnings = file.rows(), file.delimiter, file.warnings
    findings.warnings.extend(warnings)
    width = max(map(len, rows), default=0)
    require_within(len(rows) * width, MAX_SHEET_CELLS, "cells", "Export monthly sums, or fewer years.", name)
    cells = np.full((len(rows), width), None, dtype=object)
    for position, row in enumerate(rows):
        cells[position, : len(row)] = row
    return Grid(name, cells, np.frompyfunc(label_text, 1, 1)(cells), delimiter)

"""Every cell of a file. An instance's readers keep one header row, and a history may have ten."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clscn_decomp._files.input.findings import Findings, quoted, refusal
from clscn_decomp._files.input.formats.cells import is_blank
from clscn_decomp._files.input.formats.memory import read_object
from clscn_decomp._files.input.formats.sources import WORKBOOK_SUFFIXES, Source, read_sheet
from clscn_decomp._files.input.limits import MAX_SHEET_CELLS, require_within
from clscn_decomp._files.input.schema import Schema
from clscn_decomp._files.input.text import is_aside, word_key


@dataclass(frozen=True, eq=False)
class Grid:
    name: str
    cells: NDArray[Any]  # [row, column] from A1, with None for a blank
    delimiter: str = ""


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
    name, delimiter = as_source(source).shown, ""
    schema, suffix = Schema(name, ()), source.suffix.lower() if isinstance(source, Path) else None
    if suffix is not None and not source.is_file():
        raise refusal(f"{source} is no file.", "Check the path.")
    rows: Sequence[Sequence[object]]
    if suffix in WORKBOOK_SUFFIXES:
        from clscn_decomp._files.input.formats.workbook import Workbook

        book = Workbook(source)
        rows, warnings = book.rows(_choose_sheet(book.names, sheet, name), schema)
        findings.warnings.extend(warnings)
    elif sheet:
        raise refusal(f"{name} is no workbook, so it has no sheets.", "Leave out --sheet.")
    elif suffix in (None, ".parquet"):
        table = as_source(source).read(schema)
        # Columns with several levels of names have a header row for each.
        rows = [*zip(*(cell if isinstance(cell, tuple) else (cell,) for cell in table.header), strict=False)]
        rows += [tuple(column.at(row) for column in table.columns) for row in range(len(table.rows))]
    else:
        from clscn_decomp._files.input.formats.delimited import TextFile

        file = TextFile(source, schema)
        rows, delimiter = file.rows(), file.delimiter
        findings.warnings.extend(file.warnings)
    width = max(map(len, rows), default=0)
    require_within(len(rows) * width, MAX_SHEET_CELLS, "cells", "Export monthly sums, or fewer years.", name)
    cells = np.full((len(rows), width), None, dtype=object)
    for position, row in enumerate(rows):
        cells[position, : len(row)] = [None if is_blank(cell) else cell for cell in row]
    return Grid(name, cells, delimiter)


def _choose_sheet(names: Sequence[str], wanted: str | None, file: str) -> str:
    if wanted is None:
        matches = [name for name in names if not is_aside(name)] or list(names)
    else:
        matches = [name for name in names if word_key(name) == word_key(wanted)]
    if wanted in matches or len(matches) == 1:
        return wanted if wanted in matches else matches[0]
    problem = f"{file} has no sheet {quoted(wanted)}." if wanted else f"{file} has several sheets."
    raise refusal(problem, f"Pick one with --sheet: {', '.join(map(quoted, names))}.")

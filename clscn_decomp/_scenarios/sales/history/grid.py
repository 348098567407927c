"""Every cell of a file. An instance's readers keep one header row, and a history may have ten."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...._input.files.cells import Sheet, is_blank
from ...._input.files.sources import WORKBOOK_SUFFIXES, read_sheet
from ...._input.findings import Findings, quoted, refusal
from ...._input.limits import MAX_SHEET_CELLS, require_within
from ...._input.schema import Schema
from ...._input.text import is_aside, word_key

Rows = Sequence[Sequence[object]]


@dataclass(frozen=True, eq=False)
class Grid:
    name: str
    cells: NDArray[Any]  # [row, column] from A1, with None for a blank
    delimiter: str = ""


def read_grid(path: Path, sheet: str | None, findings: Findings) -> Grid:
    schema, delimiter = Schema(path.name, ()), ""
    suffix = path.suffix.lower()
    if suffix in WORKBOOK_SUFFIXES:
        rows = _workbook_rows(path, sheet, schema, findings)
    elif sheet:
        raise refusal(f"{path.name} is no workbook, so it has no sheets.", "Leave out --sheet.")
    elif suffix == ".parquet":
        rows = _rows_of(read_sheet(path, schema))
    else:
        from ...._input.files.delimited import TextFile

        file = TextFile(path, schema)
        rows, delimiter = file.rows(), file.delimiter
        findings.warnings.extend(file.warnings)
    width = max(map(len, rows), default=0)
    require_within(len(rows) * width, MAX_SHEET_CELLS, "cells", "Export monthly sums, or fewer years.", path.name)
    cells = np.full((len(rows), width), None, dtype=object)
    for position, row in enumerate(rows):
        cells[position, : len(row)] = [None if is_blank(cell) else cell for cell in row]
    return Grid(path.name, cells, delimiter)


def choose_sheet(names: Sequence[str], wanted: str | None, path: Path) -> str:
    if wanted is None:
        matches = [name for name in names if not is_aside(name)] or list(names)
    else:
        matches = [name for name in names if word_key(name) == word_key(wanted)]
    if wanted in matches or len(matches) == 1:
        return wanted if wanted in matches else matches[0]
    problem = f"{path.name} has no sheet {quoted(wanted)}." if wanted else f"{path.name} has several sheets."
    raise refusal(problem, f"Pick one with --sheet: {', '.join(map(quoted, names))}.")


def _workbook_rows(path: Path, wanted: str | None, schema: Schema, findings: Findings) -> Rows:
    from ...._input.files.workbook import Workbook

    book = Workbook(path)
    rows, warnings = book.rows(choose_sheet(book.names, wanted, path), schema)
    findings.warnings.extend(warnings)
    return rows


def _rows_of(sheet: Sheet) -> Rows:
    return [sheet.header, *([column.at(row) for column in sheet.columns] for row in range(len(sheet.rows)))]

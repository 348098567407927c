"""Finding the periods of a table: down a column, or across a row of its header."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from clscn_decomp._files.input.findings import refusal, some_names
from clscn_decomp._files.sales.request import PERIOD, Request

from .fields import name_key
from .grid import Texts
from .labels import HOW_TO_WRITE, is_date, is_part_of_year, year_in

_FEWEST_PERIODS = 3  # in a row or a column, for it to count as the time axis
_HEADER_ROWS, _SAMPLE_ROWS = 100, 2000
# The columns that may give the period together, from the finest to the coarsest.
_PARTS = ("week", "month", "quarter", "period")
_USUAL_COLUMNS = (("date",), ("year", "month", "day"), *(("year", part) for part in _PARTS), *zip(PERIOD))


@dataclass(frozen=True)
class Layout:
    first_row: int  # of figures, from 0
    down: Sequence[int] = ()  # the columns that give the period: one, or the year and then its parts
    across: Sequence[int] = ()  # the columns that have a period, or a part of the year, just above `first_row`


def find_layout(texts: Texts, request: Request, file: str) -> Layout:
    """`texts[row, column]` are the file's cells. Dates are looked for first, since they need no header."""
    texts, names = texts[:_SAMPLE_ROWS], [name_key(name) for name in request.period]
    if layout := _by_names(texts, names) if names else _by_dates(texts) or _by_names(texts, []) or _by_numbers(texts):
        return layout
    if names:
        raise refusal(f"No header row has {some_names(request.period)} above periods.", HOW_TO_WRITE, file)
    remedy = "Name the column with --period, twice for a year and a month. For a forecast, add --distribution."
    raise refusal("No column or header row with periods was found.", f"{HOW_TO_WRITE} {remedy}", file)


def _by_dates(texts: Texts) -> Layout | None:
    dated = np.vectorize(is_date, otypes=[bool])(texts)
    for row, cells in enumerate(texts[:-1][:_HEADER_ROWS]):
        across = np.flatnonzero(dated[row]).tolist()
        if len(set(cells[across])) >= _FEWEST_PERIODS and dated[row + 1 :, [0, *across]].mean(axis=0).max() < 0.5:
            return Layout(row + 1, across=across)
    for column in range(texts.shape[1]):
        rows = np.flatnonzero(dated[:, column])
        # A date in a title stands alone, or has a header under it.
        filled = np.flatnonzero(texts[:, column] != "")
        rows = rows[np.isin(rows, filled[:-1][dated[filled[1:], column]]) & ((texts[rows] != "").sum(axis=1) > 1)]
        if len(set(texts[dated[:, column], column])) >= _FEWEST_PERIODS and len(rows):
            return Layout(int(rows[0]), down=[column])
    return None


def _by_names(texts: Texts, wanted: Sequence[str]) -> Layout | None:
    """By the names of --period, or else the usual ones. The name `header` takes P01 or 1 for a part of the year."""
    for row, cells in enumerate(texts[:_HEADER_ROWS]):
        keys = [re.sub("^fiscal|^financial", "", name_key(cell)).replace("fy", "year") for cell in cells]
        numbered = r"[Pp]?\d\d?" if "header" in wanted else "(?!)"
        parts = [at for at, cell in enumerate(cells) if is_part_of_year(cell) or re.fullmatch(numbered, cell)]
        if wanted:
            down = [at for name in wanted for at, cell in enumerate(cells) if name in (name_key(cell), keys[at])]
        else:
            down = next(([keys.index(name) for name in names] for names in _USUAL_COLUMNS if {*names} <= {*keys}), [])
        if down and len(down) >= len({*wanted} - {"header"}) and np.count_nonzero(cells) > 1:
            down.sort(key=lambda column: keys[column] != "year")
            if len(down) == 1 and len(parts) > 1 and (keys[down[0]] == "year" or "header" in wanted):
                return Layout(row + 1, down, parts)
            below = [at for at in range(row + 1, len(texts)) if re.search(r"\d", texts[at, down[0]])]
            if below and keys.count(keys[down[0]]) == 1:
                return Layout(below[0], down)
        if not wanted and row and len(parts) >= _FEWEST_PERIODS and year_in(texts[row - 1, parts[0]]):
            return Layout(row + 1, across=parts)
    return None


def _by_numbers(texts: Texts) -> Layout | None:
    """Years or other consecutive numbers across the first row that has several numbers."""
    for row, cells in enumerate(texts[:_HEADER_ROWS]):
        across = [at for at, cell in enumerate(cells) if re.fullmatch(r"\d{1,6}", cell)]
        if len(across) >= _FEWEST_PERIODS:
            has_header = row and len(set(texts[row - 1, across]) - {""}) == len(across)
            consecutive = set(np.diff(cells[across].astype(int))) <= {1, 89}  # 202501 follows 202412
            return Layout(row + 1, across=across) if consecutive and not has_header else None
    return None

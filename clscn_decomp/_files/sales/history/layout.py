"""Finding the table in a grid: where its figures start, and where it says the period."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from clscn_decomp._files.input.chronology import SPELLINGS, month_number
from clscn_decomp._files.input.findings import quoted, refusal, some_names
from clscn_decomp._files.input.formats.header import HEADER_SEARCH_ROWS
from clscn_decomp._files.input.text import label_text
from clscn_decomp._files.input.values import is_number
from clscn_decomp._files.sales.request import PERIOD

from .calendar import is_date, year_in
from .fields import carried_on, name_key
from .grid import Grid

_FEWEST_PERIODS = 3  # in a row or column, for it to count as the time axis
_SAMPLE_ROWS = 2000
NUMBERED_PART = re.compile(r"[Pp]?(\d\d?)")  # of a year; but P01 may as well be a product


@dataclass(frozen=True)
class Layout:
    first_row: int  # of figures, from 0
    header_rows: Sequence[int]
    period_columns: Sequence[int]  # one, or the year and then its parts
    periods_across: Sequence[int] = ()  # the columns whose last header row is a period, or a part of the year
    years_across: Sequence[str] = ()  # the year of each of those columns, if a row above gives it


def find_layout(grid: Grid, period_names: Sequence[str]) -> Layout:
    texts = [[label_text(cell) for cell in row] for row in grid.cells[:_SAMPLE_ROWS]]
    if period_names:
        keys = [name_key(name) for name in period_names]
        layout = _by_names(texts, [key for key in keys if key != "header"] or ["year"], all_needed=True)
        if layout and "header" in keys and layout.header_rows and not layout.periods_across:
            header = layout.header_rows[-1]
            parts = [at for at, cell in enumerate(texts[header]) if NUMBERED_PART.fullmatch(cell)]
            layout = Layout(layout.first_row, [header], layout.period_columns, parts) if parts else None
        problem = f"No header row has {some_names(period_names)} above dates or numbers."
    else:
        layout = _by_dates(texts) or _by_years_above(texts) or _by_names(texts, PERIOD, all_needed=False)
        layout = layout or _by_numbers_across(texts)
        problem = "No column or header row with periods was found."
    if layout is None:
        names = {*map(name_key, period_names or PERIOD)}
        for row, (above, cells) in enumerate(pairwise(texts[:HEADER_SEARCH_ROWS]), 1):
            unread = [cell for name, cell in zip(above, cells, strict=True) if cell and name_key(name) in names]
            across = [cell for cell in above if month_number(cell.strip("0123456789-/' ")) and not cell.isalpha()]
            if unread or len(across) >= _FEWEST_PERIODS:
                problem = f"{quoted((unread or across)[0])} is not a period."
                raise refusal(problem, f"Write periods like {SPELLINGS}.", grid.name, row + bool(unread))
        remedy = "Name the column with --period, twice for a year and a month. For a forecast, add --distribution."
        raise refusal(problem, remedy, grid.name)
    return layout


def _by_dates(texts: list[list[str]]) -> Layout | None:
    dated = np.array([[is_date(text) for text in row] for row in texts], dtype=bool)
    if not dated.any():
        return None
    across = [len({texts[row][at] for at in np.flatnonzero(dated[row])}) for row in range(len(texts))]
    down = [len({texts[at][column] for at in np.flatnonzero(dated[:, column])}) for column in range(dated.shape[1])]
    row = int(np.argmax(across[:HEADER_SEARCH_ROWS]))
    # Further headers of periods may follow, and have no figures.
    below = [at for at in range(row + 1, len(texts)) if 2 * across[at] <= across[row] or any(map(is_number, texts[at]))]
    if across[row] >= _FEWEST_PERIODS and below and dated[below].sum() < across[row]:
        return Layout(row + 1, [row], (), np.flatnonzero(dated[row]).tolist())
    column = int(np.argmax(dated.sum(axis=0) * (np.array(down) >= min(max(down), _FEWEST_PERIODS))))
    if dated[:, column].sum() < _FEWEST_PERIODS:
        return None
    # A date in a title stands alone, or has the header right under it.
    for first in np.flatnonzero(dated[:, column]).tolist():
        following = next((at for at in range(first + 1, len(texts)) if texts[at][column]), first)
        if sum(map(bool, texts[first])) > 1 and dated[following, column]:
            return Layout(first, _rows_above(texts, first), [column])
    return None


def _by_years_above(texts: list[list[str]]) -> Layout | None:
    """Months, quarters or weeks across the header, under a row that gives each year once or for every column."""
    for row, (above, cells) in enumerate(pairwise(texts[:HEADER_SEARCH_ROWS]), 1):
        parts = _parts_of_year(cells)
        years = carried_on([above[at] for at in parts])
        if len(parts) >= _FEWEST_PERIODS and all(map(year_in, years)):
            return Layout(row + 1, [row], (), parts, years)
    return None


def _by_names(texts: list[list[str]], names: Sequence[str], all_needed: bool) -> Layout | None:
    for row, cells in enumerate(texts[:HEADER_SEARCH_ROWS]):
        keys = [name_key(cell) for cell in cells]
        if not all_needed and not {"year", "date"} & {*keys}:
            keys = [_period_key(cell) for cell in cells]
        found = [name for name in names if name in keys]
        if not found or sum(map(bool, cells)) < 2 or (all_needed and len(found) < len(names)):
            continue
        columns = [keys.index(name) for name in (found if all_needed else _one_period(found))]
        columns.sort(key=lambda column: _period_key(cells[column]) != "year")
        first = next((at for at in range(row + 1, len(texts)) if _starts_figures(texts[at][columns[0]])), None)
        if first is None:
            continue
        parts = _parts_of_year(cells)
        if len(columns) == 1 and _period_key(cells[columns[0]]) == "year" and len(parts) > 1:
            return Layout(first, [row], columns, parts)
        return Layout(first, _rows_above(texts, first), columns)
    return None


def _period_key(cell: str) -> str:
    key = name_key(cell)
    return "year" if key == "fy" else key.removeprefix("fiscal").removeprefix("financial")


def _one_period(found: Sequence[str]) -> Sequence[str]:
    """Of the columns that speak of time, those that give the finest period."""
    if "year" not in found or "date" in found:
        return ["date"] if "date" in found else found[:1]
    for parts in (("month", "day"), ("week",), ("month",), ("quarter",), ("period",)):
        if set(parts) <= set(found):
            return ["year", *parts]
    return ["year"]


def _by_numbers_across(texts: list[list[str]]) -> Layout | None:
    for row, cells in enumerate(texts[:HEADER_SEARCH_ROWS]):
        columns = [at for at, cell in enumerate(cells) if re.fullmatch(r"\d{1,6}", cell)]
        steps = np.diff([int(cells[at]) for at in columns])
        if len(columns) >= _FEWEST_PERIODS:
            if row and len({texts[row - 1][at] for at in columns} - {""}) == len(columns):
                return None  # these are figures, under a header of their own
            return Layout(row + 1, [row], (), columns) if np.isin(steps, (1, 89)).all() else None  # 202412, 202501
    return None


def _starts_figures(text: str) -> bool:
    return is_date(text) or bool(year_in(text) or re.fullmatch(r"\d[\d.]*", text))


def _parts_of_year(cells: Sequence[str]) -> list[int]:
    return [at for at, cell in enumerate(cells) if re.fullmatch(r"[QqHhWw]\d\d?", cell) or month_number(cell)]


def _rows_above(texts: list[list[str]], first: int) -> list[int]:
    """The nearest block of rows above the figures."""
    rows: list[int] = []
    for row in reversed(range(first)):
        if any(texts[row]):
            rows.insert(0, row)
        elif rows:
            break
    return rows

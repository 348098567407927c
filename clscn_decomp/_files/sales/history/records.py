"""The figures of a table, each with its period and its fields, whatever the table's shape."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.errors import Fault
from clscn_decomp._files.input.chronology import SPELLINGS, with_lost_zeros
from clscn_decomp._files.input.findings import Findings, quoted, refusal, some, some_names
from clscn_decomp._files.input.formats.cells import cells_of, column_letters
from clscn_decomp._files.input.schema import Number, Schema
from clscn_decomp._files.input.table import Table
from clscn_decomp._files.input.text import in_first_spelling, label_text, word_key
from clscn_decomp._files.input.values import is_number, read_numbers
from clscn_decomp._files.sales.request import MARKET, PERIOD, PRODUCT, QUANTITY, TOTAL, Request

from .calendar import is_date, with_years, year_in
from .fields import NO_LABEL, Field, carried_on, field_of, header_fields, keys_of, name_key
from .grid import Grid
from .layout import NUMBERED_PART, Layout

_LABELS_TRIED = 20
_YEAR_AND_NUMBER = re.compile(r"((?:19|20)\d\d)[-/. ]?(\d\d?)")
_UNITS = re.compile(r"quantit|qty|units|pieces|pcs|cases|volume|menge|stück|cantidad", re.I)
_MONEY = re.compile(r"revenue|turnover|amount|value|umsatz|[$€£¥]|\b(?:usd|eur|gbp|chf)\b", re.I)
_NO_FIGURE = frozenset({"-", "–", "—", ".", "..", "...", ":", "x", "np", "n.a.", "n.p.", "nan", "na", "n/a", "#n/a"})


@dataclass(frozen=True, eq=False)
class Records:
    """One entry per cell that holds, or could hold, a figure."""

    fields: Sequence[Field]
    period: Field
    quantity: Floats  # nan for a blank
    rows: Ints  # in the file, from 1

    def take(self, figures: Bools) -> "Records":
        fields = [field.take(figures) for field in self.fields]
        return Records(fields, self.period.take(figures), self.quantity[figures], self.rows[figures])


def read_records(grid: Grid, layout: Layout, request: Request, findings: Findings) -> Records:
    names = [_column_names(grid, layout, column) for column in range(grid.cells.shape[1])]
    labels, figures = _column_roles(grid, layout, names, request, findings)
    rows, periods = _data_rows(grid, layout, labels, figures, request, findings)
    row_of, column_of = np.divmod(np.arange(len(rows) * len(figures)), len(figures))
    # A lone column of figures is a series with a name, unless it is called the quantity.
    is_wide = len(figures) > 1 or not (labels or request.quantity or keys_of(names[figures[0]]) & {*QUANTITY})
    # In a wide table, the cells higher above a column of labels are the captions of the header rows.
    names = [column[:1] for column in names] if is_wide else names
    fields = [
        field_of(names[at], in_first_spelling(_filled_down(grid.cells[rows, at].tolist(), NO_LABEL))).take(row_of)
        for at in labels
    ]
    if layout.periods_across:
        across = with_lost_zeros([label_text(cell) for cell in grid.cells[layout.header_rows[-1], figures]])
        if layout.years_across:
            across = with_years(list(zip(layout.years_across, across, strict=True)), "M", request)
        pairs = [(year, part) for year in periods for part in across]
        period = field_of(["period"], with_years(pairs, "P", request) if layout.period_columns else across * len(rows))
    else:
        period = field_of(["period"], periods).take(row_of)
        dated = [field.name for field in fields if all(map(is_date, field.labels[:_LABELS_TRIED]))]
        if dated and not request.period:
            problem = f"The period is taken from {quoted(names[layout.period_columns[0]][0])}, not from "
            findings.warnings.append(Fault(f"{problem}{some_names(dated)}.", "Name it with --period."))
        numbers = [int(match[1]) for at in figures if (match := NUMBERED_PART.fullmatch(names[at][0]))]
        if numbers in ([*range(1, 13)], [*range(1, 14)]) and all(map(year_in, periods)):
            first, last = (quoted(names[at][0]) for at in (figures[0], figures[-1]))
            problem = f"The columns {first} to {last} are read as series with one figure a year."
            year = shlex.quote(names[layout.period_columns[0]][0])
            findings.warnings.append(Fault(problem, f"If they are parts of it, add --period {year} --period header."))
        if is_wide:
            fields += [field.take(column_of) for field in header_fields(grid, layout.header_rows, figures)]
    quantity = _numbers(grid, rows, figures, request.decimal, findings)
    return Records(fields, period, quantity.ravel(), rows[row_of] + 1)


def _column_names(grid: Grid, layout: Layout, column: int) -> list[str]:
    """The header cells above a column, nearest first. One that its row repeats, such as a unit, names no column."""
    rows = [grid.cells[row].tolist() for row in reversed(layout.header_rows)]
    names = [label_text(row[column]) for row in rows if row[column] is not None and row.count(row[column]) == 1]
    return names or [column_letters(column)]


def _column_roles(
    grid: Grid, layout: Layout, names: Sequence[Sequence[str]], request: Request, findings: Findings
) -> tuple[list[int], list[int]]:
    """The columns of labels and the columns of figures."""

    def called(wanted: Sequence[str], among: Sequence[int]) -> list[int]:
        return [at for key in map(word_key, wanted) for at in among if key in keys[at]]

    keys = [keys_of(column) for column in names]
    body = grid.cells[layout.first_row :]
    content = {at: [cell for cell in body[:, at] if _is_filled(cell)] for at in range(len(names))}
    used = [at for at, cells in content.items() if cells and at not in layout.period_columns]
    flagged = [request.market or "", request.product or "", *request.sum, *dict(request.keep + request.drop)]
    named = called([*filter(None, flagged), *MARKET, *PRODUCT], used)
    samples = {at: content[at][:: len(content[at]) // 50 + 1] for at in used}
    texts = [at for at, sample in samples.items() if 2 * sum(map(is_number, sample)) < len(sample)]
    if layout.periods_across:
        # What follows the periods is mostly totals and notes.
        before = [at for at in used if at < layout.periods_across[0]]
        after = [at for at in used if at > layout.periods_across[-1] and (at in named or (at in texts and not before))]
        return before + after, list(layout.periods_across)
    not_figures = {*texts, *named, *called(PERIOD, used)}
    numeric = [at for at in used if at not in not_figures]
    figures = called([request.quantity], used)[:1] if request.quantity else called(QUANTITY, numeric)
    # Sales are as often money as units.
    money = [at for at in figures or numeric if "sales" in keys[at] or _MONEY.search(names[at][0])]
    units = [at for at in numeric if at not in money and _UNITS.search(names[at][0])]
    if money and units and not (request.quantity or (not figures and (request.market or request.keep or request.drop))):
        figures = money + units
    if len(figures) > 1:
        problem = f"Each of {some_names([names[at][0] for at in figures])} may be the quantity."
        raise refusal(problem, "Name one with --quantity.", grid.name)
    if not figures and (request.quantity or not numeric):
        problem = f"There is no column {quoted(request.quantity)}." if request.quantity else "No column holds numbers."
        raise refusal(problem, f"Give --quantity one of {some_names([names[at][0] for at in used])}.", grid.name)
    figures = figures or numeric
    header, cell = names[figures[0]][0], str(content[figures[0]][0])
    if len(figures) == 1 and not request.quantity and _MONEY.search(f"{header} {cell}"):
        problem = f"The quantity is taken from {quoted(header)}, which looks like money and not units."
        findings.warnings.append(Fault(problem, "Name the units with --quantity, or this column if it is meant."))
    if not request.quantity and (unread := [names[at][0] for at in numeric if at not in figures]):
        problem = f"The quantity is taken from {quoted(header)}, not from {some_names(unread)}."
        findings.warnings.append(Fault(problem, "Name it with --quantity."))
    return [at for at in used if at in texts + named and at not in figures], figures


def _is_filled(cell: object) -> bool:
    return cell is not None and not (isinstance(cell, str) and cell.strip().casefold() in _NO_FIGURE)


def _filled_down(cells: Sequence[object], blank: str = "") -> list[str]:
    """Labels. Pivot tables give one on the first row of its block only; a rare blank is no such block."""
    text_of = {cell: label_text(cell) for cell in set(cells)}
    texts = [text_of[cell] for cell in cells]
    if 3 * texts.count("") >= len(texts):
        texts = carried_on(texts)
    return [text or blank for text in texts]


def _data_rows(
    grid: Grid, layout: Layout, labels: Sequence[int], figures: Sequence[int], request: Request, findings: Findings
) -> tuple[Ints, list[str]]:
    """The rows of the table without totals over time, repeated headers and footnotes, and the period of each."""
    body = grid.cells[layout.first_row :]
    filled = np.not_equal(body, np.array(None))
    repeats_header = (body[:, None] == grid.cells[[*layout.header_rows[-1:]]]).all(axis=2).any(axis=1)
    has_figure = filled[:, figures].any(axis=1)
    # A row without figures may still start a block, or say that a figure is missing.
    labelled = filled[:, [*layout.period_columns, *labels]].any(axis=1)
    rows = np.flatnonzero((has_figure | labelled) & ~repeats_header)
    if not layout.period_columns:
        for at in np.flatnonzero(has_figure).tolist():
            cells = [label_text(cell) for cell in body[at, figures[:3]]]
            # The same header again at the top of a page is skipped. After a blank row it starts another table.
            if all(map(is_date, cells)) and not (repeats_header[at] and filled[at - 1].any()):
                problem = "This is a second header of periods, so the rows from here on are not read."
                remedy = "If they belong to the history, join them to the table above."
                findings.warnings.append(Fault(problem, remedy, grid.name, at + layout.first_row + 1))
                rows = rows[rows < at]
                break
        return rows[has_figure[rows]] + layout.first_row, [""] * int(has_figure[rows].sum())
    parts = [_filled_down(body[rows, column].tolist()) for column in layout.period_columns]
    letter = _letter(_column_names(grid, layout, layout.period_columns[-1])[0])
    year = _column_names(grid, layout, layout.period_columns[0])[0]
    if re.match(r"fy$|fiscal|financial", name_key(year)) and not request.fiscal_year:
        problem = f"The periods of {quoted(year)} are taken as if its years started in January."
        findings.warnings.append(Fault(problem, "If they do not, say when, as in --fiscal-year 2021=2021-04."))
    if len(parts) == 1:
        periods = _with_letter(with_lost_zeros(parts[0]), letter)
    elif len(parts) == 2:
        periods = with_years(list(zip(*parts, strict=True)), letter, request)
    else:  # a year, a month and a day
        periods = ["-".join(cells) for cells in zip(*parts, strict=True)]
    is_period = year_in if layout.periods_across else lambda text: is_date(text) or text.replace(".", "", 1).isdigit()
    readable = {text: bool(is_period(text)) for text in set(periods)}
    valid = np.array([readable[text] for text in periods], dtype=bool)
    strays = np.flatnonzero(~valid & has_figure[rows]).tolist()
    last = np.flatnonzero(valid).max(initial=-1)
    for at in strays:
        row = int(rows[at]) + layout.first_row
        if (at < last or last < 0) and not any(TOTAL.search(label_text(cell)) for cell in grid.cells[row]):
            problem = f"{quoted(periods[at])} is not a period." if periods[at] else "The period is missing."
            raise refusal(problem, f"Write it like {SPELLINGS}, or check --period.", grid.name, row + 1)
    if strays:
        shown = some((int(rows[at]) + layout.first_row + 1 for at in strays), len(strays))
        problem = f"Not read, since {quoted(periods[strays[0]])} is no period: row {shown}."
        findings.warnings.append(Fault(problem, "That is right for totals and footnotes."))
    return rows[valid] + layout.first_row, [text for text in periods if readable[text]]


def _letter(name: str) -> str:
    """What the numbers in a column count: Q for quarters, W for weeks, M for the calendar's months, else P."""
    key = re.sub(r"^(fiscal)?(year)?(iso)?(calendar)?", "", name_key(name))
    if key.startswith(("m", "q", "trim")):
        return "Q" if key[0] != "m" else "P" if name_key(name).startswith("fiscal") else "M"
    return "W" if key.startswith(("w", "kw", "cw", "sem")) else "P"


def _with_letter(texts: list[str], letter: str) -> list[str]:
    """Among weeks, 2025-03 is the third week and not March. A quarter may go by its last month, though."""
    found = {text: match for text in set(texts) if (match := _YEAR_AND_NUMBER.fullmatch(text))}
    numbers = {int(match[2]) for match in found.values()}
    dotted = all(text[4] == "." for text in found)
    if dotted and letter == "P" and numbers == {1, 2, 3, 4} and len(found) > 4 and max(map(len, found)) == 6:
        raise refusal("Periods such as 2021.1 may be quarters or months.", "Call their column Quarter or Month.")
    if dotted and {9, 11} <= numbers and 10 not in numbers and any(text.endswith(".1") for text in found):
        problem = "Periods such as 2021.1 are numbers, so the first of a year cannot be told from the tenth."
        raise refusal(problem, f"Write them like {SPELLINGS}.")
    counts = {"W": True, "Q": numbers <= {1, 2, 3, 4}, "P": numbers == {*range(1, 14)} and len(found) > 13}.get(letter)
    return [f"{found[text][1]}-{letter}{found[text][2]}" if counts and text in found else text for text in texts]


def _numbers(grid: Grid, rows: Ints, columns: Sequence[int], decimal: str | None, findings: Findings) -> Floats:
    """[row, column], read as an instance's numbers are."""
    marks = frozenset({"point": ".", "comma": ","}.get(decimal or "", ""))
    cells = {
        Number(column_letters(at), "", low=-inf): replace(
            cells_of(cell if _is_filled(cell) else None for cell in grid.cells[rows, at]), marks=marks
        )
        for at in columns
    }
    table = Table(Schema(grid.name, tuple(cells)), findings, rows + 1)
    numbers = read_numbers(table, cells, ";" if decimal == "comma" else grid.delimiter)
    findings.faults = [
        replace(fault, remedy="Add --decimal point or --decimal comma.") if "ambiguous" in fault.problem else fault
        for fault in findings.faults
    ]
    findings.raise_faults()
    return np.column_stack(list(numbers.values()))

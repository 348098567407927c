"""The figures of a table, each with its period and its fields. What is not read is named in a warning."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from math import inf

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._files.input.chronology import month_number, parse
from clscn_decomp._files.input.findings import EXAMPLES, Findings, quoted, refusal, some, some_names
from clscn_decomp._files.input.formats.cells import cells_of, column_letters
from clscn_decomp._files.input.schema import Number, Schema
from clscn_decomp._files.input.table import Table
from clscn_decomp._files.input.text import in_first_spelling
from clscn_decomp._files.input.values import is_number, read_numbers
from clscn_decomp._files.sales.request import MARKET, PERIOD, PRODUCT, QUANTITY, TOTAL, Request

from .fields import Field, combinations, field_of, is_called, matches, name_key
from .grid import Grid, Texts
from .labels import HOW_TO_WRITE, in_iso_form, is_date, period_labels, year_in
from .layout import Layout, find_layout

_UNITS = re.compile(r"quantit|qty|units|pieces|pcs|cases|volume", re.I)
_MONEY = re.compile(r"revenue|turnover|amount|value|[$€£¥]|\b(?:usd|eur|gbp|chf)\b", re.I)
_NO_FIGURE = ("", "-", "–", "—", ".", "..", "...", ":", "x", "np", "n.a.", "n.p.", "nan", "na", "n/a", "#n/a")


@dataclass(frozen=True, eq=False)
class Records:
    """One entry for each cell that holds, or could hold, a figure."""

    fields: Sequence[Field]
    period: Field
    quantity: Floats  # nan for a blank
    rows: Ints  # in the file, from 1

    def take(self, figures: Bools) -> "Records":
        fields = [field.take(figures) for field in self.fields]
        return Records(fields, self.period.take(figures), self.quantity[figures], self.rows[figures])


def read_records(grid: Grid, request: Request, findings: Findings) -> Records:
    texts = grid.texts.copy()
    if request.date_format:
        texts[:] = [[in_iso_form(text, request.date_format) for text in row] for row in texts]
    layout = find_layout(texts, request, grid.name)
    filled = ~np.frompyfunc(lambda text: text.casefold() in _NO_FIGURE, 1, 1)(texts).astype(bool)
    header, rows = _rows(texts, layout, findings)
    # A column goes by the cells above it, nearest first. A cell that its row repeats, such as a unit, is no name.
    names = [
        [texts[row, at] for row in header[::-1] if texts[row, at] and list(texts[row]).count(texts[row, at]) == 1]
        or [column_letters(at)]
        for at in range(texts.shape[1])
    ]
    content = {at: cells for at in range(len(names)) if len(cells := grid.cells[rows[filled[rows, at]], at])}
    labels, figures = _columns(content, names, layout, request, findings)
    row_of, column_of = np.divmod(np.arange(len(rows) * len(figures)), len(figures))
    fields = [field_of(names[at], in_first_spelling(_blocks(grid.texts[rows, at]))).take(row_of) for at in labels]
    periods = [field_of(names[at], _blocks(texts[rows, at])).take(row_of) for at in layout.down]
    if layout.across:
        if not layout.down and not (is_date(part := texts[header[-1], layout.across[0]]) or part.isdigit()):
            periods.append(field_of(["year"], _carried_on(texts[header[-2]])[figures]).take(column_of))
        periods.append(field_of(["period"], texts[header[-1], figures]).take(column_of))
    elif len(figures) > 1 or not (labels or request.quantity or any(is_called(names[figures[0]], q) for q in QUANTITY)):
        # Each column is a series. The cells higher above a column of labels are the captions of the header's rows.
        fields = [replace(field, names=field.names[:1]) for field in fields]
        fields += [field.take(column_of) for field in _header_fields(grid.texts, header, figures)]
    first, codes = combinations([field.codes for field in periods], len(row_of))
    order = np.argsort(first)
    cells = [tuple(field.labels[field.codes[figure]] for field in periods) for figure in first[order]]
    period = field_of(["period"], period_labels(cells, name_key(periods[-1].names[0]), request))
    period = period.take(np.argsort(order)[codes])
    has_figure = filled[rows][:, figures].ravel()
    read = _in_periods(period, has_figure, rows[row_of] + 1, layout, request, findings)
    if layout.across:  # a row without figures is a heading or a footnote
        read &= filled[rows][:, figures].any(axis=1)[row_of]
    for row in header if layout.down else ():  # a first period that is not understood must not pass for a header
        if re.search(r"\d", texts[row, layout.down[0]]) and all(map(is_number, grid.cells[row, figures])):
            raise refusal(f"{quoted(texts[row, layout.down[0]])} is not a period.", HOW_TO_WRITE, grid.name, row + 1)
    # Of the header above periods across, only the rows that give the periods are read.
    used = np.append(header[len(layout.down) - len(periods) :], rows[row_of[read]])
    if len(unread := np.setdiff1d(np.flatnonzero((texts != "").any(axis=1)), used)):
        shown = (f"{row + 1} ({quoted(next(filter(None, texts[row])))})" for row in unread)
        findings.warnings.append(Fault(f"Rows that are not read: {some(shown, len(unread))}."))
    values = grid.cells[rows][:, figures]
    values[~(read & has_figure).reshape(values.shape)] = None
    quantity = _numbers(values, rows, figures, grid, request.decimal, findings)
    return Records(fields, period, quantity.ravel(), rows[row_of] + 1).take(read)


def _rows(texts: Texts, layout: Layout, findings: Findings) -> tuple[list[int], Ints]:
    """The rows of the header, which is the nearest block above the figures, and the rows below it."""
    rows = np.flatnonzero((texts != "").any(axis=1))
    above, below = rows[rows < layout.first_row], rows[rows >= layout.first_row]
    header = np.split(above, np.flatnonzero(np.diff(above) > 1) + 1)[-1].tolist()
    again = (texts[below, None] == texts[header[-1:]]).all(axis=2).any(axis=1)
    for row, is_same in zip(below, again, strict=True) if layout.across else ():
        # The same header at the top of each page is skipped. After a blank row, it starts another table.
        if all(map(is_date, texts[row, layout.across[:3]])) and not (is_same and any(texts[row - 1])):
            problem = "This is a second header of periods, so the rows from here on are not read."
            findings.warnings.append(Fault(problem, "If they belong to the history, join the tables.", row=row + 1))
            return header, below[~again & (below < row)]
    return header, below[~again]


def _columns(
    content: dict[int, Texts], names: list[list[str]], layout: Layout, request: Request, findings: Findings
) -> tuple[list[int], list[int]]:
    """The columns of labels and the columns of figures. `content` has the filled cells of each column that has any."""

    def called(*wanted: str | None) -> list[int]:
        return [at for at in used if any(is_called(names[at], name) for name in wanted if name)]

    def shown(columns: Sequence[int]) -> str:
        return some_names([names[at][0] for at in columns])

    used = [at for at in content if at not in layout.down]
    named = called(request.market, request.product, *request.sum, *dict(request.keep + request.drop), *MARKET, *PRODUCT)
    samples = {at: content[at][:: len(content[at]) // 50 + 1] for at in used if at not in named}
    numeric = [at for at, sample in samples.items() if 2 * sum(map(is_number, sample)) >= len(sample)]
    if layout.across:  # every other column of numbers is taken for a period too, so that it is read or named
        odd = [at for at in numeric if at > layout.across[0] or _looks_dated(names[at][0])]
        figures = sorted({*layout.across, *odd})
        return [at for at in used if at not in figures], figures
    measures = [at for at in numeric if at not in called(*PERIOD)]
    figures = called(request.quantity)[:1] if request.quantity else [at for at in called(*QUANTITY) if at in measures]
    money = [at for at in figures or measures if at in called("sales") or _MONEY.search(names[at][0])]
    units = [at for at in measures if at not in money and _UNITS.search(names[at][0])]
    if money and units and not request.quantity and (figures or not (request.market or request.keep or request.drop)):
        figures = money + units
    if len(figures) > 1:
        raise refusal(f"Each of {shown(figures)} may be the quantity.", "Name one with --quantity.")
    if not figures and (request.quantity or not measures):
        problem = f"There is no column {quoted(request.quantity)}." if request.quantity else "No column holds numbers."
        raise refusal(problem, f"Give --quantity one of {shown(used)}.")
    figures = figures or measures
    if not (figures[1:] or request.quantity) and _MONEY.search(f"{names[figures[0]][0]} {content[figures[0]][0]}"):
        problem = f"The quantity is taken from {shown(figures)}, which looks like money and not units."
        findings.warnings.append(Fault(problem, "Name the units with --quantity, or this column if it is meant."))
    if [names[at][0].lstrip("Pp0") for at in figures[:12]] == [*map(str, range(1, 13))]:
        problem = f"The columns {shown(figures)} are read as series."
        findings.warnings.append(Fault(problem, "If they are parts of a year, add --period Year --period header."))
    if unread := [names[at][0] for at in numeric if at not in figures]:
        problem = f"Columns that are not read: {', '.join(map(quoted, unread))}."
        findings.warnings.append(Fault(problem, f"The quantity is {shown(figures)}. See --quantity and --period."))
    return [at for at in used if at not in numeric + figures], figures


def _looks_dated(label: str) -> bool:
    return bool(re.search(r"\d", label) or month_number(re.split(r"\W", label)[0]))


def _in_periods(
    period: Field, has_figure: Bools, rows: Ints, layout: Layout, request: Request, findings: Findings
) -> Bools:
    """Which figures lie in the history's periods. Sums over time are left out, and a doubtful label is refused."""
    labels = np.array(period.labels, dtype=object)
    moments = [parse(label) or parse(label, True) for label in labels]
    # The shortest kind of period is the history's: quarters among months, or years among either, are their sums.
    lengths = [{"Q": 1, "H": 2}.get(moment.kind, 0) if moment else 3 for moment in moments]
    valid = np.array([at == min(lengths) and (at < 3 or x.isdigit()) for at, x in zip(lengths, labels, strict=True)])
    dropped = [any(name == "period" and matches(label, it) for name, it in request.drop) for label in labels]
    # Between the first and the last period, a label that is not understood cannot be a title or a footnote.
    first, last = np.flatnonzero(valid)[[0, -1]] if valid.any() else (0, len(valid))
    strays = np.intersect1d(np.flatnonzero(~valid | dropped), period.codes[has_figure])
    faults = []
    for code in strays:
        is_sum = moments[code] or year_in(labels[code]) or TOTAL.search(labels[code])
        if not (dropped[code] or is_sum) and (first < code < last or _looks_dated(labels[code])):
            row = layout.first_row if layout.across else int(rows[period.codes == code][0])
            remedy = f"{HOW_TO_WRITE} To leave it out, add --drop {quoted('period=' + labels[code])}."
            faults.append(Fault(f"{quoted(labels[code])} is not a period.", remedy, row=row))
    if faults:
        raise InstanceError(faults[:EXAMPLES])
    if len(strays):
        problem = f"The figures of these periods are not read: {some_names(labels[strays].tolist())}."
        findings.warnings.append(Fault(problem, "That is right for sums over time."))
    return np.asarray(valid & ~np.array(dropped))[period.codes]


def _carried_on(texts: Sequence[str] | Texts) -> Texts:
    """Each blank takes the text before it."""
    return np.array(list(accumulate(texts, lambda before, text: text or before)), dtype=object)


def _blocks(texts: Texts) -> Texts:
    """A pivot table gives a label on the first row of its block only. A rare blank is no such block."""
    return _carried_on(texts) if 3 * np.sum(texts == "") >= len(texts) else texts


def _header_fields(texts: Texts, rows: Sequence[int], columns: Sequence[int]) -> Iterator[Field]:
    """A field for each row of the header, with a code for each of `columns`.

    The first of the fullest rows is `header`. The others are called as the cell on their left, or `row7`.
    """
    rows = [row for row in rows if any(texts[row, columns])]
    main = max(rows, key=lambda row: np.count_nonzero(texts[row, columns]), default=None)
    if main is None:
        yield field_of(["header"], map(column_letters, columns))
    for row in rows:
        caption, cells = [*filter(None, texts[row, : columns[0]])][-1:], texts[row, columns]
        if row != main:  # a heading above the main row spans the columns up to the next heading
            yield field_of([*caption, f"row{row + 1}"], cells if row > (main or 0) else _carried_on(cells))
            continue
        yield field_of(["header", *caption], [texts[row, at] or column_letters(at) for at in columns])
        for separator in (";", "|", " / ", " - ", ":", "/", "_"):
            split = [[part.strip() for part in cell.split(separator) if part.strip()] for cell in cells]
            counts = [len(parts) for parts in split if parts[1:]]
            if len(set(counts)) == 1 and 2 * len(counts) > len(cells):  # a header such as Total fills all the parts
                full = [parts if parts[1:] else [cell] * counts[0] for parts, cell in zip(split, cells, strict=True)]
                yield from (field_of([f"part{at}"], part) for at, part in enumerate(zip(*full, strict=True), 1))
                break


def _numbers(
    values: Texts, rows: Ints, columns: Sequence[int], grid: Grid, decimal: str | None, findings: Findings
) -> Floats:
    """`values[row, column]`, read as an instance's numbers are."""
    marks = frozenset({"point": ".", "comma": ","}.get(decimal or "", ""))
    cells = {
        Number(column_letters(at), "", low=-inf): replace(cells_of(column), marks=marks)
        for at, column in zip(columns, values.T, strict=True)
    }
    table = Table(Schema(grid.name, tuple(cells)), Findings(warnings=findings.warnings), rows + 1)
    table.delimiter = ";" if decimal == "comma" else grid.delimiter
    numbers = read_numbers(table, cells)
    if faults := table.findings.faults:
        flag = "Add --decimal point or --decimal comma."
        raise InstanceError(replace(fault, remedy=flag) if "ambiguous" in fault.problem else fault for fault in faults)
    return np.column_stack(list(numbers.values()))

"""Tables whose periods, products, sites or the like run across the header, restacked to one row per number."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from clscn_decomp._base.errors import Fault

from .chronology import is_time
from .columns import is_notes, misspelt_column
from .findings import EXAMPLES, Findings, quoted, refusal, some_names
from .formats.cells import Cells, Sheet, Unreadable, cells_of, column_letters
from .schema import SCHEMAS, Number, Schema
from .table import Labels
from .text import label_text, nearest, word_key
from .values import is_number

KnownLabels = Mapping[str, Collection[str]]  # label column -> the names that other tables declare for it

_SUMMARY = re.compile(r".*\b(?:sub|grand)?totals?\b.*|sum|average|avg|mean|median|std ?dev|ytd", re.IGNORECASE)
_QUANTITIES = frozenset({"units", "demand", "volume", "amount"})  # headers of a long table that calls it otherwise
_SCENARIO = re.compile(r"(s|sc|scen|sample|draw)\d+|scenario.*|low|mid|medium|base|high|worst|best|(opt|pess)imistic")


def stack(
    sheet: Sheet, schema: Schema, positions: Mapping[str, int], known: KnownLabels, findings: Findings
) -> tuple[Sheet, dict[str, int], Labels] | None:
    """The long form of a wide sheet, its column positions and each row's old header; None if the sheet is not wide."""
    numbers = [column for column in schema.columns if isinstance(column, Number)]
    value = next((column.name for column in numbers if column.required), "")
    if value in positions:
        return None
    positions = _with_corner(sheet, positions, known)
    others = [position for position in range(len(sheet.header)) if position not in positions.values()]
    if any(misspelt_column(sheet.header[position], schema, positions) == value for position in others):
        return None
    absent = {column: names for column, names in known.items() if column not in positions}
    declared = {name.casefold() for names in absent.values() for name in names}
    across = [at for at in others if _holds_values(label_text(sheet.header[at]), sheet.columns[at], declared)]
    headers = [label_text(sheet.header[position]) for position in across]
    if any(header.casefold() in _QUANTITIES - declared for header in headers):
        return None
    axis = _declared_axis(headers, absent)
    if required := [column for column in absent if schema.column(column).required]:
        # One name is then enough, so that the others are reported as misspelt. With none, a column is simply missing.
        misspelt = len(required) == 1 and any(nearest(name, absent[required[0]], 0.8) for name in headers[:EXAMPLES])
        axis = axis or (required[0] if misspelt else None)
    elif axis is None and (schema.name == "demand" or schema.name not in SCHEMAS):
        axis = _guessed_axis(headers, absent, schema, sheet.header_row, findings)
    if axis is None or not (value or required):
        return None
    if sum(column.required for column in numbers) != 1:
        problem = f"This is a matrix, with the {axis}s across the header, so it does not say what its numbers are."
        remedy = f"Give each of its cells a row, with the {axis} and the number in named columns."
        raise refusal(problem, remedy, schema.name, sheet.header_row)
    if beside := [name for name in positions if isinstance(schema.column(name), Number)]:
        problem = f"With the {axis}s across the header, it is not clear to which of them {beside[0]} belongs."
        raise refusal(problem, f"Use one row per {axis}, with a column named {value}.", schema.name, sheet.header_row)
    _require_distinct(headers, across, axis, schema, sheet.header_row)
    kept = sorted(set(range(len(sheet.header))) - set(across))
    values = _interleave([sheet.columns[position] for position in across])
    filled = np.flatnonzero(values.filled())  # an empty cell is a missing row
    row, column = (part.astype(np.int32) for part in np.divmod(filled, len(across)))
    labels, header = cells_of(headers), [*(sheet.header[position] for position in kept), axis, value]
    columns = [*(sheet.columns[position].take(row) for position in kept), Cells(labels.values, labels.codes[column])]
    long = replace(sheet, header=header, columns=[*columns, values.take(filled)], rows=sheet.rows[row])
    moved = {name: kept.index(position) for name, position in positions.items()}
    return long, {**moved, axis: len(kept), value: len(kept) + 1}, Labels(headers, column)


def _with_corner(sheet: Sheet, positions: Mapping[str, int], known: KnownLabels) -> Mapping[str, int]:
    """The first column of a from-to matrix is often unnamed, or headed "From / To"."""
    first = next((position for position, cells in enumerate(sheet.columns) if cells.filled().any()), None)
    if first is None or first in positions.values() or not {"origin", "destination"} <= known.keys() - positions.keys():
        return positions
    if not any(label_text(cell) in known["origin"] for cell in sheet.columns[first].values):
        return positions
    return {**positions, "destination" if word_key(sheet.header[first]).startswith(("to", "dest")) else "origin": first}


def _require_distinct(headers: Sequence[str], across: Sequence[int], axis: str, schema: Schema, row: int) -> None:
    first: dict[str, int] = {}
    for header, position in zip(headers, across, strict=True):
        if (earlier := first.setdefault(header.casefold(), position)) != position:
            letters = " and ".join(map(column_letters, (earlier, position)))
            remedy = f"Only one header row is read. Give each {axis} one column, and put all other labels in the rows."
            raise refusal(f"Columns {letters} are both the {axis} {quoted(header)}.", remedy, schema.name, row)


def _holds_values(header: str, cells: Cells, declared: Collection[str]) -> bool:
    if header.casefold() not in declared and (not word_key(header) or is_notes(header) or _SUMMARY.fullmatch(header)):
        return False
    if is_time(header) or _SCENARIO.fullmatch(word_key(header)):
        return True
    return cells.has_numbers() or any(is_number(value) or isinstance(value, Unreadable) for value in cells.values)


def _declared_axis(headers: Sequence[str], absent: KnownLabels) -> str | None:
    """The one absent column whose declared names cover most of the headers."""
    keys = {header.casefold() for header in headers}
    fitting = [column for column, names in absent.items() if len(keys & set(map(str.casefold, names))) * 2 > len(keys)]
    return fitting[0] if len(fitting) == 1 else None


def _guessed_axis(
    headers: Sequence[str], absent: KnownLabels, schema: Schema, header_row: int, findings: Findings
) -> str | None:
    """What headers that no table declares stand for, by their look. It warns unless that is evident."""
    no_times = [header for header in headers if not is_time(header)]
    no_scenarios = [header for header in headers if not _SCENARIO.fullmatch(word_key(header))]
    times, scenarios = (2 * len(others) < len(headers) for others in (no_times, no_scenarios))
    if not absent or not (times or scenarios or len(headers) > 1):
        return None
    if times and "period" in absent:
        if no_times:
            problem = f"The periods run across the header, but among them is {some_names(no_times)}."
            remedy = "Correct it, or start its name with _ to have it skipped. If it is a period, list all in periods."
            raise refusal(problem, remedy, schema.name, header_row)
        axis, is_evident = "period", len(absent) == 1 or not all(map(str.isdigit, headers))
    elif (scenarios or times) and "scenario" in absent:
        axis, is_evident = "scenario", not (no_scenarios and no_times)
    elif len(absent) == 1:
        axis, is_evident = next(iter(absent)), False
    else:
        problem = f"The columns {some_names(headers)} could each be a {' or a '.join(absent)}."
        tables = " or ".join(f"{column}s" for column in absent)
        remedy = f"List them in the table {tables}, or use one row per value with a column named quantity."
        raise refusal(problem, remedy, schema.name, header_row)
    if not is_evident:
        problem = f"The columns {some_names([*dict.fromkeys([*no_scenarios, *headers])])} are each read as a {axis}."
        findings.warnings.append(Fault(problem, f"To confirm it, list them in {axis}s.", schema.name, header_row))
    return axis


def _interleave(columns: Sequence[Cells]) -> Cells:
    """The cells of several columns as one, row by row."""
    merged = cells_of(value for cells in columns for value in cells.values)
    recoded = np.split(merged.codes, np.cumsum([len(cells.values) for cells in columns])[:-1])
    codes = np.stack([new[cells.codes] for new, cells in zip(recoded, columns, strict=True)], axis=1).ravel()
    numbers = None
    if any(cells.numbers is not None for cells in columns):
        blank = np.full(len(columns[0].codes), np.nan)
        numbers = np.stack([blank if cells.numbers is None else cells.numbers for cells in columns], axis=1).ravel()
    return Cells(merged.values, codes, numbers, frozenset().union(*(cells.marks for cells in columns)))

"""From raw cells to labels and numbers, with a fault for each cell that is neither."""

import datetime
from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal
from math import inf, isinf, nan

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._files.input.formats.cells import Cells, Unreadable, error_cell

from .findings import quoted
from .limits import MAX_NUMBER
from .numerals import Numeral, is_dash, parse_numeral, signed_degrees
from .schema import Label, Number
from .table import Labels, Table
from .text import label_text, nearest, word_key

_MISSING = frozenset({"na", "n/a", "null", "none"})
_SYNONYMS = {"distributioncenter": "dc", "distributioncentre": "dc"}
_SYNONYMS |= dict.fromkeys(("true", "y", "1"), "yes") | dict.fromkeys(("false", "n", "0"), "no")
_BEARINGS = {"lat": "NS", "lon": "EW"}
_SPREADSHEET_ERRORS = frozenset({"#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!"})


def read_labels(table: Table, column: Label, cells: Cells) -> Labels:
    read = [_label(value, column) for value in cells.values]
    _report_unreadable(table, column.name, cells, read)
    values = [None if isinstance(label, Unreadable) else label for label in read]
    if column.required and (blank := np.array([label == "" for label in values])[cells.codes]).any():
        table.fault(blank, column.name, "The cell is empty.", f"Fill in the {column.name}, or delete the row.")
        values = [label or None for label in values]
    return Labels(values, cells.codes)


def is_placeholder(text: str) -> bool:
    """Whether a text is what people and programs put into a cell that does not apply."""
    return text.casefold() in _MISSING or is_dash(text)


def _label(value: object, column: Label) -> str | Unreadable:
    if isinstance(value, Unreadable):
        return value
    if column.numerals and isinstance(value, str) and parse_numeral(value.strip()):
        return value.strip()
    text = label_text(value)
    if text in _SPREADSHEET_ERRORS:
        return error_cell(text)
    if not text or not column.choices:
        return text
    if is_placeholder(text):
        return ""
    key = _SYNONYMS.get(word_key(text), word_key(text))
    if word := next((choice for choice in column.choices if word_key(choice) == key), None):
        return word
    similar = nearest(text, column.choices)
    remedy = (f"Did you mean {quoted(similar)}? " if similar else "") + f"Use one of {', '.join(column.choices)}."
    return Unreadable(f"Unknown {column.name} {quoted(text)}.", remedy)


def read_numbers(
    table: Table, columns: Mapping[Number, Cells], delimiter: str, in_percent: Collection[Number] = ()
) -> dict[str, Floats]:
    """All the number columns of a table at once, since one may show which decimal mark another uses.

    `in_percent` are the shares whose header has a % sign.
    """
    numerals = {column: [_numeral_in(column, value) for value in cells.values] for column, cells in columns.items()}
    marks = {
        column: set(cells.marks) | {numeral.mark for numeral in numerals[column] if isinstance(numeral, Numeral)} - {""}
        for column, cells in columns.items()
    }
    # Coordinates are pasted from maps with their points, even where semicolons suggest that the user writes commas.
    pasted = ("lat", "lon") if delimiter == ";" else ()
    shared = set().union(*(found - {"."} if column.name in pasted else found for column, found in marks.items()))
    numbers = {}
    for column, cells in columns.items():
        style = marks[column] or shared
        read = [
            _settle(numeral, str(value), column, style, delimiter) if isinstance(numeral, Numeral) else numeral
            for value, numeral in zip(cells.values, numerals[column], strict=True)
        ]
        numbers[column.name] = _gathered(table, column, cells, read)
        if column in in_percent:
            _from_percent(table, column, cells, numbers[column.name], delimiter)
        _check_range(table, column, numbers[column.name])
        if not style:
            _check_points(table, column, cells, numerals[column], numbers[column.name])
        _check_currency(table, column, cells, numerals[column])
    return numbers


def is_number(value: object) -> bool:
    return value is not None and not isinstance(_numeral(value), Unreadable)


def _numeral_in(column: Number, value: object) -> Numeral | Unreadable | float:
    if isinstance(value, str) and column.name in _BEARINGS:
        value = signed_degrees(value, *_BEARINGS[column.name])
    numeral = _numeral(value)
    if isinstance(numeral, Unreadable) and isinstance(value, str) and is_dash(value):
        # Accounting formats show 0 as a dash, and people type one for "does not apply". Often both come to the same.
        if column.name in _BEARINGS or column.default == 0:
            return nan
        if column.name in ("quantity", "forecast"):
            return 0.0
        remedy = f"Write 0, or {'delete the row' if column.required else 'leave the cell empty'}."
        return Unreadable("A dash may mean 0 or no value.", remedy)
    return numeral


def _numeral(value: object) -> Numeral | Unreadable | float:
    if value is None:
        return nan
    if isinstance(value, float | Unreadable):
        return value
    if isinstance(value, int | Decimal) and not isinstance(value, bool):
        return float(Decimal(value))  # by way of Decimal, an enormous integer is inf and no OverflowError
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return Unreadable(f"{value} is a date or a time.", "Format the cell as a number and type the value again.")
    text = str(value).strip()
    if numeral := parse_numeral(text):
        return numeral
    if text.casefold() in _MISSING:
        return nan
    if text in _SPREADSHEET_ERRORS:
        return error_cell(text)
    if text.startswith("="):
        return Unreadable(f"{quoted(text)} is a formula without a stored value.", "Write its result instead.")
    return Unreadable(f"{quoted(text)} is not a number.", "Write a number such as 1234.5, without a unit or a remark.")


def _settle(numeral: Numeral, text: str, column: Number, marks: set[str], delimiter: str) -> float | Unreadable:
    """The one value of a numeral, given the decimal `marks` that its neighbours prove."""
    with_point, with_comma = numeral.with_point, numeral.with_comma
    if with_point is None or with_comma is None or with_point == with_comma:
        return with_point if with_point is not None else with_comma if with_comma is not None else nan
    decimal, thousands = sorted((with_point, with_comma), key=abs)
    if not column.low <= thousands <= column.high:
        return decimal
    if marks == {"."} or (not marks and delimiter != ";" and _suggests_point(text, numeral.currency)):
        return with_point
    # One stray decimal comma in a comma-separated file is too little to turn 1.234 into a thousand.
    if marks == {","} and ("," in text or delimiter in (";", "\t")):
        return with_comma
    problem = f"{quoted(text.strip())} is ambiguous: its separator may mark thousands or decimals."
    return Unreadable(problem, f"Write {thousands:.10g} or {decimal:.4f}, whichever you mean.", "ambiguous")


def _suggests_point(text: str, currency: str) -> bool:
    """1.234 and $1,234 are as English writes them. 1.234 € is more likely to be a thousand."""
    if currency in ("$", "US$", "£") and not text.rstrip().endswith(currency):
        return True
    return "." in text and not currency


def _gathered(table: Table, column: Number, cells: Cells, read: Sequence[float | Unreadable]) -> Floats:
    reported = _report_unreadable(table, column.name, cells, read)
    if cells.numbers is not None and len(read) == 1:
        numbers = cells.numbers
    else:
        numbers = np.array([nan if isinstance(value, Unreadable) else value for value in read])[cells.codes]
        if cells.numbers is not None:
            np.copyto(numbers, cells.numbers, where=cells.codes == 0)
    if column.required:
        blank = np.isnan(numbers) & ~reported
        table.fault(blank, column.name, "The cell has no number.", "Fill it in, or delete the row.")
    if isinf(column.default):
        numbers[numbers >= MAX_NUMBER] = inf
    return numbers


def _from_percent(table: Table, column: Number, cells: Cells, numbers: Floats, delimiter: str) -> None:
    """Under a header with a % sign, 25 is a quarter. But a worksheet stores the 25% that it shows as 0.25."""
    bare = np.array(["%" not in str(value) for value in cells.values])[cells.codes] & (numbers > 0)
    if (numbers[bare] > 1).any():
        numbers[bare] /= 100
    elif delimiter:
        table.warn(
            bare,
            column.name,
            lambda row: f"The header has a % sign, but {numbers[row]:g} is read as {100 * numbers[row]:g}%.",
            "If that is wrong, write the sign in each cell.",
        )


def _check_points(table: Table, column: Number, cells: Cells, numerals: Sequence[object], numbers: Floats) -> None:
    """Warn of 180.000 where nothing proves its decimal point: round figures are seldom given to three decimals."""
    doubtful = {
        code: str(cells.values[code]).strip()
        for code, numeral in enumerate(numerals)
        if isinstance(numeral, Numeral) and numeral.ambiguous and "." in str(cells.values[code])
    }
    rounded = [code for code, text in doubtful.items() if text.endswith("0")]
    among_whole = any(isinstance(value, str) and value.strip().isdigit() for value in cells.values) or (
        bool(rounded) and cells.numbers is not None and not np.isnan(cells.numbers).all()
    )
    if isinf(column.high) and rounded and (among_whole or 2 * len(rounded) > len(doubtful)):
        table.warn(
            np.isin(cells.codes, list(doubtful)) & ~np.isnan(numbers),
            column.name,
            lambda row: f"{quoted(cells.at(row))} is read as {numbers[row]:g}, with a decimal point.",
            "If the point marks thousands, leave it out.",
        )


def _check_range(table: Table, column: Number, numbers: Floats) -> None:
    """Report the numbers that are out of range, and blank them so that no later check trips over them."""

    def reject(where: Bools, problem: str, remedy: str) -> None:
        table.fault(where, column.name, lambda row: f"{numbers[row]:.10g} {problem}.", remedy)
        numbers[where] = nan

    if not isinf(column.default):
        huge = (numbers > MAX_NUMBER) | (numbers < -MAX_NUMBER)
        reject(huge, "is too large to compute with", f"Give a finite number below {MAX_NUMBER:g}.")
    if isinf(column.high):
        reject(numbers < column.low, "is negative", "Give 0 or more.")
        return
    remedy = "Write a share as 0.25 or 25%." if column.high == 1 else "Give degrees; are lat and lon swapped?"
    reject((numbers < column.low) | (numbers > column.high), f"is outside {column.low:g} to {column.high:g}", remedy)


def _check_currency(table: Table, column: Number, cells: Cells, numerals: Sequence[object]) -> None:
    signs = [numeral.currency if isinstance(numeral, Numeral) else "" for numeral in numerals]
    first = next(filter(None, signs), "")
    other = np.array([sign not in ("", first) for sign in signs])
    if other.any():
        table.warn(
            other[cells.codes],
            column.name,
            lambda row: f"{quoted(cells.at(row))} is not in {first}, as the rows above are, and is not converted.",
            "Give all costs in one currency.",
        )


def _report_unreadable(table: Table, column: str, cells: Cells, read: Sequence[object]) -> Bools:
    """Report the rows whose value was read as `Unreadable`, and return them as a mask."""
    causes = {code: value for code, value in enumerate(read) if isinstance(value, Unreadable)}
    if not causes:
        return np.zeros(len(cells.codes), dtype=bool)
    where = np.isin(cells.codes, list(causes))
    first_of_kind: dict[str | int, int] = {}
    group = np.arange(len(read), dtype=np.int32)
    group[list(causes)] = [first_of_kind.setdefault(cause.kind or code, code) for code, cause in causes.items()]
    table.fault_each(
        where,
        group[cells.codes],
        column,
        lambda row: causes[int(cells.codes[row])].problem,
        lambda row: causes[int(cells.codes[row])].remedy,
    )
    return where

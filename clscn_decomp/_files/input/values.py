"""From raw cells to labels and numbers, with a fault for each cell that is neither."""

import datetime
import re
from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal
from math import inf, isinf, nan

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats

from .findings import MAX_NUMBER, did_you_mean, quoted
from .formats.cells import Cells, Unreadable, error_cell
from .numerals import Numeral, is_dash, parse_numeral
from .schema import Label, Number
from .table import Labels, Table, grouped
from .text import label_text, word_key

_MISSING = frozenset({"na", "n/a", "null", "none"})
_SYNONYMS = {"distributioncenter": "dc", "distributioncentre": "dc"}
_SYNONYMS |= dict.fromkeys(("true", "y", "1"), "yes") | dict.fromkeys(("false", "n", "0"), "no")
# A coordinate such as 3.7° W: its number, and a second group for the bearing that makes it negative.
_DEGREES = {"lat": r"(?i)(.*?\d) ?°? ?(?:N|(S))?", "lon": r"(?i)(.*?\d) ?°? ?(?:E|(W))?"}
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
    if column.numerals and isinstance(value, str) and parse_numeral(value):
        return value.strip()
    if (text := label_text(value)) in _SPREADSHEET_ERRORS:
        return error_cell(text)
    if not text or not column.choices:
        return text
    if is_placeholder(text):
        return ""
    key = _SYNONYMS.get(word_key(text), word_key(text))
    if word := next((choice for choice in column.choices if word_key(choice) == key), None):
        return word
    remedy = f"{did_you_mean(text, column.choices)} Use one of {', '.join(column.choices)}."
    return Unreadable(f"Unknown {column.name} {quoted(text)}.", remedy.strip())


def read_numbers(table: Table, columns: Mapping[Number, Cells], percent: Collection[Number] = ()) -> dict[str, Floats]:
    """All the number columns of a table at once, since one may show which decimal mark another uses.

    `percent` are the shares whose header has a % sign.
    """
    numerals = {column: [_numeral_in(column, value) for value in cells.values] for column, cells in columns.items()}
    marks = {
        column: {*cells.marks, *(one.mark for one in numerals[column] if isinstance(one, Numeral) and one.mark)}
        for column, cells in columns.items()
    }
    # Coordinates are pasted from maps with their points, even where semicolons suggest that the user writes commas.
    pasted = _DEGREES if table.delimiter == ";" else ()
    shared = set().union(*(found - {"."} if column.name in pasted else found for column, found in marks.items()))
    numbers = {}
    for column, cells in columns.items():
        proved, parsed = marks[column] or shared, numerals[column]
        read = [_value(*cell, column, proved, table.delimiter) for cell in zip(parsed, cells.values, strict=True)]
        numbers[column.name] = _gathered(table, column, cells, read)
        if column in percent:
            _from_percent(table, column, cells, numbers[column.name])
        _check_range(table, column, numbers[column.name])
        readable = [one if isinstance(one, Numeral) else Numeral(nan) for one in parsed]
        if not proved and isinf(column.high):
            _warn_of_points(table, column, cells, readable, numbers[column.name])
        _warn_of_currencies(table, column, cells, readable)
    return numbers


def is_number(value: object) -> bool:
    return value is not None and isinstance(_numeral(value), Numeral)


def _numeral_in(column: Number, value: object) -> Numeral | Unreadable:
    if not isinstance(value, str):
        return _numeral(value)
    if column.name in _DEGREES and (degrees := re.fullmatch(_DEGREES[column.name], value.strip())):
        return _numeral("-" * bool(degrees[2]) + degrees[1])
    if not is_dash(value):
        return _numeral(value)
    # Accounting formats show 0 as a dash, and people type one for "does not apply". Often both come to the same.
    if column.name in _DEGREES or column.default == 0:
        return Numeral(nan)
    if column.name in ("quantity", "forecast"):
        return Numeral(0.0)
    remedy = f"Write 0, or {'delete the row' if column.required else 'leave the cell empty'}."
    return Unreadable("A dash may mean 0 or no value.", remedy)


def _numeral(value: object) -> Numeral | Unreadable:
    if isinstance(value, Unreadable):
        return value
    if isinstance(value, float | int | Decimal) and not isinstance(value, bool):
        return Numeral(float(Decimal(value)))  # by way of Decimal, an enormous integer is inf and no OverflowError
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return Unreadable(f"{value} is a date or a time.", "Format the cell as a number and type the value again.")
    if (text := str(value).strip()).casefold() in _MISSING:  # as is None itself
        return Numeral(nan)
    if text in _SPREADSHEET_ERRORS:
        return error_cell(text)
    if text.startswith("="):
        return Unreadable(f"{quoted(text)} is a formula without a stored value.", "Write its result instead.")
    remedy = "Write a number such as 1234.5, without a unit or a remark."
    return parse_numeral(text) or Unreadable(f"{quoted(text)} is not a number.", remedy)


def _value(
    numeral: Numeral | Unreadable, cell: object, column: Number, marks: set[str], delimiter: str
) -> float | Unreadable:
    """The one value of a cell, given the decimal `marks` that its neighbours prove."""
    if isinstance(numeral, Unreadable):
        return numeral
    if numeral.with_comma is None:
        return numeral.value
    text, (decimal, thousands) = str(cell).strip(), sorted((numeral.value, numeral.with_comma), key=abs)
    if not column.low <= thousands <= column.high:
        return decimal
    # 1.234 and $1,234 are as English writes them. 1.234 € is more likely to be a thousand.
    in_english = numeral.currency in ("$", "US$", "£") and not text.endswith(numeral.currency)
    in_english |= "." in text and not numeral.currency
    if marks == {"."} or (not marks and delimiter != ";" and in_english):
        return numeral.value
    # One stray decimal comma in a comma-separated file is too little to turn 1.234 into a thousand.
    if marks == {","} and ("," in text or delimiter in (";", "\t")):
        return numeral.with_comma
    problem = f"{quoted(text)} is ambiguous: its separator may mark thousands or decimals."
    return Unreadable(problem, f"Write {thousands:.10g} or {decimal:.4f}, whichever you mean.", "ambiguous")


def _gathered(table: Table, column: Number, cells: Cells, read: Sequence[float | Unreadable]) -> Floats:
    """[row], from what each distinct value was `read` as."""
    reported, numbers = _report_unreadable(table, column.name, cells, read), cells.numbers
    if numbers is None or len(read) > 1:
        of_values = np.array([nan if isinstance(value, Unreadable) else value for value in read])[cells.codes]
        numbers = of_values if numbers is None else np.where(cells.codes == 0, numbers, of_values)
    if column.required:
        blank = np.isnan(numbers) & ~reported
        table.fault(blank, column.name, "The cell has no number.", "Fill it in, or delete the row.")
    if isinf(column.default):
        numbers[numbers >= MAX_NUMBER] = inf
    return numbers


def _from_percent(table: Table, column: Number, cells: Cells, numbers: Floats) -> None:
    """Under a header with a % sign, 25 is a quarter. But a worksheet stores the 25% that it shows as 0.25."""
    bare = np.array(["%" not in str(value) for value in cells.values])[cells.codes] & (numbers > 0)
    if (numbers[bare] > 1).any():
        numbers[bare] /= 100
    elif table.delimiter and bare.any():
        problem = f"The header has a % sign, but {numbers[bare][0]:g} is read as {100 * numbers[bare][0]:g}%."
        table.warn(bare, column.name, problem, "If that is wrong, write the sign in each cell.")


def _check_range(table: Table, column: Number, numbers: Floats) -> None:
    """Report the numbers that are out of range, and blank them so that no later check trips over them."""

    def reject(where: Bools, problem: str, remedy: str) -> None:
        table.fault(where, column.name, lambda row: f"{numbers[row]:.10g} {problem}.", remedy)
        numbers[where] = nan

    low, high = column.low, column.high
    if not isinf(column.default):
        huge = (numbers > MAX_NUMBER) | (numbers < -MAX_NUMBER)
        reject(huge, "is too large to compute with", f"Give a finite number below {MAX_NUMBER:g}.")
    if isinf(high):
        reject(numbers < low, f"is below {low:g}" if low else "is negative", f"Give {low:g} or more.")
    else:
        advice = "Give degrees; are lat and lon swapped?" if column.name in _DEGREES else "Write 25% as 0.25 or 25%."
        reject((numbers < low) | (numbers > high), f"is outside {low:g} to {high:g}", advice)


def _warn_of_points(table: Table, column: Number, cells: Cells, numerals: Sequence[Numeral], numbers: Floats) -> None:
    """Nothing proves the decimal point of 180.000, and round figures are seldom given to three decimals."""
    texts = [str(value).strip() for value in cells.values]
    doubtful = [code for code, one in enumerate(numerals) if one.with_comma is not None and "." in texts[code]]
    rounded = sum(texts[code].endswith("0") for code in doubtful)
    if rounded and (2 * rounded > len(doubtful) or any(map(str.isdigit, texts)) or cells.has_numbers()):
        table.warn(
            np.isin(cells.codes, doubtful) & ~np.isnan(numbers),
            column.name,
            lambda row: f"{quoted(cells.at(row))} is read as {numbers[row]:g}, with a decimal point.",
            "If the point marks thousands, leave it out.",
        )


def _warn_of_currencies(table: Table, column: Number, cells: Cells, numerals: Sequence[Numeral]) -> None:
    if first := next((numeral.currency for numeral in numerals if numeral.currency), ""):
        other = np.array([numeral.currency not in ("", first) for numeral in numerals])[cells.codes]
        cell = quoted(cells.at(int(other.argmax())))
        problem = f"{cell} is not in {first}, as the rows above are, and is not converted."
        table.warn(other, column.name, problem, "Give all costs in one currency.")


def _report_unreadable(table: Table, column: str, cells: Cells, read: Sequence[object]) -> Bools:
    """Report the rows whose value was read as `Unreadable`, and return them as a mask."""
    causes = {code: value for code, value in enumerate(read) if isinstance(value, Unreadable)}
    if not causes:
        return np.zeros(len(cells.codes), dtype=bool)
    where, group = np.isin(cells.codes, list(causes)), np.arange(len(read), dtype=np.int32)
    first_of_kind: dict[str | int, int] = {}
    group[list(causes)] = [first_of_kind.setdefault(cause.kind or code, code) for code, cause in causes.items()]
    for rows in grouped(where, group[cells.codes]):
        cause = causes[int(cells.codes[rows[0]])]
        table.fault(rows, column, cause.problem, cause.remedy)
    return where

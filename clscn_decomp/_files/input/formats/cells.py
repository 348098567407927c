"""Raw cells under a header, stored so that ten million rows cost little memory and no Python loop."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.errors import Fault


@dataclass(frozen=True)
class Unreadable:
    """A cell whose content is lost, such as a formula with no stored value."""

    problem: str
    remedy: str
    kind: str = ""  # cells of one kind are reported together, whatever their values


def error_cell(text: str) -> Unreadable:
    return Unreadable(f"The cell holds the spreadsheet error {text}.", "Repair the formula or type the value.")


@dataclass(frozen=True, eq=False)
class Cells:
    """One column. Row r holds `numbers[r]` unless that is nan, and otherwise `values[codes[r]]`.

    `values` are the distinct cells, with None for a blank at position 0. Readers of bulk data put into `numbers` what
    is a number beyond doubt, and note in `marks` the decimal marks that those numbers were written with.
    """

    values: Sequence[object]
    codes: Ints
    numbers: Floats | None = None
    marks: frozenset[str] = frozenset()

    def filled(self) -> Bools:
        filled: Bools = self.codes != 0
        return filled if self.numbers is None else filled | ~np.isnan(self.numbers)

    def take(self, rows: Ints | Bools) -> "Cells":
        """These rows alone, without the values that only other rows held."""
        codes = self.codes[rows]
        used = np.zeros(len(self.values), dtype=bool)
        used[0] = used[codes] = True
        values = [value for value, keep in zip(self.values, used.tolist(), strict=True) if keep]
        renumbered = np.cumsum(used, dtype=np.int32) - 1
        return Cells(values, renumbered[codes], None if self.numbers is None else self.numbers[rows], self.marks)

    def at(self, row: int) -> object:
        if self.numbers is not None and not np.isnan(self.numbers[row]):
            return float(self.numbers[row])
        return self.values[int(self.codes[row])]


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table as its file holds it: one header cell per column, and the rows below."""

    header: Sequence[object]
    columns: Sequence[Cells]
    rows: Ints  # [row]: its number in the file
    header_row: int = 1
    delimiter: str = ""  # of a text file
    in_workbook: bool = False
    warnings: Sequence[Fault] = ()  # about how the file was read
    units: Mapping[object, str] = field(default_factory=dict)  # by header cell, from a row of units below the header


def code_type(count: int) -> type[np.int8 | np.int16 | np.int32]:
    """The narrowest signed type that can index `count` things."""
    return np.int8 if count < 1 << 7 else np.int16 if count < 1 << 15 else np.int32


def is_blank(value: object) -> bool:
    return value is None or (not value.strip() if isinstance(value, str) else value != value)


def cells_of(values: Iterable[object]) -> Cells:
    # Other types than text are keyed with their type, since True == 1 would otherwise make them one cell.
    keys: list[Any] = [value if value is None or type(value) is str else (type(value), value) for value in values]
    distinct: list[object] = [None]
    code_of = dict.fromkeys(keys, 0)
    for key in code_of:
        if not is_blank(value := key[1] if isinstance(key, tuple) else key):
            code_of[key] = len(distinct)
            distinct.append(value)
    return Cells(distinct, np.fromiter(map(code_of.__getitem__, keys), code_type(len(distinct)), len(keys)))


def only_numbers(numbers: Floats, marks: frozenset[str] = frozenset()) -> Cells:
    return Cells([None], np.zeros(len(numbers), dtype=np.int8), numbers, marks)


def rows_below(header_row: int, count: int) -> Ints:
    return np.arange(header_row + 1, header_row + 1 + count, dtype=np.int32)


def column_letters(position: int) -> str:
    """A for 0, AA for 26."""
    more, letter = divmod(position, 26)
    return (column_letters(more - 1) if more else "") + chr(ord("A") + letter)


def column_position(address: str) -> int:
    """0 for A7, 26 for AA7."""
    letters = address.rstrip("0123456789").upper()
    return sum(26**power * (ord(letter) - ord("A") + 1) for power, letter in enumerate(reversed(letters))) - 1

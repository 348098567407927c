"""Raw cells under a header, stored so that ten million rows cost little memory and no Python loop."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.errors import Fault

R = TypeVar("R")


class Ranks(Protocol):
    """Processes that can share the parsing of a large file, which they need not see."""

    ranks: int

    def map(self, task: Callable[[Any, Any], R], items: Sequence[Any]) -> list[R]: ...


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


class CellsBuilder:
    """Gathers a column batch by batch."""

    def __init__(self, blanks: int = 0) -> None:
        self._values: list[object] = [None]
        self._code_of: dict[object, int] = {None: 0}
        self._codes: list[Ints] = [np.zeros(blanks, dtype=np.int8)]
        self._numbers: list[Floats | None] = [None]
        self.marks: set[str] = set()

    def encode(self, values: Iterable[object]) -> Ints:
        known = self._code_of
        # Other types are keyed with their type, since True == 1 would otherwise make them one cell.
        keys = [value if value is None or type(value) is str else (type(value), value) for value in values]
        for key in dict.fromkeys(keys):
            if key not in known:
                value = key[1] if isinstance(key, tuple) else key
                known[key] = 0 if is_blank(value) else len(self._values)
                if known[key]:
                    self._values.append(value)
        return np.fromiter(map(known.__getitem__, keys), dtype=np.int32, count=len(keys))

    def append(self, codes: Ints, numbers: Floats | None = None) -> None:
        self._codes.append(codes.astype(code_type(len(self._values))))
        self._numbers.append(numbers)

    def extend(self, cells: Cells) -> None:
        codes: Ints = self.encode(cells.values).astype(code_type(len(self._values)))
        self.append(codes[cells.codes], cells.numbers)
        self.marks |= cells.marks

    def finish(self) -> Cells:
        numbers = None
        if any(part is not None for part in self._numbers):
            parts = zip(self._numbers, self._codes, strict=True)
            numbers = np.concatenate([np.full(len(codes), np.nan) if part is None else part for part, codes in parts])
        codes = np.concatenate(self._codes)
        self._codes, self._numbers = [], []
        return Cells(self._values, codes, numbers, frozenset(self.marks))


def code_type(count: int) -> type[np.int8 | np.int16 | np.int32]:
    """The narrowest signed type that can index `count` things."""
    return np.int8 if count < 1 << 7 else np.int16 if count < 1 << 15 else np.int32


def is_blank(value: object) -> bool:
    return value is None or (not value.strip() if isinstance(value, str) else value != value)


def cells_of(values: Iterable[object]) -> Cells:
    builder = CellsBuilder()
    builder.append(builder.encode(values))
    return builder.finish()


def rows_below(header_row: int, count: int) -> Ints:
    return np.arange(header_row + 1, header_row + 1 + count, dtype=np.int32)


def column_letters(position: int) -> str:
    """A for 0, AA for 26."""
    more, letter = divmod(position, 26)
    return (column_letters(more - 1) if more else "") + chr(ord("A") + letter)

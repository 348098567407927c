"""Raw cells under a header, stored so that ten million rows cost little memory and no Python loop."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.errors import Fault
from clscn_decomp._files.input.schema import Schema

HEADER_SEARCH_ROWS = 100


@dataclass(frozen=True)
class Unreadable:
    """A cell whose content is lost or wrong, such as a formula with no stored value."""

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
        return self.codes != 0 if self.numbers is None else (self.codes != 0) | ~np.isnan(self.numbers)

    def has_numbers(self) -> bool:
        return self.numbers is not None and not np.isnan(self.numbers).all()

    def take(self, rows: Ints | Bools) -> "Cells":
        """These rows alone, without the values that only other rows held."""
        codes, used = self.codes[rows], np.zeros(len(self.values), dtype=bool)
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
    warnings: Sequence[Fault] = ()  # about how the file was read
    in_workbook: bool = False

    def filled(self, positions: Iterable[int]) -> Bools:
        """[row]: whether it holds something in any of these columns."""
        filled = np.zeros(len(self.rows), dtype=bool)
        for position in positions:
            filled |= self.columns[position].filled()
        return filled

    def only(self, rows: Bools) -> "Sheet":
        return self if rows.all() else replace(self, columns=[c.take(rows) for c in self.columns], rows=self.rows[rows])


def find_header(rows: Sequence[Sequence[object]], schema: Schema) -> int:
    """The position of the row that names the most columns; of equals, the widest and then the first."""
    best, best_score = 0, (0, 0)
    for position, row in enumerate(rows[:HEADER_SEARCH_ROWS]):
        known, filled = score = known_columns(row, schema), sum(not _is_blank(cell) for cell in row)
        if score > best_score:
            best, best_score = position, score
        if known > 1 and known * 2 > filled:
            break
    return best


def known_columns(row: Sequence[object], schema: Schema) -> int:
    return len(set(map(schema.column_for, row)) - {None})


def code_type(count: int) -> Any:
    """The narrowest signed type that can index `count` things."""
    return np.min_scalar_type(-1 - count)


def cells_of(values: Iterable[object]) -> Cells:
    # Other types than text are keyed with their type, since True == 1 would otherwise make them one cell.
    keys: list[Any] = [value if value is None or type(value) is str else (type(value), value) for value in values]
    distinct: list[object] = [None]
    code_of = dict.fromkeys(keys, 0)
    for key in code_of:
        if not _is_blank(value := key[1] if isinstance(key, tuple) else key):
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


def _is_blank(value: object) -> bool:
    return value is None or (not value.strip() if isinstance(value, str) else value != value)

"""A table with typed columns, which can point at its own rows in a message."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.errors import Fault

from .findings import EXAMPLES, Findings, quoted, some
from .schema import Number, Schema

# What a label is looked up as when it is empty, and when it is at fault.
BLANK, INVALID = -1, -2

Rows = Bools | Ints | Collection[int]  # a mask, or positions
Wording = str | Callable[[int], str]  # fixed, or made from the position of a row


@dataclass(frozen=True, eq=False)
class Labels:
    """Row r holds `values[codes[r]]`. A blank is "", and a cell that has been reported as a fault is None."""

    values: Sequence[str | None]
    codes: Ints

    def __getitem__(self, row: int) -> str | None:
        return self.values[int(self.codes[row])]

    def distinct(self) -> list[str]:
        """The labels in use, in order of first appearance."""
        return list(dict.fromkeys(filter(None, self.values)))


@dataclass(eq=False)
class Table:
    """An absent or unreadable table has no rows; `findings.sound` tells the two apart."""

    schema: Schema
    findings: Findings
    rows: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int32))  # [row]: its number in the file
    label_columns: dict[str, Labels] = field(default_factory=dict)
    number_columns: dict[str, Floats] = field(default_factory=dict)  # nan where blank or at fault
    letters: dict[str, str] = field(default_factory=dict)  # in a workbook, where each column is
    spread: Labels | None = None  # in a wide table, the header above each row's number
    time_units: dict[str, str] = field(default_factory=dict)  # by column, as stated for those that count periods
    delimiter: str = ""  # in a text file, what parts the cells. It hints at the decimal mark

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def sound(self) -> bool:
        return self.findings.sound(self.schema.name)

    @property
    def absent(self) -> bool:
        return not len(self) and self.sound

    def labels(self, column: str) -> Labels:
        return self.label_columns.get(column) or Labels([""], np.zeros(len(self), dtype=np.int8))

    def texts(self, column: str) -> list[str]:
        """[row]: its label, which is empty if it is at fault."""
        labels = self.labels(column)
        return [labels.values[code] or "" for code in labels.codes.tolist()]

    def given(self, column: str) -> Floats:
        """The numbers as written, with nan for a blank."""
        return self.number_columns[column] if column in self.number_columns else np.full(len(self), np.nan)

    def numbers(self, column: str) -> Floats:
        """The numbers, with the column's default for a blank."""
        declared, given = self.schema.column(column), self.given(column)
        assert isinstance(declared, Number)
        return given if np.isnan(declared.default) else np.where(np.isnan(given), declared.default, given)

    def whole_numbers(self, column: str, remedy: str) -> Floats:
        """Like `numbers`. A fraction is reported, and becomes nan."""
        numbers = self.numbers(column)
        broken = np.floor(numbers) < numbers
        self.reject(broken, column, f"{{{column}}} is not a whole number.", remedy)
        return np.where(broken, np.nan, numbers)

    def fault(self, where: Rows, column: str | None, problem: Wording, remedy: Wording) -> None:
        """Report the rows `where`, if there are any, as one fault."""
        self.findings.faults += self._describe(where, column, problem, remedy)

    def reject(self, where: Rows, column: str, template: str, remedy: Wording) -> None:
        """Like `fault`, where {site} in the `template` stands for that cell of the row."""

        def cell(name: str, row: int) -> str:
            return quoted(self.labels(name)[row]) if name in self.label_columns else f"{self.numbers(name)[row]:g}"

        self.fault(where, column, lambda row: re.sub(r"{(\w+)}", lambda name: cell(name[1], row), template), remedy)

    def one_value_each(self, key: str, owner: Ints, column: str, values: Floats) -> Floats:
        """[row]: what any row with the same `owner`, named in `key`, gives, or nan. Rows that differ are reported."""
        rows, giver = np.flatnonzero((owner >= 0) & ~np.isnan(values)), np.full(len(self) + 2, BLANK)
        named, first = np.unique(owner[rows], return_index=True)
        giver[named] = rows[first]
        shared: Floats = np.append(values, np.nan)[giver[owner]]

        def problem(row: int) -> str:
            return f"Row {self.rows[giver[owner[row]]]} gives {quoted(self.labels(key)[row])} another {column}."

        remedy = f"Give all rows of a {key} the same {column}, or name another {key}."
        self.fault(rows[values[rows] != shared[rows]], column, problem, remedy)
        return shared

    def fault_in_all(self, problem: str, remedy: str, column: str | None = None) -> None:
        """Report a fault that lies in no single row."""
        self.findings.faults.append(Fault(problem, remedy, self.schema.name, column=column))

    def warn(self, where: Rows, column: str | None, problem: Wording, remedy: Wording) -> None:
        self.findings.warnings += self._describe(where, column, problem, remedy)

    def note(self, problem: str, remedy: str, column: str | None = None) -> None:
        """Warn of the table as a whole."""
        self.findings.warnings.append(Fault(problem, remedy, self.schema.name, column=column))

    def _describe(self, where: Rows, column: str | None, problem: Wording, remedy: Wording) -> list[Fault]:
        rows = where if isinstance(where, np.ndarray) else np.fromiter(where, dtype=np.intp)
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        if not len(rows):
            return []
        first = int(rows[0])
        number = int(self.rows[first])
        text, advice = (wording if isinstance(wording, str) else wording(first) for wording in (problem, remedy))
        if self.spread and column and isinstance(self.schema.column(column), Number):
            column = self.spread[first]
        if column in self.letters:
            text = f"{text.removesuffix('.')} (cell {self.letters[column]}{number})."
        others = self.rows[rows]
        others = np.unique(others[others != number]) if self.spread else others[1:]
        if len(others):
            text += f" Likewise {'row' if len(others) == 1 else 'rows'} {some(others, len(others))}."
        return [Fault(text, advice, self.schema.name, number, column)]

    def reject_repeats(self, keys: Sequence[Ints], what: str, remedy: str = "Keep one row.") -> Bools:
        """Report rows whose `keys` equal an earlier row's. Returns the rows that are neither repeats nor invalid."""
        usable = np.logical_and.reduce([key != INVALID for key in keys])
        rows = np.flatnonzero(usable)
        rows = rows[np.lexsort([key[rows] for key in keys])]
        repeats = np.logical_and.reduce([key[rows[1:]] == key[rows[:-1]] for key in keys])
        earlier = np.zeros(len(self), dtype=np.intp)
        earlier[rows[1:]] = rows[:-1]
        repeated = np.sort(rows[1:][repeats])

        def problem(row: int) -> str:
            return f"This {what} ({self.key_text(row)}) is already in row {self.rows[earlier[row]]}."

        self.fault(repeated, None, problem, remedy)
        usable[repeated] = False
        return np.asarray(usable)

    def key_text(self, row: int) -> str:
        """The labels of a row, as in "market 'Bern', period '2'"."""
        labels = ((name, labels[row]) for name, labels in self.label_columns.items())
        return ", ".join(f"{name} {label!r}" for name, label in labels if label) or "all labels blank"


def grouped(where: Bools, codes: Ints) -> Iterator[Ints]:
    """The rows `where`: those of each of the first few `codes`, which need a remedy each, and then all others."""
    rows = np.flatnonzero(where)
    for count in range(EXAMPLES + 1):
        if len(rows):
            same = (codes[rows] == codes[rows[0]]) | (count == EXAMPLES)
            yield rows[same]
            rows = rows[~same]

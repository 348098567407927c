"""The names that one table declares and others refer to."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from clscn_decomp._base.arrays import Ints
from clscn_decomp._files.input.formats.cells import code_type

from .findings import quoted, some_names
from .table import BLANK, INVALID, Table
from .text import nearest, word_key

_PLACEHOLDERS = frozenset({"all", "any", "*", "-", "na", "n/a", "nan", "none", "null"})


class Names:
    """Names in order of first appearance and in their first spelling; letter case does not tell two apart.

    If the declaring table is damaged, the list is not `complete`, and a reference that misses it is no new fault.
    `synonym` may give another spelling to try for a label that is not found.
    """

    def __init__(self, labels: Iterable[str], noun: str, home: str, complete: bool = True) -> None:
        first: dict[str, str] = {}
        for label in labels:
            first.setdefault(label.casefold(), label)
        self.labels = tuple(first.values())
        self.noun, self.home, self.complete = noun, home, complete
        self.synonym: Callable[[str], str | None] = lambda label: None
        self._position = {key: position for position, key in enumerate(first)}

    @classmethod
    def declared(cls, table: Table, column: str) -> "Names":
        labels = table.labels(column)
        complete = (len(table) > 0 or table.sound) and None not in labels.values
        return cls(labels.distinct(), column, table.schema.name, complete)

    def __len__(self) -> int:
        return len(self.labels)

    def position(self, label: str | None) -> int:
        if not label:
            return BLANK if label == "" else INVALID
        found = self._position.get(label.casefold())
        return self._position.get((self.synonym(label) or "").casefold(), INVALID) if found is None else found

    def find(self, table: Table, column: str, fitting: Sequence[str] = ()) -> Ints:
        """[row]: the position of each row's name, BLANK or INVALID.

        Unknown names are reported. If only some names are `fitting` for the column, no others are suggested.
        """
        labels = table.labels(column)
        positions = np.array([self.position(label) for label in labels.values], dtype=code_type(len(self)))
        unknown = (positions == INVALID) & np.array([label is not None for label in labels.values])
        noun = column if table.spread else self.noun
        if self.complete and unknown.any():
            table.fault_each(
                unknown[labels.codes],
                labels.codes,
                column,
                lambda row: f"Unknown {noun} {quoted(labels[row])}.",
                lambda row: self._remedy(labels[row] or "", fitting or self.labels),
            )
        return np.asarray(positions[labels.codes])

    def warn_of_twins(self, table: Table, position: Ints) -> None:
        """For names that gather rows, where a slip splits a group or a rule in two. `position` is each row's."""
        first: dict[str, str] = {}
        twin = [first.setdefault(word_key(name), name) for name in self.labels]

        def problem(row: int) -> str:
            return (
                f"{quoted(twin[position[row]])} and {quoted(self.labels[position[row]])} are read as two {self.noun}s."
            )

        later = np.isin(position, [at for at, name in enumerate(self.labels) if twin[at] != name])
        table.warn(later, self.noun, problem, "If they are one, spell them alike.")

    def _remedy(self, label: str, fitting: Sequence[str]) -> str:
        if label.casefold() in _PLACEHOLDERS:
            return "If you mean no particular one, leave the cell empty."
        if label.casefold().endswith("total"):
            return "If this is a sum of other rows, delete it."
        if similar := nearest(label, fitting):
            return f"Did you mean {quoted(similar)}? If not, add it to {self.home}."
        return f"Add it to {self.home}" + (f", or use one of {some_names(fitting)}." if fitting else ".")


def choices(table: Table, column: str, words: Iterable[str]) -> Ints:
    """[row]: the position in `words` of each row's fixed word, BLANK or INVALID."""
    return Names(words, column, table.schema.name).find(table, column)

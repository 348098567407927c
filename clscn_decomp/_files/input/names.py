"""The names that one table declares and others refer to."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from clscn_decomp._base.arrays import Ints

from .findings import did_you_mean, quoted, some_names
from .formats.cells import code_type
from .table import BLANK, INVALID, Table, grouped
from .text import in_first_spelling, word_key

_PLACEHOLDERS = frozenset({"all", "any", "*", "-", "na", "n/a", "nan", "none", "null"})


class Names:
    """Names in order of first appearance and in their first spelling; letter case does not tell two apart.

    If the declaring table is damaged, the list is not `complete`, and a reference that misses it is no new fault.
    `synonym` may give another spelling to try for a label that is not found.
    """

    def __init__(self, labels: Iterable[str], noun: str, home: str, complete: bool = True) -> None:
        self.labels = tuple(dict.fromkeys(in_first_spelling(labels)))
        self.noun, self.home, self.complete = noun, home, complete
        self.synonym: Callable[[str], str | None] = lambda label: None
        self._position = {label.casefold(): position for position, label in enumerate(self.labels)}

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
        for rows in grouped(unknown[labels.codes], labels.codes) if self.complete and unknown.any() else ():
            label = labels[rows[0]] or ""
            table.fault(rows, column, f"Unknown {noun} {quoted(label)}.", self._remedy(label, fitting or self.labels))
        return positions[labels.codes]

    def warn_of_twins(self, table: Table, position: Ints) -> None:
        """For names that gather rows, where a slip splits a group or a rule in two. `position` is each row's."""
        first: dict[str, str] = {}
        for at, name in enumerate(self.labels):
            if (twin := first.setdefault(word_key(name), name)) != name:
                problem = f"{quoted(twin)} and {quoted(name)} are read as two {self.noun}s."
                table.warn(position == at, self.noun, problem, "If they are one, spell them alike.")

    def _remedy(self, label: str, fitting: Sequence[str]) -> str:
        if label.casefold() in _PLACEHOLDERS:
            return "If you mean no particular one, leave the cell empty."
        if label.casefold().endswith("total"):
            return "If this is a sum of other rows, delete it."
        if question := did_you_mean(label, fitting):
            return f"{question} If not, add it to {self.home}."
        return f"Add it to {self.home}" + (f", or use one of {some_names(fitting)}." if fitting else ".")


def choices(table: Table, column: str, words: Iterable[str]) -> Ints:
    """[row]: the position in `words` of each row's fixed word, BLANK or INVALID."""
    return Names(words, column, table.schema.name).find(table, column)

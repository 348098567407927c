"""Fields: the labels that tell one figure from another, whether they stand in a column or in the header."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from clscn_decomp._base.arrays import Bools, Ints
from clscn_decomp._files.input.findings import quoted, some_names
from clscn_decomp._files.input.text import label_text, split_unit, word_key


@dataclass(frozen=True, eq=False)
class Field:
    """Figure f has the label `labels[codes[f]]`. Labels are in the file's order."""

    names: Sequence[str]  # any of these finds the field, and the first is shown
    labels: Sequence[str]
    codes: Ints

    def take(self, figures: Ints | Bools) -> "Field":
        return replace(self, codes=self.codes[figures])

    def in_use(self) -> list[str]:
        return [self.labels[code] for code in np.unique(self.codes)]

    def __str__(self) -> str:
        return f"{quoted(self.names[0])} ({some_names(self.in_use())})"


def field_of(names: Sequence[str], texts: Iterable[str]) -> Field:
    codes, labels = pd.factorize(np.array([text or "(blank)" for text in texts], dtype=object))
    return Field(names, list(labels), codes)


def name_key(cell: object) -> str:
    """A column's name without case, punctuation or unit."""
    return word_key(split_unit(cell)[0])


def is_called(names: Sequence[str], wanted: str) -> bool:
    return any(word_key(wanted) in (word_key(name), name_key(name)) for name in names)


def matches(label: str, pattern: str) -> bool:
    """Whatever the case, with * for any text."""
    return bool(re.fullmatch(".*".join(map(re.escape, label_text(pattern).split("*"))), label, re.IGNORECASE))


def combinations(codes: Sequence[Ints], count: int) -> tuple[Ints, Ints]:
    """For `count` figures: the first figure with each distinct combination of codes, and each figure's combination."""
    first, group = np.zeros(1, dtype=np.int64), np.zeros(count, dtype=np.int64)
    for column in codes:
        _, first, group = np.unique(group * (int(column.max()) + 1) + column, return_index=True, return_inverse=True)
    return first, group

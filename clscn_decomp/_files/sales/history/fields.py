"""Fields: the labels that tell one figure from another, whether they stand in a column or in the header."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from clscn_decomp._base.arrays import Bools, Ints
from clscn_decomp._files.input.findings import quoted, refusal, some_names
from clscn_decomp._files.input.formats.cells import column_letters
from clscn_decomp._files.input.formats.header import split_unit
from clscn_decomp._files.input.text import label_text, word_key

from .grid import Grid

NO_LABEL = "(blank)"
_SEPARATORS = (";", "|", " / ", " - ", ":", "/", "_")


@dataclass(frozen=True, eq=False)
class Field:
    """Figure f has the label `labels[codes[f]]`. Labels are in the file's order."""

    names: Sequence[str]  # any of these finds the field; the first is shown
    labels: Sequence[str]
    codes: Ints
    is_part: bool = False  # of a header that is also a field as a whole

    @property
    def name(self) -> str:
        return self.names[0]

    def take(self, figures: Ints | Bools) -> "Field":
        return replace(self, codes=self.codes[figures])

    def in_use(self) -> list[str]:
        return [self.labels[code] for code in np.unique(self.codes)]

    def describe(self) -> str:
        return f"{quoted(self.name)} ({some_names(self.in_use())})"


def field_of(names: Sequence[str], texts: Sequence[str], is_part: bool = False) -> Field:
    code_of = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    return Field(names, list(code_of), np.array([code_of[text] for text in texts], dtype=np.int32), is_part)


def carried_on(texts: Sequence[str]) -> list[str]:
    """Each blank takes the text before it."""
    filled = list(texts[:1])
    for text in texts[1:]:
        filled.append(text or filled[-1])
    return filled


def name_key(cell: object) -> str:
    """A column's name without case, punctuation or unit."""
    return word_key(split_unit(cell)[0])


def keys_of(names: Sequence[str]) -> set[str]:
    """The word keys that find a column, with or without its unit."""
    return {key for name in names for key in (word_key(name), name_key(name))}


def find_field(fields: Sequence[Field], name: str) -> Field:
    for field in fields:
        if word_key(name) in keys_of(field.names):
            return field
    raise refusal(f"There is no field {quoted(name)}.", listing(fields))


def listing(fields: Sequence[Field]) -> str:
    return "The fields are:" + "".join(f"\n  {field.describe()}" for field in fields) if fields else "There are none."


def combinations(codes: Sequence[Ints], count: int) -> tuple[Ints, Ints]:
    """For `count` figures: the first figure with each distinct combination of codes, and each figure's combination."""
    group: Ints = np.zeros(count, dtype=np.int64)
    first: Ints = np.zeros(min(count, 1), dtype=np.int64)
    for column in codes:
        _, first, group = np.unique(group * (int(column.max()) + 1) + column, return_index=True, return_inverse=True)
    return first, group


def header_fields(grid: Grid, rows: Sequence[int], columns: Sequence[int]) -> list[Field]:
    """A field for each header row and each part of the main one, with a code for each of `columns`.

    The main row, `header`, is the first of the fullest. The others are called as the cell on their left, or `row7`.
    """
    texts = {row: [label_text(cell) for cell in grid.cells[row, columns]] for row in rows}
    texts = {row: cells for row, cells in texts.items() if any(cells)}
    if not texts:
        return [field_of(["header"], [column_letters(column) for column in columns])]
    main = max(texts, key=lambda row: sum(map(bool, texts[row])))
    fields = []
    for row, cells in texts.items():
        caption = [label_text(cell) for cell in grid.cells[row, : columns[0]] if cell is not None][-1:]
        if row == main:
            named = [cell or column_letters(column) for cell, column in zip(cells, columns, strict=True)]
            fields += [field_of(["header", *caption], named), *_parts(named)]
        else:  # a heading above the main row spans the columns up to the next heading
            labels = [cell or NO_LABEL for cell in (cells if row > main else carried_on(cells))]
            fields.append(field_of([*caption, f"row{row + 1}"], labels))
    return fields


def _parts(headers: Sequence[str]) -> list[Field]:
    """`part1`, `part2`, ... of headers such as "North; Bikes". One without parts, such as Total, fills them all."""
    for separator in _SEPARATORS:
        split = [[part.strip() for part in header.split(separator) if part.strip()] for header in headers]
        counts = [len(parts) for parts in split if len(parts) > 1]
        if len(set(counts)) == 1 and 2 * len(counts) > len(headers):
            full = [parts if parts[1:] else [whole] * counts[0] for parts, whole in zip(split, headers, strict=True)]
            return [field_of([f"part{at}"], part, is_part=True) for at, part in enumerate(zip(*full, strict=True), 1)]
    return []

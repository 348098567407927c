"""Finding the header among title rows, and the column that a header cell stands for."""

import re
from collections.abc import Sequence
from functools import cache
from itertools import zip_longest

from clscn_decomp._files.input.limits import MAX_COLUMNS, require_within
from clscn_decomp._files.input.schema import Column, Label, Schema
from clscn_decomp._files.input.text import label_text, word_key

from .cells import Sheet, cells_of, is_blank, rows_below

HEADER_SEARCH_ROWS = 100
_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")

Rows = Sequence[Sequence[object]]


def split_unit(cell: object) -> tuple[str, str]:
    """The name and the unit in a header such as "Distance (km)"."""
    text = label_text(cell)
    match = _UNIT.fullmatch(text)
    return (match[1], match[2]) if match else (text, "")


def column_for(cell: object, schema: Schema) -> Column | None:
    if not isinstance(cell, str) or cell[:1].isdigit() or cell.lstrip().startswith("_"):
        return None
    spellings = _spellings(schema)
    return spellings.get(word_key(cell)) or spellings.get(word_key(split_unit(cell)[0]))


@cache
def _spellings(schema: Schema) -> dict[str, Column]:
    return {word_key(name): column for column in schema.columns for name in (column.name, *column.aliases)}


def holds_labels(cell: object, schema: Schema) -> bool:
    return isinstance(column_for(cell, schema), Label)


def known_columns(row: Sequence[object], schema: Schema) -> int:
    return len({column_for(cell, schema) for cell in row} - {None})


def find_header(rows: Rows, schema: Schema) -> int:
    """The position of the row that names the most columns; of equals, the widest and then the first."""
    best, best_score = 0, (0, 0)
    for position, row in enumerate(rows[:HEADER_SEARCH_ROWS]):
        known, filled = score = known_columns(row, schema), sum(not is_blank(cell) for cell in row)
        if score > best_score:
            best, best_score = position, score
        if known > 1 and known * 2 > filled:
            break
    return best


def sheet_from_rows(rows: Rows, schema: Schema) -> Sheet:
    """The sheet in `rows`, which start at the file's first row and may differ in length."""
    start = find_header(rows, schema)
    require_within(max(map(len, rows), default=0), MAX_COLUMNS, "columns", "Use one row per value.", schema.name)
    columns = list(zip_longest(*rows[start:]))
    return Sheet(
        header=[column[0] for column in columns],
        columns=[cells_of(column[1:]) for column in columns],
        rows=rows_below(start + 1, max(len(rows) - start - 1, 0)),
        header_row=start + 1,
    )

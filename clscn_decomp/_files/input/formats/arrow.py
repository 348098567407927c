"""From pyarrow's arrays to cells, batch by batch on one thread: for text files, Parquet and Arrow tables."""

import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clscn_decomp._base.arrays import Ints
from clscn_decomp._files.input.findings import refusal
from clscn_decomp._files.input.limits import MAX_ROWS, MAX_TABLE_CELLS, require_within
from clscn_decomp._files.input.schema import Schema

from .cells import Cells, CellsBuilder, Sheet, rows_below
from .header import holds_labels

_BATCH_CELLS = 1 << 20
_PLAIN = r"^-?\d+([.,]\d+)?([eE][-+]?\d{1,2})?$"
# Texts such as 1,234 stay text until the whole column has shown which decimal mark it uses.
_TWO_READINGS = r"^-?[1-9]\d{0,2}[.,]\d{3}$"
_MARK = re.compile(r"[.,](?=\d)")
_TOO_MANY = "Use fewer scenarios."


def read_parquet(path: Path, schema: Schema) -> Sheet:
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path) as file:
            require_within(file.metadata.num_rows, MAX_ROWS, "rows", _TOO_MANY, schema.name)
            batches = file.iter_batches(_BATCH_CELLS // max(len(file.schema_arrow), 1) + 1, use_threads=False)
            return _sheet(file.schema_arrow, batches, file.metadata.num_rows, schema)
    except pa.ArrowException as error:
        raise refusal(f"{path.name} cannot be read as Parquet: {error}", "Write it again.", schema.name) from None


def read_arrow_table(table: Any, schema: Schema) -> Sheet:
    table = pa.table(table)
    return _sheet(table.schema, table.to_batches(_BATCH_CELLS), table.num_rows, schema)


def _sheet(fields: Any, batches: Iterable[Any], rows: int, schema: Schema) -> Sheet:
    arrays = (list(map(_without_pandas_periods, fields, batch.columns)) for batch in batches)
    return Sheet(fields.names, gather(arrays, fields.names, schema), rows_below(1, rows))


def _without_pandas_periods(field: Any, array: Any) -> Any:
    """pandas stores January 2025 as 660, and says so only in the column's type or metadata."""
    metadata = field.metadata or {}
    if getattr(field.type, "extension_name", None) == "pandas.period":
        frequency, array = field.type.freq, array.storage
    elif metadata.get(b"ARROW:extension:name") == b"pandas.period":
        frequency = json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    else:
        return array
    from pandas import Period

    coded = pc.dictionary_encode(array)
    periods = (Period(ordinal=ordinal, freq=frequency) for ordinal in coded.dictionary.to_pylist())
    # A week is written as its first and last day, of which the first will do.
    return pa.array([str(period).partition("/")[0] for period in periods], pa.string()).take(coded.indices)


def gather(
    batches: Iterable[Sequence[Any]], header: Sequence[object], schema: Schema, trust_marks: bool = True
) -> list[Cells]:
    """The columns in batches of arrays, which may differ in number.

    With `trust_marks`, 1.234 is a decimal beside 2.5, which is quick, but holds only if no 2,5 comes later.
    """
    labels = {position for position, cell in enumerate(header) if holds_labels(cell, schema)}
    builders = [CellsBuilder() for _ in header]
    rows = 0
    for batch in filter(None, batches):
        size = len(batch[0])
        require_within(rows + size, MAX_ROWS, "rows so far", _TOO_MANY, schema.name)
        require_within((rows + size) * max(len(batch), len(builders)), MAX_TABLE_CELLS, "cells", _TOO_MANY, schema.name)
        builders += [CellsBuilder(blanks=rows) for _ in batch[len(builders) :]]
        for position, builder in enumerate(builders):
            if position >= len(batch) or batch[position].null_count == size:
                builder.append(np.zeros(size, dtype=np.int8))
            elif position in labels:
                builder.append(_codes(builder, batch[position]))
            else:
                _append_values(builder, batch[position], trust_marks)
        rows += size
    columns = [builder.finish() for builder in builders]
    pa.default_memory_pool().release_unused()
    return columns


def mixes_marks(columns: Sequence[Cells], header: Sequence[object], schema: Schema) -> bool:
    """Whether numbers were converted under one decimal mark, though others are written with the other."""
    marks: set[str] = set().union(*(cells.marks for cells in columns))
    for name, cells in zip(header, columns, strict=False):
        if marks and not holds_labels(name, schema):
            marks.update(mark for value in cells.values for mark in _MARK.findall(str(value)))
    return len(marks) > 1


def _codes(builder: CellsBuilder, array: Any) -> Ints:
    if pa.types.is_nested(array.type):
        return builder.encode(None if value is None else str(value) for value in array.to_pylist())
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()  # a stored dictionary may hold unused values, in any order
    if pa.types.is_binary(array.type):
        array = pc.cast(array, pa.string())  # as databases write their text
    coded = pc.dictionary_encode(array, null_encoding="encode")
    return builder.encode(coded.dictionary.to_pylist())[np.from_dlpack(coded.indices).astype(np.intp)]


def _append_values(builder: CellsBuilder, array: Any, trust_marks: bool) -> None:
    kind = array.type
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        if not (trust_marks and _append_machine_written(builder, array)):
            _append_text(builder, array)
    elif pa.types.is_float32(kind) or pa.types.is_decimal(kind):
        # By way of its digits, a float32 0.1 becomes 0.1 and not 0.10000000149.
        builder.append(np.zeros(len(array), dtype=np.int8), _floats(pc.cast(array, pa.string())))
    elif pa.types.is_integer(kind) or pa.types.is_floating(kind):
        builder.append(np.zeros(len(array), dtype=np.int8), _floats(array))
    else:
        builder.append(_codes(builder, array))


def _append_text(builder: CellsBuilder, array: Any) -> None:
    """Convert the plain numbers at once, and keep the other cells as text."""
    array = pc.utf8_trim_whitespace(array)
    plain = pc.and_not(pc.match_substring_regex(array, _PLAIN), pc.match_substring_regex(array, _TWO_READINGS))
    nothing = pa.nulls(len(array), array.type)
    digits = pc.if_else(plain, array, nothing)
    builder.marks.update(mark for mark in ".," if pc.any(pc.match_substring(digits, mark)).as_py())
    builder.append(_codes(builder, pc.if_else(plain, nothing, array)), _floats(pc.replace_substring(digits, ",", ".")))


def _append_machine_written(builder: CellsBuilder, array: Any) -> bool:
    """The fast path: a batch of finite numbers that has no decimal mark, or proves the one that it has."""
    characters = bytes(array.buffers()[2] or b"")  # all the cells, end to end
    marks = {mark for mark in ".," if mark.encode() in characters}
    if len(marks) > 1:
        return False
    digits = pc.replace_substring(array, ",", ".") if "," in marks else array
    try:
        numbers = _floats(digits)
    except pa.ArrowInvalid:
        return False
    if np.isfinite(numbers).sum() < len(array) - array.null_count:
        return False
    if marks - builder.marks:
        mark = _floats(pc.find_substring(digits, "."))
        decimals = _floats(pc.binary_length(digits)) - mark - 1
        if not ((mark >= 0) & (decimals != 3)).any():  # three digits after it leave room for a thousands separator
            return False
    builder.marks |= marks
    builder.append(np.zeros(len(array), dtype=np.int8), numbers)
    return True


def _floats(array: Any) -> Any:
    """A float64 copy with nan for nulls. Unlike `to_numpy`, going through DLPack never imports pandas."""
    floats = pc.cast(array, pa.float64(), safe=False)
    numbers = np.full(len(floats), np.nan)
    present = np.from_dlpack(pc.cast(pc.is_valid(floats), pa.uint8())).view(bool) if floats.null_count else slice(None)
    numbers[present] = np.from_dlpack(pc.drop_null(floats))
    return numbers

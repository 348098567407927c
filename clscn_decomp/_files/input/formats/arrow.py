"""From pyarrow's columns to cells, with no Python loop over the rows: for text files, Parquet and Arrow tables."""

import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clscn_decomp._base.arrays import Floats
from clscn_decomp._files.input.findings import refusal, require_table_size
from clscn_decomp._files.input.schema import Schema

from .cells import Cells, Sheet, cells_of, only_numbers, rows_below

_PLAIN = r"^-?\d+([.,]\d+)?([eE][-+]?\d{1,2})?$"
_TWO_READINGS = r"^-?[1-9]\d{0,2}[.,]\d{3}$"  # the mark of 1,234 may be for thousands or for decimals
_ONLY_DECIMAL = r"^-?(\d+[.,](\d\d?|\d{4,})|(0|\d{4,})[.,]\d+)$"


def read_parquet(path: Path, schema: Schema) -> Sheet:
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path) as file:
            require_table_size(file.metadata.num_rows, file.metadata.num_columns, schema.name)
            return read_arrow_table(file.read(use_threads=False), schema)
    except pa.ArrowException as error:
        raise refusal(f"{path.name} cannot be read as Parquet: {error}", "Write it again.", schema.name) from None


def read_arrow_table(table: Any, schema: Schema) -> Sheet:
    table = pa.table(table)
    require_table_size(table.num_rows, table.num_columns, schema.name)
    columns = map(_without_pandas_periods, table.schema, table.columns)
    return Sheet(table.column_names, cells_in(columns, table.column_names, schema), rows_below(1, len(table)))


def _without_pandas_periods(field: Any, column: Any) -> Any:
    """pandas stores January 2025 as 660, and says so only in the column's type or metadata."""
    metadata = field.metadata or {}
    if getattr(field.type, "extension_name", None) == "pandas.period":
        frequency, ordinals = field.type.freq, column.combine_chunks().storage
    elif metadata.get(b"ARROW:extension:name") == b"pandas.period":
        frequency, ordinals = json.loads(metadata[b"ARROW:extension:metadata"])["freq"], column.combine_chunks()
    else:
        return column
    from pandas import Period

    coded = pc.dictionary_encode(ordinals)
    periods = (Period(ordinal=ordinal, freq=frequency) for ordinal in coded.dictionary.to_pylist())
    # A week is written as its first and last day, of which the first will do.
    return pa.chunked_array([[str(period).partition("/")[0] for period in periods]], pa.string()).take(coded.indices)


def cells_in(columns: Iterable[Any], header: Sequence[object], schema: Schema) -> list[Cells]:
    """The cells of each chunked array in `columns`."""
    cells = [_cells(column, schema.holds_labels(name)) for column, name in zip(columns, header, strict=True)]
    pa.default_memory_pool().release_unused()
    return cells


def _cells(column: Any, as_labels: bool) -> Cells:
    kind = column.type
    if column.null_count == len(column):
        return Cells([None], np.zeros(len(column), dtype=np.int8))
    if as_labels:
        return _distinct(column)
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return _numerals(column)
    if pa.types.is_float32(kind) or pa.types.is_decimal(kind):
        # By way of its digits, a float32 0.1 becomes 0.1 and not 0.10000000149.
        return only_numbers(_floats(pc.cast(column, pa.string())))
    is_numeric = pa.types.is_integer(kind) or pa.types.is_floating(kind)
    return only_numbers(_floats(column)) if is_numeric else _distinct(column)


def _distinct(column: Any) -> Cells:
    if pa.types.is_nested(column.type):
        return cells_of(None if value is None else str(value) for value in column.to_pylist())
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)  # a stored dictionary may hold unused values, in any order
    if pa.types.is_binary(column.type):
        column = column.cast(pa.string())  # as databases write their text
    chunks = pc.dictionary_encode(column, null_encoding="encode").chunks  # which share one dictionary
    cells = cells_of(chunks[-1].dictionary.to_pylist())
    positions: list[Any] = [np.from_dlpack(chunk.indices) for chunk in chunks]
    return Cells(cells.values, np.concatenate([cells.codes[part] for part in positions]))


def _numerals(text: Any) -> Cells:
    """Convert the plain numbers at once, and keep the other cells as text.

    1.234 counts as plain only if the column has no other mark, and some number in it proves that this one is decimal.
    """
    marks = _marks(text)
    proofs = (pc.any(pc.match_substring_regex(chunk, _ONLY_DECIMAL)).as_py() for chunk in text.chunks)
    settled = not marks or (len(marks) == 1 and any(proofs))
    if settled:
        with suppress(pa.ArrowInvalid):  # most columns hold nothing but numbers, and need no further look
            numbers = _floats(pc.replace_substring(text, ",", ".") if "," in marks else text)
            if np.isfinite(numbers).sum() == len(text) - text.null_count:
                return only_numbers(numbers, marks)
    text = pc.utf8_trim_whitespace(text)
    plain, nothing = pc.match_substring_regex(text, _PLAIN), pa.nulls(len(text), text.type)
    if not settled:
        plain = pc.and_not(plain, pc.match_substring_regex(text, _TWO_READINGS))
    digits, rest = pc.if_else(plain, text, nothing), _distinct(pc.if_else(plain, nothing, text))
    return Cells(rest.values, rest.codes, _floats(pc.replace_substring(digits, ",", ".")), _marks(digits))


def _marks(text: Any) -> frozenset[str]:
    return frozenset(mark for mark in ".," if any(pc.any(pc.match_substring(one, mark)).as_py() for one in text.chunks))


def _floats(column: Any) -> Floats:
    """A float64 copy with nan for nulls. Unlike `to_numpy`, going through DLPack never imports pandas."""
    floats = pc.cast(column, pa.float64(), safe=False)
    present: Any = np.concatenate([np.zeros(0), *map(np.from_dlpack, pc.drop_null(floats).chunks)])
    if not floats.null_count:
        return present
    numbers = np.full(len(floats), np.nan)
    numbers[np.from_dlpack(pc.indices_nonzero(pc.is_valid(floats))).view(np.int64)] = present
    return numbers

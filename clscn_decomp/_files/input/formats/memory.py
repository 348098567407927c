"""Tables that are already in memory: dicts of columns, DataFrames and Arrow tables."""

from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from clscn_decomp._files.input.findings import quoted, refusal, some
from clscn_decomp._files.input.schema import Schema

from .cells import Cells, Sheet, cells_of, only_numbers, rows_below


def read_object(table: Any, schema: Schema) -> Sheet:
    if isinstance(table, Mapping):
        columns = list(table.items())
    elif hasattr(table, "reset_index") and hasattr(table, "columns"):
        # A DataFrame's index counts where one of its levels bears a column's name.
        levels = [name for name in table.index.names if schema.column_for(name) and name not in table.columns]
        columns = [(name, table.index.get_level_values(name)) for name in levels] + list(table.items())
    elif hasattr(table, "__arrow_c_stream__"):
        from .arrow import read_arrow_table

        return read_arrow_table(table, schema)
    else:
        remedy = "Pass a dict of columns, a DataFrame or a pyarrow Table."
        raise refusal(f"A {type(table).__name__} is not a table.", remedy, schema.name)
    cells = [_cells(name, values, schema) for name, values in columns]
    lengths = [len(column.codes) for column in cells]
    if len(set(lengths)) > 1:
        sizes = (f"{name} has {length}" for (name, _), length in zip(columns, lengths, strict=True))
        problem = f"The columns differ in length: {some(sizes, len(lengths))}."
        raise refusal(problem, "Give each column one value per row, with None for a blank.", schema.name)
    return Sheet([name for name, _ in columns], cells, rows_below(1, max(lengths, default=0)))


def _cells(name: object, values: Any, schema: Schema) -> Cells:
    if isinstance(values, str | bytes | Mapping | set) or not isinstance(values, Iterable):
        problem = f"The column {quoted(name)} is a {type(values).__name__}."
        raise refusal(problem, "Give a list with one value per row.", schema.name)
    dtype = getattr(values, "dtype", None)
    numeric = isinstance(dtype, np.dtype) and dtype.kind in "iuf" and np.ndim(values) == 1  # type: ignore[arg-type]
    if numeric and not schema.holds_labels(name):
        return only_numbers(np.array(values, dtype=np.float64))
    if hasattr(values, "factorize"):
        with suppress(TypeError):  # which cells that hold lists raise
            positions, distinct = values.factorize()
            cells = cells_of([*map(_plain, distinct), None])  # pandas gives -1 to every kind of missing value
            return Cells(cells.values, cells.codes[positions])
    if isinstance(values, np.ndarray):
        values = (values.astype("datetime64[us]") if values.dtype.kind == "M" else values).tolist()
    return cells_of(map(_plain, values))


def _plain(value: Any) -> object:
    if value is None or type(value) in (str, int, float):
        return value
    if isinstance(value, np.generic):
        return (value.astype("datetime64[us]") if isinstance(value, np.datetime64) else value).item()
    if hasattr(value, "as_py"):
        return _plain(value.as_py())
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    return value if isinstance(value, Hashable) else str(value)

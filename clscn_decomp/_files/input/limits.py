"""Sizes beyond which input is refused, each checked before the memory for it is claimed."""

from clscn_decomp._base.errors import Fault, InstanceError

MAX_ROWS = 100_000_000
MAX_COLUMNS = 20_000
MAX_TABLE_CELLS = 2_000_000_000  # rows × columns, the empty ones too
MAX_TEXT_BYTES = 2**31 - 1  # one text file, unpacked; pyarrow holds no more text in a column
MAX_WORKBOOK_BYTES = 1 << 30  # unpacked; a full sheet of demand takes a quarter of this
MAX_SHEET_CELLS = 20_000_000
MAX_LANES = 5_000_000
MAX_ARRAY_CELLS = 250_000_000  # 2 GB of float64, for demand and for transport costs
MAX_NUMBER = 1e15  # solvers take larger coefficients for infinite


def require_within(size: int, limit: int, what: str, remedy: str, table: str | None = None) -> None:
    if size > limit:
        raise InstanceError([Fault(f"Too large: {size:,} {what}, and the limit is {limit:,}.", remedy, table)])


def require_table_size(rows: int, columns: int, table: str) -> None:
    require_within(rows, MAX_ROWS, "rows", "Use fewer scenarios.", table)
    require_within(columns, MAX_COLUMNS, "columns", "Use one row per value.", table)
    require_within(rows * columns, MAX_TABLE_CELLS, "cells", "Use fewer scenarios.", table)

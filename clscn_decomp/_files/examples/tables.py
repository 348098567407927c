"""Generated tables, as dicts of columns in which None is a blank."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

Table = dict[str, list[Any]]


def table(header: str, rows: Iterable[Sequence[object]]) -> Table:
    """Turn rows into columns. `header` holds the column names, separated by spaces."""
    columns: Table = {name: [] for name in header.split()}
    for row in rows:
        for column, value in zip(columns.values(), row, strict=True):
            column.append(value)
    return columns


def write_tables(tables: Mapping[str, Table], folder: Path) -> None:
    """Write each table as a CSV file in an existing folder."""
    for name, columns in tables.items():
        with (folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(columns)
            writer.writerows(zip(*columns.values(), strict=True))

"""An instance as a folder with one file per table."""

import gzip
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import csv

from clscn_decomp._files.input.table import Table
from clscn_decomp._files.input.tables import Tables
from clscn_decomp._files.input.text import guarded

_BATCH_ROWS = 1 << 16


def write_folder(tables: Tables, folder: Path, form: str) -> None:
    """Write the tables that have rows. `form` is the files' ending: csv, tsv, csv.gz or parquet."""
    for name, table in tables.items():
        if len(table):
            write_file(table, folder / f"{name}.{form}")


def write_file(table: Table, path: Path) -> None:
    if path.suffix.lower() == ".parquet":
        import pyarrow.parquet as pq

        pq.write_table(_arrow_table(table, for_spreadsheets=False), path)
    else:
        _write_text(table, path)


def _arrow_table(table: Table, for_spreadsheets: bool) -> Any:
    columns = {}
    for column in table.schema.columns:
        if labels := table.label_columns.get(column.name):
            values = [(guarded(label) if for_spreadsheets else label) if label else None for label in labels.values]
            columns[column.name] = pa.array(values, pa.string()).take(labels.codes)
        elif column.name in table.number_columns:
            columns[column.name] = pa.array(table.given(column.name), from_pandas=True)  # nan becomes null
    return pa.table(columns)


def _write_text(table: Table, path: Path) -> None:
    delimiter, packed = "\t" if path.suffix.lower() == ".tsv" else ",", path.suffix.lower() == ".gz"
    text = "".join(label or "" for labels in table.label_columns.values() for label in labels.values)
    quoting = "needed" if delimiter in text or '"' in text else "none"  # "needed" quotes every text
    options = csv.WriteOptions(include_header=False, batch_size=_BATCH_ROWS, delimiter=delimiter, quoting_style=quoting)
    content = _arrow_table(table, for_spreadsheets=True)
    with gzip.GzipFile(path, "wb", compresslevel=6, mtime=0) if packed else path.open("wb") as file:
        # Without a byte order mark, Excel takes UTF-8 for a Windows encoding.
        file.write((delimiter.join(content.column_names) + "\n").encode("utf-8" if text.isascii() else "utf-8-sig"))
        csv.write_csv(content, file, options)

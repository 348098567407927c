"""Writing tables in one clean form: a file for each, or a workbook that is ready to be edited."""

import gzip
from collections.abc import Iterable, Mapping, Sequence
from math import isinf, isnan
from pathlib import Path
from typing import Any

import pyarrow as pa
import xlsxwriter
from pyarrow import csv, parquet
from xlsxwriter.exceptions import FileCreateError

from clscn_decomp._base.files import replacing_files
from clscn_decomp._network.problem import Problem

from .assemble import assemble
from .example import EXTRA_ROWS, example_tables
from .findings import Findings, refusal, require_within
from .formats.sources import Source, instance_sources, sources_at, sources_in
from .schema import SCHEMAS, Column, Label, table_named
from .table import Table
from .tables import Tables, read_tables
from .text import guarded

_SINGLE_FILES = (".csv", ".tsv", ".gz", ".parquet", ".xls", ".xlsm", ".ods")
_MAX_ROWS = 1_048_575
_MAX_CHARACTERS = 32_767
_INTRODUCTION = (
    "Each of the other sheets is one table. Only sites and demand are required; an empty table counts as absent.",
    "Dark headers mark the columns that need a value in every row. Point at a header to see its note.",
    "Sheets and columns whose names start with _ are yours: they are not read.",
    "A workbook from `clscn init` has further sample rows in the sheet _examples.",
    "The rest are flags: --alpha, --beta, --budget, --discount-rate, --carbon-price, --carbon-cap.",
    "Check your entries with `clscn check FILE`, then run `clscn solve FILE`.",
)

Examples = Mapping[str, Sequence[Sequence[object]]]  # rows by table


def convert(source: Path, target: Path, form: str | None = None, force: bool = False) -> Problem:
    """Write the instance at `source` as a workbook, or as a folder of `form` files (csv by default)."""
    sources = instance_sources(source)
    if target.exists() and target.samefile(source):
        raise refusal(f"{target} is the instance itself.", "Name another place to write to.")
    return _write(sources, target, form, force)


def write_example(target: Path, form: str | None = None, force: bool = False) -> Problem:
    return _write(sources_in(example_tables()), target, form, force, examples=True)


def _write(sources: Iterable[Source], target: Path, form: str | None, force: bool, examples: bool = False) -> Problem:
    is_workbook = target.suffix.lower() == ".xlsx"
    _check_target(target, is_workbook, form, force)
    findings = Findings()
    tables = read_tables(sources, findings)
    problem = assemble(tables, findings)
    folder = target.parent if is_workbook else target
    try:
        with replacing_files(folder) as draft:  # a table cut short could still be a valid one
            if is_workbook:
                write_workbook(tables, draft / target.name, EXTRA_ROWS if examples else {})
            else:
                for table in filter(len, tables.values()):
                    write_file(table, draft / f"{table.schema.name}.{form or 'csv'}")
                for old in sources_at(folder):  # one that stayed behind would change what the instance means
                    if table_named(old.name) and not old.name.startswith(("_", "#")):
                        (folder / old.shown).unlink()
    except OSError as error:
        problem_text = f"{target} cannot be written: {error.strerror or error}."
        raise refusal(problem_text, "Close it in other programs, or name another place.") from None
    return problem


def _check_target(target: Path, is_workbook: bool, form: str | None, force: bool) -> None:
    if is_workbook and form:
        raise refusal(f"{target} names a workbook, but {form} files need a folder.", "Drop --format or the ending.")
    if target.suffix.lower() in _SINGLE_FILES:
        raise refusal(f"{target} cannot hold an instance.", "Name an .xlsx workbook, or a folder with --format.")
    if target.exists() and target.is_dir() == is_workbook:
        raise refusal(f"{target} is a {'folder' if is_workbook else 'file'}.", "Name another place to write to.")
    if not force and (target.exists() if is_workbook else any(target.glob("[!.]*"))):
        raise refusal(f"{target} already exists.", "Name another place, or add --force to replace its tables.")


def write_file(table: Table, path: Path) -> None:
    """The ending of `path` picks the form: csv, tsv, csv.gz or parquet."""
    suffix, columns = path.suffix.lower(), {}
    for name in (column.name for column in table.schema.columns):
        if labels := table.label_columns.get(name):
            values = [label if suffix == ".parquet" else guarded(label or "") for label in labels.values]
            columns[name] = pa.array([label or None for label in values], pa.string()).take(labels.codes)
        elif name in table.number_columns:
            columns[name] = pa.array(table.given(name), from_pandas=True)  # nan becomes null
    if suffix == ".parquet":
        parquet.write_table(pa.table(columns), path)
        return
    delimiter = "\t" if suffix == ".tsv" else ","
    text = "".join(label or "" for labels in table.label_columns.values() for label in labels.values)
    quoting = "needed" if delimiter in text or '"' in text else "none"  # "needed" quotes every text
    options = csv.WriteOptions(include_header=False, batch_size=1 << 16, delimiter=delimiter, quoting_style=quoting)
    with gzip.GzipFile(path, "wb", compresslevel=6, mtime=0) if suffix == ".gz" else path.open("wb") as file:
        # Without a byte order mark, Excel takes UTF-8 for a Windows encoding.
        file.write((delimiter.join(columns) + "\n").encode("utf-8" if text.isascii() else "utf-8-sig"))
        csv.write_csv(pa.table(columns), file, options)


class _AllDigits(float):
    """XlsxWriter formats numbers to 16 digits, one fewer than a float needs to come back the same."""

    def __format__(self, spec: str) -> str:
        return repr(float(self)).removesuffix(".0")


def write_workbook(tables: Tables, path: Path, examples: Examples) -> None:
    for name, table in tables.items():
        require_within(len(table), _MAX_ROWS, "rows for one worksheet", "Convert to CSV or Parquet instead.", name)
        longest = max((len(text or "") for one in table.label_columns.values() for text in one.values), default=0)
        require_within(longest, _MAX_CHARACTERS, "characters in one cell", "Shorten the name.", name)
    try:
        with xlsxwriter.Workbook(path, {"constant_memory": True, "tmpdir": path.parent}) as book:
            styles = {
                "required": book.add_format({"bold": True, "font_color": "white", "bg_color": "#1F4E78"}),
                "optional": book.add_format({"bold": True, "bg_color": "#DDEBF7"}),
                "text": book.add_format({"num_format": "@"}),  # so that a name typed as 007 or 1-2 stays as typed
            }
            _write_notes(book.add_worksheet("notes"), tables, styles)
            for name, table in tables.items():
                _write_table(book.add_worksheet(name), table, styles)
            if examples:
                _write_examples(book.add_worksheet("_examples"), examples, styles)
    except FileCreateError as error:
        raise OSError(str(error)) from None


def _write_notes(sheet: Any, tables: Tables, styles: dict[str, Any]) -> None:
    sheet.set_column(0, 1, 20)
    sheet.set_column(2, 2, 90)
    sheet.write_column(0, 0, _INTRODUCTION)
    header = len(_INTRODUCTION) + 1
    sheet.write_row(header, 0, ("table", "column", "meaning"), styles["optional"])
    notes = [(name, column.name, column.note) for name, table in tables.items() for column in table.schema.columns]
    for row, note in enumerate(notes, header + 1):
        sheet.write_row(row, 0, note)


def _write_examples(sheet: Any, examples: Examples, styles: dict[str, Any]) -> None:
    sheet.set_column(0, 12, 16)
    sheet.write_string(0, 0, "This sheet is not read. To try these rows, copy them, from column B on, to their tables.")
    top = 2
    for name, rows in examples.items():
        sheet.write_row(top, 0, (name, *(column.name for column in SCHEMAS[name].columns)), styles["optional"])
        for number, row in enumerate(rows, top + 1):
            sheet.write_row(number, 1, row)
        top += len(rows) + 2


def _write_table(sheet: Any, table: Table, styles: dict[str, Any]) -> None:
    columns = table.schema.columns
    for position, column in enumerate(columns):
        _write_header(sheet, position, column, styles)
    sheet.freeze_panes(1, 0)
    contents = [_cells(table, column) for column in columns]
    for row, cells in enumerate(zip(*contents, strict=True), 1):
        for position, cell in enumerate(cells):
            if isinstance(cell, str):
                _write_text(sheet, row, position, cell)
            elif cell is not None:
                sheet.write_number(row, position, _AllDigits(cell))


def _write_text(sheet: Any, row: int, position: int, text: str) -> None:
    """Never `write`, which makes a formula of =1+1. XlsxWriter takes <r>...</r> for its markup, unless in pieces."""
    if text.startswith("<r>") and text.endswith("</r>"):
        sheet.write_rich_string(row, position, text[:1], text[1:2], text[2:])
    else:
        sheet.write_string(row, position, text)


def _write_header(sheet: Any, position: int, column: Column, styles: dict[str, Any]) -> None:
    is_label = isinstance(column, Label)
    sheet.set_column(position, position, max(16, len(column.name) + 3), styles["text"] if is_label else None)
    sheet.write_string(0, position, column.name, styles["required" if column.required else "optional"])
    sheet.write_comment(0, position, column.note, {"x_scale": 2})
    if isinstance(column, Label) and column.choices:
        sheet.data_validation(1, position, _MAX_ROWS, position, {"validate": "list", "source": list(column.choices)})


def _cells(table: Table, column: Column) -> list[str | float | None]:
    if isinstance(column, Label):
        return [text or None for text in table.texts(column.name)]
    numbers = table.given(column.name).tolist()
    return [None if isnan(number) else "unlimited" if isinf(number) else number for number in numbers]

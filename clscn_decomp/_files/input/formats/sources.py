"""Which file, worksheet or object holds which table."""

import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._files.input.findings import Findings, quoted, refusal, some_names
from clscn_decomp._files.input.schema import SCHEMAS, Schema, table_named
from clscn_decomp._files.input.text import is_aside, nearest

from .cells import Sheet
from .memory import read_object

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods", ".numbers")  # the last is recognised only to be refused
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".parquet", *WORKBOOK_SUFFIXES)


@dataclass(frozen=True)
class Source:
    """Something that may be a table. It is only read if its name is a table's."""

    name: str
    shown: str  # as the user knows it: "Sites.csv"
    read: Callable[[Schema], Sheet]


def read_sheet(path: Path, schema: Schema) -> Sheet:
    """The table in one file of any supported form. A workbook gives the worksheet of that name, or its only one."""
    suffix = path.suffix.lower()
    try:
        if suffix in WORKBOOK_SUFFIXES:
            from .workbook import Workbook

            return Workbook(path).read_table(schema)
        if suffix == ".parquet":
            from .arrow import read_parquet

            return read_parquet(path, schema)
        from .delimited import TextFile

        return TextFile(path, schema).sheet()
    except OSError as error:
        problem = f"{path} cannot be read: {error.strerror or error}."
        raise refusal(problem, "Check the path, and that no other program has locked it.", schema.name) from None


def sources_at(path: Path) -> list[Source]:
    """The files of a folder, or the worksheets of a workbook."""
    try:
        if path.is_dir():
            return _folder_sources(path)
        if not path.exists():
            similar = nearest(path.name, os.listdir(path.parent)) if path.parent.is_dir() else None  # noqa: PTH208
            remedy = f"Did you mean {path.parent / similar}?" if similar else "Give a folder of tables or a workbook."
            raise refusal(f"{path} does not exist.", remedy)
        if path.suffix.lower() in WORKBOOK_SUFFIXES:
            from .workbook import Workbook

            book = Workbook(path)
            return [Source(name, name, partial(book.read, name)) for name in book.names]
    except OSError as error:
        raise refusal(f"{path} cannot be read: {error.strerror or error}.", "Check its permissions.") from None
    raise refusal(f"{path} is a single file but no workbook.", "Give the folder that holds all the tables.")


def instance_sources(path: Path) -> list[Source]:
    """As `sources_at`. A folder without a sites file may keep that table, and any others, in one workbook."""
    files = sources_at(path)
    tables = {table_named(file.name): file for file in files if not is_aside(file.name)}
    if "sites" in tables or not path.is_dir():
        return files
    books = {}
    for file in files:
        if file.shown.lower().endswith(WORKBOOK_SUFFIXES) and not is_aside(file.name) and not table_named(file.name):
            with suppress(InstanceError):  # it may be no part of the instance; the fault for a missing table names it
                books[file.shown] = sources_at(path / file.shown)
    holders = [book for book, sheets in books.items() if any(table_named(sheet.name) == "sites" for sheet in sheets)]
    if len(holders) > 1:
        remedy = "Keep one, and move the others or start their names with _."
        raise refusal(f"Several workbooks in {path} hold this table: {some_names(holders)}.", remedy, "sites")
    for book in holders:
        files = [file for file in files if file.shown != book]
        for sheet in books[book]:
            if (name := table_named(sheet.name)) and name in tables and not is_aside(sheet.name):
                file = tables.pop(name)
                files[files.index(file)] = replace(file, read=partial(_in_place_of, sheet, file))
            else:
                files.append(sheet)
    return files


def _in_place_of(sheet: Source, file: Source, schema: Schema) -> Sheet:
    found = file.read(schema)
    if not len(sheet.read(schema).rows):
        return found
    problem = f"{file.shown} is read in place of the workbook's sheet {quoted(sheet.name)}, whose rows do not count."
    return replace(found, warnings=[*found.warnings, Fault(problem, "Delete those rows, or the file.", schema.name)])


def sources_in(tables: Mapping[str, object]) -> list[Source]:
    if not isinstance(tables, Mapping):
        raise refusal(f"The tables came as a {type(tables).__name__}.", "Pass a dict from table names to tables.")
    present = ((str(name), table) for name, table in tables.items() if table is not None)
    return [Source(name, name, partial(read_object, table)) for name, table in present]


def _folder_sources(folder: Path) -> list[Source]:
    sources = []
    for path in sorted(folder.iterdir()):
        name = path.name.lower().removesuffix(".gz")
        # Names that start with a dot or a tilde are the lock files and metadata of other programs.
        if name.endswith(_TABLE_SUFFIXES) and not name.startswith((".", "~")):
            stem = name.rpartition(".")[0].removesuffix(".csv")
            sources.append(Source(stem, path.name, partial(read_sheet, path)))
    return sources


def match_tables(sources: Iterable[Source], findings: Findings) -> dict[str, Source]:
    """The source of each table, with a fault or a warning for every source that is left over."""
    matched: dict[str, Source] = {}
    others = []
    for source in sources:
        if is_aside(source.name):
            continue
        if (name := table_named(source.name)) is None:
            others.append(source)
        elif matched.setdefault(name, source) is not source:
            problem = f"Both {quoted(matched[name].shown)} and {quoted(source.shown)} hold this table."
            findings.faults.append(Fault(problem, "Keep one of them.", name))
    absent = [name for name in SCHEMAS if name not in matched]
    meant = [nearest(source.name, absent, cutoff=0.75) for source in others]
    unused = []
    for source, table in zip(others, meant, strict=True):
        if table and meant.count(table) == 1:  # "Scenario 1" and "Scenario 2" are no misspellings of scenarios
            remedy = f"Rename it to {quoted(table)}, or start its name with _ to have it skipped."
            problem = f"{quoted(source.shown)} looks like a misspelling of this table."
            findings.faults.append(Fault(problem, remedy, table))
        else:
            unused.append(source.shown)
    if unused:
        remedy = f"The tables are {', '.join(SCHEMAS)}. A name that starts with _ is skipped without this warning."
        findings.warnings.append(Fault(f"Not read, since no table has that name: {some_names(unused)}.", remedy))
    for name, schema in SCHEMAS.items():
        if schema.required and name not in matched and findings.sound(name):
            findings.faults.append(_missing_table(schema, unused))
    return matched


def _missing_table(schema: Schema, unused: list[str]) -> Fault:
    found = f" There is only {some_names(unused)}." if unused else ""
    if workbook := next((name for name in unused if name.lower().endswith(WORKBOOK_SUFFIXES)), None):
        remedy = f"If {workbook} holds the tables, give its path in place of the folder's."
    else:
        needed = " and ".join(schema.required_names)
        remedy = f"Add a file or sheet named {schema.name} with the columns {needed}; `clscn init` writes an example."
        if schema.name == "demand":
            remedy += " `clscn scenarios` draws it from a sales history, into the folder that is the instance."
    return Fault(f"This table is missing.{found}", remedy, schema.name)

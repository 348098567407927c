"""Writing an instance in another form, and writing the example."""

from collections.abc import Iterable
from pathlib import Path

from clscn_decomp._base.files import replacing_files
from clscn_decomp._network.problem import Problem

from .assemble import assemble
from .example import EXTRA_ROWS, example_tables
from .findings import Findings, refusal
from .formats.sources import Source, instance_sources, sources_at, sources_in
from .schema import table_named
from .tables import read_tables
from .writers import write_file, write_workbook

_SINGLE_FILES = (".csv", ".tsv", ".gz", ".parquet", ".xls", ".xlsm", ".ods")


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

"""Decide whether a result may be written to a folder."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from clscn_decomp._base.errors import Fault, InstanceError

from .layout import SCENARIO_PLANS, SUMMARY, TABLES, keeps_scenario_plans
from .summary_file import read_summary
from .swap import locate
from .table_file import is_table

_ELSEWHERE = "Choose another folder for the result."
_TABLE_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet")


def check_destination(folder: str | os.PathLike[str], instance_path: str | os.PathLike[str] | None = None) -> None:
    """Raise InstanceError if a result cannot go to `folder`, or would harm anything but an earlier result.

    Nothing is created or changed. A folder below an instance's own is fine: no table is read from there.
    """
    folder = Path(folder)
    try:
        fault = _unwritable(folder) or _is_instance(folder, instance_path)
        faults = [fault] if fault else list(_files_in_the_way(folder))
    except OSError as error:
        faults = [Fault(f"The folder cannot be used: {error.strerror}.", _ELSEWHERE, str(folder))]
    if faults:
        raise InstanceError(faults)


def _unwritable(folder: Path) -> Fault | None:
    absolute = folder.absolute()
    nearest = next((path for path in (absolute, *absolute.parents) if path.exists() or path.is_symlink()), absolute)
    if not nearest.is_dir():
        return Fault(f"{nearest} is not a folder.", _ELSEWHERE, str(folder))
    if not os.access(nearest, os.W_OK | os.X_OK):
        return Fault(f"You may not write to {nearest}.", _ELSEWHERE, str(folder))
    return None


def _is_instance(folder: Path, instance_path: str | os.PathLike[str] | None) -> Fault | None:
    folder_found = folder.resolve()  # also through a `..` after a folder that does not exist yet
    if not folder_found.is_dir():
        return None
    names = {path.name.lower() for path in folder_found.iterdir()}
    has_tables = all(any(table + suffix in names for suffix in _TABLE_SUFFIXES) for table in ("sites", "demand"))
    given = instance_path is not None and Path(instance_path).exists() and folder_found.samefile(instance_path)
    if has_tables or given:
        return Fault("The folder holds an instance, and results are kept apart from those.", _ELSEWHERE, str(folder))
    return None


def _files_in_the_way(folder: Path) -> Iterator[Fault]:
    """Files with our names are ours only beside our summary, and only if they look the part."""
    folder, earlier = folder.resolve(), None
    with suppress(InstanceError):
        earlier = read_summary(summary := locate(folder, SUMMARY))
    foreign = [] if earlier else [SUMMARY]
    foreign += [file for name, file in TABLES.items() if not (earlier and is_table(name)(folder / file))]
    # While a write is unfinished, the plans in the folder may be those of the result that it replaces.
    if not (earlier and (summary != folder / SUMMARY or keeps_scenario_plans(earlier))):
        foreign.append(SCENARIO_PLANS)
    plans_folder = folder / SCENARIO_PLANS.parent
    if plans_folder.is_symlink() or not plans_folder.is_dir():
        foreign.append(SCENARIO_PLANS.parent)
    for file in foreign:
        if os.path.lexists(folder / file):
            problem = "A result would replace this file, which is not part of a result that this release can read."
            yield Fault(problem, "Move the file, or choose another folder for the result.", str(folder / file))

"""Replace one result by another in a folder that must itself stay where it is.

No file system swaps several files at once, so the new result is built in a hidden folder, which is renamed to
`INCOMING` when it is whole. Removing the earlier summary commits the write. The new files then move into place,
the summary last, so that no script takes a mix for a result. If that is cut short, `locate` still finds every
file of the new result, and the next write finishes the move.
"""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from clscn_decomp._base.files import sync

from .evaluation_file import remove_evaluation
from .layout import REPORT, SCENARIO_PLANS, SUMMARY, TABLES, is_report, tables_of
from .simulation_file import remove_simulation
from .study_files import remove_studies
from .summary_file import read_summary

INCOMING = ".clscn-incoming"
DRAFT_PREFIX = ".clscn-draft-"


@contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """An empty folder to write a result into. That replaces the one in `folder` if the block ends without error."""
    folder.mkdir(parents=True, exist_ok=True)
    _move_into_place(folder)
    for abandoned in folder.glob(f"{DRAFT_PREFIX}*"):
        shutil.rmtree(abandoned, ignore_errors=True)
    draft = folder / f"{DRAFT_PREFIX}{uuid.uuid4().hex}"
    draft.mkdir()
    try:
        yield draft
        for path in (*draft.rglob("*"), draft):
            sync(path)
        draft.replace(folder / INCOMING)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    sync(folder)
    (folder / SUMMARY).unlink(missing_ok=True)
    _move_into_place(folder)


def locate(folder: Path, name: Path) -> Path:
    """Where the folder's latest whole result has this file, if it has it at all."""
    incoming = folder / INCOMING
    if not _is_moving(folder):
        return folder / name
    # A subfolder stays behind when its file moves, so without it the file in `folder` is the earlier result's.
    moved = (incoming / name).parent.exists() and not (incoming / name).exists()
    return folder / name if moved else incoming / name


def _is_moving(folder: Path) -> bool:
    return os.path.lexists(folder / INCOMING / SUMMARY) and not os.path.lexists(folder / SUMMARY)


def _move_into_place(folder: Path) -> None:
    """Finish a committed write, or drop one that was not. Safe to repeat after a stop at any point."""
    incoming = folder / INCOMING
    if _is_moving(folder):
        sync(folder)
        if is_report(folder / REPORT):  # of the earlier plan; a file of the user's own by that name stays
            (folder / REPORT).unlink()
        remove_evaluation(folder)
        remove_studies(folder)
        remove_simulation(folder)
        for name in set(TABLES.values()) - set(tables_of(read_summary(incoming / SUMMARY)).values()):
            (folder / name).unlink(missing_ok=True)
        for name in (*TABLES.values(), SCENARIO_PLANS):
            if (incoming / name).exists():
                (folder / name).parent.mkdir(exist_ok=True)
                (incoming / name).replace(folder / name)
        if (incoming / SCENARIO_PLANS.parent).exists():
            sync(folder / SCENARIO_PLANS.parent)
        else:
            (folder / SCENARIO_PLANS).unlink(missing_ok=True)
            with suppress(OSError):  # there is no such folder, or the user keeps other files in it
                (folder / SCENARIO_PLANS.parent).rmdir()
        sync(folder)
        (incoming / SUMMARY).replace(folder / SUMMARY)
        sync(folder)
    shutil.rmtree(incoming, ignore_errors=True)

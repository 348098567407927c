"""The plan and the search state as .npz files, written and read one array at a time and never through pickle."""

import dataclasses
import hashlib
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
from numpy.lib.npyio import NpzFile
from numpy.typing import NDArray

from .._files import sync
from .._results.outcome import Plan, Quantities
from .manifest import StoredFile, StoredPlan, damaged

ARCHIVE_NAME = re.compile(r"(plan|search)-[0-9a-f]{32}\.npz")
_INDEXES = [field.name for field in dataclasses.fields(Quantities) if field.name != "quantity"]


def write_plan(plan: Plan, folder: Path) -> StoredPlan:
    count = 0

    def arrays() -> Iterator[tuple[str, NDArray[Any]]]:
        nonlocal count
        yield "open", plan.open
        for batch in plan.batches:
            yield from ((f"{count}/{name}", _narrowed(getattr(batch, name))) for name in _INDEXES)
            yield f"{count}/quantity", batch.quantity
            count += 1

    file = _write(arrays(), "plan", folder)
    return StoredPlan(file, float(plan.cost), count)


def read_plan(stored: StoredPlan, folder: Path) -> Plan:
    archive = _open(stored.file, folder, "Restore it from a copy.")
    return Plan(archive["open"], stored.cost, _Batches(archive, stored.batches))


def write_search(snapshot: Mapping[str, NDArray[Any]], folder: Path) -> StoredFile:
    return _write(snapshot.items(), "search", folder)


def read_search(stored: StoredFile, folder: Path) -> dict[str, NDArray[Any]]:
    with _open(stored, folder, "Delete this file to go on from the plan and the bound alone.") as archive:
        return dict(archive)


@dataclasses.dataclass(frozen=True, eq=False)
class _Batches:
    """The file stays open, so the plan can still be read after a later checkpoint has removed it."""

    archive: NpzFile
    count: int

    def __iter__(self) -> Iterator[Quantities]:
        for batch in range(self.count):
            indexes = {name: self.archive[f"{batch}/{name}"].astype(np.intp) for name in _INDEXES}
            yield Quantities(**indexes, quantity=self.archive[f"{batch}/quantity"])


def _write(arrays: Iterable[tuple[str, NDArray[Any]]], kind: str, folder: Path) -> StoredFile:
    """As numpy.savez, which would need all the scenarios' plans in memory at once."""
    path = folder / f"{kind}-{uuid.uuid4().hex}.npz"
    with path.open("xb") as file, ZipFile(file, "w") as archive:
        for name, array in arrays:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    sync(path)
    return StoredFile(path.name, _digest(path))


def _open(stored: StoredFile, folder: Path, remedy: str) -> NpzFile:
    path = folder / stored.name
    try:
        if _digest(path) != stored.sha256:
            raise damaged(path, "this file does not match its checksum", remedy)
        return np.load(path)
    except OSError as error:
        raise damaged(path, f"this file cannot be read ({error.strerror})", remedy) from error


def _narrowed(indexes: NDArray[Any]) -> NDArray[Any]:
    """In the smallest signed type that holds them, which cuts a plan to a third of its size."""
    return indexes.astype(np.min_scalar_type(-1 - int(np.abs(indexes).max(initial=0))))


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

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

from .._arrays import Ints
from .._files import sync
from .._problem import Kind, Network
from .._results.outcome import Activity, Plan, Quantities
from .manifest import StoredFile, StoredPlan, damaged

ARCHIVE_NAME = re.compile(r"(plan|search)-[0-9a-f]{32}\.npz")
_INDEXES = [field.name for field in dataclasses.fields(Quantities) if field.name != "quantity"]


def write_plan(plan: Plan, folder: Path) -> StoredPlan:
    count = 0

    def arrays() -> Iterator[tuple[str, NDArray[Any]]]:
        nonlocal count
        yield "operates", plan.operates
        for batch in plan.batches:
            yield from ((f"{count}/{name}", _narrowed(getattr(batch, name))) for name in _INDEXES)
            yield f"{count}/quantity", batch.quantity
            count += 1

    file = _write(arrays(), "plan", folder)
    return StoredPlan(file, float(plan.cost), count)


def read_plan(stored: StoredPlan, folder: Path, network: Network) -> Plan:
    archive = _open(stored.file, folder, "Restore it from a copy.")
    if "operates" in archive:
        return Plan(archive["operates"], stored.cost, _Batches(archive, stored.batches))
    # In format 1 a design has no periods, and a used product has the number of the new one.
    returning = np.isin(network.lanes.origin, [*network.markets, *network.sites_of(Kind.COLLECTION)])
    operates = archive["open"][:, None].repeat(len(network.periods), axis=1)
    return Plan(operates, stored.cost, _Batches(archive, stored.batches, returning * len(network.items)))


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
    item_shift: Ints | None = None  # [lane]: what turns a shipped item of format 1 into its commodity

    def __iter__(self) -> Iterator[Quantities]:
        for batch in range(self.count):
            indexes = {name: self.archive[f"{batch}/{name}"].astype(np.intp) for name in _INDEXES}
            if self.item_shift is not None:
                shipped = indexes["activity"] == Activity.SHIP
                indexes["item"][shipped] += self.item_shift[indexes["place"][shipped]]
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

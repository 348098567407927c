"""The plan and the search state as .npz files, written and read one array at a time and never through pickle."""

import dataclasses
import hashlib
import itertools
import re
import uuid
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
from numpy.lib.npyio import NpzFile
from numpy.typing import NDArray

from clscn_decomp._base.arrays import Ints
from clscn_decomp._base.files import sync
from clscn_decomp._network.problem import Kind, Network, Problem
from clscn_decomp._network.results.outcome import Activity, Plan, Quantities, Share

from .manifest import StoredFile, StoredPlan, damaged

ARCHIVE_NAME = re.compile(r"(plan|search)-[0-9a-f]{32}\.npz")
_INDEXES = [field.name for field in dataclasses.fields(Quantities) if field.name != "quantity"]


def write_plan(plan: Plan, problem: Problem, folder: Path) -> StoredPlan:
    """The ranks that hold the scenarios' plans prepare them, and rank 0 only writes."""
    count = itertools.count()

    def add(archive: ZipFile, batch: Mapping[str, NDArray[Any]]) -> None:
        _add(archive, batch, f"{next(count)}/")

    def fill(archive: ZipFile) -> None:
        _add(archive, {"operates": plan.operates})
        plan.each_share(problem, _stored_batches, partial(add, archive))

    return StoredPlan(_write(fill, "plan", folder), float(plan.cost), next(count))


def _stored_batches(share: Share) -> Iterator[dict[str, NDArray[Any]]]:
    for batch in share.batches:
        indexes = {name: getattr(batch, name) for name in _INDEXES}
        indexes |= {name: share.scenarios[indexes[name]] for name in ("scenarios", "scenario")}
        yield {name: _narrowed(values) for name, values in indexes.items()} | {"quantity": batch.quantity}


def read_plan(stored: StoredPlan, folder: Path, network: Network) -> Plan:
    archive = _open(stored.file, folder, "Restore it from a copy.")
    if "operates" in archive:
        return Plan(archive["operates"], stored.cost, _Batches(archive, stored.batches))
    # In format 1 a design has no periods, and a used product has the number of the new one.
    returning = np.isin(network.lanes.origin, [*network.markets, *network.sites_of(Kind.COLLECTION)])
    operates = archive["open"][:, None].repeat(len(network.periods), axis=1)
    return Plan(operates, stored.cost, _Batches(archive, stored.batches, returning * len(network.items)))


def write_search(snapshot: Mapping[str, NDArray[Any]], folder: Path) -> StoredFile:
    return _write(partial(_add, arrays=snapshot), "search", folder)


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


def _add(archive: ZipFile, arrays: Mapping[str, NDArray[Any]], prefix: str = "") -> None:
    """As numpy.savez, which would need all the scenarios' plans in memory at once."""
    for name, array in arrays.items():
        with archive.open(f"{prefix}{name}.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def _write(fill: Callable[[ZipFile], None], kind: str, folder: Path) -> StoredFile:
    path = folder / f"{kind}-{uuid.uuid4().hex}.npz"
    with path.open("xb") as file, ZipFile(file, "w") as archive:
        fill(archive)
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

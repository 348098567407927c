"""The files of a checkpoint's plan and search state. Each is an .npz archive, and is never read through pickle."""

import hashlib
import re
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
from numpy.typing import NDArray

from clscn_decomp._base.files import sync
from clscn_decomp._files.store.migrations import older_batch, older_design
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.outcome import Plan, Quantities, Share, merged

from .manifest import RESTORE, StoredFile, StoredPlan, damaged

Arrays = Mapping[str, NDArray[Any]]

ARCHIVE_NAME = re.compile(r"(plan|search)-[0-9a-f]{32}\.npz")
_INDEXES = [field.name for field in fields(Quantities) if field.name != "quantity"]


def write_plan(plan: Plan, problem: Problem, folder: Path) -> StoredPlan:
    """The ranks pack the batches that they hold at the same time, and rank 0 appends each as it arrives."""
    path, numbers = folder / f"plan-{uuid.uuid4().hex}.npz", count()
    with ZipFile(path, "x") as archive:
        _append(archive, {"operates": plan.operates, "chosen": plan.chosen})
        plan.each_share(problem, _packed_batches, lambda batch: _append(archive, batch, f"{next(numbers)}/"))
    return StoredPlan(_stored(path), float(plan.cost), next(numbers))


def read_plan(stored: StoredPlan, folder: Path, problem: Problem) -> Plan:
    archive = _opened(stored.file, folder, RESTORE)
    if "chosen" in archive:
        return Plan(archive["operates"], stored.cost, _Batches(archive, stored.batches), archive["chosen"])
    # An earlier release priced its plan under other rules, so the cost is left open.
    batches = _Batches(archive, stored.batches, partial(older_batch, archive, problem))
    return Plan(older_design(archive, problem), np.inf, batches)


def write_search(snapshot: Arrays, folder: Path) -> StoredFile:
    with ZipFile(path := folder / f"search-{uuid.uuid4().hex}.npz", "x") as archive:
        _append(archive, snapshot)
    return _stored(path)


def read_search(stored: StoredFile, folder: Path) -> Arrays:
    return dict(_opened(stored, folder, "Delete this file to go on from the plan and the bound alone."))


def _packed_batches(share: Share) -> Iterator[Arrays]:
    for batch in merged(share.batches, share.problem):
        indexes = {name: getattr(batch, name) for name in _INDEXES}
        indexes |= {name: share.scenarios[indexes[name]] for name in ("scenarios", "scenario")}
        yield {name: _narrowed(index) for name, index in indexes.items()} | {"quantity": batch.quantity}


def _narrowed(index: NDArray[Any]) -> NDArray[Any]:
    """In the smallest signed type that holds it, which cuts a plan to a third of its size."""
    return index.astype(np.min_scalar_type(-1 - int(np.abs(index).max(initial=0))))


@dataclass(frozen=True, eq=False)
class _Batches:
    """The archive stays open, so a plan can still be read after a later checkpoint has removed its file."""

    archive: Arrays
    count: int
    migrate: Callable[[Quantities], Quantities] = lambda batch: batch

    def __iter__(self) -> Iterator[Quantities]:
        for number in range(self.count):
            indexes = {name: self.archive[f"{number}/{name}"].astype(np.intp) for name in _INDEXES}
            yield self.migrate(Quantities(**indexes, quantity=self.archive[f"{number}/quantity"]))


def _append(archive: ZipFile, arrays: Arrays, prefix: str = "") -> None:
    for name, array in arrays.items():
        with archive.open(f"{prefix}{name}.npy", "w", force_zip64=True) as member:
            np.save(member, array, allow_pickle=False)


def _stored(path: Path) -> StoredFile:
    sync(path)
    return StoredFile(path.name, _checksum(path))


def _opened(stored: StoredFile, folder: Path, remedy: str) -> Arrays:
    path = folder / stored.name
    try:
        if _checksum(path) == stored.sha256:
            return np.load(path)
    except OSError as error:
        raise damaged(path, f"this file cannot be read ({error.strerror})", remedy) from error
    raise damaged(path, "this file does not match its checksum", remedy)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

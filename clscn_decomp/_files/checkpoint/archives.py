"""The files of a checkpoint's plan and search state: Parquet, and .npz archives that are read without pickle."""

import hashlib
import re
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from clscn_decomp._base.files import sync
from clscn_decomp._files.store.migrations import older_batch, older_design
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.entries import Arcs
from clscn_decomp._network.results.outcome import Plan, Quantities, Share, merged
from clscn_decomp._network.results.readback import PlanReader
from clscn_decomp._network.results.record import ScenarioPlans
from clscn_decomp._network.results.tables import named_plans

from .manifest import RESTORE, StoredFile, StoredPlan, damaged

T = TypeVar("T")
Arrays = Mapping[str, NDArray[Any]]

ARCHIVE_NAME = re.compile(r"(plan|search)-[0-9a-f]{32}\.(npz|parquet)")
_INDEXES = [field.name for field in fields(Quantities) if field.name != "quantity"]


def write_static_plan(plan: Plan, folder: Path) -> StoredPlan:
    (batch,) = plan.batches
    quantities = {f"0/{name}": array for name, array in vars(batch).items()}
    archive = _write_archive("plan", {"operates": plan.operates, "chosen": plan.chosen, **quantities}, folder)
    return StoredPlan(archive, float(plan.cost), batches=1)


def write_adaptive_plan(
    plan: Plan, problem: Problem, folder: Path, named: Iterable[ScenarioPlans] | None = None
) -> StoredPlan:
    """The ranks encode the plans that they hold, unless a result has them `named` already."""
    from clscn_decomp._files.store.plans_file import write_plans, writing_plans

    path = folder / f"plan-{uuid.uuid4().hex}.parquet"
    if named is None:
        with writing_plans(path) as add:
            plan.each_share(problem, _encoded_batches, add)
    else:
        write_plans(named, path)
    archive = _write_archive("plan", {"operates": plan.operates, "chosen": plan.chosen}, folder)
    return StoredPlan(archive, float(plan.cost), batches=0, scenario_plans=_stored(path))


def read_plan(stored: StoredPlan, folder: Path, problem: Problem) -> Plan:
    """It can still be read after a later checkpoint has removed its files."""
    archive = _opened(stored.file, folder, np.load, RESTORE)
    if "chosen" not in archive:  # an earlier release priced its plan under other rules, so the cost is left open
        older = _Batches(archive, stored.batches, partial(older_batch, archive, problem))
        return Plan(older_design(archive, problem), np.inf, older)
    batches: Iterable[Quantities] = _Batches(archive, stored.batches)
    if stored.scenario_plans:
        from clscn_decomp._files.store.plans_file import EncodedPlans

        named = _opened(stored.scenario_plans, folder, EncodedPlans.copied_from, RESTORE)
        batches = _NamedBatches(PlanReader(problem, _arcs(problem)), named)
    return Plan(archive["operates"], stored.cost, batches, archive["chosen"])


def write_search(snapshot: Arrays, folder: Path) -> StoredFile:
    return _write_archive("search", snapshot, folder)


def read_search(stored: StoredFile, folder: Path) -> Arrays:
    return dict(_opened(stored, folder, np.load, "Delete this file to go on from the plan and the bound alone."))


def _encoded_batches(share: Share) -> Iterator[bytes]:
    from clscn_decomp._files.store.plans_file import encode

    arcs = _arcs(share.problem)
    return (encode(named_plans(share.problem, arcs, batch)) for batch in merged(share.batches, share.problem))


def _arcs(problem: Problem) -> Arcs:
    """For their numbering, which is the same under every design."""
    return Arcs(problem.network, np.zeros(problem.network.capacities.shape, dtype=bool))


@dataclass(frozen=True, eq=False)
class _Batches:
    archive: Arrays
    count: int
    migrate: Callable[[Quantities], Quantities] = lambda batch: batch

    def __iter__(self) -> Iterator[Quantities]:
        for number in range(self.count):
            indexes = {name: self.archive[f"{number}/{name}"].astype(np.intp) for name in _INDEXES}
            yield self.migrate(Quantities(**indexes, quantity=self.archive[f"{number}/quantity"]))


@dataclass(frozen=True, eq=False)
class _NamedBatches:
    reader: PlanReader
    named: Iterable[ScenarioPlans]

    def __iter__(self) -> Iterator[Quantities]:
        return map(self.reader.quantities, self.reader.values(self.named))


def _write_archive(kind: str, arrays: Arrays, folder: Path) -> StoredFile:
    np.savez(path := folder / f"{kind}-{uuid.uuid4().hex}.npz", **arrays)  # type: ignore[arg-type]
    return _stored(path)


def _stored(path: Path) -> StoredFile:
    sync(path)
    return StoredFile(path.name, _checksum(path))


def _opened(stored: StoredFile, folder: Path, read: Callable[[Path], T], remedy: str) -> T:
    path = folder / stored.name
    try:
        is_whole = _checksum(path) == stored.sha256
    except OSError as error:
        raise damaged(path, f"this file cannot be read ({error.strerror})", remedy) from error
    if not is_whole:
        raise damaged(path, "this file does not match its checksum", remedy)
    return read(path)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

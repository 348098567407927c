"""The files of a checkpoint's plan and search state. They hold only arrays, and are never read through pickle.

A file is a row of parts, each an .npz archive behind its length. Its checksum is that of its parts' checksums. So the
ranks that hold a plan pack and hash their own parts at the same time, and rank 0 only appends them.
"""

import hashlib
import re
import uuid
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from io import BytesIO
from pathlib import Path
from typing import IO, Any, NamedTuple
from zipfile import ZipFile

import numpy as np
from numpy.typing import NDArray

from clscn_decomp._base.files import sync
from clscn_decomp._files.store.migrations import older_plan
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.outcome import Plan, Quantities, Share, merged

from .manifest import StoredFile, StoredPlan, damaged

Arrays = Mapping[str, NDArray[Any]]

ARCHIVE_NAME = re.compile(r"(plan|search)-[0-9a-f]{32}\.(parts|npz)")
_INDEXES = ("scenarios", "scenario", "activity", "place", "item", "period")
_LENGTH_BYTES = 8
_RESTORE = "Restore it from a copy."


class _Part(NamedTuple):
    content: bytes
    digest: bytes

    @classmethod
    def of(cls, arrays: Arrays) -> "_Part":
        with ZipFile(buffer := BytesIO(), "w") as archive:
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
        return cls(content := buffer.getvalue(), hashlib.sha256(content).digest())


def write_plan(plan: Plan, problem: Problem, folder: Path) -> StoredPlan:
    """The first part is the design, and each further one is a batch of quantities."""

    def fill(append: Callable[[_Part], None]) -> None:
        append(_Part.of({"operates": plan.operates, "chosen": plan.chosen}))
        plan.each_share(problem, _packed_batches, append)

    file, parts = _write(fill, "plan", folder)
    return StoredPlan(file, float(plan.cost), parts - 1)


def _packed_batches(share: Share) -> Iterator[_Part]:
    for batch in merged(share.batches, share.problem):
        columns = {field.name: getattr(batch, field.name) for field in fields(batch)}
        columns |= {name: share.scenarios[columns[name]] for name in ("scenarios", "scenario")}
        yield _Part.of(columns | {name: _narrowed(columns[name]) for name in _INDEXES})


def read_plan(stored: StoredPlan, folder: Path, problem: Problem) -> Plan:
    if (path := folder / stored.file.name).suffix == ".npz":
        with _checked(path, _RESTORE), path.open("rb") as file:
            _confirm(hashlib.file_digest(file, "sha256").hexdigest(), stored.file, path, _RESTORE)
            return older_plan(np.load(path), stored.batches, problem)
    parts = _Parts.open(stored.file, folder, _RESTORE)
    design = parts.read(0)
    return Plan(design["operates"], stored.cost, _Batches(parts), design["chosen"])


def write_search(snapshot: Arrays, folder: Path) -> StoredFile:
    return _write(lambda append: append(_Part.of(snapshot)), "search", folder)[0]


def read_search(stored: StoredFile, folder: Path) -> dict[str, NDArray[Any]]:
    return _Parts.open(stored, folder, "Delete this file to go on from the plan and the bound alone.").read(0)


@dataclass(frozen=True, eq=False)
class _Parts:
    """The file stays open, so a plan can still be read after a later checkpoint has removed it."""

    file: IO[bytes]
    spans: list[tuple[int, int]]  # each part's start and length

    @classmethod
    def open(cls, stored: StoredFile, folder: Path, remedy: str) -> "_Parts":
        with _checked(path := folder / stored.name, remedy):
            parts, digest, size = cls(file := path.open("rb"), []), hashlib.sha256(), path.stat().st_size
            weakref.finalize(parts, file.close)
            while header := file.read(_LENGTH_BYTES):
                parts.spans.append((file.tell(), length := min(int.from_bytes(header, "little"), size)))
                digest.update(header + hashlib.sha256(file.read(length)).digest())
        _confirm(digest.hexdigest(), stored, path, remedy)
        return parts

    def read(self, number: int) -> dict[str, NDArray[Any]]:
        start, length = self.spans[number]
        self.file.seek(start)
        return dict(np.load(BytesIO(self.file.read(length))))


@dataclass(frozen=True, eq=False)
class _Batches:
    parts: _Parts

    def __iter__(self) -> Iterator[Quantities]:
        for columns in map(self.parts.read, range(1, len(self.parts.spans))):
            columns.update({name: columns[name].astype(np.intp) for name in _INDEXES})
            yield Quantities(**columns)


def _write(fill: Callable[[Callable[[_Part], None]], None], kind: str, folder: Path) -> tuple[StoredFile, int]:
    """Also returns the number of parts."""
    path, digests = folder / f"{kind}-{uuid.uuid4().hex}.parts", []
    with path.open("xb") as file:

        def append(part: _Part) -> None:
            file.writelines([header := len(part.content).to_bytes(_LENGTH_BYTES, "little"), part.content])
            digests.append(header + part.digest)

        fill(append)
    sync(path)
    return StoredFile(path.name, hashlib.sha256(b"".join(digests)).hexdigest()), len(digests)


@contextmanager
def _checked(path: Path, remedy: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise damaged(path, f"this file cannot be read ({error.strerror})", remedy) from error


def _confirm(sha256: str, stored: StoredFile, path: Path, remedy: str) -> None:
    if sha256 != stored.sha256:
        raise damaged(path, "this file does not match its checksum", remedy)


def _narrowed(indexes: NDArray[Any]) -> NDArray[Any]:
    """In the smallest signed type that holds them, which cuts a plan to a third of its size."""
    return indexes.astype(np.min_scalar_type(-1 - int(np.abs(indexes).max(initial=0))))

"""The results that an earlier run has left in a sweep's folder, as plans that the other points can take over."""

import weakref
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO

import numpy as np

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._files.input import fingerprint
from clscn_decomp._files.store import read_record
from clscn_decomp._files.store.layout import SUMMARY
from clscn_decomp._files.store.subject import Subject, subject_of
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.outcome import Plan, Quantities
from clscn_decomp._network.results.readback import WrittenPlan
from clscn_decomp._network.results.record import Summary
from clscn_decomp._verify import verify

from .grid import Grid, Point

Earlier = dict[Point, tuple[Summary, Plan | None]]

_IN_MEMORY = 1 << 20  # bytes


def read_earlier(folder: Path, problem: Problem, grid: Grid) -> Earlier:
    """Raises InstanceError if a result is for another problem, or fails verification.

    An adaptive result without its scenario plans is left out, as nothing could be verified or passed on.
    """
    found: Earlier = {}
    digest, remedy = fingerprint(problem), "Leave out --resume to solve every point anew, or choose another --out."
    for point in grid.points:
        if not ((own := folder / point.name) / SUMMARY).exists():
            continue
        record = read_record(own)
        summary = record.summary
        subject = Subject.of(summary.instance_sha256, summary.options)
        differences = subject.differences(subject_of(digest, grid.options_at(point)))
        if differences or summary.certificate:
            what = ", ".join(differences) or "a calibrated plan"
            raise InstanceError([Fault(f"The result here is for {what}.", remedy, str(own))])
        if summary.objective is None:
            found[point] = summary, None
        elif faults := verify(problem, record):
            raise InstanceError([Fault(f"The result here fails verification: {faults[0]}", remedy, str(own))])
        elif (written := WrittenPlan(problem, record)).whole:
            found[point] = summary, _plan_of(written, summary.objective)
    return found


def _plan_of(written: WrittenPlan, cost: float) -> Plan:
    """The quantities are copied, since their folder may get another plan while other points still rely on them."""
    return Plan(written.operates, cost, _Copied.of(written.quantities()))


@dataclass(frozen=True, eq=False)
class _Copied:
    """Batches in a temporary file, which is gone when the plan is."""

    file: IO[bytes]
    starts: list[int]

    @classmethod
    def of(cls, batches: Iterator[Quantities]) -> "_Copied":
        copy = cls(SpooledTemporaryFile(_IN_MEMORY), [])  # noqa: SIM115
        weakref.finalize(copy, copy.file.close)
        for batch in batches:
            copy.starts.append(copy.file.tell())
            for column in vars(batch).values():
                np.save(copy.file, column)
        return copy

    def __iter__(self) -> Iterator[Quantities]:
        for start in self.starts:
            self.file.seek(start)
            yield Quantities(*(np.load(self.file) for _ in fields(Quantities)))

"""The results that an earlier run has left in a sweep's folder, as plans that the other points can take over."""

import weakref
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO

import numpy as np

from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._files.input import fingerprint
from clscn_decomp._files.store import read_record
from clscn_decomp._files.store.layout import SUMMARY
from clscn_decomp._files.store.subject import Subject, subject_of
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.outcome import Plan, Quantities
from clscn_decomp._network.results.readback import WrittenPlan, written_design
from clscn_decomp._network.results.record import Summary, made_by_this_code
from clscn_decomp._network.results.tables import stated_choices
from clscn_decomp._verify import verify, why_unverifiable

from .grid import Grid, Point

_IN_MEMORY = 1 << 20  # bytes

Results = dict[Point, tuple[Summary, Plan | None]]  # each is verified, or proved to have no plan


def read_earlier(folder: Path, problem: Problem, grid: Grid) -> tuple[Results, dict[Point, Bools]]:
    """The results and the bare designs. Raises InstanceError for a result of another problem, or one that fails.

    Only the design is taken from a result that other code has made, whose rules may have differed, and from an
    adaptive one without its scenario plans, which cannot be verified.
    """
    results, designs = Results(), {}
    remedy = "Leave out --resume to solve every point anew, or choose another --out."
    digest, choices = fingerprint(problem), stated_choices(problem)
    for point in grid.points:
        if not ((place := folder / point.name) / SUMMARY).exists():
            continue
        record = read_record(place)
        summary, asked = record.summary, subject_of(digest, grid.options_at(point), 0.0, **choices)
        if (differences := Subject.of_result(summary).differences(asked)) or summary.certificate:
            what = ", ".join(differences) or "a calibrated plan"
            raise InstanceError([Fault(f"The result here is for {what}.", remedy, str(place))])
        if summary.objective is None:
            if made_by_this_code(summary):
                results[point] = summary, None
        elif not made_by_this_code(summary) or why_unverifiable(record):
            designs[point] = written_design(problem.network, record.tables["design"], problem.branches)
        elif faults := verify(problem, record):
            raise InstanceError([Fault(f"The result here fails verification: {faults[0]}", remedy, str(place))])
        else:
            written = WrittenPlan(problem, record)
            # The quantities are copied, since their folder may get another plan while other points still rely on them.
            quantities = _Copied.of(written.quantities())
            results[point] = summary, Plan(written.operates, summary.objective, quantities, written.chosen)
    return results, designs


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

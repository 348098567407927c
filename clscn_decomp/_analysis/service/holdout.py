"""Keeping scenarios back from a solve, and measuring its plan on them."""

from dataclasses import dataclass, replace
from numbers import Real

import msgspec
import numpy as np

from clscn_decomp._analysis.runner import Runner
from clscn_decomp._base.arrays import Ints
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._files.input import fingerprint
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.holdout import held_count
from clscn_decomp._network.results.record import Record

from .sample import divide


def solved_scenarios(problem: Problem, fraction: object, seed: int) -> Ints | None:
    """Those not kept back, or None for all. Raises InstanceError unless the fraction is 0 or leaves some of each."""
    if not isinstance(fraction, Real) or not 0 <= (share := float(fraction)) < 1:
        remedy = "It must be at least 0 and below 1, such as 0.2 for a fifth of the scenarios."
        raise InstanceError([Fault(f"The option holdout cannot be {fraction!r}.", remedy)])
    if not share:
        return None
    count = len(problem.scenarios)
    if not 0 < (taken := held_count(share, count)) < count:
        text = f"A holdout of {share:g} keeps back {taken:,} of {count:,} scenarios."
        raise InstanceError([Fault(text, "Choose a share that leaves some on each side, or give more scenarios.")])
    return divide(count, taken, seed)[0]


@dataclass(frozen=True, eq=False)
class Holdout:
    whole: Problem
    solved: Problem
    held: Problem | None  # None if nothing is kept back
    fraction: float

    @classmethod
    def of(cls, problem: Problem, fraction: float, seed: int) -> "Holdout":
        if (solved := solved_scenarios(problem, fraction, seed)) is None:
            return cls(problem, problem, None, 0.0)
        held = np.setdiff1d(np.arange(len(problem.scenarios)), solved)
        return cls(problem, problem.subset(solved), problem.subset(held), float(fraction))

    def declared(self, record: Record) -> Record:
        """The record of a solve of `solved`, as a result for the whole instance."""
        if self.held is None:
            return record
        options = record.summary.options | {"holdout": self.fraction}
        summary = msgspec.structs.replace(record.summary, options=options, instance_sha256=fingerprint(self.whole))
        return replace(record, summary=summary)

    def measured(self, record: Record, runner: Runner) -> Record:
        """The record with its service on the scenarios kept back, if there are any and it has a plan."""
        if self.held is None or record.summary.objective is None:
            return record
        from .evaluation import evaluate

        evaluation = evaluate(self.solved, record, self.held, runner)
        return replace(record, summary=msgspec.structs.replace(record.summary, holdout=evaluation))

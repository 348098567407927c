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
from clscn_decomp._runtime.cancellation import Stopped

from .evaluation import evaluate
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

    def measured(self, record: Record, runner: Runner) -> Record:
        """The record of a solve of `solved` as a result for the whole instance, with its service on the rest."""
        if self.held is None:
            return record
        options = record.summary.options | {"holdout": self.fraction}
        summary = msgspec.structs.replace(record.summary, options=options, instance_sha256=fingerprint(self.whole))
        try:
            if summary.objective is not None:
                evaluation = evaluate(self.solved, replace(record, summary=summary), self.held, runner)
                summary = msgspec.structs.replace(summary, holdout=evaluation)
        except Stopped:
            runner.tell(Fault("The plan was not measured on the scenarios kept back, as the command was stopped."))
        return replace(record, summary=summary)

"""The steps of a solve on rank 0, for the library and the commands alike."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from .._arrays import Bools
from .._checkpoint import Checkpoints
from .._errors import Fault, InstanceError
from .._explain.inquiry import explained
from .._input import fingerprint
from .._monitor import Monitor, Stopped
from .._options import Options
from .._problem import Problem
from .._results.outcome import Outcome, Status
from .._results.record import Record
from .._results.warm_start import warm_start_from
from .._run import certify, check_solvable
from .._service.engine import Engine
from .._service.holdout import Holdout
from .._store import check_destination
from .._store.lock import locked
from .._store.subject import subject_of


class Caller(Protocol):
    """What differs between the library and a command: how the ranks are reached, signals, and where messages go."""

    engine: Engine

    def search(self, problem: Problem, options: Options, started: float, set_up: Callable[[Monitor], None]) -> Outcome:
        """Search on all ranks, after giving rank 0's monitor to `set_up`."""

    def interrupted(self) -> bool: ...

    def warn(self, warnings: Iterable[Fault]) -> None: ...


@dataclass(frozen=True, eq=False)
class PreparedSolve:
    caller: Caller
    parts: Holdout
    designs: list[Bools]  # of the warm start
    checkpoints: Checkpoints | None

    def run(self, options: Options, started: float) -> Record:
        """Search, verify, explain, and measure the holdout. The time limit counts from `started`, by monotonic()."""
        caller, problem, checkpoints = self.caller, self.parts.solved, self.checkpoints
        try:
            outcome = caller.search(problem, options, started, self._set_up)
        except KeyboardInterrupt:
            if checkpoints:
                checkpoints.save_incumbent()
            raise
        # After a signal there may be no time to verify first. Otherwise a plan that fails must not be saved.
        if checkpoints and outcome.status is Status.INTERRUPTED:
            checkpoints.save_last(outcome.status)
        record = certify(problem, options, outcome, seconds=time.monotonic() - started, ranks=caller.engine.ranks)
        if checkpoints and outcome.status is not Status.INTERRUPTED:
            checkpoints.save_last(outcome.status)
        record = self.parts.declared(explained(record, problem, options, caller.interrupted, self._explaining))
        try:
            return self.parts.measured(record, caller.engine)
        except Stopped:
            caller.warn([Fault("The plan was not measured on the scenarios kept back, as the command was stopped.")])
            return record

    def _set_up(self, monitor: Monitor) -> None:
        monitor.memory.designs += self.designs
        if self.checkpoints:
            self.checkpoints.attach(monitor)

    def _explaining(self, seconds: float) -> None:
        self.caller.engine.tell(f"There is no plan. Looking for the cause, for at most {seconds:.0f} s")


@contextmanager
def prepare_solve(
    caller: Caller,
    problem: Problem,
    options: Options,
    *,
    folder: Path | None,
    resume: bool,
    checkpoint_every: float,
    holdout: float = 0.0,
    warm_start: Record | None = None,
) -> Iterator[PreparedSolve]:
    """Check all input, lock the folder and load its checkpoint. Raises InstanceError before anything is changed."""
    if resume and folder is None:
        raise InstanceError([Fault("There is no folder to resume from.", "Name it with the keyword checkpoint.")])
    parts = Holdout.of(problem, holdout, options.seed)
    check_solvable(parts.solved, options)
    designs: list[Bools] = []
    if warm_start:
        start = warm_start_from(warm_start, problem.network, options)
        caller.warn(start.warnings)
        designs = start.designs
    with ExitStack() as stack:
        checkpoints = None
        if folder is not None:
            check_destination(folder)
            subject = subject_of(fingerprint(problem), options, parts.fraction)
            lock = stack.enter_context(locked(folder))
            checkpoints = Checkpoints(lock, subject, options, checkpoint_every, caller.warn)
            if resume:
                checkpoints.load(problem.network)
                checkpoints.verify(parts.solved)
        yield PreparedSolve(caller, parts, designs, checkpoints)

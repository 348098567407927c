"""The steps of a solve on rank 0, for the library and the commands alike."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec

from .._arrays import Bools
from .._cancellation import Stopped
from .._checkpoint import Checkpoints
from .._errors import Fault, InstanceError
from .._explain.diagnosis import explained
from .._input import fingerprint
from .._memory import peak_memory
from .._monitor import GAP_NOISE, Monitor
from .._options import Options
from .._problem import Problem
from .._results.outcome import Status
from .._results.record import Record, Summary
from .._results.tables import stated_choices
from .._results.warm_start import warm_start_from
from .._run import certify, check_solvable
from .._service.engine import Engine
from .._service.holdout import Holdout
from .._store import check_destination
from .._store.folder import store
from .._store.lock import locked
from .._store.subject import subject_of
from .._wording import money, percent


@dataclass(frozen=True, eq=False)
class PreparedSolve:
    engine: Engine
    parts: Holdout
    designs: list[Bools]  # of the warm start
    checkpoints: Checkpoints | None

    def run(self, options: Options, started: float) -> Record:
        """Search, verify, explain, and measure the holdout. The time limit counts from `started`, by monotonic()."""
        engine, problem, checkpoints = self.engine, self.parts.solved, self.checkpoints
        engine.pool.stopwatch.begin("building")
        try:
            outcome = engine.search(problem, options, started, self._set_up)
        except KeyboardInterrupt:
            if checkpoints:
                checkpoints.save_incumbent()
            raise
        engine.pool.stopwatch.begin("writing")
        # After a signal there may be no time to verify first. Otherwise a plan that fails must not be saved.
        if checkpoints and outcome.status is Status.INTERRUPTED:
            checkpoints.save_last(outcome.status)
        record = certify(problem, options, outcome, seconds=time.monotonic() - started, ranks=engine.ranks)
        if checkpoints and outcome.status is not Status.INTERRUPTED:
            checkpoints.save_last(outcome.status)
        if engine.ranks > 1:
            timeline = engine.pool.stopwatch.take(peak_memory())
            record = replace(record, summary=msgspec.structs.replace(record.summary, timeline=timeline))
        record = self.parts.declared(explained(record, problem, options, engine.interrupted, self._explaining))
        try:
            return self.parts.measured(record, engine)
        except Stopped:
            engine.warn([Fault("The plan was not measured on the scenarios kept back, as the command was stopped.")])
            return record

    def _set_up(self, monitor: Monitor) -> None:
        monitor.memory.designs += self.designs
        if self.checkpoints:
            self.checkpoints.attach(monitor)

    def _explaining(self, seconds: float) -> None:
        self.engine.tell(f"There is no plan. Looking for the cause, for at most {seconds:.0f} s")


@contextmanager
def prepare_solve(
    engine: Engine,
    problem: Problem,
    options: Options,
    *,
    folder: Path | None,
    resume: bool,
    checkpoint_every: float,
    holdout: float = 0.0,
    warm_start: Record | None = None,
    warn_of_start: bool = True,
) -> Iterator[PreparedSolve]:
    """Check all input, lock the folder and load its checkpoint. Raises InstanceError before anything is changed."""
    if resume and folder is None:
        raise InstanceError([Fault("There is no folder to resume from.", "Name it with the keyword checkpoint.")])
    parts = Holdout.of(problem, holdout, options.seed)
    check_solvable(parts.solved, options)
    designs: list[Bools] = []
    if warm_start:
        start = warm_start_from(warm_start, problem.network, options)
        engine.warn(start.warnings if warn_of_start else [])
        designs = start.designs
    with ExitStack() as stack:
        checkpoints = None
        if folder is not None:
            check_destination(folder)
            subject = subject_of(fingerprint(problem), options, parts.fraction, **stated_choices(problem))
            lock = stack.enter_context(locked(folder))
            checkpoints = Checkpoints(lock, subject, parts.solved, options, checkpoint_every, engine.warn)
            if resume:
                checkpoints.load()
        yield PreparedSolve(engine, parts, designs, checkpoints)


def nothing_to_resume(engine: Engine, solve: PreparedSolve) -> Summary | None:
    """If the folder's result is all that the solve asks for, say so and return its summary."""
    if solve.checkpoints is None or (summary := solve.checkpoints.finished_result()) is None:
        return None
    out = solve.checkpoints.folder.parent
    if summary.status is Status.INFEASIBLE:
        engine.tell(f"Nothing to resume: the solve in {out} has proved that these service levels are infeasible.")
    else:
        figures = f"cost {money(summary.objective)}, gap {percent(summary.gap)}"
        engine.tell(f"Nothing to resume: the plan in {out} is within the gap already ({figures}).")
    return summary


def solve_and_store(
    engine: Engine, solve: PreparedSolve, options: Options, started: float, out: Path | None, *, resume: bool
) -> tuple[Record, bool]:
    """The record, and whether it was written. Call it while signals are deferred."""
    if solve.checkpoints:
        _announce(engine, solve.checkpoints, options, resume)
    levels = f"alpha {options.alpha:g}" + (f", beta {options.beta:g}" if options.policy == "static" else "")
    ranks = f", {engine.ranks:,} ranks" if engine.ranks > 1 else ""
    engine.tell(f"Solving by {options.method}: {options.policy} policy, {levels}{ranks}")
    if options.gap >= 1:
        problem = f"--gap {options.gap:g} means {options.gap:.0%}, so almost any plan counts as optimal."
        engine.warn([Fault(problem, f"For {options.gap:g}%, give --gap {options.gap / 100:g}.")])
    record = solve.run(options, started)
    written = out is not None and store(record, out)
    if record.summary.status is Status.INTERRUPTED:
        engine.note_interruption()
    return record, written


def _announce(engine: Engine, checkpoints: Checkpoints, options: Options, resume: bool) -> None:
    if stored := checkpoints.stored:
        plan = f"cost {money(stored.plan.cost)}" if stored.plan else "no plan yet"
        bound = "" if stored.bound is None else f", bound {money(stored.bound)}"
        rebuilt = "" if checkpoints.has_search else "; the search starts over from these"
        engine.tell(f"Resuming from the checkpoint: {plan}{bound}{rebuilt}")
    elif resume:
        engine.tell("There is no checkpoint to resume from, so the solve starts afresh.")
    elif (earlier := checkpoints.unloaded()) and earlier.plan and earlier.gap > max(options.gap, GAP_NOISE):
        problem = "This solve starts afresh, and will replace the checkpoint of an unfinished one."
        engine.warn([Fault(problem, "Add --resume to go on from there.", str(checkpoints.folder))])

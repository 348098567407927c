"""The steps of a solve on rank 0, for the library and the commands alike."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec

from clscn_decomp._analysis.checkpoints import Checkpoints
from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import Options
from clscn_decomp._base.status import Status
from clscn_decomp._base.wording import money, percent
from clscn_decomp._files.input import fingerprint
from clscn_decomp._files.store import check_destination
from clscn_decomp._files.store.folder import store
from clscn_decomp._files.store.lock import locked
from clscn_decomp._files.store.subject import subject_of
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.record import Record, Summary
from clscn_decomp._network.results.tables import stated_choices
from clscn_decomp._network.results.warm_start import warm_start_from
from clscn_decomp._runtime.cancellation import Stopped
from clscn_decomp._runtime.memory import peak_memory
from clscn_decomp._runtime.monitor import GAP_NOISE, Monitor

from .certify import certify, check_solvable
from .explain.diagnosis import explained
from .runner import Runner
from .service.holdout import Holdout


@dataclass(frozen=True, eq=False)
class PreparedSolve:
    runner: Runner
    parts: Holdout
    designs: list[Bools]  # of the warm start
    checkpoints: Checkpoints | None

    def run(self, options: Options, started: float) -> Record:
        """Search, verify, explain, and measure the holdout. The time limit counts from `started`, by monotonic()."""
        runner, problem, checkpoints = self.runner, self.parts.solved, self.checkpoints
        runner.pool.stopwatch.begin("building")
        try:
            outcome = runner.search(problem, options, started, self._set_up)
        except KeyboardInterrupt:
            if checkpoints:
                checkpoints.save_incumbent()
            raise
        runner.pool.stopwatch.begin("writing")
        # After a signal there may be no time to verify first. Otherwise a plan that fails must not be saved.
        if checkpoints and outcome.status is Status.INTERRUPTED:
            checkpoints.save_last(outcome.status)
        record = certify(problem, options, outcome, seconds=time.monotonic() - started, ranks=runner.ranks)
        if checkpoints and outcome.status is not Status.INTERRUPTED:
            checkpoints.save_last(outcome.status)
        if runner.ranks > 1:
            timeline = runner.pool.stopwatch.take(peak_memory())
            record = replace(record, summary=msgspec.structs.replace(record.summary, timeline=timeline))
        record = self.parts.declared(explained(record, problem, options, runner.interrupted, self._explaining))
        try:
            return self.parts.measured(record, runner)
        except Stopped:
            runner.warn([Fault("The plan was not measured on the scenarios kept back, as the command was stopped.")])
            return record

    def _set_up(self, monitor: Monitor) -> None:
        monitor.memory.designs += self.designs
        if self.checkpoints:
            self.checkpoints.attach(monitor)

    def _explaining(self, seconds: float) -> None:
        self.runner.tell(f"There is no plan. Looking for the cause, for at most {seconds:.0f} s")


@contextmanager
def prepare_solve(
    runner: Runner,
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
        runner.warn(start.warnings if warn_of_start else [])
        designs = start.designs
    with ExitStack() as stack:
        checkpoints = None
        if folder is not None:
            check_destination(folder)
            subject = subject_of(fingerprint(problem), options, parts.fraction, **stated_choices(problem))
            lock = stack.enter_context(locked(folder))
            checkpoints = Checkpoints(lock, subject, parts.solved, options, checkpoint_every, runner.warn)
            if resume:
                checkpoints.load()
        yield PreparedSolve(runner, parts, designs, checkpoints)


def nothing_to_resume(runner: Runner, solve: PreparedSolve) -> Summary | None:
    """If the folder's result is all that the solve asks for, say so and return its summary."""
    if solve.checkpoints is None or (summary := solve.checkpoints.finished_result()) is None:
        return None
    out = solve.checkpoints.folder.parent
    if summary.status is Status.INFEASIBLE:
        runner.tell(f"Nothing to resume: the solve in {out} has proved that these service levels are infeasible.")
    else:
        figures = f"cost {money(summary.objective)}, gap {percent(summary.gap)}"
        runner.tell(f"Nothing to resume: the plan in {out} is within the gap already ({figures}).")
    return summary


def solve_and_store(
    runner: Runner, solve: PreparedSolve, options: Options, started: float, out: Path | None, *, resume: bool
) -> tuple[Record, bool]:
    """The record, and whether it was written. Call it while signals are deferred."""
    if solve.checkpoints:
        _announce(runner, solve.checkpoints, options, resume)
    levels = f"alpha {options.alpha:g}" + (f", beta {options.beta:g}" if options.policy == "static" else "")
    ranks = f", {runner.ranks:,} ranks" if runner.ranks > 1 else ""
    runner.tell(f"Solving by {options.method}: {options.policy} policy, {levels}{ranks}")
    if options.gap >= 1:
        problem = f"--gap {options.gap:g} means {options.gap:.0%}, so almost any plan counts as optimal."
        runner.warn([Fault(problem, f"For {options.gap:g}%, give --gap {options.gap / 100:g}.")])
    record = solve.run(options, started)
    written = out is not None and store(record, out)
    if record.summary.status is Status.INTERRUPTED:
        runner.note_interruption()
    return record, written


def _announce(runner: Runner, checkpoints: Checkpoints, options: Options, resume: bool) -> None:
    if stored := checkpoints.stored:
        plan = f"cost {money(stored.plan.cost)}" if stored.plan else "no plan yet"
        bound = "" if stored.bound is None else f", bound {money(stored.bound)}"
        rebuilt = "" if checkpoints.has_search else "; the search starts over from these"
        runner.tell(f"Resuming from the checkpoint: {plan}{bound}{rebuilt}")
    elif resume:
        runner.tell("There is no checkpoint to resume from, so the solve starts afresh.")
    elif (earlier := checkpoints.unloaded()) and earlier.plan and earlier.gap > max(options.gap, GAP_NOISE):
        problem = "This solve starts afresh, and will replace the checkpoint of an unfinished one."
        runner.warn([Fault(problem, "Add --resume to go on from there.", str(checkpoints.folder))])

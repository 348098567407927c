"""One solve from start to end, on rank 0, for the library and the commands alike.

`prepare_solve` checks the input, locks the folder and loads its checkpoint. `PreparedSolve.run` then searches, prices
and verifies the plan, explains why there is none, and measures it on the scenarios kept back.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import msgspec

from clscn_decomp._base.arrays import Bools, Ints
from clscn_decomp._base.errors import Fault
from clscn_decomp._base.options import Options
from clscn_decomp._base.status import Status, bound_text, gap_text
from clscn_decomp._base.wording import money
from clscn_decomp._files.input import fingerprint
from clscn_decomp._files.store.folder import store
from clscn_decomp._files.store.lock import locked
from clscn_decomp._files.store.subject import subject_of
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.outcome import Outcome, Plan
from clscn_decomp._network.results.record import Record, Summary
from clscn_decomp._network.results.tables import stated_choices
from clscn_decomp._network.results.warm_start import warm_start_from
from clscn_decomp._runtime.memory import peak_memory

from .certify import certify, check_solvable
from .checkpoints import Checkpoints
from .explain.diagnosis import explained
from .runner import Runner
from .service.holdout import Holdout, solved_scenarios


class WarmStart(NamedTuple):
    """What other solves give to this one. Nothing that a search has merely learnt is passed on."""

    plan: Plan | None = None  # verified for this solve's problem, with its cost there
    bound: float = -math.inf  # proved for this solve's problem
    designs: Sequence[Bools] = ()  # to try first


class Kept(NamedTuple):
    """One of the many results of a study or a sweep."""

    summary: Summary
    whole: Record | Path | None  # the record, or the folder that holds it. None on the ranks other than 0


def planned(problem: Problem, options: Options, tell: Callable[[Fault], object], among: Ints | None = None) -> Problem:
    """The problem as the options pose it, with the branches of `wait`. A second call changes nothing.

    Only the scenarios `among` set the thresholds of those branches, so that the others can still test the plan.
    """
    if among is None or not options.wait or (problem.branches and problem.branches.splits):
        posed = problem.as_planned(options.policy, options.wait)
    else:
        part = problem.subset(among).as_planned(options.policy, options.wait)
        posed = replace(problem.placed_on(part.branches), warnings=part.warnings)
    for warning in posed.warnings[len(problem.warnings) :]:
        tell(warning)
    return posed


@dataclass(frozen=True, eq=False)
class PreparedSolve:
    runner: Runner
    parts: Holdout
    options: Options
    start: WarmStart
    folder: Path | None
    checkpoints: Checkpoints | None  # in that folder
    resume: bool

    def finished(self) -> Summary | None:
        """If the solve resumes, and the folder's result is all that it asks for, say so and return its summary."""
        if not (self.resume and self.checkpoints and (summary := self.checkpoints.finished_result())):
            return None
        figures = f"cost {money(summary.objective)}, gap {gap_text(summary.objective, summary.bound)}"
        reason = f"the plan in {self.folder} is within the gap already ({figures})"
        if summary.status is Status.INFEASIBLE:
            reason = f"the solve in {self.folder} has proved that these service levels are infeasible"
        self.runner.tell(f"Nothing to resume: {reason}.")
        return summary

    def run_and_store(self, started: float) -> tuple[Record, bool]:
        """Returns the record, and whether it was written to the folder. Call it while signals are deferred."""
        self._announce()
        record = self.run(started)
        written = self.folder is not None and store(record, self.folder)
        if record.summary.status is Status.INTERRUPTED:
            self.runner.note_interruption()
        return record, written

    def run(self, started: float) -> Record:
        """The time limit counts from `started`, by `time.monotonic()`. A signal only ends the search early."""
        runner, problem, options, checkpoints = self.runner, self.parts.solved, self.options, self.checkpoints
        runner.pool.stopwatch.begin("building")
        outcome = self._search(started)
        runner.pool.stopwatch.begin("writing")
        # After a signal there may be no time to verify first. Otherwise a plan that fails must not be saved.
        if checkpoints and outcome.status is Status.INTERRUPTED:
            checkpoints.save_last(outcome.status)
        seconds, digest = time.monotonic() - started, checkpoints.subject.instance_sha256 if checkpoints else None
        record = certify(problem, options, outcome, seconds=seconds, ranks=runner.ranks, instance_sha256=digest)
        if checkpoints and outcome.status is not Status.INTERRUPTED:
            checkpoints.save_last(outcome.status, record.scenario_plans)
        if runner.ranks > 1:
            timeline = runner.pool.stopwatch.take(peak_memory())
            record = replace(record, summary=msgspec.structs.replace(record.summary, timeline=timeline))
        return self.parts.measured(explained(runner, record, problem, options), runner)

    def _search(self, started: float) -> Outcome:
        with self.runner.monitor(self.parts.solved, self.options, started, whole=True) as monitor:
            from . import methods  # the solver is loaded no sooner than it is needed

            if self.start.plan:
                monitor.update_incumbent(self.start.plan)
            monitor.update_bound(self.start.bound)
            solve, designs = methods.Solve(self.parts.solved, self.runner.pool, monitor), self.start.designs
            return self.checkpoints.run(solve, designs) if self.checkpoints else solve.run(designs)

    def _announce(self) -> None:
        tell, options, checkpoints = self.runner.tell, self.options, self.checkpoints
        if checkpoints and (stored := checkpoints.stored):
            plan = f"cost {money(stored.plan.cost)}" if stored.plan else "no plan yet"
            bound = "" if stored.bound is None else f", bound {bound_text(stored.bound)}"
            rebuilt = "" if checkpoints.has_search else "; the search starts over from these"
            tell(f"Resuming from the checkpoint: {plan}{bound}{rebuilt}")
        elif self.resume:
            tell("There is no checkpoint to resume from, so the solve starts afresh.")
        elif checkpoints and (old := checkpoints.unloaded()) and old.plan:
            text = "This solve starts afresh, and will replace the checkpoint of an unfinished one."
            if not options.within_gap(old.plan.cost, old.bound):
                tell(Fault(text, "Add --resume to go on from there.", str(checkpoints.folder)))
        levels = f"alpha {options.alpha:g}" + (f", beta {options.beta:g}" if options.policy == "static" else "")
        paths = f", {len(branches):,} paths" if (branches := self.parts.solved.branches) and len(branches) > 1 else ""
        ranks = f", {self.runner.ranks:,} ranks" if self.runner.ranks > 1 else ""
        tell(f"Solving by {options.method}: {options.policy} policy, {levels}{paths}{ranks}")
        if options.gap >= 1:
            problem = f"--gap {options.gap:g} means {options.gap:.0%}, so almost any plan counts as optimal."
            remedy = f"For {options.gap:g}%, give --gap {options.gap / 100:g}. For a gap in money, give --gap-amount."
            tell(Fault(problem, remedy))


@contextmanager
def prepare_solve(
    runner: Runner,
    problem: Problem,
    options: Options,
    folder: Path | None,
    *,
    resume: bool,
    checkpoint_every: float,
    holdout: float = 0.0,
    warm_start: Record | None = None,
    start: WarmStart | None = None,
) -> Iterator[PreparedSolve]:
    """Raises InstanceError before anything is changed. `warm_start` is a user's result, whose design is tried first."""
    problem = planned(problem, options, runner.tell, solved_scenarios(problem, holdout, options.seed))
    parts, start = Holdout.of(problem, holdout, options.seed), start or WarmStart()
    check_solvable(parts.solved, options)
    if warm_start:
        matched = warm_start_from(warm_start, problem.network, options, problem.branches)
        runner.warn(matched.warnings)
        start = start._replace(designs=[*matched.designs, *start.designs])
    if folder is None:
        yield PreparedSolve(runner, parts, options, start, None, None, False)
        return
    subject = subject_of(fingerprint(problem), options, parts.fraction, **stated_choices(problem))
    with locked(folder) as lock:
        checkpoints = Checkpoints(lock, subject, parts.solved, options, checkpoint_every, runner.warn)
        if resume:
            checkpoints.load()
        yield PreparedSolve(runner, parts, options, start, folder, checkpoints, resume)
    if checkpoints.failure:
        runner.failed_late(checkpoints.failure)

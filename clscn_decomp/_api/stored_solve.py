"""A solve that keeps checkpoints and writes its result, and what it tells the user on the way."""

from pathlib import Path

from .._checkpoint import Checkpoints
from .._errors import Fault
from .._monitor import GAP_NOISE
from .._options import Options
from .._results.outcome import Status
from .._results.record import Record, Summary
from .._service.engine import Engine
from .._store.folder import store
from .._wording import money, percent
from .pipeline import PreparedSolve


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

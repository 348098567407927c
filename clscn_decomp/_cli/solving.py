"""What a command adds to the library's solve: signals, and printing."""

import time
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import NoReturn

from .._api.pipeline import PreparedSolve
from .._checkpoint import Checkpoints
from .._errors import Fault
from .._monitor import GAP_NOISE, Monitor, Stopped
from .._options import Options
from .._problem import Problem
from .._results.outcome import Outcome, Status
from .._results.record import Record, Summary
from .._run import search
from .._service.engine import Engine
from .._store.folder import store
from .engine import SessionEngine
from .progress import progress
from .session import Session, StaysHere
from .summary import cause_lines
from .terminal import counted, money, percent, say, warn


class CommandCaller:
    def __init__(self, session: Session) -> None:
        self._session = session
        self.engine: Engine = _HoldoutEngine(session)

    def search(self, problem: Problem, options: Options, started: float, set_up: Callable[[Monitor], None]) -> Outcome:
        outcome = self._session.on_all_ranks(_search, problem, options, time.monotonic() - started, StaysHere(set_up))
        assert outcome is not None
        return outcome

    def interrupted(self) -> bool:
        return self._session.signals.stop_requested()

    def warn(self, warnings: Iterable[Fault]) -> None:
        warn(warnings)


class _HoldoutEngine(SessionEngine):
    def stopped(self) -> NoReturn:
        """A signal ends the measuring, and the command goes on to write its plan."""
        self._session.adopt_signal()
        raise Stopped


def _search(
    session: Session, problem: Problem, options: Options, spent: float, set_up: StaysHere[Callable[[Monitor], None]]
) -> Outcome | None:
    # Clocks differ between hosts, so the ranks are told how much time is spent, not when it began.
    started = time.monotonic() - spent
    with progress(started) if session.team.rank == 0 else nullcontext() as show:
        monitor = Monitor(options, started, session.signals.stop_requested, show)
        if set_up.value:
            set_up.value(monitor)
        return search(problem, options, session.team, monitor)


def nothing_to_resume(solve: PreparedSolve, out: Path) -> Summary | None:
    """If the folder's result is all that the solve asks for, say so and return its summary."""
    if solve.checkpoints is None or (summary := solve.checkpoints.finished_result()) is None:
        return None
    if summary.status is Status.INFEASIBLE:
        say(f"Nothing to resume: the solve in {out} has proved that these service levels are infeasible.")
        say(*cause_lines(summary.infeasibility) if summary.infeasibility else ())
    else:
        figures = f"cost {money(summary.objective)}, gap {percent(summary.gap)}"
        say(f"Nothing to resume: the plan in {out} is within the gap already ({figures}).")
    return summary


def solve_and_store(
    session: Session, solve: PreparedSolve, options: Options, started: float, out: Path, *, resume: bool
) -> tuple[Record, bool]:
    """The record, and whether it was written. Call it while signals are deferred."""
    assert solve.checkpoints
    _announce(solve.checkpoints, options, resume)
    levels = f"alpha {options.alpha:g}" + (f", beta {options.beta:g}" if options.policy == "static" else "")
    ranks = f", {counted(session.team.size, 'rank')}" if session.team.size > 1 else ""
    say(f"Solving by {options.method}: {options.policy} policy, {levels}{ranks}")
    if options.gap >= 1:
        problem = f"--gap {options.gap:g} means {options.gap:.0%}, so almost any plan counts as optimal."
        warn([Fault(problem, f"For {options.gap:g}%, give --gap {options.gap / 100:g}.")])
    record = solve.run(options, started)
    written = store(record, out)
    if record.summary.status is Status.INTERRUPTED:
        session.adopt_signal()
    return record, written


def _announce(checkpoints: Checkpoints, options: Options, resume: bool) -> None:
    if stored := checkpoints.stored:
        plan = f"cost {money(stored.plan.cost)}" if stored.plan else "no plan yet"
        bound = "" if stored.bound is None else f", bound {money(stored.bound)}"
        rebuilt = "" if checkpoints.has_search else "; the search starts over from these"
        say(f"Resuming from the checkpoint: {plan}{bound}{rebuilt}")
    elif resume:
        say("There is no checkpoint to resume from, so the solve starts afresh.")
    elif (earlier := checkpoints.unloaded()) and earlier.plan and earlier.gap > max(options.gap, GAP_NOISE):
        problem = "This solve starts afresh, and will replace the checkpoint of an unfinished one."
        warn([Fault(problem, "Add --resume to go on from there.", str(checkpoints.folder))])

"""The engine of a command: it solves on the session's ranks, heeds its signals, and prints its progress."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NoReturn, TypeVar

from .._monitor import Monitor, Stopped
from .._options import Options
from .._problem import Problem
from .._results.outcome import Iteration
from .._service.engine import Engine, Job, SetUp
from .progress import progress
from .session import Session, StaysHere
from .signals import Interrupted
from .terminal import percent, say, show

T = TypeVar("T")

_QUIET_SECONDS = 10.0  # a step says nothing until it has taken this long


class _StoppedBySignal(Stopped, Interrupted):
    """Ends the command, unless the library catches it to save its work."""


class SessionEngine(Engine):
    def __init__(self, session: Session) -> None:
        super().__init__(show)
        self._session, self.ranks, self.started = session, session.team.size, session.started
        self.failure: Exception | None = None  # for the command to raise once it has printed its results

    def run(
        self, job: Job[T], problem: Problem, options: Options, spent: float = 0.0, set_up: SetUp | None = None
    ) -> T | None:
        value: T | None = self._session.on_all_ranks(_run, job, problem, options, spent, StaysHere(set_up))
        return value

    def interrupted(self) -> bool:
        return self._session.signals.stop_requested()

    def deferring_signals(self) -> AbstractContextManager[None]:
        return self._session.signals.deferred()

    def note_interruption(self) -> None:
        self._session.adopt_signal()

    def stopped(self) -> NoReturn:
        self.note_interruption()
        raise _StoppedBySignal

    def failed_late(self, error: Exception) -> None:
        self.failure = error


def _run(
    session: Session, job: Job[Any], problem: Problem, options: Options, spent: float, set_up: StaysHere[SetUp]
) -> Any:
    """A whole solve shows its progress table, and a step of something larger only an occasional line."""
    started = time.monotonic() - spent
    occasional = _occasional_lines(len(problem.scenarios)) if session.team.rank == 0 else None
    with progress(started) if set_up.value else nullcontext(occasional) as on_iteration:
        monitor = Monitor(options, started, session.signals.stop_requested, on_iteration)
        if set_up.value:
            set_up.value(monitor)
        return job(problem, options, session.team, monitor)


def _occasional_lines(scenarios: int) -> Callable[[Iteration], None]:
    due = _QUIET_SECONDS

    def on_iteration(iteration: Iteration) -> None:
        nonlocal due
        if iteration.seconds >= due:
            due = iteration.seconds + max(_QUIET_SECONDS, iteration.seconds / 4)
            done = iteration.counts.get("scenarios_run")
            state = f"gap {percent(iteration.gap)}" if done is None else f"{done:,} of {scenarios:,} scenarios"
            say(f"  after {iteration.seconds:.0f} s: {state}")

    return on_iteration

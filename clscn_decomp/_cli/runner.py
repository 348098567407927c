"""The runner of a command: it solves on the session's ranks, heeds its signals, and prints its progress."""

import signal
from contextlib import AbstractContextManager, nullcontext
from typing import NoReturn

from clscn_decomp._analysis.runner import OnIteration, Runner
from clscn_decomp._base.status import Iteration, gap_text
from clscn_decomp._network.problem import Problem
from clscn_decomp._runtime.cancellation import Stopped

from .progress import progress
from .session import Session
from .signals import Interrupted
from .terminal import say, show

_QUIET_SECONDS = 10.0  # a step says nothing until it has taken this long


class _StoppedBySignal(Stopped, Interrupted):
    """Ends the command, unless the library catches it to save its work."""


class SessionRunner(Runner):
    def __init__(self, session: Session) -> None:
        super().__init__(session.pool, show)
        self._signals, self.started = session.signals, session.started
        self.failure: Exception | None = None  # for the command to raise once it has printed its results

    def progress(
        self, problem: Problem | None, started: float, whole: bool
    ) -> AbstractContextManager[OnIteration | None]:
        """A whole solve shows its progress table, and a step of something larger only an occasional line."""
        return progress(started) if whole or problem is None else nullcontext(_occasional_lines(len(problem.scenarios)))

    def interrupted(self) -> bool:
        return self._signals.stop_requested() or super().interrupted()

    def deferring_signals(self) -> AbstractContextManager[None]:
        return self._signals.deferred()

    def note_interruption(self) -> None:
        """A signal that has reached only other ranks stops the command too."""
        self._signals.received = self._signals.received or self.pool.signal or signal.SIGTERM

    def stopped(self) -> NoReturn:
        self.note_interruption()
        raise _StoppedBySignal

    def failed_late(self, error: Exception) -> None:
        self.failure = error


def _occasional_lines(scenarios: int) -> OnIteration:
    due = _QUIET_SECONDS

    def on_iteration(iteration: Iteration) -> None:
        nonlocal due
        if iteration.seconds >= due:
            due = iteration.seconds + max(_QUIET_SECONDS, iteration.seconds / 4)
            done = iteration.counts.get("scenarios_run")
            gap = gap_text(iteration.objective, iteration.bound)
            state = f"gap {gap}" if done is None else f"{done:,} of {scenarios:,} scenarios"
            say(f"  after {iteration.seconds:.0f} s: {state}")

    return on_iteration

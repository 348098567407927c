"""The runner of a command: it solves on the session's ranks, heeds its signals, and prints its progress."""

import signal
from contextlib import AbstractContextManager
from typing import NoReturn

from clscn_decomp._analysis.runner import OnIteration, Runner
from clscn_decomp._runtime.cancellation import Stopped
from clscn_decomp._runtime.pool import Pool

from .progress import progress
from .signals import Interrupted, Signals
from .terminal import show


class _StoppedBySignal(Stopped, Interrupted):
    """Ends the command, unless the library catches it to save its work."""


class SessionRunner(Runner):
    def __init__(self, pool: Pool, signals: Signals, started: float) -> None:
        super().__init__(pool, show)
        self._signals, self.started = signals, started
        self.failure: Exception | None = None  # raised once the command has printed its results

    def progress(self, started: float) -> AbstractContextManager[OnIteration | None]:
        return progress(started)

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

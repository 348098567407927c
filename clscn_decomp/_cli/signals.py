"""A signal ends a command where it stands, except in a solve, which stops in order and keeps its work."""

import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from .exit_codes import Exit

# Wrappers such as `timeout` deliver one signal twice, directly and through the process group. No hand is this quick.
_ECHO_SECONDS = 0.1
_SHOW_CURSOR = b"\x1b[?25h\n"
_ALWAYS = ("SIGINT", "SIGTERM", "SIGUSR1")
_UNLESS_IGNORED = ("SIGHUP", "SIGQUIT", "SIGALRM", "SIGUSR2", "SIGXCPU")  # as nohup ignores HUP
_WARNINGS = ("SIGUSR1", "SIGUSR2", "SIGXCPU")  # with which schedulers announce a limit
_HANDLED = [number for number in signal.Signals if number.name in _ALWAYS + _UNLESS_IGNORED]


class Interrupted(BaseException):
    """Raised by the handler. It is no Exception, so that the libraries it passes through do not catch it."""


class Signals:
    """Remembers the first signal. Until `raising` is entered, that is all a first signal does."""

    def __init__(self) -> None:
        self.received: int | None = None
        self.raised = False  # whether it became an Interrupted
        self._received_at = 0.0
        self._raising = False

    def install(self) -> None:
        for number in _HANDLED:
            if number.name in _ALWAYS or signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, self._handle)

    def ignore(self) -> None:
        """For the last moments, in which Python drops its handlers and a signal would change the exit code."""
        for number in _HANDLED:
            signal.signal(number, signal.SIG_IGN)

    @property
    def exit_code(self) -> int | None:
        if self.received is None:
            return None
        return Exit.RESUME if signal.Signals(self.received).name in _WARNINGS else 128 + self.received

    def stop_requested(self) -> bool:
        return self.received is not None

    @contextmanager
    def raising(self) -> Iterator[None]:
        """In this block a signal raises Interrupted, as does one that came before it."""
        with self._mode(raising=True):
            if self.stop_requested():
                raise Interrupted
            yield

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """In this block a signal only shows in `stop_requested`."""
        with self._mode(raising=False):
            yield

    @contextmanager
    def fatal(self) -> Iterator[None]:
        """In this block INT and TERM kill the process. A handler cannot run during a call that never returns."""
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
        try:
            yield
        finally:
            self.install()

    @contextmanager
    def _mode(self, *, raising: bool) -> Iterator[None]:
        before, self._raising = self._raising, raising
        try:
            yield
        finally:
            self._raising = before

    def _handle(self, number: int, _frame: FrameType | None) -> None:
        if self.received is None:
            self.received, self._received_at = number, time.monotonic()
            if self._raising:
                self.raised = True
                raise Interrupted
        elif number == signal.SIGINT and time.monotonic() - self._received_at > _ECHO_SECONDS:
            if os.isatty(1):
                os.write(1, _SHOW_CURSOR)  # the live display has hidden it
            os._exit(128 + number)

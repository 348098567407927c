"""How long computations learn that they should end, and how their work is counted."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Protocol, TypeVar

T = TypeVar("T")

SLICE = 0.03  # seconds of work, after which a long computation lets others have a say


class Stopped(Exception):
    """Unwinds whatever is running once a stopping rule holds."""


class Cancellation(Protocol):
    def requested(self) -> bool:
        """Whether the next `check` will raise. It has no other effect, so a solver's callback may call it."""

    def check(self) -> None:
        """Raise Stopped if the work should end. It may also handle messages and take a checkpoint."""

    def spend(self, work: float) -> None:
        """Count work, as `work_of` measures it."""


class Uncancelled:
    def requested(self) -> bool:
        return False

    def check(self) -> None:
        """Nothing ends this work early."""

    def spend(self, work: float) -> None:
        """Nobody counts this work."""


def work_of(entries: float) -> float:
    """About the seconds of one step that passes over so many array entries.

    The search divides its time by this measure and not by the clock, so that the same seed gives the same plan.
    """
    return 3e-4 + 1e-8 * entries


def cancellable(work: Callable[[], T], cancellation: Cancellation) -> T:
    """Do work that cannot check for itself in a thread, which is abandoned if the solve stops."""
    result: Future[T] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except Exception as error:
            result.set_exception(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(0.05)
        cancellation.check()
    return result.result()

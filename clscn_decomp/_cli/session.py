"""What a command gets from the process it runs in: the ranks, the signals and the clock."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from .._errors import InstanceError, SolverError
from .._parallel import Team
from .exit_codes import Exit
from .failures import report_failure
from .signals import Signals

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")

_NEEDED_BY_TASKS = ("._cli.engine", "._algorithm.decomposition")


@dataclass(frozen=True)
class StaysHere(Generic[_Value]):
    """An argument of `on_all_ranks` that does not travel: on the other ranks its value is None."""

    value: _Value | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return StaysHere, ()


@dataclass(frozen=True)
class Session:
    team: Team
    signals: Signals
    started: float  # of this process, by time.monotonic()

    def on_all_ranks(
        self,
        job: Callable[Concatenate["Session", _Arguments], _Value],
        *args: _Arguments.args,
        **kwargs: _Arguments.kwargs,
    ) -> _Value:
        """From rank 0, call a module-level function on every rank, each with its own session. Returns rank 0's value.

        The job sees signals in `signals.stop_requested`. It may raise InstanceError only before its first collective
        call or on all ranks at once; any other exception aborts them all.
        """
        with self.signals.deferred(), self._failing_together():
            self.team.broadcast((job, args, kwargs))
            return job(self, *args, **kwargs)

    def adopt_signal(self) -> None:
        """From rank 0, after an interrupted job. A signal that has reached only other ranks stops the command too."""
        elsewhere = self.on_all_ranks(_first_signal)
        self.signals.received = self.signals.received or elsewhere or signal.SIGTERM

    def finish(self, code: int) -> int:
        """From rank 0, give every rank the same exit code: launchers mix unequal ones into a wrong one."""
        self.team.broadcast(int(code))
        return code

    def serve(self) -> int:
        """On the other ranks, run rank 0's jobs until it sends the exit code."""
        with self._failing_together():  # while rank 0 reads, so that it need not wait for these later
            for module in _NEEDED_BY_TASKS:
                import_module(module, "clscn_decomp")
        while True:
            # An InstanceError is on rank 0 too, which reports it.
            with suppress(InstanceError), self._failing_together():
                order: Any = self.team.broadcast(None)
                if isinstance(order, int):
                    return order
                job, args, kwargs = order
                job(self, *args, **kwargs)

    @contextmanager
    def _failing_together(self) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:  # a library that exits would leave the other ranks waiting
            if self.team.size > 1 and not isinstance(error, InstanceError):
                self._abort(error)
            raise

    def _abort(self, error: BaseException) -> None:
        # Ranks often fail together. They take turns, so that the first one's abort silences the rest.
        time.sleep(0.5 * min(self.team.rank, 10))
        # Rank 0's SolverError may be another rank's failure passed on, and then it names that rank itself.
        passed_on = isinstance(error, SolverError) and str(error).startswith("Rank ")
        report_failure(error, None if passed_on else self.team.rank)
        self.team.abort(Exit.FAILURE)


def _first_signal(session: Session) -> int | None:
    return next(filter(None, session.team.gather(session.signals.received)), None)

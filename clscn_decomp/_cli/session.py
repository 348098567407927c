"""What a command gets from the process it runs in: the ranks, the signals and the clock."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from .signals import Signals

if TYPE_CHECKING:
    from clscn_decomp._runtime.pool import Pool

    from .runner import SessionRunner


@dataclass(frozen=True)
class Session:
    pool: "Pool"
    signals: Signals
    started: float  # of this process, by time.monotonic()
    comm: Any = None

    @cached_property
    def runner(self) -> "SessionRunner":
        """A command passes it to a public function as `comm`."""
        from .runner import SessionRunner

        return SessionRunner(self.pool, self.signals, self.started)

"""What a command gets from the process it runs in: the ranks, the signals and the clock."""

from dataclasses import dataclass
from typing import Any

from .._pool import Pool
from .signals import Signals


@dataclass(frozen=True)
class Session:
    pool: Pool
    signals: Signals
    started: float  # of this process, by time.monotonic()
    comm: Any = None

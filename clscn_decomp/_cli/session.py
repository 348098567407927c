"""What a command gets from the process it runs in: the ranks, the signals and the clock."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .signals import Signals

if TYPE_CHECKING:
    from clscn_decomp._runtime.pool import Pool


@dataclass(frozen=True)
class Session:
    pool: "Pool"
    signals: Signals
    started: float  # of this process, by time.monotonic()
    comm: Any = None

"""How the ranks of a solve spent their time, and how many of them it had use for."""

import math
import time
from typing import Literal, NamedTuple, get_args

import msgspec

# Reading includes the program's start. Writing is pricing, verifying and encoding the plans, and the last checkpoint.
Phase = Literal["reading", "building", "solving", "writing"]
PHASES: tuple[Phase, ...] = get_args(Phase)
_WORTH = 2 / 3  # a number of ranks is worth asking for if they would be at least this busy


class RankTime(msgspec.Struct, frozen=True):
    """Seconds of work in each phase, and of waiting in all of them."""

    reading: float
    building: float
    solving: float
    writing: float
    waiting: float
    peak_memory: int | None  # in bytes; None if the rank was given no task


class Timeline(msgspec.Struct, frozen=True):
    phases: dict[str, float]  # the seconds that each lasted, in order
    ranks: list[RankTime]
    busy: float  # the share of all ranks' time that was not waiting
    serial: float  # the share of the work that more ranks do not shorten
    ranks_worth: int


class Usage(NamedTuple):
    """What a rank other than 0 has used so far."""

    tasks: float = 0.0  # seconds
    setting_up: float = 0.0  # seconds spent on what every rank repeats, such as loading an LP
    peak_memory: int | None = None


class Stopwatch:
    """On rank 0: books the ranks' time to the phase that rank 0 is in."""

    _phase: Phase
    _lasted: dict[Phase, float]
    _busy: dict[Phase, list[float]]  # [rank]

    def __init__(self, size: int, started: float | None = None) -> None:
        self._usage = [Usage()] * size
        self._since = time.monotonic() if started is None else started
        self._clear()

    def begin(self, phase: Phase) -> None:
        now = time.monotonic()
        self._lasted[self._phase] += now - self._since
        self._busy[self._phase][0] += now - self._since
        self._phase, self._since = phase, now

    def waited(self, seconds: float) -> None:
        """Rank 0 works whenever it does not wait."""
        self._busy[self._phase][0] -= seconds

    def book(self, rank: int, usage: Usage) -> None:
        before, self._usage[rank] = self._usage[rank], usage
        self._busy[self._phase][rank] += usage.tasks - before.tasks
        self._busy["building"][rank] += usage.setting_up - before.setting_up
        self._repeated += usage.setting_up - before.setting_up

    def take(self, memory_here: int | None) -> Timeline:
        """The timeline of two or more ranks, since the start or the last call."""
        self.begin(self._phase)
        size, seconds = len(self._usage), sum(self._lasted.values())
        memories = [memory_here, *(usage.peak_memory for usage in self._usage[1:])]
        rows = list(zip(*self._busy.values(), strict=True))
        times = [[round(max(0.0, part), 3) for part in (*row, seconds - sum(row))] for row in rows]
        ranks = [
            RankTime(**dict(zip((*PHASES, "waiting"), spent, strict=True)), peak_memory=memory)
            for spent, memory in zip(times, memories, strict=True)
        ]
        busy = sum(map(sum, rows))
        serial = serial_share(busy - self._repeated, seconds, size)
        phases = {str(phase): round(lasted, 3) for phase, lasted in self._lasted.items()}
        self._clear()
        return Timeline(phases, ranks, round(min(1.0, busy / size / seconds), 4), round(serial, 4), ranks_worth(serial))

    def _clear(self) -> None:
        self._phase = "reading"
        self._lasted = dict.fromkeys(PHASES, 0.0)
        self._busy = {phase: [0.0] * len(self._usage) for phase in PHASES}
        self._repeated = 0.0


def serial_share(work: float, seconds: float, ranks: int) -> float:
    """The s for which Amdahl's law, seconds = work × (s + (1 − s) / ranks), holds (Karp and Flatt 1990)."""
    return min(1.0, max(1e-4, (ranks * seconds / work - 1) / (ranks - 1)))


def ranks_worth(serial: float) -> int:
    """By the same law n ranks are busy for the share 1 / (1 + (n − 1) × serial) of the time."""
    return 1 + math.floor((1 / _WORTH - 1) / serial)

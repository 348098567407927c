"""What the analyses, which run on rank 0, get from their caller: the ranks, the clock, the signals and a listener."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NoReturn

from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.errors import Fault
from clscn_decomp._base.options import Options
from clscn_decomp._base.status import Iteration, Status, gap_text
from clscn_decomp._network.problem import Problem, Restriction
from clscn_decomp._network.results.outcome import Outcome
from clscn_decomp._runtime.cancellation import Stopped
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool

if TYPE_CHECKING:  # the solver stack is loaded by the first solve, and no sooner
    from .methods import Operated

OnProgress = Callable[[str | Fault], object]
OnIteration = Callable[[Iteration], object]

# What the other ranks import while rank 0 reads, in the order in which their tasks need it.
PRELOAD = tuple(
    f"clscn_decomp.{module}"
    for module in (
        "_engine.solver",
        "_engine.solve",
        "_engine.benders.adaptive.decomposition",
        "_analysis.certify",
        "_network.model.plans",
        "_files.store.plans_file",
    )
)
INSTANT = 1e-3  # seconds; a time limit cannot be 0
_QUIET_SECONDS = 10.0  # a step of something larger says nothing until it has taken this long


@dataclass(frozen=True)
class Clock:
    """A time limit that several solves share."""

    deadline: float  # by time.monotonic(); inf without a limit

    @property
    def left(self) -> float:
        return max(0.0, self.deadline - time.monotonic())

    def part(self, share: float) -> "Clock":
        """A clock that runs out after this share of the time that is left."""
        return Clock(time.monotonic() + share * self.left)

    def turn(self, share: float = 1.0, at_least: float = 0.0) -> float | None:
        """The time limit of one solve: a share of the time that is left, or `at_least` if that much is left."""
        if (left := self.left) == math.inf:
            return None
        return max(INSTANT, min(left, max(share * left, at_least)))


class Runner:
    """The library's runner. The command's subclass adds its signals and its terminal."""

    on_iteration: OnIteration | None = None  # called during a whole solve

    def __init__(self, pool: Pool | None = None, on_progress: OnProgress | None = None) -> None:
        self.pool, self._on_progress = pool or Pool(), on_progress
        self.ranks, self.started = self.pool.size, time.monotonic()  # when a time limit begins to count

    def clock(self, time_limit: float | None) -> Clock:
        return Clock(self.started + (time_limit or math.inf))

    def tell(self, news: str | Fault) -> None:
        """Pass on a line about the progress, or a warning."""
        if self._on_progress:
            self._on_progress(news)

    def warn(self, warnings: Iterable[Fault]) -> None:
        for warning in warnings:
            self.tell(warning)

    def failed_late(self, error: Exception) -> None:
        """Take a failure that has left the result whole. Raising it would cost the caller that result."""
        logging.getLogger(__name__).warning("%s", error)

    def interrupted(self) -> bool:
        return self.pool.signal is not None

    def deferring_signals(self) -> AbstractContextManager[None]:
        """In this block a signal only shows in `interrupted`."""
        return nullcontext()

    def note_interruption(self) -> None:
        """Call it once the work is saved that a signal has ended, perhaps on another rank."""

    def stopped(self) -> NoReturn:
        """Raise Stopped, to end the whole analysis after a signal has ended one of its solves."""
        raise Stopped

    def progress(self, started: float) -> AbstractContextManager[OnIteration | None]:
        """Gives what to call at each iteration of a whole solve."""
        return nullcontext(self.on_iteration)

    @contextmanager
    def monitor(
        self, problem: Problem, options: Options, started: float | None = None, *, whole: bool = False
    ) -> Iterator[Monitor]:
        """The monitor of a `whole` solve, or of one step of something larger. In this block signals are deferred."""
        started, due = started or time.monotonic(), _QUIET_SECONDS

        def now_and_then(iteration: Iteration) -> None:
            nonlocal due
            if iteration.seconds >= due:
                due = iteration.seconds + max(_QUIET_SECONDS, iteration.seconds / 4)
                done, gap = iteration.counts.get("scenarios_run"), gap_text(iteration.objective, iteration.bound)
                state = f"gap {gap}" if done is None else f"{done:,} of {len(problem.scenarios):,} scenarios"
                self.tell(f"  after {iteration.seconds:.0f} s: {state}")

        with self.deferring_signals(), self.progress(started) if whole else nullcontext(now_and_then) as on_iteration:
            yield Monitor(options, started, self.interrupted, on_iteration)

    def solve(self, problem: Problem, options: Options) -> Outcome:
        """A solve as one step of something larger, which a signal ends as a whole."""
        with self.monitor(problem, options) as monitor:
            from .methods import solve

            outcome = solve(problem, self.pool, monitor)
        if outcome.status is Status.INTERRUPTED:
            self.stopped()
        return outcome

    def operate(
        self, problem: Problem, options: Options, design: Bools, chosen: Bools, *, ranked: bool = False
    ) -> "Operated":
        """Run a fixed design, with the binaries `chosen` of a user's rules, in each scenario.

        No time limit applies, as a part of the answer is of no use.
        """
        problem = replace(problem, restriction=Restriction(design, design, chosen=chosen))
        with suppress(Stopped), self.monitor(problem, options.changed(time_limit=None)) as monitor:
            from .methods import operate

            return operate(problem, design, self.pool, monitor, ranked=ranked)
        return self.stopped()

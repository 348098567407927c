"""What the analyses, which run on rank 0, get from their caller: the ranks, the clock, the signals and a listener."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, NoReturn

import msgspec

from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.errors import Fault
from clscn_decomp._base.options import Options
from clscn_decomp._base.status import Iteration, Status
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
        "_engine.benders.search",
        "_analysis.certify",
        "_network.model.plans",
        "_files.store.plans_file",
    )
)


class Runner:
    """The library's runner. The command's subclass adds its signals and its terminal."""

    on_iteration: OnIteration | None = None  # called during a whole solve

    def __init__(self, pool: Pool | None = None, on_progress: OnProgress | None = None) -> None:
        self.pool, self._on_progress = pool or Pool(), on_progress
        self.ranks, self.started = self.pool.size, time.monotonic()  # when a time limit begins to count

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
        """Unwind after a job that a signal has ended."""
        raise Stopped

    def progress(
        self, problem: Problem | None, started: float, whole: bool
    ) -> AbstractContextManager[OnIteration | None]:
        """What to call at each iteration of a `whole` solve, or of one that is a step of something larger."""
        return nullcontext(self.on_iteration if whole else None)

    @contextmanager
    def monitor(self, problem: Problem, options: Options, started: float | None = None) -> Iterator[Monitor]:
        """The monitor of a whole solve that has `started`, or else of a step. In this block signals are deferred."""
        whole, started = started is not None, started or time.monotonic()
        with self.deferring_signals(), self.progress(problem, started, whole) as on_iteration:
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
        with suppress(Stopped), self.monitor(problem, msgspec.structs.replace(options, time_limit=None)) as monitor:
            from .methods import operate

            return operate(problem, design, self.pool, monitor, ranked=ranked)
        return self.stopped()

"""The one object through which the analyses solve, report progress and learn of signals. They run on rank 0 only."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeVar

import msgspec

from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.errors import Fault
from clscn_decomp._base.options import DEFAULTS, Options
from clscn_decomp._base.status import Iteration, Status
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.outcome import Outcome, Plan
from clscn_decomp._runtime.cancellation import Stopped
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Link, Pool

if TYPE_CHECKING:  # the solver stack is loaded by the first solve, and no sooner
    from .methods import Operated

OnProgress = Callable[[str | Fault], object]
OnIteration = Callable[[Iteration], object]
Cuts = Mapping[str, Any]

T = TypeVar("T")
R = TypeVar("R")

# What the other ranks import while rank 0 reads, in the order in which their tasks need it.
PRELOAD = tuple(
    f"clscn_decomp.{module}"
    for module in (
        "_files.input.formats.delimited",
        "_engine.solver",
        "_engine.benders.search",
        "_analysis.certify",
        "_network.model.plans",
        "_files.store.plans_file",
    )
)


class WarmStart(NamedTuple):
    """What other solves of a series give to the next."""

    plan: Plan | None  # verified, with its cost under the new options
    bound: float  # proved
    cuts: Cuts | None = None  # of a solve in which no design costs more
    designs: Sequence[Bools] = ()  # to try first
    seconds: float = 0.0  # already on the clock


# One solve of a series. It gives the outcome, and the cuts if the method makes any.
SolveNext = Callable[[Options, WarmStart, Callable[[Iteration], object]], tuple[Outcome, Cuts]]


class Runner:
    """Solves on a pool's ranks. The command's subclass adds its signals and its terminal."""

    on_iteration: OnIteration | None = None  # called during `search`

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
        """After a job that a signal has ended, perhaps on another rank, once its work is saved."""

    def stopped(self) -> NoReturn:
        """Unwind after a job that a signal has ended."""
        raise Stopped

    def progress(self, problem: Problem, started: float, whole: bool) -> AbstractContextManager[OnIteration | None]:
        """What to call at each iteration of a `whole` solve, or of one that is a step of something larger."""
        return nullcontext(self.on_iteration if whole else None)

    @contextmanager
    def monitor(self, problem: Problem, options: Options, started: float | None = None) -> Iterator[Monitor]:
        """A `whole` solve is one with its own start. Signals only end it early."""
        whole, started = started is not None, started or time.monotonic()
        with self.deferring_signals(), self.progress(problem, started, whole) as on_iteration:
            yield Monitor(options, started, self.interrupted, on_iteration)

    def map(self, task: Callable[[Link, T], R], items: Sequence[T]) -> list[R]:
        """Share independent tasks among the ranks. A signal ends them as a whole, at the link's next check."""
        with suppress(Stopped), self.deferring_signals():
            with self.pool.checking(Monitor(DEFAULTS, interrupted=self.interrupted)):
                results = self.pool.link.map(task, items)
            if not self.interrupted():
                return results
        return self.stopped()

    def load_solvers(self) -> None:
        import_module("clscn_decomp._analysis.methods")

    def search(self, problem: Problem, options: Options, started: float, set_up: Callable[[Monitor], None]) -> Outcome:
        """A solve whose progress is shown, and which a signal only ends early."""
        with self.monitor(problem, options, started) as monitor:
            from .methods import solve

            set_up(monitor)
            return solve(problem, self.pool, monitor)

    def solve(self, problem: Problem, options: Options) -> Outcome:
        """A solve as one step of something larger, which a signal ends as a whole."""
        with self.monitor(problem, options) as monitor:
            from .methods import solve

            outcome = solve(problem, self.pool, monitor)
        if outcome.status is Status.INTERRUPTED:
            self.stopped()
        return outcome

    def operate(self, problem: Problem, options: Options, design: Bools, *, ranked: bool = False) -> "Operated":
        """Run a fixed design in each scenario. No time limit applies, as a part of the answer is of no use."""
        with suppress(Stopped), self.monitor(problem, msgspec.structs.replace(options, time_limit=None)) as monitor:
            from .methods import operate

            return operate(problem, design, self.pool, monitor, ranked=ranked)
        return self.stopped()

    def series(self, problem: Problem, options: Options, body: Callable[[SolveNext], object]) -> None:
        """Call `body`, whose solves share the model and the workers where only their service levels differ."""

        def solve(options: Options, start: WarmStart, show: OnIteration) -> tuple[Outcome, Cuts]:
            monitor = Monitor(options, time.monotonic() - start.seconds, self.interrupted, show)
            monitor.start_from(start.plan, start.bound)
            with suppress(Stopped):
                monitor.check()  # stops if the start has closed the gap, or no time is left
                outcome = series.solve(monitor, start.cuts, start.designs)
                return outcome, monitor.memory.snapshot() if options.method == "benders" else {}
            return monitor.outcome(), {}

        with self.deferring_signals():
            from .methods import Series

            series = Series(problem, self.pool)
            body(solve)

    def without_search(self, options: Options, start: WarmStart, status: Status) -> Outcome:
        """The outcome of a plan and a bound as they are. It has `status` unless they prove more."""
        monitor = Monitor(options, time.monotonic() - start.seconds)
        monitor.start_from(start.plan, start.bound)
        monitor.stop(status)
        return monitor.outcome()

    def export(self, problem: Problem, options: Options, file: Path) -> None:
        from clscn_decomp._network.model.export import export

        export(problem, options, file)

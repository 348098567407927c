"""The one object through which the analyses solve, report progress and learn of signals. They run on rank 0 only."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeVar

import msgspec

from .._arrays import Bools
from .._errors import Fault
from .._monitor import Monitor, Stopped
from .._options import Options
from .._parallel import Team
from .._problem import Problem
from .._results.outcome import Iteration, Outcome, Plan, Status
from .._run import search

if TYPE_CHECKING:
    from .._algorithm.fixed_design import Operated
    from .._results.capacities import Usage, Worth
    from .._results.readback import WrittenPlan

T = TypeVar("T")
Job = Callable[[Problem, Options, Team, Monitor], T | None]
SetUp = Callable[[Monitor], None]
OnProgress = Callable[[str | Fault], object]
Cuts = Mapping[str, Any]


class WarmStart(NamedTuple):
    """What other solves of a series give to the next."""

    plan: Plan | None  # verified, with its cost under the new options
    bound: float  # proved
    cuts: Cuts | None = None  # of a solve in which no design costs more
    designs: Sequence[Bools] = ()  # to try first
    seconds: float = 0.0  # already on the clock


# One solve of a series. It gives the outcome, and the cuts if the method makes any.
SolveNext = Callable[[Options, WarmStart, Callable[[Iteration], object]], tuple[Outcome, Cuts]]


class Engine:
    """Works in this process alone. A subclass brings in the other ranks, and the command's also the signals."""

    ranks = 1
    on_iteration: Callable[[Iteration], object] | None = None  # called during `search`

    def __init__(self, on_progress: OnProgress | None = None) -> None:
        self.started = time.monotonic()  # when a time limit begins to count
        self._on_progress = on_progress

    def run(
        self, job: Job[T], problem: Problem, options: Options, spent: float = 0.0, set_up: SetUp | None = None
    ) -> T | None:
        """Call the job on every rank, and return rank 0's value. `spent` seconds of the time limit are gone."""
        monitor = Monitor(options, time.monotonic() - spent, on_iteration=self.on_iteration if set_up else None)
        if set_up:
            set_up(monitor)
        return job(problem, options, self._start_others((job, problem, options, spent)), monitor)

    def _start_others(self, order: tuple[Any, ...]) -> Team:
        return Team()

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
        return False

    def deferring_signals(self) -> AbstractContextManager[None]:
        """In this block a signal only shows in `interrupted`."""
        return nullcontext()

    def note_interruption(self) -> None:
        """After a job that a signal has ended, perhaps on another rank, once its work is saved."""

    def stopped(self) -> NoReturn:
        """Unwind after a job that a signal has ended."""
        raise Stopped

    def load_solvers(self) -> None:
        import_module("clscn_decomp._algorithm.monolithic")

    def search(self, problem: Problem, options: Options, started: float, set_up: SetUp) -> Outcome:
        """A solve whose progress is shown, and which a signal only ends early. `set_up` gets rank 0's monitor."""
        outcome = self.run(search, problem, options, time.monotonic() - started, set_up)
        assert outcome is not None
        return outcome

    def solve(self, problem: Problem, options: Options) -> Outcome:
        """A solve as one step of something larger, which a signal ends as a whole."""
        outcome = self.run(search, problem, options)
        if outcome is None or outcome.status is Status.INTERRUPTED:
            self.stopped()
        return outcome

    def operate(self, problem: Problem, options: Options, design: Bools, *, keep_plans: bool = False) -> "Operated":
        """Run a fixed design in each scenario. No time limit applies, as a part of the answer is of no use."""
        options = msgspec.structs.replace(options, time_limit=None)
        operated = self.run(partial(_operate, design=design, keep_plans=keep_plans), problem, options)
        if operated is None:
            self.stopped()
        return operated

    def series(self, problem: Problem, options: Options, body: Callable[[SolveNext], object]) -> None:
        """Call `body`, whose solves share the compiled model. Only levels, carbon and time limit may differ in them."""
        self.run(_SeriesJob(body), problem, options)

    def without_search(self, options: Options, start: WarmStart, status: Status) -> Outcome:
        """The outcome of a plan and a bound as they are. It has `status` unless they prove more."""
        monitor = Monitor(options, time.monotonic() - start.seconds)
        monitor.start_from(start.plan, start.bound)
        monitor.stop(status)
        return monitor.outcome()

    def capacity_worth(self, plan: "WrittenPlan", usage: "Usage") -> "Worth | None":
        from .._algorithm.capacity_worth import capacity_worth

        return capacity_worth(plan, usage)

    def export(self, problem: Problem, options: Options, file: Path) -> None:
        from .._algorithm.monolithic import export

        export(problem, options, file)


def _operate(
    problem: Problem, options: Options, team: Team, monitor: Monitor, *, design: Bools, keep_plans: bool
) -> "Operated | None":
    from .._algorithm.fixed_design import operate

    return operate(problem, options, team, monitor, design, keep_plans=keep_plans)


@dataclass(frozen=True)
class _SeriesJob:
    body: Callable[[SolveNext], object] | None = None  # None on the other ranks

    def __reduce__(self) -> tuple[Any, ...]:
        return _SeriesJob, ()

    def __call__(self, problem: Problem, _: Options, team: Team, outer: Monitor) -> None:
        from .._algorithm.series import Series

        def solve(options: Options, start: WarmStart, show: Callable[[Iteration], object]) -> tuple[Outcome, Cuts]:
            monitor = Monitor(options, time.monotonic() - start.seconds, outer.interrupted, show)
            monitor.start_from(start.plan, start.bound)
            with suppress(Stopped):
                monitor.check()  # stops if the start has closed the gap, or no time is left
                team.broadcast(options)
                outcome = series.solve(monitor, start.cuts, start.designs)
                assert outcome is not None
                return outcome, monitor.memory.snapshot() if options.method == "benders" else {}
            return monitor.outcome(), {}

        with team.private() as private:
            series = Series(problem, private)
            if self.body is None:
                options: Options | None
                while options := team.broadcast(None):
                    series.solve(Monitor(options, None, outer.interrupted))
                return
            try:
                self.body(solve)
            finally:
                team.broadcast(None)

"""The clock, the log and the stopping rules that every method shares."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

from clscn_decomp._base.errors import SolverError
from clscn_decomp._base.options import GAP_NOISE, Options
from clscn_decomp._base.status import Iteration, Status, relative_gap

from .cancellation import Cancellation, Stopped

CONTRADICTION = 1e-5  # a bound this far above a plan's cost is no rounding error
STALL_SECONDS = 120.0
STALL_PROGRESS = 0.9  # the gap has moved once it is below this share of what it was
HEARTBEAT_SECONDS = 1.0
BOUND_LOG_SECONDS = 0.2  # a bound can rise thousands of times a second


class Incumbent(Protocol):
    """A method's best solution, or the plan of an earlier solve."""

    @property
    def cost(self) -> float: ...


class Monitor:
    """Keeps the incumbent and the best bound of a solve, reports them, and says when to stop."""

    def __init__(
        self,
        options: Options,
        started: float | None = None,
        interrupted: Callable[[], bool] = lambda: False,
        on_iteration: Callable[[Iteration], object] | None = None,
        *,
        decisive: float | None = None,
        within: Cancellation | None = None,
    ) -> None:
        """With a `decisive` cost, the solve also ends once it has a plan for at most that, or a bound above it.

        A solve `within` other work, such as a task on a rank, stops with that work and counts toward it.
        """
        self.options, self.decisive, self._within = options, decisive, within
        self.work = 0.0  # of all ranks, as `work_of` measures it
        self._watchers: list[Callable[[], object]] = []
        self.started = time.monotonic() if started is None else started
        self.interrupted = interrupted
        self.incumbent: Incumbent | None = None
        self.bound = -math.inf
        self.counts: Counter[str] = Counter()
        self.gap_by_block: dict[str, float] = {}  # in money, while the blocks are at work
        self._on_iteration = on_iteration
        self._log: list[Iteration] = []
        self._reported_at = self.seconds
        self._moved_at, self._moved_gap = 0.0, math.inf
        self._reason: Status | None = None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    @property
    def remaining(self) -> float:
        limit = self.options.time_limit
        return math.inf if limit is None else max(0.0, limit - self.seconds)

    @property
    def objective(self) -> float:
        return math.inf if self.incumbent is None else self.incumbent.cost

    @property
    def gap(self) -> float:
        return math.inf if self.incumbent is None else relative_gap(self.objective, self.bound)

    @property
    def cutoff(self) -> float:
        """Whatever is proved to cost at least this much need not be looked at, since the gap allows for it."""
        return self.cutoff_for(self.objective)

    def cutoff_for(self, objective: float) -> float:
        """The lowest bound that puts `objective` within the gap, with a little to spare for rounding."""
        return math.inf if objective == math.inf else objective - 0.9999 * self._allowed_gap(objective)

    def gap_between(self, low: float, high: float) -> float:
        """A gap in money that is allowed for every cost from `low` to `high`."""
        return 0.9999 * self.options.allowed_gap(min(max(0.0, low), high))

    def update_incumbent(self, solution: Incumbent) -> None:
        if solution.cost < self.objective:
            self.incumbent = solution
            self._report()

    def update_bound(self, bound: float) -> None:
        if bound > self.bound:
            first, self.bound = self.bound == -math.inf, bound
            if first or self.seconds - self._reported_at >= BOUND_LOG_SECONDS:
                self._report()

    def start_from(self, plan: Incumbent | None, bound: float) -> None:
        """Take up an earlier solve's verified plan and proved bound. The first check reports them together."""
        self.incumbent, self.bound, self._reported_at = plan, bound, -math.inf

    def stop(self, reason: Status) -> None:
        """Make the next check end the solve."""
        self._reason = self._reason or reason

    def ask(self, options: Options) -> None:
        """Let a solve that has stopped go on, to another gap or time limit."""
        self.options, self._reason = options, None

    @contextmanager
    def watched_by(self, watcher: Callable[[], object]) -> Iterator[None]:
        """Call `watcher` at every check that does not end the solve, as for taking a checkpoint."""
        self._watchers.append(watcher)
        try:
            yield
        finally:
            self._watchers.remove(watcher)

    def spend(self, work: float) -> None:
        self.work += work
        if self._within:
            self._within.spend(work)

    def requested(self) -> bool:
        outside = self._within is not None and self._within.requested()
        return outside or self._reason is not None or self.interrupted() or self.remaining == 0

    def check(self) -> None:
        if self._within:
            self._within.check()
        if self.seconds - self._reported_at >= HEARTBEAT_SECONDS:
            self._report()
        self._reason = self._reason or self._reason_to_stop()
        if self._reason:
            raise Stopped
        for watcher in self._watchers:
            watcher()

    def conclude(self) -> tuple[Status, tuple[Iteration, ...]]:
        """The status, and the log, whose last line has the final figures.

        A method that ends by itself with the gap still open has stalled.
        """
        if self.bound > self.objective + CONTRADICTION * max(1.0, abs(self.objective)):
            raise SolverError(
                f"The bound {self.bound} contradicts a plan that costs {self.objective}. "
                "Very large or very small numbers in the data can cause this."
            )
        self._report()
        if self._gap_closed():
            status = Status.OPTIMAL
        elif self.bound == math.inf:
            status = Status.INFEASIBLE
        else:
            status = self._reason or Status.STALLED
        return status, tuple(self._log)

    def _reason_to_stop(self) -> Status | None:
        if self._gap_closed():
            return Status.OPTIMAL
        if self.bound == math.inf:
            return Status.INFEASIBLE
        if self.decisive is not None and not self.bound <= self.decisive < self.objective:
            return Status.STALLED
        if self.interrupted():
            return Status.INTERRUPTED
        if self.remaining == 0:
            return Status.TIME_LIMIT
        return Status.STALLED if self._stalled() else None

    def _allowed_gap(self, objective: float) -> float:
        """The gap must not reach down past a decisive cost, or the search would end with its question open."""
        allowed = self.options.allowed_gap(objective)
        if self.decisive is None or objective <= self.decisive:
            return allowed
        return min(allowed, max(objective - self.decisive, GAP_NOISE * max(1.0, abs(objective))))

    def _gap_closed(self) -> bool:
        return self.objective < math.inf and self.objective - self.bound <= self._allowed_gap(self.objective)

    def _stalled(self) -> bool:
        if self.options.time_limit is not None or self.options.method == "monolithic" or self.incumbent is None:
            return False
        now = self.seconds
        if self.gap <= STALL_PROGRESS * self._moved_gap:
            self._moved_at, self._moved_gap = now, self.gap
        return now - self._moved_at >= max(STALL_SECONDS, now / 2)

    def _report(self) -> None:
        self._reported_at = self.seconds
        objective, bound, gap = (
            value if math.isfinite(value) else None
            for value in (self.objective, min(self.bound, self.objective), self.gap)
        )
        iteration = Iteration(self._reported_at, objective, bound, gap, dict(self.counts), dict(self.gap_by_block))
        self._log.append(iteration)
        if self._on_iteration:
            self._on_iteration(iteration)

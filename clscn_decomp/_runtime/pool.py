"""The worker pool: rank 0 runs the program and hands out tasks, and every other rank serves them.

Objects that `Pool.create` makes live on their ranks from task to task. Without a communicator the pool is rank 0 alone.
"""

import itertools
import logging
import pickle
import time
import weakref
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

from clscn_decomp._base.errors import SolverError
from clscn_decomp._base.options import DEFAULTS
from clscn_decomp._base.status import Status

from .cancellation import Cancellation, Stopped
from .channel import CANCELS, POLL_SECONDS, Channel
from .launcher import abort
from .messages import Kind, Reply, Request, Team
from .monitor import Monitor
from .server import serve
from .timeline import Stopwatch

W = TypeVar("W")
V = TypeVar("V")
T = TypeVar("T")
R = TypeVar("R")

_QUEUED = 2  # tasks under way on one rank, so that it need not wait for the next while rank 0 computes
_ONLY_DIRECTING = 4  # ranks; from so many on, rank 0 takes no item of a stream, and so answers the others at once


class Link(Cancellation, Protocol):
    """A worker's line to rank 0."""

    rank: int
    work: float  # all that this rank has spent

    def note(self, news: object) -> None:
        """Pass on a solution or a bound at once, so that it counts even if the task is cancelled."""


class _Unstoppable(Monitor):
    def stop(self, reason: Status) -> None:
        """The pool keeps a signal for whoever asks later."""


@dataclass(eq=False)
class _Round:
    """One call of `Workers.each` or `Workers.stream`."""

    worker: int
    task: Callable[..., Any]
    # For a rank and the number of its tasks under way: the next item if it should get one, after a key for callbacks.
    next_for: Callable[[int, int], tuple[Any, Any] | None]
    on_result: Callable[[Any, Any], object]
    on_note: Callable[[Any, Any], object]
    sent: dict[int, tuple[int, Any]] = field(default_factory=dict)  # the task's number -> its rank and key
    load: Counter[int] = field(default_factory=Counter)  # by rank: its tasks under way
    present: Any = None  # the key of the item that rank 0 is working on
    outer: "_Round | None" = None  # the round that this one interrupts, as a checkpoint may
    unheard: deque[Reply] = field(default_factory=deque)  # its replies that came during such an interruption

    def close(self) -> None:
        self.next_for = lambda rank, load: None


class Pool:
    """Rank 0's side. It is also the link of rank 0's own workers, which check the present `monitor`."""

    rank, work = 0, 0.0

    def __init__(self, comm: Any = None, started: float | None = None) -> None:
        self.size: int = 1 if comm is None else comm.size
        self.monitor: Monitor = _Unstoppable(DEFAULTS)
        self.stopwatch = Stopwatch(self.size, started)
        self.signal: int | None = None  # one that has reached another rank
        self._channel: Any = Channel(comm) if self.size > 1 else None
        self._numbers = itertools.count(1)
        self._round: _Round | None = None
        self._released: list[int] = []
        self._polled_at = 0.0
        self.link: Workers[Link] = Workers(self, 0, self)  # for tasks that need no other worker

    def create(self, make: Callable[[Link, T], W], item: T) -> "Workers[W]":
        """Give every rank the worker `make(link, item)`."""
        return self.link.create(make, item)

    def close(self, farewell: object = None) -> None:
        """Let the other ranks return `farewell` from `serve`."""
        self._send(range(1, self.size), Request(Kind.QUIT, item=farewell))
        serving = self.size - 1
        while serving:  # each rank's last message comes after all its others, so none is left in transit
            serving -= self._channel.wait_for(self._channel.receive).kind is Kind.QUIT
        if self._channel:
            self._channel.wait_for(self._channel.flushed)
            self._channel = None

    @contextmanager
    def checking(self, monitor: Monitor) -> Iterator[None]:
        """Tasks end when this monitor says so, or once a signal has reached any rank."""
        before, self.monitor = self.monitor, monitor
        if self.signal:
            monitor.stop(Status.INTERRUPTED)
        try:
            with monitor.watched_by(self._listen):
                yield
        finally:
            self.monitor = before
            if self.signal:
                before.stop(Status.INTERRUPTED)

    def _listen(self) -> None:
        """Between tasks, the only message that can come is that of a signal."""
        if self._round is None and time.monotonic() - self._polled_at > POLL_SECONDS:
            self._poll()

    def uninterrupted(self) -> AbstractContextManager[None]:
        """For work that must be done though the solve has stopped.

        It may also begin in the middle of other tasks.
        """
        return self.checking(_Unstoppable(DEFAULTS))

    def requested(self) -> bool:
        return self.monitor.requested()

    def check(self) -> None:
        if self._channel and time.monotonic() - self._polled_at > POLL_SECONDS:
            self._poll()
        self.monitor.check()

    def spend(self, work: float) -> None:
        self.work += work
        self.monitor.spend(work)

    def note(self, news: object) -> None:
        assert self._round is not None
        self._round.on_note(self._round.present, news)

    def _send(self, ranks: Sequence[int], request: Request) -> None:
        if not ranks:
            return
        if self._channel is None:
            raise SolverError("The other ranks have left, so their part of the plan is out of reach.")
        while self._released:
            self._channel.send(range(1, self.size), Request(Kind.RELEASE, self._released.pop()))
        self._channel.send(ranks, request)

    def _run(self, work: _Round, local: Any) -> None:
        assert self._round is None or isinstance(self.monitor, _Unstoppable), "a callback may not start tasks"
        work.outer, self._round = self._round, work
        try:
            while True:
                entry = work.next_for(0, 0)
                self._hand_out(work)
                if entry:
                    work.present = entry[0]
                    work.on_result(entry[0], work.task(local, entry[1]))
                    self._poll()
                elif work.sent:
                    self._wait(work, self.monitor.check)
                else:
                    break
        finally:
            self._cancel(work)

    def _wait(self, work: _Round, check: Callable[[], object] = lambda: None) -> None:
        """Until a task has ended. What rank 0 does with the replies meanwhile counts as work."""
        before = set(work.sent)

        def is_done() -> bool:
            self._poll()
            check()
            return not before <= work.sent.keys()

        self._channel.wait_for(is_done, self.stopwatch.waited)

    def _hand_out(self, work: _Round) -> None:
        kind = Kind.URGENT if work.outer else Kind.TASK
        for rank in range(1, self.size):
            while entry := work.next_for(rank, work.load[rank]):
                self._send([rank], Request(kind, work.worker, work.task, entry[1], number := next(self._numbers)))
                work.sent[number] = rank, entry[0]
                work.load[rank] += 1
                self.monitor.counts["shared_tasks"] += 1

    def _poll(self) -> None:
        self._polled_at, work = time.monotonic(), self._round
        while self._channel and (reply := work.unheard.popleft() if work and work.unheard else self._receive()):
            if reply.kind is Kind.SIGNALLED:
                self.signal = self.signal or reply.content
                self.monitor.stop(Status.INTERRUPTED)
            elif work and reply.number in work.sent:
                self._take(work, reply)
            elif work and work.outer:
                work.outer.unheard.append(reply)

    def _receive(self) -> Reply | None:
        reply: Reply | None = self._channel.receive()
        if reply:
            self.stopwatch.book(reply.rank, reply.usage)
            self.monitor.spend(reply.work)
        return reply

    def _take(self, work: _Round, reply: Reply) -> None:
        key = work.sent[reply.number][1]
        if reply.kind is Kind.NOTE:
            work.on_note(key, reply.content)
            return
        del work.sent[reply.number]
        work.load[reply.rank] -= 1
        if reply.kind is Kind.FAILED:
            raise reply.content
        if reply.kind is Kind.DONE:
            work.on_result(key, reply.content)
            self._hand_out(work)

    def _cancel(self, work: _Round) -> None:
        """End the tasks under way, and take their last notes."""
        work.close()
        if work.sent and not work.outer:
            self._channel.send({rank for rank, _ in work.sent.values()}, max(work.sent), CANCELS)
        failure = None
        while work.sent:
            try:
                self._wait(work)
            except Stopped:
                continue
            except Exception as error:  # the remaining ranks must still be heard
                failure = failure or error
        self._round = work.outer
        if failure:
            raise failure


class Workers(Generic[W]):
    """One object on each rank, which lives for as long as rank 0 holds this. Tasks are functions that pickle."""

    def __init__(self, pool: Pool, handle: int, local: W) -> None:
        self.pool, self.size, self.local, self._handle = pool, pool.size, local, handle
        if handle and pool.size > 1:
            weakref.finalize(self, pool._released.append, handle)

    def create(self, make: Callable[[W, T], V], item: T) -> "Workers[V]":
        """Give each rank the further worker `make(worker, item)`."""
        handle = next(self.pool._numbers)
        self.pool._send(range(1, self.size), Request(Kind.CREATE, self._handle, make, item, handle))
        return Workers(self.pool, handle, make(self.local, item))

    def scatter(self, change: Callable[[W, T], None], item_for: Callable[[int], T]) -> None:
        """As `update`, with an item of its own for each rank."""
        for rank in range(1, self.size):
            self.pool._send([rank], Request(Kind.UPDATE, self._handle, change, item_for(rank)))
        change(self.local, item_for(0))

    def update(self, change: Callable[[W, T], None], item: T, here: T | None = None) -> None:
        """Have every rank call `change(worker, item)` before its next task. Rank 0 takes `here` if that is given."""
        self.pool._send(range(1, self.size), Request(Kind.UPDATE, self._handle, change, item))
        change(self.local, item if here is None else here)

    def each(
        self,
        task: Callable[[W, T], R],
        items: Iterable[T],
        on_result: Callable[[int, R], object],
        on_note: Callable[[int, Any], object] = lambda *_: None,
        ranks: Sequence[int] | None = None,
    ) -> None:
        """Run `task(worker, item)` on the item's rank, or on any that is free. Callbacks get the item's index first."""
        queues = [deque(enumerate(items))] * self.size  # without `ranks`, all share one
        if ranks is not None:
            entries, queues = queues[0], [deque() for _ in queues]
            for rank, entry in zip(ranks, entries, strict=True):
                queues[rank].append(entry)

        def next_for(rank: int, load: int) -> tuple[int, T] | None:
            queue = queues[rank]
            is_scarce = ranks is None and len(queue) <= self.size  # so another rank may be free for it sooner
            return queue.popleft() if queue and load < (1 if is_scarce else _QUEUED) else None

        self.pool._run(_Round(self._handle, task, next_for, on_result, on_note), self.local)

    @property
    def streaming_ranks(self) -> range:
        """Those that `stream` asks for."""
        return range(self.size >= _ONLY_DIRECTING, self.size)

    def teams(self, helpers: Sequence[Sequence[int]]) -> list[Team]:
        """Teams for the tasks that follow. These workers must get no update for as long as the teams are in use."""
        ranks = [rank for some in helpers for rank in some]
        self.map(_nothing, ranks, ranks=ranks)  # a leader's request could overtake what rank 0 has sent before
        return [Team(self._handle, tuple(sorted(some))) for some in helpers]

    def stream(
        self, task: Callable[[W, T], R], next_item: Callable[[int], T | None], on_result: Callable[[T, R], object]
    ) -> None:
        """Each rank that is free gets `next_item(rank)`, which may depend on the results so far.

        No rank waits for another. It ends once there is no item and no task is under way.
        """

        def next_for(rank: int, load: int) -> tuple[T, T] | None:
            item = None if load or rank not in self.streaming_ranks else next_item(rank)
            return None if item is None else (item, item)

        self.pool._run(_Round(self._handle, task, next_for, on_result, lambda *_: None), self.local)

    def map(
        self,
        task: Callable[[W, T], R],
        items: Sequence[T],
        on_note: Callable[[int, Any], object] = lambda *_: None,
        ranks: Sequence[int] | None = None,
    ) -> list[R]:
        results: dict[int, R] = {}
        self.each(task, items, results.__setitem__, on_note, ranks)
        return [results[index] for index in range(len(items))]

    def skip_rest(self) -> None:
        """From a callback: drop the items that no rank has been given yet."""
        if self.pool._round:
            self.pool._round.close()

    def fetch(self, rank: int, read: Callable[[W, T], R], item: T) -> R:
        """`read(worker, item)` on that rank, even in the middle of a task. It must change nothing."""
        with self.pool.uninterrupted():
            return self.map(read, [item], ranks=[rank])[0]


def _nothing(worker: object, item: object) -> None:
    pass


def on_ranks(
    comm: Any,
    lead: Callable[[Pool], T],
    farewell: Callable[[T], Any] = lambda value: value,
    preload: Iterable[str] = (),
) -> Any:
    """All ranks of `comm` call this. Rank 0 returns `lead(pool)`, and the others the `farewell` of that value.

    If `lead` raises, all ranks raise the same.
    """
    if comm is None or comm.size == 1:
        return lead(Pool())
    with _duplicate(comm) as ours:
        if ours.rank > 0:
            try:
                value = serve(ours, preload=preload)
            except Exception:  # a failed task goes to rank 0, but this cannot, and rank 0 would wait for ever
                logging.getLogger(__name__).exception("Rank %d failed and cannot tell the others.", ours.rank)
                abort(ours, 70)
            if isinstance(value, BaseException):
                raise value
            return value
        pool = Pool(ours)
        try:
            last = farewell(value := lead(pool))
        except BaseException as error:
            pool.close(_portable(error))
            raise
        pool.close(last)
        return value


@contextmanager
def _duplicate(comm: Any) -> Iterator[Any]:
    """The same ranks on a communicator of their own, so that the caller's messages cannot mix with ours."""
    duplicate, request = comm.Idup()
    Channel(comm).wait_for(request.Test)
    try:
        yield duplicate
    finally:
        duplicate.Free()


def _portable(error: BaseException) -> BaseException:
    """A callback may raise anything, and what cannot travel would leave the other ranks waiting."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return SolverError(f"Rank 0 failed: {error!r}")
    return error

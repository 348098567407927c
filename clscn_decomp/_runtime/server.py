"""The ranks other than 0: they carry out the requests of rank 0, and those of a team's leader."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from importlib import import_module
from typing import Any

from clscn_decomp._base.errors import SolverError

from .cancellation import Stopped
from .channel import CANCELS, HELP, POLL_SECONDS, Channel
from .memory import peak_memory
from .messages import Kind, Reply, Request, Team
from .timeline import Usage


def serve(comm: Any, signal: Callable[[], int | None] = lambda: None, preload: Iterable[str] = ()) -> Any:
    """On a rank other than 0: carry out requests until the pool is closed, and return its farewell.

    The modules in `preload` are imported while there is nothing else to do.
    """
    return Server(comm, signal).run(deque(preload))


class Server:
    def __init__(self, comm: Any, signal: Callable[[], int | None]) -> None:
        self.rank: int = comm.rank
        self._channel, self._signal = Channel(comm), signal
        self._workers: dict[int, Any] = {0: self}  # one that could not be made or updated is its exception
        self._waiting: deque[Request] = deque()
        self._task = self._cancelled = 0  # the present task's number, and the highest that is cancelled
        self._signalled = False
        self._polled_at = 0.0
        self._seconds = {True: 0.0, False: 0.0}  # spent on tasks, and on other requests
        self._booked_at = time.monotonic()
        self.work = self._work_told = 0.0
        self._helping: float | None = None  # while this rank helps a leader: the work so far, which is the leader's

    def run(self, preload: deque[str]) -> Any:
        while True:
            if preload and not self._poll():
                import_module(preload.popleft())
                continue
            self._channel.wait_for(self._poll)
            request = (self._waiting[0].kind is Kind.TASK and self._take_urgent()) or self._waiting.popleft()
            self._booked_at = time.monotonic()
            if request.kind is Kind.QUIT:
                break
            (self._help if request.kind is Kind.HELP else self._carry_out)(request)
        self._reply(Kind.QUIT)
        self._channel.wait_for(self._channel.flushed)
        return request.item

    def requested(self) -> bool:
        now = time.monotonic()
        if self._task and now - self._polled_at > POLL_SECONDS:
            self._polled_at = now
            if (number := self._channel.receive(CANCELS)) is not None:
                self._cancelled = number
        return 0 < self._task <= self._cancelled

    def check(self) -> None:
        if time.monotonic() - self._polled_at > POLL_SECONDS:
            self._poll()
        while request := self._take_urgent():
            self._carry_out(request)
        if self.requested():
            raise Stopped

    def spend(self, work: float) -> None:
        if self._helping is None:
            self.work += work
        else:
            self._helping += work

    def note(self, news: object) -> None:
        self._book(is_task=self._task > 0)
        self._reply(Kind.NOTE, self._task, news)

    def with_help(
        self, team: Team, task: Callable[..., Any], items: Sequence[Any], here: Callable[[], Any]
    ) -> tuple[list[Any], float]:
        """Give each helper an item, and call `here` meanwhile. Returns all results, this rank's first.

        It also returns the helpers' work, which the caller must spend as if it were its own. Help cannot be
        cancelled, so each item should be short.
        """
        asked = list(zip(team.helpers, items, strict=False))
        for rank, item in asked:
            self._channel.send([rank], Request(Kind.HELP, team.worker, task, item, leader=self.rank))
        try:
            mine = here()
        finally:  # a reply that was left waiting would be taken for that of a later request
            replies = [self._channel.wait_for(lambda: self._channel.receive(HELP), self._waited) for _ in asked]
        replies.sort(key=lambda reply: reply.rank)
        for reply in replies:
            if reply.kind is Kind.FAILED:
                raise reply.content
        return [mine, *(reply.content for reply in replies)], sum(reply.work for reply in replies)

    def _help(self, request: Request) -> None:
        self._helping = 0.0
        kind, content = self._attempt(request)
        self._book(is_task=True)
        self._channel.send([request.leader], Reply(kind, self.rank, content=content, work=self._helping), HELP)
        self._helping = None

    def _waited(self, seconds: float) -> None:
        self._seconds[True] -= seconds

    def _take_urgent(self) -> Request | None:
        """The first urgent task that can go ahead of its turn, which it cannot before its worker has been made."""
        for place, request in enumerate(self._waiting):
            if request.kind is Kind.URGENT and request.worker in self._workers:
                del self._waiting[place]
                return request
        return None

    def _carry_out(self, request: Request) -> None:
        outer, self._task = self._task, request.number * (request.kind in (Kind.TASK, Kind.URGENT))
        kind, content = self._attempt(request)
        self._book(is_task=self._task > 0)
        if self._task:
            self._reply(kind, request.number, content)
        elif request.kind is Kind.CREATE or kind is Kind.FAILED:
            self._workers[request.number or request.worker] = content
        self._task = outer

    def _book(self, *, is_task: bool) -> None:
        since, self._booked_at = self._booked_at, time.monotonic()
        self._seconds[is_task] += self._booked_at - since

    def _attempt(self, request: Request) -> tuple[Kind, Any]:
        if request.kind is Kind.RELEASE:
            return Kind.DONE, self._workers.pop(request.worker, None) and None
        if isinstance(worker := self._workers[request.worker], Exception):
            return Kind.FAILED, worker
        try:
            if request.kind is Kind.TASK and self._task <= self._cancelled:
                raise Stopped
            return Kind.DONE, request.function(worker, request.item)
        except Stopped:
            return Kind.CANCELLED, None
        except (MemoryError, OSError) as error:
            return Kind.FAILED, error
        except (Exception, SystemExit) as error:  # a library that exits would leave rank 0 waiting
            reason = error if isinstance(error, SolverError) else repr(error)
            return Kind.FAILED, SolverError(f"Rank {self.rank} failed: {reason}")

    def _poll(self) -> deque[Request]:
        self._polled_at = time.monotonic()
        while (number := self._channel.receive(CANCELS)) is not None:
            self._cancelled = number
        while request := self._channel.receive():
            self._waiting.append(request)
        if not self._signalled and (received := self._signal()):
            self._signalled = True
            self._reply(Kind.SIGNALLED, content=received)
        return self._waiting

    def _reply(self, kind: Kind, number: int = 0, content: object = None) -> None:
        usage = Usage(self._seconds[True], self._seconds[False], peak_memory())
        self._channel.send([0], Reply(kind, self.rank, number, content, usage, self.work - self._work_told))
        self._work_told = self.work

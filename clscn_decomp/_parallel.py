"""Ranks and messages. Without a communicator there is one serial rank."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar, cast

T = TypeVar("T")

_LONGEST_NAP = 0.005
_LAST_WORDS_SECONDS = 0.2  # for the launcher to pass on an error message, which an abort may overtake


def wait_for(ready: Callable[[], T | None]) -> T:
    """Poll until there is an answer. MPI's own blocking calls would spin at full CPU."""
    began = time.monotonic()
    while (answer := ready()) is None:
        time.sleep(min(_LONGEST_NAP, (time.monotonic() - began) / 20))
    return answer


class Team:
    """The ranks of one solve."""

    def __init__(self, comm: Any = None) -> None:
        if comm is not None:
            from mpi4py.util import pkl5

            self._messages = pkl5.Intracomm(comm)  # a plain communicator carries at most 2 GiB under Open MPI
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size

    def broadcast(self, value: T) -> T:
        """Rank 0's value, on every rank."""
        if self.size == 1:
            return value
        self._meet()
        return cast(T, self._messages.bcast(value))

    def gather(self, value: T) -> list[T]:
        """Every rank's value in order, on every rank."""
        if self.comm is None:
            return [value]
        self._meet()
        return cast(list[T], self._messages.allgather(value))

    def _meet(self) -> None:
        arrived = self.comm.Ibarrier()
        wait_for(lambda: arrived.Test() or None)

    def send(self, rank: int, message: object) -> None:
        request = self._messages.isend(message, rank)
        wait_for(lambda: request.test()[0] or None)

    def receive(self) -> Any:
        """The next message from any rank, or None if there is none yet."""
        message = self._messages.improbe()
        return None if message is None else message.recv()

    @contextmanager
    def private(self) -> Iterator["Team"]:
        """The same ranks on a communicator of their own, so that the caller's messages cannot mix with ours."""
        if self.size == 1:
            yield self
            return
        self.broadcast(None)
        comm = self.comm.Dup()
        try:
            yield Team(comm)
        finally:
            comm.Free()

    def abort(self, code: int) -> NoReturn:
        """End every rank at once."""
        if self.size > 1:
            time.sleep(_LAST_WORDS_SECONDS)
            self.comm.Abort(code)
        raise SystemExit(code)

"""Pickled messages of any size between ranks, sent and received without waiting.

On many transports a large message moves only while both ends are inside MPI's calls. A blocking receive would then keep
a rank from all else for as long as the sender computes.
"""

import itertools
import pickle
import time
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

T = TypeVar("T")

POLL_SECONDS = 0.001  # between two looks for messages, while a rank computes
TASKS, CANCELS, HELP = TAGS = 0, 1, 2  # message tags


class Channel:
    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI
        from mpi4py.util import pkl5

        self._comm, self._status, self._sending = pkl5.Intracomm(comm), MPI.Status(), list[Any]()
        self._arriving: dict[int, list[tuple[int, Any]]] = {tag: [] for tag in TAGS}  # by tag: senders and requests

    def send(self, ranks: Iterable[int], message: object, tag: int = TASKS) -> None:
        copy = pickle.PickleBuffer(pickle.dumps(message, 5))  # the sender may go on to change the arrays in it
        self._sending += [self._comm.isend(copy, rank, tag) for rank in ranks]

    def receive(self, tag: int = TASKS) -> Any:
        """The next message that has arrived whole, or None. Those of one sender keep their order."""
        self.flushed()
        arriving, delayed = self._arriving[tag], set()
        for place in itertools.count():
            if place == len(arriving):
                if (message := self._comm.improbe(tag=tag, status=self._status)) is None:
                    break
                arriving.append((self._status.source, message.irecv()))
            sender, request = arriving[place]
            if sender not in delayed and (content := request.test()[1]) is not None:
                del arriving[place]
                return pickle.loads(content)
            delayed.add(sender)
        return None

    def flushed(self) -> bool:
        self._sending = [request for request in self._sending if not request.test()[0]]
        return not self._sending

    def wait_for(self, ready: Callable[[], T], on_sleep: Callable[[float], object] = lambda seconds: None) -> T:
        """Poll until there is an answer. MPI's own blocking calls would spin at full CPU."""
        began = time.monotonic()
        while not (answer := ready()):
            waited = time.monotonic() - began
            longest = POLL_SECONDS / 2 if self._arriving[TASKS] else 0.05  # each poll moves a message along
            time.sleep(min(waited / 20, 0.002 + waited / 200, longest))
            on_sleep(time.monotonic() - began - waited)
        return answer

"""What the ranks of a pool say to each other.

Rank 0 sends a `Request`, and gets `Reply` messages back: any number of notes, then one that ends the task. The leader
of a `Team` asks its helpers in the same way. Nothing is collective, and no message blocks.
"""

from enum import Enum, auto
from typing import Any, NamedTuple

from .timeline import Usage


class Kind(Enum):
    CREATE = auto()  # keep the function's value as a new worker; no reply
    UPDATE = auto()  # no reply
    TASK = auto()
    URGENT = auto()  # a task that runs between two steps of the present one, and is never cancelled
    HELP = auto()  # a short task from the leader of a team, which is never cancelled
    RELEASE = auto()
    QUIT = auto()
    NOTE = auto()
    DONE = auto()
    CANCELLED = auto()
    FAILED = auto()
    SIGNALLED = auto()


class Request(NamedTuple):
    kind: Kind
    worker: int = 0  # the handle of the function's first argument; 0 is the link
    function: Any = None
    item: Any = None
    number: int = 0  # of the task, or the handle to create
    leader: int = 0  # the rank that asks for help


class Reply(NamedTuple):
    kind: Kind
    rank: int
    number: int = 0
    content: Any = None
    usage: Usage = Usage()
    work: float = 0.0


class Team(NamedTuple):
    """Ranks that have no task of their own, and so can help another with its task."""

    worker: int  # the handle of the objects with which they help
    helpers: tuple[int, ...]  # in rising order

"""All that the public functions know of ranks: rank 0 does the work, and the others solve what it sends them."""

import logging
import pickle
import time
from collections.abc import Callable
from typing import Any, TypeVar

from .._errors import SolverError
from .._monitor import Monitor
from .._parallel import Team
from .._service.engine import Engine, OnProgress

logger = logging.getLogger(__name__)

T = TypeVar("T")
_FAILURE_CODE = 70


def on_rank_zero(
    work: Callable[[Engine], T],
    comm: Any,
    on_progress: OnProgress | None = None,
    for_others: Callable[[T], T] = lambda value: value,
) -> T:
    """Every rank of `comm` calls this. Rank 0 gets the work's value, the others `for_others` of it, or all its error.

    The command's other ranks serve it already, so it passes its engine as `comm`.
    """
    if isinstance(comm, Engine):
        return work(comm)
    with Team(comm).private() as team:
        if team.rank > 0:
            shared: T = _serve(team)
            return shared
        try:
            value = work(_TeamEngine(team, on_progress))
        except BaseException as error:
            team.broadcast(_portable(error))
            raise
        team.broadcast([for_others(value)])
        return value


class _TeamEngine(Engine):
    def __init__(self, team: Team, on_progress: OnProgress | None) -> None:
        super().__init__(on_progress)
        self._team, self.ranks = team, team.size

    def _start_others(self, order: tuple[Any, ...]) -> Team:
        self._team.broadcast(order)
        return self._team


def _serve(team: Team) -> Any:
    message: Any = None
    try:
        while isinstance(message := team.broadcast(None), tuple):
            job, problem, options, spent = message  # clocks differ between hosts, so time is sent as a length
            job(problem, options, team, Monitor(options, time.monotonic() - spent))
    except Exception:
        # A method hands a failed task to rank 0. What escapes it cannot be handed over, and rank 0 would wait for ever.
        logger.exception("Rank %d failed and cannot tell the others, so all are ended.", team.rank)
        team.abort(_FAILURE_CODE)
    if isinstance(message, BaseException):
        raise message
    return message[0]


def _portable(error: BaseException) -> BaseException:
    """A callback may raise anything, and what cannot be pickled would leave the other ranks waiting."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return SolverError(f"Rank 0 failed: {error!r}")
    return error

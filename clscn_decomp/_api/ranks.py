"""All that the public functions know of ranks: rank 0 does the work, and the others serve its pool."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

from clscn_decomp._analysis.runner import PRELOAD, OnProgress, Runner
from clscn_decomp._base.errors import Fault
from clscn_decomp._runtime.pool import on_ranks

T = TypeVar("T")


def on_rank_zero(
    work: Callable[[Runner], T],
    comm: Any,
    on_progress: OnProgress | None = None,
    for_others: Callable[[T], T] = lambda value: value,
) -> T:
    """Every rank of `comm` calls this. Rank 0 gets the work's value, the others `for_others` of it, or all its error.

    The command's other ranks serve it already, so it passes its runner as `comm`.
    """
    if isinstance(comm, Runner):
        return work(comm)
    return on_ranks(comm, lambda pool: work(Runner(pool, on_progress)), for_others, PRELOAD)


def log_warning(news: str | Fault) -> None:
    if isinstance(news, Fault):
        logging.getLogger(__name__).warning("%s", news)

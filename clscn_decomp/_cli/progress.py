"""The progress of a solve: one live line on a terminal, a table of plain lines anywhere else."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from clscn_decomp._base.status import Iteration, bound_text, gap_text

from .terminal import money, say, wrapped

_Show = Callable[[Iteration], None]
_ROW = "{:>9} {:>19} {:>19} {:>28}"


def progress(started: float) -> AbstractContextManager[_Show]:
    """Gives the function to call with each Iteration."""
    if sys.stdout.isatty() and os.environ.get("TERM") not in ("dumb", "unknown"):
        return _live_line(started)
    return nullcontext(PlainLog())


def _figures(iteration: Iteration) -> tuple[str, str, str]:
    cost, bound = iteration.objective, iteration.bound
    if cost is not None and bound is not None and bound > cost:  # a user's program may ask for a maximum
        return money(cost), money(math.ceil(100 * bound) / 100), gap_text(-cost, -bound)
    return money(cost), bound_text(bound, cost), gap_text(cost, bound)


def _shares(iteration: Iteration) -> str:
    """Each block's share of the gap, the largest first. Blank if the solve has no blocks, or they leave no gap."""
    amounts = sorted(((amount, name) for name, amount in iteration.gap_by_block.items() if amount > 0), reverse=True)
    total = sum(amount for amount, _ in amounts)
    return ", ".join(f"{name} {amount / total:.0%}" for amount, name in amounts)


class PlainLog:
    """Prints ever less often, so that a day's log stays short, and rarely when there is no news."""

    def __init__(self) -> None:
        self._printed_at = -math.inf
        self._figures: tuple[str, str, str] | None = None
        self._had_plan, self._shares = False, ""

    def __call__(self, iteration: Iteration) -> None:
        figures = _figures(iteration)
        pause = min(max(1.0, iteration.seconds / 10), 60.0)
        if figures == self._figures:
            pause *= 10
        has_plan = iteration.objective is not None
        if iteration.seconds - self._printed_at < pause and has_plan == self._had_plan:
            return
        if self._figures is None:
            say(_ROW.format("seconds", "best cost", "bound", "gap"))
        say(_ROW.format(f"{iteration.seconds:.1f}", *figures))
        if (shares := _shares(iteration)) and shares != self._shares:
            say(*wrapped(f"gap by block: {shares}", " " * 11))
        self._shares = shares
        self._printed_at, self._figures, self._had_plan = iteration.seconds, figures, has_plan


@contextmanager
def _live_line(started: float) -> Iterator[_Show]:
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    console = Console(file=sys.stdout)
    spinner = Spinner("line" if console.options.ascii_only else "dots")
    latest = Iteration(0.0, None, None, None)

    def remember(iteration: Iteration) -> None:
        nonlocal latest
        latest = iteration

    def render() -> Spinner:
        cost, bound, gap = _figures(latest)
        # The time is read here, so that the line moves while the solver is silent.
        spinner.text = Text.assemble(
            f"{time.monotonic() - started:.0f} s",
            ("   best cost ", "dim"),
            cost,
            ("   bound ", "dim"),
            bound,
            ("   gap ", "dim"),
            (gap, "bold"),
            (f"\n  gap by block: {shares}" if (shares := _shares(latest)) else "", "dim"),
        )
        return spinner

    with Live(console=console, get_renderable=render, transient=True, refresh_per_second=5, redirect_stdout=False):
        yield remember

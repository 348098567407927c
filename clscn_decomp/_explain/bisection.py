"""Where a level or an amount turns from having no plan to having one. Cut short, each search keeps what it has."""

import itertools
import math
from collections.abc import Callable
from contextlib import suppress

from .._tolerances import PROBABILITY_TOLERANCE
from .levels import Levels
from .trials import Undecided

_NEAR = 0.02
_MOST_STEPS = 16


def highest_level(levels: Levels, bound: float, reach: Callable[[float], float | None]) -> tuple[float | None, float]:
    """Bounds on the highest level with a plan. `reach` gives what a plan made for a level reaches, if there is one."""
    reached, untried = 0.0, levels.between(0, bound)
    for trial in itertools.count():
        if not len(untried):
            break
        # The bound is often right, so it goes first. If the middle fails too, there may well be no level at all.
        level = float(untried[-1 if trial == 0 else 0 if trial == 2 and not reached else len(untried) // 2])
        found = None
        with suppress(Undecided):  # then the bound stays, and a lower level may be easier
            if (found := reach(level)) is None:
                bound = levels.below(level)
        if found is None:
            untried = untried[untried < level - PROBABILITY_TOLERANCE]
        else:
            reached = min(max(level, round(found, 12)), bound)
            untried = untried[untried > reached + PROBABILITY_TOLERANCE]
    return reached or None, bound


def least_amount(scale: float, suffices: Callable[[float], bool]) -> tuple[float, float]:
    """An amount that is too little and one that is enough, or inf. 0 is too little, and `scale` is a first guess."""
    short, enough, amount = 0.0, math.inf, scale
    with suppress(Undecided):
        for _ in range(_MOST_STEPS):
            amount = float(f"{amount:.3g}")  # what is tried is what is shown
            short, enough = (short, amount) if suffices(amount) else (amount, enough)
            if short >= enough * (1 - _NEAR):
                break
            amount = short * 4 if enough == math.inf else (short + enough) / 2 if short else enough / 4
    return short, enough

"""Why no plan exists, and how much service can be had instead."""

import math

import msgspec

from clscn_decomp._base.tolerances import PROBABILITY_TOLERANCE

_DECIMALS = 6


class Cause(msgspec.Struct, frozen=True):
    kind: str  # for scripts; docs/infeasible.md lists them
    text: str
    remedy: str


class Infeasibility(msgspec.Struct, frozen=True, kw_only=True):
    """`infeasibility` in a summary. Both bounds are on the highest alpha with a plan, all else being as it is."""

    causes: list[Cause]
    alpha_at_least: float | None  # a verified plan reaches it; None if none was found
    alpha_at_most: float  # proved; 0 if no alpha above 0 has a plan
    complete: bool  # False if some question was left open, for want of time

    @property
    def reach(self) -> str:
        """The bounds in a sentence. Each is rounded to the side on which it stays true."""
        if self.alpha_at_most == 0:
            return "No alpha above 0 is low enough to give a plan."
        most = _level(math.ceil((self.alpha_at_most - PROBABILITY_TOLERANCE / 2) * 10**_DECIMALS))
        if self.alpha_at_least is None:
            return f"The highest alpha that can be reached, if any, is at most {most}."
        if self.alpha_at_most - self.alpha_at_least < PROBABILITY_TOLERANCE:
            return f"The highest alpha that can be reached is {reachable_level(self.alpha_at_least)}."
        least = reachable_level(self.alpha_at_least)
        return f"The highest alpha that can be reached is at least {least} and at most {most}."


def reachable_level(level: float) -> str:
    """Rounded down, so that it can be typed in again."""
    return _level(math.floor((level + PROBABILITY_TOLERANCE / 2) * 10**_DECIMALS))


def _level(millionths: int) -> str:
    return f"{millionths / 10**_DECIMALS:.{_DECIMALS}f}".rstrip("0").rstrip(".")

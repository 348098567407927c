"""How a solve stands at one moment, and how it ended."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from .options import GAP_NOISE
from .wording import money, percent


class Status(StrEnum):
    OPTIMAL = "optimal"
    STALLED = "stalled"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    INFEASIBLE = "infeasible"


FINAL = Status.OPTIMAL, Status.INFEASIBLE  # more time cannot change these


@dataclass(frozen=True)
class Iteration:
    """The state of a solve at one moment. A figure that is not known yet is None."""

    seconds: float
    objective: float | None
    bound: float | None
    gap: float | None
    counts: Mapping[str, int] = field(default_factory=dict)  # of the method's work, such as nodes and cuts
    # The money of the gap that each block leaves open, as last measured. Empty unless the solve goes block by block.
    gap_by_block: Mapping[str, float] = field(default_factory=dict)


def relative_gap(objective: float, bound: float) -> float:
    return max(0.0, objective - bound) / max(1.0, abs(objective))


def gap_text(objective: float | None, bound: float | None) -> str:
    """The gap as a share of the cost and in money, such as "0.08% (1,204.50)". Both are rounded up."""
    if objective is None or bound is None:
        return "-"
    if (share := relative_gap(objective, bound)) <= GAP_NOISE:
        return f"0% ({money(0)})"
    places = 6 if share < 1e-3 else 3 - math.floor(math.log10(share))  # as many digits as `percent` shows
    return f"{percent(_rounded_up(share, places))} ({money(_rounded_up(objective - bound, 2))})"


def bound_text(bound: float | None, objective: float | None = None) -> str:
    """Rounded down, so that the figure shown is still proved. With no gap to the `objective`, it reads the same."""
    if bound is not None and objective is not None and relative_gap(objective, bound) <= GAP_NOISE:
        return money(objective)
    return money(None if bound is None else -_rounded_up(-bound, 2))


def _rounded_up(value: float, places: int) -> float:
    """A thousandth of the last place is taken for a rounding error."""
    return math.ceil(value * 10**places - 1e-3) / 10**places

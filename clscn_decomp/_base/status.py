"""How a solve stands at one moment, and how it ended."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum


class Status(StrEnum):
    OPTIMAL = "optimal"
    STALLED = "stalled"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    INFEASIBLE = "infeasible"


@dataclass(frozen=True)
class Iteration:
    """The state of a solve at one moment. A figure that is not known yet is None."""

    seconds: float
    objective: float | None
    bound: float | None
    gap: float | None
    counts: Mapping[str, int] = field(default_factory=dict)  # the method's own, such as nodes and cuts


def relative_gap(objective: float, bound: float) -> float:
    return max(0.0, objective - bound) / max(1.0, abs(objective))

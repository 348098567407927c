"""The one scheduler. It gives each optional part of the search a share of the work, by what the part has lately gained.

After a turn the part pauses for so long that it keeps to its share. The share is multiplied by the turn's *payoff*: its
gain over the gain that would just have been worth the turn. So a part that pays runs often, and one that does not is
still tried now and then.
"""

import math
from dataclasses import dataclass

WORTHWHILE = 0.15  # the share of an open gap that a turn must close to have a payoff of 1
LEAST_SHARE = 1 / 16
UNLIMITED = 4.0  # a share above 1 means no pause, and outlasts a few turns that gain nothing
_FACTORS = 0.5, 8.0  # the most by which one turn lowers or raises a share


@dataclass
class _Part:
    share: float
    least: float
    most: float
    due_at: float


class Scheduler:
    """Says which parts are due. Its clock, `now`, is in the caller's unit of work: seconds, nodes or solves."""

    def __init__(self) -> None:
        self.now = 0.0
        self._parts: dict[str, _Part] = {}

    def add(
        self,
        name: str,
        most: float = UNLIMITED,
        *,
        least: float = LEAST_SHARE,
        share: float | None = None,
        due_at: float = 0.0,
    ) -> None:
        """A part begins with the `most` that it may have, unless another `share` is given."""
        self._parts[name] = _Part(most if share is None else share, least, most, due_at)

    def due(self, name: str) -> bool:
        """False for a part that was never added, which is how a strategy switches it off."""
        return name in self._parts and self._parts[name].due_at <= self.now

    def pays(self, name: str) -> bool:
        """Whether the part has lately gained enough to run without a pause."""
        return name in self._parts and self._parts[name].share >= 1

    def hold(self, name: str) -> None:
        """The part has a turn under way on some rank, and is not due until that is recorded."""
        self._parts[name].due_at = math.inf

    def record(self, name: str, payoff: float, work: float = 1.0) -> None:
        """End a turn that began `work` ago."""
        part, factor = self._parts[name], min(max(payoff, _FACTORS[0]), _FACTORS[1])
        part.share = min(max(part.share * factor, part.least), part.most)
        part.due_at = self.now + work * max(0.0, 1 / part.share - 1)


def payoff_of(gain: float, open_gap: float) -> float:
    """The payoff of a turn that closed `gain` of an open gap. Any gain pays where the gap was not known."""
    if not gain > 0:
        return 0.0
    return gain / (WORTHWHILE * open_gap) if 0 < open_gap < math.inf else math.inf

"""What the search needs from the subproblems. `static.py` and `adaptive.py` each provide it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from numpy.typing import NDArray

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._engine.program import StochasticProgram, Structure
from clscn_decomp._runtime.monitor import Monitor, cutoff_for
from clscn_decomp._runtime.pool import Link, Workers

from .master import Auxiliary, Cut, Master, NodeBounds, Point

Arrays = Mapping[str, NDArray[Any]]


def worth_beating(objective: float, gap: float) -> float:
    """The cost below which a new solution is worth having.

    Nothing above the cutoff needs to be explored. But a solution between the cutoff and the incumbent lowers the
    cutoff, which is often the quicker way to close the gap.
    """
    return cutoff_for(objective, gap / 8)


@dataclass(eq=False)
class Candidate:
    """A first stage that the master could not rule out. It is evaluated again and again, each time with more effort.

    Effort 0 is cheap enough for every candidate. Effort 1 makes a good solution of a promising one. Beyond that the
    work is on its bound.
    """

    first: Bools
    bound: float  # on its total cost
    effort: int = 0  # of the next evaluation
    has_solution: bool = False  # one has been sought
    exhausted: bool = False  # no more effort can raise the bound


@dataclass(frozen=True, eq=False)
class MeanValueTask:
    bounds: NodeBounds
    rows: Sequence[Cut]  # on the first stage alone
    with_cuts: bool
    cutoff: float = math.inf
    heuristic: "Heuristic | None" = None  # to run from these bounds, in place of one LP
    with_links: bool = False  # whether to try all links even without cuts
    aggregated: bool = False  # whether to solve the aggregate in place of the real LP, which then gives no cuts


@dataclass(frozen=True, eq=False)
class MeanValueSolution:
    bounds: NodeBounds
    cost: float  # in total; inf if there is none
    integers: Floats
    cuts: Sequence[Cut] = ()
    cut_off: bool = False  # the cost is only a bound, and the integers mean nothing
    solves: int = 1  # the LPs that it took
    linked: bool = False  # all links were tried, and raised the cost by much

    def __lt__(self, other: "MeanValueSolution") -> bool:
        return self.cost < other.cost


MeanValueSolve = Callable[[NodeBounds, float], MeanValueSolution]  # within bounds, and up to a cutoff
Heuristic = Callable[[MeanValueSolve, NodeBounds], MeanValueSolution]
NextTask = Callable[[], MeanValueTask | None]
OnSolution = Callable[[MeanValueTask, MeanValueSolution], None]
C = TypeVar("C", bound=Candidate)


class Separator(Protocol):
    """Finds cuts on one rank, with no help from the others."""

    link: Link
    structure: Structure

    def cuts_at(self, point: Point, tolerance: float) -> list[Cut]:
        """As `Decomposition.separate`. A difference in cost below the tolerance is worth no work."""


class Decomposition(ABC, Generic[C]):
    """Rank 0's side of the subproblems."""

    program: StochasticProgram
    monitor: Monitor
    core: Floats  # a fractional first stage with room to spare, around which to take the first cuts
    candidate: type[C]
    mip_effort: int  # the first effort at which a candidate is handed to the MIP solver

    @abstractmethod
    def start(self) -> tuple[list[Auxiliary], list[Cut]]:
        """The master's auxiliary variables and first cuts."""

    @abstractmethod
    def restart(self, program: StochasticProgram, monitor: Monitor) -> None:
        """Get ready for a new search of the same structure, with other risk budgets or rows on the first stage."""

    @abstractmethod
    def separate(self, points: Sequence[Point]) -> list[list[Cut]]:
        """Solve the subproblems at each point, for optimality and feasibility cuts. They need not be tight."""

    @abstractmethod
    def separators(self) -> Workers[Any] | None:
        """A `Separator` on each rank, for the present auxiliary variables. None if that would take much memory."""

    @abstractmethod
    def mean_value(self, next_task: NextTask, on_solution: OnSolution) -> None:
        """Give each free rank the next task on the mean-value LP, until there is none and all have ended."""

    @abstractmethod
    def work(self, candidate: C) -> float:
        """About how many calls of `separate` the candidate's next evaluation is worth."""

    @abstractmethod
    def evaluate(self, candidates: list[C], master: Master, on_bound: Callable[[], None]) -> None:
        """Evaluate the first candidate, and others if that suits; all are due for the same effort.

        Solutions go to the monitor and bounds into the candidates as they are found, with a call of `on_bound`.
        """

    def repair(self, first: Bools) -> Bools | None:
        """A first stage with more capacity, to try in place of one that has been ruled out."""
        return None

    def state(self) -> Arrays:
        """What a checkpoint needs for the auxiliary variables to mean the same again."""
        return {}

    def restore(self, arrays: Arrays, master: Master) -> None:
        """Take up a `state`."""

    def add_cuts(self, master: Master, cuts: Sequence[Cut]) -> None:
        self.monitor.counts["cuts"] += master.add_cuts(cuts)

    @property
    def tolerance(self) -> float:
        """A difference in cost too small to be worth any work."""
        bound = self.monitor.bound
        return max(self.monitor.options.gap, 1e-6) / 20 * max(1.0, abs(bound) if math.isfinite(bound) else 0.0)

"""What the search needs from the subproblems. The packages `static` and `adaptive` each provide it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._engine.program import StochasticProgram, Structure
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Link, Workers

from .master import Auxiliary, Cut, Master
from .relaxation import Goal, Point
from .subproblem import Duals

MOST_ALTERNATIVES = 12  # that an LP keeps as columns, for each mixing set


@dataclass(eq=False)
class Candidate:
    """A first stage that the master could not rule out. It is evaluated again and again, each time with more effort.

    Effort 0, the *first look*, gives a bound and is cheap enough for every candidate. The next efforts make a good
    solution of a promising one. Any further effort goes into its bound.
    """

    first: Bools
    bound: float  # on its total cost
    effort: int = 0  # of the next evaluation
    work: float = 0.0  # that the next evaluation is expected to take
    has_solution: bool = False  # a solution that is worth comparing with has been sought, though perhaps in vain
    polished: bool = False  # it has had the effort that goes into its solution
    exhausted: bool = False  # no further effort can raise the bound


C = TypeVar("C", bound=Candidate)


class Separator(NamedTuple):
    """Solves subproblems at a point of the master, for cuts that need not be tight there."""

    name: str
    cuts_at: Callable[[Point, float], list[Cut]]  # its second argument is a cost too small to be worth any work
    essential: bool  # if so, it is asked at every new integral point. Elsewhere the scheduler decides


class Alternative(NamedTuple):
    """Other values for some parameters, which a static program may choose by selecting other scenarios."""

    mixing_set: int  # only one alternative of each can be taken in full
    parameters: Ints
    values: Floats


class CutSource(Protocol):
    """The subproblems on one rank, which find cuts with no help from the other ranks."""

    link: Link
    structure: Structure

    def separators(self) -> list[Separator]: ...

    def cuts_from(
        self, duals: dict[int, Duals], parameters: Floats, tolerance: float
    ) -> tuple[list[Cut], list[Alternative]]:
        """The optimality cuts from duals for each path.

        It also returns the alternatives that are cheaper, at these duals, than the `parameters` that gave the duals.
        """


class Decomposition(ABC, Generic[C]):
    """Rank 0's side of the subproblems."""

    program: StochasticProgram
    monitor: Monitor
    sources: Workers[Any]  # a `CutSource` on each rank
    candidate: type[C]
    mip_effort: int  # by this effort, a candidate has been handed to the MIP solver

    def restart(self, program: StochasticProgram, monitor: Monitor) -> None:
        """Get ready for a new search of the same structure and scenarios, with other risk budgets or risk weight."""
        self.program, self.monitor = program, monitor

    @abstractmethod
    def start(self) -> tuple[list[Auxiliary], list[Cut]]:
        """The master's auxiliary variables, and the rows that hold before any subproblem is solved."""

    def typical(self) -> Floats:
        """[path, parameter]: the parameters of the mean-value LP. By default they are each path's mean."""
        paths, scenarios = self.program.every_path, self.program.scenarios
        weights = (paths.of_scenario == np.arange(len(paths))[:, None]) * scenarios.probability
        return weights @ scenarios.values / weights.sum(axis=1, keepdims=True).clip(min=1e-300)

    @abstractmethod
    def first_cuts(self, goal: Goal) -> list[Cut]:
        """The cuts with every gate open, which give each θ a good lower bound."""

    @abstractmethod
    def evaluate(self, candidates: Sequence[C], master: Master, goal: Goal, on_bound: Callable[[], None]) -> None:
        """Evaluate the first candidate, and others if that suits. All are due for the same effort.

        Solutions go to the monitor and bounds into the candidates as they are found, with a call of `on_bound`.
        """

    def repair(self, first: Bools) -> Bools | None:
        """A first stage with more capacity, to try in place of one that has been ruled out."""
        return None

    def update_sources(self) -> None:
        """Tell the other ranks what the master's auxiliary variables stand for now."""

    @property
    def splits(self) -> Bools:
        """[split, scenario]: how the groups of scenarios have been split so far."""
        return np.zeros((0, len(self.program.scenarios)), dtype=bool)

    def split(self, leaving: Bools, master: Master) -> None:
        """Put these scenarios into groups of their own, where the master has groups."""

    def add_cuts(self, master: Master, cuts: Sequence[Cut]) -> None:
        self.monitor.counts["cuts"] += master.add_cuts(cuts)

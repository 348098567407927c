"""What an algorithm hands back, before it is priced, verified and turned into tables."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields
from enum import IntEnum
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.status import Iteration, Status
from clscn_decomp._network.problem import Problem

T = TypeVar("T")

# A batch is large enough to hide the cost of a numpy call, and small enough for its arrays to take a few megabytes.
BATCH_ROWS = 200_000
BATCH_SCENARIOS = 256
BATCH_CELLS = 500_000


class Activity(IntEnum):
    SHIP = 0
    PURCHASE = 1
    PRODUCE = 2
    HOLD_COMPONENT = 3
    HOLD_PRODUCT = 4
    PROCESS = 5
    SURPLUS = 6  # at a market: what it gets of a product and throws away, in the period of arriving
    LATE = 7  # at a market: demand for a product, in its own period, that is delivered in the next one
    # A variable of the user's rules. Its `place` is its position, `item` and `period` are 0, and it may be negative.
    OWN = 8


@dataclass(frozen=True, eq=False)
class Quantities:
    """The positive quantities of some scenarios' whole plans, as parallel arrays without repeated keys.

    Lost demand and the misses of rules are not listed: they follow from the rest. A shipment into a market includes
    what is late or surplus there.
    """

    scenarios: Ints  # the scenarios covered, also those whose plan is to do nothing; [0] for a static plan
    scenario: Ints
    activity: Ints
    place: Ints  # the lane of a shipment, else the site
    item: Ints  # the commodity, or the process that is run
    period: Ints  # of leaving, for a shipment
    quantity: Floats

    def only(self, rows: Bools, scenarios: Ints | None = None) -> "Quantities":
        """Some rows. Give the `scenarios` that they cover if those are not all."""
        columns = (getattr(self, column.name)[rows] for column in fields(self)[1:])
        return Quantities(self.scenarios if scenarios is None else scenarios, *columns)

    def extended(
        self, scenario: Ints, activity: Activity, place: Ints, item: Ints, period: Ints, quantity: Floats
    ) -> "Quantities":
        """With more rows of one activity."""
        columns = scenario, np.full(len(place), activity), place, item, period, quantity
        added = zip(fields(self)[1:], columns, strict=True)
        return Quantities(self.scenarios, *(np.r_[getattr(self, column.name), rows] for column, rows in added))


def batch_scenarios(problem: Problem) -> int:
    return int(np.clip(BATCH_CELLS // np.prod(problem.demand.shape[1:]), 1, BATCH_SCENARIOS))


def merged(batches: Iterable[Quantities], problem: Problem) -> Iterator[Quantities]:
    """Join small batches, and widen their indexes, which a method may store in types too narrow to compute with."""

    def joined() -> Quantities:
        *indexes, quantity = ([getattr(batch, column.name) for batch in waiting] for column in fields(Quantities))
        wide: list[Any] = [np.concatenate(parts, dtype=np.intp, casting="unsafe") for parts in indexes]
        wide.append(np.concatenate(quantity, dtype=float))
        return Quantities(*wide)

    waiting: list[Quantities] = []
    rows, scenarios, most = 0, 0, batch_scenarios(problem)
    for batch in batches:
        if len(batch.scenarios):
            waiting.append(batch)
        rows, scenarios = rows + len(batch.quantity), scenarios + len(batch.scenarios)
        if rows >= BATCH_ROWS or scenarios >= most:
            yield joined()
            waiting, rows, scenarios = [], 0, 0
    if waiting:
        yield joined()


@dataclass(frozen=True, eq=False)
class Share:
    """Some scenarios and their plans, on the rank that holds them."""

    problem: Problem  # the `part` with these scenarios
    scenarios: Ints  # their positions in the whole problem, ascending
    batches: Iterable[Quantities]  # which number them as `problem` does


@runtime_checkable
class Distributed(Protocol):
    """Scenario plans that lie on several ranks. Iterating fetches them, which works only while the ranks serve."""

    def __iter__(self) -> Iterator[Quantities]: ...

    def each(self, problem: Problem, task: Callable[[Share], Iterator[T]], take: Callable[[T], object]) -> None:
        """Run `task` on every rank's share at once. All that it yields goes to `take` on rank 0. It must pickle."""


@dataclass(frozen=True, eq=False)
class Plan:
    """A design and how to run it.

    `batches` can be iterated any number of times. A static plan is one batch. An adaptive plan covers each
    scenario once, in any order, and its batches may be read from disk or be `Distributed`, so never hold them all.
    """

    operates: Bools  # [facility, period]; with branches [path, facility, period]
    cost: float  # as the method priced it; the accounts price it again
    batches: Iterable[Quantities]
    chosen: Bools = field(default_factory=lambda: np.zeros(0, dtype=bool))  # the user's binaries of the design

    def each_share(self, problem: Problem, task: Callable[[Share], Iterator[T]], take: Callable[[T], object]) -> None:
        """As `Distributed.each`. Plans that are all here make one share."""
        if isinstance(self.batches, Distributed):
            self.batches.each(problem, task, take)
        else:
            for item in task(Share(problem, np.arange(len(problem.scenarios)), self.batches)):
                take(item)


@dataclass(frozen=True, eq=False)
class Outcome:
    status: Status
    plan: Plan | None
    bound: float | None
    iterations: tuple[Iteration, ...]

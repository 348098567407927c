"""From the methods' solutions to plans in the network's terms, on whichever rank holds them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.tolerances import NEGLIGIBLE
from clscn_decomp._engine.program import Decisions, OnRanks, Solution
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.outcome import Activity, Plan, Quantities, Share

from .sums import Role, Sums

if TYPE_CHECKING:  # the other ranks need only this module of the model
    from .variables import PlanVariables

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Decoder:
    """Turns the program's variables into a design and quantities, and a design back into a first stage.

    An *entry* is a position in `shape`, whose axes are the activity, the place, the item and the period.
    """

    entry: Ints  # for each of the network's columns, which come first. A delivery and its surplus share one
    shape: tuple[int, ...]
    entries: Ints  # all the entries that a plan can have, ascending
    to_entries: sparse.csr_array  # [column, one of `entries`]
    shortage: Ints  # [cell]: the column of what is late or lost, or NONE
    stage_of: Ints  # [period]
    facilities: int
    triggers: tuple[sparse.csr_array, Floats]  # matrix · operates + constant; a variable is 1 where that is 1 or more
    chosen: Ints  # the positions in the first stage of a user's binaries

    @classmethod
    def of(cls, plan: "PlanVariables", chosen: Sums, stated: Sums) -> "Decoder":
        """`chosen` are a user's variables of the design, and `stated` those of the plan."""
        net, network, columns = plan.net, plan.network, plan.columns
        places = max(len(network.lanes), len(network.sites), len(stated))
        shape = len(Activity), places, max(len(network.item_of), len(network.process_names)), net.periods
        entry = np.ravel_multi_index(columns.as_quantities(net), shape)

        # A shipment that is thrown away also counts as its market's surplus.
        wasted = np.flatnonzero(columns.surplus)
        cell = (axis[columns.cell[wasted]] for axis in (plan.cells.site, plan.cells.product, plan.cells.period))
        variable, part, sign = stated.terms(Role.QUANTITY)
        further: list[Any] = [(Activity.SURPLUS, *cell), (Activity.OWN, variable, 0, 0)]
        every = np.concatenate([entry, *(np.ravel_multi_index(axes, shape) for axes in further)])
        entries, number = np.unique(every, return_inverse=True)
        terms = np.r_[np.ones(len(entry) + len(wasted)), sign], (np.r_[np.arange(len(entry)), wasted, part], number)
        to_entries = sparse.csr_array(terms, (len(plan.model.layout.columns), len(entries)))

        triggers = plan.design.describe()[2]
        completion = triggers.matrix(Role.DESIGN, len(plan.design.operates)), triggers.constants
        design = net.stage_of, len(network.facilities), completion, chosen.positions
        return cls(entry, shape, entries, to_entries, plan.shortage.positions, *design)

    def operates(self, y: Bools) -> Bools:
        """[facility, period] from a first stage, or [path, facility, period] from one for each path."""
        stages = self.stage_of[-1] + 1
        return y[..., : self.facilities * stages].reshape(*y.shape[:-1], self.facilities, stages)[..., self.stage_of]

    def first_stage(self, operates: Bools, chosen: Bools | None = None) -> Bools:
        """The reverse of `operates`. A user's binaries are as `chosen`, or else 0 unless they are fixed."""
        by_stage = operates[..., np.unique(self.stage_of, return_index=True)[1]]
        matrix, constant = self.triggers
        y = by_stage.reshape(*operates.shape[:-2], matrix.shape[1]) @ matrix.T + constant >= 1
        if chosen is not None and len(chosen):
            y[..., self.chosen] = chosen
        return np.asarray(y)

    def plan(self, solution: Solution) -> Plan:
        decisions = solution.recourse
        batches = _DistributedPlans(self, decisions) if isinstance(decisions, OnRanks) else _Plans(self, decisions)
        chosen = np.atleast_2d(solution.first)[0, self.chosen]
        return Plan(self.operates(solution.first), solution.cost, batches, chosen)

    def quantities(self, decisions: Decisions, numbers: Ints | None = None) -> Quantities:
        """With `numbers`, each scenario goes by its position among those, as it does in a rank's share."""
        columns, values = (np.concatenate(part) for part in zip(*decisions.values(), strict=True))
        starts = np.cumsum([0, *(len(positive) for positive, _ in decisions.values())])
        values = np.where(values > NEGLIGIBLE, values, 0.0)
        by_column = sparse.csr_array((values, columns, starts), (len(decisions), self.to_entries.shape[0]))
        amounts = by_column @ self.to_entries
        amounts.sort_indices()
        scenarios = np.array(list(decisions)) if numbers is None else np.searchsorted(numbers, list(decisions))
        activity, place, item, period = np.unravel_index(self.entries[amounts.indices], self.shape)
        scenario = np.repeat(scenarios, np.diff(amounts.indptr))
        return Quantities(scenarios, scenario, activity, place, item, period, amounts.data)


@dataclass(frozen=True, eq=False)
class _Plans:
    decoder: Decoder
    decisions: Iterable[Decisions]
    numbers: Ints | None = None

    def __iter__(self) -> Iterator[Quantities]:
        return (self.decoder.quantities(batch, self.numbers) for batch in self.decisions)


@dataclass(frozen=True, eq=False)
class _DistributedPlans:
    decoder: Decoder
    decisions: OnRanks

    def __iter__(self) -> Iterator[Quantities]:
        return map(self.decoder.quantities, self.decisions)

    def each(self, problem: Problem, task: Callable[[Share], Iterator[T]], take: Callable[[T], object]) -> None:
        def task_for(scenarios: Ints) -> Callable[[Iterable[Decisions]], Iterator[T]]:
            part = problem if len(scenarios) == len(problem.scenarios) else problem.part(scenarios)
            return partial(_on_share, task, self.decoder, part, scenarios)

        self.decisions.each(task_for, take)


def _on_share(
    task: Callable[[Share], Iterator[T]], decoder: Decoder, part: Problem, scenarios: Ints, plans: Iterable[Decisions]
) -> Iterator[T]:
    return task(Share(part, scenarios, _Plans(decoder, plans, scenarios)))

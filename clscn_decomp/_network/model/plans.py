"""From the methods' solutions to plans in the network's terms, on whichever rank holds them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from clscn_decomp._base.arrays import Bools, Ints
from clscn_decomp._base.tolerances import NEGLIGIBLE
from clscn_decomp._engine.program import Decisions, OnRanks, Solution
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.outcome import Activity, Plan, Quantities, Share

from .columns import Columns
from .network import ProcessNetwork

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Decoder:
    entry: Ints  # [column]: its (activity, place, item, period) in `shape`. A delivery and its surplus share one
    shape: tuple[int, ...]
    shortage: Ints  # [cell]: its column, or NONE
    stage_of: Ints  # [period]
    facilities: int
    variables: int  # of the first stage

    @classmethod
    def of(cls, net: ProcessNetwork, columns: Columns, shortage: Ints, variables: int) -> "Decoder":
        network, place, item = net.network, columns.site.copy(), columns.item.copy()
        place[columns.shipped] = net.arc_lane[columns.source[columns.shipped]]
        scrap = np.isin(item, net.scrap) & (columns.activity == Activity.SHIP)
        item[scrap] = net.item_of[item[scrap]]
        things = max(len(network.item_of), len(network.process_names))
        shape = len(Activity), max(len(network.lanes), len(network.sites)), things, net.periods
        entry = np.ravel_multi_index((columns.activity, place, item, columns.period), shape)
        return cls(entry, shape, shortage, net.stage_of, len(network.facilities), variables)

    def operates(self, y: Bools) -> Bools:
        """[facility, period]"""
        stages = self.stage_of[-1] + 1
        return y[: self.facilities * stages].reshape(self.facilities, stages)[:, self.stage_of]

    def first_stage(self, operates: Bools) -> Bools:
        """The variables for operating. `FirstStage.nearest` completes them."""
        by_stage = operates[:, np.unique(self.stage_of, return_index=True)[1]].ravel()
        return np.pad(by_stage, (0, self.variables - len(by_stage)))

    def plan(self, solution: Solution) -> Plan:
        own = solution.recourse
        batches = _DistributedPlans(self, own) if isinstance(own, OnRanks) else _Plans(self, own)
        return Plan(self.operates(solution.first), solution.cost, batches)

    def quantities(self, decisions: Decisions, numbers: Ints | None = None) -> Quantities:
        """With `numbers`, scenarios are counted by their place among those."""
        columns, values = (np.concatenate(part) for part in zip(*decisions.values(), strict=True))
        which = np.repeat(np.arange(len(decisions)), [len(own) for own, _ in decisions.values()])
        keep, size = (values > NEGLIGIBLE) & (columns < len(self.entry)), int(np.prod(self.shape))
        keys, key = np.unique(which[keep] * size + self.entry[columns[keep]], return_inverse=True)
        which, entry = np.divmod(keys, size)
        scenarios = np.array(list(decisions)) if numbers is None else np.searchsorted(numbers, list(decisions))
        amounts = np.bincount(key, values[keep], len(keys)).astype(float)
        activity, place, item, period = np.unravel_index(entry, self.shape)
        return Quantities(scenarios, scenarios[which], activity, place, item, period, amounts)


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
    task: Callable[[Share], Iterator[T]],
    decoder: Decoder,
    part: Problem,
    scenarios: Ints,
    decisions: Iterable[Decisions],
) -> Iterator[T]:
    return task(Share(part, scenarios, _Plans(decoder, decisions, scenarios)))

"""One period's decisions. They depend on the history alone, and not on what this rank has solved before."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Bools, Floats, Ints
from .._pool import Link
from .._stochastic.program import NONE
from .._tolerances import NEGLIGIBLE
from .futures import Futures
from .look_ahead import LookAhead, Search
from .stages import Resort, Stages

_STEEP = 1e3  # the price of a resort, in units of the dearest unit of demand
_MARGIN = 1.25  # over what a cell costs to serve, so that the look-ahead serves it as the planner will have to

Decided = tuple[Ints, Floats]  # the positive columns, and their values


class _Hindsight(NamedTuple):
    """What the LP of one whole scenario tells of the look-aheads that hold it."""

    basic: tuple[Bools, Bools]
    serving: Floats  # [market and product]: the most that one more unit costs in any period, where it can be had


class Planner:
    def __init__(self, link: Link, given: tuple[Stages, Futures, float]) -> None:
        self._link, (self._stages, self._futures, self._gap) = link, given
        stages, self._hindsights = self._stages, dict[int, _Hindsight]()
        self._short = np.flatnonzero(stages.resort == Resort.FALL_SHORT)
        self._series, period = np.divmod(stages.cell[self._short], stages.periods)
        self._worth, self._size = stages.worth[period], (stages.resort != NONE).astype(float)
        # Where not all demand can be met, that which costs most to lose comes first.
        lost = stages.program.cost[self._short] / self._worth
        self._size[self._short] = (lost / (lost.max(initial=0) or 1)).clip(min=0.01)
        self._steep = _STEEP * stages.unit_cost * self._size.clip(min=0.1) * (stages.resort != NONE)

    def decide(self, task: tuple[int, int, Decided]) -> Decided:
        """From a scenario, a period, and what was done before it."""
        (scenario, period, done), stages, futures = task, self._stages, self._futures
        past = np.bincount(*done, minlength=stages.column_starts[period]).astype(float)
        if len(past) == stages.column_starts[period + 1]:
            return done
        chosen, weights = futures.choose(scenario, period)
        data, hindsights = futures.continued(scenario, period, chosen), list(map(self._hindsight, chosen.tolist()))
        look = LookAhead(stages, period, past, data, futures.known)
        cost = look.expected(self._prices(data, period, hindsights), weights)
        columns, rows = (np.array(part) for part in zip(*(one.basic for one in hindsights), strict=True))
        start = columns[look.column_future, look.column], rows[look.row_future, look.row]
        binding = (look.column < stages.column_starts[period + 1]) | stages.spanning[look.column]
        size = look.expected(np.tile(self._size, (len(data), 1)), weights)
        search = Search(replace(look.program, cost=cost), start, self._link, self._gap)
        values = search.lexicographic(np.where(binding, stages.resort[look.column], NONE), size)[look.present]
        used = np.flatnonzero(values > NEGLIGIBLE)
        return np.r_[done[0], len(past) + used], np.r_[done[1], values[used]]

    def _prices(self, data: Floats, period: int, hindsights: list[_Hindsight]) -> Floats:
        """[future, column]. Later periods pay for shortage and for waiting about what these would really cost."""
        stages, futures = self._stages, self._futures
        later, costs = stages.column_starts[period + 1], self._costs(data)
        serving = _MARGIN * np.max([one.serving for one in hindsights], axis=0)[self._series] * self._worth
        extra = np.tile(self._steep, (len(data), 1))
        extra[:, self._short] = (serving - stages.program.cost[self._short]).clip(min=0)
        # Only a disruption that may not happen excuses waiting. Otherwise lanes would be planned as stores.
        outages = slice(2 * futures.cells, futures.parameters)
        unlucky = data[:, outages] > data[:, outages].min(axis=0)
        for own, first in zip(extra, np.where(unlucky, futures.known[outages], stages.periods), strict=True):
            after = stages.column_starts[first.min(initial=stages.periods)]
            own[after:][stages.resort[after:] == Resort.WAIT] = _MARGIN * stages.holding_cost
        extra[:, :later] = self._steep[:later]
        return costs + extra

    def _costs(self, data: Floats) -> Floats:
        return self._stages.program.cost + (self._stages.terms @ data[:, self._futures.parameters :].T).T

    def _hindsight(self, scenario: int) -> _Hindsight:
        if scenario not in self._hindsights:
            self._hindsights[scenario] = self._solved(self._futures.data[scenario], self._typical.basic)
        return self._hindsights[scenario]

    @cached_property
    def _typical(self) -> _Hindsight:
        return self._solved(self._futures.data[: len(self._futures.probability)].mean(axis=0), None)

    def _solved(self, data: Floats, start: tuple[Bools, Bools] | None) -> _Hindsight:
        stages = self._stages
        program = LookAhead(stages, 0, np.zeros(0), data[None], self._futures.known).program
        cost = self._costs(data[None])[0] + self._steep
        lp = Search(replace(program, cost=cost), start, self._link, self._gap).lp
        serving, steep = np.zeros(self._futures.cells // stages.periods), _STEEP * stages.unit_cost
        # First with no stock, as for a planner who is taken by surprise. A steep dual means that a unit cannot be had.
        for prices in (cost + steep * stages.stock, cost):
            lp.set_costs(np.arange(len(cost)), prices)
            lp.solve()
            marginal = (cost - lp.reduced_costs())[self._short]
            np.maximum.at(serving, self._series, marginal / self._worth * (marginal < steep / 50))
        return _Hindsight(lp.basic(), serving)

"""One period's decisions. They depend on the history alone, and not on what this rank has solved before."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.errors import SolverError
from clscn_decomp._base.tolerances import NEGLIGIBLE
from clscn_decomp._engine.program import NONE
from clscn_decomp._engine.solver import Lp
from clscn_decomp._runtime.pool import Link

from .futures import Futures
from .look_ahead import ALL_BINARIES_BELOW, NOISE, LookAhead, Search
from .resorts import Resort
from .stages import Stages

_STEEP = 1e3  # the price of a resort, in units of the dearest unit of demand
_MARGIN = 1.25  # a later shortage costs at least this many times what serving does, since the planner will serve it
_WHOLE_BELOW = 2000  # rows of a model whose look-aheads always reach the horizon

Decided = tuple[Ints, Floats]  # the positive columns, and their values


class _Hindsight(NamedTuple):
    """What the LP of one whole scenario tells of the look-aheads that hold it."""

    columns: Bools  # the basic ones
    rows: Bools
    duals: Floats
    serving: Floats  # [market and product]: the most that one more unit costs in any period, where it can be had
    cuts: Ints  # the periods into which it carries no stock or goods under way, and the horizon's end


class Planner:
    def __init__(self, link: Link, given: tuple[Stages, Futures, float]) -> None:
        self._link, (self._stages, self._futures, self._gap) = link, given
        stages, self._hindsights = self._stages, dict[int, _Hindsight]()
        self._short = np.flatnonzero(stages.resort == Resort.FALL_SHORT)
        self._series, period = np.divmod(stages.cell[self._short], stages.periods)
        self._worth, self._size = stages.worth[period], (stages.resort != NONE).astype(float)
        # Where not all demand can be met, that which costs most to lose comes first.
        self._losing = stages.losing[self._short]
        self._lost_cost = self._losing @ stages.cost
        lost = self._lost_cost / self._worth
        self._size[self._short] = (lost / (lost.max(initial=0) or 1)).clip(min=0.05)
        self._steep = _STEEP * stages.unit_cost * self._size
        # An LP's duals misprice later periods that have binaries, unless there are so many that they are relaxed.
        binaries = np.count_nonzero(stages.integer)
        self._whole = stages.matrix.shape[0] < _WHOLE_BELOW or 0 < binaries < ALL_BINARIES_BELOW

    def decide(self, task: tuple[int, int, Decided]) -> Decided:
        """From a scenario, a period, and what was done before it.

        A large LP follows each future only to a period into which its hindsight carries nothing, and values the rest
        by that one's duals. If the solution carries nothing there either, the rest cannot change it.
        """
        (scenario, period, done), stages, futures = task, self._stages, self._futures
        past, later = np.bincount(*done, stages.column_starts[period]).astype(float), stages.column_starts[period + 1]
        if len(past) == later:
            return done
        chosen, weights = futures.choose(scenario, period)
        data, hindsights = futures.continued(scenario, period, chosen), list(map(self._hindsight, chosen.tolist()))
        prices, parting = self._prices(data, later, hindsights), np.zeros((len(data), len(data)), dtype=np.intp)
        paths = futures.paths_ahead(scenario, period, chosen)
        for k, facts in enumerate(data):
            same_design = (futures.shared[paths[:k]] == futures.shared[paths[k]]).sum(axis=1)
            parting[k, :k] = np.minimum(
                np.where(data[:k] != facts, futures.known, stages.periods).min(axis=1), same_design
            )
        columns, rows, duals = (np.array([one[k] for one in hindsights]) for k in range(3))
        ends = np.full(len(data), stages.periods if self._whole else max(parting.max(), period + 2))
        while True:
            ends = np.array(
                [one.cuts[one.cuts >= min(end, stages.periods)][0] for one, end in zip(hindsights, ends, strict=True)]
            )
            look = LookAhead(stages, period, past, data, paths, parting, ends)
            worth = (duals * (np.arange(duals.shape[1]) >= stages.row_starts[ends, None])) @ stages.matrix
            cost = look.expected(prices - worth + 1e-6 * np.abs(worth), weights)  # so that a tie carries nothing
            basic = columns[look.column_in, look.column], rows[look.row_in, look.row]
            resort = np.where((look.column < later) | stages.spanning[look.column], stages.resort[look.column], NONE)
            search = Search(look, cost, basic, self._link, self._gap)
            values = search.lexicographic(resort, look.expected(self._size[None], weights))
            plans = np.r_[values, 0][look.place] + np.pad(past, (0, len(self._size) - len(past)))
            if not (carrying := (stages.crossing[ends] & (plans > NOISE)).any(axis=1)).any():
                used = np.flatnonzero(plans[0, :later] > NEGLIGIBLE)
                return used, plans[0, used]
            ends += carrying * (ends - period)

    def _prices(self, data: Floats, later: int, hindsights: list[_Hindsight]) -> Floats:
        """[future, column]. The `later` columns pay for shortage and for waiting about what these really cost."""
        stages, futures = self._stages, self._futures
        extra = np.tile(self._surcharges(np.max([one.serving for one in hindsights], axis=0)), (len(data), 1))
        # Only a disruption that may not happen excuses waiting. Otherwise lanes would be planned as stores.
        outages = stages.outages
        unlucky = data[:, outages] > data[:, outages].min(axis=0)
        for prices, first in zip(extra, np.where(unlucky, futures.known[outages], stages.periods), strict=True):
            after = stages.column_starts[first.min(initial=stages.periods)]
            prices[after:][stages.resort[after:] == Resort.WAIT] = _MARGIN * stages.holding_cost
        extra[:, :later] = self._steep[:later]
        return self._costs(data) + extra

    def _surcharges(self, serving: Floats) -> Floats:
        """[column]: the extra price of each resort. It is steep, but a shortage only has to cost more than serving."""
        extra, least = self._steep.copy(), _MARGIN * serving[self._series] * self._worth
        extra[self._short] = (least - self._lost_cost).clip(min=0)
        return extra

    def _costs(self, data: Floats) -> Floats:
        return self._stages.cost + (self._stages.terms @ data[:, self._futures.parameters :].T).T

    def _hindsight(self, scenario: int) -> _Hindsight:
        if scenario not in self._hindsights:
            self._hindsights[scenario] = self._solved(
                self._futures.data[[scenario]], self._futures.paths[[scenario]], self._typical
            )
        return self._hindsights[scenario]

    @cached_property
    def _typical(self) -> _Hindsight:
        mean = self._futures.data[: len(self._futures.probability)].mean(axis=0, keepdims=True)
        return self._solved(mean, self._futures.paths[:1], None)

    def _solved(self, data: Floats, path: Ints, start: _Hindsight | None) -> _Hindsight:
        stages, cost = self._stages, self._costs(data)[0]
        look = LookAhead(stages, 0, cost[:0], data, path, np.zeros((1, 1), dtype=np.intp), np.array([stages.periods]))
        lp = Lp(replace(look.program, integer=None), self._link, {})
        if start is not None:
            lp.start_near(start.columns, start.rows)

        def solve(prices: Floats) -> None:
            lp.set_costs(np.arange(len(prices)), prices)
            if lp.solve() == np.inf:
                raise SolverError("HiGHS found no plan for a future. Very large or small numbers can cause this.")

        serving, steep = np.zeros(self._futures.cells // stages.periods), _STEEP * stages.unit_cost
        # The cost of serving is also measured without stock, which a planner who is taken by surprise will lack.
        # A dual near the steep price means that a unit cannot be had at all, and is left out.
        for on_stock in (steep, 0):
            solve(cost + self._steep + on_stock * stages.stock)
            marginal = self._losing @ (cost + self._steep - lp.reduced_costs())
            np.maximum.at(serving, self._series, marginal / self._worth * (marginal < steep / 50))
        solve(cost + self._surcharges(serving))
        return _Hindsight(*lp.basic(), lp.duals(), serving, np.flatnonzero(stages.crossing @ lp.values() <= NOISE))

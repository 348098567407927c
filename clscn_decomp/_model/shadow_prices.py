"""What one more unit of each capacity would save, at a written plan's design, scenarios and lane choices.

Each figure is the difference between two optima of the network LP. A dual would not do: where two limits bind at
once, it credits one of them with a saving that needs both. Duals only say which limits need no second solve.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import Bools, Floats, Ints
from .._model.columns import SHORTAGE, Columns
from .._model.compile import compile_network
from .._model.layouts import layout_for
from .._model.limits import facility_sites
from .._model.matrix import RowBlock
from .._problem import Network, Problem
from .._results.capacities import Capacities, Usage, Worth
from .._results.outcome import Activity
from .._results.readback import WrittenPlan
from .._results.record import flow_options
from .._results.routes import Routes
from .._solver import LazyLp, Program
from .._tolerances import CELL_TOLERANCE
from .benders.network_lp import NetworkLp

# The sample of an adaptive plan's scenarios shrinks as its LPs grow: this work, divided by open sites × cells.
_SAMPLE_WORK, _FEWEST_SAMPLED, _MOST_SAMPLED = 200_000, 25, 200
_NOTHING = 1e-6  # a quantity that verification takes for none
_BROKEN = 1e-6  # ten times the LP's tolerance on a row
_COST_NOISE = 1e-11  # the share of an LP's cost that rounding may change


class _Situation(NamedTuple):
    """One plan, and what it had to keep to."""

    quantities: Floats  # [entry]
    demand: Floats  # [cell]
    returns: Floats  # [cell]
    may_fall_short: Bools  # [cell]


def capacity_worth(plan: WrittenPlan, usage: Usage) -> Worth | None:
    """None if the scenario plans were not kept, or if the plan holds only within verification's tolerance."""
    if not plan.whole:
        return None
    weights, sampled = _weights(plan, usage.strained)
    if not (len(usage.capacities.size) and weights.any() and plan.expected.any()):
        return Worth({})
    network, savings = _FixedNetwork(plan, usage.capacities), np.zeros(len(usage.capacities.size))
    for weight, situation in _situations(plan, weights):
        network.follow(situation)
        if (found := network.savings()) is None:
            return None
        savings += weight * found
    return Worth({limit: float(savings[limit]) for limit in np.flatnonzero(savings).tolist()}, sampled)


def _weights(plan: WrittenPlan, strained: Bools) -> tuple[Floats, int]:
    """The weight of each scenario's plan, and the size of the sample if not all that matter are in it.

    A cheapest plan that fills nothing gains nothing from more room. The other scenarios are put in order of total
    demand and cut into slices of equal probability, and the one in the middle of each slice stands for it.
    """
    probability = plan.problem.probability
    if not plan.adaptive:
        return np.ones(1), 0
    size = _SAMPLE_WORK // max(1, int(plan.open.sum()) * plan.problem.demand[0].size)
    size = min(max(size, _FEWEST_SAMPLED), _MOST_SAMPLED)
    if len(probability) <= size:
        return probability, 0
    if strained.sum() <= size:
        return probability * strained, 0
    order = np.argsort(plan.problem.demand.sum(axis=(1, 2, 3)), kind="stable")
    cumulative = (probability * strained)[order].cumsum()
    chosen = order[np.searchsorted(cumulative, (np.arange(size) + 0.5) / size * cumulative[-1])]
    weights = np.bincount(chosen, minlength=len(probability)) * cumulative[-1] / size
    return weights, int(np.count_nonzero(weights))


def _situations(plan: WrittenPlan, weights: Floats) -> Iterator[tuple[float, _Situation]]:
    """The plans that have a weight."""
    problem = plan.problem
    demand, returns = (values.reshape(len(values), -1) for values in (problem.demand, problem.returns))
    for scenarios, quantities in plan.batches():
        for row in np.flatnonzero(weights[scenarios]):
            scenario, own = scenarios[row], quantities[[row]].toarray()[0]
            delivered = plan.deliveries.T @ own
            if plan.adaptive:
                given_up = _given_up(problem, demand[[scenario]], delivered)[0]
                situation = _Situation(own, demand[scenario], returns[scenario], given_up)
            elif plan.record.summary.certificate:
                # Its levels lie a margin beyond the scenarios that it meets. Only a plan that delivers no less and
                # collects no more is sure to keep the certificate.
                situation = _Situation(own, delivered, plan.collections.T @ own, np.zeros(len(delivered), dtype=bool))
            else:
                served = np.max(demand, axis=0, where=~_given_up(problem, demand, delivered), initial=0)
                relied_on = returns[plan.outcome("returns_met") > 0].min(axis=0)
                situation = _Situation(own, served, relied_on, np.zeros(len(served), dtype=bool))
            yield weights[scenario], situation


def _given_up(problem: Problem, demand: Floats, delivered: Floats) -> Bools:
    """[scenario, cell], like `demand`: some cell of the same service group falls short."""
    met = problem.services_met(demand - delivered > CELL_TOLERANCE * np.maximum(1.0, demand))
    return ~met[:, problem.service_cells.argmax(axis=0).ravel()]


class _Unwatched:
    def check(self) -> None:
        """Nothing but a signal ends this work."""


class _FixedNetwork:
    """The network LP, compiled with a unit more of every capacity so that no derived bound stands in the way.

    Rows of its own hold each limit to its true size plus an *extra* column, which is fixed at 0 or 1.
    """

    def __init__(self, plan: WrittenPlan, capacities: Capacities) -> None:
        roomier = replace(plan.problem, network=_roomier(plan.problem.network, plan.open))
        layout = layout_for(roomier, flow_options(plan.record.summary), strong=False)
        self._plan, self._matrix = plan, compile_network(layout)
        self._parts = NetworkLp(self._matrix, _Unwatched(), {}, exact=True)
        self._column_of = _columns_by_entry(plan.routes, layout.columns)
        program = _with_limits(self._parts.lp.program, self._column_of @ capacities.taken, capacities)
        self._extra = slice(len(self._parts.lp.program.cost), None)

        optional, first = np.zeros((2, len(program.cost)), dtype=bool)
        optional[self._parts.quantities] = layout.columns.activity == Activity.SHIP
        first[self._parts.quantities] = self._column_of @ plan.expected.ravel() > 0
        rows = np.arange(len(program.row_lower)) < len(self._matrix.linear)
        self._lp = LazyLp(program, optional, rows, _Unwatched(), {})
        self._lp.load_columns(np.flatnonzero(first))
        self._fix(self._parts.design, plan.open)

    def follow(self, situation: _Situation) -> None:
        """Take on one plan's levels and lane choices."""
        columns, switched = self._matrix.columns, self._matrix.switched
        quantities, demand, returns, may_fall_short = situation
        # A cell is met within a tolerance, so the plan may lie a little beyond its levels.
        demand = np.where(may_fall_short, demand, np.minimum(demand, self._plan.deliveries.T @ quantities))
        self._fix(self._parts.levels, np.r_[demand, -np.maximum(returns, self._plan.collections.T @ quantities)])
        switches = _switched_on(switched, self._column_of @ (quantities * (quantities > _NOTHING)))
        self._fix(self._parts.switches, switches)
        # The rows would shut the unused lanes too, but only after being broken one by one.
        shut = (switched.upper - switched.switches @ switches <= 0) & ((switched.quantities < 0).sum(axis=1) == 0)
        barred, shortage = switched.quantities.T @ shut > 0, columns.activity == SHORTAGE
        barred[shortage] = ~may_fall_short[columns.cell[shortage]]
        self._lp.upper[self._parts.quantities] = columns.upper * ~barred

    def savings(self) -> Floats | None:
        """[limit]. The cost is convex in a limit, so one whose dual is 0 saves nothing."""
        if (cost := self._solve()) == math.inf:
            return None
        noise = _COST_NOISE * max(1.0, abs(cost))
        duals = -self._lp.reduced[self._extra]
        savings = np.zeros(len(duals))
        for limit in np.flatnonzero(duals > noise):
            self._fix(self._extra, np.arange(len(duals)) == limit)
            savings[limit] = cost - self._solve()
        self._fix(self._extra, np.zeros(len(duals)))
        return np.where(savings > noise, savings, 0.0)

    def _fix(self, columns: slice, values: Floats | Bools) -> None:
        self._lp.lower[columns] = self._lp.upper[columns] = values

    def _solve(self) -> float:
        lp, program = self._lp, self._lp.program
        while (cost := lp.solve()) < math.inf:
            activity = program.matrix @ lp.values()
            excess = np.maximum(activity - program.row_upper, program.row_lower - activity)
            if not len(broken := np.flatnonzero((excess > _BROKEN) & ~lp.rows_loaded)):
                break
            lp.load_rows(broken)
        return cost


def _switched_on(rows: RowBlock, values: Floats) -> Floats:
    """[switch]: 1 if the quantities, `values` [column], would break one of its rows while it is off."""
    activity, entries = rows.quantities @ values, rows.switches.tocoo()
    excess = np.where(entries.data < 0, (activity - rows.upper)[entries.row], (rows.lower - activity)[entries.row])
    return (np.bincount(entries.col[excess > _NOTHING], minlength=entries.shape[1]) > 0).astype(float)


def _roomier(network: Network, opened: Bools) -> Network:
    facilities = tuple(
        replace(facility, capacity=facility.capacity + 1, status="open" if is_open else "closed")
        for facility, is_open in zip(network.facilities, opened, strict=True)
    )
    return replace(network, facilities=facilities, lanes=replace(network.lanes, max_load=network.lanes.max_load + 1))


def _columns_by_entry(routes: Routes, columns: Columns) -> sparse.csr_array:
    """[column, entry]: 1 where they are the same quantity. What a plan does not list, such as a shortage, has none."""
    index = np.flatnonzero(np.isin(columns.activity, list(Activity)))
    activity, place = columns.activity[index], columns.place[index]
    made = activity == Activity.PRODUCE
    place[made] = facility_sites(routes.network)[place[made]]
    where: tuple[Ints, ...] = routes.of(activity, place), columns.item[index], columns.period[index]
    entry = np.ravel_multi_index(where, routes.shape)
    return sparse.csr_array((np.ones(len(index)), (index, entry)), (len(columns), math.prod(routes.shape)))


def _with_limits(program: Program, taken: sparse.csr_array, capacities: Capacities) -> Program:
    """Add  load - extra ≤ size  for each limit and period. `taken` is [quantity, (limit, period)]."""
    limits, periods = capacities.shape
    loads = taken.T.tocsr()
    loads.resize((limits * periods, len(program.cost)))
    extra = sparse.kron(sparse.eye_array(limits), np.ones((periods, 1)), format="csr")
    cost, lower, upper = (np.r_[values, np.zeros(limits)] for values in (program.cost, program.lower, program.upper))
    return Program(
        cost,
        lower,
        upper,
        sparse.block_array([[program.matrix, None], [loads, -extra]], format="csr"),
        np.r_[program.row_lower, np.full(limits * periods, -np.inf)],
        np.r_[program.row_upper, (capacities.size[:, None] - capacities.standing).ravel()],
    )

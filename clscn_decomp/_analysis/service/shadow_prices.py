"""What one more unit of each capacity would save, at a written plan's design, scenarios served and lane choices.

Each figure is the difference between two optima of the subproblem. A dual would not do: where two limits bind at
once, it credits one of them with a saving that needs both. Duals only say which limits need no second solve.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.errors import InstanceError
from clscn_decomp._engine.benders.subproblem import Fixing, Subproblem
from clscn_decomp._engine.program import NONE
from clscn_decomp._network.model.build import Model, build_model
from clscn_decomp._network.problem import Restriction
from clscn_decomp._network.results.by_path import designs
from clscn_decomp._network.results.capacities import Capacities, ShadowPrices, Usage
from clscn_decomp._network.results.entries import Batch
from clscn_decomp._network.results.outcome import Activity
from clscn_decomp._network.results.readback import WrittenPlan
from clscn_decomp._network.results.record import flow_options, is_older
from clscn_decomp._network.results.sales import Sales, tolerance
from clscn_decomp._runtime.cancellation import Uncancelled

# The sample of an adaptive plan's scenarios shrinks as its LPs grow: this work, divided by open sites × cells.
_SAMPLE_WORK, _FEWEST_SAMPLED, _MOST_SAMPLED = 200_000, 25, 200
_NOTHING = 1e-6  # a quantity that verification takes for none
_COST_NOISE = 1e-11  # the share of an LP's cost that rounding may change


def shadow_prices(plan: WrittenPlan, usage: Usage) -> ShadowPrices | None:
    """None if the scenario plans were not kept, or if the plan cannot be solved again as it stands.

    That is so for an older result, for a plan that holds only within verification's tolerance, and where the bounds on
    the quantities can be proved only for one set of capacities.
    """
    if not plan.whole or is_older(plan.record.summary):
        return None
    binding = usage.any_full
    weights, sampled = _sample(plan, binding)
    if not (len(usage.capacities.size) and binding.any() and plan.expected.any()):
        return ShadowPrices({})
    try:
        model = _model_with_more_room(plan)
    except InstanceError:
        return None
    if not model.for_any_design:
        return None
    design, savings = _FixedDesign(plan, usage.capacities, model), np.zeros(len(usage.capacities.size))
    for scenarios, quantities in plan.batches():
        for row in np.flatnonzero(weights[scenarios]):
            if (found := design.savings(scenarios[row], quantities[[row]].toarray()[0])) is None:
                return None
            savings += weights[scenarios[row]] * found
    return ShadowPrices({limit: float(savings[limit]) for limit in np.flatnonzero(savings).tolist()}, sampled)


def _sample(plan: WrittenPlan, binding: Bools) -> tuple[Floats, int]:
    """The weight of each scenario's plan, and the size of the sample if not all that matter are in it.

    A cheapest plan that fills nothing gains nothing from more room. The other scenarios are put in order of total
    demand and cut into slices of equal probability, and the one in the middle of each slice stands for it.
    """
    probability = plan.problem.probability
    if not plan.adaptive:
        return np.ones(1), 0
    size = _SAMPLE_WORK // max(1, int(designs(plan).any(axis=(0, 2)).sum()) * plan.problem.demand[0].size)
    size = min(max(size, _FEWEST_SAMPLED), _MOST_SAMPLED)
    if len(probability) <= size:
        return probability, 0
    if binding.sum() <= size:
        return probability * binding, 0
    order = np.argsort(plan.problem.demand.sum(axis=(1, 2, 3)), kind="stable")
    cumulative = (probability * binding)[order].cumsum()
    chosen = order[np.searchsorted(cumulative, (np.arange(size) + 0.5) / size * cumulative[-1])]
    weights = np.bincount(chosen, minlength=len(probability)) * cumulative[-1] / size
    return weights, int(np.count_nonzero(weights))


def _model_with_more_room(plan: WrittenPlan) -> Model:
    """With a unit more of every capacity, so that no derived bound stands in the way of using that unit."""
    problem, network = plan.problem, plan.problem.network
    larger = replace(
        network,
        facilities=tuple(replace(facility, capacity=facility.capacity + 1) for facility in network.facilities),
        lanes=replace(network.lanes, max_load=network.lanes.max_load + 1),
    )
    if _has_margin(plan):
        problem = replace(problem, demand=np.maximum(problem.demand, plan.sales.delivered), returned=problem.returns)
    problem = replace(
        problem, network=larger, restriction=Restriction(plan.operates, plan.operates, chosen=plan.chosen)
    )
    return build_model(problem, flow_options(plan.record.summary), Uncancelled(), strong=False)


def _has_margin(plan: WrittenPlan) -> bool:
    """Such a plan delivers more than the scenarios that it serves ask for, and must go on doing so."""
    return not plan.adaptive and bool(plan.record.summary.certificate or plan.record.summary.options.get("radius"))


class _Limits(NamedTuple):
    """The rows of the model that state the capacities of one path's design."""

    rows: Ints
    limit: Ints  # the position in `Capacities`
    unit: Floats  # what a unit of the capacity adds to the row's side; nan where that depends on a disruption


class _FixedDesign:
    """The subproblem with more room. The extra unit is taken off its rows, and given back to one capacity at a time."""

    def __init__(self, plan: WrittenPlan, capacities: Capacities, model: Model) -> None:
        self._plan, self._model, self._size = plan, model, capacities.size
        activity, place, item, period = np.unravel_index(model.decoder.entry, model.decoder.shape)
        self._entry = np.ravel_multi_index((plan.arcs.of(activity, place), item, period), plan.arcs.shape)
        self._subproblem = Subproblem(model.program.structure, Uncancelled(), {}, binaries=True)
        self._subproblem.lp.load_rows(np.arange(len(self._subproblem.lp.rows_loaded)))
        self._fixings = [self._subproblem.at(y) for y in model.decoder.first_stage(designs(plan), plan.chosen)]
        self._limits = [self._limits_of(design, capacities) for design in designs(plan)]
        self._whole_numbers = self._users_whole_numbers()

    def _limits_of(self, design: Bools, capacities: Capacities) -> _Limits:
        network, operating, found = self._plan.problem.network, self._plan.arcs.under(design).facility, []
        listing, limits = self._model.layout.linear, {name: limit for limit, name in enumerate(capacities.names)}
        rows = np.flatnonzero(listing.named("lane_maximum", "site_capacity", "plant_capacity", "disruption"))
        for row, site, period in zip(rows.tolist(), listing.site[rows], listing.period[rows], strict=True):
            family, key, *_ = listing.labels[row]
            if family == "lane_maximum":
                found.append((row, limits.get(tuple(map(str, key[:3])), NONE), 1.0))
            elif (facility := operating[site, period]) != NONE:
                name = network.sites[site].name, network.facilities[facility].technology or ""
                if family == "site_capacity" or name[1] == key[1]:
                    unit = math.nan if family == "disruption" else network.lengths[period]
                    found.append((row, limits.get(name, NONE), unit))
        chosen, limit, units = np.array([entry for entry in found if entry[1] != NONE]).reshape(-1, 3).T
        return _Limits(chosen.astype(np.intp), limit.astype(np.intp), units)

    def _users_whole_numbers(self) -> Floats:
        """[plan, integer column]. A variable that may be negative has a column for each sign."""
        decoder, whole = self._model.decoder, self._model.program.structure.recourse.whole
        values = np.zeros((len(self._plan.problem.scenarios), decoder.shape[1] * bool(whole.any())))
        if not whole.any():
            return values
        for batch in self._plan.quantities():
            stated = batch.activity == Activity.OWN
            values[batch.scenario[stated], batch.place[stated]] = batch.quantity[stated]
        variable = np.unravel_index(decoder.entries, decoder.shape)[1]
        return np.maximum(values[:, variable] @ decoder.to_entries[np.flatnonzero(whole)].T, 0).round()

    def savings(self, scenario: int, quantities: Floats) -> Floats | None:
        """[limit], from one plan's quantities by entry. The cost is convex, so a dual of 0 means no saving."""
        lp, linear = self._subproblem.lp, self._model.program.structure.recourse.linear
        fixing, (rows, limit, unit) = self._like(scenario, quantities), self._limits[self._plan.problem.paths[scenario]]
        available = np.abs(linear.random[rows] @ fixing.upper[self._subproblem.xi]) / (self._size[limit] + 1)
        unit, lower = np.where(np.isnan(unit), available, unit), np.full(len(rows), -np.inf)

        def cost_with_more(enlarged: int) -> float:
            lp.set_row_bounds(rows, lower, linear.upper[rows] - unit * (limit != enlarged))
            return self._subproblem.solve(fixing)

        if (cost := cost_with_more(NONE)) == math.inf or lp.multipliers is None:
            return None
        noise, savings = _COST_NOISE * max(1.0, abs(cost)), np.zeros(len(self._size))
        duals = np.bincount(limit, -lp.multipliers[rows] * unit, len(savings))
        for enlarged in np.flatnonzero(duals > noise).tolist():
            savings[enlarged] = cost - cost_with_more(enlarged)
        lp.set_row_bounds(rows, lower, linear.upper[rows])  # another path may not use these rows
        return np.where(savings > noise, savings, 0.0)

    def _like(self, scenario: int, quantities: Floats) -> Fixing:
        """The parameters that the plan had to suit, with its yes-or-no choices and its cells that may fall short."""
        plan, program, subproblem = self._plan, self._model.program, self._subproblem
        values, shortage, recourse = program.scenarios.values, self._model.decoder.shortage, program.structure.recourse
        cells, suited = len(shortage), quantities @ plan.deliveries
        if plan.adaptive:  # what arrives late, or is thrown away, meets no demand of its period
            used, demand = np.flatnonzero(quantities), plan.problem.demand[[scenario]]
            suited = (demand - Sales.of(Batch(plan.arcs, 1, 0 * used, used, quantities[used]), demand).short).ravel()
        suited = np.r_[suited, -quantities @ plan.collections, np.full(values.shape[1] - 2 * cells, np.inf)]
        asked = values[[scenario]] if plan.adaptive else values
        met = asked - suited <= tolerance(np.abs(asked))
        parameters, must = asked[0].copy(), np.zeros(len(suited), dtype=bool)
        fits = plan.adaptive or ~met[:, :cells].all(axis=1) | (plan.outcome("demand_met") > 0)
        for constraint in program.chance:
            served = met[:, constraint.parameters].all(axis=1) & (fits | (constraint.name == "returns"))
            must[constraint.parameters] = served.any()
            if served.any():
                parameters[constraint.parameters] = asked[served].max(axis=0)[constraint.parameters]
        if _has_margin(plan):
            parameters[: 2 * cells] = suited[: 2 * cells]
        # A cell is met within a tolerance, so the plan may lie a little beyond its parameters.
        parameters = np.where(must | met.all(axis=0), np.minimum(parameters, suited), parameters)
        cost_class = program.scenarios.cost_class[scenario] if plan.adaptive else NONE
        fixing = subproblem.given(self._fixings[plan.problem.paths[scenario]], parameters, cost_class)
        fixing.upper[shortage[must[:cells] & (shortage != NONE)]] = 0
        whole = np.flatnonzero(recourse.whole)
        fixing.lower[whole] = fixing.upper[whole] = self._whole_numbers[scenario]

        mixed, x = recourse.mixed, np.zeros(subproblem.x.stop)
        x[: len(self._entry)] = np.where(quantities > _NOTHING, quantities, 0)[self._entry]
        activity, terms = mixed.continuous @ x, mixed.binary.tocoo()
        excess = np.where(terms.data < 0, (activity - mixed.upper)[terms.row], (mixed.lower - activity)[terms.row])
        needed = np.isin(np.arange(terms.shape[1]), terms.col[excess > _NOTHING])  # at 0, the plan would break a row
        fixing.lower[subproblem.u] = fixing.upper[subproblem.u] = needed
        return fixing

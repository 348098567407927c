"""What one more unit of each capacity would save, at a written plan's design, scenarios served and lane choices.

Each figure is the difference between two optima of the subproblem. A dual would not do: where two limits bind at
once, it credits one of them with a saving that needs both. Duals only say which limits need no second solve.
"""

import math
from dataclasses import replace

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.tolerances import CELL_TOLERANCE
from clscn_decomp._engine.benders.subproblem import Fixing, Subproblem
from clscn_decomp._engine.program import NONE
from clscn_decomp._network.model.build import build_model
from clscn_decomp._network.problem import Restriction
from clscn_decomp._network.results.capacities import Capacities, ShadowPrices, Usage
from clscn_decomp._network.results.readback import WrittenPlan
from clscn_decomp._network.results.record import flow_options, is_older
from clscn_decomp._runtime.cancellation import Uncancelled

# The sample of an adaptive plan's scenarios shrinks as its LPs grow: this work, divided by open sites × cells.
_SAMPLE_WORK, _FEWEST_SAMPLED, _MOST_SAMPLED = 200_000, 25, 200
_NOTHING = 1e-6  # a quantity that verification takes for none
_COST_NOISE = 1e-11  # the share of an LP's cost that rounding may change


def shadow_prices(plan: WrittenPlan, usage: Usage) -> ShadowPrices | None:
    """None if the scenario plans were not kept, or if the plan holds only within verification's tolerance."""
    if not plan.whole or plan.problem.branches or is_older(plan.record.summary):
        return None
    binding = usage.any_full
    weights, sampled = _sample(plan, binding)
    if not (len(usage.capacities.size) and binding.any() and plan.expected.any()):
        return ShadowPrices({})
    design, savings = _FixedDesign(plan, usage.capacities), np.zeros(len(usage.capacities.size))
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
    size = _SAMPLE_WORK // max(1, int(plan.operates.any(axis=1).sum()) * plan.problem.demand[0].size)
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


class _FixedDesign:
    """The subproblem, built with a unit more of every capacity so that no derived bound stands in the way.

    That unit is then taken off the right-hand sides, and given back to one capacity at a time.
    """

    def __init__(self, plan: WrittenPlan, capacities: Capacities) -> None:
        problem, network, summary = plan.problem, plan.problem.network, plan.record.summary
        larger = replace(
            network,
            facilities=tuple(replace(one, capacity=one.capacity + 1) for one in network.facilities),
            lanes=replace(network.lanes, max_load=network.lanes.max_load + 1),
        )
        # Such a plan delivers a margin beyond the scenarios that it serves, and must keep it.
        self._has_margin = not plan.adaptive and bool(summary.certificate or summary.options.get("radius"))
        if self._has_margin:
            delivered = (plan.expected.ravel() @ plan.deliveries).reshape(problem.demand.shape[1:])
            problem = replace(problem, demand=np.maximum(problem.demand, delivered), returned=problem.returns)
        problem = replace(problem, network=larger, restriction=Restriction(plan.operates, plan.operates))
        model = build_model(problem, flow_options(summary), Uncancelled(), strong=False)
        self._plan, self._program, self._shortage = plan, model.program, model.decoder.shortage
        activity, place, item, period = np.unravel_index(model.decoder.entry, model.decoder.shape)
        self._entry = np.ravel_multi_index((plan.arcs.of(activity, place), item, period), plan.arcs.shape)
        structure, wish = model.program.structure, model.decoder.first_stage(plan.operates)
        self._subproblem = Subproblem(structure, Uncancelled(), {}, binaries=True)
        self._subproblem.lp.load_rows(np.arange(len(self._subproblem.lp.rows_loaded)))
        y = structure.first.nearest(wish, Uncancelled())
        self._fixing = self._subproblem.at(wish if y is None else y)

        limits = {name: limit for limit, name in enumerate(capacities.names)}
        sites = {network.sites[site].name: site for site in network.facility_sites.tolist()}
        periods = {name: t for t, name in enumerate(network.periods)}
        found = []
        for row, (family, index, *_) in enumerate(model.program.labels.linear()):
            key = tuple(map(str, index))
            if family == "lane_maximum":
                found.append((row, limits.get(key[:3], NONE), False))
            elif family in ("site_capacity", "plant_capacity", "disruption"):
                facility = plan.arcs.facility[sites[key[0]], periods[key[1 if family == "site_capacity" else 2]]]
                name = key[0], network.facilities[facility].technology or ""
                if facility != NONE and (family == "site_capacity" or name[1] == key[1]):
                    found.append((row, limits.get(name, NONE), family == "disruption"))
        self._rows, self._limit, self._disrupted = (
            np.array([one for one in found if one[1] != NONE], int).reshape(-1, 3).T
        )
        self._size, self._upper = capacities.size, structure.recourse.linear.upper[self._rows]

    def savings(self, scenario: int, quantities: Floats) -> Floats | None:
        """[limit], from one plan's quantities by entry. The cost is convex, so a dual of 0 means no saving."""
        lp, fixing = self._subproblem.lp, self._like(scenario, quantities)
        random = self._program.structure.recourse.linear.random[self._rows] @ fixing.upper[self._subproblem.xi]
        unit = np.where(self._disrupted, np.abs(random) / (self._size[self._limit] + 1), 1.0)  # the share available

        def cost_with_more(limit: int) -> float:
            lp.set_row_bounds(self._rows, np.full(len(unit), -np.inf), self._upper - unit * (self._limit != limit))
            return self._subproblem.solve(fixing)

        if (cost := cost_with_more(NONE)) == math.inf or lp.multipliers is None:
            return None
        noise, savings = _COST_NOISE * max(1.0, abs(cost)), np.zeros(len(self._size))
        duals = np.bincount(self._limit, -lp.multipliers[self._rows] * unit, len(savings))
        for limit in np.flatnonzero(duals > noise).tolist():
            savings[limit] = cost - cost_with_more(limit)
        return np.where(savings > noise, savings, 0.0)

    def _like(self, scenario: int, quantities: Floats) -> Fixing:
        """The parameters that the plan had to suit, with its yes-or-no choices and its cells that may fall short."""
        plan, program, subproblem = self._plan, self._program, self._subproblem
        values, delivered, cells = program.scenarios.values, quantities @ plan.deliveries, len(self._shortage)
        own = np.r_[delivered, -quantities @ plan.collections, np.full(values.shape[1] - 2 * cells, np.inf)]
        asked = values[[scenario]] if plan.adaptive else values
        met = asked - own <= CELL_TOLERANCE * np.maximum(1.0, np.abs(asked))
        parameters, must = asked[0].copy(), np.zeros(len(own), dtype=bool)
        fits = plan.adaptive or ~met[:, :cells].all(axis=1) | (plan.outcome("demand_met") > 0)
        for constraint in program.chance:
            served = met[:, constraint.parameters].all(axis=1) & (fits | (constraint.name == "returns"))
            must[constraint.parameters] = served.any()
            if served.any():
                parameters[constraint.parameters] = asked[served].max(axis=0)[constraint.parameters]
        if self._has_margin:
            parameters[: 2 * cells] = own[: 2 * cells]
        # A cell is met within a tolerance, so the plan may lie a little beyond its parameters.
        parameters = np.where(must | met.all(axis=0), np.minimum(parameters, own), parameters)
        fixing = subproblem.given(
            self._fixing, parameters, program.scenarios.cost_class[scenario] if plan.adaptive else NONE
        )
        fixing.upper[self._shortage[must[:cells] & (self._shortage != NONE)]] = 0

        mixed, x = program.structure.recourse.mixed, np.zeros(subproblem.x.stop)
        x[: len(self._entry)] = np.where(quantities > _NOTHING, quantities, 0)[self._entry]
        activity, terms = mixed.continuous @ x, mixed.binary.tocoo()
        excess = np.where(terms.data < 0, (activity - mixed.upper)[terms.row], (mixed.lower - activity)[terms.row])
        needed = np.isin(np.arange(terms.shape[1]), terms.col[excess > _NOTHING])  # at 0, the plan would break a row
        fixing.lower[subproblem.u] = fixing.upper[subproblem.u] = needed
        return fixing

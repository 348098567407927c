"""Puts the stochastic program together, and turns its solutions back into plans."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.options import Options
from clscn_decomp._engine import pyomo_api as pyo
from clscn_decomp._engine.chance import Ambiguity, ChanceConstraint, MixingSet, RiskBudget
from clscn_decomp._engine.compile import compile_structure
from clscn_decomp._engine.program import NONE, Cvar, FirstStage, Links, Scenarios, StochasticProgram, joined
from clscn_decomp._engine.solver import Label
from clscn_decomp._network.problem import Kind, Problem
from clscn_decomp._network.results.outcome import Activity
from clscn_decomp._runtime.cancellation import Cancellation

from . import presolve, rules
from .aggregate import aggregate_network
from .bounds import loose_bounds, tighten_bounds
from .columns import discount, make_columns, price_columns
from .design import DESIGN_RULES, design_cost
from .network import ProcessNetwork
from .plans import Decoder
from .variables import DesignVariables, Outage, PlanVariables, add_rule

T = TypeVar("T")

_SIZE_STEP = 1.4  # a facility that is this many times the next smaller one of its kind is of another size


@dataclass(frozen=True, eq=False)
class Model:
    program: StochasticProgram
    decoder: Decoder
    options: Options
    at_levels: Callable[[Options], StochasticProgram]  # the program at other service levels, if it `holds_for` them

    def holds_for(self, levels: Options) -> bool:
        """Its bounds rest on the quantile of returns at its own beta and, with a radius, on its own alpha."""
        own = self.options
        return levels.beta >= own.beta and (
            levels.alpha == own.alpha or (not own.radius and levels.alpha * own.alpha > 0)
        )


def build_model(
    problem: Problem, options: Options, cancellation: Cancellation, *, strong: bool = True, loose: bool = False
) -> Model:
    """Unless `strong`, the paper's own form: no presolve but the bounds, and no column for a surplus.

    That form may also have `loose` bounds, which leave room for plans that are not the cheapest.
    """
    net, random = ProcessNetwork(problem), problem.targets or problem
    uncertainty = _Uncertainty(random, net, options, cancellation, strong)
    plan, relaxed_away, unknown = _formulate(problem, net, options, uncertainty, strong=strong, loose=loose)
    if unknown is not None and not loose:
        plan, relaxed_away, _ = _formulate(problem, net, options, uncertainty, strong=strong, unknown=unknown)
        uncertainty = _Uncertainty(random, net, options, cancellation, presolved=False)
    cancellation.check()
    columns, extra = plan.columns, np.array(plan.auxiliaries, dtype=float).reshape(-1, 5).T
    count, signs = len(columns), np.where(np.arange(len(plan.parameters)) < len(plan.demand), 1.0, -1.0)
    upper = np.r_[columns.upper, extra[0]]
    structure, labels = compile_structure(
        plan.design.model, plan.design.all, plan.quantities, plan.binaries, plan.parameters,
        cost=np.r_[plan.costs.mean, extra[1]], upper=upper, signs=signs,
    )  # fmt: skip
    first = _first_stage(structure.first, net)

    def padded(values: Any, fill: Any) -> Any:
        return np.r_[values, np.full(len(plan.auxiliaries), fill)]

    shipped, collected = columns.activity == Activity.SHIP, net.is_market[columns.site]
    bounded = (columns.cell != NONE) & ~columns.surplus & (strong | collected)
    extra_gate = np.where(extra[2] == NONE, len(first.always_open) - 1, extra[2]).astype(np.intp)
    recourse = replace(
        structure.recourse,
        gates=np.r_[columns.gates, np.c_[extra_gate, extra_gate]],
        bound_parameter=np.r_[
            np.where(bounded, columns.cell + collected * len(plan.demand), NONE), extra[3].astype(np.intp)
        ],
        bound_scale=np.r_[np.ones(count), extra[4]],
        relaxed_upper=upper * ~padded(relaxed_away, False),
        lazy=padded(shipped, False),
        seldom=padded(columns.surplus | relaxed_away, False),
        substitute=padded(presolve.substitutes(net, columns, plan.costs.mean), NONE),
        thresholds=presolve.minimum_load_thresholds(net, columns, len(signs)) if strong else None,
        unit_cost=_unit_cost(plan),
    )
    links, link_labels = _links(plan, recourse.gates, first.always_open)
    if costs := plan.costs.random:
        terms = sparse.csr_array(
            (costs.terms.data, costs.terms.indices, costs.terms.indptr), (costs.terms.shape[0], len(upper))
        )
        costs = replace(costs, base=np.r_[costs.base, extra[1]], terms=terms)
    structure = replace(
        structure, first=first, recourse=recourse, links=links, elastic=np.arange(len(plan.demand)), costs=costs
    )
    structure = replace(structure, aggregation=aggregate_network(plan, structure, labels) if strong else None)
    labels = replace(labels, links=cache(link_labels), scenarios=lambda: random.scenarios)
    covers = tuple(presolve.covers(net, len(first), len(signs)))
    shortage = np.full(len(plan.demand), NONE)
    shortage[list(plan.shortage)] = list(plan.shortage.values())
    cost_class = np.resize(plan.costs.cost_class, len(random.scenarios))

    def program(own: _Uncertainty, options: Options) -> StochasticProgram:
        scenarios = Scenarios(random.probability, own.values, own.blocks, cost_class)
        slacks = (shortage[one.parameters[one.parameters < len(shortage)]] for one in own.chance)
        chance = tuple(replace(one, slacks=part[part != NONE]) for one, part in zip(own.chance, slacks, strict=True))
        cvar = (
            Cvar(options.risk_weight, options.risk_level, _revenue(problem, options)) if options.risk_weight else None
        )
        return StochasticProgram(structure, scenarios, chance, own.mixing_sets, cvar, covers, labels)

    def at_levels(options: Options) -> StochasticProgram:
        return program(_Uncertainty(random, net, options, cancellation, strong and unknown is None), options)

    return Model(program(uncertainty, options), Decoder.of(net, columns, shortage, len(first)), options, at_levels)


class _Uncertainty:
    """The parameters and the chance constraints. Returns and availability are negated, so that higher is harder."""

    def __init__(
        self, problem: Problem, net: ProcessNetwork, options: Options, cancellation: Cancellation, presolved: bool
    ):
        network, count, static = problem.network, len(problem.scenarios), options.policy == "static"
        demand, returns = problem.demand.reshape(count, -1), problem.returns
        counted = network.take_back or any(rule.of == "returns" for rule in network.flow_rules)
        returns = (presolve.collectable(net, returns) if presolved and not (static or counted) else returns).reshape(
            count, -1
        )
        levels = [options.alpha, *(group.alpha for group in problem.service_groups)]
        services = [
            (f"group{index}" if index else "demand", np.flatnonzero(cells), level)
            for index, (cells, level) in enumerate(zip(problem.service_cells, levels, strict=True))
            if cells.any() and level > 0
        ]
        self.outages, available = _outages(problem, net, [name for name, _, _ in services] if static else [""])
        self.values = np.hstack([demand, -returns, -available])
        cells, places = demand.shape[1], np.arange(self.values.shape[1])
        self.blocks = dict(
            zip(("demand", "returns", "availability"), np.split(places, [cells, 2 * cells]), strict=True)
        )

        self.chance: list[ChanceConstraint] = []
        for name, own, level in services:
            outages = self.blocks["availability"][[outage.service == name for outage in self.outages]]
            ball = None
            if options.radius and (scale := _deviations(demand[:, own], problem.probability)).any():
                ball = Ambiguity(options.radius, 1 - level, np.pad(scale, (0, len(outages))))
            budget = RiskBudget.of(problem.probability, level)
            self.chance.append(ChanceConstraint(name, budget, np.r_[own, outages], places[:0], ball))
        self.mixing_sets: tuple[MixingSet, ...] = ()
        self.peak_demand, self.peak_returns = problem.demand.max(axis=0), problem.returns.max(axis=0)
        if static:
            budget = RiskBudget.of(problem.probability, options.beta)
            self.chance.append(ChanceConstraint("returns", budget, self.blocks["returns"], places[:0]))
            *sets, last = (MixingSet.of(constraint, self.values) for constraint in self.chance)
            if presolved:
                last = presolve.collectable_at_once(net, last, -returns, cancellation)
                self.peak_returns = -last.quantile.reshape(self.peak_returns.shape)  # no plan may collect more
            self.mixing_sets = (*sets, last)
            highest = joined(self.mixing_sets, (own.range[1] for own in self.mixing_sets))
            self.peak_demand = highest[:cells].reshape(self.peak_demand.shape)


def _deviations(demand: Floats, probability: Floats) -> Floats:
    deviation = np.sqrt(probability @ (demand - probability @ demand) ** 2)
    return np.where(np.ptp(demand, axis=0) > 0, deviation, 0)


def _outages(problem: Problem, net: ProcessNetwork, services: list[str]) -> tuple[list[Outage], Floats]:
    """The parameters of disruptions, and their values, [scenario, parameter]."""
    outages = []
    values: list[Floats] = [np.zeros((len(problem.scenarios), 0))]
    if (disruptions := problem.disruptions) is not None:
        for entry, t in np.argwhere((disruptions.available < 1).any(axis=0)).tolist():
            site, share = int(disruptions.sites[entry]), disruptions.available[:, entry, t, None]
            usable = [facility for facility in net.facilities_at[site] if net.usable[facility, t]]
            for whole, needed in ((False, np.isfinite(net.capacity[usable]).all()), (True, not share.all())):
                for service in services if usable and needed else ():
                    outages.append(Outage(site, t, whole, service))
                    values.append(np.sign(share) if whole else share)
    return outages, np.hstack(values)


def _formulate(
    problem: Problem,
    net: ProcessNetwork,
    options: Options,
    uncertainty: _Uncertainty,
    *,
    strong: bool,
    loose: bool = False,
    unknown: float | None = None,
) -> tuple[PlanVariables, Bools, float | None]:
    """The Pyomo model, and the columns that only minimum loads make useful.

    Last comes what the rules that presolve does not know ask for in all, or None if they have no rows. Given as
    `unknown`, it widens the bounds and keeps every mode.
    """
    demand = uncertainty.peak_demand
    if loose:
        bounds = loose_bounds(net, demand, uncertainty.peak_returns)
    else:
        bounds = tighten_bounds(
            net,
            demand,
            uncertainty.peak_returns,
            minimums=strong,
            forced=unknown or 0.0,
            carbon_cap=options.carbon_cap is not None,
        )
    needless = relaxed = np.zeros(bounds.load.shape, dtype=bool)
    if strong and unknown is None:
        needless, relaxed = presolve.dominated_modes(problem, net, bounds)
    columns = make_columns(net, bounds, demand, needless if strong else None)
    costs = price_columns(net, columns, options, problem.cost_factors, problem.probability)

    design = DesignVariables(pyo.ConcreteModel(), problem, net, options)
    design.model.cost = pyo.Objective(expr=design_cost(design))
    for design_rule in DESIGN_RULES:
        add_rule(design.model, design_rule, design)
    plan, others = PlanVariables(design, bounds, columns, costs, uncertainty.outages, demand, strong=strong), []
    for rule in rules.PLAN_RULES:
        relations = add_rule(plan.block, rule, plan)
        others += [] if rule in rules.KNOWN_TO_PRESOLVE else relations
    relaxed_away = np.zeros(len(columns), dtype=bool)
    relaxed_away[plan.shipped] = relaxed[plan.lane, plan.leaving]
    sides = [
        abs(side) for one in others for side in getattr(one, "args", [demand.sum()]) if isinstance(side, int | float)
    ]
    return plan, relaxed_away, max(1.0, float(sum(sides))) if others else None


def _first_stage(first: FirstStage, net: ProcessNetwork) -> FirstStage:
    """With the gates, and what guides the search. The variables for operating come first, by facility and stage."""
    network, count = net.network, len(net.network.facilities) * net.stages
    facility, stage = np.divmod(np.arange(count), net.stages)
    site, period = network.facility_sites[facility], network.investment_periods[stage]
    gate = np.r_[net.facility_gate(facility, period), choice := net.site_gate(site, period)]
    shape = net.site_gate(len(network.sites), 0) + 1, len(first)  # the last gate is always open
    gates = sparse.csr_array((np.ones(2 * count), (gate, np.tile(np.arange(count), 2))), shape)
    allowed, choice = first.program.upper[:count], np.unique(choice, return_inverse=True)[1]
    merit = [(own.status == "open", own.capacity, -own.fixed_cost) for own in network.facilities]
    best = {choice[k]: k for k in sorted(np.flatnonzero(allowed), key=lambda k: merit[facility[k]])}
    kinds = np.array([net.is_a(kind)[site] for kind in Kind]).reshape(len(Kind), count)
    in_stage = stage == np.arange(net.stages)[:, None]
    several = np.flatnonzero(np.bincount(choice) > 1)
    alike = np.r_[kinds, _size_classes(kinds, np.array([own.capacity for own in network.facilities])[facility])]
    classes = np.r_[choice == several[:, None], (alike[:, None] & in_stage).reshape(len(alike) * net.stages, count)]
    # A further variable, such as that for a start, belongs with the facilities that share its rows.
    shared = abs(first.program.matrix[(first.program.matrix[:, count:] != 0).sum(axis=1) > 0])
    own_rows = shared[np.diff(shared.indptr) <= 3]
    kinds = np.pad(kinds, ((0, 0), (0, len(first) - count)))
    kinds[:, count:] = (kinds @ own_rows.T @ own_rows > 0)[:, count:]
    return replace(
        first,
        gates=gates,
        core=np.pad(allowed / np.maximum(np.bincount(choice, allowed)[choice], 1), (0, len(first) - count)),
        largest=np.isin(np.arange(len(first)), list(best.values())),
        choice=np.r_[choice, np.arange(count, len(first))],
        classes=np.pad(classes, ((0, 0), (0, len(first) - count))),
        neighbourhoods=kinds,
    )


def _size_classes(kinds: Bools, capacity: Floats) -> Bools:
    """[class, variable]: the facilities of one kind and about one size, where a kind has clearly different sizes."""
    classes = [kinds[:0]]
    for members in kinds:
        sizes = np.unique(capacity[members])
        if len(steps := sizes[1:][sizes[1:] > _SIZE_STEP * sizes[:-1]]):
            classes.append(members & (np.searchsorted(steps, capacity, "right") == np.arange(len(steps) + 1)[:, None]))
    return np.concatenate(classes)


def _links(plan: PlanVariables, gates: Ints, always_open: Floats) -> tuple[Links, Callable[[], list[Label]]]:
    """A row for each gate, item and period [13-36]. What a site sends or holds, it has received or made."""
    net, columns, count = plan.net, plan.columns, len(plan.columns)
    shipped, held = columns.activity == Activity.SHIP, columns.source == NONE
    ends = np.zeros(gates.shape, dtype=bool)
    ends[:count, 0] = ~held & (~shipped | net.is_a(Kind.SUPPLIER)[columns.site])
    ends[:count, 1] = shipped | (held & (columns.gates[:, 0] != columns.gates[:, 1]))
    ends[count:, 0] = True
    column, end = np.nonzero(ends & (always_open[gates] == 0))
    names = [*plan.network.items, *plan.network.process_names, "capacity"]
    item = np.where(columns.activity == Activity.PROCESS, columns.item + len(plan.network.items), 0)
    item[columns.activity != Activity.PROCESS] = net.item_of[columns.item[columns.activity != Activity.PROCESS]]
    period = np.r_[columns.period + held, np.zeros(len(gates) - count, dtype=np.intp)][column]
    arrives = np.zeros(len(gates), dtype=np.intp)
    arrives[plan.shipped] = plan.arriving - plan.leaving
    period += arrives[column] * end
    item = np.r_[item, np.full(len(gates) - count, len(names) - 1)][column]
    period[column >= count] = plan.network.investment_periods[gates[column, 0][column >= count] % net.stages]
    shape = len(always_open), len(names), net.periods + 1
    keys, link = np.unique(np.ravel_multi_index((gates[column, end], item, period), shape), return_inverse=True)
    gate, item, period = np.unravel_index(keys, shape)

    def labels() -> list[Label]:
        owners = [*plan.design.names, *((name, "") for name in plan.site_names)]
        where = zip(gate // net.stages, item, period, strict=True)
        return [Label("site_link", (*owners[owner], names[i], plan.network.periods[t])) for owner, i, t in where]

    return Links(sparse.csr_array((np.ones(len(column)), (link, column)), (len(keys), len(gates))), gate), labels


def _unit_cost(plan: PlanVariables) -> float:
    """Two shipments, one run and its parts, each at a high price of its kind."""
    units = {Activity.SHIP: 2.0, Activity.PRODUCE: 1.0, Activity.PURCHASE: float(plan.network.bom.sum(axis=1).max())}
    costs = {activity: np.abs(plan.costs.mean[plan.columns.activity == activity]) for activity in units}
    typical = sum(units[activity] * float(np.quantile(own, 0.75)) for activity, own in costs.items() if len(own))
    if supply := plan.network.supply:
        typical += max(1.0, units[Activity.PURCHASE]) * float(supply.unit_cost.max())
    return typical


def _revenue(problem: Problem, options: Options) -> Floats:
    """[scenario]: its discounted price × demand."""
    if (price := problem.network.price) is None:
        return np.zeros(len(problem.scenarios))
    return np.tensordot(problem.demand, price * discount(price.shape[2], options), 3)

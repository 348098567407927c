"""The engine's `Structure` for a formulated plan: its matrices, its gates, and the hints that guide the search."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._engine.program import NONE, FirstStage, Links, Recourse, Structure
from clscn_decomp._network.problem import Kind
from clscn_decomp._network.results.outcome import Activity

from . import presolve
from .aggregate import aggregate_network
from .design import DesignVariables
from .layout import Axis, Family, Listing
from .sums import Role
from .variables import PlanVariables

_SIZE_STEP = 1.4  # a facility that is this many times the next smaller one of its kind is of another size
_PROHIBITIVE = 1e4  # a cost that is this many times the median of its kind only stands for "never"


def structure_of(plan: PlanVariables, relaxed_away: Bools) -> tuple[Structure, Listing]:
    """Also returns the links' names. `relaxed_away` marks each [lane, period] that only minimum loads make useful."""
    model, columns, net = plan.model, plan.columns, plan.net
    variables, first = model.variables(Role.QUANTITY), _first_stage(plan.design)
    count, parameters = len(variables.upper), len(model.layout.parameters)

    def padded(values: Floats | Ints | Bools, fill: float = 0) -> Any:
        """Values for the network's columns, and `fill` for the variables that the rules have added after them."""
        return np.pad(values, (0, count - len(columns)), constant_values=fill)

    unused = np.zeros(count, dtype=bool)
    unused[plan.shipped] = relaxed_away[plan.lane, plan.leaving]
    signs, paid = np.where(np.arange(parameters) < len(plan.cells), 1.0, -1.0), model.cost(Role.QUANTITY)
    returns = plan.collection_limit
    thresholds = presolve.minimum_load_thresholds(net, columns, returns, parameters) if plan.strong else None
    recourse = Recourse(
        cost=padded(plan.costs.mean) + paid,
        upper=variables.upper,
        linear=model.plan_rows(model.layout.linear, signs),
        mixed=model.plan_rows(model.layout.mixed, signs),
        gates=np.where(variables.gates == NONE, len(first.always_open) - 1, variables.gates),
        bound_parameter=variables.bound_parameter,
        bound_scale=variables.bound_scale,
        relaxed_upper=np.where(unused, 0, variables.upper),
        lazy=padded(columns.activity == Activity.SHIP),
        seldom=padded(columns.surplus) | unused,
        substitute=padded(presolve.substitutes(net, columns, plan.costs.mean), NONE),
        thresholds=thresholds,
        unit_cost=_unit_cost(plan),
        integer=variables.integer if variables.integer.any() else None,
    )
    if costs := plan.costs.random:
        terms = costs.terms.copy()
        terms.resize((terms.shape[0], count))
        costs = replace(costs, base=padded(costs.base) + paid, terms=terms)
    links, names = _links(plan, recourse.gates, first.always_open)
    structure = Structure(first, recourse, links, np.arange(len(plan.cells)), costs)
    return replace(structure, aggregation=aggregate_network(plan, structure)) if plan.strong else structure, names


def _first_stage(design: DesignVariables) -> FirstStage:
    """It has a gate for each facility and for each site in each stage, and a last one that is always open."""
    net, network, program = design.net, design.network, design.model.first_program()
    count, further = len(design.operates), len(program.cost) - len(design.operates)
    site, period = network.facility_sites[design.facility], network.investment_periods[design.stage]
    gate = np.r_[net.facility_gate(design.facility, period), net.site_gate(site, period)]
    shape = net.site_gate(len(network.sites), 0) + 1, len(program.cost)
    choice, allowed = np.unique(design.site_stage, return_inverse=True)[1], design.allowed
    merit = [(one.status == "open", one.capacity, -one.fixed_cost) for one in network.facilities]
    largest = {choice[k]: k for k in sorted(np.flatnonzero(allowed), key=lambda k: merit[design.facility[k]])}

    # The search may branch on how many operate in a stage: at one site, of one kind, or of one kind and size.
    facility = design.describe()[0]
    kinds = np.array([np.r_[net.is_a(kind)[network.facility_sites], False][facility] for kind in Kind])
    sizes = _size_classes(kinds[:, :count], design.of_facility([one.capacity for one in network.facilities]))
    alike, in_stage = np.r_[kinds[:, :count], sizes], design.stage == np.arange(net.stages)[:, None]
    several = np.flatnonzero(np.bincount(choice) > 1)
    classes = np.r_[choice == several[:, None], (alike[:, None] & in_stage).reshape(len(alike) * net.stages, count)]
    return FirstStage(
        program=program,
        gates=sparse.csr_array((np.ones(2 * count), (gate, np.tile(np.arange(count), 2))), shape),
        core=np.r_[allowed / np.maximum(np.bincount(choice, allowed)[choice], 1), program.lower[count:]],
        largest=np.isin(np.arange(count + further), list(largest.values())),
        choice=np.r_[choice, count + np.arange(further)],
        classes=np.pad(classes, ((0, 0), (0, further))),
        neighbourhoods=kinds | (facility == NONE),  # a user's binary may be tied to a site of any kind
    )


def _size_classes(kinds: Bools, capacity: Floats) -> Bools:
    """[class, variable]: the facilities of one kind and about one size, where a kind has clearly different sizes."""
    classes = [kinds[:0]]
    for members in kinds:
        sizes = np.unique(capacity[members])
        if len(steps := sizes[1:][sizes[1:] > _SIZE_STEP * sizes[:-1]]):
            classes.append(members & (np.searchsorted(steps, capacity, "right") == np.arange(len(steps) + 1)[:, None]))
    return np.concatenate(classes)


def _links(plan: PlanVariables, gates: Ints, always_open: Floats) -> tuple[Links, Listing]:
    """The rows that say in a MIP that nothing happens at a closed site: one for each gate, item and period [13-36].

    They count what a site receives, makes or buys. What it sends or holds needs no row, as its balance then implies it.
    """
    net, network, columns, held = plan.net, plan.network, plan.columns, plan.columns.held
    ends = np.zeros(gates.shape, dtype=bool)  # [column, which of its gates]
    ends[columns.run, 0] = ends[len(columns) :, 0] = ends[plan.shipped, 1] = True
    ends[plan.shipped, 0] = net.is_a(Kind.SUPPLIER)[plan.origin]
    ends[held, 1] = gates[held, 0] != gates[held, 1]
    periods = network.investment_periods[gates % net.stages]
    periods[: len(columns)] = columns.period[:, None]
    periods[plan.shipped, 1], periods[held, 1] = plan.arriving, columns.period[held] + 1
    names, of_process = [*network.items, *network.process_names, "capacity"], columns.activity == Activity.PROCESS
    items = np.full(len(gates), len(names) - 1)
    goods = net.item_of[columns.item * ~of_process]
    items[: len(columns)] = np.where(of_process, len(network.items) + columns.item, goods)

    column, end = np.nonzero(ends & (always_open[gates] == 0))
    shape = len(always_open), len(names), net.periods
    keys = np.ravel_multi_index((gates[column, end], items[column], periods[column, end]), shape)
    keys, link = np.unique(keys, return_inverse=True)
    gate, item, period = np.unravel_index(keys, shape)
    owner, sites = gate // net.stages, np.r_[network.facility_sites, np.arange(len(network.sites))]
    technologies = [*(one.technology or "" for one in network.facilities), *[""] * len(network.sites)]
    axes = plan.axes.site(sites[owner]), Axis(technologies, owner), Axis(names, item), plan.axes.period(period)
    sums = sparse.csr_array((np.ones(len(column)), (link, column)), (len(keys), len(gates)))
    return Links(sums, gate), Listing([Family("site_link", axes, len(keys))])


def _unit_cost(plan: PlanVariables) -> float:
    """About what it costs to meet a unit of demand: two shipments, one run and its parts, each at a high price."""

    def high(costs: Floats, quantile: float) -> float:
        if not (costs := np.abs(costs)).any():
            return 0.0
        usual = costs <= _PROHIBITIVE * np.quantile(costs[costs > 0], 0.5, method="lower")
        return float(np.quantile(costs[usual], quantile))

    parts, supply = float(plan.network.bom.sum(axis=1).max()), plan.network.supply
    units = {Activity.SHIP: 2.0, Activity.PRODUCE: 1.0, Activity.PURCHASE: parts}
    made = sum(count * high(plan.costs.mean[plan.columns.activity == one], 0.75) for one, count in units.items())
    return made + (max(1.0, parts) * high(supply.unit_cost, 1) if supply else 0.0)

"""The Pyomo variables of the design and of one plan, under the user's own names, and as the rules look them up."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.options import Options
from clscn_decomp._engine import pyomo_api as pyo
from clscn_decomp._engine.program import NONE
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.outcome import Activity

from .bounds import Bounds
from .columns import Columns, Costs, discount
from .network import ON_ARRIVAL, ON_DEPARTURE, ProcessNetwork

Key = tuple[str, ...]
# A rule yields its rows: a key in the user's names and a relation, and the family's name if not the rule's own.
Rows = Iterator[tuple[Key, Any] | tuple[Key, Any, str]]


def add_variables(block: Any, name: str, keys: Iterable[Key], domain: Any = pyo.NonNegativeReals) -> list[Any]:
    block.add_component(name, variables := pyo.Var(pyo.SetOf(list(keys)), domain=domain))  # a Set checks each
    return list(variables.values())


def add_rule(block: Any, rule: Callable[[Any], Rows], variables: Any) -> list[Any]:
    """Returns the rule's relations. One without variables is left out if it holds, and else can never be kept."""
    families: dict[str, dict[Key, Any]] = defaultdict(dict)
    relations = []
    for key, relation, *family in rule(variables):
        relations.append(relation)
        if not isinstance(relation, bool | np.bool_) or not relation:
            families[family[0] if family else rule.__name__][key] = (
                variables.zero() >= 1 if isinstance(relation, bool | np.bool_) else relation
            )
    for name, rows in families.items():
        block.add_component(name, pyo.Constraint(list(rows), rule=rows))
    return relations


class DesignVariables:
    """`operates[facility][stage]`, where a *stage* runs from one investment period to the next."""

    def __init__(self, model: Any, problem: Problem, net: ProcessNetwork, options: Options) -> None:
        self.model, self.problem, self.network, self.net, self.options = model, problem, net.network, net, options
        self.stages = range(net.stages)
        self.names = [(self.network.sites[one.site].name, one.technology or "") for one in self.network.facilities]
        keys = ((*name, *self.stage_key(stage)) for name in self.names for stage in self.stages)
        self.all = add_variables(model, "open", keys, pyo.Binary)
        self.operates = [self.all[start : start + net.stages] for start in range(0, len(self.all), net.stages)]
        # A facility cannot operate where the stock that joins it would overfill it. `capacity` says so too, but a
        # search that opens every site a little must know.
        standing = np.einsum("sct,sc->st", net.joining, net.space)[self.network.facility_sites]
        allowed = net.usable & (standing <= net.capacity[:, None] * (1 + 1e-9))
        allowed = np.logical_and.reduceat(allowed, self.network.investment_periods, axis=1)
        for y in np.array(self.all, dtype=object)[~allowed.ravel()]:
            y.setub(0)
        # [facility][stage]: 1 if its run starts there, and 1 if it is the first stage after its run
        self.starts = [self._starts(facility, allowed[facility]) for facility in range(len(self.names))]
        self.stops = [self._stops(facility) for facility in range(len(self.names))]

    def stage_key(self, stage: int) -> Key:
        """Nothing, for a design that cannot change."""
        return (self.network.periods[self.network.investment_periods[stage]],) * (len(self.stages) > 1)

    def site_open(self, site: int, stage: int) -> Any:
        return sum(self.operates[facility][stage] for facility in self.net.facilities_at[site])

    def binary(self, family: str, key: Key) -> Any:
        if not hasattr(self.model, family):
            self.model.add_component(family, pyo.Var(pyo.Any, dense=False, domain=pyo.Binary))
        self.all.append(variable := self.model.component(family)[key])
        return variable

    def zero(self) -> Any:
        (variable := self.binary("nothing", (str(len(self.all)),))).setub(0)
        return variable

    def _starts(self, facility: int, allowed: Bools) -> list[Any]:
        if self.network.facilities[facility].status == "existing":
            return [0] * len(self.stages)
        return [
            self.binary("starts", (*self.names[facility], *self.stage_key(k)))
            if k and allowed[k - 1] and allowed[k]
            else y
            for k, y in enumerate(self.operates[facility])
        ]

    def _stops(self, facility: int) -> list[Any]:
        own, y = self.network.facilities[facility], self.operates[facility]
        at_once = self.binary("closes", self.names[facility]) if own.status == "existing" and own.closing_cost else 0
        return [at_once, *(y[k - 1] - y[k] + self.starts[facility][k] for k in self.stages[1:])]


class Auxiliary(NamedTuple):
    """A variable that a rule adds to the quantities."""

    upper: float
    cost: float
    gate: int
    parameter: int  # of its random bound, or NONE
    scale: float


class Outage(NamedTuple):
    """A parameter for the share of a site's capacity that is available in a period, or for whether any is."""

    site: int
    period: int
    whole: bool  # it is 0 or 1
    service: str  # under the static policy, each service level has its own


class PlanVariables:
    """The variables of one plan. The parameters are variables too, which the methods fix or choose."""

    def __init__(
        self,
        design: DesignVariables,
        bounds: Bounds,
        columns: Columns,
        costs: Costs,
        outages: list[Outage],
        peak_demand: Floats,
        *,
        strong: bool,
    ) -> None:
        self.design, self.bounds, self.columns, self.costs, self.strong = design, bounds, columns, costs, strong
        self.problem, self.network, self.net, self.options = design.problem, design.network, design.net, design.options
        self.block = design.model.recourse = pyo.Block()
        self.static, self.peak_demand = self.options.policy == "static", peak_demand.ravel()
        self.discount: list[float] = discount(self.net.periods, self.options).tolist()
        self.site_names = [site.name for site in self.network.sites]
        self.quantities = self._add_quantities()
        self.binaries: list[Any] = []
        self.auxiliaries: list[Auxiliary] = []

        markets = (self.site_names[site] for site in self.network.markets)
        self.cell_names: list[Key] = list(product(markets, self.network.products, self.network.periods))
        self.demand = add_variables(self.block, "required", self.cell_names)
        self.returns = add_variables(self.block, "collectable", self.cell_names)
        self.outages = dict(
            zip(outages, add_variables(self.block, "available", map(self._outage_key, outages)), strict=True)
        )
        self.parameters = [*self.demand, *self.returns, *self.outages.values()]
        self.shortage: dict[int, int] = {}  # the column of each cell that has one

        net, self.shipped = self.net, columns.shipped
        arc = columns.source[self.shipped]
        self.lane, self.destination = net.arc_lane[arc], net.destination[arc]  # these and the next: [shipment]
        self.origin, self.commodity, self.leaving = (
            axis[self.shipped] for axis in (columns.site, columns.item, columns.period)
        )
        self.arriving = self.leaving + net.delay[arc]
        self.received = self.by(self.shipped, self.destination, self.commodity, self.arriving)
        self.sent = self.by(self.shipped, self.origin, self.commodity, self.leaving)
        stocked = np.flatnonzero(columns.source == NONE)
        self.held = self.by(stocked, columns.site[stocked], columns.item[stocked], columns.period[stocked])
        run = np.flatnonzero((columns.source != NONE) & (columns.activity != Activity.SHIP))
        self._runs = self.by(run, columns.source[run], columns.period[run])

    def by(self, columns: Ints, *axes: Ints) -> dict[tuple[int, ...], list[int]]:
        """The columns, grouped by their values on the axes."""
        groups = defaultdict(list)
        for key, column in zip(zip(*(axis.tolist() for axis in axes), strict=True), columns.tolist(), strict=True):
            groups[key].append(column)
        return dict(groups)

    def total(self, columns: Iterable[int], coefficients: Iterable[float] | None = None) -> Any:
        variables = [self.quantities[column] for column in columns]
        if not variables:
            return 0
        if coefficients is None:
            return pyo.LinearExpression(variables)
        return pyo.LinearExpression(linear_coefs=list(coefficients), linear_vars=variables)

    def most(self, columns: Any) -> float:
        return float(self.columns.upper[columns].sum())

    def runs(self) -> Iterator[tuple[int, int, list[int]]]:
        """Each entry of the processes and period in which it can run, and the columns that sum to its runs."""
        own = self.net.processes
        for entry, t in np.argwhere(self.bounds.runs > 0).tolist():
            follows = {ON_ARRIVAL: self.received, ON_DEPARTURE: self.sent}.get(int(own.activity[entry]))
            key = int(own.site[entry]), int(own.item[entry]), t
            if columns := self._runs.get((entry, t)) if follows is None else follows.get(key):
                yield entry, t, columns

    def site_open(self, site: int, period: int) -> Any:
        return self.design.site_open(site, self.net.stage_of[period])

    def operates(self, facility: int, period: int) -> Any:
        return self.design.operates[facility][self.net.stage_of[period]]

    def lane_name(self, lane: int, period: int) -> Key:
        lanes = self.network.lanes
        ends = self.site_names[lanes.origin[lane]], self.site_names[lanes.destination[lane]]
        return *ends, self.network.modes[lanes.mode[lane]], self.network.periods[period]

    def variable(
        self,
        family: str,
        key: Key,
        upper: float,
        cost: float = 0.0,
        gate: int = NONE,
        bound: tuple[int, float] = (NONE, 1),
    ) -> Any:
        """A further quantity from 0 to `upper`, and at most a parameter's size times a factor if `bound` says so."""
        self.auxiliaries.append(Auxiliary(upper, cost, gate, *bound))
        self.quantities.append(variable := self._member(family, key, pyo.NonNegativeReals))
        return variable

    def binary(self, family: str, key: Key) -> Any:
        """A yes-or-no decision of the plan. Each row that holds it must be one of its own."""
        self.binaries.append(variable := self._member(family, key, pyo.Binary))
        return variable

    def zero(self) -> Any:
        return self.variable("nothing", (str(len(self.quantities)),), 0.0)

    def _member(self, family: str, key: Key, domain: Any) -> Any:
        if (component := self.block.component(family)) is None:
            self.block.add_component(family, component := pyo.Var(pyo.Any, dense=False, domain=domain))
        return component[key]

    def _outage_key(self, outage: Outage) -> Key:
        what = f"{outage.service}_{'any' if outage.whole else 'share'}"
        return self.site_names[outage.site], what, self.network.periods[outage.period]

    def _add_quantities(self) -> list[Any]:
        net, network, columns, lanes = self.net, self.network, self.columns, self.network.lanes
        sites = [(name,) for name in self.site_names]
        ends = zip(lanes.origin.tolist(), lanes.destination.tolist(), lanes.mode.tolist(), strict=True)
        routes = [(*sites[origin], *sites[destination], network.modes[mode]) for origin, destination, mode in ends]
        shipped, items = columns.activity == Activity.SHIP, [network.items[item] for item in net.item_of]
        by_processor = net.network.processes is not None and np.isin(
            columns.site, net.processes.site[net.processes.activity == Activity.PROCESS]
        )
        used = shipped & np.isin(columns.item, net.used) & by_processor  # only a processor can send both new and used
        lane = np.r_[net.arc_lane, NONE][np.where(shipped, columns.source, NONE)]
        facility = np.r_[net.processes.facility, NONE][np.where(shipped, NONE, columns.source)]
        quantities = np.empty(len(columns), dtype=object)
        for name, members, places, place in (
            ("flow", shipped & ~columns.surplus & ~used, routes, lane),
            ("used_flow", used, routes, lane),
            ("surplus", columns.surplus, routes, lane),
            ("purchase", columns.activity == Activity.PURCHASE, sites, columns.site),
            ("produce", columns.activity == Activity.PRODUCE, self.design.names, facility),
            ("runs", columns.activity == Activity.PROCESS, self.design.names, facility),
            ("component_stock", columns.activity == Activity.HOLD_COMPONENT, sites, columns.site),
            ("product_stock", columns.activity == Activity.HOLD_PRODUCT, sites, columns.site),
        ):
            things = network.process_names if name == "runs" else items
            where = zip(*(axis[members].tolist() for axis in (place, columns.item, columns.period)), strict=True)
            variables = add_variables(
                self.block, name, ((*places[p], things[i], network.periods[t]) for p, i, t in where)
            )
            quantities[members] = np.fromiter(variables, dtype=object, count=len(variables))
        return list(quantities)

"""The variables and parameters of one plan, and the totals of them that the rules are written in."""

from functools import cached_property
from typing import Any

import numpy as np

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._engine.program import NONE
from clscn_decomp._network.results.outcome import Activity

from . import stranded
from .bounds import Bounds
from .columns import FAMILIES, Columns, Costs
from .design import DesignVariables
from .layout import Axis, Keys
from .network import ON_ARRIVAL, ON_DEPARTURE
from .sums import Role, Sums, grid
from .uncertainty import Cells, Uncertainty


class PlanVariables:
    """The first variables are the `columns`. A *node* is a (site, commodity, period). All expressions are flattened."""

    def __init__(
        self,
        design: DesignVariables,
        uncertainty: Uncertainty,
        cells: Cells,
        bounds: Bounds,
        columns: Columns,
        costs: Costs,
        *,
        strong: bool,
    ) -> None:
        self.design, self.uncertainty, self.cells, self.bounds = design, uncertainty, cells, bounds
        self.columns, self.costs, self.strong, self.static = columns, costs, strong, uncertainty.static
        self.model, self.axes, self.problem, self.options = design.model, design.axes, design.problem, design.options
        self.network, self.net = design.network, design.net
        self.discount = self.network.discount(self.options.discount_rate)
        self.cell_keys = self.axes.cell(np.arange(len(cells)))

        self.shipped, net = columns.shipped, self.net
        arc = columns.source[self.shipped]
        self.lane, self.destination = net.arc_lane[arc], net.destination[arc]  # these and the next: [shipment]
        self.origin, self.commodity = columns.site[self.shipped], columns.item[self.shipped]
        self.leaving = columns.period[self.shipped]
        self.arriving = self.leaving + net.delay[arc]
        self.deliveries = self.shipped[net.is_market[self.destination]]
        self.collections = self.shipped[net.is_market[self.origin]]

        self.derived_values: list[Floats] = []  # [scenario, parameter], of the parameters after those of `uncertainty`
        self._add_parameters()
        self._add_columns()
        self.late = self.by_cell(np.flatnonzero(columns.activity == Activity.LATE))
        short = np.flatnonzero((cells.demand > 0) & (not self.static))
        self.shortage = self.cell_variables("shortage", short, cells.demand, random_bound=(short, 1.0))
        divided = np.flatnonzero(cells.late_share > 0)
        lost = self.cell_variables("lost", divided, cells.demand, random_bound=(divided, 1.0))
        self.lost = lost + self.shortage * (cells.late_share == 0)  # demand that is never met
        self._add_returns()

    def x(self, columns: Ints) -> Sums:
        """One expression for each of these columns."""
        return Sums.of(Role.QUANTITY, columns)

    def by_cell(self, columns: Ints) -> Sums:
        return self.x(columns).into(self.columns.cell[columns], len(self.cells))

    def by_node(self, sums: Sums, site: Ints, commodity: Ints, period: Ints) -> Sums:
        """[node]: the sum of the expressions at each. What falls after the horizon is left out."""
        node = self.node(site, commodity, period)
        return sums.into(np.where(period < self.net.periods, node, NONE), int(np.prod(self.net.shape)))

    def node(self, site: Ints, commodity: Ints, period: Ints) -> Ints:
        return (site * self.net.shape[1] + commodity) * self.net.periods + period

    @cached_property
    def received(self) -> Sums:
        """[node]"""
        return self.by_node(self.x(self.shipped), self.destination, self.commodity, self.arriving)

    @cached_property
    def sent(self) -> Sums:
        """[node]"""
        return self.by_node(self.x(self.shipped), self.origin, self.commodity, self.leaving)

    def stock(self, later: int) -> Sums:
        """[node]: the stock at the end of its period or, if `later` is 1, the stock that is carried into its period."""
        columns, held = self.columns, self.columns.held
        return self.by_node(self.x(held), columns.site[held], columns.item[held], columns.period[held] + later)

    @cached_property
    def runs(self) -> Sums:
        """[entry of the processes, period]. A process without a column runs on what arrives, or on what leaves."""
        columns, processes, periods = self.columns, self.net.processes, self.net.periods
        entry, period = grid(len(processes.site), periods)
        run = columns.run
        runs = self.x(run).into(columns.source[run] * periods + columns.period[run], len(entry))
        for activity, followed in ((ON_ARRIVAL, self.received), (ON_DEPARTURE, self.sent)):
            at = np.flatnonzero(processes.activity[entry] == activity)
            node = self.node(processes.site[entry[at]], processes.item[entry[at]], period[at])
            runs += followed[node].into(at, len(entry))
        return runs

    def site_open(self, site: Ints, period: Ints) -> Sums:
        return self.design.site_open[site * self.net.stages + self.net.stage_of[period]]

    def operates(self, facility: Ints, period: Ints) -> Sums:
        return Sums.of(Role.DESIGN, facility * self.net.stages + self.net.stage_of[period])

    def variables(self, family: str, keys: Keys, upper: Floats, **how: Any) -> Sums:
        """Further quantities, each from 0 to its `upper`."""
        return self.model.add(Role.QUANTITY, family, keys, upper, **how)

    def cell_variables(self, family: str, chosen: Ints, upper: Floats, **how: Any) -> Sums:
        """[cell]: a further quantity for each of the `chosen` cells, and 0 for the others."""
        return self.variables(family, self.axes.cell(chosen), upper[chosen], **how).into(chosen, len(self.cells))

    def binaries(self, family: str, keys: Keys, count: int) -> Sums:
        """Yes-or-no decisions of the plan, which cost nothing."""
        return self.model.add(Role.INDICATOR, family, keys, np.ones(count))

    def _add_parameters(self) -> None:
        """`required` and `collectable` are a scenario's demand and returns, or the levels that a static plan keeps."""
        model, uncertainty, outages, cells = self.model, self.uncertainty, self.uncertainty.outages, self.cells
        self.required = model.add(Role.PARAMETER, "required", self.cell_keys, uncertainty.peak_demand)
        self.collectable = model.add(Role.PARAMETER, "collectable", self.cell_keys, uncertainty.peak_returns)
        kinds = [f"{service}_{kind}" for service in uncertainty.services for kind in ("share", "any")]
        keys = self.axes.site(outages.site), Axis(kinds, 2 * outages.service + outages.whole)
        self.available = model.add(
            Role.PARAMETER, "available", (*keys, self.axes.period(outages.period)), np.ones(len(outages.site))
        )
        # [cell]: the parameters that bound any one delivery to it, and any one collection from it. In the strong form
        # of an adaptive plan, these also allow for late deliveries and for returns that are too few to collect.
        self.delivery_limit, self.collection_limit = self.required.positions, self.collectable.positions
        self.enough_returned = Sums.constant(0, len(cells))
        if self.static or not self.strong:
            return
        demand, returns = (part.reshape(len(part), len(cells)) for part in (self.problem.demand, self.problem.returns))
        owed = np.flatnonzero(cells.late_arrivals > 0)
        wanted = demand[:, owed] + cells.late_share[owed - 1] * demand[:, owed - 1]
        self.delivery_limit[owed] = self._derived("wanted", owed, wanted).positions[owed]
        enough = stranded.collectable(self.net, self.problem.returns).reshape(returns.shape)
        scarce = np.flatnonzero((enough != returns).any(axis=0))
        self.enough_returned = self._derived("enough_returned", scarce, enough[:, scarce])
        self.collection_limit[scarce] = self.enough_returned.positions[scarce]

    def _derived(self, family: str, cells: Ints, values: Floats) -> Sums:
        """[cell]: a further parameter for each of these cells, with `values` [scenario, one of them]."""
        self.derived_values.append(values)
        parameters = self.model.add(Role.PARAMETER, family, self.axes.cell(cells), values.max(axis=0))
        return parameters.into(cells, len(self.cells))

    def _add_columns(self) -> None:
        columns, net, axes = self.columns, self.net, self.axes
        limit = np.full(len(columns), NONE)
        limit[self.collections] = self.collection_limit[columns.cell[self.collections]]
        if self.strong:
            useful = self.deliveries[~columns.surplus[self.deliveries]]
            limit[useful] = self.delivery_limit[columns.cell[useful]]
        for code, family in enumerate(FAMILIES):
            at = np.flatnonzero(columns.family == code)
            source, item = columns.source[at], columns.item[at]
            if family in ("flow", "used_flow", "surplus"):
                place = axes.lane(net.arc_lane[source])
            elif family in ("produce", "runs"):
                place = axes.facility(net.processes.facility[source])
            else:
                place = (axes.site(columns.site[at]),)
            what = Axis(self.network.process_names, item) if family == "runs" else axes.item(net.item_of[item])
            keys = (*place, what, axes.period(columns.period[at]))
            self.variables(family, keys, columns.upper[at], gates=columns.gates[at], random_bound=(limit[at], 1.0))

    def _add_returns(self) -> None:
        """Set `demand` and `returns`, of which rules take shares, and `unsold`, the returns that lost sales take away.

        A static plan goes by the expected figures. Under adaptive only what was sold comes back, unless the scenario
        states the cell's returns. Where only some scenarios state them, the parameter `stated` is 1 in those.
        """
        problem, cells, count = self.problem, self.cells, len(self.cells)
        self.unsold = self.lost_returns = self.stated = self.waived = Sums.constant(0, count)
        if self.static:
            self.demand, self.returns = (
                Sums.constant(np.tensordot(problem.probability, part, 1).ravel(), count)
                for part in (problem.demand, problem.returns)
            )
            return
        fraction = self.network.return_fraction[cells.product]
        in_time = cells.period[:, None] + np.arange(self.net.periods) < self.net.periods
        sold_in, age = np.nonzero((fraction > 0) & in_time)
        self.lost_returns = (self.lost[sold_in] * fraction[sold_in, age]).into(sold_in + age, count)
        self.unsold = self.lost_returns
        if problem.returned is not None:
            stated = ~np.isnan(problem.returned).reshape(-1, count)
            mixed = np.flatnonzero(stated.any(axis=0) & ~stated.all(axis=0) & self.lost_returns.has_variables)
            self.stated = self._derived("stated", mixed, stated[:, mixed] * 1.0)
            self.waived = self.cell_variables("waived", mixed, self.model.most(self.lost_returns))
            self.unsold = self.lost_returns * ~stated.all(axis=0) - self.waived
        self.demand, self.returns = self.required, self.collectable - self.unsold

"""A verified record back as numbers: the inverse of `tables`."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._network.branches import Branches
from clscn_decomp._network.problem import FlowRule, Network, Problem, SiteRule

from .entries import Arcs, Batch, Entries
from .outcome import BATCH_SCENARIOS, Activity, Plan, Quantities
from .pricing import Pricing, flow_rule_terms, price
from .record import OWN_RULES, Labels, Record, ScenarioPlans, Table, flow_options, is_older, plan_columns
from .sales import Sales
from .tables import ACTIVITY_NAMES


class PlanRows(NamedTuple):
    """Some whole plans. An *entry* is a (arc, item, period), flattened."""

    scenarios: Ints  # [0] for a static plan
    quantities: sparse.csr_array  # [plan, entry]


class ExpectedSales(NamedTuple):
    """Expected units, [market, product, period]."""

    delivered: Floats  # all that arrives, also what is late or surplus
    short: Floats  # not met in its period, whether it is late or lost
    lost: Floats
    returns: Floats  # what comes back


class PlanReader:
    """Looks up the names in the rows of plans. Its *values* are the entries, and then the user's variables."""

    def __init__(self, problem: Problem, arcs: Arcs) -> None:
        self._network, self._arcs = problem.network, arcs
        self.variables = _positions([one.name for one in problem.rules.plan_variables] if problem.rules else [])
        self.scenarios = _positions(problem.scenarios)
        self._sites = _positions([site.name for site in problem.network.sites])
        keys = self._key(arcs.activity, arcs.site, arcs.destination, arcs.mode)
        self._by_key = np.argsort(keys)
        self._keys = keys[self._by_key]

    def values(self, plans: Iterable[ScenarioPlans]) -> Iterator[PlanRows]:
        """Each scenario's plan once. A scenario without rows does nothing."""
        idle, width = np.ones(len(self.scenarios), dtype=bool), self._arcs.size + len(self.variables)
        for rows in plans:
            scenarios, plan = np.unique(_codes(rows.scenario, self.scenarios), return_inverse=True)
            matrix = sparse.csr_array((rows.quantity, (plan, self.positions(rows))), (len(scenarios), width))
            idle[scenarios] = False
            yield PlanRows(scenarios, matrix)
        rest = np.flatnonzero(idle)
        for start in range(0, len(rest), BATCH_SCENARIOS):
            scenarios = rest[start : start + BATCH_SCENARIOS]
            yield PlanRows(scenarios, sparse.csr_array((len(scenarios), width)))

    def quantities(self, values: PlanRows) -> Quantities:
        """As a method hands them back."""
        arcs, scenarios, rows = self._arcs, values.scenarios, values.quantities.tocoo()
        listed = rows.col >= arcs.size
        arc, item, period = np.unravel_index(rows.col * ~listed, arcs.shape)
        activity = arcs.activity[arc]
        place = np.where(listed, rows.col - arcs.size, arc - arcs.of(activity, 0))
        activity[listed] = Activity.OWN
        return Quantities(scenarios, scenarios[rows.row], activity, place, item, period, rows.data)

    def positions(self, rows: ScenarioPlans) -> Ints:
        """[row]: its position among the values."""
        network = self._network
        activity, site = _codes(rows.activity, _positions(ACTIVITY_NAMES)), _codes(rows.site, self._sites)
        ends = _codes(rows.destination, self._sites), _codes(rows.mode, _positions(network.modes))
        arc = self._by_key.take(np.searchsorted(self._keys, self._key(activity, site.clip(0), *ends)), mode="clip")
        item = _codes(rows.item, _positions(network.items + network.process_names))
        item += len(network.items) * (rows.used.astype(int) - (activity == Activity.PROCESS))
        period = _codes(rows.period, _positions(network.periods))
        entry = np.ravel_multi_index((arc, item, period), self._arcs.shape, mode="clip")
        return np.where(activity == Activity.OWN, self._arcs.size + _codes(rows.item, self.variables), entry)

    def _key(self, activity: Ints, site: Ints, destination: Ints, mode: Ints) -> Ints:
        shape = len(ACTIVITY_NAMES), len(self._sites), len(self._sites) + 1, len(self._network.modes) + 1
        return np.ravel_multi_index((activity, site, destination + 1, mode + 1), shape)


class WrittenPlan:
    """The plan of a record that has passed verification. `problem` is the record's `solved_part`.

    With branches, `operates` is [path, facility, period], and what `arcs` and `entries` say of facilities, capacities
    and costs is for the likeliest path.
    """

    def __init__(self, problem: Problem, record: Record) -> None:
        network, design = problem.network, record.tables["design"]
        self.problem, self.record = problem, record
        self.operates = written_design(network, design, problem.branches)
        likeliest = self.operates[problem.path_probability.argmax()] if problem.branches else self.operates
        self.arcs = Arcs(network, likeliest)
        self._reader = PlanReader(problem, self.arcs)
        self._stated = dict(
            zip(*(record.tables.get(OWN_RULES, {}).get(name, ()) for name in ("name", "value")), strict=True)
        )
        binaries = problem.rules.design_variables if problem.rules else ()
        self.chosen: Bools = np.array([self._stated[one.name] for one in binaries], dtype=bool)  # of the user's rules
        self.adaptive = record.summary.policy == "adaptive"
        self.whole = not self.adaptive or record.scenario_plans is not None  # else only expected quantities are left

        flows, operations = record.tables["flows"], record.tables["operations"]
        self.expected = self.summed(flows, flows["quantity"]) + self.summed(operations, operations["quantity"])
        self.entries = Entries(self.arcs, np.arange(self.arcs.size))
        self.deliveries, self.collections = self.entries.deliveries(), self.entries.collections()  # [entry, cell]

    def summed(self, table: Table, values: Sequence[float] | float) -> Floats:
        """[arc, commodity or process, period], from a value for each row of the flows or the operations."""
        totals = np.zeros(self.arcs.shape)
        np.add.at(totals.ravel(), self._reader.positions(plan_columns(table)), values)
        return totals

    def outcome(self, column: str) -> Floats:
        """A column of the outcomes table, in the order of the problem's scenarios."""
        outcomes, values = self.record.tables["outcomes"], np.zeros(len(self.problem.scenarios))
        values[[self._reader.scenarios[name] for name in outcomes["scenario"]]] = outcomes[column]
        return values

    def facing(self) -> Iterator[tuple[Batch, Floats, Floats, Floats]]:
        """The `batches`, each with its plans' probabilities, and the demand and the returns that they face.

        A static plan, or the mean of scenario plans that were not kept, faces the expected demand and returns.
        """
        problem = self.problem
        for scenarios, quantities in self.batches():
            rows = quantities.tocoo()
            batch = Batch(self.arcs, len(scenarios), rows.row, rows.col, rows.data)
            follow_sales = self.adaptive and not is_older(self.record.summary)
            if self.adaptive and self.whole:
                demand = problem.demand[scenarios]
                sold = demand - Sales.of(batch, demand).lost if follow_sales else demand
                yield batch, problem.probability[scenarios], demand, problem.returns_of(sold, scenarios)
            else:
                demand, returns = np.tensordot(problem.probability, problem.demand, 1)[None], problem.returns
                if follow_sales:
                    returns = problem.returns_of(problem.demand - Sales.of(batch, demand).lost)
                yield batch, np.ones(1), demand, np.tensordot(problem.probability, returns, 1)[None]

    @cached_property
    def sales(self) -> ExpectedSales:
        """Under static this takes no account of the scenarios whose disruptions the plan does not fit."""
        problem, sums = self.problem, np.zeros((4, *self.problem.demand.shape[1:]))
        for batch, probability, demand, returns in self.facing():
            sales = Sales.of(batch, demand)
            sums += [np.tensordot(probability, part, 1) for part in (sales.delivered, sales.short, sales.lost, returns)]
        if not self.adaptive:
            sums[1:3] = np.tensordot(problem.probability, np.maximum(problem.demand - sums[0], 0), 1)
        return ExpectedSales(*sums)

    def revenue_by_period(self) -> Floats:
        """[period]: expected, and not discounted."""
        if not self.adaptive:
            return self._static_pricing.totals.revenue
        problem, prices = self.problem, self.problem.network.price
        sold = np.tensordot(problem.probability, problem.demand, 1) - self.sales.lost
        return np.asarray((sold * (0.0 if prices is None else prices)).sum(axis=(0, 1)))

    def losses(self) -> Floats:
        """[scenario]: with prices, its discounted profit with the sign reversed, and otherwise its whole cost."""
        problem = self.problem
        if self.adaptive:
            sales = problem.network.worth_of(problem.demand, flow_options(self.record.summary).discount_rate)
        else:
            sales = self._static_pricing.outcomes["sales"]
        if "design_cost" in self.record.tables["outcomes"]:
            return self.outcome("cost") + self.outcome("design_cost") - sales
        # As the result has priced its design: all that it costs beyond the scenarios' own costs and the term for risk.
        cost = sum(amount for kind, amount in (self.record.summary.cost or {}).items() if kind != "risk")
        return np.asarray(self.outcome("cost") + cost - problem.probability @ self.outcome("cost") - sales)

    @cached_property
    def _static_pricing(self) -> Pricing:
        return price(
            self.problem, flow_options(self.record.summary), Plan(self.operates, 0.0, self.quantities(), self.chosen)
        )

    def batches(self) -> Iterator[PlanRows]:
        """Each scenario's plan once. Without scenario plans, the expected quantities stand as the only plan."""
        for scenarios, values in self._values():
            yield PlanRows(scenarios, values[:, : self.arcs.size] if self._reader.variables else values)

    def quantities(self) -> Iterator[Quantities]:
        """The `batches` as a method hands them back, with the variables of the user's rules."""
        return map(self._reader.quantities, self._values())

    def _values(self) -> Iterator[PlanRows]:
        """As `batches`, with a column for each of the user's variables after the entries."""
        if self.record.scenario_plans is not None:
            return self._reader.values(self.record.scenario_plans)
        values = np.r_[self.expected.ravel(), [self._stated[name] for name in self._reader.variables]]
        return iter([PlanRows(np.zeros(1, dtype=np.intp), sparse.csr_array(values[None]))])


class RuleFigure(NamedTuple):
    """A rule in one period. The figures of a flow rule, and with branches those of a site rule, are expected values."""

    rule: SiteRule | FlowRule
    period: int
    figure: float
    base: float  # what its limits multiply


def rule_figures(plan: WrittenPlan) -> list[RuleFigure]:
    problem, network = plan.problem, plan.problem.network
    operates = np.tensordot(problem.path_probability, plan.operates, 1) if problem.branches else plan.operates
    figures = [
        RuleFigure(rule, period, total, 1.0)
        for rule in network.site_rules
        for period, total in enumerate((rule.coefficients @ operates).tolist())
        if rule.period in (None, period)
    ]
    terms = [np.zeros((2, len(rule.periods))) for rule in network.flow_rules]
    for batch, probability, demand, returns in plan.facing() if terms else ():
        for rule, total in zip(network.flow_rules, terms, strict=True):
            total += probability @ np.array(flow_rule_terms(rule, batch, demand, returns))
    for rule, total in zip(network.flow_rules, terms, strict=True):
        for period, flow, base in zip(rule.periods.tolist(), *total.tolist(), strict=True):
            figures.append(RuleFigure(rule, period, flow, base))
    return figures


def rows_of_path(design: Table, name: str) -> Table:
    """The rows of a design table that hold on one path. A table without the column `branch` holds on every path."""
    if "branch" not in design:
        return design
    rows = [row for row, branch in enumerate(design["branch"]) if branch == name]
    return {column: [values[row] for row in rows] for column, values in design.items() if column != "branch"}


def written_design(network: Network, table: Table, branches: Branches | None = None) -> Bools:
    """[facility, period], matched by name. A run whose end is not given, or not known here, goes to the horizon's.

    With `branches` it is [path, facility, period]. So it is for a table with a `branch` column, in that column's order.
    """
    if paths := branches.names if branches else tuple(dict.fromkeys(table.get("branch", ()))):
        return np.stack([written_design(network, rows_of_path(table, name)) for name in paths])
    periods, operates = _positions(network.periods), np.zeros((len(network.facilities), len(network.periods)), bool)
    index = {(network.sites[one.site].name, one.technology): at for at, one in enumerate(network.facilities)}
    blank = [None] * len(table["site"])
    columns = (table.get(name, blank) for name in ("site", "technology", "open", "from", "until"))
    for site, technology, opened, first, last in zip(*columns, strict=True):
        if opened and (site, technology) in index:
            operates[index[site, technology], periods.get(first, 0) : periods.get(last, len(periods)) + 1] = True
    return operates


def _positions(names: Sequence[str]) -> dict[str, int]:
    return {name: position for position, name in enumerate(names)}


def _codes(labels: Labels, positions: dict[str, int]) -> Ints:
    """Positions among the instance's names. A blank stays -1."""
    return np.array([*(positions.get(name, -1) for name in labels.names), -1], dtype=np.intp)[labels.codes]

"""A verified record back as numbers: the inverse of `tables`."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._network.problem import FlowRule, Kind, Network, Problem, SiteRule

from .entries import Arcs, Batch, Entries
from .outcome import BATCH_SCENARIOS, Activity, Quantities
from .pricing import flow_rule_terms
from .record import Labels, Record, ScenarioPlans, Table, plan_columns
from .tables import ACTIVITY_NAMES


class PlanRows(NamedTuple):
    """Some whole plans. An *entry* is a (arc, item, period), flattened."""

    scenarios: Ints  # [0] for a static plan
    quantities: sparse.csr_array  # [plan, entry]


class WrittenPlan:
    """The plan of a record that has passed verification against `problem`."""

    def __init__(self, problem: Problem, record: Record) -> None:
        network, design = problem.network, record.tables["design"]
        self.problem, self.record, self.operates = problem, record, written_design(network, design)
        self.arcs = Arcs(network, self.operates)
        self.adaptive = record.summary.policy == "adaptive"
        self.whole = not self.adaptive or record.scenario_plans is not None  # else only expected quantities are left
        self._sites = _positions([site.name for site in network.sites])
        self._scenarios = _positions(problem.scenarios)
        keys = self._key(self.arcs.activity, self.arcs.site, self.arcs.destination, self.arcs.mode)
        self._by_key = np.argsort(keys)
        self._keys = keys[self._by_key]

        flows, operations = record.tables["flows"], record.tables["operations"]
        self.expected = self.summed(flows, flows["quantity"]) + self.summed(operations, operations["quantity"])
        self.entries = Entries(self.arcs, np.arange(self.arcs.size))
        self.deliveries, self.collections = self.entries.deliveries(), self.entries.collections()  # [entry, cell]

    def summed(self, table: Table, values: Sequence[float] | float) -> Floats:
        """[arc, commodity or process, period], from a value for each row of the flows or the operations."""
        totals = np.zeros(self.arcs.shape)
        np.add.at(totals.ravel(), self._entries(plan_columns(table)), values)
        return totals

    def outcome(self, column: str) -> Floats:
        """A column of the outcomes table, in the order of the problem's scenarios."""
        outcomes, values = self.record.tables["outcomes"], np.zeros(len(self._scenarios))
        values[[self._scenarios[name] for name in outcomes["scenario"]]] = outcomes[column]
        return values

    def batches(self) -> Iterator[PlanRows]:
        """Each scenario's plan once. Without scenario plans, the expected quantities stand as the only plan."""
        if self.record.scenario_plans is None:
            yield PlanRows(np.zeros(1, dtype=np.intp), sparse.csr_array(self.expected.reshape(1, -1)))
            return
        idle = np.ones(len(self._scenarios), dtype=bool)
        for rows in self.record.scenario_plans:
            scenarios, plan = np.unique(_codes(rows.scenario, self._scenarios), return_inverse=True)
            idle[scenarios] = False
            shape = len(scenarios), self.expected.size
            yield PlanRows(scenarios, sparse.csr_array((rows.quantity, (plan, self._entries(rows))), shape))
        rest = np.flatnonzero(idle)
        for start in range(0, len(rest), BATCH_SCENARIOS):
            scenarios = rest[start : start + BATCH_SCENARIOS]
            yield PlanRows(scenarios, sparse.csr_array((len(scenarios), self.expected.size)))

    def quantities(self) -> Iterator[Quantities]:
        """The `batches` as a method hands them back."""
        for scenarios, quantities in self.batches():
            entries = quantities.tocoo()
            arc, item, period = np.unravel_index(entries.col, self.arcs.shape)
            activity = self.arcs.activity[arc]
            place = arc - self.arcs.of(activity, 0)
            yield Quantities(scenarios, scenarios[entries.row], activity, place, item, period, entries.data)

    def _entries(self, rows: ScenarioPlans) -> Ints:
        network = self.problem.network
        activity, site = _codes(rows.activity, _positions(ACTIVITY_NAMES)), _codes(rows.site, self._sites)
        ends = _codes(rows.destination, self._sites), _codes(rows.mode, _positions(network.modes))
        arc = self._by_key[np.searchsorted(self._keys, self._key(activity, site, *ends))]
        item = _codes(rows.item, _positions(network.items + network.process_names))
        used = self.arcs.out_of(Kind.MARKET, Kind.COLLECTION)[arc] if rows.used is None else rows.used == 1
        item += len(network.items) * (used.astype(int) - (activity == Activity.PROCESS))
        return np.ravel_multi_index((arc, item, _codes(rows.period, _positions(network.periods))), self.arcs.shape)

    def _key(self, activity: Ints, site: Ints, destination: Ints, mode: Ints) -> Ints:
        shape = len(ACTIVITY_NAMES), len(self._sites), len(self._sites) + 1, len(self.problem.network.modes) + 1
        return np.ravel_multi_index((activity, site, destination + 1, mode + 1), shape)


class RuleFigure(NamedTuple):
    """A rule in one period. The figures of a flow rule are expected units."""

    rule: SiteRule | FlowRule
    period: int
    figure: float
    base: float  # what its limits multiply


def rule_figures(plan: WrittenPlan) -> list[RuleFigure]:
    problem, network = plan.problem, plan.problem.network
    figures = [
        RuleFigure(rule, period, total, 1.0)
        for rule in network.site_rules
        for period, total in enumerate((rule.coefficients @ plan.operates).tolist())
        if rule.period in (None, period)
    ]
    terms = [np.zeros((2, len(rule.periods))) for rule in network.flow_rules]
    for scenarios, quantities in plan.batches() if terms else ():
        rows, sides = quantities.tocoo(), (problem.demand, problem.returns)
        batch = Batch(plan.arcs, len(scenarios), rows.row, rows.col, rows.data)
        if plan.adaptive and plan.whole:
            probability, cells = problem.probability[scenarios], [side[scenarios] for side in sides]
        else:
            probability, cells = np.ones(1), [np.tensordot(problem.probability, side, 1)[None] for side in sides]
        for rule, total in zip(network.flow_rules, terms, strict=True):
            total += probability @ np.array(flow_rule_terms(rule, batch, *cells))
    for rule, total in zip(network.flow_rules, terms, strict=True):
        for period, flow, base in zip(rule.periods.tolist(), *total.tolist(), strict=True):
            figures.append(RuleFigure(rule, period, flow, base))
    return figures


def written_design(network: Network, table: Table) -> Bools:
    """[facility, period], matched by name. A run whose end is not given, or not known here, goes to the horizon's."""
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

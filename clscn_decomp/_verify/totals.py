"""What a plan really costs and whom it really serves."""

import math
from typing import Any

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.tolerances import CELL_TOLERANCE
from clscn_decomp._network.problem import ANY, COST_ACTIVITIES, Problem
from clscn_decomp._network.results.record import COST_KINDS, OPTIONAL_COST_KINDS

from .findings import Findings, beyond_tolerance
from .plans import Charge, Plans, coming_back
from .rules import beyond_available, flow_rule_figures, take_back_figures
from .user_rules import PlanValues

KINDS = COST_KINDS + OPTIONAL_COST_KINDS
_BY_SCENARIO = ("cost", "shortage", "sales", "demand_met", "returns_met", "served")
_SUMMED = ("quantity", "freight", "money", "emissions", "revenue", "surplus", "user_values")


class Totals:
    """Filled in batch by batch. It holds nothing of the problem, so that a rank can send it to rank 0."""

    def __init__(self, problem: Problem, entries: int, discount_rate: float, findings: Findings) -> None:
        scenarios, sites, periods = len(problem.scenarios), len(problem.network.sites), len(problem.network.periods)
        self.findings = findings
        elapsed = [float(problem.network.lengths[:period].sum()) for period in range(periods + 1)]
        *worth, self.worth_at_end = ((1 + discount_rate) ** -length for length in elapsed)
        self.worth = np.array([*worth, 1.0])  # of a unit of money in each period, and of one that has no period
        self.quantity, self.freight = np.zeros((2, entries))  # expected, as are the next three
        self.money = np.zeros((len(KINDS), sites + 1, periods + 1))  # the last site and period are the blank ones
        self.emissions = np.zeros(2)  # with and without signs
        self.revenue = self.surplus = 0.0
        rules = problem.rules
        # Of the variables and then the rows that a user's rules add to a plan: with and without signs.
        self.user_values = np.zeros((2, len(rules.plan_variables + rules.plan_rows) if rules else 0))
        self.peak = np.zeros((len(problem.path_probability), sites, periods))  # by path
        self.cost: Floats = np.zeros(scenarios)
        self.shortage: Floats = np.zeros(scenarios)
        self.sales: Floats = np.zeros(scenarios)
        self.demand_met, self.returns_met = np.zeros((2, scenarios), dtype=bool)
        self.served = np.zeros((scenarios, 1 + len(problem.service_groups)), dtype=bool)
        self.seen = np.zeros(scenarios, dtype=int)
        self.broken: dict[tuple[str, str], Bools] = {}  # by the rule and the label of a check: [scenario]

    def merge(self, other: "Totals", scenarios: Ints) -> None:
        """Take in the totals of a part of the problem."""
        for name in _SUMMED:
            setattr(self, name, getattr(self, name) + getattr(other, name))
        for name in _BY_SCENARIO:
            getattr(self, name)[scenarios] = getattr(other, name)
        self.peak = np.maximum(self.peak, other.peak)
        self.seen[scenarios] += other.seen
        self.findings.merge(other.findings)
        for key, broken in other.broken.items():
            self.mark(key, scenarios[broken])

    def mark(self, key: tuple[str, str], scenarios: Ints) -> None:
        self.broken.setdefault(key, np.zeros(len(self.seen), dtype=bool))[scenarios] = True

    def add_costs(self, plans: Plans, scenarios: Ints) -> None:
        """Here and below, `plans` are those of the scenarios, or the one plan of them all."""
        probability, price = plans.problem.probability[scenarios], plans.settings.carbon_price
        weight = probability if plans.count == len(scenarios) else probability.sum(keepdims=True)
        mean = plans.quantity @ weight
        self.quantity[plans.entries] += mean
        path = plans.problem.paths[scenarios[0]]
        self.peak[path] = np.maximum(self.peak[path], plans.load.max(axis=0))
        self.emissions += np.array(plans.emitted) @ weight
        rate = np.zeros(len(mean))
        for charge in plans.charges:
            at, worth = charge.entries, self.worth[charge.period]
            if (factor := _cost_factors(plans, charge, scenarios)) is None:
                expected = charge.cost * mean[at]
                rate[at] += charge.cost * worth
            else:
                paid = charge.cost[:, None] * plans.quantity[at] * factor
                expected = paid @ probability
                self.cost[scenarios] += worth @ paid
            rate[at] += price * charge.emissions * worth
            np.add.at(self.book(charge.activity.partition("_")[0]), (charge.site, charge.period), expected)
            np.add.at(self.book("carbon"), (charge.site, charge.period), price * charge.emissions * mean[at])
            if charge.activity == "transport":
                self.freight[plans.entries[at]] += expected
        self.cost[scenarios] += rate @ plans.quantity
        if plans.surplus is not None:
            self.surplus += float(weight @ plans.surplus.sum(axis=(1, 2, 3)))
        if plans.bounded_surplus is not None:
            cost = np.nan_to_num(plans.network.surplus_costs)[:, None]
            self._pay_at_markets(plans.problem, "surplus", scenarios, weight, plans.bounded_surplus, cost)

    def add_user_rules(self, plans: Plans, scenarios: Ints, values: PlanValues) -> None:
        probability = plans.problem.probability[scenarios]
        weight = probability if plans.count == len(scenarios) else probability.sum(keepdims=True)
        self.user_values[0] += np.vstack([plans.variables, values.rows]) @ weight
        self.user_values[1] += np.vstack([np.abs(plans.variables), values.sizes]) @ weight
        self.cost[scenarios] += values.cost
        self.book("own")[-1, -1] += values.cost @ weight

    def add_fees(self, plans: Plans, scenarios: Ints) -> None:
        probability, network = plans.problem.probability[scenarios], plans.network
        fees = np.zeros((plans.count, len(self.worth)))
        if network.take_back:
            fees[:, -1] = np.nansum(take_back_figures(plans)[2] * network.take_back.fee, axis=1)
        for rule in network.flow_rules:
            if not math.isnan(rule.fee):
                for _, _, missed in flow_rule_figures(plans, rule):
                    fees[:, rule.periods] += rule.fee * missed
        self.cost[scenarios] += fees @ self.worth
        self.book("fees")[-1] += (probability[:, None] * fees).sum(axis=0)

    def add_adaptive_service(self, plans: Plans, scenarios: Ints) -> None:
        """Each scenario's plan pays for the demand that it meets late or never. A late unit keeps its price."""
        problem, network, demand = plans.problem, plans.network, plans.facts.demand
        probability, short = problem.probability[scenarios], beyond_tolerance(plans.unsold, demand)
        self._add_service(problem, scenarios, short, short > 0)
        over = beyond_tolerance(plans.collected - plans.returns, plans.facts.returns)
        self.returns_met[scenarios] = ~over.any(axis=(1, 2, 3))
        if plans.late is not None and network.backorder_cost is not None:
            late, cost = np.minimum(plans.late, short), np.nan_to_num(network.backorder_cost)[:, None]
            self._pay_at_markets(problem, "backorders", scenarios, probability, late, cost)
            short -= late
        self._pay_at_markets(problem, "shortage", scenarios, probability, short, network.shortage_cost[:, None])
        if network.price is not None:
            self._pay_at_markets(problem, "lost_revenue", scenarios, probability, short, network.price)
            self.sales[scenarios] = self.value(problem, demand)
            self.revenue += float(probability @ self.value(problem, demand - plans.lost))

    def add_static_service(self, plans: Plans, scenarios: Ints) -> None:
        """A static plan pays for no shortage. It serves no scenario that it does not fit, and earns nothing there."""
        problem, demand, returns = plans.problem, plans.problem.demand[scenarios], returns_of(plans.problem, scenarios)
        short = beyond_tolerance(demand - plans.delivered, demand)
        unfit: Any = np.zeros(len(scenarios), dtype=bool)
        if problem.disruptions:
            unfit = beyond_available(plans, problem.disruptions.available[scenarios]).any(axis=(1, 2))
        self._add_service(problem, scenarios, short, (short > 0) | unfit[:, None, None, None])
        self.returns_met[scenarios] = ~beyond_tolerance(plans.collected - returns, returns).any(axis=(1, 2, 3))
        if problem.network.price is not None:
            earned = self.value(problem, np.minimum(demand, plans.delivered)) * (plans.settings.older | ~unfit)
            self.sales[scenarios] = self.value(problem, demand) if plans.settings.older else earned
            self.revenue += float(problem.probability[scenarios] @ earned)

    def _add_service(self, problem: Problem, scenarios: Ints, short: Floats, unmet: Bools) -> None:
        self.shortage[scenarios] = short.sum(axis=(1, 2, 3))
        self.demand_met[scenarios] = ~unmet.any(axis=(1, 2, 3))
        for service, cells in enumerate(service_cells(problem)):
            self.served[scenarios, service] = ~(unmet & cells).any(axis=(1, 2, 3))

    def _pay_at_markets(
        self, problem: Problem, kind: str, scenarios: Ints, weight: Floats, units: Floats, rate: Floats
    ) -> None:
        paid = np.einsum("smit,mit->smt", units, np.broadcast_to(rate, units.shape[1:]))
        self.cost[scenarios] += paid.sum(axis=1) @ self.worth[:-1]
        self.book(kind)[problem.network.markets, :-1] += np.tensordot(weight, paid, 1)

    def value(self, problem: Problem, units: Floats) -> Floats:
        """[scenario]: the discounted price of units by cell."""
        price = problem.network.price
        return np.zeros(len(units)) if price is None else np.einsum("smit,mit->s", units, price * self.worth[:-1])

    def book(self, kind: str) -> Floats:
        return np.asarray(self.money[KINDS.index(kind)])


def _cost_factors(plans: Plans, charge: Charge, scenarios: Ints) -> Floats | None:
    """[entry of the charge, scenario]; None if no row is about this activity."""
    table, network, at = plans.problem.cost_factors, plans.network, charge.entries
    if table is None or not (rows := np.isin(table.activity, (ANY, COST_ACTIVITIES.index(charge.activity)))).any():
        return None
    item = plans.commodity[at] + len(network.items) if charge.activity == "process" else plans.item[at]
    mode = network.lanes.mode[plans.arc[at]] if charge.activity == "transport" else ANY
    factor = np.ones((len(at), len(scenarios)))
    for row in np.flatnonzero(rows):
        matches = table.sites[row, charge.site]
        for asked, actual in ((table.item[row], item), (table.mode[row], mode), (table.period[row], charge.period)):
            if asked != ANY:
                matches &= actual == asked
        factor[matches] *= table.factor[scenarios, row]
    return factor


def service_cells(problem: Problem) -> list[Bools]:
    """The cells in no group, and then each group's."""
    groups = [group.cells for group in problem.service_groups]
    return [~np.any([np.zeros(problem.demand.shape[1:], dtype=bool), *groups], axis=0), *groups]


def returns_of(problem: Problem, scenarios: Ints) -> Floats:
    """What comes back if all demand is sold, unless the returns are given."""
    periods, fraction = len(problem.network.periods), problem.network.return_fraction
    returns = coming_back(problem.demand[scenarios], fraction)
    if problem.past_sales is not None:
        fraction = np.hstack([fraction, *([] if problem.late_fraction is None else [problem.late_fraction])])
        for ago in range(1, problem.past_sales.shape[2] + 1):  # such a sale is ago + t periods old in period t
            shares = fraction[:, ago : ago + periods]
            returns[..., : shares.shape[1]] += problem.past_sales[..., ago - 1, None] * shares
    if problem.returned is not None:
        np.copyto(returns, stated := problem.returned[scenarios], where=~np.isnan(stated))
    return returns


def lowest_share(values: Floats, probability: Floats, share: float) -> float:
    """The sum of probability times value over the lowest values, up to a probability of exactly `share`."""
    order = np.argsort(values)
    before = np.cumsum(probability[order]) - probability[order]
    return float(np.clip(share - before, 0, probability[order]) @ values[order])


def slacks(problem: Problem, cells: Bools, delivered: Floats, served: Bools) -> tuple[Floats, Floats] | None:
    """[scenario]: how many standard deviations demand may rise before a cell fails; None if all are certain.

    The second array gives each cell its tolerance.
    """
    cells = cells & (problem.demand != problem.demand[0]).any(axis=0)
    if not cells.any():
        return None
    demand = problem.demand[:, cells]
    mean = np.average(demand, axis=0, weights=problem.probability)
    sigma = np.sqrt(np.average((demand - mean) ** 2, axis=0, weights=problem.probability))
    spare = delivered[cells] - demand
    lenient = ((spare + CELL_TOLERANCE * np.maximum(delivered[cells], 1)) / sigma).min(axis=1)
    return np.where(served, np.maximum((spare / sigma).min(axis=1), 0), 0), np.where(served, np.maximum(lenient, 0), 0)


def worst_service(slack: Floats, probability: Floats, radius: float) -> float:
    """The probability that stays served when the radius is spent on moving the scenarios nearest to failing."""
    left, kept = radius, 0.0
    for distance, mass in sorted(zip(slack.tolist(), probability.tolist(), strict=True)):
        moved = min(mass, left / distance) if distance else mass
        left, kept = max(0.0, left - moved * distance), kept + mass - moved
    return kept

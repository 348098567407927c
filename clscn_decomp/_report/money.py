"""A plan's money by period, by site and by kind.

Sales lost are already missing from the revenue, and nobody is paid the charge for risk. So both count in the solver's
objective and in no figure here.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._files.store.study_files import Baseline
from clscn_decomp._network.problem import Kind
from clscn_decomp._network.results.by_path import designs
from clscn_decomp._network.results.readback import WrittenPlan
from clscn_decomp._network.results.record import Summary, Table

from .decision import KINDS
from .wording import percent, span, technology_name

UNPAID = ("lost_revenue", "risk")
CAPITAL = ("fixed", "closing", "residual")
END, UNDATED = "End of horizon", "No one period"  # the rows of the cash flow that follow the periods
_COLUMNS = {"fixed": 0, "closing": 0, "running": 1, "transport": 3, "residual": 4}  # of SiteCost; all else: operations


class Entry(NamedTuple):
    """A row of the accounts, not discounted."""

    period: str | None
    site: str | None
    kind: str
    amount: float


class PeriodMoney(NamedTuple):
    period: str
    length: float | None  # None for the rows END and UNDATED
    revenue: float
    investment: float  # with closing costs, less the proceeds of sales and, in the row END, the residual values
    running_cost: float  # all other costs
    cash_flow: float
    cumulative: float
    discounted: float


class SiteCost(NamedTuple):
    """Undiscounted. Transport is booked at its origin."""

    site: str | None  # None for fees, and whatever else arises at no one site
    kind: Kind | None
    operates: str
    investment: float
    running: float
    operations: float
    transport: float
    residual: float
    total: float


def paid(summary: Summary) -> float:
    return sum(amount for kind, amount in (summary.cost or {}).items() if kind not in UNPAID)


def value(summary: Summary | None) -> float | None:
    """The figure by which the page judges a plan: its revenue less its cost if there are prices, and else its cost."""
    if summary is None or summary.cost is None:
        return None
    return paid(summary) if summary.revenue is None else summary.revenue - paid(summary)


def slack(summary: Summary) -> float | None:
    """The gap in money: the most that a better plan could take off the objective."""
    return None if summary.objective is None or summary.bound is None else max(0.0, summary.objective - summary.bound)


def discount_factors(plan: WrittenPlan) -> Floats:
    """For each period, and lastly for the end of the horizon."""
    return plan.problem.network.discount(plan.record.summary.options.get("discount_rate", 0.0))


def entries(plan: WrittenPlan, accounts: Table | None = None) -> list[Entry]:
    """Of the plan's accounts, or of other `accounts` for its problem. The first release wrote none."""
    table = plan.record.tables.get("accounts", {}) if accounts is None else accounts
    columns = (table.get(name, ()) for name in (*Entry._fields, "discounted"))
    at_the_end = discount_factors(plan)[-1]
    return [
        Entry(period, site, kind, discounted / at_the_end if kind == "residual" else amount)
        for period, site, kind, amount, discounted in zip(*columns, strict=True)
    ]


def by_period(plan: WrittenPlan, accounts: list[Entry], sales: Sequence[float] | Floats) -> list[PeriodMoney]:
    """`sales` is the revenue of each period. There is a row for each period, and then the rows END and UNDATED."""
    network, count = plan.problem.network, len(plan.problem.network.periods)
    rows = {period: row for row, period in enumerate(network.periods)}
    revenue, (investment, running) = np.r_[sales, 0, 0], np.zeros((2, count + 2))
    for period, _, kind, amount in accounts:
        if kind not in UNPAID:
            row = count + (kind != "residual") if period is None else rows[period]
            (investment if kind in CAPITAL else running)[row] += amount
    cash = revenue - investment - running
    figures = np.c_[revenue, investment, running, cash, cash.cumsum(), cash * np.r_[discount_factors(plan), 1]].tolist()
    names, lengths = [*network.periods, END, UNDATED], [*network.lengths.tolist(), None, None]
    return [PeriodMoney(name, length, *row) for name, length, row in zip(names, lengths, figures, strict=True)]


def baseline_by_period(plan: WrittenPlan, baseline: Baseline) -> list[PeriodMoney]:
    """As `by_period`, for another design on the same scenarios."""
    problem, price, accounts = plan.problem, plan.problem.network.price, entries(plan, baseline.accounts)
    if baseline.revenue is not None:
        return by_period(plan, accounts, baseline.revenue)
    sales = (np.tensordot(problem.probability, problem.demand, 1) * (0.0 if price is None else price)).sum(axis=(0, 1))
    for period, _, kind, amount in accounts:
        if kind == "lost_revenue":
            sales[problem.network.periods.index(period)] -= amount
    return by_period(plan, accounts, sales)


def by_site(plan: WrittenPlan) -> list[SiteCost]:
    """Every site that operates or costs anything, by kind and then by cost, and lastly what arises at no site."""
    network, amounts = plan.problem.network, defaultdict[str | None, Floats](lambda: np.zeros(5))
    for _, name, kind, amount in entries(plan):
        if kind not in UNPAID:
            amounts[name][_COLUMNS.get(kind, 2)] += amount

    def row(name: str | None, kind: Kind | None, operates: str) -> SiteCost:
        investment, running, operations, transport, residual = figures = amounts[name].tolist()
        return SiteCost(name, kind, operates, investment, running, operations, transport, residual, sum(figures))

    runs, rows = _runs(plan), []
    for kind in KINDS:
        sites = [(network.sites[index].name, runs[index]) for index in network.sites_of(kind).tolist()]
        found = [row(name, kind, ", ".join(when)) for name, when in sites if when or amounts[name].any()]
        rows += sorted(found, key=lambda one: -one.total)
    return rows + [row(None, None, "")] * bool(amounts[None].any())


def _runs(plan: WrittenPlan) -> dict[int, list[str]]:
    """When each site operates, and with which technology. A run that is not on every path has its probability."""
    network, chances = plan.problem.network, defaultdict[tuple[int, int, int], float](float)
    for design, probability in zip(designs(plan), plan.problem.path_probability.tolist(), strict=True):
        for index in np.flatnonzero(design.any(axis=1)).tolist():
            run = np.flatnonzero(design[index]).tolist()
            chances[run[0], run[-1], index] += probability
    runs = defaultdict(list)
    for (first, last, index), probability in sorted(chances.items()):
        facility = network.facilities[index]
        when = span(network.periods[first], network.periods[last]) if network.periods[1:] else ""
        likely = f"({percent(probability, 0)})" if probability < 1 - 1e-6 else ""
        runs[facility.site].append(" ".join(filter(None, (technology_name(facility.technology), when, likely))))
    return runs


def site_costs_by_period(plan: WrittenPlan) -> dict[str | None, list[float]]:
    periods = {period: index for index, period in enumerate(plan.problem.network.periods)}
    costs = defaultdict[str | None, list[float]](lambda: [0.0] * len(periods))
    for period, site, kind, amount in entries(plan):
        if period is not None and kind not in UNPAID:
            costs[site][periods[period]] += amount
    return costs

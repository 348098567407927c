"""A plan's money by period, by site and by kind.

Sales lost are already missing from the revenue, and nobody is paid the charge for risk. So both count in the solver's
objective and in no figure here.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._network.problem import Kind
from clscn_decomp._network.results.readback import WrittenPlan
from clscn_decomp._network.results.record import Summary

from .decision import KINDS
from .wording import span, technology_name

UNPAID = ("lost_revenue", "risk")
_COLUMNS = {"fixed": 0, "closing": 0, "running": 1, "transport": 3}  # of SiteCost; any other kind is an operation


class PeriodMoney(NamedTuple):
    period: str | None  # None for what falls due over the whole horizon
    revenue: float
    investment: float  # with closing costs, less the proceeds of sales
    running_cost: float  # all other costs
    cash_flow: float
    cumulative: float
    discounted: float


class SiteCost(NamedTuple):
    """Undiscounted. Transport is booked at its origin."""

    site: str
    kind: Kind
    operates: str
    investment: float
    running: float
    operations: float
    transport: float
    total: float


def paid(summary: Summary) -> float:
    return sum(amount for kind, amount in (summary.cost or {}).items() if kind not in UNPAID)


def value(summary: Summary | None) -> float | None:
    """The figure by which the page judges a plan: its revenue less its cost if there are prices, and else its cost."""
    if summary is None or summary.cost is None:
        return None
    return paid(summary) if summary.revenue is None else summary.revenue - paid(summary)


def discount_factors(plan: WrittenPlan) -> Floats:
    rate = plan.record.summary.options.get("discount_rate", 0.0)
    return (1.0 + rate) ** -np.arange(len(plan.problem.network.periods))


def entries(plan: WrittenPlan) -> list[tuple[str | None, str | None, str, float]]:
    """The period, site, kind and amount of each row of the accounts. The first release wrote none."""
    table = plan.record.tables.get("accounts", {})
    return list(zip(*(table.get(name, ()) for name in ("period", "site", "kind", "amount")), strict=True))


def static_sales(plan: WrittenPlan) -> Floats:
    """[scenario, period], undiscounted."""
    delivered = (plan.expected.ravel() @ plan.deliveries).reshape(plan.problem.demand.shape[1:])
    price = plan.problem.network.price
    return np.array([(np.minimum(delivered, demand) * price).sum(axis=(0, 1)) for demand in plan.problem.demand])


def by_period(plan: WrittenPlan) -> list[PeriodMoney]:
    problem, price = plan.problem, plan.problem.network.price
    rows = {period: row for row, period in enumerate([*problem.network.periods, None])}
    revenue, investment, running = np.zeros((3, len(rows)))
    if price is not None and plan.adaptive:
        revenue[:-1] = (np.tensordot(problem.probability, problem.demand, 1) * price).sum(axis=(0, 1))
    elif price is not None:
        revenue[:-1] = problem.probability @ static_sales(plan)
    for period, _, kind, amount in (accounts := entries(plan)):
        if kind == "lost_revenue":
            revenue[rows[period]] -= amount
        elif kind not in UNPAID:
            (investment if kind in ("fixed", "closing") else running)[rows[period]] += amount
    cash = revenue - investment - running
    figures = np.c_[revenue, investment, running, cash, cash.cumsum(), cash * np.r_[discount_factors(plan), 1]].tolist()
    found = [PeriodMoney(period, *row) for period, row in zip(rows, figures, strict=True)]
    return [row for row in found if accounts and (row.period is not None or row.cash_flow)]


def by_site(plan: WrittenPlan) -> list[SiteCost]:
    """Every site that operates or costs anything, by kind and then by cost."""
    network, amounts = plan.problem.network, defaultdict[str | None, list[float]](lambda: [0.0] * 4)
    for _, name, kind, amount in entries(plan):
        if kind not in UNPAID:
            amounts[name][_COLUMNS.get(kind, 2)] += amount
    runs = defaultdict(list)
    for index in np.argsort(plan.operates.argmax(axis=1), kind="stable"):
        if len(run := np.flatnonzero(plan.operates[index])):
            facility = network.facilities[index]
            when = span(network.periods[run[0]], network.periods[run[-1]]) if network.periods[1:] else ""
            runs[facility.site].append(" ".join(filter(None, (technology_name(facility.technology), when))))
    rows = [
        SiteCost(site.name, site.kind, ", ".join(runs[index]), own[0], own[1], own[2], own[3], sum(own))
        for index, site in enumerate(network.sites)
        if any(own := amounts[site.name]) or runs[index]
    ]
    return sorted(rows, key=lambda row: (KINDS.index(row.kind), -row.total))


def site_costs_by_period(plan: WrittenPlan) -> dict[str | None, list[float]]:
    periods = {period: index for index, period in enumerate(plan.problem.network.periods)}
    costs = defaultdict[str | None, list[float]](lambda: [0.0] * len(periods))
    for period, site, kind, amount in entries(plan):
        if period is not None and kind not in UNPAID:
            costs[site][periods[period]] += amount
    return costs

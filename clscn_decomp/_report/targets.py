"""The site rules, the flow rules and the budgets of periods: each one's figure against its limit, by period."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._network.problem import FlowRule, Network
from clscn_decomp._network.results.by_path import designs
from clscn_decomp._network.results.design_costs import design_payments
from clscn_decomp._network.results.readback import WrittenPlan, rule_figures

from .links import commodity_names
from .wording import BLANK, Money, kind_name, listed, number, percent, units

_AT_LIMIT = 1e-5  # of max(1, the figure)
_SHARES = {"inflow": "share of inflow", "demand": "share of demand", "returns": "share of returns", None: "units"}


class Standing(NamedTuple):
    rule: str
    scope: str  # the items that it counts, and what tells it from other rules with its label
    measure: str
    period: str
    figure: float | None  # None for a share of nothing. On a design that branches, that of the path nearest the limit
    least: float | None
    most: float | None
    fee: float | None
    verdict: str  # met, at the limit or missed; of the expected figure


def standings(plan: WrittenPlan) -> list[Standing]:
    network, all_designs, rows = plan.problem.network, designs(plan), []

    def add(heading: tuple[str, str, str], period: int, figures: Floats, least: float, most: float, fee: float) -> None:
        """`figures` has one for each path, or none."""
        room = np.minimum(figures - least, most - figures) / np.maximum(1, np.abs(figures))
        slack, figure = (room.min(), float(figures[room.argmin()])) if len(figures) else (math.inf, None)
        verdict = "missed" if slack < -_AT_LIMIT else "at the limit" if slack < _AT_LIMIT else "met"
        low, high, price = (term if math.isfinite(term) else None for term in (least, most, fee))
        rows.append(Standing(*heading, network.periods[period], figure, low, high, price, verdict))

    spent = investment(plan)
    for period, budget in enumerate([] if network.period_budget is None else network.period_budget.tolist()):
        if math.isfinite(budget):
            add(("Budget", "", "investment"), period, spent[:, period], -math.inf, budget, math.nan)
    for rule in network.site_rules:
        for period in range(len(network.periods)) if rule.period is None else [rule.period]:
            counts = all_designs[:, :, period] @ rule.coefficients
            add((rule.name, "", "sites"), period, counts, rule.least, rule.most, math.nan)
    scopes = _scopes(network)
    for flow_rule, period, flow, base in rule_figures(plan):
        if isinstance(flow_rule, FlowRule):
            heading = flow_rule.name, scopes[flow_rule], _SHARES[flow_rule.of]
            figures = np.array([flow / base] if base > 1e-9 else [])
            add(heading, period, figures, flow_rule.least, flow_rule.most, flow_rule.fee)
    return rows


def investment(plan: WrittenPlan) -> Floats:
    """[path, period]: the fixed costs paid, which is what the budgets limit."""
    return design_payments(plan.problem.network, designs(plan), 0.0)["fixed"].sum(axis=1)[:, :-1]


def _scopes(network: Network) -> dict[FlowRule, str]:
    """What each flow rule counts. Rules with one label are told apart by their lanes, or else by their rows."""

    def place(sites: Ints) -> str:
        found = [network.sites[site] for site in np.unique(sites).tolist()]
        kinds = {site.kind for site in found}
        many = f"{len(found):,} {kind_name(found[0].kind) if len(kinds) == 1 else 'sites'}"
        return ", ".join(site.name for site in found) if 0 < len(found) <= 2 else many

    def items(rule: FlowRule) -> str:
        carried = network.carries[rule.lanes].any(axis=0)
        counted = [commodity_names(network)[at] for at in np.flatnonzero(rule.commodities & carried).tolist()]
        return listed(counted, 3) if len(counted) < carried.sum() else ""

    alike = defaultdict(list)
    for rule in network.flow_rules:
        alike[rule.name, rule.of, items(rule)].append(rule)
    scopes = {}
    for (_, _, counted), rules in alike.items():
        ends = {
            rule: f"{place(network.lanes.origin[rule.lanes])} → {place(network.lanes.destination[rule.lanes])}"
            for rule in rules
        }
        shared = Counter((ends[rule], period) for rule in rules for period in rule.periods.tolist())
        for rule in rules:
            row = f"row {rule.row}" * any(shared[ends[rule], period] > 1 for period in rule.periods.tolist())
            scopes[rule] = ", ".join(filter(None, (ends[rule] * (len(set(ends.values())) > 1), counted, row)))
    return scopes


def by_rule(rows: list[Standing]) -> list[dict[str, Standing]]:
    """A line for each rule, by period. Those that are missed come first, and then those at their limit."""
    lines = defaultdict[tuple[str, ...], dict[str, Standing]](dict)
    for row in rows:
        lines[row[:3]][row.period] = row

    def rank(line: dict[str, Standing]) -> tuple[int, bool]:
        verdicts = [row.verdict for row in line.values()]
        return -verdicts.count("missed"), "at the limit" not in verdicts

    return sorted(lines.values(), key=rank)


def written(row: Standing, money: Money) -> tuple[str, str]:
    """The figure and its limit, with enough digits to tell them apart unless the figure is at the limit."""
    figures = {figure for figure in (row.figure, row.least, row.most) if figure is not None}
    ways: list[Callable[[float], str]] = [units, number]
    if row.measure == "investment":
        ways = [money.rounded, money.exact]
    elif row.measure.startswith("share"):
        ways = [partial(percent, decimals=decimals) for decimals in range(1, 5)]
    clear = (way for way in ways if row.verdict == "at the limit" or len(set(map(way, figures))) == len(figures))
    write = next(clear, ways[-1])
    figure, low, high = (BLANK if one is None else write(one) for one in (row.figure, row.least, row.most))
    return figure, f"≥ {low}" if row.most is None else f"≤ {high}" if row.least is None else f"{low} to {high}"

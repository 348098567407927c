"""The user's own rules and the budgets of periods: each one's figure against its limit, by period."""

import math
from collections import defaultdict
from typing import NamedTuple

from clscn_decomp._network.problem import SiteRule
from clscn_decomp._network.results.readback import WrittenPlan, rule_figures

from .links import commodity_names
from .money import entries
from .wording import listed

_AT_LIMIT = 1e-5  # of max(1, the limit)
_SHARES = {"inflow": "share of inflow", "demand": "share of demand", "returns": "share of returns", None: "units"}


class Standing(NamedTuple):
    rule: str
    items: str  # blank for all
    measure: str
    period: str
    figure: float | None  # None for a share of nothing
    least: float | None
    most: float | None
    fee: float | None
    verdict: str  # met, at the limit or missed; of the expected figure


def standings(plan: WrittenPlan) -> list[Standing]:
    network, names, rows = plan.problem.network, commodity_names(plan.problem.network), []

    def add(heading: tuple[str, str, str], period: int, figure: float | None, *terms: float) -> None:
        least, most, fee = (term if math.isfinite(term) else None for term in terms)
        slack = math.inf if figure is None else min(figure - terms[0], terms[1] - figure) / max(1, abs(figure))
        verdict = "missed" if slack < -_AT_LIMIT else "at the limit" if slack < _AT_LIMIT else "met"
        rows.append(Standing(*heading, network.periods[period], figure, least, most, fee, verdict))

    spent: dict[str | None, float] = defaultdict(float)
    for when, _, kind, amount in entries(plan):
        spent[when] += amount * (kind == "fixed")
    for period, budget in enumerate([] if network.period_budget is None else network.period_budget.tolist()):
        if math.isfinite(budget):
            add(("Budget", "", "investment"), period, spent[network.periods[period]], -math.inf, budget, math.nan)
    for rule, period, flow, base in rule_figures(plan):
        if isinstance(rule, SiteRule):
            add((rule.name, "", "sites"), period, flow, rule.least, rule.most, math.nan)
        else:
            items = [name for name, counts in zip(names, rule.commodities, strict=True) if counts]
            heading = rule.name, "" if len(items) == len(names) else listed(items, 3), _SHARES[rule.of]
            add(heading, period, flow / base if base > 1e-9 else None, rule.least, rule.most, rule.fee)
    return rows


def by_rule(rows: list[Standing]) -> list[dict[str, Standing]]:
    """A line for each rule, by period. Rules with one label share a line where they are of different periods."""
    lines: dict[tuple[str, ...], list[dict[str, Standing]]] = defaultdict(list)
    for row in rows:
        own = lines[row[:3]]
        if (line := next((line for line in own if row.period not in line), None)) is None:
            own.append(line := {})
        line[row.period] = row
    return [line for own in lines.values() for line in own]

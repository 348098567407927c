"""The first stage, in Pyomo: which facilities operate when. Numbers in brackets are equations of Pei and Li (2018)."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .columns import discount
from .variables import DesignVariables, Key, Rows


def design_cost(design: DesignVariables) -> Any:
    """Fixed costs at the start of a run, running costs during it, and closing costs in the first period after it."""
    worth, first = discount(design.net.periods, design.options), design.network.investment_periods
    at_start, throughout = worth[first].tolist(), np.add.reduceat(worth, first).tolist()
    return sum(
        at_start[k] * (own.fixed_cost * design.starts[f][k] + own.closing_cost * design.stops[f][k])
        + throughout[k] * own.running_cost * design.operates[f][k]
        for f, own in enumerate(design.network.facilities)
        for k in design.stages
    )


def one_run(design: DesignVariables) -> Rows:
    """A facility operates in one unbroken run of stages. An existing one's starts with the first."""
    for name, y, starts, stops in zip(design.names, design.operates, design.starts, design.stops, strict=True):
        if not isinstance(stops[0], int):
            yield (*name, "closes", ""), y[0] + stops[0] == 1
        for k in design.stages[1:]:
            if starts[k] is not y[k]:
                yield (*name, "unbroken", *design.stage_key(k)), stops[k] >= 0
            if not (starts[k] is y[k] or isinstance(starts[k], int)):
                yield (*name, "starts", *design.stage_key(k)), starts[k] <= y[k]
        if len(design.stages) > 1:
            yield (*name, "once", ""), sum(starts) <= 1


def one_technology(design: DesignVariables) -> Rows:
    """At most one of a site's facilities operates at a time [12]."""
    for site, facilities in enumerate(design.net.facilities_at):
        for k in design.stages if len(facilities) > 1 else ():
            yield (design.network.sites[site].name, *design.stage_key(k)), design.site_open(site, k) <= 1


def forced_open(design: DesignVariables) -> Rows:
    """Once some of a site's facilities that are marked open may operate, one of them does."""
    for site, facilities in zip(design.network.sites, design.net.facilities_at, strict=True):
        marked = [f for f in facilities if design.network.facilities[f].status == "open"]
        for k, period in enumerate(design.network.investment_periods.tolist()):
            due = [design.operates[f][k] for f in marked if design.network.facilities[f].earliest <= period]
            yield from _one_of(due, (site.name, *design.stage_key(k)))


def given_design(design: DesignVariables) -> Rows:
    """What a study asks for. What it forbids is in the variables' bounds already."""
    if (asked := design.problem.restriction) is None:
        return
    for f, k in np.argwhere(np.logical_or.reduceat(asked.lower, design.network.investment_periods, axis=1)).tolist():
        yield from _one_of([design.operates[f][k]], (*design.names[f], *design.stage_key(k)))
    if asked.used_site is not None:
        ever = sum(design.site_open(asked.used_site, k) for k in design.stages)
        yield (design.network.sites[asked.used_site].name,), ever >= 1, "used_site"


def site_count(design: DesignVariables) -> Rows:
    """The number of sites of a kind that operate."""
    for count in design.network.site_counts:
        for k in design.stages:
            opened = sum(design.site_open(site, k) for site in design.network.sites_of(count.kind))
            yield from _between(count.least or -math.inf, opened, count.most, (count.kind.value,), design.stage_key(k))


def budget(design: DesignVariables) -> Rows:
    """The fixed costs paid, undiscounted: in all, and in each period."""
    network = design.network
    paid = [
        sum(own.fixed_cost * design.starts[f][k] for f, own in enumerate(network.facilities)) for k in design.stages
    ]
    if design.options.budget is not None:
        yield ("all",), sum(paid) <= design.options.budget
    for spent, period in zip(paid, network.investment_periods.tolist(), strict=True):
        if network.period_budget is not None and network.period_budget[period] < math.inf:
            yield (network.periods[period],), spent <= float(network.period_budget[period]), "period_budget"


def site_rule(design: DesignVariables) -> Rows:
    """The user's own sums over the facilities that operate."""
    for rule in design.network.site_rules:
        for k in design.stages if rule.period is None else [int(design.net.stage_of[rule.period])]:
            total = sum(
                weight * y[k] for weight, y in zip(rule.coefficients.tolist(), design.operates, strict=True) if weight
            )
            yield from _between(rule.least, total, rule.most, (rule.name,), design.stage_key(k))


def _one_of(choices: list[Any], key: Key) -> Rows:
    """As a bound where that will do, which takes the variable out of the search."""
    if len(choices) == 1 and choices[0].ub:
        choices[0].setlb(1)
    elif choices:
        yield key, sum(choices) == 1


def _between(least: float, total: Any, most: float, name: Key, stage: Iterable[str]) -> Rows:
    if least > -math.inf:
        yield (*name, "least", *stage), total >= float(least)
    if most < math.inf:
        yield (*name, "most", *stage), total <= float(most)


DESIGN_RULES = [one_run, one_technology, forced_open, given_design, site_count, budget, site_rule]

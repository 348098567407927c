"""How a plan's cost, or its revenue less its cost, is spread over the scenarios."""

from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.options import DEFAULTS
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.pricing import mean_and_cvar
from clscn_decomp._network.results.readback import WrittenPlan

from .links import common_unit
from .wording import listed, percent, signed

_WORST = 5


class Histogram(NamedTuple):
    low: float
    high: float
    ticks: list[float]
    bars: list[tuple[float, float]]  # the probability of the plain scenarios and of the marked ones


class Spread(NamedTuple):
    """In the terms of `money.value`."""

    values: Floats  # [scenario]
    level: float
    mean: float
    cvar: float
    chance_of_loss: float  # 0 without prices
    chart: Histogram | None  # None if all scenarios are alike
    worst: list[tuple[str, float, float, str]]  # a scenario, its probability, its value and what happens in it
    by_path: list[tuple[str, int, float, float]]  # a path, its scenarios, its probability and its mean value


def spread_of(plan: WrittenPlan) -> Spread:
    problem, summary, loss = plan.problem, plan.record.summary, plan.losses()
    probability, level = problem.probability, summary.risk.level if summary.risk else DEFAULTS.risk_level
    sign, order = 1 if problem.network.price is None else -1, np.argsort(-loss, kind="stable")
    mean, cvar = mean_and_cvar(loss, probability, level)
    tail = np.zeros(len(loss), dtype=bool)
    tail[order] = probability[order].cumsum() - probability[order] < 1 - level - 1e-9
    demand, values = total_demand(problem), sign * loss
    change = demand / (probability @ demand or 1.0) - 1
    paths = [
        (_path_name(labels), problem.paths == path)
        for path, labels in enumerate(problem.branches.labels if problem.branches else ())
    ]
    return Spread(
        *(values, level, sign * mean, sign * cvar, float(probability @ (loss > 0)) * (sign < 0)),
        histogram(values, probability, tail),
        [(problem.scenarios[s], probability[s], values[s], _story(problem, s, change[s])) for s in order[:_WORST]],
        [
            (name, int(on.sum()), float(probability @ on), float(np.average(values[on], weights=probability[on])))
            for name, on in paths
            if on.any()
        ],
    )


def total_demand(problem: Problem) -> Floats:
    return problem.demand.sum(axis=(1, 3)) @ common_unit(problem.network)[1]


def histogram(values: Floats, probability: Floats, marked: Bools) -> Histogram | None:
    if np.ptp(values) <= 1e-6 * max(1.0, np.abs(values).max()):
        return None
    edges = np.histogram_bin_edges(values, int(np.clip(2 * np.sqrt(len(values)), 16, 40)))
    parts = (np.histogram(values, edges, weights=probability * part)[0].tolist() for part in (~marked, marked))
    low, high = edges[0], edges[-1]
    ticks = [float(tick) for tick in MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high) if low <= tick <= high]
    return Histogram(low, high, ticks, list(zip(*parts, strict=True)))


def _path_name(labels: tuple[str, ...]) -> str:
    return ", then ".join(label or "no label" for label in labels) if any(labels) else "no label"


def _story(problem: Problem, scenario: int, demand_change: float) -> str:
    parts = [f"demand {signed(percent(round(demand_change, 2), 0))} against the mean"]
    if problem.branches and any(labels := problem.branches.labels[problem.paths[scenario]]):
        parts.append(f"path “{_path_name(labels)}”")
    if outages := problem.disruptions:
        hit = (outages.available[scenario] < outages.available.max(axis=0)).any(axis=1)
        if names := [problem.network.sites[site].name for site in outages.sites[hit]]:
            parts.append(f"{listed(names, 3)} disrupted")
    if shocks := problem.cost_factors:
        rise = shocks.factor[scenario] / (1 if shocks.common is None else shocks.common.clip(min=1e-12)) - 1
        parts += [f"some costs up by as much as {percent(rise.max(), 0)}"] if rise.max() > 1e-9 else []
    return "; ".join(parts)

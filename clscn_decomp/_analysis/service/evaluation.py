"""A finished plan on other scenarios."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import msgspec
import numpy as np

from clscn_decomp._analysis.runner import Runner
from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.options import Options
from clscn_decomp._base.tolerances import CELL_TOLERANCE, PROBABILITY_TOLERANCE
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.design_costs import design_cost
from clscn_decomp._network.results.evidence import Evaluation, FailingCell, Pair, Risk
from clscn_decomp._network.results.outcome import Plan
from clscn_decomp._network.results.pricing import mean_and_cvar, price
from clscn_decomp._network.results.readback import WrittenPlan
from clscn_decomp._network.results.record import Record, Summary, flow_options

from .carryover import MarketPlan
from .sample import group_services, service_of

if TYPE_CHECKING:
    from clscn_decomp._analysis.methods import Operated

CELLS_LISTED = 10
_OPERATIONS = ("purchase", "produce", "hold", "collect", "recycle", "dispose", "transport", "handle", "process")
_BATCH_NUMBERS = 1 << 20  # scenarios are taken in batches of about this many cells, so that memory stays flat


class Failures:
    """Where one service level fails."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.met = np.ones(len(problem.scenarios), dtype=bool)  # in every cell
        self.by_service = np.ones((1 + len(problem.service_groups), len(problem.scenarios)), dtype=bool)
        self.probability = np.zeros(problem.demand.shape[1:])  # [market, product, period]
        self.units = np.zeros(problem.demand.shape[1:])  # expected

    def add(self, scenarios: slice, units: Floats) -> None:
        """`units` [scenario, market, product, period] are 0 where a cell holds."""
        weights = self._problem.probability[scenarios]
        self.met[scenarios] = ~units.any(axis=(1, 2, 3))
        self.by_service[:, scenarios] = [~units[:, cells].any(axis=1) for cells in self._problem.service_cells]
        self.probability += np.tensordot(weights, units > 0, 1)
        self.units += np.tensordot(weights, units, 1)

    def worst_cells(self) -> list[FailingCell]:
        network, probability = self._problem.network, self.probability.round(12)
        order = np.lexsort((-self.units.ravel(), -probability.ravel()))
        worst = order[: min(CELLS_LISTED, np.count_nonzero(self.units))]
        return [
            FailingCell(
                network.sites[network.markets[market]].name,
                network.products[product],
                network.periods[period],
                float(probability[market, product, period]),
                float(self.units[market, product, period]),
            )
            for market, product, period in zip(*np.unravel_index(worst, probability.shape), strict=True)
        ]


def evaluate(problem: Problem, record: Record, other: Problem, runner: Runner) -> Evaluation:
    """Judge a record, which has a plan that holds for `problem`, on the scenarios of `other`."""
    summary, written, options = record.summary, WrittenPlan(problem, record), flow_options(record.summary)
    other = replace(other.as_planned(summary.policy).placed_on(problem.branches), rules=problem.rules)
    if other.branches:
        counts = zip(other.branches.names, np.bincount(other.paths, minlength=len(other.branches)), strict=True)
        runner.tell("Scenarios by path: " + ", ".join(f"{count:,} on {name!r}" for name, count in counts))
    static = summary.policy == "static"
    run = _run_static(written, other, options) if static else _run_adaptive(written, other, options, runner)
    found = _summed_up(summary, other, run.demand, run.returns)
    if run.fits is not None:
        found = msgspec.structs.replace(found, beyond_available=service_of(other, ~run.fits)[0])
    if np.isinf(cost := run.cost).any():
        return found
    risk = Risk(options.risk_level, *mean_and_cvar(cost - run.sales, other.probability, options.risk_level))
    expected = float(cost[0] + other.probability @ (cost - cost[0]))  # exact where all scenarios cost the same
    return msgspec.structs.replace(found, expected_cost=expected, risk=risk)


class _Run(NamedTuple):
    """A plan or a design in each of the new scenarios."""

    cost: Floats  # [scenario], with the design's
    sales: Floats  # [scenario]: what its loss takes off its cost
    demand: Failures
    returns: Failures
    fits: Bools | None = None  # [scenario]: a static plan keeps within what the disruptions leave


def _run_static(written: WrittenPlan, other: Problem, options: Options) -> _Run:
    """The plan stays as it is. It earns only what it sells, and nothing where it does not fit the disruptions."""
    plan, demand, returns = MarketPlan.of(written), Failures(other), Failures(other)
    sales, prices = np.zeros(len(other.scenarios)), _discounted_prices(other, options)
    for batch in _batches(other):
        demand.add(batch, _unmet(other.demand[batch] - plan.delivered, other.demand[batch]))
        returns.add(batch, _unmet(plan.collected - other.returns[batch], other.returns[batch]))
        sales[batch] = np.tensordot(np.minimum(plan.delivered, other.demand[batch]), prices, 3)
    summary = written.record.summary
    assert summary.objective is not None and summary.cost is not None
    if not (written.problem.cost_factors or other.cost_factors or other.disruptions):
        return _Run(np.full(len(sales), summary.objective), sales, demand, returns)
    quantities = Plan(written.operates, 0.0, written.quantities(), written.chosen)
    pricing = price(other, options.changed(radius=0.0), quantities)
    # Only the operations meet the new cost factors. All else costs what it did in the solve.
    shocks = sum(amount - summary.cost.get(kind, 0.0) for kind, amount in pricing.cost.items() if kind in _OPERATIONS)
    cost = pricing.outcomes["cost"] - other.probability @ pricing.outcomes["cost"] + summary.objective + shocks
    demand.met &= pricing.fits
    demand.by_service[other.service_cells.any(axis=(1, 2, 3))] &= pricing.fits
    return _Run(cost, sales * pricing.fits, demand, returns, pricing.fits if other.disruptions else None)


def _run_adaptive(written: WrittenPlan, other: Problem, options: Options, runner: Runner) -> _Run:
    """The design stays. A unit short costs its price, so the sales count all the demand."""
    ranked = written.record.summary.certificate is not None  # a certificate is for running the design in this way
    operated = runner.operate(other, options, written.operates, written.chosen, ranked=ranked)
    of_paths = np.atleast_1d(design_cost(other, written.operates, written.chosen, options.discount_rate))
    cost = operated.cost + of_paths[other.paths]
    sales = np.tensordot(other.demand, _discounted_prices(other, options), 3)
    return _Run(cost, sales, shortages(other, operated), Failures(other))


def _discounted_prices(problem: Problem, options: Options) -> Floats:
    """[market, product, period]"""
    prices = np.zeros(problem.demand.shape[1:]) if problem.network.price is None else problem.network.price
    return prices * problem.network.discount(options.discount_rate)[:-1]


def shortages(problem: Problem, operated: "Operated") -> Failures:
    found = Failures(problem)
    for batch in _batches(problem):
        demand = problem.demand[batch]
        found.add(batch, _unmet(operated.shortage[batch].toarray().reshape(demand.shape), demand))
    return found


def _unmet(excess: Floats, size: Floats) -> Floats:
    """`excess` where it fails a cell whose demand or returns are `size`, and 0 elsewhere."""
    return np.where(excess > CELL_TOLERANCE * np.maximum(1.0, size), excess, 0.0)


def _batches(problem: Problem) -> list[slice]:
    size = max(1, _BATCH_NUMBERS // problem.demand[0].size)
    return [slice(start, start + size) for start in range(0, len(problem.scenarios), size)]


def _summed_up(summary: Summary, problem: Problem, demand: Failures, returns: Failures) -> Evaluation:
    (ungrouped, interval), (within_returns, returns_interval), (both, both_interval) = (
        service_of(problem, met) for met in (demand.by_service[0], returns.met, demand.met & returns.met)
    )
    # An adaptive plan knows its returns, so it keeps within them by construction and not by the luck of the sample.
    returns_interval = returns_interval if summary.policy == "static" else (1.0, 1.0)
    shortage, wanted = demand.units.sum(axis=(0, 2)), problem.probability @ problem.demand.sum(axis=(1, 3))
    fill_rates = dict(zip(problem.network.products, map(_fill_rate, shortage, wanted), strict=True))
    return Evaluation(
        policy=summary.policy,
        alpha=summary.alpha,
        beta=summary.beta,
        scenarios=len(problem.scenarios),
        service=Pair(ungrouped, within_returns),
        service_interval=Pair(interval, returns_interval) if interval and returns_interval else None,
        both=both,
        both_interval=both_interval,
        fill_rate=_fill_rate(shortage.sum(), wanted.sum()),
        expected_shortage=float(shortage.sum()),
        expected_cost=None,
        failing_cells=Pair(demand.worst_cells(), returns.worst_cells()),
        groups=group_services(problem, demand.by_service),
        fill_rates=fill_rates if len(fill_rates) > 1 else None,
        cost_note=_cost_note(summary, problem),
    )


def _fill_rate(shortage: float, wanted: float) -> float:
    return max(0.0, float(1 - shortage / wanted)) if wanted else 1.0


def _cost_note(summary: Summary, problem: Problem) -> str | None:
    """An adaptive solve leaves demand unmet where that is cheaper and a level allows it. An evaluation does not."""
    assert summary.service is not None
    groups = summary.service.groups or {}
    levels = [(f"the demand of {group.name}", group.alpha, groups[group.name]) for group in problem.service_groups]
    levels.append(("the ungrouped demand" if groups else "all demand", summary.alpha, summary.service.demand))
    partly_met = [
        f"{name} with a probability of {100 * reached:.4g}% (alpha {100 * alpha:.4g}%)"
        for name, alpha, reached in levels
        if alpha > 0 and reached < 1 - PROBABILITY_TOLERANCE
    ]
    if summary.policy != "adaptive" or summary.certificate or not partly_met:
        return None
    cost = sum(amount for kind, amount in (summary.cost or {}).items() if kind != "risk")
    return (
        "Here each scenario is served whenever the design can serve it, at any price. The solve left demand unmet "
        f"where that was cheaper and alpha allowed it: its cost of {cost:,.2f} meets "
        f"{', and '.join(partly_met)}. So the cost here can be higher, even on the same scenarios."
    )

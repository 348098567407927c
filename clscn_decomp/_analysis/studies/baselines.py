"""What a result is compared with: the design for the mean scenario, and today's network."""

import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import msgspec
import numpy as np

from clscn_decomp._analysis.certify import certify
from clscn_decomp._analysis.explain.proofs import Levels
from clscn_decomp._analysis.runner import Runner
from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import Options
from clscn_decomp._base.status import Status
from clscn_decomp._files.input.rules.risk import common_risks
from clscn_decomp._files.store.study_files import Baseline, read_baselines, write_baselines
from clscn_decomp._network.problem import ANY, COST_ACTIVITIES, CostFactors, Kind, Problem
from clscn_decomp._network.results.record import Record, Table, empty_table, flow_options
from clscn_decomp._network.results.tables import design_table

from .design import EXISTING, with_design


def compute_baselines(
    problem: Problem, record: Record, folder: Path | None, runner: Runner, time_limit: float | None = None
) -> list[Baseline]:
    """`problem` is the one that the record's tables refer to. Each is stored in the result's `folder` once known.

    Those that an earlier call has finished are kept. The solves share the time limit, from the runner's start.
    """
    options = msgspec.structs.replace(flow_options(record.summary), scenario_plans=False)
    found = {one.name: one for one in (read_baselines(folder, record.summary) if folder else ())}
    names: list[Literal["mean_value", "existing"]] = ["mean_value"]
    if _has_network_today(problem):
        names.insert(0, "existing")  # the quicker of the two
    for at, name in enumerate(names):
        if name in found and found[name].reaches_alpha is not None and found[name].summary.status in _FINAL:
            continue
        left = runner.started + (time_limit or math.inf) - time.monotonic()
        solver = _Solver(runner, time.monotonic() + left / (len(names) - at))
        if name == "existing":
            runner.tell("Pricing today's network")
            try:
                given = with_design(problem, EXISTING, name)
            except InstanceError as error:
                runner.tell(Fault(f"Today's network is left out. {error.faults[0].problem}"))
                continue
            found[name] = solver.priced(name, given, options)
        else:
            runner.tell("Designing for the mean scenario, and pricing that design on all scenarios")
            mean = solver.solve(mean_value_problem(problem), options, share=0.5, risk_weight=0.0, radius=0.0)
            if mean.summary.objective is None:
                found[name] = Baseline(name, _verdict(mean), mean.summary, empty_table("design"))
            else:
                found[name] = solver.priced(name, with_design(problem, mean, name), options)
        if folder:
            with runner.deferring_signals():
                write_baselines(list(found.values()), folder, record.summary)
    return list(found.values())


_FINAL = Status.OPTIMAL, Status.INFEASIBLE


def _verdict(record: Record) -> bool | None:
    """Whether it has a plan, if that is known."""
    return record.summary.objective is not None or (False if record.summary.status is Status.INFEASIBLE else None)


def _has_network_today(problem: Problem) -> bool:
    """Suppliers and disposal sites are often marked open where nothing is built yet."""
    network = problem.network
    return any(
        one.status == "existing"
        or (one.status == "open" and not one.fixed_cost and network.sites[one.site].kind in (Kind.PLANT, Kind.DC))
        for one in network.facilities
    )


class _Solver:
    def __init__(self, runner: Runner, deadline: float) -> None:
        self._runner, self._deadline = runner, deadline

    def solve(self, problem: Problem, options: Options, share: float = 1.0, **changes: Any) -> Record:
        started = time.monotonic()
        limit = max(1e-3, share * (self._deadline - started)) if self._deadline < math.inf else None
        options = msgspec.structs.replace(options, time_limit=limit, **changes)
        outcome = self._runner.solve(problem, options)
        return certify(problem, options, outcome, seconds=time.monotonic() - started, ranks=self._runner.ranks)

    def priced(self, name: Literal["mean_value", "existing"], given: Problem, options: Options) -> Baseline:
        assert given.restriction is not None
        record = self.solve(given, options)
        if (reaches := _verdict(record)) is False:
            record = self._at_highest_alpha(given, options) or self._without_levels(given, options) or record
        design: Table = design_table(given.network, given.restriction.lower)
        blank = {"peak_use": [None] * len(design["site"])}
        return Baseline(name, reaches, record.summary, record.tables["design"] if _verdict(record) else design | blank)

    def _at_highest_alpha(self, given: Problem, options: Options) -> Record | None:
        """By bisection, after the lowest level: a design that is too small often serves no scenario at all."""
        levels, best = Levels.of(given.probability, options.radius), None
        untried = levels.between(0, options.alpha - 1e-6) if given.service_cells[0].any() else np.zeros(0)
        while len(untried):
            alpha = float(untried[len(untried) // 2 if best else 0])
            record = self.solve(given, options, share=0.5, alpha=alpha)
            if service := record.summary.service:
                best, untried = record, untried[untried > (alpha if options.radius else max(alpha, service.demand))]
            else:
                untried = untried[untried < alpha]
        return best

    def _without_levels(self, given: Problem, options: Options) -> Record | None:
        if np.isnan(given.network.shortage_cost).any():
            return None
        free = replace(given, service_groups=tuple(replace(group, alpha=0.0) for group in given.service_groups))
        record = self.solve(free, options, policy="adaptive", alpha=0.0, radius=0.0)
        return record if _verdict(record) else None


def mean_value_problem(problem: Problem) -> Problem:
    """One scenario of mean demand, returns and costs, with only the disruptions that are common to all."""
    demand, returns = (np.tensordot(problem.probability, side, 1)[None] for side in (problem.demand, problem.returns))
    mean = replace(
        problem, scenarios=("mean",), probability=np.ones(1), demand=demand, returned=returns, restriction=None
    )
    mean = replace(mean, disruptions=common_risks(problem, 1)[0], cost_factors=None)
    if (factors := problem.cost_factors) is None:
        return mean
    network, lanes, sites = problem.network, problem.network.lanes, np.arange(len(problem.network.sites))

    def at_mean(cost: Floats, activity: str, site: Ints, mode: Ints | None = None) -> Floats:
        first = len(network.items) * (activity == "process")
        index = COST_ACTIVITIES.index(activity), first + np.arange(cost.shape[1]), np.arange(cost.shape[2])
        return cost * _mean_factor(
            factors, problem.probability, site, np.full(len(site), ANY) if mode is None else mode, *index
        )

    supply, runs, owners = network.supply, network.processes, network.facility_sites
    network = replace(
        network,
        lanes=replace(lanes, unit_cost=at_mean(lanes.unit_cost, "transport", lanes.origin, lanes.mode)),
        produce_cost=at_mean(network.produce_cost, "produce", owners),
        site_cost={activity: at_mean(cost, activity, sites) for activity, cost in network.site_cost.items()},
        supply=supply and replace(supply, unit_cost=at_mean(supply.unit_cost, "purchase", sites)),
        processes=runs and replace(runs, unit_cost=at_mean(runs.unit_cost, "process", owners)),
    )
    return replace(mean, network=network)


def _mean_factor(
    factors: CostFactors, probability: Floats, site: Ints, mode: Ints, activity: int, item: Ints, period: Ints
) -> Floats:
    """[place, item, period]. Entries that overlap may be correlated, so it is the mean of their product."""

    def matches(entries: Ints, values: Ints) -> Any:
        return (entries[:, None] == ANY) | (entries[:, None] == values)

    own = np.isin(factors.activity, (ANY, activity))
    if not (own.any() and len(site)):
        return np.ones(1)
    axes = (
        factors.sites[:, site] & matches(factors.mode, mode),
        matches(factors.item, item),
        matches(factors.period, period),
    )
    # Along each axis, the positions that the same entries match are worked out once.
    (places, items, periods), positions = zip(
        *(np.unique(axis[own].T, axis=0, return_inverse=True) for axis in axes), strict=True
    )
    factor, mean = factors.factor[:, own], np.empty((len(places), len(items), len(periods)))
    for at in np.ndindex(mean.shape):
        mean[at] = probability @ factor[:, places[at[0]] & items[at[1]] & periods[at[2]]].prod(axis=1)
    return mean[np.ix_(*(position.ravel() for position in positions))]

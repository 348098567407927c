"""Turn an algorithm's outcome into a record, taking no figure but the bound on trust."""

import logging
import math
import platform
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np

from clscn_decomp._base.errors import SolverError
from clscn_decomp._base.options import GAP_NOISE, Options
from clscn_decomp._base.status import Status, relative_gap

from .evidence import Risk
from .outcome import Outcome
from .pricing import Pricing, has_emissions
from .record import COLUMNS, MODEL_VERSION, Record, Service, Summary, code_sha256, empty_table
from .tables import iterations_table, known, plan_tables

logger = logging.getLogger(__name__)

# A method may charge for shortages and misses that its plan does not have, but may leave out no more than this share.
PRICE_TOLERANCE = 1e-6
# A plan may undercut a true bound by the slack that its rules allow. Ten times that is a wrong bound.
BOUND_TOLERANCE = 1e-5
PACKAGES = ("clscn-decomp", "highspy", "pyomo", "mpi-sppy", "mpi4py", "numpy")


def make_record(
    options: Options, outcome: Outcome, pricing: Pricing | None, *, seconds: float, ranks: int, instance_sha256: str
) -> Record:
    """The record, without scenario plans, of an outcome and its priced plan. Raises SolverError if they disagree."""
    plan = outcome.plan
    if outcome.status is (Status.OPTIMAL if plan is None else Status.INFEASIBLE):
        raise SolverError(f"The algorithm ended as {outcome.status} {'without' if plan is None else 'with'} a plan.")
    summary = Summary(
        model_version=MODEL_VERSION,
        status=outcome.status,
        policy=options.policy,
        method=options.method,
        alpha=float(options.alpha),
        beta=float(options.beta),
        objective=None,
        bound=None if outcome.status is Status.INFEASIBLE else known(outcome.bound),
        gap=None,
        seconds=float(seconds),
        ranks=ranks,
        open=None,
        cost=None,
        service=None,
        instance_sha256=instance_sha256,
        options=_strict_json(msgspec.structs.asdict(options)),
        versions=_versions(),
    )
    tables = {name: empty_table(name) for name in COLUMNS} | {"iterations": iterations_table(outcome.iterations)}
    if plan is None or pricing is None:
        return Record(summary, tables)
    _check_claims(pricing, plan.cost, summary.bound)
    return Record(_with_gap(_with_plan(summary, pricing), options), tables | plan_tables(pricing))


def _check_claims(pricing: Pricing, claimed: float, bound: float | None) -> None:
    """The model charges a shortage or a miss within the tolerance, and the accounts do not, so allow for it."""
    options, objective = pricing.options, math.fsum(pricing.cost.values())
    size = max(1.0, float(np.abs(pricing.money * pricing.discount).sum()))  # subsidies can cancel costs
    tolerated = pricing.totals.tolerated * (1 + options.risk_weight / (1 - options.risk_level))
    if not objective - claimed <= PRICE_TOLERANCE * size + tolerated:
        raise SolverError(f"The method priced its plan at {claimed:.12g}, but its quantities cost {objective:.12g}.")
    if bound is not None and bound - objective > BOUND_TOLERANCE * size + tolerated:
        raise SolverError(f"The method's bound of {bound:.12g} is above its plan's cost of {objective:.12g}.")
    if (np.diff(pricing.designs.astype(int), prepend=0) > 0).sum(axis=-1).max(initial=0) > 1:
        raise SolverError("The method's design opens a facility twice.")  # which the design table cannot show


def _with_plan(summary: Summary, pricing: Pricing) -> Summary:
    problem, network, cost = pricing.problem, pricing.problem.network, pricing.cost
    demand, *reached = map(pricing.probability, pricing.outcomes["served"].T)
    returns = pricing.probability(pricing.outcomes["returns_met"])
    groups = {group.name: level for group, level in zip(problem.service_groups, reached, strict=True)}
    return msgspec.structs.replace(
        summary,
        objective=math.fsum(cost.values()),
        open=_open_sites(pricing),
        cost=cost,
        service=Service(demand, returns, groups or None, pricing.worst_case),
        emissions=pricing.totals.emissions if has_emissions(network) else None,
        revenue=None if network.price is None else float(pricing.totals.revenue @ pricing.discount[:-1]),
        surplus=pricing.surplus,
        thresholds=list(problem.branches.splits) if problem.branches and problem.branches.splits else None,
        risk=Risk(float(pricing.options.risk_level), *pricing.loss),
    )


def _open_sites(pricing: Pricing) -> dict[str, str | None]:
    """Each site that operates on some path, with the technology that it has last on the likeliest of those."""
    network, last = pricing.problem.network, {}
    for path in np.argsort(-pricing.problem.path_probability.round(12), kind="stable")[::-1]:
        for facility in np.nonzero(pricing.designs[path].T)[1].tolist():
            last[network.facilities[facility].site] = network.facilities[facility].technology
    return {network.sites[site].name: last[site] for site in sorted(last)}


def _with_gap(summary: Summary, options: Options) -> Summary:
    """Settle the bound, the gap and the status against the true cost. The bound is never raised."""
    objective, bound, gap, status = summary.objective, summary.bound, None, summary.status
    if objective is not None and bound is not None:
        bound = min(bound, objective)
        gap = relative_gap(objective, bound)
        if options.gap < gap <= options.gap + GAP_NOISE:  # two sums of the same costs differ in their last digits
            gap = float(options.gap)
    within = options.within_gap(objective, bound) or (gap is not None and gap <= options.gap)
    if status is Status.OPTIMAL and not within:
        logger.warning("The plan's true cost is not proved to be within the gap, so it counts as stalled.")
        status = Status.STALLED
    return msgspec.structs.replace(summary, status=status, bound=bound, gap=gap)


def _strict_json(value: Any) -> Any:
    """Spell out the floats that JSON lacks. As null, an infinite time limit would read as no limit given."""
    if isinstance(value, dict):
        return {key: _strict_json(entry) for key, entry in value.items()}
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(value)
    return value


def _versions() -> dict[str, str]:
    from importlib import metadata  # slow to import, and only a finished solve needs it

    versions = {"python": platform.python_version(), "code": code_sha256()}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions

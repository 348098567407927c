"""`evaluate` and `calibrate`: a plan's service beyond its own scenarios."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from clscn_decomp._analysis.certify import check_solvable
from clscn_decomp._analysis.explain.diagnosis import explained
from clscn_decomp._analysis.runner import OnProgress, Runner
from clscn_decomp._analysis.service import calibration, evaluation
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import make_options
from clscn_decomp._files.input import probabilities_beside, read_demand
from clscn_decomp._files.store import check_destination
from clscn_decomp._files.store.evaluation_file import check_evaluation_destination, result_sha256, write_evaluation
from clscn_decomp._files.store.folder import store
from clscn_decomp._files.store.lock import locked
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.evidence import Evaluation
from clscn_decomp._network.results.holdout import solved_part
from clscn_decomp._network.results.record import Record
from clscn_decomp._verify import verify

from .instance import Instance, StrPath, load_problem, path_of
from .keywords import takes_options
from .ranks import on_rank_zero
from .result import Result, record_of, without_tables
from .rules import Rules, with_rules

_EXPLAINING = "There is no plan. Looking for the cause"


class NoPlanError(InstanceError):
    """The result has no plan to work on."""


def evaluate(
    instance: Instance | StrPath | None,
    result: Result | StrPath | None,
    *,
    demand: Any,
    probabilities: Any = None,
    rules: Rules = None,
    out: StrPath | None = None,
    comm: Any = None,
    on_progress: OnProgress | None = None,
) -> Evaluation:
    """Measure a plan's service on the scenarios of `demand`, and write evaluation.json to the folder `out` if given.

    `demand` and `probabilities` are each a path, a DataFrame or a dict of columns. A folder or workbook as `demand` may
    also hold disruptions and cost_factors. Raises InstanceError if the result has no plan, or one that does not hold
    for the instance.
    """

    def work(runner: Runner) -> Evaluation:
        record = record_of(result)
        summary = record.summary
        if out is not None:
            check_evaluation_destination(Path(out), summary)
        problem = with_rules(load_problem(instance, runner.tell, solved=summary), rules)
        require_plan(problem, record, result, "evaluate")
        other, file = read_demand(problem, demand, probabilities), path_of(demand)
        # The same file, or a longer draw from the same seed, starts with the instance's own scenarios.
        shared = min(len(problem.scenarios), len(other.scenarios))
        own = shared if shared > 1 and np.array_equal(problem.demand[:shared], other.demand[:shared]) else 0
        warnings = [
            *other.warnings,
            *risk_warnings(problem, other),
            *_sample_warnings(own, file, weighted=probabilities is not None),
        ]
        runner.warn(warnings)
        found = msgspec.structs.replace(
            evaluation.evaluate(solved_part(problem, record), record, other, runner),
            source=file.name if file else "a table",
            own_scenarios=own,
            result_sha256=result_sha256(summary),
            warnings=tuple(fault.problem for fault in warnings),
        )
        if out is not None:
            with runner.deferring_signals():
                write_evaluation(found, Path(out))
        return found

    return on_rank_zero(work, comm, on_progress)


def require_plan(problem: Problem, record: Record, result: object, verb: str) -> None:
    if record.summary.objective is None:
        raise NoPlanError([Fault(f"The result has no plan to {verb}: its status is {record.summary.status}.")])
    # Cost and deliveries are taken from the result's tables. An adaptive one's scenario plans are not used.
    if faults := verify(problem, replace(record, scenario_plans=None)):
        text = f"The plan does not hold for this instance. {faults[0]}"
        remedy = "Give the instance that it was solved for; clscn verify lists every fault."
        raise InstanceError([Fault(text, remedy, str(path_of(result) or ""))])


def risk_warnings(problem: Problem, other: Problem) -> Iterator[Fault]:
    def varying(one: Problem) -> set[str]:
        tables = {
            "disruptions": one.disruptions.available if one.disruptions else None,
            "cost_factors": one.cost_factors.factor if one.cost_factors else None,
        }
        return {name for name, values in tables.items() if values is not None and np.ptp(values, axis=0).any()}

    for name in sorted(varying(problem) - varying(other)) if len(other.scenarios) > 1 else ():
        text = f"The instance's {name} differ by scenario, but those of the new scenarios do not."
        yield Fault(text, f"To test the plan against them too, give a folder with the tables demand and {name}.")


def _sample_warnings(own: int, file: Path | None, *, weighted: bool) -> Iterator[Fault]:
    if own:
        text = f"The first {own:,} scenarios are the instance's own, which flatter the plan and void the intervals."
        yield Fault(text, "Draw new ones, with another seed.", str(file) if file else None)
    if file and not weighted and (path := probabilities_beside(file)):
        text = "The demand's scenarios table is not read, so the scenarios count as equally likely."
        yield Fault(text, "To use it, name it with --probabilities.", str(path))


@takes_options()
def calibrate(
    instance: Instance | StrPath | None,
    *,
    confidence: float = 0.95,
    lower_bound: bool = False,
    rules: Rules = None,
    out: StrPath | None = None,
    comm: Any = None,
    on_progress: OnProgress | None = None,
    **options: Any,
) -> Result:
    """Find a cheap plan whose true service reaches alpha and beta with this confidence, and write it to `out` if given.

    The result has a `certificate` in its summary, unless its status is infeasible. Raises Uncertified if the scenarios
    cannot support the claim.
    """

    def work(runner: Runner) -> Result:
        settings = make_options(**options)
        calibration.check_claim(settings, confidence, lower_bound)
        if out is not None:
            check_destination(out, path_of(instance))
        problem = with_rules(load_problem(instance, runner.tell), rules)
        check_solvable(problem, settings)
        with nullcontext() if out is None else locked(Path(out)):
            record = calibration.calibrate(problem, settings, confidence, runner, with_lower_bound=lower_bound)
            with runner.deferring_signals():
                record = explained(record, problem, settings, runner.interrupted, lambda _: runner.tell(_EXPLAINING))
                if out is not None:
                    store(record, Path(out))
        return Result(record)

    return on_rank_zero(work, comm, on_progress, without_tables)

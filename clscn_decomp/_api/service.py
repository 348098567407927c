"""`evaluate` and `calibrate`: a plan's service beyond its own scenarios."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec

from clscn_decomp._analysis.runner import OnProgress, Runner
from clscn_decomp._analysis.service import calibration, evaluation
from clscn_decomp._analysis.service.new_scenarios import repeated_scenarios, risk_warnings, sample_warnings
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import make_options
from clscn_decomp._files.input import read_demand
from clscn_decomp._files.store import check_destination
from clscn_decomp._files.store.evaluation_file import check_evaluation_destination, result_sha256, write_evaluation
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.evidence import Evaluation
from clscn_decomp._network.results.holdout import solved_part
from clscn_decomp._network.results.record import OLDER_RULES, Record, is_older
from clscn_decomp._verify import verify

from .instance import Instance, StrPath, load_problem, path_of
from .keywords import takes_options
from .ranks import on_rank_zero
from .result import Result, record_of, without_tables
from .rules import Rules, with_rules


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
        repeated = repeated_scenarios(problem, other)
        warnings = [*other.warnings, *risk_warnings(problem, other)]
        warnings += sample_warnings(repeated, file, weighted=probabilities is not None)
        if is_older(summary):
            today = (
                "Its design is run under today's rules." if summary.policy == "adaptive" else "Its plan stays as it is."
            )
            warnings.append(Fault(f"{OLDER_RULES} {today}", "Solve it again for a plan that keeps them."))
        runner.warn(warnings)
        found = msgspec.structs.replace(
            evaluation.evaluate(solved_part(problem, record), record, other, runner),
            source=file.name if file else "a table",
            own_scenarios=repeated,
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
    if faults := verify(problem, replace(record, scenario_plans=None), as_solved=True):
        text = f"The plan does not hold for this instance. {faults[0]}"
        remedy = "Give the instance that it was solved for; clscn verify lists every fault."
        raise InstanceError([Fault(text, remedy, str(path_of(result) or ""))])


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
        folder = None if out is None else Path(out)
        record, written = calibration.calibrate_and_store(runner, problem, settings, confidence, lower_bound, folder)
        if folder and not written:
            runner.tell(Fault(f"No plan was found, so the earlier result in {folder} is kept."))
        return Result(record)

    return on_rank_zero(work, comm, on_progress, without_tables)

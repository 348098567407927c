"""`evaluate`, `simulate` and `calibrate`: a plan beyond the scenarios and the foresight that it was made with."""

from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import msgspec

from clscn_decomp._analysis.runner import OnProgress, Runner
from clscn_decomp._analysis.service import calibration, evaluation, sample
from clscn_decomp._base.errors import Fault, InstanceError, NoPlanError
from clscn_decomp._base.options import make_options
from clscn_decomp._files.input import probabilities_beside, read_demand
from clscn_decomp._files.store.evaluation_file import check_evaluation_destination, result_sha256, write_evaluation
from clscn_decomp._files.store.simulation_file import check_simulation_destination, write_simulation
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.evidence import Evaluation, Simulation
from clscn_decomp._network.results.holdout import solved_part
from clscn_decomp._network.results.record import OLDER_RULES, Record, is_older
from clscn_decomp._verify import verify

from .instance import Instance, StrPath, load_problem, path_of
from .keywords import output_folder, takes_options
from .ranks import on_rank_zero
from .result import Result, record_of, without_tables
from .rules import Rules, with_rules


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
        repeated = sample.repeated_scenarios(problem, other)
        warnings = [*other.warnings, *sample.risk_warnings(problem, other)]
        warnings += sample.sample_warnings(repeated, file, weighted=probabilities is not None)
        if is_older(summary):
            adaptive = summary.policy == "adaptive"
            today = "Its design is run under today's rules." if adaptive else "Its plan stays as it is."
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


def simulate(
    instance: Instance | StrPath | None,
    result: Result | StrPath | None,
    *,
    demand: Any = None,
    futures: int = 10,
    seed: int = 0,
    time_limit: float | None = None,
    rules: Rules = None,
    out: StrPath | None = None,
    comm: Any = None,
    on_progress: OnProgress | None = None,
) -> Simulation:
    """Run an adaptive result's design period by period, and write simulation.json and the plans to `out` if given.

    `demand` holds the scenarios to replay: a path, a DataFrame or a dict of columns. A folder or workbook may also hold
    scenarios, disruptions and cost_factors. Without it the instance's own are replayed, each hidden from its planner.
    At `time_limit` the figures are those of the scenarios replayed by then, which are a random sample.
    Raises InstanceError if the result is static, has no plan, or has one that does not hold for the instance, and if
    the time is up before any scenario is replayed.
    """

    def work(runner: Runner) -> Simulation:
        if isinstance(futures, bool) or not isinstance(futures, Integral) or futures < 1:
            text = f"The option futures cannot be {futures!r}."
            raise InstanceError([Fault(text, "It must be a whole number of 1 or more.")])
        options, record, file = make_options(seed=seed, time_limit=time_limit), record_of(result), path_of(demand)
        if record.summary.policy == "static":
            text = "A static plan is fixed in advance, so it has no foresight to take away."
            remedy = "Measure it with clscn evaluate, or solve with --policy adaptive."
            raise InstanceError([Fault(text, remedy, str(path_of(result) or ""))])
        if out is not None:
            check_simulation_destination(Path(out), record.summary)
        problem = with_rules(load_problem(instance, runner.tell, solved=record.summary), rules)
        other, warnings = None, list[Fault]()
        require_plan(problem, record, result, "simulate")
        if is_older(record.summary):
            warnings.append(Fault(f"{OLDER_RULES} Its design is simulated under today's."))
        if demand is not None:
            odds = file and probabilities_beside(file)
            belongs = file is not None and (file.is_dir() or odds == file)
            other = read_demand(problem, demand, odds if belongs else None)
            warnings += [*other.warnings, *sample.risk_warnings(problem, other)]
            warnings += sample.recognised_scenarios(problem, other)
            if odds and not belongs:
                text = "The demand's scenarios table is not read, so the scenarios count as equally likely."
                warnings.append(Fault(text, "To use it, give their folder as --demand.", str(odds)))
        elif len(problem.scenarios) < 2:
            text = "The instance has one scenario. A planner may not see its own, so no future is left to plan for."
            raise InstanceError([Fault(text, "Add scenarios, or give those to replay with --demand.")])
        runner.warn(warnings)
        from clscn_decomp._analysis.simulation import replay

        clock = runner.clock(options.time_limit)
        if not (replayed := replay.simulate(problem, record, other, int(futures), options.seed, runner, clock)):
            remedy = "Give a longer --time-limit, or fewer --futures."
            raise NoPlanError([Fault("The time was up before the first scenario was replayed.", remedy)])
        found, plans = replayed
        if found.scenarios < (count := len((other or problem).scenarios)):
            text = f"The time was up after {found.scenarios:,} of {count:,} scenarios, so the figures are of those."
            warnings.append(Fault(text, "For all of them, give a longer --time-limit or more ranks."))
            runner.warn(warnings[-1:])
        found = msgspec.structs.replace(
            found,
            source=other and (file.name if file else "a table"),
            warnings=tuple(fault.problem for fault in warnings),
            result_sha256=result_sha256(record.summary),
        )
        if out is not None:
            with runner.deferring_signals():
                write_simulation(found, plans, Path(out))
        return found

    return on_rank_zero(work, comm, on_progress)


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
        folder, problem = output_folder(out, instance), with_rules(load_problem(instance, runner.tell), rules)
        return Result(calibration.calibrate_and_store(runner, problem, settings, confidence, lower_bound, folder))

    return on_rank_zero(work, comm, on_progress, without_tables)


def require_plan(problem: Problem, record: Record, result: object, verb: str) -> None:
    if record.summary.objective is None:
        raise NoPlanError([Fault(f"The result has no plan to {verb}: its status is {record.summary.status}.")])
    # Cost and deliveries are taken from the result's tables. An adaptive one's scenario plans are not used.
    if faults := verify(problem, replace(record, scenario_plans=None), as_solved=True):
        text = f"The plan does not hold for this instance. {faults[0]}"
        remedy = "Give the instance that it was solved for; clscn verify lists every fault."
        raise InstanceError([Fault(text, remedy, str(path_of(result) or ""))])

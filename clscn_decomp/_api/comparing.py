"""`compare`: a decomposition against the monolithic MIP."""

import math
import time
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import msgspec

from clscn_decomp._analysis.pipeline import PreparedSolve, nothing_to_resume, prepare_solve, solve_and_store
from clscn_decomp._analysis.runner import OnProgress, Runner
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.files import replacing_file
from clscn_decomp._base.options import CHECKPOINT_SECONDS, DEFAULTS, Options, make_options
from clscn_decomp._base.status import Status
from clscn_decomp._files.store import check_destination
from clscn_decomp._files.store.lock import locked
from clscn_decomp._network.results.record import Summary

from .instance import Instance, StrPath, load_problem, path_of
from .keywords import takes_options
from .ranks import on_rank_zero
from .result import Result, read_result, summary_of, without_tables

COMPARISON_FILE = "compare.json"
# Solvers keep rows to about 1e-7, so one may prove a bound this far, as a share of the cost, above another's plan.
_COST_TOLERANCE = 1e-6

Verdict = Literal["agree", "mismatch", "inconclusive"]


@dataclass(frozen=True)
class Comparison:
    """What `compare` returns."""

    verdict: Verdict
    reason: str
    decomposition: Result
    monolithic: Result


@takes_options()
def compare(
    instance: Instance | StrPath | None,
    *,
    out: StrPath | None = None,
    resume: bool = False,
    checkpoint_every: float = CHECKPOINT_SECONDS,
    comm: Any = None,
    on_progress: OnProgress | None = None,
    **options: Any,
) -> Comparison:
    """Solve by a decomposition and as one MIP, and say whether they agree. `out` gets both results and compare.json.

    `strengthen` and `solver` apply to the MIP. The decomposition may use half of `time_limit`, and the MIP the rest.
    """

    def work(runner: Runner) -> Comparison:
        runs, folder = _options_of_both(dict(options)), None if out is None else Path(out)
        places = [folder and folder / run.method for run in runs]
        if resume and folder is None:
            raise InstanceError([Fault("There is no folder to resume from.", "Name it with the keyword out.")])
        for place in filter(None, (folder, *places)):
            check_destination(place, path_of(instance))
        problem = load_problem(instance, runner.tell, runner)
        runner.load_solvers()  # before either clock starts, or the first solve would be charged for it
        with ExitStack() as stack:
            if folder:
                stack.enter_context(locked(folder))
            # Both checkpoints are loaded first, so that one which is refused has cost no solve.
            solves = [
                stack.enter_context(
                    prepare_solve(runner, problem, run, folder=place, resume=resume, checkpoint_every=checkpoint_every)
                )
                for run, place in zip(runs, places, strict=True)
            ]
            stack.enter_context(runner.deferring_signals())
            first, second = map(solve, [runner] * 2, solves, runs, places, (0.5, 1.0))
            found = Comparison(*judge(summary_of(first), summary_of(second)), first, second)
            if folder:
                _write(found, folder / COMPARISON_FILE)
        for prepared in solves:
            if prepared.checkpoints and prepared.checkpoints.failure:
                runner.failed_late(prepared.checkpoints.failure)
        return found

    def solve(runner: Runner, prepared: PreparedSolve, run: Options, place: Path | None, time_share: float) -> Result:
        if place and resume and nothing_to_resume(runner, prepared):
            return read_result(place)
        now = time.monotonic()
        if run.time_limit is not None:
            run = msgspec.structs.replace(run, time_limit=time_share * max(0.0, runner.started + run.time_limit - now))
        if place:
            (place.parent / COMPARISON_FILE).unlink(missing_ok=True)  # a verdict must not stand beside newer results
        record, written = solve_and_store(runner, prepared, run, now, place, resume=resume)
        if place and not written:
            runner.tell(f"Kept the earlier result in {place}, as this solve found no plan.")
        return Result(record)

    def for_others(found: Comparison) -> Comparison:
        first, second = without_tables(found.decomposition), without_tables(found.monolithic)
        return replace(found, decomposition=first, monolithic=second)

    return on_rank_zero(work, comm, on_progress, for_others)


def _options_of_both(settings: dict[str, Any]) -> tuple[Options, Options]:
    if settings.get("method") == "monolithic":
        remedy = "Name the decomposition to compare with the monolithic MIP: benders or ph."
        raise InstanceError([Fault("The option method cannot be 'monolithic'.", remedy)])
    monolithic = make_options(**settings | {"method": "monolithic", "hedging_rounds": 0, "bundles": None})
    only_for_the_mip: dict[str, Any] = {"strengthen": DEFAULTS.strengthen, "solver": DEFAULTS.solver}
    if monolithic.solver != DEFAULTS.solver:
        only_for_the_mip["solver_options"] = {}  # they are in that solver's words
    return make_options(**settings | only_for_the_mip), monolithic


def _write(found: Comparison, path: Path) -> None:
    summaries = {"decomposition": summary_of(found.decomposition), "monolithic": summary_of(found.monolithic)}
    content = {"format": 1, "verdict": found.verdict, "reason": found.reason, **summaries}
    with replacing_file(path) as draft:
        draft.write_bytes(msgspec.json.format(msgspec.json.encode(content), indent=2) + b"\n")


def judge(first: Summary, second: Summary) -> tuple[Verdict, str]:
    """Each solve places the optimum between its bound and its objective; only two narrow, meeting intervals agree."""
    if contradiction := _contradiction(first, second) or _contradiction(second, first):
        return "mismatch", contradiction
    if first.status == second.status == Status.INFEASIBLE:
        return "agree", "Both methods prove the instance infeasible."
    if first.status == second.status == Status.OPTIMAL:
        return "agree", "Both reach the gap, and their intervals from bound to cost overlap."
    unfinished = [run.method for run in (first, second) if run.status not in (Status.OPTIMAL, Status.INFEASIBLE)]
    return "inconclusive", f"The results do not conflict, but {' and '.join(unfinished)} stopped short of the gap."


def _contradiction(planner: Summary, prover: Summary) -> str | None:
    """How the plan of one solve refutes what the other proved, if it does."""
    if planner.objective is None:
        return None
    if prover.status == Status.INFEASIBLE:
        return f"{planner.method} has a verified plan, but {prover.method} calls the instance infeasible."
    bound = -math.inf if prover.bound is None else prover.bound
    if bound > planner.objective + _COST_TOLERANCE * max(1.0, abs(planner.objective)):
        return (
            f"{planner.method} has a verified plan that costs {planner.objective:,.4f}, "
            f"below the bound of {bound:,.4f} from {prover.method}."
        )
    return None

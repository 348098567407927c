"""One problem solved by a decomposition and as one MIP, and whether the two agree."""

import math
import time
from collections.abc import Mapping
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import Any, Literal

import msgspec

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.files import check_replaceable, has_keys
from clscn_decomp._base.options import DEFAULTS, Options, make_options
from clscn_decomp._base.status import Status
from clscn_decomp._files.store import check_destination, read_record
from clscn_decomp._files.store.lock import locked
from clscn_decomp._files.store.summary_file import write_json
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.record import Record, Summary

from .pipeline import PreparedSolve, nothing_to_resume, planned, prepare_solve, solve_and_store
from .runner import Runner

COMPARISON_FILE = "compare.json"
# Solvers keep rows to about 1e-7, so one may prove a bound this far, as a share of the cost, above another's plan.
_COST_TOLERANCE = 1e-6

Verdict = Literal["agree", "mismatch", "inconclusive"]


def options_of_both(settings: Mapping[str, Any]) -> tuple[Options, Options]:
    """Those of the decomposition and those of the MIP. Raises InstanceError."""
    if settings.get("method") == "monolithic":
        remedy = "Name the decomposition to compare with the monolithic MIP: benders or ph."
        raise InstanceError([Fault("The option method cannot be 'monolithic'.", remedy)])
    monolithic = make_options(**{**settings, "method": "monolithic", "hedging_rounds": 0, "bundles": None})
    only_for_the_mip: dict[str, Any] = {"strengthen": DEFAULTS.strengthen, "solver": DEFAULTS.solver}
    if monolithic.solver != DEFAULTS.solver:
        only_for_the_mip["solver_options"] = {}  # they are in that solver's words
    return make_options(**{**settings, **only_for_the_mip}), monolithic


def check_comparison_destination(folder: Path, runs: tuple[Options, Options], instance: Path | None) -> None:
    """Raise InstanceError if a comparison would replace a file of the user's."""
    for place in (folder, *(folder / run.method for run in runs)):
        check_destination(place, instance)
    check_replaceable([folder / COMPARISON_FILE], has_keys("verdict", "decomposition", "monolithic"))


def solve_both(
    runner: Runner,
    problem: Problem,
    runs: tuple[Options, Options],
    folder: Path | None,
    resume: bool,
    checkpoint_every: float,
) -> tuple[Record, Record]:
    """The decomposition may use half of the time limit, and the MIP gets the rest."""
    problem = planned(problem, runs[0], runner.tell)
    places = [folder and folder / run.method for run in runs]
    import_module(".methods", __package__)  # before either clock starts, or the first solve would be charged for it

    def solve(prepared: PreparedSolve, run: Options, place: Path | None, time_share: float) -> Record:
        if place and resume and nothing_to_resume(runner, prepared):
            return read_record(place)
        now = time.monotonic()
        if run.time_limit is not None:
            run = msgspec.structs.replace(run, time_limit=time_share * max(0.0, runner.started + run.time_limit - now))
        if folder:
            (folder / COMPARISON_FILE).unlink(missing_ok=True)  # a verdict must not stand beside newer results
        record, written = solve_and_store(runner, prepared, run, now, place, resume=resume)
        if place and not written:
            runner.tell(f"Kept the earlier result in {place}, as this solve found no plan.")
        return record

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
        first, second = map(solve, solves, runs, places, (0.5, 1.0))
        if folder:
            verdict, reason = judge(first.summary, second.summary)
            summaries = {"decomposition": first.summary, "monolithic": second.summary}
            write_json({"format": 1, "verdict": verdict, "reason": reason, **summaries}, folder / COMPARISON_FILE)
    for prepared in solves:
        if prepared.checkpoints and prepared.checkpoints.failure:
            runner.failed_late(prepared.checkpoints.failure)
    return first, second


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

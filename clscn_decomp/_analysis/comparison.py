"""One problem solved by a decomposition and as one MIP, and whether the two agree."""

import math
import time
from collections.abc import Mapping
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, Literal

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.files import check_replaceable, has_keys
from clscn_decomp._base.options import DEFAULTS, Options, make_options
from clscn_decomp._base.status import FINAL, Status
from clscn_decomp._files.store import read_record
from clscn_decomp._files.store.lock import locked
from clscn_decomp._files.store.summary_file import write_json
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.record import Record, Summary

from .pipeline import PreparedSolve, planned, prepare_solve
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


def solve_both(
    runner: Runner, problem: Problem, runs: tuple[Options, Options], folder: Path | None, resume: bool, every: float
) -> tuple[Record, Record]:
    """The decomposition may use half of the time limit, and the MIP gets the rest. `every` is for the checkpoints."""
    check_replaceable([folder / COMPARISON_FILE] if folder else [], has_keys("verdict", "decomposition", "monolithic"))
    problem, clock = planned(problem, runs[0], runner.tell), runner.clock(runs[0].time_limit)
    import_module(".methods", __package__)  # before either clock starts, or the first solve would be charged for it

    def solve(prepared: PreparedSolve, time_share: float) -> Record:
        if (place := prepared.folder) and prepared.finished():
            return read_record(place)
        if folder:
            (folder / COMPARISON_FILE).unlink(missing_ok=True)  # a verdict must not stand beside newer results
        options = prepared.options.changed(time_limit=prepared.options.time_limit and time_share * clock.left)
        record, written = replace(prepared, options=options).run_and_store(time.monotonic())
        if place and not written:
            runner.tell(f"Kept the earlier result in {place}, as this solve found no plan.")
        return record

    with locked(folder) if folder else nullcontext(), ExitStack() as stack:
        # Both checkpoints are loaded first, so that one which is refused has cost no solve.
        prepare = partial(prepare_solve, runner, problem, resume=resume, checkpoint_every=every)
        solves = [stack.enter_context(prepare(run, folder and folder / run.method)) for run in runs]
        stack.enter_context(runner.deferring_signals())
        first, second = map(solve, solves, (0.5, 1.0))
        if folder:
            verdict, reason = judge(first.summary, second.summary)
            summaries = {"decomposition": first.summary, "monolithic": second.summary}
            write_json({"format": 1, "verdict": verdict, "reason": reason, **summaries}, folder / COMPARISON_FILE)
    return first, second


def judge(first: Summary, second: Summary) -> tuple[Verdict, str]:
    """Each solve places the optimum between its bound and its objective; only two narrow, meeting intervals agree."""
    if contradiction := _contradiction(first, second) or _contradiction(second, first):
        return "mismatch", contradiction
    if first.status == second.status == Status.INFEASIBLE:
        return "agree", "Both methods prove the instance infeasible."
    if first.status == second.status == Status.OPTIMAL:
        return "agree", "Both reach the gap, and their intervals from bound to cost overlap."
    unfinished = [run.method for run in (first, second) if run.status not in FINAL]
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

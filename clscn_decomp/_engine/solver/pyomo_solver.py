"""Any MIP solver that Pyomo knows, in place of HiGHS."""

import logging
import math
import re
import threading
import time
from decimal import Decimal
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from clscn_decomp._base.errors import Fault, InstanceError, SolverError
from clscn_decomp._base.options import Options
from clscn_decomp._base.status import Status
from clscn_decomp._runtime.monitor import Monitor

from .highs import Settings
from .mip import MipResult
from .solver_process import call_in_subprocess, was_interrupted

# What the older interfaces call the relative gap, the time limit and the threads. Matched by the start of the name.
_OPTION_NAMES = {
    "cbc": ("ratioGap", "seconds", "threads"),
    "cplex": ("mip_tolerances_mipgap", "timelimit", "threads"),
    "glpk": ("mipgap", "tmlim", None),
    "gurobi": ("MIPGap", "TimeLimit", "Threads"),
    "highs": ("mip_rel_gap", "time_limit", "threads"),
    "scip": ("limits/gap", "limits/time", None),
    "xpress": ("miprelstop", "timelimit", "threads"),
}
# Pyomo loses the bound of these when they stop at a gap, so it is read from their logs.
_LOGGED_BOUNDS = {"cbc": r"^Lower bound: +(-?[\d.]+)$", "glpk": r"^\+.* >= +(-?[\d.]+e[+-]\d+)"}
_FAILURES = ("error", "solverFailure", "internalSolverError", "licensingProblems", "unbounded")
_INFINITY = 1e20  # solvers give a bound that they do not have as -1e20 or less


class PyomoSolver:
    def __init__(self, options: Options) -> None:
        from pyomo.common.log import LoggingIntercept
        from pyomo.environ import SolverFactory

        self._options, self._is_xpress = options, options.solver in ("xpress", "xpress_direct", "xpress_persistent")
        with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
            available = SolverFactory(options.solver).available(exception_flag=False)
        if not available:
            remedy = "Check the name and install that solver, or leave the option out to use HiGHS."
            raise InstanceError([Fault(f"Pyomo finds no solver '{options.solver}'.", remedy)])

    def solve(self, model: Any, variables: list[Any], monitor: Monitor) -> MipResult:
        """The values are those of `variables`. The bound is only ever the solver's own word."""
        try:
            arguments = model, variables, time.time() + monitor.remaining
            result, out_of_time = call_in_subprocess(self._solve, arguments, monitor, by_signal=not self._is_xpress)
        except SolverError as error:
            raise SolverError(f"The solver '{self._options.solver}' failed: {error}") from error
        if out_of_time:
            monitor.stop(Status.TIME_LIMIT)
        return result

    def _solve(self, model: Any, variables: list[Any], deadline: float) -> tuple[MipResult, bool]:
        """The result, and whether the solver ran out of time."""
        from pyomo.opt import SolverStatus

        own = self._options.solver_options
        results, logged = self._run(model, deadline, own)
        if own and _says_infeasible(results) and time.time() < deadline and not was_interrupted():
            results, logged = self._run(model, deadline, {})  # a cutoff or a limit among them gives the same answer
        ending = str(results.solver.termination_condition)
        out_of_time = time.time() >= deadline or (ending == "maxTimeLimit" and deadline < math.inf)
        was_stopped = out_of_time or was_interrupted()
        if _says_infeasible(results):  # as CBC also does when it is stopped in its preprocessing
            return (MipResult(), out_of_time) if was_stopped else (MipResult(bound=math.inf, finished=True), False)
        has_plan = bool(len(results.solution) and results.solution(0).variable)
        bound = max(_bound(results), logged)
        # Pyomo also calls it an error when Gurobi, CPLEX or Xpress is interrupted, or meets a limit unknown to it.
        if ending in _FAILURES and not (ending == "error" and was_stopped):
            if not (ending == "error" and own and has_plan):
                raise SolverError(f"{ending}.")
            bound = -math.inf  # it may have been a numerical failure; the plan is checked in any case
        values = None
        if has_plan:
            results.solver.status = SolverStatus.ok  # or Pyomo refuses to load it
            model.solutions.load_from(results)
            values = np.array([variable.value or variable.lb or 0.0 for variable in variables], dtype=float)
        return MipResult(bound, values=values, finished=ending == "optimal"), out_of_time

    def _run(self, model: Any, deadline: float, own: Settings) -> tuple[Any, float]:
        """Pyomo's results, and the bound in the solver's log, if that is needed."""
        from pyomo.environ import SolverFactory

        solver = SolverFactory(self._options.solver)
        if self._options.solver.endswith("_persistent"):
            solver.set_instance(model)
        if self._is_xpress:
            threading.Thread(target=_interrupt_xpress, args=(solver,), daemon=True).start()
        asked = {"load_solutions": False, "options": {**self._settings(max(1.0, deadline - time.time())), **own}}
        if (pattern := _LOGGED_BOUNDS.get(self._options.solver)) is None:
            return solver.solve(model, **asked), -math.inf
        with TemporaryDirectory() as folder:
            log = Path(folder, "solver.log")
            results = solver.solve(model, logfile=str(log), **asked)
            printed = re.findall(pattern, log.read_text(errors="replace"), re.MULTILINE)
        return results, _rounded_down(printed[-1]) if printed else -math.inf

    def _settings(self, seconds: float) -> dict[str, Any]:
        options, name = self._options, self._options.solver.removeprefix("appsi_")
        keys = next((keys for prefix, keys in _OPTION_NAMES.items() if name.startswith(prefix)), ())
        # Some solvers divide the gap by the bound, which is stricter, and some take only whole seconds.
        values = 0.999 * options.gap, math.ceil(seconds) if seconds < math.inf else None, options.threads
        ours: dict[str, Any] = {
            key: value for key, value in zip(keys, values, strict=False) if key and value is not None
        }
        if name == "cbc":
            ours["timeMode"] = "elapsed"  # it would count CPU time
        return ours


def _interrupt_xpress(solver: Any) -> None:
    """INT would end its whole process."""
    while True:
        time.sleep(0.1)
        if was_interrupted() and (problem := getattr(solver, "_solver_model", None)) is not None:
            problem.interrupt()
            time.sleep(1)  # it is repeated in case the search had not begun


def _says_infeasible(results: Any) -> bool:
    """Our models are bounded. CPLEX's shell has its "infeasible or unbounded" passed on as unbounded."""
    ending = str(results.solver.termination_condition)
    if ending == "unbounded":
        return "infeasible" in str(getattr(results.solver, "termination_message", "")).lower()
    return ending in ("infeasible", "infeasibleOrUnbounded")


def _bound(results: Any) -> float:
    for bound in (results.problem.lower_bound, getattr(results.solver, "dual_bound", None)):
        if isinstance(bound, int | float) and abs(bound) < _INFINITY:
            return float(bound)
    return -math.inf


def _rounded_down(printed: str) -> float:
    """The least that a number can be which was printed so."""
    number = Decimal(printed)
    return float(number) - 0.5 * 10.0 ** int(number.as_tuple().exponent)

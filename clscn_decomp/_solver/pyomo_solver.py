"""Any MIP solver that Pyomo knows, in place of HiGHS."""

import logging
import math
import re
import time
from decimal import Decimal
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from .._errors import Fault, InstanceError, SolverError
from .._monitor import Monitor
from .._options import Options
from .._results.outcome import Status
from .._solver import MipResult
from .apart import call_apart

# What the older interfaces call the relative gap, the time limit and the threads. Matched by the start of the name.
_OPTION_NAMES = {
    "cbc": ("ratioGap", "seconds", "threads"),
    "cplex": ("mip_tolerances_mipgap", "timelimit", "threads"),
    "glpk": ("mipgap", "tmlim", None),
    "gurobi": ("MIPGap", "TimeLimit", "Threads"),
    "highs": ("mip_rel_gap", "time_limit", "threads"),
    "scip": ("limits/gap", "limits/time", None),
    "xpress": ("miprelstop", "maxtime", "threads"),
}
# Pyomo loses the bound of these when they stop at a gap, so it is read from their logs.
_LOGGED_BOUNDS = {"cbc": r"^Lower bound: +(-?[\d.]+)$", "glpk": r"^\+.* >= +(-?[\d.]+e[+-]\d+)"}


class PyomoSolver:
    def __init__(self, options: Options) -> None:
        from pyomo.common.log import LoggingIntercept
        from pyomo.environ import SolverFactory

        self._options = options
        with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
            available = SolverFactory(options.solver).available(exception_flag=False)
        if not available:
            remedy = "Check the name and install that solver, or leave the option out to use HiGHS."
            raise InstanceError([Fault(f"Pyomo finds no solver '{options.solver}'.", remedy)])

    def solve(self, model: Any, variables: list[Any], monitor: Monitor) -> MipResult:
        """The values are those of `variables`. The bound is only ever the solver's own word."""
        try:
            result, out_of_time = call_apart(self._solve, (model, variables, time.time() + monitor.remaining), monitor)
        except SolverError as error:
            raise SolverError(f"The solver '{self._options.solver}' failed: {error}") from error
        if out_of_time:
            monitor.stop(Status.TIME_LIMIT)
        return result

    def _solve(self, model: Any, variables: list[Any], deadline: float) -> tuple[MipResult, bool]:
        """The result, and whether the solver says that it ran out of time."""
        results, logged = self._run(model, max(1.0, deadline - time.time()))
        ending = str(results.solver.termination_condition)
        if ending in ("infeasible", "infeasibleOrUnbounded"):
            return MipResult(bound=math.inf, finished=True), False
        if ending in ("error", "solverFailure", "internalSolverError", "licensingProblems", "unbounded"):
            raise SolverError(f"{ending}.")
        values = None
        if len(results.solution) and results.solution(0).variable:
            model.solutions.load_from(results)
            values = np.array([variable.value or variable.lb or 0.0 for variable in variables], dtype=float)
        result = MipResult(max(_bound(results), logged), values=values, finished=ending == "optimal")
        return result, ending == "maxTimeLimit" and deadline < math.inf

    def _run(self, model: Any, seconds: float) -> tuple[Any, float]:
        """Pyomo's results, and the bound in the solver's log, if that is needed."""
        from pyomo.environ import SolverFactory

        solver = SolverFactory(self._options.solver)
        asked = {"load_solutions": False, "options": self._settings(seconds)}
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
        return {**ours, **options.solver_options}


def _bound(results: Any) -> float:
    for bound in (results.problem.lower_bound, getattr(results.solver, "dual_bound", None)):
        if isinstance(bound, int | float) and math.isfinite(bound):
            return float(bound)
    return -math.inf


def _rounded_down(printed: str) -> float:
    """The least that a number can be which was printed so."""
    number = Decimal(printed)
    return float(number) - 0.5 * 10.0 ** int(number.as_tuple().exponent)

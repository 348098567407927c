"""Any MIP solver that Pyomo knows, in place of HiGHS."""

import logging
import math
import re
import threading
import time
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from clscn_decomp._base.errors import Fault, InstanceError, SolverError
from clscn_decomp._base.options import Options, SolverOption
from clscn_decomp._base.status import Status
from clscn_decomp._runtime.monitor import Monitor

from .highs import Program, Settings
from .mip import MipResult
from .solver_process import call_in_subprocess, was_interrupted

# The settings that are passed on, and what each solver calls them. A solver is matched by the start of its name.
_SETTINGS = ("mip_rel_gap", "mip_abs_gap", "time_limit", "threads", "mip_feasibility_tolerance")
_SETTING_NAMES = {
    "cbc": ("ratioGap", "allowableGap", "seconds", "threads", "integerTolerance"),
    "cplex": (
        "mip_tolerances_mipgap",
        "mip_tolerances_absmipgap",
        "timelimit",
        "threads",
        "mip_tolerances_integrality",
    ),
    "glpk": ("mipgap", None, "tmlim", None, None),
    "gurobi": ("MIPGap", "MIPGapAbs", "TimeLimit", "Threads", "IntFeasTol"),
    "highs": _SETTINGS,
    "scip": ("limits/gap", "limits/absgap", "limits/time", None, "numerics/feastol"),
    "xpress": ("miprelstop", "mipabsstop", "timelimit", "threads", "miptol"),
}
# Pyomo loses the bound of these solvers when they stop at a gap, so it is read from their logs.
_LOGGED_BOUNDS = {"cbc": r"^Lower bound: +(-?[\d.]+)$", "glpk": r"^\+.* >= +(-?[\d.]+e[+-]\d+)"}
_FAILURES = ("error", "solverFailure", "internalSolverError", "licensingProblems", "unbounded")
_INFINITY = 1e20  # solvers give a bound that they do not have as -1e20 or less


class PyomoSolver:
    """The solver that the options name. Raises InstanceError if it is not installed."""

    def __init__(self, options: Options) -> None:
        from pyomo.common.log import LoggingIntercept
        from pyomo.environ import SolverFactory

        # To Pyomo, cplex and scip are programs on the PATH. Their Python packages are cplex_direct and scip_direct.
        with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
            names = (options.solver, f"{options.solver}_direct")
            found = next((name for name in names if SolverFactory(name).available(exception_flag=False)), None)
        if found is None:
            remedy = "Check the name and install that solver, or leave the option out to use HiGHS."
            raise InstanceError([Fault(f"Pyomo finds no solver '{options.solver}'.", remedy)])
        self._name, self._users_settings = found, options.solver_options
        self._is_xpress = found in ("xpress", "xpress_direct", "xpress_persistent")

    def solve_mip(
        self,
        program: Program,
        monitor: Monitor,
        settings: Settings,
        *,
        cutoff: float = math.inf,
        on_progress: Callable[[MipResult], object] = lambda _: None,
    ) -> MipResult:
        """Stands in for HiGHS's `solve_mip`, and takes `settings` under HiGHS's names.

        The `cutoff` is not passed on, and `on_progress` sees only the end. The bound is the solver's word.
        """
        try:
            arguments = program, settings, time.time() + monitor.remaining
            result, out_of_time = call_in_subprocess(self._solve, arguments, monitor, by_signal=not self._is_xpress)
        except SolverError as error:
            raise SolverError(f"The solver '{self._name}' failed: {error}") from error
        if out_of_time:
            monitor.stop(Status.TIME_LIMIT)
        on_progress(result)
        return result

    def _solve(self, program: Program, settings: Settings, deadline: float) -> tuple[MipResult, bool]:
        """In the subprocess: the result, and whether the solver ran out of time."""
        from pyomo.opt import SolverStatus

        if (model := _pyomo_model(program)) is None:
            return MipResult(bound=math.inf, finished=True), False
        results, logged = self._run(model, settings, deadline, self._users_settings)
        if self._users_settings and _says_infeasible(results) and time.time() < deadline and not was_interrupted():
            results, logged = self._run(model, settings, deadline, {})  # a user's cutoff or limit gives that answer too
        ending = str(results.solver.termination_condition)
        out_of_time = time.time() >= deadline or (ending == "maxTimeLimit" and deadline < math.inf)
        was_stopped = out_of_time or was_interrupted()
        if _says_infeasible(results):  # as CBC also does when it is stopped in its preprocessing
            return (MipResult(), out_of_time) if was_stopped else (MipResult(bound=math.inf, finished=True), False)
        has_plan = bool(len(results.solution) and results.solution(0).variable)
        bound = max(_bound(results), logged)
        # Pyomo also calls it an error when Gurobi, CPLEX or Xpress is interrupted, or meets a limit unknown to it.
        if ending in _FAILURES and not (ending == "error" and was_stopped):
            if not (ending == "error" and self._users_settings and has_plan):
                raise SolverError(f"{ending}.")
            bound = -math.inf  # it may have been a numerical failure; the plan is checked in any case
        if not has_plan and ending != "optimal":
            return MipResult(bound), out_of_time
        results.solver.status = SolverStatus.ok  # or Pyomo refuses to load the solution
        model.solutions.load_from(results)
        # A solver leaves out the variables that are 0, or that are in no row and cost nothing.
        values = np.clip([variable.value or 0.0 for variable in model.x.values()], program.lower, program.upper)
        return MipResult(bound, float(program.cost @ values), values, finished=ending == "optimal"), out_of_time

    def _run(self, model: Any, settings: Settings, deadline: float, users_settings: Settings) -> tuple[Any, float]:
        """Pyomo's results, and the bound in the solver's log where that is needed."""
        from pyomo.environ import SolverFactory

        solver = SolverFactory(self._name)
        if self._name.endswith("_persistent"):
            solver.set_instance(model)
        if self._is_xpress:
            threading.Thread(target=_interrupt_xpress, args=(solver,), daemon=True).start()
        asked = {"load_solutions": False, "options": {**self._translated(settings, deadline), **users_settings}}
        if (pattern := _LOGGED_BOUNDS.get(self._name)) is None:
            return solver.solve(model, **asked), -math.inf
        with TemporaryDirectory() as folder:
            log = Path(folder, "solver.log")
            results = solver.solve(model, logfile=str(log), **asked)
            printed = re.findall(pattern, log.read_text(errors="replace"), re.MULTILINE)
        return results, _rounded_down(printed[-1]) if printed else -math.inf

    def _translated(self, settings: Settings, deadline: float) -> dict[str, SolverOption]:
        solver = self._name.removeprefix("appsi_")
        names = next((names for prefix, names in _SETTING_NAMES.items() if solver.startswith(prefix)), ())
        seconds = None if deadline == math.inf else max(1, math.ceil(deadline - time.time()))  # some take no fraction
        values = {**settings, "time_limit": seconds}
        pairs = ((name, values.get(setting)) for name, setting in zip(names, _SETTINGS, strict=False))
        translated = {name: value for name, value in pairs if name and value is not None}
        return translated | ({"timeMode": "elapsed"} if solver == "cbc" else {})  # CBC would count CPU time


def _pyomo_model(program: Program) -> Any:
    """The program over the variables `x`. None if a row without any variable rules out every solution."""
    import pyomo.environ as pyo
    from pyomo.core.expr import LinearExpression

    def finite(sides: Any) -> list[float | None]:
        return [side if math.isfinite(side) else None for side in sides.tolist()]

    def total(coefficients: Any, columns: Any) -> Any:
        return LinearExpression(linear_coefs=coefficients.tolist(), linear_vars=[model.x[j] for j in columns.tolist()])

    model, matrix = pyo.ConcreteModel(), program.matrix.copy()
    matrix.eliminate_zeros()
    is_empty = np.diff(matrix.indptr) == 0
    if (program.row_lower[is_empty] > 0).any() or (program.row_upper[is_empty] < 0).any():
        return None
    bounds = list(zip(finite(program.lower), finite(program.upper), strict=True))
    model.x = pyo.Var(range(len(bounds)), bounds=lambda _, column: bounds[column])
    for column in np.flatnonzero(np.asarray(program.integer)).tolist():
        model.x[column].domain = pyo.Integers
    model.rows = pyo.ConstraintList()
    for row, (low, high) in enumerate(zip(finite(program.row_lower), finite(program.row_upper), strict=True)):
        if not is_empty[row] and (low, high) != (None, None):
            span = slice(matrix.indptr[row], matrix.indptr[row + 1])
            body = total(matrix.data[span], matrix.indices[span])
            model.rows.add(body == low if low == high else (low, body, high))
    model.cost = pyo.Objective(expr=total(program.cost[program.cost != 0], np.flatnonzero(program.cost)))
    return model


def _interrupt_xpress(solver: Any) -> None:
    """Stop Xpress through its own interface once that is asked for, since SIGINT would end its whole process."""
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

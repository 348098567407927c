"""Solve an exported MIP on one thread: `mip.py highs|scip FILE GAP SECONDS TRACE`.

The clock starts with the model loaded, and the solver keeps its other defaults. TRACE gets a JSON line of the seconds,
cost, bound and status at each step, since a solver that overruns its limit is killed.
"""

import importlib
import json
import os
import signal
import sys
import time
from pathlib import Path

import highspy

_GRACE_SECONDS = 1.0  # for the solver to stop by itself, and state its last bound
_INFINITE = 1e19  # SCIP's infinity is 1e20


class Clock:
    def __init__(self, trace: str, limit: float) -> None:
        self._file = Path(trace).open("w", buffering=1)  # noqa: SIM115  (open until the process ends)
        # SIGALRM's default action ends the process even while compiled code holds the interpreter.
        signal.setitimer(signal.ITIMER_REAL, limit + _GRACE_SECONDS)
        self._began = time.monotonic()
        self.note(None, None)

    def note(self, cost: float | None, bound: float | None, status: str = "time_limit") -> None:
        known = (value if value is not None and abs(value) < _INFINITE else None for value in (cost, bound))
        self._file.write(json.dumps([time.monotonic() - self._began, *known, status]) + "\n")


def solve_by_highs(file: str, gap: float, limit: float, trace: str) -> None:
    highs = highspy.Highs()
    options = {"threads": 1, "mip_rel_gap": gap, "time_limit": limit, "mip_min_logging_interval": min(1.0, limit / 100)}
    for name, value in options.items():
        highs.setOptionValue(name, value)
    if highs.readModel(file) == highspy.HighsStatus.kError:
        sys.exit(f"HiGHS cannot read {file}")
    # The log's callback is rare. The interrupt callback comes so often that Python would slow the solver.
    highs.cbMipLogging.subscribe(lambda step: clock.note(step.data_out.mip_primal_bound, step.data_out.mip_dual_bound))
    clock = Clock(trace, limit)
    highs.run()
    info, status = highs.getInfo(), highs.getModelStatus().name
    cost = info.objective_function_value if info.primal_solution_status == highspy.kSolutionStatusFeasible else None
    bound = info.mip_dual_bound if info.mip_node_count >= 0 else cost if status == "kOptimal" else None  # else an LP
    statuses = {"kOptimal": "optimal", "kTimeLimit": "time_limit", "kMemoryLimit": "out_of_memory"}
    clock.note(cost, bound, statuses.get(status, "failed"))


def solve_by_scip(file: str, gap: float, limit: float, trace: str) -> None:
    scip = importlib.import_module("pyscipopt")  # an extra, and so unknown to the type checker
    model = scip.Model()
    model.hideOutput()
    model.readProblem(file)
    # SCIP divides the gap by the bound, where we and HiGHS divide by the cost.
    model.setParams({"limits/gap": gap / (1 - gap), "limits/time": limit})

    def note(status: str = "time_limit") -> None:
        # At the event of a new solution, SCIP's primal bound is still the old one.
        clock.note(model.getSolObjVal(model.getBestSol()) if model.getNSols() else None, model.getDualbound(), status)

    events = [scip.SCIP_EVENTTYPE.BESTSOLFOUND, scip.SCIP_EVENTTYPE.DUALBOUNDIMPROVED]
    model.attachEventHandlerCallback(lambda *_: note(), events)
    clock = Clock(trace, limit)
    model.optimize()
    statuses = {"optimal": "optimal", "gaplimit": "optimal", "timelimit": "time_limit", "memlimit": "out_of_memory"}
    note(statuses.get(model.getStatus(), "failed"))
    os._exit(0)  # as SCIP frees its tree, it would report the plan's cost as a bound


if __name__ == "__main__":
    solver, file, gap, limit, trace = sys.argv[1:]
    (solve_by_scip if solver == "scip" else solve_by_highs)(file, float(gap), float(limit), trace)
    signal.setitimer(signal.ITIMER_REAL, 0)

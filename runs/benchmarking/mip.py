"""Solve an exported MIP by HiGHS on one thread: `mip.py FILE GAP SECONDS LOG`.

The clock starts with the model loaded, and HiGHS keeps its other defaults. LOG gets a JSON line of the seconds, cost,
bound and status at each step, since the process is killed if HiGHS overruns its limit.
"""

import json
import math
import signal
import sys
import time
from pathlib import Path
from typing import TextIO

import highspy

_GRACE_SECONDS = 1.0  # for HiGHS to stop by itself, and state its last bound
_STATUSES = {"kOptimal": "optimal", "kTimeLimit": "time_limit", "kMemoryLimit": "out_of_memory"}


def solve(file: str, gap: float, limit: float, log: TextIO) -> None:
    highs = highspy.Highs()
    options = {"threads": 1, "mip_rel_gap": gap, "time_limit": limit, "mip_min_logging_interval": min(1.0, limit / 100)}
    for name, value in options.items():
        highs.setOptionValue(name, value)
    if highs.readModel(file) == highspy.HighsStatus.kError:
        sys.exit(f"HiGHS cannot read {file}")

    def note(cost: float, bound: float, status: str = "time_limit") -> None:
        figures = (value if math.isfinite(value) else None for value in (cost, bound))
        print(json.dumps([time.monotonic() - began, *figures, status]), file=log, flush=True)

    # The log's callback is rare. The interrupt callback comes so often that Python would slow the solver.
    highs.cbMipLogging.subscribe(lambda step: note(step.data_out.mip_primal_bound, step.data_out.mip_dual_bound))
    # SIGALRM's default action ends the process even while compiled code holds the interpreter.
    signal.setitimer(signal.ITIMER_REAL, limit + _GRACE_SECONDS)
    began = time.monotonic()
    note(math.inf, -math.inf)
    highs.run()
    signal.setitimer(signal.ITIMER_REAL, 0)
    info, status = highs.getInfo(), _STATUSES.get(highs.getModelStatus().name, "failed")
    has_plan, is_lp = info.primal_solution_status == highspy.kSolutionStatusFeasible, info.mip_node_count < 0
    cost = info.objective_function_value if has_plan else math.inf
    note(cost, (cost if status == "optimal" else -math.inf) if is_lp else info.mip_dual_bound, status)


if __name__ == "__main__":
    with Path(sys.argv[4]).open("w") as progress:
        solve(sys.argv[1], float(sys.argv[2]), float(sys.argv[3]), progress)

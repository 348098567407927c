"""One run of HiGHS's MIP solver, which can be followed and stopped at any moment."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.errors import SolverError
from clscn_decomp._runtime.cancellation import SLICE, Cancellation, Stopped, work_of

from .highs import Program, Settings, load

_Model = highspy.HighsModelStatus
_NOTHING_BETTER = (_Model.kInfeasible, _Model.kUnboundedOrInfeasible, _Model.kObjectiveBound)
_LIMITS = (_Model.kSolutionLimit, _Model.kTimeLimit, _Model.kInterrupt, _Model.kIterationLimit, _Model.kObjectiveTarget)
_POLL_SECONDS = 0.005
_GRACE_SECONDS = 1.0
# Within these, `solve_scaled` leaves a program as it is.
_LARGEST_QUANTITY = 1e4  # typically
_SMALLEST_COST = 1e-3  # of the cheaper continuous variables
_LARGEST_COST = 1e9

# For MIPs that start from a tight cutoff, where HiGHS's own search for solutions is mostly wasted.
NO_HEURISTICS: Settings = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_find_analytic_centre": False,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
}


@dataclass(frozen=True, eq=False)
class MipResult:
    bound: float = -math.inf  # proved; inf if the program is infeasible
    objective: float = math.inf
    values: Floats | None = None
    finished: bool = False  # the gap is closed, or nothing is below the cutoff


def node_limit(turn: int) -> Settings:
    """HiGHS cannot go on from a search that it has ended, so each turn starts anew with eight times the nodes."""
    return {"mip_max_nodes": min(1000 * 8**turn, 2**31 - 1)}


def solve_mip(
    program: Program,
    cancellation: Cancellation,
    settings: Settings,
    *,
    cutoff: float = math.inf,
    on_progress: Callable[[MipResult], bool | None] = lambda _: None,
) -> MipResult:
    """Search for solutions that cost less than `cutoff`.

    `on_progress` sees each better bound or solution, the last ones also when the run is cancelled. It may
    return True to end the run early.

    HiGHS looks at no interrupt during presolve or its first LP, which can take minutes. So it runs in a thread
    that is left to end by itself if it does not answer. After each slice of work that thread waits until the work has
    been spent on the `cancellation`, which may use the pause for something else.
    """
    run = _Run(program, settings, cutoff)
    thread = threading.Thread(target=run.solve, name="highs")
    seen = run.state
    thread.start()
    try:
        while not run.ended:
            paused = run.paused.acquire(timeout=_POLL_SECONDS)
            if run.state is not seen and on_progress(seen := run.state):
                run.cancelled = True
            if paused:
                cancellation.spend(run.take_work())
                run.resumed.release()
            cancellation.check()
    except Stopped:
        run.cancel()
        thread.join(_GRACE_SECONDS)
        on_progress(run.state)
        raise
    finally:
        run.cancel()
    thread.join()
    cancellation.spend(run.take_work())
    if run.error:
        raise run.error
    if run.state is not seen:
        on_progress(run.state)
    return run.state


def solve_scaled(
    program: Program,
    typical: float,
    cancellation: Cancellation,
    settings: Settings,
    *,
    cutoff: float = math.inf,
    on_progress: Callable[[MipResult], bool | None] = lambda _: None,
    solver: Callable[..., MipResult] = solve_mip,
) -> MipResult:
    """As `solve_mip`, in units that suit HiGHS. The continuous variables are `typical`ly of that size.

    HiGHS's tolerances are absolute. With money in millions, a unit's cost times a scenario's probability falls below
    the tolerance on costs. With quantities in tens of millions, rounding errors exceed the tolerance on rows. Either
    way HiGHS proves wrong bounds.
    """
    continuous = ~np.asarray(program.integer)
    # A continuous variable of at most 1 is a share, or too small to need another unit.
    is_quantity = continuous & (np.maximum(program.upper, -program.lower) > 1)
    unit = _power_of_two(typical / 100) if typical > _LARGEST_QUANTITY else 1.0
    columns = np.where(is_quantity, unit, 1.0)
    money = _money_unit(program.cost * columns, continuous)
    if unit == money == 1:
        return solver(program, cancellation, settings, cutoff=cutoff, on_progress=on_progress)
    rows = np.where(abs(program.matrix) @ is_quantity > 0, unit, 1.0)
    scaled = replace(
        program,
        cost=program.cost * columns / money,
        lower=program.lower / columns,
        upper=program.upper / columns,
        matrix=sparse.csr_array(sparse.diags_array(1 / rows) @ program.matrix @ sparse.diags_array(columns)),
        row_lower=program.row_lower / rows,
        row_upper=program.row_upper / rows,
    )
    settings = {**settings, "mip_abs_gap": float(settings.get("mip_abs_gap", 0.0)) / money}
    latest = MipResult()

    def restored(result: MipResult) -> MipResult:
        nonlocal latest
        values = latest.values  # the same array for as long as the solution is the same, as from `solve_mip`
        if result.values is not None and result.objective * money < latest.objective:
            values = result.values * columns
        latest = MipResult(result.bound * money, result.objective * money, values, result.finished)
        return latest

    def report(result: MipResult) -> bool | None:
        return on_progress(restored(result))

    return restored(solver(scaled, cancellation, settings, cutoff=cutoff / money, on_progress=report))


def _money_unit(cost: Floats, continuous: Bools) -> float:
    priced = np.abs(cost[continuous & (cost != 0)])
    if not len(priced):
        return 1.0
    low, largest = float(np.quantile(priced, 0.1)), float(np.abs(cost).max())
    if low >= _SMALLEST_COST and largest <= _LARGEST_COST:
        return 1.0
    if low < 1:
        return _power_of_two(min(1.0, max(low, largest / _LARGEST_COST)))
    return _power_of_two(min(low, largest / _LARGEST_COST * 1e3))


def _power_of_two(value: float) -> float:
    """The nearest power of two, since scaling by such a number loses no digits."""
    return 2.0 ** round(math.log2(value))


class _Run:
    def __init__(self, program: Program, settings: Settings, cutoff: float) -> None:
        self.state = MipResult()
        self.cancelled = self.ended = False
        # Waited for in place of the thread: after Ctrl-C in a join, Python 3.11 exits under a running HiGHS and aborts.
        self.paused, self.resumed = threading.Semaphore(0), threading.Semaphore(0)
        self._work = self._work_taken = 0.0
        self._nodes = 0
        self.error: Exception | None = None
        self._program, self._cutoff = program, cutoff
        self._settings = {"threads": 1, "mip_abs_gap": 0.0, **settings, "objective_bound": cutoff}
        self._is_lp = program.integer is None or not program.integer.any()

    def cancel(self) -> None:
        self.cancelled = True
        self.resumed.release()

    def take_work(self) -> float:
        """The work since the last call."""
        before, self._work_taken = self._work_taken, self._work
        return self._work_taken - before

    def solve(self) -> None:
        try:
            if not (self._attempt({}) or self._attempt({"presolve": "off"})):
                raise SolverError("HiGHS failed on a mixed-integer program, also when started from scratch.")
        except Exception as error:
            self.error = error
        finally:
            self.ended = True
            self.paused.release()

    def _attempt(self, fallback: Settings) -> bool:
        highs, self._nodes = load(self._program, {**self._settings, **fallback}), 0
        highs.cbMipInterrupt.subscribe(self._on_interrupt)
        highs.cbMipImprovingSolution.subscribe(self._on_solution)
        highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(self.cancelled))
        return highs.run() != highspy.HighsStatus.kError and self._conclude(highs)

    def _conclude(self, highs: highspy.Highs) -> bool:
        status, info = highs.getModelStatus(), highs.getInfo()
        self._count(max(self._nodes, info.mip_node_count))
        if status in _NOTHING_BETTER:
            self.state = replace(self.state, bound=self._cutoff, finished=True)
            return True
        if status != _Model.kOptimal and status not in _LIMITS:
            return False
        if info.primal_solution_status == highspy.kSolutionStatusFeasible:
            self._found(info.objective_function_value, highs.getSolution().col_value)
        if not self._is_lp:
            self._proved(info.mip_dual_bound)
        elif status == _Model.kOptimal:
            self._proved(info.objective_function_value)
        self.state = replace(self.state, finished=status == _Model.kOptimal)
        return True

    def _on_interrupt(self, event: Any) -> None:
        self._proved(event.data_out.mip_dual_bound)
        self._count(event.data_out.mip_node_count)
        if self._work - self._work_taken >= SLICE and not self.cancelled:
            self.paused.release()
            self.resumed.acquire()
        event.interrupt(self.cancelled)

    def _count(self, nodes: int) -> None:
        """HiGHS tells its callback of no pivots. At the root, each call stands for a round of cuts or a heuristic."""
        size = sum(self._program.matrix.shape)
        self._work += (nodes - self._nodes) * work_of(100 * size) if nodes > 0 else work_of(1000 * size)
        self._nodes = max(nodes, 0)

    def _on_solution(self, event: Any) -> None:
        self._found(event.data_out.objective_function_value, event.data_out.mip_solution)

    def _found(self, objective: float, values: Any) -> None:
        if objective < self.state.objective:
            self.state = replace(self.state, objective=objective, values=np.array(values))

    def _proved(self, bound: float) -> None:
        # HiGHS discards whatever lies above the cutoff, so its bound says nothing beyond it.
        if (bound := min(bound, self._cutoff)) > self.state.bound:
            self.state = replace(self.state, bound=bound)

"""Linear programs that stay loaded, so that each solve starts from a basis: whole, or by column generation."""

import itertools
import math
from dataclasses import replace
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.errors import SolverError
from clscn_decomp._runtime.cancellation import Cancellation, work_of

from .highs import Program, Settings, checked, configure, dual_tolerance, load, packed

_Model = highspy.HighsModelStatus
# Every column that we load is bounded on its cheap side, so "unbounded or infeasible" means infeasible.
_INFEASIBLE = (_Model.kInfeasible, _Model.kUnboundedOrInfeasible)
# What to try, each from scratch, after a solve ends without an answer.
_FALLBACKS: tuple[Settings, ...] = ({"presolve": "off"}, {"presolve": "on"}, {"solver": "ipm"})
# Devex pricing needs no weights to be rebuilt after rows or columns change.
_DEFAULTS: Settings = {"threads": 1, "simplex_dual_edge_weight_strategy": 1, "solver": "simplex", "presolve": "off"}
STEEPEST_EDGE: Settings = {"simplex_dual_edge_weight_strategy": 2}  # fewer pivots, for a degenerate LP
_LONG_FROM_ROWS = 1000  # a smaller LP ends soon enough, and is spared a callback in every iteration
_IDLE_SOLVES = 30  # a column that has been too dear for this long is unloaded
_ROUNDS_BEFORE_MORE = 2  # of pricing, before columns that are nearly attractive are loaded too
_OUTSIDE = -1  # stands for a column that is not the program's own


class Lp:
    def __init__(self, program: Program, cancellation: Cancellation, settings: Settings) -> None:
        self.lower, self.upper = program.lower.astype(float), program.upper.astype(float)
        self._settings = {**_DEFAULTS, **settings}
        self._highs: Any = load(program, self._settings)
        self._cancellation = cancellation
        self._solution: Any = None
        self._cutoff = math.inf
        if program.matrix.shape[0] >= _LONG_FROM_ROWS:
            # The flag outlives a run, so it is written every time.
            self._highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(cancellation.requested()))

    def set_costs(self, columns: Ints, cost: Floats) -> None:
        checked(self._highs.changeColsCost(len(columns), columns.astype(np.int32), cost), "change costs")

    @property
    def has_basis(self) -> bool:
        """Whether HiGHS holds a valid basis. Deleting a basic column makes it invalid."""
        return self._highs.getBasis().valid

    def basic(self) -> tuple[Bools, Bools]:
        """Which columns and which rows are in the basis."""
        status, basic = self._highs.getBasicVariables()  # row r is given as -1 - r
        checked(status, "give its basis")
        chosen = np.bincount(basic + len(basic), minlength=len(basic) + len(self.lower)) > 0
        return chosen[len(basic) :], chosen[: len(basic)][::-1]

    def start_near(self, columns: Bools, rows: Bools) -> None:
        """Start from a guess at which columns and rows are basic. HiGHS makes a basis of it."""
        basis, kinds = highspy.HighsBasis(), highspy.HighsBasisStatus
        status = np.array([kinds.kLower, kinds.kBasic], dtype=object)
        basis.col_status, basis.row_status = (status[part.astype(int)].tolist() for part in (columns, rows))
        checked(self._highs.setBasis(basis), "take a basis")

    def set_bounds(self, columns: Ints, lower: Floats | float, upper: Floats | float) -> None:
        changed = (self.lower[columns] != lower) | (self.upper[columns] != upper)
        self.lower[columns], self.upper[columns] = lower, upper
        if len(columns := columns[changed]):
            bounds: tuple[Any, ...] = (columns.astype(np.int32), self.lower[columns], self.upper[columns])
            checked(self._highs.changeColsBounds(len(columns), *bounds), "change bounds")

    def add_rows(self, matrix: sparse.csr_array, lower: Any, upper: Any) -> None:
        checked(self._highs.addRows(matrix.shape[0], lower, upper, *packed(matrix)), "add rows")

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        checked(self._highs.changeRowsBounds(len(rows), rows.astype(np.int32), lower, upper), "change rows")

    def delete_rows(self, rows: Ints) -> None:
        checked(self._highs.deleteRows(len(rows), rows.astype(np.int32)), "delete rows")

    def add_columns(self, matrix: sparse.csc_array, cost: Any, lower: Any, upper: Any) -> None:
        checked(self._highs.addCols(len(cost), cost, lower, upper, *packed(matrix)), "add columns")
        self.lower, self.upper = np.r_[self.lower, lower], np.r_[self.upper, upper]

    def delete_columns(self, columns: Ints) -> None:
        checked(self._highs.deleteCols(len(columns), columns.astype(np.int32)), "delete columns")
        self.lower, self.upper = np.delete(self.lower, columns), np.delete(self.upper, columns)

    def solve(self, cutoff: float = math.inf) -> float:
        """The optimal cost, or inf if infeasible. A solve may stop at `cutoff`, and then only its duals are valid."""
        self._cancellation.check()
        if cutoff != self._cutoff:
            self._cutoff = cutoff
            configure(self._highs, {"objective_bound": cutoff})
        if (cost := self._run()) is not None:
            return cost
        for fallback in _FALLBACKS:
            self._highs.clearSolver()
            configure(self._highs, fallback)
            cost = self._run()
            configure(self._highs, self._settings)
            if cost is not None:
                return cost
        status = self._highs.modelStatusToString(self._highs.getModelStatus())
        raise SolverError(f"HiGHS failed on a linear subproblem ({status}), also when started from scratch.")

    def trial(self, pivots: int) -> float:
        """The cost after at most so many pivots, as a guide. If they do not reach the end, they are taken back."""
        basis = self._highs.getBasis()
        configure(self._highs, {"simplex_iteration_limit": pivots})
        try:
            if (cost := self._run()) is None:
                cost = self._highs.getObjectiveValue()
                self._highs.setBasis(basis)
        finally:
            configure(self._highs, {"simplex_iteration_limit": highspy.kHighsIInf, **self._settings})
        return cost

    def values(self) -> Floats:
        return np.array(self._last().col_value)

    def reduced_costs(self) -> Floats:
        return np.array(self._last().col_dual)

    def duals(self) -> Floats:
        return np.array(self._last().row_dual)

    def ray(self) -> Floats | None:
        """Row multipliers that show infeasibility: positive ones go with lower bounds, as duals do."""
        _, found, ray = self._highs.getDualRay()
        return np.array(ray) if found else None

    def _last(self) -> Any:
        self._solution = self._solution or self._highs.getSolution()
        return self._solution

    def _run(self) -> float | None:
        self._solution = None
        # The first run in a thread fixes the number of threads for all later ones, ours and the caller's alike.
        highspy.Highs.resetGlobalScheduler(True)
        failed = self._highs.run() == highspy.HighsStatus.kError
        highspy.Highs.resetGlobalScheduler(True)
        known, count = self._highs.getInfoValue("simplex_iteration_count")
        iterations = max(0, count) if known == highspy.HighsStatus.kOk else 0  # after a failure, the count is garbage
        size = self._highs.getNumRow() + len(self.lower)  # a pivot touches only a part of a large, sparse LP
        self._cancellation.spend(work_of(20 * size + 40 * math.sqrt(size) * iterations))
        if (status := self._highs.getModelStatus()) == _Model.kInterrupt:
            self._cancellation.check()
        if not failed and status == _Model.kOptimal:
            return self._highs.getObjectiveValue()
        if not failed and status == _Model.kObjectiveBound:
            return self._cutoff
        return math.inf if not failed and status in _INFEASIBLE else None


class LazyLp:
    """Columns that are left out sit at 0, and are priced in until none is attractive. The caller loads the rows.

    After a solve, `multipliers` holds the duals, or a Farkas ray if it was infeasible, and `reduced` holds the
    reduced costs of all columns under them.
    """

    def __init__(self, program: Program, lazy: Bools, rows: Bools, cancellation: Cancellation, settings: Settings):
        """`lazy` columns may be left out, and are at first. `rows` are those to load now."""
        self.program = program
        self.multipliers: Floats | None = None
        self.reduced: Floats = np.zeros(len(program.cost))
        self.rows_loaded = rows.copy()
        self._cancellation = cancellation
        self.tolerance = dual_tolerance(program.cost)
        self.patience = _IDLE_SOLVES
        self._lower, self._upper = program.lower, program.upper
        self._lazy, self._loaded = lazy, ~lazy
        self._columns, self._rows = np.flatnonzero(self._loaded), np.flatnonzero(rows)  # in HiGHS's order
        self.transposed = program.matrix.T.tocsr()
        self._solves, self._wanted_at = 0, np.zeros(len(program.cost), dtype=int)
        settings = {"dual_feasibility_tolerance": self.tolerance, **settings}
        self._lp = Lp(program.part(self._rows, self._columns), cancellation, settings)

    def load_rows(self, rows: Ints) -> None:
        if len(rows := rows[~self.rows_loaded[rows]]):
            entries = _renumbered(self.program.matrix[rows], self._columns, len(self._loaded))
            self._lp.add_rows(entries, self.program.row_lower[rows], self.program.row_upper[rows])
            self._rows, self.rows_loaded[rows] = np.r_[self._rows, rows], True

    def append_rows(self, matrix: sparse.csr_array) -> Ints:
        """Add rows to the program, load them, and return their numbers. They are free until `set_row_bounds`."""
        program, free, first = self.program, np.full(matrix.shape[0], np.inf), len(self.rows_loaded)
        self.program = replace(
            program,
            matrix=sparse.vstack([program.matrix, matrix], format="csr"),
            row_lower=np.r_[program.row_lower, -free],
            row_upper=np.r_[program.row_upper, free],
        )
        self.transposed = self.program.matrix.T.tocsr()
        self.rows_loaded = np.pad(self.rows_loaded, (0, len(free)))
        self.load_rows(rows := first + np.arange(len(free)))
        return rows

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        """Set the bounds of rows, which must be loaded."""
        self.program.row_lower[rows], self.program.row_upper[rows] = lower, upper
        order = np.argsort(self._rows)
        self._lp.set_row_bounds(order[np.searchsorted(self._rows[order], rows)], lower, upper)

    def set_costs(self, cost: Floats) -> None:
        changed = np.flatnonzero(np.r_[cost != self.program.cost, False][self._columns])
        self.program = replace(self.program, cost=cost)
        self._lp.set_costs(changed, cost[self._columns[changed]])

    def load_columns(self, columns: Ints) -> None:
        if len(columns := columns[~self._loaded[columns]]):
            entries = _renumbered(self.transposed[columns], self._rows, len(self.rows_loaded))
            self._lp.add_columns(entries.T, self.program.cost[columns], self._lower[columns], self._upper[columns])
            self._columns, self._loaded[columns] = np.r_[self._columns, columns], True
            self._wanted_at[columns] = self._solves

    def add_outside_column(self, entries: Floats) -> None:
        """Load a non-negative column of no cost that is not the program's own. It touches loaded rows only."""
        self._lp.add_columns(sparse.csc_array(entries[self._rows, None]), [0.0], [0.0], [np.inf])
        self._columns = np.r_[self._columns, _OUTSIDE]

    def outside_values(self) -> Floats:
        """The values of the columns from `add_outside_column`, the oldest first."""
        return self._lp.values()[self._columns == _OUTSIDE]

    def remove_outside_columns(self, leaving: Bools) -> None:
        self._unload(np.flatnonzero(self._columns == _OUTSIDE)[leaving])

    def solve(self, lower: Floats, upper: Floats, *, priced: bool = True, cutoff: float = math.inf) -> float:
        """As `Lp.solve`, within these bounds. Unless `priced`, any feasible set of columns will do."""
        self._lower, self._upper = lower, upper
        self._solves += 1
        if self._solves % self.patience == 0:
            self._unload_idle()
        self.load_columns(np.flatnonzero(~self._loaded & (lower > 0)))
        places = np.flatnonzero(self._columns != _OUTSIDE)
        self._lp.set_bounds(places, lower[self._columns[places]], upper[self._columns[places]])
        for rounds in itertools.count():
            cost = self._lp.solve(cutoff)
            if (cost < math.inf and not priced) or not len(entering := self._price(cost < math.inf, rounds)):
                break
            self.load_columns(entering)
        return cost

    def values(self) -> Floats:
        values = np.zeros(len(self._loaded) + 1)  # outside columns land on the last entry
        values[self._columns] = self._lp.values()
        return values[:-1]

    @property
    def has_basis(self) -> bool:
        return self._lp.has_basis

    def basic(self) -> tuple[Bools, Bools]:
        """Which columns and rows of the program are in the basis. A row that is not loaded counts as basic."""
        columns, rows = np.zeros(len(self._loaded) + 1, dtype=bool), np.ones(len(self.rows_loaded), dtype=bool)
        columns[self._columns], rows[self._rows] = self._lp.basic()
        return columns[:-1], rows

    def start_near(self, columns: Bools, rows: Bools) -> None:
        """Start from a guess at what `basic` would return."""
        self.load_columns(np.flatnonzero(columns))
        self._lp.start_near(np.r_[columns, False][self._columns], rows[self._rows])

    def _price(self, feasible: bool, rounds: int) -> Ints:
        waiting = ~self._loaded & (self._upper > 0)
        found = self._lp.duals() if feasible else self._lp.ray()
        if found is None or not (feasible or found.any()):
            self.multipliers = None
            return np.flatnonzero(waiting)
        self._cancellation.spend(work_of(self.transposed.nnz))
        self.multipliers = np.zeros(len(self.rows_loaded))
        self.multipliers[self._rows] = found if feasible else found / np.abs(found).max()
        # A multiplier on the side where a row has no bound is noise, and would prove nothing.
        sides = np.where(self.multipliers > 0, self.program.row_lower, self.program.row_upper)
        self.multipliers[np.isinf(sides)] = 0
        self.reduced = feasible * self.program.cost - self.transposed @ self.multipliers
        if feasible:
            self._wanted_at[(self.reduced <= self.tolerance) & (self._upper > 0)] = self._solves
        entering = np.flatnonzero(waiting & (self.reduced < -self.tolerance))
        if len(entering) > (most := max(1000, 2 * len(self._rows))):
            merit = self.reduced[entering] if feasible else self.program.cost[entering]
            entering = np.sort(entering[np.argpartition(merit, most)[:most]])
        elif feasible and len(entering) and rounds >= _ROUNDS_BEFORE_MORE:
            # The last few columns each set off many pivots, round after round. So those nearly as good come along.
            near = np.flatnonzero(waiting)
            if len(near) > (most := len(entering) + len(self._rows) // 4):
                near = np.sort(near[np.argpartition(self.reduced[near], most)[:most]])
            entering = near
        return entering

    def _unload_idle(self) -> None:
        # A reduced cost other than 0 shows that the column is not in the basis, which must stay whole.
        idle = self._lazy & (self._wanted_at < self._solves - self.patience) & (self._lower == 0)
        idle &= np.abs(self.reduced) > 100 * self.tolerance
        places = np.flatnonzero(np.r_[idle, False][self._columns])
        if len(places) > max(100, len(self._columns) // 10):
            self._loaded[self._columns[places]] = False
            self._unload(places)

    def _unload(self, places: Ints) -> None:
        if len(places):
            self._lp.delete_columns(places)
            self._columns = np.delete(self._columns, places)


def _renumbered(rows: sparse.csr_array, loaded: Ints, count: int) -> sparse.csr_array:
    """The entries of `rows` in the loaded columns, numbered as HiGHS has them."""
    place = np.full(count + 1, -1)
    place[loaded] = np.arange(len(loaded))
    keep = (indices := place[rows.indices]) >= 0
    starts = np.r_[0, keep.cumsum()][rows.indptr]
    return sparse.csr_array((rows.data[keep], indices[keep], starts), (rows.shape[0], len(loaded)))

"""What a block sees of the recourse: some rows, sums of others, and one column for all that then look alike."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints, numbered, totals
from clscn_decomp._engine.first_stage import tighter_gates
from clscn_decomp._engine.matrices import added_by_others, equal_columns
from clscn_decomp._engine.program import NONE, Block
from clscn_decomp._engine.solver import Lp, Program, dual_tolerance
from clscn_decomp._runtime.cancellation import Cancellation

from .form import StandardForm, gain_at_bounds, least

STEEP = 100.0  # times the dearest column: the usual price at which an infeasible LP may break a row


class View:
    """A block's relaxation: any x of the whole, summed over each class of `columns`, keeps its rows and gates."""

    def __init__(self, form: StandardForm, block: Block) -> None:
        self.form, mine = form, block.variables
        rows = _row_classes(form, block)
        self.summing = _summing(rows)
        self.matrix = sparse.csc_array(self.summing @ form.matrix)
        self.matrix.eliminate_zeros()
        on_first, first = self.summing @ form.on_first, form.structure.first.program
        self.on_first = sparse.csr_array(on_first[:, mine])
        self.others = added_by_others(on_first, first.lower, first.upper, mine)
        self.decides: Bools = (abs(form.gate_matrix) @ ~mine == 0) & (abs(form.gate_matrix) @ mine > 0)  # [gate]
        self.gate_matrix = sparse.csr_array(form.gate_matrix[:, mine])
        self.gates = np.where(self.decides[form.gates], form.gates, form.no_gate)
        self.columns = numbered(equal_columns(self.matrix), *self.gates.T)
        self.sees: Bools = np.diff(self.matrix.indptr) > 0  # [column]
        # The stages are taken apart, and get a cut each, unless the block's own columns link them, as its stock does.
        stages, entries = least(rows[rows != NONE], block.stages[rows != NONE] * 1.0), self.matrix.tocoo()
        later = stages[entries.row] > least(entries.col, stages[entries.row])[entries.col]
        # A static program's selection of scenarios links them too.
        apart = (self.gates[entries.col[later]] == form.no_gate).all() and not form.static
        self.stages: Ints = stages.astype(np.intp) * apart
        self.stage_count = int(self.stages.max(initial=0)) + 1

    def by_parameter(self, duals: Floats) -> Floats:
        """[parameter]: the slope of the bound from these duals."""
        return -(duals @ self.summing) @ self.form.structure.recourse.linear.random


class Scenario(NamedTuple):
    """A scenario, or the mean of several, as a `ViewLp` takes it."""

    rhs: Floats
    upper: Floats


class Solved(NamedTuple):
    cuts: Floats  # [stage, variable or constant]: the stage's cost is at least cut · (y, 1), for every y
    duals: Floats
    gain: float  # the cost if the columns of negative cost were at their bounds, and all others free


class ViewLp:
    """A view as an LP. Each class of `columns` is one column, at the least cost of its members.

    A column that spans several stages has a copy in each, and the copies share its cost.
    """

    def __init__(self, view: View, columns: Ints, cost: Floats, cancellation: Cancellation) -> None:
        """The classes are the view's, or finer. Costs are by class, and may later be negative only where these are."""
        self._view, self.columns, rows = view, columns, len(view.stages)
        leader = np.unique(columns, return_index=True)[1]
        entries = view.matrix[:, leader].tocoo()
        copy = numbered(view.stages[entries.row], entries.col)
        first_entry = np.unique(copy, return_index=True)[1]
        # A class that is in no row matters only if it gains. The first is kept anyway, as an LP needs a column.
        unseen = np.flatnonzero(~view.sees[leader] & ((cost < 0) | (leader == 0)))
        self._class = np.r_[entries.col[first_entry], unseen]  # this and the next three: [copy]
        self._stage = np.r_[view.stages[entries.row[first_entry]], 0 * unseen]
        self._copies, self._gates = np.bincount(self._class)[self._class], view.gates[leader[self._class]]
        self._cost, zero = cost[self._class] / self._copies, np.zeros(len(self._class))
        self._transposed = sparse.csr_array((entries.data, (copy, entries.row)), (len(zero), rows))
        program = Program(self._cost, zero, zero, sparse.csr_array(self._transposed.T), np.zeros(rows), np.zeros(rows))
        self._lp = Lp(program, cancellation, {"dual_feasibility_tolerance": dual_tolerance(self._cost)})
        self._dearest, self._steepness = 1 + float(np.abs(self._cost).max()), STEEP
        self._breaking: Ints = np.zeros(0, dtype=np.intp)  # the columns that break rows, once an LP has needed them

    def set_steepness(self, steepness: float) -> None:
        """Let an infeasible LP break rows at this multiple of the dearest cost. The cuts hold for any multiple."""
        self._steepness = steepness
        self._lp.set_costs(self._breaking, np.full(len(self._breaking), steepness * self._dearest))

    def set_costs(self, cost: Floats) -> None:
        before, self._cost = self._cost, cost[self._class] / self._copies
        self._lp.set_costs(changed := np.flatnonzero(self._cost != before), self._cost[changed])

    def scenario(self, parameters: Floats) -> Scenario:
        form = self._view.form
        return Scenario(
            self._view.summing @ form.rhs(parameters), totals(self.columns, form.upper(parameters), 0)[self._class]
        )

    def solve(self, y: Floats, scenario: Scenario, room: float = 1.0, cuts_for: Floats | None = None) -> Solved:
        """The columns' bounds are multiplied by `room`. The cuts hold whatever it is.

        With `cuts_for`, the cuts are for those costs. They may differ from the LP's only where a column is bounded.
        """
        view, lp, rows = self._view, self._lp, len(scenario.rhs)
        tighter, opening = tighter_gates(self._gates, view.gate_matrix @ y, view.form.always_open)
        high, low = scenario.rhs - view.others
        lp.set_row_bounds(np.arange(rows), low - view.on_first @ y, high - view.on_first @ y)
        lp.set_bounds(np.arange(len(opening)), 0, scenario.upper * opening * room)
        if lp.solve() == np.inf:
            breaking = sparse.hstack([sparse.eye_array(rows), -sparse.eye_array(rows)], format="csc")
            self._breaking, zero = len(opening) + np.arange(2 * rows), np.zeros(2 * rows)
            lp.add_columns(breaking, zero + self._steepness * self._dearest, zero, zero + np.inf)
            lp.solve()
        duals, stages, gates = lp.duals(), view.stage_count, len(view.decides)
        cost = self._cost if cuts_for is None else cuts_for[self._class] / self._copies
        gains = gain_at_bounds(cost - self._transposed @ duals, scenario.upper)
        by_gate = totals(self._stage * gates + tighter, gains, stages * gates).reshape(stages, gates)
        by_row = (view.stages == np.arange(stages)[:, None]) * duals
        slope = by_gate @ view.gate_matrix - by_row @ view.on_first
        constant = by_gate[:, -1] + by_row @ np.where(duals > 0, low, high)
        return Solved(np.c_[slope, constant], duals, float(gain_at_bounds(self._cost, scenario.upper) @ opening))

    def values(self) -> Floats:
        """[class]: the last solution."""
        return totals(self._class, self._lp.values()[: len(self._class)] / self._copies, self.columns.max() + 1)

    def needs(self, duals: Floats) -> Floats:
        """[class]: the least cost at which these duals prove what they do."""
        most = np.zeros(self.columns.max() + 1)
        np.maximum.at(most, self._class, self._transposed @ duals * self._copies)
        return most


def _summing(classes: Ints) -> sparse.csr_array:
    """[class, member]: the matrix that sums the members of each class. Members of the class NONE are left out."""
    members = np.flatnonzero(classes != NONE)
    shape = classes.max(initial=NONE) + 1, len(classes)
    return sparse.csr_array((np.ones(len(members)), (classes[members], members)), shape)


def _row_classes(form: StandardForm, block: Block) -> Ints:
    """[row]: the class in which the block sums it, or NONE. This also decides on the block's `open_rows`.

    Open rows are summed if they touch the same classes of columns. One is left out if it tells the columns of a class
    apart by its coefficients, as a limit on emissions would, since the view would then be as large as the whole.
    """
    summed, open_rows = _summing(block.rows) @ form.matrix, np.flatnonzero(block.open_rows)
    columns = equal_columns(summed)
    entries = sparse.coo_array(form.matrix[open_rows] * (abs(summed).sum(axis=0) > 0))
    entries.eliminate_zeros()
    place = numbered(entries.row, columns[entries.col])
    touched = sparse.csr_array((entries.data, (columns[entries.col], entries.row)), (len(columns), len(open_rows)))
    rows = block.rows.copy()
    rows[open_rows] = len(rows) + equal_columns(touched.sign())
    rows[open_rows[entries.row[entries.data > least(place, entries.data)[place]]]] = NONE
    rows[rows != NONE] = numbered(rows[rows != NONE])
    return rows

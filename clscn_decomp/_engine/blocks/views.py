"""What a block sees of the recourse: some rows, sums of others, and one column for all that then look alike."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals
from clscn_decomp._engine.program import NONE, Block
from clscn_decomp._engine.solver import Lp, Program, dual_tolerance
from clscn_decomp._runtime.cancellation import Cancellation

from .form import StandardForm, classes_of, gain_at_bounds, least, tighter_gates

_STEEP = 100  # times the dearest column: the price at which an infeasible LP may break a row


class View:
    """Any x of the whole, summed over each class of `columns`, keeps these rows and the block's gates."""

    def __init__(self, form: StandardForm, block: Block) -> None:
        self.form, mine = form, block.variables
        rows = _row_classes(form, block)
        self.summing = _summing(rows)
        self.stages = least(rows[rows != NONE], block.stages[rows != NONE] * 1.0).astype(np.intp)
        self.stage_count = int(block.stages.max(initial=0)) + 1
        self.matrix = sparse.csc_array(self.summing @ form.matrix)
        self.matrix.eliminate_zeros()
        self.on_first, self.others = only_variables(self.summing @ form.on_first, form.structure.first.program, mine)
        self.decides: Bools = (abs(form.gate_matrix) @ ~mine == 0) & (abs(form.gate_matrix) @ mine > 0)  # [gate]
        self.gate_matrix = sparse.csr_array(form.gate_matrix[:, mine])
        self.gates = np.where(self.decides[form.gates], form.gates, form.no_gate)
        self.columns = classes_of(_equal_columns(self.matrix), *self.gates.T)
        self.sees: Bools = np.diff(self.matrix.indptr) > 0  # [column]


def merged(one: Block, other: Block) -> Block:
    """A block that chooses the variables of both, and keeps every row."""
    every, name = np.arange(len(one.rows)), f"{one.name} and {other.name}"
    return Block(name, one.variables | other.variables, every, every == NONE, one.stages)


def only_variables(matrix: sparse.csr_array, first: Program, mine: Bools) -> tuple[sparse.csr_array, Floats]:
    """The matrix without the other blocks' variables, and [2, row]: the least and the most that those add."""
    low, high = first.lower * ~mine, first.upper * ~mine
    positive, negative = matrix.maximum(0), matrix.minimum(0)
    others = np.array([positive @ low + negative @ high, positive @ high + negative @ low])
    return sparse.csr_array(matrix[:, mine]), others


class Scenario(NamedTuple):
    """A scenario, or the mean of several, as a `ViewLp` takes it."""

    rhs: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Solved:
    """`cuts` has a row for the whole LP, and one for each stage. Its cost is at least cuts · (y, 1) for every y.

    The stages' costs sum to no more than the whole's: a column that spans several is cut in parts that share its cost.
    """

    cuts: Floats
    duals: Floats
    gain: float  # the cost if the columns of negative cost were at their bounds, and all others free


class ViewLp:
    """A view as an LP. Each class of `columns` is one column, at the least cost of its members."""

    def __init__(self, view: View, columns: Ints, cost: Floats, cancellation: Cancellation) -> None:
        """The classes are those of the view, or finer. Later costs may be negative only where these are."""
        self._view, self.columns = view, columns
        leader = np.unique(columns, return_index=True)[1]
        self._kept = np.flatnonzero(view.sees[leader] | (least(columns, cost) < 0) | (leader == 0))  # never none
        self._gates, matrix = view.gates[leader[self._kept]], view.matrix[:, leader[self._kept]]
        self._transposed, entries = sparse.csr_array(matrix.T), matrix.tocoo()
        # A column has a part in each stage in which it has an entry, and one in the first stage if it has none.
        part, empty = classes_of(view.stages[entries.row], entries.col), np.flatnonzero(np.diff(matrix.indptr) == 0)
        first_entry = np.unique(part, return_index=True)[1]
        self._part_of = np.r_[entries.col[first_entry], empty]
        self._part_stage = np.r_[view.stages[entries.row[first_entry]], 0 * empty]
        self._parts = sparse.csr_array((entries.data, (part, entries.row)), (len(self._part_of), len(view.stages)))
        self._cost, zero, sides = (
            least(columns, cost)[self._kept],
            np.zeros(len(self._kept)),
            np.zeros(len(view.stages)),
        )
        program = Program(self._cost, zero, zero, sparse.csr_array(matrix), sides, sides)
        self._lp = Lp(program, cancellation, {"dual_feasibility_tolerance": dual_tolerance(self._cost)})
        self._steep = _STEEP * (1 + np.abs(self._cost).max(initial=0))

    def set_costs(self, cost: Floats) -> None:
        before, self._cost = self._cost, least(self.columns, cost)[self._kept]
        self._lp.set_costs(changed := np.flatnonzero(self._cost != before), self._cost[changed])

    def scenario(self, parameters: Floats) -> Scenario:
        form = self._view.form
        return Scenario(
            self._view.summing @ form.rhs(parameters), totals(self.columns, form.upper(parameters), 0)[self._kept]
        )

    def solve(self, y: Floats, scenario: Scenario, room: float = 1.0) -> Solved:
        """With `room` above 1, the bounds are a little wider, so that the duals arise in the rows where they can."""
        view, lp, rows = self._view, self._lp, len(scenario.rhs)
        tighter, opening = tighter_gates(self._gates, view.gate_matrix @ y)
        high, low = scenario.rhs - view.others
        lp.set_row_bounds(np.arange(rows), low - view.on_first @ y, high - view.on_first @ y)
        lp.set_bounds(np.arange(len(opening)), 0, scenario.upper * opening * room)
        if lp.solve() == np.inf:
            breaking = sparse.hstack([sparse.eye_array(rows), -sparse.eye_array(rows)], format="csc")
            lp.add_columns(breaking, np.full(2 * rows, self._steep), np.zeros(2 * rows), np.full(2 * rows, np.inf))
            lp.solve()
        duals, stages, part_of = lp.duals(), view.stage_count, self._part_of
        by_column = gain_at_bounds(self._cost - self._transposed @ duals, scenario.upper)
        part_cost = self._cost[part_of] / np.bincount(part_of)[part_of]
        by_part = gain_at_bounds(part_cost - self._parts @ duals, scenario.upper[part_of])
        gates = len(view.decides)
        places = np.r_[tighter, (1 + self._part_stage) * gates + tighter[part_of]]
        by_gate = totals(places, np.r_[by_column, by_part], (1 + stages) * gates).reshape(-1, gates)
        by_row = np.r_[[duals], (view.stages == np.arange(stages)[:, None]) * duals]
        slope = by_gate @ view.gate_matrix - by_row @ view.on_first
        constant = by_gate[:, -1] + by_row @ np.where(duals > 0, low, high)
        return Solved(np.c_[slope, constant], duals, float(gain_at_bounds(self._cost, scenario.upper) @ opening))


def _summing(classes: Ints) -> sparse.csr_array:
    """[class, member]"""
    members = np.flatnonzero(classes != NONE)
    shape = classes.max(initial=NONE) + 1, len(classes)
    return sparse.csr_array((np.ones(len(members)), (classes[members], members)), shape)


def _equal_columns(matrix: sparse.sparray) -> Ints:
    """Numbers from 0, which are equal for equal columns."""
    matrix = sparse.csc_array(matrix)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    entries, numbers = np.c_[matrix.indices, matrix.data], dict[bytes, int]()
    text, ends = entries.tobytes(), (matrix.indptr.astype(np.intp) * 2 * entries.itemsize).tolist()
    return np.array([numbers.setdefault(text[start:end], len(numbers)) for start, end in pairwise(ends)], dtype=np.intp)


def _row_classes(form: StandardForm, block: Block) -> Ints:
    """The block's classes, with its open rows settled.

    Open rows are summed if they touch the same classes of columns. One is left out if it tells the columns of a class
    apart by its coefficients, as a limit on emissions would, since the view would then be as large as the whole.
    """
    summed, open_rows = _summing(block.rows) @ form.matrix, np.flatnonzero(block.open_rows)
    columns = _equal_columns(summed)
    entries = sparse.coo_array(form.matrix[open_rows] * (abs(summed).sum(axis=0) > 0))
    entries.eliminate_zeros()
    place = classes_of(entries.row, columns[entries.col])
    touched = sparse.csr_array((entries.data, (columns[entries.col], entries.row)), (len(columns), len(open_rows)))
    rows = block.rows.copy()
    rows[open_rows] = len(rows) + _equal_columns(touched.sign())
    rows[open_rows[entries.row[entries.data > least(place, entries.data)[place]]]] = NONE
    rows[rows != NONE] = classes_of(rows[rows != NONE])
    return rows

"""Presolve for a user's program: the gates that its capacity rows imply.

A row  Σ a_j x_j ≤ u y  shuts every x_j while the binary y is 0. So x_j ≤ b_j y holds for any bound b_j on x_j. That is
far tighter than the row where y is fractional, and the subproblems take it as a bound, at no cost.

A *soft* row  Σ a_j x_j − overflow ≤ u y  shuts nothing. But each x_j can get a *bypass*: a copy that stays out of the
row, and pays for its overflow itself. While y is 0 the bypass does all that x_j could do, so x_j may then be shut.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._engine.program import NONE, Links, Recourse, Rows, Structure


def with_gates(recourse: Recourse, costs: Floats, peak: Floats) -> tuple[Recourse, sparse.csr_array]:
    """Find the gates of a plain recourse whose rows are all ≥ or =. `costs` is [class, column], `peak` [parameter].

    Returns the same recourse with gates and bypasses, and the map from its columns to the given ones. Gate 0 is always
    open, and gate k + 1 is the variable k of the first stage.
    """
    rows, matrix = recourse.linear, recourse.linear.continuous
    implied, parameter, scale = _implied_bounds(rows, peak)
    upper, entries = np.minimum(recourse.upper, implied), matrix.tocoo()
    is_capacity, overflow = _capacity_rows(recourse)
    row, column, load = entries.row, entries.col, -entries.data
    gated = is_capacity[row] & (load > 0) & (upper[column] < rows.first.sum(axis=1)[row] / load.clip(min=1e-300))
    # A column and its bypass must keep the column's bound together, so other rows have to imply it.
    gated &= (overflow[row] == NONE) | (implied <= recourse.upper)[column]
    gated = np.flatnonzero(gated)[np.unique(column[gated], return_index=True)[1]]  # one row for each column
    row, column, load = row[gated], column[gated], load[gated]
    gates, bounds = recourse.gates.copy(), recourse.upper.copy()
    gates[column, 0], bounds[column] = 1 + rows.first.indices[rows.first.indptr[row]], upper[column]
    bound_parameter, bound_scale = recourse.bound_parameter.copy(), recourse.bound_scale.copy()
    bound_parameter[column], bound_scale[column] = parameter[column], scale[column]

    soft = overflow[row] != NONE
    row, column, load, identity = row[soft], column[soft], load[soft], sparse.eye_array(len(recourse), format="csc")
    paid = load / matrix.maximum(0).sum(axis=1)[row]  # the overflow that a unit of each bypass stands for
    to_given = identity[:, column] + identity[:, overflow[row]] @ sparse.diags_array(paid)
    in_row = sparse.csc_array((load, (row, np.arange(len(row)))), (len(rows), len(row)))
    bypasses = sparse.csc_array(matrix[:, column] + in_row)
    kept = _undominated(bypasses, costs @ to_given, recourse.whole[column])
    to_given = sparse.csr_array(sparse.hstack([identity, to_given[:, kept]]))
    like = np.r_[np.arange(len(recourse)), column[kept]]  # [new column]: the given one whose bounds it has
    rows = replace(rows, continuous=sparse.csr_array(sparse.hstack([matrix, bypasses[:, kept]])))
    wider = Recourse.plain(recourse.cost @ to_given, bounds[like], rows, recourse.whole[like])
    gates = np.pad(gates, ((0, len(kept)), (0, 0)))
    return replace(wider, gates=gates, bound_parameter=bound_parameter[like], bound_scale=bound_scale[like]), to_given


def linked(structure: Structure) -> Structure:
    """Give a plain structure the gates that its recourse, from `with_gates`, refers to, and a link for each."""
    gate, count = structure.recourse.gates[:, 0], len(structure.first)
    used = np.unique(gate[gate > 0])
    gates = sparse.csr_array((np.ones(len(used)), (used, used - 1)), (count + 1, count))
    gated = np.flatnonzero(gate)
    sums = sparse.csr_array((np.ones(len(gated)), (np.searchsorted(used, gate[gated]), gated)), (len(used), len(gate)))
    return replace(structure, first=replace(structure.first, gates=gates), links=Links(sums, used))


def _implied_bounds(rows: Rows, peak: Floats) -> tuple[Floats, Ints, Floats]:
    """For each column, from rows that limit a sum of columns: a bound, and the parameter and scale of a random one."""
    matrix, count = rows.continuous, rows.continuous.shape[1]
    alone, entries = np.diff(rows.first.indptr) == 0, matrix.tocoo()
    shared_out = alone & (rows.lower == rows.upper) & (matrix.minimum(0).sum(axis=1) == 0)  # Σ a x = lower + ξ
    capped = alone & (matrix.maximum(0).sum(axis=1) == 0)  # Σ a x ≤ −lower − ξ
    most = np.where(shared_out, rows.lower - rows.random @ peak, np.where(capped, -rows.lower, np.inf))
    implied, parameter, scale = np.full(count, np.inf), np.full(count, NONE), np.ones(count)
    np.minimum.at(implied, entries.col, most[entries.row].clip(min=0) / np.abs(entries.data))
    random = (shared_out & (rows.lower == 0) & (np.diff(rows.random.indptr) == 1))[entries.row]
    parameter[entries.col[random]] = rows.random.indices[rows.random.indptr[entries.row[random]]]
    scale[entries.col[random]] = 1 / entries.data[random]
    return implied, parameter, scale


def _capacity_rows(recourse: Recourse) -> tuple[Bools, Ints]:
    """Which rows read  u y + overflow − Σ a x ≥ 0, and the column of each one's overflow, or NONE if it has none."""
    rows, entries = recourse.linear, recourse.linear.continuous.tocoo()
    adding, overflow = entries.data > 0, np.full(len(rows), NONE)
    free = (np.bincount(entries.col, minlength=len(recourse)) == 1) & np.isinf(recourse.upper) & ~recourse.whole
    overflow[entries.row[adding & free[entries.col]]] = entries.col[adding & free[entries.col]]
    one_binary = (np.diff(rows.first.indptr) == 1) & (rows.first.sum(axis=1) > 0)
    nothing_else = np.bincount(entries.row[adding], minlength=len(rows)) == (overflow != NONE)
    return one_binary & nothing_else & (rows.lower == 0) & (np.diff(rows.random.indptr) == 0), overflow


def _undominated(columns: sparse.csc_array, costs: Floats, whole: Bools) -> Ints:
    """Of columns with the same entries, the cheapest, and any that is cheaper than it in some class."""
    cheapest, kept = dict[tuple[bytes, bytes, bool], int](), []
    spans = list(pairwise(columns.indptr.tolist()))
    for index in np.argsort(costs.sum(axis=0), kind="stable").tolist():
        entries = slice(*spans[index])
        key = columns.indices[entries].tobytes(), columns.data[entries].tobytes(), bool(whole[index])
        if (rival := cheapest.setdefault(key, index)) == index or (costs[:, index] < costs[:, rival]).any():
            kept.append(index)
    return np.array(sorted(kept), dtype=np.intp)

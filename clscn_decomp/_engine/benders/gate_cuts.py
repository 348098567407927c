"""Gate cuts for the mean-value LP: they tie a gate to the demand that the flow through it ends up serving.

A *link* is a row  x ≤ its bound × its gate's opening. It lets a plant that is 20% open send 20% of a depot's capacity,
which may be all that the depot needs. A gate cut lets that plant serve only 20% of each market behind the depot. These
are lift-and-project cuts (Balas, Ceria and Cornuéjols 1993), which on a network include the dicut inequalities (Ortega
and Wolsey 2003).

A weighted sum of rows without y says  a · x ≤ b(ξ). Leave out the positive terms of the columns that the gate does not
shut. That still holds, and while the gate is closed  a · x ≤ 0. So  a · x ≤ b(ξ) × the gate's opening.
"""

from collections.abc import Iterator
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._engine.matrices import equal_columns
from clscn_decomp._engine.solver import Lp, Program
from clscn_decomp._runtime.cancellation import Cancellation

from .subproblem import PricedCuts, Subproblem

_NEARLY = 0.01  # a cut that is broken by less than this share counts as kept


class _Cuts(NamedTuple):
    on_columns: sparse.csr_array  # a
    constant: Floats  # b(ξ) is this plus on_parameters · ξ
    on_parameters: sparse.csr_array
    gate: Ints


class GateCuts:
    """The gate cuts that have been loaded as rows into a subproblem whose first stage is free."""

    def __init__(self, sub: Subproblem, cancellation: Cancellation) -> None:
        self._sub, self._cancellation, self._first = sub, cancellation, sub.structure.first
        self._loaded: list[tuple[Ints, _Cuts]] = []  # with their places in the LP

    def add_broken(self, x: Floats, y: Floats, parameters: Floats) -> bool:
        """Load the cuts that this solution breaks. Returns whether there were any."""
        sub = self._sub
        if not (found := list(self._broken(x, y, parameters))):
            return False
        a, constant, on_parameters, gate = zip(*found, strict=True)
        left, right = (sparse.vstack(parts, format="csr") for parts in (a, on_parameters))
        cuts = _Cuts(left, np.concatenate(constant), right, np.concatenate(gate))
        sides = sparse.diags_array(cuts.constant + cuts.on_parameters @ parameters)
        on_columns = cuts.on_columns.copy()
        on_columns.resize(len(cuts.gate), sub.xi.stop)
        rows = sub.lp.append_rows(on_columns - sub.on_first_stage(sides @ self._first.gates[cuts.gate], sub.xi.stop))
        sub.lp.set_row_bounds(rows, np.full(len(rows), -np.inf), np.zeros(len(rows)))
        self._loaded.append((rows, cuts))
        return True

    def priced(self, multipliers: Floats) -> PricedCuts | None:
        """The cuts, weighted by these multipliers of the LP's rows. A cut that was loaded since has the weight 0."""
        gates, terms = len(self._first.always_open), []
        for rows, cuts in self._loaded:
            if rows[-1] < len(multipliers):
                weights = (-multipliers[rows]).clip(min=0)
                by_gate = sparse.csr_array((weights, (cuts.gate, np.arange(len(rows)))), (gates, len(rows)))
                terms.append((weights @ cuts.on_columns, by_gate @ cuts.constant, by_gate @ cuts.on_parameters))
        return PricedCuts(*(reduce(add, parts) for parts in zip(*terms, strict=True))) if terms else None

    def _broken(self, x: Floats, y: Floats, parameters: Floats) -> Iterator[_Cuts]:
        """For each gate that is partly open, an LP seeks a part of x that holds all of the gate's flow.

        That part must be a plan for the same share of each right-hand side as the gate is open. Where there is none,
        the LP's duals are the weights of the rows.
        """
        recourse, rows = self._sub.structure.recourse, self._sub.structure.recourse.linear
        kept, used = np.flatnonzero(np.diff(rows.first.indptr) == 0), np.flatnonzero(x > 0)
        matrix, zero, shift = rows.continuous[kept][:, used], np.zeros(len(used)), rows.random[kept] @ parameters
        lower, upper = rows.lower[kept] - shift, rows.upper[kept] - shift
        lp = Lp(Program(zero, zero, x[used], matrix, lower, upper), self._cancellation, {})
        alike, opening = equal_columns(self._first.gates.T), self._first.opening(y)
        for gate in np.unique(alike, return_index=True)[1].tolist():
            if not _NEARLY < (share := opening[gate]) < 1 - _NEARLY:
                continue
            ends = alike[recourse.gates] == alike[gate]
            if not x @ (shut := ends.any(axis=1)) > 0:
                continue
            lp.set_costs(np.arange(len(used)), -1.0 * shut[used])
            lp.set_row_bounds(np.arange(len(kept)), share * lower, share * upper)
            if not 0 <= -lp.solve() < (1 - _NEARLY) * (x @ shut):
                continue
            weights = -lp.duals().round(9)
            sides = np.where(weights > 0, rows.upper[kept], rows.lower[kept])
            taken = np.flatnonzero((weights != 0) & np.isfinite(sides))
            # Rows that no flow connects give separate cuts, which say more than their sum.
            count, cut = connected_components(abs(matrix[taken]) @ abs(matrix[taken]).T, directed=False)
            sums = sparse.csr_array((weights[taken], (cut, np.arange(len(taken)))), (count, len(taken)))
            a, on_parameters = sums @ rows.continuous[kept[taken]], -sums @ rows.random[kept[taken]]
            a.data *= shut[a.indices] | (a.data < 0)
            a.eliminate_zeros()
            constant, through = sums @ sides[taken], a.maximum(0) @ x
            excess = a @ x - share * (constant + on_parameters @ parameters)
            if len(broken := np.flatnonzero((through > 0) & (excess > _NEARLY * through))):
                # Gates that are alike may belong to different paths, so each cut names that of its own columns.
                column = a[broken].argmax(axis=1)
                gates = recourse.gates[column, ends[column].argmax(axis=1)]
                yield _Cuts(a[broken], constant[broken], on_parameters[broken], gates)

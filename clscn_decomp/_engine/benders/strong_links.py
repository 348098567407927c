"""Better duals for the mean-value LP, from the same LP with a link  x_j ≤ its bound × its gate's opening  for each j.

So many links would choke the simplex method, but cost a first-order method little. It starts from the simplex
solution without them. A cut is valid for any multipliers, so rough ones only cost some of its strength.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._engine.solver import Pdhg, Program
from clscn_decomp._runtime.cancellation import Cancellation, work_of

from .subproblem import Fixing, Subproblem

_STEPS = 60, 80, 100, 120, 150, 180, 220, 260, 300, 350, 400  # between restarts
_PATIENCE = 3  # restarts, for the bound to pass that of the simplex solution
_COLUMNS_PER_ROW = 5  # to start with, by reduced cost
_FIRST_STAGE_WEIGHT = 0.2  # of a row on the first stage alone, against all other entries of its variables
_FIRST_WEIGHT = 0.05  # the primal weight, as a share of the mean dual


@dataclass(frozen=True, eq=False)
class Linked:
    bound: float  # on the LP with all links
    multipliers: Floats  # [row of the LP]: the multipliers that prove the bound
    first: Floats  # an approximate solution for y


def solve_linked(
    sub: Subproblem, fixing: Fixing, limits: Floats, cutoff: float, tolerance: float, cancellation: Cancellation
) -> Linked:
    """Go on from the LP's last solve, until the bound passes `cutoff` or rises by less than `tolerance`.

    `limits` are the bounds of x while their gates are open, and `fixing.gates` says which gate each is linked to.
    """
    lp, linked = sub.lp, _LinkedLp(sub, fixing, limits)
    assert lp.multipliers is not None
    values, pi, reduced = lp.values(), lp.multipliers, lp.reduced[linked.usable]
    x, y, links = values[linked.usable] / linked.size, values[sub.y], np.zeros(len(reduced))
    wanted = ~sub.structure.recourse.lazy[linked.usable] | (x > 0)
    wanted[np.argsort(reduced)[: _COLUMNS_PER_ROW * len(pi)]] = True
    best = Linked(weak := linked.bound(pi, reduced), pi, y)
    weight, loaded, before = _FIRST_WEIGHT * linked.mean_dual(pi) or 1.0, np.zeros_like(wanted), -np.inf
    for restarts, steps in enumerate(_STEPS, 1):
        cancellation.check()
        cancellation.spend(work_of(steps * int(loaded.sum() + len(pi)) * 2))
        if restarts == 1 or (wanted & ~loaded).any():
            loaded |= wanted
            columns, with_link = np.flatnonzero(loaded), np.flatnonzero(loaded & linked.doubtful)
            method, factor = linked.restricted(columns, with_link)
        values, duals, weight = method.run(np.r_[x[columns], y], np.r_[pi / factor, links[with_link]], weight, steps)
        x[columns], y = values[: len(columns)], values[len(columns) :]
        pi, links[with_link] = duals[: len(pi)] * factor, duals[len(pi) :]
        reduced = linked.reduced_costs(pi)
        wanted, bound = reduced < 0, linked.bound(pi, reduced)
        best = Linked(bound, pi, y) if bound > best.bound else replace(best, first=y)
        if bound >= cutoff or abs(bound - before) < tolerance or (restarts >= _PATIENCE and best.bound <= weak):
            break
        before = bound
    return best


class _LinkedLp:
    """Its columns are y and the `usable` ones of x, each as a share of its `size`. The parameters are constants."""

    def __init__(self, sub: Subproblem, fixing: Fixing, limits: Floats) -> None:
        program, transposed, self._first = sub.lp.program, sub.lp.transposed, sub.structure.first
        self.usable = usable = np.flatnonzero((fixing.upper[sub.x] > 0) & (limits > 0))
        self.size, self._gates = limits[usable], fixing.gates[usable]
        self._x, self._x_cost = transposed[usable], program.cost[usable]  # [column, row], and [column]
        self._y, self._y_cost = transposed[sub.y], program.cost[sub.y]
        self._lower, self._upper = fixing.lower[sub.y], fixing.upper[sub.y]
        shift = fixing.lower[sub.xi] @ transposed[sub.xi]
        self._row_lower, self._row_upper = program.row_lower - shift, program.row_upper - shift
        self.doubtful: Bools = self._first.opening(self._lower)[self._gates] < 1  # the columns that need a link
        entries = np.bincount(self._x.indices, minlength=len(shift))
        # The factor that counts a row in units of its x; 0 if it has none.
        self._unit = entries / np.where(entries, abs(self._x).sum(axis=0), 1)

    def mean_dual(self, multipliers: Floats) -> float:
        return float(np.abs(multipliers / np.where(self._unit, self._unit, np.inf)).mean())

    def reduced_costs(self, multipliers: Floats) -> Floats:
        return self._x_cost - self._x @ multipliers

    def bound(self, multipliers: Floats, reduced: Floats) -> float:
        """The Lagrangian bound that keeps the links: a column's gain is charged to its gate."""
        first, used = self._first, multipliers != 0
        by_gate = np.bincount(self._gates, reduced.clip(max=0) * self.size, len(first.always_open))
        slope = self._y_cost - self._y @ multipliers + by_gate @ first.gates
        sides = np.where(multipliers > 0, self._row_lower, self._row_upper)
        constant = multipliers[used] @ sides[used] + by_gate @ first.always_open
        return float(constant + np.minimum(slope * self._lower, slope * self._upper).sum())

    def restricted(self, columns: Ints, with_link: Ints) -> tuple[Pdhg, Floats]:
        """The first-order method on these columns, and the factor that scales each row that is not a link."""
        sizes = sparse.diags_array(self.size[with_link])
        link_x = sizes @ sparse.eye_array(len(columns), format="csr")[np.searchsorted(columns, with_link)]
        link_y = -sizes @ self._first.gates[self._gates[with_link]]
        reach = abs(link_y).sum(axis=0) + abs(self._y) @ self._unit
        alone = _FIRST_STAGE_WEIGHT * (reach + reach.mean()) @ (self._y != 0) / abs(self._y).sum(axis=0).clip(1e-12)
        factor = np.where(self._unit, self._unit, np.where(alone, alone, 1))
        rows = sparse.vstack([sparse.diags_array(self.size[columns]) @ self._x[columns], self._y]).T
        program = Program(
            np.r_[self._x_cost[columns] * self.size[columns], self._y_cost],
            np.r_[np.zeros(len(columns)), self._lower],
            np.r_[np.ones(len(columns)), self._upper],
            sparse.vstack([sparse.diags_array(factor) @ rows, sparse.hstack([link_x, link_y])], format="csr"),
            np.r_[factor * self._row_lower, np.full(len(with_link), -np.inf)],
            np.r_[factor * self._row_upper, np.zeros(len(with_link))],
        )
        return Pdhg(program), factor

"""What linear programs prove about a user's program: that its cost is bounded, and how far a row can be missed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._engine.solver import Program
from clscn_decomp._engine.solver.relaxations import minima

from .program import TwoStageProgram, refusal


def bounding_prices(program: Program, costs: Floats, names: Sequence[str]) -> Floats:
    """[cost vector, row]: prices at which no column's reduced cost favours a direction in which it has no bound.

    They are the duals of the recession cone. If there are none, the LP is unbounded or infeasible, and this raises
    InstanceError.
    """
    prices = np.zeros((len(costs), len(program.row_lower)))
    open_ended = ((costs < 0) & np.isinf(program.upper)) | ((costs > 0) & np.isinf(program.lower))
    if not len(doubtful := np.flatnonzero(open_ended.any(axis=1))):
        return prices
    sides = {name: getattr(program, name) for name in ("lower", "upper", "row_lower", "row_upper")}
    cone = replace(program, **{name: np.where(np.isinf(side), side, 0) for name, side in sides.items()})
    for index, (least, duals, ray) in zip(doubtful, minima(cone, costs[doubtful]), strict=True):
        if least == -np.inf:
            name = names[int(np.argmin(costs[index] * ray) if ray.any() else open_ended[index].argmax())]
            raise refusal(f"The objective is unbounded along {name!r}, unless the program is infeasible.", "Bound it.")
        prices[index] = duals
    return prices


def big_m_base(program: TwoStageProgram, matrix: sparse.csr_array, rows: Ints, sign: float) -> Floats:
    """The least of sign × each of these rows of a chance constraint, in the scenarios that have this `matrix`."""
    least = least_activity(program, matrix, sparse.csr_array(sign * matrix[rows]))
    if np.isinf(least).any():
        name = program.rows[rows[np.isinf(least)][0]]
        raise refusal(f"The row {name!r} of a chance constraint can be missed by any amount.", "Bound its variables.")
    return least


def least_activity(program: TwoStageProgram, matrix: sparse.csr_array, terms: sparse.csr_array) -> Floats:
    """Lower limits on the rows of `terms` that some optimum keeps in all scenarios with this `matrix`, or -inf."""
    lower, upper = program.extremes("lower")[0], program.extremes("upper")[1]
    least: Floats = terms.maximum(0) @ lower + terms.minimum(0) @ upper
    if len(doubtful := np.flatnonzero(~np.isfinite(least))):
        hard = ~program.by_chance
        sides = program.extremes("row_lower")[0][hard], program.extremes("row_upper")[1][hard]
        relaxation = Program(program.core.cost, *_useful_bounds(program, matrix), matrix[hard], *sides)
        found = minima(relaxation, (terms[[at]].toarray()[0] for at in doubtful))
        # If the rows that always hold are infeasible, so is the program, and any number will do.
        least[doubtful] = [0 if value == np.inf else value - 1e-6 * max(1, abs(value)) for value, _, _ in found]
    return least


def _useful_bounds(program: TwoStageProgram, matrix: sparse.csr_array) -> tuple[Floats, Floats]:
    """Bounds on the recourse that some optimum keeps, by dual bound strengthening (Achterberg and others 2020).

    A column that never earns money need not exceed the value at which it satisfies, whatever the other columns are,
    every row that it helps. The same holds in the mirror for a column that never costs any.
    """
    needs = np.r_[program.extremes("row_lower")[1], -program.extremes("row_upper")[0]]
    rows = sparse.csr_array(sparse.vstack([matrix, -matrix]))[needs > -np.inf].tocoo()  # each is at least its need
    rows.eliminate_zeros()
    needs, later = needs[needs > -np.inf], np.arange(len(program.columns)) >= program.first
    bounds = {-1: program.extremes("lower")[0], 1: program.extremes("upper")[1]}
    floors = {1: program.extremes("lower")[1], -1: -program.extremes("upper")[0]}
    costs = dict(zip((1, -1), program.extremes("cost"), strict=True))
    changed = True
    while changed:
        changed = False
        for sign in (1, -1):
            worst = rows.data * np.where(rows.data > 0, bounds[-1][rows.col], bounds[1][rows.col])
            endless, worst = np.isinf(worst), np.where(np.isinf(worst), 0, worst)
            others = np.bincount(rows.row, worst, len(needs))[rows.row] - worst
            others[np.bincount(rows.row, endless, len(needs))[rows.row] > endless] = -np.inf
            enough, helps = floors[sign].copy(), sign * rows.data > 0
            np.maximum.at(enough, rows.col[helps], ((needs[rows.row] - others) / np.abs(rows.data))[helps])
            found = later & (sign * costs[sign] >= 0) & np.isinf(bounds[sign]) & np.isfinite(enough)
            bounds[sign][found] = sign * np.where(program.integer, np.ceil(enough), enough)[found]
            changed |= bool(found.any())
    return bounds[-1], bounds[1]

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

    They are the duals of the recession cone, and exist unless the LP is unbounded or infeasible. Then this refuses.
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


def least_activity(program: TwoStageProgram, core: Program, rows: Ints, sign: float) -> Floats:
    """The least of sign × each row over all that the other constraints allow, for the big M of a chance constraint.

    `core` has the matrix to use. The bounds are the widest of any scenario, so one answer serves all with that matrix.
    """
    lower, upper = program.extremes("lower")[0], program.extremes("upper")[1]
    terms = sparse.csr_array(sign * core.matrix[rows])
    terms.eliminate_zeros()
    least: Floats = terms.maximum(0) @ lower + terms.minimum(0) @ upper
    if len(doubtful := np.flatnonzero(~np.isfinite(least))):
        hard = ~program.by_chance
        sides = program.extremes("row_lower")[0][hard], program.extremes("row_upper")[1][hard]
        found = minima(
            Program(core.cost, lower, upper, core.matrix[hard], *sides), (terms[[at]].toarray()[0] for at in doubtful)
        )
        # If those constraints are infeasible, so is the program, and any number will do.
        least[doubtful] = [0 if value == np.inf else value - 1e-6 * max(1, abs(value)) for value, _, _ in found]
    if np.isinf(least).any():
        problem = (
            f"The row {program.rows[rows[np.isinf(least)][0]]!r} of a chance constraint can be missed by any amount."
        )
        raise refusal(problem, "Give its variables finite bounds.")
    return least

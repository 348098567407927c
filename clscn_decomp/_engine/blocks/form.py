"""The recourse with a slack column for each inequality. Every row is then an equation, and any duals are valid."""

from typing import Any

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._engine.program import Structure

AJAR = 1e-4  # the share by which a closed gate is opened, so that the duals behind it mean something
# A bound that just binds takes the dual that belongs to a row. So where the duals' place matters, bounds are this much
# wider. In a static program it always does, since only the duals of rows say what another selection would save.
ROOM = 1 + 10 * AJAR


class StandardForm:
    """matrix · x = rhs(ξ) − on_first · y,  with 0 ≤ x ≤ upper(ξ) × the opening of each of its gates.

    It leaves out the rows with binaries, and lets every column be fractional. So it is a relaxation.
    """

    def __init__(self, structure: Structure, *, static: bool) -> None:
        self.structure, self.static = structure, static
        first, recourse, rows = structure.first, structure.recourse, structure.recourse.linear
        self._unequal = unequal = np.flatnonzero(rows.lower < rows.upper)
        self._sign = np.where(np.isfinite(rows.upper[unequal]), 1.0, -1.0)
        slacks = sparse.csr_array((self._sign, (unequal, np.arange(len(unequal)))), (len(rows), len(unequal)))
        self.matrix, self.on_first = sparse.hstack([rows.continuous, slacks], format="csr"), rows.first
        self.width: int = self.matrix.shape[1]
        self.side = np.where(np.isfinite(rows.upper), rows.upper, rows.lower)
        self.lazy = self.padded(recourse.lazy)

        self.no_gate = len(first.always_open)  # this one further gate stands for all that are always open
        self.gate_matrix = sparse.vstack([first.gates, sparse.csr_array((1, len(first)))], format="csr")
        self.always_open = np.arange(self.no_gate + 1) == self.no_gate
        gates = np.where(first.always_open[recourse.gates] > 0, self.no_gate, recourse.gates)
        self.gates: Ints = np.r_[gates, np.full((len(unequal), 2), self.no_gate)]

        self._range = (rows.upper - rows.lower)[unequal]
        self.fixed_upper: Floats = np.r_[recourse.relaxed_upper, self._range]  # the same in every scenario
        # The terms of each row that make its slack grow.
        self._freeing = sparse.csr_array((rows.continuous[unequal] * -self._sign[:, None]).maximum(0))
        self._freeing.eliminate_zeros()
        self._freed_by_first = (rows.first[unequal] * -self._sign[:, None]).maximum(0).sum(axis=1)

    def padded(self, values: Any) -> Any:
        """Values for the columns of the recourse, with 0 for the slacks."""
        return np.pad(values, (0, self.width - len(values)))

    def rhs(self, parameters: Floats) -> Floats:
        return self.side - self.structure.recourse.linear.random @ parameters

    def prices_by_slacks(self, reduced: Floats) -> Floats:
        """[..., parameter]: the prices of the parameters that go with these reduced costs of the slacks."""
        slacks = reduced[..., self.width - len(self._unequal) :]
        return (self._sign * slacks) @ self.structure.recourse.linear.random[self._unequal]

    def upper(self, parameters: Floats) -> Floats:
        """The columns' upper bounds in a scenario. In a static program they do not depend on the parameters.

        They are concave in the parameters, so those at the mean parameters also bound the mean of x.
        """
        if self.static:
            return self.fixed_upper
        recourse = self.structure.recourse
        x = np.minimum(recourse.random_bounds(parameters), recourse.relaxed_upper)
        most = self._sign * self.rhs(parameters)[self._unequal] + self._freeing @ x + self._freed_by_first
        return np.r_[x, np.clip(most * (1 + 1e-9), 0, self._range)]


def gain_at_bounds(reduced: Floats, upper: Floats) -> Floats:
    """[column]: the least of reduced cost × x. It is 0 for an unbounded column, whose gain can only be noise."""
    return reduced * np.where((reduced < 0) & (upper < np.inf), upper, 0)


def least(classes: Ints, values: Floats) -> Floats:
    """[class]: the least value of its members."""
    found = np.full(classes.max(initial=-1) + 1, np.inf)
    np.minimum.at(found, classes, values)
    return found

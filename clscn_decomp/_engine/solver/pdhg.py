"""The primal-dual hybrid gradient method for an LP whose columns are all bounded.

A step costs two products with the matrix, and a few hundred steps give duals within 0.1% or so of the best bound. The
steps are those of Pock and Chambolle (2011), with the reflected Halpern iteration of Lu and Yang (2024). The primal
weight is that of PDLP (Applegate et al. 2021).
"""

import math

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Floats

from .highs import Program


class Pdhg:
    """The rows should be in like units, and the columns lie between 0 and about 1. It works in single precision."""

    def __init__(self, program: Program) -> None:
        self._matrix = sparse.csr_array(program.matrix, dtype=np.float32)
        self._transposed, size = self._matrix.T.tocsr(), abs(self._matrix)
        self._column_size, self._row_size = (
            np.where(sums > 0, sums, 1) for sums in (size.sum(axis=0), size.sum(axis=1))
        )
        sides = program.cost, program.lower, program.upper, program.row_lower, program.row_upper
        self._cost, self._lower, self._upper, self._row_lower, self._row_upper = (s.astype(np.float32) for s in sides)

    def run(self, values: Floats, duals: Floats, weight: float, steps: int) -> tuple[Floats, Floats, float]:
        """Take `steps` steps from this start. `weight` is the size of the duals over that of the values.

        Returns the new values, duals and weight.
        """
        primal_step, dual_step = 1 / (weight * self._column_size), weight / self._row_size
        drift, low, high = primal_step * self._cost, dual_step * self._row_lower, dual_step * self._row_upper
        x = x_new = x_start = values.astype(np.float32).clip(self._lower, self._upper)
        pi = pi_new = pi_start = duals.astype(np.float32)
        for step in range(steps):
            x_new = np.minimum(np.maximum(x - drift + primal_step * (self._transposed @ pi), self._lower), self._upper)
            reflected = 2 * x_new - x
            rows = dual_step * (self._matrix @ reflected) - pi
            pi_new = np.minimum(np.maximum(rows, low), high) - rows
            share = (step + 1) / (step + 2)
            x, pi = x_start + share * (reflected - x_start), pi_start + share * (2 * pi_new - pi - pi_start)
        primal_move = math.sqrt(np.square(x_new - x_start, dtype=float) @ self._column_size)
        dual_move = math.sqrt(np.square(pi_new - pi_start, dtype=float) @ self._row_size)
        if primal_move > 0 and dual_move > 0:
            weight *= float(np.clip(math.sqrt(dual_move / primal_move / weight), 0.3, 3))
        return x_new.astype(float), pi_new.astype(float), weight

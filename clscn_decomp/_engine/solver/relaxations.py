"""Linear programs that, unlike those of the search, may be unbounded."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import highspy
import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._base.errors import SolverError

from .highs import Program, Settings, checked, load

_Model = highspy.HighsModelStatus


def minima(program: Program, costs: Iterable[Floats]) -> Iterator[tuple[float, Floats, Floats]]:
    """For each cost vector: the LP's least cost, its duals, and a ray if that cost is -inf. It is inf if infeasible."""
    settings: Settings = {"threads": 1, "presolve": "off", "solver": "simplex", "dual_feasibility_tolerance": 1e-10}
    highs: Any = load(replace(program, integer=None), settings)
    columns = np.arange(len(program.cost), dtype=np.int32)
    for cost in costs:
        checked(highs.changeColsCost(len(columns), columns, cost), "change costs")
        checked(highs.run(), "solve a relaxation")
        status, duals = highs.getModelStatus(), np.array(highs.getSolution().row_dual)
        if status == _Model.kOptimal:
            yield highs.getInfo().objective_function_value, duals, np.zeros(0)
        elif status == _Model.kInfeasible:
            yield np.inf, duals, np.zeros(0)
        elif status in (_Model.kUnbounded, _Model.kUnboundedOrInfeasible):
            yield -np.inf, duals, np.array(highs.getPrimalRay()[2])
        else:
            raise SolverError("HiGHS failed on a relaxation. Very large or very small numbers can cause this.")

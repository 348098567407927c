"""Loading a program and its options into HiGHS."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from .._arrays import Bools, Floats, Ints
from .._errors import Fault, SolverError
from .._options import SolverOption

Settings = Mapping[str, SolverOption]

# For a second try, when the default tolerances let a MIP's solution slip past a rule.
STRICT: Settings = {"mip_feasibility_tolerance": 1e-9}

# With these, HiGHS would end early or solve another problem, and still seem to have proved its bound.
_RESERVED = {
    "infinite_bound": "Leave it out.",
    "infinite_cost": "Leave it out.",
    "mip_abs_gap": "Use the gap setting.",
    "mip_rel_gap": "Use the gap setting.",
    "objective_bound": "Leave it out.",
    "objective_target": "Leave it out.",
    "small_matrix_value": "Leave it out.",
    "solve_relaxation": "Leave it out.",
    "threads": "Use the threads setting.",
    "time_limit": "Use the time limit setting.",
    "user_bound_scale": "Leave it out: the solve scales the model.",
    "user_objective_scale": "Leave it out: the solve scales the model.",
}


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise cost · x subject to row_lower ≤ matrix · x ≤ row_upper and lower ≤ x ≤ upper."""

    cost: Floats
    lower: Floats
    upper: Floats
    matrix: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    integer: Bools | None = None

    def part(self, rows: Ints, columns: Ints) -> "Program":
        """Some of the rows, with the other columns at 0."""
        return Program(
            cost=self.cost[columns],
            lower=self.lower[columns],
            upper=self.upper[columns],
            matrix=self.matrix[rows][:, columns],
            row_lower=self.row_lower[rows],
            row_upper=self.row_upper[rows],
            integer=None if self.integer is None else self.integer[columns],
        )


def dual_tolerance(cost: Floats) -> float:
    """HiGHS's own, unless costs are so small, as with money in millions, that it would take them for 0."""
    priced = np.abs(cost[cost != 0])
    return float(np.clip(1e-4 * np.quantile(priced, 0.1), 1e-10, 1e-7)) if len(priced) else 1e-7


def checked(status: highspy.HighsStatus, action: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS could not {action}. Very large or very small numbers in the data can cause this.")


def configure(highs: highspy.Highs, settings: Settings) -> None:
    for name, value in settings.items():
        checked(_set_option(highs, name, value), f"set its option {name} to {value}")


def load(program: Program, settings: Settings) -> highspy.Highs:
    highs = _quiet_highs()
    configure(highs, settings)
    rows, columns = program.matrix.shape
    integer = np.zeros(columns) if program.integer is None else program.integer
    arrays: tuple[Any, ...] = (
        *(program.cost, program.lower, program.upper, program.row_lower, program.row_upper),
        *packed(program.matrix)[1:],
        integer.astype(np.int32),
    )
    layout, sense = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
    checked(highs.passModel(columns, rows, program.matrix.nnz, layout, sense, 0.0, *arrays), "load the model")
    return highs


def packed(matrix: sparse.csr_array | sparse.csc_array) -> tuple[int, Any, Any, Any]:
    """A compressed matrix as HiGHS takes it: the count of entries, the starts, the indexes and the values."""
    return matrix.nnz, matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data


def option_faults(settings: Settings) -> list[Fault]:
    """What HiGHS would refuse among a user's options."""
    highs = _quiet_highs()
    faults = []
    for name, value in settings.items():
        if name in _RESERVED:
            faults.append(Fault(f"The solver option '{name}' is set by the solve itself.", _RESERVED[name]))
        elif highs.getOptionType(name)[0] == highspy.HighsStatus.kError:
            nearest = difflib.get_close_matches(name, dir(highspy.HighsOptions), n=1)
            remedy = f"Did you mean '{nearest[0]}'?" if nearest else "See the list of options in the HiGHS manual."
            faults.append(Fault(f"HiGHS has no option '{name}'.", remedy))
        elif _set_option(_quiet_highs(), name, value) == highspy.HighsStatus.kError:
            remedy = f"Its default is {highs.getOptionValue(name)[1]!r}; see the HiGHS manual for the others."
            faults.append(Fault(f"HiGHS does not accept {value!r} for its option '{name}'.", remedy))
    return faults


def _quiet_highs() -> highspy.Highs:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    return highs


def _set_option(highs: highspy.Highs, name: str, value: SolverOption) -> highspy.HighsStatus:
    # HiGHS parses text by the option's own type, so 1 and 1.0 both suit an option that is a float.
    return highs.setOptionValue(name, value if isinstance(value, bool) else str(value))

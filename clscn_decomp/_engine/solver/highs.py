"""Loading a program and its options into HiGHS."""

import difflib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.errors import Fault, SolverError
from clscn_decomp._base.options import SolverOption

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


class Label(NamedTuple):
    """The name of a row or a column, as in scenario[s1].flow[P1, D1, truck, pump, 1]."""

    family: str
    key: tuple[object, ...] = ()
    scenario: str | None = None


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


class ProgramBuilder:
    """A program under construction. Columns and rows may have labels, which are worked out only for export."""

    def __init__(self, start: Program | None = None) -> None:
        self.width = self.height = 0
        self.column_labels: list[Callable[[], Iterable[Label]]] = []
        self.row_labels: list[Callable[[], Iterable[Label]]] = []
        self._columns: list[tuple[Floats, Floats, Floats, Bools]] = []
        self._entries: list[tuple[Any, Any, Any]] = [(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int))]
        self._sides: list[tuple[Floats, Floats]] = [(np.zeros(0), np.zeros(0))]
        if start is not None:
            integer = False if start.integer is None else start.integer
            columns = self.add_columns(start.cost, start.lower, start.upper, integer)
            self.add_rows([(start.matrix, columns)], start.row_lower, start.row_upper)

    def add_columns(
        self, cost: Any, lower: Any, upper: Floats, integer: Any = False, labels: Callable[[], Iterable[Label]] = tuple
    ) -> Ints:
        """Returns their positions."""
        count = len(upper)
        self._columns.append(
            (np.full(count, cost, float), np.full(count, lower, float), upper, np.full(count, integer))
        )
        self.column_labels.append(labels)
        self.width += count
        return np.arange(self.width - count, self.width)

    def add_rows(
        self,
        terms: Sequence[tuple[Any, Ints]],
        lower: Any = -np.inf,
        upper: Any = np.inf,
        labels: Callable[[], Iterable[Label]] = tuple,
    ) -> None:
        """Each term is a matrix, or a vector for a diagonal one, and the positions of its columns."""
        count = terms[0][0].shape[0]
        for matrix, columns in terms:
            if matrix.ndim == 1:
                self._entries.append((matrix, self.height + np.arange(count), columns))
            else:
                entries = sparse.coo_array(matrix)
                self._entries.append((entries.data, self.height + entries.row, columns[entries.col]))
        self._sides.append((np.full(count, lower, float), np.full(count, upper, float)))
        self.row_labels.append(labels)
        self.height += count

    def program(self) -> Program:
        cost, lower, upper, integer = map(np.concatenate, zip(*self._columns, strict=True))
        values, rows, columns = map(np.concatenate, zip(*self._entries, strict=True))
        row_lower, row_upper = map(np.concatenate, zip(*self._sides, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), (self.height, self.width))
        matrix.eliminate_zeros()
        return Program(cost, lower, upper.astype(float), matrix, row_lower, row_upper, integer)


def dual_tolerance(cost: Floats) -> float:
    """HiGHS's default tolerance, or less where it would take small costs, as with money in millions, for 0."""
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

"""Reading an MPS file."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from .highs import Program

# Neither bounds that cross nor a fractional bound on an integer changes what the file says.
_HARMLESS = re.compile("inconsistent bounds|not integer$|ignored 0 duplicate values and .* fractional")


class Mps(NamedTuple):
    program: Program  # with the costs as written
    columns: list[str]
    rows: list[str]  # without those of type N
    constant: float
    maximise: bool


def read_mps(text: str) -> Mps:
    """Raises ValueError with HiGHS's words if it cannot read the text, or has to ignore or change any of it."""
    highs, complaints = highspy.Highs(), list[str]()
    highs.setOptionValue("log_to_console", False)
    highs.cbLogging.subscribe(lambda event: complaints.append(event.message))
    with TemporaryDirectory() as folder:  # HiGHS goes by the file's suffix
        (path := Path(folder, "core.mps")).write_text(text, encoding="utf-8")
        status = highs.readModel(str(path))
    complaints = [" ".join(line.split()[1:]) for line in complaints if line.startswith(("WARNING", "ERROR"))]
    faults = [line for line in complaints if not _HARMLESS.search(line)]
    if faults or status == highspy.HighsStatus.kError:
        raise ValueError(faults[0].replace(str(path), "the file") if faults else "It is not in MPS format")
    lp = highs.getLp()
    entries = np.array(lp.a_matrix_.value_), np.array(lp.a_matrix_.index_, dtype=int), np.array(lp.a_matrix_.start_)
    matrix = sparse.csc_array(entries, (lp.num_row_, lp.num_col_)).tocsr()
    integer = np.array([kind == highspy.HighsVarType.kInteger for kind in lp.integrality_] or [False] * lp.num_col_)
    cost, lower, upper = (np.array(vector) for vector in (lp.col_cost_, lp.col_lower_, lp.col_upper_))
    program = Program(cost, lower, upper, matrix, np.array(lp.row_lower_), np.array(lp.row_upper_), integer)
    return Mps(program, lp.col_names_, lp.row_names_, lp.offset_, lp.sense_ == highspy.ObjSense.kMaximize)

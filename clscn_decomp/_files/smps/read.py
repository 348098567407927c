"""The three files as one program."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Floats
from clscn_decomp._engine.solver import Program
from clscn_decomp._engine.two_stage.program import Part, TwoStageProgram, Varying, normalised, refusal

from .core import Core, read_core, read_stages
from .sections import read_text
from .stoch import Entry, Stoch, core_value, read_stoch

_SUFFIXES = ((".cor", ".core", ".mps"), (".tim", ".time"), (".sto", ".stoch", ".stoc"))


def smps_files(path: Path) -> list[Path]:
    """The core, the time file and the stoch file: those that a .smps file lists, or those with the name of `path`."""
    if not path.is_file():
        raise refusal(f"There is no file {path}.", "Name the .cor file, or a .smps file that lists all three.")
    if path.suffix.lower() == ".smps":
        lines = (line.strip() for line in read_text(path).splitlines())
        files = [path.parent / line for line in lines if line and not line.startswith("*")]
    else:
        files = [path, *sorted(file for file in path.parent.iterdir() if _unzipped(file).stem == _unzipped(path).stem)]
    found = []
    for suffixes in _SUFFIXES:
        matching = (file for suffix in suffixes for file in files if _unzipped(file).suffix.lower() == suffix)
        if (file := path if _unzipped(path).suffix.lower() in suffixes else next(matching, None)) is None:
            raise refusal(f"No {suffixes[0]} file goes with {path}.", "SMPS needs a .cor, a .tim and a .sto file.")
        found.append(file)
    return found


def _unzipped(path: Path) -> Path:
    return path.with_suffix("") if path.suffix == ".gz" else path


def read_program(path: Path) -> TwoStageProgram:
    core_file, time_file, stoch_file = smps_files(path)
    core = read_core(core_file)
    is_first, stoch, mps = read_stages(time_file, core), read_stoch(stoch_file, core), core.mps
    # The column of the objective's constant goes between the stages.
    constant, first = len(is_first), int(is_first.sum())
    order = np.r_[np.flatnonzero(is_first), constant, np.flatnonzero(~is_first)]
    place = np.argsort(order)
    changes: dict[Part, dict[int, Floats]] = defaultdict(dict)
    coefficients: dict[int, Floats] = {}
    for entry, values in stoch.values.items():
        column = int(place[core.column.get(entry.column, constant)])
        if entry.kind in ("LO", "UP"):
            changes["lower" if entry.kind == "LO" else "upper"][column] = values
        elif entry.row not in core.row:
            changes["cost"][column] = values if entry.column else -values
        elif entry.column:
            coefficients[core.row[entry.row] * len(order) + column] = values
        else:
            row = core.row[entry.row]
            changes["row_lower"][row], changes["row_upper"][row] = _sides(core, stoch, entry.row)
    # A random coefficient needs a place in the matrix even where the core has none.
    given = mps.program.matrix.tocoo()
    known = given.row.astype(np.int64) * len(order) + place[given.col]
    keys = np.union1d(known, np.array(list(coefficients), dtype=np.int64))
    data = np.zeros(len(keys))
    data[np.searchsorted(keys, known)] = given.data
    changes["matrix"] = {int(np.searchsorted(keys, key)): values for key, values in coefficients.items()}
    starts = np.searchsorted(keys // len(order), np.arange(len(mps.rows) + 1))
    program = Program(
        np.append(mps.program.cost, mps.constant)[order],
        np.append(mps.program.lower, 1)[order],
        np.append(mps.program.upper, 1)[order],
        sparse.csr_array((data, keys % len(order), starts), (len(mps.rows), len(order))),
        mps.program.row_lower,
        mps.program.row_upper,
        np.append(np.asarray(mps.program.integer), False)[order],
    )
    varying = {
        part: Varying(np.array([*found]), np.array([*found.values()]).T) for part, found in changes.items() if found
    }
    names = np.array([*mps.columns, "(constant)"], dtype=object)[order].tolist()
    return normalised(
        TwoStageProgram(program, names, mps.rows, first + 1, stoch.scenarios, stoch.probability, varying, mps.maximise)
    )


def _sides(core: Core, stoch: Stoch, row: str) -> tuple[Floats, Floats]:
    """The lower and the upper side of a row in each scenario."""
    kind, entry = core.kinds[row], Entry("RHS", row)
    side = stoch.values.get(entry, np.full(len(stoch.scenarios), core_value(core, entry)))
    width = stoch.values.get(Entry("RANGES", row), core.ranges.get(row, 0 if kind == "E" else np.inf))
    other = side + {"E": width, "L": -np.abs(width), "G": np.abs(width)}[kind]
    return np.minimum(side, other), np.maximum(side, other)

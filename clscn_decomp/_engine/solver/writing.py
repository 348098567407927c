"""Writing a program in the LP or the free MPS format.

HiGHS's writer would do, but it takes several times as long, and CBC reads its LP files as if no column were integer.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from clscn_decomp._base.arrays import Floats

from .highs import Program

Texts = NDArray[np.object_]
_CHUNK = 20_000  # rows or columns that are turned into text at once


def lp_text(program: Program, columns: Sequence[str], rows: Sequence[str]) -> Iterator[str]:
    """The file in pieces. The names of `columns` and `rows` must be distinct, and suit the format."""
    program, row_names = _one_sided(program, rows)
    names, lower, upper = np.array(columns, dtype=object), program.row_lower, program.row_upper
    sides = np.where(lower == upper, "= ", np.where(np.isinf(upper), ">= ", "<= ")).astype(object)
    sides += _numbers(np.where(np.isinf(upper), lower, upper), "{}\n")
    yield "minimize\n"
    for matrix, titles, ends in (
        (sparse.csr_array(program.cost[None]), ["cost"], ["subject to\n"]),
        (program.matrix, row_names, sides),
    ):
        for start in range(0, matrix.shape[0], _CHUNK):
            part = matrix[start : start + _CHUNK]
            terms = np.c_[_numbers(part.data, "\n {:+} "), names[part.indices]].ravel().tolist()
            starts = (2 * part.indptr).tolist()
            for row, (first, last) in enumerate(pairwise(starts), start):
                body = "".join(terms[first:last]) or f" 0 {names[0]}"
                yield f"{titles[row]}:{body}\n{ends[row]}"
    yield "bounds\n"
    yield from _lines(_numbers(program.lower, " {} <= "), names, _numbers(program.upper, " <= {:+}\n"))
    yield "general\n"
    yield from _lines(" ", names[np.asarray(program.integer)], "\n")
    yield "end\n"


def mps_text(program: Program, columns: Sequence[str], rows: Sequence[str]) -> Iterator[str]:
    """As `lp_text`."""
    program, row_names = _one_sided(program, rows)
    names, lower, upper = np.array(columns, dtype=object), program.row_lower, program.row_upper
    yield "NAME clscn FREE\nROWS\n N cost\n"
    yield from _lines(np.where(lower == upper, " E ", np.where(np.isinf(upper), " G ", " L ")), row_names, "\n")
    yield "COLUMNS\n"
    by_column = program.matrix.T.tocsr()
    for integer in (False, True):
        yield " start 'MARKER' 'INTORG'\n" * integer
        chosen = np.flatnonzero(np.asarray(program.integer) == integer)
        for at in np.split(chosen, np.arange(_CHUNK, len(chosen), _CHUNK)):
            # Every column has an entry in the objective, so that one without rows is declared too.
            part = by_column[at]
            first, owner = part.indptr[:-1], np.repeat(" " + names[at] + " ", np.diff(part.indptr) + 1)
            values = _numbers(np.insert(part.data, first, program.cost[at]), " {}\n")
            yield from _lines(owner, np.insert(row_names[part.indices], first, "cost"), values)
    yield " end 'MARKER' 'INTEND'\nRHS\n"
    side = np.where(np.isinf(upper), lower, upper)
    yield from _lines(" side ", row_names[side != 0], _numbers(side[side != 0], " {}\n"))
    yield "BOUNDS\n"
    for limits, needed, finite, infinite in (
        (program.lower, program.lower != 0, "LO", "MI"),
        (program.upper, True, "UP", "PL"),
    ):
        at = np.flatnonzero(needed & np.isfinite(limits))
        yield from _lines(f" {finite} bound ", names[at], _numbers(limits[at], " {}\n"))
        yield from _lines(f" {infinite} bound ", names[np.isinf(limits)], "\n")
    yield "ENDATA\n"


def _one_sided(program: Program, names: Sequence[str]) -> tuple[Program, Texts]:
    """Not every reader knows a row with two different sides, so each of those becomes two."""
    lower, upper, texts = program.row_lower, program.row_upper, np.array(names, dtype=object)
    if not (ranged := np.isfinite(lower) & np.isfinite(upper) & (lower != upper)).any():
        return program, texts
    split = replace(
        program,
        matrix=sparse.vstack([program.matrix, program.matrix[ranged]], format="csr"),
        row_lower=np.r_[lower, np.full(ranged.sum(), -np.inf)],
        row_upper=np.r_[np.where(ranged, np.inf, upper), upper[ranged]],
    )
    return split, np.r_[texts, texts[ranged] + "#most"]


def _numbers(values: Floats, template: str) -> Texts:
    """With all their digits. Each distinct value is formatted once."""
    distinct, which = np.unique(values + 0.0, return_inverse=True)
    return np.array([template.format(value) for value in distinct.tolist()], dtype=object)[which]


def _lines(*fields: Any) -> Iterator[str]:
    """Each field is a text for every line, or one for all."""
    parts = np.broadcast_arrays(*(np.asarray(field, dtype=object) for field in fields))
    for start in range(0, len(parts[0]), _CHUNK):
        yield "".join(np.stack([part[start : start + _CHUNK] for part in parts], axis=1).ravel().tolist())

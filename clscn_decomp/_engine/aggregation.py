"""A much smaller recourse that behaves about like the real one: like columns in fixed shares, and like rows summed.

This is fixed-weight aggregation (Zipkin 1980). It only guides the search, so it may be as rough as it likes.
"""

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Floats, Ints, totals

from .program import NONE, Aggregation, Links, Recourse, Rows, Structure


def aggregate(structure: Structure, columns: Ints, row_classes: Ints, parameters: Ints) -> Aggregation:
    """Aggregate by these classes, each numbered from 0. The columns of a class must open and close together.

    Each parameter is the sum of its class. There are no binaries, and the costs are the least of any scenario.
    """
    real, rows = structure.recourse, structure.recourse.linear
    first = np.unique(columns, return_index=True)[1]
    shares = _shares(columns, real.upper)
    summing = sparse.csr_array((np.ones(len(rows)), (row_classes, np.arange(len(rows)))))
    linear = Rows(
        _without_noise(summing @ rows.continuous @ shares),
        sparse.csr_array((summing.shape[0], 0)),
        summing @ rows.first,
        summing @ rows.random @ _shares(parameters, np.ones(len(parameters))),
        summing @ rows.lower,
        summing @ rows.upper,
    )
    none = np.zeros(0, dtype=np.intp)
    recourse = Recourse(
        cost=structure.cost_of(NONE) @ shares,
        upper=totals(columns, real.upper, len(first)),
        linear=linear,
        mixed=Rows(*(part[none] for part in vars(linear).values())),
        gates=real.gates[first],
        bound_parameter=np.r_[parameters, NONE][real.bound_parameter[first]],
        bound_scale=real.bound_scale[first],
        relaxed_upper=totals(columns, real.relaxed_upper, len(first)),
        lazy=real.lazy[first],
        seldom=real.seldom[first],
        substitute=np.full(len(first), NONE),
        unit_cost=real.unit_cost,
    )
    links = Links(sparse.csr_array((0, len(first))), none)
    small = Structure(structure.first, recourse, links, np.unique(parameters[structure.elastic]))
    return Aggregation(small, columns, row_classes, parameters, shares.sum(axis=1))


def _shares(classes: Ints, size: Floats) -> sparse.csr_array:
    """[member, class]: in proportion to size."""
    size = size.clip(min=1e-12)
    return sparse.csr_array((size / np.bincount(classes, size)[classes], (np.arange(len(classes)), classes)))


def _without_noise(matrix: sparse.csr_array) -> sparse.csr_array:
    matrix.data[np.abs(matrix.data) < 1e-9] = 0
    matrix.eliminate_zeros()
    return matrix

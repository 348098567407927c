"""Two helpers for sparse matrices."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints


def equal_columns(matrix: sparse.sparray) -> Ints:
    """Numbers from 0, which are equal for equal columns."""
    matrix = sparse.csc_array(matrix)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    entries, numbers = np.c_[matrix.indices, matrix.data], dict[bytes, int]()
    text, ends = entries.tobytes(), (matrix.indptr.astype(np.intp) * 2 * entries.itemsize).tolist()
    return np.array([numbers.setdefault(text[start:end], len(numbers)) for start, end in pairwise(ends)], dtype=np.intp)


def added_by_others(matrix: sparse.csr_array, lower: Floats, upper: Floats, mine: Bools) -> Floats:
    """[2, row]: the least and the most that the variables other than `mine` add to each row, within these bounds."""
    low, high, positive, negative = lower * ~mine, upper * ~mine, matrix.maximum(0), matrix.minimum(0)
    return np.array([positive @ low + negative @ high, positive @ high + negative @ low])

"""The array types used throughout, and two helpers for them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]


def totals(index: Ints, values: Floats, count: int) -> Floats:
    """The sum of the values at each index from 0 to count - 1."""
    return np.bincount(index.ravel(), values.ravel(), count).astype(float, copy=False)


def numbered(*axes: Ints | Bools) -> Ints:
    """A number from 0 for each position. Two positions get the same number if they agree on every axis."""
    key, span = np.zeros(len(axes[0]), dtype=np.int64), 1
    for axis in axes:
        shifted = axis.astype(np.int64) - int(axis.min(initial=0))
        size = int(shifted.max(initial=0)) + 1
        if span * size >= 2**62:  # number what there is so far, or the key would overflow
            key, span = np.unique(key, return_inverse=True)[1], len(key)
        key, span = key * size + shifted, span * size
    return np.unique(key, return_inverse=True)[1]

"""The array types used throughout, and a helper for them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]


def totals(index: Ints, values: Floats, count: int) -> Floats:
    """The sum of the values at each index from 0 to count - 1."""
    return np.bincount(index.ravel(), values.ravel(), count).astype(float, copy=False)

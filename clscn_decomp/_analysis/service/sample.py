"""An instance's scenarios as a sample: whether they can be one, and dividing them at random."""

import numpy as np

from clscn_decomp._base.arrays import Ints
from clscn_decomp._network.problem import Problem

_EQUAL = 1e-9  # probabilities typed alike stay this close, as a share of their size, when they are rescaled


def equally_likely(problem: Problem) -> bool:
    return bool(np.ptp(problem.probability) <= _EQUAL * problem.probability.max())


def divide(scenarios: int, taken: int, seed: int) -> tuple[Ints, Ints]:
    """The scenarios left, and `taken` of them drawn without regard to their content or order. Both are sorted."""
    order = np.random.default_rng(seed).permutation(scenarios)
    return np.sort(order[taken:]), np.sort(order[:taken])

"""A written plan, path by path. A design that does not branch has one path."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints

from .entries import Entries
from .readback import WrittenPlan


class PathPlans(NamedTuple):
    """The plans of some scenarios of one path, over just the entries that any plan uses."""

    path: int
    scenarios: Ints  # [0] for a static plan, and for the expected quantities
    probability: Floats  # [plan]
    entries: Entries  # with the facilities of this path
    quantities: sparse.csr_array  # [plan, entry]


def designs(plan: WrittenPlan) -> Bools:
    """[path, facility, period]"""
    return plan.operates if plan.operates.ndim == 3 else plan.operates[None]


def plans_by_path(plan: WrittenPlan) -> Iterator[PathPlans]:
    """Without scenario plans the expected quantities stand as the one plan, unless they mix several designs."""
    problem, used = plan.problem, np.flatnonzero(plan.expected)
    entries = [Entries(plan.arcs.under(design), used) for design in designs(plan)]
    if not plan.whole and entries[1:]:
        return
    probability = problem.probability if plan.adaptive and plan.whole else np.ones(1)
    for scenarios, quantities in plan.batches():
        for path in np.unique(problem.paths[scenarios]).tolist():
            rows = np.flatnonzero(problem.paths[scenarios] == path)
            chosen = scenarios[rows]
            yield PathPlans(path, chosen, probability[chosen], entries[path], quantities[rows][:, used])

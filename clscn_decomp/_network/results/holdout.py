"""A solve with a holdout covers only some of its instance's scenarios: those in its outcomes table."""

import numpy as np

from clscn_decomp._network.problem import Problem

from .record import Record


def held_count(fraction: float, scenarios: int) -> int:
    return round(fraction * scenarios)


def solved_part(problem: Problem, record: Record) -> Problem:
    """The problem that the record's tables refer to. It is the whole one unless just the stated share is left out."""
    fraction, names = record.summary.options.get("holdout"), set(record.tables["outcomes"]["scenario"])
    if not isinstance(fraction, float) or not 0 < fraction < 1:
        return problem
    solved = np.flatnonzero([name in names for name in problem.scenarios])
    as_stated = len(solved) == len(problem.scenarios) - held_count(fraction, len(problem.scenarios))
    return problem.subset(solved) if as_stated and len(solved) else problem

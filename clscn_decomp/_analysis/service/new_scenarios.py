"""What the user should know of the scenarios that a plan is to be tested on."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from clscn_decomp._base.errors import Fault
from clscn_decomp._files.input import probabilities_beside
from clscn_decomp._network.problem import Problem


def repeated_scenarios(problem: Problem, other: Problem) -> int:
    """How many at the start of `other` are the instance's, as in the same file or a longer draw from the same seed."""
    shared = min(len(problem.scenarios), len(other.scenarios))
    return shared if shared > 1 and np.array_equal(problem.demand[:shared], other.demand[:shared]) else 0


def risk_warnings(problem: Problem, other: Problem) -> Iterator[Fault]:
    def varying(one: Problem) -> set[str]:
        tables = {
            "disruptions": one.disruptions.available if one.disruptions else None,
            "cost_factors": one.cost_factors.factor if one.cost_factors else None,
        }
        return {name for name, values in tables.items() if values is not None and np.ptp(values, axis=0).any()}

    for name in sorted(varying(problem) - varying(other)) if len(other.scenarios) > 1 else ():
        text = f"The instance's {name} differ by scenario, but those of the new scenarios do not."
        yield Fault(text, f"To test the plan against them too, give a folder with the tables demand and {name}.")


def sample_warnings(repeated: int, file: Path | None, *, weighted: bool) -> Iterator[Fault]:
    if repeated:
        text = (
            f"The first {repeated:,} scenarios are the instance's own, which flatter the plan and void the intervals."
        )
        yield Fault(text, "Draw new ones, with another seed.", str(file) if file else None)
    if file and not weighted and (path := probabilities_beside(file)):
        text = "The demand's scenarios table is not read, so the scenarios count as equally likely."
        yield Fault(text, "To use it, name it with --probabilities.", str(path))

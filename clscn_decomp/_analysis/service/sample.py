"""Scenarios as a sample: dividing them at random, measuring service on them, and warnings about new ones."""

import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from clscn_decomp._base.arrays import Bools, Ints
from clscn_decomp._base.errors import Fault
from clscn_decomp._files.input import probabilities_beside
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.evidence import GroupService, Interval

from . import binomial

_EQUAL = 1e-9  # probabilities typed alike stay this close, as a share of their size, when they are rescaled


def equally_likely(problem: Problem) -> bool:
    return bool(np.ptp(problem.probability) <= _EQUAL * problem.probability.max())


def divide(scenarios: int, taken: int, seed: int) -> tuple[Ints, Ints]:
    """The scenarios left, and `taken` of them drawn without regard to their content or order. Both are sorted."""
    order = np.random.default_rng(seed).permutation(scenarios)
    return np.sort(order[taken:]), np.sort(order[:taken])


def service_of(problem: Problem, met: Bools) -> tuple[float, Interval | None]:
    """The probability of the scenarios that are `met`, and its 95% interval if they are a sample."""
    interval = binomial.interval(int(met.sum()), len(met)) if equally_likely(problem) else None
    return round(math.fsum(problem.probability[met]), 12), interval


def group_services(problem: Problem, met: Bools) -> dict[str, GroupService] | None:
    """`met` is [service, scenario], with the cells in no group first."""
    pairs = zip(problem.service_groups, met[1:], strict=True)
    return {group.name: GroupService(group.alpha, *service_of(problem, row)) for group, row in pairs} or None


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


def recognised_scenarios(problem: Problem, other: Problem) -> Iterator[Fault]:
    """A warning if a simulated planner would know some of the `other` scenarios at once."""
    openings = Counter(demand[..., 0].tobytes() for demand in problem.demand)
    telling = {demand.tobytes() for demand in problem.demand if openings[demand[..., 0].tobytes()] == 1}
    if len(openings) > 1 and (count := sum(demand.tobytes() in telling for demand in other.demand)):
        text = f"The planner can tell {count:,} of the scenarios by their first period, as they are the instance's own."
        yield Fault(text, "Draw new ones with another seed, or leave out --demand, which hides each from its planner.")

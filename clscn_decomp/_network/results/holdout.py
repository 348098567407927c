"""The problem that a stored result is about: its instance, without the scenarios kept back, and with its branches."""

from dataclasses import replace

import numpy as np

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._network.branches import Branches
from clscn_decomp._network.problem import Problem

from .record import Record, rules_sha256


def held_count(fraction: float, scenarios: int) -> int:
    return round(fraction * scenarios)


def solved_part(problem: Problem, record: Record) -> Problem:
    """The problem that the record's tables refer to. Raises InstanceError if it is not one that they can refer to."""
    check_same_rules(problem, record)
    problem = _without_holdout(problem, record).as_planned(record.summary.policy)
    if not (splits := record.summary.thresholds):
        return problem
    try:
        return replace(problem, branches=Branches.from_splits(splits, problem.demand, problem.network.periods))
    except (KeyError, ValueError):
        text = "The result's thresholds do not make a tree over the instance's periods."
        raise InstanceError([Fault(text, "Give the instance as it was, or solve again.", "summary")]) from None


def check_same_rules(problem: Problem, record: Record) -> None:
    """Raise InstanceError unless the problem has the user's rules that the result was solved under."""
    stored = record.summary.options.get("rules_sha256")
    if stored == (problem.rules and rules_sha256(problem.rules)):
        return
    if stored is None:
        raise InstanceError([Fault("The result was solved without rules of your own.", "Leave out --rules.")])
    text = "rules of your own, which it does not hold" if problem.rules is None else "other rules than these"
    raise InstanceError([Fault(f"The result was solved under {text}.", "Give --rules as they were for the solve.")])


def _without_holdout(problem: Problem, record: Record) -> Problem:
    """It is the whole problem unless the outcomes table leaves out just the stated share."""
    fraction, names = record.summary.options.get("holdout"), set(record.tables["outcomes"]["scenario"])
    if not isinstance(fraction, float) or not 0 < fraction < 1:
        return problem
    solved = np.flatnonzero([name in names for name in problem.scenarios])
    as_stated = len(solved) == len(problem.scenarios) - held_count(fraction, len(problem.scenarios))
    return problem.subset(solved) if as_stated and len(solved) else problem

"""Calibrating the adaptive policy: climb to ever roomier designs until one passes on the test scenarios.

The search's scenarios alone fix the list of designs that may be tested. It has at most `LOOKS` entries, and each
is tested at that fraction of the risk, so the risk that any unfit design passes is within the whole.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._base.errors import Uncertified
from clscn_decomp._base.status import Iteration, Status, relative_gap
from clscn_decomp._base.tolerances import PROBABILITY_TOLERANCE
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.outcome import Outcome, Plan

from .evaluation import shortages
from .margins import spread
from .split import Calibrated, SampleSplit, require_answer

if TYPE_CHECKING:
    from clscn_decomp._analysis.methods import Operated

LOOKS = 3
BOUND_SCOPE = (
    "The bound, the gap and the status refer to running this design on the instance's scenarios, each served in full "
    "whenever it can be. Another design may reach alpha for less."
)
_MARGINS = (0.25, 0.5, 1.0, 2.0, 4.0)


def looks(problem: Problem) -> int:
    return LOOKS


def calibrate(split: SampleSplit) -> Calibrated:
    problem, options, needed = split.problem, split.options, split.needed[:-1]
    taken, asked, reached = 0, split.levels[:-1], np.zeros(len(needed))
    for levels, margin, plan in _designs(split):
        operated = split.runner.operate(problem, options, plan.operates, plan.chosen, ranked=True)
        served = shortages(problem, operated).by_service
        whole, searched = served.mean(axis=1), served[:, split.search].mean(axis=1)
        reached = max(reached, whole, key=lambda shares: float((shares - asked)[needed > 0].min()))
        shown = ", ".join(f"{share:.1%}" for share in searched[needed > 0])
        split.runner.tell(f"  alpha {levels[0]:.4g} in the sample, margin {margin:g}: the design serves {shown}")
        if (searched < needed / len(split.test) - PROBABILITY_TOLERANCE).any():
            continue  # unlikely to pass, so not worth a look
        taken += 1
        # The result must also hold for the instance as a whole. Asking more than the test cannot add to the risk.
        holds = (whole >= asked).all() and operated.objective < math.inf
        if holds and (served[:, split.test].sum(axis=1) >= needed).all():
            outcome = _outcome(split, plan, operated)
            return Calibrated(outcome, served, taken, levels, [margin] * len(levels), BOUND_SCOPE)
        if taken == LOOKS:
            break
    if (reached < asked).any():
        split.require_feasible()
    raise Uncertified(f"The search found no design that passes the test. {split.advice(reached)}")


def _designs(split: SampleSplit) -> Iterator[tuple[Floats, float, Plan]]:
    """The plan of each new design on the way up, with the in-sample levels and the margin that gave it.

    Margins are added at the highest levels that have a plan: some disruptions may rule out a level of 1.
    """
    share, seen, highest = split.needed / len(split.test), set(), None
    rising = np.where(split.tested, [split.levels, share, (share + 1) / 2, np.ones(len(share))], split.levels)
    rising[:, -1] = 1
    for steps in ([(levels, 0.0) for levels in np.unique(rising, axis=0)], [(None, margin) for margin in _MARGINS]):
        for stated, margin in steps:
            if (levels := highest if stated is None else stated) is None:
                return
            require_answer(outcome := split.solve(_padded(split.searched, margin), 0.5, levels))
            if outcome.plan is None:
                break
            highest = levels
            if (key := outcome.plan.operates.tobytes() + outcome.plan.chosen.tobytes()) not in seen:
                seen.add(key)
                yield levels, margin, outcome.plan


def _padded(problem: Problem, margin: float) -> Problem:
    if not margin:
        return problem
    demand, returns = problem.demand, problem.returns
    return replace(
        problem, demand=demand + margin * spread(demand), returned=np.maximum(returns - margin * spread(returns), 0)
    )


def _outcome(split: SampleSplit, searched: Plan, operated: "Operated") -> Outcome:
    """The design of a plan for the search's scenarios, as it is run in all of them."""
    cost, bound = operated.objective, operated.bound
    status = Status.OPTIMAL if split.options.within_gap(cost, bound) else Status.STALLED
    plan = replace(searched, cost=cost, batches=operated.plans)
    return Outcome(status, plan, bound, (Iteration(split.seconds, cost, bound, relative_gap(cost, bound)),))

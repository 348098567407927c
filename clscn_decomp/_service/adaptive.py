"""Calibrating the adaptive policy: climb to ever roomier designs until one passes on the test scenarios.

The search's scenarios alone fix the list of designs that may be tested. It has at most `LOOKS` entries, and each
is tested at that fraction of the risk, so the risk that any unfit design passes is within the whole.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from .._arrays import Bools
from .._monitor import GAP_NOISE
from .._problem import Problem
from .._results.evidence import Pair
from .._results.outcome import Iteration, Outcome, Plan, Status, relative_gap
from .._tolerances import PROBABILITY_TOLERANCE
from . import binomial
from .margins import at_levels, sides, spread
from .split import Calibrated, SampleSplit, Uncertified, require_answer

if TYPE_CHECKING:
    from .._methods import Operated

LOOKS = 3
BOUND_SCOPE = (
    "The bound, the gap and the status refer to running this design on the instance's scenarios, each served in full "
    "whenever it can be. Another design may reach alpha for less."
)
_MARGINS = (0.25, 0.5, 1.0, 2.0, 4.0)


def risks(problem: Problem, risk: float) -> tuple[float, float]:
    """The risk of each look, for demand and for returns. An adaptive plan always keeps within its returns."""
    return risk / LOOKS, 0.0


def calibrate(split: SampleSplit) -> Calibrated:
    problem, options = split.problem, split.options
    risk = risks(problem, split.risk)[0]
    needed = binomial.passes_needed(len(split.test), options.alpha, risk)
    share, looks, reached = needed / len(split.test), 0, 0.0
    for level, margin, design in _designs(split, share):
        operated = split.engine.operate(problem, options, design)
        served = operated.served
        reached, searched = max(reached, float(served.mean())), float(served[split.search].mean())
        split.engine.tell(f"  alpha {level:.4g} in the sample, margin {margin:g}: the design serves {searched:.1%}")
        if searched < share - PROBABILITY_TOLERANCE:
            continue  # unlikely to pass, so not worth a look
        looks += 1
        # The result must also hold for the instance as a whole. Asking more than the test cannot add to the risk.
        if served[split.test].sum() >= needed and served.mean() >= options.alpha and operated.cost.max() < math.inf:
            outcome = _outcome(split, design, operated)
            return Calibrated(outcome, Pair(needed, 0), looks, Pair(level, 1.0), Pair(margin, margin), BOUND_SCOPE)
        if looks == LOOKS:
            break
    if reached < options.alpha:
        split.require_feasible()
    raise Uncertified(f"The search found no design that passes the test. {split.advice(reached, risk)}")


def _designs(split: SampleSplit, share: float) -> Iterator[tuple[float, float, Bools]]:
    """Each new design on the way up, with the in-sample level and the margin that gave it."""
    alpha, seen = split.options.alpha, set()
    levels = dict.fromkeys([alpha, share, (share + 1) / 2, 1.0])
    for level, margin in [*((level, 0.0) for level in levels), *((1.0, margin) for margin in _MARGINS)]:
        outcome = split.solve(_padded(split.searched, margin), 0.5, alpha=level)
        require_answer(outcome)
        if outcome.plan is None:
            return
        if (key := outcome.plan.operates.tobytes()) not in seen:
            seen.add(key)
            yield level, margin, outcome.plan.operates


def _padded(problem: Problem, margin: float) -> Problem:
    if not margin:
        return problem
    demand, returns = (values + margin * spread(values) for values in sides(problem))
    return at_levels(problem, demand, returns)


def _outcome(split: SampleSplit, design: Bools, operated: "Operated") -> Outcome:
    probability = split.problem.probability
    cost = operated.fixed_cost + float(probability @ operated.cost)
    bound = min(cost, operated.fixed_cost + float(probability @ operated.bound))
    gap = relative_gap(cost, bound)
    status = Status.OPTIMAL if gap <= max(split.options.gap, GAP_NOISE) else Status.STALLED
    return Outcome(status, Plan(design, cost, operated.plans), bound, (Iteration(split.seconds, cost, bound, gap),))

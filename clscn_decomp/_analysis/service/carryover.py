"""Whether a solve had enough scenarios for its service to carry over to new ones.

The estimate leaves each scenario out in turn. One that alone sets the plan's quantity in some cell would not have
been met by a plan made without it, and a new scenario is as likely to be such a one as any of the old.
"""

import math
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.errors import Fault
from clscn_decomp._base.tolerances import CELL_TOLERANCE, PROBABILITY_TOLERANCE
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.readback import WrittenPlan
from clscn_decomp._network.results.record import Record

from .sample import equally_likely

_TOLERATED_EXTRA = 0.15  # failures may seem this much more frequent than was asked; little, as the estimate flatters
_TOLERATED_POINTS = 0.005  # and always by this much, or no sample would do for a level of 1


class MarketPlan(NamedTuple):
    """A static plan as its markets see it: units [market, product, period]."""

    delivered: Floats
    collected: Floats

    @classmethod
    def of(cls, plan: WrittenPlan) -> "MarketPlan":
        shape = plan.problem.demand.shape[1:]
        return cls(*((plan.expected.ravel() @ side).reshape(shape) for side in (plan.deliveries, plan.collections)))


class Estimate(NamedTuple):
    constraint: str  # what the chance constraint asks the plan to do
    level: float  # how often
    service: float  # how often it may be expected to
    decisive: int  # the scenarios that alone set some part of the plan


def estimates(problem: Problem, record: Record) -> list[Estimate]:
    """The service on new scenarios of a solve's plan: for demand, for each service group and, if static, returns."""
    summary, groups, count = record.summary, problem.service_groups, len(problem.scenarios)
    assert summary.service is not None
    constraints = [("meet the demand outside groups" if groups else "meet all demand", summary.alpha)]
    constraints += [(f"meet the demand of {group.name}", group.alpha) for group in groups]
    reached = [summary.service.demand, *(summary.service.groups or {}).values()]
    if summary.policy == "adaptive":
        # A design is a handful of choices, and counts as set by one scenario.
        return [
            Estimate(*asked, max(0.0, share - 1 / count), 1) for asked, share in zip(constraints, reached, strict=True)
        ]
    plan = MarketPlan.of(WrittenPlan(problem, record))
    collecting = plan.collected > 0
    sides = [(1.0, problem.demand, plan.delivered, cells) for cells in problem.service_cells]
    sides.append((-1.0, problem.returns, plan.collected, collecting))
    constraints.append(("keep within returns", summary.beta))
    decisive = [_decisive(*side) for side in sides]
    return [
        Estimate(*asked, max(0.0, share - float(problem.probability[alone].sum())), int(alone.sum()))
        for asked, share, alone in zip(constraints, [*reached, summary.service.returns], decisive, strict=True)
    ]


def too_few_scenarios(problem: Problem, record: Record) -> list[Fault]:
    """A warning if a level is likely to be missed by much. One scenario is a forecast, and no sample."""
    count = len(problem.scenarios)
    if record.summary.objective is None or count == 1:
        return []
    misses, advised = [], 2 * count
    for constraint, level, service, decisive in estimates(problem, record):
        tolerated = max(_TOLERATED_EXTRA * (1 - level), _TOLERATED_POINTS)
        if service < level - tolerated - PROBABILITY_TOLERANCE:
            expected = f"about {service:.0%} of the time or less" if service >= 0.005 else "hardly ever"
            misses.append(f"{constraint} {expected}, not {100 * level:g}%")
            advised = max(advised, _rounded_up(2 * decisive / tolerated))
    if not misses:
        return []
    text = f"If these {count:,} scenarios are a sample, they are too few: on new ones, expect the plan to "
    if problem.service_groups:
        remedy = f"Give {advised:,} scenarios or more."
    elif equally_likely(problem):
        remedy = f"Use clscn calibrate for a plan that reaches the levels, or give {advised:,} scenarios or more."
    else:
        remedy = f"Give {advised:,} scenarios or more, or equally likely ones to clscn calibrate."
    return [Fault(f"{text}{', and to '.join(misses)}.", remedy)]


def _decisive(sign: float, values: Floats, planned: Floats, cells: Bools) -> Bools:
    """[scenario]: it is the only one met in `cells` whose value in some cell is just what the plan provides for.

    `sign` is 1 where a value above the plan's fails it, and -1 where one below does.
    """
    slack = CELL_TOLERANCE * np.maximum(1.0, planned)
    above, below = (values > planned + slack)[:, cells], (values < planned - slack)[:, cells]
    met = np.asarray(~(above if sign > 0 else below).any(axis=1))
    binding = ~above & ~below & met[:, None]
    return np.asarray(binding[:, binding.sum(axis=0) == 1].any(axis=1))


def _rounded_up(number: float) -> int:
    """To one significant digit, as it is a rule of thumb."""
    unit: int = 10 ** math.floor(math.log10(max(number, 1)))
    return math.ceil(round(number / unit, 9)) * unit

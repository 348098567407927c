"""Calibrating the static policy: certify levels for the cells, then solve for the cheapest plan that meets them.

The search fixes a path of levels for demand and one for returns. Each test scenario has a least margin that
covers it, and the k-th smallest of those covers less than a share p of all demand only if k or more test scenarios
fell within a set of probability below p: a binomial tail. A plan that meets the levels serves all that they cover,
so the certificate owes nothing to the solver's gap.
"""

import math
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from .._arrays import Bools, Floats
from .._options import DEFAULTS
from .._problem import Problem
from .._results.evidence import LowerBound, Pair
from .._results.outcome import Status
from .._results.pricing import price
from .._tolerances import PROBABILITY_TOLERANCE
from . import binomial
from .margins import LevelPath, at_levels, plan_for_levels, sides
from .split import FIRST_PLAN, Calibrated, SampleSplit, Uncertified, require_answer

BOUND_SCOPE = (
    "The bound, the gap and the status refer to plans that meet the certified levels of demand and returns in every "
    "cell. A plan for other levels may reach alpha and beta for less."
)
# The search tries in-sample levels that give up these multiples of the share which alpha and beta give up.
_LENIENCIES = (1.0, 0.5, 3.0)
# A solve of the search only chooses scenarios. A decomposition's first plan does that well, unlike a MIP's.
_SHAPING_MIP_GAP = 0.02
_PRICING_GAP = 1e-4
_BISECTIONS = 5
_BOUND_GAP = 0.01  # an open gap only lowers the bound, and with many scenarios the last tenths close very slowly
_BOUND_SECONDS = 20.0  # so without a time limit it gets this long, or as long as the calibration took


@dataclass(frozen=True, eq=False)
class _Shape:
    in_sample: Pair[float] | None
    paths: tuple[LevelPath, LevelPath]
    design: Bools | None = None

    def problem(self, problem: Problem, margins: list[float]) -> Problem:
        demand, returns = (path.levels(margin) for path, margin in zip(self.paths, margins, strict=True))
        return plan_for_levels(problem, demand, returns)


def risks(problem: Problem, risk: float) -> tuple[float, float]:
    """The risk of a false claim for demand and for returns. Their sum bounds the risk that either is false."""
    stated = problem.past_sales is not None or problem.returned is not None
    has_returns = stated or problem.network.return_fraction.any()
    return (risk / 2, risk / 2) if has_returns else (risk, 0.0)


def calibrate(split: SampleSplit) -> Calibrated:
    problem, options = split.problem, split.options
    levels = options.alpha, options.beta
    needed = [
        binomial.passes_needed(len(split.test), level, risk) if risk else 0
        for level, risk in zip(levels, risks(problem, split.risk), strict=True)
    ]
    shape = _best_shape(split, [count / len(split.test) for count in needed])
    margins = []
    for path, values, count, level in zip(shape.paths, sides(problem), needed, levels, strict=True):
        # The plan must also reach the level on the instance as a whole. A larger margin keeps the certificate.
        whole = _count(level, len(values))
        margin = max(path.margin_covering(values[split.test], count), path.margin_covering(values, whole))
        margins.append(margin if math.isfinite(margin) else 0.0)
    split.engine.tell("Solving for the levels that pass the test")
    outcome = split.solve(shape.problem(problem, margins), 1.0, alpha=1.0, beta=1.0)
    require_answer(outcome)
    if outcome.status is Status.INFEASIBLE:
        split.require_feasible()
        raise Uncertified(_why_out_of_reach(split, shape, margins[1]))
    return Calibrated(outcome, Pair(*needed), 1, shape.in_sample, Pair(*margins), BOUND_SCOPE)


def _best_shape(split: SampleSplit, shares: list[float]) -> _Shape:
    """Make each shape on one half of the search's scenarios, and price the margin that it needs on the other half."""
    fit, tune = (split.problem.subset(split.search[start::2]) for start in (0, 1))
    made = (_solved_shape(split, fit, _in_sample(split, leniency)) for leniency in _LENIENCIES)
    solved = [shape for shape in made if shape is not None]
    if not solved:
        return _mean_shape(split.searched)
    shapes = [*solved, _mean_shape(fit)]
    costs = _estimated_costs(split, shapes, tune, shares)
    for shape, cost in zip(shapes, costs, strict=True):
        price = f"costs about {cost:,.0f}" if math.isfinite(cost) else "is beyond the first design"
        split.engine.tell(f"  {_describe(shape.in_sample)}, with its margin, {price}")
    best = shapes[int(np.argmin(costs))]
    if best.in_sample is None:
        return _mean_shape(split.searched)
    return _solved_shape(split, split.searched, best.in_sample) or best


def _estimated_costs(split: SampleSplit, shapes: list[_Shape], tune: Problem, shares: list[float]) -> list[float]:
    """All at one design: whole solves would differ by more in their gaps than the shapes do in cost."""
    demand, returns = (
        np.array([_levels_covering(shape.paths[side], values, share) for shape in shapes])
        for side, (values, share) in enumerate(zip(sides(tune), shares, strict=True))
    )
    design = shapes[0].design
    assert design is not None
    # With beta near 0, no shape's returns limit what is collected under another.
    options = msgspec.structs.replace(split.options, gap=_PRICING_GAP, beta=PROBABILITY_TOLERANCE)
    operated = split.engine.operate(at_levels(tune, demand, returns), options, design)
    return [operated.fixed_cost + cost for cost in operated.cost.tolist()]


def _levels_covering(path: LevelPath, values: Floats, share: float) -> Floats:
    return path.levels(path.margin_covering(values, _count(share, len(values))))


def _in_sample(split: SampleSplit, leniency: float) -> Pair[float]:
    levels = split.options.alpha, split.options.beta
    return Pair(*(round(max(1 - leniency * (1 - level), level / 2), 12) for level in levels))


def _solved_shape(split: SampleSplit, problem: Problem, in_sample: Pair[float]) -> _Shape | None:
    """Paths through the levels of the scenarios that a solve keeps, which weigh each cell by its cost."""
    gap = max(split.options.gap, _SHAPING_MIP_GAP) if split.options.method == "monolithic" else FIRST_PLAN
    plan = split.solve(problem, 0.2, alpha=in_sample.demand, beta=in_sample.returns, gap=gap).plan
    if plan is None:
        return None
    outcomes = price(problem, DEFAULTS, plan).outcomes
    demand, returns = (
        LevelPath.through(values[met].max(axis=0), values)
        for values, met in zip(sides(problem), (outcomes["demand_met"], outcomes["returns_met"]), strict=True)
    )
    return _Shape(in_sample, (demand, returns), plan.operates)


def _mean_shape(problem: Problem) -> _Shape:
    """Paths through the cells' means, which are far steadier than the extremes of a sample."""
    demand, returns = (LevelPath.through(values.mean(axis=0), values) for values in sides(problem))
    return _Shape(None, (demand, returns))


def _describe(in_sample: Pair[float] | None) -> str:
    if in_sample is None:
        return "the mean of each cell"
    return f"alpha {in_sample.demand:g} and beta {in_sample.returns:g} in the sample"


def _count(share: float, scenarios: int) -> int:
    return max(1, math.ceil((share - PROBABILITY_TOLERANCE) * scenarios))


def _why_out_of_reach(split: SampleSplit, shape: _Shape, returns_margin: float) -> str:
    """Find about the highest service on the path that the network can give. More scenarios need less to spare."""
    problem, alpha = split.problem, split.options.alpha
    margins = np.sort(shape.paths[0].least_margins(sides(problem)[0]))
    reached, beyond = _count(alpha, len(margins)), len(margins) + 1
    for _ in range(_BISECTIONS):
        middle = (reached + beyond) // 2
        if middle == reached:
            break
        fits = split.can_plan(shape.problem(problem, [float(margins[middle - 1]), returns_margin]), 0.3)
        reached, beyond = (middle, beyond) if fits else (reached, middle)
    shown = reached / len(margins) if reached > _count(alpha, len(margins)) else 0.0
    opening = "The network cannot deliver the margin that a certificate from these scenarios needs."
    return f"{opening} {split.advice(shown, risks(problem, split.risk)[0])}"


def lower_bound(split: SampleSplit) -> LowerBound | None:
    """Luedtke and Ahmed's (2008) bound on the cost of any plan that truly reaches alpha and beta, if one is proved.

    The best such plan is fixed whatever the sample, and the number of scenarios that it serves is binomial. So it is
    very likely to reach slightly lower levels on the sample, and then no bound proved at those is above its cost.
    """
    problem, options, count = split.problem, split.options, len(split.problem.scenarios)
    alpha, beta = (
        binomial.passes_assured(count, level, risk) / count if risk else level
        for level, risk in zip((options.alpha, options.beta), risks(problem, split.risk), strict=True)
    )
    if not (alpha and beta):
        return None
    split.engine.tell(f"Bounding the true optimum, at alpha {alpha:.4g} and beta {beta:.4g}")
    if options.time_limit is None:
        limit = split.seconds + max(_BOUND_SECONDS, split.seconds)
        split = replace(split, options=msgspec.structs.replace(options, time_limit=limit))
    bound = split.solve(problem, 1.0, alpha=alpha, beta=beta, gap=max(options.gap, _BOUND_GAP)).bound
    if bound is None:
        return None
    return LowerBound(cost=bound, confidence=round(1 - split.risk, 12), levels=Pair(alpha, beta))

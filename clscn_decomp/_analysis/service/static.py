"""Calibrating the static policy: certify levels for the cells, then solve for the cheapest plan that meets them.

The search fixes a path of levels for each service and for returns. Each test scenario has a least margin that
covers it, and the k-th smallest of those covers less than a share p of all demand only if k or more test scenarios
fell within a set of probability below p: a binomial tail. A plan that meets the levels serves all that they cover,
so the certificate owes nothing to the solver's gap.

With disruptions the search also fixes the share of each site that the plan may use. No margin covers a scenario
that has less.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._base.errors import Uncertified
from clscn_decomp._base.options import DEFAULTS, FIRST_PLAN
from clscn_decomp._base.tolerances import PROBABILITY_TOLERANCE
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.evidence import LowerBound, Pair
from clscn_decomp._network.results.outcome import Outcome, Plan
from clscn_decomp._network.results.pricing import price

from . import binomial
from .margins import LevelPath, covering, sides, with_targets
from .split import Calibrated, SampleSplit, require_answer

BOUND_SCOPE = (
    "The bound, the gap and the status refer to plans that meet the certified levels of demand and returns in every "
    "cell. A plan for other levels may reach alpha and beta for less."
)
# The search tries in-sample levels that give up these multiples of the share which alpha and beta give up.
_LENIENCIES = (1.0, 0.5, 3.0)
# A solve that makes a shape only has to choose which scenarios to serve. A decomposition's first plan does that well,
# but a MIP's does not, so a MIP is solved to this gap.
# With disruptions it also chooses the sites to rely on, and each shape is priced by a solve of its own.
_SHAPING_GAP = 0.02
_PRICING_GAP = 1e-4
_BISECTIONS = 5
_BOUND_GAP = 0.01  # an open gap only lowers the bound, and with many scenarios the last tenths close very slowly
_BOUND_SECONDS = 20.0  # so without a time limit it gets this long, or as long as the calibration took


@dataclass(frozen=True, eq=False)
class _Shape:
    """A level for every cell, which rises with the margin. `in_sample` are the service levels that it was solved at."""

    in_sample: Floats | None  # [claim]
    paths: list[LevelPath]  # [claim]
    plan: Plan | None = None  # of the solve that made it
    available: Floats | None = None  # [site of the disruptions, period]

    def least_margins(self, problem: Problem) -> Floats:
        """[claim, scenario]"""
        margins = np.array([path.least_margins(side) for path, side in zip(self.paths, sides(problem), strict=True)])
        if problem.disruptions and self.available is not None:
            margins[:-1, (problem.disruptions.available < self.available).any(axis=(1, 2))] = np.inf
        return margins

    def margins(self, problem: Problem, shares: Floats) -> Floats:
        """[claim]: the least that cover these shares of the scenarios."""
        pairs = zip(self.least_margins(problem), shares, strict=True)
        return np.array([covering(least, _count(share, len(least)) if share else 0) for least, share in pairs])

    def levels(self, margins: Floats) -> list[Floats]:
        return [path.levels(margin) for path, margin in zip(self.paths, _settled(margins), strict=True)]

    def solve(
        self, split: SampleSplit, problem: Problem, margins: Floats, time_share: float, gap: float
    ) -> Outcome | None:
        """For the cheapest plan that meets the levels. None if no margin will do."""
        if margins.max() == math.inf:
            return None
        posed = with_targets(problem, [self.levels(margins)], self.available)
        return split.solve(posed, time_share, alpha=1.0, beta=1.0, gap=gap)


def looks(problem: Problem) -> int:
    """A shape may prove to rely on sites that fail too often. Then the most cautious one gets a look too."""
    return 2 if problem.disruptions else 1


def calibrate(split: SampleSplit) -> Calibrated:
    problem, shares = split.problem, split.needed / len(split.test)
    for look, shape in enumerate(_shapes_to_test(split, shares), 1):
        # The plan must also reach the level on the instance as a whole. A larger margin keeps the certificate.
        whole = shape.margins(problem, split.levels * split.tested)
        margins = np.maximum(shape.margins(problem.subset(split.test), shares), whole)
        split.runner.tell("Solving for the levels that pass the test")
        if outcome := shape.solve(split, problem, margins, 1.0, split.options.gap):
            require_answer(outcome)
            if outcome.plan:
                served = price(problem, DEFAULTS, outcome.plan).outcomes["served"].T
                return Calibrated(outcome, served, look, shape.in_sample, _settled(margins), BOUND_SCOPE)
    split.require_feasible()
    raise Uncertified(_why_out_of_reach(split, shape, shares[-1]))


def _shapes_to_test(split: SampleSplit, shares: Floats) -> list[_Shape]:
    """Make each shape on one half of the search's scenarios, and price the margin that it needs on the other half."""
    fit, tune = (split.problem.subset(split.search[start::2]) for start in (0, 1))
    disrupted = split.problem.disruptions is not None
    leniencies = sorted((0.0, *_LENIENCIES)) if disrupted else _LENIENCIES
    made = (_solved_shape(split, fit, _in_sample(split, leniency)) for leniency in leniencies)
    if not (solved := [shape for shape in made if shape is not None]):
        outages = split.searched.disruptions
        return [_mean_shape(split.searched, np.median(outages.available, axis=0) if outages else None)]
    bases = {None if one.available is None else one.available.tobytes(): one.available for one in solved}
    shapes = [*solved, *(_mean_shape(fit, available) for available in bases.values())]
    costs = (_solved_costs if disrupted else _estimated_costs)(split, shapes, tune, shares)
    for shape, cost in zip(shapes, costs, strict=True):
        unpriced = "is out of reach" if disrupted else "is beyond the first design"
        name = "the mean of each cell"
        if shape.in_sample is not None:
            name = f"alpha {shape.in_sample[0]:g} and beta {shape.in_sample[-1]:g} in the sample"
        split.runner.tell(f"  {name}, with its margin, {f'costs about {cost:,.0f}' if cost < math.inf else unpriced}")
    best = shapes[int(np.argmin(costs))]
    if disrupted:  # made again, a shape might rely on other sites than those that were priced
        return list(dict.fromkeys([best, solved[0]]))
    if best.in_sample is None:
        return [_mean_shape(split.searched)]
    return [_solved_shape(split, split.searched, best.in_sample) or best]


def _estimated_costs(split: SampleSplit, shapes: list[_Shape], tune: Problem, shares: Floats) -> list[float]:
    """All at one design: whole solves would differ by more in their gaps than the shapes do in cost."""
    plan, levels = shapes[0].plan, [shape.levels(shape.margins(tune, shares)) for shape in shapes]
    assert plan is not None
    # With beta near 0, no shape's returns limit what is collected under another.
    options = split.options.changed(gap=_PRICING_GAP, gap_amount=None, alpha=1.0, beta=PROBABILITY_TOLERANCE)
    operated = split.runner.operate(with_targets(tune, levels, None), options, plan.operates, plan.chosen)
    return [operated.fixed_cost + cost for cost in operated.cost.tolist()]


def _solved_costs(split: SampleSplit, shapes: list[_Shape], tune: Problem, shares: Floats) -> list[float]:
    gap = max(split.options.gap, _SHAPING_GAP)
    outcomes = (shape.solve(split, tune, shape.margins(tune, shares), 0.1, gap) for shape in shapes)
    return [outcome.plan.cost if outcome and outcome.plan else math.inf for outcome in outcomes]


def _in_sample(split: SampleSplit, leniency: float) -> Floats:
    return np.maximum(1 - leniency * (1 - split.levels), split.levels / 2).round(12)


def _solved_shape(split: SampleSplit, problem: Problem, in_sample: Floats) -> _Shape | None:
    """Paths through the levels of the scenarios that a solve keeps, which weigh each cell by its cost."""
    careful = split.options.method == "monolithic" or problem.disruptions
    gap = max(split.options.gap, _SHAPING_GAP) if careful else FIRST_PLAN
    if (plan := split.solve(problem, 0.2, in_sample, gap=gap).plan) is None:
        return None
    pricing, available = price(problem, DEFAULTS, plan), None
    kept = zip(sides(problem), [*pricing.outcomes["served"].T, pricing.outcomes["returns_met"]], strict=True)
    paths = [LevelPath.through(values[met].max(axis=0), values) for values, met in kept]
    if outages := problem.disruptions:
        # Where the design does without a site, allow for the worst that it has had in any period.
        in_use = (outages.sites[:, None] == problem.network.facility_sites) @ plan.operates
        worst = outages.available.min(axis=(0, 2))[:, None]
        available = np.where(in_use, outages.available[pricing.fits].min(axis=0), worst)
    return _Shape(in_sample, paths, plan, available)


def _mean_shape(problem: Problem, available: Floats | None = None) -> _Shape:
    """Paths through the cells' means, which are far steadier than the extremes of a sample."""
    return _Shape(None, [LevelPath.through(values.mean(axis=0), values) for values in sides(problem)], None, available)


def _settled(margins: Floats) -> list[float]:
    """0 where any margin will do."""
    return [margin if margin > -math.inf else 0.0 for margin in margins.tolist()]


def _count(share: float, scenarios: int) -> int:
    return max(1, math.ceil((share - PROBABILITY_TOLERANCE) * scenarios))


def _why_out_of_reach(split: SampleSplit, shape: _Shape, returns_share: float) -> str:
    """Find about the highest service on the paths that the network can give. More scenarios need less to spare."""
    problem, levels = split.problem, split.levels[:-1]
    reached, beyond = 0.0, 1.0  # of the way from each level to 1
    for _ in range(_BISECTIONS):
        middle = (reached + beyond) / 2
        margins = shape.margins(problem, np.r_[levels + middle * (1 - levels), returns_share] * split.tested)
        if outcome := shape.solve(split, problem, margins, 0.3, FIRST_PLAN):
            require_answer(outcome)
        reached, beyond = (middle, beyond) if outcome and outcome.plan else (reached, middle)
    count = len(problem.scenarios)
    shown = np.array([_count(share, count) / count for share in levels + reached * (1 - levels)])
    opening = "The network cannot deliver the margin that a certificate from these scenarios needs."
    return f"{opening} {split.advice(shown if reached else levels)}"


def lower_bound(split: SampleSplit) -> LowerBound | None:
    """Luedtke and Ahmed's (2008) bound on the cost of any plan that truly reaches alpha and beta, if one is proved.

    The best such plan is fixed whatever the sample, and the number of scenarios that it serves is binomial. So it is
    very likely to reach slightly lower levels on the sample, and then no bound proved at those is above its cost.
    """
    problem, options, count = split.problem, split.options, len(split.problem.scenarios)
    assured = [binomial.passes_assured(count, level, split.risk_each * split.looks) / count for level in split.levels]
    if not (levels := np.where(split.tested, assured, split.levels)).all():
        return None
    alpha, *_, beta = levels.tolist()
    split.runner.tell(f"Bounding the true optimum, at alpha {alpha:.4g} and beta {beta:.4g}")
    if options.time_limit is None:
        limit = split.seconds + max(_BOUND_SECONDS, split.seconds)
        split = replace(split, options=options.changed(time_limit=limit))
    # That plan may deliver more than any scenario of the sample asks. With `targets` set, the model allows it.
    bound = split.solve(replace(problem, targets=problem), 1.0, levels, gap=max(options.gap, _BOUND_GAP)).bound
    if bound is None:
        return None
    return LowerBound(cost=bound, confidence=round(1 - split.risk, 12), levels=Pair(alpha, beta))

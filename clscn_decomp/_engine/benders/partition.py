"""The scenario partition: groups of scenarios, each with one θ and its violated probabilities in the master.

At fixed costs the subproblem's value is convex in the parameters, so its value at the mean of some scenarios bounds
their mean (Jensen). A group is split where its scenarios' duals disagree (Song and Luedtke 2015).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals
from clscn_decomp._engine.chance import MixingSet
from clscn_decomp._engine.program import StochasticProgram

from .master import Auxiliary, Cut, Master, Point
from .subproblem import Duals

GROUPS = 24  # beyond so many, more θ slow the master by more than they gain. Twice that for CVaR's tail
_MOST_SINGLE = 600  # groups of one scenario each


@dataclass(frozen=True, eq=False)
class Part:
    """The members of a group that have the same costs. One subproblem stands for them."""

    probability: float
    cost_class: int
    mean: Floats  # [parameter]
    slack_peak: Floats  # [slack]: the largest bound of each slack column


@dataclass(frozen=True, eq=False)
class Group:
    members: Ints
    parts: list[Part]
    probability: float
    cost: int  # the master's variable for probability × mean cost
    violated: Ints  # [chance constraint]: its variables for the probability of the members that are violated


class Partition:
    """With CVaR, the master's first auxiliary variable is the objective's term for it."""

    def __init__(self, program: StochasticProgram) -> None:
        self._program, self._scenarios, self._structure = program, program.scenarios, program.structure
        self._slacks = np.concatenate([np.zeros(0, dtype=np.intp), *(own.slacks for own in program.chance)])
        self._constraint_of = np.repeat(np.arange(len(program.chance)), [len(own.slacks) for own in program.chance])
        self._least = np.full(len(self._scenarios), self._structure.least_cost)  # under every first stage
        self._risk = int(program.cvar is not None)
        self.splits: list[Bools] = []  # [scenario]: for each split so far, those that left their groups
        self.groups: list[Group] = []
        # Each cost class has a group, and where there are too many, those with like costs share one.
        costs, classes = self._structure.costs, self._scenarios.cost_class
        order = np.argsort(costs.factors @ costs.terms.sum(axis=1)) if costs else np.zeros(1, dtype=int)
        members = [np.flatnonzero(np.isin(classes, own)) for own in np.array_split(order, min(len(order), 2 * GROUPS))]
        # With no costs, mixing cuts make the bound, and they are strong only if each scenario has its own variable.
        self.single = self._structure.costless and bool(program.chance) and len(classes) <= _MOST_SINGLE
        for own in np.arange(len(classes))[:, None] if self.single else members:
            self.groups.append(self._group(own, self.width))

    @property
    def width(self) -> int:
        return self._risk + len(self.groups) * (1 + len(self._program.chance))

    @property
    def costs(self) -> Floats:
        """[auxiliary]: 1 for those in the objective."""
        return np.isin(np.arange(self.width), [*range(self._risk), *(group.cost for group in self.groups)]) * 1.0

    def start(self, duals: Duals | None) -> tuple[list[Auxiliary], list[Cut]]:
        """The auxiliary variables, the first cuts from duals that suit every cost class, and the risk budgets."""
        first, scenarios = self._structure.first, self._scenarios
        if duals and duals.feasible:
            constant, slope = duals.linear(first, self._structure.recourse.upper[duals.columns])
            constant = Cut(-slope, constant).least_auxiliary(first.program)
            self._least = np.maximum(self._least, constant + scenarios.values @ duals.parameters)
        rows = self.shared_cuts(duals) if duals else []
        for index, constraint in enumerate(self._program.chance):
            spent = np.isin(np.arange(self.width), [group.violated[index] for group in self.groups])
            rows.append(Cut(np.zeros(len(first)), -constraint.budget.limit / len(scenarios), -1.0 * spent))
        return [
            *[Auxiliary(True, 0.0)] * self._risk,
            *(own for group in self.groups for own in self._auxiliaries(group)),
        ], rows

    def limits(self, group: Group, part: Part, point: Point) -> Floats:
        """The bounds of the columns for a part's subproblem."""
        limits = self._structure.recourse.random_bounds(part.mean)
        limits[self._slacks] = np.minimum(limits[self._slacks], self._slack_share(group, part, point))
        return limits

    def cut(self, group: Group, duals: Iterable[Duals], point: Point) -> Cut:
        """The optimality cut from duals for each part, or the feasibility cut from the first ray among them.

        The duals may come from any scenarios with the part's costs, or lower ones. Only violated members have any
        slack, and none more than the peak. Each slack is bounded in the way that is tighter at the point.
        """
        recourse, first = self._structure.recourse, self._structure.first
        pairs = list(zip(group.parts, duals, strict=True))
        pairs = [pair for pair in pairs if not pair[1].feasible][:1] or pairs
        slope, least, auxiliary = np.zeros(len(first)), 0.0, np.zeros(self.width)
        for part, own in pairs:
            rates, mean = np.zeros(len(recourse)), recourse.random_bounds(part.mean, self._slacks)
            rates[own.columns] = own.rates
            by_share = np.zeros(len(recourse), dtype=bool)
            by_share[self._slacks] = chosen = self._slack_share(group, part, point) < mean
            constant, by_first = own.linear(
                first, recourse.random_bounds(part.mean, own.columns) * ~by_share[own.columns]
            )
            slope += part.probability * by_first
            least += part.probability * (constant + float(own.parameters @ part.mean))
            relief = -rates[self._slacks] * part.slack_peak * chosen
            auxiliary[group.violated] += totals(self._constraint_of, relief, len(group.violated))
        auxiliary[group.cost] = feasible = pairs[0][1].feasible
        return Cut(-slope, least - (not feasible) * 1e-9 * abs(least), auxiliary)

    def shared_cuts(self, duals: Duals) -> list[Cut]:
        """For every group, from duals at costs that are no higher than any scenario's."""
        anywhere = Point(np.zeros(0), np.ones(self.width))
        return [self.cut(group, [duals] * len(group.parts), anywhere) for group in self.groups]

    def risk_cut(self, costs: Floats) -> list[Cut]:
        """CVaR is the largest of all weighted means of the loss with weights up to probability / (1 − level).

        So any such weights on the groups' mean losses bound it. These are the worst for the groups' mean `costs`.
        """
        if (cvar := self._program.cvar) is None:
            return []
        probability, offset = self._by_group(1.0), self._by_group(cvar.offset)
        excess = cvar.weight * (cvar.tail(costs - offset / probability, probability) / probability - 1)
        auxiliary = np.zeros(self.width)
        auxiliary[0], auxiliary[[group.cost for group in self.groups]] = 1, -excess
        return [Cut(np.zeros(len(self._structure.first)), -float(excess @ offset), auxiliary)]

    def mean_costs(self, costs: Floats) -> Floats:
        """[group], from [scenario]."""
        return self._by_group(costs) / self._by_group(1.0)

    def refine(self, values: Floats, tolerance: float, master: Master) -> None:
        """Split groups until their means lose at most `tolerance` of `values`, [scenario, duals]."""
        probability, cvar = self._scenarios.probability, self._program.cvar
        while len(self.groups) < GROUPS:
            weighted = [(probability[group.members], values[group.members]) for group in self.groups]
            losses = [weight @ own.max(axis=1) - (weight @ own).max() for weight, own in weighted]
            weight, own = weighted[worst := int(np.argmax(losses))]
            better = own - own[:, [(weight @ own).argmax()]]
            leaving = better[:, (weight @ better.clip(min=0)).argmax()] > 0
            if sum(losses) <= tolerance or leaving.all() or not leaving.any():
                break
            self.split(np.isin(np.arange(len(values)), self.groups[worst].members[leaving]), master)
        if cvar and len(self.groups) < 2 * GROUPS:
            loss, chances = values.max(axis=1) - cvar.offset, self._by_group(1.0)
            tail, means = cvar.tail(loss, probability), self.mean_costs(loss)
            if cvar.weight * (tail @ loss - cvar.tail(means, chances) @ means) > tolerance:
                self.split(tail > 0, master)

    def split(self, leaving: Bools, master: Master) -> None:
        """In each group that has some but not all of its members `leaving`, they make a new one."""
        self.splits.append(leaving)
        for index, group in enumerate(list(self.groups)):
            if 0 < (goes := leaving[group.members]).sum() < len(goes):
                halves = self._group(group.members[~goes], group.cost), self._group(group.members[goes], self.width)
                for variable, *both in zip((group.cost, *group.violated), *map(self._auxiliaries, halves), strict=True):
                    master.split_auxiliary(variable, *both)
                self.groups[index] = halves[0]
                self.groups.append(halves[1])

    def variable_of(self, constraint: int) -> Ints:
        """[scenario]: the master's variable that counts its probability if it is violated."""
        variable = np.zeros(len(self._scenarios), dtype=int)
        for group in self.groups:
            variable[group.members] = group.violated[constraint]
        return variable

    def _by_group(self, values: Floats | float) -> Floats:
        weighted = self._scenarios.probability * values
        return np.array([weighted[group.members].sum() for group in self.groups])

    def _group(self, members: Ints, first_variable: int) -> Group:
        scenarios, parts = self._scenarios, []
        for cost_class in np.unique(scenarios.cost_class[members]).tolist():
            own = members[scenarios.cost_class[members] == cost_class]
            weight, values = scenarios.probability[own], scenarios.values[own]
            peak = self._structure.recourse.random_bounds(values.max(axis=0), self._slacks)
            parts.append(Part(float(weight.sum()), cost_class, weight @ values / weight.sum(), peak))
        violated = first_variable + 1 + np.arange(len(self._program.chance))
        return Group(members, parts, sum(part.probability for part in parts), first_variable, violated)

    def _auxiliaries(self, group: Group) -> list[Auxiliary]:
        least = float(self._scenarios.probability[group.members] @ self._least[group.members])
        return [Auxiliary(True, least), *(Auxiliary(False, 0, group.probability) for _ in group.violated)]

    def _slack_share(self, group: Group, part: Part, point: Point) -> Floats:
        share = point.auxiliary[group.violated].clip(min=0) / part.probability
        return part.slack_peak * share[self._constraint_of]


@dataclass(frozen=True, eq=False)
class FeasibilityCuts:
    """From a ray that shows that one scenario cannot keep a chance constraint, priced on all scenarios.

    It says: unless scenario s is violated, reach · y ≥ need[s]. Some scenario that is not violated has a need at the
    quantile or above. Beyond that, mixing inequalities trade reach against violated scenarios (Luedtke 2014).
    """

    constraint: int
    reach: Floats
    needs: Floats  # [scenario]
    mixing: MixingSet  # of the needs

    @classmethod
    def of(cls, program: StochasticProgram, constraint: int, ray: Duals) -> "FeasibilityCuts":
        recourse, own = program.structure.recourse, program.chance[constraint]
        bounds = recourse.upper[ray.columns] * ~np.isin(ray.columns, own.slacks)
        constant, slope = ray.linear(program.structure.first, bounds)
        needs = program.scenarios.values @ ray.parameters
        needs += constant - 1e-9 * (np.abs(needs) + abs(constant))  # so that what fits exactly is not lost to rounding
        return cls(constraint, -slope, needs, MixingSet.of_values(needs[:, None], own.budget))

    def quantile_cut(self) -> Cut:
        return Cut(self.reach, float(self.mixing.quantile[0]))

    def lacking(self, y: Floats, violated: Floats) -> Floats:
        """[scenario]: how far `y` falls short, over the needs' range. Violation forgives down to the quantile."""
        forgiven = violated * (self.needs - self.mixing.quantile[0]).clip(min=0)
        return (self.needs - forgiven - self.reach @ y) / (np.ptp(self.needs) or 1)

    def mixing_cuts(self, point: Point, variable: Ints, probability: Floats) -> Sequence[Cut]:
        """The most violated one, if any. A scenario's binary is at most its group's `variable` over its probability."""
        chain, needs = self.mixing.chain[0], self.mixing.heights[0]
        violated = point.auxiliary[variable[chain]] / probability[chain]
        if not len(steps := np.flatnonzero(violated < np.minimum.accumulate(np.r_[1.0, violated])[:-1])):
            return []
        # Counted from the first of these scenarios, since all that lie above it may be violated in full.
        scenarios, falls = chain[steps], -np.diff(needs[np.r_[steps, -1]])
        cut = Cut(
            self.reach,
            float(needs[steps[0]]),
            totals(variable[scenarios], falls / probability[scenarios], len(point.auxiliary)),
        )
        return [cut] if point.violation(cut) > 1e-6 * abs(cut.least) else []

"""The scenario partition: groups of scenarios, each with one θ and its violated probabilities in the master.

At fixed costs the subproblem's value is convex in the parameters, so its value at the mean of some scenarios bounds
their mean value (Jensen). A group is split where its scenarios' duals disagree (Song and Luedtke 2015).

The master's first auxiliary variable is the objective's term for CVaR. The groups' variables follow it.
"""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals
from clscn_decomp._engine.benders.master import Auxiliary, AuxiliarySplit, Cut, Master
from clscn_decomp._engine.benders.relaxation import Point
from clscn_decomp._engine.benders.subproblem import Duals
from clscn_decomp._engine.program import NONE, StochasticProgram, Structure
from clscn_decomp._engine.strategy import Strategy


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
    path: int  # on which all its members lie
    parts: list[Part]
    probability: float
    cost: int  # the master's variable for probability × mean cost
    violated: Ints  # [chance constraint]: the master's variables for the probability of the members that are violated


class Partition:
    def __init__(self, program: StochasticProgram, strategy: Strategy) -> None:
        self.program, self.single, self._most_groups = program, strategy.single_groups, strategy.groups
        self._slacks = np.concatenate([np.zeros(0, dtype=np.intp), *(chance.slacks for chance in program.chance)])
        self._constraint_of = np.repeat(np.arange(len(program.chance)), [len(one.slacks) for one in program.chance])
        self.splits: list[Bools] = []  # for each split so far, the scenarios that left their groups
        self.groups: list[Group] = []
        for members in np.arange(len(program.scenarios))[:, None] if self.single else self._first_groups():
            self.groups.append(self._group(members, self.width))

    def for_other_ranks(self, with_values: bool) -> "Partition":
        """A copy to send. It has no structure until `on` adds one, and the scenarios' values only if asked for."""
        program, light, missing = self.program, copy.copy(self), Any
        scenarios = replace(program.scenarios, values=program.scenarios.values[:, : None if with_values else 0])
        light.program = StochasticProgram(missing, scenarios, program.chance, cvar=program.cvar, paths=program.paths)  # type: ignore[arg-type]
        light.program = replace(light.program, graph=program.graph)
        return light

    def on(self, structure: Structure) -> "Partition":
        if self.program.structure is not structure:
            self.program = replace(self.program, structure=structure)
        return self

    @property
    def width(self) -> int:
        """The number of the master's auxiliary variables."""
        return 1 + len(self.groups) * (1 + len(self.program.chance))

    def start(self) -> tuple[list[Auxiliary], list[Cut]]:
        """The auxiliary variables, and the rows that keep the violated probabilities within their risk budgets."""
        program, auxiliaries = self.program, [Auxiliary(True, 0.0, np.inf if self.program.cvar else 0.0)] * self.width
        for group in self.groups:
            for variable, auxiliary in zip((group.cost, *group.violated), self._auxiliaries(group), strict=True):
                auxiliaries[variable] = auxiliary
        rows = []
        for index, constraint in enumerate(program.chance):
            spent = np.isin(np.arange(self.width), [group.violated[index] for group in self.groups])
            least = -constraint.budget.limit / len(program.scenarios)
            rows.append(Cut(np.zeros(program.every_path.width), least, -1.0 * spent))
        return auxiliaries, rows

    def limits(self, group: Group, part: Part, point: Point) -> Floats:
        """The bounds of the columns for a part's subproblem."""
        limits = self.program.structure.recourse.random_bounds(part.mean)
        limits[self._slacks] = np.minimum(limits[self._slacks], self._slack_share(group, part, point))
        return limits

    def cut(self, group: Group, duals: Iterable[Duals], point: Point | None) -> Cut:
        """The optimality cut from duals for each part, or the feasibility cut from the first ray among them.

        The duals may come from any scenarios with the part's costs, or with lower ones. A slack is at most its mean
        bound. It is also at most its peak times the share of the members that is violated, and the cut uses that
        second bound where it is the tighter one at the point.
        """
        recourse, first = self.program.structure.recourse, self.program.structure.first
        pairs = list(zip(group.parts, duals, strict=True))
        pairs = [pair for pair in pairs if not pair[1].feasible][:1] or pairs
        slope, least, auxiliary = np.zeros(len(first)), 0.0, np.zeros(self.width)
        for part, found in pairs:
            bounds = recourse.random_bounds(part.mean, found.columns)
            if point is not None and len(self._slacks):
                rates, by_share = np.zeros(len(recourse)), np.zeros(len(recourse), dtype=bool)
                tighter = self._slack_share(group, part, point) < recourse.random_bounds(part.mean, self._slacks)
                rates[found.columns], by_share[self._slacks] = found.rates, tighter
                bounds = np.where(by_share[found.columns], 0, bounds)
                relief = -rates[self._slacks] * part.slack_peak * tighter
                auxiliary[group.violated] += totals(self._constraint_of, relief, len(group.violated))
            constant, by_first = found.linear(first, bounds, part.mean)
            slope += part.probability * by_first
            size = abs(constant) + float(np.abs(found.parameters) @ np.abs(part.mean))
            # The margin is for the rounding errors of terms that cancel, which a prohibitive price makes large.
            least += part.probability * (constant + float(found.parameters @ part.mean) - 1e-14 * size)
        auxiliary[group.cost] = feasible = pairs[0][1].feasible
        on_path = self.program.every_path.spread(-slope, group.path)
        return Cut(on_path, least - (not feasible) * 1e-9 * abs(least), auxiliary)

    def shared_cuts(self, duals: dict[int, Duals]) -> list[Cut]:
        """From duals for each path: a cut for each group of their cost class, or for all if their class is NONE."""
        return [
            self.cut(group, [duals[group.path]] * len(group.parts), None)
            for group in self.groups
            if all(duals[group.path].cost_class in (NONE, part.cost_class) for part in group.parts)
        ]

    def risk_cut(self, costs: Floats, y: Floats) -> list[Cut]:
        """CVaR is the largest of all weighted means of the loss, with weights of up to probability / (1 − level).

        So any such weights on the groups' mean losses bound it. These are the worst for the groups' mean `costs` at y.
        """
        program, paths = self.program, self.program.every_path
        if (cvar := program.cvar) is None:
            return []
        probability, offset = self._by_group(1.0), self._by_group(cvar.offset)
        # What each group's path pays for the first stage. If there is only one path, that is no part of the risk.
        paid = np.array([paths.spread(program.structure.first.cost, group.path) for group in self.groups])
        paid *= len(paths) > 1
        excess = cvar.weight * (cvar.tail(costs + paid @ y - offset / probability, probability) / probability - 1)
        auxiliary, slope = np.zeros(self.width), (excess * probability) @ paid
        auxiliary[0], auxiliary[[group.cost for group in self.groups]] = 1, -excess
        return [Cut(-slope, -float(excess @ offset), auxiliary)]

    def mean_costs(self, costs: Floats) -> Floats:
        """[group]: the mean of its members' `costs`, which are by scenario."""
        return self._by_group(costs) / self._by_group(1.0)

    def refine(self, values: Floats, first: Bools, tolerance: float, master: Master) -> None:
        """Split groups until solving at their means loses at most `tolerance`, or there are too many groups.

        `values`, [scenario, duals], holds the bound that each set of duals proves for each scenario at `first`.
        """
        probability, cvar = self.program.scenarios.probability, self.program.given(first).cvar
        while len(self.groups) < self._most_groups:
            weighted = [(probability[group.members], values[group.members]) for group in self.groups]
            losses = [weight @ proved.max(axis=1) - (weight @ proved).max() for weight, proved in weighted]
            weight, proved = weighted[worst := int(np.argmax(losses))]
            better = proved - proved[:, [(weight @ proved).argmax()]]
            leaving = better[:, (weight @ better.clip(min=0)).argmax()] > 0
            if sum(losses) <= tolerance or leaving.all() or not leaving.any():
                break
            self.split(np.isin(np.arange(len(values)), self.groups[worst].members[leaving]), master)
        if cvar and len(self.groups) < 2 * self._most_groups:
            loss, chances = values.max(axis=1) - cvar.offset, self._by_group(1.0)
            tail, means = cvar.tail(loss, probability), self.mean_costs(loss)
            if cvar.weight * (tail @ loss - cvar.tail(means, chances) @ means) > tolerance:
                self.split(tail > 0, master)

    def split(self, leaving: Bools, master: Master) -> None:
        """In each group that has some but not all of its members `leaving`, those make a new group."""
        self.splits.append(leaving)
        for index, group in enumerate(list(self.groups)):
            if 0 < (goes := leaving[group.members]).sum() < len(goes):
                halves = self._group(group.members[~goes], group.cost), self._group(group.members[goes], self.width)
                for variable, *both in zip((group.cost, *group.violated), *map(self._auxiliaries, halves), strict=True):
                    master.split(AuxiliarySplit(variable, *both))
                self.groups[index] = halves[0]
                self.groups.append(halves[1])

    def variable_of(self, constraint: int) -> Ints:
        """[scenario]: the master's variable that counts its probability if it is violated."""
        variable = np.zeros(len(self.program.scenarios), dtype=int)
        for group in self.groups:
            variable[group.members] = group.violated[constraint]
        return variable

    def _first_groups(self) -> list[Ints]:
        """One group for each path and cost class. Where those are too many, classes with like costs share a group."""
        costs, paths = self.program.structure.costs, self.program.every_path
        order = np.argsort(costs.factors @ costs.terms.sum(axis=1)) if costs else np.zeros(1, dtype=int)
        bands = np.array_split(order, min(len(order), max(1, 2 * self._most_groups // len(paths))))
        in_band = [np.isin(self.program.scenarios.cost_class, band) | (costs is None) for band in bands]
        groups = (np.flatnonzero(band & (paths.of_scenario == path)) for path in range(len(paths)) for band in in_band)
        return [members for members in groups if len(members)]

    def _by_group(self, values: Floats | float) -> Floats:
        weighted = self.program.scenarios.probability * values
        return np.array([weighted[group.members].sum() for group in self.groups])

    def _group(self, members: Ints, first_variable: int) -> Group:
        program, scenarios, parts = self.program, self.program.scenarios, []
        for cost_class in np.unique(scenarios.cost_class[members]).tolist():
            alike = members[scenarios.cost_class[members] == cost_class]
            weight = scenarios.probability[alike]
            values = scenarios.values if len(alike) == len(scenarios) else scenarios.values[alike]  # spares a copy
            largest = np.maximum(values.max(axis=0), -values.min(axis=0))
            peak = program.structure.recourse.random_bounds(largest, self._slacks)
            parts.append(Part(float(weight.sum()), cost_class, weight @ values / weight.sum(), peak))
        violated, path = first_variable + 1 + np.arange(len(program.chance)), program.every_path.of_scenario[members[0]]
        return Group(members, int(path), parts, sum(part.probability for part in parts), first_variable, violated)

    def _auxiliaries(self, group: Group) -> list[Auxiliary]:
        least = group.probability * self.program.structure.least_cost
        return [Auxiliary(True, least), *(Auxiliary(False, 0, group.probability) for _ in group.violated)]

    def _slack_share(self, group: Group, part: Part, point: Point) -> Floats:
        share = point.auxiliary[group.violated].clip(min=0) / part.probability
        return part.slack_peak * share[self._constraint_of]

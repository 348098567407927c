"""Cuts at points of the master, for a two-stage program: from one LP for each group, and from rays of scenarios."""

import itertools
from collections.abc import Sequence

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._engine.chance import ChanceConstraint
from clscn_decomp._engine.program import Cvar, Scenarios, StochasticProgram
from clscn_decomp._runtime.pool import Workers, alone

from .adaptive_worker import AdaptiveWorker, LpTask
from .master import Cut, Point, fractional
from .partition import FeasibilityCuts, Group, Partition
from .subproblem import Duals

_RAYS_KEPT = 30
_MIXING_CUTS = 5  # in a round
_CRITICAL = 4  # scenarios that take turns to give a ray
# A ray at a point of the master earns one credit if its cut is violated, and else costs half. Each round adds a little.
_RETRY, _MOST_CREDIT = 0.03, 5.0
_WORTH_A_CUT = 1e-3  # the share by which it must be violated


class AdaptiveSeparator:
    def __init__(self, program: StochasticProgram, workers: Workers[AdaptiveWorker]) -> None:
        self._program, self._scenarios, self._workers = program, program.scenarios, workers
        self.structure, self.link, self.partition = program.structure, workers.local.link, Partition(program)
        self._costless = program.structure.costless  # then only feasibility cuts can raise the bound
        self._rays: list[FeasibilityCuts] = []
        self._turns, self._ray_turns, self._credit = itertools.count(), itertools.count(), 1.0

    @classmethod
    def alone(
        cls, worker: AdaptiveWorker, shared: tuple[Scenarios, tuple[ChanceConstraint, ...], Cvar | None, list[Group]]
    ) -> "AdaptiveSeparator":
        """One that solves all its LPs on this worker's rank, for the groups that rank 0 has now."""
        scenarios, chance, cvar, groups = shared
        separator = cls(StochasticProgram(worker.structure, scenarios, chance, cvar=cvar), alone(worker))
        separator.partition.groups = list(groups)
        return separator

    def separate(self, points: Sequence[Point]) -> list[list[Cut]]:
        partition = self.partition
        asked = [
            (k, group, part)
            for k, point in enumerate(points)
            for group in self._to_solve(point)
            for part in group.parts
        ]
        tasks = [
            LpTask(points[k].first, part.mean, partition.limits(group, part, points[k]), part.cost_class, elastic=True)
            for k, group, part in asked
        ]
        found: list[dict[Group, list[Duals | None]]] = [{} for _ in points]
        for (k, group, _), duals in zip(asked, self._workers.map(AdaptiveWorker.duals, tasks), strict=True):
            found[k].setdefault(group, []).append(duals)
        cuts = [self._cuts(point, own) for point, own in zip(points, found, strict=True)]
        self._credit = min(self._credit + _RETRY, _MOST_CREDIT)
        if self._program.chance and (self._costless or self._credit >= (1 if self._rays else _MOST_CREDIT)):
            rays = self.find_rays([(point.first, *self._critical(point)) for point in points])
            for point, own, ray in zip(points, cuts, rays, strict=True):
                own += self._mixing_cuts([ray], point) if ray else []
                if ray and point.violation(cut := ray.quantile_cut()) > _WORTH_A_CUT * cut.least:
                    own.append(cut)
                    self._credit += 1
                else:
                    self._credit -= 0.5
        return cuts

    def cuts_at(self, point: Point, tolerance: float) -> list[Cut]:
        return self.separate([point])[0]

    def find_rays(self, asked: Sequence[tuple[Floats, int, int]]) -> list[FeasibilityCuts | None]:
        """Given first stages, each with a chance constraint and a scenario."""
        rays = self._workers.map(AdaptiveWorker.ray, [(k, y, self._scenarios.values[one]) for y, k, one in asked])
        pairs = zip(asked, rays, strict=True)
        found = [FeasibilityCuts.of(self._program, k, ray) if ray else None for (_, k, _), ray in pairs]
        self._rays = [*self._rays, *filter(None, found)][-_RAYS_KEPT:]
        return found

    def _to_solve(self, point: Point) -> list[Group]:
        """At an integral point, all groups. Elsewhere the likeliest of each cost class, and one other in turn."""
        if self.partition.single or (self._costless and len(fractional(point.first))):
            return []
        groups = sorted(self.partition.groups, key=lambda group: -group.probability)
        likeliest = list({group.parts[0].cost_class: group for group in reversed(groups)}.values())
        others = [group for group in groups if group not in likeliest]
        if len(others) <= 1 or not len(fractional(point.first)):
            return groups
        return [*likeliest, others[next(self._turns) % len(others)]]

    def _cuts(self, point: Point, found: dict[Group, list[Duals | None]]) -> list[Cut]:
        """A group without duals of its own takes the best cut that those of its cost class give it."""
        partition, cuts, costs = self.partition, [], []
        solved = {group: [duals for duals in own if duals] for group, own in found.items() if all(own)}
        shared = [(group.parts[0].cost_class, own[0]) for group, own in solved.items() if own[0].feasible]
        for group in partition.groups:
            rivals = [
                [duals] for cost_class, duals in shared if [cost_class] == [part.cost_class for part in group.parts]
            ]
            own = [partition.cut(group, duals, point) for duals in ([solved[group]] if group in solved else rivals)]
            best = max(own, key=point.violation, default=None)
            cuts += [best] if best else []
            rise = max(0.0, point.violation(best)) if best and best.auxiliary[group.cost] else 0.0
            costs.append((point.auxiliary[group.cost] + rise) / group.probability)
        return cuts + self._mixing_cuts(self._rays, point) + partition.risk_cut(np.array(costs))

    def _mixing_cuts(self, rays: Sequence[FeasibilityCuts], point: Point) -> list[Cut]:
        """The few that are violated most."""
        variables = {index: self.partition.variable_of(index) for index in {ray.constraint for ray in rays}}
        cuts = [
            cut
            for ray in rays
            for cut in ray.mixing_cuts(point, variables[ray.constraint], self._scenarios.probability)
        ]
        return sorted(cuts, key=lambda cut: -point.violation(cut) / (abs(cut.least) or 1))[:_MIXING_CUTS]

    def _critical(self, point: Point) -> tuple[int, int]:
        """A chance constraint, and a scenario for which the rays so far say that the point lacks much.

        It is one that the master does not violate or, where the master knows only groups, the one at the quantile.
        """
        turn = next(self._ray_turns)
        if not self._rays:
            index = turn % len(self._program.chance)
            return index, self._program.chance[index].budget.at_quantile(self._scenarios.size)
        index = self._rays[turn % len(self._rays)].constraint
        rays = [ray for ray in self._rays if ray.constraint == index]
        violated = np.zeros(len(self._scenarios))
        if self.partition.single:
            violated = point.auxiliary[self.partition.variable_of(index)] / self._scenarios.probability
        lacking = [ray.lacking(point.first, violated) for ray in rays]
        combined = np.max(lacking, axis=0) if turn % 2 else np.sum(lacking, axis=0)
        if not self.partition.single:
            return index, self._program.chance[index].budget.at_quantile(combined)
        worst = np.lexsort((-combined, violated > 0.5))[:_CRITICAL]
        return index, int(worst[turn // 2 % len(worst)])

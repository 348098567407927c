"""The separators of a two-stage program: Benders cuts from an LP for each group, and cuts from scenarios' rays."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from clscn_decomp._base.arrays import Floats, Ints, totals
from clscn_decomp._base.tolerances import INTEGRALITY
from clscn_decomp._engine.benders.cut_sets import CutSets
from clscn_decomp._engine.benders.decomposition import Alternative, Separator
from clscn_decomp._engine.benders.master import Cut
from clscn_decomp._engine.benders.relaxation import Point, fractional
from clscn_decomp._engine.benders.subproblem import Duals
from clscn_decomp._engine.chance import MixingSet
from clscn_decomp._engine.program import StochasticProgram
from clscn_decomp._engine.strategy import BENDERS, CUT_SETS, QUANTILE

from .partition import Group, Partition
from .worker import AdaptiveWorker, LpTask, RayTask

_RAYS_KEPT = 30
_FEW = 5  # the mixing cuts in a round, and the scenarios that take turns to give a ray


@dataclass(frozen=True, eq=False)
class PricedRay:
    """A ray that shows that one scenario cannot keep a chance constraint, priced on all scenarios of a path.

    It says: unless scenario s is violated, reach · y ≥ needs[s]. Some scenario that is not violated has a need at the
    quantile or above. Beyond that, mixing inequalities trade reach against violated scenarios (Luedtke 2014).
    """

    constraint: int
    reach: Floats  # [variable]
    needs: Floats  # [scenario]
    mixing: MixingSet  # of the needs

    @classmethod
    def of(cls, program: StochasticProgram, constraint: int, path: int, ray: Duals) -> "PricedRay":
        recourse, chance, paths = program.structure.recourse, program.chance[constraint], program.every_path
        bounds = np.where(np.isin(ray.columns, chance.slacks), 0, recourse.upper[ray.columns])
        constant, slope = ray.linear(program.structure.first, bounds)
        reach, needs = paths.spread(-slope, path), program.scenarios.values @ ray.parameters
        needs += constant - 1e-9 * (np.abs(needs) + abs(constant))  # so that what fits exactly is not lost to rounding
        needs[paths.of_scenario != path] = reach.clip(max=0).sum()  # which every first stage reaches
        return cls(constraint, reach, needs, MixingSet.of_values(needs[:, None], chance.budget))

    def quantile_cut(self) -> Cut:
        return Cut(self.reach, float(self.mixing.quantile[0]))

    def lacking(self, y: Floats, violated: Floats) -> Floats:
        """[scenario]: how far `y` falls short of each need, as a share of the range of the needs.

        A need is lowered toward the quantile as far as its scenario is `violated`.
        """
        forgiven = violated * (self.needs - self.mixing.quantile[0]).clip(min=0)
        return (self.needs - forgiven - self.reach @ y) / (np.ptp(self.needs) or 1)

    def mixing_cuts(self, point: Point, variable: Ints, probability: Floats) -> Sequence[Cut]:
        """The most violated mixing cut, if there is any.

        The master has no binary for a scenario. Its group's `variable`, divided by the scenario's probability, is an
        upper bound on that binary and stands in for it.
        """
        chain, needs = self.mixing.chain[0], self.mixing.heights[0]
        violated = point.auxiliary[variable[chain]] / probability[chain]
        if not len(steps := np.flatnonzero(violated < np.minimum.accumulate(np.r_[1.0, violated])[:-1])):
            return []
        # The cut counts from the first of these scenarios, since all that lie above it may be violated in full.
        scenarios, falls = chain[steps], -np.diff(needs[np.r_[steps, -1]])
        relief = totals(variable[scenarios], falls / probability[scenarios], len(point.auxiliary))
        cut = Cut(self.reach, float(needs[steps[0]]), relief)
        return [cut] if cut.violation(point) > INTEGRALITY * abs(cut.least) else []


class AdaptiveCuts:
    """One rank's `CutSource`. The partition is a copy of rank 0's, whose program may lack the scenarios' values."""

    partition: Partition

    def __init__(self, worker: AdaptiveWorker, _: None) -> None:
        self._worker, self.link, self.structure = worker, worker.link, worker.structure
        self._group_turns, self._ray_turns = itertools.count(), itertools.count()
        self._rays: list[PricedRay] = []

    def begin(self, partition: Partition) -> None:
        self.partition, self._rays = partition.on(self.structure), []

    def regroup(self, groups: list[Group]) -> None:
        self.partition.groups = groups

    def remember(self, ray: PricedRay) -> None:
        """Later rounds look for mixing cuts from the latest rays."""
        self._rays = [*self._rays, ray][-_RAYS_KEPT:]

    def separators(self) -> list[Separator]:
        """If the recourse costs nothing, only the cuts from rays can raise the bound."""
        program, costless = self.partition.program, self.structure.costless
        benders = [] if self.partition.single else [Separator(BENDERS, self._benders_cuts, True)]
        has_values = program.scenarios.values.shape[1] > 0
        if program.graph and program.chance and has_values:
            benders.insert(0, Separator(CUT_SETS, CutSets(program, program.graph, self.link).cuts_at, True))
        return benders + [Separator(QUANTILE, self._ray_cuts, costless)] * (bool(program.chance) and has_values)

    def cuts_from(
        self, duals: dict[int, Duals], parameters: Floats, tolerance: float
    ) -> tuple[list[Cut], list[Alternative]]:
        return self.partition.shared_cuts(duals), []

    def _benders_cuts(self, point: Point, tolerance: float) -> list[Cut]:
        """A group whose LPs are not solved takes the best cut that the duals of its cost class give it."""
        partition, seen = self.partition, self.partition.program.every_path.seen
        solved: dict[Group, list[Duals]] = {}
        for group in self._groups_to_solve(point):
            y = point.first[seen[group.path]]
            tasks = (
                LpTask(y, part.mean, partition.limits(group, part, point), part.cost_class) for part in group.parts
            )
            if len(found := list(filter(None, map(self._worker.duals, tasks)))) == len(group.parts):
                solved[group] = found
        shared = [(group.parts[0].cost_class, duals[0]) for group, duals in solved.items() if duals[0].feasible]
        cuts, costs = [], []
        for group in partition.groups:
            classes = [part.cost_class for part in group.parts]
            choices = [solved[group]] if group in solved else [[duals] for one, duals in shared if [one] == classes]
            best = max(
                (partition.cut(group, duals, point) for duals in choices),
                key=lambda cut: cut.violation(point),
                default=None,
            )
            cuts += [best] if best else []
            rise = max(0.0, best.violation(point)) if best and best.auxiliary[group.cost] else 0.0
            costs.append((point.auxiliary[group.cost] + rise) / group.probability)
        return cuts + self._mixing_cuts(self._rays, point) + partition.risk_cut(np.array(costs), point.first)

    def _groups_to_solve(self, point: Point) -> list[Group]:
        """All groups at an integral point. Else the likeliest of each path and cost class, and one other in turn."""
        groups = sorted(self.partition.groups, key=lambda group: -group.probability)
        if not len(fractional(point.first)):
            return groups
        if self.structure.costless:
            return []
        likeliest = list({(group.path, group.parts[0].cost_class): group for group in reversed(groups)}.values())
        others = [group for group in groups if group not in likeliest]
        return likeliest + ([others[next(self._group_turns) % len(others)]] if others else [])

    def _ray_cuts(self, point: Point, tolerance: float) -> list[Cut]:
        program, (constraint, scenario) = self.partition.program, self._critical(point)
        path = int(program.every_path.of_scenario[scenario])
        task = RayTask(constraint, point.first[program.every_path.seen[path]], program.scenarios.values[scenario])
        cuts = self._mixing_cuts(self._rays, point) if self.partition.single else []
        if found := self._worker.ray(task):
            self.remember(ray := PricedRay.of(program, constraint, path, found))
            cuts += self._mixing_cuts([ray], point)
            if (quantile := ray.quantile_cut()).violation(point) > 1000 * INTEGRALITY * abs(quantile.least):
                cuts.append(quantile)
        return cuts

    def _mixing_cuts(self, rays: Sequence[PricedRay], point: Point) -> list[Cut]:
        """The few mixing cuts from these rays that the point violates most."""
        variables = {index: self.partition.variable_of(index) for index in {ray.constraint for ray in rays}}
        probability = self.partition.program.scenarios.probability
        cuts = [cut for ray in rays for cut in ray.mixing_cuts(point, variables[ray.constraint], probability)]
        return sorted(cuts, key=lambda cut: -cut.violation(point) / (abs(cut.least) or 1))[:_FEW]

    def _critical(self, point: Point) -> tuple[int, int]:
        """A chance constraint, and a scenario for which the rays so far say that the point lacks much.

        Where each scenario is a group, one that the master does not violate is preferred. Where the groups are larger,
        the scenario at the quantile of what is lacking is taken.
        """
        program, turn = self.partition.program, next(self._ray_turns)
        if not self._rays:
            index = turn % len(program.chance)
            return index, program.chance[index].budget.at_quantile(program.scenarios.size)
        index = self._rays[turn % len(self._rays)].constraint
        violated = np.zeros(len(program.scenarios))
        if self.partition.single:
            violated = point.auxiliary[self.partition.variable_of(index)] / program.scenarios.probability
        lacking = [ray.lacking(point.first, violated) for ray in self._rays if ray.constraint == index]
        combined = np.max(lacking, axis=0) if turn % 2 else np.sum(lacking, axis=0)
        if not self.partition.single:
            return index, program.chance[index].budget.at_quantile(combined)
        worst = np.lexsort((-combined, violated > 0.5))[:_FEW]
        return index, int(worst[turn // 2 % len(worst)])

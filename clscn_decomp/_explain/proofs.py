"""Proofs of infeasibility by arithmetic alone. They are never wrong, and they do not find every case.

Under either policy, a scenario that is served has its whole demand delivered by one plan. So a scenario that
overloads a bottleneck is lost, and too many lost scenarios leave no plan.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Bools, Floats
from .._input.findings import quoted
from .._options import Options
from .._problem import DIRECT_LEG, LEGS, Network, Problem
from .._results.infeasibility import Cause, Infeasibility
from .._stochastic.chance import MixingSet, RiskBudget
from .bottlenecks import Bottleneck, bottlenecks
from .conflicts import conflicts
from .levels import Levels
from .supply import MARGIN, Supply
from .wording import at_least, at_most, figure, sentence

_MOST_OF_A_KIND = 4
_MOST_CAUSES = 10


def prove_infeasible(problem: Problem, options: Options) -> Infeasibility | None:
    """None if arithmetic does not settle it."""
    if not _is_basic(problem.network) or not all([options.alpha, *(one.alpha for one in problem.service_groups)]):
        return None
    supply = Supply(problem.network)
    causes, peak = list(conflicts(problem, options, supply)), problem.demand.max(axis=0)
    tight = [one for one in bottlenecks(supply) if _over(one, one.load(peak)).any()]
    levels = [(None, options.alpha), *((group.name, group.alpha) for group in problem.service_groups)]
    rest, *groups = (
        _Promise(problem, options, cells, *level) for cells, level in zip(problem.service_cells, levels, strict=True)
    )
    causes += [cause for group in groups for cause in group.causes(tight)]
    whatever_alpha = bool(causes)
    causes += rest.causes(tight)
    if not causes:
        return None
    bound = 0.0 if whatever_alpha else min(rest.servable(tight), Levels.of(problem.probability).below(options.alpha))
    return Infeasibility(causes=causes[:_MOST_CAUSES], alpha_at_least=None, alpha_at_most=bound, complete=False)


def _is_basic(network: Network) -> bool:
    """The proofs hold only for the six legs, with one design for all periods."""
    kinds, lanes = [site.kind for site in network.sites], network.lanes
    legs = {(kinds[origin], kinds[end]) for origin, end in zip(lanes.origin, lanes.destination, strict=True)}
    more = network.supply, network.processes, network.later_stock, network.invest
    existing = any(facility.status == "existing" for facility in network.facilities)
    return legs <= {*LEGS, DIRECT_LEG} and all(part is None for part in more) and not existing


def _over(bottleneck: Bottleneck, load: Floats) -> Bools:
    cells = bottleneck.markets.sum() * bottleneck.size.sum() * load.shape[-1]
    return load * (1 - MARGIN) - MARGIN * cells > bottleneck.limit


@dataclass(frozen=True, eq=False)
class _Promise:
    """One service level, taken by itself."""

    problem: Problem
    options: Options
    cells: Bools  # [market, product, period]
    group: str | None
    level: float

    @cached_property
    def demand(self) -> Floats:
        return self.problem.demand if self.cells.all() else self.problem.demand * self.cells

    @cached_property
    def budget(self) -> RiskBudget:
        return RiskBudget.of(self.problem.probability, self.level)

    @cached_property
    def floor(self) -> Floats:
        """[market, product, period]: each cell's own quantile. The one static plan delivers them all at once."""
        values = self.demand.reshape(len(self.demand), -1)
        return MixingSet.of_values(values, self.budget).quantile.reshape(self.cells.shape)

    def lost(self, bottleneck: Bottleneck) -> Bools:
        """[scenario]"""
        return np.asarray(_over(bottleneck, bottleneck.load(self.demand)).any(axis=1))

    def servable(self, tight: list[Bottleneck]) -> float:
        kept = ~np.any([self.lost(one) for one in tight], axis=0)
        return round(float(self.problem.probability[kept].sum()), 12)

    def causes(self, tight: list[Bottleneck]) -> list[Cause]:
        return list(self._alone(tight)) or self._together(tight)

    def _alone(self, tight: list[Bottleneck]) -> Iterator[Cause]:
        """The bottlenecks that each rule the level out, in the period in which they lack the most."""
        shown: Counter[str] = Counter()
        for one in tight:
            # A count is not to blame where all the sites together are too small.
            if shown[one.kind] == _MOST_OF_A_KIND or (one.kind == "site_counts" and self._lacks_capacity(shown)):
                continue
            need = MixingSet.of_values(one.load(self.demand), self.budget).quantile
            if self.options.policy == "static":
                need = np.maximum(need, one.load(self.floor))
            if (over := _over(one, need)).any():
                shown[one.kind] += 1
                period = int(np.where(over, need - one.limit, 0).argmax())
                yield self._shortfall(one, period, need[period]) if one.unit else self._loss(one)

    @staticmethod
    def _lacks_capacity(shown: Counter[str]) -> bool:
        return bool(shown["plant_capacity"] or shown["dc_capacity"])

    def _together(self, tight: list[Bottleneck]) -> list[Cause]:
        """Bottlenecks that lose too many scenarios between them, or in different periods."""
        lost, gone, causes = [self.lost(one) for one in tight], np.zeros(len(self.demand), dtype=bool), []
        while self.budget.allows(gone):
            gains = [self.problem.probability[own & ~gone].sum() for own in lost]
            if not any(gains):
                return []
            best = int(np.argmax(gains))
            gone |= lost[best]
            causes.append(self._loss(tight[best]))
        return causes

    def _shortfall(self, one: Bottleneck, period: int, need: float) -> Cause:
        asker = "alpha" if self.group is None else f"the service group {quoted(self.group)} at alpha"
        text = (
            f"{self._limit(one, period)}, and {asker} {self.level:g} needs at least {at_least(need)}: "
            f"at least {at_least(need - self._most(one, period))} short"
        )
        return Cause(one.kind, sentence(text), one.remedy)

    def _loss(self, one: Bottleneck) -> Cause:
        load = one.load(self.demand)
        over = _over(one, load)
        share = figure(round(100 * float(self.problem.probability[over.any(axis=1)].sum()), 4))
        whose = "" if self.group is None else f" for the service group {quoted(self.group)}"
        lost = f"That rules out scenarios with a probability of {share}%{whose}."
        if one.unit is None:
            return Cause(one.kind, f"{sentence(one.subject)} {lost}", one.remedy)
        scenario, period = map(int, np.unravel_index(np.where(over, load - one.limit, 0).argmax(), load.shape))
        name, need = quoted(self.problem.scenarios[scenario]), at_least(load[scenario, period])
        text = sentence(f"{self._limit(one, period)}, and scenario {name} needs at least {need}")
        return Cause(one.kind, f"{text} {lost.replace('That', 'Over all periods, this limit', 1)}", one.remedy)

    def _most(self, one: Bottleneck, period: int) -> float:
        return float(np.broadcast_to(one.limit, self.cells.shape[-1:])[period])

    def _limit(self, one: Bottleneck, period: int) -> str:
        periods = self.problem.network.periods
        when = f" {'by the end of' if one.cumulative and period else 'in'} period {quoted(periods[period])}"
        return f"{one.subject} at most {at_most(self._most(one, period))} {one.unit}{when if len(periods) > 1 else ''}"

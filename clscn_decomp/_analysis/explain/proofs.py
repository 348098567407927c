"""Proofs of infeasibility by arithmetic alone. They hold for any network, and they do not find every case.

Under either policy, a scenario that is served has its whole demand delivered by one plan. So a scenario that
overloads a bottleneck is lost, and too many lost scenarios leave no plan.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from msgspec.structs import asdict

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.options import Options
from clscn_decomp._base.tolerances import PROBABILITY_TOLERANCE
from clscn_decomp._engine.chance import MixingSet, RiskBudget
from clscn_decomp._files.input.findings import quoted
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.infeasibility import Cause, Infeasibility
from clscn_decomp._network.results.tables import design_table
from clscn_decomp._verify.design import broken_design_rules

from .bottlenecks import Bottleneck, bottlenecks
from .capability import MARGIN, Capability
from .conflicts import conflicts
from .wording import at_least, at_most, figure, sentence

_MOST_OF_A_KIND = 4
_MOST_CAUSES = 10
_MOST_SUMS, _GRID = 20_000, 1000
_DECIMALS = 12  # sums of the same probabilities in another order agree to this


def prove_infeasible(problem: Problem, options: Options) -> Infeasibility | None:
    """None if arithmetic does not settle it."""
    can, peak = Capability(problem), problem.demand.max(axis=0)
    causes, bound = [*_broken_by_design(problem, options), *conflicts(problem, options, can)], 0.0
    tight = [one for one in bottlenecks(can) if _over(one, one.load(peak), peak.size).any()]
    for cells, group in zip(problem.service_cells[1:], problem.service_groups, strict=True):
        causes += _Service(problem, options, cells, group.alpha, group.name, tight).causes()
    rest = _Service(problem, options, problem.service_cells[0], options.alpha, None, tight)
    if (at_alpha := rest.causes()) and not causes:
        servable = round(float(problem.probability[~np.any(rest.lost, axis=0)].sum()), 12)
        bound = min(servable, Levels.of(problem.probability).below(options.alpha))
    causes = (causes + at_alpha)[:_MOST_CAUSES]
    return Infeasibility(causes=causes, alpha_at_least=None, alpha_at_most=bound, complete=False) if causes else None


def _broken_by_design(problem: Problem, options: Options) -> Iterator[Cause]:
    if problem.restriction and (design := problem.restriction.design) is not None:
        branches = problem.branches if design.ndim == 3 else None
        table = design_table(problem.network, design, branches)
        for rule, detail in broken_design_rules(problem.network, asdict(options), table, branches):
            yield Cause("design_rule", f"The given design breaks a rule. {rule}: {detail}.", "Change one of the two.")


def _over(bottleneck: Bottleneck, load: Floats, cells: int) -> Bools:
    return np.asarray(load * (1 - MARGIN) - MARGIN * cells * bottleneck.size.max() > bottleneck.limit)


class _Service:
    """One service level, taken by itself, against the bottlenecks that some demand overloads."""

    def __init__(
        self, problem: Problem, options: Options, cells: Bools, level: float, group: str | None, tight: list[Bottleneck]
    ) -> None:
        self.problem, self.static, self.cells = problem, options.policy == "static", cells.size
        self.level, self.group, self.tight = level, group, tight if level > 0 else []
        self.budget = RiskBudget.of(problem.probability, level)
        self.demand = problem.demand * cells if self.tight and not cells.all() else problem.demand
        self.loads = [one.load(self.demand) for one in self.tight]  # each [scenario, period]
        self.lost = [_over(*pair, self.cells).any(axis=1) for pair in zip(self.tight, self.loads, strict=True)]

    def causes(self) -> list[Cause]:
        return (list(self._alone()) or self._together()) if self.tight else []

    def _alone(self) -> Iterator[Cause]:
        """The bottlenecks that each rule the level out, in the period in which they lack the most."""
        shown: Counter[str] = Counter()
        # The one static plan delivers each cell's own quantile, all at once.
        cells = self.demand.reshape(len(self.demand), -1)
        floor = MixingSet.of_values(cells, self.budget).quantile if self.static else np.zeros(self.cells)
        for one, load in zip(self.tight, self.loads, strict=True):
            # A count is not to blame where all the sites together are too small.
            too_small = one.kind == "site_counts" and (shown["plant_capacity"] or shown["dc_capacity"])
            need = MixingSet.of_values(load, self.budget).quantile
            need = np.maximum(need, one.load(floor.reshape(self.demand.shape[1:])))
            if (over := _over(one, need, self.cells)).any() and shown[one.kind] < _MOST_OF_A_KIND and not too_small:
                shown[one.kind] += 1
                yield self._shortfall(one, need, over) if one.unit else self._loss(one, load)

    def _together(self) -> list[Cause]:
        """Bottlenecks that lose too many scenarios between them, or in different periods."""
        gone, causes = np.zeros(len(self.demand), dtype=bool), []
        while self.budget.allows(gone):
            if not (gains := (np.array(self.lost) & ~gone) @ self.problem.probability).any():
                return []
            gone |= self.lost[best := int(gains.argmax())]
            causes.append(self._loss(self.tight[best], self.loads[best]))
        return causes

    def _shortfall(self, one: Bottleneck, need: Floats, over: Bools) -> Cause:
        short = np.where(over, need - one.limit, 0)
        period = int(short.argmax())
        asker = "alpha" if self.group is None else f"the service group {quoted(self.group)} at alpha"
        needs = f"needs at least {at_least(need[period])}: at least {at_least(short[period])} short"
        return Cause(one.kind, sentence(f"{self._limit(one, period)}, and {asker} {self.level:g} {needs}"), one.remedy)

    def _loss(self, one: Bottleneck, load: Floats) -> Cause:
        over = _over(one, load, self.cells)
        share = figure(round(100 * float(self.problem.probability[over.any(axis=1)].sum()), 4))
        whose = "" if self.group is None else f" for the service group {quoted(self.group)}"
        lost = f"rules out scenarios with a probability of {share}%{whose}."
        if one.unit is None:
            return Cause(one.kind, f"{sentence(one.subject)} That {lost}", one.remedy)
        scenario, period = map(int, np.unravel_index(np.where(over, load - one.limit, 0).argmax(), load.shape))
        name, need = quoted(self.problem.scenarios[scenario]), at_least(load[scenario, period])
        text = sentence(f"{self._limit(one, period)}, and scenario {name} needs at least {need}")
        return Cause(one.kind, f"{text} Over all periods, this limit {lost}", one.remedy)

    def _limit(self, one: Bottleneck, period: int) -> str:
        periods = self.problem.network.periods
        when = f" {'by the end of' if one.markets is None and period else 'in'} period {quoted(periods[period])}"
        most = at_most(np.broadcast_to(one.limit, len(periods))[period])
        return f"{one.subject} at most {most} {one.unit}{when * (len(periods) > 1)}"


@dataclass(frozen=True, eq=False)
class Levels:
    """The service levels that a set of scenarios can tell apart."""

    steps: Floats  # rising, up to 1
    exact: bool  # no set of scenarios has a probability between two steps

    @classmethod
    def of(cls, probability: Floats, radius: float = 0.0) -> "Levels":
        count, grid = len(probability), np.arange(1, _GRID + 1) / _GRID
        if radius:  # the ball holds distributions with any probabilities
            return cls(grid, False)
        if np.ptp(probability) * count < 1e-13:
            return cls(np.arange(1, count + 1) / count, True)
        sums = np.zeros(1)
        for value in probability.tolist():
            sums = np.sort(np.r_[sums, sums + value])
            sums = sums[np.r_[True, np.diff(sums) > 10.0**-_DECIMALS]]
            if len(sums) > _MOST_SUMS:
                return cls(np.r_[probability.min(), grid[grid > probability.min()]], False)
        return cls(sums[1:].round(_DECIMALS).clip(max=1), True)

    def below(self, refuted: float) -> float:
        """An upper bound on the levels that have a plan, if this one has none."""
        lower = self.steps[self.steps < refuted - PROBABILITY_TOLERANCE]
        if not len(lower):
            return 0.0
        return float(lower[-1]) if self.exact else refuted

    def between(self, reached: float, bound: float) -> Floats:
        """The steps above `reached`, up to and with `bound`."""
        steps = self.steps - PROBABILITY_TOLERANCE
        return self.steps[(steps > reached) & (steps <= bound)]

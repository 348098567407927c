"""Lagrangian cuts (Zou, Ahmed and Sun 2019; Chen and Luedtke 2022), which see the integers of both stages.

Each scenario chooses a binary first stage of its own, at some *prices*, and a recourse with all its binaries and
integers. If that MIP proves the bound B, then at every first stage y the scenario costs at least  B − prices · y.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._engine.benders.master import Cut
from clscn_decomp._engine.benders.steps import slowness
from clscn_decomp._engine.strategy import LAGRANGIAN

from .decomposition import AdaptiveDecomposition
from .lagrangian_prices import Prices
from .partition import Group
from .scenario_mip import MipOutcome, MipTask, first_stage_on, solve_scenario
from .worker import ScenarioData

if TYPE_CHECKING:
    from clscn_decomp._engine.benders.search import Search

_TURNS = 4  # into which a round is divided. The rest of the search gets its share between them
_PROPOSALS = 4  # how many of the scenarios' first stages become candidates after a round
_ACCURACY = 0.02  # of each MIP, as a share of what the round can gain


class LagrangianCuts:
    """A step of the search. A round solves a MIP for each scenario, and gives cuts, new prices and candidates."""

    name = LAGRANGIAN

    def __init__(self, search: "Search") -> None:
        assert isinstance(search.decomposition, AdaptiveDecomposition)
        self._search, self._program = search, search.program
        self._workers, self._partition = search.decomposition.workers, search.decomposition.partition
        self._outcomes: list[MipOutcome] = []  # [scenario], so far in this round
        self._begun = self._finished = False

    @cached_property
    def _prices(self) -> Prices:
        return Prices(self._program)

    def ready(self) -> bool:
        search = self._search
        return not self._finished and (self._begun or slowness(search) >= search.strategy.lagrangian_after)

    def run(self) -> float | None:
        """Solve the next scenarios. A round's gain shows only in its last turn, so the others have a payoff of 1."""
        count, done, self._begun = len(self._program.scenarios), len(self._outcomes), True
        size = self._workers.size * math.ceil(count / _TURNS / self._workers.size)
        self._outcomes += self._workers.map(solve_scenario, self._tasks(range(count)[done : done + size]))
        if len(self._outcomes) < count:
            return 1.0
        outcomes, self._outcomes = self._outcomes, []
        self._end_round(outcomes)
        return None

    def _tasks(self, chosen: range) -> list[MipTask]:
        program, search, scenarios, tasks = self._program, self._search, self._program.scenarios, []
        first = [first_stage_on(path, program, search.master) for path in range(len(program.every_path))]
        gain = min(self._prices.expected_rise, search.open_gap, abs(search.goal.bound))
        tolerance = max(search.goal.gap / 4, _ACCURACY * gain)
        for one in chosen:
            path = int(program.every_path.of_scenario[one])
            data = ScenarioData(scenarios.values[one], int(scenarios.cost_class[one]), path)
            may_violate = np.array([chance.budget.weight[one] <= chance.budget.limit for chance in program.chance])
            tasks.append(MipTask(data, replace(first[path], cost=self._prices.values[one]), may_violate, tolerance))
        return tasks

    def _end_round(self, outcomes: list[MipOutcome]) -> None:
        search, prices, master = self._search, self._prices, self._search.master
        search.monitor.counts["lagrangian_rounds"] += 1
        for solutions, outcome in zip(prices.solutions, outcomes, strict=True):
            solutions += outcome.solutions
        cuts = [cut for group in self._partition.groups for cut in self._cuts(group, outcomes)]
        search.decomposition.add_cuts(master, cuts)
        bound = self._root_bound()
        search.monitor.update_bound(min(bound, search.goal.ceiling))
        mixed = prices.update(bound, master, self._partition, search.monitor) if bound < math.inf else None
        self._finished = mixed is None or prices.expected_rise <= search.goal.tolerance
        if mixed is not None:
            self._propose(mixed, outcomes)

    def _cuts(self, group: Group, outcomes: list[MipOutcome]) -> list[Cut]:
        """For any fee ≥ 0:  θ + prices · y + fee × the violated probability ≥ Σ p min(bound if kept, bound + fee).

        The fees that matter are those at which a member's two terms are equal.
        """
        probability, paths = self._program.scenarios.probability[group.members], self._program.every_path
        bound, if_kept = np.array([outcomes[member][:2] for member in group.members]).T
        slope = paths.spread(probability @ self._prices.values[group.members], group.path)
        if np.isinf(bound).any():  # a member has no solution at all, or its MIP has proved nothing
            return [Cut(0 * slope, 1.0)] if (bound == math.inf).any() else []
        auxiliaries = np.arange(self._partition.width)
        cost, violated = 1.0 * (auxiliaries == group.cost), 1.0 * np.isin(auxiliaries, group.violated)
        fees = np.unique(np.r_[0, (if_kept - bound)[if_kept < math.inf]])
        cuts = [
            Cut(slope, float(probability @ np.minimum(if_kept, bound + fee)), cost + fee * violated) for fee in fees
        ]
        return [*cuts, Cut(0 * slope, (1 - 1e-9) * float(probability @ (if_kept == math.inf)), violated)]

    def _root_bound(self) -> float:
        """New cuts on the groups change which of them make up the tail for CVaR, so that term is cut again."""
        search, groups = self._search, self._partition.groups
        for _ in groups:
            if (root := search.master.solve(search.master.root)) is None:
                return math.inf
            costs = np.array([root.point.auxiliary[group.cost] / group.probability for group in groups])
            cuts = self._partition.risk_cut(costs, root.point.first)
            if all(cut.violation(root.point) <= search.goal.tolerance for cut in cuts):
                break
            search.decomposition.add_cuts(search.master, cuts)
        return root.bound if root else math.inf

    def _propose(self, mixed: Floats, outcomes: list[MipOutcome]) -> None:
        """Offer the price LP's first stage, rounded and rounded up, and the first stages of the dearest scenarios."""
        paths, proposals = self._program.every_path, [mixed > 0.5, mixed > 0.02]
        for scenario in np.argsort([-outcome.bound_if_kept for outcome in outcomes], kind="stable")[:_PROPOSALS]:
            for solution in outcomes[scenario].solutions[-1:]:
                proposals.append(first := mixed > 0.5)
                first[paths.seen[paths.of_scenario[scenario]]] = solution.first > 0.5
        for first in proposals:
            self._search.offer(first)

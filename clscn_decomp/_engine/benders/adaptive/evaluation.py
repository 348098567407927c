"""Scenario evaluation: all that is known of each scenario at one candidate, and the selection that follows from it.

Selecting is a multiple-choice knapsack: one pattern for each scenario, within each chance constraint's risk budget.
On the scenarios' bounds it gives the candidate's bound, and on their solutions its best solution.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._engine.program import Decisions, Solution, StochasticProgram
from clscn_decomp._engine.solver import STRICT, ProgramBuilder, solve_mip
from clscn_decomp._runtime.cancellation import Cancellation
from clscn_decomp._runtime.pool import Workers

from .evaluator import Evaluator, ScenarioResult, in_batches

T = TypeVar("T")
Menu = Mapping[int, float]  # a scenario's cost for each pattern that it can keep


@dataclass(frozen=True, eq=False)
class StoredDecisions:
    """One solution for each scenario, on the rank that found it."""

    evaluators: Workers[Evaluator]
    places: Ints  # [scenario, 3], as in `ScenarioResult`

    def __iter__(self) -> Iterator[Decisions]:
        for rank in np.unique(self.places[:, 0]).tolist():
            yield from (self.evaluators.fetch(rank, Evaluator.read, batch) for batch in in_batches(self._of(rank)))

    def each(
        self, task_for: Callable[[Ints], Callable[[Iterable[Decisions]], Iterator[T]]], take: Callable[[T], object]
    ) -> None:
        ranks = np.unique(self.places[:, 0]).tolist()
        tasks = [(places, task_for(places[:, 0])) for places in map(self._of, ranks)]
        with self.evaluators.pool.uninterrupted():
            self.evaluators.map(Evaluator.run, tasks, lambda _, item: take(item), ranks)

    def _of(self, rank: int) -> Ints:
        return np.c_[np.arange(len(self.places)), self.places[:, 1:]][self.places[:, 0] == rank]


class Evaluation:
    def __init__(self, program: StochasticProgram, first: Bools, floor: Floats) -> None:
        """`floor`, [scenario], bounds each scenario's cost whatever its pattern."""
        self.first, self.floor = first, floor
        self.set_program(program)
        self.evaluators: Workers[Evaluator] | None = None  # made once a scenario is to be solved
        self._everything = (1 << len(program.chance)) - 1
        self._bounds: dict[tuple[int, int], float] = {}  # by scenario and pattern, where above the floor
        self._solutions: dict[int, dict[int, ScenarioResult]] = {}  # by scenario, then by the pattern kept
        self._tried: dict[tuple[int, int], float] = {}  # the effort spent on a scenario and pattern
        self._used: Bools | None = None  # [path, column]: the columns that some solution uses

    def set_program(self, program: StochasticProgram) -> None:
        """The program may differ from the last one in its risk budgets and its risk weight."""
        self._whole, self.program = program, program.given(self.first)
        self._fixed_cost = float(program.first.cost @ self.first)

    def floor_bound(self) -> float:
        """A bound on the total cost that holds even if every scenario may be violated."""
        return math.inf if np.isinf(self.floor).any() else self._fixed_cost + self.program.expected(self.floor)

    def unsolved(self, scenarios: Ints) -> Ints:
        return scenarios[[(scenario, 0) not in self._tried for scenario in scenarios.tolist()]]

    def infeasible(self) -> list[int]:
        """The scenarios that cannot keep some pattern."""
        found = [scenario for (scenario, _), bound in self._bounds.items() if bound == math.inf]
        return found + np.flatnonzero(np.isinf(self.floor)).tolist()

    def out_of_reach(self) -> bool:
        """Whether the scenarios for which no solution was found overspend a risk budget already."""
        failed = np.zeros((len(self.program.chance), len(self.floor)), dtype=bool)
        for scenario, pattern in self._tried:
            if pattern:
                failed[:, scenario] = [self._cost(scenario, 1 << bit) == math.inf for bit in range(len(failed))]
        return not all(chance.budget.allows(lost) for chance, lost in zip(self.program.chance, failed, strict=True))

    def record(self, results: Sequence[ScenarioResult], used: Ints, effort: float) -> None:
        if self._used is None:
            self._used = np.zeros((len(self._whole.every_path), len(self.program.structure.recourse)), dtype=bool)
        self._used.flat[used] = True
        for result in results:
            key = scenario, pattern = result[:2]
            if result.bound > -math.inf:
                self._tried[key] = math.inf if result.final else effort
            if pattern == 0:
                self.floor[scenario] = max(self.floor[scenario], result.bound)
            elif result.bound > self._bound(*key):
                self._bounds[key] = result.bound
            if result.cost < self._cost(scenario, result.kept):
                self._solutions.setdefault(scenario, {})[result.kept] = result

    def lower_bound(self, tolerance: float, cancellation: Cancellation) -> tuple[float, list[int]]:
        """A bound on the total cost, and the pattern of each scenario in a selection that comes near it."""
        if np.isinf(self.floor).any():
            return math.inf, []
        # Keeping a pattern costs at least the bound of each pattern within it.
        known: dict[int, dict[int, float]] = {}
        for (scenario, pattern), bound in self._bounds.items():
            if bound > self.floor[scenario]:
                known.setdefault(scenario, {})[pattern] = bound
        menus = {one: _largest_patterns(bounds, self._everything, self.floor[one]) for one, bounds in known.items()}
        bound, chosen = select(self.program, self.floor, menus, tolerance, cancellation)
        patterns = [chosen.get(one, self._everything) for one in range(len(self.floor))] if bound < math.inf else []
        return self._fixed_cost + bound, patterns

    def wanted(self, patterns: Sequence[int], effort: float, tolerance: float) -> dict[int, int]:
        """The scenarios whose chosen pattern has no solution near its bound, and has not yet had this effort."""
        keys = (key for key in enumerate(patterns) if self._tried.get(key, -1) < effort)
        return dict(key for key in keys if self._cost(*key) > self._bound(*key) + tolerance)

    def solution(self, tolerance: float, cancellation: Cancellation) -> Solution | None:
        """The cheapest solutions that together keep the chance constraints, if they do."""
        if len(self._solutions) < len(self.floor) or self.evaluators is None or self._used is None:
            return None
        menus = {one: {kept: result.cost for kept, result in found.items()} for one, found in self._solutions.items()}
        if len(chosen := select(self.program, self.floor, menus, tolerance, cancellation)[1]) < len(menus):
            return None
        picked = [self._solutions[scenario][chosen[scenario]] for scenario in range(len(self.floor))]
        whole, needed = self._whole, np.zeros(len(self.first), dtype=bool)
        for seen, used in zip(whole.every_path.seen, self._used, strict=True):
            needed[seen] |= whole.structure.needed(self.first[seen], used)
        decisions = StoredDecisions(self.evaluators, np.array([result.place for result in picked]))
        costs = np.array([result.cost for result in picked])
        return whole.solution(whole.first.pared(self.first, needed), costs, decisions)

    def _cost(self, scenario: int, pattern: int) -> float:
        found = self._solutions.get(scenario, {}).items()
        return min((result.cost for kept, result in found if kept & pattern == pattern), default=math.inf)

    def _bound(self, scenario: int, pattern: int) -> float:
        return max(float(self.floor[scenario]), self._bounds.get((scenario, pattern), -math.inf))


def _largest_patterns(bounds: dict[int, float], everything: int, floor: float) -> Menu:
    """For each known bound, the largest patterns that avoid all greater ones, with what they must cost."""
    menu, patterns = {}, {everything}
    for known, bound in sorted(bounds.items(), key=lambda item: -item[1]):
        holding = {pattern for pattern in patterns if pattern & known == known}
        if bound < math.inf:
            menu.update(dict.fromkeys(holding, bound))
        bits = [1 << bit for bit in range(known.bit_length()) if known >> bit & 1]
        patterns = patterns - holding | {pattern & ~bit for pattern in holding for bit in bits}
    return menu | dict.fromkeys(patterns, floor)


def select(
    program: StochasticProgram, others: Floats, menus: Mapping[int, Menu], tolerance: float, cancellation: Cancellation
) -> tuple[float, dict[int, int]]:
    """A bound on the recourse's part of the objective, and a choice within `tolerance` of it, or inf and no choice.

    A scenario without a menu keeps everything, at its cost in `others`.
    """
    rows = [(scenario, pattern, cost) for scenario, menu in menus.items() for pattern, cost in menu.items()]
    if not rows:
        return program.expected(others), {}
    scenario, patterns, cost = (
        np.array([row[0] for row in rows]),
        [row[1] for row in rows],
        np.array([row[2] for row in rows]),
    )
    owner, least = np.repeat(np.arange(len(menus)), [len(menu) for menu in menus.values()]), others.copy()
    least[scenario] = np.inf
    np.minimum.at(least, scenario, cost)
    violated = np.array([[not one >> bit & 1 for one in patterns] for bit in range(len(program.chance))], dtype=bool)
    use = violated.reshape(-1, len(rows)) * np.reshape(
        [chance.budget.weight[scenario] for chance in program.chance], (-1, len(rows))
    )
    limits, extra = np.array([chance.budget.limit for chance in program.chance]), cost - least[scenario]
    weight = program.scenarios.probability[scenario] * (1 - (program.cvar.weight if program.cvar else 0))

    def value(taken: Bools) -> float:
        return program.expected(least + np.bincount(scenario[taken], extra[taken], len(least)))

    rise, taken = _greedy(owner, weight * extra, use[0], limits[0]) if len(limits) == 1 else (0.0, extra == 0)
    bound = program.expected(least) + rise
    fits = taken is not None and taken.sum() == len(menus) and (use @ taken <= limits).all()
    if bound < math.inf and not (fits and taken is not None and value(taken) <= bound + tolerance):
        mip = ProgramBuilder()
        options = mip.add_columns(weight * extra, 0, np.ones(len(rows)), True)
        mip.add_rows([(sparse.csr_array((np.ones(len(rows)), (owner, options))), options)], 1, 1)
        mip.add_rows([(use, options)], upper=limits)
        offset = program.expected(least)
        if cvar := program.cvar:
            loss, probability, each = least - cvar.offset, program.scenarios.probability, np.ones(len(least))
            tail = float(cvar.tail(loss, probability) @ loss)  # the MIP counts the rise above it
            threshold = mip.add_columns(cvar.weight, -np.inf, np.array([np.inf]))
            excess = mip.add_columns(cvar.weight / (1 - cvar.level) * probability, 0, np.inf * each)
            rises = sparse.csr_array((extra, (scenario, options)), (len(least), len(rows)))
            mip.add_rows([(rises, options), (-each[:, None], threshold), (-each, excess)], upper=tail - loss)
        result = solve_mip(mip.program(), cancellation, {**STRICT, "mip_rel_gap": 0.0, "mip_abs_gap": tolerance})
        bound, taken = offset + result.bound, None if result.values is None else result.values[options] > 0.5
    if taken is None or (use @ taken > limits).any():
        return bound, {}
    return bound, {int(scenario[index]): patterns[index] for index in np.flatnonzero(taken).tolist()}


def _greedy(owner: Ints, cost: Floats, use: Floats, limit: float) -> tuple[float, Bools | None]:
    """With one chance constraint, violate the scenarios that save most per weight. It is exact for equal weights."""
    keeping, violating, weight = np.full((3, owner[-1] + 1), np.inf)
    keeping[owner[use == 0]], violating[owner[use > 0]] = cost[use == 0], cost[use > 0]
    weight[owner[use > 0]] = use[use > 0]
    if weight[np.isinf(keeping)].sum() > limit:
        return math.inf, None
    saving = np.where(keeping > violating, keeping - violating, 0)
    order = np.argsort(-saving / weight, kind="stable")[: np.count_nonzero(saving)]
    count = int(np.searchsorted(weight[order].cumsum(), limit, side="right"))
    violated = np.zeros(len(saving), dtype=bool)
    violated[order[:count]] = True
    bound = float(np.where(violated, violating, keeping).sum())
    if count < len(order):
        bound -= float(saving[order[count]] * (limit - weight[violated].sum()) / weight[order[count]])
    return bound, violated[owner] == (use > 0)

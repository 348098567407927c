"""Rounded cut-set inequalities, for a program with a `FlowGraph`.

The arcs into a set of nodes must have room for the loads in it. That is a knapsack row on binaries, and its
mixed-integer rounding says more than any Benders cut, which sees only the LP: a load of 41
needs two arcs of 40, and not 1.025. The sets are found by local search, from many random starts at once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals
from clscn_decomp._base.tolerances import CELL_TOLERANCE, INTEGRALITY
from clscn_decomp._engine.chance import MixingSet, RiskBudget
from clscn_decomp._engine.program import FlowGraph, StochasticProgram
from clscn_decomp._runtime.cancellation import work_of
from clscn_decomp._runtime.pool import Link

from .master import Cut, Master
from .relaxation import Point

_ENTRIES = 100_000  # in the arrays of one step of the search, which decides how many starts it has
_STEPS, _MOVES = 6, 32  # of the search; and the most nodes that a start tries to move in one step
_MOST_CUTS = 12  # from one search
_WORTH_ADDING = 0.02  # the least violation of a cut, in which a typical arc has the coefficient 1
_PATIENCE, _LEAST_PROGRESS = 4, 5e-4  # at the root: rounds without progress, and what counts as that, of the bound


def cut_the_root(master: Master, add_cuts_at: Callable[[Point], object]) -> None:
    """Rounds of cuts until the bound stays where it is. They take no LP but the master, so they come first."""
    solution, idle = master.solve(master.root), 0
    while solution and idle < _PATIENCE:
        add_cuts_at(solution.point)
        enough, solution = solution.bound + _LEAST_PROGRESS * abs(solution.bound), master.solve(master.root)
        idle = 0 if solution and solution.bound > enough else idle + 1


class CutSets:
    """A separator. Each call is for one chance constraint and one path, which are drawn at random."""

    def __init__(self, program: StochasticProgram, graph: FlowGraph, link: Link) -> None:
        self._program, self._graph, self._link = program, graph, link
        self._random, sizes = np.random.default_rng(link.rank), np.abs(program.scenarios.values)
        self._capacity = graph.capacity + sizes @ graph.random_capacity.T  # [scenario, arc]
        sizes = (sizes - CELL_TOLERANCE * sizes.clip(min=1)).clip(min=0)  # what fits exactly must not be rounded up
        self._loads = [sizes[:, one.parameters] @ graph.loads[:, one.parameters].T for one in program.chance]

    def cuts_at(self, point: Point, tolerance: float) -> list[Cut]:
        graph, paths, random = self._graph, self._program.every_path, self._random
        path = random.choice(paths.of_scenario)
        columns = paths.seen[path][graph.variable]
        y = point.first[columns]
        used = np.union1d(np.flatnonzero(y > INTEGRALITY), [0])  # the arcs that decide whether a cut is violated
        movable = np.setdiff1d(np.r_[graph.tail[used], graph.head[used], graph.sink], [0])
        count = 1 + _ENTRIES // ((1 + len(movable[:_MOVES])) * (len(used) + len(paths.of_scenario)))
        rows = self._random_rows(count, paths.of_scenario == path, y)

        inside = np.repeat(random.random((count, 1)) < 0.5, graph.nodes, axis=1)  # [start, node]
        inside[:, movable] = random.random((count, len(movable))) < random.random((count, 1))
        inside[:, 0] = False
        for _ in range(_STEPS):
            moves = np.r_[-1, random.permutation(movable)[:_MOVES]]  # the first one changes nothing
            moved = inside[:, None] ^ (moves[:, None] == np.arange(graph.nodes))
            coefficients, least = rows.rounded(moved, used)
            inside = moved[np.arange(count), (least - coefficients @ y[used]).argmax(axis=1)]
            self._link.spend(work_of(3 * _ENTRIES))

        coefficients, least = (part[:, 0] for part in rows.rounded(inside[:, None], np.arange(len(y))))
        violation = least - coefficients @ y
        order = np.argsort(-violation / np.linalg.norm(coefficients, axis=1).clip(min=1))
        order = order[violation[order] > _WORTH_ADDING]
        order = order[np.sort(np.unique(inside[order], axis=0, return_index=True)[1])]  # the best one for each set
        return [Cut(totals(columns, coefficients[k], paths.width), float(least[k])) for k in order[:_MOST_CUTS]]

    def _random_rows(self, count: int, on_path: Bools, y: Floats) -> "_Rows":
        """A scenario that can never be violated has rows of its own. Others share those at the largest capacities."""
        random, constraint = self._random, self._random.integers(len(self._loads))
        budget, scenario = self._program.chance[constraint].budget, random.choice(np.flatnonzero(on_path), (count, 1))
        alone = (budget.weight[scenario] > budget.limit) & (self._graph.random_capacity.nnz > 0)
        return _Rows(
            self._graph,
            budget,
            self._loads[constraint],
            scenarios=np.where(alone, scenario == np.arange(len(on_path)), on_path),
            capacity=np.where(alone, self._capacity[scenario[:, 0]], self._capacity[on_path].max(axis=0)),
            complemented=y > random.uniform(0.4, 1, (count, 1)),
            priority=(y > INTEGRALITY) * (random.random((count, len(y))) + (y < 1 - INTEGRALITY)),
        )


@dataclass(frozen=True, eq=False)
class _Rows:
    """How each start of the search turns a set of nodes into a cut. The cut holds whatever the last two fields are."""

    graph: FlowGraph
    budget: RiskBudget
    loads: Floats  # [scenario, load]
    scenarios: Bools  # [start, scenario]: those whose loads count
    capacity: Floats  # [start, arc]: no less than in any of those scenarios
    complemented: Bools  # [start, arc]: it is rounded as 1 − y
    priority: Floats  # [start, arc]: the capacity of the arc in the cut that has the highest is the unit of rounding

    def rounded(self, inside: Bools, arcs: Ints) -> tuple[Floats, Floats]:
        """For sets [start, set, node]: the cuts' coefficients on these arcs, and their right-hand sides."""
        graph = self.graph
        counted = inside[..., graph.sink] & (inside * 1.0 @ graph.sources.T == 0)
        by_scenario = counted @ self.loads.T * self.scenarios[:, None]
        # Some scenario that is not violated has the quantile's load or more.
        quantile = MixingSet.of_values(by_scenario.reshape(-1, len(self.loads)).T, self.budget).quantile
        need = quantile.reshape(*inside.shape[:2], 1)
        crossing = inside[..., graph.head[arcs]] & ~inside[..., graph.tail[arcs]]
        capacity = np.minimum(self.capacity[:, None, arcs], need) * crossing
        unit = np.take_along_axis(capacity, (crossing * self.priority[:, None, arcs]).argmax(axis=2)[..., None], 2)
        unit = np.where(unit > 0, unit, np.where(need > 0, need, 1))
        sign = np.where(self.complemented[:, None, arcs], -1.0, 1.0)
        terms = capacity * sign / unit
        # The margin is for terms that cancel: a rounding error above a whole number must not be rounded up.
        side = (1 - 1e-9) * need / unit + terms.clip(max=0).sum(axis=2, keepdims=True)
        least, whole = np.ceil(side), np.floor(terms)
        rounded = whole + np.minimum((terms - whole) / (1 + side - least), 1)
        return rounded * sign, least[..., 0] - rounded.clip(max=0).sum(axis=2)

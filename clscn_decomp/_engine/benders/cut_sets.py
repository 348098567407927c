"""Rounded cut-set inequalities, for a program with a `FlowGraph`.

The arcs into a set of nodes must have room for the loads in it. That is a knapsack row on binaries, and its
mixed-integer rounding says more than any Benders cut, which sees only the LP: a load of 41 needs two arcs of 40, and
not 1.025. A tabu search on a rough measure of the violation finds the sets, and each is then rounded in several ways.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals
from clscn_decomp._base.tolerances import CELL_TOLERANCE, INTEGRALITY
from clscn_decomp._engine.chance import MixingSet
from clscn_decomp._engine.program import FlowGraph, StochasticProgram
from clscn_decomp._runtime.cancellation import work_of
from clscn_decomp._runtime.pool import Link

from .connectivity import partitions, terminals_to_connect
from .master import Cut, Master
from .relaxation import Point

_STARTS, _STEPS, _TENURE = 128, 8, 4  # of the tabu search. A node that has moved stays put for _TENURE steps
# Each pass tries about _ROUNDINGS roundings over all its sets. The next pass takes the neighbours of the best sets.
_PASSES, _ROUNDINGS = 3, 600
_MOST_CUTS = 12  # from one call
_WORTH_ADDING = 0.02  # the least violation of a cut, in which a typical arc has the coefficient 1
# The cuts at the root end after so many rounds in a row that each raise the bound by less than this share.
_PATIENCE, _LEAST_PROGRESS = 4, 5e-4


def cut_the_root(master: Master, add_cuts_at: Callable[[Point], object]) -> None:
    """Add rounds of cuts until the bound stalls. Cut sets need no LP but the master, so they come before others."""
    solution, idle = master.solve(master.root), 0
    while solution and idle < _PATIENCE:
        add_cuts_at(solution.point)
        enough, solution = solution.bound + _LEAST_PROGRESS * abs(solution.bound), master.solve(master.root)
        idle = 0 if solution and solution.bound > enough else idle + 1


class CutSets:
    """A separator. Each call is for one chance constraint and one path, which are drawn at random."""

    def __init__(self, program: StochasticProgram, graph: FlowGraph, link: Link) -> None:
        self._program, self._graph, self._link = program, graph, link
        self._random = np.random.default_rng(link.rank)
        self._demands: dict[tuple[int, int], _Demands] = {}

    def cuts_at(self, point: Point, tolerance: float) -> list[Cut]:
        graph, paths = self._graph, self._program.every_path
        key = int(self._random.integers(len(self._program.chance))), int(self._random.choice(paths.of_scenario))
        if key not in self._demands:
            self._demands[key] = _Demands(self._program, graph, *key, self._link)
        demands, columns = self._demands[key], paths.seen[key[1]][graph.variable]
        y = point.first[columns] * ~demands.given
        used = np.union1d(np.flatnonzero(y > INTEGRALITY), [0])  # the arcs that decide whether a cut is violated
        sets, found = self._promising_sets(demands, y, used), []
        for _ in range(_PASSES):
            *cuts, ranked = self._rounded_cuts(demands, _distinct(sets), y, used)
            found.append(cuts)
            moves = np.eye(graph.nodes, dtype=bool)[self._random.permutation(graph.nodes)[:_STARTS]]
            moves[:, 0] = False  # node 0 stays outside, so its move keeps the set for other roundings
            sets = (ranked[: _STARTS // len(moves), None] ^ moves).reshape(-1, graph.nodes)
        coefficients, least = map(np.concatenate, zip(*found, strict=True))
        depth = (least - coefficients @ y) / np.linalg.norm(coefficients, axis=1).clip(min=1)
        deepest = _distinct(np.c_[coefficients, least][np.argsort(-depth)])[:_MOST_CUTS]
        coefficients, least = deepest[:, :-1], deepest[:, -1]
        self._link.spend(work_of(_STARTS * (3 * _STEPS + 10 * _PASSES) * (len(used) + graph.nodes)))
        if demands.terminals.any():
            crossing, fewest = partitions(graph, demands.terminals, point.first[columns], self._random)
            coefficients, least = np.r_[coefficients, crossing], np.r_[least, fewest]
            self._link.spend(work_of(20 * int(demands.terminals.sum()) ** 3))
        violated = least - coefficients @ point.first[columns] > _WORTH_ADDING
        rows = _distinct(np.c_[coefficients, least][violated])
        return [Cut(totals(columns, row[:-1], paths.width), float(row[-1])) for row in rows]

    def _promising_sets(self, demands: "_Demands", y: Floats, used: Ints) -> Bools:
        """[set, node]: the sets whose load, rounded up to whole arcs of some size, is most above the room for it.

        Each start has one scenario and one size. The room and the load are both sums over links that enter the set,
        if a load counts as a link from one of its sources to its sink. So all moves are priced in two products.
        """
        graph, random, starts = self._graph, self._random, np.arange(_STARTS)
        case, given = random.integers(len(demands.capacity), size=_STARTS), np.flatnonzero(demands.given)
        capacity, loads = demands.capacity[:, used][case], demands.typical_loads[case]
        unit = capacity[starts, random.integers(len(used), size=_STARTS), None]
        unit = np.where(unit > 0, unit, 1)
        source = (graph.sources * (1 + random.random(graph.sources.shape))).argmax(axis=1)
        tail, head = np.r_[source, graph.tail[given]], np.r_[graph.sink, graph.head[given]]
        nodes = np.setdiff1d(np.r_[tail, head, graph.tail[used], graph.head[used]], [0])
        room = _Entering(graph.tail[used], graph.head[used], capacity * y[used] / unit, nodes)
        load = _Entering(tail, head, np.c_[loads, -demands.capacity[:, given][case]] / unit, nodes)

        # A start holds few nodes or nearly all. Nodes that nothing touches go with the majority.
        most = random.random((_STARTS, 1)) < 0.5
        inside = (most ^ (random.random((_STARTS, len(nodes))) < random.random((_STARTS, 1)) ** 3 / 2)).astype("f4")
        best, highest, free_at = inside.copy(), np.full(_STARTS, -np.inf), np.zeros(inside.shape, dtype=int)
        for step in range(_STEPS):
            need = load.after_each_move(inside) - 1e-4
            violation = np.where(need > 0, np.ceil(need), -2) - room.after_each_move(inside)
            violation[free_at > step] = -np.inf
            moved = starts, violation.argmax(axis=1)
            inside[moved], free_at[moved] = 1 - inside[moved], step + 1 + min(_TENURE, len(nodes) - 1)
            better = violation[moved] > highest
            best[better], highest[better] = inside[better], violation[moved][better]
        sets = np.repeat(best.mean(axis=1, keepdims=True) > 0.5, graph.nodes, axis=1)
        sets[:, nodes], sets[:, 0] = best > 0, False
        return sets

    def _rounded_cuts(self, demands: "_Demands", inside: Bools, y: Floats, used: Ints) -> tuple[Floats, Floats, Bools]:
        """The most violated cuts, as coefficients and right-hand sides; and the sets by falling violation."""
        graph, random, sets = self._graph, self._random, np.arange(len(inside))
        crossing = inside[:, graph.head] & ~inside[:, graph.tail]
        need = demands.needs(inside, crossing)
        # The arcs in use that enter each set come first, so that the others can be left out of the trials.
        entering = crossing[:, used] & (y[used] > 0)
        arcs = used[np.argsort(~entering, axis=1, kind="stable")[:, : max(1, entering.sum(axis=1).max())]]
        values = (y[arcs] * np.take_along_axis(crossing, arcs, axis=1))[:, None]  # [set, 1, arc]
        shape = len(inside), max(2, _ROUNDINGS // len(inside))  # [set, trial]
        tightness = need / (crossing[:, used] * y[used] @ demands.capacity[:, used].T).clip(min=1e-9)
        case = (tightness[:, None] * random.uniform(0.7, 1, (*shape, need.shape[1]))).argmax(axis=2)
        load, capacity = need[sets[:, None], case, None], demands.capacity[case[..., None], arcs[:, None]]
        priority = (values > 0) * (random.random(capacity.shape) + (values < 1 - INTEGRALITY))
        unit = np.take_along_axis(capacity, priority.argmax(axis=2)[..., None], axis=2)
        threshold = random.uniform(0.4, 1, load.shape)
        coefficients, least = rounded(capacity * (values > 0), load, unit, values > threshold)
        violation = least - (coefficients * values).sum(axis=2)
        ranked = np.argsort(-np.where(need.any(axis=1), violation.max(axis=1), -np.inf))
        chosen = ranked[:_MOST_CUTS]
        trial, crossing = (chosen, violation[chosen].argmax(axis=1)), crossing & ~demands.given
        capacity = demands.capacity[case[trial]] * crossing[chosen]
        coefficients, least = rounded(capacity, load[trial], unit[trial], y > threshold[trial])

        # The two-arc cuts: a set with a load needs two arcs into it, unless one has room in every case.
        enough = (demands.capacity[:, used] >= need[..., None]).all(axis=1)
        lacking = (2 - ((1 + enough) * crossing[:, used]) @ y[used]) * need.any(axis=1)
        chosen = np.argsort(-lacking)[: min(_MOST_CUTS, int((lacking > 0).sum()))]
        pairs = (1 + (demands.capacity >= need[chosen, :, None]).all(axis=1)) * crossing[chosen]
        return np.r_[coefficients, pairs], np.r_[least, np.full(len(pairs), 2)], inside[ranked]


def _distinct(rows: NDArray[Any]) -> NDArray[Any]:
    """The distinct rows, in the order in which they first appear."""
    return np.array(list({row.tobytes(): row for row in rows}.values()))


def rounded(capacity: Floats, need: Floats, unit: Floats, complemented: Bools) -> tuple[Floats, Floats]:
    """The mixed-integer rounding of  capacity · y ≥ need  along the last axis: coefficients, and right-hand sides.

    It holds for any `unit` by which the row is divided, and whichever binaries are `complemented` to 1 − y.
    """
    unit = np.minimum(unit, need)
    unit, sign = np.where(unit > 0, unit, np.where(need > 0, need, 1)), np.where(complemented, -1.0, 1.0)
    terms = np.minimum(capacity, need) * sign / unit
    # The margin is for terms that cancel: a rounding error above a whole number must not be rounded up.
    side = (1 - 1e-9) * need / unit + terms.clip(max=0).sum(axis=-1, keepdims=True)
    least, whole = np.ceil(side), np.floor(terms)
    coefficients = whole + np.minimum((terms - whole) / (1 + side - least), 1)
    return coefficients * sign, least[..., 0] - coefficients.clip(max=0).sum(axis=-1)


class _Demands:
    """The *cases* for which the arcs must have room, under one chance constraint and on one path.

    Where capacities are random, each scenario that can never be violated is a case. The last case stands for all
    scenarios, if any is left: it has their largest capacities, and the quantile of their loads in each set.
    """

    def __init__(self, program: StochasticProgram, graph: FlowGraph, constraint: int, path: int, link: Link) -> None:
        chance, on_path = program.chance[constraint], program.every_path.of_scenario == path
        self._graph, self._budget, sizes = graph, chance.budget, np.abs(program.scenarios.values)
        capacity = graph.capacity + sizes @ graph.random_capacity.T  # [scenario, arc]
        sizes = (sizes - CELL_TOLERANCE * sizes.clip(min=1)).clip(min=0)  # what fits exactly must not be rounded up
        self._loads = sizes[:, chance.parameters] @ graph.loads[:, chance.parameters].T * on_path[:, None]
        total = self._loads.sum(axis=1)
        capacity = capacity.clip(max=2 * total.max())  # finite, and far enough above any load for rounding errors
        certain = on_path & (chance.budget.weight > chance.budget.limit)
        self._alone = certain & (graph.random_capacity.nnz > 0)
        self.capacity, self.typical_loads = capacity[self._alone], self._loads[self._alone]  # [case, arc or load]
        if (on_path & ~self._alone).any():
            self.capacity = np.r_[self.capacity, [capacity[on_path].max(axis=0)]]
            self.typical_loads = np.r_[self.typical_loads, [self._loads[chance.budget.at_quantile(total)]]]
        # [arc]: whether it is open in every design. It only relaxes a cut to take an arc as open.
        self.given = program.structure.first.undecided_lower(program.structure.only_relaxes)[graph.variable] > 0
        self.terminals = terminals_to_connect(graph, self._loads[certain], capacity[certain], link)

    def needs(self, inside: Bools, crossing: Bools) -> Floats:
        """[set, case]: the load for which the `given` arcs into the set have no room."""
        counted = inside[:, self._graph.sink] & (inside * 1.0 @ self._graph.sources.T == 0)
        by_scenario = counted @ self._loads.T
        load = by_scenario[:, self._alone]
        if load.shape[1] < len(self.capacity):  # some scenario that is not violated has the quantile's load or more
            load = np.c_[load, MixingSet.of_values(by_scenario.T, self._budget).quantile]
        return (load - crossing[:, self.given] @ self.capacity[:, self.given].T).clip(min=0)


class _Entering:
    """The weight of the links that enter a set of nodes. The weights are by [start of the search, link]."""

    def __init__(self, tail: Ints, head: Ints, weight: Floats, nodes: Ints) -> None:
        self._tails, self._heads = ((end[:, None] == nodes).astype("f4") for end in (tail, head))
        self._weight = (weight * (tail != head)).astype("f4")

    def after_each_move(self, inside: Floats) -> Floats:
        """[start, node]: once that node has changed sides."""
        from_outside, arrives = self._weight * (1 - inside @ self._tails.T), inside @ self._heads.T
        on_joining = from_outside @ self._heads - (self._weight * arrives) @ self._tails
        return (from_outside * arrives).sum(axis=1, keepdims=True) + (1 - 2 * inside) * on_joining

"""Solves scenarios at one candidate on any rank, and stores their solutions there. Only their costs go to rank 0.

A *pattern* is a set of chance constraints, as the bits of an integer: those whose slacks are all 0.
"""

import math
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.tolerances import CELL_TOLERANCE, NEGLIGIBLE
from clscn_decomp._engine.benders.integer_recourse import BINARY_SOLVES, Solved, Start, efforts_before_the_mip
from clscn_decomp._engine.benders.subproblem import Fixing
from clscn_decomp._engine.program import NONE, Decisions
from clscn_decomp._engine.solver import STRICT, node_limit
from clscn_decomp._engine.strategy import LIKE_THE_LAST

from .worker import AdaptiveWorker, ScenarioData

# Bytes of one candidate's solutions. The rest goes to a temporary file, and is read in pieces of this size.
_IN_MEMORY = 1 << 20
_ENTRY = np.dtype([("column", "<i4"), ("value", "<f8")])
_BATCH_SCENARIOS = 256
# A scenario's MIP is small, and many quick nodes settle it sooner than cuts and trial branches do.
_CHEAP_NODES = {"mip_pscost_minreliable": 0, "mip_allow_cut_separation_at_nodes": False, "mip_pool_soft_limit": 10}


class Batch(NamedTuple):
    scenarios: Ints
    data: Sequence[ScenarioData]  # [scenario of the batch]
    patterns: Sequence[int] | None = None  # None: with slack allowed and, if some is taken, also with none
    level: int = 0  # of the effort on each scenario's binaries
    tolerance: float = 0.0
    good_enough: Floats | None = None  # [scenario of the batch]: a solution below this cost needs no bound of its own


class ScenarioResult(NamedTuple):
    """What is known of a scenario's cost when it must keep a pattern."""

    scenario: int
    pattern: int
    bound: float  # inf if the scenario cannot keep the pattern
    cost: float = math.inf  # of the solution, if one was found
    kept: int = 0  # the pattern that the solution does keep, which may be more
    place: tuple[int, int, int] = (0, 0, 0)  # of the solution: the rank, and the start and size in its store
    final: bool = False  # more effort would not narrow the gap between the bound and the cost


class Evaluator:
    def __init__(self, worker: AdaptiveWorker, first: Bools) -> None:
        """`first` is [path, variable]."""
        self._worker, self._first, self._everything = worker, first, (1 << len(worker.slacks)) - 1
        self._store = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._store.close)

    def solve(self, batch: Batch) -> tuple[list[ScenarioResult], Ints]:
        """The results, and the positions in [path, column] of the columns that their solutions use."""
        results = []
        self._begin(batch)
        for index, scenario in enumerate(batch.scenarios.tolist()):
            for pattern in (0, self._everything) if batch.patterns is None else (batch.patterns[index],):
                fixing = self._fixing(scenario, pattern)
                quick = None if batch.good_enough is None else self._like_the_last(fixing, batch.good_enough[index])
                solved, final = (quick, False) if quick else self._solve(fixing, batch.level, batch.tolerance)
                results.append(result := self._result(scenario, pattern, solved, final))
                if result.kept == self._everything or result.bound == math.inf:
                    break
        return results, self._end()

    def operate(self, batch: Batch) -> list[tuple[ScenarioResult, Ints, Floats]]:
        """Solve each scenario in the first of the batch's patterns that it can keep, and give its positive columns."""
        found = []
        self._begin(batch)
        for scenario in batch.scenarios.tolist():
            for pattern in batch.patterns or ():
                if (solved := self._settle(self._fixing(scenario, pattern))).values is not None:
                    break
            result = self._result(scenario, pattern, solved, True)
            columns, values = self._read(*result.place[1:])
            lazy = self._worker.structure.recourse.lazy[columns]
            found.append((result, columns[~lazy], values[~lazy]))
        self._end()
        return found

    def read(self, places: Ints) -> Decisions:
        """Read solutions from the store. Each row of `places` holds a scenario, and its solution's start and size."""
        return {scenario: self._read(start, size) for scenario, start, size in places.tolist()}

    def run(self, asked: tuple[Ints, Callable[[Iterable[Decisions]], Iterator[Any]]]) -> None:
        """Pass on all that a task yields for the solutions at these places."""
        places, task = asked
        for item in task(_StoredHere(self, places)):
            self._worker.link.note(item)
            self._worker.link.check()

    def _begin(self, batch: Batch) -> None:
        self._data, self._at_first = dict(zip(batch.scenarios.tolist(), batch.data, strict=True)), dict[int, Fixing]()
        self._used = np.zeros((len(self._first), len(self._worker.structure.recourse)), dtype=bool)

    def _end(self) -> Ints:
        """An evaluator lives as long as its candidate, so it lets go of the batch's arrays."""
        used = np.flatnonzero(self._used)
        del self._data, self._at_first, self._used
        return used

    def _fixing(self, scenario: int, pattern: int) -> Fixing:
        sub, (parameters, cost_class, path) = self._worker.recourse.subproblem, self._data[scenario]
        if path not in self._at_first:
            self._at_first[path] = sub.at(self._first[path])
        fixing = sub.given(self._at_first[path], parameters, cost_class)
        for bit, slacks in enumerate(self._worker.slacks):
            fixing.upper[slacks] *= not pattern >> bit & 1
        return fixing

    def _like_the_last(self, fixing: Fixing, cutoff: float) -> Solved | None:
        scheduler = self._worker.scheduler
        due, scheduler.now = scheduler.due(LIKE_THE_LAST), scheduler.now + 1
        if not due:
            return None
        solved = self._worker.recourse.like_the_last(fixing, cutoff)
        scheduler.record(LIKE_THE_LAST, 0.0 if solved.values is None else 1.5)
        return None if solved.values is None else solved

    def _solve(self, fixing: Fixing, effort: int, tolerance: float) -> tuple[Solved, bool]:
        """Effort 0 only rounds the binaries. Also returns whether more effort would be of no use."""
        recourse, options = self._worker.recourse, self._worker.options
        turn = effort - efforts_before_the_mip(self._worker.structure.recourse)
        solved = recourse.solve(fixing, tolerance, BINARY_SOLVES[effort] if turn < 0 else 0)
        if turn < 0 or solved.bound >= solved.cost - tolerance:
            return solved, solved.bound >= solved.cost

        def on_bound(bound: float) -> None:
            nonlocal solved
            solved = replace(solved, bound=max(solved.bound, bound))

        def on_solution(_form: object, _values: Floats, start: Start) -> None:
            nonlocal solved
            if (found := recourse.solve(fixing, tolerance, 0, solved.cost, start)).cost < solved.cost:
                solved = replace(found, bound=solved.bound)

        settings = {
            **_CHEAP_NODES,
            **node_limit(turn),
            **(STRICT if turn else {}),
            "random_seed": options.seed,
            **options.solver_options,
        }
        finished = recourse.solve_as_mip(fixing, settings, lambda: solved.cost, 0.9 * tolerance, on_bound, on_solution)
        return solved, finished and turn > 0

    def _settle(self, fixing: Fixing) -> Solved:
        """Go on until there is a solution or a proof of none. The effort on its cost is limited, as its bound shows."""
        structure, options = self._worker.structure, self._worker.options
        fixed_cost = float(structure.first.cost @ fixing.lower[self._worker.recourse.subproblem.y])
        best, final = self._solve(fixing, 0, 0.0)
        for effort in count(1):
            tolerance = 0.9 * options.allowed_gap(best.bound + fixed_cost)
            close = best.cost <= best.bound + tolerance or effort > efforts_before_the_mip(structure.recourse)
            if final or (close and best.cost < math.inf) or best.bound == math.inf:
                break
            found, final = self._solve(fixing, effort, tolerance)
            best = replace(found if found.cost <= best.cost else best, bound=max(best.bound, found.bound))
        return best

    def _result(self, scenario: int, pattern: int, solved: Solved, final: bool) -> ScenarioResult:
        if solved.values is None:
            return ScenarioResult(scenario, pattern, solved.bound, final=final)
        x, worker, data = solved.values, self._worker, self._data[scenario]
        recourse, kept = worker.structure.recourse, pattern
        for bit, slacks in enumerate(worker.slacks):
            size = np.where(
                recourse.bound_parameter[slacks] == NONE, 1, recourse.random_bounds(data.parameters, slacks)
            )
            # Half the tolerance, so that a slack that counts as 0 here also does when it is worked out from the rest.
            kept |= bool((x[slacks] <= CELL_TOLERANCE / 2 * size.clip(min=1)).all()) << bit
        entries = np.empty(len(columns := np.flatnonzero(x > NEGLIGIBLE)), dtype=_ENTRY)
        entries["column"], entries["value"], self._used[data.path, columns] = columns, x[columns], True
        place = worker.link.rank, self._store.seek(0, 2), len(entries)
        self._store.write(entries.tobytes())
        return ScenarioResult(scenario, pattern, solved.bound, solved.cost, kept, place, final)

    def _read(self, start: int, size: int) -> tuple[Ints, Floats]:
        self._store.seek(start)
        entries = np.frombuffer(self._store.read(size * _ENTRY.itemsize), dtype=_ENTRY)
        return entries["column"], entries["value"]


def in_batches(places: Ints) -> list[Ints]:
    """Large enough to hide the cost of a numpy call, and small enough for a batch's arrays to stay within megabytes."""
    largest = _ENTRY.itemsize * max(1, places[:, 2].max(initial=0))
    step = int(np.clip(_IN_MEMORY // largest, 1, _BATCH_SCENARIOS))
    return [places[start : start + step] for start in range(0, len(places), step)]


@dataclass(frozen=True, eq=False)
class _StoredHere:
    evaluator: Evaluator
    places: Ints

    def __iter__(self) -> Iterator[Decisions]:
        return map(self.evaluator.read, in_batches(self.places))

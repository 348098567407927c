"""The subproblems of a two-stage program, as any rank solves them. Each rank owns some scenarios, and their solutions.

A *pattern* is a set of chance constraints, as the bits of an integer: those whose slacks are all 0.
"""

import math
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple, TypeVar

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.options import Options
from clscn_decomp._base.tolerances import CELL_TOLERANCE, NEGLIGIBLE
from clscn_decomp._engine.program import NONE, Decisions, Structure
from clscn_decomp._engine.solver import STRICT
from clscn_decomp._runtime.monitor import GAP_NOISE
from clscn_decomp._runtime.pool import Link

from .decomposition import MeanValueSolution, MeanValueTask
from .integer_recourse import Assignment, IntegerRecourse, Solved
from .mean_value import MeanValueLp
from .subproblem import Duals, Fixing, Subproblem

T = TypeVar("T")

# The LPs to spend on the recourse's binaries at each level of effort. Beyond these, the MIP solver takes over.
BINARY_SOLVES = (0, 24, 200)
_FIRST_NODES = 1000
_RAYS_AT_THE_POINT = 50_000  # columns. With so many, an LP with no costs and every gate a little open takes too long
# Trying for a solution like the last costs one credit if it fails, and else earns half. Each scenario adds a little.
_RETRY, _MOST_CREDIT = 0.05, 4.0
_IN_MEMORY = 1 << 20  # bytes of one candidate's solutions; the rest goes to a temporary file
_ENTRY = np.dtype([("column", "<i4"), ("value", "<f8")])
# Large enough to hide the cost of a numpy call, small enough for a batch's arrays to stay within megabytes.
_BATCH_ENTRIES, _BATCH_SCENARIOS = 65_536, 256


class LpTask(NamedTuple):
    """The subproblem without binaries, at a first stage that may be fractional."""

    first: Floats
    parameters: Floats
    limits: Floats | None = None
    cost_class: int = NONE
    elastic: bool = False


class Batch(NamedTuple):
    """Some of a rank's scenarios."""

    scenarios: Ints
    patterns: Sequence[int] | None = None  # None: with slack allowed and, if some is taken, also with none
    effort: int = 0
    tolerance: float = 0.0
    good_enough: Floats | None = None  # [scenario of the batch]: a solution below this cost needs no bound of its own
    data: Mapping[int, tuple[Floats, int]] | None = None  # their parameters and cost classes, if it is another rank's


class ScenarioResult(NamedTuple):
    """What is known of a scenario's cost when it must keep a pattern."""

    scenario: int
    pattern: int
    bound: float  # inf if it cannot
    cost: float = math.inf  # of the solution, if one was found
    kept: int = 0  # the pattern that the solution does keep, which may be more
    place: tuple[int, int, int] = (0, 0, 0)  # of the solution: the rank, and the start and size in its store
    final: bool = False  # more effort would not narrow it


class AdaptiveWorker:
    def __init__(self, link: Link, configuration: tuple[Structure, Sequence[Ints], Options]) -> None:
        self.structure, self.slacks, self.options = configuration
        self.link, self.credit = link, 1.0
        self.values: dict[int, tuple[Floats, int]] = {}  # by scenario: its parameters and its cost class

    def own(self, share: tuple[Ints, Floats, Ints]) -> None:
        scenarios, values, cost_class = share
        self.values = dict(zip(scenarios.tolist(), zip(values, cost_class.tolist(), strict=True), strict=True))

    def duals(self, task: LpTask) -> Duals | None:
        sub = self._relaxation
        fixing = sub.at(self.structure.first.toward_core(task.first), elastic=task.elastic)
        fixing = sub.given(fixing, task.parameters, task.cost_class, task.limits)
        return sub.duals(fixing, sub.solve(fixing))

    def ray(self, asked: tuple[int, Floats, Floats]) -> Duals | None:
        """Given a chance constraint, a first stage and a scenario's parameters: the proof that it cannot be kept.

        It comes from the duals of the least sum of slacks, which are far better scaled than a solver's ray.
        """
        constraint, first, parameters = asked
        sub, slacks = self._feasibility, self.slacks[constraint]
        sub.set_costs(np.isin(np.arange(len(sub.limits)), slacks) * 1.0)
        first = self.structure.first.toward_core(first) if len(sub.limits) < _RAYS_AT_THE_POINT else first
        fixing = sub.given(sub.at(first), parameters)
        if (least := sub.solve(fixing)) <= CELL_TOLERANCE / 2:
            return None
        duals = sub.duals(fixing, least)
        return duals and replace(duals, feasible=False)

    def mean_value(self, asked: tuple[MeanValueTask, Floats]) -> tuple[MeanValueSolution, Duals | None]:
        return self._mean_value_lp.run(*asked)

    def cost_function(self, task: LpTask) -> tuple[float, Floats] | None:
        """At a candidate, a linear function of the parameters that bounds the cost of every scenario of that class."""
        sub = self.recourse.subproblem
        fixing = sub.given(sub.at(task.first), task.parameters, task.cost_class)
        if (duals := sub.duals(fixing, sub.solve(fixing))) is None or not duals.feasible:
            return None
        constant, slope = duals.linear(self.structure.first, sub.limits[duals.columns])
        return constant + float(slope @ task.first), duals.parameters

    @cached_property
    def recourse(self) -> IntegerRecourse:
        return IntegerRecourse(self.structure, self.link, self.options.solver_options)

    @cached_property
    def _relaxation(self) -> Subproblem:
        return Subproblem(self.structure, self.link, self.options.solver_options, binaries=False)

    @cached_property
    def _feasibility(self) -> Subproblem:
        return Subproblem(replace(self.structure, costs=None), self.link, self.options.solver_options, binaries=False)

    @cached_property
    def _mean_value_lp(self) -> MeanValueLp:
        return MeanValueLp(self.structure, self.link, self.options, random_bounds=True)


class Evaluator:
    """Solves a rank's scenarios at one candidate, and stores their solutions. Only their costs go to rank 0."""

    def __init__(self, worker: AdaptiveWorker, first: Bools) -> None:
        self._worker, self._first, self._everything = worker, first, (1 << len(worker.slacks)) - 1
        self._fixed_cost = float(worker.structure.first.cost @ first)
        self._store = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._store.close)

    def solve(self, batch: Batch) -> tuple[list[ScenarioResult], Ints]:
        """The results, and the columns that their solutions use."""
        results, at_first = [], self._begin(batch)
        for index, scenario in enumerate(batch.scenarios.tolist()):
            for pattern in (0, self._everything) if batch.patterns is None else (batch.patterns[index],):
                fixing = self._fixing(at_first, scenario, pattern)
                solved = None if batch.good_enough is None else self._like_the_last(fixing, batch.good_enough[index])
                solved, final = (
                    (solved, False) if solved else self._solve(scenario, fixing, batch.effort, batch.tolerance)
                )
                results.append(result := self._result(scenario, pattern, solved, final))
                if result.kept == self._everything or result.bound == math.inf:
                    break
        return results, np.flatnonzero(self._used)

    def operate(self, batch: Batch) -> list[tuple[ScenarioResult, Ints, Floats]]:
        """Each scenario under the first of all the patterns that it can keep, with the solution's positive columns."""
        found, at_first = [], self._begin(batch)
        for scenario in batch.scenarios.tolist():
            for pattern in batch.patterns or ():
                if (solved := self._settle(scenario, self._fixing(at_first, scenario, pattern))).values is not None:
                    break
            result = self._result(scenario, pattern, solved, True)
            columns, values = self._read(*result.place[1:])
            unbounded = self._worker.structure.recourse.lazy[columns]
            found.append((result, columns[~unbounded], values[~unbounded]))
        return found

    def read(self, places: Ints) -> Decisions:
        """From rows of a scenario and the place of its solution."""
        return {scenario: self._read(start, size) for scenario, start, size in places.tolist()}

    def run(self, asked: tuple[Ints, Callable[[Iterable[Decisions]], Iterator[Any]]]) -> None:
        """Pass on all that a task yields for the solutions at these places."""
        places, task = asked
        for item in task(_Stored(self, places)):
            self._worker.link.note(item)
            self._worker.link.check()

    def _begin(self, batch: Batch) -> Fixing:
        self._data = batch.data or self._worker.values
        self._used = np.zeros(len(self._worker.structure.recourse), dtype=bool)
        return self._worker.recourse.subproblem.at(self._first)

    def _fixing(self, at_first: Fixing, scenario: int, pattern: int) -> Fixing:
        fixing = self._worker.recourse.subproblem.given(at_first, *self._data[scenario])
        for bit, slacks in enumerate(self._worker.slacks):
            fixing.upper[slacks] *= not pattern >> bit & 1
        return fixing

    def _like_the_last(self, fixing: Fixing, cutoff: float) -> Solved | None:
        worker = self._worker
        worker.credit = min(worker.credit + _RETRY, _MOST_CREDIT)
        if worker.credit < 1:
            return None
        solved = worker.recourse.like_the_last(fixing, cutoff)
        worker.credit += -1 if solved.values is None else 0.5
        return None if solved.values is None else solved

    def _solve(self, scenario: int, fixing: Fixing, effort: int, tolerance: float) -> tuple[Solved, bool]:
        """Effort 0 only rounds the binaries. Also returns whether more effort would be of no use."""
        recourse, options, extra = self._worker.recourse, self._worker.options, effort - len(BINARY_SOLVES)
        solved = recourse.solve(fixing, tolerance, BINARY_SOLVES[effort] if extra < 0 else 0)
        if extra < 0 or solved.bound >= solved.cost - tolerance:
            return solved, solved.bound >= solved.cost

        def on_bound(bound: float) -> None:
            nonlocal solved
            solved = replace(solved, bound=max(solved.bound, bound - self._fixed_cost))

        def on_solution(_form: object, _values: Floats, binaries: Assignment) -> None:
            nonlocal solved
            if (found := recourse.solve(fixing, tolerance, 0, solved.cost, binaries)).cost < solved.cost:
                solved = replace(found, bound=solved.bound)

        def cutoff() -> float:
            return solved.cost + self._fixed_cost - 0.9 * tolerance

        settings = {"mip_rel_gap": 0.0, "mip_max_nodes": min(_FIRST_NODES * 8**extra, 2**31 - 1)}
        settings |= {**(STRICT if extra else {}), "random_seed": options.seed, **options.solver_options}
        finished = recourse.solve_as_mip(fixing, settings, cutoff, on_bound, on_solution)
        return solved, finished and extra > 0

    def _settle(self, scenario: int, fixing: Fixing) -> Solved:
        """Go on until there is a solution or a proof of none. The effort on its cost is limited, as its bound shows."""
        best, final = self._solve(scenario, fixing, 0, 0.0)
        for effort in count(1):
            tolerance = 0.9 * max(self._worker.options.gap, GAP_NOISE) * max(1.0, abs(best.bound + self._fixed_cost))
            enough = best.cost < math.inf and (best.cost <= best.bound + tolerance or effort > len(BINARY_SOLVES))
            if final or enough or best.bound == math.inf:
                break
            found, final = self._solve(scenario, fixing, effort, tolerance)
            best = replace(found if found.cost <= best.cost else best, bound=max(best.bound, found.bound))
        return best

    def _result(self, scenario: int, pattern: int, solved: Solved, final: bool) -> ScenarioResult:
        if solved.values is None:
            return ScenarioResult(scenario, pattern, solved.bound, final=final)
        x, worker = solved.values, self._worker
        # Half the tolerance, so that a slack that counts as 0 here also does when it is worked out from the rest.
        sizes = (worker.structure.recourse.random_bounds(self._data[scenario][0], own) for own in worker.slacks)
        kept = (
            bool((x[own] <= CELL_TOLERANCE / 2 * size.clip(min=1)).all())
            for own, size in zip(worker.slacks, sizes, strict=True)
        )
        entries = np.empty(len(columns := np.flatnonzero(x > NEGLIGIBLE)), dtype=_ENTRY)
        entries["column"], entries["value"], self._used[columns] = columns, x[columns], True
        place = worker.link.rank, self._store.seek(0, 2), len(entries)
        self._store.write(entries.tobytes())
        return ScenarioResult(
            scenario,
            pattern,
            solved.bound,
            solved.cost,
            pattern | sum(yes << bit for bit, yes in enumerate(kept)),
            place,
            final,
        )

    def _read(self, start: int, size: int) -> tuple[Ints, Floats]:
        self._store.seek(start)
        entries = np.frombuffer(self._store.read(size * _ENTRY.itemsize), dtype=_ENTRY)
        return entries["column"], entries["value"]


def in_batches(places: Ints) -> list[Ints]:
    step = int(np.clip(_BATCH_ENTRIES // max(1, places[:, 2].max(initial=0)), 1, _BATCH_SCENARIOS))
    return [places[start : start + step] for start in range(0, len(places), step)]


@dataclass(frozen=True, eq=False)
class _Stored:
    evaluator: Evaluator
    places: Ints

    def __iter__(self) -> Iterator[Decisions]:
        return map(self.evaluator.read, in_batches(self.places))

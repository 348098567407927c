"""Between a problem and the engine: builds the stochastic program, has it solved, and turns solutions into plans."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import msgspec
import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.errors import SolverError
from clscn_decomp._base.options import Options
from clscn_decomp._engine.benders.search import Search
from clscn_decomp._engine.program import NONE, Solution
from clscn_decomp._engine.solve import Arrays, ProgramSolve
from clscn_decomp._network.blocks import with_blocks
from clscn_decomp._network.model.build import Model, build_model
from clscn_decomp._network.problem import Problem, Restriction
from clscn_decomp._network.results.outcome import Outcome, Plan, Quantities
from clscn_decomp._runtime.cancellation import Stopped, Uncancelled, cancellable
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool

_LEVELS = "alpha", "beta", "risk_weight", "time_limit"  # solves that differ only in these can share a model


class Reusable(NamedTuple):
    """What a finished search hands on to the next solve of a series."""

    model: Model
    search: Search

    def suits(self, options: Options) -> bool:
        built_for = self.model.options
        same = msgspec.structs.replace(built_for, **{name: getattr(options, name) for name in _LEVELS}) == options
        return same and self.model.holds_for(options)


class Solve:
    """One solve of a problem, by the monitor's options. A checkpoint may ask for its plan and snapshot at any check."""

    def __init__(self, problem: Problem, pool: Pool, monitor: Monitor) -> None:
        self._problem, self._pool, self.monitor = problem, pool, monitor
        self._model: Model | None = None
        self._engine: ProgramSolve | None = None
        self._decoded: tuple[Solution, Plan] | None = None

    def run(
        self, designs: Sequence[Bools] = (), restored: Arrays | None = None, earlier: Reusable | None = None
    ) -> Outcome:
        """The `designs` are tried first. `restored` is a snapshot of the same problem, options and code."""
        monitor = self.monitor
        with suppress(Stopped):
            with self._pool.checking(monitor):
                earlier = earlier if earlier and earlier.suits(monitor.options) else None
                self._model = model = earlier.model if earlier else built(self._problem, monitor)
                program = model.at_levels(monitor.options) if earlier else model.program
            program = with_blocks(program, self._problem.network)
            search = earlier.search if earlier else None
            self._engine = ProgramSolve(program, self._pool, monitor, restored=restored, earlier=search)
            self._engine.run([model.decoder.first_stage(design) for design in designs])
        return outcome_of(monitor, self.plan)

    @property
    def plan(self) -> Plan | None:
        """The incumbent. It is the same object for as long as the incumbent stays."""
        if not isinstance(incumbent := self.monitor.incumbent, Solution):
            assert incumbent is None or isinstance(incumbent, Plan)
            return incumbent
        if self._decoded is None or self._decoded[0] is not incumbent:
            assert self._model is not None
            self._decoded = incumbent, self._model.decoder.plan(incumbent)
        return self._decoded[1]

    def snapshot(self) -> Arrays:
        return self._engine.snapshot() if self._engine else {}

    @property
    def reusable(self) -> Reusable | None:
        """Only a plain Benders search that got as far as searching hands anything on."""
        options, engine = self.monitor.options, self._engine
        if self._model and engine and engine.search and options.method == "benders" and not options.hedging_rounds:
            return Reusable(self._model, engine.search)
        return None


def solve(problem: Problem, pool: Pool, monitor: Monitor, designs: Sequence[Bools] = ()) -> Outcome:
    return Solve(problem, pool, monitor).run(designs)


def outcome_of(monitor: Monitor, plan: Plan | None) -> Outcome:
    """The result as it stands, given the monitor's incumbent as a plan."""
    status, log = monitor.conclude()
    return Outcome(status, plan, log[-1].bound, log)


class Series:
    """Solves of one problem in turn. Where only levels or the risk weight differ, they share the model and its LPs.

    They also share cuts, wherever the later solve is no easier than the earlier one.
    """

    def __init__(self, problem: Problem, pool: Pool) -> None:
        self._problem, self._pool = problem, pool
        self._last: Reusable | None = None

    def solve(self, monitor: Monitor, designs: Sequence[Bools] = ()) -> Outcome:
        one, earlier, self._last = Solve(self._problem, self._pool, monitor), self._last, None
        outcome = one.run(designs, earlier=earlier)
        self._last = one.reusable
        return outcome


@dataclass(frozen=True, eq=False)
class Operated:
    """A given design in every scenario: served in full whenever it can be, and otherwise run at least cost."""

    fixed_cost: float  # all that the design is expected to cost
    cost: Floats  # [scenario]: operating and shortage cost; inf if no plan keeps the rules even with shortage
    objective: float  # with the design's cost and the term for risk
    bound: float  # on that objective
    shortage: sparse.csr_array  # [scenario, cell]
    plans: Iterable[Quantities]  # on the ranks


def operate(problem: Problem, design: Bools, pool: Pool, monitor: Monitor, *, ranked: bool = False) -> Operated:
    """If `ranked`, the services of the lowest levels go short first. Raises Stopped."""
    from clscn_decomp._engine.benders.adaptive import operation

    with pool.checking(monitor):
        chosen = problem.restriction.chosen if problem.restriction else None
        model = built(replace(problem, restriction=Restriction(design, design, chosen=chosen)), monitor)
        program = model.program
        if (y := program.first.nearest(program.whole_first_stage(model.decoder.first_stage(design)), monitor)) is None:
            raise SolverError("The design to run breaks the instance's rules on sites.")
        found = operation.operate(program, y, pool, monitor, ranked=ranked)
    columns, failed = model.decoder.shortage, np.isinf(found.cost)
    cells = np.flatnonzero(columns != NONE)
    to_cells = sparse.csr_array((np.ones(len(cells)), (columns[cells], cells)), (found.values.shape[1], len(columns)))
    demand = (problem.targets or problem).demand.reshape(len(failed), -1)
    shortage = found.values @ to_cells + sparse.csr_array(demand * failed[:, None])
    solution, least = (
        program.solution(y, np.where(failed, 0, costs), found.decisions) for costs in (found.cost, found.bound)
    )
    objective, bound = (math.inf, math.inf) if failed.any() else (solution.cost, min(solution.cost, least.cost))
    plans = model.decoder.plan(solution).batches
    return Operated(float(program.first.cost @ y), found.cost, objective, bound, shortage, plans)


def built(problem: Problem, monitor: Monitor) -> Model:
    options = monitor.options
    strong = options.method != "monolithic" or options.strengthen
    return cancellable(lambda: build_model(problem, options, Uncancelled(), strong=strong), monitor)

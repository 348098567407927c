"""Runs a method on a problem: builds the stochastic program, and hands it to Benders, hedging or the MIP solver."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.errors import SolverError
from clscn_decomp._base.options import Options
from clscn_decomp._engine.benders.decomposition import Decomposition
from clscn_decomp._engine.benders.search import Search, decomposition_for
from clscn_decomp._engine.monolithic import solve_monolithic
from clscn_decomp._engine.program import NONE, Solution, StochasticProgram
from clscn_decomp._network.model.build import Model, build_model
from clscn_decomp._network.problem import Problem, Restriction
from clscn_decomp._network.results.outcome import Outcome, Quantities
from clscn_decomp._runtime.cancellation import Stopped, Uncancelled, cancellable
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool


def solve_program(program: StochasticProgram, pool: Pool, monitor: Monitor, starts: Sequence[Bools] = ()) -> None:
    """By the monitor's options. It ends with the incumbent and the bound in the monitor."""
    pool.stopwatch.begin("solving")
    with pool.checking(monitor), suppress(Stopped):
        if monitor.options.method == "monolithic":
            solve_monolithic(program, monitor)
        else:
            _decompose(Search(decomposition_for(program, pool, monitor), pool.size), pool, starts)


def _decompose(search: Search, pool: Pool, starts: Sequence[Bools]) -> None:
    monitor = search.subproblems.monitor
    # A snapshot of Benders holds all that its iterations of hedging gave.
    if monitor.options.method == "ph" or (
        monitor.options.hedging_rounds and "cut_least" not in monitor.memory.restored
    ):
        from clscn_decomp._engine.hedging.hedging import Hedging

        Hedging(search, pool).run(starts)
    if monitor.options.method != "ph":
        search.run(starts)


def solve(problem: Problem, pool: Pool, monitor: Monitor) -> Outcome:
    with suppress(Stopped):
        model = _model(problem, monitor)
        solve_program(model.program, pool, monitor, list(map(model.decoder.first_stage, monitor.memory.designs)))
    return monitor.outcome()


def _model(problem: Problem, monitor: Monitor) -> Model:
    options = monitor.options
    strong = options.method != "monolithic" or options.strengthen
    model = cancellable(lambda: build_model(problem, options, Uncancelled(), strong=strong), monitor)
    monitor.to_plan = model.decoder.plan
    return model


class Series:
    """Solves of one problem in turn. Where only levels or the risk weight differ, they share model and workers."""

    def __init__(self, problem: Problem, pool: Pool) -> None:
        self._problem, self._pool = problem, pool
        self._last: tuple[Options, Model, Decomposition[Any]] | None = None

    def solve(self, monitor: Monitor, cuts: Mapping[str, Any] | None = None, designs: Sequence[Bools] = ()) -> Outcome:
        """`cuts` is the snapshot of a solve in which no design, with any selection that is allowed now, costs more.

        `designs` get a first look, and the search decides whether they deserve more.
        """
        if monitor.options.method != "benders" or monitor.options.hedging_rounds:
            monitor.memory.designs += designs
            return solve(self._problem, self._pool, monitor)
        with self._pool.checking(monitor), suppress(Stopped):
            model, subproblems = self._prepare(monitor)
            search = Search(subproblems, self._pool.size)
            if cuts and "cut_least" in cuts:
                monitor.counts["cuts_reused"] = search.reuse_cuts(cuts)
            for design in designs:
                search.try_first_stage(model.decoder.first_stage(design), effort=1)
            search.run()
        return monitor.outcome()

    def _prepare(self, monitor: Monitor) -> tuple[Model, Decomposition[Any]]:
        options, last, self._last = monitor.options, self._last, None  # a stop may leave the workers half changed
        levels = {name: getattr(options, name) for name in ("alpha", "beta", "risk_weight", "time_limit")}
        if last and msgspec.structs.replace(last[0], **levels) == options and last[1].holds_for(options):
            built_for, model, subproblems = last
            monitor.to_plan = model.decoder.plan
            subproblems.restart(model.at_levels(options), monitor)
        else:
            built_for, model = options, _model(self._problem, monitor)
            subproblems = decomposition_for(model.program, self._pool, monitor)
        self._last = built_for, model, subproblems
        return model, subproblems


@dataclass(frozen=True, eq=False)
class Operated:
    """A given design in every scenario: served in full whenever it can be, and otherwise run at least cost."""

    fixed_cost: float  # all that the design costs
    cost: Floats  # [scenario]: operating and shortage cost; inf if no plan keeps the rules even with shortage
    objective: float  # with the design's cost and the term for risk
    bound: float  # on that objective
    shortage: sparse.csr_array  # [scenario, cell]
    plans: Iterable[Quantities]  # on the ranks


def operate(problem: Problem, design: Bools, pool: Pool, monitor: Monitor, *, ranked: bool = False) -> Operated:
    """`design` is [facility, period]. If `ranked`, the services of the lowest levels go short first. Raises Stopped."""
    from clscn_decomp._engine.benders import adaptive

    with pool.checking(monitor):
        model = _model(replace(problem, restriction=Restriction(design, design)), monitor)
        program, first = model.program, model.program.structure.first
        if (y := first.nearest(model.decoder.first_stage(design), monitor)) is None:
            raise SolverError("The design to run breaks the instance's rules on sites.")
        found = adaptive.operate(program, y, pool, monitor, ranked=ranked)
    columns, failed = model.decoder.shortage, np.isinf(found.cost)
    cells = np.flatnonzero(columns != NONE)
    to_cells = sparse.csr_array((np.ones(len(cells)), (columns[cells], cells)), (found.values.shape[1], len(columns)))
    demand = (problem.targets or problem).demand.reshape(len(failed), -1)
    shortage = found.values @ to_cells + sparse.csr_array(demand * failed[:, None])
    fixed = float(first.cost @ y)
    objective, bound = (
        math.inf if failed.any() else fixed + program.expected(own) for own in (found.cost, found.bound)
    )
    plans = model.decoder.plan(Solution(y, objective, found.decisions)).batches
    return Operated(fixed, found.cost, objective, min(objective, bound), shortage, plans)

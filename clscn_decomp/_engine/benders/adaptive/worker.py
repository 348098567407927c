"""The LPs of a two-stage program, as any rank solves them. Each stays loaded, and is built when it is first needed."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._base.options import Options
from clscn_decomp._base.tolerances import CELL_TOLERANCE
from clscn_decomp._engine.benders.integer_recourse import IntegerRecourse
from clscn_decomp._engine.benders.subproblem import Duals, Subproblem
from clscn_decomp._engine.program import NONE, Structure
from clscn_decomp._engine.scheduler import Scheduler
from clscn_decomp._engine.strategy import LIKE_THE_LAST, Strategy
from clscn_decomp._runtime.pool import Link


class ScenarioData(NamedTuple):
    parameters: Floats
    cost_class: int
    path: int


class LpTask(NamedTuple):
    """The subproblem without its binaries, at one path's first stage, which may be fractional."""

    first: Floats
    parameters: Floats
    limits: Floats | None = None
    cost_class: int = NONE
    elastic: bool = True


class RayTask(NamedTuple):
    """Can a scenario with these parameters keep this chance constraint, at one path's first stage?"""

    constraint: int
    first: Floats
    parameters: Floats


class CostFunction(NamedTuple):
    """No scenario of the cost class that it was found for costs less than  constant + first · y + parameters · ξ."""

    constant: float
    first: Floats
    parameters: Floats

    def at(self, y: Floats) -> Floats:
        """All but the term in ξ, for the first stage of each path."""
        return self.constant + y @ self.first


class AdaptiveWorker:
    def __init__(self, link: Link, configuration: tuple[Structure, Sequence[Ints], Options, Strategy]) -> None:
        self.structure, self.slacks, self.options, self._strategy = configuration
        self.link = link
        self._relaxations: dict[int, Subproblem] = {}
        self.scheduler = Scheduler()  # its clock counts the scenarios solved
        if LIKE_THE_LAST in self._strategy:
            self.scheduler.add(LIKE_THE_LAST)

    def duals(self, task: LpTask) -> Duals | None:
        sub = self._relaxation(task.cost_class)
        fixing = sub.at(sub.toward_core(task.first, task.parameters), elastic=task.elastic)
        fixing = sub.given(fixing, task.parameters, task.cost_class, task.limits)
        return sub.duals(fixing, sub.solve(fixing))

    def ray(self, task: RayTask) -> Duals | None:
        """The proof that the chance constraint cannot be kept, or None if it can.

        It comes from the duals of the least sum of slacks, which are far better scaled than a solver's ray. A very
        large LP with no costs and every gate a little open would take too long, so that is solved at the point itself.
        """
        sub = self._feasibility
        sub.set_costs(np.isin(np.arange(len(sub.limits)), self.slacks[task.constraint]) * 1.0)
        y = task.first if self._strategy.very_large else sub.toward_core(task.first, task.parameters)
        fixing = sub.given(sub.at(y), task.parameters)
        if (least := sub.solve(fixing)) <= CELL_TOLERANCE / 2:
            return None
        duals = sub.duals(fixing, least)
        return duals and replace(duals, feasible=False)

    def cost_functions(self, tasks: Sequence[LpTask]) -> list[tuple[CostFunction | None, float]]:
        return list(map(self._cost_function, tasks))

    def _cost_function(self, task: LpTask) -> tuple[CostFunction | None, float]:
        """The cost function from the duals at a candidate, if there is one, and the work that the LP took."""
        sub, work = self.recourse.subproblem, self.link.work
        fixing = sub.given(sub.at(task.first), task.parameters, task.cost_class)
        if (duals := sub.duals(fixing, sub.solve(fixing))) is None or not duals.feasible:
            return None, self.link.work - work
        constant, slope = duals.linear(self.structure.first, sub.limits[duals.columns])
        # The margin is for the rounding errors of terms that cancel, which a prohibitive price makes large.
        size = abs(constant) + np.abs(slope) @ task.first + np.abs(duals.parameters) @ np.abs(task.parameters)
        return CostFunction(constant - 1e-14 * float(size), slope, duals.parameters), self.link.work - work

    @cached_property
    def recourse(self) -> IntegerRecourse:
        return IntegerRecourse(self.structure, self.link, self.options.solver_options, self._strategy)

    def _relaxation(self, cost_class: int) -> Subproblem:
        """A basis for other costs is a poor start, so each cost class has an LP where those are few and small."""
        key = cost_class if self._strategy.lp_per_class else NONE
        if key not in self._relaxations:
            self._relaxations[key] = self._without_binaries(self.structure)
        return self._relaxations[key]

    @cached_property
    def _feasibility(self) -> Subproblem:
        return self._without_binaries(replace(self.structure, costs=None))

    def _without_binaries(self, structure: Structure) -> Subproblem:
        return Subproblem(structure, self.link, self.options.solver_options, binaries=False, strategy=self._strategy)

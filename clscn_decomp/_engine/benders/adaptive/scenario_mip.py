"""The subproblem of a Lagrangian cut: one scenario as a MIP, with a binary first stage of its own at given prices."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.tolerances import CELL_TOLERANCE, ROW_TOLERANCE
from clscn_decomp._engine.benders.integer_recourse import typical_size
from clscn_decomp._engine.benders.master import Master
from clscn_decomp._engine.extensive import ExtensiveForm
from clscn_decomp._engine.matrices import added_by_others
from clscn_decomp._engine.monolithic import merely_high
from clscn_decomp._engine.program import StochasticProgram
from clscn_decomp._engine.solver import NO_HEURISTICS, MipResult, Program, ProgramBuilder, node_limit, solve_scaled

from .worker import AdaptiveWorker, ScenarioData


class MipTask(NamedTuple):
    scenario: ScenarioData
    first: Program  # from `first_stage_on`, with the prices as its costs
    may_violate: Bools  # [chance constraint]
    tolerance: float


class ScenarioSolution(NamedTuple):
    first: Floats
    cost: float  # of the recourse
    violated: bool  # whether it takes any slack


class MipOutcome(NamedTuple):
    bound: float  # on prices · y + the cost of the recourse
    bound_if_kept: float  # the same with no slack
    solutions: list[ScenarioSolution]  # all that were found, in that order


def first_stage_on(path: int, program: StochasticProgram, master: Master) -> Program:
    """The master's bounds and feasibility cuts on one path. Other paths' variables are set to ease each cut."""
    seen, width, cuts = program.every_path.seen[path], len(program.first), master.feasibility_cuts()
    lower, upper = 1.0 * master.root.lower[:width], 1.0 * master.root.upper[:width]
    rows = sparse.csr_array(np.reshape([cut.first for cut in cuts], (len(cuts), width)))
    most = added_by_others(rows, lower, upper, np.isin(np.arange(width), seen))[1]
    sides = np.array([cut.least for cut in cuts]) - most, np.full(len(cuts), np.inf)
    return Program(program.structure.first.cost, lower[seen], upper[seen], rows[:, seen], *sides)


def with_first_stage(mip: Program, first: Program) -> ProgramBuilder:
    """A MIP whose leading columns get the costs, the bounds and the further rows of `first`."""
    count = len(first.cost)
    changed = {part: np.r_[getattr(first, part), getattr(mip, part)[count:]] for part in ("cost", "lower", "upper")}
    builder = ProgramBuilder(replace(mip, **changed))
    builder.add_rows([(first.matrix, np.arange(count))], first.row_lower)
    return builder


def solve_scenario(worker: AdaptiveWorker, task: MipTask) -> MipOutcome:
    """Solve the MIP with the slacks that the scenario may take and, if it takes some, again with none."""
    bound, solutions = _solve(worker, task)
    if not (solutions and solutions[-1].violated):
        return MipOutcome(bound, bound, solutions)
    if_kept, more = _solve(worker, task._replace(may_violate=np.zeros_like(task.may_violate)))
    return MipOutcome(bound, max(bound, if_kept), solutions + more)


def _solve(worker: AdaptiveWorker, task: MipTask) -> tuple[float, list[ScenarioSolution]]:
    structure, options, parameters = worker.structure, worker.options, task.scenario.parameters
    cost = structure.cost_of(task.scenario.cost_class).clip(max=merely_high(structure.recourse.cost))
    upper = structure.recourse.random_bounds(parameters)
    for slacks, allowed in zip(worker.slacks, task.may_violate, strict=True):
        upper[slacks] *= allowed
    if structure.recourse.thresholds:
        upper[structure.recourse.thresholds.shut(parameters)] = 0
    form, solutions, latest = ExtensiveForm(structure), list[ScenarioSolution](), MipResult()
    copy = form.add_recourse(parameters, parameters, cost, upper)

    def keep(result: MipResult) -> None:
        nonlocal latest
        if result.values is not None and result.values is not latest.values:
            x, latest = copy.values(result.values), result
            violated = any((x[slacks] > CELL_TOLERANCE).any() for slacks in worker.slacks)
            solutions.append(ScenarioSolution(result.values[form.first].round(), float(cost @ x), violated))

    settings = {**NO_HEURISTICS, **node_limit(0), "mip_pscost_minreliable": 0, "mip_rel_gap": 0.0}
    settings |= {"mip_abs_gap": task.tolerance, "random_seed": options.seed, **options.solver_options}
    mip = with_first_stage(form.program(), task.first).program()
    bound = solve_scaled(mip, typical_size(parameters), worker.link, settings, on_progress=keep).bound
    return (bound - ROW_TOLERANCE * abs(bound) if math.isfinite(bound) else bound), solutions

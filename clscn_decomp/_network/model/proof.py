"""Proves the bounds on quantities, also where the data put no useful limit on what some reason forces.

An LP then finds the most that can move for that reason. It is a relaxation of one plan, with any design and any
scenario. If that is still unbounded, the LP is cut off at a cost that no plan of an optimal solution can exceed, which
follows from any known solution. If even that leaves no useful limit, the instance is refused.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Final, NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.errors import Fault, InstanceError, SolverError
from clscn_decomp._base.options import Options
from clscn_decomp._engine.chance import RiskBudget
from clscn_decomp._engine.extensive import extensive_form
from clscn_decomp._engine.program import NONE, Scenarios, Solution, StochasticProgram
from clscn_decomp._engine.solve import solve_program
from clscn_decomp._engine.solver import Lp, Program, solve_mip
from clscn_decomp._runtime.cancellation import Cancellation
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool

from .bounds import Bounds, Tightening
from .columns import Columns
from .reasons import LARGE, UNLIMITED, Limit, Reason

# The first two are multiples of the instance's usual amount, which is all its demand, returns and opening stock.
_TRIALS = 1e1, 1e3, 1e5  # guesses at what each reason forces, within which a solution is sought
_UNMANAGEABLE = 1e7  # a binary within a solver's tolerance of 0 would let all demand through a bound this large
_LARGEST_NUMBER = 1e14  # that HiGHS takes in a row
_ROUGH_GAP = 0.05  # to which that solution is sought
_MARGIN = 1e-4  # the share by which the optimum of an LP may be off


class Formulated(NamedTuple):
    """The model within some bounds."""

    program: StochasticProgram
    columns: Columns
    rule_rows: Bools  # [linear row]: those that can call for any amount of flow


class Proved(NamedTuple):
    bounds: Bounds
    for_any_design: bool  # else they hold only for the optimum of this very problem


class _Attempt(NamedTuple):
    bounds: Bounds
    largest: Reason  # the one that forces most
    size: float  # the largest bound, or what that reason forces if this is less


def proved_bounds(
    tightening: Tightening,
    further: Sequence[Reason],
    formulate: Callable[[Bounds], Formulated],
    design_is_given: bool,
    cancellation: Cancellation,
) -> Proved:
    """Raises InstanceError, which names what to limit, if no bounds of a size that a solver can handle are proved."""

    def attempt(limit: Limit) -> _Attempt:
        bounds, reasons = tightening.bounds(further, limit)
        largest = max(reasons, key=lambda reason: reason.size)
        runs = bounds.runs[tightening.net.processes.activity >= 0]  # the other processes have no columns
        size = max(float(part.max(initial=0)) for part in (bounds.flow, runs, bounds.stock))
        return _Attempt(bounds, largest, min(size, largest.size))

    usual = tightening.usual
    if (plain := attempt(lambda reason: reason.at_most(UNLIMITED))).size <= LARGE * usual:
        return Proved(plain.bounds, True)
    relaxation = _Relaxation(formulate(plain.bounds), usual, cancellation)
    best = general = attempt(relaxation.limit(math.inf))
    for multiple in _TRIALS:
        if best.size <= max(LARGE, multiple) * usual:
            break
        trial = attempt(partial(Reason.at_most, amount=multiple * tightening.usual))
        if (known := relaxation.cutoff(formulate(trial.bounds).program, design_is_given)) is None:
            if multiple != _TRIALS[0] or design_is_given:
                continue
            # No solution was found, and the relaxation cannot show that there is none, since it lets unlimited flow
            # pass closed sites. Without the rows that call for such flow all bounds are small, so try that as well.
            unforced = attempt(lambda reason: reason.at_most(0.0 if reason.open_ended else UNLIMITED))
            if relaxation.may_be_feasible(_without_rules(formulate(unforced.bounds))):
                continue
        if known is None or known.cost == -math.inf:  # there is no solution, so no bound can cut one off
            return Proved(trial.bounds, False)
        best = min(best, attempt(relaxation.limit(known.cost)), key=lambda one: one.size)
        usual = max(usual, known.largest / LARGE)
    if best.size > min(_UNMANAGEABLE * usual, _LARGEST_NUMBER):
        problem = f"Nothing limits the flow that {best.largest.cause} can call for to a size that can be solved safely."
        raise InstanceError([Fault(problem, best.largest.remedy)])
    return Proved(best.bounds, best is general)


class _Cutoff(NamedTuple):
    cost: float  # no plan of some optimal solution costs more; -inf if there is no solution
    largest: float  # the largest quantity in the known solution


class _Relaxation:
    """One plan, with the design and the parameters free within their ranges, and without binaries or gates.

    The model has bounds that are valid but may be huge. Those bounds, and the rows that contain them, are left out.
    """

    def __init__(self, model: Formulated, usual: float, cancellation: Cancellation) -> None:
        program, self._columns, self._usual, self._cancellation = model.program, model.columns, usual, cancellation
        self._program = program
        structure, values = program.structure, program.scenarios.values
        rows, first = structure.recourse.linear, structure.first.program
        low, high = values.min(axis=0), values.max(axis=0)
        for mixing in program.mixing_sets:
            high[mixing.parameters] = np.maximum(high[mixing.parameters], mixing.range[1])
        matrix = sparse.hstack([rows.continuous, rows.first, rows.random], format="csr")
        lower = np.r_[np.zeros(len(structure.recourse)), first.lower, low]
        upper = np.r_[structure.recourse.upper, first.upper, high]
        self._lp = self._without_huge(Program(np.zeros(len(lower)), lower, upper, matrix, rows.lower, rows.upper))
        # Costs are in units of a typical one. Lowering a huge one keeps the LP a relaxation, and easier to solve.
        cost = np.pad(structure.cost_of(NONE), (0, len(lower) - len(structure.recourse)))
        self._money = float(np.quantile(np.abs(cost[cost != 0]), 0.5, method="lower")) if cost.any() else 1.0
        self._cost = np.minimum(cost / self._money, 1e6)
        self._least_cost = self._minimum(self._cost, math.inf) * self._money

    def limit(self, cutoff: float) -> Limit:
        """Limits each large reason to the most that the LP can move for it, in plans that cost at most `cutoff`."""

        def limited(reason: Reason) -> Reason:
            if reason.size <= LARGE * self._usual:
                return reason
            moving = np.pad(self._columns_of(reason) * 1.0, (0, len(self._cost) - len(self._columns)))
            return reason.at_most(min(UNLIMITED, max(0.0, -self._minimum(-moving, cutoff))))

        return limited

    def cutoff(self, trial: StochasticProgram, design_is_given: bool) -> _Cutoff | None:
        """From a solution of `trial`, the program within guessed bounds. None if only wider bounds may allow one."""
        first, found = trial.structure.first.program, _Cutoff(-math.inf, 0.0)
        least_design = float(np.minimum(first.cost * first.lower, first.cost * first.upper).sum())
        for guessed, relaxed in zip(*(_parts(one, design_is_given) for one in (trial, self._program)), strict=True):
            if (solution := self._some_solution(guessed)) is None:
                if self.may_be_feasible(relaxed):
                    return None
                continue
            # In an optimal solution, one scenario's plan may cost more than this by all that the others save when they
            # cost their least. The term for risk is never negative, so it can be left out.
            cost = solution.cost - least_design + _MARGIN * abs(solution.cost)
            if not guessed.static and (rarest := float(guessed.scenarios.probability.min())) < 1:
                cost += (cost - self._least_cost) * (1 / rarest - 1) if math.isfinite(self._least_cost) else math.inf
            plans = (plan for batch in solution.recourse for plan in batch.values())
            moved = (values[columns < len(self._columns)] for columns, values in plans)
            found = _Cutoff(max(found.cost, cost), max(found.largest, *(part.max(initial=0) for part in moved)))
        return found

    def _columns_of(self, reason: Reason) -> Bools:
        columns, chosen = self._columns, np.zeros(len(self._columns), dtype=bool)
        chosen[columns.shipped] = reason.arcs[columns.source[columns.shipped]]
        if isinstance(reason.entries, np.ndarray):
            chosen[columns.run] = reason.entries[columns.source[columns.run]]
        if isinstance(reason.kept, np.ndarray):
            kept = np.r_[columns.held, columns.thrown_away]
            chosen[kept] |= reason.kept[columns.item[kept]]
        return chosen

    def _minimum(self, objective: Floats, cutoff: float) -> float:
        """A lower limit on the objective. It is -inf if the LP is unbounded, and also if it tells nothing."""
        lp = Lp(replace(self._lp, cost=objective), self._cancellation, {})
        if cutoff < math.inf:
            lp.add_rows(sparse.csr_array(self._cost[None]), [-np.inf], [cutoff / self._money])
        try:
            least = lp.solve()
        except SolverError:  # which is how an unbounded one ends
            return -math.inf
        return least - _MARGIN * (1 + abs(least)) if least < math.inf else -math.inf

    def _some_solution(self, program: StochasticProgram) -> Solution | None:
        method: Final = "benders" if len(program.scenarios) > 1 else "monolithic"
        monitor = Monitor(Options(method=method, gap=_ROUGH_GAP), within=self._cancellation)
        solve_program(program, Pool(), monitor)
        self._cancellation.check()
        return monitor.incumbent if isinstance(monitor.incumbent, Solution) else None

    def may_be_feasible(self, program: StochasticProgram) -> bool:
        mip = extensive_form(replace(program, cvar=None), self._cancellation, strong=False).program()
        mip = self._without_huge(replace(mip, cost=np.zeros(len(mip.cost))))
        return solve_mip(mip, self._cancellation, {}).bound < math.inf

    def _without_huge(self, program: Program) -> Program:
        huge = min(_UNMANAGEABLE * self._usual, _LARGEST_NUMBER)
        # A column that is fixed at 0, such as an outage's, leaves its rows as they are whatever its coefficients.
        can_move = (program.lower != 0) | (program.upper != 0)
        matrix = sparse.csr_array(program.matrix @ sparse.diags_array(1.0 * can_move))
        rows = np.flatnonzero((abs(matrix) > huge).sum(axis=1) == 0)
        program = replace(program, matrix=matrix).part(rows, np.arange(len(program.cost)))
        return replace(program, upper=np.where(program.upper > huge, np.inf, program.upper))


def _without_rules(model: Formulated) -> StochasticProgram:
    structure, rows = model.program.structure, model.program.structure.recourse.linear
    lower, upper = np.where(model.rule_rows, -np.inf, rows.lower), np.where(model.rule_rows, np.inf, rows.upper)
    recourse = replace(structure.recourse, linear=replace(rows, lower=lower, upper=upper))
    return replace(model.program, structure=replace(structure, recourse=recourse))


def _parts(program: StochasticProgram, design_is_given: bool) -> Iterator[StochasticProgram]:
    """The programs whose optima the bounds must keep. Usually that is just the whole program.

    A given design is also run scenario by scenario, to see which can be served at all. So there each scenario is a
    program by itself, once for each choice of the services that it keeps.
    """
    if program.static or not design_is_given:
        yield program
        return
    scenarios, certain = program.scenarios, np.ones(1)
    always = [replace(constraint, budget=RiskBudget.of(certain, 1.0)) for constraint in program.chance]
    for index, kept in product(range(len(scenarios)), product((True, False), repeat=len(always))):
        yield StochasticProgram(
            program.structure,
            Scenarios(certain, scenarios.values[[index]], scenarios.blocks, scenarios.cost_class[[index]]),
            tuple(constraint for constraint, keep in zip(always, kept, strict=True) if keep),
            paths=program.paths and replace(program.paths, of_scenario=program.paths.of_scenario[[index]]),
        )

"""A user's program as one MIP. This takes any first stage and a random matrix."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._base.errors import SolverError
from clscn_decomp._base.options import DEFAULTS
from clscn_decomp._engine.chance import RiskBudget
from clscn_decomp._engine.solver import STRICT, MipResult, Program, ProgramBuilder, Settings, solve_mip, solve_scaled
from clscn_decomp._runtime.monitor import Monitor

from .limits import big_m_base, bounding_prices
from .program import TwoStageProgram


def extensive_form(user: TwoStageProgram) -> tuple[Program, Ints]:
    """The MIP, and the position in it of each [scenario, user's column]."""
    mip, later, count = ProgramBuilder(user.first_stage), slice(user.first, None), len(user.scenarios)
    hard, places, kept = np.flatnonzero(~user.is_first_row & ~user.by_chance), [], []
    for chance in (one for one in user.chance if one.level > 0):
        budget = RiskBudget.of(user.probability, chance.level)
        met = mip.add_columns(0, budget.weight > budget.limit, np.ones(count), True)
        mip.add_rows([(budget.weight[None], met)], budget.weight.sum() - budget.limit)
        kept += [(chance.rows, met, part, sign) for part, sign in (("row_lower", 1), ("row_upper", -1))]
    least: dict[int, Floats] = {}
    for index, probability in enumerate(user.probability.tolist()):
        one = user.scenario(index)
        recourse = mip.add_columns(
            probability * one.cost[later], one.lower[later], one.upper[later], user.integer[later]
        )
        places.append(columns := np.append(np.arange(user.first), recourse))
        mip.add_rows([(one.matrix[hard], columns)], one.row_lower[hard], one.row_upper[hard])
        for key, (rows, met, part, sign) in enumerate(kept):
            rows = rows[np.isfinite(user.extremes(part)[sign > 0][rows])]  # type: ignore[arg-type]
            if key not in least or "matrix" in user.varying:
                least[key] = big_m_base(user, one.matrix, rows, sign)
            big_m = (sign * getattr(one, part)[rows] - least[key]).clip(min=0)
            mip.add_rows([(sign * one.matrix[rows], columns), (-big_m, np.full(len(rows), met[index]))], least[key])
    return mip.program(), np.array(places)


def solve_extensive_form(user: TwoStageProgram, monitor: Monitor) -> None:
    """Gives the monitor its bounds, and each solution that passes the check as an `Answer`. Raises Stopped."""
    mip, places = extensive_form(user)
    options, integer, latest = monitor.options, np.asarray(mip.integer), MipResult()
    solver: Callable[..., MipResult] = solve_mip
    origin = np.zeros(len(mip.cost), dtype=int)
    origin[places] = np.arange(places.shape[1])
    bounding_prices(mip, mip.cost[None], [user.columns[column] for column in origin])  # HiGHS would say "infeasible"
    if options.solver != DEFAULTS.solver:
        from clscn_decomp._engine.solver.pyomo_solver import PyomoSolver

        solver = PyomoSolver(options).solve_mip

    def take(result: MipResult) -> None:
        nonlocal latest
        if result.values is not None and result.values is not latest.values:
            with suppress(SolverError):  # a solution may lean on the solver's tolerances
                values = np.where(integer, result.values.round(), result.values)
                monitor.update_incumbent(user.checked(sparse.csr_array(values[places])))
        latest = result
        monitor.update_bound(result.bound)

    sides = np.abs(np.append(mip.row_lower, mip.row_upper))
    sides = sides[np.isfinite(sides) & (sides > 0)]
    # Another unit for the continuous columns suits rows that have no general integers beside them.
    typical = float(np.median(sides)) if len(sides) and (mip.upper - mip.lower)[integer].max(initial=0) <= 1 else 0.0
    gaps = {"mip_rel_gap": 0.999 * options.gap, "mip_abs_gap": 0.999 * (options.gap_amount or 0.0)}
    for tolerances in ({}, STRICT):
        limits = {"threads": options.threads, "random_seed": options.seed, "time_limit": monitor.remaining}
        settings: Settings = {**gaps, **limits, **options.solver_options, **tolerances}
        take(solve_scaled(mip, typical, monitor, settings, cutoff=monitor.cutoff, on_progress=take, solver=solver))
        monitor.check()
        if not latest.finished:
            break

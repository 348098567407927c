"""The steps of a solve, for the command line and the library alike: check, search, certify."""

import numpy as np

from ._errors import InstanceError, SolverError
from ._input import fingerprint, option_conflicts
from ._memory import ModelSize, memory_faults
from ._monitor import Monitor
from ._options import DEFAULTS, Options
from ._parallel import Team
from ._problem import Kind, Problem
from ._results.accounts import make_record
from ._results.outcome import Outcome
from ._results.record import Record
from ._verify import verify

_FAULTS_SHOWN = 5


def check_solvable(problem: Problem, options: Options) -> None:
    """Raise InstanceError if the options, each valid alone, do not suit this problem, the solver or the memory."""
    faults = option_conflicts(problem, options)
    faults += memory_faults(model_size(problem), options.method, options.policy)
    if options.solver != DEFAULTS.solver:
        from ._algorithm.pyomo_solver import PyomoSolver

        try:
            PyomoSolver(options)
        except InstanceError as error:
            faults += error.faults
    elif options.solver_options:
        from ._solver import option_faults

        faults += option_faults(options.solver_options)
    if faults:
        raise InstanceError(faults)


def model_size(problem: Problem) -> ModelSize:
    network, lanes = problem.network, len(problem.network.lanes)
    of_components = int(np.isin(network.lanes.origin, network.sites_of(Kind.RECYCLING)).sum())
    carried = of_components * len(network.components) + (lanes - of_components) * len(network.products)
    return ModelSize(
        lanes, carried / max(1, lanes), len(network.periods), len(problem.scenarios), problem.demand[0].size
    )


def search(problem: Problem, options: Options, team: Team, monitor: Monitor) -> Outcome | None:
    """Every rank calls this, and rank 0 gets the outcome. The solver stack is loaded here and no sooner."""
    from ._algorithm import dispatch

    return dispatch.solve(problem, options, team, monitor)


def certify(problem: Problem, options: Options, outcome: Outcome, *, seconds: float, ranks: int) -> Record:
    """Price the outcome and verify its plan. Raises SolverError, so that no plan gets out unless it holds."""
    record = make_record(problem, options, outcome, seconds=seconds, ranks=ranks, instance_sha256=fingerprint(problem))
    if outcome.plan is not None and (faults := verify(problem, record)):
        shown = "".join(f"\n  - {fault}" for fault in faults[:_FAULTS_SHOWN])
        raise SolverError(
            f"The method {options.method} found a plan that fails verification, so it is withheld.{shown}"
        )
    return record

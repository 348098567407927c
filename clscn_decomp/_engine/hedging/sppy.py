"""The only module that imports mpi-sppy.

mpi-sppy runs the rounds, and keeps the averages and the weights. The Pyomo models that it sees hold only the
non-anticipative variables, as they do for its guest modelling languages. We solve the bundles ourselves, since a solve
through Pyomo could neither be stopped in time nor be handed to the pool.
"""

import io
import sys
import threading
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import cache
from typing import Any

import numpy as np
import pyomo.environ as pyo

from clscn_decomp._base.arrays import Bools, Floats

from .worker import Proximal

_LOADING = threading.Lock()  # loading borrows sys.stdout and sys.modules, which solves in other threads share


class _Leaving(BaseException):
    """Leaves mpi-sppy's loop, with the cause if there is one. mpi-sppy would catch an Exception."""


def _load() -> Any:
    """Imports mpi-sppy without its greeting. It gets real MPI only if that is running already."""
    with _LOADING:
        return _imported() if "mpi4py.MPI" in sys.modules or "mpisppy" in sys.modules else _without_mpi()


def _imported() -> Any:
    with redirect_stdout(io.StringIO()):
        import mpisppy.opt.ph
        import mpisppy.utils.sputils
    return mpisppy


@cache
def _without_mpi() -> Any:
    """A private copy of mpi-sppy that runs on its stand-in for MPI. A later import by the user gets real MPI.

    Importing mpi-sppy starts MPI, and raises RuntimeError if there is no MPI library. It has no switch against that,
    and turns to its stand-in only if mpi4py is missing. So mpi4py is hidden for the time of the import.
    """
    modules: dict[str, Any] = sys.modules
    hidden, modules["mpi4py"] = modules.get("mpi4py"), None
    try:
        package = _imported()
        package.tt_timer.ostream = None  # for good, since solves in several threads may overlap
        return package
    finally:
        for name in [name for name in modules if name.partition(".")[0] in ("mpisppy", "mpi4py")]:
            if not name.startswith("mpi4py."):
                del modules[name]
        if hidden:
            modules["mpi4py"] = hidden


def mark_first_stage(model: Any, cost: Any, variables: list[Any], probability: float, package: Any = None) -> None:
    """Make a Pyomo model a scenario for mpi-sppy."""
    model._mpisppy_probability = probability
    (package or _imported()).utils.sputils.attach_root_node(model, cost, variables)


def run_hedging(
    solve_round: Callable[[Floats, Proximal | None], Floats | None],
    probability: Floats,
    holds: Bools,
    binaries: int,
    rho: Floats,
    weights: Floats,
) -> None:
    """Calls `solve_round` with the weights and the proximal term, until it returns None and not the bundles' values.

    `holds`, the values and the first `weights` are [bundle, variable]. The first `binaries` variables are binary, and
    the others run from 0 to 1.
    """
    package, names = _load(), [f"bundle{index}" for index in range(len(probability))]
    # The bundles that hold a variable form a node of the scenario tree. mpi-sppy gets each bundle's probability within
    # that node, so it averages over the node alone, and keeps the other bundles' weights at 0. Its probabilities must
    # sum to 1 also for a variable that no bundle holds, as on a path without scenarios.
    in_node = probability[:, None] * (holds | ~holds.any(axis=0))
    conditional = dict(zip(names, in_node / in_node.sum(axis=0), strict=True))

    def create(name: str) -> Any:
        model, indexes = pyo.ConcreteModel(name), range(max(1, len(rho)))  # mpi-sppy needs at least one variable
        model.shared = pyo.Var(indexes, domain=lambda _, k: pyo.Binary if k < binaries else pyo.UnitInterval)
        model.cost = pyo.Objective(expr=0.0)
        mark_first_stage(model, 0.0, [model.shared], float(probability[names.index(name)]), package)
        return model

    def by_variable(model: Any, values: Floats) -> list[tuple[int, float]]:
        return list(zip(map(id, model.shared.values()), values.tolist(), strict=False))

    def read(model: Any, name: str) -> Floats:
        parameter = getattr(model._mpisppy_model, name)
        return np.array([parameter[key].value for key in model._mpisppy_data.nonant_indices], dtype=float)[: len(rho)]

    class Hedging(package.opt.ph.PH):  # type: ignore[misc,name-defined]
        def _create_solvers(self) -> None:
            """mpi-sppy calls this just before the first round. It needs no solvers, but gets the first weights."""
            for name, row in zip(names, weights.tolist(), strict=True):
                (model := self.local_scenarios[name])._solver_plugin = None
                for key, weight in zip(model._mpisppy_data.nonant_indices, row, strict=False):
                    model._mpisppy_model.W[key] = weight

        def solve_loop(self, **_: object) -> None:
            models = [self.local_scenarios[name] for name in names]
            proximal = None if self.prox_disabled else Proximal(rho, read(models[0], "xbars"))
            try:
                values = solve_round(np.array([read(model, "W") for model in models]), proximal)
            except Exception as error:
                raise _Leaving from error
            if values is None:
                raise _Leaving
            for model, row in zip(models, values.tolist(), strict=True):
                for variable, value in zip(model.shared.values(), [*row, 0.0], strict=False):
                    variable.set_value(value, skip_validation=True)
                model._mpisppy_data.solution_available, model._mpisppy_data.outer_bound = True, -np.inf

    # `solve_round` decides when to stop, so mpi-sppy's stopping rules are set out of reach.
    settings = {"solver_name": "guest", "PHIterLimit": sys.maxsize, "convthresh": -1, "defaultPHrho": 1.0}
    settings |= {"verbose": False, "display_progress": False, "linearize_binary_proximal_terms": True}
    printed_to, package.tt_timer.ostream = package.tt_timer.ostream, None
    try:
        Hedging(
            settings,
            names,
            create,
            mpicomm=package.MPI.COMM_SELF if package.haveMPI else package.MPI.COMM_WORLD,
            rho_setter=lambda model: by_variable(model, rho),
            variable_probability=lambda model: by_variable(model, conditional[model.name]),
        ).ph_main()
    except _Leaving as leaving:
        if leaving.__cause__:
            raise leaving.__cause__ from None
    finally:
        package.tt_timer.ostream = printed_to

"""The only module that imports mpi-sppy.

mpi-sppy runs the iterations, and keeps the averages and the weights. As for its guest modelling languages, the Pyomo
model that it sees holds only the non-anticipative variables, and the solves are ours: through Pyomo they could not be
stopped in time, nor be handed to the pool.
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

from clscn_decomp._base.arrays import Floats

from .bundles import Proximal

_LOADING = threading.Lock()  # loading borrows sys.stdout and sys.modules, which solves in other threads share


class _Leaving(BaseException):
    """Leaves mpi-sppy's loop, with the cause if there is one. It is no Exception, which mpi-sppy would catch."""


def _load() -> Any:
    """The package, imported in silence. MPI is used only if it runs already, so a serial solve needs no library."""
    with _LOADING:
        return _imported() if "mpi4py.MPI" in sys.modules or "mpisppy" in sys.modules else _without_mpi()


def _imported() -> Any:
    with redirect_stdout(io.StringIO()):
        import mpisppy.opt.ph
        import mpisppy.utils.sputils
    return mpisppy


@cache
def _without_mpi() -> Any:
    """A copy of our own, on its stand-in for MPI. Whoever imports mpi-sppy later gets a fresh one, with real MPI."""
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
    iterate: Callable[[Floats, Proximal | None], Floats | None],
    shares: Floats,
    binaries: int,
    rho: Floats,
    weights: Floats,
) -> None:
    """Until `iterate` returns None. `shares` are the bundles' probabilities, and `weights` the first ones.

    The first `binaries` variables are binary, and the others run from 0 to 1.
    """
    package, names = _load(), [f"bundle{index}" for index in range(len(shares))]

    def create(name: str) -> Any:
        model = pyo.ConcreteModel(name)
        model.shared = pyo.Var(
            range(max(1, len(rho))), domain=lambda _, k: pyo.Binary if k < binaries else pyo.UnitInterval
        )
        model.cost = pyo.Objective(expr=0.0)
        mark_first_stage(model, 0.0, [model.shared], float(shares[names.index(name)]), package)
        return model

    def set_rho(model: Any) -> list[tuple[int, float]]:
        return list(zip(map(id, model.shared.values()), rho.tolist(), strict=False))

    def read(model: Any, name: str) -> Floats:
        parameter = getattr(model._mpisppy_model, name)
        return np.array([parameter[key].value for key in model._mpisppy_data.nonant_indices], dtype=float)[: len(rho)]

    class Hedging(package.opt.ph.PH):  # type: ignore[misc,name-defined]
        def _create_solvers(self) -> None:
            for name, own in zip(names, weights.tolist(), strict=True):
                (model := self.local_scenarios[name])._solver_plugin = None
                for key, weight in zip(model._mpisppy_data.nonant_indices, own, strict=False):
                    model._mpisppy_model.W[key] = weight

        def solve_loop(self, **_: object) -> None:
            models = [self.local_scenarios[name] for name in names]
            proximal = None if self.prox_disabled else Proximal(read(models[0], "rho"), read(models[0], "xbars"))
            try:
                values = iterate(np.array([read(model, "W") for model in models]), proximal)
            except Exception as error:
                raise _Leaving from error
            if values is None:
                raise _Leaving
            for model, own in zip(models, values.tolist(), strict=True):
                for variable, value in zip(model.shared.values(), [*own, 0.0], strict=False):
                    variable.set_value(value, skip_validation=True)
                model._mpisppy_data.solution_available, model._mpisppy_data.outer_bound = True, -np.inf

    # `iterate` decides when to stop, so mpi-sppy's own rules are out of reach.
    settings = {"solver_name": "guest", "PHIterLimit": sys.maxsize, "convthresh": -1, "defaultPHrho": 1.0}
    settings |= {"verbose": False, "display_progress": False, "linearize_binary_proximal_terms": True}
    comm = package.MPI.COMM_SELF if package.haveMPI else package.MPI.COMM_WORLD
    printed_to, package.tt_timer.ostream = package.tt_timer.ostream, None
    try:
        Hedging(settings, names, create, mpicomm=comm, rho_setter=set_rho).ph_main()
    except _Leaving as leaving:
        if leaving.__cause__:
            raise leaving.__cause__ from None
    finally:
        package.tt_timer.ostream = printed_to

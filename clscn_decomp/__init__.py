"""Closed-loop supply chain network design under joint service levels, solved by decomposition.

The names in `__all__` are the public interface. Modules whose names start with an underscore may change at any time.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from clscn_decomp._base.status import Iteration

    from ._api.instance import Instance, read_instance
    from ._api.reporting import Report, export, report
    from ._api.result import Result, read_result, verify
    from ._api.scenarios import Scenarios, make_scenarios
    from ._api.service import calibrate, evaluate, simulate
    from ._api.solving import Comparison, compare, solve
    from ._api.studies import Alternatives, Study, Sweep, alternatives, study, sweep
    from ._base.errors import Fault, InstanceError, SolverError, Uncertified
    from ._files.store.study_files import Alternative
    from ._network.results.evidence import Evaluation, Simulation
else:
    _MODULES = {
        "_api.instance": ["Instance", "read_instance"],
        "_api.reporting": ["Report", "export", "report"],
        "_api.result": ["Result", "read_result", "verify"],
        "_api.scenarios": ["Scenarios", "make_scenarios"],
        "_api.service": ["calibrate", "evaluate", "simulate"],
        "_api.solving": ["Comparison", "compare", "solve"],
        "_api.studies": ["Alternatives", "Study", "Sweep", "alternatives", "study", "sweep"],
        "_base.errors": ["Fault", "InstanceError", "SolverError", "Uncertified"],
        "_network.results.evidence": ["Evaluation", "Simulation"],
        "_base.status": ["Iteration"],
        "_files.store.study_files": ["Alternative"],
    }

    def __getattr__(name):
        # Loaded on first use: the command line sets up signals and BLAS before anything imports numpy.
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f".{module}", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return __all__


__version__ = "0.2.0"
__all__ = [
    "Alternative",
    "Alternatives",
    "Comparison",
    "Evaluation",
    "Fault",
    "Instance",
    "InstanceError",
    "Iteration",
    "Report",
    "Result",
    "Scenarios",
    "Simulation",
    "SolverError",
    "Study",
    "Sweep",
    "Uncertified",
    "__version__",
    "alternatives",
    "calibrate",
    "compare",
    "evaluate",
    "export",
    "make_scenarios",
    "read_instance",
    "read_result",
    "report",
    "simulate",
    "solve",
    "study",
    "sweep",
    "verify",
]

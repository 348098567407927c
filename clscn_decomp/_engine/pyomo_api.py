"""The parts of Pyomo that we use, imported without what Pyomo would drag in.

Once scipy is loaded, importing Pyomo also imports three of its subpackages that we never use. That takes longer
than solving a small instance. Stand-ins satisfy those imports and are then removed, and scipy loads the real
subpackages whenever somebody does ask for them.
"""

import sys
from types import ModuleType

import scipy.sparse  # noqa: F401

_unused = [name for name in ("scipy.stats", "scipy.integrate", "scipy.spatial") if name not in sys.modules]
sys.modules.update({name: ModuleType(name) for name in _unused})
try:
    import pyomo.common.dependencies  # noqa: F401
finally:
    for _name in _unused:
        del sys.modules[_name]

from pyomo.core import (  # noqa: E402
    Any,
    Binary,
    Block,
    ConcreteModel,
    Constraint,
    Expression,
    NonNegativeReals,
    Objective,
    Reals,
    SetOf,
    UnitInterval,
    Var,
    quicksum,
)
from pyomo.core.expr import LinearExpression  # noqa: E402
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat  # noqa: E402

__all__ = [
    "Any",
    "Binary",
    "Block",
    "ConcreteModel",
    "Constraint",
    "Expression",
    "LinearExpression",
    "LinearStandardFormCompiler",
    "NonNegativeReals",
    "Objective",
    "Reals",
    "SetOf",
    "StandardFormFormat",
    "UnitInterval",
    "Var",
    "quicksum",
]

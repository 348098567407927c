"""LP and MIP solvers, with every return code checked. No other package imports highspy."""

from .highs import STRICT, Label, Program, ProgramBuilder, Settings, dual_tolerance, option_faults
from .lp import STEEPEST_EDGE, LazyLp, Lp
from .mip import NO_HEURISTICS, MipResult, node_limit, solve_mip, solve_scaled
from .pdhg import Pdhg

__all__ = [
    "NO_HEURISTICS",
    "STEEPEST_EDGE",
    "STRICT",
    "Label",
    "LazyLp",
    "Lp",
    "MipResult",
    "Pdhg",
    "Program",
    "ProgramBuilder",
    "Settings",
    "dual_tolerance",
    "node_limit",
    "option_faults",
    "solve_mip",
    "solve_scaled",
]

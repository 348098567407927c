"""Reading an instance for a command."""

from pathlib import Path

from .._input import read_problem
from .._problem import Problem
from .terminal import counted, say, warn


def read_and_describe(instance: Path) -> Problem:
    """Read an instance, show its warnings, and say how large it is."""
    problem = read_problem(instance)
    warn(problem.warnings)
    network = problem.network
    sizes = {
        "site": len(network.sites),
        "lane": len(network.lanes),
        "product": len(network.products),
        "period": len(network.periods),
        "scenario": len(problem.scenarios),
    }
    say(f"{instance}: {', '.join(counted(size, noun) for noun, size in sizes.items())}")
    return problem

"""Reading an instance for a command."""

from pathlib import Path

from .._api.instance import size_of
from .._input import read_problem
from .._problem import Problem
from .terminal import say, warn


def read_and_describe(instance: Path) -> Problem:
    """Read an instance, show its warnings, and say how large it is."""
    problem = read_problem(instance)
    warn(problem.warnings)
    say(f"{instance}: {size_of(problem)}")
    return problem

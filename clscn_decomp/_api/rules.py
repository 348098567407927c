"""The keyword `rules`: a user's functions, or the files that define them."""

import os
import runpy
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeAlias

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.user_rules import UserRules

Rule: TypeAlias = Callable[[Any, Any], object] | str | os.PathLike[str]
Rules: TypeAlias = Rule | Iterable[Rule] | None


def with_rules(problem: Problem, rules: Rules | UserRules) -> Problem:
    """Call each function once, and add what it states to the problem. Compiled rules are taken as they are."""
    if isinstance(rules, UserRules):
        return replace(problem, rules=rules)
    listed = rules if isinstance(rules, Iterable) and not isinstance(rules, str) else [] if rules is None else [rules]
    if not (functions := [rule if callable(rule) else _defined_in(rule) for rule in listed]):
        return problem
    from clscn_decomp._network.model.pyomo_rules import compile_rules  # Pyomo is slow to import

    return replace(problem, rules=compile_rules(functions, problem.network))


def _defined_in(file: object) -> Callable[[Any, Any], object]:
    if not isinstance(file, str | os.PathLike):
        raise TypeError(f"A rule must be a function or the path of a Python file, not {type(file).__name__}.")
    path, remedy = os.fspath(file), "Give a Python file that defines the function rules(design, plan)."
    if not os.path.isfile(path):  # noqa: PTH113
        raise InstanceError([Fault("There is no such file.", remedy, path)])
    with _blaming(path):
        function = runpy.run_path(path).get("rules")
    if not callable(function):
        raise InstanceError([Fault("The file has no function called rules.", remedy, path)])
    return _blaming(path)(function)


@contextmanager
def _blaming(path: str) -> Iterator[None]:
    """An error in a user's file is bad input, and is reported with its line."""
    try:
        yield
    except InstanceError:
        raise
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path]
        where = f" in line {lines[-1]}" if lines else ""
        raise InstanceError([Fault(f"The file fails{where}: {type(error).__name__}: {error}", table=path)]) from error

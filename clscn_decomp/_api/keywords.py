"""The options of a solve as keywords of the public functions."""

from collections.abc import Callable, Iterable
from inspect import Parameter, signature
from typing import Any, TypeVar

from clscn_decomp._base.options import DEFAULTS, OPTIONS

F = TypeVar("F", bound=Callable[..., Any])


def takes_options(names: Iterable[str] = OPTIONS) -> Callable[[F], F]:
    """Spell out a function's `**options` in its signature, so that `help` and notebooks list them."""

    def decorate(function: F) -> F:
        declared = signature(function)
        named = {name: one for name, one in declared.parameters.items() if one.kind is not one.VAR_KEYWORD}
        for name in names:
            default = None if (value := getattr(DEFAULTS, name)) == {} else value
            named.setdefault(name, Parameter(name, Parameter.KEYWORD_ONLY, default=default))
        function.__signature__ = declared.replace(parameters=list(named.values()))  # type: ignore[attr-defined]
        return function

    return decorate

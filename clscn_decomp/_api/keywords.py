"""The keywords that several public functions share: the options of a solve, and the folder to write to."""

from collections.abc import Callable, Iterable
from inspect import Parameter, signature
from pathlib import Path
from typing import Any, TypeVar

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import DEFAULTS, OPTIONS
from clscn_decomp._files.store import check_destination

from .instance import StrPath, path_of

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


def output_folder(
    out: StrPath | None, instance: object, within: Iterable[str] = (), *, resume: bool = False, keyword: str = "out"
) -> Path | None:
    """The folder that a keyword names. Raises InstanceError unless results may go there, and to those `within` it."""
    if out is None:
        if resume:
            raise InstanceError([Fault("There is no folder to resume from.", f"Name it with the keyword {keyword}.")])
        return None
    for name in ("", *within):
        check_destination(Path(out, name), path_of(instance))
    return Path(out)

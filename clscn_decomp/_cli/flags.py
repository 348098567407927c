"""Arguments and flags that several commands share. Their values are checked by `make_options`, not here."""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import click

from clscn_decomp._base.errors import Fault
from clscn_decomp._base.options import (
    CHECKPOINT_SECONDS,
    DEFAULTS,
    OPTIONS,
    Options,
    SolverOption,
    default_gap,
    names_of,
    read_option,
)

from .terminal import warn

_Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        """A failure that has left the result whole is raised once the command has printed that."""
        code = super().invoke(ctx)
        if ctx.obj and (failure := ctx.obj.runner.failure):
            raise failure
        return code

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        """Warn of a flag that takes one value and is given several. It is no error: scripts override flags so."""
        name, command, args = super().resolve_command(ctx, args)
        if command is not None:
            parser = command.make_parser(click.Context(command, ctx, resilient_parsing=True))
            values, _, given = parser.parse_args([*args])
            for flag, count in Counter(given).items():
                single = isinstance(flag, click.Option) and not flag.multiple
                if count > 1 and single and (flag.secondary_opts or not getattr(flag, "is_flag", False)):
                    last = f"only the last counts: {values[flag.name or '']}."
                    warn([Fault(f"{flag.opts[0]} takes one value and is given {count} times, so {last}")])
        return name, command, args


def together(*decorators: _Decorator) -> _Decorator:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def _typed(text: str) -> SolverOption:
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def _solver_options(pairs: tuple[str, ...]) -> dict[str, SolverOption]:
    options = {}
    for pair in pairs:
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not (key and equals):
            raise click.BadParameter(f"{pair!r} is not KEY=VALUE, such as presolve=off.")
        if key in options:
            warn([Fault(f"--solver-option sets {key} more than once, so only the last value counts.")])
        options[key] = _typed(value)
    return options


def _positive_seconds(_context: click.Context, _flag: click.Parameter, seconds: float) -> float:
    if not seconds > 0:
        raise click.BadParameter("it must be a number of seconds above 0.")
    return seconds


def _named_folder(_context: click.Context, _flag: click.Parameter, folder: str | None) -> Path | None:
    if folder == "":  # as from a shell variable that is not set
        raise click.BadParameter("it is empty. Name a folder, or '.' for this one.")
    return None if folder is None else Path(folder)


def checked_option(context: click.Context, flag: click.Parameter, value: Any) -> Any:
    """What depends on whether a flag was typed at all, which `make_options` cannot see."""
    name = flag.name or ""
    if context.get_parameter_source(name) is click.core.ParameterSource.DEFAULT:
        return default_gap(context.params.get("gap_amount")) if name == "gap" else getattr(DEFAULTS, name)
    if (needed := OPTIONS[name].policy) not in (None, context.params.get("policy", needed)):
        text = f"{flag.opts[0]} has no meaning for the policy {context.params['policy']}."
        raise click.UsageError(f"{text} Add --policy {needed}, or leave the flag out.")
    if name == "solver_options":
        return _solver_options(value)
    if name == "wait":
        return list(value)
    return read_option(name, value) if isinstance(value, str) else value


def option_flag(name: str, **changes: Any) -> _Decorator:
    """The flag of a field of `Options`. `changes` go over the arguments of `click.option`."""
    option, default = OPTIONS[name], getattr(DEFAULTS, name)
    flag = "--solver-option" if name == "solver_options" else f"--{name.replace('_', '-')}"
    kind = get_args(Options.__annotations__[name])[0]
    settings: dict[str, Any] = {"default": default, "metavar": option.metavar or None, "callback": checked_option}
    settings["help"] = option.help + (f" For --policy {option.policy}." if option.policy else "")
    settings["is_eager"] = name in ("policy", "gap_amount")  # `checked_option` looks at them for other flags
    if kind is bool:
        flag, settings["is_flag"] = flag + (f"/--no-{flag[2:]}" if default else ""), True
    elif isinstance(default, dict):
        settings |= {"multiple": True, "default": ()}
    elif get_origin(kind) is Literal:
        settings["type"] = click.Choice(get_args(kind))
    else:
        settings["type"] = str if name == "discount_rate" else (*get_args(kind), kind)[0]
    return click.option(flag, name, **settings | changes)


def option_flags(names: Iterable[str]) -> _Decorator:
    return together(*map(option_flag, names))


def folder_flag(default: str | None, what: str) -> _Decorator:
    """`--out`. Without a default, it is the folder of the result that the command reads."""
    settings: dict[str, Any] = {"default": default, "show_default": bool(default) or "RESULT", "metavar": "FOLDER"}
    kind = click.Path(file_okay=False)
    return click.option("--out", type=kind, callback=_named_folder, help=f"Where to write {what}.", **settings)


PATH = click.Path(path_type=Path)
instance_argument = click.argument("instance", type=PATH)
result_argument = click.argument("result", type=PATH)
out_flag = folder_flag("clscn-result", "the result")

rules_flag = click.option(
    "--rules",
    multiple=True,
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE.py",
    help="A Python file whose function rules(design, plan) adds to the model. May be repeated.",
)

model_flags = option_flags(names_of("problem", "formulation"))
search_flags = option_flags(names_of("search"))

checkpoint_flags = together(
    click.option("--resume", is_flag=True, help="Go on from the checkpoint in --out, if there is one."),
    click.option(
        "--checkpoint-every",
        default=CHECKPOINT_SECONDS,
        callback=_positive_seconds,
        metavar="SECONDS",
        help="The least time between checkpoints. The end of a solve always writes one.",
    ),
)

solve_flags = together(
    click.option(
        "--design",
        metavar="existing|RESULT|FILE",
        help="Fix the design and plan only the operations: today's network, a result's, or a table like design.csv.",
    ),
    click.option(
        "--holdout", default=0.0, metavar="SHARE", help="Keep this share of the scenarios back, to test the plan."
    ),
    click.option("--warm-start", type=PATH, metavar="RESULT", help="Try the design of this earlier result first."),
    option_flag("scenario_plans"),
)

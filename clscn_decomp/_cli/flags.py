"""Arguments and flags that several commands share. Their values are checked by `make_options`, not here."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

import click

from clscn_decomp._base.errors import Fault
from clscn_decomp._base.options import CHECKPOINT_SECONDS, DEFAULTS, Method, Policy, SolverOption

from .terminal import warn

_Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class Commands(click.Group):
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


def _together(*decorators: _Decorator) -> _Decorator:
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


def _solver_options(_context: click.Context, _flag: click.Parameter, pairs: tuple[str, ...]) -> dict[str, SolverOption]:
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


def _named_folder(_context: click.Context, _flag: click.Parameter, folder: str) -> Path:
    if not folder:  # as from a shell variable that is not set
        raise click.BadParameter("it is empty. Name a folder, or '.' for this one.")
    return Path(folder)


def _only_under(policy: str) -> Callable[[click.Context, click.Parameter, Any], Any]:
    """Refuse the flag under the other policy even at its default value, which `make_options` cannot see."""

    def check(context: click.Context, flag: click.Parameter, value: Any) -> Any:
        if value is not None and context.params["policy"] != policy:
            text = f"{flag.opts[0]} has no meaning for the policy {context.params['policy']}."
            raise click.UsageError(f"{text} Add --policy {policy}, or leave the flag out.")
        return getattr(DEFAULTS, flag.name or "") if value is None else value

    return check


def _risk_flag(name: str, policy: str, metavar: str, text: str) -> _Decorator:
    default = getattr(DEFAULTS, name[2:].replace("-", "_"))
    text = f"{text} For --policy {policy}.  [default: {default:g}]"
    return click.option(name, type=float, callback=_only_under(policy), metavar=metavar, help=text)


instance_argument = click.argument("instance", type=click.Path(path_type=Path))

out_flag = click.option(
    "--out",
    type=click.Path(file_okay=False),
    callback=_named_folder,
    default="clscn-result",
    metavar="FOLDER",
    help="Where to write the result.",
)

model_flags = _together(
    click.option("--alpha", default=DEFAULTS.alpha, metavar="P", help="The probability of meeting all demand."),
    click.option(
        "--beta", default=DEFAULTS.beta, metavar="P", help="The probability that returns cover all planned collection."
    ),
    click.option(
        "--policy",
        type=click.Choice(get_args(Policy)),
        default=DEFAULTS.policy,
        is_eager=True,  # the risk flags look at it
        help="One plan for all scenarios, or one design with a plan for each.",
    ),
    click.option("--strengthen", is_flag=True, help="Use the strongest monolithic MIP in place of the big-M one."),
    click.option("--carbon-price", default=DEFAULTS.carbon_price, metavar="COST", help="For each unit emitted."),
    click.option("--carbon-cap", type=float, metavar="AMOUNT", help="The most that a plan may emit, in any scenario."),
    click.option("--budget", type=float, metavar="COST", help="The most that the open sites' fixed costs may come to."),
    click.option(
        "--discount-rate", default=DEFAULTS.discount_rate, metavar="RATE", help="Per period, such as 0.02 for 2%."
    ),
    _risk_flag(
        "--risk-weight", "adaptive", "WEIGHT", "From 0 to below 1: charge this much of CVaR less the mean loss."
    ),
    _risk_flag("--risk-level", "adaptive", "P", "CVaR is the mean loss over the worst 1 - P of outcomes."),
    _risk_flag("--radius", "static", "DISTANCE", "Keep the service if demand is off by this many standard deviations."),
)

checkpoint_flags = _together(
    click.option("--resume", is_flag=True, help="Go on from the checkpoint in --out, if there is one."),
    click.option(
        "--checkpoint-every",
        default=CHECKPOINT_SECONDS,
        callback=_positive_seconds,
        metavar="SECONDS",
        help="The least time between checkpoints. The end of a solve always writes one.",
    ),
)

search_flags = _together(
    click.option(
        "--method",
        type=click.Choice(get_args(Method)),
        default=DEFAULTS.method,
        help="Benders decomposition, progressive hedging, or everything in one MIP.",
    ),
    click.option(
        "--hedging-rounds",
        default=DEFAULTS.hedging_rounds,
        metavar="N",
        help="Rounds of progressive hedging to run before Benders.",
    ),
    click.option(
        "--bundles", type=int, metavar="N", help="Bundles of scenarios to hedge over. Without it: 4, or one per rank."
    ),
    click.option(
        "--gap", default=DEFAULTS.gap, metavar="SHARE", help="Stop when the cost is proved this near the least."
    ),
    click.option(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="Stop this long after the command's start. Without it a decomposition stops when it stalls; inf: never.",
    ),
    click.option("--seed", default=DEFAULTS.seed, metavar="N", help="For the search's random choices."),
    click.option("--threads", default=DEFAULTS.threads, metavar="N", help="Solver threads on each rank."),
    click.option("--solver", default=DEFAULTS.solver, metavar="NAME", help="Pyomo's solver for the monolithic MIP."),
    click.option(
        "--solver-option",
        "solver_options",
        multiple=True,
        callback=_solver_options,
        metavar="KEY=VALUE",
        help="Passed to the solver. May be repeated.",
    ),
)

solve_flags = _together(
    click.option(
        "--design",
        metavar="existing|RESULT|FILE",
        help="Fix the design and plan only the operations: today's network, a result's, or a table like design.csv.",
    ),
    click.option(
        "--holdout", default=0.0, metavar="SHARE", help="Keep this share of the scenarios back, to test the plan."
    ),
    click.option(
        "--warm-start",
        type=click.Path(path_type=Path),
        metavar="RESULT",
        help="Try the design of this earlier result first.",
    ),
    click.option(
        "--scenario-plans/--no-scenario-plans",
        default=DEFAULTS.scenario_plans,
        help="Under the adaptive policy, write each scenario's own plan.",
    ),
)

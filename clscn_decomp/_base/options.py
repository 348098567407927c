"""The options of a solve.

An option is written down once, as a field of `Options` with an `Option` beside its type. The flags of the commands,
the keywords of the public functions, the checks of a value and the subject of a checkpoint are all made from that.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Annotated, Any, Literal, NamedTuple, get_args

import msgspec

from .errors import Fault, InstanceError

Policy = Literal["static", "adaptive"]
Method = Literal["benders", "ph", "monolithic"]
SolverOption = bool | int | float | str

# Solver tolerances blur the last digits of cost and bound, so a smaller gap cannot be told from none.
GAP_NOISE = 1e-9
FIRST_PLAN = 1e6  # a gap so wide that a solve ends at its first plan
CHECKPOINT_SECONDS = 10.0
_DEFAULT_PARTS = 3  # of a period in `wait`
_LARGEST_INTEGER = 2**31 - 1  # that HiGHS takes


class Values(NamedTuple):
    """The values that an option allows. Every test is written so that nan fails it."""

    wanted: str  # completes "It must be ..."
    holds: Callable[[Any], bool]
    # Turns the other ways of writing a value into the stored one. It raises ValueError with the remedy.
    read: Callable[[Any], Any] = lambda value: value


class Option(NamedTuple):
    """All that is known of an option besides its name, its type and its default."""

    # A "problem" option changes which plans are allowed or what they cost. A "formulation" option changes only how the
    # model is written, a "search" option how it is solved, and an "output" option what the result keeps.
    role: Literal["problem", "formulation", "search", "output"]
    metavar: str
    help: str
    values: Values
    policy: Policy | None = None  # the only one under which the option has a meaning
    method: Method | None = None  # likewise


def _is(kind: type, value: Any) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _number(wanted: str, holds: Callable[[Any], bool] = lambda value: 0 <= value < math.inf) -> Values:
    return Values(wanted, lambda value: _is(Real, value) and holds(value))


def _whole_number(least: int, most: int = _LARGEST_INTEGER) -> Values:
    return Values(
        f"a whole number from {least} to {most}", lambda value: _is(Integral, value) and least <= value <= most
    )


def _one_of(choices: object) -> Values:
    names = get_args(choices)
    return Values(f"one of {', '.join(names)}", lambda value: isinstance(value, str) and value in names)


def _is_solver_options(value: Any) -> bool:
    return isinstance(value, dict) and all(
        isinstance(key, str) and isinstance(item, SolverOption) and item == item for key, item in value.items()
    )


class _Percentage(float):
    """A rate that was written with a percent sign, so that even 100% or more is meant."""


def _read_rate(value: Any) -> Any:
    if isinstance(value, str):
        text = value.strip()
        with suppress(ValueError):
            # Moving the decimal point in the text gives 7.3% the very same float as 0.073.
            value = _Percentage(f"{text[:-1].strip()}e-2") if text.endswith("%") else float(text)
    if _is(Real, value) and not isinstance(value, _Percentage) and 1 <= value < math.inf:
        raise ValueError(f"That would be {value:,.0%}. For {value:g}%, give {value:g}% or {value / 100:g}.")
    return value


def _read_waits(value: Any) -> Any:
    """From `PERIOD` or `PERIOD:K`, a list of those, or a dict, to the number of parts by the period's label."""
    if isinstance(value, Mapping):
        pairs = [(str(period), parts) for period, parts in value.items()]
    else:
        items = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
        pairs = []
        for item in items:
            if not (isinstance(item, str) or _is(Integral, item)):
                return value
            counted = re.fullmatch(r"(.*):\s*([-+]?[\d.]*)\s*", text := str(item), re.DOTALL)
            period, parts = counted.groups() if counted else (text, str(_DEFAULT_PARTS))
            pairs.append((period, int(parts) if parts.isdecimal() else None))
    waits = {period.strip(): parts for period, parts in pairs}
    if len(waits) < len(pairs):
        raise ValueError("Name each period once.")
    return waits


def _is_waits(value: Any) -> bool:
    return isinstance(value, dict) and all(period and _whole_number(1).holds(parts) for period, parts in value.items())


_LEVEL = "above 0 and at most 1, such as 0.95 for 95%"
_AMOUNT = _number("a number of 0 or more")
_SWITCH = Values("True or False", lambda value: isinstance(value, bool))
_RATE = _number("a rate of 0 or more, such as 8% or 0.08")._replace(read=_read_rate)
_WAITS = Values("PERIOD or PERIOD:K, where K is a whole number of 1 or more, such as 2031:2", _is_waits, _read_waits)


class Options(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Checked options, from `make_options`. An option whose default is None may always be None."""

    alpha: Annotated[
        float, Option("problem", "P", "The probability of meeting all demand.", _number(_LEVEL, lambda p: 0 <= p <= 1))
    ] = 0.9
    beta: Annotated[
        float,
        Option(
            "problem",
            "P",
            "The probability that returns cover all planned collection.",
            _number(_LEVEL, lambda p: 0 < p <= 1),
        ),
    ] = 0.9
    policy: Annotated[
        Policy,
        Option("problem", "", "One plan for all scenarios, or one design with a plan for each.", _one_of(Policy)),
    ] = "static"
    wait: Annotated[
        dict[str, int],  # the number of parts, by the period's label, in the order given
        Option(
            "problem",
            "PERIOD[:K]",
            f"Let the design branch in this period, into K parts ({_DEFAULT_PARTS} unless given), by the demand "
            "seen until then. May be repeated.",
            _WAITS,
            policy="adaptive",
        ),
    ] = {}
    carbon_price: Annotated[
        float, Option("problem", "COST", "For each unit emitted.", _number("a cost of 0 or more per unit emitted"))
    ] = 0.0
    carbon_cap: Annotated[
        float | None, Option("problem", "AMOUNT", "The most that a plan may emit, in any scenario.", _AMOUNT)
    ] = None
    budget: Annotated[
        float | None, Option("problem", "COST", "The most that the open sites' fixed costs may come to.", _AMOUNT)
    ] = None
    discount_rate: Annotated[
        float, Option("problem", "RATE", "Such as 8% or 0.08: per period, or per unit of the periods' length.", _RATE)
    ] = 0.0
    risk_weight: Annotated[
        float,
        Option(
            "problem",
            "WEIGHT",
            "From 0 to below 1: charge this much of CVaR less the mean loss.",
            _number("0 or more and below 1, such as 0.5", lambda weight: 0 <= weight < 1),
            policy="adaptive",
        ),
    ] = 0.0
    risk_level: Annotated[
        float,
        Option(
            "problem",
            "P",
            "CVaR is the mean loss over the worst 1 - P of outcomes.",
            _number("above 0 and below 1, such as 0.9", lambda p: 0 < p < 1),
            policy="adaptive",
        ),
    ] = 0.9
    radius: Annotated[
        float,  # of the Wasserstein ball around the scenarios
        Option(
            "problem",
            "DISTANCE",
            "Keep the service if demand is off by this many standard deviations.",
            _number("a number of standard deviations, 0 or more, such as 0.05"),
            policy="static",
        ),
    ] = 0.0
    strengthen: Annotated[
        bool,
        Option(
            "formulation",
            "",
            "Use the strongest monolithic MIP in place of the big-M one.",
            _SWITCH,
            method="monolithic",
        ),
    ] = False
    method: Annotated[
        Method,
        Option("search", "", "Benders decomposition, progressive hedging, or everything in one MIP.", _one_of(Method)),
    ] = "benders"
    gap: Annotated[
        float,
        Option(
            "search",
            "SHARE",
            "Stop when the cost is proved to be within this share of the least.",
            _number("a share of the cost, such as 0.01 for 1%"),
        ),
    ] = 1e-3
    gap_amount: Annotated[
        float | None,
        Option(
            "search",
            "MONEY",
            "Stop when the cost is proved to be within this amount of the least. Alone it replaces the default gap; "
            "with --gap, either will do.",
            _number("an amount of money of 0 or more"),
        ),
    ] = None
    time_limit: Annotated[
        float | None,
        Option(
            "search",
            "SECONDS",
            "Stop this long after the command's start. Without it a decomposition stops when it stalls; inf: never.",
            _number("a number of seconds above 0", lambda seconds: seconds > 0),
        ),
    ] = None
    hedging_rounds: Annotated[
        int,
        Option(
            "search", "N", "Rounds of progressive hedging to run before Benders.", _whole_number(0), method="benders"
        ),
    ] = 0
    bundles: Annotated[
        int | None,
        Option("search", "N", "Bundles of scenarios to hedge over. Without it: 4, or one per rank.", _whole_number(1)),
    ] = None
    seed: Annotated[int, Option("search", "N", "For the search's random choices.", _whole_number(0))] = 0
    threads: Annotated[int, Option("search", "N", "Solver threads on each rank.", _whole_number(1, 1024))] = 1
    solver: Annotated[
        str,
        Option(
            "search",
            "NAME",
            "The solver of the monolithic MIP: gurobi, cplex, xpress, scip or another that Pyomo knows.",
            Values("the name of a solver, such as highs", lambda name: isinstance(name, str) and bool(name.strip())),
            method="monolithic",
        ),
    ] = "highs"
    solver_options: Annotated[
        dict[str, SolverOption],
        Option(
            "search",
            "KEY=VALUE",
            "Passed to the solver. May be repeated.",
            Values("option names, each with a number, a text, True or False", _is_solver_options),
        ),
    ] = {}
    scenario_plans: Annotated[
        bool, Option("output", "", "Under the adaptive policy, write each scenario's plan.", _SWITCH)
    ] = True

    def changed(self, **changes: Any) -> "Options":
        """A copy with other values, which are not checked."""
        return msgspec.structs.replace(self, **changes)

    def allowed_gap(self, cost: float) -> float:
        """The money by which a plan of this cost may exceed its bound, and still be optimal."""
        return max(max(self.gap, GAP_NOISE) * max(1.0, abs(cost)), self.gap_amount or 0.0)

    def within_gap(self, cost: float | None, bound: float | None) -> bool:
        """Whether there is a plan, and the bound proves it optimal."""
        return cost is not None and bound is not None and cost < math.inf and cost - bound <= self.allowed_gap(cost)


DEFAULTS = Options()
OPTIONS: dict[str, Option] = {name: hint.__metadata__[0] for name, hint in Options.__annotations__.items()}


def names_of(*roles: str) -> list[str]:
    return [name for name, option in OPTIONS.items() if option.role in roles]


def default_gap(gap_amount: float | None) -> float:
    """A gap in money that is given alone replaces the default share."""
    return DEFAULTS.gap if gap_amount is None else 0.0


def make_options(**settings: Any) -> Options:
    """Options from a user's settings. Raises InstanceError with everything that is wrong with them."""
    if unknown := [name for name in settings if name not in OPTIONS]:
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    values = msgspec.structs.asdict(DEFAULTS) | {"gap": default_gap(settings.get("gap_amount"))}
    faults: list[Fault] = []
    for name, value in settings.items():
        try:
            values[name] = read_option(name, value)
        except InstanceError as error:
            faults += error.faults
            values[name] = _plain(value)
    if faults := [*faults, *_conflicts(values)]:
        raise InstanceError(faults)
    return msgspec.convert(values | {"discount_rate": float(values["discount_rate"])}, Options)


def stored_options(stored: Mapping[str, Any]) -> Options:
    """Options from those of a summary.json, which may lack newer ones and holds more. Any rate there was meant."""
    settings = {name: value for name, value in stored.items() if name in OPTIONS}
    if settings.get("time_limit") == "inf":  # JSON has no infinity
        settings["time_limit"] = math.inf
    if _is(Real, rate := settings.get("discount_rate")):
        settings["discount_rate"] = _Percentage(rate)  # type: ignore[arg-type]
    return make_options(**settings)


def read_option(name: str, given: Any) -> Any:
    """One option's value as `Options` holds it, such as 0.08 for "8%". Raises InstanceError if it is not allowed."""
    values, default, given = OPTIONS[name].values, getattr(DEFAULTS, name), _plain(given)
    if given is None and default in (None, {}):
        return default
    try:
        if values.holds(value := values.read(given)):
            return value
        remedy = f"It must be {values.wanted}."
    except ValueError as error:
        remedy = str(error)
    raise InstanceError([Fault(f"The option {name} cannot be {given!r}.", remedy)])


def _plain(value: object) -> object:
    """Python's types in place of numpy's, which a loop over an array of service levels hands us."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, str):
        return str(value)
    return value.item() if hasattr(value, "item") and getattr(value, "ndim", None) == 0 else value


def _conflicts(values: Mapping[str, Any]) -> Iterator[Fault]:
    """What is wrong with options that are each allowed alone."""
    for name, option in OPTIONS.items():
        for choice, needed in (("policy", option.policy), ("method", option.method)):
            if needed not in (None, values[choice]) and values[name] != getattr(DEFAULTS, name):
                yield Fault(
                    f"The option {name} has no meaning for the {choice} {values[choice]}.",
                    f"Choose the {choice} {needed}, or leave the option out.",
                )
    if values["bundles"] is not None and values["method"] != "ph" and not values["hedging_rounds"]:
        yield Fault(
            "The option bundles has no meaning without progressive hedging.",
            "Choose the method ph, give benders some hedging rounds, or leave the option out.",
        )
    if values["policy"] == "static" and _is(Real, values["alpha"]) and values["alpha"] == 0:
        yield Fault(
            "The option alpha cannot be 0 under the policy static.",
            f"It must be {_LEVEL}. Only the policy adaptive can leave shortage to its cost.",
        )

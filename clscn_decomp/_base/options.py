"""The settings of a solve. Each default is stated here and nowhere else."""

import math
from collections.abc import Callable, Iterator, Mapping
from numbers import Integral, Real
from typing import Any, Literal, TypedDict, get_args

import msgspec

from .errors import Fault, InstanceError

Policy = Literal["static", "adaptive"]
Method = Literal["benders", "ph", "monolithic"]
SolverOption = bool | int | float | str

_LARGEST_INTEGER = 2**31 - 1  # what HiGHS takes


class Options(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    alpha: float = 0.9
    beta: float = 0.9
    policy: Policy = "static"
    method: Method = "benders"
    gap: float = 1e-3
    time_limit: float | None = None  # None: a decomposition may stop as stalled; inf: nothing stops it
    seed: int = 0
    threads: int = 1
    solver_options: dict[str, SolverOption] = {}
    hedging_rounds: int = 0  # benders only: rounds of progressive hedging to run first
    bundles: int | None = None  # for progressive hedging; None: by the number of ranks
    strengthen: bool = False  # monolithic only
    solver: str = "highs"  # monolithic only: any MIP solver that Pyomo knows
    scenario_plans: bool = True  # adaptive only: keep each scenario's plan in the result
    carbon_price: float = 0.0
    carbon_cap: float | None = None
    budget: float | None = None  # on the fixed cost
    discount_rate: float = 0.0
    risk_weight: float = 0.0  # adaptive only: of CVaR less the mean loss, in the objective
    risk_level: float = 0.9
    radius: float = 0.0  # static only: of the Wasserstein ball around the scenarios, in standard deviations


class _ModelTerms(TypedDict, total=False):
    policy: Policy
    strengthen: bool
    budget: float | None
    discount_rate: float
    risk_level: float


class ModelOptions(_ModelTerms, total=False):
    """The public functions take `**options`, typed by this and the next two. A test keeps them in step with Options."""

    alpha: float
    beta: float
    carbon_price: float
    carbon_cap: float | None
    risk_weight: float
    radius: float


class SweepOptions(_ModelTerms, total=False):
    method: Method
    gap: float
    time_limit: float | None
    seed: int
    threads: int
    solver_options: Mapping[str, SolverOption] | None
    hedging_rounds: int
    bundles: int | None
    solver: str
    scenario_plans: bool


class SolveOptions(ModelOptions, SweepOptions, total=False):
    pass


DEFAULTS = Options()
CHECKPOINT_SECONDS = 10.0


def make_options(**settings: Any) -> Options:
    """Options from a user's settings. Raises InstanceError with everything that is wrong with them."""
    if unknown := [name for name in settings if name not in _RULES]:
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    if settings.get("solver_options", {}) is None:
        del settings["solver_options"]
    settings = msgspec.structs.asdict(DEFAULTS) | {name: _plain(value) for name, value in settings.items()}
    faults = [*value_faults(settings), *_method_faults(settings), *_policy_faults(settings)]
    if faults:
        raise InstanceError(faults)
    return msgspec.convert(settings, Options)


def _plain(value: object) -> object:
    """Python's own types in place of numpy's, which a loop over an array of service levels hands us."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, str):
        return str(value)
    return value.item() if hasattr(value, "item") and getattr(value, "ndim", None) == 0 else value


def _is(kind: type, value: Any) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _is_amount(value: Any) -> bool:
    return _is(Real, value) and bool(0 <= value < math.inf)


def _is_solver_options(value: Any) -> bool:
    return isinstance(value, dict) and all(
        isinstance(key, str) and isinstance(item, SolverOption) and item == item for key, item in value.items()
    )


def _one_of(choices: object) -> tuple[Callable[[Any], bool], str]:
    names = get_args(choices)
    return lambda value: isinstance(value, str) and value in names, f"one of {', '.join(names)}"


_SERVICE_LEVEL = (lambda value: _is(Real, value) and 0 < value <= 1, "above 0 and at most 1, such as 0.95 for 95%")
_SWITCH = (lambda value: isinstance(value, bool), "True or False")

# For each setting, a test and its wording. Every comparison is written so that nan fails it.
_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "alpha": (lambda value: _is(Real, value) and 0 <= value <= 1, _SERVICE_LEVEL[1]),
    "beta": _SERVICE_LEVEL,
    "policy": _one_of(Policy),
    "method": _one_of(Method),
    "gap": (_is_amount, "a share of the cost, such as 0.01 for 1%"),
    "time_limit": (lambda value: value is None or (_is(Real, value) and value > 0), "a number of seconds above 0"),
    "seed": (
        lambda value: _is(Integral, value) and 0 <= value <= _LARGEST_INTEGER,
        f"a whole number from 0 to {_LARGEST_INTEGER}",
    ),
    "threads": (lambda value: _is(Integral, value) and 1 <= value <= 1024, "a whole number from 1 to 1024"),
    "solver_options": (_is_solver_options, "option names, each with a number, a text, True or False"),
    "hedging_rounds": (lambda value: _is(Integral, value) and value >= 0, "a whole number of 0 or more"),
    "bundles": (lambda value: value is None or (_is(Integral, value) and value >= 1), "a whole number of 1 or more"),
    "strengthen": _SWITCH,
    "solver": (lambda value: isinstance(value, str) and bool(value.strip()), "the name of a solver, such as highs"),
    "scenario_plans": _SWITCH,
    "carbon_price": (_is_amount, "a cost of 0 or more per unit emitted"),
    "carbon_cap": (lambda value: value is None or _is_amount(value), "a number of 0 or more"),
    "budget": (lambda value: value is None or _is_amount(value), "a number of 0 or more"),
    "discount_rate": (_is_amount, "a rate of 0 or more per period, such as 0.02 for 2%"),
    "risk_weight": (lambda value: _is(Real, value) and 0 <= value < 1, "0 or more and below 1, such as 0.5"),
    "risk_level": (lambda value: _is(Real, value) and 0 < value < 1, "above 0 and below 1, such as 0.9"),
    "radius": (_is_amount, "a number of standard deviations, 0 or more, such as 0.05"),
}


def value_faults(settings: Mapping[str, Any]) -> Iterator[Fault]:
    for name, value in settings.items():
        holds, wanted = _RULES[name]
        if not holds(value):
            yield Fault(f"The option {name} cannot be {value!r}.", f"It must be {wanted}.")


def _method_faults(settings: Mapping[str, Any]) -> Iterator[Fault]:
    method = settings["method"]
    for name in ("strengthen", "solver"):
        if method != "monolithic" and settings[name] != getattr(DEFAULTS, name):
            yield Fault(
                f"The option {name} has no meaning for the method {method}.",
                "Choose the method monolithic, or leave the option out.",
            )
    if method != "benders" and settings["hedging_rounds"]:
        yield Fault(
            f"The option hedging_rounds has no meaning for the method {method}.",
            "Choose the method benders, or leave the option out.",
        )
    elif method != "ph" and settings["bundles"] is not None and not settings["hedging_rounds"]:
        yield Fault(
            "The option bundles has no meaning without progressive hedging.",
            "Choose the method ph, give benders some hedging rounds, or leave the option out.",
        )


def _policy_faults(settings: Mapping[str, Any]) -> Iterator[Fault]:
    policy = settings["policy"]
    for name, needed in (("risk_weight", "adaptive"), ("risk_level", "adaptive"), ("radius", "static")):
        if policy != needed and settings[name] != getattr(DEFAULTS, name):
            yield Fault(
                f"The option {name} has no meaning for the policy {policy}.",
                f"Choose the policy {needed}, or leave the option out.",
            )
    if policy == "static" and _is(Real, settings["alpha"]) and settings["alpha"] == 0:
        yield Fault(
            "The option alpha cannot be 0 under the policy static.",
            f"It must be {_SERVICE_LEVEL[1]}. Only the policy adaptive can leave shortage to its cost.",
        )

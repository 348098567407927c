"""The adaptive policy as a model for mpi-sppy's own drivers. The names here are the ones that those look for.

    python -m mpisppy.generic_cylinders --module-name clscn_decomp.mpisppy_model --instance FOLDER ...

The drivers do not enforce alpha: a scenario goes short wherever that is cheaper. See docs/hedging.md.
"""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._analysis.certify import check_solvable
from ._api.instance import Instance, problem_of, read_instance
from ._api.rules import Rules, with_rules
from ._base.errors import Fault, InstanceError
from ._base.options import DEFAULTS, make_options
from ._network.problem import Problem

__all__ = ["inparser_adder", "kw_creator", "scenario_creator", "scenario_denouement", "scenario_names_creator"]

_PREFIX = "scen"
_FLAGS = {
    "carbon_price": "the cost of a unit emitted",
    "carbon_cap": "the most that a scenario's plan may emit",
    "budget": "the most that the open sites may cost",
    "discount_rate": "per unit of a period's length",
}


def scenario_creator(
    scenario_name: str,
    instance: Instance | str | os.PathLike[str],
    *,
    num_scens: int | None = None,
    carbon_price: float = DEFAULTS.carbon_price,
    carbon_cap: float | None = DEFAULTS.carbon_cap,
    budget: float | None = DEFAULTS.budget,
    discount_rate: float = DEFAULTS.discount_rate,
    wait: str | Sequence[str] = (),
    rules: Rules = None,
) -> Any:
    """One scenario as a Pyomo model. scen0 is the instance's first scenario, scen1 its second, and so on.

    The first stage is `open[site, technology]`. The binary `served` allows no shortage while it is 1; the k-th service
    group has `served_group<k>` for its own cells. With `num_scens`, only so many scenarios count, and their
    probabilities are rescaled. A path is read at every call, so pass an Instance for many scenarios.

    With branches, or with `wait`, the first stage holds the design of every path, and each key ends with the first
    path that shares the variable. The scenario uses and pays for its own path's design.
    """
    from ._engine.hedging.sppy import mark_first_stage
    from ._network.model.export import scenario_model

    flags = {"carbon_price": carbon_price, "carbon_cap": carbon_cap, "budget": budget, "discount_rate": discount_rate}
    options = make_options(policy="adaptive", method="monolithic", strengthen=True, wait=wait, **flags)
    problem = problem_of(read_instance(instance) if isinstance(instance, str | os.PathLike) else instance)
    check_solvable(problem, options)
    count = _count(problem, num_scens)
    index = _position(scenario_name, count)
    problem = with_rules(problem, rules).subset(np.arange(count)).as_planned(options.policy, options.wait)
    share = float(problem.probability[index])
    model, first_stage = scenario_model(scenario_name, problem.subset(np.array([index])), options)
    mark_first_stage(model, model.fixed_cost, first_stage, share)
    return model


def scenario_names_creator(num_scens: int, start: int | None = None) -> list[str]:
    """So many names, from the scenario at position `start` on."""
    return [f"{_PREFIX}{index}" for index in range(start or 0, (start or 0) + num_scens)]


def inparser_adder(cfg: Any) -> None:
    """Add --instance, --num-scens and the model's optional rules to a driver's flags."""
    cfg.num_scens_optional()
    cfg.add_to_config("instance", description="the instance's folder or workbook", domain=str, default=None)
    for name, meaning in _FLAGS.items():
        cfg.add_to_config(name, description=meaning, domain=float, default=getattr(DEFAULTS, name))


def kw_creator(cfg: Any) -> dict[str, Any]:
    """The keywords for `scenario_creator`, from those flags. Without --num-scens, all scenarios count."""
    if cfg.instance is None:
        raise InstanceError([Fault("No instance is given.", "Add --instance FOLDER.")])
    instance = read_instance(cfg.instance)
    cfg.num_scens = _count(problem_of(instance), cfg.num_scens)
    return {"instance": instance, "num_scens": cfg.num_scens, **{name: cfg[name] for name in _FLAGS}}


def scenario_denouement(rank: int, scenario_name: str, scenario: Any) -> None:
    """The drivers call this for each scenario at their end. There is nothing to do."""


def _count(problem: Problem, asked: int | None) -> int:
    most = len(problem.scenarios)
    if asked is not None and not 1 <= asked <= most:
        raise InstanceError([Fault(f"num_scens cannot be {asked!r}.", f"It must be from 1 to {most}.")])
    return most if asked is None else asked


def _position(name: str, count: int) -> int:
    digits = str(name).removeprefix(_PREFIX)
    if digits == str(name) or not digits.isdecimal() or int(digits) >= count:
        remedy = f"Scenarios are named by position, from {_PREFIX}0 to {_PREFIX}{count - 1}."
        raise InstanceError([Fault(f"There is no scenario {name!r}.", remedy)])
    return int(digits)

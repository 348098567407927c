"""Random networks as people type them: whole numbers that tie, zeros, and 1e9 or 1e12 for "unlimited" and "never"."""

from copy import deepcopy
from typing import Any

import numpy as np

from .random_network import Dice
from .random_waiting import random_waiting
from .tables import Table

Tables = dict[str, Table]
Posed = tuple[Tables, dict[str, Any]]  # with the keywords of `solve`
NEVER = "mode", "site", "shortage", "missed rule"

# Each of these is rounded to a multiple of its step, so that stocks, capacities, loads and demands often tie exactly.
_STEPS = {
    "sites": {"fixed_cost": 50, "capacity": 20, "running_cost": 50, "closing_cost": 50, "residual_value": 50},
    "products": {"volume": 1, "weight": 1, "shortage_cost": 10, "collection_fee": 10, "backorder_cost": 10},
    "components": {"volume": 1, "weight": 1},
    "costs": {"unit_cost": 5},
    "supply": {"unit_cost": 5, "most": 20},
    "processes": {"hours": 1, "unit_cost": 5, "most": 20},
    "modes": {"min_load": 10, "max_load": 20},
    "lanes": {"distance": 100},
    "opening_stock": {"quantity": 10},
    "demand": {"quantity": 10, "returned": 10},
    "returns": {"fraction": 0.1},
}
_BLANK_IS_UNLIMITED = {
    "sites": "capacity",
    "supply": "most",
    "processes": "most",
    "modes": "max_load",
}


def random_typed(seed: int, policy: str) -> Posed:
    """`random_waiting` in round numbers. Small ones become 0."""
    tables, settings = random_waiting(seed, policy)
    for name, steps in _STEPS.items():
        for column, step in steps.items():
            if column in tables.get(name, {}):
                tables[name][column] = [one and round(round(one / step) * step, 1) for one in tables[name][column]]
    return tables, settings


def with_unlimited(tables: Tables, settings: dict[str, Any], seed: int) -> Posed:
    """The same problem, with most blank limits typed as a huge number."""
    tables, dice = deepcopy(tables), Dice(np.random.default_rng([seed, 5]))
    huge = float(dice.rng.choice([1e9, 1e12]))
    for name, column in _BLANK_IS_UNLIMITED.items():
        if rows := tables.get(name):
            takes = [kind != "market" for kind in rows.get("kind", rows[column])]
            rows[column] = [
                huge if limit is None and may and dice.chance(0.8) else limit
                for limit, may in zip(rows[column], takes, strict=True)
            ]
    return tables, {"budget": huge, "carbon_cap": huge} | settings


def never(what: str, tables: Tables, settings: dict[str, Any], huge: float) -> tuple[Posed, Posed]:
    """One of NEVER ruled out outright, and then by a `huge` cost. Where the first has a plan, the two agree."""
    outright, priced = deepcopy(tables), deepcopy(tables)
    if what == "mode":
        for column, values in priced["modes"].items():
            values.append({"mode": "never", "cost_per_ton_km": 1.0}.get(column))
        priced["freight"] = {"mode": ["never"], "unit_cost": [huge]}
    elif what == "site":
        sites = tables["sites"]
        for row in range(0, len(sites["site"]), 3):
            if sites["kind"][row] != "market" and sites["status"][row] is None and sites["site"][row][-1] != "1":
                outright["sites"]["status"][row], priced["sites"]["fixed_cost"][row] = "closed", huge
                priced["sites"]["life"][row] = None
    elif what == "shortage":
        count = len(tables["products"]["product"])
        priced["products"] |= {"shortage_cost": [huge] * count}
        for variant in (outright, priced):
            variant.pop("service_groups", None)
            variant["products"] |= dict.fromkeys(("backorder_cost", "backorder_share"), [None] * count)
        return (outright, settings | {"alpha": 1}), (priced, settings)
    elif rules := tables.get("flow_rules"):
        outright["flow_rules"]["fee"], priced["flow_rules"]["fee"] = (
            [fee] * len(rules["rule"]) for fee in (None, huge)
        )
    return (outright, settings), (priced, settings)

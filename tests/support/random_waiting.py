"""The networks of `random_general`, with surplus costs, stated returns, back-orders, lengths, lives and branches."""

from typing import Any

import numpy as np

from .random_general import random_general
from .random_network import Dice
from .tables import Table, table


def random_waiting(seed: int, policy: str, **size: Any) -> tuple[dict[str, Table], dict[str, Any]]:
    """The tables, which are the same under both policies, and the keywords of `solve`."""
    tables, settings = random_general(seed, policy, **size)
    dice = Dice(np.random.default_rng([seed, 4]))
    sites, products, periods, demand = (tables[name] for name in ("sites", "products", "periods", "demand"))

    def sometimes(count: int, chance: float, low: float, high: float, zero: float = 0.0) -> list[float | None]:
        return [dice.draw(low, high, zero=zero) if dice.chance(chance) else None for _ in range(count)]

    if dice.chance(0.4):
        products["surplus_cost"] = sometimes(len(products["product"]), 0.7, 0.5, 20, zero=0.4)
    if dice.chance(0.6):
        products["backorder_cost"] = sometimes(len(products["product"]), 0.8, 1, 40, zero=0.1)
        shares = sometimes(len(products["product"]), 0.5, 0.2, 0.9)
        products["backorder_share"] = [
            None if cost is None else share for cost, share in zip(products["backorder_cost"], shares, strict=True)
        ]
    if dice.chance(0.3):
        demand["returned"] = sometimes(len(demand["quantity"]), 0.4, 2, 30, zero=0.1)
    if dice.chance(0.5):
        periods["length"] = [float(dice.rng.choice([0.5, 1, 2])) for _ in periods["period"]]
    for column, span in (("residual_value", (-40, 150)), ("life", (1, 8))):
        values = sometimes(len(sites["site"]), 0.4 * dice.chance(0.7), *span)
        sites[column] = [None if kind == "market" else one for kind, one in zip(sites["kind"], values, strict=True)]
    later = [period for period, invest in zip(periods["period"], periods["invest"], strict=True) if invest == "yes"]
    keys = [(scenario, period) for scenario in tables["scenarios"]["scenario"] for period in later]
    if rows := [(*key, str(dice.rng.choice(["up", "down"]))) for key in keys if dice.chance(0.8)]:
        tables["branches"] = table("scenario period branch", rows)
    return tables, settings

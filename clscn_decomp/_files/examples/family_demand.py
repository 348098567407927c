"""The demand scenarios of a benchmark family."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from clscn_decomp._base.arrays import Floats

from .families import PRODUCTS, Family

_BATCH = 500  # scenarios held in memory at once; the draws do not depend on it


def demand_csv(
    family: Family, scenarios: int, rng: np.random.Generator, *, distribution: str, correlation: float
) -> Iterator[str]:
    """The text of the `demand` table, a scenario at a time. Quantities have one decimal."""
    cells = product(family.names("market"), PRODUCTS, family.names("period"))
    labels = np.array([f",{','.join(cell)}," for cell in cells], dtype=object)
    yield "scenario,market,product,period,quantity\n"
    for first in range(0, scenarios, _BATCH):
        demand = _draw(rng, min(_BATCH, scenarios - first), len(labels), distribution, correlation)
        # Millions of rows share a few thousand values, so each value is formatted once.
        tenths = np.rint(demand * 10).astype(np.intp)
        texts = np.array([f"{count / 10}\n" for count in range(tenths.max() + 1)], dtype=object)
        for number, row in enumerate(tenths, start=first + 1):
            name = f"s{number}"
            yield name + name.join((labels + texts[row]).tolist())


def _draw(rng: np.random.Generator, scenarios: int, cells: int, distribution: str, correlation: float) -> Floats:
    """demand[scenario, cell] from a Gaussian copula, in which one shared factor correlates every pair of cells."""
    from scipy.special import ndtr

    normal = rng.standard_normal((scenarios, 1 + cells))
    score = math.sqrt(correlation) * normal[:, :1] + math.sqrt(1 - correlation) * normal[:, 1:]
    demand: Floats = 200 + 100 * ndtr(score) if distribution == "uniform" else 190 * np.exp(0.15 * score)
    return demand

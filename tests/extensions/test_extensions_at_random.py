"""On random networks with optional rules, the methods agree, and the model's bounds cut off no optimum."""

import numpy as np
import pytest

import clscn_decomp as clscn
from clscn_decomp._model import columns
from clscn_decomp._model.limits import Limits, compute_limits
from clscn_decomp._problem import Kind
from support.random_extensions import random_extended
from support.random_network import random_levels

# Quick ones that between them have every optional rule. `runs/validate.py --extensions` takes any number of seeds.
SEEDS = (2, 4, 12, 14, 15, 19, 22, 25)
INFEASIBLE = (19,)
AMPLE = 3000  # units, where a cell's demand is about 40


def optimum(seed, policy, **way):
    tables, settings = random_extended(seed, most_scenarios=3)
    alpha, beta = random_levels(seed)
    instance = clscn.Instance.from_tables(tables)
    result = clscn.solve(instance, alpha=alpha, beta=beta, policy=policy, gap=1e-6, time_limit=60, **settings, **way)
    assert result.status == ("infeasible" if seed in INFEASIBLE else "optimal")
    return result.objective


def loose_limits(network, demand, returns, *, use_minimums):
    """Ten times the model's bounds, and ample room also for the quantities that it takes to be 0."""
    limits = compute_limits(network, demand, returns, use_minimums=use_minimums)
    kind = np.array([site.kind for site in network.sites])
    is_part = np.arange(len(network.items)) >= len(network.products)
    carried = (kind[network.lanes.origin] == Kind.RECYCLING)[:, None] == is_part
    kept = kind[:, None] == np.where(is_part, Kind.PLANT, Kind.DC)
    flow = 10 * limits.flow + AMPLE * carried[:, :, None]
    return Limits(
        flow=flow,
        load=np.einsum("lit,i->lt", flow, network.weight),
        surplus=10 * limits.surplus + AMPLE,
        produce=10 * limits.produce + AMPLE * ~np.isnan(network.hours)[:, :, None],
        purchase=10 * limits.purchase + AMPLE * kept[:, is_part, None],
        stock=10 * limits.stock + AMPLE * kept[:, :, None],
    )


@pytest.mark.parametrize("policy", ["static", "adaptive"])
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed in INFEASIBLE)) for seed in SEEDS]
)
def test_every_way_finds_the_same_optimum(seed, policy, monkeypatch):
    found = [
        optimum(seed, policy, method="benders"),
        optimum(seed, policy, method="monolithic"),
        optimum(seed, policy, method="monolithic", strengthen=True),
    ]
    monkeypatch.setattr(columns, "compute_limits", loose_limits)
    expected = optimum(seed, policy, method="monolithic")
    assert found == [expected and pytest.approx(expected, rel=1e-5)] * 3

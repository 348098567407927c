"""On random networks with optional rules, the methods agree, and the model's bounds cut off no optimum."""

import pytest

import clscn_decomp as clscn
from support.random_extensions import random_extended
from support.random_network import random_levels
from support.reference import WAYS, assert_agree, solve_crudely

# Quick ones that between them have every optional rule. `runs/validate.py --extensions` takes any number of seeds.
QUICK, SLOW, INFEASIBLE = (2, 4, 12, 14), (15, 19, 22, 25), 19


@pytest.mark.parametrize("policy", ["static", "adaptive"])
@pytest.mark.parametrize("seed", [*QUICK, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW)])
def test_every_way_finds_the_same_optimum(seed, policy):
    (tables, settings), (alpha, beta) = random_extended(seed, most_scenarios=3), random_levels(seed)
    instance = clscn.Instance.from_tables(tables)
    settings |= {"alpha": alpha, "beta": beta, "policy": policy, "gap": 1e-6, "time_limit": 600}
    reference = solve_crudely(instance, **settings)
    assert (reference.status == "infeasible") == (seed == INFEASIBLE)
    for way in ("benders", "big-M", "strengthened"):
        assert_agree(clscn.solve(instance, **settings, **WAYS[way]), reference)

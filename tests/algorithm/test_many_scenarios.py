"""Benders against the MIP on random networks with dozens of scenarios, where scenarios share duals and selections."""

import pytest

import clscn_decomp as clscn
from support.random_extensions import random_extended
from support.random_network import random_levels, without_minimum_loads
from support.reference import assert_agree

GAP = 1e-4
# Seeds on which the MIP ends within seconds, most of them feasible. `runs/validate.py --scenarios N` takes any.
QUICK, SLOW = (2,), (0, 1, 4, 8, 10)


@pytest.mark.parametrize("policy", ["static", "adaptive"])
@pytest.mark.parametrize("seed", [*QUICK, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW)])
def test_benders_agrees_with_the_mip(seed, policy):
    tables, rules = random_extended(seed, scenarios=30 + 2 * seed)
    if policy == "adaptive":  # binaries in every scenario would put the MIP out of reach
        tables = without_minimum_loads(tables)
        tables["sites"].pop("single_source", None)
    instance, (alpha, beta) = clscn.Instance.from_tables(tables), random_levels(seed)
    asked = {"alpha": max(alpha, 0.8), "beta": beta, "policy": policy, "gap": GAP, "time_limit": 300, **rules}
    mip, benders = clscn.solve(instance, method="monolithic", strengthen=True, **asked), clscn.solve(instance, **asked)
    assert_agree(benders, mip)

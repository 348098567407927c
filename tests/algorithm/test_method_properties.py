"""What must hold on any network, tried on seeded random ones. `solve` verifies each plan that it returns."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import clscn_decomp as clscn
from support.cases import PAPER
from support.random_network import random_levels, random_tables
from support.reference import assert_agree

GAP = 1e-4
seeds = st.integers(0, 10_000)


def examples(count):
    return settings(max_examples=count, deadline=None, derandomize=True, database=None)


def instance(seed, scenarios):
    return clscn.Instance.from_tables(random_tables(seed, most_scenarios=scenarios))


@pytest.mark.parametrize(
    ("policy", "scenarios", "count"),
    [
        ("static", 7, 5),
        ("adaptive", 3, 3),
        pytest.param("static", 7, 15, marks=pytest.mark.slow),
        pytest.param("adaptive", 3, 6, marks=pytest.mark.slow),
    ],
)
def test_the_methods_agree_and_their_plans_verify(policy, scenarios, count):
    @examples(count)
    @given(seeds)
    def check(seed):
        network, (alpha, beta) = instance(seed, scenarios), random_levels(seed)
        asked = {"alpha": alpha, "beta": beta, "policy": policy, "gap": GAP if policy == "static" else 5e-3}
        reference = clscn.solve(network, method="monolithic", **asked)
        for way in ({"method": "benders"}, {"method": "monolithic", "strengthen": True}):
            result = clscn.solve(network, **way, **asked)
            assert_agree(result, reference)
            assert result.objective is None or clscn.verify(network, result) == []

    check()


@examples(6)
@given(seeds, st.sampled_from(["alpha", "beta"]))
def test_cost_never_falls_as_a_service_level_rises(seed, level):
    network = instance(seed, 7)
    results = [clscn.solve(network, gap=GAP, **{"alpha": 0.5, "beta": 0.5, level: value}) for value in (0.3, 0.7, 1.0)]
    for easier, harder in pairwise(results):
        if harder.status != "infeasible":
            assert easier.bound <= harder.objective + 1e-6 * max(1, abs(harder.objective))
            assert easier.objective <= harder.objective + 2 * GAP * max(1, abs(easier.objective))


@pytest.mark.parametrize("method", ["benders", "monolithic"])
@pytest.mark.parametrize(("alpha", "served"), [(0.8, 16), (0.8 + 2e-9, 17), (0.800001, 17), (1e-12, 1), (1, 20)])
def test_probabilities_are_compared_within_a_billionth(alpha, served, method):
    tables = {
        "sites": {"site": ["P", "D", "M"], "kind": ["plant", "dc", "market"]},
        "freight": {"unit_cost": [0.5]},
        "demand": {"scenario": list(range(20)), "market": ["M"] * 20, "quantity": np.arange(1, 21)},
    }
    result = clscn.solve(clscn.Instance.from_tables(tables), alpha=alpha, method=method, gap=1e-7)
    assert result.objective == pytest.approx(served)


def test_the_same_seed_gives_the_same_plan():
    first, second = (clscn.solve(clscn.read_instance(PAPER), gap=0.001) for _ in range(2))
    assert first.objective is not None
    assert first.tables["flows"] == second.tables["flows"]

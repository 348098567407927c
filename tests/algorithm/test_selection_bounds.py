"""The selections of both policies against trying every subset of scenarios."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from clscn_decomp._engine import selection
from clscn_decomp._engine.benders.adaptive.evaluation import select
from clscn_decomp._engine.chance import ChanceConstraint, MixingSet, RiskBudget
from clscn_decomp._engine.program import Cvar, Scenarios, StochasticProgram
from clscn_decomp._engine.selection import Selector
from clscn_decomp._runtime.cancellation import Uncancelled

seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def probabilities(rng, count):
    return rng.dirichlet(np.ones(count)) if rng.random() < 0.5 else np.full(count, 1 / count)


def budget_of(rng, probability):
    return RiskBudget.of(probability, rng.choice([0.3, 0.5, 0.75]))


def drawn(seed):
    """A mixing set with ties among its values, its prices, and the cost of each selection that it allows."""
    rng = np.random.default_rng(seed)
    values, budget = rng.integers(0, 12, (9, 4)).astype(float), budget_of(rng, probabilities(rng, 9))
    prices = rng.uniform(0, 5, 4) * (rng.random(4) < 0.85)
    subsets = (np.array(subset) for subset in itertools.product([False, True], repeat=9))
    costs = [(violated, prices @ values[~violated].max(axis=0)) for violated in subsets if budget.allows(violated)]
    return MixingSet.of_values(values, budget), prices, costs, rng


@seeded
@given(st.integers(0, 10_000), st.integers(1, 60))
def test_every_round_gives_a_valid_bound_and_valid_reduced_costs(seed, rounds):
    mixing, prices, costs, _ = drawn(seed)
    bound, _ = Selector(mixing, Uncancelled()).bound(prices, math.inf, 0, rounds)
    for violated, cost in costs:
        assert abs(prices @ mixing.rhs(violated) - cost) < 1e-9
        assert bound.value + np.where(violated, bound.reduced, -bound.reduced).clip(min=0).sum() <= cost + 1e-9


@pytest.mark.parametrize("scenarios", [3, 16, 18, 100])
def test_chains_in_blocks_give_the_same_bound(scenarios, monkeypatch):
    rng, bounds = np.random.default_rng(scenarios), []
    mixing = MixingSet.of_values(rng.random((scenarios, 5)), RiskBudget.of(np.full(scenarios, 1 / scenarios), 0.5))
    for fewest in (0, math.inf):
        monkeypatch.setattr(selection, "_WORTH_BLOCKS", fewest)
        bounds.append(Selector(mixing, Uncancelled()).bound(np.arange(1.0, 6), math.inf, 0, 6)[0])
    assert bounds[0].value == pytest.approx(bounds[1].value)
    assert bounds[0].reduced == pytest.approx(bounds[1].reduced)


@seeded
@given(st.integers(0, 10_000))
def test_branching_reaches_the_best_selection(seed):
    mixing, prices, costs, rng = drawn(seed)
    least, selector = min(cost for _, cost in costs), Selector(mixing, Uncancelled())
    start = selector.select(prices, 3, rng)
    assert mixing.budget.allows(start.violated)
    bound, found = selector.branch_and_bound(prices, start, 1e-3, 2000, rng)
    assert mixing.budget.allows(found.violated)
    assert bound <= least + 1e-9
    assert prices @ found.rhs == pytest.approx(least, abs=1e-3)
    assert bound == pytest.approx(least, rel=0.01, abs=0.01)


@seeded
@given(st.integers(0, 10_000), st.sampled_from([0.01, 0.5, 3.0]), st.integers(2, 6))
def test_probing_with_few_nodes_keeps_the_bound_valid(seed, tolerance, nodes):
    mixing, prices, costs, rng = drawn(seed)
    selector, dearest = Selector(mixing, Uncancelled()), max(costs, key=lambda pair: pair[1])[0]
    for start in (selector.selection(dearest), selector.select(prices, 3, rng)):
        assert selector.branch_and_bound(prices, start, tolerance, nodes, rng)[0] <= min(c for _, c in costs) + 1e-9


@seeded
@given(st.integers(0, 10_000), st.sampled_from([0.0, 0.1, 1.0]))
def test_a_bound_carries_over_to_other_prices(seed, spread):
    mixing, prices, costs, rng = drawn(seed)
    selector, least = Selector(mixing, Uncancelled()), min(cost for _, cost in costs)
    selector.remember(prices, least)
    other = 2 * prices * rng.uniform(1 - spread, 1 + spread, 4) + spread * rng.random(4)
    carried = selector.carried_over(other, 0, 32)
    assert carried <= min(other @ mixing.rhs(violated) for violated, _ in costs) + 1e-9
    if spread == 0 and prices @ (mixing.peak - mixing.quantile) > 0:
        assert carried == pytest.approx(2 * least)


def test_probing_closes_most_of_the_gap_at_a_low_level():
    rng = np.random.default_rng(0)
    values = np.exp(0.14 * (rng.standard_normal((300, 1)) + rng.standard_normal((300, 80))))
    selector = Selector(MixingSet.of_values(values, RiskBudget.of(np.full(300, 1 / 300), 0.5)), Uncancelled())
    start = selector.select(prices := np.ones(80), 50, rng)
    gap = prices @ start.rhs - selector.bound(prices, math.inf, 0, 200)[0].value
    bound, found = selector.branch_and_bound(prices, start, gap / 3, 20, rng)
    assert 0 < prices @ found.rhs - bound <= gap / 3


@seeded
@given(st.integers(0, 10_000), st.integers(1, 2), st.booleans())
def test_the_adaptive_selection_is_the_cheapest_within_its_budgets(seed, services, averse):
    rng, nothing = np.random.default_rng(seed), np.zeros(0, dtype=int)
    probability, patterns = probabilities(rng, 5), range(1 << services)
    chance = tuple(ChanceConstraint("", budget_of(rng, probability), nothing, nothing) for _ in range(services))
    scenarios = Scenarios(probability, np.zeros((5, 0)), {}, np.zeros(5, dtype=int))
    program = StochasticProgram(None, scenarios, chance, cvar=Cvar(0.6, 0.7, rng.uniform(0, 5, 5)) if averse else None)
    menus = {s: {p: rng.uniform(0, 9) for p in patterns if p == 0 or rng.random() < 0.8} for s in range(5)}

    def cost(choice):
        violated = [np.array([not pattern >> bit & 1 for pattern in choice]) for bit in range(services)]
        allowed = all(one.budget.allows(own) for one, own in zip(chance, violated, strict=True))
        return program.expected(np.array([menus[s][p] for s, p in enumerate(choice)])) if allowed else math.inf

    least = min(map(cost, itertools.product(*menus.values())))
    bound, chosen = select(program, np.zeros(5), menus, 1e-7, Uncancelled())
    assert bound == pytest.approx(least, abs=1e-5)
    assert (cost([chosen[s] for s in range(5)]) if chosen else math.inf) == pytest.approx(least, abs=1e-5)

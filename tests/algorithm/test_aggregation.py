"""The aggregate of like items guides the search and gives first bases. No answer may depend on it."""

import numpy as np
import pytest

import clscn_decomp as clscn
from clscn_decomp._api.instance import problem_of
from clscn_decomp._base.options import Options
from clscn_decomp._engine.benders.subproblem import Subproblem
from clscn_decomp._network.model import aggregate
from clscn_decomp._network.model.build import build_model
from clscn_decomp._runtime.cancellation import Uncancelled
from support.random_general import random_general
from support.reference import assert_agree
from support.strategies import AS_IF_LARGE
from support.tables import table

pytestmark = pytest.mark.usefixtures("without_the_mip")


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch, strategy):
    monkeypatch.setattr(aggregate, "_LEAST_COLUMNS", 0)
    strategy(**AS_IF_LARGE, very_large=True)


def catalogue(seed, spread, markets=1):
    """Six products and `markets` near each of four DCs. With no spread, they differ only in how much is wanted."""
    rng, products = np.random.default_rng(seed), [f"I{k}" for k in range(6)]
    count = 4 * markets
    sites = [(f"P{k}", "plant", rng.uniform(300, 600), 900) for k in range(2)]
    sites += [(f"D{k}", "dc", rng.uniform(100, 300), rng.uniform(200, 500)) for k in range(4)]
    lanes = [(f"P{p}", f"D{d}", rng.uniform(1, 5)) for p, d in np.ndindex(2, 4)]
    lanes += [(f"D{d}", f"M{m}", 1 + abs(d - m % 4) + spread * rng.random()) for d, m in np.ndindex(4, count)]
    cells = rng.uniform(2, 8, (4, count, 1)) / markets * np.arange(1, 7)
    cells *= rng.uniform(1 - spread, 1 + spread, cells.shape)
    weights = rng.uniform(1 - spread, 1 + spread, 6)
    return clscn.Instance.from_tables(
        {
            "sites": table(
                "site kind fixed_cost capacity", sites + [(f"M{m}", "market", None, None) for m in range(count)]
            ),
            "lanes": table("origin destination cost_per_ton", lanes),
            "products": table("product weight shortage_cost", [(i, weights[k], 50) for k, i in enumerate(products)]),
            "demand": table(
                "scenario market product quantity",
                [(f"s{s}", f"M{m}", products[i], units) for (s, m, i), units in np.ndenumerate(cells)],
            ),
        }
    )


@pytest.mark.parametrize("markets", [1, 3])
def test_the_aggregate_of_products_and_markets_that_are_alike_costs_the_same(markets):
    built = build_model(problem_of(catalogue(0, 0.0, markets)), Options(policy="adaptive"), Uncancelled()).program
    whole, classes, demand = built.structure, built.structure.aggregation, built.scenarios.values[0]
    assert len(classes.summed(demand)) == len(demand) / 6 / markets
    costs = []
    for structure, parameters in ((whole, demand), (classes.structure, classes.summed(demand))):
        sub = Subproblem(structure, Uncancelled(), {}, binaries=False)
        costs.append(sub.solve(sub.given(sub.at(whole.first.program.upper), parameters)))
    assert 0 < costs[0] == pytest.approx(costs[1])


@pytest.mark.parametrize("policy", ["static", "adaptive"])
@pytest.mark.parametrize(("links", "tiny"), [(True, True), (False, True), (False, False)])
def test_a_catalogue_agrees_with_the_mip(policy, links, tiny, strategy):
    strategy(tiny_aggregate=tiny, aggregate_tree=tiny, aggregate_links=links)
    for seed in range(3):
        instance, asked = catalogue(seed, 0.8, 1 + seed), {"policy": policy, "alpha": 0.75, "gap": 1e-4}
        steps = []
        result = clscn.solve(instance, on_iteration=steps.append, **asked)
        assert_agree(result, clscn.solve(instance, method="monolithic", **asked))
        assert steps[-1].counts["aggregate_solves"] > 0


def test_a_sweep_goes_on_when_a_new_level_has_taken_columns_out_of_the_basis():
    instance, levels = catalogue(0, 0.8, 3), [0.5, 0.75, 1.0]
    swept = clscn.sweep(instance, alpha=levels, gap=1e-4)
    for row in swept.rows:
        mip = clscn.solve(instance, method="monolithic", alpha=row["alpha"], gap=1e-4)
        assert row["objective"] == pytest.approx(mip.objective, rel=2e-4)


@pytest.mark.parametrize("policy", ["static", "adaptive"])
def test_any_network_agrees_with_the_mip_however_little_it_shrinks(policy, monkeypatch, strategy):
    monkeypatch.setattr(aggregate, "_LEAST_SHRINKING", 1)
    strategy(tiny_aggregate=True, aggregate_tree=True)
    for seed in range(20, 30):
        tables, asked = random_general(seed, policy)
        instance = clscn.Instance.from_tables(tables)
        assert_agree(*(clscn.solve(instance, method=way, gap=1e-3, **asked) for way in ("benders", "monolithic")))

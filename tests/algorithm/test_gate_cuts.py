"""Gate cuts and the cuts for each cost class, from the mean-value LP, against the MIP's optimum."""

import math

import numpy as np
import pytest
from msgspec.structs import replace

import clscn_decomp as clscn
from clscn_decomp._api.instance import problem_of
from clscn_decomp._base.options import make_options
from clscn_decomp._engine.benders.relaxation import Goal
from clscn_decomp._engine.benders.search import Search
from clscn_decomp._engine.solve import solve_program
from clscn_decomp._engine.strategy import GATE_CUTS, MEAN_VALUE, mean_value_can_guide, strategy_for
from clscn_decomp._network.model.build import build_model
from clscn_decomp._runtime.cancellation import Uncancelled
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool
from support.random_waiting import random_waiting
from support.reference import assert_agree, seeds
from support.strategies import changed
from support.tables import table


def two_tiers(seed, *, toll=1.0, wait=False):
    """Any plant could fill any DC, so that the links let a sliver of each plant serve the DCs near it."""
    rng = np.random.default_rng(seed)
    plants, dcs, markets = (
        {f"{kind}{k}": rng.uniform(0, 100, 2) for k in range(n)} for kind, n in zip("PDM", (5, 6, 18), strict=True)
    )
    sites = [(name, "plant", 2000, 900) for name in plants] + [(name, "dc", 100, 900) for name in dcs]
    legs = [
        (a, b, rate * np.hypot(*(near[a] - far[b])))
        for near, far, rate in ((plants, dcs, 1), (dcs, markets, 2))
        for a in near
        for b in far
    ]
    demand = [
        (s, name, t, size + rng.uniform(0, 2))
        for s, size in (("low", 4), ("high", 7))
        for name in markets
        for t in (1, 2)
    ]
    tables = {
        "sites": table("site kind fixed_cost capacity", sites + [(name, "market", None, None) for name in markets]),
        "periods": table("period invest", [(1, "yes"), (2, "yes")]),
        "products": table("product shortage_cost", [("x", 900)]),
        "lanes": table("origin destination cost_per_ton", legs),
        "demand": table("scenario market period quantity", demand),
        "cost_factors": table("scenario activity factor", [("high", "transport", toll)]),
    }
    if wait:
        tables["branches"] = table("scenario period branch", [("low", 2, "down"), ("high", 2, "up")])
    return tables, {"policy": "adaptive", "alpha": 0.0}


def bounds_of(tables, settings):
    """The optimum; the root's bound before and after the rounds; and the master's bound on the best design."""
    options = make_options(**settings, gap=1e-7, method="monolithic")
    problem = problem_of(clscn.Instance.from_tables(tables)).as_planned("adaptive", {})
    program, pool, exact = build_model(problem, options, Uncancelled()).program, Pool(), Monitor(options)
    if mean_value_can_guide(program):
        solve_program(program, pool, exact)
    if (best := exact.objective) == math.inf:
        return None
    strategy = changed(strategy_for(program), program, on=[MEAN_VALUE], link_rows=True)
    search = Search(program, pool, Monitor(replace(options, method="benders")), strategy)
    search.solve_root()
    master, explorer = search.master, search.explorers.local
    before = master.solve(master.root).bound
    for _ in range(8):
        explorer.nodes.add_cuts(explorer.mean_value.add_gate_cuts(master.root, Goal(best, best, before, 0.0))[1])
    at_best = master.solve(master.integers.only(program.whole_first_stage(exact.incumbent.first)))
    return best, before, master.solve(master.root).bound, at_best.bound


@pytest.mark.parametrize("variant", [{}, {"toll": 1.5}, {"toll": 1.5, "wait": True}], ids=str)
def test_gate_cuts_bring_the_root_of_a_network_with_two_tiers_near_the_optimum(variant):
    best, before, after, at_best = bounds_of(*two_tiers(0, **variant))
    assert before < 0.95 * best
    assert 0.99 * best < after
    assert at_best <= best * (1 + 1e-9)


@pytest.mark.parametrize("first", seeds([0], [54, 84]))
def test_no_cut_rules_out_the_best_design_of_a_random_network(first):
    drawn = (random_waiting(seed, "adaptive", scenarios=3, binaries=False) for seed in range(first, first + 16))
    best, before, after, at_best = np.transpose([found for one in drawn if (found := bounds_of(*one))])
    assert (at_best <= best + 1e-6 * np.abs(best).clip(min=1)).all()
    assert (after > before + 1e-4 * np.abs(best)).any()


@pytest.mark.usefixtures("without_the_mip")
def test_a_search_with_gate_cuts_ends_at_the_optimum(strategy):
    tables, settings = two_tiers(1, toll=1.5)
    instance = clscn.Instance.from_tables(tables)
    mip = clscn.solve(instance, method="monolithic", gap=1e-4, **settings)
    strategy(on=[MEAN_VALUE, GATE_CUTS], link_rows=True)
    assert_agree(clscn.solve(instance, gap=1e-4, **settings), mip)

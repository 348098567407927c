"""The blocks' bound against the MIP's optimum, on small random networks with every feature mixed."""

import math
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from msgspec.structs import replace

import clscn_decomp as clscn
from clscn_decomp._api.instance import problem_of
from clscn_decomp._api.rules import with_rules
from clscn_decomp._base.options import make_options
from clscn_decomp._engine.blocks.search import BlockSearch
from clscn_decomp._engine.program import NONE, Block
from clscn_decomp._engine.solve import solve_program
from clscn_decomp._engine.strategy import BLOCKS, strategy_for
from clscn_decomp._network.blocks import find_blocks, with_blocks
from clscn_decomp._network.model.build import build_model
from clscn_decomp._runtime.cancellation import Stopped, Uncancelled
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool
from support.random_waiting import random_waiting
from support.reference import seeds
from support.strategies import changed
from support.tables import table


def drawn(seed, rules=None, policy="adaptive"):
    tables, settings = random_waiting(seed, policy, scenarios=(1, 4, 9)[seed % 3], binaries=seed % 3 == 0)
    options = make_options(**settings, gap=1e-3, method="monolithic")
    problem = with_rules(problem_of(clscn.Instance.from_tables(tables)), rules).as_planned(policy, {})
    return problem.network, build_model(problem, options, Uncancelled()).program, options


def optimum(program, options):
    solve_program(program, Pool(), monitor := Monitor(replace(options, gap=1e-7)))
    return monitor.objective


def bound_by(blocks, program, options, best):
    """The only plan costs two gaps more than the best, so nothing but the blocks keeps the bound below that."""
    monitor = Monitor(options)
    monitor.update_incumbent(SimpleNamespace(cost=best + 2 * options.allowed_gap(best)))
    with suppress(Stopped):
        BlockSearch(program, blocks, Pool(), monitor, lambda first: []).run()
    return monitor.bound


def any_blocks(program, rng):
    """Variables dealt out at random, and rows summed, left out and put in stages at random."""
    rows, owner = len(program.structure.recourse.linear), rng.permutation(len(program.structure.first)) % 2
    blocks = []
    for block in range(2):
        fate = rng.choice(4, rows, p=(0.7, 0.2, 0.05, 0.05))
        classes = np.choose(fate, [np.arange(rows), rng.integers(0, rows, rows), NONE, NONE])
        blocks.append(Block(str(block), owner == block, classes, fate == 3, rng.integers(0, 3, rows)))
    return blocks


def check(numbers, blocks_of, rules=None, policy="adaptive"):
    """Returns the gaps of the networks that have a plan and a bound."""
    gaps = []
    for seed in numbers:
        network, program, options = drawn(seed, rules, policy)
        if not (blocks := blocks_of(network, program, seed)) or (best := optimum(program, options)) == math.inf:
            continue
        bound = bound_by(blocks, program, options, best)
        assert bound <= best + 1e-6 * max(1, abs(best)), f"seed {seed}"
        gaps += [(best - bound) / max(1, abs(best))] * math.isfinite(bound)
    return np.array(gaps)


@pytest.mark.parametrize("first", seeds([0], [30]))
def test_the_bound_of_a_networks_blocks_is_valid_and_close(first):
    gaps = check(range(first, first + 12), lambda network, program, _: find_blocks(network, program))
    assert len(gaps) >= 8
    assert np.median(gaps) < 0.02


def test_the_bound_allows_for_every_selection_of_a_static_program():
    gaps = check(range(200, 209), lambda network, program, _: find_blocks(network, program), policy="static")
    assert len(gaps) >= 8
    assert np.median(gaps) < 0.05


def test_the_bound_is_valid_for_any_grouping():
    gaps = check(range(100, 110), lambda _, program, seed: any_blocks(program, np.random.default_rng(seed)))
    assert len(gaps) >= 5


def test_the_blocks_prove_that_no_design_can_serve_the_demand():
    """Either DC holds 20 of the 30 that are needed, and only one may operate."""
    sites = [("P", "plant", 1, 99), ("Q", "plant", 2, 99), ("D", "dc", 5, 20), ("E", "dc", 6, 20)]
    lanes = [(plant, dc, 1) for plant in "PQ" for dc in "DE"] + [(dc, "M", 1) for dc in "DE"]
    tables = {
        "sites": table("site kind fixed_cost capacity", [*sites, ("M", "market", None, None)]),
        "lanes": table("origin destination cost_per_ton", lanes),
        "products": table("product shortage_cost", [("x", 100)]),
        "demand": table("market quantity", [("M", 30)]),
        "site_rules": table("rule site most", [("one", "dc", 1)]),
    }
    problem, options = problem_of(clscn.Instance.from_tables(tables)), make_options(policy="adaptive", alpha=1)
    program, monitor = build_model(problem, options, Uncancelled()).program, Monitor(options)
    with suppress(Stopped):
        BlockSearch(program, find_blocks(problem.network, program), Pool(), monitor, lambda first: []).run()
    assert monitor.bound == math.inf


def test_a_users_rule_with_an_unbounded_variable_keeps_the_bound_valid():
    def quota(design, plan):
        plan.block.missed = pyo.Var(within=pyo.NonNegativeReals)
        plan.block.quota = pyo.Constraint(expr=plan.flow(origin="plant") + plan.block.missed >= 1.2 * plan.demand())
        plan.pay(7 * plan.block.missed)

    assert len(check(range(1, 7), lambda network, program, _: find_blocks(network, program), [quota])) >= 3


@pytest.mark.parametrize("seed", seeds([1, 5], [7, 8, 10]))
def test_the_tree_closes_what_the_blocks_leave(seed):
    network, program, options = drawn(seed)
    monitor, strategy = Monitor(replace(options, method="benders", gap=1e-5)), strategy_for(program)
    solve_program(with_blocks(program, network), Pool(), monitor, strategy=changed(strategy, program, on=[BLOCKS]))
    assert monitor.conclude()[0] == "optimal"
    assert monitor.objective == pytest.approx(optimum(program, options), rel=2e-5)

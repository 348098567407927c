"""The blocks' bound against the MIP's optimum, on small random networks with every feature mixed."""

import math
from contextlib import suppress

import numpy as np
import pytest
from msgspec.structs import replace

import clscn_decomp as clscn
from clscn_decomp._api.instance import problem_of
from clscn_decomp._base.options import make_options
from clscn_decomp._engine.blocks.search import BlockSearch
from clscn_decomp._engine.program import NONE, Block
from clscn_decomp._engine.solve import solve_program
from clscn_decomp._network.blocks import find_blocks
from clscn_decomp._network.model.build import build_model
from clscn_decomp._runtime.cancellation import Stopped, Uncancelled
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool
from support.random_waiting import random_waiting


def drawn(seed, policy="adaptive"):
    tables, settings = random_waiting(seed, policy, scenarios=(1, 4, 9)[seed % 3], binaries=seed % 3 == 0)
    options = make_options(**settings, gap=1e-3, method="monolithic")
    problem = problem_of(clscn.Instance.from_tables(tables)).as_planned(policy, {})
    return problem.network, build_model(problem, options, Uncancelled()).program, options


def optimum(program, options):
    solve_program(program, Pool(), monitor := Monitor(replace(options, gap=1e-7)))
    return monitor.objective


def bound_by(blocks, program, options):
    """No plan is made, so nothing but the blocks can keep the bound down."""
    monitor = Monitor(options)
    with suppress(Stopped):
        BlockSearch(program, blocks, Pool(), monitor, lambda first: 0.0).run()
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


def check(seeds, blocks_of, policy="adaptive"):
    """Returns the gaps of the networks that have a plan and a bound."""
    gaps = []
    for seed in seeds:
        network, program, options = drawn(seed, policy)
        if not (blocks := blocks_of(network, program, seed)) or (best := optimum(program, options)) == math.inf:
            continue
        bound = bound_by(blocks, program, options)
        assert bound <= best + 1e-6 * max(1, abs(best)), f"seed {seed}"
        gaps += [(best - bound) / max(1, abs(best))] * math.isfinite(bound)
    return np.array(gaps)


@pytest.mark.parametrize("first", [0, pytest.param(20, marks=pytest.mark.slow)])
def test_the_bound_of_a_networks_blocks_is_valid_and_close(first):
    gaps = check(range(first, first + 20), lambda network, program, _: find_blocks(network, program))
    assert len(gaps) >= 8
    assert np.median(gaps) < 0.02


def test_the_bound_is_valid_for_any_grouping():
    gaps = check(range(100, 114), lambda _, program, seed: any_blocks(program, np.random.default_rng(seed)))
    assert len(gaps) >= 8

"""The realistic networks of `runs/networks`, with few scenarios."""

import sys
from pathlib import Path

import pytest

from clscn_decomp._base.options import make_options
from clscn_decomp._engine.strategy import BLOCKS, strategy_for
from clscn_decomp._files.input import read_problem
from clscn_decomp._network.blocks import find_blocks
from clscn_decomp._network.model.build import build_model
from clscn_decomp._runtime.cancellation import Uncancelled
from support import commands

NETWORKS = Path(__file__).parents[2] / "runs" / "networks"


def generated(name, folder):
    commands.run(sys.executable, NETWORKS / f"make_{name}.py", folder, "--scenarios", 6)
    return folder


@pytest.mark.parametrize(
    ("name", "kinds"),
    [("drinks", "plant dc collection recycling"), ("pumps", "plant dc collection supplier processor")],
)
def test_each_kind_of_site_with_choices_is_a_block(name, kinds, tmp_path):
    problem = read_problem(generated(name, tmp_path))
    program = build_model(problem, make_options(policy="adaptive", alpha=0.8), Uncancelled()).program
    blocks = find_blocks(problem.network, program)
    assert BLOCKS in strategy_for(program)
    assert {block.name for block in blocks} == set(kinds.split())
    assert (sum(block.variables for block in blocks) == 1).all()


@pytest.mark.parametrize("ranks", [2, pytest.param(8, marks=pytest.mark.slow)])
def test_ranks_share_the_blocks_and_get_a_verified_plan(ranks, tmp_path):
    """Eight ranks are more than the blocks need, so some of them help others."""
    instance, out = generated("drinks", tmp_path / "drinks"), tmp_path / "out"
    commands.clscn("solve", instance, "--policy", "adaptive", "--alpha", 0.8, "--gap", 0.2, "--out", out, ranks=ranks)
    commands.clscn("verify", instance, out)

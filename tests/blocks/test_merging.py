"""Which blocks interact, and which of them are merged."""

import numpy as np
import pytest

import clscn_decomp as clscn
from clscn_decomp._api.instance import problem_of
from clscn_decomp._base.options import make_options
from clscn_decomp._engine.blocks.merging import merged
from clscn_decomp._engine.blocks.search import BlockSearch
from clscn_decomp._engine.program import NONE, Block
from clscn_decomp._engine.strategy import MANY_VARIABLES
from clscn_decomp._network.blocks import find_blocks
from clscn_decomp._network.model.build import build_model
from clscn_decomp._runtime.cancellation import Uncancelled
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool
from support.tables import table


def blocks_after_choosing(dearest_lane):
    """The plant P alone and the DC D alone cost little extra, but together they need the `dearest_lane`."""
    sites = [("P", "plant"), ("Q", "plant"), ("D", "dc"), ("E", "dc"), ("C", "collection")]
    lanes = [("P", "D", dearest_lane), ("P", "E", 1), ("Q", "D", 1), ("Q", "E", 1), ("D", "M", 1), ("E", "M", 1)]
    tables = {
        "sites": table(
            "site kind fixed_cost capacity",
            [*((*site, 5, 99) for site in sites), ("M", "market", None, None), ("X", "disposal", 0, None)],
        ),
        "lanes": table("origin destination cost_per_ton", [*lanes, ("M", "C", 1), ("C", "X", 1)]),
        "products": table("product weight shortage_cost return_rate", [("x", 1, 100, 0.5)]),
        "demand": table("market quantity", [("M", 30)]),
    }
    problem, options = problem_of(clscn.Instance.from_tables(tables)), make_options(policy="adaptive", alpha=0)
    program = build_model(problem, options, Uncancelled()).program
    search = BlockSearch(program, find_blocks(problem.network, program), Pool(), Monitor(options), lambda first: [])
    search.merge_at(np.array([key[0] in "PDCX" for _, key, _ in program.labels.first()]))
    return [part.name for part in search.priced(program.first.largest).parts]


@pytest.mark.parametrize(("dearest_lane", "first"), [(1, ["plant", "dc"]), (9, ["plant + dc"])])
def test_blocks_are_merged_only_if_each_counts_on_the_others_sites(dearest_lane, first):
    names = blocks_after_choosing(dearest_lane)
    assert names[: len(first) + 1] == [*first, "collection"]


def named(sizes):
    owner = np.repeat(np.arange(len(sizes)), sizes)
    rows = np.arange(len(sizes))
    return [Block("abcd"[k], owner == k, np.where(rows == k, 0, NONE), rows < 0, 0 * rows) for k in range(len(sizes))]


@pytest.mark.parametrize(
    ("sizes", "pairs", "names"),
    [
        ((9, 9, 9, 9), {(0, 1): 0.6}, ["a", "b", "c", "d"]),
        ((9, 9, 9, 9), {(0, 1): 5, (0, 2): 0.6, (1, 2): 0.6}, ["a + b + c", "d"]),
        ((MANY_VARIABLES - 9, 9, 9, 9), {(0, 1): 5, (2, 3): 2}, ["a", "b", "c + d"]),
        ((9, 9, 9, 9), {(0, 1): 5, (1, 2): 3, (2, 3): 4}, ["a + b", "c + d"]),
    ],
    ids=["too weak", "weak ties add up", "too large", "two remain"],
)
def test_which_blocks_are_merged(sizes, pairs, names):
    interaction = np.zeros((4, 4))
    for (one, other), strength in pairs.items():
        interaction[one, other] = interaction[other, one] = strength
    blocks = merged(named(sizes), interaction, least=1)
    assert [block.name for block in blocks] == names
    assert (sum(block.variables for block in blocks) == 1).all()
    assert (sum(block.rows != NONE for block in blocks) == 1).all()

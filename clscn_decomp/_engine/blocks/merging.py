"""Merges the blocks that interact, such as plants and the DCs that hold their stock for a peak.

A block chooses as if the others could open any site for it. Where two blocks both count on that, no prices make their
choices fit, and their bounds stay far too low.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, numbered
from clscn_decomp._engine.program import NONE, Block, StochasticProgram
from clscn_decomp._engine.strategy import MANY_VARIABLES
from clscn_decomp._runtime.pool import Workers

from .prices import Band
from .worker import BlockWorker

FEWEST_BLOCKS = 2  # a single block would be the whole, which its own tree searches better
NOTICEABLE = 0.001  # of the cost: a weaker interaction harms the bound less than a larger block would


def interactions(
    program: StochasticProgram,
    workers: Workers[BlockWorker],
    blocks: Sequence[Block],
    bands: Sequence[Band],
    first: Bools,
) -> Floats:
    """[block, block]: by how much the effects of two blocks' choices in `first` on the expected cost fail to add up.

    It is a share of that cost, and is measured in the whole recourse, with all sites of the other blocks open.
    """
    paths, count, pairs = program.every_path, len(blocks), list(combinations(range(len(blocks)), 2))
    chosen, largest = first[paths.seen], program.first.largest[paths.seen]
    choosing = [np.zeros_like(blocks[0].variables), *(one.variables for one in blocks)]
    choosing += [blocks[one].variables | blocks[other].variables for one, other in pairs]
    base, *costs = workers.map(BlockWorker.cost, [(bands, np.where(mine, chosen, largest)) for mine in choosing])
    found, whole_cost = np.zeros((count, count)), max(1.0, abs(base + float(program.first.cost @ first)))
    for (one, other), both in zip(pairs, costs[count:], strict=True):
        if math.isfinite(apart := costs[one] + costs[other] - base):
            found[one, other] = found[other, one] = abs(both - apart) / whole_cost
    return found


def merged(blocks: Sequence[Block], interaction: Floats, least: float) -> list[Block]:
    """Merge the blocks that interact by more than `least`, beginning with the most interaction for each variable.

    No block grows to the size from which a program is split into blocks, since it would be as slow as such a program.
    """
    groups, sizes = [[one] for one in range(len(blocks))], np.array([one.variables.sum() for one in blocks])
    while len(groups) > FEWEST_BLOCKS:
        candidates = []
        for one, other in combinations(groups, 2):
            strength, size = interaction[np.ix_(one, other)].sum(), sizes[one + other].sum()
            if strength > least and size < MANY_VARIABLES:
                candidates.append((strength / size, one, other))
        if not candidates:
            break
        _, one, other = max(candidates)
        one += other
        groups.remove(other)
    return [reduce(_union, (blocks[one] for one in sorted(group))) for group in groups]


def _union(one: Block, other: Block) -> Block:
    """A block that chooses the variables of both, and sees all that either sees."""
    rows = np.where((one.rows == NONE) & (other.rows == NONE), NONE, numbered(one.rows, other.rows))
    return replace(one, name=f"{one.name} + {other.name}", variables=one.variables | other.variables, rows=rows)

"""The state of a search as plain arrays, for a checkpoint. It is a cache: without it the search only takes longer."""

from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._engine.tree import Node

from .branch_and_cut import Region
from .decomposition import Candidate
from .master import Cut
from .relaxation import Box


class Snapshot(NamedTuple):
    splits: Bools  # [split, scenario]: they give the cuts' auxiliary variables their meaning
    cut_first: Floats  # [cut, variable]
    cut_auxiliary: Floats  # [cut, auxiliary]
    cut_least: Floats
    node_bound: Floats
    node_box: Ints  # [node, lower or upper, integer]
    candidate_first: Bools  # [candidate, variable]
    candidate_bound: Floats
    seen: Ints  # [candidate so far, byte]: its variables as bits
    ceiling: Floats  # one number: whatever cannot cost less has been dropped

    @classmethod
    def of(
        cls,
        splits: Bools,
        cuts: list[Cut],
        nodes: list[Node[Region]],
        candidates: list[Candidate],
        seen: set[bytes],
        ceiling: float,
    ) -> "Snapshot":
        return cls(
            splits,
            np.array([cut.first for cut in cuts]),
            np.array([cut.auxiliary for cut in cuts]),
            np.array([cut.least for cut in cuts]),
            np.array([node.bound for node in nodes]),
            np.array([(node.region.box.lower, node.region.box.upper) for node in nodes]),
            np.array([candidate.first for candidate in candidates]),
            np.array([candidate.bound for candidate in candidates]),
            np.array([np.frombuffer(key, dtype=np.uint8) for key in seen]),
            np.array(ceiling),
        )

    @property
    def cuts(self) -> list[Cut]:
        return list(map(Cut, self.cut_first, self.cut_least.tolist(), self.cut_auxiliary))

    @property
    def nodes(self) -> list[Node[Region]]:
        return [
            Node(bound, Region(Box(*box))) for bound, box in zip(self.node_bound.tolist(), self.node_box, strict=True)
        ]

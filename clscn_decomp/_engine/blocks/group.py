"""Some blocks that are solved together, on rank 0: their problem, and what the scenarios say of their points."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.options import Options
from clscn_decomp._engine.benders.master import Cut
from clscn_decomp._engine.matrices import added_by_others

from .decomposition import BlockProblem, Placement
from .feasibility import Feasibility
from .part import restricted
from .reference import Reference

_TOWARD_CORE = 0.2  # the root's cuts begin at this share of the way from the reference to the core point


class Group:
    def __init__(self, reference: Reference, feasibility: Feasibility, blocks: Sequence[int], *, shared: bool) -> None:
        self._reference, self._feasibility, self._shared = reference, feasibility, shared
        parts, self._answers = reference.parts, reference.own_answers(shared=shared)
        self.mine: Bools = np.any([parts[block].mine for block in blocks], axis=0)
        # For a bound the other blocks' variables are free. For a better first stage they stay at the reference.
        self.others = None if shared or not feasibility.allows(reference.first) else reference.first
        costs = list(map(reference.cost, reference.points(reference.first), self._answers))
        self.level = reference.constant + sum(costs)

        shapes = [self._answers[block].cuts.shape[:2] for block in blocks]
        ends = np.cumsum([1, *map(math.prod, shapes)])
        self.placements = []
        for block, shape, start, end in zip(blocks, shapes, ends, ends[1:], strict=False):
            variables, thetas = np.flatnonzero(parts[block].mine[self.mine]), np.arange(start, end).reshape(shape)
            seen, width = variables[parts[block].seen], (int(self.mine.sum()), int(ends[-1]))
            self.placements.append(Placement(block, shared, variables, seen, thetas, costs[block], width))

    def problem(self, options: Options, starts: Sequence[Bools] = ()) -> BlockProblem:
        """The blocks' problem. Its search tries the reference first, and then the `starts`."""
        reference, whole = self._reference, self._reference.program.first
        core = reference.first + _TOWARD_CORE * (whole.core - reference.first)
        for part in reference.parts:
            if part.inside is not None:
                core[part.mine] = (core[part.mine] + part.inside) / 2
        first = restricted(whole, self.mine, reference.slope, core, self.others)
        cuts = [cut for one in self.placements for cut in one.cuts(self._answers[one.block])]
        rows, starts = self._on_mine(self._feasibility.rows), [reference.first[self.mine], *starts]
        starts = [y for y in starts if first.allows(y) and not any(row.rules_out(y) for row in rows)]
        return BlockProblem(first, self.level, self.placements, cuts, rows, starts, options)

    def cuts_by_scenario(self, y: Bools) -> list[Cut]:
        points = [(one.block, y[one.variables]) for one in self.placements]
        answers = self._reference.answers(points, shared=self._shared)
        return [cut for one, answer in zip(self.placements, answers, strict=True) for cut in one.cuts(answer)]

    def rows_against(self, y: Bools) -> list[Cut]:
        """Rows on the group's variables, for the chance constraints that the point breaks."""
        first = self._reference.first.copy()
        first[self.mine] = y
        return self._on_mine(self._feasibility.new_rows_against(first, self.mine | (self.others is not None)))

    def _on_mine(self, rows: Sequence[Cut]) -> list[Cut]:
        """Restrict rows on the whole first stage to the group's variables. The others are fixed, or ease each row."""
        matrix = sparse.csr_array(np.reshape([row.first for row in rows], (len(rows), len(self.mine))))
        first = self._reference.program.first.program
        bounds = (first.lower, first.upper) if self.others is None else (1.0 * self.others,) * 2
        pairs = zip(rows, added_by_others(matrix, *bounds, self.mine)[1].tolist(), strict=True)
        return [Cut(row.first[self.mine], row.least - most) for row, most in pairs if row.first[self.mine].any()]

"""What the blocks say of the first stages around a good one, and of those that keep some further rows.

Such rows usually touch one block. Only that block is then solved again, and it keeps its cuts from one set of rows to
the next.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._engine.benders.master import Cut
from clscn_decomp._engine.program import Block, StochasticProgram
from clscn_decomp._engine.strategy import strategy_for
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool

from .decomposition import BlockSolve, Standing
from .group import Group
from .reference import Reference
from .search import BlockSearch


class Sensitivity:
    """Estimates and bounds costs, and makes no plans. The monitor's gap says how closely it solves the blocks."""

    def __init__(self, program: StochasticProgram, blocks: Sequence[Block], pool: Pool, monitor: Monitor) -> None:
        covers = [Cut(coefficients, least) for _, coefficients, least in program.cover_rows()]
        self._search = BlockSearch(program, blocks, pool, monitor, lambda first: [], covers, strategy_for(program))
        self._monitor = monitor
        self._feasibility = self._search.feasibility
        self._feasibility.learn([])  # no plan will show which scenarios matter, so all are tried
        self._cuts: dict[tuple[int, ...], list[Cut]] = {}  # by whether the costs are shared, and blocks

    def start_at(self, first: Bools) -> bool:
        """Make `first` the reference. Returns False if it gives no prices, and then nothing else may be called."""
        self._search.merge_at(first)
        if reference := self._search.priced(first):
            self._reference = reference
        return reference is not None

    def extra_cost(self, first: Bools) -> float:
        """About how much more `first` costs than the reference; inf if it breaks a row or a chance constraint."""
        reference = self._reference
        return -sum(map(reference.gain_of, reference.points(first))) if self._feasibility.allows(first) else np.inf

    def best_under(self, rows: Sequence[Cut], starts: Sequence[Bools]) -> Bools | None:
        """A good first stage that keeps the rows, and differs from the reference only in the blocks that they touch."""
        group = Group(self._reference, self._feasibility, self._touched(rows), shared=False)
        standing = self._solve(group, rows, starts, lambda one: one.gap < abs(one.gain) / 8)
        if not standing.solutions:
            return None
        first = self._reference.first.copy()
        first[group.mine] = standing.solutions[0]
        return first

    def bound_under(self, rows: Sequence[Cut], starts: Sequence[Bools], decisive: float) -> float:
        """A bound on every solution that keeps the rows. The work ends once it passes `decisive`, or clearly cannot."""
        (reference, most_gains), touched = self._shared, self._touched(rows)
        group = Group(reference, self._feasibility, touched, shared=True)
        level = group.level - float(np.delete(most_gains, touched).sum())
        standing = self._solve(group, rows, starts, lambda one: not one.gain < level - decisive <= one.most_gain)
        return float(level - standing.most_gain if level > -np.inf else level)

    @cached_property
    def _shared(self) -> tuple[Reference, Floats]:
        """A reference with its costs shared out, and the most that each block can gain on it."""
        blocks = self._search.bound(reference := self._search.improved(self._reference))
        return reference, np.array([blocks.gap_by_block()[part.name] for part in reference.parts])

    def _touched(self, rows: Sequence[Cut]) -> list[int]:
        parts = enumerate(self._reference.parts)
        return [block for block, part in parts if any(row.first[part.mine].any() for row in rows)]

    def _solve(
        self, group: Group, rows: Sequence[Cut], starts: Sequence[Bools], is_settled: Callable[[Standing], bool]
    ) -> Standing:
        problem = group.problem(self._monitor.options, [first[group.mine] for first in starts])
        rows = [Cut(row.first[group.mine], row.least) for row in rows]
        allowed = [y for y in problem.starts if not any(row.rules_out(y) for row in rows)]
        problem = problem._replace(rows=problem.rows + rows, starts=allowed)
        shared, least_gap = group.placements[0].shared, self._monitor.options.allowed_gap(group.level) / 2
        views = (self._shared[0] if shared else self._reference).views
        solve = BlockSolve(problem, views, self._monitor, (group.cuts_by_scenario, group.rows_against))
        solve.master.add_cuts(self._cuts.get(key := (shared, *(one.block for one in group.placements)), []))
        standing = solve.take_turn(least_gap)
        while standing.gap > least_gap and not (standing.stalled or is_settled(standing)):
            standing = solve.take_turn(least_gap)
        self._cuts[key] = [cut for cut in solve.master.cuts() if cut.auxiliary.any()]  # these hold under any rows
        return standing

"""One round: each block is solved by a Benders search at the prices of one reference, and their points are joined."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._engine.benders.master import Cut
from clscn_decomp._engine.benders.search import Search
from clscn_decomp._engine.strategy import FOR_BLOCKS, IN_OUT
from clscn_decomp._runtime.cancellation import Stopped
from clscn_decomp._runtime.monitor import Monitor

from .decomposition import BlockDecomposition
from .feasibility import Feasibility
from .reference import Reference

_RIVALS = 2, 6  # the points that a solve adds to its block's rivals, and the most that are kept
_SHORTEST_TURN = 0.3  # seconds of work
_PATIENCE = 6  # turns that a search always gets. After that, half as many must narrow its gap by a tenth


class _Solve:
    """The search of some blocks, which is given turns. Its costs are counted from the reference."""

    def __init__(
        self, reference: Reference, feasibility: Feasibility, numbers: Sequence[int], within: Monitor, *, shared: bool
    ) -> None:
        self._within, self._pool = within, reference.views.pool
        self._monitor = monitor = Monitor(replace(within.options, gap=0.0, time_limit=math.inf), within=within)
        self.blocks = blocks = BlockDecomposition(reference, feasibility, numbers, monitor, shared=shared)
        strategy = FOR_BLOCKS.without(IN_OUT) if len(blocks.placements) > 1 else FOR_BLOCKS
        self.search = Search(blocks.program, self._pool, monitor, strategy, decomposition=blocks)
        self.starts = [reference.first[blocks.mine]]
        self._gaps: list[float] = []  # after each turn

    @property
    def gain(self) -> float:
        """Of the best point so far, or -inf."""
        return self.blocks.level - self._monitor.objective

    @property
    def most_gain(self) -> float:
        """No point gains more."""
        return self.blocks.level - min(self._monitor.bound, self._monitor.objective)

    @property
    def gap(self) -> float:
        return self.most_gain - self.gain if self.most_gain > -math.inf else 0.0

    @property
    def stalled(self) -> bool:
        return len(self._gaps) > _PATIENCE and not self._gaps[-1] < 0.9 * self._gaps[-1 - _PATIENCE // 2]

    def take_turn(self, least_gap: float) -> None:
        """Aim at a third of the present gap, for a quarter of the work so far."""
        monitor, gap = self._monitor, min(self.gap, abs(self.most_gain))
        monitor.ask(replace(monitor.options, gap_amount=max(least_gap, gap / 3 if gap < math.inf else 0)))
        end = 1.25 * monitor.work + _SHORTEST_TURN if self._gaps else -math.inf
        with self._pool.checking(monitor), suppress(Stopped):
            self.search.run(filter(self.blocks.allows, self.starts), lambda: monitor.work > end)
        self._within.check()
        self._gaps.append(self.gap)


class Round:
    """At `shared` costs, the blocks' bounds sum to a bound on the whole. At full costs, each seeks a better point."""

    def __init__(
        self, reference: Reference, feasibility: Feasibility, monitor: Monitor, allowed: float, *, shared: bool
    ) -> None:
        """`allowed` is the gap of the whole that is aimed at for now, in money."""
        self._reference, self._feasibility, self._monitor = reference, feasibility, monitor
        self._allowed, self._shared, self._work_before = allowed, shared, monitor.work
        self.were_joined = False  # whether one search had to choose for all blocks
        self._solves = [self._solve_of([block]) for block in range(len(reference.parts))]
        for solve, part in zip(self._solves, reference.parts, strict=True):
            solve.starts += part.rivals

    def solve(self) -> Bools | None:
        """Returns the best first stage that the blocks have found together. Their best points become their rivals."""
        solves, wish = self._solves, self._reference.first.copy()
        self._take_turns(solves, math.inf if self._shared else self._work_before / 2)
        for solve, part in zip(solves, self._reference.parts, strict=True):
            best = solve.blocks.solutions[::-1][: _RIVALS[0]]
            wish[part.mine] = best[0] if best else wish[part.mine]
            part.rivals = list({y.tobytes(): y for y in best + part.rivals}.values())[: _RIVALS[1]]
            if root := solve.search.master.solve(solve.search.master.root):
                part.inside = root.point.first
        if self._feasibility.allows(wish) or (not self._shared and self._feasibility.allows(self._reference.first)):
            return wish
        return self._joined()

    @property
    def gains(self) -> Floats:
        """[block]: of its best point."""
        return np.array([one.gain for one in self._solves])

    def bound_roughly(self) -> None:
        """By the cuts at the reference alone."""
        for solve in self._solves:
            solve.take_turn(self._allowed)
        self._prove(self._solves)

    def gap_by_block(self) -> dict[str, float]:
        """Under "scenarios" is the part of the incumbent's cost that no block sees."""
        parts = {part.name: solve.most_gain for part, solve in zip(self._reference.parts, self._solves, strict=True)}
        return parts | {"scenarios": self._monitor.objective - self._solves[0].blocks.level}

    def _solve_of(self, blocks: Sequence[int]) -> _Solve:
        return _Solve(self._reference, self._feasibility, blocks, self._monitor, shared=self._shared)

    def _take_turns(self, solves: Sequence[_Solve], work: float) -> None:
        """The search with the widest gap goes next. Once each has a solution, they end after about so much work."""
        end = self._monitor.work + work + _PATIENCE * _SHORTEST_TURN * len(solves)
        while unsolved := self._unsolved(solves):
            if self._monitor.work > end and all(one.gain > -math.inf for one in solves):
                break
            max(unsolved, key=lambda one: one.gap).take_turn(self._allowed / (8 * len(solves)))
            self._prove(solves)

    def _prove(self, solves: Sequence[_Solve]) -> None:
        bound = solves[0].blocks.level - sum(one.most_gain for one in solves)
        if self._shared and math.isfinite(bound):
            self._monitor.update_bound(min(bound, self._monitor.objective))
            self._monitor.check()

    def _unsolved(self, solves: Sequence[_Solve]) -> list[_Solve]:
        """What the best points gain cannot be proved away. The more that is, the less closely the blocks are solved."""
        share, solves_left = self._allowed / len(solves), [one for one in solves if not one.stalled]
        if not self._shared:
            return [one for one in solves_left if one.gap > max(one.gain / 4, share)]
        gain, gap = sum(one.gain for one in solves), sum(one.gap for one in solves)
        if self._monitor.incumbent:
            gain += self._monitor.objective - solves[0].blocks.level
        may_close = self._monitor.incumbent and gain < 0.9 * (self._monitor.objective - self._monitor.cutoff)
        if not may_close and gap <= max(abs(gain), self._allowed) / 3 < math.inf:
            return []
        return [one for one in solves_left if one.gap > share / 8]

    def _joined(self) -> Bools | None:
        """The best points together break a row or a chance constraint. So one search chooses for all blocks.

        It starts with their cuts and their bounds, and has half of their work to improve on its first solution.
        """
        joint, self.were_joined = self._solve_of(range(len(self._solves))), True
        for solve, placement in zip(self._solves, joint.blocks.placements, strict=True):
            cuts, cost = solve.search.master.cuts(), solve.blocks.program.first.cost
            if math.isfinite(solve.most_gain):
                cuts.append(Cut(cost, -solve.most_gain, np.r_[0, np.ones(placement.thetas.size)]))
            joint.search.master.add_cuts(list(map(placement.moved, cuts)))
        self._take_turns([joint], (self._monitor.work - self._work_before) / 2)
        return joint.blocks.solutions[-1] if joint.blocks.solutions else None

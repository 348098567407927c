"""One round: each block is solved by a Benders search at the prices of one reference, and their points are joined.

A block that needs only the bands is searched on one rank, side by side with the others, and spare ranks help with its
bands. One that needs the scenarios is solved from rank 0, on all ranks.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._engine.benders.master import Cut
from clscn_decomp._runtime.messages import Team
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool

from .decomposition import PATIENCE, SHORTEST_TURN, BlockProblem, BlockSolve, Standing
from .feasibility import Feasibility
from .group import Group
from .reference import Reference
from .worker import PricedViews

_RIVALS = 2, 6  # the points that a solve adds to its block's rivals, and the most that are kept
_CLOSEST = 1 / 16  # of the gap that is aimed at: the least that the blocks' searches leave open together


class _Host:
    """Runs the searches of the blocks that one rank solves alone."""

    def __init__(self, views: PricedViews, problems: Mapping[int, tuple[BlockProblem, Team]]) -> None:
        self._views, self._problems, self._solves = views, problems, dict[int, BlockSolve]()

    def take_turn(self, task: tuple[int, float]) -> Standing:
        block, least_gap = task
        if block not in self._solves:
            problem, team = self._problems[block]
            alone = Pool().create(lambda link, views: views.working_for(link, team), self._views)
            self._solves[block] = BlockSolve(problem, alone, self._views.link)
        return self._solves[block].take_turn(least_gap)

    def cuts(self, block: int) -> list[Cut]:
        return self._solves[block].master.cuts() if block in self._solves else []


class Round:
    """At `shared` costs, the blocks' bounds sum to a bound on the whole. At full costs, each seeks a better point."""

    def __init__(
        self, reference: Reference, feasibility: Feasibility, monitor: Monitor, allowed: float, *, shared: bool
    ) -> None:
        """`allowed` is the gap of the whole that is aimed at for now, in money."""
        self._reference, self._feasibility, self._monitor = reference, feasibility, monitor
        self._allowed, self._shared, self._work_before, parts = allowed, shared, monitor.work, reference.parts
        self.joined: Bools | None = None  # the first stage, if one search had to choose for all blocks
        self._groups = [Group(reference, feasibility, [block], shared=shared) for block in range(len(parts))]
        self._level, self._standings = self._groups[0].level, [Standing()] * len(parts)
        self._on_all_ranks = {block: self._solve_of(block) for block, part in enumerate(parts) if part.needs_scenarios}
        # The others are dealt out by the work that they last took, the longest first.
        loads, self._rank_of = dict.fromkeys(reference.views.streaming_ranks[::-1], 0.0), dict[int, int]()
        for block in sorted(set(range(len(parts))) - self._on_all_ranks.keys(), key=lambda block: -parts[block].work):
            self._rank_of[block] = rank = min(loads, key=loads.__getitem__)
            loads[rank] += parts[block].work + SHORTEST_TURN
        spare, count = [rank for rank in loads if rank and rank not in self._rank_of.values()], len(self._rank_of)
        teams = reference.views.teams([spare[place::count] for place in range(count)])
        problems = {
            block: (self._groups[block].problem(monitor.options, parts[block].rivals), team)
            for block, team in zip(self._rank_of, teams, strict=True)
        }
        self._hosts = reference.views.create(_Host, problems)

    def solve(self) -> Bools | None:
        """Returns the best first stage that the blocks have found together. Their best points become their rivals."""
        parts, wish = self._reference.parts, self._reference.first.copy()
        end = math.inf if self._shared else self._end_after(self._work_before / 2)
        self._take_turns(lambda: self._unsolved(self._standings, end))
        while failed := [block for block in self._rank_of if self._best_point_fails(block)]:
            for block in failed:
                del self._rank_of[block]
                parts[block].has_failed, self._on_all_ranks[block] = True, self._solve_of(block)
                self._standings[block] = Standing(most_gain=self._standings[block].most_gain)
            self._take_turns(lambda: self._unsolved(self._standings, end + self._monitor.work - self._work_before))
        for standing, part in zip(self._standings, parts, strict=True):
            best, part.inside, part.work = list(standing.solutions[: _RIVALS[0]]), standing.inside, standing.work
            wish[part.mine] = best[0] if best else wish[part.mine]
            part.rivals = list({y.tobytes(): y for y in best + part.rivals}.values())[: _RIVALS[1]]
        if self._feasibility.allows(wish) or (not self._shared and self._feasibility.allows(self._reference.first)):
            return wish
        self.joined = self._chosen_jointly()
        return self.joined

    def bound_roughly(self) -> None:
        """Give each block its first turn, which bounds the whole by the cuts at the reference and the starts."""
        self._take_turns(lambda: [block for block, one in enumerate(self._standings) if not one.work])

    @property
    def gains(self) -> Floats:
        """[block]: by how much its best point is cheaper than the reference."""
        return np.array([one.gain for one in self._standings])

    def gap_by_block(self) -> dict[str, float]:
        """The most that each block can gain and, under "scenarios", the part of the incumbent's cost that none sees."""
        parts = {part.name: one.most_gain for part, one in zip(self._reference.parts, self._standings, strict=True)}
        return parts | {"scenarios": self._monitor.objective - self._level}

    def _solve_of(self, block: int) -> BlockSolve:
        return self._with_scenarios(self._groups[block], self._reference.parts[block].rivals)

    def _with_scenarios(self, group: Group, starts: Sequence[Bools] = ()) -> BlockSolve:
        problem, scrutiny = group.problem(self._monitor.options, starts), (group.cuts_by_scenario, group.rows_against)
        return BlockSolve(problem, self._reference.views, self._monitor, scrutiny)

    def _best_point_fails(self, block: int) -> bool:
        return any(map(self._groups[block].rows_against, self._standings[block].solutions[:1]))

    def _end_after(self, work: float) -> float:
        return self._monitor.work + work + PATIENCE * SHORTEST_TURN * len(self._groups)

    def _take_turns(self, unsolved: Callable[[], list[int]]) -> None:
        """Give turns to the `unsolved` blocks, the widest gap first, until none is left.

        Blocks that run on one rank go side by side, until a block that takes all ranks has the widest gap.
        """
        least_gap, standings = _CLOSEST * self._allowed / len(self._groups), self._standings

        def by_gap() -> list[int]:
            return sorted(unsolved(), key=lambda block: -standings[block].gap)

        def next_turn(rank: int) -> tuple[int, float] | None:
            if (blocks := by_gap()) and blocks[0] in self._rank_of:
                return next(((block, least_gap) for block in blocks if self._rank_of.get(block) == rank), None)
            return None

        def end_turn(task: tuple[int, float], standing: Standing) -> None:
            standings[task[0]] = standing
            self._prove(standings)

        while blocks := by_gap():
            if solve := self._on_all_ranks.get(blocks[0]):
                end_turn((blocks[0], least_gap), solve.take_turn(least_gap))
            else:
                self._hosts.stream(_Host.take_turn, next_turn, end_turn)
            self._monitor.check()

    def _prove(self, standings: Sequence[Standing]) -> None:
        """Give the monitor the bound. A block with no point, whatever the others choose, proves infeasibility."""
        gains = [one.most_gain for one in standings]
        if -math.inf in gains:
            if self._groups[0].others is None and not self._monitor.incumbent:
                self._monitor.update_bound(math.inf)
        elif self._shared and math.isfinite(bound := self._level - sum(gains)):
            self._monitor.update_bound(min(bound, self._monitor.objective))

    def _unsolved(self, standings: Sequence[Standing], end: float) -> list[int]:
        """The blocks that need another turn. Once each has a solution, none gets work beyond the `end`.

        What their best points gain stays in the gap. So the larger that gain, the less closely the blocks are solved.
        """
        monitor, share = self._monitor, self._allowed / len(standings)
        gain, gap = sum(one.gain for one in standings), sum(one.gap for one in standings)
        if monitor.work > end and gain > -math.inf:
            return []
        left = [(block, one) for block, one in enumerate(standings) if not one.stalled]
        if not self._shared:
            return [block for block, one in left if one.gap > max(min(one.gain / 4, self._allowed / 2), share)]
        gain += monitor.objective - self._level if monitor.incumbent else 0.0
        stuck = sum(one.gap for one in standings if one.stalled)
        may_close = monitor.incumbent and gain + stuck < (1 - _CLOSEST) * (monitor.objective - monitor.cutoff)
        if not may_close and gap <= max(abs(gain), self._allowed) / 3 < math.inf:
            return []
        return [block for block, one in left if one.gap > _CLOSEST * share]

    def _chosen_jointly(self) -> Bools | None:
        """The best points together break a row or a chance constraint. So one search chooses for all blocks.

        It starts with their cuts and their bounds, and has half of their work to improve on its first solution.
        """
        reference = self._reference
        group = Group(reference, self._feasibility, range(len(self._groups)), shared=self._shared)
        joint, standing = self._with_scenarios(group), Standing()
        for block, placement in enumerate(group.placements):
            solve, most_gain = self._on_all_ranks.get(block), self._standings[block].most_gain
            cuts = solve.master.cuts() if solve else self._hosts.fetch(self._rank_of[block], _Host.cuts, block)
            if math.isfinite(most_gain):
                cost = reference.slope[reference.parts[block].mine]
                cuts.append(Cut(cost, -most_gain, np.r_[0, np.ones(placement.thetas.size)]))
            joint.master.add_cuts(list(map(placement.moved, cuts)))
        end = self._end_after((self._monitor.work - self._work_before) / 2)
        while self._unsolved([standing], end):
            self._prove([standing := joint.take_turn(_CLOSEST * self._allowed)])
        return next(iter(standing.solutions), None)

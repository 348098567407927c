"""The rounds of the decomposition: price a reference, improve it block by block, and bound the whole."""

import itertools
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.errors import SolverError
from clscn_decomp._engine.program import Block, StochasticProgram
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool

from .master import Choices, Master, joint_master, solve_master
from .prices import Band, bands_of
from .views import merged
from .worker import BlockWorker, Points

logger = logging.getLogger(__name__)
T = TypeVar("T")
R = TypeVar("R")

_FIRST_BANDS, _BANDS, _MOST_BANDS = 3, 8, 64
_FIRST_ROUNDS, _JOINT_SOLVES = 4, 8
_PROBES = 2  # of a block's best points, after each solve
_CLOSENESS = 4, 8  # the blocks' gains over their summed tolerances, in a solve for a design and in one for a bound
_SHRUNK = 0.25  # the share of the reference that is left in the probe for too little capacity
_PROGRESS = 0.85  # a round must bring its part of the gap down to this share


@dataclass(frozen=True, eq=False)
class Reference:
    """A first stage with its prices. For every plan, the objective ≥ constant + slope · y + the reduced costs of x."""

    first: Bools
    estimate: float  # of its objective
    constant: float
    slope: Floats
    losses: Floats  # [scenario]: estimates of their costs, with those of their paths' first stage


def _tolerance(masters: Sequence[Master], shared: bool) -> float:
    """Of each block. The further the blocks are from the reference, the less closely they need to be solved."""
    distance = sum(abs(one.at_start - one.bound) for one in masters if one.bound < math.inf)
    return max(masters[0].unit, distance / (_CLOSENESS[shared] * len(masters)))


class BlockSearch:
    def __init__(
        self,
        program: StochasticProgram,
        blocks: Sequence[Block],
        pool: Pool,
        monitor: Monitor,
        offer: Callable[[Bools], float],
    ) -> None:
        """`offer` makes a solution of a first stage, and gives it to the monitor. It returns inf if there is none."""
        self._program, self._pool, self._monitor, self._offer = program, pool, monitor, offer
        self._covers = [(row, least) for _, row, least in program.cover_rows()]
        self._bands: list[Band] = []
        self._weights = program.scenarios.probability
        # The scenarios that are tried for feasibility: the hardest, until an offer shows that others fail too.
        order, risk = np.argsort(-program.scenarios.size), max((one.budget.limit for one in program.chance), default=0)
        self._doubtful = order[: 2 * math.ceil(risk) + 1]
        self._blocks: Sequence[Block] = ()
        self._choices: list[Choices] = []
        self._set_up(blocks)

    def _set_up(self, blocks: Sequence[Block]) -> None:
        program, known = self._program, dict(zip(self._blocks, self._choices, strict=True))
        slacks = [constraint.slacks for constraint in program.chance]
        self._workers = self._pool.create(BlockWorker, (program.structure, blocks, slacks))
        views = zip(blocks, self._workers.local.views, strict=True)
        self._choices = [known.get(block) or Choices(program, self._covers, block, view) for block, view in views]
        self._blocks = blocks
        # The blocks whose change gained nothing in the whole, each with the block whose prices it moved the most.
        self._misled: dict[int, int] = {}

    def run(self, starts: Sequence[Bools] = ()) -> None:
        """Until the monitor stops it, or a round gains little. The search that follows does not depend on it."""
        for start in starts:
            self._offer(start)
        try:
            self._rounds(self._program.whole_first_stage(starts[0]) > 0 if starts else self._program.first.largest)
        except SolverError as error:
            logger.debug("The blocks stand aside: %s", error)
        self._monitor.gap_by_block = {}

    def _rounds(self, first: Bools) -> None:
        """The first reference only gives prices, so it need not keep the rows."""
        monitor, count, hidden_before = self._monitor, _BANDS, math.inf
        if (reference := self._with_bands(_FIRST_BANDS, first)) is None:
            return
        for _ in range(_FIRST_ROUNDS):
            # A rough bound is better than none, should the solve be stopped early.
            self._proved(reference.constant + sum(one.bound for one in self._masters(reference, shared=True)))
            before, reference = reference, self._improved(reference)
            if self._is_sound(before.first) and before.estimate - reference.estimate < 2 * self._allowed(reference):
                break
        while priced := self._with_bands(count, reference.first, reference):
            bounded = self._bound(priced)
            reference, hidden = self._improved(bounded), monitor.objective - bounded.estimate
            # The next round needs narrower bands, a better reference, or blocks that no longer mislead each other.
            if (monitor.objective - monitor.bound) / 5 < hidden < _PROGRESS * hidden_before and count < _MOST_BANDS:
                count, hidden_before = 2 * count, hidden
            elif reference is bounded and self._misled:
                self._set_up(self._less_misled())
                logger.debug("The blocks are now: %s.", ", ".join(block.name for block in self._blocks))
            elif not reference.estimate < bounded.estimate - (monitor.objective - monitor.bound) / 50:
                return

    def _less_misled(self) -> list[Block]:
        """Each block that was misled is merged with the one that it overlooked."""
        group = np.arange(len(self._blocks))
        for block, other in self._misled.items():
            group[group == group[block]] = group[other]
        return [reduce(merged, itertools.compress(self._blocks, group == one)) for one in np.unique(group)]

    def _parts(self, first: Bools) -> list[tuple[int, Bools]]:
        return [(block, first[choices.mine]) for block, choices in enumerate(self._choices)]

    def _improved(self, reference: Reference) -> Reference:
        """Each block chooses as if all of the reduced costs were its share."""
        masters = self._solve(reference, shared=False)
        if (wish := self._joined(masters, reference, shared=False)) is None:
            return reference
        gains = [master.at_start - master.values[wish[master.choices.mine].tobytes()] for master in masters]
        return self._moved(reference, wish, np.array(gains))

    def _joined(self, masters: Sequence[Master], reference: Reference, *, shared: bool) -> Bools | None:
        """The blocks' best points. If together they break a row or a chance constraint, one master chooses for all."""
        wish, best, least = reference.first.copy(), None, math.inf
        for master in masters:
            wish[master.choices.mine] = next(iter(master.ranked()), wish[master.choices.mine])
        if self._is_sound(wish):
            return wish
        gap = len(masters) * _tolerance(masters, shared) / masters[0].unit
        for _ in range(_JOINT_SOLVES):
            program, positions = joint_master(masters, self._program.first.program)
            bound, solutions = solve_master(self._monitor, (program, gap / 2))
            if shared:
                self._proved(reference.constant + bound * masters[0].unit)
            if not solutions or least <= (bound + gap) * masters[0].unit:
                break
            parts = self._parts(wish := solutions[-1][positions] > 0.5)
            self._separate(
                masters, [(block, y) for block, y in parts if y.tobytes() not in masters[block].values], shared
            )
            self._check(parts)
            if (cost := sum(masters[block].values[y.tobytes()] for block, y in parts)) < least and self._is_sound(wish):
                best, least = wish, cost
        return best

    def _proved(self, bound: float) -> None:
        if math.isfinite(bound):
            self._monitor.update_bound(min(bound, self._monitor.objective))

    def _allowed(self, reference: Reference) -> float:
        return max(self._monitor.options.allowed_gap(reference.estimate), 1e-5 * (1 + abs(reference.estimate)))

    def _on_ranks(self, task: Callable[[BlockWorker, T], R], item: T) -> list[R]:
        """On each rank that has bands."""
        ranks = range(min(len(self._bands), self._pool.size))
        return self._workers.map(task, [item] * len(ranks), ranks=ranks)

    def _by_path(self, points: Sequence[tuple[int, Floats | Bools]]) -> Points:
        return [(block, y[self._choices[block].seen] * 1.0) for block, y in points]

    def _with_bands(self, count: int, first: Bools, earlier: Reference | None = None) -> Reference | None:
        """Deal out new bands, and adopt their prices at `first`."""
        program, ranks = self._program, self._pool.size
        if (cvar := program.cvar) and earlier:
            probability = program.scenarios.probability
            tail = cvar.tail(earlier.losses - cvar.offset, probability)
            self._weights = probability + cvar.weight * (tail - probability)
        self._bands = bands_of(program, self._weights, count)
        self._workers.scatter(BlockWorker.hold, lambda rank: self._bands[rank::ranks])
        if reference := self._priced(first):
            self._on_ranks(BlockWorker.adopt, None)
        return reference

    def _priced(self, first: Bools) -> Reference | None:
        program, paths, cost = self._program, self._program.every_path, self._program.structure.first.cost
        found = self._on_ranks(BlockWorker.price, first[paths.seen])
        constant, slope, costs = 0.0, np.zeros(len(first)), np.zeros(len(self._weights))
        for rank, prices in enumerate(found):
            if prices is None:
                return None
            for band, (its_constant, its_slope, its_costs) in zip(self._bands[rank :: len(found)], prices, strict=True):
                constant += its_constant
                slope += paths.spread(its_slope + band.weight * cost, band.path)
                costs[band.members] = its_costs
        if program.cvar:
            constant -= float((self._weights - program.scenarios.probability) @ program.cvar.offset)
        estimate = float(program.first.cost @ first) + program.given(first).expected(costs)
        logger.debug("The blocks' reference costs about %.9g in %d bands.", estimate, len(self._bands))
        return Reference(first, estimate, constant, slope, costs + (first[paths.seen] @ cost)[paths.of_scenario])

    def _moved(self, reference: Reference, wish: Bools, gains: Floats) -> Reference:
        """Try the blocks' parts of `wish` together and, if that gains nothing, one by one. A new reference is offered.

        `gains` is what each block expects of its part.
        """
        best, sound, self._misled = reference, self._is_sound(reference.first), {}
        if sound and gains.sum() < self._allowed(reference) / 8:
            return reference
        singles = [block for block in np.argsort(-gains).tolist() if sound and gains[block] > gains.sum() / 20]
        for tried in [list(range(len(gains))), *([block] for block in singles)][len(singles) == 1 :]:
            first = np.where(np.any([self._choices[block].mine for block in tried], axis=0), wish, best.first)
            if (first == best.first).all() or not (self._is_sound(first) and (trial := self._priced(first))):
                continue
            if trial.estimate < best.estimate or not sound:
                best = trial
                self._on_ranks(BlockWorker.adopt, None)
                if len(tried) > 1:
                    break
            elif len(tried) == 1 < len(gains) and gains[tried[0]] > self._allowed(reference) / 2:
                moved = np.array(
                    [np.abs(trial.slope - best.slope)[one.mine] @ best.first[one.mine] for one in self._choices]
                )
                moved[tried] = -1
                self._misled[tried[0]] = int(moved.argmax())
        if best is not reference and self._offer(best.first) == math.inf and len(self._doubtful) < len(self._weights):
            self._doubtful = np.arange(len(self._weights))
            for choices in self._choices:
                choices.checked.clear()
            self._check(self._parts(best.first))
        return best

    def _is_sound(self, first: Bools) -> bool:
        """Whether it keeps the rows and, as far as the blocks' cuts show, the chance constraints."""
        violated = np.any([self._choices[block].violated(y) for block, y in self._parts(first)], axis=0)
        return self._program.first.allows(first) and self._choices[0].within_budgets(violated)

    def _bound(self, reference: Reference) -> Reference:
        """Share out the reduced costs and solve the blocks, while better shares or references narrow the gap."""
        first, monitor, gap, probed = self._program.first, self._monitor, math.inf, None
        while True:
            shrunk = np.maximum(first.program.lower, _SHRUNK * reference.first)
            extremes: list[Floats | Bools] = [] if reference is probed else [shrunk, first.largest]
            rivals = slice(_PROBES if reference is probed else None)
            probes = [[*(y[one.mine] for y in extremes), *one.rivals[rivals]] for one in self._choices]
            probed, reference = reference, self._moved(reference, *self._share(reference, probes))
            if reference is not probed:
                continue
            masters = self._solve(reference, shared=True)
            self._joined(masters, reference, shared=True)
            parts = {master.choices.name: master.at_start - master.bound for master in masters}
            before, gap = gap, sum(parts.values())
            parts["scenarios"] = monitor.objective - reference.constant - sum(master.at_start for master in masters)
            monitor.gap_by_block = {name: max(0.0, part) for name, part in parts.items() if math.isfinite(part)}
            logger.debug("The gap by block: %s.", ", ".join(f"{name} {part:.4g}" for name, part in parts.items()))
            if not gap < _PROGRESS * before or gap < parts["scenarios"]:
                return reference

    def _share(self, reference: Reference, probes: Sequence[Sequence[Floats | Bools]]) -> tuple[Bools, Floats]:
        """Each probe needs the part of its duals that makes it as dear as the block's part of the reference.

        Returns the first stage of each block's best probe at the full costs, and the blocks' gains from those.
        """
        points = [(block, y) for block, start in self._parts(reference.first) for y in (start, *probes[block])]
        linear = np.array([reference.slope[self._choices[block].mine] @ y for block, y in points])
        full, free = linear + np.sum(self._on_ranks(BlockWorker.probe, self._by_path(points)), axis=0).T
        blocks = [block for block, _ in points]
        start = np.searchsorted(blocks, blocks)
        scales = np.divide(full[start] - free, full - free, out=0 * full, where=full > free).clip(0, 1)
        scales[start] = 0
        self._on_ranks(BlockWorker.share, scales)
        wish, gains = reference.first.copy(), np.zeros(len(probes))
        for (block, y), gain in zip(points, (full[start] - full).tolist(), strict=True):
            if gain > gains[block] and y.tobytes() in (one := self._choices[block]).checked and one.allows(y > 0):
                wish[one.mine], gains[block] = y, gain
        return wish, gains

    def _masters(self, reference: Reference, *, shared: bool) -> list[Master]:
        """With their cuts at the reference."""
        starts, unit = self._parts(reference.first), self._allowed(reference) / (3 * len(self._choices))
        self._check(starts)
        masters = [
            Master(one, reference.slope[one.mine], y, unit, self._monitor)
            for one, (_, y) in zip(self._choices, starts, strict=True)
        ]
        self._separate(masters, starts, shared)
        return masters

    def _solve(self, reference: Reference, *, shared: bool) -> list[Master]:
        """All blocks, side by side. With `shared` costs their bounds sum to a bound on the whole."""
        masters = self._masters(reference, shared=shared)
        while True:
            tolerance = _tolerance(masters, shared)
            if working := [(block, one) for block, one in enumerate(masters) if one.has_work(tolerance)]:
                self._step(masters, working, tolerance, shared)
                if shared or len(masters) == 1:
                    self._proved(reference.constant + sum(one.bound for one in masters))
                self._monitor.check()
                continue
            if not (failed := self._check([(block, y) for block, one in enumerate(masters) for y in one.ranked()[:1]])):
                break
            for block in failed:
                masters[block].reopen()
        for master in masters:
            master.choices.rivals = (master.ranked()[:_PROBES] + master.choices.rivals)[: 2 * _PROBES]
        return masters

    def _step(
        self, masters: Sequence[Master], working: Sequence[tuple[int, Master]], tolerance: float, shared: bool
    ) -> None:
        """Get the next points from these masters, and give them the cuts at those."""
        points: list[tuple[int, Any]] = [
            (block, y) for block, one in working if not one.integral for y in one.fractional_points(tolerance)
        ]
        integral = [(block, one) for block, one in working if one.integral]
        found = self._pool.link.map(solve_master, [one.mip(tolerance) for _, one in integral])
        for (block, one), result in zip(integral, found, strict=True):
            points += [(block, y) for y in one.binary_points(*result)]
        self._separate(masters, points, shared)

    def _separate(self, masters: Sequence[Master], points: Sequence[tuple[int, Floats | Bools]], shared: bool) -> None:
        found = self._on_ranks(BlockWorker.cuts, (self._by_path(points), shared))
        for (block, y), *cuts in zip(points, *found, strict=True):
            masters[block].add_cuts(y, np.sum(cuts, axis=0))

    def _check(self, points: Sequence[tuple[int, Bools]]) -> list[int]:
        """Get feasibility cuts at the points that are new. Returns the blocks whose point fails."""
        new = [(block, y) for block, y in points if y.tobytes() not in self._choices[block].checked]
        for found in self._on_ranks(BlockWorker.feasibility_cuts, (self._by_path(new), self._doubtful)) if new else ():
            for block, constraint, scenario, cut in found:
                self._choices[block].add_feasibility_cut(constraint, scenario, cut)
        for block, y in new:
            self._choices[block].checked.add(y.tobytes())
        return [block for block, y in new if not self._choices[block].allows(y)]

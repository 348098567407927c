"""The rounds of the decomposition: price a reference, improve it block by block, and bound the whole."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.errors import SolverError
from clscn_decomp._engine.program import Block, StochasticProgram
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool

from .master import Choices, Master, solve_master
from .prices import Band, bands_of
from .worker import BlockWorker, Points

logger = logging.getLogger(__name__)
T = TypeVar("T")
R = TypeVar("R")

_FIRST_BANDS, _BANDS, _MOST_BANDS = 3, 8, 64
_FIRST_ROUNDS = 2
_PROBES = 2  # of a block's best points, after each solve
_SHRUNK = 0.25
_PROGRESS = 0.85  # a round must bring the gap down to this share


@dataclass(frozen=True, eq=False)
class Reference:
    """A first stage with its prices. For every plan, the objective ≥ constant + slope · y + the reduced costs of x."""

    first: Bools
    estimate: float  # of its objective
    constant: float
    slope: Floats
    losses: Floats  # [scenario]: estimates of their costs, with those of their paths' first stage


class Change(NamedTuple):
    """A block's part of a first stage, and what the block expects it to gain over the reference."""

    choices: Choices
    y: Bools
    gain: float


def _changes(masters: Sequence[Master]) -> list[Change]:
    return [Change(one.choices, y, one.at_start - one.best) for one in masters for y in one.ranked()[:1]]


class BlockSearch:
    def __init__(
        self,
        program: StochasticProgram,
        blocks: Sequence[Block],
        pool: Pool,
        monitor: Monitor,
        offer: Callable[[Bools], object],
    ) -> None:
        """`offer` makes a solution of a first stage, and gives it to the monitor."""
        self._program, self._pool, self._monitor, self._offer = program, pool, monitor, offer
        slacks = [constraint.slacks for constraint in program.chance]
        self._workers = pool.create(BlockWorker, (program.structure, blocks, slacks))
        covers = [(row, least) for _, row, least in program.cover_rows()]
        self._choices = [
            Choices(program, covers, *given) for given in zip(blocks, self._workers.local.views, strict=True)
        ]
        self._bands: list[Band] = []
        self._weights = program.scenarios.probability

    def run(self, starts: Sequence[Bools] = ()) -> None:
        """Until the monitor stops it, or a round gains little. The search that follows does not depend on it."""
        for start in starts:
            self._offer(start)
        try:
            self._rounds(self._program.whole_first_stage(starts[0]) if starts else self._program.first.largest)
        except SolverError as error:
            logger.debug("The blocks stand aside: %s", error)
        self._monitor.gap_by_block = {}

    def _rounds(self, wish: Bools) -> None:
        monitor, first = self._monitor, self._program.first.nearest(wish, self._monitor)
        if first is None or (reference := self._with_bands(_FIRST_BANDS, first)) is None:
            return
        self._check([(block, first[choices.mine]) for block, choices in enumerate(self._choices)])
        for _ in range(_FIRST_ROUNDS):
            reference = self._moved(reference, _changes(self._solve(reference, shared=False)))
        self._offer(reference.first)
        count, gap = _BANDS, math.inf
        while count <= _MOST_BANDS and (reference := self._with_bands(count, reference.first, reference)):
            reference = self._bound(reference)
            reference = self._moved(reference, _changes(self._solve(reference, shared=False)))
            if not monitor.objective - monitor.bound < _PROGRESS * gap:
                return
            count, gap = 2 * count, monitor.objective - monitor.bound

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
            self._weights = probability + cvar.weight * (
                cvar.tail(earlier.losses - cvar.offset, probability) - probability
            )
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

    def _moved(self, reference: Reference, changes: Sequence[Change]) -> Reference:
        """Try the changes all together and, if that gains nothing, one by one. A new reference is offered."""
        best, sound = reference, self._keeps_chance(reference.first)
        changes = sorted((one for one in changes if one.gain > 0 or not sound), key=lambda one: -one.gain)
        if sound and sum(one.gain for one in changes) < self._allowed(reference) / 8:
            return reference
        for tried in [changes, *([one] for one in changes if len(changes) > 1)]:
            wish = best.first.copy()
            for one in tried:
                wish[one.choices.mine] = one.y
            if not (self._program.first.allows(wish) and self._keeps_chance(wish) and (trial := self._priced(wish))):
                continue
            if trial.estimate < best.estimate or not self._keeps_chance(best.first):
                best = trial
                self._on_ranks(BlockWorker.adopt, None)
                if tried is changes:
                    break
        if best is not reference:
            self._offer(best.first)
        return best

    def _keeps_chance(self, first: Bools) -> bool:
        return self._choices[0].allows(np.any([one.violated(first[one.mine]) for one in self._choices], axis=0))

    def _bound(self, reference: Reference) -> Reference:
        """Share out the reduced costs and solve the blocks, for as long as better shares or references narrow the gap."""
        first, monitor, gap, known = self._program.first, self._monitor, math.inf, None
        while True:
            extremes = [np.maximum(first.program.lower, _SHRUNK * reference.first), first.largest] * (
                reference is not known
            )
            changes = self._share(
                reference, [[*(y[one.mine] for y in extremes), *one.rivals[-_PROBES:]] for one in self._choices]
            )
            known, reference = reference, self._moved(reference, changes)
            if reference is not known:
                continue
            masters = self._solve(reference, shared=True)
            parts = {master.choices.name: master.at_start - master.bound for master in masters}
            before, gap = gap, sum(parts.values())
            parts["scenarios"] = monitor.objective - reference.constant - sum(master.at_start for master in masters)
            monitor.gap_by_block = {name: max(0.0, part) for name, part in parts.items() if math.isfinite(part)}
            logger.debug("The gap by block: %s.", ", ".join(f"{name} {part:.4g}" for name, part in parts.items()))
            if not gap < _PROGRESS * before or gap < parts["scenarios"]:
                return reference

    def _share(self, reference: Reference, probes: Sequence[Sequence[Floats | Bools]]) -> list[Change]:
        """Each probe needs the part of its duals that makes it as dear as the block's part of the reference.

        Returns each block's best probe at the full costs, of those that may be chosen.
        """
        points = [
            (block, y) for block, one in enumerate(self._choices) for y in (reference.first[one.mine], *probes[block])
        ]
        linear = np.array([reference.slope[self._choices[block].mine] @ y for block, y in points])
        full, free = linear + np.sum(self._on_ranks(BlockWorker.probe, self._by_path(points)), axis=0).T
        start = np.searchsorted(*[[block for block, _ in points]] * 2)
        scales = np.divide(full[start] - free, full - free, out=0 * full, where=full > free).clip(0, 1)
        scales[start] = 0
        self._on_ranks(BlockWorker.share, scales)
        best: dict[int, Change] = {}
        for index in np.argsort(-full).tolist():
            block, y = points[index]
            if y.tobytes() in (one := self._choices[block]).checked and one.allows(one.violated(y)):
                best[block] = Change(one, y > 0, full[start[index]] - full[index])
        return list(best.values())

    def _solve(self, reference: Reference, *, shared: bool) -> list[Master]:
        """All blocks, side by side. With `shared` costs their bounds sum to a bound on the whole.

        Otherwise each looks for a change that suits the others, and so counts the scenarios that they violate.
        """
        monitor, starts = self._monitor, [reference.first[one.mine] for one in self._choices]
        violated = np.array([one.violated(y) for one, y in zip(self._choices, starts, strict=True)])
        unit, masters = self._allowed(reference) / (3 * len(starts)), []
        for block, one in enumerate(self._choices):
            given_up = np.delete(violated, block, axis=0).any(axis=0) & (
                not shared and self._keeps_chance(reference.first)
            )
            masters.append(Master(one, reference.slope[one.mine], starts[block], given_up, unit, monitor))
        self._separate(masters, list(enumerate(starts)), shared)
        while True:
            # Far from the reference, or from closing the gap, the blocks need not be solved closely.
            gain = sum(master.at_start - master.bound for master in masters)
            tolerance = max(unit, gain / (10 * len(masters)))
            working = [
                (block, master)
                for block, master in enumerate(masters)
                if master.gap > tolerance and not (master.integral and master.stalled)
            ]
            if not working:
                if not (
                    failed := self._check(
                        [(block, y) for block, master in enumerate(masters) for y in master.ranked()[:1]]
                    )
                ):
                    break
                for block in failed:
                    masters[block].reopen()
                continue
            points: list[tuple[int, Any]] = [
                (block, y)
                for block, master in working
                if not master.integral
                for y in master.fractional_points(tolerance)
            ]
            integral = [(block, master) for block, master in working if master.integral]
            found = self._pool.link.map(solve_master, [master.mip(tolerance) for _, master in integral])
            for (block, master), result in zip(integral, found, strict=True):
                points += [(block, y) for y in master.binary_points(*result)]
            self._separate(masters, points, shared)
            if shared and math.isfinite(bound := reference.constant + sum(master.bound for master in masters)):
                monitor.update_bound(min(bound, monitor.objective))
            monitor.check()
        for master in masters:
            master.choices.rivals += master.ranked()[:_PROBES][::-1]
        return masters

    def _separate(self, masters: Sequence[Master], points: Sequence[tuple[int, Floats | Bools]], shared: bool) -> None:
        found = self._on_ranks(BlockWorker.cuts, (self._by_path(points), shared))
        for (block, y), *cuts in zip(points, *found, strict=True):
            masters[block].add_cuts(y, np.sum(cuts, axis=0))

    def _check(self, points: Sequence[tuple[int, Bools]]) -> list[int]:
        """Try every scenario at the points that are new, for feasibility cuts. Returns the blocks whose point fails."""
        new = [(block, y) for block, y in points if y.tobytes() not in self._choices[block].checked]
        for found in self._on_ranks(BlockWorker.feasibility_cuts, self._by_path(new)) if new else ():
            for block, *cut in found:
                self._choices[block].add_feasibility_cut(*cut)
        for block, y in new:
            self._choices[block].checked.add(y.tobytes())
        return [block for block, y in new if not self._choices[block].allows(self._choices[block].violated(y))]

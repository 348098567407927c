"""The search by blocks: improve a reference block by block, and bound the whole at its prices, while that pays."""

import logging
import math
from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.errors import SolverError
from clscn_decomp._engine.benders.master import Cut
from clscn_decomp._engine.program import Block, StochasticProgram
from clscn_decomp._engine.strategy import PLAIN, WEAK, Strategy
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool

from .feasibility import Feasibility
from .merging import FEWEST_BLOCKS, NOTICEABLE, interactions, merged
from .part import Part
from .prices import bands_of
from .reference import Reference
from .round import Round
from .static import at_typical_parameters
from .worker import BlockWorker, Held, Setup

logger = logging.getLogger(__name__)

_ROUGH_BANDS = 2  # with all sites open, where rough prices will do
_FIRST_BANDS = 5  # from then on, until they hide too much
_MOST_FAILURES = 8  # first stages that the blocks pass and the whole does not, before the tree takes over
_PROGRESS = 0.9  # three rounds must bring the gap down to this share


class BlockSearch:
    def __init__(
        self,
        program: StochasticProgram,
        blocks: Sequence[Block],
        pool: Pool,
        monitor: Monitor,
        offer: Callable[[Bools], Sequence[Cut]],
        rows: Sequence[Cut] = (),
        strategy: Strategy = PLAIN,
    ) -> None:
        """`offer` gives the monitor a solution for a first stage. It returns the feasibility cuts that it knows.

        The `rows` are those that it knows at the start.
        """
        program = at_typical_parameters(program, monitor, strategy) if program.static else program
        self._program, self._monitor, self._offer = program, monitor, offer
        self._band_count, self._weights = _FIRST_BANDS, program.scenarios.probability
        self._offered: set[bytes] = set()
        self._pool, self._strategy = pool, strategy
        self._set_up(blocks)
        self.feasibility = Feasibility(program, self._workers, self._parts, rows)

    def _set_up(self, blocks: Sequence[Block]) -> None:
        program, scenarios, ranks = self._program, self._program.scenarios, self._pool.size
        slacks = [constraint.slacks for constraint in program.chance]
        setup = Setup(program.structure, blocks, slacks, program.mixing_sets, self._strategy)
        self._blocks, self._workers = blocks, self._pool.create(BlockWorker, setup)
        order, paths = np.argsort(-scenarios.size, kind="stable"), program.every_path.of_scenario
        held = [order[rank::ranks] for rank in range(ranks)]
        self._workers.scatter(
            BlockWorker.hold, lambda rank: Held(held[rank], paths[held[rank]], scenarios.values[held[rank]])
        )
        views = self._workers.local.views
        self._parts = [Part.of(program, block, view) for block, view in zip(blocks, views, strict=True)]
        self._seen: set[bytes] = set()  # the first stages that have been tried as references
        self._latest: dict[tuple[bytes, int], Reference | None] = {}  # the last one priced, by first stage and bands

    def run(self, starts: Sequence[Bools] = ()) -> None:
        """Search until the monitor stops it, or the rounds gain little. The tree that follows is exact without it."""
        for start in starts:
            self._offer(start)
        first = self._program.whole_first_stage(starts[0]) > 0 if starts else self._program.first.largest
        try:
            # The first reference only gives prices, so it need not keep the rows.
            if reference := self.priced(first, bands=None if starts else _ROUGH_BANDS):
                self._round(reference, shared=True).bound_roughly()  # in case the solve is stopped early
                if reference := self._descended(reference):
                    self._narrow_the_gap(reference)
        except SolverError as error:
            logger.debug("The blocks stand aside: %s", error)
        self._monitor.gap_by_block = {}

    def merge_at(self, first: Bools) -> bool:
        """Merge the blocks whose choices in `first` interact by more than the gap allows.

        Returns whether there were any. If so, the references so far are of no further use.
        """
        if len(self._blocks) <= FEWEST_BLOCKS:
            return False
        bands = bands_of(self._program, self._weights, self._band_count)
        interaction = interactions(self._program, self._workers, self._blocks, bands, first)
        if len(blocks := merged(self._blocks, interaction, self._noticeable)) == len(self._blocks):
            return False
        logger.debug("The blocks are now: %s.", ", ".join(block.name for block in blocks))
        self._set_up(blocks)
        self.feasibility.regroup(self._workers, self._parts)
        return True

    def _narrow_the_gap(self, reference: Reference) -> None:
        """Bound the whole again and again, while better references, shares and bands narrow the gap."""
        # The least gap after each round; and the part that no block saw when the bands were last doubled.
        gaps, hidden = [math.inf] * 4, math.inf
        while True:
            blocks = self.bound(reference)
            parts = blocks.gap_by_block()
            self._monitor.gap_by_block = {name: max(0.0, part) for name, part in parts.items() if part < math.inf}
            logger.debug("The gap by block: %s.", ", ".join(f"{name} {part:.4g}" for name, part in parts.items()))
            if not math.isfinite(gap := sum(parts.values())) or gap <= 0:
                return
            gaps.append(min(gap, gaps[-1]))
            if gaps[-1] > _PROGRESS * gaps[-4]:
                return
            # Narrower bands slow every round, so better shares come first while they may be enough. Narrower bands are
            # not tried again if they did not help, as where binaries in the recourse hide the cost.
            shares_gain = gaps[-1] < _PROGRESS * gaps[-2]
            enough = self._monitor.options.allowed_gap(reference.estimate) if shares_gain else 0.0
            if max(gap / 4, enough) < parts["scenarios"] < _PROGRESS * hidden and self._band_count < len(self._weights):
                self._band_count, hidden = 2 * self._band_count, parts["scenarios"]
                self._seen.clear()
                reference = self.priced(reference.first, reference) or reference
            if blocks.joined is not None:
                reference = self._planned(self._tried(reference, blocks.joined), reference)
            reference = self._planned(self.improved(reference), reference)

    def _descended(self, reference: Reference) -> Reference | None:
        """Let each block choose as if all of the reduced costs were its share, until that gains little.

        None if the blocks find no first stage that keeps the rows and the chance constraints. None as well if they end
        with large promises that the whole does not keep: their views then leave out too much for a useful bound.
        """
        failures, measured, bounded = 0, False, False
        while failures < _MOST_FAILURES:
            before, blocks = reference, self._round(reference, shared=False)
            was_allowed, together = self.feasibility.allows(reference.first), blocks.solve()
            # A plan takes an LP for every scenario, so only the first design and the last get one.
            if together is not None and not self._monitor.incumbent:
                self._make_plan(together)
            if together is not None and not measured and self._falls_short(reference, together, blocks.gains.sum()):
                measured = True
                if self.merge_at(together):
                    if (again := self.priced(reference.first)) is None:
                        return None
                    reference = again
                    continue
            if was_allowed:
                alone = [part.rivals[0] if part.rivals else None for part in reference.parts]
                reference = self._moved(reference, together, alone, blocks.gains)
            elif together is not None and (mended := self.priced(together)):
                reference = mended
            else:
                return None
            gain = before.estimate - reference.estimate
            useful = blocks.gains.sum() - gain <= WEAK * abs(reference.estimate)
            if ended := was_allowed and gain < self._allowed(before) / 2:
                reference = self.improved(reference) if useful else reference
                self._make_plan(reference.first)
            if not self.feasibility.allows(reference.first):
                if ended and useful and not bounded:  # its prices are good, and the next design may be long in coming
                    bounded = True
                    self.bound(reference)
                failures += 1
            elif ended:
                return reference if useful else None
        return None

    def improved(self, reference: Reference) -> Reference:
        """Move to better references while the blocks' rivals give any. The last has its costs shared out."""
        while (moved := self._probed(reference)) is not reference:
            reference = moved
        return reference

    def bound(self, reference: Reference) -> Round:
        """Solve the blocks at their shares of the costs, which bounds the whole."""
        (blocks := self._round(reference, shared=True)).solve()
        return blocks

    def _planned(self, trial: Reference, reference: Reference) -> Reference:
        """Make a plan for the `trial`, and return it. If it breaks a chance constraint, return the `reference`."""
        if trial is not reference:
            self._make_plan(trial.first)
        return trial if self.feasibility.allows(trial.first) else reference

    def _probed(self, reference: Reference) -> Reference:
        """Set the shares by the blocks' rivals. Returns a better reference if the rivals give one."""
        parts = self._parts
        rivals = [
            (block, y) for block, one in enumerate(parts) for y in one.rivals if (y != reference.first[one.mine]).any()
        ]
        real_gains = reference.claim_shares(rivals)
        together, gains = reference.first.copy(), np.zeros(len(parts))
        for (block, y), gain in zip(rivals, real_gains.tolist(), strict=True):
            if gain > gains[block]:
                together[parts[block].mine], gains[block] = y, gain
        # A rival that is far dearer has made its claim, and is of no further use.
        near = real_gains > -4 * self._allowed(reference)
        rivals, real_gains = list(compress(rivals, near)), real_gains[near]
        for block, part in enumerate(parts):
            part.rivals = [y for its_block, y in rivals if its_block == block]
        if (moved := self._moved(reference, together, [together[one.mine] for one in parts], gains)) is reference:
            reference.adjust_shares(rivals, real_gains, self._allowed(reference) / (8 * len(parts)))
        return moved

    def _moved(
        self, reference: Reference, together: Bools | None, alone: Sequence[Bools | None], gains: Floats
    ) -> Reference:
        """Try the blocks' points `together` and, if that gains nothing, each `alone` that promises `gains`."""
        if gains.sum() < (least := self._allowed(reference) / 8):
            return reference
        if (best := self._tried(reference, together)) is not reference:
            return best
        for block in np.argsort(-gains).tolist():
            if gains[block] > least / 2 and (y := alone[block]) is not None:
                best = self._tried(best, best.with_point(block, y))
        return best

    def _falls_short(self, reference: Reference, first: Bools, promised: float) -> bool:
        """Whether `first` gains noticeably less on the reference than was `promised`."""
        trial = self.priced(first, reference)
        return not trial or trial.estimate - (reference.estimate - promised) > self._noticeable * abs(trial.estimate)

    def _tried(self, reference: Reference, first: Bools | None) -> Reference:
        """The reference at `first` if that is new, allowed and clearly cheaper. Otherwise the given `reference`."""
        self._seen.add(reference.first.tobytes())
        if first is None or first.tobytes() in self._seen or not self.feasibility.allows(first):
            return reference
        self._seen.add(first.tobytes())
        trial = self.priced(first, reference)
        return trial if trial and trial.estimate < reference.estimate - self._allowed(reference) / 16 else reference

    def _make_plan(self, first: Bools) -> None:
        if first.tobytes() not in self._offered and self.feasibility.allows(first):
            self._offered.add(first.tobytes())
            if cuts := [cut for cut in self._offer(first) if cut.rules_out(first)]:
                self.feasibility.learn(cuts)

    def priced(self, first: Bools, earlier: Reference | None = None, bands: int | None = None) -> Reference | None:
        """A reference at `first`. It starts with the claims that the blocks have made at an `earlier` one."""
        bands = bands or self._band_count
        if (key := (first.tobytes(), bands)) not in self._latest:
            self._latest = {key: Reference.at(self._program, self._workers, self._parts, first, self._weights, bands)}
        if reference := self._latest[key]:
            reference.take_claims(earlier)
            self._weights = reference.worst_weights()  # for the next one, whose worst scenarios will be much the same
            logger.debug("The blocks' reference costs about %.9g in %d bands.", reference.estimate, bands)
        return reference

    def _round(self, reference: Reference, *, shared: bool) -> Round:
        return Round(reference, self.feasibility, self._monitor, self._allowed(reference), shared=shared)

    @property
    def _noticeable(self) -> float:
        """The least share of the cost by which blocks must interact to be merged."""
        return max(NOTICEABLE, self._monitor.options.gap)

    def _allowed(self, reference: Reference) -> float:
        """The gap to aim at for now, in money. While the gap is far wider than the one asked for, it is wider too."""
        monitor, size = self._monitor, abs(reference.estimate)
        gap = min(reference.estimate - monitor.bound, size) if monitor.bound > -math.inf else 0.0
        return max(monitor.options.allowed_gap(size), gap / 16, 1e-5 * (1 + size))

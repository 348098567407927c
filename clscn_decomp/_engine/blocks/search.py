"""The search by blocks: improve a reference block by block, and bound the whole at its prices, while that pays."""

import logging
import math
from collections.abc import Callable, Sequence

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.errors import SolverError
from clscn_decomp._engine.benders.master import Cut
from clscn_decomp._engine.program import Block, StochasticProgram
from clscn_decomp._engine.strategy import PLAIN, Strategy
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool

from .feasibility import Feasibility, breaks
from .part import Part, Point
from .reference import Reference
from .round import Round
from .static import at_typical_parameters
from .views import merged
from .worker import BlockWorker, Held, Setup

logger = logging.getLogger(__name__)

_FIRST_BANDS = 5
_MOST_FAILURES = 8  # first stages that the blocks pass and the whole does not, before the tree takes over
_SHRUNK = 0.25  # the share of the reference that is left in the probe for too little capacity
_PROGRESS = 0.85  # a round must bring its part of the gap down to this share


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
        self._strategy = strategy
        program = at_typical_parameters(program, monitor, self._strategy) if program.static else program
        self._program, self._pool, self._monitor, self._offer = program, pool, monitor, offer
        self._band_count, self._weights = _FIRST_BANDS, program.scenarios.probability
        self._hidden = math.inf  # what the bands hid before they were last narrowed
        self._parts: dict[Block, Part] = {}
        self._offered: set[bytes] = set()
        self._seen: set[bytes] = set()  # the first stages that have been priced
        self._set_up(blocks)
        self._feasibility = Feasibility(program, self._workers.local.views, rows)
        self._feasibility.use(self._workers, list(self._parts.values()))

    def _set_up(self, blocks: Sequence[Block]) -> None:
        program, scenarios, ranks = self._program, self._program.scenarios, self._pool.size
        slacks = [constraint.slacks for constraint in program.chance]
        self._workers = self._pool.create(
            BlockWorker, Setup(program.structure, blocks, slacks, program.mixing_sets, self._strategy)
        )
        order, paths = np.argsort(-scenarios.size, kind="stable"), program.every_path.of_scenario
        held = [order[rank::ranks] for rank in range(ranks)]
        self._workers.scatter(
            BlockWorker.hold, lambda rank: Held(held[rank], paths[held[rank]], scenarios.values[held[rank]])
        )
        views = zip(blocks, self._workers.local.views, strict=True)
        self._parts = {block: self._parts.get(block) or Part.of(program, block, view) for block, view in views}

    def run(self, starts: Sequence[Bools] = (), bound_otherwise: Callable[[], object] = lambda: None) -> None:
        """Until the monitor stops it, or a round gains little. The search that follows does not depend on it.

        Blocks that have to be merged give a poor bound for a long time. So `bound_otherwise` is called before that.
        """
        for start in starts:
            self._offer(start)
        first = self._program.whole_first_stage(starts[0]) > 0 if starts else self._program.first.largest
        try:
            # The first reference only gives prices, so it need not keep the rows.
            if reference := self._priced(first):
                self._round(reference, shared=True).bound_roughly()  # in case the solve is stopped early
                self._search(reference, bound_otherwise)
        except SolverError as error:
            logger.debug("The blocks stand aside: %s", error)
        self._monitor.gap_by_block = {}

    def _search(self, reference: Reference | None, bound_otherwise: Callable[[], object]) -> None:
        """After each bound, its gap says what the next one needs: narrower bands, or fewer blocks."""
        while reference and (reference := self._descended(reference)):
            reference, blocks = self._bound(reference)
            gains = blocks.gains
            if self._bands_hide_much(blocks):
                self._band_count, self._hidden = 2 * self._band_count, blocks.gap_by_block()["scenarios"]
                self._seen.clear()
            elif len(gains) > 1 and gains.max() > max(0.0, sum(blocks.gap_by_block().values()) / (3 * len(gains))):
                bound_otherwise()
                self._merge(reference, gains)
            else:
                return
            reference = self._priced(reference.first)

    def _bands_hide_much(self, blocks: Round) -> bool:
        """Not if narrower ones did not help the last time, as where binaries in the recourse make up that part."""
        parts = blocks.gap_by_block()
        can_narrow = self._band_count < len(self._weights)
        return can_narrow and sum(parts.values()) / 4 < parts["scenarios"] < _PROGRESS * self._hidden

    def _descended(self, reference: Reference) -> Reference | None:
        """Let each block choose as if all of the reduced costs were its share, until that gains little.

        None if the blocks find no first stage that keeps the rows and the chance constraints.
        """
        failures = 0
        while failures < _MOST_FAILURES:
            before, blocks = reference, self._round(reference, shared=False)
            if was_allowed := self._feasibility.allows(reference.first):
                together = blocks.solve()
                alone = [part.rivals[0] if part.rivals else None for part in reference.parts]
                reference = self._moved(reference, together, alone, blocks.gains)
            elif (together := blocks.solve()) is not None and (mended := self._priced(together)):
                reference = mended
            else:
                return None
            ended = was_allowed and before.estimate - reference.estimate < 2 * self._allowed(before)
            # A plan takes an LP for every scenario, so only the first and the last reference get one.
            if ended or not self._monitor.incumbent:
                self._make_plan(reference)
            if not self._feasibility.allows(reference.first):
                failures += 1
            elif ended:
                return reference
        return None

    def _bound(self, reference: Reference) -> tuple[Reference, Round]:
        """Share out the reduced costs and solve the blocks, while better shares or references narrow the gap."""
        blocks, gap = None, math.inf  # of this reference
        while True:
            moved, real_gain = self._probed(reference, anew=blocks is None)
            if not self._replaces(moved, reference):
                if blocks and real_gain > _PROGRESS * gap / 2:  # no shares take that away
                    return reference, blocks
                blocks = self._round(reference, shared=True)
                together, parts = blocks.solve(), blocks.gap_by_block()
                self._monitor.gap_by_block = {name: max(0.0, part) for name, part in parts.items() if part < math.inf}
                logger.debug("The gap by block: %s.", ", ".join(f"{name} {part:.4g}" for name, part in parts.items()))
                hidden = parts.pop("scenarios")
                before, gap = gap, sum(parts.values())
                if not (blocks.were_joined and self._replaces(moved := self._tried(reference, together), reference)):
                    if hidden < gap < _PROGRESS * before and not self._bands_hide_much(blocks):
                        continue
                    return reference, blocks
            reference, blocks, gap = moved, None, math.inf

    def _replaces(self, trial: Reference, reference: Reference) -> bool:
        """A trial that looks better gets its plan, which may show that it breaks a chance constraint."""
        if trial is not reference:
            self._make_plan(trial)
        return trial is not reference and self._feasibility.allows(trial.first)

    def _probed(self, reference: Reference, *, anew: bool) -> tuple[Reference, float]:
        """Set the shares by the blocks' rivals and, if `anew`, by two extremes.

        Returns a better reference if the rivals give one, and what they gain at the full costs.
        """
        first, parts = self._program.first, reference.parts
        rivals = [
            (block, y) for block, one in enumerate(parts) for y in one.rivals if (y != reference.first[one.mine]).any()
        ]
        extremes = [np.maximum(first.program.lower, _SHRUNK * reference.first), 1.0 * first.largest] * anew
        points: list[Point] = [(block, y[one.mine]) for block, one in enumerate(parts) for y in extremes]
        real_gains = reference.claim_shares([*rivals, *points])[: len(rivals)]
        together, gains = reference.first.copy(), np.zeros(len(parts))
        for (block, y), gain in zip(rivals, real_gains.tolist(), strict=True):
            if gain > gains[block]:
                together[parts[block].mine], gains[block] = y, gain
        if (moved := self._moved(reference, together, [together[one.mine] for one in parts], gains)) is reference:
            reference.adjust_shares(rivals, real_gains, self._allowed(reference) / (8 * len(parts)))
        return moved, float(gains.sum())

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

    def _tried(self, reference: Reference, first: Bools | None) -> Reference:
        """The better of the two."""
        if first is None or first.tobytes() in self._seen or not self._feasibility.allows(first):
            return reference
        trial = self._priced(first)
        return trial if trial and trial.estimate < reference.estimate else reference

    def _merge(self, reference: Reference, gains: Floats) -> None:
        """A block gains from what it overlooks. It is merged with the one that takes away the most of that gain.

        What a block would gain even at the full costs counts twice, since no shares can take that away.
        """
        best = [(block, part.rivals[0]) for block, part in enumerate(reference.parts) if gains[block] > 0]
        block, _ = max(best, key=lambda point: gains[point[0]] + max(0.0, reference.gain_of(point)))
        blocks, rival = list(self._parts), reference.with_point(block, reference.parts[block].rivals[0])
        one = blocks.pop(block)

        def gain_left(other: Block) -> float:
            self._set_up([merged(one, other)])
            return trial.gain_of(trial.points(rival)[0]) if (trial := self._priced(reference.first)) else math.inf

        parts, other = self._parts, min(blocks, key=gain_left)
        self._parts = parts
        self._set_up([merged(one, other), *(block for block in blocks if block is not other)])
        self._feasibility.use(self._workers, list(self._parts.values()))
        logger.debug("The blocks are now: %s.", ", ".join(block.name for block in self._parts))

    def _make_plan(self, reference: Reference) -> None:
        first = reference.first
        if first.tobytes() not in self._offered and self._feasibility.allows(first):
            self._offered.add(first.tobytes())
            if cuts := [cut for cut in self._offer(first) if breaks(first, cut)]:
                self._feasibility.learn(cuts)

    def _priced(self, first: Bools) -> Reference | None:
        self._seen.add(first.tobytes())
        blocks = list(self._parts.values())
        reference = Reference.at(self._program, self._workers, blocks, first, self._weights, self._band_count)
        if reference:
            self._weights = reference.worst_weights()  # for the next one, whose worst scenarios will be much the same
            logger.debug("The blocks' reference costs about %.9g in %d bands.", reference.estimate, self._band_count)
        return reference

    def _round(self, reference: Reference, *, shared: bool) -> Round:
        return Round(reference, self._feasibility, self._monitor, self._allowed(reference), shared=shared)

    def _allowed(self, reference: Reference) -> float:
        """The gap to aim at for now, in money. While the gap is far wider than the one asked for, it is wider too."""
        monitor, size = self._monitor, abs(reference.estimate)
        gap = min(reference.estimate - monitor.bound, size) if monitor.bound > -math.inf else 0.0
        return max(monitor.options.allowed_gap(size), gap / 16, 1e-5 * (1 + size))

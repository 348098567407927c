"""A first stage with its prices, which turn the whole into a constant plus one problem for each block."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, numbered
from clscn_decomp._engine.program import StochasticProgram
from clscn_decomp._runtime.pool import Workers

from .form import least
from .part import Part, Point
from .prices import Band, Prices, bands_of
from .shares import Shares
from .worker import Answer, BlockWorker, PricedViews, Question

_ADJUSTMENTS = 4  # the most steps that `adjust_shares` takes
_SHRUNK = 0.25  # the share of the reference that is left in the probe for too little capacity


class Reference:
    """For every plan, the objective ≥ constant + slope · y + the reduced costs of x."""

    def __init__(
        self,
        program: StochasticProgram,
        workers: Workers[BlockWorker],
        parts: Sequence[Part],
        first: Bools,
        weights: Floats,
        priced: Sequence[tuple[Band, Prices]],
    ) -> None:
        self.program, self.workers, self.parts, self.first = program, workers, parts, first
        self._bands, self._was_probed = [band for band, _ in priced], False
        self._known: dict[tuple[int, bytes, bool, bool], Answer] = {}
        paths, scenarios, cost = program.every_path, program.scenarios, program.structure.first.cost
        self.constant = sum(prices.constant for _, prices in priced)
        if program.cvar:
            self.constant -= float((weights - scenarios.probability) @ program.cvar.offset)
        self.slope: Floats = sum(
            (paths.spread(prices.slope + band.weight * cost, band.path) for band, prices in priced),
            np.zeros(len(first)),
        )
        costs = np.zeros(len(scenarios))
        for band, prices in priced:
            for cost_class, (constant, by_parameter) in prices.estimates.items():
                members = band.members[scenarios.cost_class[band.members] == cost_class]
                costs[members] = constant + scenarios.values[members] @ by_parameter
        # Only a static program needs the parameters' prices. It has one band, with one cost class.
        _, self._prices = next(iter(priced[0][1].estimates.values()))
        self._losses = costs + (first[paths.seen] @ cost)[paths.of_scenario]

        local = workers.local
        self._shares = [Shares(local.views, prices, local.form.upper(band.mean)) for band, prices in priced]
        self._columns = [
            numbered(view.columns, *(shares.apart(block) for shares in self._shares))
            for block, view in enumerate(local.views)
        ]
        full = self._by_class([shares.full for shares in self._shares])
        self.views = workers.create(PricedViews, (self._bands, weights, self._columns, full))
        self._divide()

        # The small blocks show most of what the bands hide.
        self.estimate = float(program.first.cost @ first) + program.given(first).expected(costs)
        small = [point for point in self.points(first) if parts[point[0]].by_scenario]
        for sign, by_scenario in ((1, True), (-1, False)):
            answers = self.answers(small, shared=False, by_scenario=by_scenario)
            self.estimate += sign * sum(map(self.cost, small, answers))

    @classmethod
    def at(
        cls,
        program: StochasticProgram,
        workers: Workers[BlockWorker],
        parts: Sequence[Part],
        first: Bools,
        weights: Floats,
        band_count: int,
    ) -> "Reference | None":
        """The reference at this first stage, or None if the mean of some band is infeasible there."""
        bands, on_paths = bands_of(program, weights, band_count), first[program.every_path.seen]
        found = workers.map(BlockWorker.price, [(band, on_paths[band.path]) for band in bands])
        priced = [(band, prices) for band, prices in zip(bands, found, strict=True) if prices]
        return cls(program, workers, parts, first, weights, priced) if len(priced) == len(bands) else None

    def worst_weights(self) -> Floats:
        """CVaR is the largest mean over a set of weights on the scenarios. These are the worst for this first stage."""
        probability, cvar = self.program.scenarios.probability, self.program.cvar
        return probability + cvar.tilt(self._losses, probability) if cvar else probability

    def points(self, first: Bools) -> list[Point]:
        return [(block, first[part.mine]) for block, part in enumerate(self.parts)]

    def with_point(self, block: int, y: Bools) -> Bools:
        first = self.first.copy()
        first[self.parts[block].mine] = y
        return first

    def own_answers(self, *, shared: bool) -> list[Answer]:
        return self.answers(self.points(self.first), shared=shared)

    def answers(self, points: Sequence[Point], *, shared: bool, by_scenario: bool = True) -> list[Answer]:
        """The blocks' answers at these binary points. They are cached until the costs change."""
        keys = [(block, y.tobytes(), shared, by_scenario and self.parts[block].by_scenario) for block, y in points]
        new = {key: point for key, point in zip(keys, points, strict=True) if key not in self._known}
        self._known.update(zip(new, self._ask(list(new.values()), shared, by_scenario, probe=False), strict=True))
        return [self._known[key] for key in keys]

    def cost(self, point: Point, answer: Answer) -> float:
        """The block's part of the objective."""
        part, y = self.parts[point[0]], point[1]
        recourse = answer.cuts.sum(axis=1) * np.c_[y[part.seen], np.ones(len(part.seen))]
        return float(self.slope[part.mine] @ y + recourse.sum())

    def gain_of(self, point: Point) -> float:
        """By how much the point is cheaper for its block than the reference is, at the full reduced costs."""
        points = [self.points(self.first)[point[0]], point]
        at_reference, at_point = map(self.cost, points, self.answers(points, shared=False))
        return at_reference - at_point

    def take_claims(self, earlier: "Reference | None") -> None:
        """Each band takes the claims that were made in the earlier band of its hardest scenario."""
        if earlier:
            band_of = np.zeros(len(self.program.scenarios), dtype=np.intp)
            for index, band in enumerate(earlier._bands):
                band_of[band.members] = index
            for band, shares in zip(self._bands, self._shares, strict=True):
                shares.take_claims(earlier._shares[band_of[band.members[0]]])

    def claim_shares(self, rivals: Sequence[Point]) -> Floats:
        """Let each rival claim for its block as much of the reduced costs as makes it no cheaper than the reference.

        The first time, two extreme points of each block claim too. A small block also claims what it needs to see the
        scenarios. Returns the rivals' gains at the full costs.
        """
        count = len(self.parts)
        points = [*self.points(self.first), *rivals, *(() if self._was_probed else self._extremes())]
        answers, blocks = self._ask(points, False, True, probe=True), [block for block, _ in points]
        full = np.array(list(map(self.cost, points, answers)))
        free = np.array([self.slope[self.parts[block].mine] @ y for block, y in points]) + [one.gain for one in answers]
        scales = np.divide(full[blocks] - free, full - free, out=0 * full, where=full > free).clip(0, 1)
        scales[:count] = [part.by_scenario for part in self.parts]
        for block, answer, scale in zip(blocks, answers, scales.tolist(), strict=True):
            for shares, needs in zip(self._shares, answer.by_class, strict=True):
                shares.claim(block, needs[self._columns[block]], scale)
        self._was_probed = True
        self._divide()
        return (full[blocks] - full)[count : count + len(rivals)]

    def adjust_shares(self, others: Sequence[Point], real_gains: Floats, tolerance: float) -> None:
        """A block whose best point gains only by the shares gets more of the costs that this point pays.

        That is a step along a supergradient of the bound.
        """
        points, count = [*self.points(self.first), *others], len(self.parts)
        real = np.zeros(count)  # [block]: the most that any of its points gains at the full costs
        np.maximum.at(real, np.array([block for block, _ in others], dtype=np.intp), real_gains)
        for _ in range(_ADJUSTMENTS):
            answers, blocks = self._ask(points, True, False, probe=True), np.array([block for block, _ in points])
            costs = np.array(list(map(self.cost, points, answers)))
            gains = costs[blocks] - costs
            used = np.zeros((len(self._shares), count, len(self._columns[0])))
            for block, columns in enumerate(self._columns):
                best = int(np.where(blocks == block, gains, -np.inf).argmax())
                if gains[best] > real[block] + tolerance:
                    pairs = zip(self._shares, answers[best].by_class, strict=True)
                    used[:, block] = [shares.spread(columns, values) for shares, values in pairs]
            if not used.any():
                return
            for shares, of_band in zip(self._shares, used, strict=True):
                shares.favour(of_band)
            self._divide()
            points = list(compress(points, gains >= -gains.max()))  # the others are too dear for a step to matter

    def _extremes(self) -> list[Point]:
        """For each block, a point with far too little capacity and one with all that it can have."""
        first = self.program.first
        extremes = np.maximum(first.program.lower, _SHRUNK * self.first), 1.0 * first.largest
        return [(block, y[part.mine]) for block, part in enumerate(self.parts) for y in extremes]

    def _ask(self, points: Sequence[Point], shared: bool, by_scenario: bool, *, probe: bool) -> list[Answer]:
        """With `by_scenario`, a small block's binary points are solved in every scenario, each rank taking its own."""
        size, questions, ranks, asked_for = self.views.size, list[Question](), list[int](), list[int]()
        for index, (block, y) in enumerate(points):
            each = by_scenario and self.parts[block].by_scenario and y.dtype == bool
            for rank in range(size) if each else [len(questions) % size]:
                questions.append(Question(block, 1.0 * y[self.parts[block].seen], shared, each, probe))
                ranks.append(rank)
                asked_for.append(index)
        answers: dict[int, Answer] = {}
        for index, answer in zip(asked_for, self.views.map(PricedViews.answer, questions, ranks=ranks), strict=True):
            answers[index] = answers[index].plus(answer) if index in answers else answer
        return list(answers.values())

    def _divide(self) -> None:
        self._known = {key: answer for key, answer in self._known.items() if not key[2]}
        divided = [shares.divided(self._columns) for shares in self._shares]
        # A block's part of the parameters' prices follows its share of their slacks, so it never gains from one.
        prices = self.workers.local.form.prices_by_slacks(divided[0])
        prices += (self._prices - prices.sum(axis=0)) / len(prices)
        self.views.update(PricedViews.share, (self._by_class(divided), prices))

    def _by_class(self, costs: Sequence[Floats]) -> list[Floats]:
        """[block][band, class], from [band][block, column]."""
        return [np.array([least(columns, one[block]) for one in costs]) for block, columns in enumerate(self._columns)]

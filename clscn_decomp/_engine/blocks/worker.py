"""A rank's part of the work. It can solve any block in any band, and holds its share of the scenarios."""

import copy
from collections.abc import Iterator, Sequence
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints, numbered
from clscn_decomp._base.tolerances import CELL_TOLERANCE
from clscn_decomp._engine.chance import MixingSet
from clscn_decomp._engine.program import Block, Structure
from clscn_decomp._engine.strategy import Strategy
from clscn_decomp._runtime.messages import Team
from clscn_decomp._runtime.pool import Link
from clscn_decomp._runtime.server import Server

from .form import AJAR, ROOM, StandardForm, least
from .prices import Band, Pricer, Prices
from .static import Selections
from .views import STEEP, Scenario, View, ViewLp

_SLACK_PRICE = 1e4  # in the LP for the least sum of slacks, where no other column costs more than 1


class Held(NamedTuple):
    """A rank's scenarios, the hardest first."""

    numbers: Ints
    paths: Ints
    values: Floats


class Setup(NamedTuple):
    structure: Structure
    blocks: Sequence[Block]
    slacks: Sequence[Ints]  # of each chance constraint
    mixing_sets: Sequence[MixingSet]  # of a static program
    strategy: Strategy


class BlockWorker:
    def __init__(self, link: Link, setup: Setup) -> None:
        structure, blocks, self._slacks, sets, strategy = setup
        self.selections = [Selections(sets, link) for _ in blocks if sets]
        self.link, self.form = link, StandardForm(structure, static=bool(sets))
        self.views = [View(self.form, block) for block in blocks]
        self.cores = [structure.first.core[block.variables] for block in blocks]
        self._pricer, self._least_slack = Pricer(self.form, link, strategy), cache(self._least_slack_lp)
        cost = self.form.padded(np.abs(structure.recourse.cost))
        self._guide = cost / (cost.max(initial=0) or 1) * np.isfinite(self.form.fixed_upper)

    def hold(self, held: Held) -> None:
        self.held = held

    def price(self, task: tuple[Band, Bools]) -> Prices | None:
        return self._pricer.prices(*task)

    def cost(self, task: tuple[Sequence[Band], Bools]) -> float:
        return self._pricer.cost(*task)

    def feasibility_cuts(self, task: tuple[int, Floats, Bools]) -> list[tuple[int, int, Floats]]:
        """Find the scenarios in which a block cannot keep a chance constraint.

        The task holds the block, its first stage by path, and the scenarios to try. Each result holds a constraint, a
        scenario and a cut: the scenario violates that constraint at every y with cut · (y, 1) > 0.
        """
        (block, y, tried), held = task, self.held
        return [
            (constraint, *found)
            for constraint in range(len(self._slacks))
            for path in range(len(y))
            if len(places := np.flatnonzero(tried[held.numbers] & (held.paths == path)))
            for found in self._violated(places, block, constraint, y[path])
        ]

    def _violated(self, places: Ints, block: int, constraint: int, y: Floats) -> Iterator[tuple[int, Floats]]:
        """Find by bisection the scenarios that y cannot serve, each with a cut.

        A set of scenarios is passed over if its peak parameters can be served. At worst that misses a cut.
        """
        (lp, counted), peak = self._least_slack(block, constraint), self.held.values[places].max(axis=0)
        ajar, count = np.maximum(y, AJAR**2 * self.cores[block]), len(places)
        cut = lp.solve(ajar, lp.scenario(peak), cuts_for=counted).cuts.sum(axis=0) / _SLACK_PRICE
        sizes = self.form.structure.recourse.random_bounds(peak, self._slacks[constraint])
        cut[-1] -= CELL_TOLERANCE * sizes.clip(min=1).sum()
        if cut @ np.r_[y, 1] <= 0:
            return
        if count == 1:
            yield int(self.held.numbers[places[0]]), cut
        for half in np.array_split(places, 2 if count > 4 else count) if count > 1 else ():
            yield from self._violated(half, block, constraint, y)

    def _least_slack_lp(self, block: int, constraint: int) -> tuple[ViewLp, Floats]:
        """The LP for the least sum of slacks, and the costs that count those slacks alone.

        The LP adds a little of the real costs, without which the simplex method would wander.
        """
        view, counted = self.views[block], np.isin(np.arange(self.form.width), self._slacks[constraint]) * _SLACK_PRICE
        columns = numbered(view.columns, counted > 0)
        return ViewLp(view, columns, least(columns, counted + self._guide), self.link), least(columns, counted)


class Question(NamedTuple):
    """What does a block cost at this part of a first stage?"""

    block: int
    y: Floats  # [path, variable]
    shared: bool  # at the block's share of the reduced costs, or else at all of them
    by_scenario: bool = False  # in each of the rank's scenarios, or else at the mean of each band
    probe: bool = False  # the answer must say which of the costs it rests on
    band_slice: tuple[int, int] = (0, 1)  # (k, n): only the k-th of n runs of neighbouring bands counts


class Answer(NamedTuple):
    """Each part is weighted, so the answers of the ranks for their scenarios add up."""

    cuts: Floats  # [path, stage, variable or constant]
    gain: float  # the cost if the columns of negative cost were at their bounds, and all others free
    # [band, class], for a probe only. At full costs it holds the least costs at which the cuts are valid, and at shared
    # costs it holds the solution.
    by_class: Floats

    def plus(self, other: "Answer") -> "Answer":
        return Answer(self.cuts + other.cuts, self.gain + other.gain, self.by_class + other.by_class)


class PricedViews:
    """The views at the prices of one reference."""

    def __init__(self, worker: BlockWorker, given: tuple[Sequence[Band], Floats, Sequence[Ints], Sequence[Floats]]):
        """`given` holds the bands, the scenarios' weights, and each block's classes of columns and full costs."""
        self._worker, (self._bands, self._weights, self._columns, self._full) = worker, given
        self.link, self.structure = worker.link, worker.form.structure
        self._lp, self._team = cache(self._new_lp), Team(0, ())
        self._last_band = [0] * len(self._columns)

    def working_for(self, link: Link, team: Team) -> "PricedViews":
        """A copy with LPs of its own, which checks that link and spends its work there."""
        other = copy.copy(self)
        other.link, other._lp, other._team = link, cache(other._new_lp), team
        return other

    def share(self, given: tuple[Sequence[Floats], Floats]) -> None:
        """Set each block's shared costs, and its part of the parameters' prices."""
        self._shared, self._prices = given

    def answer_with_help(self, question: Question) -> Answer:
        """Where there is a team, each of its ranks solves some of the bands."""
        if (runs := min(len(self._bands), 1 + len(self._team.helpers))) == 1:
            return self.answer(question)
        mine, *others = (question._replace(band_slice=(run, runs)) for run in range(runs))
        leader = self._worker.link
        assert isinstance(leader, Server)
        answers, work = leader.with_help(self._team, PricedViews.answer, others, partial(self.answer, mine))
        self.link.spend(work)
        return reduce(Answer.plus, answers)

    def answer(self, question: Question) -> Answer:
        """Solve the block's view in each band. One LP serves all bands, as their bases at one y differ little."""
        block, y, shared, by_scenario, probe, (run, runs) = question
        (lp, means), core, costs = self._lp(block), self._worker.cores[block], self._shared if shared else self._full
        y = np.maximum(y, AJAR * core) if probe else y + AJAR * (core - y)
        room = ROOM if probe or self._worker.form.static else 1.0
        cuts, gain = np.zeros((len(y), self._worker.views[block].stage_count, len(core) + 1)), 0.0
        by_class = np.zeros(costs[block].shape if probe else 0)
        # Only a bound must allow for other selections. At a steep price, they would seem to save a fortune.
        selecting = shared and self._worker.form.static
        bands = np.array_split(np.arange(len(self._bands)), runs)[run].tolist()
        lp.set_steepness(1.0 if selecting else STEEP)
        for index in sorted(bands, reverse=self._last_band[block] > bands[0]):
            band, self._last_band[block] = self._bands[index], index
            lp.set_costs(costs[block][index])
            for weight, scenario in self._members(lp, band) if by_scenario else [(band.weight, means[index])]:
                solved = lp.solve(y[band.path], scenario, room)
                cuts[band.path] += weight * solved.cuts
                gain += weight * solved.gain
                if selecting:
                    prices = self._prices[block] + self._worker.views[block].by_parameter(solved.duals)
                    cuts[0, 0, -1] -= self._worker.selections[block].most_saved(prices, band.mean)
                if probe:
                    by_class[index] += weight / band.weight * (lp.values() if shared else lp.needs(solved.duals))
        return Answer(cuts, gain, by_class)

    def _members(self, lp: ViewLp, band: Band) -> Iterator[tuple[float, Scenario]]:
        held = self._worker.held
        for place in np.flatnonzero(np.isin(held.numbers, band.members)):
            yield float(self._weights[held.numbers[place]]), lp.scenario(held.values[place])

    def _new_lp(self, block: int) -> tuple[ViewLp, list[Scenario]]:
        lp = ViewLp(self._worker.views[block], self._columns[block], self._full[block].min(axis=0), self.link)
        return lp, [lp.scenario(band.mean) for band in self._bands]

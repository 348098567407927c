"""A rank's part of the work: some bands with their prices, and one LP for each block, which serves all those bands."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.tolerances import CELL_TOLERANCE
from clscn_decomp._engine.program import Block, Structure
from clscn_decomp._runtime.pool import Link

from .form import AJAR, StandardForm, classes_of
from .prices import Band, Pricer, Prices
from .shares import Shares
from .views import Scenario, Solved, View, ViewLp

Points = Sequence[tuple[int, Floats]]  # blocks, each with its part of a first stage, [path, variable]


class BlockWorker:
    def __init__(self, link: Link, given: tuple[Structure, Sequence[Block], Sequence[Ints]]) -> None:
        structure, blocks, self._slacks = given
        self._link, self._form = link, StandardForm(structure)
        self.views = [View(self._form, block) for block in blocks]
        self._cores = [structure.first.core[block.variables] for block in blocks]
        self._pricer, self._least_slack = Pricer(self._form, link), cache(self._least_slack_lp)
        self._counted = [np.isin(np.arange(self._form.width), slacks) * 1.0 for slacks in self._slacks]
        cost = self._form.padded(np.abs(structure.recourse.cost))
        self._guide = cost / (10 * cost.max(initial=0) or 1)
        self._bands: Sequence[Band] = []
        self._prices: list[Prices] = []  # [band]: the latest, which need not have been adopted
        self._shares: list[Shares] = []  # [band]
        self._lps: list[ViewLp] = []  # [block]
        self._means: list[list[Scenario]] = []  # [block][band]
        self._probed: list[tuple[int, list[Solved]]] = []

    def hold(self, bands: Sequence[Band]) -> None:
        self._bands = bands

    def price(self, first: Bools) -> list[tuple[float, Floats, Floats]] | None:
        """Each band's constant, slope and costs at a first stage, [path, variable]. None if one is infeasible."""
        self._prices = []
        for band in self._bands:
            if (prices := self._pricer.prices(band, first[band.path])) is None:
                return None
            self._prices.append(prices)
        return [(prices.constant, prices.slope, prices.costs) for prices in self._prices]

    def adopt(self, _: None) -> None:
        """Set the blocks up at the latest prices."""
        uppers = (self._form.upper(band.mean) for band in self._bands)
        self._shares = [Shares(self.views, *given) for given in zip(self._prices, uppers, strict=True)]
        self._lps = []
        for block, view in enumerate(self.views):
            columns = classes_of(view.columns, *(shares.apart(block) for shares in self._shares))
            lowest = np.min([shares.full[block] for shares in self._shares], axis=0)
            self._lps.append(ViewLp(view, columns, lowest, self._link))
        self._means = [[lp.scenario(band.mean) for band in self._bands] for lp in self._lps]
        for shares in self._shares:
            shares.divide([lp.columns for lp in self._lps])

    def cuts(self, task: tuple[Points, bool]) -> list[Floats]:
        """For each point, the weighted cuts of each path, at the shared costs or else at the full ones."""
        found: list[Floats] = []
        for block, y in task[0]:
            solved = self._solve(block, y + AJAR * (self._cores[block] - y), shared=task[1])
            found.append(cuts := np.zeros((len(y), *solved[0].cuts.shape)))
            for band, one in zip(self._bands, solved, strict=True):
                cuts[band.path] += band.weight * one.cuts
        return found

    def probe(self, points: Points) -> Floats:
        """[point, 2]: the block's cost at the full costs, and at the negative ones alone. The duals are kept."""
        found, self._probed = np.zeros((len(points), 2)), []
        for costs, (block, y) in zip(found, points, strict=True):
            y = np.maximum(y, AJAR * self._cores[block])
            self._probed.append((block, solved := self._solve(block, y, shared=False, room=1 + 10 * AJAR)))
            for band, one in zip(self._bands, solved, strict=True):
                costs += band.weight * np.array([one.cuts.sum(axis=0) @ np.r_[y[band.path], 1], one.gain])
        return found

    def share(self, scales: Floats) -> None:
        """Let each of the last probes claim its duals, times its scale, and divide the costs anew."""
        for index, shares in enumerate(self._shares):
            for (block, solved), scale in zip(self._probed, scales.tolist(), strict=True):
                shares.claim(block, self._lps[block].needs(solved[index].duals), scale)
            shares.divide([lp.columns for lp in self._lps])

    def feasibility_cuts(self, task: tuple[Points, Ints]) -> list[tuple[int, int, int, Floats]]:
        """For each given scenario that cannot keep a chance constraint: the block, the constraint, itself and a cut.

        The scenario is violated at every y with cut · (y, 1) > 0.
        """
        bands = [band.part(chosen) for band in self._bands if (chosen := np.isin(band.members, task[1])).any()]
        return [
            (block, constraint, *found)
            for block, y in task[0]
            for constraint in range(len(self._slacks))
            for band in bands
            for found in self._violated(band, block, constraint, y[band.path])
        ]

    def _solve(self, block: int, y: Floats, *, shared: bool, room: float = 1.0) -> list[Solved]:
        """One band after the other, as their bases at one y differ less than those of one band at two."""
        lp, solved = self._lps[block], []
        for band, shares, mean in zip(self._bands, self._shares, self._means[block], strict=True):
            lp.set_costs((shares.shared if shared else shares.full)[block])
            solved.append(lp.solve(y[band.path], mean, room))
        return solved

    def _violated(self, band: Band, block: int, constraint: int, y: Floats) -> Iterator[tuple[int, Floats]]:
        """By halving. Scenarios are passed over if their peak can be served, which at worst costs a cut."""
        lp, peak, count = self._least_slack(block, constraint), band.values.max(axis=0), len(band.members)
        scenario, counted = lp.scenario(peak), self._counted[constraint]
        for cost in (counted + self._guide, counted):  # with no costs to guide it, the simplex method would wander
            lp.set_costs(cost)
            cut = lp.solve(np.maximum(y, AJAR**2 * self._cores[block]), scenario).cuts.sum(axis=0)
        sizes = self._form.structure.recourse.random_bounds(peak, self._slacks[constraint])
        cut[-1] -= CELL_TOLERANCE * sizes.clip(min=1).sum()
        if cut @ np.r_[y, 1] <= 0:
            return
        if count == 1:
            yield int(band.members[0]), cut
        for half in np.array_split(np.arange(count), 2 if count > 4 else count) if count > 1 else ():
            yield from self._violated(band.part(half), block, constraint, y)

    def _least_slack_lp(self, block: int, constraint: int) -> ViewLp:
        view, counted = self.views[block], self._counted[constraint]
        return ViewLp(view, classes_of(view.columns, counted), counted, self._link)

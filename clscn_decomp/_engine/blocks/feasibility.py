"""What the blocks have learnt of which first stages keep the chance constraints. It holds at any prices."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, product

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.tolerances import CELL_TOLERANCE
from clscn_decomp._engine.benders.master import Cut
from clscn_decomp._engine.program import StochasticProgram
from clscn_decomp._runtime.pool import Workers

from .part import Part
from .views import View
from .worker import BlockWorker


class Feasibility:
    def __init__(
        self, program: StochasticProgram, workers: Workers[BlockWorker], parts: Sequence[Part], rows: Sequence[Cut]
    ) -> None:
        """The `rows` on the first stage are known already."""
        self._program, self._workers, self._parts, views = program, workers, parts, workers.local.views
        self._given = list(rows)  # by the search of the whole
        self.found = [Cut(row, 1.0) for view in views for row in _gate_covers(program, view)]  # by the blocks
        # A scenario violates a chance constraint wherever one of its cuts has  cut · (y, 1) > 0.
        self._cuts = np.zeros((0, len(program.first) + 1))
        self._constraint, self._scenario = np.zeros((2, 0), dtype=np.intp)
        # At first only the hardest scenarios are tried, about twice as many as may be violated.
        risk = max((one.budget.limit for one in program.chance), default=0)
        self._tried: Bools = np.argsort(np.argsort(-program.scenarios.size)) <= 2 * math.ceil(risk)
        self._checked: set[tuple[int, bytes]] = set()

    @property
    def rows(self) -> list[Cut]:
        """All that are known. Every first stage that can keep the chance constraints keeps them."""
        return self._given + self.found

    def regroup(self, workers: Workers[BlockWorker], parts: Sequence[Part]) -> None:
        """Go on with other blocks. The rows and cuts so far still hold."""
        self._workers, self._parts, self._checked = workers, parts, set()

    def learn(self, cuts: Sequence[Cut]) -> None:
        """Add cuts that rule out a first stage which the blocks had passed. All scenarios are tried from now on."""
        self._given += cuts
        if not self._tried.all():
            self._tried, self._checked = np.ones_like(self._tried), set()

    def allows(self, first: Bools) -> bool:
        """Whether a first stage keeps the rows and, as far as the cuts show, the chance constraints."""
        kept = self._program.first.allows(first) and not any(row.rules_out(first) for row in self.rows)
        return kept and not self.new_rows_against(first, np.ones_like(first))

    def new_rows_against(self, y: Bools, decided: Bools) -> list[Cut]:
        """A new row for each chance constraint that the `decided` variables of y break, whatever the others are.

        Of any scenarios that together overspend the risk budget, one must be served. So the variables that change must
        make up the least of those scenarios' shortfalls. Each variable is credited with the most that it does for any
        of these scenarios.
        """
        self._check(y, decided)
        slopes, constants, found = self._cuts[:, :-1], self._cuts[:, -1], []
        shortfall = slopes @ y + constants - 1e-9 * (np.abs(slopes) @ y + np.abs(constants))
        violating = (shortfall > 0) & ~slopes[:, ~decided].any(axis=1)
        for number, chance in enumerate(self._program.chance):
            worst = np.flatnonzero(violating & (self._constraint == number))
            worst = worst[np.argsort(-shortfall[worst], kind="stable")]
            worst = worst[np.sort(np.unique(self._scenario[worst], return_index=True)[1])]  # one for each scenario
            spent = chance.budget.weight[self._scenario[worst]].cumsum()
            if (last := int(np.searchsorted(spent, chance.budget.limit, side="right"))) < len(worst):
                gains = (slopes[worst[: last + 1]] * np.where(y, 1, -1)).max(axis=0)
                found.append(Cut(np.where(y, -gains, gains), float(shortfall[worst[last]] - gains @ y)))
        self.found += found
        return found

    def _check(self, first: Bools, decided: Bools) -> None:
        """Get a cut for each scenario that a block cannot serve, if its point is `decided` and new."""
        ranks, paths = range(self._workers.size), self._program.every_path
        for block, part in enumerate(self._parts):
            y, variables = first[part.mine], np.flatnonzero(part.mine)
            if not decided[part.mine].all() or (key := (block, y.tobytes())) in self._checked:
                continue
            tasks = [(block, 1.0 * y[part.seen], self._tried)] * len(ranks)
            for constraint, scenario, cut in chain(
                *self._workers.map(BlockWorker.feasibility_cuts, tasks, ranks=ranks)
            ):
                whole = np.zeros(self._cuts.shape[1])
                whole[np.r_[variables[part.seen[paths.of_scenario[scenario]]], -1]] = cut
                self._cuts = np.r_[self._cuts, [whole]]
                self._constraint, self._scenario = np.r_[self._constraint, constraint], np.r_[self._scenario, scenario]
            self._checked.add(key)


def _gate_covers(program: StochasticProgram, view: View) -> Iterator[Floats]:
    """Rows  coefficients · y ≥ 1  on the whole first stage, each of which says that one of some gates is open.

    Where a chance constraint switches off the slack of a row, the other columns must make up its right-hand side, so
    one of their gates is open. Cuts would learn that only row by row.
    """
    form, paths = view.form, program.every_path
    gate, unlimited = view.gates.min(axis=1), (view.gates == form.no_gate).all(axis=1)
    on_gates = sparse.csr_array((np.ones(form.width), (np.arange(form.width), gate)), (form.width, form.no_gate + 1))
    for constraint, sign in product(program.chance, (1, -1)):
        is_slack = np.isin(np.arange(form.width), constraint.slacks)
        giving = sparse.csr_array((sign * form.matrix > 0) * 1.0)
        rows = np.flatnonzero(
            (giving @ is_slack > 0) & (giving @ (unlimited & ~is_slack) + abs(form.on_first).sum(axis=1) == 0)
        )
        rhs = form.side[rows, None] - program.structure.recourse.linear.random[rows] @ program.scenarios.values.T
        opening = (sparse.csr_array(giving[rows] * ~is_slack) @ on_gates).sign() @ form.gate_matrix
        for path in range(len(paths)):
            needed = (sign * rhs > 10 * CELL_TOLERANCE) @ (
                constraint.budget.weight * (paths.of_scenario == path)
            ) > constraint.budget.limit
            for row in np.unique(opening[needed].toarray(), axis=0):
                yield paths.spread(row, path)

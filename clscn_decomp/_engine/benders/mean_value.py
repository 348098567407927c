"""The mean-value LP: one recourse at typical parameters, with the first stage free as well.

The master learns a large recourse slowly, since each cut tells it about one first stage. This LP's duals give at once
the best cut for a whole node. Its own cost is only a guide: no bound rests on it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Floats, Ints, totals
from clscn_decomp._base.options import Options
from clscn_decomp._engine.program import NONE, FirstStage, Structure
from clscn_decomp._engine.solver import Settings
from clscn_decomp._runtime.cancellation import Cancellation
from clscn_decomp._runtime.monitor import GAP_NOISE

from .basis_guess import BasisGuess
from .decomposition import MeanValueSolution, MeanValueTask
from .master import Cut, Integers, NodeBounds, fractional
from .strong_links import solve_linked
from .subproblem import Duals, Fixing, Subproblem

LARGE = 5000  # columns; on a smaller recourse the master learns quickly enough
_LONG_SOLVES: Settings = {"simplex_dual_edge_weight_strategy": 2}  # steepest edge, whose weights then pay
_PATIENCE = 400  # solves. The tree needs again the columns that a dive or a neighbourhood leaves idle
MANY_VARIABLES = 150  # in the first stage. With fewer, the master learns the gates from its own cuts sooner
FEW_VARIABLES = 25  # with so few, branching alone soon settles them
_MOST_LINKS = 1.0  # for each row of a very large LP; more are left to the first-order method
_TIE = 1e-3
_LINK_VIOLATION = 0.05
_FEW_LINKS = 0.003  # for each row. Any new row makes HiGHS work out all its edge weights again, so a few wait for more
_ALL_LINKS_FROM = 30_000  # columns. With fewer, the master's own cuts see the gates soon enough
# All links at a node earn one credit if they gain this share of the gap, and else cost one. Each node adds a little.
_WORTH_ALL_LINKS, _RETRY, _MOST_CREDIT = 0.2, 0.05, 4.0
_ACCURACY = 0.05  # of the gap, for the first-order method
_NEARLY_WHOLE = 0.03


def worth_a_mean_value_search(structure: Structure) -> bool:
    """The LP has few links, so each free variable that opens a gate must be in some row of the recourse too.

    It has no chance constraints either, so without costs nothing would make it open a gate.
    """
    first, root = structure.first, Integers.of(structure).root
    free = (root.lower < root.upper)[: len(first)] & (abs(first.gates).sum(axis=0) > 0)
    tied = abs(structure.recourse.linear.first).sum(axis=0) > 0
    return len(structure.recourse) >= LARGE and bool(free.any() and tied[free].all() and not structure.costless)


def core_near(first: FirstStage, solution: MeanValueSolution) -> Floats:
    """With a little room to spare, which is a good place to cut around."""
    return 0.9 * solution.integers[: len(first)] + 0.1 * first.core


class MeanValueLp:
    """Some links are rows, added once a solution breaks them. On a very large LP, `solve_linked` then tries all.

    It uses the `random_bounds` if the cuts will.
    """

    def __init__(
        self,
        structure: Structure,
        cancellation: Cancellation,
        options: Options,
        *,
        random_bounds: bool,
        every_link: bool = False,
    ):
        self._integers, settings = Integers.of(structure), {**_LONG_SOLVES, **options.solver_options}
        self._cancellation, self._gap, self._credit = cancellation, max(options.gap, GAP_NOISE), 1.0
        plain = replace(structure, aggregation=None)  # a subproblem's own guess at its basis is for a fixed y
        self._lp = Subproblem(plain, cancellation, settings, binaries=False, extra=structure.first.program)
        self._lp.lp.patience = _PATIENCE
        self._counts = self._lp.lp.append_rows(self._on_first_stage(self._integers.counts))
        self._rows: dict[bytes, int] = {}  # the tasks' rows, by their coefficients
        self._random_bounds = random_bounds
        self._limits = self._lp.limits  # of x, in the links
        self._links: sparse.csr_array | None = None  # those not added yet
        self._every_link = every_link
        self._aggregation = aggregation = structure.aggregation
        can_link = aggregation is not None and aggregation.tiny and len(structure.first) > FEW_VARIABLES
        self._aggregate = aggregation and MeanValueLp(
            aggregation.structure, cancellation, options, random_bounds=random_bounds, every_link=can_link
        )
        self._guess = BasisGuess.if_worthwhile(structure, self._lp.lp, self._lp.y)

    def run(self, task: MeanValueTask, parameters: Floats) -> tuple[MeanValueSolution, Duals | None]:
        if task.aggregated:
            return self._on_aggregate(task, parameters), None
        if task.heuristic is None:
            return self._solve(task, parameters)
        solves = count()

        def solve(bounds: NodeBounds, cutoff: float) -> MeanValueSolution:
            next(solves)
            return self._solve(replace(task, bounds=bounds, cutoff=cutoff, heuristic=None), parameters)[0]

        return replace(task.heuristic(solve, task.bounds), solves=next(solves)), None

    def _on_aggregate(self, task: MeanValueTask, parameters: Floats) -> MeanValueSolution:
        assert self._aggregate and self._aggregation
        task = replace(task, aggregated=False, with_cuts=False, with_links=False)
        return self._aggregate.run(task, self._aggregation.summed(parameters))[0]

    def _guess_basis(self, task: MeanValueTask, parameters: Floats) -> None:
        small, guess = self._aggregate, self._guess
        if not (small and guess and guess.wanted):
            return
        if self._on_aggregate(replace(task, cutoff=math.inf), parameters).cost < math.inf:
            rows = self._rows_on_first_stage(task.rows), small._rows_on_first_stage(task.rows)
            guess.take_from(small._lp.lp, small._lp.y, rows)

    def _rows_on_first_stage(self, rows: Sequence[Cut]) -> Ints:
        """The places of its own rows, of the counts, and of these rows of a task."""
        structure = self._lp.structure
        own = len(structure.recourse.linear) + np.arange(len(structure.first.program.row_lower))
        return np.r_[own, self._counts, [self._rows[row.first.tobytes()] for row in rows]].astype(np.intp)

    def _solve(self, task: MeanValueTask, parameters: Floats) -> tuple[MeanValueSolution, Duals | None]:
        sub, bounds, width = self._lp, task.bounds, self._integers.counts.shape[1]
        sub.lp.set_row_bounds(self._counts, bounds.lower[width:], bounds.upper[width:])
        self._set_rows(task.rows)
        if self._links is None:
            random = sub.structure.recourse.random_bounds(parameters) if self._random_bounds else np.inf
            self._limits = np.minimum(sub.limits, random)
            self._links = _links(sub, self._integers, self._limits, self._every_link)
        fixing = sub.given(sub.at(bounds.upper[:width], elastic=True), parameters)
        fixing.lower[sub.y] = bounds.lower[:width]
        self._guess_basis(task, parameters)
        while (cost := sub.solve(fixing, cutoff=task.cutoff)) < task.cutoff and self._add_broken_links():
            pass
        if cost == math.inf:
            return MeanValueSolution(bounds, cost, bounds.lower), None
        y = sub.lp.values()[sub.y].clip(0, 1)
        solution = MeanValueSolution(bounds, cost, self._integers.of_first(y), cut_off=cost >= task.cutoff)
        if not (task.with_cuts or task.with_links):
            return solution, None
        # A column that the node shuts was never priced. Its gain must be charged to the gate that the node shuts.
        fixing = replace(fixing, gates=sub.at(y + _TIE * bounds.upper[:width]).gates)
        self._credit = min(self._credit + _RETRY, _MOST_CREDIT)
        due = self._credit >= 1 and len(sub.limits) >= _ALL_LINKS_FROM and width > FEW_VARIABLES
        if solution.cut_off or not due or not len(fractional(y)):
            return solution, sub.duals(fixing, cost)
        solution, duals = self._with_all_links(solution, fixing, task.cutoff)
        if task.with_cuts and solution.linked:
            self._credit += 1
        elif task.with_cuts and not solution.cut_off:
            self._credit -= 1
        return solution, duals

    def _with_all_links(
        self, weak: MeanValueSolution, fixing: Fixing, cutoff: float
    ) -> tuple[MeanValueSolution, Duals | None]:
        sub, gap = self._lp, self._gap * max(1.0, abs(weak.cost))
        linked = solve_linked(sub, fixing, self._limits, cutoff, _ACCURACY * gap, self._cancellation)
        if linked.bound <= weak.cost:
            return weak, sub.duals(fixing, weak.cost)
        # The first stage is rough, and its sums more so. The simplex solution's are the better guide for branching.
        y = np.where(np.abs(linked.first - linked.first.round()) < _NEARLY_WHOLE, linked.first.round(), linked.first)
        integers = np.r_[y, weak.integers[len(y) :]] if len(fractional(y)) else self._integers.of_first(y)
        paid = linked.bound >= weak.cost + _WORTH_ALL_LINKS * gap
        solution = MeanValueSolution(weak.bounds, linked.bound, integers, cut_off=linked.bound >= cutoff, linked=paid)
        return solution, sub.duals(fixing, linked.bound, linked.multipliers)

    def _add_broken_links(self) -> bool:
        assert self._links is not None
        lp = self._lp.lp
        broken = self._links @ lp.values() > _LINK_VIOLATION
        if enough := bool(broken.sum() > _FEW_LINKS * len(lp.rows_loaded)):
            rows, self._links = lp.append_rows(self._links[broken]), self._links[~broken]
            lp.set_row_bounds(rows, np.full(len(rows), -np.inf), np.zeros(len(rows)))
        return enough

    def _set_rows(self, rows: Sequence[Cut]) -> None:
        """Add those that are new. Those of earlier tasks that are not among them are set free."""
        if new := {row.first.tobytes(): row.first for row in rows if row.first.tobytes() not in self._rows}:
            places = self._lp.lp.append_rows(self._on_first_stage(np.array(list(new.values()))))
            self._rows.update(zip(new, places.tolist(), strict=True))
        least = dict.fromkeys(self._rows, -np.inf)
        for row in rows:
            least[row.first.tobytes()] = max(least[row.first.tobytes()], row.least)
        places = np.array(list(self._rows.values()), dtype=np.intp)
        self._lp.lp.set_row_bounds(places, np.array(list(least.values())), np.full(len(least), np.inf))

    def _on_first_stage(self, rows: Floats) -> sparse.csr_array:
        return self._lp.on_first_stage(sparse.csr_array(rows), self._lp.xi.stop)


def _links(sub: Subproblem, integers: Integers, upper: Floats, always: bool) -> sparse.csr_array:
    """The rows that stand for the gates:  Σ x / Σ upper − the gate's opening ≤ 0.

    There is one for each column, or for all with random bounds that share their gates. Unless `always`, there are
    none for a small first stage, or if they would be too many.
    """
    first, recourse = sub.structure.first, sub.structure.recourse
    doubtful = first.opening(integers.root.lower[: len(first)])[recourse.gates] < 1
    column, end = np.nonzero(doubtful & (upper > 0)[:, None] & (always or len(first) >= MANY_VARIABLES))
    gates, random = recourse.gates[column], recourse.bound_parameter[column] != NONE
    key = np.where(random, gates @ [len(first.always_open), 1], -1 - column)
    _, member, link = np.unique(2 * key + end, return_index=True, return_inverse=True)
    too_many = len(recourse) >= _ALL_LINKS_FROM and random[member].sum() > _MOST_LINKS * len(recourse.linear)
    if not len(member) or (too_many and not always):
        return sparse.csr_array((0, sub.xi.stop))
    most = totals(link, upper[column], len(member))
    sums = sparse.csr_array((1 / most[link], (link, column)), (len(member), sub.xi.stop))
    return sums - sub.on_first_stage(first.gates[gates[member, end[member]]], sub.xi.stop)

"""The mean-value LP: one recourse for each path, at typical parameters, with the first stage free as well.

The master learns a large recourse slowly, since each of its cuts tells it about one first stage. This LP's duals give
at once the best cut for a whole node, and its solution says where to branch. Its own cost is only a guide: no bound
rests on it.

Where a static program's capacity is tight, it would select other scenarios than the typical ones. The LP then gets
those selections as columns, and may take any mixture of them.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals
from clscn_decomp._base.options import Options
from clscn_decomp._base.tolerances import INTEGRALITY
from clscn_decomp._engine.program import NONE, Structure
from clscn_decomp._engine.scheduler import LEAST_SHARE, Scheduler, payoff_of
from clscn_decomp._engine.solver import STEEPEST_EDGE
from clscn_decomp._engine.strategy import ALL_LINKS, Strategy
from clscn_decomp._runtime.cancellation import Cancellation

from .basis_guess import BasisGuess
from .decomposition import MOST_ALTERNATIVES, Alternative
from .gate_cuts import GateCuts
from .master import Cut
from .relaxation import Box, Integers, Point, Relaxed, fractional
from .strong_links import solve_linked
from .subproblem import Fixing, Subproblem

# An idle column stays loaded for this many solves, since the tree needs again the columns that a dive or a
# neighbourhood leaves idle.
_PATIENCE = 400
_NEARLY = 0.04  # a link that is broken by less counts as kept, and so does a rough value that is so near a whole number
# Broken links are added only once there are more than this many for each row of the LP, since any new row makes HiGHS
# work out all its edge weights again.
_FEW_LINKS = 0.003


@dataclass(frozen=True, eq=False)
class _Solved:
    box: Box
    solution: Relaxed
    multipliers: Floats | None
    parameters: Floats
    cost_class: int
    x: Floats  # this and y are the simplex solution
    y: Floats


class MeanValueLp:
    """A *link* says  x ≤ its bound × its gate's opening. Some become rows once a solution breaks them.

    On a very large LP, `solve_linked` then tries all links with a first-order method.
    """

    def __init__(
        self,
        structure: Structure,
        integers: Integers,
        cancellation: Cancellation,
        options: Options,
        strategy: Strategy,
        counted_as: str = "mean_value_solves",
    ) -> None:
        self._integers, self._cancellation, self._options, self._strategy = integers, cancellation, options, strategy
        self.counts, self._counted_as = Counter[str](), counted_as
        plain = replace(structure, aggregation=None)  # a subproblem's own guess at its basis is for a fixed y
        settings, rules = {**STEEPEST_EDGE, **options.solver_options}, structure.first.program
        self.sub = Subproblem(plain, cancellation, settings, binaries=False, extra=rules, strategy=strategy)
        self.sub.lp.patience, self.gate_cuts = _PATIENCE, GateCuts(self.sub, cancellation)
        self._count_rows = self.sub.lp.append_rows(self._on_first_stage(integers.counts))
        self._cut_rows: dict[bytes, int] = {}  # the master's feasibility cuts, by their coefficients
        self._links: sparse.csr_array | None = None  # the links that are not rows yet
        self._scheduler = Scheduler()  # its clock counts the solves with a fractional first stage
        if ALL_LINKS in strategy:
            self._scheduler.add(ALL_LINKS, share=2 * LEAST_SHARE)
        self._root: _Solved | None = None  # kept, since the tree and the first dive both begin there
        self.last: _Solved | None = None
        self._convexity_rows: dict[int, int] = {}  # by mixing set
        self._alternatives: list[Floats] = []  # for each of their columns, its change to the parameters
        self.aggregate: MeanValueLp | None = None
        self._aggregation, self._guess = structure.aggregation, BasisGuess.of(structure, self.sub, strategy)
        if self._aggregation:
            links = strategy.aggregate_links or strategy.link_rows
            small = Strategy(price_columns=strategy.price_columns, link_rows=links)
            self.aggregate = MeanValueLp(
                self._aggregation.structure, integers, cancellation, options, small, "aggregate_solves"
            )
            self.aggregate.counts = self.counts

    @property
    def linked(self) -> bool:
        """Whether using all links has lately raised the cost by much. Solves are then slow and nearly integral."""
        return self._scheduler.pays(ALL_LINKS)

    def set_parameters(self, parameters: Floats, random_bounds: bool) -> None:
        """Set the typical parameters. With `random_bounds`, the links use the columns' bounds at those values."""
        self._parameters, self._root, recourse = parameters, None, self.sub.structure.recourse
        self._remove_alternatives(np.ones(len(self._alternatives), dtype=bool))
        if self._links is None:
            self._limits = np.minimum(self.sub.limits, recourse.random_bounds(parameters) if random_bounds else np.inf)
            self._links = _links(self.sub, self._integers, self._limits, self._strategy)
        if self.aggregate and self._aggregation:
            self.aggregate.set_parameters(self._aggregation.summed(parameters), random_bounds)

    def add_alternatives(self, alternatives: Sequence[Alternative]) -> None:
        """Add the alternatives as columns, after a solve. If there are too many, old ones that it did not use leave."""
        lp, rows, self._root = self.sub.lp, self.sub.structure.recourse.linear, None
        if (count := len(self._alternatives)) > MOST_ALTERNATIVES * len(self._convexity_rows):
            self._remove_alternatives((np.arange(count) < count // 2) & (lp.outside_values() <= 0))
        for mixing_set, parameters, values in alternatives:
            if mixing_set not in self._convexity_rows:
                row = lp.append_rows(sparse.csr_array((1, self.sub.xi.stop)))
                lp.set_row_bounds(row, np.array([-np.inf]), np.ones(1))
                self._convexity_rows[mixing_set] = int(row[0])
            change, entries = np.zeros(len(self._parameters)), np.zeros(len(lp.rows_loaded))
            change[parameters] = values - self._parameters[parameters]
            entries[: len(rows)], entries[self._convexity_rows[mixing_set]] = rows.random @ change, 1
            lp.add_outside_column(entries)
            self._alternatives.append(change)

    def set_rows(self, cuts: Sequence[Cut]) -> None:
        """Let these cuts on the first stage hold, and no others."""
        if new := {cut.first.tobytes(): cut.first for cut in cuts if cut.first.tobytes() not in self._cut_rows}:
            places = self.sub.lp.append_rows(self._on_first_stage(np.array(list(new.values()))))
            self._cut_rows.update(zip(new, places.tolist(), strict=True))
        least = dict.fromkeys(self._cut_rows, -np.inf)
        for cut in cuts:
            least[cut.first.tobytes()] = max(least[cut.first.tobytes()], cut.least)
        places = np.array(list(self._cut_rows.values()), dtype=np.intp)
        self.sub.lp.set_row_bounds(places, np.array(list(least.values())), np.full(len(least), np.inf))
        if self._root and any(cut.violation(self._root.solution.point) > _NEARLY for cut in cuts):
            self._root = None
        if self.aggregate:
            self.aggregate.set_rows(cuts)

    def solve_with_gate_cuts(self, box: Box) -> Relaxed | None:
        """After a solve in this box, add the gate cuts that its solution breaks, and solve again if there are any."""
        assert self.last is not None
        if not self.gate_cuts.add_broken(self.last.x, self.last.y, self._parameters):
            return self.last.solution
        self._root = None
        return self.solve(box)

    def solve(self, box: Box, cutoff: float = math.inf, cost_class: int = NONE) -> Relaxed | None:
        if self._root and box.same_as(self._root.box) and cost_class == NONE:
            self.last = self._root
            return self._root.solution
        sub, variables = self.sub, len(self._integers.first)
        self.counts[self._counted_as] += 1
        sub.lp.set_row_bounds(self._count_rows, 1.0 * box.lower[variables:], 1.0 * box.upper[variables:])
        fixing = sub.given(sub.at(1.0 * box.upper[:variables], elastic=True), self._parameters, cost_class)
        fixing.lower[sub.y] = box.lower[:variables]
        self._guess_basis(box)
        while (cost := sub.solve(fixing, cutoff=cutoff)) < cutoff and self._add_broken_links():
            pass
        if cost == math.inf:
            return None
        values = sub.lp.values()
        x, y = values[sub.x], values[sub.y].clip(0, 1)
        parameters = self._parameters + (sub.lp.outside_values() @ self._alternatives if self._alternatives else 0)
        solution = self._relaxed(cost, self._integers.at(y), cutoff)
        self.last = _Solved(box, solution, sub.lp.multipliers, parameters, cost_class, x, y)
        if cost < cutoff and len(fractional(y)):
            self._scheduler.now += 1
            if self._scheduler.due(ALL_LINKS):
                self.last = self._with_all_links(
                    self.last, replace(sub.given(fixing, parameters), gates=self.gates()), cutoff
                )
        if box.same_as(self._integers.root) and not self.last.solution.cut_off and cost_class == NONE:
            self._root = self.last
        return self.last.solution

    def gates(self) -> Ints:
        """[column]: the gate to which the last solve's duals charge a column's gain.

        A column that the box shuts was never priced, so its gain must go to the gate that the box shuts.
        """
        assert self.last is not None
        y = self.last.solution.point.first
        return self.sub.at(y + 1000 * INTEGRALITY * self.last.box.upper[: len(y)]).gates

    def _remove_alternatives(self, leaving: Bools) -> None:
        self.sub.lp.remove_outside_columns(leaving)
        self._alternatives = [change for change, gone in zip(self._alternatives, leaving, strict=True) if not gone]

    def _relaxed(self, cost: float, integers: Floats, cutoff: float) -> Relaxed:
        point = Point(integers[: len(self._integers.first)], np.zeros(0))
        return Relaxed(cost, point, integers, np.zeros(len(integers)), cut_off=cost >= cutoff)

    def _with_all_links(self, weak: _Solved, fixing: Fixing, cutoff: float) -> _Solved:
        cost, gap = weak.solution.bound, self._options.allowed_gap(weak.solution.bound)
        linked = solve_linked(self.sub, fixing, self._limits, cutoff, gap / 20, self._cancellation)
        self._scheduler.record(ALL_LINKS, math.inf if linked.bound >= cutoff else payoff_of(linked.bound - cost, gap))
        if linked.bound <= cost:
            return weak
        # The first stage is rough, and its sums more so. The simplex solution's counts are the better guide.
        y = np.where(np.abs(linked.first - linked.first.round()) < _NEARLY, linked.first.round(), linked.first)
        integers = np.r_[y, weak.solution.integers[len(y) :]] if len(fractional(y)) else self._integers.at(y)
        return replace(weak, solution=self._relaxed(linked.bound, integers, cutoff), multipliers=linked.multipliers)

    def _guess_basis(self, box: Box) -> None:
        small, guess = self.aggregate, self._guess
        if small and guess and guess.wanted:
            small._root = None  # its basis is needed, and not only its solution
            if small.solve(box):
                guess.take_from(small.sub, (self._rows_on_first_stage(), small._rows_on_first_stage()))

    def _rows_on_first_stage(self) -> Ints:
        """The places of the first stage's own rows, of the counts, and of the master's cuts."""
        structure = self.sub.structure
        rules = len(structure.recourse.linear) + np.arange(len(structure.first.program.row_lower))
        return np.r_[rules, self._count_rows, list(self._cut_rows.values())].astype(np.intp)

    def _add_broken_links(self) -> bool:
        assert self._links is not None
        lp = self.sub.lp
        broken = self._links @ lp.values() > _NEARLY
        if enough := bool(broken.sum() > _FEW_LINKS * len(lp.rows_loaded)):
            rows, self._links = lp.append_rows(self._links[broken]), self._links[~broken]
            lp.set_row_bounds(rows, np.full(len(rows), -np.inf), np.zeros(len(rows)))
        return enough

    def _on_first_stage(self, rows: Floats) -> sparse.csr_array:
        return self.sub.on_first_stage(sparse.csr_array(rows), self.sub.xi.stop)


def _links(sub: Subproblem, integers: Integers, upper: Floats, strategy: Strategy) -> sparse.csr_array:
    """The rows that stand for the gates:  Σ x / Σ upper − the gate's opening ≤ 0.

    There is one for each column, or for all columns with random bounds that share their gates. A very large LP gets
    none if they would outnumber its other rows, and leaves them to the first-order method.
    """
    first, recourse = sub.structure.first, sub.structure.recourse
    doubtful = first.opening(1.0 * integers.root.lower[: len(first)])[recourse.gates] < 1
    column, end = np.nonzero(doubtful & (upper > 0)[:, None] & strategy.link_rows)
    gates, random = recourse.gates[column], recourse.bound_parameter[column] != NONE
    key = np.where(random, gates @ [len(first.always_open), 1], -1 - column)
    _, member, link = np.unique(2 * key + end, return_index=True, return_inverse=True)
    if not len(member) or (strategy.very_large and random[member].sum() > len(recourse.linear)):
        return sparse.csr_array((0, sub.xi.stop))
    most = totals(link, upper[column], len(member))
    sums = sparse.csr_array((1 / most[link], (link, column)), (len(member), sub.xi.stop))
    return sums - sub.on_first_stage(first.gates[gates[member, end[member]]], sub.xi.stop)

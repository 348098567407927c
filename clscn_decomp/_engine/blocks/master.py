"""One block's choice of its first stage, by the L-shaped method: first with y fractional, then as a MIP."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.tolerances import CELL_TOLERANCE
from clscn_decomp._engine.program import NONE, Block, StochasticProgram
from clscn_decomp._engine.solver import (
    NO_HEURISTICS,
    Lp,
    MipResult,
    Program,
    ProgramBuilder,
    Settings,
    solve_mip,
)
from clscn_decomp._runtime.cancellation import Cancellation

from .views import View, only_variables

_OUTWARD = 0.4  # the weight of the LP's solution in the point that is separated (Ben-Ameur and Neto 2007)
_PATIENCE = 5  # steps, in which the gap must fall by a tenth
_SOME = 10 * CELL_TOLERANCE  # a right-hand side that no tolerance covers
_STEEPEST = 1e6  # units of money for a variable
_NEAR = 8  # variables in which a point may differ from the best one
# A master is small and soon outdated. Strong branching and HiGHS's own cuts would take most of its time.
_PLAIN_BRANCHING: Settings = {
    "mip_pscost_minreliable": 0,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pool_soft_limit": 1,
    "mip_lp_age_limit": 2,
    "mip_max_nodes": 500,
}


class Choices:
    """A block's variables of the whole first stage, and the rows on them that hold at any prices."""

    def __init__(
        self, program: StochasticProgram, covers: list[tuple[Floats, float]], block: Block, view: View
    ) -> None:
        first, paths = program.first.program, program.every_path
        self.name, self._budgets, self._paths = block.name, [one.budget for one in program.chance], paths.of_scenario
        self.mine: Bools = paths.gathered(block.variables) > 0
        self.seen = (self.mine.cumsum() - 1)[paths.seen[:, block.variables]]  # [path, variable]: its place among mine
        self.core, self.stages = program.first.core[self.mine], view.stage_count
        covers = [(row, least) for row, least in covers if not row[~self.mine].any()]
        covers += [(row, 1.0) for row in _gate_covers(program, view)]
        rows = sparse.vstack([first.matrix, *(sparse.csr_array(row[None]) for row, _ in covers)], format="csr")
        matrix, (least, most) = only_variables(rows, first, self.mine)
        lower, upper = (
            np.r_[first.row_lower, [side for _, side in covers]],
            np.r_[first.row_upper, [np.inf] * len(covers)],
        )
        used = np.diff(matrix.indptr) > 0
        bounds = first.lower[self.mine], first.upper[self.mine]
        self.program = Program(0 * self.core, *bounds, matrix[used], (lower - most)[used], (upper - least)[used])
        # A scenario violates a chance constraint wherever one of its cuts has cut · (y, 1) > 0.
        self._cuts, self.cut_for = np.zeros((0, len(self.core) + 1)), np.zeros(0, dtype=np.intp)
        self.inside: Floats | None = None  # a good fractional y of the last solve, from which the next one starts
        self.rivals: list[Bools] = []  # the best points of the last two solves, latest first
        self.checked: set[bytes] = set()  # the y at which every scenario has been tried

    def spread(self, cuts: Floats, path: int) -> Floats:
        """Cuts on the variables of one path, as cuts on all of the block's."""
        spread = np.zeros((*cuts.shape[:-1], len(self.core) + 1))
        spread[..., np.r_[self.seen[path], -1]] = cuts
        return spread

    def add_feasibility_cut(self, constraint: int, scenario: int, cut: Floats) -> None:
        cut = self.spread(cut, self._paths[scenario])
        most = cut[-1] + cut[:-1].clip(min=0).sum()
        self._cuts = np.r_[self._cuts, [np.r_[(cut[:-1] / most).clip(min=-1), cut[-1] / most]]]
        self.cut_for = np.r_[self.cut_for, constraint * len(self._paths) + scenario]

    def violated(self, y: Bools) -> Bools:
        """[constraint, scenario], as far as the cuts show."""
        shape = len(self._budgets), len(self._paths)
        return np.bincount(self.cut_for[self._cuts @ np.r_[y, 1] > 1e-9], minlength=math.prod(shape)).reshape(shape) > 0

    def within_budgets(self, violated: Bools) -> bool:
        return all(budget.allows(chosen) for budget, chosen in zip(self._budgets, violated, strict=True))

    def allows(self, y: Bools) -> bool:
        """As far as the block's rows and cuts show."""
        rows, program = self.program.matrix @ y, self.program
        slack = 1e-9 * np.abs(rows).clip(min=1)
        kept = (rows >= program.row_lower - slack) & (rows <= program.row_upper + slack)
        return bool(kept.all() and ((program.lower <= y) & (y <= program.upper)).all()) and self.within_budgets(
            self.violated(y)
        )

    def add_selection(self, builder: ProgramBuilder, cut_for: Ints) -> Ints:
        """[constraint and scenario]: its binary, which is 1 if it is violated. Only those with a cut get one."""
        places, positions = np.unique(cut_for), np.full(len(self._budgets) * len(self._paths), NONE)
        positions[places] = builder.add_columns(0, 0, np.ones(len(places)), True)
        for budget, chosen in zip(self._budgets, positions.reshape(-1, len(self._paths)), strict=True):
            builder.add_rows([(budget.weight[None, chosen != NONE], chosen[chosen != NONE])], upper=budget.limit)
        return positions

    def add_feasibility_rows(self, builder: ProgramBuilder, y: Ints, violated: Ints) -> None:
        terms = [(self._cuts[:, :-1], y), (-np.ones(len(self._cuts)), violated[self.cut_for])]
        builder.add_rows(terms, upper=-self._cuts[:, -1])


def _gate_covers(program: StochasticProgram, view: View) -> Iterator[Floats]:
    """Coefficients on the whole first stage that sum to at least 1.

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
            needed = (sign * rhs > _SOME) @ (
                constraint.budget.weight * (paths.of_scenario == path)
            ) > constraint.budget.limit
            for row in np.unique(opening[needed].toarray(), axis=0):
                yield paths.spread(row, path)


class Master:
    """Minimises cost · y + the block's recourse. The caller evaluates the points that it proposes, and adds the cuts.

    The recourse has a variable for each path and stage. Money is in units of the `tolerance`.
    """

    def __init__(
        self,
        choices: Choices,
        cost: Floats,
        start: Bools,
        tolerance: float,
        cancellation: Cancellation,
    ) -> None:
        self.choices, self._cost, self._start, self.unit = choices, cost, start, tolerance
        self.bound, self.values = -math.inf, dict[bytes, float]()  # the costs of the binary points so far
        self.integral, self._gaps = False, list[float]()
        self._inside = 0.8 * start + 0.2 * choices.core if choices.inside is None else choices.inside
        self._inside_cost = self._best_before = math.inf
        self._mips, self._restricted = 0, False
        self._first_cuts: Floats | None = None
        binary = np.ones(len(cost), dtype=bool)
        self.builder = builder = ProgramBuilder(replace(choices.program, cost=cost / tolerance, integer=binary))
        builder.add_columns(1, -np.inf, np.full(len(choices.seen) * choices.stages, np.inf))
        self._lp = Lp(replace(builder.program(), integer=None), cancellation, {})

    @property
    def at_start(self) -> float:
        return self.values[self._start.tobytes()]

    def ranked(self) -> list[Bools]:
        """The binary points so far that the block allows, best first."""
        points = (np.frombuffer(key, dtype=bool) for key in sorted(self.values, key=self.values.__getitem__))
        return [y for y in points if self.choices.allows(y)]

    @property
    def best(self) -> float:
        return next((self.values[y.tobytes()] for y in self.ranked()), math.inf)

    @property
    def gap(self) -> float:
        return self.best - self.bound

    @property
    def stalled(self) -> bool:
        return len(self._gaps) > _PATIENCE and not self._gaps[-1] < 0.9 * self._gaps[-1 - _PATIENCE]

    def has_work(self, tolerance: float) -> bool:
        return self.gap > tolerance and not (self.integral and self.stalled)

    def reopen(self) -> None:
        """After new feasibility cuts."""
        self._gaps = []

    def add_cuts(self, y: Floats | Bools, cuts: Floats) -> None:
        """`cuts` is [path, stage, variable of the path or constant], from the point y."""
        cuts = np.array([self.choices.spread(of_path, path) for path, of_path in enumerate(cuts)])
        cost = float(self._cost @ y + cuts.sum(axis=(0, 1)) @ np.r_[y, 1])
        if y.dtype == bool:
            self.values[y.tobytes()] = cost
        else:
            self._inside = y * 1.0 if cost <= self._inside_cost else 0.8 * self._inside + 0.2 * y
            self._inside_cost = min(cost, self._inside_cost)
        # A very steep cut would defeat the solver's tolerances. A mixture of it and the first one is valid too.
        self._first_cuts = first = cuts if self._first_cuts is None else self._first_cuts
        share = _STEEPEST / (np.abs(cuts[..., :-1] - first[..., :-1]).max(axis=2, keepdims=True) / self.unit).clip(
            min=_STEEPEST
        )
        steep = share[..., 0] < 1
        cuts[steep] = share[steep] * cuts[steep] + (1 - share[steep]) * first[steep]
        cuts = cuts.reshape(-1, len(y) + 1) / self.unit
        rows, least = sparse.csr_array(np.c_[-cuts[:, :-1], np.eye(len(cuts))]), cuts[:, -1]
        self.builder.add_rows([(rows, np.arange(rows.shape[1]))], least)
        self._lp.add_rows(rows, least, np.full(len(least), np.inf))
        if not self.integral:
            self.bound = max(self.bound, self._lp.solve() * self.unit)

    def fractional_points(self, tolerance: float) -> list[Floats]:
        """The next point of the root. There is none once the LP gains no more, and the MIP takes over."""
        self._gaps.append(min(self._inside_cost, self.best) - self.bound)
        if self._gaps[-1] > max(tolerance, min(self.gap, abs(self.at_start - self.bound)) / 6) and not self.stalled:
            return [_OUTWARD * self._lp.values()[: len(self._cost)].clip(0, 1) + (1 - _OUTWARD) * self._inside]
        self.integral, self._gaps, self.choices.inside = True, [], self._inside
        return []

    def mip(self, tolerance: float) -> tuple[Program, float]:
        """The next MIP, and the gap to which it is worth solving.

        The cuts misjudge points far from those evaluated. So the first MIP only rounds the root's best point, and
        while the best point improves, the next stays near it (Santoso and others 2005). Only the others give a bound.
        """
        builder, _ = _stacked([self])
        improving = self.best < self._best_before or not self._restricted
        self._restricted, self._best_before = self._mips == 0 or (improving and self.best < math.inf), self.best
        self._mips += 1
        if self._mips == 1:
            nearness = np.pad(1 - 2 * self._inside, (0, builder.width - len(self._inside)))
            return replace(builder.program(), cost=nearness), 0.0
        if self._restricted:
            best = self.ranked()[0]
            builder.add_rows([((1.0 - 2 * best)[None], np.arange(len(best)))], upper=_NEAR - best.sum())
            return builder.program(), tolerance / self.unit / 10
        gap = max(tolerance / 2, (min(self.best, self.at_start) - self.bound) / 4)
        return builder.program(), gap / self.unit

    def binary_points(self, bound: float, solutions: list[Floats]) -> list[Bools]:
        """The points to evaluate, of those that `solve_master` has found."""
        points = {(y := values[: len(self._cost)] > 0.5).tobytes(): y for values in solutions}
        new = [y for key, y in points.items() if key not in self.values]
        if self._restricted:
            return new[-1:]
        self.bound = max(self.bound, bound * self.unit)
        self._gaps += [self.gap] * (1 if new else 1 + _PATIENCE)
        return new[-2:]


def _stacked(masters: Sequence[Master]) -> tuple[ProgramBuilder, list[Ints]]:
    """The masters as one program, in which they violate the same scenarios. Also the positions of each one's y."""
    builder, positions = ProgramBuilder(), []
    for master in masters:
        part = master.builder.program()
        columns = builder.add_columns(part.cost, part.lower, part.upper, part.integer)
        builder.add_rows([(part.matrix, columns)], part.row_lower, part.row_upper)
        positions.append(columns[: len(master.choices.core)])
    violated = masters[0].choices.add_selection(builder, np.concatenate([one.choices.cut_for for one in masters]))
    for master, y in zip(masters, positions, strict=True):
        master.choices.add_feasibility_rows(builder, y, violated)
    return builder, positions


def joint_master(masters: Sequence[Master], first: Program) -> tuple[Program, Ints]:
    """All masters with the rows of the whole first stage, and the positions of its variables."""
    (builder, positions), whole = _stacked(masters), np.zeros(len(first.cost), dtype=np.intp)
    for master, y in zip(masters, positions, strict=True):
        whole[master.choices.mine] = y
    builder.add_rows([(first.matrix, whole)], first.row_lower, first.row_upper)
    return builder.program(), whole


def solve_master(cancellation: Cancellation, task: tuple[Program, float]) -> tuple[float, list[Floats]]:
    """A bound, and the solutions in the order in which they were found."""
    program, gap = task
    found: list[MipResult] = []
    settings = {**NO_HEURISTICS, **_PLAIN_BRANCHING, "mip_rel_gap": 0.0, "mip_abs_gap": gap}
    bound = solve_mip(program, cancellation, settings, on_progress=found.append).bound
    return bound, [result.values for result in found if result.values is not None]

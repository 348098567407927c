"""The subproblem: the recourse as an LP at a fixed first stage and fixed parameters, and the bound from its duals."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals
from clscn_decomp._base.tolerances import NEGLIGIBLE, ROW_TOLERANCE
from clscn_decomp._engine.first_stage import tighter_gates
from clscn_decomp._engine.program import NONE, FirstStage, Structure
from clscn_decomp._engine.solver import LazyLp, Program, Settings, dual_tolerance
from clscn_decomp._engine.strategy import PLAIN, Strategy
from clscn_decomp._runtime.cancellation import Cancellation

from .basis_guess import BasisGuess

_TOWARD_CORE = 1e-4  # the share of the way to the core point at which a subproblem is solved for a cut
_CHEAPEST_IN_ROW = 3  # the columns that an LP starts with, on either side of each row
_NOISE = 0.0, 1e-15, 1e-14, 1e-13, 1e-12  # shares of the largest quantity, below which others may be rounding errors


class PricedCuts(NamedTuple):
    """Gate cuts times their multipliers. Every plan pays a surcharge that is at most its open gates' credits."""

    surcharge: Floats  # [column]
    credit: Floats  # [gate]: this plus by_parameter · ξ
    by_parameter: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Duals:
    """For all y and ξ:  recourse cost ≥ constant + first · y + parameters · ξ + Σ rate × bound × the gate's opening.

    The sum is over `columns`, whose reduced costs are negative and are charged to their upper bounds. So it holds for
    any multipliers whatever, and does not lean on the solver's tolerances. For a Farkas ray, the left side is 0.
    """

    feasible: bool
    constant: float
    first: Floats
    parameters: Floats
    columns: Ints
    rates: Floats
    gates: Ints
    cost_class: int = NONE  # the class at whose costs these were found, if the caller needs to be told
    cuts: PricedCuts | None = None  # their credits are taken off the right side

    @classmethod
    def of(
        cls, structure: Structure, multipliers: Floats, gates: Ints, cost_class: int, cuts: PricedCuts | None
    ) -> "Duals | None":
        """The bound from any multipliers of the rows without binaries, if they prove one. `gates` is by column."""
        rows, cost = structure.recourse.linear, structure.cost_of(cost_class)
        reduced = cost + (cuts.surcharge if cuts else 0) - multipliers @ rows.continuous
        if (columns := _charged(reduced, structure.recourse.relaxed_upper, dual_tolerance(cost))) is None:
            return None
        constant, first = _row_term(multipliers, rows.lower, rows.upper), -(multipliers @ rows.first)
        parameters = -(multipliers @ rows.random)
        return cls(True, constant, first, parameters, columns, reduced[columns], gates[columns], cost_class, cuts)

    def linear(self, first: FirstStage, bounds: Floats, parameters: Floats | None = None) -> tuple[float, Floats]:
        """The constant and the slope in y, given the bounds of `columns` while their gates are open.

        With `cuts` the slope depends on the `parameters` too.
        """
        by_gate = totals(self.gates, self.rates * bounds, len(first.always_open))
        if self.cuts:
            by_gate -= self.cuts.credit + self.cuts.by_parameter @ parameters
        return self.constant + float(by_gate @ first.always_open), self.first + by_gate @ first.gates


def _row_term(multipliers: Floats, lower: Floats, upper: Floats) -> float:
    """Each multiplier times the side of its row that its sign picks."""
    used = np.flatnonzero(multipliers)
    return float(multipliers[used] @ np.where(multipliers[used] > 0, lower[used], upper[used]))


def _charged(reduced: Floats, limits: Floats, tolerance: float) -> Ints | None:
    """The columns with negative reduced costs. None if one of them has no bound, and is beyond the tolerance."""
    columns = np.flatnonzero((reduced < 0) & (limits > 0))
    unbounded = np.isinf(limits[columns])
    return None if (reduced[columns[unbounded]] < -10 * tolerance).any() else columns[~unbounded]


@dataclass(frozen=True, eq=False)
class Fixing:
    """All that varies from one solve of a subproblem to the next."""

    lower: Floats  # [column of the LP]
    upper: Floats
    gates: Ints  # [column of x]: the less open of its two
    opening: Floats  # of that gate
    cost_class: int = NONE


class Subproblem:
    """Its columns are x, then either u or the elastic slacks, then y and ξ, which are fixed.

    An elastic slack lowers a parameter at a steep price. Where a first stage falls short, the duals then single out
    what it lacks far better than the solver's first ray does.
    """

    def __init__(
        self,
        structure: Structure,
        cancellation: Cancellation,
        settings: Settings,
        *,
        binaries: bool,
        extra: Program | None = None,
        strategy: Strategy = PLAIN,
    ) -> None:
        """The rows with `binaries` are loaded by the caller. `extra` adds costs and rows on y, which no cut sees."""
        self.structure, recourse = structure, structure.recourse
        blocks = (recourse.linear, recourse.mixed) if binaries else (recourse.linear,)
        middle = [rows.binary if binaries else -rows.random[:, structure.elastic] for rows in blocks]
        parts = [[rows.continuous, part, rows.first, rows.random] for rows, part in zip(blocks, middle, strict=True)]
        ends = np.cumsum([0, *(part.shape[1] for part in parts[0])]).tolist()
        self.x, self._middle, self.y, self.xi = starmap(slice, pairwise(ends))
        self.u: slice = self._middle if binaries else slice(0)
        self._elastic: slice = slice(0) if binaries else self._middle
        self.limits = recourse.upper if binaries else recourse.relaxed_upper

        cost, upper, lazy = np.zeros(ends[-1]), np.zeros(ends[-1]), np.zeros(ends[-1], dtype=bool)
        cost[self.x], cost[self._elastic] = structure.cost_of(NONE), _steep_price(structure)
        lazy[self.x] = (self.limits == 0) | (recourse.lazy & strategy.price_columns)
        lazy[self.u] = True
        matrix, sides = sparse.block_array(parts, format="csr"), [(rows.lower, rows.upper) for rows in blocks]
        self._own_rows = matrix.shape[0]
        if extra is not None:
            cost[self.y] = extra.cost
            matrix = sparse.vstack([matrix, self.on_first_stage(extra.matrix, ends[-1])], format="csr")
            sides.append((extra.row_lower, extra.row_upper))
        loaded = np.ones(matrix.shape[0], dtype=bool)
        loaded[len(recourse.linear) : self._own_rows] = False
        self._on_first = sparse.vstack([rows.first for rows in blocks]).T.tocsr()
        self._largest_on_first = np.zeros(len(structure.first))
        np.maximum.at(self._largest_on_first, (entries := recourse.linear.first).indices, np.abs(entries.data))
        self._cost_class, self._started = NONE, False
        program = Program(cost, upper, upper, matrix, *map(np.concatenate, zip(*sides, strict=True)))
        self.lp = LazyLp(program, lazy, loaded, cancellation, settings)
        self._aggregate: tuple[Subproblem, BasisGuess] | None = None
        if guess := BasisGuess.of(structure, self, strategy):
            self._aggregate = Subproblem(guess.aggregation.structure, cancellation, settings, binaries=False), guess
        self._guessed_at: Floats = np.zeros(0)  # the first stage

    def on_first_stage(self, rows: sparse.csr_array, width: int) -> sparse.csr_array:
        return sparse.csr_array((rows.data, rows.indices + self.y.start, rows.indptr), (rows.shape[0], width))

    def toward_core(self, y: Floats, parameters: Floats) -> Floats:
        """y moved a little toward the core point, where the duals are optimal at y and give the strongest cut.

        At y itself, the duals behind a closed gate are arbitrary.

        A variable whose coefficient is a big M moves so much less that it frees next to nothing.
        """
        first, size = self.structure.first, max(1.0, float(np.abs(parameters).sum()))
        step = _TOWARD_CORE * size / np.maximum(self._largest_on_first, size)
        return y + step * (first.core - y) * (first.program.lower < first.program.upper)

    def at(self, y: Floats | Bools, *, elastic: bool = False) -> Fixing:
        """The fixing at this first stage, with all parameters at 0. `given` then sets them."""
        first, gates = self.structure.first, self.structure.recourse.gates
        tighter, opening = tighter_gates(gates, first.opening(y), first.always_open)
        lower, upper = np.zeros((2, self.xi.stop))
        lower[self.y] = upper[self.y] = y
        upper[self.x], upper[self.u], upper[self._elastic] = self.limits * opening, 1, np.inf if elastic else 0
        if not self._started:
            self._started = True
            self.lp.load_columns(self._cheapest(opening > 0.1))
        return Fixing(lower, upper, tighter, opening)

    def given(self, fixing: Fixing, parameters: Floats, cost_class: int = NONE, limits: Floats | None = None) -> Fixing:
        """The fixing with these parameters and costs. `limits` are the bounds of x while their gates are open."""
        lower, upper = fixing.lower.copy(), fixing.upper.copy()
        lower[self.xi] = upper[self.xi] = parameters
        if limits is not None:
            upper[self.x] = np.minimum(limits, self.limits) * fixing.opening
        return replace(fixing, lower=lower, upper=upper, cost_class=cost_class)

    def solve(self, fixing: Fixing, *, priced: bool = True, cutoff: float = math.inf) -> float:
        """The least cost, or inf. Unless `priced`, it is the cost of any feasible solution, and there are no duals."""
        if fixing.cost_class != self._cost_class and self.structure.costs:
            self._cost_class = fixing.cost_class
            self.set_costs(self.structure.cost_of(fixing.cost_class))
        if self._aggregate:
            self._guess_basis(fixing, *self._aggregate)
        return self.lp.solve(fixing.lower, fixing.upper, priced=priced, cutoff=cutoff)

    def fell_short(self) -> bool:
        """Whether the last solve had to lower a parameter."""
        return bool((self.lp.values()[self._elastic] > ROW_TOLERANCE).any())

    def solution(self, fixing: Fixing) -> Floats:
        """The x of the last solve, without the noise that would break a row.

        Beside quantities of 1e8, a 0 comes out as 1e-7, which a bill of materials multiplies past the tolerance.
        """
        x, rows = self.lp.values()[self.x], self.structure.recourse.linear
        size, largest = np.abs(x), x.max(initial=0)
        if not ((size > NEGLIGIBLE) & (size < _NOISE[-1] * largest)).any():
            return x
        given = rows.first @ fixing.lower[self.y] + rows.random @ fixing.lower[self.xi]

        def worst_excess(values: Floats) -> float:
            activity, allowed = rows.continuous @ values + given, ROW_TOLERANCE * (1 + abs(rows.continuous) @ values)
            return float((np.maximum(activity - rows.upper, rows.lower - activity) - allowed).max(initial=0))

        return min((x * (x > max(NEGLIGIBLE, share * largest)) for share in _NOISE), key=worst_excess)

    def set_costs(self, cost: Floats) -> None:
        self.lp.set_costs(np.r_[cost, self.lp.program.cost[self.x.stop :]])

    def duals(self, fixing: Fixing, cost: float) -> Duals | None:
        """The duals of the last solve, which gave `cost`, or None if they prove nothing. No `extra` row may hold x."""
        program, reduced = self.lp.program, self.lp.reduced
        if (
            self.lp.multipliers is None
            or (columns := _charged(reduced[self.x], self.limits, self.lp.tolerance)) is None
        ):
            return None
        multipliers = self.lp.multipliers[: self._own_rows]
        constant = _row_term(multipliers, program.row_lower, program.row_upper) + float(
            reduced[self.u].clip(max=0).sum()
        )
        first, parameters = -(self._on_first @ multipliers), reduced[self.xi].copy()
        return Duals(cost < math.inf, constant, first, parameters, columns, reduced[columns], fixing.gates[columns])

    def _guess_basis(self, fixing: Fixing, small: "Subproblem", guess: BasisGuess) -> None:
        if not guess.wanted or np.array_equal(fixing.lower[self.y], self._guessed_at):
            return
        self._guessed_at, aggregation = fixing.lower[self.y].copy(), guess.aggregation
        small.set_costs(totals(aggregation.columns, aggregation.shares * self.lp.program.cost[self.x], 0))
        alike = small.given(small.at(self._guessed_at, elastic=True), aggregation.summed(fixing.lower[self.xi]))
        alike.upper[small.x] = np.bincount(aggregation.columns, fixing.upper[self.x])
        if small.solve(alike) < math.inf:
            guess.take_from(small)

    def _cheapest(self, available: Bools) -> Ints:
        """The lazy columns that are among the few cheapest on either side of some row."""
        recourse = self.structure.recourse
        columns = np.flatnonzero(recourse.lazy & ~recourse.seldom & available & (self.limits > 0))
        columns = columns[np.argsort(recourse.cost[columns], kind="stable")]
        entries = recourse.linear.continuous[:, columns].tocoo()
        side = 2 * entries.row + (entries.data > 0)
        order = np.lexsort((entries.col, side))
        rank = np.arange(len(order)) - np.searchsorted(side[order], side[order])
        return np.unique(columns[entries.col[order[rank < _CHEAPEST_IN_ROW]]])


def _steep_price(structure: Structure) -> float:
    """Ten times what a unit of an elastic parameter is likely to cost, with its share of the first stage's costs."""
    recourse, peak = structure.recourse, np.zeros(structure.recourse.linear.random.shape[1] + 1)
    np.maximum.at(peak, recourse.bound_parameter, recourse.upper)
    fixed_share = np.abs(structure.first.cost).sum() / max(1.0, peak[structure.elastic].sum())
    return 10 * (1 + recourse.unit_cost + float(fixed_share))

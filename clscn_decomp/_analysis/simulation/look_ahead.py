"""The program of the present period and some futures. Futures share their decisions for as long as they agree."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.errors import SolverError
from clscn_decomp._base.tolerances import CELL_TOLERANCE
from clscn_decomp._engine.program import NONE
from clscn_decomp._engine.solver import NO_HEURISTICS, STRICT, Lp, Program, Settings, solve_mip
from clscn_decomp._runtime.cancellation import Cancellation

from .resorts import Resort
from .stages import Stages

NOISE = 1e-7  # the LP solver's tolerance
ALL_BINARIES_BELOW = 200  # with more, those of later periods are relaxed
_SEARCH: Settings = {**NO_HEURISTICS, **STRICT, "mip_max_nodes": 500}  # a limit on time would make runs differ


class LookAhead:
    def __init__(
        self, stages: Stages, period: int, past: Floats, data: Floats, paths: Ints, parting: Ints, ends: Ints
    ) -> None:
        """`past` are the values of the columns before the period.

        Each future has `data` and a path, and stops before its period in `ends`.
        `parting` [future, earlier future] is the first period in which the two differ.
        """
        first, starts = len(past), stages.column_starts
        # How many rows and columns are the present period's. They come first.
        self.present = stages.row_starts[period + 1] - stages.row_starts[period], starts[period + 1] - first
        self.place = np.full((len(data), len(stages.cost)), NONE)  # [future, column of the model]
        parts, blocks, width, ahead = [], [], 0, stages.matrix[:, first:]
        for future, (facts, end) in enumerate(zip(data, ends.tolist(), strict=True)):
            start, place = parting[future].max(initial=period), self.place[future]
            place[: starts[start]] = self.place[parting[future].argmax(), : starts[start]]
            columns, rows = np.arange(*starts[[start, end]]), np.arange(*stages.row_starts[[start, end]])
            place[columns], width, block = width + np.arange(len(columns)), width + len(columns), ahead[rows]
            blocks.append((block.data, place[first + block.indices], np.diff(block.indptr)))
            given = (stages.random @ facts[: stages.random.shape[1]])[rows]
            parts.append((columns, np.full(len(columns), future), rows, np.full(len(rows), future), given))
        # The column and the row of the model that each of this program's stands for, and in which future.
        self.column, self.column_in, self.row, self.row_in, given = map(np.concatenate, zip(*parts, strict=True))
        values, indices, lengths = map(np.concatenate, zip(*blocks, strict=True))
        matrix = sparse.csr_array((values, indices, np.r_[0, lengths.cumsum()]), (len(self.row), width))
        carried = (stages.matrix @ np.pad(past, (0, len(stages.cost) - first)))[self.row]
        lower, upper = (
            side[paths[self.row_in], self.row] - carried - given for side in (stages.row_lower, stages.row_upper)
        )
        # The past kept its rows only within the solver's tolerance.
        upper[np.isinf(lower) & (upper < 0) & (upper > -CELL_TOLERANCE * np.maximum(carried, 1) / 2)] = 0
        size, integer = abs(matrix), stages.integer[self.column]
        # Goods under way force their lane's binary to 1, however few they are against the row's large M.
        forced = stages.indicator[self.column] & ((upper < 0) @ size > 0)
        if integer.sum() >= ALL_BINARIES_BELOW:
            integer &= size @ (np.arange(width) < self.present[1]) @ size > 0
        most = stages.upper[paths[self.column_in], self.column]
        self.program = Program(np.zeros(width), forced * 1.0, most, matrix, lower, upper, integer)

    def expected(self, costs: Floats, weights: Floats) -> Floats:
        """[column of this program], from costs [future, column of the model]."""
        kept = self.place != NONE
        return np.bincount(self.place[kept], (weights[:, None] * costs)[kept]).astype(float)


class Search:
    """Solves a look-ahead, from a guess at which of its columns and rows are basic."""

    def __init__(self, look: LookAhead, cost: Floats, basic: tuple[Bools, Bools], link: Cancellation, gap: float):
        self._look, self._program, self._link, self._gap = look, replace(look.program, cost=cost), link, gap
        self._binaries = np.flatnonzero(np.asarray(look.program.integer))
        self._lp = Lp(replace(self._program, integer=None), link, {})
        self._lp.start_near(*basic)

    def lexicographic(self, resort: Ints, size: Floats) -> Floats:
        """The least of each resort in turn, each column by its `size`, and then the least cost.

        The costs hold steep prices for the resorts, so the first solution is seldom bettered.
        """
        cost, limits = self._program.cost, list[tuple[Floats, float]]()
        first = values = self._minimise(cost, [], limits)
        for kind in Resort:
            amount = size * (resort == kind)
            if amount @ values > NOISE and amount @ values > self._least_now(amount) * (1 + NOISE):
                values = self._minimise(amount, [values], limits)
            limits.append((amount, float(amount @ values) * (1 + 1e-12)))
        return values if values is first else self._minimise(cost, [values], limits)

    def _least_now(self, cost: Floats) -> float:
        """A lower bound, from the present period alone."""
        program = replace(self._look.program, cost=cost, integer=None)
        return Lp(program.part(*map(np.arange, self._look.present)), self._link, {}).solve()

    def _minimise(self, cost: Floats, feasible: list[Floats], limits: list[tuple[Floats, float]]) -> Floats:
        """First the `limits` become rows, and leave their list."""
        while limits:
            (amount, most), old = limits.pop(), self._program
            self._lp.add_rows(row := sparse.csr_array(amount[None]), [-np.inf], [most])
            lower, upper = np.r_[old.row_lower, -np.inf], np.r_[old.row_upper, most]
            self._program = replace(old, matrix=sparse.vstack([old.matrix, row]), row_lower=lower, row_upper=upper)
        if feasible:
            self._lp.set_costs(np.arange(len(cost)), cost)
        if len(self._binaries):
            program = replace(self._program, cost=cost)
            found = solve_mip(program, self._link, {**_SEARCH, "mip_rel_gap": self._gap})
            if found.values is None and not (feasible or found.finished):
                found = solve_mip(program, self._link, {**STRICT, "mip_max_improving_sols": 1})
            feasible = feasible if found.values is None else [*feasible, found.values]
        best, values = math.inf, None
        # With the binaries fixed, the LP gives flows that cannot leak through a large M.
        for choice in feasible if len(self._binaries) else [cost]:
            self._lp.set_bounds(self._binaries, *[choice[self._binaries].round()] * 2)
            if (total := self._lp.solve()) < best:
                best, values = total, self._lp.values().clip(min=0)
        if values is None:
            raise SolverError("HiGHS found no plan for a period. Very large or small numbers can cause this.")
        return values

"""The program of the present period and some futures. Futures share their decisions for as long as they agree."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from .._arrays import Bools, Floats, Ints
from .._cancellation import Cancellation
from .._errors import SolverError
from .._solver import NO_HEURISTICS, STRICT, Lp, Program, Settings, solve_mip
from .._tolerances import CELL_TOLERANCE
from .stages import Resort, Stages

_NOISE = 1e-7  # the LP solver's tolerance
_ALL_BINARIES_BELOW = 200  # with more, those of later periods are relaxed
_SEARCH: Settings = {**NO_HEURISTICS, **STRICT, "mip_max_nodes": 500}  # a limit on time would make runs differ


class LookAhead:
    def __init__(self, stages: Stages, period: int, past: Floats, data: Floats, known: Ints) -> None:
        """`past` are the columns before the period. `data` [future, datum] agree up to it."""
        self.stages, model, first = stages, stages.program, len(past)
        self.present = slice(stages.column_starts[period + 1] - first)
        carried = model.matrix @ np.pad(past, (0, len(model.cost) - first))
        ahead = model.matrix[:, first:]
        self.place = np.zeros((len(data), ahead.shape[1]), dtype=np.intp)  # [future, column from `first`]
        parts, blocks, width = [], [], 0
        for future, own in enumerate(data):
            parting = np.where(data[:future] != own, known, stages.periods).min(axis=1)
            start = parting.max(initial=period)
            shared = stages.column_starts[start] - first
            if future:
                self.place[future, :shared] = self.place[parting.argmax(), :shared]
            columns = np.arange(first + shared, len(model.cost))
            rows = np.arange(stages.row_starts[start], stages.row_starts[-1])
            self.place[future, shared:], width = width + np.arange(len(columns)), width + len(columns)
            block = ahead[stages.row_starts[start] :]
            blocks.append((block.data, self.place[future, block.indices], np.diff(block.indptr)))
            given = (stages.random @ own[: stages.random.shape[1]])[rows]
            parts.append((columns, np.full(len(columns), future), rows, np.full(len(rows), future), given))
        # The column and the row of the model that each of this program's stands for, and in which future.
        self.column, self.column_future, self.row, self.row_future, given = map(
            np.concatenate, zip(*parts, strict=True)
        )
        values, indices, lengths = map(np.concatenate, zip(*blocks, strict=True))
        matrix = sparse.csr_array((values, indices, np.r_[0, lengths.cumsum()]), (len(self.row), width))
        carried, integer = carried[self.row], np.asarray(model.integer)[self.column]
        lower, upper = (side[self.row] - carried - given for side in (model.row_lower, model.row_upper))
        # The past kept its rows only within the solver's tolerance.
        upper[np.isinf(lower) & (upper < 0) & (upper > -CELL_TOLERANCE * np.maximum(carried, 1) / 2)] = 0
        size = abs(matrix)
        bound = integer & ((upper < 0) @ size > 0)  # by goods under way, however few against the row's large M
        if integer.sum() >= _ALL_BINARIES_BELOW:
            integer &= size @ (np.arange(width) < self.present.stop) @ size > 0
        self.program = Program(np.zeros(width), bound * 1.0, model.upper[self.column], matrix, lower, upper, integer)

    def expected(self, costs: Floats, weights: Floats) -> Floats:
        """[column of this program], from costs [future, column of the model]."""
        own = weights[:, None] * costs[:, -self.place.shape[1] :]
        return np.bincount(self.place.ravel(), own.ravel()).astype(float)


class Search:
    """Solves a look-ahead, from a guess at its basis."""

    def __init__(self, program: Program, start: tuple[Bools, Bools] | None, link: Cancellation, gap: float) -> None:
        self._program, self._link, self._gap = program, link, gap
        self._binaries = np.flatnonzero(np.asarray(program.integer))
        self.lp = Lp(replace(program, integer=None), link, {})
        if start is not None:
            self.lp.start_near(*start)

    def lexicographic(self, resort: Ints, size: Floats) -> Floats:
        """The least of each resort in turn, each column by its `size`, and then the least cost.

        The costs hold steep prices for the resorts. Where those already lead to none, one solve is enough.
        """
        cost = self._program.cost
        values = self._minimise(cost, None)
        if values[resort >= 0].max(initial=0) <= _NOISE:
            return values
        for kind in Resort:
            amount = size * (resort == kind)
            if amount @ values > _NOISE:
                values = self._minimise(amount, values)
            row, most, own = sparse.csr_array(amount[None]), float(amount @ values) * (1 + 1e-12), self._program
            self.lp.add_rows(row, [-np.inf], [most])
            sides = {"row_lower": np.r_[own.row_lower, -np.inf], "row_upper": np.r_[own.row_upper, most]}
            self._program = replace(own, matrix=sparse.vstack([own.matrix, row], format="csr"), **sides)
        return self._minimise(cost, values)

    def _minimise(self, cost: Floats, feasible: Floats | None) -> Floats:
        if feasible is not None:
            self.lp.set_costs(np.arange(len(cost)), cost)
        choices = [] if feasible is None else [feasible]
        if len(self._binaries):
            program = replace(self._program, cost=cost)
            found = solve_mip(program, self._link, {**_SEARCH, "mip_rel_gap": self._gap})
            if found.values is None and feasible is None and not found.finished:
                found = solve_mip(program, self._link, {**STRICT, "mip_max_improving_sols": 1})
            choices += [] if found.values is None else [found.values]
        best, values = math.inf, None
        # With the binaries fixed, the LP gives flows that cannot leak through a large M.
        for choice in choices if len(self._binaries) else [cost]:
            self.lp.set_bounds(self._binaries, *[choice[self._binaries].round()] * 2)
            if (total := self.lp.solve()) < best:
                best, values = total, self.lp.values().clip(min=0)
        if values is None:
            raise SolverError("HiGHS found no plan for a period. Very large or small numbers can cause this.")
        return values

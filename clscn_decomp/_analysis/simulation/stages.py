"""The model of one plan at a fixed design, in the order of its periods, as the planner solves it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.options import Options
from clscn_decomp._engine.program import NONE, RandomCosts
from clscn_decomp._network.model.build import Model, build_model
from clscn_decomp._network.problem import Problem, Restriction
from clscn_decomp._runtime.cancellation import Uncancelled

from .resorts import Resort, Softened

_LARGEST_DEMAND = 1e4  # in the model's unit of quantity. The solver's tolerances are absolute
_NEVER = 1e6  # a cost that is this many times the median stands for "never", and says nothing of the others


@dataclass(frozen=True, eq=False)
class Stages:
    """A row holds columns of its own period and earlier ones. One that spans the horizon is in the last period.

    Quantities and money are in units that suit the solver. A design that waits gives each path its own bounds, which
    agree up to the period in which two paths part. Any other design has one path.
    """

    cost: Floats  # [column], before the cost factors
    integer: Bools  # [column]
    upper: Floats  # [path, column]
    matrix: sparse.csr_array
    row_lower: Floats  # [path, row], before the parameters
    row_upper: Floats
    random: sparse.csr_array  # [row, parameter]
    outages: Ints  # the parameters that say what is available
    terms: sparse.csr_array  # [column, cost factor]
    column_starts: Ints  # [period], and the end
    row_starts: Ints
    indicator: Bools  # [column]: a binary that lets a lane be used
    resort: Ints  # [column]: a Resort, or NONE
    spanning: Bools  # [column]: it breaks a rule that spans several periods
    stock: Bools  # [column]
    cell: Ints  # [column]: of a shortage that is a resort, or NONE
    losing: sparse.csr_array  # [column, column]: what rises with a shortage if that is lost for good
    entries: Ints  # what a plan can list, as positions in `shape`
    shape: tuple[int, ...]  # the listing, the activity, the place, the item and the period
    to_entries: sparse.csr_array  # [column, one of `entries`], in the user's units
    worth: Floats  # [period]: the discount
    unit_cost: float  # about what the dearest unit of demand costs to meet
    holding_cost: float  # the highest

    @property
    def periods(self) -> int:
        return len(self.worth)

    @cached_property
    def crossing(self) -> Bools:
        """[period or the end, column]: it belongs to an earlier period, and has entries in this one or later ones."""
        entries, last = self.matrix.tocoo(), np.zeros(len(self.resort), dtype=np.intp)
        np.maximum.at(last, entries.col, entries.row)
        return (np.arange(len(last)) < self.column_starts[:, None]) & (last >= self.row_starts[:, None])


def stages_of(
    problem: Problem, options: Options, designs: Bools, chosen: Bools, shared: Ints
) -> tuple[Stages, Floats, Ints]:
    """Also returns the data, [scenario, parameter or cost factor], and the period in which each becomes known.

    `designs` is [path, facility, period], `shared` is as in `Branches`, and `chosen` are a user's binaries.
    """
    # A site keeps its columns after it closes, as goods may be left in it or on its lanes.
    ever = np.maximum.accumulate(designs.any(axis=0), axis=1)
    restriction = Restriction(np.logical_and.reduce(designs), ever, chosen=chosen)
    model = build_model(replace(problem, restriction=restriction), options, Uncancelled(), strong=False, loose=True)
    recourse, scenarios, known = (
        model.program.structure.recourse,
        model.program.scenarios,
        model.layout.parameters.period,
    )
    fixed = RandomCosts(recourse.cost, sparse.csr_array((0, len(recourse))), np.zeros((1, 0)), known[:0])
    costs = model.program.structure.costs or fixed
    assert costs.period is not None
    soft = Softened(problem, model, costs.base, model.decoder.first_stage(designs, chosen), shared)
    stages = _in_order(problem, model, soft, costs)
    return stages, np.c_[scenarios.values, costs.factors[scenarios.cost_class]], np.r_[known, costs.period]


def _in_order(problem: Problem, model: Model, soft: Softened, costs: RandomCosts) -> Stages:
    """Sort by period, leave out what is closed on every path, and change the units."""
    periods, recourse, network_columns = len(problem.network.periods), model.program.structure.recourse, model.columns

    def by_period(kept: Bools, when: Ints) -> tuple[Ints, Ints]:
        order = np.flatnonzero(kept)[np.argsort(when[kept], kind="stable")]
        return order, np.r_[np.searchsorted(when[order], np.arange(periods)), len(order)]

    matrix, (height, width) = soft.matrix, soft.matrix.shape
    size, usable = abs(matrix), soft.upper.max(axis=0) > 0
    # A binary that governs only closed lanes has nothing to decide.
    usable[soft.indicator] = (size @ (usable & ~soft.indicator) @ size)[soft.indicator] > 0
    columns, column_starts = by_period(usable, soft.period)
    rows, row_starts = by_period(size @ usable > 0, soft.row_period)

    dearest = np.abs(costs.base + costs.factors.max(axis=0) @ costs.terms)[: len(network_columns)]
    median = float(np.median(dearest[dearest > 0])) if dearest.any() else 1.0
    dearest *= dearest < _NEVER * median
    unit, money = _power_of_two(max(1.0, float(problem.demand.max()) / _LARGEST_DEMAND)), _power_of_two(median / 8)
    column_unit = np.where(soft.integer, 1.0, unit)
    per_column, per_row = sparse.diags_array(column_unit), 1 / np.where(size @ ~soft.integer > 0, unit, 1.0)
    blocks = recourse.linear, recourse.mixed
    random, terms = sparse.vstack([block.random for block in blocks], format="csr"), costs.terms.T.tocsr(copy=True)
    random.resize((height, random.shape[1]))
    terms.resize((width, terms.shape[1]))
    entries, to_entries = soft.listing()
    return Stages(
        cost=(soft.cost * column_unit / unit / money)[columns],
        integer=soft.integer[columns],
        upper=(soft.upper / column_unit)[:, columns],
        matrix=sparse.csr_array(sparse.diags_array(per_row) @ matrix @ per_column)[rows][:, columns],
        row_lower=(soft.row_lower * per_row)[:, rows],
        row_upper=(soft.row_upper * per_row)[:, rows],
        random=sparse.csr_array(sparse.diags_array(per_row) @ random)[rows],
        outages=model.program.scenarios.blocks["availability"],
        terms=terms[columns] / money,
        column_starts=column_starts,
        row_starts=row_starts,
        indicator=soft.indicator[columns],
        resort=soft.resort[columns],
        spanning=soft.spanning[columns],
        stock=np.isin(columns, network_columns.held),
        cell=np.where(soft.resort == Resort.FALL_SHORT, soft.cell, NONE)[columns],
        losing=soft.losing()[columns][:, columns],
        entries=entries,
        shape=soft.shape,
        to_entries=sparse.csr_array(per_column @ to_entries)[columns],
        worth=problem.network.discount(model.options.discount_rate)[:-1],
        unit_cost=max(min(recourse.unit_cost, _NEVER * median), float(dearest.max(initial=0)), median) / money,
        holding_cost=float(dearest[network_columns.held].max(initial=0)) / money,
    )


def _power_of_two(value: float) -> float:
    """Scaling by one loses no digits."""
    return 2.0 ** round(math.log2(value))

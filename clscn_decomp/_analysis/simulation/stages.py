"""The model of one plan at a fixed design, in the order of its periods, with what a planner needs never to be stuck."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.options import Options
from clscn_decomp._engine.program import NONE, RandomCosts
from clscn_decomp._engine.solver import Program, ProgramBuilder
from clscn_decomp._network.model.build import Model, build_model
from clscn_decomp._network.model.plans import Decoder
from clscn_decomp._network.problem import Problem, Restriction
from clscn_decomp._network.results.outcome import Activity
from clscn_decomp._runtime.cancellation import Uncancelled

_SOFT_ROWS = ("flow_rule", "carbon_cap", "take_back")


class Resort(IntEnum):
    """The columns that a planner uses only when it must. It avoids the first at the expense of all the others."""

    DISCARD = 0
    BREAK_RULE = 1
    WAIT = 2
    FALL_SHORT = 3


@dataclass(frozen=True, eq=False)
class Stages:
    """A row holds columns of its own period and earlier ones. One that spans the horizon is in the last period."""

    program: Program  # with the rows' sides before the parameters, and the costs before their factors
    random: sparse.csr_array  # [row, parameter]
    terms: sparse.csr_array  # [column, cost factor]
    column_starts: Ints  # [period], and the end
    row_starts: Ints
    resort: Ints  # [column]: a Resort, or NONE
    spanning: Bools  # [column]: it breaks a rule that spans the horizon
    stock: Bools  # [column]
    cell: Ints  # [column]: of a shortage that is a resort, or NONE
    entry: Ints  # [column]: in the decoder's shape, or NONE. Waiting has that of its shipment, in the period it is due
    decoder: Decoder
    worth: Floats  # [period]: the discount
    unit_cost: float  # about what the dearest unit of demand costs to meet
    holding_cost: float  # the highest

    @property
    def periods(self) -> int:
        return len(self.worth)

    @cached_property
    def crossing(self) -> Bools:
        """[period or the end, column]: it belongs to an earlier period, and has entries in this one or later ones."""
        entries, last = self.program.matrix.tocoo(), np.zeros(len(self.resort), dtype=np.intp)
        np.maximum.at(last, entries.col, entries.row)
        return (np.arange(len(last)) < self.column_starts[:, None]) & (last >= self.row_starts[:, None])


def stages_of(problem: Problem, options: Options, design: Bools) -> tuple[Stages, Floats, Ints]:
    """Also returns the data, [scenario, parameter or cost factor], and the period in which each becomes known."""
    periods = len(problem.network.periods)
    # No name of the user's looks like these, so the key of a row or a parameter tells its period.
    number = {f"\0{t}": t for t in range(periods)}
    # A site keeps its columns after it closes, as goods may be left in it or on its lanes.
    restriction = Restriction(design, np.maximum.accumulate(design, axis=1))
    marked = replace(problem, network=replace(problem.network, periods=tuple(number)), restriction=restriction)
    model = build_model(marked, options, Uncancelled(), strong=False, loose=True)
    labels, scenarios, count = model.program.labels, model.program.scenarios, len(model.program.structure.recourse)
    rows = [*labels.linear(), *labels.mixed()]
    row_period, known = (
        np.array([next((number[str(name)] for name in one.key if name in number), periods) for one in part], np.intp)
        for part in (rows, labels.parameters())
    )
    fixed = RandomCosts(
        model.program.structure.recourse.cost, sparse.csr_array((0, count)), np.zeros((1, 0)), known[:0]
    )
    costs = model.program.structure.costs or fixed
    soft = np.flatnonzero([row.family in _SOFT_ROWS for row in rows])
    stages = _stages(problem, model, costs, design, row_period, soft)
    assert costs.period is not None
    return stages, np.c_[scenarios.values, costs.factors[scenarios.cost_class]], np.r_[known, costs.period]


def _stages(problem: Problem, model: Model, costs: RandomCosts, design: Bools, row_period: Ints, soft: Ints) -> Stages:
    network, decoder, structure = problem.network, model.decoder, model.program.structure
    recourse, y, periods = structure.recourse, decoder.first_stage(design).astype(float), len(network.periods)
    blocks = recourse.linear, recourse.mixed
    own = sparse.block_array([[rows.continuous, rows.binary] for rows in blocks], format="csc")
    entries, is_open = own.tocoo(), structure.first.opening(y)[recourse.gates] > 0
    activity, place, _, leaving = np.unravel_index(decoder.entry, decoder.shape)
    period = np.full(own.shape[1], periods)
    np.minimum.at(period, entries.col, row_period[entries.row])
    period[: len(leaving)] = leaving

    def within(columns: Ints, when: Ints) -> sparse.coo_array:
        """The columns' entries in the rows of a period of their own."""
        part = own[:, columns].tocoo()
        return sparse.coo_array((part.data * (row_period[part.row] == when[part.col]), part.coords), part.shape)

    # Goods that wait are missing from what a shipment brings, and join the next period's shipment on the lane.
    lanes, shipped = network.lanes, np.flatnonzero(activity == Activity.SHIP)
    slow = shipped[((lanes.delay > 0) & ~np.isin(lanes.destination, network.markets))[place[shipped]]]
    slow = slow[np.argsort(decoder.entry[slow])]
    due, follows = leaving[slow] + lanes.delay[place[slow]], np.flatnonzero(np.diff(decoder.entry[slow]) == 1)
    shift = sparse.csr_array((np.ones(len(follows)), (follows + 1, follows)), (len(slow), len(slow)))
    receipts = shift - sparse.diags_array(np.ones(len(slow)), shape=shift.shape)
    held = np.isin(activity, (Activity.HOLD_COMPONENT, Activity.HOLD_PRODUCT))
    stock = np.flatnonzero(held & is_open[: len(held), 0] & (leaving < periods - 1))

    builder, shifted = ProgramBuilder(), np.concatenate([rows.first @ y for rows in blocks])
    lower, upper = (np.concatenate([getattr(rows, side) for rows in blocks]) - shifted for side in ("lower", "upper"))
    misses = sparse.coo_array(
        (np.where(np.isinf(upper[soft]), 1.0, -1.0), (soft, np.arange(len(soft)))), (len(lower), len(soft))
    )
    x = builder.add_columns(costs.base, 0, recourse.upper * is_open.all(axis=1))
    u = builder.add_columns(0, 0, np.ones(recourse.binaries), True)
    discards, breaks, waits = (builder.add_columns(0, 0, np.full(len(part), np.inf)) for part in (stock, soft, slow))
    parts = (within(stock, leaving[stock]), discards), (misses, breaks), (within(slow, due) @ receipts, waits)
    builder.add_rows([(own, np.r_[x, u]), *parts], lower, upper)
    builder.add_rows([(np.ones(len(slow)), slow), (receipts, waits)], 0, np.where(is_open[slow, 1], np.inf, 0))
    program = builder.program()

    period, row_period = np.r_[period, leaving[stock], row_period[soft], due], np.r_[row_period, due]
    resort, cell, entry = np.full((3, builder.width), NONE)
    resort[discards], resort[breaks], resort[waits] = Resort.DISCARD, Resort.BREAK_RULE, Resort.WAIT
    levels = np.array([model.options.alpha, *(group.alpha for group in problem.service_groups)])
    owed = np.flatnonzero(problem.service_cells[levels > 0].any(axis=0).ravel() & (decoder.shortage != NONE))
    resort[decoder.shortage[owed]], cell[decoder.shortage[owed]] = Resort.FALL_SHORT, owed
    entry[: len(leaving)], entry[discards] = decoder.entry, decoder.entry[stock]
    entry[waits] = decoder.entry[slow] + due - leaving[slow]

    def in_order(kept: Bools, when: Ints) -> tuple[Ints, Ints]:
        chosen = np.flatnonzero(kept)[np.argsort(when[kept], kind="stable")]
        return chosen, np.r_[np.searchsorted(when[chosen], np.arange(periods)), len(chosen)]

    # A binary that governs only closed lanes has nothing to decide.
    size, usable = abs(program.matrix), program.upper > 0
    usable[u] = (size[:, x] @ usable[x] @ size)[u] > 0
    (columns, column_starts), (rows, row_starts) = in_order(usable, period), in_order(size @ usable > 0, row_period)
    random, terms = sparse.vstack([rows.random for rows in blocks], format="csr"), costs.terms.T.tocsr(copy=True)
    random.resize((builder.height, random.shape[1]))
    terms.resize((builder.width, terms.shape[1]))
    dearest = (costs.base + costs.factors.max(axis=0) @ costs.terms)[: len(held)]
    return Stages(
        program=program.part(rows, columns),
        random=random[rows],
        terms=terms[columns],
        column_starts=column_starts,
        row_starts=row_starts,
        resort=resort[columns],
        spanning=((resort == Resort.BREAK_RULE) & (period == periods))[columns],
        stock=np.isin(columns, np.flatnonzero(held)),
        cell=cell[columns],
        entry=entry[columns],
        decoder=decoder,
        worth=network.discount(model.options.discount_rate)[:-1],
        unit_cost=max(recourse.unit_cost, float(np.abs(dearest).max(initial=0))) or 1.0,
        holding_cost=float(dearest[held].max(initial=0)),
    )

"""What a planner needs never to be stuck: the model's rows, with columns that get it out of any surprise."""

from enum import IntEnum
from typing import Any

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._engine.program import NONE
from clscn_decomp._network.model.build import Model
from clscn_decomp._network.model.user_rows import PREFIX
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.outcome import Activity

_SOFT_ROWS = ("flow_rule", "carbon_cap", "take_back")


class Resort(IntEnum):
    """The columns that a planner uses only when it must. It avoids the first at the expense of all the others."""

    DISCARD = 0  # stock that is trapped, or goods that reach a market which does not want them
    BREAK_RULE = 1
    WAIT = 2
    FALL_SHORT = 3


class Listing(IntEnum):
    """How a plan lists a quantity: under its own activity, or under one that only a simulation has."""

    AS_IT_IS = 0
    DISCARD = 1
    WAIT = 2


class Softened:
    """The model's columns and rows come first, and keep their numbers. Bounds have a first axis for the path.

    Each row and column has a period. That of a row which spans the horizon is the number of periods.
    """

    def __init__(self, problem: Problem, model: Model, cost: Floats, first: Bools, shared: Ints) -> None:
        """`first` is the first stage of each path."""
        structure, layout, self._model, self._network = model.program.structure, model.layout, model, problem.network
        recourse, self._shared, self._periods = structure.recourse, shared, shared.shape[1]
        blocks, binaries = (recourse.linear, recourse.mixed), recourse.binaries
        self.matrix = sparse.block_array([[rows.continuous, rows.binary] for rows in blocks], format="csc")
        self._on_design = sparse.vstack([rows.first for rows in blocks], format="csr")
        shift = first.astype(float) @ self._on_design.T
        self.row_lower, self.row_upper = (
            np.r_[getattr(blocks[0], side), getattr(blocks[1], side)] - shift for side in ("lower", "upper")
        )
        families = [family.name for family in (*layout.linear.families, *layout.mixed.families)]
        self._users_rows = self._rows_named(*(name for name in families if name.startswith(PREFIX)))
        self._set_periods(first)

        width = self.matrix.shape[1]
        self.cost, self.indicator = np.pad(cost, (0, binaries)), np.arange(width) >= len(recourse)
        self.integer = self.indicator.copy()
        self.integer[: len(recourse)] = False if recourse.integer is None else recourse.integer
        # [path, column, end]: whether the gate at the column's start, and that at its end, are open
        self._gates = np.array([structure.first.opening(y)[recourse.gates] > 0 for y in first])
        # A column is open only if it is so on every path that the planner may still be on.
        self.upper = np.pad(
            np.where(self._gates.all(axis=2), recourse.upper, 0), ((0, 0), (0, binaries)), constant_values=1
        )
        self.upper = self._least_among_siblings(self.upper, self.period)
        self.resort, self.cell = np.full((2, width), NONE)
        self.spanning = np.zeros(width, dtype=bool)
        self.shape = (len(Listing), *model.decoder.shape)
        listed = model.decoder.to_entries.tocoo()
        self._listed: list[tuple[Ints, Ints, Floats]] = [(listed.row, model.decoder.entries[listed.col], listed.data)]
        self._lost = np.flatnonzero(layout.columns.named("lost"))  # one for each cell that may be late, in order
        self._late = np.flatnonzero(model.columns.activity == Activity.LATE)
        self._model_matrix, self._model_row_period = self.matrix, self.row_period

        self._let_fall_short(problem)
        self._let_break_rules(problem)
        self._let_discard_stock()
        self._let_markets_overflow()
        self._let_goods_wait()
        self._let_cancel_back_orders()
        self._keep_room_for_any_path()

    def listing(self) -> tuple[Ints, sparse.csr_array]:
        """All that a plan can list, as positions in `shape`, and how much of each a unit of each column is."""
        column, entry, amount = map(np.concatenate, zip(*self._listed, strict=True))
        entries, number = np.unique(entry, return_inverse=True)
        return entries, sparse.csr_array((amount, (column, number)), (len(self.cost), len(entries)))

    def losing(self) -> sparse.csr_array:
        """[column, column]: each column itself, and for a shortage that may be late also the part that is lost."""
        shortage, shape = self._model.decoder.shortage[self._model.columns.cell[self._late]], (len(self.cost),) * 2
        return sparse.csr_array(
            sparse.eye_array(shape[0]) + sparse.coo_array((np.ones(len(shortage)), (shortage, self._lost)), shape)
        )

    def _set_periods(self, first: Bools) -> None:
        """A user's row belongs to the last period that it counts, and a user's variable to the last of its rows."""
        model, layout, entries = self._model, self._model.layout, self.matrix.tocoo()
        recourse, stated = model.program.structure.recourse, np.r_[layout.linear.period, layout.mixed.period]
        self.row_period = np.where(self._users_rows, 0, np.where(stated == NONE, self._periods, stated))
        period = np.pad(model.columns.period, (0, self.matrix.shape[1] - len(model.columns)))

        def delay_users_rows(terms: Any, when: Ints) -> None:
            np.maximum.at(self.row_period, terms.row, when[terms.col] * self._users_rows[terms.row])

        delay_users_rows(
            sparse.vstack([recourse.linear.random, recourse.mixed.random], format="coo"), layout.parameters.period
        )
        delay_users_rows(self._on_design.tocoo(), layout.first.period * (first != first[0]).any(axis=0))
        users = self._users_rows[entries.row] & (entries.col >= len(model.columns))
        while True:
            delay_users_rows(entries, period)
            if (period[entries.col[users]] == self.row_period[entries.row[users]]).all():
                break
            np.maximum.at(period, entries.col[users], self.row_period[entries.row[users]])
        self.period = np.full(len(period), self._periods)
        np.minimum.at(self.period, entries.col, self.row_period[entries.row])
        self.period[: len(model.columns)] = model.columns.period

    def _let_fall_short(self, problem: Problem) -> None:
        """A shortage is a resort in the cells for which some service is promised."""
        shortage = self._model.decoder.shortage
        levels = np.array([self._model.options.alpha, *(group.alpha for group in problem.service_groups)])
        owed = np.flatnonzero(problem.service_cells[levels > 0].any(axis=0).ravel() & (shortage != NONE))
        self.resort[shortage[owed]], self.cell[shortage[owed]] = Resort.FALL_SHORT, owed

    def _let_break_rules(self, problem: Problem) -> None:
        users = (PREFIX + row.component for row in (problem.rules.plan_rows if problem.rules else ()))
        soft, entries = self._rows_named(*_SOFT_ROWS, *set(users)), self._model_matrix.tocoo()
        spans = self.row_period == self._periods
        spans[
            entries.row[self._users_rows[entries.row] & (self.period[entries.col] < self.row_period[entries.row])]
        ] = True
        for sign, side in ((1.0, self.row_lower[0]), (-1.0, self.row_upper[0])):
            rows = np.flatnonzero(soft & np.isfinite(side))
            misses = sparse.coo_array((np.full(len(rows), sign), (rows, np.arange(len(rows)))), (len(soft), len(rows)))
            breaks = self._add_columns(misses, self.row_period[rows], Resort.BREAK_RULE)
            self.spanning[breaks] = spans[rows]

    def _let_discard_stock(self) -> None:
        """Discarded stock leaves the balance of its period as held stock does, and is not carried on."""
        held = self._model.columns.held
        held = held[self._gates[:, held, 0].any(axis=0) & (self.period[held] < self._periods - 1)]
        discards = self._add_columns(self._in_period(held, self.period[held]), self.period[held], Resort.DISCARD)
        self._list(discards, self._model.decoder.entry[held], Listing.DISCARD)

    def _let_markets_overflow(self) -> None:
        """Goods that left before the demand was known may be more than the market takes."""
        linear, lanes = self._model.layout.linear, self._network.lanes
        rows = np.flatnonzero(linear.named("delivery") & np.isin(linear.site, lanes.destination[lanes.delay > 0]))
        cells = linear.site[rows], linear.item[rows], linear.period[rows]
        entries = np.ravel_multi_index((Activity.SURPLUS, *cells), self._model.decoder.shape)
        shape = self._model_matrix.shape[0], len(rows)
        excess = sparse.coo_array((-np.ones(len(rows)), (rows, np.arange(len(rows)))), shape)
        self._list(self._add_columns(excess, self.row_period[rows], Resort.DISCARD), entries)

    def _let_goods_wait(self) -> None:
        """Goods that wait are missing from what a shipment brings, and join the next period's shipment on the lane."""
        decoder, lanes, shipped = self._model.decoder, self._network.lanes, self._model.columns.shipped
        lane = np.unravel_index(decoder.entry, decoder.shape)[1]
        slow = shipped[((lanes.delay > 0) & ~np.isin(lanes.destination, self._network.markets))[lane[shipped]]]
        slow = slow[np.argsort(decoder.entry[slow])]
        delay, follows = lanes.delay[lane[slow]], np.flatnonzero(np.diff(decoder.entry[slow]) == 1)
        due, shape = self.period[slow] + delay, (len(slow), len(slow))
        receipts = sparse.csr_array((np.ones(len(follows)), (follows + 1, follows)), shape) - sparse.eye_array(
            len(slow)
        )
        waits = self._add_columns(self._in_period(slow, due) @ receipts, due, Resort.WAIT)
        self._list(waits, decoder.entry[slow] + delay, Listing.WAIT)
        received = self._picked(slow) + receipts @ self._picked(waits)
        self._add_rows(received, 0, np.where(self._gates[:, slow, 1], np.inf, 0), due)

    def _let_cancel_back_orders(self) -> None:
        """A back-order that is not delivered in the next period is lost after all, and is listed as if it always was.

        So its returns cannot be collected in the period of its demand, when it is not yet known to be sold.
        """
        late, lost, period = self._late, self._lost, self.period[self._late]
        turned = (self._model_matrix[:, lost] - self._model_matrix[:, late]).tocoo()
        turned.data *= self._model_row_period[turned.row] > period[turned.col]
        # Promising and cancelling is a little cheaper than refusing, so that a tie leaves the choice open.
        cost = self.cost[lost] * (1 - 1e-7) - self.cost[late]
        cancels = self._add_columns(turned, period + 1, NONE, cost)
        self._list(cancels, self._model.decoder.entry[late], amount=-1.0)
        returns = sparse.diags_array(self._rows_named("collection") * 1.0) @ self._in_period(lost, period)
        self.matrix += self._padded(returns) @ self._picked(late)
        self._add_rows(self._picked(late) - self._picked(cancels), 0, np.inf, period + 1)

    def _keep_room_for_any_path(self) -> None:
        """The stock that is carried into a period must fit the site on every path that the planner may then be on."""
        rows = np.flatnonzero(self._rows_named("site_capacity"))
        most = self._least_among_siblings(self.row_upper[:, rows], (self.row_period[rows] - 1).clip(min=0))
        differs = (most < self.row_upper[:, rows]).any(axis=0)
        held = self._picked(self._model.columns.held)
        carried = self.matrix.tocsr()[rows[differs]] @ held.T @ held
        self._add_rows(carried, -np.inf, most[:, differs], self.row_period[rows[differs]] - 1)

    def _rows_named(self, *families: str) -> Bools:
        """[row of the model]"""
        return np.r_[self._model.layout.linear.named(*families), self._model.layout.mixed.named(*families)]

    def _in_period(self, columns: Ints, period: Ints) -> sparse.coo_array:
        """The entries of each of the model's `columns` in the rows of its `period`, but for the user's rows."""
        part = self._model_matrix[:, columns].tocoo()
        kept = (self._model_row_period[part.row] == period[part.col]) & ~self._users_rows[part.row]
        return sparse.coo_array((part.data * kept, part.coords), part.shape)

    def _least_among_siblings(self, values: Floats, period: Ints) -> Floats:
        """[path, k]: the least of the values of all paths that share the design with that one in `period[k]`."""
        sibling, places = self._shared[:, period.clip(max=self._periods - 1)], np.arange(len(period))
        least = values.copy()
        np.minimum.at(least, (sibling, places), values)
        return least[sibling, places]

    def _picked(self, columns: Ints) -> sparse.csr_array:
        """A row for each of the columns, with a 1 there."""
        return sparse.csr_array(
            (np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), len(self.cost))
        )

    def _padded(self, entries: Any) -> sparse.csc_array:
        """Columns that have entries in the model's rows alone, with a place in all rows."""
        padded = sparse.csc_array(entries, copy=True)
        padded.resize((len(self.row_period), padded.shape[1]))
        padded.eliminate_zeros()
        return padded

    def _add_columns(self, entries: Any, period: Ints, resort: int, cost: Floats | float = 0.0) -> Ints:
        count, added = len(period), len(self.cost) + np.arange(len(period))
        self.matrix = sparse.hstack([self.matrix, self._padded(entries)], format="csc")
        self.cost, self.period = np.r_[self.cost, np.broadcast_to(cost, count)], np.r_[self.period, period]
        self.upper = np.pad(self.upper, ((0, 0), (0, count)), constant_values=np.inf)
        self.resort, self.cell = np.r_[self.resort, np.full(count, resort)], np.r_[self.cell, np.full(count, NONE)]
        self.integer, self.indicator, self.spanning = (
            np.pad(one, (0, count)) for one in (self.integer, self.indicator, self.spanning)
        )
        return added

    def _add_rows(self, entries: Any, lower: float, upper: Floats | float, period: Ints) -> None:
        shape = len(self.upper), len(period)
        self.matrix = sparse.vstack([self.matrix, entries], format="csc")
        self.row_lower = np.c_[self.row_lower, np.full(shape, lower)]
        self.row_upper = np.c_[self.row_upper, np.broadcast_to(upper, shape)]
        self.row_period = np.r_[self.row_period, period]

    def _list(self, columns: Ints, entries: Ints, listing: Listing = Listing.AS_IT_IS, amount: float = 1.0) -> None:
        offset = listing * int(np.prod(self.shape[1:]))
        self._listed.append((columns, entries + offset, np.full(len(columns), amount)))

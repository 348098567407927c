"""The decisions that a design makes, and what it means to reverse each."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._files.store.study_files import DecisionKind
from clscn_decomp._network.problem import DesignRow, Network, Restriction


@dataclass(frozen=True, eq=False)
class Decision:
    kind: DecisionKind
    site: int
    used: bool  # whether the design uses the site
    reverse: Restriction  # allows exactly the designs that decide the other way
    facility: int | None = None  # the one that starts
    period: int | None = None  # in which the design does it. The use of a site has one only if the design waits

    def reversed_by(self, design: Bools) -> bool:
        return not (design & ~self.reverse.upper).any() and all(
            row.least <= total <= row.most
            for row in self.reverse.rows
            for total in np.ravel(np.tensordot(design, row.coefficients, 2))
        )


def decisions(network: Network, design: Bools) -> list[Decision]:
    """The use of each site that the statuses leave free, and then each opening, closure and change of size.

    A design with paths is committed only to its first period, so only what it does then counts as a decision.
    """
    sites = [_Site(network, design, site) for site in np.unique(network.facility_sites).tolist()]
    return [site.use() for site in sites if site.is_free] + [change for site in sites for change in site.changes()]


class _Site:
    """One site of a design. A change whose reverse is the same as that of the site's use is not listed again."""

    def __init__(self, network: Network, design: Bools, site: int) -> None:
        self._network, self._site, self._waits = network, site, design.ndim == 3
        self._operates = design[0] if self._waits else design
        self._rows = network.facility_sites == site
        facilities = [network.facilities[row] for row in np.flatnonzero(self._rows)]
        self._statuses = [one.status for one in facilities]
        self._dates: list[int] = network.investment_periods.tolist()
        self._existed = next((int(row) for row in np.flatnonzero(self._rows) if network.facilities[row].existed), None)
        self._committed = self._cells(self._rows, slice(1 if self._waits else None))
        self._used = bool((self._operates & self._committed).any())
        self.is_free = "open" not in self._statuses and any(
            one.status != "closed" and not (self._waits and one.earliest) for one in facilities
        )

    def use(self) -> Decision:
        reverse = self._reverse(self._committed) if self._used else self._reverse(None, _at_least(1, self._committed))
        return Decision("use", self._site, self._used, reverse, period=0 if self._waits else None)

    def changes(self) -> Iterator[Decision]:
        before = self._existed
        for period in self._dates[: 1 if self._waits else None]:
            now = next(iter(np.flatnonzero(self._rows & self._operates[:, period]).tolist()), None)
            if now is not None and now != before:
                yield from self._start(now, period, resizes=before is not None)
            elif now is None and before is not None and not self._network.facilities[before].shut:
                yield from self._closure(period)
            before = now

    def _start(self, facility: int, period: int, *, resizes: bool) -> Iterator[Decision]:
        def decision(kind: DecisionKind, reverse: Restriction) -> Decision:
            return Decision(kind, self._site, self._used, reverse, facility, period)

        row, ever = self._network.facilities[facility], self._cells(facility, slice(None))
        only_row = len(self._statuses) - self._statuses.count("closed") == 1
        forced = row.status == "open"
        if self._statuses.count("open") > 1 if forced else self._waits or not only_row:
            yield decision("resize" if resizes else "open", self._reverse(ever))
        if forced or not any(row.earliest <= date != period for date in self._dates):
            return
        date: DecisionKind = "resize_date" if resizes else "open_date"
        if not self._waits:
            does_not_start = DesignRow(self._rise(facility, period), most=0)
            yield decision(date, self._reverse(None, _at_least(1, ever), does_not_start))
        elif not only_row:
            yield decision(date, self._reverse(ever & self._committed))

    def _closure(self, period: int) -> Iterator[Decision]:
        """The site stops in this period, and stays shut until the end or until it opens again."""
        if len(self._dates) == 1:
            return
        reopens = period + np.flatnonzero(self._operates[self._rows, period:].any(axis=0))
        end = int(reopens[0]) if len(reopens) and not self._waits else len(self._network.periods)
        stays = _at_least(end - period, self._cells(self._rows, slice(period, end)))
        yield Decision("close", self._site, self._used, self._reverse(None, stays), period=period)
        existed = self._existed is not None
        if not self._waits and any(period != date < end and (date > 0 or existed) for date in self._dates):
            rows = [DesignRow(self._rise(self._rows, period), least=0 if period else 1)]
            rows += [] if existed else [_at_least(1, self._cells(self._rows, slice(end)))]
            reverse = self._reverse(self._cells(self._rows, end - 1), *rows)
            yield Decision("close_date", self._site, self._used, reverse, period=period)

    def _cells(self, facilities: int | Bools, periods: int | slice) -> Bools:
        cells = np.zeros_like(self._operates)
        cells[facilities, periods] = True
        return cells

    def _rise(self, facilities: int | Bools, period: int) -> Floats:
        """The coefficients of how many of these operate in the period, less how many did in the one before."""
        before = self._cells(facilities, slice(max(0, period - 1), period))
        return self._cells(facilities, period).astype(float) - before

    def _reverse(self, barred: Bools | None, *rows: DesignRow) -> Restriction:
        nothing = np.zeros_like(self._operates)
        return Restriction(nothing, ~(nothing if barred is None else barred), rows=rows)


def _at_least(count: int, cells: Bools) -> DesignRow:
    return DesignRow(cells.astype(float), least=count)

"""The sites, the facilities that their rows stand for, and the places that they form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._files.input.findings import quoted
from clscn_decomp._files.input.names import Names, choices
from clscn_decomp._files.input.schema import ANSWERS, KINDS, STATUSES
from clscn_decomp._files.input.table import BLANK, INVALID, Table
from clscn_decomp._files.input.values import is_placeholder
from clscn_decomp._network.problem import Facility, Kind, Site

from .periods import find_investment_periods

DEFAULT_TECHNOLOGY = "default"
KIND_CODE = {kind: code for code, kind in enumerate(Kind)}


@dataclass(frozen=True, eq=False)
class Sites:
    names: Names
    kind: Ints  # [site]: a KIND_CODE, or INVALID
    lat: Floats  # [site], degrees; nan if not given
    lon: Floats
    single_source: Bools  # [site]
    row: Ints  # [site]: the position of its first row in the table
    technologies: Names
    facilities: tuple[Facility, ...]
    facility_site: Ints  # [facility]
    facility_technology: Ints  # [facility]

    def are(self, kind: Kind) -> Bools:
        return np.asarray(self.kind == KIND_CODE[kind])

    @property
    def plant_technologies(self) -> Names:
        """They come first among the `technologies`."""
        count = self.facility_technology[self.are(Kind.PLANT)[self.facility_site]].max(initial=BLANK) + 1
        return Names(self.technologies.labels[:count], "technology", "sites", self.technologies.complete)

    def kind_of(self, site: Ints) -> Ints:
        """The kinds of sites that were looked up; BLANK and INVALID stay what they are."""
        return np.append(self.kind, [INVALID, BLANK]).astype(np.int8)[site]

    def describe(self, site: int) -> str:
        return f"{KINDS[self.kind[site]]} site {quoted(self.names.labels[site])}"

    def records(self) -> tuple[Site, ...]:
        lat, lon = (np.where(np.isnan(angle), np.array(None), angle).tolist() for angle in (self.lat, self.lon))
        kinds = (Kind(KINDS[kind]) for kind in self.kind)
        return tuple(map(Site, self.names.labels, kinds, lat, lon, self.single_source.tolist()))


class Places:
    """What a column of places may name: the sites, then the groups, then the kinds that neither hides."""

    def __init__(self, sites: Names, kind: Ints, groups: Mapping[str, Ints], complete: bool = True) -> None:
        self.sites, self.groups, self.market = sites, groups, kind == KIND_CODE[Kind.MARKET]
        self.names = Names((*sites.labels, *groups, *KINDS), "site", "sites", sites.complete and complete)
        kinds = self.names.labels[len(sites) + len(groups) :]
        self._members = [*groups.values(), *(np.flatnonzero(kind == KINDS.index(name)) for name in kinds)]

    def find(self, table: Table, column: str) -> Ints:
        """[row]: the place, BLANK or INVALID."""
        return self.names.find(table, column, self.names.labels[: len(self.sites) + len(self.groups)]).astype(np.intp)

    def members(self, place: int) -> Ints:
        """The sites of a place; all for BLANK."""
        if place < 0:
            return np.arange(len(self.sites) if place == BLANK else 0)
        return np.array([place]) if place < len(self.sites) else self._members[place - len(self.sites)]

    def mask(self, place: int) -> Bools:
        """[site]"""
        mask = np.zeros(len(self.sites), dtype=bool)
        mask[self.members(place)] = True
        return mask


def read_places(table: Table, sites: Sites) -> Places:
    """`table` is that of the groups."""
    names = Names.declared(table, "group")
    group, site = names.find(table, "group"), sites.names.find(table, "site")
    names.warn_of_twins(table, group)
    free = [at for at, name in enumerate(names.labels) if sites.names.position(name) < 0]
    taken = (group >= 0) & ~np.isin(group, free)
    table.reject(taken, "group", "{group} is also the name of a site.", "Give the group another name.")
    groups = {names.labels[at]: np.unique(site[(group == at) & (site >= 0)]).astype(np.intp) for at in free}
    return Places(sites.names, sites.kind, groups, names.complete)


def reject_other_kinds(table: Table, sites: Sites, site: Ints, kind: Kind) -> Bools:
    """Report the rows whose site is not of this kind, and return those whose site is."""
    found = sites.kind_of(site)
    remedy = f"Name a site of kind {kind}, or add one to sites under a name of its own."
    table.reject((found >= 0) & (found != KIND_CODE[kind]), "site", f"The site {{site}} is no {kind}.", remedy)
    return np.asarray(found == KIND_CODE[kind])


def read_sites(table: Table, periods: Names, invest: Bools) -> Sites:
    names = Names.declared(table, "site")
    site = names.find(table, "site")
    first = np.unique(site, return_index=True)[1][int((site < 0).any()) :]
    row_kind = choices(table, "kind", KINDS)
    kind = _one_kind_per_site(table, site, row_kind, first)
    row_kind = np.append(kind, [INVALID, INVALID])[site]
    technologies, technology = _technologies(table, row_kind)
    known_site = np.where(row_kind < 0, INVALID, site)
    remedy = "Keep one row per site, or one per technology or size. Letter case does not tell names apart."
    usable = table.reject_repeats([known_site, technology], "site", remedy)
    _check_markets(table, row_kind == KIND_CODE[Kind.MARKET])
    rows = np.flatnonzero(usable & (row_kind != KIND_CODE[Kind.MARKET]))
    lat, lon = _coordinates(table, site, len(names))
    single_source, owner = _single_source(table, row_kind)[first], site[rows].astype(np.intp)
    named = (kind[owner] == KIND_CODE[Kind.PLANT]) | (np.bincount(owner)[owner] > 1)
    labels = [technologies.labels[at] if shown else None for at, shown in zip(technology[rows], named, strict=True)]
    facilities = _facilities(table, rows, site, labels, find_investment_periods(table, "earliest", periods, invest))
    return Sites(names, kind, lat, lon, single_source, first, technologies, facilities, owner, technology[rows])


def _one_kind_per_site(table: Table, site: Ints, row_kind: Ints, first: Ints) -> Ints:
    kind = row_kind[first]
    expected = np.append(kind, [INVALID, INVALID])[site]
    differs = (row_kind != expected) & (site >= 0)
    for row in (rows := np.flatnonzero(differs & (row_kind >= 0) & (expected >= 0)))[:1]:
        kinds = f"a {KINDS[row_kind[row]]} here and a {KINDS[expected[row]]} in row {table.rows[first[site[row]]]}"
        table.reject(rows, "site", f"{{site}} is {kinds}.", "Give each its own name, even if they are in one place.")
    kind[site[differs]] = INVALID
    return kind


def _technologies(table: Table, row_kind: Ints) -> tuple[Names, Ints]:
    labels = table.labels("technology")
    written = [labels[row] for row in range(len(table))]
    plant, market = row_kind == KIND_CODE[Kind.PLANT], row_kind == KIND_CODE[Kind.MARKET]
    given = np.array([bool(label and label != DEFAULT_TECHNOLOGY and not is_placeholder(label)) for label in written])
    problem = "A market site cannot have the technology {technology}."
    table.reject(given.astype(bool) & market, "technology", problem, "Leave the cell empty: a market has one row.")
    named = [
        label if label is None or given[row] or (label and plant[row]) else DEFAULT_TECHNOLOGY
        for row, label in enumerate(written)
    ]
    complete = len(table) > 0 and bool((row_kind >= 0).all()) and None not in named
    plants_first = np.r_[np.flatnonzero(plant), np.flatnonzero(~market)]
    names = Names(filter(None, (named[row] for row in plants_first)), "technology", "sites", complete)
    positions = np.array([names.position(label) for label in named], dtype=np.intp)
    return names, np.where(market, BLANK, positions)


def _check_markets(table: Table, market: Bools) -> None:
    remedy = "Leave the cell empty: a market is always there, at no cost and without a limit."
    for column in ("fixed_cost", "capacity", "running_cost", "closing_cost", "residual_value", "life"):
        problem = f"A market has no {column}, but here is {{{column}}}."
        table.reject(market & (np.abs(table.given(column)) > 0), column, problem, remedy)
    dated = np.array(table.texts("earliest"), dtype=str) != ""
    table.fault(market & dated, "earliest", "A market has no earliest period.", remedy)
    status = choices(table, "status", STATUSES)
    not_open = market & (status >= 0) & (status != STATUSES.index("open"))
    table.reject(not_open, "status", "A market cannot be {status}.", remedy)


def _single_source(table: Table, row_kind: Ints) -> Bools:
    """[row]"""
    single: Bools = choices(table, "single_source", ANSWERS) == ANSWERS.index("yes")
    wrong, remedy = single & (row_kind >= 0) & (row_kind != KIND_CODE[Kind.MARKET]), "Leave the cell empty."
    table.reject(wrong, "single_source", "Only a market can be held to a single source, and this is a {kind}.", remedy)
    return single


def _coordinates(table: Table, site: Ints, count: int) -> tuple[Floats, Floats]:
    """[site] each. A site needs them on only one of its rows."""
    lat, lon = table.given("lat"), table.given("lon")
    if not any(fault.table == "sites" and fault.column in ("lat", "lon") for fault in table.findings.faults):
        for column, absent, other in (("lat", lat, lon), ("lon", lon, lat)):
            table.fault(np.isnan(absent) & ~np.isnan(other), column, "Half a position.", "Give both lat and lon.")
    rows = np.flatnonzero((site >= 0) & ~np.isnan(lat + lon))
    located, first = np.unique(site[rows], return_index=True)
    place = np.full((2, count), np.nan)
    place[:, located] = lat[rows[first]], lon[rows[first]]
    moved = rows[~np.isclose(place[:, site[rows]], [lat[rows], lon[rows]], rtol=0, atol=1e-6).all(axis=0)]
    if table.sound:
        remedy = "Give all rows of a site the same coordinates, or name the two places differently."
        table.reject(moved, "lat", "{site} is at {lat}, {lon}, but elsewhere above.", remedy)
    return place[0], place[1]


def _check_existing(table: Table, rows: Ints, site: Ints, earliest: Ints) -> None:
    """`rows` are those of the existing facilities."""
    repeated = np.delete(rows, np.unique(site[rows], return_index=True)[1])
    remedy = "Keep existing for the one that operates today, and make the others candidates."
    table.reject(repeated, "status", "{site} already has an existing row above.", remedy)
    problem = "An existing facility operates already, so it has no earliest period."
    table.fault(rows[earliest[rows] >= 0], "earliest", problem, "Leave the cell empty, or change the status.")
    problem, remedy = "An existing facility pays no fixed cost.", "If it is due in every period, it is a running_cost."
    table.warn(rows[table.given("fixed_cost")[rows] > 0], "fixed_cost", problem, remedy)
    unvalued = (table.given("life")[rows] > 0) & np.isnan(table.given("residual_value")[rows])
    problem, remedy = "A life gives an existing facility no value at the end.", "Give its residual_value instead."
    table.warn(rows[unvalued], "life", problem, remedy)


def _warn_of_closing_costs(table: Table, rows: Ints, site: Ints) -> None:
    """`rows` are those of the facilities that may operate."""
    cost, (_, first, of_site) = table.numbers("closing_cost"), np.unique(site[rows], True, True)
    table.warn(
        rows[(cost[rows] != cost[rows[first]][of_site]) & table.sound],
        "closing_cost",
        lambda row: f"The rows of {quoted(table.labels('site')[row])} differ in their closing cost.",
        "A change of size pays none. When the site stops, the row that operated last pays its own.",
    )


def _facilities(
    table: Table, rows: Ints, site: Ints, technologies: Sequence[str | None], earliest: Ints
) -> tuple[Facility, ...]:
    # A faulty status counts as closed, which asks nothing more of the other tables.
    status: Any = np.array([*STATUSES, "closed", "candidate"])[choices(table, "status", STATUSES)]
    _check_existing(table, rows[status[rows] == "existing"], site, earliest)
    fixed_cost = np.where(status == "existing", 0.0, table.numbers("fixed_cost"))
    running, closing = table.numbers("running_cost"), table.numbers("closing_cost")
    _warn_of_closing_costs(table, rows[status[rows] != "closed"], site)
    problem, remedy = "A life of 0 is over before it starts.", "Give one above 0, or leave the cell empty."
    table.fault(rows[table.given("life")[rows] == 0], "life", problem, remedy)
    residual, life = (np.where(np.isnan(x), np.array(None), x) for x in map(table.given, ("residual_value", "life")))
    columns = (fixed_cost, table.numbers("capacity"), status, running, closing, earliest.clip(0), residual, life)
    return tuple(map(Facility, site[rows].tolist(), technologies, *(column[rows].tolist() for column in columns)))


def may_operate(facilities: Sequence[Facility], periods: int) -> Bools:
    """[facility, period]: not closed, past its earliest, and not ruled out by an open row of its site."""
    status = np.array([facility.status for facility in facilities], dtype=str)[:, None]
    site = np.array([facility.site for facility in facilities], dtype=np.intp)
    due = np.array([facility.earliest for facility in facilities])[:, None] <= np.arange(periods)
    forced, taken = due & (status == "open"), np.zeros((site.max(initial=0) + 1, periods), dtype=bool)
    np.logical_or.at(taken, site, forced)
    return np.asarray(forced | (due & (status != "closed") & ~taken[site]))

"""Warnings about input that is valid but probably not what was meant."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations, compress

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._network.problem import LEGS, Kind, Problem

from .chronology import UnorderedError, in_order
from .example import EXAMPLE_MARKETS, EXAMPLE_MODES
from .findings import quoted, some_names
from .land import is_uninhabited
from .rules.routes import Routes, great_circle
from .rules.sites import Sites
from .tables import Tables
from .text import nearest, word_key

# A site is out of place this many times farther from the middle of the network than the typical site is.
_FAR = 4
# A road is never shorter than the great circle; a distance in miles comes to 0.62 of the one in km.
_SHORTEST_SHARE, _LOCAL_KM = 0.8, 50
_AT_SEA = 0.2  # the share of positions that is too many to be ports or platforms
_SPIKE = 50
_MOST_NAMES_COMPARED = 200


@dataclass(frozen=True)
class Plausibility:
    """The checks, over one instance without faults."""

    problem: Problem
    tables: Tables
    sites: Sites
    routes: Routes

    def warn(self) -> None:
        self._misplaced_sites()
        self._swapped_coordinates()
        self._short_distances()
        self._unconnected_sites()
        self._useless_sites()
        self._overfull_sites()
        self._unwanted()
        self._demand_spikes()
        self._broken_loop()
        self._twin_names("products", "demand", "product", self.problem.network.products)
        self._twin_names("modes", "lanes", "mode", self.problem.network.modes)
        self._period_order()
        self._example_modes()

    def _note_sites(self, where: Bools, column: str | None, problem: str, remedy: str) -> None:
        if where.any():
            text = f"The {self.sites.describe(int(where.argmax()))} {problem}."
            self.tables["sites"].warn(self.sites.row[where], column, text, remedy)

    def _misplaced_sites(self) -> None:
        lat, lon = self.sites.lat, self.sites.lon
        known = ~np.isnan(lat)
        if known.sum() < 4:
            return
        middle = np.median(lat[known]), np.median(lon[known])

        def from_middle(lat: Floats, lon: Floats) -> Floats:
            return great_circle(lat, lon, *map(np.asarray, middle))

        away = from_middle(lat, lon)
        near = _FAR * max(float(np.median(away[known])), _LOCAL_KM)
        far = away > near
        explanations = (
            (from_middle(lon, lat), "lat and lon may be swapped"),
            (from_middle(lat, -lon), "its lon may have the wrong sign (west is negative)"),
            (from_middle(-lat, lon), "its lat may have the wrong sign (south is negative)"),
            (np.where((lat == 0) & (lon == 0), 0, np.inf), "0, 0 may stand for an unknown position"),
        )
        for corrected, cause in explanations:
            explained = far & (corrected < near) & (corrected * _FAR < away)
            self._note_sites(explained, "lat", f"lies far from the other sites: {cause}", "Check its coordinates.")
            far &= ~explained

    def _swapped_coordinates(self) -> None:
        """If all rows have lat and lon swapped, no site is far from the others. But many then lie at sea."""
        known = ~np.isnan(self.sites.lat)
        lat, lon = np.unique([self.sites.lat[known], self.sites.lon[known]], axis=1)
        if len(lat) < 2 or np.abs(lon).max() > 90:
            return
        as_given, swapped = np.count_nonzero(is_uninhabited(np.array([lat, lon]), np.array([lon, lat])), axis=1)
        if as_given >= _AT_SEA * len(lat) and swapped <= as_given // 10:
            problem = (
                f"The coordinates look swapped: {as_given} of the {len(lat)} positions lie at sea or in a desert, "
                f"and {swapped or 'none'} would with lat and lon exchanged."
            )
            self.tables["sites"].note(problem, "lat is degrees north (y), and lon is degrees east (x).", "lat")

    def _short_distances(self) -> None:
        routes, lat, lon = self.routes, self.sites.lat, self.sites.lon
        direct = great_circle(lat[routes.origin], lon[routes.origin], lat[routes.destination], lon[routes.destination])
        short = np.flatnonzero((routes.distance < _SHORTEST_SHARE * direct) & (direct > _LOCAL_KM))
        if len(short):
            lane = int(short[routes.row[short].argmin()])
            problem = f"{routes.distance[lane]:g} km is less than the straight line of {direct[lane]:.0f} km."
            remedy = "Check that it is in km, and the coordinates of both sites."
            self.tables["lanes"].warn(np.unique(routes.row[short]), "distance", problem, remedy)

    def _unconnected_sites(self) -> None:
        sites, everyone = self.sites, np.arange(len(self.sites.names))
        ships, receives = np.isin(everyone, self.routes.origin), np.isin(everyone, self.routes.destination)
        wanted = sites.are(Kind.MARKET)
        wanted[[facility.site for facility in self.problem.network.facilities if facility.status != "closed"]] = True
        remedy = "Add its lanes, or remove the site."
        self._note_sites(wanted & ~ships & ~receives, "site", "is on no lane", remedy)
        # Plants can buy what they need and markets need not return anything; the other sites only pass goods on.
        passes_on = np.logical_or.reduce([sites.are(start) for start, _ in LEGS if start is not Kind.MARKET])
        self._note_sites(wanted & passes_on & receives & ~ships, "site", "has lanes in but none out", remedy)
        needs_supply = ~(sites.are(Kind.PLANT) | sites.are(Kind.SUPPLIER) | sites.are(Kind.PROCESSOR))
        needs_supply[self.problem.network.markets] = self.problem.demand.any(axis=(0, 2, 3))
        needs_supply &= ~self.problem.network.joining_stock.any(axis=(1, 2))
        self._note_sites(wanted & needs_supply & ships & ~receives, "site", "has lanes out but none in", remedy)

    def _useless_sites(self) -> None:
        table, network = self.tables["sites"], self.problem.network
        zero = (table.given("capacity") == 0) & np.not_equal(table.texts("status"), "closed")
        zero &= np.not_equal(table.texts("kind"), Kind.MARKET.value)
        table.warn(zero, "capacity", "A capacity of 0 lets nothing through.", "For no limit, leave the cell empty.")
        makes_nothing = self.sites.are(Kind.PLANT)[self.sites.facility_site] & np.isnan(network.hours).all(axis=1)
        idle = {one.technology: None for one in compress(network.facilities, makes_nothing) if one.status != "closed"}
        if idle:
            problem = f"No product can be made with the technology {some_names(list(idle))}."
            self.tables["production"].note(problem, "Add a row for each product that it makes.")

    def _overfull_sites(self) -> None:
        network = self.problem.network
        if network.opening_stock is None:
            return
        capacity = np.zeros(len(network.sites))
        np.maximum.at(capacity, self.sites.facility_site, network.capacities[:, 0])
        overfull = self.sites.are(Kind.DC) & (network.opening_stock @ network.volume > capacity * (1 + 1e-9))
        problem = "has no room for its opening stock, so it cannot be open"
        self._note_sites(overfull, "capacity", problem, "Raise its capacity, or lower the stock.")

    def _unwanted(self) -> None:
        network, wanted = self.problem.network, self.problem.demand.any(axis=0)
        if not np.any(wanted):
            if not self.problem.returns.any():  # else the network only takes goods back
                self.tables["demand"].note("All demand is 0.", "Check the quantities.", "quantity")
            return
        markets = [network.sites[site].name for site in network.markets]
        for column, names in (("market", markets), ("product", network.products), ("period", network.periods)):
            written = {label.casefold() for label in self.tables["demand"].labels(column).distinct()}
            axes = tuple(axis for axis, other in enumerate(("market", "product", "period")) if other != column)
            used = np.any(wanted, axis=axes) | np.array([name.casefold() in written for name in names])
            if unused := [name for name, is_used in zip(names, used, strict=True) if not is_used]:
                problem = f"There is no row for the {column} {some_names(unused)}, so its demand is 0."
                self.tables["demand"].note(problem, "Add rows, with 0 if that is meant.", column)

    def _demand_spikes(self) -> None:
        """A lost decimal mark makes one scenario dwarf all the others."""
        demand, network = self.problem.demand, self.problem.network
        peak = demand.max(axis=0)
        others = np.count_nonzero(demand, axis=0) - 1
        usual = (demand.sum(axis=0) - peak) / np.maximum(others, 1)
        spikes = np.argwhere((others >= 3) & (peak > _SPIKE * usual) & (peak > _SPIKE))
        for market, product, period in spikes:
            column = demand[:, market, product, period]
            if np.partition(column, -2)[-2] * 10 < column.max():  # more than the end of a long tail
                problem = (
                    f"Scenario {quoted(self.problem.scenarios[column.argmax()])} wants {column.max():g} of "
                    f"{quoted(network.products[product])} at {quoted(network.sites[network.markets[market]].name)} in "
                    f"period {quoted(network.periods[period])}; others average {usual[market, product, period]:.4g}."
                )
                self.tables["demand"].note(problem, "Check for a lost decimal mark or another unit.", "quantity")
                return

    def _broken_loop(self) -> None:
        network = self.problem.network
        collects = self.sites.are(Kind.COLLECTION).any()
        stated = self.problem.returned is not None or self.problem.past_sales is not None
        comes_back = network.return_fraction.any() or (stated and self.problem.returns.any())
        used, ends = network.carries[:, len(network.items) :].any(axis=1), network.lanes.destination
        taken = (self.sites.are(Kind.PROCESSOR) | self.sites.are(Kind.DISPOSAL))[ends] | (
            self.sites.are(Kind.RECYCLING)[ends] & self.sites.are(Kind.MARKET)[network.lanes.origin]
        )
        if collects and not comes_back:
            problem = "Nothing comes back within the periods given, so the collection sites have no use."
            self.tables["returns"].note(problem, "Give the share of sales that returns at each age, from 0.")
        elif comes_back and not (used & taken).any() and not (collects and self.sites.are(Kind.RECYCLING).any()):
            problem = "Returns cannot be collected without both a collection and a recycling site."
            self.tables["returns"].note(problem, "Add them to sites, or remove this table.")
        in_recipes = {name.casefold() for name in self.tables["recipes"].labels("item").distinct()}
        idle = [network.components[at] for at in np.flatnonzero(~network.bom.any(axis=0))]
        if unused := [name for name in idle if name.casefold() not in in_recipes]:
            self.tables["bom"].note(f"No product contains {some_names(unused)}.", "Add rows, or remove the component.")

    def _twin_names(self, home: str, table: str, column: str, names: Sequence[str]) -> None:
        """Where no table lists the names, a misspelling makes a new one."""
        if not self.tables[home].absent or len(names) > _MOST_NAMES_COMPARED:
            return
        for one, other in combinations(names, 2):
            digits = [[character for character in name if character.isdigit()] for name in (one, other)]
            alike = word_key(one) == word_key(other) or (len(one) > 3 and nearest(one, [other], cutoff=0.88))
            if alike and digits[0] == digits[1]:
                problem = f"{quoted(one)} and {quoted(other)} are read as two {home}."
                self.tables[table].note(problem, f"Correct the spelling, or confirm both in a table {home}.", column)
                return

    def _period_order(self) -> None:
        periods = self.problem.network.periods
        if self.tables["periods"].absent:
            steps = np.diff([int(period) for period in periods if period.isdecimal() and len(period) <= 4])
            if len(steps) == len(periods) - 1 and len(set(steps)) > 1:
                before, after = map(quoted, periods[steps.argmax() :][:2])
                problem = f"Period {after} directly follows {before}."
                self.tables["demand"].note(
                    problem, "If periods without demand lie between, list all in periods.", "period"
                )
            return
        with suppress(UnorderedError):
            if in_order(periods) != list(periods):
                problem = f"The periods are taken as listed, {some_names(periods)}, which is not their order in time."
                self.tables["periods"].note(problem, "List them earliest first.", "period")

    def _example_modes(self) -> None:
        table, network = self.tables["modes"], self.problem.network
        if set(EXAMPLE_MARKETS) <= {site.name for site in network.sites}:
            return
        examples = {(mode, price, emissions) for mode, price, *_, emissions in EXAMPLE_MODES}
        rows = enumerate(zip(table.given("cost_per_ton_km"), table.given("emissions_per_ton_km"), strict=True))
        left = np.flatnonzero([(table.labels("mode")[row], *figures) in examples for row, figures in rows])
        problem = "This mode has the figures of the example from clscn init."
        table.warn(left, "mode", problem, "Give your own, or delete it.")

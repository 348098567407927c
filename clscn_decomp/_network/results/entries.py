"""One numbering for all that a plan can do, and what a unit of each costs and takes.

An *arc* is a lane, or an operation at a site: first the lanes, then a run of all sites for each operation.
An *entry* is an (arc, commodity or process, period), flattened.
"""

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints, numbered
from clscn_decomp._network.problem import ANY, COST_ACTIVITIES, CostFactors, Kind, Network

from .outcome import Activity

_OPERATIONS = [activity for activity in Activity if activity not in (Activity.SHIP, Activity.OWN)]

Term = tuple[Bools, Ints, Floats | float]  # which entries count; and for each entry, toward what and with what weight


class Arcs:
    """Arrays are over arcs. `destination` and `mode` are -1 for an operation.

    `operates` is one design, [facility, period]. The numbering is the same under every design.
    """

    def __init__(self, network: Network, operates: Bools) -> None:
        lanes, sites, periods = network.lanes, len(network.sites), len(network.periods)
        blank = np.full(len(_OPERATIONS) * sites, -1)
        self.network, self.kinds = network, np.array([site.kind for site in network.sites], dtype=str)
        self.activity = np.r_[np.full(len(lanes), Activity.SHIP), np.repeat(_OPERATIONS, sites)]
        self.site = np.r_[lanes.origin, np.tile(np.arange(sites), len(_OPERATIONS))]
        self.destination, self.mode = np.r_[lanes.destination, blank], np.r_[lanes.mode, blank]
        self.delay = np.r_[lanes.delay, 0 * blank]
        self.shape = (len(self.site), max(len(network.item_of), len(network.process_names)), periods)
        self.size = math.prod(self.shape)
        self._first = np.r_[0, len(lanes) + sites * np.arange(len(_OPERATIONS))]

        self.possible = np.zeros(self.shape[:2], dtype=bool)
        self.possible[: len(lanes), : len(network.item_of)] = network.carries
        products, components = slice(len(network.products)), slice(len(network.products), len(network.items))
        items = (components, products, components, products, slice(len(network.process_names)), products, products)
        for activity, allowed in zip(_OPERATIONS, items, strict=True):
            self.possible[self.activity == activity, allowed] = True
        self.possible[(self.activity >= Activity.SURPLUS) & (self.kinds != Kind.MARKET)[self.site]] = False

        stored = np.einsum("sit,i->st", network.joining_stock, network.volume)
        self.opening_load = stored * (self.kinds == Kind.DC)[:, None]  # [site, period]
        self._adopt(operates)

    def _adopt(self, operates: Bools) -> None:
        facility, period = np.nonzero(operates)
        sites = self.network.facility_sites[facility]
        self.facility = np.full(self.opening_load.shape, -1)  # [site, period]: the one that operates
        self.capacity = np.full(self.opening_load.shape, np.inf)
        self.facility[sites, period], self.capacity[sites, period] = facility, self.network.capacities[operates]

    def under(self, operates: Bools) -> "Arcs":
        """The same arcs under another design."""
        arcs = copy.copy(self)
        arcs._adopt(operates)
        return arcs

    def of(self, activity: Ints, place: Ints | int) -> Ints:
        return np.asarray(self._first[activity] + place)

    def entry(self, activity: Ints, place: Ints, item: Ints, period: Ints) -> Ints:
        """From the columns of `Quantities`."""
        return (self.of(activity, place) * self.shape[1] + item) * self.shape[2] + period


class Charge(NamedTuple):
    """What some entries cost and emit per unit. All arrays are over those entries."""

    activity: str  # one of COST_ACTIVITIES
    entries: Ints  # positions in their `Entries`
    site: Ints
    item: Ints  # as cost factors number them
    period: Ints
    cost: Floats
    emissions: Floats


class Entries:
    """Some entries, as parallel arrays. One that no plan can have counts toward nothing: the verifier reports it."""

    def __init__(self, arcs: Arcs, numbers: Ints, facility: Ints | None = None) -> None:
        """Each is at the facility that operates at its site in the design of `arcs`, unless its `facility` is given."""
        self.arcs, self.network, self.numbers = arcs, arcs.network, numbers
        self.arc, self.commodity, self.period = np.unravel_index(numbers, arcs.shape)
        self.site, self.destination = arcs.site[self.arc], arcs.destination[self.arc]
        self.arrival = self.period + arcs.delay[self.arc]
        possible = arcs.possible[self.arc, self.commodity] & (self.arrival < arcs.shape[2])
        self.activity = np.where(possible, arcs.activity[self.arc], -1)
        self.shipped = self.activity == Activity.SHIP
        self.item = self.network.item_of.take(self.commodity, mode="clip")  # means nothing for a process
        self.facility = arcs.facility[self.site, self.period] if facility is None else facility

    def into(self, *kinds: Kind) -> Bools:
        return self.shipped & np.isin(self.arcs.kinds, kinds)[self.destination]

    def out_of(self, *kinds: Kind) -> Bools:
        return self.shipped & np.isin(self.arcs.kinds, kinds)[self.site]

    def charges(self) -> Iterator[Charge]:
        """The table of what is charged where, and in which period."""
        network, emissions, items = self.network, self.network.emissions, len(self.network.items)
        leaving, arriving = (self.site, self.period), (self.destination, self.arrival)

        def charge(
            activity: str, chosen: Bools, end: tuple[Ints, Ints], place: Ints, cost: Floats, emitted: Floats | None
        ) -> Charge:
            at = np.flatnonzero(chosen & (place >= 0))
            item = (self.commodity if activity == "process" else self.item)[at]
            index = place[at], item, end[1][at]
            rate = np.zeros(len(at)) if emitted is None else np.broadcast_to(emitted, cost.shape)[index]
            return Charge(activity, at, end[0][at], item + items * (activity == "process"), index[2], cost[index], rate)

        for activity, chosen, end in (
            ("purchase", self.activity == Activity.PURCHASE, leaving),
            ("hold_component", self.activity == Activity.HOLD_COMPONENT, leaving),
            ("hold_product", self.activity == Activity.HOLD_PRODUCT, leaving),
            ("handle", self.into(Kind.DC), arriving),
            ("collect", self.out_of(Kind.MARKET) & self.into(Kind.COLLECTION), arriving),
            ("recycle", self.out_of(Kind.RECYCLING) & ~self.into(Kind.DISPOSAL), leaving),
            ("dispose", self.into(Kind.DISPOSAL), arriving),
        ):
            if activity in network.site_cost:
                emitted = emissions.site.get(activity) if emissions else None
                yield charge(activity, chosen, end, end[0], network.site_cost[activity], emitted)
        moving, making = (emissions.transport, emissions.produce) if emissions else (None, None)
        made, run = self.activity == Activity.PRODUCE, self.activity == Activity.PROCESS
        yield charge("transport", self.shipped, leaving, self.arc, network.lanes.unit_cost, moving)
        yield charge("produce", made, leaving, self.facility, network.produce_cost, making)
        if supply := network.supply:
            yield charge("purchase", self.out_of(Kind.SUPPLIER), leaving, self.site, supply.unit_cost, supply.emissions)
        if processes := network.processes:
            yield charge("process", run, leaving, self.facility, processes.unit_cost, processes.emissions)

    def loads(self) -> sparse.csr_array:
        """[entry, (site, period)]: the hours or volume that a unit takes. A DC's stock counts a period later."""
        network, volume = self.network, self.network.volume[self.item]
        made, run = (self.activity == kind for kind in (Activity.PRODUCE, Activity.PROCESS))
        hours = np.zeros(len(made))
        hours[made] = network.hours[self.facility[made], self.item[made]]
        if network.processes:
            hours[run] = network.processes.hours[self.facility[run], self.commodity[run], self.period[run]]
        dismantling = (network.bom @ network.recycle_hours).take(self.item, mode="clip")
        held = (self.activity == Activity.HOLD_PRODUCT) & (self.period + 1 < len(network.periods))
        return self.by_site(
            (made | run, self.leaving, np.nan_to_num(hours)),
            (self.out_of(Kind.SUPPLIER), self.leaving, volume),
            (held, self.leaving + 1, volume),
            (self.into(Kind.DC, Kind.COLLECTION, Kind.DISPOSAL), self.arriving, volume),
            (self.into(Kind.RECYCLING), self.arriving, dismantling),
        )

    @property
    def leaving(self) -> Ints:
        """The (site, period) of an operation, or where a shipment starts."""
        return self.site * len(self.network.periods) + self.period

    @property
    def arriving(self) -> Ints:
        return self.destination * len(self.network.periods) + self.arrival

    def deliveries(self, counted: Bools | bool = True) -> sparse.csr_array:
        """[entry, cell]"""
        return self._by_cell(self.into(Kind.MARKET) & counted, self.destination, self.arrival)

    def collections(self) -> sparse.csr_array:
        return self._by_cell(self.out_of(Kind.MARKET), self.site, self.period)

    def at_markets(self, activity: Activity) -> sparse.csr_array:
        """[entry, cell], for what is surplus or late."""
        return self._by_cell(self.activity == activity, self.site, self.period)

    def by_site(self, *terms: Term) -> sparse.csr_array:
        return self.matrix(self.arcs.capacity.size, *terms)

    def matrix(self, columns: int, *terms: Term) -> sparse.csr_array:
        """[entry, column]"""
        parts = [(np.flatnonzero(on), to[on], np.broadcast_to(weight, on.shape)[on]) for on, to, weight in terms]
        row, column, weight = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((weight, (row, column)), (len(self.numbers), columns))

    def _by_cell(self, chosen: Bools, site: Ints, period: Ints) -> sparse.csr_array:
        markets, products, periods = self.network.markets, len(self.network.products), len(self.network.periods)
        cell = (np.searchsorted(markets, site) * products + self.item) * periods + period
        return self.matrix(len(markets) * products * periods, (chosen, cell, 1.0))


class Charges:
    """All charges of some entries in one list. The model's costs and the accounts are both worked out from it."""

    def __init__(self, entries: Entries) -> None:
        names, *columns = zip(*entries.charges(), strict=True)
        self.activity: Ints = np.repeat([COST_ACTIVITIES.index(name) for name in names], list(map(len, columns[0])))
        self.entry, self.site, self.item, self.period, self.cost, self.emissions = map(np.concatenate, columns)
        self._entries = entries

    def factors(self, table: CostFactors, scenarios: Ints | slice) -> tuple[Ints, Floats]:
        """Groups the charges that the same cost factors match. Returns each one's group, and [scenario, group]."""
        mode = self._entries.arcs.mode[self._entries.arc[self.entry]]
        axes = np.array([self.activity, self.item, self.period, mode])
        _, first, key = np.unique(numbered(self.site, *axes), return_index=True, return_inverse=True)
        matching: list[list[int]] = [[] for _ in first]  # [key]: the entries of the table
        asked = np.array([table.activity, table.item, table.period, table.mode])
        for named in np.unique(asked != ANY, axis=1).T:  # one join for the entries that leave the same axes blank
            rows = np.flatnonzero((named == (asked != ANY).T).all(axis=1))
            number = numbered(*np.c_[asked[:, rows], axes[:, first]] * named[:, None])
            has_number = sparse.csr_array((np.ones(len(number)), (np.arange(len(number)), number)))
            row, at = (has_number[: len(rows)] @ has_number[len(rows) :].T).nonzero()
            same_site = table.sites[rows[row], self.site[first[at]]]
            for entry, one in zip(rows[row[same_site]].tolist(), at[same_site].tolist(), strict=True):
                matching[one].append(entry)
        groups: dict[tuple[int, ...], int] = {}
        group = np.array([groups.setdefault(tuple(entries), len(groups)) for entries in matching], dtype=np.intp)
        factor = table.factor[scenarios]
        products = np.array([factor[:, entries].prod(axis=1) for entries in map(list, groups)])
        return group[key], products.reshape(len(groups), len(factor)).T


class Batch:
    """Some whole plans, as a dense matrix over just the entries that any of them uses."""

    def __init__(self, arcs: Arcs, plans: int, plan: Ints, entry: Ints, quantity: Floats) -> None:
        used = np.zeros(arcs.size, dtype=bool)
        used[entry] = True
        self.entries = Entries(arcs, np.flatnonzero(used))
        count, row = len(self.entries.numbers), np.empty(arcs.size, dtype=np.intp)
        row[self.entries.numbers] = np.arange(count) * plans
        sums = np.bincount(row[entry] + plan, quantity, count * plans)
        self.quantity = sums.astype(float, copy=False).reshape(count, plans)  # [entry, plan]

    def total(self, matrix: sparse.csr_array, *shape: int) -> Floats:
        """[plan, *shape], from a matrix of [entry, column]."""
        return np.asarray(matrix.T @ self.quantity).T.reshape(self.quantity.shape[1], *shape or matrix.shape[1:])

"""The forward half of a network with every site open that may be: the most that any design can do."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Bools, Floats, Ints
from .._problem import Kind, Network
from .._tolerances import CELL_TOLERANCE

# A proof needs a clear excess: a plan may miss a cell's demand, and a limit, by the tolerance.
MARGIN = 2 * CELL_TOLERANCE


def room(capacity: Floats, use: Floats) -> Floats:
    return np.where(use > 0, capacity / np.where(use > 0, use, 1), np.inf)


@dataclass(frozen=True, eq=False)
class Supply:
    network: Network

    @cached_property
    def site_of(self) -> Ints:
        """[facility]"""
        return self.network.facility_sites

    @cached_property
    def forced(self) -> Bools:
        """[site]"""
        return self.by_site(np.array([one.status == "open" for one in self.network.facilities], dtype=float)) > 0

    @cached_property
    def rated(self) -> Floats:
        """[facility]: its capacity."""
        return np.array([facility.capacity for facility in self.network.facilities], dtype=float)

    @cached_property
    def standing(self) -> Floats:
        """[site]: the volume of its opening stock of products."""
        products = len(self.network.products)
        return self.network.joining_stock[:, :, 0][:, :products] @ self.network.volume[:products]

    @cached_property
    def usable(self) -> Bools:
        """[facility]: not closed, not displaced by a technology that is forced, and with room for its stock."""
        status = np.array([facility.status for facility in self.network.facilities], dtype=str)
        fits = self.standing[self.site_of] <= self.rated * (1 + MARGIN) + MARGIN
        return (status == "open") | ((status == "candidate") & ~self.forced[self.site_of] & fits)

    @cached_property
    def available(self) -> Bools:
        """[site]"""
        return self.are(Kind.MARKET) | (self.by_site(self.usable * 1.0) > 0)

    @cached_property
    def capacity(self) -> Floats:
        """[site]"""
        return self.by_site(np.where(self.usable, self.rated, 0))

    @cached_property
    def makes(self) -> Bools:
        """[facility, product]"""
        return ~np.isnan(self.network.hours) & self.usable[:, None]

    @cached_property
    def stock(self) -> Floats:
        """[site, product]"""
        return self.network.joining_stock[:, :, 0][:, : len(self.network.products)] * self.available[:, None]

    @cached_property
    def weight(self) -> Floats:
        """[product]"""
        return self.network.weight[: len(self.network.products)]

    @cached_property
    def volume(self) -> Floats:
        """[product]"""
        return self.network.volume[: len(self.network.products)]

    @cached_property
    def output(self) -> Floats:
        """[facility, product]: the units in a period, if it makes nothing else."""
        return np.where(self.makes, room(self.rated[:, None], self.network.hours), 0)

    @cached_property
    def tons(self) -> Floats:
        """[site]: the most that a plant can make in a period, or that can pass through a DC."""
        heavy = self.weight > 0
        made = self.by_site((self.output[:, heavy] * self.weight[heavy]).max(axis=1, initial=0))
        held = (room(self.capacity[:, None], self.volume[heavy]) * self.weight[heavy]).max(axis=1, initial=0)
        return np.where(self.are(Kind.PLANT), made, np.where(self.are(Kind.DC), held, np.inf))

    @cached_property
    def live(self) -> Bools:
        """[lane]: both ends may be open."""
        return self.available[self.network.lanes.origin] & self.available[self.network.lanes.destination]

    @cached_property
    def forward(self) -> Bools:
        """[lane]: live, and out of a plant or a DC."""
        return self.live & (self.are(Kind.PLANT) | self.are(Kind.DC))[self.network.lanes.origin]

    @cached_property
    def clashing(self) -> Bools:
        """[lane]: forward, but with load limits that no positive weight can keep."""
        lanes = self.network.lanes
        most = np.minimum(self.tons[lanes.origin], self.tons[lanes.destination])
        return self.forward & ((lanes.min_load > most * (1 + MARGIN) + MARGIN) | (lanes.max_load == 0))

    @cached_property
    def max_load(self) -> Floats:
        """[lane]: 0 unless it can take weight forward."""
        return np.where(self.forward & ~self.clashing, self.network.lanes.max_load, 0)

    def are(self, kind: Kind) -> Bools:
        return np.array([site.kind is kind for site in self.network.sites], dtype=bool)

    def by_site(self, values: Floats) -> Floats:
        """The largest of each site's facilities, along the first axis."""
        largest = np.zeros((len(self.network.sites), *values.shape[1:]))
        np.maximum.at(largest, self.site_of, values)
        return largest

    def links(self, lanes: Bools) -> Bools:
        """[origin, destination], by these lanes."""
        linked = np.zeros((len(self.network.sites),) * 2, dtype=bool)
        linked[self.network.lanes.origin[lanes], self.network.lanes.destination[lanes]] = True
        return linked

    def reached(self, lanes: Bools) -> Bools:
        """[market, product]: whether any can arrive by these forward lanes."""
        goods, into = (self.by_site(self.makes * 1.0) > 0) | (self.stock > 0), self.links(lanes).T
        return (into @ (goods | into @ goods))[self.network.markets]

    def most_open(self, kind: Kind) -> float:
        return min((count.most for count in self.network.site_counts if count.kind is kind), default=np.inf)

"""The most that any design can do for demand: every site is open that may be, and nothing is disrupted.

Each figure is an upper bound for any network. What is left out, such as the supply of components, only loosens it.
"""

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.tolerances import CELL_TOLERANCE
from clscn_decomp._network.problem import Kind, Problem

# A proof needs a clear excess: a plan may miss a cell's demand, and a limit, by the tolerance.
MARGIN = 2 * CELL_TOLERANCE


def exceeds(need: Floats | float, limit: Floats | float) -> Bools:
    return np.asarray(need > limit * (1 + MARGIN) + MARGIN)


def _room(capacity: Floats, use: Floats) -> Floats:
    """How many units fit: any number where a unit takes nothing."""
    return np.where(use > 0, capacity[:, None] / np.where(use > 0, use, 1), np.inf)


class Capability:
    def __init__(self, problem: Problem) -> None:
        self.network = network = problem.network
        lanes, site_of, products = network.lanes, network.facility_sites, slice(len(network.products))
        self.kinds = np.array([site.kind for site in network.sites])
        self.weight, self.volume = network.weight[products], network.volume[products]

        # By facility. It is usable unless closed, displaced by a forced one, or left out of a given design.
        status = np.array([one.status for one in network.facilities], dtype=str)
        self.rated = network.capacities.max(axis=1)  # in the longest period
        self.length_share = network.lengths / network.lengths.max()  # [period]: of that capacity
        self.earliest = np.array([one.earliest for one in network.facilities], dtype=float)
        self.always_open = self.by_site((status == "open") & (self.earliest == 0)) > 0
        self.standing = network.joining_stock[:, products, 0] @ self.volume  # [site]
        too_small = exceeds(self.standing[site_of], self.rated) & (len(network.investment_periods) == 1)
        self.usable = (status == "open") | ((status != "closed") & ~self.always_open[site_of] & ~too_small)
        if problem.restriction is not None:
            self.usable &= problem.restriction.upper.any(axis=-1).reshape(-1, len(status)).any(axis=0)
        self.makes = ~np.isnan(network.hours) & self.usable[:, None]  # [facility, product]

        # By site, and then by product and period.
        self.forced = self.by_site(status == "open") > 0  # in the last period at least
        self.available = (self.kinds == Kind.MARKET) | (self.by_site(self.usable) > 0)
        self.capacity = self.by_site(np.where(self.usable, self.rated, 0))
        self.output = self.by_site(np.where(self.makes, _room(self.rated, network.hours), 0))  # with nothing else made
        self.stock = network.joining_stock[:, products] * self.available[:, None, None]
        self.sources = self.by_site(self.makes) > 0
        heavy, dc = self.weight > 0, self.kinds == Kind.DC
        units = np.where(dc[:, None], _room(self.capacity, self.volume), self.output)[:, heavy]
        # The most that a plant can make in a period, or that can pass through a DC.
        self.tons = np.where(dc | (self.kinds == Kind.PLANT), (units * self.weight[heavy]).max(1, initial=0), np.inf)

        # By lane. A forward lane can carry new products, and a clashing one has loads that no weight can keep.
        self.live = self.available[lanes.origin] & self.available[lanes.destination]
        self.carries = network.carries[:, products] & self.live[:, None]
        self.forward = self.carries.any(axis=1)
        too_heavy = exceeds(lanes.min_load, np.minimum(self.tons[lanes.origin], self.tons[lanes.destination]))
        self.clashing = self.forward & (too_heavy | (lanes.max_load == 0))
        self.max_load = np.where(self.forward & ~self.clashing, lanes.max_load, 0)

        # Any other sender, such as a supplier or a processor, is taken to have all that it sends without limit.
        outside = ~np.isin(self.kinds[lanes.origin], (Kind.PLANT, Kind.DC))
        np.logical_or.at(self.sources, lanes.origin[outside], self.carries[outside])
        self.plants_only = ~self.carries[outside].any(axis=0)  # [product]
        self.exists = self.sources.any(axis=0) | self.stock.any(axis=(0, 2))  # [product]

    def by_site(self, values: Floats | Bools) -> Floats:
        """The largest of each site's facilities, along the first axis."""
        largest = np.zeros((len(self.network.sites), *values.shape[1:]))
        np.maximum.at(largest, self.network.facility_sites, values)
        return largest

    def least_by_site(self, values: Floats) -> Floats:
        """The least of each site's usable facilities, and inf without one."""
        least = np.full(len(self.network.sites), np.inf)
        np.minimum.at(least, self.network.facility_sites[self.usable], values[self.usable])
        return least

    def senders(self, lanes: Bools) -> Bools:
        """[destination, origin], by these lanes."""
        linked = np.zeros((len(self.network.sites),) * 2, dtype=bool)
        linked[self.network.lanes.destination[lanes], self.network.lanes.origin[lanes]] = True
        return linked

    def first_arrival(self, *, loads: bool, lead_times: bool, earliest: bool) -> Floats:
        """[market, product]: the first period in which any can arrive, heeding these limits, and inf for never."""
        lanes, periods = self.network.lanes, np.arange(self.stock.shape[2])
        lane, product = np.nonzero(self.carries & ~(loads & self.clashing[:, None] & (self.weight > 0)))
        opens = np.where(self.kinds == Kind.MARKET, 0, self.least_by_site(self.earliest * earliest))[:, None]
        first = np.maximum(opens, np.where(self.sources, 0, np.where(self.stock > 0, periods, np.inf).min(axis=2)))
        while True:  # Bellman-Ford
            before, end = first.copy(), lanes.destination[lane]
            arrives = np.maximum(first[lanes.origin[lane], product] + lanes.delay[lane] * lead_times, opens[end, 0])
            np.minimum.at(first, (end, product), arrives)
            if np.array_equal(first, before):
                return np.asarray(first[self.network.markets])

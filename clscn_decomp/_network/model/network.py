"""The network in one uniform form: sites that balance commodities, lanes between them, and processes at them.

All that a site does is a process with a recipe, like those of a processor. A plant buys and produces, a recycling site
takes products apart, a disposal site uses things up, and a supplier makes them out of nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._engine.program import NONE
from clscn_decomp._network.problem import Kind, Problem
from clscn_decomp._network.results.entries import Arcs, Charges, Entries
from clscn_decomp._network.results.outcome import Activity

# These take the place of an Activity for a process that needs no variable, since it uses up exactly what arrives, or
# makes exactly what leaves.
ON_ARRIVAL, ON_DEPARTURE = -1, -2
ROUNDING = 1e-9  # a lane whose largest load misses its minimum by less than this share stays usable


@dataclass(frozen=True, eq=False)
class Processes:
    """One entry for each recipe at each place where it can run."""

    activity: Ints
    recipe: Ints
    site: Ints
    facility: Ints  # NONE if all of the site's facilities run it alike
    item: Ints  # the commodity that it buys, makes or uses up, or the position of a processor's process
    hours: Floats  # [entry, period]: of capacity, per run
    most: Floats  # [entry, period]: the most runs; 0 where it cannot run


def room(capacity: Floats, use: Floats) -> Floats:
    """How many units fit: any number where a unit takes nothing."""
    return np.where(use > 0, capacity / np.where(use > 0, use, 1), np.inf)


class ProcessNetwork:
    """Its commodities are the network's, and then the scrap of each component. An *arc* is one commodity on a lane."""

    def __init__(self, problem: Problem) -> None:
        self.network = network = problem.network
        products, components, items = len(network.products), len(network.components), len(network.items)
        self.periods = len(network.periods)
        self.product, self.component = np.arange(products), np.arange(products, items)
        self.used, self.scrap = items + self.product, items + products + np.arange(components)
        self.item_of: Ints = np.r_[network.item_of, self.component]
        self.weight, self.volume = network.weight[self.item_of], network.volume[self.item_of]
        self.shape = len(network.sites), len(self.item_of), self.periods
        self._kinds = np.array([site.kind for site in network.sites])
        self.is_market = self.is_a(Kind.MARKET)

        self.arc_lane, self.carried = np.nonzero(network.carries)  # among the network's commodities, which lack scrap
        lanes = network.lanes
        self.origin, self.destination = lanes.origin[self.arc_lane], lanes.destination[self.arc_lane]
        self.delay = lanes.delay[self.arc_lane]
        scrapped = self.is_a(Kind.RECYCLING)[self.origin] & self.is_a(Kind.DISPOSAL)[self.destination]
        self.arc_commodity: Ints = self.carried + items * scrapped

        self.holds = np.zeros(self.shape[:2], dtype=bool)  # [site, commodity]
        self.holds[np.ix_(self.is_a(Kind.PLANT), self.component)] = True
        self.holds[np.ix_(self.is_a(Kind.DC), self.product)] = True
        # [site, commodity]: the capacity that a unit takes by being received or carried into a period
        self.space: Floats = np.outer(self.is_a(Kind.DC) | self.is_a(Kind.COLLECTION), self.volume)
        self.joining = np.zeros(self.shape)  # the opening stock that joins in each period
        self.joining[:, :items] = network.joining_stock
        self.standing: Floats = np.einsum("sct,sc->st", self.joining, self.space)  # [site, period]: its volume

        self.capacity = network.capacities  # [facility, period]
        self.stage_of, self.stages = network.stage_of, len(network.investment_periods)
        earliest = [self.periods if one.status == "closed" else one.earliest for one in network.facilities]
        self.usable: Bools = np.arange(self.periods) >= np.reshape(earliest, (-1, 1))  # [facility, period]
        if problem.restriction is not None:
            self.usable &= np.array(problem.restriction.upper, ndmin=3).any(axis=0)  # on some path

        recipes: list[Floats] = []
        parts = []
        for activity, recipe, item, site, facility, hours, most in self._processes():
            columns = [np.full(len(site), one) for one in (activity, len(recipes), site, facility, item)]
            parts.append((*columns, *(np.full((len(site), self.periods), one, dtype=float) for one in (hours, most))))
            recipes.append(recipe)
        self.recipes = np.array(recipes)  # [recipe, commodity]: what one run gives; what it takes is negative
        self.processes = Processes(*map(np.concatenate, zip(*parts, strict=True)))
        # Every commodity that an entry of the processes gives or takes: the entry, the commodity and the units.
        terms = sparse.csr_array(self.recipes)[self.processes.recipe].tocoo()
        self.ingredients: tuple[Ints, Ints, Floats] = terms.row.astype(np.intp), terms.col.astype(np.intp), terms.data

    def is_a(self, kind: Kind) -> Bools:
        """[site]"""
        return self._kinds == kind

    def facility_gate(self, facility: Any, period: Any) -> Any:
        """A *gate* is 1 while a facility or a site operates. There is one for each of them in each stage."""
        return facility * self.stages + self.stage_of[period]

    def site_gate(self, site: Any, period: Any) -> Any:
        """The gates of the sites follow those of the facilities. A market's gate is always open."""
        return self.facility_gate(len(self.network.facilities) + site, period)

    def at_sites(self, by_facility: Bools) -> Bools:
        """[site, period]: whether any of the site's facilities is marked in [facility, period]."""
        found = np.zeros(self.shape[::2], dtype=bool)
        np.logical_or.at(found, self.network.facility_sites, by_facility)
        return found

    def with_scrap(self, commodities: Bools) -> Bools:
        """[commodity], from a choice among the network's commodities: a component's scrap goes with it."""
        return np.r_[commodities, commodities[self.component]]

    def charges(self, activity: Ints, place: Ints, item: Ints, period: Ints, facility: Ints) -> Charges:
        """What a unit of some quantities costs and emits. The first four arrays are as in `Quantities`."""
        arcs = Arcs(self.network, self.usable)
        return Charges(Entries(arcs, arcs.entry(activity, place, item, period), facility))

    def _processes(self) -> Iterator[tuple[int, Floats, Any, Ints, Any, Any, Any]]:
        """For each recipe: its activity, the recipe and its item, then its sites, facilities, hours and most runs."""
        network, unit = self.network, np.eye(len(self.item_of))
        plants, recyclers, tips = map(network.sites_of, (Kind.PLANT, Kind.RECYCLING, Kind.DISPOSAL))
        for index, component in enumerate(self.component):
            allowed = True if network.purchasable is None else network.purchasable[plants, index]
            yield Activity.PURCHASE, unit[component], component, plants, NONE, 0.0, np.where(allowed, np.inf, 0)
        as_components, as_scrap, share = unit[self.component], unit[self.scrap], network.recyclable_fraction
        made_of, recovered = network.bom @ as_components, (network.bom * share) @ as_components
        scrap = (network.bom * (1 - share)) @ as_scrap
        for product, used in enumerate(self.used):
            able = np.flatnonzero(~np.isnan(network.hours[:, product]))
            recipe, hours = unit[product] - made_of[product], network.hours[able, product, None]
            yield Activity.PRODUCE, recipe, product, network.facility_sites[able], able, hours, np.inf
            recipe = recovered[product] + scrap[product] - unit[used]
            yield ON_ARRIVAL, recipe, used, recyclers, NONE, network.bom[product] @ network.recycle_hours, np.inf
        for waste in np.r_[self.component, self.used, self.scrap]:
            yield ON_ARRIVAL, -unit[waste], waste, tips, NONE, self.volume[waste], np.inf
        if supply := network.supply:
            for item, listed in enumerate(supply.listed.T):
                sites = np.flatnonzero(listed)
                yield ON_DEPARTURE, unit[item], item, sites, NONE, self.volume[item], supply.most[sites, item]
        if (stated := network.processes) is None:
            return
        for index in range(len(stated.names)):
            able = np.flatnonzero(~np.isnan(stated.hours[:, index]).all(axis=1))
            recipe = np.pad(stated.outputs[index] - stated.inputs[index], (0, len(self.scrap)))
            hours = stated.hours[able, index]
            most = np.where(np.isnan(hours), 0, stated.most[able, index])
            yield Activity.PROCESS, recipe, index, network.facility_sites[able], able, np.nan_to_num(hours), most

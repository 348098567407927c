"""Bound tightening: a finite bound on every quantity, which ties it to open sites without cutting off the optimum.

Capacities, maximum loads and returns give *hard* bounds, which every plan keeps and which pass from site to site.
Demand gives none, as a plan may ship a surplus. `reasons.py` bounds what some cheapest plan moves.
"""

from dataclasses import dataclass, replace

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._engine.program import NONE
from clscn_decomp._network.results.outcome import Activity

from .network import ON_ARRIVAL, ProcessNetwork, room
from .reasons import Reasons

ROUNDING = 1e-9  # a lane whose largest load misses its minimum by less than this share stays usable
_PASSES = 30  # from site to site; each is valid, and a long chain of sites is only left looser


@dataclass(frozen=True, eq=False)
class Bounds:
    """Some cheapest plan keeps them. Those of an arc hold for all like modes between its sites together."""

    flow: Floats  # [arc, period of leaving], before the lane's own maximum
    load: Floats  # [lane, period], in tons, likewise
    runs: Floats  # [entry of the processes, period]
    stock: Floats  # [site, commodity, period]
    created: Floats  # [commodity], over the horizon, other than by a plant's own purchases
    surplus: Floats  # [product]: deliveries beyond demand, over the whole plan


def tighten_bounds(
    net: ProcessNetwork, demand: Floats, returns: Floats, *, minimums: bool, forced: float, carbon_cap: bool
) -> Bounds:
    """For plans that need deliver at most `demand` and may collect at most `returns`, both [market, product, period].

    With `minimums`, a lane that cannot reach its minimum load carries nothing. `forced` is what rules that are not
    known here ask of any commodity.
    """
    propagation = _Propagation(net, returns, minimums)
    hard = propagation.tightened(propagation.loosest(), np.full(net.shape[1:], np.inf), np.inf)
    reasons = Reasons(net, hard.flow, hard.runs, hard.created, demand, returns, forced, forced > 0, carbon_cap)
    runs = np.minimum(hard.runs, reasons.runs[net.processes.recipe])
    taken = np.full(net.shape, np.inf)
    taken[np.ix_(net.is_market, net.product)] = demand + reasons.pushed[net.product, None]
    flow = np.minimum(hard.flow, propagation.at_arrival(taken))
    through = reasons.pulled + reasons.pushed[:, None]
    bounds = propagation.tightened(replace(hard, flow=flow, runs=runs), through, reasons.forced[:, None])
    return replace(bounds, surplus=reasons.pushed[net.product])


def loose_bounds(net: ProcessNetwork, demand: Floats, returns: Floats) -> Bounds:
    """For a planner without foresight, who may be left with goods that no cheapest plan would have, in any period.

    Beyond capacities, each bound is what all demand of the horizon would force, with a margin. It is no proof.
    """
    propagation, lanes = _Propagation(net, returns, False), net.network.lanes
    loosest = propagation.loosest()
    hard = propagation.tightened(loosest, np.full(net.shape[1:], np.inf), np.inf)
    reasons = Reasons(net, hard.flow, hard.runs, hard.created, demand, returns, max(1.0, float(demand.sum())))
    most = reasons.pulled[:, 0] + reasons.pushed
    flow, load = np.minimum(loosest.flow, most[net.arc_commodity, None]), np.zeros((len(lanes), net.periods))
    np.add.at(load, net.arc_lane, flow * net.weight[net.arc_commodity, None])
    usable = np.zeros(net.shape[::2], dtype=bool)
    np.logical_or.at(usable, net.network.facility_sites, net.usable)
    runs = np.minimum(loosest.runs, reasons.runs[net.processes.recipe, :1])
    runs[net.processes.activity < 0] = np.inf  # these have no column, so only their rows keep them within `most`
    return replace(hard, flow=flow, load=load, runs=runs, stock=(net.holds * most)[:, :, None] * usable[:, None])


class _Propagation:
    """Passes bounds from what a site can have to what it can send on."""

    def __init__(self, net: ProcessNetwork, returns: Floats, minimums: bool) -> None:
        self._net, self._minimums, lanes = net, minimums, net.network.lanes
        self._returns = np.zeros(net.shape)
        self._returns[np.ix_(net.is_market, net.used)] = returns
        self._capacity = np.where(net.is_market[:, None], np.inf, np.full(net.shape[::2], -1.0))  # below 0: closed
        np.maximum.at(self._capacity, net.network.facility_sites, np.where(net.usable, net.capacity[:, None], -1))
        self._open = self._capacity >= 0
        use = np.repeat(net.space[:, :, None], net.periods, axis=2)
        own = net.processes
        following = np.flatnonzero(own.activity == ON_ARRIVAL)
        use[own.site[following], own.item[following]] = own.hours[following]
        self._intake = np.where(self._open[:, None], room(self._capacity.clip(min=0)[:, None], use), 0)
        self._arrival = np.arange(net.periods) + net.delay[:, None]  # [arc, period]
        self._most = room(lanes.max_load[net.arc_lane], net.weight[net.arc_commodity])[:, None]
        key = np.ravel_multi_index(
            (net.origin, net.destination, net.arc_commodity, net.delay.clip(max=net.periods)),
            (net.shape[0], *net.shape[:2], net.periods + 1),
        )
        _, self._first, self._route = np.unique(key, return_index=True, return_inverse=True)  # all modes as one
        self._entry, self._commodity = np.nonzero(net.recipes[own.recipe])
        self._units = net.recipes[own.recipe[self._entry], self._commodity][:, None]
        passing = np.zeros((2, *net.shape[:2]), dtype=bool)
        passing[0, net.origin, net.arc_commodity] = passing[1, net.destination, net.arc_commodity] = True
        between = passing[0] & passing[1]
        circling = between[net.origin, net.arc_commodity] & between[net.destination, net.arc_commodity]
        self._may_circle = np.isin(np.arange(net.shape[1]), net.arc_commodity[circling])[:, None]
        self._lingers = (net.holds.any(axis=0) | np.isin(np.arange(net.shape[1]), net.arc_commodity[net.delay > 0]))[
            :, None
        ]

    def at_arrival(self, values: Floats) -> Floats:
        """[arc, period of leaving], from [site, commodity, period]. Nothing arrives after the horizon."""
        net, late = self._net, self._arrival >= self._net.periods
        return np.where(late, 0, values[net.destination[:, None], net.arc_commodity[:, None], self._arrival * ~late])

    def loosest(self) -> Bounds:
        net, own = self._net, self._net.processes
        by_facility = np.r_[np.where(net.usable, net.capacity[:, None], -1), np.zeros((1, net.periods))]
        capacity = np.where(own.facility[:, None] == NONE, self._capacity[own.site], by_facility[own.facility])
        runs = np.where(capacity < 0, 0, np.minimum(own.most, room(capacity, own.hours)))
        flow, unknown = np.where(self._open[net.origin], self.at_arrival(self._intake), 0), np.zeros(0)
        return Bounds(flow, unknown, runs, unknown, unknown, unknown)

    def tightened(self, bounds: Bounds, through: Floats, circling: Floats | float) -> Bounds:
        """At most `through` of a commodity passes any place in a period, of which `circling` may go round a cycle."""
        for _ in range(_PASSES):
            before, bounds = bounds, self._pass(bounds, through, circling)
            if all((new >= 0.999 * old).all() for new, old in ((bounds.flow, before.flow), (bounds.runs, before.runs))):
                break
        return bounds

    def _pass(self, bounds: Bounds, through: Floats, circling: Floats | float) -> Bounds:
        net, own, making = self._net, self._net.processes, self._units[:, 0] > 0
        created, by_lane = self._created(bounds.runs)
        total = np.where(self._lingers, created.cumsum(axis=1), created) + np.where(self._may_circle, circling, 0)
        total = np.minimum(total, through)

        by_route, widest = np.zeros((2, len(self._first), net.periods))
        np.add.at(by_route, self._route, np.minimum(bounds.flow, self._most))
        np.maximum.at(widest, self._route, bounds.flow)
        first, arriving = self._first, np.zeros((*net.shape[:2], net.periods + 1))
        where = net.destination[first, None], net.arc_commodity[first, None], self._arrival[first].clip(max=net.periods)
        np.add.at(arriving, where, np.minimum(by_route, widest))
        having = np.minimum(arriving[:, :, :-1], self._intake) + self._returns

        # A site operates one of its facilities at a time, so it makes what the best of them can.
        entry, commodity = self._entry[making], self._commodity[making]
        keys = np.c_[own.site[entry], commodity, own.facility[entry]]
        keys, place = np.unique(keys, axis=0, return_inverse=True)
        by_facility, made = np.zeros((len(keys), net.periods)), np.zeros(net.shape)
        np.add.at(by_facility, place.ravel(), bounds.runs[entry] * self._units[making])
        np.maximum.at(made, (keys[:, 0], keys[:, 1]), by_facility)
        having += made
        having[net.holds] = np.minimum((having + net.joining)[net.holds].cumsum(axis=1), self._intake[net.holds])
        having = np.where(self._open[:, None], np.minimum(having, total), 0)

        runs, entry = bounds.runs.copy(), self._entry[~making]
        np.minimum.at(runs, entry, having[own.site[entry], self._commodity[~making]] / -self._units[~making])
        flow, load = self._loads(np.minimum(bounds.flow, having[net.origin, net.arc_commodity]))
        stays = self._open & np.c_[self._open[:, 1:], self._open[:, -1:]]
        return replace(
            bounds,
            flow=flow,
            load=load,
            runs=runs,
            created=by_lane,
            stock=np.where(net.holds[:, :, None] & stays[:, None], having, 0),
        )

    def _created(self, runs: Floats) -> tuple[Floats, Floats]:
        """[commodity, period]: all that can come into being. Then [commodity]: that but for purchases at plants."""
        net, own = self._net, self._net.processes
        by_recipe = np.zeros((len(net.recipes), net.periods))
        np.add.at(by_recipe, own.recipe, runs)
        given = (self._returns + net.joining).sum(axis=0)
        # What only the markets give, all sites together cannot use more of than there is.
        returned = np.where(self._lingers, given.cumsum(axis=1), given)
        recipe, commodity = np.nonzero((net.recipes < 0) & ~(net.recipes > 0).any(axis=0))
        np.minimum.at(by_recipe, recipe, returned[commodity] / -net.recipes[recipe, commodity, None])
        recipe, commodity = np.nonzero(net.recipes > 0)
        bought = np.isin(recipe, own.recipe[own.activity == Activity.PURCHASE])
        amounts, created, by_lane = (
            by_recipe[recipe] * net.recipes[recipe, commodity, None],
            given.copy(),
            given.sum(axis=1),
        )
        np.add.at(created, commodity, amounts)
        np.add.at(by_lane, commodity[~bought], amounts[~bought].sum(axis=1))
        return created, by_lane

    def _loads(self, flow: Floats) -> tuple[Floats, Floats]:
        net, lanes = self._net, self._net.network.lanes
        weight = net.weight[net.arc_commodity, None]
        load, heaviest = np.zeros((2, len(lanes), net.periods))
        np.add.at(load, net.arc_lane, np.where(weight > 0, flow, 0) * weight)
        held = np.where(
            net.space[net.origin, net.arc_commodity, None] > 0, self._intake[net.origin, net.arc_commodity], np.inf
        )
        for units in (self.at_arrival(self._intake), held):  # filled with its heaviest item, a site holds so many tons
            heaviest[:] = 0
            np.maximum.at(heaviest, net.arc_lane, np.where((weight > 0) & (flow > 0), units, 0) * weight)
            load = np.minimum(load, heaviest)
        if not self._minimums:
            return flow, load
        reachable = load >= lanes.min_load[:, None] * (1 - ROUNDING)
        return np.where(reachable[net.arc_lane] | (weight == 0), flow, 0), np.where(reachable, load, 0)

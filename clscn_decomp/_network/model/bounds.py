"""Bound tightening: a finite bound on every quantity, which ties it to open sites without cutting off the optimum.

Capacities, maximum loads, returns and what markets accept give *hard* bounds, which every plan keeps and which pass
from site to site. They leave much unbounded, since an unlimited site may hold or dispose of any amount. `reasons.py`
bounds what some cheapest plan moves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._engine.program import NONE
from clscn_decomp._network.results.outcome import Activity

from .layout import numbered
from .network import ON_ARRIVAL, ROUNDING, ProcessNetwork, room
from .reasons import LARGE, Hard, Limit, Movement, Reason, usual_amount
from .uncertainty import Cells

_PASSES = 30  # from site to site; each is valid, and a long chain of sites is only left looser
_ROOM_FOR_MISTAKES = 10  # times all demand, for a planner without foresight


@dataclass(frozen=True, eq=False)
class Bounds:
    """Some cheapest plan keeps them. Those of an arc hold for all like modes between its sites together."""

    flow: Floats  # [arc, period of leaving], before the lane's maximum load
    load: Floats  # [lane, period], in tons, likewise
    runs: Floats  # [entry of the processes, period]
    stock: Floats  # [site, commodity, period]
    created: Floats  # [commodity], over the horizon, other than by a plant's purchases
    pushed: Floats  # [product]: deliveries that demand does not ask for, over the whole plan


class Tightening:
    """With `minimums`, a lane that cannot reach its minimum load carries nothing."""

    def __init__(self, net: ProcessNetwork, cells: Cells, *, minimums: bool, carbon_cap: bool) -> None:
        self.net, self._cells, self._carbon_cap = net, cells, carbon_cap
        self._propagation = propagation = _Propagation(net, _at_markets(net, net.used, cells.returns, 0), minimums)
        unlimited = np.full(net.shape[1:], np.inf)
        self.hard = propagation.tightened(self._delivering(propagation.loosest(), np.inf), unlimited, np.inf)
        self.usual = usual_amount(net, cells)

    def bounds(self, further: Sequence[Reason], limit: Limit) -> tuple[Bounds, list[Reason]]:
        """Under the reasons of the tables and any `further` ones. All of them are returned, as `limit` left them."""
        net, moved = self.net, self._movement(further, limit)
        bounds = replace(self.hard, runs=np.minimum(self.hard.runs, moved.runs[net.processes.recipe]))
        bounds = self._delivering(bounds, moved.pushed[net.product])
        through = moved.pulled + moved.pushed[:, None]
        return self._propagation.tightened(bounds, through, moved.forced[:, None]), moved.reasons

    def loose(self, further: Sequence[Reason]) -> Bounds:
        """For a planner without foresight, who may be left with goods that no cheapest plan would have, in any period.

        Beyond capacities, each bound is what many times the demand of the horizon would force. That proves nothing,
        and serves only plans that nobody claims to be the cheapest.
        """
        net, loosest = self.net, self._propagation.loosest()
        spare = np.full(net.shape[1], _ROOM_FOR_MISTAKES * max(1.0, float(self._cells.demand.sum())))
        mistakes = Reason("mistakes", np.ones(len(net.origin), dtype=bool), spare, buys=True)
        moved = self._movement([*further, mistakes], lambda reason: reason.at_most(LARGE * self.usual))
        most = moved.pulled[:, 0] + moved.pushed
        flow, load = np.minimum(loosest.flow, most[net.arc_commodity, None]), np.zeros(self.hard.load.shape)
        np.add.at(load, net.arc_lane, flow * net.weight[net.arc_commodity, None])
        runs = np.minimum(loosest.runs, moved.runs[net.processes.recipe, :1])
        stock = (net.holds * most)[:, :, None] * net.at_sites(net.usable)[:, None]
        return Bounds(flow, load, runs, stock, self.hard.created, most[net.product])

    def _movement(self, further: Sequence[Reason], limit: Limit) -> Movement:
        hard = Hard(self.hard.flow, self.hard.runs, self.hard.created)
        return Movement(self.net, self._cells, hard, further, limit, self._carbon_cap)

    def _delivering(self, bounds: Bounds, pushed: Floats | float) -> Bounds:
        """With no more reaching a market than it wants, and the surplus that it allows of what is `pushed`."""
        net, cells = self.net, self._cells
        pushed = np.broadcast_to(pushed, len(net.product))
        accepted = _at_markets(
            net, net.product, cells.wanted + np.minimum(cells.surplus, pushed[cells.product]), np.inf
        )
        return replace(bounds, flow=np.minimum(bounds.flow, self._propagation.at_arrival(accepted)), pushed=pushed)


def _at_markets(net: ProcessNetwork, commodities: Ints, by_cell: Floats, elsewhere: float) -> Floats:
    """[site, commodity, period]"""
    values = np.full(net.shape, elsewhere, dtype=float)
    values[np.ix_(net.is_market, commodities)] = by_cell.reshape(-1, len(commodities), net.periods)
    return values


class _Propagation:
    """Passes bounds from what a site can have to what it can send on."""

    def __init__(self, net: ProcessNetwork, returns: Floats, minimums: bool) -> None:
        self._net, self._minimums, lanes = net, minimums, net.network.lanes
        self._returns = returns  # [site, commodity, period]
        self._capacity = np.where(net.is_market[:, None], np.inf, np.full(net.shape[::2], -1.0))  # below 0: closed
        np.maximum.at(self._capacity, net.network.facility_sites, np.where(net.usable, net.capacity, -1))
        self._open = self._capacity >= 0
        use = np.repeat(net.space[:, :, None], net.periods, axis=2)
        processes = net.processes
        following = np.flatnonzero(processes.activity == ON_ARRIVAL)
        use[processes.site[following], processes.item[following]] = processes.hours[following]
        self._intake = np.where(self._open[:, None], room(self._capacity.clip(min=0)[:, None], use), 0)
        self._arrival = np.arange(net.periods) + net.delay[:, None]  # [arc, period]
        self._most = room(lanes.max_load[net.arc_lane], net.weight[net.arc_commodity])[:, None]
        self._route = numbered(net.origin, net.destination, net.arc_commodity, net.delay)  # all like modes as one
        self._first = np.unique(self._route, return_index=True)[1]
        self._entry, self._commodity, units = net.ingredients
        self._units = units[:, None]
        passing = np.zeros((2, *net.shape[:2]), dtype=bool)
        passing[0, net.origin, net.arc_commodity] = passing[1, net.destination, net.arc_commodity] = True
        between = passing[0] & passing[1]
        circling = between[net.origin, net.arc_commodity] & between[net.destination, net.arc_commodity]
        self._may_circle = np.isin(np.arange(net.shape[1]), net.arc_commodity[circling])[:, None]
        slow = np.isin(np.arange(net.shape[1]), net.arc_commodity[net.delay > 0])
        self._lingers = (net.holds.any(axis=0) | slow)[:, None]  # it can be left from an earlier period

    def at_arrival(self, values: Floats) -> Floats:
        """[arc, period of leaving], from [site, commodity, period]. Nothing arrives after the horizon."""
        net, late = self._net, self._arrival >= self._net.periods
        return np.where(late, 0, values[net.destination[:, None], net.arc_commodity[:, None], self._arrival * ~late])

    def loosest(self) -> Bounds:
        net, processes = self._net, self._net.processes
        by_facility = np.r_[np.where(net.usable, net.capacity, -1), np.zeros((1, net.periods))]
        capacity = np.where(
            processes.facility[:, None] == NONE, self._capacity[processes.site], by_facility[processes.facility]
        )
        runs = np.where(capacity < 0, 0, np.minimum(processes.most, room(capacity, processes.hours)))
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
        net, processes, making = self._net, self._net.processes, self._units[:, 0] > 0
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
        maker = numbered(processes.site[entry], commodity, processes.facility[entry])
        by_facility, made = np.zeros((len(entry), net.periods)), np.zeros(net.shape)
        np.add.at(by_facility, maker, bounds.runs[entry] * self._units[making])
        np.maximum.at(made, (processes.site[entry], commodity), by_facility[maker])
        having += made
        having[net.holds] = np.minimum((having + net.joining)[net.holds].cumsum(axis=1), self._intake[net.holds])
        having = np.where(self._open[:, None], np.minimum(having, total), 0)

        runs, entry = bounds.runs.copy(), self._entry[~making]
        np.minimum.at(runs, entry, having[processes.site[entry], self._commodity[~making]] / -self._units[~making])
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
        net, processes = self._net, self._net.processes
        by_recipe = np.zeros((len(net.recipes), net.periods))
        np.add.at(by_recipe, processes.recipe, runs)
        given = (self._returns + net.joining).sum(axis=0)
        # What only the markets give, all sites together cannot use more of than there is.
        returned = np.where(self._lingers, given.cumsum(axis=1), given)
        recipe, commodity = np.nonzero((net.recipes < 0) & ~(net.recipes > 0).any(axis=0))
        np.minimum.at(by_recipe, recipe, returned[commodity] / -net.recipes[recipe, commodity, None])
        recipe, commodity = np.nonzero(net.recipes > 0)
        bought = np.isin(recipe, processes.recipe[processes.activity == Activity.PURCHASE])
        amounts = by_recipe[recipe] * net.recipes[recipe, commodity, None]
        created, by_lane = given.copy(), given.sum(axis=1)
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

"""A finite bound on every quantity. The model ties a quantity to its sites by  quantity ≤ bound × (1 if they operate).

Capacities, maximum loads, returns and what markets accept give the *hard* bounds, which every plan keeps. They are
passed from site to site, and still leave much unbounded, since an unlimited site may hold or dispose of any amount.
`reasons.py` bounds the rest, by what at least one of the cheapest plans moves.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from clscn_decomp._base.arrays import Floats, Ints, numbered, totals
from clscn_decomp._engine.program import NONE
from clscn_decomp._network.results.outcome import Activity

from .network import ON_ARRIVAL, ROUNDING, ProcessNetwork, room
from .reasons import LARGE, Limit, Movement, Reason, usual_amount
from .uncertainty import Cells

_PASSES = 30  # from site to site. The bounds are valid after each, so a longer chain of sites is only left looser
_ROOM_FOR_MISTAKES = 10  # how many times all demand a planner without foresight may move


@dataclass(frozen=True, eq=False)
class Bounds:
    """Some cheapest plan keeps them. An arc's bound holds for the sum over all equally fast modes between its sites."""

    flow: Floats  # [arc, period of leaving]; it takes no account of the lane's maximum load
    load: Floats  # [lane, period]: the same in tons
    runs: Floats  # [entry of the processes, period]
    stock: Floats  # [site, commodity, period]
    created: Floats  # [commodity]: all that comes into being over the horizon, other than by a plant's purchases
    pushed: Floats  # [product]: all that is delivered over the horizon although demand does not ask for it


class Tightening:
    """Works out the `hard` bounds, and then the bounds that follow from given reasons to move goods."""

    def __init__(self, net: ProcessNetwork, cells: Cells, *, minimums: bool, carbon_cap: bool) -> None:
        """With `minimums`, a lane that cannot reach its minimum load gets the bound 0."""
        self.net, self._cells, self._carbon_cap, self.usual = net, cells, carbon_cap, usual_amount(net, cells)
        self._propagation = _Propagation(net, cells, minimums)
        unlimited = np.full(net.shape[1], np.inf)
        self.hard = self._propagation.tightened(*self._propagation.loosest(), unlimited[:, None], unlimited, unlimited)

    def bounds(self, further: Sequence[Reason], limit: Limit) -> tuple[Bounds, list[Reason]]:
        """From the reasons that the tables give, and `further` ones. It returns all of them, as `limit` left them."""
        moved = Movement(self.net, self._cells, self.hard, further, limit, self._carbon_cap)
        runs = np.minimum(self.hard.runs, moved.runs[self.net.processes.recipe])
        bounds = self._propagation.tightened(self.hard.flow, runs, moved.pulled, moved.pushed, moved.forced)
        return bounds, moved.reasons

    def loose(self, further: Sequence[Reason]) -> Bounds:
        """For a planner without foresight, who may be left with goods that no cheapest plan would have, in any period.

        Where no capacity is lower, each bound is what many times the demand of the horizon would move. That proves
        nothing, and serves only plans that nobody claims to be the cheapest.
        """
        net, (flow, runs), most_forced = self.net, self._propagation.loosest(), LARGE * self.usual
        spare = np.full(net.shape[1], _ROOM_FOR_MISTAKES * max(1.0, float(self._cells.demand.sum())))
        reasons = [*further, Reason("mistakes", np.ones(len(net.origin), dtype=bool), spare, buys=True)]
        moved = Movement(net, self._cells, self.hard, reasons, lambda one: one.at_most(most_forced), self._carbon_cap)
        most = moved.pulled[:, 0] + moved.pushed
        flow = np.minimum(flow, most[net.arc_commodity, None])
        runs = np.minimum(runs, moved.runs[net.processes.recipe, :1])
        load = _grouped(np.add, net.arc_lane, flow * net.weight[net.arc_commodity, None], len(net.network.lanes))
        stock = (net.holds * most)[:, :, None] * net.at_sites(net.usable)[:, None]
        return Bounds(flow, load, runs, stock, self.hard.created, most[net.product])


class _Propagation:
    """Passes bounds through the network: a site can send, keep or use no more than it can receive, make or hold."""

    def __init__(self, net: ProcessNetwork, cells: Cells, minimums: bool) -> None:
        self._net, self._cells, lanes, processes = net, cells, net.network.lanes, net.processes
        self._minimums = minimums and lanes.min_load.any()
        self._returns = self._at_markets(net.used, cells.returns, elsewhere=0)
        # [site, period]: the capacity of its largest facility, or -1 where none may operate
        self._capacity = np.where(net.is_market[:, None], np.inf, np.full(net.shape[::2], -1.0))
        np.maximum.at(self._capacity, net.network.facility_sites, np.where(net.usable, net.capacity, -1))
        self._open = self._capacity >= 0
        # [site, commodity, period]: the most units that a site can receive
        use, on_arrival = np.repeat(net.space[:, :, None], net.periods, axis=2), processes.activity == ON_ARRIVAL
        use[processes.site[on_arrival], processes.item[on_arrival]] = processes.hours[on_arrival]
        self._intake = np.where(self._open[:, None], room(self._capacity.clip(min=0)[:, None], use), 0)

        # [arc, period of leaving]: the position of its end in a flattened [site, commodity, period]
        arrival = np.arange(net.periods) + net.delay[:, None]
        self._in_time = arrival < net.periods
        ends = net.destination[:, None], net.arc_commodity[:, None], arrival * self._in_time
        self._end = np.ravel_multi_index(ends, net.shape)
        self._most = room(lanes.max_load[net.arc_lane], net.weight[net.arc_commodity])[:, None]
        self._route = numbered(net.origin, net.destination, net.arc_commodity, net.delay)  # arcs that differ by mode
        self._arc_of_route = np.unique(self._route, return_index=True)[1]

        # [commodity, 1]: whether it may go round a cycle of lanes, and whether it may be left from an earlier period
        sends, receives = np.zeros((2, *net.shape[:2]), dtype=bool)
        sends[net.origin, net.arc_commodity] = receives[net.destination, net.arc_commodity] = True
        circling = receives[net.origin, net.arc_commodity] & sends[net.destination, net.arc_commodity]
        commodities = np.arange(net.shape[1])[:, None]
        self._may_circle = np.isin(commodities, net.arc_commodity[circling])
        self._lingers = net.holds.T.any(axis=1, keepdims=True) | np.isin(commodities, net.arc_commodity[net.delay > 0])

    def loosest(self) -> tuple[Floats, Floats]:
        """The bounds on flows and on runs that each site's capacity gives by itself."""
        net, processes = self._net, self._net.processes
        by_facility = np.r_[np.where(net.usable, net.capacity, -1), np.zeros((1, net.periods))][processes.facility]
        capacity = np.where(processes.facility[:, None] == NONE, self._capacity[processes.site], by_facility)
        runs = np.where(capacity < 0, 0, np.minimum(processes.most, room(capacity, processes.hours)))
        return np.where(self._open[net.origin], self._at_arrival(self._intake), 0), runs

    def tightened(self, flow: Floats, runs: Floats, pulled: Floats, pushed: Floats, forced: Floats) -> Bounds:
        """The last three are those of a `Movement`. Only what is forced has a reason to go round a cycle."""
        net, cells, (entry, commodity, units) = self._net, self._cells, self._net.ingredients
        accepted = cells.wanted + np.minimum(cells.surplus, pushed[cells.product])
        flow = np.minimum(flow, self._at_arrival(self._at_markets(net.product, accepted, elsewhere=np.inf)))
        entry, commodity, taken = entry[units < 0], commodity[units < 0], -units[units < 0, None]
        for _ in range(_PASSES):
            before, runs = (flow, runs), runs.copy()
            created, not_bought = self._created(runs)
            existing = np.where(self._lingers, created.cumsum(axis=1), created)
            passing = np.minimum(existing + np.where(self._may_circle, forced[:, None], 0), pulled + pushed[:, None])
            at_hand = np.minimum(self._at_hand(flow, runs), passing)
            np.minimum.at(runs, entry, at_hand[net.processes.site[entry], commodity] / taken)
            flow = np.minimum(flow, at_hand[net.origin, net.arc_commodity])
            if self._minimums:
                reachable = self._loads(flow) >= net.network.lanes.min_load[:, None] * (1 - ROUNDING)
                flow = np.where(reachable[net.arc_lane] | (net.weight[net.arc_commodity, None] == 0), flow, 0)
            if (flow >= 0.999 * before[0]).all() and (runs >= 0.999 * before[1]).all():
                break
        stays_open = self._open & np.c_[self._open[:, 1:], self._open[:, -1:]]
        stock = np.where(net.holds[:, :, None] & stays_open[:, None], at_hand, 0)
        return Bounds(flow, self._loads(flow), runs, stock, not_bought, pushed[net.product])

    def _at_hand(self, flow: Floats, runs: Floats) -> Floats:
        """[site, commodity, period]: the most that a site can have to send, keep or use."""
        net, processes, (entry, commodity, units) = self._net, self._net.processes, self._net.ingredients
        routes, (sites, commodities, _) = len(self._arc_of_route), net.shape
        by_route = _grouped(np.add, self._route, np.minimum(flow, self._most), routes)
        by_route = np.minimum(by_route, _grouped(np.maximum, self._route, flow, routes))
        arriving = totals(self._end[self._arc_of_route], by_route, self._intake.size).reshape(net.shape)

        # A site operates one of its facilities at a time, so it makes what the best of them can.
        entry, commodity, given = entry[units > 0], commodity[units > 0], units[units > 0]
        place = processes.site[entry] * commodities + commodity
        maker = numbered(place, processes.facility[entry])
        by_maker = _grouped(np.add, maker, runs[entry] * given[:, None], len(maker))
        made = _grouped(np.maximum, place, by_maker[maker], sites * commodities).reshape(net.shape)
        at_hand = np.minimum(arriving, self._intake) + self._returns + made
        at_hand[net.holds] = np.minimum((at_hand + net.joining)[net.holds].cumsum(axis=1), self._intake[net.holds])
        return np.where(self._open[:, None], at_hand, 0)

    def _created(self, runs: Floats) -> tuple[Floats, Floats]:
        """[commodity, period]: all that can come into being. And [commodity]: all of that but purchases at plants."""
        net, processes = self._net, self._net.processes
        by_recipe = _grouped(np.add, processes.recipe, runs, len(net.recipes))
        given = (self._returns + net.joining).sum(axis=0)
        # Of a commodity that no process makes, all sites together can use no more than comes back or is in stock.
        available = np.where(self._lingers, given.cumsum(axis=1), given)
        recipe, commodity = np.nonzero((net.recipes < 0) & ~(net.recipes > 0).any(axis=0))
        np.minimum.at(by_recipe, recipe, available[commodity] / -net.recipes[recipe, commodity, None])
        recipe, commodity = np.nonzero(net.recipes > 0)
        made = by_recipe[recipe] * net.recipes[recipe, commodity, None]
        bought = np.isin(recipe, processes.recipe[processes.activity == Activity.PURCHASE])
        not_bought = totals(commodity[~bought], made[~bought].sum(axis=1), len(given))
        return given + _grouped(np.add, commodity, made, len(given)), given.sum(axis=1) + not_bought

    def _loads(self, flow: Floats) -> Floats:
        """[lane, period]: the tons of these flows, but no more than either end holds of the lane's heaviest item."""
        net, lanes, weight = self._net, len(self._net.network.lanes), self._net.weight[self._net.arc_commodity, None]

        def tons(combine: np.ufunc, units: Floats) -> Floats:
            return _grouped(combine, net.arc_lane, np.where((weight > 0) & (flow > 0), units, 0) * weight, lanes)

        held = np.where(net.space[:, :, None] > 0, self._intake, np.inf)[net.origin, net.arc_commodity]
        return np.min([tons(np.add, flow), tons(np.maximum, self._at_arrival(self._intake)), tons(np.maximum, held)], 0)

    def _at_arrival(self, values: Floats) -> Floats:
        """[arc, period of leaving], from [site, commodity, period]. It is 0 where the arrival would be too late."""
        return np.where(self._in_time, values.take(self._end), 0)

    def _at_markets(self, commodities: Ints, by_cell: Floats, elsewhere: float) -> Floats:
        """[site, commodity, period], from a value for each cell."""
        net, values = self._net, np.full(self._net.shape, elsewhere, dtype=float)
        values[np.ix_(net.is_market, commodities)] = by_cell.reshape(-1, len(commodities), net.periods)
        return values


def _grouped(combine: np.ufunc, group: Ints, values: Floats, count: int) -> Floats:
    """[group, period]: the sum or the largest of each group's rows of `values`. It is 0 for a group without any."""
    periods = values.shape[1]
    combined = np.zeros(count * periods)  # numpy does this many times faster on flat arrays
    combine.at(combined, (group[:, None] * periods + np.arange(periods)).ravel(), values.ravel())
    return combined.reshape(count, periods)

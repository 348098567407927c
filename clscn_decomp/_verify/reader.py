"""Look up the names in a plan's rows. A row that means nothing is reported and left out.

An *arc* is a lane, an operation at a site, or the waiting on a lane that takes time. An *entry* is an (arc, commodity
or process, period), flattened. After the last entry come the variables that a user's rules add to a plan.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._network.problem import Kind, Problem
from clscn_decomp._network.results.record import Labels, ScenarioPlans

from .findings import Findings

_OPERATIONS = ("purchase", "produce", "hold_component", "hold_product", "process", "discard", "surplus", "late")
ACTIVITIES = (*_OPERATIONS, "ship", "wait")
_SHIP, _WAIT = ACTIVITIES.index("ship"), ACTIVITIES.index("wait")


class Rows(NamedTuple):
    scenario: Ints
    entry: Ints
    quantity: Floats

    def only(self, chosen: Bools | Ints) -> "Rows":
        return Rows(self.scenario[chosen], self.entry[chosen], self.quantity[chosen])


class Reader:
    def __init__(self, problem: Problem, findings: Findings) -> None:
        network, lanes = problem.network, problem.network.lanes
        self.network, self._findings, sites = network, findings, [site.name for site in network.sites]
        self.kinds = np.array([site.kind for site in network.sites], dtype=str)
        products, items, processes = len(network.products), len(network.items), len(network.process_names)
        self.new, self.components, self.used = range(products), range(products, items), range(items, items + products)
        slow = np.flatnonzero((lanes.delay > 0) & (self.kinds[lanes.destination] != Kind.MARKET))
        blank = np.full(_SHIP * len(sites), -1)
        self.lane = np.r_[np.arange(len(lanes)), blank, slow]  # [arc]
        self._waiting = np.full(len(lanes) + 1, -1)  # [lane]: its arc for waiting
        self._waiting[slow] = len(lanes) + len(blank) + np.arange(len(slow))
        self.shape = (len(self.lane), max(items + products, processes), len(network.periods))
        self.size = math.prod(self.shape)
        variables = problem.rules.plan_variables if problem.rules else ()
        self.variables = {variable.name: at for at, variable in enumerate(variables)}
        goods = network.items + network.process_names
        axes = problem.scenarios, ACTIVITIES, sites, sites, network.modes, goods, network.periods
        positions = ({name: at for at, name in enumerate(names)} for names in axes)
        self._index = dict(zip(ScenarioPlans._fields, positions, strict=False))
        self.activity = np.r_[np.full(len(lanes), _SHIP), np.arange(_SHIP).repeat(len(sites)), 0 * slow + _WAIT]
        self.site = np.r_[lanes.origin, np.tile(np.arange(len(sites)), _SHIP), lanes.origin[slow]]  # these are [arc]
        self.destination = np.r_[lanes.destination, -1][self.lane]
        self.lead_time = np.r_[lanes.delay, blank + 1, 0 * slow]
        allowed = self._what_goes_where()
        self._allowed = np.vstack([allowed, allowed[slow]])
        keys = self._lane_key(lanes.origin, lanes.destination, lanes.mode)
        order = np.argsort(keys)  # the closing key gives a search somewhere to land beyond the last lane
        self._lane_keys, self._lanes = np.append(keys[order], np.iinfo(np.int64).max), np.append(order, -1)

    def _what_goes_where(self) -> Bools:
        """[arc, commodity or process]. Other rules say which items a supplier and a processor have."""
        new, parts, used, lanes = self.new, self.components, self.used, self.network.lanes

        def table(*rows: tuple[Kind, Sequence[int]]) -> Bools:
            allowed = np.zeros((len(self.kinds), self.shape[1]), dtype=bool)
            for kind, items in rows:
                allowed[np.ix_(self.kinds == kind, np.array(items, dtype=int))] = True
            return allowed

        both = (Kind.DC, new), (Kind.COLLECTION, used), (Kind.PROCESSOR, range(used.stop))
        supplied, scrapped = (Kind.SUPPLIER, range(parts.stop)), (Kind.DISPOSAL, [*parts, *used])
        sends = table(*both, supplied, (Kind.PLANT, new), (Kind.MARKET, used), (Kind.RECYCLING, parts))
        takes = table(*both, scrapped, (Kind.PLANT, parts), (Kind.MARKET, new), (Kind.RECYCLING, used))
        dumped = (self.kinds[lanes.origin] == Kind.SUPPLIER) & (self.kinds[lanes.destination] == Kind.DISPOSAL)
        runs = range(len(self.network.process_names))
        operations = (Kind.PLANT, parts), (Kind.PLANT, new), (Kind.PLANT, parts), (Kind.DC, new), (Kind.PROCESSOR, runs)
        carried = sends[lanes.origin] & takes[lanes.destination] & ~dumped[:, None]
        stock, at_markets = table((Kind.PLANT, parts), (Kind.DC, new)), table((Kind.MARKET, new))
        return np.vstack([carried, *map(table, operations), stock, at_markets, at_markets])

    def read(self, named: ScenarioPlans, table: str) -> tuple[Rows, Bools]:
        """The sound rows, and which they are. A row is reported once, for the first thing wrong with it."""
        network, quantity, sound = self.network, named.quantity, np.ones(len(named.quantity), dtype=bool)
        csv = table != "scenario_plans"

        def text(row: int) -> str:
            columns = (column for column in named if isinstance(column, Labels) and column.codes[row] >= 0)
            return ", ".join([*(str(column.names[column.codes[row]]) for column in columns), f"{quantity[row]:.12g}"])

        def reject(broken: Bools, rule: str, reason: str) -> None:
            if broken.any():
                self._findings.add_where(broken & sound, rule, lambda at: f"{reason} ({text(at)})", table, by_row=csv)
                sound[broken] = False

        def look_up(column: str, needed: Bools | bool = True) -> Ints:
            found = _positions(getattr(named, column), self._index[column])
            name = "origin" if (table, column) == ("flows", "site") else column
            reject((found < 0) & needed, "Unknown name", f"there is no such {name}")
            return found

        scenario, listed = look_up("scenario", not csv), None
        if self.variables and not csv:
            listed, variable = _positions(named.activity, {"own": 0}) == 0, _positions(named.item, self.variables)
            reject(listed & (variable < 0), "Unknown name", "the rules have no such variable")
            reject(listed & ~np.isfinite(quantity), "Impossible quantity", "it is not finite")
            listed &= sound
            sound[listed] = False  # so that the checks of the other rows pass over them
        activity, site = look_up("activity"), look_up("site")
        ship, run, items = activity >= _SHIP, activity == ACTIVITIES.index("process"), len(network.items)
        keys = self._lane_key(site, look_up("destination", ship), look_up("mode", ship))
        at = np.searchsorted(self._lane_keys, keys)
        reject(ship & (self._lane_keys[at] != keys), "Unknown lane", "the instance has no such lane")
        arc = np.where(ship, self._lanes[at], len(network.lanes) + activity * len(self.kinds) + site)
        if (waits := activity == _WAIT).any():
            arc[waits] = self._waiting[arc[waits]]
            reject(waits & (arc < 0), "Waiting", "goods cannot wait on this lane")
        item, period = look_up("item"), look_up("period")
        reject(~(np.isfinite(quantity) & (quantity >= 0)), "Impossible quantity", "it is negative or not finite")
        used = named.used == 1
        reject(~used & (named.used != 0), "Unknown name", "used is neither 1 nor 0")
        misplaced = (run != (item >= items)) | (used & (item >= len(network.products)))
        pair = arc * self.shape[1] + item + (used.view(np.int8) - run.view(np.int8)) * np.intp(items)
        misplaced |= ~self._allowed.ravel().take(pair, mode="clip")
        reject(misplaced, "Misplaced item", "the lane or site cannot handle the item in this way")
        if self.lead_time.any():
            late = period + self.lead_time.take(arc, mode="clip") >= self.shape[2]
            reject(late, "Lead time", "it would arrive after the last period")
        rows = Rows(scenario, pair * self.shape[2] + period, quantity)
        if listed is not None:
            rows.entry[listed], sound[listed] = self.size + variable[listed], True
        return rows if sound.all() else rows.only(sound), sound

    def as_receipts(self, rows: Rows) -> Rows:
        """Goods that wait are received so much less in their period, and so much more in the next if there is one."""
        waits = rows.entry >= (self.shape[0] - np.count_nonzero(self.activity == _WAIT)) * math.prod(self.shape[1:])
        if not waits.any():
            return rows
        later = waits & ((rows.entry + 1) % self.shape[2] > 0)
        quantity = np.r_[np.where(waits, -rows.quantity, rows.quantity), rows.quantity[later]]
        return Rows(np.r_[rows.scenario, rows.scenario[later]], np.r_[rows.entry, rows.entry[later] + 1], quantity)

    def name(self, entry: int) -> str:
        """Such as "bolt, Mill to Depot by road, in period 2"."""
        network, (arc, item, period) = self.network, np.unravel_index(entry, self.shape)
        activity = ACTIVITIES[self.activity[arc]]
        what = network.process_names[item] if activity == "process" else self.commodity_name(int(item))
        site = network.sites[self.site[arc]].name
        where = self.lane_name(int(arc)) if activity == "ship" else f"{activity} at {site}"
        return f"{what}, {where}, in period {network.periods[period]}"

    def commodity_name(self, commodity: int) -> str:
        return "used " * (commodity in self.used) + self.network.items[commodity % len(self.network.items)]

    def lane_name(self, lane: int) -> str:
        origin, destination = (self.network.sites[ends[lane]].name for ends in (self.site, self.destination))
        return f"{origin} to {destination} by {self.network.modes[self.network.lanes.mode[lane]]}"

    def _lane_key(self, origin: Ints, destination: Ints, mode: Ints) -> Ints:
        return (np.asarray(origin, dtype=np.int64) * len(self.kinds) + destination) * len(self.network.modes) + mode


def _positions(labels: Labels, index: Mapping[str, int]) -> Ints:
    """[row]: -1 for a blank and for a name that is not in the index."""
    return np.array([*(index.get(name, -1) for name in labels.names), -1]).take(labels.codes)

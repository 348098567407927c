"""Some whole plans as numbers: what they send, hold, sell and pay. `reader.py` says what an entry is."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.tolerances import CELL_TOLERANCE
from clscn_decomp._network.problem import Kind, Problem

from .design import Design, Settings
from .findings import beyond_tolerance
from .reader import ACTIVITIES, Reader, Rows


class Facts(NamedTuple):
    """What some plans face, each with a first axis over them."""

    names: Sequence[str] | None  # of their scenarios; None for the one plan of the flows and operations tables
    demand: Floats
    returns: Floats  # if all demand is sold
    available: Floats | None  # [plan, disrupted site, period]
    # For the one plan of the static policy: the highest demand of any scenario, [market, product, period].
    highest: Floats | None = None
    stated: Bools | None = None  # like `demand`: the returns are given, and do not follow sales


class Charge(NamedTuple):
    """What some entries cost and emit per unit. All arrays are over those entries."""

    activity: str
    entries: Ints
    site: Ints
    period: Ints
    cost: Floats
    emissions: Floats


class Plans:
    """Some whole plans. `quantity` is [entry, plan], and the other arrays are over the entries in use."""

    def __init__(
        self, problem: Problem, reader: Reader, design: Design, settings: Settings, facts: Facts, rows: Rows
    ) -> None:
        """The rows' scenarios count these plans from 0."""
        self.problem, self.network, self.reader = problem, problem.network, reader
        self.design, self.settings, self.facts, self.count = design, settings, facts, len(facts.demand)
        self.variables = np.zeros((len(reader.variables), self.count))  # of the user's rules
        if reader.variables:
            listed = rows.entry >= reader.size
            np.add.at(self.variables, (rows.entry[listed] - reader.size, rows.scenario[listed]), rows.quantity[listed])
            rows = rows.only(~listed)
        rows = reader.as_receipts(rows)
        present = np.zeros(reader.size, dtype=bool)
        present[rows.entry] = True
        self.entries, position = np.flatnonzero(present), np.empty(reader.size, dtype=np.intp)
        position[self.entries] = np.arange(len(self.entries))
        cell = position[rows.entry] * self.count + rows.scenario
        sums = np.bincount(cell, rows.quantity, len(self.entries) * self.count)
        self.quantity = np.asarray(sums, dtype=float).reshape(-1, self.count)
        self.arc, self.commodity, self.period = np.unravel_index(self.entries, reader.shape)
        self.item = self.commodity % len(self.network.items)  # means nothing for a process
        self.site, self.destination = reader.site[self.arc], reader.destination[self.arc]
        self.arrival = self.period + reader.lead_time[self.arc]
        self.facility = design.facility[self.site, self.period]
        self.activity = reader.activity[self.arc]
        self.ships, self.lane = self.does("ship"), reader.lane[self.arc]
        self.arrives = self.lane >= 0  # shipments, and the changes that waiting makes to what is received

    def does(self, activity: str) -> Bools:
        return np.asarray(self.activity == ACTIVITIES.index(activity))

    def leaves(self, kind: Kind) -> Bools:
        return np.asarray(self.ships & (self.reader.kinds == kind)[self.site])

    def enters(self, kind: Kind) -> Bools:
        return np.asarray(self.arrives & (self.reader.kinds == kind)[self.destination])

    def sum(self, chosen: Bools, index: Sequence[Ints], shape: tuple[int, ...], weight: Floats | float = 1.0) -> Floats:
        """[plan, *shape]: each chosen entry's quantity times its weight, added at its index."""
        at = np.flatnonzero(chosen)
        if not len(at):
            return np.zeros((self.count, *shape))
        target = np.ravel_multi_index([axis[at] for axis in index], shape)
        weights = np.broadcast_to(weight, chosen.shape)
        matrix = sparse.csc_array((weights[at], target, np.r_[0, np.cumsum(chosen)]), (math.prod(shape), len(chosen)))
        return np.moveaxis(np.asarray(matrix @ self.quantity).reshape(*shape, self.count), -1, 0)

    def at(self, kind: Kind, items: range, chosen: Bools, *, arriving: bool = False) -> Floats:
        """[plan, site of the kind, item of the range, period], where the chosen entries start or arrive."""
        site, period = (self.destination, self.arrival) if arriving else (self.site, self.period)
        of_kind = self.reader.kinds == kind
        chosen = chosen & of_kind[site] & (self.commodity >= items.start) & (self.commodity < items.stop)
        index = (np.cumsum(of_kind) - 1)[site], self.commodity - items.start, period
        return self.sum(chosen, index, (int(of_kind.sum()), len(items), len(self.network.periods)))

    def received(self, kind: Kind, items: range) -> Floats:
        return self.at(kind, items, self.arrives, arriving=True)

    def by_site(self, chosen: Bools, weight: Floats | float = 1.0, *, arriving: bool = False) -> Floats:
        """[plan, site, period]"""
        index = (self.destination, self.arrival) if arriving else (self.site, self.period)
        return self.sum(chosen, index, self.design.facility.shape, weight)

    def stocks(self, kind: Kind, items: range, activity: str) -> tuple[Floats, Floats]:
        """What each period begins and ends with. Opening stock is lost at a site that does not operate."""
        held, sites = self.at(kind, items, self.does(activity)), self.network.sites_of(kind)
        joining = self.network.joining_stock[sites, items.start : items.stop] * self.design.working[sites, None]
        carried = np.zeros_like(held)
        carried[..., 1:] = held[..., :-1]
        return carried + joining, held + self.at(kind, items, self.does("discard"))

    @cached_property
    def delivered(self) -> Floats:
        return self.received(Kind.MARKET, self.reader.new)

    @cached_property
    def collected(self) -> Floats:
        return self.at(Kind.MARKET, self.reader.used, self.ships)

    def listed(self, activity: str) -> Floats | None:
        """[plan, market, product, period]: what the plans give as surplus or as late; None if they give none."""
        chosen = self.does(activity)
        return self.at(Kind.MARKET, self.reader.new, chosen) if chosen.any() else None

    @cached_property
    def late(self) -> Floats | None:
        return self.listed("late")

    @cached_property
    def unsold(self) -> Floats:
        """By cell, the demand that is not met in its period. It is negative where more arrives than is accounted for.

        What arrives is this period's sales, the last period's late demand, and the surplus.
        """
        unsold = self.facts.demand - self.delivered
        if (surplus := self.listed("surplus")) is not None:
            unsold += surplus
        if self.late is not None:
            unsold[..., 1:] += self.late[..., :-1]
        return unsold

    @cached_property
    def lost(self) -> Floats:
        """Under adaptive, the demand that is never met."""
        return np.maximum(self.unsold if self.late is None else self.unsold - self.late, 0)

    @cached_property
    def surplus(self) -> Floats | None:
        """By cell, what is thrown away, whether or not the plans list it; None if nothing is."""
        if (highest := self.facts.highest) is not None:
            surplus = beyond_tolerance(self.delivered - highest, highest)
            return surplus if surplus.any() else None
        if (unlisted := self.unlisted_surplus) is None or (listed := self.listed("surplus")) is None:
            return self.listed("surplus") if unlisted is None else unlisted
        return listed + unlisted

    @cached_property
    def unlisted_surplus(self) -> Floats | None:
        """Under adaptive, what arrives and is neither sold, late nor listed as surplus; None if nothing does."""
        if self.unsold.min(initial=0) >= -CELL_TOLERANCE:
            return None
        unlisted = beyond_tolerance(-self.unsold, self.delivered)
        return unlisted if unlisted.any() else None

    @cached_property
    def bounded_surplus(self) -> Floats | None:
        """The surplus that has a cost or a limit. Under a radius or a calibration, uncertain cells have none."""
        if self.surplus is None or self.settings.older:
            return None
        if self.facts.highest is not None and (self.settings.radius or self.settings.calibrated):
            return np.asarray(self.surplus * (self.problem.demand == self.facts.highest).all(axis=0))
        return self.surplus

    @cached_property
    def returns(self) -> Floats:
        """What comes back. Under adaptive that is only a share of what was sold."""
        facts, fraction = self.facts, self.network.return_fraction
        if facts.highest is not None or self.settings.older or not fraction.any():
            return facts.returns
        missing = coming_back(self.lost, fraction)
        if facts.stated is not None:
            missing[facts.stated] = 0
        return np.maximum(facts.returns - missing, 0, out=missing)

    @cached_property
    def hours(self) -> Floats:
        """[entry]: per unit made or run; nan where the facility that operates cannot do it."""
        hours = np.zeros(len(self.entries))
        made, run = (self.does(activity) & (self.facility >= 0) for activity in ("produce", "process"))
        hours[made] = self.network.hours[self.facility[made], self.item[made]]
        if self.network.processes:
            hours[run] = self.network.processes.hours[self.facility[run], self.commodity[run], self.period[run]]
        return hours

    @cached_property
    def load(self) -> Floats:
        """[7-11] The hours or volume [plan, site, period] that count against the capacity."""
        network, volume, new = self.network, self.network.volume[self.item], self.reader.new
        taken = np.where(self.enters(Kind.DC) | self.enters(Kind.COLLECTION) | self.enters(Kind.DISPOSAL), volume, 0)
        dismantled = self.enters(Kind.RECYCLING)
        taken[dismantled] = (network.bom @ network.recycle_hours)[self.item[dismantled]]
        worked = np.where(self.leaves(Kind.SUPPLIER), volume, np.nan_to_num(self.hours))
        load = self.by_site(taken > 0, taken, arriving=True) + self.by_site(worked > 0, worked)
        stock, _ = self.stocks(Kind.DC, new, "hold_product")
        load[:, network.sites_of(Kind.DC)] += np.einsum("psit,i->pst", stock, network.volume[: new.stop])
        return load

    @cached_property
    def charges(self) -> list[Charge]:
        """[51]"""
        return list(self._charges())

    def _charges(self) -> Iterator[Charge]:
        network, rates = self.network, self.network.emissions

        def charge(activity: str, chosen: Bools, place: Ints, cost: Floats, emissions: Floats | None) -> Charge:
            on_arrival, at = activity in ("handle", "collect", "dispose"), np.flatnonzero(chosen & (place >= 0))
            site, period = (self.destination[at], self.arrival[at]) if on_arrival else (self.site[at], self.period[at])
            index = place[at], (self.commodity if activity == "process" else self.item)[at], period
            emitted = np.broadcast_to(0.0 if emissions is None else emissions, cost.shape)
            return Charge(activity, at, site, period, cost[index], emitted[index])

        at_sites = {name: (self.does(name), self.site) for name in ("purchase", "hold_component", "hold_product")} | {
            "recycle": (self.leaves(Kind.RECYCLING) & ~self.enters(Kind.DISPOSAL), self.site),
            "handle": (self.enters(Kind.DC), self.destination),
            "collect": (self.enters(Kind.COLLECTION) & (self.reader.kinds == Kind.MARKET)[self.site], self.destination),
            "dispose": (self.enters(Kind.DISPOSAL), self.destination),
        }
        for name, cost in network.site_cost.items():
            yield charge(name, at_sites[name][0], at_sites[name][1], cost, rates.site.get(name) if rates else None)
        yield charge("transport", self.ships, self.arc, network.lanes.unit_cost, rates.transport if rates else None)
        made = self.does("produce")
        yield charge("produce", made, self.facility, network.produce_cost, rates.produce if rates else None)
        if supply := network.supply:
            yield charge("purchase", self.leaves(Kind.SUPPLIER), self.site, supply.unit_cost, supply.emissions)
        if runs := network.processes:
            yield charge("process", self.does("process"), self.facility, runs.unit_cost, runs.emissions)

    @cached_property
    def emitted(self) -> tuple[Floats, Floats]:
        """[plan]: the total, and the same without signs, since credits can cancel emissions."""
        rate = np.zeros((2, len(self.entries)))
        for charge in self.charges:
            rate[:, charge.entries] += charge.emissions, np.abs(charge.emissions)
        total, size = rate @ self.quantity
        return total, size

    def name(self, plan: int) -> str:
        return "the plan" if self.facts.names is None else f"scenario {self.facts.names[plan]}"

    def of(self, plan: int) -> str:
        return "" if self.facts.names is None else f" of {self.name(plan)}"

    def when(self, plan: int, period: int) -> str:
        return f"in period {self.network.periods[period]}{self.of(plan)}"


def coming_back(sales: Floats, fraction: Floats) -> Floats:
    """A sale, [..., product, period], comes back `age` periods later with the product's fraction for that age."""
    periods, returns = sales.shape[-1], np.zeros_like(sales)
    for age in np.flatnonzero(fraction.any(axis=0)):
        returns[..., age:] += sales[..., : periods - age] * fraction[:, age, None]
    return returns

"""Price a plan in one pass over its quantities: its costs, emissions, service and use of capacity."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.errors import SolverError
from clscn_decomp._base.options import Options
from clscn_decomp._base.tolerances import CELL_TOLERANCE
from clscn_decomp._network.problem import ANY, COST_ACTIVITIES, FlowRule, Kind, Network, Problem

from .entries import Arcs, Batch, Charge, Entries
from .outcome import Activity, Plan, Quantities, batch_scenarios, merged
from .record import COST_KINDS, OPTIONAL_COST_KINDS

KINDS = COST_KINDS + OPTIONAL_COST_KINDS
_BLANK = -1  # the site or period of a cost that has none
# A site keeps within what is available up to this share of it, and as much again in units.
_FIT_TOLERANCE = 1e-6


@dataclass(eq=False)
class Sums:
    """What is added up over scenarios, each with its probability."""

    quantity: Floats  # [entry]
    transport: Floats  # [entry]
    money: Floats  # [kind, site, period], undiscounted; each axis of the last two ends with a blank
    emissions: float = 0.0
    revenue: float = 0.0
    tolerated: float = 0.0  # the cost of the part of each shortage and miss that lies within the tolerance


@dataclass(eq=False)
class Totals:
    """The figures of some scenarios' plans. A rank sends those of its share to rank 0."""

    sums: Sums
    peak: Floats  # [site, period]: hours or volume
    outcomes: np.ndarray  # one record per scenario, with the fields that `Pricing` gives it

    def merge(self, other: "Totals", scenarios: Ints) -> None:
        for name in (field.name for field in fields(Sums)):
            setattr(self.sums, name, getattr(self.sums, name) + getattr(other.sums, name))
        np.maximum(self.peak, other.peak, out=self.peak)
        planned = self.outcomes["planned"][scenarios]
        self.outcomes[scenarios] = other.outcomes
        self.outcomes["planned"][scenarios] += planned


class Pricing:
    """`add` every batch of the plan, or `merge` every share's totals, and then read the properties."""

    def __init__(self, problem: Problem, options: Options, operates: Bools) -> None:
        network = problem.network
        self.problem, self.options, self.operates = problem, options, np.asarray(operates, dtype=bool)
        self.arcs = Arcs(network, self.operates)
        self.discount = np.r_[1 / (1.0 + options.discount_rate) ** np.arange(len(network.periods)), 1.0]
        services = len(problem.service_cells)
        columns: list[Any] = [("planned", int), ("cost", float), ("shortage", float), ("sales", float)]
        columns += [("returns_met", bool), ("demand_met", bool), ("served", bool, (services,))]
        self.outcomes = np.zeros(len(problem.scenarios), columns)
        money = np.zeros((len(KINDS), len(network.sites) + 1, len(self.discount)))
        self.sums = Sums(np.zeros(self.arcs.size), np.zeros(self.arcs.size), money)
        self.totals = Totals(self.sums, np.zeros(self.arcs.capacity.shape), self.outcomes)
        self.worst_case: float | None = None
        self.fits = np.ones(len(problem.scenarios), dtype=bool)  # a static plan keeps within what is available

    def add(self, quantities: Quantities) -> None:
        problem, (_, width, periods) = self.problem, self.arcs.shape
        scenarios, plan = np.unique(quantities.scenarios), np.zeros(len(problem.scenarios), dtype=np.intp)
        plan[scenarios] = np.arange(len(scenarios))
        arc = self.arcs.of(quantities.activity, quantities.place)
        entry = (arc * width + quantities.item) * periods + quantities.period
        batch = Batch(self.arcs, len(scenarios), plan[quantities.scenario], entry, quantities.quantity)
        load = batch.total(batch.entries.loads(), *self.arcs.capacity.shape) + self.arcs.opening_load
        np.maximum(self.totals.peak, load.max(axis=0), out=self.totals.peak)
        sides = batch.entries.deliveries(), batch.entries.collections()
        cells = [batch.total(side, *problem.demand.shape[1:]) for side in sides]
        if self.options.policy == "static":
            self.outcomes["planned"] += len(quantities.scenarios)
            self._add_static(batch, load[0], *cells)
        else:
            np.add.at(self.outcomes["planned"], quantities.scenarios, 1)
            self._add_adaptive(batch, scenarios, *cells)

    def _add_adaptive(self, batch: Batch, scenarios: Ints, delivered: Floats, collected: Floats) -> None:
        problem, network = self.problem, self.problem.network
        probability, demand = problem.probability[scenarios], problem.demand[scenarios]
        cost = self._add_operations(batch, probability, scenarios)
        cost += self._add_fees(batch, probability, demand, problem.returns[scenarios], collected)
        short = self._add_service(scenarios, delivered, collected)
        tolerated = np.tensordot(probability, np.maximum(demand - delivered, 0).clip(max=_tolerance(demand)), 1)
        for kind, rate in (("shortage", network.shortage_cost[:, None]), ("lost_revenue", network.price)):
            if rate is not None:
                worth = np.broadcast_to(rate * self.discount[:-1], demand.shape[1:])
                cost += np.tensordot(short, worth, 3)
                self._book(kind)[network.markets, :-1] += (np.tensordot(probability, short, 1) * rate).sum(axis=1)
                self.sums.tolerated += float(np.vdot(tolerated, worth))
        self.outcomes["cost"][scenarios] = cost

    def _add_static(self, batch: Batch, load: Floats, delivered: Floats, collected: Floats) -> None:
        problem, certain = self.problem, np.ones(1)
        demand, returns = (np.tensordot(problem.probability, one, 1)[None] for one in (problem.demand, problem.returns))
        cost = self._add_operations(batch, certain, None)
        self.outcomes["cost"] = cost + self._add_fees(batch, certain, demand, returns, collected)
        count, size = len(problem.scenarios), batch_scenarios(problem)
        for scenarios in np.split(np.arange(count), range(size, count, size)):
            self._add_service(scenarios, delivered, collected)
        if problem.disruptions:
            self.fits = fits = self._fits(batch, load)
            self.outcomes["demand_met"] &= fits
            self.outcomes["served"] &= fits[:, None] | ~problem.service_cells.any(axis=(1, 2, 3))
        if self.options.radius:
            self.worst_case = self._worst_case(delivered[0])

    def _add_operations(self, batch: Batch, probability: Floats, scenarios: Ints | None) -> Floats:
        """Returns each scenario's discounted cost. Without `scenarios`, the batch is the one plan of them all."""
        sums, entries, price = self.sums, batch.entries, self.options.carbon_price
        mean = batch.quantity @ probability
        sums.quantity[entries.numbers] += mean
        cost = np.zeros(len(self.problem.scenarios if scenarios is None else scenarios))
        unit_cost = np.zeros(len(mean))
        for charge in entries.charges():
            at, discount = charge.entries, self.discount[charge.period]
            unit_cost[at] += (charge.cost + price * charge.emissions) * discount
            paid, emitted = charge.cost * mean[at], charge.emissions * mean[at]
            for some, factor in self._factors(charge, entries, scenarios):
                usual = charge.cost[some, None] * batch.quantity[at[some]]
                cost += (discount[some] @ usual) * (factor - 1)
                weight = [self.problem.probability @ factor] if scenarios is None else probability * factor
                paid[some] = usual @ weight
            kind = "hold" if charge.activity.startswith("hold") else charge.activity
            np.add.at(self._book(kind), (charge.site, charge.period), paid)
            np.add.at(self._book("carbon"), (charge.site, charge.period), price * emitted)
            sums.emissions += float(emitted.sum())
            if kind == "transport":
                sums.transport[entries.numbers[at]] += paid
        return cost + unit_cost @ batch.quantity

    def _factors(self, charge: Charge, entries: Entries, scenarios: Ints | None) -> list[tuple[Ints, Floats]]:
        """The charge's entries, in groups that the same cost factors match, with their product by scenario."""
        if (table := self.problem.cost_factors) is None or not len(charge.entries):
            return []
        own = np.flatnonzero(np.isin(table.activity, (ANY, COST_ACTIVITIES.index(charge.activity))))
        if not len(own):
            return []
        match, mode = table.sites[own][:, charge.site], self.arcs.mode[entries.arc[charge.entries]]
        for asked, actual in ((table.item, charge.item), (table.period, charge.period), (table.mode, mode)):
            match &= (asked[own, None] == ANY) | (asked[own, None] == actual)
        packed = np.ascontiguousarray(np.packbits(match, axis=0).T)
        _, first, group = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
        factor = table.factor if scenarios is None else table.factor[scenarios]
        return [
            (np.flatnonzero(group == number), factor[:, own[match[:, at]]].prod(axis=1))
            for number, at in enumerate(first)
            if match[:, at].any()
        ]

    def _add_fees(
        self, batch: Batch, probability: Floats, demand: Floats, returns: Floats, collected: Floats
    ) -> Floats:
        network, fees = self.problem.network, np.zeros(len(probability))

        def pay(missed: Floats, limit: Floats, fee: Floats, period: Ints) -> Floats:
            """`missed` is [plan, obligation]. A miss within the tolerance is not charged."""
            worth, tolerance = fee * self.discount[period], _tolerance(limit)
            self.sums.tolerated += float(probability @ missed.clip(0, tolerance) @ worth)
            missed = np.where(missed > tolerance, missed, 0.0)
            np.add.at(self._book("fees")[_BLANK], period, probability @ missed * fee)
            return np.asarray(missed @ worth)

        if network.take_back:
            due, fee = network.take_back.share * returns.sum(axis=(1, 3)), np.nan_to_num(network.take_back.fee)
            fees += pay(due - collected.sum(axis=(1, 3)), due, fee, np.full(len(fee), _BLANK))
        for rule in network.flow_rules:
            if not math.isnan(rule.fee):
                flow, base = flow_rule_terms(rule, batch, demand, returns)
                for sign, bound in ((1, rule.least), (-1, rule.most)):
                    if math.isfinite(bound):
                        fee = np.full(len(rule.periods), rule.fee)
                        fees += pay(sign * (bound * base - flow), bound * base, fee, rule.periods)
        return fees

    def _add_service(self, scenarios: Ints, delivered: Floats, collected: Floats) -> Floats:
        """Returns the shortage [scenario, market, product, period]. A cell that counts as met has none."""
        problem, outcomes = self.problem, self.outcomes
        demand, returns = problem.demand[scenarios], problem.returns[scenarios]
        short = demand - delivered
        unmet = short > _tolerance(demand)
        short *= unmet
        outcomes["shortage"][scenarios] = short.sum(axis=(1, 2, 3)) + 0.0  # never -0
        outcomes["served"][scenarios] = served = problem.services_met(unmet)
        outcomes["demand_met"][scenarios] = served.all(axis=1)
        outcomes["returns_met"][scenarios] = (collected - returns <= _tolerance(returns)).all(axis=(1, 2, 3))
        if problem.network.price is not None:
            worth = problem.network.price * self.discount[:-1]
            outcomes["sales"][scenarios] = np.tensordot(demand, worth, 3)
            sold = np.tensordot(np.minimum(delivered, demand), worth, 3)
            self.sums.revenue += float(problem.probability[scenarios] @ sold)
        return short

    def _fits(self, batch: Batch, load: Floats) -> Bools:
        """[scenario]: the static plan keeps within what is available at every site."""
        assert self.problem.disruptions
        entries, sites, available = batch.entries, self.problem.disruptions.sites, self.problem.disruptions.available
        volume = self.problem.network.volume[entries.item]
        working = np.isin(entries.activity, (Activity.SHIP, Activity.PURCHASE, Activity.PRODUCE, Activity.PROCESS))
        received, sent, busy = (
            batch.total(entries.by_site(*terms), *load.shape)[0, sites]
            for terms in (
                [(entries.shipped, entries.arriving, volume)],
                [(entries.shipped, entries.leaving, volume)],
                [(entries.shipped, entries.arriving, 1.0), (working, entries.leaving, 1.0)],
            )
        )
        needed = np.where(self.arcs.kinds[sites, None] == Kind.DC, np.maximum(received, sent), load[sites])
        room = np.where(available > 0, available, 1.0) * self.arcs.capacity[sites]
        within = needed <= room * (1 + _FIT_TOLERANCE) + _FIT_TOLERANCE
        return np.asarray(np.where(available > 0, within, busy <= _FIT_TOLERANCE).all(axis=(1, 2)))

    def _worst_case(self, delivered: Floats) -> float:
        """The service that is left once the radius is spent on pushing the scenarios of least slack over the edge."""
        problem, probability, served = self.problem, self.problem.probability, self.outcomes["served"][:, 0]
        uncertain = problem.service_cells[0] & (np.ptp(problem.demand, axis=0) > 0)
        if not uncertain.any():
            return self.probability(served)
        demand = problem.demand[:, uncertain]
        deviation = np.sqrt(probability @ (demand - probability @ demand) ** 2)
        slack = ((delivered[uncertain] - demand) / deviation).min(axis=1).clip(min=0) * served
        order = np.argsort(slack)
        spent, lost = np.cumsum((probability * slack)[order]), np.cumsum(probability[order])
        return round(max(0.0, 1 - float(np.interp(self.options.radius, np.r_[0, spent], np.r_[0, lost]))), 12)

    def _book(self, kind: str) -> Floats:
        return np.asarray(self.sums.money[KINDS.index(kind)])

    def probability(self, chosen: Bools) -> float:
        """Rounded far inside the tolerance on probabilities, so that 16 of 20 scenarios read as 0.8."""
        return round(math.fsum(self.problem.probability[chosen]), 12)

    @cached_property
    def design_money(self) -> Floats:
        """The fixed, running and closing costs, with the axes of `Sums.money`."""
        network, money = self.problem.network, np.zeros_like(self.sums.money)
        for facility, operates in zip(network.facilities, self.operates, strict=True):
            change = np.diff(operates.astype(int), prepend=int(facility.status == "existing"))
            money[KINDS.index("fixed"), facility.site, :-1] += facility.fixed_cost * (change > 0)
            money[KINDS.index("running"), facility.site, :-1] += facility.running_cost * operates
            money[KINDS.index("closing"), facility.site, :-1] += facility.closing_cost * (change < 0)
        return money

    @cached_property
    def loss(self) -> tuple[float, float]:
        """Its mean and its CVaR."""
        loss = self.outcomes["cost"] - self.outcomes["sales"] + (self.design_money @ self.discount).sum()
        return mean_and_cvar(loss, self.problem.probability, self.options.risk_level)

    @cached_property
    def money(self) -> Floats:
        """All expected costs, with the axes of `Sums.money`."""
        if (self.outcomes["planned"] != 1).any():
            raise SolverError(f"The method's {self.options.policy} plan does not cover each scenario exactly once.")
        money, (mean, cvar) = self.sums.money + self.design_money, self.loss
        money[KINDS.index("risk"), _BLANK, _BLANK] = self.options.risk_weight * (cvar - mean)
        return money

    @property
    def cost(self) -> dict[str, float]:
        """By kind, discounted. An optional kind is listed only where it can arise."""
        network = self.problem.network
        arises = {
            "fees": network.take_back or any(not math.isnan(rule.fee) for rule in network.flow_rules),
            "carbon": has_emissions(network),
            "handle": "handle" in network.site_cost,
            "process": network.processes,
            "running": any(facility.running_cost for facility in network.facilities),
            "closing": any(facility.closing_cost for facility in network.facilities),
            "lost_revenue": network.price is not None,
            "risk": self.options.risk_weight,
        }
        amounts = zip(KINDS, self.money * self.discount, strict=True)
        return {kind: math.fsum(amount.ravel()) + 0.0 for kind, amount in amounts if arises.get(kind, True)}


def price(problem: Problem, options: Options, plan: Plan) -> Pricing:
    """On this rank alone."""
    pricing = Pricing(problem, options, plan.operates)
    for batch in merged(plan.batches, problem):
        pricing.add(batch)
    return pricing


def mean_and_cvar(loss: Floats, probability: Floats, level: float) -> tuple[float, float]:
    order, mean = np.argsort(-loss), float(probability @ loss)
    weight = np.diff(np.cumsum(probability[order]).clip(max=1 - level), prepend=0)
    return mean, max(mean, float(weight @ loss[order] / weight.sum()))


def has_emissions(network: Network) -> bool:
    return bool(network.emissions) or any(part and part.emissions.any() for part in (network.supply, network.processes))


def flow_rule_terms(rule: FlowRule, batch: Batch, demand: Floats, returns: Floats) -> tuple[Floats, Floats]:
    """A rule's flow F, and the base B that its limits multiply, each [plan, period of the rule]."""
    entries, network = batch.entries, batch.entries.network
    named, markets = rule.commodities.take(entries.commodity, mode="clip"), rule.sites[network.markets]
    counted, periods = entries.shipped & named & np.isin(entries.arc, rule.lanes), len(network.periods)
    when = entries.arrival if rule.of in ("inflow", "demand") else entries.period
    if rule.of == "demand":
        flow = np.minimum(batch.total(entries.deliveries(counted), *demand.shape[1:]), demand).sum(axis=(1, 2))
        base = demand[:, markets][:, :, rule.commodities[: len(network.products)]].sum(axis=(1, 2))
    else:
        flow = batch.total(entries.matrix(periods, (counted, when, 1.0)))
        base = np.ones_like(flow)
    if rule.of == "inflow":
        entering = entries.shipped & rule.sites[entries.destination] & ~rule.sites[entries.site]
        bought = (entries.activity == Activity.PURCHASE) & rule.sites[entries.site]
        base = batch.total(entries.matrix(periods, ((entering | bought) & named, when, 1.0)))
    elif rule.of == "returns":
        base = returns[:, markets][:, :, rule.commodities[len(network.items) :]].sum(axis=(1, 2))
    return flow[:, rule.periods], base[:, rule.periods]


def _tolerance(target: Floats) -> Floats:
    return np.asarray(CELL_TOLERANCE * np.maximum(1.0, target))

"""Price a plan in one pass over its quantities: its costs, emissions, service and use of capacity."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals
from clscn_decomp._base.errors import SolverError
from clscn_decomp._base.options import Options
from clscn_decomp._network.problem import COST_ACTIVITIES, FlowRule, Kind, Network, Problem

from .design_costs import design_cost, design_payments
from .entries import Arcs, Batch, Charges
from .outcome import Activity, Plan, Quantities, batch_scenarios, merged
from .record import COST_KINDS, OPTIONAL_COST_KINDS
from .sales import Sales, tolerance
from .user_totals import PlanTotals, design_totals

KINDS = COST_KINDS + OPTIONAL_COST_KINDS
_KIND_OF_ACTIVITY = np.array([KINDS.index(name.partition("_")[0]) for name in COST_ACTIVITIES])  # both holds are one
_BLANK = -1  # the site or period of a cost that has none
# A site may exceed its available capacity by this share of it, plus this many units.
_FIT_TOLERANCE = 1e-6


@dataclass(eq=False)
class Totals:
    """The figures of some scenarios' plans. A rank sends those of its share to rank 0."""

    peak: Floats  # [path, site, period]: the largest load, in hours or volume
    outcomes: np.ndarray  # one record per scenario, with the fields that `Pricing` gives it
    # The other fields are sums over the scenarios, each weighted by its probability.
    quantity: Floats  # [entry]
    transport: Floats  # [entry]: the cost of it
    money: Floats  # [kind, site, period], undiscounted. A last site and a last period stand for a blank
    revenue: Floats  # [period], undiscounted
    user_values: Floats  # of the variables of a user's rules for a plan, and then of their rows
    emissions: float = 0.0
    tolerated: float = 0.0  # the cost of the part of each shortage and miss that lies within the tolerance

    def merge(self, other: "Totals", scenarios: Ints) -> None:
        for name in (field.name for field in fields(self)[2:]):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        np.maximum(self.peak, other.peak, out=self.peak)
        planned = self.outcomes["planned"][scenarios]
        self.outcomes[scenarios] = other.outcomes
        self.outcomes["planned"][scenarios] += planned


class Pricing:
    """`add` every batch of the plan, or `merge` every share's totals, and then read the properties.

    A `calibrated` static plan is made for demand beyond the scenarios, so it pays for no surplus of uncertain demand.
    """

    def __init__(
        self, problem: Problem, options: Options, operates: Bools, chosen: Bools, *, calibrated: bool = False
    ) -> None:
        network, self.problem, self.options, self._calibrated = problem.network, problem, options, calibrated
        shape = len(problem.path_probability), len(network.facilities), len(network.periods)
        self.designs = np.broadcast_to(np.asarray(operates, dtype=bool), shape)  # [path, facility, period]
        self.operates = self.designs if problem.branches else self.designs[0]
        self.arcs = Arcs(network, self.designs[0])
        self._arcs_by_path = [self.arcs, *map(self.arcs.under, self.designs[1:])]
        self.discount = np.r_[network.discount(options.discount_rate)[:-1], 1.0]  # and 1 for the blank period
        services = len(problem.service_cells)
        # `planned` counts the plans that a scenario has had. Its loss is its `cost` less its `sales`.
        columns: list[Any] = [("planned", int), ("cost", float), ("shortage", float), ("sales", float)]
        columns += [("returns_met", bool), ("demand_met", bool), ("served", bool, (services,))]
        self.outcomes = np.zeros(len(problem.scenarios), columns)
        money = np.zeros((len(KINDS), len(network.sites) + 1, len(self.discount)))
        rules, self.chosen = problem.rules, chosen
        self._user_totals = rules and PlanTotals(rules, self.arcs, self.designs, chosen)
        revenue, user_values = np.zeros(shape[2]), np.zeros(len(rules.plan_variables + rules.plan_rows) if rules else 0)
        peak, (quantity, transport) = np.zeros((shape[0], *self.arcs.capacity.shape)), np.zeros((2, self.arcs.size))
        self.totals = Totals(peak, self.outcomes, quantity, transport, money, revenue, user_values)
        self.worst_case: float | None = None
        self.fits = np.ones(len(problem.scenarios), dtype=bool)  # a static plan keeps within what is available

    def add(self, quantities: Quantities) -> None:
        if self.options.policy == "static":
            self.outcomes["planned"] += len(quantities.scenarios)
            self._add_static(quantities)
            return
        np.add.at(self.outcomes["planned"], quantities.scenarios, 1)
        path_of = self.problem.paths
        for path in (paths := np.unique(path_of[quantities.scenarios]).tolist()):
            some = quantities
            if len(paths) > 1:
                scenarios = quantities.scenarios[path_of[quantities.scenarios] == path]
                some = quantities.only(path_of[quantities.scenario] == path, scenarios)
            self._add_adaptive(some, path)

    def _batch(self, quantities: Quantities, path: int) -> tuple[Batch, Floats]:
        """The plans of one path in the order of their scenarios, and their loads, [plan, site, period]."""
        arcs = self._arcs_by_path[path]
        scenarios, plan = np.unique(quantities.scenarios), np.zeros(len(self.problem.scenarios), dtype=np.intp)
        plan[scenarios] = np.arange(len(scenarios))
        if self.problem.rules:
            quantities = quantities.only(quantities.activity != Activity.OWN)
        entry = arcs.entry(quantities.activity, quantities.place, quantities.item, quantities.period)
        batch = Batch(arcs, len(scenarios), plan[quantities.scenario], entry, quantities.quantity)
        load = batch.total(batch.entries.loads(), *arcs.capacity.shape) + arcs.opening_load
        np.maximum(self.totals.peak[path], load.max(axis=0), out=self.totals.peak[path])
        return batch, load

    def _add_adaptive(self, quantities: Quantities, path: int) -> None:
        scenarios, (batch, _) = np.unique(quantities.scenarios), self._batch(quantities, path)
        problem, network, outcomes = self.problem, self.problem.network, self.outcomes
        probability, demand = problem.probability[scenarios], problem.demand[scenarios]
        sales, collected = Sales.of(batch, demand), batch.total(batch.entries.collections(), *demand.shape[1:])
        sold = demand - sales.lost
        returns = problem.returns_of(sold, scenarios)
        cost = self._add_operations(batch, probability, scenarios)
        cost += self._add_fees(batch, probability, demand, returns, collected)
        cost += self._add_user_rules(quantities, batch, path, probability, demand)
        if (beyond := collected - returns > tolerance(returns)).any():
            # What is sold is known only within the tolerance on demand. So allow that on the returns of all demand.
            beyond = collected - returns > tolerance(problem.returns_of(demand, scenarios))
        outcomes["returns_met"][scenarios] = ~beyond.any(axis=(1, 2, 3))
        short = self._add_service(scenarios, demand, sales.short)
        tolerated = np.tensordot(probability, sales.short, 1) - np.tensordot(probability, short, 1)
        late = None if sales.late is None else np.minimum(sales.late, short)
        lost = short if late is None else short - late
        backorder_cost = None if network.backorder_cost is None else np.nan_to_num(network.backorder_cost)[:, None]
        for kind, units, rate in (
            ("shortage", lost, network.shortage_cost[:, None]),
            ("lost_revenue", lost, network.price),
            ("backorders", late, backorder_cost),
        ):
            if units is not None and rate is not None:
                cost += self._pay_at_markets(kind, units, rate, probability)
                self.totals.tolerated += float((tolerated * rate * self.discount[:-1]).sum())
        if sales.surplus is not None:
            cost += self._pay_for_surplus(sales.surplus, probability)
        outcomes["cost"][scenarios] = cost
        outcomes["sales"][scenarios] = network.worth_of(demand, self.options.discount_rate)
        if network.price is not None:
            self.totals.revenue += (np.tensordot(probability, sold, 1) * network.price).sum(axis=(0, 1))

    def _add_static(self, quantities: Quantities) -> None:
        problem, outcomes, certain, cells = self.problem, self.outcomes, np.ones(1), self.problem.demand.shape[1:]
        # A static plan's surplus follows from what it delivers, so what the method lists is passed over.
        quantities = quantities.only(~np.isin(quantities.activity, (Activity.SURPLUS, Activity.LATE)))
        batch, load = self._batch(quantities, 0)
        delivered = batch.total(batch.entries.deliveries(), *cells)
        collected = batch.total(batch.entries.collections(), *cells)
        surplus, cost = self._static_surplus(delivered[0])
        if surplus.any():
            market, product, period = at = np.nonzero(surplus)
            rows = Activity.SURPLUS, problem.network.markets[market], product, period, surplus[at]
            batch, _ = self._batch(quantities.extended(0 * market, *rows), 0)
        demand, returns = (
            np.tensordot(problem.probability, side, 1)[None] for side in (problem.demand, problem.returns)
        )
        cost += self._add_fees(batch, certain, demand, returns, collected)
        cost += self._add_user_rules(quantities, batch, 0, certain, demand)
        outcomes["cost"] = cost + self._add_operations(batch, certain, None)
        if problem.disruptions:
            self.fits = self._fits(batch, load[0])
        count, size = len(problem.scenarios), batch_scenarios(problem)
        for scenarios in np.split(np.arange(count), range(size, count, size)):
            demand, returns = problem.demand[scenarios], problem.returns[scenarios]
            self._add_service(scenarios, demand, demand - delivered)
            outcomes["returns_met"][scenarios] = (collected - returns <= tolerance(returns)).all(axis=(1, 2, 3))
            if problem.network.price is not None:
                earned = np.einsum("smit,mit->st", np.minimum(delivered, demand), problem.network.price)
                earned *= self.fits[scenarios, None]
                outcomes["sales"][scenarios] = earned @ self.discount[:-1]
                self.totals.revenue += problem.probability[scenarios] @ earned
        outcomes["demand_met"] &= self.fits
        outcomes["served"] &= self.fits[:, None] | ~problem.service_cells.any(axis=(1, 2, 3))
        if self.options.radius:
            self.worst_case = self._worst_case(delivered[0])

    def _static_surplus(self, delivered: Floats) -> tuple[Floats, Floats]:
        """What is delivered beyond the highest demand, by cell, and its discounted cost, which is booked."""
        network, demand, certain = self.problem.network, self.problem.demand, np.ones(1)
        highest = demand.max(axis=0)
        surplus = np.maximum(delivered - highest, 0)
        noise = np.where(surplus > tolerance(highest), 0.0, surplus)
        surplus -= noise
        self.totals.tolerated += float(np.nansum(noise * network.surplus_costs[:, None]))
        charged = demand.min(axis=0) == highest if self.options.radius or self._calibrated else True
        return surplus, self._pay_for_surplus((surplus * charged)[None], certain)

    def _add_user_rules(
        self, quantities: Quantities, batch: Batch, path: int, probability: Floats, demand: Floats
    ) -> Floats | float:
        """Returns what each plan pays under the user's rules."""
        if not (self._user_totals and self.problem.rules):
            return 0.0
        listed = quantities.only(quantities.activity == Activity.OWN)
        variables = np.zeros((len(probability), len(self.problem.rules.plan_variables)))
        variables[np.searchsorted(np.unique(listed.scenarios), listed.scenario), listed.place] = listed.quantity
        values = self._user_totals.of(batch, path, demand, variables)
        self.totals.user_values += probability @ np.c_[variables, values[:, :-1]]
        self._book("own")[_BLANK, _BLANK] += probability @ values[:, -1]
        return values[:, -1]

    def _pay_for_surplus(self, surplus: Floats, probability: Floats) -> Floats:
        rate = np.nan_to_num(self.problem.network.surplus_costs)[:, None]
        return self._pay_at_markets("surplus", surplus, rate, probability)

    def _pay_at_markets(self, kind: str, units: Floats, rate: Floats, probability: Floats) -> Floats:
        """Book `units`, [plan, market, product, period], at a rate that broadcasts to a plan's. Returns [plan]."""
        self._book(kind)[self.problem.network.markets, :-1] += (np.tensordot(probability, units, 1) * rate).sum(axis=1)
        return np.tensordot(units, np.broadcast_to(rate * self.discount[:-1], units.shape[1:]), 3)

    def _add_operations(self, batch: Batch, probability: Floats, scenarios: Ints | None) -> Floats:
        """Returns each scenario's discounted cost. Without `scenarios`, the batch is the one plan of them all."""
        sums, charges, price = self.totals, Charges(batch.entries), self.options.carbon_price
        mean, at, worth = batch.quantity @ probability, charges.entry, self.discount[charges.period]
        cost = totals(at, (charges.cost + price * charges.emissions) * worth, len(mean)) @ batch.quantity
        paid, emitted = charges.cost * mean[at], charges.emissions * mean[at]
        if table := self.problem.cost_factors:
            group, factor = charges.factors(table, slice(None) if scenarios is None else scenarios)
            usual = sparse.csr_array((charges.cost * worth, (group, at)), (factor.shape[1], len(mean))) @ batch.quantity
            cost = cost + (usual.T * (factor - 1)).sum(axis=1)
            weight = self.problem.probability[None] @ factor if scenarios is None else probability[:, None] * factor
            paid = charges.cost * np.einsum("cp,cp->c", batch.quantity[at], weight.T[group])
        np.add.at(sums.money, (_KIND_OF_ACTIVITY[charges.activity], charges.site, charges.period), paid)
        np.add.at(self._book("carbon"), (charges.site, charges.period), price * emitted)
        sums.emissions += float(emitted.sum())
        sums.quantity[batch.entries.numbers] += mean
        moving = charges.activity == COST_ACTIVITIES.index("transport")
        sums.transport[batch.entries.numbers[at[moving]]] += paid[moving]
        return cost

    def _add_fees(
        self, batch: Batch, probability: Floats, demand: Floats, returns: Floats, collected: Floats
    ) -> Floats:
        network, fees = self.problem.network, np.zeros(len(probability))

        def pay(missed: Floats, limit: Floats, fee: Floats, period: Ints) -> Floats:
            """`missed` is [plan, obligation]. A miss within the tolerance is not charged."""
            worth, slack = fee * self.discount[period], tolerance(limit)
            self.totals.tolerated += float(probability @ missed.clip(0, slack) @ worth)
            missed = np.where(missed > slack, missed, 0.0)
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

    def _add_service(self, scenarios: Ints, demand: Floats, short: Floats) -> Floats:
        """Returns the shortage [scenario, market, product, period]. A cell that counts as met has none."""
        unmet = short > tolerance(demand)
        short = short * unmet
        self.outcomes["shortage"][scenarios] = short.sum(axis=(1, 2, 3)) + 0.0  # never -0
        self.outcomes["served"][scenarios] = served = self.problem.services_met(unmet)
        self.outcomes["demand_met"][scenarios] = served.all(axis=1)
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
        """The lowest service within the radius. The distance is spent on making the scenarios of least slack fail."""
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
        return np.asarray(self.totals.money[KINDS.index(kind)])

    def probability(self, chosen: Bools) -> float:
        """Rounded far inside the tolerance on probabilities, so that 16 of 20 scenarios read as 0.8."""
        return round(math.fsum(self.problem.probability[chosen]), 12)

    @cached_property
    def design_money(self) -> Floats:
        """The design's expected costs, with the axes of `Totals.money`. The residual value is discounted already."""
        network, money = self.problem.network, np.zeros_like(self.totals.money)
        for kind, paid in design_payments(network, self.designs, self.options.discount_rate).items():
            expected = np.tensordot(self.problem.path_probability, paid, 1) if self.problem.branches else paid[0]
            np.add.at(money[KINDS.index(kind)], network.facility_sites, expected)
        if rules := self.problem.rules:
            paid = design_totals([rules.design_cost], network, self.designs, self.chosen)[:, 0]
            money[KINDS.index("own"), _BLANK, _BLANK] = self.problem.path_probability @ paid
        return money

    @cached_property
    def design_costs(self) -> Floats:
        """[scenario]: the discounted cost of the design on its path."""
        return design_cost(self.problem, self.designs, self.chosen, self.options.discount_rate)[self.problem.paths]

    @property
    def losses(self) -> Floats:
        """[scenario]: with prices, its profit with the sign reversed, and otherwise its whole cost."""
        return np.asarray(self.outcomes["cost"] - self.outcomes["sales"] + self.design_costs)

    @cached_property
    def loss(self) -> tuple[float, float]:
        """Its mean and its CVaR."""
        return mean_and_cvar(self.losses, self.problem.probability, self.options.risk_level)

    @property
    def surplus(self) -> float:
        """The expected units."""
        return float(self.totals.quantity.reshape(self.arcs.shape)[self.arcs.activity == Activity.SURPLUS].sum())

    @cached_property
    def money(self) -> Floats:
        """All expected costs, with the axes of `Totals.money`."""
        if (self.outcomes["planned"] != 1).any():
            raise SolverError(f"The method's {self.options.policy} plan does not cover each scenario exactly once.")
        money, (mean, cvar) = self.totals.money + self.design_money, self.loss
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
            "own": self.problem.rules is not None,
            "surplus": network.surplus_cost is not None,
            "backorders": network.backorder_cost is not None and self.options.policy == "adaptive",
            "residual": any(one.residual_value is not None or one.life is not None for one in network.facilities),
        }
        amounts = zip(KINDS, self.money * self.discount, strict=True)
        return {kind: math.fsum(amount.ravel()) + 0.0 for kind, amount in amounts if arises.get(kind, True)}


def price(problem: Problem, options: Options, plan: Plan, *, calibrated: bool = False) -> Pricing:
    """On this rank alone."""
    pricing = Pricing(problem, options, plan.operates, plan.chosen, calibrated=calibrated)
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

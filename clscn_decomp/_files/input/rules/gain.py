"""Finding a way to gain without limit.

Returns are finite, a process with a negative cost has a limit, and no chain leads from an item back to itself. So
such a gain needs an unlimited source, a processor, and a subsidy for recycling or disposal. Whether the subsidy
outweighs all that the route costs, by-products included, is a small LP over the activities that nothing limits.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._base.errors import Fault, SolverError
from clscn_decomp._base.options import DEFAULTS, Options
from clscn_decomp._files.input.findings import quoted
from clscn_decomp._network.problem import ANY, COST_ACTIVITIES, CostFactors, Kind, Network, Problem, Processes

from .sites import may_operate

_SUBSIDISED = ("recycle", "dispose")
_TOTAL, _NEGLIGIBLE = 1e3, 1e-6  # the LP's limit on the sum of all quantities, and its rounding errors
_MOST_STEPS_SHOWN = 12

Node = tuple[int, int, int, bool]  # site, commodity, period, and whether it is a recycling site's scrap
Charge = tuple[str, int, int, int, int, float, float]  # activity, site, item, mode, period, unit cost, emissions


@dataclass
class _Step:
    """One unit of an activity that nothing limits."""

    text: str
    changes: dict[Node, float]
    charges: list[Charge]
    fees: list[tuple[int, float]] = field(default_factory=list)  # period, fee


def unlimited_gain(problem: Problem, options: Options = DEFAULTS) -> list[Fault]:
    network, carbon_price = problem.network, options.carbon_price
    rates = [network.costs, *([network.emissions] if carbon_price and network.emissions else [])]
    if network.processes is None or not any((rate.site[name] < 0).any() for rate in rates for name in _SUBSIDISED):
        return []
    if not (steps := _Steps(problem, network.processes, options.radius > 0).reachable()):
        return []
    from scipy.optimize import linprog
    from scipy.sparse import coo_array

    nodes: dict[Node, int] = {}
    entries = [(nodes.setdefault(n, len(nodes)), at, x) for at, s in enumerate(steps) for n, x in s.changes.items()]
    row, column, amount = zip(*entries, strict=True)
    balance = {"A_eq": coo_array((amount, (row, column)), (len(nodes), len(steps))), "b_eq": np.zeros(len(nodes))}
    charges = [(at, COST_ACTIVITIES.index(c[0]), *c[1:]) for at, step in enumerate(steps) for c in step.charges]
    *indexes, cost, emissions = map(np.array, zip(*charges, strict=True))
    discount = network.discount(options.discount_rate)
    fees = np.array([sum(fee * discount[period] for period, fee in step.fees) for step in steps])

    def best(factor: Floats | float) -> Floats | None:
        paid = (cost * factor + carbon_price * emissions) * discount[indexes[-1]]
        found = linprog(np.bincount(indexes[0], paid, len(steps)) + fees, np.ones((1, len(steps))), [_TOTAL], **balance)
        if not found.success:
            raise SolverError(f"The search for a gain without limit failed: {found.message}")
        return np.asarray(found.x) if found.fun < -_NEGLIGIBLE else None

    for scenario, factor in _factors(problem.cost_factors, np.array(indexes[1:]), cost):
        if (quantity := best(factor)) is None and scenario is None:
            break
        if quantity is not None and (scenario is not None or problem.cost_factors is None):
            route = list(dict.fromkeys(steps[at].text for at in np.flatnonzero(quantity > _NEGLIGIBLE * _NEGLIGIBLE)))
            shown = ", then ".join(route[:_MOST_STEPS_SHOWN]) + ", and more" * (len(route) > _MOST_STEPS_SHOWN)
            where = "" if scenario is None else f" in scenario {quoted(problem.scenarios[scenario])}"
            where += " at this discount rate and carbon price" * bool(options.discount_rate or carbon_price)
            remedy = "Limit one step by a most, a capacity or a max_load, or lower the subsidy."
            return [Fault(f"A plan can gain without limit{where}: {shown}.", remedy, "costs", column="unit_cost")]
    return []


def _factors(factors: CostFactors | None, indexes: Floats, cost: Floats) -> Iterator[tuple[int | None, Floats | float]]:
    """The factor on each charge: first the most favourable of any scenario, then those of each distinct scenario."""
    if factors is None:
        yield None, 1.0
        return
    activity, site, item, mode, period = indexes
    matches = factors.sites[:, site]
    indexed = factors.activity, factors.item, factors.mode, factors.period
    for stated, charged in zip(indexed, (activity, item, mode, period), strict=True):
        matches &= (stated[:, None] == ANY) | (stated[:, None] == charged)

    def combined(factor: Floats) -> Floats:
        return np.asarray(np.where(matches, factor[:, None], 1).prod(axis=0))

    yield None, np.where(cost < 0, combined(factors.factor.max(axis=0)), combined(factors.factor.min(axis=0)))
    for scenario in np.sort(np.unique(factors.factor[:, matches.any(axis=1)], axis=0, return_index=True)[1]):
        yield int(scenario), combined(factors.factor[scenario])


class _Steps:
    def __init__(self, problem: Problem, processes: Processes, has_radius: bool) -> None:
        self.network, self.processes = problem.network, processes
        network: Network = self.network
        self.names, self.periods = [quoted(site.name) for site in network.sites], len(network.periods)
        self.goods = [*map(quoted, network.items), *(f"used {quoted(name)}" for name in network.products)]
        self.running = may_operate(network.facilities, self.periods)
        self.roomy = np.isinf([facility.capacity for facility in network.facilities])
        # [site, period]: it may operate, and it may do so with no capacity.
        self.operates, self.unlimited = np.zeros((2, len(self.names), self.periods), dtype=bool)
        self.operates[network.markets] = self.unlimited[network.markets] = True
        np.logical_or.at(self.operates, network.facility_sites, self.running)
        np.logical_or.at(self.unlimited, network.facility_sites, self.running & self.roomy[:, None])
        if problem.disruptions:
            self.operates[problem.disruptions.sites] &= problem.disruptions.available.any(axis=0)
        # [site, product, period]: the cost of a surplus at a market, or nan where the surplus is limited.
        self.surplus_cost = np.zeros((len(self.names), len(network.products), self.periods))
        self.surplus_cost[:] = network.surplus_costs[:, None]
        if has_radius:
            uncertain = np.ptp(problem.demand, axis=0) > 0
            self.surplus_cost[network.markets] = np.where(uncertain, 0.0, self.surplus_cost[network.markets])

    def reachable(self) -> list[_Step]:
        """The steps that unlimited sources can feed, each after those that feed it."""
        waiting, steps, fed = [*self._at_sites(), *self._at_facilities()], [], set[Node]()
        while ready := [step for step in waiting if all(x > 0 or node in fed for node, x in step.changes.items())]:
            fresh = {node: None for step in ready for node in step.changes if node not in fed}
            taken = set(map(id, ready))
            waiting = [step for step in waiting if id(step) not in taken]
            waiting += [step for node in fresh for step in self._shipments(node)]
            steps += ready
            fed.update(fresh)
        return steps if any(charge[0] in _SUBSIDISED for step in steps for charge in step.charges) else []

    def _fits(self, site: int, period: int, use: float) -> bool:
        return bool(self.operates[site, period] and (self.unlimited[site, period] or use == 0))

    def _charge(self, activity: str, site: int, item: int, period: int) -> Charge:
        cost, emitted = (
            float(rates.site[activity][site, item, period]) if rates and activity in rates.site else 0.0
            for rates in (self.network.costs, self.network.emissions)
        )
        return activity, site, item, ANY, period, cost, emitted

    def _at_sites(self) -> Iterator[_Step]:
        network, supply, products = self.network, self.network.supply, len(self.network.products)
        for site, item, t in np.argwhere(np.isinf(supply.most)).tolist() if supply else ():
            if supply and self._fits(site, t, network.volume[item]):
                rates = supply.unit_cost[site, item, t], supply.emissions[site, item, t]
                charge = "purchase", site, item, ANY, t, *rates
                yield _Step(f"{self.names[site]} supplies {self.goods[item]}", {(site, item, t, False): 1}, [charge])
        for site, item, t in product(range(len(self.names)), range(len(network.items)), range(self.periods)):
            node, at_plant = (site, item, t, False), network.sites[site].kind is Kind.PLANT and item >= products
            at_dc = network.sites[site].kind is Kind.DC and item < products
            if not (self.operates[site, t] and (at_plant or at_dc)):
                continue
            if at_plant and (network.purchasable is None or network.purchasable[site, item - products, t]):
                text = f"{self.names[site]} buys {self.goods[item]}"
                yield _Step(text, {node: 1}, [self._charge("purchase", site, item, t)])
            last = t + 1 == self.periods
            if last or self._fits(site, t + 1, 0 if at_plant else network.volume[item]):
                charge = self._charge("hold_component" if at_plant else "hold_product", site, item, t)
                changes: dict[Node, float] = {node: -1} if last else {node: -1, (site, item, t + 1, False): 1}
                yield _Step(f"{self.names[site]} holds {self.goods[item]}", changes, [charge])

    def _at_facilities(self) -> Iterator[_Step]:
        network, processes = self.network, self.processes
        running = (self.running & self.operates[network.facility_sites])[:, None]
        roomy, hours = self.roomy[:, None, None], network.hours[:, :, None]
        for at, item, t in np.argwhere(running & (hours >= 0) & (roomy | (hours == 0))).tolist():
            site, parts = network.facilities[at].site, enumerate(network.bom[item], len(network.products))
            changes = {(site, part, t, False): -amount for part, amount in parts if amount}
            changes[site, item, t, False] = 1
            emitted = network.emissions.produce[at, item, t] if network.emissions else 0.0
            charge = "produce", site, item, ANY, t, network.produce_cost[at, item, t], emitted
            yield _Step(f"{self.names[site]} makes {self.goods[item]}", changes, [charge])
        for at, run, t in np.argwhere(running & np.isinf(processes.most) & (roomy | (processes.hours == 0))).tolist():
            site, net = network.facilities[at].site, processes.outputs[run] - processes.inputs[run]
            changes = {(site, good, t, False): amount for good, amount in enumerate(net) if amount}
            figures = processes.unit_cost[at, run, t], processes.emissions[at, run, t]
            charge = "process", site, len(network.items) + run, ANY, t, *figures
            yield _Step(f"{self.names[site]} runs {quoted(processes.names[run])}", changes, [charge])

    def _shipments(self, node: Node) -> Iterator[_Step]:
        network, lanes, (site, good, t, scrap) = self.network, self.network.lanes, node
        item, recycles = int(network.item_of[good]), network.sites[site].kind is Kind.RECYCLING
        free = np.isinf(lanes.max_load) | (network.weight[item] == 0)
        caps = [rule for rule in network.flow_rules if not rule.of and rule.most < np.inf and rule.commodities[good]]
        for lane in np.flatnonzero((lanes.origin == site) & network.carries[:, good] & free).tolist():
            end, arrival = int(lanes.destination[lane]), t + int(lanes.delay[lane])
            kind = network.sites[end].kind
            use = 0 if kind in (Kind.PLANT, Kind.PROCESSOR) else network.volume[item]
            changes: dict[Node, float] = {node: -1}
            if kind is Kind.RECYCLING:
                use, share = network.bom[item] @ network.recycle_hours, network.recyclable_fraction
                for is_scrap, amounts in ((False, network.bom[item] * share), (True, network.bom[item] * (1 - share))):
                    parts = enumerate(amounts, len(network.products))
                    changes |= {(end, part, arrival, is_scrap): amount for part, amount in parts if amount}
            elif kind not in (Kind.MARKET, Kind.DISPOSAL):
                changes[end, good, arrival, False] = 1
            fees = [(t, rule.fee) for rule in caps if t in rule.periods and lane in rule.lanes]
            if kind is Kind.MARKET and arrival < self.periods:
                fees.append((arrival, self.surplus_cost[end, item, arrival]))
            barred = np.isnan([fee for _, fee in fees]).any() or (recycles and scrap != (kind is Kind.DISPOSAL))
            if barred or arrival >= self.periods or not self._fits(end, arrival, use):
                continue
            emitted = network.emissions.transport[lane, item, 0] if network.emissions else 0.0
            charges = [("transport", site, item, int(lanes.mode[lane]), t, lanes.unit_cost[lane, item, t], emitted)]
            if recycles and not scrap:
                charges.append(self._charge("recycle", site, item, t))
            if kind in (Kind.DC, Kind.DISPOSAL):
                charges.append(self._charge("handle" if kind is Kind.DC else "dispose", end, item, arrival))
            yield _Step(f"{self.goods[good]} goes from {self.names[site]} to {self.names[end]}", changes, charges, fees)

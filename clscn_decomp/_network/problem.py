"""A validated instance as arrays, with every default, wildcard and override already resolved.

An *item* is a product or a component. A *commodity* is what travels: the items, and then each product again, used.
A *facility* is one row of the sites table other than a market. A *cell* is a (market, product, period).

Stored results and checkpoints name their instance by a fingerprint, which takes in the names of these fields unless
they are at their default. So a new field needs a default.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals
from clscn_decomp._base.errors import Fault, InstanceError

from .branches import Branches, parts_by_period
from .user_rules import UserRules

# A path with fewer scenarios than this gets a design that is fitted to those few.
FEW_SCENARIOS = 10


class Kind(StrEnum):
    PLANT = "plant"
    DC = "dc"
    MARKET = "market"
    COLLECTION = "collection"
    RECYCLING = "recycling"
    DISPOSAL = "disposal"
    SUPPLIER = "supplier"
    PROCESSOR = "processor"


PRODUCT_LEGS = (
    (Kind.PLANT, Kind.DC),
    (Kind.DC, Kind.MARKET),
    (Kind.MARKET, Kind.COLLECTION),
    (Kind.COLLECTION, Kind.RECYCLING),
)
COMPONENT_LEGS = ((Kind.RECYCLING, Kind.PLANT), (Kind.RECYCLING, Kind.DISPOSAL))
LEGS = PRODUCT_LEGS + COMPONENT_LEGS


@dataclass(frozen=True)
class Site:
    name: str
    kind: Kind
    lat: float | None = None
    lon: float | None = None
    single_source: bool = False  # at a market: in each period, all that it receives comes from one origin


@dataclass(frozen=True)
class Facility:
    """A site other than a market, in one of its technologies or sizes. It operates in one run of periods, or never.

    `status` is the row's own: a site with several rows marked open must use exactly one of those.
    """

    site: int
    technology: str | None  # None where a site other than a plant has a single row
    fixed_cost: float
    capacity: float  # per unit of length; inf if unlimited
    status: Literal["candidate", "open", "closed", "existing"]
    running_cost: float = 0.0  # per unit of length
    closing_cost: float = 0.0
    earliest: int = 0  # the first period in which it may operate
    residual_value: float | None = None  # credited if it operates in the last period
    life: float | None = None  # in units of length; gives a residual value where none is stated
    shut: bool = False  # an existing row that a case has closed: its status is closed, and it pays its closing cost

    @property
    def existed(self) -> bool:
        """It operates before the first period."""
        return self.status == "existing" or self.shut


@dataclass(frozen=True, eq=False)
class Lanes:
    """One entry per (origin, destination, mode). Sites and modes are indexes into the network's tuples."""

    origin: Ints
    destination: Ints
    mode: Ints
    min_load: Floats  # tons per period
    max_load: Floats  # inf if unlimited
    distance: Floats  # km; nan if unknown
    unit_cost: Floats  # [lane, item, period]; 0 for an item that cannot travel on the lane
    lead_time: Ints | None = None  # periods; None if all are 0

    def __len__(self) -> int:
        return len(self.origin)

    @cached_property
    def delay(self) -> Ints:
        """[lane]: the lead times."""
        return np.zeros(len(self), dtype=np.intp) if self.lead_time is None else self.lead_time


@dataclass(frozen=True, eq=False)
class Rates:
    """A figure per unit of each activity, with the axes of the network's costs."""

    transport: Floats  # [lane, item, period], or anything that broadcasts to it
    produce: Floats
    site: Mapping[str, Floats]  # by activity, as `Network.site_cost`


@dataclass(frozen=True, eq=False)
class TakeBack:
    share: Floats  # [product]: of the returns, which must be collected
    fee: Floats  # [product]: per unit missed; nan if none may be


@dataclass(frozen=True)
class SiteCount:
    kind: Kind
    least: float = 0
    most: float = np.inf


@dataclass(frozen=True, eq=False)
class ServiceGroup:
    name: str
    alpha: float
    cells: Bools  # [market, product, period]; no two groups overlap


@dataclass(frozen=True, eq=False)
class Supply:
    """What suppliers send. All are [site, item, period]."""

    most: Floats  # 0 where the item cannot be had; inf if unlimited
    unit_cost: Floats
    emissions: Floats
    listed: Bools  # [site, item]: some row of the supply table names it


@dataclass(frozen=True, eq=False)
class Processes:
    """What processors run."""

    names: tuple[str, ...]
    inputs: Floats  # [process, commodity], per run
    outputs: Floats
    hours: Floats  # [facility, process, period]; nan where the facility cannot run it
    unit_cost: Floats  # like `hours`, as are the next two; 0 where it cannot run
    most: Floats  # inf if unlimited
    emissions: Floats


@dataclass(frozen=True, eq=False)
class SiteRule:
    """least ≤ coefficients · (1 for each facility that operates) ≤ most."""

    name: str
    coefficients: Floats  # [facility]
    least: float  # -inf if not given
    most: float  # inf if not given
    period: int | None  # None: in every period


@dataclass(frozen=True, eq=False)
class FlowRule:
    """One row of the flow_rules table. It holds in each of `periods` by itself."""

    name: str  # a label, which several rules may share
    row: int  # in the user's table
    of: Literal["inflow", "demand", "returns"] | None
    lanes: Ints  # those that count in F, after all that `of` leaves out
    commodities: Bools  # [commodity]
    # [site]: under inflow the destination, whose arrivals from outside and purchases make B. Under demand and returns
    # the markets whose demand or returns of `commodities` make B.
    sites: Bools
    periods: Ints  # of arriving under inflow and demand, else of leaving; without those that the rule skips
    least: float  # -inf if not given
    most: float  # inf if not given
    fee: float  # per unit missed; nan if none may be


@dataclass(frozen=True, eq=False)
class Disruptions:
    sites: Ints  # those at which some share is below 1, in order; no markets
    available: Floats  # [scenario, entry of `sites`, period]: the product of all matching rows
    common: Floats | None = None  # [entry of `sites`, period]: that of the rows for all scenarios; None if all is 1


COST_ACTIVITIES = (
    *("purchase", "produce", "hold_component", "hold_product", "collect", "recycle", "dispose", "handle"),
    *("transport", "process"),
)
ANY = -1


@dataclass(frozen=True, eq=False)
class CostFactors:
    """One entry for each set of indexes in the cost_factors table. All entries that match a cost multiply it."""

    activity: Ints  # a position in COST_ACTIVITIES, or ANY, as may be the next three; transport if it names a mode
    item: Ints  # an item or, numbered after the items, a process
    mode: Ints
    period: Ints
    sites: Bools  # [entry, site]
    factor: Floats  # [scenario, entry]: the product of the entry's rows for that scenario and for all
    common: Floats | None = None  # [entry]: that of the rows for all scenarios; None if all is 1


@dataclass(frozen=True, eq=False)
class DesignRow:
    """least ≤ the sum of coefficients · (1 where the facility operates) ≤ most. With branches it holds on each path."""

    coefficients: Floats  # [facility, period]
    least: float = -np.inf
    most: float = np.inf


@dataclass(frozen=True, eq=False)
class Restriction:
    """What a study fixes of the design. It is no part of the instance, or of its fingerprint."""

    lower: Bools  # [facility, period], on every path, or [path, facility, period]: it must operate
    upper: Bools  # likewise: it may operate
    source: str | None = None  # of a design that the user has given, for the summary
    rows: tuple[DesignRow, ...] = ()
    chosen: Bools | None = None  # fixes the binaries that a user's rules add to the design

    @property
    def design(self) -> Bools | None:
        """The one design that it allows, if it leaves nothing free."""
        return self.lower if (self.lower == self.upper).all() else None


@dataclass(frozen=True, eq=False)
class Network:
    """Everything but the scenarios. The item axis holds the products, then the components."""

    sites: tuple[Site, ...]
    facilities: tuple[Facility, ...]
    products: tuple[str, ...]
    components: tuple[str, ...]
    periods: tuple[str, ...]
    modes: tuple[str, ...]
    lanes: Lanes
    volume: Floats  # [item]
    weight: Floats  # [item], tons
    shortage_cost: Floats  # [product]; nan if not given
    recyclable_fraction: Floats  # [component]
    recycle_hours: Floats  # [component]
    bom: Floats  # [product, component]
    hours: Floats  # [facility, product]; nan where the facility cannot make the product
    return_fraction: Floats  # [product, age], for the ages 0 to len(periods) - 1
    produce_cost: Floats  # [facility, product, period]
    # purchase, hold_component, hold_product, collect, recycle, dispose and, if it has rows, handle
    # -> [site, item, period]; 0 where unused. A used product is priced under its item.
    site_cost: Mapping[str, Floats]
    opening_stock: Floats | None = None  # [site, item]: components at plants, products at DCs
    emissions: Rates | None = None
    take_back: TakeBack | None = None
    site_counts: tuple[SiteCount, ...] = ()
    later_stock: Floats | None = None  # [site, item, period]: opening stock of the periods after the first
    purchasable: Bools | None = None  # [site, component, period]: what plants can buy themselves; None: everything
    supply: Supply | None = None
    processes: Processes | None = None
    price: Floats | None = None  # [market, product, period]
    invest: Bools | None = None  # [period]: the design may change at its start; None: only at the first
    period_budget: Floats | None = None  # [period]; inf where there is none
    site_rules: tuple[SiteRule, ...] = ()
    flow_rules: tuple[FlowRule, ...] = ()
    groups: Mapping[str, Ints] | None = None  # the sites of each group
    length: Floats | None = None  # [period], in the unit of the discount rate; None: all are 1
    surplus_cost: Floats | None = None  # [product]; nan, or None for all, where only minimum loads excuse a surplus
    backorder_cost: Floats | None = None  # [product]; nan, or None for all, where nothing may be late
    backorder_share: Floats | None = None  # [product]: of a cell's shortage, the most that may be late; None: all are 1

    @property
    def items(self) -> tuple[str, ...]:
        return self.products + self.components

    @property
    def process_names(self) -> tuple[str, ...]:
        return () if self.processes is None else self.processes.names

    @cached_property
    def item_of(self) -> Ints:
        """[commodity]. A used product is the commodity len(items) + product."""
        return np.r_[np.arange(len(self.items)), np.arange(len(self.products))]

    @cached_property
    def facility_sites(self) -> Ints:
        return np.array([facility.site for facility in self.facilities], dtype=np.intp)

    @cached_property
    def investment_periods(self) -> Ints:
        return np.zeros(1, dtype=np.intp) if self.invest is None else np.union1d([0], np.flatnonzero(self.invest))

    @cached_property
    def stage_of(self) -> Ints:
        """[period]: its *stage*, which is the position of the latest investment period that is not after it."""
        return np.searchsorted(self.investment_periods, np.arange(len(self.periods)), side="right") - 1

    @cached_property
    def lengths(self) -> Floats:
        """[period]"""
        return np.ones(len(self.periods)) if self.length is None else self.length

    def discount(self, rate: float) -> Floats:
        """[period + 1]: what a unit of money in each period is worth today, and lastly one at the horizon's end."""
        return np.asarray(1 / (1.0 + rate) ** np.r_[0.0, np.cumsum(self.lengths)])

    def worth_of(self, demand: Floats, rate: float) -> Floats:
        """[scenario]: the discounted price of all its `demand`, which is 0 without prices."""
        if self.price is None:
            return np.zeros(len(demand))
        return np.tensordot(demand, self.price * self.discount(rate)[:-1], 3)

    @cached_property
    def capacities(self) -> Floats:
        """[facility, period]: the capacity over the period's whole length."""
        return np.outer([facility.capacity for facility in self.facilities], self.lengths)

    @cached_property
    def residual_values(self) -> Floats:
        """[facility, period in which its run starts]: its undiscounted credit if it operates in the last period."""
        values = np.zeros((len(self.facilities), len(self.periods)))
        age_at_end = np.cumsum(self.lengths[::-1])[::-1]
        for row, facility in zip(values, self.facilities, strict=True):
            if facility.residual_value is not None:
                row[:] = facility.residual_value
            elif facility.life is not None and not facility.existed:
                row[:] = facility.fixed_cost * np.maximum(0.0, 1 - age_at_end / facility.life)
        return values

    @cached_property
    def surplus_costs(self) -> Floats:
        """[product]; nan where a surplus counts toward the market's `surplus_limit`."""
        return np.full(len(self.products), np.nan) if self.surplus_cost is None else self.surplus_cost

    @cached_property
    def surplus_limit(self) -> Floats:
        """[market]: the tons of surplus in a period, of all products without a surplus cost, that minimums excuse."""
        largest = np.zeros(len(self.sites))
        np.maximum.at(largest, self.lanes.destination, self.lanes.min_load)
        return largest[self.markets]

    @cached_property
    def late_share(self) -> Floats:
        """[product, period of the demand]: the share of a cell's shortage that may be late; 0 where none may."""
        share = np.zeros((len(self.products), len(self.periods)))
        if self.backorder_cost is not None:
            stated = 1.0 if self.backorder_share is None else self.backorder_share
            share[:, :-1] = np.where(np.isnan(self.backorder_cost), 0.0, stated)[:, None]
        return share

    @cached_property
    def joining_stock(self) -> Floats:
        """[site, item, period]: the opening stock that joins what is carried into each period."""
        stock = np.zeros((len(self.sites), len(self.items), len(self.periods)))
        stock += 0 if self.later_stock is None else self.later_stock
        stock[:, :, 0] += 0 if self.opening_stock is None else self.opening_stock
        return stock

    @cached_property
    def carries(self) -> Bools:
        """[lane, commodity]: what its origin sends and its destination receives."""
        kinds = [site.kind for site in self.sites]
        traffic = Traffic.of(kinds, self.facility_sites, self.bom.shape, self.supply, self.processes)
        return traffic.between(self.lanes.origin, self.lanes.destination)

    @property
    def costs(self) -> Rates:
        return Rates(self.lanes.unit_cost, self.produce_cost, self.site_cost)

    @cached_property
    def markets(self) -> Ints:
        """The sites along the market axis of demand."""
        return self.sites_of(Kind.MARKET)

    def sites_of(self, kind: Kind) -> Ints:
        return np.array([index for index, site in enumerate(self.sites) if site.kind is kind], dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Traffic:
    """What each site sends and receives, [site, commodity]."""

    kinds: NDArray[np.str_]
    sends: Bools
    receives: Bools

    @classmethod
    def of(
        cls,
        kinds: Sequence[str],
        facility_sites: Ints,
        counts: tuple[int, ...],
        supply: Supply | None,
        processes: Processes | None,
    ) -> "Traffic":
        """`counts` are those of the products and of the components."""
        new, component, used = np.eye(3, dtype=bool).repeat([*counts, counts[0]], axis=1)
        nothing = np.zeros_like(new)
        by_kind: dict[str, tuple[Bools, Bools]] = {
            Kind.PLANT: (new, component),
            Kind.DC: (new, new),
            Kind.MARKET: (used, new),
            Kind.COLLECTION: (used, used),
            Kind.RECYCLING: (component, used),
            Kind.DISPOSAL: (nothing, component | used),
        }
        both = np.array([by_kind.get(kind, (nothing, nothing)) for kind in kinds], bool).reshape(
            len(kinds), 2, len(new)
        )
        sends, receives = both[:, 0], both[:, 1]
        if supply is not None:
            sends[:, : sum(counts)] |= supply.listed
        if processes is not None:
            runs = ~np.isnan(processes.hours).all(axis=2)
            np.logical_or.at(sends, facility_sites, runs @ (processes.outputs > 0))
            np.logical_or.at(receives, facility_sites, runs @ (processes.inputs > 0))
        return cls(np.array(kinds, dtype=str), sends, receives)

    def between(self, origin: Ints, destination: Ints) -> Bools:
        """[pair, commodity]. A supplier sends nothing to disposal."""
        barred = (self.kinds[origin] == Kind.SUPPLIER) & (self.kinds[destination] == Kind.DISPOSAL)
        return self.sends[origin] & self.receives[destination] & ~barred[:, None]


@dataclass(frozen=True, eq=False)
class Problem:
    """A network and its scenarios. Flattened cells run by market, then product, then period."""

    network: Network
    scenarios: tuple[str, ...]
    probability: Floats  # [scenario]; positive, and sums to 1 except in a `part`
    demand: Floats  # [scenario, market, product, period]
    warnings: tuple[Fault, ...] = ()
    past_sales: Floats | None = None  # [market, product, periods ago - 1]
    late_fraction: Floats | None = None  # [product, age - len(periods)]: ages that only past sales can reach
    returned: Floats | None = None  # like `demand`: returns that replace the derived ones; nan where they do not
    service_groups: tuple[ServiceGroup, ...] = ()  # the cells in none of them are served at alpha
    disruptions: Disruptions | None = None
    cost_factors: CostFactors | None = None
    restriction: Restriction | None = None
    case: str | None = None  # the what-if that made it; no part of the fingerprint either
    # Under static: other scenarios for the chance constraints to be about. Expectations stay those of its own.
    targets: "Problem | None" = None
    branches: Branches | None = None  # with them a design is [path, facility, period], and else [facility, period]
    rules: UserRules | None = None  # no part of the fingerprint: a result names them by a hash of their own
    # The branches, back-order costs and back-order shares that a static plan passes over. `as_stated` puts them back.
    passed_over: tuple[Branches | None, Floats | None, Floats | None] | None = None

    @cached_property
    def returns(self) -> Floats:
        """What comes back if all demand is met, with the axes of `demand`. Under static that is what comes back."""
        return self.returns_of(self.demand)

    def returns_of(self, sold: Floats, scenarios: Ints | slice = slice(None)) -> Floats:
        """What comes back in some scenarios, from what was `sold` there: [scenario, market, product, period]."""
        returns = np.zeros_like(sold)
        periods = len(self.network.periods)
        for age, fraction in enumerate(self.network.return_fraction.T):
            if fraction.any():
                returns[..., age:] += fraction[:, None] * sold[..., : periods - age]
        if self.past_sales is not None:
            returns += self._returns_of_past_sales(self.past_sales)
        if self.returned is None:
            return returns
        return np.where(np.isnan(stated := self.returned[scenarios]), returns, stated)

    def _returns_of_past_sales(self, sales: Floats) -> Floats:
        fraction, periods = self.network.return_fraction, len(self.network.periods)
        if self.late_fraction is not None:
            fraction = np.c_[fraction, self.late_fraction]
        fraction = np.pad(fraction, ((0, 0), (0, sales.shape[2])))
        age = np.arange(1, sales.shape[2] + 1)[:, None] + np.arange(periods)
        return np.einsum("mia,iat->mit", sales, fraction[:, age])

    @cached_property
    def service_cells(self) -> Bools:
        """[service, market, product, period]: the cells in no service group, if any, then each group's."""
        groups = np.array([group.cells for group in self.service_groups], dtype=bool).reshape(
            -1, *self.demand.shape[1:]
        )
        return np.concatenate([~groups.any(axis=0, keepdims=True), groups])

    def services_met(self, unmet: Bools) -> Bools:
        """[scenario, service], from the cells that are `unmet`, [scenario, cell] in any shape."""
        unmet = unmet.reshape(len(unmet), -1)
        return np.stack([~(unmet & cells.ravel()).any(axis=1) for cells in self.service_cells], axis=1)

    def part(self, chosen: Ints) -> "Problem":
        """Only these scenarios, in this order, with the probabilities that they have in the whole."""
        outages, factors = self.disruptions, self.cost_factors
        return replace(
            self,
            scenarios=tuple(self.scenarios[index] for index in chosen.tolist()),
            probability=self.probability[chosen],
            demand=self.demand[chosen],
            returned=None if self.returned is None else self.returned[chosen],
            disruptions=outages and replace(outages, available=outages.available[chosen]),
            cost_factors=factors and replace(factors, factor=factors.factor[chosen]),
            branches=self.branches and replace(self.branches, of_scenario=self.branches.of_scenario[chosen]),
            passed_over=None,
        )

    def subset(self, chosen: Ints) -> "Problem":
        """The problem with only these scenarios, in this order, and their probabilities rescaled."""
        return replace(self.part(chosen), probability=self.probability[chosen] / self.probability[chosen].sum())

    @cached_property
    def paths(self) -> Ints:
        """[scenario]: its path. Without branches all are on the one path 0."""
        return self.branches.of_scenario if self.branches else np.zeros(len(self.scenarios), dtype=np.intp)

    @cached_property
    def path_probability(self) -> Floats:
        """[path]"""
        return totals(self.paths, self.probability, len(self.branches) if self.branches else 1)

    def on_path(self, path: int) -> "Problem":
        """The `part` with one path's scenarios, as a problem without branches. Its design is `operates[path]`."""
        given = self.restriction
        if given is not None:
            lower, upper = (side[path] if side.ndim == 3 else side for side in (given.lower, given.upper))
            given = replace(given, lower=lower, upper=upper)
        return replace(self.part(np.flatnonzero(self.paths == path)), branches=None, restriction=given)

    def as_planned(self, policy: str, wait: Mapping[str, int] | None = None) -> "Problem":
        """What a solve plans for: static passes over branches and back-orders, and `wait` makes branches.

        What the user should hear of that is added to `warnings`. A second call changes nothing.
        """
        if policy == "static":
            return self._without_waiting()
        if self.passed_over is not None:
            return self._unplanned().as_planned(policy, wait)
        if not wait or (self.branches and self.branches.splits):
            return self
        if self.branches:
            problem = "The option wait makes branches, and the instance has a branches table already."
            raise InstanceError([Fault(problem, "Leave out one of the two.")])
        parts = parts_by_period(wait, self.network.periods, self.network.investment_periods)
        branches = Branches.by_demand(parts, self.demand, self.probability, self.network.periods)
        counts = zip(branches.names, np.bincount(branches.of_scenario).tolist(), strict=True)
        warnings = self.warnings
        if few := [f"{name} has {count}" for name, count in counts if count < FEW_SCENARIOS]:
            problem = f"Some paths have under {FEW_SCENARIOS} scenarios, and get a design that fits just those: "
            warnings += (Fault(f"{problem}{', '.join(few)}.", "Give more scenarios, or wait with fewer parts."),)
        return replace(self, branches=branches, warnings=warnings)

    def _without_waiting(self) -> "Problem":
        stated = {"the branches table": self.branches, "backorder_cost": self.network.backorder_cost}
        if not (passed := [name for name, value in stated.items() if value is not None]):
            return self
        problem = f"The policy static fixes one plan in advance, so it passes over {' and '.join(passed)}."
        notice = Fault(problem, "Choose the policy adaptive for a plan that reacts.")
        network = replace(self.network, backorder_cost=None, backorder_share=None)
        kept = self.branches, self.network.backorder_cost, self.network.backorder_share
        return replace(self, network=network, branches=None, passed_over=kept, warnings=(*self.warnings, notice))

    def as_stated(self) -> "Problem":
        """The instance alone, without a user's rules and with `as_planned` undone. That is what has a fingerprint."""
        return replace(self._unplanned(), rules=None)

    def _unplanned(self) -> "Problem":
        if self.passed_over is not None:
            branches, cost, share = self.passed_over
            network = replace(self.network, backorder_cost=cost, backorder_share=share)
            return replace(self, network=network, branches=branches, passed_over=None)
        return replace(self, branches=None) if self.branches and self.branches.splits else self

    def placed_on(self, branches: Branches | None) -> "Problem":
        """These scenarios on the paths of a design that was made for others, by its thresholds or by their labels."""
        if branches is None:
            return replace(self, branches=None)
        if branches.splits:
            return replace(self, branches=Branches.from_splits(branches.splits, self.demand, self.network.periods))
        return replace(self, branches=branches.placing(self.branches, self.scenarios))

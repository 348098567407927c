"""A user's rules as plain linear data, in terms of the network's names.

The user's function is called once, by `model/pyomo_rules.py`. What it states holds no code, so it can be sent to other
ranks, stored as JSON, compared with `==`, and applied to any variant of the network that has the same names.
"""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import msgspec
import numpy as np

from clscn_decomp._base.arrays import Bools

if TYPE_CHECKING:
    from .problem import Network

# The activities of operations.csv, which `plan.quantity` takes.
ACTIVITIES = ("purchase", "produce", "hold_component", "hold_product", "process", "surplus", "late")


class Measure(msgspec.Struct, frozen=True, omit_defaults=True):
    """A total of the network's quantities. A name that is None matches all.

    | `of`        | the total                                                    | over                              |
    | "open"      | 1 for each facility and period in which it operates          | `facilities`, `periods`           |
    | "flow"      | the units shipped, by the period of leaving                  | `lanes`, `commodities`, `periods` |
    | "emissions" | the emissions, by the period in which their carbon is priced | `periods`                         |
    | "demand"    | the scenario's demand, or the expected one under static      | `sites`, `items`, `periods`       |
    | an activity | its quantities, as in operations.csv                         | `sites`, `items`, `periods`       |
    """

    of: str
    site: str | None = None  # a place; for a flow, its origin
    destination: str | None = None  # a place
    technology: str | None = None
    mode: str | None = None
    item: str | None = None  # under the activity "process", a process
    used: bool | None = None
    period: str | None = None

    def sites(self, network: "Network") -> Bools:
        """[site]"""
        return sites_in(self.site, network)

    def facilities(self, network: "Network") -> Bools:
        """[facility]"""
        technologies = [facility.technology for facility in network.facilities]
        return self.sites(network)[network.facility_sites] & _named(self.technology, technologies)

    def lanes(self, network: "Network") -> Bools:
        """[lane]"""
        lanes = network.lanes
        between = self.sites(network)[lanes.origin] & sites_in(self.destination, network)[lanes.destination]
        return between & _named(self.mode, network.modes)[lanes.mode]

    def items(self, network: "Network") -> Bools:
        """[item], or [process] under the activity "process"."""
        return _named(self.item, network.process_names if self.of == "process" else network.items)

    def commodities(self, network: "Network") -> Bools:
        """[commodity]"""
        is_used = np.arange(len(network.item_of)) >= len(network.items)
        return self.items(network)[network.item_of] & ((is_used == self.used) | (self.used is None))

    def periods(self, network: "Network") -> Bools:
        """[period]"""
        return _named(self.period, network.periods)


class Total(msgspec.Struct, frozen=True, omit_defaults=True):
    """A linear expression. Each term is what it counts and a coefficient."""

    constant: float = 0.0
    measures: tuple[tuple[Measure, float], ...] = ()
    design: tuple[tuple[int, float], ...] = ()  # by position in `UserRules.design_variables`
    plan: tuple[tuple[int, float], ...] = ()  # by position in `UserRules.plan_variables`


class Member(msgspec.Struct, frozen=True, omit_defaults=True):
    """One variable or row of a Pyomo component. A limit that is None does not exist."""

    component: str
    key: tuple[str, ...] = ()
    lower: float | None = None
    upper: float | None = None

    @property
    def name(self) -> str:
        return f"{self.component}[{','.join(self.key)}]" if self.key else self.component

    @property
    def limits(self) -> tuple[float, float]:
        return -np.inf if self.lower is None else self.lower, np.inf if self.upper is None else self.upper


class UserVariable(Member, frozen=True, omit_defaults=True):
    """One of the design is binary. One of a plan may be negative, if its limits allow."""

    integer: bool = False


class UserRow(Member, frozen=True, omit_defaults=True):
    """lower ≤ total ≤ upper."""

    total: Total = Total()


class UserRules(msgspec.Struct, frozen=True, omit_defaults=True):
    """No two components have the same name. The design's rows and cost count only "open" and the design's variables."""

    design_variables: tuple[UserVariable, ...] = ()  # the same on all paths
    plan_variables: tuple[UserVariable, ...] = ()  # each plan has its own values
    design_rows: tuple[UserRow, ...] = ()  # hold on every path
    plan_rows: tuple[UserRow, ...] = ()  # hold for every plan
    design_cost: Total = Total()  # neither cost is discounted, or counts toward a budget
    plan_cost: Total = Total()

    @property
    def row_components(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(row.component for row in (*self.design_rows, *self.plan_rows)))

    @property
    def plan_measures(self) -> tuple[Measure, ...]:
        """Those that the rows or the cost of a plan count, each once."""
        totals = (*(row.total for row in self.plan_rows), self.plan_cost)
        return tuple(dict.fromkeys(measure for total in totals for measure, _ in total.measures))

    def without(self, components: Iterable[str]) -> "UserRules":
        """Less the rows of these components."""
        gone = set(components)
        design, plan = (
            tuple(row for row in rows if row.component not in gone) for rows in (self.design_rows, self.plan_rows)
        )
        return msgspec.structs.replace(self, design_rows=design, plan_rows=plan)


def sites_in(place: str | None, network: "Network") -> Bools:
    """[site]: those in a place, which is a site, else a group, else a kind. All are in the place None."""
    if (named := _named(place, [site.name for site in network.sites])).any():
        return named
    if place is not None and place in (groups := network.groups or {}):
        return np.isin(np.arange(len(network.sites)), groups[place])
    return _named(place, [site.kind for site in network.sites])


def _named(name: str | None, names: Sequence[str | None]) -> Bools:
    return np.array([name is None or name == one for one in names], dtype=bool)

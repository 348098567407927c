"""The first stage: which facilities operate in which periods, and the rules on that."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._network.branches import Branches
from clscn_decomp._network.problem import Kind, Network
from clscn_decomp._network.results.record import Table

from .findings import RULE_TOLERANCE, Findings, exceeds, figure

Broken = Iterator[tuple[str, str]]  # the rule, and how it is broken
_NUMBERS = ("carbon_price", "carbon_cap", "budget", "discount_rate", "risk_weight", "risk_level", "radius")


@dataclass(frozen=True)
class Settings:
    """The options that change what a plan may do or what it costs."""

    carbon_price: float = 0.0
    carbon_cap: float = inf
    budget: float = inf
    discount_rate: float = 0.0
    risk_weight: float = 0.0
    risk_level: float = 0.9
    radius: float = 0.0
    calibrated: bool = False  # the plan is made for demand beyond the scenarios, as it is under a radius
    # The rules of the model's first version: returns follow demand, any surplus is free, every row pays its closing
    # cost unless a case has shut it, and a static plan's loss counts all demand as sold.
    older: bool = False

    @classmethod
    def read(
        cls, options: Mapping[str, Any], findings: Findings, *, calibrated: bool = False, older: bool = False
    ) -> "Settings":
        """A setting that is null or not listed was not used."""
        given = {}
        for name in _NUMBERS:
            value, share = options.get(name), name.startswith("risk")
            if isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value < (1 if share else 1e308):
                given[name] = float(value)
            elif value is not None:
                detail = f"{name} is {value!r}, not a number of 0 or more{' and below 1' * share}"
                findings.add("Stated settings", detail, "summary")
        return cls(**given, calibrated=calibrated, older=older)


class Design:
    """The design on one path, from its `rows` of the design table. There is one for each facility."""

    def __init__(
        self, network: Network, table: Table, rows: Sequence[int], path: str | None, findings: Findings
    ) -> None:
        self.where = "" if path is None else f" on the path '{path}'"
        self.network, self.sites = network, [site.name for site in network.sites]
        keys = [(self.sites[facility.site], facility.technology) for facility in network.facilities]
        self.names = [_name(*key) for key in keys]
        self.row = np.full(len(keys), -1)  # [facility]: its position in the table
        self.operates = np.zeros((len(keys), len(network.periods)), dtype=bool)
        index = {key: facility for facility, key in enumerate(keys)}
        for row in rows:
            key = table["site"][row], table["technology"][row]
            if wrong := self._read(table, row, index[key]) if key in index else "is not in the instance":
                findings.add("Design rows", f"{_name(*key)} {wrong}{self.where}", "design", row + 2)
        findings.add_where(self.row < 0, "Design rows", lambda at: f"{self.names[at]} has no row{self.where}", "design")

        self.facility = np.full((len(self.sites), len(network.periods)), -1)  # [site, period]: the one that operates
        self.capacity = np.full(self.facility.shape, inf)  # also where none does, as another rule keeps the site idle
        for number, (facility, run) in enumerate(zip(network.facilities, self.operates, strict=True)):
            self.facility[facility.site, run] = number
            self.capacity[facility.site, run] = facility.capacity * network.lengths[run]
        self.working = self.facility >= 0
        self.working[network.sites_of(Kind.MARKET)] = True

    def _read(self, table: Table, row: int, facility: int) -> str | None:
        """Returns what is wrong with the row. Without `from` and `until`, an open facility operates throughout."""
        periods, opened = self.network.periods, table["open"][row]
        if self.row[facility] >= 0:
            return "is listed twice"
        self.row[facility] = row
        ends = (("from", periods[0]), ("until", periods[-1]))
        first, last = (table[name][row] if name in table else end if opened == 1 else None for name, end in ends)
        if opened == 1 and first in periods and last in periods:
            self.operates[facility, periods.index(first) : periods.index(last) + 1] = True
        if table["kind"][row] != self.network.sites[self.network.facilities[facility].site].kind:
            return f"is not of the kind {table['kind'][row]}"
        if opened not in (0, 1):
            return f"has open = {opened}, not 1 or 0"
        if not self.operates[facility].any() and (opened, first, last) != (0, None, None):
            return f"has open = {opened}, but runs from {first or 'blank'} until {last or 'blank'}"
        return None

    def costs(self, settings: Settings) -> dict[str, Floats]:
        """What the design pays, undiscounted, by kind: [site, period]."""
        network, lengths = self.network, self.network.lengths
        paid: dict[str, Floats] = {kind: np.zeros(self.facility.shape) for kind in ("fixed", "running", "closing")}
        for facility, run in zip(network.facilities, map(np.flatnonzero, self.operates), strict=True):
            existed = facility.status == "existing" or (facility.shut and not settings.older)
            paid["running"][facility.site, run] += facility.running_cost * lengths[run]
            if len(run) and not existed:
                paid["fixed"][facility.site, run[0]] += facility.fixed_cost
            after = run.max(initial=-1) + 1
            ends = (len(run) or existed) and after < len(lengths)
            if ends and (settings.older or not self.working[facility.site, after]):
                paid["closing"][facility.site, after] += facility.closing_cost
        return paid

    def residual_values(self) -> Floats:
        """[site]: what it is credited at the horizon's end, undiscounted."""
        value = np.zeros(len(self.sites))
        for facility, run in zip(self.network.facilities, self.operates, strict=True):
            if run[-1] and facility.residual_value is not None:
                value[facility.site] += facility.residual_value
            elif run[-1] and facility.life is not None and facility.status != "existing":
                age = self.network.lengths[run].sum()
                value[facility.site] += facility.fixed_cost * max(0.0, 1 - age / facility.life)
        return value

    def during(self, periods: Bools) -> str:
        """The first of these periods, unless they are all."""
        return "" if periods.all() else f" in period {self.network.periods[periods.argmax()]}"


def one_technology(design: Design, _: Settings) -> Broken:
    """[12]"""
    count = np.zeros(design.facility.shape, dtype=int)
    np.add.at(count, design.network.facility_sites, design.operates)
    for site in np.flatnonzero(count.max(axis=1) > 1):
        opened = f"{design.sites[site]} opens {count[site].max()}"
        yield "One technology per site", opened + design.during(count[site] > 1)


def statuses(design: Design, _: Settings) -> Broken:
    due, honoured = np.zeros((2, *design.facility.shape), dtype=bool)
    for facility, name, run in zip(design.network.facilities, design.names, design.operates, strict=True):
        if facility.status == "open":
            due[facility.site, facility.earliest :] = True
            honoured[facility.site] |= run
        elif facility.status == "closed" and run.any():
            yield "Barred site", f"{name} is open, but closed in the instance"
        elif facility.status == "existing" and run.any() and not run[0]:
            yield "Existing site", f"{name} exists, so it cannot start{design.during(run)}"
    for site, lacking in zip(design.sites, due & ~honoured, strict=True):
        if lacking.any():
            yield "Forced site", f"{site} is not open{design.during(lacking)} as the instance demands"


def timing(design: Design, _: Settings) -> Broken:
    network = design.network
    for facility, name, run in zip(network.facilities, design.names, design.operates, strict=True):
        if run[: facility.earliest].any():
            yield "Earliest period", f"{name} operates before period {network.periods[facility.earliest]}"
        for period in np.flatnonzero(run[1:] != run[:-1]) + 1:
            if network.invest is None or not network.invest[period]:
                change = "opens" if run[period] else "closes"
                yield "Investment period", f"{name} {change} in period {network.periods[period]}, which is not one"


def budgets(design: Design, settings: Settings) -> Broken:
    network, paid = design.network, design.costs(settings)["fixed"].sum(axis=0)
    if exceeds(paid.sum(), settings.budget):
        yield "Budget", f"the open sites cost {figure(paid.sum())} of {figure(settings.budget)}"
    if (budget := network.period_budget) is not None:
        for at in np.flatnonzero(exceeds(paid, budget)):
            yield "Budget of a period", f"period {network.periods[at]} pays {figure(paid[at])} of {figure(budget[at])}"


def site_counts(design: Design, _: Settings) -> Broken:
    for count in design.network.site_counts:
        opened = design.working[design.network.sites_of(count.kind)].sum(axis=0)
        for wrong, side in ((opened < count.least, "least"), (opened > count.most, "most")):
            if wrong.any():
                sites = f"{opened[wrong][0]} {count.kind} sites are open{design.during(wrong)}"
                yield "Site count", f"{sites}, against at {side} {getattr(count, side):g}"


def site_rules(design: Design, _: Settings) -> Broken:
    for rule in design.network.site_rules:
        total = rule.coefficients @ design.operates
        slack = RULE_TOLERANCE * np.maximum(1.0, np.abs(rule.coefficients) @ design.operates)
        applies = rule.period is None or np.arange(len(total)) == rule.period
        for wrong, side in ((total < rule.least - slack, "least"), (total > rule.most + slack, "most")):
            if (wrong := wrong & applies).any():
                amount = f"{figure(total[wrong][0])}{design.during(wrong)}"
                yield "Site rule", f"{rule.name} comes to {amount}, against at {side} {figure(getattr(rule, side))}"


DESIGN_RULES = (one_technology, statuses, timing, budgets, site_counts, site_rules)


def read_designs(network: Network, branches: Branches | None, table: Table, findings: Findings) -> list[Design]:
    """One for each path. A table without the column `branch` holds on all of them."""
    paths: list[str | None] = [*branches.names] if branches else [None]
    if "branch" not in table:
        return [Design(network, table, range(len(table["site"])), None, findings)] * len(paths)
    rows: dict[str | None, list[int]] = {path: [] for path in paths}
    for row, path in enumerate(table["branch"]):
        if path in rows:
            rows[path].append(row)
        else:
            findings.add("Design rows", f"there is no path '{path}'", "design", row + 2)
    return [Design(network, table, rows[path], path, findings) for path in paths]


def foresight(designs: Sequence[Design], branches: Branches) -> Broken:
    """Two paths have the same design in a period if their labels agree in it and in every earlier one."""
    for period, name in enumerate(designs[0].network.periods):
        first: dict[tuple[str, ...], Design] = {}
        for design, labels in zip(designs, branches.labels, strict=True):
            known = tuple(label for label, learnt in zip(labels, branches.periods, strict=True) if learnt <= period)
            other = first.setdefault(known, design)
            for facility in np.flatnonzero(design.operates[:, period] != other.operates[:, period]):
                does, does_not = (design, other) if design.operates[facility, period] else (other, design)
                what = f"{design.names[facility]} operates in period {name}{does.where} and not{does_not.where}"
                yield "Design uses what it cannot know yet", f"{what}, which cannot be told apart by then"


def broken_rules(designs: Sequence[Design], branches: Branches | None, settings: Settings) -> Broken:
    """The rules on the design hold along each path."""
    for design in dict.fromkeys(designs):
        for check in DESIGN_RULES:
            yield from ((rule, detail + design.where) for rule, detail in check(design, settings))
    if branches:
        yield from foresight(designs, branches)


def broken_design_rules(
    network: Network, options: Mapping[str, Any], table: Table, branches: Branches | None = None
) -> Broken:
    designs = read_designs(network, branches, table, Findings())
    return broken_rules(designs, branches, Settings.read(options, Findings()))


def _name(site: str, technology: str | None) -> str:
    return site if technology is None else f"{site} with {technology}"

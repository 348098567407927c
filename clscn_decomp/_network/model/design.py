"""The first stage: which facilities operate when. Numbers in brackets are equations of Pei and Li (2018).

A *stage* runs from one investment period to the next. The expressions here are flattened [facility, stage], or
[site, stage]. With branches they are those of one path, and the engine makes a copy for each.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.options import Options
from clscn_decomp._engine.program import NONE, Paths
from clscn_decomp._network.problem import Problem

from .formulation import Formulation, Rule
from .layout import Axes, Axis, Keys
from .network import ProcessNetwork
from .sums import Relation, Role, Sums, grid


class _Binaries(NamedTuple):
    """Some variables of the design, and how their values follow from what operates."""

    positions: Ints
    facility: Ints
    stage: Ints  # in which they are decided
    trigger: Sums  # linear in the variables `operates`. Each binary is 1 exactly where its trigger is 1 or more


class DesignVariables:
    """`operates` are the first variables. The others follow from them, and are there to make the costs linear."""

    def __init__(self, model: Formulation, problem: Problem, net: ProcessNetwork, options: Options) -> None:
        self.model, self.problem, self.network, self.net, self.options = model, problem, net.network, net, options
        self.axes, facilities = Axes(net.network), net.network.facilities
        self.facility, self.stage = grid(len(facilities), net.stages)
        self.site_stage = net.network.facility_sites[self.facility] * net.stages + self.stage
        self.keys: Keys = (*self.axes.facility(self.facility), self.axes.stage(self.stage))
        site, stage = grid(len(net.network.sites), net.stages)
        self.site_keys: Keys = (self.axes.site(site), self.axes.stage(stage))

        # A facility cannot operate where the stock that joins it would overfill it. The rule `capacity` says so too,
        # but the search solves LPs with every allowed site a little open, and those must be feasible.
        fits = net.standing[net.network.facility_sites] <= net.capacity * (1 + 1e-9)
        self.allowed = self.by_stage(np.logical_and, net.usable & fits)
        marked = self.of_facility([one.status == "open" for one in facilities])
        earliest = self.of_facility([one.earliest for one in facilities])
        # A facility marked open is due once it may operate. It is forced if no other one at its site is due as well.
        self.due = (marked > 0) & (earliest <= net.network.investment_periods[self.stage])
        self.forced = self.due & (self.at_site(self.due) == 1)
        if problem.restriction is not None:
            self.forced |= np.atleast_2d(self.by_stage(np.logical_or, problem.restriction.lower)).all(axis=0)
        self.operates = model.add(Role.DESIGN, "open", self.keys, self.allowed * 1.0, lower=self.forced & self.allowed)
        self.site_open = self.by_site(self.operates)
        self._binaries = [_Binaries(self.operates.positions, self.facility, self.stage, self.operates)]

        later, existed = self.stage > 0, self.of_facility([one.existed for one in facilities]) > 0
        before, last = np.arange(len(later)) - later, np.arange(len(later)) - self.stage + net.stages - 1
        self.could_have_run = np.where(later, self.allowed[before], existed)
        self.operated = self.operates[before] * later + (existed & ~later)  # in the stage before
        self.at_end = self.operates[last]
        # `starts` is 1 in the first stage of a run, and `stops` in the first stage after it. A start needs a binary
        # of its own only where the facility may also be continuing a run that is not an existing one.
        self.may_continue = self.could_have_run & self.allowed & ~existed
        starts = self._derived("starts", self.may_continue, self.operates - self.operated)
        self.starts = starts + self.operates * (~self.may_continue & ~existed)
        self.stops = self.operated - self.operates + self.starts

        # A stop is a closure unless another facility of the site takes over.
        self.replaceable = self.at_site(self.allowed) > self.allowed
        priced = self.of_facility([one.closing_cost for one in facilities]) != 0
        self.may_close = priced & self.could_have_run & (self.replaceable | ~later)
        closes = self._derived("closes", self.may_close, self.operated - self.site_open[self.site_stage])
        self.closes = closes + self.stops * (later & ~self.may_close & self.could_have_run & priced)

        # The residual value is higher after a later start, by `younger`. It is credited if the run `lasts` to the end.
        self.residual = net.network.residual_values[:, net.network.investment_periods].ravel()
        self.younger = self.residual - self.residual[np.arange(len(later)) - self.stage]
        final = self.stage == net.stages - 1
        self.may_last = (self.younger != 0) & self.allowed & self.allowed[last] & ~final
        lasts = self._derived("lasts", self.may_last, self.operates - self.operated + self.at_end - 1, net.stages - 1)
        self.lasts = lasts + self.starts * final

    def of_facility(self, values: list[Any]) -> Floats:
        """[facility, stage] flattened, from one value for each facility."""
        return np.array(values, dtype=float)[self.facility]

    def by_stage(self, combine: np.ufunc, by_period: Any) -> Any:
        """[..., facility, stage] with the last two flattened, from [..., facility, period]."""
        combined = combine.reduceat(by_period, self.network.investment_periods, axis=-1)
        return combined.reshape(*combined.shape[:-2], len(self.facility))

    def by_site(self, sums: Sums) -> Sums:
        return sums.into(self.site_stage, len(self.network.sites) * self.net.stages)

    def at_site(self, chosen: Bools) -> Ints:
        """[facility, stage]: how many of the `chosen` are at the same site in that stage."""
        return np.bincount(self.site_stage, chosen).astype(np.intp)[self.site_stage]

    def by_stages(self, sums: Sums) -> Sums:
        """[stage]: the sums over all facilities."""
        return sums.into(self.stage, self.net.stages)

    def describe(self) -> tuple[Ints, Ints, Sums]:
        """For every variable of the first stage: its facility or NONE, its stage, and its trigger."""
        count = len(self.model.layout.first)
        facility, stage, triggers = np.full(count, NONE), np.zeros(count, dtype=np.intp), Sums.constant(0, count)
        for part in self._binaries:
            facility[part.positions], stage[part.positions] = part.facility, part.stage
            triggers += part.trigger.into(part.positions, count)
        return facility, stage, triggers + self.model.variables(Role.DESIGN).lower * (facility == NONE)

    def paths(self) -> Paths | None:
        """Paths share a variable if they share the design in the stage in which it is decided."""
        if (branches := self.problem.branches) is None:
            return None
        variables, stage = self.model.variables(Role.DESIGN), self.describe()[1]
        shared = branches.shared[:, self.network.investment_periods[stage]] * len(stage) + np.arange(len(stage))
        if (bounds := self.bounds_by_path()) is None:
            return Paths(branches.of_scenario, shared)
        lower, upper = (np.tile(side, (len(branches), 1)) for side in (variables.lower, variables.upper))
        lower[:, : len(self.stage)], upper[:, : len(self.stage)] = bounds[0] & bounds[1], bounds[1]
        return Paths(branches.of_scenario, shared, lower, upper)

    def bounds_by_path(self) -> tuple[Bools, Bools] | None:
        """[path, facility and stage]: what must operate and what may, where a given design differs by path."""
        given, branches = self.problem.restriction, self.problem.branches
        if given is None or branches is None or given.lower.ndim == given.upper.ndim == 2:
            return None
        first_sharing = branches.shared[:, self.network.investment_periods[self.stage]]
        together = first_sharing[:, None] == first_sharing
        must, may = self.by_stage(np.logical_or, given.lower), self.by_stage(np.logical_and, given.upper)
        return (together & must).any(axis=1) | self.forced, ~(together & ~may).any(axis=1) & self.allowed

    def _derived(self, family: str, where: Bools, trigger: Sums, stage: int | None = None) -> Sums:
        """[facility, stage]: a new binary `where` that says so, and 0 elsewhere. A `stage` may decide them all."""
        chosen = np.flatnonzero(where)
        keys = (*self.axes.facility(self.facility[chosen]), self.axes.stage(self.stage[chosen]))
        binaries = self.model.add(Role.DESIGN, family, keys, np.ones(len(chosen)))
        decided = self.stage[chosen] if stage is None else np.full(len(chosen), stage)
        self._binaries.append(_Binaries(binaries.positions, self.facility[chosen], decided, trigger[chosen]))
        return binaries.into(chosen, len(where))


def design_cost(design: DesignVariables) -> Sums:
    """Fixed costs at the start of a run, running costs during it, closing costs after it, less residual values."""
    network, facilities = design.network, design.network.facilities
    worth, first = network.discount(design.options.discount_rate), network.investment_periods
    at_start = worth[first][design.stage]
    throughout = np.add.reduceat(worth[:-1] * network.lengths, first)[design.stage]
    return (
        at_start * design.of_facility([one.fixed_cost for one in facilities]) * design.starts
        + throughout * design.of_facility([one.running_cost for one in facilities]) * design.operates
        + at_start * design.of_facility([one.closing_cost for one in facilities]) * design.closes
        - worth[-1] * (design.residual * (design.stage == 0) * design.at_end + design.younger * design.lasts)
    )


def one_run(design: DesignVariables) -> Iterator[Rule]:
    """A facility operates in one unbroken run of stages. The run of an existing one starts with the first stage."""
    *facility, stage = design.keys
    continues = design.may_continue | ~design.starts.has_variables
    yield Rule("one_run", (*facility, "unbroken", stage), design.stops >= 0, continues & (design.stage > 0))
    yield Rule("one_run", (*facility, "starts", stage), design.starts <= design.operates, design.may_continue)
    every = np.arange(len(design.network.facilities))
    starts = design.starts.into(design.facility, len(every))
    yield Rule("one_run", (*design.axes.facility(every), "once", ""), starts <= 1, design.net.stages > 1)


def closure(design: DesignVariables) -> Iterator[Rule]:
    """A facility that stops closes, unless another one starts at its site. Changing size is not closing."""
    closes, where = design.closes, design.may_close
    successors = (design.by_site(design.starts)[design.site_stage] - design.starts) * design.replaceable
    yield Rule("closure", (*design.keys, "stops"), closes <= design.stops, where)
    yield Rule("closure", (*design.keys, "not_replaced"), closes + successors >= design.stops, where)
    doubtful = design.by_site(closes * (where & design.replaceable))
    yield Rule("closure", (*design.site_keys, "site_stops"), doubtful + design.site_open <= 1, doubtful.has_variables)


def remaining_life(design: DesignVariables) -> Iterator[Rule]:
    """`lasts` is 1 where a run starts that goes on to the end of the horizon."""
    lasts, where = design.lasts, design.may_last
    yield Rule("remaining_life", (*design.keys, "starts"), lasts <= design.starts, where)
    yield Rule("remaining_life", (*design.keys, "both"), design.starts + design.at_end - lasts <= 1, where)
    every = np.arange(len(design.network.facilities))
    excess = (lasts - design.at_end * (design.stage == 0)).into(design.facility, len(every))
    any_lasts = where.reshape(len(every), design.net.stages).any(axis=1)
    yield Rule("remaining_life", (*design.axes.facility(every), "at_end"), excess <= 0, any_lasts)


def one_technology(design: DesignVariables) -> Iterator[Rule]:
    """At most one of a site's facilities operates at a time [12]."""
    several = np.bincount(design.site_stage, minlength=len(design.site_open)) > 1
    yield Rule("one_technology", design.site_keys, design.site_open <= 1, several)


def forced_open(design: DesignVariables) -> Iterator[Rule]:
    """Once some of a site's facilities that are marked open may operate, one of them does.

    Where that leaves no choice it is a bound on the variable, which takes it out of the search.
    """
    choices = design.by_site(design.operates * (design.due & (design.at_site(design.due) > 1)))
    yield Rule("forced_open", design.site_keys, choices.equals(1), choices.has_variables)
    yield Rule("forced_open", design.keys, design.operates >= 1, design.forced & ~design.allowed)


def given_design(design: DesignVariables) -> Iterator[Rule]:
    """The rows that a study adds. A design that a study fixes in contradictory ways gives a row that cannot hold."""
    if (given := design.problem.restriction) is None:
        return
    for number, row in enumerate(given.rows):
        total = (design.operates * design.by_stage(np.add, row.coefficients)).into(0, 1)
        yield Rule("given_design", (str(number),), Relation(total, row.least, row.most))
    if bounds := design.bounds_by_path():
        contradicted = (bounds[0] & ~bounds[1]).any(axis=0)
        yield Rule("given_design", design.keys, Sums.constant(contradicted, len(design.stage)) <= 0)


def site_count(design: DesignVariables) -> Iterator[Rule]:
    """The number of sites of a kind that operate."""
    for count in design.network.site_counts:
        of_kind = design.net.is_a(count.kind)[design.network.facility_sites[design.facility]]
        opened = design.by_stages(design.operates * of_kind)
        limits = Relation(opened, count.least or -np.inf, count.most)
        yield from _between(design, "site_count", count.kind.value, limits)


def budget(design: DesignVariables) -> Iterator[Rule]:
    """The fixed costs paid, undiscounted: in all, and in each period."""
    network, first = design.network, design.network.investment_periods
    paid = design.by_stages(design.starts * design.of_facility([one.fixed_cost for one in network.facilities]))
    if design.options.budget is not None:
        yield Rule("budget", ("all",), paid.into(0, 1) <= design.options.budget)
    if network.period_budget is not None:
        yield Rule("period_budget", (design.axes.period(first),), paid <= network.period_budget[first])


def site_rule(design: DesignVariables) -> Iterator[Rule]:
    """The sums of the table site_rules, over the facilities that operate."""
    for rule in design.network.site_rules:
        total = design.by_stages(design.operates * rule.coefficients[design.facility])
        where = True if rule.period is None else np.arange(len(total)) == design.net.stage_of[rule.period]
        yield from _between(design, "site_rule", rule.name, Relation(total, rule.least, rule.most), where)


def _between(
    design: DesignVariables, family: str, name: str, by_stage: Relation, where: Bools | bool = True
) -> Iterator[Rule]:
    stage: Axis = design.axes.stage(np.arange(design.net.stages))
    yield Rule(family, (name, "least", stage), by_stage.sums >= by_stage.lower, where)
    yield Rule(family, (name, "most", stage), by_stage.sums <= by_stage.upper, where)


DESIGN_RULES = (
    *(one_run, closure, remaining_life, one_technology, forced_open),
    *(given_design, site_count, budget, site_rule),
)

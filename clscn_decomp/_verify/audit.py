"""Take a design and its plans through every rule, batch by batch."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from clscn_decomp._base.arrays import Bools, Ints
from clscn_decomp._base.errors import Fault
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.record import OWN_RULES, ScenarioPlans, Table
from clscn_decomp._network.user_rules import Measure

from .design import Settings, broken_rules, read_designs
from .findings import Findings
from .plans import Facts, Plans
from .reader import Reader, Rows
from .rules import CONVEX_RULES, RULES, RULES_ON_RETURNS, Checks
from .totals import Totals, returns_of
from .user_rules import PlanValues, broken_on_the_design, stored_values

# Scenarios are taken in groups whose sums by site, item and period hold about this many numbers, so memory stays flat.
GROUP_NUMBERS = 1_000_000
# Absurd quantities overflow to inf or nan, which no stated figure matches.
QUIET = np.errstate(over="ignore", invalid="ignore")


class Audit:
    """The check of one design's plans. `options` are named as in a summary.

    For an adaptive plan, `add` every batch and then `add_idle`, or merge the `totals` of audits of its parts.
    """

    def __init__(
        self,
        problem: Problem,
        options: Mapping[str, Any],
        design: Table,
        own_rules: Table | None = None,
        *,
        calibrated: bool = False,
        older: bool = False,
    ) -> None:
        network, self.problem, self.findings = problem.network, problem, Findings()
        self.design_findings = Findings()  # kept apart, or merging the audits of parts would repeat them
        self.settings = Settings.read(options, self.design_findings, calibrated=calibrated, older=older)
        self.designs = read_designs(network, problem.branches, design, self.design_findings)  # [path]
        binaries = problem.rules.design_variables if problem.rules else ()
        self.chosen = stored_values(binaries, own_rules, self.design_findings)
        self._masks: dict[Measure, Sequence[Bools]] = {}
        self.reader = Reader(problem, self.findings)
        self.totals = Totals(problem, self.reader.size, self.settings.discount_rate, self.findings)
        per_market, markets = len(network.products), len(network.markets)
        numbers = (markets * per_market + (len(network.sites) - markets) * len(network.items)) * len(network.periods)
        self._group = max(1, GROUP_NUMBERS // numbers)

    @QUIET
    def add(self, batch: ScenarioPlans) -> None:
        rows, _ = self.reader.read(batch, "scenario_plans")
        self._add_plans(np.flatnonzero(np.bincount(rows.scenario, minlength=1)), rows)

    @QUIET
    def add_idle(self) -> None:
        """A scenario without rows does nothing."""
        none = np.zeros(0, dtype=np.intp)
        self._add_plans(np.flatnonzero(self.totals.seen == 0), Rows(none, none, np.zeros(0)))

    def _add_plans(self, batch: Ints, rows: Rows) -> None:
        """The scenarios of the batch are taken in groups that share a path, and so a design."""
        problem, totals = self.problem, self.totals
        totals.seen[batch] += 1
        for path in np.unique(problem.paths[batch]).tolist():
            on_path = batch[problem.paths[batch] == path]
            for scenarios in np.split(on_path, range(self._group, len(on_path), self._group)):
                position = np.full(len(problem.scenarios), -1)
                position[scenarios] = np.arange(len(scenarios))
                some = rows._replace(scenario=position[rows.scenario])
                if len(scenarios) < len(batch):
                    some = some.only(np.flatnonzero(some.scenario >= 0))
                facts = Facts(
                    [problem.scenarios[at] for at in scenarios],
                    problem.demand[scenarios],
                    returns_of(problem, scenarios),
                    problem.disruptions.available[scenarios] if problem.disruptions else None,
                    stated=None if problem.returned is None else ~np.isnan(problem.returned[scenarios]),
                )
                plans = self._checked(path, facts, some, RULES, scenarios)
                totals.add_costs(plans, scenarios)
                totals.add_fees(plans, scenarios)
                totals.add_adaptive_service(plans, scenarios)

    def add_mean(self, rows: Rows, *, static: bool) -> Plans:
        """The one plan of the flows and operations tables: a static plan, or the mean of plans that were not kept."""
        problem, totals, probability = self.problem, self.totals, self.problem.probability
        everyone = np.arange(len(probability))
        groups = np.split(everyone, range(self._group, len(everyone), self._group))
        returns = np.sum([np.tensordot(probability[some], returns_of(problem, some), 1) for some in groups], axis=0)
        facts = Facts(None, np.tensordot(probability, problem.demand, 1)[None], returns[None], None)
        rules: Iterable[Callable[[Plans], Checks]] = RULES if static else CONVEX_RULES
        if static:
            facts = facts._replace(highest=problem.demand.max(axis=0))
        if not static and problem.disruptions:
            facts = facts._replace(available=np.tensordot(probability, problem.disruptions.available, 1)[None])
        if not static and problem.returned is not None:
            stated = ~np.isnan(problem.returned)
            facts = facts._replace(stated=stated[:1])
            if (stated != stated[0]).any():  # then the mean of the returns does not follow from that of the sales
                rules = [rule for rule in rules if rule not in RULES_ON_RETURNS]
        plans = self._checked(0, facts, rows._replace(scenario=0 * rows.entry), rules, None)
        for some in groups if problem.cost_factors else [everyone]:
            totals.add_costs(plans, some)
        if static:
            totals.add_fees(plans, everyone)
            for some in groups:
                totals.add_static_service(plans, some)
        return plans

    def _checked(
        self, path: int, facts: Facts, rows: Rows, rules: Iterable[Callable[[Plans], Checks]], scenarios: Ints | None
    ) -> Plans:
        plans = Plans(self.problem, self.reader, self.designs[path], self.settings, facts, rows)
        checks = [rule(plans) for rule in rules]
        if self.problem.rules:
            values = PlanValues(self.problem.rules, plans, self.chosen, self._masks)
            self.totals.add_user_rules(
                plans, np.arange(len(self.totals.cost)) if scenarios is None else scenarios, values
            )
            checks.append(values.checks(whole_numbers=scenarios is not None or facts.highest is not None))
        for check in (check for of_rule in checks for check in of_rule if check.broken.any()):
            self.findings.add_where(check.broken, check.rule, check.describe)
            if check.label is not None and scenarios is not None:
                broken = check.broken.reshape(plans.count, -1).any(axis=1)
                self.totals.mark((check.rule, check.label), scenarios[broken])
        return plans

    def conclude(self, *, adaptive: bool) -> None:
        """Once all plans are in: the rules on the design, and those on scenario plans as a whole."""
        names, totals, findings = self.problem.scenarios, self.totals, self.findings
        findings.merge(self.design_findings)
        for rule, detail in broken_rules(self.designs, self.problem.branches, self.settings):
            findings.add(rule, detail, "design")
        if rules := self.problem.rules:
            for rule, detail in broken_on_the_design(rules, self.designs, self.chosen):
                findings.add(f"{rule} on the design", detail, OWN_RULES)
        for name in _misplaced_scenarios(self.problem):
            findings.add("Thresholds", f"the demand of scenario {name} does not lead along its path", "summary")
        for at in np.flatnonzero(totals.seen > 1):
            findings.add("One plan per scenario", f"{names[at]} has rows in several places", "scenario_plans")
        # [50, 54] An adaptive plan knows its scenario's returns, so it must always keep within them.
        for at in np.flatnonzero(~totals.returns_met & adaptive):
            findings.add("Returns service", f"scenario {names[at]} collects more than comes back")

    def without_foresight(self) -> tuple[list[Fault], dict[str, float]]:
        """Once all plans of a simulation are in: their faults, with no service levels and no stated figures.

        The rules that a planner may be unable to keep are not among them. Those that are broken come second, by
        name, each with the probability of the scenarios that break it.
        """
        self.add_idle()
        self.conclude(adaptive=True)
        broken, probability = self.totals.broken, self.problem.probability
        chances = {label: round(float(probability @ scenarios), 12) for (_, label), scenarios in broken.items()}
        return self.findings.faults(without={rule for rule, _ in broken}), dict(sorted(chances.items()))


def _misplaced_scenarios(problem: Problem) -> list[str]:
    """Under `wait`, the scenarios whose demand before a split lies outside the thresholds of their label."""
    if not (branches := problem.branches):
        return []
    wrong = np.zeros(len(problem.scenarios), dtype=bool)
    for split in branches.splits:
        period = problem.network.periods.index(split.period)
        depth, edges = branches.periods.tolist().index(period), [-np.inf, *split.thresholds, np.inf]
        total = problem.demand[..., :period].sum(axis=(1, 2, 3))
        for path, labels in enumerate(branches.labels):
            if "/".join(labels[:depth]) == split.branch:
                part = split.labels.index(labels[depth])
                outside = (total * (1 + 1e-9) < edges[part]) | (total * (1 - 1e-9) > edges[part + 1])
                wrong |= outside & (problem.paths == path)
    return [problem.scenarios[at] for at in np.flatnonzero(wrong)]

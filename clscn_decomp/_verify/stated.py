"""The figures that a result states, against those that its plan works out to."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.status import Status
from clscn_decomp._network.problem import COST_ACTIVITIES
from clscn_decomp._network.results.record import COST_KINDS, OWN_RULES, Record, Table, design_sha256
from clscn_decomp._network.user_rules import UserRules

from .audit import Audit
from .findings import Findings, figure, misstated
from .reader import Rows
from .totals import KINDS, lowest_share
from .user_rules import design_value


class Statement:
    """A record with a plan. What the first release did not write is checked only if it is there."""

    def __init__(self, record: Record, audit: Audit) -> None:
        problem, totals = audit.problem, audit.totals
        self.problem, self.summary, self.tables = problem, record.summary, record.tables
        self.reader, self.designs, self.settings, self.totals = audit.reader, audit.designs, audit.settings, totals
        self.chosen = audit.chosen  # the binaries of the user's rules
        self.findings, self._compare = totals.findings, totals.findings.compare
        self.outcome_rows = self._outcome_rows()
        self.trusted: list[str] = []  # the kinds of cost that cannot be worked out, for want of scenario plans
        # These three are known after `check`.
        self.actual: dict[str, float] = {}  # each kind of cost, and the loss's mean and cvar
        self.size = 1.0  # the sum of all costs without their signs
        self.design_cost = np.zeros(len(problem.scenarios))

    @property
    def service(self) -> Floats:
        """For the cells in no group, and then for each group."""
        reached: Floats = self.problem.probability @ self.totals.served
        if self.trusted and self.problem.service_groups and (stated := self.summary.service):
            # The outcomes do not tell groups apart, but each is met where all are.
            by_group = [(stated.groups or {}).get(group.name, 0.0) for group in self.problem.service_groups]
            return np.clip([stated.demand, *by_group], reached, 1)
        return reached

    def take_on_trust(self) -> None:
        """Without scenario plans the outcomes are taken as stated, and the summary must agree with them."""
        totals, problem = self.totals, self.problem
        demand_met, returns_met, totals.shortage, totals.cost = (
            _column(self.tables["outcomes"], name, self.outcome_rows)
            for name in ("demand_met", "returns_met", "shortage", "cost")
        )
        totals.demand_met, totals.returns_met = demand_met == 1, returns_met == 1
        totals.served[:], totals.sales = totals.demand_met[:, None], totals.value(problem, problem.demand)
        totals.revenue = self.summary.revenue or 0.0
        self.trusted = ["fees", "lost_revenue", "shortage", "backorders"]
        if problem.branches:
            self.trusted += ["carbon", "surplus", "own"]
            totals.surplus, totals.emissions[:] = self.summary.surplus or 0.0, self.summary.emissions or 0.0
        if problem.cost_factors or problem.branches:
            self.trusted += dict.fromkeys(activity.partition("_")[0] for activity in COST_ACTIVITIES)
        for kind in self.trusted:
            totals.book(kind)[:] = 0
            totals.book(kind)[-1, -1] = (self.summary.cost or {}).get(kind, 0.0)
        if problem.rules and "own" in self.trusted:  # the design's part is known, and is booked later
            paid = [design_value(problem.rules.design_cost, design, self.chosen)[0] for design in self.designs]
            totals.book("own")[-1, -1] -= problem.path_probability @ paid
        totals.book("shortage")[-1, -1] += problem.probability @ totals.cost - (totals.money @ totals.worth).sum()

    def expected_quantities(self, rows: Rows) -> None:
        """Under the adaptive policy, flows and operations are the probability-weighted mean of the scenario plans."""
        stated, mean = np.bincount(rows.entry, rows.quantity, self.reader.size), self.totals.quantity

        def describe(at: int) -> str:
            return f"{self.reader.name(at)} is given as {figure(stated[at])}, but the plans average {figure(mean[at])}"

        wrong = misstated(stated, mean)
        shipped = np.arange(len(mean)) < len(self.problem.network.lanes) * math.prod(self.reader.shape[1:])
        self.findings.add_where(wrong & shipped, "Stated expected quantity", describe, "flows")
        self.findings.add_where(wrong & ~shipped, "Stated expected quantity", describe, "operations")

    def check(self, flows: Rows, sound: Bools, worst_case: float | None) -> None:
        """`flows` are the `sound` rows of that table."""
        size = self.size = self._costs()
        self._other_figures(worst_case)
        label = [f"scenario {name}" for name in self.problem.scenarios].__getitem__
        for name in ("probability", "demand_met", "returns_met", "shortage", "cost"):
            actual = getattr(self.problem if name == "probability" else self.totals, name).astype(float)
            self._compare_rows("outcomes", name, self.outcome_rows, label, actual, size if name == "cost" else 1.0)
        self._flows(flows, np.flatnonzero(sound))
        if branches := self.problem.branches:
            self._branches(branches.names, label)
        if self.problem.rules:
            self._user_values(self.problem.rules)
        if not self.trusted:
            self._peak_use()
        if self.summary.risk is not None or any(self.tables.get("accounts", {}).values()):
            self._accounts(size)

    def _branches(self, paths: Sequence[str], label: Callable[[int], str]) -> None:
        outcomes = self.tables["outcomes"]
        if "branch" not in outcomes or "design_cost" not in outcomes:
            if "branch" in self.tables["design"]:
                self.findings.add("Outcome rows", "the columns branch and design_cost are needed", "outcomes")
            return
        self._compare_rows("outcomes", "design_cost", self.outcome_rows, label, self.design_cost, self.size)
        for at, (row, path) in enumerate(zip(self.outcome_rows.tolist(), self.problem.paths.tolist(), strict=True)):
            if row >= 0 and outcomes["branch"][row] != paths[path]:
                detail = f"{label(at)} has '{outcomes['branch'][row]}', but it is on the path '{paths[path]}'"
                self.findings.add("Stated branch", detail, "outcomes", row + 2)

    def _user_values(self, rules: UserRules) -> None:
        members = [*rules.design_variables, *rules.design_rows]
        figures = [np.stack([self.chosen, self.chosen])]  # each with and without signs
        for row in rules.design_rows:
            by_path = np.array([design_value(row.total, design, self.chosen) for design in self.designs])
            figures.append((self.problem.path_probability @ by_path)[:, None])
        if "own" not in self.trusted:
            members += [*rules.plan_variables, *rules.plan_rows]
            figures.append(self.totals.user_values)
        position = {name: row for row, name in enumerate(self.tables.get(OWN_RULES, {}).get("name", ()))}
        rows = np.array([position.get(member.name, -1) for member in members], dtype=np.intp)
        self.findings.add_where(rows < 0, "Stated value", lambda at: f"{members[at].name} has no row", OWN_RULES)
        if position:
            self._compare_rows(OWN_RULES, "value", rows, lambda at: members[at].name, *np.hstack(figures))

    def _peak_use(self) -> None:
        network = self.problem.network
        capacity = np.array([facility.capacity for facility in network.facilities], dtype=float)
        for design in dict.fromkeys(self.designs):
            peak = self.totals.peak[[other is design for other in self.designs]].max(axis=0) / network.lengths
            used = np.where(design.operates, peak[network.facility_sites], 0).max(axis=1)
            share = np.where(np.isinf(capacity), np.nan, np.divide(used, capacity, out=0 * used, where=capacity > 0))
            self._compare_rows("design", "peak_use", design.row, design.names.__getitem__, share)

    def _costs(self) -> float:
        """Completes the totals with the costs of the design and of risk. Returns their sum without signs."""
        summary, totals, probability = self.summary, self.totals, self.problem.probability
        for path, design in enumerate(self.designs):
            on_path = self.problem.paths == path
            weight = probability[on_path].sum()
            for kind, paid in design.costs(self.settings).items():
                totals.book(kind)[:-1, :-1] += weight * paid
                self.design_cost[on_path] += paid.sum(axis=0) @ totals.worth[:-1]
            credit = design.residual_values() * totals.worth_at_end  # it has no period, so it is booked discounted
            totals.book("residual")[:-1, -1] -= weight * credit
            self.design_cost[on_path] -= credit.sum()
            if rules := self.problem.rules:
                payment, _ = design_value(rules.design_cost, design, self.chosen)
                totals.book("own")[-1, -1] += weight * payment
                self.design_cost[on_path] += payment
        level, loss = self.settings.risk_level, totals.cost - totals.sales + self.design_cost
        mean, cvar = float(probability @ loss), -lowest_share(-loss, probability, 1 - level) / (1 - level)
        totals.book("risk")[-1, -1] = self.settings.risk_weight * (cvar - mean)
        actual = dict(zip(KINDS, (totals.money @ totals.worth).sum(axis=1).tolist(), strict=True))
        self.actual = actual | {"mean": mean, "cvar": cvar}
        size = float((np.abs(totals.money) @ totals.worth).sum())
        stated = {kind: 0.0 for kind in KINDS if kind not in COST_KINDS} | (summary.cost or {})
        for kind in actual | stated:
            self._compare("Stated cost", kind, stated.get(kind), actual.get(kind, 0.0), size)
        self._compare("Stated objective", "objective", summary.objective, sum(actual.values()), size)
        if summary.risk is not None:
            self._compare("Stated risk", "level", summary.risk.level, level)
            for name, value in (("mean", mean), ("cvar", cvar)):
                self._compare("Stated risk", name, getattr(summary.risk, name), value, size + totals.sales.max())
        return size

    def _other_figures(self, worst_case: float | None) -> None:
        summary, totals, network = self.summary, self.totals, self.problem.network
        last: dict[str, str | None] = {}  # by site: its last technology on the likeliest path on which it operates
        probability, paths = self.problem.probability, self.problem.paths
        chance = [round(float(probability[paths == path].sum()), 12) for path in range(len(self.designs))]
        for _, design in sorted(zip(chance, self.designs, strict=True), key=lambda pair: -pair[0]):
            for site, run in zip(design.sites, design.facility, strict=True):
                if run.max() >= 0:
                    last.setdefault(site, network.facilities[run[run >= 0][-1]].technology)
        for site in sorted({site for site, _ in last.items() ^ (summary.open or {}).items()}):
            self.findings.add("Stated open sites", f"open and the design table disagree about {site}", "summary")
        demand, *by_group = self.service.tolist()
        returns = float(self.problem.probability @ totals.returns_met)
        for name, value in (("demand", demand), ("returns", returns), ("worst_case", worst_case)):
            self._compare("Stated service", name, getattr(summary.service, name, None), value)
        stated = (summary.service and summary.service.groups) or {}
        groups = {group.name: level for group, level in zip(self.problem.service_groups, by_group, strict=True)}
        for name in groups | stated:
            self._compare("Stated service", f"group {name}", stated.get(name), groups.get(name))
        rated = network.emissions or any(part and part.emissions.any() for part in (network.supply, network.processes))
        emitted, size = totals.emissions
        self._compare("Stated emissions", "emissions", summary.emissions, emitted if rated else None, size)
        self._compare("Stated revenue", "revenue", summary.revenue, None if network.price is None else totals.revenue)
        if not self.settings.older:
            self._compare("Stated surplus", "surplus", summary.surplus, totals.surplus)

    def _flows(self, flows: Rows, rows: Ints) -> None:
        def name(at: int) -> str:
            return self.reader.name(flows.entry[at])

        if "distance" in self.tables["flows"]:
            lane = np.unravel_index(flows.entry, self.reader.shape)[0]
            self._compare_rows("flows", "distance", rows, name, self.problem.network.lanes.distance[lane])
        if "transport_cost" in self.tables["flows"] and "transport" not in self.trusted:
            whole = np.bincount(flows.entry, flows.quantity)[flows.entry]  # an entry may be split over several rows
            share = np.divide(flows.quantity, whole, out=np.zeros(len(whole)), where=whole > 0)
            self._compare_rows("flows", "transport_cost", rows, name, self.totals.freight[flows.entry] * share)

    def _accounts(self, size: float) -> None:
        table, totals, rule = self.tables["accounts"], self.totals, "Stated accounts"
        sites, periods = self.designs[0].sites, self.problem.network.periods
        axes: list[Sequence[str | None]] = [KINDS, [*sites, None], [*periods, None]]
        lookups = [{name: at for at, name in enumerate(axis)} for axis in axes]
        stated = np.zeros((2, *totals.money.shape))
        columns = (table[name] for name in ("kind", "site", "period", "amount", "discounted"))
        for row, (*names, amount, discounted) in enumerate(zip(*columns, strict=True), 2):
            if unknown := [name for name, lookup in zip(names, lookups, strict=True) if name not in lookup]:
                self.findings.add(rule, f"there is no such name as {unknown[0]}", "accounts", row)
                continue
            kind, site, period = (lookup[name] for name, lookup in zip(names, lookups, strict=True))
            if names[0] in self.trusted:  # only the sum is known, so book it where that is
                if misstated(discounted, amount * totals.worth[period]):
                    self.findings.add(rule, f"{figure(discounted)} is not {figure(amount)} discounted", "accounts", row)
                site, period, amount = -1, -1, discounted
            stated[:, kind, site, period] += amount, discounted
        actual = np.stack([totals.money, totals.money * totals.worth])
        actual[0, KINDS.index("residual")] /= totals.worth_at_end

        def describe(*at: int) -> str:
            kind, site, period = (axis[index] for axis, index in zip(axes, at[1:], strict=True))
            what = f"{'discounted ' * at[0]}{kind}{f' at {site}' * bool(site)}{f' in period {period}' * bool(period)}"
            return f"{what} is given as {figure(stated[at])}, but works out as {figure(actual[at])}"

        self.findings.add_where(misstated(stated, actual, size), rule, describe, "accounts")

    def _outcome_rows(self) -> Ints:
        """The position of each scenario's one row in the outcomes table; -1 if it has none."""
        rule, names, row = "Outcome rows", self.problem.scenarios, dict.fromkeys(self.problem.scenarios, -1)
        for position, name in enumerate(self.tables["outcomes"]["scenario"]):
            if row.get(name) == -1:
                row[name] = position
            else:
                wrong = "is listed twice" if name in row else "is not in the instance"
                self.findings.add(rule, f"scenario {name} {wrong}", "outcomes", position + 2)
        rows = np.array(list(row.values()))
        self.findings.add_where(rows < 0, rule, lambda at: f"scenario {names[at]} has no row", "outcomes")
        return rows

    def _compare_rows(
        self, table: str, column: str, rows: Ints, name: Callable[[int], str], actual: Floats, size: ArrayLike = 1.0
    ) -> None:
        stated = _column(self.tables[table], column, rows)
        for at in np.flatnonzero(misstated(stated, actual, size) & (rows >= 0)).tolist():
            detail = f"{name(at)} has {figure(stated[at])}, but it works out as {figure(actual[at])}"
            self.findings.add(f"Stated {column}", detail, table, int(rows[at]) + 2)


def stated_search(record: Record, findings: Findings) -> None:
    """The settings, bound, gap and status. A plan cannot show that a bound is proved, only that it is not refuted."""
    summary, gap = record.summary, None
    objective, bound, asked = summary.objective, summary.bound, summary.options.get("gap")
    for name in ("alpha", "beta", "policy", "method"):
        if summary.options.get(name, stated := getattr(summary, name)) != stated:
            findings.add("Stated settings", f"{name} is {stated}, but {summary.options[name]} in options", "summary")
    given = summary.options.get("design_sha256")
    if given and objective is not None and given != design_sha256(record.tables["design"]):
        detail = f"this is not the design that was given as {summary.options.get('design')}"
        findings.add("Given design", detail, "design")
    if objective is None:
        rule = "Stated absence of a plan"
        for name in ("gap", "open", "cost", "service", "emissions", "revenue", "surplus", "risk"):
            if getattr(summary, name) is not None:
                findings.add(rule, f"there is no objective, but {name} is given", "summary")
        for name, table in record.tables.items():
            if name != "iterations" and any(table.values()):
                findings.add(rule, "there is no objective, but the table has rows", name)
    elif bound is not None:
        if not bound <= objective:
            findings.add("Stated bound", f"{figure(bound)} is above the objective of {figure(objective)}", "summary")
        gap = (objective - bound) / max(1, abs(objective))
    findings.compare("Stated gap", "gap", summary.gap, gap)
    if summary.status == Status.INFEASIBLE and objective is not None:
        findings.add("Stated status", "infeasible, but there is a plan", "summary")
    limit = math.inf if asked == "inf" else asked
    within = summary.gap is not None and isinstance(limit, int | float) and summary.gap <= limit
    amount = summary.options.get("gap_amount")
    if isinstance(amount, int | float) and objective is not None and bound is not None:
        within |= objective - bound <= max(amount, 1e-9 * max(1, abs(objective)))
        asked = f"{asked} or an amount of {amount}"
    if summary.status == Status.OPTIMAL and not within:
        findings.add("Stated status", f"optimal, but the gap is {figure(summary.gap)} and {asked} was asked", "summary")


def _column(table: Table, column: str, rows: Ints) -> Floats:
    """nan for a blank and for the row -1."""
    return np.array([*table[column], None], dtype=float)[rows]

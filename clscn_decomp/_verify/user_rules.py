"""A user's rows, variables and costs, worked out from the stored values."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._network.results.record import Table
from clscn_decomp._network.user_rules import Measure, Member, Total, UserRules, UserVariable

from .design import Broken, Design
from .findings import QUANTITY_NOISE, RULE_TOLERANCE, Findings, figure
from .plans import Plans
from .rules import Check, Checks

# A solver takes a value within 1e-6 of a whole number for that number.
_WHOLE_TOLERANCE = 1e-5
RULE = "Own rule"


def stored_values(variables: Sequence[UserVariable], table: Table | None, findings: Findings) -> Floats:
    """From the own_rules table, which must have a row for each variable."""
    stored = dict(zip(table["name"], table["value"], strict=True)) if table else {}
    for variable in variables:
        if variable.name not in stored:
            findings.add("Own variables", f"{variable.name} has no row", "own_rules")
    return np.array([stored.get(variable.name, 0.0) for variable in variables], dtype=float)


def design_value(total: Total, design: Design, chosen: Floats) -> tuple[float, float]:
    """What the total comes to without anything of a plan, and the same without signs."""
    terms = [total.constant, *(weight * chosen[variable] for variable, weight in total.design)]
    for measure, weight in total.measures:
        if measure.of == "open":
            runs = design.operates[measure.facilities(design.network)][:, measure.periods(design.network)]
            terms.append(weight * runs.sum())
    return float(np.sum(terms)), float(np.abs(terms).sum())


def broken_on_the_design(rules: UserRules, designs: Sequence[Design], chosen: Floats) -> Broken:
    for variable, value in zip(rules.design_variables, chosen.tolist(), strict=True):
        if value not in (0, 1) or _outside(variable, value, 0.0):
            yield RULE, f"{variable.name} is {figure(value)}, against 1 or 0 and {_limits(variable)}"
    for design in dict.fromkeys(designs):
        for row in rules.design_rows:
            value, size = design_value(row.total, design, chosen)
            if _outside(row, value, size):
                yield RULE, f"{row.name} comes to {figure(value)}{design.where}, against {_limits(row)}"


class PlanValues:
    """What the rows and the cost of a user's rules come to for some plans. Each array's last axis is the plans."""

    def __init__(self, rules: UserRules, plans: Plans, chosen: Floats, masks: dict[Measure, Sequence[Bools]]) -> None:
        """`masks` keeps what each measure selects from one batch to the next."""
        self._rules, self._plans, self._masks = rules, plans, masks
        totals = [*(row.total for row in rules.plan_rows), rules.plan_cost]
        measures = {measure for total in totals for measure, _ in total.measures if measure.of != "open"}
        measured = {measure: self._measured(measure) for measure in measures}
        values, sizes = np.stack([self._value(total, measured, chosen) for total in totals], axis=1)
        self.rows, self.cost = values[:-1], values[-1]
        self.sizes = sizes[:-1]  # of the rows, without signs

    def _value(self, total: Total, measured: Mapping[Measure, Floats], chosen: Floats) -> Floats:
        terms = [weight * measured[measure] for measure, weight in total.measures if measure.of != "open"]
        terms += [np.zeros(self._plans.count), *(weight * self._plans.variables[at] for at, weight in total.plan)]
        value, size = design_value(total, self._plans.design, chosen)
        return np.stack([value + np.sum(terms, axis=0), size + np.abs(terms).sum(axis=0)])

    def _measured(self, measure: Measure) -> Floats:
        plans, network = self._plans, self._plans.network
        if measure not in self._masks:
            is_flow = measure.of == "flow"
            where = np.append(measure.lanes(network), False) if is_flow else measure.sites(network)
            what = measure.commodities(network) if is_flow else measure.items(network)
            self._masks[measure] = where, np.pad(what, (0, plans.reader.shape[1])), measure.periods(network)
        where, what, when = self._masks[measure]
        if measure.of == "demand":
            cells = where[network.markets, None, None] & what[: len(network.products), None] & when
            return np.asarray(plans.facts.demand[:, cells].sum(axis=1))
        if measure.of == "emissions":
            parts = ((one.emissions * when[one.period]) @ plans.quantity[one.entries] for one in plans.charges)
            return np.asarray(sum(parts))
        counted, place = (plans.ships, plans.lane) if measure.of == "flow" else (plans.does(measure.of), plans.site)
        return np.asarray(
            plans.quantity[counted & where[place] & what[plans.commodity] & when[plans.period]].sum(axis=0)
        )

    def checks(self, *, whole_numbers: bool) -> Checks:
        """A mean of plans keeps the rows and the limits, but need not have `whole_numbers`."""
        for row, value, size in zip(self._rules.plan_rows, self.rows, self.sizes, strict=True):
            yield Check(RULE, _outside(row, value, size), partial(self._describe, row, value, ""), row.component)
        for variable, value in zip(self._rules.plan_variables, self._plans.variables, strict=True):
            wrong, whole = _outside(variable, value, np.abs(value)), variable.integer and whole_numbers
            wrong |= whole & (np.abs(value - np.round(value)) > _WHOLE_TOLERANCE)
            describe = partial(self._describe, variable, value, "a whole number, " * whole)
            yield Check(RULE, wrong, describe, variable.component)

    def _describe(self, member: Member, value: Floats, also: str, plan: int) -> str:
        return f"{member.name}{self._plans.of(plan)} comes to {figure(value[plan])}, against {also}{_limits(member)}"


def _outside(member: Member, value: Floats | float, size: Floats | float) -> Bools:
    (lower, upper), slack = member.limits, QUANTITY_NOISE + RULE_TOLERANCE * size
    return np.asarray(~(np.greater_equal(value, lower - slack) & np.less_equal(value, upper + slack)))


def _limits(member: Member) -> str:
    sides = (("least", member.lower), ("most", member.upper))
    return " and ".join(f"at {side} {figure(limit)}" for side, limit in sides if limit is not None) or "no limits"

"""The variables, rows and costs of a user's rules, and the reasons that they give a plan to move more."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._engine.program import NONE
from clscn_decomp._network.results.outcome import Activity
from clscn_decomp._network.user_rules import Measure, Member, Total, UserRules

from .formulation import Rule
from .layout import Axis, Keys
from .reasons import Reason
from .sums import Relation, Role, Sums, stacked
from .variables import PlanVariables

PREFIX = "own_"  # of a user's components among the model's families, as in the cost `own`
_PASSES = 10  # over the rows, for the bounds of a user's variables


class UserRows:
    """Adds the variables of the `rules` to a plan's model. `chosen` are those of the design, `stated` the plan's."""

    def __init__(self, plan: PlanVariables, rules: UserRules) -> None:
        self._plan, self._rules = plan, rules
        self.chosen = self._design_variables()
        self._lower, self._upper = _limits(rules.plan_rows)
        rest = self._without_plan_variables([*(row.total for row in rules.plan_rows), rules.plan_cost])
        terms = _terms([*(row.total.plan for row in rules.plan_rows), rules.plan_cost.plan])
        on_variables = sparse.csr_array((terms[2], terms[:2]), (len(rest), len(rules.plan_variables)))
        self._range = self._ranges(rest[np.arange(len(rules.plan_rows))], on_variables)
        self.stated = self._plan_variables()
        # The rows of a plan, and then its cost. Indexing adds up the terms that count the same column.
        self._totals = (rest + (self.stated[terms[1]] * terms[2]).into(terms[0], len(rest)))[np.arange(len(rest))]

    def add_rows_and_costs(self) -> None:
        plan, model, rules = self._plan, self._plan.model, self._rules
        rows = self._without_plan_variables([row.total for row in rules.design_rows])
        model.require(self._families(rules.design_rows, Relation(rows, *_limits(rules.design_rows))), on_design=True)
        rows = self._totals[np.arange(len(rules.plan_rows))]
        model.require(self._families(rules.plan_rows, Relation(rows, self._lower, self._upper), with_period=True))
        (low, high), (least, most) = self._range, _limits(rules.plan_variables)
        beyond_zero = Relation(self.stated, np.where(least > 0, least, -np.inf), np.where(most < 0, most, np.inf))
        model.require(self._families(rules.plan_variables, beyond_zero, ending="_limit"))

        cost = self._totals[np.array([len(rules.plan_rows)])] + self._without_plan_variables([rules.design_cost])
        model.pay(cost)
        if constant := float(cost.constants[0]):
            model.pay(model.add(Role.DESIGN, f"{PREFIX}constant", (), np.ones(1), lower=1.0) * constant)
        # The engine charges only for variables. Demand is a parameter, so a cost on it gets a column equal to it.
        if len((by_demand := cost.terms(Role.PARAMETER))[0]):
            _, cells, prices = by_demand
            for side, sign in (("paid", 1), ("earned", -1)):
                amount = (Sums.of(Role.PARAMETER, cells) * (sign * prices).clip(min=0)).into(0, 1)
                column = plan.variables(f"{PREFIX}cost_of_demand", (side,), model.most(amount))
                model.require([Rule(f"{PREFIX}cost_of_demand_is", (side,), column.equals(amount))])
                model.pay(sign * column)
        for position, price in rules.plan_cost.plan:
            if np.isinf(high[position] if price < 0 else low[position]) and price:
                name, side = rules.plan_variables[position].name, "upper" if price < 0 else "lower"
                problem = f"The variable {name} of the rules lowers the cost, and nothing that can be proved limits it."
                raise InstanceError([Fault(problem, f"Give it the {side} one of its bounds.")])

    def reasons(self) -> Iterator[Reason]:
        """A reason to move more for each Pyomo component, and one for the cost. The plan must have the hard bounds.

        A plan may move more on the columns that lower the cost, or that help to keep a row. It does the latter only
        until the row is tight, so those columns sum to no more than the row's side plus all that works against it.
        """
        plan, net, columns, rows = self._plan, self._plan.net, self._plan.columns, self._rules.plan_rows
        sides = stacked([self._totals, -self._totals])  # each must reach its `needed`
        needed = np.r_[self._lower, -np.inf, -self._upper, np.inf]
        names = np.tile([*(f"the rule {row.component!r}" for row in rows), "the cost of the rules"], 2)
        sides = sides * (needed > -np.inf)
        needed = np.where(np.isfinite(needed), needed, 0) + np.where(needed == np.inf, np.inf, plan.model.most(-sides))
        row, column, coefficient = sides.terms(Role.QUANTITY)
        helps = (coefficient > 0) & (column < len(columns)) & (needed[row] > 0)
        helps[helps] = columns.activity[column[helps]] != Activity.LATE  # which demand limits already
        row, column, coefficient = row[helps], column[helps], coefficient[helps]
        if plan.static and (columns.activity[column] == Activity.SURPLUS).any():
            raise InstanceError([_SURPLUS_IS_NOT_LINEAR])
        most = np.zeros(len(sides))
        np.maximum.at(most, row, needed[row] / coefficient)

        kind, commodities = columns.item.copy(), net.shape[1]  # a commodity or, after those, a recipe
        kind[columns.run] = commodities + net.processes.recipe[columns.source[columns.run]]
        for name in dict.fromkeys(names[row].tolist()):
            at = names[row] == name
            hard = sparse.coo_array((columns.upper[column[at]], (row[at], kind[column[at]]))).tocsr().tocoo()
            amount = totals(hard.col, np.minimum(hard.data, most[hard.row]), commodities + len(net.recipes))
            shipped, run = np.intersect1d(column[at], columns.shipped), np.intersect1d(column[at], columns.run)
            kept = np.setdiff1d(column[at], np.r_[shipped, run])
            yield Reason(
                name,
                _among(columns.source[shipped], len(net.origin)),
                amount[:commodities],
                _among(columns.source[run], len(net.processes.site)),
                amount[commodities:],
                _among(columns.item[kept], commodities),
                buys=True,
                open_ended=True,
            )

    def _design_variables(self) -> Sums:
        variables, given = self._rules.design_variables, self._plan.problem.restriction
        lower, upper = (side.clip(0, 1) for side in _limits(variables))
        if given is not None and given.chosen is not None and len(given.chosen):
            lower = upper = given.chosen * 1.0
        return stacked(
            [
                self._plan.model.add(Role.DESIGN, family, keys, upper[at], lower=lower[at])
                for family, keys, at in _components(variables)
            ]
        )

    def _plan_variables(self) -> Sums:
        """The engine's columns start at 0, so a variable that may be negative is the difference of two."""
        variables, (low, high) = self._rules.plan_variables, self._range
        integer, stated = np.array([one.integer for one in variables], dtype=bool), Sums.constant(0, len(variables))
        for family, keys, at in _components(variables):
            above = self._plan.variables(family, keys, high[at].clip(min=0), integer=integer[at])
            stated += above.into(at, len(stated))
            if (low[at] < 0).any():
                below = self._plan.variables(f"{family}_below_0", keys, (-low[at]).clip(min=0), integer=integer[at])
                stated -= below.into(at, len(stated))
        return stated

    def _ranges(self, rest: Sums, on_variables: sparse.csr_array) -> tuple[Floats, Floats]:
        """The lowest and highest value of each variable of the plan that some cheapest plan needs.

        A variable cannot go further than the rows allow. Unless going further lowers the cost, it also need not go
        further than any row can ask of it. `on_variables` has its coefficients in each row, and then in the cost.
        """
        model, cost, rows = self._plan.model, on_variables[[-1]].toarray()[0], on_variables[: len(rest)]
        # Each side of a row as  terms · variables + others ≥ 0.
        sided = np.isfinite(np.r_[self._lower, self._upper])
        others = stacked([rest - _or_zero(self._lower), _or_zero(self._upper) - rest])[sided]
        terms = sparse.vstack([rows, -rows], format="csr")[sided].tocoo()
        row, variable, size, rising = terms.row, terms.col, np.abs(terms.data), terms.data > 0
        most, least = model.most(others), -model.most(-others)
        low, high = _limits(self._rules.plan_variables)
        integer = np.array([one.integer for one in self._rules.plan_variables], dtype=bool)
        for _ in range(_PASSES):
            ends = terms.data * np.where(rising, (high[variable], low[variable]), (low[variable], high[variable]))
            allowed = (most[row] + _of_the_others(row, ends[0], np.inf)) / size
            asked = -(least[row] + _of_the_others(row, ends[1], -np.inf)) / size
            reach = []
            for sign, far, near in ((1, high, low), (-1, -low, -high)):
                helps, limit, useful = rising == (sign > 0), far.copy(), np.maximum(near, 0)
                np.minimum.at(limit, variable[~helps], allowed[~helps])
                np.maximum.at(useful, variable[helps], asked[helps])
                limit, useful = np.where(integer, (np.floor(limit + 1e-9), np.ceil(useful)), (limit, useful))
                reach.append(np.maximum(near, np.where(sign * cost >= 0, np.minimum(limit, useful), limit)))
            low, high = -reach[1], reach[0]
        return low, high

    def _without_plan_variables(self, stated: Sequence[Total]) -> Sums:
        number: dict[Measure, int] = {}
        row, measure, coefficient = _terms(
            [[(number.setdefault(one, len(number)), value) for one, value in total.measures] for total in stated]
        )
        sums = (stacked([self._measured(one) for one in number])[measure] * coefficient).into(row, len(stated))
        row, variable, coefficient = _terms([total.design for total in stated])
        sums += (self.chosen[variable] * coefficient).into(row, len(stated))
        return sums + [total.constant for total in stated]

    def _measured(self, measure: Measure) -> Sums:
        plan, network, columns, cells = self._plan, self._plan.network, self._plan.columns, self._plan.cells
        periods = measure.periods(network)
        if measure.of == "open":
            counted = plan.design.by_stage(np.add, np.outer(measure.facilities(network), periods * 1))
            return (plan.design.operates * counted).into(0, 1)
        if measure.of == "emissions":
            return (plan.x(np.arange(len(columns))) * (periods @ plan.costs.emissions)).into(0, 1)
        if measure.of == "flow":
            named = plan.net.with_scrap(measure.commodities(network))[plan.commodity]
            return plan.x(plan.shipped[named & measure.lanes(network)[plan.lane] & periods[plan.leaving]]).into(0, 1)
        sites, items = measure.sites(network), measure.items(network)
        if measure.of in ("demand", "surplus"):
            chosen = sites[cells.site] & items[cells.product] & periods[cells.period]
            if measure.of == "surplus" and not cells.capped[chosen].all():
                raise InstanceError([_SURPLUS_IS_NOT_LINEAR])
            return ((plan.demand if measure.of == "demand" else plan.by_cell(columns.thrown_away)) * chosen).into(0, 1)
        at = np.flatnonzero(columns.activity == Activity[measure.of.upper()])
        return plan.x(at[sites[columns.site[at]] & items[columns.item[at]] & periods[columns.period[at]]]).into(0, 1)

    def _families(
        self, members: Sequence[Member], relation: Relation, ending: str = "", with_period: bool = False
    ) -> Iterator[Rule]:
        """One rule for each component. Rows that count one period and no plan's variable have it in their key."""
        period = np.array([self._period(getattr(one, "total", Total())) for one in members], dtype=np.intp)
        for family, keys, at in _components(members):
            if with_period and (period[at] != NONE).all():
                keys = (*keys, self._plan.axes.period(period[at])._replace(shown=False))
            yield Rule(family + ending, keys, Relation(relation.sums[at], relation.lower[at], relation.upper[at]))

    def _period(self, total: Total) -> int:
        named, periods = {measure.period for measure, _ in total.measures}, self._plan.network.periods
        return periods.index(name) if len(named) == 1 and not total.plan and (name := named.pop()) in periods else NONE


_SURPLUS_IS_NOT_LINEAR = Fault(
    "The rules count a static plan's surplus, which can only be capped or charged for, and not under a radius.",
    "Count plan.flow(destination=...) instead, or choose the policy adaptive.",
)


def _components(members: Sequence[Member]) -> Iterator[tuple[str, Keys, Ints]]:
    """The family, the keys and the positions of each component's members."""
    for component, group in groupby(enumerate(members), key=lambda pair: pair[1].component):
        positions, keys = zip(*((position, ",".join(member.key)) for position, member in group), strict=True)
        yield PREFIX + component, (Axis(keys, np.arange(len(keys)), shown=any(keys)),), np.array(positions)


def _limits(members: Sequence[Member]) -> tuple[Floats, Floats]:
    lower, upper = np.array([member.limits for member in members], dtype=float).reshape(-1, 2).T
    return lower, upper


def _terms(by_row: Sequence[Sequence[tuple[int, float]]]) -> tuple[Ints, Ints, Floats]:
    row = np.repeat(np.arange(len(by_row)), [len(terms) for terms in by_row])
    pairs = [pair for terms in by_row for pair in terms]
    return row, np.array([at for at, _ in pairs], dtype=np.intp), np.array([value for _, value in pairs], dtype=float)


def _of_the_others(row: Ints, values: Floats, infinite: float) -> Floats:
    """[term]: the sum of the other values in its row. Those that are not finite all equal `infinite`."""
    unbounded, finite = np.isinf(values), _or_zero(values)
    return np.where(np.bincount(row, unbounded)[row] > unbounded, infinite, np.bincount(row, finite)[row] - finite)


def _or_zero(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def _among(positions: Ints, count: int) -> Bools:
    return np.bincount(positions, minlength=count) > 0

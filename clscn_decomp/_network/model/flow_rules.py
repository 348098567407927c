"""The rows of the table flow_rules: limits on a flow F, in units or as shares of a base B."""

from collections.abc import Iterator

import numpy as np

from clscn_decomp._base.arrays import Ints
from clscn_decomp._engine.program import NONE
from clscn_decomp._network.results.outcome import Activity

from .formulation import Rule
from .layout import Axis, Keys
from .sums import Sums
from .variables import PlanVariables


def flow_rule(plan: PlanVariables) -> Iterator[Rule]:
    """One row for each rule, period and side. With a fee, a row may be missed at that cost a unit."""
    if not (rules := plan.network.flow_rules):
        return
    rule = np.repeat(np.arange(len(rules)), [len(one.periods) for one in rules])
    period = np.concatenate([one.periods for one in rules])

    def keys(rows: Ints) -> Keys:
        names = Axis([one.name for one in rules], rule[rows]), Axis([one.row for one in rules], rule[rows])
        return *names, plan.axes.period(period[rows])

    row_of = np.full((len(rules), plan.net.periods), NONE)
    row_of[rule, period] = every = np.arange(len(rule))
    (row, column), base = _flows_and_bases(plan, row_of)

    # Under `demand`, deliveries count in each cell only up to its demand.
    of_demand = np.array([one.of == "demand" for one in rules])[rule[row]]
    flow = plan.x(column[~of_demand]).into(row[~of_demand], len(rule))
    row_and_cell = row[of_demand] * len(plan.cells) + plan.columns.cell[column[of_demand]]
    pairs, pair = np.unique(row_and_cell, return_inverse=True)
    counted_in, cell = np.divmod(pairs, len(plan.cells))
    names, demand = (*keys(counted_in), *plan.axes.cell(cell)[:2]), plan.demand[cell]
    counted = plan.variables("counted", names, plan.model.most(demand))
    yield Rule("up_to_demand", (*names, "delivered"), counted <= plan.x(column[of_demand]).into(pair, len(pairs)))
    yield Rule("up_to_demand", (*names, "demand"), counted <= demand, not plan.static)
    flow += counted.into(counted_in, len(rule))

    least, most, fee = (np.array([getattr(one, name) for one in rules])[rule] for name in ("least", "most", "fee"))
    for side, limit, sign, stated in (("least", least, 1, least > 0), ("most", most, -1, np.isfinite(most))):
        margin = (flow - base * np.where(stated, limit, 0)) * (sign * stated)
        worst = plan.model.most(-margin)
        at = np.flatnonzero((worst > 0) & ~np.isnan(fee))
        missed = plan.variables("missed", (*keys(at), side), worst[at])
        plan.model.pay(missed * (fee[at] * plan.discount[period[at]]))
        yield Rule("flow_rule", (*keys(every), side), margin + missed.into(at, len(rule)) >= 0, worst > 0)


def _flows_and_bases(plan: PlanVariables, row_of: Ints) -> tuple[tuple[Ints, Ints], Sums]:
    """The rows and columns of the terms of F, and B for each row. `row_of` is [rule, period], or NONE."""
    net, columns, cells, count = plan.net, plan.columns, plan.cells, int(row_of.max(initial=NONE)) + 1
    purchases = np.flatnonzero(columns.activity == Activity.PURCHASE)
    empty = np.zeros((2, 0), dtype=np.intp)
    terms = {of: [empty] for of in ("flow", "inflow", "demand", "returns")}  # each a row, and a column or a cell
    in_units = np.zeros(count)
    for rule, rows in zip(plan.network.flow_rules, row_of, strict=True):
        named = net.with_scrap(rule.commodities)
        period = plan.arriving if rule.of in ("inflow", "demand") else plan.leaving
        matching = np.flatnonzero((np.bincount(rule.lanes, minlength=len(plan.network.lanes)) > 0)[plan.lane])
        matching = matching[named[plan.commodity[matching]]]
        terms["flow"].append(np.array([rows[period[matching]], plan.shipped[matching]]))
        if rule.of is None:
            in_units[rows[rule.periods]] = 1
        elif rule.of == "inflow":
            entering = named[plan.commodity] & rule.sites[plan.destination] & ~rule.sites[plan.origin]
            bought = purchases[rule.sites[columns.site[purchases]] & named[columns.item[purchases]]]
            terms["inflow"].append(np.array([rows[plan.arriving[entering]], plan.shipped[entering]]))
            terms["inflow"].append(np.array([rows[columns.period[bought]], bought]))
        else:
            products = rule.commodities[net.product if rule.of == "demand" else net.used]
            chosen = np.flatnonzero(rule.sites[cells.site] & products[cells.product])
            terms[rule.of].append(np.array([rows[cells.period[chosen]], chosen]))
    flow, inflow, demand, returns = (pairs[:, pairs[0] != NONE] for pairs in map(np.hstack, terms.values()))
    base = plan.x(inflow[1]).into(inflow[0], count) + in_units
    base += plan.demand[demand[1]].into(demand[0], count) + plan.returns[returns[1]].into(returns[0], count)
    return (flow[0], flow[1]), base

"""The scenarios that a plan gives up, and the cells in which it misses them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.tolerances import CELL_TOLERANCE
from clscn_decomp._network.results.outcome import BATCH_SCENARIOS
from clscn_decomp._network.results.readback import WrittenPlan

from .links import common_unit

_MOST_ROWS = 10

Cell = dict[str, str]  # a market, a product and a period


class Misses(NamedTuple):
    """The lists hold the worst few."""

    scenario_count: int
    probability: float
    cell_count: int
    # A name, its probability, the amount missed in the products' common unit, the cells missed and the worst of them.
    scenarios: list[tuple[str, float, float, int, Cell]]
    # A cell, the probability that it is missed, that it alone is, and the most units missed.
    cells: list[tuple[Cell, float, float, float]]
    missed: Bools  # [scenario]


def demand_misses(plan: WrittenPlan) -> Misses | None:
    """None if the scenario plans that would show them were not kept. Cells with no promise count only if all are."""
    if not plan.whole:
        return None
    levels = np.array([plan.record.summary.alpha, *(group.alpha for group in plan.problem.service_groups)])
    promised = plan.problem.service_cells[levels > 0].any(axis=0).ravel()
    demand = plan.problem.demand.reshape(len(plan.problem.scenarios), -1) * (promised | ~promised.any())
    return _add_up(plan, demand, ((rows, demand[rows] - sent) for rows, sent in _by_scenario(plan, deliveries=True)))


def returns_misses(plan: WrittenPlan) -> Misses:
    """Where a static plan collects more than comes back."""
    returns = plan.problem.returns.reshape(len(plan.problem.scenarios), -1)
    return _add_up(plan, returns, ((rows, got - returns[rows]) for rows, got in _by_scenario(plan, deliveries=False)))


def _by_scenario(plan: WrittenPlan, *, deliveries: bool) -> Iterator[tuple[Ints, Floats]]:
    """Some scenarios at a time, with what is delivered or collected in them: [scenario or 1, cell]."""
    everyone = np.arange(len(plan.problem.scenarios))
    for scenarios, quantities in plan.batches():
        by_cell = (quantities @ (plan.deliveries if deliveries else plan.collections)).toarray()
        if plan.adaptive:
            yield scenarios, by_cell
        else:
            yield from ((everyone[start : start + BATCH_SCENARIOS], by_cell) for start in everyone[::BATCH_SCENARIOS])


def _add_up(plan: WrittenPlan, target: Floats, excesses: Iterable[tuple[Ints, Floats]]) -> Misses:
    """`target` and each excess are [scenario, cell]."""
    problem, network = plan.problem, plan.problem.network
    amount = np.zeros(len(target))
    sizes = common_unit(network)[1][:, None]
    sizes = np.broadcast_to(sizes, problem.demand.shape[1:]).ravel()
    count, worst = np.zeros((2, len(target)), dtype=int)
    chance, alone, largest = np.zeros((3, target.shape[1]))
    for rows, excess in excesses:
        missed = excess > CELL_TOLERANCE * np.maximum(1.0, target[rows])
        excess *= missed
        amount[rows], count[rows] = excess @ sizes, missed.sum(axis=1)
        worst[rows] = np.where(missed, excess * sizes, -1).argmax(axis=1)
        chance += problem.probability[rows] @ missed
        alone += (problem.probability[rows] * (count[rows] == 1)) @ missed
        np.maximum(largest, excess.max(axis=0), out=largest)

    def cell(index: int) -> Cell:
        market, product, period = np.unravel_index(index, problem.demand.shape[1:])
        name = network.sites[network.markets[market]].name
        return {"market": name, "product": network.products[product], "period": network.periods[period]}

    scenarios = [row for row in np.lexsort((count == 0, -amount))[:_MOST_ROWS].tolist() if count[row]]
    cells = [index for index in np.lexsort((-largest, -chance.round(12)))[:_MOST_ROWS].tolist() if chance[index]]
    return Misses(
        int(np.count_nonzero(count)),
        float(problem.probability @ (count > 0)),
        int(np.count_nonzero(chance)),
        [(problem.scenarios[s], problem.probability[s], amount[s], count[s], cell(worst[s])) for s in scenarios],
        [(cell(index), chance[index], alone[index], largest[index]) for index in cells],
        count > 0,
    )

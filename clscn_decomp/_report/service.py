"""How much of the demand a plan meets, by product, and in which scenarios and cells it falls short."""

from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.entries import Batch
from clscn_decomp._network.results.outcome import batch_scenarios
from clscn_decomp._network.results.readback import WrittenPlan
from clscn_decomp._network.results.sales import Sales, tolerance

from .links import common_unit
from .wording import joined

_MOST_ROWS = 10
_NOISE = 1e-9  # the share of a product's demand that rounding may leave as a shortage or a surplus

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


class ProductService(NamedTuple):
    """Expected units over the whole horizon."""

    product: str
    demand: float
    fill_rate: float | None  # the share of the demand that is delivered on time; None without demand
    late: float
    lost: float
    surplus: float
    returns: float
    collected: float


class Service(NamedTuple):
    products: list[ProductService]  # the largest demand first, by weight
    sold: Floats  # [market, product, period], expected, by the period of the demand
    served: Bools  # [scenario]: all demand is met, whether or not any level was promised for it
    demand_misses: Misses | None  # None if the scenario plans that would show them were not kept
    returns_misses: Misses | None  # where a static plan collects more than comes back


def measure_service(plan: WrittenPlan) -> Service:
    problem, network, sales = plan.problem, plan.problem.network, plan.sales
    demand = np.tensordot(problem.probability, problem.demand, 1)
    collected = (plan.expected.ravel() @ plan.collections).reshape(demand.shape)
    sold = demand - sales.lost
    surplus = sales.delivered - sold if plan.adaptive else np.maximum(sales.delivered - problem.demand.max(axis=0), 0)
    cells = demand, sales.short - sales.lost, sales.lost, surplus, sales.returns, collected
    products = []
    for name, totals in zip(network.products, np.sum(cells, axis=(1, 3)).T, strict=True):
        asked, late, lost, *rest = np.where(totals > _NOISE * max(1.0, totals[0]), totals, 0.0).tolist()
        products.append(ProductService(name, asked, 1 - (late + lost) / asked if asked else None, late, lost, *rest))
    order = np.argsort(-demand.sum(axis=(0, 2)) * common_unit(network)[1], kind="stable")
    served = (plan.outcome("shortage") == 0) & (plan.outcome("demand_met") > 0)
    return Service([products[index] for index in order], sold, served, *_misses(plan, collected))


def _misses(plan: WrittenPlan, collected: Floats) -> tuple[Misses | None, Misses | None]:
    """Of the demand, and of the returns."""
    problem, short, lacking = plan.problem, _Tally(plan.problem), _Tally(plan.problem)
    if not plan.adaptive:
        everyone = np.arange(len(problem.scenarios))
        for scenarios in np.split(everyone, everyone[:: batch_scenarios(problem)][1:]):
            short.add(scenarios, problem.demand[scenarios] - plan.sales.delivered, problem.demand[scenarios])
            lacking.add(scenarios, collected - problem.returns[scenarios], problem.returns[scenarios])
        return short.misses(), lacking.misses()
    for scenarios, quantities in plan.batches() if plan.whole else ():
        rows, demand = quantities.tocoo(), problem.demand[scenarios]
        batch = Batch(plan.arcs, len(scenarios), rows.row, rows.col, rows.data)
        short.add(scenarios, Sales.of(batch, demand).short, demand)
    return short.misses() if plan.whole else None, None


def alpha_covers(problem: Problem) -> str | None:
    """The demand that is in no service group, as the subject of a sentence. None if there is no such cell."""
    cells, network = problem.service_cells[0], problem.network
    if cells.all() or not cells.any():
        return "all demand" if cells.any() else None
    products = cells.all(axis=(0, 2))
    if products.sum() <= 2 and not cells[:, ~products].any():
        return f"all demand for {joined([network.products[index] for index in np.flatnonzero(products)])}"
    return "all demand outside the groups"


class _Tally:
    """Adds up by how much the cells miss a target, some scenarios at a time."""

    def __init__(self, problem: Problem) -> None:
        self._problem, shape = problem, problem.demand.shape
        self._sizes = np.broadcast_to(common_unit(problem.network)[1][:, None], shape[1:]).ravel()
        self._amount = np.zeros(shape[0])
        self._count, self._worst = np.zeros((2, shape[0]), dtype=int)
        self._chance, self._alone, self._largest = np.zeros((3, len(self._sizes)))

    def add(self, scenarios: Ints, excess: Floats, target: Floats) -> None:
        excess = np.where(excess > tolerance(target), excess, 0.0).reshape(len(scenarios), -1)
        missed, probability = excess > 0, self._problem.probability[scenarios]
        self._amount[scenarios], self._count[scenarios] = excess @ self._sizes, missed.sum(axis=1)
        self._worst[scenarios] = np.where(missed, excess * self._sizes, -1).argmax(axis=1)
        self._chance += probability @ missed
        self._alone += (probability * (self._count[scenarios] == 1)) @ missed
        np.maximum(self._largest, excess.max(axis=0), out=self._largest)

    def misses(self) -> Misses:
        problem, count, chance = self._problem, self._count, self._chance
        scenarios = [row for row in np.lexsort((count == 0, -self._amount))[:_MOST_ROWS].tolist() if count[row]]
        cells = [cell for cell in np.lexsort((-self._largest, -chance.round(12)))[:_MOST_ROWS].tolist() if chance[cell]]
        return Misses(
            int(np.count_nonzero(count)),
            float(problem.probability @ (count > 0)),
            int(np.count_nonzero(chance)),
            [
                (problem.scenarios[s], problem.probability[s], self._amount[s], count[s], self._named(self._worst[s]))
                for s in scenarios
            ],
            [(self._named(cell), chance[cell], self._alone[cell], self._largest[cell]) for cell in cells],
        )

    def _named(self, cell: int) -> Cell:
        network = self._problem.network
        market, product, period = np.unravel_index(cell, self._problem.demand.shape[1:])
        name = network.sites[network.markets[market]].name
        return {"market": name, "product": network.products[product], "period": network.periods[period]}

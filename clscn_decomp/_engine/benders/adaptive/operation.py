"""Solves every scenario at a given first stage, with no search."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._engine.program import StochasticProgram
from clscn_decomp._engine.strategy import strategy_for
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool

from .batches import batches_of, solving_order, workers_for
from .evaluation import StoredDecisions
from .evaluator import Evaluator, ScenarioResult


@dataclass(frozen=True, eq=False)
class Operation:
    """Each scenario takes no slack whenever that can be, and otherwise runs at least cost."""

    cost: Floats  # [scenario]: of the recourse; inf if it is infeasible even with slack
    bound: Floats  # [scenario]: on that cost
    values: sparse.csr_array  # [scenario, column], but for the lazy columns
    decisions: StoredDecisions


def operate(
    program: StochasticProgram, first: Bools, pool: Pool, monitor: Monitor, *, ranked: bool = False
) -> Operation:
    """If `ranked`, a scenario that cannot keep all chance constraints gives up the most lenient one first."""
    patterns = [(1 << len(program.chance)) - 1]
    for index in np.argsort([-chance.budget.limit for chance in program.chance], kind="stable").tolist():
        patterns.append(patterns[-1] & ~(1 << index) if ranked else 0)
    workers = workers_for(program, pool, monitor.options, strategy_for(program))
    evaluators = workers.create(Evaluator, first[program.every_path.seen])
    found: dict[int, tuple[ScenarioResult, Ints, Floats]] = {}

    def take(_: int, batch: list[tuple[ScenarioResult, Ints, Floats]]) -> None:
        found.update((entry[0].scenario, entry) for entry in batch)
        monitor.counts["scenarios_run"] += len(batch)
        monitor.check()

    batches, patterns = batches_of(program, solving_order(program), pool.size), list(dict.fromkeys(patterns))
    evaluators.each(Evaluator.operate, [batch._replace(patterns=patterns) for batch in batches], take)
    results, columns, values = zip(*(found[scenario] for scenario in range(len(found))), strict=True)
    starts, shape = np.cumsum([0, *map(len, columns)]), (len(found), len(program.structure.recourse))
    cost, bound = np.array([(result.cost, result.bound) for result in results]).T
    table = sparse.csr_array((np.concatenate(values), np.concatenate(columns), starts), shape)
    return Operation(cost, bound, table, StoredDecisions(evaluators, np.array([result.place for result in results])))

"""A given first stage in every scenario, with no search."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._engine.program import StochasticProgram
from clscn_decomp._engine.strategy import strategy_for
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool

from .evaluation import StoredDecisions
from .evaluator import Batch, Evaluator, ScenarioResult
from .owners import Owners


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
    owners = Owners(program, pool, monitor.options, strategy_for(program))
    evaluators = owners.workers.create(Evaluator, first[program.every_path.seen])
    found: dict[int, tuple[ScenarioResult, Ints, Floats]] = {}

    def take(_: int, batch: list[tuple[ScenarioResult, Ints, Floats]]) -> None:
        found.update((entry[0].scenario, entry) for entry in batch)
        monitor.counts["scenarios_run"] += len(batch)
        monitor.check()

    ranks, parts = owners.batches(owners.order)
    batches = [Batch(part, list(dict.fromkeys(patterns))) for part in parts]
    evaluators.each(Evaluator.operate, batches, take, ranks=ranks, moved=owners.with_data)
    results, columns, values = zip(*(found[scenario] for scenario in range(len(found))), strict=True)
    starts, shape = np.cumsum([0, *map(len, columns)]), (len(found), len(program.structure.recourse))
    cost, bound = np.array([(result.cost, result.bound) for result in results]).T
    table = sparse.csr_array((np.concatenate(values), np.concatenate(columns), starts), shape)
    return Operation(cost, bound, table, StoredDecisions(evaluators, np.array([result.place for result in results])))

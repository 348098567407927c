"""The scenarios in batches, for whichever rank is free. A batch carries its data, so only rank 0 keeps all of them."""

import math
from collections.abc import Iterator

import numpy as np

from clscn_decomp._base.arrays import Ints
from clscn_decomp._base.options import Options
from clscn_decomp._engine.program import StochasticProgram
from clscn_decomp._engine.strategy import Strategy
from clscn_decomp._runtime.pool import Pool, Workers

from .evaluator import Batch
from .worker import AdaptiveWorker, ScenarioData

_LARGEST_BATCH = 32


def workers_for(
    program: StochasticProgram, pool: Pool, options: Options, strategy: Strategy
) -> Workers[AdaptiveWorker]:
    slacks = [chance.slacks for chance in program.chance]
    return pool.create(AdaptiveWorker, (program.structure, slacks, options, strategy))


def solving_order(program: StochasticProgram) -> Ints:
    """The scenarios path by path, hardest first within each cost class, so that each warm-starts the next."""
    hardest_first = program.scenarios.hardest_first
    return hardest_first[np.argsort(program.every_path.of_scenario[hardest_first], kind="stable")]


def batches_of(program: StochasticProgram, scenarios: Ints, ranks: int, effort: int = 0) -> Iterator[Batch]:
    """Batch the scenarios in order. On several ranks the last batches shrink, so that all ranks end together."""
    values, classes, paths = program.scenarios.values, program.scenarios.cost_class, program.every_path.of_scenario
    largest = max(1, min(_LARGEST_BATCH >> effort, len(scenarios) // (4 * ranks)))
    while len(scenarios):
        size = min(largest, math.ceil(len(scenarios) / (2 * ranks - 1)))
        part, scenarios = scenarios[:size], scenarios[size:]
        data = [ScenarioData(values[one], int(classes[one]), int(paths[one])) for one in part.tolist()]
        yield Batch(part, data, level=effort)

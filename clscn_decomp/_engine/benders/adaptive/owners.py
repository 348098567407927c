"""Which rank owns which scenario. A rank keeps its scenarios' data, solves them, and stores their solutions."""

import numpy as np

from clscn_decomp._base.arrays import Ints
from clscn_decomp._base.options import Options
from clscn_decomp._engine.program import StochasticProgram
from clscn_decomp._engine.strategy import Strategy
from clscn_decomp._runtime.pool import Pool

from .evaluator import Batch
from .worker import AdaptiveWorker, ScenarioData

_LARGEST_BATCH = 32


class Owners:
    def __init__(self, program: StochasticProgram, pool: Pool, options: Options, strategy: Strategy) -> None:
        self._scenarios, self._path, hardest_first = (
            program.scenarios,
            program.every_path.of_scenario,
            program.scenarios.hardest_first,
        )
        # Neighbours in this order suit warm starts. The ranks get scenarios from it in turn, so their shares are alike.
        self.order: Ints = hardest_first[np.argsort(self._path[hardest_first], kind="stable")]
        self._owner = np.argsort(self.order) % pool.size
        slacks = [chance.slacks for chance in program.chance]
        self.workers = pool.create(AdaptiveWorker, (program.structure, slacks, options, strategy))
        self.workers.scatter(
            AdaptiveWorker.take_scenarios, lambda rank: self._data(np.flatnonzero(self._owner == rank))
        )

    def batches(self, scenarios: Ints, effort: int = 0) -> tuple[list[int], list[Ints]]:
        """Each rank's part of these scenarios, in their order and in several batches, and the rank of each batch."""
        ranks = self.workers.size
        size = max(1, min(_LARGEST_BATCH >> effort, len(scenarios) // (4 * ranks)))
        shares = [scenarios[self._owner[scenarios] == rank] for rank in range(ranks)]
        starts = [(rank, start) for rank, share in enumerate(shares) for start in range(0, len(share), size)]
        return [rank for rank, _ in starts], [shares[rank][start : start + size] for rank, start in starts]

    def with_data(self, batch: Batch) -> Batch:
        """For a rank that has run out of its own scenarios, and takes over these."""
        return batch._replace(data=self._data(batch.scenarios))

    def _data(self, scenarios: Ints) -> dict[int, ScenarioData]:
        values, classes = self._scenarios.values, self._scenarios.cost_class
        return {one: ScenarioData(values[one], int(classes[one]), int(self._path[one])) for one in scenarios.tolist()}

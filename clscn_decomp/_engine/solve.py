"""The engine's entry point: it takes a program, and leaves a solution and a bound in the monitor.

It keeps no state of its own, so several programs can be solved at once, each on a pool of any share of the ranks.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._runtime.cancellation import Stopped
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool

from .benders.master import Cut
from .benders.search import Search
from .benders.snapshot import Snapshot
from .blocks.search import BlockSearch
from .monolithic import solve_monolithic
from .program import NONE, StochasticProgram
from .strategy import BLOCKS, Strategy

if TYPE_CHECKING:
    from .hedging.hedging import Hedging

logger = logging.getLogger(__name__)

Arrays = Mapping[str, NDArray[Any]]


class ProgramSolve:
    """One solve, by the method that the monitor's options name."""

    def __init__(
        self,
        program: StochasticProgram,
        pool: Pool,
        monitor: Monitor,
        *,
        restored: Arrays | None = None,
        strategy: Strategy | None = None,
        earlier: Search | None = None,
    ) -> None:
        """`restored` is a `snapshot` of the same program and method. `earlier` is as for `Search`."""
        refuse_unsupported(program)
        self._program, self._pool, self._monitor = program, pool, monitor
        self._restored, self._strategy, self._earlier = restored, strategy, earlier
        self.search: Search | None = None
        self._hedging: Hedging | None = None
        self._searching = False  # whether Benders has taken over, so that its state is worth keeping

    def run(self, starts: Sequence[Bools] = ()) -> None:
        """The first stages in `starts` are tried first."""
        program, pool, monitor, options = self._program, self._pool, self._monitor, self._monitor.options
        pool.stopwatch.begin("solving")
        with pool.checking(monitor), suppress(Stopped):
            if options.method == "monolithic":
                solve_monolithic(program, monitor, starts)
                return
            self.search = Search(program, pool, monitor, self._strategy, earlier=self._earlier)
            logger.debug("The strategy: %s.", self.search.strategy)
            # A snapshot of Benders holds all that its rounds of hedging gave.
            if options.method == "ph" or (options.hedging_rounds and not self._restored):
                from .hedging.hedging import Hedging

                self._hedging = Hedging(self.search, pool, self._restored["weights"] if self._restored else None)
                self._hedging.run(starts)
            if options.method == "benders":
                if self._restored:
                    self.search.restore(Snapshot(**self._restored))
                self._searching = True
                if BLOCKS in self.search.strategy:
                    _search_by_blocks(self.search, pool, starts)
                self.search.run(starts)

    def snapshot(self) -> Arrays:
        """The method's state as plain arrays; none while it is still setting up. It may be taken during any check."""
        if self.search and self._searching:
            return self.search.snapshot()._asdict()
        return {"weights": self._hedging.weights} if self._hedging and self._monitor.options.method == "ph" else {}


def _search_by_blocks(search: Search, pool: Pool, starts: Sequence[Bools]) -> None:
    """The blocks give their first stages to the `search` of the whole, and at the end their feasibility cuts."""

    def offer(first: Bools) -> list[Cut]:
        failed = search.offer(first) == math.inf or not search.monitor.incumbent
        if failed and (repaired := search.decomposition.repair(first)) is not None:
            search.offer(repaired)
        return search.master.feasibility_cuts()

    if blocks := search.program.blocks():
        if not search.strategy.very_large:
            search.solve_root()  # its bound is quick, and that of the blocks may be long in coming
        rows = search.master.feasibility_cuts()
        by_blocks = BlockSearch(search.program, blocks, pool, search.monitor, offer, rows, search.strategy)
        by_blocks.run(starts)
        search.master.add_cuts(by_blocks.feasibility.found)


def solve_program(
    program: StochasticProgram,
    pool: Pool,
    monitor: Monitor,
    starts: Sequence[Bools] = (),
    strategy: Strategy | None = None,
) -> None:
    ProgramSolve(program, pool, monitor, strategy=strategy).run(starts)


def refuse_unsupported(program: StochasticProgram) -> None:
    """Raise InstanceError, with the name of an offender, if the program is not of the form that the methods assume."""
    structure, labels, values = program.structure, program.labels, program.scenarios.values
    first, recourse = structure.first, structure.recourse
    unbounded, gated = np.isinf(recourse.upper), first.always_open[recourse.gates].min(axis=1) == 0
    slack = np.isin(
        np.arange(len(recourse)), [column for chance in program.chance for column in chance.slacks.tolist()]
    )
    checks = (
        (~np.isin([first.program.lower, first.program.upper], (0, 1)).all(axis=0), labels.first, "is not binary"),
        (unbounded & (structure.cost_of(NONE) < 0), labels.columns, "can cost less than 0, and has no upper bound"),
        (unbounded & (gated | slack), labels.columns, "is switched off by a binary, and has no upper bound"),
        ((values.min(axis=0) < 0) & (program.scenarios.peak > 0), labels.parameters, "changes its sign"),
    )
    faults = []
    for offending, names, problem in checks:
        if offending.any():
            index, known = int(offending.argmax()), names()
            name = f"{known[index].family}{list(known[index].key) or ''}" if known else f"number {index + 1}"
            faults.append(Fault(f"The variable {name} {problem}.", "The methods cannot solve such a program."))
    if faults:
        raise InstanceError(faults)

"""Questions about the designs around a result's, which the blocks answer far sooner than a solve of the whole does."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property

import numpy as np

from clscn_decomp._analysis.methods import built
from clscn_decomp._analysis.runner import Clock, Runner
from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.errors import SolverError
from clscn_decomp._base.options import Options
from clscn_decomp._engine.benders.master import Cut
from clscn_decomp._engine.blocks.sensitivity import Sensitivity
from clscn_decomp._engine.program import Block
from clscn_decomp._engine.strategy import BLOCKS, strategy_for
from clscn_decomp._network.blocks import find_blocks
from clscn_decomp._network.model.build import Model
from clscn_decomp._network.problem import DesignRow, Problem, Restriction
from clscn_decomp._runtime.cancellation import Stopped
from clscn_decomp._runtime.monitor import Monitor

LARGE = 50_000  # cells of demand in all scenarios. From here on, pricing a design takes seconds


class ByBlocks:
    """Use it only while it is `working`. Ask about designs only after `start_at` has returned True."""

    def __init__(self, problem: Problem, options: Options, runner: Runner) -> None:
        self._problem, self._runner = problem, runner
        self._monitor = Monitor(options, interrupted=runner.interrupted)

    @contextmanager
    def working(self, clock: Clock) -> Iterator[None]:
        """The work inside ends early if the time is up, or if an LP fails. Raises Stopped after a signal."""
        monitor, runner = self._monitor, self._runner
        monitor.ask(monitor.options.changed(time_limit=(seconds := clock.turn()) and monitor.seconds + seconds))
        with suppress(Stopped, SolverError), runner.pool.checking(monitor):
            yield
        if runner.interrupted():
            runner.stopped()

    def pay_off(self) -> bool:
        """Whether the problem is so large that a search of it, or even the pricing of one design, takes long."""
        return self._problem.demand.size >= LARGE or BLOCKS in strategy_for(self._model.program)

    def start_at(self, design: Bools) -> bool:
        """Returns False if the design gives no prices. Where only one kind of site has choices, all is one block."""
        program = self._model.program
        if (first := self._first(design)) is None:
            return False
        rows = np.arange(len(program.structure.recourse.linear))
        whole = Block("whole", np.ones(len(program.structure.first), dtype=bool), rows, rows < 0, 0 * rows)
        blocks = find_blocks(self._problem.network, program) or [whole]
        self._sensitivity = Sensitivity(program, blocks, self._runner.pool, self._monitor)
        return self._sensitivity.start_at(first)

    def extra_cost(self, design: Bools) -> float:
        """An estimate of how much more it costs. It is inf if it breaks a rule, or is seen to miss a service level."""
        return math.inf if (first := self._first(design)) is None else self._sensitivity.extra_cost(first)

    def best_under(self, restriction: Restriction, starts: Sequence[Bools]) -> Bools | None:
        """A good design, in which only the kinds of site change that the restriction is about."""
        first = self._sensitivity.best_under(self._rows(restriction), self._firsts(starts))
        return None if first is None else self._design(first)

    def bound_under(self, restriction: Restriction, starts: Sequence[Bools], decisive: float) -> float:
        """Proved for all designs that it allows."""
        if not self._model.for_any_design:  # its bounds on the quantities may cut off their best plans
            return -math.inf
        return self._sensitivity.bound_under(self._rows(restriction), self._firsts(starts), decisive)

    @cached_property
    def _model(self) -> Model:
        return built(self._problem, self._monitor)

    def _first(self, design: Bools) -> Bools | None:
        """With the binaries of a user's rules set to suit it. None if it breaks a rule."""
        program, decoder = self._model.program, self._model.decoder
        wish = program.whole_first_stage(decoder.first_stage(design))
        first = program.first.nearest(wish, self._monitor) if len(decoder.chosen) else wish
        allowed = first is not None and program.first.allows(first) and (self._design(first) == design).all()
        return first if allowed else None

    def _firsts(self, designs: Sequence[Bools]) -> list[Bools]:
        return [first for first in map(self._first, designs) if first is not None]

    def _design(self, first: Bools) -> Bools:
        paths = self._model.program.paths
        return self._model.decoder.operates(first if paths is None else first[paths.seen])

    def _rows(self, restriction: Restriction) -> list[Cut]:
        """On the whole first stage, for a restriction that bars some facilities and has rows, but forces none."""
        paths, width, rows = self._model.program.every_path, len(self._model.program.structure.first), []
        for row in (DesignRow(1.0 * ~restriction.upper, most=0), *restriction.rows):
            by_stage = np.add.reduceat(row.coefficients, self._problem.network.investment_periods, axis=1).ravel()
            for path in range(len(paths)):
                spread = paths.spread(np.pad(by_stage, (0, width - len(by_stage))), path)
                rows += [Cut(spread, row.least), Cut(-spread, -row.most)]
        return [row for row in rows if row.least > -math.inf]

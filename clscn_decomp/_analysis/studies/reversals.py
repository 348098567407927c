"""For each site, a Benders search among the designs that decide it the other way.

The reversal is one more row on the first stage. The model, the workers with their bases and evaluations, and every cut
pass from one search to the next. A search only has to tell on which side of a threshold the best cost lies.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import msgspec
import numpy as np
from scipy import sparse

from clscn_decomp._analysis.certify import certify
from clscn_decomp._analysis.runner import Runner
from clscn_decomp._base.options import Options
from clscn_decomp._base.status import Status
from clscn_decomp._engine.benders.decomposition import Decomposition
from clscn_decomp._engine.benders.master import Cut
from clscn_decomp._engine.benders.search import Search, decomposition_for
from clscn_decomp._engine.program import StochasticProgram
from clscn_decomp._files.store.study_files import Alternative, design_file
from clscn_decomp._network.model.build import build_model
from clscn_decomp._network.problem import Network, Problem
from clscn_decomp._network.results.outcome import Outcome
from clscn_decomp._network.results.readback import written_design
from clscn_decomp._network.results.record import Record, Table, flow_options
from clscn_decomp._runtime.cancellation import Stopped, Uncancelled, cancellable
from clscn_decomp._runtime.monitor import Monitor

_SHORTEST_TURN = 2.0  # seconds, under a time limit


def free_sites(network: Network) -> list[int]:
    """Those that their statuses neither force nor bar."""
    forced = {one.site for one in network.facilities if one.status == "open"}
    return sorted({one.site for one in network.facilities if one.status != "closed"} - forced)


@dataclass(frozen=True)
class _Target:
    cost: float


class _VerdictMonitor(Monitor):
    """Once the reverse is known to be feasible, a cost just above the threshold stands in for the incumbent.

    The search then prunes at the threshold, and its gap closes as the bound passes it. Until then it has to look for
    any solution, since it could not otherwise tell a dear reverse from an impossible one.
    """

    row: Cut
    threshold: float
    best: Any = None  # the cheapest solution that keeps the row

    def aim(self) -> None:
        self.incumbent = _Target(self.threshold + 1.05 * self.options.gap * max(1.0, abs(self.threshold)))

    def update_incumbent(self, solution: Any) -> None:
        if self.row.first @ solution.first >= self.row.least and (not self.best or solution.cost < self.best.cost):
            self.best = solution
            self.aim()
            if solution.cost <= self.threshold:
                self.stop(Status.OPTIMAL)


class Reversals:
    """`rows` and `designs` hold what is known at any moment. A plan that is found counts for every site it reverses."""

    def __init__(self, problem: Problem, record: Record, within: float, runner: Runner) -> None:
        summary, network, options = record.summary, problem.network, flow_options(record.summary)
        assert summary.objective is not None
        self._problem, self._runner = problem, runner
        self.threshold = summary.objective + within * max(1.0, abs(summary.objective))
        gap = min(max(min(options.gap, within / 10), 1e-6), 0.01)  # the width of the band in which a verdict is open
        self._options = msgspec.structs.replace(options, gap=gap, scenario_plans=False)
        self._design = written_design(network, record.tables["design"])
        self._facilities = {network.sites[site].name: network.facility_sites == site for site in free_sites(network)}
        self.rows: dict[str, Alternative] = {}
        self.designs: dict[str, Table] = {}  # of the toss-ups, by site
        self._subproblems: Decomposition[Any] | None = None
        self.cuts: Mapping[str, Any] = {}  # a snapshot of a search of the same problem
        for site, own in self._facilities.items():
            self.rows[site] = Alternative(site, bool(self._design[own].any()), -math.inf, None, "open")
            self._learn(site, lower=-math.inf if summary.bound is None else summary.bound)

    def take_up(self, earlier: Iterable[Alternative], designs: Mapping[str, Table]) -> None:
        """Their figures hold for any threshold, but a toss-up needs its design."""
        for row in earlier:
            usable = row.upper is not None and (row.site in designs or row.upper > self.threshold)
            if row.site in self.rows:
                self._learn(row.site, row.lower, row.upper if usable else None)
        self.designs = {site: designs[site] for site, row in self.rows.items() if row.design}

    def run(self, time_limit: float | None, keep: Callable[[list[str]], object]) -> None:
        """`keep` gets the sites that each search has settled, or has left for good."""
        runner, deadline = self._runner, self._runner.started + (time_limit or math.inf)
        # A plan without one site often uses another, so the open sites go first.
        waiting = deque(
            sorted((site for site in self.rows if self._unsettled(site)), key=lambda site: not self.rows[site].open)
        )
        with suppress(Stopped):
            whole = Monitor(
                msgspec.structs.replace(self._options, time_limit=time_limit), runner.started, runner.interrupted
            )
            if waiting:
                self._model = cancellable(lambda: build_model(self._problem, self._options, Uncancelled()), whole)
            while waiting and not whole.requested():
                left, site = deadline - time.monotonic(), waiting.popleft()
                turn = min(left, max(_SHORTEST_TURN, 2 * left / (len(waiting) + 1))) if time_limit else None
                timed_out = self._search(site, msgspec.structs.replace(self._options, time_limit=turn))
                before, waiting = [site, *waiting], deque(filter(self._unsettled, [*waiting, *[site] * timed_out]))
                keep([one for one in before if one not in waiting])

    def _unsettled(self, site: str) -> bool:
        return self.rows[site].verdict == "open"

    def _learn(self, site: str, lower: float = -math.inf, upper: float | None = None) -> None:
        old = self.rows[site]
        upper = min((cost for cost in (upper, old.upper) if cost is not None), default=None)
        lower = min(max(lower, old.lower), math.inf if upper is None else upper)
        if upper is not None and upper <= self.threshold:
            self.rows[site] = Alternative(site, old.open, lower, upper, "toss-up", design_file(site))
        else:
            self.rows[site] = Alternative(site, old.open, lower, upper, "firm" if lower > self.threshold else "open")

    def _search(self, site: str, options: Options) -> bool:
        """Returns whether its time ran out."""
        runner, decoder, known = self._runner, self._model.decoder, self.rows[site]
        own = decoder.first_stage(np.broadcast_to(self._facilities[site][:, None], self._design.shape)).astype(float)
        row, result = Cut(-own, 0.0) if known.open else Cut(own, 1.0), decoder.first_stage(self._design)
        program = _with_row(self._model.program, row)
        with runner.progress(self._problem, started := time.monotonic(), False) as on_iteration:
            monitor = _VerdictMonitor(options, started, runner.interrupted, on_iteration)
            monitor.row, monitor.threshold, monitor.bound = row, self.threshold, known.lower
            search = None
            with runner.pool.checking(monitor), suppress(Stopped):
                wish = program.structure.first.nearest(result & (own == 0), monitor)
                # The result's plan can leave a further site idle.
                if known.upper is not None or (wish is not None and (decoder.operates(wish) >= self._design).all()):
                    monitor.aim()
                search = self._started(program, row, monitor)
                search.run([] if wish is None else [wish], until=partial(_evaluate_at_once, search))
        if snapshot := monitor.memory.snapshot():
            self.cuts = _without(snapshot, row)
        elif search is None:  # the stop may have left the workers half changed
            self._subproblems = None
        self._learn(site, lower=float(monitor.bound))
        if monitor.best:
            outcome = Outcome(Status.STALLED, decoder.plan(monitor.best), min(monitor.bound, 1e300), ())
            self._offer(certify(self._problem, options, outcome, seconds=0, ranks=runner.ranks))
        return monitor.remaining == 0

    def _started(self, program: StochasticProgram, row: Cut, monitor: Monitor) -> Search:
        pool = self._runner.pool
        # The workers build their LPs without the row.
        self._subproblems = self._subproblems or decomposition_for(self._model.program, pool, monitor)
        self._subproblems.restart(program, monitor)
        search = Search(self._subproblems, pool.size)
        if "cut_least" in self.cuts:
            search.reuse_cuts(self.cuts)
        search.master.add_cuts([row])  # as a cut it reaches the mean-value LP
        return search

    def _offer(self, record: Record) -> None:
        cost, design = record.summary.objective, written_design(self._problem.network, record.tables["design"])
        assert cost is not None
        for site, row in self.rows.items():
            if design[self._facilities[site]].any() != row.open and (row.upper is None or cost < row.upper):
                self._learn(site, upper=cost)
                if cost <= self.threshold:
                    self.designs[site] = record.tables["design"]


def _evaluate_at_once(search: Search) -> bool:
    """Between steps, and never ending the search. Any design below the threshold will do, so none need wait."""
    search.evaluate_best(1, effort=2)
    return False


def _with_row(program: StochasticProgram, row: Cut) -> StochasticProgram:
    first = program.structure.first
    own = replace(
        first.program,
        matrix=sparse.csr_array(sparse.vstack([first.program.matrix, sparse.csr_array(row.first[None])])),
        row_lower=np.r_[first.program.row_lower, row.least],
        row_upper=np.r_[first.program.row_upper, np.inf],
    )
    return replace(program, structure=replace(program.structure, first=replace(first, program=own)))


def _without(snapshot: Mapping[str, Any], row: Cut) -> Mapping[str, Any]:
    """The snapshot, less the cuts on the row's own variables alone. The others hold for every design."""
    if not len(snapshot["cut_least"]):
        return snapshot
    kept = snapshot["cut_auxiliary"].any(axis=1) | snapshot["cut_first"][:, row.first == 0].any(axis=1)
    return {name: values[kept] if name.startswith("cut_") else values for name, values in snapshot.items()}

"""The rounds of progressive hedging, and what each gives the search: first stages, a bound and Lagrangian cuts.

Arrays in this module cover all non-anticipative variables. A bundle has 0 for those that it does not hold.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, totals
from clscn_decomp._base.tolerances import ROW_TOLERANCE
from clscn_decomp._engine.benders.adaptive.decomposition import AdaptiveDecomposition
from clscn_decomp._engine.benders.adaptive.scenario_mip import first_stage_on
from clscn_decomp._engine.benders.master import Cut
from clscn_decomp._engine.benders.search import Search
from clscn_decomp._engine.benders.subproblem import Subproblem
from clscn_decomp._runtime.monitor import STALL_PROGRESS
from clscn_decomp._runtime.pool import Pool

from . import sppy
from .bundles import Bundle, make_bundles
from .worker import BundleResult, BundleTask, BundleWorker, Proximal

_BUNDLES = 4  # by default; with more ranks, each gets one
_BOUND_EVERY = 3  # rounds between two bounds. Hedging ends once twice as many have not narrowed the gap
_MOST_CANDIDATES = 4  # of the bundles' first stages after a round, and of the best so far at the end


class Hedging:
    """mpi-sppy keeps the averages and the weights, on rank 0. The pool's ranks solve the bundles."""

    def __init__(self, search: Search, pool: Pool, weights: Floats | None = None) -> None:
        """`weights`, [bundle, variable], are those at which an earlier solve stopped."""
        self._search, self._program, self._monitor = search, search.program, search.monitor
        options, self._binaries = self._monitor.options, len(self._program.first)
        count = options.bundles or (max(_BUNDLES, pool.size) if weights is None else len(weights))
        self._layout, self._bundles = make_bundles(self._program, options, count)
        self._workers, self._before_benders = pool.create(BundleWorker, self._layout), options.method != "ph"
        self._offset = 0.0  # the part of the bundles' costs that is no loss
        self._bundle_of = np.zeros(len(self._program.scenarios), dtype=np.intp)  # [scenario]
        for bundle in self._bundles:
            self._bundle_of[bundle.members] = bundle.index
        # [bundle]: the positions of the variables that it holds, in the order in which its MIP has them.
        seen, rest = self._program.every_path.seen, self._binaries + np.arange(self._layout.held_by_all)
        self._held = [np.r_[seen[bundle.path], rest] for bundle in self._bundles]
        self._holds = np.zeros((len(self._bundles), self._binaries + len(rest)), dtype=bool)
        np.put_along_axis(self._holds, np.array(self._held), True, axis=1)
        fits = weights is not None and weights.shape == self._holds.shape
        self.weights: Floats = self._holds * (weights if weights is not None and fits else 0.0)
        self._rounds, self._narrowed_at, self._narrowed_to = 0, 0, math.inf
        self._monitor.counts.update(bundles=len(self._bundles), hedging_rounds=0)

    @property
    def _probability(self) -> Floats:
        return np.array([bundle.probability for bundle in self._bundles])

    def run(self, starts: Sequence[Bools]) -> None:
        """Run the rounds. Unless Benders follows, then spend more effort on the solutions of the best first stages."""
        search, monitor = self._search, self._monitor
        if self._before_benders:  # a bundle's cuts need cost variables in the master that cover its scenarios alone
            for bundle in self._bundles[1:]:
                search.decomposition.split(self._bundle_of == bundle.index, search.master)
        for first in starts:
            search.offer(first)
        search.solve_root()
        if self._program.cvar and not self._before_benders:  # the master takes only cuts on the plain costs
            self._round(self.weights, None)
            self._weigh_the_tail()
        sppy.run_hedging(self._round, self._probability, self._holds, self._binaries, self._rho(), self.weights)
        if not self._before_benders:
            if monitor.incumbent is None:  # no proposal was feasible: find a solution, or prove that there is none
                search.run(until=lambda: monitor.incumbent is not None)
            search.evaluate_best(_MOST_CANDIDATES, search.decomposition.mip_effort + 1)

    def _round(self, weights: Floats, proximal: Proximal | None) -> Floats | None:
        """Solve every bundle under its weights. Returns their values, [bundle, variable], or None to end."""
        monitor, results = self._monitor, self._solve_bundles(weights, proximal)
        self._rounds, self.weights = self._rounds + 1, weights
        monitor.counts["hedging_rounds"] += 1
        bounds = np.array([result.bound for result in results])
        monitor.update_bound(lagrangian_bound(self._probability, bounds, weights) - self._offset)
        monitor.check()
        if self._before_benders:
            proved = [bundle for bundle in self._bundles if bounds[bundle.index] > -math.inf]
            cuts = [self._cut(bundle, weights[bundle.index], bounds[bundle.index]) for bundle in proved]
            monitor.counts["hedging_cuts"] += self._search.master.add_cuts(cuts)
        width = self._holds.shape[1]
        values = np.array(
            [totals(held, result.values, width) for held, result in zip(self._held, results, strict=True)]
        )
        for proposal in self._proposals(values, results):
            self._search.offer(proposal)
            monitor.check()
        return None if self._done() else values

    def _solve_bundles(self, weights: Floats, proximal: Proximal | None) -> list[BundleResult]:
        with_bound, tasks = self._rounds % _BOUND_EVERY == 0, []
        paths = {bundle.path for bundle in self._bundles}
        first = {path: first_stage_on(path, self._program, self._search.master) for path in paths}
        shared = self._holds.sum(axis=0) > 1  # a variable that one bundle holds alone has nothing to be pulled toward
        for bundle, held in zip(self._bundles, self._held, strict=True):
            pull = Proximal((proximal.rho * shared)[held], proximal.centre[held]) if proximal else None
            tasks.append(BundleTask(bundle, weights[bundle.index, held], pull, with_bound, first[bundle.path]))
        ranks = [bundle.index % self._workers.size for bundle in self._bundles]
        return self._workers.map(BundleWorker.solve, tasks, ranks=ranks)

    def _weigh_the_tail(self) -> None:
        """Bring CVaR into the bundles: the scenarios that are worst at the best first stage get more probability.

        CVaR is the largest of all means of the loss under such weights, so the bound stays valid whichever they are.
        """
        program, decomposition, best = self._program, self._search.decomposition, self._search.candidates.best[0]
        if (
            best is None
            or not (cvar := program.given(best).cvar)
            or not isinstance(decomposition, AdaptiveDecomposition)
        ):
            return
        loss, probability = next(decomposition.shared_bounds([best]))[0].max(axis=1), program.scenarios.probability
        added = cvar.tilt(loss, probability)
        weighted = replace(program, scenarios=replace(program.scenarios, probability=probability + added))
        self._bundles = make_bundles(weighted, self._monitor.options, len(self._bundles))[1]
        self._offset = float(added @ program.cvar.offset) if program.cvar else 0.0

    def _proposals(self, values: Floats, results: list[BundleResult]) -> list[Bools]:
        """The majority's first stage, and then those of single bundles, the likeliest first.

        A bundle's proposal follows the majority on the other paths. While there is no incumbent, the last proposal
        has everything that any bundle wants.
        """
        binaries, votes = slice(self._binaries), defaultdict[tuple[bool, ...], float](float)
        in_favour = self._probability @ values[:, binaries]
        majority = in_favour > self._probability @ self._holds[:, binaries] / 2
        for bundle, result in zip(self._bundles, results, strict=True):
            seen = self._program.every_path.seen[bundle.path]
            for found in (result.values, result.without_proximal):
                if found is not None:
                    proposal = majority.copy()
                    proposal[seen] = found[: len(seen)] > 0.5
                    votes[tuple(proposal)] += bundle.probability
        likeliest = sorted(votes, key=votes.__getitem__, reverse=True)[:_MOST_CANDIDATES]
        proposals = [majority, *(np.array(first, dtype=bool) for first in likeliest)]
        if self._monitor.incumbent is None:
            proposals.append(values[:, binaries].max(axis=0) >= 0.5)
        return [proposal | (self._search.master.root.lower[binaries] > 0) for proposal in proposals]

    def _done(self) -> bool:
        if self._before_benders:
            return self._rounds >= self._monitor.options.hedging_rounds
        if (gap := self._monitor.gap) < STALL_PROGRESS * self._narrowed_to:
            self._narrowed_at, self._narrowed_to = self._rounds, gap
        return self._rounds - self._narrowed_at >= 2 * _BOUND_EVERY

    def _cut(self, bundle: Bundle, weights: Floats, bound: float) -> Cut:
        """The Lagrangian cut: in every solution, the bundle's cost + weights · values is at least its bound."""
        program, layout, decomposition = self._program, self._layout, self._search.decomposition
        on_first, on_allocation, on_levels = np.split(weights, [self._binaries, self._binaries + layout.allocations])
        on_allocation = on_allocation.reshape(-1, layout.bundles)
        first = program.every_path.spread(program.structure.first.cost, bundle.path) + on_first
        least = bound - ROW_TOLERANCE * abs(bound)
        if not isinstance(decomposition, AdaptiveDecomposition):
            # The static master has neither levels nor allocations, so each counts at the end that weakens the cut.
            unseen = on_allocation.clip(min=0).max(axis=1).sum() + on_levels.clip(min=0).sum()
            return Cut(first, least - float(unseen), np.ones(1))
        # A bundle's allocation is taken to be just what its groups violate. No group lies in two bundles.
        auxiliary, limits = np.zeros(decomposition.partition.width), layout.limits
        per_probability = np.divide(len(program.scenarios), limits, out=np.zeros(len(limits)), where=limits > 0)
        for group in decomposition.partition.groups:
            holder = self._bundle_of[group.members[0]]
            auxiliary[group.cost] = holder == bundle.index
            auxiliary[group.violated] = bundle.probability * per_probability * on_allocation[:, holder]
        return Cut(bundle.probability * first, bundle.probability * least, auxiliary)

    def _rho(self) -> Floats:
        """In proportion to what each variable's whole range costs (Watson and Woodruff 2011), and always above 0."""
        program, layout, structure = self._program, self._layout, self._program.structure
        fixed = program.every_path.gathered(np.abs(structure.first.cost))  # what a path pays, however likely it is
        typical, of_level = float(fixed[fixed > 0].mean()) if fixed.any() else 1.0, np.zeros(len(layout.span))
        if layout.span.any():  # a parameter is priced at the low end of its range, with every gate open
            lp = Subproblem(structure, self._monitor, layout.options.solver_options, binaries=False)
            cost = lp.solve(fixing := lp.given(lp.at(structure.first.program.upper), layout.low))
            if (duals := lp.duals(fixing, cost)) and duals.feasible:
                of_level = duals.parameters * layout.span
        # Violating scenarios lowers a static plan's levels. With a recourse for each, it saves about one fixed cost.
        of_risk = [of_level[chance.parameters].sum() if program.static else typical for chance in program.chance]
        return np.r_[fixed, np.repeat(of_risk, layout.bundles), 2 * of_level[layout.span > 0]].clip(min=typical / 100)


def lagrangian_bound(probability: Floats, bounds: Floats, weights: Floats) -> float:
    """The bound on the whole, from each bundle's bound under its weights, [bundle, variable] (Gade and others 2016).

    In any solution, the bundles that hold a variable give it the same value. So weights whose expectation is 0 add
    nothing to the solution's cost. Where rounding has left it above 0, that much is taken off: no value exceeds 1.
    """
    if (bounds == math.inf).any():
        return math.inf
    return float(probability @ bounds - (probability @ weights).clip(min=0).sum())

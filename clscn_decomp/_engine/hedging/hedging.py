"""The iterations of progressive hedging, and what each gives the search: solutions, a bound and Lagrangian cuts."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.tolerances import ROW_TOLERANCE
from clscn_decomp._engine.benders.adaptive.decomposition import AdaptiveDecomposition
from clscn_decomp._engine.benders.master import Cut
from clscn_decomp._engine.benders.search import Search
from clscn_decomp._engine.benders.subproblem import Subproblem
from clscn_decomp._engine.solver import Program
from clscn_decomp._runtime.monitor import STALL_PROGRESS
from clscn_decomp._runtime.pool import Pool

from . import sppy
from .bundles import BundleResult, BundleTask, BundleWorker, Proximal, make_bundles

_FEWEST_BUNDLES = 4  # by default; with more ranks, each gets one
_BOUND_EVERY = 3  # iterations
_PATIENCE = 6  # iterations without progress
_MOST_PROPOSALS = 6  # tried after an iteration
_CANDIDATES_AT_THE_END = 3


class Hedging:
    """mpi-sppy keeps the averages and the weights, on rank 0. The pool's ranks solve the bundles."""

    def __init__(self, search: Search, pool: Pool, weights: Floats | None = None) -> None:
        """`weights`, [bundle, variable], are those at which an earlier solve stopped."""
        self._search, self._program, self._monitor = search, search.program, search.monitor
        options = self._monitor.options
        count = options.bundles or (max(_FEWEST_BUNDLES, pool.size) if weights is None else len(weights))
        self._layout, self._bundles = make_bundles(self._program, options, count)
        self._workers, self._alone = pool.create(BundleWorker, self._layout), options.method == "ph"
        self._shares = np.array([bundle.probability for bundle in self._bundles])
        shape = len(self._bundles), self._layout.width
        self.weights = weights if weights is not None and weights.shape == shape else np.zeros(shape)
        self._iterations, self._moved_at, self._moved_gap = 0, 0, math.inf
        self._monitor.counts.update(bundles=len(self._bundles), hedging_rounds=0)

    def run(self, starts: Sequence[Bools]) -> None:
        """As the method by itself, it ends by making the best solutions of its best first stages."""
        search, monitor = self._search, self._monitor
        for bundle in () if self._alone else self._bundles[1:]:  # so that each bundle has θ of its own, for its cuts
            search.decomposition.split(np.isin(np.arange(len(self._program.scenarios)), bundle.members), search.master)
        for first in starts:
            search.offer(first)
        search.solve_root()
        sppy.run_hedging(self._iterate, self._shares, len(self._program.first), self._rho(), self.weights)
        if self._alone:
            if monitor.incumbent is None:  # no proposal will do: find a solution, or prove that there is none
                search.run(until=lambda: monitor.incumbent is not None)
            search.evaluate_best(_CANDIDATES_AT_THE_END, search.decomposition.mip_effort + 1)

    def _iterate(self, weights: Floats, proximal: Proximal | None) -> Floats | None:
        """One iteration, from the weights [bundle, variable]. Returns the bundles' values, or None to end."""
        monitor, with_bound, first = self._monitor, self._iterations % _BOUND_EVERY == 0, self._first_stage()
        tasks = [BundleTask(own, weights[own.index], proximal, with_bound, first) for own in self._bundles]
        results = self._workers.map(
            BundleWorker.solve, tasks, ranks=[k % self._workers.size for k in range(len(tasks))]
        )
        self._iterations, self.weights = self._iterations + 1, weights
        monitor.counts["hedging_rounds"] += 1
        monitor.update_bound(lagrangian_bound(self._shares, results))
        monitor.check()
        if not self._alone:
            cuts = [self._cut(index, result) for index, result in enumerate(results) if result.bound > -math.inf]
            monitor.counts["hedging_cuts"] += self._search.master.add_cuts(cuts)
        for proposal in self._proposals(results):
            self._search.offer(proposal)
            monitor.check()
        return None if self._done() else np.array([result.values for result in results])

    def _first_stage(self) -> Program:
        master, own = self._search.master, self._program.first.program
        cuts, count = master.feasibility_cuts(), len(own.cost)
        rows = sparse.csr_array(np.reshape([cut.first for cut in cuts], (len(cuts), count)))
        least = np.array([cut.least for cut in cuts])
        return replace(
            own,
            lower=1.0 * master.root.lower[:count],
            upper=1.0 * master.root.upper[:count],
            matrix=rows,
            row_lower=least,
        )

    def _proposals(self, results: list[BundleResult]) -> list[Bools]:
        """The majority's first stage, then the bundles' own, the likeliest first. Without an incumbent, their union."""
        count, votes = len(self._program.first), Counter[tuple[bool, ...]]()
        for result, share in zip(results, self._shares, strict=True):
            for values, say in ((result.values, 2), (result.unpulled, 1)):
                if values is not None:
                    votes[tuple(values[:count] > 0.5)] += say * share
        mean = self._shares @ np.array([result.values[:count] for result in results])
        own = [np.array(choice, dtype=bool) for choice, _ in votes.most_common(_MOST_PROPOSALS)]
        proposals = [mean > 0.5, *own, *([mean > 1e-6] if self._monitor.incumbent is None else [])]
        return [proposal | (self._search.master.root.lower[:count] > 0) for proposal in proposals]

    def _done(self) -> bool:
        if (gap := self._monitor.gap) < STALL_PROGRESS * self._moved_gap:
            self._moved_at, self._moved_gap = self._iterations, gap
        if self._alone:
            return self._iterations - self._moved_at >= _PATIENCE
        return self._iterations >= self._monitor.options.hedging_rounds

    def _cut(self, index: int, result: BundleResult) -> Cut:
        """The Lagrangian cut: the bundle's cost + weights · values is at least its bound."""
        layout, subproblems, weights = self._layout, self._search.decomposition, result.weights
        first, least = (
            self._program.first.cost + weights[: layout.allocation.start],
            result.bound - ROW_TOLERANCE * abs(result.bound),
        )
        on_allocation = weights[layout.allocation].reshape(-1, layout.bundles)
        if not isinstance(subproblems, AdaptiveDecomposition):
            # This master has neither parameters nor allocations, so each counts at whichever end weakens the cut.
            unseen = on_allocation.clip(min=0).max(axis=1).sum() + weights[layout.allocation.stop :].clip(min=0).sum()
            return Cut(first, least - float(unseen), np.ones(1))
        # Each bundle's allocation is set to just what its groups violate. No group lies in two bundles.
        share, auxiliary = self._shares[index], np.zeros(subproblems.partition.width)
        per_probability = np.divide(
            len(self._program.scenarios), layout.limits, out=0.0 * layout.limits, where=layout.limits > 0
        )
        for group in subproblems.partition.groups:
            owner = next(own.index for own in self._bundles if group.members[0] in own.members)
            auxiliary[group.cost], auxiliary[group.violated] = (
                owner == index,
                share * per_probability * on_allocation[:, owner],
            )
        return Cut(share * first, share * least, auxiliary)

    def _rho(self) -> Floats:
        """In proportion to what each variable's whole range costs (Watson and Woodruff 2011), and always above 0."""
        layout, fixed = self._layout, np.abs(self._program.first.cost)
        typical, worth = float(fixed[fixed > 0].mean()) if fixed.any() else 1.0, 0 * layout.span
        if layout.span.any():  # at the cost of one unit more than the least, with every gate open
            lp = Subproblem(layout.structure, self._monitor, layout.options.solver_options, binaries=False)
            cost = lp.solve(fixing := lp.given(lp.at(layout.structure.first.program.upper), layout.low))
            worth = duals.parameters * layout.span if (duals := lp.duals(fixing, cost)) and duals.feasible else worth
        # Violating scenarios saves on the parameters or, where each has its own recourse, about one fixed cost.
        stakes = [float(worth[own.parameters].sum()) if len(worth) else typical for own in self._program.chance]
        rho = np.r_[np.maximum(fixed, typical / 100), np.repeat(stakes, layout.bundles), 2 * worth[layout.span > 0]]
        return np.maximum(rho, 1e-4 * typical)


def lagrangian_bound(shares: Floats, results: Sequence[BundleResult]) -> float:
    """Any solution gives all bundles the same values, so weights that average 0 add nothing to its cost.

    Whatever their average is off by, it adds at most its positive parts, as no variable passes 1.
    """
    bounds = np.array([result.bound for result in results])
    if (bounds == math.inf).any():
        return math.inf
    return float(shares @ bounds - (shares @ np.array([result.weights for result in results])).clip(min=0).sum())

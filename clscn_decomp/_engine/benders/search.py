"""The Benders search. It divides its work between the master's tree and the candidates that the tree yields.

Every first stage lies in an open node, is a candidate, or was pruned with a known bound. The least of those bounds is
therefore proved at every moment.
"""

import logging
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.tolerances import INTEGRALITY
from clscn_decomp._engine.monolithic import Mip
from clscn_decomp._engine.program import StochasticProgram
from clscn_decomp._engine.solver import NO_HEURISTICS
from clscn_decomp._runtime.monitor import GAP_NOISE, Monitor, cutoff_for
from clscn_decomp._runtime.pool import Pool

from .decomposition import Arrays, Candidate, Decomposition, worth_beating
from .master import Cut, Master, NodeBounds, Point
from .mean_value import worth_a_mean_value_search
from .mean_value_search import MeanValueSearch
from .subtrees import Subtrees
from .tree import Node, Tree

logger = logging.getLogger(__name__)

_TREE_FIRST = 4  # while the tree holds the lowest bound, it gets this much more work than the candidates
_STILL_WIDE = 4  # times the gap, after the mean-value search. The root's cuts also see the gates, which that LP lacks
_FIRST_WEIGHT = 0.3  # of the master's solution, in the point that is separated at the root
_ROOT_PATIENCE = 3
_LEAST_PROGRESS = 5e-5, 3e-3  # of the bound, in a round; and with feasibility cuts alone, which tail off far longer
_UNDERRATED = 0.1  # of the open gap. Cuts that add so much at the master's solution pay, even if the bound stays
_MOST_ROOT_ROUNDS = 300
_STEPS_BEFORE_ROUNDING = 20  # and more, the longer an evaluation takes
_DIVE_ABOVE = 0.03  # the gap
_FIRST_DIVE = 30  # after so much work in the tree
_BETWEEN_DIVES = 1.0  # times a dive's work, and twice as much after each that finds nothing better
_LARGEST_MIP = 100_000  # columns, of an extensive form that the MIP solver may be given; 0 keeps it out
_MIP_PATIENCE = 3.0  # work × gap, before the first turn of an extensive form of 1,000 columns
_WIDEST_GAP = 0.3
_WORK_WITHOUT_SOLUTION = 60
_FIRST_NODES = 10_000


def decomposition_for(program: StochasticProgram, pool: Pool, monitor: Monitor) -> Decomposition[Any]:
    if program.static:
        from .static import StaticDecomposition

        return StaticDecomposition(program, pool, monitor)
    from .adaptive import AdaptiveDecomposition

    return AdaptiveDecomposition(program, pool, monitor)


class Search:
    def __init__(self, subproblems: Decomposition[Any], width: int) -> None:
        """`width` nodes or candidates are worked on side by side."""
        self.subproblems, self._monitor, self._width = subproblems, subproblems.monitor, width
        self._candidates: list[Candidate] = []  # lowest bound first
        self._pruned = math.inf  # the lowest bound of the candidates that are done with
        self._candidate_work = 0.0
        self._ruled_out, self._repair_at = 0, 4.0  # counts of infeasible candidates
        self._steps, self._round_up_at = 0, _STEPS_BEFORE_ROUNDING + len(subproblems.program.scenarios) // 4
        self._dive_at, self._between_dives = float(_FIRST_DIVE), _BETWEEN_DIVES
        self._mip: Mip | None = None
        self._mip_nodes, self._mip_due = _FIRST_NODES, _first_mip_due(subproblems.program)
        self._monitor.counts.update(nodes=0, cuts=0, designs=0)
        auxiliaries, cuts = subproblems.start()
        self.master = Master(
            subproblems.program.structure, auxiliaries, self._monitor, self._monitor.options.solver_options
        )
        subproblems.add_cuts(self.master, cuts)
        self._tree = Tree(self.master, self._monitor, subproblems.separate, width, self._add_candidate)
        self._subtrees = Subtrees(self._tree, self.master, subproblems, width)

    def run(self, starts: Iterable[Bools] = (), until: Callable[[], bool] = lambda: False) -> None:
        """Until the monitor stops it, or nothing is left to search. The first stages in `starts` are tried first."""
        monitor = self._monitor
        past_root = self._resume(monitor.memory.restored)
        monitor.memory.snapshot = self._snapshot
        if root := self.master.solve(self.master.root):
            monitor.update_bound(root.bound)
        for first in starts:
            self.try_first_stage(first)
        if not past_root:
            self._solve_root()
        while (self._candidates or self._tree.lowest < math.inf) and not until():
            self.iterate()
        self._update_bound()

    def iterate(self) -> None:
        """One step of the search."""
        if self._slow():
            self._solve_extensive_form()
        elif due := self._due():
            self._evaluate(due)  # subproblems with their binaries, at integral first stages: solutions and bounds
        elif self._dive_due():
            self._dive()  # down from one node to a candidate
        elif self._subtrees.ready():
            self._subtrees.search(self._other_work_due)  # each rank advances a subtree of its own
        else:
            self._tree.advance()  # the master at a few nodes, the subproblems at its points, and their cuts
        self._round_up()
        self._prune()
        self._tree.estimate = min((one.bound for one in self._candidates if not one.has_solution), default=math.inf)
        self._update_bound()
        self.master.scale_to(self._monitor.bound)
        self._monitor.check()

    def try_first_stage(self, wish: Bools, effort: int = 2) -> float:
        """Make a solution of a first stage from elsewhere, unless its bound rules it out. That bound, if it is new."""
        first = self.subproblems.program.structure.first.nearest(wish, self._monitor)
        if first is None or not self._tree.add_candidate(first, self._monitor.bound):
            return math.inf
        candidate = self._candidates[-1]
        while candidate.effort < effort and candidate.bound < self._monitor.objective and not candidate.exhausted:
            self._evaluate([candidate])
        self._prune()
        return candidate.bound

    def evaluate_best(self, count: int, effort: int) -> None:
        """Take the most promising candidates so far up to that effort, and look for no others."""
        for level in range(effort):
            due = [one for one in self._candidates if one.effort == level][:count]
            while due := [one for one in due if one in self._candidates and one.effort == level]:
                self._evaluate(due[: self._width])
                self._prune()

    def reuse_cuts(self, arrays: Arrays) -> int:
        """From a snapshot whose cuts hold for this program too. Returns how many were of use."""
        self.subproblems.restore(arrays, self.master)
        stored = zip(arrays["cut_first"], arrays["cut_least"].tolist(), arrays["cut_auxiliary"], strict=True)
        return self.master.add_cuts([Cut(*cut) for cut in stored])

    def _solve_root(self) -> None:
        monitor, nodes = self._monitor, None
        if worth_a_mean_value_search(self.subproblems.program.structure):
            first_look, make_solution = partial(self.try_first_stage, effort=1), partial(self.evaluate_best, 1, 2)
            nodes = MeanValueSearch(self.subproblems, self.master, self._width, first_look, make_solution).run()
        if nodes is None or monitor.gap > _STILL_WIDE * monitor.options.gap:
            self._cut_root()
        if nodes is not None:
            solved = [(bounds, self.master.solve(bounds)) for bounds in nodes]
            self._tree.open_nodes = [
                Node(max(self._tree.lowest, found.bound), bounds) for bounds, found in solved if found
            ]
            self._update_bound()

    def _cut_root(self) -> None:
        """The in-out scheme of Fischetti, Ljubić and Sinnl (2017): separate between the master's solution and the core.

        Cutting at the master's solution itself makes it jump from corner to corner.
        """
        master, monitor, root = self.master, self._monitor, self.master.root
        solution, weight, idle = master.solve(root), _FIRST_WEIGHT, 0
        costless = self.subproblems.program.structure.costless
        inside = np.maximum(self.subproblems.core, root.lower[: len(self.subproblems.core)])
        for _ in range(_MOST_ROOT_ROUNDS if (root.lower < root.upper).any() else 0):
            if solution is None:
                return
            monitor.update_bound(solution.bound)
            master.scale_to(monitor.bound)
            outside, weights = solution.point, np.linspace(weight, 1 if weight < 1 else 0.5, self._width)
            found = self.subproblems.separate(
                [Point(w * outside.first + (1 - w) * inside, outside.auxiliary) for w in weights]
            )
            self.subproblems.add_cuts(master, [cut for cuts in found for cut in cuts])
            if all(cut.auxiliary.any() for cut in found[0]):  # else it was infeasible, so `inside` is far enough out
                inside = (inside + outside.first) / 2
            added = max((outside.violation(cut) for cut in found[0] if cut.auxiliary.any()), default=0.0)
            underrated = added > _UNDERRATED * max(monitor.objective - monitor.bound, self.subproblems.tolerance)
            self._round_up()  # it may add auxiliary variables, so no solution of the master outlives it
            before, solution = solution.bound, master.solve(root)
            least = max(_LEAST_PROGRESS[costless], monitor.options.gap / 10) * max(1.0, abs(before))
            idle = 0 if solution and (underrated or solution.bound - before > least) else idle + 1
            if idle >= _ROOT_PATIENCE:
                if weight == 1:
                    return
                weight, idle = 1, 0

    def _round_up(self) -> None:
        """After many steps with neither a solution nor a candidate, try all that the root's solution uses in part."""
        self._steps += 1
        if self._monitor.incumbent is None and not self._candidates and self._steps >= self._round_up_at:
            self._round_up_at = 2 * self._steps
            if root := self.master.solve(self.master.root):
                self.try_first_stage(root.point.first > INTEGRALITY)

    def _other_work_due(self) -> bool:
        self._update_bound()
        return bool(self._slow() or self._due() or self._dive_due())

    def _dive_due(self) -> bool:
        return self._tree.work >= self._dive_at and self._monitor.gap > _DIVE_ABOVE

    def _dive(self) -> None:
        """The tree follows the cheaper child, so where most first stages lack capacity it seldom reaches a solution."""
        monitor, before, work = self._monitor, self._monitor.objective, self._tree.work
        for first in self._tree.dive():
            if self.try_first_stage(first) < math.inf:
                break
        self._between_dives = _BETWEEN_DIVES if monitor.objective < before else 2 * self._between_dives
        pause = self._between_dives * max(self._tree.work - work, _FIRST_DIVE)
        self._dive_at = self._tree.work + pause * (self._width if self._subtrees.ready() else 1)  # the others wait

    def _slow(self) -> bool:
        """The wider the gap that the work so far has left, the less the cuts see of what makes a solution dear."""
        work = self._tree.work + self._candidate_work
        known = self._monitor.incumbent is not None or work >= _WORK_WITHOUT_SOLUTION
        return known and work * min(self._monitor.gap, _WIDEST_GAP) >= self._mip_due

    def _solve_extensive_form(self) -> None:
        """The cuts do not see the recourse's binaries. Where those matter and all is small, one MIP is quicker."""
        if self._mip is None:
            logger.info("The search is slow for so small a problem, so it takes turns with the MIP solver.")
            self._mip = Mip(self.subproblems.program, self._monitor, strong=True)
        self._monitor.counts["mip_solves"] += 1
        # Where binaries in the recourse are the trouble, the incumbent is good already, and only the bound is wanted.
        for_bound = self._monitor.incumbent and self.subproblems.program.structure.recourse.binaries
        quick = {**NO_HEURISTICS, "mip_pscost_minreliable": 1} if for_bound else {}
        finished = self._mip.solve({**quick, "mip_max_nodes": self._mip_nodes})
        self._mip_nodes, self._mip_due = (
            min(8 * self._mip_nodes, 2**31 - 1),
            math.inf if finished else 8 * self._mip_due,
        )

    def _add_candidate(self, first: Bools, bound: float) -> None:
        self._monitor.counts["designs"] += 1
        self._candidates.append(self.subproblems.candidate(first, bound))

    def _due(self) -> list[Candidate]:
        """The candidates to evaluate now; none if it is the tree's turn."""
        if not self._candidates:
            return []
        tree, monitor = self._tree, self._monitor
        first = next((one for one in self._candidates if one.effort == 0), self._candidates[0])
        # At effort 1: the gap cannot close without it, and no first stage that is yet to be seen can be much better.
        needed = first.bound < monitor.cutoff and cutoff_for(first.bound, 0.7 * monitor.options.gap) <= tree.lowest
        ready = first.effort == 0 or (first.effort == 1 and needed)
        if not ready and tree.lowest < math.inf:
            weight = 1 / _TREE_FIRST if monitor.incumbent is None else _TREE_FIRST if tree.lowest < first.bound else 1
            if weight * (self._candidate_work + self.subproblems.work(first)) > tree.work:
                return []
        return [one for one in self._candidates if one.effort == first.effort][: self._width]

    def _evaluate(self, candidates: Sequence[Candidate]) -> None:
        effort, work = candidates[0].effort, self.subproblems.work(candidates[0])
        self.subproblems.evaluate(list(candidates), self.master, self._update_bound)
        if effort == 0:
            self._tree.work += work * len(candidates)
        elif any(one.effort > effort for one in candidates):  # else they were only lifted by what was known
            self._candidate_work += work
        # Without a solution, each that has had real work is repaired. Of those ruled out, fewer and fewer are.
        urgent = [one for one in candidates if self._monitor.incumbent is None and one.effort > 1]
        infeasible = [one for one in candidates if one.bound == math.inf]
        self._ruled_out += len(infeasible)
        if urgent or (infeasible and self._ruled_out >= self._repair_at):
            self._repair_at = 1.3 * self._ruled_out + 2
            if (more := self.subproblems.repair((urgent or infeasible)[0].first)) is not None:
                self.try_first_stage(more)

    def _prune(self) -> None:
        monitor = self._monitor
        for_solution, for_bound = worth_beating(monitor.objective, monitor.options.gap), monitor.cutoff
        done = {
            one
            for one in self._candidates
            if one.exhausted or one.bound >= (for_bound if one.effort > 1 else for_solution)
        }
        self._pruned = min([self._pruned, *(one.bound for one in done)])
        self._candidates = sorted((one for one in self._candidates if one not in done), key=lambda one: one.bound)

    def _update_bound(self) -> None:
        tree = self._tree
        self._monitor.update_bound(
            min(tree.lowest, tree.pruned, self._pruned, *(one.bound for one in self._candidates))
        )

    def _snapshot(self) -> Arrays:
        """For a checkpoint. It is a cache: without it the search only takes longer."""
        nodes, cuts, count = self._tree.open_nodes, self.master.cuts(), len(self.subproblems.core)
        return {
            **self.subproblems.state(),
            "cut_first": np.array([cut.first for cut in cuts]),
            "cut_auxiliary": np.array([cut.auxiliary for cut in cuts]),
            "cut_least": np.array([cut.least for cut in cuts]),
            "node_bound": np.array([node.bound for node in nodes]),
            "node_range": np.array([(node.bounds.lower, node.bounds.upper) for node in nodes], dtype=np.int32),
            "candidates": np.array([one.first for one in self._candidates], dtype=bool).reshape(
                len(self._candidates), count
            ),
            "candidate_bound": np.array([one.bound for one in self._candidates]),
            "seen": np.array([np.frombuffer(key, dtype=np.uint8) for key in self._tree.seen]),
            "pruned": np.array(min(self._pruned, self._tree.pruned)),
        }

    def _resume(self, arrays: Arrays) -> bool:
        """Take up a snapshot's cuts and, if it can be used, its tree. Returns whether that is past the root."""
        if "cut_least" not in arrays:
            return False
        self._monitor.counts["cuts"] += self.reuse_cuts(arrays)
        pruned, tree = float(arrays["pruned"]), self._tree
        # What was pruned under a wider gap may be needed now. The stored plan was priced anew, hence the slack.
        if pruned + GAP_NOISE / 4 * max(1.0, abs(pruned)) >= self._monitor.cutoff:
            ranges = zip(arrays["node_bound"].tolist(), arrays["node_range"].astype(float), strict=True)
            tree.open_nodes = [Node(bound, NodeBounds(*both)) for bound, both in ranges]
            tree.seen, tree.pruned = {key.tobytes() for key in arrays["seen"]}, pruned
            self._candidates = list(
                map(self.subproblems.candidate, arrays["candidates"], arrays["candidate_bound"].tolist())
            )
        return len(arrays["node_bound"]) != 1


def _first_mip_due(program: StochasticProgram) -> float:
    """The work × gap at which the extensive form gets its first turn; inf if it is too large."""
    size = len(program.structure.recourse) * (1 if program.static else len(program.scenarios))
    size += sum(int(own.above_quantile.sum()) for own in program.mixing_sets)
    return _MIP_PATIENCE * (size / 1000) ** 1.3 if size <= _LARGEST_MIP else math.inf

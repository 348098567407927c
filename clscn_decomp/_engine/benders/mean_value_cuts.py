"""The separator that turns the mean-value LP's duals into cuts for the master."""

import math
from collections.abc import Iterator

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._base.options import Options
from clscn_decomp._engine.program import Paths
from clscn_decomp._engine.scheduler import WORTHWHILE
from clscn_decomp._engine.stacking import side_by_side
from clscn_decomp._engine.strategy import Strategy

from .decomposition import Alternative, CutSource
from .master import Cut, Master
from .mean_value import MeanValueLp
from .relaxation import Box, Goal, Integers, Relaxed
from .subproblem import Duals, PricedCuts

_PASSES = 4  # at one node, each with further selections of scenarios
_FAR_ABOVE = 0.005  # a node that costs this share more than its parent, and twice the gap, is not solved to the end


class MeanValueSeparator:
    """Solves the mean-value LP for cuts, and gives that LP the master's feasibility cuts as rows."""

    def __init__(
        self,
        source: CutSource,
        integers: Integers,
        paths: Paths,
        probability: Floats,
        class_probability: Floats,
        options: Options,
        strategy: Strategy,
    ) -> None:
        """`probability` is that of each path, and `class_probability` that of each cost class, if costs are random."""
        self._source, self._probability, self._class_probability = source, probability, class_probability
        structure = source.structure
        stacked = structure if len(paths) == 1 else side_by_side(structure, integers.first, paths, probability)
        self.lp = MeanValueLp(stacked, integers, source.link, options, strategy)

    def begin(self, master: Master, typical: Floats, random_bounds: bool) -> None:
        self._master, self._cuts_seen, self._rows = master, -1, -1
        self._offset = 0.0  # by how much the LP's cost has lately lain above the bound that its cuts prove
        self.lp.set_parameters(typical[self._probability > 0].ravel(), random_bounds)

    def follow_master(self) -> None:
        """Give the LP the feasibility cuts that the master has gained."""
        if self._master.added != self._cuts_seen:
            cuts, self._cuts_seen = self._master.feasibility_cuts(), self._master.added
            if len(cuts) != self._rows:
                self._rows = len(cuts)
                self.lp.set_rows(cuts)

    def separate(self, box: Box, goal: Goal, bound: float | None = None) -> tuple[Relaxed | None, list[Cut]]:
        """The LP's solution in the box, and its cuts. Given the box's `bound`, it may be cut off far above that."""
        self.follow_master()
        cutoff = math.inf
        if bound is not None:
            far = max(_FAR_ABOVE * abs(bound), 2 * goal.gap)
            # The aim will rise once the best candidate has its solution. If that is known, the aim is all but final.
            target = goal.estimate if goal.estimate < goal.objective else goal.aim + 4 * goal.tolerance
            cutoff = max(target, bound + goal.gap / 2) if target < bound + 3 * far else bound + far
        cuts, first_cost = list[Cut](), self._master.integers.first.cost
        for passes in range(1, _PASSES + 1):
            solution = self.lp.solve(box, cutoff + self._offset)
            if solution is None or (found := self._cuts(goal.tolerance)) is None:
                return solution, cuts
            (new, alternatives), y = found, solution.point.first
            cuts += new
            if solution.cut_off:
                return solution, cuts
            proved = float(first_cost @ y + sum(cut.least - cut.first @ y for cut in new))
            loose = solution.bound - proved > WORTHWHILE * max(goal.gap, _FAR_ABOVE / 5 * abs(proved))
            self._offset = self._offset if loose and alternatives else max(0.0, solution.bound - proved)
            if not (loose and alternatives and proved < goal.aim and passes < _PASSES):
                break
            self.lp.add_alternatives(alternatives)
        return solution, [*cuts, *self._cuts_by_class(box, goal, solution)]

    def add_gate_cuts(self, box: Box, goal: Goal) -> tuple[float, list[Cut]]:
        """Add one round of gate cuts. Returns the LP's rise over its distance from the aim, and the master's cuts."""
        self.follow_master()
        if (before := self.lp.solve(box)) is None or before.integral or before.bound >= goal.aim:
            return 0.0, []
        if (after := self.lp.solve_with_gate_cuts(box)) is None or (found := self._cuts(goal.tolerance)) is None:
            return 0.0, []
        gain = (after.bound - before.bound) / (goal.aim - before.bound)
        return gain, [*found[0], *(self._cuts_by_class(box, goal, after) if gain < WORTHWHILE else ())]

    def _cuts_by_class(self, box: Box, goal: Goal, solution: Relaxed | None) -> Iterator[Cut]:
        """The LP uses the least costs of all classes. Solve it again for each class that this underprices by much."""
        costs, last = self.lp.sub.structure.costs, self.lp.last
        if not (costs and solution and last) or solution.integral:
            return
        hidden = self._class_probability * (
            costs.factors @ (costs.terms @ last.x) + (costs.base - costs.least) @ last.x
        )
        wanted = (hidden > WORTHWHILE * (goal.estimate - solution.bound)) & (solution.bound < goal.aim)
        for cost_class in np.flatnonzero(wanted).tolist():
            if self.lp.solve(box, cost_class=cost_class) and (found := self._cuts(goal.tolerance)):
                yield from found[0]

    def _cuts(self, tolerance: float) -> tuple[list[Cut], list[Alternative]] | None:
        """The cuts from the LP's last solve. Each path has its part of that LP, weighted by its probability."""
        if (last := self.lp.last) is None or last.multipliers is None:
            return None
        structure, gates, duals = self._source.structure, self.lp.gates(), {}
        priced, gate_count = self.lp.gate_cuts.priced(last.multipliers), len(structure.first.always_open)
        sizes = *structure.recourse.linear.random.shape, len(structure.recourse)
        for copy, path in enumerate(np.flatnonzero(self._probability).tolist()):
            rows, parameters, columns = (slice(copy * size, (copy + 1) * size) for size in sizes)
            its_gates, weight = slice(path * gate_count, (path + 1) * gate_count), 1 / self._probability[path]
            cuts = priced and PricedCuts(
                weight * priced.surcharge[columns],
                weight * priced.credit[its_gates],
                weight * priced.by_parameter[its_gates, parameters],
            )
            multipliers, by_column = weight * last.multipliers[rows], gates[columns] - its_gates.start
            if (found := Duals.of(structure, multipliers, by_column, last.cost_class, cuts)) is None:
                return None
            duals[path] = found
        return self._source.cuts_from(duals, last.parameters, tolerance)

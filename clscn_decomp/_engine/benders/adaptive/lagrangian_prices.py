"""The prices at which the scenarios choose their own first stages, for the Lagrangian cuts.

The first prices are the first stage's costs. Later ones are the duals of the master in which each scenario is a mixture
of the solutions that it has found so far. So all scenarios' prices move together, toward the bound of dual
decomposition (Carøe and Schultz 1999). A mixture may differ from the master's first stage at a charge, which keeps the
prices within a radius around the last ones that did well (du Merle and others 1999). No bound rests on this LP.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._base.errors import SolverError
from clscn_decomp._engine.benders.master import Master
from clscn_decomp._engine.benders.relaxation import Integers
from clscn_decomp._engine.program import StochasticProgram
from clscn_decomp._engine.solver import Lp, ProgramBuilder
from clscn_decomp._runtime.monitor import Monitor

from .partition import Group, Partition
from .scenario_mip import ScenarioSolution

# A difference is made up of steps of these lengths, up or down, which are charged these shares of the radius.
_LENGTHS, _CHARGES, _DIRECTIONS = np.tile([0.01, 0.3, 1.0], 2), np.tile([0.0, 0.25, 1.0], 2), np.repeat([1.0, -1.0], 3)
_FIRST_RADIUS = 0.15  # of what each variable costs
_POOR, _GOOD = 0.1, 0.7  # shares of the expected rise of the bound, at which the radius shrinks and grows


class Prices:
    def __init__(self, program: StochasticProgram) -> None:
        first, self._program = program.structure.first, program
        self.values: Floats = np.tile(first.cost, (len(program.scenarios), 1))  # [scenario, variable]
        self.solutions: list[list[ScenarioSolution]] = [[] for _ in range(len(program.scenarios))]
        self.expected_rise = math.inf  # the most by which cuts at these prices can raise the bound
        size = Integers.of(first, program.structure.only_relaxes).price[: len(first)]
        self._centre, self._radius = self.values, _FIRST_RADIUS * size.clip(min=size.mean() / 10)
        self._bound = -math.inf

    def update(self, bound: float, master: Master, partition: Partition, monitor: Monitor) -> Floats | None:
        """`bound` is the master's after a round. Returns the LP's first stage, or None if it gives no prices."""
        if self.expected_rise < math.inf:
            achieved = (bound - self._bound) / self.expected_rise
            self._centre = self.values if achieved > _POOR else self._centre
            self._radius = self._radius * (2 if achieved > _GOOD else 1 if achieved > _POOR else 0.5)
        if not all(self.solutions):
            return None
        lp, count = _copy_of(master, partition), len(self._program.first)
        links, cost_rows = np.zeros(self.values.shape, dtype=np.intp), np.zeros(len(self.values), dtype=np.intp)
        for group in partition.groups:
            links[group.members], cost_rows[group.members] = self._add_mixtures(lp, group)
        try:
            solver = Lp(lp.program(), monitor, {"presolve": "on", **monitor.options.solver_options})
            if (value := solver.solve()) == math.inf:
                return None
        except SolverError:  # the search can do without these cuts
            return None
        duals, self._bound, self.expected_rise = solver.duals(), bound, value - bound
        weight = (duals[cost_rows] * self._program.scenarios.probability)[:, None]
        prices = np.divide(-duals[links], weight, out=self._centre.copy(), where=weight > 1e-9)
        self.values = prices.clip(self._centre - self._radius, self._centre + self._radius)
        return solver.values()[:count]

    def _add_mixtures(self, lp: ProgramBuilder, group: Group) -> tuple[Ints, int]:
        """Returns the rows that tie the members to the first stage, [member, variable], and the row of their cost."""
        seen, offset, links = self._program.every_path.seen[group.path], len(self._program.first), []
        difference = sparse.kron(sparse.eye_array(len(seen)), _DIRECTIONS[None])
        cost = [(np.ones((1, 1)), np.array([offset + group.cost]))]
        violated = [(np.ones((1, len(group.violated))), offset + group.violated)]
        for member, weight in zip(group.members, self._program.scenarios.probability[group.members], strict=True):
            firsts, costs, takes_slack = map(np.array, zip(*self.solutions[member], strict=True))
            shares = lp.add_columns(0, 0, np.full(len(costs), np.inf))
            steps = lp.add_columns(0, 0, np.tile(_LENGTHS, len(seen)))
            lp.add_rows([(np.ones((1, len(shares))), shares)], 1, 1)
            links.append(lp.height + np.arange(len(seen)))
            lp.add_rows([(firsts.T, shares), (-np.ones(len(seen)), seen), (-difference, steps)], 0, 0)
            charges = np.outer(self._centre[member], _DIRECTIONS) + np.outer(self._radius, _CHARGES)
            cost += [(-weight * costs[None], shares), (-weight * charges.reshape(1, -1), steps)]
            violated.append((-weight * takes_slack[None], shares))
        lp.add_rows(violated, 0)
        lp.add_rows(cost, 0)
        return np.array(links), lp.height - 1


def _copy_of(master: Master, partition: Partition) -> ProgramBuilder:
    """The master with all its cuts, as an LP whose columns are the first stage and then the auxiliary variables."""
    first, cuts = partition.program.first, master.cuts()
    lower, upper = 1.0 * master.root.lower[: len(first)], 1.0 * master.root.upper[: len(first)]
    lp = ProgramBuilder(replace(first.program, lower=lower, upper=upper, integer=None))
    lp.add_columns(*np.array(partition.start()[0], dtype=float).T)
    matrix = np.reshape([np.r_[cut.first, cut.auxiliary] for cut in cuts], (len(cuts), lp.width))
    lp.add_rows([(matrix, np.arange(lp.width))], [cut.least for cut in cuts])
    return lp

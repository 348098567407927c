"""The bound on the recourse cost of a static program at one first stage, over all selections of scenarios.

The scenarios enter only through ξ. So at given duals, the *prices* of ξ, selecting them is a problem of its own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._engine.benders.decomposition import MOST_ALTERNATIVES
from clscn_decomp._engine.benders.master import Cut
from clscn_decomp._engine.benders.subproblem import Duals, Subproblem
from clscn_decomp._engine.chance import MixingSet
from clscn_decomp._engine.program import Structure, joined
from clscn_decomp._engine.selection import ROUNDS, Selector, selector_for
from clscn_decomp._engine.solver import Program, Settings
from clscn_decomp._engine.strategy import Strategy
from clscn_decomp._runtime.cancellation import Cancellation


@dataclass(frozen=True, eq=False)
class Priced:
    bound: float  # on the recourse cost at the first stage that was solved; inf if that is infeasible
    cut: Cut | None = None
    prices: Floats | None = None
    selection_bounds: tuple[float, ...] = ()  # the part of `bound` that comes from each mixing set


class SelectionRelaxation:
    """Column generation: the LP chooses ξ as a mixture of a few columns from each mixing set, and has no binaries.

    At its prices, the Lagrangian bound on the selection gives the optimality cut its constant and, if the mixture is
    poor there, a better column.
    """

    def __init__(
        self,
        structure: Structure,
        sets: Sequence[MixingSet],
        cancellation: Cancellation,
        settings: Settings,
        strategy: Strategy,
    ) -> None:
        self._structure, self._cancellation = structure, cancellation
        free, ones = np.zeros(len(structure.first)), np.ones(len(sets))
        convexity = Program(free, free, free, sparse.csr_array((len(sets), len(free))), ones, ones)
        self._sub = Subproblem(structure, cancellation, settings, binaries=False, extra=convexity, strategy=strategy)
        self._columns: list[tuple[int, Floats]] = []  # the mixing set and the right-hand sides, in the LP's order
        self.selectors: list[Selector] = []
        self.restart(sets)

    def restart(self, sets: Sequence[MixingSet]) -> None:
        """Take on other risk budgets. A mixing set whose budget stays keeps its selector and its columns."""
        limits = {k: selector.mixing.budget.limit for k, selector in enumerate(self.selectors)}
        changed = [k for k, mixing in enumerate(sets) if limits.get(k) != mixing.budget.limit]
        self.selectors = [
            selector_for(mixing, self._cancellation) if k in changed else self.selectors[k]
            for k, mixing in enumerate(sets)
        ]
        self._for_rays = [selector_for(mixing, self._cancellation) for mixing in sets]  # a ray's prices differ too much
        self._lowest = joined(sets, (selector.mixing.range[0] for selector in self.selectors))
        self._remove(np.array([k in changed for k, _ in self._columns], dtype=bool))

    def toward_core(self, y: Floats) -> Floats:
        return self._sub.toward_core(y, self._lowest)

    def solve(self, y: Floats, tolerance: float, passes: int, rounds: int, elastic: bool = False) -> Priced:
        """The best bound from at most `passes` LPs. After each, the bound on the selections gets `rounds` rounds."""
        self._add_first_columns()
        fixing, best = self._sub.given(self._sub.at(y, elastic=elastic), self._lowest), Priced(-math.inf)
        for _ in range(passes):
            cost = self._sub.solve(fixing)
            if (duals := self._sub.duals(fixing, cost)) is None:
                break
            cut, bounds, better = self.cut(duals, tolerance, rounds)
            value = cut.least - float(cut.first @ y)
            if not duals.feasible:
                hopeless = value > 1e-7 * max(1.0, abs(cut.least))
                if hopeless or best.cut is None:
                    best = Priced(math.inf if hopeless else -math.inf, cut, duals.parameters)
            elif value > best.bound:
                best = Priced(value, cut, duals.parameters, bounds)
            if best.bound >= cost - tolerance or not better:
                break
            if len(self._columns) > MOST_ALTERNATIVES * len(self.selectors) and cost < math.inf:
                older = np.arange(len(self._columns)) < len(self._columns) // 2
                self._remove(older & (self._sub.lp.outside_values() <= 0))
            for index, rhs in better.items():
                self._add(index, rhs)
        return best

    def cut(
        self, duals: Duals, tolerance: float, rounds: int, rival: Floats | None = None
    ) -> tuple[Cut, tuple[float, ...], dict[int, Floats]]:
        """The optimality or feasibility cut, each mixing set's part of it, and the better columns that were found.

        A column is better if it is cheaper at these duals than the parameters `rival` or, if there are none, than this
        LP's own columns.
        """
        least, slope = duals.linear(self._structure.first, self._sub.limits[duals.columns])
        bounds, better = [], dict[int, Floats]()
        for index, selector in enumerate(self.selectors if duals.feasible else self._for_rays):
            prices = duals.parameters[selector.mixing.parameters]
            columns = (rhs for owner, rhs in self._columns if owner == index)
            known = min(
                float(prices @ rhs) for rhs in (columns if rival is None else [rival[selector.mixing.parameters]])
            )
            slack = tolerance / 2 if duals.feasible else 1e-5 * abs(known)
            bound, rhs = selector.bound(prices, known, slack, rounds if duals.feasible else max(rounds, 6 * ROUNDS))
            bounds.append(max(bound.value, self.selectors[index].carried_over(prices, slack, rounds)))
            better |= {} if rhs is None else {index: rhs}
        # The margin is for the rounding errors of terms that cancel, so that what fits exactly is not cut off.
        least += sum(bounds) - (1e-14 if duals.feasible else 1e-9) * (abs(least) + sum(map(abs, bounds)))
        return Cut(-slope, least, np.ones(int(duals.feasible))), tuple(bounds), better

    def _add_first_columns(self) -> None:
        for index in set(range(len(self.selectors))) - {owner for owner, _ in self._columns}:
            selector = self.selectors[index]
            rhs = selector.bound(np.ones(len(selector.mixing.parameters)), math.inf, 0, ROUNDS)[1]
            self._add(index, selector.mixing.range[1] if rhs is None else rhs)

    def _add(self, index: int, rhs: Floats) -> None:
        rise, parameters = np.zeros(len(self._lowest)), self.selectors[index].mixing.parameters
        rise[parameters] = rhs - self._lowest[parameters]
        convexity = np.arange(len(self.selectors)) == index
        self._sub.lp.add_outside_column(np.r_[self._structure.recourse.linear.random @ rise, convexity])
        self._columns.append((index, rhs))

    def _remove(self, leaving: Bools) -> None:
        self._sub.lp.remove_outside_columns(leaving)
        self._columns = [entry for entry, gone in zip(self._columns, leaving, strict=True) if not gone]

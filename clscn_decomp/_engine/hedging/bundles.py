"""The bundles of scenarios, and the variables on which they must agree.

These *non-anticipative* variables all run from 0 to 1. In their order, they are:

- the whole first stage. A bundle lies on one path of the scenario tree and holds only that path's variables, so it
  has to agree on a variable only with the bundles whose paths share it;
- the *risk allocation*, [chance constraint, bundle]: the part of a risk budget that goes to each bundle. A bundle keeps
  within its part, so bundles that agree keep the chance constraints together;
- in a static program, the level of each parameter that can vary, between the two ends of its range.

Every bundle holds all variables of the last two kinds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._base.options import Options
from clscn_decomp._engine.chance import MixingSet, RiskBudget
from clscn_decomp._engine.program import NONE, StochasticProgram, Structure, joined

_MOST_COLUMNS = 2500  # in a bundle's copies of the recourse; beyond that, similar scenarios share a copy


class Stratum(NamedTuple):
    """Similar scenarios that share one copy of the recourse, which is solved for their mean parameters."""

    share: float  # of its bundle's probability
    weights: Floats  # [chance constraint]: what violating all its scenarios takes from the risk budget
    mean: Floats  # [parameter]
    peak: Floats  # [parameter]
    cost_class: int


@dataclass(frozen=True, eq=False)
class Bundle:
    index: int
    path: int
    members: Ints  # its scenarios
    probability: float
    strata: Sequence[Stratum]  # none in a static program
    mixing_sets: Sequence[MixingSet]  # only in a static program


@dataclass(frozen=True, eq=False)
class Layout:
    """What all bundles have in common. Every rank has a copy."""

    structure: Structure
    options: Options
    bundles: int
    limits: Floats  # [chance constraint]: the weight that may be violated; 0 if that is less than any scenario's
    slacks: Sequence[Ints]  # [chance constraint]: the columns that are 0 in a scenario that keeps it
    low: Floats  # [parameter]: the lower end of its range; empty unless the program is static
    span: Floats  # [parameter]: the length of that range
    typical: float  # the size of a parameter

    @property
    def allocations(self) -> int:
        return len(self.limits) * self.bundles

    @property
    def held_by_all(self) -> int:
        """The number of non-anticipative variables that come after the first stage."""
        return self.allocations + int(np.count_nonzero(self.span))


def make_bundles(program: StochasticProgram, options: Options, count: int) -> tuple[Layout, list[Bundle]]:
    """Makes `count` bundles, but at least one for each path that has a scenario, and at most one for each scenario."""
    order, sets, bundles = program.scenarios.hardest_first, program.mixing_sets, list[Bundle]()
    path_of = program.every_path.of_scenario[order]
    paths, sizes = np.unique(path_of, return_counts=True)
    counts = np.ones(len(paths), dtype=int)
    for _ in range(min(count, len(order)) - len(paths)):  # each further bundle goes where the bundles are largest
        counts[np.argmax(sizes / counts)] += 1
    copies = len(order) if program.static else max(1, _MOST_COLUMNS // max(1, len(program.structure.recourse)))
    for path, on_path in zip(paths.tolist(), counts.tolist(), strict=True):
        for strata in _dealt(order[path_of == path], on_path, copies):
            bundles.append(_bundle(program, len(bundles), path, strata))
    budgets, slacks = [chance.budget for chance in program.chance], [chance.slacks for chance in program.chance]
    limits = np.array([budget.limit * (budget.weight.min() <= budget.limit) for budget in budgets])
    low, high = (joined(sets, (mixing.range[end] for mixing in sets)) for end in (0, 1))
    typical = program.scenarios.typical
    return Layout(program.structure, options, len(bundles), limits, slacks, low, high - low, typical), bundles


def _dealt(scenarios: Ints, bundles: int, most_strata: int) -> list[list[Ints]]:
    """Cuts scenarios that are in order of size into strata, and deals those to and fro, so that bundles are alike."""
    dealt: list[list[Ints]] = [[] for _ in range(bundles)]
    for index, stratum in enumerate(np.array_split(scenarios, min(len(scenarios), bundles * most_strata))):
        turn, place = divmod(index, bundles)
        dealt[bundles - 1 - place if turn % 2 else place].append(stratum)
    return dealt


def _bundle(program: StochasticProgram, index: int, path: int, strata: list[Ints]) -> Bundle:
    scenarios, members = program.scenarios, np.concatenate(strata)
    total = float(scenarios.probability[members].sum())

    def stratum_of(alike: Ints) -> Stratum:
        probability, values, classes = (
            scenarios.probability[alike],
            scenarios.values[alike],
            scenarios.cost_class[alike],
        )
        weights = np.array([chance.budget.weight[alike].sum() for chance in program.chance])
        mean, cost_class = probability @ values / probability.sum(), NONE if np.ptp(classes) else int(classes[0])
        return Stratum(probability.sum() / total, weights, mean, values.max(axis=0), cost_class)

    def restricted(whole: MixingSet) -> MixingSet:
        """The set over the members. The whole set's quantiles are one more scenario, too heavy to be violated."""
        values = np.vstack([scenarios.values[np.ix_(members, whole.parameters)].clip(max=whole.peak), whole.quantile])
        budget = RiskBudget(np.r_[whole.budget.weight[members], whole.budget.limit + 1], whole.budget.limit)
        return replace(MixingSet.of_values(values, budget), parameters=whole.parameters)

    if program.static:
        return Bundle(index, path, members, total, (), [restricted(whole) for whole in program.mixing_sets])
    return Bundle(index, path, members, total, [stratum_of(alike) for alike in strata], ())

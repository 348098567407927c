"""The bundles: each a relaxation of the program as one MIP, so that its bounds hold.

The *non-anticipative* variables, on which the bundles must agree, all run from 0 to 1. In their order, they are:

- the first stage;
- the *risk allocation*, [chance constraint, bundle]: the part of a risk budget that goes to each bundle. A bundle keeps
  within its own, so bundles that agree keep the chance constraints together;
- in a static program, each parameter that can vary, between the ends of its range.

A small bundle is exact, but for CVaR and ambiguity. A larger one leaves out the recourse's binaries, lets scenarios be
violated in part, and solves for the mean of like scenarios, which costs no more than they do on average.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._base.options import Options
from clscn_decomp._engine.chance import MixingSet, RiskBudget
from clscn_decomp._engine.extensive import ExtensiveForm
from clscn_decomp._engine.program import NONE, FirstStage, Paths, StochasticProgram, Structure, joined
from clscn_decomp._engine.solver import NO_HEURISTICS, MipResult, Program, ProgramBuilder, Settings, solve_scaled
from clscn_decomp._runtime.pool import Link

_MOST_COLUMNS = 2500  # of a bundle's copies of the recourse; beyond that, like scenarios share a copy
_MOST_BINARIES = 60  # of the recourse; with more, one bundle takes longer than Benders takes for the whole problem
_MOST_CHOICES = 40  # scenarios that a static bundle decides on by binaries
_MOST_NODES = 200  # a search that is cut short still proves a bound
_PROXIMAL_GAP = 1e-3  # those solves only steer
# HiGHS takes no squares in a MIP. That of a binary is linear; any other is drawn through these distances.
_KNOTS = np.array([0.0, 0.03, 0.1, 0.3, 1.0])


class Stratum(NamedTuple):
    """Like scenarios of a two-stage program."""

    share: float  # of its bundle's probability
    weights: Floats  # [chance constraint]
    mean: Floats
    peak: Floats
    cost_class: int
    path: int


@dataclass(frozen=True, eq=False)
class Bundle:
    index: int
    members: Ints
    probability: float
    strata: Sequence[Stratum] = ()
    mixing_sets: Sequence[MixingSet] = ()  # over the members, and last the quantiles, which cannot be violated


@dataclass(frozen=True, eq=False)
class Layout:
    """What all bundles have in common."""

    structure: Structure
    options: Options
    bundles: int
    limits: Floats  # [chance constraint]: the weight that may be violated; 0 if that is less than any scenario's
    slacks: Sequence[Ints]
    low: Floats  # [parameter]; empty unless the program is static, as is `span`
    span: Floats
    typical: float
    paths: Paths
    first: FirstStage  # the whole one

    @property
    def allocation(self) -> slice:
        return slice(len(self.first), len(self.first) + len(self.limits) * self.bundles)

    @property
    def width(self) -> int:
        return self.allocation.stop + int(np.count_nonzero(self.span))


def make_bundles(program: StochasticProgram, options: Options, count: int) -> tuple[Layout, list[Bundle]]:
    """The scenarios are cut into strata in order of size, and those are dealt to and fro, so that bundles are alike."""
    scenarios, sets, count = program.scenarios, program.mixing_sets, min(count, len(program.scenarios))
    copies = len(scenarios) if sets else count * max(1, _MOST_COLUMNS // max(1, len(program.structure.recourse)))
    dealt: list[list[Ints]] = [[] for _ in range(count)]
    paths, order = program.every_path, scenarios.hardest_first
    on_paths = [order[paths.of_scenario[order] == path] for path in np.unique(paths.of_scenario)]
    cuts = [min(len(members), math.ceil(copies * len(members) / len(order))) for members in on_paths]
    for index, stratum in enumerate(chain.from_iterable(map(np.array_split, on_paths, cuts))):
        turn, place = divmod(index, count)
        dealt[count - 1 - place if turn % 2 else place].append(stratum)

    def stratum_of(own: Ints, total: float) -> Stratum:
        chance, values, classes = scenarios.probability[own], scenarios.values[own], scenarios.cost_class[own]
        weights = np.array([constraint.budget.weight[own].sum() for constraint in program.chance])
        cost_class = NONE if np.ptp(classes) else int(classes[0])
        mean, path = chance @ values / chance.sum(), int(paths.of_scenario[own[0]])
        return Stratum(chance.sum() / total, weights, mean, values.max(axis=0), cost_class, path)

    def own_set(whole: MixingSet, members: Ints) -> MixingSet:
        values = np.vstack([scenarios.values[np.ix_(members, whole.parameters)].clip(max=whole.peak), whole.quantile])
        budget = RiskBudget(np.r_[whole.budget.weight[members], whole.budget.limit + 1], whole.budget.limit)
        return replace(MixingSet.of_values(values, budget), parameters=whole.parameters)

    bundles = []
    for index, strata in enumerate(dealt):
        total = float(scenarios.probability[members := np.concatenate(strata)].sum())
        own_strata = [] if sets else [stratum_of(own, total) for own in strata]
        bundles.append(Bundle(index, members, total, own_strata, [own_set(whole, members) for whole in sets]))
    low, high = (joined(sets, (own.range[end] for own in sets)) for end in (0, 1))
    limits = np.array([own.budget.limit * (own.budget.weight.min() <= own.budget.limit) for own in program.chance])
    slacks = [own.slacks for own in program.chance]
    layout = Layout(
        program.structure, options, count, limits, slacks, low, high - low, scenarios.typical, paths, program.first
    )
    return layout, bundles


class Proximal(NamedTuple):
    """The proximal term, rho / 2 × (value − centre)²."""

    rho: Floats
    centre: Floats


class BundleTask(NamedTuple):
    bundle: Bundle
    weights: Floats
    proximal: Proximal | None
    with_bound: bool  # also solve without the proximal term
    first: Program  # the bounds and the feasibility cuts that the search has for the first stage


class BundleResult(NamedTuple):
    weights: Floats
    bound: float  # on the bundle's cost + weights · values; -inf if none was sought
    values: Floats
    unpulled: Floats | None  # the values without the proximal term, if there are any


class BundleWorker:
    def __init__(self, link: Link, layout: Layout) -> None:
        self._link, self._layout, options = link, layout, layout.options
        self._programs: dict[tuple[int, int], Program] = {}
        self._settings: Settings = {
            **NO_HEURISTICS,
            **{"mip_max_nodes": _MOST_NODES, "mip_pscost_minreliable": 0, "mip_allow_cut_separation_at_nodes": False},
            **{"threads": options.threads, "random_seed": options.seed, **options.solver_options},
        }

    def solve(self, task: BundleTask) -> BundleResult:
        free = self._solve(task, None) if task.with_bound or task.proximal is None else MipResult()
        values = (self._solve(task, task.proximal) if task.proximal else free).values
        if values is None:  # none within the node limit, so this bundle goes along with the others
            values = task.proximal.centre if task.proximal else np.full(len(task.weights), 0.5)
        return BundleResult(task.weights, free.bound, values, free.values)

    def _solve(self, task: BundleTask, proximal: Proximal | None) -> MipResult:
        layout, count = self._layout, len(task.first.cost)
        if (key := (task.bundle.index, 0 if proximal else _MOST_BINARIES)) not in self._programs:
            self._programs[key] = _bundle_program(layout, task.bundle, key[1])
        program = self._programs[key]
        cost, lower, upper = program.cost.copy(), program.lower.copy(), program.upper.copy()
        cost[: layout.width] += task.weights
        cost[:count] += proximal.rho[:count] * (0.5 - proximal.centre[:count]) if proximal else 0
        lower[:count], upper[:count] = task.first.lower, task.first.upper
        mip = ProgramBuilder(replace(program, cost=cost, lower=lower, upper=upper))
        mip.add_rows([(task.first.matrix, np.arange(count))], task.first.row_lower)
        if proximal:  # each continuous variable is its centre plus steps up and down, each dearer than the one before
            rho, centre = proximal.rho[count:], proximal.centre[count:]
            slopes, lengths = np.tile((_KNOTS[:-1] + _KNOTS[1:]) / 2, 2), np.tile(np.diff(_KNOTS), 2)
            steps = mip.add_columns(np.outer(rho, slopes).ravel(), 0, np.tile(lengths, len(rho)))
            moves = sparse.kron(sparse.eye_array(len(rho)), np.repeat([[-1.0, 1.0]], len(_KNOTS) - 1, axis=1))
            mip.add_rows([(np.ones(len(rho)), count + np.arange(len(rho))), (moves, steps)], centre, centre)
        settings = {**self._settings, "mip_rel_gap": _PROXIMAL_GAP if proximal else layout.options.gap / 4}
        result = solve_scaled(mip.program(), layout.typical, self._link, settings)
        return replace(result, values=None if result.values is None else result.values[: layout.width].clip(0, 1))


def _bundle_program(layout: Layout, bundle: Bundle, most_binaries: int) -> Program:
    """The non-anticipative variables come first. The cost is the first stage's and the bundle's mean recourse cost."""
    form = ExtensiveForm(layout.structure, paths=(layout.paths, layout.first))
    recourse, varying = layout.structure.recourse, np.flatnonzero(layout.span)
    allocation = form.add_columns(0, 0, np.repeat(layout.limits > 0, layout.bundles) * 1.0).reshape(-1, layout.bundles)
    raised = form.add_columns(0, 0, np.ones(len(varying)))
    singles = len(bundle.strata) in (0, len(bundle.members))
    exact = bool(singles and max(1, len(bundle.strata)) * (recourse.binaries + recourse.whole.sum()) <= most_binaries)
    upper = recourse.upper if exact else recourse.relaxed_upper
    if bundle.mixing_sets:
        form.add_recourse(layout.low, layout.low + layout.span, recourse.cost, upper, exact)
        form.add_rows(
            [form.rhs_terms(varying), (-layout.span[varying], raised)], layout.low[varying], layout.low[varying]
        )
        integer = sum(own.in_chains.sum() for own in bundle.mixing_sets) <= _MOST_CHOICES
        selections = [(own.budget.weight, form.add_selection("", own.budget, integer)) for own in bundle.mixing_sets]
        for own, (_, met) in zip(bundle.mixing_sets, selections, strict=True):
            form.add_mixing("", own, met)
    else:
        weights = np.array([stratum.weights for stratum in bundle.strata]).T
        selections = [(own, form.add_columns(0, 0, np.ones(len(own)), singles)) for own in weights]
        for place, stratum in enumerate(bundle.strata):
            cost, limits = (
                stratum.share * layout.structure.cost_of(stratum.cost_class),
                recourse.random_bounds(stratum.mean),
            )
            copy = form.add_recourse(
                stratum.mean, stratum.mean, cost, np.minimum(limits, upper), exact, path=stratum.path
            )
            for slacks, (_, met) in zip(layout.slacks, selections, strict=True):
                form.forbid_slacks(copy, slacks, recourse.random_bounds(stratum.peak, slacks), met[place])
    for (weight, met), limit, parts in zip(selections, layout.limits, allocation, strict=True):
        form.add_rows([(np.ones((1, len(parts))), parts)], upper=1)
        form.add_rows([(weight[None], met), (np.array([limit]), parts[[bundle.index]])], weight.sum())
    return form.program()

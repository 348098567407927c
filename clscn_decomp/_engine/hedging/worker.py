"""A bundle's subproblem: one MIP that relaxes the program on the bundle's scenarios, so that its bound holds.

The MIP of a small bundle is exact, except that it leaves out ambiguity. That of a larger one also leaves out
the recourse's binaries, lets scenarios be violated in part, and solves for the mean of similar scenarios, which costs
no more than they do on average.

Arrays in this module cover only the non-anticipative variables that the bundle holds.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._engine.benders.adaptive.scenario_mip import with_first_stage
from clscn_decomp._engine.extensive import ExtensiveForm
from clscn_decomp._engine.solver import NO_HEURISTICS, MipResult, Program, ProgramBuilder, Settings, solve_scaled
from clscn_decomp._runtime.pool import Link

from .bundles import Bundle, Layout

# The most binaries that a bundle has in its recourse, and the most for violating scenarios in a static program. With
# more of either kind, one bundle takes longer than Benders takes for the whole problem.
_MOST_BINARIES = 60
_MOST_NODES = 200  # a search that is cut short still proves a bound
# HiGHS takes no squares in a MIP. The square of a binary is linear, and any other is interpolated at these distances.
_KNOTS = np.array([0.0, 0.03, 0.1, 0.3, 1.0])

_Selections = list[tuple[Floats, Ints]]  # for each chance constraint: weights, and columns that are 1 unless violated


class Proximal(NamedTuple):
    """The proximal term, rho / 2 × (value − centre)², which pulls a bundle toward the others."""

    rho: Floats
    centre: Floats


class BundleTask(NamedTuple):
    bundle: Bundle
    weights: Floats  # the Lagrange multipliers, which are added to the costs of the variables
    proximal: Proximal | None  # None in the first round
    with_bound: bool  # whether to solve without the proximal term too
    first: Program  # the bounds and the feasibility cuts that the search has for this path's first stage


class BundleResult(NamedTuple):
    bound: float  # on the bundle's cost + weights · values; -inf if none was sought
    values: Floats
    without_proximal: Floats | None  # the values from the solve for the bound, if it found any


class BundleWorker:
    def __init__(self, link: Link, layout: Layout) -> None:
        self._link, self._layout, options = link, layout, layout.options
        self._settings: Settings = {
            **NO_HEURISTICS,
            **{"mip_max_nodes": _MOST_NODES, "mip_pscost_minreliable": 0, "mip_allow_cut_separation_at_nodes": False},
            **{"mip_rel_gap": options.gap / 4, "threads": options.threads, "random_seed": options.seed},
            **options.solver_options,
        }

    def solve(self, task: BundleTask) -> BundleResult:
        plain = self._solve(task, None) if task.with_bound or task.proximal is None else MipResult()
        values = (self._solve(task, task.proximal) if task.proximal else plain).values
        if values is None:  # there was no solution within the node limit, so this bundle goes along with the others
            values = task.proximal.centre if task.proximal else np.full(len(task.weights), 0.5)
        return BundleResult(plain.bound, values, plain.values)

    def _solve(self, task: BundleTask, proximal: Proximal | None) -> MipResult:
        # A solve with the proximal term proves nothing, so it does without the recourse's binaries.
        program = _bundle_program(self._layout, task.bundle, with_binaries=proximal is None)
        cost, binaries, held = program.cost, len(task.first.cost), len(task.weights)
        cost[:held] += task.weights
        if proximal:
            cost[:binaries] += proximal.rho[:binaries] * (0.5 - proximal.centre[:binaries])
        mip = with_first_stage(program, replace(task.first, cost=cost[:binaries]))
        if proximal:
            _add_squares(mip, np.arange(binaries, held), proximal)
        result = solve_scaled(mip.program(), self._layout.typical, self._link, self._settings)
        return replace(result, values=None if result.values is None else result.values[:held].clip(0, 1))


def _add_squares(mip: ProgramBuilder, columns: Ints, proximal: Proximal) -> None:
    """Each of these columns equals its centre plus steps up and down, and each step is dearer than the one before."""
    rho, centre = proximal.rho[columns], proximal.centre[columns]
    slopes, lengths = np.tile((_KNOTS[:-1] + _KNOTS[1:]) / 2, 2), np.tile(np.diff(_KNOTS), 2)
    steps = mip.add_columns(np.outer(rho, slopes).ravel(), 0, np.tile(lengths, len(columns)))
    moves = sparse.kron(sparse.eye_array(len(columns)), np.repeat([[-1.0, 1.0]], len(_KNOTS) - 1, axis=1))
    mip.add_rows([(np.ones(len(columns)), columns), (moves, steps)], centre, centre)


def _bundle_program(layout: Layout, bundle: Bundle, *, with_binaries: bool) -> Program:
    """The non-anticipative variables come first. The cost is that of one path's first stage plus the mean recourse."""
    form, recourse = ExtensiveForm(layout.structure), layout.structure.recourse
    allocation = form.add_columns(0, 0, np.repeat(layout.limits > 0, layout.bundles) * 1.0).reshape(-1, layout.bundles)
    unmerged = len(bundle.strata) in (0, len(bundle.members))  # no two scenarios share a copy of the recourse
    binaries = max(1, len(bundle.strata)) * int(recourse.binaries + recourse.whole.sum())
    exact = unmerged and binaries <= _MOST_BINARIES * with_binaries
    if bundle.mixing_sets:
        selections = _add_static_recourse(form, layout, bundle, exact=exact)
    else:
        selections = _add_strata(form, layout, bundle, exact=exact, unmerged=unmerged)
    for (weight, met), limit, parts in zip(selections, layout.limits, allocation, strict=True):
        # The parts of a risk budget sum to at most 1, and the weight that this bundle violates fits into its part.
        form.add_rows([(np.ones((1, len(parts))), parts)], upper=1)
        form.add_rows([(weight[None], met), (np.array([limit]), parts[[bundle.index]])], weight.sum())
    return form.program()


def _add_static_recourse(form: ExtensiveForm, layout: Layout, bundle: Bundle, *, exact: bool) -> _Selections:
    recourse, varying, sets = layout.structure.recourse, np.flatnonzero(layout.span), bundle.mixing_sets
    levels, low = form.add_columns(0, 0, np.ones(len(varying))), layout.low
    form.add_recourse(low, low + layout.span, recourse.cost, recourse.upper if exact else recourse.relaxed_upper, exact)
    form.add_rows([form.rhs_terms(varying), (-layout.span[varying], levels)], low[varying], low[varying])
    integer = sum(mixing.in_chains.sum() for mixing in sets) <= _MOST_BINARIES
    selections = [(mixing.budget.weight, form.add_selection("", mixing.budget, integer)) for mixing in sets]
    for mixing, (_, met) in zip(sets, selections, strict=True):
        form.add_mixing("", mixing, met)
    return selections


def _add_strata(form: ExtensiveForm, layout: Layout, bundle: Bundle, *, exact: bool, unmerged: bool) -> _Selections:
    recourse, weights = layout.structure.recourse, np.array([stratum.weights for stratum in bundle.strata]).T
    selections = [(weight, form.add_columns(0, 0, np.ones(len(weight)), unmerged)) for weight in weights]
    for place, stratum in enumerate(bundle.strata):
        cost = stratum.share * layout.structure.cost_of(stratum.cost_class)
        upper = np.minimum(recourse.random_bounds(stratum.mean), recourse.upper if exact else recourse.relaxed_upper)
        copy = form.add_recourse(stratum.mean, stratum.mean, cost, upper, exact)
        for slacks, (_, met) in zip(layout.slacks, selections, strict=True):
            form.forbid_slacks(copy, slacks, recourse.random_bounds(stratum.peak, slacks), met[place])
    return selections

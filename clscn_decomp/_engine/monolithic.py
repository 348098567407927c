"""The extensive form handed to a MIP solver: the reference that the decompositions are checked against."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.options import DEFAULTS, Options
from clscn_decomp._base.tolerances import INTEGRALITY, NEGLIGIBLE, ROW_TOLERANCE
from clscn_decomp._runtime.cancellation import Cancellation
from clscn_decomp._runtime.monitor import Monitor

from .extensive import ExtensiveForm, extensive_form
from .program import StochasticProgram
from .solver import STRICT, Lp, MipResult, Settings, node_limit, solve_mip, solve_scaled

_STEP = 1e3  # a cost that is more than 10 × this factor above all lower ones stands for "never"
_POLISH_SECONDS = 3.0  # how far past the time limit the last solution may be cleaned


def solve_monolithic(program: StochasticProgram, monitor: Monitor, starts: Sequence[Bools] = ()) -> None:
    options = monitor.options
    solver: Callable[..., MipResult] = solve_mip
    if options.solver != DEFAULTS.solver:
        from .solver.pyomo_solver import PyomoSolver

        solver = PyomoSolver(options).solve_mip
    mip = Mip(program, monitor, strong=options.strengthen)
    for wish in starts:
        if (first := program.first.nearest(program.whole_first_stage(wish), monitor)) is not None:
            mip.try_first_stage(first, solver)
    mip.solve({}, solver)


def merely_high(costs: Floats) -> float:
    """The cost to which those that stand for "never" are lowered; inf if there are none."""
    sizes = np.unique(np.abs(costs[costs != 0]))
    jumps = np.flatnonzero(sizes[1:] > 10 * _STEP * sizes[:-1])
    return _STEP * float(sizes[jumps[0]]) if len(jumps) else math.inf


class Mip:
    """Gives the monitor its bounds, and its solutions once they keep every row exactly.

    A cost such as 1e9 stands for "never", and beside ordinary costs it makes a solver prove wrong bounds. So it is
    first lowered to a cost that is merely high. That is a relaxation, and solutions are priced at the true costs. If
    the best solution pays it all the same, it is raised again step by step.
    """

    def __init__(
        self, program: StochasticProgram, monitor: Monitor, *, strong: bool, cancellation: Cancellation | None = None
    ) -> None:
        """The solver reports its work to the `cancellation`, which is the monitor unless another is given."""
        self._program, self._monitor, self._strong = program, monitor, strong
        self._cancellation = cancellation or monitor
        self._highest = float(program.structure.recourse.cost.max(initial=0))
        self._build(merely_high(program.structure.recourse.cost))

    def solve(self, limits: Settings, solver: Callable[..., MipResult] = solve_mip) -> bool:
        """Search for what beats the incumbent. Returns whether that came to its end, and not to one of the `limits`."""
        while self._search(limits, {}, solver):
            if self._dearest == math.inf:
                # Within the solver's tolerances a binary of 1e-6 lets flow through a big M, so they are tightened.
                return self._search(limits, STRICT, solver)
            self._build(_STEP * self._dearest)
        return False

    def _build(self, dearest: float) -> None:
        self._dearest = dearest if dearest < self._highest else math.inf
        self.form: ExtensiveForm = extensive_form(
            self._program, self._monitor, strong=self._strong, dearest=self._dearest
        )
        self._mip, self._latest = self.form.program(), MipResult()
        self._unclean: Floats | None = None

    def _search(self, limits: Settings, tolerances: Settings, solver: Callable[..., MipResult]) -> bool:
        """One run of the solver. It raises Stopped if that has closed the gap."""
        monitor, options, typical = self._monitor, self._monitor.options, self._program.scenarios.typical
        settings: Settings = {
            **{"mip_rel_gap": 0.999 * options.gap, "mip_abs_gap": 0.999 * (options.gap_amount or 0.0)},
            **{"threads": options.threads, "random_seed": options.seed, "time_limit": monitor.remaining},
            **{**limits, **options.solver_options, **tolerances},
        }
        try:
            result = solve_scaled(
                self._mip,
                typical,
                self._cancellation,
                settings,
                cutoff=monitor.cutoff,
                on_progress=self.take,
                solver=solver,
            )
        finally:
            self.take(self._latest, final=True)
        monitor.check()
        return result.finished

    def try_first_stage(self, first: Bools, solver: Callable[..., MipResult]) -> None:
        """A short search for a solution with this first stage. Its bound says nothing of the others."""
        monitor, lower, upper = self._monitor, self._mip.lower.copy(), self._mip.upper.copy()
        lower[self.form.first] = upper[self.form.first] = first
        settings = {**node_limit(0), "mip_rel_gap": monitor.options.gap, "time_limit": monitor.remaining}
        fixed, typical = replace(self._mip, lower=lower, upper=upper), self._program.scenarios.typical
        self.take(MipResult(values=solve_scaled(fixed, typical, monitor, settings, solver=solver).values), final=True)
        monitor.check()

    def take(self, result: MipResult, final: bool = False) -> None:
        """Use a solution that is clean as it is. One that needs an LP to clean it waits for the end of the run."""
        if result.values is not None and result.values is not self._latest.values:
            self._unclean = None if self._use(result.values) else result.values
        self._latest = result
        if final and self._unclean is not None:
            values, self._unclean = self._polished(self._unclean), None
            if values is not None:
                self._use(values)
        self._monitor.update_bound(result.bound)

    def _rounded(self, values: Floats) -> Floats:
        return np.where(np.asarray(self._mip.integer), values.round(), values)

    def _polished(self, values: Floats) -> Floats | None:
        mip, values = self._mip, self._rounded(values)
        lower, upper = (np.where(np.asarray(mip.integer), values, side) for side in (mip.lower, mip.upper))
        grace = Monitor(Options(time_limit=self._monitor.remaining + _POLISH_SECONDS))
        lp = Lp(replace(mip, lower=lower, upper=upper, integer=None), grace, {"presolve": "on"})
        return lp.values() if lp.solve() < math.inf else None

    def _use(self, values: Floats) -> bool:
        program, mip, values = self._program, self._mip, self._rounded(values)
        rows, structure = mip.matrix @ values, program.structure
        sizes = (INTEGRALITY * (abs(mip.matrix) @ np.abs(values))).clip(
            min=1
        )  # large terms leave larger rounding errors
        excess = np.r_[(mip.row_lower - rows) / sizes, (rows - mip.row_upper) / sizes, mip.lower - values]
        selections = zip(program.chance, self.form.selections, strict=True)
        if excess.max(initial=0) > ROW_TOLERANCE or not all(
            constraint.budget.allows(values[met] < 0.5) for constraint, met in selections
        ):
            return False
        y, paths, decisions, costs = values[self.form.first] > 0.5, program.every_path, {}, []
        opened = [structure.first.opening(y[seen])[structure.recourse.gates].all(axis=1) for seen in paths.seen]
        for scenario, copy in enumerate(self.form.copies):
            x = copy.values(values)
            columns = np.flatnonzero(opened[paths.of_scenario[scenario]] & (x > NEGLIGIBLE))
            decisions[scenario] = columns, x[columns]
            costs.append(structure.cost_of(program.scenarios.cost_class[scenario])[columns] @ x[columns])
        self._monitor.update_incumbent(program.solution(y, np.array(costs), [decisions]))
        return True

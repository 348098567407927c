"""The repair heuristic: more capacity for a first stage that cannot keep the chance constraints."""

from collections.abc import Iterator

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._engine.program import StochasticProgram

from .worker import AdaptiveWorker, RayTask

_STRESSES = 1.0, 0.3, 0.0  # the share of a risk budget that may lie above each parameter
_OVERSHOOTS = 1.2, 1.5  # factors on the highest parameters


def repaired(program: StochasticProgram, worker: AdaptiveWorker, first: Bools, failed: list[int]) -> Bools | None:
    """Add the capacity that each path lacks, and mend any row that this breaks. `failed` lists scenarios."""
    more, paths = first.copy(), program.every_path
    for path, seen in enumerate(paths.seen):
        if (on_path := paths.of_scenario == path).any():
            more[seen] = _with_more(program, worker, more[seen], on_path, [one for one in failed if on_path[one]])
    if np.array_equal(more, first):  # no LP needs anything, so every choice that is still open gets its largest option
        more |= program.first.largest & ~np.isin(program.first.choice, program.first.choice[first])
    return program.first.nearest(more, worker.link)


def _with_more(
    program: StochasticProgram, worker: AdaptiveWorker, y: Bools, scenarios: Bools, failed: list[int]
) -> Bools:
    """Try ever harder made-up scenarios. At the first that y cannot serve, set variables to 1 until it can."""
    for parameters, real in _made_up_scenarios(program, scenarios, failed):
        more = y.copy()
        while (variable := _most_needed(program, worker, parameters, more)) is not None:
            more[variable] = True
            if not real:  # the LP serves all real values, so only the recourse's binaries need a little more room
                break
        if not np.array_equal(more, y):
            return more
    return y


def _made_up_scenarios(
    program: StochasticProgram, scenarios: Bools, failed: list[int]
) -> Iterator[tuple[Floats, bool]]:
    """Scenarios in which all parameters are high at once, each with whether it stays within the real values."""
    values = program.scenarios.values if scenarios.all() else program.scenarios.values[scenarios]
    stressed = values.mean(axis=0)
    for stress in _STRESSES:
        for chance in program.chance:
            share = stress * chance.budget.limit / len(scenarios)
            stressed[chance.parameters] = np.quantile(
                values[:, chance.parameters], 1 - share, axis=0, overwrite_input=True
            )
        yield stressed, True
    for scenario in failed[:1]:  # it is not its size that makes it fail, but its other parameters
        yield program.scenarios.values[scenario], True
    for factor in _OVERSHOOTS:
        yield np.where(stressed > 0, factor * stressed, stressed), False


def _most_needed(program: StochasticProgram, worker: AdaptiveWorker, parameters: Floats, y: Bools) -> int | None:
    """The variable that makes up most of what is lacking, for its cost. None if none helps or is needed."""
    first, recourse, slope = program.structure.first, program.structure.recourse, np.zeros(len(y))
    for constraint in range(len(program.chance)):
        if ray := worker.ray(RayTask(constraint, 1.0 * y, parameters)):
            slope += ray.linear(first, recourse.random_bounds(parameters, ray.columns))[1]
    available = (first.program.upper > 0) & ~np.isin(first.choice, first.choice[y])
    merit = available * -slope / (1 + np.abs(first.cost))
    return int(merit.argmax()) if merit.max(initial=0) > 0 else None

"""Any two-stage program with a binary first stage, solved by the decompositions that design the supply chains."""

import os
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

from clscn_decomp._analysis.programs import ProgramResult, solve_two_stage
from clscn_decomp._analysis.runner import Runner
from clscn_decomp._api.keywords import takes_options
from clscn_decomp._api.ranks import log_warning, on_rank_zero
from clscn_decomp._base.options import make_options, names_of
from clscn_decomp._base.status import Iteration
from clscn_decomp._engine.two_stage.program import TwoStageProgram, refusal
from clscn_decomp._files.smps.read import read_program

__all__ = ["ProgramResult", "TwoStageProgram", "from_scenarios", "read_smps", "solve"]


def read_smps(path: str | os.PathLike[str]) -> TwoStageProgram:
    """From a .cor file, beside which lie its .tim and .sto, or from a .smps file that lists the three.

    Raises InstanceError for a fault in them, and for anything but two stages and discrete distributions.
    """
    return read_program(Path(path))


def from_scenarios(
    scenario_creator: Callable[..., Any],
    names: Iterable[str],
    *,
    chance: Iterable[tuple[str, float]] | Mapping[str, float] = (),
    **keywords: Any,
) -> TwoStageProgram:
    """From the Pyomo models `scenario_creator(name, **keywords)`, with mpi-sppy's root node and probabilities.

    Each pair in `chance` names a constraint component, all of whose rows must hold together with that probability.
    Raises InstanceError, with the component's name, for what is not a linear two-stage program.
    """
    from clscn_decomp._engine.two_stage.pyomo_models import from_models

    if isinstance(names, str) or not (names := list(names)) or len(set(names)) < len(names):
        raise refusal("The scenarios need a list of names, with each name once.")
    levels: dict[str, float] = {}
    for pair in chance.items() if isinstance(chance, Mapping) else chance:
        name, level = pair if isinstance(pair, tuple | list) and len(pair) == 2 else (None, None)
        if not (isinstance(name, str) and isinstance(level, Real) and 0 <= float(level) <= 1) or name in levels:
            remedy = "Give each constraint's name once, with a probability, as in chance=[('demand', 0.95)]."
            raise refusal(f"The keyword chance cannot hold {pair!r}.", remedy)
        levels[name] = float(level)
    return from_models(lambda name: scenario_creator(name, **keywords), names, levels)


@takes_options(names_of("search"))
def solve(
    program: TwoStageProgram | None,
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    comm: Any = None,
    on_iteration: Callable[[Iteration], object] | None = None,
    **settings: Any,
) -> ProgramResult:
    """Solve a program from `read_smps` or `from_scenarios`. The keywords are those of `clscn_decomp.solve`.

    A solution has been checked against the program's rows in every scenario. Raises InstanceError for what the method
    cannot solve. With `comm`, all its ranks call this and get the same result, and only rank 0 needs the program.
    """

    def work(runner: Runner) -> ProgramResult:
        if unknown := [name for name in settings if name not in names_of("search")]:
            raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
        if not isinstance(program, TwoStageProgram):
            raise TypeError(f"expected a program from read_smps or from_scenarios, not {type(program).__name__}")
        runner.on_iteration, folder = on_iteration, None if checkpoint is None else Path(checkpoint)
        return solve_two_stage(runner, program, make_options(**settings), folder, resume)

    return on_rank_zero(work, comm, log_warning)

"""`solve`, and `compare`, which solves by a decomposition and as one MIP."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

from clscn_decomp._analysis.comparison import Verdict, judge, options_of_both, solve_both
from clscn_decomp._analysis.pipeline import planned, prepare_solve
from clscn_decomp._analysis.runner import OnProgress, Runner
from clscn_decomp._analysis.service.holdout import solved_scenarios
from clscn_decomp._analysis.studies.design import EXISTING, with_design
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import CHECKPOINT_SECONDS, Options
from clscn_decomp._base.status import Iteration
from clscn_decomp._files.input.cases import BASE
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.user_rules import UserRules

from .instance import Instance, StrPath, cases_of, load_problem, path_of, problem_of
from .keywords import output_folder, takes_options
from .ranks import log_warning, on_rank_zero
from .result import Result, record_of, without_tables
from .rules import Rules, with_rules

Design: TypeAlias = Result | StrPath | Mapping[str, Any]


@takes_options()
def solve(
    instance: Instance | None,
    *,
    warm_start: Result | StrPath | None = None,
    holdout: float = 0.0,
    design: Design | None = None,
    case: str | None = None,
    rules: Rules = None,
    checkpoint: StrPath | None = None,
    resume: bool = False,
    comm: Any = None,
    on_iteration: Callable[[Iteration], object] | None = None,
    **settings: Any,
) -> Result:
    """Find the cheapest plan that meets demand with probability `alpha` and keeps within returns with `beta`.

    The keywords are the flags of `clscn solve`. Infeasibility and limits show in the result's `status`, and any plan
    in it has passed `verify`. Raises InstanceError for bad options or a model too large for the memory, and
    SolverError if the solver fails.

    `design` fixes the design: "existing", a result or its folder, or a table like design.csv, in a file or in memory.
    `case` names one of the instance's cases to solve, whose flags go over these keywords.

    `rules` are functions `rules(design, plan)` that add to the model, or the Python files that define them.

    `warm_start` is an earlier result or its folder, whose design is tried first.

    `checkpoint` names a result folder to keep checkpoints in, and with `resume` the solve goes on from the one there.
    `on_iteration` is called on rank 0 at each improvement and about once a second.

    With `comm`, an mpi4py communicator, all its ranks must call this. Rank 0's arguments count, so the others may
    pass None as the instance. Every rank gets the same summary, or the same exception.
    """

    def work(runner: Runner) -> Result:
        runner.on_iteration, folder = on_iteration, output_folder(checkpoint, None, resume=resume, keyword="checkpoint")
        problem, options = requested(instance, settings, case, design, runner.tell, holdout, rules)
        start = None if warm_start is None else record_of(warm_start)
        prepare = partial(prepare_solve, resume=resume, checkpoint_every=CHECKPOINT_SECONDS, holdout=holdout)
        with prepare(runner, problem, options, folder, warm_start=start) as prepared:
            return Result(prepared.run(runner.started))

    return on_rank_zero(work, comm, log_warning, without_tables)


def requested(
    instance: Instance | None,
    settings: Mapping[str, Any],
    case: str | None,
    design: Design | None,
    tell: Callable[[Fault], object],
    holdout: float = 0.0,
    rules: Rules | UserRules = None,
) -> tuple[Problem, Options]:
    """What is to be solved. The warnings that the case, the options and the design add go to `tell`."""
    cases, base, case = cases_of(instance), problem_of(instance), BASE if case is None else case
    options, problem = cases.options(case, settings), with_rules(cases.problem(base, case), rules)
    problem = planned(problem, options, lambda _: None, solved_scenarios(problem, holdout, options.seed))
    if design is not None:
        path = path_of(design)
        if isinstance(design, str) and design == EXISTING:
            problem = with_design(problem, design, design)
        elif isinstance(design, Result) or (path and path.is_dir()):
            problem = with_design(problem, record_of(design), str(path or "a result"))
        elif path and not path.exists():
            remedy = f"Give {EXISTING}, a result's folder, or a table like design.csv."
            raise InstanceError([Fault(f"There is no design at {path}.", remedy)])
        else:
            problem = with_design(problem, path or design, str(path or "a table"))
    for warning in problem.warnings[len(base.warnings) :]:
        tell(warning)
    return problem, options


@dataclass(frozen=True)
class Comparison:
    """What `compare` returns."""

    verdict: Verdict
    reason: str
    decomposition: Result
    monolithic: Result


@takes_options()
def compare(
    instance: Instance | StrPath | None,
    *,
    rules: Rules = None,
    out: StrPath | None = None,
    resume: bool = False,
    checkpoint_every: float = CHECKPOINT_SECONDS,
    comm: Any = None,
    on_progress: OnProgress | None = None,
    **options: Any,
) -> Comparison:
    """Solve by a decomposition and as one MIP, and say whether they agree. `out` gets both results and compare.json.

    `strengthen` and `solver` apply to the MIP. The decomposition may use half of `time_limit`, and the MIP the rest.
    """

    def work(runner: Runner) -> Comparison:
        runs = options_of_both(options)
        folder = output_folder(out, instance, (run.method for run in runs), resume=resume)
        problem = with_rules(load_problem(instance, runner.tell), rules)
        first, second = solve_both(runner, problem, runs, folder, resume, checkpoint_every)
        return Comparison(*judge(first.summary, second.summary), Result(first), Result(second))

    def for_others(found: Comparison) -> Comparison:
        first, second = without_tables(found.decomposition), without_tables(found.monolithic)
        return replace(found, decomposition=first, monolithic=second)

    return on_rank_zero(work, comm, on_progress, for_others)

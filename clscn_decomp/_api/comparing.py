"""`compare`: a decomposition against the monolithic MIP."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from clscn_decomp._analysis.comparison import Verdict, check_comparison_destination, judge, options_of_both, solve_both
from clscn_decomp._analysis.runner import OnProgress, Runner
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import CHECKPOINT_SECONDS

from .instance import Instance, StrPath, load_problem, path_of
from .keywords import takes_options
from .ranks import on_rank_zero
from .result import Result, without_tables
from .rules import Rules, with_rules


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
        runs, folder = options_of_both(options), None if out is None else Path(out)
        if folder:
            check_comparison_destination(folder, runs, path_of(instance))
        elif resume:
            raise InstanceError([Fault("There is no folder to resume from.", "Name it with the keyword out.")])
        problem = with_rules(load_problem(instance, runner.tell), rules)
        first, second = solve_both(runner, problem, runs, folder, resume, checkpoint_every)
        return Comparison(*judge(first.summary, second.summary), Result(first), Result(second))

    def for_others(found: Comparison) -> Comparison:
        first, second = without_tables(found.decomposition), without_tables(found.monolithic)
        return replace(found, decomposition=first, monolithic=second)

    return on_rank_zero(work, comm, on_progress, for_others)

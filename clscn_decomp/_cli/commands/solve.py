"""`clscn solve`: from an instance to a verified plan."""

from pathlib import Path
from typing import Any

import click

from ..._options import DEFAULTS, make_options
from ..exit_codes import Exit
from ..flags import checkpoint_flags, instance_argument, model_flags, out_flag, search_flags
from ..session import Session
from ..terminal import say, show, warn


@click.command()
@instance_argument
@model_flags
@search_flags
@click.option(
    "--holdout", default=0.0, metavar="SHARE", help="Keep this share of the scenarios back, to test the plan."
)
@click.option(
    "--warm-start",
    type=click.Path(path_type=Path),
    metavar="RESULT",
    help="Try the design of this earlier result first.",
)
@out_flag
@checkpoint_flags
@click.option(
    "--scenario-plans/--no-scenario-plans",
    default=DEFAULTS.scenario_plans,
    help="Under the adaptive policy, write each scenario's own plan.",
)
@click.pass_obj
def command(
    session: Session,
    /,
    instance: Path,
    out: Path,
    holdout: float,
    warm_start: Path | None,
    resume: bool,
    checkpoint_every: float,
    **settings: Any,
) -> Exit:
    """Find the cheapest plan that meets the service levels.

    The plan is verified, then written. Ctrl-C ends the search and writes the best plan so far, and --resume goes on
    from there. Under `mpiexec -n N` the work is shared among N ranks.
    """
    options = make_options(**settings)

    from ..._api.instance import load_problem
    from ..._api.pipeline import nothing_to_resume, prepare_solve, solve_and_store
    from ..._results.outcome import Status
    from ..._service.carryover import too_few_scenarios
    from ..._store import check_destination, read_record
    from ..engine import SessionEngine
    from ..summary import cause_lines, holdout_lines, summary_lines

    check_destination(out, instance)
    problem = load_problem(instance, show, engine := SessionEngine(session))
    preparing = prepare_solve(
        engine,
        problem,
        options,
        folder=out,
        resume=resume,
        checkpoint_every=checkpoint_every,
        holdout=holdout,
        warm_start=read_record(warm_start) if warm_start else None,
    )
    with preparing as solve, session.signals.deferred():
        if resume and (summary := nothing_to_resume(engine, solve)):
            say(*cause_lines(summary.infeasibility) if summary.infeasibility else ())
        else:
            record, written = solve_and_store(engine, solve, options, session.started, out, resume=resume)
            summary = record.summary
            say(*summary_lines(summary, problem, options, record.tables["design"]), *holdout_lines(summary), "")
            warn(too_few_scenarios(solve.parts.solved, record))
            if written:
                say(f"Wrote the {'summary' if summary.objective is None else 'verified plan'} to {out}")
            else:
                say(f"Kept the earlier result in {out}, as this solve found no plan.")
            if solve.checkpoints and solve.checkpoints.failure:
                raise solve.checkpoints.failure
    if summary.status is Status.INFEASIBLE:
        return Exit.INFEASIBLE
    return Exit.INCONCLUSIVE if summary.objective is None else Exit.DONE

"""`clscn solve`: from an instance to a verified plan."""

from pathlib import Path
from typing import Any

import click

from clscn_decomp._base.options import make_options
from clscn_decomp._cli.exit_codes import Exit
from clscn_decomp._cli.flags import (
    checkpoint_flags,
    instance_argument,
    model_flags,
    out_flag,
    rules_flag,
    search_flags,
    solve_flags,
)
from clscn_decomp._cli.session import Session
from clscn_decomp._cli.terminal import say, show, warn


@click.command()
@instance_argument
@model_flags
@rules_flag
@search_flags
@solve_flags
@click.option("--case", metavar="NAME", help="Solve this what-if of the table cases.")
@out_flag
@checkpoint_flags
@click.pass_obj
def command(
    session: Session,
    /,
    instance: Path,
    out: Path,
    design: str | None,
    case: str | None,
    rules: tuple[Path, ...],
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
    if case is None:  # a slip in a flag shows before the instance is read; a case may set the policy that a flag needs
        make_options(**settings)

    from clscn_decomp._analysis.pipeline import nothing_to_resume, prepare_solve, solve_and_store
    from clscn_decomp._analysis.service.carryover import too_few_scenarios
    from clscn_decomp._api.instance import load_instance
    from clscn_decomp._api.solving import requested
    from clscn_decomp._base.status import Status
    from clscn_decomp._cli.evidence import holdout_lines
    from clscn_decomp._cli.runner import SessionRunner
    from clscn_decomp._cli.summary import cause_lines, summary_lines, written_line
    from clscn_decomp._files.store import check_destination, read_record

    check_destination(out, instance)
    loaded, runner = load_instance(instance, show), SessionRunner(session)
    problem, options = requested(loaded, settings, case, design, show, holdout, rules)
    preparing = prepare_solve(
        runner,
        problem,
        options,
        folder=out,
        resume=resume,
        checkpoint_every=checkpoint_every,
        holdout=holdout,
        warm_start=read_record(warm_start) if warm_start else None,
    )
    with preparing as solve, session.signals.deferred():
        if resume and (summary := nothing_to_resume(runner, solve)):
            say(*cause_lines(summary.infeasibility) if summary.infeasibility else ())
        else:
            record, written = solve_and_store(runner, solve, options, session.started, out, resume=resume)
            summary = record.summary
            say(*summary_lines(record, solve.parts.solved, options), *holdout_lines(summary), "")
            if design is not None and summary.objective is not None:
                say(f"The design was given ({design}), so the bound and the gap refer to it alone.")
            warn(too_few_scenarios(solve.parts.solved, record))
            say(written_line(summary, out, written))
            if solve.checkpoints and solve.checkpoints.failure:
                raise solve.checkpoints.failure
    if summary.status is Status.INFEASIBLE:
        return Exit.INFEASIBLE
    return Exit.INCONCLUSIVE if summary.objective is None else Exit.DONE

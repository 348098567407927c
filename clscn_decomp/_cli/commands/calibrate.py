"""`clscn calibrate`: a plan whose true service is as asked."""

from pathlib import Path
from typing import Any

import click

from ..._options import make_options
from ..exit_codes import Exit
from ..flags import instance_argument, model_flags, out_flag, search_flags
from ..session import Session
from ..terminal import complain, say, warn


@click.command()
@instance_argument
@model_flags
@click.option("--confidence", default=0.95, metavar="P", help="That the true service reaches both alpha and beta.")
@click.option("--lower-bound", is_flag=True, help="Also bound the cost of the best static plan that reaches them.")
@search_flags
@out_flag
@click.option("--no-scenario-plans", "scenario_plans", flag_value=False, default=True, help="As for solve.")
@click.pass_obj
def command(
    session: Session, /, instance: Path, out: Path, confidence: float, lower_bound: bool, **settings: Any
) -> Exit:
    """Find a cheap plan whose true service reaches the levels.

    The scenarios count as a random sample. Half of them shape the plan, and the other half certify it. The result is
    that of solve, with the certificate in its summary. If the scenarios cannot support the claim, the exit code is 4.
    """
    options = make_options(**settings)
    if not 0.5 <= confidence < 1:
        raise click.BadParameter("it must be at least 0.5 and below 1, such as 0.95.", param_hint="'--confidence'")
    if lower_bound and options.policy != "static":
        reason = "it holds for the static policy only, as an adaptive plan's cost is itself a sample mean."
        raise click.BadParameter(reason, param_hint="'--lower-bound'")

    from ..._errors import Fault
    from ..._run import check_solvable
    from ..._service.calibration import calibrate
    from ..._service.trial import Uncertified
    from ..._store import check_destination
    from ..._store.folder import store
    from ..._store.lock import locked
    from ..engine import SessionEngine
    from ..explaining import with_explanation
    from ..reading import read_and_describe
    from ..service import certificate_lines
    from ..summary import summary_lines

    check_destination(out, instance)
    problem = read_and_describe(instance)
    check_solvable(problem, options)
    click.get_current_context().with_resource(locked(out))
    engine = SessionEngine(session)
    with locked(out):
        try:
            record = calibrate(
                problem, options, confidence, engine, with_lower_bound=lower_bound, started=session.started
            )
        except Uncertified as refusal:
            complain(f"Cannot certify a plan. {refusal}")
            return Exit.INCONCLUSIVE
        with session.signals.deferred():
            record = with_explanation(session, record, problem, options)
            store(record, out)
    with session.signals.deferred():
        say(*summary_lines(record.summary, problem, options))
        if (certificate := record.summary.certificate) is None:
            say("", f"Wrote the summary to {out}")
            return Exit.INFEASIBLE
        if lower_bound and certificate.lower_bound is None:
            warn([Fault("No lower bound was proved.", "Give more scenarios, or a longer --time-limit.")])
        say(*certificate_lines(certificate, record.summary), "", f"Wrote the certified plan to {out}")
    return Exit.DONE

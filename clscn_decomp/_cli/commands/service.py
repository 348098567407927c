"""`clscn evaluate` and `clscn calibrate`: a plan's service beyond its own scenarios."""

from pathlib import Path
from typing import Any

import click

import clscn_decomp as clscn
from clscn_decomp._base.options import make_options
from clscn_decomp._cli.exit_codes import Exit
from clscn_decomp._cli.flags import instance_argument, model_flags, option_flag, out_flag, rules_flag, search_flags
from clscn_decomp._cli.session import Session
from clscn_decomp._cli.terminal import complain, counted, say, show


@click.command()
@instance_argument
@click.argument("result", type=click.Path(path_type=Path))
@click.option(
    "--demand", required=True, type=click.Path(path_type=Path), metavar="FILE", help="A demand table of new scenarios."
)
@click.option(
    "--probabilities",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Their scenarios table, if they are not equally likely.",
)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="FOLDER",
    help="Where to write evaluation.json.  [default: RESULT]",
)
@rules_flag
@click.pass_obj
def evaluate(session: Session, /, instance: Path, result: Path, demand: Path, out: Path | None, **others: Any) -> Exit:
    """Measure a written plan's service on other scenarios.

    A static plan stays as it is. An adaptive design stays, and its flows are solved again in each scenario, shared
    among the ranks under `mpiexec -n N`.
    """
    from clscn_decomp._api.service import NoPlanError
    from clscn_decomp._cli.evidence import evaluation_lines
    from clscn_decomp._cli.runner import SessionRunner
    from clscn_decomp._files.store.layout import EVALUATION

    out, runner = out or result, SessionRunner(session)
    try:
        found = clscn.evaluate(instance, result, demand=demand, out=out, comm=runner, **others)
    except NoPlanError as error:
        say(str(error))
        return Exit.INCONCLUSIVE
    say(*evaluation_lines(found, f"Service on the {counted(found.scenarios, 'scenario')} of {demand}"))
    say("", f"Wrote {out / EVALUATION}")
    return Exit.DONE


@click.command()
@instance_argument
@model_flags
@click.option("--confidence", default=0.95, metavar="P", help="That the true service reaches both alpha and beta.")
@click.option("--lower-bound", is_flag=True, help="Also bound the cost of the best static plan that reaches them.")
@rules_flag
@search_flags
@out_flag
@option_flag("scenario_plans")
@click.pass_obj
def calibrate(
    session: Session,
    /,
    instance: Path,
    rules: tuple[Path, ...],
    out: Path,
    confidence: float,
    lower_bound: bool,
    **settings: Any,
) -> Exit:
    """Find a cheap plan whose true service reaches the levels.

    The scenarios count as a random sample. Half of them shape the plan, and the other half certify it. The result is
    that of solve, with the certificate in its summary. If the scenarios cannot support the claim, the exit code is 4.
    """
    from clscn_decomp._analysis.service.calibration import calibrate_and_store, check_claim
    from clscn_decomp._api.instance import load_problem
    from clscn_decomp._api.rules import with_rules
    from clscn_decomp._cli.evidence import certificate_lines
    from clscn_decomp._cli.runner import SessionRunner
    from clscn_decomp._cli.summary import summary_lines, written_line
    from clscn_decomp._files.store import check_destination
    from clscn_decomp._network.results.holdout import solved_part

    check_claim(options := make_options(**settings), confidence, lower_bound)
    check_destination(out, instance)
    problem = with_rules(load_problem(instance, show), rules)
    try:
        record, written = calibrate_and_store(SessionRunner(session), problem, options, confidence, lower_bound, out)
    except clscn.Uncertified as refusal:
        complain(f"Cannot certify a plan. {refusal}")
        return Exit.INCONCLUSIVE
    say(*summary_lines(record, solved_part(problem, record), options))
    if (certificate := record.summary.certificate) is None:
        say("", written_line(record.summary, out, written))
        return Exit.INFEASIBLE
    say(*certificate_lines(certificate, record.summary), "", f"Wrote the certified plan to {out}")
    return Exit.DONE

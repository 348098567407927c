"""`clscn evaluate` and `clscn calibrate`: a plan's service beyond its own scenarios."""

from pathlib import Path
from typing import Any

import click

import clscn_decomp as clscn
from clscn_decomp._base.options import OPTIONS, make_options
from clscn_decomp._cli import flags
from clscn_decomp._cli.exit_codes import Exit
from clscn_decomp._cli.session import Session
from clscn_decomp._cli.terminal import counted, say, show


@click.command()
@flags.instance_argument
@flags.result_argument
@click.option("--demand", required=True, type=flags.PATH, metavar="FILE", help="A demand table of new scenarios.")
@click.option("--probabilities", type=flags.PATH, metavar="FILE", help="Their scenarios table, if not equally likely.")
@flags.folder_flag(None, "evaluation.json")
@flags.rules_flag
@click.pass_obj
def evaluate(session: Session, /, instance: Path, result: Path, demand: Path, out: Path | None, **others: Any) -> Exit:
    """Measure a written plan's service on other scenarios.

    A static plan stays as it is. An adaptive design stays, and its flows are solved again in each scenario, shared
    among the ranks under `mpiexec -n N`.
    """
    from clscn_decomp._cli.evidence import evaluation_lines
    from clscn_decomp._files.store.layout import EVALUATION

    out = out or result
    found = clscn.evaluate(instance, result, demand=demand, out=out, comm=session.runner, **others)
    say(*evaluation_lines(found, f"Service on the {counted(found.scenarios, 'scenario')} of {demand}"))
    say("", f"Wrote {out / EVALUATION}")
    return Exit.DONE


@click.command()
@flags.instance_argument
@flags.model_flags
@click.option("--confidence", default=0.95, metavar="P", help="That the true service reaches both alpha and beta.")
@click.option("--lower-bound", is_flag=True, help="Also bound the cost of the best static plan that reaches them.")
@flags.rules_flag
@flags.search_flags
@flags.out_flag
@flags.option_flag("scenario_plans")
@click.pass_obj
def calibrate(session: Session, /, instance: Path, out: Path, **given: Any) -> Exit:
    """Find a cheap plan whose true service reaches the levels.

    The scenarios count as a random sample. Half of them shape the plan, and the other half certify it. The result is
    that of solve, with the certificate in its summary. If the scenarios cannot support the claim, the exit code is 4.
    """
    from clscn_decomp._analysis.service.calibration import check_claim
    from clscn_decomp._api.instance import load_instance, problem_of
    from clscn_decomp._api.result import record_of
    from clscn_decomp._cli.evidence import certificate_lines
    from clscn_decomp._cli.summary import summary_lines
    from clscn_decomp._network.results.holdout import solved_part

    # A slip in a flag shows before the instance is read.
    check_claim(make_options(**{name: given[name] for name in OPTIONS}), given["confidence"], given["lower_bound"])
    loaded = load_instance(instance, show)
    record = record_of(clscn.calibrate(loaded, out=out, comm=session.runner, **given))
    say(*summary_lines(record, solved_part(problem_of(loaded), record)))
    if (certificate := record.summary.certificate) is None:
        return Exit.INFEASIBLE
    say(*certificate_lines(certificate, record.summary), "", f"Wrote the certified plan to {out}")
    return Exit.DONE

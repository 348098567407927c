"""`clscn verify` and `clscn report`: a written result, checked and shown."""

from pathlib import Path
from typing import Any

import click

import clscn_decomp as clscn
from clscn_decomp._cli import flags
from clscn_decomp._cli.exit_codes import Exit
from clscn_decomp._cli.session import Session
from clscn_decomp._cli.terminal import counted, money, percent, say, show


@click.command()
@flags.instance_argument
@flags.result_argument
@flags.rules_flag
def verify(instance: Path, result: Path, rules: tuple[Path, ...]) -> Exit:
    """Check a written plan against every rule.

    Costs and service levels are computed anew, by code that the solver does not share. The bound is not checked.
    """
    from clscn_decomp._api.instance import load_problem
    from clscn_decomp._api.rules import with_rules
    from clscn_decomp._files.store import read_record
    from clscn_decomp._files.store.migrations import solved_from
    from clscn_decomp._network.results.record import OLDER_RULES, is_older
    from clscn_decomp._verify import verify as faults_of
    from clscn_decomp._verify import why_unverifiable

    record = read_record(result)
    problem = with_rules(load_problem(instance, show, solved=record.summary), rules)
    summary = record.summary
    if faults := faults_of(problem, record):
        say(
            f"The result in {result} fails, with {counted(len(faults), 'fault')}.",
            *(f"  - {fault}" for fault in faults),
        )
        if not solved_from(problem, summary):
            say(f"It was solved for other data than {instance} holds now.")
        elif is_older(summary):
            say(OLDER_RULES)
        return Exit.MISMATCH
    if reason := why_unverifiable(record):
        say(reason)
        return Exit.INCONCLUSIVE
    assert summary.service is not None
    say(
        f"The plan in {result} keeps every rule and costs {money(summary.objective)}.",
        f"Its service is {percent(summary.service.demand)} for demand, {percent(summary.service.returns)} for returns.",
    )
    return Exit.DONE


@click.command()
@flags.instance_argument
@flags.result_argument
@click.option("--out", type=flags.PATH, metavar="FILE", show_default="RESULT/report.html", help="The page to write.")
@click.option("--compare", type=flags.PATH, multiple=True, metavar="OTHER", help="Show what changed. May be repeated.")
@click.option("--xlsx", is_flag=True, help="Also write the result's tables as a workbook, beside the page.")
@click.option("--currency", default="", metavar="SIGN", help="Write this, such as € or CHF, before each amount.")
@click.option("--baselines", is_flag=True, help="Price today's network and simpler designs beside this one.")
@click.option("--time-limit", type=float, metavar="SECONDS", help="For --baselines, from the command's start.")
@flags.rules_flag
@click.pass_obj
def report(session: Session, /, instance: Path, result: Path, **settings: Any) -> Exit:
    """Write a result as one HTML page that works offline.

    It opens with what to commit to now and what can wait, and goes on to the business case, the risk and the network.
    """
    files = clscn.report(instance, result, comm=session.runner, **settings)
    say(f"Wrote the report to {files.page}", *[f"Wrote the tables to {files.workbook}"] * bool(files.workbook))
    return Exit.DONE

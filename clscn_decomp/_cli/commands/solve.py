"""`clscn solve`: from an instance to a verified plan."""

from pathlib import Path
from typing import Any

import click

from clscn_decomp._base.options import OPTIONS, make_options
from clscn_decomp._cli import flags
from clscn_decomp._cli.exit_codes import Exit
from clscn_decomp._cli.session import Session
from clscn_decomp._cli.terminal import say, show, warn


@click.command()
@flags.instance_argument
@flags.model_flags
@flags.rules_flag
@flags.search_flags
@flags.solve_flags
@click.option("--case", metavar="NAME", help="Solve this what-if of the table cases.")
@flags.out_flag
@flags.checkpoint_flags
@click.pass_obj
def command(session: Session, /, instance: Path, out: Path, design: str | None, case: str | None, **given: Any) -> Exit:
    """Find the cheapest plan that meets the service levels.

    The plan is verified, then written. Ctrl-C ends the search and writes the best plan so far, and --resume goes on
    from there. Under `mpiexec -n N` the work is shared among N ranks.
    """
    settings = {name: given.pop(name) for name in OPTIONS}
    if case is None:  # a slip in a flag shows before the instance is read; a case may set the policy that a flag needs
        make_options(**settings)

    from clscn_decomp._analysis.pipeline import prepare_solve
    from clscn_decomp._analysis.service.carryover import too_few_scenarios
    from clscn_decomp._api.instance import load_instance
    from clscn_decomp._api.solving import requested
    from clscn_decomp._cli.evidence import holdout_lines
    from clscn_decomp._cli.summary import cause_lines, summary_lines
    from clscn_decomp._files.store import check_destination, read_record

    check_destination(out, instance)
    loaded, rules = load_instance(instance, show), given.pop("rules")
    problem, options = requested(loaded, settings, case, design, show, given["holdout"], rules)
    given["warm_start"] = given["warm_start"] and read_record(given["warm_start"])
    with prepare_solve(session.runner, problem, options, out, **given) as solve, session.signals.deferred():
        if summary := solve.finished():
            say(*cause_lines(summary.infeasibility) if summary.infeasibility else ())
        else:
            record, written = solve.run_and_store(session.started)
            summary = record.summary
            say(*summary_lines(record, solve.parts.solved), *holdout_lines(summary), "")
            if design is not None and summary.objective is not None:
                say(f"The design was given ({design}), so the bound and the gap refer to it alone.")
            warn(too_few_scenarios(solve.parts.solved, record))
            wrote = f"Wrote the {'summary' if summary.objective is None else 'verified plan'} to {out}"
            say(wrote if written else f"Kept the earlier result in {out}, as this solve found no plan.")
    return Exit.of_solves([(summary.status, summary.objective)])

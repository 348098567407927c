"""`clscn solve-program`: from SMPS files to a checked solution."""

import time
from pathlib import Path
from typing import Any

import click

from clscn_decomp import __version__
from clscn_decomp._base.options import make_options
from clscn_decomp._base.status import Status, gap_text
from clscn_decomp._cli.exit_codes import Exit
from clscn_decomp._cli.flags import checkpoint_flags, out_flag, search_flags
from clscn_decomp._cli.session import Session
from clscn_decomp._cli.terminal import aligned, counted, say


@click.command("solve-program")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@search_flags
@out_flag
@checkpoint_flags
@click.pass_obj
def solve_program(
    session: Session, /, file: Path, out: Path, resume: bool, checkpoint_every: float, **settings: Any
) -> Exit:
    """Solve any two-stage program in SMPS files.

    FILE is the .cor file, or a .smps file that lists all three. Benders and hedging need a binary first stage and a
    matrix that is not random; the recourse may have integers. The solution is checked in every scenario.
    """
    options = make_options(**settings)

    from clscn_decomp._analysis.programs import solve_two_stage
    from clscn_decomp._files.program_folder import check_folder, write_result
    from clscn_decomp._files.smps.read import read_program
    from clscn_decomp._files.store.lock import locked

    check_folder(out)
    program, runner = read_program(file), session.runner
    sense = "maximum" if program.maximise else "minimum"
    columns = f"{program.first - 1:,} + {len(program.columns) - program.first:,} columns"
    sizes = f"{columns}, {counted(len(program.rows), 'row')}, {counted(len(program.scenarios), 'scenario')}"
    say(
        f"{file}: {sizes}",
        f"Solving for the {sense} by {options.method}" + f", {runner.ranks} ranks" * (runner.ranks > 1),
    )
    with locked(out), session.signals.deferred():
        result = solve_two_stage(runner, program, options, out, resume, checkpoint_every)
        run = {"method": options.method, "seconds": time.monotonic() - session.started, "ranks": runner.ranks}
        written = write_result(out, {**result._asdict(), "sense": sense, **run, "version": __version__})
        status, objective, bound, _, _ = result
        figures = [("objective", objective), ("bound", bound)]
        low, high = (objective, bound) if program.maximise else (bound, objective)
        rows = [["status", status], *([name, "-" if value is None else f"{value:z,.10g}"] for name, value in figures)]
        say("", *aligned([*rows, ["gap", gap_text(high, low)]], "<<"), "")
        if written:
            say(f"Wrote the {'summary' if objective is None else 'checked solution'} to {out}")
        else:
            say(f"Kept the earlier result in {out}, as this solve found no solution.")
    if status is Status.INFEASIBLE:
        return Exit.INFEASIBLE
    return Exit.INCONCLUSIVE if objective is None else Exit.DONE

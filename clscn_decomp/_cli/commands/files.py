"""`clscn init`, `clscn convert` and `clscn export`: an instance or its model, written for another program."""

import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import clscn_decomp as clscn
from clscn_decomp._cli.flags import instance_argument, model_flags, rules_flag
from clscn_decomp._cli.terminal import say, show, warn


def _target_flags(function: Callable[..., Any]) -> Callable[..., Any]:
    """The flags of a command that writes an instance."""
    forms = click.Choice(["csv", "tsv", "csv.gz", "parquet"])
    form = click.option("--format", "form", type=forms, help="Of the files in a folder.  [default: csv]")
    force = click.option("--force", is_flag=True, help="Replace the workbook, or all the tables in the folder.")
    return form(force(function))


@click.command()
@click.argument("target", type=click.Path(path_type=Path), default="instance.xlsx")
@_target_flags
def init(target: Path, form: str | None, force: bool) -> None:
    """Write a small working instance to fill with your data.

    TARGET is a workbook with a note on every column (instance.xlsx by default) or, without that ending, a folder.
    """
    from clscn_decomp._files.input.convert import write_example

    write_example(target, form, force)
    say(f"Wrote an example to {target}. Edit it, or try it as it is:", f"  clscn solve {shlex.quote(str(target))}")


@click.command()
@instance_argument
@click.argument("target", type=click.Path(path_type=Path))
@_target_flags
def convert(instance: Path, target: Path, form: str | None, force: bool) -> None:
    """Write an instance as a workbook or as a folder of files.

    TARGET is a workbook if it ends in .xlsx, and otherwise a folder. The copy holds clean values, with one row per
    demand figure; titles, notes and formulas are not carried over.
    """
    from clscn_decomp._files.input.convert import convert as write_copy

    warn(write_copy(instance, target, form, force).warnings)
    say(f"Wrote {target}")


@click.command()
@instance_argument
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@rules_flag
@model_flags
def export(instance: Path, file: Path, **settings: Any) -> None:
    """Write the monolithic MIP as an LP or MPS file, or an adaptive model as SMPS.

    The end of FILE's name, .lp, .mps or .cor, picks the format. Rows and columns carry the instance's own names.
    """
    clscn.export(instance, file, on_progress=show, **settings)
    mip = "strengthened MIP" if settings["strengthen"] else "big-M MIP"
    say(f"Wrote the {'SMPS core' if file.suffix.lower() == '.cor' else mip} to {file}")

"""The list of commands.

To add one, write a click command in a module of `commands`. One called `command` takes its module's name. It runs on
rank 0 alone, gets the `Session` through `click.pass_obj`, and returns an `Exit`, or None when all went well.
`--help` loads every command's module, so import numpy and anything heavier inside the function.
"""

import click

from clscn_decomp import __version__

from .commands import (
    check,
    compare,
    doctor,
    files,
    generate,
    programs,
    results,
    scenarios,
    service,
    simulate,
    slurm,
    solve,
    studies,
    sweep,
)
from .flags import Commands


@click.group(
    cls=Commands,
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110},
)
@click.version_option(__version__, prog_name="clscn")
def app() -> None:
    """Design a closed-loop supply chain that meets uncertain demand and returns with given probabilities.

    \b
    To try it:
      clscn generate paper example
      clscn solve example --alpha 0.9 --beta 0.8 --out plan
    """


for _module in (
    solve,
    programs,
    check,
    results,
    compare,
    service,
    simulate,
    sweep,
    studies,
    files,
    generate,
    scenarios,
    doctor,
    slurm,
):
    for _command in vars(_module).values():
        if isinstance(_command, click.Command):
            app.add_command(_command, _module.__name__.rpartition(".")[2] if _command.name == "command" else None)

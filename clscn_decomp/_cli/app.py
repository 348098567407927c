"""The list of commands.

To add one, write `commands/NAME.py` with a click command called `command`, and put NAME in `COMMANDS`. It runs on
rank 0 alone, gets the `Session` through `click.pass_obj`, and returns an `Exit`, or None when all went well.
`--help` loads every command's module, so import numpy and anything heavier inside the function.
"""

from importlib import import_module

import click

from .. import __version__
from .flags import Commands

COMMANDS = (
    "solve",
    "check",
    "verify",
    "compare",
    "evaluate",
    "calibrate",
    "sweep",
    "report",
    "export",
    "generate",
    "scenarios",
    "init",
    "convert",
    "doctor",
)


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


for _name in COMMANDS:
    app.add_command(import_module(f"{__package__}.commands.{_name}").command, _name)

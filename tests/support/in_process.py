"""The command without the second that it takes to start one. Its signals and MPI need `commands.clscn`."""

import io
import subprocess
import time
from contextlib import chdir, redirect_stderr, redirect_stdout

from pytest import MonkeyPatch

from clscn_decomp._cli.program import _run_command
from clscn_decomp._cli.session import Session
from clscn_decomp._cli.signals import Signals
from clscn_decomp._runtime.pool import Pool

from . import commands


def clscn(*arguments, code=0, ranks=1, cwd=".", env=None):
    """As `commands.clscn`, which it leaves more than one rank and another environment to."""
    if ranks > 1 or env:
        return commands.clscn(*arguments, code=code, ranks=ranks, cwd=cwd, env=env)
    with (
        chdir(cwd),
        MonkeyPatch.context() as patch,
        redirect_stdout(io.StringIO()) as stdout,
        redirect_stderr(io.StringIO()) as stderr,
    ):
        patch.setattr("sys.argv", ["clscn", *map(str, arguments)])
        found = _run_command(Session(Pool(), Signals(), time.monotonic()))
    assert found == code, f"exit code {found}\n{stdout.getvalue()}\n{stderr.getvalue()}"
    return subprocess.CompletedProcess(arguments, code, stdout.getvalue(), stderr.getvalue())

"""One run of the program. Rank 0 runs the command; the other ranks take its jobs and, last, its exit code."""

import errno
import signal

import click

from .._errors import InstanceError
from .._launcher import launched_comm
from .._parallel import Team
from .app import app
from .exit_codes import Exit
from .failures import report_failure, report_faults
from .session import Session
from .signals import Interrupted, Signals
from .terminal import complain, prepare_streams

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def run_program(started: float, signals: Signals) -> int:
    prepare_streams()
    try:
        session = Session(Team(launched_comm()), signals, started)
    except InstanceError as error:
        report_faults(error.faults)
        return Exit.BAD_INPUT
    if session.team.rank > 0:
        return session.serve()
    return session.finish(_run_command(session))


def _run_command(session: Session) -> int:
    signals = session.signals
    try:
        with signals.raising():
            code = app.main(prog_name="clscn", standalone_mode=False, obj=session)
    except (Interrupted, Exception) as error:
        # An import or a compiled library may turn our Interrupted into an exception of its own.
        if signals.received is None or not (signals.raised or isinstance(error, Interrupted)):
            return _report(error)
        complain(f"Stopped by {signal.Signals(signals.received).name}.")
    return signals.exit_code or int(code or Exit.DONE)


def _report(error: BaseException) -> Exit:
    if isinstance(error, click.ClickException):
        error.show()
    elif isinstance(error, InstanceError):
        report_faults(error.faults)
    elif isinstance(error, OSError) and error.filename is not None and error.errno not in _DISK_FULL:
        complain(f"Error: cannot use {error.filename}: {error.strerror}. Check the path and its permissions.")
    else:
        report_failure(error)
        return Exit.FAILURE
    return Exit.BAD_INPUT

"""One run of the program. Rank 0 runs the command; the other ranks take its jobs and, last, its exit code."""

import signal

from .._errors import InstanceError
from .._launcher import launched_comm
from .._parallel import Team
from .app import app
from .exit_codes import Exit
from .failures import report
from .session import Session
from .signals import Interrupted, Signals
from .terminal import complain, prepare_streams


def run_program(started: float, signals: Signals) -> int:
    prepare_streams()
    try:
        session = Session(Team(launched_comm()), signals, started)
    except InstanceError as error:
        return report(error)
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
            return report(error)
        complain(f"Stopped by {signal.Signals(signals.received).name}.")
    return signals.exit_code or int(code or Exit.DONE)

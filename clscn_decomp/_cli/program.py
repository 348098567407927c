"""One run of the program. Rank 0 runs the command; the other ranks serve its pool, and end with its exit code."""

import importlib.util
import signal
import sys

from clscn_decomp._base.errors import InstanceError
from clscn_decomp._runtime.launcher import abort, launched_comm

from .app import app
from .exit_codes import Exit
from .failures import report, report_failure
from .session import Session
from .signals import Interrupted, Signals
from .terminal import complain, prepare_streams


def run_program(started: float, signals: Signals) -> int:
    prepare_streams()
    try:
        with signals.fatal():  # if a rank has died before it could join, the others wait here for ever
            comm = launched_comm()
    except InstanceError as error:
        return report(error)
    if comm is None and sys.argv[1:] in (["--help"], ["-h"], ["--version"]):  # these need not wait for numpy
        return int(app.main(prog_name="clscn", standalone_mode=False))

    _defer_unused_parts_of_numpy()
    from clscn_decomp._analysis.runner import PRELOAD
    from clscn_decomp._runtime.pool import Pool
    from clscn_decomp._runtime.server import serve

    if comm is None or comm.rank == 0:
        session = Session(Pool(comm, started), signals, started, comm)
        code = _run_command(session)
        session.pool.close(int(code))  # launchers mix unequal exit codes into a wrong one
        return code
    try:
        return serve(comm, lambda: signals.received, PRELOAD)
    except Exception as error:  # a failed task goes to rank 0, but this cannot, and rank 0 would wait for ever
        report_failure(error, comm.rank)
        abort(comm, Exit.FAILURE)


def _defer_unused_parts_of_numpy() -> None:
    """scipy touches every part of numpy, and these two take a fifth of all imports' time. They load at first use."""
    import numpy

    for name in ("numpy.f2py", "numpy.testing"):
        if name not in sys.modules and (spec := importlib.util.find_spec(name)) and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            sys.modules[name] = vars(numpy)[name.removeprefix("numpy.")] = module = importlib.util.module_from_spec(
                spec
            )
            spec.loader.exec_module(module)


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

"""A call in a process of its own, for a solver that offers no way to stop it but signals.

multiprocessing would not do: forking is unsafe under MPI, and spawning runs the user's script again.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

from clscn_decomp._base.errors import SolverError
from clscn_decomp._runtime.cancellation import Stopped
from clscn_decomp._runtime.monitor import Monitor

T = TypeVar("T")

_POLL_SECONDS = 0.05
_OVERRUN_SECONDS = 3.0  # for a solver to keep the time limit by itself: not all answer INT with their best solution
_ANSWER_SECONDS = 4.0  # after each INT
_INTERRUPTS = 3  # one that comes before a solver's search has begun is lost
# A scheduler signals every process of a job. These are meant for the caller, which then stops the solver in order.
_NOT_FOR_THE_SOLVER = ("SIGUSR1", "SIGUSR2", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGXCPU")
_INTERRUPTED = "interrupted"  # a file, as Gurobi and CPLEX keep the signal itself from Python


def was_interrupted() -> bool:
    """In the subprocess: whether the solver has been told to stop."""
    return Path(sys.argv[1]).with_name(_INTERRUPTED).exists()


def call_in_subprocess(
    function: Callable[..., T], arguments: tuple[Any, ...], monitor: Monitor, *, by_signal: bool = True
) -> T:
    """The function's value, also if it comes soon after the monitor has stopped. Raises Stopped if it does not.

    To stop the function, it gets INT or, unless `by_signal`, has to watch `was_interrupted`.
    """
    with TemporaryDirectory() as folder:
        task, answer, errors = (Path(folder, name) for name in ("task", "answer", "errors"))
        task.write_bytes(pickle.dumps((function, arguments)))
        paths = {"TMPDIR": folder, "PYTHONPATH": os.pathsep.join(str(Path(path).absolute()) for path in sys.path)}
        command = [sys.executable, "-P", "-c", f"import {__name__} as child; child.serve()", str(task), str(answer)]
        with errors.open("wb") as log:
            streams: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": log}
            with _signals_blocked():
                process = subprocess.Popen(command, env=os.environ | paths, start_new_session=True, **streams)
            with process:
                _wait(process, monitor, Path(folder, _INTERRUPTED), by_signal)
        if process.returncode == 0:
            value: T = pickle.loads(answer.read_bytes())
            return value
        monitor.check()
        last_line = errors.read_text(errors="replace").strip().splitlines()[-1:]
        raise SolverError(*last_line or [f"its process ended with the code {process.returncode}."])


@contextmanager
def _signals_blocked() -> Iterator[None]:
    """A process started in this block inherits the mask, and so is safe before it can set its own handlers."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.Signals[name] for name in _NOT_FOR_THE_SOLVER])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _wait(process: subprocess.Popen[bytes], monitor: Monitor, interrupted: Path, by_signal: bool) -> None:
    try:
        while not _ends_within(process, _POLL_SECONDS):
            monitor.check()
    except Stopped:
        if monitor.interrupted() or not _ends_within(process, _OVERRUN_SECONDS):
            interrupted.touch()
            for _ in range(_INTERRUPTS):
                if by_signal:
                    _send(process, signal.SIGINT)
                if _ends_within(process, _ANSWER_SECONDS):
                    break
    finally:
        if process.poll() is None:
            _send(process, signal.SIGKILL)


def _ends_within(process: subprocess.Popen[bytes], seconds: float) -> bool:
    with suppress(subprocess.TimeoutExpired):
        process.wait(seconds)
    return process.returncode is not None


def _send(process: subprocess.Popen[bytes], number: int) -> None:
    """Send the signal to the whole process group, which includes any program that the solver has started."""
    with suppress(ProcessLookupError, PermissionError):  # macOS says the latter of a process that has just ended
        os.killpg(process.pid, number)


def _end_with_the_caller() -> None:
    """Kill this process group once standard input closes, which happens however the caller ends."""
    os.read(0, 1)
    os.killpg(0, signal.SIGKILL)


def serve() -> None:
    task, answer = map(Path, sys.argv[1:])
    for name in _NOT_FOR_THE_SOLVER:  # a shell script around the solver would clear the mask
        signal.signal(signal.Signals[name], signal.SIG_IGN)
    threading.Thread(target=_end_with_the_caller, daemon=True).start()
    function, arguments = pickle.loads(task.read_bytes())
    signal.signal(
        signal.SIGINT, lambda *_: Path(sys.argv[1]).with_name(_INTERRUPTED).touch()
    )  # not SIG_IGN, which the solver would inherit
    try:
        answer.write_bytes(pickle.dumps(function(*arguments)))
    except Exception as error:
        sys.exit(" ".join(str(error).split()) or repr(error))

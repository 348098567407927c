"""A call in a process of its own, for a solver that offers no way to stop it but signals."""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

from .._errors import SolverError
from .._monitor import Monitor, Stopped

T = TypeVar("T")

_POLL_SECONDS = 0.05
_OVERRUN_SECONDS = 3.0  # for a solver to keep the time limit by itself: not all answer INT with their best solution
_ANSWER_SECONDS = 4.0  # after each INT
_INTERRUPTS = 3  # one that comes before a solver's search has begun is lost


def call_apart(function: Callable[..., T], arguments: tuple[Any, ...], monitor: Monitor) -> T:
    """The function's value, also if it comes soon after the monitor has stopped. Raises Stopped if it does not."""
    with TemporaryDirectory() as folder:
        task, answer, errors = (Path(folder, name) for name in ("task", "answer", "errors"))
        task.write_bytes(pickle.dumps((function, arguments)))
        paths = {"TMPDIR": folder, "PYTHONPATH": os.pathsep.join(str(Path(path).absolute()) for path in sys.path)}
        command = [sys.executable, "-P", "-m", __name__, str(task), str(answer)]
        with errors.open("wb") as log:
            streams: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": log}
            with subprocess.Popen(command, env=os.environ | paths, start_new_session=True, **streams) as process:
                _attend(process, monitor)
        if process.returncode == 0:
            value: T = pickle.loads(answer.read_bytes())
            return value
        monitor.check()
        last_words = errors.read_text(errors="replace").strip().splitlines()[-1:]
        raise SolverError(*last_words or [f"its process ended with the code {process.returncode}."])


def _attend(process: subprocess.Popen[bytes], monitor: Monitor) -> None:
    try:
        while not _ends_within(process, _POLL_SECONDS):
            monitor.check()
    except Stopped:
        if monitor.interrupted() or not _ends_within(process, _OVERRUN_SECONDS):
            for _ in range(_INTERRUPTS):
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
    """To the solver's own program as well, if it has one."""
    with suppress(ProcessLookupError, PermissionError):  # macOS says the latter of a process that has just ended
        os.killpg(process.pid, number)


def _end_with_the_caller() -> None:
    """Standard input closes however the caller ends."""
    os.read(0, 1)
    os.killpg(0, signal.SIGKILL)


def _serve(task: Path, answer: Path) -> None:
    threading.Thread(target=_end_with_the_caller, daemon=True).start()
    function, arguments = pickle.loads(task.read_bytes())
    signal.signal(signal.SIGINT, lambda *_: None)  # it is meant for the solver, which would inherit SIG_IGN
    try:
        answer.write_bytes(pickle.dumps(function(*arguments)))
    except Exception as error:
        sys.exit(" ".join(str(error).split()) or repr(error))


if __name__ == "__main__":
    _serve(*map(Path, sys.argv[1:]))

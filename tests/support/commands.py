"""Running the real command, alone or under a real mpiexec. A deadlock becomes a failed test."""

import json
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

TIMEOUT = 120
_PATH = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
CLSCN = shutil.which("clscn", path=_PATH)


def needs(program):
    """Skip the test without this program, or fail it in CI, which installs it."""
    if not shutil.which(program, path=_PATH):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {program} on the PATH")


def launcher(ranks):
    """What goes before a command to run it on so many ranks."""
    if ranks == 1:
        return []
    mpiexec = shutil.which("mpiexec", path=_PATH)
    if mpiexec is None:
        pytest.skip("needs mpiexec, which the extra 'mpich' brings")
    return [mpiexec, "-n", str(ranks)]


@contextmanager
def running(*command, ranks=1, env=None, **popen):
    """Start a program with piped text output. It is killed when the block ends, or after TIMEOUT seconds."""
    settings = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | popen
    environment = os.environ | {"PATH": _PATH, "PYTHONIOENCODING": "utf-8"} | (env or {})
    arguments = [*launcher(ranks), *map(str, command)]
    with subprocess.Popen(arguments, env=environment, encoding="utf-8", start_new_session=True, **settings) as process:

        def kill():
            if process.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)

        watchdog = threading.Timer(TIMEOUT, kill)
        watchdog.start()
        try:
            yield process
        finally:
            watchdog.cancel()
            kill()


def run(*command, code=0, **settings):
    """Run a program to its end, and assert its exit code and that it shows no traceback."""
    with running(*command, **settings) as process:
        stdout, stderr = process.communicate()
    assert process.returncode == code, f"exit code {process.returncode}\n{stdout}\n{stderr}"
    assert "Traceback" not in stderr, stderr
    return subprocess.CompletedProcess(command, code, stdout, stderr)


def clscn(*arguments, **settings):
    return run(CLSCN, *arguments, **settings)


def python(source, *arguments, **settings):
    return run(sys.executable, "-c", source, *arguments, **settings)


def patched_clscn(patch):
    """A command that is clscn after some Python has run, for staging a failure that no input can cause."""
    return [sys.executable, "-c", f"{patch}\nfrom clscn_decomp._cli import main\nmain()"]


def summary_in(folder):
    return json.loads(Path(folder, "summary.json").read_text(encoding="utf-8"))

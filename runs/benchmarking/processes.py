"""Running one measured command on any number of ranks, and ending it for certain."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
CLSCN = (sys.executable, "-m", "clscn_decomp")
CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Ended(NamedTuple):
    code: int
    seconds: float  # wall time, with the launcher's; emulated if there are more ranks than cores
    peak_bytes: list[int]  # of each rank
    output: str

    @property
    def last_words(self) -> str:
        return f"exit code {self.code}: " + " ".join(self.output.strip().splitlines()[-3:])[-400:]


def slow_motion(ranks: int) -> int:
    """How many times too fast a command's own clock runs, when its ranks take turns on the cores."""
    return -(-ranks // CORES)


def run_metered(command: Sequence[object], scratch: Path, timeout: float, ranks: int = 1, memory: int = 0) -> Ended:
    """`memory` caps a rank's address space in bytes, unless ranks are emulated. Temporary files go to `scratch`."""
    words: list[object] = [sys.executable, "-I", "-S", HERE / "meter.py", scratch, memory, *command]
    if ranks > CORES:
        words = [sys.executable, HERE / "many_ranks.py", ranks, *command]
    elif ranks > 1:
        words = ["mpiexec", "-n", ranks, *words]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    environment = os.environ | _ONE_THREAD | {"TMPDIR": str(scratch), "PATH": path}
    with (scratch / "output.txt").open("w+", errors="replace") as output:
        began = time.monotonic()
        process = subprocess.Popen(
            list(map(str, words)),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=environment,
            start_new_session=True,
        )
        watchdog = threading.Timer(timeout, _kill, [process])  # wait(timeout) polls, and would blur the time
        watchdog.start()
        try:
            code = process.wait()
            seconds = time.monotonic() - began
        finally:
            watchdog.cancel()
            _kill(process)
        output.seek(0)
        text = output.read()
    if ranks > CORES and (figures := text.rpartition('{"ranks"'))[1]:
        emulated = json.loads("".join(figures[1:]))
        return Ended(code, emulated["seconds"], emulated["peak_bytes"], figures[0])
    usage = []
    for file in sorted(scratch.glob("usage-*.json")):
        with suppress(ValueError):  # killed as it wrote
            usage.append(json.loads(file.read_text()))
        file.unlink()
    return Ended(code, usage[0][0] if ranks == 1 and usage else seconds, [peak for _, peak in usage], text)


def _kill(process: "subprocess.Popen[bytes]") -> None:
    """The ranks have sessions of their own. The launcher's proxy ends them when it loses mpiexec."""
    if process.poll() is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)

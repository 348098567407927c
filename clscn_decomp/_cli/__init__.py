"""The `clscn` command: arguments, terminal output, signals and exit codes."""

import gc
import os
import sys
import threading
import time
from typing import NoReturn

from .signals import Signals

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_OBJECTS_PER_COLLECTION = 50_000  # imports and Pyomo's models make many objects and little garbage


def main() -> None:
    # The interpreter's start-up is all computation, so the CPU time used so far dates the start of the process.
    started = time.monotonic() - time.process_time()
    signals = Signals()
    signals.install()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    # Ranks share a node's cores, and a thread pool in each slows them all. This must precede numpy's import.
    if not any(name in os.environ for name in _THREAD_LIMITS):
        os.environ.update(dict.fromkeys(_THREAD_LIMITS, "1"))
    # Arrow's allocator reserves a gigabyte at once, which a job's limit on address space may not allow.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")

    from .program import run_program

    code = run_program(started, signals)
    signals.ignore()
    _exit(code)


def _exit(code: int) -> NoReturn:
    """Exit, and do not wait for a solver that was stopped and has not noticed.

    Python would wait for such a thread, or tear down the objects that it is using. Every file is closed by now.
    """
    from clscn_decomp._runtime.launcher import finalize_mpi

    if threading.active_count() > 1:
        sys.stdout.flush()
        sys.stderr.flush()
        finalize_mpi()
        os._exit(code)
    gc.freeze()  # spares a last search for garbage
    sys.exit(code)

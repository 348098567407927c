"""The end of the process."""

import gc
import os
import sys
import threading
from typing import NoReturn

from .._launcher import finalize_mpi


def leave(code: int) -> NoReturn:
    """Exit, and do not wait for a solver that was stopped and has not noticed.

    Python would wait for such a thread, or tear down the objects that it is using. Every file is closed by now.
    """
    if threading.active_count() > 1:
        sys.stdout.flush()
        sys.stderr.flush()
        finalize_mpi()
        os._exit(code)
    gc.freeze()  # spares a last search for garbage
    sys.exit(code)

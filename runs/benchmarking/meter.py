"""Runs a command under a memory cap, and writes down what it used: `meter.py FOLDER BYTES COMMAND...`.

It stands between mpiexec and each rank. It stays small, since a child's peak memory starts at its parent's.
"""

import os
import resource
import sys
import time

if __name__ == "__main__":
    folder, cap, *command = sys.argv[1:]
    if int(cap):
        resource.setrlimit(resource.RLIMIT_AS, (int(cap), int(cap)))
    began = time.monotonic()
    _, status, usage = os.wait4(os.posix_spawnp(command[0], command, os.environ), 0)
    seconds, code = time.monotonic() - began, os.waitstatus_to_exitcode(status)
    rank = os.environ.get("PMI_RANK") or os.environ.get("PMIX_RANK") or "0"
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    with open(f"{folder}/usage-{int(rank):05}.json", "w") as file:  # noqa: PTH123  (pathlib is slow to import)
        file.write(f"[{seconds}, {peak}]")
    sys.exit(code if code >= 0 else 128 - code)

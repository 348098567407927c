"""`clscn doctor`: whether this installation can solve, and on which ranks."""

import os
import platform
import sys
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import click

from clscn_decomp import __version__
from clscn_decomp._base.errors import Fault, InstanceError, SolverError
from clscn_decomp._cli.exit_codes import Exit
from clscn_decomp._cli.session import Session
from clscn_decomp._cli.terminal import complain, counted, say, warn
from clscn_decomp._runtime.launcher import abort, mpi_library, start_mpi

PATIENCE_SECONDS = 120.0
_PAYLOAD = bytes(range(256)) * 4096  # networks send long messages by another route than short ones


@dataclass(frozen=True)
class _Rank:
    host: str
    cores: frozenset[int]  # that it may run on
    software: str
    heard: bool  # rank 0's long message, whole


@click.command()
@click.pass_obj
def command(session: Session, /) -> Exit:
    """Show and try the MPI library, the ranks and the solver.

    Start it as you would start a solve, such as `mpiexec -n 4 clscn doctor` or `srun --mpi=pmi2 clscn doctor`.
    """
    # Each line is printed as soon as it is known, so that the last one shows where a failure lies.
    _show("clscn", f"{__version__}, Python {platform.python_version()} ({sys.executable})")
    try:
        _show("MPI", f"{mpi_library()}, mpi4py {_version('mpi4py')}{_library_file()}")
    except InstanceError:
        _show("MPI", "none. One process needs none; for more, load your site's MPI or install the extra 'mpich'.")
        _show("solver", _tried_solver())
        return Exit.DONE
    _show("solver", _tried_solver())
    if (size := session.pool.size) == 1:
        start_mpi()
    with _patience(session):
        ranks = session.pool.link.map(_answer, [_PAYLOAD] * size, ranks=range(size))
    hosts = defaultdict(list)
    for rank in ranks:
        hosts[rank.host].append(rank)
    _show("ranks", f"{len(ranks)} on {counted(len(hosts), 'host')}")
    say(
        *(f"  {host}: {counted(len(there), 'rank')}, {counted(_cores(there), 'core')}" for host, there in hosts.items())
    )
    if not all(rank.heard for rank in ranks):
        raise SolverError("a message from rank 0 arrived damaged. Tell your site's administrators.")
    _show("collective", f"ok: a message of 1 MiB and an answer on {counted(len(ranks), 'rank')}")
    warn(
        Fault(f"{host} has more ranks than cores for them.", "Start one rank for each core.")
        for host, there in hosts.items()
        if len(there) > _cores(there)
    )
    if odd := next((rank for rank in ranks if rank.software != ranks[0].software), None):
        complain(f"Error: {odd.host} runs {odd.software}, but rank 0 runs {ranks[0].software}. Use one installation.")
        return Exit.FAILURE
    return Exit.DONE


def _answer(_link: object, message: bytes) -> _Rank:
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    _tried_solver()
    software = f"clscn {__version__} with highspy {_version('highspy')}"
    return _Rank(platform.node(), frozenset(cores), software, message == _PAYLOAD)


def _tried_solver() -> str:
    """Finds the least whole number that is at least 1.5."""
    import numpy as np
    from scipy import sparse

    from clscn_decomp._base.options import DEFAULTS
    from clscn_decomp._engine.solver import Program, solve_mip
    from clscn_decomp._runtime.monitor import Monitor

    one = np.ones(1)
    program = Program(one, 0 * one, 9 * one, sparse.csr_array([one]), 1.5 * one, 9 * one, one > 0)
    if abs((found := solve_mip(program, Monitor(DEFAULTS), {}).objective) - 2) > 1e-6:
        raise SolverError(f"HiGHS gives {found} for a problem whose answer is 2. Install highspy again.")
    return f"HiGHS (highspy {_version('highspy')}), which solved a small MIP"


@contextmanager
def _patience(session: Session) -> Iterator[None]:
    """Ranks that cannot reach each other wait for ever, and without a word."""

    def give_up() -> None:
        complain(f"Error: the ranks did not all answer within {PATIENCE_SECONDS:g} s. Check the network between hosts.")
        abort(session.comm, Exit.FAILURE)

    timer = threading.Timer(PATIENCE_SECONDS, give_up)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _version(package: str) -> str:
    from importlib import metadata

    return metadata.version(package)


def _library_file() -> str:
    with suppress(OSError):  # only Linux tells
        for line in Path("/proc/self/maps").read_text(errors="replace").splitlines():
            path = Path(line.split(maxsplit=5)[-1])
            if path.name.startswith(("libmpi.", "libmpich.", "libmpi_")):
                return f" ({path})"
    return ""


def _cores(ranks: list[_Rank]) -> int:
    return len({core for rank in ranks for core in rank.cores})


def _show(label: str, text: str) -> None:
    say(f"{label:<12}{text}")

"""Whether a launcher started this process as one of several ranks, and starting and ending MPI."""

import os
import sys
import time
from pathlib import Path
from typing import Any, NoReturn

from clscn_decomp._base.errors import Fault, InstanceError

# Each is at most the number of ranks. SLURM_NTASKS is not among them: a serial run in a batch script has it too.
_MPIEXEC_SIZES = ("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "PALS_LOCAL_SIZE")
# MPICH's `mpiexec -pmi-port` and Cray's aprun state no size.
_UNSIZED = ("PMI_PORT", "ALPS_APP_PE")
_LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "SLURM_STEP", "OMPI_COMM_WORLD_", "PALS_")
_ALONE = "If this process is meant to run alone, set CLSCN_MPI=0."


def launched_size() -> int | None:
    """How many ranks a launcher says that it started. The largest figure counts, as a 1 may be inherited."""
    for names in ((*_MPIEXEC_SIZES, "PMI_SIZE"), ("SLURM_STEP_NUM_TASKS",)):
        if sizes := [int(os.environ[name]) for name in names if os.environ.get(name, "").isdecimal()]:
            return max(sizes)
    return None


def is_launched() -> bool:
    """Whether there may be other ranks. CLSCN_MPI=0 or 1 settles it."""
    if choice := os.environ.get("CLSCN_MPI"):
        if choice not in ("0", "1"):
            raise InstanceError([Fault(f"CLSCN_MPI cannot be {choice!r}.", "Set it to 0 or 1, or unset it.")])
        return choice == "1"
    if any(name in os.environ for name in _UNSIZED):
        return True
    # Nor does Cray's mpiexec. But srun's plugin cray_shasta sets PALS_RANKID too, for any task, and srun states a size.
    if "PALS_RANKID" in os.environ and ("PALS_LOCAL_SIZE" in os.environ or "SLURM_STEP_NUM_TASKS" not in os.environ):
        return True
    if _in_srun_shell() and not any(name in os.environ for name in _MPIEXEC_SIZES):
        return False
    size = launched_size()
    return "PMIX_RANK" in os.environ if size is None else size > 1


def _in_srun_shell() -> bool:
    """Under `srun --pty bash` a command inherits the variables of the whole step, but only one task runs it."""
    task = os.environ.get("SLURM_TASK_PID")
    if "SLURM_PTY_PORT" not in os.environ or task == str(os.getpid()):
        return False
    # An srun typed in that shell passes SLURM_PTY_PORT on, but its tasks have no terminal.
    task_input = Path(f"/proc/{task}/fd/0")
    return not os.path.lexists(task_input) or os.path.realpath(task_input).startswith("/dev/pts/")


def launched_comm() -> Any:
    """COMM_WORLD if a launcher started several ranks. Otherwise None, and MPI is not started."""
    if not is_launched():
        if (launched_size() or 1) > 1:  # MPI, if something starts it later, would wait for the other tasks
            for name in [name for name in os.environ if name.startswith(_LAUNCHER_PREFIXES)]:
                del os.environ[name]
        return None
    try:
        library = mpi_library()
    except InstanceError as error:
        problem = f"Started by an MPI launcher, but {error}"
        remedy = f"Load your site's MPI, install the extra 'mpich', or run without the launcher. {_ALONE}"
        raise InstanceError([Fault(problem, remedy)]) from error
    if "OMPI_COMM_WORLD_SIZE" in os.environ and library.startswith("MPICH"):  # it would crash as it starts
        problem = f"Open MPI's launcher started the ranks, but mpi4py loads {library}, so they cannot connect."
        remedy = "Use that library's mpiexec, uninstall the package mpich, or name Open MPI's in MPI4PY_LIBMPI."
        raise InstanceError([Fault(problem, remedy)])
    comm = start_mpi()
    if comm.size == 1 and (launched := launched_size() or 1) > 1:
        problem = f"The launcher started {launched} copies that are not connected to each other."
        srun = f"'srun --mpi={'pmix' if library.startswith('Open MPI') else 'pmi2'}'"
        if library.startswith("Intel"):
            srun += " with I_MPI_PMI_LIBRARY set to the path of SLURM's libpmi2.so"
        remedy = f"Use {srun}, or the mpiexec that belongs to {library}, which mpi4py loads. {_ALONE}"
        raise InstanceError([Fault(problem, remedy)])
    return comm


def mpi_library() -> str:
    """The name and version of the library that mpi4py loads, without starting it. Raises InstanceError if none."""
    try:
        import mpi4py

        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InstanceError([Fault(f"no MPI library could be loaded ({str(error).splitlines()[0]}).")]) from error
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def start_mpi() -> Any:
    """COMM_WORLD, once `mpi_library` has found a library."""
    from mpi4py import MPI

    if not MPI.Is_initialized():
        MPI.Init_thread()
    return MPI.COMM_WORLD


def finalize_mpi() -> None:
    """For a process that skips Python's own exit. Launchers take a rank that leaves without this for a failed one."""
    if (mpi := sys.modules.get("mpi4py.MPI")) and mpi.Is_initialized() and not mpi.Is_finalized():
        mpi.Finalize()


def abort(comm: Any, code: int) -> NoReturn:
    """End every rank at once."""
    if comm is not None and comm.size > 1:
        time.sleep(0.2)  # for the launcher to pass on an error message, which an abort may overtake
        comm.Abort(code)
    raise SystemExit(code)

"""clscn doctor, Open MPI, and two hosts."""

import os
import re
import signal
import sys

import pytest
from cluster_support import HERE, OFTEN, assert_resumes, needs, wait_for_a_plan

from clscn_decomp._runtime.launcher import is_launched
from support.cases import exact_case
from support.commands import CLSCN, clscn, launcher, patched_clscn, run, running, summary_in

CASE = exact_case("tiny04", "adaptive")
OPEN_MPI = ("mpiexec.openmpi", "--allow-run-as-root", "--oversubscribe", "-n", 2)
ITS_LIBRARY = {"MPI4PY_LIBMPI": "libmpi.so.40"}
SILENT_RANK = """
import os, time
import clscn_decomp._cli.commands.doctor as doctor
doctor.PATIENCE_SECONDS = 0.5
if os.environ["PMI_RANK"] == "1":
    doctor._tried_solver = lambda: time.sleep(1000)
"""


def test_doctor_in_one_process():
    stdout = clscn("doctor").stdout
    assert re.search(r"solver +HiGHS \(highspy \d+\.\d+", stdout)
    assert "1 on 1 host" in stdout or re.search("MPI +none", stdout)


def test_doctor_without_an_mpi_library(tmp_path):
    assert re.search("MPI +none", clscn("doctor", env={"MPI4PY_LIBMPI": str(tmp_path / "missing")}).stdout)


@pytest.mark.slow
def test_doctor_gives_up_on_a_rank_that_does_not_answer():
    assert "did not all answer" in run(*patched_clscn(SILENT_RANK), "doctor", ranks=2, code=70).stderr


@pytest.mark.slow
def test_open_mpi_passes_on_usr1_and_the_exit_code(hard, out):
    needs("mpiexec.openmpi")
    with running(*OPEN_MPI, CLSCN, "solve", hard, "--gap", 0, "--out", out, *OFTEN, env=ITS_LIBRARY) as process:
        wait_for_a_plan(process, out)
        process.send_signal(signal.SIGUSR1)
        process.communicate()
    assert process.returncode == 75
    assert (summary_in(out)["status"], summary_in(out)["ranks"]) == ("interrupted", 2)
    assert_resumes(hard, out)


@pytest.mark.parametrize(
    ("variables", "launched"),
    [
        ("SLURM_NTASKS=4", False),
        ("SLURM_STEP_NUM_TASKS=4", True),
        ("SLURM_STEP_NUM_TASKS=4 PMI_SIZE=1", False),
        ("SLURM_STEP_NUM_TASKS=1 PMI_PORT=host:1 PMI_ID=0", True),
        ("PMI_SIZE=1 OMPI_COMM_WORLD_SIZE=4", True),
        ("PALS_RANKID=0", True),
        ("PALS_RANKID=0 SLURM_STEP_NUM_TASKS=1", False),
        ("PALS_RANKID=0 SLURM_STEP_NUM_TASKS=4", True),
        ("PALS_RANKID=0 SLURM_STEP_NUM_TASKS=4 PMI_SIZE=4 SLURM_PTY_PORT=1", False),
        ("PALS_RANKID=0 PALS_LOCAL_SIZE=1 SLURM_STEP_NUM_TASKS=1 SLURM_PTY_PORT=1", True),
        ("PMIX_RANK=0", True),
        ("SLURM_STEP_NUM_TASKS=4 PMI_SIZE=4 SLURM_PTY_PORT=1", False),
        ("SLURM_STEP_NUM_TASKS=4 SLURM_PTY_PORT=1 OMPI_COMM_WORLD_SIZE=4", True),
        (f"SLURM_STEP_NUM_TASKS=4 SLURM_PTY_PORT=1 SLURM_TASK_PID={os.getpid()}", True),
        ("PMI_SIZE=4 CLSCN_MPI=0", False),
        ("CLSCN_MPI=1", True),
    ],
    ids=lambda value: str(value).split(" SLURM_TASK_PID")[0],
)
def test_what_tells_of_a_launcher(variables, launched, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(pair.split("=") for pair in variables.split()))
    assert is_launched() == launched


@pytest.mark.slow
def test_ranks_connect_where_the_launcher_states_no_size_or_one_is_inherited():
    assert "2 on 1 host" in run(*launcher(2), "-pmi-port", CLSCN, "doctor").stdout
    needs("mpiexec.openmpi")
    assert "2 on 1 host" in run(*OPEN_MPI, CLSCN, "doctor", env=ITS_LIBRARY | {"PMI_SIZE": "1"}).stdout


@pytest.mark.slow
def test_open_mpi_carries_more_than_two_gibibytes():
    needs("mpiexec.openmpi")
    script = """
import numpy as np
from mpi4py import MPI
from clscn_decomp._runtime.pool import on_ranks
def length(link, array):
    return len(array)
assert on_ranks(MPI.COMM_WORLD, lambda pool: pool.link.fetch(1, length, np.zeros(2**28 + 1))) == 2**28 + 1
"""
    run(*OPEN_MPI, sys.executable, "-c", script, env=ITS_LIBRARY)


@pytest.mark.slow
def test_a_launcher_of_the_other_library_is_explained():
    needs("mpiexec.openmpi")
    assert "2 copies that are not connected" in clscn("doctor", ranks=2, env=ITS_LIBRARY, code=2).stderr
    assert "but mpi4py loads MPICH" in run(*OPEN_MPI, CLSCN, "doctor", code=2).stderr


@pytest.mark.parametrize("library", ["MPICH", "Open MPI"])
@pytest.mark.slow
def test_a_solve_across_two_hosts(library, out):
    needs("ip", "nsenter", namespaces=True)
    if library == "MPICH":
        mpiexec, env = f'"{launcher(2)[0]}" -n 2 -launcher ssh -launcher-exec "$REMOTE_SHELL" -hosts left,right', {}
    else:
        needs("mpiexec.openmpi")
        options = '--mca plm_rsh_agent "$REMOTE_SHELL" --host left,right -x MPI4PY_LIBMPI'
        mpiexec, env = f"{' '.join(map(str, OPEN_MPI))} {options}", ITS_LIBRARY
    script = f'{mpiexec} "$0" doctor && {mpiexec} "$0" solve "$@"'
    stdout = run(
        "bash", HERE / "with-two-hosts.sh", "sh", "-c", script, CLSCN, *CASE.arguments, "--out", out, env=env
    ).stdout
    assert re.search(rf"MPI +{library} \d", stdout)
    assert re.search(r"2 on 2 hosts\n  left: 1 rank.*\n  right: 1 rank.*\ncollective +ok", stdout)
    assert int(stdout.split()[-1]) > 2**20, "the broadcast did not cross the wire"
    CASE.assert_solved(summary_in(out))
    assert summary_in(out)["ranks"] == 2
    assert "shared_tasks" in (out / "iterations.csv").read_text()

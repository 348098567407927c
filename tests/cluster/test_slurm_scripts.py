"""The scripts in slurm/, unedited, under a real SLURM of one node. Every path has a space in it."""

import csv
import json
import os
import pty
import re
import shlex
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from cluster_support import HERE, OFTEN, assert_plan_holds, assert_resumes, checkpoint_in, needs, wait_until

from support.cases import ROOT, corner_shop, exact_case
from support.commands import CLSCN, run, running, summary_in

pytestmark = pytest.mark.slow
NEAR_THE_LIMIT = {"SBATCH_TIMELIMIT": "10"}  # minutes


class Slurm:
    def __init__(self, process, configuration, folder):
        self._enter, self._env = ("nsenter", f"--net=/proc/{process}/ns/net"), {"SLURM_CONF": configuration}
        self.folder, self.scripts = folder, shutil.copytree(ROOT / "slurm", folder / "the scripts")

    def __call__(self, *command, env=None, **settings):
        return run(*self._enter, *command, env=self._env | (env or {}), cwd=self.folder, **settings)

    def submit(self, script, *arguments, **settings):
        return self("sbatch", "--parsable", "-n", 2, self.scripts / script, *arguments, **settings).stdout.strip()

    def job(self, job):
        return dict(re.findall(r"(\w+)=(\S*)", self("scontrol", "show", "job", job).stdout))

    def wait(self, job, *states):
        return wait_until(lambda: (now := self.job(job))["JobState"] in states and now)

    def exit_code(self, job):
        return self.wait(job, "COMPLETED", "FAILED")["ExitCode"]

    def log(self, job):
        return Path(self.folder, f"{self.job(job)['JobName']}-{job}.log").read_text()


@contextmanager
def site(folder, mpi_default):
    needs("slurmctld", "slurmd", "sbatch", "munged", "ip", "nsenter", namespaces=True)
    until_input_ends = ("sh", "-c", 'echo $$ "$SLURM_CONF"; exec cat')
    pipes = {
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "text": True,
        "env": os.environ | {"WITH_SLURM_MPI": mpi_default},
    }
    with subprocess.Popen(["bash", HERE / "with-slurm.sh", *until_input_ends], **pipes) as daemons:
        started = daemons.stdout.readline().strip()
        assert started, "SLURM did not start"
        yield Slurm(*started.split(maxsplit=1), folder)


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    with site(tmp_path_factory.mktemp("my jobs"), "none") as started:
        yield started


@pytest.fixture
def out(tmp_path):
    return tmp_path / "the plan"


def rank_one_of(slurm, job):
    for line in slurm("scontrol", "listpids", job).stdout.splitlines()[1:]:
        process, _, step, _, rank = line.split()
        if (step, rank) == ("0", "1"):
            return int(process)
    pytest.fail("the job has no rank 1")


def test_the_solve_job_requeues_itself_resumes_and_ends_when_a_rank_is_killed(slurm, hard, out):
    job = slurm.submit("solve.sbatch", hard, out, "--gap", 0, *OFTEN, env={"SLURM_WAIT": "3"} | NEAR_THE_LIMIT)
    wait_until(lambda: checkpoint_in(out).get("plan"))
    slurm("scancel", "--signal=USR1", job)  # as --signal does, but sooner: SLURM looks at time limits every 30 s
    assert slurm.wait(job, "PENDING", "FAILED")["Restarts"] == "1", slurm.log(job)
    first = summary_in(out)
    assert (first["status"], first["ranks"]) == ("interrupted", 2)
    assert_plan_holds(hard, out)

    stored = checkpoint_in(out)
    time.sleep(3)  # a job that is released sooner may find its credential revoked
    slurm("scontrol", "update", f"JobId={job}", "StartTime=now")
    wait_until(lambda: checkpoint_in(out) != stored)
    assert re.search(
        rf"Run 1 .*Run 2 .*Resuming from the checkpoint: cost {stored['plan']['cost']:,.2f}", slurm.log(job), re.S
    )
    os.kill(rank_one_of(slurm, job), signal.SIGKILL)
    assert slurm.exit_code(job) != "0:0"
    assert checkpoint_in(out)["plan"]["cost"] <= stored["plan"]["cost"]
    assert_resumes(hard, out)


def test_a_cancelled_solve_job_keeps_its_work_and_is_not_requeued(slurm, hard, out):
    job = slurm.submit("solve.sbatch", hard, out, "--gap", 0, *OFTEN)
    wait_until(lambda: checkpoint_in(out).get("plan"))
    slurm("scancel", job)  # pre-emption sends the same signals
    assert slurm.wait(job, "CANCELLED")["Restarts"] == "0"
    assert_resumes(hard, out)


def test_usr1_long_before_the_limit_stops_a_solve_job_for_good(slurm, hard, out):
    job = slurm.submit("solve.sbatch", hard, out, "--gap", 0, *OFTEN)
    wait_until(lambda: checkpoint_in(out).get("plan"))
    slurm("scancel", "--signal=USR1", job)
    ended = slurm.wait(job, "PENDING", "FAILED")
    assert (ended["Restarts"], ended["ExitCode"]) == ("0", "75:0"), slurm.log(job)
    assert_plan_holds(hard, out)


def test_the_grid_solves_each_point_and_gathers_them(slurm, write_instance, tmp_path):
    shop, out = write_instance(corner_shop(), "corner shop"), tmp_path / "100% grid"
    (out / "alpha-0.5_beta-0.9").mkdir(parents=True)
    (out / "alpha-0.5_beta-0.9/flows.csv").write_text("a file of the user's, so this point fails")
    options = "-n", 2, "--partition", "main", "--requeue"
    stdout = slurm(slurm.scripts / "grid.sh", *options, shop, out, "0.5 0.75,1", "0.9").stdout
    gather = re.search(r"and job (\d+)", stdout)[1]
    assert slurm.exit_code(gather) == "1:0"
    with (out / "grid.csv").open() as file:
        rows = [(row["alpha"], row["status"], row["objective"], row["exit_code"]) for row in csv.DictReader(file)]
    assert rows == [("0.5", "failed", "", "2"), ("0.75", "optimal", "270.0", "0"), ("1", "optimal", "310.0", "0")]
    assert "2 of 3 points" in (out / f"gather-{gather}.log").read_text()


def test_the_compare_job_agrees(slurm, out):
    case = exact_case("tiny04")
    job = slurm.submit("compare.sbatch", case.folder, out, *case.arguments[1:])
    assert slurm.exit_code(job) == "0:0", slurm.log(job)
    comparison = json.loads((out / "compare.json").read_text())
    assert (comparison["verdict"], comparison["decomposition"]["ranks"]) == ("agree", 2)
    case.assert_solved(comparison["decomposition"])
    assert 0.85 * 4 * 3600 < int(re.search(r"at most (\d+) s", slurm.log(job))[1]) <= 0.9 * 4 * 3600


def test_srun_without_an_mpi_plugin_is_explained(slurm):
    assert "srun --mpi=pmi2" in slurm("srun", "-n", 2, CLSCN, "doctor", code=2).stderr


def test_the_last_point_of_a_grid_requeues_only_itself(slurm, hard, tmp_path):
    # An array's last task has the array's own id, which to scontrol means all of its tasks.
    out, point = tmp_path / "the grid", "alpha-0.9_beta-0.9"
    (out / "alpha-0.5_beta-0.9").mkdir(parents=True)
    (out / "alpha-0.5_beta-0.9/flows.csv").write_text("a file of the user's, so this point ends at once")
    stdout = slurm(
        slurm.scripts / "grid.sh", "--ntasks=1", "-t", 10, hard, out, "0.5 0.9", "0.9", "--gap", 0, *OFTEN
    ).stdout
    array, gather = re.findall(r"job (\d+)", stdout)
    try:
        slurm.wait(f"{array}_0", "FAILED")
        wait_until(lambda: checkpoint_in(out / point).get("plan"))
        slurm("scancel", "--signal=USR1", f"{array}_1")
        assert slurm.wait(f"{array}_1", "PENDING", "FAILED")["Restarts"] == "1"
        assert slurm.job(f"{array}_0")["Restarts"] == "0"
    finally:
        slurm("scancel", array, gather)


@pytest.mark.parametrize("script", ["solve.sbatch", "compare.sbatch"])
@pytest.mark.parametrize("memory", ["--mem=2G", "--mem-per-cpu=1G"])
def test_memory_may_be_asked_for_either_way(slurm, script, memory, out):
    slurm("sbatch", "--test-only", memory, slurm.scripts / script, "instance", out)


def test_the_sites_default_plugin_is_kept_if_it_works(write_instance, tmp_path, out):
    script = f'#!/bin/sh\necho "plugin ${{SLURM_MPI_TYPE-default}}"\nexec {shutil.which("srun")} "$@"\n'
    (spy := tmp_path / "srun").write_text(script)
    spy.chmod(0o755)
    env = {"PATH": f"{tmp_path}:{Path(CLSCN).parent}:{os.environ['PATH']}"}
    with site(tmp_path, "pmi2") as slurm:
        job = slurm.submit("solve.sbatch", write_instance(corner_shop()), out, env=env)
        assert slurm.exit_code(job) == "0:0", slurm.log(job)
        assert set(re.findall(r"plugin (\w+)", slurm.log(job))) == {"default"}
    assert summary_in(out)["ranks"] == 2


@pytest.mark.parametrize("plugin", ["none", "pmi2"])
def test_a_command_in_an_interactive_shell_runs_alone(slurm, plugin, tmp_path):
    terminal, device = pty.openpty()
    command = (*slurm._enter, "srun", "-n", 2, f"--mpi={plugin}", "--pty", "bash", "--norc")
    with running(*command, env=slurm._env, stdin=device, stdout=device, stderr=device) as process:
        os.write(terminal, f"clscn doctor >{shlex.quote(str(tmp_path / 'said'))} 2>&1; exit $?\n".encode())
        assert process.wait() == 0, (tmp_path / "said").read_text()
    os.close(device)
    os.close(terminal)
    assert "1 on 1 host" in (tmp_path / "said").read_text()


def test_usr1_to_the_whole_step_spares_another_solver(slurm, tmp_path, out):
    """CBC is held back until the signal has come, and then left to finish."""
    needs("cbc")
    held, go, case = tmp_path / "held", tmp_path / "go", exact_case("tiny04")
    (tmp_path / "cbc").write_text(
        f"""#!/bin/sh
        case "$*" in *-import*) trap '' INT; touch "{held}"; until [ -e "{go}" ]; do sleep 0.1; done;; esac
        exec {shutil.which("cbc")} "$@"
        """
    )
    (tmp_path / "cbc").chmod(0o755)
    env = {"PATH": f"{tmp_path}:{Path(CLSCN).parent}:{os.environ['PATH']}", "CLSCN_MAX_RESTARTS": "0"}
    flags = (*case.arguments[1:], "--method", "monolithic", "--solver", "cbc")
    job = slurm.submit("solve.sbatch", case.folder, out, *flags, env=env)
    wait_until(held.exists)
    slurm("scancel", "--signal=USR1", job)
    time.sleep(0.5)
    go.touch()
    assert slurm.exit_code(job) == "75:0", slurm.log(job)
    assert_plan_holds(case.folder, out)

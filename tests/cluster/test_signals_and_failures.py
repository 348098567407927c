"""Real ranks under a real mpiexec: every way of ending early ends them all, and leaves the folder whole."""

import os
import shutil
import signal

import pytest
from cluster_support import OFTEN, assert_plan_holds, assert_resumes, checkpoint_in, files, needs, wait_for_a_plan

import clscn_decomp
from support.cases import exact_case
from support.commands import CLSCN, clscn, launcher, patched_clscn, run, running, summary_in

CASE = exact_case("tiny04")

# Each run gets a real signal as soon as it has something that the run before it had not.
SIGNAL_AT_NEWS = """
import signal
from clscn_decomp._runtime.monitor import Monitor
def signalling(honest):
    def step(monitor, news):
        before = monitor.objective, monitor.bound
        honest(monitor, news)
        if (monitor.objective, monitor.bound) != before:
            signal.raise_signal(signal.SIGUSR1)
    return step
Monitor.update_incumbent, Monitor.update_bound = map(signalling, (Monitor.update_incumbent, Monitor.update_bound))
"""
RANK_0_NEVER_STARTS = """
import os
from clscn_decomp._runtime import launcher as _launcher
if os.environ["PMI_RANK"] == "0":
    os._exit(0)
honest = _launcher.start_mpi
_launcher.start_mpi = lambda: os.write(1, b"joining\\n") and honest()
"""
KILL_IN_A_WRITE = """
import os, signal
from {package} import {module} as module
honest = module.sync
def sync(path):
    if path.name.startswith("{name}"):
        os.truncate(path, 10)
        signal.raise_signal(signal.SIGKILL)
    honest(path)
module.sync = sync
"""
FAIL_IN_AN_LP = """
import os
from clscn_decomp._engine.solver import Lp
def fail(*arguments):
    raise {error}
if os.environ["PMI_RANK"] == "{rank}":
    Lp.solve = fail
"""
# HiGHS is deaf in presolve and its first LP. This one never listens at all.
DEAF_SOLVER = """
import os, signal, threading, time
import numpy as np
from clscn_decomp._engine.solver import mip
def spin():
    while True:
        np.sort(np.random.default_rng(0).random(10**5))
        time.sleep(0.01)
def deaf(self):
    signal.raise_signal(signal.SIGUSR1)
    spin()
if os.environ.get("PMI_RANK") == "1":
    threading.Thread(target=spin).start()
mip._Run.solve = deaf
"""


def before_a_task(statement):
    """A patch with which each rank but 0 runs this statement before its first task."""
    return f"""
import os, signal, sys, threading
from clscn_decomp._runtime.server import Server
honest = Server._carry_out
def carry_out(server, request):
    Server._carry_out = honest
    {statement}
    honest(server, request)
Server._carry_out = carry_out
"""


@pytest.fixture(scope="module")
def rough(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rough")
    instance = clscn_decomp.read_instance(CASE.folder)
    clscn_decomp.solve(instance, alpha=CASE.alpha, beta=CASE.beta, gap=0.1, checkpoint=folder).write(folder)
    return folder


@pytest.fixture
def earlier(rough, out):
    return shutil.copytree(rough, out)


def assert_whole(out):
    assert_plan_holds(CASE.folder, out)
    assert_resumes(CASE.folder, out, alpha=CASE.alpha, beta=CASE.beta)


@pytest.mark.parametrize(
    ("number", "code", "policy"),
    [(signal.SIGUSR1, 75, "static"), pytest.param(signal.SIGTERM, 143, "adaptive", marks=pytest.mark.slow)],
)
def test_a_signal_writes_a_checkpoint_and_the_best_plan(number, code, policy, hard, out):
    with running(
        CLSCN, "solve", hard, "--policy", policy, "--gap", 0, "--out", out, "--checkpoint-every", "inf", ranks=2
    ) as process:
        assert any("% (" in line for line in process.stdout), process.stderr.read()
        assert not checkpoint_in(out)
        process.send_signal(number)
        stdout, stderr = process.communicate()
    assert process.returncode == code, stderr
    assert "--resume" in stdout
    summary = summary_in(out)
    assert summary["status"] == "interrupted"
    assert checkpoint_in(out)["plan"]["cost"] == pytest.approx(summary["objective"])
    assert_plan_holds(hard, out)
    assert_resumes(hard, out, policy=policy)


def test_usr1_to_one_rank_stops_them_all(hard, out):
    patch = before_a_task("signal.raise_signal(signal.SIGUSR1)")
    run(*patched_clscn(patch), "solve", hard, "--gap", 0, "--out", out, ranks=2, code=75)
    assert checkpoint_in(out)


@pytest.mark.parametrize(
    ("name", "policy", "method"),
    [("tiny16", "adaptive", "benders"), ("tiny16", "static", "benders"), ("tiny08", "adaptive", "ph")],
)
@pytest.mark.slow
def test_a_solve_that_is_interrupted_again_and_again_reaches_the_optimum(name, policy, method, out):
    case = exact_case(name, policy)
    arguments = ("solve", *case.arguments, "--method", method, "--gap", 1e-4, "--out", out, "--resume")
    summaries = []
    for ranks in (2, 1, 3):
        run(*patched_clscn(SIGNAL_AT_NEWS), *arguments, ranks=ranks, code=75)
        summaries.append(summary_in(out))
        if summaries[-1]["status"] == "optimal":
            break
    assert [summary["status"] for summary in summaries[:2]] == ["interrupted"] * 2
    clscn(*arguments, ranks=2)
    case.assert_solved(summary_in(out), gap=1e-4)
    for figure, falls in (("objective", True), ("bound", False)):
        known = [summary[figure] for summary in (*summaries, summary_in(out)) if summary[figure] is not None]
        assert known == sorted(known, reverse=falls)


@pytest.mark.slow
def test_a_signal_to_an_idle_rank_stops_the_mip_solver(hard, out):
    patch = "import os, signal\nfrom clscn_decomp._cli.signals import Signals\n"
    patch += "if os.environ['PMI_RANK'] == '1': Signals.install = lambda self: self._handle(signal.SIGUSR1, None)"
    run(*patched_clscn(patch), "solve", hard, "--method", "monolithic", "--gap", 0, "--out", out, ranks=2, code=75)


def test_a_rank_that_waits_for_one_that_never_starts_can_be_ended():
    with running(*patched_clscn(RANK_0_NEVER_STARTS), "doctor", ranks=2) as process:
        assert process.stdout.readline() == "joining\n"
        process.terminate()
        process.communicate()
    assert process.returncode != 0  # mpiexec itself may die of a broken pipe while its ranks are starting


@pytest.mark.slow
def test_a_killed_rank_ends_the_job_and_frees_the_folder(hard, out):
    patch = before_a_task("print(os.getpid(), file=sys.stderr, flush=True)")
    with running(*patched_clscn(patch), "solve", hard, "--gap", 0, "--out", out, *OFTEN, ranks=2) as process:
        rank_one = int(process.stderr.readline())
        wait_for_a_plan(process, out)
        assert "Another run" in clscn("solve", *CASE.arguments, "--out", out, ranks=2, code=2).stderr
        os.kill(rank_one, signal.SIGKILL)
        process.communicate()
    assert process.returncode > 0
    assert (out / ".clscn-lock").exists()
    assert_resumes(hard, out)


@pytest.mark.parametrize(
    ("package", "module", "name"),
    [("clscn_decomp._files.checkpoint", "archives", "search-"), ("clscn_decomp._files.store", "swap", "flows.csv")],
)
@pytest.mark.slow
def test_a_kill_in_the_middle_of_a_write_leaves_all_whole(package, module, name, earlier):
    before, patch = summary_in(earlier), KILL_IN_A_WRITE.format(package=package, module=module, name=name)
    with running(*patched_clscn(patch), "solve", *CASE.arguments, "--out", earlier, ranks=2) as process:
        said = process.communicate()
    assert process.returncode > 0
    assert any(len(data) == 10 for data in files(earlier).values()), said
    assert summary_in(earlier) == before
    assert_whole(earlier)


# The lock needs one page of the disk, so the solve begins and then finds no room.
@pytest.mark.parametrize("every", [0.001, "inf"])
@pytest.mark.slow
def test_a_full_disk_ends_the_job_and_leaves_all_whole(every, rough, out, tmp_path):
    needs(namespaces=True)
    (disk := tmp_path / "disk").mkdir()
    script = """
        disk=$1 rough=$2 out=$3; shift 3
        mount -t tmpfs -o size=1m none "$disk"; cp -r "$rough" "$disk/plan"
        echo >"$disk/page"; cat /dev/zero >"$disk/filler" 2>/dev/null; rm "$disk/page"
        "$@"; code=$?
        cp -r "$disk/plan" "$out"; exit $code
    """
    solve = (*launcher(2), CLSCN, "solve", *CASE.arguments, "--out", disk / "plan", "--checkpoint-every", every)
    done = run("unshare", "--mount", "sh", "-c", script, "sh", disk, rough, out, *solve, code=70)
    assert f"could not write the result to {disk}" in done.stderr
    assert "No space left on device" in done.stderr
    assert files(out) == files(rough)


def test_a_signal_does_not_hide_that_no_checkpoint_was_written(out):
    patch = SIGNAL_AT_NEWS + "import os\nfrom clscn_decomp._analysis import checkpoints\n"
    patch += "checkpoints.sync = lambda path: os.write(os.open('/dev/full', os.O_WRONLY), b'x')"
    done = run(*patched_clscn(patch), "solve", *CASE.arguments, "--out", out, code=70)
    assert "could not write the checkpoint" in done.stderr
    assert summary_in(out)["status"] == "interrupted"


@pytest.mark.parametrize(
    ("patch", "message"),
    [
        (FAIL_IN_AN_LP.format(rank=1, error="ZeroDivisionError"), "Rank 1 failed: ZeroDivisionError"),
        (FAIL_IN_AN_LP.format(rank=1, error="SystemExit"), "Rank 1 failed: SystemExit"),
        (FAIL_IN_AN_LP.format(rank=0, error="MemoryError"), "Error: out of memory"),
        (before_a_task("raise ZeroDivisionError"), "Error on rank 1: ZeroDivisionError"),
    ],
    ids=["task", "exit", "memory", "between tasks"],
)
@pytest.mark.slow
def test_an_exception_on_any_rank_ends_all_with_one_message(patch, message, earlier):
    before = files(earlier)
    done = run(*patched_clscn(patch), "solve", CASE.folder, "--policy", "adaptive", "--out", earlier, ranks=2, code=70)
    assert message in done.stderr
    assert sum(line.startswith("Error") for line in done.stderr.splitlines()) == 1
    assert files(earlier) == before


@pytest.mark.slow
def test_a_real_failure_of_highs_is_retried_and_then_reported(out):
    neither = [f"--solver-option={method}_iteration_limit=1" for method in ("simplex", "ipm")]
    done = clscn("solve", *CASE.arguments, *neither, "--out", out, ranks=2, code=70)
    assert done.stderr.count("also when started from scratch") == 1
    assert not (out / "summary.json").exists()


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.slow
def test_a_solver_that_never_answers_does_not_hold_up_the_exit(ranks, out):
    arguments = ("solve", *CASE.arguments, "--method", "monolithic", "--out", out)
    done = run(*patched_clscn(DEAF_SOLVER), *arguments, ranks=ranks, code=75)
    assert all(line.startswith("Warning") for line in done.stderr.splitlines())
    assert done.stdout.endswith(f"Wrote the summary to {out}\n")
    assert not (out / ".clscn-lock").exists()

"""`--method ph` as a command: on real ranks, stopped, failing, and without MPI."""

import re
import signal

import pytest

from support.cases import PAPER, exact_case, known_cases
from support.commands import CLSCN, clscn, patched_clscn, python, run, running, summary_in

ON_A_RANK = """
import os, signal
from clscn_decomp._engine.hedging.worker import BundleWorker
honest = BundleWorker._solve
def solve(self, task, proximal):
    if proximal and os.environ["PMI_RANK"] == "{rank}":
        {event}
    return honest(self, task, proximal)
BundleWorker._solve = solve
"""
CASE = exact_case("tiny04", "adaptive")


@pytest.mark.parametrize(("ranks", "flags"), [(3, ["--method", "ph", "--bundles", 2]), (2, ["--hedging-rounds", 2])])
@pytest.mark.slow
def test_ranks_share_the_bundles_in_silence_also_if_some_get_none(tmp_path, ranks, flags):
    done = clscn("solve", *CASE.arguments, *flags, "--out", tmp_path, ranks=ranks)
    summary = summary_in(tmp_path)
    assert summary["bound"] <= CASE.upper + 0.1
    assert summary["objective"] == pytest.approx(CASE.upper, rel=0.01)
    assert not re.search(r"sppy|PHBase|\[ +\d", done.stdout)
    assert done.stderr == "" or done.stderr.startswith("Warning")


@pytest.mark.slow
def test_no_mpi_library_is_needed(tmp_path):
    missing = {"MPI4PY_LIBMPI": str(tmp_path / "libmpi.so")}
    python("import pytest\nwith pytest.raises(RuntimeError): from mpi4py import MPI", env=missing)
    done = clscn("solve", *CASE.arguments, "--method", "ph", "--out", tmp_path / "out", env=missing)
    assert summary_in(tmp_path / "out")["objective"] == pytest.approx(CASE.upper, rel=0.01)
    assert "--resume --method benders" in done.stdout
    clscn("solve", *CASE.arguments, "--resume", "--method", "benders", "--out", tmp_path / "out")
    CASE.assert_solved(summary_in(tmp_path / "out"))


def test_ctrl_c_ends_hedging_with_its_best_plan(tmp_path):
    with running(CLSCN, "solve", PAPER, "--method", "ph", "--gap", 0, "--out", tmp_path, ranks=2) as process:
        assert any(re.match(r" *[\d.]+ +[\d,]+\.\d\d ", line) for line in process.stdout)
        process.send_signal(signal.SIGINT)
        process.communicate()
    assert (process.returncode, summary_in(tmp_path)["status"]) == (130, "interrupted")
    assert summary_in(tmp_path)["objective"] > 0


@pytest.mark.slow
def test_a_signal_to_one_rank_in_the_middle_of_a_round_stops_them_all(tmp_path):
    command = patched_clscn(ON_A_RANK.format(rank=1, event="signal.raise_signal(signal.SIGTERM)"))
    run(*command, "solve", *CASE.arguments, "--method", "ph", "--out", tmp_path, ranks=2, code=143)
    assert summary_in(tmp_path)["status"] == "interrupted"


@pytest.mark.slow
def test_a_failure_on_one_rank_ends_them_all(tmp_path):
    command = patched_clscn(ON_A_RANK.format(rank=1, event="raise KeyError('lost')"))
    done = run(*command, "solve", *CASE.arguments, "--method", "ph", "--out", tmp_path, ranks=2, code=70)
    assert "Rank 1 failed: KeyError('lost')" in done.stderr


@pytest.mark.slow
def test_two_ranks_hedge_a_design_that_branches_under_cvar(tmp_path):
    (case,) = (case for case in known_cases("general") if case.name == "wait03")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in case.keywords.items()]
    clscn("solve", case.folder, *flags, "--method", "ph", "--out", tmp_path, ranks=2)
    summary = summary_in(tmp_path)
    assert 0.97 * case.lower <= summary["bound"] <= case.upper + 0.1
    assert case.lower - 0.1 <= summary["objective"] <= 1.01 * case.upper

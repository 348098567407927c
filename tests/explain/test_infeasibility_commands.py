"""The explanation as the commands give it."""

import html
import signal

import pytest

from clscn_decomp import read_result
from support.cases import corner_shop
from support.commands import patched_clscn, python, run, summary_in
from support.in_process import clscn


@pytest.fixture
def cramped(write_instance):
    """A DC of 25, for a demand of 10, 20, 30 or 40."""
    tables = corner_shop()
    tables["sites"] |= {"site": ["Mill", "<b>Depot", "Town"], "capacity": [None, 25, None]}
    return write_instance(tables)


def flat(text):
    return " ".join(text.split())


def test_check_explains_and_loads_no_solver(cramped):
    done = clscn("check", cramped, "--alpha", 0.75, code=3, env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert "alpha 0.75 needs at least 30: at least 5 short" in flat(done.stdout)
    assert "is at most 0.5." in done.stdout
    assert "clscn_decomp._analysis.explain.proofs" in done.stderr
    assert not any(library in done.stderr for library in ("highspy", "pyomo", "mpi4py"))


def test_check_fails_only_for_what_was_asked_or_cannot_be_had(cramped):
    assert clscn("check", cramped, "--alpha", 0.5).stdout.endswith("No faults.\n")
    assert "no plan at the default alpha of 0.9" in clscn("check", cramped).stdout
    assert "The budget is 100" in clscn("check", cramped, "--budget", 100, code=3).stdout


@pytest.mark.parametrize("ranks", [1, 2])
def test_solve_says_and_stores_why(cramped, tmp_path, ranks):
    done = clscn("solve", cramped, "--out", tmp_path / "plan", code=3, ranks=ranks)
    assert done.stdout.count("The highest alpha that can be reached is 0.5.") == 1
    found = read_result(tmp_path / "plan").infeasibility
    assert (found["alpha_at_least"], found["alpha_at_most"], found["complete"]) == (0.5, 0.5, True)
    assert found["causes"][0]["text"] in flat(done.stdout)


def test_the_report_shows_the_causes_as_text(cramped, tmp_path):
    clscn("solve", cramped, "--out", tmp_path / "plan", code=3)
    clscn("report", cramped, tmp_path / "plan")
    page = (tmp_path / "plan" / "report.html").read_text(encoding="utf-8")
    assert "<b>Depot" not in page
    assert "The DC '<b>Depot' can send the markets at most 25" in html.unescape(page)
    assert "The highest alpha that can be reached is 0.5." in page


def test_ctrl_c_during_the_trials_keeps_what_is_proved(cramped, tmp_path):
    patch = f"""
import os
from clscn_decomp._analysis.explain import trials
monitor = trials.Monitor
trials.Monitor = lambda *arguments: os.kill(os.getpid(), {int(signal.SIGINT)}) or monitor(*arguments)
"""
    done = run(*patched_clscn(patch), "solve", cramped, "--out", tmp_path / "plan", code=130)
    assert "cut short" in done.stdout
    found = summary_in(tmp_path / "plan")["infeasibility"]
    assert (found["alpha_at_least"], found["alpha_at_most"], found["complete"]) == (None, 0.5, False)


def test_the_library_gives_every_rank_the_explanation(cramped):
    source = """
import sys
from mpi4py import MPI
import clscn_decomp as clscn
found = clscn.solve(clscn.read_instance(sys.argv[1]), comm=MPI.COMM_WORLD).infeasibility
if levels := MPI.COMM_WORLD.gather(found["alpha_at_least"]):
    print(levels)
"""
    assert python(source, cramped, ranks=2).stdout.strip() == "[0.5, 0.5]"

"""A solver other than our own HiGHS runs in a subprocess. A shell stands in for its program."""

import subprocess
import time

import pytest

from clscn_decomp import SolverError
from clscn_decomp._base.options import Options
from clscn_decomp._engine.solver import solver_process
from clscn_decomp._runtime.cancellation import Stopped
from clscn_decomp._runtime.monitor import Monitor


def interrupted_while_running(script, tmp_path):
    started = tmp_path / "started"
    command = ["sh", "-c", f'{script}; while :; do echo >>"$0"; sleep 0.05; done', str(started)]
    return solver_process.call_in_subprocess(
        subprocess.check_output, (command,), Monitor(Options(), interrupted=started.exists)
    )


def test_an_interrupted_solver_hands_over_its_best(tmp_path):
    assert interrupted_while_running("trap 'echo best; exit 0' INT", tmp_path) == b"best\n"


def test_a_solver_that_does_not_answer_is_ended(tmp_path, monkeypatch):
    monkeypatch.setattr(solver_process, "_ANSWER_SECONDS", 0.1)
    with pytest.raises(Stopped):
        interrupted_while_running("trap '' INT", tmp_path)
    signs_of_life = (tmp_path / "started").read_text()
    time.sleep(0.3)
    assert (tmp_path / "started").read_text() == signs_of_life


def test_a_failure_is_told_in_the_solvers_words():
    with pytest.raises(SolverError, match=r"^could not convert string to float: 'no licence'$"):
        solver_process.call_in_subprocess(float, ("no licence",), Monitor(Options()))

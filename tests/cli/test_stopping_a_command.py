import os
import pty
import re
import signal
import time
from contextlib import suppress

import pytest

import clscn_decomp
from support import in_process
from support.cases import PAPER
from support.commands import CLSCN, patched_clscn, python, run, running, summary_in

A_LINE_WITH_A_PLAN = re.compile(r" *[\d.]+ +[\d,]+\.\d\d ")
ADOPT_THE_TERMINAL = """
import fcntl, signal, termios
fcntl.ioctl(0, termios.TIOCSCTTY, 0)
signal.signal(signal.SIGHUP, signal.SIG_DFL)  # the tests may run under nohup
"""
# Stands for a step that takes long, such as reading a large instance or a solver call that never looks up.
STUCK = """
import time
import {module} as module
def stuck(*args):
    print("stuck", flush=True)
    time.sleep(100)
module.{function} = stuck
"""
SIGNAL_DURING_AN_IMPORT = """
import signal, sys
class Finder:
    def find_spec(self, name, *args):
        if name == "{module}":
            signal.raise_signal(signal.SIGINT)
sys.meta_path.insert(0, Finder())
"""


def read_until(process, pattern):
    assert any(re.match(pattern, line) for line in process.stdout), process.stderr.read()


def assert_plan_holds(instance, out):
    assert clscn_decomp.verify(clscn_decomp.read_instance(instance), clscn_decomp.read_result(out)) == []


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGQUIT, 1), (signal.SIGINT, 2)])
def test_a_signal_ends_the_solve_with_its_best_plan(endless, out, number, ranks):
    with running(CLSCN, "solve", *endless, "--out", out, ranks=ranks) as process:
        read_until(process, A_LINE_WITH_A_PLAN)
        process.send_signal(number)
        stdout, stderr = process.communicate()
    assert process.returncode == 128 + number
    assert all(line.startswith("Warning: If these") for line in stderr.splitlines())
    assert stdout.count("Interrupted after") == 1
    assert summary_in(out)["status"] == "interrupted"
    assert_plan_holds(endless[0], out)


def test_a_terminal_shows_a_live_line_and_takes_ctrl_c(endless, out):
    terminal, device = pty.openpty()
    streams = dict.fromkeys(["stdin", "stdout", "stderr"], device)
    command = [*patched_clscn(ADOPT_THE_TERMINAL), "solve", *endless, "--out", out]
    screen = b""
    with running(*command, env={"TERM": "xterm", "COLUMNS": "100"}, **streams) as process:
        os.close(device)
        while not re.search(rb"best cost \S*\d", re.sub(rb"\x1b\[\d*m", b"", screen)):
            screen += os.read(terminal, 4096) or pytest.fail(screen.decode())
        os.write(terminal, b"\x03")
        with suppress(OSError):  # how Linux says that the other side has closed
            while chunk := os.read(terminal, 4096):
                screen += chunk
        assert process.wait() == 130
    os.close(terminal)
    assert screen.rindex(b"\x1b[?25h") > screen.rindex(b"\x1b[?25l"), "the cursor stays hidden"
    assert b"Open sites" in screen
    assert_plan_holds(endless[0], out)


@pytest.mark.slow
def test_a_terminal_that_closes_does_not_cost_the_plan(endless, out):
    terminal, device = pty.openpty()
    streams = dict.fromkeys(["stdin", "stdout", "stderr"], device)
    command = [*patched_clscn(ADOPT_THE_TERMINAL), "solve", *endless, "--out", out]
    screen = b""
    with running(*command, env={"TERM": "xterm", "COLUMNS": "100"}, **streams) as process:
        os.close(device)
        while not re.search(rb"best cost \S*\d", re.sub(rb"\x1b\[\d*m", b"", screen)):
            screen += os.read(terminal, 4096) or pytest.fail(screen.decode())
        os.close(terminal)
        assert process.wait() == 128 + signal.SIGHUP
    assert (out / "checkpoint/checkpoint.json").exists()
    assert_plan_holds(endless[0], out)


@pytest.mark.slow
def test_nohup_is_respected_and_a_schedulers_warning_asks_for_a_resume(endless, out):
    with running("nohup", CLSCN, "solve", *endless, "--out", out) as process:
        read_until(process, A_LINE_WITH_A_PLAN)
        process.send_signal(signal.SIGHUP)
        process.send_signal(signal.SIGUSR2)
        process.communicate()
    assert process.returncode == 75
    assert_plan_holds(endless[0], out)


def test_a_solve_with_no_plan_replaces_no_plan(shop, out):
    instance = clscn_decomp.read_instance(shop)
    clscn_decomp.solve(instance).write(out)
    before = summary_in(out)
    assert "Kept the earlier result" in run(CLSCN, "solve", shop, "--time-limit", 0.001, "--out", out, code=4).stdout
    clscn_decomp.solve(instance, time_limit=1e-9).write(out)
    assert summary_in(out) == before
    clscn_decomp.solve(instance, alpha=0.5, time_limit=1e-9).write(out)
    assert "Kept the earlier result" in in_process.clscn("solve", shop, "--budget", 1, "--out", out, code=3).stdout
    assert summary_in(out) == before


@pytest.mark.slow
def test_the_time_limit_ends_the_solve(endless, out):
    with running(CLSCN, "solve", *endless, "--time-limit", 2, "--out", out) as process:
        stdout, _ = process.communicate()
    summary = summary_in(out)
    assert summary["status"] == "time_limit"
    assert process.returncode == (4 if summary["objective"] is None else 0)
    assert "longer --time-limit" in stdout


@pytest.mark.slow
def test_a_stalled_solve_keeps_its_plan_and_says_how_to_go_on(endless, out):
    impatient = (
        "import clscn_decomp._runtime.monitor as monitor; monitor.STALL_SECONDS = 0; monitor.STALL_PROGRESS = 1e-9"
    )
    done = run(*patched_clscn(impatient), "solve", *endless, "--out", out)
    assert summary_in(out)["status"] == "stalled"
    assert "--time-limit inf" in done.stdout
    assert_plan_holds(endless[0], out)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_signal_while_reading_ends_the_command(shop, out, ranks):
    patch = STUCK.format(module="clscn_decomp._files.input.cases", function="read_with_cases")
    with running(*patched_clscn(patch), "solve", shop, "--out", out, ranks=ranks) as process:
        read_until(process, "stuck")
        process.terminate()
        assert process.communicate()[1] == "Stopped by SIGTERM.\n"
    assert process.returncode == 143
    assert not out.exists()


@pytest.mark.parametrize("module", ["click", "numpy", "highspy"])
@pytest.mark.slow
def test_a_signal_during_imports_is_clean_and_spares_the_earlier_result(shop, out, module):
    clscn_decomp.solve(clscn_decomp.read_instance(shop), method="monolithic").write(out)
    before = summary_in(out)
    run(*patched_clscn(SIGNAL_DURING_AN_IMPORT.format(module=module)), "solve", shop, "--out", out, code=130)
    assert summary_in(out) == before


def test_a_second_ctrl_c_exits_at_once(shop, out):
    patch = STUCK.format(module="clscn_decomp._analysis.methods", function="Solve.run")
    with running(*patched_clscn(patch), "solve", shop, "--out", out) as process:
        read_until(process, "stuck")
        process.send_signal(signal.SIGINT)
        time.sleep(0.5)
        assert process.poll() is None
        while process.poll() is None:  # a busy machine may deliver two so close together that they count as one
            process.send_signal(signal.SIGINT)
            time.sleep(0.2)
        assert process.returncode == 130
    assert not (out / "summary.json").exists()


CTRL_C_IN_A_MIP = """
import os, signal, sys, threading, time
import clscn_decomp as clscn

class SlowExit:
    def __del__(self, sleep=time.sleep):
        sleep(1)

def soon(iteration, timers=[]):
    if iteration.bound and not timers:
        timers.append(threading.Timer(0.6, os.kill, (os.getpid(), signal.SIGINT)))
        timers[0].start()

slow = SlowExit()
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    clscn.solve(clscn.read_instance(sys.argv[1]), method="monolithic", gap=0, on_iteration=soon)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.slow
def test_a_script_survives_ctrl_c_while_highs_runs():
    assert python(CTRL_C_IN_A_MIP, PAPER).stdout == "interrupted\n"

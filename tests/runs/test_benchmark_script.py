"""runs/benchmark.py: real runs on a tiny case, and its table on figures worked by hand."""

import json
import os
import shutil
import signal
import sys

import benchmark
import pytest
from benchmarking.cases import GENERATED, Case, stored_cases
from benchmarking.measuring import Measurement
from benchmarking.processes import run_metered

import clscn_decomp as clscn
from clscn_decomp._base.options import make_options
from support.cases import EXACT, ROOT
from support.commands import launcher, run


def published(folder, optimum=440):
    """The arguments for one tiny case, whose optimum is 440."""
    shutil.copytree(EXACT / "surplus-parts", folder / "small")
    (folder / "expected.csv").write_text(f"case,alpha,lower,upper\nsmall,1,{optimum},{optimum}\n")
    return ["small", "--published", str(folder), "--work", str(folder / "work")]


def table(text):
    header, _, *rows = ([cell.strip() for cell in line[1:-1].split("|")] for line in text.splitlines())
    return [dict(zip(header, row, strict=True)) for row in rows]


def test_a_case_is_measured_kept_and_resumed(tmp_path, capsys):
    arguments = published(tmp_path)
    assert benchmark.main([*arguments, "--mips"]) == 0
    (alone,) = table(capsys.readouterr().out)
    assert benchmark.main([*arguments, "--resume", "--mips", "strengthened"]) == 0
    (row,) = table(capsys.readouterr().out)
    assert row.pop("strengthened MIP").endswith("×")
    assert row == alone
    assert (row["case"], row["scenarios"], row["policy"], row["gap"]) == ("small", "1", "static", "0.01%")
    ours, mip = (json.loads(line)["found"] for line in (tmp_path / "work" / "results.jsonl").read_text().splitlines())
    assert 0 < ours["first_plan"] < ours["seconds"]
    assert ours["peak_bytes"][0] > 10**7
    assert (mip["status"], mip["objective"], mip["limit"]) == ("optimal", pytest.approx(440), 10 * ours["seconds"])


def test_a_result_that_contradicts_the_known_optimum_is_wrong(tmp_path, capsys):
    assert benchmark.main(published(tmp_path, optimum=400)) == 1
    assert "wrong: against the known optimum" in capsys.readouterr().out


@pytest.mark.slow
def test_real_and_emulated_ranks_are_timed_and_weighed(tmp_path):
    launcher(2)
    two_cores = sorted(os.sched_getaffinity(0))[:2]
    script = [sys.executable, ROOT / "runs" / "benchmark.py", *published(tmp_path), "--mips", "--ranks", 1, 2, 3]
    one, two, three = table(run(*script, preexec_fn=lambda: os.sched_setaffinity(0, two_cores)).stdout)
    assert (one["speed-up"], three["ranks"]) == ("", "3 (emulated)")
    assert all(row["speed-up"].endswith("×") and "other ranks" in row["peak, GB"] for row in (two, three))


def test_an_unknown_case_is_refused_with_the_names(capsys):
    with pytest.raises(SystemExit):
        benchmark.main(["batery"])
    assert "battery-waiting" in capsys.readouterr().err


def test_every_case_has_its_own_name_and_valid_options():
    cases = [*GENERATED, *stored_cases(ROOT / "tests" / "cases" / "minimums")]
    assert len({case.name for case in cases}) == len(cases)
    assert {make_options(**case.settings, gap=case.gap).policy for case in cases} == {"static", "adaptive"}


@pytest.mark.parametrize("source", ["single", "paper --demand=lognormal --no-minimums"])
def test_a_generator_writes_as_many_scenarios_as_asked(source, tmp_path):
    assert len(clscn.read_instance(Case("any", source, 2, "", 0).instance(3, tmp_path)).scenarios) == 2


def test_processes_are_capped_in_memory_and_time(tmp_path):
    greedy = run_metered([sys.executable, "-c", "bytearray(2 * 10**9)"], tmp_path, 60, memory=10**9)
    assert "MemoryError" in greedy.output
    assert run_metered([sys.executable, "-c", "import time; time.sleep(60)"], tmp_path, 0.2).code == -signal.SIGKILL


def done(seconds):
    return Measurement("optimal", seconds, 100, 100)


def stopped(seconds, bound=None):
    return Measurement("time_limit", seconds, bound and 100, bound)


@pytest.mark.parametrize(
    ("others", "ours", "expected"),
    [
        ([done(10), done(30), stopped(60)], [done(2)] * 3, "15×"),
        ([done(10), stopped(21, 97), stopped(60)], [done(2), done(0.7), done(1)], "more than 30× (gap 3%)"),
        ([stopped(900)], [done(31)], "more than 29× (no plan)"),
        ([Measurement("out_of_memory", 5)], [done(2)], "more than 2.5× (no plan, out of memory)"),
        ([done(10)], [stopped(60, 99)], "10.0"),
        ([done(10), Measurement("failed", fault="no disk")], [done(2)] * 2, "failed: no disk"),
    ],
)
def test_a_ratio_claims_no_more_than_was_seen(others, ours, expected):
    assert benchmark.ratio(others, ours) == expected


def test_a_run_that_missed_the_gap_is_the_worst_however_soon_it_ended():
    row = benchmark.figures([stopped(1, 98), done(9), done(3)])
    assert (row["median, s"], row["worst, s"]) == ("9.0", "1.0 (gap 2%)")

"""runs/benchmark.py: real runs on tiny cases, and its verdicts on figures worked by hand."""

import json
import shlex
import shutil
import signal
import sys

import pytest

from support.cases import EXACT, ROOT
from support.commands import run

sys.path.insert(0, str(ROOT / "runs"))

from benchmarking.bench import Bench, Measurement
from benchmarking.processes import CLSCN, run_metered
from benchmarking.rows import BIG_M, OPPONENTS, OURS, RELEASE, STRENGTHENED, Case, Row, all_rows, resized
from benchmarking.verdicts import Judge


def benchmark(folder, *flags, code=0):
    places = ["--work", folder, "--results", folder / "results.jsonl"]
    return run(sys.executable, ROOT / "runs" / "benchmark.py", *places, *flags, code=code)


def runs_in(folder):
    return [one for one in map(json.loads, (folder / "results.jsonl").read_text().splitlines()) if "run" in one]


def outside(folder, optimum):
    shutil.copytree(EXACT / "surplus-parts", folder / "small")
    (folder / "expected.csv").write_text(f"case,alpha,lower,upper\nsmall,1,{optimum},{optimum}\n")
    return "--outside", folder, "--rows", 11


@pytest.mark.slow
def test_a_row_is_measured_kept_resumed_and_drawn(tmp_path):
    flags = "--rows", 5, "--seeds", 1, "--scenarios", 2, "--longest", 100
    assert "an opponent was left out" in benchmark(tmp_path, *flags, "--opponents").stdout
    with (tmp_path / "results.jsonl").open("a") as file:
        file.write('{"run": ["pap')  # a line cut short
    table = benchmark(tmp_path, *flags, "--resume", "--opponents", STRENGTHENED).stdout
    ours, mip = runs_in(tmp_path)
    assert (ours["status"], mip["run"][2]) == ("optimal", STRENGTHENED)
    assert ours["peak_bytes"][0] > 10**7
    assert 0 < Measurement("optimal", trace=ours["trace"]).first_plan < ours["seconds"]
    assert mip["objective"] == pytest.approx(ours["objective"], rel=2e-3)
    again = benchmark(tmp_path, *flags, "--report", "--opponents", STRENGTHENED, "--plot", tmp_path / "gaps.png")
    assert again.stdout == table
    assert (tmp_path / "gaps.png").read_bytes().startswith(b"\x89PNG")
    assert "--resume" in benchmark(tmp_path, *flags, code=2).stderr  # results are never overwritten


@pytest.mark.slow
def test_runs_alternate_with_the_release(tmp_path):
    benchmark(tmp_path, *outside(tmp_path, 430), "--against-release", "--repeats", 2, "--release", shlex.join(CLSCN))
    assert [one["run"][2] for one in runs_in(tmp_path)] == [OURS, RELEASE, OURS, RELEASE]


def test_a_result_that_contradicts_the_known_optimum_is_wrong(tmp_path):
    assert "wrong against the known optimum" in benchmark(tmp_path, *outside(tmp_path, 400), code=1).stdout


@pytest.mark.parametrize("name", ["single", "battery"])
def test_the_generators_write_as_many_scenarios_as_asked(name, tmp_path):
    folder = Bench(tmp_path, tmp_path / "results.jsonl").instance(resized(Case(name, "", 0), 2), seed=3)
    assert {line.split(",")[0] for line in (folder / "demand.csv").read_text().splitlines()[1:]} == {"s1", "s2"}


def test_processes_are_capped_in_memory_and_time(tmp_path):
    greedy = run_metered([sys.executable, "-c", "bytearray(2 * 10**9)"], tmp_path, 60, memory=10**9)
    assert "MemoryError" in greedy.output
    assert run_metered([sys.executable, "-c", "import time; time.sleep(60)"], tmp_path, 0.2).code == -signal.SIGKILL


class Pretence:
    """A bench whose solvers need `seconds_of(solver, case=, seed=, ranks=, repeat=)`."""

    def __init__(self, seconds_of):
        self.seconds_of, self.runs = seconds_of, []

    def measure(self, case, seed, solver, limit, ranks=1, repeat=0):
        self.runs.append((solver, seed, limit))
        needed = self.seconds_of(solver, case=case, seed=seed, ranks=ranks, repeat=repeat)
        return Measurement("optimal" if needed <= limit else "time_limit", min(needed, limit), limit=limit)

    def judge(self, repeats=1):
        return Judge(self, [1, 2, 3], OPPONENTS[:3], repeats, cap=300, longest=900)


def row(number):
    return next(row for row in all_rows(None) if row.number == number)


def test_every_row_is_there():
    assert {row.number for row in all_rows(None)} == set(range(1, 27))


def test_a_stopped_opponent_runs_once_and_one_that_finishes_on_all_seeds():
    bench = Pretence(lambda solver, seed, **_: {OURS: 2, BIG_M: 1e6, STRENGTHENED: 10 * seed}[solver])
    *_, verdict, text = bench.judge().targets(row(3))
    assert [one for one in bench.runs if one[0] == BIG_M] == [(BIG_M, 1, 60)]
    assert verdict == "missed"
    assert "more than 30×" in text
    assert ": 10×, at worst 5×" in text


@pytest.mark.parametrize(("ours", "verdict"), [(7, "met"), (31, "not shown"), (500, "missed")])
def test_no_opponent_gets_over_fifteen_minutes(ours, verdict):
    bench = Pretence(lambda solver, **_: ours if solver == OURS else 1e6)
    assert bench.judge().targets(row(3))[-2] == verdict
    assert max(limit for *_, limit in bench.runs) <= 900


@pytest.mark.parametrize(
    ("number", "two_ranks", "verdict"), [(9, 10.9, "met"), (12, 11.1, "missed"), (23, 5.8, "met"), (23, 6, "missed")]
)
def test_two_ranks_against_one(number, two_ranks, verdict):
    bench = Pretence(lambda solver, ranks, **_: two_ranks if ranks == 2 else 10)
    assert bench.judge().targets(row(number))[-2] == verdict


@pytest.mark.parametrize(("ours", "verdict"), [(0.9, "met"), (6.9, "met"), (7.1, "missed")])
def test_twice_the_mips_time_plus_a_second(ours, verdict):
    assert Pretence(lambda solver, **_: ours if solver == OURS else 3).judge().targets(row(19))[-2] == verdict


@pytest.mark.parametrize(
    ("middling", "hardest", "verdict"), [(6, 1e6, "met"), (3, 1e6, "missed"), (6, 40, "missed"), (1, 1e6, "met")]
)
def test_published_cases_count_only_where_the_mip_takes_over_two_seconds(middling, hardest, verdict, tmp_path):
    times = {"quick": (0.5, 0.1), "middling": (8, middling), "capa-8000": (5, hardest)}
    published = Row(11, [Case(name, "", 0, tmp_path) for name in times], row(11).targets)
    bench = Pretence(lambda solver, case, **_: times[case.instance][solver != OURS])
    assert bench.judge().targets(published)[-2] == verdict


@pytest.mark.parametrize(
    ("ours", "release", "verdict"),
    [
        ([1.4, 9, 1.4, 9, 1], 1, "met"),
        ([1.6, 1, 1.6, 1, 1.6], 1, "missed"),
        ([10.9] * 5, 10, "met"),
        ([11.1] * 5, 10, "missed"),
        ([1e6] * 5, 299, "missed"),
        ([1e6] * 5, 1e6, "not shown"),
    ],
)
def test_the_median_may_be_a_tenth_or_half_a_second_slower_than_the_release(ours, release, verdict):
    bench = Pretence(lambda solver, repeat, **_: ours[repeat] if solver == OURS else release)
    assert [line[-1] for line in bench.judge(repeats=5).against_release(row(2))] == [verdict] * 3

"""What a checkpoint keeps, and when it is refused."""

import errno
import itertools
import json
import math
import os
import shutil

import msgspec
import pyarrow.parquet as pq
import pytest
from cluster_support import assert_resumes, checkpoint_in, files

import clscn_decomp
from clscn_decomp import InstanceError
from clscn_decomp._analysis import checkpoints as keeper
from clscn_decomp._analysis.certify import certify
from clscn_decomp._analysis.checkpoints import Checkpoints
from clscn_decomp._analysis.methods import Solve
from clscn_decomp._base.options import make_options
from clscn_decomp._files.checkpoint.archives import read_plan, read_search
from clscn_decomp._files.checkpoint.manifest import encode_manifest, read_manifest
from clscn_decomp._files.input import fingerprint, read_problem
from clscn_decomp._files.store.lock import LOCK, locked
from clscn_decomp._files.store.subject import subject_of
from clscn_decomp._network.results.pricing import price
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool
from support.cases import CASES, corner_shop, exact_case
from support.commands import summary_in
from support.in_process import clscn

CASE = exact_case("tiny04")
LEVELS = {"alpha": CASE.alpha, "beta": CASE.beta}


def solve(out, instance=CASE.folder, **options):
    return clscn_decomp.solve(clscn_decomp.read_instance(instance), checkpoint=out, **LEVELS | options)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solved")
    solve(folder, gap=1e-6).write(folder)
    return folder


@pytest.fixture
def earlier(solved, out):
    return shutil.copytree(solved, out)


def solve_for(checks, problem, options, out):
    """Resume, stop after so many checks of the monitor, and save. Returns whether a search went on, and the summary."""
    count = itertools.count()
    monitor = Monitor(options, interrupted=lambda: next(count) >= checks)
    with locked(out) as lock:
        checkpoints = Checkpoints(lock, subject_of(fingerprint(problem), options), problem, options, math.inf, list)
        checkpoints.load()
        restored = checkpoints.has_search
        outcome = checkpoints.run(Solve(problem, Pool(), monitor), [])
        checkpoints.save()
    return restored, certify(problem, options, outcome, seconds=0, ranks=1).summary


@pytest.mark.parametrize(
    ("name", "policy", "method"),
    [("tiny04", "static", "benders"), ("tiny16", "adaptive", "benders"), ("tiny08", "adaptive", "ph")],
)
def test_stops_at_any_moment_lose_nothing_and_lead_to_the_optimum(name, policy, method, out):
    case = exact_case(name, policy)
    problem = read_problem(case.folder)
    options = make_options(alpha=case.alpha, beta=case.beta, policy=policy, method=method, gap=1e-4)
    runs = []
    for checks in (int(5 * 1.5**step) for step in range(60)):
        restored, summary = solve_for(checks, problem, options, out)
        cost, bound = summary.objective, summary.bound
        runs.append((restored, math.inf if cost is None else cost, -math.inf if bound is None else bound))
        if summary.status != "interrupted":
            break
    case.assert_solved(msgspec.to_builtins(summary), gap=1e-4)
    assert len(runs) >= 4
    assert any(restored for restored, *_ in runs)
    for (_, cost, bound), (_, later_cost, later_bound) in itertools.pairwise(runs):
        assert later_cost <= cost * (1 + 1e-9)
        assert later_bound >= bound - 1e-9 * abs(bound)
    assert len(files(out)) == (3 if policy == "static" else 4)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"alpha": 0.7}, r"alpha 0.8 \(now 0.7\)"),
        ({"beta": 0.5}, r"beta 1.0 \(now 0.5\)"),
        ({"policy": "adaptive"}, r"policy static \(now adaptive\)"),
        ({"budget": 1e9}, r"budget none \(now 1000000000.0\)"),
        ({"discount_rate": 0.1}, "discount_rate"),
        ({"holdout": 0.25}, "holdout"),
        ({"instance": exact_case("tiny01").folder}, "other data"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused_and_untouched(change, reason, earlier):
    before = files(earlier)
    with pytest.raises(InstanceError, match=f"The checkpoint is for {reason}"):
        solve(earlier, resume=True, **change)
    assert files(earlier) == before


def test_only_what_changes_the_problem_must_match():
    def differences(stored, holdout=0.0, **asked):
        first, second = (subject_of("", make_options(**settings), holdout) for settings in (stored, stored | asked))
        return first.differences(second)

    assert not differences({}, gap=0.1, seed=4, method="monolithic", time_limit=5, threads=2)
    assert not differences({"policy": "adaptive"}, beta=0.5)
    assert differences({}, holdout=0.2, seed=4) == ["seed 0 (now 4)"]
    waiting = {"policy": "adaptive", "wait": "2031"}
    assert not differences(waiting, wait="2031:3")
    assert differences(waiting, wait="2031:2") == ["wait 2031:3 (now 2031:2)"]
    assert len(differences({}, carbon_price=1, carbon_cap=2)) == 2


def flip_a_digit(data):
    place = data.index(b'"bound": ') + 9 if b'"bound": ' in data else len(data) // 2
    return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]


@pytest.mark.parametrize("harm", [flip_a_digit, lambda data: data[:-20], lambda data: b""])
@pytest.mark.parametrize("name", ["checkpoint.json", "plan-*", "search-*"])
def test_a_damaged_checkpoint_is_refused_and_untouched(name, harm, earlier):
    (path,) = (earlier / "checkpoint").glob(name)
    path.write_bytes(harm(path.read_bytes()))
    before = files(earlier)
    with pytest.raises(InstanceError, match=f"{path.name}: The checkpoint is damaged"):
        solve(earlier, resume=True)
    assert files(earlier) == before


def test_an_adaptive_plan_is_stored_as_in_the_result_and_outlasts_its_file(out):
    case = exact_case("tiny16", "adaptive")
    options = {"instance": case.folder, "alpha": case.alpha, "policy": "adaptive"}
    (result := solve(out, **options)).write(out)
    (path,) = (out / "checkpoint").glob("*.parquet")
    content = path.read_bytes()
    assert content == (out / "scenario_plans/plans.parquet").read_bytes()
    problem = read_problem(case.folder)
    plan = read_plan(read_manifest(out / "checkpoint/checkpoint.json").plan, out / "checkpoint", problem)
    path.write_bytes(flip_a_digit(content))
    assert sum(price(problem, make_options(policy="adaptive"), plan).cost.values()) == pytest.approx(result.objective)
    with pytest.raises(InstanceError, match=f"{path.name}: The checkpoint is damaged"):
        solve(out, resume=True, gap=0, **options)


def test_a_later_format_asks_for_an_upgrade(earlier):
    (earlier / "checkpoint/checkpoint.json").write_text('{"clscn_checkpoint": 4}')
    with pytest.raises(InstanceError, match=r"has format 4.*Upgrade"):
        solve(earlier, resume=True)


def test_a_stored_plan_is_verified_before_it_is_used(earlier):
    path = earlier / "checkpoint/checkpoint.json"
    stored = read_manifest(path)
    plan = msgspec.structs.replace(stored.plan, cost=stored.plan.cost / 2)
    path.write_bytes(encode_manifest(msgspec.structs.replace(stored, plan=plan)))
    with pytest.raises(InstanceError, match="plan does not hold"):
        solve(earlier, resume=True)


@pytest.mark.parametrize("change", ["nothing", "method", "deleted"])
def test_the_search_state_is_a_cache_for_the_same_method(change, earlier):
    stored = read_manifest(earlier / "checkpoint/checkpoint.json")
    assert read_search(stored.search.file, earlier / "checkpoint")
    if change == "deleted":
        (earlier / "checkpoint" / stored.search.file.name).unlink()
    options = make_options(**LEVELS, method="monolithic" if change == "method" else "benders")
    restored, summary = solve_for(0, read_problem(CASE.folder), options, earlier)
    assert restored == (change == "nothing")
    CASE.assert_solved(msgspec.to_builtins(summary))
    assert checkpoint_in(earlier)["plan"]["file"]["name"] == stored.plan.file.name, "the same plan was written again"


def test_after_a_change_to_the_code_neither_plan_nor_bound_nor_result_is_believed(earlier, monkeypatch, caplog):
    for module in ("_analysis.checkpoints", "_network.results.record"):
        monkeypatch.setattr(f"clscn_decomp.{module}.code_sha256", lambda: "with one more rule")
    before = files(earlier)
    stopped = solve(earlier, resume=True, time_limit=1e-9)
    assert (stopped.objective, stopped.bound, files(earlier)) == (None, None, before)
    assert "Its design is tried first. The bound must be proved anew." in caplog.text
    CASE.assert_solved(solve(earlier, resume=True).summary)
    assert checkpoint_in(earlier)["code_sha256"] == "with one more rule"


def test_an_infeasible_run_spares_the_plan_and_the_checkpoint_of_other_options(earlier):
    before = files(earlier)
    infeasible = solve(earlier, budget=0)
    infeasible.write(earlier)
    assert (infeasible.status, files(earlier)) == ("infeasible", before)


class Killed(BaseException):
    pass


def test_a_kill_at_any_step_of_a_write_leaves_one_whole_checkpoint(write_instance, tmp_path):
    shop = write_instance(corner_shop())
    solve(tmp_path / "old", shop, alpha=1)
    (tmp_path / "old/checkpoint/notes.txt").write_text("mine")
    found = []
    for steps in itertools.count():
        out = shutil.copytree(tmp_path / "old", tmp_path / str(steps))
        count = itertools.count()

        def guarded(call, count=count, steps=steps):
            def step(*args, **kwargs):
                if next(count) >= steps:  # every later step fails too, so nothing is tidied up
                    raise Killed
                return call(*args, **kwargs)

            return step

        with pytest.MonkeyPatch.context() as patch:
            for name in ("fsync", "replace", "unlink"):
                patch.setattr(os, name, guarded(getattr(os, name)))
            try:
                finished = solve(out, shop, alpha=0.75)
            except Killed:
                finished = None
        (out / LOCK).unlink(missing_ok=True)  # or the next run would wait for the lease to run out
        stored = checkpoint_in(out)
        found.append(round(stored["plan"]["cost"]))
        assert_resumes(shop, out, alpha=stored["subject"]["options"]["alpha"], beta=CASE.beta)
        assert len(files(out)) <= 4
        assert (out / "checkpoint/notes.txt").exists()
        if finished:
            break
    assert found == sorted(found, reverse=True)
    assert (found[0], found[-1]) == (310, 270)


def test_a_checkpoint_that_cannot_be_written_does_not_end_the_solve(out, monkeypatch, caplog):
    def full(path):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(keeper, "sync", full)
    monkeypatch.setattr("clscn_decomp._api.solving.CHECKPOINT_SECONDS", 0)
    CASE.assert_solved(solve(out).summary)
    assert caplog.text.count(f"The solve goes on, but could not write the checkpoint to {out}") == 1


def test_ctrl_c_in_the_library_leaves_the_plan_in_the_checkpoint(out):
    def interrupt(iteration):
        if iteration.objective is not None:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(out, on_iteration=interrupt)
    assert solve(out, resume=True, time_limit=1e-9).objective == pytest.approx(checkpoint_in(out)["plan"]["cost"])


def test_a_fresh_solve_with_no_plan_spares_the_checkpoint(earlier):
    before = files(earlier)
    assert solve(earlier, time_limit=1e-9).objective is None
    assert files(earlier) == before


@pytest.mark.parametrize("name", ["checkpoint", "checkpoint/checkpoint.json"])
def test_a_users_file_is_not_replaced_by_a_checkpoint(name, out):
    (out / name).parent.mkdir(parents=True)
    (out / name).write_text(json.dumps({"epoch": 3}))
    with pytest.raises(InstanceError, match="would replace this file"):
        solve(out)


def test_resuming_needs_a_folder():
    with pytest.raises(InstanceError, match="keyword checkpoint"):
        solve(None, resume=True)


def test_resume_does_nothing_within_the_gap_but_writes_a_missing_result(earlier):
    before = files(earlier)
    assert "Nothing to resume" in clscn("solve", *CASE.arguments, "--out", earlier, "--resume").stdout
    assert (
        "alpha 0.8 (now 0.7)"
        in clscn("solve", CASE.folder, "--alpha", 0.7, "--out", earlier, "--resume", code=2).stderr
    )
    assert files(earlier) == before
    for path in earlier.glob("*.*"):
        path.unlink()
    assert "Resuming from" in clscn("solve", *CASE.arguments, "--out", earlier, "--resume").stdout
    CASE.assert_solved(summary_in(earlier))


def test_resume_starts_afresh_and_then_leaves_an_infeasible_run_alone(out):
    command = ("solve", *exact_case("tiny10").arguments, "--out", out, "--resume")
    assert "starts afresh" in clscn(*command, code=3).stdout
    before = files(out)
    assert "Nothing to resume" in clscn(*command, code=3).stdout
    assert files(out) == before


RULES = """
import pyomo.environ as pyo

def rules(design, plan):
    design.block.licence = pyo.Var(within=pyo.Binary)
    design.block.licensed = pyo.Constraint(expr=design.open() <= 100 * design.block.licence)
    design.pay(70 * design.block.licence)
    plan.block.trips = pyo.Var(within=pyo.NonNegativeReals)
    plan.block.loaded = pyo.Constraint(expr=plan.flow() <= {load} * plan.block.trips)
    plan.pay(plan.block.trips)
"""


def test_two_ranks_store_a_design_that_waits_under_a_users_rules_and_one_rank_resumes_it(out, tmp_path):
    instance, rules = CASES / "general/wait01", tmp_path / "rules.py"
    rules.write_text(RULES.format(load=20))
    command = ("solve", instance, "--policy", "adaptive", "--alpha", 0, "--rules", rules, "--out", out)
    clscn(*command, "--gap", 0.4, ranks=2)
    first = summary_in(out)
    assert first["cost"]["own"] > 70
    assert pq.read_metadata(out / "scenario_plans/plans.parquet").num_row_groups == 2
    clscn("verify", instance, out, "--rules", rules)
    assert "--rules" in clscn("verify", instance, out, code=2).stderr
    for file in out.glob("*.*"):
        file.unlink()
    shutil.rmtree(out / "scenario_plans")
    assert "Resuming from" in clscn(*command, "--resume", "--time-limit", 1e-9).stdout
    assert (summary_in(out)["cost"], summary_in(out)["bound"]) == (
        pytest.approx(first["cost"]),
        pytest.approx(first["bound"]),
    )
    clscn("verify", instance, out, "--rules", rules)
    rules.write_text(RULES.format(load=21))
    assert "The checkpoint is for other rules" in clscn(*command, "--resume", code=2).stderr


def test_compare_resumes_each_of_its_solves(write_instance, out):
    shop = write_instance(corner_shop())
    clscn_decomp.solve(clscn_decomp.read_instance(shop), checkpoint=out / "benders").write(out / "benders")
    clscn_decomp.solve(clscn_decomp.read_instance(shop), checkpoint=out / "monolithic", method="monolithic")
    stdout = clscn("compare", shop, "--out", out, "--resume").stdout
    assert stdout.count("Nothing to resume") == stdout.count("Resuming from") == stdout.count("Agree") == 1

"""What users stored with release 0.1.0 opens whole. `record.py` had that release write the folder 0.1.0."""

import shutil
from itertools import product
from pathlib import Path

import pytest
from released_runs import (
    EVALUATED,
    FLAGS,
    FORMS,
    METHODS,
    POLICIES,
    RULES,
    RUNS,
    assert_holds,
    fingerprint,
    read_json,
    run,
    varied_instances,
)

import clscn_decomp as clscn
from support.cases import exact_case

HERE = Path(__file__).parent
STORED = HERE / "0.1.0"
FINGERPRINTS = read_json(STORED / "names.json")["fingerprints"]
# Each result that has a plan, with its instance.
PLANS = {
    path.parent.relative_to(STORED).as_posix(): RUNS[name].split()[1]
    for name in RUNS
    for path in sorted((STORED / name).rglob("summary.json"))
    if name != "infeasible"
}


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


@pytest.mark.parametrize("name", [*FORMS, "workbook.xlsx", "template.xlsx", "generated"])
def test_an_instance_in_each_format_means_what_it_did(name):
    assert fingerprint(clscn.read_instance(STORED / "instances" / name)) == FINGERPRINTS[name]


def test_fingerprints_are_unchanged():
    """A checkpoint and a sweep resume only for an instance with the same fingerprint."""
    found = {name: fingerprint(instance) for name, instance in varied_instances() if name in FINGERPRINTS}
    assert len(found) == 56
    assert found == {name: FINGERPRINTS[name] for name in found}


@pytest.mark.parametrize("name", PLANS)
def test_a_result_is_read_whole_verifies_and_can_be_written_again(name, tmp_path):
    instance, result = clscn.read_instance(STORED / PLANS[name]), clscn.read_result(STORED / name)
    assert_holds(result.summary, read_json(STORED / name / "summary.json"))
    for table in ("design", "flows", "operations", "outcomes", "iterations"):
        header, *rows = (STORED / name / f"{table}.csv").read_text(encoding="utf-8-sig").splitlines()
        assert {len(result.tables[table][column]) for column in header.split(",")} == {len(rows)}
    assert clscn.verify(instance, result) == []
    result.write(tmp_path / "again")
    assert clscn.verify(instance, tmp_path / "again") == []


def test_an_infeasible_result_keeps_its_explanation(copy):
    assert_holds(clscn.read_result(copy / "infeasible").summary, read_json(copy / "infeasible" / "summary.json"))
    assert "Resuming from" in run(f"{RUNS['infeasible']} --out infeasible --resume", copy, code=3)


@pytest.mark.parametrize(("policy", "objective"), [("static", 600), ("adaptive", 581.5)])
def test_a_result_whose_cost_was_worked_out_by_hand(policy, objective):
    result = clscn.read_result(HERE / "by-hand" / policy)
    assert (result.summary["policy"], result.objective) == (policy, pytest.approx(objective))
    assert result.open["=D1"] is None
    assert clscn.verify(clscn.read_instance(HERE / "by-hand" / "instance"), result) == []


@pytest.mark.parametrize("name", [*EVALUATED, "calibrated", "holdout", "swept/alpha-0.75_beta-0.9_price-2"])
def test_a_result_is_reported(name, copy):
    run(f"report {PLANS[name]} {name} --xlsx", copy)
    page = (copy / name / "report.html").read_text(encoding="utf-8")
    assert all(site in page for site in clscn.read_result(copy / name).open)
    assert ("fresh.csv" in page) == (name in EVALUATED)
    assert (copy / name / "report.xlsx").exists()


@pytest.mark.parametrize("name", EVALUATED)
def test_a_result_passes_verify_and_evaluates_as_it_did(name, copy):
    run(f"verify instances/workbook.xlsx {name}", copy)
    run(f"evaluate extended {name} --demand fresh.csv --out anew", copy)
    found, stored = (read_json(copy / folder / "evaluation.json") for folder in ("anew", name))
    # Under adaptive the scenarios are solved again, and only to the gap.
    keys = stored if name.startswith("static") else ("scenarios", "result_sha256", "service", "service_interval")
    assert_holds(found, {key: stored[key] for key in keys})


@pytest.mark.parametrize(("stored", "policy"), list(product(POLICIES, POLICIES)))
def test_a_result_is_a_warm_start(stored, policy):
    instance, earlier = clscn.read_instance(STORED / "extended"), clscn.read_result(STORED / f"{policy}-monolithic")
    result = clscn.solve(instance, policy=policy, warm_start=STORED / f"{stored}-benders", **RULES)
    assert (result.status, result.objective) == ("optimal", pytest.approx(earlier.objective, rel=2e-3))


def test_a_new_result_replaces_the_stored_one_that_it_starts_from(copy):
    run(f"solve extended {FLAGS} --warm-start adaptive-benders --out adaptive-benders", copy)
    assert clscn.read_result(copy / "adaptive-benders").summary["policy"] == "static"
    assert not (copy / "adaptive-benders" / "evaluation.json").exists()


@pytest.mark.parametrize(("policy", "method"), list(product(POLICIES, METHODS)))
def test_an_interrupted_solve_keeps_its_plan_if_that_still_holds(policy, method, tmp_path):
    """The first resume has no time to search and no result beside it, so what it returns is the checkpoint's."""
    case, stored = exact_case("tiny02", policy), STORED / f"interrupted-{policy}-{method}"
    instance, content = clscn.read_instance(case.folder), read_json(stored / "checkpoint/checkpoint.json")["content"]
    assert clscn.read_result(stored).status == "interrupted"
    dumps = (policy, method) == ("adaptive", "monolithic")
    assert {str(fault).partition(":")[0] for fault in clscn.verify(instance, stored)} == (
        {"Surplus at a market"} if dumps else set()
    )
    shutil.copytree(stored / "checkpoint", tmp_path / "checkpoint")
    asked = {"alpha": case.alpha, "beta": case.beta, "policy": policy, "checkpoint": tmp_path, "resume": True}
    result = clscn.solve(instance, method=method, time_limit=1e-9, **asked)
    assert result.bound is None
    assert result.objective is None if dumps else result.objective <= content["plan"]["cost"] * (1 + 1e-9)


@pytest.mark.parametrize(("policy", "method"), [("static", "benders"), ("adaptive", "benders"), ("adaptive", "ph")])
def test_the_command_resumes_to_the_optimum(policy, method, tmp_path):
    case = exact_case("tiny02", policy)
    out = shutil.copytree(STORED / f"interrupted-{policy}-{method}", tmp_path / "out")
    shutil.copytree(case.folder, tmp_path / "instance")
    flags = f"--alpha {case.alpha} --beta {case.beta} --policy {policy}"
    assert "Resuming from" in run(f"solve instance {flags} --out out --resume", tmp_path)
    case.assert_solved(read_json(out / "summary.json"))


@pytest.mark.parametrize(("policy", "method"), list(product(POLICIES, METHODS)))
def test_a_checkpoint_with_every_optional_rule_resumes(policy, method, tmp_path):
    earlier = clscn.read_result(STORED / f"{policy}-{method}")
    shutil.copytree(STORED / f"{policy}-{method}" / "checkpoint", tmp_path / "checkpoint")
    instance = clscn.read_instance(STORED / "instances" / "parquet")
    asked = {"policy": policy, "method": method, "checkpoint": tmp_path, "resume": True, **RULES}
    assert clscn.solve(instance, time_limit=1e-9, **asked).objective == pytest.approx(earlier.objective)


@pytest.mark.parametrize("name", ["swept", "compared", "holdout"])
def test_resuming_proves_every_finished_result_anew(name, copy):
    before = {path: read_json(path)["objective"] for path in (copy / name).rglob("summary.json")}
    run(f"{RUNS[name]} --out {name} --resume", copy)
    assert before
    assert {path: read_json(path)["objective"] for path in before} == pytest.approx(before, rel=2e-3)
    assert {(read_json(path)["status"], read_json(path)["model_version"]) for path in before} == {("optimal", 2)}

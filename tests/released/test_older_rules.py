"""What commit a3c2dfc stored opens whole, and nothing of it is believed that today's rules do not allow.

`record.sh` in the folder of these files says how they were made.
"""

import shutil
from pathlib import Path

import pytest
from released_runs import assert_holds, read_json, run

import clscn_decomp as clscn

STORED = Path(__file__).parent / "0.1.0-a3c2dfc"
GROWING = "instances/growing --alpha 0.75 --discount-rate 0.1 --policy adaptive"
RESULTS = [path.parent.relative_to(STORED).as_posix() for path in sorted(STORED.rglob("summary.json"))]
NOW_BROKEN = {
    "unsold": "Returns follow sales: new at Town in period 2 of scenario 1 has 300 more collected",
    "dumping": "Surplus at a market: refurb at Town in period 1 of scenario 1 has a surplus of 900",
    "resized": "Changing size is not closing: cost.closing is given as -5000, but works out as 0",
    "priced": "Profit under static: the mean profit is given as 6300, but works out as 4800",
    "study/shut Old": "A site that a case shuts pays its closing cost: cost.closing is given as 0",
}


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


def instance_of(name):
    return f"instances/{name if (STORED / 'instances' / name).is_dir() else 'growing'}"


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_opens_and_verify_names_only_the_rule_that_it_now_breaks(name, tmp_path):
    instance, result = clscn.read_instance(STORED / instance_of(name)), clscn.read_result(STORED / name)
    assert_holds(result.summary, read_json(STORED / name / "summary.json"))
    result.write(tmp_path)
    for faults in (clscn.verify(instance, result), clscn.verify(instance, tmp_path)):
        assert [NOW_BROKEN[name] in str(fault) for fault in faults] == [True] * (name in NOW_BROKEN)


def test_a_surplus_cost_of_0_brings_the_old_meaning_back(copy):
    products = copy / "instances/dumping/products.csv"
    header, *rows = products.read_text().splitlines()
    products.write_text("\n".join([f"{header},surplus_cost", *(f"{row},0" for row in rows)]))
    run("verify instances/dumping dumping", copy)


@pytest.mark.parametrize("name", [*NOW_BROKEN, "adaptive", "sweep/alpha-0.5_beta-0.75"])
def test_report_and_evaluate_take_it_and_say_that_it_is_older(name, copy):
    instance = instance_of(name)
    run(f"report {instance} '{name}'", copy)
    assert "older" in (copy / name / "report.html").read_text(encoding="utf-8")
    said = []
    clscn.evaluate(copy / instance, copy / name, demand=copy / instance / "demand.csv", on_progress=said.append)
    assert any("older" in str(news) for news in said)


def test_an_edited_result_is_still_refused(copy):
    flows = copy / "dumping/flows.csv"
    flows.write_text(flows.read_text().replace("1000.0", "999.0", 1))
    run("report instances/dumping dumping", copy, code=1)


def test_alternatives_baselines_evaluation_and_simulation_reach_the_report(copy):
    run("report instances/growing adaptive", copy)
    with_all = (copy / "adaptive/report.html").read_text(encoding="utf-8")
    for name in ("alternatives/search.json", "baselines.json", "evaluation.json", "simulation.json"):
        (copy / "adaptive" / name).rename(copy / "aside")
        run("report instances/growing adaptive", copy)
        assert (copy / "adaptive/report.html").read_text(encoding="utf-8") != with_all, name
        (copy / "aside").rename(copy / "adaptive" / name)


def test_a_stored_toss_up_is_a_design(copy):
    run(f"solve {GROWING} --design adaptive/alternatives/South.csv --out given", copy)
    assert "South" not in clscn.read_result(copy / "given").open


def test_a_checkpoint_keeps_a_plan_that_still_holds_and_goes_on_to_the_optimum(copy):
    stored = read_json(copy / "unfinished/summary.json")
    run(f"solve {GROWING} --out unfinished --resume --time-limit 1e-9", copy)
    kept = clscn.read_result(copy / "unfinished")
    assert (kept.objective, kept.bound, kept.open) == (pytest.approx(stored["objective"]), None, stored["open"])
    run(f"solve {GROWING} --out unfinished --resume", copy)
    assert clscn.read_result(copy / "unfinished").objective == pytest.approx(2443.93, rel=1e-3)


@pytest.mark.parametrize("checkpoint", [True, False])
@pytest.mark.parametrize(
    ("name", "optimum"), [("unsold", 160_000), ("dumping", 38_100), ("resized", 0), ("stocked", 486)]
)
def test_resume_gives_the_answer_of_a_fresh_solve(name, optimum, checkpoint, copy):
    """Each was stored as optimal. The last one's bound was false even under its own rules."""
    if not checkpoint:
        shutil.rmtree(copy / name / "checkpoint")
    flags = "" if name == "stocked" else "--policy adaptive --alpha 0"
    run(f"solve instances/{name} {flags} --out {name} --resume --gap 0", copy)
    result = clscn.read_result(copy / name)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum))
    assert clscn.verify(clscn.read_instance(copy / "instances" / name), result) == []


def test_a_study_resumes_to_the_answers_of_a_fresh_one(copy):
    run(f"study {GROWING} --out study --resume", copy)
    for case, optimum in (("base", 2443.93), ("shut Old", 2401.30 + 500)):
        assert clscn.read_result(copy / "study" / case).objective == pytest.approx(optimum, rel=1e-3)


def test_a_sweep_resumes(copy):
    run("sweep instances/growing --alpha 0.5,0.75 --beta 0.75 --out sweep --resume", copy)
    for alpha, optimum in ((0.5, 1653.75), (0.75, 2443.75)):
        result = clscn.read_result(copy / f"sweep/alpha-{alpha}_beta-0.75")
        assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-3))

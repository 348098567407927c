"""Designs that wait, gaps in money and a user's rules, through the commands and the public functions."""

import json

import highspy
import numpy as np
import pytest

import clscn_decomp as library
from clscn_decomp import Instance, InstanceError
from clscn_decomp._base.status import bound_text, gap_text
from support.cases import PAPER, corner_shop
from support.commands import summary_in
from support.in_process import clscn

WAITING = {"policy": "adaptive", "alpha": 0, "wait": "2031:2", "gap": 1e-6}
FLAGS = ("--policy", "adaptive", "--alpha", 0, "--wait", "2031:2", "--gap-amount", 0.01)
TOLL = '''
import pyomo.environ as pyo

def rules(design, plan):
    """Each unit beyond the first 10 into the town costs 3, unless a permit is bought for 45."""
    design.block.permit = pyo.Var(within=pyo.Binary)
    design.pay(45 * design.block.permit)
    plan.block.tolled = pyo.Var(within=pyo.NonNegativeReals)
    plan.block.toll = pyo.Constraint(
        expr=plan.block.tolled >= plan.flow(destination="Town") - 10 - 100 * design.block.permit
    )
    plan.pay(3 * plan.block.tolled)
'''


def demand(pairs):
    return {
        "scenario": [f"s{number}" for number in range(len(pairs)) for _ in range(2)],
        "market": ["Town"] * 2 * len(pairs),
        "period": ["2030", "2031"] * len(pairs),
        "quantity": np.ravel(pairs).tolist(),
    }


def growing(pairs=((40, 100), (50, 100), (70, 200), (80, 200))):
    """A good first year foretells a second that needs the annex. That costs 300, a unit 1, and a unit short 10."""
    return {
        "sites": {
            "site": ["Mill", "Annex", "Town"],
            "kind": ["plant", "plant", "market"],
            "status": ["existing", None, None],
            "fixed_cost": [None, 300, None],
            "capacity": [100, 100, None],
        },
        "products": {"product": ["tea"], "shortage_cost": [10]},
        "periods": {"period": ["2030", "2031"], "invest": ["yes", "yes"]},
        "lanes": {"origin": ["plant"], "destination": ["market"], "cost_per_ton": [1]},
        "demand": demand(pairs),
    }


def test_the_summary_of_a_design_that_waits(write_instance, tmp_path):
    done = clscn("solve", write_instance(growing()), *FLAGS, "--out", tmp_path / "plan")
    assert summary_in(tmp_path / "plan")["objective"] == pytest.approx(60 + 150 + 300 / 2)
    said = " ".join(done.stdout.split())
    assert "2031 if 2 (50%) opens Annex" in said
    assert "2031 1 up to 60 2031 2 above 60" in said
    assert done.stderr.count("under 10 scenarios") == 1


def test_compare_sweep_and_resume_take_wait(write_instance, tmp_path):
    folder, out = write_instance(growing()), tmp_path / "sweep"
    compared = library.compare(folder, **WAITING)
    assert (compared.verdict, compared.monolithic.objective) == ("agree", pytest.approx(360))
    for levels in ([0], [0, 1]):
        found = library.sweep(folder, **WAITING | {"alpha": levels}, out=out, resume=True)
        assert found.table["objective"] == pytest.approx([360] * len(levels))
    assert library.verify(library.read_instance(folder), found.results[1]) == []
    with pytest.raises(InstanceError, match="wait"):
        library.sweep(folder, **WAITING | {"wait": None}, out=out, resume=True)


def test_an_exported_model_and_a_given_design_wait_too(write_instance, tmp_path):
    folder, file = write_instance(growing()), tmp_path / "model.mps"
    clscn("export", folder, file, *FLAGS[:-2])
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", 1)
    highs.readModel(str(file))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(360)
    instance = library.read_instance(folder)
    given = library.solve(instance, **WAITING, design=library.solve(instance, **WAITING))
    assert given.objective == pytest.approx(360)


def test_new_scenarios_go_on_their_paths_by_the_recorded_thresholds():
    instance = Instance.from_tables(growing())
    result = library.solve(instance, **WAITING)
    # The first is at the threshold, so it gets no annex and is 100 short. The second gets one that it does not need.
    found = library.evaluate(instance, result, demand=demand([(60, 200), (61, 100)]))
    assert (found.service.demand, found.expected_cost) == (0.5, pytest.approx((1160 + 461) / 2))
    assert found.risk.cvar == pytest.approx(1160)
    assert library.evaluate(instance, result, demand=demand([(90, 200)])).expected_cost == pytest.approx(590)


def test_new_scenarios_go_on_their_paths_by_the_table_beside_them(write_instance):
    def branches(*labels):
        return {
            "scenario": [f"s{n}" for n in range(len(labels))],
            "period": ["2031"] * len(labels),
            "branch": list(labels),
        }

    instance = Instance.from_tables(growing() | {"branches": branches("calm", "calm", "boom", "boom")})
    result = library.solve(instance, **WAITING | {"wait": None})
    fresh = write_instance({"demand": demand([(10, 200), (90, 100)]), "branches": branches("boom", "calm")})
    assert library.evaluate(instance, result, demand=fresh).expected_cost == pytest.approx((510 + 190) / 2)
    with pytest.raises(InstanceError, match="branches table"):
        library.evaluate(instance, result, demand=demand([(10, 200)]))


def test_scenarios_that_test_a_plan_do_not_set_its_thresholds():
    from clscn_decomp._analysis.service.sample import divide

    first = np.random.default_rng(0).uniform(20, 100, 60)
    instance = Instance.from_tables(growing(np.c_[first, np.where(first > 75, 200, 100)]))
    median = np.median(first[divide(60, 30, 0)[0]])
    held = library.solve(instance, **WAITING, holdout=0.5)
    calibrated = library.calibrate(instance, **WAITING | {"alpha": 0.7}, confidence=0.8)
    for result in (held, calibrated):
        assert result.summary["thresholds"][0]["thresholds"][0] == pytest.approx(median)
        assert library.verify(instance, result) == []
    assert held.summary["holdout"]["service"]["demand"] == 1
    assert calibrated.objective == pytest.approx(np.mean(first + 100 + 100 * (first > 75) + 300 * (first > median)))


def test_a_gap_in_money_ends_the_search_and_is_shown(tmp_path):
    said = clscn("solve", PAPER, "--gap-amount", 2e5, "--out", tmp_path).stdout
    summary = summary_in(tmp_path)
    assert (summary["status"], summary["options"]["gap"]) == ("optimal", 0)
    assert 1e-9 < summary["objective"] - summary["bound"] <= 2e5
    assert f"gap {gap_text(summary['objective'], summary['bound'])}" in said
    clscn("verify", PAPER, tmp_path)


def test_no_rounding_flatters_a_gap_or_a_bound():
    assert (gap_text(1000, 987.659), bound_text(987.659)) == ("1.235% (12.35)", "987.65")
    assert (gap_text(3e9, 3e9 - 30), gap_text(270, 270 - 1e-8)) == ("0.0001% (30.00)", "0% (0.00)")
    assert (gap_text(100, 99), gap_text(None, 5), bound_text(-0.004)) == ("1% (1.00)", "-", "-0.01")


@pytest.fixture
def toll(tmp_path):
    (tmp_path / "toll.py").write_text(TOLL)
    return tmp_path / "toll.py"


@pytest.mark.parametrize("ranks", [1, 2])
def test_rules_are_solved_compared_and_needed_again(write_instance, toll, tmp_path, ranks):
    shop, out = write_instance(corner_shop()), tmp_path / "both"
    clscn("compare", shop, "--alpha", 0.75, "--rules", toll, "--out", out, ranks=ranks)
    assert json.loads((out / "compare.json").read_text())["decomposition"]["cost"]["own"] == pytest.approx(45)
    instance = library.read_instance(shop)
    assert library.verify(instance, out / "benders", rules=toll) == []
    with pytest.raises(InstanceError, match="rules"):
        library.verify(instance, out / "benders")


def test_rules_in_a_sweep_an_evaluation_and_a_calibration(toll, tmp_path):
    instance = Instance.from_tables(corner_shop())
    for _ in range(2):
        swept = library.sweep(instance, alpha=[0.5, 0.75], rules=toll, out=tmp_path / "sweep", resume=True)
        assert swept.table["objective"] == pytest.approx([230 + 30, 270 + 45])
    tables = corner_shop() | {"products": {"product": ["tea"], "shortage_cost": [50]}}
    quantities = np.random.default_rng(0).uniform(30, 40, 60)
    tables["demand"] = {"scenario": list(map(str, range(60))), "market": ["Town"] * 60, "quantity": quantities.tolist()}
    instance = Instance.from_tables(tables)
    for policy in ("static", "adaptive"):
        result = library.calibrate(instance, alpha=0.7, confidence=0.8, policy=policy, rules=[toll])
        assert result.cost["own"] == pytest.approx(45)
    # The permit stays bought, although this demand would not need one.
    small = {"market": ["Town"], "quantity": [5]}
    assert library.evaluate(instance, result, demand=small, rules=toll).expected_cost == pytest.approx(150 + 45 + 20)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (None, "no such file"),
        ("x = 1", "no function called rules"),
        ("\n1 / 0", "line 2"),
        ("def", "SyntaxError"),
        ("def rules(design, plan):\n\n    1 / 0", "line 3"),
    ],
)
def test_a_file_of_rules_that_cannot_be_used(source, words, write_instance, tmp_path):
    if source:
        (tmp_path / "rules.py").write_text(source)
    flags = "--rules", tmp_path / "rules.py", "--out", tmp_path / "plan"
    assert words in clscn("solve", write_instance(corner_shop()), *flags, code=2).stderr
    assert not (tmp_path / "plan").exists()

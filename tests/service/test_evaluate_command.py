import pytest
from scipy import stats
from service_cases import demand_table, evaluation_in, shop, uniform

from clscn_decomp import read_instance, solve
from clscn_decomp._api.instance import problem_of
from clscn_decomp._files.input import probabilities_beside, read_demand
from clscn_decomp._files.input.convert import convert
from clscn_decomp._files.store import read_evaluation, read_record
from support.in_process import clscn

PLANTS = (("Small", 10, 35), ("Large", 5000, 100))


@pytest.fixture
def solved(write_instance, tmp_path):
    def make(tables, **settings):
        instance = write_instance(tables)
        solve(read_instance(instance), gap=0, **settings).write(tmp_path / "plan")
        return instance, tmp_path / "plan"

    return make


@pytest.fixture
def new_demand(write_instance):
    return lambda quantity, **more: write_instance({"demand": demand_table(quantity), **more}, "new") / "demand.csv"


def exact_interval(successes, trials):
    return pytest.approx(list(stats.binomtest(successes, trials).proportion_ci()))


def test_a_static_plan_by_hand(solved, new_demand):
    """The plan delivers 30 and 40, and collects 5 and 10."""
    instance, plan = solved(shop([[10, 40], [30, 20]], returns=True), alpha=1, beta=1)
    done = clscn("evaluate", instance, plan, "--demand", new_demand([[30, 40], [8, 44], [32, 50], [20, 10], [20, 20]]))
    found = evaluation_in(plan)
    assert (found["service"], found["both"]) == ({"demand": 0.6, "returns": 0.6}, 0.4)
    assert found["service_interval"] == {"demand": exact_interval(3, 5), "returns": exact_interval(3, 5)}
    assert found["both_interval"] == exact_interval(2, 5)
    assert found["fill_rate"] == pytest.approx(1 - 16 / 274)
    assert found["expected_cost"] == pytest.approx(150 + 4 * 70 - 7 * 15)
    cells = {
        side: [(cell["market"], cell["probability"], round(cell["expected_units"], 6)) for cell in listed]
        for side, listed in found["failing_cells"].items()
    }
    assert cells == {"demand": [("M1", 0.4, 2.8), ("M0", 0.2, 0.4)], "returns": [("M1", 0.2, 1), ("M0", 0.2, 0.2)]}
    assert "Cells most often short" in done.stdout


def test_a_design_from_hedging_with_its_own_bundles(solved, new_demand):
    instance, plan = solved(shop([[10, 40], [30, 20]]), policy="adaptive", method="ph", bundles=2)
    clscn("evaluate", instance, plan, "--demand", new_demand([[10, 40], [30, 20]]))
    assert evaluation_in(plan)["service"]["demand"] == 1


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_adaptive_design_serves_whenever_it_can(solved, new_demand, ranks):
    """Shortage is cheaper than delivery here, so only a scenario beyond the capacity of 35 goes short, and wholly."""
    tables = shop([10, 20, 30], PLANTS) | {"products": {"product": ["tea"], "shortage_cost": [3]}}
    instance, plan = solved(tables, alpha=1, policy="adaptive", scenario_plans=False)
    clscn("evaluate", instance, plan, "--demand", new_demand([20, 35, 36, 50] * 50), ranks=ranks)
    found = evaluation_in(plan)
    assert found["service"] == {"demand": 0.5, "returns": 1}
    assert found["service_interval"] == {"demand": exact_interval(100, 200), "returns": [1, 1]}
    assert found["expected_cost"] == pytest.approx(60 + (4 * 55 + 3 * 86) / 4)
    assert found["fill_rate"] == pytest.approx(55 / 141)


def test_unequal_probabilities_are_weighed_and_get_no_interval(solved, new_demand):
    instance, plan = solved(shop([10, 30]), alpha=1)
    demand = new_demand([20, 40], scenarios={"scenario": ["s0", "s1"], "probability": [0.9, 0.1]})
    assert "--probabilities" in clscn("evaluate", instance, plan, "--demand", demand).stderr
    done = clscn("evaluate", instance, plan, "--demand", demand, "--probabilities", demand.with_name("scenarios.csv"))
    found = evaluation_in(plan)
    assert (found["service"]["demand"], found["service_interval"], found["both_interval"]) == (0.9, None, None)
    assert "no random sample" in done.stdout


def test_a_new_result_takes_the_old_evaluation_away(solved):
    instance, plan = solved(shop(uniform(10)))
    assert "instance's own" in clscn("evaluate", instance, plan, "--demand", instance / "demand.csv").stderr
    assert read_evaluation(plan, read_record(plan).summary).service.demand == 0.9
    old = (plan / "evaluation.json").read_bytes()
    solve(read_instance(instance), alpha=0.5).write(plan)
    assert not (plan / "evaluation.json").exists()
    (plan / "evaluation.json").write_bytes(old)
    assert read_evaluation(plan, read_record(plan).summary) is None


def test_a_users_file_of_the_same_name_is_kept(solved, tmp_path):
    instance, plan = solved(shop([10, 30]))
    (plan / "evaluation.json").write_text("mine")
    arguments = "evaluate", instance, plan, "--demand", instance / "demand.csv"
    assert "Move or delete" in clscn(*arguments, code=2).stderr
    solve(read_instance(instance)).write(plan)
    clscn(*arguments, "--out", tmp_path / "elsewhere")
    assert (plan / "evaluation.json").read_text() == "mine"
    assert evaluation_in(tmp_path / "elsewhere")["scenarios"] == 2


def test_inputs_that_do_not_belong_together(solved, write_instance, new_demand):
    instance, plan = solved(shop([10, 30]))
    other = write_instance(shop([10, 30], PLANTS), "other")
    assert "does not hold" in clscn("evaluate", other, plan, "--demand", other / "demand.csv", code=2).stderr
    assert "M1" in clscn("evaluate", instance, plan, "--demand", new_demand([[1, 2]]), code=2).stderr
    assert not (plan / "evaluation.json").exists()


def test_no_plan_is_no_answer(solved):
    instance, plan = solved(shop([500], PLANTS))
    assert "no plan" in clscn("evaluate", instance, plan, "--demand", instance / "demand.csv", code=4).stderr


def test_each_service_group_is_judged_on_its_own_cells(solved, new_demand):
    groups = {"service_groups": {"group": ["Key"], "market": ["M1"], "alpha": [1]}}
    instance, plan = solved(shop([[10, 40], [30, 20]]) | groups, alpha=0.5)
    done = clscn("evaluate", instance, plan, "--demand", new_demand([[10, 41], [11, 40], [11, 30], [5, 5]]))
    found = evaluation_in(plan)
    assert (found["service"]["demand"], found["both"]) == (0.5, 0.25)
    assert found["groups"] == {"Key": {"alpha": 1, "service": 0.75, "interval": exact_interval(3, 4)}}
    assert "demand met in Key" in done.stdout


def test_a_file_without_some_market_is_said_to_flatter_the_plan(write_instance, new_demand):
    problem = problem_of(read_instance(write_instance(shop([[10, 40], [30, 20]]))))
    (warning,) = read_demand(problem, new_demand([10, 20])).warnings
    assert "market 'M1'" in warning.problem


def test_new_scenarios_in_a_folder_or_a_workbook(write_instance, tmp_path):
    equal = write_instance(shop([10, 30]))
    problem = problem_of(read_instance(equal))
    folder = write_instance(shop([5, 6]) | {"scenarios": {"scenario": ["s0", "s1"], "probability": [0.9, 0.1]}}, "new")
    for source, book in ((folder, tmp_path / "new.xlsx"), (equal, tmp_path / "equal.xlsx")):
        convert(source, book)
    for place, table in ((folder, folder / "scenarios.csv"), (tmp_path / "new.xlsx",) * 2):
        other = read_demand(problem, place, place)
        assert (other.demand.ravel().tolist(), other.probability.tolist()) == ([5, 6], [0.9, 0.1])
        assert probabilities_beside(place) == table
    assert probabilities_beside(equal) is probabilities_beside(tmp_path / "equal.xlsx") is None


def test_a_cost_above_that_of_the_solve_is_explained(solved):
    """The solve serves one scenario of four and pays 3 a unit in the others. The evaluation serves all, at 4."""
    groups = {"service_groups": {"group": ["Spot"], "market": ["M0"], "alpha": [0.01]}}
    tables = shop([10, 20, 30, 40]) | groups | {"products": {"product": ["tea"], "shortage_cost": [3]}}
    instance, plan = solved(tables, policy="adaptive")
    done = clscn("evaluate", instance, plan, "--demand", instance / "demand.csv")
    found = evaluation_in(plan)
    assert found["expected_cost"] == pytest.approx(250)
    assert "227.50 meets the demand of Spot with a probability of 25% (alpha 1%)" in found["cost_note"]
    assert found["cost_note"] in " ".join(done.stdout.split())

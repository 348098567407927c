"""The command, its files and its refusals, and the verifier's part."""

import json

import numpy as np
import pyarrow.parquet as pq
import pytest
from simulation_cases import air_conditioners, chain, demand_of, folder_of, plan_rows, rows, simulated

import clscn_decomp as clscn
from clscn_decomp._analysis.simulation import replay
from clscn_decomp._runtime.cancellation import Stopped
from support.in_process import clscn as command

KNOWING = (30_000 + 55_000 + 55_000 + 95_000) / 4  # the air conditioners, with each path known from the start


def solved(tables, folder, *flags):
    instance = folder_of(tables, folder / "instance")
    command("solve", instance, "--out", folder / "plan", *(flags or ("--policy", "adaptive", "--alpha", 1)))
    return instance, folder / "plan"


def test_the_command_writes_the_figures_and_the_plans(tmp_path):
    instance, plan = solved(air_conditioners(0.5, (0.5, 0.5)), tmp_path)
    shown = command("simulate", instance, plan, "--demand", instance).stdout
    found = json.loads((plan / "simulation.json").read_text())
    assert (found["cost"], found["service"]["demand"], found["fill_rate"]) == (62_500, 1, 1)
    assert "62,500" in shown and "Having no foresight costs" in shown
    evaluation = clscn.evaluate(instance, plan, demand=instance)
    assert found["foresight"]["cost"] == evaluation.expected_cost == pytest.approx(KNOWING)
    assert found["service_interval"]["demand"] == list(evaluation.service_interval.demand)
    schemas = (pq.read_schema(plan / name / "plans.parquet") for name in ("simulation", "scenario_plans"))
    assert next(schemas) == next(schemas)

    command("solve", instance, "--out", plan, "--policy", "adaptive", "--alpha", 0.5)
    assert not list(plan.glob("simulation*"))


def test_the_plans_do_not_depend_on_the_ranks_or_the_batches(tmp_path, monkeypatch):
    rng = np.random.default_rng(1)
    paths = {f"s{k}": (50, *rng.choice([20, 80, 140], 3).tolist()) for k in range(14)}
    instance, plan = solved(chain(paths), tmp_path, "--policy", "adaptive", "--alpha", 0.5)
    arguments = "simulate", instance, plan, "--demand", instance, "--futures", 3, "--out"
    command(*arguments, tmp_path / "three", ranks=3)
    monkeypatch.setattr(replay, "_BATCH", 3)
    command(*arguments, tmp_path / "one")
    command(*arguments, tmp_path / "seeded", "--seed", 4)
    one, three, seeded = (sorted(map(str, plan_rows(tmp_path / name))) for name in ("one", "three", "seeded"))
    assert one == three != seeded


def test_at_the_time_limit_the_figures_are_those_of_the_scenarios_replayed(tmp_path, monkeypatch):
    instance, plan = solved(chain({f"s{k}": (k, 10) for k in range(6)}), tmp_path)
    assert "time was up" in command("simulate", instance, plan, "--time-limit", 1e-9, code=4).stderr
    assert not list(plan.glob("simulation*"))
    assert clscn.simulate(instance, plan, time_limit=600).cost == pytest.approx(125)

    def add_and_run_out(tally, *batch, add=replay._Tally.add):
        add(tally, *batch)
        raise Stopped

    monkeypatch.setattr(replay._Tally, "add", add_and_run_out)
    found = clscn.simulate(instance, plan, time_limit=600, out=plan)
    done = {int(row["scenario"][1:]) for row in plan_rows(plan)}
    assert found.scenarios == len(done) == 2 and "2 of 6 scenarios" in found.warnings[0]
    assert found.cost == found.foresight.cost == pytest.approx(100 + 5 * sum(done))


def test_the_odds_of_a_file_are_not_taken_from_beside_it(tmp_path):
    instance, plan = solved(air_conditioners(0.1, (0.1, 0.1)), tmp_path)
    found = clscn.simulate(instance, plan, demand=instance / "demand.csv")
    assert found.foresight.cost == pytest.approx(KNOWING)
    assert "equally likely" in found.warnings[0]


def test_own_scenarios_that_give_themselves_away_get_a_warning(tmp_path):
    tables = chain({"a": (10, 20), "b": (20, 120)})
    found, _ = simulated(tables, tmp_path, {"demand": tables["demand"]})
    assert found.cost == pytest.approx(found.foresight.cost)
    assert "can tell 2 of the scenarios" in found.warnings[0]


@pytest.mark.parametrize(
    ("policy", "flags", "message"),
    [
        ("static", (), "solve with --policy adaptive"),
        ("adaptive", (), "one scenario"),
        ("adaptive", ("--futures", 0), "futures cannot be 0"),
        ("adaptive", ("--seed", -1), "seed cannot be -1"),
    ],
)
def test_usage_errors(tmp_path, policy, flags, message):
    instance, plan = solved(chain({"only": (10, 20)}), tmp_path, "--policy", policy)
    assert message in command("simulate", instance, plan, *flags, code=2).stderr
    assert not list(plan.glob("simulation*"))


@pytest.mark.parametrize("name", ["simulation.json", "simulation", "simulation/plans.parquet"])
def test_a_file_of_the_user_stays(tmp_path, name):
    instance, plan = solved(chain({"a": (10, 20), "b": (20, 20)}), tmp_path)
    (plan / name).parent.mkdir(exist_ok=True)
    (plan / name).write_text("mine")
    assert name in command("simulate", instance, plan, code=2).stderr
    command("solve", instance, "--out", plan)
    assert (plan / name).read_text() == "mine"


@pytest.mark.parametrize(("factor", "rule"), [(0.5, "Disruption|Balance"), (2, "More waiting than is due|Balance")])
def test_a_plan_with_the_wrong_goods_waiting_is_withheld(tmp_path, monkeypatch, factor, rule):
    def spoilt(*arguments, named=replay._named):
        plans = named(*arguments)
        plans.quantity[plans.activity.codes == plans.activity.names.index("wait")] *= factor
        return plans

    monkeypatch.setattr(replay, "_named", spoilt)
    replayed = {"demand": demand_of({"new": (0, 80, 80)}), "disruptions": rows("site period available", "Depot,2,0")}
    with pytest.raises(clscn.SolverError, match=rule):
        simulated(chain({"usual": (0, 80, 0)}, lead_time=1), tmp_path, replayed)
    assert not (tmp_path / "out").exists()

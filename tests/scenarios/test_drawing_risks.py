import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from clscn_decomp import InstanceError, make_scenarios
from support.in_process import clscn

FORECAST = {"period": [1, 2, 3, 4], "forecast": [100] * 4}
OUTAGES = {"site": ["P", "D"], "chance": [0.1, 0.5], "duration": [3, None], "available": [None, 0.4]}
VOLATILITY = {"activity": ["purchase", None], "mode": [None, "truck"], "volatility": [0.3, 0.1]}


def make(**flags):
    return make_scenarios(FORECAST, distribution="normal", spread=0.1, **{"scenarios": 20_000} | flags)


def available(table, site):
    rows = pd.DataFrame(table).query("site == @site").pivot(index="scenario", columns="period", values="available")
    return rows.reindex([f"s{number + 1}" for number in range(20_000)]).fillna(1).to_numpy()


def test_outages_have_their_chance_duration_and_share():
    table = make(disruptions=OUTAGES).tables["disruptions"]
    plant, depot = available(table, "P"), available(table, "D")
    assert (set(plant.flat), set(depot.flat)) == ({0, 1}, {0.4, 1})
    # In the fourth period the outages of the first are over, and may start again.
    assert_allclose((plant == 0).mean(axis=0), [0.1, 0.19, 0.271, 0.171 + 0.1 * 0.829], atol=0.01)
    assert not plant[plant[:, 0] == 0, :3].any()
    assert_allclose((depot < 1).mean(axis=0), 0.5, atol=0.01)


def test_two_causes_at_one_place_multiply_in_one_row_and_none_leave_a_neutral_row():
    outages = {"place": ["P", "p"], "chance": [1, 1], "duration": [2, 1], "available": [0.5, 0.4]}
    assert make(disruptions=outages, scenarios=2).tables["disruptions"]["available"].tolist() == [0.2] * 8
    assert make(disruptions={"site": ["P"], "chance": [0]}).tables["disruptions"]["available"].tolist() == [1]


def test_cost_factors_have_a_mean_of_one_and_are_independent():
    table = make(cost_factors=VOLATILITY | {"autocorrelation": [0.8, None]}).tables["cost_factors"]
    assert list(table) == ["scenario", "activity", "mode", "period", "factor"]
    factors = table["factor"].reshape(-1, 2, 4)
    assert_allclose([factors.mean(axis=0), np.tile(factors.prod(axis=1).mean(axis=0), (2, 1))], 1, atol=0.01)
    assert_allclose(factors.std(axis=(0, 2)), [0.3, 0.1], rtol=0.03)
    assert_allclose(np.corrcoef(np.log(factors).reshape(-1, 8).T)[0, [1, 4]], [0.8, 0], atol=0.02)


def test_each_table_depends_on_the_seed_and_not_on_the_others():
    both = make(disruptions=OUTAGES, cost_factors=VOLATILITY, scenarios=50)
    assert_array_equal(both.quantity, make(scenarios=50).quantity)
    for name, given in (("disruptions", OUTAGES), ("cost_factors", VOLATILITY)):
        same, other = (pd.DataFrame(make(**{name: given}, scenarios=50, seed=seed).tables[name]) for seed in (0, 1))
        assert same.equals(pd.DataFrame(both.tables[name]))
        assert not same.equals(other)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"disruptions": OUTAGES | {"chance": [0.1, 5]}}, "row 3, column chance"),
        ({"disruptions": OUTAGES | {"duration": [1.5, 1]}}, "whole periods"),
        ({"disruptions": OUTAGES | {"duration": [0, 1]}}, "0 is below 1. Give 1 or more"),
        ({"cost_factors": VOLATILITY | {"volatility": [20, 0.1]}}, "20 is outside 0 to 3. Write 25% as 0.25"),
        ({"cost_factors": {"item": ["a", "A"], "volatility": [0.1, 0.2]}}, "would multiply"),
        ({"cost_factors": VOLATILITY | {"mode": ["rail", None]}}, "Only transport"),
        ({"cost_factors": {"activity": ["shortage"], "volatility": [0.1]}}, "shortage"),
    ],
)
def test_faults(flags, message):
    with pytest.raises(InstanceError, match=message):
        make(**flags, scenarios=1)


def test_the_command_writes_them_beside_the_demand_and_spares_its_input(tmp_path):
    for name, table in (("forecast", FORECAST), ("disruptions", OUTAGES), ("prices", VOLATILITY)):
        pd.DataFrame(table).to_csv(tmp_path / f"{name}.csv", index=False)
    flags = ["scenarios", "forecast.csv", "--distribution", "normal", "--spread", 0.1, "--scenarios", 9, "--force"]
    flags += ["--disruptions", "disruptions.csv", "--cost-factors", "prices.csv"]
    assert "being read" in clscn(*flags, code=2, cwd=tmp_path).stderr
    clscn(*flags, "--out", "net", cwd=tmp_path)
    headers = {path.name: path.read_text().splitlines()[0] for path in (tmp_path / "net").iterdir()}
    assert headers == {
        "demand.csv": "scenario,market,period,quantity",
        "disruptions.csv": "scenario,site,period,available",
        "cost_factors.csv": "scenario,activity,mode,period,factor",
    }

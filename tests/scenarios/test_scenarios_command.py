import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from clscn_decomp import Instance, InstanceError, make_scenarios
from clscn_decomp._files.input import read_problem
from support.commands import python, summary_in
from support.in_process import clscn

FORECAST = "market,period,forecast\nNorth,1,100\nNorth,2,200\n=South,1,300\n=South,2,400\n"


@pytest.fixture
def network(write_instance):
    sites = {"site": ["P", "D", "North", "=South"], "kind": ["plant", "dc", "market", "market"]}
    return write_instance({"sites": sites, "freight": {"unit_cost": [1]}})


@pytest.fixture
def history(tmp_path):
    sales = np.random.default_rng(0).normal([100, 300], 3, (36, 2))
    rows = [f"{2022 + month // 12}-{month % 12 + 1:02},{a:.1f},{b:.1f}\n" for month, (a, b) in enumerate(sales)]
    path = tmp_path / "sales.csv"
    path.write_text("month,North,=South\n" + "".join(rows))
    return path


@pytest.fixture
def forecast(tmp_path):
    def write(text):
        path = tmp_path / "forecast.csv"
        path.write_text(text)
        return path

    return write


def draw(path, distribution, spread=None, correlations=(0, 0)):
    flags = dict(zip(("correlation", "autocorrelation"), correlations, strict=True))
    return make_scenarios(path, distribution=distribution, spread=spread, scenarios=40_000, **flags).quantity


def test_a_history_becomes_the_demand_of_an_instance_that_solves(history, network, tmp_path):
    done = clscn("scenarios", history, "--out", network, "--scenarios", 30, "--horizon", 2)
    assert "2024-11 to 2024-12" in done.stdout
    problem = read_problem(network)
    assert list(problem.network.periods) == ["2025-01", "2025-02"]
    assert len(problem.scenarios) == 30
    clscn("solve", network, "--out", tmp_path / "plan")
    # Each unit travels two legs, and the plan covers a little more than the mean of 400 a month.
    assert 1600 < summary_in(tmp_path / "plan")["objective"] < 1700


def test_the_seed_alone_picks_the_sample(history, tmp_path):
    def sample(name, **flags):
        make_scenarios(history, out=tmp_path / name, scenarios=5, **flags)
        return (tmp_path / name).read_bytes()

    assert sample("a.csv") == sample("b.csv", backtests=0) != sample("c.csv", seed=1)


@pytest.mark.parametrize("name", ["demand.csv", "demand.parquet"])
def test_labels_without_an_order_get_a_periods_table(history, network, name):
    make_scenarios(history, out=network / name, scenarios=3, labels="winter,spring")
    assert list(read_problem(network).network.periods) == ["winter", "spring"]


def test_nothing_is_overwritten_unasked(history, network):
    original, periods, demand = history.read_bytes(), network / "periods.csv", network / "demand.csv"
    assert "being read" in clscn("scenarios", history, "--out", history, "--force", code=2).stderr
    periods.write_text("mine")
    flags = ["scenarios", history, "--out", network, "--scenarios", 3, "--labels", "b,a"]
    with pytest.raises(InstanceError, match="--force"):
        make_scenarios(history, out=network, scenarios=3, labels="b,a")
    assert (history.read_bytes(), periods.read_text(), demand.exists()) == (original, "mine", False)
    make_scenarios(history, out=network, scenarios=3, labels="b,a", force=True)
    assert "demand.csv already exists" in clscn(*flags, code=2).stderr


def test_names_that_the_instance_lacks_are_pointed_out(history, network):
    (warning,) = make_scenarios(history, out=network, scenarios=3, rename="North=Nord", backtests=0).warnings
    assert "does not read with this demand" in warning.problem
    assert "Nord" in warning.problem


def test_a_flag_of_the_other_mode_is_refused(history, tmp_path):
    assert "--distribution" in clscn("scenarios", history, "--spread", 0.1, code=2, cwd=tmp_path).stderr


@pytest.mark.parametrize(
    "text", ["market,period,forecast\nNorth,wet,100\nNorth,dry,200\n", "market,Jan 2025,Feb 2025\nNorth,100,200\n"]
)
def test_a_forecast_reads_back_in_its_order(forecast, network, tmp_path, text):
    clscn("scenarios", forecast(text), "--distribution", "normal", "--spread", 0, "--out", network, "--scenarios", 2)
    assert list(read_problem(network).network.periods) in (["wet", "dry"], ["Jan 2025", "Feb 2025"])
    assert [line.rpartition(",")[2] for line in (network / "demand.csv").read_text().splitlines()[1:3]] == [
        "100",
        "200",
    ]


@pytest.mark.parametrize(
    ("distribution", "kurtosis"), [("normal", 3), ("lognormal", 3.68), ("uniform", 1.8), ("triangular", 2.4)]
)
def test_each_distribution_has_the_mean_the_spread_and_its_own_shape(forecast, distribution, kurtosis):
    draws = draw(forecast(FORECAST), distribution, 0.2) / [[100, 200], [300, 400]]
    assert_allclose(draws.mean(axis=0), 1, atol=0.005)
    assert_allclose(draws.std(axis=0), 0.2, atol=0.004)
    assert ((draws - 1) ** 4).mean() / 0.2**4 == pytest.approx(kurtosis, abs=0.12)


@pytest.mark.parametrize("between", [0.6, -0.6])
def test_correlations(forecast, between):
    draws = draw(forecast(FORECAST), "normal", 0.1, (between, 0.5))
    assert_allclose(np.corrcoef(draws.reshape(-1, 4).T)[0], [1, 0.5, between, 0.5 * between], atol=0.02)


def test_a_row_may_have_its_own_spread(forecast):
    text = "market,forecast,sd,cv,low,high\nA,100,5,,,\nB,100,,10%,,\nC,20,,,10,90\nD,100,,,,\n"
    draws = draw(forecast(text), "triangular", 0.3)[:, :, 0]
    assert_allclose(draws.mean(axis=0), [100, 100, 40, 100], rtol=0.01)
    assert_allclose(draws[:, [0, 1, 3]].std(axis=0), [5, 10, 30], rtol=0.02)
    assert 10 <= draws[:, 2].min() < draws[:, 2].max() <= 90


@pytest.mark.parametrize(
    ("text", "distribution", "message"),
    [
        (FORECAST, "normal", "row 2: The forecast has no spread"),
        ("market,mean,sd,cv\nA,1,1,1", "normal", "given twice"),
        ("market,mean,low,high\nA,5,1,9", "normal", "no low and high"),
        ("market,mean,low,high\nA,5,6,9", "uniform", "does not lie between"),
        ("market,mean,sd\nA,5,1\nA,6,1", "normal", "already in row 2"),
        ("market,mean,sd\nA,5,1\nB,6,1\nC,6,1", "normal", "-0.5 or more"),
    ],
)
def test_faults_of_a_forecast(forecast, text, distribution, message):
    with pytest.raises(InstanceError, match=message):
        draw(forecast(text), distribution, None, (-0.9, 0))


def test_a_forecast_with_the_usual_headers_and_doubtful_spreads(forecast):
    path = forecast("Region,SKU,Month,Forecast,SD\nNorth,a,Jan,100,20%\nNORTH,A,Feb,200,20%")
    made = make_scenarios(path, distribution="normal")
    assert (made.series, made.quantity.mean(axis=0).round().tolist()) == ((("North", "a"),), [[100, 200]])
    assert ["call the column cv" in warning.remedy for warning in made.warnings] == [True]


def test_tables_in_memory_give_what_their_file_gives_and_nothing_is_printed(history, capfd):
    flags = {"scenarios": 3, "backtests": 0, "horizon": np.int64(2)}
    made, frame = make_scenarios(history, **flags), pd.read_csv(history)
    by_month = frame.drop(columns="month").set_index(pd.PeriodIndex(frame.month, freq="M").rename(None))
    stacked = frame.melt("month", var_name="Region", value_name="Units")
    for table in (frame, frame.to_dict("list"), by_month, by_month.to_timestamp(), by_month.T, stacked):
        assert_array_equal(make_scenarios(table, **flags).quantity, made.quantity)
    sites = {"site": ["P", "D", "North", "=South"], "kind": ["plant", "dc", "market", "market"]}
    instance = Instance.from_tables({"sites": sites, "freight": {"unit_cost": [1]}, **made.tables})
    assert (instance.periods, len(instance.scenarios)) == (made.periods, 3)
    assert (made.files, tuple(capfd.readouterr())) == ((), ("", ""))


@pytest.mark.parametrize(
    "flags",
    [{"scenarios": 0}, {"every": "day"}, {"season": float("nan")}, {"keep": "North"}, {"horizon": "6"}],
    ids=str,
)
def test_a_bad_keyword_is_named(history, flags):
    with pytest.raises(InstanceError, match=next(iter(flags))):
        make_scenarios(history, **flags)


def test_a_month_in_two_spellings_is_one_period():
    demand = {"market": ["A", "B", "A", "B"], "period": ["2025-01", "Jan-25", "2025-02", "Feb-25"], "quantity": [1] * 4}
    sites = {"site": ["P", "D", "A", "B"], "kind": ["plant", "dc", "market", "market"]}
    tables = {"sites": sites, "freight": {"unit_cost": [1]}, "demand": demand}
    assert Instance.from_tables(tables).periods == ("2025-01", "2025-02")
    assert make_scenarios(demand, distribution="normal", spread=0, scenarios=1).quantity.tolist() == [[[1, 1], [1, 1]]]
    with pytest.raises(InstanceError, match="one spelling"):
        Instance.from_tables(tables | {"periods": {"period": demand["period"]}})


def test_numbered_periods_load_no_date_library():
    python(
        "import sys; from clscn_decomp._files.input.chronology import in_order;"
        "assert in_order(['10', '9']) == ['9', '10'] and not {'pandas', 'dateutil'} & set(sys.modules)"
    )


def test_a_forecast_may_have_its_labels_in_the_index():
    forecast = pd.Series({"North": 1, "South": 2}, name="forecast").rename_axis("Region")
    made = make_scenarios(forecast, distribution="normal", spread=0, scenarios=1)
    assert (made.series, made.quantity.tolist()) == ((("North", ""), ("South", "")), [[[1], [2]]])

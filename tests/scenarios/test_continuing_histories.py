from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from clscn_decomp import make_scenarios
from clscn_decomp._files.sales import bootstrap
from clscn_decomp._files.sales.projection import summarise
from clscn_decomp._files.sales.statespace import fit_series

CASES = Path(__file__).with_name("cases")


def draw_sales(sales, season, horizon, scenarios, rng):
    return bootstrap.draw_sales(fit_series(sales, season, horizon), season, scenarios, rng)


def continued(sales, names=None, **flags):
    columns = dict(zip(names or [f"m{at}" for at in range(len(sales))], sales, strict=True))
    return make_scenarios({"period": list(range(1, len(sales[0]) + 1)), **columns}, **flags)


def expected_sales(periods, season):
    time = np.arange(periods)
    return 500 * np.exp(0.1 * time / season + 0.3 * np.sin(2 * np.pi * time / season))


@pytest.mark.parametrize("season", [4, 12, 365.25 / 7])
def test_trend_and_season_go_on_across_gaps_and_a_late_start(season):
    rng, past, ahead = np.random.default_rng(1), round(6 * season), round(season)
    truth = expected_sales(past + ahead, season)
    sales = truth[:past] * np.exp(0.01 * rng.standard_normal((3, past)))
    sales[1, [5, 6, past - 1]] = sales[2, : past // 3] = np.nan
    draws = draw_sales(sales, season, ahead, 300, rng)
    assert_allclose(np.median(draws, axis=0), np.tile(truth[past:], (3, 1)), rtol=0.04)


def test_correlation_between_series_is_kept():
    rng = np.random.default_rng(2)
    common, own = rng.standard_normal(120), rng.standard_normal((4, 120))
    errors = np.array([common + 0.3 * own[0], common + 0.3 * own[1], -common + 0.3 * own[2], own[3]])
    correlation = np.corrcoef(draw_sales(1000 + 30 * errors, 12, 1, 3000, rng)[:, :, 0].T)[0]
    assert correlation[1] > 0.75
    assert correlation[2] < -0.75
    assert abs(correlation[3]) < 0.3


def test_shocks_last_in_a_random_walk_but_not_in_noise():
    rng = np.random.default_rng(3)
    steps = 10 * rng.standard_normal((2, 140))
    draws = draw_sales(1000 + np.array([steps[0].cumsum(), steps[1]]), 1, 9, 3000, rng)
    walk, noise = (np.corrcoef(draws[:, series, -2:].T)[0, 1] for series in (0, 1))
    assert walk > 0.8
    assert abs(noise) < 0.4
    assert draws[:, 0, -1].std() > 2 * draws[:, 0, 0].std()


def test_a_short_history_gives_a_wider_forecast():
    rng = np.random.default_rng(4)
    sales = 1000 + 50 * rng.standard_normal((30, 100))
    short, long = (draw_sales(sales[:, -count:], 1, 4, 500, rng).std(axis=0).mean() for count in (6, 100))
    assert 45 < long < 62
    assert short > 1.3 * long


@pytest.mark.parametrize(("season", "periods", "horizon"), [(12, 30, 6), (12, 84, 12), (4, 24, 4)])
@pytest.mark.parametrize("kind", ["noise", "walk", "counts"])
@pytest.mark.slow
def test_intervals_hold_as_often_as_they_say(kind, season, periods, horizon):
    rng = np.random.default_rng(5)
    shocks = rng.standard_normal((100, periods))
    sales = {
        "noise": expected_sales(periods, season) * np.exp(0.08 * shocks),
        "walk": expected_sales(periods, season) * np.exp(0.04 * shocks.cumsum(axis=1)),
        "counts": rng.poisson(1.5, shocks.shape).astype(float),
    }[kind]
    tested = continued(sales, season=season, horizon=horizon, scenarios=1, backtests=1).backtest[0]
    assert tested.in_80 == pytest.approx(0.8, abs=0.12)
    assert tested.in_95 == pytest.approx(0.95, abs=0.05)


def test_the_backtest_does_not_see_what_it_is_judged_on():
    rng = np.random.default_rng(6)
    sales = 100 + rng.standard_normal((5, 40))
    sales[:, -4:] *= 2
    made = continued(sales, season=4, backtests=2)
    before, last, together, _ = made.backtest
    assert (before.periods, last.periods, together.figures) == ("33 to 36", "37 to 40", 40)
    assert before.in_95 > 0.5
    assert (last.over, last.bias) == (1, pytest.approx(-0.5, abs=0.01))
    assert "higher: plan a margin" in str(made.warnings[-1])


def test_a_tie_counts_pro_rata():
    ranks = np.array([[0, 0.5, 0.99], [0.5, 0.5, 0.99], [1, 1, 1], [1, 1, 1]])
    assert summarise("", ranks).in_50 == pytest.approx((0.5 + 1 + 0) / 3)


def test_constant_intermittent_and_new_series():
    rng = np.random.default_rng(7)
    sales = np.array([np.full(48, 40.0), rng.poisson(0.5, 48), [*[np.nan] * 47, 80]])
    constant, intermittent, new = draw_sales(sales, 12, 3, 2000, rng).transpose(1, 0, 2)
    assert (constant == 40).all()
    assert (intermittent == intermittent.round()).all()
    assert (intermittent == 0).mean() == pytest.approx((sales[1] == 0).mean(), abs=0.2)
    assert new.mean() == pytest.approx(80, rel=0.01)
    assert new.std() > 20


def test_series_that_start_stop_or_pause():
    sales = {
        "late": [0] * 8 + [5] * 8,
        "stopped": [5] * 10 + [0] * 6,
        "rare": [0, 0, 3, 0, 0, 0, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0],
        "never": [0] * 16,
    }
    made = continued(list(sales.values()), list(sales), season=4)
    assert [market for market, _ in made.series] == ["late", "rare"]
    assert (made.quantity[:, 0] == 5).all()
    text = " ".join(map(str, made.warnings))
    assert "no sales: 'never'." in text
    assert "have stopped: 'stopped'." in text


TIME = np.arange(60)
TRENDS = {
    "line": 100 + 5 * TIME,
    "falling line": 400 - 4 * TIME,
    "percentage": 100 * 1.025**TIME,
    "line with a season": (100 + 5 * TIME) * (1 + 0.3 * np.sin(TIME * np.pi / 6)),
}


@pytest.mark.parametrize("truth", TRENDS.values(), ids=TRENDS)
def test_a_steady_trend_goes_on_without_bias(truth):
    rng = np.random.default_rng(8)
    draws = draw_sales(truth[:48] * (1 + 0.03 * rng.standard_normal((40, 48))), 12, 12, 200, rng)
    assert_allclose(draws.mean(axis=(0, 1)), truth[48:], rtol=0.035)


@pytest.mark.parametrize(("periods", "season", "chance"), [(8, 4, 0.5), (24, 12, 0.2), (72, 12, 0.3)])
@pytest.mark.parametrize("size", [1, 100])
def test_sparse_series_keep_their_mean_and_their_zeros(periods, season, chance, size):
    rng = np.random.default_rng(9)
    sales = (rng.random((150, periods)) < chance) * (1 + rng.poisson(size, (150, periods)))
    drawn = continued(sales, season=season, scenarios=100, backtests=0).quantity
    assert drawn.sum(axis=1).mean() == pytest.approx(sales.sum(axis=0).mean(), rel=0.08)
    assert (drawn == 0).mean() == pytest.approx(1 - chance, abs=0.1)


STEADY, DECEMBER = [100] * 12, [100] * 11 + [300]


@pytest.mark.parametrize(
    ("case", "flags", "first", "means"),
    [
        ("calendar-445.csv", {}, "2025-01-25", [100, 100, 125] * 4),
        ("calendar-445.csv", {"every": "month"}, "2025-01-25", [100, 100, 125] * 4),
        ("fiscal-labels-refused.csv", {"period": "Period"}, "FY2025-P01", DECEMBER),
        ("fiscal-year-months.csv", {"fiscal_year": "2021=2021-04"}, "2025-04", range(340, 400, 5)),
        ("parquet-pandas-period.parquet", {}, "2025-01", DECEMBER),
        ("revenue-taken-as-quantity.csv", {"quantity": "QUANTITYORDERED"}, "2025-01", STEADY),
        ("straight-line-growth.csv", {}, "2025-04", range(340, 400, 5)),
        ("utc-month-starts.csv", {"timezone": "Europe/Berlin"}, "2025-01", DECEMBER),
        ("year-dot-month-number.xlsx", {}, "2025-01", STEADY),
        ("zeros-for-future-months.csv", {"until": "2024-08"}, "2024-09", STEADY),
    ],
)
def test_histories_with_a_known_future(case, flags, first, means):
    made = make_scenarios(CASES / case, scenarios=200, backtests=0, **flags)
    assert (made.periods[0], len(made.warnings)) == (first, "quantity" in flags)  # the revenue is named as not read
    assert_allclose(made.quantity[:, 0].mean(axis=0), means, rtol=0.03)


def test_a_short_sparse_history_stays_near_its_mean():
    assert make_scenarios(CASES / "sparse-series-mean.csv").quantity.mean() == pytest.approx(45, abs=5)


def test_zeros_for_months_to_come_are_pointed_out_but_a_closed_season_is_not():
    assert "--until 2024-08" in str(make_scenarios(CASES / "zeros-for-future-months.csv", backtests=0).warnings[0])
    assert continued([[5, 9, 0, 0] * 4], season=4, backtests=0).warnings == ()


def bias(truth, spread, series):
    """Of the scenarios' mean over the last 12 periods of `truth`, drawn from noisy figures of those before."""
    rng = np.random.default_rng(10)
    noise = rng.gamma(spread**-2, spread**2, (series, len(truth) - 12))
    draws = draw_sales(truth[:-12] * noise / noise.mean(), 12, 12, 100, rng)
    return draws.mean(axis=(0, 1)) / truth[-12:] - 1


SEASON = 1 + 0.5 * np.sin(TIME[:48] * np.pi / 6)


@pytest.mark.parametrize(
    ("factor", "start", "spread", "season"),
    [(1 / 12, 24, 0.03, 1), (0.5, 30, 0.05, 1), (3, 24, 0.1, 1), (1.3, 32, 0.05, 1), (0.5, 27, 0.05, SEASON)],
)
def test_a_shift_of_the_level_is_not_continued_as_a_trend(factor, start, spread, season):
    assert np.abs(bias(100 * season * np.where(TIME[:48] < start, 1, factor), spread, 20)).max() < 0.04


@pytest.mark.parametrize(("spread", "season"), [(0.2, 1), (0.5, 1), (1, 1), (0.2, SEASON), (0.5, SEASON)])
def test_noise_does_not_bias_the_mean(spread, season):
    assert abs(bias(np.full(48, 100) * season, spread, 120).mean()) < 0.05


def test_a_shift_is_named():
    sales = np.random.default_rng(11).normal(1, 0.03, 36) * np.repeat([1200, 1200, 100], 12)
    made = continued([sales], season=12, backtests=0)
    assert_allclose(made.quantity.mean(axis=0), 100, rtol=0.05)
    assert "shifted for 'm0' in 25" in str(made.warnings[0])


@pytest.mark.parametrize("share", [0.4, 0.7, 0.8, 1])
@pytest.mark.parametrize("season", [1, SEASON[:40]])
def test_a_partial_last_period_is_named(share, season):
    sales = np.random.default_rng(12).normal(1, 0.04, (2, 40)) * [[1000], [600]] * season
    sales[:, -1] *= share
    assert ("--until 39" in str(continued(sales, season=12, backtests=0).warnings)) == (share < 1)


@pytest.mark.parametrize("years", [1, 3])
def test_running_totals_are_named_and_a_flag_reads_them(years):
    totals = np.random.default_rng(13).normal(100, 5, (years, 36 // years)).cumsum(axis=1).reshape(1, -1)
    assert "--running-totals" in str(continued(totals, season=12, backtests=0).warnings)
    made = continued(totals, season=12, backtests=0, running_totals=True)
    assert_allclose(made.quantity.mean(axis=0), 100, rtol=0.06)

import numpy as np
import pytest
from scipy import stats

from clscn_decomp._analysis.service import binomial
from clscn_decomp._analysis.service.margins import LevelPath, covering


@pytest.mark.parametrize(("successes", "trials"), [(0, 1), (1, 1), (0, 30), (17, 20), (900, 1000), (50, 50)])
def test_intervals_are_the_exact_ones(successes, trials):
    exact = stats.binomtest(successes, trials).proportion_ci(0.95, "exact")
    assert binomial.interval(successes, trials) == pytest.approx((exact.low, exact.high), abs=1e-9)


@pytest.mark.parametrize("trials", [1, 7, 36, 1000])
@pytest.mark.parametrize("level", [0.05, 0.5, 0.9, 0.99])
def test_counts_keep_their_risk_and_waste_none(trials, level):
    law, risk = stats.binom(trials, level), 0.025
    needed, assured = binomial.passes_needed(trials, level, risk), binomial.passes_assured(trials, level, risk)
    assert law.sf(needed - 1) <= risk < law.sf(needed - 2)
    assert law.cdf(assured - 1) <= risk < law.cdf(assured)


def test_the_fewest_trials_are_those_of_wilks():
    assert [binomial.fewest_trials(level, 0.05) for level in (0.9, 0.95, 0.99)] == [29, 59, 299]


def test_advised_trials_probably_pass():
    trials = binomial.trials_to_show(0.9, 0.92, 0.025)
    assert 0.8 <= stats.binom(trials, 0.92).sf(binomial.passes_needed(trials, 0.9, 0.025) - 1) < 0.9
    assert binomial.trials_to_show(0.9, 0.9, 0.025) is None


def test_certified_levels_fall_short_as_rarely_as_the_risk_allows():
    """For continuous demand the order statistic is exact, so the rate is checked from both sides."""
    rng, needed, short = np.random.default_rng(5), binomial.passes_needed(100, 0.8, 0.1), 0
    for _ in range(4000):
        search, test = rng.random((2, 100, 6))
        path = LevelPath.through(search.mean(axis=0), search)
        short += path.levels(covering(path.least_margins(test), needed)).clip(0, 1).prod() < 0.8
    assert short / 4000 == pytest.approx(stats.binom(100, 0.8).sf(needed - 1), abs=0.015)


def test_a_cell_that_never_varied_is_padded_last():
    seen = np.array([[10.0, 0.1], [20, 0.1], [30, 0.1]])
    path = LevelPath.through(seen.mean(axis=0), seen)
    assert path.levels(covering(path.least_margins(seen), 3)) == pytest.approx([30, 0.1])
    assert path.levels(covering(path.least_margins(np.array([[10.0, 5]])), 1))[1] == pytest.approx(5)

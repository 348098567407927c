"""Level, trend and season of each series, averaged over a grid of statsmodels' structural time series models.

A series is level + season + noise. The level drifts and follows a slope, and the season is a sum of sine waves whose
weights may drift. Every variance is a multiple of the noise's, so a model's Kalman gains depend only on where a series
has gaps. statsmodels computes them once for all series with the same gaps, which takes far less than a fit for each.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents

from clscn_decomp._base.arrays import Bools, Floats, Ints

FEWEST_PERIODS = 4  # for a series' own spread to be estimated
_LEVEL_DRIFTS = (0.0, 0.03, 0.2, 1.0, 8.0)
# (variance at the start, drift, damping): no trend, a passing one, a slight one, a strong one.
_SLOPES = ((0.0, 0.0, 0.0), (0.1, 0.02, 0.9), (0.01, 1e-5, 1.0), (10.0, 1e-3, 1.0))
# (variance at the start, drift in a year, how fast both fall with a wave's frequency). The variances are sums over the
# waves: no season, a smooth one, and three that range from slight to dwarfing the noise.
_SEASONS = ((0.0, 0.0, 1), (3.0, 0.02, 4), (1.5, 0.02, 1), (30.0, 0.4, 1), (3000.0, 0.05, 1))
_UNKNOWN_LEVEL = 1e7
_MOST_WAVES = 16  # the cost grows with their cube; only weekly data would have more
_ASSUMED_NOISE = 0.25  # of the square root of a newer series: about half of its sales
_FEWEST_FOR_LOGARITHM, _MOST_LOG_NOISE = 12, 0.35
_HALF_LIVES_KEPT = 6
_IMPLAUSIBLE = 1e-4
_SHIFT_EVIDENCE = 5.5  # the log-likelihood that a step must gain to count as a shift of the level
_SHIFT_MARGIN = 3  # periods on either side of a shift, which tell it from an outlier
_SPARSE_PRIOR = 8.0  # times the share of zeros: what a drift, a trend or a season costs in log-likelihood


@dataclass(frozen=True, eq=False)
class Fit:
    """One series' plausible models. Sales are `unit` times the inverse Box-Cox transform of what a model forecasts."""

    probability: Floats  # [model]
    power: Floats  # [model]: 1, 1/2 for the square root, or 0 for the logarithm
    unit: Floats  # [model, future period]
    mean: Floats  # [model, future period]
    noise: Floats  # [model]: a standard deviation
    root: list[Floats]  # [model][future period, shock]: the Cholesky factor of the future's covariance, over `noise`
    evidence: float  # the degrees of freedom behind `noise`
    errors: Floats  # [period]: of the likeliest model's one-step forecasts, standardised; nan where there is none
    expected: Floats  # [future period]: mean sales, which the transform would otherwise distort
    idle: float = 0  # the share of periods without a sale
    whole: bool = False  # whether all sales are whole numbers
    shifts: tuple[int, ...] = ()  # the periods in which the level shifted, counted back from the end as -1, -2, ...


class _Filters:
    """All models' Kalman filters for one pattern of known periods. Arrays start with an axis of models."""

    def __init__(self, known: Bools, season: float) -> None:
        waves = min(int(season // 2), _MOST_WAVES)
        seasonal = [{"period": season, "harmonics": waves}] if waves else None
        model = UnobservedComponents(np.where(known, 0.0, np.nan), "local linear trend", freq_seasonal=seasonal)
        model["obs_cov", 0, 0], model.ssm.tolerance = 1, 0
        grid, results = list(product(_LEVEL_DRIFTS, _SLOPES, _SEASONS if waves else _SEASONS[:1])), []
        for level_drift, (slope, slope_drift, damping), (wave, wave_drift, decay) in grid:
            share = np.repeat(1 / np.arange(1, waves + 1) ** decay, 2)
            share /= share.sum() / 2 or 1
            model["transition", 1, 1] = damping
            model["state_cov"] = np.diag([level_drift, slope_drift, *share * wave_drift / season])
            model.ssm.initialize_known(np.zeros(model.k_states), np.diag([_UNKNOWN_LEVEL, slope, *share * wave]))
            result = model.ssm.filter()
            gain, variance = result.kalman_gain[:, 0].T * known[:, None], result.forecasts_error_cov[0, 0].copy()
            results.append((model["transition"].copy(), gain, variance))
        self.design = model["design"][0]
        self.transition, self.gain, self.variance = map(np.array, zip(*results, strict=True))
        self.has_trend = np.array([slope[2] == 1 for _, slope, _ in grid])
        # How readily a model follows the last few figures.
        self.restless = np.array([_LEVEL_DRIFTS.index(level) + (0 < slope[2] < 1) for level, slope, _ in grid])
        self.components = np.array([(level > 0) + any(slope) + (wave[0] > 0) for level, slope, wave in grid])

    def apply(self, values: Floats, horizon: int) -> tuple[Floats, Floats]:
        """Standardised one-step errors and the forecast, as [model, period, column], of `values[period, column]`."""
        state, errors, mean = np.zeros((*self.transition.shape[:2], values.shape[1])), [], []
        state[:, 0] = values[0]
        for period, value in enumerate(values):
            errors.append(np.nan_to_num(value - self.design @ state))
            state = self.transition @ state + self.gain[:, period, :, None] * errors[-1][:, None]
        for _ in range(horizon):
            mean.append(self.design @ state)
            state = self.transition @ state
        return np.stack(errors, axis=1) / np.sqrt(self.variance[:, : len(values), None]), np.stack(mean, axis=1)

    def root(self, start: int, horizon: int) -> Floats:
        """[model, future period, shock]: the response to a standard error in each period from `start` on."""
        root, state = np.zeros((len(self.gain), horizon, horizon)), np.zeros((*self.transition.shape[:2], horizon))
        for step in range(horizon):
            root[:, step] = self.design @ state + np.eye(horizon)[step]
            state = self.transition @ state
            state[:, :, step] = self.gain[:, start + step]
        return root * np.sqrt(self.variance[:, None, start : start + horizon])


def recency(count: int, season: float) -> Floats:
    """[period]: the weights of the last periods of a history of `count`. They halve every two years, or 24 periods."""
    half_life = max(24, 2 * season)
    return 0.5 ** (np.arange(min(count, int(_HALF_LIVES_KEPT * half_life)))[::-1] / half_life)


def fit_series(sales: Floats, season: float, horizon: int) -> list[Fit]:
    """Fit `sales[series, period]`, where nan is unknown and each series has a figure in the periods that count."""
    weights = recency(sales.shape[1], season)
    sales, fits = sales[:, -len(weights) :], {}
    groups: dict[tuple[int, ...], dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for series, known in enumerate(~np.isnan(sales)):
        if known.sum() < FEWEST_PERIODS:
            fits[series] = _assume(sales[series], horizon)
        else:  # gaps count from the first figure, so that a late start needs no filters of its own
            groups[tuple(np.flatnonzero(~known[known.argmax() :]))][int(known.argmax())].append(series)
    for gaps, by_start in groups.items():
        filters = _Filters(~np.isin(range(len(weights) - min(by_start) + horizon), gaps), season)
        for start, members in by_start.items():
            root = filters.root(len(weights) - start, horizon)
            for series in members:
                level, shifts = _at_todays_level(sales[series, start:], weights[start:], season, filters)
                fit = _fit(np.append(sales[series, :start], level), start, weights, season, filters, root)
                fits[series] = replace(fit, shifts=shifts)
    return [replace(fits[series], whole=not (sales[series] % 1 > 0).any()) for series in range(len(sales))]


def _at_todays_level(
    sales: Floats, weights: Floats, season: float, filters: _Filters
) -> tuple[Floats, tuple[int, ...]]:
    """The sales with those before each shift of the level scaled to the level after it, and where the shifts are.

    The models would take a shift, such as a lost customer, for a trend and continue it. A step is tested as an
    intervention (Harvey 1989, section 7.6): the filters' errors on the sales are regressed on their errors on the step.
    """
    known, time = ~np.isnan(sales), np.arange(len(sales))
    weights, shifts = weights * known * (time > 0), list[int]()
    possible = known & (np.cumsum(known) > _SHIFT_MARGIN) & (np.cumsum(known[::-1])[::-1] >= _SHIFT_MARGIN)
    misfit_of_model = np.log(filters.variance[:, : len(sales)]) @ weights / 2
    if not _is_steady(sales[known], season):  # in such noise, a drift or a trend is easily mistaken for a step
        misfit_of_model += filters.restless + 2 * filters.has_trend
    # Among many zeros, a few sales in a row look like a step.
    while possible.any() and np.nanstd(sales) > 0 and np.mean(sales[known] == 0) < 0.25:
        positive = np.nanmin(sales) > 0
        values = np.log(sales) if positive else np.sqrt(sales)
        steps = _likely_steps(values, possible, round(season))
        errors = filters.apply(np.column_stack([values, time[:, None] >= steps]), 1)[0] * np.sqrt(weights)[:, None]
        squares, cross = (errors**2).sum(axis=1), (errors[:, :, :1] * errors[:, :, 1:]).sum(axis=1)
        size = cross / squares[:, 1:]  # [model, step]
        left = np.maximum(np.hstack([squares[:, :1], squares[:, :1] - size * cross]), 1e-9 * np.nanvar(values))
        misfit = weights.sum() / 2 * np.log(left) + misfit_of_model[:, None]
        model, best = np.unravel_index(misfit[:, 1:].argmin(), size.shape)
        if misfit[:, 0].min() - misfit[model, best + 1] < _SHIFT_EVIDENCE:
            break
        step = int(steps[best])
        after = np.nanmean(values[step:])
        factor = np.exp(size[model, best]) if positive else (after / max(after - size[model, best], 1e-9)) ** 2
        if not 1e-3 < factor < 1e3:  # a start or an end of sales, which no factor describes
            break
        sales, possible = np.where(time < step, sales * factor, sales), possible & (time != step)
        shifts.append(step - len(sales))
    return sales, tuple(sorted(shifts))


def _likely_steps(values: Floats, possible: Bools, season: int) -> Ints:
    """The periods worth testing: the largest jumps and the best split, of the values and of their change in a year."""
    steps = []
    for series in (values, np.append(np.full(season, np.nan), values[season:] - values[:-season])[: len(values)]):
        known = ~np.isnan(series)
        centred, before = np.nan_to_num(series - np.nansum(series) / max(known.sum(), 1)), np.cumsum(known) - known
        split = np.abs(np.cumsum(centred) - centred) / np.sqrt(np.maximum(before * (known.sum() - before), 1))
        for score in (split, np.abs(np.diff(centred, prepend=centred[0]))):
            steps += np.flatnonzero(possible)[np.argsort(-score[possible])[:2]].tolist()
    return np.unique(steps)


def _fit(history: Floats, start: int, weights: Floats, season: float, filters: _Filters, root: Floats) -> Fit:
    """A model's probability is its likelihood of the sales themselves, with the noise's variance integrated out."""
    sales, count, horizon = history[start:], len(history) - start, root.shape[1]
    known, ones = ~np.isnan(sales), np.ones(count + horizon)
    weights = weights[start:] * known * (np.arange(count) > 0)  # nothing forecast the first figure
    steady = _is_steady(sales[known], season)
    scales = [(1.0, ones), (0.0 if steady else 0.5, ones)]
    if steady:  # a trend may be a straight line though noise and season are in proportion to sales
        time = np.arange(count + horizon)
        line = np.polyval(np.polyfit(time[:count][known], sales[known], 1, w=sales[known] ** -0.5), time)
        scales += [(0.0, np.maximum(line, 0))] if line[:count].min() > 0 else []
    values = np.array([sales**power if power else np.log(sales / unit[:count]) for power, unit in scales]).T
    errors, mean = filters.apply(values, horizon)
    power, unit = (np.array(column) for column in zip(*scales, strict=True))
    variance = np.maximum(weights @ errors**2 / weights.sum(), 1e-24)  # [model, scale]; a constant series has none
    score = -0.5 * (weights.sum() * np.log(variance) + np.log(filters.variance[:, :count]) @ weights[:, None])
    # To a normal likelihood, runs of zeros look like a trend or a season. Those of a launch long ago do not recur.
    zeros = sales[known] == 0
    idle = min(zeros.mean(), 1.5 * zeros[-max(round(season), 12) :].mean())
    score -= _SPARSE_PRIOR * idle * filters.components[:, None]
    if steady:
        score[:, 1:] -= weights[known] @ np.log(sales[known])  # the Jacobian of the logarithm
        score[~filters.has_trend, 2:] = -np.inf  # the line's own slope is uncertain
    else:
        score[:, 0] = -np.inf
        score -= filters.restless[:, None]  # a few large figures of an erratic series are seldom a new level
    likelihood = np.exp(score - score.max())
    model, scale = kept = np.nonzero(likelihood > _IMPLAUSIBLE)
    best = np.unravel_index(score.argmax(), score.shape)
    past = np.where(weights > 0, errors[best[0], :, best[1]] / np.sqrt(variance[best]), np.nan)
    future = unit[scale, count:], mean[model, :, scale], np.sqrt(variance[kept]), [root[at] for at in model]
    probability = likelihood[kept] / likelihood[kept].sum()
    if steady:  # the logarithm's mean is raised for the noise alone, so that doubt about the level adds no growth
        logarithmic = unit[scale, count:] * np.exp(np.minimum(future[1] + variance[kept][:, None] / 2, 99))
        expected = probability @ np.where(power[scale, None] == 0, logarithmic, future[1])
    else:  # the square root gives erratic sales their skew, but only a linear model gives their mean without bias
        expected = probability @ mean[model, :, 0]
    expected = np.maximum(expected, 0)
    return Fit(probability, power[scale], *future, weights.sum(), np.append(history[:start], past), expected, idle)


def _is_steady(sales: Floats, season: float) -> bool:
    """Whether the logarithm may suit a series. For an erratic one it would give absurd peaks."""
    if len(sales) < _FEWEST_FOR_LOGARITHM or sales.min() <= 0:
        return False
    logs = np.log(sales)
    lags = {1, round(season)} if len(sales) >= 2 * season else {1}
    return bool(min(np.std(logs[lag:] - logs[:-lag]) for lag in lags) < _MOST_LOG_NOISE)


def _assume(sales: Floats, horizon: int) -> Fit:
    """A series too new to judge stays at its mean, with an assumed spread, half of which is in the mean itself."""
    one, flat, level = np.ones(1), np.ones((1, horizon)), np.sqrt(np.nanmean(sales))
    root = [np.linalg.cholesky((np.eye(horizon) + 1) / 2)]
    noise, errors = one * _ASSUMED_NOISE * level, np.full(len(sales), np.nan)
    return Fit(one, one / 2, flat, flat * level, noise, root, FEWEST_PERIODS, errors, flat[0] * level**2)

"""Future sales from past forecast errors. All series take their errors from the same past periods."""

from collections.abc import Sequence

import numpy as np

from clscn_decomp._base.arrays import Floats, Ints

from .statespace import Fit, recency

# The share of each shock's variance that is normal noise with the errors' correlation. Without it a history of 30
# periods would have only 30 outcomes for the next, and none worse than the worst so far.
_SMOOTHING = 0.25
_LEAST_EVIDENCE = 4.0  # degrees of freedom; with fewer, sales would have no finite variance
_CORRECTIONS = 0.25, 3.0  # the least and the greatest factor that moves draws to their expected mean
_FEWEST_DRAWS = 400  # for their mean to be known well enough to correct it


def draw_sales(fits: Sequence[Fit], season: float, scenarios: int, rng: np.random.Generator) -> Floats:
    """[scenario, series, future period]."""
    errors = np.array([fit.errors for fit in fits])
    draws = _shocks(errors, recency(errors.shape[1], season), len(fits[0].expected), max(scenarios, _FEWEST_DRAWS), rng)
    for series, fit in enumerate(fits):
        future = _future(fit, draws[:, series], rng)
        if fit.whole:  # whole units, rounded up or down at random so as to keep the mean
            future = np.floor(future.round(6) + rng.random(future.shape))
        draws[:, series] = future
    return draws[:scenarios]


def _shocks(errors: Floats, weights: Floats, horizon: int, scenarios: int, rng: np.random.Generator) -> Floats:
    """[scenario, series, future period], each with mean 0 and variance 1."""
    shocks = rng.standard_normal((scenarios, len(errors), horizon))
    usable = ~np.isnan(errors).all(axis=0)
    if not usable.any():
        return shocks
    chance = weights[usable] / weights[usable].sum()
    errors = _standardised(_completed(errors[:, usable], chance, rng), chance)
    # A few periods make unrelated series look correlated, so the fewer they are, the more of the noise is independent.
    independent = 1 / (1 + 0.5 / (chance @ chance))
    shocks *= np.sqrt(np.where(errors.any(axis=1), independent, 1))[:, None]
    for step, past in enumerate(_blocks(chance, horizon, scenarios, rng)):
        blend = rng.standard_normal((scenarios, len(chance))) * np.sqrt(_SMOOTHING * chance)
        blend[np.arange(scenarios), past] += np.sqrt(1 - _SMOOTHING)
        shocks[:, :, step] += np.sqrt(1 - independent) * blend @ errors.T
    return shocks


def _completed(errors: Floats, chance: Floats, rng: np.random.Generator) -> Floats:
    """Fill each series' gaps with errors that follow the other series as closely as its known ones do."""
    known, filled = ~np.isnan(errors), np.nan_to_num(errors)
    others = _standardised((filled.sum(axis=0) - filled) / np.sqrt(np.maximum(known.sum(axis=0) - known, 1)), chance)
    scale = np.sqrt((filled**2 @ chance) * ((known * others**2) @ chance))
    correlation = np.clip((filled * others) @ chance / np.maximum(scale, 1e-12), -1, 1)[:, None]
    noise = np.sqrt(1 - correlation**2) * rng.standard_normal(known.shape)
    return np.where(known, errors, correlation * others + noise)


def _standardised(errors: Floats, chance: Floats) -> Floats:
    centred = errors - (errors @ chance)[:, None]
    deviation = np.sqrt(centred**2 @ chance)[:, None]
    return np.where(deviation > 1e-9, centred / np.maximum(deviation, 1e-9), 0)


def _blocks(chance: Floats, horizon: int, scenarios: int, rng: np.random.Generator) -> Ints:
    """[future period, scenario]: runs of consecutive past periods, which keep what correlation the models missed."""
    length = (1 / (chance @ chance)) ** (1 / 3)
    past = rng.choice(len(chance), (horizon, scenarios), p=chance)
    for step in range(1, horizon):
        following = past[step - 1] + 1
        goes_on = (rng.random(scenarios) > 1 / length) & (following < len(chance))
        past[step, goes_on] = following[goes_on]
    return past


def _future(fit: Fit, shocks: Floats, rng: np.random.Generator) -> Floats:
    """[scenario, future period]. Each scenario draws its own model and its own size of noise: neither is known."""
    models = rng.choice(len(fit.probability), len(shocks), p=fit.probability)
    evidence = max(fit.evidence, _LEAST_EVIDENCE)
    noise = fit.noise[models] * np.sqrt(evidence / rng.chisquare(evidence, len(shocks)))
    values = fit.mean[models]
    for model in np.unique(models):
        chosen = models == model
        values[chosen] += noise[chosen, None] * (shocks[chosen] @ fit.root[model].T)
    power = fit.power[models]
    values[power == 0] = np.exp(values[power == 0])
    future: Floats = fit.unit[models] * np.maximum(values, 0) ** np.where(power == 0.5, 2, 1)[:, None]
    future[future < np.quantile(future, fit.idle)] = 0
    future *= np.clip(fit.expected / np.maximum(future.mean(axis=0), 1e-12), *_CORRECTIONS)
    return future

"""Scenarios around a forecast: a figure and its spread for each market, product and period."""

from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from clscn_decomp._base.arrays import Floats
from clscn_decomp._base.errors import Fault
from clscn_decomp._files.input.chronology import UnorderedError, distinct_dates, in_order, same_date
from clscn_decomp._files.input.findings import Findings, refusal, some_names
from clscn_decomp._files.input.schema import Label, Number, Schema
from clscn_decomp._files.input.table import Table
from clscn_decomp._files.input.tables import read_table
from clscn_decomp._files.input.text import in_first_spelling

from .history.fields import name_key
from .history.grid import as_source
from .output import Demand, require_writable_size
from .request import DEFAULT_MARKET, MARKET, PRODUCT, Request, Series

_BOUNDED = ("uniform", "triangular")
_PERIODS = ("period", "date", "week", "month", "quarter", "year")
_TINY_SPREAD = 0.02  # of the forecast
_NOTICEABLE_CUT = 0.01  # of a cell's draws


def from_forecast(source: object, request: Request, findings: Findings) -> Demand:
    table = read_table(as_source(source), _schema(_with_usual_names(source, request)), findings, {"period": ()})
    findings.raise_faults()
    for column in ("market", "product", "period"):
        if (flag := "".join(getattr(request, column) or "")) and column not in table.label_columns:
            raise refusal(f"There is no column {flag!r}.", f"Check --{column}.", table.schema.name)
    markets, products, labels = (_texts(table, column) for column in ("market", "product", "period"))
    names = [Series(market or DEFAULT_MARKET, product) for market, product in zip(markets, products, strict=True)]
    series = {name: at for at, name in enumerate(dict.fromkeys(names))}
    periods = distinct_dates([*dict.fromkeys(labels)])
    with suppress(UnorderedError):  # then the file's order holds
        periods = in_order(periods)
    period = {text: periods.index(text if text in periods else same_date(text, periods) or "") for text in set(labels)}
    cell = np.array([series[name] for name in names]), np.array([period[label] for label in labels])
    table.reject_repeats(cell, "forecast")
    columns = _distributions(table, request.distribution, request.spread)
    findings.raise_faults()
    if missing := len(series) * len(periods) - len(table):
        problem = f"{missing:,} combinations of a series and a period have no forecast, and get a demand of 0."
        findings.warnings.append(Fault(problem, "Add the rows, with 0 if that is meant."))
    shape = request.scenarios, len(series), len(periods)
    require_writable_size(*shape)
    parameters = np.zeros((len(columns), *shape[1:]))
    parameters[:, cell[0], cell[1]] = columns
    scores = normal_scores(shape, request.correlation, request.autocorrelation, np.random.default_rng(request.seed))
    draws = _quantiles(request.distribution, scores, *parameters)
    if (cut := (draws < 0).mean(axis=0).max()) > _NOTICEABLE_CUT:
        problem = f"Up to {cut:.0%} of a cell's draws are negative and count as 0, which raises its mean."
        findings.warnings.append(Fault(problem, "--distribution lognormal is never negative."))
    return Demand(list(series), periods, np.maximum(draws, 0))


def _with_usual_names(source: object, request: Request) -> Request:
    """Where no flag names a column, the first of its usual names that the file has."""
    present = {name_key(cell) for cell in as_source(source).read(_schema(request)).header}
    present -= {name_key(name) for name in (request.market, request.product, request.quantity, *request.period)}
    market, product, period = ([name for name in names if name in present][:1] for names in (MARKET, PRODUCT, _PERIODS))
    roles = {"market": request.market or "".join(market), "product": request.product or "".join(product)}
    return replace(request, **roles, period=request.period or tuple(period))


def _schema(request: Request) -> Schema:
    def known_as(flag: str | None, *usual: str) -> tuple[str, ...]:
        return (flag,) if flag else usual

    columns = (
        Number("forecast", "", required=True, aliases=known_as(request.quantity, "mean", "mode", "quantity", "demand")),
        Label("market", "", aliases=known_as(request.market)),
        Label("product", "", aliases=known_as(request.product)),
        Label("period", "", aliases=request.period),
        Number("sd", "", aliases=("std", "stdev", "standard_deviation")),
        Number("cv", "", aliases=("spread",)),
        Number("low", "", aliases=("min", "minimum")),
        Number("high", "", aliases=("max", "maximum")),
    )
    return Schema(request.sheet or "forecast", columns, required=True)


def _texts(table: Table, column: str) -> list[str]:
    texts = in_first_spelling(table.texts(column))
    if any(texts):
        problem = f"No {column} is given, and other rows have {some_names(table.labels(column).distinct())}."
        table.fault(np.array(texts) == "", column, problem, f"Name the {column} in every row.")
    return texts


def _distributions(table: Table, distribution: str | None, spread: float | None) -> Floats:
    """The centre, deviation, low and high of each row. `spread` is the cv of rows that give none."""
    centre, deviation, share, low, high = (table.given(name) for name in ("forecast", "sd", "cv", "low", "high"))
    has_range = ~np.isnan(low) | ~np.isnan(high)
    ways = np.sum([~np.isnan(deviation), ~np.isnan(share), has_range], axis=0)
    table.fault(ways > 1, None, "The spread is given twice.", "Keep one of sd, cv, or low with high.")
    table.warn(share > 3, "cv", "This is over 300% of the forecast.", "Write 20% as 0.2 or with its sign.")
    if not (deviation > 1).any():
        problem = "This is in units, and tiny beside the forecast."
        tiny = (deviation > 0) & (deviation < _TINY_SPREAD * centre)
        table.warn(tiny, "sd", problem, "If it is a share of the forecast, call the column cv.")
    if spread is None:
        remedy = "Give sd, cv, or low with high; or add --spread 0.2 for a standard deviation of 20%."
        table.fault((ways == 0) & (centre > 0), None, "The forecast has no spread.", remedy)
    if distribution in _BOUNDED:
        outside = has_range & ~((low <= centre) & (centre <= high))
        table.fault(outside, None, "The forecast does not lie between a low and a high.", "Give both, around it.")
    else:
        problem = f"A {distribution} distribution has no low and high."
        table.fault(has_range, None, problem, "Give sd or cv, or use --distribution triangular.")
    share = np.where(np.isnan(share), spread or 0, share)
    return np.array([centre, np.where(np.isnan(deviation), share * centre, deviation), low, high])


def normal_scores(
    shape: tuple[int, int, int], correlation: float, autocorrelation: float, rng: np.random.Generator
) -> Floats:
    """[scenario, series, period]. Across both series and periods, the two correlations multiply."""
    series = shape[1]
    if 1 + (series - 1) * correlation < -1e-12:
        problem = f"{series:,} series cannot all have a correlation of {correlation:g} with each other."
        raise refusal(problem, f"Give a --correlation of {-1 / (series - 1):.4g} or more.")
    scores: Floats = rng.standard_normal(shape)
    common = scores.mean(axis=1, keepdims=True)
    scores = np.sqrt(1 - correlation) * (scores - common) + np.sqrt(max(1 + (series - 1) * correlation, 0)) * common
    for period in range(1, shape[2]):
        scores[:, :, period] *= np.sqrt(1 - autocorrelation**2)
        scores[:, :, period] += autocorrelation * scores[:, :, period - 1]
    return scores


def lognormal(share: Floats, scores: Floats) -> Floats:
    """Factors with a mean of 1 and `share` as their standard deviation."""
    variance = np.log1p(share**2)
    return np.exp(np.sqrt(variance) * scores - variance / 2)


def _quantiles(
    kind: str | None, scores: Floats, centre: Floats, deviation: Floats, low: Floats, high: Floats
) -> Floats:
    """Each cell's quantile at its normal score. `centre` is the mean, but the peak of a triangle from low to high."""
    from scipy import stats

    if kind == "normal":
        return centre + deviation * scores
    if kind == "lognormal":
        return centre * lognormal(deviation / np.where(centre > 0, centre, 1), scores)
    reach = deviation * np.sqrt(3 if kind == "uniform" else 6)
    low, high = np.where(np.isnan(low), [centre - reach, centre + reach], [low, high])
    peak, share = (centre - low) / np.where(high > low, high - low, 1), stats.norm.cdf(scores)
    return low + (high - low) * (share if kind == "uniform" else stats.triang.ppf(share, peak))

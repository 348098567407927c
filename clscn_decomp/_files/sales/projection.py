"""Continuing a history: which series go on, what the user should know of them, and a back-test of the method."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.errors import Fault
from clscn_decomp._files.input.findings import Findings, refusal, some, some_names
from clscn_decomp._files.input.text import label_text

from .bootstrap import draw_sales
from .history.series import History
from .output import Demand, require_writable_size
from .request import Request
from .statespace import FEWEST_PERIODS, Fit, fit_series, recency

_HORIZON_WITHOUT_SEASON = 4
_BY_CHANCE = 0.01  # a run of zeros that is less likely than this is a late start or an end
_TEST_SCENARIOS, _FEWEST_TO_LEARN_FROM = 1000, 6
_SURPRISE, _RECENT = 2.75, 36  # a last error this many times the size of the recent ones is pointed out
_POOR_COVERAGE, _POOR_BIAS = 0.85, 0.15  # of the 95% intervals, and of the mean


def season_of(history: History, request: Request) -> float:
    return request.season or history.calendar.season


def from_history(history: History, request: Request, findings: Findings) -> Demand:
    """Scenarios for the periods that follow the history."""
    count, season = history.sales.shape[1], season_of(history, request)
    if history.calendar.unit == "period" and request.season is None:
        findings.warnings.append(Fault("Numbered periods show no season.", "Add --season 12 if they are months, say."))
    horizon = request.horizon or (round(season) if season >= 2 else _HORIZON_WITHOUT_SEASON)
    periods = [label_text(label) for label in request.labels or ()]
    if request.labels is None:
        periods = [history.calendar.label(count + step) for step in range(horizon)]
    elif not all(periods or [""]) or len(set(periods)) < len(periods) or request.horizon not in (None, len(periods)):
        raise refusal("--labels does not name each period ahead once.", "Give different names, one for each period.")
    if count < FEWEST_PERIODS:
        problem = f"A spread cannot be told from fewer than {FEWEST_PERIODS} periods, and the history has {count}."
        raise refusal(problem, "Give a longer one, or a forecast with --distribution and --spread.")
    findings.warnings.extend(_warnings(history, season))
    if len(periods) > count / 2:
        problem = f"{len(periods):,} periods ahead is far for a history of {count:,}."
        findings.warnings.append(Fault(problem, "Check the later periods by eye."))
    sales = from_first_sale(history.sales)
    selling = np.flatnonzero(still_selling(sales, season))
    if not len(selling):
        raise refusal("No series has recent sales.", "Check --quantity, --keep and --until.")
    require_writable_size(request.scenarios, len(selling), len(periods))
    fits, names = fit_series(sales[selling], season, len(periods)), [history.series[at] for at in selling.tolist()]
    findings.warnings.extend(_doubts_about_the_end(history, sales[selling], fits, season))
    shifts = [
        f"{str(name)!r} in {history.calendar.label(count + at)}"
        for name, fit in zip(names, fits, strict=True)
        for at in fit.shifts
    ]
    if shifts:
        problem = f"The level shifted for {some(shifts, len(shifts))}. The scenarios keep to the latest level."
        findings.warnings.append(Fault(problem, "If it will not last, end the history before it with --until."))
    return Demand(names, periods, draw_sales(fits, season, request.scenarios, np.random.default_rng(request.seed)))


def from_first_sale(sales: Floats) -> Floats:
    """`sales[series, period]` without negative figures, and unknown where zeros only say "not yet on sale"."""
    sales = np.maximum(sales, 0)
    usual = _usual_idleness(sales)
    for series in sales:
        first = int(np.argmax(series > 0))
        if _is_no_pause(first, series[first:], 2, usual):
            series[:first] = np.nan
    return sales


def still_selling(sales: Floats, season: float) -> Bools:
    """[series]. One has stopped after a year without a sale, unless such a pause is in its nature."""
    selling, usual = np.zeros(len(sales), dtype=bool), _usual_idleness(sales)
    for position, series in enumerate(sales[:, -len(recency(sales.shape[1], season)) :]):
        if len(sold := np.flatnonzero(series > 0)):
            idle, life = len(series) - 1 - sold[-1], series[sold[0] : sold[-1] + 1]
            selling[position] = idle < max(season, FEWEST_PERIODS) or not _is_no_pause(idle, life, 1, usual)
    return selling


def _usual_idleness(sales: Floats) -> float:
    """The share of zeros between the first and the last sale of a series, over all series."""
    sold = np.cumsum(sales > 0, axis=1)
    between = (sold - (sales > 0) > 0) & (sold < sold[:, -1:])
    return float(np.sum(between & (sales == 0)) / max(between.sum(), 1))


def _is_no_pause(idle: int, life: Floats, margin: int, usual: float) -> bool:
    """Whether `idle` periods without a sale are unlikely beside `life`, and over `margin` times any pause in it."""
    life = life[~np.isnan(life)]
    longest, zeros = np.diff(np.flatnonzero(life > 0)).max(initial=1) - 1, np.sum(life == 0)
    chance = max(zeros / len(life), usual, 0.2) if zeros or 0 < len(life) < 8 else 0  # a short life says little
    return bool(idle > margin * longest and chance**idle < _BY_CHANCE)


def _doubts_about_the_end(history: History, sales: Floats, fits: Sequence[Fit], season: float) -> Iterator[Fault]:
    """Whether the last periods of `sales[series, period]` look unfinished."""
    errors = np.nanmean(sales, axis=1) @ np.nan_to_num([fit.errors for fit in fits])
    usual = np.sqrt(np.mean(errors[:-1][-_RECENT:] ** 2))
    # Reports show 0 for the months to come. A pause that every series also made a year before is their season.
    totals, year = np.nansum(np.maximum(history.sales, 0), axis=0), max(round(season), FEWEST_PERIODS)
    end = int(np.flatnonzero(totals).max(initial=-1)) + 1
    if 0 < end < len(totals) and totals[max(end - year, 0) : max(len(totals) - year, 1)].any():
        problem = f"The history is 0 in all series from {history.calendar.label(end)} on, which drags scenarios down."
        yield Fault(problem, f"If those periods are still to come, add --until {history.calendar.label(end - 1)}.")
    elif totals[-1] < 0.6 * totals[-year - 1 : -1].min() or errors[-1] < -_SURPRISE * usual - 1e-6:
        problem = f"The last period, {history.calendar.label(len(totals) - 1)}, sold far less than was to be expected."
        yield Fault(problem, f"If it is incomplete, add --until {history.calendar.label(len(totals) - 2)}.")


def _looks_cumulative(sales: Floats, season: float) -> bool:
    """Whether figures rise from about one period's worth, and only ever fall to start again after a year."""
    sales = sales[~np.isnan(sales)]
    rises = np.diff(sales)
    restarts = np.flatnonzero(rises < 0) + 1
    rising = np.count_nonzero(rises > 0) >= max(_FEWEST_TO_LEARN_FROM, 0.7 * len(rises))
    if not rising or (np.abs(np.diff(restarts) - season) >= 1).any():
        return False
    return bool(sales[restarts if len(restarts) else 0].max() <= 3 * np.mean(rises[rises >= 0]))


def _warnings(history: History, season: float) -> Iterator[Fault]:
    given, names, sales = history.sales, history.series, from_first_sale(history.sales)
    cumulative = np.array([_looks_cumulative(series, season) for series in sales])
    selling, known = still_selling(sales, season), ~np.isnan(sales)
    sold, count = (sales > 0).any(axis=1), known.sum(axis=1)
    new = selling & (count < FEWEST_PERIODS)
    gaps = (~known & np.logical_or.accumulate(known, axis=1)).any(axis=1)
    for which, problem, remedy in (
        ((given < 0).any(axis=1), "Negative figures count as 0 in", ""),
        (cumulative, "The figures look like running totals in", "If they are cumulative, add --running-totals."),
        (~sold, "Left out, since they have no sales:", ""),
        (sold & ~selling, "Left out, since their sales have stopped:", ""),
        (selling & gaps, "The model bridges unknown figures in", "If nothing was sold then, add --missing zero."),
        (new, f"With under {FEWEST_PERIODS} figures, the spread is a guess for", ""),
        (selling & ~new & (count < 2 * int(season)), "Under two years of figures tell little of the season in", ""),
    ):
        if which.any():
            yield Fault(f"{problem} {some_names([names[at] for at in np.flatnonzero(which).tolist()])}.", remedy)


@dataclass(frozen=True)
class Backtest:
    """How past figures compare with the scenarios drawn from the periods before them. All but `figures` are shares."""

    periods: str
    figures: int
    in_50: float  # of the figures, inside the central 50% interval
    in_80: float
    in_95: float
    under: float  # the 95% interval
    over: float
    bias: float  # of the scenarios' mean against the figures' sum; nan if that is 0


def backtest(history: History, horizon: int, request: Request, findings: Findings) -> list[Backtest]:
    """Up to `request.backtests` forecasts, end to end, then all together. Each learns from half the history or more."""
    sales, season, rng = history.sales, season_of(history, request), np.random.default_rng([request.seed, 1])
    count = sales.shape[1]
    earliest = max(_FEWEST_TO_LEARN_FROM, (count + 1) // 2)
    length = max(min(horizon, count - earliest), 1)
    cells, sums, excess = {}, [], np.zeros(_TEST_SCENARIOS)
    for start in reversed(range(count - length, earliest - 1, -length)[: request.backtests]):
        past = from_first_sale(sales[:, :start])
        selling = still_selling(past, season)
        actual = np.maximum(sales[selling, start : start + length], 0)
        if (known := ~np.isnan(actual)).any():
            draws = draw_sales(fit_series(past[selling], season, length), season, _TEST_SCENARIOS, rng) * known
            name = f"{history.calendar.label(start)} to {history.calendar.label(start + length - 1)}"
            cells[name] = _ranks(draws, actual)[:, known]
            sums.append(_ranks(draws.sum(axis=1), np.nansum(actual, axis=0))[:, known.any(axis=0)])
            excess += draws.sum(axis=(1, 2)) - np.nansum(actual)
    if not cells:
        findings.warnings.append(Fault("The history is too short for a back-test, so the intervals are untested."))
        return []
    together = summarise("together", np.hstack(list(cells.values())))
    if together.in_95 < _POOR_COVERAGE:
        problem = f"The 95% intervals held only {together.in_95:.0%} of the {together.figures:,} figures tested."
        lower = "lower. Unless a shift of the level explains that, expect less than the scenarios say"
        advice = "higher: plan a margin" if together.over > together.under else lower
        findings.warnings.append(Fault(problem, f"Most of the others were {advice}."))
    elif abs(together.bias) > _POOR_BIAS and not 0.025 < np.mean(excess > 0) < 0.975:
        problem = f"In the back-test, the scenarios' mean was off by {together.bias:+.0%}, which is more than chance."
        findings.warnings.append(Fault(problem, "If the trend has changed, learn from later periods with --since."))
    rows = [summarise(name, ranks) for name, ranks in cells.items()] + [together] * (len(cells) > 1)
    # The intervals of the sum hold only if the correlation between the series is right.
    return rows + [summarise("sum of the series", np.hstack(sums))] * (len(sales) > 1)


def _ranks(draws: Floats, actual: Floats) -> Floats:
    """For each figure: the shares of draws under it and not over it, their mean, and the figure."""
    under, up_to = draws < actual * (1 - 1e-9), draws <= actual * (1 + 1e-9)
    return np.array([under.mean(axis=0), up_to.mean(axis=0), draws.mean(axis=0), actual])


def summarise(name: str, ranks: Floats) -> Backtest:
    """A figure that ties with many scenarios, as 0 may, counts pro rata."""
    under, up_to, mean, actual = ranks

    def between(low: float, high: float) -> float:
        overlap = np.maximum(np.minimum(up_to, high) - np.maximum(under, low), 0) / np.maximum(up_to - under, 1e-12)
        return float(np.where(up_to > under, overlap, (low <= under) & (under <= high)).mean())

    shares = between(0.25, 0.75), between(0.1, 0.9), between(0.025, 0.975), between(0, 0.025), between(0.975, 1)
    return Backtest(name, len(actual), *shares, float(mean.sum() / actual.sum() - 1) if actual.any() else np.nan)

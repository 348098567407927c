"""Period labels as positions on a regular calendar, and sums over longer periods."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, time
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._base.errors import Fault
from clscn_decomp._files.input.chronology import Moment, parse
from clscn_decomp._files.input.findings import Findings, quoted, refusal, some_names
from clscn_decomp._files.sales.request import LONGEST_HORIZON, Request

from .labels import HOW_TO_WRITE, fiscal_shift

# For each unit, from short to long: pandas' frequency, the periods in a year, and the form of a label.
_UNITS = {
    "day": ("D", 365.25, "{day}"),
    "week": ("W", 365.25 / 7, "{day}"),
    "month": ("M", 12, "{day:%Y-%m}"),
    "quarter": ("Q", 4, "{day:%Y}-Q{quarter}"),
    "half-year": ("2Q", 2, "{day:%Y}-H{half}"),
    "year": ("Y", 1, "{day:%Y}"),
}
_LEAST_KNOWN = 0.7  # of a period's days, for the rest to be filled in pro rata


@dataclass(frozen=True, eq=False)
class Calendar:
    """The periods of a history, followed by those of the longest horizon."""

    unit: str
    season: float  # periods in a year
    form: str  # of a label, which an instance can put in order without a periods table
    starts: Ints  # [period]: the ordinal of its first day, or its number if the periods have no dates

    @property
    def dated(self) -> bool:
        return "day" in self.form

    def period_of(self, starts: Ints | int) -> Ints:
        return np.asarray(np.searchsorted(self.starts, starts, "right") - 1)

    def label(self, period: int) -> str:
        start = int(self.starts[period])
        if not self.dated:
            return self.form.format(year=start // int(self.season), part=start % int(self.season) + 1)
        day = date.fromordinal(start)
        return self.form.format(day=day, quarter=(day.month + 2) // 3, half=(day.month + 5) // 6)


def place(labels: Sequence[str], orders: bool, request: Request, findings: Findings) -> tuple[Calendar, Ints]:
    """The calendar that distinct labels lie on, and the period of each. The dates of `orders` are single days."""
    month_first = [order == "month-first" for order in ("day-first", "month-first") if request.dates in (None, order)]
    readings = [[parse(label, order) for label in labels] for order in month_first]
    complete = list(dict.fromkeys(tuple(filter(None, moments)) for moments in readings if all(moments)))
    if complete:
        placed = sorted((_placed(moments, orders, request) for moments in complete), key=lambda found: found[1].max())
        # Read the wrong way round, the dates of a regular history scatter over many more periods.
        if placed[1:] and placed[1][1].max() < 1.5 * placed[0][1].max():
            problem = f"Dates such as {quoted(labels[-1])} can be read with the day or the month first."
            raise refusal(problem, "Add --dates day-first or --dates month-first.")
        _check_times(complete[0], placed[0][0], request, findings)
        return placed[0]
    numbers = np.array([int(label) for label in labels if re.fullmatch(r"\d{1,4}", label)])
    if len(numbers) < len(labels):
        unread = [label for label, moment in zip(labels, readings[0], strict=True) if not moment]
        raise refusal(f"The periods {some_names(unread)} are not dates like the others.", HOW_TO_WRITE)
    if numbers.min() >= 1900:
        return place([f"{year}-01" for year in numbers], False, request, findings)
    return _numbered("period", 1, "{year}", numbers)


def _numbered(unit: str, season: int, form: str, numbers: Ints) -> tuple[Calendar, Ints]:
    starts = np.arange(numbers.min(), numbers.max() + LONGEST_HORIZON + 1)
    return Calendar(unit, season, form, starts), numbers - starts[0]


def _regular(unit: str, first: int, last: int) -> Calendar:
    """The periods that hold the days `first` to `last`, and those ahead. Weeks start on the weekday of `first`."""
    (frequency, season, form), day = _UNITS[unit], date.fromordinal(first)
    frequency += "-" + ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")[day.weekday()] if unit == "week" else ""
    day = date(day.year, 1 if day.month < 7 else 7, 1) if unit == "half-year" else day
    periods = pd.period_range(day, periods=int((last - first) * season / 365) + LONGEST_HORIZON + 3, freq=frequency)
    return Calendar(unit, season, form, periods.asfreq("D", "start").asi8 + date(1970, 1, 1).toordinal())


def _placed(moments: Sequence[Moment], orders: bool, request: Request) -> tuple[Calendar, Ints]:
    kinds = {moment.kind for moment in moments}
    if "P" in kinds and not request.fiscal_year:
        if len(kinds) > 1:
            raise refusal("Some periods are numbered accounting periods, and others are dates.", "Write all alike.")
        season = max(12, *(moment.part for moment in moments))
        numbers = np.array([season * moment.start.year + moment.part - 1 for moment in moments])
        return _numbered("accounting period", season, "FY{year}-P{part:02}", numbers)
    days = np.array([_first_day(moment, request) for moment in moments])
    distinct = np.unique(days)
    gaps, months = np.diff(distinct), np.diff([12 * day.year + day.month for day in map(date.fromordinal, distinct)])
    in_weeks = "W" in kinds or not (orders or (gaps % 7).any() or (months.all() and len(set(months)) < 2))
    if in_weeks and "W" not in kinds and gaps.min() > 7 and gaps.max() <= 1.5 * gaps.min():  # as in a 4-4-5 calendar
        season = max(round(364 / gaps.mean()), 1)
        ahead = distinct[-1] + np.cumsum(np.resize(gaps[-season:], LONGEST_HORIZON))
        calendar = Calendar("accounting period", season, "{day}", np.append(distinct, ahead))
    else:
        by_months = [unit for unit in list(_UNITS)[2:] if months.all() and not (months * _UNITS[unit][1] % 12).any()]
        calendar = _regular("week" if in_weeks else ["day", *by_months][-1], distinct[0], distinct[-1])
    return replace(calendar, form="{day:%G-W%V}") if "W" in kinds else calendar, calendar.period_of(days)


def _first_day(moment: Moment, request: Request) -> int:
    """The ordinal of the local day on which a period starts."""
    start = moment.start
    if not 1800 < start.year < 2200:  # databases write 9999-12-31 for "never"
        raise refusal(f"Dates such as {start.date()} stand for no date.", "Correct them, or check --period.")
    if request.fiscal_year and moment.kind:
        if moment.kind == "W" or moment.part == 13:
            raise refusal("Weeks, and 13 periods a year, do not fall on months.", "Leave out --fiscal-year.")
        years, month = divmod((moment.part if moment.kind == "P" else start.month) - 1 + fiscal_shift(request), 12)
        return date(start.year + years, month + 1, 1).toordinal()
    if request.timezone and (start.tzinfo or start.time() != time()):
        try:
            start = start.replace(tzinfo=start.tzinfo or UTC).astimezone(ZoneInfo(request.timezone))
        except (KeyError, ValueError, OSError):
            raise refusal(f"{quoted(request.timezone)} is no time zone.", "Write it like Europe/Berlin.") from None
    return start.toordinal()


def _check_times(moments: Sequence[Moment], calendar: Calendar, request: Request, findings: Findings) -> None:
    """An export in UTC writes the midnight that starts a period as a time on another day."""
    stamps = [moment.start for moment in moments if moment.start.time() != time() and not moment.start.utcoffset()]
    if stamps and not request.timezone and (stamps[0].tzinfo or calendar.unit != "day"):
        problem = f"Times such as {stamps[0]} may be in UTC, and belong to another local day."
        remedy = "Name the local zone, as in --timezone Europe/Berlin, or take them as written with --timezone UTC."
        if stamps[0].tzinfo and calendar.unit != "week" and len({stamp.time() for stamp in stamps}) <= 2:  # summer time
            raise refusal(problem, remedy)
        findings.warnings.append(Fault(problem, remedy))


def regroup(sales: Floats, dates: Ints, old: Calendar, unit: str | None, findings: Findings) -> tuple[Floats, Calendar]:
    """`sales[series, period]` by a longer `unit`. `dates` are the periods that have rows.

    A week that spans two months is shared out by its days.
    """
    if unit is None and old.unit == "day":
        raise refusal("The history is by day.", "Add --every week, month or quarter: the periods to plan for.")
    if unit is None or _UNITS[unit][1] == old.season:
        return sales, old
    if old.unit not in _UNITS or old.season < _UNITS[unit][1]:
        raise refusal(f"A history by {old.unit} cannot be summed by {unit}.", "Leave out --every.")
    edges = old.starts[: sales.shape[1] + 1]
    new = _regular(unit, edges[0] - date.fromordinal(edges[0]).weekday() * (unit == "week"), edges[-1])
    ends = new.starts[: new.period_of(edges[-1] - 1) + 2]
    days = np.maximum(np.minimum.outer(edges[1:], ends[1:]) - np.maximum.outer(edges[:-1], ends[:-1]), 0)
    known = ~np.isnan(sales) @ days / days.sum(axis=0)
    summed = np.nan_to_num(sales) @ (days / np.diff(edges)[:, None]) / np.where(known >= _LEAST_KNOWN, known, np.nan)
    # A period at either end is whole if it lacks no more days than commonly pass without a row, as on a weekend.
    idle = np.quantile(np.diff(dates) - 1, 0.9, method="higher") if old.unit == "day" else 0
    if len(partial := np.flatnonzero(np.diff(ends) - days.sum(axis=0) > idle)):
        labels = " and ".join(map(new.label, partial.tolist()))
        findings.warnings.append(Fault(f"Left out, since the history covers only a part: {labels}."))
        summed[:, partial] = np.nan
    return summed, new


def cut(sales: Floats, calendar: Calendar, request: Request) -> tuple[Floats, Calendar]:
    """Apply --since and --until, and leave out the periods at either end that have no figure."""
    periods = np.flatnonzero(~np.isnan(sales).all(axis=0))
    if request.since:
        periods = periods[periods >= _period_called(request.since, calendar, request, "01-01")]
    if request.until:
        periods = periods[periods <= _period_called(request.until, calendar, request, "12-31")]
    if not len(periods):
        raise refusal("No period with figures is left.", "Check --since, --until and --every.")
    return sales[:, periods[0] : periods[-1] + 1], replace(calendar, starts=calendar.starts[periods[0] :])


def _period_called(label: str, calendar: Calendar, request: Request, day_of_year: str) -> Ints:
    """A bare year stands for its `day_of_year`."""
    moment = parse(f"{label}-{day_of_year}" if len(label) == 4 else label, request.dates == "month-first")
    if calendar.unit == "period" and label.isdecimal():
        return calendar.period_of(int(label))
    if moment and calendar.dated:
        is_fiscal = moment.kind == "P" or "fy" in label.casefold()
        return calendar.period_of(_first_day(moment, request) if is_fiscal else moment.start.toordinal())
    if moment and calendar.unit != "period" and (moment.kind == "P" or len(label) == 4):
        part = moment.part or (1 if moment.start.month == 1 else int(calendar.season))
        return calendar.period_of(int(calendar.season) * moment.start.year + part - 1)
    raise refusal(f"{quoted(label)} is not a period.", f"Write --since and --until like {calendar.label(0)}.")

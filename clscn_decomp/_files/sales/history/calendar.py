"""Period labels as positions on a regular calendar, and sums over longer periods."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, time
from zoneinfo import ZoneInfo

import numpy as np

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._base.errors import Fault
from clscn_decomp._files.input.chronology import SPELLINGS, Moment, full_year, parse
from clscn_decomp._files.input.findings import Findings, quoted, refusal, some_names
from clscn_decomp._files.sales.request import Request

_MONTHS_IN = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}
_SEASON = {"week": 365.25 / 7, "month": 12, "quarter": 4, "half-year": 2}
_UNITS = ("day", "week", *_MONTHS_IN)
_EXCEL_EPOCH = date(1899, 12, 30).toordinal()
_IDLE_DAYS = 2  # daily sales may start or end a weekend away from the edge of a period that is nonetheless whole
_LEAST_KNOWN = 0.7  # of a period's days, for the rest to be filled in pro rata


@dataclass(frozen=True)
class Calendar:
    """Periods 0, 1, ... of one `unit`: one of _UNITS, accounting period, or period for plain numbers.

    `origin` is period 0: a day's ordinal for days and weeks, else a count of units from the year 0, from the first of
    `days`, or from the number 0.
    """

    unit: str
    origin: int
    week_numbers: bool = False  # whether weeks are written as 2025-W07, not as a date
    per_year: int = 1  # of accounting periods
    days: tuple[int, ...] = ()  # their dates, if they go by date and not by number

    @property
    def season(self) -> float:
        """Periods in a year, or 1 where there is no season to speak of."""
        return _SEASON.get(self.unit, self.per_year)

    def starting_at(self, period: int) -> "Calendar":
        return replace(self, origin=self.origin + period * (7 if self.unit == "week" else 1))

    def first_day(self, period: int) -> int:
        count = self.starting_at(period).origin
        if self.days:  # later ones repeat the last 52 weeks
            cycle = min(self.per_year, len(self.days))
            years = max((count - len(self.days)) // cycle + 1, 0)
            return self.days[count - years * cycle] + years * 7 * round(52 * cycle / self.per_year)
        if self.unit not in _MONTHS_IN:
            return count
        year, month = divmod(count * _MONTHS_IN[self.unit], 12)
        return date(year, month + 1, 1).toordinal()

    def period_of(self, day: int) -> int:
        if self.days:
            return int(np.searchsorted(self.days, day, "right")) - 1 - self.origin
        if self.unit in _MONTHS_IN:
            return _month_count(day) // _MONTHS_IN[self.unit] - self.origin
        return (day - self.origin) // (7 if self.unit == "week" else 1)

    def label(self, period: int) -> str:
        """In a form that an instance puts in order without a periods table."""
        if self.unit not in _UNITS and not self.days:
            year, part = divmod(self.origin + period, self.per_year)
            return str(year) if self.unit == "period" else f"FY{year}-P{part + 1:02}"
        day = date.fromordinal(self.first_day(period))
        if self.unit in ("quarter", "half-year"):
            return f"{day.year}-{self.unit[0].upper()}{(day.month - 1) // _MONTHS_IN[self.unit] + 1}"
        formats = {"year": "%Y", "month": "%Y-%m", "week": "%G-W%V" if self.week_numbers else "%F"}
        return day.strftime(formats.get(self.unit, "%F"))


def _month_count(day: int) -> int:
    moment = date.fromordinal(day)
    return 12 * moment.year + moment.month - 1


def is_date(label: str) -> bool:
    """Whether a label names a day, week, month or quarter of some year. 12.2024 may as well be a quantity."""
    return not re.fullmatch(r"[-\d]?\d*[.,]?\d*", label) and bool(parse(label) or parse(label, True))


def year_in(label: str) -> int | None:
    """The year in 2021, FY21 or 2021-22."""
    match = re.fullmatch(r"(?:fy ?(?=\d)|(?=19\d\d|20\d\d))(\d{4}|\d\d)(?:[-/–](?:\d\d){1,2})?", label, re.I)
    return full_year(match[1]) if match else None


def _fiscal_shift(request: Request) -> int:
    """The months from January to the start of the fiscal year of the same number."""
    year, _, start = (text.strip() for text in (request.fiscal_year or "2000=2000-01").partition("="))
    number, moment = year_in(year), parse(start)
    if not number or not moment or abs(shift := _month_count(moment.start.toordinal()) - 12 * number) > 11:
        problem = f"--fiscal-year {quoted(request.fiscal_year)} is not a year and the month in which it starts."
        raise refusal(problem, "Write it like 2021=2021-04, or 2021=2020-10.")
    return shift


def with_years(pairs: Sequence[tuple[str, str]], letter: str, request: Request) -> list[str]:
    """A label for each year and part of it, in the file's order. A bare number counts `letter`: Q, W, P or M."""
    distinct = [(year, part) for year, part in dict.fromkeys(pairs) if year_in(year) and not is_date(part)]
    if letter == "P" and not request.fiscal_year and all(part != "13" for _, part in distinct):
        letter = "M"
    labels = {(y, part): f"{year_in(y)}-{letter.strip('M') * part.isdigit()}{part}" for y, part in distinct}
    moments = {pair: moment for pair, label in labels.items() if (moment := parse(label))}
    kind = "" if any(not moment.kind for moment in moments.values()) else "Q"  # quarters among months are subtotals
    months: dict[str, dict[str, int]] = {}
    for (year, part), moment in moments.items():
        if moment.kind == kind:
            months.setdefault(year, {})[part] = moment.start.month
    # A year that runs on from December to January, or is listed backwards so, is no calendar year.
    runs = [list(run.values()) for run in months.values() if {1, 10 if kind else 12} <= {*run.values()}]
    wraps = bool(runs) and all({*np.diff(run)} in ({1, -11}, {-1, 11}, {3, -9}, {-3, 9}) for run in runs)
    for year, run in months.items() if wraps or not kind else ():  # `place` counts other quarters from the year's start
        number = year_in(year) or 0
        if not request.fiscal_year and (wraps or not year.isdigit()):
            problem = f"{quoted(year)} looks like a fiscal year, and may be named after its start or its end."
            example = f"{number}={number}-{next(iter(run.values())):02}"
            raise refusal(problem, f"Say in which month it starts, as in --fiscal-year {example}.")
        first = 12 * number + _fiscal_shift(request)
        labels |= {(year, part): f"{(first + (at - 1 - first) % 12) // 12}-{at:02}" for part, at in run.items()}
    return [labels.get(pair) or (pair[1] if is_date(pair[1]) else "-".join(pair)) for pair in pairs]


def place(labels: Sequence[str], request: Request, findings: Findings) -> tuple[Calendar, Ints]:
    """The calendar that distinct labels lie on, and the period of each."""
    orders = [order == "month-first" for order in ("day-first", "month-first") if request.dates in (None, order)]
    readings = [[moment for label in labels if (moment := parse(label, order))] for order in orders]
    complete = dict.fromkeys(tuple(moments) for moments in readings if len(moments) == len(labels))
    if not complete:
        if all(re.fullmatch(r"(?:19|20)\d\d(?:0[1-9]|[1-4]\d|5[0-3])", label) for label in labels):
            return place([f"{label[:4]}-W{label[4:]}" for label in labels], request, findings)
        if all(re.fullmatch(r"\d{1,9}", label) for label in labels):
            return _numbered(np.array([int(label) for label in labels]))
        unread = min(([label for label in labels if not parse(label, order)] for order in orders), key=len)
        problem = f"The periods {some_names(unread)} are not dates like the others."
        raise refusal(problem, f"Check --period and --dates, or write each like {SPELLINGS}.")
    _check_time_zone(next(iter(complete)), request, findings)
    placed = sorted((_on_calendar(moments, request) for moments in complete), key=lambda found: found[1].max())
    # Read the wrong way round, the dates of a regular history scatter and leave gaps.
    if len(placed) == 2 and placed[1][1].max() < 1.5 * placed[0][1].max():
        problem = f"Dates such as {quoted(labels[-1])} can be read with the day or the month first."
        raise refusal(problem, "Add --dates day-first or --dates month-first.")
    return placed[0]


def _check_time_zone(moments: Sequence[Moment], request: Request, findings: Findings) -> None:
    """An export in UTC puts the midnight that starts a period east of Greenwich on the day before, and the last second
    of a period west of it on the day after. Summer time makes two times of day of either."""
    moments = [moment for moment in moments if moment.start.time() != time()]  # London's winter
    times = {moment.start.time() for moment in moments if moment.start.hour >= 10 and moment.start.minute % 15 == 0}
    times |= {moment.start.time() for moment in moments if moment.start.hour < 12 and moment.start.minute == 59}
    alike = all(moment.start.time() in times and not moment.start.utcoffset() for moment in moments)
    if request.timezone or not alike or len(times) not in (1, 2):
        return
    at_edge = all(date.fromordinal(m.start.toordinal() + (m.start.minute != 59)).day == 1 for m in moments)
    problem = f"Times such as {moments[0].start} may be in UTC, and stand for midnight on another local day."
    remedy = "Name the local time zone, as in --timezone Europe/Berlin, or add --timezone UTC to take them as written."
    if at_edge and moments[0].start.tzinfo:
        raise refusal(f"{problem} That would move every figure by a month.", remedy)
    if at_edge or moments[0].start.tzinfo or len(times) > 1:
        findings.warnings.append(Fault(problem, remedy))


def _day(moment: Moment, request: Request) -> int:
    """The ordinal of the local day on which a period starts."""
    start = moment.start
    if request.fiscal_year and moment.kind:
        if moment.kind == "W" or moment.part == 13:
            raise refusal("Weeks, and 13 periods a year, do not fall on months.", "Leave out --fiscal-year.")
        month = moment.part if moment.kind == "P" else start.month
        return Calendar("month", 12 * start.year + _fiscal_shift(request)).first_day(month - 1)
    if request.timezone and start.year < 9999 and (start.tzinfo or start.time() != time()):
        try:
            start = start.replace(tzinfo=start.tzinfo or UTC).astimezone(ZoneInfo(request.timezone))
        except (KeyError, ValueError, OSError):
            raise refusal(f"{quoted(request.timezone)} is no time zone.", "Write it like Europe/Berlin.") from None
    return start.toordinal()


def _on_calendar(moments: Sequence[Moment], request: Request) -> tuple[Calendar, Ints]:
    if request.fiscal_year or all(moment.kind != "P" for moment in moments):
        return _dated(np.array([_day(moment, request) for moment in moments]), moments[0].kind == "W")
    if any(moment.kind != "P" for moment in moments):
        raise refusal("Some periods are numbered accounting periods, and others are dates.", "Write all alike.")
    per_year = max(12, *(moment.part for moment in moments))
    counts = np.array([per_year * moment.start.year + moment.part - 1 for moment in moments])
    return Calendar("accounting period", int(counts.min()), per_year=per_year), counts - counts.min()


def _numbered(numbers: Ints) -> tuple[Calendar, Ints]:
    first = int(numbers.min())
    if first > 20_000 and numbers.max() < 60_000:  # dates that lost their format in a spreadsheet
        return _dated(numbers + _EXCEL_EPOCH, False)
    return Calendar("year" if first >= 1900 and numbers.max() <= 2100 else "period", first), numbers - first


def _dated(days: Ints, numbered_weeks: bool) -> tuple[Calendar, Ints]:
    distinct = np.unique(days)
    first, gaps = int(distinct[0]), np.diff(distinct)
    month_gaps = np.diff([_month_count(int(day)) for day in distinct])
    if numbered_weeks or (len(gaps) and gaps.min() >= 4 and np.median(gaps) == 7):
        return Calendar("week", first, numbered_weeks), (days - first + 3) // 7
    calendar = Calendar("day", first)
    # Accounting periods are whole weeks, such as 4, 4 and 5, and drift from the end of one month into the next.
    in_weeks = len(gaps) > 2 and not (gaps % 7).any() and 14 <= gaps.min() <= np.median(gaps) <= gaps.min() + 7 < 120
    if in_weeks and not (month_gaps.all() and np.ptp([date.fromordinal(day).day for day in distinct]) <= 14):
        counts = np.cumsum([0, *np.rint(gaps / gaps[gaps <= gaps.min() + 14].mean()).astype(int)])
        filled = first + 7 * np.rint(np.interp(range(counts[-1] + 1), counts, distinct - first) / 7).astype(int)
        per_year = round(364 * counts[-1] / gaps.sum())
        calendar = Calendar("accounting period", 0, per_year=per_year, days=tuple(filled.tolist()))
    elif month_gaps.all():
        unit = [unit for unit, months in _MONTHS_IN.items() if not (month_gaps % months).any()][-1]
        calendar = Calendar(unit, _month_count(first) // _MONTHS_IN[unit])
    return calendar, np.array([calendar.period_of(int(day)) for day in days])


def regroup(sales: Floats, calendar: Calendar, unit: str | None, findings: Findings) -> tuple[Floats, Calendar]:
    """`sales[series, period]` by a longer `unit`. A week that spans two months is shared out by its days."""
    if unit is None and calendar.unit == "day":
        raise refusal("The history is by day.", "Add --every week, month or quarter: the periods to plan for.")
    if unit is None or unit == calendar.unit or _SEASON.get(unit) == calendar.per_year:
        return sales, calendar
    if calendar.unit not in _UNITS[: _UNITS.index(unit)]:
        raise refusal(f"A history by {calendar.unit} cannot be summed by {unit}.", "Leave out --every.")
    old = np.array([calendar.first_day(period) for period in range(sales.shape[1] + 1)])
    start = int(old[0])
    monday = start - date.fromordinal(start).weekday()
    longer = Calendar(unit, monday if unit == "week" else _month_count(start) // _MONTHS_IN[unit])
    new = np.array([longer.first_day(period) for period in range(longer.period_of(int(old[-1]) - 1) + 2)])
    days = np.maximum(np.minimum.outer(old[1:], new[1:]) - np.maximum.outer(old[:-1], new[:-1]), 0)
    known = ~np.isnan(sales) @ days / days.sum(axis=0)
    summed = np.nan_to_num(sales) @ (days / np.diff(old)[:, None]) / np.where(known >= _LEAST_KNOWN, known, np.nan)
    whole = np.diff(new) - days.sum(axis=0) <= (_IDLE_DAYS if calendar.unit == "day" else 0)
    if not whole.all():
        partial = " and ".join(longer.label(period) for period in np.flatnonzero(~whole).tolist())
        findings.warnings.append(Fault(f"Left out, since the history covers only a part: {partial}."))
    return summed[:, whole], longer.starting_at(int(whole.argmax()))


def cut(sales: Floats, calendar: Calendar, request: Request) -> tuple[Floats, Calendar]:
    """Apply --since and --until, and leave out the periods at either end that have no figure."""
    periods = np.flatnonzero(~np.isnan(sales).all(axis=0))
    if request.since:
        periods = periods[periods >= _bound(request.since, calendar, request, "01-01")]
    if request.until:
        periods = periods[periods <= _bound(request.until, calendar, request, "12-31")]
    if not len(periods):
        raise refusal("No period with figures is left.", "Check --since, --until and --every.")
    return sales[:, periods[0] : periods[-1] + 1], calendar.starting_at(int(periods[0]))


def _bound(label: str, calendar: Calendar, request: Request, day_of_year: str) -> int:
    moment = parse(f"{label}-{day_of_year}" if len(label) == 4 else label, request.dates == "month-first")
    if calendar.unit == "period" and label.isdecimal():
        return int(label) - calendar.origin
    if moment and (calendar.days or calendar.unit in _UNITS):
        is_fiscal = moment.kind == "P" or "fy" in label.casefold()
        return calendar.period_of(_day(moment, request) if is_fiscal else moment.start.toordinal())
    if moment and calendar.unit != "period" and (moment.kind == "P" or len(label) == 4):
        part = moment.part or min(moment.start.month * 2 - 1, calendar.per_year)  # a year's first or last
        return calendar.per_year * moment.start.year + part - 1 - calendar.origin
    raise refusal(f"{quoted(label)} is not a period.", f"Write --since and --until like {calendar.label(0)}.")

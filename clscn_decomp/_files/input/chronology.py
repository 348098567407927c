"""The one parser of period labels: numbers, dates, months, quarters, weeks and accounting periods."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

SPELLINGS = "2025-03-31, 2025-03, Mar 2025, 2025-Q1, 2025-W07, FY25 P03 or a whole number"
_MONTH_NAMES = (
    "january januar janvier enero jänner, february februar février febrero, march märz mars marzo mrz, "
    "april avril abril, may mai mayo, june juni juin junio, july juli juillet julio, august août agosto, "
    "september septembre septiembre, october oktober octobre octubre, november novembre noviembre, "
    "december dezember décembre diciembre"
)
_MONTHS = {
    name[:end]: month
    for month, names in enumerate(_MONTH_NAMES.split(","), 1)
    for name in names.split()
    for end in range(4 if name.startswith("jui") else 3, len(name) + 1)
}
_DAYS_IN = {"day": (1, 1), "week": (7, 7), "month": (28, 31), "quarter": (89, 92), "year": (365, 366)}
_PART = r"(?P<kind>q|qtr|quarter|h|p|w|wk|week|kw|cw)[ .]?(?P<part>\d\d?)"
_PARTS_OF_YEAR = (
    rf"(?:fy ?(?=\d)|(?=\d{{4}}))(?P<year>\d{{4}}|\d\d)[-/ ]*{_PART}",
    rf"{_PART}[-/, ]+(?:fy ?|')?(?P<year>\d{{4}}|\d\d)",
)
_YEAR, _SHORT_YEAR, _MONTH = r"(?P<year>\d{4})", r"(?P<year>\d{4}|\d\d)", r"(?P<month>\d\d?)"
_DAY, _NAME, _GAP = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[^\W\d_]{3,})", r"[-/., ]*"
_TIME = r"(?P<time>[ t]\d\d?:[\d:.]+ ?(?:[ap]m|z|utc|[-+][\d:]+)?)?"
# Libraries find a date in nearly anything, such as the size 10-50, so only these shapes count as one.
_DATES = (
    rf"{_YEAR}(?:[-/. ]|-?m){_MONTH}",
    rf"{_MONTH}[-/.]{_YEAR}",
    rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_TIME}(?:/\d{{4}}-\d\d-\d\d)?",  # pandas adds a week's last day
    r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)?",
    rf"(?:{_DAY}{_GAP})?{_NAME}{_GAP}'?{_SHORT_YEAR}",
    rf"{_NAME}\.? {_DAY},? {_YEAR}",
    rf"{_YEAR}[-/., ]+{_NAME}\.?(?:[-/ ]{_DAY})?",
)
_DAY_FIRST = rf"{_DAY}[-/.]{_MONTH}[-/.]{_SHORT_YEAR}{_TIME}"
_MONTH_FIRST = rf"{_MONTH}[-/]{_DAY}[-/.]{_SHORT_YEAR}{_TIME}"


class Moment(NamedTuple):
    """When the period that a label names starts."""

    start: datetime
    kind: str = ""  # Q, H, W or P for a numbered quarter, half, week or accounting period of a year
    part: int = 0  # its number


class UnorderedError(ValueError):
    """The labels have no order of their own. The message completes "The periods ..."."""


@lru_cache(maxsize=1 << 16)
def parse(label: str, month_first: bool = False) -> Moment | None:
    """None unless the label names a year and something within it. `month_first` is for 01/02/2025."""
    text = label.casefold()
    with suppress(ValueError, OverflowError):  # as for a 13th month
        for pattern in _PARTS_OF_YEAR:
            if match := re.fullmatch(pattern, text):
                return _part_of_year(full_year(match["year"]), match["kind"][0].upper(), int(match["part"]))
        for pattern in (*_DATES, _MONTH_FIRST if month_first else _DAY_FIRST):
            if match := re.fullmatch(pattern, re.sub(r" (?:quarter|qtr)\b", "", text)):  # as in March quarter 1998
                return Moment(_date(**match.groupdict()))
    return None


def full_year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < 69 else 1900)


def month_number(name: str) -> int | None:
    return _MONTHS.get(name.casefold().removesuffix("."))


def _part_of_year(year: int, kind: str, part: int) -> Moment | None:
    if kind in "QH":
        return Moment(datetime(year, (part - 1) * (3 if kind == "Q" else 6) + 1, 1), kind, part)
    if kind == "P":  # only their order is known, and a year may have 13
        return Moment(datetime(year, 1, 1) + timedelta(28 * (part - 1)), kind, part) if 1 <= part <= 13 else None
    monday = datetime.fromisocalendar(year, 1, 1) + timedelta(7 * (part - 1))
    return Moment(monday, "W", part) if 0 < part < 54 else None


def _date(year: str, month: str, day: str | None = None, time: str | None = None) -> datetime:
    start = datetime(full_year(year), month_number(month) or int(month), int(day or 1))
    if not time:
        return start
    from dateutil import parser

    return parser.parse(time[1:].upper(), default=start)


def with_lost_zeros(labels: Sequence[str]) -> list[str]:
    """A spreadsheet takes 2021.10 and 10.2020 for numbers, and drops their last zero. The labels beside them tell."""
    if any(re.fullmatch(r"\d{4}\.0\d", label) for label in labels):
        return [re.sub(r"^\d{4}\.\d$", r"\g<0>0", label) for label in labels]
    if any(re.fullmatch(r"\d\d?\.(?:19|20)\d\d", label) for label in labels):
        return [re.sub(r"^\d\d?\.(?:19|20)\d$", r"\g<0>0", label) for label in labels]
    return list(labels)


def is_time(label: str) -> bool:
    return _number(label) is not None or bool(month_number(label) or parse(label) or parse(label, True))


def same_date(label: str, labels: Sequence[str]) -> str | None:
    """The one of `labels` that spells the same date in another way: a spreadsheet turns Jan 2025 into 2025-01-01."""
    readings = (parse, lambda text: parse(text, True), month_number)
    matches = {other for read in readings if (moment := read(label)) for other in labels if read(other) == moment}
    return matches.pop() if len(matches) == 1 else None


def distinct_dates(labels: Sequence[str]) -> list[str]:
    """The labels without those that spell an earlier one's date, whether the day or the month comes first."""
    first: dict[object, str] = {}
    for label in labels:
        readings = {parse(label), parse(label, True), month_number(label)} - {None}
        first.setdefault(readings.pop() if len(readings) == 1 and _number(label) is None else label, label)
    return list(first.values())


def in_order(labels: Sequence[str]) -> list[str]:
    """The labels from earliest to latest. They are given in order of first appearance."""
    if len(labels) < 2:
        return list(labels)
    orders = []
    for month_first in () if all(map(str.isdigit, labels)) else (False, True):
        moments = [moment for label in with_lost_zeros(labels) if (moment := parse(label, month_first))]
        if len(moments) == len(labels) and len({moment.kind for moment in moments}) == 1:
            orders.append(_sorted_by(labels, [moment.start.replace(tzinfo=None) for moment in moments]))
    if orders and orders[0] != orders[-1]:
        raise UnorderedError("have one order if the day comes first and another if the month does")
    numbers = list(map(_number, labels))  # dates come before numbers, since 12.2024 is earlier than 01.2025
    return orders[0] if orders else _months_in_order(labels) if None in numbers else _sorted_by(labels, numbers)


def unequal_steps(labels: Sequence[str]) -> str:
    """Words for two steps of unequal length between these periods. Empty if the labels show no such steps."""
    readings = [steps for month_first in (False, True) if (steps := _days_between(labels, month_first))]
    # Calendar months, quarters and years differ by a few days.
    if not readings or any(max(steps) - min(steps) <= min(7, max(steps) // 9) for steps in readings):
        return ""
    first, second = sorted(readings[0].index(pick(readings[0])) for pick in (min, max))
    return "from {} to {}, and from {} to {}".format(*labels[first : first + 2], *labels[second : second + 2])


def step_name(labels: Sequence[str]) -> str | None:
    """The unit of time that each of these periods lasts, if their labels show it."""
    for steps in (_days_between(labels, month_first) for month_first in (False, True)):
        for name, (least, most) in _DAYS_IN.items():
            if steps and least <= min(steps) and max(steps) <= most:
                return name
    return None


def _days_between(labels: Sequence[str], month_first: bool) -> list[int]:
    """From each period's start to the next one's. Empty unless all are dates, years or names of months."""
    if None not in (months := [month_number(label) for label in labels]):
        return [30 * ((after - before) % 12) for before, after in pairwise(filter(None, months))]
    moments = [moment for label in with_lost_zeros(labels) if (moment := parse(label, month_first) or _year(label))]
    if len(moments) < len(labels):
        return []
    # A year has 12 or 13 accounting periods, and only their order is known.
    return [
        28
        if before.kind == "P" and before.part >= 12 and after.part == 1 and after.start.year == before.start.year + 1
        else abs((after.start.date() - before.start.date()).days)
        for before, after in pairwise(moments)
    ]


def _year(label: str) -> Moment | None:
    """The start of 2025, FY25, Year 2025, 2025/26 or 2025-2029."""
    match = re.fullmatch(r"(?i)(?:[a-z]{1,4} ?)?((?:19|2[01])\d\d)(?: ?[-–/] ?(?:\d\d){1,2})?|[cf]y ?(\d\d)", label)
    return Moment(datetime(full_year(match[1] or match[2]), 1, 1)) if match else None


def _sorted_by(labels: Sequence[str], keys: Sequence[Any]) -> list[str]:
    if len(set(keys)) < len(keys):
        raise UnorderedError("include two spellings of the same moment, of which one should be used throughout")
    return [label for _, label in sorted(zip(keys, labels, strict=True))]


def _months_in_order(labels: Sequence[str]) -> list[str]:
    months = [month for label in labels if (month := month_number(label))]
    if len(months) < len(labels):
        raise UnorderedError("are neither all numbers nor all dates, so their order is unknown")
    calendar = _sorted_by(labels, months)
    starts = [month for month in months if (month - 2) % 12 + 1 not in months]
    if len(starts) == 1:  # an unbroken run, which may cross New Year
        return _sorted_by(labels, [(month - starts[0]) % 12 for month in months])
    first = calendar.index(labels[0])
    if first and list(labels) == calendar[first:] + calendar[:first]:
        raise UnorderedError(f"may start in {labels[0]} or in {calendar[0]}, since they name no year")
    return calendar


def _number(label: str) -> float | None:
    return float(label.replace(",", ".")) if re.fullmatch(r"-?\d+([.,]\d+)?", label) else None

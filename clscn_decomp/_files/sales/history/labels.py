"""The cells that name a period, joined into one label that `chronology.parse` reads."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from itertools import pairwise

from clscn_decomp._files.input.chronology import SPELLINGS, full_year, month_number, parse, with_lost_zeros
from clscn_decomp._files.input.findings import quoted, refusal
from clscn_decomp._files.sales.request import Request

HOW_TO_WRITE = f"Write periods like {SPELLINGS}, or give their --date-format, such as %y-%b for 25-Mar."


def in_iso_form(label: str, date_format: str) -> str:
    with suppress(ValueError, re.error):
        return str(datetime.strptime(label, date_format).date())
    return label


def is_date(label: str) -> bool:
    """Whether a label surely names a day, week, month or quarter of some year. 12.2024 may as well be a quantity."""
    return not re.fullmatch(r"[-\d]?\d*[.,]?\d*", label) and bool(parse(label) or parse(label, True))


def is_part_of_year(label: str) -> bool:
    return bool(re.fullmatch(r"[QqHhWw]\d\d?", label) or month_number(label))


def year_in(label: str) -> int | None:
    """The year in 2021, FY21 or 2021-22."""
    match = re.fullmatch(r"(?:fy ?(?=\d)|(?=19\d\d|20\d\d))(\d{4}|\d\d)(?:[-/–](?:\d\d){1,2})?", label, re.I)
    return full_year(match[1]) if match else None


def fiscal_shift(request: Request) -> int:
    """The months from January to the start of the fiscal year of the same number."""
    year, _, start = (text.strip() for text in (request.fiscal_year or "2000=2000-01").partition("="))
    number, moment = year_in(year), parse(start)
    if not number or not moment or abs(shift := 12 * (moment.start.year - number) + moment.start.month - 1) > 11:
        problem = f"--fiscal-year {quoted(request.fiscal_year)} is not a year and the month in which it starts."
        raise refusal(problem, "Write it like 2021=2021-04, or 2021=2020-10.")
    return shift


def period_labels(cells: Sequence[tuple[str, ...]], header: str, request: Request) -> list[str]:
    """A label for each distinct period: one cell, a year and a part of it, or a year, a month and a day.

    `header` is the name above the last cell, and says what a bare number counts: weeks, quarters, months or periods.
    """
    letter = "W" if re.search("week|^[kc]?w", header) else "Q" if re.search("quarter|^q", header) else "P"
    if len(cells[0]) != 2:
        labels = with_lost_zeros(["-".join(period) for period in cells])
        found = [re.fullmatch(r"(\d{4})[-/. ]?(\d\d?)", label) for label in labels]
        last = max((int(match[2]) for match in found if match), default=0)
        if letter == "W" or (letter, last) in (("Q", 1), ("Q", 2), ("Q", 3), ("Q", 4), ("P", 13)):
            return [f"{at[1]}-{letter}{at[2]}" if at else label for at, label in zip(found, labels, strict=True)]
        if number := next((label for label in labels if re.fullmatch(r"\d{4}\.1", label)), None):
            raise refusal(f"{number} may be January, October or a first quarter.", HOW_TO_WRITE)
        return labels
    counts_from_start = request.fiscal_year and not header.startswith("month")
    letter = "" if letter == "P" and not counts_from_start and all(part != "13" for _, part in cells) else letter
    labels = [
        part if is_date(part) else f"{year_in(year) or year}-{letter * part.isdigit()}{part}" for year, part in cells
    ]
    # Calendar months that run on from December to January, or that stand in a year like FY21, span two calendar years.
    dated = {at: moment for at, label in enumerate(labels) if not is_date(cells[at][1]) and (moment := parse(label))}
    kind = "" if any(not moment.kind for moment in dated.values()) else "Q"  # quarters among months are subtotals
    months = {at: moment.start.month for at, moment in dated.items() if moment.kind == kind}
    steps = {months[b] - months[a] for a, b in pairwise(months) if cells[a][0] == cells[b][0]}
    wraps = steps in ({1, -11}, {-1, 11}, {3, -9}, {-3, 9})
    for at, month in months.items() if wraps or not kind else ():
        year, shift = dated[at].start.year, fiscal_shift(request)
        if not request.fiscal_year and (wraps or not cells[at][0].isdigit()):
            problem = f"{quoted(cells[at][0])} looks like a fiscal year, and may be named after its start or its end."
            raise refusal(problem, f"Say in which month it starts, as in --fiscal-year {year}={year}-{month:02}.")
        labels[at] = f"{year + (shift + (month - 1 - shift) % 12) // 12}-{month:02}"
    return labels

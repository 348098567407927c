"""A file as one sales series per market and product."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.errors import Fault
from clscn_decomp._files.input.chronology import parse
from clscn_decomp._files.input.findings import Findings, quoted, refusal, some, some_names
from clscn_decomp._files.input.limits import MAX_ARRAY_CELLS, require_within
from clscn_decomp._files.input.text import label_text, nearest, word_key
from clscn_decomp._files.sales.request import DEFAULT_MARKET, MARKET, PRODUCT, Pair, Request, Series

from .calendar import Calendar, cut, place, regroup
from .fields import Field, combinations, find_field, keys_of, listing
from .grid import read_grid
from .layout import find_layout
from .records import Records, read_records
from .totals import find_totals

_FEWEST_ORDERS = 20
_RECURRING = 1.1  # periods per label of a field that numbers orders
_LATEST_START = date(9000, 1, 1).toordinal()  # databases write 9999-12-31 for "never"


@dataclass(frozen=True, eq=False)
class Roles:
    market: Field | None
    product: Field | None
    summed: Sequence[Field]
    by_day: bool
    by_order: bool  # whether each row is one order among many, and no series' whole figure for its period

    @property
    def fields(self) -> list[Field]:
        return list(dict.fromkeys(field for field in (self.market, self.product, *self.summed) if field))


@dataclass(frozen=True, eq=False)
class History:
    series: Sequence[Series]
    calendar: Calendar
    sales: Floats  # [series, period], with nan where unknown
    roles: Roles


def read_history(source: object, request: Request, findings: Findings) -> History:
    grid = read_grid(source, request.sheet, findings)
    everything = read_records(grid, find_layout(grid, request.period), request, findings)
    everything = _without_subtotals(everything, request, findings)
    # The whole file says which periods were reported, so that a series reads the same whichever others are kept.
    calendar, periods, reported = _time_axis(everything, request, findings)
    records = _select(everything, request)
    roles = _assign_roles(records, request, by_day=calendar.unit == "day")
    first, line = combinations([field.codes for field in roles.fields], len(records.quantity))
    sales = _tabulate(records, roles, line, periods, reported, request, findings)
    labels = {field: field.take(first) for field in roles.fields}
    wanted = _without_totals(sales, list(labels.values()), request.drop_totals, findings)
    series = _names(roles, first[wanted], request)
    _warn_of_spellings(series, findings)
    sales, calendar = cut(*regroup(_add_up(sales[wanted], series), calendar, request.every, findings), request)
    return History(list(dict.fromkeys(series)), calendar, sales, roles)


def _without_subtotals(records: Records, request: Request, findings: Findings) -> Records:
    """Quarters among months are their sums, and must not be added to the months in which they start."""
    labels = records.period.labels
    longer = np.array([(moment := parse(label)) is not None and moment.kind in ("Q", "H") for label in labels], bool)
    shorter, names = (np.array(labels, dtype=object)[which].tolist() for which in (~longer, longer))
    if not (names and shorter):
        return records
    if (calendar := place(shorter, request, Findings())[0]).unit in ("quarter", "half-year", "year", "period"):
        return records
    problem = f"Not read, since the other periods are {calendar.unit}s: {some_names(names)}."
    findings.warnings.append(Fault(problem, "That is right for subtotals."))
    kept = records.take(~longer[records.period.codes])
    return replace(kept, period=Field(kept.period.names, shorter, (np.cumsum(~longer) - 1)[kept.period.codes]))


def _time_axis(records: Records, request: Request, findings: Findings) -> tuple[Calendar, Ints, Bools]:
    """The calendar, the period of each label, and for each period whether any series has a figure."""
    labels, has_figure = records.period.labels, ~np.isnan(records.quantity)
    if not has_figure.any():
        raise refusal("The table has no figures.", "Check --sheet, --period and --quantity.")
    calendar, periods = place(labels, request, findings)
    if calendar.unit != "period" and calendar.first_day(0) > _LATEST_START:
        raise refusal(f"Dates such as {quoted(labels[0])} stand for no date.", "Name another column with --period.")
    ordered = np.sort(periods)
    gaps = np.diff(ordered, prepend=0)
    if gaps.max() > max(2 * len(labels), 366 if calendar.unit == "day" else 24):
        ends = [labels[int(np.argmax(periods == ordered[gaps.argmax() - back]))] for back in (1, 0)]
        raise refusal(f"There is no period between {' and '.join(map(quoted, ends))}.", "Is one of them mistyped?")
    return calendar, periods, np.bincount(periods[records.period.codes], has_figure, periods.max() + 1) > 0


def _matches(label: str, pattern: str) -> bool:
    """Whatever the case, with * for any text."""
    return bool(re.fullmatch(".*".join(map(re.escape, label_text(pattern).split("*"))), label, re.IGNORECASE))


def _select(records: Records, request: Request) -> Records:
    """Apply --keep and --drop. Several --keep on one field add to each other."""
    wanted = np.ones(len(records.quantity), dtype=bool)
    for field, codes in _matching(records.fields, request.keep).items():
        wanted &= np.isin(field.codes, codes)
    for field, codes in _matching(records.fields, request.drop).items():
        wanted &= ~np.isin(field.codes, codes)
    if np.isnan(records.quantity[wanted]).all():
        raise refusal("No figures are left to read.", "Check the file, --keep and --drop.")
    return records.take(wanted)


def _matching(fields: Sequence[Field], rules: Sequence[Pair]) -> dict[Field, list[int]]:
    matched: dict[Field, list[int]] = {}
    for name, pattern in rules:
        field = find_field(fields, name)
        codes = [code for code, label in enumerate(field.labels) if _matches(label, pattern)]
        if not codes:
            similar = nearest(pattern, field.labels)
            remedy = f"Did you mean {quoted(similar)}?" if similar else "Give a whole label, or use * for any text."
            raise refusal(f"{quoted(pattern)} matches nothing in {field.describe()}.", remedy)
        matched.setdefault(field, []).extend(codes)
    return matched


def _assign_roles(records: Records, request: Request, by_day: bool) -> Roles:
    fields = records.fields
    summed = [find_field(fields, name) for name in request.sum]
    market, product = (find_field(fields, name) if name else None for name in (request.market, request.product))
    free = [field for field in fields if field not in (market, product, *summed)]
    market = market or _called(free, MARKET)
    product = product or _called(free, PRODUCT)
    # Rows of longer periods may hold a total or a second measure, so they are only added up on request.
    tried = [field for field in (fields if by_day else summed) if field not in (market, product)]
    orders = [field for field in tried if _numbers_orders(field, records.period)]
    varying = [field for field in free if len(field.in_use()) > 1 and field not in orders]
    if not (market or product or summed):
        if sum(not field.is_part for field in varying) > 1:
            problem = "It is unclear what the series are. Say which field is the --market and which the --product."
            raise refusal(problem, listing(varying))
        market = varying[0] if varying else _called(free, ["header"])
    return Roles(market, product, [] if orders else summed, by_day, bool(orders))


def _numbers_orders(field: Field, period: Field) -> bool:
    """Whether a field is like an order's number: it has many labels, and hardly any recurs in a second period."""
    labels = len(np.unique(field.codes))
    if labels < _FEWEST_ORDERS or len(period.labels) < 2:
        return False
    return len(combinations([field.codes, period.codes], len(field.codes))[0]) < _RECURRING * labels


def _called(fields: Sequence[Field], names: Sequence[str]) -> Field | None:
    return next((field for name in names for field in fields if name in keys_of(field.names)), None)


def _tabulate(
    records: Records, roles: Roles, line: Ints, periods: Ints, reported: Bools, request: Request, findings: Findings
) -> Floats:
    """[line, period], where a line is a series before any are added up."""
    shape = int(line.max()) + 1, len(reported)
    remedy = "Choose fewer series with --keep."
    require_within(shape[0] * shape[1], MAX_ARRAY_CELLS // 5, "series × periods", remedy)
    slot = line * shape[1] + periods[records.period.codes]
    # Orders are there to be added up. One is only repeated if all its labels are.
    entry = combinations([slot, *(field.codes for field in records.fields)], len(slot))[1] if roles.by_order else slot
    used = _settle_repeats(records, roles.fields, entry, request.repeats, findings)

    def total(figures: Bools, weights: Floats | None = None) -> Floats:
        return np.bincount(slot[figures], weights, shape[0] * shape[1]).reshape(shape).astype(float)

    sales, known = total(used, records.quantity[used]), total(used) > 0
    if request.missing is None:
        # Exports leave out the rows of what did not sell. A blank, or a whole period without rows, is another matter.
        absent = ~known & (total(~used) == 0) & (reported | roles.by_day)
        if not roles.by_day and (gaps := np.count_nonzero(absent & np.logical_or.accumulate(known, axis=1))):
            problem = f"A series has no row for a period after its first in {gaps:,} cases, which count as no sales."
            findings.warnings.append(Fault(problem, "If those figures were lost, add --missing unknown."))
        known |= absent
    return sales if request.missing == "zero" else np.where(known, sales, np.nan)


def _settle_repeats(records: Records, keys: Sequence[Field], slot: Ints, rule: str, findings: Findings) -> Bools:
    """The figures to add up, where `slot[figure]` numbers its series and period and `rule` is --repeats."""
    used: Bools = ~np.isnan(records.quantity)
    figures = np.flatnonzero(used)
    figures = figures[np.argsort(slot[figures], kind="stable")]
    again = np.flatnonzero(np.diff(slot[figures]) == 0)
    if not len(again):
        return used
    earlier, later = figures[again], figures[again + 1]
    # Different series are only added up on request: one may be the other's total, or the same in another unit.
    differences = {field: np.count_nonzero(field.codes[earlier] != field.codes[later]) for field in records.fields}
    if any(differences.values()):
        field = max(differences, key=lambda field: (differences[field], -len(field.in_use())))
        problem = f"Several series have the same market and product. They differ in {field.describe()}."
        remedy = "Give that field to --market, --product, --keep FIELD=LABEL or --sum."
        if field.name == "header":
            remedy += " If only one of those columns holds the units sold, name it with --quantity."
        raise refusal(problem, remedy)

    def example(one: int, other: int) -> str:
        labels = " ".join(field.labels[field.codes[one]] for field in (*keys, records.period))
        figures = (f"{records.quantity[at]:g} in row {records.rows[at]}" for at in (one, other))
        return f"{labels} ({' and '.join(figures)})"

    problem = f"Repeated rows: {some(map(example, earlier, later), len(later))}."
    if same := np.count_nonzero(records.quantity[earlier] == records.quantity[later]):
        problem += f" In {same:,} the quantity is the same too, as if a row had been copied."
    remedy = "They are added up; --repeats first or last keeps one instead."
    findings.warnings.append(Fault(problem, remedy if rule == "sum" else f"The {rule} of each is kept."))
    if rule != "sum":
        used[later if rule == "first" else earlier] = False
    return used


def _without_totals(sales: Floats, fields: Sequence[Field], drop: bool, findings: Findings) -> Bools:
    wanted = np.ones(len(sales), dtype=bool)
    for field, codes in find_totals(sales, fields).items():
        names = [field.labels[code] for code in codes]
        problem = f"Totals of other series in {quoted(field.name)}: {', '.join(map(repr, names))}."
        if drop:
            wanted &= ~np.isin(field.codes, codes)
            remedy = "They are left out."
        else:
            flag = shlex.quote(f"{field.name}={names[0]}")
            remedy = f"Their sales count twice. Add --drop-totals, or choose with --keep or --drop {flag}."
        findings.warnings.append(Fault(problem, remedy))
    return wanted


def _names(roles: Roles, figures: Ints, request: Request) -> list[Series]:
    """The market and product of these figures, after --rename."""
    markets, products = (
        [field.labels[code] for code in field.codes[figures]] if field else [default] * len(figures)
        for field, default in ((roles.market, DEFAULT_MARKET), (roles.product, ""))
    )
    labels = [label for label in dict.fromkeys(markets + products) if label]
    for pattern, _ in request.rename:
        if not any(_matches(label, pattern) for label in labels):
            problem = f"--rename {quoted(pattern)} matches no market or product."
            raise refusal(problem, f"They are {some_names(labels)}.")
    name = {label: label for label in labels}
    for pattern, new in reversed(request.rename):  # the first that matches counts
        name |= {label: label_text(new) for label in labels if _matches(label, pattern)}
    return [Series(name[market], name.get(product, "")) for market, product in zip(markets, products, strict=True)]


def _warn_of_spellings(series: Sequence[Series], findings: Findings) -> None:
    for labels in zip(*series, strict=True):
        first: dict[str, str] = {}
        pairs = [(first.setdefault(word_key(label), label), label) for label in dict.fromkeys(labels)]
        if twins := [f"{quoted(one)} and {quoted(other)}" for one, other in pairs if one != other]:
            problem = f"These names differ only in case or punctuation, and count as two: {some(twins, len(twins))}."
            findings.warnings.append(Fault(problem, "If they are one, join them with --rename LABEL=NAME."))


def _add_up(sales: Floats, series: Sequence[Series]) -> Floats:
    """The lines of each series, summed. A gap in one line makes the sum unknown; before and after its life it is 0."""
    position = {name: at for at, name in enumerate(dict.fromkeys(series))}
    target = np.array([position[name] for name in series])
    known = ~np.isnan(sales)
    alive = np.logical_or.accumulate(known, axis=1) & np.logical_or.accumulate(known[:, ::-1], axis=1)[:, ::-1]
    total, seen = np.zeros((2, len(position), sales.shape[1]))
    np.add.at(total, target, np.where(known | alive, sales, 0))
    np.add.at(seen, target, known)
    return np.where(seen > 0, total, np.nan)

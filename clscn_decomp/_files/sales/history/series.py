"""A file as one sales series for each market and product."""

import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.errors import Fault
from clscn_decomp._files.input.findings import (
    MAX_ARRAY_CELLS,
    Findings,
    quoted,
    refusal,
    require_within,
    some,
    some_names,
)
from clscn_decomp._files.input.text import label_text, word_key
from clscn_decomp._files.sales.request import DEFAULT_MARKET, MARKET, PRODUCT, Request, Series

from .calendar import Calendar, cut, place, regroup
from .fields import Field, combinations, is_called, matches, name_key
from .grid import read_grid
from .records import Records, read_records
from .totals import find_totals

_FEWEST_ORDERS = 20
_UNIT_COLUMN = re.compile(r"uom|^u?m$|^(sales|base|order|qty|quantity)?unit|measure|^pack|einheit|unité|unidad")
_UNIT = re.compile(r"(?i)(ea|each|pc|piece|unit|dz|doz|dozen|pair|pack|box|boxe|case|carton|pallet|kg|t|ton|lb|l)s?")


class History(NamedTuple):
    series: Sequence[Series]
    calendar: Calendar
    sales: Floats  # [series, period], with nan where unknown
    notes: Sequence[str]  # on how it was read


def read_history(source: object, request: Request, findings: Findings) -> History:
    everything = read_records(read_grid(source, request.sheet, findings), request, findings)
    records = _selected(everything, request)
    market, product, summed = _roles(records.fields, request)
    others = [field for field in records.fields if field not in (market, product)]
    numbers = [field for field in others if _numbers_orders(field, records.period)]
    # The whole file says which periods were reported, so that a series reads the same whichever others are kept.
    used, codes = np.unique(everything.period.codes, return_inverse=True)
    labels = [everything.period.labels[code] for code in used]
    calendar, periods = place(labels, bool(numbers and request.every), request, findings)
    reported = np.bincount(periods[codes], ~np.isnan(everything.quantity)) > 0
    _require_dense(labels, periods, calendar, request)
    # Rows of longer periods may hold a total or a second measure, so they are only added up on request.
    orders = any(calendar.unit == "day" or field in summed for field in numbers)
    if not (market or product or summed):
        market = _lone_field([field for field in others if field not in numbers or not orders])
    keys = list(dict.fromkeys(filter(None, (market, product, *(() if orders else summed)))))
    first, line = combinations([field.codes for field in keys], len(records.rows))
    require_within(len(first) * len(reported), MAX_ARRAY_CELLS // 5, "series × periods", "Choose fewer with --keep.")
    slot = line * len(reported) + periods[np.searchsorted(used, records.period.codes)]
    unused = [field for field in others if field not in (market, *summed)]
    _name_unused(unused, line, ~np.isnan(records.quantity), orders, findings)
    # Orders are there to be added up. One is only repeated if all its labels are.
    entry = combinations([slot, *(field.codes for field in records.fields)], len(slot))[1] if orders else slot
    counted = _without_repeats(records, keys, entry, request.repeats, findings)
    sales = _tabulate(records.quantity, counted, slot, reported | (calendar.unit == "day"), request, findings)
    wanted = _without_totals(sales, [field.take(first) for field in keys], request.drop_totals, findings)
    series = _names(market, product, first[wanted], request, findings)
    sales = _added_up(_rises(sales[wanted]) if request.running_totals else sales[wanted], series)
    sales, calendar = cut(*regroup(sales, np.flatnonzero(reported), calendar, request.every, findings), request)
    notes = [f"{role} from {field.names[0]!r}" for role, field in (("market", market), ("product", product)) if field]
    notes += ["its rows are orders, and are added up"] * orders
    return History([*dict.fromkeys(series)], calendar, sales, notes)


def _find(fields: Sequence[Field], name: str) -> Field:
    if found := _called(fields, [name]):
        return found
    raise refusal(f"There is no field {quoted(name)}.", _listing(fields))


def _listing(fields: Sequence[Field]) -> str:
    return "\n  ".join(["The fields are:", *map(str, fields)]) if fields else ""


def _called(fields: Sequence[Field], names: Sequence[str]) -> Field | None:
    return next((field for name in names for field in fields if is_called(field.names, name)), None)


def _selected(records: Records, request: Request) -> Records:
    """Apply --keep and --drop. Several --keep on one field add to each other."""
    kept: dict[Field, Bools] = {}
    wanted = np.ones(len(records.rows), dtype=bool)
    for name, pattern in request.keep + tuple(rule for rule in request.drop if rule[0] != "period"):
        field = _find(records.fields, name)
        if not (found := np.array([matches(label, pattern) for label in field.labels])[field.codes]).any():
            raise refusal(f"{quoted(pattern)} matches nothing in {field}.", "Give a whole label, or * for any text.")
        if (name, pattern) in request.drop:
            wanted &= ~found
        else:
            kept[field] = kept.get(field, found) | found
    wanted = np.all([wanted, *kept.values()], axis=0)
    if np.isnan(records.quantity[wanted]).all():
        raise refusal("No figures are left to read.", "Check the file, --quantity, --keep and --drop.")
    return records.take(wanted)


def _roles(fields: Sequence[Field], request: Request) -> tuple[Field | None, Field | None, list[Field]]:
    """The market, the product and the fields of --sum, by their flags or their usual names."""
    summed = [_find(fields, name) for name in request.sum]
    market, product = (_find(fields, name) if name else None for name in (request.market, request.product))
    free = [field for field in fields if field not in (market, product, *summed)]
    return market or _called(free, MARKET), product or _called(free, PRODUCT), summed


def _lone_field(fields: Sequence[Field]) -> Field | None:
    varying = [field for field in fields if field.in_use()[1:] and not re.fullmatch(r"part\d+", field.names[0])]
    if varying[1:]:
        problem = "It is unclear what the series are. Say which field is the --market and which the --product."
        raise refusal(problem, _listing(fields))
    return varying[0] if varying else _called(fields, ["header"])


def _numbers_orders(field: Field, period: Field) -> bool:
    """Whether a field is like an order's number: it has many labels, and hardly any recurs in a second period."""
    pairs = len(combinations([field.codes, period.codes], len(field.codes))[0])
    return max(_FEWEST_ORDERS, pairs / 1.1) <= len(field.in_use())


def _require_dense(labels: Sequence[str], periods: Ints, calendar: Calendar, request: Request) -> None:
    """Wide gaps come from a mistyped date, or from labels that mean other periods than they seem to."""
    gaps = np.diff(distinct := np.unique(periods), prepend=0)
    is_sparse = calendar.unit != "day" and not request.missing and 2 * len(distinct) <= distinct[-1]
    if is_sparse or gaps.max() > max(2 * len(labels), 366 if calendar.unit == "day" else 24):
        ends = [labels[int(np.argmax(periods == distinct[gaps.argmax() - back]))] for back in (1, 0)]
        problem = f"Most {calendar.unit}s have no row, such as those between {' and '.join(map(quoted, ends))}."
        raise refusal(problem, "Is a date mistyped, or a row lost? If not, add --missing zero or unknown.")


def _name_unused(fields: Sequence[Field], line: Ints, known: Bools, orders: bool, findings: Findings) -> None:
    """Name the fields that have no role, and refuse one that gives a series several units."""
    for field in fields:
        units = [label for label in field.labels if _UNIT.fullmatch(label)]
        mixed = len(combinations([line[known], field.codes[known]], known.sum())[0]) > len(np.unique(line[known]))
        if mixed and (units[1:] or _UNIT_COLUMN.search(name_key(field.names[0]))):
            remedy = f"Convert the quantities to one unit. If they are in one, add --sum {shlex.quote(field.names[0])}."
            raise refusal(f"One series has quantities in several units: {field}.", remedy)
    if shown := [str(field) for field in fields if not re.fullmatch(r"header|part\d+", field.names[0])]:
        problem = "The orders are added up whatever their" if orders else "Fields that name no market or product:"
        findings.warnings.append(Fault(f"{problem} {', '.join(shown)}.", "--keep and --drop choose by them."))


def _without_repeats(records: Records, keys: Sequence[Field], slot: Ints, rule: str, findings: Findings) -> Bools:
    """The figures to add up, where `slot[figure]` numbers its series and period and `rule` is --repeats."""
    counted: Bools = ~np.isnan(records.quantity)
    figures = np.flatnonzero(counted)[np.argsort(slot[counted], kind="stable")]
    again = np.flatnonzero(np.diff(slot[figures]) == 0)
    earlier, later = figures[again], figures[again + 1]
    # Different series are only added up on request: one may be the other's total, or the same in another unit.
    differences = {field: np.count_nonzero(field.codes[earlier] != field.codes[later]) for field in records.fields}
    if any(differences.values()):
        field = max(differences, key=lambda field: (differences[field], -len(field.in_use())))
        remedy = "Give that field to --market, --product, --keep FIELD=LABEL or --sum, or pick a --quantity."
        raise refusal(f"Several series have the same market and product. They differ in {field}.", remedy)

    def example(one: int, other: int) -> str:
        labels = " ".join(field.labels[field.codes[one]] for field in (*keys, records.period))
        figures = " and ".join(f"{records.quantity[at]:g} in row {records.rows[at]}" for at in (one, other))
        return f"{labels} ({figures})"

    if len(later):
        remedy = "They are added up; --repeats first or last keeps one instead."
        remedy = remedy if rule == "sum" else f"The {rule} of each is kept."
        findings.warnings.append(Fault(f"Repeated rows: {some(map(example, earlier, later), len(later))}.", remedy))
        counted[{"sum": later[:0], "first": later, "last": earlier}[rule]] = False
    return counted


def _tabulate(
    quantity: Floats, counted: Bools, slot: Ints, reported: Bools, request: Request, findings: Findings
) -> Floats:
    """[line, period], where a line is a series before any are added up."""
    size = (slot.max() // len(reported) + 1) * len(reported)
    weights = np.where(counted, quantity, 0), counted, None
    sales, figures, rows = (np.bincount(slot, it, size).reshape(-1, len(reported)) for it in weights)
    # Exports leave out the rows of what did not sell. A blank, or a whole period without rows, is another matter.
    absent = (rows == 0) & reported & (request.missing is None)
    if not request.every and (gaps := np.count_nonzero(absent & np.logical_or.accumulate(figures > 0, axis=1))):
        problem = f"A series has no row for a period after its first in {gaps:,} cases, which count as no sales."
        findings.warnings.append(Fault(problem, "If those figures were lost, add --missing unknown."))
    return np.where((figures > 0) | absent | (request.missing == "zero"), sales, np.nan)


def _without_totals(sales: Floats, fields: Sequence[Field], drop: bool, findings: Findings) -> Bools:
    wanted = np.ones(len(sales), dtype=bool)
    for field in fields:
        group = combinations([other.codes for other in fields if other is not field], len(sales))[1]
        if codes := find_totals(sales, field, group):
            wanted &= ~(np.isin(field.codes, codes) & drop)
            names = ", ".join(repr(field.labels[code]) for code in codes)
            remedy = "They are left out." if drop else "Their sales count twice. Add --drop-totals, --keep or --drop."
            findings.warnings.append(Fault(f"Totals of other series in {quoted(field.names[0])}: {names}.", remedy))
    return wanted


def _names(
    market: Field | None, product: Field | None, figures: Ints, request: Request, findings: Findings
) -> list[Series]:
    """The market and product of these figures, after --rename. The first pattern that matches counts."""
    markets, products = (
        [field.labels[code] for code in field.codes[figures]] if field else [default] * len(figures)
        for field, default in ((market, DEFAULT_MARKET), (product, ""))
    )
    name = {label: label for label in markets + products if label}
    for pattern, new in reversed(request.rename):
        if not (found := [label for label in name if matches(label, pattern)]):
            problem = f"--rename {quoted(pattern)} matches no market or product."
            raise refusal(problem, f"They are {some_names([*name])}.")
        name |= dict.fromkeys(found, label_text(new))
    first = {word_key(label): label for label in reversed(name.values())}
    if twins := [f"{first[word_key(it)]!r} and {it!r}" for it in name.values() if first[word_key(it)] != it]:
        problem = f"These names differ only in case or punctuation, and count as two: {some(twins, len(twins))}."
        findings.warnings.append(Fault(problem, "If they are one, join them with --rename LABEL=NAME."))
    return [Series(name[market], name.get(product, "")) for market, product in zip(markets, products, strict=True)]


def _rises(totals: Floats) -> Floats:
    """The sales behind running totals. A total that falls by over half has started again, as in a new year."""
    before = np.hstack([np.full((len(totals), 1), np.nan), totals[:, :-1]])
    return np.where(totals < before / 2, totals, totals - before)


def _added_up(sales: Floats, series: Sequence[Series]) -> Floats:
    """The lines of each series, summed. A gap in one line makes the sum unknown; before and after its life it is 0."""
    position = {name: at for at, name in enumerate(dict.fromkeys(series))}
    target, known = [position[name] for name in series], ~np.isnan(sales)
    alive = np.logical_or.accumulate(known, axis=1) & np.logical_or.accumulate(known[:, ::-1], axis=1)[:, ::-1]
    total, seen = np.zeros((2, len(position), sales.shape[1]))
    np.add.at(total, target, np.where(alive, sales, 0))
    np.add.at(seen, target, known)
    return np.where(seen > 0, total, np.nan)

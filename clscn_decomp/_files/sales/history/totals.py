"""Finding the totals among series, by their names and by their figures."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._files.sales.request import TOTAL

from .fields import Field, combinations

# Published totals are rounded, or count only once what falls into two parts. So a total may be this far from the sum,
_LEVEL_TOLERANCE = 0.1
# provided that the sum also explains all but this share of its movement from period to period.
_MOVEMENT_TOLERANCE = 0.25
_COPY_TOLERANCE = 0.02  # for a total with a single part
_FEWEST_PERIODS = 6
_GROUPS_TRIED = 12
_LONGEST_RUN = 200


def find_totals(sales: Floats, fields: Sequence[Field]) -> dict[Field, list[int]]:
    """The codes of the labels that are totals of other labels, by field. `sales[series, period]` has nan for unknown.

    Series that differ in one field only are compared. A label must be a total in most such groups, so that a
    coincidence in one of them does not count.
    """
    sales = np.nan_to_num(sales)
    size = sales.sum(axis=1)
    totals = {}
    for field in fields:
        _, group = combinations([other.codes for other in fields if other is not field], len(sales))
        tried: Counter[int] = Counter()
        found: Counter[int] = Counter()
        for chosen in np.argsort(-np.bincount(group, size))[:_GROUPS_TRIED]:
            members = np.flatnonzero((group == chosen) & (size > 0))
            members = members[np.argsort(field.codes[members])]
            if len(members) > 1:
                tried.update(field.codes[members].tolist())
                found.update(field.codes[members[_totals_among(sales[members])]].tolist())
        codes = {code for code, count in found.items() if 2 * count > tried[code]} | _named_totals(field, size)
        if codes:
            totals[field] = sorted(codes)
    return totals


def _named_totals(field: Field, size: Floats) -> set[int]:
    """A product may be called Total Care, so the label must also outsell all those that are not so named."""
    by_label = np.bincount(field.codes, size, len(field.labels))
    named = np.array([bool(TOTAL.search(label)) for label in field.labels])
    others = by_label[~named & (by_label > 0)]
    return set(np.flatnonzero(named & (by_label >= others.max())).tolist()) if len(others) else set()


def _totals_among(sales: Floats) -> Ints:
    """The positions of the series that add up their neighbours above or below, or all the others."""
    below, above = _totals_below_parts(sales), _totals_below_parts(sales[::-1])
    if len(below) >= len(above):
        totals = _with_overlapping(sales, below)
    else:
        totals = {len(sales) - 1 - position for position in _with_overlapping(sales[::-1], above)}
    largest = int(sales.sum(axis=1).argmax())
    rest = np.delete(sales, list(totals | {largest}), axis=0)
    if len(rest) > 1 and _mismatch(sales[largest], rest.sum(axis=0, keepdims=True))[0] <= 1:
        totals.add(largest)
    return np.array(sorted(totals), dtype=np.int64)


def _totals_below_parts(sales: Floats) -> set[int]:
    """A total takes the place of its parts in the list, so that totals of totals are found too."""
    totals = set()
    uncovered: list[int] = []
    for position, series in enumerate(sales):
        if uncovered:
            mismatch = _mismatch(series, np.cumsum(sales[uncovered[: -_LONGEST_RUN - 1 : -1]], axis=0))
            mismatch[0] *= _MOVEMENT_TOLERANCE / _COPY_TOLERANCE
            if mismatch.min() <= 1:
                totals.add(position)
                del uncovered[-1 - int(mismatch.argmin()) :]
        uncovered.append(position)
    return totals


def _with_overlapping(sales: Floats, totals: set[int]) -> set[int]:
    """A list with subtotals may have more whose parts overlap a lot, as when one trip visits several regions.

    Such a total lies between its largest part and their sum in nearly every period, and moves with that sum.
    """
    if len(totals) < 2:
        return totals
    totals, start = set(totals), 0
    for position, series in enumerate(sales):
        parts = sales[start:position]
        if position not in totals and len(parts) > 2 and 0.5 <= (share := series.sum() / parts.sum()) <= 1:
            between = (parts.max(axis=0) <= series * 1.001) & (series <= parts.sum(axis=0) * (1 + _COPY_TOLERANCE))
            if between.mean() >= 0.95 and _mismatch(series, share * parts.sum(axis=0, keepdims=True))[0] <= 2:
                totals.add(position)
        if position in totals:
            start = position + 1
    return totals


def _mismatch(series: Floats, sums: Floats) -> Floats:
    """[candidate]: how far each of `sums[candidate, period]` is from the series, where 1 is the most allowed."""
    known = series > 0
    movement = np.abs(np.diff(series[known])).sum()
    if np.count_nonzero(np.diff(series[known])) < _FEWEST_PERIODS - 1:
        return np.full(len(sums), np.inf)
    difference = sums[:, known] - series[known]
    level = np.abs(difference).sum(axis=1) / series.sum() / _LEVEL_TOLERANCE
    worst: Floats = np.maximum(level, np.abs(np.diff(difference)).sum(axis=1) / movement / _MOVEMENT_TOLERANCE)
    return worst

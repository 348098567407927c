"""Finding the series that are totals of others, so that no sale counts twice unnoticed."""

import numpy as np

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._files.sales.request import TOTAL

from .fields import Field

_ROUNDING = 0.02  # how far a published total may exceed the sum of its parts
_UNEXPLAINED = 0.25  # the share of a total's movement from period to period that its parts need not explain
_LONGEST_RUN, _FEWEST_MOVES = 200, 5


def find_totals(sales: Floats, field: Field, group: Ints) -> list[int]:
    """The codes of the labels of `field` that are totals. Series of one `group` differ in that field alone.

    A label is a total if it is called one and outsells the others, or if it adds up its neighbours in the largest
    groups.
    """
    sales = np.nan_to_num(sales)
    size = np.bincount(field.codes, sales.sum(axis=1), len(field.labels))
    named = np.array([bool(TOTAL.search(label)) for label in field.labels])
    votes = np.zeros(len(field.labels))
    for chosen in np.argsort(-np.bincount(group, sales.sum(axis=1)))[:12]:
        members = np.flatnonzero((group == chosen) & sales.any(axis=1))
        members = members[np.argsort(field.codes[members])]
        totals = max((order[_below_their_parts(sales[order])] for order in (members, members[::-1])), key=len)
        votes[field.codes[members]] += np.where(np.isin(members, totals), 1, -1) * (len(members) > 1)
    largest = size[~named].max(initial=0)
    return [int(code) for code in np.flatnonzero((votes > 0) | (named & (size >= largest) & (largest > 0)))]


def _below_their_parts(sales: Floats) -> list[int]:
    """A total takes the place of its parts in the list, so that totals of totals are found too."""
    totals: list[int] = []
    uncovered: list[int] = []
    for position, series in enumerate(sales):
        known, run = series > 0, uncovered[: -_LONGEST_RUN - 1 : -1]
        total, sums = series[known], np.cumsum(sales[run], axis=0)[:, known]
        if run and np.count_nonzero(np.diff(total)) >= _FEWEST_MOVES:
            # Parts may overlap, as when one trip visits two regions. Their sum is then up to twice the total.
            share = np.clip(total.sum() / np.maximum(sums.sum(axis=1), 1e-12), 0.5, 1)
            misfit = np.abs(np.diff(share[:, None] * sums - total)).sum(axis=1) / np.abs(np.diff(total)).sum()
            covered = np.mean(total <= (1 + _ROUNDING) * sums, axis=1) >= 0.95
            covered &= np.mean(1.001 * total >= np.maximum.accumulate(sales[run])[:, known], axis=1) >= 0.95
            allowed = np.where(len(totals) > 1, 2, share > 0.9) * _UNEXPLAINED  # laxer in a list known to have totals
            allowed[0] = _ROUNDING * (share[0] > 0.9)  # a total of one part is its copy
            if (fits := covered & (misfit < allowed)).any():
                totals.append(position)
                del uncovered[-1 - int(np.where(fits, misfit, np.inf).argmin()) :]
        uncovered.append(position)
    return totals

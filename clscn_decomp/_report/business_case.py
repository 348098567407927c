"""The plan against today's network, period by period: the extra investment, what it saves, and when that pays back."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from clscn_decomp._base.arrays import Floats
from clscn_decomp._network.problem import Network

from .money import PeriodMoney

# The rates among which an internal rate of return is looked for: from -99% to 10,000%.
_RATES = np.geomspace(0.01, 101, 2000) - 1


class Difference(NamedTuple):
    """This plan's figures less those of today's network, with the rows of the cash flow."""

    period: str
    extra_investment: float
    saving: float  # with any extra revenue
    net: float
    cumulative: float
    discounted: float


class BusinessCase(NamedTuple):
    rows: list[Difference]
    extra_investment: float  # in the periods, before any residual value
    owing: bool  # in some period the savings to date do not cover the extra investment
    payback: str | None  # the period from which they always do; None if there is none
    rate_of_return: float | None  # None unless just one rate makes the discounted difference 0


def business_case(network: Network, planned: list[PeriodMoney], today: list[PeriodMoney]) -> BusinessCase:
    """Both lists are those of `money.by_period`."""
    investment, cash, discounted = (
        np.array([getattr(new, column) - getattr(old, column) for new, old in zip(planned, today, strict=True)])
        for column in ("investment", "cash_flow", "discounted")
    )
    noise = 1e-9 * sum(abs(row.running_cost) + abs(row.investment) for row in planned)
    cash[np.abs(cash) <= noise] = 0.0
    columns = np.c_[investment, cash + investment, cash, cash.cumsum(), discounted].tolist()
    rows = [Difference(row.period, *figures) for row, figures in zip(planned, columns, strict=True)]
    # What falls due in no one period is spread over them all.
    dated = cash[:-2] + cash[-1] * network.lengths / network.lengths.sum()
    owing = np.flatnonzero(dated.cumsum() < -noise)
    repaid = int(owing[-1]) + 1 if len(owing) else 0
    return BusinessCase(
        rows[:-2] + [row for row in rows[-2:] if row.net],
        float(investment[:-2].sum()),
        bool(len(owing)),
        network.periods[repaid] if repaid < len(dated) else None,
        _rate_of_return(np.r_[dated, cash[-2]], np.r_[0.0, network.lengths.cumsum()]),
    )


def _rate_of_return(cash: Floats, times: Floats) -> float | None:
    """The one rate below which the flows gain and above which they lose, if there is such a rate."""

    def worth(rate: float) -> float:
        """The present value, times a positive factor that keeps every term finite."""
        exponent = -times[cash != 0] * np.log1p(rate)
        return float(cash[cash != 0] @ np.exp(exponent - exponent.max(initial=-np.inf)))

    gains = np.array([worth(rate) > 0 for rate in _RATES])
    turns = np.flatnonzero(gains[:-1] != gains[1:])
    return float(brentq(worth, _RATES[turns[0]], _RATES[turns[0] + 1])) if len(turns) == 1 and gains[0] else None

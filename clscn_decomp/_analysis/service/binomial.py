"""Exact statements about a probability, from a count of independent trials."""

import math
from bisect import bisect_left

import scipy  # which loads `special` at its first use, so that a solve need not wait for it

from clscn_decomp._network.results.evidence import Interval

_INTERVAL_TAIL = 0.025
_POWER = 0.8  # the chance of passing that an advised sample size aims at
_MOST_TRIALS = 10**9


def interval(successes: int, trials: int) -> Interval:
    """Clopper and Pearson's: it holds the true probability at least 95 times in 100, whatever that is."""
    failures = trials - successes
    low = scipy.special.betaincinv(successes, failures + 1, _INTERVAL_TAIL) if successes else 0.0
    high = scipy.special.betaincinv(successes + 1, failures, 1 - _INTERVAL_TAIL) if failures else 1.0
    return float(low), float(high)


def passes_needed(trials: int, level: float, risk: float) -> int:
    """The least count that a probability of `level` or less reaches with chance at most `risk`. May be `trials` + 1."""
    return 1 + bisect_left(
        range(trials), True, key=lambda count: bool(scipy.special.bdtrc(count, trials, level) <= risk)
    )


def passes_assured(trials: int, level: float, risk: float) -> int:
    """The greatest count that a probability of `level` or more falls short of with chance at most `risk`."""
    return bisect_left(range(trials), True, key=lambda count: bool(scipy.special.bdtr(count, trials, level) > risk))


def fewest_trials(level: float, risk: float) -> int:
    """How many trials it takes to show a `level` below 1, if every one of them passes."""
    trials = max(1, math.floor(math.log(risk) / math.log(level)))
    return trials + int(scipy.special.bdtrc(trials - 1, trials, level) > risk)


def trials_to_show(level: float, actual: float, risk: float) -> int | None:
    """About how many trials would probably show `level`, if the probability is `actual`. None if no number would."""
    trials = fewest_trials(level, risk)
    while actual > level and trials < _MOST_TRIALS:
        if passes_assured(trials, actual, 1 - _POWER) >= passes_needed(trials, level, risk):
            return trials
        trials = math.ceil(1.1 * trials)
    return None

"""How the page writes numbers and the model's terms."""

import decimal
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import PureWindowsPath
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.wording import counted as counted
from clscn_decomp._network.problem import Kind, Network

BLANK = "–"
_KINDS = {
    Kind.PLANT: ("plant", "plants"),
    Kind.DC: ("distribution centre", "distribution centres"),
    Kind.MARKET: ("market", "markets"),
    Kind.SUPPLIER: ("supplier", "suppliers"),
    Kind.PROCESSOR: ("processor", "processors"),
}
# By the size below which it is used: a table's unit of money, its decimals and its name.
_SCALES = {1e4: (1, 2, ""), 1e6: (1, 0, ""), 5e7: (1e3, 0, "thousand"), math.inf: (1e6, 1, "million")}
_COSTS = {
    "fixed": "Investment in sites",
    "running": "Running the sites",
    "closing": "Closing sites",
    "handle": "Handling",
    "process": "Processing",
    "purchase": "Purchasing",
    "produce": "Production",
    "hold": "Holding stock",
    "collect": "Collection",
    "recycle": "Recycling",
    "dispose": "Disposal",
    "fees": "Fees for missed targets",
    "lost_revenue": "Sales lost",
    "risk": "Charge for risk",
    "residual": "Residual value of sites",
    "backorders": "Late deliveries",
    "surplus": "Surplus at markets",
    "own": "Own rules",
}
_TIME_UNITS = {12: "a year", 3: "a quarter", 1: "a month"}  # by their months


class Span(NamedTuple):
    """The proved limits on a figure. None is a limit that is not known."""

    low: float | None
    high: float | None


def number(value: float | None) -> str:
    """Whole from 1,000 up, and below that at most two decimals, or three digits for a fraction."""
    if value is None:
        return BLANK
    size = abs(value)
    if size >= 1000 or size < 1e-9:
        text = f"{value:z,.0f}"
    else:
        text = f"{value:z,.{max(2, 2 - math.floor(math.log10(size)))}f}".rstrip("0").rstrip(".")
    return text.replace("-", "−")


@dataclass(frozen=True)
class Money:
    """The ways to write an amount on one page, whose largest figures are about `size`."""

    currency: str
    size: float

    def _marked(self, value: float, text: str) -> str:
        space = "\N{NO-BREAK SPACE}" * self.currency[-1:].isalpha()
        return f"{'−' if value < 0 and text.strip('0.') else ''}{self.currency}{space}{text}"

    def exact(self, value: float | None) -> str:
        """With cents only if the page's figures are small."""
        return BLANK if value is None else self._marked(value, f"{abs(value):,.{2 * (self.size < 10_000)}f}")

    def exact_at_least(self, bound: float | None) -> str:
        step = 0.01 if self.size < 10_000 else 1
        return BLANK if bound is None else self.exact(math.floor(round(bound / step, 4)) * step)

    def rounded(self, value: float | None, rounding: str = decimal.ROUND_HALF_UP) -> str:
        """Three digits, for sentences and headlines."""
        if value is None:
            return BLANK
        # The digits after the ninth are the solver's noise, and must not push a bound outward.
        size = abs(float(decimal.Context(3, rounding).create_decimal(f"{value:.9g}"))) * (not self.nothing(value))
        scale, name = (1e9, "bn") if size >= 1e9 else (1e6, "m") if size >= 1e6 else (1, "")
        return self._marked(value, number(size / scale) + name)

    def at_least(self, bound: float | None) -> str:
        return self.rounded(bound, decimal.ROUND_FLOOR)

    def at_most(self, bound: float | None) -> str:
        return self.rounded(bound, decimal.ROUND_CEILING)

    def between(self, span: Span) -> str:
        """Rounded outward, or as one figure if both limits read the same."""
        low, high = span
        if low is None:
            return "not known" if high is None else f"at most {self.at_most(high)}"
        if high is None:
            return f"at least {self.at_least(low)}"
        if self.rounded(low) == self.rounded(high):
            return self.rounded(low)
        return f"{self.at_least(low)} to {self.at_most(high)}"

    def nothing(self, value: float) -> bool:
        """Whether it is only what rounding leaves of a difference between the page's figures."""
        return abs(value) <= 1e-9 * self.size

    def price(self, value: float) -> str:
        """Per unit, which may be less than a cent."""
        return self._marked(value, f"{abs(value):,.2f}" if 0.1 <= abs(value) < 10_000 else number(abs(value)))

    def scaled(self, value: float | None) -> str:
        """For a table whose heading gives the `unit`."""
        scale, decimals, _ = self._scale
        return f"{value / scale:z,.{decimals}f}".replace("-", "−") if value else BLANK

    @property
    def unit(self) -> str:
        name = self._scale[2]
        return f"{self.currency}\N{NO-BREAK SPACE}{name}".strip() if self.currency else name and f"{name}s"

    @property
    def _scale(self) -> tuple[float, int, str]:
        return next(scale for below, scale in _SCALES.items() if self.size < below)


def units(value: float) -> str:
    """A quantity of goods, whose decimals matter only when it is small."""
    if abs(value) >= 1e6:
        return f"{number(float(f'{value / 1e6:.3g}'))}\N{NO-BREAK SPACE}million"
    return number(round(value) if abs(value) >= 100 else round(value, 1) if abs(value) >= 1 else value)


def itemized(amounts: Mapping[str, float], items: Sequence[str]) -> str:
    """Each item has a unit of its own, such as cells or kilograms, so they are listed, largest first, and not added."""
    some = {name: amount for name, amount in sorted(amounts.items(), key=lambda pair: -pair[1]) if amount}
    if len(items) > 1 and some:
        return listed([f"{units(amount)} {name}" for name, amount in some.items()], 6)
    return f"{units(sum(some.values()))} units"


def percent(share: float | None, decimals: int = 1) -> str:
    """Gains decimals as needed, so that nearly none and nearly all never read as 0% and 100%."""
    if share is None:
        return BLANK
    share = round(share, 7)
    while round(100 * share, decimals) in (0, 100) and share not in (0, 1):
        decimals += 1
    text = f"{100 * share:z,.{decimals}f}"
    return f"{text.rstrip('0').rstrip('.') if '.' in text else text}%".replace("-", "−")


def gap(share: float | None) -> str:
    """Rounded up to a hundredth of a percent, so that the page never claims more than was proved."""
    return BLANK if share is None else percent(math.ceil(round(share, 7) * 10_000 - 1e-6) / 10_000, 2)


def chance(probability: float) -> str:
    """As "1 in 3" where that is exact."""
    simple = Fraction(probability).limit_denominator(10)
    exact = 0 < simple < 1 and abs(simple - probability) < 1e-6
    return f"{simple.numerator} in {simple.denominator}" if exact else percent(probability, 0)


def signed(text: str) -> str:
    """A formatted change."""
    return text if text.startswith("−") or not text.strip(f"0.%{BLANK}") else f"+{text}"


def span(first: str, last: str) -> str:
    return first if first == last else f"{first} to {last}"


def sentence(text: str) -> str:
    """With a capital first letter. The rest may hold the user's names, and stays as it is."""
    return text[:1].upper() + text[1:]


def period_name(label: str) -> str:
    """A bare 3 would read as a quantity in a sentence."""
    return f"period {label}" if label.isdecimal() and len(label) < 4 else label


def time_unit(network: Network) -> str:
    """What the discount rate, capacities and running costs are for, as far as the periods' labels tell."""
    months = np.diff([_first_month(label) for label in network.periods]) / network.lengths[:-1]
    fitting = (unit for count, unit in _TIME_UNITS.items() if len(months) and np.allclose(months, count, rtol=0.01))
    return next(fitting, "a period" if network.length is None else "per unit of length")


def _first_month(label: str) -> int:
    """Of a period such as 2030, 2030-31, 2030-04 or Q2 2030, counted from the year 1. It is 0 without a date."""
    patterns = {12: r"(\d{4})", 3: r"(?i)q([1-4])\b", 1: r"^\d{4}-(0\d|1[0-2])\b"}
    found = {months: re.search(pattern, label) for months, pattern in patterns.items()}
    return sum(months * (int(match[1]) - 1) for months, match in found.items() if match)


def joined(parts: Sequence[str], word: str = "and") -> str:
    return f"{', '.join(parts[:-1])} {word} {parts[-1]}" if parts[1:] else "".join(parts)


def listed(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if names[most:] else "")


def kind_name(kind: str, count: int = 2) -> str:
    one, many = _KINDS.get(Kind(kind), (f"{kind} site", f"{kind} sites"))
    return one if count == 1 else many


def cost_name(kind: str) -> str:
    return _COSTS.get(kind, kind.replace("_", " ").capitalize())


def technology_name(technology: str | None) -> str:
    """Nothing for the technology that a plant has when the instance names none."""
    return "" if technology in (None, "default") else str(technology)


def file_name(path: str) -> str:
    """Without its folders, whichever system wrote it."""
    return PureWindowsPath(path).name

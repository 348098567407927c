"""How the page writes numbers and the model's terms."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import PureWindowsPath

from clscn_decomp._network.problem import Kind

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
}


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

    def rounded(self, value: float | None) -> str:
        """Three digits, for sentences and headlines."""
        if value is None:
            return BLANK
        size = float(f"{abs(value):.3g}") * (abs(value) > 1e-9 * self.size)
        scale, name = (1e9, "bn") if size >= 1e9 else (1e6, "m") if size >= 1e6 else (1, "")
        return self._marked(value, number(size / scale) + name)

    def price(self, value: float) -> str:
        """Per unit, which may be less than a cent."""
        return self._marked(value, f"{value:,.2f}" if 0.1 <= value < 10_000 else number(value))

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
    """Each item has a unit of its own, such as cells or kilograms, so several are listed and never added."""
    some = {name: amount for name, amount in amounts.items() if amount}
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


def signed(text: str) -> str:
    """A formatted change."""
    return text if text.startswith("−") or not text.strip(f"0.%{BLANK}") else f"+{text}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def span(first: str, last: str) -> str:
    return first if first == last else f"{first} to {last}"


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


def shortened(name: str, length: int) -> str:
    """Cut in the middle, since names that start alike often differ at the end."""
    end = length // 3
    return name if len(name) <= length else f"{name[: length - end - 1]}…{name[len(name) - end :]}"

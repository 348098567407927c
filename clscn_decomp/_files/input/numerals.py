"""Numbers as people write them: 1.234,5 and 1,234.5, 30%, $12, (7)."""

import re
import unicodedata
from dataclasses import dataclass
from math import inf

_CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺₪฿]|USD|EUR|GBP|CHF|JPY|CNY|RMB|INR|CAD|AUD|SEK|NOK|DKK|PLN|BRL|MXN|kr\.?|zł|Kč)"
_DECORATED = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>{_CURRENCY})? ?(?P<inner_sign>-?)(?P<digits>[\d.,' ]*\d[.]?)"
    rf"(?P<exponent>[eE][-+]?\d{{1,3}})? ?(?:(?P<percent>%)|(?P<after>{_CURRENCY}))?(?P<last_sign>-?)"
)
_PLAINLY_DECIMAL = re.compile(r"-?(?:(?:0|\d{4,})\.\d+|\d+\.(?:\d\d?|\d{4,}))")  # spares most cells the rest
_NO_CENTS = re.compile(r"(?<=\d)([.,])--?(?!\d)")  # 12.- is twelve francs, and no negative number
_ACCOUNTING_ZERO = re.compile(rf"({_CURRENCY}) ?-|- ?({_CURRENCY})")
_BEARING = re.compile(r"(.*?\d) ?°? ?([NSEW]?)", re.IGNORECASE)
_SIGNS = str.maketrans({"−": "-", "–": "-", "—": "-", "\u2019": "'", "\u200b": None, "\ufeff": None})
_UNLIMITED = frozenset({"inf", "+inf", "infinity", "infinite", "unlimited", "∞"})


def _digits_pattern(mark: str, grouping: str) -> re.Pattern[str]:
    # The second form of grouping is the Indian one, 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:[{grouping}' ]\d{{3}})+|[1-9]\d?(?:[{grouping}]\d\d)+[{grouping}]\d{{3}}"
    return re.compile(rf"(?:{grouped}|\d*)(?:[{mark}]\d*)?")


_WITH_POINT, _WITH_COMMA = _digits_pattern(".", ","), _digits_pattern(",", ".")


@dataclass(frozen=True, slots=True)
class Numeral:
    """The value of a text if the decimal mark is a point, and if it is a comma; None where it cannot be."""

    with_point: float | None
    with_comma: float | None
    currency: str = ""

    @property
    def ambiguous(self) -> bool:
        return self.with_point is not None and self.with_comma is not None and self.with_point != self.with_comma

    @property
    def mark(self) -> str:
        """The decimal mark that this text proves, or ""."""
        return "." if self.with_comma is None else "," if self.with_point is None else ""


def is_dash(text: str) -> bool:
    return text.strip().translate(_SIGNS) in ("-", "--")


def signed_degrees(text: str, positive: str, negative: str) -> str:
    """A coordinate without its degree sign and bearing: 3.7° W is -3.7. Any other text stays as it is."""
    match = _BEARING.fullmatch(text.strip())
    if not match or match[2].upper() not in ("", positive, negative):
        return text
    return "-" * (match[2].upper() == negative) + match[1]


def parse_numeral(text: str) -> Numeral | None:
    """Both readings of `text`, or None if it is no number."""
    if text.isascii() and text.isdigit():
        return Numeral(float(text), float(text))
    if _PLAINLY_DECIMAL.fullmatch(text):
        return Numeral(float(text), None)
    text = " ".join(unicodedata.normalize("NFKC", text).translate(_SIGNS).split()).removeprefix("'")
    if text.casefold() in _UNLIMITED:
        return Numeral(inf, inf)
    if zero := _ACCOUNTING_ZERO.fullmatch(text):
        return Numeral(0.0, 0.0, zero[1] or zero[2])
    text = _NO_CENTS.sub(r"\g<1>00", text)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif bracketed := re.fullmatch(rf"({_CURRENCY}) ?\((.*)\)", text):
        text = f"-{bracketed[1]}{bracketed[2]}"
    match = _DECORATED.fullmatch(text)
    if not match or len(sign := match["sign"] + match["inner_sign"] + match["last_sign"]) > 1:
        return None
    # Scaling in the text, not by a division, makes 7% the very float that 0.07 is.
    exponent = int((match["exponent"] or "e0")[1:]) - (2 if match["percent"] else 0)

    def value(pattern: re.Pattern[str], grouping: str) -> float | None:
        digits = match["digits"]
        if not pattern.fullmatch(digits) or (match["exponent"] and grouping in digits):
            return None
        plain = digits.replace(grouping, "").replace(" ", "").replace("'", "").replace(",", ".")
        return float(f"{sign}{plain}e{exponent}")

    with_point, with_comma = value(_WITH_POINT, ","), value(_WITH_COMMA, ".")
    if with_point is None and with_comma is None:
        return None
    return Numeral(with_point, with_comma, match["before"] or match["after"] or "")

"""Numbers as people write them: 1.234,5 and 1,234.5, 30%, $12, (7)."""

import re
import unicodedata
from math import inf
from typing import NamedTuple

_CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺₪฿]|USD|EUR|GBP|CHF|JPY|CNY|RMB|INR|CAD|AUD|SEK|NOK|DKK|PLN|BRL|MXN|kr\.?|zł|Kč)"
_DECORATED = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>{_CURRENCY})? ?(?P<inner_sign>-?)(?P<digits>[\d.,' ]*\d[.]?)"
    rf"(?P<exponent>[eE][-+]?\d{{1,3}})? ?(?:(?P<percent>%)|(?P<after>{_CURRENCY}))?(?P<last_sign>-?)"
)
_NO_CENTS = re.compile(r"(?<=\d)([.,])--?(?!\d)")  # 12.- is twelve francs, and no negative number
_IN_BRACKETS = re.compile(rf"^({_CURRENCY})? ?\((.*)\)$")  # as accountants write a negative number
_ACCOUNTING_ZERO = re.compile(rf"({_CURRENCY}) ?-|- ?({_CURRENCY})")
_SIGNS = str.maketrans({"−": "-", "–": "-", "—": "-", "\u2019": "'", "\u200b": None, "\ufeff": None})
_UNLIMITED = frozenset({"inf", "+inf", "infinity", "infinite", "unlimited", "∞"})
# The digits that each decimal mark allows. The second form of grouping is the Indian one, 12,34,567.
_DIGITS = {
    mark: re.compile(rf"([1-9]\d?\d?([{other}' ]\d{{3}})+|[1-9]\d?([{other}]\d\d)+[{other}]\d{{3}}|\d*)([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}


class Numeral(NamedTuple):
    value: float  # of an ambiguous text such as 1,234, if the decimal mark is a point
    with_comma: float | None = None  # only of such a text: its value if the mark is a comma
    mark: str = ""  # the decimal mark that the text proves, if any
    currency: str = ""


def is_dash(text: str) -> bool:
    return text.strip().translate(_SIGNS) in ("-", "--")


def parse_numeral(text: str) -> Numeral | None:
    """None if the text is no number."""
    text = " ".join(unicodedata.normalize("NFKC", text).translate(_SIGNS).split()).removeprefix("'")
    if text.casefold() in _UNLIMITED:
        return Numeral(inf)
    if zero := _ACCOUNTING_ZERO.fullmatch(text):
        return Numeral(0.0, currency=zero[1] or zero[2])
    match = _DECORATED.fullmatch(_IN_BRACKETS.sub(r"-\1\2", _NO_CENTS.sub(r"\g<1>00", text)))
    if not match or len(sign := match["sign"] + match["inner_sign"] + match["last_sign"]) > 1:
        return None
    # Scaling in the text, not by a division, makes 7% the very float that 0.07 is.
    exponent = int((match["exponent"] or "e0")[1:]) - (2 if match["percent"] else 0)
    digits, currency, readings = match["digits"], match["before"] or match["after"] or "", {}
    for mark, grouping in (".,", ",."):
        if _DIGITS[mark].fullmatch(digits) and not (match["exponent"] and grouping in digits):
            plain = re.sub(f"[{grouping}' ]", "", digits).replace(",", ".")
            readings[mark] = float(f"{sign}{plain}e{exponent}")
    if len(readings) == 2:
        return Numeral(readings["."], None if readings[","] == readings["."] else readings[","], "", currency)
    return next((Numeral(value, None, mark, currency) for mark, value in readings.items()), None)

"""How cell values become labels, and when two spellings are the same name."""

import datetime
import difflib
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

_INVISIBLE = re.compile("[\u200b\u2060\ufeff\u00ad\u200e\u200f]")
_WHOLE = re.compile(r"(-?(?:0|[1-9]\d*))\.0+")
_MIDNIGHT = re.compile(r"(\d{4}-\d\d-\d\d)[ T]00:00(?::00(?:\.0+)?)?(?:Z|\+00:00)?")
_TEXT_FORMULA = re.compile(r'="([^"]*)"')  # how exports keep a spreadsheet from turning 007 into 7
_NOTES = ("readme", "note", "about", "license", "licence", "source")
_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")
_GUARDED = re.compile(r"'((?!-[\d.]+$)[=+\-@].*)")


def label_text(value: object) -> str:
    """A cell as a label, "" if blank. 1, 1.0 and "1.0" all give "1"; a date gives its ISO form."""
    if value is None:
        return ""
    if isinstance(value, float | Decimal):
        value = "" if value != value else repr(float(value))
    elif isinstance(value, datetime.date):
        value = value.isoformat()
    text = " ".join(str(value).replace("\0", "").split())
    if not text.isascii():
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).strip()
    match = (
        _WHOLE.fullmatch(text) or _MIDNIGHT.fullmatch(text) or _TEXT_FORMULA.fullmatch(text) or _GUARDED.fullmatch(text)
    )
    return match[1] if match else text


def guarded(label: str) -> str:
    """A label for a text file: an apostrophe keeps a spreadsheet from running it, and `label_text` takes it off."""
    return "'" + label if _GUARDED.fullmatch("'" + label) else label


def in_first_spelling(labels: Iterable[str]) -> list[str]:
    """Each label as it is first written. Letter case does not tell two names apart."""
    first: dict[str, str] = {}
    return [first.setdefault(label.casefold(), label) for label in labels]


def word_key(value: object) -> str:
    """A header, table name or fixed word without case, spaces and punctuation: "Fixed Cost" is fixed_cost."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", label_text(value)).casefold())


def split_unit(cell: object) -> tuple[str, str]:
    """The name and the unit in a header such as "Distance (km)"."""
    match = _UNIT.fullmatch(text := label_text(cell))
    return (match[1], match[2]) if match else (text, "")


def is_aside(name: str) -> bool:
    """Whether the name of a file or a worksheet says that it holds no data."""
    return name.startswith(("_", "#")) or word_key(name).startswith(_NOTES)


def nearest(text: str, names: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The name that `text` most likely misspells, if any is close."""
    # Spreadsheets drop leading zeros, so 7 is best explained by 007.
    key, by_key = word_key(text).lstrip("0"), {word_key(name).lstrip("0"): name for name in names}
    swapped_letters = [other for other in by_key if len(key) > 2 and sorted(other) == sorted(key)]
    matches = difflib.get_close_matches(key, by_key, n=1, cutoff=cutoff) or swapped_letters
    return by_key[matches[0]] if matches else None

"""What the user asked for, and the column names that are understood without a flag."""

import re
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct

# As `word_key` spells them.
MARKET = ("market", "region", "customer", "store", "location", "country", "state", "city", "storeid", "customerid")
PRODUCT = ("product", "item", "sku", "article", "productid", "itemid")
QUANTITY = ("quantity", "qty", "demand", "units", "unitssold", "sales", "sold", "volume")
PERIOD = ("period", "date", "time", "year", "quarter", "month", "week", "day")
TOTAL = re.compile(r"\b(?:(?:grand |sub-?)?totals?|totale|totalt|sum|summe|gesamt|insgesamt|all|overall)\b", re.I)
DEFAULT_MARKET = "market"
LONGEST_HORIZON = 520

Pair = tuple[str, str]
_Correlation = Annotated[float, Meta(ge=-1, le=1)]


class Series(NamedTuple):
    market: str
    product: str  # "" for an instance's only one

    def __str__(self) -> str:
        return self.product if self.market == DEFAULT_MARKET and self.product else " / ".join(filter(None, self))


class Request(Struct, frozen=True):
    """The flags of `clscn scenarios`, under the same names. None and () leave the choice to the reader."""

    scenarios: Annotated[int, Meta(ge=1)] = 1000
    seed: Annotated[int, Meta(ge=0)] = 0
    sheet: str | None = None
    period: tuple[str, ...] = ()
    quantity: str | None = None
    market: str | None = None
    product: str | None = None
    # For a forecast.
    distribution: Literal["normal", "lognormal", "uniform", "triangular"] | None = None
    spread: Annotated[float, Meta(ge=0, le=3)] | None = None
    correlation: _Correlation = 0
    autocorrelation: _Correlation = 0
    # For a history.
    keep: tuple[Pair, ...] = ()  # (field, pattern)
    drop: tuple[Pair, ...] = ()
    sum: tuple[str, ...] = ()
    rename: tuple[Pair, ...] = ()  # (pattern, name)
    drop_totals: bool = False
    running_totals: bool = False
    repeats: Literal["sum", "first", "last"] = "sum"
    missing: Literal["zero", "unknown"] | None = None
    every: Literal["week", "month", "quarter", "year"] | None = None
    since: str | None = None
    until: str | None = None
    dates: Literal["day-first", "month-first"] | None = None
    date_format: str | None = None
    decimal: Literal["point", "comma"] | None = None
    fiscal_year: str | None = None
    timezone: str | None = None
    horizon: Annotated[int, Meta(ge=1, le=LONGEST_HORIZON)] | None = None
    labels: tuple[str, ...] | None = None
    season: Annotated[float, Meta(ge=1, le=366)] | None = None
    backtests: Annotated[int, Meta(ge=0)] = 3


_NAMES = Request.__struct_fields__
FOR_A_FORECAST, FOR_A_HISTORY = _NAMES[_NAMES.index("spread") : _NAMES.index("keep")], _NAMES[_NAMES.index("keep") :]

"""What a running business brings into the first period: stock, and sales that will come back."""

import numpy as np

from ..._arrays import Floats
from ..._problem import Kind
from ..findings import quoted
from ..limits import MAX_ARRAY_CELLS, require_within
from ..names import Names
from ..table import BLANK, INVALID, Table
from .demand import Axes, find_markets, only_one_if_blank
from .items import Items
from .sites import KIND_CODE, Sites


def read_opening_stock(table: Table, sites: Sites, items: Items, periods: Names) -> Floats:
    """[site, item, period]"""
    site, item = sites.names.find(table, "site"), items.names.find(table, "item")
    kind, is_product = sites.kind_of(site), item < len(items.products)
    misplaced = (kind >= 0) & (item >= 0) & (kind != np.where(is_product, KIND_CODE[Kind.DC], KIND_CODE[Kind.PLANT]))
    table.fault(
        misplaced,
        "site",
        lambda row: f"{quoted(table.labels('item')[row])} cannot be in stock at {sites.describe(site[row])}.",
        "Products are kept at DCs, and components at plants.",
    )
    period = periods.find(table, "period")
    period[period == BLANK] = 0
    usable = table.reject_repeats([site, item, period], "pair", "Keep one row, with the total quantity.") & ~misplaced
    stock = np.zeros((len(sites.names), len(items.names), len(periods)))
    if stock.size:
        stock[site[usable], item[usable], period[usable]] = np.nan_to_num(table.numbers("quantity")[usable])
    return stock


def read_past_sales(table: Table, axes: Axes, oldest_age: int) -> Floats | None:
    """[market, product, periods ago - 1], back to the oldest age at which anything returns; None if there are none."""
    market, product = find_markets(table, axes), only_one_if_blank(table, "product", axes.products)
    ago = table.whole_numbers("periods_ago", "Count periods back, from 1.")
    table.fault(ago == 0, "periods_ago", "0 is the first period itself.", "Count back from 1, the period before it.")
    keys = [market, np.where(product < 0, INVALID, product), np.where(ago > 0, ago, INVALID).astype(np.int64)]
    usable = table.reject_repeats(keys, "sale", "Keep one row, with the total quantity.")
    recent = usable & (ago <= oldest_age)
    if usable.any() and not recent.any() and table.findings.sound("returns"):
        problem = "None of these sales can come back: returns has no age as high as their periods_ago."
        table.warn(usable, "periods_ago", problem, "Add the ages to returns, or remove this table.")
    shape = len(axes.markets), len(axes.products), int(ago[recent].max(initial=0))
    what = "markets × products × periods ago"
    require_within(shape[0] * shape[1] * shape[2], MAX_ARRAY_CELLS, what, "Count periods, not dates.", "past_sales")
    sales = np.zeros(shape)
    sales[market[recent], product[recent], keys[2][recent] - 1] = np.nan_to_num(table.numbers("quantity")[recent])
    return sales if sales.any() else None

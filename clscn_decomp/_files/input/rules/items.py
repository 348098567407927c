"""Products and components: what they are made of, who can make them, their stock, and when they come back."""

from dataclasses import dataclass

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.tolerances import PROBABILITY_TOLERANCE
from clscn_decomp._files.input.findings import MAX_ARRAY_CELLS, quoted, require_within, some_names
from clscn_decomp._files.input.names import Names
from clscn_decomp._files.input.schema import Number
from clscn_decomp._files.input.table import BLANK, INVALID, Table
from clscn_decomp._files.input.tables import Tables
from clscn_decomp._network.problem import Kind, TakeBack

from .sites import KIND_CODE, Sites

DEFAULT_PRODUCT = "product"


@dataclass(frozen=True, eq=False)
class Items:
    products: Names
    components: Names
    names: Names  # the products, then the components
    volume: Floats  # [item]
    weight: Floats  # [item]
    shortage_cost: Floats  # [product]
    recyclable_fraction: Floats  # [component]
    recycle_hours: Floats  # [component]
    bom: Floats  # [product, component]
    take_back: TakeBack | None
    surplus_cost: Floats | None  # [product], as are the next two; None where no row gives one
    backorder_cost: Floats | None
    backorder_share: Floats | None

    def of_commodities(self, marked: Bools) -> Bools:
        """From the commodities on axis 1 to the items: a product counts if it is marked new or used."""
        items = marked[:, : len(self.names)].copy()
        items[:, : len(self.products)] |= marked[:, len(self.names) :]
        return items

    def describe(self, commodity: int) -> str:
        return "used " * int(commodity >= len(self.names)) + quoted(self.names.labels[commodity % len(self.names)])


@dataclass(frozen=True, eq=False)
class Returns:
    """The ages at which anything comes back, and the share of sales that does."""

    ages: Ints
    shares: Floats  # [product, those ages]

    def between(self, first: int, end: int) -> Floats:
        """[product, age - first], for the ages below `end`."""
        size = len(self.shares) * (end - first)
        require_within(size, MAX_ARRAY_CELLS, "products × ages", "Count periods, not dates.", "returns")
        within = (self.ages >= first) & (self.ages < end)
        fraction = np.zeros((len(self.shares), end - first))
        fraction[:, self.ages[within] - first] = self.shares[:, within]
        return fraction


def read_items(tables: Tables) -> Items:
    products = _products(tables)
    components = _components(tables, products)
    product = _properties(tables["products"], "product", products)
    component = _properties(tables["components"], "component", components)
    complete = products.complete and components.complete
    late = _unless_blank(product["backorder_cost"])
    idle = (tables["products"].given("backorder_share") > 0) & np.isnan(tables["products"].given("backorder_cost"))
    problem = "Without a backorder_cost, nothing may be late."
    tables["products"].warn(idle, "backorder_share", problem, "Give the cost of a late unit, which may be 0.")
    return Items(
        products,
        components,
        Names(products.labels + components.labels, "item", "products or components", complete),
        volume=np.concatenate([product["volume"], component["volume"]]),
        weight=np.concatenate([product["weight"], component["weight"]]),
        shortage_cost=np.nan_to_num(product["shortage_cost"], nan=0 if len(tables["prices"]) else np.nan),
        recyclable_fraction=component["recyclable_fraction"],
        recycle_hours=component["recycle_hours"],
        bom=_bom(tables["bom"], products, components),
        take_back=_take_back(tables["products"], product["min_collection"], product["collection_fee"]),
        surplus_cost=_unless_blank(product["surplus_cost"]),
        backorder_cost=late,
        backorder_share=None if late is None or (product["backorder_share"] == 1).all() else product["backorder_share"],
    )


def _unless_blank(values: Floats) -> Floats | None:
    return None if np.isnan(values).all() else values


def _take_back(table: Table, share: Floats, fee: Floats) -> TakeBack | None:
    idle = (table.given("collection_fee") > 0) & np.isnan(table.given("min_collection"))
    table.warn(idle, "collection_fee", "Without a min_collection, this fee is never due.", "Give the share to collect.")
    return TakeBack(share, fee) if share.any() else None


def _products(tables: Tables) -> Names:
    if not tables["products"].absent:
        return Names.declared(tables["products"], "product")
    named = Names.declared(tables["demand"], "product")
    return Names(named.labels or [DEFAULT_PRODUCT], "product", "products", named.complete)


def _components(tables: Tables, products: Names) -> Names:
    table = tables["bom" if tables["components"].absent else "components"]
    named = Names.declared(table, "component")
    clashes = [label for label in named.labels if products.position(label) >= 0]
    taken = np.isin(named.find(table, "component"), [named.position(label) for label in clashes])
    table.reject(taken, "component", "{component} is also the name of a product.", "Give the two different names.")
    labels = [label for label in named.labels if label not in clashes]
    if labels and table is tables["bom"]:
        problem = f"There is no such table, so {some_names(labels)} from bom get weight, volume and all else as 1."
        tables["components"].note(problem, "Add the table to set other values.")
    return Names(labels, "component", "components", named.complete and not clashes)


def _properties(table: Table, key: str, names: Names) -> dict[str, Floats]:
    """Each number column along `names`, with its default where the table says nothing."""
    position = names.find(table, key)
    usable = table.reject_repeats([position], key, "Keep one row. Letter case does not tell names apart.")
    properties = {}
    for column in table.schema.columns:
        if isinstance(column, Number):
            properties[column.name] = np.full(len(names), column.default, dtype=float)
            properties[column.name][position[usable]] = table.numbers(column.name)[usable]
    return properties


def _bom(table: Table, products: Names, components: Names) -> Floats:
    product, component = products.find(table, "product"), components.find(table, "component")
    usable = table.reject_repeats([product, component], "pair", "Keep one row, with the total quantity.")
    bom = np.zeros((len(products), len(components)))
    bom[product[usable], component[usable]] = np.nan_to_num(table.numbers("quantity")[usable])
    return bom


def read_hours(table: Table, sites: Sites, products: Names) -> Floats:
    """[facility, product]: hours per unit; nan where the facility cannot make the product."""
    by_technology = np.full((len(sites.technologies), len(products)), 1.0 if table.absent else np.nan)
    product, technology = products.find(table, "product"), sites.plant_technologies.find(table, "technology")
    usable = table.reject_repeats([product, technology], "pair")
    by_technology[technology[usable], product[usable]] = table.numbers("hours")[usable]
    hours = np.full((len(sites.facilities), len(products)), np.nan)
    plant = sites.are(Kind.PLANT)[sites.facility_site]
    hours[plant] = by_technology[sites.facility_technology[plant]]
    return hours


def read_returns(table: Table, products: Names) -> Returns:
    product, fraction = products.find(table, "product"), table.numbers("fraction")
    whole = np.nan_to_num(table.whole_numbers("age", "Count periods, from 0."), nan=INVALID).astype(np.int64)
    usable = table.reject_repeats([product, whole], "age")
    ages, slot = np.unique(whole, return_inverse=True)
    shares = np.zeros((len(products), len(ages)))
    general, specific = usable & (product == BLANK), usable & (product >= 0)
    shares[:, slot[general]] = fraction[general]
    shares[product[specific], slot[specific]] = fraction[specific]
    shares = np.nan_to_num(shares)
    if len(over := np.flatnonzero((total := shares.sum(axis=1)) > 1 + PROBABILITY_TOLERANCE)):
        named = some_names([products.labels[position] for position in over])
        problem = f"The fractions of {named} add up to more than 1 ({total[over[0]]:.10g})."
        remedy = "Lower them: no more can come back than was sold. Rows with a blank product count too."
        table.fault(np.flatnonzero(np.isin(product, [BLANK, over[0]]))[-1:], "fraction", problem, remedy)
    used = (ages >= 0) & shares.any(axis=0)
    return Returns(ages[used], shares[:, used])


def read_opening_stock(table: Table, sites: Sites, items: Items, periods: Names) -> Floats:
    """[site, item, period]"""
    site, item = sites.names.find(table, "site"), items.names.find(table, "item")
    kind, is_product = sites.kind_of(site), item < len(items.products)
    misplaced = (kind >= 0) & (item >= 0) & (kind != np.where(is_product, KIND_CODE[Kind.DC], KIND_CODE[Kind.PLANT]))
    remedy = "Products are kept at DCs, and components at plants."
    table.reject(misplaced, "site", "{item} cannot be in stock at {site}.", remedy)
    period = periods.find(table, "period")
    period[period == BLANK] = 0
    usable = table.reject_repeats([site, item, period], "pair", "Keep one row, with the total quantity.") & ~misplaced
    stock = np.zeros((len(sites.names), len(items.names), len(periods)))
    if stock.size:
        stock[site[usable], item[usable], period[usable]] = np.nan_to_num(table.numbers("quantity")[usable])
    return stock

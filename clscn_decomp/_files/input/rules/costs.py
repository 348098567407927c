"""The unit costs and emissions of what happens at sites."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._files.input.findings import quoted
from clscn_decomp._files.input.names import Names, choices
from clscn_decomp._files.input.schema import ACTIVITIES
from clscn_decomp._files.input.table import BLANK, INVALID, Table
from clscn_decomp._network.problem import Kind

from .items import Items
from .reach import Reach
from .sites import KIND_CODE, Sites
from .wildcards import Rates, names_item, resolve, unmatched


class Activity(NamedTuple):
    kind: Kind
    on_products: bool | None  # None: on components and on used products
    may_be_subsidised: bool = False


_ACTIVITIES = {
    "purchase": Activity(Kind.PLANT, on_products=False),
    "produce": Activity(Kind.PLANT, on_products=True),
    "hold_component": Activity(Kind.PLANT, on_products=False),
    "hold_product": Activity(Kind.DC, on_products=True),
    "collect": Activity(Kind.COLLECTION, on_products=True, may_be_subsidised=True),
    "recycle": Activity(Kind.RECYCLING, on_products=False, may_be_subsidised=True),
    "dispose": Activity(Kind.DISPOSAL, on_products=None, may_be_subsidised=True),
    "handle": Activity(Kind.DC, on_products=True),
}
_NO_SUBSIDY = "Give 0 or more. Only collect, recycle and dispose can earn a subsidy or a credit."

ByActivity = dict[str, Floats]  # [site, item, period]; for produce, [facility, product, period]


class CostRows:
    def __init__(self, table: Table, sites: Sites, items: Items, periods: Names) -> None:
        self.table, self.sites, self.items, self.periods = table, sites, items, periods
        self.activity = choices(table, "activity", ACTIVITIES)
        self.site, self.item = sites.names.find(table, "site"), items.names.find(table, "item")
        self.technology, self.period = sites.technologies.find(table, "technology"), periods.find(table, "period")

    def purchasable(self, sourced: Bools) -> Bools:
        """[site, component, period]. A plant buys what is `sourced` elsewhere only by a row that names it."""
        known = np.minimum.reduce([self.site, self.item, self.period]) >= BLANK
        rows = np.flatnonzero((self.activity == ACTIVITIES.index("purchase")) & known)
        shape = len(self.sites.names), len(self.items.names), len(self.periods)
        named = names_item(Rates(rows, self._holders("purchase"), self.item, self.period), shape)
        allowed = named[:, len(self.items.products) :] | ~sourced[:, None]
        return np.asarray(allowed & self.sites.are(Kind.PLANT)[:, None, None])

    def figures(self, reach: Reach) -> tuple[ByActivity, ByActivity]:
        """The unit costs and the emissions, both from the same winning row."""
        costs, emissions = {}, {}
        for name in ACTIVITIES:
            if name != "handle" or (self.activity == ACTIVITIES.index(name)).any():
                costs[name], emissions[name] = self._of_activity(name, reach)
        return costs, emissions

    def _of_activity(self, name: str, reach: Reach) -> tuple[Floats, Floats]:
        of_activity, usable = self.activity == ACTIVITIES.index(name), reach.activities[name]
        faulty = self._misfits(name, of_activity)
        rates = Rates(np.flatnonzero(of_activity & ~faulty), self._holders(name), self.item, self.period)
        if name == "produce" and self.table.findings.sound("sites"):
            problem = "This plant does not have this technology, so the row applies to nothing."
            self.table.warn(unmatched(rates), "technology", problem, "Correct the row or delete it.")
        describe = self._describer(name)
        # A faulty row may be the very one that settles a tie or fills a gap.
        judged = usable & (of_activity.any() and not faulty.any() and not (self.activity == INVALID).any())
        cost = resolve(self.table, rates, judged, describe)
        if (gaps := judged & np.isnan(cost)).any():
            more = f", nor for {gaps.sum() - 1:,} more combinations that a plan could use" * int(gaps.sum() > 1)
            problem = f"There is no cost for {describe(*map(int, np.unravel_index(gaps.argmax(), gaps.shape)))}{more}."
            remedy = f"Add rows for them, or one {name} row with only a unit_cost, as a fallback."
            self.table.fault_in_all(problem, remedy, "unit_cost")
        priced = self._applies(name, usable) & reach.only.get(name, True) & ~np.isnan(cost)
        return np.where(priced, cost, 0.0), np.where(priced, self._emissions(name, of_activity, rates, judged), 0.0)

    def _emissions(self, name: str, of_activity: Bools, rates: Rates, judged: Bools) -> Floats | float:
        given = self.table.given("emissions")
        if not np.nan_to_num(given[of_activity]).any():
            return 0.0
        negative = of_activity & (given < 0) & (not _ACTIVITIES[name].may_be_subsidised)
        self.table.reject(negative, "emissions", f"{{emissions}} is a negative emission for {name}.", _NO_SUBSIDY)
        problem = f"Where this row applies, {name} emits nothing: a blank takes no figure from the other rows."
        self.table.warn(of_activity & np.isnan(given), "emissions", problem, "Fill it in, with 0 if that is meant.")
        return resolve(self.table, rates, judged, self._describer(name), "emissions")

    def _holders(self, name: str) -> list[tuple[Ints, Ints]]:
        if name == "produce":
            site = self.sites.facility_site
            technology = np.where(self.sites.are(Kind.PLANT)[site], self.sites.facility_technology, BLANK)
            return [(self.site, site), (self.technology, technology)]
        return [(self.site, np.arange(len(self.sites.names)))]

    def _applies(self, name: str, usable: Bools) -> Bools:
        """[holder, item, 1]: the right kind of site and of item."""
        activity = _ACTIVITIES[name]
        holders = self.sites.are(activity.kind)[self._holders(name)[0][1]]
        items = (np.arange(usable.shape[1]) >= len(self.items.products)) != activity.on_products
        return np.asarray(holders[:, None, None] & items[:, None])

    def _describer(self, name: str) -> Callable[[int, int, int], str]:
        def describe(holder: int, item: int, period: int) -> str:
            place = quoted(self.sites.names.labels[self._holders(name)[0][1][holder]])
            if name == "produce":
                place += f" with technology {quoted(self.sites.facilities[holder].technology)}"
            when = quoted(self.periods.labels[period])
            return f"{name} of {quoted(self.items.names.labels[item])} at {place} in period {when}"

        return describe

    def _misfits(self, name: str, of_activity: Bools) -> Bools:
        """Report the rows of an activity that cannot apply to it. Returns those and its other faulty rows."""
        table, activity, cost = self.table, _ACTIVITIES[name], self.table.numbers("unit_cost")
        kind = self.sites.kind_of(self.site)
        wrong_site = of_activity & (kind >= 0) & (kind != KIND_CODE[activity.kind])
        remedy = f"Name a {activity.kind} site, or change the activity."
        table.reject(wrong_site, "site", f"{name} does not happen at {{site}}.", remedy)
        wrong_item = of_activity & (self.item >= 0) & ((self.item >= len(self.items.products)) == activity.on_products)
        remedy = f"Name a {'product' if activity.on_products else 'component'}, or change the activity."
        table.reject(wrong_item, "item", f"{name} does not apply to {{item}}.", remedy)
        wrong_technology = of_activity & (self.technology >= 0) & (name != "produce")
        problem = f"The cost of {name} cannot depend on the technology."
        table.fault(wrong_technology, "technology", problem, "Leave the cell empty.")
        negative = of_activity & (cost < 0) & (not activity.may_be_subsidised)
        table.reject(negative, "unit_cost", f"{{unit_cost}} is a negative cost for {name}.", _NO_SUBSIDY)
        unknown = np.minimum.reduce([kind, self.item, self.technology, self.period]) < BLANK
        return np.asarray(wrong_site | wrong_item | wrong_technology | (of_activity & (unknown | np.isnan(cost))))

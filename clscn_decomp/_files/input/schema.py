"""The tables and columns of an instance, declared once for the reader, the template and the converter."""

from dataclasses import dataclass
from functools import cached_property
from math import inf, nan

from clscn_decomp._network.problem import COST_ACTIVITIES, Kind

from .text import split_unit, word_key


@dataclass(frozen=True)
class Label:
    """A column of names or, with `choices`, of fixed words."""

    name: str
    note: str
    required: bool = False
    choices: tuple[str, ...] = ()
    aliases: tuple[str, ...] = ()
    numerals: bool = False  # a cell may be read as a number later, so 250.000 keeps its zeros


@dataclass(frozen=True)
class Number:
    """A column of numbers from `low` to `high`. A blank is `default`; only a default of inf makes inf a valid value."""

    name: str
    note: str
    required: bool = False
    default: float = nan
    low: float = 0.0
    high: float = inf
    aliases: tuple[str, ...] = ()
    unit: str = ""  # where the format fixes it; a header that gives another is pointed out


Column = Label | Number


@dataclass(frozen=True, eq=False)
class Schema:
    name: str
    columns: tuple[Column, ...]
    required: bool = False

    def column(self, name: str) -> Column:
        return next(column for column in self.columns if column.name == name)

    def column_for(self, cell: object) -> Column | None:
        """The column that a header cell stands for, whatever its case, punctuation and unit."""
        if not isinstance(cell, str) or cell[:1].isdigit() or cell.lstrip().startswith("_"):
            return None
        return self._spellings.get(word_key(cell)) or self._spellings.get(word_key(split_unit(cell)[0]))

    def holds_labels(self, cell: object) -> bool:
        return isinstance(self.column_for(cell), Label)

    @cached_property
    def required_names(self) -> list[str]:
        return [column.name for column in self.columns if column.required]

    @cached_property
    def _spellings(self) -> dict[str, Column]:
        return {word_key(name): column for column in self.columns for name in (column.name, *column.aliases)}


KINDS = tuple(kind.value for kind in Kind)
FACILITY_KINDS = tuple(kind for kind in KINDS if kind != Kind.MARKET)
ANSWERS = ("no", "yes")
STATUSES = ("candidate", "open", "closed", "existing")
ACTIVITIES = COST_ACTIVITIES[: COST_ACTIVITIES.index("transport")]
PERIOD = "period"  # the unit of the columns that count periods
BASES = ("inflow", "demand", "returns")

_VOLUME = Number("volume", "Space that one unit takes at a site. Blank: 1.", default=1)
_WEIGHT = Number("weight", "Tons per unit. Blank: 1.", default=1, unit="ton")
_PRODUCT = Label("product", "Name of the product.", required=True)
_COMPONENT = Label("component", "Name of the component.", required=True)
_ANY_ITEM = Label("item", "A product or a component. Blank: all.")
_MARKET = Label("market", "A site of kind market.", required=True)
_ONLY_PRODUCT = Label("product", "May be blank if there is only one product.")
_ANY_PERIOD = Label("period", "Blank: all periods.")
_ANY_SCENARIO = Label("scenario", "Blank: all scenarios.")
_ITEM = Label("item", "A product or a component.", required=True)
_PLACE = "A site, a group or a kind of site."

_COLUMNS: dict[str, tuple[Column, ...]] = {}
_COLUMNS["sites"] = (
    Label("site", "A name used by no other site. One row per technology or size.", required=True),
    Label("kind", f"One of {', '.join(KINDS)}.", required=True, choices=KINDS),
    Label("technology", "Or size. At most one operates at a site at a time. Blank: default."),
    Number("fixed_cost", "Paid once, on opening. A cost that recurs is a running_cost. Blank: 0.", default=0),
    Number("capacity", "Per period: hours at plant, recycling, processor, else volume. Blank: no limit.", default=inf),
    Label("status", "open or closed forces it; existing operates now, may close. Blank: candidate.", choices=STATUSES),
    Number("lat", "Latitude in degrees, north positive.", low=-90, high=90, aliases=("latitude",)),
    Number("lon", "Longitude in degrees, east positive.", low=-180, high=360, aliases=("longitude", "long", "lng")),
    Label("single_source", "Markets only. yes: in each period, one site supplies it. Blank: no.", choices=ANSWERS),
    Number("running_cost", "Paid while it operates, per period of length 1. Blank: 0.", default=0),
    Number("closing_cost", "Paid when the site stops. Negative for a sale. Blank: 0.", default=0, low=-inf),
    Label("earliest", "The first investment period in which it may operate. Blank: the first."),
    Number("residual_value", "Credited if it operates in the last period. May be negative. Blank: by life.", low=-inf),
    Number("life", "In periods of length 1. The share of fixed_cost not used up at the end is credited. Blank: none."),
)
_COLUMNS["products"] = (
    _PRODUCT,
    _VOLUME,
    _WEIGHT,
    Number("shortage_cost", "Cost of one unit of unmet demand. Only the adaptive policy needs it."),
    Number("min_collection", "Share of all its returns that must be collected. Blank: 0.", default=0, high=1),
    Number("collection_fee", "Cost of each unit by which min_collection is missed. Blank: none may be missed."),
    Number("surplus_cost", "Per unit that a market gets beyond demand. Blank: only to reach a lane's min_load."),
    Number("backorder_cost", "Per unit delivered one period late, under the adaptive policy. Blank: none may be."),
    Number("backorder_share", "The most of a shortage that may be late in place of lost. Blank: 1.", default=1, high=1),
)
_COLUMNS["components"] = (
    _COMPONENT,
    Number("recyclable_fraction", "Share that recycling recovers; the rest is scrap. Blank: 1.", default=1, high=1),
    Number("recycle_hours", "Recycling capacity that one unit takes. Blank: 1.", default=1),
    _VOLUME,
    _WEIGHT,
)
_COLUMNS["bom"] = (
    _PRODUCT,
    _COMPONENT,
    Number("quantity", "Units of the component in one unit of the product.", required=True, aliases=("qty",)),
)
_COLUMNS["production"] = (
    _PRODUCT,
    Label("technology", "A technology from sites. It makes only the products listed for it.", required=True),
    Number("hours", "Plant capacity that one unit takes.", required=True),
)
_COLUMNS["returns"] = (
    Label("product", "Blank: every product without a row of its own for this age."),
    Number("age", "Whole periods between sale and return; 0 is the period of the sale.", required=True, unit=PERIOD),
    Number("fraction", "Share of sales that comes back at this age.", required=True, high=1),
)
_COLUMNS["costs"] = (
    Label("activity", f"One of {', '.join(ACTIVITIES)}.", required=True, choices=ACTIVITIES),
    Label("site", "Blank: all sites. Where rows overlap, the most specific one applies."),
    _ANY_ITEM,
    Label("technology", "For produce only. Blank: all technologies."),
    _ANY_PERIOD,
    Number("unit_cost", "Per unit. Negative (a subsidy) only for collect, recycle, dispose.", required=True, low=-inf),
    Number("emissions", "Per unit, wherever this row's cost applies. Blank: 0.", default=0, low=-inf),
)
_COLUMNS["modes"] = (
    Label("mode", "Name of the means of transport.", required=True),
    Number("cost_per_ton_km", "Prices the lanes that have no freight row and no cost_per_ton."),
    Number("min_load", "Least tons per period on a lane that is used at all. Blank: 0.", default=0),
    Number("max_load", "Most tons per period on a lane. Blank: unlimited.", default=inf),
    Number("emissions_per_ton_km", "Needs a distance for each of the mode's lanes. Blank: 0.", default=0),
    Number("lead_time", "Whole periods from leaving to arriving. Blank: 0.", default=0, unit=PERIOD),
)
_COLUMNS["lanes"] = (
    Label("origin", _PLACE, required=True, aliases=("from",)),
    Label("destination", f"{_PLACE} Of rows that overlap, the most specific applies.", required=True, aliases=("to",)),
    Label("mode", "Blank: every mode without a row of its own for these two sites."),
    Number("distance", "In km. Blank: the great circle between the sites.", aliases=("distance_km",), unit="km"),
    Number("cost_per_ton", "Price for the whole lane, in place of the mode's price per ton-km."),
    Number("min_load", "Least tons per period if the lane is used at all. Blank: the mode's."),
    Number("max_load", "Most tons per period. Blank: the mode's.", default=inf),
    Number("max_distance", "In km. Sites farther apart get no lane. Blank: unlimited.", default=inf, unit="km"),
    Number("lead_time", "Whole periods from leaving to arriving. Blank: the mode's.", unit=PERIOD),
)
_COLUMNS["freight"] = (
    Label("origin", "Blank: all. Where rows overlap, the most specific one applies.", aliases=("from",)),
    Label("destination", "Blank: all.", aliases=("to",)),
    Label("mode", "Blank: all modes."),
    _ANY_ITEM,
    _ANY_PERIOD,
    Number("unit_cost", "Per unit shipped, in place of any price by weight.", required=True),
)
_COLUMNS["demand"] = (
    Label("scenario", "One possible future. Blank: the row applies to every scenario."),
    _MARKET,
    _ONLY_PRODUCT,
    Label("period", "A number, a date, or a label from periods. May be blank if there is only one."),
    Number("quantity", "Units wanted. A combination without a row is 0.", required=True, aliases=("qty",), unit="unit"),
    Number("returned", "Units that come back here. Blank: as worked out from the returns table."),
)
_COLUMNS["scenarios"] = (
    Label("scenario", "Name of the scenario, as in demand.", required=True),
    Number("probability", "Above 0. The column adds up to 1.", required=True, high=1),
)
_COLUMNS["periods"] = (
    Label("period", "One row per period, earliest first.", required=True),
    Label("invest", "yes: sites may open and close at its start, as in the first.", choices=ANSWERS),
    Number("budget", "Most fixed costs paid in this period. Blank: unlimited.", default=inf),
    Number("length", "In the unit of --discount-rate. It multiplies capacity and running_cost. Blank: 1.", default=1),
)
_COLUMNS["opening_stock"] = (
    Label("site", "A DC for a product, a plant for a component. The stock is lost if it closes.", required=True),
    _ITEM,
    Number("quantity", "Units in stock when the period begins.", required=True, aliases=("qty",)),
    Label("period", "For goods on their way: the period in which they join the stock. Blank: the first."),
)
_COLUMNS["past_sales"] = (
    _MARKET,
    _ONLY_PRODUCT,
    Number("periods_ago", "1 is the period just before the first.", required=True, unit=PERIOD),
    Number("quantity", "Units sold then. They come back as the returns table says.", required=True, aliases=("qty",)),
)
_COLUMNS["site_counts"] = (
    Label("kind", f"One of {', '.join(FACILITY_KINDS)}.", required=True, choices=FACILITY_KINDS),
    Number("least", "Fewest open sites of this kind. Blank: 0.", default=0),
    Number("most", "Most open sites of this kind. Blank: unlimited.", default=inf),
)
_COLUMNS["service_groups"] = (
    Label("group", "A name. A group may have several rows, and no two groups may overlap.", required=True),
    Label("market", "Blank: all markets."),
    Label("product", "Blank: all products."),
    _ANY_PERIOD,
    Number("alpha", "Probability of meeting all the group's demand, in place of --alpha.", required=True, high=1),
)
_COLUMNS["groups"] = (
    Label("group", "A name that no site has. It can stand for its sites in lanes, rules and risks.", required=True),
    Label("site", "One of its sites. A site may be in many groups.", required=True),
)
_COLUMNS["supply"] = (
    Label("site", "A site of kind supplier.", required=True),
    _ITEM,
    Label("period", "Blank: all periods without a row of their own."),
    Number("unit_cost", "Per unit sent. Blank: 0.", default=0),
    Number("most", "Units per period. Blank: unlimited.", default=inf),
    Number("emissions", "Per unit sent. Blank: 0.", default=0),
)
_COLUMNS["processes"] = (
    Label("process", "A process from recipes.", required=True),
    Label("site", "A site of kind processor that can run it.", required=True),
    Label("technology", "Blank: all of the site's. Where rows overlap, the most specific one applies."),
    _ANY_PERIOD,
    Number("hours", "Capacity that one run takes. Blank: 1.", default=1),
    Number("unit_cost", "Per run. Negative (a sale) only if the runs are limited. Blank: 0.", default=0, low=-inf),
    Number("most", "Runs per period at this site. Blank: unlimited.", default=inf),
    Number("emissions", "Per run. Negative only if the runs are limited. Blank: 0.", default=0, low=-inf),
)
_COLUMNS["recipes"] = (
    Label("process", "A name that no item has. One row for each item that it takes or gives.", required=True),
    _ITEM,
    Label("used", "yes: the product as it comes back from a market. Blank: no.", choices=ANSWERS),
    Number("input", "Units that one run takes. Blank: 0.", default=0),
    Number("output", "Units that one run gives. Blank: 0.", default=0),
)
_COLUMNS["prices"] = (
    Label("market", "Blank: all markets. Where rows overlap, the most specific one applies."),
    Label("product", "Blank: all products."),
    _ANY_PERIOD,
    Number("price", "Revenue per unit of demand that is met. Without a row it is 0.", required=True),
)
_COLUMNS["site_rules"] = (
    Label("rule", "A name. The rule is the sum of its rows.", required=True),
    Label("site", _PLACE, required=True),
    Label("technology", "Blank: all technologies."),
    Number("coefficient", "What each matching row of sites adds while it operates. Blank: 1.", default=1, low=-inf),
    Label("period", "In any one of the rule's rows, like least and most. Blank: every period."),
    Number("least", "The lowest sum allowed. Blank: no limit.", low=-inf),
    Number("most", "The highest sum allowed. Blank: no limit.", default=inf, low=-inf),
)
_COLUMNS["flow_rules"] = (
    Label("rule", "A label. Each row is a rule by itself.", required=True),
    Label("origin", f"{_PLACE} Blank: all.", aliases=("from",)),
    Label("destination", f"{_PLACE} Blank: all.", aliases=("to",)),
    Label("mode", "Blank: all modes."),
    _ANY_ITEM,
    Label("used", "yes: only used products. no: none of them. Blank: both.", choices=ANSWERS),
    Label("period", "Blank: each period by itself."),
    Number("within", "Only lanes of at most this many km. Blank: all.", default=inf, unit="km"),
    Label("of", "What least and most are shares of: inflow, demand or returns. Blank: they are units.", choices=BASES),
    Number("least", "The least flow on the lanes that match. Blank: no limit."),
    Number("most", "The most flow on the lanes that match. Blank: no limit.", default=inf),
    Number("fee", "Cost of each unit by which the limit is missed. Blank: none may be missed."),
)
_COLUMNS["disruptions"] = (
    _ANY_SCENARIO,
    Label("site", _PLACE, required=True),
    _ANY_PERIOD,
    Number("available", "Share of its capacity that is left. Rows that overlap multiply.", required=True, high=1),
)
_COLUMNS["cost_factors"] = (
    _ANY_SCENARIO,
    Label("activity", "As in costs, or transport or process. Supply is purchase. Blank: all.", choices=COST_ACTIVITIES),
    Label("site", f"{_PLACE} For transport, the origin. Blank: all."),
    Label("item", "A product, a component or a process. Blank: all."),
    Label("mode", "With a mode, the row is for transport only. Blank: all."),
    _ANY_PERIOD,
    Number("factor", "Multiplies the unit cost. Rows that overlap multiply.", required=True),
)
_COLUMNS["branches"] = (
    Label("scenario", "A scenario from demand or scenarios.", required=True),
    Label("period", "An investment period after the first. The label is learnt at its start.", required=True),
    Label("branch", "A label without /. Scenarios share a design while their labels agree. No row: a blank label."),
)
_COLUMNS["cases"] = (
    Label("case", "Name of a what-if for clscn study. Its rows apply in order.", required=True),
    Label("table", "The table to change, or options for a flag.", required=True),
    Label("where", "The rows to change, as in mode=truck; period=2031. Blank: all."),
    Label("column", "The column to change, or the flag as it is named in Python.", required=True),
    Label("value", "The new value. Give either this or a factor.", numerals=True),
    Number("factor", "Multiplies the value that is there, or its default."),
)
SCHEMAS = {name: Schema(name, columns, name in ("sites", "demand")) for name, columns in _COLUMNS.items()}


def table_named(name: str) -> str | None:
    """The table that a file or a worksheet stands for, whatever its case and punctuation."""
    return next((table for table in SCHEMAS if word_key(table) == word_key(name)), None)

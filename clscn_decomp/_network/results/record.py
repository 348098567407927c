"""A result as the user sees it: a summary and tables, in the instance's own names."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._base.options import DEFAULTS, Options, Policy, stored_options
from clscn_decomp._base.status import Status
from clscn_decomp._network.branches import Split
from clscn_decomp._network.user_rules import UserRules
from clscn_decomp._runtime.timeline import Timeline

from .evidence import Certificate, Evaluation, Risk
from .infeasibility import Infeasibility

# Raised only when a reader of the earlier format would misread the new one. Added keys and columns keep it.
FORMAT = 1
# Raised when the rules of the model change, so that a stored plan may break them or cost something else.
MODEL_VERSION = 2
OLDER_RULES = (
    "This result is older than today's rules, under which returns follow sales, a market takes no free surplus, "
    "changing a site's size pays no closing cost, and a static plan earns only what it sells."
)

Table = dict[str, list[Any]]
ServiceLevel = Annotated[float, msgspec.Meta(ge=0, le=1)]

# The columns that every result has, with the type of their values. `iterations` adds the method's own counts.
COLUMNS: dict[str, dict[str, Any]] = {
    "design": {"site": str, "kind": str, "technology": str | None, "open": int, "peak_use": float | None}
    | {"from": str | None, "until": str | None},
    "flows": {"origin": str, "destination": str, "mode": str, "item": str, "period": str, "quantity": float}
    | {"used": int, "distance": float | None, "transport_cost": float},
    "operations": {"activity": str, "site": str, "item": str, "period": str, "quantity": float},
    "outcomes": {
        "scenario": str,
        "probability": float,
        "demand_met": int,
        "returns_met": int,
        "shortage": float,
        "cost": float,
    },
    "iterations": {"seconds": float, "objective": float | None, "bound": float | None, "gap": float | None},
    "accounts": {"period": str | None, "site": str | None, "kind": str, "amount": float, "discounted": float},
}
# The table that only a result under a user's rules has: a row for each of the variables and rows that they add.
OWN_RULES = "own_rules"
OWN_COLUMNS: dict[str, Any] = {"name": str, "stage": str, "kind": str, "value": float}
OWN_COLUMNS |= {"lower": float | None, "upper": float | None}
# The columns that only a result with branches has.
BRANCH_COLUMNS: dict[str, dict[str, Any]] = {
    "design": {"branch": str},
    "outcomes": {"branch": str, "design_cost": float},
}
# Every plan has these kinds of cost. It has an optional one only where that can arise.
COST_KINDS = ("fixed", "purchase", "produce", "hold", "collect", "recycle", "dispose", "transport", "shortage")
OPTIONAL_COST_KINDS = (
    *("fees", "carbon", "handle", "process", "running", "closing", "lost_revenue", "risk"),
    *("surplus", "backorders", "residual", "own"),
)


class Service(msgspec.Struct, frozen=True, omit_defaults=True):
    """The probability of the scenarios in which the plan meets demand, and keeps within returns, in every cell."""

    demand: float  # of the cells in no service group
    returns: float
    groups: dict[str, float] | None = None  # by name
    worst_case: float | None = None  # under a radius: the lowest `demand` of any distribution within it


class Summary(msgspec.Struct, frozen=True, kw_only=True):
    """summary.json. Without a plan, `objective`, `gap`, `open`, `cost` and `service` are None."""

    format: int = FORMAT
    model_version: int = 1  # results of the first version do not state it
    status: Status
    policy: Policy
    method: str
    alpha: ServiceLevel
    beta: ServiceLevel
    objective: float | None
    bound: float | None
    gap: float | None
    seconds: float
    ranks: int
    open: dict[str, str | None] | None
    cost: dict[str, float] | None
    service: Service | None
    emissions: float | None = None  # expected; None if the instance gives no figures
    revenue: float | None = None  # expected and discounted; None if the instance gives no prices
    surplus: float | None = None  # the expected units that markets get and throw away
    risk: Risk | None = None
    thresholds: list[Split] | None = None  # of the branches that `wait` has made
    instance_sha256: str
    options: dict[str, Any]  # JSON has no infinity, so that is the text "inf"
    versions: dict[str, str]
    holdout: Evaluation | None = None  # on the scenarios kept back, which all other figures and tables leave out
    certificate: Certificate | None = None  # of a calibrated plan
    infeasibility: Infeasibility | None = None  # why there is no plan
    timeline: Timeline | None = None  # of a solve on several ranks


def is_older(summary: Summary) -> bool:
    """Whether the result was solved under earlier rules of the model. `OLDER_RULES` says so to a user."""
    return summary.model_version < MODEL_VERSION


def has_own_rules(summary: Summary) -> bool:
    return "rules_sha256" in summary.options and summary.objective is not None


def rules_sha256(rules: UserRules) -> str:
    return hashlib.sha256(msgspec.json.encode(rules)).hexdigest()


def made_by_this_code(summary: Summary) -> bool:
    """Only then do its bound and its status surely hold for a solve now: other code may have had other rules."""
    return summary.versions.get("code") == code_sha256()


@cache
def code_sha256() -> str:
    """Of the package's sources. A version number would miss a checkout in which someone has changed a rule."""
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def flow_options(summary: Summary) -> Options:
    """A result's settings, for solving its flows again. Those of its search and of another solver are dropped."""
    dropped = {"method", "hedging_rounds", "bundles", "strengthen", "solver", "time_limit"}
    if summary.options.get("solver", DEFAULTS.solver) != DEFAULTS.solver:
        dropped.add("solver_options")
    kept = {name: value for name, value in summary.options.items() if name not in dropped}
    return stored_options(kept | {"policy": summary.policy})


class Labels(NamedTuple):
    """A column of names, stored as positions in `names`. The code -1 is a blank."""

    names: Sequence[str]
    codes: Ints


class ScenarioPlans(NamedTuple):
    """The whole plans of some scenarios, as columns. Each scenario's rows are adjacent; doing nothing takes none."""

    scenario: Labels
    activity: Labels  # ship, an activity of the operations table, or own for a user's variable, which `item` names
    site: Labels  # the origin of a shipment
    destination: Labels  # blank unless shipped
    mode: Labels  # blank unless shipped
    item: Labels
    period: Labels
    quantity: Floats
    used: Ints | Floats  # 1 or 0


@dataclass(frozen=True, eq=False)
class Record:
    """A whole result.

    `scenario_plans` can be iterated any number of times and may be read from disk as it goes. It is None under
    the static policy, without a plan, and where the options say not to keep them.
    """

    summary: Summary
    tables: dict[str, Table]
    scenario_plans: Iterable[ScenarioPlans] | None = None


def plan_columns(table: Table) -> ScenarioPlans:
    """The flows or the operations, in the columns of scenario plans."""
    count = len(table["quantity"])
    columns = table | {"activity": ["ship"] * count, "site": table["origin"]} if "origin" in table else table
    names = {
        name: Labels(columns[name], np.arange(count)) if name in columns else Labels((), np.full(count, -1))
        for name in ScenarioPlans._fields[:-2]
    }
    used = np.array(table["used"], dtype=float) if "used" in table else np.zeros(count)
    return ScenarioPlans(**names, quantity=np.array(table["quantity"], dtype=float), used=used)


def design_sha256(design: Table) -> str:
    """Of what operates when, in any order of the rows."""
    names = [name for name in ("open", "site", "technology", "from", "until", "branch") if name in design]
    rows = zip(*(design[name] for name in names), strict=True)
    return hashlib.sha256(b"".join(sorted(msgspec.json.encode(row) for row in rows if row[0]))).hexdigest()


def empty_table(name: str) -> Table:
    return {column: [] for column in COLUMNS[name]}

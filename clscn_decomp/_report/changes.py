"""What differs between two results. Only their files are used, so the other one may come from other data."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

from clscn_decomp._network.results.record import Record, Summary, is_older

from .wording import file_name, number, percent, span, technology_name

_SAME = 1e-6  # the share of a quantity by which two solves may differ and have the same plan
_SETTINGS = {"budget": "Budget", "discount_rate": "Discount rate", "carbon_price": "Carbon price"}
_SETTINGS |= {"carbon_cap": "Carbon cap", "holdout": "Scenarios kept back", "risk_weight": "Weight on risk"}
_SETTINGS |= {"radius": "Forecast error allowed for", "case": "Case", "wait": "Waits for", "design": "Given design"}


class Other(NamedTuple):
    name: str
    record: Record


class Change(NamedTuple):
    name: str
    before: Any
    after: Any

    @property
    def difference(self) -> float:
        difference = self.after - self.before
        return difference if abs(difference) > 1e-9 * max(1.0, abs(self.before)) else 0.0


def same_discounting(first: Summary, second: Summary) -> bool:
    return bool(first.options.get("discount_rate", 0) == second.options.get("discount_rate", 0))


def _discounted_alike(first: Record, second: Record) -> bool:
    """Else their totals are in different money. At one rate, periods of other lengths can still make them so."""

    def factors(record: Record) -> dict[str, float]:
        columns = (record.tables.get("accounts", {}).get(name, ()) for name in ("period", "amount", "discounted"))
        return {period: worth / amount for period, amount, worth in zip(*columns, strict=True) if period and amount}

    mine, theirs = factors(first), factors(second)
    one_period = len(mine) == len(theirs) == 1
    alike = all(math.isclose(mine[period], theirs[period], rel_tol=1e-6) for period in mine.keys() & theirs.keys())
    return alike and (one_period or same_discounting(first.summary, second.summary))


def find_changes(other: Other, record: Record) -> dict[str, Any]:
    """From the other result to this one. `total` is None unless both have a plan."""
    records = other.record, record
    old, new = summaries = other.record.summary, record.summary
    by_item = len({item for one in records for item in one.tables["flows"]["item"]}) > 1
    routes = _paired(*(_by_route(one, by_item) for one in records), blank=0.0)
    routes = [route for route in routes if abs(route.difference) > _SAME * max(1.0, route.before)]
    technologies = (
        {site: technology_name(kind) or "default" for site, kind in (one.open or {}).items()} for one in summaries
    )
    return {
        "name": other.name,
        "before": old,
        "older": is_older(old),
        "comparable": _discounted_alike(*records),
        "settings": [one for one in _paired(*map(_settings, summaries)) if one.before != one.after],
        "groups": _paired(*((one.service and one.service.groups) or {} for one in summaries)),
        "total": None if None in (old.objective, new.objective) else Change("Total", old.objective, new.objective),
        "technologies": _paired(*technologies),
        "runs": _paired(*map(_runs, records)),
        "costs": [one for one in _paired(old.cost or {}, new.cost or {}, blank=0.0) if one.before or one.after],
        "routes": sorted(routes, key=lambda route: -abs(route.difference)),
    }


def _paired(*sides: dict[str, Any], blank: float | None = None) -> list[Change]:
    return [Change(name, *(side.get(name, blank) for side in sides)) for name in sides[1] | sides[0]]


def _settings(summary: Summary) -> dict[str, str]:
    def text(key: str, value: Any) -> str:
        if value is None or (not value and key not in ("budget", "carbon_cap")):
            return "none"
        if isinstance(value, dict):
            return ", ".join(f"{period} ({parts} parts)" for period, parts in value.items())
        if isinstance(value, str):
            return file_name(value) if key == "design" else value
        return percent(value, 2) if key in ("discount_rate", "holdout") else number(value)

    return {name: text(key, summary.options.get(key)) for key, name in _SETTINGS.items()}


def _runs(record: Record) -> dict[str, str]:
    """When each site operates. A run that is not on every path names those that it is on."""
    design = record.tables["design"]
    paths = [path or "blank" for path in design.get("branch", [None] * len(design["site"]))]
    on_paths, runs = defaultdict[tuple[str, str], list[str]](list), defaultdict[str, list[str]](list)
    columns = design["site"], design.get("from", ()), design.get("until", ()), paths
    for site, first, last, path in zip(*columns, strict=False):
        if first is not None:
            on_paths[site, span(first, last)].append(path)
    for (site, when), names in sorted(on_paths.items()):
        runs[site].append(when if set(names) == set(paths) else f"{when} (on {', '.join(names)})")
    return {site: ", ".join(texts) for site, texts in runs.items()}


def _by_route(record: Record, by_item: bool) -> dict[str, float]:
    flows, totals = record.tables["flows"], defaultdict[str, float](float)
    columns = (flows[name] for name in ("origin", "destination", "item", "quantity"))
    for origin, end, item, quantity in zip(*columns, strict=True):
        totals[f"{origin} → {end}, {item}" if by_item else f"{origin} → {end}"] += quantity
    return totals

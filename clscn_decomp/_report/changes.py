"""What differs between two results. Only their files are used, so the other one may come from other data."""

from collections import defaultdict
from typing import Any, NamedTuple

from clscn_decomp._network.results.record import Record, Summary

from .wording import number, percent, span, technology_name

_SAME = 1e-6  # the share of a quantity by which two solves may differ and have the same plan
_SETTINGS = {"budget": "Budget", "discount_rate": "Discount rate", "carbon_price": "Carbon price"}
_SETTINGS |= {"carbon_cap": "Carbon cap", "holdout": "Scenarios kept back", "risk_weight": "Weight on risk"}
_SETTINGS |= {"radius": "Forecast error allowed for", "case": "Case"}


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
        return (
            value
            if isinstance(value, str)
            else percent(value, 2)
            if key in ("discount_rate", "holdout")
            else number(value)
        )

    return {name: text(key, summary.options.get(key)) for key, name in _SETTINGS.items()}


def _runs(record: Record) -> dict[str, str]:
    design, runs = record.tables["design"], defaultdict[str, list[str]](list)
    for site, first, last in zip(design["site"], design.get("from", ()), design.get("until", ()), strict=False):
        runs[site] += [span(first, last)] if first is not None else []
    return {site: ", ".join(sorted(own)) for site, own in runs.items()}


def _by_route(record: Record, by_item: bool) -> dict[str, float]:
    flows, totals = record.tables["flows"], defaultdict[str, float](float)
    columns = (flows[name] for name in ("origin", "destination", "item", "quantity"))
    for origin, end, item, quantity in zip(*columns, strict=True):
        totals[f"{origin} → {end}, {item}" if by_item else f"{origin} → {end}"] += quantity
    return totals

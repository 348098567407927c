"""What differs between two results. Only their files are used, so the other one may come from other data."""

from collections import defaultdict
from typing import NamedTuple

from .._results.record import Record, Summary
from .rules import changed_settings
from .wording import span, technology_name

_MOST_ROUTES = 10
_SAME = 1e-6  # the share of a quantity by which two solves may differ and have the same plan


class Other(NamedTuple):
    name: str
    record: Record


class Change(NamedTuple):
    name: str
    before: float
    after: float

    @property
    def difference(self) -> float:
        difference = self.after - self.before
        return difference if abs(difference) > 1e-9 * max(1.0, abs(self.before)) else 0.0


class Changes(NamedTuple):
    """From the other result to this one. The lists after `groups` are empty unless both have a plan."""

    name: str
    before: Summary
    same_data: bool
    settings: list[tuple[str, str, str]]  # a flag with its value before and after
    groups: tuple[tuple[str, float | None, float | None], ...]  # a service group with its service before and after
    total: Change | None = None
    proved: bool = False  # whether the two gaps leave no doubt which optimum is the cheaper
    opened: tuple[str, ...] = ()
    closed: tuple[str, ...] = ()
    refitted: tuple[tuple[str, str, str], ...] = ()  # a site with its technology before and after
    retimed: tuple[tuple[str, str, str], ...] = ()  # a site with its periods before and after
    costs: tuple[Change, ...] = ()
    routes: tuple[Change, ...] = ()  # those that changed most
    route_count: int = 0


def find_changes(other: Other, record: Record) -> Changes:
    old, new = other.record.summary, record.summary
    same_data = old.instance_sha256 == new.instance_sha256
    changes = Changes(other.name, old, same_data, changed_settings(old, new), _groups(old, new))
    if old.open is None or new.open is None or old.objective is None or new.objective is None:
        return changes
    by_item = len({*other.record.tables["flows"]["item"], *record.tables["flows"]["item"]}) > 1
    routes = _differences(_by_route(other.record, by_item), _by_route(record, by_item))
    routes = [route for route in routes if abs(route.difference) > _SAME * max(1.0, route.before)]
    then, now = _runs(other.record), _runs(record)
    cheaper, dearer = (old, new) if old.objective <= new.objective else (new, old)
    return changes._replace(
        total=Change("Total", old.objective, new.objective),
        proved=dearer.bound is not None and cheaper.objective is not None and dearer.bound > cheaper.objective,
        opened=tuple(site for site in new.open if site not in old.open),
        closed=tuple(site for site in old.open if site not in new.open),
        refitted=tuple(
            (site, technology_name(old.open[site]) or "default", technology_name(technology) or "default")
            for site, technology in new.open.items()
            if old.open.get(site, technology) != technology
        ),
        retimed=tuple((site, then[site], run) for site, run in now.items() if then.get(site, run) != run),
        costs=tuple(_differences(old.cost or {}, new.cost or {})),
        routes=tuple(sorted(routes, key=lambda route: -abs(route.difference))[:_MOST_ROUTES]),
        route_count=len(routes),
    )


def _groups(old: Summary, new: Summary) -> tuple[tuple[str, float | None, float | None], ...]:
    before, after = ((summary.service.groups if summary.service else None) or {} for summary in (old, new))
    return tuple((name, before.get(name), after.get(name)) for name in {**after, **before})


def _runs(record: Record) -> dict[str, str]:
    design, runs = record.tables["design"], defaultdict(list)
    for site, first, last in zip(design["site"], design.get("from", ()), design.get("until", ()), strict=False):
        if first is not None:
            runs[site].append(span(first, last))
    return {site: ", ".join(sorted(own)) for site, own in runs.items()}


def _by_route(record: Record, by_item: bool) -> dict[str, float]:
    flows = record.tables["flows"]
    totals: dict[str, float] = defaultdict(float)
    for origin, end, item, quantity in zip(
        flows["origin"], flows["destination"], flows["item"], flows["quantity"], strict=True
    ):
        totals[f"{origin} → {end}, {item}" if by_item else f"{origin} → {end}"] += quantity
    return totals


def _differences(before: dict[str, float], after: dict[str, float]) -> list[Change]:
    changes = (Change(name, before.get(name, 0.0), after.get(name, 0.0)) for name in {**after, **before})
    return [change for change in changes if change.before or change.after]

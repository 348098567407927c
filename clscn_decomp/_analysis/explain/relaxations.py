"""The rules that can stand in the way of a plan, each with the way to relax it. A new rule needs one `add`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._files.input.findings import quoted, some
from clscn_decomp._network.problem import Facility, Kind, Restriction

from .trials import Case
from .wording import NOUNS, figure, lane_name

Change = Callable[[Any, Bools, float], Any]  # the new value, from the old one, the members chosen and an amount

_FAR = 1000  # times the largest limit. A process that earns must keep some limit, or the cost has no lower bound
_CAPACITY_UNITS = dict.fromkeys((Kind.PLANT, Kind.RECYCLING, Kind.PROCESSOR), "hours")


@dataclass(frozen=True, eq=False)
class Relaxation:
    kind: str
    path: str  # of the value, as `Case.changed` takes it
    change: Change
    members: Bools  # the lanes, rows or the like that the rule binds. It broadcasts to the value
    title: str  # {} stands for the names of the members
    name: Callable[..., str]  # of a member, from its index on each axis
    remedy: str
    unit: str | None = None  # of the amount, if it can be relaxed in part
    scale: float = 1.0  # a first guess at the amount

    def relax(self, case: Case, members: Sequence[int], amount: float = math.inf) -> Case:
        chosen = np.isin(np.arange(self.members.size), members).reshape(self.members.shape)
        return case.changed(self.path, lambda old: self.change(old, chosen, amount))

    def described(self, members: Sequence[int]) -> str:
        names = dict.fromkeys(self.name(*np.unravel_index(member, self.members.shape)) for member in members)
        return self.title.replace("{}", some(names, len(names)))


def _to(value: Any) -> Change:
    return lambda old, chosen, _: np.where(chosen, value, old)


def _raised(most: float = math.inf) -> Change:
    return lambda old, chosen, amount: old + np.where(chosen, min(amount, most), 0)


def _dropped(old: tuple[Any, ...], chosen: Bools, _: float) -> tuple[Any, ...]:
    return tuple(row for row, drop in zip(old, chosen, strict=True) if not drop)


def _edited(field: str, change: Change) -> Change:
    def edit(old: tuple[Any, ...], chosen: Bools, amount: float) -> tuple[Any, ...]:
        values = change(np.array([getattr(row, field) for row in old]), chosen, amount).tolist()
        return tuple(replace(row, **{field: value}) for row, value in zip(old, values, strict=True))

    return edit


def _freed(old: Restriction, chosen: Bools, _: float) -> Restriction:
    return replace(old, lower=old.lower & ~chosen[:, None], upper=old.upper | chosen[:, None])


def _released(old: tuple[Facility, ...], chosen: Bools, _: float) -> tuple[Facility, ...]:
    return tuple(
        replace(row, status="existing" if row.shut else "candidate", shut=False) if free else row
        for row, free in zip(old, chosen, strict=True)
    )


def _surplus_allowed(old: Floats | None, chosen: Bools, _: float) -> Floats:
    return np.where(chosen, 0.0, np.nan if old is None else old)


def _largest(limits: Any) -> float:
    return float(np.max(limits, where=np.isfinite(limits), initial=1))


def relaxations(case: Case) -> list[Relaxation]:
    """Those in force. What the user chose comes before what the world sets, and is named in preference to it."""
    problem, options, network, found = case.problem, case.options, case.problem.network, []
    lanes, facilities, site_of = network.lanes, network.facilities, network.facility_sites
    kinds = np.array([network.sites[site].kind for site in site_of], dtype=str)

    def add(kind: str, path: str, change: Change, members: Any, *wording: Any) -> None:
        if np.any(members):
            found.append(Relaxation(kind, path, change, np.array(members, dtype=bool, ndmin=1), *wording))

    def site(index: int) -> str:
        return quoted(network.sites[index].name)

    def facility(index: int) -> str:
        several = bool(np.count_nonzero(site_of == site_of[index]) > 1)
        return site(site_of[index]) + f" ({facilities[index].technology})" * several

    def lane(index: int) -> str:
        return lane_name(network, index)

    # fmt: off
    add("design", "problem.restriction", _freed, [problem.restriction is not None] * len(facilities),
        "the given design's choice at {}", facility, "Change the design there, or solve without one.")
    add("surplus", "network.surplus_cost", _surplus_allowed, np.isnan(network.surplus_costs),
        "the rule that a market gets no more of {} than its demand", lambda k: quoted(network.products[k]),
        "To let markets take a surplus, give a surplus_cost in products, which may be 0. Or add another outlet.")
    for option, unit in (("budget", "of fixed cost"), ("carbon_cap", "of emissions")):
        if (cap := getattr(options, option)) is not None:
            add(option, f"options.{option}", lambda old, _, more: None if more == math.inf else old + more, True,
                f"the {option.replace('_', ' ')} of {figure(cap)}", str, f"Raise the {option.replace('_', ' ')}.",
                unit, cap / 4 or 1)
    if (budgets := network.period_budget) is not None:
        add("period_budget", "network.period_budget", _raised(), np.isfinite(budgets), "the budget of period {}",
            lambda t: quoted(network.periods[t]), "Raise it in periods.", "of fixed cost", _largest(budgets) / 4)
    add("radius", "options.radius", lambda *_: 0.0, options.radius,
        f"the radius of {figure(options.radius)}", str, "Lower the radius.")
    add("site_rule", "network.site_rules", _dropped, [True] * len(network.site_rules),
        "the site rule {}", lambda k: quoted(network.site_rules[k].name), "Widen it in site_rules.")
    components = problem.rules.row_components if problem.rules else ()
    add("own_rule", "problem.rules", lambda old, chosen, _: old.without(compress(components, chosen)),
        [True] * len(components), "your rule {}", lambda k: quoted(components[k]),
        "Widen it, or let it be missed at a cost.")
    rows = network.flow_rules
    add("flow_rule", "network.flow_rules", _dropped, [math.isnan(row.fee) for row in rows], "the flow rule {}",
        lambda k: f"{quoted(rows[k].name)} (row {rows[k].row})", "Widen it in flow_rules, or give it a fee.")
    add("site_counts", "network.site_counts", _dropped, [True] * len(network.site_counts),
        "the limit in site_counts on {}", lambda k: f"{NOUNS[network.site_counts[k].kind]}s", "Widen it.")
    if duty := network.take_back:
        add("take_back", "network.take_back.share", _to(0), (duty.share > 0) & np.isnan(duty.fee),
            "the min_collection of {}", lambda k: quoted(network.products[k]), "Lower it, or give a collection_fee.")
    add("single_source", "network.sites", _edited("single_source", _to(False)),
        [one.single_source for one in network.sites], "single sourcing at {}", site, "Clear single_source.")
    add("status", "network.facilities", _released,
        [one.status in ("open", "closed") for one in facilities],
        "the status given to {}", facility, "Make it candidate.")
    add("earliest", "network.facilities", _edited("earliest", _to(0)), [one.earliest for one in facilities],
        "the earliest period of {}", facility, "Move it forward in sites.")
    add("min_load", "network.lanes.min_load", _to(0), lanes.min_load,
        "the min_load {}", lane, "Lower it in lanes or modes.")
    add("max_load", "network.lanes.max_load", _raised(), np.isfinite(lanes.max_load),
        "the max_load {}", lane, "Raise it in lanes or modes.", "tons a period", _largest(lanes.max_load))
    add("lead_time", "network.lanes.lead_time", _to(0), lanes.delay, "the lead_time {}", lane,
        "Shorten it in lanes or modes, or add opening_stock for the goods that are already on their way.")
    if outages := problem.disruptions:
        add("disruption", "problem.disruptions.available", _to(1), np.ones((len(outages.sites), 1)),
            "the disruptions at {}", lambda k, _: site(int(outages.sites[k])), "Add capacity elsewhere, or stock.")
    if supply := network.supply:
        add("supply", "network.supply.most", _raised(),
            supply.listed[:, :, None] & np.isfinite(supply.most).any(axis=2, keepdims=True),
            "the limit in supply on {}", lambda s, i, _: f"{quoted(network.items[i])} from {site(s)}",
            "Raise most, or add a supplier.", "units a period", _largest(supply.most))
    if runs := network.processes:
        add("process", "network.processes.most", _raised(_FAR * _largest(runs.most)),
            np.isfinite(runs.most + runs.hours).any(axis=2, keepdims=True),
            "the limit in processes on {}", lambda f, p, _: f"{quoted(runs.names[p])} at {facility(f)}",
            "Raise most, or run the process at another site.", "runs a period", _largest(runs.most))
    per = "a period" if network.length is None else "per unit of length"
    for kind in Kind:
        limits = np.where(kinds == kind, [one.capacity for one in facilities], np.inf)
        most = _FAR * _largest(limits) if kind is Kind.PROCESSOR else math.inf
        add(f"{kind}_capacity", "network.facilities", _edited("capacity", _raised(most)), np.isfinite(limits),
            f"the limit on {NOUNS[kind]} capacity at {{}}", facility, f"Raise it, or add a {NOUNS[kind]}.",
            f"{_CAPACITY_UNITS.get(kind, 'in volume')} {per}", _largest(limits))
    unable = np.isnan(network.hours) & (kinds == Kind.PLANT)[:, None]
    add("technology", "network.hours", _to(np.where(unable, np.nan_to_num(network.hours).max(axis=0, initial=0),
        network.hours)), unable.any(axis=0),
        "the gaps in production, by which some technologies cannot make {}", lambda k: quoted(network.products[k]),
        "A plant has one technology at a time, so add rows to production, or add a plant.")
    if network.purchasable is not None:
        add("purchase", "network.purchasable", _to(True),
            ~np.c_[network.purchasable[network.sites_of(Kind.PLANT)].all(axis=(0, 2))],
            "the rule that plants cannot themselves buy {}", lambda k, _: quoted(network.components[k]),
            "Check its supply and the lanes to the plants, or name it in a purchase row of costs.")
    # fmt: on
    return found

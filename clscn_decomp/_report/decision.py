"""Which sites open, close and grow, and when."""

from itertools import pairwise
from typing import NamedTuple

from clscn_decomp._network.problem import Facility, Kind
from clscn_decomp._network.results.readback import WrittenPlan

from .wording import counted, technology_name

ACTIONS = ("open", "expand", "convert", "shrink", "close")
KINDS = (Kind.SUPPLIER, *list(Kind)[:5], Kind.PROCESSOR, Kind.DISPOSAL)  # in the order in which goods pass them


class Move(NamedTuple):
    period: str
    action: str
    site: str
    kind: Kind
    technology: str  # the one that it moves to, if that says anything
    investment: float
    closing_cost: float


class Decision(NamedTuple):
    headline: str
    moves: list[Move]  # by period, action and kind
    states: dict[str, str]  # of each site but the markets: its last action, or else keep or shut


def decision_of(plan: WrittenPlan) -> Decision:
    network, moves, states = plan.problem.network, [], {}
    # A facility that must be open from the start, and costs nothing to open, is one that is there already.
    free = [one for one in network.facilities if one.status == "open" and not (one.fixed_cost or one.earliest)]
    existing = {one.site: one for one in network.facilities if one.status == "existing"}
    for index in dict.fromkeys(network.facility_sites.tolist()):
        site, run = network.sites[index], [network.facilities[f] if f >= 0 else None for f in plan.arcs.facility[index]]
        today = existing.get(index, run[0] if run[0] in free else None)
        states[site.name] = "keep" if today else "shut"
        for period, (old, new) in zip(network.periods, pairwise([today, *run]), strict=True):
            if old is not new:
                states[site.name] = _action(old, new)
                technology, cost = (technology_name(new.technology), new.fixed_cost) if new else ("", 0.0)
                closing = old.closing_cost if old else 0.0
                moves.append(Move(period, states[site.name], site.name, site.kind, technology, cost, closing))
    moves.sort(key=lambda one: (network.periods.index(one.period), ACTIONS.index(one.action), KINDS.index(one.kind)))
    return Decision(_headline(moves, list(states.values())), moves, states)


def _action(old: Facility | None, new: Facility | None) -> str:
    if old is None or new is None:
        return "open" if new else "close"
    return "expand" if new.capacity > old.capacity else "shrink" if new.capacity < old.capacity else "convert"


def _headline(moves: list[Move], states: list[str]) -> str:
    counts = {action: len({move.site for move in moves if move.action == action}) for action in ACTIONS}
    if not moves:
        return "Keep the network as it is" if "keep" in states else "Open no site"
    if set(states) == {"open", "shut"}:
        return f"Open {counts['open']:,} of {counted(len(states), 'site')}"
    (action, count), *rest = ((action, count) for action, count in counts.items() if count)
    *parts, last = [f"{action.capitalize()} {counted(count, 'site')}", *(f"{verb} {n:,}" for verb, n in rest)]
    return f"{', '.join(parts)} and {last}" if parts else last

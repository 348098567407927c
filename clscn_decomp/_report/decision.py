"""What to commit to now, and which steps come later, and on what condition."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._network.problem import Kind, Network, Problem
from clscn_decomp._network.results.readback import written_design
from clscn_decomp._network.results.record import Table

from .triggers import trigger
from .wording import counted, joined, percent, period_name, sentence, signed, technology_name

ACTIONS = {
    "open": "open",
    "expand": "expand",
    "convert": "change technology",
    "shrink": "shrink",
    "close": "close",
}
KINDS = (Kind.SUPPLIER, *list(Kind)[:5], Kind.PROCESSOR, Kind.DISPOSAL)  # in the order in which goods pass them
_MOST_NAMED = 3  # sites in the headline. If more change, they are all counted instead


class Move(NamedTuple):
    period: str
    action: str  # a key of ACTIONS
    site: str
    kind: Kind
    technology: str  # the one that it moves to, if that says anything
    replaces: str  # the technology that it had
    effect: str  # on what the site can make or handle
    investment: float
    closing_cost: float

    def __str__(self) -> str:
        size = f" ({self.technology})" if self.technology else ""
        return f"{_verb(self.action)} {self.site}{size} in {period_name(self.period)}"


class Step(NamedTuple):
    """The moves of one period that are made on the same paths."""

    period: str
    condition: str  # blank if they are made on every path
    probability: float
    paths: list[int]
    moves: list[Move]  # by action and kind

    @property
    def outlay(self) -> float:
        return sum(move.investment + move.closing_cost for move in self.moves)


class Decision(NamedTuple):
    headline: str
    now: Step
    later: list[Step]
    later_outlay: tuple[float, float]  # the least and the most of any path
    # Of each site but the markets: its last action, "wait" if all its moves have a condition, or else "keep" or "shut".
    states: dict[str, str]

    @property
    def steps(self) -> list[Step]:
        return [self.now, *self.later]

    @property
    def moves(self) -> list[Move]:
        return [move for step in self.steps for move in step.moves]


def decision_of(problem: Problem, table: Table, *, older: bool = False) -> Decision:
    """From a table like design.csv. An `older` result paid a row's closing cost even where another row took over."""
    network, branches = problem.network, problem.branches
    all_designs = np.array(written_design(network, table, branches), ndmin=3)
    today, made_on = _today(network, all_designs[0]), defaultdict[Move, set[int]](set)
    for path, design in enumerate(all_designs):
        for move in _moves(network, today, design, older):
            made_on[move].add(path)
    grouped = defaultdict[tuple[int, tuple[int, ...]], list[Move]](list, {(0, tuple(range(len(all_designs)))): []})
    for move in sorted(made_on, key=lambda move: (list(ACTIONS).index(move.action), KINDS.index(move.kind))):
        grouped[network.periods.index(move.period), tuple(sorted(made_on[move]))].append(move)
    steps, outlays = [], np.zeros(len(all_designs))
    for period, paths in sorted(grouped, key=lambda key: (key[0], -len(key[1]), key[1])):
        condition = trigger(network, branches, set(paths), period) if branches else ""
        probability = float(problem.path_probability[list(paths)].sum())
        steps.append(Step(network.periods[period], condition, probability, list(paths), grouped[period, paths]))
        outlays[list(paths)] += steps[-1].outlay * (period > 0)
    states = {network.sites[site].name: "keep" if site in today else "shut" for site in network.facility_sites.tolist()}
    states |= {move.site: "wait" for step in steps if step.condition for move in step.moves}
    states |= {move.site: move.action for step in steps if not step.condition for move in step.moves}
    now, *later = steps
    return Decision(_headline(now, later, states, bool(today)), now, later, (outlays.min(), outlays.max()), states)


def _today(network: Network, design: Bools) -> dict[int, int]:
    """The facility of each site that has one today. One that must be open at once, at no cost, is there already."""
    rows = list(enumerate(network.facilities))
    forced = {row.site: at for at, row in rows if row.status == "open" and not row.fixed_cost and design[at, 0]}
    return forced | {row.site: at for at, row in rows if row.existed}


def _moves(network: Network, today: dict[int, int], design: Bools, older: bool) -> Iterator[Move]:
    for index in dict.fromkeys(network.facility_sites.tolist()):
        site, rows = network.sites[index], np.flatnonzero(network.facility_sites == index)
        run = [int(rows[running.argmax()]) if running.any() else None for running in design[rows].T]
        for period, (old, new) in zip(network.periods, pairwise([today.get(index), *run]), strict=True):
            if old == new:
                continue
            before, after = (None if row is None else network.facilities[row] for row in (old, new))
            action, effect = "open" if after else "close", ""
            if old is not None and new is not None:
                action, effect = _change(network, old, new)
            technology, replaces = (technology_name(row.technology) if row else "" for row in (after, before))
            investment = after.fixed_cost if after else 0.0
            closing = before.closing_cost if before and (older or not after) else 0.0
            yield Move(period, action, site.name, site.kind, technology, replaces, effect, investment, closing)


def _change(network: Network, old: int, new: int) -> tuple[str, str]:
    """The action and its effect. Capacities in hours can be compared only if an hour does the same work in both."""
    (before, hours_before), (after, hours_after) = (
        (network.facilities[row].capacity, _hours(network, row)) for row in (old, new)
    )
    same_work = np.allclose(hours_before, hours_after, equal_nan=True)
    action = "convert" if not same_work or after == before else "expand" if after > before else "shrink"
    if not np.array_equal(np.isnan(hours_before), np.isnan(hours_after)):
        return action, "with another range of work"
    with np.errstate(divide="ignore", invalid="ignore"):
        growth = ((after / hours_after) / (before / hours_before) - 1)[~np.isnan(hours_before)]
    if not (len(growth) and np.isfinite(growth).all() and growth.round(2).any()):
        return action, ""
    ends = dict.fromkeys(signed(percent(round(float(end), 2), 0)) for end in (growth.min(), growth.max()))
    return action, f"{'capacity' if same_work else 'possible output'} {' to '.join(ends)}"


def _hours(network: Network, facility: int) -> Floats:
    """What each unit of work takes of the facility's capacity; nan for work that it cannot do."""
    kind = network.sites[network.facilities[facility].site].kind
    if kind is Kind.PROCESSOR and network.processes:
        return network.processes.hours[facility, :, -1]
    return network.hours[facility] if kind is Kind.PLANT else np.ones(1)


def _headline(now: Step, later: list[Step], states: dict[str, str], has_network: bool) -> str:
    named = len({move.site for step in (now, *later) for move in step.moves}) <= _MOST_NAMED
    greenfield = not has_network and now.moves
    first = f"open {len(now.moves):,} of {counted(len(states), 'site')}" if greenfield else _clause(now.moves, named)
    if not later:
        return sentence(first or ("keep the network as it is" if has_network else "open no site"))
    parts = [f"{first or 'change nothing'} now"]
    if planned := [move for step in later if not step.condition for move in step.moves]:
        parts.append(f"{_clause(planned, named)} later")
    if waiting := sorted({move.site for step in later if step.condition for move in step.moves}):
        parts.append(f"wait to decide on {joined(waiting) if named else counted(len(waiting), 'site')}")
    return sentence("; ".join(parts))


def _clause(moves: list[Move], named: bool) -> str:
    """Such as "open Lyon and close Linz", or "open 3 sites and close 1"."""
    parts: list[str] = []
    for action in ACTIONS:
        if sites := sorted({move.site for move in moves if move.action == action}):
            count = f"{len(sites):,}" if parts else counted(len(sites), "site")
            parts.append(f"{_verb(action)} {joined(sites) if named else count}")
    return joined(parts)


def _verb(action: str) -> str:
    return "change technology at" if action == "convert" else action

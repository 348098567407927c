"""Finds the blocks of a network: one for each kind of site that has choices to make.

This only says which variables and rows go together. The engine's bound holds for any grouping, so a poor one costs
time and never gives a wrong answer.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from clscn_decomp._base.arrays import Bools, Ints
from clscn_decomp._engine.program import NONE, Block, StochasticProgram
from clscn_decomp._network.problem import Kind, Network

_FROM_MARKETS = "collection"  # the family of the rows on what leaves a market


def with_blocks(program: StochasticProgram, network: Network) -> StochasticProgram:
    return replace(program, blocks=partial(find_blocks, network, program))


def find_blocks(network: Network, program: StochasticProgram) -> list[Block]:
    """From the labels of the variables and rows, whose keys start with a site's name if they belong to one."""
    roles = _roles(network)
    kind_of: dict[object, Kind] = {site.name: role for site, role in zip(network.sites, roles, strict=True)}
    first = program.structure.first
    kinds = np.array([kind_of.get(key[0], "") if key else "" for _, key, _ in program.labels.first()])
    free = (first.program.lower < first.program.upper) & first.gating
    deciding = [kind for kind in Kind if free[kinds == kind].any()]
    if len(deciding) < 2:
        return []
    lanes = _Lanes(network, roles)
    # A kind without choices, such as suppliers that are all open, joins the kind with which it has the most lanes.
    leader = {kind: max(deciding, key=lambda other: (other is kind, lanes.between(kind, other))) for kind in Kind}
    owner = np.array([leader.get(kind, deciding[0]) for kind in kinds])
    rows = _Rows(network, program, kind_of)
    blocks = []
    for kind in deciding:
        members = [member for member in Kind if leader[member] is kind and member is not Kind.MARKET]
        # A block that sees the markets one by one is large anyway. It also sees where its other lanes end, or it would
        # trade with a nearby site that is closed.
        ways = lanes.ways_to_markets(members)
        classes = rows.classes(members, ways and ways | lanes.far_ends(members))
        blocks.append(Block(kind.value, owner == kind, classes, rows.of_no_site, rows.stages))
    return blocks


def _roles(network: Network) -> list[Kind]:
    """[site]: its kind. But a processor that no returns reach counts as a supplier, since it competes with those."""
    kinds, lanes = np.array([site.kind for site in network.sites]), network.lanes
    reached, passes_on = kinds == Kind.MARKET, np.isin(kinds, [Kind.COLLECTION, Kind.RECYCLING, Kind.PROCESSOR])
    while len(more := lanes.destination[reached[lanes.origin] & (passes_on & ~reached)[lanes.destination]]):
        reached[more] = True
    return [Kind(kind) for kind in np.where((kinds == Kind.PROCESSOR) & ~reached, Kind.SUPPLIER, kinds)]


class _Lanes:
    """The kinds at the ends of each commodity's lanes."""

    def __init__(self, network: Network, roles: Sequence[Kind]) -> None:
        kinds, (lane, commodity) = np.array(roles), np.nonzero(network.carries)
        self._origin, self._destination = kinds[network.lanes.origin[lane]], kinds[network.lanes.destination[lane]]
        self._item = np.array(network.items)[network.item_of[commodity]]

    def between(self, kind: Kind, other: Kind) -> int:
        return sum(
            int(((self._origin == a) & (self._destination == b)).sum()) for a, b in ((kind, other), (other, kind))
        )

    def far_ends(self, kinds: Sequence[Kind]) -> set[tuple[str, object, bool]]:
        """The kinds with which these kinds have lanes, each with an item and whether it comes from there."""
        found: set[tuple[str, object, bool]] = set()
        for near, far, back in ((self._origin, self._destination, False), (self._destination, self._origin, True)):
            mine = np.isin(near, kinds)
            found |= {
                (kind, item, back) for kind, item in zip(far[mine].tolist(), self._item[mine].tolist(), strict=True)
            }
        return found

    def ways_to_markets(self, kinds: Sequence[Kind]) -> set[tuple[str, object, bool]]:
        """The markets that these kinds serve or empty, and the kinds through which they get returns from markets.

        Each entry is a kind, an item, and whether it travels away from the markets.
        """
        found: set[tuple[str, object, bool]] = set()
        at_markets = self.far_ends([Kind.MARKET])
        for kind, item, back in self.far_ends(kinds):
            if kind == Kind.MARKET or (back and (kind, item, False) in at_markets):
                found |= {(kind, item, back), (Kind.MARKET, item, back)}
        return found


class _Rows:
    def __init__(self, network: Network, program: StochasticProgram, kind_of: dict[object, Kind]) -> None:
        self._labels, self._kind_of, rows = program.labels.linear(), kind_of, program.structure.recourse.linear
        self._equation: list[bool] = (rows.lower == rows.upper).tolist()
        self.of_no_site: Bools = np.array([not key or key[0] not in kind_of for _, key, _ in self._labels], dtype=bool)
        stages = np.searchsorted(network.investment_periods, np.arange(len(network.periods)), side="right") - 1
        stage: dict[object, int] = dict(zip(network.periods, stages.tolist(), strict=True))
        found = (next((stage[part] for part in key[::-1] if part in stage), 0) for _, key, _ in self._labels)
        self.stages: Ints = np.fromiter(found, dtype=np.intp)

    def classes(self, kinds: Sequence[Kind], ways: set[tuple[str, object, bool]]) -> Ints:
        """A block keeps the rows of its sites, the balances that `ways` names, and the limits of the lanes
        into its sites and from them to markets.

        It sums the other balances and markets by kind, and leaves out the other limits.
        """
        numbers, classes = dict[Hashable, int](), np.full(len(self._labels), NONE)
        for row in np.flatnonzero(~self.of_no_site).tolist():
            family, (site, *rest), _ = self._labels[row]
            kind, item = self._kind_of[site], rest[0] if rest else None
            if item in self._kind_of:  # the row of a lane
                kept, summed = (kind if self._kind_of[item] is Kind.MARKET else self._kind_of[item]) in kinds, False
            elif kind is Kind.MARKET:
                kept, summed = (kind, item, family == _FROM_MARKETS) in ways, True
            else:
                summed = self._equation[row]
                kept = kind in kinds or (summed and not ways.isdisjoint({(kind, item, False), (kind, item, True)}))
            if kept or summed:
                classes[row] = numbers.setdefault(row if kept else (family, kind, *rest), len(numbers))
        return classes

"""What each variable and row of the model stands for. Their names are spelled out only when an export asks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Ints, numbered
from clscn_decomp._engine.program import NONE
from clscn_decomp._engine.solver import Label
from clscn_decomp._network.problem import Network


class Axis(NamedTuple):
    """One part of the keys of some variables or rows: for each of them, a position in `names`."""

    names: Sequence[Any]
    at: Ints
    meaning: str = ""  # "site", "item" or "period", if `names` are all those of the network
    shown: bool = True  # in the labels


Keys = tuple[Axis | str, ...]  # the parts of the keys of a family. A text is a part that all of them share


class Axes:
    """Makes keys from the network's indexes."""

    def __init__(self, network: Network) -> None:
        self._network, self._sites = network, [site.name for site in network.sites]
        self._technologies = [facility.technology or "" for facility in network.facilities]

    def site(self, site: Ints) -> Axis:
        return Axis(self._sites, site, "site")

    def item(self, item: Ints) -> Axis:
        return Axis(self._network.items, item, "item")

    def period(self, period: Ints) -> Axis:
        return Axis(self._network.periods, period, "period")

    def stage(self, stage: Ints) -> Axis:
        """A stage goes by its first period. The labels leave that out if there is only one stage."""
        first = self._network.investment_periods
        return self.period(first[stage])._replace(shown=len(first) > 1)

    def facility(self, facility: Ints) -> Keys:
        return self.site(self._network.facility_sites[facility]), Axis(self._technologies, facility)

    def lane(self, lane: Ints) -> Keys:
        lanes = self._network.lanes
        ends = self.site(lanes.origin[lane]), self.site(lanes.destination[lane])
        return *ends, Axis(self._network.modes, lanes.mode[lane])

    def cell(self, cell: Ints) -> Keys:
        network = self._network
        shape = len(network.markets), len(network.products), len(network.periods)
        market, product, period = np.unravel_index(cell, shape)
        return self.site(network.markets[market]), self.item(product), self.period(period)


class Family(NamedTuple):
    """Some variables or rows with one name, which their keys tell apart."""

    name: str
    keys: Keys
    size: int

    def only(self, chosen: Bools) -> "Family":
        keys = tuple(axis if isinstance(axis, str) else axis._replace(at=axis.at[chosen]) for axis in self.keys)
        return Family(self.name, keys, int(chosen.sum()))

    @property
    def axes(self) -> list[Axis]:
        return [axis for axis in self.keys if isinstance(axis, Axis)]

    def labels(self) -> list[Label]:
        parts = [
            repeat(axis, self.size) if isinstance(axis, str) else [str(axis.names[k]) for k in axis.at.tolist()]
            for axis in self.keys
            if isinstance(axis, str) or axis.shown
        ]
        return [Label(self.name, key) for key in (zip(*parts, strict=True) if parts else repeat((), self.size))]


@dataclass(eq=False)
class Listing:
    """Variables or rows, in the program's order. Read it only once the model is complete."""

    families: list[Family] = field(default_factory=list)

    def __len__(self) -> int:
        return sum(family.size for family in self.families)

    @cached_property
    def labels(self) -> list[Label]:
        return [label for family in self.families for label in family.labels()]

    def named(self, *names: str) -> Bools:
        """Which ones belong to these families."""
        chosen = np.array([family.name in names for family in self.families], dtype=bool)
        return np.repeat(chosen, [family.size for family in self.families])

    @property
    def site(self) -> Ints:
        """The first site in the key of each variable or row, or NONE. Likewise `item` and `period`."""
        return self._along("site")

    @property
    def item(self) -> Ints:
        return self._along("item")

    @property
    def period(self) -> Ints:
        return self._along("period")

    def classes(self, merged: Mapping[str, Ints], start: int = 0) -> Ints:
        """Numbers from 0. Members of a family get the same one if their keys agree up to `merged` sites and items.

        `merged` gives the class of each "site" and of each "item". Families before position `start` are left out.
        """
        parts, count = [np.zeros(0, dtype=np.intp)], 0
        for family in self.families:
            if (start := start - family.size) < 0:
                axes = (merged[one.meaning][one.at] if one.meaning in merged else one.at for one in family.axes)
                parts.append(count + numbered(np.zeros(family.size, dtype=np.intp), *axes))
                count = int(parts[-1].max(initial=count - 1)) + 1
        return np.concatenate(parts)

    def _along(self, meaning: str) -> Ints:
        parts = (
            next((axis.at for axis in family.axes if axis.meaning == meaning), np.full(family.size, NONE))
            for family in self.families
        )
        return np.concatenate([np.zeros(0, dtype=np.intp), *parts])


@dataclass(frozen=True, eq=False)
class Layout:
    """The fields are those of the engine's `Labels`."""

    first: Listing = field(default_factory=Listing)
    first_rows: Listing = field(default_factory=Listing)
    columns: Listing = field(default_factory=Listing)
    binaries: Listing = field(default_factory=Listing)
    parameters: Listing = field(default_factory=Listing)
    linear: Listing = field(default_factory=Listing)
    mixed: Listing = field(default_factory=Listing)

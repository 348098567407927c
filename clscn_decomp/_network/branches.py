"""Designs that wait: the tree of what the planner learns, and each scenario's path through it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.tolerances import PROBABILITY_TOLERANCE

# Totals that agree in this many digits are equal. The last digits of a sum depend on the order of its terms.
_DIGITS = 12

Path = tuple[str, ...]  # a label for each period at which the planner learns something


@dataclass(frozen=True)
class Split:
    """How `--wait` parts one branch, by the total demand of all periods before `period`."""

    period: str
    branch: str  # the labels so far, joined by "/"; blank at the first split
    labels: tuple[str, ...]  # of the parts that have scenarios, from the lowest demand to the highest
    thresholds: tuple[float, ...]  # between neighbouring parts; a total equal to one goes to the lower part


@dataclass(frozen=True, eq=False)
class Branches:
    """Two paths share the design in a period if their labels agree in it and in every earlier period.

    Some of a problem's scenarios keep the whole tree, so a path may have no scenario.
    """

    periods: Ints  # at whose start the planner learns a label, ascending
    labels: tuple[Path, ...]  # [path][entry of `periods`]
    of_scenario: Ints  # [scenario]: its path
    horizon: int  # the number of periods
    splits: tuple[Split, ...] = ()  # only where `--wait` made the branches, which are then no part of the instance

    @classmethod
    def from_labels(cls, periods: Sequence[int], labels: Sequence[Sequence[str]], horizon: int) -> "Branches":
        """`labels` is [scenario][entry of `periods`], with "" for a blank. Paths are in order of first appearance."""
        paths: dict[Path, int] = {}
        of_scenario = [paths.setdefault(tuple(path), len(paths)) for path in labels]
        return cls(np.array(periods, dtype=np.intp), tuple(paths), np.array(of_scenario, dtype=np.intp), horizon)

    @classmethod
    def by_demand(cls, parts: dict[int, int], demand: Floats, probability: Floats, names: Sequence[str]) -> "Branches":
        """At each period in `parts`, part every branch into that many of about equal probability.

        `demand` is [scenario, market, product, period], and `names` are the periods' labels.
        """
        splits = []
        branches: dict[Path, Ints] = {(): np.arange(len(probability))}
        for period in sorted(parts):
            total, count, parted = _totals_before(demand, period), parts[period], dict[Path, Ints]()
            for path, scenarios in branches.items():
                part = _parts(total[scenarios], probability[scenarios], count)
                members = {_label(number, count): scenarios[part == number] for number in np.unique(part).tolist()}
                between = [(total[low].max() + total[high].min()) / 2 for low, high in pairwise(members.values())]
                splits.append(Split(names[period], "/".join(path), tuple(members), tuple(map(float, between))))
                parted |= {(*path, label): chosen for label, chosen in members.items()}
            branches = parted
        return cls.from_splits(splits, demand, names)

    @classmethod
    def from_splits(cls, splits: Sequence[Split], demand: Floats, names: Sequence[str]) -> "Branches":
        """The tree of recorded thresholds, with each scenario of `demand` on the path that its totals lead along."""
        periods = sorted({names.index(split.period) for split in splits})
        split_at = {(split.period, split.branch): split for split in splits}
        branches: dict[Path, Ints] = {(): np.arange(len(demand))}
        for period in periods:
            total, parted = _totals_before(demand, period), dict[Path, Ints]()
            for path, scenarios in branches.items():
                split = split_at[names[period], "/".join(path)]
                part = np.searchsorted(_rounded(np.array(split.thresholds), _DIGITS + 2), total[scenarios])
                parted |= {(*path, label): scenarios[part == number] for number, label in enumerate(split.labels)}
            branches = parted
        of_scenario = np.zeros(len(demand), dtype=np.intp)
        for number, scenarios in enumerate(branches.values()):
            of_scenario[scenarios] = number
        return cls(np.array(periods, dtype=np.intp), tuple(branches), of_scenario, len(names), tuple(splits))

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """[path]: its labels joined by "/", as results show it."""
        return tuple("/".join(path) for path in self.labels)

    @cached_property
    def shared(self) -> Ints:
        """[path, period]: the first of the paths that have the same design as this one in that period."""
        first: dict[Path, int] = {}
        by_depth = [
            [first.setdefault(path[:depth], number) for depth in range(len(self.periods) + 1)]
            for number, path in enumerate(self.labels)
        ]
        return np.array(by_depth, dtype=np.intp)[:, np.searchsorted(self.periods, range(self.horizon), side="right")]

    def placing(self, stated: "Branches | None", scenarios: Sequence[str]) -> "Branches":
        """This tree, with other `scenarios` on the paths that a branches table of theirs has `stated`."""
        periods = sorted({*self.periods.tolist(), *(stated.periods.tolist() if stated else ())})

        def spread(tree: Branches) -> list[Path]:
            rows = (dict(zip(tree.periods.tolist(), path, strict=True)) for path in tree.labels)
            return [tuple(row.get(period, "") for period in periods) for row in rows]

        known = {path: number for number, path in enumerate(spread(self))}
        paths = spread(stated) if stated else [("",) * len(periods)]
        of_scenario = stated.of_scenario if stated else np.zeros(len(scenarios), dtype=np.intp)
        placed = np.array([known.get(path, -1) for path in paths], dtype=np.intp)[of_scenario]
        if (placed < 0).any():
            first = int(np.argmin(placed))
            path = "/".join(paths[of_scenario[first]])
            where = f"is on the path '{path}', for which there is no design" if stated else "is on no path"
            listed = ", ".join(f"'{name}'" for name in self.names)
            remedy = f"A branches table beside the demand must put each scenario on one of the paths {listed}."
            raise InstanceError([Fault(f"The design waits, and the scenario {scenarios[first]} {where}.", remedy)])
        return replace(self, of_scenario=placed)


def parts_by_period(wait: Mapping[str, int], names: Sequence[str], investment_periods: Ints) -> dict[int, int]:
    """`wait` gives the parts by a period's label. Raises InstanceError if that is no later investment period."""
    later = {names[period]: period for period in investment_periods.tolist()[1:]}
    if unknown := [name for name in wait if name not in later]:
        problem = "The option wait names {}, which is no investment period after the first."
        remedy = f"Choose among {', '.join(later)}." if later else "Set invest to yes in the periods table."
        raise InstanceError(Fault(problem.format(name), remedy) for name in unknown)
    return {later[name]: count for name, count in wait.items()}


def _parts(total: Floats, probability: Floats, count: int) -> Ints:
    """[scenario]: its part, from 1, by the middle of its total's step in the cumulative probability."""
    _, step = np.unique(total, return_inverse=True)
    height = np.bincount(step, probability) / probability.sum()
    middle = np.cumsum(height) - height / 2
    return np.asarray(np.ceil(count * (middle - PROBABILITY_TOLERANCE)).clip(1, count).astype(np.intp)[step])


def _label(part: int, count: int) -> str:
    return ("low", "middle", "high")[part - 1] if count == 3 else str(part)


def _totals_before(demand: Floats, period: int) -> Floats:
    return _rounded(demand[..., :period].sum(axis=(1, 2, 3)), _DIGITS)


def _rounded(totals: Floats, digits: int) -> Floats:
    return np.array([float(f"{total:.{digits}g}") for total in totals.tolist()])

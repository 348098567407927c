"""The condition under which a design that waits takes a step, in words."""

from collections.abc import Set
from itertools import groupby

from clscn_decomp._network.branches import Branches, Path
from clscn_decomp._network.problem import Network

from .wording import joined, number, period_name


def trigger(network: Network, branches: Branches, paths: Set[int], period: int) -> str:
    """What sets `paths` apart from the others, as a planner sees it at the start of `period`. Blank for all paths."""

    def alternatives(prefix: Path) -> list[list[str]]:
        """Each is a list of conditions that hold together, on what is learnt after the labels of `prefix`."""
        below = {path: labels for path, labels in enumerate(branches.labels) if labels[: len(prefix)] == prefix}
        if below.keys() <= paths or not below.keys() & paths:
            return [[]] if below.keys() & paths else []
        children, found = list(dict.fromkeys(labels[len(prefix)] for labels in below.values())), []
        later_ones = {label: alternatives((*prefix, label)) for label in children}
        # The parts of a split can be joined only with their neighbours, and the labels of a table in any way.
        for later, run in groupby(
            children if branches.splits else sorted(children, key=later_ones.__getitem__), later_ones.__getitem__
        ):
            chosen = list(run)
            first = (
                []
                if len(chosen) == len(children)
                else [_condition(network, branches, prefix, children, chosen, period)]
            )
            found += [first + rest for rest in later]
        return found

    return ", or if ".join(" and ".join(conditions) for conditions in alternatives(()))


def _condition(
    network: Network, branches: Branches, prefix: Path, children: list[str], chosen: list[str], period: int
) -> str:
    """That the label after `prefix` is one of `chosen`, which are some of `children`."""
    learnt, names = int(branches.periods[len(prefix)]), [period_name(label) for label in network.periods]
    if not branches.splits:
        verb = "is" if learnt == period else f"in {names[learnt]} was"
        if "" in chosen:  # a blank label can only be told by the labels that it is not
            verb, chosen = f"{verb} not", [label for label in children if label not in chosen]
        return f"the outlook {verb} {joined([f'“{label}”' for label in chosen], 'or')}"
    split = next(
        split
        for split in branches.splits
        if (split.period, split.branch) == (network.periods[learnt], "/".join(prefix))
    )
    first, last = split.labels.index(chosen[0]), split.labels.index(chosen[-1])
    limits = [f"above {number(threshold)}" for threshold in split.thresholds[:first][-1:]]
    limits += [f"at most {number(threshold)}" for threshold in split.thresholds[last:][:1]]
    when = f"since {names[0]}" if learnt == period else f"from {names[0]} to {names[learnt - 1]}"
    return f"demand {f'in {names[0]}' if learnt == 1 else when} was {' but '.join(limits)} units"

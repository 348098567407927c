"""A design as the commands print it: the open sites, the changes by period, and where it branches."""

import textwrap

import numpy as np

from clscn_decomp._base.arrays import Ints
from clscn_decomp._network.branches import Branches
from clscn_decomp._network.problem import Kind, Network, Problem
from clscn_decomp._network.results.readback import written_design
from clscn_decomp._network.results.record import Table

from .terminal import aligned, percent

_LIST_WIDTH = 56  # with the columns before it, a line fits a terminal of 80


def site_lines(open_sites: dict[str, str | None], problem: Problem) -> list[str]:
    rows = []
    for kind in Kind:
        if kind is not Kind.MARKET and (names := [site.name for site in problem.network.sites if site.kind is kind]):
            labels = [_site_label(name, open_sites[name]) for name in names if name in open_sites]
            rows += _listing([kind.value, f"{len(labels)} of {len(names)}"], labels)
    title = "Sites that are open on some path" if problem.branches else "Open sites"
    return [title, *(aligned(rows, "<><") or ["  none"])]


def change_lines(design: Table, problem: Problem) -> list[str]:
    """Empty if there is no more to say than that the open sites open in the first period."""
    network, branches = problem.network, problem.branches
    operates = written_design(network, design, branches).reshape(-1, len(network.facilities), len(network.periods))
    existed = np.array([facility.existed for facility in network.facilities], dtype=bool)
    # As in the report, a facility that must be open from the start, and costs nothing to open, is there already.
    free = np.array([one.status == "open" and not (one.fixed_cost or one.earliest) for one in network.facilities], bool)
    free &= ~np.isin(network.facility_sites, network.facility_sites[existed])
    today = np.where(free, operates[:, :, 0], existed)
    steps = np.diff(operates.astype(int), prepend=today[..., None])  # [path, facility, period]: 1 opens, -1 closes
    if not (branches or existed.any() or steps[..., 1:].any()):
        return []
    rows = []
    for period, name in enumerate(network.periods):
        changes = [_changes(network, step) for step in steps[..., period]]
        everywhere = [change for change in changes[0] if all(change in others for others in changes)]
        groups = {"": everywhere}
        for path in np.unique(branches.shared[:, period]).tolist() if branches else ():
            assert branches is not None
            if special := [change for change in changes[path] if change not in everywhere]:
                chance = problem.path_probability[branches.shared[:, period] == path].sum()
                groups[f" if {_known_in(branches, path, period)} ({percent(round(chance, 3))})"] = special
        for condition, listed in groups.items():
            for verb in ("opens", "changes", "closes"):
                if labels := [label for action, label in listed if action == verb]:
                    rows += _listing([name + condition, verb], labels)
    alike = ["  The design is the same on every path."] if len(operates) > 1 and (operates == operates[0]).all() else []
    return ["Changes, at the start of each period", *(aligned(rows, "<<<") or ["  none"]), *alike]


def threshold_lines(problem: Problem) -> list[str]:
    """How `--wait` tells the branches apart."""
    rows = []
    for split in problem.branches.splits if problem.branches else ():
        limits = [f"{threshold:,.10g}" for threshold in split.thresholds]
        for part, label in enumerate(split.labels):
            sides = [f"above {limit}" for limit in limits[:part][-1:]] + [
                f"up to {limit}" for limit in limits[part:][:1]
            ]
            rows.append((split.period, f"{split.branch}/{label}".lstrip("/"), ", ".join(sides) or "any"))
    return ["Branches, by the total demand of all earlier periods", *aligned(rows, "<<<")] if rows else []


def _known_in(branches: Branches, path: int, period: int) -> str:
    """The labels of a path that the planner has learnt by then."""
    return "/".join(label or "(blank)" for label in branches.labels[path][: int((branches.periods <= period).sum())])


def _changes(network: Network, step: Ints) -> list[tuple[str, str]]:
    """What happens to each site whose facilities open or close, as a verb and a label."""
    opened, closed = (
        {
            network.sites[network.facilities[at].site].name: network.facilities[at].technology
            for at in np.flatnonzero(rows)
        }
        for rows in (step > 0, step < 0)
    )
    return [
        *(("opens", _site_label(name, size)) for name, size in opened.items() if name not in closed),
        *(("changes", f"{name} ({closed[name]} to {size})") for name, size in opened.items() if name in closed),
        *(("closes", _site_label(name, size)) for name, size in closed.items() if name not in opened),
    ]


def _listing(heads: list[str], labels: list[str]) -> list[list[str]]:
    start, *more = textwrap.wrap(", ".join(labels), _LIST_WIDTH, break_on_hyphens=False) or [""]
    return [[*heads, start], *([""] * len(heads) + [line] for line in more)]


def _site_label(name: str, technology: str | None) -> str:
    return name if technology in (None, "default") else f"{name} ({technology})"

"""The design of an earlier result, matched by name to a network that may have changed since."""

from dataclasses import dataclass

import numpy as np

from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import Options
from clscn_decomp._network.branches import Branches
from clscn_decomp._network.problem import Network

from .readback import rows_of_path
from .record import Record, Table

_NAMES_SHOWN = 5


@dataclass(frozen=True, eq=False)
class WarmStart:
    """Only designs carry over. The search makes its own plans of them, so no old figure is ever believed."""

    designs: list[Bools]  # each [facility, period], or with branches [path, facility, period]
    warnings: list[Fault]


def warm_start_from(earlier: Record, network: Network, options: Options, branches: Branches | None = None) -> WarmStart:
    """`branches` are those of the problem to be solved."""
    if options.method == "monolithic":
        problem = "The option warm_start has no meaning for the method monolithic."
        raise InstanceError([Fault(problem, "Choose the method benders or ph, or leave the option out.")])
    if earlier.summary.open is None:
        return WarmStart([], [Fault("The result to start from has no plan, so the solve starts without it.")])
    table = earlier.tables["design"]
    matched = {name: _matched(rows_of_path(table, name), network) for name in dict.fromkeys(table.get("branch", [""]))}
    # Each earlier path's design is a start that waits for nothing. On the same tree, the whole is the start.
    designs = list({design.tobytes(): design for design, _ in matched.values()}.values())
    if branches:
        designs = [np.repeat(design[None], len(branches), axis=0) for design in designs]
        if set(branches.names) <= set(matched):
            tree = np.stack([matched[name][0] for name in branches.names])
            if (tree == np.take_along_axis(tree, branches.shared[:, None, :], axis=0)).all():
                designs = [tree]
    if not (lost := list(dict.fromkeys(name for _, names in matched.values() for name in names))):
        return WarmStart(designs, [])
    more = f" and {len(lost) - _NAMES_SHOWN} more" if len(lost) > _NAMES_SHOWN else ""
    problem = f"The result to start from opens what this instance cannot: {', '.join(lost[:_NAMES_SHOWN])}{more}."
    return WarmStart(designs, [Fault(problem, "The rest of its design is tried.")])


def _matched(table: Table, network: Network) -> tuple[Bools, list[str]]:
    """The design, within this network's statuses and investment periods, and the names of what could not be kept."""
    facilities, periods = network.facilities, {name: at for at, name in enumerate(network.periods)}
    design, rows = np.zeros((len(facilities), len(periods)), dtype=bool), []
    choices: dict[str, list[int]] = {}  # by site, the largest first
    for index in sorted(range(len(facilities)), key=lambda index: -facilities[index].capacity):
        if facilities[index].status != "closed":
            choices.setdefault(network.sites[facilities[index].site].name, []).append(index)
    columns = (table.get(name, [None] * len(table["site"])) for name in ("site", "technology", "open", "from", "until"))
    for site, technology, opened, first, last in zip(*columns, strict=True):
        if opened:
            at_site = choices.get(site, [])
            same = [index for index in at_site if facilities[index].technology == technology]
            rows.append((site if technology in (None, "default") else f"{site} ({technology})", same))
            for index in (same or at_site)[:1]:
                start = 0 if facilities[index].status == "existing" else periods.get(first, 0)
                run = slice(max(start, facilities[index].earliest), periods.get(last, len(periods)) + 1)
                design[at_site, run] = False
                design[index, run] = True
    for at_site in choices.values():
        forced = [index for index in at_site if facilities[index].status == "open"]
        if forced and not design[forced, (due := min(facilities[k].earliest for k in forced)) :].any(axis=0).all():
            design[at_site, due:] = False
            design[min(forced, key=lambda index: facilities[index].earliest), due:] = True
    design = design[:, network.investment_periods[network.stage_of]]
    return design, [name for name, same in rows if not design[same].any()]

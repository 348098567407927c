"""The design of an earlier result, matched by name to a network that may have changed since."""

from dataclasses import dataclass

import numpy as np

from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import Options
from clscn_decomp._network.problem import Network

from .record import Record, Table

_NAMES_SHOWN = 5


@dataclass(frozen=True, eq=False)
class WarmStart:
    """Only designs carry over. The search makes its own plans of them, so no old figure is ever believed."""

    designs: list[Bools]  # each [facility, period]
    warnings: list[Fault]


def warm_start_from(earlier: Record, network: Network, options: Options) -> WarmStart:
    if options.method == "monolithic":
        problem = "The option warm_start has no meaning for the method monolithic."
        raise InstanceError([Fault(problem, "Choose the method benders or ph, or leave the option out.")])
    if earlier.summary.open is None:
        return WarmStart([], [Fault("The result to start from has no plan, so the solve starts without it.")])
    design, lost = _matched(earlier.tables["design"], network)
    if not lost:
        return WarmStart([design], [])
    more = f" and {len(lost) - _NAMES_SHOWN} more" if len(lost) > _NAMES_SHOWN else ""
    problem = f"The result to start from opens what this instance cannot: {', '.join(lost[:_NAMES_SHOWN])}{more}."
    return WarmStart([design], [Fault(problem, "The rest of its design is tried.")])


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
            own = choices.get(site, [])
            same = [index for index in own if facilities[index].technology == technology]
            rows.append((site if technology in (None, "default") else f"{site} ({technology})", same))
            for index in (same or own)[:1]:
                start = 0 if facilities[index].status == "existing" else periods.get(first, 0)
                run = slice(max(start, facilities[index].earliest), periods.get(last, len(periods)) + 1)
                design[own, run] = False
                design[index, run] = True
    for own in choices.values():
        forced = [index for index in own if facilities[index].status == "open"]
        if forced and not design[forced, (due := min(facilities[k].earliest for k in forced)) :].any(axis=0).all():
            design[own, due:] = False
            design[min(forced, key=lambda index: facilities[index].earliest), due:] = True
    changes = network.investment_periods
    design = design[:, changes[np.searchsorted(changes, np.arange(len(periods)), side="right") - 1]]
    return design, [name for name, same in rows if not design[same].any()]

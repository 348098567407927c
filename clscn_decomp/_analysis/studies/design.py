"""A given design, matched to an instance by name. One that breaks a rule is not bad input: it is infeasible."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from clscn_decomp._base.arrays import Bools, Ints
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._files.input.findings import Findings, quoted, some_names
from clscn_decomp._files.input.formats.sources import sources_in
from clscn_decomp._files.input.names import Names, choices
from clscn_decomp._files.input.rules.periods import period_names
from clscn_decomp._files.input.schema import ANSWERS, Label, Schema
from clscn_decomp._files.input.table import BLANK, INVALID, Table
from clscn_decomp._files.input.tables import read_table
from clscn_decomp._network.problem import Network, Problem, Restriction
from clscn_decomp._network.results.readback import written_design
from clscn_decomp._network.results.record import Record
from clscn_decomp._network.results.record import Table as ResultTable

EXISTING = "existing"
_COLUMNS = (Label(name, "") for name in ("technology", "from", "until", "branch", "kind", "peak_use"))
_SCHEMA = Schema("design", (Label("site", "", required=True), Label("open", "", choices=ANSWERS), *_COLUMNS))


class OtherBranchesError(InstanceError):
    """The design waits, and its paths are not those of the problem."""


def design_in(problem: Problem, table: ResultTable) -> Bools:
    return written_design(problem.network, table, problem.branches)


def with_design(problem: Problem, design: object, source: str) -> Problem:
    """Fix the design of a problem that already has the branches that it is solved with. Raises InstanceError.

    `design` is EXISTING, a record, the path of a table or a table in memory.
    """
    findings = Findings()
    if isinstance(design, str) and design == EXISTING:
        operates = _existing(problem.network)
    else:
        if isinstance(design, Record) and design.summary.objective is None:
            text = f"The result has no design: its status is {design.summary.status}."
            raise InstanceError([Fault(text, "Name a result that has a plan.", source)])
        rows = design.tables["design"] if isinstance(design, Record) else design
        table = read_table(rows if isinstance(rows, Path) else sources_in({"design": rows})[0], _SCHEMA, findings)
        operates = _listed(problem, table)
    given = Restriction(operates, operates, source=source)
    return replace(problem, restriction=given, warnings=(*problem.warnings, *findings.warnings))


def _existing(network: Network) -> Bools:
    operates = np.zeros((len(network.facilities), len(network.periods)), dtype=bool)
    existing = np.array([one.status == "existing" for one in network.facilities], dtype=bool)
    _add_open(network, operates, ~existing)
    for index in np.flatnonzero(existing):
        operates[index] = ~operates[network.facility_sites == network.facility_sites[index]].any(axis=0)
    return operates


def _add_open(network: Network, operates: Bools, unlisted: Bools) -> None:
    """A row with the status open needs no listing, unless its site has a choice among several."""
    forced = np.array([one.status == "open" for one in network.facilities], dtype=bool)
    for site in np.unique(network.facility_sites[forced]):
        marked = forced & (network.facility_sites == site)
        rows = np.flatnonzero(marked & unlisted & ~operates[marked].any())
        if len(rows) > 1:
            text = f"{quoted(network.sites[site].name)} has several rows marked open, and one of them must operate."
            raise InstanceError([Fault(text, "Give the design as a file that names its technology.", "design")])
        for row in rows:
            operates[row, network.facilities[row].earliest :] = True


def _listed(problem: Problem, table: Table) -> Bools:
    """The design of a table. It has a path axis only if it differs between the problem's paths."""
    network = problem.network
    names, periods = Names((site.name for site in network.sites), "site", "sites"), period_names(network.periods)
    opened = choices(table, "open", ANSWERS) != ANSWERS.index("no")
    facility = np.array([_facility(network, names, table, row, opened[row]) for row in range(len(table))], dtype=int)
    first, last = periods.find(table, "from"), periods.find(table, "until")
    runs = np.zeros((len(table), len(periods)), dtype=bool)
    for row in np.flatnonzero(opened & (facility >= 0) & (first != INVALID) & (last != INVALID)):
        start = network.facilities[facility[row]].earliest if first[row] == BLANK else first[row]
        runs[row, start : None if last[row] == BLANK else last[row] + 1] = True
        if not runs[row].any():
            table.fault(np.array([row]), "until", "The run ends before it starts.", "Give its first and last period.")
    labels = np.array([table.labels("branch")[row] or "" for row in range(len(table))], dtype=str)
    paths = problem.branches.names if problem.branches else ()
    designs = {
        path: _on_path(network, table, np.where(rows, facility, INVALID), runs)
        for path, rows in _rows_by_path(labels, paths).items()
    }
    design = next(iter(designs.values()))
    if all((other == design).all() for other in designs.values()):
        return design
    if designs.keys() != set(paths):
        ours = f"those of this solve are {some_names(paths)}" if paths else "this solve has no branches"
        text = f"The design has the paths {some_names(list(designs))}, and {ours}."
        remedy = "Solve under the policy adaptive, with the --wait or the branches table that the design was made for."
        raise OtherBranchesError([Fault(text, remedy, "design")])
    return np.array([designs[path] for path in paths])


def _rows_by_path(labels: NDArray[np.str_], paths: tuple[str, ...]) -> dict[str, Bools]:
    """The rows that hold on each path that a table names. One without a label holds on all, unless that is a path."""
    spelt = {path.casefold(): path for path in paths}
    labels = np.array([spelt.get(label.casefold(), label) for label in labels.tolist()], dtype=str)
    named, blank = list(dict.fromkeys(labels.tolist())), labels == ""
    if not any(named):
        return {"": blank}
    if "" in paths or not blank.any():
        return {path: labels == path for path in named}
    return {path: blank | (labels == path) for path in (*paths, *filter(None, named))} | ({} if paths else {"": blank})


def _on_path(network: Network, table: Table, facility: Ints, runs: Bools) -> Bools:
    """[facility, period], from each row's facility and run. A row that is for another path has INVALID."""
    table.reject_repeats([facility], "facility", "Keep one row: a facility operates in one unbroken run.")
    table.findings.raise_faults()
    operates = np.zeros((len(network.facilities), len(network.periods)), dtype=bool)
    operates[facility[facility >= 0]] = runs[facility >= 0]
    _add_open(network, operates, ~np.isin(np.arange(len(operates)), facility))
    return operates


def _facility(network: Network, names: Names, table: Table, row: int, opened: bool) -> int:
    """A row that stays shut may name what the instance no longer has."""
    name, technology = table.labels("site")[row], (table.labels("technology")[row] or "").casefold()
    at_site = np.flatnonzero(network.facility_sites == (site := names.position(name))).tolist()
    sizes = [network.facilities[index].technology or "" for index in at_site]
    for index, size in zip(at_site, sizes, strict=True):
        if size.casefold() == technology or (len(at_site) == 1 and not (size and technology)):
            return int(index)
    if name is None:
        return INVALID
    report, rows = table.fault if opened else table.warn, np.array([row])
    if at_site:
        text = f"has no technology {quoted(technology)}" if technology else "has several rows in sites"
        report(rows, "technology", f"{quoted(name)} {text}.", f"Name one of {', '.join(map(quoted, sizes))}.")
    else:
        text = "is not in sites" if site < 0 else "is a market, which no design decides on"
        report(rows, "site", f"{quoted(name)} {text}.", "Correct the name, or delete the row.")
    return INVALID

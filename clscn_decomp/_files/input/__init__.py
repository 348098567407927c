"""From a user's tables to a validated `Problem`.

`formats` turns files into raw cells, `tables` turns those into typed columns as `schema` declares them, and `rules`
gives the columns their meaning. Bad input raises `InstanceError` with every fault that was found.
"""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path

import numpy as np

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import Options
from clscn_decomp._network.problem import Problem

from .assemble import gain_faults, with_demand
from .cases import read_with_cases
from .chronology import unequal_steps
from .digest import fingerprint as fingerprint
from .findings import Findings, refusal, some_names
from .formats.sources import WORKBOOK_SUFFIXES, Source, instance_sources, sources_at, sources_in
from .schema import SCHEMAS, table_named
from .table import Table
from .tables import read_table

_BY_SCENARIO = ("disruptions", "cost_factors", "branches")


def read_problem(path: str | PathLike[str]) -> Problem:
    """The instance in a folder of tables or in a workbook."""
    return read_with_cases(instance_sources(Path(path)))[0]


def problem_from_tables(tables: Mapping[str, object]) -> Problem:
    """The instance in dicts of columns, DataFrames or Arrow tables, by table name. None and NaN are blanks."""
    return read_with_cases(sources_in(tables))[0]


def read_demand(problem: Problem, demand: object, probabilities: object = None) -> Problem:
    """The same network under the scenarios of a demand table: in memory, in a file, or in a folder or workbook.

    The last two may also hold disruptions, cost_factors and branches. The scenarios are equally likely, unless given a
    scenarios table as `probabilities`, such as `probabilities_beside(demand)`.
    """
    network, findings = problem.network, Findings()
    markets = [network.sites[site].name for site in network.markets]
    known = {"scenario": (), "period": network.periods, "product": network.products, "market": markets}
    tables = {name: Table(schema, findings) for name, schema in SCHEMAS.items()}
    tables["demand"] = read_table(_file_of(demand, "demand"), SCHEMAS["demand"], findings, known)
    if isinstance(demand, str | PathLike) and findings.sound("demand"):
        path = Path(demand)
        held = _tables_at(path) if _holds_tables(path) else {}
        if problem.branches and "branches" not in held and not path.is_dir():
            # A single file takes the branches table of its folder, unless that belongs to another demand table.
            beside = _tables_at(path.parent)
            held["branches"] = beside.get("branches", []) if _is_named_demand(path) or "demand" not in beside else []
        for name in (*_BY_SCENARIO, "scenarios"):
            # Those tables may name scenarios that demand does not.
            wanted = name in _BY_SCENARIO or (probabilities is None and any(len(tables[n]) for n in _BY_SCENARIO))
            if wanted and (found := held.get(name)):
                if len(found) > 1:
                    raise refusal(f"{some_names([one.shown for one in found])} all hold this table.", "Keep one.", name)
                tables[name] = read_table(found[0], SCHEMAS[name], findings)
    if probabilities is not None:
        tables["scenarios"] = read_table(_file_of(probabilities, "scenarios"), SCHEMAS["scenarios"], findings)
    return with_demand(problem, tables, weighted=probabilities is not None)


def probabilities_beside(demand: Path) -> Path | None:
    """The file or folder with a scenarios table that belongs to the same instance as a demand table, if any."""
    places = [demand] if _holds_tables(demand) else []
    for place in places + [demand.parent] * (_is_named_demand(demand) and not demand.is_dir()):
        for source in _tables_at(place).get("scenarios", [])[:1]:
            if not read_table(source, SCHEMAS["scenarios"], Findings()).absent:  # `init` writes a mere header
                return file if (file := place / source.shown).is_file() else place
    return None


def _holds_tables(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in WORKBOOK_SUFFIXES


def _is_named_demand(file: Path) -> bool:
    """A file of another name, such as fresh.csv, does not belong to the tables in its folder."""
    return table_named(file.name.partition(".")[0]) == "demand"


def _tables_at(place: Path) -> dict[str, list[Source]]:
    """The files and worksheets of a folder or workbook, by the table that they are named for."""
    try:
        sources = instance_sources(place)
    except InstanceError:  # a folder with the workbooks of several networks is no instance, so only its files count
        sources = sources_at(place)
    held: dict[str, list[Source]] = {}
    for source in sources:
        if source.name[:1] != "_" and (table := table_named(source.name)):
            held.setdefault(table, []).append(source)
    return held


def _file_of(given: object, table: str) -> Path | Source:
    if not isinstance(given, str | PathLike):
        return sources_in({table: {} if given is None else given})[0]
    if not (path := Path(given)).is_dir():
        return path
    if len(files := _tables_at(path).get(table, [])) != 1:
        raise refusal(f"The folder {path} has {len(files) or 'no'} files named {table}.", "Name the file itself.")
    return files[0]


def option_conflicts(problem: Problem, options: Options) -> list[Fault]:
    """What keeps an otherwise valid instance from being solved with these options."""
    faults = adaptive_faults(problem) if options.policy == "adaptive" else _static_faults(problem, options)
    if options.discount_rate and problem.network.length is None and (steps := unequal_steps(problem.network.periods)):
        text = f"The periods are discounted, but their steps are unequal: {steps}."
        remedy = "Give each period's length in the periods table, in the unit of time that the discount rate is for."
        faults.append(Fault(text, remedy, "periods", column="length"))
    if options.discount_rate or options.carbon_price or options.radius:
        faults += gain_faults(problem, options)
    return faults


def _static_faults(problem: Problem, options: Options) -> list[Fault]:
    faults, place = [], ("service_groups", None, "alpha")
    if free := [group.name for group in problem.service_groups if group.alpha == 0]:
        text = f"The static policy cannot have a service level of 0, as for {some_names(free)}."
        faults.append(Fault(text, "Give one above 0, or use --policy adaptive, which prices shortage.", *place))
    if options.radius:
        text = "A level of 1 cannot hold for every distribution within a radius above 0"
        remedy = "Lower the level, or leave out --radius."
        if certain := [group.name for group in problem.service_groups if group.alpha == 1]:
            faults.append(Fault(f"{text}, as is asked for {some_names(certain)}.", remedy, *place))
        if options.alpha == 1 and problem.service_cells[0].any():
            faults.append(Fault(f"{text}, and alpha is 1.", remedy))
    return faults


def adaptive_faults(problem: Problem) -> list[Fault]:
    """What keeps an otherwise valid instance from being solved under the adaptive policy."""
    network = problem.network
    unpriced = [network.products[product] for product in np.flatnonzero(np.isnan(network.shortage_cost))]
    if not unpriced:
        return []
    text = f"The adaptive policy needs a shortage_cost for {some_names(unpriced)}."
    return [Fault(text, "Give the cost of one unit of unmet demand.", "products", column="shortage_cost")]

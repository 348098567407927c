"""From a user's tables to a validated `Problem`.

`files` turns files into raw cells, `tables` turns those into typed columns as `schema` declares them, and `rules`
gives the columns their meaning. Bad input raises `InstanceError` with every fault that was found.
"""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path

import numpy as np

from .._errors import Fault
from .._problem import Problem
from .assemble import assemble, with_demand
from .digest import fingerprint
from .files.sources import WORKBOOK_SUFFIXES, Source, sources_at, sources_in
from .findings import Findings, refusal, some_names
from .schema import SCHEMAS, table_named
from .table import Table
from .tables import read_table, read_tables

__all__ = [
    "adaptive_faults",
    "fingerprint",
    "probabilities_beside",
    "problem_from_tables",
    "read_demand",
    "read_problem",
]


def read_problem(path: str | PathLike[str]) -> Problem:
    """The instance in a folder of tables or in a workbook."""
    return _problem(sources_at(Path(path)))


def problem_from_tables(tables: Mapping[str, object]) -> Problem:
    """The instance in dicts of columns, DataFrames or Arrow tables, by table name. None and NaN are blanks."""
    return _problem(sources_in(tables))


def read_demand(problem: Problem, demand: object, probabilities: object = None) -> Problem:
    """The same network under the scenarios of a demand table, in memory, in a file or in a folder of tables.

    They are equally likely, unless given a scenarios table.
    """
    network, findings = problem.network, Findings()
    markets = [network.sites[site].name for site in network.markets]
    known = {"scenario": (), "period": network.periods, "product": network.products, "market": markets}
    table = read_table(_file_of(demand, "demand"), SCHEMAS["demand"], findings, known)
    schema = SCHEMAS["scenarios"]
    weights = None if probabilities is None else read_table(_file_of(probabilities, "scenarios"), schema, findings)
    return with_demand(problem, table, Table(schema, findings) if weights is None else weights)


def probabilities_beside(demand: Path) -> Path | None:
    """The file with a scenarios table that belongs to the same instance as a demand table, if there is one."""
    if demand.suffix.lower() in WORKBOOK_SUFFIXES and _holding(demand, "scenarios"):
        findings = Findings()
        return demand if len(read_table(demand, SCHEMAS["scenarios"], findings)) or findings.faults else None
    if not demand.is_dir() and table_named(demand.name.partition(".")[0]) != "demand":
        return None
    folder = demand if demand.is_dir() else demand.parent
    return next((folder / name for name in _holding(folder, "scenarios")), None)


def _holding(place: Path, table: str) -> list[str]:
    return [
        source.shown for source in sources_at(place) if source.name[:1] != "_" and table_named(source.name) == table
    ]


def _file_of(given: object, table: str) -> Path | Source:
    if not isinstance(given, str | PathLike):
        return sources_in({table: {} if given is None else given})[0]
    if not (path := Path(given)).is_dir():
        return path
    if len(files := _holding(path, table)) != 1:
        raise refusal(f"The folder {path} has {len(files) or 'no'} files named {table}.", "Name the file itself.")
    return path / files[0]


def adaptive_faults(problem: Problem) -> list[Fault]:
    """What keeps an otherwise valid instance from being solved under the adaptive policy."""
    network = problem.network
    unpriced = [network.products[product] for product in np.flatnonzero(np.isnan(network.shortage_cost))]
    if not unpriced:
        return []
    text = f"The adaptive policy needs a shortage_cost for {some_names(unpriced)}."
    return [Fault(text, "Give the cost of one unit of unmet demand.", "products", column="shortage_cost")]


def _problem(sources: Iterable[Source]) -> Problem:
    findings = Findings()
    return assemble(read_tables(sources, findings), findings)

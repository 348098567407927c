"""All that turns the files of earlier releases into today's form. Each step runs once, when a file is read.

The first release wrote results without accounts and without some columns, and checkpoints of format 1. The second
wrote checkpoints of format 2. Both solved under version 1 of the model, which `verify` still knows.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._files.input import fingerprint
from clscn_decomp._network.problem import Kind, Problem
from clscn_decomp._network.results.outcome import Activity, Quantities
from clscn_decomp._network.results.record import Labels, Summary, Table, is_older
from clscn_decomp._network.results.sales import tolerance

# The first release wrote none of these. Only `used` follows from its other tables, so the rest stay absent.
LATER_COLUMNS = frozenset({"from", "until", "used", "distance", "transport_cost"})


def has_accounts(summary: Summary) -> bool:
    """The accounts came with `risk`. A result without a plan has neither."""
    return summary.risk is not None


def migrate_tables(tables: dict[str, Table]) -> dict[str, Table]:
    if "used" in (flows := tables["flows"]):
        return tables
    origins = Labels(flows["origin"], np.arange(len(flows["origin"])))
    return tables | {"flows": flows | {"used": used_column(origins, tables["design"]).astype(int).tolist()}}


def used_column(sites: Labels, design: Table) -> Floats:
    """In the first release, goods are used if they leave a collection site or a market, which no design lists."""
    kinds = dict(zip(design["site"], design["kind"], strict=True))
    returning = [kinds.get(site, Kind.MARKET) in (Kind.MARKET, Kind.COLLECTION) for site in sites.names]
    return np.array([*returning, False], dtype=float)[sites.codes]


def solved_from(problem: Problem, summary: Summary) -> bool:
    """Whether the result is of this instance, with the result's case applied."""
    return summary.instance_sha256 == (older_fingerprint if is_older(summary) else fingerprint)(problem)


def older_fingerprint(problem: Problem) -> str:
    """Under version 1 of the model, an existing row that a case had closed was like any closed one."""
    facilities = tuple(replace(facility, shut=False) for facility in problem.network.facilities)
    return fingerprint(replace(problem, network=replace(problem.network, facilities=facilities)))


def older_design(archive: Mapping[str, NDArray[Any]], problem: Problem) -> Bools:
    """From a checkpoint of format 1 or 2. In the first, an open facility operates in all periods."""
    periods = len(problem.network.periods)
    return archive["operates"] if "operates" in archive else archive["open"][:, None].repeat(periods, axis=1)


def older_batch(archive: Mapping[str, NDArray[Any]], problem: Problem, batch: Quantities) -> Quantities:
    if "operates" not in archive:  # in format 1 a used product has the number of the new one
        network, shipped = problem.network, batch.activity == Activity.SHIP
        returning = np.isin(network.lanes.origin, [*network.markets, *network.sites_of(Kind.COLLECTION)])
        batch.item[shipped] += returning[batch.place[shipped]] * len(network.items)
    return _with_surplus(batch, problem)


def _with_surplus(batch: Quantities, problem: Problem) -> Quantities:
    """Version 1 of the model listed no surplus, and no cell had both a surplus and a shortage."""
    network, scenarios = problem.network, np.unique(batch.scenarios)
    shipped = batch.only(batch.activity == Activity.SHIP)
    sold = shipped.only(np.isin(network.lanes.destination[shipped.place], network.markets))
    demand, delivered = problem.demand[scenarios], np.zeros((len(scenarios), *problem.demand.shape[1:]))
    market = np.searchsorted(network.markets, network.lanes.destination[sold.place])
    arrival = sold.period + network.lanes.delay[sold.place]
    np.add.at(delivered, (np.searchsorted(scenarios, sold.scenario), market, sold.item, arrival), sold.quantity)
    plan, market, product, period = cells = np.nonzero(delivered - demand > tolerance(demand))
    surplus = (delivered - demand)[cells]
    return batch.extended(scenarios[plan], Activity.SURPLUS, network.markets[market], product, period, surplus)

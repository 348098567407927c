"""The network with like items taken as one, and neighbouring markets too. It guides the search of a large model."""

from collections.abc import Hashable, Iterable

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Ints
from clscn_decomp._engine.aggregation import aggregate
from clscn_decomp._engine.program import NONE, Aggregation, Labels, Structure
from clscn_decomp._network.results.outcome import Activity

from .variables import PlanVariables

_LEAST_COLUMNS = 5000
_LEAST_SHRINKING = 3
_MARKETS_PER_CLASS = 3  # on average; with fewer, the markets stay apart
# How the names of the rows end whose keys are a site, an item and more.
_BY_SITE_AND_ITEM = "_balance", "delivery", "collection", "most_runs"


def aggregate_network(plan: PlanVariables, structure: Structure, labels: Labels) -> Aggregation | None:
    """None unless it makes a large model several times smaller."""
    if (size := len(structure.recourse)) < _LEAST_COLUMNS:
        return None
    site, item = _site_classes(plan), _item_classes(plan)
    market, product, period = np.unravel_index(np.arange(len(plan.demand)), plan.problem.demand.shape[1:])
    cell = _classes(site[plan.net.is_market][market], item[product], period)
    columns = np.arange(size) + size  # what a rule has added stays apart, but for the shortages
    columns[: len(plan.columns)] = _quantity_classes(plan, site, item)
    columns[list(plan.shortage.values())] = -1 - cell[list(plan.shortage)]
    if ((columns := _classes(columns)).max() + 1) * _LEAST_SHRINKING > size:
        return None
    sites: dict[object, int] = dict(zip(plan.site_names, site.tolist(), strict=True))
    items: dict[object, int] = dict(zip(plan.network.items, item.tolist(), strict=True))
    rows = _numbered(
        (family, sites.get(key[0], key[0]), items.get(key[1], key[1]), key[2:])
        if family.endswith(_BY_SITE_AND_ITEM) and len(key) > 1
        else (family, key)
        for family, key, _ in labels.linear()
    )
    parameters = _classes(np.r_[cell, len(cell) + cell, 2 * len(cell) + np.arange(len(plan.outages))])
    return aggregate(structure, columns, rows, parameters)


def _item_classes(plan: PlanVariables) -> Ints:
    """[item]: the same for those that take the same lanes, and are made and used up at the same sites."""
    net, own = plan.net, plan.net.processes
    runs_at = sparse.csr_array((own.most.any(axis=1) * 1.0, (own.site, own.recipe)), (net.shape[0], len(net.recipes)))
    lanes = np.zeros((len(plan.network.lanes.origin), len(net.item_of)), dtype=bool)
    lanes[net.arc_lane, net.arc_commodity] = True
    marks = np.packbits(np.r_[lanes, runs_at @ (net.recipes > 0) > 0, runs_at @ (net.recipes < 0) > 0].T, axis=1)
    items = range(len(plan.network.items))
    return _numbered((item < len(net.product), marks[net.item_of == item].tobytes()) for item in items)


def _site_classes(plan: PlanVariables) -> Ints:
    """[site]: the same for markets that have lanes to the same sites, and the same cheapest origin."""
    is_market, lanes, count = plan.net.is_market, plan.network.lanes, len(plan.site_names)
    ends = np.r_[lanes.origin, lanes.destination], np.r_[lanes.destination, lanes.origin]
    joined = sparse.csr_array((np.ones(len(ends[0])), ends), (count, count))
    order = np.argsort(-plan.costs.mean[plan.shipped], kind="stable")
    cheapest = np.full(count, NONE)
    cheapest[plan.destination[order]] = plan.origin[order]  # the last entry for each destination stays
    neighbours = np.split(joined.indices, joined.indptr[1:-1])
    classes = _numbered((cheapest[k], neighbours[k].tobytes()) if is_market[k] else k for k in range(count))
    return classes if len(set(classes[is_market])) * _MARKETS_PER_CLASS <= is_market.sum() else np.arange(count)


def _quantity_classes(plan: PlanVariables, site: Ints, item: Ints) -> Ints:
    net, columns, lanes = plan.net, plan.columns, plan.network.lanes
    form = np.searchsorted([len(item), len(item) + len(net.product)], np.arange(len(net.item_of)), side="right")
    commodity = _classes(item[net.item_of], form)  # the forms are new, used and scrap
    recipe = _numbered((*np.unique(commodity[own > 0]), NONE, *np.unique(commodity[own < 0])) for own in net.recipes)
    run = (columns.activity != Activity.SHIP) & (columns.source != NONE)
    place, what = np.zeros((2, len(columns)), dtype=np.intp)
    place[plan.shipped] = _classes(site[lanes.destination], lanes.mode, lanes.delay)[plan.lane]
    place[run] = net.processes.facility[columns.source[run]]
    what[run], what[~run] = recipe[net.processes.recipe[columns.source[run]]], commodity[columns.item[~run]]
    return _classes(columns.activity, site[columns.site], place, what, columns.period, columns.surplus)


def _numbered(keys: Iterable[Hashable]) -> Ints:
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.intp)


def _classes(*axes: Ints | Bools) -> Ints:
    """Numbers from 0, the same where all axes are."""
    own = [axis.astype(np.intp) - axis.min(initial=0) for axis in axes]
    return np.unique(np.ravel_multi_index(own, [axis.max(initial=0) + 1 for axis in own]), return_inverse=True)[1]

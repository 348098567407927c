"""A small copy of a large model, with similar items merged and neighbouring markets merged. It guides the search."""

from collections.abc import Hashable, Iterable

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Ints, numbered
from clscn_decomp._engine.aggregation import aggregate
from clscn_decomp._engine.program import NONE, Aggregation, Structure

from .variables import PlanVariables

_LEAST_COLUMNS = 5000  # a smaller model is solved quickly as it is
_LEAST_SHRINKING = 3  # the copy must have this many times fewer columns
_MARKETS_PER_CLASS = 3  # on average; with fewer, the markets stay apart


def aggregate_network(plan: PlanVariables, structure: Structure) -> Aggregation | None:
    """None unless it makes a large model several times smaller."""
    if (size := len(structure.recourse)) < _LEAST_COLUMNS or np.isinf(structure.recourse.upper).any():
        return None
    layout, merged = plan.model.layout, {"site": _site_classes(plan), "item": _item_classes(plan)}
    columns = _quantity_classes(plan, merged["site"], merged["item"])
    columns = np.r_[columns, columns.max(initial=-1) + 1 + layout.columns.classes(merged, start=len(columns))]
    if (columns.max() + 1) * _LEAST_SHRINKING > size:
        return None
    return aggregate(structure, columns, layout.linear.classes(merged), layout.parameters.classes(merged))


def _item_classes(plan: PlanVariables) -> Ints:
    """[item]: the same for those that take the same lanes, and are made and used up at the same sites."""
    net, processes = plan.net, plan.net.processes
    runs_at = sparse.csr_array(
        (processes.most.any(axis=1) * 1.0, (processes.site, processes.recipe)), (net.shape[0], len(net.recipes))
    )
    lanes = np.zeros((len(plan.network.lanes.origin), len(net.item_of)), dtype=bool)
    lanes[net.arc_lane, net.arc_commodity] = True
    marks = np.packbits(np.r_[lanes, runs_at @ (net.recipes > 0) > 0, runs_at @ (net.recipes < 0) > 0].T, axis=1)
    items = range(len(plan.network.items))
    return _by_key((item < len(net.product), marks[net.item_of == item].tobytes()) for item in items)


def _site_classes(plan: PlanVariables) -> Ints:
    """[site]: the same for markets that have lanes to the same sites, and the same cheapest origin."""
    is_market, lanes, count = plan.net.is_market, plan.network.lanes, len(plan.network.sites)
    ends = np.r_[lanes.origin, lanes.destination], np.r_[lanes.destination, lanes.origin]
    joined = sparse.csr_array((np.ones(len(ends[0])), ends), (count, count))
    cost, least, cheapest = plan.costs.mean[plan.shipped], np.full(count, np.inf), np.full(count, NONE)
    np.minimum.at(least, plan.destination, cost)
    best = cost == least[plan.destination]
    cheapest[plan.destination[best]] = plan.origin[best]
    neighbours = np.split(joined.indices, joined.indptr[1:-1])
    classes = _by_key((cheapest[k], neighbours[k].tobytes()) if is_market[k] else k for k in range(count))
    return classes if len(set(classes[is_market])) * _MARKETS_PER_CLASS <= is_market.sum() else np.arange(count)


def _quantity_classes(plan: PlanVariables, site: Ints, item: Ints) -> Ints:
    """[column]: the same for those that differ only within the classes of sites and of items."""
    net, columns, lanes = plan.net, plan.columns, plan.network.lanes
    form = np.searchsorted([len(item), len(item) + len(net.product)], np.arange(len(net.item_of)), side="right")
    commodity = numbered(item[net.item_of], form)  # the forms are new, used and scrap
    recipe = _by_key((frozenset(commodity[run > 0]), frozenset(commodity[run < 0])) for run in net.recipes)
    run = np.bincount(columns.run, minlength=len(columns)) > 0
    place, what = np.zeros((2, len(columns)), dtype=np.intp)
    place[plan.shipped] = numbered(site[lanes.destination], lanes.mode, lanes.delay)[plan.lane]
    place[run] = net.processes.facility[columns.source[run]]
    what[run], what[~run] = recipe[net.processes.recipe[columns.source[run]]], commodity[columns.item[~run]]
    return numbered(columns.family, site[columns.site], place, what, columns.period)


def _by_key(keys: Iterable[Hashable]) -> Ints:
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.intp)

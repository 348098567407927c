"""Presolve steps that know the network. Each states its precondition, and does nothing where that fails.

None of them is needed for a right answer. Bound tightening, which is, has a module of its own.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._engine.chance import MixingSet
from clscn_decomp._engine.program import NONE, Cover, Thresholds
from clscn_decomp._engine.selection import Selector
from clscn_decomp._network.problem import ANY, Kind, Problem
from clscn_decomp._network.results.outcome import Activity
from clscn_decomp._runtime.cancellation import Cancellation

from .bounds import ROUNDING, Bounds
from .columns import Columns
from .network import ON_ARRIVAL, ProcessNetwork


def dominated_modes(problem: Problem, net: ProcessNetwork, bounds: Bounds) -> tuple[Bools, Bools]:
    """[lane, period]: the lanes that no plan needs, and those that none would need if there were no minimum loads.

    A load can move to another mode between its sites that is no dearer and emits no more for any item, can carry all
    that the two sites can exchange, and has no higher minimum. Precondition: the two modes take equally long, and no
    rule or cost factor tells them apart.
    """
    network, lanes = net.network, net.network.lanes
    traits = [lanes.origin, lanes.destination, lanes.delay]
    if problem.cost_factors is not None:
        named = problem.cost_factors.mode[problem.cost_factors.mode != ANY]
        traits.append(np.where(np.isin(lanes.mode, named), lanes.mode, NONE))
    like = np.unique(np.transpose(traits), axis=0, return_inverse=True)[1].ravel()
    for rule in network.flow_rules:
        like = np.unique(2 * like + np.isin(np.arange(len(lanes)), rule.lanes), return_inverse=True)[1]
    by_mode = np.full((like.max(initial=-1) + 1, len(network.modes)), NONE)
    by_mode[like, lanes.mode] = np.arange(len(lanes))
    first_arc, arcs = (
        np.searchsorted(net.arc_lane, np.arange(len(lanes))),
        np.bincount(net.arc_lane, minlength=len(lanes)),
    )
    emissions = [np.broadcast_to(network.emissions.transport, lanes.unit_cost.shape)] if network.emissions else []
    rates = [rate[net.arc_lane, net.item_of[net.arc_commodity]] for rate in (lanes.unit_cost, *emissions)]

    pairs = []
    for worse, better in itertools.permutations(by_mode.T, 2):
        both = (worse != NONE) & (better != NONE)
        worse, better = worse[both], better[both]
        pair = np.repeat(np.arange(len(worse)), arcs[worse])  # the two lanes carry the same commodities, in order
        offset = np.arange(len(pair)) - np.searchsorted(pair, pair)
        old, new = first_arc[worse][pair] + offset, first_arc[better][pair] + offset
        fine = np.all([rate[new] <= rate[old] for rate in rates], axis=0) | (bounds.flow[old] == 0)
        replaces = lanes.max_load[better, None] >= np.maximum(bounds.load[better], bounds.load[worse])
        np.logical_and.at(replaces, pair, fine & (bounds.flow[new] >= bounds.flow[old]))
        pairs.append((worse, better, replaces))
    needless = np.zeros(bounds.load.shape, dtype=bool)
    for worse, better, replaces in pairs:  # of two equal modes, one stays
        needless[worse] |= replaces & ~needless[better] & (lanes.min_load[better] <= lanes.min_load[worse])[:, None]
    relaxed = needless.copy()
    for worse, better, replaces in pairs:
        relaxed[worse] |= replaces & ~relaxed[better]
    return needless, relaxed


def substitutes(net: ProcessNetwork, columns: Columns, cost: Floats) -> Ints:
    """[column]: the cheapest like shipment by a mode with no minimum load. Every rule is checked after a move."""
    shipped, found = columns.shipped, np.full(len(columns), NONE)
    arc = columns.source[shipped]
    if (minimum := net.network.lanes.min_load[net.arc_lane[arc]] > 0).any():
        axes = [net.origin[arc], net.destination[arc], net.delay[arc], columns.item[shipped], columns.period[shipped]]
        axes.append(columns.surplus[shipped].astype(int))
        route = np.ravel_multi_index(axes, [axis.max() + 1 for axis in axes])
        order = np.lexsort((cost[shipped], minimum, route))
        cheapest = order[np.searchsorted(route[order], route)]
        found[shipped] = np.where(minimum[cheapest], NONE, shipped[cheapest])
    return found


def collectable(net: ProcessNetwork, returns: Floats) -> Floats:
    """[..., market, product, period] without the returns that are too few to fill any lane from their market.

    No plan changes, but a mean of these shows the LP what minimum loads cost. Precondition: no rule reads the returns
    other than as a limit on collection.
    """
    weight, lightest = net.weight[net.used], _lightest_loads(net)
    if not lightest.any():
        return returns
    return returns * ((weight @ returns >= lightest[:, None])[..., None, :] | (weight == 0)[:, None])


def collectable_at_once(
    net: ProcessNetwork, returns: MixingSet, values: Floats, cancellation: Cancellation
) -> MixingSet:
    """The mixing set of the negated returns, with 0 where no selection lets them fill a lane. `values` are those.

    The products of a market seldom all reach their quantiles in one selection, and the master would learn that only
    design by design. Precondition: one plan serves all scenarios.
    """
    weight, lightest = net.weight[net.used], _lightest_loads(net)
    shape = len(lightest), len(weight), net.periods

    def doubtful() -> Ints:
        least, most = (weight @ -rhs.reshape(shape) for rhs in (returns.peak, returns.quantile))
        return np.argwhere((least < lightest[:, None]) & (lightest[:, None] <= most))

    if not len(doubtful()):
        return returns
    values = -collectable(net, -values.reshape(-1, *shape)).reshape(len(values), -1)
    returns = replace(MixingSet.of_values(values, returns.budget), parameters=returns.parameters)
    heights, tons, budget = returns.heights.copy(), weight[weight > 0], returns.budget
    for market, period in doubtful():
        own = np.zeros(shape, dtype=bool)
        own[market, weight > 0, period] = True
        part = returns.only(own.ravel())
        # Giving each product an equal part of the budget often shows at once that a lane can be filled.
        depth = (budget.weight[part.chain].cumsum(axis=1) <= budget.limit / len(tons)).sum(axis=1)
        if tons @ -part.heights[np.arange(len(tons)), depth] < lightest[market]:
            most = -Selector(part, cancellation).bound(tons, -lightest[market], 0.0, 48)[0].value
            heights[own.ravel()] *= most >= lightest[market]
    return replace(returns, heights=heights)


def _lightest_loads(net: ProcessNetwork) -> Floats:
    """[market]: fewer tons than this cannot leave it in one period."""
    lightest, leaving = np.full(len(net.is_market), np.inf), net.is_market[net.origin]
    np.minimum.at(lightest, net.origin[leaving], net.network.lanes.min_load[net.arc_lane[leaving]])
    return np.nan_to_num(lightest[net.is_market], posinf=0) * (1 - ROUNDING)


def minimum_load_thresholds(net: ProcessNetwork, columns: Columns, parameters: int) -> Thresholds | None:
    """The shipments whose lane cannot reach its minimum load unless enough comes back.

    A market's lanes draw on its own returns. Those of collection and recycling sites draw on all returns of the
    period. Precondition for the latter: used products come from markets alone, at once, and cannot go round a cycle.
    """
    network, own = net.network, net.processes
    shipped = columns.shipped[net.weight[columns.item[columns.shipped]] > 0]
    shipped = shipped[network.lanes.min_load[net.arc_lane[columns.source[shipped]]] > 0]
    carries_used, collecting = np.isin(net.arc_commodity, net.used), net.is_a(Kind.COLLECTION)
    simple = (
        network.processes is None
        and not (carries_used & ((net.delay > 0) | (collecting[net.origin] & collecting[net.destination]))).any()
    )
    site = columns.site[shipped]
    shipped = shipped[net.is_market[site] | (simple & (collecting | net.is_a(Kind.RECYCLING))[site])]
    if not len(shipped):
        return None
    recycled = np.unique(own.recipe[(own.activity == ON_ARRIVAL) & net.is_a(Kind.RECYCLING)[own.site]])
    parts = net.recipes[recycled] * net.weight if len(recycled) else np.zeros((len(net.used), len(net.weight)))
    tons = np.array([net.weight[net.used], parts[:, net.component].sum(axis=1), parts[:, net.scrap].sum(axis=1)])
    markets, each_period = int(net.is_market.sum()), sparse.eye_array(net.periods)
    by_market = sparse.kron(sparse.eye_array(markets), tons[:1])
    supplies = sparse.kron(
        sparse.vstack([by_market, sparse.csr_array(np.tile(tons, markets))]), each_period, format="csr"
    )
    cells, site, item = supplies.shape[1], columns.site[shipped], columns.item[shipped]
    supplies = sparse.csr_array(
        (-supplies.data, supplies.indices + cells, supplies.indptr), (supplies.shape[0], parameters)
    )
    later = markets + np.isin(item, net.component) + 2 * np.isin(item, net.scrap)
    supply = (
        np.where(net.is_market[site], net.is_market.cumsum()[site] - 1, later) * net.periods + columns.period[shipped]
    )
    least = network.lanes.min_load[net.arc_lane[columns.source[shipped]]] * (1 - ROUNDING)
    return Thresholds(shipped, supply, least, supplies)


def covers(net: ProcessNetwork, variables: int, parameters: int) -> Iterator[Cover]:
    """For each stage, the DCs and the plants that operate must have room for the demand that is met.

    They relax the rules on balance and capacity, so no further rule can make them wrong. Preconditions: for DCs, the
    cell gets deliveries from DCs alone and at once; for plants, only they can make the product.
    """
    network, own, products = net.network, net.processes, len(net.product)
    shape = int(net.is_market.sum()), products, net.periods
    at_dc = net.is_a(Kind.DC)
    elsewhere = np.zeros(net.shape[:2], dtype=bool)
    otherwise = ~at_dc[net.origin] | (net.delay > 0)
    elsewhere[net.destination[otherwise], net.arc_commodity[otherwise]] = True
    volume = ~elsewhere[net.is_market, :products] * net.volume[:products]

    # Work is measured in the hours of the fastest technology for each product; a slower one gets less done.
    hours = np.where(np.isnan(network.hours) | ~net.usable.any(axis=1, keepdims=True), np.inf, network.hours)
    fastest = np.nan_to_num(hours.min(axis=0, initial=np.inf), posinf=0)
    fastest *= ~(net.recipes[own.recipe[own.activity != Activity.PRODUCE], :products] > 0).any(axis=0)
    pace = np.divide(fastest, hours, out=np.zeros(hours.shape), where=hours > 0).max(axis=1, initial=0)
    output = np.where(pace > 0, net.capacity, 0) * pace
    in_stock = (fastest @ net.joining[:, :products].sum(axis=0)).cumsum()

    def cover(name: str, capacity: Floats, weights: Floats, offset: Floats) -> Cover:
        flat = weights.reshape(len(weights), -1)
        padded = np.pad(flat, ((0, 0), (0, parameters - flat.shape[1])))
        return Cover(name, np.pad(capacity.ravel(), (0, variables - capacity.size)), padded, offset)

    for stage in range(net.stages):
        periods, suffix = np.flatnonzero(net.stage_of == stage), f"_{stage + 1}" * (net.stages > 1)
        stored, made = np.zeros((2, len(periods), *shape))
        for row, t in enumerate(periods.tolist()):
            stored[row, :, :, t] = volume
            made[row, :, :, : t + 1] = fastest[:, None] / (t + 1)  # stock lets plants work ahead, but never catch up
        here = np.arange(net.stages) == stage
        yield cover(
            f"dc{suffix}",
            np.where(np.outer(at_dc[network.facility_sites], here), net.capacity[:, None], 0),
            stored,
            np.zeros(len(periods)),
        )
        # Later stages count the earlier ones' plants too, each by its share of the periods up to the stage's last.
        share = np.bincount(net.stage_of[: periods[-1] + 1], minlength=net.stages) / (periods[-1] + 1)
        rows = slice(-1 if stage else 0, None)
        capacity = np.where(share > 0, output[:, None], 0) * share
        yield cover(f"plant{suffix}", capacity, made[rows], (in_stock[periods] / (periods + 1))[rows])

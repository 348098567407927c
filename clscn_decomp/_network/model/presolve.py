"""Presolve steps that know the network. Each states its precondition, and does nothing where that fails.

None of them is needed for a right answer. The bounds on quantities are needed, and come from `bounds.py`.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints, numbered
from clscn_decomp._engine.program import NONE, Cover, Thresholds
from clscn_decomp._network.problem import ANY, Kind, Problem
from clscn_decomp._network.results.outcome import Activity

from .bounds import Bounds
from .columns import Columns
from .network import ON_ARRIVAL, ROUNDING, ProcessNetwork


def dominated_modes(problem: Problem, net: ProcessNetwork, bounds: Bounds) -> tuple[Bools, Bools]:
    """[lane, period]: the lanes that no plan needs, and those that none would need if there were no minimum loads.

    A load can move to another mode between its sites that is no dearer and emits no more for any item, can carry all
    that the two sites can exchange, and has no higher minimum. Precondition: the two modes take equally long, and no
    rule or cost factor tells them apart.
    """
    network, lanes = net.network, net.network.lanes
    traits: list[Ints | Bools] = [lanes.origin, lanes.destination, lanes.delay]
    if problem.cost_factors is not None:
        named = problem.cost_factors.mode[problem.cost_factors.mode != ANY]
        traits.append(np.where(np.isin(lanes.mode, named), lanes.mode, NONE))
    for matched in _lanes_of_rules(problem):
        if matched.any():
            traits.append(matched)
    like = numbered(*traits)
    by_mode = np.full((like.max(initial=-1) + 1, len(network.modes)), NONE)
    by_mode[like, lanes.mode] = np.arange(len(lanes))
    first_arc = np.searchsorted(net.arc_lane, np.arange(len(lanes)))
    arcs = np.bincount(net.arc_lane, minlength=len(lanes))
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


def _lanes_of_rules(problem: Problem) -> Iterator[Ints | Bools]:
    """[lane]: values that differ between two modes wherever a rule could tell them apart."""
    network, lanes = problem.network, problem.network.lanes
    pair = numbered(lanes.origin, lanes.destination)
    modes = np.bincount(pair)

    def some_modes(matched: Ints) -> Bools:
        counted = np.zeros(len(lanes), dtype=bool)
        counted[matched] = np.bincount(pair[matched])[pair[matched]] < modes[pair[matched]]
        return counted

    yield from (some_modes(rule.lanes) for rule in network.flow_rules)
    for measure in problem.rules.plan_measures if problem.rules else ():
        if measure.of == "emissions":  # a user's rule may prefer more of them
            yield lanes.mode
        elif measure.of == "flow" and measure.mode is not None:
            yield measure.lanes(network)


def substitutes(net: ProcessNetwork, columns: Columns, cost: Floats) -> Ints:
    """[column]: the cheapest shipment of the same goods, route and time by a mode without a minimum load, or NONE.

    The engine tries moving a load that is too light there. It checks every row afterwards, so no rule can be broken.
    """
    shipped, found = columns.shipped, np.full(len(columns), NONE)
    arc = columns.source[shipped]
    if (minimum := net.network.lanes.min_load[net.arc_lane[arc]] > 0).any():
        goods = columns.item[shipped], columns.period[shipped], columns.surplus[shipped]
        route = numbered(net.origin[arc], net.destination[arc], net.delay[arc], *goods)
        order = np.lexsort((cost[shipped], minimum, route))
        cheapest = order[np.searchsorted(route[order], route)]
        found[shipped] = np.where(minimum[cheapest], NONE, shipped[cheapest])
    return found


def minimum_load_thresholds(net: ProcessNetwork, columns: Columns, returns: Ints, parameters: int) -> Thresholds | None:
    """The shipments whose lane cannot reach its minimum load unless enough comes back.

    `returns` is the parameter that limits collection in each cell.

    A lane from a market can carry only that market's returns. A lane from a collection or recycling site can carry only
    what all returns of the period yield. Precondition for the latter: used products come from markets alone, travel
    without a lead time, and cannot go round a cycle.
    """
    network, processes = net.network, net.processes
    shipped = columns.shipped[net.weight[columns.item[columns.shipped]] > 0]
    shipped = shipped[network.lanes.min_load[net.arc_lane[columns.source[shipped]]] > 0]
    carries_used, collecting = np.isin(net.arc_commodity, net.used), net.is_a(Kind.COLLECTION)
    simple = (
        network.processes is None
        and not (carries_used & ((net.delay > 0) | (collecting[net.origin] & collecting[net.destination]))).any()
    )
    site, recycling = columns.site[shipped], net.is_a(Kind.RECYCLING)
    shipped = shipped[net.is_market[site] | (simple & (collecting | recycling)[site])]
    if not len(shipped):
        return None
    recycled = np.unique(processes.recipe[(processes.activity == ON_ARRIVAL) & recycling[processes.site]])
    parts = net.recipes[recycled] * net.weight if len(recycled) else np.zeros((len(net.used), len(net.weight)))
    # [3, product]: the tons of a returned unit, of the components that it yields, and of its scrap
    tons = np.array([net.weight[net.used], parts[:, net.component].sum(axis=1), parts[:, net.scrap].sum(axis=1)])
    # The supplies in each period are each market's tons of returns, and then those three for all markets together.
    markets, site, item = int(net.is_market.sum()), columns.site[shipped], columns.item[shipped]
    each = sparse.vstack([sparse.kron(sparse.eye_array(markets), tons[:1]), sparse.csr_array(np.tile(tons, markets))])
    cells = sparse.kron(each, sparse.eye_array(net.periods), format="csr")
    supplies = sparse.csr_array((-cells.data, returns[cells.indices], cells.indptr), (cells.shape[0], parameters))
    later = markets + np.isin(item, net.component) + 2 * np.isin(item, net.scrap)
    supply = np.where(net.is_market[site], net.is_market.cumsum()[site] - 1, later) * net.periods
    least = network.lanes.min_load[net.arc_lane[columns.source[shipped]]] * (1 - ROUNDING)
    return Thresholds(shipped, supply + columns.period[shipped], least, supplies)


def covers(net: ProcessNetwork, variables: int, parameters: int) -> Iterator[Cover]:
    """For each stage, the DCs and the plants that operate must have room for the demand that is met.

    They relax the rules on balance and capacity, so no further rule can make them wrong. Preconditions: for DCs, the
    cell is supplied by DCs alone, with no lead time; for plants, only they can make the product.
    """
    network, processes, products = net.network, net.processes, len(net.product)
    shape = int(net.is_market.sum()), products, net.periods
    at_dc = net.is_a(Kind.DC)
    elsewhere = np.zeros(net.shape[:2], dtype=bool)
    otherwise = ~at_dc[net.origin] | (net.delay > 0)
    elsewhere[net.destination[otherwise], net.arc_commodity[otherwise]] = True
    volume = ~elsewhere[net.is_market, :products] * net.volume[:products]

    # Work is measured in the hours of the fastest technology for each product; a slower one gets less done.
    hours = np.where(np.isnan(network.hours) | ~net.usable.any(axis=1, keepdims=True), np.inf, network.hours)
    fastest = np.nan_to_num(hours.min(axis=0, initial=np.inf), posinf=0)
    fastest *= ~(net.recipes[processes.recipe[processes.activity != Activity.PRODUCE], :products] > 0).any(axis=0)
    pace = np.divide(fastest, hours, out=np.zeros(hours.shape), where=hours > 0).max(axis=1, initial=0)
    size, length = np.array([facility.capacity for facility in network.facilities]), network.lengths
    output = np.where(pace > 0, size, 0) * pace  # per unit of length
    elapsed = length.cumsum()
    in_stock = (fastest @ net.joining[:, :products].sum(axis=0)).cumsum()

    def cover(name: str, capacity: Floats, weights: Floats, offset: Floats) -> Cover:
        flat = weights.reshape(len(weights), -1)
        padded = np.pad(flat, ((0, 0), (0, parameters - flat.shape[1])))
        return Cover(name, np.pad(capacity.ravel(), (0, variables - capacity.size)), padded, offset)

    for stage in range(net.stages):
        periods, suffix = np.flatnonzero(net.stage_of == stage), f"_{stage + 1}" * (net.stages > 1)
        stored, made = np.zeros((2, len(periods), *shape))
        for row, t in enumerate(periods.tolist()):
            stored[row, :, :, t] = volume / length[t]
            made[row, :, :, : t + 1] = fastest[:, None] / elapsed[t]
        here = np.arange(net.stages) == stage
        room = np.where(np.outer(at_dc[network.facility_sites], here), size[:, None], 0)
        yield cover(f"dc{suffix}", room, stored, np.zeros(len(periods)))
        # Stock lets the plants of earlier stages work for this one. Each stage counts by its share of the time so far.
        share = np.bincount(net.stage_of, length * (net.stage_of <= stage)) / elapsed[periods[-1]]
        rows = slice(-1 if stage else 0, None)
        capacity = np.where(share > 0, output[:, None], 0) * share
        yield cover(f"plant{suffix}", capacity, made[rows], (in_stock / elapsed)[periods][rows])

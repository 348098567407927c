"""A step of presolve: returns that are too few to reach the minimum load of any lane from their market stay there."""

from dataclasses import replace

import numpy as np

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._engine.chance import MixingSet
from clscn_decomp._engine.selection import Selector
from clscn_decomp._runtime.cancellation import Cancellation

from .network import ROUNDING, ProcessNetwork


def collectable(net: ProcessNetwork, returns: Floats) -> Floats:
    """[..., market, product, period] without the returns that are too few to fill any lane from their market.

    No plan can collect those. An LP, which does not see minimum loads, gives a higher bound once they are left out.
    """
    weight, lightest = net.weight[net.used], _lightest_loads(net)
    if not lightest.any():
        return returns
    return returns * ((weight @ returns >= lightest[:, None])[..., None, :] | (weight == 0)[:, None])


def collectable_at_once(
    net: ProcessNetwork, returns: MixingSet, values: Floats, cancellation: Cancellation
) -> MixingSet:
    """The mixing set of the returns, with 0 where no selection of scenarios lets them fill a lane.

    This is for the static policy. `values` are the negated returns, [scenario, cell]. Each product of a market may have
    enough returns under some selection of scenarios, but seldom under the same one. Without this step, the search would
    find that out again for every design.
    """
    weight, lightest = net.weight[net.used], _lightest_loads(net)
    shape = len(lightest), len(weight), net.periods

    def doubtful() -> Ints:
        """The markets and periods in which it depends on the selection whether a lane can be filled."""
        least, most = (weight @ -rhs.reshape(shape) for rhs in (returns.peak, returns.quantile))
        return np.argwhere((least < lightest[:, None]) & (lightest[:, None] <= most))

    if not len(doubtful()):
        return returns
    values = -collectable(net, -values.reshape(-1, *shape)).reshape(len(values), -1)
    returns = replace(MixingSet.of_values(values, returns.budget), parameters=returns.parameters)
    heights, tons, budget = returns.heights.copy(), weight[weight > 0], returns.budget
    for market, period in doubtful():
        cells = np.zeros(shape, dtype=bool)
        cells[market, weight > 0, period] = True
        part = returns.only(cells.ravel())
        # Giving each product an equal part of the budget often shows at once that a lane can be filled.
        depth = (budget.weight[part.chain].cumsum(axis=1) <= budget.limit / len(tons)).sum(axis=1)
        if tons @ -part.heights[np.arange(len(tons)), depth] < lightest[market]:
            most = -Selector(part, cancellation).bound(tons, -lightest[market], 0.0, 48)[0].value
            heights[cells.ravel()] *= most >= lightest[market]
    return replace(returns, heights=heights)


def _lightest_loads(net: ProcessNetwork) -> Floats:
    """[market]: fewer tons than this cannot leave it in one period."""
    lightest, leaving = np.full(len(net.is_market), np.inf), net.is_market[net.origin]
    np.minimum.at(lightest, net.origin[leaving], net.network.lanes.min_load[net.arc_lane[leaving]])
    return np.nan_to_num(lightest[net.is_market], posinf=0) * (1 - ROUNDING)

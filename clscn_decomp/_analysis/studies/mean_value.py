"""The mean-value problem: what a planner who ignores uncertainty would solve."""

from dataclasses import replace
from typing import Any

import numpy as np

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._files.input.rules.risk import common_risks
from clscn_decomp._network.problem import ANY, COST_ACTIVITIES, CostFactors, Problem


def mean_value_problem(problem: Problem) -> Problem:
    """One scenario of mean demand, returns and costs, with only the disruptions that are common to all."""
    demand, returns = (np.tensordot(problem.probability, side, 1)[None] for side in (problem.demand, problem.returns))
    # Returns that no scenario states still follow from what is sold.
    stated = None if problem.returned is None else np.where(np.isnan(problem.returned).all(axis=0), np.nan, returns)
    mean = replace(
        problem,
        scenarios=("mean",),
        probability=np.ones(1),
        demand=demand,
        returned=stated,
        disruptions=common_risks(problem, 1)[0],
        cost_factors=None,
        branches=None,
        restriction=None,
    )
    if (factors := problem.cost_factors) is None:
        return mean
    network, lanes, sites = problem.network, problem.network.lanes, np.arange(len(problem.network.sites))

    def at_mean(cost: Floats, activity: str, site: Ints, mode: Ints | None = None) -> Floats:
        first = len(network.items) * (activity == "process")
        index = COST_ACTIVITIES.index(activity), first + np.arange(cost.shape[1]), np.arange(cost.shape[2])
        return cost * _mean_factor(
            factors, problem.probability, site, np.full(len(site), ANY) if mode is None else mode, *index
        )

    supply, runs, owners = network.supply, network.processes, network.facility_sites
    network = replace(
        network,
        lanes=replace(lanes, unit_cost=at_mean(lanes.unit_cost, "transport", lanes.origin, lanes.mode)),
        produce_cost=at_mean(network.produce_cost, "produce", owners),
        site_cost={activity: at_mean(cost, activity, sites) for activity, cost in network.site_cost.items()},
        supply=supply and replace(supply, unit_cost=at_mean(supply.unit_cost, "purchase", sites)),
        processes=runs and replace(runs, unit_cost=at_mean(runs.unit_cost, "process", owners)),
    )
    return replace(mean, network=network)


def _mean_factor(
    factors: CostFactors, probability: Floats, site: Ints, mode: Ints, activity: int, item: Ints, period: Ints
) -> Floats:
    """[place, item, period]. Entries that overlap may be correlated, so it is the mean of their product."""

    def matches(entries: Ints, values: Ints) -> Any:
        return (entries[:, None] == ANY) | (entries[:, None] == values)

    relevant = np.isin(factors.activity, (ANY, activity))
    if not (relevant.any() and len(site)):
        return np.ones(1)
    axes = (
        factors.sites[:, site] & matches(factors.mode, mode),
        matches(factors.item, item),
        matches(factors.period, period),
    )
    # Along each axis, the positions that the same entries match are worked out once.
    (places, items, periods), positions = zip(
        *(np.unique(axis[relevant].T, axis=0, return_inverse=True) for axis in axes), strict=True
    )
    factor, mean = factors.factor[:, relevant], np.empty((len(places), len(items), len(periods)))
    for at in np.ndindex(mean.shape):
        mean[at] = probability @ factor[:, places[at[0]] & items[at[1]] & periods[at[2]]].prod(axis=1)
    return mean[np.ix_(*(position.ravel() for position in positions))]

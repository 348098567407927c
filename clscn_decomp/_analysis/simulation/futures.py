"""What a planner has seen of a scenario, and the futures that it expects from there."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._network.problem import ANY, CostFactors, Disruptions, Problem

_MEMORY = 0.5  # in fitting a history, each period counts this much of the next
_DIGITS = 12  # products of the same factors, taken in another order, still agree in these


def joined(*problems: Problem) -> Problem:
    """One network under the scenarios of all, without branches. Each entry of its cost factors has one period."""
    first, periods = problems[0], range(len(problems[0].network.periods))
    owner = np.repeat(np.arange(len(problems)), [len(one.scenarios) for one in problems])
    sites = np.unique(np.concatenate([one.disruptions.sites if one.disruptions else owner[:0] for one in problems]))
    available, entries = np.ones((len(owner), len(sites), len(periods))), []
    for index, one in enumerate(problems):
        if outages := one.disruptions:
            available[np.ix_(owner == index, np.isin(sites, outages.sites))] = outages.available
        if shocks := one.cost_factors:
            factor = np.ones((len(owner), len(shocks.period)))
            factor[owner == index] = shocks.factor
            entries += [
                (shocks.activity[k], shocks.item[k], shocks.mode[k], t, shocks.sites[k], factor[:, k])
                for k, t in product(range(len(shocks.period)), periods)
                if shocks.period[k] in (ANY, t)
            ]
    factors = CostFactors(*map(np.array, zip(*entries, strict=True))) if entries else None
    returned = None
    if any(one.returned is not None for one in problems):
        returned = np.concatenate([one.demand * np.nan if one.returned is None else one.returned for one in problems])
    return replace(
        first,
        scenarios=tuple(name for one in problems for name in one.scenarios),
        probability=np.full(len(owner), 1 / len(owner)),
        demand=np.concatenate([one.demand for one in problems]),
        returned=returned,
        branches=None,
        disruptions=Disruptions(sites, available) if len(sites) else None,
        cost_factors=factors and replace(factors, factor=factors.factor.T),
    )


@dataclass(frozen=True, eq=False)
class Futures:
    """The instance's scenarios come first in `data`. Any others are only replayed."""

    data: Floats  # [scenario, datum]: demand, negated returns, negated availability and cost factors
    known: Ints  # [datum]: the period in which it is seen
    parameters: int  # the number of data that are no cost factors
    probability: Floats  # [scenario of the instance]
    return_fraction: Floats  # [product, age]
    derived: Bools  # [scenario of the instance, market, product, period]: the returns follow from the demand
    paths: Ints  # [scenario]
    shared: Ints  # [path, period]: the first path that has the same design until then
    count: int
    seed: int

    @property
    def cells(self) -> int:
        return self.derived[0].size

    def histories(self) -> Ints:
        """[scenario, period]: the same number for those that agree up to then, in the order of the earlier numbers."""
        numbers = np.zeros((len(self.data), self.derived.shape[-1] + 1), dtype=np.intp)
        for t in range(self.derived.shape[-1]):
            seen = np.c_[numbers[:, t], self.shared[self.paths, t], self.data[:, self.known == t].round(_DIGITS)]
            numbers[:, t + 1] = np.unique(seen, axis=0, return_inverse=True)[1].ravel()
        return numbers[:, 1:]

    @cached_property
    def _importance(self) -> Floats:
        """[datum]. A difference is measured in the datum's variance. In each period, demand, returns, disruptions and
        costs weigh the same in all.
        """
        data = self.data[: len(self.probability)].round(_DIGITS)
        varies = np.ptp(data, axis=0) > 0
        kind = np.searchsorted([self.cells, 2 * self.cells, self.parameters], np.arange(len(varies)), side="right")
        group = 4 * self.known + kind
        return varies / np.where(varies, data.var(axis=0) * np.bincount(group, varies)[group], 1)

    def choose(self, scenario: int, period: int) -> tuple[Ints, Floats]:
        """The scenarios whose history is nearest, never the scenario itself, and their weights.

        Only those on the scenario's branch are considered, if there are any.

        A weight is the probability over the squared distance, so exact matches leave none to the others.
        """
        others, seen = np.flatnonzero(np.arange(len(self.probability)) != scenario), self.known <= period
        if (on_branch := self._on_branch(scenario, period, others)).any():
            others = others[on_branch]
        differences = self.data[np.ix_(others, seen)].round(_DIGITS) - self.data[scenario, seen].round(_DIGITS)
        distance = (differences**2 * (self._importance[seen] * _MEMORY ** (period - self.known[seen]))).sum(axis=1)
        weight = self.probability[others]
        # Among equally near ones, priority sampling (Duffield, Lund and Thorup 2007) keeps the weights unbiased.
        priority = weight / (1 - np.random.default_rng([self.seed, period]).random(len(self.probability))[others])
        order = np.lexsort((-priority, distance))
        for left_out in order[self.count : self.count + 1]:
            weight = np.where(distance == distance[left_out], np.maximum(weight, priority[left_out]), weight)
        weight = weight / distance if distance.all() else weight * (distance == 0)
        chosen = order[: self.count][weight[order[: self.count]] > 0]
        return others[chosen], weight[chosen] / weight[chosen].sum()

    def paths_ahead(self, scenario: int, period: int, futures: Ints) -> Ints:
        """[future]: its path. One from another branch is taken along the first path of the scenario's branch."""
        first = self.shared[self.paths[scenario], period]
        return np.where(self._on_branch(scenario, period, futures), self.paths[futures], first)

    def _on_branch(self, scenario: int, period: int, others: Ints) -> Bools:
        return np.asarray(self.shared[self.paths[others], period] == self.shared[self.paths[scenario], period])

    def continued(self, scenario: int, period: int, futures: Ints) -> Floats:
        """[future, datum]: the scenario up to the period, then the future. Past sales bring their own returns."""
        data, cells, shape = self.data[futures], self.cells, (len(futures), *self.derived.shape[1:])
        more = (self.data[scenario, :cells] - data[:, :cells]).reshape(shape) * (np.arange(shape[-1]) <= period)
        returns = -data[:, cells : 2 * cells].reshape(shape)
        for age in np.flatnonzero(self.return_fraction[:, 1:].any(axis=0)) + 1:
            returns[..., age:] += (
                self.return_fraction[:, age, None] * more[..., :-age] * self.derived[futures, ..., age:]
            )
        data[:, cells : 2 * cells] = -returns.clip(min=0).reshape(len(futures), -1)
        return np.where(self.known <= period, self.data[scenario], data)

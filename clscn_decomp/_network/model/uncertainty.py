"""What the scenarios give the model: its random parameters, its chance constraints, and limits on each cell."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.options import Options
from clscn_decomp._engine.chance import Ambiguity, ChanceConstraint, MixingSet, RiskBudget
from clscn_decomp._engine.program import joined
from clscn_decomp._network.problem import Problem
from clscn_decomp._runtime.cancellation import Cancellation

from . import stranded
from .network import ProcessNetwork, room
from .sums import grid


class Outages(NamedTuple):
    """The parameters for disruptions. Each is the share of a site's capacity in a period, or whether it has any."""

    site: Ints
    period: Ints
    whole: Bools  # the parameter is of the second sort, and so is 0 or 1
    service: Ints  # a static plan serves other scenarios for each service, so each service has its own parameters
    available: Floats  # [scenario, parameter]


class Uncertainty:
    """The parameters are the demand of each cell, its returns, and the outages.

    Returns and availability are negated in `values`, so that a higher value is never easier to suit.
    """

    def __init__(
        self, problem: Problem, net: ProcessNetwork, options: Options, cancellation: Cancellation, *, presolved: bool
    ) -> None:
        self.problem = problem = problem.targets or problem
        self.static, count = options.policy == "static", len(problem.scenarios)
        demand, returns = problem.demand.reshape(count, -1), problem.returns.reshape(count, -1)
        levels = [options.alpha, *(group.alpha for group in problem.service_groups)]
        services = [
            (f"group{index}" if index else "demand", np.flatnonzero(cells), level)
            for index, (cells, level) in enumerate(zip(problem.service_cells, levels, strict=True))
            if cells.any() and level > 0
        ]
        self.services = [name for name, _, _ in services] if self.static else [""]
        self.outages = _outages(problem, net, len(self.services))
        self.values = np.hstack([demand, -returns, -self.outages.available])
        cells = demand.shape[1]
        blocks = np.split(np.arange(self.values.shape[1]), [cells, 2 * cells])
        self.blocks = dict(zip(("demand", "returns", "availability"), blocks, strict=True))

        self.chance: list[ChanceConstraint] = []
        no_slacks = np.zeros(0, dtype=np.intp)
        for index, (name, members, level) in enumerate(services):
            outages = self.blocks["availability"][(self.outages.service == index) & self.static]
            ball = None
            if options.radius and (scale := _deviations(demand[:, members], problem.probability)).any():
                ball = Ambiguity(options.radius, 1 - level, np.pad(scale, (0, len(outages))))
            budget = RiskBudget.of(problem.probability, level)
            self.chance.append(ChanceConstraint(name, budget, np.r_[members, outages], no_slacks, ball))

        # [cell]: the most that a plan need deliver, and the most that it may collect
        self.peak_demand, self.peak_returns = demand.max(axis=0), returns.max(axis=0)
        self.mixing_sets: tuple[MixingSet, ...] = ()
        if self.static:
            budget = RiskBudget.of(problem.probability, options.beta)
            self.chance.append(ChanceConstraint("returns", budget, self.blocks["returns"], no_slacks))
            *sets, of_returns = (MixingSet.of(constraint, self.values) for constraint in self.chance)
            if presolved:
                of_returns = stranded.collectable_at_once(net, of_returns, -returns, cancellation)
                self.peak_returns = -of_returns.quantile
            self.mixing_sets = (*sets, of_returns)
            self.peak_demand = joined(self.mixing_sets, (one.range[1] for one in self.mixing_sets))[:cells]


@dataclass(frozen=True, eq=False)
class Cells:
    """What a plan may bring to each cell and take from it. All arrays are [cell]."""

    site: Ints
    product: Ints
    period: Ints
    demand: Floats  # the most that is delivered for the cell's own demand
    returns: Floats  # the most that may be collected
    late_share: Floats  # of its shortage, the most that may be late
    capped: Bools  # deliveries beyond `wanted` are a surplus. Not so where a radius or a calibration asks for a margin
    weighed: Bools  # its surplus counts toward the market's limit in tons
    surplus: Floats  # the most that is allowed beyond `wanted`
    surplus_cost: Floats  # per unit, undiscounted
    fickle: Bools  # a plan may prefer throwing goods away to selling them, because sales bring returns or come late

    @classmethod
    def of(cls, problem: Problem, net: ProcessNetwork, options: Options, uncertainty: Uncertainty) -> "Cells":
        network, demand = problem.network, uncertainty.peak_demand
        market, product, period = grid(*problem.demand.shape[1:])
        capped, late_share = np.ones(len(demand), dtype=bool), network.late_share[product, period] * (demand > 0)
        if uncertainty.static:
            highest, late_share = problem.demand.max(axis=0).ravel(), np.zeros(len(demand))
            if options.radius or problem.targets:
                capped = (np.ptp(problem.demand, axis=0).ravel() == 0) & (demand <= highest)
            demand = np.where(capped, np.maximum(demand, highest), demand)
        cost, weight = network.surplus_costs[product], net.weight[product]
        weighed = capped & np.isnan(cost)
        surplus = np.where(weighed, np.where(weight > 0, room(network.surplus_limit[market], weight), 0), np.inf)
        fickle = np.c_[network.return_fraction, network.late_share][product].any(axis=1) & (surplus > 0)
        return cls(
            site=network.markets[market],
            product=product,
            period=period,
            demand=demand,
            returns=uncertainty.peak_returns,
            late_share=late_share,
            capped=capped,
            weighed=weighed,
            surplus=surplus,
            surplus_cost=np.nan_to_num(cost) * capped,
            fickle=fickle & (not uncertainty.static),
        )

    def __len__(self) -> int:
        return len(self.site)

    @cached_property
    def late_arrivals(self) -> Floats:
        """The most that is still owed from the period before. Nothing is late in the last period."""
        return np.roll(self.late_share * self.demand, 1)

    @cached_property
    def wanted(self) -> Floats:
        """The most that can arrive without being a surplus."""
        return self.demand + self.late_arrivals


def _deviations(demand: Floats, probability: Floats) -> Floats:
    deviation = np.sqrt(probability @ (demand - probability @ demand) ** 2)
    return np.where(np.ptp(demand, axis=0) > 0, deviation, 0)


def _outages(problem: Problem, net: ProcessNetwork, services: int) -> Outages:
    """A share means something only where all of the site's facilities have a capacity. A whole outage always does."""
    available: Floats
    sites, available = np.zeros(0, dtype=np.intp), np.zeros((len(problem.scenarios), 0, net.periods))
    if problem.disruptions is not None:
        sites, available = problem.disruptions.sites, problem.disruptions.available
    unlimited = net.at_sites(net.usable & np.isinf(net.capacity))[sites]
    needed = np.stack([(available < 1).any(axis=0) & ~unlimited, (available == 0).any(axis=0)], axis=2)
    needed &= net.at_sites(net.usable)[sites, :, None]
    entry, period, whole, service = np.nonzero(np.repeat(needed[..., None], services, axis=3))
    shares = available[:, entry, period]
    return Outages(sites[entry], period, whole > 0, service, np.where(whole, np.sign(shares), shares))

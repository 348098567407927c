"""What a design pays and is credited, whatever its plans do. A design is [..., facility, period]."""

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._network.problem import Network, Problem

from .user_totals import design_totals


def design_payments(network: Network, operates: Bools, rate: float) -> dict[str, Floats]:
    """By kind of cost, [..., facility, period + 1].

    Amounts in a period are not discounted. The residual value falls after the last period, and is discounted already.
    """
    facilities, sites = network.facilities, network.facility_sites
    existed = np.array([facility.existed for facility in facilities], dtype=bool)
    before = np.roll(operates, 1, axis=-1)
    before[..., 0] = existed
    starts = operates & ~before
    site_operates = (sites[:, None] == sites) @ operates
    by_period = {
        "fixed": np.array([facility.fixed_cost for facility in facilities])[:, None] * starts,
        "running": np.outer([facility.running_cost for facility in facilities], network.lengths) * operates,
        "closing": np.array([facility.closing_cost for facility in facilities])[:, None] * (before & ~site_operates),
    }
    nothing = np.zeros((*operates.shape[:-1], 1))
    payments = {kind: np.concatenate([paid, nothing], axis=-1) for kind, paid in by_period.items()}
    value = network.residual_values[np.arange(len(facilities)), operates.argmax(axis=-1)] * operates[..., -1]
    payments["residual"] = np.zeros_like(payments["fixed"])
    payments["residual"][..., -1] -= value * network.discount(rate)[-1]
    return payments


def design_cost(problem: Problem, operates: Bools, chosen: Bools, rate: float) -> Floats:
    """[...]: the discounted sum of all that the design pays, less its residual value.

    `chosen` are the binaries that a user's rules add to the design, if there are any.
    """
    network = problem.network
    discount = np.r_[network.discount(rate)[:-1], 1.0]
    cost = sum(paid.sum(axis=-2) @ discount for paid in design_payments(network, operates, rate).values())
    if problem.rules:
        cost += design_totals([problem.rules.design_cost], network, operates, chosen)[..., 0]
    return np.asarray(cost)

"""The optimum by a MIP that owes nothing to bound tightening or presolve, and how to compare results."""

from collections.abc import Iterable
from typing import Any
from unittest import mock

import numpy as np
import pytest

import clscn_decomp as clscn
from clscn_decomp._network.model import build
from clscn_decomp._network.model.bounds import Bounds
from clscn_decomp._network.model.network import ProcessNetwork
from clscn_decomp._network.model.proof import Proved

AMPLE = 2e4  # units, where a cell's demand is a few dozen
WAYS: dict[str, dict[str, Any]] = {
    "benders": {"method": "benders"},
    "big-M": {"method": "monolithic"},
    "strengthened": {"method": "monolithic", "strengthen": True},
    "ph": {"method": "ph"},
}


def seeds(quick: Iterable[int], slow: Iterable[int]) -> list[Any]:
    return [*quick, *(pytest.param(seed, marks=pytest.mark.slow) for seed in slow)]


def crude_bounds(net: ProcessNetwork, ample: float) -> Bounds:
    """`ample` for every quantity. Only what the model states by a bound alone is kept: the horizon, and a `most`."""
    processes, periods = net.processes, np.arange(net.periods)
    flow = ample * (periods + net.delay[:, None] < net.periods)
    load = np.zeros((len(net.network.lanes), net.periods))
    np.add.at(load, net.arc_lane, flow * net.weight[net.arc_commodity, None])
    stock = ample * np.repeat(net.holds[:, :, None], net.periods, axis=2)
    return Bounds(flow, load, np.minimum(processes.most, ample), stock, np.zeros(0), np.full(len(net.product), ample))


def solve_crudely(instance: clscn.Instance, ample: float = AMPLE, **settings: Any) -> clscn.Result:
    """The big-M MIP, which has no presolve of ours, with `crude_bounds`."""
    with mock.patch.object(
        build, "proved_bounds", lambda tightening, *_: Proved(crude_bounds(tightening.net, ample), True)
    ):
        return clscn.solve(instance, method="monolithic", **settings)


def assert_agree(result: Any, reference: Any, *, closed: bool = True) -> None:
    """Neither's bound lies above the other's plan. Unless `closed`, the result may have stalled, as hedging does."""
    assert reference.status in ("optimal", "infeasible")
    assert result.status == reference.status or (result.status, reference.status, closed) == (
        "stalled",
        "optimal",
        False,
    )
    if reference.status == "optimal":
        slack = 1e-6 * max(1, abs(reference.objective))
        assert result.bound <= reference.objective + slack
        assert reference.bound <= result.objective + slack

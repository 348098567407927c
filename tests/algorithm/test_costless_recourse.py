"""Network design in which only the arcs cost anything, so that feasibility cuts alone make the bound."""

import pytest

import clscn_decomp as clscn
from support.random_arcs import arcs_to_choose
from support.reference import assert_agree

pytestmark = pytest.mark.usefixtures("without_the_mip")


@pytest.mark.parametrize("single", [True, False], ids=["a group for each scenario", "one group"])
@pytest.mark.parametrize("seed", range(6))
def test_benders_agrees_with_the_mip(seed, single, strategy):
    strategy(single_groups=single, off=["cut sets"] * (seed > 1))  # they leave little for the rays to find
    instance, asked = arcs_to_choose(seed), {"policy": "adaptive", "alpha": 0.7, "gap": 1e-4}
    result = clscn.solve(instance, **asked)
    assert result.status == "optimal"
    assert_agree(result, clscn.solve(instance, method="monolithic", **asked))

"""Every method against a MIP with crude bounds, on random networks with all rules mixed. `solve` verifies each plan.

`runs/validate.py --general` takes any number of seeds.
"""

import pytest

import clscn_decomp as clscn
from support.random_waiting import random_waiting
from support.reference import WAYS, assert_agree, seeds, solve_crudely

pytestmark = pytest.mark.usefixtures("without_the_mip")
LIMITS = {"gap": 1e-4, "time_limit": 600}


def drawn(seed, **size):
    tables, settings = random_waiting(seed, ("static", "adaptive")[seed % 2], **size)
    return clscn.Instance.from_tables(tables), settings | LIMITS


@pytest.mark.parametrize("seed", seeds([501, 502, 503, 505], [500, 504, *range(506, 516)]))
def test_every_method_agrees_with_the_crude_mip(seed):
    instance, settings = drawn(seed)
    reference = solve_crudely(instance, **settings)
    for way in WAYS:
        assert_agree(clscn.solve(instance, **settings, **WAYS[way]), reference, closed=way != "ph")


# With 141 and 171, co-products call for each other without end.
@pytest.mark.parametrize("seed", seeds([*range(200, 208), 141, 171], range(208, 270)))
def test_the_bounds_and_presolve_leave_the_optimum(seed):
    instance, settings = drawn(seed)
    assert_agree(clscn.solve(instance, **settings, **WAYS["strengthened"]), solve_crudely(instance, **settings))


@pytest.mark.parametrize("seed", seeds((601, 605), (602, 607, 608, 609, 610, 611)))
def test_the_decompositions_agree_with_the_mip_on_dozens_of_scenarios(seed):
    instance, settings = drawn(seed, scenarios=30, binaries=False)
    reference = clscn.solve(instance, **settings, **WAYS["big-M"])
    for way in ("benders", "ph"):
        assert_agree(clscn.solve(instance, **settings, **WAYS[way]), reference, closed=way != "ph")

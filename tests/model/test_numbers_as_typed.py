"""Whole numbers that tie, zeros, and 1e9 or 1e12 for "unlimited" and "never".

The reference has blanks in place of the huge numbers, and bounds that owe nothing to ours.
"""

import pytest

import clscn_decomp as clscn
from support.cases import known_cases
from support.random_typed import NEVER, never, random_typed, with_unlimited
from support.reference import WAYS, assert_agree, seeds, solve_crudely

pytestmark = pytest.mark.usefixtures("without_the_mip")
EXACT_WAYS = "benders", "big-M", "strengthened"
# The other tests skip these seeds. In each, an unlimited process makes what an unlimited disposal site pays to take.
GAIN_WITHOUT_LIMIT = 110, 316


@pytest.mark.parametrize("case", known_cases("faults"), ids=lambda case: case.name)
def test_a_small_instance_that_invites_a_wrong_answer(case):
    for way in EXACT_WAYS:
        result = clscn.solve(clscn.read_instance(case.folder), gap=1e-6, **case.keywords, **WAYS[way])
        case.assert_solved(result.summary, 1e-6)


def drawn(seed):
    tables, settings = random_typed(seed, ("static", "adaptive")[seed % 3 > 0])
    settings["gap"] = 1e-5
    return tables, settings, solve_crudely(clscn.Instance.from_tables(tables), **settings)


def assert_all_agree(tables, settings, reference):
    for way in EXACT_WAYS:
        assert_agree(clscn.solve(clscn.Instance.from_tables(tables), **settings, **WAYS[way]), reference)


@pytest.mark.parametrize("seed", seeds(range(200, 203), range(203, 230)))
def test_round_numbers(seed):
    assert_all_agree(*drawn(seed))


@pytest.mark.parametrize("seed", GAIN_WITHOUT_LIMIT)
def test_a_subsidy_that_nothing_limits_is_refused(seed):
    with pytest.raises(clscn.InstanceError, match=r"gain without limit.*runs 'mine'"):
        clscn.Instance.from_tables(random_typed(seed, "adaptive")[0])


# Seed 120 has a radius. Benders closes its gap quickly only with the MIP, which these tests switch off.
@pytest.mark.parametrize("seed", seeds(range(100, 103), [*range(103, 110), *range(111, 120), *range(121, 131)]))
def test_a_huge_limit_is_like_a_blank(seed):
    tables, settings, reference = drawn(seed)
    assert_all_agree(*with_unlimited(tables, settings, seed), reference)


@pytest.mark.parametrize("seed", seeds(range(300, 304), [*range(304, 316), *range(317, 340)]))
def test_a_huge_cost_is_like_a_ban(seed):
    tables, settings = random_typed(seed, "adaptive")
    banned, priced = never(NEVER[seed % 4], tables, settings | {"gap": 1e-5}, (1e9, 1e12)[seed // 4 % 2])
    reference = solve_crudely(clscn.Instance.from_tables(banned[0]), **banned[1])
    for way in EXACT_WAYS:
        result = clscn.solve(clscn.Instance.from_tables(priced[0]), **priced[1], **WAYS[way])
        if reference.status == "optimal":
            assert_agree(result, reference)
        else:
            assert result.status == "infeasible" or result.objective > 1e6


@pytest.mark.parametrize("way", EXACT_WAYS)
def test_stock_that_is_exactly_the_demand_needs_no_plant(way):
    for demand in ([1, 2, 4], [150, 75, 13], [7, 7, 7, 7, 7, 7, 7], [0.1, 0.2, 0.3], [33, 0, 67]):
        tables = {
            "sites": {"site": ["P", "D", "M"], "kind": ["plant", "dc", "market"], "fixed_cost": [1e4, 10, None]},
            "demand": {"market": ["M"] * len(demand), "period": list(range(len(demand))), "quantity": demand},
            "opening_stock": {"site": ["D"], "item": ["product"], "quantity": [round(sum(demand), 6)]},
            "freight": {"unit_cost": [2]},
        }
        result = clscn.solve(clscn.Instance.from_tables(tables), **WAYS[way])
        assert result.objective == pytest.approx(10 + 2 * sum(demand))

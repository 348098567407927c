"""Instances at the edges: prohibitive prices, vast capacities, rare scenarios, and nothing to do."""

import pytest

import clscn_decomp as clscn
from support.cases import EXACT
from support.commands import needs
from support.random_network import random_levels, random_tables
from support.reference import assert_agree
from support.tables import table

POLICIES = ["static", "adaptive"]
METHODS = ["benders", "monolithic"]
PROHIBITIVE = 1e9


def two_depots(demand=(10, 20, 30), probability=None, large=None):
    """A plant for 100. The small DC costs 50 and 2 a unit, and holds 25. The large one costs 70 and 3 a unit."""
    sites = [("P", "plant", 100, large), ("S", "dc", 50, 25), ("L", "dc", 70, large), ("M", "market", None, None)]
    tables = {
        "sites": table("site kind fixed_cost capacity", sites),
        "products": table("product shortage_cost", [("x", 50)]),
        "lanes": table("origin destination cost_per_ton", [("P", "S", 1), ("P", "L", 2), ("S", "M", 1), ("L", "M", 1)]),
        "demand": table("scenario market quantity", [(f"s{k}", "M", amount) for k, amount in enumerate(demand)]),
    }
    if probability:
        tables["scenarios"] = table("scenario probability", [(f"s{k}", p) for k, p in enumerate(probability)])
    return clscn.Instance.from_tables(tables)


def assert_solved_alike(result, reference):
    assert reference.status == "optimal"
    assert_agree(result, reference)


@pytest.mark.parametrize(("seed", "policy"), [(1, "static"), (8, "adaptive")])
def test_a_prohibitive_price_makes_a_design_dear_and_not_infeasible(seed, policy):
    tables, (alpha, beta) = random_tables(seed, most_scenarios=4), random_levels(seed)
    prices = tables["lanes"]["cost_per_ton"]
    tables["lanes"]["cost_per_ton"] = [PROHIBITIVE if k % 4 == 1 else price for k, price in enumerate(prices)]
    instance = clscn.Instance.from_tables(tables)
    asked = {"alpha": alpha, "beta": beta, "policy": policy, "gap": 1e-4 if policy == "static" else 3e-3}
    assert_solved_alike(*(clscn.solve(instance, method=method, **asked) for method in METHODS))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("capacity", [1e9, 9e14, 1e15, 1e30])
def test_a_vast_capacity_is_as_good_as_none(capacity, method):
    result = clscn.solve(two_depots(large=capacity), alpha=1, method=method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(100 + 70 + 3 * 30))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("policy", "cost"), [("static", 170 + 3 * 30), ("adaptive", 170 + 3 * 15)])
def test_a_scenario_barely_too_likely_to_give_up_is_served(policy, cost, method):
    instance = two_depots(probability=(0.5, 0.5 - 1.1e-9, 1.1e-9))
    result = clscn.solve(instance, alpha=1, policy=policy, method=method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(cost))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("policy", POLICIES)
def test_a_budget_of_nothing_is_enough_only_for_no_demand(policy, method):
    asked = {"budget": 0, "policy": policy, "method": method}
    idle = clscn.solve(two_depots(demand=(0, 0)), **asked)
    assert (idle.status, idle.objective, idle.open) == ("optimal", 0, {})
    assert clscn.solve(two_depots(), **asked).status == "infeasible"


@pytest.mark.parametrize(("solver", "program"), [("cbc", "cbc"), ("glpk", "glpsol")])
@pytest.mark.slow
def test_another_solver_that_stops_at_the_gap_keeps_its_bound(solver, program):
    needs(program)
    instance = clscn.Instance.from_tables(random_tables(1))
    result = clscn.solve(instance, alpha=0.6, gap=0.3, method="monolithic", solver=solver)
    assert_solved_alike(result, clscn.solve(instance, alpha=0.6, gap=0))


@pytest.mark.parametrize(
    ("name", "asked"),
    [
        ("small-market", {"alpha": 0.3, "beta": 1}),
        ("tied-costs", {"alpha": 0.01, "policy": "adaptive", "discount_rate": 0.5, "budget": 2.62e6}),
    ],
)
def test_lane_limits_hold_where_one_market_is_tiny(name, asked):
    """Its whole demand fits through the tolerance of a shut lane, or a tie in cost invites an overload."""
    instance = clscn.read_instance(EXACT.parent / "awkward" / name)
    assert_solved_alike(*(clscn.solve(instance, method=method, gap=1e-5, **asked) for method in METHODS))

"""The worth of one more unit of capacity, against hand-worked cases and against solving again."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from report_cases import figures_of, solved, two_mills

import clscn_decomp as clscn
from clscn_decomp._network.problem import Restriction
from support.cases import exact_case
from support.tables import parsed


def test_a_full_plant_is_worth_the_difference_to_the_next_cheapest(write_instance, tmp_path):
    instance = write_instance(two_mills())
    _, usage, worth = figures_of(instance, solved(instance, tmp_path / "plan", alpha=0.75))
    assert usage.expected.ravel() == pytest.approx([25, 30])
    assert usage.chance_full.tolist() == [1, 0]
    assert worth.savings == {0: pytest.approx(3)}


def test_two_limits_that_bind_together_are_each_worth_nothing(write_instance, tmp_path):
    """Every set of duals gives 3 to the mill and its lane between them."""
    tables = two_mills()
    origins = ["Near", "Far", "Dear", "Depot"]
    tables["lanes"] = {"origin": origins, "destination": ["Depot"] * 3 + ["Town"], "max_load": [25, None, None, None]}
    instance = write_instance(tables)
    _, usage, worth = figures_of(instance, solved(instance, tmp_path / "plan", alpha=0.75))
    assert usage.chance_full.tolist() == [1, 0, 1]
    assert worth.savings == {}


def test_a_saving_ends_where_the_next_limit_begins(write_instance, tmp_path):
    instance = write_instance(two_mills(demand=[25.5]))
    _, _, worth = figures_of(instance, solved(instance, tmp_path / "plan"))
    assert worth.savings == {0: pytest.approx(1.5)}


def test_a_disrupted_site_gains_only_the_available_share_of_a_unit(write_instance, tmp_path):
    instance = write_instance(two_mills(demand=[30]) | {"disruptions": {"site": ["Near"], "available": [0.5]}})
    for policy in ("static", "adaptive"):
        _, _, worth = figures_of(instance, solved(instance, tmp_path / policy, policy=policy))
        assert worth.savings == {0: pytest.approx(1.5)}


def test_a_unit_of_capacity_counts_for_the_length_of_its_period_and_saves_back_orders(write_instance, tmp_path):
    """Mill makes 10 in the first period, so 5 are late. One more unit a year makes 2 of those on time."""
    instance = write_instance(
        parsed(
            {
                "sites": "site,kind,capacity\nMill,plant,5\nTown,market,",
                "periods": "period,length\n1,2\n2,2",
                "products": "product,shortage_cost,backorder_cost\noven,100,7",
                "lanes": "origin,destination,cost_per_ton\nMill,Town,1",
                "demand": "market,period,quantity\nTown,1,15\nTown,2,1",
            }
        )
    )
    _, _, worth = figures_of(instance, solved(instance, tmp_path / "plan", policy="adaptive", alpha=0))
    assert worth.savings == {0: pytest.approx(2 * 7)}


def test_the_whole_numbers_of_a_users_rules_stay_as_they_are(write_instance, tmp_path):
    """The far mill's 5 units need one truck at 10. A unit less saves 3, and no share of the truck."""

    def trucks(design, plan):
        plan.block.trucks = pyo.Var(within=pyo.NonNegativeIntegers)
        plan.block.loads = pyo.Constraint(expr=plan.flow(origin="Far") <= 8 * plan.block.trucks)
        plan.pay(10 * plan.block.trucks)

    instance = write_instance(two_mills(demand=[30]))
    _, _, worth = figures_of(instance, solved(instance, tmp_path / "plan", rules=trucks), trucks)
    assert worth.savings == {0: pytest.approx(3)}


@pytest.mark.slow
def test_a_large_adaptive_result_is_sampled_among_the_scenarios_with_a_full_capacity(write_instance, tmp_path):
    demand = np.random.default_rng(1).uniform(10, 45, 500).round(2)
    instance = write_instance(two_mills(demand=demand.tolist()))
    _, usage, worth = figures_of(instance, solved(instance, tmp_path / "plan", policy="adaptive", method="benders"))
    assert usage.chance_full[0] == pytest.approx(np.mean(demand >= 25))
    assert worth.sampled == 200
    assert worth.savings == {0: pytest.approx(3 * np.clip(demand - 25, 0, 1).mean(), rel=0.01)}


def optimum_of(plan, network):
    """The cost of the whole MIP with the plan's sites, serving the plan's scenarios."""
    problem, summary = plan.problem, plan.record.summary
    instance = clscn.Instance(replace(problem, network=network, restriction=Restriction(plan.operates, plan.operates)))
    settings = {"policy": summary.policy, "alpha": summary.alpha, "beta": summary.beta}
    return clscn.solve(instance, method="monolithic", strengthen=True, gap=0, **settings).objective


def enlarged(network, capacities, limit):
    if limit >= len(capacities.facilities):
        one_more = np.arange(len(network.lanes)) == capacities.lanes[limit - len(capacities.facilities)]
        return replace(network, lanes=replace(network.lanes, max_load=network.lanes.max_load + one_more))
    facilities = list(network.facilities)
    index = capacities.facilities[limit]
    facilities[index] = replace(facilities[index], capacity=facilities[index].capacity + 1)
    return replace(network, facilities=tuple(facilities))


@pytest.mark.parametrize(
    ("name", "policy"),
    [("tiny06", "static"), ("tiny13", "static"), pytest.param("tiny01", "adaptive", marks=pytest.mark.slow)],
)
def test_each_figure_is_what_solving_again_with_one_more_unit_saves(name, policy, tmp_path):
    case = exact_case(name, policy)
    result = solved(case.folder, tmp_path / "plan", policy=policy, alpha=case.alpha, beta=case.beta)
    plan, usage, worth = figures_of(case.folder, result)
    assert worth.savings
    network, cost = plan.problem.network, plan.record.summary.objective
    for limit in {*np.flatnonzero(usage.chance_full).tolist(), *worth.savings}:
        saving = cost - optimum_of(plan, enlarged(network, usage.capacities, limit))
        assert worth.savings.get(limit, 0) == pytest.approx(saving, abs=1e-3)

"""Each optional rule gives its hand-worked optimum, by every method, and shows in the result."""

from typing import get_args

import pytest
from extension_cases import CASES, LINE, solve

from clscn_decomp._base.options import Policy
from clscn_decomp._network.results.record import COST_KINDS
from support.reference import WAYS


def solved(name, policy, **settings):
    return solve(CASES[name].tables, policy=policy, **CASES[name].settings, **settings)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("policy", get_args(Policy))
@pytest.mark.parametrize("name", CASES)
def test_the_optimum(name, policy, way):
    result, expected = solved(name, policy, **WAYS[way], time_limit=600), getattr(CASES[name], policy)
    assert result.objective == (expected and pytest.approx(expected, rel=1e-6))
    if way == "ph" and result.status == "stalled":  # its bound is valid, but need not reach the optimum
        assert 0.95 * expected < result.bound <= expected
    else:
        assert result.status == ("infeasible" if expected is None else "optimal")


@pytest.mark.parametrize(("policy", "emissions"), [("static", 100), ("adaptive", 75)])
def test_emissions_and_their_cost_are_reported(policy, emissions):
    result = solved("low carbon price", policy)
    assert (result.summary["emissions"], result.cost["carbon"]) == pytest.approx((emissions, emissions / 4))


@pytest.mark.parametrize(("policy", "costs"), [("static", [292, 292]), ("adaptive", [148, 296])])
def test_fees_are_reported_and_count_in_each_outcome(policy, costs):
    result = solved("take-back with a low fee", policy)
    assert result.cost["fees"] == pytest.approx(12)
    assert result.tables["outcomes"]["cost"] == pytest.approx(costs)


@pytest.mark.parametrize("policy", get_args(Policy))
def test_each_group_has_its_own_service(policy):
    assert solved("service groups", policy).service == {"demand": 0.5, "returns": 1, "groups": {"key": 1}}


def test_the_service_of_no_cells_is_one():
    result = solve(LINE | {"service_groups": "group,alpha\nall,0.5"})
    assert result.service == {"demand": 1, "returns": 1, "groups": {"all": 0.5}}
    assert result.tables["outcomes"]["demand_met"] == [1, 0]


def test_a_plain_instance_reports_none_of_it():
    result = solve(LINE)
    assert (tuple(result.cost), list(result.service)) == (COST_KINDS, ["demand", "returns"])
    assert result.summary["emissions"] is None

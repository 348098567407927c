"""Reasons to move more than demand asks for, each with its optimum worked out by hand.

Demand is 10, in one period, and the market takes any surplus. Sites are free and unlimited, and the listed lanes
cost 1 a unit unless they say otherwise.
"""

import pytest

import clscn_decomp as clscn
from clscn_decomp._api.instance import problem_of
from clscn_decomp._base.options import Options
from clscn_decomp._network.model.build import build_model
from clscn_decomp._runtime.cancellation import Uncancelled
from support.reference import WAYS, solve_crudely
from support.tables import parsed

BASE = {"products": "product,shortage_cost,surplus_cost\nx,1000,0", "demand": "market,quantity\nM,10"}
SITES = "site,kind\nP,plant\nM,market\n"
LANES = "origin,destination,cost_per_ton\n"
RULES = "rule,origin,destination,of,least,most,fee\n"
# A mine makes a part for 1, and the tip is one lane away.
WASTE = {
    "sites": SITES + "Q,processor\nT,disposal",
    "components": "component\nk",
    "processes": "process,site,unit_cost\nmine,Q,1",
    "recipes": "process,item,output\nmine,k,1",
    "lanes": LANES + "P,M,1\nQ,T,1",
}
THREE_PLANTS = {"sites": SITES + "A,plant\nB,plant", "lanes": LANES + "P,M,1\nA,M,1\nB,M,1"}
CASES = {
    "two shares of demand that add up to more than it": (
        2 * 16,
        {
            "sites": SITES + "D,dc\nE,dc\nF,dc",
            "lanes": LANES + "P,D,0\nD,E,1\nD,F,1\nE,M,1\nF,M,1",
            "flow_rules": RULES + "e,E,M,demand,0.8,,\nf,F,M,demand,0.8,,",
        },
    ),
    "a subsidy that only a rule limits": (
        10 - 3 * 500,
        WASTE | {"costs": "activity,unit_cost\ndispose,-5", "flow_rules": RULES + "permit,,T,,,500,"},
    ),
    "a subsidy that only a fee limits": (
        10 - 3 * 500,
        WASTE | {"costs": "activity,unit_cost\ndispose,-5", "flow_rules": RULES + "permit,,T,,,500,4"},
    ),
    "negative emissions at a carbon price": (
        10 - 3 * 500,
        WASTE
        | {
            "costs": "activity,unit_cost,emissions\ndispose,0,-5",
            "lanes": "origin,destination,cost_per_ton,max_load\nP,M,1,\nQ,T,1,500",
        },
    ),
    "a contract that may be a ten-thousandth of the inflow": (
        2 / 1e-4,
        THREE_PLANTS | {"flow_rules": RULES + "contract,A,M,,2,,\nshare,A,M,inflow,,0.0001,"},
    ),
    "two least shares that leave little for a contract": (
        20 / 0.02,
        THREE_PLANTS | {"flow_rules": RULES + "contract,P,M,,20,,\na,A,M,inflow,0.49,,\nb,B,M,inflow,0.49,,"},
    ),
    # Holding is dear, so each DC passes on all that it gets, and nine tenths of that must come from P.
    "shares at four tiers, each of which multiplies the last": (
        (10 + 100 + 1000 + 10_000) + 10_000,
        {
            "sites": "site,kind,capacity\nP,plant,15000\nA,plant,\nM,market,\nD,dc,\nE,dc,\nF,dc,\nG,dc,",
            "costs": "activity,unit_cost\nhold_product,1e4",
            "lanes": LANES + "A,D,1\nD,E,1\nE,F,1\nF,G,1\nG,M,1\nP,dc,1",
            "flow_rules": RULES + "contract,A,D,,1,,\n" + "\n".join(f"share,P,{dc},inflow,0.9,," for dc in "DEFG"),
        },
    ),
}


def instance(tables):
    return clscn.Instance.from_tables(parsed(BASE | tables))


@pytest.mark.parametrize("policy", ["static", "adaptive"])
@pytest.mark.parametrize("name", CASES)
def test_the_bounds_leave_the_optimum(name, policy):
    optimum, network = CASES[name][0], instance(CASES[name][1])
    asked = {"policy": policy, "alpha": 1, "carbon_price": 1, "gap": 1e-7}
    found = {way: clscn.solve(network, **asked, **WAYS[way]).objective for way in WAYS}
    found["crude"] = solve_crudely(network, **asked).objective
    assert found == dict.fromkeys(found, pytest.approx(optimum))


# Neither side of the rule has a limit, and what passes it can come round again.
CYCLE = {
    "sites": SITES + "D,dc\nE,dc",
    "lanes": LANES + "P,D,1\nD,E,1\nE,D,1\nD,M,1",
    "flow_rules": RULES + "fresh,P,D,inflow,,0.001,",
}


@pytest.mark.parametrize("way", WAYS)
def test_a_bound_that_the_data_do_not_give_follows_from_a_known_plan(way):
    assert clscn.solve(instance(CYCLE), alpha=1, **WAYS[way]).objective == pytest.approx(20 + 2 * 9990)


def test_such_a_bound_is_not_used_for_other_levels():
    def model(tables):
        return build_model(problem_of(instance(tables)), Options(alpha=0.5), Uncancelled())

    assert model(THREE_PLANTS).holds_for(Options(alpha=0.9))
    assert not model(CYCLE).holds_for(Options(alpha=0.9))


def test_a_rare_scenario_may_move_far_more_than_the_others():
    scenarios = {
        "demand": "scenario,market,quantity\ncalm,M,0.01\nrush,M,10",
        "scenarios": "scenario,probability\ncalm,0.999\nrush,0.001",
    }
    result = clscn.solve(instance(CYCLE | scenarios), policy="adaptive", alpha=1, gap=1e-7)
    assert result.objective == pytest.approx(2000 * (0.999 * 0.01 + 0.001 * 10))


def test_a_given_design_serves_a_scenario_whatever_that_costs():
    """Shortage is cheaper than delivery, but `evaluate` serves every scenario that it can."""
    network = instance(CYCLE | {"sites": "site,kind,status\nP,plant,open\nM,market,\nD,dc,open\nE,dc,open"})
    result = clscn.solve(network, policy="adaptive", alpha=0.5)
    fresh = {"scenario": ["a", "b"], "market": ["M", "M"], "quantity": [0.01, 30]}
    assert clscn.evaluate(network, result, demand=fresh).service.demand == 1


def test_an_instance_is_infeasible_only_if_no_amount_of_flow_helps():
    assert clscn.solve(instance(CYCLE | {"site_counts": "kind,most\nplant,0"}), alpha=1).status == "infeasible"


def test_an_outage_leaves_a_scenario_unserved_whatever_the_flow():
    outage = {
        "demand": "scenario,market,quantity\ncalm,M,10\nflood,M,10",
        "disruptions": "scenario,site,available\nflood,D,0",
    }
    assert clscn.solve(instance(CYCLE | outage), policy="adaptive", alpha=1).status == "infeasible"


def test_a_flow_that_neither_a_limit_nor_a_cost_bounds_is_refused_by_name():
    with pytest.raises(clscn.InstanceError, match=r"the rule 'fresh'.*max_load"):
        clscn.solve(instance(CYCLE | {"lanes": LANES + "P,D,1\nD,E,0\nE,D,0\nD,M,1"}), alpha=1)

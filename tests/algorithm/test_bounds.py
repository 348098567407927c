"""Reasons to move more than demand asks for, each with its optimum worked out by hand.

Demand is 10, in one period. Sites are free and unlimited, and the listed lanes cost 1 a unit unless they say otherwise.
"""

import logging

import pytest

import clscn_decomp as clscn
from support.reference import WAYS, solve_crudely
from support.tables import parsed

BASE = {"products": "product,shortage_cost\nx,1000", "demand": "market,quantity\nM,10"}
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
def test_the_bounds_leave_the_optimum_and_are_proved(name, policy, caplog):
    optimum, network = CASES[name][0], instance(CASES[name][1])
    asked = {"policy": policy, "alpha": 1, "carbon_price": 1, "gap": 1e-7}
    found = {way: clscn.solve(network, **asked, **WAYS[way]).objective for way in WAYS}
    found["crude"] = solve_crudely(network, **asked).objective
    assert found == dict.fromkeys(found, pytest.approx(optimum))
    assert "not proved" not in caplog.text


def test_a_bound_that_rests_on_a_margin_is_announced(caplog):
    """Neither side of the rule has a limit, and what passes it can come round again."""
    tables = {
        "sites": SITES + "D,dc\nE,dc",
        "lanes": LANES + "P,D,1\nD,E,1\nE,D,1\nD,M,1",
        "flow_rules": RULES + "fresh,P,D,inflow,,0.5,",
    }
    with caplog.at_level(logging.WARNING):
        assert clscn.solve(instance(tables), alpha=1).objective == pytest.approx(40)
    assert "the rule 'fresh'" in caplog.text
    assert "not proved" in caplog.text

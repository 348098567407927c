"""Surplus, returns, closing costs, lengths, residual values, back-orders and branches, each worked out by hand."""

import pytest

import clscn_decomp as clscn
from clscn_decomp._api.instance import problem_of
from clscn_decomp._base.options import Options
from clscn_decomp._network.model.build import build_model
from clscn_decomp._runtime.cancellation import Uncancelled
from support.reference import WAYS
from support.tables import parsed

pytestmark = pytest.mark.usefixtures("without_the_mip")
ADAPTIVE = {"policy": "adaptive", "alpha": 0}

# A DC has 100 units that cost 5 each to keep. The market wants 10, and the lane costs 1.
GLUT = {
    "sites": "site,kind,status\nD,dc,open\nM,market,",
    "products": "product,shortage_cost\nx,50",
    "opening_stock": "site,item,quantity\nD,x,100",
    "costs": "activity,unit_cost\nhold_product,5",
    "lanes": "origin,destination,cost_per_ton\nD,M,1",
    "demand": "market,quantity\nM,10",
}
MINIMUM = {"lanes": "origin,destination,cost_per_ton,min_load\nD,M,1,30"}
UNCERTAIN = {"demand": "scenario,market,quantity\nlow,M,10\nhigh,M,25"}

# Selling 10 in the first period costs 10 and saves 30. Half of them come back, and must be disposed of at 8 each.
TAKE_BACK = {
    "sites": "site,kind\nP,plant\nM,market\nX,disposal",
    "products": "product,shortage_cost,min_collection\nx,3,1",
    "returns": "age,fraction\n1,0.5",
    "lanes": "origin,destination,cost_per_ton\nP,M,1\nM,X,8",
    "demand": "market,period,quantity\nM,1,10\nM,2,0",
}

# Demand is 10 and then 20, and shortage is dear.
GROWTH = {
    "products": "product,shortage_cost\nx,1000",
    "periods": "period,invest\n1,\n2,yes",
    "lanes": "origin,destination,cost_per_ton\nplant,M,0",
    "demand": "market,period,quantity\nM,1,10\nM,2,20",
}
SIZES = "site,kind,technology,status,fixed_cost,capacity,closing_cost,running_cost\nM,market,,,,,,\n"
LIVES = "site,kind,fixed_cost,capacity,running_cost,life,residual_value\nM,market,,,,,\n"

# The plant makes 10 a period, at 1 each. Demand is 16 and then 2.
PEAK = {
    "sites": "site,kind,capacity\nP,plant,10\nM,market,",
    "lanes": "origin,destination,cost_per_ton\nP,M,1",
    "demand": "market,period,quantity\nM,1,16\nM,2,2",
}
LATE = "product,shortage_cost,backorder_cost,backorder_share\nx,20,3,"

BOOM = GROWTH | {
    "sites": LIVES + "P,plant,10,10,,,\nQ,plant,100,10,,,",
    "demand": "scenario,market,period,quantity\n,M,1,10\nflat,M,2,10\nboom,M,2,20",
    "branches": "scenario,period,branch\nflat,2,flat\nboom,2,boom",
}

CASES = {
    "a market takes no more than its demand": (GLUT, {}, 10 + 5 * 90),
    "nor does it under adaptive": (GLUT, ADAPTIVE, 10 + 5 * 90),
    "a static plan may deliver the highest demand": (GLUT | UNCERTAIN, {"alpha": 0.5}, 25 + 5 * 75),
    "an adaptive plan only its scenario's": (GLUT | UNCERTAIN, ADAPTIVE, 17.5 + 5 * 82.5),
    "a radius lifts the limit": (GLUT | UNCERTAIN, {"alpha": 0.5, "radius": 0.01}, 100),
    "but not from a certain cell": (GLUT, {"alpha": 0.5, "radius": 0.01}, 10 + 5 * 90),
    "a minimum load excuses its weight": (GLUT | MINIMUM, ADAPTIVE, 40 + 5 * 60),
    "also under static": (GLUT | MINIMUM | UNCERTAIN, {"alpha": 0.5}, 55 + 5 * 45),
    "but nothing that has no weight": (GLUT | MINIMUM | {"products": "product,weight\nx,0"}, {}, 5 * 90),
    "a surplus cost allows any amount": (GLUT | UNCERTAIN | {"products": "product,surplus_cost\nx,2"}, {}, 100 + 150),
    "what is not sold does not come back": (TAKE_BACK, ADAPTIVE, 30),
    "under static returns follow demand": (TAKE_BACK, {}, 10 + 40),
    "stated returns stay, in the scenario that states them": (
        TAKE_BACK | {"demand": "scenario,market,period,quantity,returned\n,M,1,10,\nfree,M,2,0,\nstated,M,2,0,4"},
        ADAPTIVE,
        (30 + 10 + 32) / 2,
    ),
    "a cell may have both a surplus and a shortage": (
        TAKE_BACK
        | {
            "products": "product,shortage_cost,min_collection,surplus_cost\nx,3,1,0",
            "flow_rules": "rule,destination,of,least\nshelves,M,demand,1",
        },
        ADAPTIVE,
        10 + 30,
    ),
    "growing pays no closing cost": (
        GROWTH | {"sites": SIZES + "P,plant,small,existing,,10,500,\nP,plant,large,,100,20,500,1"},
        {},
        101,
    ),
    "nor does it earn proceeds, also in the first period": (
        GROWTH | {"sites": SIZES + "P,plant,small,existing,,5,-500,\nP,plant,large,,100,20,,"},
        {},
        100,
    ),
    "a site that stops pays": (
        GROWTH | {"sites": SIZES + "P,plant,small,existing,,10,30,40\nP,plant,large,,900,20,,\nQ,plant,,,100,20,,"},
        {},
        130,
    ),
    "proceeds come to a site that stands idle between two sizes": (
        GROWTH
        | {
            "sites": SIZES + "P,plant,small,existing,,10,-500,\nP,plant,large,,100,20,,",
            "demand": "market,period,quantity\nM,1,0\nM,2,20",
        },
        {},
        -400,
    ),
    "capacity, running cost and discount go by length": (
        GROWTH | {"sites": LIVES + "P,plant,100,5,8,,", "periods": "period,length\n1,2\n2,4"},
        {"discount_rate": 0.5},
        100 + 16 + 32 / 1.5**2,
    ),
    "a residual value is discounted by the whole horizon": (
        GROWTH | {"sites": LIVES + "P,plant,100,20,,9,45"},
        {"discount_rate": 0.5},
        100 - 45 / 1.5**2,
    ),
    "a life counts from the start of the run": (
        GROWTH
        | {
            "sites": LIVES + "P,plant,100,10,,4,\nQ,plant,100,10,,4,",
            "periods": "period,invest\n1,\n2,yes\n3,yes",
            "demand": "market,period,quantity\nM,1,10\nM,2,20\nM,3,20",
        },
        {},
        75 + 50,
    ),
    "and credits only a run that lasts": (
        GROWTH
        | {
            "sites": LIVES + "P,plant,100,20,60,4,",
            "periods": "period,invest\n1,\n2,yes\n3,yes",
            "demand": "market,period,quantity\nM,1,0\nM,2,20\nM,3,0",
        },
        {},
        160,
    ),
    "a shortage may be late": (PEAK | {"products": LATE}, ADAPTIVE, 18 + 3 * 6),
    "up to its share": (PEAK | {"products": LATE + "0.5"}, ADAPTIVE, 15 + 3 * 3 + 20 * 3),
    "but not in the last period": (
        PEAK | {"products": LATE, "demand": "market,period,quantity\nM,1,2\nM,2,16"},
        ADAPTIVE,
        12 + 20 * 6,
    ),
    "and late demand fails alpha": (PEAK | {"products": LATE}, {"policy": "adaptive", "alpha": 1}, None),
    "a design that waits builds only in the boom": (BOOM, ADAPTIVE, 10 + 100 / 2),
    "and what it builds is part of that scenario's loss": (
        BOOM,
        ADAPTIVE | {"risk_weight": 0.5, "risk_level": 0.5},
        60 + 0.5 * 50,
    ),
    "static cannot wait": (BOOM, {"alpha": 1}, 110),
}


@pytest.mark.parametrize("name", CASES)
def test_the_optimum(name):
    tables, settings, optimum = CASES[name]
    instance = clscn.Instance.from_tables(parsed(tables))
    for way in ("benders", "big-M", "strengthened"):
        result = clscn.solve(instance, gap=1e-7, **settings, **WAYS[way])
        assert result.objective == (optimum and pytest.approx(optimum)), way


@pytest.mark.parametrize("strong", [True, False])
@pytest.mark.parametrize("policy", ["static", "adaptive"])
def test_there_is_a_column_for_surplus_only_where_some_is_allowed(policy, strong):
    def surplus_columns(tables):
        problem = problem_of(clscn.Instance.from_tables(parsed(GLUT | UNCERTAIN | tables)))
        return len(build_model(problem, Options(policy=policy), Uncancelled(), strong=strong).columns.thrown_away)

    assert (surplus_columns({}), surplus_columns(MINIMUM)) == (0, 1)

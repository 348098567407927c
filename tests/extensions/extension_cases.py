"""One small network per optional rule, with its optima worked out by hand.

In LINE, the plant costs 100 and the DC 50. A unit costs 2 to make and 1 on each of two lanes. Demand is 10 or 20,
equally likely. At alpha 1 the static plan costs 150 + 4 × 20 = 230, and the adaptive one 150 + 4 × 15 = 210.

In LOOP, a unit also needs a part at 10, which makes that 430 and 360. The collection site costs 5, and a returned
unit brings a part back over three lanes, which saves 7.
"""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import clscn_decomp as clscn
from support.tables import parsed

SITES = "site,kind,fixed_cost,capacity,single_source\nP,plant,100,,\nD,dc,50,,\nM,market,,,\n"
SMALL_DCS = "E,dc,5,10,\nF,dc,5,10,\n"
COSTS = "activity,unit_cost\nproduce,2\nhold_product,0.5\n"
LINE = {
    "sites": SITES,
    "products": "product,shortage_cost\na,50",
    "costs": COSTS,
    "freight": "unit_cost\n1",
    "demand": "scenario,market,quantity\nlow,M,10\nhigh,M,20",
}
LOOP = LINE | {
    "sites": SITES + "C,collection,5,,\nR,recycling,0,,\n",
    "components": "component\nk",
    "bom": "product,component,quantity\na,k,1",
    "costs": COSTS + "purchase,10\nhold_component,10\n",
    "returns": "age,fraction\n0,0.5",
}
# Collecting loses 12 - 7 = 5 a unit. Returns are 5 or 10.
COSTLY_LOOP = LOOP | {"costs": LOOP["costs"] + "collect,12\n"}
# A unit emits 1 when made, and 2 on each lane by road. Rail emits nothing and costs 1 more a lane.
TWO_MODES = LINE | {
    "costs": "activity,unit_cost,emissions\nproduce,2,1",
    "modes": "mode,cost_per_ton_km,emissions_per_ton_km\nroad,0.01,0.02\nrail,0.02,0",
    "lanes": "origin,destination,distance\nP,D,100\nD,M,100",
    "freight": None,
}
CHEAP_SHORTAGE = {"products": "product,shortage_cost\na,3"}
TWO_PERIODS = {"demand": "scenario,market,period,quantity\nlow,M,1,10\nlow,M,2,10\nhigh,M,1,20\nhigh,M,2,20"}


def take_back(share, fee=""):
    return {"products": f"product,shortage_cost,min_collection,collection_fee\na,50,{share},{fee}"}


class Worked(NamedTuple):
    tables: dict
    static: float | None  # None: infeasible
    adaptive: float | None
    settings: Mapping = MappingProxyType({})


CASES = {
    # 15 come from stock at 1 each. Static: 15 + 5 × 4. Low: 10 + 5 × 0.5 held. E's stock is not worth opening it.
    "stock of products": Worked(
        LINE | {"sites": SITES + "E,dc,500,,\n", "opening_stock": "site,item,quantity\nD,a,15\nE,a,100"},
        150 + 35,
        150 + (12.5 + 35) / 2,
    ),
    # Stock covers all demand, so no plant opens: 20 + 5 × 0.5 or 10 + 15 × 0.5.
    "stock in place of a plant": Worked(
        LINE | {"sites": SITES.replace("100,,", "100,1,"), "opening_stock": "site,item,quantity\nD,a,25"},
        50 + 22.5,
        50 + (17.5 + 22.5) / 2,
    ),
    # High buys 5 parts. Low has 5 to spare, and builds them into products at 2 + 1 + 0.5 to avoid holding them at 10.
    "stock of parts": Worked(
        LOOP | {"returns": None, "opening_stock": "site,item,quantity\nP,k,15"},
        150 + 80 + 50,
        150 + (40 + 17.5 + 80 + 50) / 2,
    ),
    # Only the 8 sold two periods ago are of an age to come back, and half of them do.
    "past sales": Worked(
        LOOP | {"returns": "age,fraction\n2,0.5", "past_sales": "market,periods_ago,quantity\nM,2,8\nM,1,100"},
        430 + 5 - 7 * 4,
        360 + 5 - 7 * 4,
    ),
    # Returns are 8 as stated, or 10 as derived.
    "stated returns": Worked(
        LOOP | {"demand": "scenario,market,quantity,returned\nlow,M,10,8\nhigh,M,20,"}, 430 + 5 - 7 * 8, 360 + 5 - 7 * 9
    ),
    # Static: 0.8 × 7.5 = 6 are due, but only 5 always come back. Adaptive: 4 or 8 are due.
    "take-back with a fee": Worked(COSTLY_LOOP | take_back(0.8, 8), 430 + 5 + 5 * 5 + 8, 360 + 5 + 5 * 6),
    "take-back with a low fee": Worked(COSTLY_LOOP | take_back(0.8, 2), 430 + 2 * 6, 360 + 2 * 6),
    "take-back without a fee": Worked(COSTLY_LOOP | take_back(0.6), 430 + 5 + 5 * 4.5, 360 + 5 + 5 * 4.5),
    "take-back beyond the sure returns": Worked(COSTLY_LOOP | take_back(0.8), None, 360 + 5 + 5 * 6),
    # At 0.25 road stays cheaper, and a unit emits 5. At 2 all goes by rail, and a unit costs 6 and emits 1.
    "low carbon price": Worked(TWO_MODES, 230 + 25, 210 + 18.75, {"carbon_price": 0.25}),
    "high carbon price": Worked(TWO_MODES, 150 + 8 * 20, 150 + 8 * 15, {"carbon_price": 2}),
    # 20 units emit 100 by road, and rail cuts 40 of that at 0.5 each. 10 units stay within the cap.
    "carbon cap": Worked(TWO_MODES, 230 + 20, 210 + 20 / 2, {"carbon_cap": 60}),
    "carbon cap below production": Worked(TWO_MODES, None, None, {"carbon_cap": 19}),
    # The two small DCs would do for 10, but one of them is not enough.
    "most sites": Worked(LINE | {"sites": SITES + SMALL_DCS, "site_counts": "kind,most\ndc,1"}, 230, 210),
    "least sites": Worked(LINE | {"sites": SITES + SMALL_DCS, "site_counts": "kind,least\ndc,3"}, 240, 220),
    # Q would make units for nothing, but its 110 and the DC's 50 are over the budget.
    "budget": Worked(
        LINE | {"sites": SITES + "Q,plant,110,,\n", "costs": "activity,site,unit_cost\nproduce,P,2\nproduce,Q,0"},
        230,
        210,
        {"budget": 155},
    ),
    # The second period counts for 0.8. Low is served at 40 a period; adaptive leaves high short, at 60 a period.
    "discounting": Worked(
        LINE | TWO_PERIODS | CHEAP_SHORTAGE, 150 + 40 * 1.8, 150 + 50 * 1.8, {"discount_rate": 0.25, "alpha": 0.5}
    ),
    # Carbon is discounted like any cost of its period, and the cap is not: 200 must be cut to 120, in period 2.
    # Each unit cut costs 0.5, and saves its price of 0.25. Low emits 100 and cuts nothing.
    "discounted carbon": Worked(
        TWO_MODES | TWO_PERIODS,
        150 + 105 * 1.8 + 80 * 0.25 * 0.8,
        150 + (52.5 * 1.8 + 105 * 1.8 + 80 * 0.25 * 0.8) / 2,
        {"discount_rate": 0.25, "carbon_price": 0.25, "carbon_cap": 120},
    ),
    # M is always served. N is served where it wants 10; where it wants 30, adaptive pays for the shortage.
    "service groups": Worked(
        LINE
        | CHEAP_SHORTAGE
        | {
            "sites": SITES + "N,market,,,\n",
            "demand": LINE["demand"] + "\nlow,N,30\nhigh,N,10",
            "service_groups": "group,market,alpha\nkey,M,1",
        },
        150 + 4 * (20 + 10),
        150 + 60 + (40 + 90) / 2,
        {"alpha": 0.5},
    ),
    # The DC is too small to matter. A direct unit costs 2 + 4.
    "direct shipment": Worked(
        LINE
        | {
            "sites": SITES.replace("50,,", "50,1,"),
            "lanes": "origin,destination,cost_per_ton\nP,D,1\nD,M,1\nP,M,4",
            "freight": None,
        },
        100 + 6 * 20,
        100 + 6 * 15,
    ),
    # The two small DCs could share the market for 10, but neither can serve it alone.
    "single sourcing": Worked(LINE | {"sites": SITES.replace("market,,,", "market,,,yes") + SMALL_DCS}, 230, 210),
}


def columns(tables):
    """Tables given as CSV text, as dicts of columns. A table that is None is left out."""
    return parsed({name: text for name, text in tables.items() if text})


def solve(tables, **settings):
    return clscn.solve(clscn.Instance.from_tables(columns(tables)), **{"alpha": 1, "beta": 1, "gap": 1e-7} | settings)

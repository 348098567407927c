"""Each mistake gives one fault or warning, at its place."""

import math
import random

import pytest
from input_support import LINE, LOOP, faults, place, read

from clscn_decomp._base.errors import InstanceError
from clscn_decomp._files.input import problem_from_tables
from support.cases import bicycles

COSTS = "activity,site,item,technology,period,unit_cost\n"
LANES = "origin,destination,min_load,max_load\nP,D,,\nP,E,,\n"


def edited(table, old, new):
    assert old in LOOP[table]
    return {table: LOOP[table].replace(old, new, 1)}


@pytest.mark.parametrize(
    ("change", "where", "words"),
    [
        ({"sites": None}, ("sites", None, None), "missing"),
        ({"demand": None}, ("demand", None, None), "missing"),
        ({"demand": "market,quantity"}, ("demand", None, None), "no rows"),
        ({"cost": "activity,unit_cost\nproduce,1"}, ("costs", None, None), "'cost' looks like a misspelling"),
        (edited("sites", "capacity", "capcity"), ("sites", 1, "capcity"), "Did you mean 'capacity'"),
        (edited("sites", "kind", "role"), ("sites", 1, "kind"), "No column is named 'kind'"),
        (edited("demand", "quantity", "quantty"), ("demand", 1, "quantty"), "Did you mean 'quantity'"),
        (edited("sites", "M,market", "M,markt"), ("sites", 6, "kind"), "Did you mean 'market'"),
        (edited("sites", "M,market", ",market"), ("sites", 6, "site"), "empty"),
        (edited("sites", "E,dc", "d,dc"), ("sites", 5, None), "already in row 4"),
        (edited("sites", "E,dc", "M,dc"), ("sites", 6, "site"), "a market here and a dc in row 5"),
        (edited("sites", "M,market,", "M,market,new"), ("sites", 6, "technology"), "a market has one row"),
        (edited("sites", "M,market,,", "M,market,,3"), ("sites", 6, "fixed_cost"), "market"),
        (edited("sites", "M,market,,,,", "M,market,,,,candidate"), ("sites", 6, "status"), "'candidate'"),
        (edited("sites", "20,,,,", "20,,,95,10"), ("sites", 4, "lat"), "95 is outside -90 to 90"),
        (edited("sites", "20,,,,", "20,,,45,"), ("sites", 4, "lon"), "both"),
        (edited("sites", "20,", "inf,"), ("sites", 4, "fixed_cost"), "finite"),
        (edited("sites", "20,", "20,nan"), ("sites", 4, "capacity"), "'nan' is not a number"),
        (edited("sites", "20,", "20,-1"), ("sites", 4, "capacity"), "-1 is negative"),
        (edited("components", "0.5", "50"), ("components", 2, "recyclable_fraction"), "25%"),
        ({"components": "component\nn\na"}, ("components", 3, "component"), "also the name of a product"),
        ({"bom": "product,component,quantity\na,n,1\na,n,2"}, ("bom", 3, None), "already in row 2"),
        ({"production": "product,technology,hours\na,neww,1"}, ("production", 2, "technology"), "Did you mean 'new'"),
        ({"returns": "age,fraction\n0.5,0.1"}, ("returns", 2, "age"), "whole"),
        ({"returns": "product,age,fraction\n,0,0.6\nb,7,0.5"}, ("returns", 3, "fraction"), "'b' add up"),
        ({"costs": COSTS + "produce,,,,,-1"}, ("costs", 2, "unit_cost"), "negative"),
        ({"costs": COSTS + "produce,D,,,,1"}, ("costs", 2, "site"), "Name a plant"),
        ({"costs": COSTS + "purchase,,a,,,1"}, ("costs", 2, "item"), "Name a component"),
        ({"costs": COSTS + "purchase,,,new,,1"}, ("costs", 2, "technology"), "cannot depend"),
        ({"costs": COSTS + "produce,,a,,,1\nproduce,,bb,,,1"}, ("costs", 3, "item"), "Did you mean 'b'"),
        ({"costs": COSTS + "produce,all,,,,1"}, ("costs", 2, "site"), "leave the cell empty"),
        ({"costs": COSTS + "produce,P,,,,1\nproduce,,a,,,2"}, ("costs", 3, "unit_cost"), "row 2 (1) both apply"),
        ({"modes": "mode,min_load,max_load\nvan,5,4"}, ("modes", 2, "min_load"), "5 is above max_load 4"),
        ({"modes": "mode,min_load\nvan,5", "lanes": LANES + "D,M,,4"}, ("lanes", 4, "min_load"), "the mode's"),
        ({"lanes": LANES + "M,P,,"}, ("lanes", 4, "destination"), "Nothing travels from market site 'M'"),
        ({"lanes": LANES + "P,D,1,"}, ("lanes", 4, None), "already in row 2"),
        (
            {"lanes": LANES, "freight": "destination,unit_cost\nD,1"},
            ("lanes", 3, None),
            "no transport cost for 'P' to 'E'",
        ),
        ({"lanes": "origin,destination,price\nJ,R,1", "freight": None}, ("lanes", 2, None), "that name: 'price'"),
        ({"freight": "item,unit_cost\na,1\nn,1"}, ("lanes", None, None), "no transport cost for 'b'"),
        ({"freight": None, "modes": "mode,cost_per_ton_km\nvan,1"}, ("lanes", None, None), "lat and lon"),
        ({"freight": "unit_cost\n-1"}, ("freight", 2, "unit_cost"), "negative"),
        (edited("demand", "10", "-10"), ("demand", 2, "quantity"), "negative"),
        (edited("demand", "10", ""), ("demand", 2, "quantity"), "no number"),
        (edited("demand", "s1,M", "s1,D"), ("demand", 2, "market"), "not a market"),
        (edited("demand", "s2,M,a", "s1,M,a"), ("demand", 4, None), "already in row 2"),
        (edited("demand", "s2,M,a", ",M,a"), ("demand", 4, "scenario"), "stands for all"),
        (edited("demand", "M,a", "M,"), ("demand", 2, "product"), "several"),
        ({"scenarios": "scenario,probability\ns1,0.5\ns2,0.498"}, ("scenarios", None, "probability"), "0.998"),
        ({"scenarios": "scenario,probability\ns1,1\ns2,0"}, ("scenarios", 3, "probability"), "positive"),
        ({"scenarios": "scenario,probability\ns1,1"}, ("demand", 4, "scenario"), "Unknown scenario 's2'"),
        ({"periods": "period\n1\n2\n1.0"}, ("periods", 4, None), "already in row 2"),
        ({"bom": {"product": ["a"], "component": [], "quantity": [1]}}, ("bom", None, None), "differ in length"),
        ({"freight": {"unit_cost": 1}}, ("freight", None, None), "Give a list"),
        ({"freight": {"unit_cost": [True]}}, ("freight", 2, "unit_cost"), "'True' is not a number"),
        ({"freight": [1]}, ("freight", None, None), "not a table"),
    ],
)
def test_one_mistake_is_one_fault(change, where, words):
    (fault,) = faults(**change)
    assert place(fault) == where
    assert words in str(fault)
    assert fault.remedy


def test_independent_faults_come_together():
    found = faults(
        **edited("sites", "20,", "lots,"),
        **edited("demand", "s1,M", "s1,N"),
        costs=COSTS + "produce,,a,,,1",
        scenarios="scenario,probability\ns1,0.5\ns2,0.4",
    )
    assert sorted(fault.table for fault in found) == ["costs", "demand", "scenarios", "sites"]


def test_repeats_of_a_fault_become_a_count():
    rows = range(1000)
    (fault,) = faults(LINE, demand={"scenario": rows, "market": ["M"] * 1000, "quantity": [-1 - row for row in rows]})
    assert fault.problem == "-1 is negative. Likewise rows 3, 4, 5, 6 and 995 more."
    assert len(faults(LINE, demand={"market": [f"X{row}" for row in rows], "quantity": rows})) == 5


def test_a_huge_grid_of_demand_is_refused_before_it_is_built():
    rows = range(1000)
    demand = {"scenario": rows, "market": ["M"] * 1000, "product": rows, "period": rows, "quantity": rows}
    (fault,) = faults(LINE, demand=demand)
    assert fault.problem.startswith("Too large: 1,000,000,000")


@pytest.mark.slow
def test_damaged_tables_never_raise_anything_else():
    rng = random.Random(0)
    junk = [None, "x", -1, 0, 1.5, 10**400, -math.inf, True, "#N/A", "Linz", "frame", "closed", "plant", "1,234", [1]]
    refused = 0
    for _ in range(100):
        tables = bicycles()
        for name in rng.sample(sorted(tables), rng.randint(1, 2)):
            column = rng.choice(sorted(tables[name]))
            tables[name][column][rng.randrange(len(tables[name][column]))] = rng.choice(junk)
            if rng.random() < 0.2:
                del tables[name][column]
        try:
            problem_from_tables(tables)
        except InstanceError:
            refused += 1
    assert 50 < refused < 100


def located(last):
    return f"site,kind,lat,lon\nP,plant,41,-87\nD,dc,42,-83\nE,dc,40,-86\nF,dc,39,-84\nM,market,{last}"


@pytest.mark.parametrize(
    ("base", "change", "words"),
    [
        (
            LINE,
            {"sites": located("-80,40")},
            "row 6, column lat: The market site 'M' lies far from the other sites: lat and lon may be swapped",
        ),
        (LINE, {"sites": located("40,80")}, "lon may have the wrong sign"),
        (LINE, {"sites": located("0,0")}, "unknown position"),
        (
            LINE,
            {
                "sites": "site,kind,lat,lon\nP,plant,0,0\nD,dc,0,9\nM,market,0,9",
                "lanes": "origin,destination,distance\nP,D,622\nD,M,",
            },
            "straight line of 1001 km",
        ),
        (LINE, {"sites": LINE["sites"] + "\nE,dc", "lanes": "origin,destination\nP,D\nD,M"}, "'E' is on no lane"),
        (LINE, {"sites": LINE["sites"] + "\nE,dc", "lanes": "origin,destination\nP,D\nD,M\nP,E"}, "none out"),
        (LINE, {"sites": LINE["sites"] + "\nN,market"}, "no row for the market 'N'"),
        (LINE, {"sites": "site,kind,capacity\nP,plant,\nD,dc,0\nM,market,0"}, "row 3, column capacity"),
        (LINE, {"demand": "market,product,quantity\nM,washer,1\nM,washers,1"}, "read as two products"),
        (LINE, {"demand": "market,period,quantity\nM,1,1\nM,2,1\nM,4,1"}, "'4' directly follows '2'"),
        (LINE, {"demand": "market,s1,s2,s3,s4\nM,10.5,11,1025,9"}, "'s3' wants 1025"),
        (LINE, {"demand": "market,s1,s2,price\nM,1,2,3"}, "'price', 's1', 's2' are each read as a scenario"),
        (LINE, {"returns": "age,fraction\n0,0.1"}, "cannot be collected"),
        (LOOP, {"returns": "age,fraction\n2,0.1"}, "Nothing comes back"),
        (LOOP, {"periods": "period\n2\n1"}, "not their order in time"),
        (LOOP, {"bom": None}, "No product contains 'n'"),
        (LOOP, {"components": None}, "'n' from bom"),
        (LOOP, {"production": "product,technology,hours\na,new,1\nb,new,1"}, "technology 'old'"),
        (LOOP, {"freight": "origin,unit_cost\n,1\nW,2"}, "row 3: No lane matches"),
        (LOOP, {"products": "product,colour,notes,_id\na,red,x,1\nb,,,2"}, "that name: 'colour'."),
        (LOOP, {"products": "product,Weight (kg)\na,1\nb,1"}, "not converted"),
        (LOOP, {"products": "product,shortage_cost\na,$1\nb,€1"}, "one currency"),
        (LOOP, {"budget": "x\n1", "_mine": "x\n1"}, "that name: 'budget'."),
    ],
)
def test_a_likely_slip_is_one_warning(base, change, words):
    (warning,) = read(base, **change).warnings
    assert words in str(warning)


def test_a_distant_site_is_no_slip():
    assert not read(LINE, sites=located("51.5,-0.1")).warnings

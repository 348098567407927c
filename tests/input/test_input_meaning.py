"""What valid tables mean."""

import dataclasses
import math
from itertools import product

import numpy as np
import pytest
from input_support import LINE, LOOP, faults, lane, place, read, save_folder

from clscn_decomp._base.errors import InstanceError
from clscn_decomp._files.input import adaptive_faults, fingerprint, read_demand, read_problem
from clscn_decomp._network.problem import Facility, Problem
from support.cases import EXACT


def test_missing_tables_take_their_defaults():
    problem = read(LINE)
    network = problem.network
    assert (network.products, network.components, network.modes) == (("product",), (), ("default",))
    assert network.facilities == (
        Facility(0, "default", 0, math.inf, "candidate"),
        Facility(1, None, 0, math.inf, "candidate"),
    )
    np.testing.assert_equal(network.hours, [[1], [np.nan]])
    assert (problem.demand.tolist(), problem.probability.tolist()) == ([[[[10]]]], [1])
    assert not problem.returns.any()
    assert not problem.warnings


def test_without_lanes_all_six_legs_are_joined_by_every_mode():
    network = read(modes="mode\nvan\nrail").network
    lanes = zip(network.lanes.origin, network.lanes.destination, network.lanes.mode, strict=True)
    found = [(network.sites[start].name + network.sites[end].name, mode) for start, end, mode in lanes]
    assert sorted(found) == sorted(product(["PD", "PE", "DM", "EM", "MJ", "JR", "RP", "RW"], [0, 1]))


def test_a_pair_missing_from_production_cannot_be_made():
    hours = read(production="product,technology,hours\na,old,2\nb,new,0").network.hours
    np.testing.assert_equal(hours[:3], [[2, np.nan], [np.nan, 0], [np.nan, np.nan]])


def test_a_products_own_return_row_replaces_the_general_one_of_that_age():
    network = read(returns="product,age,fraction\nb,1,0\n,0,0.1\n,1,0.3\n,9,0.2").network
    assert network.return_fraction.tolist() == [[0.1, 0.3], [0.1, 0]]


def test_transport_is_priced_by_freight_then_lane_then_mode():
    problem = read(
        modes="mode,cost_per_ton_km,min_load,max_load\nvan,0.5,1,9\nrail,0.25,,",
        lanes="""origin,destination,mode,distance,cost_per_ton,min_load,max_load
            P,D,,100,7,2,
            P,D,rail,40,,,
            D,M,van,10,,,inf""",
        freight="origin,item,period,unit_cost\nD,b,2,99",
    )
    lanes = problem.network.lanes
    assert len(lanes) == 3
    van, rail, last = lane(problem, "P", "D"), lane(problem, "P", "D", 1), lane(problem, "D", "M")
    assert lanes.unit_cost[van].tolist() == [[14, 14], [21, 21], [0, 0]]
    assert lanes.unit_cost[rail].tolist() == [[20, 20], [30, 30], [0, 0]]  # nothing of the general row is left
    assert lanes.unit_cost[last].tolist() == [[10, 10], [15, 99], [0, 0]]
    assert lanes.min_load[[van, rail, last]].tolist() == [2, 0, 1]
    assert lanes.max_load[[van, rail, last]].tolist() == [9, math.inf, math.inf]


def test_a_blank_distance_is_the_great_circle():
    sites = "site,kind,lat,lon\nP,plant,0,179.5\nD,dc,0,-179.5\nM,market,90,0"
    lanes = read(LINE, sites=sites, freight=None, modes="mode,cost_per_ton_km\nvan,2").network.lanes
    assert lanes.distance == pytest.approx([6371 * math.pi / 180, 6371 * math.pi / 2])
    assert lanes.unit_cost.ravel() == pytest.approx(2 * lanes.distance)


def test_the_cost_row_with_most_indexes_wins():
    costs = """activity,site,item,technology,period,unit_cost
        produce,P,b,new,2,9
        produce,,,new,,5
        produce,,,,,3
        collect,,,,,-1"""
    network = read(costs=costs).network
    assert network.produce_cost[:2].tolist() == [[[3, 3], [3, 3]], [[5, 5], [5, 9]]]
    assert network.site_cost["collect"][4].tolist() == [[-1, -1], [-1, -1], [0, 0]]
    assert network.site_cost["collect"].sum() == -4
    assert not network.site_cost["purchase"].any()


def test_wildcards_agree_with_a_row_by_row_search():
    rng = np.random.default_rng(0)
    options = {"origin": "DE", "mode": "vw", "item": "ab", "period": "12"}
    base = LOOP | {"modes": "mode\nv\nw", "lanes": "origin,destination,cost_per_ton\nP,D,0\nP,E,0\nD,M,0\nE,M,0"}
    outcomes = set()
    for _ in range(40):
        rows = [[rng.choice([*values, "", ""]) for values in options.values()] for _ in range(6)]
        prices = rng.integers(1, 4, len(rows)).tolist()
        freight = dict(zip(options, zip(*rows, strict=True), strict=True))
        freight |= {"destination": ["M"] * len(rows), "unit_cost": prices}
        expected = {}
        for key in product(*options.values()):
            matches = [
                (sum(map(bool, row)), price)
                for row, price in zip(rows, prices, strict=True)
                if all(index in ("", wanted) for index, wanted in zip(row, key, strict=True))
            ]
            expected[key] = {price for filled, price in matches if filled == max(matches)[0]} or {0}
        tied = any(len(winners) > 1 for winners in expected.values())
        outcomes.add(tied)
        if tied:
            assert "both apply" in faults(base, freight=freight)[0].problem
            continue
        problem = read(base, freight=freight)
        for (origin, mode, item, period), (price,) in expected.items():
            position = lane(problem, origin, "M", "vw".index(mode))
            assert problem.network.lanes.unit_cost[position, "ab".index(item), int(period) - 1] == price
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    ("row", "change"),
    [
        ("hold_product,D,,,,1", {"sites": LOOP["sites"].replace("E,dc,,30,,", "E,dc,,30,,closed")}),
        ("hold_product,D,,,,1", {"lanes": "origin,destination\nP,D\nD,M\nE,M"}),
        ("produce,,,new,,1", {"sites": LOOP["sites"].replace("40,", "40,open")}),
        ("produce,,a,,,1", {"production": "product,technology,hours\na,old,1\na,new,1"}),
        ("collect,,a,,,1", {"returns": "product,age,fraction\na,0,0.5"}),
        ("collect,,,,2,1", {"returns": "age,fraction\n1,0.5"}),
        ("dispose,,,,1,1", {"components": "component\nn"}),
    ],
)
def test_costs_must_cover_only_what_a_plan_could_use(row, change):
    costs = f"activity,site,item,technology,period,unit_cost\n{row}"
    (fault,) = faults(costs=costs)
    assert f"no cost for {row.split(',')[0]}" in fault.problem
    assert isinstance(read(costs=costs, **change), Problem)


def test_a_blank_scenario_holds_in_all_and_a_missing_row_is_zero():
    problem = read(LINE, demand="scenario,market,period,quantity\nhi,M,1,5\n,M,2,7\nlo,M,3,1")
    assert problem.scenarios == ("hi", "lo")
    assert problem.demand[:, 0, 0].tolist() == [[5, 7, 0], [0, 7, 1]]
    (warning,) = problem.warnings
    assert warning.problem.startswith("2 cells")


def test_probabilities_follow_their_table_and_are_rescaled():
    problem = read(scenarios="scenario,probability\ns2,0.333\ns1,0.666")
    assert problem.scenarios == ("s2", "s1")
    assert problem.probability == pytest.approx([1 / 3, 2 / 3], abs=1e-15)
    assert problem.demand[:, 0, 0, 0].tolist() == [30, 10]


def demand_in(periods):
    return {"market": ["M"] * len(periods), "period": periods, "quantity": list(range(len(periods)))}


@pytest.mark.parametrize(
    "periods",
    [
        ["2", "9", "10"],
        ["2024-12-01", "2025-01-01", "2025-02-01"],
        ["31/12/2024", "01/02/2025", "15/02/2025"],
        ["12/31/2024", "1/2/2025", "2/1/2025"],
        ["11.2024", "12.2024", "01.2025"],
        ["Dec-24", "Jan-25", "Feb-25"],
        ["March", "April", "May"],
        ["Nov", "Dez", "Jan"],
        ["Q4 2024", "Q1 2025", "Q2 2025"],
        ["2025-W9", "2025-W10", "2025-W11"],
    ],
)
def test_periods_are_ordered_as_numbers_or_dates(periods):
    problem = read(LINE, demand=demand_in(periods[::-1]))
    assert problem.network.periods == tuple(periods)
    assert problem.demand.ravel().tolist() == [2, 1, 0]


@pytest.mark.parametrize("periods", [["wet", "dry"], ["01/02/2025", "02/01/2025"], ["Jul", "Oct", "Jan", "Apr"]])
def test_other_periods_need_their_table(periods):
    (fault,) = faults(LINE, demand=demand_in(periods))
    assert place(fault) == ("demand", None, "period")
    assert read(LINE, demand=demand_in(periods), periods={"period": periods}).network.periods == tuple(periods)


def test_a_period_is_found_under_another_spelling_of_its_date():
    costs = "activity,period,unit_cost\nproduce,Feb 2025,2\nproduce,,1"
    network = read(LINE, demand=demand_in(["2025-01-01", "2025-02-01"]), costs=costs).network
    assert network.produce_cost[0, 0].tolist() == [1, 2]


def test_only_the_adaptive_policy_needs_shortage_costs():
    (fault,) = adaptive_faults(read(products="product,shortage_cost\na,0\nb,"))
    assert (fault.column, "'b'" in fault.problem, "'a'" in fault.problem) == ("shortage_cost", True, False)
    assert adaptive_faults(read(products="product,shortage_cost\na,0\nb,1")) == []


def test_the_fingerprint_follows_the_meaning():
    same = read(freight="origin,unit_cost\nD,1\n,1.0", scenarios="scenario,probability\ns1,0.5\ns2,0.5")
    assert fingerprint(same) == fingerprint(read())
    changed = [
        read(**{name: LOOP[name].replace(old, new)})
        for name, old, new in [
            ("demand", "40.5", "40.50001"),
            ("sites", "150.5", "150"),
            ("sites", "old", "aged"),
            ("bom", "4", "5"),
        ]
    ]
    assert len({fingerprint(problem) for problem in [same, *changed]}) == 5


def test_an_unused_optional_field_leaves_the_fingerprint_alone():
    @dataclasses.dataclass(frozen=True, eq=False)
    class Extended(Problem):
        returned: np.ndarray | None = None

    problem = read()
    parts = (problem.network, problem.scenarios, problem.probability, problem.demand)
    assert fingerprint(Extended(*parts)) == fingerprint(problem)
    assert fingerprint(Extended(*parts, returned=problem.demand)) != fingerprint(problem)


def test_a_lone_demand_file_is_read_against_a_network(tmp_path):
    problem = read(scenarios="scenario,probability\ns1,0.1\ns2,0.9")
    save_folder(
        tmp_path,
        {"fresh": "market,product,period,x,y,z\nM,b,2,1,2,3", "bad": "market,product,period,quantity\nM,a,3,1"},
    )
    fresh = read_demand(problem, tmp_path / "fresh.csv")
    assert (fresh.network, fresh.scenarios) == (problem.network, ("x", "y", "z"))
    assert fresh.probability == pytest.approx([1 / 3] * 3)
    assert (fresh.demand[:, 0, 1, 1].tolist(), fresh.demand.sum()) == ([1, 2, 3], 6)
    with pytest.raises(InstanceError, match="row 2, column period: Unknown period '3'"):
        read_demand(problem, tmp_path / "bad.csv")
    with pytest.raises(InstanceError, match="cannot be read"):
        read_demand(problem, tmp_path / "absent.csv")


def test_the_exact_cases_read_as_different_instances():
    folders = [folder for folder in EXACT.iterdir() if folder.is_dir()]
    assert len({fingerprint(read_problem(folder)) for folder in folders}) == len(folders) > 20

"""The tables of free networks and of risk: what they mean, and each of their faults and warnings."""

import random

import numpy as np
import pytest
from input_support import LINE, columns_of, faults, lane, place, read, save_folder

from clscn_decomp._base.errors import InstanceError
from clscn_decomp._base.options import make_options
from clscn_decomp._files.input import fingerprint, option_conflicts, probabilities_beside, read_demand
from clscn_decomp._network.problem import ANY, COST_ACTIVITIES
from support.in_process import clscn

SITES = """site,kind,technology,capacity,status,earliest,lat,lon
    S,supplier,,,,,,
    P,plant,,50,,,,
    D,dc,small,10,,,,
    D,dc,large,20,,,,
    E,dc,,,,,,
    M,market,,,,,,
    N,market,,,,,,
    X,processor,,,,,,
    W,disposal,,,,,,"""
S, P, D, E, M, N, X, W = range(8)
LANES = "origin,destination,mode,distance,max_distance,lead_time\n" + "\n".join(
    f"{ends},,,," for ends in ("S,P", "plant,dc", "dc,market", "market,X", "X,P", "X,W")
)
NET = {
    "sites": SITES,
    "groups": "group,site\nwest,D\nwest,M",
    "periods": "period,invest,budget\n1,,\n2,,\n3,yes,70",
    "products": "product\na",
    "components": "component\nn\nk",
    "bom": "product,component,quantity\na,n,2\na,k,1",
    "returns": "age,fraction\n0,0.5",
    "modes": "mode\nvan\nrail",
    "supply": "site,item\nS,n",
    "recipes": "process,item,used,input,output\nshred,a,yes,1,\nshred,n,,,1.5",
    "processes": "process,site\nshred,X",
    "lanes": LANES,
    "freight": "unit_cost\n1",
    "scenarios": "scenario,probability\ns1,0.5\ns2,0.5",
    "demand": "market,period,quantity\nM,1,5\nN,2,5\nN,3,5",
}
COSTS = "activity,site,item,period,unit_cost\n"
SITE_RULES = "rule,site,technology,coefficient,period,least,most\n"
FLOW_RULES = "rule,origin,destination,item,used,within,of,least,most\n"
# X can also turn the supplier's n into k, for which disposal pays.
GAIN = {
    "recipes": NET["recipes"] + "\ngrind,n,,1,\ngrind,k,,,2",
    "processes": "process,site,unit_cost\nshred,X,\ngrind,X,1",
    "supply": "site,item,unit_cost\nS,n,2",
    "lanes": LANES + "\nS,X,,,,",
}


def plus(table, rows):
    return {table: f"{NET[table]}\n{rows}"}


def sites_with(old, new):
    return {"sites": SITES.replace(old, new)}


def pairs(network, lanes):
    return set(zip(network.lanes.origin[lanes].tolist(), network.lanes.destination[lanes].tolist(), strict=True))


@pytest.mark.parametrize(
    ("change", "where", "words"),
    [
        (plus("groups", "P,E"), ("groups", 4, "group"), "also the name of a site"),
        (plus("groups", "east,Q"), ("groups", 4, "site"), "Unknown site 'Q'"),
        (plus("lanes", "P,W,,,,"), ("lanes", 8, "destination"), "Nothing travels"),
        (plus("lanes", "S,W,,,,"), ("lanes", 8, "destination"), "supplier sends nothing to disposal"),
        (plus("lanes", "E,E,,,,"), ("lanes", 8, "destination"), "two different sites"),
        (plus("lanes", "west,market,,5,,\ndc,west,,6,,"), ("lanes", 9, "distance"), "row 8 both apply to 'D' to 'M'"),
        (plus("lanes", "P,D,,,100,"), ("lanes", 8, "max_distance"), "no distance from 'P' to 'D'"),
        (plus("lanes", "P,D,,,,0.5"), ("lanes", 8, "lead_time"), "not a whole number"),
        (plus("supply", "P,n"), ("supply", 3, "site"), "is no supplier"),
        ({"supply": "site,item,most\nS,n,1\nS,n,2"}, ("supply", 3, "most"), "both apply"),
        ({"supply": "site,item,unit_cost\nS,n,-1"}, ("supply", 2, "unit_cost"), "negative"),
        ({"supply": "site,item,emissions\nS,n,-1"}, ("supply", 2, "emissions"), "negative"),
        ({"prices": "price\n-1"}, ("prices", 2, "price"), "negative"),
        ({"prices": "market,period,price\nM,,1\n,2,3"}, ("prices", 3, "price"), "both apply to market 'M'"),
        (plus("processes", "shred,E"), ("processes", 3, "site"), "is no processor"),
        (plus("processes", "melt,X"), ("processes", 3, "process"), "Add it to recipes"),
        ({"processes": "process,site,unit_cost\nshred,X,-1"}, ("processes", 2, "unit_cost"), "nothing limits"),
        ({"processes": "process,site,emissions\nshred,X,-1"}, ("processes", 2, "emissions"), "nothing limits"),
        (plus("recipes", "k,n,,1,"), ("recipes", 4, "process"), "name of an item"),
        (plus("recipes", "shred,k,yes,,1"), ("recipes", 4, "used"), "only a product"),
        (plus("recipes", "shred,n,no,,1"), ("recipes", 4, None), "already in row 3"),
        (plus("recipes", "open,a,,1,\nopen,k,,,1"), ("recipes", 4, "item"), "(by bom)"),
        (plus("recipes", "wear,k,,1,\nwear,a,yes,,1"), ("recipes", 4, "item"), "(by recycling)"),
        (GAIN | {"costs": COSTS + "dispose,,,,-3.1"}, ("costs", None, "unit_cost"), "'S' supplies 'n', then 'n' goes"),
        (sites_with("E,dc,,,,", "E,dc,,,,2"), ("sites", 6, "earliest"), "not an investment period"),
        (sites_with("E,dc,,,,", "E,dc,,,existing,3"), ("sites", 6, "earliest"), "operates already"),
        (sites_with("0,,", "0,existing,"), ("sites", 5, "status"), "already has an existing row"),
        (sites_with("M,market,,,,", "M,market,,,,3"), ("sites", 7, "earliest"), "A market"),
        ({"costs": COSTS + "handle,D,,,1"}, ("costs", None, "unit_cost"), "handle of 'a' at 'E'"),
        ({"costs": COSTS + "handle,,,,-1"}, ("costs", 2, "unit_cost"), "negative"),
        (
            {"costs": COSTS + "dispose,,n,,1"} | plus("lanes", "M,W,,,,"),
            ("costs", None, "unit_cost"),
            "dispose of 'a' at 'W'",
        ),
        ({"site_rules": SITE_RULES + "r,dc,,,,,"}, ("site_rules", 2, "least"), "no limit"),
        ({"site_rules": SITE_RULES + "r,D,,,,1,\nr,E,,,,2,"}, ("site_rules", 3, "least"), "Row 2 gives"),
        ({"site_rules": SITE_RULES + "r,D,,,1,1,\nr,E,,,2,,"}, ("site_rules", 3, "period"), "Row 2 gives"),
        ({"site_rules": SITE_RULES + "r,D,,,,2,\nr,E,,,,,1"}, ("site_rules", 2, "least"), "above most"),
        ({"flow_rules": FLOW_RULES + "r,S,,,,,,,"}, ("flow_rules", 2, "least"), "no limit"),
        ({"flow_rules": FLOW_RULES + "r,S,,,,,,2,1"}, ("flow_rules", 2, "least"), "above most"),
        ({"flow_rules": FLOW_RULES + "r,S,,,,,inflow,0.1,"}, ("flow_rules", 2, "destination"), "needs a destination"),
        ({"flow_rules": FLOW_RULES + "r,,,,,,demand,,0.5"}, ("flow_rules", 2, "most"), "only a lower limit"),
        ({"flow_rules": FLOW_RULES + "r,,,n,,,returns,0.5,"}, ("flow_rules", 2, "item"), "has no returns"),
        ({"flow_rules": FLOW_RULES + "r,,,,no,,returns,0.5,"}, ("flow_rules", 2, "used"), "returns are used"),
        ({"flow_rules": FLOW_RULES + "r,,,,,300,demand,0.5,"}, ("flow_rules", 2, "within"), "no distance"),
        ({"disruptions": "site,available\ndc,0.5"}, ("disruptions", 2, "available"), "'E' has no capacity"),
        ({"disruptions": "site,available\nD,2"}, ("disruptions", 2, "available"), "outside 0 to 1"),
        ({"disruptions": "scenario,site,available\ns3,D,0"}, ("disruptions", 2, "scenario"), "Unknown scenario"),
        ({"cost_factors": "activity,mode,factor\nproduce,van,2"}, ("cost_factors", 2, "mode"), "transport only"),
        ({"prices": "sku,eur\nx,1"}, ("prices", 1, "price"), "No column is named"),
        ({"disruption": "site,available\nD,0"}, ("disruptions", None, None), "misspelling"),
        ({"supply": "site,item,unit_cst\nS,n,1"}, ("supply", 1, "unit_cst"), "Did you mean 'unit_cost'"),
        ({"cost_factors": "factor\n-2"}, ("cost_factors", 2, "factor"), "negative"),
    ],
)
def test_one_mistake_is_one_fault(change, where, words):
    (fault,) = faults(NET, **change)
    assert place(fault) == where and words in str(fault) and fault.remedy


@pytest.mark.parametrize(
    ("change", "where", "words"),
    [
        (plus("lanes", "dc,plant,,,,"), ("lanes", 8, "destination"), "stands for no lane"),
        (plus("recipes", "sell,n,,1,"), ("recipes", 4, "process"), "No site runs"),
        ({"periods": "period,budget\n1,\n2,5\n3,"}, ("periods", 3, "budget"), "Nothing can be built"),
        ({"site_rules": SITE_RULES + "r,M,,,,,1"}, ("site_rules", 2, "site"), "adds nothing"),
        ({"flow_rules": FLOW_RULES + "r,W,,,,,,1,"}, ("flow_rules", 2, "rule"), "No lane matches"),
        ({"flow_rules": FLOW_RULES + "r,,,,,,demand,80,"}, ("flow_rules", 2, "least"), "above 1"),
        (
            {"flow_rules": FLOW_RULES + "r,D,,,,,,1,\nfine,P,,,,,,1,\ncap,D,,,,,,,9"} | plus("lanes", "dc,dc,,,,"),
            ("flow_rules", 2, "rule"),
            "round a cycle, from 'D' to 'E' by 'van' and back. Narrow",
        ),
        (
            {"flow_rules": FLOW_RULES + "r,P,D,,,,inflow,,0.5"} | plus("lanes", "dc,dc,,,,"),
            ("flow_rules", 2, "rule"),
            "round a cycle",
        ),
        ({"disruptions": "site,available\nM,0"}, ("disruptions", 2, "site"), "passed over"),
        ({"cost_factors": "activity,item,factor\nprocess,a,2"}, ("cost_factors", 2, "item"), "no cost for 'a'"),
        (
            {"demand": "scenario,market,period,quantity\ns1,M,1,5\ns1,N,2,5\ns1,N,3,5"},
            ("demand", None, None),
            "Scenario 's2' has none",
        ),
    ],
)
def test_one_slip_is_one_warning(change, where, words):
    (warning,) = read(NET, **change).warnings
    assert place(warning) == where and words in str(warning)


def test_an_instance_without_the_additions_keeps_its_hash():
    cases = {"cases": "case,table,column,factor\nup,freight,unit_cost,2"}
    blank = {"periods": "period,invest,budget\n1,yes,", "modes": "mode,lead_time\ndefault,0"}
    assert fingerprint(read(LINE, **cases, **blank)) == fingerprint(read(LINE))


def test_the_most_specific_row_of_lanes_applies_whole():
    rows = "dc,market,rail,1,,1\nwest,market,,2,,\nwest,west,,3,,\nD,market,van,4,,\nE,N,van,9,8,"
    problem = read(NET, **plus("lanes", rows))
    lanes = problem.network.lanes
    chosen = [lane(problem, *key) for key in (("E", "M", 1), ("D", "N", 1), ("D", "M", 1), ("D", "M", 0))]
    assert lanes.distance[chosen].tolist() == [1, 2, 3, 4]
    assert lanes.lead_time[chosen].tolist() == [1, 0, 0, 0]
    assert lanes.mode[(lanes.origin == E) & (lanes.destination == N)].tolist() == [1]


def test_a_group_hides_the_kind_of_its_name():
    network = read(NET, groups="group,site\ndc,E").network
    assert D not in network.lanes.origin and E in network.lanes.origin


def test_default_lanes_join_suppliers_and_processors_but_not_into_markets():
    network = read(NET, lanes=None, supply="site,item\nS,n\nS,a").network
    legs = {(P, D), (P, E), (D, M), (D, N), (E, M), (E, N)}
    assert pairs(network, slice(None)) == legs | {(S, P), (S, D), (S, E), (M, X), (N, X), (X, P), (X, W)}


def test_a_network_needs_no_plant():
    problem = read(LINE, sites="site,kind\nS,supplier\nD,dc\nM,market", supply="site,item\nS,product")
    assert pairs(problem.network, slice(None)) == {(0, 1), (1, 2)} and not problem.warnings


def test_wildcard_rows_apply_whole():
    network = read(
        NET,
        supply="site,item,period,unit_cost,most\nS,n,,3,10\nS,n,2,4,\nS,k,3,,",
        processes="process,site,period,hours,unit_cost,most,emissions\nshred,X,1,2,-1,5,\nshred,X,2,,,,0.5",
        prices="market,period,price\nM,,7\nM,2,8",
    ).network
    supply, processes = network.supply, network.processes
    assert supply.most[S].tolist() == [[0, 0, 0], [10, np.inf, 10], [0, 0, np.inf]]
    assert supply.unit_cost[S, 1].tolist() == [3, 4, 3]
    (facility,) = np.flatnonzero(network.facility_sites == X)
    np.testing.assert_array_equal(processes.hours[facility, 0], [2, 1, np.nan])
    assert processes.most[facility, 0].tolist() == [5, np.inf, 0]
    assert (processes.inputs.tolist(), processes.outputs.tolist()) == ([[0, 0, 0, 1]], [[0, 1.5, 0, 0]])
    assert network.price[:, 0].tolist() == [[7, 8, 7], [0, 0, 0]] and network.shortage_cost.tolist() == [0]
    assert network.emissions is not None


def test_a_plant_buys_a_sourced_component_only_by_a_row_that_names_it():
    network = read(NET, costs=COSTS + "purchase,,,,5\npurchase,,n,,6\npurchase,P,,2,7").network
    assert network.purchasable[P].tolist() == [[True, False, True], [True, True, True]]
    assert network.site_cost["purchase"][P, 1:].tolist() == [[6, 0, 6], [5, 7, 5]]
    assert not read(NET).network.purchasable[P, 0].any()


def test_costs_need_only_cover_what_lead_times_allow():
    costs = COSTS + "handle,,,3,1\nproduce,,,2,1"
    slow = LANES.replace("S,P,,,,", "S,P,,,,1").replace("plant,dc,,,,", "plant,dc,,,,1").replace("X,P,,,,", "X,P,,,,1")
    assert read(NET, lanes=slow, costs=costs).network.site_cost["handle"][D, 0].tolist() == [0, 0, 1]
    assert len(faults(NET, costs=costs)) == 2


def test_one_process_can_feed_the_next_at_its_site():
    change = plus("recipes", "grind,n,,1,\ngrind,k,,,1") | plus("processes", "grind,X")
    (fault,) = faults(NET, **change, costs=COSTS + "dispose,,n,,1\npurchase,,k,,1")
    assert "dispose of 'k'" in fault.problem


def test_a_subsidy_is_a_fault_only_if_it_outweighs_an_unlimited_route():
    def subsidy(amount, **changes):
        return GAIN | {"costs": COSTS + f"dispose,,,,{-amount}\ndispose,,n,,0"} | changes

    even = read(NET, **subsidy(3))  # 2 + 1 + 1 for one n, and 2 × 1 to ship what it gives
    read(NET, **subsidy(9, supply="site,item,most\nS,n,100"))
    read(NET, **subsidy(9, **sites_with("W,disposal,,", "W,disposal,,9")))
    read(NET, **subsidy(9, flow_rules=FLOW_RULES + "r,S,,,,,,,9"))
    shocks = "scenario,activity,factor\ns1,purchase,0.5\ns1,process,2\ns2,purchase,2\ns2,process,"
    read(NET, **subsidy(3, cost_factors=shocks + "0"))
    (fault,) = faults(NET, **subsidy(3, cost_factors="scenario,activity,factor\ns2,purchase,0.9"))
    assert "in scenario 's2'" in fault.problem and "'X' runs 'grind', then 'k' goes from 'X' to 'W'" in fault.problem
    credit = read(NET, **GAIN, costs="activity,unit_cost,emissions\ndispose,0,-1")
    assert not option_conflicts(even, make_options(carbon_price=4)) + option_conflicts(credit, make_options())
    assert "without limit" in option_conflicts(credit, make_options(carbon_price=4))[0].problem


def test_a_market_takes_a_by_product_without_limit_only_at_a_surplus_cost():
    tables = NET | GAIN | {"costs": COSTS + "dispose,,,,-9\ndispose,,n,,0"}
    tables |= {"recipes": GAIN["recipes"] + "\ngrind,a,,,1", "lanes": "origin,destination\nS,X\nX,W\nX,M\nM,X"}
    read(tables)
    read(tables, products="product,surplus_cost\na,50")
    assert "without limit" in faults(tables, products="product,surplus_cost\na,1")[0].problem


def test_the_design_over_time():
    sites = """site,kind,technology,fixed_cost,status,running_cost,closing_cost,earliest
        P,plant,,,,,,
        D,dc,,9,existing,2,-3,
        D,dc,big,8,,,,3
        E,dc,only,,,,,
        M,market,,,,,,"""
    stock = "site,item,period,quantity\nD,product,,4\nD,product,2,5"
    rules = SITE_RULES + "r,dc,,,,,\nr,D,big,-3,2,-1,\ns,E,only,,,,0"
    change = {"sites": sites, "periods": NET["periods"], "demand": "market,period,quantity\nM,1,1\nM,2,1\nM,3,1"}
    problem = read(LINE, **change, opening_stock=stock, site_rules=rules)
    network, (_, old, big, only) = problem.network, problem.network.facilities
    assert (old.technology, old.fixed_cost, old.running_cost, old.closing_cost) == ("default", 0, 2, -3)
    assert (big.technology, big.earliest, only.technology) == ("big", 2, None)
    assert network.investment_periods.tolist() == [0, 2] and network.period_budget.tolist() == [np.inf, np.inf, 70]
    assert network.joining_stock[1, 0].tolist() == [4, 5, 0]
    assert [(rule.coefficients.tolist(), rule.least, rule.most, rule.period) for rule in network.site_rules] == [
        ([0, 1, -2, 1], -1, np.inf, 1),
        ([0, 0, 0, 1], -np.inf, 0, None),
    ]
    assert [place(warning) for warning in problem.warnings] == [
        ("sites", 3, "fixed_cost"),
        ("sites", 4, "closing_cost"),
    ]


def test_flow_rules_pick_their_lanes_and_skip_impossible_periods():
    rules = "a,S,,,,,,1,\nb,S,P,n,,,inflow,0.1,\nc,,west,,,,inflow,,1\nd,,west,,,,demand,0.5,\ne,west,,,,,returns,0.5,"
    network = read(NET, lanes=LANES.replace("S,P,,,,", "S,P,,,,1"), flow_rules=FLOW_RULES + rules).network
    found = [
        (pairs(network, rule.lanes), np.flatnonzero(rule.sites).tolist(), rule.periods.tolist())
        for rule in network.flow_rules
    ]
    assert found == [
        ({(S, P)}, [], [0, 1]),
        ({(S, P)}, [P], [1, 2]),
        ({(P, D), (E, M)}, [D, M], [0, 1, 2]),
        ({(D, M), (E, M)}, [M], [0, 1, 2]),
        ({(M, X)}, [M], [0, 1, 2]),
    ]
    assert [np.flatnonzero(rule.commodities).tolist() for rule in network.flow_rules[3:]] == [[0], [3]]


RISKS = {
    "disruptions": "scenario,site,period,available\n,west,1,0.5\ns2,D,,0.5\ns1,E,3,0\ns1,P,,1",
    "cost_factors": "scenario,site,item,mode,factor\n,west,,van,2\ns2,west,,van,3\ns1,,shred,,0",
}


def test_rows_of_risks_multiply():
    problem = read(NET, **RISKS)
    assert problem.disruptions.sites.tolist() == [D, E]
    assert problem.disruptions.available.tolist() == [[[0.5, 1, 1], [1, 1, 0]], [[0.25, 0.5, 0.5], [1, 1, 1]]]
    factors = problem.cost_factors
    assert factors.activity.tolist() == [ANY, COST_ACTIVITIES.index("transport")] and factors.item.tolist() == [3, ANY]
    assert factors.factor.tolist() == [[0, 2], [1, 6]] and np.flatnonzero(factors.sites[1]).tolist() == [D, M]


def test_other_scenarios_bring_their_own_risks_or_keep_the_common_ones(tmp_path):
    problem = read(NET, **RISKS)
    save_folder(tmp_path, {"demand": NET["demand"]})
    other = read_demand(problem, tmp_path)
    assert other.disruptions.available.tolist() == [[[0.5, 1, 1]]] and other.cost_factors.factor.tolist() == [[1, 2]]
    own = {"scenarios": "scenario,probability\nx,0.25\ny,0.75", "disruptions": "scenario,site,available\ny,west,0"}
    save_folder(tmp_path, own)
    other = read_demand(problem, tmp_path)
    assert other.disruptions.available[:, 0, 0].tolist() == [1, 0] and other.probability.tolist() == [0.5, 0.5]
    assert read_demand(problem, tmp_path, probabilities_beside(tmp_path)).probability.tolist() == [0.25, 0.75]


def test_other_scenarios_may_keep_their_risks_and_odds_in_the_workbook_of_their_folder(tmp_path):
    odds = {"scenarios": "scenario,probability\ns1,0.25\ns2,0.75"}
    (tables := tmp_path / "tables").mkdir()
    (mixed := tmp_path / "mixed").mkdir()
    save_folder(tables, LINE | NET | RISKS | odds)
    clscn("convert", tables, mixed / "network.xlsx")
    save_folder(mixed, {"demand": NET["demand"]})
    other = read_demand(read(NET), mixed, probabilities_beside(mixed))
    assert fingerprint(other) == fingerprint(read(NET, **RISKS, **odds))


@pytest.mark.parametrize(
    ("level", "settings", "words"),
    [
        (0, {}, "level of 0"),
        (0, {"policy": "adaptive"}, None),
        (1, {}, None),
        (1, {"radius": 0.1}, "asked for 'g'"),
        (0.5, {"radius": 0.1, "alpha": 1}, "alpha is 1"),
    ],
)
def test_levels_that_do_not_suit_the_options(level, settings, words):
    problem = read(NET, prices="price\n1", service_groups=f"group,market,alpha\ng,M,{level}")
    assert [words in fault.problem for fault in option_conflicts(problem, make_options(**settings))] == [True] * bool(
        words
    )


def test_check_says_which_additions_took_effect(tmp_path):
    output = clscn("check", save_folder(tmp_path, NET | RISKS)).stdout
    assert "1 supplier, 1 processor, 1 recipe, 1 group, 2 investment periods, 2 disrupted sites" in output


def test_check_takes_a_level_of_0_for_the_adaptive_policy_unless_told_otherwise(tmp_path):
    folder = str(save_folder(tmp_path, LINE | {"prices": "price\n1", "service_groups": "group,alpha\ng,0"}))
    assert "No faults" in clscn("check", folder).stdout
    assert "level of 0" in clscn("check", folder, "--policy", "static", code=2).stderr


@pytest.mark.slow
def test_damaged_tables_give_faults_and_never_crash(rounds=150):
    rules = {
        "flow_rules": FLOW_RULES + "r,S,P,n,no,,inflow,0.1,0.9\nq,,west,a,,,demand,0.5,",
        "site_rules": SITE_RULES + "r,D,small,1,1,0,1\nr,dc,,2,,,",
        "opening_stock": "site,item,period,quantity\nD,a,2,5",
        "prices": "market,product,period,price\nM,a,1,3",
        "costs": COSTS + "dispose,,,,-1\npurchase,P,n,1,2\npurchase,,,,2\nhandle,,,,1",
    }
    whole = NET | GAIN | RISKS | rules
    assert read(whole).network.flow_rules
    draw, junk = random.Random(0), ["", "?", "#REF!", "-1", "0", "3", "1e14", "inf", "dc", "market", "X", "a", "yes"]
    for _ in range(rounds):
        tables = {name: columns_of(text) for name, text in whole.items()}
        for name in draw.sample(sorted(tables), draw.randint(1, 3)):
            column = draw.choice(sorted(tables[name]))
            if (chance := draw.random()) < 0.15:
                del tables[name]
            elif chance < 0.3:
                del tables[name][column]
            else:
                tables[name][column][draw.randrange(len(tables[name][column]))] = draw.choice(junk)
        try:
            fingerprint(read(tables))
        except InstanceError as error:
            assert all(fault.table and fault.remedy for fault in error.faults)


@pytest.mark.parametrize(
    ("name", "text"), [("groups", "group,site\nwest,D\nwest.,M"), ("site_rules", "rule,site,most\nfew,D,1\nfew.,E,1")]
)
def test_a_slip_that_splits_a_group_or_a_rule_is_pointed_out(name, text):
    assert [(one.table, one.row) for one in read(NET | {name: text}).warnings if "as two" in one.problem] == [(name, 3)]

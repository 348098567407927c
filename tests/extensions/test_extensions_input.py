"""Reading the tables and columns of the optional rules."""

import numpy as np
import pytest
from extension_cases import CASES, LINE, LOOP, SITES, TWO_MODES, TWO_PERIODS, columns, take_back

from clscn_decomp._base.errors import InstanceError
from clscn_decomp._files.input import fingerprint, problem_from_tables, read_demand, read_problem
from clscn_decomp._files.input.convert import convert
from support.random_extensions import random_extended

STOCK, SALES = "site,item,quantity\n", "market,periods_ago,quantity\n"
COUNTS, GROUPS = "kind,least,most\n", "group,market,period,alpha\n"
EMITTING = "activity,site,period,unit_cost,emissions\n"
NO_COST_AT_D = "activity,site,unit_cost\nhold_product,E,1"


def read(tables):
    return problem_from_tables(columns(tables))


@pytest.mark.parametrize(
    ("change", "place", "words"),
    [
        ({"opening_stock": STOCK + "P,a,1"}, ("opening_stock", 2, "site"), "cannot be in stock at 'P'"),
        ({"opening_stock": STOCK + "D,k,1"}, ("opening_stock", 2, "site"), "cannot be in stock at 'D'"),
        ({"opening_stock": STOCK + "D,a,1\nd,A,2"}, ("opening_stock", 3, None), "already in row 2"),
        ({"opening_stock": STOCK + "X,a,1"}, ("opening_stock", 2, "site"), "Unknown site"),
        ({"past_sales": SALES + "M,0,1"}, ("past_sales", 2, "periods_ago"), "the first period itself"),
        ({"past_sales": SALES + "M,1.5,1"}, ("past_sales", 2, "periods_ago"), "not a whole number"),
        ({"past_sales": SALES + "D,1,1"}, ("past_sales", 2, "market"), "not a market"),
        ({"past_sales": SALES + "M,1,1\nM,1,2"}, ("past_sales", 3, None), "already in row 2"),
        ({"demand": "market,quantity,returned\nM,1,-1"}, ("demand", 2, "returned"), "negative"),
        ({"demand": "market,returned,Jan,Feb\nM,1,2,3"}, ("demand", 1, None), "to which of them returned belongs"),
        (take_back(30), ("products", 2, "min_collection"), "outside 0 to 1"),
        ({"costs": EMITTING + "produce,,,1,-1"}, ("costs", 2, "emissions"), "negative emission"),
        ({"costs": EMITTING + "produce,P,,1,1\nproduce,,1,1,2"}, ("costs", 3, "emissions"), "both apply"),
        ({"modes": "mode,emissions_per_ton_km\nvan,1"}, ("modes", 2, "emissions_per_ton_km"), "go by distance"),
        ({"site_counts": COUNTS + "dc,1,0"}, ("site_counts", 2, "least"), "above most 0"),
        ({"site_counts": COUNTS + "dc,,1.5"}, ("site_counts", 2, "most"), "not a whole number"),
        ({"site_counts": COUNTS + "market,1,"}, ("site_counts", 2, "kind"), "Unknown kind"),
        ({"site_counts": COUNTS + "disposal,1,"}, ("site_counts", 2, "least"), "no disposal site"),
        ({"site_counts": COUNTS + "dc,1,\ndc,,2"}, ("site_counts", 3, None), "already in row 2"),
        ({"service_groups": GROUPS + "x,M,,0.9\ny,,2,0.8"}, ("service_groups", 3, "group"), "shares cells with row 2"),
        ({"service_groups": GROUPS + "x,,1,0.9\nx,,2,0.8"}, ("service_groups", 3, "alpha"), "gives 'x' another alpha"),
        ({"service_groups": GROUPS + "x,,3,0.9"}, ("service_groups", 2, "period"), "Unknown period"),
        ({"sites": LOOP["sites"].replace("50,,", "50,,yes")}, ("sites", 3, "single_source"), "Only a market can"),
        ({"sites": LOOP["sites"].replace("t,,,", "t,,,maybe")}, ("sites", 4, "single_source"), "Use one of no, yes"),
    ],
)
def test_one_mistake_is_one_fault(change, place, words):
    with pytest.raises(InstanceError) as caught:
        read(LOOP | TWO_PERIODS | change)
    (fault,) = caught.value.faults
    assert (fault.table, fault.row, fault.column) == place
    assert words in str(fault)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"sites": LOOP["sites"].replace("50,,", "50,9,"), "opening_stock": STOCK + "D,a,10"}, "no room"),
        ({"past_sales": SALES + "M,1,10"}, "None of these sales can come back"),
        ({"site_counts": COUNTS + "dc,2,"}, "Only 1 of the dc sites"),
        (TWO_PERIODS | {"service_groups": GROUPS + "key,,1,0.9\nkey.,,2,0.9"}, "read as two groups"),
        (take_back("", 5), "never due"),
        ({"costs": EMITTING + "produce,,,1,1\nproduce,P,,2,"}, "emits nothing"),
    ],
)
def test_a_likely_slip_is_one_warning(change, words):
    (warning,) = read(LOOP | change).warnings
    assert words in warning.problem


@pytest.mark.parametrize(
    ("tables", "opens_the_way"),
    [
        (
            {"sites": SITES + "E,dc,,,", "lanes": "origin,destination\nP,E\nE,M\nD,M", "costs": NO_COST_AT_D},
            {"opening_stock": STOCK + "D,a,1"},
        ),
        (
            LOOP | TWO_PERIODS | {"returns": "age,fraction\n1,0.5", "costs": "activity,period,unit_cost\ncollect,2,1"},
            {"past_sales": SALES + "M,1,1"},
        ),
        (
            LOOP | TWO_PERIODS | {"returns": "age,fraction\n1,0.5", "costs": "activity,period,unit_cost\ncollect,2,1"},
            {"demand": "market,period,quantity,returned\nM,1,1,1\nM,2,1,"},
        ),
        (
            {
                "sites": SITES + "Q,plant,,,",
                "lanes": "origin,destination\nP,D\nD,M",
                "costs": "activity,site,unit_cost\nproduce,P,1",
            },
            {"lanes": "origin,destination\nP,D\nD,M\nQ,M"},
        ),
    ],
)
def test_what_a_rule_makes_possible_needs_a_cost(tables, opens_the_way):
    read(LINE | tables)
    with pytest.raises(InstanceError, match="There is no cost for"):
        read(LINE | tables | opens_the_way)


def test_returns_come_from_demand_from_the_past_or_as_stated():
    problem = read(
        LOOP
        | {
            "returns": "age,fraction\n1,0.1\n2,0.2\n3,0.4",
            "past_sales": SALES + "M,1,100\nM,2,1000\nM,9,5",
            "demand": "scenario,market,period,quantity,returned\nx,M,1,10,\ny,M,1,20,0\n,M,2,30,",
        }
    )
    assert problem.returns.reshape(2, 2) == pytest.approx(np.array([[10 + 200, 1 + 20 + 400], [0, 2 + 20 + 400]]))


def test_the_row_that_gives_the_cost_gives_the_emissions():
    network = read(TWO_MODES | TWO_PERIODS | {"costs": EMITTING + "produce,,,1,7\nproduce,P,2,1,3"}).network
    assert network.emissions.produce[0, 0].tolist() == [7, 3]
    assert network.emissions.transport[:, 0, 0].tolist() == [2, 0, 2, 0]


def test_a_blank_index_puts_all_in_a_group():
    tables = CASES["service groups"].tables | TWO_PERIODS
    (group,) = read(tables | {"service_groups": GROUPS + "x,M,,90%\nX,,2,0.9"}).service_groups
    assert (group.name, group.alpha, group.cells[:, 0].tolist()) == ("x", 0.9, [[True, True], [False, True]])


@pytest.mark.parametrize(
    ("cell", "single"), [("Yes", True), (True, True), (1.0, True), ("no", False), (False, False), (0, False)]
)
def test_the_spellings_of_yes_and_no(cell, single):
    tables = columns(LINE)
    tables["sites"]["single_source"] = [None, None, cell]
    assert problem_from_tables(tables).network.sites[2].single_source is single


def test_blank_columns_leave_the_hash_as_it_is():
    blank = take_back("") | {
        "costs": "activity,unit_cost,emissions\nproduce,2,\nhold_product,0.5,",
        "demand": "scenario,market,quantity,returned\nlow,M,10,\nhigh,M,20,",
        "sites": SITES.replace("t,,,", "t,,,no"),
        "site_counts": COUNTS + "dc,,",
    }
    assert fingerprint(read(LINE | blank)) == fingerprint(read(LINE))


@pytest.mark.parametrize("seed", range(4))
def test_a_conversion_keeps_the_optional_rules(seed, write_instance, tmp_path):
    tables, _ = random_extended(seed)
    convert(write_instance(tables), tmp_path / "book.xlsx")
    convert(tmp_path / "book.xlsx", tmp_path / "folder")
    assert fingerprint(read_problem(tmp_path / "folder")) == fingerprint(problem_from_tables(tables))


def test_other_demand_brings_its_own_returns_and_keeps_the_past(tmp_path):
    problem = read(CASES["past sales"].tables | {"demand": "market,quantity,returned\nM,1,9"})
    (tmp_path / "new.csv").write_text("scenario,market,quantity,returned\nx,M,5,3\ny,M,5,\n")
    (tmp_path / "bare.csv").write_text("market,quantity\nM,5\n")
    assert read_demand(problem, tmp_path / "new.csv").returns.ravel().tolist() == [3, 4]
    bare = read_demand(problem, tmp_path / "bare.csv")
    assert (bare.returns.ravel().tolist(), [warning.column for warning in bare.warnings]) == ([4], ["returned"])

"""The verifier catches a plan that breaks an optional rule, and a summary that misstates one."""

from dataclasses import replace

import msgspec
import pytest
from extension_cases import CASES, COSTLY_LOOP, LINE, LOOP, SITES, SMALL_DCS, TWO_MODES, columns, solve, take_back

from clscn_decomp._files.input import problem_from_tables
from clscn_decomp._network.results.record import Service
from clscn_decomp._verify import verify

pytestmark = pytest.mark.parametrize("policy", ["static", "adaptive"])

REPRICED = {"Stated cost", "Stated objective", "Stated risk", "Stated accounts"}
SHARED = LINE | {"sites": SITES + SMALL_DCS}  # its plan uses both small DCs


def record_of(tables, policy, **settings):
    return solve(tables, policy=policy, method="monolithic", **settings)._content


def broken_rules(tables, record):
    return {fault.problem.partition(":")[0] for fault in verify(problem_from_tables(columns(tables)), record)}


def restated(record, **figures):
    return replace(record, summary=msgspec.structs.replace(record.summary, **figures))


def tables_of(name):
    return CASES[name].tables


@pytest.mark.parametrize(
    ("solved", "changed", "rule"),
    [
        (tables_of("stock of products"), {"opening_stock": "site,item,quantity\nD,a,14"}, "Balance at a DC"),
        (tables_of("stock of parts"), {"opening_stock": "site,item,quantity\nP,k,16"}, "Component balance at a plant"),
        (tables_of("stock in place of a plant"), {"sites": SITES.replace("50,,", "50,24,")}, "DC capacity"),
        (tables_of("past sales"), {"past_sales": "market,periods_ago,quantity\nM,2,7.9"}, "Returns service"),
        (LOOP, {"demand": "scenario,market,quantity,returned\nlow,M,10,4.9\nhigh,M,20,"}, "Returns service"),
        (COSTLY_LOOP, take_back(0.01), "Take-back"),
        (COSTLY_LOOP, take_back(0.01, 1), "Stated cost"),
        (TWO_MODES, {"costs": "activity,unit_cost,emissions\nproduce,2,1.01"}, "Stated emissions"),
        (TWO_MODES, {"lanes": "origin,destination,distance,cost_per_ton\nP,D,99,1\nD,M,100,1"}, "Stated emissions"),
        (SHARED, {"site_counts": "kind,most\ndc,1"}, "Site count"),
        (SHARED, {"site_counts": "kind,least\ndc,3"}, "Site count"),
        (SHARED, tables_of("single sourcing"), "Single source"),
        (tables_of("direct shipment"), {"lanes": "origin,destination,cost_per_ton\nP,D,1\nD,M,1"}, "Unknown lane"),
        (
            tables_of("direct shipment"),
            {"lanes": "origin,destination,cost_per_ton,max_load\nP,D,1,\nD,M,1,\nP,M,4,19"},
            "Lane maximum",
        ),
    ],
)
def test_a_plan_fails_under_a_table_that_it_breaks(policy, solved, changed, rule):
    assert rule in broken_rules(solved | changed, record_of(solved, policy))


@pytest.mark.parametrize(
    ("options", "rules"),
    [
        ({"carbon_cap": 100, "budget": 150}, set()),
        ({"carbon_cap": 99.9}, {"Carbon cap"}),
        ({"budget": 149.9}, {"Budget"}),
        ({"carbon_price": 0.01}, REPRICED),
        ({"budget": "plenty"}, {"Stated settings"}),
    ],
)
def test_a_plan_is_held_to_the_options_of_its_summary(policy, options, rules):
    record = record_of(TWO_MODES, policy)
    assert broken_rules(TWO_MODES, restated(record, options=record.summary.options | options)) == rules


def test_another_discount_rate_changes_the_cost(policy):
    case = CASES["discounting"]
    record = record_of(case.tables, policy, **case.settings)
    other = restated(record, options=record.summary.options | {"discount_rate": 0.24})
    assert broken_rules(case.tables, other) == REPRICED


def test_each_group_is_held_to_its_level_and_its_figure(policy):
    case = CASES["service groups"]
    record = record_of(case.tables, policy, **case.settings)
    assert "Group service" in broken_rules(case.tables | {"service_groups": "group,market,alpha\nkey,N,0.6"}, record)
    for groups in (None, {"key": 0.9}, {"key": 1, "other": 1}):
        assert broken_rules(case.tables, restated(record, service=Service(0.5, 1, groups))) == {"Stated service"}


@pytest.mark.parametrize("name", ["take-back with a low fee", "discounted carbon", "service groups", "single sourcing"])
def test_a_sound_result_has_no_faults_without_its_scenario_plans(policy, name):
    record = record_of(tables_of(name), policy, **CASES[name].settings)
    assert not broken_rules(tables_of(name), replace(record, scenario_plans=None))

"""What the page says of a design that waits, of its business case, and of the money of a long horizon."""

import numpy as np
import pytest
from report_cases import GROWTH, WAITING, duty, figure, growing, report, rows, sheets_of, solved, two_mills

import clscn_decomp as clscn
from clscn_decomp._api.instance import problem_of
from clscn_decomp._network.branches import Branches
from clscn_decomp._report.business_case import business_case
from clscn_decomp._report.money import PeriodMoney
from clscn_decomp._report.triggers import trigger
from clscn_decomp._report.wording import time_unit
from support.tables import parsed


def test_a_step_that_waits_for_a_duty_worked_by_hand(show, tmp_path):
    page = show(duty(), "--baselines", "--xlsx", "--currency", "€", **WAITING)
    assert page.inner_text("h1") == "Change nothing now; wait to decide on Mill"
    assert page.locator("#decision h2").all_inner_texts() == ["Commit to now", "Later, if"]
    assert rows(page, "#later") == [
        ["In 2031, if the outlook is “duty” (1 in 3)"],
        ["Expand", "Mill small → large, capacity +100%", "€60"],
    ]
    assert "€0\nand €0 to €60 later" in page.inner_text("[data-figure=investment]")
    assert [figure(page, name) for name in ("value", "today", "waiting")] == ["€103", "€40", "€26.7"]
    assert rows(page, "#business-case") == [
        ["2030", "–", "–", "–", "–"],
        ["2031", "20.00", "30.00", "10.00", "10.00"],
        ["2032", "–", "30.00", "30.00", "40.00"],
        ["Total", "20.00", "60.00", "40.00"],
    ]
    assert "cannot wait would expand Mill (large) in 2031, whatever happens." in page.inner_text("#baselines")
    assert sorted(rows(page, "#paths")) == [["duty", "1", "33.3%", "130.00"], ["no label", "2", "66.7%", "90.00"]]
    assert rows(page, "#sites")[3][1] == "small 2030 (33%), small 2030 to 2032 (67%), large 2031 to 2032 (33%)"
    assert rows(page, "#capacity")[1:] == [["Mill, small", "10", *["100%"] * 4], ["Mill, large", "20", *["100%"] * 3]]
    assert rows(page, "#worth")[0][::4] == [
        "Mill, small",
        "€2.33",
    ]  # 1 in 2030, and in two more years if there is no duty
    decisions = sheets_of(tmp_path / "plan" / "report.xlsx")["decisions"]
    assert decisions[0][-3:] == ["condition", "probability", "branches"]
    assert decisions[1][-3:] == ["the outlook is “duty”", pytest.approx(1 / 3), "duty"]


def test_the_headline_counts_the_sites_where_too_many_change_to_name_them(show):
    sites = "\n".join(f"Mill {number},plant,,1,1,2031" for number in range(4))
    tables = {
        "sites": f"site,kind,status,fixed_cost,capacity,earliest\nOld,plant,existing,,1,\n{sites}\nTown,market,,,,",
        "periods": "period,invest\n2030,\n2031,yes",
        "lanes": "origin,destination,cost_per_ton\nplant,Town,0",
        "demand": "market,period,quantity\nTown,2030,1\nTown,2031,5",
    }
    assert show(parsed(tables)).inner_text("h1") == "Change nothing now; open 4 sites later"


def test_a_trigger_names_the_threshold_of_demand(show):
    tables = growing()
    tables["demand"]["quantity"] = [4, 4, 10, 40]
    page = show(tables, wait="2031:2", **GROWTH)
    steps = rows(page, "#later")
    assert steps[steps.index(["In 2031, if demand in 2030 was above 7 units (1 in 2)"]) + 1][0] == "Expand"


def network_of(periods):
    tables = two_mills() | parsed({"periods": periods, "demand": "market,period,quantity\nTown,2030,1"})
    return problem_of(clscn.Instance.from_tables(tables)).network


@pytest.mark.parametrize(
    ("periods", "unit"),
    [
        ("2030,1\n2031-32,2\n2033-37,5", "a year"),
        ("2030,1\n2035,1", "per unit of length"),
        ("2030,4\n2031-Q1,1\nQ2 2031,1", "a quarter"),
        ("2030,12\n2031-01,1\n2031-02,1", "a month"),
        ("2030,1\nlater,3", "per unit of length"),
    ],
)
def test_the_unit_of_time_is_named_where_the_labels_and_the_lengths_tell_it(periods, unit):
    assert time_unit(network_of(f"period,length\n{periods}")) == unit


def test_an_opening_that_could_as_well_wait_is_not_just_called_firm(show):
    """The annex saves 10 in 2030 and 200 in 2031, and costs 5 a year to run."""
    tables = parsed(
        {
            "sites": "site,kind,fixed_cost,running_cost\nAnnex,plant,50,5\nTown,market,,",
            "periods": "period,invest\n2030,\n2031,yes",
            "products": "product,shortage_cost\noven,10",
            "lanes": "origin,destination,cost_per_ton\nAnnex,Town,0",
            "demand": "market,period,quantity\nTown,2030,1\nTown,2031,20",
            "scenarios": "scenario,probability\na,0.5\nb,0.5",
            "branches": "scenario,period,branch\nb,2031,duty",
        }
    )
    page = show(
        tables, before=lambda *solved: clscn.alternatives(*solved, within_amount=20), policy="adaptive", alpha=0
    )
    assert rows(page, "#now") == [["Open", "Annex plant", "firm; date toss-up", "50"]]


def test_triggers_join_neighbouring_paths():
    network = network_of("period,invest\n2030,\n2031,yes\n2032,yes")
    demand = np.array([[first, second, 0] for first in (10, 20, 30) for second in (0, 2)], dtype=float)[:, None, None]
    tree = Branches.by_demand({1: 3, 2: 2}, demand, np.full(6, 1 / 6), network.periods)
    assert trigger(network, tree, {2, 3, 4, 5}, 1) == "demand in 2030 was above 15 units"
    assert trigger(network, tree, {2, 3}, 2) == "demand in 2030 was above 15 but at most 25 units"
    assert trigger(network, tree, {3, 4, 5}, 2) == (
        "demand in 2030 was above 15 but at most 25 units and demand since 2030 was above 21 units, "
        "or if demand in 2030 was above 25 units"
    )
    table = Branches.from_labels([1], [["duty"], ["quota"], [""]], 3)
    assert trigger(network, table, {0, 1}, 1) == "the outlook is “duty” or “quota”"
    assert trigger(network, table, {0, 2}, 2) == "the outlook in 2031 was not “quota”"


@pytest.mark.parametrize(
    ("cash", "payback", "rate"),
    [([-100, 0, 144, 0], "2032", 0.2), ([-100, 0, 0, 133.1], None, 0.1), ([-100, 230, -132, 0], None, None)],
)
def test_payback_and_the_rate_of_return(cash, payback, rate):
    """The last amount is a residual value. The third flows are worth 0 at both 10% and 20%."""
    network = network_of("period\n2030\n2031\n2032")
    planned, today = ([PeriodMoney("", 1, 0, 0, 0, amount, 0, 0) for amount in side] for side in ([*cash, 0], [0] * 5))
    found = business_case(network, planned, today)
    assert (found.payback, found.rate_of_return) == (payback, rate and pytest.approx(rate))


def test_lengths_a_residual_value_and_back_orders_worked_by_hand(show):
    """Mill makes 5 in 2030, and 10 in the two years after. So 3 of the first 8 are late. The rate of 100% halves."""
    tables = parsed(
        {
            "sites": "site,kind,fixed_cost,capacity,residual_value\nMill,plant,20,5,16\nTown,market,,,",
            "periods": "period,length\n2030,1\n2031,2",
            "products": "product,shortage_cost,backorder_cost\noven,100,2",
            "lanes": "origin,destination,cost_per_ton\nMill,Town,1",
            "demand": "market,period,quantity\nTown,2030,8\nTown,2031,6",
        }
    )
    page = show(tables, policy="adaptive", alpha=0, discount_rate="100%")
    assert rows(page, "#cash") == [
        ["2030", "1", "20.00", "11.00", "31.00", "31.00", "31.00"],
        ["2031", "2", "–", "9.00", "9.00", "40.00", "4.50"],
        ["End of horizon", "−16.00", "–", "−16.00", "24.00", "−2.00"],
        ["Total", "3", "4.00", "20.00", "24.00", "33.50"],
    ]
    assert "investment and a residual value of 2 included" in page.inner_text(".lead")
    assert rows(page, "#products") == [["oven", "14", "78.57%", "3"]]
    assert rows(page, "#capacity") == [["Plants hours a year"], ["Mill", "5", "100%", "90%", "100%"]]


def test_cost_to_serve_follows_the_goods(show):
    """A van takes 3 parts and a cart 1, at 2 each. Upkeep of 12 goes by weight. Half the vans come back as scrap."""
    tables = parsed(
        {
            "sites": "site,kind,running_cost\nMill,plant,12\nYard,disposal,\nNear,market,\nFar,market,",
            "products": "product,weight,min_collection\nvan,2,1\ncart,1,",
            "components": "component\npart",
            "bom": "product,component,quantity\nvan,part,3\ncart,part,1",
            "costs": "activity,unit_cost\npurchase,2\ndispose,7",
            "returns": "product,age,fraction\nvan,0,0.5",
            "lanes": "origin,destination,cost_per_ton\nMill,Near,1\nMill,Far,5\nmarket,Yard,0",
            "demand": "market,product,quantity\nNear,van,4\nNear,cart,2\nFar,cart,2",
        }
    )
    page = show(tables)
    assert rows(page, "#by-product") == [
        ["van", "4", "13.50", "38.00", "8.00", "8.00", "54.00"],
        ["cart", "4", "6.00", "8.00", "12.00", "4.00", "24.00"],
    ]
    assert [(row[0], row[-1]) for row in rows(page, "#by-market")] == [("Near", "62.00"), ("Far", "16.00")]


def test_a_surplus_is_shown_with_its_cost(show):
    tables = two_mills(demand=[10]) | parsed({"flow_rules": "rule,origin,least\ncontract,Depot,14"})
    tables["products"]["surplus_cost"] = [3]
    page = show(tables, policy="adaptive")
    assert rows(page, "#products") == [["flour", "10", "100%", "4"]]
    assert ["Surplus at markets", "12.00"] in [row[:2] for row in rows(page, "#costs")]


def test_the_cost_of_a_users_rules_is_shown(write_instance, tmp_path):
    (rules := tmp_path / "rules.py").write_text("def rules(design, plan):\n    plan.pay(0.5 * plan.flow(origin='Far'))")
    instance = write_instance(two_mills(demand=[30]))
    result = solved(instance, tmp_path / "plan", rules=rules)
    assert "rules" in report(instance, result, code=2).stderr
    report(instance, result, "--rules", rules, "--xlsx")
    assert "Own rules" in (result / "report.html").read_text(encoding="utf-8")
    assert sheets_of(result / "report.xlsx")["site_costs"][-1][-1] == pytest.approx(2.5)

"""The report as a reader sees it, in Chromium."""

import re

import numpy as np
import pytest
from report_cases import BOXES, figure, fits, mark, overlapping, rows, solved, two_mills

import clscn_decomp as clscn
from clscn_decomp import read_result
from support.cases import bicycles, corner_shop
from support.commands import summary_in

A4_TEXT_WIDTH = 680  # in CSS pixels, between the page's margins


def test_a_static_plan_worked_by_hand(show):
    page = show(two_mills(), alpha=0.75)
    assert page.inner_text("h1") == "Open 3 of 4 sites"
    assert [figure(page, name) for name in ("investment", "value", "demand", "gap")] == ["16", "151", "75%", "0%"]
    assert rows(page, "#now") == [
        ["Open", "Near plant", "10"],
        ["Far plant", "1"],
        ["Depot distribution centre", "5"],
    ]
    assert page.inner_text("#others") == "Not opened: Dear."
    assert "real service is likely to be lower" in page.inner_text(".lead")
    assert "they are too few" in page.inner_text("#search")
    assert "--baselines" in page.inner_text("#no-baselines")
    assert "Nothing comes back" in page.inner_text("#loop")
    assert page.locator("[data-figure=returns]").count() == 0
    assert rows(page, "#costs") == [
        ["Production", "75.00", "49.7%"],
        ["Transport", "60.00", "39.7%"],
        ["Investment in sites", "16.00", "10.6%"],
        ["Total", "151.00"],
    ]
    first, second, _ = (bar["width"] for bar in page.locator("#costs .bar").evaluate_all(BOXES))
    assert second / first == pytest.approx(60 / 75, abs=0.01)
    assert rows(page, "#capacity")[1::2] == [["Near", "25", "100%", "100%"], ["Depot", "50", "60%", "60%"]]
    assert rows(page, "#demand-scenarios") == [["s3", "25%", "10", "1", "Town"]]
    assert rows(page, "#demand-cells") == [["Town", "25%", "25%", "10"]]
    assert rows(page, "#worth") == [["Near", "plant", "hour", "3.00"]]


def short_of_room():
    """The depot cannot serve a demand of 60, and a demand of 0 leaves a scenario with no plan to store."""
    return two_mills(demand=(0, 20, 30, 60))


def test_an_adaptive_plan_worked_by_hand(show):
    page = show(short_of_room(), policy="adaptive", alpha=0.75)
    assert [figure(page, name) for name in ("value", "cvar", "objective")] == ["389", "1,290", "388.50"]
    assert "between 16 and 1,300" in page.inner_text("#risk")
    assert rows(page, "#worst")[0] == ["s3", "25%", "1,291.00", "demand +118% against the mean"]
    assert rows(page, "#capacity")[1::2] == [["Near", "25", "70%", "100%"], ["Depot", "50", "50%", "100%"]]
    assert rows(page, "#demand-scenarios") == [["s3", "25%", "10", "1", "Town"]]
    assert rows(page, "#worth") == [
        ["Depot", "distribution centre", "volume unit", "25%", "23.25"],  # a quarter of 100 - 7
        ["Near", "plant", "hour", "50%", "1.50"],
    ]


def test_an_adaptive_result_without_its_scenario_plans_says_what_is_missing(show):
    page = show(short_of_room(), policy="adaptive", alpha=0.75, scenario_plans=False)
    assert rows(page, "#capacity")[1] == ["Near", "25", "70%", "70%"]
    for section in ("#capacity", "#service", "#worth"):
        assert "were not kept" in page.inner_text(section)


def test_an_infeasible_result(show):
    page = show(short_of_room(), "--xlsx", alpha=1)
    assert page.inner_text("h1") == "No plan can meet these requirements"
    assert page.locator("#network, #costs").count() == 0


def test_a_search_that_ended_without_a_plan(show):
    page = show(two_mills(), time_limit=1e-9)
    assert page.inner_text("h1") == "No plan was found"
    assert "ran out of time" in page.inner_text(".lead")


def test_one_scenario_without_demand(show):
    page = show(two_mills(demand=[0]))
    assert page.inner_text("h1") == "Open no site"
    assert "the one forecast" in page.inner_text(".lead")


@pytest.mark.slow
def test_ten_thousand_scenarios_keep_the_page_short(show):
    tables = corner_shop()
    tables["demand"] = {
        "scenario": list(range(10_000)),
        "market": ["Town"] * 10_000,
        "quantity": list(range(1, 10_001)),
    }
    page = show(tables, method="benders", alpha=0.9)
    assert "1,000 of 10,000 scenarios" in page.inner_text("#service")
    worst = rows(page, "#demand-scenarios")
    assert (len(worst), worst[0]) == (10, ["9999", "0.01%", "1,000", "1", "Town"])
    assert "fall short in orange" in page.inner_text("#service")
    assert len(page.content()) < 100_000


def on_land(page, name):
    script = "n => { const m = n.transform.baseVal[0].matrix; return land.isPointInFill(new DOMPoint(m.e, m.f)) }"
    return mark(page, name).evaluate(script)


def test_the_loop_on_a_map(show, tmp_path):
    page = show(bicycles(), alpha=0.7, beta=0.7, gap=0.01)
    flows = read_result(tmp_path / "plan").tables["flows"]
    assert page.locator(".drawing .link").count() == len(set(zip(flows["origin"], flows["destination"], strict=True)))
    hamburg, munich, vienna = (mark(page, name).bounding_box() for name in ("Hamburg", "Munich", "Vienna"))
    assert hamburg["y"] < munich["y"] and munich["x"] < vienna["x"]
    bar = page.locator(".scale").bounding_box()["width"]
    assert page.locator(".map .small").first.text_content() == "100 km"
    assert np.hypot(hamburg["x"] - munich["x"], hamburg["y"] - munich["y"]) / bar == pytest.approx(6.12, rel=0.05)
    assert not overlapping(page, ".map text")
    assert all(on_land(page, name) for name in ("Hamburg", "Munich", "Vienna"))
    assert len(page.get_attribute("#borders", "d")) > 1000

    collected = dict.fromkeys(("city bike", "cargo bike"), 0)
    for origin, item, quantity in zip(flows["origin"], flows["item"], flows["quantity"], strict=True):
        collected[item] = collected.get(item, 0) + quantity * (origin in ("Hamburg", "Munich", "Vienna"))
    leg, listed, *_ = rows(page, "#loop")[2]
    assert leg == "Markets → collection"
    assert set(listed.splitlines()) == {f"{amount:,.0f} used {item}" for item, amount in collected.items() if amount}
    assert [row[0] for row in rows(page, "#returns-scenarios")] == ["slump", "slow"]
    page.set_viewport_size({"width": 375, "height": 700})
    assert fits(page)


def test_a_map_across_the_date_line(show):
    tables = corner_shop()
    tables["sites"] |= {"lat": [-38.5, -30, -13.63], "lon": [175.8, 178, -172.45]}
    page = show(tables)
    mill, depot, town = (mark(page, name).bounding_box() for name in ("Mill", "Depot", "Town"))
    assert mill["x"] < depot["x"] < town["x"]
    assert [on_land(page, name) for name in ("Mill", "Depot", "Town")] == [True, False, True]  # Samoa is the last


@pytest.mark.parametrize("located", [True, False])
def test_names_stay_text(show, tmp_path, located):
    near, town, scenario = "</script><b>=1+1", '"><i id=x>&amp;', "{{ 7*7 }} $x$ </table>"
    tables = two_mills(near=near, town=town, scenarios=["a", "b", "c", scenario])
    if located:
        tables["sites"] |= {"lat": [50, 51, 52, 53, 54], "lon": [4, 9, 5, 7, 8]}
    other = tmp_path / "<u>other"
    flags = "--compare", other, "--currency", "<u>"
    page = show(tables, *flags, alpha=0.75, before=lambda instance, _: solved(instance, other, alpha=0.25))
    mark(page, near).hover()
    assert page.inner_text("#tip").splitlines()[::3] == [near, "Costs <u>85"]
    assert page.locator("i, u, #x, b:has-text('1+1')").count() == 0
    assert page.locator(".moves bdi").first.inner_text() == near
    assert {near, town} <= set(page.locator("#network text").all_text_contents())
    assert rows(page, "#demand-scenarios") == [[scenario, "25%", "10", "1", town]]
    assert page.inner_text("#changes h2") == "What changed from <u>other"


def test_what_changed_from_a_result_of_other_data(show, write_instance, tmp_path):
    other = solved(write_instance(two_mills(demand=[20]), "calm"), tmp_path / "calm plan")
    page = show(two_mills(), "--compare", other, alpha=0.75)
    assert "56 more (+58.95%). The two were solved from different data." in page.inner_text("#changes p")
    assert page.inner_text(".changes").split() == ["Now", "open", "Far"]
    changes = rows(page, "#changes")
    assert ["All demand met, reached", "100%", "75%", "−25 points"] in changes
    assert ["Production", "40.00", "75.00", "+35.00"] in changes
    assert ["Far → Depot", "0", "5", "+5"] in changes


def test_a_comparison_with_no_plan(show, tmp_path):
    other = tmp_path / "all"
    page = show(
        short_of_room(), "--compare", other, alpha=0.75, before=lambda instance, _: solved(instance, other, alpha=1)
    )
    assert "The other result has no plan: its search proved that no plan exists." in page.inner_text("#changes")


def test_the_optional_rules_show_in_their_sections(show):
    """The group needs 40 units: 10 from stock, 25 from the near mill and 5 from the far one, which ships direct."""
    tables = two_mills()
    tables["costs"]["emissions"] = [1, 2]
    tables["lanes"] = {"origin": ["Near", "Depot", "Far"], "destination": ["Depot", "Town", "Town"]}
    tables["opening_stock"] = {"site": ["Depot"], "item": ["flour"], "quantity": [10]}
    tables["service_groups"] = {"group": ["Bakers"], "market": ["Town"], "alpha": [1]}
    page = show(tables, alpha=0.25, carbon_price=1)
    assert rows(page, "#levels")[0] == ["The group Bakers", "100%", "100%"]
    assert ["Plants → markets", "5", "5", "5.00"] in rows(page, "#loop")
    assert ["Carbon", "35.00", "18.3%"] in rows(page, "#costs")
    assert "Emissions are 35," in page.inner_text("#emissions")
    assert ["Depot", "50", "70%", "70%"] in rows(page, "#capacity")
    assert rows(page, "#worth") == [["Near", "plant", "hour", "3.00"]]  # 5 + 2 + 1 against 2 + 1 + 2


def test_an_evaluation_stands_beside_the_promise(show, write_instance):
    later = write_instance(two_mills(demand=[20] * 50 + [35] * 50), "later") / "demand.csv"
    page = show(two_mills(), alpha=0.75, before=lambda *solve: clscn.evaluate(*solve, demand=later, out=solve[1]))
    assert "On 100 other scenarios it does so 50% of the time." in page.inner_text(".lead")
    assert page.inner_text("#evaluation h3") == "On 100 scenarios from demand.csv"
    assert rows(page, "#evaluation") == [
        ["All demand met", "75%", "75%", "50%", "39.8% to 60.2%", "Missed"],
        ["Town", "50%", "2.5"],
    ]


def test_an_evaluation_on_the_plans_own_scenarios_is_not_shown_as_a_test(show):
    def evaluate(instance, result):
        clscn.evaluate(instance, result, demand=instance / "demand.csv", out=result)

    page = show(two_mills(demand=range(1, 41)), before=evaluate)
    assert "other scenario" not in page.inner_text(".lead")
    assert "40 of the 40 scenarios are the instance's own" in page.inner_text("#evaluation")
    assert "Reached" not in page.inner_text("#evidence")


def test_each_service_group_has_its_row_in_an_evaluation_and_a_comparison(show, write_instance, tmp_path):
    def grouped(alpha):
        return two_mills() | {"service_groups": {"group": ["Bakers"], "market": ["Town"], "alpha": [alpha]}}

    other = solved(write_instance(grouped(0.5), "lax"), tmp_path / "lax plan")
    later = write_instance(two_mills(demand=[20] * 50 + [35] * 50), "later") / "demand.csv"
    page = show(
        grouped(0.75), "--compare", other, before=lambda *solve: clscn.evaluate(*solve, demand=later, out=solve[1])
    )
    assert ["Group Bakers", "75%", "75%", "50%", "39.8% to 60.2%", "Missed"] in rows(page, "#evaluation")
    assert ["Group Bakers, reached", "50%", "75%", "+25 points"] in rows(page, "#changes")


def test_a_holdout_is_left_out_of_the_plans_own_scenarios(show, tmp_path):
    page = show(two_mills(demand=range(1, 41)), holdout=0.25)
    assert "in 27 of 30 scenarios" in page.inner_text(".lead")
    assert rows(page, "#holdout")[0][3] == f"{summary_in(tmp_path / 'plan')['holdout']['service']['demand']:.0%}"


@pytest.mark.slow
def test_a_calibrated_plan_shows_its_certificate_and_claims_no_optimum(show, tmp_path):
    tables = two_mills(demand=np.random.default_rng(0).uniform(20, 40, 200).tolist())
    page = show(tables, before=lambda instance, result: clscn.calibrate(instance, alpha=0.8).write(result))
    certificate = summary_in(tmp_path / "plan")["certificate"]
    counts = [str(certificate[count]["demand"]) for count in ("needed", "passed")]
    assert rows(page, "#certificate") == [["All demand met", "80%", *counts]]
    assert "confidence" in page.inner_text(".lead")
    assert "No plan with" not in page.inner_text("#search")
    assert rows(page, "#worth") == [["Near", "plant", "hour", "3.00"]]


@pytest.mark.parametrize("located", [True, False])
@pytest.mark.slow
def test_a_large_network_with_long_names_stays_readable_in_print(show, located):
    random = np.random.default_rng(0)
    counts = {"plant": 20, "dc": 25, "market": 80}
    kinds = [kind for kind, count in counts.items() for _ in range(count)]
    names = [f"Saint-Étienne-du-Rouvray {kind} {number}" for number, kind in enumerate(kinds)]
    sites = {"site": names, "kind": kinds, "status": ["open"] * 125, "capacity": [50] * 45 + [None] * 80}
    if located:
        sites |= {"lat": random.uniform(43, 50, 125).tolist(), "lon": random.uniform(-2, 8, 125).tolist()}
    demand = {"market": names[45:], "quantity": random.uniform(5, 15, 80).tolist()}
    page = show({"sites": sites, "demand": demand, "freight": {"unit_cost": [1]}})
    labels = page.locator(".drawing .place, .layers .box text").all_text_contents()
    assert len(set(labels)) == len(labels)
    assert located or "29 other markets" in page.text_content(".layers")
    page.emulate_media(media="print")
    page.set_viewport_size({"width": A4_TEXT_WIDTH, "height": 1000})
    assert fits(page)
    assert not overlapping(page, "#network text")
    assert page.locator("#network text").count() > 30
    assert page.locator("#network").bounding_box()["height"] < 990
    assert 3 <= len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) <= 9


def test_every_rule_is_listed_and_a_comparison_names_the_settings_that_differ(show, tmp_path):
    """The town's 30 units come through the depot, 10 from its stock and 20 from the near mill. 6 + 5 come back."""
    tables = two_mills(demand=[30])
    tables["sites"] = {
        "site": ["Near", "Far", "Depot", "Town", "Bin", "Yard"],
        "kind": ["plant", "plant", "dc", "market", "collection", "recycling"],
        "fixed_cost": [10, 1, 5, None, 0, 0],
        "status": [None, "closed", "open", None, None, None],
        "single_source": [None, None, None, "yes", None, None],
    }
    tables["costs"]["emissions"] = [1, 2]
    tables["products"] |= {"min_collection": [0.5], "collection_fee": [9]}
    tables["demand"]["returned"] = [11]
    tables |= {
        "lanes": {
            "origin": ["Near", "Depot", "Far", "Town", "Bin"],
            "destination": ["Depot", "Town", "Town", "Bin", "Yard"],
        },
        "opening_stock": {"site": ["Depot"], "item": ["flour"], "quantity": [10]},
        "returns": {"age": [0, 1], "fraction": [0.2, 0.1]},
        "past_sales": {"market": ["Town"], "periods_ago": [1], "quantity": [50]},
        "site_counts": {"kind": ["plant"], "most": [1]},
    }
    other, settings = tmp_path / "free", {"budget": 20, "carbon_price": 2, "carbon_cap": 25, "discount_rate": 0.05}
    page = show(tables, "--compare", other, before=lambda instance, _: solved(instance, other, budget=20), **settings)
    assert rows(page, "#rules") == [
        ["Must be open", "Depot"],
        ["Ruled out", "Far"],
        ["Budget", "at most 20.00 of investment", "15.00 spent"],
        ["Number of plants", "at most 1", "1 open"],
        ["Discount rate", "5% a period"],
        ["Carbon price", "2.00 a unit emitted", "40 paid"],
        ["Carbon cap", "at most 25 emitted", "20 emitted"],
        ["Take-back of flour", "at least 50% of returns, or 9.00 a unit missed", "50% collected"],
        ["Opening stock", "10 units at Depot", "all at open sites"],
        ["Past sales", "50 units, of which 5 units are to come back"],
        ["Returns by scenario", "given for 1 of 1 cell"],
        ["Direct shipment", "Far → Town", "0 units"],
        ["One source in each period", "Town", "Town from Depot"],
    ]
    changed = [["Discount rate", "none", "5%"], ["Carbon price", "none", "2"], ["Carbon cap", "none", "25"]]
    assert rows(page, "#settings") == changed


def test_each_result_to_compare_gets_its_section(show, write_instance, tmp_path):
    instance = write_instance(two_mills(), "same")
    lean, full = (solved(instance, tmp_path / name / "plan", alpha=alpha) for name, alpha in (("a", 0.5), ("b", 1)))
    page = show(two_mills(), "--compare", lean, "--compare", full, alpha=0.75)
    assert "from a/plan" in page.inner_text("#changes") and "56 more" in page.inner_text("#changes")
    assert "from b/plan" in page.inner_text("#changes-2") and "70 less" in page.inner_text("#changes-2")


@pytest.mark.parametrize("village", [True, False])
def test_the_lead_and_the_tiles_speak_of_the_same_service_levels(show, village):
    tables = two_mills() | {"service_groups": {"group": ["Spot"], "market": ["Town"], "alpha": [0.01]}}
    if village:
        for column, value in zip(tables["sites"].values(), ("Village", "market", None, None), strict=True):
            column.append(value)
        for column, values in zip(tables["demand"].values(), (["s0"], ["Village"], [1]), strict=True):
            column += values
    page = show(tables, alpha=1)
    lead = page.inner_text(".lead")
    assert "the demand of Spot with a probability of 25%" in lead
    assert ("all demand outside the groups with a probability of 100%" in lead) == village
    assert page.locator("[data-figure=demand] .value").all_inner_texts() == ["100%"] * village


def test_unlike_units_are_never_added(show):
    """A pack is 1,000 cells and 2 kg of cobalt. Half of 10 packs come back, and only their cobalt is recovered."""
    kinds = ["plant", "dc", "market", "collection", "recycling", "disposal"]
    tables = {
        "sites": {"site": ["Works", "Depot", "Town", "Bin", "Yard", "Tip"], "kind": kinds},
        "products": {"product": ["pack"], "weight": [0.5]},
        "components": {"component": ["cell", "cobalt"], "weight": [0.0004, 0.001], "recyclable_fraction": [0, 1]},
        "bom": {"product": ["pack"] * 2, "component": ["cell", "cobalt"], "quantity": [1000, 2]},
        "costs": {"activity": ["purchase"], "unit_cost": [1000]},
        "freight": {"unit_cost": [1]},
        "returns": {"age": [0], "fraction": [0.5]},
        "demand": {"market": ["Town"], "quantity": [10]},
    }
    page = show(tables)
    assert "returns supply 50% of cobalt." in page.inner_text("#loop")
    assert rows(page, "#products") == [["pack", "10", "100%", "5", "5"]]
    assert ["Recycling → plants", "10 cobalt", "0.01"] in [row[:3] for row in rows(page, "#loop")]
    mark(page, "Yard").hover()
    assert "Sends 5,000 cell, 10 cobalt" in page.inner_text("#tip")

"""The page claims only what the result supports, and leaves nothing out without a word."""

import msgspec
import pytest
from report_cases import GROWTH, figure, fits, growing, mark, overlapping, report, rows, solved, two_mills

import clscn_decomp as clscn
from clscn_decomp._base.status import Status
from clscn_decomp._files.store import read_record, study_files
from clscn_decomp._report import coasts, labels, wording
from support.cases import corner_shop
from support.tables import parsed

FREE = {"policy": "adaptive", "alpha": 0}
# The words of a cell that the browser has broken over two lines, and the cells that it hides.
BROKEN = """() => [...document.querySelectorAll("td, th")].flatMap(cell => {
    if (!cell.checkVisibility()) return cell.textContent.trim() ? [cell.textContent] : [];
    const walker = document.createTreeWalker(cell, NodeFilter.SHOW_TEXT), found = [];
    while (walker.nextNode()) for (const word of walker.currentNode.data.matchAll(/[A-Za-z]+/g)) {
        const range = new Range();
        range.setStart(walker.currentNode, word.index);
        range.setEnd(walker.currentNode, word.index + word[0].length);
        if (range.getClientRects().length > 1) found.push(word[0]);
    }
    return found;
})"""


def mill(sites, **tables):
    """One mill that sells 100 bikes in the first period and 200 in the second."""
    header = "site,kind,technology,status,fixed_cost,capacity,earliest"
    return parsed(
        {
            "sites": f"{header}\n{sites}\nTown,market,,,,,",
            "periods": "period,invest\n1,\n2,yes",
            "products": "product,shortage_cost\nbike,30",
            "lanes": "origin,destination,cost_per_ton\nMill,Town,0",
            "demand": "market,period,quantity\nTown,1,100\nTown,2,200",
        }
        | tables
    )


def stopped(summary, short_by):
    """As if the search had run out of time with its bound so far below its plan."""
    bound = summary.objective - short_by
    return msgspec.structs.replace(summary, status=Status.TIME_LIMIT, bound=bound, gap=short_by / summary.objective)


def test_fewer_hours_of_a_faster_technology_are_no_shrinking(show):
    sites = "Mill,plant,manual,existing,,300,\nMill,plant,robots,,10,200,2"
    page = show(mill(sites, production="product,technology,hours\nbike,manual,3\nbike,robots,1"), **FREE)
    assert page.inner_text("h1") == "Change nothing now; change technology at Mill later"
    assert rows(page, "#later")[1] == ["Change technology", "Mill manual → robots, possible output +100%", "10"]


def test_an_expansion_that_saves_1_is_not_called_firm(show):
    tables = mill("Mill,plant,small,existing,,100,\nMill,plant,large,,2999,200,2")
    page = show(tables, before=lambda instance, result: clscn.alternatives(instance, result), **FREE)
    assert rows(page, "#later")[1][2].startswith("toss-up")
    assert "toss-up" in page.inner_text(".lead")
    assert [row[0] for row in rows(page, "#firm-choices")] == ["Use Mill"]


def test_a_step_that_the_alternatives_did_not_test_says_so(show):
    def use_alone(instance, result):
        clscn.alternatives(instance, result)
        found = study_files.read_alternatives(result, read_record(result).summary)
        tested = [row for row in found.rows if row.decision == "use"]
        study_files.write_alternatives(msgspec.structs.replace(found, rows=tested), {}, result)

    page = show(mill("Mill,plant,small,existing,,100,\nMill,plant,large,,2999,200,2"), before=use_alone, **FREE)
    assert rows(page, "#later")[1][2] == "not tested"
    assert "Of 1 choice, 1 is firm. 1 step of the plan was not tested." in page.inner_text(".lead")


def test_the_verdict_on_the_use_of_a_site_holds_for_its_one_opening(show):
    page = show(two_mills(), before=lambda instance, result: clscn.alternatives(instance, result), alpha=0.75)
    assert [row[-2] for row in rows(page, "#now")] == ["firm"] * 3
    assert "not tested" not in page.inner_text(".lead")


def test_bounds_are_rounded_outward():
    money = wording.Money("€", 1e9)
    assert money.between(wording.Span(1_239_000, 4_561_000)) == "€1.23m to €4.57m"
    assert money.between(wording.Span(-1_231_000, None)) == "at least −€1.24m"
    assert money.between(wording.Span(None, 300.00000001)) == "at most €300"
    assert money.exact_at_least(1234.99) == "€1,234"


def test_an_unfinished_baseline_is_a_marked_range(show):
    def stop_the_baselines(instance, result):
        report(instance, result, "--baselines")
        summary = read_record(result).summary
        cut = [
            msgspec.structs.replace(baseline, summary=stopped(baseline.summary, 40.5), finished=False)
            for baseline in study_files.read_baselines(result, summary)
        ]
        study_files.write_baselines(cut, result, summary)

    page = show(growing(), before=stop_the_baselines, **GROWTH)
    assert figure(page, "today") == figure(page, "net-gain") == "205 to 246"
    assert "205 to 246 better" in page.inner_text(".lead")
    for place in (".lead", "[data-figure=today]", "[data-figure=payback]", "#baselines p"):
        assert "unfinished" in page.inner_text(place)


def test_an_unfinished_case_is_a_marked_range_and_is_described(show, tmp_path):
    def stop_the_slump(instance, _):
        clscn.study(instance, out=(folder := tmp_path / "study"), method="monolithic", gap=0, **GROWTH)
        (base, slump), regret = msgspec.structs.astuple(study_files.read_study(folder))
        slump = msgspec.structs.replace(slump, summary=stopped(slump.summary, 20))
        regret[0] = msgspec.structs.replace(regret[0], regret_most=62.41)
        study_files.write_study(study_files.StudyTables([base, slump], regret), folder)
        report(instance, folder / "base")

    page = show(growing(), before=stop_the_slump, **GROWTH)
    page.goto((tmp_path / "study" / "base" / "report.html").as_uri())
    described = "slump\nquantity in demand × 0.25"
    assert rows(page, "#case-values")[1][:4] == [described, "111.20 unfinished", "20", "−360 to −339 unfinished"]
    assert rows(page, "#regret")[0] == ["base", "–", "42.4 to 62.5", "42.4 to 62.5"]
    assert "loses at most 62.5" in page.inner_text("#cases")


def test_a_given_design_is_not_told_to_search_longer(show):
    design = {"site": ["Near", "Far", "Dear", "Depot"]}
    page = show(two_mills(demand=[30]), "--baselines", design=design)
    assert "does 1,000 better on average." in page.inner_text("#baselines")
    assert "longer search would" not in page.inner_text("main")


def test_service_has_one_account_with_the_fill_rate_of_each_product(show):
    tables = two_mills() | parsed(
        {
            "products": "product,shortage_cost\nflour,100\nbran,0",
            "service_groups": "group,product,alpha\nfeed,bran,0",
            "demand": "scenario,market,product,quantity\nlow,Town,flour,10\nhigh,Town,flour,20\nhigh,Town,bran,5",
        }
    )
    page = show(tables, policy="adaptive", alpha=1)
    lead = page.inner_text(".lead")
    assert "meets all demand for flour with a probability of 100%" in lead
    assert "Counting every product and market, it meets all demand in 1 of 2 scenarios" in lead
    assert page.inner_text("[data-figure=demand] dt") == "All demand for flour met"
    assert rows(page, "#levels")[1:] == [["The group feed", "no promise", "50%"], ["All demand together", "50%"]]
    assert rows(page, "#products") == [["flour", "15", "100%", "0"], ["bran", "2.5", "0%", "2.5"]]
    assert (figure(page, "fill-rate"), "no surplus" in page.inner_text("#surplus")) == ("0%", True)


def test_a_ramp_up_a_cap_and_rules_with_one_label(show):
    """Near has 10 hours, and uses them. The scenarios emit 10 + 2 × 10 and 10 + 2 × 20."""
    tables = two_mills(demand=(20, 30)) | parsed(
        {
            "disruptions": "site,available\nNear,0.4",
            "flow_rules": "rule,origin,most\npermit,Near,11\npermit,Far,3249800\npermit,Far,99",
        }
    )
    tables["costs"]["emissions"] = [1, 2]
    page = show(tables, policy="adaptive", alpha=1, carbon_cap=50)
    assert page.locator("#capacity td.full").all_inner_texts() == ["100%*"]
    cap = ["Carbon cap", "at most 50 emitted in each scenario", "40 emitted on average, and 50 in the worst scenario"]
    assert cap in rows(page, ".rules")
    scopes = ["Near → Depot", "Far → Depot, row 3", "Far → Depot, row 4"]
    assert [row[0] for row in rows(page, ".targets")] == [f"permit\n{scope}; units" for scope in scopes]


def test_a_figure_and_its_limit_have_the_same_digits(show):
    tables = two_mills(demand=[3_249_800]) | parsed({"flow_rules": "rule,origin,most\npermit,Depot,3249900"})
    tables["sites"]["capacity"], tables["costs"]["emissions"] = [None] * 5, [1, 1]
    page = show(tables, carbon_cap=3_249_800)
    assert ["Carbon cap", "at most 3,249,800 emitted", "3,249,800 emitted"] in rows(page, ".rules")
    assert rows(page, ".targets")[0][1] == "3,249,800\n≤ 3,249,900"


def test_the_largest_product_leads_and_the_rest_are_counted(show):
    names = [f"P{number}" for number in range(1, 10)]
    tables = parsed(
        {
            "sites": "site,kind\nMill,plant\nYard,disposal\nTown,market",
            "lanes": "origin,destination,cost_per_ton\nMill,Town,1\nTown,Yard,1",
            "returns": "age,fraction\n0,0.2",
        }
    )
    tables["products"] = {"product": names, "min_collection": [1] * 8 + [None]}  # with no fee for missing it
    tables["demand"] = {"market": ["Town"] * 9, "product": names, "quantity": [10] * 8 + [7920]}
    page = show(tables)
    text = page.inner_text("#loop p")
    assert "Of the 1,600 units that are expected to come back, the plan collects 1%." in text
    assert "0% of P9, 100% of P1" in text and "leaving out 3 smaller products" in text
    assert ["Take-back of P1", "at least 100% of returns", "100% collected"] in rows(page, ".rules")


def test_a_static_profit_is_what_is_sold_less_what_is_paid(show):
    """The plan delivers 20 for 95, and sells them at 10 even where 400 are asked for."""
    page = show(two_mills(demand=[20] * 9 + [400]) | parsed({"prices": "price\n10"}), alpha=0.9)
    assert "The network earns 105" in page.inner_text(".lead")
    assert page.locator("[data-figure=cvar]").count() == 0


def test_results_at_different_discount_rates_are_not_subtracted(show, tmp_path):
    other = tmp_path / "undiscounted"
    undiscounted = GROWTH | {"discount_rate": 0}
    page = show(growing(), "--compare", other, before=lambda tables, _: solved(tables, other, **undiscounted), **GROWTH)
    assert "their money cannot be compared" in page.inner_text("#changes p")
    assert ["Total", "246.50", "209.20"] in rows(page, "#changes")


def test_goods_are_received_in_the_period_of_their_arrival(show):
    tables = mill("Mill,plant,,,,,", lanes="origin,destination,cost_per_ton,lead_time\nMill,Town,1,1")
    page = show(tables, **FREE)
    for period, town, works in (("1", "Costs 3,000", "Sends 200 bike"), ("2", "Receives 200 bike", None)):
        page.select_option("#period", label=period)
        for name, expected in (("Town", town), ("Mill", works)):
            mark(page, name).focus()
            assert page.inner_text("#tip").splitlines()[2:3] == [expected] * bool(expected)


def test_a_phone_loses_no_column_and_breaks_no_name(show):
    tables = growing()
    tables["sites"]["site"][3] = tables["flow_rules"]["origin"][0] = "Mönchengladbach Hardterbroich"
    page = show(tables, "--baselines", **GROWTH)
    page.set_viewport_size({"width": 390, "height": 800})
    page.wait_for_selector("#cash .scrolls")
    assert fits(page) and page.evaluate(BROKEN) == []
    cut = "frames => frames.filter(f => f.scrollWidth > f.clientWidth + 1 && !f.classList.contains('scrolls')).length"
    assert page.locator(".wide").evaluate_all(cut) == 0


@pytest.mark.parametrize("located", [True, False])
def test_chinese_names_do_not_overprint(show, located):
    names = [f"上海浦东新区第{number}配送中心仓库" for number in "一二三四五六七八"]
    sites = {"site": names, "kind": ["plant", "dc"] + ["market"] * 6}
    if located:
        sites |= {"lat": [31] * 7 + [33], "lon": [118 + 0.7 * step for step in range(8)]}
    page = show({"sites": sites, "demand": {"market": names[2:], "quantity": [1] * 6}, "freight": {"unit_cost": [1]}})
    assert not overlapping(page, "#network text")
    assert labels.width(names[0]) > 1.7 * len(names[0])


def test_long_names_keep_the_part_in_which_they_differ():
    names = [f"Regional distribution {side} of the Rhine valley corridor" for side in ("north", "south")]
    north, south = labels.distinct_labels(names, 24).values()
    assert "north" in north and "south" in south and max(len(north), len(south)) <= 24
    alike = [f"{'x' * 30}{a}{'y' * 30}{b}{'z' * 30}" for a in "ab" for b in "ab"]
    assert len(set(labels.distinct_labels(alike, 12).values())) == 4


def test_a_lane_goes_the_short_way_round_the_globe(show):
    """The widest gap between two sites is the Atlantic."""
    places = {"Rotterdam": (52, 4), "Baku": (40, 50), "Bangkok": (14, 100), "Sydney": (-34, 150)}
    places |= {"Hawaii": (21, -160), "Tucson": (32, -111), "Quito": (0, -79), "São Paulo": (-23, -47)}
    markets = list(places)[1:]
    lat, lon = map(list, zip(*places.values(), strict=True))
    tables = {
        "sites": {"site": list(places), "kind": ["plant"] + ["market"] * 7, "lat": lat, "lon": lon},
        "lanes": {"origin": ["Rotterdam"], "destination": ["market"], "cost_per_ton": [1]},
        "demand": {"market": markets, "quantity": [1] * 7},
    }
    page = show(tables)
    assert mark(page, "São Paulo").bounding_box()["x"] < mark(page, "Rotterdam").bounding_box()["x"]


def test_a_market_without_coordinates_is_named_beside_the_map(show):
    tables = corner_shop()
    tables["sites"] |= {"lat": [50, 51, None], "lon": [8, 9, None]}
    page = show(tables)
    assert page.locator(".drawing.map").count() == 1
    assert "Not on the map, for lack of coordinates: Town" in page.inner_text("#map-note")
    mark(page, "Depot").hover()
    assert "Sends" in page.inner_text("#tip")


def test_the_keyboard_reaches_every_figure_of_a_map_that_has_no_coasts(show, monkeypatch):
    monkeypatch.setattr(coasts, "_PACKAGE", "mpl_toolkits.absent")
    page = show(growing(), **GROWTH)
    assert "Coasts and borders are missing" in page.inner_text("#map-note")
    page.focus("#item")
    page.keyboard.press("Tab")
    seen = set()
    for _ in range(6):
        seen.add(page.inner_text("#tip").splitlines()[0])
        page.keyboard.press("ArrowRight")
    assert seen == {"Works", "Hub", "Old", "Town", "Works → Hub", "Hub → Town"}

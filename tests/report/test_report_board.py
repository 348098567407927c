"""What a board reads of a network that changes over time, and what it can pick and point at, in Chromium."""

import pytest
from report_cases import GROWTH, figure, fits, growing, mark, report, rows, sheets_of, two_mills

import clscn_decomp as clscn
from support.cases import bicycles
from support.tables import parsed

SHOWN = "nodes => nodes.filter(node => node.style.display != 'none').map(node => +node.getAttribute('stroke-width'))"


def tip_on_line(page, index):
    line = page.locator(".link").nth(index)
    page.locator(".drawing").evaluate("node => node.scrollIntoView()")
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    middle = "n => { const p = n.getPointAtLength(n.getTotalLength() / 2).matrixTransform(n.getScreenCTM()); return [p.x, p.y] }"  # noqa: E501
    page.mouse.move(*line.evaluate(middle))
    return page.inner_text("#tip").splitlines()


def test_the_decision_its_money_and_its_rules_worked_by_hand(show, tmp_path):
    page = show(growing(), "--currency", "€", "--xlsx", **GROWTH)
    assert page.inner_text("h1") == "Open Hub and close Old now; expand Works later"
    assert "expected to earn €471 in today's money" in page.inner_text(".lead")
    assert [figure(page, name) for name in ("investment", "value", "cvar")] == ["€14", "€471", "€349"]
    assert "at 25% a year" in page.inner_text("[data-figure=value]")
    assert rows(page, "#now") == [
        ["Open", "Hub distribution centre", "€10"],
        ["Close", "Old distribution centre", "€4"],
    ]
    assert rows(page, "#later") == [["In 2031"], ["Expand", "Works small → large, capacity +300%", "€50"]]
    first_screen = page.locator("#decision").bounding_box()
    assert first_screen["y"] + first_screen["height"] < 800
    assert page.locator("section").last.get_attribute("id") == "search"
    assert rows(page, "#cash") == [
        ["2030", "200.00", "14.00", "46.00", "140.00", "140.00", "140.00"],
        ["2031", "600.00", "50.00", "136.50", "413.50", "553.50", "330.80"],
        ["Total", "800.00", "64.00", "182.50", "553.50", "470.80"],
    ]
    assert ["Works", "small 2030, large 2031", "50.00", "13.00", "80.00", "40.00", "183.00"] in rows(page, "#sites")
    assert rows(page, "#sites")[-2:][0] == ["Fees, at no one site", "–", "–", "7.50", "–", "7.50"]
    assert [row[1:] for row in rows(page, ".targets")] == [["10\n≤ 25", "30\n≤ 25"], ["€50\n≤ €50"], ["1\n≤ 2"] * 2]
    assert page.locator(".targets .full").all_inner_texts() == ["30\n≤ 25"]
    assert rows(page, "#capacity")[1:] == [
        ["Works, small", "10", "100%", "100%"],
        ["Works, large", "40", "75%", "100%"],
    ]
    page.set_viewport_size({"width": 360, "height": 700})
    assert fits(page)

    sheets = sheets_of(tmp_path / "plan" / "report.xlsx")
    assert sheets["decisions"][-1] == ["2031", "expand", "Works", "plant", "large", "small", "capacity +300%", 50, 0]
    assert sheets["cash_flow"][-1][1:] == pytest.approx([1, 600, 50, 136.5, 413.5, 553.5, 330.8])
    assert sum(row[-1] for row in sheets["site_costs"][1:]) == pytest.approx(64 + 182.5)
    assert sheets["rules"][-1] == ["permit", "", "units", "2031", 30, "", 25, 1, "missed"]


def test_a_static_plan_earns_only_on_what_it_delivers(show):
    """It delivers 30 for 151, and sells 10, 20, 30 and 30 of them at 10."""
    page = show(two_mills() | parsed({"prices": "price\n10"}), alpha=0.75)
    assert [figure(page, name) for name in ("value", "cvar")] == ["74", "−51"]
    assert "The chance of a loss is 25%" in page.inner_text("#risk")


@pytest.mark.parametrize("located", [True, False])
def test_picking_a_period_and_pointing(show, located):
    tables = growing()
    tables["sites"] = {
        name: values for name, values in tables["sites"].items() if located or name not in ("lat", "lon")
    }
    tables["sites"]["earliest"][3], tables["periods"]["budget"][1] = "2031", 60  # so Old serves 2030
    page = show(tables, "--currency", "€", **GROWTH)
    assert len(page.locator(".link").evaluate_all(SHOWN)) == 4
    assert tip_on_line(page, 0)[-2:] == ["30 pump", "Transport costs €30"]
    for period, open_one, idle_one, width in (("2030", "Old", "Hub", 7 / 3**0.5), ("2031", "Hub", "Old", 7)):
        page.select_option("#period", label=period)
        assert page.inner_text("#shown") == f"in {period}"
        assert page.locator(".link").evaluate_all(SHOWN) == pytest.approx([width] * 2)
        assert ["idle" in mark(page, name).get_attribute("class") for name in (open_one, idle_one)] == [False, True]
    mark(page, "Hub").hover()
    lines = ["Hub", "distribution centre, 2031", "Receives 30 pump", "Sends 30 pump", "Costs €41"]
    assert page.inner_text("#tip").splitlines() == lines
    page.mouse.move(0, 0)
    assert page.is_hidden("#tip")


def test_picking_an_item_and_reading_without_the_script(show, browser, tmp_path):
    page = show(bicycles(), alpha=0.7, beta=0.7, gap=0.05)
    flows = clscn.read_result(tmp_path / "plan").tables["flows"]
    shipments = list(zip(*(flows[name] for name in ("origin", "destination", "item", "used", "period")), strict=True))
    for label, used in (("city bike", 0), ("used city bike", 1)):
        page.select_option("#item", label=label)
        page.select_option("#period", label=(period := flows["period"][-1]))
        pairs = {row[:2] for row in shipments if row[2:] == ("city bike", used, period)}
        assert len(page.locator(".link.back" if used else ".link.out").evaluate_all(SHOWN)) == len(pairs) > 0
        assert not page.locator(".link.out" if used else ".link.back").evaluate_all(SHOWN)

    plain = browser.new_context(java_script_enabled=False).new_page()
    plain.goto(page.url)
    assert plain.is_hidden(".pickers") and plain.is_visible(".drawing")
    hints = [hint.split(":")[0] for hint in plain.locator(".link title").all_text_contents()]
    assert sorted(hints) == sorted({f"{origin} → {end}" for origin, end, *_ in shipments})


@pytest.mark.slow
def test_baselines_choices_cases_and_foresight(show, tmp_path):
    def study(instance, _):
        clscn.study(instance, out=tmp_path / "study", gap=0, **GROWTH)
        clscn.alternatives(instance, base := tmp_path / "study" / "base", within=0.3)
        clscn.simulate(instance, base, out=base)
        report(instance, base, "--baselines", "--xlsx")

    page = show(growing(), before=study, **GROWTH)
    page.goto((tmp_path / "study" / "base" / "report.html").as_uri())
    assert "246 better than today's network, which cannot give the service" in page.inner_text(".lead")
    assert ["Today's network", "2", "225.00", "246", "0%"] in rows(page, "#baselines")
    assert "is this very design" in page.inner_text("#baselines")
    assert ["Use Works", "leaving it out", "no plan is possible"] in rows(page, "#firm-choices")
    assert ["Use Hub", "leaving it out"] in [row[:2] for row in rows(page, "#toss-up-choices")]
    slump = ["slump\nquantity in demand × 0.25", "111.20", "0", "−360", "100%", "With Works (small)"]
    assert rows(page, "#case-values")[1] == slump
    assert rows(page, "#regret") == [["base", "–", "42.4", "42.4"], ["slump", "infeasible", "–", "infeasible"]]
    assert [row[1] for row in rows(page, "#foresight")] == ["209.20", "209.20"]
    sheets = sheets_of(tmp_path / "study" / "base" / "report.xlsx")
    assert {"baselines", "alternatives", "cases", "regret", "foresight"} <= set(sheets)

"""What `clscn report` writes and refuses."""

import zipfile

import numpy as np
import pytest
from report_cases import report, sheets_of, solved, two_mills

from clscn_decomp import read_result
from clscn_decomp._report import wording, workbook
from support.cases import known_cases
from support.commands import summary_in
from support.in_process import clscn


@pytest.fixture
def mills(write_instance, tmp_path):
    instance = write_instance(two_mills())
    return instance, solved(instance, tmp_path / "plan", alpha=0.75)


@pytest.mark.slow
def test_the_page_goes_into_the_result_and_is_the_same_each_time_and_under_mpi(mills, tmp_path):
    instance, result = mills
    assert f"Wrote the report to {result / 'report.html'}" in clscn("report", instance, result, ranks=2).stdout
    report(instance, result, "--out", tmp_path / "new" / "again.html")
    page = (result / "report.html").read_text(encoding="utf-8")
    assert page == (tmp_path / "new" / "again.html").read_text(encoding="utf-8")
    assert str(tmp_path) not in page
    assert not (result / "report.xlsx").exists()


def test_a_new_result_removes_the_old_page_but_nobody_elses(mills):
    instance, result = mills
    report(instance, result)
    solved(instance, result, alpha=0.5)
    assert not (result / "report.html").exists()
    (result / "report.html").write_text("<p>mine")
    solved(instance, result)
    assert "would replace" in report(instance, result, code=2).stderr
    assert (result / "report.html").read_text() == "<p>mine"


def test_a_result_of_other_data_is_refused(mills, write_instance):
    _, result = mills
    changed = write_instance(two_mills(demand=(10, 20, 30, 41)), "changed")
    assert "was not solved from" in clscn("report", changed, result, code=2).stderr
    assert not (result / "report.html").exists()


def test_an_edited_result_is_refused(mills):
    instance, result = mills
    flows = result / "flows.csv"
    flows.write_text(flows.read_text().replace("Depot,Town", "Depot,Village"))
    assert "Village" in report(instance, result, code=1).stderr
    assert not (result / "report.html").exists()


def test_the_page_cannot_replace_a_table(mills):
    instance, result = mills
    assert "ends in .html" in clscn("report", instance, result, "--out", instance / "sites.csv", code=2).stderr


def test_the_workbook_replaces_an_earlier_one_but_nobody_elses(mills, tmp_path):
    instance, result = mills
    for _ in range(2):
        report(instance, result, "--xlsx")
    clscn("init", tmp_path / "network.xlsx")
    before = (tmp_path / "network.xlsx").read_bytes()
    assert "would replace" in report(instance, result, "--xlsx", "--out", tmp_path / "network.html", code=2).stderr
    assert (tmp_path / "network.xlsx").read_bytes() == before


def test_the_workbook_holds_every_table_with_names_as_text(write_instance, tmp_path):
    scenarios = ["007", "{=A1}", "<r><b></r>", "mailto:a"]
    instance = write_instance(two_mills(near="=1+1", town="<b>", scenarios=scenarios))
    result = solved(instance, tmp_path / "plan", alpha=0.75)
    report(instance, result, "--xlsx")
    sheets = sheets_of(result / "report.xlsx")
    for name, table in read_result(result).tables.items():
        header, *rows = sheets[name]
        assert header == list(table)
        for row, written in zip(rows, zip(*table.values(), strict=True), strict=True):
            assert row == pytest.approx(["" if value is None else value for value in written])
    assert [row[0] for row in sheets["outcomes"][1:]] == scenarios
    assert dict(sheets["summary"])["objective"] == pytest.approx(151)
    assert dict(sheets["summary"])["open.=1+1"] == "default"
    with zipfile.ZipFile(result / "report.xlsx") as archive:
        content = b"".join(map(archive.read, archive.namelist()))
    assert b"<f>" not in content and b"<hyperlink " not in content


def test_a_table_too_long_for_a_sheet_goes_on_in_the_next(mills, monkeypatch):
    monkeypatch.setattr(workbook, "SHEET_ROWS", 3)
    report(*mills, "--xlsx")
    sheets = sheets_of(mills[1] / "report.xlsx")
    assert [row[0] for row in sheets["outcomes"] + sheets["outcomes 2"]] == [
        "scenario",
        "s0",
        "s1",
        "s2",
        "scenario",
        "s3",
    ]


def test_rounding_never_flatters():
    assert [wording.percent(share) for share in (0.9999, 1, 0.00004, 0)] == ["99.99%", "100%", "0.004%", "0%"]
    assert [wording.gap(share) for share in (0.04531, 0.001, 2e-6, 1e-12)] == ["4.54%", "0.1%", "0.01%", "0%"]


def test_money_is_rounded_to_three_digits_behind_its_sign():
    amounts = 1_234_567_890, 999_600, -45_678, 0.5, -1e-12
    assert list(map(wording.Money("€", 1e8).rounded, amounts)) == ["€1.23bn", "€1m", "−€45,700", "€0.5", "€0"]
    francs = wording.Money("CHF", 2e6)
    assert (francs.rounded(2e6), francs.scaled(-45_678), francs.unit) == ("CHF\xa02m", "−46", "CHF\xa0thousand")


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=[] if case.name == "network03" else pytest.mark.slow, id=case.name)
        for case in {case.name: case for case in known_cases("general")}.values()  # one set of flags for each
    ],
)
def test_the_tables_of_any_network_add_up_to_its_summary(case, tmp_path):
    result = solved(case.folder, tmp_path / "plan", **case.keywords | {"gap": 0.2})
    report(case.folder, result, "--xlsx")
    summary, sheets = summary_in(result), sheets_of(result / "report.xlsx")
    if summary["objective"] is None:
        assert "cash_flow" not in sheets
        return
    cash, sites, risk = (
        dict(zip(header, zip(*rows, strict=True), strict=True))
        for header, *rows in map(sheets.get, ("cash_flow", "site_costs", "risk"))
    )
    paid = summary["objective"] - summary["cost"].get("lost_revenue", 0) - summary["cost"].get("risk", 0)
    net = pytest.approx((summary["revenue"] or 0) - paid, rel=1e-6)
    assert sum(cash["discounted"]) == net
    assert np.dot(risk["probability"], risk.get("net_value") or np.negative(risk["cost"])) == net
    assert sum(sites["total"]) == pytest.approx(sum(cash["investment"] + cash["running_cost"]))
    traced = sum(row[-1] for row in sheets.get("cost_to_serve", [[]])[1:])
    untraced = {"shortage", "backorders", "surplus", "fees"}
    if not any(row[3] < 0 for row in sheets["accounts"][1:] if row[2] not in ("closing", "residual")):
        running = sum(cash["running_cost"]) - sum(row[3] for row in sheets["accounts"] if row[2] in untraced)
        assert -1e-6 <= traced <= running * (1 + 1e-9), "no cost is counted twice"
    assert all(row[-1] != "missed" or row[-2] != "" for row in sheets.get("rules", ())), "only with a fee"

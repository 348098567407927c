"""Encodings, old workbooks, hidden cells, matrices, and the instances in `faults` that were once misread."""

import csv
import datetime
import io
import re
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st
from input_support import LINE, LOOP, faults, faults_at, place, read, save_folder, save_workbook

from clscn_decomp._files.input import fingerprint, read_problem
from clscn_decomp._files.input.formats import delimited
from clscn_decomp._files.input.formats.workbook import Workbook
from clscn_decomp._files.input.schema import Schema
from support.commands import python
from support.in_process import clscn

FAULTS, SAVED = Path(__file__).parent / "faults", Path(__file__).parent / "saved"
SITES = (FAULTS / "cost-matrix/net/sites.csv").read_text()
NET = {"sites": SITES, "demand": "market,quantity\nAsh,40\nElm,30"}
FREIGHT = (FAULTS / "month-spelt-two-ways/net/freight.csv").read_text()


def rewritten(path, change):
    """The workbook with `change` applied to the text of each of its parts."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, change(text))
    return path


WESTERN = "Köln|Orléans|São Paulo|Århus|Tromsø|Genève|A Coruña|Gießen|Città|Côte d’Azur|North – East|Cœur|Acme®"  # noqa: RUF001
WESTERN += "|Tube ½|À la carte|Ñuble|Sète 5€|Tromsø Umeå|Forlì"


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *(("cp1252", name) for name in WESTERN.split("|")),
        *((encoding, "Köln 東京 1") for encoding in ("utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("cp932", "東京 さいたま"),
        ("gb18030", "北京 上海 广州"),
        ("cp1253", "Αθήνα Πάτρα"),
        ("cp1250", "Wrocław Białystok Łódź"),
    ],
)
def test_a_short_file_keeps_its_one_name(tmp_path, encoding, name):
    files = {
        "sites.csv": f"site,kind\r\nP,plant\r\nD,dc\r\n{name},market\r\n".encode(encoding),
        "demand.csv": f"market;quantity\r\n{name};10\r\n".encode(encoding),
    }
    assert read_problem(save_folder(tmp_path, LINE, files)).network.sites[2].name == name


@pytest.mark.parametrize("encoding", ["mac_roman", "cp850"])
@pytest.mark.parametrize("name", ["Köln", "Orléans", "São Paulo", "Genève"])
def test_an_old_code_page_may_be_misread_but_not_in_silence(tmp_path, encoding, name):
    demand = f"scenario,market,quantity\n{name},M,1\n".encode(encoding)
    (warning,) = read_problem(save_folder(tmp_path, LINE, {"demand.csv": demand})).warnings
    assert "demand.csv is not UTF-8" in warning.problem


@pytest.mark.parametrize("offset", [65_535, 199_999, (1 << 20) - 1])
def test_utf8_whose_first_accent_lies_across_a_round_offset(tmp_path, offset):
    start = "scenario,market,quantity,notes\na,M,1,"
    text = start + "x" * (offset - len(start) - 1) + "\nété,M,1,"
    problem = read_problem(save_folder(tmp_path, LINE, {"demand.csv": text}))
    assert (problem.scenarios, problem.warnings) == (("a", "été"), ())


def test_a_code_page_is_noticed_long_after_a_plain_start(tmp_path):
    text = "scenario,market,quantity,notes\na,M,1," + "x" * 100_000 + "\nKöln,M,1,"
    (warning,) = read_problem(save_folder(tmp_path, LINE, {"demand.csv": text.encode("cp1252")})).warnings
    assert "demand.csv is not UTF-8" in warning.problem


def test_a_fault_names_the_encodings_that_may_have_caused_it(tmp_path):
    said = "\n".join(map(str, faults_at(FAULTS / "encoding-russian-capitals/net")))
    assert "sites.csv is not UTF-8. It was read as cp" in said and "CSV UTF-8" in said
    sites = (LINE["sites"] + "\nKöln,market").encode("mac_roman")
    unknown, guess = faults_at(save_folder(tmp_path, LINE, {"sites.csv": sites, "demand.csv": "market,qty\nKöln,1"}))
    assert (unknown.table, "sites.csv is not UTF-8" in guess.problem) == ("demand", True)


def test_text_and_east_asian_dates_in_a_workbook(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "demand.xlsx", {"date_1904": True}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["market", "product", "quantity", "period"])
        for month, style in enumerate((31, 55, 57, 58), 1):
            sheet.write_row(month, 0, ["M", "bolt_x1000_box", 1])
            sheet.write_datetime(month, 3, datetime.date(2025, month, 1), book.add_format({"num_format": style}))
    network = read_problem(save_folder(tmp_path, {name: LINE[name] for name in ("sites", "freight")})).network
    assert network.products == ("bolt_x1000_box",)
    assert network.periods == ("2025-01-01", "2025-02-01", "2025-03-01", "2025-04-01")


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    rows=st.lists(st.lists(st.text('ab ,"\né', max_size=4), min_size=1, max_size=4), max_size=8),
    gap=st.sampled_from(["", " "]),
    block=st.sampled_from([64, 1 << 20]),
)
def test_rows_are_those_of_the_csv_module_at_every_block_size(tmp_path_factory, rows, gap, block):
    quoted = ([f'"{cell.replace(chr(34), chr(34) * 2)}"' for cell in row] for row in [["x", "y"], *rows])
    text = "\r\n".join(map(f",{gap}".join, quoted))
    path = tmp_path_factory.getbasetemp() / "rows.csv"
    path.write_bytes(text.encode("utf-8-sig"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "_BLOCK", block)
        found = delimited.TextFile(path, Schema("rows", ())).rows()
    expected = csv.reader(io.StringIO(text, newline=""), skipinitialspace=True)
    assert found == [(*(cell or None for cell in row), *[None] * (len(found[0]) - len(row))) for row in expected]


def test_a_large_file_with_spaces_before_its_quotes(tmp_path):
    text = '"scenario", "market", "quantity"\n' + "".join(f'"a, {n:040}", "M", 5\n' for n in range(45_000))
    problem = read_problem(save_folder(tmp_path, LINE, {"demand.csv": text}))
    assert (problem.demand.sum(), problem.scenarios[-1]) == (225_000, f"a, {44_999:040}")


@pytest.mark.parametrize("block", [32, 1 << 20])
def test_a_late_decimal_comma_makes_an_early_point_ambiguous(tmp_path, monkeypatch, block):
    monkeypatch.setattr(delimited, "_BLOCK", block)
    text = "period;market;quantity\n1;M;1.234\n2;M;2.5\n3;M;7\n4;M;7\n5;M;7\n6;M;7\n7;M;2,5"
    (fault,) = faults_at(save_folder(tmp_path, LINE, {"demand.csv": text}))
    assert (place(fault), "ambiguous" in fault.problem) == (("demand", 2, "quantity"), True)


@pytest.mark.parametrize("name", ["book.xls", "book.ods"])
def test_other_workbooks(name):
    problem = read_problem(SAVED / name)
    assert (problem.network.sites[2].name, problem.demand.ravel().tolist()) == ("Köln", [10, 12.5])
    (warning,) = problem.warnings
    assert "#N/A may be read as a blank" in warning.problem
    rows, _ = Workbook(SAVED / name).rows("_history", Schema("history", ()))
    assert (len(rows), rows[-1]) == (25, ["2022-12", 123])


def strict(text):
    return re.sub(r"schemas.openxmlformats.org/(spread\w+|office\w+)/2006", r"purl.oclc.org/ooxml/\1", text)


@pytest.mark.parametrize(
    "change",
    [
        strict,
        lambda text: text.replace('<family val="2"/>', '<family val="34"/>'),
        lambda text: re.sub(r'<dimension ref="[^"]*"', '<dimension ref="A1"', text),
    ],
    ids=["strict", "bad style", "wrong dimension"],
)
def test_workbooks_from_other_programs(tmp_path, change):
    assert fingerprint(read_problem(rewritten(save_workbook(tmp_path / "book.xlsx"), change))) == fingerprint(read())


@pytest.mark.parametrize("change", [strict, lambda text: text.replace(' r="E3"', "")], ids=["strict", "no address"])
def test_an_error_in_a_cell_from_another_program(tmp_path, change):
    def edit(book):
        book.get_worksheet_by_name("sites").write_formula("E3", "=NA()", None, "#N/A")

    path = rewritten(save_workbook(tmp_path / "book.xlsx", edit=edit), change)
    (fault,) = faults_at(path)
    assert (place(fault), "#N/A" in fault.problem) == (("sites", 3, "capacity"), True)


def test_an_uncalculated_formula_beside_a_calculated_one(tmp_path):
    def edit(book):
        book.get_worksheet_by_name("sites").write_formula("D2", "=50*2", None, 100)
        book.get_worksheet_by_name("sites").write_formula("D4", "=10*2")

    (fault,) = faults_at(save_workbook(tmp_path / "book.xlsx", edit=edit))
    assert (place(fault), "no stored value" in fault.problem) == (("sites", 4, "fixed_cost"), True)
    # Once a spreadsheet program has calculated the workbook, a 0 is a result.
    calculated = rewritten(tmp_path / "book.xlsx", lambda text: text.replace(' fullCalcOnLoad="1"', ""))
    assert read_problem(calculated).network.facilities[2].fixed_cost == 0


def test_hidden_sheets_rows_and_columns_are_pointed_out(tmp_path):
    found = {w.table: w.problem for w in read_problem(FAULTS / "hidden-sheet-and-row/net.xlsx").warnings}
    assert "is hidden, but is read" in found["site_counts"]
    assert re.fullmatch(r"Hidden or filtered out, but read: row \d\.", found["sites"])

    def edit(book):
        book.get_worksheet_by_name("sites").set_column("D:E", None, None, {"hidden": True})
        book.get_worksheet_by_name("bom").set_column("H:XFD", None, None, {"hidden": True})
        book.get_worksheet_by_name("bom").set_row(20, None, None, {"hidden": True})

    (warning,) = read_problem(save_workbook(tmp_path / "book.xlsx", edit=edit)).warnings
    assert warning.problem.endswith("columns D, E.")


@pytest.mark.parametrize(
    ("frequency", "periods"),
    [("M", ("2025-01", "2025-02")), ("Q", ("2025Q1", "2025Q2")), ("W", ("2024-12-30", "2025-01-06"))],
)
def test_pandas_periods_in_parquet(tmp_path, frequency, periods):
    (save_folder(tmp_path, LINE) / "demand.csv").unlink()
    months = pd.period_range(datetime.date(2025, 1, 1), periods=2, freq=frequency)
    pd.DataFrame({"market": "M", "period": months, "quantity": [1, 2]}).to_parquet(tmp_path / "demand.parquet")
    assert read_problem(tmp_path).network.periods == periods
    if frequency == "M":  # where pandas has not told pyarrow of its types
        source = "import sys, clscn_decomp._files.input as i; print(*i.read_problem(sys.argv[1]).network.periods)"
        assert python(source, tmp_path).stdout.split() == list(periods)


def test_freight_as_a_matrix():
    long = fingerprint(read(NET, freight=FREIGHT))
    assert fingerprint(read_problem(FAULTS / "cost-matrix/net")) == long
    body = ",North,South,Ash,Elm\nMill,1,1,,\nNorth,,,1,5\nSouth,,,5,1"
    turned = ",Mill,North,South\nNorth,1,,\nSouth,1,,\nAsh,,1,5\nElm,,5,1"
    for matrix in (body, "From / To" + body, "destination" + turned, "To / From" + turned):
        assert fingerprint(read(NET, freight=matrix)) == long
    (fault,) = faults(NET, freight=FREIGHT, lanes="origin" + body)
    assert "This is a matrix" in fault.problem


def test_other_tables_across_the_header():
    wide = read(bom="product,n\na,4", costs="activity,1,2\nproduce,3,5")
    assert fingerprint(wide) == fingerprint(read(costs="activity,period,unit_cost\nproduce,1,3\nproduce,2,5"))


def test_a_misspelt_market_in_the_header():
    (fault,) = faults_at(FAULTS / "misspelt-market-in-header/net")
    assert (fault.problem[:22], fault.remedy[:19]) == ("Unknown market 'Elmm'.", "Did you mean 'Elm'?")


def test_a_second_header_over_a_total():
    sites = LINE["sites"] + "\nN,market"
    problem = read(LINE, sites=sites, demand="market,Jan,Feb\nM,1,2\nN,3,4\n,,\n,Jan,Feb\nTotal,4,6")
    assert problem.demand.ravel().tolist() == [1, 2, 3, 4]
    assert "taken for a total" in problem.warnings[0].problem


def test_costs_by_scenario_are_refused():
    (fault,) = faults_at(FAULTS / "scenario-column-in-costs/net")
    assert (place(fault), "cost_factors" in fault.remedy) == (("costs", 1, "scenario"), True)


@pytest.mark.parametrize(
    ("table", "text", "words"),
    [
        ("costs", "activity,Product,unit_cost\nproduce,a,1\ncollect,b,2", "Rename it to 'item'"),
        ("products", "product,period\na,1\nb,2", "every period"),
        ("freight", "item,Scenario,unit_cost\n,,1\na,s1,2", "every scenario"),
        ("products", "product,scenario\na,base\nb,base", "every scenario"),
        ("costs", "activity,Mode,unit_cost\nproduce,van,1", "every mode"),
        ("returns", "market,age,fraction\nM,0,0.1", "every market"),
        ("bom", "product,component,technology,quantity\na,n,new,1", "every technology"),
    ],
)
def test_an_unread_index_is_a_fault(table, text, words):
    assert words in str(faults(LOOP, **{table: text})[0])


def test_an_index_that_is_set_aside_is_no_fault():
    assert not read(products="product,_period\na,1\nb,2").warnings


def test_warehouses_without_a_plant(tmp_path):
    done = clscn("solve", FAULTS / "warehouses-without-plant/net", "--out", tmp_path / "plan", code=3)
    words = " ".join((done.stdout + done.stderr).split())
    assert "there is no plant" in words and "Add a plant" in words


@pytest.mark.parametrize("method", ["benders", "monolithic", "ph"])
def test_a_scenario_within_the_tolerance_of_a_capacity(out, method):
    net = FAULTS / "tolerance-edge/net"
    clscn("solve", net, "--policy", "adaptive", "--alpha", 0.75, "--method", method, "--out", out)
    assert re.search(r"costs 1,700,1(50|75)\.00", clscn("verify", net, out).stdout)


def test_a_solve_that_runs_out_of_time_leaves_the_earlier_plan(out):
    net = FAULTS / "no-plan-replaces-plan/net"
    clscn("solve", net, "--out", out)
    assert "Kept the earlier result" in clscn("solve", net, "--time-limit", 1e-9, "--out", out, code=4).stdout
    assert "costs 360.00" in clscn("verify", net, out).stdout


def test_a_month_spelt_two_ways_is_one_period():
    problem = read_problem(FAULTS / "month-spelt-two-ways/net")
    assert (problem.network.periods, problem.demand.ravel().tolist()) == (("2025-01", "2025-02"), [40, 40, 30, 30])
    (fault,) = faults_at(FAULTS / "month-spelt-two-ways/followed")
    assert (fault.table, "one spelling" in fault.remedy) == ("periods", True)

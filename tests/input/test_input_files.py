"""Files as people save them give the result of the clean ones."""

import datetime
import gzip
import zipfile
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from input_support import LINE, LOOP, columns_of, faults, faults_at, place, read, save_folder, save_workbook

from clscn_decomp._files.input import fingerprint, read_problem
from clscn_decomp._files.input.formats import delimited, workbook
from support.commands import python

DEMAND = LOOP["demand"]
HEADER, BODY = DEMAND.split("\n", 1)
SEMICOLONS = DEMAND.replace(",", ";").replace(".", ",")


def assert_clean_result(problem):
    assert fingerprint(problem) == fingerprint(read())


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("demand.csv", SEMICOLONS),
        ("demand.csv", "sep=;\r\n" + SEMICOLONS.replace("\n", "\r\n")),
        ("demand.csv", DEMAND.replace("\n", "\r")),
        ("Demand.TSV", DEMAND.replace(",", "\t")),
        ("demand.csv.gz", gzip.compress(DEMAND.encode(), mtime=0)),
        ("demand.csv", DEMAND.encode("utf-8-sig")),
        ("demand.txt", DEMAND.replace(",", "\t").encode("utf-16")),
        ("demand.csv", DEMAND.encode("utf-16-le")),
        ("demand.csv", f"Demand, as of May\n\nScenario,base\n{DEMAND}\n\nSource: sales"),
        ("demand.csv", f"{HEADER}\n,,,,units\n{BODY}\nTotal,,,,100.5"),
        ("demand.csv", DEMAND.replace("\ns2,M,a", f"\n,,,,\n\n# the second file\n{HEADER}\ns2,M,a")),
        ("demand.csv", " Scenario , MARKET,Product,Period,Quantity (units)\n" + BODY.replace(",M,", ", m ,")),
        ("demand.csv", DEMAND.replace(",1,", ",1.0,").replace(",10", ",1e1").replace("\n", ",\n") + ","),
        ("demand.csv", f"{HEADER},Notes\n" + BODY.replace(",10", ',10,"two\nlines, quoted"')),
        (
            "demand.csv",
            "scenario,market,product,1,2,Total,Notes\ns1,M,a,10,,10,x\ns1,M,b,,20,20,\ns2,M,a,30\ns2,M,b,,40.5",
        ),
        ("demand.csv", "market;product;period;s1;s2\nM;a;1;10;30\nM;b;2;20;40,5"),
        ("demand.csv", "scenario,market,period,a,b\ns1,M,1,10,\ns1,M,2,,20\ns2,M,1,30,\ns2,M,2,,40.5"),
    ],
    ids=range(17),
)
def test_saved_forms_of_demand(tmp_path, name, content):
    assert_clean_result(read_problem(save_folder(tmp_path, files={name: content})))


@pytest.mark.parametrize(
    ("delimiter", "cells", "expected"),
    [
        (",", ["1,234.5", "1,234", "1.234"], [1234.5, 1234, 1.234]),
        (",", ["1.234", "7"], [1.234, 7]),
        (",", ["1,234,567", "12,34,567", "1,234"], [1234567, 1234567, 1234]),
        (";", ["1.234", "1,234", "2,5"], [1234, 1.234, 2.5]),
        (";", ["1.234", "2.5"], [1.234, 2.5]),
        (";", ["1\u00a0234,5 €", "CHF 1'234.50", "0,125"], [1234.5, 1234.5, 0.125]),
        ("\t", ["$12", "7%", ".5", "+3", "1E3"], [12, 0.07, 0.5, 3, 1000]),
    ],
)
def test_numbers_as_people_write_them(tmp_path, delimiter, cells, expected):
    rows = [["period", "market", "quantity"], *([str(n), "M", f'"{cell}"'] for n, cell in enumerate(cells))]
    save_folder(tmp_path, LINE, {"demand.csv": "\n".join(map(delimiter.join, rows))})
    assert read_problem(tmp_path).demand.ravel().tolist() == expected


@pytest.mark.parametrize("cell", ["(2.5)", "-$2.50", "$(2.50)", "−2,5", "2.5-"])
def test_negative_numbers(cell):
    assert read(costs={"activity": ["collect"], "unit_cost": [cell]}).network.site_cost["collect"].min() == -2.5


@pytest.mark.parametrize(
    ("content", "where", "words"),
    [
        ('title\nmarket,period,quantity\nM,1,5\n\nM,2,"1,234"', ("demand", 5, "quantity"), "'1,234' is ambiguous"),
        ("market;quantity\nM;1.234", ("demand", 2, "quantity"), "Write 1234 or 1.2340"),
        ("market,quantity\nM,1,5", ("demand", 2, "C"), "more cells than the header"),
        ("market,quantity\nM,12 34", ("demand", 2, "quantity"), "not a number"),
        ("market,Jan,Feb\nM,1,x", ("demand", 2, "Feb"), "'x' is not a number"),
        ("market,x,y\nM,1,2", ("demand", 1, None), "could each be"),
        ("market,quantity,Quantity\nM,1,2", ("demand", 1, "quantity"), "share a name"),
        ('market,quantity\nM,"1\nM,2\n', ("demand", 2, None), "never closes"),
        ('market,quantity,notes\n"M ""a"",1\nM,2', ("demand", 2, None), "never closes"),
        (gzip.compress(b"market,quantity\nM,1", mtime=0)[:-9], ("demand", None, None), "cut short"),
        (b"PK\3\4", ("demand", None, None), "not a text file"),
    ],
)
def test_faults_in_text_files(tmp_path, content, where, words):
    (fault,) = faults_at(save_folder(tmp_path, LINE, {"demand.csv": content}))
    assert place(fault) == where
    assert words in str(fault)


@pytest.mark.parametrize(
    ("encoding", "names", "warnings"),
    [
        ("utf-8", ("007", "7", "NA", "null", "1e3", "Total"), 0),
        ("cp1252", ("Köln", "Orléans"), 1),
        ("cp1250", ("Łódź", "Wrocław", "Gdańsk"), 1),
        ("cp1251", ("Москва", "Казань"), 1),
    ],
)
def test_names_survive(tmp_path, encoding, names, warnings):
    text = "scenario,market,quantity\n" + "".join(f"{name},M,1\n" for name in names)
    problem = read_problem(save_folder(tmp_path, LINE, {"demand.csv": text.encode(encoding)}))
    assert (problem.scenarios, len(problem.warnings)) == (names, warnings)


def test_a_market_called_total_is_data():
    sites = LINE["sites"] + "\nTotal,market"
    assert read(LINE, sites=sites, demand="market,quantity\nM,10\nTotal,3").demand.ravel().tolist() == [10, 3]


def test_a_file_of_many_blocks_keeps_values_rows_and_a_late_accent(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK", 1 << 16)
    quantities = np.random.default_rng(0).uniform(1, 500, 60_000).tolist()
    text = "scenario,market,quantity\n" + "".join(f"s{row},M,{value}\n" for row, value in enumerate(quantities))
    assert len(text) > 1 << 20
    problem = read_problem(save_folder(tmp_path, LINE, {"demand.csv": (text + "Köln,M,1\n").encode()}))
    assert (problem.demand.ravel().tolist(), problem.scenarios[-1]) == ([*quantities, 1], "Köln")
    (fault,) = faults_at(save_folder(tmp_path, LINE, {"demand.csv": text + "\nlast,M,nan\n"}))
    assert place(fault) == ("demand", 60_003, "quantity")


def test_small_instances_load_no_heavy_library(tmp_path):
    source = "import sys, clscn_decomp._files.input as i; i.read_problem(sys.argv[1]); print(*sys.modules)"
    assert not {"pandas", "scipy", "python_calamine"} & set(python(source, save_folder(tmp_path)).stdout.split())


def test_paths_that_hold_no_instance(tmp_path):
    save_folder(tmp_path, files={"demand.csv": DEMAND, "demand.tsv": DEMAND, "book.xlsx": "text", "old.xls": ""})
    assert "Both 'demand.csv' and 'demand.tsv'" in str(faults_at(tmp_path)[0])
    for name, words in [
        ("sites.csv", "folder"),
        ("book.xlsx", "damaged"),
        ("old.xls", ".xlsx"),
        ("bok.xlsx", "book.xlsx?"),
    ]:
        (fault,) = faults_at(tmp_path / name)
        assert words in str(fault)


def test_tables_in_memory_and_parquet(tmp_path):
    import pandas as pd

    columns = columns_of(DEMAND) | {"period": np.array([1.0, 2, 1, 2]), "quantity": np.array([10, 20, 30, 40.5])}
    frame = pd.DataFrame(columns).astype({"scenario": "category", "quantity": "Float64"}).set_index("market")
    table = pa.table(columns | {"quantity": pa.array([Decimal(10), Decimal(20), Decimal(30), Decimal("40.5")])})
    blanks = {"origin": [float("nan"), pd.NA, None], "period": [1, 2.0, np.int8(2)], "unit_cost": [1, 1, 1]}
    for demand, freight in [
        (columns, blanks),
        (frame, pd.DataFrame(blanks)),
        (table, pa.table({"mode": [None], "unit_cost": [1]})),
    ]:
        assert_clean_result(read(demand=demand, freight=freight))
    (save_folder(tmp_path) / "demand.csv").unlink()
    pq.write_table(table, tmp_path / "demand.parquet")
    assert_clean_result(read_problem(tmp_path))
    assert "no number" in faults(demand=columns | {"quantity": np.array([1, np.nan, 1, 1])})[0].problem


def test_a_workbook_with_formulas_merged_cells_and_strays(tmp_path):
    def edit(book):
        sites = book.get_worksheet_by_name("sites")
        sites.merge_range("A2:A3", "P")
        sites.write_formula("D2", "=50*2", None, 100)
        sites.write("XFD1048570", "solver setting")
        sites.write("A5000", "checked in May")
        sites.write("L30", "remember to ask")
        book.add_worksheet("_scratch").write_formula("XFD1048576", "=1/0", None, "#DIV/0!")

    problem = read_problem(save_workbook(tmp_path / "book.xlsx", edit=edit))
    assert_clean_result(problem)
    assert "'remember to ask' is taken for a total or a footnote" in problem.warnings[1].problem
    assert "XFD1048570" in problem.warnings[0].problem


@pytest.mark.parametrize("stray", ["AZ900000", "XFD3000"])
def test_a_far_stray_cell_is_named_and_skipped(tmp_path, stray):
    book = save_workbook(tmp_path / "book.xlsx", edit=lambda book: book.get_worksheet_by_name("bom").write(stray, 1))
    problem = read_problem(book)
    assert_clean_result(problem)
    assert [warning.problem.endswith(f"not read: {stray}.") for warning in problem.warnings] == [True]


def test_dates_across_the_columns_of_a_worksheet(tmp_path):
    def edit(book):
        months = [datetime.date(2025, 2, 1), datetime.date(2025, 1, 1)]
        book.get_worksheet_by_name("demand").write_row("B2", months, book.add_format({"num_format": "mmm-yy"}))

    problem = read_problem(save_workbook(tmp_path / "book.xlsx", LINE | {"demand": "Forecast\nMarket\nM,5,6"}, edit))
    assert (problem.network.periods, problem.demand.ravel().tolist()) == (("2025-01-01", "2025-02-01"), [6, 5])


@pytest.mark.parametrize(
    ("formula", "value", "words"),
    [
        ("=2*20", "", "no stored value"),
        ("=2*20", 0, "no stored value"),
        ("=1/0", "#DIV/0!", "#DIV/0!"),
        (None, "1,234", "ambiguous"),
    ],
)
def test_a_doubtful_cell_is_named_and_never_taken_for_a_blank(tmp_path, formula, value, words):
    def edit(book):
        sites = book.get_worksheet_by_name("sites")
        if formula:
            sites.write_formula("E3", formula, None, value)
        else:
            sites.write_string("E3", value)

    (fault,) = faults_at(save_workbook(tmp_path / "book.xlsx", edit=edit))
    assert place(fault) == ("sites", 3, "capacity")
    assert words in fault.problem
    assert "cell E3" in fault.problem


def test_oversized_worksheets_are_refused(tmp_path, monkeypatch):
    def diagonal(book):
        for step in range(1, 200):
            book.get_worksheet_by_name("bom").write(step * 900, step * 80, 1)

    (fault,) = faults_at(save_workbook(tmp_path / "book.xlsx", edit=diagonal))
    assert (fault.table, fault.problem[:9]) == ("bom", "Too large")
    assert "from A1 to WNI179101" in fault.problem and "Ctrl+End" in fault.remedy
    with zipfile.ZipFile(tmp_path / "book.xlsx", "a") as archive:
        archive.writestr("xl/padding.xml", " " * 100_000)
    monkeypatch.setattr(workbook, "MAX_WORKBOOK_BYTES", 100_000)
    assert faults_at(tmp_path / "book.xlsx")[0].problem.startswith("Too large")


@pytest.mark.parametrize(
    ("cell", "value"),
    [("CHF 12.-", 12), ("1.200,–", 1200), (" $ -  ", 0), ("- €", 0), ("$180,000", 180_000), ("£1.250", 1.25)],
)
def test_prices_as_accountants_write_them(cell, value):
    assert (
        read(costs={"activity": ["collect"], "unit_cost": [cell]}).network.site_cost["collect"].sum() == 2 * 2 * value
    )


def test_points_that_may_mark_thousands_are_never_taken_silently():
    assert "ambiguous" in faults(LINE, demand="market,quantity\nM,180.000 €")[0].problem
    (warning,) = read(LINE, demand="period,market,quantity\n1,M,180.000\n2,M,900").warnings
    assert "'180.000' is read as 180" in warning.problem
    assert not read(LINE, demand="period,market,quantity\n1,M,180.120\n2,M,101.234\n3,M,150.001").warnings


def test_dashes_and_na_are_read_where_they_have_one_meaning():
    sites = "site,kind,technology,fixed_cost,status\nP,plant,,-,NA\nD,dc,NA,–,-\nM,market,-,-,n/a"
    typed = read(LINE, sites=sites, demand="market,Jan,Feb\nM,5, -  ")
    assert fingerprint(typed) == fingerprint(read(LINE, demand="market,Jan,Feb\nM,5,0"))
    assert "0 or no value" in faults(LINE, sites="site,kind,capacity\nP,plant,-\nD,dc,\nM,market,")[0].problem


def test_coordinates_with_bearings():
    sites = read(LINE, sites="site,kind,lat,lon\nP,plant,52.5°,3.25° W\nD,dc,10 S,4 E\nM,market,1,1").network.sites
    assert [(site.lat, site.lon) for site in sites[:2]] == [(52.5, -3.25), (-10, 4)]
    assert "not a number" in faults(LINE, sites="site,kind,lat,lon\nP,plant,3 W,5\nD,dc,,\nM,market,,")[0].problem


def test_units_in_a_header(tmp_path):
    assert_clean_result(read(returns="age,Fraction (%)\n0,25"))
    for name, content, words in [
        ("returns.csv", "age,fraction %\n0,0.5", "0.5 is read as 50%"),
        ("freight.csv", "Unit cost (kEUR)\n1", "is not converted"),
    ]:
        problem = read_problem(save_folder(tmp_path, files={name: content}))
        assert any(words in warning.problem for warning in problem.warnings)


def test_other_columns_are_not_taken_for_those_across_the_header():
    assert read(LINE, demand="market,s1,s2,Total 2025,Avg\nM,1,3,4,2").scenarios == ("s1", "s2")
    declared = read(LINE, demand="market,low,Mean\nM,1,3", scenarios="scenario,probability\nlow,0.5\nmean,0.5")
    assert declared.demand.ravel().tolist() == [1, 3]
    for demand, words in [
        ("market,product,period,Price,Units\nM,a,1,20,5", "No column is named 'quantity'"),
        ("market,Year,Jan,Feb\nM,2025,1,2", "among them is 'Year'"),
        ("market,Jan,Feb,JAN\nM,1,2,3", "Columns B and D are both"),
    ]:
        assert words in faults(LINE, demand=demand)[0].problem


def test_only_markets_are_suggested_for_a_market():
    assert faults(LINE, demand="market,quantity\nRome,1")[0].remedy == "Add it to sites, or use one of 'M'."


def test_a_folder_may_keep_its_tables_in_a_workbook_beside_some_files(tmp_path):
    save_workbook(tmp_path / "network.xlsx", LOOP | {"demand": "market,quantity\nM,1", "returns": "age,fraction"})
    save_folder(tmp_path, {name: LOOP[name] for name in ("demand", "returns")})
    problem = read_problem(tmp_path)
    assert fingerprint(problem) == fingerprint(read())
    replaced = [warning for warning in problem.warnings if "in place of" in warning.problem]
    assert [warning.table for warning in replaced] == ["demand"] and "demand.csv" in replaced[0].problem

    save_workbook(tmp_path / "copy.xlsx")
    assert "'copy.xlsx', 'network.xlsx'" in faults_at(tmp_path)[0].problem.replace(" and", ",")
    save_folder(tmp_path)  # with a sites file, workbooks are not looked into
    assert fingerprint(read_problem(tmp_path)) == fingerprint(read())


def test_a_row_that_is_longer_than_all_above_it_is_found_far_down(tmp_path):
    rows = "".join(f"s{row},M,1\n" for row in range(300))
    (fault,) = faults_at(save_folder(tmp_path, LINE, {"demand.csv": f"scenario,market,quantity\n{rows}last,M,1,5\n"}))
    assert (place(fault), "more cells than the header" in fault.problem) == (("demand", 302, "D"), True)

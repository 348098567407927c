import re
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest
import xlsxwriter
from numpy.testing import assert_allclose, assert_array_equal

from clscn_decomp._base.errors import InstanceError
from clscn_decomp._files.input.findings import Findings
from clscn_decomp._files.sales.history.series import read_history
from clscn_decomp._files.sales.request import Request

nan = np.nan
MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
CASES = Path(__file__).with_name("cases")


@pytest.fixture
def read(tmp_path):
    """Gives a function from a file's text to its history, its series by name, and its warnings as one text."""

    def read(text, **flags):
        path = text
        if isinstance(text, str):
            path = tmp_path / "sales.csv"
            path.write_text(text, encoding="utf-8")
        findings = Findings()
        history = read_history(path, Request(**flags), findings)
        series = dict(zip(map(str, history.series), history.sales, strict=True))
        return history, series, "\n".join(map(str, findings.warnings))

    return read


def wide(columns):
    rows = [",".join(["date", *columns])]
    for month, values in enumerate(zip(*columns.values(), strict=True)):
        rows.append(",".join([f"{2020 + month // 12}-{month % 12 + 1:02}", *map(str, values)]))
    return "\n".join(rows)


SHAPES = {
    "wide": "Date,N,S\n2024-11,1,4\n2024-12,2,5\n2025-01,3,6",
    "newest first": "Date,N,S\n2025-01,3,6\n2024-12,2,5\n2024-11,1,4",
    "long": "Region,Month,Sales\nN,Nov 2024,1\nN,Dec 2024,2\nN,Jan 2025,3\nS,Nov 2024,4\nS,Dec 2024,5\nS,Jan 2025,6",
    "periods across": "Shop,Nov-24,Dec-24,Jan-25,Total\nN,1,2,3,6\nS,4,5,6,15",
    "year and month": "Year,Month,N,S\n2024,11,1,4\n2024,12,2,5\n2025,1,3,6",
    "year once per block": "Year,Month,N,S\n2024,Nov,1,4\n,Dec,2,5\n2025,Jan,3,6",
    "months across": f"Shop,Year,{','.join(MONTHS)}\nN,2024{',' * 11}1,2\nN,2025,3\nS,2024{',' * 11}4,5\nS,2025,6",
    "years above months": ",2024,,,2025\nShop,Nov,Dec,Total,Jan\nN,1,2,3,3\nS,4,5,9,6",
    "quarters among months": "Shop,Nov 2024,Dec 2024,Q4 2024,Jan 2025\nN,1,2,3,3\nS,4,5,9,6",
    "labels after periods": "Nov 2024,Dec 2024,Jan 2025,Shop\n1,2,3,N\n4,5,6,S",
    "semicolons": "Datum;N;S\n01.11.2024;1,0;4,0\n01.12.2024;2,0;5,0\n01.01.2025;3,0;6,0",
    "month first": "Date,N,S\n11/1/2024,1,4\n12/1/2024,2,5\n1/1/2025,3,6",
    "compact": "Period,N,S\n202411,1,4\n202412,2,5\n202501,3,6",
    "title and footer": "Sales\n2025-02-03\n\nDate,N,S\n2024-11,1,4\n2024-12,2,5\n2025-01,3,6\nTotal,6,15\n\nBy us",
    "units": "Date,N,S\nUnit,pcs,pcs\n2024-11,1,4\n2024-12,2,5\n2025-01,3,6",
}


@pytest.mark.parametrize("text", SHAPES.values(), ids=SHAPES)
def test_every_shape_gives_the_same_history(read, text):
    history, series, _ = read(text)
    assert {name: values.tolist() for name, values in series.items()} == {"N": [1, 2, 3], "S": [4, 5, 6]}
    assert history.calendar.label(3) == "2025-02"


@pytest.mark.parametrize(
    ("labels", "following", "season"),
    [
        (["June quarter 2024", "September quarter 2024", "December quarter 2024"], "2025-Q1", 4),
        (["Q4 2023", "Q1 2024", "Q2 2024"], "2024-Q3", 4),
        (["2024-03-31", "2024-06-30", "2024-09-30"], "2024-Q4", 4),
        (["2020-W51", "2020-W52", "2020-W53"], "2021-W01", 365.25 / 7),
        (["2024-12-15", "2024-12-22", "2024-12-29"], "2025-01-05", 365.25 / 7),
        (["2023-H2", "2024-H1", "2024-H2"], "2025-H1", 2),
        (["2021", "2022", "2023"], "2024", 1),
        (["7", "8", "9"], "10", 1),
    ],
)
def test_the_calendar_goes_on(read, labels, following, season):
    history, _, _ = read("period,sales\n" + "".join(f"{label},5\n" for label in labels))
    assert (history.calendar.label(3), history.calendar.season) == (following, season)


def test_dates_with_two_readings_need_a_flag(read):
    text = "date,sales\n01/01/2024,1\n01/02/2024,2\n01/03/2024,3"
    with pytest.raises(InstanceError, match="--dates"):
        read(text)
    assert read(text, dates="day-first")[0].calendar.label(2) == "2024-03"


def test_numbers_with_two_readings_need_a_flag(read):
    text = 'date,sales\n2024-01,"1,200"\n2024-02,"1,300"\n2024-03,900'
    with pytest.raises(InstanceError, match="--decimal"):
        read(text)
    assert read(text, decimal="point")[0].sales.tolist() == [[1200, 1300, 900]]


def test_a_workbook_with_packed_headers_and_rows_of_metadata(read, tmp_path):
    path = tmp_path / "sales.xlsx"
    with xlsxwriter.Workbook(path, {"default_date_format": "mmm-yyyy"}) as book:
        book.add_worksheet("Index").write(0, 0, "Contents")
        sheet = book.add_worksheet("Data")
        sheet.write_row(0, 1, ["North ; Bikes ;", "South ; Bikes ;", "North ; Bikes ;"])
        sheet.write_row(1, 0, ["Kind", "Original", "Original", "Trend"])
        sheet.write_row(2, 0, ["Frequency", "Month", "Month", "Month"])
        sheet.write_row(3, 0, ["Start", *[date(2024, 1, 1)] * 3])
        sheet.write_row(4, 0, ["Code", "a", "b", "c"])
        for month in range(1, 4):
            sheet.write_row(4 + month, 0, [date(2024, month, 1), month, 10 * month, 99])
    with pytest.raises(InstanceError, match="--sheet: 'Index', 'Data'"):
        read(path)
    flags = {"sheet": "Data", "market": "part1", "product": "part2"}
    with pytest.raises(InstanceError, match="differ in 'Kind'"):
        read(path, **flags)
    _, series, _ = read(path, **flags, keep=(("kind", "orig*"),))
    assert list(series) == ["North / Bikes", "South / Bikes"]
    assert series["South / Bikes"].tolist() == [10, 20, 30]


def test_a_pivot_table_with_a_last_block_of_totals(read):
    text = ",Use,Work,Play,\nQuarter,Town,\nQ1 2024,A,1,2,\n,B,3,4,\nQ2 2024,A,5,6,\n,B,7,8,\n"
    _, series, warnings = read(
        text + "Q3 2024,A,9,9,\n,B,9,9,\nTotal,A,15,17,\n,B,19,21,", market="Town", product="Use"
    )
    assert series["B / Play"].tolist() == [4, 8, 9]
    assert "9 ('Total'), 10 ('B')" in warnings


@pytest.mark.parametrize(("rule", "february"), [("sum", 74), ("first", 73), ("last", 1)])
def test_repeated_rows(read, rule, february):
    _, series, warnings = read("date,sku,qty\n2024-01,A,5\n2024-02,A,73\n2024-03,A,6\n2024-02,A,1", repeats=rule)
    assert series["A"].tolist() == [5, february, 6]
    assert "73 in row 3 and 1 in row 5" in warnings


@pytest.mark.parametrize(
    ("missing", "expected"),
    [(None, [5, 0, nan, nan, 7]), ("zero", [5, 0, 0, 0, 7]), ("unknown", [5, nan, nan, nan, 7])],
)
def test_an_absent_row_is_zero_but_a_blank_or_an_absent_period_is_unknown(read, missing, expected):
    text = "date,sku,qty\n2024-01,007,5\n2024-02,8,1\n2024-03,007,\n2024-03,8,1\n2024-05,007,7"
    assert_array_equal(read(text, missing=missing)[1]["007"], expected)


def test_totals_are_found_by_their_figures_whatever_their_names(read):
    a, b, c, d, e = np.random.default_rng(0).integers(50, 150, (5, 24))
    columns = {"a": a, "b": b, "East": a + b, "c": c, "d": d, "Total Care": e, "West": c + d + e}
    columns["Land"] = a + b + c + d + e
    for order in (columns, dict(reversed(columns.items()))):
        _, series, warnings = read(wide(order))
        assert len(series) == 8
        assert "count twice" in warnings
        assert set(read(wide(order), drop_totals=True)[1]) == {"a", "b", "c", "d", "Total Care"}


def test_a_series_as_large_as_two_others_is_no_total(read):
    rng = np.random.default_rng(0)
    a, b, c = rng.normal([[100], [100], [200]], [[5], [5], [7]], (3, 36)).round()
    assert read(wide({"a": a, "b": b, "c": c}))[2] == ""


def test_summing_and_renaming(read):
    text = wide({"N|x": [1, 2, 3], "N|y": ["", 20, 30], "S|x": [100, "", 300], "S|y": [5, 5, 5]})
    _, series, _ = read(text, market="part1", sum=("part2",))
    assert_array_equal(series["N"], [1, 22, 33])  # y had not started
    assert_array_equal(series["S"], [105, nan, 305])  # x has a gap
    _, series, _ = read(text, market="part1", product="part2", drop=(("part2", "x"),), rename=(("N", "Z"), ("S", "Z")))
    assert_array_equal(series["Z / y"], [5, 25, 35])


def test_days_and_weeks_are_summed_to_whole_months(read):
    days = "date,qty\n" + "".join(f"{date(2024, 1, 20) + timedelta(day)},1\n" for day in range(80))
    with pytest.raises(InstanceError, match="--every"):
        read(days)
    history, _, warnings = read(days, every="month")
    assert (history.calendar.label(0), history.sales.tolist()) == ("2024-02", [[29, 31]])
    assert "2024-01 and 2024-04" in warnings
    weeks = "date,qty\n" + "".join(f"{date(2024, 1, 1) + timedelta(7 * week)},7\n" for week in range(10))
    assert_allclose(read(weeks, every="month")[0].sales, [[31, 29]])


def test_a_series_reads_the_same_alone_as_among_others(read):
    text = "date,sku,qty\n2024-01,A,5\n2024-02,B,1\n2024-03,A,2\n2024-04,B,1"
    assert read(text, keep=(("sku", "A"),))[1]["A"].tolist() == read(text)[1]["A"].tolist() == [5, 0, 2, 0]
    assert list(read(SHAPES["wide"], keep=(("header", "N"),))[1]) == list(read(wide({"N": [1, 2, 3]}))[1]) == ["N"]


def test_two_spellings_of_a_name(read):
    text = "date,sku,qty\n2024-01,Bike,5\n2024-02,BIKE,1\n2024-03,Bike,2"
    assert read(text)[1]["Bike"].tolist() == [5, 1, 2]
    text = text.replace("BIKE", "Bike.")
    assert "'Bike' and 'Bike.'" in read(text)[2]
    assert read(text, rename=(("bike*", "Bike"),))[1]["Bike"].tolist() == [5, 1, 2]


def test_since_and_until(read):
    history, _, _ = read(wide({"a": range(36)}), since="2020-11", until="2021")
    assert history.sales.tolist() == [list(range(10, 24))]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("", {}, "No column or header row with periods"),
        ("date,a\n2024-01,1\n2024-02,lots\n2024-03,3\n2024-04,3", {}, "row 3, column B: 'lots' is not a number"),
        ("date,a\n2024-01,1\n2024-02,1\nsoon,2\n2024-03,3", {}, "row 4: 'soon' is not a period"),
        ("date,a\n2024-01,1\n2024-02,1\n2042-03,3", {}, "between '2024-02' and '2042-03'"),
        ("shop,x,y,z\nN,1,2,3\nS,7,5,6", {}, "No column or header row with periods"),
        ("date,a\n" + "9999-12-31,1\n" * 3, {}, "stand for no date"),
        (SHAPES["long"], {"market": "Town"}, "no field 'Town'"),
        (SHAPES["wide"], {"keep": (("header", "West"),)}, "matches nothing"),
        (SHAPES["wide"], {"rename": (("West", "W"),)}, "matches no market"),
        (SHAPES["wide"], {"every": "week"}, "cannot be summed"),
    ],
)
def test_faults_name_their_place(read, text, flags, message):
    with pytest.raises(InstanceError, match=message):
        read(text, **flags)


@pytest.mark.parametrize(
    ("header", "parts", "following"),
    [("Quarter", (1, 2, 3), "2024-Q4"), ("Quarter", (3, 6, 9), "2024-Q4"), ("Week", (11, 12, 13), "2024-W14")],
)
def test_the_header_says_what_follows_the_year(read, header, parts, following):
    history, _, _ = read(f"{header},sales\n" + "".join(f"2024-{part},5\n" for part in parts))
    assert history.calendar.label(3) == following


def test_a_list_of_orders_is_added_up(read):
    days = [date(2024, 1, 1) + timedelta(day) for day in range(60)]
    rows = [f"{day}/{who},{day},{day + timedelta(2)},{who},N,1\n" for day in days for who in "AB"]
    text = "Order,Ordered,Shipped,Buyer,Region,Qty\n" + "".join(rows)
    _, series, warnings = read(text, every="month")
    assert series["N"].tolist() == [62, 58]
    assert "'Shipped'" in warnings and "'Buyer' ('A', 'B')" in warnings and "Repeated" not in warnings
    _, series, warnings = read(text + rows[0], every="month", repeats="first")
    assert series["N"].tolist() == [62, 58]
    assert "Repeated" in warnings


def test_a_worksheet_with_a_title_and_stray_cells_beside_a_sheet_of_notes(read, tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "sales.xlsx", {"strings_to_numbers": True}) as book:
        book.add_worksheet("Read me").write(0, 0, "From the warehouse")
        sheet = book.add_worksheet("Data")
        for row, line in enumerate(["Sales", "", *SHAPES["wide"].splitlines()]):
            sheet.write_row(row, 0, line.split(","))
        sheet.write("XFD1048570", 1)
    _, series, warnings = read(path)
    assert series["S"].tolist() == [4, 5, 6]
    assert "XFD1048570" in warnings


def test_a_header_row_with_a_gap_names_the_markets(read):
    text = "Area,,S\nModel,a,b\n2024-11,1,4\n2024-12,2,5\n2025-01,3,6"
    assert list(read(text, market="Area", product="Model")[1]) == ["(blank) / a", "S / b"]


APRIL_ON = [*range(4, 13), 1, 2, 3]


def long(header, labels):
    return f"{header},Units\n" + "".join(f"{label},{at}\n" for at, label in enumerate(labels))


def by_year(years):
    rows = [",".join(map(str, [year, *range(12 * at, 12 * at + 12)])) for at, year in enumerate(years)]
    return "\n".join([",".join(["Year", *MONTHS[3:], *MONTHS[:3]]), *rows])


FISCAL = {
    "across": by_year([2021, 2022]),
    "FY across": by_year(["FY21", "FY22"]),
    "two years across": by_year(["2021-22", "2022-23"]),
    "names": long("Year,Month", [f"{year},{MONTHS[month - 1]}" for year in (2021, 2022) for month in APRIL_ON]),
    "numbers": long("Fiscal Year,Month", [f"{year},{month}" for year in (2021, 2022) for month in APRIL_ON]),
    "years above": f",2021{',' * 12}2022\nShop,{','.join((MONTHS[3:] + MONTHS[:3]) * 2)}\nN,{str([*range(24)])[1:-1]}",
}


@pytest.mark.parametrize("text", FISCAL.values(), ids=FISCAL)
def test_a_fiscal_year_needs_its_start(read, text):
    with pytest.raises(InstanceError, match="--fiscal-year 2021=2021-04"):
        read(text)
    for start in ("2021-04", "2020-04"):
        history, _, _ = read(text, fiscal_year=f"2021={start}")
        assert (history.calendar.label(0), history.sales.tolist()) == (start, [list(range(24))])


def test_calendar_quarters_in_a_fiscal_year(read):
    text = "Year,Q3,Q4,Q1,Q2\n2021,1,2,3,4\n2022,5,6,7,8"
    with pytest.raises(InstanceError, match="--fiscal-year 2021=2021-07"):
        read(text)
    history, _, _ = read(text, fiscal_year="2021=2021-07")
    assert (history.calendar.label(0), history.sales.tolist()) == ("2021-Q3", [list(range(1, 9))])


@pytest.mark.parametrize(
    ("header", "form", "count", "flags", "following"),
    [
        ("Period", "FY{} P{:02}", 12, {}, "FY2023-P01"),
        ("Period", "FY{} P{:02}", 12, {"fiscal_year": "FY21=2020-10"}, "2022-10"),
        ("Period", "20{}-P{}", 13, {}, "FY2023-P01"),
        ("Period", "20{}{:02}", 13, {}, "FY2023-P01"),
        ("Year,Period", "20{},{}", 13, {}, "FY2023-P01"),
        ("Fiscal Year,Fiscal Month", "20{},{}", 12, {"fiscal_year": "2021=2021-04"}, "2023-04"),
        ("Quarter", "FY{} Q{}", 4, {"fiscal_year": "2021=2020-07"}, "2022-Q3"),
    ],
)
def test_numbered_parts_of_a_fiscal_year(read, header, form, count, flags, following):
    labels = [form.format(year, part + 1) for year in (21, 22) for part in range(count)]
    history, _, _ = read(long(header, labels), **flags)
    assert (history.calendar.label(2 * count), history.calendar.season) == (following, count)
    assert history.sales.tolist() == [list(range(2 * count))]
    inner = {"since": history.calendar.label(1), "until": history.calendar.label(count)}
    assert read(long(header, labels), **flags, **inner)[0].sales.tolist() == [list(range(1, count + 1))]


@pytest.mark.parametrize(("weeks", "season"), [((4, 4, 5), 12), ((5, 4, 4), 12), ((4,), 13), ((2,), 26)])
def test_accounting_periods_of_whole_weeks(read, weeks, season):
    days = [date(2021, 1, 2) + timedelta(7 * int(week)) for week in np.cumsum(weeks * 60)[: 2 * season + 3]]
    lines = long("End", days[: 2 * season]).splitlines()
    with pytest.raises(InstanceError, match="a row lost"):
        read("\n".join(lines[:6] + lines[7:]))
    history, _, _ = read("\n".join(lines))
    assert history.calendar.season == season
    assert_array_equal(history.sales[0], range(2 * season))
    assert [history.calendar.label(2 * season + step) for step in range(3)] == list(map(str, days[-3:]))


def test_month_starts_in_utc_need_the_time_zone(read):
    with pytest.raises(InstanceError, match="--timezone"):
        read(CASES / "utc-month-starts.csv")
    for zone, first, peak in (("Europe/Berlin", "2021-01", "2021-12"), ("UTC", "2020-12", "2021-11")):
        history, _, _ = read(CASES / "utc-month-starts.csv", timezone=zone)
        assert (history.calendar.label(0), history.calendar.label(history.sales[0, :12].argmax())) == (first, peak)


def test_other_stamps_that_may_be_in_utc(read):
    ends = long("Month", [f"2024-{month:02}-01T04:59:59Z" for month in (1, 2, 3)])
    with pytest.raises(InstanceError, match="--timezone"):
        read(ends)
    assert read(ends, timezone="America/New_York")[0].calendar.label(0) == "2023-12"
    assert "--timezone" in read(long("Week", [f"2024-01-{day:02}T23:00:00Z" for day in (7, 14, 21)]))[2]
    assert read(long("Month", [f"2024-{month:02}-01T00:00:00+01:00" for month in (1, 2, 3)]))[2] == ""
    london = long("Month", ["2024-02-01T00:00:00Z", "2024-03-01T00:00:00Z", "2024-03-31T23:00:00Z"])
    with pytest.raises(InstanceError, match="--timezone"):
        read(london)
    assert read(london, timezone="Europe/London")[0].calendar.label(2) == "2024-04"
    with pytest.raises(InstanceError, match="no time zone"):
        read(ends, timezone="Berlin")


@pytest.mark.parametrize("form", ["{0}.{1:02}", "{1:02}.{0}"])
def test_periods_that_a_spreadsheet_took_for_numbers(read, form):
    labels = [float(form.format(year, month + 1)) for year in (2020, 2021) for month in range(12)]
    history, _, _ = read(long("Month", labels))
    assert (history.calendar.label(0), history.sales.tolist()) == ("2020-01", [list(range(24))])


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (long("Month", [float(f"2021.{month + 1}") for month in range(12)]), {}, "January, October"),
        (long("Month", ["21-Jan", "21-Feb", "21-Mar"]), {"period": ("Month",)}, "row 2: '21-Jan' is not .* Mar 2025"),
        ("Shop,21-Jan,21-Feb,21-Mar\nN,1,2,3", {}, "--date-format"),
        ("Date,N,S\n45597,1,4\n45627,2,5\n45658,3,6", {}, "not dates"),
        (CASES / "revenue-taken-as-quantity.csv", {}, "'SALES', 'QUANTITYORDERED' may be the quantity"),
        ("Month,Revenue,Qty shipped\n2024-01,9,1\n2024-02,9,1\n2024-03,9,1", {}, "--quantity"),
        (long("Period", [2021.1, 2021.2, 2021.3, 2021.4, 2022.1]), {}, "a first quarter"),
        (FISCAL["across"], {"fiscal_year": "April"}, "like 2021=2021-04"),
    ],
)
def test_what_is_ambiguous_is_asked(read, text, flags, message):
    with pytest.raises(InstanceError, match=message):
        read(text, **flags)


def test_money_alone_is_pointed_out(read):
    assert "looks like money" in read("Month,Sales\n2024-01,$9\n2024-02,$8\n2024-03,$9")[2]


def test_a_second_header_ends_the_table_unless_it_tops_a_page(read):
    history, series, warnings = read(CASES / "second-header-below.csv")
    assert (list(series), history.sales.shape) == (["North", "South"], (2, 24))
    assert "row 5: This is a second header" in warnings
    header = "Shop,Nov-24,Dec-24,Jan-25\n"
    assert list(read(f"{header}N,1,2,3\n{header}S,4,5,6")[1]) == ["N", "S"]


@pytest.mark.parametrize(("letter", "last"), [("P", "FY2024-P12"), ("", "2024-12")])
def test_numbered_columns_beside_a_year_are_series_until_a_flag_makes_them_periods(read, letter, last):
    rows = [["Year", *(f"{letter}{part:02}" for part in range(1, 13))]]
    rows += [[str(2021 + year), *map(str, range(12 * year, 12 * year + 12))] for year in range(4)]
    text = "\n".join(map(",".join, rows))
    history, _, warnings = read(text)
    assert history.sales.shape == (12, 4)
    assert "--period Year --period header" in warnings
    history, _, warnings = read(text, period=("Year", "header"))
    assert (history.sales.tolist(), history.calendar.label(47), warnings) == ([[*range(48)]], last, "")
    assert read(text, period=("Year", "header"), fiscal_year="2021=2021-04")[0].calendar.label(0) == "2021-04"
    assert read("Year,P01,P02,P03\n2021,1,2,3\n2022,4,5,6\n2023,7,8,9")[2] == ""


@pytest.mark.parametrize("odd", ["Apr-22*", "Apr-22 (Act)", "Apr 22 est", "maj-22", "mei-22"])
@pytest.mark.parametrize("position", [0, 2, 4])
def test_a_period_that_is_not_understood_is_refused_wherever_it_stands(read, odd, position):
    labels = ["Jan-22", "Feb-22", "Mar-22", "Jun-22"]
    labels.insert(position, odd)
    for text in (f"Region,{','.join(labels)}\nN,1,2,3,4,5", long("Month", labels)):
        with pytest.raises(InstanceError, match=re.escape(f"'{odd}' is not a period")):
            read(text)


def test_a_period_can_be_dropped_or_given_a_format(read):
    _, series, warnings = read("Region,Jan-22,Feb-22,Mar-22,Apr-22*\nN,1,2,3,4", drop=(("period", "Apr-22*"),))
    assert series["N"].tolist() == [1, 2, 3]
    assert "'Apr-22*'" in warnings
    for text in ("Shop,21-Jan,21-Feb,21-Mar\nN,0,1,2", long("Month", ["21-Jan", "21-Feb", "21-Mar"])):
        history, _, _ = read(text, date_format="%y-%b")
        assert (history.calendar.label(0), history.sales.tolist()) == ("2021-01", [[0, 1, 2]])


@pytest.mark.parametrize(
    ("text", "left_out"),
    [
        (
            "Ours\n\nShop,Nov-24,Dec-24,Jan-25,Mean,Note\nEast\nN,1,2,3,2,ok\n\nBy us",
            ["Ours", "Mean", "Note", "East", "By us"],
        ),
        (
            "Month,Region,Units,Price,Rep\n2024-11,N,1,9,A\n2024-12,N,2,9,B\n2025-01,N,3,9,A\nYTD,,6",
            ["Price", "Rep", "YTD"],
        ),
        ("Month,N\n2024-11,1\n2024-12,2\n2024,3\n2025-01,3", ["2024"]),
    ],
)
def test_every_row_and_column_is_read_or_named(read, text, left_out):
    history, _, warnings = read(text, **({"market": "Shop"} if "Shop" in text else {}))
    assert history.sales.tolist() == [[1, 2, 3]]
    assert [name for name in left_out if repr(name) not in warnings] == []


def orders(days, extra=lambda day: ""):
    dates = [date(2022 + month // 12, month % 12 + 1, day) for month in range(24) for day in days]
    return "".join(f"SO{at},{day},North,100{extra(day)}\n" for at, day in enumerate(dates))


@pytest.mark.parametrize("days", [(1, 8, 15, 22), (1, 11, 21), (1, 15), (3, 10, 17, 24, 28), (9,)])
def test_orders_are_summed_into_their_months_however_regular_they_are(read, days):
    history, series, _ = read("Order,Date,Region,Quantity\n" + orders(days), every="month")
    assert (history.calendar.label(0), series["North"].tolist()) == ("2022-01", [100 * len(days)] * 24)


def test_weekly_orders_are_not_shared_out_between_months(read):
    rows = "".join(f"SO{week},{date(2024, 1, 1) + timedelta(7 * week)},1\n" for week in range(22))
    assert read("Order,Date,Qty\n" + rows, every="month")[0].sales.tolist() == [[5, 4, 4, 5, 4]]


@pytest.mark.parametrize(
    ("column", "units"), [("UoM", ("Each", "Dozen")), ("Einheit", ("St", "Kt")), ("Per", ("kg", "t"))]
)
def test_a_series_in_two_units_is_refused(read, column, units):
    text = f"Order,Date,Region,Quantity,{column}\n" + orders((1, 6, 19), lambda day: f",{units[day.day == 6]}")
    with pytest.raises(InstanceError, match=f"several units: '{column}'"):
        read(text, every="month")
    monthly = f"Month,Region,Qty,{column}\n2024-01,N,1,{units[0]}\n2024-02,N,1,{units[0]}\n2024-03,N,1,{units[1]}"
    with pytest.raises(InstanceError, match="several units"):
        read(monthly)
    assert read(text, every="month", keep=((column, units[1]),))[1]["North"][1] == 100

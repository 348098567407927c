"""Units, steps of time and coordinates that would change the design without a word."""

from pathlib import Path

import pytest
from input_support import LINE, faults, faults_at, place, read

from clscn_decomp._base.options import make_options
from clscn_decomp._files.input import option_conflicts, read_problem
from support.in_process import clscn

FAULTS = Path(__file__).parent / "faults"


def over(*periods, **tables):
    demand = {"market": ["M"] * len(periods), "period": periods, "quantity": [1] * len(periods)}
    return LINE | {"demand": demand, "periods": {"period": periods}} | tables


def sites_with(header):
    return {"site": ["P", "D", "M"], "kind": ["plant", "dc", "market"], header: [2, 2, None]}


@pytest.mark.parametrize("unit", ["kt", "per day", "EUR/week", "oz", "lakh INR", "tys. zł", "'000", "万件", "%"])
def test_any_unit_in_a_header_is_named(unit):
    (warning,) = read(LINE, sites=sites_with(f"Capacity [{unit}]")).warnings
    assert place(warning) == ("sites", 1, "capacity") and unit in warning.problem


def test_a_capacity_in_thousands():
    (warning,) = read_problem(FAULTS / "capacity-in-kunits/net").warnings
    assert "'kUnits/month' is not converted" in warning.problem


def test_the_units_of_the_format_pass():
    lanes = "origin,destination,Distance (km),Lead time (periods)\nP,D,5,0\nD,M,5,0"
    assert not read(LINE, lanes=lanes, products="product,Weight (tons)\nproduct,2").warnings


def test_a_fixed_cost_that_recurs_is_pointed_to_the_running_cost():
    (fault,) = faults_at(FAULTS / "annual-fixed-cost-advice/net")
    assert "running_cost" in fault.remedy and "Did you mean" not in fault.remedy
    for header in ("Fixed cost (EUR/year)", "Fixed costs per calendar month"):
        (warning,) = read(LINE, sites=sites_with(header)).warnings
        assert "running_cost" in warning.remedy


def test_a_lead_time_in_days():
    assert "lead_time counts periods" in clscn("check", FAULTS / "lead-time-in-days/net", code=2).stderr


@pytest.mark.parametrize(
    ("table", "text"),
    [
        ("modes", "mode,Lead time (weeks)\nship,1"),
        ("modes", "mode,Lead time [Tage]\nship,1"),
        ("modes", "mode,lead_time_days\nship,1"),
        ("modes", "mode,Lead time in working days\nship,1"),
        ("modes", "mode,lead_time\n,days\nship,1"),
        ("returns", "Age (years),fraction\n1,0.1"),
        ("returns", "ageInYears,fraction\n1,0.1"),
    ],
)
def test_another_unit_of_time_is_a_fault(table, text):
    (fault,) = faults(over("2025-01", "2025-02"), **{table: text})
    assert fault.table == table and "periods" in str(fault)


def test_a_unit_of_time_will_do_if_the_periods_are_in_it():
    modes = "mode,Lead time (months)\nship,1"
    assert read(over("2025-01", "2025-02", "2025-03"), modes=modes).network.lanes.lead_time.all()
    assert faults(over("1", "2"), modes=modes) and faults(over("2025-Q1", "2025-Q2"), modes=modes)


@pytest.mark.parametrize(
    ("periods", "is_refused"),
    [
        (("2025", "2030", "2040"), True),
        (("FY25", "FY26", "FY30"), True),
        (("2025", "2026-2030", "2031-2035"), True),
        (("2025-Q3", "2025-Q4", "2026", "2027"), True),
        (("2025-01", "2025-02", "2025-04"), True),
        (("Nov", "Dec", "Mar"), True),
        (("2025-01-06", "2025-01-13", "2025-01-21"), True),
        (("2025", "2030", "2035"), False),
        (("2023", "2024", "2025"), False),
        (("2025-01-31", "2025-02-28", "2025-03-31", "2025-04-30"), False),
        (("01/01/2025", "02/01/2025", "03/01/2025", "04/01/2025"), False),
        (("2024-Q4", "2025-Q1", "2025-Q2", "2025-Q3"), False),
        (("2026-W52", "2026-W53", "2027-W01"), False),
        (("FY25 P11", "FY25 P12", "FY26 P01"), False),
        (("Dec", "Jan", "Feb"), False),
        (("1", "2", "5"), False),
        (("now", "soon", "later"), False),
    ],
)
def test_unequal_steps_cannot_be_discounted_without_lengths(periods, is_refused):
    discounted, problem = make_options(discount_rate=0.08), read(over(*periods))
    assert [fault.column for fault in option_conflicts(problem, discounted)] == ["length"] * is_refused
    assert not option_conflicts(problem, make_options())
    with_lengths = read(over(*periods), periods={"period": periods, "length": [1] * len(periods)})
    assert not option_conflicts(with_lengths, discounted)


def test_a_solve_names_the_unequal_steps(out):
    done = clscn("solve", FAULTS / "unequal-periods-discount/net", "--discount-rate", 0.08, "--out", out, code=2)
    assert "from 2025 to 2030, and from 2030 to 2040" in " ".join(done.stderr.split())


REGIONS = {
    "Britain": [(51.5, -0.1), (53.5, -2.2), (55.9, -3.2)],
    "Switzerland": [(47.4, 8.5), (46.2, 6.1), (46.9, 7.4)],
    "eastern US": [(40.7, -74.0), (41.9, -87.6), (25.8, -80.2)],
    "Brazil": [(-23.6, -46.6), (-8.1, -34.9), (-15.8, -47.9)],
    "India": [(19.1, 72.9), (28.6, 77.2), (13.1, 80.3)],
    "South Africa": [(-33.9, 18.4), (-26.2, 28.0), (-29.9, 31.0)],
}


@pytest.mark.parametrize("region", REGIONS)
def test_coordinates_that_are_swapped_in_every_row(region):
    lat, lon = zip(*REGIONS[region], strict=True)
    assert not read(LINE, sites=sites_with("fixed_cost") | {"lat": lat, "lon": lon}).warnings
    (warning,) = read(LINE, sites=sites_with("fixed_cost") | {"lat": lon, "lon": lat}).warnings
    assert "look swapped" in warning.problem


def test_european_cities_pasted_from_x_and_y():
    (warning,) = read_problem(FAULTS / "all-lat-lon-swapped/net").warnings
    assert "look swapped" in warning.problem


def test_a_network_that_only_takes_goods_back_is_no_slip():
    tables = {"sites": "site,kind\nM,market\nW,disposal", "lanes": "origin,destination\nM,W"}
    assert not read(LINE, **tables, demand="market,quantity,returned\nM,0,5").warnings

"""Branches, lengths of periods, residual values, surplus and back-orders, as they are read."""

import csv
from pathlib import Path

import numpy as np
import pytest
from input_support import LINE, columns_of, faults, place, read, save_folder

from clscn_decomp._files.input import fingerprint, read_demand, read_problem
from clscn_decomp._files.input.cases import read_with_cases
from clscn_decomp._files.input.convert import convert
from clscn_decomp._files.input.formats.sources import instance_sources, sources_in
from support.in_process import clscn

FAULTS = Path(__file__).parent / "faults"
BRANCHES = "scenario,period,branch\n"
SITES = "site,kind,status,fixed_cost,residual_value,life\n{}\nD,dc,,,-4,\nM,market,,,,"
NET = LINE | {
    "sites": SITES.format("P,plant,,100,,8"),
    "products": "product,shortage_cost,surplus_cost,backorder_cost,backorder_share\na,9,0,2,50%\nb,9,,,",
    "periods": "period,invest,length\n1,,\n2,yes,2\n3,yes,3",
    "demand": "scenario,market,product,1,2,3\nx,M,a,1,1,1\ny,M,a,2,1,1\nz,M,a,2,3,1\n,M,b,1,1,1",
    "branches": BRANCHES + "y,2,Up\nz,2,up\nz,3,more",
}


def test_every_column_reaches_the_problem():
    problem = read(NET)
    network, branches = problem.network, problem.branches
    assert not problem.warnings
    assert network.length.tolist() == [1, 2, 3]
    assert [(one.residual_value, one.life) for one in network.facilities] == [(None, 8), (-4, None)]
    stated = [network.surplus_cost, network.backorder_cost, network.backorder_share]
    np.testing.assert_array_equal(stated, [[0, np.nan], [2, np.nan], [0.5, 1]])
    assert [branches.names[path] for path in branches.of_scenario] == ["/", "Up/", "Up/more"]


def test_blank_columns_and_options_leave_the_fingerprint_alone():
    blank = {
        "sites": "site,kind,residual_value,life\nP,plant,,\nD,dc,,\nM,market,,",
        "products": "product,surplus_cost,backorder_cost,backorder_share\nproduct,,,",
        "periods": "period,length\n1,",
        "branches": BRANCHES,
    }
    assert fingerprint(read(LINE, **blank)) == fingerprint(read(LINE))
    stated, plain = read(NET), read(NET, branches=None)
    assert fingerprint(stated.as_planned("static")) == fingerprint(stated) != fingerprint(plain)
    assert fingerprint(plain.as_planned("adaptive", {"2": 2})) == fingerprint(plain)


@pytest.mark.parametrize(
    ("change", "where", "words"),
    [
        ({"branches": BRANCHES + "y,1,up"}, ("branches", 2, "period"), "first period"),
        ({"periods": "period,invest\n1,\n2,yes\n3,"}, ("branches", 4, "period"), "not an investment period"),
        ({"branches": BRANCHES + "y,2,up/down"}, ("branches", 2, "branch"), "holds a /"),
        ({"branches": BRANCHES + "y,2,up\ny,2,down"}, ("branches", 3, None), "already in row 2"),
        ({"branches": BRANCHES + "w,2,up"}, ("branches", 2, "scenario"), "Unknown scenario"),
        ({"branches": BRANCHES + ",2,up"}, ("branches", 2, "scenario"), "empty"),
        ({"periods": "period,invest,length\n1,,0\n2,yes,\n3,yes,"}, ("periods", 2, "length"), "above 0"),
        ({"sites": SITES.format("P,plant,,100,,0")}, ("sites", 2, "life"), "above 0"),
        ({"sites": SITES.format("P,plant,,,,\nN,market,,,5,")}, ("sites", 3, "residual_value"), "A market has no"),
        ({"products": "product,surplus_cost\na,-1\nb,"}, ("products", 2, "surplus_cost"), "negative"),
        ({"products": "product,backorder_share\na,2\nb,"}, ("products", 2, "backorder_share"), "outside 0 to 1"),
    ],
)
def test_one_mistake_is_one_fault(change, where, words):
    (fault,) = faults(NET, **change)
    assert place(fault) == where and words in str(fault)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"branches": BRANCHES + "z,2,up"}, "'y' and 'z' part in period '2', but their data are the same"),
        ({"products": "product,backorder_share\na,0.5\nb,"}, "nothing may be late"),
        ({"sites": SITES.format("P,plant,existing,,,8")}, "gives an existing facility no value"),
        ({"sites": "site,kind,technology,closing_cost\nP,plant,a,5\nP,plant,b,\nD,dc,,\nM,market,,"}, "differ in"),
    ],
)
def test_one_slip_is_one_warning(change, words):
    (warning,) = read(NET, **change).warnings
    assert words in warning.problem


@pytest.mark.parametrize(("period", "warnings"), [("", 0), ("1", 0), ("2", 1)])
def test_an_earlier_cost_or_outage_is_a_signal(period, warnings):
    for name, text in (("cost_factors", "factor\nz,{},P,2"), ("disruptions", "available\nz,{},P,0")):
        table = {name: "scenario,period,site," + text.format(period)}
        assert len(read(NET, branches=BRANCHES + "z,2,up", **table).warnings) == warnings


def test_check_says_what_the_static_policy_passes_over(tmp_path):
    done = clscn("check", save_folder(tmp_path, NET))
    assert "3 paths, lengths of periods, residual values, surplus costs, back-orders" in " ".join(done.stdout.split())
    assert "passes over the branches table and backorder_cost" in " ".join(done.stderr.split())
    assert not clscn("check", tmp_path, "--policy", "adaptive").stderr
    clscn("check", tmp_path, "--policy", "adaptive", "--wait", 2, code=2)


@pytest.mark.parametrize("target", ["copy.xlsx", "copy"])
def test_converting_keeps_them(tmp_path, target):
    (tmp_path / "source").mkdir()
    convert(save_folder(tmp_path / "source", NET), tmp_path / target)
    assert fingerprint(read_problem(tmp_path / target)) == fingerprint(read(NET))


def test_other_scenarios_take_the_branches_beside_their_demand(tmp_path):
    problem, demand = read(NET), "scenario,market,product,period,quantity\nnew,M,a,1,5\nold,M,a,1,6"
    save_folder(tmp_path, {"fresh": demand, "branches": BRANCHES + "old,2,UP"})
    assert read_demand(problem, tmp_path / "fresh.csv").placed_on(problem.branches).paths.tolist() == [0, 1]
    save_folder(tmp_path, {"demand": demand})
    for given in (tmp_path, tmp_path / "demand.csv"):
        assert read_demand(problem, given).branches.names == ("", "Up")
    assert read_demand(problem, tmp_path / "fresh.csv").branches is None


def test_a_case_may_change_the_new_columns_and_flags():
    rows = "c,periods,period=1,length,,5\nc,products,product=b,surplus_cost,3,\nc,options,,wait,2:2; 3,"
    tables = NET | {"cases": "case,table,where,column,value,factor\n" + rows + "\nc,options,,discount_rate,,2"}
    problem, cases = read_with_cases(sources_in({name: columns_of(text) for name, text in tables.items()}))
    network, options = (
        cases.problem(problem, "c").network,
        cases.options("c", {"policy": "adaptive", "discount_rate": "4%"}),
    )
    assert (network.length.tolist(), network.surplus_cost.tolist()) == ([5, 2, 3], [0, 3])
    assert (options.wait, options.discount_rate) == ({"2": 2, "3": 3}, 0.08)


def test_a_case_that_closes_an_existing_row_shuts_it():
    problem, cases = read_with_cases(instance_sources(FAULTS / "what-if-skips-closing-cost/net"))
    facilities = cases.problem(problem, "shut Old").network.facilities
    assert [(one.status, one.shut) for one in facilities] == [("closed", True), ("candidate", False)]


def test_a_study_pays_the_closing_cost_of_a_shut_row(out):
    clscn("study", FAULTS / "what-if-skips-closing-cost/net", "--out", out)
    rows = csv.DictReader((out / "study.csv").read_text(encoding="utf-8-sig").splitlines())
    assert {row["case"]: float(row["objective"]) for row in rows} == pytest.approx({"base": 2200, "shut Old": 6100})

"""The cases table, `solve --case` and `study`."""

import pickle
from dataclasses import replace
from itertools import count

import pytest
from study_cases import on_random_networks, random_instance, rows_in, two_mills

from clscn_decomp import Instance, InstanceError, read_instance, read_result, solve, study, verify
from clscn_decomp._analysis.pipeline import PreparedSolve
from clscn_decomp._analysis.runner import Clock
from clscn_decomp._analysis.studies.design import with_design
from clscn_decomp._api.instance import cases_of, problem_of
from clscn_decomp._base.status import Status
from clscn_decomp._files.input import fingerprint
from clscn_decomp._files.store.study_files import file_name, read_study_around
from support.commands import summary_in
from support.in_process import clscn
from support.tables import table

WHAT_IFS = [
    ("slump", "demand", None, "quantity", None, 0.5),
    ("../dear/new", "sites", "site=New", "fixed_cost", 500, None),
    ("sure", "options", None, "alpha", "100%", None),
]


def hash_of(tables, *rows):
    instance = Instance.from_tables(
        tables | {"cases": table("case table where column value factor", [("x", *row) for row in rows])}
        if rows
        else tables
    )
    return fingerprint(cases_of(instance).problem(problem_of(instance), "X" if rows else "base"))


def with_lanes():
    lanes = [("plant", "dc", None, 1, None), ("Depot", "Town", "van", 1, None), ("Hub", "Town", "van", 1, 70)]
    return two_mills() | {
        "modes": table("mode max_load", [("van", 80)]),
        "lanes": table("origin destination mode cost_per_ton max_load", lanes),
        "groups": table("group site", [("south", "New"), ("south", "Hub")]),
    }


@pytest.mark.parametrize(
    ("rows", "changed", "column", "cells"),
    [
        (
            [("sites", "site=south; kind=Plant", "Fixed Cost", "1,5", None)],
            "sites",
            "fixed_cost",
            [None, 1.5, None, 2, None],
        ),
        ([("sites", "site=dc", "capacity", 60, None)], "sites", "capacity", [25, 100, 60, 60, None]),
        ([("sites", None, "capacity", None, 2)], "sites", "capacity", [50, 200, None, None, None]),
        (
            [("sites", "capacity=100", "status", "Closed", None)],
            "sites",
            "status",
            ["existing", "closed", "existing", None, None],
        ),
        ([("products", None, "volume", None, 3)], "products", "volume", [3]),
        (
            [("costs", None, "unit_cost", 5, None), ("costs", "unit_cost=5", "unit_cost", None, 2)],
            "costs",
            "unit_cost",
            [10],
        ),
        (
            [("demand", "period=2031; scenario=a", "quantity", 7, None)],
            "demand",
            "quantity",
            [10, 7, 20, 20, 30, 30, 40, 40],
        ),
        ([("lanes", "mode=van", "max_load", None, 0.5)], "lanes", "max_load", [None, 40, 35]),
        ([("lanes", "destination=dc", "max_load", 4, None)], "lanes", "max_load", [4, None, 70]),
    ],
)
def test_a_case_is_the_instance_with_those_cells_changed(rows, changed, column, cells):
    tables = with_lanes()
    edited = tables | {changed: tables[changed] | {column: cells}}
    assert hash_of(tables, *rows) == hash_of(edited) != hash_of(tables)


def test_cases_leave_the_instance_itself_alone():
    instance = pickle.loads(pickle.dumps(Instance.from_tables(two_mills(WHAT_IFS))))
    assert instance.cases == ("base", "slump", "../dear/new", "sure")
    assert solve(instance, alpha=0.75, case="slump").objective == pytest.approx(20 + 4 * 30)
    assert solve(instance, alpha=0.75).summary["instance_sha256"] == hash_of(two_mills())


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        (("Base", "sites", None, "capacity", 1, None), "column case: 'base' stands for"),
        (("x", "site", None, "capacity", 1, None), "Did you mean 'sites'"),
        (("x", "cases", None, "value", 1, None), "Unknown table"),
        (("x", "sites", None, "capacty", 1, None), "Did you mean 'capacity'"),
        (("x", "sites", "status=candidate", "capacity", 1, None), "column where: No row of sites matches"),
        (("x", "sites", "capacity>=3", "capacity", 1, None), "is not a condition"),
        (("x", "supply", None, "most", 1, None), "has no rows"),
        (("x", "sites", None, "capacity", 1, 2), "not both"),
        (("x", "sites", None, "capacity", None, None), "not both"),
        (("x", "sites", None, "capacity", "1,500", None), "ambiguous"),
        (("x", "sites", None, "capacity", -1, None), "column value: -1 is negative"),
        (("x", "sites", None, "status", None, 2), "not a number"),
        (("x", "options", None, "alpha", 2, None), "alpha cannot be 2"),
        (("x", "options", None, "alfa", 1, None), "Did you mean 'alpha'"),
    ],
)
def test_a_bad_row_is_an_input_error_that_names_it(row, fault):
    with pytest.raises(InstanceError, match=fault) as raised:
        Instance.from_tables(two_mills([row]))
    assert [(one.table, one.row) for one in raised.value.faults] == [("cases", 2)]


def test_a_point_that_may_mark_thousands_is_questioned_as_in_any_other_table(write_instance):
    folder = write_instance(two_mills())
    text = "case,table,where,column,value\nx,sites,site=New,fixed_cost,250.000\n"
    (folder / "cases.csv").write_text(text)
    (warning,) = (one for one in read_instance(folder).warnings if one.table == "cases")
    assert (warning.row, warning.column) == (2, "value")
    assert "'250.000' is read as 250" in warning.problem
    (folder / "cases.csv").write_text(text.replace(",", ";"))
    with pytest.raises(InstanceError, match="Write 250000 or"):
        read_instance(folder)


def test_check_and_study_refuse_a_case_that_makes_a_bad_instance(write_instance, out):
    folder = write_instance(two_mills([("odd", "sites", "site=New", "earliest", 1999, None)]))
    for command in (["check", folder], ["study", folder, "--out", out]):
        assert "In the case 'odd': Unknown period '1999'" in clscn(*command, code=2).stderr
    assert not out.exists()


def test_every_command_that_reads_the_result_applies_its_case(write_instance, tmp_path, out):
    clscn("convert", write_instance(two_mills(WHAT_IFS)), book := tmp_path / "mills.xlsx")
    assert "Did you mean 'slump'" in clscn("solve", book, "--case", "slum", "--out", out, code=2).stderr
    clscn("solve", book, "--case", "SLUMP", "--policy", "adaptive", "--out", out)
    assert summary_in(out)["options"]["case"] == "slump"
    assert verify(Instance.from_tables(two_mills(WHAT_IFS)), out) == []
    for command in (["verify"], ["report"], ["alternatives"], ["simulate"], ["evaluate", "--demand", book]):
        clscn(*command, book, out)
    assert "no case named 'slump'" in clscn("verify", write_instance(two_mills(), "plain"), out, code=2).stderr


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_study_writes_each_case_and_each_regret_and_resumes(write_instance, out, ranks):
    command = "study", write_instance(two_mills(WHAT_IFS)), "--alpha", 0.75, "--out", out
    clscn(*command, ranks=ranks)
    rows = {row["case"]: row for row in rows_in(out / "study.csv")}
    assert {case: round(float(row["objective"])) for case, row in rows.items()} == {
        "base": 340,
        "slump": 140,
        "../dear/new": 740,
        "sure": 420,
    }
    assert (rows["sure"]["demand_service"], rows["base"]["fixed"]) == ("1.0", "100.0")
    assert {path.name for path in out.iterdir() if path.is_dir()} == {row["folder"] for row in rows.values()}
    regret = {(row["design"], row["case"]): row for row in rows_in(out / "regret.csv")}
    assert len(regret) == 12
    assert float(regret["base", "slump"]["regret"]) == pytest.approx(80)
    assert list(regret["slump", "base"].values())[2:5] == ["infeasible", "", ""]
    assert len(read_study_around(out / "slump", read_result(out / "slump")._summary).cases) == 4
    before = (out / "regret.csv").read_text()
    assert clscn(*command, "--resume").stdout.count("Nothing to resume") == 4
    assert (out / "regret.csv").read_text() == before
    assert "alpha 0.75 (now 0.5)" in clscn(*command, "--resume", "--alpha", 0.5, code=2).stderr


def test_a_case_may_close_a_site_of_the_base_design_without_a_warning(write_instance, out):
    folder = write_instance(two_mills([("no permit", "sites", "site=New", "status", "closed", None)]))
    assert "to start from" not in clscn("study", folder, "--alpha", 0.75, "--out", out).stderr
    assert "New" in summary_in(out / "base")["open"]


def test_a_case_that_shuts_an_existing_plant_pays_its_closing_cost():
    sites = [("Old", "plant", "existing", None, 1000, 5000), ("New", "plant", None, 500, 200, None)]
    tables = {
        "sites": table(
            "site kind status fixed_cost running_cost closing_cost", [*sites, ("Town", "market", *[None] * 4)]
        ),
        "lanes": table("origin destination cost_per_ton", [("plant", "market", 1)]),
        "demand": table("market period quantity", [("Town", 2025, 100), ("Town", 2026, 100)]),
        "cases": table("case table where column value", [("shut", "sites", "site=Old", "status", "closed")]),
    }
    found = study(Instance.from_tables(tables))
    assert [row["objective"] for row in found.rows] == pytest.approx([2200, 6100])
    assert [(row["status"], row["regret"]) for row in found.regret] == [("infeasible", None), ("optimal", 3900)]


@pytest.mark.parametrize("stored", [True, False])
def test_a_case_takes_over_a_design_that_beats_its_own_and_regret_rests_on_bounds(stored, out, monkeypatch):
    """The first solve of base is held to a poor design, as if its search had stalled there."""
    instance = Instance.from_tables(two_mills([("dearer", "costs", None, "unit_cost", 3, None)]))
    poor = with_design(problem_of(instance), {"site": ["Old", "New", "Hub"]}, "").restriction
    search, held = PreparedSolve._search, [replace(poor, source=None)]

    def stalling(prepared, started):
        if not held:
            return search(prepared, started)
        outcome = prepared.runner.solve(replace(prepared.parts.solved, restriction=held.pop()), prepared.options)
        return replace(outcome, status=Status.STALLED, bound=300.0)

    monkeypatch.setattr(PreparedSolve, "_search", stalling)
    found = study(instance, alpha=0.75, out=out if stored else None)
    assert [row["objective"] for row in found.rows] == pytest.approx([340, 400])
    assert verify(instance, found.result("base")) == [] and "design" not in found.result("base").summary["options"]
    for row in found.regret:
        case = found.result(row["case"])
        assert (row["regret"], row["regret_least"]) == (0, 0)
        assert row["regret_most"] == pytest.approx(case.objective - case.bound, abs=1e-6)


@pytest.mark.parametrize("stored", [True, False])
def test_time_that_is_left_goes_to_the_cases_that_ran_out(stored, out, monkeypatch):
    instance, turn, turns = Instance.from_tables(two_mills(WHAT_IFS)), Clock.turn, count()
    monkeypatch.setattr(Clock, "turn", lambda *given: 1e-9 if next(turns) < 3 else turn(*given))
    found = study(instance, alpha=0.75, time_limit=600, out=out if stored else None)
    assert [row["objective"] for row in found.rows] == pytest.approx([340, 140, 740, 420])
    assert {row["status"] for row in (*found.rows, *found.regret)} == {"optimal", "infeasible"}


def test_resume_finishes_what_had_no_time_and_forgets_nothing_without_time(out):
    instance = Instance.from_tables(two_mills(WHAT_IFS))
    assert {row["status"] for row in study(instance, alpha=0.75, out=out, time_limit=1e-9).rows} == {"not_run"}
    whole = study(instance, alpha=0.75, out=out, resume=True)
    assert [row["objective"] for row in whole.rows] == pytest.approx([340, 140, 740, 420])
    again = study(instance, alpha=0.75, out=out, resume=True, time_limit=1e-9)
    assert (again.rows, again.regret) == (whole.rows, whole.regret)


def test_a_study_leaves_a_users_own_table_alone(write_instance, out):
    out.mkdir()
    (out / "study.csv").write_text("my,notes\n")
    assert "did not write" in clscn("study", write_instance(two_mills(WHAT_IFS)), "--out", out, code=2).stderr
    assert (out / "study.csv").read_text() == "my,notes\n"


def test_any_name_makes_one_plain_folder_of_its_own():
    names = [
        "..",
        ".",
        "a/b",
        "a\\b",
        "a_b",
        "/etc",
        "study.csv",
        "NUL",
        "x" * 300,
        "x" * 301,
        "é" * 200,
        ".clscn-lock",
        "-a",
        "a.",
    ]
    folders = list(map(file_name, names))
    assert len(set(folders)) == len(names)
    assert not [name for name in folders if set(name) & set("/\\.") or len(name.encode()) > 200 or name == "NUL"]


@on_random_networks
def test_every_figure_of_a_study_is_that_of_a_fresh_mip(seed, policy):
    cases = [("less", "demand", None, "quantity", None, 0.4), ("dear", "sites", None, "fixed_cost", None, 9)]
    instance, options = random_instance(seed, policy, cases=table("case table where column value factor", cases))
    found = study(instance, **options)
    for row in (*found.rows, *found.regret):
        design = found.result(row["design"]) if "design" in row else None
        mip = solve(instance, case=row["case"], design=design, method="monolithic", time_limit=60, **options)
        cost = mip.objective and pytest.approx(mip.objective, rel=2e-3)
        assert (row["status"], row["objective"]) == (mip.status, cost)

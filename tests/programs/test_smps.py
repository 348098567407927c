"""SMPS files: each form of them, their faults, the command, its checkpoints, and export."""

import gzip

import pytest

import clscn_decomp
from clscn_decomp import InstanceError, stochastic
from support.commands import python, summary_in
from support.in_process import clscn

# Machines a and b make 5 and 8 of a demand, and the rest is short, at 4 a unit. With demands of 3, 7 and 12, a alone is
# best, at 10 + 4 × (2 + 7) / 3 = 22.
CORE = """NAME machines
ROWS
 N  cost
 L  count
 G  meet
COLUMNS
    M1 'MARKER' 'INTORG'
    a  cost 10  count 1
    a  meet 5
    b  cost 20  count 1
    b  meet 8
    M2 'MARKER' 'INTEND'
    short  cost 4  meet 1
RHS
    rhs  count 2  meet 3
BOUNDS
 UP bnd a 1
 UP bnd b 1
ENDATA
"""
TIME = "TIME machines\nPERIODS\n    a count T1\n    short meet T2\nENDATA\n"
THIRD = 0.33333
SCENARIOS = f"""SCENARIOS DISCRETE
 SC low ROOT {THIRD} T2
 SC middle 'ROOT' {THIRD} T2
    rhs meet 7
 SC high middle {THIRD} T2
    RHS meet 12
"""


@pytest.fixture
def files(tmp_path):
    def write(stoch=SCENARIOS, core=CORE, time=TIME):
        for suffix, text in (("cor", core), ("tim", time), ("sto", f"STOCH machines\n{stoch}ENDATA\n")):
            (tmp_path / f"m.{suffix}").write_text(text)
        return tmp_path / "m.cor"

    return write


def optimum(path, methods=("benders", "monolithic")):
    results = [stochastic.solve(stochastic.read_smps(path), method=method, gap=0) for method in methods]
    assert {result.status for result in results} == {"optimal"}
    assert results[0].objective == pytest.approx(results[-1].objective)
    return results[0].objective


def independent(form, *values, header="INDEP DISCRETE"):
    return f"{header}\n" + "".join(f"    {form} {value} T2 {1 / len(values)}\n" for value in values)


DEMAND = independent("rhs meet", 3, 7, 12)
BLOCKS = f"BLOCKS DISCRETE\n BL b T2 {THIRD}\n    rhs meet 3\n    short cost 1\n BL b T2 {2 * THIRD}\n    rhs meet 12\n"


@pytest.mark.parametrize(
    ("stoch", "cost"),
    [
        (SCENARIOS, 22),
        (DEMAND, 22),
        (independent("rhs meet", 0, 4, 9, header="INDEP DISCRETE ADD"), 22),
        (independent("rhs meet", 1, 4, header="INDEP DISCRETE MULTIPLY"), 24),
        (DEMAND + independent("short cost", 1, 3), 2 * 22 / 3),
        (DEMAND + independent("rhs cost", -1, -5), 25),  # the objective's right-hand side is its constant, negated
        (DEMAND + independent("UP bnd short", 5, 50), 20 + 16 / 3),
        (BLOCKS, 9),  # the second outcome keeps the cost of the first
        (SCENARIOS.replace("rhs meet 7", "short cost 0\n    rhs meet 7"), 4),  # as a scenario keeps its parent's
    ],
)
def test_each_form_of_the_stoch_file(files, stoch, cost):
    assert optimum(files(stoch)) == pytest.approx(cost)


@pytest.mark.parametrize(
    ("kind", "width", "cost"), [("G", 4, 22), ("E", 4, 22), ("E", -4, 16 - 4 / 3), ("L", 4, 16 - 4 / 3)]
)
def test_a_range_moves_with_its_right_hand_side(files, kind, width, cost):
    core = CORE.replace(" G  meet", f" {kind}  meet").replace("BOUNDS", f"RANGES\n    r meet {width}\nBOUNDS")
    assert optimum(files(core=core)) == pytest.approx(cost)


def test_a_maximum_has_an_upper_bound(files, out):
    core = (
        CORE.replace("ROWS", "OBJSENSE\n    MAX\nROWS")
        .replace("cost ", "cost -")
        .replace("rhs  c", "rhs cost -30\n rhs c")
    )
    assert optimum(files(core=core)) == pytest.approx(8)
    clscn("solve-program", files(core=core), "--method", "ph", "--out", out)
    assert summary_in(out)["bound"] >= summary_in(out)["objective"] == pytest.approx(8)


@pytest.mark.parametrize(
    ("bound", "cost"), [("UI bnd short 1e+30", 22), ("UI bnd short 6.5", 20 + 16 / 3), ("LI bnd short 0.5", 70 / 3)]
)
def test_bounds_that_make_an_integer(files, bound, cost):
    assert optimum(files(core=CORE.replace("ENDATA", f" {bound}\nENDATA"))) == pytest.approx(cost)


def test_a_random_coefficient_that_the_core_lacks(files):
    path = files(DEMAND + independent("a meet", 5, 12), CORE.replace("    a  meet 5\n", ""))
    with pytest.raises(InstanceError, match="coefficient of 'a' in 'meet'"):
        optimum(path)
    assert optimum(path, ["monolithic"]) == pytest.approx(16)


def test_files_as_they_are_passed_around(files, tmp_path):
    explicit = "TIME\nPERIODS EXPLICIT\n T1\n T2\nROWS\n count T1\n meet T2\nCOLUMNS\n a T1\n b T1\n short T2\nENDATA\n"
    path = files(core="\ufeff* a comment\n\n" + CORE.replace("    ", "\t").replace("\n", "\r\n"), time=explicit)
    (tmp_path / "other.stoch.gz").write_bytes(gzip.compress(path.with_suffix(".sto").read_bytes()))
    (tmp_path / "list.smps").write_text("m.cor\nm.tim\nother.stoch.gz\n")
    (tmp_path / "m.tim").write_text(TIME, encoding="utf-16")  # as PowerShell saves it
    assert optimum(path) == optimum(tmp_path / "list.smps") == pytest.approx(22)


@pytest.mark.parametrize(
    ("part", "old", "new", "message"),
    [
        ("core", "ENDATA\n", "", "cut short"),
        ("core", "a  meet 5", "a  meet five", "Line 9: 'five' is not a number"),
        ("core", "a  meet 5", "a  met 5", "Line 9: 'met' is not listed"),
        ("core", "    M2 'MARKER' 'INTEND'\n", "", "Line 7: .* no end"),
        ("core", "UP bnd b 1", "UP bnd short -1", "no lower one"),
        ("core", "a  meet 5", "a  meet 5  meet 6", "meet"),
        ("core", "short  cost 4  meet 1", "short cost 4 meet 1\n    a meet 1", "together|same name"),
        ("core", "count 2  meet 3", "count 2\n    other meet 3", "several vectors"),
        ("core", "count 2  meet 3", "count 2  met 3", "met"),
        ("core", "UP bnd b", "UP bnd c", "no column"),
        ("core", "UP bnd b", "SC bnd b", "'SC' are not supported"),
        ("core", "ENDATA", "QUADOBJ\n    a a 1\nENDATA", "'QUADOBJ' is not supported"),
        ("time", "ENDATA", "    short meet T3\nENDATA", "3 stages"),
        ("time", "short meet", "long meet", "Line 4"),
        ("time", "short meet", "b meet", "'count' of the first stage has a column of the second"),
        ("stoch", "DISCRETE", "NORMAL", "NORMAL is not supported"),
        ("stoch", "SCENARIOS DISCRETE", "CHANCE", "'CHANCE' is not supported"),
        ("stoch", "rhs meet 7", "rhs met 7", "'met' is no row"),
        ("stoch", "rhs meet 7", "shrt meet 7", "'shrt' is neither"),
        ("stoch", "rhs meet 7", "rhs meet 7 meet 8", "given twice"),
        ("stoch", "high middle", "high top", "parent 'top'"),
        ("stoch", f"low ROOT {THIRD}", "low ROOT 0.5", "sum to 1.16"),
        ("stoch", "SCENARIOS", DEMAND + "SCENARIOS", "two distributions"),
        (
            "stoch",
            SCENARIOS,
            "".join(independent(f"{name} cost", *range(200)) for name in ("a", "b", "short")),
            "too many",
        ),
    ],
    ids=lambda value: value[:20],
)
def test_a_fault_is_refused_by_name(files, part, old, new, message):
    text = {"core": CORE, "time": TIME, "stoch": SCENARIOS}[part]
    assert old in text
    with pytest.raises(InstanceError, match=message):
        stochastic.read_smps(files(**{part: text.replace(old, new)}))


def test_the_command_writes_its_result_and_keeps_what_is_not_its_to_replace(files, out):
    clscn("solve-program", files(), "--out", out)
    summary = summary_in(out)
    assert (summary["status"], summary["objective"], summary["first_stage"]) == (
        "optimal",
        pytest.approx(22),
        {"a": 1, "b": 0},
    )
    assert (out / "first_stage.csv").read_text().split() == ["variable,value", "a,1", "b,0"]
    clscn("solve-program", files(core=CORE.replace(" b ", " =b ")), "--out", out / "formula")
    assert (out / "formula" / "first_stage.csv").read_text().split()[-1] == "'=b,0"
    infeasible = files(core=CORE.replace("count 2", "count -1"))
    assert "Kept the earlier" in clscn("solve-program", infeasible, "--out", out, code=3).stdout
    assert summary_in(out) == summary
    (out / "summary.json").write_text("mine")
    assert "did not write" in clscn("solve-program", files(), "--out", out, code=2).stderr
    files().with_suffix(".tim").unlink()
    assert "No .tim file" in clscn("solve-program", infeasible, "--out", out / "new", code=2).stderr


def test_reading_smps_loads_no_pyomo(files):
    source = "import sys; from clscn_decomp import stochastic as s; s.solve(s.read_smps(sys.argv[1]))"
    python(f"{source}; assert not {{'pyomo', 'pandas', 'pyarrow'}} & set(sys.modules)", files())


@pytest.mark.parametrize("method", ["benders", "ph", "monolithic"])
def test_a_solve_goes_on_from_its_checkpoint(files, out, method):
    program, seen = stochastic.read_smps(files()), []
    first = stochastic.solve(program, method=method, gap=0.5, checkpoint=out)
    second = stochastic.solve(program, method=method, gap=0, checkpoint=out, resume=True, on_iteration=seen.append)
    assert (seen[0].objective, seen[0].bound) == pytest.approx((first.objective, first.bound))
    assert second.objective == pytest.approx(22)
    with pytest.raises(InstanceError, match="another program"):
        stochastic.solve(stochastic.read_smps(files(BLOCKS)), checkpoint=out, resume=True)
    content = (out / "checkpoint.npz").read_bytes()
    (out / "checkpoint.npz").write_bytes(content[:-50])
    with pytest.raises(InstanceError, match="damaged"):
        stochastic.solve(program, checkpoint=out, resume=True)


def test_two_ranks_give_the_answer_of_one(files, out):
    clscn("solve-program", files(), "--out", out, ranks=2)
    assert (summary_in(out)["objective"], summary_in(out)["ranks"]) == (pytest.approx(22), 2)


NETWORK = {
    "sites": {
        "site": ["P1", "P2", "Köln DC", "Köln-DC", "M1", "M2"],
        "kind": ["plant", "plant", "dc", "dc", "market", "market"],
        "fixed_cost": [90, 40, 20, 35, None, None],
        "capacity": [60, 25, 30, 70, None, None],
    },
    "products": {"product": ["p"], "shortage_cost": [7]},
    "freight": {"origin": [None, "P2", "Köln DC"], "unit_cost": [1, 2, 1.5]},
    "demand": {"scenario": [*"aabbcc"], "market": ["M1", "M2"] * 3, "quantity": [5, 10, 12, 9, 30, 25]},
    "scenarios": {"scenario": [*"abc"], "probability": [0.5, 0.4, 0.1]},
    "disruptions": {"scenario": ["b"], "site": ["P2"], "available": [0.5]},
    "cost_factors": {"scenario": ["a", "c"], "activity": ["transport"] * 2, "factor": [0.8, 1.5]},
}


@pytest.mark.parametrize("strengthen", [False, True])
@pytest.mark.parametrize("alpha", [0, 1])
def test_an_exported_network_has_the_same_optimum(tmp_path, alpha, strengthen):
    instance = clscn_decomp.Instance.from_tables(NETWORK)
    expected = clscn_decomp.solve(instance, policy="adaptive", alpha=alpha, gap=0, method="monolithic").objective
    for _ in range(2):  # the second replaces the first
        clscn_decomp.export(instance, tmp_path / "net.cor", policy="adaptive", alpha=alpha, strengthen=strengthen)
    assert optimum(tmp_path / "net.smps") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policy": "static"}, "static"),
        ({"alpha": 0.9}, "chance constraint"),
        ({"alpha": 0, "risk_weight": 0.5}, "CVaR"),
        ({"alpha": 0}, "did not write"),
    ],
)
def test_export_refuses_what_smps_cannot_state(tmp_path, options, message):
    (tmp_path / "other.sto").write_text("mine")
    name = "other.cor" if message == "did not write" else "net.cor"
    with pytest.raises(InstanceError, match=message):
        clscn_decomp.export(
            clscn_decomp.Instance.from_tables(NETWORK), tmp_path / name, **{"policy": "adaptive"} | options
        )
    assert [file.name for file in tmp_path.iterdir()] == ["other.sto"]

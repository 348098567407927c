import os
import re

import pytest

from support.cases import corner_shop, exact_case
from support.commands import CLSCN, patched_clscn, python, run, running, summary_in
from support.in_process import clscn

HALVE_THE_FLOWS = """
import clscn_decomp._analysis.certify as run
honest = run.make_record
def make_record(*args, **kwargs):
    record = honest(*args, **kwargs)
    record.tables["flows"]["quantity"][0] /= 2
    return record
run.make_record = make_record
"""


@pytest.mark.parametrize("method", ["benders", "monolithic"])
def test_solves_writes_and_summarises(shop, out, method):
    done = run(CLSCN, "solve", shop, "--alpha", 0.7, "--method", method, "--out", out)
    summary = summary_in(out)
    assert (summary["status"], summary["method"]) == ("optimal", method)
    assert summary["objective"] == pytest.approx(270)
    for line in [
        r"Optimal after .* cost 270\.00",
        r"plant +1 of 1 +Mill$",
        r"fixed +150\.00$",
        r"produce +60\.00$",
        r"total +270\.00$",
        r"all demand met +75% +alpha asks 70%$",
        r"collection within returns +100% +beta asks 90%$",
        r"seconds +best cost +bound +gap$",
    ]:
        assert re.search(line, done.stdout, re.MULTILINE), done.stdout
    assert "\x1b" not in done.stdout
    assert done.stderr.startswith("Warning: If these 4 scenarios are a sample") and done.stderr.count("\n") == 1


def test_an_infeasible_instance_exits_3_and_has_nothing_to_verify(out):
    case = exact_case("tiny10")
    assert "lower --alpha" in clscn("solve", *case.arguments, "--out", out, code=3).stdout
    case.assert_solved(summary_in(out))
    assert "no plan" in clscn("verify", case.folder, out, code=4).stdout


def test_no_plan_by_the_limit_exits_4(shop, out):
    done = clscn("solve", shop, "--time-limit", 1e-9, "--out", out, code=4)
    assert (summary_in(out)["status"], summary_in(out)["objective"]) == ("time_limit", None)
    assert "longer --time-limit" in done.stdout


def test_a_plan_that_fails_verification_is_not_written(shop, out):
    done = run(*patched_clscn(HALVE_THE_FLOWS), "solve", shop, "--method", "monolithic", "--out", out, code=70)
    assert "fails verification" in done.stderr
    assert not out.exists()


@pytest.mark.parametrize(
    ("flags", "messages"),
    [
        (["--alpha", 95, "--gap", "nan"], ["2 faults", "alpha cannot be 95", "gap cannot be nan"]),
        (["--strengthen"], ["Choose the method monolithic"]),
        (["--solver-option", "presolve"], ["KEY=VALUE"]),
        (["--solver-option", "presolv=off"], ["Did you mean 'presolve'"]),
        (["--method", "monolithic", "--solver", "no-such-solver"], ["no-such-solver"]),
        (["--policy", "adaptive"], ["shortage_cost"]),
        (["--alhpa", 0.9], ["--alpha"]),
    ],
)
def test_bad_flags_exit_2_and_write_nothing(shop, out, flags, messages):
    done = clscn("solve", shop, *flags, "--out", out, code=2)
    assert all(message in done.stderr for message in messages), done.stderr
    assert not out.exists()


def test_an_empty_out_is_not_taken_for_the_current_folder(shop, out):
    out.mkdir()
    assert "'--out': it is empty" in clscn("solve", shop, "--out", "", cwd=out, code=2).stderr
    assert not any(out.iterdir())


def test_a_gap_in_percent_is_pointed_out(shop, out):
    assert "For 5%, give --gap 0.05" in clscn("solve", shop, "--gap", 5, "--out", out).stderr


def test_the_instance_is_refused_as_a_destination(shop):
    before = sorted(shop.iterdir())
    assert "holds an instance" in clscn("solve", shop, "--out", shop, code=2).stderr
    assert sorted(shop.iterdir()) == before


def test_names_are_shown_as_text_in_any_encoding(write_instance, out):
    instance = write_instance(corner_shop(plant="[/bold]Łódź"))
    done = clscn("solve", instance, "--method", "monolithic", "--out", out, env={"PYTHONIOENCODING": "ascii"})
    assert r"[/bold]\u0141\xf3d\u017a" in done.stdout
    assert "[/bold]Łódź" in summary_in(out)["open"]


def test_a_closed_pipe_does_not_cost_the_plan(shop, out):
    reader, writer = os.pipe()
    os.close(reader)
    with running(CLSCN, "solve", shop, "--method", "monolithic", "--out", out, stdout=writer) as process:
        os.close(writer)
        assert all(line.startswith("Warning: If these") for line in process.communicate()[1].splitlines())
    assert process.returncode == 0
    assert summary_in(out)["objective"] == pytest.approx(310)


@pytest.mark.parametrize(("given", "seen"), [({}, "1"), ({"OMP_NUM_THREADS": "2"}, "None")])
def test_blas_gets_one_thread_before_numpy_loads_unless_the_user_chose(given, seen):
    source = f"""
import os, sys
os.environ = {{name: value for name, value in os.environ.items() if "THREADS" not in name}} | {given}
from clscn_decomp._cli import main
assert "numpy" not in sys.modules
try:
    main()
finally:
    print(os.environ.get("OPENBLAS_NUM_THREADS"))
"""
    assert python(source, "--version").stdout.split()[-1] == seen


def test_a_solve_does_not_spend_its_time_importing_pandas(tmp_path):
    case = exact_case("tiny20", "adaptive")
    imports = clscn("solve", *case.arguments, "--out", tmp_path, env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "pyarrow" in imports
    assert "pandas" not in imports

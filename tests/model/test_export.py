"""An exported general model has the known optimum in another program's hands."""

import re

import highspy
import pytest

import clscn_decomp as clscn
from support.cases import CASES as FOLDER
from support.cases import known_cases
from support.commands import needs, run
from support.random_waiting import random_waiting

CASES = {(case.name, case.policy): case for case in known_cases("general") + known_cases("exact")}


def optimum_of(file):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", 1)
    highs.readModel(str(file))
    highs.run()
    return highs.getObjectiveValue()


@pytest.mark.parametrize(
    ("name", "policy", "file", "strengthen"),
    [
        ("risk02", "static", "radius.lp", False),
        pytest.param("risk02", "adaptive", "cvar.mps", True, marks=pytest.mark.slow),
        pytest.param("time03", "static", "time.mps", False, marks=pytest.mark.slow),
        pytest.param("wait04", "adaptive", "paths.lp", True, marks=pytest.mark.slow),
        ("rules04", "static", "rules.lp", True),
    ],
)
def test_the_optimum_of_the_file(name, policy, file, strengthen, tmp_path):
    case = CASES[name, policy]
    clscn.export(clscn.read_instance(case.folder), tmp_path / file, strengthen=strengthen, **case.keywords)
    assert optimum_of(tmp_path / file) == pytest.approx(case.upper, rel=1.1e-4)


@pytest.mark.parametrize("file", ["model.lp", "model.mps"])
def test_large_quantities_at_tiny_costs_are_written_in_other_units(file, tmp_path):
    clscn.export(clscn.read_instance(FOLDER / "faults" / "other-solver-in-millions"), tmp_path / file)
    assert "in units of 100000" in (tmp_path / file).read_text().splitlines()[0]
    assert optimum_of(tmp_path / file) == pytest.approx(2.830665, rel=1.1e-4)


@pytest.mark.parametrize(
    ("program", "file", "arguments", "pattern"),
    [
        ("cbc", "model.lp", ["{}", "solve"], r"Objective value: +(\S+)"),
        ("cbc", "model.mps", ["{}", "solve"], r"Objective value: +(\S+)"),
        ("glpsol", "model.lp", ["--lp", "{}", "-o", "/dev/stdout"], r"Objective: .*= (\S+)"),
        ("glpsol", "model.mps", ["--freemps", "{}", "-o", "/dev/stdout"], r"Objective: .*= (\S+)"),
    ],
)
def test_other_solvers_read_the_file(program, file, arguments, pattern, tmp_path):
    needs(program)
    case = CASES["tiny04", "static"]
    clscn.export(clscn.read_instance(case.folder), tmp_path / file, strengthen=True, **case.keywords)
    said = run(program, *(one.format(tmp_path / file) for one in arguments)).stdout
    assert float(re.findall(pattern, said)[-1]) == pytest.approx(case.upper, rel=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_every_row_and_column_of_any_network_has_a_name_of_its_own(seed, tmp_path):
    tables, settings = random_waiting(seed, ("static", "adaptive")[seed % 2])
    clscn.export(clscn.Instance.from_tables(tables), tmp_path / "model.lp", strengthen=seed % 3 > 0, **settings)
    assert "#" not in (tmp_path / "model.lp").read_text()

"""An exported general model has the known optimum in another program's hands."""

import highspy
import pytest

import clscn_decomp as clscn
from support.cases import known_cases
from support.random_general import random_general

CASES = {(case.name, case.policy): case for case in known_cases("general")}


@pytest.mark.parametrize(
    ("name", "policy", "file", "strengthen"),
    [
        ("risk02", "static", "radius.lp", False),
        pytest.param("risk02", "adaptive", "cvar.mps", True, marks=pytest.mark.slow),
        pytest.param("time03", "static", "time.mps", False, marks=pytest.mark.slow),
        ("rules04", "static", "rules.lp", True),
    ],
)
def test_the_optimum_of_the_file(name, policy, file, strengthen, tmp_path):
    case, highs = CASES[name, policy], highspy.Highs()
    clscn.export(clscn.read_instance(case.folder), tmp_path / file, strengthen=strengthen, **case.keywords)
    highs.silent()
    highs.setOptionValue("threads", 1)
    highs.readModel(str(tmp_path / file))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(case.upper, rel=1.1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_every_row_and_column_of_any_network_has_a_name_of_its_own(seed, tmp_path):
    tables, settings = random_general(seed, ("static", "adaptive")[seed % 2])
    clscn.export(clscn.Instance.from_tables(tables), tmp_path / "model.lp", strengthen=seed % 3 > 0, **settings)
    assert "#" not in (tmp_path / "model.lp").read_text()

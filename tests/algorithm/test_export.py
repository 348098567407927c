"""An exported general model has the known optimum in another program's hands."""

import highspy
import pytest

import clscn_decomp as clscn
from support.cases import known_cases

CASES = {(case.name, case.policy): case for case in known_cases("general")}


@pytest.mark.parametrize(
    ("name", "policy", "file", "strengthen"),
    [
        ("risk02", "static", "radius.lp", False),
        ("risk02", "adaptive", "cvar.mps", True),
        ("time03", "static", "time.mps", False),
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

import json
import re
import sys

import msgspec
import pytest

from clscn_decomp import Instance, InstanceError, compare, read_instance, solve
from clscn_decomp._analysis.comparison import judge
from clscn_decomp._network.results.record import Summary
from support.cases import ROOT, corner_shop, exact_case
from support.commands import patched_clscn, run, summary_in
from support.in_process import clscn

# The MIP is given a laxer service level than the decomposition, as a slip in its model might.
WRONG_MIP = """
from dataclasses import replace
from clscn_decomp._analysis.pipeline import PreparedSolve
honest = PreparedSolve.run
def run(prepared, started):
    alpha = 0.5 if prepared.options.method == "monolithic" else prepared.options.alpha
    return honest(replace(prepared, options=prepared.options.changed(alpha=alpha)), started)
PreparedSolve.run = run
"""


def comparison_in(folder):
    return json.loads((folder / "compare.json").read_text())


def summary(status, bound, objective):
    unused = dict.fromkeys(Summary.__struct_fields__)
    return msgspec.structs.replace(Summary(**unused), method="any", status=status, bound=bound, objective=objective)


@pytest.mark.parametrize(
    ("first", "second", "verdict"),
    [
        (("optimal", 99, 100), ("optimal", 99.5, 100.5), "agree"),
        (("optimal", 100, 100), ("optimal", 100.00001, 100.00001), "agree"),
        (("optimal", -30, -30), ("optimal", -30, -30), "agree"),
        (("infeasible", None, None), ("infeasible", None, None), "agree"),
        (("optimal", 99, 100), ("optimal", 100.01, 101), "mismatch"),
        (("optimal", 99, 100), ("time_limit", 101, None), "mismatch"),
        (("time_limit", None, 100), ("infeasible", None, None), "mismatch"),
        (("optimal", 99, 100), ("time_limit", 90, 100), "inconclusive"),
        (("stalled", 90, 100), ("time_limit", None, None), "inconclusive"),
        (("time_limit", 90, None), ("infeasible", None, None), "inconclusive"),
    ],
)
def test_verdicts(first, second, verdict):
    assert judge(summary(*first), summary(*second))[0] == verdict
    assert judge(summary(*second), summary(*first))[0] == verdict


def test_agreement_is_shown_and_written(out):
    case = exact_case("tiny04")
    done = clscn("compare", *case.arguments, "--strengthen", "--gap", 1e-7, "--out", out, ranks=2)
    written = comparison_in(out)
    assert written["verdict"] == "agree"
    for side, method in [("decomposition", "benders"), ("monolithic", "monolithic")]:
        case.assert_solved(written[side], gap=1e-7)
        assert written[side] == summary_in(out / method)
        assert written[side]["options"]["strengthen"] == (method == "monolithic")
    assert re.search(r"cost +75,399\.82 +75,399\.82", done.stdout)
    assert all(site in done.stdout for site in written["monolithic"]["open"])


def test_a_mismatch_exits_1(shop, out):
    done = run(*patched_clscn(WRONG_MIP), "compare", shop, "--out", out, code=1)
    assert comparison_in(out)["verdict"] == "mismatch"
    assert "230.0000" in done.stdout


def test_running_out_of_time_is_no_agreement(shop, out):
    clscn("compare", shop, "--time-limit", 1e-9, "--out", out, code=4)
    assert comparison_in(out)["verdict"] == "inconclusive"


def test_the_mip_is_not_compared_with_itself(shop, out):
    assert "decomposition" in clscn("compare", shop, "--method", "monolithic", "--out", out, code=2).stderr


@pytest.mark.slow
def test_the_validation_script_passes_and_fails():
    script = [sys.executable, ROOT / "runs" / "validate.py", "--policy", "static"]
    case = exact_case("surplus-parts")
    done = run(*script, "--random", 2, "--alpha", 1, "--beta", 1, case.folder)
    assert "3 agree, 0 inconclusive, 0 mismatch, 0 failed" in done.stdout
    assert re.search(r"surplus-parts .* 440\.000", done.stdout)
    assert "1 inconclusive" in run(*script, "--random", 1, "--time-limit", 1e-9, code=4).stdout


def test_results_in_place_of_the_instance_point_to_the_report(shop, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a", "b"):
        solve(read_instance(shop)).write(tmp_path / name)
    for given, advised in [("a b", "INSTANCE b --compare a"), ("a", "INSTANCE a --compare OTHER")]:
        assert f"clscn report {advised}" in clscn("compare", *given.split(), code=2).stderr


def test_a_repeated_flag_is_not_dropped_in_silence(shop):
    done = clscn("check", shop, "--alpha", 0.5, "--alpha=0.75", "--beta", 1, "--strengthen", "--strengthen")
    assert done.stderr == "Warning: --alpha takes one value and is given 2 times, so only the last counts: 0.75.\n"


def test_a_file_of_the_users_called_compare_json_is_not_replaced(tmp_path):
    (tmp_path / "compare.json").write_text("mine")
    with pytest.raises(InstanceError, match="clscn did not write"):
        compare(Instance.from_tables(corner_shop()), out=tmp_path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("compare.json", "mine")]

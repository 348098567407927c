import sys

import pytest

import clscn_decomp
from support.cases import PAPER, corner_shop
from support.commands import run
from support.in_process import clscn

SOLVER_STACK = {"highspy", "pyomo", "mpi4py", "mpisppy"}


def test_check_describes_a_sound_instance():
    done = clscn("check", PAPER)
    assert "20 sites, 219 lanes, 4 products, 3 periods, 20 scenarios" in done.stdout
    assert "No faults." in done.stdout


def test_check_lists_all_faults_with_their_places(write_instance):
    tables = corner_shop()
    tables["demand"]["market"][1] = "Twon"
    tables["demand"]["quantity"][3] = -1
    done = clscn("check", write_instance(tables), code=2)
    assert "row 3, column market" in done.stderr
    assert "'Town'" in done.stderr
    assert "row 5, column quantity" in done.stderr


def test_check_knows_what_the_adaptive_policy_needs(shop):
    assert "shortage_cost" in clscn("check", shop, "--policy", "adaptive", code=2).stderr


def test_a_missing_instance_or_result_is_bad_input(shop, tmp_path):
    assert "nowhere" in clscn("check", tmp_path / "nowhere", code=2).stderr
    assert "nowhere" in clscn("verify", shop, tmp_path / "nowhere", code=2).stderr


@pytest.mark.parametrize(
    ("arguments", "unwanted"), [(["--help"], SOLVER_STACK | {"numpy", "rich"}), (["check", PAPER], SOLVER_STACK)]
)
def test_light_commands_load_no_solver(arguments, unwanted):
    log = run(sys.executable, "-X", "importtime", "-m", "clscn_decomp", *arguments).stderr
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in log.splitlines()}
    assert "click" in loaded
    assert not loaded & unwanted


def test_verify_passes_a_plan_and_fails_it_on_greater_demand(shop, write_instance, out):
    clscn_decomp.solve(clscn_decomp.read_instance(shop), alpha=0.75, method="monolithic").write(out)
    assert "keeps every rule and costs 270.00" in clscn("verify", shop, out).stdout

    tables = corner_shop()
    tables["demand"]["quantity"][2] = 31
    said = clscn("verify", write_instance(tables, "busier"), out, code=1).stdout
    assert "Demand service" in said
    assert "solved for other data" in said

"""Solvers reached through Pyomo: what counts as a proof, and what a stopped one hands over."""

import importlib.util
import os
import shutil
import time

import numpy as np
import pytest
from cluster_support import checkpoint_in, needs
from scipy import sparse

import clscn_decomp
from clscn_decomp import InstanceError
from clscn_decomp._base.options import Options
from clscn_decomp._engine.solver import Program
from clscn_decomp._engine.solver.pyomo_solver import PyomoSolver
from clscn_decomp._runtime.monitor import Monitor
from support.cases import ROOT, corner_shop
from support.commands import clscn, summary_in

PACKAGES = {"gurobi": "gurobipy", "cplex": "cplex", "xpress": "xpress", "scip": "pyscipopt"}
SOLVERS = ["cbc", "glpk", *PACKAGES]
OTHER_INTERFACES = [
    pytest.param(name, marks=pytest.mark.slow) for name in ("glpk", "gurobi_direct", "cplex_persistent")
]


def require(solver):
    if (package := PACKAGES.get(solver.split("_")[0])) is None:
        needs({"cbc": "cbc", "glpk": "glpsol"}[solver])
    elif importlib.util.find_spec(package) is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs the package {package}")


def solve(folder, solver, **options):
    return clscn_decomp.solve(clscn_decomp.read_instance(folder), method="monolithic", solver=solver, **options)


@pytest.fixture
def shop(write_instance):
    return write_instance(corner_shop())


@pytest.fixture
def late_cbc(tmp_path):
    """Answers as CBC 2.10.13 does when its time limit passes in preprocessing."""
    needs("cbc")
    (tmp_path / "cbc").write_text(
        f"""#!/bin/bash
        [[ $* == *-import* ]] || exec {shutil.which("cbc")} "$@"
        while (($#)); do case $1 in -seconds) sleep "$2";; -solu) file=$2;; esac; shift; done
        echo "Pre-processing says infeasible or unbounded"
        echo "Integer infeasible - objective value 0.00000000" >"$file"
        """
    )
    (tmp_path / "cbc").chmod(0o755)
    return {"PATH": f"{tmp_path}:{os.environ['PATH']}"}


@pytest.mark.parametrize("solver", ["cbc", *PACKAGES, *OTHER_INTERFACES])
def test_each_solver_finds_the_optimum_with_money_in_millions(solver):
    require(solver)
    result = solve(ROOT / "tests/cluster/in-millions", solver, time_limit=100)
    assert result.status == "optimal"
    assert result.bound <= 2.8306655
    assert 2.8306645 <= result.objective <= 2.830665 * 1.001


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_each_solver_proves_infeasibility_and_keeps_a_gap_in_money(solver, shop):
    require(solver)
    assert solve(shop, solver, budget=1).status == "infeasible"
    result = solve(shop, solver, alpha=0.75, gap_amount=0.5)
    assert (result.status, result.bound) == ("optimal", pytest.approx(270, abs=0.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "cutoff"), [("cbc", "cutoff"), ("cplex", "mip_tolerances_uppercutoff"), ("xpress", "mipabscutoff")]
)
def test_a_cutoff_proves_nothing(solver, cutoff, shop):
    require(solver)
    assert solve(shop, solver, alpha=0.75, solver_options={cutoff: 1}).objective == pytest.approx(270)


@pytest.mark.slow
def test_infeasible_at_the_time_limit_is_no_proof(late_cbc, shop, out):
    flags = ("--method", "monolithic", "--solver", "cbc", "--out", out)
    clscn("solve", shop, *flags, "--time-limit", 4, env=late_cbc, code=4)
    assert (summary_in(out)["status"], checkpoint_in(out)["infeasible"]) == ("time_limit", False)
    clscn("solve", shop, *flags, "--resume")


@pytest.mark.parametrize("name", ["user_objective_scale", "user_bound_scale", "infinite_bound", "small_matrix_value"])
def test_an_option_with_which_highs_would_prove_something_else_is_refused(name, shop):
    with pytest.raises(InstanceError, match=f"'{name}' is set by the solve itself"):
        solve(shop, "highs", solver_options={name: 1})


def market_split():
    """Small enough for a free licence, with a solution at once and no proof for hours (Cornuéjols and Dawande)."""
    weights, misses = np.random.default_rng(0).integers(100, size=(7, 60)), np.r_[np.zeros(60), np.ones(7)]
    matrix, halves = sparse.csr_array(np.c_[weights, np.eye(7)]), 1.0 * (weights.sum(axis=1) // 2)
    return Program(misses, 0 * misses, np.where(misses, np.inf, 1), matrix, halves, halves, misses == 0)


@pytest.mark.slow
@pytest.mark.parametrize("by", ["signal", "time limit"])
@pytest.mark.parametrize("solver", ["cbc", *PACKAGES])
def test_a_stopped_solver_hands_over_its_plan_and_bound(solver, by):
    require(solver)
    options, end = (
        Options(method="monolithic", solver=solver, time_limit=6 if by == "time limit" else None),
        time.time() + 6,
    )
    monitor = Monitor(options, interrupted=lambda: by == "signal" and time.time() > end)
    result = PyomoSolver(options).solve_mip(market_split(), monitor, {"threads": 1})
    assert not result.finished
    assert -1 < result.bound < result.objective

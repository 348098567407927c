"""Solvers reached through Pyomo: what counts as a proof, and what a stopped one hands over."""

import importlib.util
import os
import shutil
import time

import msgspec
import numpy as np
import pytest
from cluster_support import checkpoint_in, needs

import clscn_decomp
from clscn_decomp import InstanceError
from clscn_decomp._base.options import Options
from clscn_decomp._engine.solver.pyomo_solver import PyomoSolver
from clscn_decomp._files.checkpoint.manifest import encode_manifest, read_manifest
from clscn_decomp._runtime.monitor import Monitor
from support.cases import corner_shop
from support.commands import clscn, summary_in

PACKAGES = {"gurobi": "gurobipy", "cplex": "cplex", "xpress": "xpress"}
COMMERCIAL = [f"{name}_{interface}" for name in PACKAGES for interface in ("direct", "persistent")]


def require(solver):
    if (package := PACKAGES.get(solver.split("_")[0])) is None:
        needs({"cbc": "cbc", "glpk": "glpsol"}[solver])
    elif importlib.util.find_spec(package) is None:
        pytest.skip(f"needs the package {package}")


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


@pytest.mark.parametrize("solver", ["cbc", "glpk", *COMMERCIAL])
def test_each_solver_finds_the_optimum_and_proves_infeasibility(solver, shop):
    require(solver)
    result = solve(shop, solver, alpha=0.75, time_limit=100)
    assert (result.status, result.objective) == ("optimal", pytest.approx(270))
    assert solve(shop, solver, budget=1).status == "infeasible"


@pytest.mark.parametrize(
    ("solver", "cutoff"),
    [("cbc", "cutoff"), ("cplex_direct", "mip_tolerances_uppercutoff"), ("xpress_direct", "mipabscutoff")],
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


@pytest.mark.parametrize("claim", [{"infeasible": True, "bound": None, "plan": None}, {"bound": 540.0}])
def test_a_false_proof_in_a_checkpoint_of_release_0_1_0_is_proved_anew(claim, shop, out, caplog):
    solve(shop, "highs", alpha=0.75, checkpoint=out)
    path = out / "checkpoint/checkpoint.json"
    path.write_bytes(encode_manifest(msgspec.structs.replace(read_manifest(path), proofs_checked=False, **claim)))
    result = solve(shop, "highs", alpha=0.75, checkpoint=out, resume=True)
    assert (result.status, result.objective) == ("optimal", pytest.approx(270))
    assert "proved anew" in caplog.text


@pytest.mark.parametrize("name", ["user_objective_scale", "user_bound_scale", "infinite_bound", "small_matrix_value"])
def test_an_option_with_which_highs_would_prove_something_else_is_refused(name, shop):
    with pytest.raises(InstanceError, match=f"'{name}' is set by the solve itself"):
        solve(shop, "highs", solver_options={name: 1})


def market_split():
    """Small enough for a free licence, with a solution at once and no proof for hours (Cornuéjols and Dawande)."""
    import pyomo.environ as pyo

    weights = np.random.default_rng(0).integers(100, size=(7, 60)).tolist()
    model = pyo.ConcreteModel()
    model.x, model.miss = pyo.Var(range(60), within=pyo.Binary), pyo.Var(range(7), bounds=(0, None))
    model.rows = pyo.ConstraintList()
    for row, miss in zip(weights, model.miss.values(), strict=True):
        model.rows.add(sum(weight * model.x[j] for j, weight in enumerate(row)) + miss == sum(row) // 2)
    model.cost = pyo.Objective(expr=sum(model.miss.values()))
    return model, list(model.miss.values())


@pytest.mark.slow
@pytest.mark.parametrize("by", ["signal", "time limit"])
@pytest.mark.parametrize("solver", ["cbc", *COMMERCIAL[::2]])
def test_a_stopped_solver_hands_over_its_plan_and_bound(solver, by):
    require(solver)
    options, end = (
        Options(method="monolithic", solver=solver, time_limit=12 if by == "time limit" else None),
        time.time() + 12,
    )
    monitor = Monitor(options, interrupted=lambda: by == "signal" and time.time() > end)
    result = PyomoSolver(options).solve(*market_split(), monitor)
    assert not result.finished
    assert -1 < result.bound < result.values.sum()

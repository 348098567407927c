"""The master's tree on several ranks, with no help from the MIP solver."""

import json
from pathlib import Path

import pytest

import clscn_decomp as clscn
from support.commands import python
from support.random_arcs import arcs_to_choose
from support.random_general import random_general
from support.reference import assert_agree

SOLVE_ALL = f"""
import json, sys
sys.path[:0] = {[str(Path(__file__).parent), str(Path(__file__).parents[1])]!r}
from mpi4py import MPI
import clscn_decomp as clscn
from clscn_decomp._base.status import Status
from clscn_decomp._engine.benders import master, search
from support.strategies import AS_IF_LARGE, changed
from test_shared_tree import case

chosen, next_job, master._POOL_LIMIT = search.strategy_for, search.Search._next_job, 20
comm, folder, shared = MPI.COMM_WORLD, sys.argv[2], []
for index, (kind, seed) in enumerate(json.loads(sys.argv[1])):
    (instance, asked), steps = case(kind, seed), []
    kept = {{"checkpoint": f"{{folder}}/{{index}}-stopped", "comm": comm}}
    off = ["extensive form", *["cut sets"] * (seed < 3)]  # cut sets leave few nodes to share
    changes = {{"off": off, "copy_scenarios": kind == "arcs" or seed % 3 > 0}}
    changes |= (AS_IF_LARGE if seed % 2 else {{}})
    search.strategy_for = lambda program: changed(chosen(program), program, **changes)
    if sys.argv[3:]:  # stop while nodes are with other ranks, and go on from there
        def stopping(self):
            if self.monitor.counts["nodes"] >= int(sys.argv[3]):
                self.monitor.stop(Status.INTERRUPTED)
            return next_job(self)
        search.Search._next_job = stopping
        first = clscn.solve(instance, **kept, **asked)
        search.Search._next_job = next_job
        if comm.rank == 0:
            first.write(f"{{folder}}/{{index}}-first")
    result = clscn.solve(instance, on_iteration=steps.append, resume=True, **kept, **asked)
    if comm.rank == 0:
        result.write(f"{{folder}}/{{index}}")
        shared.append(steps[-1].counts.get("shared_tasks", 0) if steps else 0)
if comm.rank == 0:
    print(json.dumps(shared))
"""


def case(kind, seed):
    if kind == "arcs":
        return arcs_to_choose(seed, nodes=5), {"policy": "adaptive", "alpha": 0.7, "gap": 1e-4}
    tables, asked = random_general(seed, kind)
    return clscn.Instance.from_tables(tables), asked | {"gap": 1e-3}


def mip_for(kind, seed):
    instance, asked = case(kind, seed)
    return clscn.solve(instance, method="monolithic", strengthen=True, **asked)


@pytest.mark.parametrize("ranks", [2, pytest.param(5, marks=pytest.mark.slow)])
def test_the_shared_tree_agrees_with_the_mip(ranks, tmp_path):
    cases = [(kind, ranks + seed) for kind in ("arcs", "static", "adaptive") for seed in range(3)]
    shared = json.loads(python(SOLVE_ALL, json.dumps(cases), tmp_path, ranks=ranks).stdout)
    for index, own in enumerate(cases):
        assert_agree(clscn.read_result(tmp_path / str(index)), mip_for(*own))
    assert all(sum(shared[start : start + 3]) > 0 for start in (0, 3, 6))


def test_nodes_that_are_with_other_ranks_stay_in_the_bound_and_the_checkpoint(tmp_path):
    cases = [("arcs", 0), ("arcs", 1)]
    python(SOLVE_ALL, json.dumps(cases), tmp_path, 4, ranks=3)
    for index, own in enumerate(cases):
        stopped, mip = clscn.read_result(tmp_path / f"{index}-first"), mip_for(*own)
        assert stopped.status == "interrupted"
        assert stopped.bound <= mip.objective + 1e-6
        assert_agree(clscn.read_result(tmp_path / str(index)), mip)

"""The pool under a real mpiexec: any number of ranks gives the MIP's answer, and rank 0 alone has the whole result."""

import json
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from cluster_support import assert_plan_holds, assert_resumes, checkpoint_in

import clscn_decomp
from clscn_decomp._base.options import make_options
from clscn_decomp._engine.benders.adaptive.batches import batches_of, solving_order
from clscn_decomp._files.input import read_problem
from clscn_decomp._network.model.build import build_model
from clscn_decomp._runtime.cancellation import Uncancelled
from support.cases import exact_case
from support.commands import launcher, patched_clscn, python, run, summary_in
from support.random_extensions import random_extended
from support.random_network import random_levels

GAP = 1e-3
BOTH_ENDS = {"MPIR_CVAR_CH4_CMA_ENABLE": "0"}  # MPICH then copies through a buffer, and not from process to process
ON_THE_PATH = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r})\n"
SOLVE_RANDOM_NETWORKS = """
import json
from mpi4py import MPI
import clscn_decomp as clscn
from support.random_extensions import random_extended

comm, found = MPI.COMM_WORLD, []
for seed, scenarios, keywords in json.loads(sys.argv[1]):
    instance = clscn.Instance.from_tables(random_extended(seed, scenarios=scenarios)[0]) if comm.rank == 0 else None
    found.append(clscn.solve(instance, comm=comm, **keywords))
if comm.rank == 0:  # the other ranks have left the pool, so these results must be whole
    for index, result in enumerate(found):
        result.write(f"{sys.argv[2]}/{index}")
"""
# A checkpoint is due at every check, also in the middle of tasks.
IN_SMALL_STEPS = """
from clscn_decomp._analysis import checkpoints as keeper
keeper._PAUSE_PER_SECOND_OF_WRITING = 3
"""
TASKS_WITHIN_TASKS = """
import json, time
from mpi4py import MPI
from clscn_decomp._runtime.pool import on_ranks

class Holder:
    def __init__(self, link, _):
        self.link, self.released = link, False
    def hold(self, item):
        self.link.note(item)
        while self.link.rank and not self.released:
            self.link.check()
            time.sleep(0.001)
        return item, self.link.rank
    def release(self, item):
        self.released = True
        self.link.note(self.link.rank)

def be_late(link, _):
    time.sleep(0.5 * (link.rank == 1))  # so that this rank gets the urgent task before it has made its worker

def lead(pool):
    pool.link.update(be_late, None)
    workers, heard = pool.create(Holder, None), []
    def on_note(index, item):
        if item == 2:
            with pool.uninterrupted():
                workers.map(Holder.release, [None] * 3, lambda _, rank: heard.append(rank), ranks=range(3))
    return workers.map(Holder.hold, range(9), on_note, ranks=[0, 1, 2] * 3), sorted(heard)

found = on_ranks(MPI.COMM_WORLD, lead)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""
# Rank 1 is stuck in its first task until the flag file exists, which rank 0 makes once the others have done enough.
# Its large note cannot arrive before then, if MPI needs both ends to move it.
WITH_A_STUCK_RANK = """
import json, pathlib, sys, time
from mpi4py import MPI
from clscn_decomp._runtime.pool import on_ranks

def work(link, item):
    if link.rank == 1 and not pathlib.Path(item[1]).exists():
        link.note(bytes(4 << 20))
    while link.rank == 1 and not pathlib.Path(item[1]).exists():
        time.sleep(0.01)
    return item[0], link.rank

def lead(pool):
    def run(flag, enough, start):
        found = []
        def take(_, result):
            found.append(result)
            if len(found) == enough:
                pathlib.Path(flag).touch()
        start([(item, flag) for item in range(12)], take)
        return sorted(found)
    def listed(items, take):
        pool.link.each(work, items, take)
    def streamed(items, take):
        pool.link.stream(work, lambda _: items.pop(0) if items else None, take)
    return run(sys.argv[1] + "/listed", 10, listed), run(sys.argv[1] + "/streamed", 11, streamed)

found = on_ranks(MPI.COMM_WORLD, lead)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""
# Rank 2 is slow to take an update, which the request of its team's leader must not overtake.
IN_A_TEAM = """
import json, time
from functools import partial
from mpi4py import MPI
from clscn_decomp._runtime.pool import on_ranks

class Divider:
    def __init__(self, link, _):
        self.link, self.whole = link, 0
    def take(self, whole):
        time.sleep(0.3 * (self.link.rank == 2))
        self.whole = whole
    def divide(self, by):
        self.link.spend(by)
        return self.link.rank, self.whole // by
    def lead(self, team):
        ask = partial(self.link.with_help, team, Divider.divide, here=partial(self.divide, 1))
        try:
            ask([0, 5])
        except Exception as error:
            return str(error), ask([2, 3])

def lead(pool):
    workers = pool.create(Divider, None)
    workers.update(Divider.take, 60)
    return workers.map(Divider.lead, workers.teams([[3, 2]]), ranks=[1])

found = on_ranks(MPI.COMM_WORLD, lead)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


@pytest.mark.parametrize(
    ("ranks", "sizes"),
    [
        (2, {2: 1, 8: 5}),
        pytest.param(3, {4: 2, 2: 6, 5: 7}, marks=pytest.mark.slow),
        pytest.param(5, {7: 3, 8: 6, 4: 4}, marks=pytest.mark.slow),
        pytest.param(16, {8: 6}, marks=pytest.mark.slow),
    ],
    ids=["2", "3", "5", "16"],
)
def test_ranks_agree_with_the_mip_on_random_networks(ranks, sizes, tmp_path):
    """`sizes` has each seed's number of scenarios, of which some are fewer than the ranks."""
    cases = [
        (seed, count, random_extended(seed, scenarios=count)[1] | levels | {"policy": policy, "gap": GAP})
        for seed, count in sizes.items()
        for levels in [dict(zip(("alpha", "beta"), random_levels(seed), strict=True))]
        for policy in ("static", "adaptive")
    ]
    python(ON_THE_PATH + SOLVE_RANDOM_NETWORKS, json.dumps(cases), tmp_path, ranks=ranks)
    plans = 0
    for index, (seed, count, keywords) in enumerate(cases):
        instance = clscn_decomp.Instance.from_tables(random_extended(seed, scenarios=count)[0])
        mip = clscn_decomp.solve(instance, method="monolithic", **keywords)
        result = clscn_decomp.read_result(tmp_path / str(index))
        assert (result.status, result.summary["ranks"]) == (mip.status, ranks), keywords
        if mip.objective is not None:
            plans += 1
            assert max(result.bound, mip.bound) <= min(result.objective, mip.objective) + 1e-6 * abs(mip.objective)
            assert clscn_decomp.verify(instance, result) == []
    assert plans >= len(cases) / 2


@pytest.mark.slow
def test_only_rank_0_needs_to_see_the_files(tmp_path):
    case, seen, unseen = exact_case("tiny16", "adaptive"), tmp_path / "first", tmp_path / "others"
    seen.mkdir(), unseen.mkdir()
    (seen / "instance").symlink_to(case.folder)
    flags = (*case.arguments[1:], "--checkpoint-every", 0.001, "--out", "plan")
    command = (*patched_clscn(IN_SMALL_STEPS), "solve", "instance", *flags)
    done = run(launcher(3)[0], "-n", 1, "-wdir", seen, *command, ":", "-n", 2, "-wdir", unseen, *command)
    out, summary = seen / "plan", summary_in(seen / "plan")
    assert list(unseen.iterdir()) == []
    case.assert_solved(summary)
    assert_plan_holds(case.folder, out)
    (file,) = (out / "scenario_plans").iterdir()
    assert set(pq.read_table(file)["scenario"].to_pylist()) == set(clscn_decomp.read_instance(case.folder).scenarios)
    assert checkpoint_in(out)["plan"]["cost"] == pytest.approx(summary["objective"])
    assert_resumes(case.folder, out, alpha=case.alpha, beta=case.beta, policy="adaptive")

    timeline = summary["timeline"]
    assert f"The 3 ranks were busy {timeline['busy']:.0%} of the time." in done.stdout
    assert all(rank["solving"] > 0 and rank["peak_memory"] > 1e7 for rank in timeline["ranks"])
    assert timeline["ranks"][0]["writing"] > 0  # another may hold no plan, if the scenarios are few


def test_tasks_that_interrupt_others_leave_those_whole():
    results, heard = json.loads(python(TASKS_WITHIN_TASKS, ranks=3).stdout)
    assert results == [[item, item % 3] for item in range(9)]
    assert heard == [0, 1, 2]


def test_a_slow_rank_holds_up_only_the_tasks_that_it_has_been_sent(tmp_path):
    listed, streamed = json.loads(python(WITH_A_STUCK_RANK, tmp_path, ranks=4, env=BOTH_ENDS).stdout)
    assert [item for item, _ in listed] == list(range(12))
    assert [item for item, rank in listed if rank == 1] == [1, 2]
    assert [item for item, _ in streamed] == list(range(12))
    assert [item for item, rank in streamed if rank < 2] == [0]


def test_batches_carry_their_scenarios_in_order_and_shrink_toward_the_end():
    problem = read_problem(exact_case("tiny16", "adaptive").folder)
    problem = problem.subset(np.arange(2000) % len(problem.scenarios))
    program = build_model(problem, make_options(policy="adaptive"), Uncancelled()).program
    order = solving_order(program)
    alone, shared = (list(batches_of(program, order, ranks)) for ranks in (1, 8))
    for batches in (alone, shared):
        assert [one for batch in batches for one in batch.scenarios] == list(order)
        assert np.array_equal(
            [one.parameters for batch in batches for one in batch.data], program.scenarios.values[order]
        )
    assert {len(batch.scenarios) for batch in alone[:-1]} == {len(shared[0].scenarios)}
    assert [len(batch.scenarios) for batch in shared[-8:]] == [1] * 8


def test_a_team_helps_its_leader_and_is_still_in_step_after_a_failure():
    ((failure, (results, work)),) = json.loads(python(IN_A_TEAM, ranks=4).stdout)
    assert "Rank 2 failed: ZeroDivisionError" in failure
    assert results == [[1, 60], [2, 30], [3, 20]]
    assert work == 2 + 3
